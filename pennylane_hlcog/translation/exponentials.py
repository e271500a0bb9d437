"""Translate exp(−iHt) for a constant Hermitian sum H, with no Trotter error.

`qml.exp` and `qml.evolve` arrive here, and so do the constant parts of `Schrodinger`. If H is
quadratic in the modes for each state of the qubits, the result is a Gaussian gate. Otherwise it is
a `UnitaryEvolution`, which the engine integrates.
"""

from collections.abc import Iterable
from typing import Any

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
    basis_changes_to_z,
    common_letters,
    gaussian_evolution,
    has_few_words,
    is_quadratic,
    with_z_words,
)
from ..lcog.xp import Array
from ..ops.plumbing.rebinding import RealExp, rebound
from ..ops.recording import unlocked
from .hermiticity import require_hermitian
from .ledger import Ledger
from .observables import coefficient, operator_of

# A term with at most this many qubit matrices is expanded in Pauli words, of which k matrices give
# up to 4^k. Set by hand. Too small a value hides that an evolution is Gaussian.
_FEW_MATRICES = 3
# The phase of the step in a complex parameter. Any would do that moves both of its parts.
_STEP_PHASE = 0.7


def exponential(op: Exp, ledger: Ledger) -> list[Instruction]:
    """Return the instructions of exp(cH) = exp(−iHt), where t = ic.

    The time stays apart from H, because a product in double precision would blur a small detuning.
    """
    factor = coefficient(op.name, op.coeff, ledger)
    base = op.base
    if isinstance(op, RealExp):  # It keeps its time as the scalar of its base.
        factor = factor * coefficient(base.name, base.scalar, ledger)
        base = base.base
    time = 1j * factor + np.zeros(1)
    hamiltonian = hamiltonian_of(base, factor, ledger)
    problem = (
        "must be unitary, but its exponent is not i times a Hermitian operator. Use "
        "qml.evolve(H, t) with a real t"
    )
    require_sparse(op, hamiltonian)
    require_hermitian(op, hamiltonian.rounded().scaled(time), problem)
    time_value = xp.value(time)
    if time_value is None or time_value.imag.any():
        # The operator may hold the i, so that only its product with the time is Hermitian.
        hamiltonian = hamiltonian.times(time)
        time = np.ones(1)
    instructions = evolution(hamiltonian, ledger.duration(hamiltonian.rate, xp.real(time)))
    return attach_training_directions(instructions, [(base, hamiltonian)], ledger)


def attach_training_directions(
    instructions: list[Instruction],
    operators: Iterable[tuple[qml.operation.Operator, TermSum]],
    ledger: Ledger,
) -> list[Instruction]:
    """Tell the evolutions among the instructions how their trained weights move together.

    To keep the levels that a derivative needs, the engine also evolves a perturbed copy. But one
    parameter may feed several weights: g σ₋ is g (X + iY)/2. Perturbing those separately would mix
    in σ₊, and so lose a conserved number. So the user's own parameters are perturbed here.

    Args:
        instructions: They are changed in place, and returned.
        operators: Each of the user's operators, with its translation.
    """
    has_ground_state = any(isinstance(step, PrepareGroundState) for step in instructions)
    directions = []
    for op, operator in operators:
        if operator.traced and (has_ground_state or any(shape.word for shape in operator.terms)):
            directions += _weight_changes(op, operator, ledger)
    for instruction in instructions:
        if isinstance(instruction, EvolutionInstruction | PrepareGroundState):
            instruction.directions = tuple(directions)
    return instructions


