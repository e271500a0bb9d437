"""Normal-ordered polynomials in the ladder operators of several modes.

A polynomial is a dictionary from monomials Π a†^up a^down to their coefficients, which are also
called weights. Products are brought back to normal order at once, so equal operators have equal
dictionaries, apart from zero weights. Those are not dropped, since a weight may be traced (being
differentiated or compiled), and a zero can have a nonzero derivative.
"""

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
    """Return the number of ladder operators in a monomial."""
    return sum(up + down for _, up, down in monomial)


def derivatives(monomial: Monomial) -> Iterator[tuple[Label, int]]:
    """Yield (variable, order) for the derivatives that stand for this monomial under a trace.

    In tr(a†^up a^down ρ) = tr(a^down ρ a†^up), each a differentiates the Bargmann function of ρ by
    the mode's ket variable, and each a† by its bra variable.
    """
    for mode, up, down in monomial:
        if down:
            yield mode, down
        if up:
            yield Bra(mode), up


def _reordered(left: Monomial, right: Monomial) -> Iterator[tuple[Monomial, int]]:
    """Yield the monomials of left · right in normal order, each with its integer weight.

    On each mode, a^n a†^m = Σ_k k! C(n,k) C(m,k) a†^(m−k) a^(n−k), where k counts contractions.
    """
    left_powers = {mode: (up, down) for mode, up, down in left}
    choices_by_mode = []
    for mode, up, down in right:
        left_up, left_down = left_powers.pop(mode, (0, 0))
        choices = []
        for k in range(min(left_down, up) + 1):
            entry = mode, left_up + up - k, left_down + down - k
            choices.append((entry, factorial(k) * comb(left_down, k) * comb(up, k)))
        choices_by_mode.append(choices)

    only_on_left = [(mode, up, down) for mode, (up, down) in left_powers.items()]
    for choice in product(*choices_by_mode):
        weight = 1
        for _, count in choice:
            weight *= count
        entries = [entry for entry, _ in choice if entry[1] or entry[2]]
        yield frozenset(only_on_left + entries), weight


