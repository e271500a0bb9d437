"""Take the fast rotation of a laboratory frame out of a generator, where that is exact.

Let N count the photons of some modes, and perhaps the excitations of the qubits. If [H, N] = 0 and
each jump L changes N by a fixed amount, then the rotation exp(−iωNt) commutes with the whole
evolution, for any ω. So the *carrier* ωN can be left out of H, and applied afterwards as one
Gaussian gate. A displaced frame then need not follow the light through every turn.
"""

from dataclasses import replace

import numpy as np

from ... import xp
from ...fock.hamiltonians import wires_of
from ...gaussian.operators import Shape, TermSum
from ...gaussian.polynomial import Polynomial
from ...runtime.labels import Labels
from ...xp import Array
from ..generator import Generator

# A rotation of this many radians is worth taking out. It is set by hand, and only changes the time.
_FAST = 30.0
# A commutator's term is zero if it is this share of its summands. It is set by hand, to some tens
# of rounding errors. More could hide a term that breaks the symmetry, and less would miss carriers.
_ROUNDING = 1e-14
# The changes of N that are tried for a jump. One that makes any other keeps the carrier in H.
_CHARGES = (0, 1, -1, 2, -2)


def without_carriers(generator: Generator, modes: Labels, time: float) -> tuple[Generator, TermSum]:
    """Return the generator less each carrier ωN that is fast over `time`, and the sum of those.

    The numbers N that are tried are that of each mode, that of all the modes, and that of all the
    modes and qubits. Nothing is taken from a generator that is driven, or has a term that is not a
    polynomial times Pauli matrices.
    """
    carriers = TermSum({})
    shapes = (shape for operator in generator.operators for shape in operator.terms)
    if generator.drive is not None or any(shape.chain or shape.matrices for shape in shapes):
        return generator, carriers

    qubits_in_order = (qubit for operator in generator.operators for qubit in wires_of(operator)[0])
    qubits = tuple(dict.fromkeys(qubits_in_order))
    candidates: list[tuple[Labels, Labels]] = [((mode,), ()) for mode in modes]
    candidates += [(modes, ()), (modes, qubits)]
    for counted_modes, counted_qubits in candidates:
        hamiltonian = generator.hamiltonian
        frequency = _mean_frequency(hamiltonian, counted_modes)
        number = _excitation_number(counted_modes, counted_qubits)
        if np.abs(frequency).max() * time < _FAST or not _changes_by(hamiltonian, number, 0):
            continue
        if all(_has_definite_charge(jump, number) for jump in generator.jumps):
            carrier = number.scaled(frequency)
            slow_part = TermSum.sum([hamiltonian, carrier.scaled(-1.0)])
            generator = replace(generator, hamiltonian=slow_part)
            carriers = TermSum.sum([carriers, carrier])
    return generator, carriers


def _mean_frequency(hamiltonian: TermSum, modes: Labels) -> np.ndarray:
    """Return the mean weight (batch,) of a†a over these modes, as a plain number."""
    weights = hamiltonian.terms[Shape()].terms if Shape() in hamiltonian.terms else {}
    frequencies = [
        xp.detach(xp.rounded(weights.get(frozenset([(mode, 1, 1)]), 0.0))) for mode in modes
    ]
    return np.asarray(np.real(sum(frequencies)) / len(frequencies) + np.zeros(1))


def _excitation_number(modes: Labels, qubits: Labels) -> TermSum:
    """Return N = Σ a†a − Σ Z/2, which counts photons and qubits in |1>, but for a constant."""
    photons = [TermSum.polynomial(Polynomial.ladder(mode, 1, 1)) for mode in modes]
    excitations = [TermSum.pauli(qubit, "Z").scaled(-0.5) for qubit in qubits]
    return TermSum.sum(photons + excitations)


def _has_definite_charge(jump: TermSum, number: TermSum) -> bool:
    """Return whether a jump always changes N by the same amount."""
    return any(_changes_by(jump, number, charge) for charge in _CHARGES)


def _changes_by(operator: TermSum, number: TermSum, charge: int) -> bool:
    """Return whether [O, N] = charge · O.

    Each term is compared with its own summands, so that a weak term is not lost in a strong one.
    """
    if xp.traced(*operator.arrays):
        operator = _with_generic_weights(operator)
    operator = operator.rounded()
    summands = [operator @ number, (number @ operator).scaled(-1.0), operator.scaled(-charge)]
    sizes = TermSum.sum(summand.with_arrays(np.abs) for summand in summands).terms
    return all(
        np.all(np.abs(weight) <= _ROUNDING * sizes[shape].terms[monomial])
        for shape, polynomial in TermSum.sum(summands).terms.items()
        for monomial, weight in polynomial.terms.items()
    )


def _with_generic_weights(operator: TermSum) -> TermSum:
    """Return the operator's values, with a random number for each traced weight that is zero.

    Such a term still has a derivative, so it must have the symmetry too.
    """
    rng = np.random.default_rng(0)

    def generic(weight: Array) -> Array:
        value = xp.detach(weight)
        stand_in = rng.random()
        return value + (value == 0) * (stand_in if xp.traced(weight) else 0.0)

    return operator.with_arrays(generic)
