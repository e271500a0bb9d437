"""Plain NumPy: what every constant runs on."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Index = NDArray[np.intp]
Linear = Callable[[np.ndarray], np.ndarray]
namespace = np
concatenate = np.concatenate
take = np.take

# Fewer numbers than this take NumPy's own complex exponential. More are taken this many at a time,
# to stay in the processor's cache. Both are set by hand, and only change the time taken.
_FEW = 256
_IN_CACHE = 1 << 14
# Fewer numbers than this are summed by `np.add.at`, and more by a sparse product. A wrong value
# costs only time.
_FEW_TO_ADD = 4096


def adopt(x: Any) -> np.ndarray:
    array = np.asarray(x)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"expected numbers, received {x!r}")
    return np.array(array, dtype=complex if array.dtype.kind == "c" else float)


def export(x: Any) -> Any:
    return x[()] if isinstance(x, np.ndarray) and x.ndim == 0 else x


def detach(x: Any) -> Any:
    return x


def check(inspect: Callable[..., None], *arrays: Any) -> None:
    inspect(*map(np.asarray, arrays))


def recomputed(function: Callable[..., Any], *arrays: Any) -> Any:
    return function(*arrays)


def exp_in_place(flat: np.ndarray) -> None:
    """Replace a complex vector z by exp z.

    NumPy vectorises the real `exp` and `tan`, but not the complex `exp`. With t = tan(Im z / 2),
    exp z = exp(Re z) · (1 − t² + 2it) / (1 + t²).
    """
    if len(flat) < _FEW:
        np.exp(flat, out=flat)
        return
    for start in range(0, len(flat), _IN_CACHE):
        z = flat[start : start + _IN_CACHE]
        tangent = np.tan(0.5 * z.imag)
        size = np.exp(z.real.copy())  # The vectorised loop needs a contiguous array.
        square = tangent * tangent
        np.multiply((1 - square) / (1 + square), size, out=z.real)
        np.multiply(2 * tangent / (1 + square), size, out=z.imag)


def exp_of_many(x: np.ndarray) -> np.ndarray:
    result = np.array(x, complex, order="C")
    exp_in_place(result.reshape(-1))
    return result


def vector(scalars: Sequence[Any]) -> np.ndarray:
    return np.array(scalars, dtype=float)


def segment_sum(x: np.ndarray, index: Index, count: int, axis: int) -> np.ndarray:
    """Add the slices of one axis into `count` slots: slice i goes to slot `index[i]`."""
    slots: Any = (*(slice(None),) * axis, index)
    out = np.zeros((*x.shape[:axis], count, *x.shape[axis + index.ndim :]), dtype=x.dtype)
    if index.size == 0:
        return out
    if np.count_nonzero(np.bincount(index.ravel())) == index.size:
        out[slots] = x  # No two slices share a slot.
    elif x.size < _FEW_TO_ADD:
        np.add.at(out, slots, x)
    else:
        # A sparse matrix with a single 1 in each column adds each slice to its slot.
        rows = np.moveaxis(x.reshape(*x.shape[:axis], index.size, -1), axis, 0)
        columns = np.arange(index.size + 1)
        adder = sparse.csc_array((np.ones(index.size), index.ravel(), columns), (count, index.size))
        summed = (adder @ rows.reshape(index.size, -1)).reshape(count, *rows.shape[1:])
        out = np.moveaxis(summed, 0, axis).reshape(out.shape)
    return out


def generic_projection(gradient: np.ndarray, seed: int = 0) -> float:
    """The component of a gradient along a direction that depends on its size and the seed alone."""
    direction = np.random.default_rng(seed).uniform(0.5, 1.5, (2, np.size(gradient)))
    return float(
        direction[0] @ np.real(gradient).ravel() + direction[1] @ np.imag(gradient).ravel()
    )


def transposes(forward: Linear, adjoint: Linear) -> tuple[Linear, Linear]:
    """The transpose of a linear map, and the adjoint of that.

    autograd and JAX pull a cotangent back by the transpose, where torch takes the adjoint.
    """
    return lambda g: adjoint(np.conj(g)).conj(), lambda x: forward(np.conj(x)).conj()
