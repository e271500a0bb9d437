"""Keep a mixture in Fock form small: as its leading kets, or as a density operator."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from math import prod

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import zherk
from scipy.linalg.lapack import zpstrf

from .. import xp
from ..fock.axes import known, resized
from ..gaussian.table import Gaussians
from ..runtime.labels import both_sides, ket_side
from ..runtime.parallel import single_threaded
from ..state.density import to_density
from ..state.fock_form import allowed_drop, overlap_factor
from ..state.merge import merged
from ..state.model import State
from ..xp import Array
from .folding import without_environment

_GROWTH = 1.25  # of the ensemble, after which to look for its leading members again
_RESOLVED = 2e-15  # the smallest fraction of the weight that a Gram matrix can show
_NEARLY_FULL, _SMALL_DENSITY = 0.9, 1024
_LONG_ENVIRONMENT = 128


def in_cheaper_mixture(state: State, may_drop: bool) -> State:
    if state.density:
        return _as_kets(state) if may_drop and not state.limits.is_graded else state
    if state.environment and (len(state.gaussians) > 1 or not state.modes):
        state = without_environment(state)
    register = state.register
    if len(state.environment) > _LONG_ENVIRONMENT and register.size <= _SMALL_DENSITY:
        return merged(to_density(state))
    if register.ensemble <= max(1, _GROWTH * state.compress_at[1]):
        return state
    # A constant choice of members is right for first derivatives alone.
    if may_drop and xp.orders_wanted(register.amplitudes) < 2:
        state = _leading(state)
    members, size = state.register.ensemble, register.size
    is_full = size <= _SMALL_DENSITY and members > max(_NEARLY_FULL * size, 16)
    if members > size or (is_full and not state.gaussians.variables):
        return replace(merged(to_density(state)), compress_at=(state.compress_at[0], size))
    return state


def _as_kets(state: State) -> State:
    """A density operator whose levels have outgrown its rank is cheaper as kets again."""
    register, last = state.register, state.compress_at[1]
    wires = ket_side(register.wires)
    size = prod(register.sizes(wires))
    # Kets from a matrix that has been through dense products are noisy at 1e-8.
    is_due = size > 2 * last and (state.limits.tol or not last)
    if state.gaussians.variables or state.traced or not is_due or size > 4 * _SMALL_DENSITY:
        return state
    state = merged(state)
    rows = state.register.unpin(both_sides(wires)).summed().ending_with(both_sides(wires))
    scale = np.exp(state.gaussians.c)[..., None]
    matrices = rows.amplitudes.reshape(-1, size, size) * scale
    totals, drop = np.trace(matrices, 0, 1, 2).real, allowed_drop(state)
    kets, _, lost = _factored(matrices, drop, totals)
    if (last and kets.shape[1] > 0.5 * size) or not totals.min() > 0:
        return replace(state, compress_at=(state.compress_at[0], size))
    return replace(
        state,
        gaussians=Gaussians.constant(),
        register=rows.with_amplitudes(kets[:, None], wires),
        density=False,
        error=state.error.adding(trace_norm=float(lost.max())),
        compress_at=(state.compress_at[0], kets.shape[1]),
    )


def _leading(state: State) -> State:
    """Mix the members, by constant weights, into few that hold enough of the weight."""
    register, drop = state.register, allowed_drop(state)
    batch, rows, ensemble, width = register.amplitudes.shape
    kets = register.amplitudes.swapaxes(1, 2).reshape(batch, ensemble, -1)
    plain = known(kets)
    weights = np.vecdot(plain, plain).real
    if not np.isfinite(totals := weights.sum(1) + 1e-300).all():
        return state
    order = (weights / totals[:, None]).max(0).argsort()[::-1]
    count = _how_many_needed(weights[:, order], 0.2 * drop * totals)
    lost, kets = weights[:, order[count:]].sum(1), xp.take(kets, order[:count], 1)
    if count > 1:
        is_wide = 2 * count < kets.shape[2] or drop < _RESOLVED * kets.shape[2]
        kets, more = (_by_eigenvectors if is_wide else _by_cholesky)(kets, 0.8 * drop, totals)
        lost = lost + more
    members = kets.reshape(batch, -1, rows, width).swapaxes(1, 2)
    return replace(
        state,
        register=register.with_amplitudes(members),
        error=state.error.adding(trace_norm=float(lost.max()) * overlap_factor(state) ** 2),
        compress_at=(state.compress_at[0], members.shape[2]),
    )


def _how_many_needed(weights: np.ndarray, allowed: np.ndarray) -> int:
    """How many of the first weights every member of the batch needs; at least one."""
    return max(int((weights[:, ::-1].cumsum(1) > allowed[:, None]).any(0).sum()), 1)


def _by_eigenvectors(kets: Array, drop: float, totals: np.ndarray) -> tuple[Array, np.ndarray]:
    """The fewest members, and the weight that they miss."""
    plain = known(kets)
    if drop > _RESOLVED:
        mixing = xp.dagger(np.linalg.eigh(plain @ xp.dagger(plain))[1])[:, ::-1]
    else:
        mixing = xp.dagger(np.linalg.svd(plain, full_matrices=False)[0])
    plain = np.ascontiguousarray(mixing) @ plain
    weights = np.vecdot(plain, plain).real
    count = _how_many_needed(weights, drop * totals)
    kets = mixing[:, :count] @ kets if xp.traced(kets) else plain[:, :count]
    return kets, weights[:, count:].sum(1)


def _by_cholesky(kets: Array, drop: float, totals: np.ndarray) -> tuple[Array, np.ndarray]:
    """A few more than the fewest, at a tenth of the cost, from the density matrix."""
    plain = known(kets)
    with single_threaded():  # NumPy's threads and SciPy's would wait for each other
        matrices = [zherk(1.0, own.T, lower=1) for own in plain]
    members, pivots, lost = _factored(matrices, drop, totals)
    if not xp.traced(kets):
        return members, lost

    @cache
    def mixing(k: int) -> np.ndarray:
        at = pivots[k][: members.shape[1]]
        with single_threaded():
            rows = solve_triangular(
                members[k][: len(at), at].conj().T, plain[k][:, at].conj().T, lower=True
            )
        return resized(rows, 0, members.shape[1])

    def forward(v: np.ndarray) -> np.ndarray:
        return np.array([mixing(k) @ own for k, own in enumerate(v)])

    def adjoint(g: np.ndarray) -> np.ndarray:
        back = np.zeros(plain.shape, complex)
        for k in np.flatnonzero(g.any(axis=(1, 2))).tolist():
            back[k] = mixing(k).conj().T @ g[k]
        return back

    return xp.linear(kets, members, forward, adjoint), lost


def _factored(
    matrices: Iterable[np.ndarray], drop: float, totals: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """From the lower triangles of density matrices: kets, their pivots, and the weight missed."""
    factors, pivots, weights = [], [], []
    for matrix, total in zip(matrices, totals, strict=True):
        trace, size = matrix.trace().real, len(matrix)
        with single_threaded():
            triangle, order, rank, _ = zpstrf(matrix, max(0.5 * drop / size, 1e-16) * total, 1)
        factors.append(np.tril(triangle[:, :rank])[order.argsort()].T)
        pivots.append(order[:rank] - 1)
        weights.append(resized(np.vecdot(factors[-1], factors[-1]).real, 0, size + 1))
        weights[-1][-1] = max(trace - weights[-1].sum(), 0)
    table = np.array(weights)
    count = min(_how_many_needed(table, drop * totals), max(*map(len, factors), 1))
    kets = np.array([resized(factor, 0, count) for factor in factors])
    return kets, pivots, table[:, count:].sum(1)
