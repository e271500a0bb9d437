"""Operations on one axis of amplitudes that every array library can differentiate.

Axis 0 is the batch, of circuits that differ only in their parameters; each is a *batch member*.
The other axes run over the Fock levels of a mode, or the two states of a qubit.
"""

from functools import lru_cache

import numpy as np

from .. import xp
from ..xp import Array


def along(values: Array, axis: int, ndim: int) -> Array:
    """Reshape values (levels,) or (batch, levels) to broadcast along one of `ndim` axes."""
    batch = values.shape[0] if len(values.shape) > 1 else 1
    return values.reshape(batch, *(1,) * (axis - 1), -1, *(1,) * (ndim - axis - 1))


def per_member(values: Array, ndim: int) -> Array:
    """Reshape one number for each batch member to broadcast against `ndim` axes."""
    return values.reshape(-1, *(1,) * (ndim - 1))


def window(amplitudes: Array, axis: int, start: int, size: int) -> Array:
    """Return `size` levels from level `start`, with zeros for those that the array lacks.

    `start` may be negative, which shifts the amplitudes up. The result may be a view.
    """
    length = amplitudes.shape[axis]
    if not start and size == length:
        return amplitudes
    result = _constant_window(concrete_value(amplitudes), axis, start, size)
    if type(amplitudes) is np.ndarray:
        return result
    # The adjoint of a window is the window that shifts back to the old length.
    return xp.linear(
        amplitudes,
        result,
        lambda tangent: _constant_window(tangent, axis, start, size),
        lambda cotangent: _constant_window(cotangent, axis, -start, length),
    )


def _constant_window(values: np.ndarray, axis: int, start: int, size: int) -> np.ndarray:
    """Do `window` on a NumPy array."""
    low = max(start, 0)
    high = min(start + size, values.shape[axis])
    earlier_axes = (slice(None),) * axis
    if high - low == size:
        return values[(*earlier_axes, slice(low, high))]
    padded = np.zeros((*values.shape[:axis], size, *values.shape[axis + 1 :]), values.dtype)
    if high > low:
        overlap = values[(*earlier_axes, slice(low, high))]
        padded[(*earlier_axes, slice(low - start, high - start))] = overlap
    return padded


def resized(amplitudes: Array, axis: int, size: int) -> Array:
    """Truncate an axis to `size` levels, or pad it with zeros."""
    return window(amplitudes, axis, 0, size)


def concrete_value(array: Array) -> np.ndarray:
    """Return the values of an array as a NumPy constant, even if it is being differentiated.

    Such values decide the sizes of arrays, so this refuses while JAX compiles and hides them.
    """
    values = xp.value(array)
    if values is None:
        raise ValueError(
            "A mode in Fock form takes its size from the values of the parameters, which jax.jit "
            "and jax.vmap hide when a QNode returns a state. Return numbers, or call it plainly."
        )
    return values


@lru_cache(maxsize=256)
def ladder_weights(size: int, up: int, down: int) -> np.ndarray:
    """Return <n|a†^up a^down|n − up + down> for n below `size`.

    The operator passes through the level l = n − up, so this is √((l + up)! (l + down)!)/l!, or
    zero if l is negative.
    """
    lowest_level = np.arange(size, dtype=float) - up
    squares = np.prod([lowest_level + k + 1 for k in (*range(up), *range(down))], axis=0)
    return np.sqrt(np.where(lowest_level >= 0, squares, 0))


def ladder(amplitudes: Array, axis: int, up: int, down: int) -> Array:
    """Apply a†^up a^down, keeping the number of levels. What is raised past the top is lost."""
    size = amplitudes.shape[axis]
    weights = along(ladder_weights(size, up, down), axis, len(amplitudes.shape))
    return window(amplitudes, axis, down - up, size) * weights


def contracted(amplitudes: Array, axis: int, matrix: Array) -> Array:
    """Multiply one axis by a matrix of shape (batch, new levels, levels)."""
    moved = amplitudes.swapaxes(axis, -1)
    product = moved.reshape(amplitudes.shape[0], -1, amplitudes.shape[axis]) @ xp.transposed(
        matrix + 0j
    )
    return product.reshape(-1, *moved.shape[1:-1], matrix.shape[1]).swapaxes(axis, -1)


def with_levels(flat: Array, old: tuple[int, ...], new: tuple[int, ...]) -> Array:
    """Resize an array (batch, entries, columns) whose entries are a flattened grid of levels.

    `old` and `new` are the shapes of that grid before and after.
    """
    tensor = flat.reshape(flat.shape[0], *old, flat.shape[2])
    for axis, size in enumerate(new, start=1):
        tensor = resized(tensor, axis, size)
    return tensor.reshape(flat.shape[0], -1, flat.shape[2])
