"""Follow a state in time, holding the entries that it needs as it goes."""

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

_SERIES_SHARE = 0.1  # of one cut, for all the steps together
_HERMITIAN = 1e-14  # the relative size of an anti-Hermitian part that is only rounding
# Making a space costs about as much as this many terms of a step in it.
_TERMS_PER_SPACE = 300
_MOST_HASTE = 32.0
# A state is running away if it has these entries, after growing so much while its time doubled.
_MANY_ENTRIES, _RUNAWAY = 60_000, 3.0
#: A step that ends within this fraction of a time has reached it.
ON_TIME = 4e-16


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
    """When a step ends, which is exactly at its goal if only rounding keeps it from there."""
    return goal if start + step.length >= goal * (1 - ON_TIME) else start + step.length


def largest_entry_norms(values: np.ndarray) -> np.ndarray:
    """For each entry: the largest norm of its columns, over the members and the times."""
    sizes = np.abs(values[..., 0]) if values.shape[-1] == 1 else np.linalg.norm(values, axis=-1)
    return np.asarray(sizes.reshape(-1, values.shape[-2]).max(0))


class Integrator:
    """The evolution of x, of shape (batch, entries, columns), up to the last of `stops`.

    x has every entry of an array with `sizes` levels. `sizing` has a label for each wire.
    """

    def __init__(
        self,
        generator: Generator,
        x: np.ndarray,
        sizes: tuple[int, ...],
        stops: np.ndarray,
        truncation: FockTruncation,
        may_leap: bool = True,
        drift_test: DriftTest | None = None,
    ) -> None:
        self._drift_test = drift_test
        #: Set if the steps ended early, because the state failed the drift test.
        self.drifted: Drifted | None = None
        self.generator, self.stops, self.truncation, self.given_sizes = (
            generator,
            stops,
            truncation,
            sizes,
        )
        self.duration, self._may_leap = float(stops[-1]), may_leap
        # Every member has unit norm, so that a faint one is as accurate as a bright one.
        norms = np.linalg.norm(x.reshape(len(x), -1), axis=1)
        self.norms = np.where(norms > 0, norms, 1.0)
        self.growth = SubspaceGrowth(generator, truncation, self.duration, x.shape[2])
        magnitudes = largest_entry_norms(x / self.norms[:, None, None])
        self.first = self.growth.first(magnitudes, sizes)
        own, places = self.first.located(sizes)
        magnitudes[places] = 0
        diagonal = magnitudes[:: int(len(magnitudes) ** 0.5) + 1].sum() * generator.density
        truncation.charge(float(self.norms.max() * (np.linalg.norm(magnitudes) + diagonal)))
        entries = np.zeros((len(x), self.first.size, x.shape[2]), complex)
        entries[:, own] = x.take(places, 1) / self.norms[:, None, None]
        y = self.first.packed(entries)
        self.is_real = generator.density and bool(np.abs(y.imag).max() <= _HERMITIAN)
        self._y = self.to_vector(y)

    def to_vector(self, packed: np.ndarray) -> np.ndarray:
        """The real and imaginary parts of a packed operator evolve as separate columns."""
        y = np.ascontiguousarray(packed.real if self.is_real else packed)
        return y.view(float) if self.generator.density else y

    def to_entries(self, space: ActiveSubspace, y: np.ndarray) -> np.ndarray:
        is_split = space.density and not self.is_real
        return space.entries(np.ascontiguousarray(y).view(complex) if is_split else y)

    def _enter(self, space: ActiveSubspace) -> tuple[Stepper, TruncationBoundary]:
        def labels() -> Index:
            return np.minimum(space.components, space.components[space.mirror])

        truncation, own = self.truncation, labels if self._may_leap else None
        error, drive = _SERIES_SHARE * truncation.truncation_tol, self.generator.drive
        boundary = TruncationBoundary(space, self.duration, truncation)
        stepper = Stepper(
            space.matrices,
            drive,
            error,
            self.duration,
            truncation.limits,
            own,
            weight=boundary.heaviest,
        )
        return stepper, boundary

    def _reached(self, now: float, step: PropagatorStep, stepper: Stepper) -> float:
        """The end of a step, exactly on the edge of a piece or the last time if it aimed there."""
        goal, drive = self.duration, self.generator.drive
        if drive is not None:
            goal = min(goal, float(drive.edges[stepper.piece(now) + 1]))
        return end_of_step(step, now, goal)

    def _has_drifted(self, space: ActiveSubspace, step: PropagatorStep, now: float) -> bool:
        """More levels are no cure for a state that is only moving. An operator counts as a ket."""
        test, box = self._drift_test, space.box
        if test is None:
            return False
        for k, allowed in enumerate(test.radii):
            if space.levels[k] <= 2 * allowed**2:
                continue
            entries = self.to_entries(space, space.rotated(step.end, np.array([now + step.length])))
            n, stride = space.digits[k], prod(box.outer[k + 1 :]) * box.count**box.density
            below, is_held = find_keys(space.keys, space.keys - stride)
            weights = np.vecdot(entries, entries).real
            norms = weights.sum(1) + 1e-300
            mean = np.abs(np.vecdot(entries[:, below], entries) @ (is_held * n**0.5)) / norms
            if ((mean > allowed) & (mean**2 > test.coherent_share * (weights @ n) / norms)).any():
                return True
        return False

    def accepted_steps(self) -> Iterator[AcceptedStep]:
        with progress.bar(100, "%") as advance:
            for leg in self._legs():
                yield leg
                advance(100 * (leg.end - leg.start) / (self.duration or 1))

    def _legs(self) -> Iterator[AcceptedStep]:
        truncation, growth, end, scale = (
            self.truncation,
            self.growth,
            self.duration,
            self.norms.max(),
        )
        space, y = self.first, self._y
        stepper, boundary = self._enter(space)
        now, entered, done, worst = 0.0, 0.0, 0, 0.0
        terms, patience, haste, recent = 0, 6 * _TERMS_PER_SPACE, 1.0, np.zeros(space.size)
        past = [(0.0, space.size)] * 2  # its size, at times that double
        while done < len(self.stops):
            interrupts.check()
            step = (
                stepper.step(y, now, end - now, now - entered) if end else PropagatorStep.still(y)
            )
            other, held = None, 0.0
            if len(boundary.entries) and end:
                sizes = boundary.weighted(
                    largest_entry_norms(step.throughout(boundary.entries)), step.error
                )
                held = trace_norm(sizes, boundary.is_population)
            if not held <= growth.allowed:
                if self._has_drifted(space, step, now):
                    self.drifted = Drifted(now + 0.5 * step.length)
                    return
                if now > entered:  # a state that has filled its rim again so soon is on the move
                    haste = min(2 * haste, _MOST_HASTE) if terms < _TERMS_PER_SPACE else 1.0
                sizes = np.nan_to_num(sizes, nan=1, posinf=1)
                other = growth.grown(space, boundary, sizes, haste, terms > 6 * _TERMS_PER_SPACE)
            else:
                # What flows out through the boundary is judged by tuned weights, and so estimated.
                truncation.charge(
                    float(scale * (step.error + max(held - worst, 0))), is_proven=False
                )
                truncation.error = truncation.error.with_rounding(step.rounding)
                later = self._reached(now, step, stepper)
                reached = len(self.stops) if later >= end else int(self.stops.searchsorted(later))
                yield AcceptedStep(space, stepper, now, later, step, slice(done, reached))
                now, done, worst, y = later, reached, max(worst, held), step.end
                terms += len(step.basis)
                if terms * (end - now) > 8 * _TERMS_PER_SPACE * (now - entered):
                    recent = np.maximum(recent, largest_entry_norms(y))
                    if terms > patience:
                        other, patience = growth.tightened(space, recent), 2 * max(terms, patience)
                        recent[:] = 0
            if other is not None:
                time = np.array([now])
                y = space.rotated(y, time)
                kept = other.taken(y, space)
                if other.size < space.size:
                    dropped = largest_entry_norms(y - space.taken(kept, other))
                    truncation.charge(float(scale * trace_norm(dropped, space.is_population)))
                space, y, (stepper, boundary) = (
                    other,
                    other.rotated(kept, -time),
                    self._enter(other),
                )
                if past[-1][0] < 0.5 * now:
                    past.append((now, space.size))
                if space.size > max(_MANY_ENTRIES, _RUNAWAY * past[-2][1]) and now < 0.1 * end:
                    # Long steps would need it to settle, and it shows no sign of that.
                    matrix = stepper.matrices[0]
                    truncation.limits.require_work(largest_row(matrix) * end, matrix.nnz)
                entered, terms, recent = now, 0, np.zeros(space.size)
