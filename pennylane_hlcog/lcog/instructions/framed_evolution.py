"""Evolve a `State` whose modes are in Fock form, in frames where its light is bright.

A frame is the displaced origin α from which a mode counts its photons. `evolution.frames.policy`
decides when frames pay, and this module carries that out. An evolution takes one of three ways:

- *In place:* the amplitudes are integrated on the levels that they have. Dim light goes this way,
  with no frames. If it turns bright after all, the integrator stops with `Drifted`, and the
  evolution starts again in moving frames.
- *In moving frames,* which follow the classical path of the light (`evolution.frames.comoving`).
- *In fixed frames,* if the evolution has a condition. The rows of the state that fail it stay where
  they are, and all rows share their frames, so the frames cannot move.

Frames fail when the state grows too wide about its centre, as under a strong Kerr term. The
evolution is then done without them if the state fits, and is refused if it does not.

Below, `distances` has the largest |α| in the batch for each mode that has a frame, and `radii` has
the |α| from which each mode is worth one.

Instructions call `evolve`. One that has a quicker way to act on a mode with no frame calls
`try_gate_in_frames`, which may answer that it should use that way.
"""

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from .. import xp
from ..evolution.derivatives.perturbation import rescaled_generator
from ..evolution.frames import policy
from ..evolution.frames.comoving import evolve_in_moving_frames
from ..evolution.frames.framed_modes import FramedAmplitudes, FramedModes
from ..evolution.frames.rotating import without_carriers
from ..evolution.generator import Generator, LevelLimits
from ..evolution.integrate import as_columns, evolve_axes
from ..evolution.outcomes import Drifted, DriftTest
from ..evolution.semiclassical import displaced_generator
from ..evolution.semiclassical.classical_motion import movable_modes
from ..fock.axes import concrete_value
from ..gaussian.operators import TermSum
from ..gaussian.shifts import stacked
from ..runtime.indexing import distinct
from ..runtime.labels import Label, Labels, both_sides, bras, without
from ..runtime.limits import ResourceLimitExceeded
from ..state import frame_changes
from ..state.density import to_density
from ..state.fock_form import truncation_for, with_equal_sides, with_truncation_error
from ..state.merge import merged
from ..state.model import State
from ..state.register import Register
from ..xp import Array
from .base import Conditions
from .control import branch_of_rows
from .gates.quadratic_exponential import gaussian_evolution


class FockEvolution(NamedTuple):
    """An evolution under `generator` for `time` (batch,), of the rows that meet `conditions`.

    The batch comes in groups of `copies` consecutive members that differ only in their times.
    """

    generator: Generator
    time: Array
    copies: int = 1
    conditions: Conditions = ()

    @property
    def longest_time(self) -> float:
        """The largest |t| in the batch."""
        return float(np.abs(concrete_value(self.time)).max())


class ApplyDirectly(NamedTuple):
    """The outcome that a gate has not been applied, and should act on `state` in its own way.

    The gate's modes have no frames in `state`. Afterwards, `modes_to_centre` should be passed to
    `frame_changes.centred`, since they held bright light and may be worth a frame again.
    """

    state: State
    modes_to_centre: Labels = ()


def evolve(state: State, evolution: FockEvolution) -> State:
    """Return the state after an evolution, in frames or without them, as the policy decides."""
    state, radii = _with_movable_frames_only(state, evolution.generator)
    modes = tuple(radii)
    distances = frame_changes.distances(state, modes)
    if evolution.conditions and not policy.condition_keeps_frames(distances):
        return evolve_in_place(frame_changes.unframed(state, modes), evolution)

    if not policy.expects_bright_light(
        evolution.generator, evolution.longest_time, radii, distances, state.register.levels
    ):
        state = frame_changes.unframed(state, modes)
        drift_test = None
        if not evolution.conditions and np.isfinite(concrete_value(evolution.time)).all():
            drift_test = policy.drift_test(evolution.generator.wires, radii)
        outcome = _evolve_until_drift(state, evolution, drift_test)
        if not isinstance(outcome, Drifted):
            return outcome

    evolved = _try_frames(state, evolution, radii, is_gate=False)
    if evolved is None:
        return evolve_in_place(frame_changes.unframed(state, modes), evolution)
    return evolved


