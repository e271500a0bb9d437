"""Operations on one axis of amplitudes that every array library can differentiate."""

from functools import lru_cache

import numpy as np

from .. import xp
from ..xp import Array


def along(values: Array, axis: int, ndim: int) -> Array:
    """Shape (levels,) or (batch, levels), made to broadcast along an axis."""
    batch = values.shape[0] if len(values.shape) > 1 else 1
    return values.reshape(batch, *(1,) * (axis - 1), -1, *(1,) * (ndim - axis - 1))


def per_member(values: Array, ndim: int) -> Array:
    """One number for each member of the batch, made to broadcast."""
    return values.reshape(-1, *(1,) * (ndim - 1))


def window(x: Array, axis: int, start: int, size: int) -> Array:
    """`size` levels from `start`, with zeros for those that `x` does not have."""
    length = x.shape[axis]
    if not start and size == length:
        return x

    def copied(v: np.ndarray, start: int, size: int) -> np.ndarray:
        low, high, lead = max(start, 0), min(start + size, v.shape[axis]), (slice(None),) * axis
        if high - low == size:
            return v[(*lead, slice(low, high))]
        out = np.zeros((*v.shape[:axis], size, *v.shape[axis + 1 :]), v.dtype)
        if high > low:
            out[(*lead, slice(low - start, high - start))] = v[(*lead, slice(low, high))]
        return out

    result = copied(known(x), start, size)
    if type(x) is np.ndarray:
        return result
    return xp.linear(
        x, result, lambda v: copied(v, start, size), lambda g: copied(g, -start, length)
    )


def resized(x: Array, axis: int, size: int) -> Array:
    return window(x, axis, 0, size)


def known(x: Array) -> np.ndarray:
    """The numbers in `x`, which decide the sizes of arrays."""
    values = xp.value(x)
    if values is None:
        raise ValueError(
            "A mode in Fock form takes its size from the values of the parameters, which jax.jit "
            "and jax.vmap hide when a QNode returns a state. Return numbers, or call it plainly."
        )
    return values


@lru_cache(maxsize=256)
def ladder_weights(size: int, up: int, down: int) -> np.ndarray:
    """<n|a†^up a^down|n − up + down> for n below `size`."""
    middle = np.arange(size, dtype=float) - up
    squares = np.prod([middle + k + 1 for k in (*range(up), *range(down))], axis=0)
    return np.sqrt(np.where(middle >= 0, squares, 0))


def ladder(x: Array, axis: int, up: int, down: int) -> Array:
    """Apply a†^up a^down, keeping the number of levels."""
    size = x.shape[axis]
    return window(x, axis, down - up, size) * along(
        ladder_weights(size, up, down), axis, len(x.shape)
    )


def contracted(x: Array, axis: int, matrix: Array) -> Array:
    """Multiply one axis by a matrix of shape (batch, new levels, levels)."""
    moved = x.swapaxes(axis, -1)
    product = moved.reshape(x.shape[0], -1, x.shape[axis]) @ xp.transposed(matrix + 0j)
    return product.reshape(-1, *moved.shape[1:-1], matrix.shape[1]).swapaxes(axis, -1)


def with_levels(x: Array, old: tuple[int, ...], new: tuple[int, ...]) -> Array:
    """An array (batch, entries, columns), from some sizes of the entries' axes to others."""
    tensor = x.reshape(x.shape[0], *old, x.shape[2])
    for axis, size in enumerate(new, start=1):
        tensor = resized(tensor, axis, size)
    return tensor.reshape(x.shape[0], -1, x.shape[2])
