"""Join the displacements and phase shifts that sweep over many modes into a gate for all of them.

A step of a bath then costs a few array operations, and not a few for each mode.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from ...circuit.stages import Stage, build_recipes
from ...gaussian.maps import Displace, PlacedMap
from ...instructions.base import Instruction
from ...instructions.gates.gaussian_gate import GaussianGate, is_passive
from ...instructions.gates.rotations import Rotations
from ...runtime.labels import Label

# With so many modes, each under control in so many sweeps, none of them could take Fock form. So
# nothing is lost when the planner no longer sees them apart.
_MANY_MODES, _MANY_SWEEPS = 12, 7


def _parsed(i: Any) -> tuple[Label, Hashable, Any] | None:
    """Its mode; and its controls and each branch's displacement, or None and a rotation."""
    if type(i) is not GaussianGate or i.conditions or any(len(steps) != 1 for steps in i.branches):
        return None
    modes, values = i.branches[0][0].inputs, []
    for (step,) in i.branches:
        action = step.action()
        is_turn = not i.controls and is_passive(action) and action.c is None
        number = action.U if is_turn else action.alpha if type(action) is Displace else None
        if (
            type(number) is not np.ndarray
            or number.size > 1
            or not step.inputs == step.outputs == modes
        ):
            return None
        values.append(number.item())
    return (modes[0], None, values[0]) if is_turn else (modes[0], (i.controls, i.select), values)


def _joined(gates: Sequence[tuple[Label, Any, Any]]) -> list[Instruction]:
    """The rotations go last. The displacements of one mode keep their order."""
    turns: dict[Label, complex] = {}
    depths: dict[Label, int] = {}
    groups: dict[tuple[int, Any], list[Any]] = {}
    for mode, control, value in gates:
        if control is None:
            turns[mode] = value * turns.get(mode, 1)
        else:
            depths[mode] = depth = depths.get(mode, 0) + 1
            groups.setdefault((depth, control), []).append((mode, value, turns.get(mode, 1)))
    joined: list[Instruction] = []
    for depth, control in sorted(groups, key=lambda key: key[0]):
        modes, shifts, before = zip(*groups[depth, control], strict=True)
        alphas = np.transpose(shifts) * np.conj(before) + 0j
        branches = tuple((PlacedMap.of(Displace(alpha[None]), modes),) for alpha in alphas)
        joined.append(GaussianGate(branches, *control))
    return joined + [Rotations(tuple(turns), np.array([[*turns.values()]]) + 0j)] * bool(turns)


def in_layers(stages: Sequence[Stage], modes: int) -> Sequence[Stage]:
    """For a circuit with this many modes."""
    if modes < _MANY_MODES or len(stages) < _MANY_MODES * _MANY_SWEEPS:
        return stages
    # A circuit that repeats a gate shares one instruction for it.
    keys = [id(s.instructions[0]) if len(s.instructions) == 1 else 0 for s in stages]
    known = dict(zip(keys, stages, strict=True))
    build_recipes(list(known.values()))
    parsed = {key: key and _parsed(stage.instructions[0]) for key, stage in known.items()}
    sweeps, result, layers = Counter[Label](), list[Stage](), dict[Hashable, list[Instruction]]()
    start = 0
    for is_sweep, own in groupby(keys, lambda key: bool(parsed[key])):
        run = tuple(own)
        part, start = stages[start : start + len(run)], start + len(run)
        if not is_sweep or len(run) < _MANY_MODES:
            result += part
            continue
        if run not in layers:
            layers[run] = _joined([parsed[key] for key in run])  # type: ignore[misc]
        controlled = (i for i in layers[run] if type(i) is GaussianGate and i.controls)
        sweeps.update({mode for i in controlled for mode in i.branches[0][0].inputs})
        result += [Stage(part[-1].source, [i]) for i in layers[run]]
    is_bath = sum(count >= _MANY_SWEEPS for count in sweeps.values()) >= _MANY_MODES
    return result if is_bath else stages
