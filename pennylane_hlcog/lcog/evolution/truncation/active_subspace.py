"""The entries of a state that are held, and a generator as a sparse matrix on them.

`truncated_operators` defines entries, keys, mirror images, products and moves. A move between two
held entries is a *link*. A set of entries that links couple is a *component*.

A density operator is held *packed*, as R = Re ρ + Im ρ. The first part is symmetric and the second
antisymmetric, so nothing is lost. R is real, and takes half the memory and a quarter of the
arithmetic.

Over a long time, each component is held in a frame that rotates midway between the lowest and
the highest frequency of its entries. That removes any rotation that the generator conserves, such
as that of a laboratory frame.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ... import xp
from ...gaussian.linalg import is_long
from ...runtime.indexing import Index, counting
from ...runtime.sparse_matrices import from_entries
from ...xp import Array
from .truncated_operators import TruncatedOperators, directed_graph

# The radians of the fastest entry past which frames rotate. Set by hand, and affects only time.
_WORTH_A_FRAME = 20.0
# A component rotates only if its middle frequency is over this share of half its range. Otherwise a
# frame would save little, and set still entries turning. Set by hand, and affects only time.
_LOPSIDED = 0.2
# The next three decide whether a slow rate could be lost to rounding. All are set by hand, and if
# they are too lax, a rate that was lost is taken to be zero.
# A rate this many times below the fastest is lost.
_RESOLVED = 1e12
# A rate is a product of at least this many coefficients, since even one move can multiply a few.
_FEWEST_HOPS = 4
# A population this far below the largest may be all that joins two attractors.
_VALLEY = 1e-10

_Elements = tuple[np.ndarray, Index, Index]  # values (batch, elements), rows and columns


class Links(NamedTuple):
    """The moves of one product between held entries."""

    target: Index  # the position of the link's end among the held entries
    source: Index  # that of its start
    places: tuple[Index, ...]  # for each factor, the index of the link's element in its `values`


def find_keys(keys: Index, wanted: Index) -> tuple[Index, np.ndarray]:
    """Where each wanted key is among sorted ones, and whether it is there at all."""
    positions = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    return positions, keys[positions] == wanted


def _square_block(tall: sparse.csr_array, k: int) -> sparse.csr_array:
    """The k-th of the square matrices that stand on top of one another."""
    size = tall.shape[1]
    row_starts = tall.indptr[k * size : (k + 1) * size + 1]
    elements = slice(row_starts[0], row_starts[-1])
    arrays = tall.data[elements], tall.indices[elements], row_starts - row_starts[0]
    return sparse.csr_array(arrays, (size, size))


class ActiveSubspace:
    """Some entries, with the links between them and the moves that lead out of them.

    Args:
        operators: The generator's truncated operators.
        keys: The sorted keys of the entries. Those of a density operator must include their mirror
            images, and the populations of their basis states.
        duration: The time of the evolution, which decides whether frames rotate.

    Attributes:
        truncated_operators: The `operators`.
        sides: The basis state of each entry's ket, and for a density operator that of its bra.
        mirror: The position of each entry's mirror image. For a ket, that is the entry itself.
        is_population: Whether each entry is on the diagonal of a density operator.
        links: Those of each product. They include the jumps to populations that are not held,
            which are led back to a held population so that the trace is kept.
        exits: For each entry, the summed sizes of the moves that lead out of the subspace. An entry
            and its mirror image both get the larger of their two sums.
        gaps: The same, counting only moves to a missing entry whose two basis states are both held.
        leaks: For each entry, the summed sizes of its jumps to populations that are not held.
    """

    def __init__(self, operators: TruncatedOperators, keys: Index, duration: float = 0.0) -> None:
        self.truncated_operators = operators
        self.keys = keys
        self.size = len(keys)
        self.density = operators.density
        self.batch = operators.batch
        self.duration = duration
        self.sides = operators.sides(keys)
        self.mirror = (
            keys.searchsorted(operators.mirrored(keys)) if self.density else counting(self.size)
        )
        self.is_population = (self.sides[0] == self.sides[-1]) & self.density
        self.links: list[Links] = []
        self.exits = np.zeros(self.size)
        self.leaks = np.zeros(self.size)
        self.gaps = np.zeros(self.size)
        is_state_held = np.zeros(operators.count if self.density else 0, bool)
        is_state_held[self.sides[0][self.is_population]] = True
        for source, target_key, places, size in operators.moves(keys):
            target, is_link = find_keys(keys, target_key)
            leaving = np.flatnonzero(~is_link)
            self.exits += np.bincount(source[leaving], size[leaving], self.size)
            if self.density:
                kets, bras = operators.sides(target_key[leaving])
                into_gaps = leaving[is_state_held[kets] & is_state_held[bras]]
                self.gaps += np.bincount(source[into_gaps], size[into_gaps], self.size)
            if len(places) > 1:
                # A jump to a population that is not held goes instead to the population of the ket
                # that it left, so that the trace is kept.
                leaking = leaving[np.equal(*operators.sides(target_key[leaving]))]
                populations = self.sides[0][source[leaking]] * (operators.count + 1)
                target[leaking] = keys.searchsorted(populations)
                is_link[leaking] = True
                self.leaks += np.bincount(source[leaking], size[leaking], self.size)
            kept = np.flatnonzero(is_link) if len(leaving) else slice(None)
            self.links.append(Links(target[kept], source[kept], tuple(p[kept] for p in places)))
        # The moves on the bra's side are the mirror images of those that were listed.
        self.exits = np.maximum(self.exits, self.exits[self.mirror])
        self.gaps = np.maximum(self.gaps, self.gaps[self.mirror])

    @cached_property
    def digits(self) -> tuple[Index, ...]:
        """Each entry's level on each wire of the ket, and then of the bra."""
        return self.truncated_operators.digits(self.keys)

    @cached_property
    def levels(self) -> tuple[int, ...]:
        """The number of levels that the entries use on each wire."""
        return tuple(
            int(digits.max()) + 1 for digits in self.digits[: len(self.truncated_operators.sizes)]
        )

    @cached_property
    def damping(self) -> np.ndarray:
        """The rate at which each entry would decay by itself, for the slowest batch member."""
        rates = (
            -self.truncated_operators.factors[0][0]
            .values[:, : self.truncated_operators.count]
            .real.max(0)
        )
        return np.asarray(0.5 * (rates[self.sides[0]] + rates[self.sides[-1]]))

    @cached_property
    def components(self) -> Index:
        """A label for each entry, shared by all that the generator couples."""
        target = np.concatenate([links.target for links in self.links])
        source = np.concatenate([links.source for links in self.links])
        if self.density:
            target = np.append(target, self.mirror[target])
            source = np.append(source, self.mirror[source])
        labels = connected_components(directed_graph(target, source, self.size), directed=False)[1]
        return np.asarray(labels, np.intp)

    @cached_property
    def _frequencies(self) -> tuple[np.ndarray | None, np.ndarray]:
        """Each component's frame frequency, or None if none rotates; and the `detunings`."""
        ket_energies, *bra_energies = (
            xp.take(self.truncated_operators.energies, side, 1) for side in self.sides
        )
        exact = bra_energies[0] - ket_energies if bra_energies else -ket_energies
        frequencies = xp.rounded(exact).real
        if np.abs(frequencies).max() * self.duration < _WORTH_A_FRAME:
            return None, frequencies
        order = self.components.argsort()
        starts = np.flatnonzero(np.diff(self.components[order], prepend=-1))
        low = np.minimum.reduceat(frequencies[:, order], starts, 1)
        high = np.maximum.reduceat(frequencies[:, order], starts, 1)
        means = 0.5 * (low + high) * (np.abs(low + high) > _LOPSIDED * (high - low))
        detunings = xp.rounded(exact - means[:, self.components]).real
        return means if means.any() else None, detunings

    @property
    def detunings(self) -> np.ndarray:
        """How fast each entry turns by itself in the frame of its component, (batch, entries)."""
        return self._frequencies[1]

    def has_one_scale(self, sizes: np.ndarray) -> bool:
        """Whether the generator's coefficients are so alike that rounding loses no rate.

        `sizes` are those of a state's entries. If its populations have a deep valley, the rate of
        crossing that may be a product with one coefficient for each level.
        """
        populations = sizes[self.is_population]
        has_valley = populations.min() < _VALLEY * populations.max()
        hops_across = sum(self.levels) - len(self.levels) if has_valley else 0
        hops = max(hops_across, _FEWEST_HOPS)
        return bool(self.truncated_operators.generator.spread <= _RESOLVED ** (1 / hops))

    def rotated(self, y: np.ndarray, time: np.ndarray, member: Index | None = None) -> np.ndarray:
        """Take y from the rotating frame to the laboratory's; or back, for minus the time.

        `member` gives the batch member of each row of y, if those are not the whole batch.
        """
        frequencies = self._frequencies[0]
        if frequencies is None:
            return y
        if member is not None and len(frequencies) != 1:
            frequencies = frequencies[member]
        time = time[:, None]
        exponent = 1j * frequencies * time
        if is_long(exponent):
            exponent = xp.rounded_exponent(xp.extended(1j * frequencies) * xp.extended(time))
        return self.scaled(y, np.exp(exponent))

    def frame_velocity(self, y: np.ndarray, member: Index) -> np.ndarray:
        """What the frame's rotation adds to dy/dt, for these batch members."""
        frequencies = self._frequencies[0]
        if frequencies is None:
            return np.zeros_like(y)
        return self.scaled(y, 1j * (frequencies if len(frequencies) == 1 else frequencies[member]))

    def scaled(self, y: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Multiply each component of a packed state by its complex factor, (batch, components)."""
        factors = factors[:, self.components, None]
        return factors.real * y + factors.imag * y[:, self.mirror] if self.density else factors * y

    def elements(self, product: int) -> np.ndarray:
        """The values (batch, links) of one product's links, without the energies."""
        left, *right = self.truncated_operators.factors[product]
        places = self.links[product].places
        values = left.values.take(places[0], 1)
        return values * right[0].values.take(places[1], 1).conj() if right else values

    def _packed_elements(self, values: np.ndarray, target: Index, source: Index) -> list[_Elements]:
        """The elements that act on a packed state as these links and their adjoints act on ρ.

        A real part joins the same entries as before. An imaginary part exchanges Re ρ and Im ρ,
        and so reads from the mirror image.
        """
        if not self.density:
            return [(values, target, source)]
        elements = []
        for part, sign in ((0.5 * values.real, 1), (0.5 * values.imag, -1)):
            nonzero = np.flatnonzero(part.any(0))
            if len(nonzero):
                part = part.take(nonzero, 1)
                rows = target[nonzero]
                columns = source[nonzero]
                mirrored = self.mirror[columns]
                elements.append((part, rows, columns if sign > 0 else mirrored))
                elements.append((sign * part, self.mirror[rows], mirrored if sign > 0 else columns))
        return elements

    @cached_property
    def matrices(self) -> list[sparse.csr_array]:
        """The constant generator, and then the matrix that each coefficient function multiplies.

        They act on packed states in the rotating frame, with a diagonal block per batch member.
        """
        detunings = self.detunings
        diagonal = counting(self.size)
        # Each matrix starts with an empty set of elements, in case it gets no others.
        elements = [
            [(np.zeros((1, 0)), diagonal[:0], diagonal[:0])] for _ in self.truncated_operators.peaks
        ]
        elements[0].append((detunings if self.density else 1j * detunings, diagonal, self.mirror))
        for k, (function, links) in enumerate(
            zip(self.truncated_operators.function_indices, self.links, strict=True)
        ):
            elements[function] += self._packed_elements(
                self.elements(k), links.target, links.source
            )
        return self._assembled(elements)

    def _assembled(self, elements: list[list[_Elements]]) -> list[sparse.csr_array]:
        """A sparse matrix for each list of elements.

        All are built as one tall matrix, since SciPy charges more for a call than for the sorting.
        """
        size = self.batch * self.size
        stacked = (
            (values, rows + k * size, columns)
            for k, of_one_matrix in enumerate(elements)
            for values, rows, columns in of_one_matrix
        )
        values, rows, columns = zip(*stacked, strict=True)
        data = np.concatenate([v if len(v) > 1 else v.repeat(self.batch, 0) for v in values], 1)
        offsets = self.size * np.arange(self.batch, dtype=np.int32)[:, None]
        all_rows = (np.concatenate(rows, dtype=np.int32) + offsets).ravel()
        all_columns = (np.concatenate(columns, dtype=np.int32) + offsets).ravel()
        count = len(elements)
        tall = from_entries(data.ravel(), all_rows, all_columns, (count * size, size))
        return [tall] if count == 1 else [_square_block(tall, k) for k in range(count)]

    @cached_property
    def unpacked_matrix(self) -> sparse.csr_array:
        """The constant generator on the complex entries, in the rotating frame.

        This is the form for an LU decomposition. The detunings lie on its diagonal, where the
        pivots are sought, whereas packing puts them between an entry and its mirror image.
        """
        diagonal = counting(self.size)
        elements = [(1j * self.detunings, diagonal, diagonal)]
        for k, (target, source, _) in enumerate(self.links):
            values = self.elements(k) / (1 + self.density)
            elements.append((values, target, source))
            if self.density:
                elements.append((values.conj(), self.mirror[target], self.mirror[source]))
        return self._assembled([elements])[0]

    def change(self, x: Array) -> Array:
        """(G − its untraced value) x, for complex entries x of shape (batch, entries).

        Its value is zero, and its derivative is δG x: the source from which perturbation theory
        finds the derivative of a steady state or an eigenstate x.
        """
        total: Array = 0 * x
        for factors, (target, source, places) in zip(
            self.truncated_operators.factors, self.links, strict=True
        ):
            if xp.traced(*(factor.traced for factor in factors)):
                left, *right = (
                    xp.take(factor.traced.reshape(factor.traced.shape[0], -1), place, 1)
                    for factor, place in zip(factors, places, strict=True)
                )
                values = left * xp.conj(right[0]) if right else left
                flow = (values - xp.detach(values)) * xp.take(x, source, 1)
                total = total + xp.segment_sum(flow, target, self.size)
        return 0.5 * (total + xp.conj(xp.take(total, self.mirror, 1))) if self.density else total

    def packed(self, x: np.ndarray) -> np.ndarray:
        """Pack complex entries that lie along the last but one axis. The map is unitary.

        The result is real only for a Hermitian operator.
        """
        return (0.5 - 0.5j) * x + (0.5 + 0.5j) * x[..., self.mirror, :] if self.density else x

    def entries(self, y: np.ndarray) -> np.ndarray:
        """The inverse of `packed`."""
        return (0.5 + 0.5j) * y + (0.5 - 0.5j) * y[..., self.mirror, :] if self.density else y

    def located(self, sizes: tuple[int, ...]) -> tuple[Index, Index]:
        """The held entries that a full array with these levels has, and their flat indices."""
        sizes *= 1 + self.density
        within = np.flatnonzero(np.less(np.transpose(self.digits), sizes).all(1))
        return within, np.ravel_multi_index(tuple(digits[within] for digits in self.digits), sizes)

    def taken(self, y: np.ndarray, other: "ActiveSubspace") -> np.ndarray:
        """Bring a state from another subspace to this one, with zeros for the entries it lacks."""
        # Keys depend on the levels of the truncated operators, so they may need translating.
        within, keys = (
            (slice(None), self.keys)
            if other.truncated_operators is self.truncated_operators
            else self.located(other.truncated_operators.outer)
        )
        positions, is_in_other = find_keys(other.keys, keys)
        result = np.zeros((len(y), self.size, y.shape[2]), y.dtype)
        result[:, within] = y.take(positions, 1) * is_in_other[:, None]
        return result
