"""One stretch of an evolution: an interval of time in which the frames follow one planned path.

Planning starts from the state's present centre, α + <a>, and solves the classical equations of
motion from there. Running moves the amplitudes to the start of that path, rewrites the generator
exactly for frames that move along it, and integrates. The path is only a choice of basis, so if the
state leaves it nothing is wrong yet, but the levels grow. The run then ends with `Drifted`.

For a gradient, the second half of the batch may be *perturbed copies* of the first (see
`derivatives.perturbation`). The *surroundings* are the level populations of the wires, from which
the classical motion takes the means of the qubits and of the modes that cannot have frames.
"""

from dataclasses import replace

import numpy as np

from ... import xp
from ...fock import displaced_basis
from ...fock.axes import concrete_value
from ...runtime.indexing import Index, counting
from ...xp import Array
from ..generator import Generator, LevelLimits
from ..integrate import evolve_to_times
from ..outcomes import Drifted
from ..semiclassical import displaced_generator
from ..semiclassical.classical_motion import ClassicalMotion
from ..semiclassical.displaced_generator import DisplacedGenerator
from ..semiclassical.frame_path import FramePath, still_path
from ..truncation.subspace_growth import require_levels_within_frame
from . import policy, width_estimates
from .framed_modes import FramedAmplitudes, FramedModes

# The levels that a refusal quotes are capped here, so that an infinite estimate can be printed.
_MOST_LEVELS_QUOTED = 1e15


