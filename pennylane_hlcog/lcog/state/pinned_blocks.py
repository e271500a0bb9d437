"""How to apply a matrix to qubits of which some are pinned, and so have a definite bit in each row.

Call a bit string of the pinned qubits a *pattern*. Cut the matrix into blocks M[p', p], each of
which takes the pattern p to p' and acts on the free qubits. There are three cases:

1. Each p leads to at most one p', and no two to the same. Then a row stays one row: its amplitudes
   are multiplied by its block, and its bits become p'. Any gate that pinned qubits only control is
   of this kind, and so is X on a pinned qubit.
2. The whole matrix only permutes basis states and scales them, as a CNOT from a free qubit to a
   pinned one does. Pinning all of its qubits leads to case 1.
3. Otherwise the qubits whose bits can change are made free, which also leads to case 1.

The choice depends only on the matrix's *support*, the entries that can be non-zero, so it is
cached. A support is passed as bytes, because an array cannot be the key of a cache.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..runtime.indexing import Bits, Index, unpack

# How many supports are remembered. Set by hand; it trades memory for time.
_CACHED_SUPPORTS = 1024


def is_monomial(support: np.ndarray) -> bool:
    """Whether a matrix sends each basis state to at most one other, and no two to the same."""
    return _is_monomial(support.tobytes(), len(support))


@lru_cache(maxsize=_CACHED_SUPPORTS)
def _is_monomial(support_bytes: bytes, size: int) -> bool:
    support = np.frombuffer(support_bytes, bool).reshape(size, -1)
    return bool(support.sum(-1).max() <= 1 and support.sum(-2).max() <= 1)


class BlockPlan(NamedTuple):
    """How to apply a matrix to partly pinned qubits: act by blocks, or first change what is pinned.

    Attributes:
        blocks: In case 1, the positions of each pattern's block in the flattened matrix. The shape
            is (pattern, free input, free output), so the blocks come out transposed.
        new_bits: In case 1, the bits (pattern, pinned) that each pattern becomes. None if no bit
            changes.
        pin_all: True in case 2.
        unpin: In case 3, the positions of the qubits to make free.
    """

    blocks: Index
    new_bits: Bits | None = None
    pin_all: bool = False
    unpin: tuple[int, ...] = ()


@lru_cache(maxsize=_CACHED_SUPPORTS)
def block_plan(support_bytes: bytes, is_pinned: tuple[bool, ...]) -> BlockPlan:
    """Choose among the three cases, given which of the matrix's qubits are pinned."""
    qubit_count = len(is_pinned)
    size = 1 << qubit_count
    support = np.frombuffer(support_bytes, bool).reshape(size, size)
    pinned = [position for position in range(qubit_count) if is_pinned[position]]
    free = [position for position in range(qubit_count) if not is_pinned[position]]

    # basis[p, f] is the matrix's index for the pattern p and the free qubits' basis state f.
    basis = np.arange(size).reshape((2,) * qubit_count).transpose(pinned + free)
    basis = basis.reshape(1 << len(pinned), -1)
    patterns = np.arange(len(basis))
    # has_block[p', p] says whether M[p', p] can be non-zero.
    has_block = np.asarray(support[basis[:, :, None, None], basis].any(axis=(1, 3)))

    if is_monomial(has_block):
        image = has_block.argmax(axis=0)
        # A pattern that the matrix annihilates takes one that no other becomes, so that distinct
        # rows stay distinct.
        is_annihilated = ~has_block.any(axis=0)
        image[is_annihilated] = patterns[~has_block.any(axis=1)]
        blocks = basis[image][:, None, :] * size + basis[:, :, None]
        if (image == patterns).all():
            return BlockPlan(blocks)
        return BlockPlan(blocks, unpack(image, len(pinned)))

    # The other two cases do not use `blocks`, for which `patterns` is only a placeholder.
    if is_monomial(support):
        return BlockPlan(patterns, pin_all=True)
    outputs, inputs = has_block.nonzero()
    can_flip = np.asarray(unpack(outputs ^ inputs, len(pinned)).any(axis=0))
    flipping = tuple(position for position, flips in zip(pinned, can_flip, strict=True) if flips)
    return BlockPlan(patterns, unpin=flipping)
