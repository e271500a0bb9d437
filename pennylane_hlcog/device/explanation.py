"""`explain`: how the device would run a call, without running it.

The call's tapes are translated and planned exactly as for a real run. The explanation is then read
off the plan that the planner expects to succeed, and no stage of it is applied.
"""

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
from ..lcog.runtime.labels import abbreviated_labels
from ..measurements import FockProbsMP
from ..ops.parameters import is_traced
from ..translation.expansion import may_train
from .hybrid import HybridDevice

# The bytes for each number in a result: a complex one, and about three copies on its way to the
# user. It is set by hand, and only changes the memory that is reported.
_RESULT_BYTES = 64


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
        rows = []
        for form in ("gaussian", "fock"):
            modes = tuple(mode for mode in self.forms if self.forms[mode] == form)
            rows.append((f"{form.capitalize()} form", abbreviated_labels(modes)))
        if self.frames:
            rows.append(("Moving frames", abbreviated_labels(self.frames)))
        if self.summed_decays:
            rows.append(("Summed decays", abbreviated_labels(self.summed_decays)))
        if self.split_modes:
            rows.append(("Split in steps", f"{self.split_modes} modes"))
        rows += [
            ("Gradient", str(self.diff_method)),
            ("Batch", f"{self.batch:,}"),
            ("Stages", f"{self.stages:,}"),
            ("Memory", f"about {self.bytes / 1e6:.2g} MB"),
        ]
        return "\n".join(f"{name:<15}{value}" for name, value in rows)


def explain(qnode: qml.QNode) -> Callable[..., Explanation]:
    """`explain(qnode)(*args)` gives the plan for that call, and simulates nothing.

    The plan is the one that the device's estimates favour. If it is refused, or its error is too
    large, a real call goes on to another. If the QNode's transforms make several circuits, it is
    the plan of the one that needs the most memory.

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


def _explained(tape: QuantumScript, settings: Settings, diff_method: Any) -> Explanation:
    """Plan one tape, and describe the plan."""
    parameters = tape.get_parameters(trainable_only=False)
    is_trained = may_train(*parameters) or is_traced(*parameters)
    if diff_method == "best":
        # With nothing to train, report the method that training every parameter would take.
        diff_method = choice.best(tape, settings, 1, may_train if is_trained else _has_any)
    method_name = getattr(diff_method, "__name__", diff_method)

    tape = detached(expanded(tape))
    batch = broadcasting.size(tape) or 1
    if tape.shots or broadcasting.computes_with_outcomes(tape):
        # Such a batch runs one member at a time, so the first stands for all.
        tape = (broadcasting.split(tape) or [tape])[0]
    circuit = Circuit(tape, settings)
    planner = sampled.planned(circuit)[1] if tape.shots else analytic.planned(circuit, None)[1]
    plan, survey = planner.plan(planner.expected), planner.survey

    fock_modes = final_fock_modes(plan.stages, survey)
    modes = circuit.translator.modes
    framed = framed_modes(planner.stages, fock_modes) if fock_modes else ()

    # The survey is what the planner knows of the circuit, with its modes grouped into clusters.
    fock_clusters = [
        cluster for cluster in survey.clusters if not fock_modes.isdisjoint(cluster.modes)
    ]
    # Backpropagation keeps the state after every stage.
    stored_stages = len(planner.stages) if is_trained and method_name == "backprop" else 0
    state_bytes = costs.peak_bytes(survey, fock_clusters, plan.batch, stored_stages)
    result_numbers = batch * sum(_result_size(mp, circuit) for mp in circuit.measurements)
    return Explanation(
        forms={mode: "fock" if mode in fock_modes else "gaussian" for mode in modes},
        diff_method=method_name,
        bytes=state_bytes + _RESULT_BYTES * result_numbers,
        batch=batch,
        stages=len(plan.stages),
        frames=tuple(mode for mode in modes if mode in framed),
        summed_decays=planner.summed_qubits,
        split_modes=planner.split_modes if planner.expected.splits else 0,
    )


def _has_any(*parameters: Any) -> bool:
    return bool(parameters)


def _result_size(mp: MeasurementProcess, circuit: Circuit) -> int:
    """How many numbers a measurement returns, beyond those of the state itself."""
    qubits, modes = circuit.split(mp.wires.labels or circuit.wires)
    if isinstance(mp, StateMP):
        if modes:
            return 1  # A HybridState shares the arrays of the simulation.
        is_matrix = circuit.translator.mixes or isinstance(mp, DensityMatrixMP)
        entries = 4 ** len(qubits) if is_matrix else 2 ** len(qubits)
        return 2 * entries
    if isinstance(mp, FockProbsMP):
        return prod(circuit.fock_shape(mp))
    try:
        return prod(mp.shape(circuit.tape.shots.total_shots, len(qubits)))
    except QuantumFunctionError:  # Some measurements, such as counts, have no shape.
        return 1
