"""The opening gates of a circuit, while they keep a few constant kets coherent, on bare arrays.

Shallow circuits on several modes are little else, and building a state after each gate would make
them 40% slower.
"""

from dataclasses import dataclass

import numpy as np

from ...fock.pulses import Pulse
from ...gaussian.table import Gaussians
from ...runtime.indexing import counting
from ...runtime.labels import Labels
from ...state.model import State
from ...state.register import Register
from ..base import Instruction

_BITS = np.arange(2, dtype=np.uint8)


@dataclass(slots=True)
class CoherentOpening(Instruction):
    """From vacuum. Each gate is a pulse or a matrix of passive optics, with its modes' places."""

    qubits: Labels
    modes: Labels
    gates: list[tuple[Pulse | np.ndarray, list[int]]]
    doublings: int
    reshapes = True

    @property
    def wires(self) -> Labels:
        return self.qubits + self.modes

    def apply(self, state: State) -> State:
        count, bits = len(self.modes), np.zeros(1, np.uint8)
        b, c, amplitudes = np.zeros((1, count), complex), np.zeros(1, complex), np.ones(1, complex)
        for gate, places in self.gates:
            if not isinstance(gate, Pulse):
                b[:, places] = b.take(places, 1) @ gate.T
                continue
            if gate.matrix is not None:
                amplitudes = (gate.matrix[0].take(bits, 1) * amplitudes).ravel()
                bits, b, c = _BITS.repeat(len(bits)), np.concatenate([b, b]), np.concatenate([c, c])
            shift = gate.alpha.item()
            shifts = np.multiply(gate.signs, shift).take(bits)
            c -= b[:, places[0]] * shifts.conj() + 0.5 * abs(shift) ** 2
            b[:, places[0]] += shifts
        size, A = len(b), np.zeros((1, 1, count, count), complex)
        table = Gaussians(self.modes, A, np.zeros(size, np.intp), b[None], c[None])
        pinned, values = bits[:, None][:, : len(self.qubits)], amplitudes.reshape(1, size, 1, 1)
        rows = Register(counting(size), self.qubits, pinned, (), values, state.limits)
        return state.with_parts(table, rows.without_zero_rows()).pruned()
