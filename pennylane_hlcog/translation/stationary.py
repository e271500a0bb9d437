"""Translate what is defined by constant operators alone, with no time.

That is the operations `Jump`, which applies an operator to the state, and `GroundState`; and the
generators whose spectra and steady states `states/stationary.py` finds outside any circuit.
"""

from collections.abc import Sequence

import pennylane as qml
from pennylane.exceptions import DeviceError

from ..lcog import xp
from ..lcog.evolution.drive import GeneratorTerm
from ..lcog.evolution.generator import Generator
from ..lcog.fock.hamiltonians import wires_of
from ..lcog.gaussian.operators import TermSum
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.dynamics.ground_state import PrepareGroundState
from ..lcog.instructions.measurement.apply_jump import ApplyJump
from ..lcog.instructions.wires import TraceOut
from ..lcog.runtime.labels import Hidden, Labels, without
from ..ops.recording import unrecorded, withdraw
from ..ops.stationary import Jump, OfOperator
from .evolutions import rotate_controls_to_z
from .exponentials import attach_training_directions, in_pauli_words, require_sparse
from .hermiticity import require_hermitian
from .ledger import Ledger
from .observables import operator_of


def _checked_operator(
    owner: str, op: qml.operation.Operator, ledger: Ledger, *, is_H: bool
) -> TermSum:
    """Translate an operator, which must be banded, and Hermitian too if it is a Hamiltonian."""
    operator = in_pauli_words(operator_of(op, ledger))
    require_sparse(owner, operator)
    if is_H:
        problem = f"needs a Hermitian H, received {op}. Add each term's adjoint"
        require_hermitian(owner, operator, problem)
    return operator


def of_operator(op: OfOperator, ledger: Ledger) -> list[Instruction]:
    """Return the instructions of a `Jump` or a `GroundState`."""
    operator = _checked_operator(op.name, op.inner[0], ledger, is_H=not isinstance(op, Jump))
    if isinstance(op, Jump):
        return [ApplyJump(operator, Hidden(ledger.fresh()))]
    qubits, modes = wires_of(operator)
    idle_wires = without(op.wires.labels, qubits + modes)
    if idle_wires:
        raise ValueError(
            "GroundState: H must have one lowest state, but it is degenerate: it is the identity "
            f"on the wires {list(idle_wires)}. Leave them out."
        )
    # If H is Gaussian in some basis of the qubits, its ground state is found there and turned back.
    parts = [GeneratorTerm(operator)]
    rotations, (hamiltonian,) = rotate_controls_to_z(parts) or ([], parts)
    instructions = [TraceOut(qubits, modes, ledger.fresh()), PrepareGroundState(hamiltonian.left)]
    instructions += [rotation.adjoint() for rotation in rotations]
    return attach_training_directions(instructions, [(op.inner[0], operator)], ledger)


def constant_operators(
    owner: str, H: object, others: Sequence[object], ledger: Ledger
) -> list[TermSum]:
    """Translate H, where None means zero, and then the others. All must be plain constants."""
    given = list(others) if H is None else [H, *others]
    for op in given:
        if not isinstance(op, qml.operation.Operator):
            raise TypeError(
                f"{owner}: H and the others must be constant operators, received {op!r}. "
                "Pass such as 0.1 * hlcog.AnnihilationOp(wire)."
            )
    withdraw(given)  # Inside a QNode, they would otherwise count as gates.
    with unrecorded():
        operators = [TermSum({}) if H is None else _checked_operator(owner, H, ledger, is_H=True)]
        operators += [_checked_operator(owner, op, ledger, is_H=False) for op in others]
    if ledger.batch or xp.traced(*(array for operator in operators for array in operator.arrays)):
        raise DeviceError(
            f"{owner} takes constant coefficients, but one is broadcast or being differentiated. "
            "Call it once for each value. A QNode with GroundState or Lindblad has derivatives."
        )
    return operators


def generator_of(
    H: TermSum, jumps: Sequence[TermSum], others: Sequence[TermSum], density: bool
) -> tuple[Generator, Labels]:
    """Return the generator of H and the jumps, and the qubits among its wires, which come first.

    Its wires include those of the `others`. With `density` it acts on ρ, and otherwise on a ket.
    """
    wires = [wires_of(operator) for operator in (H, *jumps, *others)]
    qubits = tuple(dict.fromkeys(qubit for its_qubits, _ in wires for qubit in its_qubits))
    modes = tuple(dict.fromkeys(mode for _, its_modes in wires for mode in its_modes))
    return Generator(H, tuple(jumps), qubits + modes, density), qubits
