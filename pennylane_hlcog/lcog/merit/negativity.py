"""The negative volume ∫ (|W| − W) = ∫|W| − 1 of a Wigner function, at hbar = 1.

1. Rectangles where W can be negative are found from the state's terms or levels. They are never
   found by a search, which would stop in a gap between two distant features.
2. W is smooth, and its highest frequencies in a rectangle are known. So it is evaluated once, on
   Chebyshev nodes, and interpolated from there on.
3. |W| has kinks, so it needs a much finer grid. The interpolant is summed on uniform grids, with a
   correction for each kink, until two grids agree.

In arrays of length 2, the first entry is along x and the second along p. A grid of values of W has
its axes in the other order, (p, x).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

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
from .finite import centred_and_unsqueezed

# All are set by hand.
# Grids are refined until the volume changes by less than this. Ten times it is warned of.
ACCURACY = 1e-6
# The most points in a refined grid. A lower value gives that warning sooner.
_MOST_POINTS = 1 << 24
# The weight of a term, or of a tail, that is left out. A larger value costs accuracy.
_NEGLIGIBLE = 1e-11
# A Gaussian is followed for this many standard deviations, where it has fallen to 7e-10. A smaller
# value costs accuracy.
_TAIL = 6.5
# A term whose wave vector, chirp and 1 − cos(phase) are below this counts as positive everywhere.
# A larger value can miss faint fringes.
_NO_OSCILLATION = 1e-9
# Up to this many levels, the W of a state with exact photon numbers is quicker to evaluate in Fock
# form than by the recurrence for their Taylor coefficients. A wrong value costs time.
_FEW_LEVELS = 500
# More terms than this are taken for one region, to avoid comparing all their pairs. A wrong value
# costs time, or a refusal of a region that is too large.
_MOST_TO_GROUP = 2048
# Each grid has this many times the points of the last along each axis. A wrong value costs time.
_REFINEMENT = 1.5


class _Region(NamedTuple):
    """A rectangle, and the highest frequencies of the function in it, along x and along p."""

    low: np.ndarray
    high: np.ndarray
    frequency: np.ndarray


class _Terms(NamedTuple):
    """Where the Wigner function's terms lie, and how they oscillate. Most are (terms, 2)."""

    centres: np.ndarray  # the peaks of their magnitudes
    half_sides: np.ndarray  # of the rectangles outside which they are negligible
    wave_vectors: np.ndarray  # of their fringes, at the centres
    bandwidths: np.ndarray  # how far their frequencies reach beyond those
    can_be_negative: np.ndarray  # (terms,)


def _rotated(state: State, mode: Label, angle: float) -> State:
    """Rotate a mode in phase space."""
    step = PlacedMap.of(gates.rotation(np.full((1, 1, 1), angle)), (mode,))
    return GaussianGate(((step,),)).apply(state)


def _region_of_levels(state: State, mode: Label) -> _Region:
    """Return the rectangle between the outermost x and p with weight, for a mode in Fock form.

    Fringes along x have the frequency of a separation in p. So each width limits the other's waves.
    """
    half_width = radius(state.register.levels[mode])
    points = np.linspace(-half_width, half_width, int(2 * half_width**2))
    edges = []
    for angle in (0, np.pi / 2):
        density = phase_space.marginal(state, mode, points, np.full((1, 1, 1), angle))[0]
        # The threshold is relative to half of the density's integral.
        occupied = np.flatnonzero(density > _NEGLIGIBLE * density.sum() / len(points) * half_width)
        edges.append(points[[occupied[0], occupied[-1]]])
    low, high = np.transpose(edges)
    return _Region(low, high, frequency=(high - low)[::-1])


