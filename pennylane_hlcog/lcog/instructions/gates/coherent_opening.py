"""The opening gates of a circuit, applied to bare arrays while every ket is a coherent state.

From the vacuum, displacements and passive optics make only coherent states. Their Bargmann
functions are f(z) = exp(c + b·z), and the gates act on b and c as

    passive optics U:           b -> U b,
    displacement D(α), mode m:  c -> c − α* b_m − |α|²/2, and then b_m -> b_m + α.

One qubit may control the signs of the displacements. Each ket has a definite bit for it, so a gate
on the qubit doubles the kets.

This is only a shortcut for what `GaussianGate` and `QubitGate` would do. Shallow circuits on
several modes are little else, and building a state after each gate would make them 40% slower.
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

# The two values of the qubit.
_BITS = np.arange(2, dtype=np.uint8)


@dataclass(slots=True)
class CoherentOpening(Instruction):
    """Several gates that act on the vacuum, and whose numbers are constants with no batch.

    Attributes:
        qubits: The one qubit that controls the displacements, or none.
        modes: All the modes that the gates act on.
        gates: Each is a `Pulse` (an optional qubit gate and then a displacement) or a matrix of
            passive optics, with the positions of its modes in `modes`.
        doublings: How often the gates double the kets, for the planner's estimates of cost.
    """

    qubits: Labels
    modes: Labels
    gates: list[tuple[Pulse | np.ndarray, list[int]]]
    doublings: int

    reshapes = True

    @property
    def wires(self) -> Labels:
        return self.qubits + self.modes

    def apply(self, state: State) -> State:
        """Return the state after the gates. `state` must be the vacuum."""
        mode_count = len(self.modes)
        # Ket k is amplitudes[k] |bits[k]> ⊗ exp(c[k] + b[k]·z).
        bits = np.zeros(1, np.uint8)
        amplitudes = np.ones(1, complex)
        b = np.zeros((1, mode_count), complex)
        c = np.zeros(1, complex)

        for gate, positions in self.gates:
            if not isinstance(gate, Pulse):
                b[:, positions] = b.take(positions, 1) @ gate.T
                continue
            if gate.matrix is not None:
                # All the kets are listed with the bit 0, and then again with the bit 1.
                amplitudes = (gate.matrix[0].take(bits, 1) * amplitudes).ravel()
                bits = _BITS.repeat(len(bits))
                b = np.concatenate([b, b])
                c = np.concatenate([c, c])
            alpha = gate.alpha.item()
            signed_alphas = np.multiply(gate.signs, alpha).take(bits)
            c -= b[:, positions[0]] * signed_alphas.conj() + 0.5 * abs(alpha) ** 2
            b[:, positions[0]] += signed_alphas

        ket_count = len(b)
        A = np.zeros((1, 1, mode_count, mode_count), complex)
        table = Gaussians(self.modes, A, np.zeros(ket_count, np.intp), b[None], c[None])
        pinned_bits = bits[:, None][:, : len(self.qubits)]
        by_row = amplitudes.reshape(1, ket_count, 1, 1)
        rows = Register(counting(ket_count), self.qubits, pinned_bits, (), by_row, state.limits)
        return state.with_parts(table, rows.without_zero_rows()).pruned()
