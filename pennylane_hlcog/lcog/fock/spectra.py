"""The eigenvectors of the generators of the elementary gates, found once for each size."""

from functools import cache
from threading import Lock
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from ..runtime.indexing import Index

# Above these sizes the eigenvectors cost more than sparse steps do.
_MOST_LEVELS, _MOST_FOR_FEW_COLUMNS, MOST_SHARED_PHOTONS = 4096, 1280, 320

_SMALL = 320

_cache: LRUCache = LRUCache(1 << 29, lambda entry: sum(part.nbytes for part in entry))
_lock = Lock()


class Spectrum(NamedTuple):
    """A stack of real orthogonal matrices, with the eigenvalue of each column."""

    values: np.ndarray
    vectors: np.ndarray


def are_worth_finding(size: int, columns: int) -> bool:
    return size <= (_MOST_LEVELS if columns >= 16 else _MOST_FOR_FEW_COLUMNS)


def _tridiagonal(couplings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # SciPy's default for tridiagonal matrices leaves fifty times more noise in old versions.
    return np.linalg.eigh(np.diag(couplings, -1), "L")


def position(size: int) -> Spectrum:
    """a + a†, which takes the even levels to the odd ones: the singular vectors of that block."""
    return _small_position(size) if size <= _SMALL else _position(size)


@cached(_cache, lambda size: ("position", size), _lock)
def _position(size: int) -> Spectrum:
    roots = np.sqrt(np.arange(1, size))
    even, values, odd = np.linalg.svd(np.diag(roots[::2]) + np.diag(roots[1::2], -1))
    return Spectrum(values, np.stack([even, odd.T]))


_small_position = cache(_position)  # a few megabytes in all, and ten times faster to look up


@cached(_cache, lambda size: ("pairs", size), _lock)
def pairs(size: int) -> Spectrum:
    """(a² + a†²)/2, on the even levels and on the odd ones."""
    n = np.arange(size - 2.0)
    couplings = 0.5 * np.sqrt((n + 1) * (n + 2))
    values, vectors = zip(*(_tridiagonal(couplings[parity::2]) for parity in (0, 1)), strict=True)
    return Spectrum(np.array(values), np.array(vectors))


@cached(_cache, lambda photons: ("exchange", photons), _lock)
def _exchange(photons: int) -> Spectrum:
    first = np.arange(photons)
    _, vectors = _tridiagonal(np.sqrt((first + 1.0) * (photons - first)))
    return Spectrum(np.arange(-photons, photons + 1, 2), vectors)


class Hopping(NamedTuple):
    values: np.ndarray  # (blocks, size + 1), whole numbers
    vectors: np.ndarray
    gather: Index  # each entry's place in the flattened square of levels


@cached(_cache, lambda size: ("hopping", size), _lock)
def hopping(size: int) -> Hopping:
    """a†b + ab† on fewer than `size` photons in all, which it conserves.

    The blocks with s and with size − 1 − s photons together make a matrix of size + 1 rows.
    """
    count, width = size // 2, size + 1
    values, gather = np.zeros((2, count, width), np.intp)
    vectors = np.zeros((count, width, width))
    for s in range(count):
        for photons, part in ((s, slice(s + 1)), (size - 1 - s, slice(s + 1, None))):
            values[s, part], vectors[s, part, part] = _exchange(photons)
            first = np.arange(photons + 1)
            gather[s, part] = first * size + photons - first
    return Hopping(values, vectors, gather)
