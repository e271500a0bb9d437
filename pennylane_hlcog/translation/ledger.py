"""What is known about a circuit so far: the kind of each wire, the batch, and each outcome."""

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
    """The `Context` that operators are translated in."""

    def __init__(
        self, hbar: float, limits: Limits, modes: Iterable[Label], has_shots: bool
    ) -> None:
        self.hbar, self.limits, self.has_shots = hbar, limits, has_shots
        self.sampled: set[Label] = set()  # the hidden wires that feedback has sampled so far
        self.batch: int | None = None
        self.records: dict[str, Record] = {}
        self.qubits: dict[Label, object] = {}  # each with what first used it
        self.modes: dict[Label, object] = dict.fromkeys(modes, "the device's `modes` argument")
        self._position, self._made = -1, 0
        #: The longest phase of any evolution so far, and a factor on the time of each.
        self.longest_phase, self.stretch = 0.0, 1.0
        self.longest_trained_phase = 0.0  # of those whose time is being differentiated

    @abstractmethod
    def translate(self, op: Operator) -> list[Instruction]: ...

    @abstractmethod
    def gaussian_steps(self, owner: str, op: Operator) -> PlacedMaps: ...

    def fresh(self) -> Label:
        self._made += 1
        return Hidden((self._position, self._made))

    def broadcast(self, owner: str, size: int) -> None:
        if self.batch not in (None, size) or not size:
            raise ValueError(
                f"{owner}: every broadcast parameter in a circuit must have the same, non-zero "
                f"length, received {size} after {self.batch}. Broadcast over one axis."
            )
        self.batch = size

    def duration(self, rate: Array, time: Array) -> Array:
        """The time for which to evolve, with a note of the phase that this rate then makes."""
        if (phases := xp.value(rate * xp.absolute(xp.detach(time)))) is not None:
            self.longest_phase = max(self.longest_phase, float(phases.max()))
            if xp.differentiated(time):
                self.longest_trained_phase = max(self.longest_trained_phase, float(phases.max()))
        return time if self.stretch == 1 else time * self.stretch

    def declare(self, user: object, qubits: Labels, modes: Labels) -> None:
        """Note the kinds of some wires, and refuse a wire that is used as both."""
        for wires, same, other in (
            (qubits, self.qubits, self.modes),
            (modes, self.modes, self.qubits),
        ):
            for wire in wires:
                same.setdefault(wire, user)
                if wire in other:
                    as_qubit, as_mode = (_name(kind[wire]) for kind in (self.qubits, self.modes))
                    raise wrong_kind_of_wire(
                        f"Wire {wire!r} must be either a qubit or a mode, but it is a qubit for "
                        f"{as_qubit} and a mode for {as_mode}. Use different labels; in a hybrid "
                        "gate, the qubit wires come before the mode wires."
                    )

    def signal(self, value: MeasurementValue) -> Signal:
        for measurement in value.measurements:
            if measurement.meas_uid not in self.records:
                raise DeviceError(
                    f"The outcome of {measurement} must come from earlier in this circuit, but it "
                    "does not. Measure inside the same QNode, before the outcome is used."
                )
        records = tuple(self.records[measurement.meas_uid] for measurement in value.measurements)
        return Signal(records, value.processing_fn if value.has_processing else None)

    def reading(self, feedback: Feedback) -> Feedback:
        self.sampled.update(feedback.wanted.labels)
        return feedback


def _name(user: object) -> str:
    if isinstance(user, MidMeasure):
        return str(getattr(user, "function", "qml.measure"))
    return str(user.name if isinstance(user, Operator) else user)
