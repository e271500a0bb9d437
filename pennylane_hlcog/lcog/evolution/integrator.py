"""Integrate dy/dt = G(t) y in a Fock basis with no fixed cutoff.

Only some entries of the ket or density operator y are kept: the *active subspace*. Those of them
that G couples to entries outside it are its *truncation boundary*. The integrator repeats:

1. Take a trial step within the subspace (`propagators.stepper`).
2. Look at the boundary throughout that step. If it stayed nearly empty, accept the step and record
   its error. Otherwise discard the step, enlarge the subspace, and try again.
3. Now and then, drop the entries that have stayed empty, if much of the evolution is still to do.

Each subspace has its own interaction picture: `ActiveSubspace.rotated(y, t)` leaves it, and
`rotated(y, −t)` enters it. An operator's entries are *packed* as Re ρ + Im ρ if it is Hermitian,
which is real and loses nothing. The map is extended linearly to any other operator.
Work is counted in *series terms*, each of which is about one product of G with a vector.

A state that fills its boundary may be only moving through phase space, and not widening. Given a
`DriftTest`, the integrator then stops, so that its caller can displace the basis.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np

from ..fock.fock_truncation import FockTruncation
from ..fock.propagation import largest_row
from ..runtime import interrupts, progress
from ..runtime.indexing import Index
from .generator import Generator
from .outcomes import Drifted, DriftTest
from .propagators.step import PropagatorStep
from .propagators.stepper import Stepper
from .truncation.active_subspace import ActiveSubspace, find_keys
from .truncation.subspace_growth import SubspaceGrowth
from .truncation.truncation_boundary import TruncationBoundary, trace_norm

# The share of the truncation tolerance that the series of all the steps may lose together. It is
# set by hand: more loses accuracy, and less takes longer series.
_SERIES_SHARE = 0.1
# An anti-Hermitian part of this relative size is only rounding, and is dropped. It is set by hand,
# to some tens of rounding errors. Less would double the columns of some Hermitian operators.
_HERMITIAN_ROUNDING = 1e-14
#: A step that ends within this fraction of a time has reached it. It is about two rounding errors.
ON_TIME = 4e-16

# These are set by hand, and a wrong value costs time.

# Building a subspace costs about as much as this many series terms in it.
_TERMS_PER_SUBSPACE = 300
# After this many terms the steps are the main cost, so the subspace is worth fitting closely.
_COSTLY_TERMS = 6 * _TERMS_PER_SUBSPACE
# Shrinking is considered only while the rest of the evolution is expected to take this many terms.
_TERMS_TO_REPAY_SHRINKING = 8 * _TERMS_PER_SUBSPACE
# The largest factor by which a state that keeps moving is given more new entries than usual.
_MOST_GROWTH_FACTOR = 32.0

# A state is running away if, within the first part of its time, it has many entries and their
# number has grown by a large factor while the time doubled. All three are set by hand. If they are
# too strict a run that would have settled may be refused, and otherwise a refusal comes late.
_EARLY_PART = 0.1
_MANY_ENTRIES = 60_000
_RUNAWAY_FACTOR = 3.0


@dataclass
class AcceptedStep:
    """One step of an evolution, with where and when it was taken."""

    space: ActiveSubspace
    stepper: Stepper
    start: float
    end: float
    step: PropagatorStep
    stops: slice  # the requested times that fall within it


def end_of_step(step: PropagatorStep, start: float, goal: float) -> float:
    """Return when a step ends: exactly at its goal, if only rounding keeps it from there."""
    end = start + step.length
    return goal if end >= goal * (1 - ON_TIME) else end


def largest_entry_norms(values: np.ndarray) -> np.ndarray:
    """Return each entry's norm over its columns, at its largest over all the leading axes.

    `values` has the shape (..., entries, columns), and the result (entries,).
    """
    has_one_column = values.shape[-1] == 1
    norms = np.abs(values[..., 0]) if has_one_column else np.linalg.norm(values, axis=-1)
    return np.asarray(norms.reshape(-1, values.shape[-2]).max(0))


@dataclass(slots=True)
class _Visit:
    """The integrator's stay in one active subspace."""

    space: ActiveSubspace
    stepper: Stepper
    boundary: TruncationBoundary
    start: float  # the time at which it was entered
    recent_peaks: np.ndarray  # each entry's largest norm since shrinking was last tried
    terms: int = 0  # the series terms of the steps accepted in it


