"""Take the chosen modes to Fock form before the first gate on them."""

from collections.abc import Collection, Sequence

from ...circuit.stages import Stage
from ...instructions.base import Instruction
from ...instructions.dynamics.master_equation import MasterEquation
from ...instructions.dynamics.unitary_evolution import UnitaryEvolution
from ...instructions.gates.gaussian_gate import GaussianGate
from ...instructions.gates.pulse_sequence import PulseSequence
from ...instructions.measurement.feedback import Feedback
from ...instructions.wires import Peek, ToFockForm, TraceOut
from ...runtime.labels import Label

_NEEDING = GaussianGate, MasterEquation, UnitaryEvolution, Feedback


def with_conversions(stages: Sequence[Stage], chosen: Collection[Label]) -> list[Stage]:
    """A preparation or a channel is cheaper in Gaussian form, so its modes convert after it."""
    waiting, result = set(chosen), []

    def conversion(wires: Sequence[Label]) -> list[Instruction]:
        modes = tuple(dict.fromkeys(wire for wire in wires if wire in waiting))
        waiting.difference_update(modes)
        return [ToFockForm(modes)] if modes else []

    for stage in stages:
        instructions, touched = list[Instruction](), list[Label]()
        prepares = not stage.is_traced and any(type(i) is TraceOut for i in stage.instructions[:1])
        for instruction in stage.instructions:
            wires, emptied = instruction.wires, instruction.emptied
            if isinstance(instruction, _NEEDING) and not prepares:
                instructions += conversion(wires)
            elif isinstance(instruction, PulseSequence):
                waiting.discard(instruction.mode)
            elif not isinstance(instruction, Peek):
                touched = [wire for wire in (*touched, *wires) if wire not in emptied]
            instructions.append(instruction)
            waiting.update(wire for wire in emptied if wire in chosen)
        instructions += conversion(touched)
        is_same = len(instructions) == len(stage.instructions)
        result.append(stage if is_same else stage._replace(instructions=instructions))
    return result
