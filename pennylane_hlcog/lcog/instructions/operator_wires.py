"""Instructions whose wires are those of the operators that they are given."""

from ..fock.hamiltonians import wires_of
from ..gaussian.operators import TermSum
from ..runtime.labels import Labels
from .base import Instruction


class OnOperatorWires(Instruction):
    __slots__ = ()

    @property
    def operators(self) -> tuple[TermSum, ...]:
        raise NotImplementedError

    def _wires(self, kind: int) -> Labels:
        return tuple({wire: None for each in self.operators for wire in wires_of(each)[kind]})

    @property
    def qubits(self) -> Labels:
        return self._wires(0)

    @property
    def modes(self) -> Labels:
        return self._wires(1)

    @property
    def wires(self) -> Labels:
        return self.qubits + self.modes
