"""Give each outcome that is sampled on the way a stage of its own, where the shots part."""

from collections.abc import Sequence
from itertools import groupby

from ...circuit.stages import Stage
from ...instructions.measurement.feedback import Feedback


def with_draws_apart(stages: Sequence[Stage]) -> list[Stage]:
    return [
        stage._replace(instructions=list(instructions))
        for stage in stages
        for _, instructions in groupby(
            stage.instructions, lambda i: isinstance(i, Feedback) and id(i)
        )
    ]
