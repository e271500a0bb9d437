"""Insert the instructions that take a route's chosen modes to Fock form.

Every mode starts in Gaussian form, and returns to it whenever it is reset to the vacuum. A chosen
mode is converted just before a gate, evolution or feedback acts on it. A preparation or a channel
is cheaper in Gaussian form, so the conversion comes after such a stage instead.
"""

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

_CONVERT_BEFORE = GaussianGate, MasterEquation, UnitaryEvolution, Feedback


def with_conversions(stages: Sequence[Stage], fock_modes: Collection[Label]) -> list[Stage]:
    """The stages, with a `ToFockForm` wherever one of these modes should change its form."""
    unconverted = set(fock_modes)

    def convert(wires: Sequence[Label]) -> list[Instruction]:
        """The instruction, if any is needed, that converts the chosen modes among these wires."""
        modes = tuple(dict.fromkeys(wire for wire in wires if wire in unconverted))
        unconverted.difference_update(modes)
        return [ToFockForm(modes)] if modes else []

    result = []
    for stage in stages:
        instructions: list[Instruction] = []
        convert_afterwards: list[Label] = []
        # A preparation discards its modes first, and may then build its state with gates.
        starts_by_discarding = bool(stage.instructions) and type(stage.instructions[0]) is TraceOut
        is_constant_preparation = starts_by_discarding and not stage.is_traced
        for instruction in stage.instructions:
            emptied = instruction.emptied
            if isinstance(instruction, _CONVERT_BEFORE) and not is_constant_preparation:
                instructions += convert(instruction.wires)
            elif isinstance(instruction, PulseSequence):
                unconverted.discard(instruction.mode)  # it converts its mode itself
            elif not isinstance(instruction, Peek):
                touched = (*convert_afterwards, *instruction.wires)
                convert_afterwards = [wire for wire in touched if wire not in emptied]
            instructions.append(instruction)
            unconverted.update(wire for wire in emptied if wire in fock_modes)
        instructions += convert(convert_afterwards)
        is_unchanged = len(instructions) == len(stage.instructions)
        result.append(stage if is_unchanged else stage._replace(instructions=instructions))
    return result
