"""A run of gates that `fock.pulses` takes as one operation."""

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
    """With `roomy`, it leaves room for its own derivative, so that no probes are needed."""

    qubit: Label | None
    mode: Label
    pulses: tuple[Pulse, ...]
    roomy: bool = False

    is_gaussian, numbers = False, ("pulses",)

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
        if (alpha := state.frames.get(self.mode)) is None:
            return self._on_both_sides(state)
        # A displacement passes the frame with a phase, which depends on its sign.
        angles = [
            2 * xp.imag(p.alpha * alpha.conj()[:, None]) * np.array(p.signs) for p in self.pulses
        ]
        if self.qubit is None:
            return self._on_both_sides(with_phase(state, sum(angles[1:], angles[0])[:, 0]))
        own = [
            p._replace(
                matrix=xp.exp(1j * angle)[..., None] * (np.eye(2) if p.matrix is None else p.matrix)
            )
            for p, angle in zip(self.pulses, angles, strict=True)
        ]
        return replace(self, pulses=tuple(own))._on_both_sides(state)

    def _on_both_sides(self, state: State) -> State:
        state = self._on_one_side(state)
        if not state.density:
            return state
        mirrored = tuple(
            Pulse(None if matrix is None else xp.conj(matrix), xp.conj(alpha), signs)
            for matrix, alpha, signs in self.pulses
        )
        qubit = None if self.qubit is None else Bra(self.qubit)
        return with_equal_sides(
            PulseSequence(qubit, Bra(self.mode), mirrored, self.roomy)._on_one_side(state)
        )

    def _on_one_side(self, state: State) -> State:
        wires = self.wires
        register = state.register.unpin(wires[:-1]).ending_with(wires)
        state, ways = state.with_register(register), len(wires)
        batch = register.amplitudes.shape[0]
        x = register.amplitudes.reshape(batch, -1, ways, register.levels[self.mode])
        truncation = replace(truncation_for(state), labels=(self.mode,))
        own = self.pulses if ways == 2 else [p._replace(signs=(1.0,)) for p in self.pulses]
        y = pulses.applied(x.transpose((2, 3, 0, 1)), own, truncation, self.roomy)
        amplitudes = y.transpose((2, 3, 0, 1)).reshape(
            y.shape[2], len(register), register.ensemble, -1
        )
        levels = {**register.levels, self.mode: y.shape[1]}
        state.register = replace(register, amplitudes=amplitudes, levels=levels)
        return with_truncation_error(state, truncation)
