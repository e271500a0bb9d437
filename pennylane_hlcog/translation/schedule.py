"""When to read each mid-circuit outcome.

One that stays in the state lets a single simulation serve every shot, but makes the state larger.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from pennylane.operation import Operator
from pennylane.ops import MidMeasure

from ..ops.outcomes.detection import PhotonCount, Threshold
from ..ops.outcomes.jumps import JumpCounts

_FEW_OUTCOMES, _FEW_CLICKS, _FEW_COUNTS = 6, 4, 2


class Schedule(NamedTuple):
    """Sets of outcomes, by their identifiers."""

    counted: set[str]  # clicks that stay modes until the end, and never become bits
    drawn: set[str]  # sampled where they are measured
    may_wait: set[str]  # the same, but only in Fock form


def schedule(
    operations: Sequence[Operator], by_gates: Collection[str], at_end: Collection[str], shots: bool
) -> Schedule:
    last_use = {wire: k for k, op in enumerate(operations) for wire in op.wires.labels}
    measured = [(k, op) for k, op in enumerate(operations) if isinstance(op, MidMeasure)]
    bits, clicks, counts, quadratures = (set[str]() for _ in range(4))
    reused = set[str]()
    for k, op in measured:
        name = op.meas_uid
        is_read = name in by_gates or name in at_end
        if op.postselect is not None or not is_read or isinstance(op, JumpCounts):
            continue
        if any(last_use[wire] > k for wire in op.wires.labels):
            reused.add(name)
        if isinstance(op, Threshold):
            (bits if name in by_gates else clicks).add(name)
        elif isinstance(op, PhotonCount):
            counts.add(name)
        else:
            (quadratures if getattr(op, "is_continuous", False) else bits).add(name)
    if len(clicks) <= _FEW_CLICKS:
        bits, clicks = bits | clicks, set()
    # Shots that have been drawn cannot be conditioned on an outcome of probability zero.
    if not shots or any(
        getattr(op, "is_continuous", False) and op.postselect is not None for _, op in measured
    ):
        return Schedule(clicks, set(), set())
    drawn = [each for each in (bits, quadratures & reused) if len(each) > _FEW_OUTCOMES]
    waiting = (counts | clicks | quadratures) & reused
    return Schedule(clicks, set().union(*drawn), waiting if len(waiting) > _FEW_COUNTS else set())
