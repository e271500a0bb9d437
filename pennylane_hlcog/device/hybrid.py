"""The PennyLane device."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from importlib import import_module
from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.measurements import MeasurementTransform
from pennylane.tape import QuantumScript

from ..execution import snapshots
from ..execution.normalise import Postprocessing, normalised
from ..execution.run import SHADOWS, Run
from ..execution.tapes import ExactTape, expanded
from ..gradients import adjoint, choice, guards
from ..lcog.runtime import interrupts, parallel, progress
from ..lcog.runtime.limits import DEFAULT_MAX_TERMS
from ..ops.base import WiresLike
from ..ops.parameters import is_traced
from ..ops.recording import blocks_other_threads
from ..states.hybrid_state import with_workers
from . import options


@qml.transform
def _exactly_hashed(tape: QuantumScript) -> tuple[list[QuantumScript], Postprocessing]:
    return [ExactTape.of(tape)], itemgetter(0)


_for_boundary = qml.transform(guards.for_boundary)
_normalised = qml.transform(normalised)


_CALLBACKS = {"jax": "..gradients.jax_callback", "torch": "..gradients.torch_function"}


def _on_host(run: Run, tape: QuantumScript, rng: np.random.Generator | None) -> Any:
    callback = import_module(_CALLBACKS[str(run.interface)], __package__)  # it imports the library
    tape = expanded(tape)
    results = callback.through_autograd(tape, run)
    return run(tape, rng) if results is None else results


def _has_own_process(tape: QuantumScript) -> bool:
    mp = tape.measurements[0] if len(tape.measurements) == 1 else None
    return isinstance(mp, MeasurementTransform) and not isinstance(mp, SHADOWS)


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
        tol: With `tol=0`, the device warns or refuses before its cuts can change a result by 1e-9,
            or rounding by 1e-6. Otherwise, from 1e-7 up, each compression or cut of the state may
            change it by this fraction of its norm.
        max_terms: The most Gaussians that a state may hold. Past it, `TermLimitError`.
        max_workers: Spread the work over this many processes.
        executor: Spread it over any `concurrent.futures.Executor`, such as Dask's, instead.
        progress: Whether to show progress bars. None shows them on long runs, when interactive.
        form: How modes are held. "gaussian" is the paper's sum of Gaussians, and refuses what
            leaves it; "fock" is photon-number amplitudes whose size the device chooses; "auto"
            picks for each mode.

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
        tol: float = 0.0,
        max_terms: int = DEFAULT_MAX_TERMS,
        max_workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        form: str = "auto",
    ) -> None:
        super().__init__(wires=wires, shots=shots)
        self._settings = options.settings_from(self.wires, modes, hbar, tol, max_terms, form)
        self._rng = options.generator_from(seed)
        self._workers = options.workers_from(max_workers, executor)
        self._progress = options.progress_from(progress)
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
        elif execution_config is None or method is None:
            pipeline.add_transform(_normalised, self._settings, split=False)
        elif getattr(method, "expand_transform", None) is not guards.for_boundary:
            pipeline.add_transform(_for_boundary, self._settings, execution_config.derivative_order)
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
                snapshots.take(run, tape, self._generator(), self._debugger.snapshots)
        if any(map(_has_own_process, circuits)):
            return tuple(
                tape.measurements[0].process(tape, self)
                if _has_own_process(tape)
                else self.execute(tape, config)
                for tape in circuits
            )
        if config.gradient_keyword_arguments == choice.TRACKED and self.tracker.active:
            self.tracker.update(derivative_batches=1, derivatives=len(circuits))
            self.tracker.record()
        execute = partial(_on_host, run) if interface in _CALLBACKS else run
        tasks = [
            partial(execute, tape, self._generator() if tape.shots else None) for tape in circuits
        ]
        results = self._results(tasks, circuits)
        return results if self._workers is None else with_workers(results, self._workers)

    def compute_derivatives(
        self, circuits: Any, execution_config: ExecutionConfig | None = None
    ) -> Any:
        return self._with_jacobians(circuits)[1]

    def execute_and_compute_derivatives(
        self, circuits: Any, execution_config: ExecutionConfig | None = None
    ) -> Any:
        return self._with_jacobians(circuits)

    def _with_jacobians(self, tapes: Sequence[QuantumScript]) -> tuple[Any, Any]:
        tasks = [partial(adjoint.results_and_jacobian, tape, self._settings) for tape in tapes]
        pairs = self._results(tasks, tapes)
        return tuple(pair[0] for pair in pairs), tuple(pair[1] for pair in pairs)

    def supports_vjp(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        method = "adjoint" if execution_config is None else execution_config.gradient_method
        return method in ("adjoint", "device", "backprop") and not (circuit and circuit.shots)

    def compute_vjp(
        self, circuits: Any, cotangents: Any, execution_config: ExecutionConfig | None = None
    ) -> Any:
        pairs = zip(circuits, cotangents, strict=True)
        return self._results([partial(adjoint.vjp, *p, self._settings) for p in pairs], circuits)

    def _results(self, tasks: Sequence[Callable[[], Any]], tapes: Sequence[QuantumScript]) -> Any:
        """Many tapes go to the workers whole. One stays here, and hands out its own parts."""
        workers = self._workers
        if workers is not None and any(is_traced(*t.get_parameters(False)) for t in tapes):
            workers = None  # derivatives cannot leave this process
        if workers is not None and blocks_other_threads():
            workers = None
        with (
            parallel.using(workers),
            progress.showing(self._progress),
            interrupts.watching(),
            self._settings.limits.naming("The circuit"),
        ):
            if len(tasks) == 1:
                return (tasks[0](),)
            return tuple(progress.tracked(parallel.on_executor(tasks), len(tasks), "circuits"))

    def _generator(self) -> np.random.Generator:
        """Each tape gets a generator of its own, wherever and whenever it then runs."""
        return np.random.default_rng(self._rng.integers(1 << 63, size=2))
