"""Tell each stage what follows it, so that merging and compression can wait until they pay.

After a stage, the simulation may merge equal Gaussians or compress similar ones. Whether that is
worth its cost depends on the rest of the circuit: a spare term matters more if it will be doubled
many times. This pass goes backwards through the stages, and gives each a `Lookahead`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ... import xp
from ...circuit.stages import Lookahead, Stage, doublings
from ...instructions.channels import SMALL_WEIGHT
from ...instructions.gates.gaussian_gate import GaussianGate
from ...instructions.gates.qubits import QubitChannel
from .parts import Subcircuit


def with_lookahead(stages: Sequence[Stage], ahead: int = 0, may_move: bool = False) -> list[Stage]:
    """The stages, each with its `Lookahead`.

    Args:
        stages: The stages.
        ahead: How many doublings of the Gaussians will follow the last stage.
        may_move: Whether compression should try to move the Gaussians.
    """
    may_drop = _may_drop_light_kets(stages)
    # These two describe the later stages that reshape the state, after which it may be merged.
    is_merged_later = False
    next_gate_doubles_nothing = False
    result = []
    for stage, count in zip(reversed(stages), reversed(doublings(stages)), strict=True):
        instructions = stage.instructions
        if instructions and type(instructions[0]) is Subcircuit:
            subcircuit = instructions[0]
            inner_stages = with_lookahead(subcircuit.stages, subcircuit.later_doublings)
            instructions = [replace(subcircuit, stages=inner_stages)]
        reshaping = [instruction for instruction in instructions if instruction.reshapes]
        only_gates = all(type(instruction) is GaussianGate for instruction in reshaping)
        may_wait = is_merged_later and bool(instructions) and type(instructions[-1]) is GaussianGate
        # Compression shares each Gaussian between the qubits' states. A controlled gate that
        # follows with no doubling would only split them again.
        may_compress = not (reshaping and only_gates and next_gate_doubles_nothing)
        lookahead = Lookahead(ahead, may_wait, may_compress, may_drop, may_move)
        result.append(
            Stage(stage.source, instructions, stage.postselects, stage.is_traced, lookahead)
        )
        ahead += count
        if reshaping:
            is_merged_later = True
            next_gate_doubles_nothing = only_gates and not count
    return result[::-1]


def _may_drop_light_kets(stages: Sequence[Stage]) -> bool:
    """Whether the kets of a mixture that have very little weight may be dropped."""
    # An evolution that adds up a count makes an operator that is not positive, and so no mixture.
    if any(getattr(i, "counts", False) for stage in stages for i in stage.instructions):
        return False
    # Under noise that is trained from zero, the lightest kets hold the whole derivative.
    traced = (i for stage in stages if stage.is_traced for i in stage.instructions)
    for channel in traced:
        if not isinstance(channel, QubitChannel):
            continue
        for kraus in channel.kraus:
            values = xp.value(kraus) if xp.traced(kraus) else None
            if values is None:
                continue
            least_weight = (np.abs(values) ** 2).max(axis=(1, 2)).min()  # over the batch
            if not least_weight > SMALL_WEIGHT:
                return False
    return True
