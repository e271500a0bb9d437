"""Join the displacements and phase shifts that sweep over many modes into gates on all of them.

A Trotter step of a qubit in a bath is a *sweep*: a controlled displacement and a rotation for each
mode in turn. Gates on different modes commute, so a sweep can be one displacement of all the modes
and one rotation of them all. It then costs a few array operations, and not a few for each mode.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ...circuit.stages import Stage, build_recipes
from ...gaussian.maps import Displace, PlacedMap
from ...instructions.base import Instruction
from ...instructions.gates.gaussian_gate import GaussianGate, is_passive
from ...instructions.gates.rotations import Rotations
from ...runtime.labels import Label

# Joined gates hide from the planner that their modes are uncoupled. So they are used only with this
# many modes, each under control in this many sweeps, when none of them could take Fock form anyway.
# Both are set by hand, and affect only time.
_MANY_MODES = 12
_MANY_SWEEPS = 7


class _SweepGate(NamedTuple):
    """A constant rotation or displacement of one mode."""

    mode: Label
    control: Any  # None for a rotation; or the controls, and the rule that selects a branch
    value: Any  # a rotation's phase factor; or the displacement in each branch


def in_layers(stages: Sequence[Stage], mode_count: int) -> Sequence[Stage]:
    """Join the sweeps of a circuit with this many modes, or change nothing if it is no bath."""
    if mode_count < _MANY_MODES or len(stages) < _MANY_MODES * _MANY_SWEEPS:
        return stages
    # A circuit that repeats a gate shares one instruction for it, so its id lets each distinct gate
    # be read once, and each distinct sweep be joined once. Other stages get the key 0.
    keys = [id(stage.instructions[0]) if len(stage.instructions) == 1 else 0 for stage in stages]
    distinct = dict(zip(keys, stages, strict=True))
    build_recipes(list(distinct.values()))
    gates = {
        key: gate
        for key, stage in distinct.items()
        if key and (gate := _as_sweep_gate(stage.instructions[0]))
    }

    result: list[Stage] = []
    joined_sweeps: dict[Hashable, list[Instruction]] = {}
    controlled_sweeps = Counter[Label]()  # for each mode
    start = 0
    for is_sweep, group in groupby(keys, lambda key: key in gates):
        run_keys = tuple(group)
        run = stages[start : start + len(run_keys)]
        start += len(run)
        if not is_sweep or len(run) < _MANY_MODES:
            result += run
            continue
        if run_keys not in joined_sweeps:
            joined_sweeps[run_keys] = _joined([gates[key] for key in run_keys])
        layers = joined_sweeps[run_keys]
        controlled = (layer for layer in layers if type(layer) is GaussianGate and layer.controls)
        controlled_sweeps.update({m for layer in controlled for m in layer.branches[0][0].inputs})
        result += [Stage(run[-1].source, [layer]) for layer in layers]
    bath_modes = sum(1 for count in controlled_sweeps.values() if count >= _MANY_SWEEPS)
    return result if bath_modes >= _MANY_MODES else stages


def _as_sweep_gate(gate: Any) -> _SweepGate | None:
    """Read a constant displacement or uncontrolled rotation of one mode; None for anything else."""
    if type(gate) is not GaussianGate or gate.conditions:
        return None
    if any(len(steps) != 1 for steps in gate.branches):
        return None
    modes = gate.branches[0][0].inputs
    values = []
    for (step,) in gate.branches:
        action = step.action()
        is_rotation = not gate.controls and is_passive(action) and action.c is None
        if is_rotation:
            value = action.U
        elif type(action) is Displace:
            value = action.alpha
        else:
            return None
        is_one_constant = type(value) is np.ndarray and value.size <= 1
        if not is_one_constant or not step.inputs == step.outputs == modes:
            return None
        values.append(value.item())
    if is_rotation:
        return _SweepGate(modes[0], None, values[0])
    return _SweepGate(modes[0], (gate.controls, gate.select), values)


def _joined(gates: Sequence[_SweepGate]) -> list[Instruction]:
    """The same sweep as layers of displacements, followed by one layer of rotations.

    A rotation by the phase factor u moves past a displacement by D(α) R(u) = R(u) D(α u*). The
    displacements of one mode keep their order: its n-th goes in a layer of depth n.
    """
    rotations: dict[Label, complex] = {}
    depths: dict[Label, int] = {}
    layers: dict[tuple[int, Any], list[Any]] = {}  # by depth and control
    for mode, control, value in gates:
        if control is None:
            rotations[mode] = value * rotations.get(mode, 1)
        else:
            depths[mode] = depths.get(mode, 0) + 1
            layer = layers.setdefault((depths[mode], control), [])
            layer.append((mode, value, rotations.get(mode, 1)))
    joined: list[Instruction] = []
    for depth, control in sorted(layers, key=lambda key: key[0]):
        modes, displacements, earlier_rotations = zip(*layers[depth, control], strict=True)
        alphas = np.transpose(displacements) * np.conj(earlier_rotations) + 0j  # (branches, modes)
        branches = tuple((PlacedMap.of(Displace(alpha[None]), modes),) for alpha in alphas)
        joined.append(GaussianGate(branches, *control))
    if rotations:
        joined.append(Rotations(tuple(rotations), np.array([list(rotations.values())]) + 0j))
    return joined
