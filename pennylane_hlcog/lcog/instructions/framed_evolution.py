"""Evolve a state in Fock form, in frames where its light is bright and they pay."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from ..evolution.derivatives.perturbation import rescaled_generator
from ..evolution.frames.comoving import Follower, Framed
from ..evolution.frames.rotating import without_carriers
from ..evolution.generator import Drifted, Generator, Watch
from ..evolution.integrate import as_columns
from ..evolution.semiclassical import displaced_generator
from ..evolution.semiclassical.classical_motion import driven_distance, movable_modes
from ..fock.axes import known
from ..fock.displaced_basis import brightness
from ..gaussian.shifts import stacked
from ..runtime.labels import Labels, without
from ..runtime.limits import MAX_LEVELS, ResourceLimitExceeded
from ..state import frame_changes
from ..state.density import to_density
from ..state.fock_form import truncation_for, with_equal_sides, with_truncation_error
from ..state.merge import merged
from ..state.model import State
from ..xp import Array
from .base import Conditions
from .gates.quadratic_exponential import gaussian_evolution

# A ket with up to this many amplitudes evolves as quickly with no frame.
_FEW_AMPLITUDES = 1024
# Frames that have failed are given up for a state of at most this many amplitudes.
_MOST_AMPLITUDES = 1 << 22
# A gate that is one pass with no frame keeps a frame only for a state within this many levels. One
# that cannot do without would take minutes past the others: for a ket, and for an operator.
_GATE_LEVELS, _MOST_LEVELS = 256, (4096, 450)
# A frame cannot turn with the light for some outcomes only, so below this |α| it is a burden.
_FAR_FOR_A_CONDITION = 16.0


@dataclass(slots=True)
class Following:
    """One evolution. `in_place` runs a generator on the levels as they are, whatever their frames.

    `gate` is a quick way to do the same where there are no frames.
    """

    generator: Generator
    time: Array
    in_place: Callable[[State, Generator], State]
    copies: int = 1
    conditions: Conditions = ()
    gate: Callable[[State], State] | None = None

    def apply(self, state: State) -> State:
        generator = self.generator
        modes = tuple(wire for wire in generator.wires if wire in state.register.levels)
        movable = movable_modes(generator) if modes else ()
        state = frame_changes.unframed(state, without(modes, movable))
        radii, distances = self._radii(state, movable), frame_changes.distances(state, movable)
        if self.gate is not None:
            state = frame_changes.centred(state, movable)
            distances = frame_changes.distances(state, movable)
            is_small = frame_changes.plain_size(state, distances) <= frame_changes.FEW_AMPLITUDES
            if not distances or (is_small and not state.limits.has_perturbed_copies):
                return self.gate(frame_changes.unframed(state, modes))
        elif self.conditions and max(distances.values(), default=0) < _FAR_FOR_A_CONDITION:
            return self.in_place(frame_changes.unframed(state, modes), generator)
        elif not self._is_bright(state, movable, radii):
            state = frame_changes.unframed(state, modes)
            drifts = (
                dict(zip(movable, 1.2 * radii, strict=True))
                if np.isfinite(known(self.time)).all()
                else {}
            )
            watch = Watch(tuple(drifts.get(wire, inf) for wire in generator.wires), ())
            try:
                return self.in_place(
                    state, replace(generator, watch=None if self.conditions else watch)
                )
            except Drifted:
                pass
        return self._in_frames_or_without(state, movable, radii)

    def _radii(self, state: State, modes: Labels) -> np.ndarray:
        """The |α| from which each mode is worth a frame."""
        rows, least = state.register, brightness(state.limits)
        if self.generator.density or state.density:
            return np.full(len(modes), least)
        others = [
            rows.size * rows.ensemble // rows.levels[mode] * 4 ** (len(modes) - 1) for mode in modes
        ]
        return np.maximum(np.sqrt(_FEW_AMPLITUDES / np.array(others, float)) - 4.3, least)

    def _is_bright(self, state: State, modes: Labels, radii: np.ndarray) -> bool:
        time, distances = (
            float(np.abs(known(self.time)).max()),
            frame_changes.distances(state, modes),
        )
        return any(
            distances.get(mode, 0) >= radius
            or state.register.levels[mode] >= (radius + 4) ** 2
            or driven_distance(self.generator, mode, time, radius) > 0
            for mode, radius in zip(modes, radii.tolist(), strict=True)
        )

    def _in_frames_or_without(self, state: State, modes: Labels, radii: np.ndarray) -> State:
        distances = frame_changes.distances(state, modes)
        fits = frame_changes.plain_size(state, distances) <= _MOST_AMPLITUDES
        fits = fits and max(distances.values(), default=0) ** 2 < MAX_LEVELS
        most = _GATE_LEVELS if self.gate and fits else _MOST_LEVELS[state.density]
        peaks = np.array([distances.get(mode, 0.0) for mode in modes])
        try:
            if self.conditions:
                return self._in_fixed_frames(state, modes, most)
            return self._followed(state, modes, radii, most, peaks)
        except ResourceLimitExceeded:
            reached = dict(zip(modes, peaks.tolist(), strict=True))
            pinned = without(state.sides(self.generator.wires), state.register.free)
            if (
                not fits
                or frame_changes.plain_size(state, reached) * 2 ** len(pinned) > _MOST_AMPLITUDES
            ):
                raise
        state = frame_changes.unframed(state, modes)
        if self.gate is None:
            return self.in_place(state, self.generator)
        return frame_changes.centred(self.gate(state), modes)

    def _in_fixed_frames(self, state: State, modes: Labels, most: int) -> State:
        """The rows that fail a condition stay where they are, so the frames must too."""
        generator = self.generator
        if state.limits.has_perturbed_copies:
            generator = rescaled_generator(generator, frame_changes.distances(state, modes))
        roofs = tuple(most if wire in state.frames else inf for wire in generator.wires)
        local = displaced_generator.standing(generator, frame_changes.frames_of(state, modes))
        return self.in_place(state, replace(local, watch=Watch((), roofs)))

    def _followed(
        self, state: State, modes: Labels, radii: np.ndarray, most: int, peaks: np.ndarray
    ) -> State:
        """It raises `peaks` to the furthest that each mode gets."""
        if self.generator.density:
            state = merged(to_density(state))
        generator, wires = replace(self.generator, density=state.density), self.generator.wires
        carriers, longest = None, float(np.abs(known(self.time)).max())
        if longest < inf:
            generator, carriers = without_carriers(generator, modes, longest)
        register = state.register.unpin(state.sides(without(wires, state.register.levels)))
        state, axes = state.with_register(register), list(map(register.axis, state.sides(wires)))
        x, sizes, restored = as_columns(register.tensor(), axes, len(wires))
        truncation = truncation_for(state)
        truncation.labels = [truncation.labels[axis] for axis in axes]
        follower = Follower(generator, modes, radii, truncation, most)
        try:
            x, sizes, alphas, phase = follower.evolved(
                Framed(x, sizes, stacked(state.frames, modes)), self.time, self.copies
            )
        finally:
            np.maximum(peaks, follower.peaks, out=peaks)
        state.register = register.with_tensor(restored(x, sizes))
        state = frame_changes.with_frames(
            with_equal_sides(with_truncation_error(state, truncation)),
            dict(zip(modes, alphas.T, strict=True)),
        )
        state = frame_changes.with_phase(state, phase)
        state.peak_exponent = max(state.peak_exponent, 0.5 * float(peaks.max()) ** 2)
        if carriers is not None and carriers.terms:
            for gate in gaussian_evolution(carriers, self.time):
                state = gate.apply(state)
        return frame_changes.without_dim_frames(state)
