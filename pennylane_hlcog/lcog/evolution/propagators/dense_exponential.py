"""Solve dy/dt = G y for any time at once, from dense exponentials of a small generator.

The method is scaling and squaring. A `unit` of time τ is chosen so short that a few Taylor terms
give exp(τG). Squaring then gives a ladder of matrices

    E_l = exp(2^l τG) − 1,   E_(l+1) = E_l² + 2 E_l.

The 1 is left out so that a slow rate, which is tiny beside it, keeps its digits. A time of n units
applies 1 + E_l for each binary digit l of n, and a Taylor series covers the fraction left over.

G often falls apart into sets of entries that it does not couple. These are packed into blocks of
equal size, so that one stacked product squares them all. An entry's place there is its *slot*.

The derivative is that of Al-Mohy and Higham, "Computing the Fréchet derivative of the matrix
exponential, with an application to condition number estimation".
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...runtime import interrupts
from ...runtime.indexing import Index
from .step import PropagatorStep

# The largest norm of τG. Set by hand: halving it costs one more squaring.
_UNIT_NORM = 0.125
# The Taylor terms for at most one unit. Derived: they leave out 0.125¹¹/11! = 3e-18.
_TERMS = 11
# Smaller sets of entries share blocks of this size. Set by hand, and affects only time.
_SMALLEST_BLOCK = 16
# Entries of the ladder below this are set to zero, since products that underflow are very slow.
# Set by hand, so that its square is still a normal number.
_NEGLIGIBLE_ENTRY = 1e-100
# The fractions of a step at which the truncation boundary is checked. The state may swing many
# times, so they are irregular (multiples of the golden ratio), with early ones for transients.
# Set by hand. A brief visit to the boundary between them would be missed.
_SAMPLE_FRACTIONS = np.concatenate(
    [0.25 ** np.arange(1, 12), np.arange(1, 22) * 0.5 * (5**0.5 - 1) % 1]
)


def pack_into_blocks(labels: Index) -> tuple[Index, int]:
    """Give each entry a slot, so that those with equal labels lie in one block.

    Returns:
        The slots, and the size of a block. Slot s is row s % size of block s // size.
    """
    set_sizes = np.bincount(labels)
    block_size = max(int(set_sizes.max()), min(_SMALLEST_BLOCK, len(labels)))
    first_slots = np.zeros(len(set_sizes), np.intp)
    next_slot = 0
    for label in set_sizes.argsort()[::-1].tolist():
        if next_slot % block_size + set_sizes[label] > block_size:
            next_slot += -next_slot % block_size  # the start of the next block
        first_slots[label] = next_slot
        next_slot += set_sizes[label]
    # Sorted by label, each set is one run of entries, which is shifted to its first slot.
    order = labels.argsort(kind="stable")
    run_starts = set_sizes.cumsum() - set_sizes
    slots = np.empty(len(labels), np.intp)
    slots[order] = np.arange(len(labels)) + (first_slots - run_starts)[labels[order]]
    return slots, block_size


class RepeatedSquares:
    """The ladder of exponentials of one generator, which grows as far as it is needed.

    Its matrices have the shape (batch or 1, blocks, block_size, block_size).

    Args:
        matrix: G, with one diagonal block for each batch member, or one for all.
        slots: The slot of each entry of one member, from `pack_into_blocks`.
        block_size: The size of those blocks.
        norm: A bound on the norm of G.
    """

    def __init__(
        self, matrix: sparse.csr_array, slots: Index, block_size: int, norm: float
    ) -> None:
        self.slots = slots
        self.block_size = block_size
        self.block_count = int(slots.max()) // block_size + 1
        #: τ. It is a power of two, so that dividing a time by it is exact.
        self.unit = 2.0 ** np.floor(np.log2(_UNIT_NORM / norm))
        elements = matrix.tocoo()
        member, row = np.divmod(elements.row, len(slots))
        column = elements.col % len(slots)
        members = matrix.shape[0] // len(slots)
        dense = np.zeros((members, self.block_count * block_size, block_size), matrix.dtype)
        dense[member, slots[row], slots[column] % block_size] = elements.data * self.unit
        self._unit_generator = dense.reshape(-1, self.block_count, block_size, block_size)
        self._ladder: list[np.ndarray] = []
        self._outer_products: dict[int, np.ndarray] = {}

    def _rung(self, level: int) -> np.ndarray:
        """E_level = exp(2^level τG) − 1."""
        if not self._ladder:
            self._ladder.append(_exp_minus_one(self._unit_generator))
        while len(self._ladder) <= level:
            interrupts.check()
            last = self._ladder[-1]
            doubled = last @ last + 2 * last
            doubled[np.abs(doubled) < _NEGLIGIBLE_ENTRY] = 0
            self._ladder.append(doubled)
        return self._ladder[level]

    def _to_blocks(self, y: np.ndarray) -> np.ndarray:
        """From (batch, entries, columns) to (batch, blocks, block_size, columns)."""
        padded = np.zeros((len(y), self.block_count * self.block_size, y.shape[2]), y.dtype)
        padded[:, self.slots] = y
        return padded.reshape(len(y), self.block_count, self.block_size, -1)

    def _from_blocks(self, blocks: np.ndarray) -> np.ndarray:
        """The inverse of `_to_blocks`."""
        padded = blocks.reshape(len(blocks), self.block_count * self.block_size, -1)
        return padded.take(self.slots, 1)

    def evolved(self, y: np.ndarray, times: np.ndarray) -> np.ndarray:
        """exp(tG) y for each time t, of shape (times, batch, entries, columns)."""
        columns = y.shape[2]
        # Each pair of a column and a time becomes one column.
        in_units = np.tile(times / self.unit, columns)
        whole_units = np.floor(in_units)
        fractions = in_units - whole_units
        states = self._to_blocks(y).repeat(len(times), 3)
        if fractions.any():
            term = states
            for order in range(1, _TERMS):
                term = self._unit_generator @ term * (fractions / order)
                states = states + term
        for level in range(int(whole_units.max()).bit_length()):
            with_digit = np.flatnonzero(whole_units // 2.0**level % 2)
            if len(with_digit):
                states[..., with_digit] += self._rung(level) @ states.take(with_digit, 3)
        states = self._from_blocks(states).reshape(len(y), -1, columns, len(times))
        return np.moveaxis(states, 3, 0)

    def pulled_back(
        self, costate: np.ndarray, y: np.ndarray, units: int, members: Index, needs_integral: bool
    ) -> np.ndarray:
        """Take a costate λ back by a whole number of units, to exp(units · τG)† λ.

        Args:
            costate: λ at the later time, (members, entries, columns).
            y: The state at the earlier time, of the same shape.
            units: How far to go back.
            members: The batch members that these arrays hold.
            needs_integral: Whether to record what `integral` needs. For each rung that is used,
                that is y λ†, with y at the start of the rung's interval and λ at its end.
        """
        levels = [level for level in range(units.bit_length()) if units >> level & 1]
        rungs = [_of_members(self._rung(level), members) for level in levels]
        states = [self._to_blocks(y)]
        for rung in rungs[:-1]:
            states.append(states[-1] + rung @ states[-1])
        # The conjugate of λ evolves by the transpose, which needs no copy of a matrix.
        conjugate = self._to_blocks(costate).conj()
        for level, rung, state in zip(levels[::-1], rungs[::-1], states[::-1], strict=True):
            if needs_integral:
                so_far = self._outer_products.get(level, 0)
                self._outer_products[level] = so_far + state @ conjugate.swapaxes(2, 3)
            conjugate = conjugate + rung.swapaxes(2, 3) @ conjugate
        return self._from_blocks(conjugate.conj())

    def integral(self, members: Index) -> np.ndarray | None:
        """∫ y λ† dt over all that was pulled back since the last call; None if nothing was.

        An interval of length T with the outer product S contributes

            I_T(S) = ∫_0^T exp(sG) S exp((T − s)G) ds.

        Splitting it in half gives I_2T(S) = I_T(2S + ES + SE), where E = exp(TG) − 1. So all the
        intervals are brought down the ladder to one unit, where a Taylor series finishes.

        Returns:
            For each slot, its row of its own block: (members, slots, block_size).
        """
        if not self._outer_products:
            return None
        outer_products = self._outer_products
        self._outer_products = {}
        top = max(outer_products)
        total = outer_products[top]
        for level in reversed(range(top)):
            rung = _of_members(self._rung(level), members)
            total = 2 * total + rung @ total + total @ rung + outer_products.get(level, 0)
        # With A = τG, term n of I_τ(S)/τ is the sum of A^i S A^j / n! over i + j = n − 1.
        A = _of_members(self._unit_generator, members)
        term = rightmost = total  # `rightmost` is the part with i = 0
        for order in range(2, _TERMS + 1):
            rightmost = rightmost @ A / order
            term = A @ term / order + rightmost
            total = total + term
        return np.asarray(self.unit * total.reshape(len(total), -1, self.block_size))


def _exp_minus_one(A: np.ndarray) -> np.ndarray:
    """Σ A^k / k! for k from 1 to 12, in five products by Paterson and Stockmeyer's scheme."""
    square = A @ A
    cube = square @ A
    inverse_factorials = 1 / np.cumprod(np.arange(1.0, 13))
    # This is Horner's rule in A³, whose coefficients are groups of three terms.
    groups = (a * A + b * square + c * cube for a, b, c in inverse_factorials.reshape(4, 3)[::-1])
    total: np.ndarray = next(groups)
    for group in groups:
        total = group + cube @ total
    return total


def _of_members(matrices: np.ndarray, members: Index) -> np.ndarray:
    """The matrices of some batch members, without a copy if they are shared or all wanted."""
    return matrices if len(matrices) in (1, len(members)) else matrices[members]


@dataclass
class DenseStep(PropagatorStep):
    """A step that has no series, and is evaluated by its `squares`."""

    squares: RepeatedSquares | None = None

    def at(self, times: np.ndarray) -> np.ndarray:
        assert self.squares is not None
        return self.squares.evolved(self.start, times)

    def sampled_entries(self, entries: Index) -> np.ndarray:
        """Some entries at irregular times and at the end. A swing between them can be missed."""
        assert self.squares is not None
        # Whole numbers of units need no Taylor series.
        unit = self.squares.unit
        states = self.at(np.floor(_SAMPLE_FRACTIONS * self.length / unit) * unit)
        return np.concatenate([states, self.end[None]]).take(entries, 2)

    @cached_property
    def end(self) -> np.ndarray:
        return np.ascontiguousarray(self.at(np.array([self.length]))[0])
