"""Make one stage of the displacements of a mode in Fock form, and the gates on their control."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from ... import xp
from ...circuit.stages import Stage
from ...fock.displaced_basis import BRIGHT
from ...fock.pulses import Pulse
from ...gaussian.maps import Displace
from ...instructions.control import BOTH_BITS
from ...instructions.fock_gate import FockGate
from ...instructions.gates.gaussian_gate import GaussianGate
from ...instructions.gates.pulse_sequence import PulseSequence
from ...instructions.gates.qubits import QubitGate
from ...instructions.measurement.projections import ProjectQubit
from ...runtime.indexing import pack
from ...runtime.labels import Label
from ...state.register import is_monomial

# A sequence leaves room for the square of the sum of its |α|. Past this sum, probes cost less.
_WIDEST_ROOM = 60.0


def _signs(gate: GaussianGate) -> tuple[float, float] | None:
    """For branches that are one step or its inverse: which of the two each bit takes."""
    branches = gate.branches
    if not gate.controls:
        return (1.0, 1.0) if len(branches[0]) == 1 and not branches[0][0].inverted else None
    if gate.select is not pack:
        branches = tuple(branches[k] for k in gate.select(BOTH_BITS))  # type: ignore[misc]
    if len(branches[0]) != 1 or len(branches[1]) != 1:
        return None
    (zero,), (one,) = branches
    if zero.recipe is not one.recipe or zero.inputs != one.inputs or zero.inverted == one.inverted:
        return None
    return (-1.0, 1.0) if zero.inverted else (1.0, -1.0)


def as_pulse(stage: Stage) -> tuple[Pulse, Label, set[Label]] | None:
    """For a gate on one qubit, if any, and then a displacement: that pulse, its mode and qubits."""
    if not 0 < len(stage.instructions) < 3:
        return None
    *turns, gate = stage.instructions
    if type(gate) is not GaussianGate or gate.conditions or len(gate.controls) > 1:
        return None
    if (signs := _signs(gate)) is None:
        return None
    step, turn = gate.branches[0][0], turns[0] if turns else None
    if len(step.inputs) != 1 or type(action := step.recipe.build()) is not Displace:
        return None
    if turn is None:
        return Pulse(None, action.alpha, signs), step.inputs[0], set(gate.controls)
    if type(turn) is not QubitGate or turn.conditions or len(turn.qubits) != 1:
        return None
    return Pulse(turn.action(), action.alpha, signs), step.inputs[0], {*gate.controls, *turn.qubits}


@dataclass(slots=True)
class _Run:
    """Pulses on one mode and one qubit."""

    qubit: Label | None = None
    mode: Label | None = None
    pulses: list[Pulse] = field(default_factory=list)
    mixes: bool = False  # whether it can put the qubit in a superposition

    def extend(self, stage: Stage) -> bool:
        if (found := as_pulse(stage)) is None:
            return False
        pulse, mode, qubits = found
        # A large step that both branches take only moves the frame.
        if len(set(pulse.signs)) == 1 and np.abs(xp.detach(pulse.alpha)).max() >= BRIGHT:
            return False
        qubits |= {self.qubit} - {None}
        if len(qubits) > 1 or (self.pulses and mode != self.mode):
            return False
        self.mode, self.qubit, turn = mode, next(iter(qubits), None), stage.instructions[0]
        self.mixes |= type(turn) is QubitGate and not is_monomial(turn.support)
        self.pulses.append(pulse)
        return True

    @classmethod
    def starting(cls, stages: Sequence[Stage], start: int) -> "_Run":
        run = cls()
        while start + len(run.pulses) < len(stages) and run.extend(stages[start + len(run.pulses)]):
            pass
        return run


def has_own_derivative(stages: Sequence[Stage]) -> bool:
    """Whether all derivatives pass through one pulse sequence, which then needs no probes."""

    def is_idle(stage: Stage) -> bool:
        return all(type(i) in (QubitGate, ProjectQubit) for i in stage.instructions)

    start = next((k for k, s in enumerate(stages) if s.is_traced and not is_idle(s)), len(stages))
    run = _Run.starting(stages, start)
    earlier, later = stages[:start], stages[start + len(run.pulses) :]
    first_traced = next((k for k, stage in enumerate(earlier) if stage.is_traced), start)
    distance = sum(float(np.abs(xp.detach(pulse.alpha)).max()) for pulse in run.pulses)
    is_alone = all(map(is_idle, (*earlier[first_traced:], *later)))
    return is_alone and run.mixes and distance < _WIDEST_ROOM


def with_sequences(stages: Sequence[Stage], chosen: Collection[Label], roomy: bool) -> list[Stage]:
    """`chosen` are the modes that are in Fock form throughout."""
    result, converted, position = [], set(chosen), 0
    while position < len(stages):
        run = _Run.starting(stages, position) if converted or roomy else _Run()
        group = stages[position : position + max(len(run.pulses), 1)]
        position += len(group)
        is_traced = any(stage.is_traced for stage in group)
        # A qubit that no gate mixes can stay pinned, and freeing it would double the state.
        if (run.mixes or (run.pulses and run.qubit is None)) and (
            run.mode in converted or (roomy and is_traced)
        ):
            sequence = PulseSequence(run.qubit, run.mode, tuple(run.pulses), roomy and is_traced)
            result.append(Stage([stage.source for stage in group], [sequence], False, is_traced))
            continue
        result += group
        for instruction in group[0].instructions:
            converted.update(instruction.modes if type(instruction) is FockGate else ())
            converted.difference_update(wire for wire in instruction.emptied if wire not in chosen)
    return result
