"""PennyLane's own gradient transforms, made safe for post-selection.

A post-selection lets a gate change a result on wires that it never reaches, and makes every result
a ratio of two expectation values. PennyLane's transforms assume that neither can happen.
"""

from typing import Any

import pennylane as qml
from pennylane import measurements as stock
from pennylane.exceptions import DeviceError
from pennylane.tape import QuantumScript

from ..execution.circuit import Settings
from ..execution.normalise import Postprocessing
from ..execution.tapes import PrimitiveTape
from ..ops.recording import unrecorded
from .guards import for_boundary


def _without_skipping_gates(transform: Any) -> Any:
    """Wrap a transform so that it differentiates by every trainable gate."""

    def differences(
        tape: QuantumScript, settings: Settings, orders: int, **options: Any
    ) -> tuple[list[QuantumScript], Postprocessing]:
        # PennyLane skips a gate with no path to a measured wire, but a post-selection is a path.
        # A barrier on all the wires gives every gate one.
        with unrecorded():
            operations = [*tape.operations, qml.Barrier(tape.wires)]
        joined = PrimitiveTape(operations, tape.measurements, tape.shots, tape.trainable_params)
        return transform(joined, **options)

    return qml.transform(differences, expand_transform=for_boundary, final_transform=True)


# Pairs of one of PennyLane's transforms and the version of it that the device uses.
DIFFERENCES = [
    (transform, _without_skipping_gates(transform))
    for transform in (qml.gradients.finite_diff, qml.gradients.spsa_grad)
]


def require_linear(tape: QuantumScript) -> None:
    """Refuse a tape that a Hadamard test cannot differentiate, as it is not linear in the state."""
    obstacles = [op for op in tape.operations if getattr(op, "postselect", None) is not None]
    obstacles += [op for op in tape.operations if isinstance(op, qml.Projector)]
    linear_types = stock.ExpectationMP, stock.ProbabilityMP
    obstacles += [mp for mp in tape.measurements if type(mp) not in linear_types]
    if obstacles:
        raise DeviceError(
            "A Hadamard-test gradient on hlcog.hybrid needs expval or probs and no post-selection, "
            f'received {obstacles[0]}. Use diff_method="parameter-shift".'
        )
