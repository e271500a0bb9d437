"""Integer bookkeeping on terms and rows. It never depends on a differentiated value.

These functions run several times for each gate, often on a handful of numbers, so they have
shortcuts for the commonest cases.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..xp import Index

#: Zeros and ones, with the shape (rows, qubits).
Bits = NDArray[np.uint8]

# These three are set by hand, and wrong values cost only time.
# The longest sequence 0, 1, 2, ... that is cached.
_SHORT = 4096
# Distinct keys are found by marking them in a table, unless it is large; they are then sorted.
# The table may have this many slots for each key.
_SLOTS_PER_KEY = 8
# It may have this many more, however few the keys are.
_FREE_SLOTS = 256

# The place values of the longest bit string that is read as one number. The 40 is set by hand, well
# within a 64-bit integer; a longer string takes a slower way.
_POWERS = 1 << np.arange(40, dtype=np.intp)[::-1]


@lru_cache(maxsize=64)
def _short_count(size: int) -> Index:
    """Return the one shared, read-only array 0, 1, ..., size − 1."""
    numbers = np.arange(size)
    numbers.flags.writeable = False
    return numbers


def counting(size: int) -> Index:
    """Return 0, 1, 2, ... A short one is shared, so that `is_counting` need not look inside it."""
    return _short_count(size) if size <= _SHORT else np.arange(size)


def is_counting(index: Index) -> bool:
    """True only if the index is 0, 1, 2, ...; it may miss one that is."""
    return len(index) <= _SHORT and index is _short_count(len(index))


def distinct(keys: Index) -> tuple[Index, Index]:
    """Return the sorted distinct non-negative keys, and each key's position among them."""
    if is_counting(keys):
        return keys, keys
    largest = int(keys.max())
    if largest > _SLOTS_PER_KEY * keys.size + _FREE_SLOTS:
        return np.unique(keys, return_inverse=True)
    is_present = np.zeros(largest + 1, dtype=np.intp)
    is_present[keys] = 1
    return is_present.nonzero()[0], is_present.cumsum()[keys] - 1


def representatives(position: Index, count: int) -> Index:
    """Return the index of one item in each of `count` classes, given each item's class."""
    member = np.empty(count, dtype=np.intp)
    member[position] = np.arange(position.size)
    return member


def pack(bits: Bits) -> Index:
    """Return one key for each row of bits, which is equal for equal rows.

    Up to 40 bits, it is the number that they spell, most significant first. Beyond that it is a
    rank among these rows, so keys from different calls cannot be compared.
    """
    width = bits.shape[1]
    if width < 2:
        return bits[:, 0].astype(np.intp) if width else np.zeros(len(bits), np.intp)
    if width <= len(_POWERS):
        return bits @ _POWERS[len(_POWERS) - width :]
    return np.unique(np.packbits(bits, axis=1), axis=0, return_inverse=True)[1].ravel()


def unpack(numbers: Index, width: int) -> Bits:
    """Return the `width` binary digits of each number, most significant first."""
    return ((numbers[:, None] >> np.arange(width - 1, -1, -1)) & 1).astype(np.uint8)


def ranges(starts: Index, lengths: Index) -> Index:
    """Concatenate `arange(start, start + length)` over the pairs."""
    ends = lengths.cumsum()
    total_length = ends[-1] if ends.size else 0
    # A range begins at the position `ends - lengths` of the result, where it must equal its start.
    offsets = starts - ends + lengths
    return np.repeat(offsets, lengths) + np.arange(total_length)
