"""Wigner functions, quadrature distributions, and the moments of each Gaussian. Here hbar = 1.

In the Bargmann representation, a density term of one mode is a Gaussian f(z, w) in the ket's
variable z and the bra's w. Its Wigner function and its marginals are Gaussian integrals of f, so
each is a `GaussianMap` to a Gaussian in the real coordinates `X` and `P`. The terms are then summed
at the points wanted. A mode in Fock form is summed over its levels' wavefunctions instead.
"""

from collections.abc import Sequence

import numpy as np

from .. import xp
from ..fock import wavefunctions
from ..gaussian.linalg import exchange, identity, per_term, to_ladder
from ..gaussian.maps import GaussianMap
from ..gaussian.table import Gaussians
from ..gaussian.taylor import GeneratingVariables, require_affordable, resolve, table_size
from ..overlaps.exponential_sum import overlap_sum
from ..runtime.labels import Hidden, Label, Labels, both_sides
from ..state.density import generating_on_both_sides, mode_terms, partial_trace_of_terms
from ..state.merge import merged
from ..state.model import State
from ..xp import Array
from .expectations import Readout

X = Hidden("x")
P = Hidden("p")
# About the most numbers in one temporary array. Set by hand; a wrong value costs time or memory.
_POINTS_BUDGET = 1 << 20
# A Wigner function on a grid is a matrix product, if it can be, with more terms than the first of
# these or more points than the second. Both are set by hand; wrong values cost only time.
_FEW_TERMS = 8
_SMALL_GRID = 1 << 16
# An xp entry of A below this fraction of the largest entry is taken for zero. It is a few rounding
# errors; a larger value costs accuracy.
_NEGLIGIBLE_CORRELATION = 1e-15

# W(α) = exp(−2|α|²) [exp(−∂_z ∂_w) f](2α*, 2α) / π, with α = (x + ip)/√2.
_TO_WIGNER = GaussianMap(
    K=-exchange(1)[None],
    U=2**0.5 * np.array([[[1, 1], [-1j, 1j]]]),
    A=-2 * identity(2)[None],
    c=np.array([-np.log(np.pi) + 0j]),
)
_ONE = np.ones((1, 1, 1), complex)
# ψ(x) = π^(−1/4) exp(−x²/2) [exp(−∂²/2) f](√2 x), for a ket f(z).
TO_WAVEFUNCTION = GaussianMap(K=-_ONE, U=2**0.5 * _ONE, A=-_ONE, c=np.array([-np.log(np.pi) / 4]))


def to_marginal(table: Gaussians, mode: Label, phi: Array) -> Gaussians:
    """Turn density terms into functions of X = x cos φ + p sin φ, for φ of shape (batch, 1, 1).

    This rotates the mode by −φ, and applies `TO_WAVEFUNCTION` to both sides at the same point.
    """
    phases = xp.concatenate([xp.exp(-1j * phi), xp.exp(1j * phi)], -1)
    action = GaussianMap(
        K=-(phases * phases * identity(2)),
        U=2**0.5 * phases,
        A=-2 * identity(1)[None],
        c=np.array([-0.5 * np.log(np.pi) + 0j]),
    )
    return table.mapped(action, both_sides((mode,)), (X,))


