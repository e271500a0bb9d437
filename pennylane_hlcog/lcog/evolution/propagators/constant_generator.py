"""Choose the cheapest kind of step of dy/dt = G y under a constant generator.

There are three, whose work grows differently with the time t that is left:

- Polynomials in G (`polynomial_steps`) always apply, and cost in proportion to ‖G‖t.
- A dense exponential (`dense_exponential`) covers all of t in log₂(‖G‖t) products, but only small
  blocks can be held as dense matrices.
- A rational Krylov step (`rational_krylov`) costs a sparse LU whatever its length, but succeeds
  only once the fast motion has died away. That cannot be known beforehand. So it is tried now and
  then, and polynomial steps fill the time between.

Work is counted in multiplications by one entry of a sparse matrix, which take about a nanosecond.
Every constant of this cost model is set by hand. A wrong one loses time, or moves the point at
which an evolution is refused as too long. None affects the accuracy that a step must reach.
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
from .dense_exponential import DenseStep, RepeatedSquares, pack_into_blocks
from .polynomial_steps import STIFF_DAMPING, PolynomialPropagator
from .rational_krylov import MOST_VECTORS, rational_step, sparse_lu_work
from .step import PropagatorStep

# The work of calling any product, however small.
_CALL_WORK = 3000
# If polynomials finish within this much work, no other kind of step is considered. It also stands
# for the overhead of a rational step.
_QUICK = 3e6
# The work of polynomial steps for each radian, in products with G.
_ARNOLDI_PRODUCTS_PER_RADIAN = 0.4
_FABER_PRODUCTS_PER_RADIAN = 1.3

# A dense product does this many multiplications in the time of a sparse one.
_DENSE_SPEED = 15.0
# The dense products that are needed beside the log₂(‖G‖t) squarings.
_EXTRA_DENSE_PRODUCTS = 9
# The numbers that all those products may hold together, counting a complex one four times.
_MOST_DENSE_NUMBERS = 1 << 27

# No LU is expected to beat fewer products with G than this.
_FEWEST_PRODUCTS_FOR_LU = 1000
# A rational step aims at this multiple of the time so far, by which faster motion has decayed.
_RATIONAL_GROWTH = 8.0
# About this many rational steps finish an evolution.
_RATIONAL_STEPS = 5
# After one fails, the next is tried once the time so far has grown by this factor.
_RETRY_FACTOR = 3
# The work that may be spent waiting for fast motion to die away, before a refusal.
_MOST_WAITING_WORK = 1e9


class ConstantPropagator:
    """Takes steps under one matrix, and remembers how the rational ones have fared.

    Args:
        matrix: G.
        error: The relative error allowed in one rational step, of which there are only a few.
        error_rate: The relative error allowed in each unit of time, for polynomial steps.
        limits: The limits on work.
        labels: Computes a label for each entry, shared by all that G couples. Without it no dense
            step is taken.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        error: float,
        error_rate: float,
        limits: Limits,
        labels: Callable[[], Index] | None = None,
    ) -> None:
        self.matrix = matrix
        self.error = error
        self.limits = limits
        self.polynomials = PolynomialPropagator(matrix, error_rate, limits.is_graded)
        self.fastest_rate = self.polynomials.bounds.radius
        self._labels = labels
        self._squares: RepeatedSquares | None = None
        self._polynomial_work_done = 0.0
        self._rational_has_failed = False
        self._next_rational_time = 0.0

    def step(self, y: np.ndarray, time_left: float, elapsed: float) -> PropagatorStep:
        """One step from y, no longer than `time_left`.

        `elapsed` is how long the state has evolved undisturbed, which is how long its fast motion
        has had to decay.
        """
        copies = y.size // self.matrix.shape[0]
        product_work = (self.matrix.nnz + 2 * self.matrix.shape[0]) * copies
        is_stiff = self.polynomials.is_stiff(time_left)
        products = _ARNOLDI_PRODUCTS_PER_RADIAN if is_stiff else _FABER_PRODUCTS_PER_RADIAN
        work_per_time = self.fastest_rate * products * (product_work + _CALL_WORK)
        polynomial_work = work_per_time * time_left

        dense_work = rational_step_work = inf
        # Both alternatives spread their rounding over all entries, so tiny ones would lose digits.
        if polynomial_work > _QUICK and not self.limits.is_graded:
            dense_work = self._dense_work(y, time_left)
            is_damped = self.polynomials.bounds.half_width * time_left > STIFF_DAMPING
            is_long = polynomial_work > _FEWEST_PRODUCTS_FOR_LU * product_work
            if is_damped and is_long and dense_work > 4 * _QUICK:
                factor_work, solve_work = self._lu_work
                rational_step_work = factor_work + MOST_VECTORS * solve_work * copies + _QUICK
        rational_work = inf if self._rational_has_failed else _RATIONAL_STEPS * rational_step_work
        sparse_work = min(polynomial_work, rational_work)

        if dense_work < sparse_work:
            self.limits.require_work(1, dense_work)
            return self._dense_step(y, time_left)

        target = min(time_left, _RATIONAL_GROWTH * elapsed)
        would_pay = work_per_time * target > 2 * rational_step_work
        if would_pay and elapsed >= self._next_rational_time:
            self.limits.require_work(_RATIONAL_STEPS, rational_step_work)
            step = self._rational_step(y, target)
            # A step so short that polynomials would have been cheaper is used, but is a failure.
            has_failed = step is None or step.length * work_per_time < rational_step_work
            self._rational_has_failed = has_failed
            self._next_rational_time = _RETRY_FACTOR * elapsed if has_failed else 0.0
            if step is not None:
                return step

        # While a cheap rational step may yet succeed, the polynomials' work is no reason to refuse.
        has_waited = self._rational_has_failed and self._polynomial_work_done > _MOST_WAITING_WORK
        if has_waited or not rational_step_work < _MOST_WAITING_WORK:
            self.limits.require_work(1, sparse_work)
        step = self.polynomials.step(y, time_left)
        self._polynomial_work_done += work_per_time * step.length
        return step

    def _rounding(self, time: float) -> float:
        """The relative rounding of a long step, which is about ε for each radian."""
        return EPSILON * self.fastest_rate * time

    @cached_property
    def _lu_work(self) -> tuple[float, float]:
        return sparse_lu_work(self.matrix)

    def _rational_step(self, y: np.ndarray, target: float) -> PropagatorStep | None:
        """Try a rational step, asking for no more accuracy than its rounding allows."""
        rounding = self._rounding(target)
        # A space that is no good may overflow. Its error is then not small, so it is rejected.
        with single_threaded(), np.errstate(all="ignore"):
            step = rational_step(self.matrix, y, target, max(self.error, rounding))
        if step is None:
            return None
        return replace(step, error=min(step.error, self.error), rounding=rounding)

    @cached_property
    def _blocks(self) -> tuple[Index, int] | None:
        """The slot of each entry in the dense blocks, and their size; None if none are allowed."""
        return pack_into_blocks(self._labels()) if self._labels else None

    def _dense_work(self, y: np.ndarray, time: float) -> float:
        """The work of a dense step over this time; infinite if it is not allowed or too large."""
        if self._blocks is None:
            return inf
        slots, block_size = self._blocks
        products = log2(2 + self.fastest_rate * time) + _EXTRA_DENSE_PRODUCTS
        block_count = slots.max() // block_size + 1
        # The matrix has len(slots) rows for each batch member that has a generator of its own.
        numbers = block_count * block_size**2 * self.matrix.shape[0] / len(slots)
        if np.iscomplexobj(y):
            numbers *= 4
        if numbers * products > _MOST_DENSE_NUMBERS:
            return inf
        # Beside the product itself, a squaring makes several passes over its result, in many calls.
        squaring_work = numbers * (block_size / _DENSE_SPEED + 8) + 20 * _CALL_WORK
        return float(products * squaring_work)

    def _dense_step(self, y: np.ndarray, time: float) -> DenseStep:
        """A step over the whole of this time, which is evaluated only when it is read."""
        if self._squares is None:
            assert self._blocks is not None
            norm = 2 * self.fastest_rate + abs(self.polynomials.bounds.centre)
            self._squares = RepeatedSquares(self.matrix, *self._blocks, norm)
        unused_series = PropagatorStep.still(y)
        return DenseStep(
            start=y,
            basis=unused_series.basis,
            length=time,
            weights=unused_series.weights,
            samples=unused_series.samples,
            error=0.0,
            rounding=self._rounding(time),
            squares=self._squares,
        )