def try_gate_in_frames(state: State, evolution: FockEvolution) -> State | ApplyDirectly:
    """Return the state after the evolution that equals a gate, unless the gate itself is better."""
    state, radii = _with_movable_frames_only(state, evolution.generator)
    modes = tuple(radii)
    state = frame_changes.centred(state, modes)
    distances = frame_changes.distances(state, modes)
    size_without_frames = frame_changes.size_without_frames(state, distances)
    if not policy.gate_keeps_frames(distances, size_without_frames, state.limits):
        return ApplyDirectly(frame_changes.unframed(state, modes))

    evolved = _try_frames(state, evolution, radii, is_gate=True)
    if evolved is None:
        return ApplyDirectly(frame_changes.unframed(state, modes), modes)
    return evolved


def evolve_in_place(state: State, evolution: FockEvolution) -> State:
    """Return the state after an evolution of its stored amplitudes, which ignores its frames.

    The generator must be the one that is seen from the frames, if any of its modes has one.
    """
    outcome = _evolve_until_drift(state, evolution, None)
    assert not isinstance(outcome, Drifted)
    return outcome


def _with_movable_frames_only(
    state: State, generator: Generator
) -> tuple[State, dict[Label, float]]:
    """Drop the frames of the modes on which the generator cannot be displaced.

    Returns that state, and for each of the other modes the |α| from which it is worth a frame.
    """
    modes = tuple(wire for wire in generator.wires if wire in state.register.levels)
    movable = movable_modes(generator) if modes else ()
    state = frame_changes.unframed(state, without(modes, movable))
    register = state.register
    amplitudes = register.size * register.ensemble
    radii = policy.frame_radii(
        [amplitudes // register.levels[mode] for mode in movable],
        generator.density or state.density,
        state.limits,
    )
    return state, dict(zip(movable, radii.tolist(), strict=True))


def _evolve_until_drift(
    state: State, evolution: FockEvolution, drift_test: DriftTest | None
) -> State | Drifted:
    """Evolve the amplitudes in place: ρ by a master equation, or ψ → Uψ, or ρ → UρU†."""
    wires = evolution.generator.wires
    if evolution.generator.density:
        outcome = _evolve_rows(state, both_sides(wires), evolution, drift_test)
    else:
        outcome = _evolve_rows(state, wires, evolution, drift_test)
        if isinstance(outcome, Drifted) or not state.density:
            return outcome
        bra_conditions = tuple(condition.on_bra() for condition in evolution.conditions)
        on_bra = evolution._replace(conditions=bra_conditions)
        outcome = _evolve_rows(outcome, bras(wires), on_bra, drift_test, is_conjugated=True)
    return outcome if isinstance(outcome, Drifted) else with_equal_sides(outcome)


def _evolve_rows(
    state: State,
    wires: Labels,
    evolution: FockEvolution,
    drift_test: DriftTest | None,
    is_conjugated: bool = False,
) -> State | Drifted:
    """Evolve the axes of these wires, in the rows that meet the conditions.

    With `is_conjugated` it applies U* in place of U, as the bra side of an operator needs.
    """
    generator, time, copies, conditions = evolution
    register = state.register.unpin(without(wires, state.register.levels))
    register, is_skipped = branch_of_rows(register, (), None, conditions, otherwise=1)
    state = state.with_register(register)
    truncation = truncation_for(state)
    parts = []
    for skips in distinct(is_skipped)[0].tolist():
        rows = register.where(is_skipped == skips)
        tensor = rows.tensor()
        if not skips:
            axes = [rows.axis(wire) for wire in wires]
            tensor = xp.conj(tensor) if is_conjugated else tensor
            outcome = evolve_axes(tensor, axes, truncation, generator, time, copies, drift_test)
            if isinstance(outcome, Drifted):
                return outcome
            tensor = xp.conj(outcome) if is_conjugated else outcome
        parts.append(rows.with_tensor(tensor))
    state.register = parts[0] if len(parts) == 1 else Register.stacked(parts)
    return with_truncation_error(state, truncation)


def _try_frames(
    state: State, evolution: FockEvolution, radii: dict[Label, float], is_gate: bool
) -> State | None:
    """Return the state after an evolution in frames, or None if it should be done without them.

    Raises:
        ResourceLimitExceeded: If the frames fail, and the state would not fit without them either.
    """
    modes = tuple(radii)
    distances = frame_changes.distances(state, modes)
    fits_without_frames = policy.fits_without_frames(
        frame_changes.size_without_frames(state, distances), max(distances.values(), default=0)
    )
    most_levels = policy.most_levels_in_a_frame(is_gate and fits_without_frames, state.density)
    moving_frames = _MovingFrames(evolution, radii, most_levels, distances)
    try:
        if evolution.conditions:
            return _evolve_in_fixed_frames(state, evolution, modes, most_levels)
        return moving_frames.evolve(state)
    except ResourceLimitExceeded:
        # Without frames, the basis must reach as far out as the light went, and each pinned qubit
        # of the generator becomes an axis of two levels.
        reached = dict(zip(modes, moving_frames.peak_distances.tolist(), strict=True))
        pinned = without(state.sides(evolution.generator.wires), state.register.free)
        size = frame_changes.size_without_frames(state, reached) * 2 ** len(pinned)
        if fits_without_frames and policy.fits_without_frames(size):
            return None
        raise


def _evolve_in_fixed_frames(
    state: State, evolution: FockEvolution, modes: Labels, most_levels: int
) -> State:
    """Evolve in place, under the generator as it looks from the frames that the modes have."""
    generator = evolution.generator
    if state.limits.has_perturbed_copies:
        generator = rescaled_generator(generator, frame_changes.distances(state, modes))
    ceilings = tuple(most_levels if wire in state.frames else inf for wire in generator.wires)
    displaced = displaced_generator.displaced_by_constants(
        generator, frame_changes.frames_of(state, modes)
    )
    displaced = replace(displaced, level_limits=LevelLimits(ceilings))
    return evolve_in_place(state, evolution._replace(generator=displaced))


class _MovingFrames:
    """One attempt at an evolution in frames that follow the light.

    It is an object so that `peak_distances` can still be read when the attempt has failed.
    """

    def __init__(
        self,
        evolution: FockEvolution,
        radii: dict[Label, float],
        most_levels: int,
        distances: dict[Label, float],
    ) -> None:
        self._evolution = evolution
        self._radii = radii
        self._most_levels = most_levels
        self._start_distances = np.array([distances.get(mode, 0.0) for mode in radii])
        self._framed_modes: FramedModes | None = None

    @property
    def peak_distances(self) -> np.ndarray:
        """The largest |α| that each mode has had, or was about to have."""
        if self._framed_modes is None:
            return self._start_distances
        return np.asarray(np.maximum(self._start_distances, self._framed_modes.peak_distances))

    def evolve(self, state: State) -> State:
        """Return the state afterwards, with the frames in which its light has ended."""
        generator, time = self._evolution.generator, self._evolution.time
        if generator.density:
            state = merged(to_density(state))
        generator = replace(generator, density=state.density)

        # A frame would have to follow every turn of a fast rotation. One that commutes with the
        # other terms is taken out, and applied afterwards as a Gaussian gate.
        carriers = TermSum({})
        longest_time = self._evolution.longest_time
        if longest_time < inf:
            generator, carriers = without_carriers(generator, tuple(self._radii), longest_time)
        state = self._follow(state, generator)
        if carriers.terms:
            for gate in gaussian_evolution(carriers, time):
                state = gate.apply(state)
        return frame_changes.without_dim_frames(state)

    def _follow(self, state: State, generator: Generator) -> State:
        """Take the amplitudes out of the state, evolve them, and put them back with new frames."""
        wires, modes = generator.wires, tuple(self._radii)
        register = state.register.unpin(state.sides(without(wires, state.register.levels)))
        state = state.with_register(register)
        axes = [register.axis(side) for side in state.sides(wires)]
        columns, sizes, to_tensor = as_columns(register.tensor(), axes, len(wires))
        truncation = truncation_for(state)
        truncation.labels = [truncation.labels[axis] for axis in axes]

        self._framed_modes = FramedModes(generator, self._radii, truncation, self._most_levels)
        start = FramedAmplitudes(columns, sizes, stacked(state.frames, modes))
        end = evolve_in_moving_frames(
            self._framed_modes, generator, start, self._evolution.time, self._evolution.copies
        )

        state.register = register.with_tensor(to_tensor(end.amplitudes, end.sizes))
        state = with_equal_sides(with_truncation_error(state, truncation))
        state = frame_changes.with_frames(state, dict(zip(modes, end.alphas.T, strict=True)))
        state = frame_changes.with_phase(state, end.phase)
        # Phases of about |α|² have been rounded all along the path, and not only at its end.
        state.peak_exponent = max(state.peak_exponent, 0.5 * float(self.peak_distances.max()) ** 2)
        return state
