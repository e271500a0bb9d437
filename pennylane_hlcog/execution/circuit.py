"""A tape, checked and translated."""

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

    wires: Labels | None
    modes: Labels
    hbar: float
    limits: Limits
    options: Options = field(default_factory=Options)
    stretch: float = 1.0  # a factor on the time of every evolution


class Circuit:
    """A tape's primitive operations, their stages, and what they say about the wires."""

    stop: int | None = None  # where it ends, if before the last stage

    @unrecorded()
    def __init__(self, tape: QuantumScript, settings: Settings) -> None:
        self.tape, self.settings = expanded(tape), settings
        self.operations = list(self.tape.operations)
        if settings.wires is not None:
            require_known_wires(tape, settings.wires)
        self.measurements = [as_stock(unwrapped(mp)) for mp in tape.measurements]
        read_at_end = [name for mp in self.measurements for name in outcomes_read_by(mp)]
        if read_at_end:
            self.operations += _deferred(self.operations, self.measurements)
        for counts_clicks in (True, False):
            self.translator = Translator(
                settings.hbar, settings.limits, settings.modes, bool(tape.shots)
            )
            self.translator.counts_clicks, self.translator.stretch = counts_clicks, settings.stretch
            self.stages: list[Stage] = self.translator.stages(self.operations, read_at_end)
            if tape.shots or not read_at_end or all(map(self._takes_clicks, self.measurements)):
                break
        if settings.options.form == "gaussian":
            _require_gaussian(with_splitting(self.stages) if settings.limits.tol else self.stages)

    def _takes_clicks(self, mp: MeasurementProcess) -> bool:
        """Without shots, clicks that are still modes give only the means of polynomials."""
        values = [] if mp.mv is None else mp.mv if isinstance(mp.mv, list) else [mp.mv]
        signals = list(map(self.translator.signal, values))
        if not any(isinstance(mode, Click) for each in signals for mode in each.wires.photons):
            return True
        bits = dict.fromkeys(signals[0].wires.qubits, 0)
        is_moment = isinstance(mp, ExpectationMP | VarianceMP)
        return is_moment and polynomials(signals[0], bits) is not None

    def before(self, position: int) -> "Circuit":
        """A copy that ends before one stage."""
        view = copy(self)
        view.wires, view.stop = self.wires, position
        view.postselecting = self.postselecting[: bisect_left(self.postselecting, position)]
        vars(view).pop("postselections", None)
        return view

    def until(self, position: int, mp: MeasurementProcess) -> "Circuit":
        """The circuit before a snapshot, with its measurement."""
        view = self.before(position)
        view.measurements = [as_stock(mp)]
        view.translator = copy(self.translator)
        view.translator.mixes, view.translator.batch = self.translator.history[position]
        return view

    @cached_property
    def postselecting(self) -> list[int]:
        return [k for k, stage in enumerate(self.stages) if stage.postselects]

    @cached_property
    def wires(self) -> Labels:
        """Every wire, in the order of a measurement that names none: that of `default.qubit`."""
        if self.settings.wires is not None:
            return self.settings.wires
        acted_on = self.tape.acted_on
        measured = [wire for mp in self.tape.measurements for wire in mp.wires.labels]
        wires = tuple(dict.fromkeys([*acted_on, *measured]))
        if all(set(part) == set(range(len(part))) for part in (acted_on, wires)):
            wires = tuple(range(len(wires)))
        return wires + without(self.settings.modes, wires)

    def split(self, wires: Labels) -> tuple[Labels, Labels]:
        """The qubits and the modes among some wires. An unused wire counts as a qubit."""
        modes = tuple(wire for wire in wires if wire in self.translator.modes)
        return without(wires, modes), modes

    def planner(self, wires: Iterable[Label], **needs: Any) -> Planner:
        """For the stages that can affect these wires. `needs` are further fields of `Planner`."""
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
        """A wire that nothing identifies as a qubit is taken for a mode."""
        qubits = self.translator.qubits
        self.translator.declare(mp, (), without(mp.wires.labels, qubits))
        return tuple(2 if wire in qubits else mp.options["cutoff"] for wire in mp.wires)

    @cached_property
    def postselections(self) -> str | None:
        """A description of the post-selections for errors, or None if there are none."""
        count = len(self.postselecting)
        names = [str(self.stages[k].source) for k in self.postselecting[:3]]
        if count > 3:
            names[2] = f"{count - 2} more post-selections"
        return "The outcome of " + " and ".join(names) if names else None


def _require_gaussian(stages: Sequence[Stage]) -> None:
    for stage in stages:
        others = (i for i in stage.instructions if not i.is_gaussian and getattr(i, "modes", True))
        if any(getattr(i, "flips", None) is None for i in others):
            raise DeviceError(
                f'{stage.source} is not supported on hlcog.hybrid with form="gaussian": an '
                "operation must be Gaussian for each state of the qubits, and a prepared state "
                'must be in Gaussian form. Leave form at "auto".'
            )


def _deferred(
    operations: Sequence[Operator], measurements: Sequence[MeasurementProcess]
) -> list[Operator]:
    """`qml.defer_measurements` removes every measurement, and leaves each outcome on a wire."""
    if any(isinstance(op, MidMeasure) for op in operations):
        return []
    found = {m.meas_uid: m for mp in measurements for m in measurements_read_by(mp)}
    return [MidMeasure(m.wires, meas_uid=uid) for uid, m in found.items() if type(m) is MidMeasure]


def snapshot_measurement(op: qml.operation.Operator) -> qml.measurements.MeasurementProcess | None:
    return op.hyperparameters["measurement"] if type(op) is qml.Snapshot else None


def require_known_wires(tape: QuantumScript, wires: Labels) -> None:
    used = {wire for item in tape for wire in item.wires.labels}
    if unknown := used.difference(wires):
        raise WireError(
            f"Cannot run circuit(s) on hlcog.hybrid as they contain wires not found on the device: "
            f"{unknown}. Its wires are {list(wires)}; add these, or make it without `wires`."
        )
