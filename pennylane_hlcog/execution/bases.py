"""Find how to measure an operator wire by wire, and what value it then has in each shot.

A shot reads each wire in one *basis*. A qubit gives a bit, perhaps after a unitary. A mode gives a
photon number, one quadrature, or a heterodyne outcome α. A *setting* is a choice of basis for some
wires, and a `ShotFunction`, or *piece*, is a setting with a function of what a shot shows in it.

Each term of an operator is a product of factors, so a piece is found for each factor, and they are
multiplied. `eigenvalues` needs one setting for all the terms, as `qml.sample` does. `estimators`
needs only the right mean, so each term may have its own setting, and may use heterodyne detection.

A term is a polynomial in the ladder operators, times a `Shape`. That holds a Pauli `word`, other
`matrices` on qubits, and a `chain` of factors on modes, such as parities and projectors. A monomial
is a set of entries (mode, raises, lowers), each standing for a†^raises a^lowers. With shots a batch
runs one member at a time, so the index [0] on a factor's arrays only drops their batch axis.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from math import comb, factorial

import numpy as np
import pennylane as qml
from scipy.linalg import schur
from scipy.special import eval_hermitenorm, perm

from ..lcog.gaussian.maps import Displace
from ..lcog.gaussian.operators import (
    PAULI,
    TO_Z,
    FockProjector,
    GaussianFactor,
    LevelMatrix,
    ModeFactor,
    QubitMatrix,
    Shape,
    TermSum,
)
from ..lcog.gaussian.polynomial import Monomial, Polynomial
from ..lcog.readout.high_moments import leading_weight
from ..lcog.runtime.error_estimates import EPSILON, WARN_AT_ONCE, Cause
from ..lcog.runtime.labels import Hidden, Label, Labels

#: What each wire showed, as an array of shape (shots,).
Samples = Mapping[Label, np.ndarray]
Function = Callable[[Samples], np.ndarray]

# The constants below are set by hand. If they are too strict, an observable is refused, or its
# terms are measured in separate shots. If they are too lax, a small term is neglected.
# The relative size below which a coefficient is rounding.
_ROUNDING = 1e-12
# Two angles, or two unitaries, are the same basis if they agree to this many decimals.
_BASIS_DECIMALS = 12
# A matrix is normal if its Schur form is diagonal to this relative accuracy.
_NORMALITY = 1e-9
# Eigenvalues are rounded to this many digits of the largest.
_EIGENVALUE_DIGITS = 13


@dataclass(frozen=True, slots=True)
class Eigenbasis:
    """Bits, read after a unitary on some qubits. `key` stands for that unitary in comparisons."""

    qubits: Labels = ()
    key: Hashable = None
    unitary: np.ndarray | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Quadrature:
    """x cos φ + p sin φ at hbar = 1, for φ in [0, π)."""

    phi: float

    @classmethod
    def along(cls, direction: complex) -> "Quadrature":
        """Return the quadrature with φ = arg(direction), modulo π."""
        phi = round(np.angle(direction) % np.pi, _BASIS_DECIMALS)
        # An angle just below π has been rounded up to it, and is the same quadrature as 0.
        return cls(float(phi % round(np.pi, _BASIS_DECIMALS)))


BIT = Eigenbasis()  # the computational basis
PHOTONS = "photons"
HETERODYNE = "heterodyne"
Basis = Eigenbasis | Quadrature | str
Setting = dict[Label, Basis]


def partner(mode: Label) -> Label:
    """Return the label that holds Re α of a heterodyne outcome. The mode's own holds Im α."""
    return Hidden(("heterodyne", mode))


def all_in(basis: Basis, wires: Labels) -> Setting:
    """Return the setting that reads all these wires in one basis."""
    return dict.fromkeys(wires, basis)


def compatible(first: Setting, second: Setting) -> bool:
    """Return whether two settings agree on every wire that they share."""
    return all(first.get(wire, basis) == basis for wire, basis in second.items())


@dataclass(slots=True)
class ShotFunction:
    """A function of one shot in some bases. `value` takes and returns all the shots at once."""

    bases: Setting
    value: Function
    is_raw: bool = False  # whether the user sees the shots, and so how they are correlated


class NotDiagonal(Exception):
    """No one choice of bases gives the operator's value in each shot."""


