"""`measure_jumps` and `HybridState.trajectories`: master equations whose jumps are watched.

`measure_jumps` is translated by the cheapest method that gives what the circuit asks of it:

- If no count is read, it is an ordinary master equation.
- If every count is post-selected to be 0, it is the equation without the terms LρL† of the counted
  jumps, whose trace falls to the chance of no click (`_without_clicks`).
- With no shots, only the mean counts are found, by one larger equation (`_with_mean_counts`).
- With shots, each shot is a single run (a quantum trajectory) that draws its own clicks.

A *slot* numbers an evolution's operators: slot 0 is H, and the jumps count from 1. The jumps that
are counted come first.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pennylane.exceptions import DeviceError

from ..lcog import xp
from ..lcog.evolution.drive import Drive, GeneratorTerm
from ..lcog.evolution.generator import Generator, drift_term
from ..lcog.fock.hamiltonians import wires_of
from ..lcog.gaussian.operators import LevelMatrix, TermSum
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.dynamics.master_equation import MasterEquation
from ..lcog.instructions.dynamics.unravelled_evolution import Unravelling
from ..lcog.instructions.measurement.feedback import Feedback, Values
from ..lcog.monitoring.monitor import Monitor, SeenBy
from ..lcog.runtime.labels import Count, Hidden, Label, Labels
from ..ops.evolutions import Lindblad
from ..ops.outcomes.detection import Recorded
from ..ops.outcomes.jumps import JumpCounts
from ..ops.outcomes.records import Record
from ..ops.parameters import is_zero
from .evolutions import TranslatedEvolution, time_evolution, translate_evolution
from .exponentials import attach_training_directions
from .ledger import Ledger
from .symbols import needs_shots


def _finite_evolution(op: Lindblad, ledger: Ledger, is_linear: bool) -> TranslatedEvolution:
    """Translate an evolution's operators, and refuse an infinite time.

    With `is_linear`, a jump that depends on time stays a sum, and is not multiplied out.
    """
    evolution = translate_evolution(op, ledger, is_linear)
    if evolution.is_infinite:
        raise ValueError(
            f"{op.name}: t must be finite, or the clicks would never end, received {op.data[0]}. "
            "For a steady state, use Lindblad."
        )
    return evolution


def monitor_for(
    op: Lindblad, ledger: Ledger, jump_counts: Sequence[int], observables: Sequence[TermSum] = ()
) -> tuple[Monitor, float]:
    """Return the monitor for single runs of an evolution, and the time for which they run.

    Args:
        op: The evolution.
        ledger: The translation so far.
        jump_counts: How many of its jumps go to counters, how many after those to homodyne
            detectors, and how many after those are unseen.
        observables: What the runs will record.
    """
    evolution = _finite_evolution(op, ledger, is_linear=True)
    operators = [*evolution.operators, *observables]
    qubits, modes = _qubits_and_modes(operators)
    # A jump whose every summand has an envelope has no constant part.
    slots = range(1, 1 + sum(jump_counts))
    jumps = tuple(evolution.jumps.get(slot, TermSum({})) for slot in slots)
    generator = Generator(
        evolution.H,
        jumps,
        qubits + modes,
        density=True,
        drive=evolution.drive,
        summand_slots=tuple(evolution.slots),
    )
    is_traced = any(operator.rounded().traced for operator in operators)
    if ledger.batch or is_traced or xp.traced(evolution.time, *generator.arrays):
        raise DeviceError(
            f"{op.name} takes constant coefficients, but one is broadcast or being differentiated. "
            "Call it once for each value. A QNode with Lindblad has derivatives."
        )
    if evolution.drive is not None:
        generator = replace(generator, drive=evolution.drive.on_own_clock(evolution.time))
    observers = zip((SeenBy.COUNTER, SeenBy.HOMODYNE, SeenBy.NOBODY), jump_counts, strict=True)
    seen_by = tuple(observer for observer, count in observers for _ in range(count))
    return Monitor(generator, modes, seen_by, tuple(observables)), float(evolution.time.item())


def _qubits_and_modes(operators: Sequence[TermSum]) -> tuple[Labels, Labels]:
    """Return the qubits and the modes of some operators, each in the order of first appearance."""
    qubits: dict[Label, None] = {}
    modes: dict[Label, None] = {}
    for operator in operators:
        its_qubits, its_modes = wires_of(operator)
        qubits.update(dict.fromkeys(its_qubits))
        modes.update(dict.fromkeys(its_modes))
    return tuple(qubits), tuple(modes)


def _count_vectors(*counts: object) -> np.ndarray:
    """Join the counts of each counter, as the last axis of one array."""
    return np.array(counts).T


def counted_evolution(op: Lindblad, counts: JumpCounts, is_read: bool, ledger: Ledger) -> Recorded:
    """Return the instructions for `measure_jumps`, and the record of where its counts are.

    `is_read` says whether anything later in the circuit uses the counts.
    """
    counters = counts.hyperparameters["seen"]
    postselected = counts.postselect
    key = ledger.fresh()
    if postselected is not None and not any(postselected):
        return _without_clicks(op, counters, ledger), Record.known(np.zeros(counters, np.int64))
    if postselected is None and not is_read:
        return time_evolution(op, ledger), Record()
    if not ledger.has_shots:
        if postselected is not None:
            raise needs_shots(
                f"measure_jumps(postselect={list(postselected)})",
                "its clicks may come at any times",
            )
        labels: Labels = tuple(Count(key, 1 + k) for k in range(counters))
        return _with_mean_counts(op, labels, ledger), Record(photons=labels, decode=_count_vectors)
    labels = tuple(Hidden((key, k)) for k in range(counters))
    # A shot may as well know of the jumps that nobody saw, and so stay a ket.
    jump_count = max(place.slot for place in op.places)
    monitor, time = monitor_for(op, ledger, (jump_count, 0, 0))
    feedback: Feedback = ledger.reading(Unravelling(monitor, time, labels).feedback())
    if postselected is None:
        return [feedback], Record(photons=labels, decode=_count_vectors)

    def has_postselected_counts(values: Values) -> np.ndarray:
        return np.asarray((_count_vectors(*map(values.get, labels)) == postselected).all(1))

    return [replace(feedback, keeps=has_postselected_counts)], Record.known(np.array(postselected))


def _without_clicks(op: Lindblad, counters: int, ledger: Ledger) -> list[Instruction]:
    """Return the evolution given that the first so many jumps never happen.

    Each of those keeps only its part −{L†L, ρ}/2, which is the term −iL†L/2 of a Hamiltonian that
    is not Hermitian.
    """
    evolution = _finite_evolution(op, ledger, is_linear=False)
    if is_zero(evolution.time):
        return []

    def as_hamiltonian(left: TermSum, right: TermSum | None) -> TermSum:
        """Return the H for which −iH is the drift of a jump's pair."""
        return drift_term(left, right).scaled(1j)

    counted = [L for slot, L in evolution.jumps.items() if slot <= counters]
    unseen = tuple(L for slot, L in evolution.jumps.items() if slot > counters)
    H = TermSum.sum([evolution.H, *(as_hamiltonian(L, L) for L in counted)])
    drive = evolution.drive
    if drive is not None:
        parts = tuple(
            GeneratorTerm(as_hamiltonian(part.left, part.right)) if 0 < slot <= counters else part
            for slot, part in zip(evolution.slots, drive.parts, strict=True)
        )
        drive = replace(drive, parts=parts)
    equation = MasterEquation(
        H, unseen, evolution.time, Hidden(ledger.fresh()), drive=drive, loses_trace=True
    )
    return attach_training_directions(
        [equation], zip(op.inner, evolution.operators, strict=True), ledger
    )