class Polynomial:
    """A sum of normal-ordered monomials."""

    __slots__ = ("terms",)

    def __init__(self, terms: dict[Monomial, Coefficient]) -> None:
        self.terms = terms

    @classmethod
    def constant(cls, value: Coefficient = 1.0) -> "Polynomial":
        """Return a multiple of the identity."""
        return cls({ONE: value})

    @classmethod
    def ladder(cls, mode: Label, up: int, down: int, weight: Coefficient = 1.0) -> "Polynomial":
        """Return weight · a†^up a^down."""
        return cls({frozenset([(mode, up, down)]): weight})

    @classmethod
    def quadrature(cls, mode: Label, phase: Coefficient, hbar: float) -> "Polynomial":
        """Return x cos φ + p sin φ, for phase = exp(iφ)."""
        weight = (hbar / 2) ** 0.5 * phase
        return cls.ladder(mode, 1, 0, weight) + cls.ladder(mode, 0, 1, xp.conj(weight))

    @classmethod
    def of_quadratures(cls, modes: Labels, q: Array, hbar: float) -> "Polynomial":
        """Return q·r for a vector q, or the symmetrised r·q·r for a matrix q.

        Here r = (1, x₀, p₀, x₁, p₁, ...), and q has no batch axis.
        """
        # r = change · v, for v = (1, a₀, a₀†, a₁, a₁†, ...).
        change = np.eye(1 + 2 * len(modes), dtype=complex)
        change[1:, 1:] = np.kron(np.eye(len(modes)), [[1, 1], [-1j, 1j]]) * (hbar / 2) ** 0.5
        if len(q.shape) == 1:
            q = q[:, None] * identity(len(change))[0]
        # Fold the form into its upper triangle, so that form[i, j] is all the weight of v_i v_j.
        form = change.T @ (q + xp.transposed(q) + 0j) @ change
        form = form * (np.triu(np.ones(form.shape)) - 0.5 * np.eye(len(change)))

        # The entry of a monomial that stands for each component of v.
        ladders: list[Any] = [None, *((mode, up, 1 - up) for mode in modes for up in (0, 1))]
        rows, columns = np.triu_indices(len(change)) if xp.traced(q) else form.nonzero()
        terms: dict[Monomial, Coefficient] = {ONE: 0.0}
        for i, j in zip(rows.tolist(), columns.tolist(), strict=True):
            first, second = ladders[i], ladders[j]
            on_one_mode = first and second and first[0] == second[0]
            if on_one_mode:
                monomial = frozenset([(first[0], first[1] + second[1], first[2] + second[2])])
                if i != j:
                    # The symmetrised a a† is a† a + 1/2.
                    terms[ONE] = terms[ONE] + 0.5 * form[i, j]
            else:
                monomial = frozenset(filter(None, (first, second)))
            terms[monomial] = terms.get(monomial, 0.0) + form[i, j]
        return cls(terms)

    @classmethod
    def sum(cls, summands: "Iterable[Polynomial]") -> "Polynomial":
        """Add polynomials, collecting equal monomials."""
        terms: dict[Monomial, Coefficient] = {}
        for summand in summands:
            for monomial, weight in summand.terms.items():
                terms[monomial] = terms[monomial] + weight if monomial in terms else weight
        return cls(terms)

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return Polynomial.sum([self, other])

    def scaled(self, factor: Coefficient) -> "Polynomial":
        """Multiply every weight by a factor."""
        return Polynomial({monomial: weight * factor for monomial, weight in self.terms.items()})

    def __matmul__(self, other: "Polynomial") -> "Polynomial":
        """Return the operator product, in normal order."""
        terms: dict[Monomial, Coefficient] = {}
        for (left, left_weight), (right, right_weight) in product(
            self.terms.items(), other.terms.items()
        ):
            joint_weight = left_weight * right_weight
            for monomial, count in _reordered(left, right):
                weight = joint_weight if count == 1 else joint_weight * count
                terms[monomial] = terms[monomial] + weight if monomial in terms else weight
        return Polynomial(terms)

    def adjoint(self) -> "Polynomial":
        """Return the Hermitian conjugate, which is still in normal order."""
        return Polynomial(
            {
                frozenset((mode, down, up) for mode, up, down in monomial): xp.conj(weight)
                for monomial, weight in self.terms.items()
            }
        )

    @property
    def is_one(self) -> bool:
        """Whether this is the identity, with a weight that is an ordinary float."""
        weight = self.terms.get(ONE)
        return len(self.terms) == 1 and isinstance(weight, float) and weight == 1

    @property
    def degree(self) -> int:
        """The largest number of ladder operators in one monomial."""
        return max(map(degree_of, self.terms), default=0)

    @property
    def modes(self) -> Labels:
        """The modes that appear in any monomial."""
        return tuple(dict.fromkeys(mode for monomial in self.terms for mode, _, _ in monomial))

    @property
    def sources(self) -> Labels:
        """The ket and bra variables that the polynomial differentiates by (see `derivatives`)."""
        return tuple(
            dict.fromkeys(label for monomial in self.terms for label, _ in derivatives(monomial))
        )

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
        """Add each coefficient at its positions in a flat array of shape (batch, size).

        `positions` has one list for each monomial, in the order of `terms`.
        """
        monomial_index = np.repeat(np.arange(len(positions)), [len(places) for places in positions])
        flat_positions = np.array(
            [place for places in positions for place in places], dtype=np.intp
        )
        return xp.segment_sum(xp.take(self.coefficients(), monomial_index, 1), flat_positions, size)

    def hessian(self, sources: Labels) -> Array:
        """Return the symmetric H with polynomial = v·H·v/2, for v = (1, *sources).

        The degree must be at most 2. H has shape (batch, 1 + sources, 1 + sources).
        """
        size = 1 + len(sources)
        column = {source: 1 + i for i, source in enumerate(sources)}
        positions = []
        for monomial in self.terms:
            factors = []
            for source, power in derivatives(monomial):
                factors += [column[source]] * power
            # A monomial of degree below 2 is padded with the constant v₀ = 1.
            i, j, *_ = *factors, 0, 0
            positions.append([i * size + j, j * size + i])
        return self.tensor(positions, size * size).reshape(-1, size, size)

    def is_hermitian(self) -> bool:
        """Whether the polynomial is constant in the parameters and equals its adjoint."""
        if xp.traced(*self.terms.values()):
            return False
        adjoint_terms = self.adjoint().terms
        return all(
            np.all(adjoint_terms.get(monomial, 0) == weight)
            for monomial, weight in self.terms.items()
        )
