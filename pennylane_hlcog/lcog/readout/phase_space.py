"""Wigner functions, quadrature distributions and the paper's (d, μ, σ). Here hbar = 1."""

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
from ..state.density import generating_on_both_sides, mode_terms, traced_table
from ..state.merge import merged
from ..state.model import State
from ..xp import Array
from .expectations import Readout

X, P = Hidden("x"), Hidden("p")
_POINTS_BUDGET = 1 << 20
# With more terms or more points than these, a Wigner function on a grid is a matrix product if it
# can be. Wrong values cost only time.
_FEW_TERMS, _SMALL_GRID = 8, 1 << 16

# W(α) = exp(−2|α|²) [exp(−∂_z ∂_w) f](2α*, 2α) / π, with α = (x + ip)/√2.
_TO_WIGNER = GaussianMap(
    K=-exchange(1)[None],
    U=2**0.5 * np.array([[[1, 1], [-1j, 1j]]]),
    A=-2 * identity(2)[None],
    c=np.array([-np.log(np.pi) + 0j]),
)
_ONE = np.ones((1, 1, 1), complex)
TO_WAVEFUNCTION = GaussianMap(K=-_ONE, U=2**0.5 * _ONE, A=-_ONE, c=np.array([-np.log(np.pi) / 4]))


