"""The eigenvectors of the generators of the elementary gates, found once for each size.

Each generator is real and has a symmetry, parity or total photon number, that splits it into
smaller blocks. The results are cached and shared, so callers must not change them.
"""

from functools import cache
from threading import Lock
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from ..runtime.indexing import Index

# These constants are all set by hand, and trade time against memory.
# Above this many levels, the eigenvectors of a one-mode gate cost more than a sparse series does.
_MOST_LEVELS = 4096
# The same, where there are too few columns of amplitudes to repay the diagonalisation.
_MOST_FOR_FEW_COLUMNS = 1280
# From this many columns on, the larger of those two limits applies.
_MANY_COLUMNS = 16
# The same limit for a beam splitter, on the photons in both modes together.
MOST_SHARED_PHOTONS = 320
# Spectra of a + a† up to this size are never evicted.
_SMALL = 320
# The memory that all other spectra share.
_CACHE_BYTES = 1 << 29

_cache: LRUCache = LRUCache(_CACHE_BYTES, lambda entry: sum(part.nbytes for part in entry))
_lock = Lock()


class Spectrum(NamedTuple):
    """A stack of real orthogonal matrices, with the eigenvalue of each column."""

    values: np.ndarray
    vectors: np.ndarray


def are_worth_finding(size: int, columns: int) -> bool:
    """Whether eigenvectors beat a sparse series, for this many levels and columns."""
    return size <= (_MOST_LEVELS if columns >= _MANY_COLUMNS else _MOST_FOR_FEW_COLUMNS)


def _tridiagonal(couplings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise the symmetric matrix that has these entries beside a zero diagonal."""
    # SciPy's default for tridiagonal matrices leaves fifty times more noise in old versions.
    return np.linalg.eigh(np.diag(couplings, -1), "L")


def position(size: int) -> Spectrum:
    """Return the singular values and vectors of the block of a + a† from even levels to odd ones.

    For an even `size`, the values λ have shape (size/2,) and the vectors (2, size/2, size/2), with
    the even levels first. The eigenvectors of a + a† are (even ± odd)/√2, with eigenvalues ±λ.
    """
    return _small_position(size) if size <= _SMALL else _position(size)


@cached(_cache, lambda size: ("position", size), _lock)
def _position(size: int) -> Spectrum:
    """Compute `position`. The block is bidiagonal, with the entries √n."""
    roots = np.sqrt(np.arange(1, size))
    even, values, odd = np.linalg.svd(np.diag(roots[::2]) + np.diag(roots[1::2], -1))
    return Spectrum(values, np.stack([even, odd.T]))


_small_position = cache(_position)  # a few megabytes in all, and ten times faster to look up


@cached(_cache, lambda size: ("pairs", size), _lock)
def pairs(size: int) -> Spectrum:
    """Diagonalise (a² + a†²)/2 on the even levels and on the odd ones.

    The values have shape (2, size/2), and the vectors (2, size/2, size/2).
    """
    n = np.arange(size - 2.0)
    couplings = 0.5 * np.sqrt((n + 1) * (n + 2))
    values, vectors = zip(*(_tridiagonal(couplings[parity::2]) for parity in (0, 1)), strict=True)
    return Spectrum(np.array(values), np.array(vectors))


@cached(_cache, lambda photons: ("exchange", photons), _lock)
def _exchange(photons: int) -> Spectrum:
    """Diagonalise a†b + ab† on the states |m, photons − m>.

    It is 2Jₓ for a spin of photons/2, so its eigenvalues are known exactly.
    """
    in_first_mode = np.arange(photons)
    _, vectors = _tridiagonal(np.sqrt((in_first_mode + 1.0) * (photons - in_first_mode)))
    return Spectrum(np.arange(-photons, photons + 1, 2), vectors)


class Hopping(NamedTuple):
    """The eigenvectors of a beam splitter's generator, as a stack of matrices of one size."""

    values: np.ndarray  # (matrices, size + 1), integers
    vectors: np.ndarray  # (matrices, size + 1, size + 1)
    gather: Index  # (matrices, size + 1): each row's place in the flattened square of levels


@cached(_cache, lambda size: ("hopping", size), _lock)
def hopping(size: int) -> Hopping:
    """Diagonalise a†b + ab† on fewer than `size` photons in all, for an even `size`.

    It conserves the total. The blocks with s and with size − 1 − s photons together make a matrix
    of size + 1 rows, so pairing them lets one batched product serve all blocks.
    """
    matrix_count = size // 2
    width = size + 1
    values, gather = np.zeros((2, matrix_count, width), np.intp)
    vectors = np.zeros((matrix_count, width, width))
    for s in range(matrix_count):
        for photons, block in ((s, slice(s + 1)), (size - 1 - s, slice(s + 1, None))):
            values[s, block], vectors[s, block, block] = _exchange(photons)
            in_first_mode = np.arange(photons + 1)
            gather[s, block] = in_first_mode * size + photons - in_first_mode
    return Hopping(values, vectors, gather)
