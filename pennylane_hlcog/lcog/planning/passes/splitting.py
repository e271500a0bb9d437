"""Split the evolutions of qubits that are coupled to many modes into Gaussian steps."""

from collections.abc import Sequence
from dataclasses import fields

from ...circuit.stages import Stage
from ...instructions.base import Instruction
from ...instructions.dynamics.split_evolution import SplitEvolution, can_split
from ...instructions.dynamics.unitary_evolution import UnitaryEvolution


def splittable(stages: Sequence[Stage]) -> list[UnitaryEvolution]:
    found = (i for stage in stages for i in stage.instructions if type(i) is UnitaryEvolution)
    return list(filter(can_split, found))


def _split(i: Instruction) -> Instruction:
    if not can_split(i):
        return i
    return SplitEvolution(**{each.name: getattr(i, each.name) for each in fields(UnitaryEvolution)})


def with_splitting(stages: Sequence[Stage]) -> list[Stage]:
    return [stage._replace(instructions=list(map(_split, stage.instructions))) for stage in stages]
