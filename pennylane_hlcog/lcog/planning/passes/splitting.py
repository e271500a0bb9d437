"""Split the evolutions of qubits that are coupled to many modes into Gaussian steps.

Such a Hamiltonian is not Gaussian, and its modes are too many for Fock form. But it is a sum of
parts that are each Gaussian, so `SplitEvolution` can alternate between them, to within `tol`.
"""

from collections.abc import Sequence
from dataclasses import fields

from ...circuit.stages import Stage
from ...instructions.base import Instruction
from ...instructions.dynamics.split_evolution import SplitEvolution, can_split
from ...instructions.dynamics.unitary_evolution import UnitaryEvolution


def splittable(stages: Sequence[Stage]) -> list[UnitaryEvolution]:
    """The evolutions that could be split."""
    instructions = (instruction for stage in stages for instruction in stage.instructions)
    return [i for i in instructions if type(i) is UnitaryEvolution and can_split(i)]


def with_splitting(stages: Sequence[Stage]) -> list[Stage]:
    """The stages, with every evolution split that can be."""
    return [stage._replace(instructions=list(map(_split, stage.instructions))) for stage in stages]


def _split(instruction: Instruction) -> Instruction:
    """The same evolution as a `SplitEvolution`, or the instruction itself if it cannot be one."""
    if not can_split(instruction):
        return instruction
    values = {field.name: getattr(instruction, field.name) for field in fields(UnitaryEvolution)}
    return SplitEvolution(**values)
