"""Resolve `diff_method` to a method that is right, and affordable, for a circuit."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.exceptions import DeviceError
from pennylane.math import Interface
from pennylane.measurements import StateMP
from pennylane.ops import SymbolicOp
from pennylane.tape import QuantumScript

from ..execution.broadcasting import representative, trains_arrays
from ..execution.circuit import Circuit, Settings
from ..execution.normalise import normalised
from ..execution.structure import structure_of
from ..execution.tapes import detached, hiding_derivatives, parameters_of
from ..lcog import xp
from ..lcog.planning.planner import SHALLOW, remembered
from ..lcog.runtime.errors import PrecisionWarning
from ..ops.foreign.hybridlane import class_name
from ..ops.parameters import is_traced
from . import adjoint, pennylane_transforms
from .shift import parameter_shift

_SHIFTS = ("parameter-shift", qml.gradients.param_shift)
TRACKED = {"as_adjoint": True}  # the options of backpropagation that counts as a derivative
_STATES = ("StateMP", "DensityMatrixMP")  # hybridlane's
_ADJOINT = ("adjoint", "device")
_SHALLOW_TERMS = 1 << SHALLOW


def is_supported(config: ExecutionConfig, circuit: QuantumScript | None) -> bool:
    method = config.gradient_method
    if method == "backprop" or method in _ADJOINT:
        return circuit is None or not circuit.shots
    return method == "best" or method in _SHIFTS


def _returns_state(circuit: QuantumScript) -> bool:
    return any(
        isinstance(mp, StateMP) or class_name(type(mp)) in _STATES for mp in circuit.measurements
    )


def best(
    circuit: QuantumScript,
    settings: Settings,
    order: int,
    is_trained: Callable[..., bool] = is_traced,
) -> str:
    """The planner's choice, among the methods that can take this circuit's parameters."""
    if circuit.shots:
        return "parameter-shift"
    if _returns_state(circuit) or not is_trained(*parameters_of(circuit)):
        return "backprop"

    def cheapest() -> str:
        (tape,), _ = normalised(circuit, settings, split=False)
        if hiding_derivatives(tape) is not None or trains_arrays(tape):
            return "backprop"
        plain = Circuit(detached(representative(tape)), settings)
        planner = plain.planner(plain.wires, order=order, structure=lambda: None)
        if (
            planner.is_shallow
            and not planner.split_modes
            and settings.limits.max_terms >= _SHALLOW_TERMS
        ):
            return "backprop"
        trained = (op for op in tape if is_trained(*getattr(op, "data", ())))
        trains_modes = any(plain.split(op.wires.labels)[1] for op in trained)
        return planner.diff_method(order == 1 and not adjoint.obstacle(plain), trains_modes)

    with xp.only_planning():
        key = structure_of(circuit)
        return str(remembered(key and (key, settings, order, is_trained), cheapest))


def _is_one_backward_pass(
    config: ExecutionConfig, circuit: QuantumScript, settings: Settings
) -> bool:
    """Whether to run the adjoint method inside the caller's own backward pass.

    PennyLane's boundary would split a batch, and ask for every row of the Jacobian.
    """
    if config.use_device_jacobian_product or circuit.shots or config.interface is Interface.NUMPY:
        return False
    return best(circuit, settings, 1) == "backprop"


def _transforming(config: ExecutionConfig, method: Any, options: dict[str, Any]) -> ExecutionConfig:
    order = options["orders"]
    return replace(
        config, gradient_method=method, gradient_keyword_arguments=options, derivative_order=order
    )


def _with_interface_of_generators(
    config: ExecutionConfig, circuit: QuantumScript, settings: Settings
) -> ExecutionConfig:
    """PennyLane overlooks what is trained in the H of `qml.evolve`, and so passes NumPy."""
    if config.gradient_method not in ("best", *_ADJOINT) or circuit.shots:
        return config
    if not any(isinstance(op, SymbolicOp) for op in circuit.operations):
        return config
    traced = list(filter(is_traced, parameters_of(circuit)))
    order = max([config.derivative_order, *map(xp.derivative_order, traced)])
    if not traced or best(circuit, settings, order) != "adjoint":
        return config
    return replace(config, interface=Interface(qml.math.get_interface(*traced)))


def resolved(
    config: ExecutionConfig, circuit: QuantumScript | None, settings: Settings, warned: set[str]
) -> ExecutionConfig:
    """PennyLane calls this twice, the second time on its own result."""
    method = config.gradient_method
    if config.interface in (Interface.JAX, Interface.JAX_JIT) and xp.jax_is_in_single_precision():
        warnings.warn(
            "JAX is in single precision, but sums of Gaussians need double precision wherever "
            'terms cancel. Call jax.config.update("jax_enable_x64", True) before making arrays.',
            PrecisionWarning,
            stacklevel=1,
        )
    if method == "backprop":
        return config
    if config.interface is Interface.NUMPY and circuit is not None and settings.limits.tol:
        config = _with_interface_of_generators(config, circuit, settings)
    if method == "best" and (
        circuit is None or (config.interface is Interface.NUMPY and not circuit.shots)
    ):
        return replace(config, gradient_method="backprop")
    values = [] if circuit is None else parameters_of(circuit)
    taken = max(map(xp.derivative_order, values), default=0)
    order = max(config.derivative_order, taken)
    if circuit is not None:
        if method == "best":
            method = best(circuit, settings, order)
        elif method in _ADJOINT and order == 1 and _is_one_backward_pass(config, circuit, settings):
            return replace(config, gradient_method="backprop", gradient_keyword_arguments=TRACKED)
        if method is None and _returns_state(circuit):
            # PennyLane's boundary with the array libraries cannot pass a HybridState.
            method = "backprop"
    if method is qml.gradients.hadamard_grad and circuit is not None:
        pennylane_transforms.require_linear(circuit)
    options = dict(config.gradient_keyword_arguments, settings=settings, orders=order)
    if method in _SHIFTS:
        return _transforming(config, parameter_shift, {**options, "warned": warned})
    for theirs, ours in pennylane_transforms.DIFFERENCES:
        if method is theirs:
            return _transforming(config, ours, options)
    if method in _ADJOINT:
        if order > 1:
            raise DeviceError(
                'diff_method="adjoint" is not supported for this circuit on hlcog.hybrid: it takes '
                'first derivatives, but a second derivative is wanted. Use diff_method="best".'
            )
        # Under autograd a derivative is sure to be asked for, so one forward run can serve both.
        sure = taken and config.interface is Interface.AUTOGRAD
        sure = sure and not config.use_device_jacobian_product
        eager = bool(sure if config.grad_on_execution is None else config.grad_on_execution)
        return replace(
            config, gradient_method=method, use_device_gradient=True, grad_on_execution=eager
        )
    if method is None:
        # This makes PennyLane normalise the tape before it reads the shapes of the results.
        return replace(config, use_device_gradient=True)
    return replace(config, gradient_method=method)
