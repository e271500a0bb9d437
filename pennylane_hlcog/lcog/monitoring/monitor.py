"""A master equation with its jumps sorted by who sees them, and its operators for some runs."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..evolution.drive import Drive
from ..evolution.generator import Generator
from ..evolution.semiclassical.classical_motion import movable_modes, written_levels
from ..fock.bands import as_sparse
from ..fock.hamiltonians import bands_of, photon_shift
from ..fock.propagation import largest_row
from ..gaussian.operators import TermSum
from ..gaussian.polynomial import ONE, Monomial
from ..gaussian.shifts import expanded, value_of, without_constant
from ..runtime.labels import Label, Labels

#: A sum of operators, each with the number of its profile, or 0 if it is constant.
Timed = tuple[tuple[int, TermSum], ...]
_NEGLIGIBLE = 1e-13  # of a profile, within one step


@dataclass(frozen=True)
class Monitor:
    """The drive has only the profiles, on a clock that starts at 0. Nothing has a batch."""

    wires: Labels
    modes: Labels
    hamiltonian: Timed
    clicks: tuple[Timed, ...] = ()
    currents: tuple[Timed, ...] = ()
    unseen: tuple[Timed, ...] = ()
    drive: Drive | None = None
    observables: tuple[TermSum, ...] = ()

    @property
    def jumps(self) -> tuple[Timed, ...]:
        return self.clicks + self.currents + self.unseen

    @property
    def operators(self) -> tuple[TermSum, ...]:
        """Those that act on the state, which the observables do not."""
        return tuple(each for timed in (self.hamiltonian, *self.jumps) for _, each in timed)

    @cached_property
    def movable(self) -> Labels:
        """The modes that may have frames."""
        every = self.operators + self.observables
        return movable_modes(Generator(TermSum({}), every, self.wires, True))

    @cached_property
    def written(self) -> list[int]:
        """For each wire, the levels of its largest matrix, which can leap from any to any."""
        return written_levels(Generator(TermSum({}), self.operators, self.wires, True))

    def shifts(self, sizes: tuple[int, ...], framed: Labels) -> list[int]:
        """For each wire, the most levels that one of its operators can add."""

        def of(operator: TermSum, wire: Label, size: int) -> int:
            powers = (
                max(u, d)
                for p in operator.terms.values()
                for m in p.terms
                for w, u, d in m
                if w == wire
            )
            return max(powers, default=0) if wire in framed else photon_shift(operator, wire, size)

        pairs = zip(self.wires, sizes, strict=True)
        return [max((of(each, *pair) for each in self.operators), default=0) for pair in pairs]


class Factor(NamedTuple):
    """A product of some profiles, and of powers of the frames' α* and α."""

    profiles: tuple[int, ...] = ()
    powers: Monomial = ONE

    def mirrored(self) -> "Factor":
        return Factor(self.profiles, frozenset((m, down, up) for m, up, down in self.powers))

    def times(self, other: "Factor") -> "Factor":
        powers = {mode: (up, down) for mode, up, down in self.powers}
        for mode, up, down in other.powers:
            before = powers.get(mode, (0, 0))
            powers[mode] = before[0] + up, before[1] + down
        joined = frozenset((mode, *own) for mode, own in powers.items())
        return Factor(tuple(sorted(self.profiles + other.profiles)), joined)


Terms = list[tuple[Factor, TermSum]]


def in_frames(timed: Timed, framed: Labels) -> Terms:
    return [
        (Factor((profile,) * bool(profile), powers), part)
        for profile, operator in timed
        for powers, part in expanded(operator.rounded(), framed).items()
    ]


def split(terms: Terms) -> tuple[Terms, Terms]:
    """The multiples of the identity, and the rest."""
    parts = [(factor, *without_constant(operator)) for factor, operator in terms]
    constants = [(f, TermSum.identity().scaled(c)) for f, c, _ in parts if c is not None]
    return constants, [(factor, rest) for factor, _, rest in parts if rest.terms]


def adjoint(terms: Terms) -> Terms:
    return [(factor.mirrored(), operator.adjoint()) for factor, operator in terms]


def detector_part(jump: Timed, k: int, framed: Labels) -> Terms:
    """A jump's constant, the rest of it, or the adjoint of that rest, for k from 0 to 2."""
    constant, rest = split(in_frames(jump, framed))
    return (constant, rest, adjoint(rest))[k]


