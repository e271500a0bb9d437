"""An operator as a function of the amplitudes α of some modes, and a matrix on the other wires.

    O(α) = Σ_f c_f(α) M_f

The normal symbol is the mean in a coherent state, ⟨α|O|α⟩. Putting the ladder operators in another
order before they are replaced by numbers gives a sharper function, in which

    a†^u a^d  becomes  Σ_k (−s)^k k! C(u, k) C(d, k) α*^(u−k) α^(d−k),

with s = 1/2 for Weyl's symmetric order and s = 1 for the antinormal one. The normal symbol's least
value lies above the lowest eigenvalue. For a polynomial, the antinormal symbol's lies below it.
Other operators have no such symbol here: see `Ordering.ANTINORMAL`.

A *word* is the product of a term's factors on one mode. It is *written* if one of them is written
out in the Fock basis: a matrix on the levels, or a projector.
"""

from collections.abc import Iterator, Mapping
from enum import Enum, auto
from functools import reduce
from itertools import product
from math import ceil, comb, factorial, prod
from operator import matmul
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from ...fock.bands import as_sparse
from ...fock.hamiltonians import bands_of, photon_shift
from ...gaussian.maps import Displace, PlacedMap
from ...gaussian.operators import (
    FockProjector,
    GaussianFactor,
    LevelMatrix,
    PolynomialFactor,
    Shape,
    TermSum,
)
from ...gaussian.polynomial import Polynomial
from ...runtime.labels import Label, Labels

# Where the searching order changes from normal to symmetric, in photons. Tuned: below about 0.5 the
# symbol of n would stop rising with |α|, and a large value would blur narrow wells near the origin.
_BLENDING_PHOTONS = 2.0
# A matrix with more levels than this is taken to be a truncation of an operator that goes on.
# Tuned: the false wells at a smaller edge are cheap to hold.
_TRUNCATION_LEVELS = 30
# The last levels of such a matrix, which feel its edge. It is tuned together with the number above.
_EDGE_LEVELS = 3
# The balance radius is capped here, so that the powers of α do not overflow.
_LARGEST_RADIUS = 1e12


class Ordering(Enum):
    """How the operators of a mode become numbers."""

    #: The exact mean in a coherent state.
    NORMAL = auto()
    #: Symmetric order, which does not blur a narrow well. Displacements and rotations are pure
    #: phases. Near the vacuum it turns into normal order, because the symmetric symbol of n is
    #: negative there, and would invent wells for every mode that n multiplies.
    SEARCHING = auto()
    #: The same, but a term with a net displacement or rotation is dropped, because its ripples
    #: trap a descent.
    SMOOTH = auto()
    #: Normal order, but a displacement is a pure phase, so that a cosine keeps its curvature.
    CURVATURE = auto()
    #: Antinormal order, for the terms that are polynomials. The others get stand-ins, which are not
    #: lower bounds: a displacement is a pure phase, the ladder operators beside it stay in normal
    #: order, a matrix or a projector keeps its normal symbol, and a rotation is left out.
    ANTINORMAL = auto()


class Ladder(NamedTuple):
    """a†^up a^down."""

    up: int
    down: int


#: The factors of one term that act on one mode, from left to right.
Word = tuple[Any, ...]


class MatrixFactor(NamedTuple):
    """The part of a term that acts on the wires which are not replaced by amplitudes."""

    on_qubits: Shape
    on_modes: frozenset[tuple[Label, Word]]

    @property
    def wires(self) -> set[Label]:
        qubits = {qubit for qubit, _ in self.on_qubits.word}
        qubits.update(qubit for factor in self.on_qubits.matrices for qubit in factor.wires)
        return qubits | {mode for mode, _ in self.on_modes}

    def matrices(self, levels: Mapping[Label, int]) -> list[sparse.csr_array]:
        """One for each member of the batch, or one for all, on the wires of `levels`."""
        chain = tuple(factor for mode, word in self.on_modes for factor in _as_chain(mode, word))
        operator = TermSum({self.on_qubits._replace(chain=chain): Polynomial.constant()})
        return _sparse_matrices(operator, levels)


def _as_chain(mode: Label, word: Word) -> tuple[Any, ...]:
    return tuple(
        PolynomialFactor(Polynomial.ladder(mode, *factor)) if isinstance(factor, Ladder) else factor
        for factor in word
    )


