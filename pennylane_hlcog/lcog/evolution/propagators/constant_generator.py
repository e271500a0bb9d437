"""Choose the cheapest kind of step under a constant generator.

Work is counted in products of a sparse matrix's entry, which take about a nanosecond.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from math import inf, log2

import numpy as np
from scipy import sparse

from ...runtime.error_estimates import EPSILON
from ...runtime.indexing import Index
from ...runtime.limits import Limits
from ...runtime.parallel import single_threaded
from .dense_exponential import DenseStep, RepeatedSquares, packing
from .polynomial_steps import STIFF, PolynomialPropagator
from .rational_krylov import KRYLOV, rational_step, sparse_lu_work
from .step import PropagatorStep

_CALL = 3000  # the work of calling any product, however small
_QUICK = 3e6  # for less work than this, no other kind of step is considered
_LONG = 1000  # products of the whole matrix, fewer than which no LU could beat
_DENSE_SPEED = 15.0  # a dense product does this many multiplications in the time of a sparse one
_MOST_DENSE_NUMBERS = 1 << 27
# Rational steps each aim at this multiple of the time so far, and about this many are needed.
_WIDENING, _RATIONAL_STEPS = 8.0, 5
_PATIENCE = 1e9  # the work spent waiting for fast motion to die away, before a refusal


class ConstantPropagator:
    """`labels` gives the sets of coupled entries, and allows dense steps.

    `error` is what a rational step may lose, and `error_rate` any other in each unit of time.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        error: float,
        error_rate: float,
        limits: Limits,
        labels: Callable[[], Index] | None = None,
    ) -> None:
        self.matrix, self.error, self.limits, self._labels = matrix, error, limits, labels
        self.series = PolynomialPropagator(matrix, error_rate, limits.is_graded)
        self.rate = self.series.width + self.series.height
        self._spent, self._next_try, self._has_failed = 0.0, 0.0, False
        self._squares: RepeatedSquares | None = None

    @cached_property
    def _packing(self) -> tuple[Index, int] | None:
        return packing(self._labels()) if self._labels else None

    def _dense_work(self, y: np.ndarray, left: float) -> float:
        if self._packing is None:
            return inf
        (slots, size), products = self._packing, log2(2 + self.rate * left) + 9
        numbers = (slots.max() // size + 1) * size**2 * self.matrix.shape[0] / len(slots)
        numbers *= 1 + 3 * np.iscomplexobj(y)
        if numbers * products > _MOST_DENSE_NUMBERS:
            return inf
        return float(products * (numbers * (size / _DENSE_SPEED + 8) + 20 * _CALL))

    @cached_property
    def _solver_work(self) -> tuple[float, float]:
        return sparse_lu_work(self.matrix)

    def step(self, y: np.ndarray, left: float, elapsed: float) -> PropagatorStep:
        """Of at most the time `left`, for a state that nothing has disturbed for `elapsed`."""
        copies = y.size // self.matrix.shape[0]
        each = (self.matrix.nnz + 2 * self.matrix.shape[0]) * copies
        speed = self.rate * (0.4 if self.series.is_stiff(left) else 1.3) * (each + _CALL)
        dense = rational = inf
        if speed * left > _QUICK and not self.limits.is_graded:
            dense = self._dense_work(y, left)
            is_stiff = self.series.width * left > STIFF and speed * left > _LONG * each
            if is_stiff and dense > 4 * _QUICK:
                factor, solve = self._solver_work
                rational = factor + KRYLOV * solve * copies + _QUICK
        hope = inf if self._has_failed else _RATIONAL_STEPS * rational
        if dense < min(speed * left, hope):
            self.limits.require_work(1, dense)
            return self._leap(y, left)
        aim = min(left, _WIDENING * elapsed)
        if speed * aim > 2 * rational and elapsed >= self._next_try:
            self.limits.require_work(_RATIONAL_STEPS, rational)
            rounding = EPSILON * self.rate * aim
            with single_threaded(), np.errstate(all="ignore"):
                step = rational_step(self.matrix, y, aim, max(self.error, rounding))
            self._has_failed = step is None or step.length * speed < rational
            self._next_try = 3 * elapsed * self._has_failed
            if step is not None:
                return replace(step, error=min(step.error, self.error), rounding=rounding)
        if not rational < _PATIENCE or (self._has_failed and self._spent > _PATIENCE):
            self.limits.require_work(1, min(speed * left, hope))
        step = self.series.step(y, left)
        self._spent += speed * step.length
        return step

    def _leap(self, y: np.ndarray, left: float) -> DenseStep:
        if self._squares is None:
            assert self._packing is not None
            norm = 2 * self.rate + abs(self.series.centre)
            self._squares = RepeatedSquares(self.matrix, *self._packing, norm)
        still, rounding = PropagatorStep.still(y), EPSILON * self.rate * left
        parts = still.basis, left, still.weights, still.samples
        return DenseStep(y, *parts, 0.0, rounding, squares=self._squares)
