"""Project a ket on the fewest of its own Gaussians, and an ensemble on its leading kets.

The state is |ψ> = Σ_i |g_i> v_i, with unit Gaussians g_i and vectors v_i of amplitudes. A pivoted
Cholesky factor of their overlaps, G ≈ F F† (see `cholesky`), picks some Gaussians, the "pivots",
and gives an orthonormal basis of their span. In that basis the projection of ψ has the coordinates

    y = F† v,    and its squared error is    <ψ|ψ> − ‖y‖².

The fewest pivots that meet the tolerance are kept. With L the triangle of their rows in F, their
new amplitudes solve L† v′ = y. The error is computed and not assumed, so a poor choice of pivots
costs only terms and time.

Rows with equal bits on the pinned qubits make a "sector". Sectors are orthogonal, and all are
projected on the same pivots.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..gaussian.table import Gaussians
from ..runtime.indexing import Index, distinct, pack, representatives
from ..runtime.parallel import single_threaded
from ..state.model import State
from ..state.norms import log_term_norms
from .cholesky import Gram

# These are set by hand, and wrong values cost only time or memory.
# A state is not projected if Gaussians times sectors times amplitudes are more than this.
_MAX_AMPLITUDES = 1 << 24
# From this many Gaussians, the linear algebra may use several threads.
_WORTH_THREADS = 1500
# The number of random combinations that stand in for all the columns of the amplitudes.
_RANDOM_SAMPLES = 4
# Coherent states are centred if their mean amplitude on some mode is at least this.
_FAR_FROM_ORIGIN = 3
# No Gaussian's importance is below this multiple of `tol`, relative to the largest importance.
_LEAST_WEIGHT = 0.1
# Pivoting stops when no Gaussian's squared distance from the pivots' span, times its squared
# importance, is above this multiple of tol². The second is tried if the first fails.
_PIVOT_THRESHOLDS = (0.03, 3e-4)

# The indices of a sector's Gaussians, and their amplitudes as (terms, ensemble · width).
Sector = tuple[Index, np.ndarray]


class _Projection(NamedTuple):
    """A ket, projected on the span of some of its Gaussians."""

    pivots: Index
    coordinates: np.ndarray  # y, as (pivots, sectors · ensemble · width)
    triangle: np.ndarray  # L, as (pivots, pivots)
    squared_error: float  # with an allowance for its rounding
    unspent: float  # how much more squared error the tolerance allows


def with_unit_norms(state: State) -> State:
    """Move each Gaussian's norm into its amplitudes."""
    log_norms = log_term_norms(state)
    rows = state.register
    amplitudes = rows.amplitudes * np.exp(log_norms)[:, rows.term, None, None]
    return state.with_parts(state.gaussians.scaled(-log_norms), rows.with_amplitudes(amplitudes))


def _centred(table: Gaussians) -> Gaussians:
    """Move distant coherent states to the origin, for the same overlaps with less rounding."""
    centre = table.b.mean(axis=1, keepdims=True)
    # A table has no variables at all once its last environment has been folded away.
    if not table.coherent or np.abs(centre).max(initial=0) < _FAR_FROM_ORIGIN:
        return table
    displaced = table.displaced(-centre, table.variables)
    # Normalising again removes the rounding that the large exponents left in the norms.
    return displaced.scaled(-displaced.c.real - 0.5 * (np.abs(displaced.b) ** 2).sum(-1))


def _gram(state: State) -> Gram:
    """Return the overlaps of a state's unit Gaussians."""
    # A displacement would change the overlaps of a weighted environment.
    is_unweighted = all(weight is None for weight in state.environment.values())
    table = _centred(state.gaussians) if is_unweighted else state.gaussians
    return Gram(table, state.environment, state.limits)


def projected(state: State, tol: float) -> State:
    """Return a smaller state within `tol` times this one's norm, or this one if none is found.

    The state must be a ket, or an ensemble of kets, with a batch of one and no traced arrays.
    """
    normalised = with_unit_norms(state)
    rows = normalised.register.summed()
    count = len(normalised.gaussians)
    ensemble, width = rows.amplitudes.shape[2:]
    bit_patterns, sector_of_row = distinct(pack(rows.bits))
    sector_count = len(bit_patterns)
    is_too_large = count * sector_count * ensemble * width > _MAX_AMPLITUDES
    if is_too_large or not np.isfinite(normalised.gaussians.c).all():
        return state
    vectors = rows.amplitudes.reshape(len(rows), -1)
    sectors = [
        (rows.term[sector_of_row == sector], vectors[sector_of_row == sector])
        for sector in range(sector_count)
    ]

    with single_threaded() if count < _WORTH_THREADS else nullcontext():
        projection = _fewest_terms(_gram(normalised), sectors, tol)
        if projection is None:
            return state
        pivots = projection.pivots
        squared_error = projection.squared_error
        kets = projection.coordinates.reshape(-1, ensemble, width)
        if ensemble > max(1, state.compress_at[1]):  # It has grown since it was last compressed.
            kets, lost_weight = _leading_kets(kets, 0.5 * projection.unspent)
            squared_error += lost_weight
        if len(pivots) == count and kets.shape[1] == ensemble:
            return state
        amplitudes = _pivot_amplitudes(projection.triangle, kets.reshape(len(pivots), -1))

    # The new state has one row for each pivot in each sector.
    terms, new_sectors = np.divmod(np.arange(len(pivots) * sector_count), sector_count)
    bits = rows.bits[representatives(sector_of_row, sector_count)][new_sectors]
    register = rows.with_rows(terms, bits, amplitudes.reshape(1, *kets.shape))
    smaller = state.with_parts(normalised.gaussians.select(pivots), register)
    return replace(smaller, error=state.error.adding(ket_norm=squared_error**0.5))