def _wigner_terms(state: State, mode: Label, norm: float) -> _Terms:
    """Locate the terms of the Wigner function that are not negligible.

    A term is proportional to exp(−(r − μ)·P·(r − μ)/2), with a complex mean μ and a complex inverse
    covariance P. Its magnitude is a real Gaussian with the covariance (Re P)⁻¹, which peaks at
    r₀ = (Re P)⁻¹ Re(Pμ). Its phase has the gradient Im(Pμ) − (Im P) r, whose change with r is
    called the chirp.
    """
    density = merged(to_density(state))
    rows = density.register
    variables = without(density.gaussians.variables, generating_labels(density.generating))
    table = density.gaussians.restricted(variables).select(rows.term)
    log_traces, means, V = (array[0] for array in phase_space.gaussian_parameters(table, (mode,)))
    log_weights = log_traces + np.log(rows.amplitudes[0, :, 0, 0] / norm + 1e-300)

    P = np.linalg.inv(V)
    P_mean = (P @ means[..., None])[..., 0]
    envelope_covariances = np.linalg.inv(P.real)
    centres = (envelope_covariances @ P_mean.real[..., None])[..., 0]
    exponents_at_peak = 0.5 * ((centres * P_mean.real).sum(1) - (means * P_mean).sum(1).real)
    log_peaks = log_weights.real + exponents_at_peak
    wave_vectors = P_mean.imag - (P.imag @ centres[..., None])[..., 0]
    chirps = np.abs(P.imag).sum(2)

    # Exact photon numbers multiply a term by a polynomial. That widens it, may make it negative,
    # and may lift it from a negligible size.
    degree = sum(order for group in density.generating for order in group.orders)
    if degree:
        can_be_negative = is_kept = np.ones(len(table), bool)
    else:
        has_no_fringes = (np.abs(wave_vectors) + chirps < _NO_OSCILLATION).all(1)
        has_positive_weight = np.cos(log_weights.imag) > 1 - _NO_OSCILLATION
        can_be_negative = ~(has_no_fringes & has_positive_weight)
        is_kept = log_peaks > np.log(_NEGLIGIBLE)
    deviations_followed = np.hypot(_TAIL, 2 * degree**0.5)
    deviations = np.sqrt(envelope_covariances.diagonal(0, 1, 2))
    spectral_widths = np.sqrt(P.real.diagonal(0, 1, 2)) + chirps * deviations.max(1)[:, None]
    return _Terms(
        centres[is_kept],
        (deviations_followed * deviations)[is_kept],
        wave_vectors[is_kept],
        (deviations_followed * spectral_widths)[is_kept],
        can_be_negative[is_kept],
    )