class Integrator:
    """One evolution of a batch of states, from time 0 to the last of `stops`.

    Iterate once over `accepted_steps()`. If `drifted` is None afterwards, they reached the end.

    Args:
        generator: G, on a clock that starts at 0 and runs forwards.
        initial: The states, with shape (batch, entries, columns). The entries are those of the
            whole product basis, or for a density operator of its square.
        sizes: The levels of each wire in that basis.
        stops: The times at which the states are wanted, in increasing order.
        truncation: Has the tolerance and a label for each wire, and collects the errors.
        allows_dense_steps: Whether a step may be taken by a dense matrix exponential.
        drift_test: If given, the integration stops when a state that needs more levels fails it.

    Attributes:
        norms: The norm of each initial state. The steps hold the states divided by these, so that
            a faint batch member is as accurate as a bright one.
        first: The active subspace at time 0.
        is_real: Whether the states are Hermitian operators, whose packed form is real.
        drifted: The outcome, if the drift test stopped the integration.
    """

    def __init__(
        self,
        generator: Generator,
        initial: np.ndarray,
        sizes: tuple[int, ...],
        stops: np.ndarray,
        truncation: FockTruncation,
        allows_dense_steps: bool = True,
        drift_test: DriftTest | None = None,
    ) -> None:
        self.generator = generator
        self.given_sizes = sizes
        self.stops = stops
        self.duration = float(stops[-1])
        self.truncation = truncation
        self.drifted: Drifted | None = None
        self._allows_dense_steps = allows_dense_steps
        self._drift_test = drift_test

        batch, _, columns = initial.shape
        norms = np.linalg.norm(initial.reshape(batch, -1), axis=1)
        self.norms = np.where(norms > 0, norms, 1.0)
        self._largest_norm = self.norms.max()
        self.growth = SubspaceGrowth(generator, truncation, self.duration, columns)
        magnitudes = largest_entry_norms(initial / self.norms[:, None, None])
        self.first = self.growth.first(magnitudes, sizes)

        in_subspace, in_basis = self.first.located(sizes)
        magnitudes[in_basis] = 0
        self._charge_for_omitted(magnitudes)
        entries = np.zeros((batch, self.first.size, columns), complex)
        entries[:, in_subspace] = initial.take(in_basis, 1) / self.norms[:, None, None]
        packed = self.first.packed(entries)
        self.is_real = generator.density and bool(np.abs(packed.imag).max() <= _HERMITIAN_ROUNDING)
        self._initial_vector = self.to_vector(packed)

    def _charge_for_omitted(self, magnitudes: np.ndarray) -> None:
        """Record the error of leaving out initial entries of these sizes, over the whole basis."""
        omitted = np.linalg.norm(magnitudes)
        if self.generator.density:
            # Populations add up in the trace norm, and not in quadrature.
            dimension = int(len(magnitudes) ** 0.5)
            omitted = omitted + magnitudes[:: dimension + 1].sum()
        self.truncation.charge(float(self._largest_norm * omitted))

    def to_vector(self, packed: np.ndarray) -> np.ndarray:
        """Return the y that the steps advance, from the result of `ActiveSubspace.packed`.

        G is real on packed operators, so their real and imaginary parts evolve as separate columns.
        """
        y = np.ascontiguousarray(packed.real if self.is_real else packed)
        return y.view(float) if self.generator.density else y

    def to_entries(self, space: ActiveSubspace, y: np.ndarray) -> np.ndarray:
        """Return the complex entries (..., entries, columns) that y stands for in a subspace."""
        has_split_columns = space.density and not self.is_real
        return space.entries(np.ascontiguousarray(y).view(complex) if has_split_columns else y)

    def accepted_steps(self) -> Iterator[AcceptedStep]:
        """Yield the steps in order, until the last stop is reached or `drifted` is set."""
        with progress.bar(100, "%") as advance:
            for accepted in self._steps():
                yield accepted
                advance(100 * (accepted.end - accepted.start) / (self.duration or 1))

    def _steps(self) -> Iterator[AcceptedStep]:
        """Run the loop that the module's docstring describes."""
        end = self.duration
        now, y = 0.0, self._initial_vector
        visit = self._enter(self.first, now)
        stops_done = 0
        largest_filling = 0.0
        growth_factor = 1.0
        terms_before_shrinking = _COSTLY_TERMS
        size_history = [(0.0, self.first.size)] * 2
        while stops_done < len(self.stops):
            interrupts.check()
            if end:
                step = visit.stepper.step(y, now, end - now, now - visit.start)
            else:
                step = PropagatorStep.still(y)
            boundary_sizes, filling = self._boundary_filling(visit.boundary, step)

            next_space = None
            if filling <= self.growth.allowed:  # A NaN fails this, and so enlarges the subspace.
                self._charge_for_step(step, max(filling - largest_filling, 0))
                largest_filling = max(largest_filling, filling)
                accepted = self._accepted(visit, step, now, stops_done)
                yield accepted
                now, y, stops_done = accepted.end, step.end, accepted.stops.stop
                visit.terms += len(step.basis)
                if visit.terms * (end - now) > _TERMS_TO_REPAY_SHRINKING * (now - visit.start):
                    visit.recent_peaks = np.maximum(visit.recent_peaks, largest_entry_norms(y))
                    if visit.terms > terms_before_shrinking:
                        next_space = self.growth.tightened(visit.space, visit.recent_peaks)
                        terms_before_shrinking = 2 * visit.terms
                        visit.recent_peaks[:] = 0
            elif self._has_drifted(visit.space, step, now):
                # Only the step's end was tested, so its middle stands for the time of the drift.
                self.drifted = Drifted(now + 0.5 * step.length)
                return
            else:
                if now > visit.start:
                    growth_factor = _next_growth_factor(growth_factor, visit.terms)
                next_space = self._enlarged(visit, boundary_sizes, growth_factor)

            if next_space is not None:
                y = self._transferred(y, visit.space, next_space, now)
                visit = self._enter(next_space, now)
                self._refuse_runaway(visit, size_history)

    def _enter(self, space: ActiveSubspace, now: float) -> _Visit:
        """Prepare to take steps in a subspace."""

        def block_labels() -> Index:
            """Label the blocks of G. Packing joins an entry's block with its transpose's."""
            return np.minimum(space.components, space.components[space.mirror])

        boundary = TruncationBoundary(space, self.duration, self.truncation)
        stepper = Stepper(
            space.matrices,
            self.generator.drive,
            _SERIES_SHARE * self.truncation.truncation_tol,
            self.duration,
            self.truncation.limits,
            block_labels if self._allows_dense_steps else None,
            weight=boundary.largest_weight,
        )
        return _Visit(space, stepper, boundary, now, np.zeros(space.size))

    def _boundary_filling(
        self, boundary: TruncationBoundary, step: PropagatorStep
    ) -> tuple[np.ndarray | None, float]:
        """Return each boundary entry's largest weighted size in a step, and the norm of those."""
        if not (len(boundary.entries) and self.duration):
            return None, 0.0
        peaks = largest_entry_norms(step.sampled_entries(boundary.entries))
        weighted_sizes = boundary.weighted(peaks, step.error)
        return weighted_sizes, trace_norm(weighted_sizes, boundary.is_population)

    def _charge_for_step(self, step: PropagatorStep, new_filling: float) -> None:
        """Record a step's errors. The boundary counts only for what exceeds its fullest so far."""
        # What flows out through the boundary is judged by tuned weights, and so is an estimate.
        error = float(self._largest_norm * (step.error + new_filling))
        self.truncation.charge(error, is_proven=False)
        self.truncation.error = self.truncation.error.with_rounding(step.rounding)

    def _accepted(
        self, visit: _Visit, step: PropagatorStep, now: float, stops_done: int
    ) -> AcceptedStep:
        """Place a step in time: exactly up to a drive's edge, or the end, if it aimed there."""
        goal, drive = self.duration, self.generator.drive
        if drive is not None:
            goal = min(goal, float(drive.edges[visit.stepper.piece(now) + 1]))
        later = end_of_step(step, now, goal)
        if later >= self.duration:
            stops_reached = len(self.stops)
        else:
            stops_reached = int(self.stops.searchsorted(later))
        stops = slice(stops_done, stops_reached)
        return AcceptedStep(visit.space, visit.stepper, now, later, step, stops)

    def _has_drifted(self, space: ActiveSubspace, step: PropagatorStep, now: float) -> bool:
        """Return whether the state at the end of a step fails the drift test.

        An operator is read as if it were a ket with more columns, which is enough to steer by.
        """
        if self._drift_test is None:
            return False
        operators = space.truncated_operators
        for wire, radius in enumerate(self._drift_test.radii):
            # Light that is this far out is not looked for until it has about twice its |α|² levels.
            if space.levels[wire] <= 2 * radius**2:
                continue
            end_time = np.array([now + step.length])
            entries = self.to_entries(space, space.rotated(step.end, end_time))
            photons = space.digits[wire]

            # <a> = Σ √n ψ*(n − 1) ψ(n), and a photon less on this wire lowers a key by one stride.
            # An operator's key is its ket's index times `count` basis states, plus its bra's index.
            stride = prod(operators.outer[wire + 1 :]) * operators.count**operators.density
            below, has_below = find_keys(space.keys, space.keys - stride)
            weights = np.vecdot(entries, entries).real
            norms = weights.sum(1) + 1e-300
            overlaps = np.vecdot(entries[:, below], entries)
            distance = np.abs(overlaps @ (has_below * photons**0.5)) / norms
            is_narrow = distance**2 > self._drift_test.coherent_share * (weights @ photons) / norms
            if ((distance > radius) & is_narrow).any():
                return True
        return False

    def _enlarged(
        self, visit: _Visit, boundary_sizes: np.ndarray | None, growth_factor: float
    ) -> ActiveSubspace:
        """Return a subspace with more entries beyond those of the boundary that have filled."""
        assert boundary_sizes is not None
        sizes = np.nan_to_num(boundary_sizes, nan=1, posinf=1)
        is_costly = visit.terms > _COSTLY_TERMS
        return self.growth.grown(visit.space, visit.boundary, sizes, growth_factor, is_costly)

    def _transferred(
        self, y: np.ndarray, old: ActiveSubspace, new: ActiveSubspace, now: float
    ) -> np.ndarray:
        """Return y in another subspace and its interaction picture, and record what is dropped."""
        time = np.array([now])
        y = old.rotated(y, time)
        kept = new.taken(y, old)
        if new.size < old.size:
            dropped = largest_entry_norms(y - old.taken(kept, new))
            error = self._largest_norm * trace_norm(dropped, old.is_population)
            self.truncation.charge(float(error))
        return new.rotated(kept, -time)

    def _refuse_runaway(self, visit: _Visit, size_history: list[tuple[float, int]]) -> None:
        """Refuse early a state that grows without end, if the remaining work is past the limits.

        `size_history` holds (time, entries) at times that at least double, and is extended here.
        """
        now, size = visit.start, visit.space.size
        if size_history[-1][0] < 0.5 * now:
            size_history.append((now, size))
        _, earlier_size = size_history[-2]
        is_growing_fast = size > max(_MANY_ENTRIES, _RUNAWAY_FACTOR * earlier_size)
        if is_growing_fast and now < _EARLY_PART * self.duration:
            # Long steps would need it to settle, and it shows no sign of that. So the whole time
            # would take about ‖G‖ t products.
            matrix = visit.stepper.matrices[0]
            self.truncation.limits.require_work(largest_row(matrix) * self.duration, matrix.nnz)


def _next_growth_factor(growth_factor: float, terms: int) -> float:
    """Double the factor for a state that filled its boundary within so few terms, or reset it.

    Such a state is on the move, and building its subspaces is costing more than its steps.
    """
    if terms < _TERMS_PER_SUBSPACE:
        return min(2 * growth_factor, _MOST_GROWTH_FACTOR)
    return 1.0
