"""The hot loop: Z[i] = Σ_j exp(p[i]·q[j]) Y[j], in tiles that fit the cache."""

import numpy as np

from . import xp
from .xp import Array

_TILE = 1 << 14
_STRIP = 32


def _whole(p: Array, q: Array, Y: Array) -> Array:
    return xp.exp(p @ xp.transposed(q)) @ Y


def overlap_sum(p: Array, q: Array, Y: Array, *, half: bool, lean: bool) -> Array:
    """Sum over stacked rectangles: p (..., n, k), q (..., m, k) and Y (..., m, f) give (..., n, f).

    With `half`, the rectangle is square and any weights w with w[i, j] + w[j, i] = 1 may be put on
    the pairs, so only one triangle is needed. With `lean`, a backward pass recomputes the
    exponentials instead of keeping them.
    """
    if xp.traced(p, q, Y):
        Z = xp.recomputed(_whole, p, q, Y) if lean else _whole(p, q, Y)
        return 0.5 * Z if half else Z
    rows, columns = p.shape[-2], q.shape[-2]
    stack = np.broadcast_shapes(p.shape[:-2], q.shape[:-2], Y.shape[:-2])
    Z = np.zeros((*stack, rows, Y.shape[-1]), complex)
    q = xp.transposed(q)
    for top in range(0, rows, _STRIP):
        strip = slice(top, top + _STRIP)
        for start in range(top if half else 0, columns, _TILE // _STRIP):
            tile = slice(start, start + _TILE // _STRIP)
            overlaps = p[..., strip, :] @ q[..., tile]
            np.exp(overlaps, out=overlaps)
            if half and start == top:
                overlaps[..., :_STRIP] *= 0.5
            Z[..., strip, :] += overlaps @ Y[..., tile, :]
    return Z
