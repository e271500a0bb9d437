"""The hot loop: Z[i] = Σ_j exp(p[i]·q[j]) Y[j], in tiles that fit the processor's cache.

Here exp(p[i]·q[j]) is the overlap of bra i with ket j. Nearly all the time goes to the complex
exponential, for which a compiled kernel is loaded once enough work has been announced.
"""

from math import prod

import numpy as np

from .. import xp
from ..runtime.compiled import Kernel
from ..xp import Array

# Set by hand: the rows of one tile. It affects only speed.
_STRIP = 64
# Set by hand: the columns of one tile, which then takes 256 kB. It affects only speed, but must be
# at least `_STRIP`, so that a strip's diagonal square lies within one tile.
_WIDTH = 256
# Tuned: loading Numba and the cached kernel takes about as long as NumPy takes for this many pairs.
# A wrong value costs only time.
_REPAYS_LOADING = 15_000_000


class _Exponential(Kernel):
    """The complex exponential, by Numba if that has been loaded and otherwise by NumPy."""

    def __call__(self, exponents: np.ndarray) -> np.ndarray:
        """Overwrite a contiguous complex array with its exponential."""
        if self.compiled is None:
            xp.exp_in_place(exponents.reshape(-1))
        else:
            self.compiled(exponents.reshape(-1).view(float))
        return exponents


exponential = _Exponential(f"{__package__}._numba_exponential", "exp_in_place", _REPAYS_LOADING)


def _untiled_sum(p: Array, q: Array, Y: Array) -> Array:
    """Do `overlap_sum` in one piece, with operations that can be differentiated."""
    return xp.exp_of_many(p @ xp.transposed(q)) @ Y


def overlaps(p: np.ndarray, q: np.ndarray, *, hermitian: bool) -> np.ndarray:
    """Return the matrix exp(p[i]·q[j]), for p of shape (n, k) and q of shape (m, k).

    If the caller knows it to be `hermitian`, only the upper triangle is computed.
    """
    exponential.expect(len(p) * len(q))
    if not hermitian:
        return exponential(p @ q.T)
    matrix = np.empty((len(p), len(q)), complex)
    for top in range(0, len(p), _STRIP):
        strip = slice(top, top + _STRIP)
        from_diagonal_on = exponential(p[strip] @ q[top:].T)
        matrix[strip, top:] = from_diagonal_on
        matrix[top + _STRIP :, strip] = from_diagonal_on[:, _STRIP:].conj().T
    return matrix


def overlap_sum(p: Array, q: Array, Y: Array, *, half: bool, lean: bool) -> Array:
    """Return Z[i] = Σ_j exp(p[i]·q[j]) Y[j] for each rectangle of a stack.

    The shapes are p (..., n, k), q (..., m, k), Y (..., m, f) and Z (..., n, f).

    With `half`, the rectangle is square and the caller will add the result to its adjoint. Any
    weights w with w[i, j] + w[j, i] = 1 may then be put on the pairs: 1/2 everywhere, or only one
    triangle. With `lean`, a backward pass recomputes the exponentials instead of keeping them.
    """
    if xp.traced(p, q, Y):
        Z = xp.recomputed(_untiled_sum, p, q, Y) if lean else _untiled_sum(p, q, Y)
        return 0.5 * Z if half else Z
    if p.shape[-2] <= _STRIP and q.shape[-2] <= _WIDTH:
        Z = exponential(np.matmul(p, xp.transposed(q), order="C", dtype=complex)) @ Y
        return 0.5 * Z if half else Z
    return _tiled_sum(p, xp.transposed(q), Y, half)


def _tiled_sum(p: np.ndarray, q_transposed: np.ndarray, Y: np.ndarray, half: bool) -> np.ndarray:
    """Do `overlap_sum` a tile at a time, skipping the tiles below the diagonal if `half`."""
    rows = p.shape[-2]
    columns = q_transposed.shape[-1]
    stack = np.broadcast_shapes(p.shape[:-2], q_transposed.shape[:-2])
    Z = np.zeros((*np.broadcast_shapes(stack, Y.shape[:-2]), rows, Y.shape[-1]), complex)
    pair_count = prod(stack) * rows * columns
    exponential.expect(pair_count // 2 if half else pair_count)
    # Fresh memory for each tile would cost as much in page faults as the exponentials.
    buffer = np.empty(prod(stack) * min(rows, _STRIP) * min(columns, _WIDTH), complex)
    for top in range(0, rows, _STRIP):
        strip = slice(top, top + _STRIP)
        for start in range(top if half else 0, columns, _WIDTH):
            tile_columns = slice(start, start + _WIDTH)
            shape = *stack, min(_STRIP, rows - top), min(_WIDTH, columns - start)
            tile = buffer[: prod(shape)].reshape(shape)
            exponential(np.matmul(p[..., strip, :], q_transposed[..., tile_columns], out=tile))
            if half and start == top:
                # The square on the diagonal holds both orders of each of its pairs.
                tile[..., :_STRIP] *= 0.5
            Z[..., strip, :] += tile @ Y[..., tile_columns, :]
    return Z
