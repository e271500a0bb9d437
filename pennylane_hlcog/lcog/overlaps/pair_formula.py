"""|ket><bra| for pairs of Gaussians, with some variables traced and others left open."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .. import xp
from ..gaussian.linalg import identity, inverse_and_logdet, submatrix
from ..gaussian.table import Gaussians
from ..runtime.indexing import Index
from ..runtime.labels import Label, Labels, bras
from ..xp import Array

Weights = Mapping[Label, Array | None]


class Halves(NamedTuple):
    """A stack of rectangles of pairs, as one part per bra and one per ket.

    The pair (i, j) is the Gaussian with c = p[i]·q[j], b = left[i] + right[j], and A.
    """

    p: Array  # (batch, stack, n, ·)
    q: Array  # (batch, stack, m, ·)
    left: Array  # (batch, stack, n, open)
    right: Array  # (batch, stack, m, open)
    A: Array  # (batch, 1 or stack, open, open)

    def expanded(self) -> tuple[Array, Array, Array]:
        """A, b and c with axes (batch, stack, n, m, ...)."""
        b = self.left[:, :, :, None] + self.right[:, :, None]
        return self.A[:, :, None, None], b, self.p @ xp.transposed(self.q)


class _Side:
    """One table, split into its traced variables z and its open ones o."""

    def __init__(self, table: Gaussians, traced: Labels, opened: Labels, coherent: bool) -> None:
        table = table.including(dict.fromkeys(traced + opened))
        z, o = table.positions(traced), table.positions(opened)
        self.group = table.group
        self.columns = len(z), len(o)
        self.terms = xp.concatenate(
            [xp.take(table.b, np.concatenate([z, o]), -1), table.c[..., None]], -1
        )
        if not coherent:
            self.matrices = [submatrix(table.A, *at) for at in ((z, z), (z, o), (o, o))]

    def rows(self, index: Index) -> tuple[Array, Array, Array]:
        """b_z, b_o and c (with a last axis of 1) of a stack of terms."""
        z, o = self.columns
        terms = xp.take(self.terms, index, 1)
        return terms[..., :z], terms[..., z : z + o], terms[..., z + o :]

    def quadratic(self, index: Index) -> list[Array]:
        """A_zz, A_zo and A_oo of a stack of terms."""
        if self.matrices[0].shape[1] == 1:
            return self.matrices
        return [xp.take(matrix, self.group[index[:, 0]], 1) for matrix in self.matrices]


class Pairing:
    """Traces each variable y of `traced` by exp(w ∂_y ∂_ȳ) at zero, where w is its weight or 1.

    The open variables are `ket_open`, then the bra copies of `bra_open`. A variable that is both
    traced and open is a source: derivatives by it give the moments of its mode.
    """

    def __init__(
        self, bra: Gaussians, ket: Gaussians, traced: Weights, bra_open: Labels, ket_open: Labels
    ) -> None:
        self.labels = ket_open + bras(bra_open)
        self.size = len(traced)
        self.coherent = bra.coherent and ket.coherent
        self.shared = bra.A.shape[1] == ket.A.shape[1] == 1
        self._positive = self.shared and bra is ket
        self.bra = _Side(bra.conj(), tuple(traced), bra_open, self.coherent)
        self.ket = _Side(ket, tuple(traced), ket_open, self.coherent)
        self._weights: Array = None
        if any(weight is not None for weight in traced.values()):
            columns = [np.ones((1, 1)) if w is None else w[:, None] for w in traced.values()]
            self._weights = xp.concatenate(columns, 1)[:, None, None]
        self._shared_flow: tuple[Array, ...] | None = None

    def _weighted(self, x: Array) -> Array:
        return x if self._weights is None else x * self._weights

    def _flow(self, A: Array, B: Array) -> tuple[Array, ...]:
        """The blocks W_zz, W_zw, W_ww of the flow's matrix, and its log-determinant."""
        if self._shared_flow is not None:
            return self._shared_flow
        if self.size == 0:
            return A, A, A, np.zeros((1, 1))
        DBD = self._weighted(xp.transposed(self._weighted(B)))
        matrix = identity(self.size) - DBD @ A
        if self._positive and self.size > 2:
            N, logdet = xp.inv(matrix), xp.log_abs_det(matrix)
        else:
            N, logdet = inverse_and_logdet(matrix)
        W_zw = self._weighted(N)
        flow = N @ DBD, W_zw, xp.transposed(self._weighted(A)) @ W_zw, logdet
        if self.shared:
            self._shared_flow = flow
        return flow

    def halves(self, bra: Index, ket: Index) -> Halves:
        """Pair a stack of bra terms (stack, n) with a stack of ket terms (stack, m)."""
        beta, beta_o, u = self.bra.rows(bra)
        b, b_o, v = self.ket.rows(ket)
        if self.coherent:
            q = self._weighted(b)
            ket_count, count = b_o.shape[-1], len(self.labels)
            left, right = beta_o @ identity(count)[ket_count:], b_o @ identity(count)[:ket_count]
            A = np.zeros((1, 1, count, count), complex)
        else:
            B_zz, B_zo, B_oo = self.bra.quadratic(bra)
            A_zz, A_zo, A_oo = self.ket.quadratic(ket)
            W_zz, W_zw, W_ww, logdet = self._flow(A_zz, B_zz)
            q, ket_pull, bra_pull = b @ W_zw, b @ W_zz, beta @ W_ww
            u = u + 0.5 * (bra_pull * beta).sum(-1)[..., None]
            v = v + 0.5 * ((ket_pull * b).sum(-1) - logdet[..., None])[..., None]
            left, right, A = beta_o, b_o, A_oo
            if self.labels:
                crossing = xp.transposed(W_zw) @ A_zo
                left = xp.concatenate([beta @ crossing, beta_o + bra_pull @ B_zo], -1)
                right = xp.concatenate([b_o + ket_pull @ A_zo, q @ B_zo], -1)
                corner = xp.transposed(crossing) @ B_zo
                A = xp.block(
                    [
                        [A_oo + xp.transposed(A_zo) @ W_zz @ A_zo, corner],
                        [xp.transposed(corner), B_oo + xp.transposed(B_zo) @ W_ww @ B_zo],
                    ]
                )
        p = xp.concatenate([beta, u, np.ones(u.shape)], -1)
        q = xp.concatenate([q, np.ones(v.shape), v], -1)
        return Halves(p, q, left, right, A)

    def gaussians(self, bra: Index, ket: Index) -> Gaussians:
        """Every pair of the stack as a Gaussian in the open variables, the ket varying fastest."""
        A, b, c = self.halves(bra, ket).expanded()
        stack, pairs = len(bra), bra.shape[1] * ket.shape[1]
        group = np.repeat(np.arange(stack) * (A.shape[1] > 1), pairs)
        b = b.reshape(b.shape[0], stack * pairs, len(self.labels))
        return Gaussians(self.labels, A[:, :, 0, 0], group, b, c.reshape(c.shape[0], -1))