def _combined(
    pieces: Iterable[ShotFunction], combine: Callable[..., np.ndarray], neutral: float
) -> ShotFunction:
    """Return the sum or the product of some pieces, whose settings must be compatible."""
    pieces = list(pieces)
    bases: Setting = {}
    for piece in pieces:
        if not compatible(bases, piece.bases):
            raise NotDiagonal
        bases.update(piece.bases)

    def value(samples: Samples) -> np.ndarray:
        return reduce(combine, (piece.value(samples) for piece in pieces), np.array(neutral))

    return ShotFunction(bases, value)


# Factors on qubits.


def number_of(samples: Samples, qubits: Labels) -> np.ndarray:
    """Return the binary number that the qubits spell in each shot, with the first bit highest."""
    number = np.array(0)
    for qubit in qubits:
        number = 2 * number + samples[qubit]
    return number


def in_basis(qubits: Labels, unitary: np.ndarray) -> Setting:
    """Return the setting that applies a unitary to these qubits, and then reads their bits."""
    # Adding 0.0 turns −0.0, whose bytes differ, into 0.0.
    key = (np.round(unitary + 0j, _BASIS_DECIMALS) + 0.0).tobytes()
    return dict.fromkeys(qubits, Eigenbasis(qubits, key, unitary))


def matrix_piece(qubits: Labels, matrix: np.ndarray) -> ShotFunction:
    """Return the piece that gives the eigenvalue of a normal matrix, of shape (2ⁿ, 2ⁿ)."""
    values = np.diag(matrix)
    bases = all_in(BIT, qubits)
    if np.count_nonzero(matrix) > np.count_nonzero(values):
        # The Schur form of a normal matrix is diagonal, and its vectors are always orthonormal.
        triangle, vectors = schur(matrix, output="complex")
        largest = np.abs(triangle).max()
        if np.abs(np.triu(triangle, 1)).max() > _NORMALITY * largest:
            raise NotDiagonal
        # Equal eigenvalues must be equal keys in `qml.counts`.
        decimals = _EIGENVALUE_DIGITS - int(np.ceil(np.log10(largest)))
        values = np.diag(triangle).round(decimals)
        bases = in_basis(qubits, vectors.conj().T)
    return ShotFunction(bases, lambda samples: values[number_of(samples, qubits)])


def pauli_piece(qubit: Label, letter: str) -> ShotFunction:
    """Return the piece that gives the value ±1 of a Pauli operator."""
    bases = all_in(BIT, (qubit,)) if letter == "Z" else in_basis((qubit,), TO_Z[letter])
    return ShotFunction(bases, lambda samples: 1.0 - 2 * samples[qubit])


def _dense(factor: QubitMatrix, wires: Labels) -> np.ndarray:
    """Return a factor as a dense matrix on these wires, which include its own."""
    matrix = factor.matrix.toarray() if factor.sparse else factor.matrix[0]
    return np.asarray(qml.math.expand_matrix(matrix, list(factor.wires), list(wires)))


def _qubit_pieces(shape: Shape) -> list[ShotFunction]:
    """Return a term's pieces on qubits. Factors that share wires are multiplied into one."""
    covered = {wire for factor in shape.matrices for wire in factor.wires}
    paulis = [
        QubitMatrix((qubit,), PAULI[letter]) for qubit, letter in shape.word if qubit in covered
    ]
    clusters: list[list[QubitMatrix]] = []
    for factor in (*paulis, *shape.matrices):
        separate = []
        overlapping = []
        for cluster in clusters:
            if any(set(other.wires) & set(factor.wires) for other in cluster):
                overlapping += cluster
            else:
                separate.append(cluster)
        clusters = [*separate, [*overlapping, factor]]
    pieces = [pauli_piece(qubit, letter) for qubit, letter in shape.word if qubit not in covered]
    for cluster in clusters:
        wires = tuple(dict.fromkeys(wire for factor in cluster for wire in factor.wires))
        product = reduce(np.matmul, (_dense(factor, wires) for factor in cluster))
        pieces.append(matrix_piece(wires, product))
    return pieces


# Factors on modes.


