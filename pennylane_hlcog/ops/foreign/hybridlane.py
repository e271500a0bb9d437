"""hybridlane's operators as the plugin's. It is recognised by its classes, and never imported."""

import sys
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError, WireError
from pennylane.measurements import ExpectationMP, MeasurementProcess, SampleMP, StateMP, VarianceMP
from pennylane.operation import Operator

from ...lcog.instructions.base import Instruction
from .. import controlled, gates, nongaussian_gates, observables
from ..base import Context

Builder = Callable[..., Operator]
_TEMPLATES = ("GKPState", "SqueezedCatState", "GaussianControlledRotation")
_MEASUREMENTS = {"ExpectationMP": ExpectationMP, "VarianceMP": VarianceMP, "SampleMP": SampleMP}
_IN_UNITS_OF_HBAR = ("QuadX", "QuadP", "QuadOperator")
_SELECTIVE = {
    "SelectiveNumberArbitraryPhase": nongaussian_gates.LevelPhase,
    "SelectiveQubitRotation": nongaussian_gates.SelectiveRotation,
}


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


class _CubicPhase(nongaussian_gates.CubicPhase):
    """exp(−irx³) with x at hbar = 1, whatever the device's units."""

    def _instruction(self, context: Context, *values: Any) -> Instruction:
        return super()._instruction(context, -3 * values[0] / context.hbar**0.5)


def _fock_state(n: Any, wires: Any) -> Operator:
    """The template, which climbs by alternate sidebands and leaves its qubit as it was."""
    (count,), qubit = observables.photon_numbers("FockState", n, 1), wires[0]
    sidebands = nongaussian_gates.AntiJaynesCummings, nongaussian_gates.JaynesCummings
    steps = [
        sidebands[k % 2](np.pi / (2 * (k + 1) ** 0.5), np.pi / 2, wires=wires) for k in range(count)
    ]
    return qml.prod(
        *(steps + [qml.X(qubit)] * (count % 2))[::-1],
        qml.Identity(qubit),
        gates.Rotation(0.0, wires[1]),
    )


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
    "CreationOp": observables.CreationOp,
    "AnnihilationOp": observables.AnnihilationOp,
    "Kerr": lambda kappa, wires: nongaussian_gates.Kerr(-kappa, wires=wires),
    "CubicPhase": _CubicPhase,
    "JaynesCummings": nongaussian_gates.JaynesCummings,
    "AntiJaynesCummings": nongaussian_gates.AntiJaynesCummings,
    "FockState": _fock_state,
}


def converted(op: Operator) -> Operator:
    name = class_name(type(op))
    if name in _BUILDERS:
        return _BUILDERS[name](*op.data, wires=op.wires)
    if name in _SELECTIVE:
        return _SELECTIVE[name](*op.data, op.hyperparameters["n"], wires=op.wires)
    if name == "QubitConditioned":
        return _either_way(op.base, op.control_wires)
    if name in _TEMPLATES:
        return op
    raise DeviceError(
        f"hybridlane's {op.name} on wires {op.wires.tolist()} is not supported on hlcog.hybrid: it "
        "is not in hybridlane 0.8. Write it with qml.evolve of its generator."
    )


def require_its_units(op: Operator, hbar: float) -> None:
    if hbar != 1 and class_name(type(op)) in _IN_UNITS_OF_HBAR:
        raise DeviceError(
            f"hybridlane's {op.name} needs hbar=1, but the device has hbar={hbar:g}. Make it with "
            'qml.device("hlcog.hybrid", hbar=1).'
        )


class NumberBasisMP(StateMP):
    """hybridlane's `state` and `density_matrix`, with as many levels as the state needs."""

    def __init__(self, wires: Any = None, is_matrix: bool = False) -> None:
        self.is_matrix = is_matrix
        super().__init__(wires=wires or None)


class SchemaSampleMP(MeasurementProcess):
    """hybridlane's `sample(schema=...)`, which reads each wire in a basis of its own."""

    _shortname = "sample"
    numeric_type = float

    def __init__(self, schema: Any) -> None:
        self.schema = schema
        super().__init__(wires=schema.wires)

    def basis_of(self, wire: Any) -> str:
        """One of Discrete, Position and Coherent."""
        return str(self.schema.get_basis(wire).name)

    def result(self, data: dict[Any, np.ndarray]) -> Any:
        return sys.modules["hybridlane.measurements"].SampleResult(data=data, bases=self.schema)


def as_stock(mp: MeasurementProcess) -> MeasurementProcess:
    """PennyLane's version of one of hybridlane's measurements; any other is returned as it is."""
    name = class_name(type(mp))
    if not name:
        return mp
    if name in ("StateMP", "DensityMatrixMP"):
        return NumberBasisMP(mp.wires, is_matrix=name == "DensityMatrixMP")
    if name == "SampleMP" and mp.obs is None:
        return SchemaSampleMP(mp.schema)
    if name not in _MEASUREMENTS or mp.obs is None:
        raise DeviceError(
            f"hybridlane's measurement {mp} is not supported on hlcog.hybrid: it must be expval, "
            "var, sample, state or density_matrix. Use qml.state() or hlcog.fock_probs."
        )
    factors = mp.obs.operands if isinstance(mp.obs, qml.ops.Prod) else [mp.obs]
    if name == "SampleMP" and all(factor.name == "NumberOperator" for factor in factors):
        return SampleMP(obs=mp.obs, dtype=np.int64)
    return _MEASUREMENTS[name](obs=mp.obs)


def wrong_kind_of_wire(message: str) -> WireError:
    """Programs written for hybridlane catch its own error for this."""
    theirs = getattr(sys.modules.get("hybridlane.wires.exceptions"), "TypeCheckError", None)
    return WireError(message) if theirs is None else _either_error(theirs)(message)


@cache
def _either_error(theirs: type) -> type[WireError]:
    def reduce(error: WireError) -> tuple[Any, ...]:
        return wrong_kind_of_wire, error.args

    return type("WireError", (WireError, theirs), {"__reduce__": reduce})
