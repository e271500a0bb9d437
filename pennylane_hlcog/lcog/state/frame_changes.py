"""Give a state's modes in Fock form other frames, or none.

A mode with the frame α stands for D(α) Σ cₙ|n>. To count from β in place of α, write

    D(α) = exp(iφ) D(β) D(α − β),    φ = Im(α β*).

So the amplitudes are displaced by α − β, and a ket gains the phase φ. The state itself stays the
same under every function here but `with_frames`, `with_phase` and `on_levels_of`.

A frame has the shape (batch,), and is never traced. `evolution.frames.policy` says when to have
one.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import prod

import numpy as np

from .. import xp
from ..evolution.frames import policy
from ..fock import displaced_basis
from ..fock.axes import concrete_value, contracted
from ..fock.fock_truncation import FockTruncation
from ..gaussian.shifts import Frames, between_frames
from ..runtime.labels import Bra, Label, Labels, mode_name
from ..runtime.limits import MAX_LEVELS, ResourceLimitExceeded
from ..xp import Array
from .fock_form import truncation_for, with_equal_sides, with_truncation_error
from .model import State


def frames_of(state: State, modes: Iterable[Label]) -> dict[Label, np.ndarray]:
    """Return the frames of those of these modes that have one."""
    return {mode: state.frames[mode] for mode in modes if mode in state.frames}


def distances(state: State, modes: Iterable[Label]) -> dict[Label, float]:
    """Return the largest |α| in the batch, for those of these modes that have a frame."""
    return {mode: float(np.abs(alpha).max()) for mode, alpha in frames_of(state, modes).items()}


def size_without_frames(state: State, frame_distances: Mapping[Label, float]) -> float:
    """Estimate the amplitudes that a state would have with no frames, if those were so far out."""
    register = state.register
    growth = prod(
        policy.levels_without_frame(register.levels[mode], distance) / register.levels[mode]
        for mode, distance in frame_distances.items()
    )
    sides = 2 if state.density else 1
    return float(register.size * register.ensemble * growth**sides)


def with_frames(state: State, new: Frames) -> State:
    """Return the same amplitudes with these frames, which is another state. A zero is no frame."""
    frames = {mode: alpha for mode, alpha in {**state.frames, **new}.items() if alpha.any()}
    amplitudes = state.register.amplitudes
    batch = max([amplitudes.shape[0], *map(len, frames.values())])
    amplitudes = xp.broadcast(amplitudes, (batch, *amplitudes.shape[1:]))
    # Phases of about |α|² have been rounded, as in Gaussian form, and the error estimate must know.
    exponents = [0.5 * float(np.abs(alpha).max()) ** 2 for alpha in frames.values()]
    return replace(
        state,
        register=state.register.with_amplitudes(amplitudes),
        frames=frames,
        peak_exponent=max([state.peak_exponent, *exponents]),
    )


def with_phase(state: State, phase: Array) -> State:
    """Return a ket times exp(i · phase), for a phase (batch,). An operator is unchanged.

    The phase goes into the Gaussians' exponents, where it cancels exactly between a bra and a ket.
    """
    if state.density or not (xp.traced(phase) or phase.any()):
        return state
    reduced_phase = phase - 2 * np.pi * np.round(concrete_value(phase) / (2 * np.pi))
    return state.with_gaussians(state.gaussians.scaled(1j * reduced_phase[:, None]))


def _frame_of(state: State, mode: Label) -> np.ndarray:
    """Return a mode's frame, which is zero if it has none."""
    return state.frames.get(mode, np.zeros(1, complex))


def _on_each_side(state: State, mode: Label, factor: Array) -> list[tuple[Label, Array]]:
    """Pair a mode with what acts on it, and for an operator its bra side with the conjugate."""
    if state.density:
        return [(mode, factor), (Bra(mode), xp.conj(factor))]
    return [(mode, factor)]


def _with_tensor(state: State, tensor: Array, truncation: FockTruncation) -> State:
    """Return the state with new amplitudes, and with the error that making them has cost."""
    state = state.with_register(state.register.with_tensor(tensor))
    return with_equal_sides(with_truncation_error(state, truncation))


