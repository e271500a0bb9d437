"""Make one stage of the first gates, as long as they keep a few constant kets coherent."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...circuit.stages import Stage
from ...instructions.gates.coherent_opening import CoherentOpening
from ...instructions.gates.gaussian_gate import GaussianGate, is_passive
from ...runtime.labels import Label, Labels
from .pulses import as_pulse

MOST_KETS = 64
_DIM = 100.0  # a larger displacement must be noted for its rounding


def _is_constant(*arrays: Any) -> bool:
    return all(x is None or (type(x) is np.ndarray and len(x) == 1) for x in arrays)


def _as_mixer(stage: Stage) -> tuple[np.ndarray, Labels] | None:
    gate = stage.instructions[0] if len(stage.instructions) == 1 else None
    if type(gate) is not GaussianGate or gate.is_controlled or len(gate.branches[0]) != 1:
        return None
    step = gate.branches[0][0]
    if not is_passive(action := step.recipe.build()) or step.inputs != step.outputs:
        return None
    is_plain = action.c is None and action.U is not None and _is_constant(action.U)
    return (step.action().U[0], step.inputs) if is_plain else None


def with_opening(stages: Sequence[Stage]) -> Sequence[Stage]:
    places: dict[Label, int] = {}
    gates, qubits, kets = list[Any](), set[Label](), 1
    for stage in stages:
        if found := as_pulse(stage):
            gate, modes, qubits_after = found[0], found[1:2], qubits | found[2]
            kets_after = kets * (1 if gate.matrix is None else 2)
            if kets_after > MOST_KETS or len(qubits_after) > 1 or not _is_constant(*gate[:2]):
                break
            if not abs(gate.alpha.item()) < _DIM:
                break
            qubits, kets = qubits_after, kets_after
        elif mixer := _as_mixer(stage):
            gate, modes = mixer  # type: ignore[assignment]
        else:
            break
        gates.append((gate, [places.setdefault(mode, len(places)) for mode in modes]))
    if not gates:
        return stages
    opening = CoherentOpening(tuple(qubits), tuple(places), gates, kets.bit_length() - 1)
    return [Stage(stages[len(gates) - 1].source, [opening]), *stages[len(gates) :]]
