"""hybridlane's operators as the plugin's. It is recognised by its classes, and never imported."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.measurements import ExpectationMP, MeasurementProcess, SampleMP, VarianceMP
from pennylane.operation import Operator

from .. import controlled, gates, observables

Builder = Callable[..., Operator]
_TEMPLATES = ("GKPState", "SqueezedCatState", "GaussianControlledRotation")
_MEASUREMENTS = {"ExpectationMP": ExpectationMP, "VarianceMP": VarianceMP, "SampleMP": SampleMP}
_IN_UNITS_OF_HBAR = ("QuadX", "QuadP", "QuadOperator", "CreationOp", "AnnihilationOp")


def class_name(kind: type) -> str:
    """The name of the hybridlane class that this one is or extends; empty if there is none."""
    for base in kind.__mro__:
        path = base.__module__.split(".")
        # A user's gate that only takes its mixins has a decomposition of its own.
        if path[0] == "hybridlane" and path[-1] != "mixins":
            return base.__name__
    return ""


def _squeezing(r: Any, phi: Any, wires: Any) -> Operator:
    return gates.Squeezing(r, 2 * phi, wires=wires)


def _beamsplitter(theta: Any, phi: Any, wires: Any) -> Operator:
    return gates.Beamsplitter(theta / 2, -phi - np.pi / 2, wires=wires)


def _either_way(gate: Operator, controls: Any) -> Operator:
    """The gate if the controls have even parity, and its inverse if they have odd."""
    parity = [qml.CNOT(pair) for pair in pairwise(controls)]
    last = controls[-1]
    both = [qml.ctrl(gate, last, [0]), qml.ctrl(qml.adjoint(gate), last, [1])]
    return qml.prod(*parity, *both, *parity[::-1])


def _conditioned(build: Builder) -> Builder:
    return lambda *data, wires: _either_way(build(*data, wires=wires[1:]), wires[:1])


def _conditional_rotation(theta: Any, wires: Any) -> Operator:
    return controlled.ControlledRotation(-theta / 2, theta / 2, wires=wires)


def _x_displacement(a: Any, phi: Any, wires: Any) -> Operator:
    displace = controlled.ConditionalDisplacement(a, phi, wires=wires)
    return qml.prod(qml.H(wires[0]), displace, qml.H(wires[0]))


def _y_displacement(a: Any, phi: Any, wires: Any) -> Operator:
    return qml.prod(qml.S(wires[0]), _x_displacement(a, phi, wires), qml.adjoint(qml.S(wires[0])))


def _ladder(sign: complex) -> Builder:
    return lambda wires: 0.5**0.5 * (observables.QuadX(wires) + sign * observables.QuadP(wires))


_BUILDERS: dict[str, Builder] = {
    "Displacement": gates.Displacement,
    "Rotation": lambda theta, wires: gates.Rotation(-theta, wires=wires),
    "Fourier": lambda wires: gates.Rotation(-np.pi / 2, wires=wires),
    "Squeezing": _squeezing,
    "Beamsplitter": _beamsplitter,
    "TwoModeSqueezing": gates.TwoModeSqueezing,
    "TwoModeSum": gates.ControlledAddition,
    "ModeSwap": lambda wires: gates.InterferometerUnitary(np.eye(2)[::-1], wires=wires),
    "ConditionalDisplacement": controlled.ConditionalDisplacement,
    "ConditionalXDisplacement": _x_displacement,
    "ConditionalYDisplacement": _y_displacement,
    "EchoedConditionalDisplacement": controlled.EchoedConditionalDisplacement,
    "Rabi": lambda r, phi, wires: _x_displacement(r, phi - np.pi / 2, wires),
    "ConditionalRotation": _conditional_rotation,
    "ConditionalParity": lambda wires: _conditional_rotation(np.pi, wires),
    "ConditionalSqueezing": _conditioned(_squeezing),
    "ConditionalBeamsplitter": _conditioned(_beamsplitter),
    "ConditionalTwoModeSqueezing": _conditioned(gates.TwoModeSqueezing),
    "ConditionalTwoModeSum": _conditioned(gates.ControlledAddition),
    "QuadX": observables.QuadX,
    "QuadP": observables.QuadP,
    "QuadOperator": observables.QuadOperator,
    "NumberOperator": observables.NumberOperator,
    "FockStateProjector": observables.FockStateProjector,
    "CreationOp": _ladder(-1j),
    "AnnihilationOp": _ladder(1j),
}


def converted(op: Operator) -> Operator:
    name = class_name(type(op))
    if name in _BUILDERS:
        return _BUILDERS[name](*op.data, wires=op.wires)
    if name == "QubitConditioned":
        return _either_way(op.base, op.control_wires)
    if name in _TEMPLATES:
        return op
    raise DeviceError(
        f"hybridlane's {op.name} on wires {op.wires.tolist()} is not supported on hlcog.hybrid: a "
        "gate must be Gaussian for each state of the qubits. Use hybridlane's default.hybrid; a "
        "Jaynes–Cummings coupling also runs here, as qml.TrotterProduct."
    )


def require_its_units(op: Operator, hbar: float) -> None:
    if hbar != 1 and class_name(type(op)) in _IN_UNITS_OF_HBAR:
        raise DeviceError(
            f"hybridlane's {op.name} needs hbar=1, but the device has hbar={hbar:g}. Make it with "
            'qml.device("hlcog.hybrid", hbar=1).'
        )


def as_stock(mp: MeasurementProcess) -> MeasurementProcess:
    """PennyLane's version of one of hybridlane's measurements; any other is returned as it is."""
    name = class_name(type(mp))
    if not name:
        return mp
    if name not in _MEASUREMENTS or mp.obs is None:
        raise DeviceError(
            f"hybridlane's measurement {mp} is not supported on hlcog.hybrid: it must be expval, "
            "var or sample of an observable. Use qml.state() or hlcog.fock_probs."
        )
    factors = mp.obs.operands if isinstance(mp.obs, qml.ops.Prod) else [mp.obs]
    if name == "SampleMP" and all(factor.name == "NumberOperator" for factor in factors):
        return SampleMP(obs=mp.obs, dtype=np.int64)
    return _MEASUREMENTS[name](obs=mp.obs)
