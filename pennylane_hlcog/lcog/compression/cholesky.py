"""The Gram matrix of some Gaussians, and its pivoted Cholesky factor.

Pivoted Cholesky factorisation of G_ij = <g_i|g_j> is Gram–Schmidt orthogonalisation that always
takes next the Gaussian that is farthest from the span of those taken so far, the "pivots". Stopped
early, it gives G ≈ F F†, where F_ik = <g_i|e_k> for an orthonormal basis e_k of the pivots' span.

Each Gaussian has a weight w_i that says how much it matters. The factorisation is of w_i G_ij w_j,
and the "residual" of g_i is w_i² times its squared distance from the span.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import zpstrf

from ..gaussian.polynomial import Polynomial
from ..gaussian.table import Gaussians
from ..overlaps.exponential_sum import overlaps
from ..overlaps.matrix_elements import Kets, Pairs, gram_apply
from ..overlaps.pair_formula import Weights
from ..runtime.error_estimates import EPSILON
from ..runtime.indexing import Index
from ..runtime.limits import Limits

# The first three are set by hand, and wrong values cost only time or memory.
# Up to this many Gaussians, G is stored whole and factorised by LAPACK.
_DENSE = 3072
# For more, pivots are chosen a block at a time, from at most this many candidates.
_CANDIDATES = 256
# A block's pivots have at least this fraction of the largest residual.
_PIVOT_RANGE = 0.3
# The most entries in a factor, which is 512 MiB. Set by hand; past it nothing is compressed.
_MAX_ENTRIES = 1 << 25


class CholeskyFactor(NamedTuple):
    """G ≈ F F†. The rows of the pivots, in their order, make a lower triangle."""

    matrix: np.ndarray  # F, as (Gaussians, pivots)
    pivots: Index


class Gram:
    """G[i, j] = <g_i|g_j> for Gaussians of unit norm. A large one is never stored whole.

    `entry_rounding` estimates the absolute rounding error of an entry.
    """

    def __init__(self, table: Gaussians, environment: Weights, limits: Limits) -> None:
        self.table = table
        self.environment = environment
        self.limits = limits
        self.size = len(table)
        # Rounding in an entry grows with the exponents that cancel in it. The 20 is set by hand.
        self.entry_rounding = EPSILON * (1 + float(np.abs(table.c.real).max()) / 20)

    def _kets(self, terms: Index) -> Kets:
        """Return some of the Gaussians as kets in one sector, so that all their pairs count."""
        return Kets(self.table, (), terms, np.zeros(len(terms), np.intp))

    def entries(self, rows: Index, columns: Index) -> np.ndarray:
        """Return a block of G. Pass one array twice for a Hermitian block, which costs less.

        Each entry is exp(p_i·q_j), for a vector p_i of the bra and a vector q_j of the ket.
        """
        if self.table.coherent and not self.environment:
            # For coherent states the exponent is b_i*·b_j + c_i* + c_j.
            b = self.table.b[0]
            c = self.table.c[0, :, None]
            p = np.hstack([b, c, np.ones_like(c)]).conj()
            q = np.hstack([b, np.ones_like(c), c])
            return overlaps(p[rows], q[columns], hermitian=rows is columns)
        pairs = Pairs(self._kets(rows), self._kets(columns), self.environment, self.limits)
        if pairs.pairing.shared:
            p, q = pairs.pairing.halves(rows[None], columns[None])[:2]
            return overlaps(p[0, 0], q[0, 0], hermitian=rows is columns)
        # The vectors depend on both quadratic parts, so each pair of those is a block of its own.
        matrix = np.empty((len(rows), len(columns)), complex)
        for block in pairs.blocks(1, 0, _DENSE, False):
            p, q = pairs.pairing.halves(*pairs.terms_of(block))[:2]
            matrix[block.bra[..., None], block.ket[:, None]] = np.exp(p @ q.swapaxes(-1, -2))[0]
        return matrix

    @cached_property
    def _dense(self) -> np.ndarray:
        """All of G."""
        all_terms = np.arange(self.size)
        return self.entries(all_terms, all_terms)

    def times(self, terms: Index | None, amplitudes: np.ndarray) -> np.ndarray:
        """Multiply amplitudes (terms, columns) by G's block on those terms, or on all for None."""
        if self.size <= _DENSE:
            block = self._dense if terms is None else self._dense[terms][:, terms]
            return block @ amplitudes
        kets = self._kets(np.arange(self.size) if terms is None else terms)
        identity = [Polynomial.constant()]
        (product,) = gram_apply(
            kets, kets, amplitudes[None], identity, self.environment, self.limits
        )
        return product[0]

    def factor(self, weights: np.ndarray, threshold: float) -> CholeskyFactor | None:
        """Pivot until no residual is above the threshold. None if F would not fit in memory."""
        # A residual within a few roundings of zero is noise, and must not become a pivot.
        threshold = max(threshold, 4 * self.entry_rounding)
        if self.size > _DENSE:
            return self._factor_in_blocks(weights, threshold)
        weighted = self._dense * weights
        weighted *= weights[:, None]
        triangle, order, rank = _pivoted_cholesky(weighted, threshold)
        matrix = np.empty((self.size, rank), complex)
        matrix[order] = triangle
        return CholeskyFactor(matrix / weights[:, None], order[:rank])

    def _factor_in_blocks(self, weights: np.ndarray, threshold: float) -> CholeskyFactor | None:
        """Factorise a block of pivots at a time, computing only the pivots' columns of G."""
        most_pivots = min(self.size, _MAX_ENTRIES // self.size)
        matrix = np.empty((self.size, most_pivots), complex, order="F")
        pivots = np.zeros(0, np.intp)
        residuals = weights**2
        all_terms = np.arange(self.size)
        rng = np.random.default_rng(0)
        while residuals.max() > threshold:
            floor = max(threshold, _PIVOT_RANGE * residuals.max())
            old_columns = matrix[:, : len(pivots)]

            # The worst-fitted Gaussians lie side by side, and keeping one fits them all. So try a
            # random sample of the badly fitted ones instead.
            candidates = rng.permutation((residuals > floor).nonzero()[0])[:_CANDIDATES]
            candidate_rows = old_columns[candidates]
            candidate_weights = weights[candidates]
            square = self.entries(candidates, candidates) * np.outer(
                candidate_weights, candidate_weights
            )
            schur_complement = square - candidate_rows @ candidate_rows.conj().T
            triangle, order, rank = _pivoted_cholesky(schur_complement, floor)
            if len(pivots) + rank > most_pivots:
                return None

            # The new columns N solve N L† = the Schur complement's columns at the new pivots.
            chosen = order[:rank]
            new_pivots = candidates[chosen]
            block = self.entries(all_terms, new_pivots) * np.outer(weights, weights[new_pivots])
            block -= old_columns @ candidate_rows[chosen].conj().T
            new_columns = solve_triangular(triangle[:rank].conj(), block.T, lower=True).T
            matrix[:, len(pivots) : len(pivots) + rank] = new_columns
            pivots = np.append(pivots, new_pivots)

            residuals -= (new_columns.real**2 + new_columns.imag**2).sum(1)
            # These two hold in exact arithmetic. Imposing them ensures that the loop ends.
            residuals[candidates] = np.minimum(residuals[candidates], floor)
            residuals[pivots] = 0
        return CholeskyFactor(matrix[:, : len(pivots)] / weights[:, None], pivots)


def _pivoted_cholesky(matrix: np.ndarray, threshold: float) -> tuple[np.ndarray, Index, int]:
    """Return L (size, rank), the order and the rank, with matrix[order][:, order] ≈ L L†.

    The matrix is overwritten.
    """
    # The transpose of a Hermitian matrix is its conjugate, and is in LAPACK's order already.
    triangle, order_from_one, rank, _ = zpstrf(matrix.T, tol=threshold, lower=1, overwrite_a=1)
    return np.tril(triangle[:, :rank]).conj(), order_from_one.astype(np.intp) - 1, int(rank)
