"""PennyLane's own gradient transforms, made safe for post-selection."""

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


def _seeing_everything(transform: Any) -> Any:
    def differences(
        tape: QuantumScript, settings: Settings, orders: int, **options: Any
    ) -> tuple[list[QuantumScript], Postprocessing]:
        # PennyLane skips a gate with no path to a measured wire, but a post-selection is a path.
        with unrecorded():
            operations = [*tape.operations, qml.Barrier(tape.wires)]
        joined = PrimitiveTape(operations, tape.measurements, tape.shots, tape.trainable_params)
        return transform(joined, **options)

    return qml.transform(differences, expand_transform=for_boundary, final_transform=True)


DIFFERENCES = [
    (transform, _seeing_everything(transform))
    for transform in (qml.gradients.finite_diff, qml.gradients.spsa_grad)
]


def require_linear(tape: QuantumScript) -> None:
    """A Hadamard test differentiates only what is linear in the state."""
    found = [
        *(op for op in tape.operations if getattr(op, "postselect", None) is not None),
        *(op for op in tape.operations if isinstance(op, qml.Projector)),
        *(
            m
            for m in tape.measurements
            if type(m) not in (stock.ExpectationMP, stock.ProbabilityMP)
        ),
    ]
    if found:
        raise DeviceError(
            "A Hadamard-test gradient on hlcog.hybrid needs expval or probs and no post-selection, "
            f'received {found[0]}. Use diff_method="parameter-shift".'
        )
