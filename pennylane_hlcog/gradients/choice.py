"""Resolve `diff_method` to a method that is right, and affordable, for a circuit.

PennyLane passes the device an `ExecutionConfig`, and the device returns one that names the method.

- "best" becomes parameter-shift with shots. Otherwise the planner chooses: backpropagation while
  the terms stay few, and the adjoint method where they must be merged or compressed.
- "parameter-shift" and PennyLane's finite differences become our own versions of them.
- "adjoint" runs as backpropagation if that is cheaper, since it gives the same numbers.

With any method but backpropagation, PennyLane puts a "boundary" between the device and the array
library. Only plain real arrays cross it, and the library sees only the derivatives that we supply.
"""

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
from ..execution.tapes import detached, operator_hiding_derivatives, parameters_of
from ..lcog import xp
from ..lcog.planning.planner import SHALLOW, remembered
from ..lcog.runtime.errors import PrecisionWarning
from ..ops.foreign.hybridlane import class_name
from ..ops.parameters import is_traced
from . import adjoint, pennylane_transforms
from .shift import parameter_shift

_SHIFT_METHODS = ("parameter-shift", qml.gradients.param_shift)
_ADJOINT_METHODS = ("adjoint", "device")
# The options that mark backpropagation as standing in for the adjoint method, so that the device's
# tracker counts it as a derivative.
TRACKED_AS_ADJOINT = {"as_adjoint": True}
# The class names of hybridlane's measurements that return a state.
_HYBRIDLANE_STATES = ("StateMP", "DensityMatrixMP")
# Derived: the most terms of a circuit that the planner calls shallow.
_SHALLOW_TERMS = 1 << SHALLOW


def is_supported(config: ExecutionConfig, circuit: QuantumScript | None) -> bool:
    """Whether the device provides the configured method, for this circuit if one is given."""
    method = config.gradient_method
    if method == "backprop" or method in _ADJOINT_METHODS:
        return circuit is None or not circuit.shots
    return method == "best" or method in _SHIFT_METHODS


def _returns_state(circuit: QuantumScript) -> bool:
    """Whether any result is a state, which cannot cross PennyLane's boundary."""
    return any(
        isinstance(mp, StateMP) or class_name(type(mp)) in _HYBRIDLANE_STATES
        for mp in circuit.measurements
    )


def best(
    circuit: QuantumScript,
    settings: Settings,
    order: int,
    is_trained: Callable[..., bool] = is_traced,
) -> str:
    """Return the planner's choice, among the methods that can take this circuit's parameters.

    `order` counts the derivatives wanted, and `is_trained(*values)` says whether any of some
    parameters is trained. The choice is remembered for circuits with the same structure.
    """
    if circuit.shots:
        return "parameter-shift"
    if _returns_state(circuit) or not is_trained(*parameters_of(circuit)):
        return "backprop"
    with xp.only_planning():
        structure = structure_of(circuit)
        key = structure and (structure, settings, order, is_trained)
        return str(remembered(key, lambda: _cheapest(circuit, settings, order, is_trained)))


def _cheapest(
    circuit: QuantumScript, settings: Settings, order: int, is_trained: Callable[..., bool]
) -> str:
    """Plan a circuit that has no shots, and return the cheapest method that is right for it."""
    (tape,), _ = normalised(circuit, settings, split=False)
    # Only backpropagation can follow arrays, or values that are not among an operator's data.
    if operator_hiding_derivatives(tape) is not None or trains_arrays(tape):
        return "backprop"
    constant = Circuit(detached(representative(tape)), settings)
    planner = constant.planner(constant.wires, order=order, structure=lambda: None)
    shallow_circuits_fit = settings.limits.max_terms >= _SHALLOW_TERMS
    if planner.is_shallow and not planner.split_modes and shallow_circuits_fit:
        return "backprop"
    trained_ops = (op for op in tape if is_trained(*getattr(op, "data", ())))
    trains_modes = any(constant.split(op.wires.labels)[1] for op in trained_ops)
    is_reversible = order == 1 and not adjoint.has_obstacle(constant)
    return planner.diff_method(is_reversible, trains_modes)


def _backprop_can_stand_in(
    config: ExecutionConfig, circuit: QuantumScript, settings: Settings
) -> bool:
    """Whether to answer a request for the adjoint method inside the caller's own backward pass.

    PennyLane's boundary would split a batch, and ask for every row of the Jacobian.
    """
    if config.use_device_jacobian_product or circuit.shots or config.interface is Interface.NUMPY:
        return False
    return best(circuit, settings, 1) == "backprop"


def _with_transform(
    config: ExecutionConfig, transform: Any, settings: Settings, order: int, **extra_options: Any
) -> ExecutionConfig:
    """Configure one of our gradient transforms, with the user's options and those that it needs."""
    options = dict(config.gradient_keyword_arguments, settings=settings, orders=order)
    options.update(extra_options)
    return replace(
        config,
        gradient_method=transform,
        gradient_keyword_arguments=options,
        derivative_order=order,
    )


