"""The PennyLane device."""

import math
from importlib import import_module
from numbers import Real
from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.exceptions import WireError
from pennylane.measurements import MeasurementTransform
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from ..gradients import choice
from ..gradients.shift import parameter_shift
from ..lcog.labels import without
from ..lcog.limits import DEFAULT_MAX_TERMS, Limits
from ..ops.base import WiresLike
from .boundary import ExactTape
from .circuit import Settings
from .execution import SHADOWS, Run
from .normalise import Postprocessing, normalised


@qml.transform
def _exactly_hashed(tape: QuantumScript) -> tuple[list[QuantumScript], Postprocessing]:
    return [ExactTape.of(tape)], itemgetter(0)


_normalised = qml.transform(normalised)


def _bad_option(name: str, value: Any, requirement: str, remedy: str) -> ValueError:
    return ValueError(f"hlcog.hybrid: {name} must be {requirement}, received {value!r}. {remedy}")


def _option(name: str, value: Any, valid: bool, requirement: str, remedy: str) -> None:
    if not valid:
        raise _bad_option(name, value, requirement, remedy)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _generator_from(seed: Any) -> np.random.Generator:
    if isinstance(seed, str) and seed == "global":
        seed = np.random.randint(1 << 31)  # noqa: NPY002
    elif type(seed).__module__.startswith("jax"):
        seed = np.asarray(
            import_module("jax.random").key_data(seed)
            if seed.ndim or "key" in str(seed.dtype)
            else seed
        )
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        requirement = 'a whole number from 0 up, a generator, None or "global"'
        raise _bad_option("seed", seed, requirement, "Pass seed=0 for repeatable shots.") from None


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
        seed: Makes samples reproducible: anything that `numpy.random.default_rng` takes, a JAX
            key, or "global" to draw one from NumPy's global generator.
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
        seed: Any = "global",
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
        self._rng = _generator_from(seed)
        self._warned: set[str] = set()  # the gates whose finite differences a warning has named
        self._debugger: Any = None  # PennyLane looks for it, to let a device take snapshots

    @property
    def hbar(self) -> float:
        return self._settings.hbar

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        return execution_config is None or choice.is_supported(execution_config, circuit)

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        return choice.resolved(config or ExecutionConfig(), circuit, self._settings, self._warned)

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> qml.CompilePipeline:
        pipeline = qml.CompilePipeline()
        method = execution_config and execution_config.gradient_method
        if method == "backprop":
            pipeline.add_transform(_exactly_hashed)
        elif method is not parameter_shift:
            pipeline.add_transform(_normalised, self._settings, split=method is not None)
        if execution_config is None:
            # PennyLane asks this way whether jax.vmap may pass its axis off as broadcasting.
            pipeline.add_transform(qml.transforms.broadcast_expand)
        return pipeline

    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        config = execution_config or ExecutionConfig()
        interface = None
        if config.gradient_method == "backprop" and config.interface.value:
            interface = config.interface.value.removesuffix("-jit")
        run = Run(self._settings, interface, config.mcm_config.postselect_mode)
        if self._debugger is not None and self._debugger.active:
            for tape in circuits:
                run.snapshots(tape, self._generator(), self._debugger.snapshots)
        return tuple(self._result(run, tape) for tape in circuits)

    def _result(self, run: Run, tape: QuantumScript) -> Any:
        mp = tape.measurements[0] if len(tape.measurements) == 1 else None
        if isinstance(mp, MeasurementTransform) and not isinstance(mp, SHADOWS):
            return mp.process(tape, self)
        return run(tape, self._generator() if tape.shots else None)

    def _generator(self) -> np.random.Generator:
        """Each tape gets a generator of its own, wherever and whenever it then runs."""
        return np.random.default_rng(self._rng.integers(1 << 63, size=2))
