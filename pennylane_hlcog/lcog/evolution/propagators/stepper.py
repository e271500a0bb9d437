"""Steps of dy/dt = G(t) y, forwards or backwards, where G(t) = G_0 + Σ_k f_k(t) G_k.

The real coefficient functions f_k belong to a `Drive`. Each is a polynomial within each *piece* of
time, in a variable u that runs from −1 to 1 across the piece. No step crosses the edge of a piece.

- Without a drive, and in a long piece in which every f_k is constant, G is one matrix, and
  `constant_generator` takes the step.
- Otherwise the solution has a Taylor series within the piece. The f_k are expanded about the start
  of the step here, and `driven_step_control` sums the series.

A backward stepper solves dλ/dt = −G(t)† λ towards earlier times, for the costate λ of a gradient.
Its steps have positive lengths too, and their times count backwards from where they start.
"""

from collections.abc import Callable
from functools import cached_property, reduce
from operator import add, matmul

import numpy as np
from scipy import sparse

from ...fock.axes import concrete_value
from ...fock.propagation import largest_row, repeated
from ...runtime.indexing import Index
from ...runtime.limits import Limits
from ..drive import Drive, substitution
from .constant_generator import ConstantPropagator
from .driven_step_control import DrivenStepControl
from .driven_taylor import DrivenTaylorSeries
from .step import PropagatorStep

# The Taylor terms expected for each radian. Set by hand, and decides only when an evolution is
# refused as too long.
_TERMS_PER_RADIAN = 3.0
# A piece in which G is constant has cheaper steps, worth setting up past this many radians. Set by
# hand, and affects only time.
_LONG_REST = 300.0
# The highest powers of the f_k are dropped while each adds less to G than this share of the error
# rate: first for a whole piece, and then for one step. Set by hand. Larger ones lose accuracy.
_NEGLIGIBLE_IN_PIECE = 1e-3
_NEGLIGIBLE_IN_STEP = 1e-2


