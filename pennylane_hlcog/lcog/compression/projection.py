"""Project a ket on the fewest of its own Gaussians, and an ensemble on its leading members."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from .. import xp
from ..gaussians import Gaussians
from ..indexing import Index, distinct, pack, representatives
from ..precision import log_sizes
from ..register import Register
from ..state import State
from .cholesky import Gram

_MAX_AMPLITUDES = 1 << 24


def with_unit_norms(state: State) -> State:
    """Move each Gaussian's norm into its amplitudes."""
    sizes, rows = log_sizes(state), state.register
    amplitudes = rows.amplitudes * np.exp(sizes)[:, rows.term, None, None]
    return state.holding(state.gaussians.scaled(-sizes), rows.with_amplitudes(amplitudes))


def centred(table: Gaussians) -> Gaussians:
    """The same overlaps with less rounding, for coherent states far from the origin."""
    if not table.coherent or np.abs(centre := table.b.mean(axis=1, keepdims=True)).max() < 3:
        return table
    moved = table.displaced(-centre, table.variables)
    return moved.scaled(-moved.c.real - 0.5 * (np.abs(moved.b) ** 2).sum(-1))


def _gram(state: State) -> Gram:
    unweighted = all(weight is None for weight in state.environment.values())
    table = centred(state.gaussians) if unweighted else state.gaussians
    return Gram(table, state.environment, state.limits)


def projected(state: State, tol: float) -> State:
    """A state within `tol` times this one's norm; this one if no smaller one is found."""
    unit = with_unit_norms(state)
    rows, count = unit.register, len(unit.gaussians)
    sectors, sector = distinct(pack(rows.bits))
    shape = len(sectors), *rows.amplitudes.shape[2:]
    if count * np.prod(shape) > _MAX_AMPLITUDES or not np.isfinite(unit.gaussians.c).all():
        return state
    amplitudes = xp.segment_sum(
        rows.amplitudes, rows.term * len(sectors) + sector, count * len(sectors)
    )
    gram = _gram(unit)
    found = _fewest_terms(gram, amplitudes.reshape(count, -1), shape, tol)
    if found is None:
        return state
    pivots, kept, error = found
    if len(pivots) == count and kept.size == amplitudes.size:
        return state
    term, own = np.divmod(np.arange(len(pivots) * len(sectors)), len(sectors))
    bits = rows.bits[representatives(sector, len(sectors))][own]
    kept = kept.reshape(1, len(term), -1, shape[-1])
    register = Register(term, rows.pinned, bits, rows.free, kept, rows.limits)
    smaller = state.holding(unit.gaussians.select(pivots), register)
    return replace(smaller, discarded=state.discarded + error)


def _fewest_terms(
    gram: Gram, amplitudes: np.ndarray, shape: tuple[int, ...], tol: float
) -> tuple[Index, np.ndarray, float] | None:
    """The Gaussians to keep, their amplitudes, and the norm of what that leaves out."""
    seen = gram @ amplitudes
    norm = np.vdot(amplitudes, seen).real
    if not 0 < norm < np.inf:
        return None
    # Pivots weighted by their amplitudes are unstable, since amplitudes cancel. Their overlaps
    # with the state do not, and spare the Gaussians where it has no weight.
    weights = np.linalg.norm(seen, axis=1)
    weights = np.maximum(weights / weights.max(), 1e-4)
    for threshold in (0.1, 1e-3):
        if (factor := gram.factor(weights, threshold * tol**2)) is None:
            return None
        coordinates = factor.matrix.conj().T @ amplitudes
        squares = (coordinates.real**2 + coordinates.imag**2).sum(1)
        missed = abs(norm - squares.sum()) + squares[::-1].cumsum()
        rank = max(1, int((missed > 0.4 * tol**2 * norm).sum()))
        pivots = factor.pivots[:rank]
        triangle = factor.matrix[pivots, :rank]
        kept = solve_triangular(
            triangle, coordinates[:rank], lower=True, trans="C", check_finite=False
        )
        change = amplitudes.copy()
        change[pivots] -= kept
        # Measure the error directly, and allow for the rounding in that.
        error = abs(np.vdot(change, gram @ change)) + gram.noise * np.vdot(change, change).real
        if (spare := tol**2 * norm - error) >= 0:
            break
    else:
        return None
    if shape[1] > 1:
        members, lost = _leading_members(coordinates[:rank].reshape(-1, *shape[1:]), 0.5 * spare)
        kept = kept.reshape(-1, *shape[1:]).swapaxes(1, 2).reshape(-1, shape[1]) @ members
        kept, error = kept.reshape(-1, shape[2], members.shape[1]).swapaxes(1, 2), error + lost
    return pivots, kept, float(error**0.5)


def _leading_members(coordinates: np.ndarray, allowed: float) -> tuple[np.ndarray, float]:
    """The combinations of an ensemble's kets that hold all but `allowed` of its weight."""
    kets = coordinates.swapaxes(1, 2).reshape(-1, coordinates.shape[1])
    _, values, members = np.linalg.svd(kets, full_matrices=False)
    tail = np.append((values[::-1] ** 2).cumsum()[::-1], 0)
    count = max(1, int((tail > allowed).sum()))
    return members[:count].conj().T, float(tail[count])