def _sparse_matrices(operator: TermSum, levels: Mapping[Label, int]) -> list[sparse.csr_array]:
    if not levels:
        return [sparse.csr_array(np.ones((1, 1), complex))]
    bands = bands_of(operator, tuple(levels), tuple(levels.values()))
    if not bands.values:
        return [sparse.csr_array((prod(levels.values()),) * 2, dtype=complex)]
    values, columns = bands.flattened()
    return [as_sparse(member[None], columns) for member in values]


def _choices(factor: Any) -> list[tuple[Any, list[tuple[Label, Any]]]]:
    """A factor as a sum of weights times products of operators on single modes.

    A generator admits only the factors that pass `is_banded`. So a Gaussian factor on several modes
    is a displacement, and one on a single mode is a displacement or a rotation.
    """
    if isinstance(factor, PolynomialFactor):
        return [
            (weight, [(mode, Ladder(up, down)) for mode, up, down in monomial])
            for monomial, weight in factor.polynomial.terms.items()
        ]
    if not factor.wires:  # A Gaussian factor on no modes is the number exp(c).
        return [(np.exp(factor.step.action().c), [])]
    if len(factor.wires) == 1:
        return [(1.0, [(factor.wires[0], factor)])]
    if isinstance(factor, FockProjector):
        pairs = zip(factor.wires, factor.photons, strict=True)
        return [(1.0, [(mode, FockProjector((mode,), (photons,))) for mode, photons in pairs])]
    shifts = factor.step.action().alpha
    displacements = [
        (mode, GaussianFactor(PlacedMap.of(Displace(shifts[:, k : k + 1]), (mode,))))
        for k, mode in enumerate(factor.wires)
    ]
    return [(1.0, displacements)]


def product_terms(operator: TermSum) -> Iterator[tuple[Any, Shape, dict[Label, Word]]]:
    """Each term as a weight, an operator on the qubits, and a word for each mode."""
    for shape, polynomial in operator.terms.items():
        on_qubits = Shape(shape.word, shape.matrices)
        for chosen in product(*map(_choices, (PolynomialFactor(polynomial), *shape.chain))):
            words: dict[Label, Word] = {}
            for _, factors in chosen:
                for mode, factor in factors:
                    words[mode] = (*words.get(mode, ()), factor)
            weight = prod(weight for weight, _ in chosen)
            if np.any(weight):
                yield weight, on_qubits, words


def is_monomial(word: Word) -> bool:
    return len(word) == 1 and isinstance(word[0], Ladder)


def written_size(word: Word) -> int:
    """The levels outside which its matrices and projectors vanish; 0 if it has none."""
    sizes = [factor.matrix.shape[-1] for factor in word if isinstance(factor, LevelMatrix)]
    sizes += [factor.photons[0] + 1 for factor in word if isinstance(factor, FockProjector)]
    return max(sizes, default=0)


def written_reach(word: Word) -> int:
    """About the levels that a word with a matrix or a projector acts on; 0 if it has neither.

    The factors around the matrix carry its levels upwards: a ladder operator by the photons that it
    moves, and D(β) by |β| in √n. Only the tail of a displaced state lies further out.
    """
    written = [k for k, factor in enumerate(word) if written_size((factor,))]
    if not written:
        return 0
    reaches = []
    # The levels may be carried towards the bra, on the left, or towards the ket, on the right.
    for outer_factors in (word[: written[-1]], word[written[0] + 1 :]):
        photons, distance = written_size(word), 0.0
        for factor in outer_factors:
            if isinstance(factor, Ladder):
                photons += abs(factor.up - factor.down)
            elif isinstance(factor, GaussianFactor):
                action = factor.step.action()
                distance += np.abs(action.alpha).max() if isinstance(action, Displace) else 0
        reaches.append(photons + ceil(distance * (2 * photons**0.5 + distance)))
    return max(reaches)


def _degree(word: Word) -> int:
    return sum(factor.up + factor.down for factor in word if isinstance(factor, Ladder))


def coherent_amplitudes(alphas: np.ndarray, levels: int) -> np.ndarray:
    """⟨n|α⟩, with shape (points, levels)."""
    photons, column = np.arange(levels), alphas[:, None] + 1e-300 + 0j
    logarithms = photons * np.log(column) - 0.5 * (np.abs(column) ** 2 + gammaln(photons + 1))
    return np.asarray(np.exp(logarithms))


