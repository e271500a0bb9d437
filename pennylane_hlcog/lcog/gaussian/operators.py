"""Observables, Hamiltonians and jump operators on qubits and modes, in symbolic form.

A `TermSum` is a sum of terms, each of which is the product, from left to right,

    (Pauli word) · (matrices on qubits) ⊗ (polynomial in a† and a) · (chain of mode factors).

The *chain* holds what cannot be merged into the leading normal-ordered polynomial: Gaussian
unitaries, Fock projectors, matrices on Fock levels, and polynomials that stand to the right of one
of those. Everything but the leading polynomial is the term's `Shape`. Terms with equal shapes are
collected by adding their polynomials. Factors that hold arrays are compared by identity, because
the values of traced arrays (those being differentiated or compiled) may not be known.
"""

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
# A product of Pauli operators, as pairs (qubit, "X", "Y" or "Z").
Word = frozenset[tuple[Label, str]]

# Set by hand, to allow for rounding: weights that differ by less than this, relative to the largest
# one, count as equal in `equals_its_adjoint`. A smaller value misses Hermitian operators, and a
# larger one lets an anti-Hermitian part of that size pass.
_WEIGHT_TOLERANCE = 1e-13
# Set by hand, with the same effects: the decimals to which the arrays of factors are compared. This
# one is absolute, so entries below 5e-13 count as zero however large their term's weight is.
_COMPARED_DECIMALS = 12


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
    """The projector |n><n| on these photon numbers of these modes."""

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
    """A Gaussian unitary.

    `involution` marks the parity of one mode, which is its own adjoint and inverse. Nothing else
    may be marked, since any two marked factors that meet on a wire cancel without being compared.
    """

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
    # What acts on modes in Fock form, once a read-out has separated it from the chain. That must be
    # the last step: products, adjoints, comparisons and `TermSum.arrays` ignore this field.
    on_levels: tuple[ModeFactor, ...] = ()


def _word_product(left: Word, right: Word) -> tuple[Word, complex]:
    """Multiply two Pauli words, and return the resulting word and its phase."""
    letters = dict(left)
    phase = 1 + 0j
    for qubit, right_letter in right:
        left_letter = letters.pop(qubit, None)
        if left_letter is None:
            letters[qubit] = right_letter
        elif left_letter != right_letter:
            # Two different Paulis give the third, times i if they are in cyclic order.
            (letters[qubit],) = set("XYZ") - {left_letter, right_letter}
            phase *= 1j if left_letter + right_letter in "XYZX" else -1j
    return frozenset(letters.items()), phase


def _touched(factors: Iterable[QubitMatrix | ModeFactor]) -> set[Label]:
    """Return the wires that any of these factors acts on."""
    return {wire for factor in factors for wire in factor.wires}


def _chain_product(left: Sequence[ModeFactor], right: Sequence[ModeFactor]) -> list[ModeFactor]:
    """Join two chains, cancelling involutions and repeated projectors that meet."""
    chain = list(left)
    for factor in right:
        position = _last_on_wires(chain, set(factor.wires))
        if position is None:
            chain.append(factor)
            continue
        neighbour = chain[position]
        if _is_involution(neighbour) and _is_involution(factor):
            del chain[position]
        elif not (isinstance(factor, FockProjector) and factor == neighbour):
            chain.append(factor)
    return chain


def _last_on_wires(chain: Sequence[ModeFactor], wires: set[Label]) -> int | None:
    """Return the position of the last factor that acts on any of these wires, if there is one."""
    for position in reversed(range(len(chain))):
        if not wires.isdisjoint(chain[position].wires):
            return position
    return None


def _is_involution(factor: ModeFactor) -> bool:
    """Whether the factor is marked as squaring to the identity, as the parity of a mode is."""
    return isinstance(factor, GaussianFactor) and factor.involution


def _term_product(
    left: Shape, left_polynomial: Polynomial, right: Shape, right_polynomial: Polynomial
) -> tuple[Shape, Polynomial]:
    """Multiply two terms, and bring the product back to the standard order of factors."""
    # A Pauli on the right joins the leading word, unless a matrix on its qubit is in the way. Then
    # it stays where it is, as one more matrix.
    blocked = _touched(left.matrices)
    blocked_paulis = [
        QubitMatrix((qubit,), PAULI[letter]) for qubit, letter in right.word if qubit in blocked
    ]
    free_paulis = frozenset(pauli for pauli in right.word if pauli[0] not in blocked)
    word, phase = _word_product(left.word, free_paulis)

    # Likewise the right polynomial joins the leading one, unless the left chain is in the way.
    if left.chain and _touched(left.chain) & set(right_polynomial.modes):
        polynomial = left_polynomial
        chain = [*left.chain, PolynomialFactor(right_polynomial), *right.chain]
    else:
        polynomial = left_polynomial @ right_polynomial
        chain = _chain_product(left.chain, right.chain)
    shape = Shape(word, (*left.matrices, *blocked_paulis, *right.matrices), tuple(chain))
    return shape, polynomial if phase == 1 else polynomial.scaled(phase)


