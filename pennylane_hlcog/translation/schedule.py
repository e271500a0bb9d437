"""Find who reads each mid-circuit outcome, and decide when to sample it.

An outcome can stay in the state, on a hidden wire, until something reads it. One simulation then
serves every shot, but the state grows with each such outcome. Or it can be sampled where it is
measured, which keeps the state small, but needs one simulation for each value that is drawn. Both
are exact, so the choice is made by counting outcomes.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from pennylane.operation import Operator
from pennylane.ops import MidMeasure

from ..ops.outcomes.detection import PhotonCount, Threshold
from ..ops.outcomes.jumps import JumpCounts

# The next three are set by hand. A poor value costs time or memory, and no accuracy.
# With more bits than this, or more quadratures of modes that are used again, each is sampled.
_FEW_OUTCOMES = 6
# With more clicks than this that no gate reads, they stay modes. Fewer are turned into bits.
_FEW_CLICKS = 4
# With more outcomes than this on modes that are used again, they are sampled in Fock form.
_FEW_COUNTS = 2


def measurements_read_by(reader: Any) -> list[MidMeasure]:
    """Return the mid-circuit measurements that an operation or a final measurement uses."""
    values = getattr(reader, "meas_val", None)  # An operation has them here,
    if values is None:
        values = getattr(reader, "mv", None)  # and a final measurement here.
    measurements = []
    if values is not None:
        for value in values if isinstance(values, list) else [values]:
            measurements += value.measurements
    wrapped = [reader.base] if hasattr(reader, "base") else getattr(reader, "inner", ())
    for part in wrapped:
        measurements += measurements_read_by(part)
    return measurements


def outcomes_read_by(reader: Any) -> list[str]:
    """Return the identifiers of `measurements_read_by`."""
    return [measurement.meas_uid for measurement in measurements_read_by(reader)]


class Schedule(NamedTuple):
    """Sets of outcomes, by their identifiers. Any other stays in the state until it is read."""

    counted: set[str]  # clicks that stay modes until the end, and never become bits
    drawn: set[str]  # sampled where they are measured
    may_wait: set[str]  # the same, but only if the mode is in Fock form


def schedule(
    operations: Sequence[Operator],
    read_by_gates: Collection[str],
    read_at_end: Collection[str],
    has_shots: bool,
) -> Schedule:
    """Decide when to sample the outcomes that later gates or the final measurements read."""
    last_use = {wire: k for k, op in enumerate(operations) for wire in op.wires.labels}
    measurements = [(k, op) for k, op in enumerate(operations) if isinstance(op, MidMeasure)]
    bits: set[str] = set()
    clicks: set[str] = set()
    photon_counts: set[str] = set()
    quadratures: set[str] = set()
    reused: set[str] = set()  # the outcomes whose wire a later operation acts on
    for position, op in measurements:
        outcome = op.meas_uid
        is_read = outcome in read_by_gates or outcome in read_at_end
        if op.postselect is not None or not is_read or isinstance(op, JumpCounts):
            continue
        if any(last_use[wire] > position for wire in op.wires.labels):
            reused.add(outcome)
        if isinstance(op, Threshold) and outcome not in read_by_gates:
            clicks.add(outcome)
        elif isinstance(op, PhotonCount):
            photon_counts.add(outcome)
        elif _is_continuous(op):
            quadratures.add(outcome)
        else:
            bits.add(outcome)
    if len(clicks) <= _FEW_CLICKS:
        bits |= clicks
        clicks = set()

    # Shots that have been drawn cannot be conditioned on an outcome of probability zero.
    if not has_shots or any(
        _is_continuous(op) and op.postselect is not None for _, op in measurements
    ):
        return Schedule(clicks, set(), set())
    drawn: set[str] = set()
    for outcomes in (bits, quadratures & reused):
        if len(outcomes) > _FEW_OUTCOMES:
            drawn |= outcomes
    on_reused_modes = (photon_counts | clicks | quadratures) & reused
    may_wait = on_reused_modes if len(on_reused_modes) > _FEW_COUNTS else set()
    return Schedule(clicks, drawn, may_wait)


def _is_continuous(op: MidMeasure) -> bool:
    """Return whether it measures quadratures. PennyLane's own class does not say."""
    return getattr(op, "is_continuous", False)