def reframed(state: State, new: Frames, centres: Mapping[Label, Array] | None = None) -> State:
    """Return the same state in the `new` frames.

    With `centres`, the amplitudes are taken to count from there, and not from the state's frames.
    Those may be traced, and their derivatives then pass into the amplitudes.
    """
    origins = centres or {mode: _frame_of(state, mode) for mode in new}
    shifts, phase = between_frames(origins, new)
    register, truncation = state.register, truncation_for(state)
    tensor = register.tensor()
    for k, mode in enumerate(origins):
        for side, shift in _on_each_side(state, mode, shifts[:, k]):
            tensor = displaced_basis.moved(tensor, register.axis(side), shift, truncation)
    displaced = _with_tensor(state, tensor, truncation)
    return with_phase(with_frames(displaced, new), phase)


def recentred(state: State, centres: Mapping[Label, Array]) -> State:
    """Return the state whose amplitudes now count from `centres`, which may be traced.

    The values of the centres become its frames, unless they are dim.
    """
    is_traced = xp.traced(*centres.values())
    frames = {}
    for mode, centre in centres.items():
        alpha = concrete_value(centre)
        if is_traced:
            alpha = displaced_basis.off_centre(alpha, state.limits)
        frames[mode] = policy.zeroed_if_dim(alpha)
    return reframed(state, frames, centres)


def unframed(state: State, modes: Iterable[Label]) -> State:
    """Return the same state with the photons of these modes counted from the vacuum again."""
    if not state.frames:
        return state
    frame_distances = distances(state, modes)
    if not frame_distances:
        return state
    for mode, distance in frame_distances.items():
        levels = policy.levels_without_frame(state.register.levels[mode], distance)
        if levels > MAX_LEVELS:
            raise ResourceLimitExceeded(
                f"needs {levels:,.0f} Fock levels for {mode_name(mode)}, counted from the vacuum, "
                f"and {MAX_LEVELS:,} are allowed",
                "Bright light is held from its own centre, and this operation cannot be. Displace "
                "the light back before it, or use a smaller amplitude.",
                raisable=False,
            )
    return reframed(state, dict.fromkeys(frame_distances, np.zeros(1, complex)))


def without_dim_frames(state: State) -> State:
    """Return the same state without the frames that are too near the vacuum to be worth having."""
    frame_distances = distances(state, state.frames)
    dim_modes = [mode for mode, distance in frame_distances.items() if policy.is_dim(distance)]
    return unframed(state, dim_modes)


def centred(state: State, modes: Labels) -> State:
    """Move these modes' frames to their means, wherever that saves most of a large state."""
    for mode in modes:
        register = state.register
        amplitudes = register.size * register.ensemble
        if policy.is_worth_centring(amplitudes, register.levels[mode], state.limits):
            state = _centred_if_narrow(state, mode)
    return state


def _centred_if_narrow(state: State, mode: Label) -> State:
    """Move one frame to the mode's mean, if that is far away and at least halves the levels."""
    register, truncation = state.register, truncation_for(state)
    tensor = register.tensor()
    mean, _ = displaced_basis.centre_and_spread(concrete_value(tensor), register.axis(mode))
    if policy.is_near_origin(mean, state.limits):
        return state
    if xp.traced(tensor):
        mean = displaced_basis.off_centre(mean, state.limits)
    for side, shift in _on_each_side(state, mode, -mean):
        tensor = displaced_basis.narrowed(tensor, register.axis(side), shift, truncation)
        if tensor is None:
            return state
    old_frame = _frame_of(state, mode)
    state = with_frames(_with_tensor(state, tensor, truncation), {mode: old_frame + mean})
    # D(α) D(m) = exp(i Im(α m*)) D(α + m).
    return with_phase(state, (old_frame * mean.conj()).imag)


def on_levels_of(state: State, mode: Label, frame: np.ndarray, photons: np.ndarray) -> State:
    """Return only the part of a state on the levels `photons` (1 or batch, count) of another frame.

    Level k of the mode in the result holds the amplitude of D(frame)|photons[k]>. So a few photon
    numbers of bright light can be read with no basis that reaches up to them.
    """
    shifts, phase = between_frames({mode: _frame_of(state, mode)}, {mode: frame})
    register = state.register
    levels, count = register.levels[mode], photons.shape[1]
    state.limits.require_entries(max(len(shifts), len(photons)) * count * levels)
    matrix = displaced_basis.displacement_elements(shifts[:, 0], photons, levels)
    matrix = matrix * np.exp(1j * phase)[:, None, None]
    for side, side_matrix in _on_each_side(state, mode, matrix):
        tensor, axis = register.tensor(), register.axis(side)
        truncation_for(state).require(tensor, axis, count)
        register = register.with_tensor(contracted(tensor, axis, side_matrix))
    return with_frames(state.with_register(register), {mode: frame})
