"""Any time at once, from the dense exponentials of a small generator for powers of two.

The method is scaling and squaring, on exp(G) − 1 so that a slow rate keeps its digits. Its
derivative is that of Al-Mohy and Higham, "Computing the Fréchet derivative of the matrix
exponential, with an application to condition number estimation".
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...runtime import interrupts
from ...runtime.indexing import Index
from .step import PropagatorStep

_TERMS, _SMALL_NORM = 11, 0.125  # that many terms leave 1e-18 at this norm
_SMALLEST_BLOCK = 16
# A state that swings many times in a step is sampled at irregular times, and early ones.
_SAMPLES = np.concatenate([0.25 ** np.arange(1, 12), np.arange(1, 22) * 0.5 * (5**0.5 - 1) % 1])


def packing(labels: Index) -> tuple[Index, int]:
    """Slots in equal blocks for some entries, with equal labels together; and the blocks' size."""
    sizes = np.bincount(labels)
    size = max(int(sizes.max()), min(_SMALLEST_BLOCK, len(labels)))
    first, filled = np.zeros(len(sizes), np.intp), 0
    for label in sizes.argsort()[::-1].tolist():
        if filled % size + sizes[label] > size:
            filled += -filled % size
        first[label], filled = filled, filled + sizes[label]
    order, slots = labels.argsort(kind="stable"), np.empty(len(labels), np.intp)
    slots[order] = np.arange(len(labels)) + (first - sizes.cumsum() + sizes)[labels[order]]
    return slots, size


class RepeatedSquares:
    """For a matrix with one diagonal block for each member, of which `packing` gave the slots."""

    def __init__(self, matrix: sparse.csr_array, slots: Index, size: int, norm: float) -> None:
        self.slots, self.size, self.blocks = slots, size, int(slots.max()) // size + 1
        self.unit = 2.0 ** np.floor(np.log2(_SMALL_NORM / norm))  # the shortest time
        entries, count = matrix.tocoo(), len(slots)
        member, row = np.divmod(entries.row, count)
        shape = matrix.shape[0] // count, self.blocks * size, size
        small = np.zeros(shape, matrix.dtype)
        small[member, slots[row], slots[entries.col % count] % size] = entries.data * self.unit
        self._small = small.reshape(-1, self.blocks, size, size)
        self._ladder: list[np.ndarray] = []
        self._seeds: dict[int, np.ndarray] = {}

    def _change(self, level: int) -> np.ndarray:
        """exp(G · unit · 2^level) − 1."""
        if not self._ladder:
            # Paterson and Stockmeyer's scheme, which takes five products instead of ten.
            one = self._small
            two = one @ one
            three, total = two @ one, None
            weights = 1 / np.cumprod(np.arange(1.0, 13))
            for a, b, c in weights.reshape(4, 3)[::-1]:
                own = a * one + b * two + c * three
                total = own if total is None else own + three @ total
            self._ladder.append(total)  # type: ignore[arg-type]
        while len(self._ladder) <= level:
            interrupts.check()
            last = self._ladder[-1]
            # Entries that have decayed would otherwise underflow, which is very slow.
            twice = last @ last + 2 * last
            twice[np.abs(twice) < 1e-100] = 0
            self._ladder.append(twice)
        return self._ladder[level]

    def _in_blocks(self, y: np.ndarray) -> np.ndarray:
        x = np.zeros((len(y), self.blocks * self.size, y.shape[2]), y.dtype)
        x[:, self.slots] = y
        return x.reshape(len(y), self.blocks, self.size, -1)

    def _in_line(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(len(x), self.blocks * self.size, -1).take(self.slots, 1)

    def evolved(self, y: np.ndarray, times: np.ndarray) -> np.ndarray:
        """With a new first axis for the times."""
        columns, counts = y.shape[2], np.floor(times / self.unit)
        rest, counts = (np.tile(each, columns) for each in (times / self.unit - counts, counts))
        x = term = self._in_blocks(y).repeat(len(times), 3)
        for order in range(1, _TERMS if rest.any() else 1):
            term = self._small @ term * (rest / order)
            x = x + term
        for level in range(int(counts.max()).bit_length()):
            if len(own := np.flatnonzero(counts // 2.0**level % 2)):
                x[..., own] += self._change(level) @ x.take(own, 3)
        return np.moveaxis(self._in_line(x).reshape(len(y), -1, columns, len(times)), 3, 0)

    def pulled_back(
        self, costate: np.ndarray, y: np.ndarray, count: int, live: Index, is_wanted: bool
    ) -> np.ndarray:
        """The costate `count` units earlier, when the state was y. `integral` adds up the rest."""
        levels = [level for level in range(count.bit_length()) if count >> level & 1]
        changes = [self._of(self._change(level), live) for level in levels]
        states, back = [self._in_blocks(y)], self._in_blocks(costate).conj()
        for change in changes[:-1]:
            states.append(states[-1] + change @ states[-1])
        for level, change, state in zip(levels[::-1], changes[::-1], states[::-1], strict=True):
            if is_wanted:
                self._seeds[level] = self._seeds.get(level, 0) + state @ back.swapaxes(2, 3)
            back = back + change.swapaxes(2, 3) @ back
        return self._in_line(back.conj())

    @staticmethod
    def _of(matrices: np.ndarray, live: Index) -> np.ndarray:
        return matrices if len(matrices) in (1, len(live)) else matrices[live]

    def integral(self, live: Index) -> np.ndarray | None:
        """∫ y λ† dt over all that was pulled back: for each slot, its row of its own block."""
        if not self._seeds:
            return None
        seeds, self._seeds = self._seeds, {}
        total = seeds[top := max(seeds)]
        for level in reversed(range(top)):
            change = self._of(self._change(level), live)
            total = 2 * total + change @ total + total @ change + seeds.get(level, 0)
        small, term, edge = self._of(self._small, live), total, total
        for order in range(2, _TERMS + 1):
            edge = edge @ small / order
            term = small @ term / order + edge
            total = total + term
        return np.asarray(self.unit * total.reshape(len(total), -1, self.size))


@dataclass
class DenseStep(PropagatorStep):
    """A step that has no series, and is evaluated by its `squares`."""

    squares: RepeatedSquares | None = None

    def at(self, times: np.ndarray) -> np.ndarray:
        assert self.squares is not None
        return self.squares.evolved(self.start, times)

    def throughout(self, entries: Index) -> np.ndarray:
        assert self.squares is not None
        unit = self.squares.unit
        states = self.at(np.floor(_SAMPLES * self.length / unit) * unit)
        return np.concatenate([states, self.end[None]]).take(entries, 2)

    @cached_property
    def end(self) -> np.ndarray:
        return np.ascontiguousarray(self.at(np.array([self.length]))[0])
