"""Leave out the stages that no result depends on.

A stage that preserves the trace cannot change the reduced state of wires that it does not touch.
So, going backwards from the measurements, a stage is needed only if it touches a wire that is
needed, and then all of its wires are. A post-selection changes the trace, and is always needed.
"""

from collections.abc import Iterable, Sequence

from ...circuit.stages import Stage
from ...runtime.labels import Label


def light_cone(stages: Sequence[Stage], wires: Iterable[Label]) -> list[Stage]:
    """The stages that can affect these wires, or a post-selection."""
    needed = set(wires)
    kept = []
    for stage in reversed(stages):
        instructions = stage.instructions
        touched = (
            instructions[0].wires  # the usual case, which needs no copy
            if len(instructions) == 1
            else [wire for instruction in instructions for wire in instruction.wires]
        )
        # A stage on no wires is a global phase, which a state vector shows.
        if stage.postselects or not touched or not needed.isdisjoint(touched):
            needed.update(touched)
            kept.append(stage)
    return kept[::-1]
