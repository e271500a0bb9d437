"""The qubit side of a state: which amplitudes multiply which Gaussian."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from .. import xp
from ..fock.axes import resized
from ..gaussian.linalg import identity
from ..runtime.indexing import (
    Bits,
    Index,
    counting,
    distinct,
    is_counting,
    pack,
    representatives,
    unpack,
)
from ..runtime.labels import Label, Labels, all_different, without
from ..runtime.limits import Limits
from ..xp import Array


@dataclass(slots=True)
class Register:
    """Rows of |bits> ⊗ amplitudes ⊗ Gaussian.

    A row gives a bit to each *pinned* qubit and a dense vector to the *free* ones, so a circuit of
    qubits alone is one state vector and a GHZ state is two rows. The ensemble axis lists the kets
    of an incoherent mixture. A qubit that is neither pinned nor free is in |0>. A mode in Fock form
    is one more free wire, with `levels` entries in place of two.
    """

    term: Index  # (rows,): each row's Gaussian
    pinned: Labels
    bits: Bits  # (rows, pinned)
    free: Labels
    amplitudes: Array  # (batch, rows, ensemble, width)
    limits: Limits
    levels: Mapping[Label, int] = field(default_factory=dict)

    @classmethod
    def dense(cls, qubits: Labels, vector: Array, limits: Limits) -> "Register":
        """One row, for Gaussian 0, with a state vector of shape (batch, 2**qubits)."""
        bits = np.zeros((1, 0), np.uint8)
        return cls(counting(1), (), bits, qubits, vector[:, None, None] + 0j, limits)

    @classmethod
    def superposition(cls, amplitudes: Array, limits: Limits) -> "Register":
        """No qubits, and row k for Gaussian k with amplitude `amplitudes[:, k]`."""
        count = amplitudes.shape[1]
        bits = np.zeros((count, 0), np.uint8)
        return cls(counting(count), (), bits, (), amplitudes[..., None, None], limits)

    def __len__(self) -> int:
        return len(self.term)

    @property
    def wires(self) -> Labels:
        return self.pinned + self.free

    @property
    def ensemble(self) -> int:
        return int(self.amplitudes.shape[2])

    @property
    def size(self) -> int:
        """The dimension of the space that the ensemble's kets lie in."""
        return len(self.term) * self.width

    @property
    def width(self) -> int:
        return int(self.amplitudes.shape[3])

    def sizes(self, wires: Labels) -> tuple[int, ...]:
        return tuple([self.levels.get(wire, 2) for wire in wires])

    def tensor(self) -> Array:
        """The amplitudes with one axis for each free wire."""
        return self.amplitudes.reshape(*self.amplitudes.shape[:3], *self.sizes(self.free))

    def axis(self, wire: Label) -> int:
        return 3 + self.free.index(wire)

    def with_tensor(self, x: Array, free: Labels | None = None) -> "Register":
        """The inverse of `tensor`, for any numbers of levels. New wires are modes."""
        free = self.free if free is None else free
        sizes = zip(free, x.shape[3:], strict=True)
        levels = {w: size for w, size in sizes if w in self.levels or w not in self.free}
        amplitudes = x.reshape(*x.shape[:3], -1)
        return Register(self.term, self.pinned, self.bits, free, amplitudes, self.limits, levels)

    def with_levels(self, levels: Mapping[Label, int]) -> "Register":
        """Pad or cut these modes. One that is not in Fock form yet starts in vacuum."""
        if all(self.levels.get(mode) == size for mode, size in levels.items()):
            return self
        free, x = (*self.free, *without(levels, self.free)), self.tensor()
        x = x.reshape(*x.shape, *(1,) * (len(free) - len(self.free)))
        for mode, size in levels.items():
            x = resized(x, 3 + free.index(mode), size)
        return self.with_tensor(x, free)

    def with_amplitudes(self, amplitudes: Array, free: Labels | None = None) -> "Register":
        free = self.free if free is None else free
        levels = self.levels
        if levels and free is not self.free:
            levels = {mode: size for mode, size in levels.items() if mode in free}
        return Register(self.term, self.pinned, self.bits, free, amplitudes, self.limits, levels)

    def with_rows(self, term: Index, bits: Bits, amplitudes: Array) -> "Register":
        return Register(term, self.pinned, bits, self.free, amplitudes, self.limits, self.levels)

    def with_terms(self, term: Index) -> "Register":
        return self.with_rows(term, self.bits, self.amplitudes)

    def with_bits(self, pinned: Labels, bits: Bits) -> "Register":
        return Register(
            self.term, pinned, bits, self.free, self.amplitudes, self.limits, self.levels
        )

    def renamed(self, names: Mapping[Label, Label]) -> "Register":
        pinned, free = (tuple(names.get(q, q) for q in side) for side in (self.pinned, self.free))
        levels = {names.get(mode, mode): size for mode, size in self.levels.items()}
        all_different(pinned + free)
        return Register(self.term, pinned, self.bits, free, self.amplitudes, self.limits, levels)

    def including(self, qubits: Iterable[Label]) -> "Register":
        new = tuple(q for q in qubits if q not in self.free and q not in self.pinned)
        if not new:
            return self
        bits = np.concatenate([self.bits, np.zeros((len(self), len(new)), np.uint8)], axis=1)
        return self.with_bits(self.pinned + new, bits)

    def bits_of(self, qubits: Labels) -> Bits:
        if qubits == self.pinned:
            return self.bits
        return self.bits[:, [self.pinned.index(q) for q in qubits]]

    def forgetting(self, qubits: Labels) -> "Register":
        """Remove the bits of these pinned qubits, and nothing else."""
        kept = without(self.pinned, qubits)
        return self.with_bits(kept, self.bits_of(kept) if kept else self.bits[:, :0])

    def select(self, rows: Index) -> "Register":
        amplitudes = xp.take(self.amplitudes, rows, 1)
        term, bits = self.term[rows], self.bits[rows]
        return self.with_rows(term, bits, amplitudes)

    def where(self, keep: np.ndarray) -> "Register":
        """The rows that `keep` marks; if there is none, one row that is zero."""
        if keep.all():
            return self
        if keep.any():
            return self.select(keep.nonzero()[0])
        first = self.select(np.zeros(1, np.intp))
        return first.with_amplitudes(0 * first.amplitudes)

    def without_zero_rows(self) -> "Register":
        """Drop rows that vanish. A traced zero may have a derivative, so it stays."""
        if xp.traced(self.amplitudes) or np.count_nonzero(self.amplitudes) == self.amplitudes.size:
            return self
        return self.where(self.amplitudes.any(axis=(0, 2, 3)))

    def ending_with(self, qubits: Labels) -> "Register":
        """Reorder the free qubits so that these come last."""
        count = len(self.free)
        if self.free[count - len(qubits) :] == qubits:
            return self
        order = without(self.free, qubits) + qubits
        shape = self.amplitudes.shape
        axes = (0, *(1 + self.free.index(q) for q in order))
        moved = self.amplitudes.reshape(-1, *self.sizes(self.free)).transpose(axes)
        return self.with_amplitudes(moved.reshape(shape), order)

    def pin(self, qubits: Labels) -> "Register":
        """Split the rows by the values of these qubits."""
        register = self.including(qubits)
        moving = tuple(q for q in qubits if q in register.free)
        if not moving:
            return register
        register = register.ending_with(moving)
        batch, rows, ensemble, _ = register.amplitudes.shape
        ways = 1 << len(moving)
        self.limits.require_rows(rows * ways)
        split = register.amplitudes.reshape(batch, rows, -1, ways).transpose((0, 3, 1, 2))
        row, new_bits = _splitting(rows, len(moving))
        return Register(
            register.term[row],
            register.pinned + moving,
            np.concatenate([register.bits[row], new_bits], axis=1) if register.pinned else new_bits,
            register.free[: -len(moving)],
            split.reshape(batch, rows * ways, ensemble, -1),
            self.limits,
            self.levels,
        ).without_zero_rows()

    def unpin(self, qubits: Labels) -> "Register":
        """Make these qubits free, joining the rows that differ only in them."""
        register = self.including(qubits)
        moving = tuple(q for q in qubits if q in register.pinned)
        if not moving:
            return register
        rest = register.forgetting(moving)
        batch, rows, ensemble, width = rest.amplitudes.shape
        ways = 1 << len(moving)
        if ways == 2 and is_counting(rest.term):
            self.limits.require_amplitudes(rows, ensemble * width * ways)
            spread = rest.amplitudes[..., None] * identity(2)[register.bits_of(moving)][:, None]
            return rest.with_amplitudes(
                spread.reshape(batch, rows, ensemble, -1), rest.free + moving
            )
        member, position = rest._classes()
        rows = len(member)
        self.limits.require_amplitudes(rows, ensemble * width * ways)
        slots = position * ways + pack(register.bits_of(moving))
        spread = xp.segment_sum(rest.amplitudes, slots, rows * ways)
        if ensemble * width > 1:
            spread = spread.reshape(batch, rows, ways, -1).swapaxes(2, 3)
        amplitudes = spread.reshape(batch, rows, ensemble, -1)
        term, bits = rest.term[member], rest.bits[member]
        return Register(
            term, rest.pinned, bits, rest.free + moving, amplitudes, self.limits, self.levels
        )

    def _classes(self) -> tuple[Index, Index]:
        """Group the rows with one Gaussian and equal bits: a member of each, each row's group."""
        keys = self.term
        if self.pinned:
            patterns, pattern = distinct(pack(self.bits))
            keys = keys * len(patterns) + pattern
        classes, position = distinct(keys)
        return representatives(position, len(classes)), position

    def summed(self) -> "Register":
        """Add up the rows that have one Gaussian and equal bits."""
        if is_counting(self.term):
            return self
        member, position = self._classes()
        if len(member) == len(self):
            return self
        amplitudes = xp.segment_sum(self.amplitudes, position, len(member))
        term, bits = self.term[member], self.bits[member]
        return self.with_rows(term, bits, amplitudes)

    def like(self, other: "Register") -> "Register":
        """The same state, with qubits pinned, free and ordered as in `other`."""
        register = self.pin(other.pinned).unpin(other.free).ending_with(other.free)
        return register.with_bits(other.pinned, register.bits_of(other.pinned))

    def apply(self, matrix: Array, support: np.ndarray, qubits: Labels) -> "Register":
        """Apply a matrix (batch, d, d) that can be non-zero only where `support` is true."""
        register = self.including(qubits)
        is_pinned = tuple(q in register.pinned for q in qubits)
        if not any(is_pinned):
            return register.apply_to_free(xp.transposed(matrix), qubits)
        plan = _plan(support.tobytes(), is_pinned)
        if plan.pin_all:
            return register.pin(qubits).apply(matrix, support, qubits)
        if plan.unpin:
            return register.unpin(tuple(qubits[i] for i in plan.unpin)).apply(
                matrix, support, qubits
            )
        pinned = tuple(q for q in qubits if q in register.pinned)
        pattern = pack(register.bits_of(pinned))
        blocks = xp.take(matrix.reshape(matrix.shape[0], -1), plan.blocks[pattern], 1)
        register = register.apply_to_free(blocks, without(qubits, pinned))
        if plan.image is None:
            return register
        bits = register.bits.copy()
        bits[:, [register.pinned.index(q) for q in pinned]] = plan.image[pattern]
        return register.with_bits(register.pinned, bits)

    def apply_to_free(self, transposed: Array, qubits: Labels) -> "Register":
        """Multiply by one transposed matrix (batch, d, d), or by one per row."""
        register = self.ending_with(qubits)
        batch, *shape = register.amplitudes.shape
        per_row = transposed.shape[1:-2]
        if not qubits:
            factor = transposed if per_row else transposed[:, None]
            return register.with_amplitudes(register.amplitudes * factor)
        columns = register.amplitudes.reshape(batch, *per_row, -1, transposed.shape[-1])
        return register.with_amplitudes((columns @ transposed).reshape(-1, *shape))

    def into_ensemble(self, qubits: Labels) -> "Register":
        """Trace qubits out of a ket: their basis states become members of the ensemble."""
        pinned = tuple(q for q in qubits if q in self.pinned)
        free = tuple(q for q in qubits if q in self.free)
        register = self.ending_with(free)
        if free:
            batch, rows, ensemble, _ = register.amplitudes.shape
            ways = prod(self.sizes(free))
            moved = register.amplitudes.reshape(batch, rows, ensemble, -1, ways).swapaxes(3, 4)
            amplitudes = moved.reshape(batch, rows, ensemble * ways, -1)
            register = register.with_amplitudes(amplitudes, register.free[: -len(free)])
        if pinned:
            patterns, member = distinct(pack(register.bits_of(pinned)))
            register = register.forgetting(pinned).spread(member, len(patterns))
        return register

    def spread(self, member: Index, count: int) -> "Register":
        """Make rows with different `member` mutually incoherent."""
        if count == 1:
            return self
        first, position = self._classes()
        batch, _, ensemble, width = self.amplitudes.shape
        self.limits.require_amplitudes(len(first), count * ensemble * width)
        amplitudes = xp.segment_sum(self.amplitudes, position * count + member, len(first) * count)
        amplitudes = amplitudes.reshape(batch, len(first), -1, width)
        term, bits = self.term[first], self.bits[first]
        return self.with_rows(term, bits, amplitudes)

    @staticmethod
    def stacked(parts: Sequence["Register"]) -> "Register":
        """All the rows of registers that have one layout."""
        if parts[0].levels:
            levels = {mode: max(part.levels[mode] for part in parts) for mode in parts[0].levels}
            parts = [part.with_levels(levels) for part in parts]
        first = parts[0]
        first.limits.require_amplitudes(sum(map(len, parts)), first.ensemble * first.width)
        return Register(
            np.concatenate([part.term for part in parts]),
            first.pinned,
            np.concatenate([part.bits for part in parts]),
            first.free,
            xp.concatenate([part.amplitudes for part in parts], 1),
            first.limits,
            first.levels,
        )

    @staticmethod
    def total(parts: Iterable["Register"]) -> "Register":
        """The sum of registers that have one layout."""
        parts = iter(parts)
        total = next(parts)
        for part in parts:
            if part.bits is total.bits and part.term is total.term:
                total = total.with_amplitudes(total.amplitudes + part.amplitudes)
            else:
                total = Register.stacked([total, part]).summed()
        return total

    @staticmethod
    def mixture(parts: Iterable["Register"]) -> "Register":
        """The incoherent mixture of kets that have one layout."""
        kets: list[Register] = []
        for part in parts:
            kets.append(part)
            part.limits.require_amplitudes(len(part), len(kets) * part.ensemble * part.width)
        if all(ket.bits is kets[0].bits and ket.term is kets[0].term for ket in kets):
            return kets[0].with_amplitudes(xp.concatenate([ket.amplitudes for ket in kets], 2))
        member = np.repeat(np.arange(len(kets)), [len(ket) for ket in kets])
        return Register.stacked(kets).spread(member, len(kets))

    def product(self, other: "Register", other_terms: int) -> "Register":
        """The tensor product, for Gaussians combined by `Gaussians.product`."""
        all_different(self.wires + other.wires)
        rows = len(self) * len(other)
        ensemble = self.ensemble * other.ensemble
        self.limits.require_amplitudes(rows, ensemble * self.width * other.width)
        mine, theirs = np.divmod(np.arange(rows), len(other))
        outer = (
            self.amplitudes[:, :, None, :, None, :, None]
            * other.amplitudes[:, None, :, None, :, None, :]
        )
        return Register(
            self.term[mine] * other_terms + other.term[theirs],
            self.pinned + other.pinned,
            np.concatenate([self.bits[mine], other.bits[theirs]], axis=1),
            self.free + other.free,
            outer.reshape(outer.shape[0], rows, ensemble, -1),
            self.limits,
            {**self.levels, **other.levels},
        )