def products(left: Terms, right: Terms, weight: complex = 1.0) -> Iterator[tuple[Factor, TermSum]]:
    for (first, one), (second, other) in product(left, right):
        yield first.times(second), (one @ other).scaled(weight)


def drift(monitor: Monitor, framed: Labels) -> Terms:
    """K = −iH − Σ L†L/2. A constant in a jump that no counter sees is only a force."""
    terms = [
        (factor, operator.scaled(-1j))
        for factor, operator in in_frames(monitor.hamiltonian, framed)
    ]
    for k, jump in enumerate(monitor.jumps):
        own = in_frames(jump, framed)
        if k >= len(monitor.clicks):
            constant, own = split(own)
            terms += [
                *products(adjoint(constant), own, 0.5),
                *products(adjoint(own), constant, -0.5),
            ]
        terms += products(adjoint(own), own, -0.5)
    return terms


class Operator:
    """Σ factor · matrix on some levels. States have the axes (entries, columns, runs)."""

    def __init__(
        self, terms: Iterable[tuple[Factor, TermSum]], wires: Labels, sizes: tuple[int, ...]
    ) -> None:
        alike: dict[Factor, list[TermSum]] = {Factor(): []}
        for factor, operator in terms:
            alike.setdefault(factor, []).append(operator)
        self.factors = list(alike)
        matrices = [_matrix(TermSum.sum(own), wires, sizes) for own in alike.values()]
        self.norms = np.array([largest_row(matrix) for matrix in matrices])
        self.matrix = matrices[0] if len(matrices) == 1 else sparse.hstack(matrices, format="csr")

    def at(self, alphas: Mapping[Label, np.ndarray], profiles: np.ndarray | None) -> "Bound":
        """`profiles` (profiles, powers, runs) are polynomials in the fraction of a step."""
        weights = []
        for own, powers in self.factors[1:]:
            series = np.atleast_2d(value_of(powers, alphas)) + 0j
            for k in own:
                series = _convolved(series, profiles[k - 1])  # type: ignore[index]
            sizes = np.abs(series).max(1)
            weights.append(
                series[: 1 + np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max()).max(initial=0)]
            )
        return Bound(self, weights)


def _convolved(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    total = np.zeros((len(first) + len(second) - 1, max(first.shape[1], second.shape[1])), complex)
    for power, row in enumerate(first):
        total[power : power + len(second)] += row * second
    return total


def _matrix(operator: TermSum, wires: Labels, sizes: tuple[int, ...]) -> sparse.csr_array:
    """A product is made on more levels, so that every entry is exact."""
    has_chains = any(shape.chain for shape in operator.terms)
    outer = tuple(
        n + has_chains * photon_shift(operator, w, n) for w, n in zip(wires, sizes, strict=True)
    )
    if not (bands := bands_of(operator, wires, outer)).values:
        return sparse.csr_array((prod(sizes),) * 2, dtype=complex)
    matrix = as_sparse(*bands.flattened())
    kept = np.arange(prod(outer)).reshape(outer)[tuple(map(slice, sizes))].ravel()
    return matrix if outer == sizes else matrix[kept][:, kept]


@dataclass(frozen=True, slots=True)
class Bound:
    """An operator for some runs: the series (powers, runs) of each of its factors but the first."""

    operator: Operator
    weights: list[np.ndarray]

    @property
    def powers(self) -> int:
        return max(map(len, self.weights), default=1)

    @property
    def norm(self) -> float:
        sizes = [1.0, *(np.abs(series).sum(0).max() for series in self.weights)]
        return float(self.operator.norms @ sizes)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.on_series(x[None])

    def on_series(self, terms: np.ndarray) -> np.ndarray:
        """The highest term of its product with a series in the fraction of the step."""
        matrix, last = self.operator.matrix, terms[-1]
        mixed = last
        if self.weights:
            mixed = np.empty((1 + len(self.weights), *last.shape), complex)
            mixed[0] = last
            for out, series in zip(mixed[1:], self.weights, strict=True):
                np.multiply(last, series[0], out=out)
                for power in range(1, min(len(series), len(terms))):
                    out += terms[-1 - power] * series[power]
        return np.asarray(matrix @ mixed.reshape(matrix.shape[1], -1)).reshape(last.shape)
