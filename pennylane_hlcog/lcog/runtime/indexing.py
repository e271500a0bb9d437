"""Integer bookkeeping on terms. It never depends on a differentiated value."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..xp import Index

Bits = NDArray[np.uint8]

_SHORT = 4096
# Distinct keys are found by marking them in a table of up to this size, and otherwise by sorting.
# Wrong values cost only time.
_SLOTS_PER_KEY, _FREE_SLOTS = 8, 256
_POWERS = 1 << np.arange(40, dtype=np.intp)[::-1]


@lru_cache(maxsize=64)
def _short_count(size: int) -> Index:
    numbers = np.arange(size)
    numbers.flags.writeable = False
    return numbers


def counting(size: int) -> Index:
    """0, 1, 2, ... A short one is shared, so that `is_counting` need not look inside it."""
    return _short_count(size) if size <= _SHORT else np.arange(size)


def is_counting(index: Index) -> bool:
    """True only if the index is 0, 1, 2, ...; it may miss one that is."""
    return len(index) <= _SHORT and index is _short_count(len(index))


def distinct(keys: Index) -> tuple[Index, Index]:
    """Return the sorted distinct non-negative keys, and each key's position among them."""
    if is_counting(keys):
        return keys, keys
    top = int(keys.max())
    if top > _SLOTS_PER_KEY * keys.size + _FREE_SLOTS:
        return np.unique(keys, return_inverse=True)
    present = np.zeros(top + 1, dtype=np.intp)
    present[keys] = 1
    return present.nonzero()[0], present.cumsum()[keys] - 1


def representatives(position: Index, count: int) -> Index:
    """For each of `count` classes, the index of one of its members."""
    member = np.empty(count, dtype=np.intp)
    member[position] = np.arange(position.size)
    return member


def pack(bits: Bits) -> Index:
    """One key per row, equal for equal rows; up to 40 bits, the number that they spell."""
    width = bits.shape[1]
    if width < 2:
        return bits[:, 0].astype(np.intp) if width else np.zeros(len(bits), np.intp)
    if width <= len(_POWERS):
        return bits @ _POWERS[len(_POWERS) - width :]
    return np.unique(np.packbits(bits, axis=1), axis=0, return_inverse=True)[1].ravel()


def unpack(numbers: Index, width: int) -> Bits:
    """The binary digits of each number, most significant first."""
    return ((numbers[:, None] >> np.arange(width - 1, -1, -1)) & 1).astype(np.uint8)


def ranges(starts: Index, lengths: Index) -> Index:
    """Concatenate `arange(start, start + length)` over the pairs."""
    ends = lengths.cumsum()
    return np.repeat(starts - ends + lengths, lengths) + np.arange(ends[-1] if ends.size else 0)
