"""Observables: sums of (qubit operator) ⊗ (polynomial) · (Gaussian gates and projectors)."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .. import xp
from ..runtime.labels import Label, Labels
from ..xp import Array
from .linalg import is_long
from .maps import PlacedMap, Recipe
from .polynomial import Coefficient, Polynomial

PAULI = {
    "X": np.array([[[0, 1], [1, 0]]], complex),
    "Y": np.array([[[0, -1j], [1j, 0]]]),
    "Z": np.array([[[1, 0], [0, -1]]], complex),
}
# The gates that turn X and Y into Z.
TO_Z = {
    "X": np.array([[1, 1], [1, -1]]) / np.sqrt(2),
    "Y": np.array([[1, -1j], [1, 1j]]) / np.sqrt(2),
}
Word = frozenset[tuple[Label, str]]


@dataclass(frozen=True, eq=False, slots=True)
class QubitMatrix:
    """Any matrix on qubits: dense with shape (batch, d, d), or one SciPy sparse matrix."""

    wires: Labels
    matrix: Array

    @property
    def sparse(self) -> bool:
        return hasattr(self.matrix, "tocoo")

    def adjoint(self) -> "QubitMatrix":
        matrix = self.matrix.conj().T if self.sparse else xp.dagger(self.matrix)
        return QubitMatrix(self.wires, matrix)


@dataclass(frozen=True, slots=True)
class FockProjector:
    wires: Labels
    photons: tuple[int, ...]

    def adjoint(self) -> "FockProjector":
        return self


@dataclass(frozen=True, eq=False, slots=True)
class LevelMatrix:
    """A matrix (batch, d, d) on the lowest d levels of one mode, and zero above them."""

    wires: Labels
    matrix: Array

    def adjoint(self) -> "LevelMatrix":
        return LevelMatrix(self.wires, xp.dagger(self.matrix))


@dataclass(frozen=True, eq=False, slots=True)
class GaussianFactor:
    """A Gaussian unitary. An involution, such as parity, is its own adjoint."""

    step: PlacedMap
    involution: bool = False

    @property
    def wires(self) -> Labels:
        return self.step.inputs

    def adjoint(self) -> "GaussianFactor":
        return self if self.involution else GaussianFactor(self.step.adjoint())


@dataclass(frozen=True, eq=False, slots=True)
class PolynomialFactor:
    """A polynomial to the right of a factor that it does not commute with."""

    polynomial: Polynomial

    @property
    def wires(self) -> Labels:
        return self.polynomial.modes

    def adjoint(self) -> "PolynomialFactor":
        return PolynomialFactor(self.polynomial.adjoint())


ModeFactor = FockProjector | LevelMatrix | GaussianFactor | PolynomialFactor


class Shape(NamedTuple):
    """Everything in a term but its leading polynomial. Factors are listed left to right."""

    word: Word = frozenset()
    matrices: tuple[QubitMatrix, ...] = ()
    chain: tuple[ModeFactor, ...] = ()
    # What acts on modes in Fock form, once a read-out has separated it from the chain.
    on_levels: tuple[ModeFactor, ...] = ()


def _word_product(left: Word, right: Word) -> tuple[Word, complex]:
    letters, phase = dict(left), 1 + 0j
    for qubit, letter in right:
        first = letters.pop(qubit, None)
        if first is None:
            letters[qubit] = letter
        elif first != letter:
            (letters[qubit],) = set("XYZ") - {first, letter}
            phase *= 1j if first + letter in "XYZX" else -1j
    return frozenset(letters.items()), phase


def _touched(factors: Iterable[QubitMatrix | ModeFactor]) -> set[Label]:
    return {wire for factor in factors for wire in factor.wires}


def _chain_product(left: Sequence[ModeFactor], right: Sequence[ModeFactor]) -> list[ModeFactor]:
    """Join two chains, cancelling involutions and repeated projectors that meet."""
    chain = list(left)
    for factor in right:
        wires = set(factor.wires)
        at = next((i for i in reversed(range(len(chain))) if wires & set(chain[i].wires)), None)
        last = None if at is None else chain[at]
        if at is not None and _is_involution(last) and _is_involution(factor):
            del chain[at]
        elif not (isinstance(factor, FockProjector) and factor == last):
            chain.append(factor)
    return chain


def _is_involution(factor: ModeFactor | None) -> bool:
    return isinstance(factor, GaussianFactor) and factor.involution


def _term_product(
    left: Shape, first: Polynomial, right: Shape, second: Polynomial
) -> tuple[Shape, Polynomial]:
    blocked = _touched(left.matrices)
    late = [QubitMatrix((q,), PAULI[letter]) for q, letter in right.word if q in blocked]
    word, phase = _word_product(left.word, frozenset(e for e in right.word if e[0] not in blocked))
    if left.chain and _touched(left.chain) & set(second.modes):
        polynomial, chain = first, [*left.chain, PolynomialFactor(second), *right.chain]
    else:
        polynomial, chain = first @ second, _chain_product(left.chain, right.chain)
    shape = Shape(word, (*left.matrices, *late, *right.matrices), tuple(chain))
    return shape, polynomial if phase == 1 else polynomial.scaled(phase)


class TermSum:
    """A sum of terms word · matrices ⊗ polynomial · chain."""

    __slots__ = ("terms",)

    def __init__(self, terms: dict[Shape, Polynomial]) -> None:
        self.terms = terms

    @classmethod
    def identity(cls) -> "TermSum":
        return cls.polynomial(Polynomial.constant())

    @classmethod
    def polynomial(cls, polynomial: Polynomial) -> "TermSum":
        return cls({Shape(): polynomial})

    @classmethod
    def pauli(cls, qubit: Label, letter: str) -> "TermSum":
        return cls({Shape(word=frozenset([(qubit, letter)])): Polynomial.constant()})

    @classmethod
    def factor(cls, factor: QubitMatrix | ModeFactor) -> "TermSum":
        if isinstance(factor, QubitMatrix):
            return cls({Shape(matrices=(factor,)): Polynomial.constant()})
        return cls({Shape(chain=(factor,)): Polynomial.constant()})

    @classmethod
    def collect(cls, terms: Iterable[tuple[Shape, Polynomial]]) -> "TermSum":
        alike: dict[Shape, list[Polynomial]] = {}
        for shape, polynomial in terms:
            alike.setdefault(shape, []).append(polynomial)
        return cls({shape: Polynomial.sum(polynomials) for shape, polynomials in alike.items()})

    @classmethod
    def sum(cls, summands: Iterable["TermSum"]) -> "TermSum":
        return cls.collect(term for summand in summands for term in summand.terms.items())

    @classmethod
    def product(cls, factors: Iterable["TermSum"]) -> "TermSum":
        total = None
        for factor in factors:
            total = factor if total is None else total @ factor
        return cls.identity() if total is None else total

    @property
    def counts_photons(self) -> bool:
        return any(isinstance(f, FockProjector) for shape in self.terms for f in shape.chain)

    @property
    def needs_levels(self) -> bool:
        return any(type(f) is LevelMatrix for shape in self.terms for f in shape.chain)

    @property
    def is_projector(self) -> bool:
        """Whether it is a product of Fock projectors on different modes."""
        if len(self.terms) != 1:
            return False
        ((shape, polynomial),) = self.terms.items()
        wires = [wire for factor in shape.chain for wire in factor.wires]
        return (
            polynomial.is_one
            and not (shape.word or shape.matrices)
            and len(set(wires)) == len(wires)
            and all(isinstance(factor, FockProjector) for factor in shape.chain)
        )

    @property
    def weights(self) -> list[Coefficient]:
        return [
            weight for polynomial in self.terms.values() for weight in polynomial.terms.values()
        ]

    @property
    def arrays(self) -> list[Array]:
        """Its weights, and the numbers inside its factors that may be traced or broadcast."""
        found = self.weights
        for shape in self.terms:
            found += [factor.matrix for factor in shape.matrices if not factor.sparse]
            for factor in shape.chain:
                if isinstance(factor, PolynomialFactor):
                    found += factor.polynomial.terms.values()
                elif isinstance(factor, LevelMatrix):
                    found.append(factor.matrix)
                elif isinstance(factor, GaussianFactor):
                    found += [x for x in factor.step.recipe.build().parts() if x is not None]
        return found

    @property
    def traced(self) -> bool:
        return xp.traced(*self.arrays)

    @property
    def rate(self) -> Array:
        """The size of its largest coefficient, for each member of the batch."""
        sizes = (abs(xp.detach(weight)) for weight in self.weights)
        return reduce(xp.maximum, sizes, np.zeros(1))

    def extended(self) -> "TermSum":
        """The same operator with coefficients whose sums and products keep 32 digits."""
        return self._with_weights(lambda weight: xp.extended(weight + np.zeros(1)))

    def rounded(self) -> "TermSum":
        return self._with_weights(xp.rounded)

    def _with_weights(self, change: Callable[[Coefficient], Coefficient]) -> "TermSum":
        def changed(polynomial: Polynomial) -> Polynomial:
            return Polynomial({monomial: change(w) for monomial, w in polynomial.terms.items()})

        def within(shape: Shape) -> Shape:
            chain = (
                PolynomialFactor(changed(f.polynomial)) if isinstance(f, PolynomialFactor) else f
                for f in shape.chain
            )
            return shape._replace(chain=tuple(chain))

        return TermSum({within(shape): changed(p) for shape, p in self.terms.items()})

    def with_arrays(self, change: Callable[[Array], Array]) -> "TermSum":
        """Change each of its `arrays`."""

        def changed(factor: Any) -> Any:
            if isinstance(factor, GaussianFactor):
                action = factor.step.recipe.build()
                parts = (None if x is None else change(x) for x in action.parts())
                step = factor.step._replace(recipe=Recipe.of(type(action)(*parts)))
                return GaussianFactor(step, factor.involution)
            if isinstance(factor, LevelMatrix | QubitMatrix) and not hasattr(
                factor.matrix, "tocoo"
            ):
                return type(factor)(factor.wires, change(factor.matrix))
            return factor

        return TermSum(
            {
                Shape(shape.word, *(tuple(map(changed, each)) for each in shape[1:])): polynomial
                for shape, polynomial in self._with_weights(change).terms.items()
            }
        )

    def times(self, time: Coefficient, size: float = 1.0) -> "TermSum":
        """H·t, in extended precision if its phases are long. A term may be as large as `size`."""
        if any(map(xp.is_extended, self.weights)) or is_long(
            size * self.rate * abs(xp.detach(time))
        ):
            return self.extended().scaled(xp.extended(time))
        return self.scaled(time)

    def scaled(self, factor: Coefficient) -> "TermSum":
        return TermSum({shape: p.scaled(factor) for shape, p in self.terms.items()})

    def __matmul__(self, other: "TermSum") -> "TermSum":
        return TermSum.collect(
            _term_product(*left, *right)
            for left in self.terms.items()
            for right in other.terms.items()
        )

    def adjoint(self) -> "TermSum":
        return TermSum.sum(
            TermSum.product(
                [
                    *(TermSum.factor(f.adjoint()) for f in reversed(shape.chain + shape.matrices)),
                    TermSum({Shape(word=shape.word): polynomial.adjoint()}),
                ]
            )
            for shape, polynomial in self.terms.items()
        )

    def equals_its_adjoint(self) -> bool:
        """Compare the two normal forms by value. It can miss an identity, but not invent one."""
        mine, mirror = self._normal_form(), self.adjoint()._normal_form()
        scale = max((np.abs(weight).max() for weight in mine.values()), default=0)
        return all(
            np.abs(mine.get(key, 0) - mirror.get(key, 0)).max() <= 1e-13 * scale
            for key in mine.keys() | mirror.keys()
        )

    def _normal_form(self) -> dict[Hashable, np.ndarray]:
        form: dict[Hashable, np.ndarray] = {}
        for shape, polynomial in self.terms.items():
            factors = (*shape.matrices, *shape.chain)
            # Factors on different wires commute, so only the order on each wire matters.
            prints = [(factor.wires, _fingerprint(factor)) for factor in factors]
            order = frozenset(
                (wire, tuple(entry for entry in prints if wire in entry[0]))
                for wire in _touched(factors)
            )
            for monomial, weight in polynomial.terms.items():
                key = shape.word, order, monomial
                form[key] = form.get(key, 0) + np.asarray(weight)
        return form


def _digits(x: Array) -> Hashable:
    return None if x is None else (np.round(x + 0j, 12) + 0.0).tobytes()


def _fingerprint(factor: QubitMatrix | ModeFactor) -> Hashable:
    if isinstance(factor, QubitMatrix):
        if not factor.sparse:
            return _digits(factor.matrix)
        entries = factor.matrix.tocsr().sorted_indices()
        return _digits(entries.data), entries.indices.tobytes(), entries.indptr.tobytes()
    if isinstance(factor, LevelMatrix):
        return _digits(factor.matrix)
    if isinstance(factor, GaussianFactor):
        return tuple(map(_digits, factor.step.action().parts()))
    if isinstance(factor, PolynomialFactor):
        return frozenset((m, _digits(w)) for m, w in factor.polynomial.terms.items())
    return factor