class _WrittenWord:
    """A word with a matrix or a projector in it. It gives its normal symbol in every ordering."""

    def __init__(self, mode: Label, word: Word, hides_edge: bool) -> None:
        operator = TermSum({Shape(chain=_as_chain(mode, word)): Polynomial.constant()})
        self.levels = written_size(word) + photon_shift(operator, mode, written_size(word))
        # A displacement has hundreds of bands, which are far faster to multiply as a sparse matrix.
        factors = [
            MatrixFactor(Shape(), frozenset({(mode, (factor,))})).matrices({mode: self.levels})
            for factor in word
        ]
        self.matrices = [
            reduce(matmul, (matrices[member % len(matrices)] for matrices in factors))
            for member in range(max(map(len, factors)))
        ]
        sizes = [factor.matrix.shape[-1] for factor in word if isinstance(factor, LevelMatrix)]
        self.edge = min(sizes) if hides_edge and min(sizes, default=0) > _TRUNCATION_LEVELS else 0

    def __call__(self, alphas: np.ndarray, members: np.ndarray, _: Ordering) -> np.ndarray:
        values = np.zeros(len(alphas), complex)
        # Six units past the last level, a coherent state has less than exp(−36) on the matrix.
        is_near = np.abs(alphas) < (self.edge**0.5 or self.levels**0.5 + 6)
        for member, matrix in enumerate(self.matrices):
            chosen = is_near & (members % len(self.matrices) == member)
            kets = coherent_amplitudes(alphas[chosen], self.levels).T
            if self.edge:
                kets[self.edge - _EDGE_LEVELS :] = 0
                kets /= np.linalg.norm(kets, axis=0)
            values[chosen] = (kets.conj() * (matrix @ kets)).sum(0)
        return values


