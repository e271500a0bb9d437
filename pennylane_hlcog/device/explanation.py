"""`explain`: how the device would run a call, without running it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import QuantumFunctionError
from pennylane.measurements import DensityMatrixMP, MeasurementProcess, StateMP
from pennylane.tape import QuantumScript

from ..execution import analytic, broadcasting, sampled
from ..execution.circuit import Circuit, Settings
from ..execution.tapes import detached, expanded
from ..gradients import choice
from ..lcog.planning import costs
from ..lcog.planning.forms import final_fock_modes, framed_modes
from ..lcog.runtime.labels import some_of
from ..measurements import FockProbsMP
from ..ops.parameters import is_traced
from ..translation.expansion import may_train
from .hybrid import HybridDevice

_RESULT_BYTES = 64  # for each number in a result, with the copies that are made of it


@dataclass(frozen=True)
class Explanation:
    """The plan for one call. It prints as a table.

    Attributes:
        forms: Each mode's form at the end of the circuit, "gaussian" or "fock".
        diff_method: The method that a gradient would take.
        bytes: An estimate of the peak memory, with the batch, and with what a gradient keeps if
            an argument is trainable.
        batch: How many values are broadcast.
        stages: How many steps are left, once gates have been joined or left out.
        frames: The modes in Fock form that are expected to end in a displaced frame.
        summed_decays: The qubits whose decay stays in Gaussian form, as a sum over their jumps.
        split_modes: How many modes are in the largest evolution that runs as Gaussian steps, or 0.
    """

    forms: Mapping[Any, str]
    diff_method: str | None
    bytes: int
    batch: int
    stages: int
    frames: tuple[Any, ...] = ()
    summed_decays: tuple[Any, ...] = ()
    split_modes: int = 0

    def __repr__(self) -> str:
        rows = [
            (
                f"{form.capitalize()} form",
                some_of(tuple(m for m in self.forms if self.forms[m] == form)),
            )
            for form in ("gaussian", "fock")
        ]
        rows += [("Moving frames", some_of(self.frames))] * bool(self.frames)
        rows += [("Summed decays", some_of(self.summed_decays))] * bool(self.summed_decays)
        rows += [("Split in steps", f"{self.split_modes} modes")] * bool(self.split_modes)
        rows += [("Gradient", str(self.diff_method)), ("Batch", f"{self.batch:,}")]
        rows += [("Stages", f"{self.stages:,}"), ("Memory", f"about {self.bytes / 1e6:.2g} MB")]
        return "\n".join(f"{name:<15}{value}" for name, value in rows)


def explain(qnode: qml.QNode) -> Callable[..., Explanation]:
    """`explain(qnode)(*args)` gives the plan for that call, and simulates nothing.

    The plan is the one that the device's estimates favour. If it is refused, or its error is too
    large, a real call goes on to another.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit(kappa):
        ...     hlcog.CoherentState(100.0, 0.0, wires="pump")
        ...     hlcog.CoherentState(1.0, 0.0, wires="signal")
        ...     hlcog.Kerr(kappa, wires="signal")
        ...     return qml.expval(hlcog.QuadX("pump") @ hlcog.QuadX("signal"))
        >>> hlcog.explain(circuit)(0.1).forms
        {'pump': 'gaussian', 'signal': 'fock'}
    """
    if not isinstance(device := getattr(qnode, "device", None), HybridDevice):
        raise TypeError(
            f"explain: qnode must be a QNode on hlcog.hybrid, received {qnode!r}. Call it as "
            "explain(qnode)(*args)."
        )

    def explained(*args: Any, **kwargs: Any) -> Explanation:
        tapes, _ = qml.workflow.construct_batch(qnode, level="user")(*args, **kwargs)
        with np.errstate(all="ignore"):
            plans = [_explained(tape, device._settings, qnode.diff_method) for tape in tapes]
        return max(plans, key=lambda plan: plan.bytes)

    return explained


def _any(*values: Any) -> bool:
    return bool(values)


def _result_size(mp: MeasurementProcess, circuit: Circuit) -> int:
    """The numbers in it, beyond those of the state."""
    qubits, modes = circuit.split(mp.wires.labels or circuit.wires)
    if isinstance(mp, StateMP):
        is_matrix = circuit.translator.mixes or isinstance(mp, DensityMatrixMP)
        return 1 if modes else 2 << len(qubits) * (1 + is_matrix)
    if isinstance(mp, FockProbsMP):
        return prod(circuit.fock_shape(mp))
    try:
        return prod(mp.shape(circuit.tape.shots.total_shots, len(qubits)))
    except QuantumFunctionError:  # such as counts, which has no shape
        return 1


def _explained(tape: QuantumScript, settings: Settings, method: Any) -> Explanation:
    values = tape.get_parameters(trainable_only=False)
    trains = may_train(*values) or is_traced(*values)
    if method == "best":
        method = choice.best(tape, settings, 1, may_train if trains else _any)
    name = getattr(method, "__name__", method)
    tape = detached(expanded(tape))
    batch = broadcasting.size(tape) or 1
    if tape.shots or broadcasting.computes_with_outcomes(tape):
        tape = (broadcasting.split(tape) or [tape])[0]
    circuit = Circuit(tape, settings)
    planner = sampled.planned(circuit)[1] if tape.shots else analytic.planned(circuit, None)[1]
    plan, survey = planner.plan(planner.expected), planner.survey
    converted = final_fock_modes(plan.stages, survey)
    clusters = [cluster for cluster in survey.clusters if not converted.isdisjoint(cluster.modes)]
    kept = len(planner.stages) * (trains and name == "backprop")
    forms = {mode: "fock" if mode in converted else "gaussian" for mode in circuit.translator.modes}
    size = costs.peak_bytes(survey, clusters, plan.batch, kept)
    size += _RESULT_BYTES * batch * sum(_result_size(mp, circuit) for mp in circuit.measurements)
    framed = framed_modes(planner.stages, converted) if converted else ()
    frames = tuple(mode for mode in forms if mode in framed)
    choices = frames, planner.summed_qubits, planner.split_modes * planner.expected.splits
    return Explanation(forms, name, size, batch, len(plan.stages), *choices)
