"""When a mode takes a frame, when that frame is moved, and when it is dropped.

A mode in Fock form may count its photons from a displaced origin α, its *frame*, so that its state
is D(α) Σ cₙ|n>. Bright light that is narrow in phase space then needs a few tens of levels, where
it would need more than |α|² from the vacuum. But changing a frame costs a displacement of the whole
state, and a generator has more terms in a frame than without one. This module weighs the two.

Every function here only decides: it takes numbers, and returns a choice or a limit. Gates, the
evolutions (`instructions.framed_evolution` and `comoving`), single runs and the planner's forecast
act on those. A generator is rewritten exactly for any frame, so a poor choice costs levels and
time, or at worst ends in a refusal for want of levels. It does not change what is computed.

All the thresholds are set by hand. The two that say what bright and dim mean, `BRIGHT` and `DIM`,
are defined with the displaced basis, because layers below this one need them too. A *distance* is
the largest |α| over the batch members, and *levels* is the size of one mode's Fock basis. A *single
run* is one quantum trajectory of a monitored evolution. `bright_amplitude(limits)` is `BRIGHT`,
unless the truncation is so fine that tiny amplitudes must keep their own digits.
"""

from collections.abc import Mapping, Sequence
from math import inf

import numpy as np

from ...fock.displaced_basis import BRIGHT, DIM, bright_amplitude
from ...runtime.labels import Label, Labels
from ...runtime.limits import MAX_LEVELS, Limits
from ..generator import Generator
from ..outcomes import DriftTest
from ..semiclassical.classical_motion import driven_distance

# Taking a frame. A wrong value of any of these costs time.

#: Up to this many amplitudes, a gate is cheaper with no frame.
FEW_AMPLITUDES_FOR_A_GATE = 1 << 14
# A ket with up to this many amplitudes evolves as quickly with no frame.
_FEW_AMPLITUDES_FOR_AN_EVOLUTION = 1024
# The factor by which each further mode of an evolution is assumed to enlarge the state.
_GROWTH_PER_MODE = 4
# The least width in √n that is allowed for a state's tail: light at α needs (|α| + this)² levels.
_TAIL_WIDTH = 4.3
# A mode with (r + this)² levels may already hold light at |α| = r. The first is for evolutions,
# and the second for single runs.
_FILLED_WIDTH = 4
_FILLED_WIDTH_OF_RUNS = 3
# A frame cannot turn with the light for some outcomes only, so below this |α| it is a burden to an
# evolution that has a condition.
_FAR_FOR_A_CONDITION = 16.0
# The share of a mode's photons that must belong to its mean for a frame to help. The first is for
# evolutions, and the second for single runs.
_COHERENT_SHARE = 0.7
_COHERENT_SHARE_OF_RUNS = 0.5

# Moving a frame. A wrong value of any of these costs time.

# A mean this near its frame's origin is left where it is.
_CENTRED = 0.5
# A mean this far from its frame's origin stops the integration.
_MOST_DRIFT = 2.5
# A mode with no frame stops it at this multiple of the |α| from which it would have been given one.
_DRIFT_MARGIN = 1.2
# After a drift, the next attempt covers at most this share of the time of the failed one.
_RETRY_SHARE = 0.7

# Giving frames up. A value that is too small loses time or refuses a run that could have been
# done, and one that is too large spends time or memory on a hopeless run.

# Frames are given up when a mode needs this share of the levels that it would need without.
_WORTH_A_FRAME = 0.6
# A gate that is one pass over the amplitudes with no frame keeps a frame only within these levels.
_GATE_LEVELS = 256
# Any other evolution in a frame would take minutes past these levels.
_MOST_LEVELS_OF_A_KET = 4096
_MOST_LEVELS_OF_AN_OPERATOR = 450
# A state that is foreseen to need at most these levels is tried, whatever its ceiling.
_FEW_LEVELS = 200
# When frames have failed, a state of at most this many amplitudes is evolved without them.
_MOST_AMPLITUDES_WITHOUT_FRAMES = 1 << 22
# Several steady states share no frame, so the dimmest of them may have at most this many photons.
_BRIGHTEST_OF_SEVERAL = 400


# Any state in Fock form


