"""Plain NumPy: what every constant runs on."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..indexing import Index

namespace = np
concatenate = np.concatenate
take = np.take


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


def vector(scalars: Sequence[Any]) -> np.ndarray:
    return np.array(scalars, dtype=float)


def segment_sum(x: np.ndarray, index: Index, count: int, axis: int) -> np.ndarray:
    slots: Any = (*(slice(None),) * axis, index)
    out = np.zeros((*x.shape[:axis], count, *x.shape[axis + index.ndim :]), dtype=x.dtype)
    if index.size == 0:
        return out
    if np.count_nonzero(np.bincount(index.ravel())) == index.size:
        out[slots] = x
    elif x.size < 4096:
        np.add.at(out, slots, x)
    else:
        rows = np.moveaxis(x.reshape(*x.shape[:axis], index.size, -1), axis, 0)
        columns = np.arange(index.size + 1)
        adder = sparse.csc_array((np.ones(index.size), index.ravel(), columns), (count, index.size))
        summed = (adder @ rows.reshape(index.size, -1)).reshape(count, *rows.shape[1:])
        out = np.moveaxis(summed, 0, axis).reshape(out.shape)
    return out