def _weight_changes(
    op: qml.operation.Operator, operator: TermSum, ledger: Ledger
) -> list[tuple[Any, Any]]:
    """Pair each weight of `operator` with its change under a step of the trained data of `op`.

    There are none if a trained parameter is a matrix, or if its value is hidden by compilation.
    """
    # A SciPy sparse matrix, which has `tocoo`, is never trained.
    values = [given if hasattr(given, "tocoo") else xp.adopt(given) for given in op.data]
    if any(xp.traced(value) and (value.shape[1:] or xp.value(value) is None) for value in values):
        return []
    rng = np.random.default_rng(0)
    original = []
    perturbed = []
    for value in values:
        step_from = step_to = value
        if xp.traced(value):
            step_from = xp.detach(value)
            scale = abs(step_from) + (step_from == 0)  # A zero moves on the scale of 1.
            phase = _STEP_PHASE if xp.is_complex(step_from) else 0.0
            step_to = step_from + rng.uniform(0.5, 1) * scale * np.exp(1j * phase)
        original.append(step_from)
        perturbed.append(step_to)
    before = in_pauli_words(operator_of(rebound(op, original), ledger))
    after = in_pauli_words(operator_of(rebound(op, perturbed), ledger))
    changes = []
    for shape in operator.terms.keys() & before.terms.keys() & after.terms.keys():
        old_weights = before.terms[shape].terms
        new_weights = after.terms[shape].terms
        for monomial, weight in operator.terms[shape].terms.items():
            changes.append((weight, np.sum(new_weights[monomial] - old_weights[monomial])))
    return changes


def hamiltonian_of(op: qml.operation.Operator, time: Array, ledger: Ledger) -> TermSum:
    """Translate a Hamiltonian, in extended precision if its phases over this time are long.

    The sum ω + Δ of a frequency and a small detuning must not lose the digits of Δ.
    """
    hamiltonian = operator_of(op, ledger)
    if is_long(hamiltonian.rate * abs(xp.detach(time))):
        hamiltonian = operator_of(op, ledger, extended=True)
    return in_pauli_words(hamiltonian)


def in_pauli_words(operator: TermSum) -> TermSum:
    """Expand constant matrices on one qubit, so that a projector can control a Gaussian gate."""
    if not any(0 < len(shape.matrices) <= _FEW_MATRICES for shape in operator.terms):
        return operator
    terms = []
    for shape, polynomial in operator.terms.items():
        if len(shape.matrices) <= _FEW_MATRICES:
            cofactor = TermSum({shape._replace(matrices=()): polynomial})
            terms.append(TermSum.product([cofactor, *map(_pauli_expansion, shape.matrices)]))
        else:
            terms.append(TermSum({shape: polynomial}))
    return TermSum.sum(terms)


def _pauli_expansion(factor: QubitMatrix) -> TermSum:
    """Return M = Σ_P tr(PM) P / 2 over P = 1, X, Y, Z, if M is one constant matrix on one qubit."""
    matrix = factor.matrix  # (batch, 2, 2)
    if len(factor.wires) > 1 or type(matrix) is not np.ndarray or len(matrix) > 1:
        return TermSum.factor(factor)
    traces = [(TermSum.identity(), np.trace(matrix[0]))]
    for letter, pauli in PAULI.items():
        traces.append((TermSum.pauli(factor.wires[0], letter), np.vdot(pauli, matrix)))
    return TermSum.sum(word.scaled(complex(trace) / 2) for word, trace in traces if trace)


def evolution(hamiltonian: TermSum, time: Array) -> list[Instruction]:
    """Return the instructions of exp(−iHt), for real times of shape (batch,)."""
    if is_quadratic(hamiltonian):
        with unlocked():
            return gaussian_evolution(hamiltonian, time)
    # It may be quadratic all the same, with too many Pauli words to list their branches.
    letters = None if has_few_words(hamiltonian) else common_letters(hamiltonian)
    if letters is not None:
        rotations = basis_changes_to_z(letters)
        along_z = UnitaryEvolution(with_z_words(hamiltonian), time)
        if along_z.is_gaussian:
            return [*rotations, along_z, *(rotation.adjoint() for rotation in rotations)]
    return [UnitaryEvolution(hamiltonian, time)]


def require_sparse(op: object, operator: TermSum) -> None:
    """Refuse an operator with a factor that is no banded matrix in the photon numbers."""
    factors = (factor for shape in operator.terms for factor in shape.chain)
    if not all(map(hamiltonians.is_banded, factors)):
        raise DeviceError(
            f"{op} is not supported on hlcog.hybrid: its operators must be sums of qubit operators "
            "times polynomials, displacements, parities, number projectors and FockOperators, but "
            "one holds another Gaussian gate. Expand that in powers of x and p."
        )