class Stretch:
    """The plan for the frames from now on, for a generator whose clock starts now.

    Args:
        framed_modes: The modes that may have frames. Their peak distances are updated.
        generator: The generator, with no frames.
        state: The state now.
        longest: The time to plan for. The plan may cover less.
        may_rest: Whether the frames may stand still, or the path end, where the light is at rest.

    Attributes:
        length: The time that the plan covers.
        is_at_rest: Whether the light was taken to stay where it is.

    Raises:
        ResourceLimitExceeded: If the state is foreseen to grow too wide for its frames.
    """

    def __init__(
        self,
        framed_modes: FramedModes,
        generator: Generator,
        state: FramedAmplitudes,
        longest: float,
        may_rest: bool,
    ) -> None:
        self._framed_modes = framed_modes
        self._state = state
        self._moments = framed_modes.moments(state)
        self._centres = state.alphas + self._moments.means
        if framed_modes.truncation.limits.has_perturbed_copies:
            generator = self._with_rescaled_perturbations(generator, longest, may_rest)
        self._generator = generator

        light_path = self._classical_path(generator, longest, may_rest)
        self.is_at_rest = light_path is None
        self.length = longest if light_path is None else float(light_path.edges[-1])

        peaks = self._peaks(light_path).max(0)
        radii = np.array(list(framed_modes.radii.values()))
        self._is_framed = policy.framed_on_path(peaks, radii, state.alphas)
        framed_modes.record_distances(peaks * self._is_framed)

        self._likely_levels = np.zeros(len(state.sizes))
        if light_path is not None:
            self._require_narrow(light_path)
            tolerance = framed_modes.truncation.truncation_tol
            levels = width_estimates.likely_squeezed_levels(light_path, tolerance)
            self._likely_levels[framed_modes.positions] = levels * self._is_framed

        origins = self._starting_origins()
        self._first_frames = origins * self._is_framed
        self._frame_path = self._path_of_frames(light_path, origins)

    def _classical_path(
        self, generator: Generator, longest: float, may_rest: bool
    ) -> FramePath | None:
        """Return the path of the state's centre, or None if that stays where it is."""
        surroundings, _, spreads = self._moments
        motion = ClassicalMotion(generator, self._framed_modes.modes, surroundings, spreads)
        if not longest:
            return None
        if may_rest and not generator.drive and motion.is_still(self._centres, longest):
            return None
        return motion.path(self._centres, longest, may_rest)

    def _peaks(self, light_path: FramePath | None) -> np.ndarray:
        """Return the largest |α| on a path, with shape (batch, modes)."""
        return np.abs(self._centres) if light_path is None else light_path.peaks

    def _with_rescaled_perturbations(
        self, generator: Generator, longest: float, may_rest: bool
    ) -> Generator:
        """Rescale the perturbed copies by how far the unperturbed first half of the batch goes."""
        batch = len(self._centres)
        unperturbed = counting(batch) % max(batch // 2, 1)
        light_path = self._classical_path(generator.members(unperturbed), longest, may_rest)
        peaks = self._peaks(light_path)[unperturbed].max(0)
        return self._framed_modes.with_rescaled_perturbations(generator, peaks)

    def _require_narrow(self, light_path: FramePath) -> None:
        """Refuse a hopeless run at once: its light is squeezed, or split by a qubit, too far."""
        framed_modes, generator = self._framed_modes, self._generator
        tolerance = framed_modes.truncation.truncation_tol
        surroundings = self._moments.surroundings
        levels = width_estimates.least_squeezed_levels(light_path, tolerance)
        splitting_qubits = tuple(
            qubit
            for qubit in framed_modes.qubits
            if width_estimates.splits_the_light(
                generator, qubit, surroundings.populations[qubit], self.length, tolerance
            )
        )
        # The estimate for a split is skipped if the light's |α|² is too few levels to refuse.
        if splitting_qubits and policy.is_refused_early(framed_modes.peak_distances.max() ** 2):
            split_levels = width_estimates.least_split_levels(
                generator,
                framed_modes.modes,
                surroundings,
                splitting_qubits,
                self._centres,
                self.length,
            )
            levels = np.maximum(levels, split_levels)

        ceilings = framed_modes.level_ceilings(self._state.sizes, self._is_framed)
        levels = np.broadcast_to(levels, len(framed_modes.modes))
        for mode, needed, position in zip(
            framed_modes.modes, levels, framed_modes.positions, strict=True
        ):
            if policy.is_refused_early(needed):
                require_levels_within_frame(
                    mode, int(min(needed, _MOST_LEVELS_QUOTED)), ceilings[position]
                )

    def _starting_origins(self) -> np.ndarray:
        """Return where each frame would start (batch, modes): at the centre, or where it is."""
        means = self._moments.means
        origins = self._centres - means * policy.stays_in_place(means)
        if xp.traced(self._state.amplitudes, *self._generator.arrays):
            return displaced_basis.off_centre(origins, self._framed_modes.truncation.limits)
        return np.asarray(origins)

    def _path_of_frames(
        self, light_path: FramePath | None, origins: np.ndarray
    ) -> FramePath | None:
        """Return the light's path, shifted to start at `origins`; None if nothing depends on time.

        It is zero for the modes that have no frame.
        """
        if not self._is_framed.any():
            return None
        if light_path is None:
            drive = self._generator.drive
            if drive is None:
                return None
            light_path = still_path(self._centres, drive.edges)
        offset = still_path(origins - self._centres, light_path.edges)
        coefficients = light_path.coefficients + offset.coefficients
        # A path holds the real parts of all the modes, and then their imaginary parts.
        is_framed = np.tile(self._is_framed, 2)[:, None, None]
        return FramePath(light_path.edges, coefficients * is_framed)

    def _displaced_generator(self) -> DisplacedGenerator:
        """Return the generator as it looks from the frames."""
        modes = self._framed_modes.selected(self._is_framed)
        if self._frame_path is not None:
            coefficients = self._frame_path.coefficients[:, np.tile(self._is_framed, 2)]
            path = FramePath(self._frame_path.edges, coefficients)
            surroundings = self._moments.surroundings
            return displaced_generator.in_moving_frames(self._generator, modes, path, surroundings)
        if not modes:
            return DisplacedGenerator(self._generator, None)
        frames = dict(zip(modes, self._first_frames[:, self._is_framed].T, strict=True))
        return displaced_generator.in_still_frames(self._generator, frames, self.length)

    def run(self, member: Index, time: Array) -> FramedAmplitudes | Drifted:
        """Evolve, so that result i is the batch member `member[i]` after `time[i]` ≤ `length`.

        After `Drifted`, the record of errors is as it was, so that another stretch can be tried.
        """
        framed_modes, truncation = self._framed_modes, self._framed_modes.truncation
        displaced = self._displaced_generator()
        error_before = truncation.error
        # The value of `clock_start` is always zero, but it may be traced. It then carries the
        # derivative by the time at which the drive starts, which moves the frames too.
        drive = self._generator.drive
        batch = len(self._first_frames)
        clock_start = xp.broadcast(drive.start if drive else np.zeros(1), (batch,))
        state = self._in_first_frames(clock_start)

        ceilings = framed_modes.level_ceilings(state.sizes, self._is_framed)
        generator = replace(
            displaced.generator, level_limits=LevelLimits(ceilings, tuple(self._likely_levels))
        )
        drift_test = policy.drift_test(
            framed_modes.wires, framed_modes.radii, framed_modes.selected(self._is_framed)
        )
        outcome = evolve_to_times(
            state.amplitudes, state.sizes, truncation, generator, time, member, drift_test
        )
        if isinstance(outcome, Drifted):
            truncation.error = error_before
            return outcome
        truncation.error = truncation.error.with_rounding(displaced.rounding)

        clock_end = time + xp.take(clock_start, member, 0)
        phase = xp.take(state.phase, member % state.phase.shape[0], 0)
        if displaced.energy is not None and not self._generator.density:
            # The multiple E(t) of the identity that was left out of H gives the phase −∫ E dt.
            at_end = displaced_generator.integral(displaced.energy, member, clock_end)
            at_start = displaced_generator.integral(displaced.energy, member, clock_end - time)
            phase = phase - (at_end - at_start)

        if self._frame_path is None:
            origins = self._first_frames[member]
        else:
            origins = displaced_generator.position(self._frame_path, member, clock_end)
        # A frame is never traced, so the derivative of the path's end goes into the amplitudes:
        # they are moved from the traced `origins` to the same points as constants.
        evolved = FramedAmplitudes(
            outcome.amplitudes, outcome.sizes, concrete_value(origins), phase
        )
        return framed_modes.reframed(evolved, origins, concrete_value(origins))

    def _in_first_frames(self, clock_start: Array) -> FramedAmplitudes:
        """Return the state in the frames with which the stretch starts."""
        framed_modes, first_frames = self._framed_modes, self._first_frames
        state = framed_modes.reframed(self._state, self._state.alphas, first_frames)
        if self._frame_path is None or not xp.traced(clock_start):
            return state
        members = counting(len(first_frames))
        path_start = displaced_generator.position(self._frame_path, members, clock_start)
        variation = path_start - concrete_value(path_start)
        return framed_modes.reframed(state, first_frames - variation, first_frames)