def _splitting(rows: int, qubits: int) -> tuple[Index, Bits]:
    """For rows repeated once per value of some qubits: each one's source, and those bits."""
    return (_split_rows if rows << qubits > 1024 else _few_split_rows)(rows, qubits)


def _split_rows(rows: int, qubits: int) -> tuple[Index, Bits]:
    pattern, row = np.divmod(np.arange(rows << qubits), rows)
    return row, unpack(pattern, qubits)


_few_split_rows = lru_cache(maxsize=256)(_split_rows)


def is_monomial(support: np.ndarray) -> bool:
    """Whether a matrix sends each basis state to at most one other, and no two to the same."""
    return _is_monomial(support.tobytes(), len(support))


@lru_cache(maxsize=1024)
def _is_monomial(support_bytes: bytes, size: int) -> bool:
    support = np.frombuffer(support_bytes, bool).reshape(size, -1)
    return bool(support.sum(-1).max() <= 1 and support.sum(-2).max() <= 1)


class _Plan(NamedTuple):
    """How to apply a matrix to partly pinned qubits: change what is pinned, or act by blocks."""

    blocks: Index  # (pattern, free in, free out): positions in the flattened matrix
    image: Bits | None = None  # the pinned bits that each pattern becomes, if they change
    pin_all: bool = False
    unpin: tuple[int, ...] = ()


