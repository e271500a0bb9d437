"""How to measure an operator wire by wire, and its value in each shot."""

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

Samples = Mapping[Label, np.ndarray]
Function = Callable[[Samples], np.ndarray]
_ROUNDING = 1e-12


@dataclass(frozen=True, slots=True)
class Eigenbasis:
    """Bits, read after a unitary on some qubits. `BIT` has none."""

    qubits: Labels = ()
    key: Hashable = None
    unitary: np.ndarray | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Quadrature:
    """x cos φ + p sin φ at hbar = 1, for φ in [0, π)."""

    phi: float

    @classmethod
    def along(cls, direction: complex) -> "Quadrature":
        return cls(float(round(np.angle(direction) % np.pi, 12) % round(np.pi, 12)))


BIT, PHOTONS, HETERODYNE = Eigenbasis(), "photons", "heterodyne"
Basis = Eigenbasis | Quadrature | str
Setting = dict[Label, Basis]


def partner(mode: Label) -> Label:
    """The label of the real part of a heterodyne outcome; the mode's own has the imaginary."""
    return Hidden(("heterodyne", mode))


def all_in(basis: Basis, wires: Labels) -> Setting:
    return dict.fromkeys(wires, basis)


def compatible(first: Setting, second: Setting) -> bool:
    return all(first.get(wire, basis) == basis for wire, basis in second.items())


@dataclass(slots=True)
class ShotFunction:
    """A function of one shot in some bases."""

    bases: Setting
    value: Function
    is_raw: bool = False  # whether the user sees the shots, and so how they are correlated


class NotDiagonal(Exception):
    """No one choice of bases gives the operator's value in each shot."""


def _joined(
    pieces: Iterable[ShotFunction], combine: Callable[..., np.ndarray], empty: float
) -> ShotFunction:
    pieces = list(pieces)
    bases: Setting = {}
    for piece in pieces:
        if not compatible(bases, piece.bases):
            raise NotDiagonal
        bases.update(piece.bases)
    return ShotFunction(
        bases, lambda s: reduce(combine, (p.value(s) for p in pieces), np.array(empty))
    )


def number_of(samples: Samples, qubits: Labels) -> np.ndarray:
    return reduce(lambda high, q: 2 * high + samples[q], qubits, np.array(0))


def in_basis(qubits: Labels, unitary: np.ndarray) -> Setting:
    key = (np.round(unitary + 0j, 12) + 0.0).tobytes()
    return dict.fromkeys(qubits, Eigenbasis(qubits, key, unitary))


def matrix_piece(qubits: Labels, matrix: np.ndarray) -> ShotFunction:
    values, bases = np.diag(matrix), all_in(BIT, qubits)
    if np.count_nonzero(matrix) > np.count_nonzero(values):
        triangle, vectors = schur(matrix, output="complex")
        if np.abs(np.triu(triangle, 1)).max() > 1e-9 * np.abs(triangle).max():
            raise NotDiagonal
        # Equal eigenvalues must be equal keys in `qml.counts`.
        digits = 13 - int(np.ceil(np.log10(np.abs(triangle).max())))
        values, bases = np.diag(triangle).round(digits), in_basis(qubits, vectors.conj().T)
    return ShotFunction(bases, lambda samples: values[number_of(samples, qubits)])


def pauli_piece(qubit: Label, letter: str) -> ShotFunction:
    bases = all_in(BIT, (qubit,)) if letter == "Z" else in_basis((qubit,), TO_Z[letter])
    return ShotFunction(bases, lambda samples: 1.0 - 2 * samples[qubit])


def _dense(factor: QubitMatrix, wires: Labels) -> np.ndarray:
    matrix = factor.matrix.toarray() if factor.sparse else factor.matrix[0]
    return np.asarray(qml.math.expand_matrix(matrix, list(factor.wires), list(wires)))


def _qubit_pieces(shape: Shape) -> list[ShotFunction]:
    """One piece for each set of factors that share wires."""
    covered = {wire for factor in shape.matrices for wire in factor.wires}
    letters = [QubitMatrix((q,), PAULI[p]) for q, p in shape.word if q in covered]
    clusters: list[list[QubitMatrix]] = []
    for factor in (*letters, *shape.matrices):
        meets = [c for c in clusters if any(set(f.wires) & set(factor.wires) for f in c)]
        clusters = [c for c in clusters if not any(c is m for m in meets)]
        clusters.append([*(f for cluster in meets for f in cluster), factor])
    pieces = [pauli_piece(q, p) for q, p in shape.word if q not in covered]
    for cluster in clusters:
        wires = tuple(dict.fromkeys(wire for factor in cluster for wire in factor.wires))
        pieces.append(matrix_piece(wires, reduce(np.matmul, (_dense(f, wires) for f in cluster))))
    return pieces


def _factor_piece(factor: ModeFactor) -> ShotFunction:
    wires, counted = factor.wires, all_in(PHOTONS, factor.wires)
    if isinstance(factor, FockProjector):
        return ShotFunction(
            counted, lambda s: (np.stack([s[w] for w in wires], 1) == factor.photons).all(1)
        )
    if isinstance(factor, LevelMatrix):
        values = np.append(np.diag(factor.matrix[0]), 0)
        if np.count_nonzero(factor.matrix) > np.count_nonzero(values):
            raise NotDiagonal
        return ShotFunction(counted, lambda s: values[np.minimum(s[wires[0]], len(values) - 1)])
    if not isinstance(factor, GaussianFactor):
        return _polynomial_piece(factor.polynomial)
    if factor.involution:
        return ShotFunction(counted, lambda samples: 1.0 - 2 * (samples[wires[0]] % 2))
    action = factor.step.action()
    if isinstance(action, Displace):
        return _joined(map(_wave, wires, action.alpha[0]), np.multiply, 1.0)
    turns = np.ones(len(wires)) if action.U is None else np.diag(action.U[0])
    passive = all(part is None for part in (action.K, action.t, action.A, action.b))
    if not passive or not np.allclose(np.abs(turns), 1, rtol=0, atol=_ROUNDING):
        raise NotDiagonal
    phase = np.exp(0 if action.c is None else action.c[0])
    return ShotFunction(
        counted,
        lambda s: phase * np.prod([t ** s[w] for t, w in zip(turns, wires, strict=True)], 0),
    )


