"""Some entries of a state, and a generator as a matrix on them.

A density operator is held as R = Re ρ + Im ρ, a real matrix that takes half the memory and a
quarter of the arithmetic.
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

_WORTH_A_FRAME = 20.0  # radians
# A frame that saves a smaller share of the fastest rotation would only set still entries turning.
_LOPSIDED = 0.2
# A rate this many times below the fastest is lost, and even one hop can multiply a few weights.
_RESOLVED, _FEWEST_HOPS = 1e12, 4
_VALLEY = 1e-10  # a population this far below the largest may be all that joins two wells

_Elements = tuple[np.ndarray, Index, Index]  # values (batch, elements), rows and columns


class Links(NamedTuple):
    """The entries of one `Product` between the kept entries of a state."""

    target: Index
    source: Index
    places: tuple[Index, ...]


def find_keys(keys: Index, wanted: Index) -> tuple[Index, np.ndarray]:
    """Where each wanted key is among sorted ones, and whether it is there at all."""
    at = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    return at, keys[at] == wanted


def _square(tall: sparse.csr_array, k: int) -> sparse.csr_array:
    """One of the square matrices that stand on top of one another."""
    size = tall.shape[1]
    starts = tall.indptr[k * size : (k + 1) * size + 1]
    own = slice(starts[0], starts[-1])
    return sparse.csr_array((tall.data[own], tall.indices[own], starts - starts[0]), (size, size))


class ActiveSubspace:
    """For sorted `keys`. Those of an operator include their mirror images and their populations.

    Over a long `duration`, each set of coupled entries rotates at its own mean frequency. That
    removes any rotation that the generator conserves, such as that of a laboratory frame.
    """

    def __init__(self, box: TruncatedOperators, keys: Index, duration: float = 0.0) -> None:
        self.box, self.keys, self.size, self.density = box, keys, len(keys), box.density
        self.batch, self.duration = box.batch, duration
        self.sides = box.sides(keys)
        self.mirror = keys.searchsorted(box.mirrored(keys)) if self.density else counting(self.size)
        self.is_population = (self.sides[0] == self.sides[-1]) & self.density
        self.links: list[Links] = []
        #: For each entry, the sum of the elements of the generator that lead out of the space.
        self.exits = np.zeros(self.size)
        self.leaks = np.zeros(self.size)  # the same for the jumps that lead to a population
        self.gaps = np.zeros(self.size)  # and for what leads to an entry between held basis states
        is_held = np.zeros(box.count * self.density, bool)
        is_held[self.sides[0][self.is_population]] = True
        for source, key, places, size in box.moves(keys):
            target, is_kept = find_keys(keys, key)
            lost = np.flatnonzero(~is_kept)
            self.exits += np.bincount(source[lost], size[lost], self.size)
            if self.density:
                within = lost[np.logical_and(*(is_held[side] for side in box.sides(key[lost])))]
                self.gaps += np.bincount(source[within], size[within], self.size)
            if len(places) > 1:
                # A jump to a population that is not kept stays where it is, so the trace is kept.
                back = lost[np.equal(*box.sides(key[lost]))]
                target[back] = keys.searchsorted(self.sides[0][source[back]] * (box.count + 1))
                is_kept[back] = True
                self.leaks += np.bincount(source[back], size[back], self.size)
            kept = np.flatnonzero(is_kept) if len(lost) else slice(None)
            self.links.append(Links(target[kept], source[kept], tuple(p[kept] for p in places)))
        self.exits, self.gaps = (np.maximum(x, x[self.mirror]) for x in (self.exits, self.gaps))

    @cached_property
    def digits(self) -> tuple[Index, ...]:
        return self.box.digits(self.keys)

    @cached_property
    def levels(self) -> tuple[int, ...]:
        return tuple(int(each.max()) + 1 for each in self.digits[: len(self.box.sizes)])

    @cached_property
    def damping(self) -> np.ndarray:
        """The rate at which each entry would decay by itself, for the slowest member."""
        rates = -self.box.factors[0][0].values[:, : self.box.count].real.max(0)
        return np.asarray(0.5 * (rates[self.sides[0]] + rates[self.sides[-1]]))

    @cached_property
    def components(self) -> Index:
        """A label for each entry, shared by all that the generator couples."""
        target, source = (np.concatenate([links[k] for links in self.links]) for k in (0, 1))
        if self.density:
            target, source = (np.append(each, self.mirror[each]) for each in (target, source))
        labels = connected_components(directed_graph(target, source, self.size), directed=False)[1]
        return np.asarray(labels, np.intp)

    @cached_property
    def _frequencies(self) -> tuple[np.ndarray | None, np.ndarray]:
        """That of each component, if they rotate; and what is left for each entry."""
        ket, *bra = (xp.take(self.box.energies, side, 1) for side in self.sides)
        exact = bra[0] - ket if bra else -ket
        own = xp.rounded(exact).real
        if np.abs(own).max() * self.duration < _WORTH_A_FRAME:
            return None, own
        order = self.components.argsort()
        starts = np.flatnonzero(np.diff(self.components[order], prepend=-1))
        low, high = (each.reduceat(own[:, order], starts, 1) for each in (np.minimum, np.maximum))
        means = 0.5 * (low + high) * (np.abs(low + high) > _LOPSIDED * (high - low))
        return means if means.any() else None, xp.rounded(exact - means[:, self.components]).real

    @property
    def detunings(self) -> np.ndarray:
        """(batch, entries): how fast each turns by itself, in the frame of its component."""
        return self._frequencies[1]

    def has_one_scale(self, sizes: np.ndarray) -> bool:
        """Whether the coefficients are so alike that rounding loses no rate, for these entries.

        Across a valley, the rate is a product with a factor for each level.
        """
        populations = sizes[self.is_population]
        has_valley = populations.min() < _VALLEY * populations.max()
        hops = max(has_valley * (sum(self.levels) - len(self.levels)), _FEWEST_HOPS)
        return bool(self.box.generator.spread <= _RESOLVED ** (1 / hops))

    def rotated(self, y: np.ndarray, time: np.ndarray, member: Index | None = None) -> np.ndarray:
        """From the rotating frame to the laboratory's; or back, for minus the time."""
        if (means := self._frequencies[0]) is None:
            return y
        means, time = means if member is None or len(means) == 1 else means[member], time[:, None]
        exponent = 1j * means * time
        if is_long(exponent):
            exponent = xp.rounded_exponent(xp.extended(1j * means) * xp.extended(time))
        return self.scaled(y, np.exp(exponent))

    def spin(self, y: np.ndarray, member: Index) -> np.ndarray:
        """What the frame's rotation adds to dy/dt."""
        if (means := self._frequencies[0]) is None:
            return np.zeros_like(y)
        return self.scaled(y, 1j * (means if len(means) == 1 else means[member]))

    def scaled(self, y: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Multiply each component by its factor."""
        factors = factors[:, self.components, None]
        return factors.real * y + factors.imag * y[:, self.mirror] if self.density else factors * y

    def elements(self, product: int) -> np.ndarray:
        """The value of each of its links, but for the energies."""
        (left, *right), places = self.box.factors[product], self.links[product].places
        values = left.values.take(places[0], 1)
        return values * right[0].values.take(places[1], 1).conj() if right else values

    def _packed_parts(self, values: np.ndarray, target: Index, source: Index) -> list[_Elements]:
        if not self.density:
            return [(values, target, source)]
        parts = []
        for part, sign in ((0.5 * values.real, 1), (0.5 * values.imag, -1)):
            if len(used := np.flatnonzero(part.any(0))):
                part, to, start = part.take(used, 1), target[used], source[used]
                across = self.mirror[start]
                parts.append((part, to, start if sign > 0 else across))
                parts.append((sign * part, self.mirror[to], across if sign > 0 else start))
        return parts

    @cached_property
    def matrices(self) -> list[sparse.csr_array]:
        """The constant generator and each profile's, with a diagonal block for each member."""
        rest, every = self.detunings, counting(self.size)
        parts = [[(np.zeros((1, 0)), every[:0], every[:0])] for _ in self.box.peaks]
        parts[0].append((rest if self.density else 1j * rest, every, self.mirror))
        for k, (profile, links) in enumerate(zip(self.box.profiles, self.links, strict=True)):
            parts[profile] += self._packed_parts(self.elements(k), links.target, links.source)
        return self._assembled(parts)

    def _assembled(self, parts: list[list[_Elements]]) -> list[sparse.csr_array]:
        """They are sorted as one tall matrix, since SciPy charges more for a call than for that."""
        size = self.batch * self.size
        moved = ((v, to + k * size, start) for k, own in enumerate(parts) for v, to, start in own)
        values, rows, columns = zip(*moved, strict=True)
        whole = np.concatenate([v if len(v) > 1 else v.repeat(self.batch, 0) for v in values], 1)
        offsets = self.size * np.arange(self.batch, dtype=np.int32)[:, None]
        at = [(np.concatenate(each, dtype=np.int32) + offsets).ravel() for each in (rows, columns)]
        tall = from_entries(whole.ravel(), at[0], at[1], (len(parts) * size, size))
        return [tall] if len(parts) == 1 else [_square(tall, k) for k in range(len(parts))]

    @cached_property
    def unpacked_matrix(self) -> sparse.csr_array:
        """The constant generator on the complex entries, whose LU needs no pivoting."""
        every = counting(self.size)
        parts = [(1j * self.detunings, every, every)]
        for k, (target, source, _) in enumerate(self.links):
            values = self.elements(k) / (1 + self.density)
            parts.append((values, target, source))
            parts += [(values.conj(), self.mirror[target], self.mirror[source])] * self.density
        return self._assembled([parts])[0]

    def change(self, x: Array) -> Array:
        """(G − its value) x, for entries (batch, entries). It is zero, but has derivatives."""
        total: Array = 0 * x
        for factors, (target, source, places) in zip(self.box.factors, self.links, strict=True):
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
        """For complex entries along the last but one axis. It is unitary."""
        return (0.5 - 0.5j) * x + (0.5 + 0.5j) * x[..., self.mirror, :] if self.density else x

    def entries(self, y: np.ndarray) -> np.ndarray:
        """The inverse of `packed`."""
        return (0.5 + 0.5j) * y + (0.5 - 0.5j) * y[..., self.mirror, :] if self.density else y

    def located(self, sizes: tuple[int, ...]) -> tuple[Index, Index]:
        """The entries that an array with these levels has, and their places in it."""
        sizes *= 1 + self.density
        own = np.flatnonzero(np.less(np.transpose(self.digits), sizes).all(1))
        return own, np.ravel_multi_index(tuple(each[own] for each in self.digits), sizes)

    def taken(self, y: np.ndarray, other: "ActiveSubspace") -> np.ndarray:
        """A vector of another space, with zeros for the entries that it lacks."""
        own, keys = (
            (slice(None), self.keys) if other.box is self.box else self.located(other.box.outer)
        )
        at, found = find_keys(other.keys, keys)
        result = np.zeros((len(y), self.size, y.shape[2]), y.dtype)
        result[:, own] = y.take(at, 1) * found[:, None]
        return result
