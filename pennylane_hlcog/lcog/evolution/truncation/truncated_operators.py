"""A generator's operators on the basis states below some numbers of levels.

An entry of a state has a key: the index of its basis state, or for a density operator that of its
ket times the number of basis states, plus that of its bra.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ... import xp
from ...fock.axes import known
from ...runtime.indexing import Index
from ...runtime.limits import ResourceLimitExceeded, require_operator
from ...xp import Array
from ..generator import Generator

_MOST_MOVES = 1 << 23
_MANY_BANDS, _NEGLIGIBLE = 16, 1e-17


class OperatorEntries:
    """One operator of a `Product`, with its entries listed by where they start."""

    def __init__(self, traced: Array, columns: Index) -> None:
        self.traced, self.values = traced, known(traced).reshape(traced.shape[0], -1)
        bands, count = columns.shape
        self.target = np.empty_like(columns)  # (bands, states): where each band leads
        self.target[np.arange(bands)[:, None], columns] = np.arange(count)
        self.place = self.target + count * np.arange(bands)[:, None]  # among the `values`
        self.size = np.abs(self.values).max(0)[self.place]


class Moves(NamedTuple):
    """What one `Product` does to some entries."""

    source: Index  # which of the entries
    target: Index  # a key
    places: tuple[Index, ...]  # among the values of each factor
    size: np.ndarray


def directed_graph(target: Index, source: Index, size: int) -> sparse.csr_array:
    starts, order = (
        np.append(0, np.bincount(source, minlength=size).cumsum()),
        source.argsort(kind="stable"),
    )
    arrays = np.ones(len(target)), target[order].astype(np.int32), starts.astype(np.int32)
    return sparse.csr_array(arrays, (size, size))


def reachable_nodes(target: Index, source: Index, seeds: Index, size: int) -> Index:
    """The nodes that some path leads to from a seed, in order."""
    joined = directed_graph(
        np.append(target, seeds), np.append(source, np.full(len(seeds), size)), size + 1
    )
    return np.sort(breadth_first_order(joined, size, True, False)[1:]).astype(np.intp)


def _significant(sizes: np.ndarray, states: Index, left: np.ndarray) -> np.ndarray:
    """Which bands of a jump's right side act on these states, after a left side of these sizes."""
    if len(sizes) <= _MANY_BANDS:
        return sizes.take(states, 1)
    if (count := len(states) * len(sizes)) > _MOST_MOVES:
        raise ResourceLimitExceeded(
            f"needs {count:,} elements for one jump, and {_MOST_MOVES:,} are allowed",
            "A jump costs the square of the levels that it spans. Use a smaller displacement, "
            "fewer photons, or a larger tol.",
            raisable=False,
        )
    # The tails of a displacement count for nothing where both sides have them.
    largest = sizes.max() * left.max(initial=0)  # The left side may act on none of the states.
    return np.asarray(sizes.take(states, 1) * left > _NEGLIGIBLE * largest)


class TruncatedOperators:
    """Entries may use `sizes` levels. The operators have a margin more, to show where they lead."""

    def __init__(self, generator: Generator, sizes: tuple[int, ...]) -> None:
        self.generator, self.density = generator, generator.density
        self.sizes, self.shifts = sizes, generator.shifts(sizes)
        self.outer = tuple(np.add(sizes, self.shifts).tolist())
        self.count = prod(self.outer)
        products = generator.products(self.outer)
        self.profiles = [product.profile for product in products]
        self.factors = [
            [OperatorEntries(*bands.flattened()) for bands in product[1:] if bands]
            for product in products
        ]
        self.batch = max(len(factor.values) for own in self.factors for factor in own)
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
        first.values[:, : self.count].imag, first.size[0] = 0, 1e-300

    @property
    def traced(self) -> list[Array]:
        return [factor.traced for own in self.factors for factor in own if xp.traced(factor.traced)]

    def sides(self, keys: Index) -> tuple[Index, ...]:
        return np.divmod(keys, self.count) if self.density else (keys,)

    def digits(self, keys: Index) -> tuple[Index, ...]:
        """The level of each wire on the ket's side, and then on the bra's."""
        return np.unravel_index(keys, self.outer * (1 + self.density))

    def keys(self, digits: Sequence[Index]) -> Index:
        return np.ravel_multi_index(tuple(digits), self.outer * (1 + self.density))

    def below(self, levels: Sequence[int]) -> Index:
        """The basis states with fewer levels than these."""
        return np.arange(self.count).reshape(self.outer)[tuple(map(slice, levels))].ravel()

    def mirrored(self, keys: Index) -> Index:
        return keys % self.count * self.count + keys // self.count if self.density else keys

    def moves(self, keys: Index) -> Iterator[Moves]:
        """For each product. Those that act on the bra alone are the mirror images of these."""
        require_operator(len(keys) * sum(len(left.size) for left, *_ in self.factors))
        ket, *bra = self.sides(keys)
        for profile, (left, *right) in zip(self.profiles, self.factors, strict=True):
            band, source = left.size.take(ket, 1).nonzero()
            at = band * self.count + ket[source]
            target, size = left.target.take(at), left.size.take(at) * self.peaks[profile]
            places, other = (left.place.take(at),), bra[0][source] if bra else None
            if right and other is not None:
                sizes = _significant(right[0].size, other, size)
                band, again = sizes.nonzero()
                at = band * self.count + other[again]
                source, target, other = source[again], target[again], right[0].target.take(at)
                places = places[0][again], right[0].place.take(at)  # type: ignore[assignment]
                size = size[again] * right[0].size.take(at)
            key = target if other is None else target * self.count + other
            yield Moves(source, key, places, size)

    @cached_property
    def _edges(self) -> tuple[Index, Index]:
        factors = [factor for own in self.factors for factor in own]
        used = [(factor.size > 0) & self.is_inside for factor in factors]
        targets = [factor.target[mask] for factor, mask in zip(factors, used, strict=True)]
        return np.concatenate(targets), np.concatenate([mask.nonzero()[1] for mask in used])

    def reach(self, states: Index) -> Index:
        """The basis states that any number of moves lead to from these, in order."""
        return reachable_nodes(*self._edges, states, self.count)

    @cached_property
    def sectors(self) -> Index:
        """A label for each basis state. No operator joins two of them, so each keeps its weight."""
        labels = connected_components(directed_graph(*self._edges, self.count), directed=False)[1]
        return np.asarray(labels, np.intp)