def _with_mean_counts(op: Lindblad, labels: Labels, ledger: Ledger) -> list[Instruction]:
    """Return the evolution with a spare wire, on which the mean counts add up.

    The spare wire `labels[0]` starts in |0>, and has one more level for each counter k. The
    equation gains a term in L_k ρ L_k† ⊗ |k><0|, and its adjoint. Those are off the diagonal, so
    no trace over the spare wire sees them. But the coherence between its levels k and 0 grows in
    proportion to ∫ <L_k†L_k> dt, which is the mean count.
    """
    evolution = _finite_evolution(op, ledger, is_linear=False)
    if is_zero(evolution.time):
        return []
    equation = MasterEquation(
        evolution.H,
        tuple(evolution.jumps.values()),
        evolution.time,
        Hidden(ledger.fresh()),
        drive=_counting_drive(evolution, labels),
        counts=True,
    )
    return attach_training_directions(
        [equation], zip(op.inner, evolution.operators, strict=True), ledger
    )


def _counting_drive(evolution: TranslatedEvolution, labels: Labels) -> Drive:
    """Return the evolution's drive, with the terms of `_with_mean_counts` added to it.

    Only a drive can hold a pair (L, R) with L ≠ R. So the terms of the constant jumps go there too,
    with the coefficient function 1. Those of the driven jumps repeat the functions that they have.
    """
    counters = len(labels)
    basis = np.eye(1 + counters)

    def to_level(level: int) -> TermSum:
        """Return |level><0| on the spare wire."""
        matrix = np.outer(basis[level], basis[0])[None] + 0j
        return TermSum.factor(LevelMatrix(labels[:1], matrix))

    def counting_term(slot: int, part: GeneratorTerm) -> GeneratorTerm:
        assert part.right is not None
        return GeneratorTerm(part.left @ to_level(slot), part.right @ to_level(0))

    drive = evolution.drive or _empty_drive(evolution.time)
    constant_terms = [
        counting_term(slot, GeneratorTerm(L, L))
        for slot, L in evolution.jumps.items()
        if slot <= counters
    ]
    counted_parts = [k for k, slot in enumerate(evolution.slots) if 0 < slot <= counters]
    driven_terms = [counting_term(evolution.slots[k], drive.parts[k]) for k in counted_parts]

    def with_new_functions(coefficients: xp.Array, constant: float) -> xp.Array:
        """Extend an array (batch, parts, pieces, powers) to the new parts."""
        _, _, pieces, powers = coefficients.shape
        repeated = xp.take(coefficients, np.array(counted_parts, np.intp), 1)
        constants = np.tile(constant * np.eye(1, powers), (1, len(constant_terms), pieces, 1))
        return xp.concatenate([coefficients, repeated, constants], 1)

    parts = (*drive.parts, *driven_terms, *constant_terms)
    # The function 1 does not vary with any trained parameter.
    variation = None if drive.variation is None else with_new_functions(drive.variation, 0.0)
    coefficients = with_new_functions(drive.coefficients, 1.0)
    return Drive(parts, drive.edges, coefficients, drive.start, variation)


def _empty_drive(time: xp.Array) -> Drive:
    """Return a drive with no parts, and one piece that reaches well past every member's `time`."""
    is_known = xp.value(time) is not None
    end = 2 * float(np.max(xp.detach(time))) if is_known else 1.0
    return Drive((), np.array([0, end or 1.0]), np.zeros((1, 0, 1, 1)), np.zeros(1))
