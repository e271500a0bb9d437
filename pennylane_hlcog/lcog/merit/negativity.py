"""The negative volume of a Wigner function, at hbar = 1.

The places where it can be negative are found from the state's terms or levels, and never by a
search, which would stop in a gap. There it is interpolated, and its negative part is summed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.sparse.csgraph import connected_components

from .. import xp
from ..fock.wavefunctions import radius
from ..gaussian import gates
from ..gaussian.maps import PlacedMap
from ..gaussian.taylor import generating_labels
from ..instructions.gates.gaussian_gate import GaussianGate
from ..readout import phase_space
from ..readout.expectations import Readout
from ..runtime.errors import PrecisionWarning
from ..runtime.labels import Label, without
from ..runtime.parallel import warn
from ..state.conversion import in_fock_form, likely_levels
from ..state.density import reduced, to_density
from ..state.merge import merged
from ..state.model import State
from . import covariance
from .finite import in_own_frame

ACCURACY = 1e-6
_MOST_POINTS = 1 << 24
_NEGLIGIBLE = 1e-11  # the weight of a term, or of a tail
_TAIL = 6.5  # widths of a Gaussian, beyond which that is all it has
_FEW_LEVELS = 500  # in which exact photon numbers are quicker to draw than by their recurrence
_MOST_TO_GROUP = 2048  # terms; more are taken for one region


class _Region(NamedTuple):
    """A rectangle, and the highest frequencies of the function in it, along x and along p."""

    low: np.ndarray
    high: np.ndarray
    frequency: np.ndarray


def _turned(state: State, mode: Label, angle: float) -> State:
    step = PlacedMap.of(gates.rotation(np.full((1, 1, 1), angle)), (mode,))
    return GaussianGate(((step,),)).apply(state)


def _region_of_levels(state: State, mode: Label) -> _Region:
    """Between the outermost quadratures that have weight. Each width limits the other's waves."""
    half_width = radius(state.register.levels[mode])
    points, edges = np.linspace(-half_width, half_width, int(2 * half_width**2)), []
    for angle in (0, np.pi / 2):
        weights = phase_space.marginal(state, mode, points, np.full((1, 1, 1), angle))[0]
        generating = np.flatnonzero(
            weights > _NEGLIGIBLE * weights.sum() / len(points) * half_width
        )
        edges.append(points[[generating[0], generating[-1]]])
    low, high = np.transpose(edges)
    return _Region(low, high, (high - low)[::-1])


def _terms(state: State, mode: Label, norm: float) -> tuple[np.ndarray, ...]:
    """Each term's centre, half sides, wave vector and bandwidth, and whether it can be negative."""
    density = merged(to_density(state))
    rows, table = density.register, density.gaussians
    table = table.restricted(
        without(table.variables, generating_labels(density.generating))
    ).select(rows.term)
    logs, mean, V = (x[0] for x in phase_space.gaussian_parameters(table, (mode,)))
    logs, precision = logs + np.log(rows.amplitudes[0, :, 0, 0] / norm + 1e-300), np.linalg.inv(V)
    spread, pull = np.linalg.inv(precision.real), (precision @ mean[..., None])[..., 0]
    centre = (spread @ pull.real[..., None])[..., 0]
    sizes = logs.real + 0.5 * ((centre * pull.real).sum(1) - (mean * pull).sum(1).real)
    waves = pull.imag - (precision.imag @ centre[..., None])[..., 0]
    chirp = np.abs(precision.imag).sum(2)
    is_positive = (np.abs(waves) + chirp < 1e-9).all(1) & (np.cos(logs.imag) > 1 - 1e-9)
    # Exact photon numbers multiply a term by a polynomial, which widens it and may lift it.
    degree = sum(order for group in density.generating for order in group.orders)
    kept = (sizes > np.log(_NEGLIGIBLE)) | bool(degree)
    widths, width = np.hypot(_TAIL, 2 * degree**0.5), np.sqrt(spread.diagonal(0, 1, 2))
    bandwidth = widths * (np.sqrt(precision.real.diagonal(0, 1, 2)) + chirp * width.max(1)[:, None])
    parts = centre, widths * width, waves, bandwidth, ~is_positive | bool(degree)
    return tuple(part[kept] for part in parts)


