"""The two parts of a Hamiltonian that a split (Trotter) step solves exactly, and their sizes.

H = H_qubits + H_modes. The first part touches no mode, and is exponentiated as a small matrix. The
second has every term with a mode in it, and its exponential must be a Gaussian gate that the qubits
control. `instructions/dynamics/split_steps.py` alternates the two.
"""

from collections.abc import Sequence

import numpy as np

from ... import xp
from ...fock.hamiltonians import bands_of
from ...gaussian.operators import Shape, TermSum
from ...gaussian.polynomial import ONE, Monomial, Polynomial, degree_of
from ...runtime.labels import Hidden, Labels
from ...xp import Array
from ..drive import Drive

#: The single mode that stands for all of them in `modes_as_batch`.
EACH_MODE = Hidden("each mode")
# `fewest_levels` counts no further than this. It is set by hand. A smaller one weakens that lower
# bound, so that a hopeless evolution is refused later.
_MOST_LEVELS_COUNTED = 30


def qubit_and_mode_terms(operator: TermSum) -> tuple[TermSum, TermSum]:
    """Divide an operator into the terms that touch no mode, and the others."""
    qubit_terms = {}
    mode_terms = {}
    for shape, polynomial in operator.terms.items():
        weights = dict(polynomial.terms)
        if not shape.chain and ONE in weights:
            qubit_terms[shape] = Polynomial({ONE: weights.pop(ONE)})
        if weights:
            mode_terms[shape] = Polynomial(weights)
    return TermSum(qubit_terms), TermSum(mode_terms)


def qubit_matrix(operator: TermSum, qubits: Labels) -> Array:
    """Return the dense matrix (1, 2^qubits, 2^qubits) of an operator that touches no mode."""
    size = 1 << len(qubits)
    if not operator.terms:
        return np.zeros((1, size, size), complex)
    values, columns = bands_of(operator, qubits, (2,) * len(qubits)).flattened()
    return (values[..., None] * np.eye(size)[columns]).sum(1)


def fastest_mode_frequency(operator: TermSum) -> float:
    """Bound the frequencies of the quadratic terms, by the largest row sum of their matrix."""
    row_sums: dict[object, float] = {}
    for polynomial in operator.terms.values():
        for monomial, weight in polynomial.terms.items():
            if degree_of(monomial) == 2:
                magnitude = float(np.abs(xp.detach(weight)).max())
                # The equation for a has this term once for each a† in it.
                for mode, creations, _ in monomial:
                    row_sums[mode] = row_sums.get(mode, 0) + creations * magnitude
    return max(row_sums.values(), default=0.0)


def has_independent_modes(operator: TermSum) -> bool:
    """Whether it is Σ_k (ω_k a_k† a_k + F_k a_k† + F_k† a_k), with qubits only in the forces F."""
    for shape, polynomial in operator.terms.items():
        allowed_powers = {(1, 0), (0, 1)}  # of a† and of a
        if shape == Shape():
            allowed_powers.add((1, 1))
        for monomial in polynomial.terms:
            if len(monomial) != 1:
                return False
            ((_, creations, annihilations),) = monomial
            if (creations, annihilations) not in allowed_powers:
                return False
    return True


def modes_as_batch(operator: TermSum, modes: Labels) -> TermSum:
    """Write an operator that `has_independent_modes` on `EACH_MODE`, with a batch over the modes.

    Its exponential then takes one small calculation for all the modes, and no matrix between them.
    The operator must have a single batch member.
    """
    place_of = {mode: place for place, mode in enumerate(modes)}
    terms = {}
    for shape, polynomial in operator.terms.items():
        by_powers: dict[tuple[int, int], list[tuple[int, Array]]] = {}
        for ((mode, creations, annihilations),), weight in polynomial.terms.items():
            entry = place_of[mode], weight + np.zeros(1, complex)
            by_powers.setdefault((creations, annihilations), []).append(entry)

        batched_weights: dict[Monomial, Array] = {}
        for powers, entries in by_powers.items():
            places, weights = zip(*entries, strict=True)
            # A mode that lacks this term gets a weight of zero.
            by_mode = xp.segment_sum(xp.concatenate(weights, 0)[None], np.array(places), len(modes))
            batched_weights[frozenset([(EACH_MODE, *powers)])] = by_mode[0]
        terms[shape] = Polynomial(batched_weights)
    return TermSum(terms)


def pulse_areas(drive: Drive, begin: Array, length: Array) -> Sequence[Array]:
    """Return ∫ f(t) dt, of shape (1,), for each coefficient function f of a drive.

    The interval, from `begin` (1,) for `length` (1,), must lie within one piece of the drive.
    """
    piece = drive.piece_at(xp.detach(begin + 0.5 * length))[:, None]
    # (parts, powers): the coefficients of vᵖ for t = begin + v · length. ∫ vᵖ dv is 1/(p + 1).
    series = drive.within(piece, (begin + drive.start)[:, None], length[:, None])[0, :, 0]
    areas = series @ (1 / np.arange(1, series.shape[1] + 1)) * length
    return [areas[k : k + 1] for k in range(len(drive.parts))]


def fewest_levels(hamiltonian: TermSum, time: float, truncation_tol: float) -> list[int]:
    """Estimate from below the Fock levels of each mode that a constant force pushes.

    A force F displaces its mode by α = F t, which gives level n an amplitude of about αⁿ/√n!. The
    levels with amplitudes above `truncation_tol` are counted, and at least two.
    """
    forces: dict[object, list[float]] = {}
    for polynomial in hamiltonian.terms.values():
        for monomial, weight in polynomial.terms.items():
            if len(monomial) != 1:
                continue
            ((mode, creations, annihilations),) = monomial
            if (creations, annihilations) == (1, 0):
                magnitude = float(np.abs(xp.detach(xp.rounded(weight))).max())
                forces.setdefault(mode, []).append(magnitude)

    # The push is taken to last only until the fastest term of all could have turned it round.
    push_time = min(time, 1 / (float(hamiltonian.rate.max()) + 1e-300))
    # Two qubits can pull against each other, so only the strongest force less the others is sure.
    net_forces = [max(2 * max(on_mode) - sum(on_mode), 0) for on_mode in forces.values()]
    displacements = np.array([force * push_time for force in net_forces])
    photons = np.arange(1, _MOST_LEVELS_COUNTED)
    amplitudes = np.cumprod(displacements[:, None] / np.sqrt(photons), 1)
    return list((2 + (amplitudes[:, 1:] > truncation_tol).sum(1)).tolist())
