"""Leave out the stages that no result depends on."""

from collections.abc import Iterable, Sequence

from ...circuit.stages import Stage
from ...runtime.labels import Label


def light_cone(stages: Sequence[Stage], wires: Iterable[Label]) -> list[Stage]:
    """The stages that can affect these wires, or a post-selection."""
    needed, kept = set(wires), []
    for stage in reversed(stages):
        instructions = stage.instructions
        touched = (
            instructions[0].wires
            if len(instructions) == 1
            else [wire for i in instructions for wire in i.wires]
        )
        # A stage on no wires is a global phase, which a state vector shows.
        if stage.postselects or not touched or not needed.isdisjoint(touched):
            needed.update(touched)
            kept.append(stage)
    return kept[::-1]
