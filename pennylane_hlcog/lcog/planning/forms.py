"""Forecast how a plan will hold each mode at its end, without running it.

A mode starts in Gaussian form, and converts to Fock form (amplitudes on photon numbers) when an
instruction needs that. If its light is then bright, it counts its photons from a displaced origin,
its *frame*. Both choices are really made while running, from the state. The forecasts here follow
the same rules from the instructions alone. They serve only to explain a plan to the user, so a
wrong forecast changes no result.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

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
from ..runtime.labels import Label, Labels
from .passes.parts import Subcircuit
from .survey import Survey

#: The forecast mean <a> of some modes, each with shape (batch,). Any other mode is at the vacuum.
_Centres = dict[Label, np.ndarray]


def _instructions(stages: Sequence[Stage]) -> Iterator[Instruction]:
    """Yield every instruction in order, including those of the parts that are simulated apart."""
    for stage in stages:
        for instruction in stage.instructions:
            if type(instruction) is Subcircuit:
                yield from _instructions(instruction.stages)
            else:
                yield instruction


class _Demands(NamedTuple):
    """What one instruction asks of the form of its modes.

    Attributes:
        fock_modes: The modes that it needs in Fock form, unless it is Gaussian.
        coupled: Groups of modes that it couples. If one of a group is in Fock form, all must be.
        entangles: Whether the modes of such a group will share squeezing or exact photons even if
            they were coherent states, so that none can later convert without the others.
    """

    fock_modes: Labels
    coupled: Sequence[Labels] = ()
    entangles: bool = False


def _demands(instruction: Instruction, converted: set[Label], survey: Survey) -> _Demands:
    """Return an instruction's demands, when the modes in `converted` are already in Fock form."""
    modes = tuple(getattr(instruction, "modes", ()))
    if isinstance(instruction, Attach):
        state = instruction.prepared
        return _Demands(tuple(state.fock_modes), [state.modes], not state.gaussians.coherent)
    if isinstance(instruction, GaussianGate):
        steps = [step for branch in instruction.branches for step in branch]
        coupled = [step.inputs for step in steps if len(step.inputs) < 2 or not is_separable(step)]
        actions = (step.recipe.build() for step in steps)
        keeps_coherent = all(is_passive(action) or type(action) is Displace for action in actions)
        return _Demands(modes, coupled, not keeps_coherent)
    is_driven = getattr(instruction, "drive", None) is not None
    if is_driven or isinstance(instruction, MasterEquation | MomentChannel):
        return _Demands(modes, [modes], True)
    if isinstance(instruction, UnitaryEvolution):
        # If some modes' photon numbers only control a Gaussian gate, they alone convert.
        levels = {mode: survey.levels_of(mode) for mode in modes if mode not in converted}
        return _Demands(instruction.photon_number_controls(levels, 1) or modes)
    return _Demands(modes)


def final_fock_modes(stages: Sequence[Stage], survey: Survey) -> set[Label]:
    """Forecast the modes that end in Fock form.

    A mode converts when an instruction needs it to, or when it is coupled to one that has. It takes
    with it its *partners*: the modes that share its squeezing or its exact photons.
    """
    converted: set[Label] = set()
    partners: dict[Label, set[Label]] = {}
    for instruction in _instructions(stages):
        demands = _demands(instruction, converted, survey)
        converting = [] if instruction.is_gaussian else list(demands.fock_modes)
        for modes in demands.coupled:
            if not converted.isdisjoint(modes):
                converting.extend(modes)
            if demands.entangles or not partners.keys().isdisjoint(modes):
                group = set(modes).union(*(partners.get(mode, ()) for mode in modes))
                partners.update(dict.fromkeys(group, group))
        for mode in converting:
            converted.update(partners.get(mode, (mode,)))
        converted.difference_update(instruction.emptied)
    return converted


def framed_modes(stages: Sequence[Stage], converted: Collection[Label]) -> set[Label]:
    """Forecast which of the modes that end in Fock form are so bright that they have a frame."""
    centres: _Centres = {}
    is_mixed = False
    for instruction in _instructions(stages):
        centres.update(_moved_centres(instruction, centres, is_mixed))
        if isinstance(instruction, MasterEquation) and not instruction.is_gaussian:
            is_mixed = True
        for mode in instruction.emptied:
            centres.pop(mode, None)
    return {
        mode
        for mode in converted
        if mode in centres and policy.forecast_has_frame(np.abs(centres[mode]).max())
    }


def _moved_centres(instruction: Instruction, centres: _Centres, is_mixed: bool) -> _Centres:
    """Return the centres that an instruction changes. That of a mode which loses its frame is 0."""
    if isinstance(instruction, GaussianGate):
        return _after_gaussian_gate(instruction, centres)
    if isinstance(instruction, Attach):
        return _prepared_centres(instruction)
    if isinstance(instruction, Leak):
        return _after_leak(instruction, centres)
    if isinstance(instruction, EvolutionInstruction):
        return _after_evolution(instruction, centres)
    if isinstance(instruction, FockGate):
        return _after_fock_gate(instruction, centres, is_mixed)
    return {}


def _after_gaussian_gate(gate: GaussianGate, centres: _Centres) -> _Centres:
    """Move the centres through a Gaussian gate, averaging over the branches of a control."""
    if not all(map(keeps_frames, gate.branches[0])):
        return {}
    by_branch = [past_frames(steps, centres)[1] for steps in gate.branches]
    moved = {}
    for mode in gate.modes:
        total = sum(branch.get(mode, np.zeros(1)) for branch in by_branch)
        moved[mode] = np.asarray(total / len(by_branch))
    return moved


def _prepared_centres(instruction: Attach) -> _Centres:
    """Return a prepared state's frames, and its displacements if it is a single Gaussian."""
    state = instruction.prepared
    displacements = state.gaussians.restricted(state.modes).b.mean(1)
    if len(state.gaussians) != 1:
        displacements = np.zeros_like(displacements)
    return dict(zip(state.modes, displacements.T, strict=True)) | dict(state.frames)


def _after_leak(leak: Leak, centres: _Centres) -> _Centres:
    """Shrink the centres by a loss channel's transmission. Gain is not followed."""
    action: Any = leak.dilation.branches[0]
    if action.A is not None:
        return {}
    return {mode: centres[mode] * action.U[:, 0, 0] for mode in leak.modes if mode in centres}


def _after_evolution(evolution: EvolutionInstruction, centres: _Centres) -> _Centres:
    """Leave each mode where it is, or put it as far as the evolution drives it, if that is more."""
    generator = evolution.generator
    movable = movable_modes(generator)
    time = float(np.abs(evolution.time).max())
    moved = {}
    for mode in evolution.modes:
        driven = policy.forecast_driven_distance(generator, mode, time)
        centre = centres.get(mode, np.zeros(1))
        if not np.abs(centre).max() > driven:
            centre = np.full(1, driven)
        moved[mode] = centre if mode in movable else np.zeros_like(centre)
    return moved


def _after_fock_gate(gate: FockGate, centres: _Centres, is_mixed: bool) -> _Centres:
    """Drop the frames that a gate does not keep. It can keep one only if it has an exponent."""
    dropped = {}
    for mode in gate.modes:
        if mode not in centres:
            continue
        distance = np.abs(centres[mode]).max()
        if gate.exponent is None or not policy.forecast_gate_keeps_frame(distance, is_mixed):
            dropped[mode] = np.zeros_like(centres[mode])
    return dropped