def _factor_piece(factor: ModeFactor) -> ShotFunction:
    """Return the piece of one factor in a term's chain of operators on modes."""
    wires = factor.wires
    if isinstance(factor, FockProjector):

        def matches(samples: Samples) -> np.ndarray:
            photons = np.stack([samples[wire] for wire in wires], 1)
            return np.asarray((photons == factor.photons).all(1))

        return ShotFunction(all_in(PHOTONS, wires), matches)
    if isinstance(factor, LevelMatrix):
        values = np.append(np.diag(factor.matrix[0]), 0)  # The last is for all the higher levels.
        if np.count_nonzero(factor.matrix) > np.count_nonzero(values):
            raise NotDiagonal
        last = len(values) - 1
        return ShotFunction(
            all_in(PHOTONS, wires), lambda samples: values[np.minimum(samples[wires[0]], last)]
        )
    if isinstance(factor, GaussianFactor):
        return _gaussian_piece(factor)
    return _polynomial_piece(factor.polynomial)


def _gaussian_piece(factor: GaussianFactor) -> ShotFunction:
    """Return the piece of a parity (−1)ⁿ, a displacement, or a rotation e^c Π_j u_j^(n_j)."""
    wires = factor.wires
    counting = all_in(PHOTONS, wires)
    if factor.involution:  # Only the parity of one mode is marked as an involution.
        return ShotFunction(counting, lambda samples: 1.0 - 2 * (samples[wires[0]] % 2))
    action = factor.step.action()
    if isinstance(action, Displace):
        return _combined(map(_displacement_piece, wires, action.alpha[0]), np.multiply, 1.0)
    # With only the parts U and c, a `GaussianMap` is e^c times the interferometer U. If the
    # diagonal entries of U have modulus 1, it has no others, and so mixes no modes.
    diagonal = np.ones(len(wires)) if action.U is None else np.diag(action.U[0])
    is_passive = all(part is None for part in (action.K, action.t, action.A, action.b))
    if not is_passive or not np.allclose(np.abs(diagonal), 1, rtol=0, atol=_ROUNDING):
        raise NotDiagonal
    prefactor = np.exp(0 if action.c is None else action.c[0])

    def value(samples: Samples) -> np.ndarray:
        phases = [u ** samples[wire] for u, wire in zip(diagonal, wires, strict=True)]
        return np.asarray(prefactor * np.prod(phases, 0))

    return ShotFunction(counting, value)


def _displacement_piece(mode: Label, alpha: complex) -> ShotFunction:
    """Return the piece of D(α) = exp(ik x_φ), where x_φ is at right angles to α and |k| = √2|α|."""
    basis = Quadrature.along(-1j * alpha)
    wavenumber = 2**0.5 * (alpha * np.exp(-1j * basis.phi)).imag
    bases: Setting = {mode: basis} if alpha else {}  # D(0) = 1 needs no measurement.
    return ShotFunction(bases, lambda samples: np.exp(1j * wavenumber * samples.get(mode, 0.0)))


def _basis_for(polynomial: Polynomial, mode: Label) -> Basis:
    """Return the basis of one mode in which a polynomial is diagonal, or else `HETERODYNE`.

    Write its part of degree d in this mode, for one cofactor on the other modes, as

        Σ_k C(d, k) r_k a†^k a^(d−k).

    That is a function of n if only the middle entry of r, with 2k = d, is not zero. It is a normal-
    ordered power of the quadrature at the angle φ if r_(k+1) = e^{2iφ} r_k for every k.
    """
    rows_by_part: dict[tuple[Monomial, int], np.ndarray] = {}
    for monomial, weight in polynomial.terms.items():
        for entry in monomial:
            its_mode, raises, lowers = entry
            if its_mode == mode:
                degree = raises + lowers
                part = monomial - {entry}, degree
                row = rows_by_part.setdefault(part, np.zeros(degree + 1, complex))
                row[raises] = np.ravel(weight)[0] / comb(degree, raises)
    rows = rows_by_part.values()
    noise = _ROUNDING * max(np.abs(row).max() for row in rows)

    def conserves_photons(row: np.ndarray) -> bool:
        is_off_middle = 2 * np.arange(len(row)) != len(row) - 1
        return bool((np.abs(row[is_off_middle]) <= noise).all())

    if all(map(conserves_photons, rows)):
        return PHOTONS
    largest = max(rows, key=lambda row: abs(row[0]))
    basis = Quadrature.along(np.sqrt(largest[1] * np.conj(largest[0])))
    ratio = np.exp(2j * basis.phi)
    # The angle has been rounded too, so this test allows more noise.
    is_power = all(np.abs(row[1:] - ratio * row[:-1]).max() <= 10 * noise for row in rows)
    return basis if is_power else HETERODYNE


