"""|ket><bra| for pairs of Gaussians, with some variables traced and others left open.

Let the ket be exp(c + b·z + z·A·z/2), and the conjugated bra exp(γ + β·w + w·B·w/2). The trace is
exp(∂_z·D·∂_w) at z = w = 0, with a diagonal D. An entry d gives the trace Σ_n dⁿ <n|·|n>, so it is
1 for an ordinary mode. A variable of the environment, which noise has leaked into, may have another
*weight* d. With N = (1 − DBD A)⁻¹, and

    W_zz = N DBD,        W_zw = N D,        W_ww = D A N D,

that Gaussian integral is

    exp(c + γ + b·W_zz·b/2 + b·W_zw·β + β·W_ww·β/2) · (det N)^(1/2).

An *open* variable o is one that the result is still a function of. It enters through b → b + A_zo o
(or β → β + B_zo o), so the result is again a Gaussian in the open variables.

The matrices W depend only on A and B, which many pairs share. The rest splits into a part for the
bra and a part for the ket, so the exponents of a whole rectangle of pairs are one matrix product.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .. import xp
from ..gaussian.linalg import identity, inverse_and_logdet, submatrix
from ..gaussian.table import Gaussians
from ..runtime.indexing import Index
from ..runtime.labels import Label, Labels, bras
from ..xp import Array

# For each traced variable, its entry of D with shape (batch,), or None for 1.
Weights = Mapping[Label, Array | None]


class Halves(NamedTuple):
    """A stack of rectangles of pairs, as one part for each of n bras and one for each of m kets.

    The pair (i, j) is the Gaussian in the open variables with c = p[i]·q[j], b = left[i] + right[j]
    and this A.
    """

    p: Array  # (batch, stack, n, traced + 2)
    q: Array  # (batch, stack, m, traced + 2)
    left: Array  # (batch, stack, n, open)
    right: Array  # (batch, stack, m, open)
    A: Array  # (batch, 1 or stack, open, open)

    def expanded(self) -> tuple[Array, Array, Array]:
        """Return A, b and c of every pair, with the axes (batch, stack, n, m, ...)."""
        b = self.left[:, :, :, None] + self.right[:, :, None]
        return self.A[:, :, None, None], b, self.p @ xp.transposed(self.q)


class _Side:
    """The bras or the kets, with their variables sorted into traced ones z and open ones o."""

    def __init__(self, table: Gaussians, traced: Labels, opened: Labels, coherent: bool) -> None:
        table = table.including(dict.fromkeys(traced + opened))
        z = table.positions(traced)
        o = table.positions(opened)
        self.group = table.group
        self.traced_count = len(z)
        self.open_count = len(o)
        # One array holds b_z, b_o and c, so that a block's terms are gathered in one call.
        self.packed_terms = xp.concatenate(
            [xp.take(table.b, np.concatenate([z, o]), -1), table.c[..., None]], -1
        )
        if not coherent:
            self.matrices = [
                submatrix(table.A, z, z),
                submatrix(table.A, z, o),
                submatrix(table.A, o, o),
            ]

    def linear(self, terms: Index) -> tuple[Array, Array, Array]:
        """Return b_z, b_o and c (with a last axis of length 1) for terms of shape (stack, n)."""
        packed = xp.take(self.packed_terms, terms, 1)
        z_end = self.traced_count
        o_end = z_end + self.open_count
        return packed[..., :z_end], packed[..., z_end:o_end], packed[..., o_end:]

    def quadratic(self, terms: Index) -> list[Array]:
        """Return A_zz, A_zo and A_oo of each rectangle, all of whose terms are in one group."""
        if self.matrices[0].shape[1] == 1:
            return self.matrices
        return [xp.take(matrix, self.group[terms[:, 0]], 1) for matrix in self.matrices]


class Pairing:
    """Evaluates the formula at the top of this module between two tables of Gaussians.

    The keys of `traced` are the variables to trace. A variable that is both traced and open is a
    *source*: the ket is taken at z + o and traced over z, so a derivative by o at 0 inserts the
    mode's a into the trace. On the bra it inserts a†.

    Attributes:
        labels: The open variables: `ket_open`, and then the bra copies of `bra_open`.
        size: The number of traced variables.
        coherent: Whether A and B are zero, so that no matrix need be inverted.
        shared: Whether each side has a single quadratic part, so that one inverse serves all pairs.
    """

    def __init__(
        self, bra: Gaussians, ket: Gaussians, traced: Weights, bra_open: Labels, ket_open: Labels
    ) -> None:
        self.labels = ket_open + bras(bra_open)
        self.size = len(traced)
        self.coherent = bra.coherent and ket.coherent
        self.shared = bra.A.shape[1] == ket.A.shape[1] == 1
        # With B = A* the determinant is positive, and its logarithm has no branch to choose.
        self._has_positive_determinant = self.shared and bra is ket
        self.bra = _Side(bra.conj(), tuple(traced), bra_open, self.coherent)
        self.ket = _Side(ket, tuple(traced), ket_open, self.coherent)
        self._weights: Array = None  # the diagonal of D, (batch, 1, 1, traced), unless D = 1
        if any(weight is not None for weight in traced.values()):
            columns = [
                np.ones((1, 1)) if weight is None else weight[:, None] for weight in traced.values()
            ]
            self._weights = xp.concatenate(columns, 1)[:, None, None]
        self._shared_couplings: tuple[Array, ...] | None = None

    def _times_D(self, rows: Array) -> Array:
        """Multiply by D on the right."""
        return rows if self._weights is None else rows * self._weights

    def _couplings(self, A: Array, B: Array) -> tuple[Array, ...]:
        """Return W_zz, W_zw, W_ww and log det(1 − DBD A), from the traced blocks of A and B."""
        if self._shared_couplings is not None:
            return self._shared_couplings
        if self.size == 0:
            return A, A, A, np.zeros((1, 1))  # all the matrices are empty
        DBD = self._times_D(xp.transposed(self._times_D(B)))
        matrix = identity(self.size) - DBD @ A
        # Up to size 2, `inverse_and_logdet` has closed forms.
        if self._has_positive_determinant and self.size > 2:
            N = xp.inv(matrix)
            logdet = xp.log_abs_det(matrix)
        else:
            N, logdet = inverse_and_logdet(matrix)
        W_zw = self._times_D(N)
        W_zz = N @ DBD
        W_ww = xp.transposed(self._times_D(A)) @ W_zw
        couplings = W_zz, W_zw, W_ww, logdet
        if self.shared:
            self._shared_couplings = couplings
        return couplings

    def halves(self, bra: Index, ket: Index) -> Halves:
        """Pair a stack of bra terms (stack, n) with a stack of ket terms (stack, m).

        Within one rectangle of the stack, each side must have a single quadratic part.
        """
        beta, beta_o, bra_c = self.bra.linear(bra)
        b, b_o, ket_c = self.ket.linear(ket)
        if self.coherent:
            # Here W_zw = D and the other W vanish. The identity pads each side's b_o with zeros.
            b_W_zw = self._times_D(b)
            ket_open_count = b_o.shape[-1]
            open_count = len(self.labels)
            from_bra = beta_o @ identity(open_count)[ket_open_count:]
            from_ket = b_o @ identity(open_count)[:ket_open_count]
            A = np.zeros((1, 1, open_count, open_count), complex)
        else:
            B_zz, B_zo, B_oo = self.bra.quadratic(bra)
            A_zz, A_zo, A_oo = self.ket.quadratic(ket)
            W_zz, W_zw, W_ww, logdet = self._couplings(A_zz, B_zz)
            b_W_zw = b @ W_zw
            b_W_zz = b @ W_zz
            beta_W_ww = beta @ W_ww
            bra_c = bra_c + 0.5 * (beta_W_ww * beta).sum(-1)[..., None]
            ket_c = ket_c + 0.5 * ((b_W_zz * b).sum(-1) - logdet[..., None])[..., None]
            if self.labels:
                W_wz_A_zo = xp.transposed(W_zw) @ A_zo
                from_bra = xp.concatenate([beta @ W_wz_A_zo, beta_o + beta_W_ww @ B_zo], -1)
                from_ket = xp.concatenate([b_o + b_W_zz @ A_zo, b_W_zw @ B_zo], -1)
                ket_bra = xp.transposed(W_wz_A_zo) @ B_zo
                ket_ket = A_oo + xp.transposed(A_zo) @ W_zz @ A_zo
                bra_bra = B_oo + xp.transposed(B_zo) @ W_ww @ B_zo
                A = xp.block([[ket_ket, ket_bra], [xp.transposed(ket_bra), bra_bra]])
            else:
                from_bra, from_ket, A = beta_o, b_o, A_oo  # all empty
        # Two more columns make p·q = b·W_zw·β + bra_c + ket_c.
        p = xp.concatenate([beta, bra_c, np.ones(bra_c.shape)], -1)
        q = xp.concatenate([b_W_zw, np.ones(ket_c.shape), ket_c], -1)
        return Halves(p, q, from_bra, from_ket, A)

    def gaussians(self, bra: Index, ket: Index) -> Gaussians:
        """Return every pair as a Gaussian in the open variables, with the ket varying fastest."""
        A, b, c = self.halves(bra, ket).expanded()
        stack = len(bra)
        pairs_per_rectangle = bra.shape[1] * ket.shape[1]
        rectangle_group = np.arange(stack) if A.shape[1] > 1 else np.zeros(stack, np.intp)
        group = np.repeat(rectangle_group, pairs_per_rectangle)
        b = b.reshape(b.shape[0], stack * pairs_per_rectangle, len(self.labels))
        return Gaussians(self.labels, A[:, :, 0, 0], group, b, c.reshape(c.shape[0], -1))