def _with_adjoint_method(
    config: ExecutionConfig, method: Any, order: int, is_being_differentiated: bool
) -> ExecutionConfig:
    """Configure the adjoint method, and decide whether it runs together with the results."""
    if order > 1:
        raise DeviceError(
            'diff_method="adjoint" is not supported for this circuit on hlcog.hybrid: it takes '
            'first derivatives, but a second derivative is wanted. Use diff_method="best".'
        )
    with_results = config.grad_on_execution
    if with_results is None:
        # Under autograd a derivative is sure to be asked for, so one forward run can serve both.
        is_certain = is_being_differentiated and config.interface is Interface.AUTOGRAD
        with_results = is_certain and not config.use_device_jacobian_product
    return replace(
        config,
        gradient_method=method,
        use_device_gradient=True,
        grad_on_execution=bool(with_results),
    )


def _with_interface_of_generators(
    config: ExecutionConfig, circuit: QuantumScript, settings: Settings
) -> ExecutionConfig:
    """Restore the array library of parameters that are trained inside the H of `qml.evolve`.

    PennyLane overlooks them, and so reports NumPy. Backpropagation works all the same, but the
    adjoint method needs the right library at its boundary.
    """
    if config.gradient_method not in ("best", *_ADJOINT_METHODS) or circuit.shots:
        return config
    if not any(isinstance(op, SymbolicOp) for op in circuit.operations):
        return config
    traced = list(filter(is_traced, parameters_of(circuit)))
    order = max([config.derivative_order, *map(xp.derivative_order, traced)])
    if not traced or best(circuit, settings, order) != "adjoint":
        return config
    return replace(config, interface=Interface(qml.math.get_interface(*traced)))


def _warn_of_single_precision(config: ExecutionConfig) -> None:
    """Warn if the array library is JAX, and it has not been switched to double precision."""
    if config.interface in (Interface.JAX, Interface.JAX_JIT) and xp.jax_is_in_single_precision():
        warnings.warn(
            "JAX is in single precision, but sums of Gaussians need double precision wherever "
            'terms cancel. Call jax.config.update("jax_enable_x64", True) before making arrays.',
            PrecisionWarning,
            stacklevel=1,
        )


def resolved(
    config: ExecutionConfig, circuit: QuantumScript | None, settings: Settings, warned: set[str]
) -> ExecutionConfig:
    """Return the configuration with a definite gradient method.

    PennyLane calls this twice, the second time on its own result. `warned` has the gates whose
    finite differences the device has warned of already.
    """
    _warn_of_single_precision(config)
    method = config.gradient_method
    if method == "backprop":
        return config
    if circuit is None:
        if method == "best":
            return replace(config, gradient_method="backprop")
        return _with_method(config, method, settings, warned, order_traced=0)

    if config.interface is Interface.NUMPY and settings.limits.tol:
        config = _with_interface_of_generators(config, circuit, settings)
    if method == "best" and config.interface is Interface.NUMPY and not circuit.shots:
        return replace(config, gradient_method="backprop")  # Nothing is differentiated.
    # The parameters show how many derivatives are being taken, even if `max_diff` does not.
    order_traced = max(map(xp.derivative_order, parameters_of(circuit)), default=0)
    order = max(config.derivative_order, order_traced)
    if method == "best":
        method = best(circuit, settings, order)
    elif method in _ADJOINT_METHODS:
        if order == 1 and _backprop_can_stand_in(config, circuit, settings):
            return replace(
                config, gradient_method="backprop", gradient_keyword_arguments=TRACKED_AS_ADJOINT
            )
    elif method is None and _returns_state(circuit):
        method = "backprop"  # This leaves out the boundary, which cannot pass a HybridState.
    elif method is qml.gradients.hadamard_grad:
        pennylane_transforms.require_linear(circuit)
    return _with_method(config, method, settings, warned, order_traced)


def _with_method(
    config: ExecutionConfig, method: Any, settings: Settings, warned: set[str], order_traced: int
) -> ExecutionConfig:
    """Configure a chosen method, given how many derivatives the parameters are being traced for."""
    order = max(config.derivative_order, order_traced)
    if method in _SHIFT_METHODS:
        return _with_transform(config, parameter_shift, settings, order, warned=warned)
    for stock_transform, safe_transform in pennylane_transforms.DIFFERENCES:
        if method is stock_transform:
            return _with_transform(config, safe_transform, settings, order)
    if method in _ADJOINT_METHODS:
        return _with_adjoint_method(config, method, order, order_traced > 0)
    if method is None:
        # This makes PennyLane normalise the tape before it reads the shapes of the results.
        return replace(config, use_device_gradient=True)
    return replace(config, gradient_method=method)
