"""Resolve `diff_method` to a method that is right, and affordable, for a circuit."""

from dataclasses import replace

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.math import Interface
from pennylane.measurements import StateMP
from pennylane.tape import QuantumScript

from ..device.circuit import Settings
from ..lcog import xp
from .shift import parameter_shift

_SHIFTS = ("parameter-shift", qml.gradients.param_shift)


def is_supported(config: ExecutionConfig, circuit: QuantumScript | None) -> bool:
    method = config.gradient_method
    if method == "backprop":
        return circuit is None or not circuit.shots
    return method == "best" or method in _SHIFTS


def resolved(
    config: ExecutionConfig, circuit: QuantumScript | None, settings: Settings, warned: set[str]
) -> ExecutionConfig:
    """PennyLane calls this twice, the second time on its own result."""
    method = config.gradient_method
    if config.interface in (Interface.JAX, Interface.JAX_JIT):
        xp.warn_if_jax_is_in_single_precision()
    if method == "best":
        method = "parameter-shift" if circuit is not None and circuit.shots else "backprop"
    if method in _SHIFTS:
        options = {**config.gradient_keyword_arguments, "settings": settings, "warned": warned}
        return replace(config, gradient_method=parameter_shift, gradient_keyword_arguments=options)
    if method is None and circuit is not None:
        if any(type(mp) is StateMP for mp in circuit.measurements):
            # PennyLane's boundary with the array libraries cannot pass a HybridState.
            return replace(config, gradient_method="backprop")
        # This makes PennyLane normalise the tape before it reads the shapes of the results.
        return replace(config, use_device_gradient=True)
    return replace(config, gradient_method=method)
