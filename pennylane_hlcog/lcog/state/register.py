"""The discrete side of a state: which amplitudes multiply which Gaussian.

A state is a sum of *rows*,

    Σ_r |bits[r]> ⊗ |amplitudes[r]> ⊗ |Gaussian number term[r]>.

Each qubit is stored in one of two ways. A *pinned* qubit has a definite bit in each row, as the
control of a Gaussian gate needs. The *free* qubits share a dense vector in each row. So a circuit
of qubits alone is one row with a state vector, and a GHZ state can be two rows of bits. `pin` and
`unpin` move qubits between the two, and never change the state.

A mode in Fock form is one more free wire, with any number of levels in place of two.

The amplitudes also have an *ensemble* axis. It lists the kets ψ_e of an incoherent mixture
Σ_e |ψ_e><ψ_e|, all of which have the same rows. Those kets are the ensemble's members. They have
nothing to do with *batch* members, which are separate states, one for each broadcast value.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from math import prod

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
from .pinned_blocks import block_plan

# The axes of the amplitudes that come before the wires: batch, rows and ensemble.
_LEADING_AXES = 3
# The indices that split rows are cached if there will be at most this many rows. Set by hand; it
# trades memory for time, and changes no result.
_MOST_CACHED_ROWS = 1024


@dataclass(slots=True)
class Register:
    """Rows of |bits> ⊗ amplitudes ⊗ Gaussian. A qubit that is neither pinned nor free is in |0>.

    The methods return new registers, which share whatever arrays have not changed.

    Attributes:
        term: The index of each row's Gaussian, with shape (rows,).
        pinned: The qubits that have a definite bit in each row.
        bits: Those bits, with shape (rows, pinned).
        free: The other qubits, and the modes in Fock form.
        amplitudes: Shape (batch, rows, ensemble, width). The last axis runs over the basis states
            of the free wires, of which the first is the most significant.
        limits: The sizes that the register may grow to.
        levels: The number of levels of each free wire that is a mode.
    """

    term: Index
    pinned: Labels
    bits: Bits
    free: Labels
    amplitudes: Array
    limits: Limits
    levels: Mapping[Label, int] = field(default_factory=dict)

    @classmethod
    def dense(cls, qubits: Labels, vector: Array, limits: Limits) -> "Register":
        """Make one row, for Gaussian 0, with a state vector of shape (batch, 2**qubits)."""
        bits = np.zeros((1, 0), np.uint8)
        return cls(counting(1), (), bits, qubits, vector[:, None, None] + 0j, limits)

    @classmethod
    def superposition(cls, amplitudes: Array, limits: Limits) -> "Register":
        """Make a register of no qubits, whose row k is `amplitudes[:, k]` times Gaussian k."""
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
        """The number of kets in the mixture."""
        return int(self.amplitudes.shape[2])

    @property
    def size(self) -> int:
        """The dimension of the space that the ensemble's kets lie in."""
        return len(self.term) * self.width

    @property
    def width(self) -> int:
        """The number of basis states of the free wires."""
        return int(self.amplitudes.shape[3])

    def sizes(self, wires: Labels) -> tuple[int, ...]:
        """Return the number of basis states of each wire."""
        return tuple([self.levels.get(wire, 2) for wire in wires])

    def tensor(self) -> Array:
        """Return the amplitudes with shape (batch, rows, ensemble, each free wire...)."""
        leading = self.amplitudes.shape[:_LEADING_AXES]
        return self.amplitudes.reshape(*leading, *self.sizes(self.free))

    def axis(self, wire: Label) -> int:
        """Return the axis of a free wire in `tensor`."""
        return _LEADING_AXES + self.free.index(wire)

    def with_tensor(self, x: Array, free: Labels | None = None) -> "Register":
        """Undo `tensor`, reading the numbers of levels from the shape. New wires are modes."""
        free = self.free if free is None else free
        sizes = zip(free, x.shape[_LEADING_AXES:], strict=True)
        levels = {
            wire: size for wire, size in sizes if wire in self.levels or wire not in self.free
        }
        amplitudes = x.reshape(*x.shape[:_LEADING_AXES], -1)
        return Register(self.term, self.pinned, self.bits, free, amplitudes, self.limits, levels)

    def with_levels(self, levels: Mapping[Label, int]) -> "Register":
        """Pad or cut these modes. One that is not in Fock form yet starts in vacuum."""
        if all(self.levels.get(mode) == size for mode, size in levels.items()):
            return self
        new_modes = without(levels, self.free)
        free = (*self.free, *new_modes)
        tensor = self.tensor()
        tensor = tensor.reshape(*tensor.shape, *(1,) * len(new_modes))
        for mode, size in levels.items():
            tensor = resized(tensor, _LEADING_AXES + free.index(mode), size)
        return self.with_tensor(tensor, free)

    def with_amplitudes(self, amplitudes: Array, free: Labels | None = None) -> "Register":
        """Replace the amplitudes, and perhaps the free wires. Remaining modes keep their levels."""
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
        """Rename the wires that `names` lists."""
        pinned = tuple(names.get(qubit, qubit) for qubit in self.pinned)
        free = tuple(names.get(wire, wire) for wire in self.free)
        levels = {names.get(mode, mode): size for mode, size in self.levels.items()}
        all_different(pinned + free)
        return Register(self.term, pinned, self.bits, free, self.amplitudes, self.limits, levels)

    def including(self, qubits: Iterable[Label]) -> "Register":
        """Add any of these qubits that are not listed yet, pinned at 0."""
        new = tuple(q for q in qubits if q not in self.free and q not in self.pinned)
        if not new:
            return self
        bits = np.concatenate([self.bits, np.zeros((len(self), len(new)), np.uint8)], axis=1)
        return self.with_bits(self.pinned + new, bits)

    def bits_of(self, qubits: Labels) -> Bits:
        """Return the bits (rows, qubits) of some pinned qubits."""
        if qubits == self.pinned:
            return self.bits
        return self.bits[:, [self.pinned.index(q) for q in qubits]]

    def forgetting(self, qubits: Labels) -> "Register":
        """Remove the bits of these pinned qubits, and nothing else."""
        kept = without(self.pinned, qubits)
        return self.with_bits(kept, self.bits_of(kept) if kept else self.bits[:, :0])

    def select(self, rows: Index) -> "Register":
        """Keep the rows with these indices, in this order."""
        return self.with_rows(self.term[rows], self.bits[rows], xp.take(self.amplitudes, rows, 1))

    def where(self, keep: np.ndarray) -> "Register":
        """Keep the rows that `keep` marks. A register is never empty, so at worst one is zeroed."""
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
        """Reorder the free wires so that these come last."""
        if self.free[len(self.free) - len(qubits) :] == qubits:
            return self
        order = without(self.free, qubits) + qubits
        axes = (0, *(1 + self.free.index(wire) for wire in order))
        moved = self.amplitudes.reshape(-1, *self.sizes(self.free)).transpose(axes)
        return self.with_amplitudes(moved.reshape(self.amplitudes.shape), order)

    def pin(self, qubits: Labels) -> "Register":
        """Pin these qubits. Each row becomes one for each bit string of those that were free."""
        register = self.including(qubits)
        moving = tuple(qubit for qubit in qubits if qubit in register.free)
        if not moving:
            return register
        register = register.ending_with(moving)
        batch, row_count, ensemble, _ = register.amplitudes.shape
        pattern_count = 1 << len(moving)
        new_count = row_count * pattern_count
        self.limits.require_rows(new_count)

        # The new rows are ordered by bit string, and then by the row that they came from.
        split = register.amplitudes.reshape(batch, row_count, -1, pattern_count)
        split = split.transpose((0, 3, 1, 2))
        split_rows = _split_rows if new_count > _MOST_CACHED_ROWS else _cached_split_rows
        old_row, bits = split_rows(row_count, len(moving))
        if register.pinned:
            bits = np.concatenate([register.bits[old_row], bits], axis=1)
        return Register(
            register.term[old_row],
            register.pinned + moving,
            bits,
            register.free[: -len(moving)],
            split.reshape(batch, new_count, ensemble, -1),
            self.limits,
            self.levels,
        ).without_zero_rows()

    def unpin(self, qubits: Labels) -> "Register":
        """Make these qubits free, joining the rows that differ only in them."""
        register = self.including(qubits)
        moving = tuple(qubit for qubit in qubits if qubit in register.pinned)
        if not moving:
            return register
        stripped = register.forgetting(moving)
        batch, row_count, ensemble, width = stripped.amplitudes.shape
        pattern_count = 1 << len(moving)
        free = stripped.free + moving

        if pattern_count == 2 and is_counting(stripped.term):
            # Each row has its own Gaussian, so none join. Each gains the basis vector of its bit.
            self.limits.require_amplitudes(row_count, ensemble * width * pattern_count)
            basis_vectors = identity(2)[register.bits_of(moving)][:, None]
            widened = stripped.amplitudes[..., None] * basis_vectors
            return stripped.with_amplitudes(widened.reshape(batch, row_count, ensemble, -1), free)

        # An old row goes into the slot of its new row that its bits of `moving` spell.
        example_row, new_row = stripped._equal_rows()
        new_count = len(example_row)
        self.limits.require_amplitudes(new_count, ensemble * width * pattern_count)
        slots = new_row * pattern_count + pack(register.bits_of(moving))
        joined = xp.segment_sum(stripped.amplitudes, slots, new_count * pattern_count)
        if ensemble * width > 1:
            # The freed qubits become the least significant wires.
            joined = joined.reshape(batch, new_count, pattern_count, -1).swapaxes(2, 3)
        return Register(
            stripped.term[example_row],
            stripped.pinned,
            stripped.bits[example_row],
            free,
            joined.reshape(batch, new_count, ensemble, -1),
            self.limits,
            self.levels,
        )

    def _equal_rows(self) -> tuple[Index, Index]:
        """Group the rows that have one Gaussian and equal bits.

        Returns:
            One row of each group, with shape (groups,), and the group of each row, (rows,).
        """
        keys = self.term
        if self.pinned:
            patterns, pattern_of_row = distinct(pack(self.bits))
            keys = keys * len(patterns) + pattern_of_row
        groups, group_of_row = distinct(keys)
        return representatives(group_of_row, len(groups)), group_of_row

    def summed(self) -> "Register":
        """Add up the rows that have one Gaussian and equal bits."""
        if is_counting(self.term):
            return self
        example_row, new_row = self._equal_rows()
        if len(example_row) == len(self):
            return self
        amplitudes = xp.segment_sum(self.amplitudes, new_row, len(example_row))
        return self.with_rows(self.term[example_row], self.bits[example_row], amplitudes)

    def like(self, other: "Register") -> "Register":
        """Return the same state, with qubits pinned, free and ordered as in `other`."""
        register = self.pin(other.pinned).unpin(other.free).ending_with(other.free)
        return register.with_bits(other.pinned, register.bits_of(other.pinned))

    def apply(self, matrix: Array, support: np.ndarray, qubits: Labels) -> "Register":
        """Apply a matrix (batch, d, d) that can be non-zero only where `support` is true.

        Pinned qubits stay pinned if the matrix allows it, as `pinned_blocks` explains.
        """
        register = self.including(qubits)
        is_pinned = tuple(qubit in register.pinned for qubit in qubits)
        if not any(is_pinned):
            return register.apply_to_free(xp.transposed(matrix), qubits)

        plan = block_plan(support.tobytes(), is_pinned)
        if plan.pin_all:
            return register.pin(qubits).apply(matrix, support, qubits)
        if plan.unpin:
            superposed = tuple(qubits[position] for position in plan.unpin)
            return register.unpin(superposed).apply(matrix, support, qubits)

        # Each row's bits choose the block that acts on its free qubits, and then its new bits.
        pinned = tuple(qubit for qubit in qubits if qubit in register.pinned)
        pattern = pack(register.bits_of(pinned))
        blocks = xp.take(matrix.reshape(matrix.shape[0], -1), plan.blocks[pattern], 1)
        register = register.apply_to_free(blocks, without(qubits, pinned))
        if plan.new_bits is None:
            return register
        bits = register.bits.copy()
        bits[:, [register.pinned.index(qubit) for qubit in pinned]] = plan.new_bits[pattern]
        return register.with_bits(register.pinned, bits)

    def apply_to_free(self, transposed: Array, qubits: Labels) -> "Register":
        """Apply M to free wires, given Mᵀ with the shape (batch, d, d) or (batch, rows, d, d)."""
        register = self.ending_with(qubits)
        batch, *shape_after_batch = register.amplitudes.shape
        row_axis = transposed.shape[1:-2]  # This is empty if all rows share the matrix.
        if not qubits:
            factor = transposed if row_axis else transposed[:, None]
            return register.with_amplitudes(register.amplitudes * factor)
        vectors = register.amplitudes.reshape(batch, *row_axis, -1, transposed.shape[-1])
        return register.with_amplitudes((vectors @ transposed).reshape(-1, *shape_after_batch))

    def into_ensemble(self, qubits: Labels) -> "Register":
        """Trace wires out of a ket ψ: each <j|ψ>, for their basis states j, joins the ensemble."""
        pinned = tuple(qubit for qubit in qubits if qubit in self.pinned)
        free = tuple(wire for wire in qubits if wire in self.free)
        register = self.ending_with(free)
        if free:
            batch, row_count, ensemble, _ = register.amplitudes.shape
            state_count = prod(self.sizes(free))
            split = register.amplitudes.reshape(batch, row_count, ensemble, -1, state_count)
            amplitudes = split.swapaxes(3, 4).reshape(batch, row_count, ensemble * state_count, -1)
            register = register.with_amplitudes(amplitudes, register.free[: -len(free)])
        if pinned:
            patterns, pattern_of_row = distinct(pack(register.bits_of(pinned)))
            register = register.forgetting(pinned).spread(pattern_of_row, len(patterns))
        return register

    def spread(self, member: Index, count: int) -> "Register":
        """Make rows with different `member` mutually incoherent.

        `member` (rows,) has values below `count`. The ensemble grows by the factor `count`, and
        each row is zero outside its own part of it.
        """
        if count == 1:
            return self
        example_row, new_row = self._equal_rows()
        new_count = len(example_row)
        batch, _, ensemble, width = self.amplitudes.shape
        self.limits.require_amplitudes(new_count, count * ensemble * width)
        amplitudes = xp.segment_sum(self.amplitudes, new_row * count + member, new_count * count)
        amplitudes = amplitudes.reshape(batch, new_count, -1, width)
        return self.with_rows(self.term[example_row], self.bits[example_row], amplitudes)

    @staticmethod
    def stacked(parts: Sequence["Register"]) -> "Register":
        """List all the rows of registers that have the same pinned and free wires, in one order.

        Each mode is padded to the most levels that it has in any of them.
        """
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
        """Add registers with the same pinned and free wires and levels, and join equal rows."""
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
        """Mix, incoherently, kets with the same pinned and free wires, levels and ensemble size."""
        kets: list[Register] = []
        for part in parts:
            kets.append(part)
            part.limits.require_amplitudes(len(part), len(kets) * part.ensemble * part.width)
        if all(ket.bits is kets[0].bits and ket.term is kets[0].term for ket in kets):
            return kets[0].with_amplitudes(xp.concatenate([ket.amplitudes for ket in kets], 2))
        member = np.repeat(np.arange(len(kets)), [len(ket) for ket in kets])
        return Register.stacked(kets).spread(member, len(kets))

    def product(self, other: "Register", other_terms: int) -> "Register":
        """Return the tensor product, with a row for each pair of rows.

        Gaussians j and k become number j · `other_terms` + k, as in `Gaussians.product`.
        """
        all_different(self.wires + other.wires)
        row_count = len(self) * len(other)
        ensemble = self.ensemble * other.ensemble
        self.limits.require_amplitudes(row_count, ensemble * self.width * other.width)
        first_row, second_row = np.divmod(np.arange(row_count), len(other))
        # After the batch, the axes come in pairs: two of rows, two of ensembles, two of widths.
        outer = (
            self.amplitudes[:, :, None, :, None, :, None]
            * other.amplitudes[:, None, :, None, :, None, :]
        )
        return Register(
            self.term[first_row] * other_terms + other.term[second_row],
            self.pinned + other.pinned,
            np.concatenate([self.bits[first_row], other.bits[second_row]], axis=1),
            self.free + other.free,
            outer.reshape(outer.shape[0], row_count, ensemble, -1),
            self.limits,
            {**self.levels, **other.levels},
        )


def _split_rows(row_count: int, qubit_count: int) -> tuple[Index, Bits]:
    """Repeat the rows for each bit string of some qubits. Return each copy's source and bits."""
    pattern, old_row = np.divmod(np.arange(row_count << qubit_count), row_count)
    return old_row, unpack(pattern, qubit_count)


_cached_split_rows = lru_cache(maxsize=256)(_split_rows)
