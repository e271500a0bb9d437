"""A Hamiltonian as two parts that are each solved exactly: the qubits' own, and a Gaussian rest."""

from collections.abc import Sequence

import numpy as np

from ... import xp
from ...fock.hamiltonians import bands_of
from ...gaussian.operators import Shape, TermSum
from ...gaussian.polynomial import ONE, Monomial, Polynomial, degree_of
from ...runtime.labels import Hidden, Labels
from ...xp import Array
from ..drive import Drive

EACH_MODE = Hidden("each mode")


def qubit_and_mode_terms(operator: TermSum) -> tuple[TermSum, TermSum]:
    """The terms that touch no mode, and the others."""
    own, rest = {}, {}
    for shape, polynomial in operator.terms.items():
        others = dict(polynomial.terms)
        if not shape.chain and ONE in others:
            own[shape] = Polynomial({ONE: others.pop(ONE)})
        if others:
            rest[shape] = Polynomial(others)
    return TermSum(own), TermSum(rest)


def qubit_matrix(operator: TermSum, qubits: Labels) -> Array:
    """(1, d, d), of an operator that touches no mode."""
    size = 1 << len(qubits)
    if not operator.terms:
        return np.zeros((1, size, size), complex)
    values, columns = bands_of(operator, qubits, (2,) * len(qubits)).flattened()
    return (values[..., None] * np.eye(size)[columns]).sum(1)


def fastest_mode_frequency(operator: TermSum) -> float:
    """A bound on the frequencies of the quadratic terms: the largest row sum of their matrix."""
    row_sums: dict[object, float] = {}
    for polynomial in operator.terms.values():
        for monomial, weight in polynomial.terms.items():
            if degree_of(monomial) == 2:
                size = float(np.abs(xp.detach(weight)).max())
                for mode, creations, _ in monomial:
                    row_sums[mode] = row_sums.get(mode, 0) + creations * size
    return max(row_sums.values(), default=0.0)


def is_star(operator: TermSum) -> bool:
    """Whether each mode is only turned by a fixed frequency and pushed, apart from the others."""
    for shape, polynomial in operator.terms.items():
        allowed = {(1, 0), (0, 1), *[(1, 1)] * (shape == Shape())}
        if any(len(m) != 1 or next(iter(m))[1:] not in allowed for m in polynomial.terms):
            return False
    return True


def along_the_batch(operator: TermSum, modes: Labels) -> TermSum:
    """A star as an operator on `EACH_MODE`, with one member of the batch for each of its modes."""
    places, terms = {mode: k for k, mode in enumerate(modes)}, {}
    for shape, polynomial in operator.terms.items():
        alike: dict[tuple[int, int], list[tuple[int, Array]]] = {}
        for ((mode, up, down),), weight in polynomial.terms.items():
            alike.setdefault((up, down), []).append((places[mode], weight + np.zeros(1, complex)))
        weights: dict[Monomial, Array] = {}
        for powers, own in alike.items():
            at, values = zip(*own, strict=True)
            spread = xp.segment_sum(xp.concatenate(values, 0)[None], np.array(at), len(modes))
            weights[frozenset([(EACH_MODE, *powers)])] = spread[0]
        terms[shape] = Polynomial(weights)
    return TermSum(terms)


def areas(drive: Drive, begin: Array, length: Array) -> Sequence[Array]:
    """The integral (1,) of each profile over a time that lies within one piece."""
    piece = drive.piece_at(xp.detach(begin + 0.5 * length))[:, None]
    series = drive.within(piece, (begin + drive.start)[:, None], length[:, None])[0, :, 0]
    whole = series @ (1 / np.arange(1, series.shape[1] + 1)) * length
    return [whole[k : k + 1] for k in range(len(drive.parts))]


def fewest_levels(hamiltonian: TermSum, time: float, cut: float) -> list[int]:
    """For each mode that a constant force pushes, what Fock form would need at the very least.

    The push is taken to last only until the fastest term of all could have turned it round.
    """
    forces: dict[object, list[float]] = {}
    for polynomial in hamiltonian.terms.values():
        for (mode, up, down), weight in (
            (*m, w) for m, w in polynomial.terms.items() if len(m) == 1
        ):
            if (up, down) == (1, 0):
                forces.setdefault(mode, []).append(
                    float(np.abs(xp.detach(xp.rounded(weight))).max())
                )
    time, levels = min(time, 1 / (float(hamiltonian.rate.max()) + 1e-300)), np.arange(1, 30)
    # Two qubits can pull against each other.
    distances = np.array([max(2 * max(own) - sum(own), 0) * time for own in forces.values()])
    tails = np.cumprod(distances[:, None] / np.sqrt(levels), 1)
    return list((2 + (tails[:, 1:] > cut).sum(1)).tolist())
