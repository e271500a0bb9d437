"""The PennyLane device, which only connects PennyLane's calls to the packages that do the work.

PennyLane calls it in this order. `supports_derivatives` and `setup_execution_config` settle the
gradient method, by `gradients/choice.py`. `preprocess_transforms` brings each tape to the form that
the method needs. `execute` then runs the tapes, by `execution/run.py`, and the methods for
derivatives run them through `gradients/adjoint.py`.
"""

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
    """Give a tape a hash that PennyLane's cache can trust."""
    return [ExactTape.of(tape)], itemgetter(0)


_for_boundary = qml.transform(guards.for_boundary)
_normalised = qml.transform(normalised)


# The module that lets each of these libraries call autograd, which is faster on small arrays. Each
# imports its library, so it is loaded only when it is needed.
_CALLBACKS = {"jax": "..gradients.jax_callback", "torch": "..gradients.torch_function"}


def _on_host(run: Run, tape: QuantumScript, rng: np.random.Generator | None) -> Any:
    """Run a tape for JAX or torch through autograd; or directly, if that cannot serve it."""
    callback = import_module(_CALLBACKS[str(run.interface)], __package__)
    tape = expanded(tape)
    results = callback.through_autograd(tape, run)
    return run(tape, rng) if results is None else results


def _has_own_process(tape: QuantumScript) -> bool:
    """Whether its one measurement runs circuits by itself, in a way that we do not know."""
    mp = tape.measurements[0] if len(tape.measurements) == 1 else None
    return isinstance(mp, MeasurementTransform) and not isinstance(mp, SHADOWS)


@simulator_tracking
@single_tape_support
class HybridDevice(Device):
    """`qml.device("hlcog.hybrid")`: qubits and bosonic modes, with no Fock cutoff to choose.

    Args:
        wires: The labels that circuits may use, or their number. Any labels if None. Each wire is
            a qubit or a mode according to its use; qubits start in |0> and modes in vacuum.
        shots: The default number of shots. PennyLane prefers `qml.set_shots`.
        modes: Labels of modes that no operation identifies as modes.
        hbar: Sets the units: x = sqrt(hbar/2) (a + a†).
        seed: Makes samples reproducible: anything that `numpy.random.default_rng` takes, a JAX
            key, or "global" to draw one from NumPy's global generator.
        tol: With `tol=0`, the device warns or refuses when it finds that its cuts could change a
            result by 1e-9, or rounding by 1e-6. Otherwise, from 1e-7 up, each compression or cut of
            the state may change it by this fraction of its norm.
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
        # The gates whose finite differences a warning has named, so that it comes only once.
        self._warned: set[str] = set()
        # PennyLane looks for this attribute, to let a device take its own snapshots.
        self._debugger: Any = None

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
        """The transforms that a tape needs under the chosen gradient method.

        Backpropagation takes the tape as it is. Under any other method, PennyLane stands between
        the device and the array library, and passes derivatives only by the operators' `data`. For
        that *boundary* the tape is decomposed and checked first (see `gradients/guards.py`), unless
        the method's own expansion has done so. With no method, it is only brought to primitive
        operations and real results.
        """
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
        """Run some tapes, and return a result for each."""
        config = execution_config or ExecutionConfig()
        # Only under backpropagation do we hand results back in the user's array library.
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
        if config.gradient_keyword_arguments == choice.TRACKED_AS_ADJOINT and self.tracker.active:
            # Backpropagation stands in for the adjoint method here, so it is tracked as that is.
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
        """The results and the Jacobians of some tapes, by the adjoint method."""
        tasks = [partial(adjoint.results_and_jacobian, tape, self._settings) for tape in tapes]
        pairs = self._results(tasks, tapes)
        return tuple(result for result, _ in pairs), tuple(jacobian for _, jacobian in pairs)

    def supports_vjp(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        method = "adjoint" if execution_config is None else execution_config.gradient_method
        return method in ("adjoint", "device", "backprop") and not (circuit and circuit.shots)

    def compute_vjp(
        self, circuits: Any, cotangents: Any, execution_config: ExecutionConfig | None = None
    ) -> Any:
        pairs = zip(circuits, cotangents, strict=True)
        tasks = [partial(adjoint.vjp, tape, cotangent, self._settings) for tape, cotangent in pairs]
        return self._results(tasks, circuits)

    def _results(self, tasks: Sequence[Callable[[], Any]], tapes: Sequence[QuantumScript]) -> Any:
        """Run one task for each tape, under the device's workers, progress bars and limits.

        Several tasks go to the workers whole. A single one runs here, and hands out its own parts.
        """
        workers = self._workers
        if workers is not None and any(is_traced(*t.get_parameters(False)) for t in tapes):
            workers = None  # A traced array cannot leave this process.
        if workers is not None and blocks_other_threads():
            workers = None  # A worker thread would wait for PennyLane's recording lock for ever.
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