def _disjoint_rectangles(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace rectangles that overlap by their bounding rectangle, until none overlap."""
    while len(low) > 1:
        if len(low) <= _MOST_TO_GROUP:
            starts_before_end = (low[:, None] < high).all(2)
            overlaps = starts_before_end & starts_before_end.T
            count, group = connected_components(overlaps, directed=False)
        else:
            count, group = 1, np.zeros(len(low), int)
        if count == len(low):
            break
        low = np.array([low[group == k].min(0) for k in range(count)])
        high = np.array([high[group == k].max(0) for k in range(count)])
    return low, high


def _regions_of_terms(terms: _Terms) -> Iterator[_Region]:
    """Yield rectangles that do not overlap, and that hold every term that can be negative."""
    term_lows = terms.centres - terms.half_sides
    term_highs = terms.centres + terms.half_sides
    frequencies = np.abs(terms.wave_vectors) + terms.bandwidths
    lows, highs = _disjoint_rectangles(
        term_lows[terms.can_be_negative], term_highs[terms.can_be_negative]
    )
    for low, high in zip(lows, highs, strict=True):
        # The positive terms that reach into a region must be resolved there as well.
        reaches_in = ((term_highs > low) & (term_lows < high)).all(1)
        yield _Region(low, high, frequencies[reaches_in].max(0))


def _kink_correction(W: np.ndarray, is_negative: np.ndarray) -> Any:
    """Return the Euler–Maclaurin correction to Σ |W| for the changes of sign along axis 0.

    In units of the grid's spacing, let W cross zero with slope s, at a fraction t of the gap
    between two points. The sum then falls short of the integral by |s| (t² − t + 1/6). In two
    dimensions either axis could correct for a zero line. They share it in proportion to their
    squared slopes, so that an axis counts for little where it runs along the line.
    """
    # The sign changes between rows i and i + 1, away from the edges.
    i, j = (is_negative[2:-1, 1:-1] != is_negative[1:-2, 1:-1]).nonzero()
    i = i + 1
    j = j + 1
    before = W[i, j]
    rise = W[i + 1, j] - W[i, j]
    curvature = 0.5 * (W[i + 2, j] + W[i - 1, j] - W[i + 1, j] - before)
    # The zero of the straight line is improved by one step towards that of the parabola.
    t = -before / rise
    t = np.clip(t + 0.5 * curvature * t * (1 - t) / rise, 0, 1)
    slope = rise + curvature * (t - 0.5)
    across_before = 0.5 * (W[i, j + 1] - W[i, j - 1])
    across_after = 0.5 * (W[i + 1, j + 1] - W[i + 1, j - 1])
    slope_across = (1 - t) * across_before + t * across_after
    shared_slope = np.abs(slope) ** 3 / (slope**2 + slope_across**2 + 1e-300)
    return (shared_slope * (t * t - t + 1 / 6)).sum()


def _negative_sum(W: np.ndarray) -> float:
    """Return Σ (|W| − W) over a uniform grid, corrected for the kink at each change of sign."""
    is_negative = W < 0
    total = -2 * np.minimum(W, 0).sum()
    total += _kink_correction(W, is_negative)
    total += _kink_correction(W.T, is_negative.T)
    return float(total)


def _chebyshev_transform(nodes: np.ndarray) -> np.ndarray:
    """Return the matrix (nodes, degrees) that takes values on Chebyshev nodes to coefficients."""
    # The polynomials are orthogonal on these nodes, with squared norms n for T₀ and n/2 otherwise.
    count = len(nodes)
    return np.asarray(chebvander(nodes, count - 1) * np.append(1, np.full(count - 1, 2)) / count)


def _volume(state: State, mode: Label, region: _Region, norm: float) -> tuple[float, float]:
    """Return the negative volume in one region, and how much the last refinement changed it."""
    middle = 0.5 * (region.high + region.low)
    half_sides = 0.5 * (region.high - region.low)
    # The Chebyshev coefficients of exp(iku) on [−1, 1] are Bessel functions J_n(k), which die out
    # beyond n = k over a range of k^(1/3). The margins are set by hand.
    phases = half_sides * region.frequency
    degrees = (phases + 2 * phases ** (1 / 3) + 4).astype(int)
    state.limits.require_entries(int(degrees.prod()) * 16, "Use a state with wider fringes.")
    x_nodes = chebpts1(degrees[0] + 1)
    p_nodes = chebpts1(degrees[1] + 1)
    x = middle[0] + half_sides[0] * x_nodes
    p = middle[1] + half_sides[1] * p_nodes
    values = phase_space.wigner(state, mode, x, p)[0]
    coefficients = _chebyshev_transform(p_nodes).T @ values @ _chebyshev_transform(x_nodes) / norm

    # The first grid has about five points in the shortest period, and is summed however large.
    point_counts = 1.5 * phases + 32
    volume = change = np.inf
    while change > ACCURACY and (volume == np.inf or point_counts.prod() <= _MOST_POINTS):
        sizes = point_counts.astype(int)
        x_polynomials = chebvander(np.linspace(-1, 1, sizes[0]), degrees[0])
        p_polynomials = chebvander(np.linspace(-1, 1, sizes[1]), degrees[1])
        cell_area = (2 * half_sides / (sizes - 1)).prod()
        new_volume = _negative_sum(p_polynomials @ coefficients @ x_polynomials.T) * cell_area
        change = abs(new_volume - volume)
        volume = new_volume
        point_counts = _REFINEMENT * point_counts
    return volume, change


def wigner_negativity(state: State, mode: Label) -> float:
    """Return ∫|W| − 1 of one mode, for a state with no batch, and warn if it has not converged."""
    state = merged(reduced(state.map_arrays(xp.detach), (mode,), "negativity"))
    if covariance.is_gaussian(state) and not state.register.levels:
        return 0.0
    # No Gaussian unitary changes the volume, so the state may be moved to where it is cheapest.
    if state.generating:
        (state,) = centred_and_unsqueezed([state], (mode,))
        if likely_levels(state, mode) <= _FEW_LEVELS:
            state = merged(in_fock_form(state, (mode,)))
    state = state.forgetting_frames((mode,))  # This is one more displacement.
    norm = float(Readout(state).norm[0])
    if state.register.levels:
        regions = [_region_of_levels(state, mode)]
    else:
        # With the fastest fringes along x, only that axis needs a fine grid.
        wave_vectors = _wigner_terms(state, mode, norm).wave_vectors
        fastest = wave_vectors[np.hypot(*wave_vectors.T).argmax()]
        state = _rotated(state, mode, -np.arctan2(fastest[1], fastest[0]))
        regions = list(_regions_of_terms(_wigner_terms(state, mode, norm)))

    volumes_and_changes = [_volume(state, mode, region, norm) for region in regions]
    volume, change = np.reshape(volumes_and_changes, (-1, 2)).sum(0)
    if change > 10 * ACCURACY:
        warn(
            PrecisionWarning(
                f"wigner_negativity is right only to about {min(change, 1):.0e}: its fringes need "
                f"more than {_MOST_POINTS:,} points. Use a state with wider fringes."
            )
        )
    return max(float(volume), 0.0)