def values_at(
    table: Gaussians,
    weights: Array,
    generating: Sequence[GeneratingVariables],
    coordinates: Labels,
    points: Array,
) -> Array:
    """Return Re Σ_k weight_k exp(c_k + b_k·r + r·A_k·r/2) at real points r, as (batch, count).

    The exponent is the dot product of the point's monomials (1, r, r rᵀ/2) with the term's
    coefficients (c, b, A), so one matrix product gives all the exponents.

    Args:
        table: The terms, whose variables are the coordinates and any generating variables.
        weights: The terms' weights, as (batch, terms).
        generating: The generating variables, whose Taylor coefficients are taken at each point.
        coordinates: The variables that make up r.
        points: The values of r, as (batch, count, coordinates).
    """
    positions = table.positions(coordinates)
    count = points.shape[1]
    products = 0.5 * points[..., :, None] * points[..., None, :]
    products = products.reshape(-1, count, len(positions) ** 2)
    monomials = xp.concatenate([np.ones((1, count, 1)), points, products], -1) + 0j
    A_columns = xp.take(table.A, positions, -1)
    quadratic = xp.take(A_columns, positions, -2).reshape(*A_columns.shape[:2], -1)
    linear = xp.take(table.b, positions, -1)
    coefficients = xp.concatenate(
        [table.c[..., None], linear, per_term(quadratic, table.group)], -1
    )
    if not generating:
        sums = overlap_sum(monomials, coefficients, weights[..., None], half=False, lean=False)
        return xp.real(sums[..., 0])

    # At a fixed r, a term is a Gaussian in the generating variables, with linear part b + A r.
    require_affordable([n for group in generating for n in group.orders], count * len(table))
    A = table.A_per_term
    slopes = per_term(xp.transposed(A_columns), table.group)
    # The power of the Taylor table's size is set by hand, and only decides the size of a chunk.
    size_of_term = int(table_size(generating) ** 0.7) * len(table.variables)
    chunk_points = max(1, _POINTS_BUDGET // (len(table) * weights.shape[0] * size_of_term))
    pieces = []
    for start in range(0, count, chunk_points):
        chunk = slice(start, start + chunk_points)
        b = table.b[:, :, None] + (points[:, None, chunk] + 0j) @ slopes
        c = coefficients @ xp.transposed(monomials[:, chunk])
        values = resolve(table.variables, A[:, :, None], b, c, generating)[..., 0]
        pieces.append(xp.real((weights[:, None] @ values)[:, 0]))
    return xp.concatenate(pieces, 1)


def _separable_sum(table: Gaussians, weights: Array, x: np.ndarray, p: np.ndarray) -> Array | None:
    """Sum terms of the form f(x) g(p) on a grid as a matrix product, giving (batch, p · x).

    A term then needs len(x) + len(p) exponentials, instead of their product. `weights` has shape
    (batch, terms, 1). The result is None if a term has an xp part, or is being traced.
    """
    if table.traced or xp.traced(weights):
        return None
    if np.abs(table.A[..., 0, 1]).max() > _NEGLIGIBLE_CORRELATION * np.abs(table.A).max():
        return None
    tile_terms = max(1, _POINTS_BUDGET // (len(x) + len(p)))
    total = 0
    for start in range(0, len(table), tile_terms):
        tile = table.select(np.arange(start, min(start + tile_terms, len(table))))
        A = tile.A_per_term
        log_peak = tile.c
        factors = []
        for axis, points in enumerate((x, p)):
            exponents = (tile.b[..., axis, None] + 0.5 * A[..., axis, axis, None] * points) * points
            # Each factor is scaled to a peak of 1, since alone it could overflow.
            largest_exponent = exponents.real.max(axis=-1)
            factors.append(np.exp(exponents - largest_exponent[..., None]))
            log_peak = log_peak + largest_exponent
        along_x, along_p = factors
        peaks = weights[:, start : start + tile_terms] * np.exp(log_peak)[..., None]
        total = total + (xp.transposed(along_p) @ (along_x * peaks)).real
    return np.reshape(total, (-1, len(x) * len(p)))


def wigner(state: State, mode: Label, x: np.ndarray, p: np.ndarray) -> Array:
    """Return the unnormalised Wigner function of one mode, with shape (batch, p, x)."""
    if mode in state.register.levels:
        return _wigner_in_fock_form(state, mode, x, p)
    points = np.stack(np.meshgrid(x, p), axis=-1).reshape(1, -1, 2)
    generating = generating_on_both_sides(state)
    total: Array = 0
    for table, weights in mode_terms(state, (mode,)):
        table = table.mapped(_TO_WIGNER, both_sides((mode,)), (X, P))
        values = None
        if not generating and (len(table) > _FEW_TERMS or len(x) * len(p) > _SMALL_GRID):
            values = _separable_sum(table, weights, x, p)
        if values is None:
            values = values_at(table, weights[..., 0], generating, (X, P), points)
        total = total + values
    return total.reshape(-1, len(p), len(x))


def _wigner_in_fock_form(state: State, mode: Label, x: np.ndarray, p: np.ndarray) -> Array:
    """Return the Wigner function from the density matrix, on a grid shifted to the mode's frame."""
    matrix = Readout(state).density_matrix((mode,))
    origins = 2**0.5 * state.frames.get(mode, np.zeros(1, complex))  # x + ip
    values = []
    for index, origin in enumerate(origins):
        # Either all the batch members share one frame, or each has its own.
        in_frame = matrix if len(origins) == 1 else matrix[index : index + 1]
        values.append(
            wavefunctions.wigner(in_frame, x - origin.real, p - origin.imag, state.limits)
        )
    return xp.real(xp.concatenate(values, 0))


def _marginal_in_fock_form(state: State, mode: Label, x: np.ndarray, phi: Array) -> Array:
    """Return Σ_mn ρ_mn exp(−iφ(m − n)) ψ_m(x) ψ_n(x), with the oscillator's wavefunctions ψ_n."""
    levels = state.register.levels[mode]
    state = merged(state)
    rows = state.register.summed().ending_with((mode,))
    phases = xp.exp(-1j * phi * np.arange(levels))
    # A few kets are cheaper to read than their density matrix.
    has_only_kets = not (state.density or state.gaussians.variables)
    as_kets = has_only_kets and rows.size * rows.ensemble < levels**2
    # `rotated` holds the kets, or the rows of the density matrix, as (batch, vectors, levels).
    if as_kets:
        factor = phases * xp.exp(state.gaussians.c)[..., None]
        rotated = rows.amplitudes.reshape(rows.amplitudes.shape[0], -1, levels) * factor
    else:
        rotated = Readout(state).density_matrix((mode,)) * xp.transposed(phases) * xp.conj(phases)

    points = x[None]
    if mode in state.frames:
        points = points - 2**0.5 * xp.real(state.frames[mode][:, None] * xp.exp(-1j * phi[:, 0]))
    size_of_point = rotated.shape[0] * rotated.shape[1] + levels
    chunk_points = max(1, 4 * _POINTS_BUDGET // size_of_point)
    pieces = []
    for start in range(0, len(x), chunk_points):
        chunk = points[:, start : start + chunk_points]
        basis = xp.transposed(wavefunctions.wavefunctions(chunk, levels)) + 0j
        values = rotated @ basis
        pieces.append(xp.real(values * (xp.conj(values) if as_kets else basis)).sum(1))
    return xp.concatenate(pieces, 1)


def marginal(state: State, mode: Label, x: np.ndarray, phi: Array) -> Array:
    """Return the unnormalised probability density of x cos φ + p sin φ, with shape (batch, x).

    `phi` has shape (batch, 1, 1).
    """
    if mode in state.register.levels:
        return _marginal_in_fock_form(state, mode, x, phi)
    generating = generating_on_both_sides(state)
    total: Array = 0
    for table, weights in mode_terms(state, (mode,)):
        table = to_marginal(table, mode, phi)
        total = total + values_at(table, weights[..., 0], generating, (X,), x.reshape(1, -1, 1))
    return total


def gaussian_parameters(table: Gaussians, modes: Labels) -> tuple[Array, Array, Array]:
    """Return each density term's log-trace, and its complex mean and covariance in xxpp order.

    The shapes are (batch, terms), (batch, terms, 2 modes) and (batch, terms, 2 modes, 2 modes).
    """
    # Tracing with the variables left open gives the generating function of the normal-ordered
    # moments. Its b holds the means of the ladder operators, and its A their covariances.
    sides = both_sides(modes)
    table = partial_trace_of_terms(table, dict.fromkeys(modes), sides).restricted(sides)
    to_quadratures = to_ladder(len(modes)).conj().T
    # Symmetric ordering adds half of the commutator.
    covariances = to_quadratures @ (table.A + 0.5 * exchange(len(modes))) @ to_quadratures.T
    return table.c, table.b @ to_quadratures.T, xp.take(covariances, table.group, 1)
