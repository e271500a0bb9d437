"""Give a state's modes in Fock form other frames, or none. The state itself stays the same."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import prod

import numpy as np

from .. import xp
from ..evolution.frames import policy
from ..fock import displaced_basis
from ..fock.axes import contracted, known
from ..gaussian.shifts import Frames, between_frames
from ..runtime.labels import Bra, Label, Labels, mode_name
from ..runtime.limits import MAX_LEVELS, ResourceLimitExceeded
from ..xp import Array
from .fock_form import truncation_for, with_equal_sides, with_truncation_error
from .model import State


def frames_of(state: State, modes: Iterable[Label]) -> dict[Label, np.ndarray]:
    return {mode: state.frames[mode] for mode in modes if mode in state.frames}


def with_frames(state: State, new: Frames) -> State:
    """Name other origins for the same amplitudes, which changes the state."""
    kept = {mode: alpha for mode, alpha in {**state.frames, **new}.items() if alpha.any()}
    amplitudes = state.register.amplitudes
    batch = max([amplitudes.shape[0], *map(len, kept.values())])
    register = state.register.with_amplitudes(
        xp.broadcast(amplitudes, (batch, *amplitudes.shape[1:]))
    )
    # Phases of about |α|² have been rounded, as in Gaussian form.
    peak = max([state.peak_exponent, *(0.5 * float(np.abs(a).max()) ** 2 for a in kept.values())])
    return replace(state, register=register, frames=kept, peak_exponent=peak)


def with_phase(state: State, phase: Array) -> State:
    """A ket's global phase goes to its Gaussians' exponents, where it cancels exactly."""
    if state.density or not (xp.traced(phase) or phase.any()):
        return state
    table = state.gaussians.scaled(
        1j * (phase - 2 * np.pi * np.round(known(phase) / (2 * np.pi)))[:, None]
    )
    return state.with_gaussians(table)


def _sides(state: State, mode: Label, gap: Array) -> list[tuple[Label, Array]]:
    return [(mode, gap), (Bra(mode), xp.conj(gap))][: 1 + state.density]


def reframed(state: State, new: Frames, centres: Mapping[Label, Array] | None = None) -> State:
    """With `centres`, the amplitudes are taken to count from there, which may be traced."""
    old = centres or {mode: state.frames.get(mode, np.zeros(1, complex)) for mode in new}
    gaps, phase = between_frames(old, new)
    register, truncation = state.register, truncation_for(state)
    x = register.tensor()
    for k, mode in enumerate(old):
        for side, gap in _sides(state, mode, gaps[:, k]):
            x = displaced_basis.moved(x, register.axis(side), gap, truncation)
    moved = with_equal_sides(
        with_truncation_error(state.with_register(register.with_tensor(x)), truncation)
    )
    return with_phase(with_frames(moved, new), phase)


def recentred(state: State, centres: Mapping[Label, Array]) -> State:
    """For amplitudes that now count from these centres, which may be traced."""
    new = {mode: known(centre) for mode, centre in centres.items()}
    if xp.traced(*centres.values()):
        new = {mode: displaced_basis.off_centre(alpha, state.limits) for mode, alpha in new.items()}
    new = {mode: policy.zeroed_if_dim(alpha) for mode, alpha in new.items()}
    return reframed(state, new, centres)


def size_without_frames(state: State, distances: Mapping[Label, float]) -> float:
    """About how many amplitudes it would have with no frames, if these were so far out."""
    rows = state.register
    ratios = (
        policy.levels_without_frame(rows.levels[m], d) / rows.levels[m]
        for m, d in distances.items()
    )
    return float(rows.size * rows.ensemble * prod(ratios) ** (1 + state.density))


def distances(state: State, modes: Iterable[Label]) -> dict[Label, float]:
    return {mode: float(np.abs(alpha).max()) for mode, alpha in frames_of(state, modes).items()}


def unframed(state: State, modes: Iterable[Label]) -> State:
    """Count the photons of these modes from the vacuum again."""
    if not state.frames or not (own := distances(state, modes)):
        return state
    for mode, distance in own.items():
        if (
            levels := policy.levels_without_frame(state.register.levels[mode], distance)
        ) > MAX_LEVELS:
            raise ResourceLimitExceeded(
                f"needs {levels:,.0f} Fock levels for {mode_name(mode)}, counted from the vacuum, "
                f"and {MAX_LEVELS:,} are allowed",
                "Bright light is held from its own centre, and this operation cannot be. Displace "
                "the light back before it, or use a smaller amplitude.",
                raisable=False,
            )
    return reframed(state, dict.fromkeys(own, np.zeros(1, complex)))


def without_dim_frames(state: State) -> State:
    return unframed(
        state, [m for m, far in distances(state, state.frames).items() if policy.is_dim(far)]
    )


def centred(state: State, modes: Labels) -> State:
    """Move these modes' frames to their centres, wherever that saves most of a large state."""
    for mode in modes:
        register = state.register
        amplitudes = register.size * register.ensemble
        if not policy.is_worth_centring(amplitudes, register.levels[mode], state.limits):
            continue
        x, truncation = register.tensor(), truncation_for(state)
        mean = displaced_basis.centre_and_spread(known(x), register.axis(mode))[0]
        if policy.is_near_origin(mean, state.limits):
            continue
        mean = displaced_basis.off_centre(mean, state.limits) if xp.traced(x) else mean
        for side, gap in _sides(state, mode, -mean):
            x = (
                None
                if x is None
                else displaced_basis.narrowed(x, register.axis(side), gap, truncation)
            )
        if x is not None:
            old = state.frames.get(mode, np.zeros(1, complex))
            state = with_equal_sides(
                with_truncation_error(state.with_register(register.with_tensor(x)), truncation)
            )
            state = with_phase(with_frames(state, {mode: old + mean}), (old * mean.conj()).imag)
    return state


def on_levels_of(state: State, mode: Label, frame: np.ndarray, photons: np.ndarray) -> State:
    """Only the part of a state on some levels (1 or batch, count) of another frame."""
    gaps, phase = between_frames(
        {mode: state.frames.get(mode, np.zeros(1, complex))}, {mode: frame}
    )
    register, size = state.register, state.register.levels[mode]
    state.limits.require_entries(max(len(gaps), len(photons)) * photons.shape[1] * size)
    matrix = displaced_basis.elements(gaps[:, 0], photons, size) * np.exp(1j * phase)[:, None, None]
    for side, own in _sides(state, mode, matrix):
        x, axis = register.tensor(), register.axis(side)
        truncation_for(state).require(x, axis, photons.shape[1])
        register = register.with_tensor(contracted(x, axis, own))
    return with_frames(state.with_register(register), {mode: frame})
