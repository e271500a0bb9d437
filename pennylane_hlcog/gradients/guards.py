"""Refuse the derivatives that PennyLane would give as zero, outside backpropagation."""

from typing import Any, NoReturn

from pennylane.exceptions import DeviceError
from pennylane.tape import QuantumScript

from ..execution.circuit import Settings
from ..execution.normalise import Postprocessing, normalised
from ..execution.tapes import hiding_derivatives
from ..lcog import xp
from ..ops.recording import unrecorded


def _refuse_second_derivative() -> NoReturn:
    raise DeviceError(
        "A second derivative of this circuit on hlcog.hybrid must be announced, but the QNode has "
        'max_diff=1 and is not backpropagating (diff_method="best" does not for shots or a deep '
        'circuit). Give the QNode max_diff=2, or diff_method="backprop".'
    )


def _differentiable_once(tape: QuantumScript) -> QuantumScript:
    values = tape.get_parameters(trainable_only=False)
    indices = [i for i in tape.trainable_params if xp.traced(values[i])]
    guarded = [xp.differentiable_once(values[i], _refuse_second_derivative) for i in indices]
    if all(new is values[i] for new, i in zip(guarded, indices, strict=True)):
        return tape
    with unrecorded():
        return tape.bind_new_parameters(guarded, indices)


def for_boundary(
    tape: QuantumScript, settings: Settings, orders: int, **_: Any
) -> tuple[list[QuantumScript], Postprocessing]:
    """Normalised tapes, for a method that takes `orders` derivatives by their data alone."""
    tapes, postprocessing = normalised(tape, settings)
    if (op := hiding_derivatives(tapes[0])) is not None:
        raise DeviceError(
            f"{op.name} holds a state or an exponent that is being differentiated or compiled, and "
            'on hlcog.hybrid that needs diff_method="backprop" and no shots. Otherwise, make it a '
            "constant, or apply the gates that prepare the state in this circuit."
        )
    return list(map(_differentiable_once, tapes)) if orders == 1 else tapes, postprocessing
