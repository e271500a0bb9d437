"""Which modes a plan will leave in Fock form, without running it."""

from collections.abc import Iterator, Sequence

from ..circuit.stages import Stage
from ..gaussian.maps import Displace
from ..instructions.base import Instruction
from ..instructions.channels import MomentChannel
from ..instructions.dissipation import Dissipation
from ..instructions.exponentials import Exponential
from ..instructions.gaussian import GaussianGate, is_passive, is_separable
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
        elif isinstance(instruction, Dissipation | MomentChannel) or getattr(
            instruction, "drive", None
        ):
            coupled, shares = [tuple(needed)], True
        elif isinstance(instruction, Exponential):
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
