"""Instructions whose wires are those of the operators that they are given."""

from ..fock.hamiltonians import wires_of
from ..gaussian.operators import TermSum
from ..runtime.labels import Labels
from .base import Instruction

# The positions of the two kinds of wire in the result of `wires_of`.
_QUBITS = 0
_MODES = 1


class OnOperatorWires(Instruction):
    """An instruction that lists its `operators`, and takes its qubits and modes from them."""

    __slots__ = ()

    @property
    def operators(self) -> tuple[TermSum, ...]:
        """Every operator that defines it, such as a Hamiltonian and some jumps."""
        raise NotImplementedError

    def _wires_of_kind(self, kind: int) -> Labels:
        """Return the operators' qubits or modes, each once, in the order of first appearance."""
        return tuple(
            {wire: None for operator in self.operators for wire in wires_of(operator)[kind]}
        )

    @property
    def qubits(self) -> Labels:
        return self._wires_of_kind(_QUBITS)

    @property
    def modes(self) -> Labels:
        return self._wires_of_kind(_MODES)

    @property
    def wires(self) -> Labels:
        return self.qubits + self.modes
