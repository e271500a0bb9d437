"""Cut all the pairs of bra and ket rows that meet into stacks of equal rectangles.

Rows meet when they are in one sector, which is a pattern of pinned bits. Within a rectangle each
side has one quadratic part, so its pairs share one matrix inverse. Stacking equal rectangles keeps
the work vectorised whether there is one large sector or a million tiny ones.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..runtime.indexing import Index, ranges


class PairBlock(NamedTuple):
    bra: Index  # (stack, n)
    ket: Index  # (stack, m)
    diagonal: bool  # each rectangle pairs some rows with themselves

    @property
    def pairs(self) -> int:
        return self.bra.size * self.ket.shape[1] // (1 + self.diagonal)


class Cells:
    """One side's rows, in runs of at most `side` that share a sector and a quadratic part."""

    def __init__(self, sector: Index, group: Index, side: int) -> None:
        keys = sector * (int(group.max()) + 1) + group
        self.order = keys.argsort(kind="stable")
        ordered = keys[self.order]
        edges = np.concatenate([[0], (ordered[1:] != ordered[:-1]).nonzero()[0] + 1, [len(keys)]])
        sizes = edges[1:] - edges[:-1]
        if sizes.max() > side:
            pieces = -(-sizes // side)
            starts = np.repeat(edges[:-1], pieces) + side * ranges(0 * pieces, pieces)
            edges = np.append(starts, len(keys))
            sizes = edges[1:] - edges[:-1]
        self.starts, self.sizes = edges[:-1], sizes
        self.sector = sector[self.order[self.starts]]

    def by_size(self) -> list[tuple[int, Index]]:
        return [(n, (self.sizes == n).nonzero()[0]) for n in sorted(set(self.sizes.tolist()))]

    def rows(self, cells: Index, size: int) -> Index:
        return self.order[self.starts[cells, None] + np.arange(size)]


def count_pairs(bra: Cells, ket: Cells) -> tuple[int, int]:
    """The number of pairs of rows that meet, and of rectangles."""
    low = ket.sector.searchsorted(bra.sector, "left")
    high = ket.sector.searchsorted(bra.sector, "right")
    edges = np.append(ket.starts, len(ket.order))
    return int(bra.sizes @ (edges[high] - edges[low])), int((high - low).sum())


def blocks(
    bra: Cells, ket: Cells, *, upper: bool, per_pair: int, per_row: int, budget: int
) -> Iterator[PairBlock]:
    """Yield stacks whose cost, at these prices per pair and per row, is within `budget`.

    With `upper`, the sides are the same, and of two mirror-image rectangles only one is given.
    """
    ket_sizes = ket.by_size()
    for n, left in bra.by_size():
        for m, right in ket_sizes:
            stack = max(1, budget // (n * m * per_pair + (n + m) * per_row))
            low = ket.sector[right].searchsorted(bra.sector[left], "left")
            high = ket.sector[right].searchsorted(bra.sector[left], "right")
            if upper:
                low = right.searchsorted(left, "right")
                for start in range(0, len(left) if n == m else 0, stack):
                    rows = bra.rows(left[start : start + stack], n)
                    yield PairBlock(rows, rows, True)
            counts = np.maximum(high - low, 0)
            ends = counts.cumsum()
            for start in range(0, int(ends[-1]), stack):
                pair = np.arange(start, min(start + stack, int(ends[-1])))
                owner = ends.searchsorted(pair, "right")
                partner = high[owner] - (ends[owner] - pair)
                yield PairBlock(bra.rows(left[owner], n), ket.rows(right[partner], m), False)
