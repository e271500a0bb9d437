"""Give each outcome that is sampled on the way a stage of its own.

Shots run together until an outcome is drawn, and then go on in groups, one for each outcome. They
can part only between stages.
"""

from collections.abc import Sequence
from itertools import groupby

from ...circuit.stages import Stage
from ...instructions.base import Instruction
from ...instructions.measurement.feedback import Feedback


def with_draws_apart(stages: Sequence[Stage]) -> list[Stage]:
    """Cut each stage before and after every `Feedback` in it."""
    result = []
    for stage in stages:
        for _, instructions in groupby(stage.instructions, _draw_id):
            result.append(stage._replace(instructions=list(instructions)))
    return result


def _draw_id(instruction: Instruction) -> int | None:
    """A key that differs for each draw, and is the same for all other instructions."""
    return id(instruction) if isinstance(instruction, Feedback) else None
