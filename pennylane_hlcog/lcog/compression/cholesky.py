"""The Gram matrix of some Gaussians, and its pivoted Cholesky factor."""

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

_DENSE = 3072
_CANDIDATES = 256
_PIVOT_RANGE = 0.3  # a block's pivots are at least this fraction of the largest residual
_MAX_ENTRIES = 1 << 25


class Gram:
    """G[i, j] = <g_i|g_j> for Gaussians of unit norm. A large one is never stored whole."""

    def __init__(self, table: Gaussians, environment: Weights, limits: Limits) -> None:
        self.table, self.environment, self.limits = table, environment, limits
        self.size = len(table)
        # Rounding in an entry grows with the exponents that cancel in it.
        self.noise = EPSILON * (1 + float(np.abs(table.c.real).max()) / 20)

    def _kets(self, terms: Index) -> Kets:
        return Kets(self.table, (), terms, np.zeros(len(terms), np.intp))

    def entries(self, rows: Index, columns: Index) -> np.ndarray:
        if self.table.coherent and not self.environment:
            b, c = self.table.b[0], self.table.c[0, :, None]
            p, q = np.hstack([b, c, np.ones_like(c)]).conj(), np.hstack([b, np.ones_like(c), c])
            return overlaps(p[rows], q[columns], hermitian=rows is columns)
        bra, ket = self._kets(rows), self._kets(columns)
        pairs = Pairs(bra, ket, self.environment, self.limits)
        if pairs.pairing.shared:
            p, q = pairs.pairing.halves(rows[None], columns[None])[:2]
            return overlaps(p[0, 0], q[0, 0], hermitian=rows is columns)
        matrix = np.empty((len(rows), len(columns)), complex)
        for block in pairs.blocks(1, 0, _DENSE, False):
            p, q = pairs.pairing.halves(*pairs.terms_of(block))[:2]
            matrix[block.bra[..., None], block.ket[:, None]] = np.exp(p @ q.swapaxes(-1, -2))[0]
        return matrix

    @cached_property
    def _whole(self) -> np.ndarray:
        every = np.arange(self.size)
        return self.entries(every, every)

    def among(self, terms: Index | None, amplitudes: np.ndarray) -> np.ndarray:
        """The rows and columns of some terms, or of all, times their amplitudes."""
        if self.size <= _DENSE:
            return (self._whole if terms is None else self._whole[terms][:, terms]) @ amplitudes
        kets = self._kets(np.arange(self.size) if terms is None else terms)
        one = [Polynomial.constant()]
        return gram_apply(kets, kets, amplitudes[None], one, self.environment, self.limits)[0][0]

    def factor(self, weights: np.ndarray, threshold: float) -> "CholeskyFactor | None":
        """Pivot until no weight² · (squared distance from the pivots' span) is above threshold.

        None if the factor would not fit in memory.
        """
        threshold = max(threshold, 4 * self.noise)
        if self.size > _DENSE:
            return self._in_blocks(weights, threshold)
        weighted = self._whole * weights
        weighted *= weights[:, None]
        triangle, order, rank = _pivoted(weighted, threshold)
        matrix = np.empty((self.size, rank), complex)
        matrix[order] = triangle
        return CholeskyFactor(matrix / weights[:, None], order[:rank])

    def _in_blocks(self, weights: np.ndarray, threshold: float) -> "CholeskyFactor | None":
        room = min(self.size, _MAX_ENTRIES // self.size)
        matrix, pivots = np.empty((self.size, room), complex, order="F"), np.zeros(0, np.intp)
        residual, every, rng = weights**2, np.arange(self.size), np.random.default_rng(0)
        while (largest := residual.max()) > threshold:
            floor, known = max(threshold, _PIVOT_RANGE * largest), matrix[:, : len(pivots)]
            # The worst-fitted Gaussians lie side by side, and keeping one fits them all. So try a
            # random sample of the badly fitted ones instead.
            candidates = rng.permutation((residual > floor).nonzero()[0])[:_CANDIDATES]
            near, scale = known[candidates], weights[candidates]
            square = self.entries(candidates, candidates) * np.outer(scale, scale)
            triangle, order, rank = _pivoted(square - near @ near.conj().T, floor)
            if len(pivots) + rank > room:
                return None
            chosen = order[:rank]
            block = self.entries(every, candidates[chosen]) * np.outer(weights, scale[chosen])
            block -= known @ near[chosen].conj().T
            new = solve_triangular(triangle[:rank].conj(), block.T, lower=True).T
            matrix[:, len(pivots) : len(pivots) + rank] = new
            pivots = np.append(pivots, candidates[chosen])
            residual -= (new.real**2 + new.imag**2).sum(1)
            residual[candidates] = np.minimum(residual[candidates], floor)
            residual[pivots] = 0
        return CholeskyFactor(matrix[:, : len(pivots)] / weights[:, None], pivots)


class CholeskyFactor(NamedTuple):
    """G ≈ F F†. The rows of the pivots make a lower triangle."""

    matrix: np.ndarray
    pivots: Index


def _pivoted(matrix: np.ndarray, threshold: float) -> tuple[np.ndarray, Index, int]:
    # The transpose of a Hermitian matrix is its conjugate, and is in LAPACK's order already.
    triangle, order, rank, _ = zpstrf(matrix.T, tol=threshold, lower=1, overwrite_a=1)
    return np.tril(triangle[:, :rank]).conj(), order.astype(np.intp) - 1, int(rank)
