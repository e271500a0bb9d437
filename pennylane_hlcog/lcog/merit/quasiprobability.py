"""The Husimi function, and the negative volume of the Wigner function, at hbar = 1."""

import numpy as np

from .. import xp
from ..gaussian import channels, gates
from ..gaussian.maps import Step
from ..instructions.channels import Leak
from ..instructions.gaussian import GaussianGate
from ..readout import phase_space
from ..readout.expectations import Readout
from ..runtime.errors import PrecisionWarning
from ..runtime.labels import Hidden, Label
from ..runtime.parallel import warn
from ..state.density import reduced, to_density
from ..state.merge import merged
from ..state.model import State
from ..xp import Array
from . import covariance
from .moments import quadrature_moments

ACCURACY = 1e-6  # of the negative volume
_MOST_POINTS = 1 << 23
_NEGLIGIBLE, _TAIL = np.log(1e-11), 6.5


def husimi(state: State, mode: Label, x: np.ndarray, p: np.ndarray) -> Array:
    """It is the Wigner function after half of the light is lost, seen at that scale."""
    state = reduced(state, (mode,), "husimi")
    if mode in state.register.levels and not state.is_pure:
        state = merged(to_density(state))
    half = Leak(channels.loss(np.full((1, 1, 1), 0.5)), (mode,), (Hidden("husimi"),))
    return 0.5 * phase_space.wigner(half.apply(state), mode, x / 2**0.5, p / 2**0.5)


def _turned(state: State, mode: Label, angle: float) -> State:
    return GaussianGate(((Step.of(gates.rotation(np.full((1, 1, 1), angle)), (mode,)),),)).apply(
        state
    )


def _interference(state: State, mode: Label, log_norm: float) -> tuple[np.ndarray, ...] | None:
    """Of the terms that are not positive: centres, widths and frequencies, each (terms, 2)."""
    density = merged(to_density(state))
    rows = density.register
    logs, mean, V = (
        x[0] for x in phase_space.gaussian_parameters(density.gaussians.select(rows.term), (mode,))
    )
    logs, precision = (
        logs + np.log(rows.amplitudes[0, :, 0, 0] + 1e-300) - log_norm,
        np.linalg.inv(V),
    )
    spread, pull = np.linalg.inv(precision.real), (precision @ mean[..., None])[..., 0]
    centre = (spread @ pull.real[..., None])[..., 0]
    sizes = logs.real + 0.5 * ((centre * pull.real).sum(1) - (mean * pull).sum(1).real)
    waves = pull.imag - (precision.imag @ centre[..., None])[..., 0]
    chirp = np.abs(precision.imag).sum(2)
    is_positive = (np.abs(waves) + chirp < 1e-9).all(1) & (np.cos(logs.imag) > 1 - 1e-9)
    if not (kept := (sizes > _NEGLIGIBLE) & ~is_positive).any():
        return None
    width = np.sqrt(spread.diagonal(0, 1, 2))
    bandwidth = 3 * (np.sqrt(precision.real.diagonal(0, 1, 2)) + chirp * width.max(1)[:, None])
    return centre[kept], width[kept], waves[kept], bandwidth.max(0)


def _box(
    state: State, mode: Label, norm: float
) -> tuple[State, np.ndarray, np.ndarray, np.ndarray] | None:
    """The state, perhaps turned; the corners of where it can be negative; its frequencies."""
    if state.held or state.register.levels:
        V = quadrature_moments(state, (mode,))[1]
        state = _turned(state, mode, -0.5 * np.arctan2(2 * V[0, 1], V[0, 0] - V[1, 1]))
        mean, V = quadrature_moments(state, (mode,))
        spread = np.sqrt(V.diagonal())
        reach = 3 * spread + 2.5
        for _ in range(20):
            edges = [
                phase_space.marginal(
                    state,
                    mode,
                    mean[k] + reach[k] * np.r_[-1.1:-1:4j, 1:1.1:4j],
                    np.full((1, 1, 1), k * np.pi / 2),
                ).max()
                for k in (0, 1)
            ]
            if max(edges) < 1e-9 * norm:
                break
            reach *= np.where(np.array(edges) < 1e-9 * norm, 1, 1.25)
        return state, mean - reach, mean + reach, np.minimum(2 * reach, 5 * spread + 2)[::-1]
    if (found := _interference(state, mode, np.log(norm))) is None:
        return None
    fastest = found[2][np.hypot(*found[2].T).argmax()]
    state = _turned(state, mode, -np.arctan2(fastest[1], fastest[0]))
    centre, width, waves, bandwidth = _interference(state, mode, np.log(norm)) or found
    low, high = (centre - _TAIL * width).min(0), (centre + _TAIL * width).max(0)
    return state, low, high, np.abs(waves).max(0) + bandwidth


def _negative_volume(W: np.ndarray) -> float:
    """Σ (|W| − W), with Euler and Maclaurin's term for the kink at each change of sign."""
    total, slopes = -2 * W[W < 0].sum(), np.gradient(W)
    for axis in (0, 1):
        values, along, across = (
            np.moveaxis(x, axis, 0) for x in (W, slopes[axis], slopes[1 - axis])
        )
        i, j = (values[1:] * values[:-1] < 0).nonzero()
        before, rise = values[i, j], values[i + 1, j] - values[i, j]
        bend, t = along[i + 1, j] - along[i, j], -before / rise
        t = np.clip(t + 0.5 * bend * t * (1 - t) / rise, 0, 1)
        own, other = rise + bend * (t - 0.5), (1 - t) * across[i, j] + t * across[i + 1, j]
        total += (np.abs(own) ** 3 / (own**2 + other**2 + 1e-300) * (t * t - t + 1 / 6)).sum()
    return float(total)


def wigner_negativity(state: State, mode: Label) -> float:
    """∫|W| − 1, on grids that are refined until two agree."""
    state = merged(reduced(state.map_arrays(xp.detach), (mode,), "negativity"))
    if covariance.is_gaussian(state) and not state.register.levels:
        return 0.0
    norm = float(Readout(state).norm[0])
    if (box := _box(state, mode, norm)) is None:
        return 0.0
    state, low, high, frequency = box
    counts, volume, change = (high - low) * frequency + 32, np.inf, np.inf
    state.limits.require_entries(int(counts.prod()) * 8, "Use a state with wider fringes.")
    while change > ACCURACY and (volume == np.inf or counts.prod() <= _MOST_POINTS):
        x, p = map(np.linspace, low, high, counts.astype(int))
        values = phase_space.wigner(state, mode, x, p)[0] / norm
        finer = _negative_volume(values) * (x[1] - x[0]) * (p[1] - p[0])
        volume, change, counts = finer, abs(finer - volume), 1.6 * counts
    if change > 10 * ACCURACY:
        warn(
            PrecisionWarning(
                f"wigner_negativity is right only to about {min(change, 1):.0e}: its fringes need "
                f"more than {_MOST_POINTS:,} points. Use a state with wider fringes."
            )
        )
    return max(volume, 0.0)