def _pivot_amplitudes(triangle: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Solve L† v′ = y for the amplitudes on the pivots."""
    return np.asarray(
        solve_triangular(triangle, coordinates, lower=True, trans="C", check_finite=False)
    )


def _squared_norm(array: np.ndarray) -> float:
    """Sum the squared magnitudes of an array's entries."""
    return float(np.vdot(array, array).real)


def _random_combinations(columns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add up a matrix's columns with random phases, `_RANDOM_SAMPLES` times over.

    On average, each sum has the squared norm of the whole matrix, also after any linear map.
    """
    return columns @ np.exp(2j * np.pi * rng.random((columns.shape[1], _RANDOM_SAMPLES)))


def _importances(
    gram: Gram, sectors: Sequence[Sector], tol: float, rng: np.random.Generator
) -> np.ndarray:
    """Weigh each Gaussian by its overlap with the state, relative to the largest such overlap.

    Its amplitude would be a poor guide: nearly equal Gaussians can have huge ones that cancel.
    """
    samples = np.zeros((gram.size, _RANDOM_SAMPLES), complex)
    for terms, amplitudes in sectors:
        samples[terms] += _random_combinations(amplitudes, rng)
    overlaps = np.linalg.norm(gram.times(None, samples), axis=1)
    return np.maximum(overlaps / overlaps.max(), _LEAST_WEIGHT * tol)


def _fewest_terms(gram: Gram, sectors: Sequence[Sector], tol: float) -> _Projection | None:
    """Project on the fewest pivots that meet `tol`. None if rounding or memory prevents that."""
    trace = sum(np.vdot(vectors, gram.times(terms, vectors)).real for terms, vectors in sectors)
    if not 0 < trace < np.inf:
        return None
    allowed = tol**2 * trace
    rng = np.random.default_rng(0)
    weights = _importances(gram, sectors, tol, rng)
    for threshold in _PIVOT_THRESHOLDS:
        factor = gram.factor(weights, threshold * tol**2)
        if factor is None:
            return None
        coordinates = np.hstack(
            [factor.matrix[terms].conj().T @ vectors for terms, vectors in sectors]
        )
        # missed[r] is the squared error of keeping the first r pivots. Half of what is allowed goes
        # to that, and the other half is for rounding and for the ensemble.
        captured = (coordinates.real**2 + coordinates.imag**2).sum(1)
        missed = abs(trace - captured.sum()) + np.append(captured[::-1].cumsum()[::-1], 0)
        pivots_needed = int((missed > 0.5 * allowed).sum())
        rank = min(len(captured), max(1, pivots_needed))
        triangle = factor.matrix[factor.pivots[:rank], :rank]

        # The error is a difference of norms, whose rounding grows with the amplitudes.
        samples = _pivot_amplitudes(triangle, _random_combinations(coordinates[:rank], rng))
        old_size = sum(_squared_norm(vectors) for _, vectors in sectors)
        new_size = _squared_norm(samples) / _RANDOM_SAMPLES
        squared_error = missed[rank] + gram.entry_rounding * (old_size + new_size)
        if squared_error <= allowed:
            unspent = allowed - squared_error
            pivots = factor.pivots[:rank]
            return _Projection(pivots, coordinates[:rank], triangle, squared_error, unspent)
    return None


def _leading_kets(kets: np.ndarray, allowed_loss: float) -> tuple[np.ndarray, float]:
    """Mix an ensemble into the leading eigenvectors of its density operator.

    `kets` has axes (rows, ensemble, width), in an orthonormal basis. Returns the fewest kets that
    hold all but `allowed_loss` of the weight, with the same axes, and the weight that is lost.
    """
    columns = kets.swapaxes(1, 2).reshape(-1, kets.shape[1])
    if columns.shape[1] > len(columns):
        # As many kets as dimensions give the same density operator exactly.
        columns = np.linalg.qr(columns.T, mode="r").T  # type: ignore[attr-defined]
    lightest_first = columns @ np.linalg.eigh(columns.conj().T @ columns)[1]
    weights = (lightest_first.real**2 + lightest_first.imag**2).sum(0)
    losses = np.append(0, weights.cumsum())  # losses[k] is the cost of dropping k kets.
    dropped = min(int((losses <= allowed_loss).sum()), len(weights)) - 1
    leading = lightest_first[:, dropped:].reshape(len(kets), kets.shape[2], -1)
    return leading.swapaxes(1, 2), float(losses[dropped])
