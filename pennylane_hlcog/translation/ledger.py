"""What is known about a circuit so far: the kind of each wire, the batch, and each outcome.

PennyLane's wires have no type, so a wire becomes a qubit or a mode by its first use. Likewise the
first broadcast parameter fixes the size of the batch. The `Ledger` notes these facts while the
operations are translated in order, and refuses an operation that contradicts them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.ops import MeasurementValue, MidMeasure

from ..lcog import xp
from ..lcog.gaussian.maps import PlacedMaps
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.measurement.feedback import Feedback
from ..lcog.runtime.labels import Hidden, Label, Labels
from ..lcog.runtime.limits import Limits
from ..lcog.xp import Array
from ..ops.foreign.hybridlane import wrong_kind_of_wire
from ..ops.outcomes.records import Record, Signal


class Ledger(ABC):
    """The `Context` that operators are translated in. `Translator` completes it.

    Attributes:
        batch: The length of the broadcast parameters; None while there has been none.
        qubits, modes: The wires of each kind, each with what first used it, for errors.
        records: Where each mid-circuit outcome is kept, by its measurement's identifier.
        sampled: The hidden wires that feedback has sampled so far.
        stretch: A factor on the time of every evolution. It differs from 1 only in the second run
            of `execution/long_phases.py`.
        longest_phase: The largest rate × time of any evolution so far.
        longest_trained_phase: The same, among those whose time is being differentiated.
    """

    def __init__(
        self, hbar: float, limits: Limits, modes: Iterable[Label], has_shots: bool
    ) -> None:
        self.hbar = hbar
        self.limits = limits
        self.has_shots = has_shots
        self.batch: int | None = None
        self.qubits: dict[Label, object] = {}
        self.modes: dict[Label, object] = dict.fromkeys(modes, "the device's `modes` argument")
        self.records: dict[str, Record] = {}
        self.sampled: set[Label] = set()
        self.stretch = 1.0
        self.longest_phase = 0.0
        self.longest_trained_phase = 0.0
        self._position = -1  # of the operation that is being translated
        self._labels_made = 0  # for that operation

    @abstractmethod
    def translate(self, op: Operator) -> list[Instruction]:
        """Return the instructions of any supported operation."""

    @abstractmethod
    def gaussian_steps(self, owner: str, op: Operator) -> PlacedMaps:
        """Return the maps of an operation, which must be a Gaussian unitary on modes."""

    def fresh(self) -> Label:
        """Return a label for a hidden wire, which nothing else in the circuit has."""
        self._labels_made += 1
        return Hidden((self._position, self._labels_made))

    def broadcast(self, owner: str, size: int) -> None:
        """Note that a parameter has a batch axis of this size, and refuse a second size."""
        if self.batch not in (None, size) or not size:
            raise ValueError(
                f"{owner}: every broadcast parameter in a circuit must have the same, non-zero "
                f"length, received {size} after {self.batch}. Broadcast over one axis."
            )
        self.batch = size

    def duration(self, rate: Array, time: Array) -> Array:
        """Return the time for which to evolve, and note the phase, rate × |time|."""
        phases = xp.value(rate * xp.absolute(xp.detach(time)))
        if phases is not None:
            phase = float(phases.max())
            self.longest_phase = max(self.longest_phase, phase)
            if xp.differentiated(time):
                self.longest_trained_phase = max(self.longest_trained_phase, phase)
        return time if self.stretch == 1 else time * self.stretch

    def declare(self, user: object, qubits: Labels, modes: Labels) -> None:
        """Note the kinds of the wires of `user`, and refuse a wire that is used as both."""
        for wire in qubits:
            self.qubits.setdefault(wire, user)
            if wire in self.modes:
                raise self._used_as_both(wire)
        for wire in modes:
            self.modes.setdefault(wire, user)
            if wire in self.qubits:
                raise self._used_as_both(wire)

    def _used_as_both(self, wire: Label) -> Exception:
        """Return the error for a wire that is both a qubit and a mode."""
        return wrong_kind_of_wire(
            f"Wire {wire!r} must be either a qubit or a mode, but it is a qubit for "
            f"{_name(self.qubits[wire])} and a mode for {_name(self.modes[wire])}. Use different "
            "labels; in a hybrid gate, the qubit wires come before the mode wires."
        )

    def signal(self, value: MeasurementValue) -> Signal:
        """Return a function of mid-circuit outcomes as a function of the wires that hold them."""
        for measurement in value.measurements:
            if measurement.meas_uid not in self.records:
                raise DeviceError(
                    f"The outcome of {measurement} must come from earlier in this circuit, but it "
                    "does not. Measure inside the same QNode, before the outcome is used."
                )
        records = tuple(self.records[measurement.meas_uid] for measurement in value.measurements)
        return Signal(records, value.processing_fn if value.has_processing else None)

    def reading(self, feedback: Feedback) -> Feedback:
        """Note that a feedback instruction samples its wires, and return it."""
        self.sampled.update(feedback.wanted.labels)
        return feedback


def _name(user: object) -> str:
    """Return the name by which the user knows whatever used a wire."""
    if isinstance(user, MidMeasure):
        return str(getattr(user, "function", "qml.measure"))
    return str(user.name if isinstance(user, Operator) else user)
