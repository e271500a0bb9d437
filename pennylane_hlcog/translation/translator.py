"""Translate one circuit's operations into the engine's stages.

An *instruction* is one action on the engine's state, and a *stage* is the instructions of one
operation. The `Translator` goes through the primitive operations (see `expansion.py`) in order, and
hands each to the module that knows its kind. It deals itself with what links operations together:

* A mid-circuit measurement leaves its outcome in the state, on hidden wires that a `Record` names.
  `qml.cond` on bits is then a control by those wires, and needs no shots. After the last operation
  that reads an outcome, its wires are traced out. `schedule.py` says which are sampled early.
* An adjoint or a control is applied to the instructions of its base.

The base class, in `ledger.py`, keeps the facts that every module needs: `declare` notes which wires
are qubits and which modes, `fresh` names a new hidden wire, and `signal` turns a function of
outcomes into one of the wires that hold them.

A *traced* number is one that is being differentiated or compiled. Most of this module runs once for
each gate, so the common gates are recognised by their exact class, before any `isinstance`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.operation import Channel, Operator
from pennylane.ops import Adjoint, Conditional, Controlled, MidMeasure

from ..lcog import xp
from ..lcog.circuit.stages import Stage
from ..lcog.gaussian import gates
from ..lcog.gaussian.maps import PlacedMap, PlacedMaps
from ..lcog.instructions.base import Condition, Instruction
from ..lcog.instructions.gates.gaussian_gate import GaussianGate
from ..lcog.instructions.gates.qubits import QubitGate
from ..lcog.instructions.measurement.feedback import Feedback, Values
from ..lcog.instructions.measurement.projections import ProjectQubit, record_qubit
from ..lcog.instructions.measurement.windows import ProjectWindow
from ..lcog.instructions.wires import TraceOut
from ..lcog.runtime.indexing import Bits
from ..lcog.runtime.labels import Label, abbreviated_labels
from ..lcog.runtime.limits import Limits, ResourceLimitExceeded
from ..ops import controlled, nongaussian_gates
from ..ops import gates as gaussian_gates
from ..ops.base import ModeOperation
from ..ops.evolutions import Lindblad, TimeEvolution
from ..ops.gaussian_states import Preparation
from ..ops.outcomes.detection import ModeMeasure, Recorded, Threshold
from ..ops.outcomes.feedforward import FeedForward
from ..ops.outcomes.jumps import CountedLindblad, JumpCounts
from ..ops.outcomes.records import Record
from ..ops.parameters import is_traced
from ..ops.plumbing.composite import hides_derivatives
from ..ops.stationary import Jump, OfOperator
from .evolutions import time_evolution
from .expansion import has_no_effect, is_small_matrix, is_sparse_evolution, primitives, unsupported
from .exponentials import exponential
from .feedforward import feed_forward
from .ledger import Ledger
from .monitoring import counted_evolution
from .qubit_gates import BUILT_IN, qubit_channel, qubit_gate, qubit_preparation
from .schedule import Schedule, outcomes_read_by, schedule
from .stationary import of_operator
from .symbols import needs_shots

#: Operations that are their data alone: they hold no other operation, and read no outcome.
SIMPLE_ON_MODES = {
    kind
    for module in (gaussian_gates, controlled, nongaussian_gates)
    for kind in vars(module).values()
    if isinstance(kind, type) and kind.__module__ == module.__name__
}
_SIMPLE = BUILT_IN | SIMPLE_ON_MODES
_SWAP = np.eye(4)[[0, 2, 1, 3]]


class Source:
    """Names an operation in an error. The text is made only when it is needed."""

    __slots__ = ("op", "position", "repeats")

    def __init__(self, op: Operator, position: int) -> None:
        self.op = op
        self.position = position
        self.repeats = False  # whether later operations share this one's stage

    def __str__(self) -> str:
        name = self.op.name
        if isinstance(self.op, MidMeasure):
            keyword = "window" if isinstance(self.op.postselect, tuple) else "postselect"
            name = f"{getattr(self.op, 'function', 'measure')}({keyword}={self.op.postselect})"
        place = f"operation {self.position + 1}"
        if self.repeats:
            place += ", or a repeat of it"
        return f"{name} on wires {abbreviated_labels(self.op.wires.labels)} ({place})"


class Translator(Ledger):
    """Translates one circuit. Use it while PennyLane is not recording.

    Attributes:
        mixes: Whether some operation so far can make the state mixed.
        is_traced: Whether some operation so far holds a traced number.
        hides: Whether such a number is missing from the tape's parameters.
        history: `mixes` and `batch` just before the operation at each position, for snapshots.
        counts_clicks: Whether the clicks of threshold detectors may stay modes until the end.
    """

    def __init__(
        self, hbar: float, limits: Limits, modes: Iterable[Label] = (), has_shots: bool = False
    ) -> None:
        super().__init__(hbar, limits, modes, has_shots)
        self.mixes = False
        self.is_traced = False
        self.hides = False
        self.history: dict[int, tuple[bool, int | None]] = {}
        self.counts_clicks = True
        self._schedule = Schedule(set(), set(), set())
        # The wires that may no longer be in |0>.
        self._touched: set[Label] = set()
        # The position of the last reader of each outcome, or ∞ if a final measurement reads it.
        self._last_read: dict[str, float] = {}
        # `measure_jumps` makes two operations. This gives the measurement of each evolution, by
        # the position of that evolution.
        self._jump_counts: dict[int, JumpCounts] = {}

    def stages(
        self, operations: Sequence[Operator], read_at_end: Iterable[str] = ()
    ) -> list[Stage]:
        """Return one stage for each primitive operation.

        `read_at_end` identifies the mid-circuit outcomes that the final measurements use.
        """
        self._look_ahead(operations, read_at_end)
        stages = []
        # A gate that appears again as the same object shares its stage. A channel cannot, because
        # each use needs an environment of its own.
        shared: dict[int, Stage] = {}
        for position, op in enumerate(operations):
            stage = shared.get(id(op))
            if stage is None:
                stage = self.stage(op, position)
                if type(op) in SIMPLE_ON_MODES and op.is_unitary:
                    shared[id(op)] = stage
            else:
                stage.source.repeats = True  # type: ignore[attr-defined]
            stages.append(stage)
        return stages

    def _look_ahead(self, operations: Sequence[Operator], read_at_end: Iterable[str]) -> None:
        """Find the last reader of each outcome, and decide when each outcome is sampled."""
        for position, op in enumerate(operations):
            if type(op) not in _SIMPLE:
                self._last_read.update(dict.fromkeys(outcomes_read_by(op), position))
            if type(op) is CountedLindblad:
                later = operations[position:]
                self._jump_counts[position] = next(m for m in later if type(m) is JumpCounts)
        at_end = dict.fromkeys(read_at_end, np.inf)
        if at_end or self._last_read:
            self._schedule = schedule(operations, self._last_read, at_end, self.has_shots)
            if not self.counts_clicks:
                self._schedule.counted.clear()
        self._last_read.update(at_end)

    def stage(self, op: Operator, position: int) -> Stage:
        """Return the stage of the primitive operation at this position in the circuit."""
        self._position = position
        self._labels_made = 0
        self.history[position] = self.mixes, self.batch
        source = Source(op, position)
        try:
            instructions = self._primitive(op)
        except ResourceLimitExceeded as exceeded:
            raise self.limits.refusal(source, exceeded) from None

        if type(op) in _SIMPLE:
            traced = is_traced(*op.data)
            self.is_traced |= traced
            self._touched.update(op.wires.labels)
            return Stage(source, instructions, False, traced)

        traced = _holds_traced(op)
        self.is_traced |= traced
        self.hides |= traced and not is_traced(*op.data)
        if not has_no_effect(op):
            self._touched.update(op.wires.labels)
        if self._last_read:
            instructions += self._forget_outcomes(op, position)
        return Stage(source, instructions, self._postselects(op, position, instructions), traced)

    def _forget_outcomes(self, op: Operator, position: int) -> list[Instruction]:
        """Return the instructions that discard the outcomes which `op` is the last to read."""
        instructions: list[Instruction] = []
        for outcome in dict.fromkeys(outcomes_read_by(op)):
            if self._last_read[outcome] == position:
                record = self.records[outcome]
                trace_out = TraceOut(record.qubits, record.wires.modes, self.fresh())
                # A post-selection on a window has waited until now; see `_within_window`.
                instructions.append(record.window or trace_out)
        return instructions

    def _postselects(self, op: Operator, position: int, instructions: list[Instruction]) -> bool:
        """Return whether an operation's stage may change the trace of the state."""
        # The post-selection of `measure_jumps` is done by its evolution, not by its measurement.
        measurement = self._jump_counts.get(position, None if type(op) is JumpCounts else op)
        if isinstance(measurement, MidMeasure) and measurement.postselect is not None:
            return True
        has_window = any(isinstance(instruction, ProjectWindow) for instruction in instructions)
        return has_window or isinstance(op, qml.Projector | Jump)

    def translate(self, op: Operator) -> list[Instruction]:
        """Return the instructions of any supported operation, which need not be primitive."""
        return [instruction for part in primitives([op]) for instruction in self._primitive(part)]

    def gaussian_steps(self, owner: str, op: Operator) -> PlacedMaps:
        """Return the maps of an operation, which must be a Gaussian unitary on modes."""
        instructions = self.translate(op)
        if not all(isinstance(gate, GaussianGate) and not gate.reshapes for gate in instructions):
            raise DeviceError(
                f"{owner}: each operation inside must be a Gaussian gate on modes, received {op}. "
                "Apply qubit gates outside it, and model noise by gates on environment modes."
            )
        return tuple(step for gate in instructions for step in gate.branches[0])  # type: ignore[attr-defined]

    def _primitive(self, op: Operator) -> list[Instruction]:
        """Return the instructions of a primitive operation, according to its kind.

        The order of the tests matters: `ModeOperation` is a base class of several before it.
        """
        if type(op) in BUILT_IN:
            gate = qubit_gate(op, self)
            self.declare(op, gate.qubits, ())
            return [gate]
        if type(op) in _SIMPLE:
            return self._mode_operation(op)
        if isinstance(op, MidMeasure):
            return [] if type(op) is JumpCounts else self._measurement(op)
        if type(op) is CountedLindblad and self._position in self._jump_counts:
            return self._counted_evolution(op)
        if isinstance(op, FeedForward):
            self.declare(op, (), op.mode_wires)
            return feed_forward(op, self)
        if isinstance(op, TimeEvolution):
            self.mixes |= not op.is_unitary
            return time_evolution(op, self)
        if isinstance(op, OfOperator):
            # `GroundState` discards what its wires held, which may be entangled with others.
            self.mixes |= not self._touched.isdisjoint(op.wires.labels) and not isinstance(op, Jump)
            return of_operator(op, self)
        if isinstance(op, ModeOperation):
            return self._mode_operation(op)
        return self._pennylane_operation(op)

    def _pennylane_operation(self, op: Operator) -> list[Instruction]:
        """Return the instructions of one of PennyLane's modifiers, or its operations on qubits."""
        if has_no_effect(op) or isinstance(op, qml.Snapshot):
            return []
        if isinstance(op, Conditional):
            return self._conditional(op)
        if isinstance(op, Adjoint):
            return [instruction.adjoint() for instruction in reversed(self._unitary_base(op))]
        if isinstance(op, Controlled) and not is_small_matrix(op):
            self.declare(op, op.control_wires.labels, ())
            condition = Condition.equal(op.control_wires.labels, op.control_values)
            return [instruction.when(condition) for instruction in self._unitary_base(op)]
        if is_sparse_evolution(op):
            return exponential(op, self)
        return self._on_qubits(op)

    def _mode_operation(self, op: Any) -> list[Instruction]:
        """Return the instructions of one of the package's operations that translates itself."""
        instructions: list[Instruction] = op.instructions(self)
        self.declare(op, op.qubit_wires, op.mode_wires)
        self.mixes |= not op.is_unitary
        return instructions

    def _counted_evolution(self, op: CountedLindblad) -> list[Instruction]:
        """Return the instructions of `measure_jumps`, and note the record of its counts."""
        counts = self._jump_counts[self._position]
        self.mixes = True
        is_read = counts.meas_uid in self._last_read
        instructions, record = counted_evolution(op, counts, is_read, self)
        self.records[counts.meas_uid] = record
        return instructions

    def _on_qubits(self, op: Operator) -> list[Instruction]:
        """Return the instructions of a channel, preparation, projector or matrix on qubits."""
        qubits = op.wires.labels
        self.declare(op, qubits, ())
        if isinstance(op, Channel):
            self.mixes = True
            return [qubit_channel(op, self)]
        if isinstance(op, qml.QubitDensityMatrix):
            self.mixes = True
            return [TraceOut(qubits, (), self.fresh()), qubit_preparation(op, qubits, self)]
        if isinstance(op, qml.StatePrep):
            if self._touched.isdisjoint(qubits):
                return [qubit_preparation(op, qubits, self)]
            # On qubits that are in use, PennyLane defines it as the gates of its decomposition.
            return [
                instruction for part in op.decomposition() for instruction in self.translate(part)
            ]
        if isinstance(op, qml.Projector):
            # This is how qml.defer_measurements writes a post-selection.
            bits = op.data[0]
            if len(bits) != len(qubits):  # It projects on a state vector, and not on bits.
                raise unsupported(op)
            return [ProjectQubit(qubit, int(bit)) for qubit, bit in zip(qubits, bits, strict=True)]
        return [qubit_gate(op, self)]

    def _unitary_base(self, modified: Operator) -> list[Instruction]:
        """Return the instructions of the base of an adjoint or a control, which must be a gate."""
        instructions = self._primitive(modified.base)
        is_unitary = all(instruction.is_unitary for instruction in instructions)
        if isinstance(modified.base, Lindblad) or not is_unitary:
            raise DeviceError(
                f"{modified.name} is not supported on hlcog.hybrid: only a gate can be inverted or "
                f"controlled, and {modified.base.name} is not one. For noise that depends on "
                "qubits, use ControlledGaussianChannel; to depend on an outcome, use qml.cond."
            )
        return instructions

    # Mid-circuit measurements.

    def _measurement(self, op: MidMeasure) -> list[Instruction]:
        """Return the instructions of a mid-circuit measurement, and note its record."""
        outcome = op.meas_uid
        if isinstance(op, ModeMeasure):
            self.declare(op, (), op.wires.labels)
            stays_mode = isinstance(op, Threshold) and outcome in self._schedule.counted
            instructions, record = op.counted(self) if stays_mode else op.recorded(self)
            self.mixes = True
        else:
            instructions, record = self._qubit_measurement(op)
        self.records[outcome] = record
        if record.window is not None:
            return instructions + self._within_window(op, record)
        if op.postselect is not None:
            return instructions
        self.mixes = True
        if outcome not in self._last_read:
            return self._unread_measurement(op, instructions)
        # A `Feedback` with nothing to apply just samples the outcome here. With `may_wait`, it
        # does so only if the mode turns out to be in Fock form.
        if outcome in self._schedule.drawn:
            instructions.append(self.reading(Feedback(record.wires)))
        elif outcome in self._schedule.may_wait and (record.photons or record.positions):
            instructions.append(Feedback(record.wires, may_wait=True))
        return instructions

    def _unread_measurement(
        self, op: MidMeasure, instructions: list[Instruction]
    ) -> list[Instruction]:
        """Simplify the `instructions` of a measurement whose outcome nothing reads."""
        # The record is removed, so that a reader that was missed is an error.
        record = self.records.pop(op.meas_uid)
        if isinstance(op, ModeMeasure):
            discard_wires = TraceOut((), op.wires.labels, self.fresh())
        else:
            discard_wires = TraceOut(op.wires.labels, (), self.fresh())
        discard_record = TraceOut(record.qubits, (), self.fresh())
        # To measure a wire, forget the outcome and reset the wire is just to trace it out.
        return [discard_wires] if op.reset else [*instructions, discard_record]

    def _within_window(self, op: MidMeasure, record: Record) -> list[Instruction]:
        """Return what post-selects a quadrature on an interval, as far as that is done now.

        With shots, the outcome is sampled, and the shots outside the window are lost. Without,
        whatever reads the outcome commutes with the projection, which waits for the last reader.
        """
        window: Any = record.window
        last_read = self._last_read.get(op.meas_uid)
        if last_read is None:
            return [window]
        if not self.has_shots:
            if last_read == np.inf:
                raise needs_shots(
                    f"Returning the outcome of {op!r}", "it is only known to be inside"
                )
            return []
        self.records[op.meas_uid] = replace(record, window=None)

        def is_inside(values: Values) -> np.ndarray:
            quadrature = values[window.mode]
            return np.asarray((window.low <= quadrature) & (quadrature <= window.high))

        return [self.reading(Feedback(record.wires, keeps=is_inside))]

    def _qubit_measurement(self, op: MidMeasure) -> Recorded:
        """Copy a qubit's bit to a hidden qubit, or project on the bit that is post-selected."""
        (qubit,) = op.wires.labels
        self.declare(op, (qubit,), ())
        if op.postselect is None:
            copy = self.fresh()
            reset = [TraceOut((qubit,), (), self.fresh())] if op.reset else []
            return [*record_qubit(qubit, copy), *reset], Record(qubits=(copy,))
        if np.shape(op.postselect) or op.postselect not in (0, 1):
            raise ValueError(
                f"qml.measure: postselect must be 0, 1 or None, received {op.postselect!r}. "
                "For a mode, use hlcog.measure_fock or hlcog.measure_homodyne."
            )
        bit = int(op.postselect)
        return [ProjectQubit(qubit, bit, op.reset)], Record.known(bit)

    # Operations that depend on outcomes.

    def _conditional(self, op: Conditional) -> list[Instruction]:
        """Return the instructions of `qml.cond`.

        A condition on post-selected outcomes is decided now, one on the outcomes of modes in each
        shot, and one on bits is a control by the hidden qubits that hold them.
        """
        signal = self.signal(op.meas_val)
        base = op.base
        if isinstance(base, MidMeasure | qml.Projector | OfOperator):
            raise DeviceError(
                f"A conditional {base.name} is not supported on hlcog.hybrid: qml.cond must apply "
                "gates, channels or preparations of given states. Apply this one outside it."
            )
        wires = signal.wires
        if not wires.labels:
            # It is translated in either case, to check it and to note the kinds of its wires.
            instructions = self._primitive(base)
            return instructions if _is_true(op, signal.value({})) else []

        def holds(values: Values) -> np.ndarray:
            return signal.on_samples(values).astype(bool)

        if wires.modes:
            if not self.has_shots:
                raise needs_shots(
                    "qml.cond on a quadrature or a photon number", "it has infinitely many outcomes"
                )
            self.sampled.update(wires.labels)
            return [Feedback.guarded(wires, holds, self._primitive(base))]

        def holds_for_bits(bits: Bits) -> np.ndarray:
            return holds(dict(zip(wires.qubits, bits.T, strict=True)))

        condition = Condition(wires.qubits, holds_for_bits)
        if isinstance(base, Preparation | qml.QubitDensityMatrix):
            return self._conditional_preparation(base, condition)
        try:
            return [instruction.when(condition) for instruction in self._primitive(base)]
        except NotImplementedError:
            raise DeviceError(
                f"{op.name} is not supported on hlcog.hybrid: a preparation must be inside one "
                "qml.cond alone. Join the conditions with &."
            ) from None

    def _conditional_preparation(self, op: Operator, condition: Condition) -> list[Instruction]:
        """Prepare on spare wires, swap them in where the condition holds, and discard them."""
        wires = op.wires.labels  # The qubits come first.
        spare = tuple(self.fresh() for _ in wires)
        qubit_count = op.num_qubits if isinstance(op, Preparation) else len(wires)
        self.declare(op, wires[:qubit_count], wires[qubit_count:])
        if isinstance(op, Preparation):
            instructions = op.on_empty(spare, self)
        else:
            instructions = [qubit_preparation(op, spare, self)]
        for index, pair in enumerate(zip(wires, spare, strict=True)):
            swap: Instruction
            if index < qubit_count:
                swap = QubitGate.constant(pair, _SWAP)
            else:
                swap = GaussianGate(((PlacedMap.of(gates.swap(), pair),),))
            instructions.append(swap.when(condition))
        return [*instructions, TraceOut(spare[:qubit_count], spare[qubit_count:], self.fresh())]


def _holds_traced(op: Operator) -> bool:
    """Return whether an operation depends on a traced number, even one that is not in its data.

    Each base is looked at too, because an `Evolution` leaves its generator's numbers out.
    """
    layers = [op]
    while hasattr(layers[-1], "base"):
        layers.append(layers[-1].base)
    return any(is_traced(*layer.data) for layer in layers) or hides_derivatives(op)


def _is_true(op: Conditional, condition: Any) -> bool:
    """Decide a condition on post-selected outcomes, which must be the same for the whole batch."""
    value = xp.value(xp.adopt(condition))
    if value is None or np.any(value) != np.all(value):
        raise DeviceError(
            f"{op.name} is not supported on hlcog.hybrid: a condition on a post-selected outcome "
            f"must have one known value, received {condition}. Test one entry of a vector "
            "outcome, and keep the post-selected value a constant under jax.jit."
        )
    return bool(np.all(value))
