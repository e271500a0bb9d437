"""Prepare the lowest eigenstate of a Hamiltonian, on wires that are empty."""

from dataclasses import dataclass

import numpy as np

from ...evolution.drive import GeneratorTerm
from ...evolution.gaussian.propagator import is_gaussian
from ...evolution.generator import Generator
from ...evolution.stationary.eigenstates import DEGENERATE, LowestEigenstates, QuadraticHamiltonian
from ...fock.hamiltonians import wires_of
from ...gaussian.evolution import unitary_steps
from ...gaussian.operators import PAULI, TermSum
from ...gaussian.table import Gaussians
from ...runtime.error_record import NO_ERROR
from ...state.model import State
from ...state.register import Register
from ...xp import Array
from ..gates.gaussian_gate import GaussianGate
from ..gates.qubits import QubitGate
from ..operator_wires import OnOperatorWires
from ..wires import Attach

#: With more qubits, a Hamiltonian is not taken one bit string at a time.
MOST_CONTROLS = 10
_SMALLEST_TAIL = 1e-14  # below it, an eigenvector is only rounding


def is_quadratic(hamiltonian: TermSum) -> bool:
    return (
        is_gaussian([GeneratorTerm(hamiltonian)]) and len(wires_of(hamiltonian)[0]) <= MOST_CONTROLS
    )


def _require_gap(energies: np.ndarray, scale: np.ndarray) -> None:
    if energies.shape[1] > 1 and not (np.diff(energies)[:, 0] > DEGENERATE * scale).all():
        lowest = energies[(np.diff(energies)[:, 0] / (scale + 1e-300)).argmin()]
        raise ValueError(
            "GroundState: H must have one lowest state, but it is degenerate, or too nearly so for "
            f"double precision: its lowest energies are {lowest[0]:.15g} and {lowest[1]:.15g}. "
            "Add a small term that picks the state that you mean."
        )


@dataclass(slots=True)
class PrepareGroundState(OnOperatorWires):
    hamiltonian: TermSum
    directions: tuple[tuple[Array, complex], ...] = ()  # as those of an evolution
    reshapes, numbers = True, ("hamiltonian",)

    @property
    def operators(self) -> tuple[TermSum, ...]:
        return (self.hamiltonian,)

    @property
    def is_gaussian(self) -> bool:  # type: ignore[override]
        return is_quadratic(self.hamiltonian)

    def apply(self, state: State) -> State:
        qubits, modes, limits = self.qubits, self.modes, state.limits
        generator = Generator(self.hamiltonian, (), qubits + modes, False)
        if self.is_gaussian:
            quadratic = QuadraticHamiltonian("GroundState", generator, qubits)
            if len(patterns := np.unique(quadratic.lowest.argmin(0))) == 1:
                return Attach(self._gaussian(quadratic, patterns[0], state), self.wires).apply(
                    state
                )
        tail = max(limits.truncation_tol, _SMALLEST_TAIL)
        lowest = LowestEigenstates("GroundState", generator, len(qubits), 2, tail, limits)
        _require_gap(lowest.energies, lowest.scale)
        vector = lowest.ground()
        tensor = vector.reshape(-1, 1, 1, *lowest.space.box.sizes)
        empty = Register.dense(qubits, np.zeros((1, 1 << len(qubits))), limits)
        register = empty.with_levels(dict.fromkeys(modes, 1)).with_tensor(tensor, qubits + modes)
        estimates = tuple(lowest.estimates.found)
        # The size of the top levels only estimates what the missing ones would have changed.
        error = NO_ERROR.adding(ket_norm=tail, is_proven=False).with_estimates(estimates)
        prepared = State(Gaussians.constant(), register, error=error)
        return Attach(prepared, self.wires).apply(state)

    def _gaussian(self, quadratic: QuadraticHamiltonian, pattern: int, state: State) -> State:
        if self.qubits:
            _require_gap(np.sort(quadratic.lowest.T), 1e-5 * np.abs(quadratic.lowest).max(0))
        made = State.vacuum(state.limits)
        for qubit, bit in zip(self.qubits, quadratic.bits[pattern], strict=True):
            made = QubitGate.constant((qubit,), PAULI["X"][0]).apply(made) if bit else made
        return GaussianGate(unitary_steps([quadratic.ground(pattern)], self.modes, False)).apply(
            made
        )
