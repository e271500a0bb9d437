"""Normal-ordered polynomials in the ladder operators of several modes."""

from collections.abc import Iterable, Iterator
from itertools import product
from math import comb, factorial
from typing import Any

import numpy as np

from .. import xp
from ..runtime.labels import Bra, Label, Labels
from ..xp import Array
from .linalg import identity

# Each entry is (mode, power of a†, power of a).
Monomial = frozenset[tuple[Label, int, int]]
Coefficient = Array  # a Python number, or an array of shape (batch,)

ONE: Monomial = frozenset()


def degree_of(monomial: Monomial) -> int:
    return sum(up + down for _, up, down in monomial)


def derivatives(monomial: Monomial) -> Iterator[tuple[Label, int]]:
    """Under a trace, a is the derivative by the ket variable and a† by the bra variable."""
    for mode, up, down in monomial:
        if down:
            yield mode, down
        if up:
            yield Bra(mode), up


def _reordered(left: Monomial, right: Monomial) -> Iterator[tuple[Monomial, int]]:
    """A product in normal order, from a^n a†^m = Σ k! C(n,k) C(m,k) a†^(m−k) a^(n−k)."""
    powers = {mode: (up, down) for mode, up, down in left}
    choices = []
    for mode, up, down in right:
        before_up, before_down = powers.pop(mode, (0, 0))
        choices.append(
            [
                (
                    (mode, before_up + up - k, before_down + down - k),
                    factorial(k) * comb(before_down, k) * comb(up, k),
                )
                for k in range(min(before_down, up) + 1)
            ]
        )
    untouched = [(mode, up, down) for mode, (up, down) in powers.items()]
    for choice in product(*choices):
        weight = 1
        for _, count in choice:
            weight *= count
        yield frozenset(untouched + [entry for entry, _ in choice if entry[1] or entry[2]]), weight


