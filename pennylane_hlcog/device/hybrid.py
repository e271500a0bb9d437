"""The PennyLane device."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.exceptions import DeviceError, WireError
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from ..lcog.labels import without
from ..lcog.limits import DEFAULT_MAX_TERMS, Limits
from ..ops.base import WiresLike
from . import analytic
from .circuit import Circuit, Settings


def _option(name: str, value: Any, valid: bool, requirement: str, remedy: str) -> None:
    if not valid:
        raise ValueError(
            f"hlcog.hybrid: {name} must be {requirement}, received {value!r}. {remedy}"
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


@simulator_tracking
@single_tape_support
class HybridDevice(Device):
    """`qml.device("hlcog.hybrid")`: qubits and bosonic modes, with no Fock cutoff.

    Args:
        wires: The labels that circuits may use, or their number. Any labels if None. Each wire is
            a qubit or a mode according to its use; qubits start in |0> and modes in vacuum.
        shots: The default number of shots. PennyLane prefers `qml.set_shots`.
        modes: Labels of modes that no operation identifies as modes.
        hbar: Sets the units: x = sqrt(hbar/2) (a + a†).
        max_terms: The most Gaussians that a state may hold. Past it, `TermLimitError`.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def odd_cat(alpha):
        ...     qml.Hadamard("q")
        ...     hlcog.ConditionalDisplacement(alpha, 0.0, wires=["q", "m"])
        ...     qml.Hadamard("q")
        ...     qml.measure("q", postselect=1)
        ...     return qml.expval(hlcog.Parity("m"))
        >>> print(f"{odd_cat(100.0):.6f}")
        -1.000000
    """

    name = "hlcog.hybrid"

    def __init__(
        self,
        wires: WiresLike = None,
        shots: Any = None,
        *,
        modes: WiresLike = None,
        hbar: float = 2.0,
        max_terms: int = DEFAULT_MAX_TERMS,
    ) -> None:
        super().__init__(wires=wires, shots=shots)
        _option(
            "hbar", hbar, _is_number(hbar) and hbar > 0, "a positive number", "PennyLane uses 2."
        )
        whole = _is_number(max_terms) and max_terms >= 1 and max_terms == int(max_terms)
        _option(
            "max_terms", max_terms, whole, "a whole number from 1 up", "Leave it out for 2**20."
        )
        declared = () if modes is None else Wires(modes).labels
        labels = None if self.wires is None else self.wires.labels
        if labels is not None and (unknown := without(declared, labels)):
            raise WireError(
                f"hlcog.hybrid: modes must be among the wires {list(labels)}, received "
                f"{list(unknown)}. Add them to wires."
            )
        self._settings = Settings(labels, declared, float(hbar), Limits(int(max_terms)))

    @property
    def hbar(self) -> float:
        return self._settings.hbar

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        if execution_config is None:
            return True
        method = execution_config.gradient_method
        return method in ("backprop", "best", "parameter-shift", qml.gradients.param_shift)

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        config = config or ExecutionConfig()
        if config.gradient_method in ("parameter-shift", qml.gradients.param_shift):
            raise DeviceError(
                'diff_method="parameter-shift" is not supported on hlcog.hybrid: PennyLane\'s '
                'shift rules are wrong for hybrid circuits. Use diff_method="backprop".'
            )
        if config.gradient_method == "best":
            config = replace(config, gradient_method="backprop")
        return config

    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        config = execution_config or ExecutionConfig()
        interface = None
        if config.gradient_method == "backprop" and config.interface.value:
            interface = config.interface.value.removesuffix("-jit")
        return tuple(self._run(tape, interface) for tape in circuits)

    def _run(self, tape: QuantumScript, interface: str | None) -> Any:
        if tape.shots:
            raise DeviceError("Shots are not supported on hlcog.hybrid. Set shots=None.")
        with qml.QueuingManager.stop_recording(), np.errstate(all="ignore"):
            circuit = Circuit(tape, self._settings)
            results = analytic.measure(circuit, circuit.stages, tape.measurements, interface)
        return results[0] if len(results) == 1 else results
