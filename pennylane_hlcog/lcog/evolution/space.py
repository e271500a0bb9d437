"""The entries of a state that an evolution can reach, and its generator as a matrix on them.

Following the generator's non-zero entries from the state's own finds every conserved number and
parity without naming it. A density operator is held as R = Re ρ + Im ρ, a real matrix that takes
half the memory and a quarter of the arithmetic.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..fock.axes import known
from ..runtime.indexing import Index, ranges
from ..xp import Array
from .generator import Generator, Product


class Moves(NamedTuple):
    """The non-zero entries of a sparse operator between the kept basis states."""

    target: Index
    source: Index
    values: np.ndarray  # (batch, entries)
    place: Index  # of each entry in `Bands.flattened`


class Links(NamedTuple):
    """The entries of one `Product` between the kept entries of a state."""

    target: Index
    source: Index
    left: Index  # which of the left operator's moves each is made of
    right: Index | None


class Wall(NamedTuple):
    """Where a state would leave the levels of one wire."""

    wire: int
    entries: Index  # those in its basis states' rows and columns, grouped by basis state
    starts: Index  # of the groups
    populations: Index  # the places among `entries` of each group's diagonal entry
    outflow: float  # the largest element of the generator that leads out


def _graph(target: Index, source: Index, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(target), bool), (source, target)), (size, size))


def _reachable(target: Index, source: Index, seeds: Index, size: int) -> Index:
    """The nodes that some path leads to from a seed, in order."""
    root = np.full(len(seeds), size)
    graph = _graph(np.append(target, seeds), np.append(source, root), size + 1)
    return np.sort(breadth_first_order(graph, size, return_predecessors=False)[1:]).astype(np.intp)


def _following(sources: Index, moves_source: Index, size: int) -> tuple[Index, Index]:
    """Every pair of an item and a move that starts where the item is."""
    order, counts = moves_source.argsort(kind="stable"), np.bincount(moves_source, minlength=size)
    lengths = counts[sources]
    item = np.repeat(np.arange(len(sources)), lengths)
    return item, order[ranges((counts.cumsum() - counts)[sources], lengths)]


class Space:
    """What `generator` can reach from `support` within some numbers of levels.

    `support` marks entries of an array with those levels: (states,) or (states, states).
    """

    def __init__(self, generator: Generator, sizes: tuple[int, ...], support: np.ndarray) -> None:
        self.sizes, self.density = sizes, generator.density
        self._outer = tuple(np.add(sizes, generator.shifts).tolist())
        self.products: list[Product] = generator.products(self._outer)
        operators = {id(each): each for product in self.products for each in product if each}
        flat = {key: bands.flattened() for key, bands in operators.items()}
        #: The entries of each product's operators, which may be traced.
        self.values: list[list[Array]] = [
            [flat[id(each)][0] for each in product if each] for product in self.products
        ]
        everywhere = {
            key: _moves(known(values), columns) for key, (values, columns) in flat.items()
        }
        occupied = support.any(1) | support.any(0) if self.density else support
        self._find_states(list(everywhere.values()), np.flatnonzero(occupied))
        kept = {key: self._between_states(moves) for key, moves in everywhere.items()}
        self.moves = [[kept[id(each)] for each in product if each] for product in self.products]
        self.batch = max(len(moves.values) for moves in kept.values())
        self.size = len(self.states)
        if self.density:
            self._find_pairs(support[np.ix_(self.states, self.states)])

    def _find_states(self, operators: Sequence[Moves], seeds: Index) -> None:
        """Set `states`, their `digits`, and the moves that lead from them out of the levels."""
        count = prod(self._outer)
        inside = np.arange(count).reshape(self._outer)[tuple(map(slice, self.sizes))].ravel()
        number = np.full(count, -1)
        number[inside] = np.arange(len(inside))
        target, source = (np.concatenate([moves[k] for moves in operators]) for k in (0, 1))
        stays = (number[target] >= 0) & (number[source] >= 0)
        self.states = _reachable(number[target[stays]], number[source[stays]], seeds, len(inside))
        self.digits = np.array(np.unravel_index(self.states, self.sizes))
        self._number = np.full(count, -1)
        self._number[inside[self.states]] = np.arange(len(self.states))
        leaves = (self._number[source] >= 0) & (number[target] < 0)
        # A jump's elements are the roots of rates.
        drifts = len(operators[0].target)
        sizes = np.concatenate([np.abs(moves.values).max(0) for moves in operators])
        rates = np.append(sizes[:drifts], sizes[drifts:] ** 2)
        beyond = np.greater_equal(
            np.transpose(np.unravel_index(target[leaves], self._outer)), self.sizes
        )
        self._exits = self._number[source[leaves]], beyond, rates[leaves]

    def _between_states(self, moves: Moves) -> Moves:
        target, source = self._number[moves.target], self._number[moves.source]
        kept = (target >= 0) & (source >= 0)
        return Moves(target[kept], source[kept], moves.values[:, kept], moves.place[kept])

    def _find_pairs(self, support: np.ndarray) -> None:
        """Set `ket` and `bra`, the basis states of each entry of a density operator.

        Between jumps, each side stays in one connected sector of the states. A jump moves both.
        """
        count = len(self.states)
        drifts = [own[0] for own in self.moves if len(own) == 1]
        ends = [np.concatenate([moves[k] for moves in drifts]) for k in (0, 1)]
        joined = _graph(ends[0], ends[1], count)
        sectors, sector = connected_components(joined, directed=False)
        sector, targets, sources = sector.astype(np.intp), [], []
        for own in (own for own in self.moves if len(own) == 2):
            steps = [np.unique(sector[m.target] * sectors + sector[m.source]) for m in own]
            (to, start), (other_to, other_start) = (np.divmod(each, sectors) for each in steps)
            targets.append(np.add.outer(to * sectors, other_to).ravel())
            sources.append(np.add.outer(start * sectors, other_start).ravel())
        ket, bra = support.nonzero()
        seeds = np.unique(
            np.append(sector[ket] * sectors + sector[bra], sector[bra] * sectors + sector[ket])
        )
        reached = np.zeros(sectors * sectors, bool)
        target, source = (np.concatenate([seeds[:0], *each]) for each in (targets, sources))
        reached[_reachable(target, source, seeds, sectors * sectors)] = True
        kept = reached.reshape(sectors, sectors)[np.ix_(sector, sector)]
        self.ket, self.bra = (kept | kept.T).nonzero()
        self.size = len(self.ket)
        self._entry = np.full((count, count), -1, np.int32)
        self._entry[self.ket, self.bra] = np.arange(self.size)
        self.mirror = self._entry[self.bra, self.ket]

    def links(self) -> Iterator[Links]:
        count = len(self.states)
        for left, *right in self.moves:
            if not self.density:
                yield Links(left.target, left.source, np.arange(len(left.target)), None)
                continue
            source, first = _following(self.ket, left.source, count)
            bra, second = self.bra[source], None
            if right:
                again, second = _following(bra, right[0].source, count)
                source, first, bra = source[again], first[again], right[0].target[second]
            yield Links(self._entry[left.target[first], bra], source, first, second)

    def matrix(self) -> sparse.csr_array:
        """The generator, with a diagonal block for each member of its batch."""
        parts: list[tuple[np.ndarray, Index, Index]] = []
        for moves, (target, source, first, second) in zip(self.moves, self.links(), strict=True):
            values = moves[0].values[:, first]
            if second is not None:
                values = values * moves[1].values[:, second].conj()
            if not self.density:
                parts.append((values, target, source))
                continue
            for part, sign in ((0.5 * values.real, 1), (0.5 * values.imag, -1)):
                used = np.flatnonzero(part.any(0))
                part, to, start = part[:, used], target[used], source[used]
                across = self.mirror[start]
                parts.append((part, to, start if sign > 0 else across))
                parts.append((sign * part, self.mirror[to], across if sign > 0 else start))
        values = np.concatenate(
            [np.broadcast_to(v, (self.batch, v.shape[1])) for v, *_ in parts], 1
        )
        offsets = self.size * np.arange(self.batch)[:, None]
        at = [
            (np.concatenate([p[k] for p in parts]) + offsets).ravel().astype(np.int32)
            for k in (1, 2)
        ]
        matrix = sparse.csr_array((values.ravel(), at), (self.batch * self.size,) * 2)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def walls(self) -> list[Wall]:
        source, beyond, rates = self._exits
        walls = []
        for wire in np.flatnonzero(beyond.any(0)).tolist():
            states, outflow = (
                np.unique(source[beyond[:, wire]]),
                float(rates[beyond[:, wire]].max()),
            )
            if not self.density:
                walls.append(Wall(wire, states, states[:0], states[:0], outflow))
                continue
            own = np.flatnonzero(np.isin(self.ket, states))
            starts = 2 * np.unique(self.ket[own], return_index=True)[1]
            diagonal = 2 * np.flatnonzero(self.ket[own] == self.bra[own])
            entries = np.column_stack([own, self.mirror[own]]).ravel()
            walls += [Wall(wire, entries, starts, diagonal, outflow)] * bool(len(own))
        return walls

    def packed(self, x: np.ndarray) -> np.ndarray:
        """From (batch, states, [states,] columns) to (batch, entries, columns). It is unitary."""
        if not self.density:
            return x[:, self.states]
        rho = x[:, self.states[self.ket], self.states[self.bra]]
        return np.asarray((0.5 - 0.5j) * rho + (0.5 + 0.5j) * rho[:, self.mirror])

    def entries(self, y: np.ndarray) -> np.ndarray:
        """The entries of the state itself, for an array whose last but one axis is packed."""
        return (0.5 + 0.5j) * y + (0.5 - 0.5j) * y[..., self.mirror, :] if self.density else y

    def unpacked(self, y: np.ndarray) -> np.ndarray:
        """The inverse of `packed`."""
        x = np.zeros((len(y), *(prod(self.sizes),) * (1 + self.density), y.shape[-1]), complex)
        if self.density:
            x[:, self.states[self.ket], self.states[self.bra]] = self.entries(y)
        else:
            x[:, self.states] = y
        return x


def _moves(values: np.ndarray, columns: Index) -> Moves:
    flat = values.reshape(len(values), -1)
    place = np.flatnonzero(flat.any(0))
    return Moves(place % columns.shape[1], columns.ravel()[place], flat[:, place], place)
