"""A tape that has been checked, decomposed and translated into the engine's stages.

A `Circuit` is what every way of running or differentiating a tape starts from. It has one stage for
each primitive operation, knows which wires are qubits and which are modes, and makes the `Planner`
that chooses how to simulate them. Making one simulates nothing.
"""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import pennylane as qml
from pennylane.exceptions import DeviceError, WireError
from pennylane.measurements import ExpectationMP, MeasurementProcess, SampleMP, StateMP, VarianceMP
from pennylane.operation import Operator
from pennylane.ops import MidMeasure
from pennylane.tape import QuantumScript

from ..lcog import xp
from ..lcog.circuit.stages import Stage
from ..lcog.planning.passes.splitting import with_splitting
from ..lcog.planning.planner import Options, Planner
from ..lcog.runtime.labels import Click, Label, Labels, without
from ..lcog.runtime.limits import Limits
from ..measurements import FockProbsMP
from ..ops.foreign.hybridlane import as_stock
from ..ops.recording import unrecorded
from ..translation.observables import operator_of
from ..translation.schedule import measurements_read_by, outcomes_read_by
from ..translation.symbols import polynomials
from ..translation.translator import Translator
from .boundary import unwrapped
from .structure import structure_of
from .tapes import expanded


@dataclass(frozen=True, slots=True)
class Settings:
    """The device's options that decide a result."""

    wires: Labels | None  # None if the device takes any
    modes: Labels  # the wires that the user has declared to be modes
    hbar: float
    limits: Limits
    options: Options = field(default_factory=Options)
    stretch: float = 1.0  # a factor on the time of every evolution; see `long_phases.py`


class Circuit:
    """A tape's primitive operations, their stages, and what they say about the wires.

    Attributes:
        tape: The tape, decomposed.
        operations: Its operations, and then any measurements that had been deferred.
        measurements: Its final measurements, without the wrappers of `boundary.py`.
        stages: One for each of the `operations`.
        translator: What made them, with its notes on the wires, the batch and the outcomes.
        stop: The number of stages to run, if that is not all of them.
    """

    stop: int | None = None

    @unrecorded()
    def __init__(self, tape: QuantumScript, settings: Settings) -> None:
        self.tape = expanded(tape)
        self.settings = settings
        self.operations = list(self.tape.operations)
        if settings.wires is not None:
            require_known_wires(tape, settings.wires)
        self.measurements = [as_stock(unwrapped(mp)) for mp in tape.measurements]
        read_at_end = [outcome for mp in self.measurements for outcome in outcomes_read_by(mp)]
        if read_at_end:
            self.operations += _deferred(self.operations, self.measurements)
        # Many clicks of threshold detectors are cheaper if they stay modes until the end. If a
        # measurement cannot use them in that form, the circuit is translated again with bits.
        self._translate(read_at_end, counts_clicks=True)
        if read_at_end and not tape.shots and not all(map(self._takes_clicks, self.measurements)):
            self._translate(read_at_end, counts_clicks=False)
        if settings.options.form == "gaussian":
            _require_gaussian(with_splitting(self.stages) if settings.limits.tol else self.stages)

    def _translate(self, read_at_end: Sequence[str], counts_clicks: bool) -> None:
        """Make the `stages`, with a new `translator`."""
        settings = self.settings
        has_shots = bool(self.tape.shots)
        self.translator = Translator(settings.hbar, settings.limits, settings.modes, has_shots)
        self.translator.counts_clicks = counts_clicks
        self.translator.stretch = settings.stretch
        self.stages: list[Stage] = self.translator.stages(self.operations, read_at_end)

    def _takes_clicks(self, mp: MeasurementProcess) -> bool:
        """Return whether a measurement without shots can use the clicks that are still modes.

        Those give only the means and variances of polynomials.
        """
        if mp.mv is None:
            return True
        values = mp.mv if isinstance(mp.mv, list) else [mp.mv]
        signals = list(map(self.translator.signal, values))
        if not any(isinstance(mode, Click) for signal in signals for mode in signal.wires.photons):
            return True
        bits = dict.fromkeys(signals[0].wires.qubits, 0)
        is_moment = isinstance(mp, ExpectationMP | VarianceMP)
        return is_moment and polynomials(signals[0], bits) is not None

    def before(self, position: int) -> "Circuit":
        """Return a copy that ends before the stage at this position, and has the same wires."""
        view = copy(self)
        view.wires = self.wires
        view.stop = position
        view.postselecting = self.postselecting[: bisect_left(self.postselecting, position)]
        vars(view).pop("postselections", None)  # The cached text may name later ones.
        return view

    def until(self, position: int, mp: MeasurementProcess) -> "Circuit":
        """Return the circuit before a snapshot, with that snapshot's measurement."""
        view = self.before(position)
        view.measurements = [as_stock(mp)]
        view.translator = copy(self.translator)
        view.translator.mixes, view.translator.batch = self.translator.history[position]
        return view

    @cached_property
    def postselecting(self) -> list[int]:
        """The positions of the stages that post-select."""
        return [k for k, stage in enumerate(self.stages) if stage.postselects]

    @cached_property
    def wires(self) -> Labels:
        """Every wire, in the order of a measurement that names none: that of `default.qubit`."""
        if self.settings.wires is not None:
            return self.settings.wires
        acted_on = self.tape.acted_on
        measured = [wire for mp in self.tape.measurements for wire in mp.wires.labels]
        wires = tuple(dict.fromkeys([*acted_on, *measured]))
        # Labels that are just 0 … n − 1 are sorted. Any others keep the order of their first use.
        if all(set(labels) == set(range(len(labels))) for labels in (acted_on, wires)):
            wires = tuple(range(len(wires)))
        return wires + without(self.settings.modes, wires)

    def split(self, wires: Labels) -> tuple[Labels, Labels]:
        """Return the qubits and the modes among some wires. An unused wire counts as a qubit."""
        modes = tuple(wire for wire in wires if wire in self.translator.modes)
        return without(wires, modes), modes

    def planner(self, wires: Iterable[Label], **needs: Any) -> Planner:
        """Return the planner for the stages that can affect these wires.

        `needs` are further fields of `Planner`, and override those that are found here.
        """
        fields: dict[str, Any] = {
            "wants_blocks": any(type(mp) is StateMP for mp in self.measurements)
        }
        if self.translator.is_traced:
            values = self.tape.get_parameters(trainable_only=False)
            fields["order"] = max([1, *map(xp.derivative_order, values)])
            fields["is_reverse"] = xp.takes_pull_backs(*values) and not self.translator.hides
        if self.stop is None:
            fields["structure"] = partial(structure_of, self.tape)
        return Planner(
            self.stages[: self.stop],
            tuple(wires),
            tuple(self.translator.modes),
            self.settings.limits,
            self.settings.options,
            self.translator.batch or 1,
            self.postselections,
            **fields | needs,
        )

    @property
    def has_density(self) -> bool:
        """Whether a continuous outcome is post-selected, so that its probability is a density."""
        return any(self.stages[k].is_continuous for k in self.postselecting)

    @unrecorded()
    def with_measured_wires(self) -> "Circuit":
        """Note the kinds of the wires that only an observable uses."""
        for mp in self.measurements:
            if isinstance(mp, ExpectationMP | VarianceMP | SampleMP) and mp.obs is not None:
                operator_of(mp.obs, self.translator)
        return self

    def fock_shape(self, mp: FockProbsMP) -> tuple[int, ...]:
        """Return the shape of `fock_probs`. A wire that is not known as a qubit becomes a mode."""
        qubits = self.translator.qubits
        self.translator.declare(mp, (), without(mp.wires.labels, qubits))
        return tuple(2 if wire in qubits else mp.options["cutoff"] for wire in mp.wires)

    @cached_property
    def postselections(self) -> str | None:
        """A description of the post-selections for errors, or None if there are none."""
        count = len(self.postselecting)
        names = [str(self.stages[k].source) for k in self.postselecting[:3]]
        if count > 3:  # Two are named, and the others counted.
            names[2] = f"{count - 2} more post-selections"
        return "The outcome of " + " and ".join(names) if names else None