class Polynomial:
    """A sum of normal-ordered monomials."""

    __slots__ = ("terms",)

    def __init__(self, terms: dict[Monomial, Coefficient]) -> None:
        self.terms = terms

    @classmethod
    def constant(cls, value: Coefficient = 1.0) -> "Polynomial":
        return cls({ONE: value})

    @classmethod
    def ladder(cls, mode: Label, up: int, down: int, weight: Coefficient = 1.0) -> "Polynomial":
        """weight · a†^up a^down."""
        return cls({frozenset([(mode, up, down)]): weight})

    @classmethod
    def quadrature(cls, mode: Label, phase: Coefficient, hbar: float) -> "Polynomial":
        """x cos φ + p sin φ, for phase = exp(iφ)."""
        weight = (hbar / 2) ** 0.5 * phase
        return cls.ladder(mode, 1, 0, weight) + cls.ladder(mode, 0, 1, xp.conj(weight))

    @classmethod
    def of_quadratures(cls, modes: Labels, q: Array, hbar: float) -> "Polynomial":
        """q·r or the symmetrised r·q·r, for r = (1, x₀, p₀, x₁, p₁, ...)."""
        # r = change · (1, a₀, a₀†, a₁, a₁†, ...)
        change = np.eye(1 + 2 * len(modes), dtype=complex)
        change[1:, 1:] = np.kron(np.eye(len(modes)), [[1, 1], [-1j, 1j]]) * (hbar / 2) ** 0.5
        if len(q.shape) == 1:
            q = q[:, None] * identity(len(change))[0]
        form = change.T @ (q + xp.transposed(q) + 0j) @ change
        form = form * (np.triu(np.ones(form.shape)) - 0.5 * np.eye(len(change)))
        ladders: list[Any] = [None, *((mode, up, 1 - up) for mode in modes for up in (0, 1))]
        rows, columns = np.triu_indices(len(change)) if xp.traced(q) else form.nonzero()
        terms: dict[Monomial, Coefficient] = {ONE: 0.0}
        for i, j in zip(rows.tolist(), columns.tolist(), strict=True):
            first: Any = ladders[i]
            second = ladders[j]
            if first and second and first[0] == second[0]:
                second = first[0], first[1] + second[1], first[2] + second[2]
                first = None
                if i != j:  # the symmetrised a a† is a† a + 1/2
                    terms[ONE] = terms[ONE] + 0.5 * form[i, j]
            monomial = frozenset(filter(None, (first, second)))
            terms[monomial] = terms.get(monomial, 0.0) + form[i, j]
        return cls(terms)

    @classmethod
    def sum(cls, summands: "Iterable[Polynomial]") -> "Polynomial":
        terms: dict[Monomial, Coefficient] = {}
        for summand in summands:
            for monomial, weight in summand.terms.items():
                terms[monomial] = terms[monomial] + weight if monomial in terms else weight
        return cls(terms)

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial.sum([self, other])

    def scaled(self, factor: Coefficient) -> "Polynomial":
        return Polynomial({monomial: weight * factor for monomial, weight in self.terms.items()})

    def __matmul__(self, other: "Polynomial") -> "Polynomial":
        terms: dict[Monomial, Coefficient] = {}
        for (left, first), (right, second) in product(self.terms.items(), other.terms.items()):
            both = first * second
            for monomial, count in _reordered(left, right):
                weight = both if count == 1 else both * count
                terms[monomial] = terms[monomial] + weight if monomial in terms else weight
        return Polynomial(terms)

    def adjoint(self) -> "Polynomial":
        return Polynomial(
            {
                frozenset((mode, down, up) for mode, up, down in monomial): xp.conj(weight)
                for monomial, weight in self.terms.items()
            }
        )

    @property
    def is_one(self) -> bool:
        weight = self.terms.get(ONE)
        return len(self.terms) == 1 and isinstance(weight, float) and weight == 1

    @property
    def degree(self) -> int:
        return max(map(degree_of, self.terms), default=0)

    @property
    def modes(self) -> Labels:
        return tuple(dict.fromkeys(mode for monomial in self.terms for mode, _, _ in monomial))

    @property
    def sources(self) -> Labels:
        """The variables that the polynomial differentiates by."""
        return tuple(dict.fromkeys(v for monomial in self.terms for v, _ in derivatives(monomial)))

    def coefficients(self) -> Array:
        """The coefficients in the order of `terms`, with shape (batch, monomials)."""
        weights = list(self.terms.values())
        if all(isinstance(weight, int | float | complex) for weight in weights):
            return np.array([weights], dtype=complex)
        if all(getattr(weight, "shape", (1,)) == (1,) for weight in weights):
            parts = [w if hasattr(w, "shape") else np.array([w], complex) for w in weights]
            return xp.concatenate(parts, 0)[None] + 0j
        return xp.concatenate([(weight + np.zeros(1, complex))[:, None] for weight in weights], 1)

    def tensor(self, positions: list[list[int]], size: int) -> Array:
        """Add each coefficient at its positions in a flat array of shape (batch, size)."""
        owner = np.repeat(np.arange(len(positions)), [len(places) for places in positions])
        flat = np.array([place for places in positions for place in places], dtype=np.intp)
        return xp.segment_sum(xp.take(self.coefficients(), owner, 1), flat, size)

    def hessian(self, sources: Labels) -> Array:
        """For degree at most 2: the symmetric H with polynomial = v·H·v/2 at v = (1, *sources)."""
        size = 1 + len(sources)
        column = {source: 1 + i for i, source in enumerate(sources)}
        positions = []
        for monomial in self.terms:
            factors = [column[v] for v, power in derivatives(monomial) for _ in range(power)]
            i, j, *_ = *factors, 0, 0
            positions.append([i * size + j, j * size + i])
        return self.tensor(positions, size * size).reshape(-1, size, size)

    def is_hermitian(self) -> bool:
        """Whether the polynomial is constant in the parameters and equals its adjoint."""
        if xp.traced(*self.terms.values()):
            return False
        mirror = self.adjoint().terms
        return all(np.all(mirror.get(m, 0) == weight) for m, weight in self.terms.items())
