"""Resolve `diff_method` to a method that is right, and affordable, for a circuit."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.exceptions import DeviceError
from pennylane.math import Interface
from pennylane.measurements import StateMP
from pennylane.tape import QuantumScript

from ..execution.broadcasting import representative, trains_arrays
from ..execution.circuit import Circuit, Settings
from ..execution.normalise import normalised
from ..execution.tapes import detached, hiding_derivatives
from ..lcog import xp
from ..lcog.circuit.fusion import fused
from ..lcog.circuit.simulation import Simulation
from ..lcog.circuit.stages import peak_doublings
from ..lcog.runtime.errors import PrecisionWarning
from ..lcog.state.model import State
from ..ops.base import ModeOperation
from ..ops.foreign.hybridlane import class_name
from ..ops.gates import Gate
from ..ops.gaussian_states import Preparation
from ..ops.parameters import Role, is_traced
from ..ops.plumbing.recording import unrecorded
from ..translation.qubit_gates import BUILT_IN
from . import adjoint, pennylane_transforms
from .shift import parameter_shift

_SHIFTS = ("parameter-shift", qml.gradients.param_shift)
TRACKED = {"as_adjoint": True}  # the options of backpropagation that counts as a derivative
_STATES = ("StateMP", "DensityMatrixMP")  # hybridlane's
_ADJOINT = ("adjoint", "device")
# The doublings up to which backpropagation, which neither merges nor compresses, is the cheapest.
_SHALLOW, _SHALLOW_IF_COMPRESSIBLE = 13, 9
_DEEPEST = 14  # and up to which it is possible
_MOST_PHOTONS = {1: 400, 2: 8}  # that displacements may add to this many modes in Fock form
_CHEAP = 10  # up to here, it is not worth looking for terms that merge


def is_supported(config: ExecutionConfig, circuit: QuantumScript | None) -> bool:
    method = config.gradient_method
    if method == "backprop" or method in _ADJOINT:
        return circuit is None or not circuit.shots
    return method == "best" or method in _SHIFTS


def _returns_state(circuit: QuantumScript) -> bool:
    return any(
        isinstance(mp, StateMP) or class_name(type(mp)) in _STATES for mp in circuit.measurements
    )


def _is_evidently_shallow(circuit: QuantumScript, depth: int) -> bool:
    simple = 0
    for op in circuit.operations:
        if type(op) in BUILT_IN or isinstance(op, Gate):
            continue
        if not isinstance(op, ModeOperation) or op.num_qubits > 1:
            return False
        simple += op.num_qubits
    return simple <= depth


def _mostly_merges(circuit: Circuit, doublings: int) -> bool:
    """Running the gates costs little beside a read-out, and shows how many terms are left."""
    if doublings <= _CHEAP or is_traced(*circuit.tape.get_parameters(trainable_only=False)):
        return False
    with np.errstate(all="ignore"):
        state = Simulation(fused(circuit.stages)).run(State.vacuum(circuit.settings.limits))
    return 8 * len(state.gaussians) <= 1 << doublings


def _evidently_fits_fock_form(circuit: QuantumScript) -> bool:
    """One or two modes, which nothing squeezes or displaces far."""
    reach, modes = 0.0, set[object]()
    for op in circuit.operations:
        if type(op) in BUILT_IN or isinstance(op, qml.ops.MidMeasure | qml.operation.Channel):
            continue
        if not isinstance(op, ModeOperation) or isinstance(op, Preparation) or not op.signature:
            return False
        modes.update(op.mode_wires)
        for parameter, given in zip(op.signature, op.data, strict=False):
            if parameter.role in (Role.SQUEEZING, Role.SHEAR, Role.OTHER):
                return False
            if parameter.role is Role.AMPLITUDE:
                if (size := xp.value(given)) is None or size.dtype.kind not in "fi":
                    return False
                reach += float(np.abs(size).max(initial=0)) ** 2
    return reach < _MOST_PHOTONS.get(len(modes), 0)


def _best(circuit: QuantumScript, settings: Settings, order: int) -> str:
    """Backpropagation wherever one of the forms can afford it: it is exact, and takes anything."""
    if circuit.shots:
        return "parameter-shift"
    depth = _SHALLOW_IF_COMPRESSIBLE if settings.limits.tol and order == 1 else _SHALLOW
    most = settings.limits.max_terms.bit_length() - 1
    if _is_evidently_shallow(circuit, min(depth, most, _CHEAP)) or _returns_state(circuit):
        return "backprop"
    if not is_traced(*circuit.get_parameters(trainable_only=False)):
        return "backprop"
    if settings.limits.form != "gaussian" and _evidently_fits_fock_form(circuit):
        return "backprop"
    with unrecorded(), xp.only_planning():
        (tape,), _ = normalised(circuit, settings, split=False)
        if hiding_derivatives(tape) is not None:
            return "backprop"
        plain = Circuit(detached(representative(tape)), settings)
        forms = plain.traced_forms
        if forms.starts_in_fock_form:
            return "backprop"
        doublings = peak_doublings(forms.stages, plain.translator.modes)
        reversible = order == 1 and not adjoint.obstacle(plain)
        if doublings <= min(depth, most) and not (reversible and _mostly_merges(plain, doublings)):
            return "backprop"
        trained = [(op, x) for op in tape for x in getattr(op, "data", ()) if is_traced(x)]
        on_qubits = all(set(op.wires).isdisjoint(plain.translator.modes) for op, _ in trained)
        # Constant Gaussians merge under backpropagation too, and no other method takes arrays.
        if (on_qubits and not settings.limits.tol) or trains_arrays(tape):
            return "backprop"
        if reversible:
            return "adjoint"
        return (
            "backprop"
            if doublings <= min(_DEEPEST, most) or forms.fits_fock_form
            else "parameter-shift"
        )


def _is_one_backward_pass(
    config: ExecutionConfig, circuit: QuantumScript, settings: Settings
) -> bool:
    """Whether to run the adjoint method inside the caller's own backward pass.

    PennyLane's boundary would split a batch, and ask for every row of the Jacobian.
    """
    if config.use_device_jacobian_product or circuit.shots or config.interface is Interface.NUMPY:
        return False
    return _best(circuit, settings, 1) == "backprop"


def _transforming(config: ExecutionConfig, method: Any, options: dict[str, Any]) -> ExecutionConfig:
    order = options["orders"]
    return replace(
        config, gradient_method=method, gradient_keyword_arguments=options, derivative_order=order
    )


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
    if method == "best" and (
        circuit is None or (config.interface is Interface.NUMPY and not circuit.shots)
    ):
        return replace(config, gradient_method="backprop")
    values = [] if circuit is None else circuit.get_parameters(trainable_only=False)
    taken = max(map(xp.derivative_order, values), default=0)
    order = max(config.derivative_order, taken)
    if circuit is not None:
        if method == "best":
            with xp.only_planning():
                method = _best(circuit, settings, order)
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