def to_marginal(table: Gaussians, mode: Label, phi: Array) -> Gaussians:
    """Turn density terms into functions of X = x cos φ + p sin φ, for φ of shape (batch, 1, 1)."""
    turn = xp.concatenate([xp.exp(-1j * phi), xp.exp(1j * phi)], -1)
    action = GaussianMap(
        K=-(turn * turn * identity(2)),
        U=2**0.5 * turn,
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
    """Σ weight · Gaussian at real points (batch, count, coordinates), resolving what is held."""
    at = table.positions(coordinates)
    count = points.shape[1]
    squares = (0.5 * points[..., :, None] * points[..., None, :]).reshape(-1, count, len(at) ** 2)
    p = xp.concatenate([np.ones((1, count, 1)), points, squares], -1) + 0j
    columns = xp.take(table.A, at, -1)
    curvature = xp.take(columns, at, -2).reshape(*columns.shape[:2], -1)
    q = xp.concatenate(
        [table.c[..., None], xp.take(table.b, at, -1), per_term(curvature, table.group)], -1
    )
    if not generating:
        return xp.real(overlap_sum(p, q, weights[..., None], half=False, lean=False)[..., 0])

    require_affordable([n for group in generating for n in group.orders], count * len(table))
    A, slopes = table.spread_A, per_term(xp.transposed(columns), table.group)
    each = len(table) * weights.shape[0] * int(table_size(generating) ** 0.7) * len(table.variables)
    step, pieces = max(1, _POINTS_BUDGET // each), []
    for start in range(0, count, step):
        chunk = slice(start, start + step)
        b = table.b[:, :, None] + (points[:, None, chunk] + 0j) @ slopes
        c = q @ xp.transposed(p[:, chunk])
        values = resolve(table.variables, A[:, :, None], b, c, generating)[..., 0]
        pieces.append(xp.real((weights[:, None] @ values)[:, 0]))
    return xp.concatenate(pieces, 1)


def _on_grid(table: Gaussians, weights: Array, x: np.ndarray, p: np.ndarray) -> Array | None:
    """Terms with no xp part are products f(x) g(p), so their sum on a grid is a matrix product."""
    if table.traced or xp.traced(weights):
        return None
    if np.abs(table.A[..., 0, 1]).max() > 1e-15 * np.abs(table.A).max():
        return None
    total, step = 0, max(1, _POINTS_BUDGET // (len(x) + len(p)))
    for start in range(0, len(table), step):
        tile = table.select(np.arange(start, min(start + step, len(table))))
        A, factors, size = tile.spread_A, [], tile.c
        for axis, points in enumerate((x, p)):
            exponents = (tile.b[..., axis, None] + 0.5 * A[..., axis, axis, None] * points) * points
            peak = exponents.real.max(axis=-1)
            factors.append(np.exp(exponents - peak[..., None]))
            size = size + peak
        scaled = factors[0] * (weights[:, start : start + step] * np.exp(size)[..., None])
        total = total + (xp.transposed(factors[1]) @ scaled).real
    return np.reshape(total, (-1, len(x) * len(p)))


def wigner(state: State, mode: Label, x: np.ndarray, p: np.ndarray) -> Array:
    """The unnormalised Wigner function, with shape (batch, p, x)."""
    if mode in state.register.levels:
        matrix = Readout(state).density_matrix((mode,))
        origins = 2**0.5 * state.frames.get(mode, np.zeros(1, complex))
        members = (
            [matrix] if len(origins) == 1 else [matrix[k : k + 1] for k in range(len(origins))]
        )
        values = [
            wavefunctions.wigner(own, x - origin.real, p - origin.imag, state.limits)
            for own, origin in zip(members, origins, strict=True)
        ]
        return xp.real(xp.concatenate(values, 0))
    points = np.stack(np.meshgrid(x, p), axis=-1).reshape(1, -1, 2)
    generating = generating_on_both_sides(state)
    total: Array = 0
    for table, weights in mode_terms(state, (mode,)):
        table = table.mapped(_TO_WIGNER, both_sides((mode,)), (X, P))
        if (
            not generating
            and (len(table) > _FEW_TERMS or len(x) * len(p) > _SMALL_GRID)
            and (found := _on_grid(table, weights, x, p)) is not None
        ):
            total = total + found
        else:
            total = total + values_at(table, weights[..., 0], generating, (X, P), points)
    return total.reshape(-1, len(p), len(x))


def _marginal_of_amplitudes(state: State, mode: Label, x: np.ndarray, phi: Array) -> Array:
    state, size = merged(state), state.register.levels[mode]
    rows, turn = state.register.summed().ending_with((mode,)), xp.exp(-1j * phi * np.arange(size))
    # A few kets are cheaper to read than their density matrix.
    as_kets = (
        not (state.density or state.gaussians.variables) and rows.size * rows.ensemble < size**2
    )
    if as_kets:
        factor = turn * xp.exp(state.gaussians.c)[..., None]
        left = rows.amplitudes.reshape(rows.amplitudes.shape[0], -1, size) * factor
    else:
        left = Readout(state).density_matrix((mode,)) * xp.transposed(turn) * xp.conj(turn)
    pieces, step = [], max(1, 4 * _POINTS_BUDGET // (left.shape[0] * left.shape[1] + size))
    points = x[None]
    if mode in state.frames:
        points = points - 2**0.5 * xp.real(state.frames[mode][:, None] * xp.exp(-1j * phi[:, 0]))
    for start in range(0, len(x), step):
        basis = (
            xp.transposed(wavefunctions.wavefunctions(points[:, start : start + step], size)) + 0j
        )
        values = left @ basis
        pieces.append(xp.real(values * (xp.conj(values) if as_kets else basis)).sum(1))
    return xp.concatenate(pieces, 1)


def marginal(state: State, mode: Label, x: np.ndarray, phi: Array) -> Array:
    """The unnormalised density of x cos φ + p sin φ, with shape (batch, x)."""
    if mode in state.register.levels:
        return _marginal_of_amplitudes(state, mode, x, phi)
    generating = generating_on_both_sides(state)
    total: Array = 0
    for table, weights in mode_terms(state, (mode,)):
        table = to_marginal(table, mode, phi)
        total = total + values_at(table, weights[..., 0], generating, (X,), x.reshape(1, -1, 1))
    return total


def gaussian_parameters(table: Gaussians, modes: Labels) -> tuple[Array, Array, Array]:
    """Each density term's log-trace, and its complex mean and covariance in xxpp order."""
    sides = both_sides(modes)
    table = traced_table(table, dict.fromkeys(modes), sides).restricted(sides)
    back = to_ladder(len(modes)).conj().T
    symmetric = back @ (table.A + 0.5 * exchange(len(modes))) @ back.T
    return table.c, table.b @ back.T, xp.take(symmetric, table.group, 1)