class Stepper:
    """Takes steps of states (batch, entries, columns) under one set of matrices.

    Args:
        matrices: G_0 and then each G_k. Each is shared by the batch, or has one diagonal block for
            each batch member.
        drive: The coefficient functions, or None if there is only G_0.
        error: The relative error allowed in all the steps together.
        duration: The time over which that error is shared out.
        limits: The limits on work.
        labels: Computes a label for each entry, shared by all that G couples. Without it no dense
            step is taken.
        backward_members: For a backward stepper, the batch members that it holds. See `backward`.
        weight: The largest weight of an entry in the check of the truncation boundary.
    """

    def __init__(
        self,
        matrices: list[sparse.csr_array],
        drive: Drive | None,
        error: float,
        duration: float,
        limits: Limits,
        labels: Callable[[], Index] | None = None,
        backward_members: Index | None = None,
        weight: float = 1.0,
    ) -> None:
        self.matrices = matrices
        self.drive = drive
        self.error = error
        self.duration = duration
        self.error_rate = error / (duration or 1)
        self.limits = limits
        self.direction = 1 if backward_members is None else -1
        self._labels = labels
        self._backward_members = backward_members
        self._boundary_weight = weight
        self._constant_by_piece: dict[int, ConstantPropagator] = {}
        self._series_by_shape: dict[tuple[int, ...], DrivenTaylorSeries] = {}

    def backward(self, members: Index, size: int) -> "Stepper":
        """The stepper for the costates of some batch members, each of which has `size` entries."""
        matrices = self.matrices
        if matrices[0].shape[0] > size * len(members):
            rows = (size * members[:, None] + np.arange(size)).ravel()
            matrices = [matrix[rows][:, rows] for matrix in matrices]
        adjoints = [matrix.T.conj().tocsr() for matrix in matrices]
        return Stepper(
            adjoints, self.drive, self.error, self.duration, self.limits, backward_members=members
        )

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The f_k in powers of u, (pieces, batch or 1, matrices, powers), with f_0 = 1 first."""
        assert self.drive is not None
        driven = concrete_value(self.drive.coefficients)
        if self._backward_members is not None and len(driven) != 1:
            driven = driven[self._backward_members]
        batch, _, pieces, powers = driven.shape
        constant = np.broadcast_to(np.eye(1, powers), (batch, 1, pieces, powers))
        return np.ascontiguousarray(np.moveaxis(np.concatenate([constant, driven], 1), 2, 0))

    def piece(self, now: float) -> int:
        """The piece that a step from `now` lies in. On an edge, that depends on the direction."""
        assert self.drive is not None
        edges = self.drive.edges
        index = edges.searchsorted(now, "right" if self.direction > 0 else "left") - 1
        return min(max(int(index), 0), len(edges) - 2)

    def velocity(self, y: np.ndarray, now: float, piece: int | None = None) -> np.ndarray:
        """G(now) y. Under a drive the piece must be given, since G may jump at an edge."""
        values = np.ones((1, 1))  # of the f_k, (batch or 1, matrices)
        if self.drive is not None and piece is not None:
            low, high = self.drive.edges[piece : piece + 2]
            u = 2 * (now - low) / (high - low) - 1
            coefficients = self.coefficients[piece]
            values = coefficients @ u ** np.arange(coefficients.shape[2])
        weighted_states = np.ascontiguousarray(values.T[:, :, None, None] * y)
        velocity = np.zeros(y.shape, y.dtype)
        self._series(y).add_products(weighted_states, velocity)
        return velocity

    def step(self, y: np.ndarray, now: float, time_left: float, elapsed: float) -> PropagatorStep:
        """One step from y at the time `now`, no longer than `time_left`.

        `elapsed` is how long the state has evolved undisturbed, which is how long its fast motion
        has had to decay.
        """
        if self.drive is None:
            return self._constant_propagator(0, y).step(y, time_left, elapsed)
        piece = self.piece(now)
        low, high = self.drive.edges[piece : piece + 2].tolist()
        if self.direction > 0:
            ahead, behind = high - now, now - low
        else:
            ahead, behind = now - low, high - now
        time_left = min(time_left, ahead)
        norm, powers = self._norms_and_powers[piece]
        if powers == 1 and norm * (high - low) > _LONG_REST:
            # Entering the piece changed the generator, which may have started fast motion again.
            return self._constant_propagator(piece, y).step(y, time_left, min(elapsed, behind))
        while True:
            trial = self._control.trial_length(norm, time_left)
            coefficients = self.coefficients[piece, :, :, :powers] * trial
            if powers > 1:
                # Change the variable from u to the fraction v of the trial. Over so short a time,
                # the highest powers may no longer matter.
                half_width = 0.5 * (high - low)
                u_now = (now - low) / half_width - 1
                u_change = self.direction * trial / half_width
                coefficients = coefficients @ substitution(u_now, u_change, powers)
                power_norms = self._norms @ np.abs(coefficients).max(0)
                matters = power_norms > _NEGLIGIBLE_IN_STEP * self.error_rate * trial
                coefficients = coefficients[:, :, : powers - matters[::-1].argmax()]
            step = self._control.attempt(self._series(y), y, coefficients, trial, norm * trial)
            if step is not None:
                return step

    @cached_property
    def _norms(self) -> np.ndarray:
        """The largest absolute row sum of each matrix."""
        return np.array([largest_row(matrix) for matrix in self.matrices])

    @cached_property
    def _control(self) -> DrivenStepControl:
        return DrivenStepControl(
            self._norms, self.error_rate, self.limits.is_graded, self._boundary_weight
        )

    @cached_property
    def _norms_and_powers(self) -> list[tuple[float, int]]:
        """A bound on G in each piece, and how many powers of u matter there.

        This also refuses a drive whose Taylor steps would be too much work, before any is taken.
        """
        assert self.drive is not None
        power_norms = np.abs(self.coefficients).max(1).swapaxes(1, 2) @ self._norms
        matters = power_norms > _NEGLIGIBLE_IN_PIECE * self.error_rate  # (pieces, powers)
        powers = np.where(matters, np.arange(power_norms.shape[1]), 0).max(1) + 1
        norms = power_norms.sum(1)
        radians = norms * np.diff(self.drive.edges)
        # A long constant piece is not stepped this way, and checks its own work.
        taylor_radians = np.where(powers > 1, radians, np.minimum(radians, _LONG_REST)).sum()
        product_work = sum(matrix.nnz for matrix in self.matrices)
        self.limits.require_work(_TERMS_PER_RADIAN * taylor_radians, product_work)
        return list(zip(norms.tolist(), powers.tolist(), strict=True))

    def _constant_propagator(self, piece: int, y: np.ndarray) -> ConstantPropagator:
        """The propagator of a piece in which G is constant. Only the latest is kept in memory."""
        if piece not in self._constant_by_piece:
            matrix = self.matrices[0]
            if self.drive is not None:
                batch, entries, _ = y.shape
                values = self.coefficients[piece, :, :, 0].T
                values = np.broadcast_to(values, (len(self.matrices), batch))
                # Each batch member's rows of G_k are scaled by its own value of f_k.
                scales = (sparse.diags_array(value.repeat(entries)) for value in values)
                matrix = reduce(add, map(matmul, scales, self._matrices_for_batch(y))).tocsr()
            propagator = ConstantPropagator(
                matrix, self.error, self.error_rate, self.limits, self._labels
            )
            self._constant_by_piece = {piece: propagator}
        return self._constant_by_piece[piece]

    def _matrices_for_batch(self, y: np.ndarray) -> list[sparse.csr_array]:
        """The matrices with one diagonal block for each batch member of y, even if all agree."""
        copies = len(y) * y.shape[1] // self.matrices[0].shape[0]
        if copies == 1:
            return self.matrices
        return [repeated(matrix, copies) for matrix in self.matrices]

    def _series(self, y: np.ndarray) -> DrivenTaylorSeries:
        """The maker of Taylor terms for states of this shape."""
        if y.shape not in self._series_by_shape:
            self._series_by_shape[y.shape] = DrivenTaylorSeries(self._matrices_for_batch(y), y)
        return self._series_by_shape[y.shape]
