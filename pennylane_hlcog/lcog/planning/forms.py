"""Which modes a plan will leave in Fock form, without running it."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from ..circuit.stages import Stage
from ..evolution.frames import policy
from ..evolution.semiclassical.classical_motion import movable_modes
from ..gaussian.maps import Displace
from ..gaussian.shifts import keeps_frames, past_frames
from ..instructions.base import Instruction
from ..instructions.channels import Leak, MomentChannel
from ..instructions.dynamics.master_equation import MasterEquation
from ..instructions.dynamics.time_evolution import EvolutionInstruction
from ..instructions.dynamics.unitary_evolution import UnitaryEvolution
from ..instructions.fock_gate import FockGate
from ..instructions.gates.gaussian_gate import GaussianGate, is_passive, is_separable
from ..instructions.wires import Attach
from ..runtime.labels import Label
from .passes.parts import Apart
from .survey import Survey


def _flattened(stages: Sequence[Stage]) -> Iterator[Instruction]:
    for instruction in (i for stage in stages for i in stage.instructions):
        yield from _flattened(instruction.stages) if type(instruction) is Apart else [instruction]


def final_fock_modes(stages: Sequence[Stage], survey: Survey) -> set[Label]:
    """A mode converts when an instruction needs it to, or when it is coupled to one that has.

    It takes with it the modes that share its squeezing or its exact photons.
    """
    converted: set[Label] = set()
    sharing: dict[Label, set[Label]] = {}
    for instruction in _flattened(stages):
        needed, coupled, shares = list(getattr(instruction, "modes", ())), [], False
        if isinstance(instruction, Attach):
            state = instruction.prepared
            needed, coupled, shares = (
                list(state.fock_modes),
                [state.modes],
                not state.gaussians.coherent,
            )
        elif isinstance(instruction, GaussianGate):
            steps = [step for steps in instruction.branches for step in steps]
            coupled = [
                step.inputs for step in steps if len(step.inputs) < 2 or not is_separable(step)
            ]
            actions = (step.recipe.build() for step in steps)
            shares = not all(is_passive(each) or type(each) is Displace for each in actions)
        elif isinstance(instruction, MasterEquation | MomentChannel) or getattr(
            instruction, "drive", None
        ):
            coupled, shares = [tuple(needed)], True
        elif isinstance(instruction, UnitaryEvolution):
            levels = {m: survey.levels_of(m) for m in instruction.modes if m not in converted}
            needed = list(instruction.controlling(levels, 1) or needed)
        needed *= not instruction.is_gaussian
        for modes in coupled:
            needed += modes * (not converted.isdisjoint(modes))
            if shares or not sharing.keys().isdisjoint(modes):
                group = set(modes).union(*(sharing.get(mode, ()) for mode in modes))
                sharing.update(dict.fromkeys(group, group))
        converted.update(other for mode in needed for other in sharing.get(mode, (mode,)))
        converted.difference_update(instruction.emptied)
    return converted


def framed_modes(stages: Sequence[Stage], converted: Collection[Label]) -> set[Label]:
    """Those in Fock form whose light is expected to be so bright that it ends with a frame."""
    centres: dict[Label, np.ndarray] = {}
    is_mixed = False
    for i in _flattened(stages):
        if isinstance(i, GaussianGate) and all(map(keeps_frames, i.branches[0])):
            ends = [past_frames(steps, centres)[1] for steps in i.branches]
            for mode in i.modes:
                centres[mode] = sum(end.get(mode, np.zeros(1)) for end in ends) / len(ends)  # type: ignore[assignment]
        elif isinstance(i, Attach):
            table, count = i.prepared.gaussians, len(i.prepared.gaussians)
            means = table.restricted(i.prepared.modes).b.mean(1) * (count == 1)
            centres |= dict(zip(i.prepared.modes, means.T, strict=True)) | dict(i.prepared.frames)
        elif isinstance(i, Leak) and (action := i.dilation.branches[0]).A is None:
            centres |= {m: centres[m] * action.U[:, 0, 0] for m in i.modes if m in centres}  # type: ignore[index]
        elif isinstance(i, EvolutionInstruction):
            movable, time = movable_modes(i.generator), float(np.abs(i.time).max())
            for mode in i.modes:
                pushed = policy.forecast_driven_distance(i.generator, mode, time)
                own = centres.get(mode, np.zeros(1))
                centres[mode] = (own if np.abs(own).max() > pushed else np.full(1, pushed)) * (
                    mode in movable
                )
        elif isinstance(i, FockGate):
            for mode in (m for m in i.modes if m in centres):
                keeps_frame = policy.forecast_gate_keeps_frame(
                    np.abs(centres[mode]).max(), is_mixed
                )
                centres[mode] = centres[mode] * (i.exponent is not None and keeps_frame)
        is_mixed |= isinstance(i, MasterEquation) and not i.is_gaussian
        centres = {mode: alpha for mode, alpha in centres.items() if mode not in i.emptied}
    return {
        m for m in converted if m in centres and policy.forecast_has_frame(np.abs(centres[m]).max())
    }
