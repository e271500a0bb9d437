"""Refuse the derivatives that PennyLane would give as zero, outside backpropagation.

With any other method, PennyLane puts a "boundary" between the device and the array library. It
passes derivatives only by the operators' `data`, and only up to the order `max_diff`. A derivative
by anything else, or of a higher order, would silently come out as zero.
"""

from typing import Any, NoReturn

from pennylane.exceptions import DeviceError
from pennylane.tape import QuantumScript

from ..execution.circuit import Settings
from ..execution.normalise import Postprocessing, normalised
from ..execution.tapes import operator_hiding_derivatives
from ..lcog import xp
from ..ops.recording import unrecorded


def _refuse_second_derivative() -> NoReturn:
    """Raise the error for a second derivative that `max_diff` did not announce."""
    raise DeviceError(
        "A second derivative of this circuit on hlcog.hybrid must be announced, but the QNode has "
        'max_diff=1 and is not backpropagating (diff_method="best" does not for shots or a deep '
        'circuit). Give the QNode max_diff=2, or diff_method="backprop".'
    )


def _differentiable_once(tape: QuantumScript) -> QuantumScript:
    """Return the tape with parameters that raise if they are differentiated a second time."""
    values = tape.get_parameters(trainable_only=False)
    indices = [i for i in tape.trainable_params if xp.traced(values[i])]
    guarded = [xp.differentiable_once(values[i], _refuse_second_derivative) for i in indices]
    if all(value is values[i] for value, i in zip(guarded, indices, strict=True)):
        return tape
    with unrecorded():
        return tape.bind_new_parameters(guarded, indices)


def for_boundary(
    tape: QuantumScript, settings: Settings, orders: int, **_: Any
) -> tuple[list[QuantumScript], Postprocessing]:
    """Normalise a tape, for a method that takes `orders` derivatives by operators' data alone."""
    tapes, postprocessing = normalised(tape, settings)
    op = operator_hiding_derivatives(tapes[0])
    if op is not None:
        raise DeviceError(
            f"{op.name} holds a state or an exponent that is being differentiated or compiled, and "
            'on hlcog.hybrid that needs diff_method="backprop" and no shots. Otherwise, make it a '
            "constant, or apply the gates that prepare the state in this circuit."
        )
    if orders == 1:
        tapes = list(map(_differentiable_once, tapes))
    return tapes, postprocessing
