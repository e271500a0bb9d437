"""`measure_jumps` and `HybridState.trajectories`: evolutions whose jumps are watched."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pennylane.exceptions import DeviceError

from ..lcog import xp
from ..lcog.evolution.drive import Drive, GeneratorTerm
from ..lcog.evolution.generator import Generator
from ..lcog.fock.hamiltonians import wires_of
from ..lcog.gaussian.operators import LevelMatrix, TermSum
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.dynamics.master_equation import MasterEquation
from ..lcog.instructions.dynamics.unravelled_evolution import Unravelling
from ..lcog.instructions.measurement.feedback import Feedback, Values
from ..lcog.monitoring.monitor import Monitor, SeenBy
from ..lcog.runtime.labels import Count, Hidden, Labels
from ..ops.evolutions import Lindblad
from ..ops.outcomes.detection import Recorded
from ..ops.outcomes.jumps import JumpCounts
from ..ops.outcomes.records import Record
from ..ops.parameters import is_zero
from .evolutions import Translated, time_evolution, translated
from .exponentials import with_directions
from .ledger import Ledger
from .symbols import needs_shots


def _finite(op: Lindblad, ledger: Ledger, is_linear: bool) -> Translated:
    found = translated(op, ledger, is_linear)
    if found.is_endless:
        raise ValueError(
            f"{op.name}: t must be finite, or the clicks would never end, received {op.data[0]}. "
            "For a steady state, use Lindblad."
        )
    return found


def monitor_for(
    op: Lindblad, ledger: Ledger, counts: Sequence[int], observables: Sequence[TermSum] = ()
) -> tuple[Monitor, float]:
    """With its time. `counts` has the numbers of its clicks, its currents and its unseen jumps."""
    found = _finite(op, ledger, is_linear=True)
    operators = [*found.operators, *observables]
    qubits, modes = (
        tuple({w: None for each in operators for w in wires_of(each)[k]}) for k in (0, 1)
    )
    jumps = tuple(found.jumps.get(slot, TermSum({})) for slot in range(1, 1 + sum(counts)))
    generator = Generator(
        found.H, jumps, qubits + modes, True, found.drive, summand_slots=tuple(found.slots)
    )
    is_traced = any(operator.rounded().traced for operator in operators)
    if ledger.batch or is_traced or xp.traced(found.time, *generator.arrays):
        raise DeviceError(
            f"{op.name} takes constant coefficients, but one is broadcast or being differentiated. "
            "Call it once for each value. A QNode with Lindblad has derivatives."
        )
    drive = found.drive and found.drive.on_own_clock(found.time)
    observers = zip((SeenBy.COUNTER, SeenBy.HOMODYNE, SeenBy.NOBODY), counts, strict=True)
    seen_by = tuple(observer for observer, count in observers for _ in range(count))
    monitor = Monitor(replace(generator, drive=drive), modes, seen_by, tuple(observables))
    return monitor, float(found.time.item())


def _vector(*counts: object) -> np.ndarray:
    return np.array(counts).T


def counted_evolution(op: Lindblad, counts: JumpCounts, is_read: bool, ledger: Ledger) -> Recorded:
    seen, wanted, key = counts.hyperparameters["seen"], counts.postselect, ledger.fresh()
    if wanted is not None and not any(wanted):
        return _without_clicks(op, seen, ledger), Record.known(np.zeros(seen, np.int64))
    if wanted is None and not is_read:
        return time_evolution(op, ledger), Record()
    if not ledger.has_shots:
        if wanted is not None:
            raise needs_shots(
                f"measure_jumps(postselect={list(wanted)})", "its clicks may come at any times"
            )
        labels: Labels = tuple(Count(key, 1 + k) for k in range(seen))
        return _with_means(op, labels, ledger), Record(photons=labels, decode=_vector)
    labels = tuple(Hidden((key, k)) for k in range(seen))
    # A shot may as well know of the jumps that nobody saw, and so stay a ket.
    monitor, time = monitor_for(op, ledger, (max(place.slot for place in op.places), 0, 0))
    feedback: Feedback = ledger.reading(Unravelling(monitor, time, labels).feedback())
    if wanted is None:
        return [feedback], Record(photons=labels, decode=_vector)

    def keeps(values: Values) -> np.ndarray:
        return np.asarray((_vector(*map(values.get, labels)) == wanted).all(1))

    return [replace(feedback, keeps=keeps)], Record.known(np.array(wanted))


def _without_clicks(op: Lindblad, seen: int, ledger: Ledger) -> list[Instruction]:
    """Each jump that is seen keeps only its part −{L†L, ρ}/2."""
    found = _finite(op, ledger, is_linear=False)
    if is_zero(found.time):
        return []

    def silent(part: GeneratorTerm) -> TermSum:
        return (part.right.adjoint() @ part.left).scaled(-0.5j)  # type: ignore[union-attr]

    H = TermSum.sum(
        [found.H, *(silent(GeneratorTerm(L, L)) for slot, L in found.jumps.items() if slot <= seen)]
    )
    unseen, drive = tuple(L for slot, L in found.jumps.items() if slot > seen), found.drive
    if drive is not None:
        pairs = zip(found.slots, drive.parts, strict=True)
        drive = replace(
            drive,
            parts=tuple(GeneratorTerm(silent(p)) if 0 < slot <= seen else p for slot, p in pairs),
        )
    whole = MasterEquation(
        H, unseen, found.time, Hidden(ledger.fresh()), drive=drive, loses_trace=True
    )
    return with_directions([whole], zip(op.inner, found.operators, strict=True), ledger)


def _with_means(op: Lindblad, labels: Labels, ledger: Ledger) -> list[Instruction]:
    """Add LρL† ⊗ |k><0| and its adjoint, which no trace sees. Level k then gathers the count."""
    found, size = _finite(op, ledger, is_linear=False), 1 + len(labels)

    def to_level(level: int) -> TermSum:
        return TermSum.factor(
            LevelMatrix(labels[:1], np.eye(size)[level, None, :, None] * np.eye(1, size) + 0j)
        )

    def counting(slot: int, part: GeneratorTerm) -> GeneratorTerm:
        return GeneratorTerm(part.left @ to_level(slot), part.right @ to_level(0))  # type: ignore[operator]

    if is_zero(found.time):
        return []
    longest = 2 * float(np.max(xp.detach(found.time))) if xp.value(found.time) is not None else 1.0
    drive = found.drive or Drive(
        (), np.array([0, longest or 1.0]), np.zeros((1, 0, 1, 1)), np.zeros(1)
    )
    fixed = [counting(slot, GeneratorTerm(L, L)) for slot, L in found.jumps.items() if slot < size]
    moving = [k for k, slot in enumerate(found.slots) if 0 < slot < size]

    def extended(profiles: xp.Array, constant: float) -> xp.Array:
        one = np.tile(
            constant * np.eye(1, profiles.shape[3]), (1, len(fixed), profiles.shape[2], 1)
        )
        return xp.concatenate([profiles, xp.take(profiles, np.array(moving, np.intp), 1), one], 1)

    parts = (*drive.parts, *(counting(found.slots[k], drive.parts[k]) for k in moving), *fixed)
    variation = None if drive.variation is None else extended(drive.variation, 0.0)
    drive = Drive(parts, drive.edges, extended(drive.coefficients, 1.0), drive.start, variation)
    whole = MasterEquation(
        found.H,
        tuple(found.jumps.values()),
        found.time,
        Hidden(ledger.fresh()),
        drive=drive,
        counts=True,
    )
    return with_directions([whole], zip(op.inner, found.operators, strict=True), ledger)