def levels_without_frame(levels: int, distance: float) -> float:
    """Estimate the levels from the vacuum of a mode whose frame is at |α| = `distance`.

    They are (|α| + w)², where the width w is √levels, or `_TAIL_WIDTH` if that is more.
    """
    if not distance:
        return levels
    return float((distance + max(levels**0.5, _TAIL_WIDTH)) ** 2)


def is_dim(distance: float) -> bool:
    """Return whether a frame is so near the vacuum that it should be dropped."""
    return distance < DIM


def zeroed_if_dim(alpha: np.ndarray) -> np.ndarray:
    """Return one mode's frames (batch,), or zeros if they are all dim."""
    return np.asarray(alpha * (np.abs(alpha).max() >= DIM))


def is_worth_centring(amplitudes: int, levels: int, limits: Limits) -> bool:
    """Return whether a state is large enough, and a mode's basis too, to look for its mean."""
    return amplitudes > FEW_AMPLITUDES_FOR_A_GATE and levels >= bright_amplitude(limits) ** 2


def is_near_origin(means: np.ndarray, limits: Limits) -> bool:
    """Return whether a mode's <a> (batch,) is too small to move its frame for, before a gate."""
    return bool(np.abs(means).max() < bright_amplitude(limits))


# The start of a gate or an evolution


def frame_radii(other_amplitudes: Sequence[int], is_density: bool, limits: Limits) -> np.ndarray:
    """Return the |α| from which each mode of an evolution is worth a frame, with shape (modes,).

    A small ket is cheap even on many levels, so it waits until (|α| + tail)² levels would make it
    large. `other_amplitudes` is, for each mode, the state's size divided by that mode's levels.
    """
    least_radius = bright_amplitude(limits)
    mode_count = len(other_amplitudes)
    if is_density:
        return np.full(mode_count, least_radius)
    grown = [size * _GROWTH_PER_MODE ** (mode_count - 1) for size in other_amplitudes]
    cheap_levels = _FEW_AMPLITUDES_FOR_AN_EVOLUTION / np.array(grown, float)
    return np.maximum(np.sqrt(cheap_levels) - _TAIL_WIDTH, least_radius)


def gate_keeps_frames(
    distances: Mapping[Label, float], size_without_frames: float, limits: Limits
) -> bool:
    """Return whether a gate should be integrated in its modes' frames, and not applied directly."""
    if not distances:
        return False
    return limits.has_perturbed_copies or size_without_frames > FEW_AMPLITUDES_FOR_A_GATE


def condition_keeps_frames(distances: Mapping[Label, float]) -> bool:
    """Return whether an evolution that acts only for some outcomes should keep its frames."""
    return max(distances.values(), default=0) >= _FAR_FOR_A_CONDITION


def expects_bright_light(
    generator: Generator,
    time: float,
    radii: Mapping[Label, float],
    distances: Mapping[Label, float],
    levels: Mapping[Label, int],
) -> bool:
    """Return whether a mode is beyond its radius, may be so, or will be driven there in `time`."""
    return any(
        distances.get(mode, 0) >= radius
        or levels[mode] >= (radius + _FILLED_WIDTH) ** 2
        or driven_distance(generator, mode, time, radius) > 0
        for mode, radius in radii.items()
    )


def drift_test(wires: Labels, radii: Mapping[Label, float], framed: Labels = ()) -> DriftTest:
    """Return the test that stops an integration when a frame should be taken or moved.

    Args:
        wires: All the wires of the generator.
        radii: The `frame_radii` of the modes that can have frames. No other wire is tested.
        framed: The modes that have frames now.
    """
    allowed = {mode: _DRIFT_MARGIN * radius for mode, radius in radii.items()}
    allowed.update(dict.fromkeys(framed, _MOST_DRIFT))
    return DriftTest(tuple(allowed.get(wire, inf) for wire in wires), _COHERENT_SHARE)


# Giving frames up


def fits_without_frames(size_without_frames: float, distance: float = 0.0) -> bool:
    """Return whether a state could be held from the vacuum, if its frames were to fail."""
    is_too_large = size_without_frames > _MOST_AMPLITUDES_WITHOUT_FRAMES
    return not is_too_large and distance**2 < MAX_LEVELS