class _UnitaryWord:
    """A word of ladder operators, displacements and rotations.

    Each keeps a Bargmann function in the form p(z) exp(c + γz), with a polynomial p. A coherent
    state has p = 1 and γ = α, and the overlap with ⟨α| is exp(−|α|²/2) times the value at z = α*.
    `parts` holds the coefficients of p as `polynomial`, and γ as `centre`. The factors act as

        a†:  p → z p,               D(β):       p(z) → p(z − β*),     γ → γ + β,
        a:   p → p′ + γ p,          exp(iθn):   p(z) → p(exp(iθ) z),  γ → exp(iθ) γ,

    and D(β) also gives the normalised coherent state the phase Im(βγ*).
    """

    def __init__(self, word: Word) -> None:
        self.steps = [f if isinstance(f, Ladder) else f.step.action() for f in reversed(word)]
        unitaries = [step for step in self.steps if not isinstance(step, Ladder)]
        shifts = [step.alpha[:, 0] for step in unitaries if isinstance(step, Displace)]
        turns = [step.U[:, 0, 0] for step in unitaries if not isinstance(step, Displace)]
        self.shift = sum(shifts, np.zeros(1))
        self.angle = np.angle(prod(turns, start=np.ones(1)))

    def __call__(self, alphas: np.ndarray, members: np.ndarray, ordering: Ordering) -> np.ndarray:
        prefactor, exponent = self.parts(alphas, members)
        if ordering is Ordering.NORMAL:
            return np.asarray(prefactor * np.exp(exponent))
        angles, rotates = self.angle[members % len(self.angle)], self.rotates(members)
        if ordering is Ordering.SEARCHING:
            # A rotation by θ about α₀ has the exponent iφ + (exp(iθ) − 1) |α − α₀|², and the
            # classical phase φ + θ |α − α₀|². The ratio below tends to 0 with θ.
            ratios = (angles - np.sin(angles)) / (2 * np.sin(angles / 2) ** 2 + 1e-300)
            return np.asarray(prefactor * np.exp(1j * (exponent.imag - ratios * exponent.real)))
        values = prefactor * np.exp(np.where(rotates, exponent, 1j * exponent.imag))
        if ordering is Ordering.SMOOTH:
            return np.where(rotates | (self.shift[members % len(self.shift)] != 0), 0, values)
        return np.where(rotates & (ordering is Ordering.ANTINORMAL), 0, values)

    def rotates(self, members: np.ndarray) -> np.ndarray:
        """Whether it has a net rotation in each of these members of the batch."""
        return np.asarray(self.angle[members % len(self.angle)] != 0)

    def parts(self, alphas: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normal symbol as a polynomial prefactor and an exponent."""
        polynomial: list[Any] = [np.ones(len(alphas), complex)]
        centre, exponent = alphas, np.zeros(len(alphas), complex)
        for step in self.steps:
            if isinstance(step, Ladder):
                for _ in range(step.down):
                    slopes = [k * weight for k, weight in enumerate(polynomial)][1:]
                    pairs = zip(polynomial, [*slopes, 0], strict=True)
                    polynomial = [centre * weight + slope for weight, slope in pairs]
                polynomial = [0] * step.up + polynomial
            elif isinstance(step, Displace):
                shift = step.alpha[members % len(step.alpha), 0]
                polynomial = [
                    sum(
                        comb(j, k) * (-shift.conj()) ** (j - k) * polynomial[j]
                        for j in range(k, len(polynomial))
                    )
                    for k in range(len(polynomial))
                ]
                exponent = exponent + 1j * (shift * centre.conj()).imag
                centre = centre + shift
            else:
                turn = step.U[members % len(step.U), 0, 0]
                polynomial = [weight * turn**k for k, weight in enumerate(polynomial)]
                centre = centre * turn
        gap = centre - alphas
        exponent = exponent - 0.5 * np.abs(gap) ** 2 + 1j * (alphas.conj() * gap).imag
        return sum(w * alphas.conj() ** k for k, w in enumerate(polynomial)), exponent  # type: ignore[return-value]


class Symbol:
    """The functions c_f(α) and the `factors` M_f of an operator with plain NumPy weights.

    Amplitudes have the shape (points, modes), and `members` (points,) says which member of the
    batch each point belongs to.

    A large matrix drops to zero at its last level, and a coherent state smooths that step into a
    slope, on which a drive would seem to find a resonance. With `hides_edges`, the coherent state
    is cut off below that level.
    """

    def __init__(
        self, operator: TermSum, modes: Labels, batch: int, hides_edges: bool = False
    ) -> None:
        self.modes = modes
        factors = {MatrixFactor(Shape(), frozenset()): 0}
        weights, owners, term_words = [np.zeros(batch)], [0], [list[tuple[int, Word]]()]
        for weight, on_qubits, words in product_terms(operator):
            others = frozenset(entry for entry in words.items() if entry[0] not in modes)
            owners.append(factors.setdefault(MatrixFactor(on_qubits, others), len(factors)))
            weights.append(np.broadcast_to(weight, batch))
            term_words.append([(k, words[mode]) for k, mode in enumerate(modes) if mode in words])
        #: The first is the identity.
        self.factors = list(factors)
        self._weights = np.array(weights, complex)  # (terms, batch)
        self._summation = sparse.csr_array((np.ones(len(owners)), (owners, range(len(owners)))))
        self._degrees = np.array([sum(_degree(word) for _, word in term) for term in term_words])

        # Each distinct word is evaluated once, as a row of a table. Row 0 is the constant 1.
        distinct = dict.fromkeys(entry for term in term_words for entry in term)
        monomials = [(0, (Ladder(0, 0),)), *(entry for entry in distinct if is_monomial(entry[1]))]
        general = [entry for entry in distinct if not is_monomial(entry[1])]
        rows = {entry: row for row, entry in enumerate(monomials + general)}
        self._rows = np.zeros((len(term_words), max(1, *map(len, term_words))), int)
        for term, entries in enumerate(term_words):
            self._rows[term, : len(entries)] = [rows[entry] for entry in entries]
        self._places, self._ups, self._downs = np.array([(k, *w[0]) for k, w in monomials]).T
        self._contractions = [
            np.array([[factorial(k) * comb(w[0].up, k) * comb(w[0].down, k)] for _, w in monomials])
            for k in range(1 + np.minimum(self._ups, self._downs).max())
        ]
        self._general: list[tuple[int, _WrittenWord | _UnitaryWord]] = [
            (
                k,
                _WrittenWord(modes[k], word, hides_edges)
                if written_size(word)
                else _UnitaryWord(word),
            )
            for k, word in general
        ]
        self._unitaries = [word for _, word in self._general if isinstance(word, _UnitaryWord)]

    @property
    def largest_shift(self) -> float:
        """The largest |β| of a displacement. Its ripples have the period π/|β| in α."""
        return max((float(np.abs(word.shift).max()) for word in self._unitaries), default=0.0)

    @property
    def largest_angle(self) -> float:
        """The largest angle θ of a rotation. Its ripples have the period 2π/θ in |α|²."""
        return max((float(np.abs(word.angle).max()) for word in self._unitaries), default=0.0)

    def balance_radius(self, norms: np.ndarray) -> float:
        """The |α| past which every term outweighs the sum of all those of any one lower degree.

        `norms` has the norm of each factor. By Fujiwara's bound, the roots of Σ c_d r^d lie within
        2 max |c_d / c_top|^(1/(top − d)). So along a ray on which the leading terms do not cancel,
        they decide the sign of the symbol past twice this radius.
        """
        sizes = np.abs(self._weights) * (self._summation.T @ norms)[:, None]
        written = [word.levels for _, word in self._general if isinstance(word, _WrittenWord)]
        radius, degrees = max(written, default=1) ** 0.5, np.unique(self._degrees)
        # In a commutator with a displacement or a matrix, the highest powers cancel and leave lower
        # ones. So such a term is counted at each lower degree as well.
        is_general = (self._rows >= len(self._places)).any(1)
        for high in degrees[1:]:
            weakest = np.where(sizes > 0, sizes, np.inf)[self._degrees == high].min(0)
            for low in degrees[degrees < high]:
                is_counted = (self._degrees == low) | (is_general & (self._degrees > low))
                ratio = (sizes[is_counted].sum(0) * (1 + self.largest_shift) / weakest).max()
                radius = max(radius, ratio ** (1 / (high - low)))
        return float(min(radius, _LARGEST_RADIUS))

    def coefficients(
        self, alphas: np.ndarray, members: np.ndarray, ordering: Ordering
    ) -> tuple[np.ndarray, np.ndarray]:
        """The c_f, and the sum of the moduli of the terms in each, with shape (factors, points)."""
        rows = [word(alphas[:, k], members, ordering)[None] for k, word in self._general]
        terms = self._terms([self._monomials(alphas.T, ordering), *rows], members)
        return self._summation @ terms, self._summation @ np.abs(terms)

    def rotating_sizes(self, alphas: np.ndarray, members: np.ndarray) -> np.ndarray:
        """About the norm near α of the terms with a rotation in them, as (factors, points).

        A rotation joins distant points of phase space, as parity does for a cat, so no function of
        one point describes it.
        """
        table = [np.abs(self._monomials(np.abs(alphas.T) + 1, Ordering.NORMAL))]
        never = np.zeros(len(alphas), bool)
        rotates = [never] * len(table[0])
        for k, word in self._general:
            if isinstance(word, _UnitaryWord):
                table.append(word.parts(np.abs(alphas[:, k]) + 1, members)[0][None])
            else:
                table.append(word(alphas[:, k], members, Ordering.NORMAL)[None])
            rotates.append(word.rotates(members) if isinstance(word, _UnitaryWord) else never)
        has_rotation = np.array(rotates)[self._rows].any(1)
        return np.asarray(self._summation @ (np.abs(self._terms(table, members)) * has_rotation))

    def _terms(self, rows: list[np.ndarray], members: np.ndarray) -> np.ndarray:
        table = np.concatenate(rows)
        terms = self._weights[:, members]
        for column in self._rows.T:
            terms *= table[column]
        return np.asarray(terms)

    def _monomials(self, alphas: np.ndarray, ordering: Ordering) -> np.ndarray:
        """For amplitudes (modes, points), the symbols (monomials, points)."""
        powers = np.ones((1 + max(self._ups.max(), self._downs.max()), *alphas.shape), complex)
        for power in range(1, len(powers)):
            powers[power] = powers[power - 1] * alphas
        places, conjugates = self._places, powers.conj()
        values = conjugates[self._ups, places] * powers[self._downs, places]
        if ordering in (Ordering.NORMAL, Ordering.CURVATURE):
            return np.asarray(values)
        # `order` is the s of the module's docstring. To search, it rises from 0 at the vacuum to
        # 1/2, as s = (1 − exp(−(|α|² / _BLENDING_PHOTONS)²)) / 2.
        order: Any = 1.0
        if ordering is not Ordering.ANTINORMAL:
            order = -0.5 * np.expm1(-((np.abs(alphas) ** 2 / _BLENDING_PHOTONS) ** 2))[places]
        for k, ways in enumerate(self._contractions[1:], start=1):
            ups, downs = np.maximum(self._ups - k, 0), np.maximum(self._downs - k, 0)
            values += ways * (-order) ** k * conjugates[ups, places] * powers[downs, places]
        return np.asarray(values)