class TermSum:
    """An operator, as the leading polynomial of each `Shape`. `@` is the operator product."""

    __slots__ = ("terms",)

    def __init__(self, terms: dict[Shape, Polynomial]) -> None:
        self.terms = terms

    @classmethod
    def identity(cls) -> "TermSum":
        """Return the identity operator."""
        return cls.polynomial(Polynomial.constant())

    @classmethod
    def polynomial(cls, polynomial: Polynomial) -> "TermSum":
        """Return the operator that is only this polynomial."""
        return cls({Shape(): polynomial})

    @classmethod
    def pauli(cls, qubit: Label, letter: str) -> "TermSum":
        """Return the Pauli operator "X", "Y" or "Z" on one qubit."""
        return cls({Shape(word=frozenset([(qubit, letter)])): Polynomial.constant()})

    @classmethod
    def factor(cls, factor: QubitMatrix | ModeFactor) -> "TermSum":
        """Return the operator that is only this factor."""
        if isinstance(factor, QubitMatrix):
            return cls({Shape(matrices=(factor,)): Polynomial.constant()})
        return cls({Shape(chain=(factor,)): Polynomial.constant()})

    @classmethod
    def collect(cls, terms: Iterable[tuple[Shape, Polynomial]]) -> "TermSum":
        """Add terms, merging those of equal shape."""
        alike: dict[Shape, list[Polynomial]] = {}
        for shape, polynomial in terms:
            alike.setdefault(shape, []).append(polynomial)
        return cls({shape: Polynomial.sum(polynomials) for shape, polynomials in alike.items()})

    @classmethod
    def sum(cls, summands: Iterable["TermSum"]) -> "TermSum":
        """Add operators."""
        return cls.collect(term for summand in summands for term in summand.terms.items())

    @classmethod
    def product(cls, factors: Iterable["TermSum"]) -> "TermSum":
        """Multiply operators, given from left to right."""
        total = None
        for factor in factors:
            total = factor if total is None else total @ factor
        return cls.identity() if total is None else total

    @property
    def counts_photons(self) -> bool:
        """Whether any term has a Fock projector."""
        return any(isinstance(f, FockProjector) for shape in self.terms for f in shape.chain)

    @property
    def needs_levels(self) -> bool:
        """Whether any term has a matrix on Fock levels."""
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
        """The coefficients of all the leading polynomials, in a new list."""
        return [
            weight for polynomial in self.terms.values() for weight in polynomial.terms.values()
        ]

    @property
    def arrays(self) -> list[Array]:
        """Its weights, and the numbers inside its factors that may be traced or broadcast."""
        arrays = self.weights
        for shape in self.terms:
            arrays += [factor.matrix for factor in shape.matrices if not factor.sparse]
            for factor in shape.chain:
                if isinstance(factor, PolynomialFactor):
                    arrays += factor.polynomial.terms.values()
                elif isinstance(factor, LevelMatrix):
                    arrays.append(factor.matrix)
                elif isinstance(factor, GaussianFactor):
                    arrays += [
                        part for part in factor.step.recipe.build().parts() if part is not None
                    ]
        return arrays

    @property
    def traced(self) -> bool:
        """Whether any of its numbers is being differentiated or compiled."""
        return xp.traced(*self.arrays)

    @property
    def rate(self) -> Array:
        """The modulus of its largest coefficient, for each batch member."""
        sizes = (abs(xp.detach(weight)) for weight in self.weights)
        return reduce(xp.maximum, sizes, np.zeros(1))

    def extended(self) -> "TermSum":
        """The same operator with coefficients whose sums and products keep 32 digits."""
        return self._with_weights(lambda weight: xp.extended(weight + np.zeros(1)))

    def rounded(self) -> "TermSum":
        """Return the same operator with coefficients in double precision."""
        return self._with_weights(xp.rounded)

    def _with_weights(self, change: Callable[[Coefficient], Coefficient]) -> "TermSum":
        """Apply a function to the weights of every polynomial, leading or in a chain."""

        def changed(polynomial: Polynomial) -> Polynomial:
            return Polynomial(
                {monomial: change(weight) for monomial, weight in polynomial.terms.items()}
            )

        def with_changed_chain(shape: Shape) -> Shape:
            chain = (
                PolynomialFactor(changed(factor.polynomial))
                if isinstance(factor, PolynomialFactor)
                else factor
                for factor in shape.chain
            )
            return shape._replace(chain=tuple(chain))

        return TermSum(
            {
                with_changed_chain(shape): changed(polynomial)
                for shape, polynomial in self.terms.items()
            }
        )

    def with_arrays(self, change: Callable[[Array], Array]) -> "TermSum":
        """Return the operator with a function applied to each of its `arrays`."""

        def changed(factor: Any) -> Any:
            if isinstance(factor, GaussianFactor):
                action = factor.step.recipe.build()
                parts = (None if part is None else change(part) for part in action.parts())
                step = factor.step._replace(recipe=Recipe.of(type(action)(*parts)))
                return GaussianFactor(step, factor.involution)
            is_matrix = isinstance(factor, LevelMatrix | QubitMatrix)
            if is_matrix and not hasattr(factor.matrix, "tocoo"):  # sparse matrices are constant
                return type(factor)(factor.wires, change(factor.matrix))
            return factor

        terms = {}
        for shape, polynomial in self._with_weights(change).terms.items():
            matrices = tuple(map(changed, shape.matrices))
            chain = tuple(map(changed, shape.chain))
            on_levels = tuple(map(changed, shape.on_levels))
            terms[Shape(shape.word, matrices, chain, on_levels)] = polynomial
        return TermSum(terms)

    def times(self, time: Coefficient, size: float = 1.0) -> "TermSum":
        """Return H·t, in extended precision if its phases are too long for double precision.

        `size` is how large the operator that a weight multiplies may be, so that the largest
        phase is about size · rate · t.
        """
        is_extended = any(map(xp.is_extended, self.weights))
        if is_extended or is_long(size * self.rate * abs(xp.detach(time))):
            return self.extended().scaled(xp.extended(time))
        return self.scaled(time)

    def scaled(self, factor: Coefficient) -> "TermSum":
        """Multiply the operator by a number, or by one for each batch member."""
        return TermSum(
            {shape: polynomial.scaled(factor) for shape, polynomial in self.terms.items()}
        )

    def __matmul__(self, other: "TermSum") -> "TermSum":
        return TermSum.collect(
            _term_product(*left, *right)
            for left in self.terms.items()
            for right in other.terms.items()
        )

    def adjoint(self) -> "TermSum":
        """Return the Hermitian conjugate, by multiplying each term's adjoint factors in reverse."""
        adjoint_terms = []
        for shape, polynomial in self.terms.items():
            factors = [
                TermSum.factor(factor.adjoint())
                for factor in reversed(shape.chain + shape.matrices)
            ]
            factors.append(TermSum({Shape(word=shape.word): polynomial.adjoint()}))
            adjoint_terms.append(TermSum.product(factors))
        return TermSum.sum(adjoint_terms)

    def equals_its_adjoint(self) -> bool:
        """Whether the operator and its adjoint have the same normal form, by value.

        It misses a Hermitian operator whose adjoint is written with other factors. It passes one
        that is not Hermitian only within `_WEIGHT_TOLERANCE` and `_COMPARED_DECIMALS`.
        """
        form = self._normal_form()
        adjoint_form = self.adjoint()._normal_form()
        scale = max((np.abs(weight).max() for weight in form.values()), default=0)
        return all(
            np.abs(form.get(key, 0) - adjoint_form.get(key, 0)).max() <= _WEIGHT_TOLERANCE * scale
            for key in form.keys() | adjoint_form.keys()
        )

    def _normal_form(self) -> dict[Hashable, np.ndarray]:
        """Return the weight of each product of factors, keyed by their values, not identities."""
        form: dict[Hashable, np.ndarray] = {}
        for shape, polynomial in self.terms.items():
            factors = (*shape.matrices, *shape.chain)
            # Factors on different wires commute, so only the order on each wire matters.
            fingerprints = [(factor.wires, _fingerprint(factor)) for factor in factors]
            order_on_wires = frozenset(
                (wire, tuple(entry for entry in fingerprints if wire in entry[0]))
                for wire in _touched(factors)
            )
            for monomial, weight in polynomial.terms.items():
                key = shape.word, order_on_wires, monomial
                form[key] = form.get(key, 0) + np.asarray(weight)
        return form