def _regions_of_terms(terms: tuple[np.ndarray, ...]) -> Iterator[_Region]:
    """Rectangles that do not overlap, and hold every term that can be negative."""
    centre, sides, waves, bandwidth, can_be_negative = terms
    low, high = (centre - sides)[can_be_negative], (centre + sides)[can_be_negative]
    while len(low) > 1:
        count, group = 1, np.zeros(len(low), int)
        if len(low) <= _MOST_TO_GROUP:
            before = (low[:, None] < high).all(2)
            count, group = connected_components(before & before.T, directed=False)
        if count == len(low):
            break
        low = np.array([low[group == k].min(0) for k in range(count)])
        high = np.array([high[group == k].max(0) for k in range(count)])
    for corner, other in zip(low, high, strict=True):
        meets = ((centre + sides > corner) & (centre - sides < other)).all(1)
        yield _Region(corner, other, (np.abs(waves) + bandwidth)[meets].max(0))


def _negative_sum(W: np.ndarray) -> float:
    """Σ (|W| − W), with Euler and Maclaurin's term for the kink at each change of sign."""
    total, is_negative = -2 * np.minimum(W, 0).sum(), W < 0

    for values, negative in ((W, is_negative), (W.T, is_negative.T)):
        i, j = (negative[2:-1, 1:-1] != negative[1:-2, 1:-1]).nonzero()
        i, j = i + 1, j + 1
        before, rise = values[i, j], values[i + 1, j] - values[i, j]
        bend = 0.5 * (values[i + 2, j] + values[i - 1, j] - values[i + 1, j] - before)
        t = -before / rise
        t = np.clip(t + 0.5 * bend * t * (1 - t) / rise, 0, 1)
        near, far = (0.5 * (values[k, j + 1] - values[k, j - 1]) for k in (i, i + 1))
        own, other = rise + bend * (t - 0.5), (1 - t) * near + t * far
        total += (np.abs(own) ** 3 / (own**2 + other**2 + 1e-300) * (t * t - t + 1 / 6)).sum()
    return float(total)


def _volume(state: State, mode: Label, region: _Region, norm: float) -> tuple[float, float]:
    """The negative volume in one region, and how much the last refinement changed it."""
    middle, half = 0.5 * (region.high + region.low), 0.5 * (region.high - region.low)
    phases = half * region.frequency
    degrees = (phases + 2 * phases ** (1 / 3) + 4).astype(int)
    state.limits.require_entries(int(degrees.prod()) * 16, "Use a state with wider fringes.")
    nodes = [chebpts1(degree + 1) for degree in degrees]
    values = phase_space.wigner(
        state, mode, *(m + h * u for m, h, u in zip(middle, half, nodes, strict=True))
    )
    # Chebyshev polynomials are orthogonal on these nodes.
    x, p = (
        chebvander(u, len(u) - 1) * np.append(1, np.full(len(u) - 1, 2)) / len(u) for u in nodes
    )
    coefficients = p.T @ values[0] @ x / norm
    counts, volume, change = 1.5 * phases + 32, np.inf, np.inf
    while change > ACCURACY and (volume == np.inf or counts.prod() <= _MOST_POINTS):
        sizes = counts.astype(int)
        x, p = map(chebvander, (np.linspace(-1, 1, size) for size in sizes), degrees)
        finer = _negative_sum(p @ coefficients @ x.T) * (2 * half / (sizes - 1)).prod()
        volume, change, counts = finer, abs(finer - volume), 1.5 * counts
    return volume, change


def wigner_negativity(state: State, mode: Label) -> float:
    """∫|W| − 1, on grids that are refined until two agree."""
    state = merged(reduced(state.map_arrays(xp.detach), (mode,), "negativity"))
    if covariance.is_gaussian(state) and not state.register.levels:
        return 0.0
    if state.generating:  # no Gaussian unitary changes the volume
        (state,) = in_own_frame([state], (mode,))
        if likely_levels(state, mode) <= _FEW_LEVELS:
            state = merged(in_fock_form(state, (mode,)))
    state = state.forgetting_frames((mode,))
    norm = float(Readout(state).norm[0])
    if state.register.levels:
        regions = [_region_of_levels(state, mode)]
    else:
        waves = _terms(state, mode, norm)[2]
        fastest = waves[np.hypot(*waves.T).argmax()]
        state = _turned(state, mode, -np.arctan2(fastest[1], fastest[0]))
        regions = list(_regions_of_terms(_terms(state, mode, norm)))
    parts = np.reshape([_volume(state, mode, region, norm) for region in regions], (-1, 2))
    volume, change = parts.sum(0)
    if change > 10 * ACCURACY:
        warn(
            PrecisionWarning(
                f"wigner_negativity is right only to about {min(change, 1):.0e}: its fringes need "
                f"more than {_MOST_POINTS:,} points. Use a state with wider fringes."
            )
        )
    return max(float(volume), 0.0)