@lru_cache(maxsize=1024)
def _plan(support_bytes: bytes, is_pinned: tuple[bool, ...]) -> _Plan:
    count = len(is_pinned)
    size = 1 << count
    support = np.frombuffer(support_bytes, bool).reshape(size, size)
    pinned = [i for i in range(count) if is_pinned[i]]
    order = pinned + [i for i in range(count) if not is_pinned[i]]
    basis = np.arange(size).reshape((2,) * count).transpose(order).reshape(1 << len(pinned), -1)
    reaches = np.asarray(support[basis[:, :, None, None], basis].any(axis=(1, 3)))  # (out, in)
    patterns = np.arange(len(basis))
    if is_monomial(reaches):
        image = reaches.argmax(axis=0)
        idle = ~reaches.any(axis=0)  # give them the patterns that no other row becomes
        image[idle] = patterns[~reaches.any(axis=1)]
        blocks = basis[image][:, None, :] * size + basis[:, :, None]
        return _Plan(blocks, None if (image == patterns).all() else unpack(image, len(pinned)))
    if is_monomial(support):
        return _Plan(patterns, pin_all=True)
    changed = np.asarray(unpack(np.bitwise_xor(*reaches.nonzero()), len(pinned)).any(axis=0))
    return _Plan(patterns, unpin=tuple(i for i, hit in zip(pinned, changed, strict=True) if hit))