def most_levels_in_a_frame(can_apply_directly: bool, is_density: bool) -> int:
    """Return the levels at which frames are given up: early, if a gate can do without them."""
    if can_apply_directly:
        return _GATE_LEVELS
    return _MOST_LEVELS_OF_AN_OPERATOR if is_density else _MOST_LEVELS_OF_A_KET


def level_ceiling(levels: int, peak_distance: float, most_levels: float) -> float:
    """Return the levels past which a moving frame no longer pays.

    That is at least twice the present `levels`, unless `most_levels` is less.
    """
    levels_from_vacuum = (peak_distance + max(levels**0.5, _TAIL_WIDTH)) ** 2
    return float(min(max(_WORTH_A_FRAME * levels_from_vacuum, 2 * levels), most_levels))


def is_refused_early(foreseen_levels: float) -> bool:
    """Return whether an estimate of the levels is large enough to be held against the ceiling."""
    return foreseen_levels > _FEW_LEVELS


# Frames that follow the light


def framed_on_path(peaks: np.ndarray, radii: np.ndarray, alphas: np.ndarray) -> np.ndarray:
    """Return which modes have a frame along a path on which they reach |α| = `peaks` (modes,).

    A mode takes one at its radius, but keeps one that it has in `alphas` (batch, modes) until it is
    dim. The gap between the two stops a mode from changing back and forth.
    """
    keeps_frame = alphas.any(0) & (peaks >= DIM)
    return np.asarray((peaks >= radii) | keeps_frame)


def stays_in_place(means: np.ndarray) -> np.ndarray:
    """Return which modes' frames are not worth moving to their `means` (batch, modes)."""
    return np.asarray(np.abs(means).max(0) < _CENTRED)


def length_after_drift(drift_time: float, failed_length: float) -> float:
    """Return how long to follow a path that the state left at `drift_time`."""
    return min(drift_time, _RETRY_SHARE * failed_length)


def steady_frames(fixed_points: np.ndarray) -> np.ndarray:
    """Return the frames for a steady state: its fixed points (batch, modes), for bright modes."""
    return np.asarray(fixed_points * (np.abs(fixed_points).max(0) >= BRIGHT))


def steady_state_needs_frame(photons: np.ndarray) -> bool:
    """Return whether any of these photon numbers is too large for a steady state with no frame."""
    return bool((photons > _BRIGHTEST_OF_SEVERAL).any())


# Single runs, each of which has a frame of its own


def runs_may_be_bright(levels: int) -> bool:
    """Return whether a mode has levels enough to hold bright light.

    With fewer, a mode that has no frame is not examined, and one that has just been moved is not
    worth trimming.
    """
    return levels >= (BRIGHT + _FILLED_WIDTH_OF_RUNS) ** 2


def runs_take_frame(means: np.ndarray, photons: np.ndarray) -> bool:
    """Return whether a mode should take a frame: some run is bright, and no run is wide.

    `means` is <a> and `photons` is the real <a†a>, both with shape (runs,). A run is wide if |<a>|²
    falls short of its share of <a†a> by more than a few photons. `BRIGHT` serves as that number of
    photons too, though elsewhere it is an amplitude.
    """
    coherent_excess = np.abs(means) ** 2 - _COHERENT_SHARE_OF_RUNS * photons
    return not (np.abs(means).max() < BRIGHT or coherent_excess.min() < -BRIGHT)


def runs_move_frame(means: np.ndarray) -> bool:
    """Return whether a mode's frames should move to the runs' `means` (runs,) within them."""
    return bool(np.abs(means).max() > _CENTRED)


# The planner's forecast, which knows a mode's centre but not the size of the state


def forecast_driven_distance(generator: Generator, mode: Label, time: float) -> float:
    """Estimate how far an evolution drives a mode from the vacuum; 0 if it stays dim."""
    return driven_distance(generator, mode, time, BRIGHT)


def forecast_gate_keeps_frame(distance: float, is_mixed: bool) -> bool:
    """Forecast `gate_keeps_frames`, taking a ket to have |α|² amplitudes and a mixture many."""
    return is_mixed or not distance**2 < FEW_AMPLITUDES_FOR_A_GATE


def forecast_has_frame(distance: float) -> bool:
    """Forecast whether a mode whose light is centred at this |α| has a frame."""
    return distance >= BRIGHT
