"""The hot loop: Z[i] = Σ_j exp(p[i]·q[j]) Y[j], in tiles that fit the cache."""

from math import prod

import numpy as np

from .. import xp
from ..runtime.compiled import Kernel
from ..xp import Array

_STRIP, _WIDTH = 64, 256
# Loading Numba and the cached kernel takes about as long as NumPy takes for this many pairs.
_REPAYS_LOADING = 15_000_000


class _Exponential(Kernel):
    def __call__(self, exponents: np.ndarray) -> np.ndarray:
        """Overwrite a contiguous complex array with its exponential."""
        if self.compiled is None:
            xp.exp_in_place(exponents.reshape(-1))
        else:
            self.compiled(exponents.reshape(-1).view(float))
        return exponents


exponential = _Exponential(f"{__package__}._numba_exponential", "exp_in_place", _REPAYS_LOADING)


def _whole(p: Array, q: Array, Y: Array) -> Array:
    return xp.exp_of_many(p @ xp.transposed(q)) @ Y


def overlaps(p: np.ndarray, q: np.ndarray, *, hermitian: bool) -> np.ndarray:
    """The matrix exp(p[i]·q[j])."""
    exponential.expect(len(p) * len(q))
    if not hermitian:
        return exponential(p @ q.T)
    matrix = np.empty((len(p), len(q)), complex)
    for top in range(0, len(p), _STRIP):
        strip = slice(top, top + _STRIP)
        matrix[strip, top:] = part = exponential(p[strip] @ q[top:].T)
        matrix[top + _STRIP :, strip] = part[:, _STRIP:].conj().T
    return matrix


def overlap_sum(p: Array, q: Array, Y: Array, *, half: bool, lean: bool) -> Array:
    """Sum over stacked rectangles: p (..., n, k), q (..., m, k) and Y (..., m, f) give (..., n, f).

    With `half`, the rectangle is square and any weights w with w[i, j] + w[j, i] = 1 may be put on
    the pairs, so only one triangle is needed. With `lean`, a backward pass recomputes the
    exponentials instead of keeping them.
    """
    if xp.traced(p, q, Y):
        Z = xp.recomputed(_whole, p, q, Y) if lean else _whole(p, q, Y)
        return 0.5 * Z if half else Z
    rows, columns, q = p.shape[-2], q.shape[-2], xp.transposed(q)
    if rows <= _STRIP and columns <= _WIDTH:
        Z = exponential(np.matmul(p, q, order="C", dtype=complex)) @ Y
        return 0.5 * Z if half else Z
    stack = np.broadcast_shapes(p.shape[:-2], q.shape[:-2])
    Z = np.zeros((*np.broadcast_shapes(stack, Y.shape[:-2]), rows, Y.shape[-1]), complex)
    exponential.expect(prod(stack) * rows * columns // (1 + half))
    # Fresh memory for each tile would cost as much in page faults as the exponentials.
    buffer = np.empty(prod(stack) * min(rows, _STRIP) * min(columns, _WIDTH), complex)
    for top in range(0, rows, _STRIP):
        strip = slice(top, top + _STRIP)
        for start in range(top if half else 0, columns, _WIDTH):
            tile = slice(start, start + _WIDTH)
            shape = *stack, min(_STRIP, rows - top), min(_WIDTH, columns - start)
            part = buffer[: prod(shape)].reshape(shape)
            exponential(np.matmul(p[..., strip, :], q[..., tile], out=part))
            if half and start == top:
                part[..., :_STRIP] *= 0.5
            Z[..., strip, :] += part @ Y[..., tile, :]
    return Z