def _digits(values: Array) -> Hashable:
    """Return the rounded entries of an array as bytes. Adding 0.0 turns −0.0 into 0.0."""
    if values is None:
        return None
    return (np.round(values + 0j, _COMPARED_DECIMALS) + 0.0).tobytes()


def _leading_digits(values: Array, largest: float | None = None) -> Hashable:
    """Return `_digits` relative to the largest entry, if that is below 1.

    A matrix in small units may have a large coefficient, so its entries must not round to zero.
    """
    largest = float(np.abs(values).max(initial=0)) if largest is None else largest
    exponent = min(round(np.log2(largest)), 0) if 1e-300 < largest < np.inf else 0
    return exponent, _digits(values * 2.0**-exponent)


def _fingerprint(factor: QubitMatrix | ModeFactor) -> Hashable:
    """Return a key that is equal for factors whose numbers round to the same values."""
    if isinstance(factor, QubitMatrix):
        if not factor.sparse:
            return _leading_digits(factor.matrix)
        entries = factor.matrix.tocsr().sorted_indices()
        return _leading_digits(entries.data), entries.indices.tobytes(), entries.indptr.tobytes()
    if isinstance(factor, LevelMatrix):
        return _leading_digits(factor.matrix)
    if isinstance(factor, GaussianFactor):
        return tuple(map(_digits, factor.step.action().parts()))
    if isinstance(factor, PolynomialFactor):
        terms = factor.polynomial.terms
        largest = max((float(np.abs(weight).max()) for weight in terms.values()), default=0.0)
        return frozenset((key, _leading_digits(weight, largest)) for key, weight in terms.items())
    return factor
