"""Make one stage of a circuit's first gates, as long as they keep its state a few coherent kets.

From the vacuum, gates on one qubit, displacements and passive optics give a sum of coherent states.
While that sum is short, the engine's general bookkeeping costs far more than the arithmetic, so
`CoherentOpening` follows the amplitudes directly. Only constant gates with no batch are taken.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...circuit.stages import Stage
from ...instructions.gates.coherent_opening import CoherentOpening
from ...instructions.gates.gaussian_gate import GaussianGate, is_passive
from ...runtime.labels import Label, Labels
from .pulses import as_pulse

#: The most kets in an opening, which merges none. Set by hand, and affects only time.
MOST_KETS = 64
# A displacement this large ends the opening, since its rounding must be recorded, which an opening
# does not do. Set by hand.
_LARGE_DISPLACEMENT = 100.0


def with_opening(stages: Sequence[Stage]) -> Sequence[Stage]:
    """The stages, with as many of the first as possible replaced by one `CoherentOpening`."""
    mode_indices: dict[Label, int] = {}
    gates: list[Any] = []
    qubits: set[Label] = set()
    kets = 1
    gate: Any
    for stage in stages:
        if placed := as_pulse(stage):
            gate = placed.pulse
            modes: Labels = (placed.mode,)
            qubits_after = qubits | placed.qubits
            kets_after = kets if gate.matrix is None else 2 * kets
            if kets_after > MOST_KETS or len(qubits_after) > 1:
                break
            if not _is_constant(gate.matrix, gate.alpha):
                break
            if not abs(gate.alpha.item()) < _LARGE_DISPLACEMENT:
                break
            qubits = qubits_after
            kets = kets_after
        elif optics := _as_passive_optics(stage):
            gate, modes = optics
        else:
            break
        gates.append((gate, [mode_indices.setdefault(mode, len(mode_indices)) for mode in modes]))
    if not gates:
        return stages
    opening = CoherentOpening(tuple(qubits), tuple(mode_indices), gates, kets.bit_length() - 1)
    return [Stage(stages[len(gates) - 1].source, [opening]), *stages[len(gates) :]]


def _is_constant(*arrays: Any) -> bool:
    """Whether each is absent, or a NumPy array with a batch of one."""
    return all(x is None or (type(x) is np.ndarray and len(x) == 1) for x in arrays)


def _as_passive_optics(stage: Stage) -> tuple[np.ndarray, Labels] | None:
    """The matrix U and the modes of a stage that is one constant map α → Uα; otherwise None."""
    gate = stage.instructions[0] if len(stage.instructions) == 1 else None
    if type(gate) is not GaussianGate or gate.is_controlled or len(gate.branches[0]) != 1:
        return None
    step = gate.branches[0][0]
    action = step.recipe.build()
    if not is_passive(action) or step.inputs != step.outputs:
        return None
    if action.c is not None or action.U is None or not _is_constant(action.U):
        return None
    return step.action().U[0], step.inputs
