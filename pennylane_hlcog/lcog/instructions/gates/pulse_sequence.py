"""A run of gates on one qubit and one mode in Fock form, applied as a single operation.

A *pulse* is an optional gate M on the qubit, followed by the displacement D(s_q α) of the mode,
where the sign s_q depends on the qubit's bit q. `fock.pulses` does the arithmetic. This module
brings the state into the layout that it needs, and deals with frames and density operators.
"""

from dataclasses import dataclass, replace

import numpy as np

from ... import xp
from ...fock import pulses
from ...fock.pulses import Pulse
from ...runtime.labels import Bra, Label, Labels
from ...state.conversion import in_fock_form
from ...state.fock_form import truncation_for, with_equal_sides, with_truncation_error
from ...state.frame_changes import with_phase
from ...state.model import State
from ..base import Instruction


@dataclass(slots=True)
class PulseSequence(Instruction):
    """Pulses in the order in which they act.

    Attributes:
        qubit: None if the pulses are only displacements.
        keeps_derivative_levels: Whether to keep every level that the derivative could reach. The
            circuit then needs no perturbed copy, which otherwise finds those levels.
    """

    qubit: Label | None
    mode: Label
    pulses: tuple[Pulse, ...]
    keeps_derivative_levels: bool = False

    is_gaussian = False
    numbers = ("pulses",)

    @property
    def qubits(self) -> Labels:
        return () if self.qubit is None else (self.qubit,)

    @property
    def modes(self) -> Labels:
        return (self.mode,)

    @property
    def wires(self) -> Labels:
        return *self.qubits, self.mode

    def apply(self, state: State) -> State:
        state = in_fock_form(state, (self.mode,))
        frame = state.frames.get(self.mode)
        if frame is None:
            return self._on_both_sides(state)

        # The frame β stays where it is, since D(sα) D(β) = exp(2i s Im αβ*) D(β) D(sα).
        # Each array of angles has the shape (batch, signs).
        angles = [
            2 * xp.imag(pulse.alpha * frame.conj()[:, None]) * np.array(pulse.signs)
            for pulse in self.pulses
        ]
        if self.qubit is None:
            total_angle = sum(angles[1:], angles[0])[:, 0]
            return self._on_both_sides(with_phase(state, total_angle))

        # The phase depends on the qubit's bit, so it joins the gate on the qubit.
        phased_pulses = []
        for pulse, angle in zip(self.pulses, angles, strict=True):
            matrix = np.eye(2) if pulse.matrix is None else pulse.matrix
            phased_pulses.append(pulse._replace(matrix=xp.exp(1j * angle)[..., None] * matrix))
        return replace(self, pulses=tuple(phased_pulses))._on_both_sides(state)

    def _on_both_sides(self, state: State) -> State:
        """Apply the pulses to the ket side, and their complex conjugates to any bra side."""
        state = self._on_one_side(state)
        if not state.density:
            return state
        conjugates = tuple(
            Pulse(None if matrix is None else xp.conj(matrix), xp.conj(alpha), signs)
            for matrix, alpha, signs in self.pulses
        )
        bra_qubit = None if self.qubit is None else Bra(self.qubit)
        on_bra = PulseSequence(bra_qubit, Bra(self.mode), conjugates, self.keeps_derivative_levels)
        return with_equal_sides(on_bra._on_one_side(state))

    def _on_one_side(self, state: State) -> State:
        """Apply the pulses to the axes of `qubit` and `mode`, whose levels may change."""
        register = state.register.unpin(self.qubits).ending_with(self.wires)
        state = state.with_register(register)
        truncation = replace(truncation_for(state), labels=(self.mode,))
        if self.qubit is None:
            qubit_states = 1
            sequence = tuple(pulse._replace(signs=(1.0,)) for pulse in self.pulses)
        else:
            qubit_states = 2
            sequence = self.pulses

        # The register has the axes (batch, everything else, qubit, level), and `fock.pulses` has
        # (qubit, level, batch, everything else). One permutation converts in both directions.
        swap_pairs = (2, 3, 0, 1)
        batch = register.amplitudes.shape[0]
        before = register.amplitudes.reshape(batch, -1, qubit_states, register.levels[self.mode])
        after = pulses.applied(
            before.transpose(swap_pairs), sequence, truncation, self.keeps_derivative_levels
        )
        _, level_count, batch, _ = after.shape
        amplitudes = after.transpose(swap_pairs).reshape(
            batch, len(register), register.ensemble, -1
        )
        levels = {**register.levels, self.mode: level_count}
        state.register = replace(register, amplitudes=amplitudes, levels=levels)
        return with_truncation_error(state, truncation)
