"""Runs of stages that `fock.pulses` can take as one operation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import xp
from ..fock import pulses
from ..fock.pulses import Pulse
from ..gaussian.maps import Displace
from ..runtime.indexing import pack
from ..runtime.labels import Bra, Label
from ..state.conversion import in_fock_form
from ..state.fock_form import charged, sizing_for, squared_up
from ..state.model import State
from ..state.register import is_monomial
from .base import Instruction
from .branches import BOTH_BITS
from .gaussian import GaussianGate
from .qubits import QubitGate

_ALIKE, _OPPOSITE = np.ones(2), np.array([1.0, -1.0])


def _signs(gate: GaussianGate) -> np.ndarray | None:
    """For branches that are one step or its inverse: which each bit takes."""
    branches = gate.branches
    if not gate.controls:
        return _ALIKE if len(branches[0]) == 1 and not branches[0][0].inverted else None
    if gate.select is not pack:
        branches = tuple(branches[k] for k in gate.select(BOTH_BITS))  # type: ignore[misc]
    if len(branches[0]) != 1 or len(branches[1]) != 1:
        return None
    (zero,), (one,) = branches
    if zero.recipe is not one.recipe or zero.inputs != one.inputs or zero.inverted == one.inverted:
        return None
    return -_OPPOSITE if zero.inverted else _OPPOSITE


@dataclass(slots=True)
class PulseSequence:
    qubit: Label | None
    mode: Label | None
    pulses: list[Pulse]
    mixes: bool = False  # whether it can put the qubit in a superposition

    @classmethod
    def starting(cls, stages: Iterable[Sequence[Instruction]]) -> "PulseSequence":
        """The longest one, with a pulse for each stage."""
        sequence = cls(None, None, [])
        for instructions in stages:
            if not (0 < len(instructions) < 3 and sequence.extend(*instructions[::-1])):
                break
        return sequence

    def extend(self, gate: Instruction, turn: Instruction | None = None) -> bool:
        if type(gate) is not GaussianGate or gate.conditions or len(qubits := gate.controls) > 1:
            return False
        if (signs := _signs(gate)) is None or len(modes := gate.branches[0][0].inputs) != 1:
            return False
        if type(action := gate.branches[0][0].recipe.build()) is not Displace:
            return False
        if turn is not None:
            if type(turn) is not QubitGate or turn.conditions or len(turn.qubits) != 1:
                return False
            qubits = (*qubits, *turn.qubits)
        if self.pulses and modes[0] != self.mode:
            return False
        qubits = qubits if self.qubit is None else (*qubits, self.qubit)
        if qubits and qubits.count(qubits[0]) < len(qubits):
            return False
        self.mode, self.qubit = modes[0], qubits[0] if qubits else None
        self.mixes = self.mixes or (turn is not None and not is_monomial(turn.support))
        self.pulses.append(Pulse(None if turn is None else turn.action(), action.alpha, signs))
        return True

    @property
    def reach(self) -> float:
        return sum(float(np.abs(xp.detach(pulse.alpha)).max()) for pulse in self.pulses)

    @property
    def takes_pull_backs(self) -> bool:
        return xp.takes_pull_backs(*(part for pulse in self.pulses for part in pulse[:2]))

    def suits(self, state: State) -> bool:
        """Freeing a qubit that no gate would have freed doubles the state for nothing."""
        register = state.register
        return (
            (self.mode in register.levels or self.mode in state.limits.fock_modes)
            and not state.limits.is_graded
            and (self.qubit is None or self.mixes or self.qubit in register.free)
            and self.takes_pull_backs
            and xp.takes_pull_backs(register.amplitudes, state.gaussians.b, state.gaussians.A)
        )

    def apply(self, state: State, roomy: bool) -> State:
        state = self._on_one_side(in_fock_form(state, (self.mode,)), roomy)
        if not state.density:
            return state
        mirrored = [
            Pulse(None if matrix is None else xp.conj(matrix), xp.conj(alpha), signs)
            for matrix, alpha, signs in self.pulses
        ]
        qubit = None if self.qubit is None else Bra(self.qubit)
        return squared_up(PulseSequence(qubit, Bra(self.mode), mirrored)._on_one_side(state, roomy))

    def _on_one_side(self, state: State, roomy: bool) -> State:
        wires = (self.mode,) if self.qubit is None else (self.qubit, self.mode)
        register = state.register.unpin(wires[:-1]).ending_with(wires)
        state, ways = state.with_register(register), len(wires)
        batch = register.amplitudes.shape[0]
        x = register.amplitudes.reshape(batch, -1, ways, register.levels[self.mode])
        sizing = replace(sizing_for(state), labels=(self.mode,))
        own = self.pulses if ways == 2 else [p._replace(signs=_ALIKE[:1]) for p in self.pulses]
        y = pulses.applied(x.transpose((2, 3, 0, 1)), own, sizing, roomy)
        amplitudes = y.transpose((2, 3, 0, 1)).reshape(
            y.shape[2], len(register), register.ensemble, -1
        )
        levels = {**register.levels, self.mode: y.shape[1]}
        state.register = replace(register, amplitudes=amplitudes, levels=levels)
        return charged(state, sizing)
