"""Evolve bright light in frames that follow it, for finite times or to its steady state.

Time is cut into *stretches* (`stretch`). In each, the frames take the classical path from the
state's present centre. If the state drifts away from them, that stretch is planned and run again,
shorter, and each success then doubles the length that is tried.

For an infinite time the frames stand still, at the stable fixed point of the classical motion.
"""

from dataclasses import replace
from math import inf

import numpy as np

from ... import xp
from ...fock import displaced_basis
from ...fock.axes import concrete_value
from ...gaussian.operators import Shape
from ...runtime.indexing import Index, counting
from ...runtime.labels import Label
from ...runtime.limits import ResourceLimitExceeded
from ...xp import Array
from ..generator import Generator, LevelLimits
from ..integrate import evolve_columns, on_forward_clock, with_finite_times
from ..outcomes import Drifted
from ..semiclassical import displaced_generator
from ..semiclassical.classical_motion import ClassicalMotion
from ..semiclassical.equations_of_motion import Surroundings
from ..stationary.steady_state import solve_steady_state, steady_state_without_evolving
from . import policy
from .framed_modes import FramedAmplitudes, FramedModes
from .stretch import Stretch
from .width_estimates import qubit_relaxation

# The attempts at a stretch after which an evolution is refused. It is set by hand, to bound time.
_MOST_STRETCHES = 1000
# After this many lifetimes of the slowest jump, light is taken to be near its fixed point. It is
# set by hand. If it is too few, the steady state's solver starts from further off, on more levels.
_LIFETIMES = 40.0


def evolve_in_moving_frames(
    framed_modes: FramedModes,
    generator: Generator,
    state: FramedAmplitudes,
    time: Array,
    copies: int,
) -> FramedAmplitudes:
    """Return the state after `time` (batch,), which may be infinite for some members or for all.

    The batch comes in runs of `copies` members that differ only in their times.

    Raises:
        ResourceLimitExceeded: If frames cannot hold the state. `framed_modes.peak_distances` then
            says how far out a basis with no frames would have to reach.
    """
    is_infinite = np.isinf(concrete_value(time))
    if not is_infinite.any():
        return _evolve_for_finite_times(framed_modes, generator, state, time, copies)
    batch = max(len(is_infinite), generator.batch, state.amplitudes.shape[0])
    is_infinite = np.broadcast_to(is_infinite, batch)
    steady = _steady_state(framed_modes, generator, state)
    if is_infinite.all():
        return steady
    finite_time = with_finite_times(time, np.zeros(1))
    evolved = _evolve_for_finite_times(framed_modes, generator, state, finite_time, 1)
    infinite, finite = np.flatnonzero(is_infinite), np.flatnonzero(~is_infinite)
    return framed_modes.joined(
        [(infinite, steady.members(infinite)), (finite, evolved.members(finite))]
    )


