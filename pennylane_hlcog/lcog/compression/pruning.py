"""Project a ket on the fewest of its own Gaussians, and an ensemble on its leading members."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from ..gaussian.table import Gaussians
from ..runtime.indexing import Index, distinct, pack, representatives
from ..runtime.parallel import single_threaded
from ..state.model import State
from ..state.norms import log_sizes
from .cholesky import Gram

_MAX_AMPLITUDES = 1 << 24
_WORTH_THREADS = 1500
_PROBES = 4


def with_unit_norms(state: State) -> State:
    """Move each Gaussian's norm into its amplitudes."""
    sizes, rows = log_sizes(state), state.register
    amplitudes = rows.amplitudes * np.exp(sizes)[:, rows.term, None, None]
    return state.with_parts(state.gaussians.scaled(-sizes), rows.with_amplitudes(amplitudes))


def centred(table: Gaussians) -> Gaussians:
    """The same overlaps with less rounding, for coherent states far from the origin."""
    centre = table.b.mean(axis=1, keepdims=True)
    # A table has no variables at all once its last environment has been folded away.
    if not table.coherent or np.abs(centre).max(initial=0) < 3:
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
    rows, count = unit.register.summed(), len(unit.gaussians)
    patterns, sector = distinct(pack(rows.bits))
    shape = len(patterns), *rows.amplitudes.shape[2:]
    if count * np.prod(shape) > _MAX_AMPLITUDES or not np.isfinite(unit.gaussians.c).all():
        return state
    flat = rows.amplitudes.reshape(len(rows), -1)
    sectors = [(rows.term[sector == s], flat[sector == s]) for s in range(len(patterns))]
    with single_threaded() if count < _WORTH_THREADS else nullcontext():
        found = _fewest_terms(_gram(unit), sectors, tol)
        if found is None:
            return state
        pivots, coordinates, triangle, error, spare = found
        kets = coordinates.reshape(-1, *shape[1:])
        if shape[1] > max(1, state.compress_at[1]):
            kets, lost = _leading_members(kets, 0.5 * spare)
            error += lost
        if len(pivots) == count and kets.shape[1] == shape[1]:
            return state
        kept = _solved(triangle, kets.reshape(len(pivots), -1))
    term, own = np.divmod(np.arange(len(pivots) * len(patterns)), len(patterns))
    bits = rows.bits[representatives(sector, len(patterns))][own]
    register = rows.with_rows(term, bits, kept.reshape(1, *kets.shape))
    smaller = state.with_parts(unit.gaussians.select(pivots), register)
    return replace(smaller, error=state.error.adding(ket_norm=error**0.5))


def _solved(triangle: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """The amplitudes on the pivots, from the coordinates in the orthonormal basis."""
    return np.asarray(
        solve_triangular(triangle, coordinates, lower=True, trans="C", check_finite=False)
    )


def _squared(x: np.ndarray) -> float:
    return float(np.vdot(x, x).real)


def _fewest_terms(
    gram: Gram, sectors: Sequence[tuple[Index, np.ndarray]], tol: float
) -> tuple[Index, np.ndarray, np.ndarray, float, float] | None:
    """The pivots, the state's coordinates, their triangle, the squared error, and what is spare."""
    norm = sum(np.vdot(each, gram.among(terms, each)).real for terms, each in sectors)
    if not 0 < norm < np.inf:
        return None
    # Rank each Gaussian by its overlap with the state, not by its amplitude: nearly equal
    # Gaussians can have huge amplitudes that cancel. Random phases sample all the kets at once.
    probes, rng = np.zeros((gram.size, _PROBES), complex), np.random.default_rng(0)
    for terms, each in sectors:
        probes[terms] += each @ np.exp(2j * np.pi * rng.random((each.shape[1], _PROBES)))
    weights = np.linalg.norm(gram.among(None, probes), axis=1)
    weights = np.maximum(weights / weights.max(), 0.1 * tol)
    for threshold in (0.03, 3e-4):
        if (factor := gram.factor(weights, threshold * tol**2)) is None:
            return None
        coordinates = np.hstack([factor.matrix[terms].conj().T @ each for terms, each in sectors])
        squares = (coordinates.real**2 + coordinates.imag**2).sum(1)
        missed = abs(norm - squares.sum()) + np.append(squares[::-1].cumsum()[::-1], 0)
        rank = min(len(squares), max(1, int((missed > 0.5 * tol**2 * norm).sum())))
        triangle = factor.matrix[factor.pivots[:rank], :rank]
        # The error is a difference of norms, whose rounding grows with the amplitudes.
        sample = coordinates[:rank] @ np.exp(
            2j * np.pi * rng.random((coordinates.shape[1], _PROBES))
        )
        sizes = (
            sum(_squared(each) for _, each in sectors)
            + _squared(_solved(triangle, sample)) / _PROBES
        )
        error = missed[rank] + gram.noise * sizes
        if error <= tol**2 * norm:
            return factor.pivots[:rank], coordinates[:rank], triangle, error, tol**2 * norm - error
    return None


def _leading_members(kets: np.ndarray, allowed: float) -> tuple[np.ndarray, float]:
    """The combinations of an ensemble (axis 1) that hold all but `allowed` of its weight."""
    columns = kets.swapaxes(1, 2).reshape(-1, kets.shape[1])
    if columns.shape[1] > len(columns):
        columns = np.linalg.qr(columns.T, mode="r").T  # type: ignore[attr-defined]
    rotated = columns @ np.linalg.eigh(columns.conj().T @ columns)[1]
    lost = np.append(0, (rotated.real**2 + rotated.imag**2).sum(0).cumsum())
    dropped = min(int((lost <= allowed).sum()), rotated.shape[1]) - 1
    leading = rotated[:, dropped:].reshape(len(kets), kets.shape[2], -1)
    return leading.swapaxes(1, 2), float(lost[dropped])
