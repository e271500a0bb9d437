"""The fast rotation of a laboratory frame, where it commutes with the rest of a generator."""

from dataclasses import replace

import numpy as np

from ... import xp
from ...fock.hamiltonians import wires_of
from ...gaussian.operators import Shape, TermSum
from ...gaussian.polynomial import Polynomial
from ...runtime.labels import Labels
from ..generator import Generator

_FAST = 30.0  # radians, past which a rotation is worth taking out
_ROUNDING = 1e-14
_CHARGES = (0, 1, -1, 2, -2)  # that a jump may carry away


def _number(modes: Labels, qubits: Labels = ()) -> TermSum:
    photons = (TermSum.polynomial(Polynomial.ladder(mode, 1, 1)) for mode in modes)
    return TermSum.sum([*photons, *(TermSum.pauli(qubit, "Z").scaled(-0.5) for qubit in qubits)])


def _changes_by(operator: TermSum, number: TermSum, charge: int) -> bool:
    """Whether [O, N] = charge · O, term by term, so that no weak term is lost in a strong one."""
    if xp.traced(*operator.arrays):  # a weight that is zero may still have a derivative
        rng = np.random.default_rng(0)
        operator = operator.with_arrays(
            lambda x: xp.detach(x) + (xp.detach(x) == 0) * rng.random() * xp.traced(x)
        )
    plain = operator.rounded()
    summands = [plain @ number, (number @ plain).scaled(-1.0), plain.scaled(-charge)]
    sizes = TermSum.sum(each.with_arrays(np.abs) for each in summands).terms
    return all(
        np.all(np.abs(weight) <= _ROUNDING * sizes[shape].terms[monomial])
        for shape, polynomial in TermSum.sum(summands).terms.items()
        for monomial, weight in polynomial.terms.items()
    )


def without_carriers(generator: Generator, modes: Labels, time: float) -> tuple[Generator, TermSum]:
    """The generator less ω times each number that it conserves, and what was taken out."""
    taken, operators = TermSum({}), generator.operators
    if generator.drive is not None or any(
        s.chain or s.matrices for o in operators for s in o.terms
    ):
        return generator, taken
    qubits = tuple({q: None for each in operators for q in wires_of(each)[0]})
    for own in (*(((mode,), ()) for mode in modes), (modes, ()), (modes, qubits)):
        H = generator.hamiltonian
        plain = H.terms[Shape()].terms if Shape() in H.terms else {}
        rates = [xp.detach(xp.rounded(plain.get(frozenset([(m, 1, 1)]), 0.0))) for m in own[0]]
        frequency, number = np.real(sum(rates)) / len(rates) + np.zeros(1), _number(*own)
        if np.abs(frequency).max() * time < _FAST or not _changes_by(H, number, 0):
            continue
        if all(any(_changes_by(L, number, q) for q in _CHARGES) for L in generator.jumps):
            carrier = number.scaled(frequency)
            generator = replace(generator, hamiltonian=TermSum.sum([H, carrier.scaled(-1.0)]))
            taken = TermSum.sum([taken, carrier])
    return generator, taken