def _ladder_values(
    basis: Basis, mode: Label, raises: int, lowers: int, samples: Samples
) -> np.ndarray:
    """Return what a†^j a^k contributes to each shot, for j = `raises` and k = `lowers`."""
    drawn = samples[mode]
    if basis == PHOTONS:
        # a†^j a^j = n! / (n − j)!, and the other monomials have no diagonal.
        return np.asarray(perm(drawn, raises).round() * (raises == lowers))
    if isinstance(basis, Quadrature):
        # `_basis_for` has checked that the monomials of degree d add up to w e^{−idφ} :Xᵈ:, where
        # w is the weight of a†ᵈ and X = a e^{−iφ} + a† e^{iφ} = √2 x_φ. And :Xᵈ: is the Hermite
        # polynomial He_d(X). So a†ᵈ is given the value of the whole sum, and the others nothing.
        hermite = eval_hermitenorm(raises, 2**0.5 * drawn) * np.exp(-1j * raises * basis.phi)
        return np.asarray(hermite * (lowers == 0))
    # Heterodyne outcomes give the means of antinormally ordered products, and
    # a†^j a^k = Σ_m (−1)^m m! C(j, m) C(k, m) a^(k−m) a†^(j−m).
    alpha = samples[partner(mode)] + 1j * drawn
    terms = []
    for m in range(min(raises, lowers) + 1):
        weight = (-1) ** m * factorial(m) * comb(raises, m) * comb(lowers, m)
        terms.append(weight * alpha.conj() ** (raises - m) * alpha ** (lowers - m))
    return np.sum(terms, 0)


def _polynomial_piece(polynomial: Polynomial, allow_heterodyne: bool = False) -> ShotFunction:
    """Return the piece of a polynomial in the ladder operators.

    Heterodyne detection gives an unbiased estimate of any polynomial, but not its eigenvalues.
    """
    bases = {mode: _basis_for(polynomial, mode) for mode in polynomial.modes}
    if HETERODYNE in bases.values() and not allow_heterodyne:
        raise NotDiagonal

    def value(samples: Samples) -> np.ndarray:
        total = np.array(0.0)
        total_of_moduli = np.array(0.0)
        for monomial, weight in polynomial.terms.items():
            factors = (_ladder_values(bases[entry[0]], *entry, samples) for entry in monomial)
            term = reduce(np.multiply, factors, np.ravel(weight)[0])
            total = total + term
            total_of_moduli = total_of_moduli + np.abs(term)
        if polynomial.degree > 2 and total.size:
            # The terms of a high power can cancel, and leave ε Σ|term| of rounding behind.
            scale = max(np.abs(total).mean(), leading_weight([polynomial]).max())
            WARN_AT_ONCE.add_rounding(EPSILON * float(total_of_moduli.mean() / scale), Cause.POWERS)
        return total

    return ShotFunction(bases, value)


# Whole operators.


def _term_piece(
    shape: Shape, polynomial: Polynomial, allow_heterodyne: bool = False
) -> ShotFunction:
    """Return the product of the pieces of one term's factors."""
    on_modes = [_polynomial_piece(polynomial, allow_heterodyne), *map(_factor_piece, shape.chain)]
    return _combined([*_qubit_pieces(shape), *on_modes], np.multiply, 1.0)


def eigenvalues(operator: TermSum) -> ShotFunction:
    """Return the piece that gives an operator's eigenvalue in each shot, or raise `NotDiagonal`."""
    return _combined((_term_piece(*term) for term in operator.terms.items()), np.add, 0.0)


def estimators(operator: TermSum) -> list[ShotFunction]:
    """Return pieces whose means add up to the expectation value, or raise `NotDiagonal`."""
    pieces = []
    for shape, polynomial in operator.terms.items():
        try:
            pieces.append(_term_piece(shape, polynomial))
        except NotDiagonal:
            # Heterodyne detection adds noise, so it is kept to the parts that need it.
            for part in _split_by_modes(polynomial):
                pieces.append(_term_piece(shape, part, allow_heterodyne=True))
    return pieces


def _split_by_modes(polynomial: Polynomial) -> list[Polynomial]:
    """Split a polynomial into parts, each with the monomials on one set of modes."""
    parts: dict[frozenset[Label], Polynomial] = {}
    for monomial, weight in polynomial.terms.items():
        modes = frozenset(mode for mode, _, _ in monomial)
        parts.setdefault(modes, Polynomial({})).terms[monomial] = weight
    return list(parts.values())
