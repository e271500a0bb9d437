"""Prepare the lowest eigenstate of a Hamiltonian, on wires that are empty.

If H is quadratic for each bit string of its qubits, the ground state is one bit string times a
Gaussian, and is made in Gaussian form. Otherwise it is an eigenvector in Fock form. Both are found
by `evolution/stationary/eigenstates.py`. A degenerate ground state is refused, since any choice
within it would be arbitrary.
"""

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
from ...runtime.limits import Limits
from ...state.model import State
from ...state.register import Register
from ...xp import Array
from ..gates.gaussian_gate import GaussianGate
from ..gates.qubits import QubitGate
from ..operator_wires import OnOperatorWires
from ..wires import Attach

#: With more qubits, a Hamiltonian is not solved one bit string at a time, but in Fock form. It is
#: set by hand, for time.
MOST_CONTROLS = 10
# Below this, the entries of an eigenvector are only rounding, which more levels would not lessen.
_SMALLEST_TAIL = 1e-14
# The bit strings of a quadratic H do not mix, so a small gap between them costs the state no
# digits. It need only exceed the rounding of the energies, and may be smaller by this factor than
# `DEGENERATE` allows. It is set by hand, and decides only a refusal.
_UNMIXED_GAP = 1e-5


def is_quadratic(hamiltonian: TermSum) -> bool:
    """Whether `QuadraticHamiltonian` can solve it: it is Gaussian, and has few qubits."""
    if not is_gaussian([GeneratorTerm(hamiltonian)]):
        return False
    qubits, _ = wires_of(hamiltonian)
    return len(qubits) <= MOST_CONTROLS


def _require_gap(energies: np.ndarray, scale: np.ndarray) -> None:
    """Refuse ascending energies (batch, count) whose first gap is tiny beside `scale` (batch,)."""
    if energies.shape[1] < 2:
        return
    gaps = energies[:, 1] - energies[:, 0]
    if not (gaps > DEGENERATE * scale).all():
        lowest = energies[(gaps / (scale + 1e-300)).argmin()]
        raise ValueError(
            "GroundState: H must have one lowest state, but it is degenerate, or too nearly so for "
            f"double precision: its lowest energies are {lowest[0]:.15g} and {lowest[1]:.15g}. "
            "Add a small term that picks the state that you mean."
        )


@dataclass(slots=True)
class PrepareGroundState(OnOperatorWires):
    """Attach the ground state of a Hamiltonian to the state, on the Hamiltonian's wires."""

    hamiltonian: TermSum
    #: Some trained weights, each with its change along one generic direction of the parameters.
    directions: tuple[tuple[Array, complex], ...] = ()
    reshapes = True
    numbers = ("hamiltonian",)

    @property
    def operators(self) -> tuple[TermSum, ...]:
        return (self.hamiltonian,)

    @property
    def is_gaussian(self) -> bool:  # type: ignore[override]
        return is_quadratic(self.hamiltonian)

    def apply(self, state: State) -> State:
        return Attach(self._ground_state(state.limits), self.wires).apply(state)

    def _ground_state(self, limits: Limits) -> State:
        """Return the ground state by itself, in Gaussian form if possible."""
        generator = Generator(self.hamiltonian, (), self.qubits + self.modes, False)
        if self.is_gaussian:
            quadratic = QuadraticHamiltonian("GroundState", generator, self.qubits)
            # The Gaussian route sets the bits once, so all batch members must agree on them.
            lowest_patterns = np.unique(quadratic.ground_energies.argmin(0))
            if len(lowest_patterns) == 1:
                return self._in_gaussian_form(quadratic, lowest_patterns[0], limits)
        return self._in_fock_form(generator, limits)

    def _in_gaussian_form(
        self, quadratic: QuadraticHamiltonian, pattern: int, limits: Limits
    ) -> State:
        """Return the bit string with the index `pattern`, times its Gaussian ground state."""
        if self.qubits:
            energies = quadratic.ground_energies
            _require_gap(np.sort(energies.T), _UNMIXED_GAP * np.abs(energies).max(0))
        prepared = State.vacuum(limits)
        for qubit, bit in zip(self.qubits, quadratic.bits[pattern], strict=True):
            if bit:
                prepared = QubitGate.constant((qubit,), PAULI["X"][0]).apply(prepared)
        steps = unitary_steps([quadratic.ground_state_map(pattern)], self.modes, False)
        return GaussianGate(steps).apply(prepared)

    def _in_fock_form(self, generator: Generator, limits: Limits) -> State:
        """Return the lowest eigenvector. The second one is found too, to check the gap."""
        qubits = self.qubits
        modes = self.modes
        tail = max(limits.truncation_tol, _SMALLEST_TAIL)
        lowest = LowestEigenstates("GroundState", generator, len(qubits), 2, tail, limits)
        _require_gap(lowest.energies, lowest.scale)

        # The axes are the batch, one row, one ket of the ensemble, and then the wires.
        tensor = lowest.ground_state().reshape(-1, 1, 1, *lowest.subspace.truncated_operators.sizes)
        empty = Register.dense(qubits, np.zeros((1, 1 << len(qubits))), limits)
        register = empty.with_levels(dict.fromkeys(modes, 1)).with_tensor(tensor, qubits + modes)
        # The size of the top levels only estimates what the missing ones would have changed.
        error = NO_ERROR.adding(ket_norm=tail, is_proven=False)
        error = error.with_estimates(tuple(lowest.estimates.found))
        return State(Gaussians.constant(), register, error=error)