def _wave(mode: Label, alpha: complex) -> ShotFunction:
    """D(α) is a plane wave in the quadrature at right angles to α."""
    basis = Quadrature.along(-1j * alpha)
    k = 2**0.5 * (alpha * np.exp(-1j * basis.phi)).imag
    return ShotFunction({mode: basis} if alpha else {}, lambda s: np.exp(1j * k * s.get(mode, 0.0)))


def _basis_for(polynomial: Polynomial, mode: Label) -> Basis:
    """The basis of one mode in which a polynomial is diagonal, or else `HETERODYNE`."""
    # For each degree in this mode and each cofactor, the weights by the power of a†.
    rows: dict[tuple[Monomial, int], np.ndarray] = {}
    for monomial, weight in polynomial.terms.items():
        for own in (entry for entry in monomial if entry[0] == mode):
            degree = own[1] + own[2]
            row = rows.setdefault((monomial - {own}, degree), np.zeros(degree + 1, complex))
            row[own[1]] = np.ravel(weight)[0] / comb(degree, own[1])
    noise = _ROUNDING * max(np.abs(row).max() for row in rows.values())
    if all(
        (np.abs(row[2 * np.arange(len(row)) + 1 != len(row)]) <= noise).all()
        for row in rows.values()
    ):
        return PHOTONS
    largest = max(rows.values(), key=lambda row: abs(row[0]))
    basis = Quadrature.along(np.sqrt(largest[1] * np.conj(largest[0])))
    turn = np.exp(2j * basis.phi)
    is_power = all(np.abs(row[1:] - turn * row[:-1]).max() <= 10 * noise for row in rows.values())
    return basis if is_power else HETERODYNE


def _ladder_values(basis: Basis, mode: Label, up: int, down: int, samples: Samples) -> np.ndarray:
    """What a†^up a^down contributes to each shot."""
    drawn = samples[mode]
    if basis == PHOTONS:
        return np.asarray(perm(drawn, up).round() * (up == down))
    if isinstance(basis, Quadrature):
        # In a power of a quadrature, the monomials of degree d add up to :(a + a†)ᵈ:, which is the
        # Hermite polynomial He_d(a + a†). So a†ᵈ contributes that, and the others nothing.
        hermite = eval_hermitenorm(up, 2**0.5 * drawn) * np.exp(-1j * up * basis.phi)
        return np.asarray(hermite * (down == 0))
    alpha = samples[partner(mode)] + 1j * drawn
    weights = [
        (-1) ** k * factorial(k) * comb(up, k) * comb(down, k) for k in range(min(up, down) + 1)
    ]
    return np.sum(
        [w * alpha.conj() ** (up - k) * alpha ** (down - k) for k, w in enumerate(weights)], 0
    )


def _polynomial_piece(polynomial: Polynomial, heterodyne: bool = False) -> ShotFunction:
    """A heterodyne gives an unbiased estimate of any polynomial, but not its eigenvalues."""
    bases = {mode: _basis_for(polynomial, mode) for mode in polynomial.modes}
    if HETERODYNE in bases.values() and not heterodyne:
        raise NotDiagonal

    def value(samples: Samples) -> np.ndarray:
        total, sizes = np.array(0.0), np.array(0.0)
        for monomial, weight in polynomial.terms.items():
            factors = (_ladder_values(bases[entry[0]], *entry, samples) for entry in monomial)
            term = reduce(np.multiply, factors, np.ravel(weight)[0])
            total, sizes = total + term, sizes + np.abs(term)
        if polynomial.degree > 2 and total.size:
            scale = max(np.abs(total).mean(), leading_weight([polynomial]).max())
            WARN_AT_ONCE.add_rounding(EPSILON * float(sizes.mean() / scale), Cause.POWERS)
        return total

    return ShotFunction(bases, value)


def _term_piece(shape: Shape, polynomial: Polynomial, heterodyne: bool = False) -> ShotFunction:
    on_modes = [_polynomial_piece(polynomial, heterodyne), *map(_factor_piece, shape.chain)]
    return _joined([*_qubit_pieces(shape), *on_modes], np.multiply, 1.0)


def eigenvalues(operator: TermSum) -> ShotFunction:
    """The operator's own value in each shot, or `NotDiagonal`."""
    return _joined((_term_piece(*term) for term in operator.terms.items()), np.add, 0.0)


def estimators(operator: TermSum) -> list[ShotFunction]:
    """Pieces whose means add up to the expectation value, or `NotDiagonal`."""
    pieces = []
    for shape, polynomial in operator.terms.items():
        try:
            pieces.append(_term_piece(shape, polynomial))
        except NotDiagonal:
            pieces += [_term_piece(shape, part, True) for part in _by_modes(polynomial)]
    return pieces


def _by_modes(polynomial: Polynomial) -> list[Polynomial]:
    parts: dict[frozenset[Label], Polynomial] = {}
    for monomial, weight in polynomial.terms.items():
        modes = frozenset(mode for mode, _, _ in monomial)
        parts.setdefault(modes, Polynomial({})).terms[monomial] = weight
    return list(parts.values())
