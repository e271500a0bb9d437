"""With shots, run each master equation in Fock form as single runs of a ket."""

from collections.abc import Sequence

import numpy as np

from ...circuit.stages import Stage
from ...evolution.integrate import on_forward_clock
from ...instructions.base import Instruction
from ...instructions.dynamics.master_equation import MasterEquation
from ...instructions.dynamics.unravelled_evolution import Unravelling, monitor_of
from ...instructions.wires import Peek


def _can_unravel(i: Instruction, in_fock_form: bool) -> bool:
    if (
        type(i) is not MasterEquation
        or i.conditions
        or i.loses_trace
        or not np.isfinite(i.time).all()
    ):
        return False
    has_constant_jumps = i.drive is None or all(part.right is None for part in i.drive.parts)
    return has_constant_jumps and (not i.is_gaussian or (in_fock_form and i.sums_jumps))


def unravellable(stages: Sequence[Stage], in_fock_form: bool) -> list[MasterEquation]:
    """Shots that have been drawn cannot be conditioned on a density, nor shown to a snapshot."""
    found: list = []
    for i in (i for stage in stages for i in stage.instructions):
        if i.is_continuous or isinstance(i, Peek):
            found = []
        found += [i] * _can_unravel(i, in_fock_form)
    return found


def with_single_runs(stages: Sequence[Stage], in_fock_form: bool) -> list[Stage]:
    feedbacks = {}
    for i in unravellable(stages, in_fock_form):
        generator, time, _ = on_forward_clock(i.generator, i.time, 1)
        feedbacks[id(i)] = Unravelling(monitor_of(generator, i.modes), time.item()).feedback()
    return [
        stage._replace(instructions=[feedbacks.get(id(i), i) for i in stage.instructions])
        for stage in stages
    ]
