"""`qml.exp` and `qml.evolve` of a Hermitian sum, with no Trotter error."""

from collections.abc import Iterable

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.ops import Exp

from ..lcog import xp
from ..lcog.fock import hamiltonians
from ..lcog.gaussian.linalg import is_long
from ..lcog.gaussian.operators import PAULI, QubitMatrix, TermSum
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.dynamics.ground_state import PrepareGroundState
from ..lcog.instructions.dynamics.time_evolution import EvolutionInstruction
from ..lcog.instructions.dynamics.unitary_evolution import UnitaryEvolution
from ..lcog.instructions.gates.quadratic_exponential import (
    common_letters,
    gaussian_evolution,
    has_few_words,
    is_quadratic,
    turns_to_z,
    with_z_words,
)
from ..lcog.xp import Array
from ..ops.plumbing.rebinding import RealExp, rebound
from ..ops.recording import unlocked
from .hermiticity import require_hermitian
from .ledger import Ledger
from .observables import coefficient, operator_of

_FEW_MATRICES = 3


def exponential(op: Exp, ledger: Ledger) -> list[Instruction]:
    """The time stays apart from H: a product in double precision would blur a small detuning."""
    factor, base = coefficient(op.name, op.coeff, ledger), op.base
    if isinstance(op, RealExp):
        factor, base = factor * coefficient(base.name, base.scalar, ledger), base.base
    time, hamiltonian = 1j * factor + np.zeros(1), hamiltonian_of(base, factor, ledger)
    problem = (
        "must be unitary, but its exponent is not i times a Hermitian operator. Use "
        "qml.evolve(H, t) with a real t"
    )
    require_sparse(op, hamiltonian)
    require_hermitian(op, hamiltonian.rounded().scaled(time), problem)
    if (known := xp.value(time)) is None or known.imag.any():  # the operator may hold the i
        hamiltonian, time = hamiltonian.times(time), np.ones(1)
    found = evolution(hamiltonian, ledger.duration(hamiltonian.rate, xp.real(time)))
    return with_directions(found, [(base, hamiltonian)], ledger)


def with_directions(
    instructions: list[Instruction],
    operators: Iterable[tuple[qml.operation.Operator, TermSum]],
    ledger: Ledger,
) -> list[Instruction]:
    """Tell the evolutions how their trained weights can move together.

    A probe that moved each alone would turn σ₋ into σ₊, and so lose a conserved number.
    """
    directions, is_ground = [], any(isinstance(i, PrepareGroundState) for i in instructions)
    for op, operator in operators:
        if not operator.traced or not (is_ground or any(shape.word for shape in operator.terms)):
            continue
        values = [x if hasattr(x, "tocoo") else xp.adopt(x) for x in op.data]
        if any(xp.traced(x) and (x.shape[1:] or xp.value(x) is None) for x in values):
            continue
        rng, plain = np.random.default_rng(0), [xp.detach(x) if xp.traced(x) else x for x in values]
        moved = [
            y + rng.uniform(0.5, 1) * (abs(y) + (y == 0)) * np.exp(0.7j * xp.is_complex(y))
            if xp.traced(x)
            else y
            for x, y in zip(values, plain, strict=True)
        ]
        before, after = (
            in_pauli_words(operator_of(rebound(op, data), ledger)) for data in (plain, moved)
        )
        for shape in operator.terms.keys() & before.terms.keys() & after.terms.keys():
            first, second = before.terms[shape].terms, after.terms[shape].terms
            own = operator.terms[shape].terms.items()
            directions += [(weight, np.sum(second[m] - first[m])) for m, weight in own]
    for instruction in instructions:
        if isinstance(instruction, EvolutionInstruction | PrepareGroundState):
            instruction.directions = tuple(directions)
    return instructions


def hamiltonian_of(op: qml.operation.Operator, time: Array, ledger: Ledger) -> TermSum:
    """In extended precision if its phases are long: ω + Δ must not lose the detuning Δ."""
    hamiltonian = operator_of(op, ledger)
    if is_long(hamiltonian.rate * abs(xp.detach(time))):
        hamiltonian = operator_of(op, ledger, extended=True)
    return in_pauli_words(hamiltonian)


def in_pauli_words(operator: TermSum) -> TermSum:
    """Expand constant matrices on one qubit, so that a projector can control a Gaussian gate."""

    def expanded(factor: QubitMatrix) -> TermSum:
        matrix = factor.matrix
        if len(factor.wires) > 1 or type(matrix) is not np.ndarray or len(matrix) > 1:
            return TermSum.factor(factor)
        parts = [(TermSum.identity(), np.trace(matrix[0]))]
        parts += [(TermSum.pauli(factor.wires[0], p), np.vdot(PAULI[p], matrix)) for p in PAULI]
        return TermSum.sum(part.scaled(complex(weight) / 2) for part, weight in parts if weight)

    if not any(0 < len(shape.matrices) <= _FEW_MATRICES for shape in operator.terms):
        return operator
    terms = (
        TermSum.product(
            [TermSum({shape._replace(matrices=()): polynomial}), *map(expanded, shape.matrices)]
        )
        if len(shape.matrices) <= _FEW_MATRICES
        else TermSum({shape: polynomial})
        for shape, polynomial in operator.terms.items()
    )
    return TermSum.sum(terms)


def evolution(hamiltonian: TermSum, time: Array) -> list[Instruction]:
    if is_quadratic(hamiltonian):
        with unlocked():
            return gaussian_evolution(hamiltonian, time)
    # It may be quadratic all the same, with too many Pauli words to list their branches.
    if not has_few_words(hamiltonian) and (letters := common_letters(hamiltonian)) is not None:
        turns, along_z = turns_to_z(letters), UnitaryEvolution(with_z_words(hamiltonian), time)
        if along_z.is_gaussian:
            return [*turns, along_z, *(turn.adjoint() for turn in turns)]
    return [UnitaryEvolution(hamiltonian, time)]


def require_sparse(op: object, operator: TermSum) -> None:
    if not all(hamiltonians.is_banded(f) for shape in operator.terms for f in shape.chain):
        raise DeviceError(
            f"{op} is not supported on hlcog.hybrid: its operators must be sums of qubit operators "
            "times polynomials, displacements, parities, number projectors and FockOperators, but "
            "one holds another Gaussian gate. Expand that in powers of x and p."
        )
