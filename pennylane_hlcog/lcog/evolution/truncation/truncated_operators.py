"""A generator's operators on the basis states below some numbers of levels.

A generator is a sum of *products*. On a ket a product is Lψ, and on a density operator it is the
Hermitian part of LρR†, where R is absent unless the product is a jump. L and R are its *factors*.
Each is stored by its bands (diagonals), so that every basis state leads to one other for each band.
A band wraps round at the last level, so it is a permutation of the basis states.

The first product is the constant drift K = −iH − Σ J†J/2, for the jump operators J. Its L is K on
a ket, and 2K on a density operator, since the Hermitian part of 2Kρ is Kρ + ρK†.

A basis state has an index, which counts through the levels of all the wires. An entry of a state
has a *key*: the index of its basis state, or for a density operator that of its ket times the
number of basis states, plus that of its bra. The *mirror image* of ρ[j, k] is ρ[k, j]. A *move* is
a nonzero element of a product, which leads from one entry to another.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ... import xp
from ...fock.axes import concrete_value
from ...runtime.indexing import Index
from ...runtime.limits import ResourceLimitExceeded, require_operator
from ...xp import Array
from ..generator import Generator

# A jump with more bands than this, such as a displacement, has its tiny moves left out. Set by
# hand, and affects only time.
_MANY_BANDS = 16
# Those are the moves below this fraction of the largest. Set by hand, below the machine epsilon.
_NEGLIGIBLE = 1e-17
# The most moves of one such jump, past which it is refused. Set by hand, to limit memory.
_MOST_MOVES = 1 << 23


class OperatorEntries:
    """One factor of a product, with its matrix elements listed by the basis state that they leave.

    Args:
        traced: The elements, (batch, bands, rows), which may be being differentiated.
        columns: The column of each, (bands, rows).

    Attributes:
        values: The same elements as untraced numbers, (batch, bands × rows).
        target: For each band and basis state, the basis state that it leads to.
        place: For each band and basis state, the index of that element in `values`.
        size: For each band and basis state, the element's largest modulus over the batch.
    """

    def __init__(self, traced: Array, columns: Index) -> None:
        self.traced = traced
        self.values = concrete_value(traced).reshape(traced.shape[0], -1)
        bands, state_count = columns.shape
        self.target = np.empty_like(columns)
        self.target[np.arange(bands)[:, None], columns] = np.arange(state_count)
        self.place = self.target + state_count * np.arange(bands)[:, None]
        self.size = np.abs(self.values).max(0)[self.place]


class Moves(NamedTuple):
    """The moves of one product that start from some given entries."""

    source: Index  # the position of the move's start among those entries
    target: Index  # the key of its end
    places: tuple[Index, ...]  # for each factor, the index of the move's element in its `values`
    size: np.ndarray  # a bound on its modulus, over the batch and over time


def directed_graph(target: Index, source: Index, size: int) -> sparse.csr_array:
    """The adjacency matrix of `size` nodes, with an edge from each source to its target."""
    row_starts = np.append(0, np.bincount(source, minlength=size).cumsum())
    order = source.argsort(kind="stable")
    arrays = np.ones(len(target)), target[order].astype(np.int32), row_starts.astype(np.int32)
    return sparse.csr_array(arrays, (size, size))


def reachable_nodes(target: Index, source: Index, seeds: Index, size: int) -> Index:
    """The nodes that some path leads to from a seed, in order."""
    # One more node, with an edge to every seed, lets a single search start from all of them.
    graph = directed_graph(
        np.append(target, seeds), np.append(source, np.full(len(seeds), size)), size + 1
    )
    return np.sort(breadth_first_order(graph, size, True, False)[1:]).astype(np.intp)


def _significant_bands(right_sizes: np.ndarray, bras: Index, left_sizes: np.ndarray) -> np.ndarray:
    """An array (bands, moves) that is nonzero where a band of R matters to a move of L, in LρR†.

    `right_sizes` is the `size` of R. Each move of L has its bra's basis state, and its own size.
    """
    if len(right_sizes) <= _MANY_BANDS:
        return right_sizes.take(bras, 1)
    count = len(bras) * len(right_sizes)
    if count > _MOST_MOVES:
        raise ResourceLimitExceeded(
            f"needs {count:,} elements for one jump, and {_MOST_MOVES:,} are allowed",
            "A jump costs the square of the levels that it spans. Use a smaller displacement, "
            "fewer photons, or a larger tol.",
            raisable=False,
        )
    # The tails of a displacement count for nothing where both sides have them.
    largest = right_sizes.max() * left_sizes.max(initial=0)  # L may act on none of the states.
    return np.asarray(right_sizes.take(bras, 1) * left_sizes > _NEGLIGIBLE * largest)


class TruncatedOperators:
    """The products of a generator, for entries that may use `sizes` levels on each wire.

    The operators are built with a margin of further levels, to show where those entries lead.

    Attributes:
        shifts: For each wire, the most photons that one product can add, which is that margin.
        outer: The levels of each wire, with the margin.
        count: The number of basis states, with the margin.
        is_inside: For each basis state, whether it lies below `sizes`.
        factors: For each product, its L, and its R if it has one.
        function_indices: For each product, its coefficient function; 0 if it is constant.
        peaks: A bound on each coefficient function, with 1 for the constant first.
        energies: The diagonal of the constant Hamiltonian, (batch, count). The `values` of the
            first factor omit it, but its `traced` elements keep it, and so carry its derivative.
    """

    def __init__(self, generator: Generator, sizes: tuple[int, ...]) -> None:
        self.generator = generator
        self.density = generator.density
        self.sizes = sizes
        self.shifts = generator.shifts(sizes)
        self.outer = tuple(np.add(sizes, self.shifts).tolist())
        self.count = prod(self.outer)
        products = generator.products(self.outer)
        self.function_indices = [product.function_index for product in products]
        self.factors = [
            [
                OperatorEntries(*bands.flattened())
                for bands in (product.left, product.right)
                if bands
            ]
            for product in products
        ]
        self.batch = max(len(factor.values) for factors in self.factors for factor in factors)
        self.peaks = [1.0, *(generator.drive.peaks.max(1) if generator.drive else ())]
        self.is_inside = np.zeros(self.count, bool)
        self.is_inside[self.below(sizes)] = True
        # The first band of the first product is its diagonal. The energies are kept apart from it,
        # so that the large ones of a laboratory frame can cancel before they are rounded.
        first = self.factors[0][0]
        self.energies = generator.energies(self.outer)
        if self.energies is None:
            self.energies = first.values[:, : self.count].imag / -(1 + self.density)
        first.values = first.values.copy()
        first.values[:, : self.count].imag = 0
        # A size that is not quite zero makes every diagonal element a move, whatever its value.
        first.size[0] = 1e-300

    @property
    def traced(self) -> list[Array]:
        """The elements of the factors that are being differentiated."""
        arrays = (factor.traced for factors in self.factors for factor in factors)
        return [array for array in arrays if xp.traced(array)]

    def sides(self, keys: Index) -> tuple[Index, ...]:
        """The basis state of each entry's ket, and for a density operator that of its bra."""
        return np.divmod(keys, self.count) if self.density else (keys,)

    def digits(self, keys: Index) -> tuple[Index, ...]:
        """The level of each wire on the ket's side, and then on the bra's."""
        return np.unravel_index(keys, self.outer * (1 + self.density))

    def keys(self, digits: Sequence[Index]) -> Index:
        """The inverse of `digits`."""
        return np.ravel_multi_index(tuple(digits), self.outer * (1 + self.density))

    def below(self, levels: Sequence[int]) -> Index:
        """The basis states that lie within these numbers of levels."""
        return np.arange(self.count).reshape(self.outer)[tuple(map(slice, levels))].ravel()

    def mirrored(self, keys: Index) -> Index:
        """The keys with ket and bra exchanged. Those of a ket are unchanged."""
        return keys % self.count * self.count + keys // self.count if self.density else keys

    def moves(self, keys: Index) -> Iterator[Moves]:
        """The moves from these entries, for each product in turn.

        Only those of LρR† are listed. The moves of its adjoint are their mirror images.
        """
        require_operator(len(keys) * sum(len(left.size) for left, *_ in self.factors))
        kets, *bra_side = self.sides(keys)
        for function, (left, *right_side) in zip(self.function_indices, self.factors, strict=True):
            band, source = left.size.take(kets, 1).nonzero()
            element = band * self.count + kets[source]
            new_kets = left.target.take(element)
            size = left.size.take(element) * self.peaks[function]
            places: tuple[Index, ...] = (left.place.take(element),)
            new_bras = bra_side[0][source] if bra_side else None
            if right_side and new_bras is not None:
                # Each move of L is combined with each band of R.
                right = right_side[0]
                band, left_move = _significant_bands(right.size, new_bras, size).nonzero()
                element = band * self.count + new_bras[left_move]
                source = source[left_move]
                new_kets = new_kets[left_move]
                new_bras = right.target.take(element)
                places = places[0][left_move], right.place.take(element)
                size = size[left_move] * right.size.take(element)
            target = new_kets if new_bras is None else new_kets * self.count + new_bras
            yield Moves(source, target, places, size)

    @cached_property
    def _edges(self) -> tuple[Index, Index]:
        """The target and source basis states of every nonzero element that starts inside."""
        every_factor = [factor for factors in self.factors for factor in factors]
        masks = [(factor.size > 0) & self.is_inside for factor in every_factor]
        targets = [factor.target[mask] for factor, mask in zip(every_factor, masks, strict=True)]
        return np.concatenate(targets), np.concatenate([mask.nonzero()[1] for mask in masks])

    def reach(self, states: Index) -> Index:
        """The basis states that any number of moves lead to from these, in order."""
        return reachable_nodes(*self._edges, states, self.count)

    @cached_property
    def sectors(self) -> Index:
        """A label for each basis state. No operator joins two labels, so each keeps its weight."""
        labels = connected_components(directed_graph(*self._edges, self.count), directed=False)[1]
        return np.asarray(labels, np.intp)