def _evolve_for_finite_times(
    framed_modes: FramedModes,
    generator: Generator,
    state: FramedAmplitudes,
    time: Array,
    copies: int,
) -> FramedAmplitudes:
    """Run stretch after stretch, and collect each result from the one in which its time falls."""
    generator, duration, copies = on_forward_clock(generator, time, copies)
    # Copies that differ only in their times are read from one trajectory.
    state_batch = max(state.amplitudes.shape[0], len(state.alphas))
    result_count = max(state_batch, generator.batch * copies, duration.shape[0])
    trajectory_count = max(-(-state_batch // copies), generator.batch)
    trajectory_of_result = counting(result_count) // copies % trajectory_count
    state = state.members(copies * counting(trajectory_count))
    duration = xp.broadcast(duration, (result_count,))
    result_times = concrete_value(duration)

    pending = counting(result_count)
    results: list[tuple[Index, FramedAmplitudes]] = []
    now, end = 0.0, float(result_times.max())
    trial_length = inf  # It stays infinite until the state first drifts.
    may_rest = True
    for _ in range(_MOST_STRETCHES):
        longest = min(trial_length, end - now)
        stretch = Stretch(
            framed_modes, _starting_at(generator, now, longest), state, longest, may_rest
        )
        later = end if stretch.length >= end - now else now + stretch.length

        # The stretch gives the results that are due, and then every trajectory at its own end.
        due = pending[result_times[pending] <= later]
        continuing = counting(trajectory_count if later < end else 0)
        times = [xp.take(duration, due, 0) - now, np.full(len(continuing), stretch.length)]
        members = np.append(trajectory_of_result[due], continuing)
        outcome = stretch.run(members, xp.concatenate(times, 0))
        if isinstance(outcome, Drifted):
            trial_length = policy.length_after_drift(outcome.time, stretch.length)
            may_rest = may_rest and not stretch.is_at_rest
            continue

        results.append((due, outcome.members(counting(len(due)))))
        if later >= end:
            return framed_modes.joined(results)
        state = outcome.members(len(due) + continuing)
        pending = np.setdiff1d(pending, due)
        # Light that was wrongly taken to rest is tested again after a stretch doubles the time.
        may_rest = may_rest or later > 2 * now
        now = later
        trial_length = 2 * trial_length
        # With no drift so far, the path's own turns have limited the stretches. If they would
        # use up all the attempts at this pace, there is no need to wait for that.
        if min(end, _time_to_settle(generator)) > _MOST_STRETCHES * now and trial_length == inf:
            break
    raise ResourceLimitExceeded(
        f"needs a frame that follows bright light through too many turns, and has reached "
        f"t = {now:.3g} of {end:.3g}",
        "Take the fast oscillation out of H by a rotating frame, or evolve for less time.",
        raisable=False,
    )


def _starting_at(generator: Generator, now: float, length: float) -> Generator:
    """Return the generator for a clock that reads 0 at the time `now`, and runs for `length`."""
    if generator.drive is None:
        return generator
    drive = replace(generator.drive, start=generator.drive.start + now)
    return replace(generator, drive=drive.on_own_clock(np.array([length])))


def _time_to_settle(generator: Generator) -> float:
    """Return the time after which damping has stopped the light; inf if it need never stop."""
    if generator.jumps and not generator.drive:
        return float(_LIFETIMES / generator.slowest_damping.min())
    return inf


def _steady_state(
    framed_modes: FramedModes, generator: Generator, state: FramedAmplitudes
) -> FramedAmplitudes:
    """Return the state after an infinite time, in frames at the classical fixed point."""
    truncation, limits = framed_modes.truncation, framed_modes.truncation.limits
    alphas = _steady_frames(framed_modes, generator, state)
    if limits.has_perturbed_copies:
        unperturbed_peaks = np.abs(alphas[: limits.members // 2]).max(0)
        rescaled = framed_modes.with_rescaled_perturbations(generator, unperturbed_peaks)
        alphas = _steady_frames(framed_modes, rescaled, state)
        alphas = displaced_basis.off_centre(alphas, limits) * alphas.any(0)
    else:
        rescaled = generator
    framed_modes.record_distances(np.abs(alphas).max(0))

    is_framed = np.asarray(alphas.any(0))
    frames = {mode: alphas[:, k] for k, mode in enumerate(framed_modes.modes) if is_framed[k]}
    # The length of time matters only to the energy, which a density operator does not need.
    displaced = displaced_generator.in_still_frames(rescaled, frames, 1.0).generator
    ceilings = framed_modes.level_ceilings(state.sizes, is_framed)
    displaced = replace(displaced, level_limits=LevelLimits(ceilings))

    moving_modes = framed_modes.selected(np.asarray((state.alphas != alphas).any(0)))
    if all(_loses_single_photons(rescaled, mode) for mode in moving_modes):
        # If the steady state is the same from any start, the amplitudes can simply be read as
        # counting from the new frames, which saves the journey there.
        steady = steady_state_without_evolving(state.amplitudes, state.sizes, truncation, displaced)
        if steady is not None:
            return FramedAmplitudes(*steady, alphas)

    # The steady state depends on the way there, so the light is followed until it has arrived.
    if moving_modes:
        time = np.full(1, _LIFETIMES / rescaled.slowest_damping.min())
        # Each stretch rescales the perturbations for itself, and so takes the original generator.
        state = _evolve_for_finite_times(framed_modes, generator, state, time, 1)
    state = framed_modes.reframed(state, state.alphas, alphas)
    amplitudes, sizes = solve_steady_state(
        state.amplitudes, state.sizes, truncation, displaced, evolve_columns
    )
    return FramedAmplitudes(amplitudes, sizes, alphas)


def _steady_frames(
    framed_modes: FramedModes, generator: Generator, state: FramedAmplitudes
) -> np.ndarray:
    """Return the frames (batch, modes) for the steady state. They are 0 unless it is at one point.

    Raises:
        ResourceLimitExceeded: If it has several fixed points, all too bright to have no frame.
    """
    populations = dict(framed_modes.moments(state).surroundings.populations)
    for qubit in framed_modes.qubits:
        final_z, rate = qubit_relaxation(generator, qubit)
        if rate.all():
            populations[qubit] = 0.5 * np.stack([1 + final_z, 1 - final_z], 1)
    batch = max(generator.batch, *map(len, populations.values()))
    motion = ClassicalMotion(generator, framed_modes.modes, Surroundings(populations))
    fixed_points = motion.wells(batch)

    # A member with several fixed points, or none, has zeros here. With no frame, its basis must
    # then reach at least the dimmest of them.
    single_points = fixed_points.only
    fewest_photons = fixed_points.photons[0]
    if policy.steady_state_needs_frame(fewest_photons[~single_points.any(1)]):
        # An infinite distance tells the caller not to try again without frames.
        framed_modes.peak_distances = np.full(len(framed_modes.modes), inf)
        raise ResourceLimitExceeded(
            f"has several bright steady states, of up to {fixed_points.photons.max():.3g} photons",
            "No one frame holds them all. A finite t gives the one that the light settles in.",
            raisable=False,
        )
    return policy.steady_frames(single_points)


def _loses_single_photons(generator: Generator, mode: Label) -> bool:
    """Return whether a jump is a multiple of a, so that the mode conserves no parity or number."""
    lowering = frozenset([(mode, 0, 1)])
    return any(
        list(jump.terms) == [Shape()]
        and list(jump.terms[Shape()].terms) == [lowering]
        and jump.rate.all()
        for jump in generator.jumps
    )