def _require_gaussian(stages: Sequence[Stage]) -> None:
    """Refuse a stage that cannot keep the modes in Gaussian form."""
    for stage in stages:
        for instruction in stage.instructions:
            if instruction.is_gaussian or not getattr(instruction, "modes", True):
                continue
            # An evolution is allowed if it is Gaussian between the jumps of its qubits.
            if getattr(instruction, "flips", None) is None:
                raise DeviceError(
                    f'{stage.source} is not supported on hlcog.hybrid with form="gaussian": an '
                    "operation must be Gaussian for each state of the qubits, and a prepared state "
                    'must be in Gaussian form. Leave form at "auto".'
                )


def _deferred(
    operations: Sequence[Operator], measurements: Sequence[MeasurementProcess]
) -> list[Operator]:
    """Return the measurements to put back at the end of a tape from `qml.defer_measurements`.

    That transform removes every mid-circuit measurement, and leaves each outcome on a wire.
    """
    if any(isinstance(op, MidMeasure) for op in operations):
        return []
    removed = {op.meas_uid: op for mp in measurements for op in measurements_read_by(mp)}
    return [
        MidMeasure(op.wires, meas_uid=outcome)
        for outcome, op in removed.items()
        if type(op) is MidMeasure
    ]


def snapshot_measurement(op: qml.operation.Operator) -> qml.measurements.MeasurementProcess | None:
    """Return the measurement of a `qml.Snapshot`, or None for any other operation."""
    return op.hyperparameters["measurement"] if type(op) is qml.Snapshot else None


def require_known_wires(tape: QuantumScript, wires: Labels) -> None:
    """Refuse a tape that uses a wire which the device does not have."""
    used = {wire for item in tape for wire in item.wires.labels}
    unknown = used.difference(wires)
    if unknown:
        raise WireError(
            f"Cannot run circuit(s) on hlcog.hybrid as they contain wires not found on the device: "
            f"{unknown}. Its wires are {list(wires)}; add these, or make it without `wires`."
        )
