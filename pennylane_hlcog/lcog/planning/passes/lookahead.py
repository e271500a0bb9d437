"""Tell each stage what follows it, so that merging and compression can wait until they pay."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ... import xp
from ...circuit.stages import Lookahead, Stage, doublings
from ...instructions.channels import SMALL_WEIGHT
from ...instructions.gates.gaussian_gate import GaussianGate
from ...instructions.gates.qubits import QubitChannel
from .parts import Apart


def _may_drop(stages: Sequence[Stage]) -> bool:
    """Under noise that is trained from zero, the light members of a mixture hold the slope."""
    if any(getattr(i, "counts", False) for stage in stages for i in stage.instructions):
        return False  # only a positive operator is a mixture of kets
    traced = (i for stage in stages if stage.is_traced for i in stage.instructions)
    kraus = (k for i in traced if isinstance(i, QubitChannel) for k in i.kraus if xp.traced(k))
    known = (k for k in map(xp.value, kraus) if k is not None)
    return all((np.abs(k) ** 2).max(axis=(1, 2)).min() > SMALL_WEIGHT for k in known)


def with_tidying(stages: Sequence[Stage], ahead: int = 0, may_move: bool = False) -> list[Stage]:
    """`ahead` counts the doublings that will follow the last stage."""
    result, may_drop = [], _may_drop(stages)
    merges_later = in_a_run = False
    for stage, count in zip(reversed(stages), reversed(doublings(stages)), strict=True):
        instructions = stage.instructions
        if instructions and type(apart := instructions[0]) is Apart:
            instructions = [replace(apart, stages=with_tidying(apart.stages, apart.ahead))]
        reshaping = [i for i in instructions if i.reshapes]
        only_gates = all(type(i) is GaussianGate for i in reshaping)
        may_wait = merges_later and bool(instructions) and type(instructions[-1]) is GaussianGate
        # Compression shares each Gaussian between the qubits' states. A controlled gate that
        # follows with no doubling would only split them again.
        may_compress = not (reshaping and only_gates and in_a_run)
        lookahead = Lookahead(ahead, may_wait, may_compress, may_drop, may_move)
        result.append(
            Stage(stage.source, instructions, stage.postselects, stage.is_traced, lookahead)
        )
        ahead += count
        if reshaping:
            merges_later, in_a_run = True, only_gates and not count
    return result[::-1]
