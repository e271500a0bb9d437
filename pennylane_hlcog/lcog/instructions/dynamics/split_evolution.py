"""exp(−iHt) on many modes, in steps whose length follows `tol` and whose errors are counted.

One step and two of half its length are compared. A third of their distance is the error of the
two, and is what is counted; their extrapolation, which is better still, is what is kept. That
estimate holds only for a step that resolves every frequency of the state, which is checked at the
start, the middle and the end of each step.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from math import ceil

import numpy as np

from ...compression.policy import compressed
from ...evolution.gaussian.trotter_parts import qubit_and_mode_terms
from ...evolution.integrate import on_forward_clock
from ...gaussian.operators import TermSum
from ...readout.expectations import Readout
from ...readout.rounding import note_extremes
from ...runtime import interrupts
from ...runtime.limits import DEFAULT_MAX_TERMS, BatchTooLarge, ResourceLimitExceeded
from ...state.merge import superposed
from ...state.model import State
from ...xp import Array
from ..base import Instruction
from ..gates.quadratic_exponential import is_quadratic
from .level_shifts import NO_SHIFTS
from .split_steps import EXTRAPOLATION, SplitSteps
from .unitary_evolution import UnitaryEvolution

_MOST_QUBITS, _MOST_STEPS = 8, 20_000
_BOLDER, _SAFETY = 1.6, 0.9  # a step over the one before, and over what its error allows
_DOUBLINGS_AFTERWARDS = 6  # to allow for, since a series of times goes on from each one
# Both are chosen to save time. A step may pass its limit by the first factor, which is still far
# from aliasing, so that slowly growing shifts reject no step. The second is the most that the
# shifts shorten a rejected step at once.
_OVERSHOOT, _SHARPEST_CUT = 1.05, 0.1
_FAST_REMEDY = "A step resolves the fastest frequency. Evolve for less time, or raise tol."
_BRIGHT_REMEDY = (
    "A step resolves how far the modes shift the qubits' levels. Evolve for less time, or with "
    "dimmer modes."
)


def can_split(i: Instruction) -> bool:
    """Whether the qubits' own terms are all that keep an evolution from being Gaussian."""
    if type(i) is not UnitaryEvolution or i.conditions or i.is_gaussian or not i.modes:
        return False
    rest = TermSum.sum(qubit_and_mode_terms(each)[1] for each in i.operators)
    return len(i.qubits) <= _MOST_QUBITS and is_quadratic(rest)


@dataclass(slots=True)
class SplitEvolution(UnitaryEvolution):
    """A broadcast one runs a member at a time, and hands its last `lengths` on to the next."""

    lengths: list[float] = field(default_factory=list)
    is_gaussian = is_stepped = True

    def stepper(self) -> tuple[SplitSteps, Array]:
        generator, time, _ = on_forward_clock(self.generator, self.time, 1)
        return SplitSteps(generator), time

    def apply(self, state: State) -> State:
        return reduce(lambda _, step: step[2], self.steps(state), state)

    def _require_one_ket(self, state: State) -> None:
        if state.density or state.register.levels or state.traced or self.is_traced:
            raise ResourceLimitExceeded(
                "can be split into steps only on kets in Gaussian form, with no backpropagation",
                "Keep master equations and non-Gaussian gates out of the circuit. Differentiate "
                'by scalar parameters, with diff_method="adjoint" and no broadcasting.',
                raisable=False,
            )
        if max(state.batch, self.generator.batch, len(self.time)) > 1:
            if state.limits.is_divisible:
                raise BatchTooLarge(1)
            raise ResourceLimitExceeded(
                "can be split for one member of a batch only", "Run them one by one."
            )

    def steps(
        self, state: State, is_differentiated: bool = False
    ) -> Iterator[tuple[float, float, State]]:
        """Each step's start and length as shares of the time, and the state that it leaves."""
        self._require_one_ket(state)
        stepper, time = self.stepper()
        now, end, tol = 0.0, time.item(), state.limits.tol
        trial, taken = self.lengths[-1] if self.lengths else np.inf, 0
        norm = float(Readout(state).norm[0]) ** 0.5
        if not end:  # a step of no length still has a derivative by it
            yield 0.0, 1.0, state
        allowed_steps = state.limits.allowance(_MOST_STEPS / DEFAULT_MAX_TERMS)
        longest_in_any_state = stepper.longest(NO_SHIFTS, tol, is_differentiated)

        def longest_in(*states: State) -> float:
            return stepper.longest(stepper.level_shifts(states, norm, now), tol, is_differentiated)

        longest_at_start = None
        while now < end and norm > 0:
            interrupts.check()
            stop, longest_in_piece = stepper.end_of_piece(now, end)
            longest_at_start = longest_at_start or longest_in(state)
            trial = min(trial, longest_at_start, end)
            count = ceil((stop - now) / min(trial, longest_in_piece) - 1e-9)
            length = (stop - now) / max(count, 1)
            half_way, *parts = stepper.attempt(state, now, length)
            # A force or a neighbour can brighten a mode within the step.
            longest_later = longest_in(half_way, parts[0])
            is_resolved = length <= _OVERSHOOT * longest_later

            error = abs(Readout(superposed(parts, (1, -1))).norm[0]) ** 0.5 / 3
            change = _SAFETY * (tol * norm / (error + 1e-300)) ** (1 / 3)
            trial = min(change * length, max(_BOLDER * length, trial))
            pace = min(longest_in_any_state, trial) if change < _BOLDER else longest_in_any_state
            # A step that was far too long has seen shifts that a shorter one will not reach.
            trial = min(trial, max(longest_later, _SHARPEST_CUT * length))

            taken += 1
            # The shifts depend on the envelopes, so they are known for this piece alone.
            steps_left = (stop - now) / min(pace, longest_at_start) + (end - stop) / pace
            if not (needed := taken + steps_left) < allowed_steps:
                raise ResourceLimitExceeded(
                    f"needs about {needed:.3g} steps, and {allowed_steps:,} are allowed",
                    _BRIGHT_REMEDY if longest_at_start < 0.5 * pace else _FAST_REMEDY,
                )
            if is_resolved and error <= tol * norm:
                after = superposed(parts, EXTRAPOLATION)
                # Step doubling estimates the error, and does not bound it.
                after.error = after.error.adding(ket_norm=error, is_proven=False)
                note_extremes(after)
                ahead = 2 * ceil((end - now) / trial) + _DOUBLINGS_AFTERWARDS
                state = compressed(after, ahead, may_move=True)
                state.limits.require_terms(len(state.gaussians))
                self.lengths[:] = [trial]
                yield now / end, length / end, state
                now = stop if count <= 1 else now + length
                # This step's end is the next one's start, unless the envelopes change there.
                longest_at_start = longest_later if count > 1 else None
