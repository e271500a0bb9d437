"""Cut all the pairs of bra and ket rows that meet into stacks of equal rectangles.

A *row* of the state is one Gaussian times definite bits of some qubits. Two rows *meet* when they
are in one *sector*, which is a pattern of those bits; otherwise they are orthogonal.

Each side's rows are sorted into *cells* that share a sector and a quadratic part. One bra cell and
one ket cell of a sector make a *rectangle*, whose pairs share one matrix inverse. A *block* is a
stack of rectangles of equal shape, which keeps the work vectorised whether there is one large
sector or a million tiny ones.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..runtime.indexing import Index, ranges


class PairBlock(NamedTuple):
    """A stack of rectangles, each of n bra rows by m ket rows."""

    bra: Index  # (stack, n)
    ket: Index  # (stack, m)
    diagonal: bool  # each rectangle pairs some rows with themselves

    @property
    def pairs(self) -> int:
        """The number of pairs to compute, counting only a triangle of each diagonal rectangle."""
        count = self.bra.size * self.ket.shape[1]
        return count // 2 if self.diagonal else count


class Cells:
    """One side's rows, in runs of at most `side` that share a sector and a quadratic part.

    Attributes:
        order: The rows, sorted by sector and then by group.
        starts: Where each cell begins in that order.
        sizes: The number of rows in each cell.
        sector: The sector of each cell, which never decreases.
    """

    def __init__(self, sector: Index, group: Index, side: int) -> None:
        keys = sector * (int(group.max()) + 1) + group
        self.order = keys.argsort(kind="stable")
        sorted_keys = keys[self.order]
        key_changes = (sorted_keys[1:] != sorted_keys[:-1]).nonzero()[0] + 1
        edges = np.concatenate([[0], key_changes, [len(keys)]])
        sizes = edges[1:] - edges[:-1]
        if sizes.max() > side:
            pieces = -(-sizes // side)  # rounded up
            piece_numbers = ranges(0 * pieces, pieces)
            starts = np.repeat(edges[:-1], pieces) + side * piece_numbers
            edges = np.append(starts, len(keys))
            sizes = edges[1:] - edges[:-1]
        self.starts = edges[:-1]
        self.sizes = sizes
        self.sector = sector[self.order[self.starts]]

    def by_size(self) -> list[tuple[int, Index]]:
        """Return each size that occurs, with the cells of that size."""
        distinct_sizes = sorted(set(self.sizes.tolist()))
        return [(size, (self.sizes == size).nonzero()[0]) for size in distinct_sizes]

    def rows(self, cells: Index, size: int) -> Index:
        """Return the rows (cells, size) of some cells that all have this size."""
        return self.order[self.starts[cells, None] + np.arange(size)]


def count_pairs(bra: Cells, ket: Cells) -> tuple[int, int]:
    """Return the number of pairs of rows that meet, and the number of rectangles."""
    first_partner = ket.sector.searchsorted(bra.sector, "left")
    partners_end = ket.sector.searchsorted(bra.sector, "right")
    ket_edges = np.append(ket.starts, len(ket.order))
    return int(bra.sizes @ (ket_edges[partners_end] - ket_edges[first_partner])), int(
        (partners_end - first_partner).sum()
    )


def blocks(
    bra: Cells, ket: Cells, *, upper: bool, per_pair: int, per_row: int, budget: int
) -> Iterator[PairBlock]:
    """Yield blocks whose memory, at these costs per pair and per row, is within `budget`.

    A block always has at least one rectangle. With `upper`, the two sides are the same, and of two
    mirror-image rectangles only one is given.
    """
    ket_cells_by_size = ket.by_size()
    for n, bra_cells in bra.by_size():
        for m, ket_cells in ket_cells_by_size:
            stack = max(1, budget // (n * m * per_pair + (n + m) * per_row))
            # Bra cell i meets ket_cells[first_partner[i] : partners_end[i]].
            first_partner = ket.sector[ket_cells].searchsorted(bra.sector[bra_cells], "left")
            partners_end = ket.sector[ket_cells].searchsorted(bra.sector[bra_cells], "right")
            if upper:
                # A cell meets only later ones, and itself in a diagonal block.
                first_partner = ket_cells.searchsorted(bra_cells, "right")
                if n == m:
                    for start in range(0, len(bra_cells), stack):
                        rows = bra.rows(bra_cells[start : start + stack], n)
                        yield PairBlock(rows, rows, True)

            # The rectangles are numbered in order of their bra cell, but never all listed at once.
            rectangles_end = np.maximum(partners_end - first_partner, 0).cumsum()
            rectangle_count = int(rectangles_end[-1])
            for start in range(0, rectangle_count, stack):
                rectangles = np.arange(start, min(start + stack, rectangle_count))
                i = rectangles_end.searchsorted(rectangles, "right")
                j = partners_end[i] - (rectangles_end[i] - rectangles)
                yield PairBlock(bra.rows(bra_cells[i], n), ket.rows(ket_cells[j], m), False)
