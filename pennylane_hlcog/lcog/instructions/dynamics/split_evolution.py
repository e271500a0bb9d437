"""exp(−iHt) on many modes, in steps whose length follows `tol` and whose errors are counted.

Fock form is too large for many modes. But if H is Gaussian apart from terms on the qubits alone,
then a Strang step S(h), which alternates the two parts, keeps the state a sum of Gaussians (see
`split_steps.py`). Each step multiplies the terms of that sum, so it is compressed after each.

The error is controlled by step doubling. S(h) errs by about C h³, and S(h/2)² by a quarter of that:

    error of S(h/2)² ψ ≈ ‖S(h/2)² ψ − S(h) ψ‖ / 3.

That is what is counted, and each step must keep it below tol · ‖ψ‖. What is kept is the
extrapolation (4 S(h/2)² − S(h)) ψ / 3, which is better still. The estimate holds only for a step
that resolves every frequency of the state, which is checked at the start, the middle and the end of
each step.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import ceil
from typing import NamedTuple

import numpy as np

from ...compression.policy import compressed
from ...evolution.gaussian.trotter_parts import qubit_and_mode_terms
from ...evolution.integrate import on_forward_clock
from ...gaussian.operators import TermSum
from ...readout.expectations import Readout
from ...readout.rounding import record_extremes
from ...runtime import interrupts
from ...runtime.limits import DEFAULT_MAX_TERMS, BatchTooLarge, Limits, ResourceLimitExceeded
from ...state.merge import superposed
from ...state.model import State
from ...xp import Array
from ..base import Instruction
from ..gates.quadratic_exponential import is_quadratic
from .level_shifts import NO_SHIFTS
from .split_steps import EXTRAPOLATION, Attempt, SplitSteps
from .unitary_evolution import UnitaryEvolution

# The qubits' own terms are exponentiated as a dense matrix. This limit is set by hand, and with
# more qubits an evolution is not split.
_MOST_QUBITS = 8
# The steps that are allowed with the default `max_terms`. It is set by hand; more are refused.
_MOST_STEPS = 20_000
# The most that a step may be longer than the one before. It is set by hand, and changes the time.
_MOST_GROWTH = 1.6
# The next step is this fraction of what the last error allows, so that few are rejected. It is set
# by hand, and changes the time.
_SAFETY = 0.9
# The doublings of the terms to leave room for after the end, since a series of times goes on from
# each one. It is set by hand, and only guides how hard the state is compressed.
_DOUBLINGS_AFTERWARDS = 6
# A step may pass the longest that resolves the frequencies by this factor, so that slowly growing
# shifts reject no step. It is chosen to save time, and is still far from aliasing, at a factor 2.
_OVERSHOOT = 1.05
# The level shifts shorten a rejected step to no less than this fraction at once. It is chosen to
# save time.
_SHARPEST_SHORTENING = 0.1
# A number of steps that is whole but for this much rounding is not rounded up. It saves a step.
_COUNT_ROUNDING = 1e-9
_FAST_REMEDY = "A step resolves the fastest frequency. Evolve for less time, or raise tol."
_BRIGHT_REMEDY = (
    "A step resolves how far the modes shift the qubits' levels. Evolve for less time, or with "
    "dimmer modes."
)


def can_split(instruction: Instruction) -> bool:
    """Whether terms on the qubits alone are all that keep an evolution from being Gaussian."""
    if type(instruction) is not UnitaryEvolution:
        return False
    if instruction.conditions or instruction.is_gaussian or not instruction.modes:
        return False
    mode_terms = TermSum.sum(qubit_and_mode_terms(part)[1] for part in instruction.operators)
    return len(instruction.qubits) <= _MOST_QUBITS and is_quadratic(mode_terms)


class _AcceptedStep(NamedTuple):
    """A step that has passed both tests, of its error and of its resolution."""

    start: float
    length: float
    state: State  # the extrapolated ket at its end, with the step's error counted


class _StepControl:
    """Chooses the steps of one evolution from 0 to `end`, and keeps the clock.

    Args:
        stepper: Makes the steps.
        state: The initial ket, whose norm and limits hold throughout.
        end: The duration.
        trial_length: The first length to try, which may be infinite.
        is_differentiated: Whether the steps must also be short enough for a derivative.
    """

    def __init__(
        self,
        stepper: SplitSteps,
        state: State,
        end: float,
        trial_length: float,
        is_differentiated: bool,
    ) -> None:
        self.stepper = stepper
        self.end = end
        self.is_differentiated = is_differentiated
        self.limits: Limits = state.limits
        self.norm = float(Readout(state).norm[0]) ** 0.5
        self.now = 0.0
        #: The longest step to try next.
        self.trial_length = trial_length
        self._attempts = 0
        # The longest steps that resolve the frequencies: with no level shifts, which no state can
        # improve on; and with those of the state at `now`, if they have been read yet.
        self._longest_in_any_state = stepper.longest_step(
            NO_SHIFTS, self.limits.tol, is_differentiated
        )
        self._longest_now: float | None = None

    def _longest_in(self, *states: State) -> float:
        """Return the longest step that resolves the frequencies of all these kets."""
        shifts = self.stepper.level_shifts(states, self.norm, self.now)
        return self.stepper.longest_step(shifts, self.limits.tol, self.is_differentiated)

    def try_step(self, state: State) -> _AcceptedStep | None:
        """Attempt one step from `now`. If it is accepted, advance the clock and return it.

        In either case `trial_length` is updated for the next attempt.
        """
        start = self.now
        allowed_error = self.limits.tol * self.norm
        stop, longest_in_piece = self.stepper.end_of_piece(start, self.end)
        longest_now = self._longest_now = self._longest_now or self._longest_in(state)
        self.trial_length = min(self.trial_length, longest_now, self.end)
        # What remains of the piece is divided equally, so that its last step is not a sliver.
        longest = min(self.trial_length, longest_in_piece)
        steps_in_piece = ceil((stop - start) / longest - _COUNT_ROUNDING)
        length = (stop - start) / max(steps_in_piece, 1)

        attempt = self.stepper.attempt(state, start, length)
        # A force or a neighbour can brighten a mode within the step.
        longest_later = self._longest_in(attempt.half_way, attempt.by_two_halves)
        is_resolved = length <= _OVERSHOOT * longest_later
        error = _error_of_two_halves(attempt)

        # The error grows as the cube of the length.
        growth_factor = _SAFETY * (allowed_error / (error + 1e-300)) ** (1 / 3)
        next_length = min(growth_factor * length, max(_MOST_GROWTH * length, self.trial_length))
        # While the steps still grow as fast as they may, they say nothing about the later ones.
        likely_length = self._longest_in_any_state
        if growth_factor < _MOST_GROWTH:
            likely_length = min(likely_length, next_length)
        # A step that was far too long has seen shifts that a shorter one will not reach.
        self.trial_length = min(next_length, max(longest_later, _SHARPEST_SHORTENING * length))

        self._attempts += 1
        self._require_few_steps(stop, likely_length, longest_now)
        if not (is_resolved and error <= allowed_error):
            return None

        extrapolated = superposed([attempt.by_two_halves, attempt.by_one_step], EXTRAPOLATION)
        # Step doubling estimates the error, and does not bound it.
        extrapolated.error = extrapolated.error.adding(ket_norm=error, is_proven=False)
        if steps_in_piece > 1:
            self.now = start + length
            self._longest_now = longest_later
        else:
            # The next piece has other envelopes, so the shifts must be read again.
            self.now = stop
            self._longest_now = None
        return _AcceptedStep(start, length, extrapolated)

    def _require_few_steps(self, stop: float, likely_length: float, longest_now: float) -> None:
        """Refuse as soon as it is clear that the whole evolution would take too many steps."""
        allowed = self.limits.allowance(_MOST_STEPS / DEFAULT_MAX_TERMS)
        # The shifts depend on the envelopes, so they are known only up to `stop`, the piece's end.
        in_this_piece = (stop - self.now) / min(likely_length, longest_now)
        in_later_pieces = (self.end - stop) / likely_length
        needed = self._attempts + (in_this_piece + in_later_pieces)
        if not needed < allowed:
            is_limited_by_shifts = longest_now < 0.5 * likely_length
            raise ResourceLimitExceeded(
                f"needs about {needed:.3g} steps, and {allowed:,} are allowed",
                _BRIGHT_REMEDY if is_limited_by_shifts else _FAST_REMEDY,
            )


def _error_of_two_halves(attempt: Attempt) -> float:
    """Return the estimate ‖S(h/2)² ψ − S(h) ψ‖ / 3."""
    difference = superposed([attempt.by_two_halves, attempt.by_one_step], (1, -1))
    return float(abs(Readout(difference).norm[0]) ** 0.5 / 3)


@dataclass(slots=True)
class SplitEvolution(UnitaryEvolution):
    """A unitary evolution that is taken in split steps, on one ket in Gaussian form."""

    #: Empty, or the step length that was last proposed. A broadcast evolution runs one batch member
    #: at a time, and its copies share this list, so that each starts with the length of the last.
    lengths: list[float] = field(default_factory=list)
    is_gaussian = True
    is_stepped = True

    def stepper(self) -> tuple[SplitSteps, Array]:
        """Return the maker of its steps, and the duration (1,) on a clock that runs forwards."""
        generator, time, _ = on_forward_clock(self.generator, self.time, 1)
        return SplitSteps(generator), time

    def apply(self, state: State) -> State:
        for _, _, after_step in self.steps(state):
            state = after_step
        return state

    def _require_one_ket(self, state: State) -> None:
        """Refuse all but a single untraced ket in Gaussian form, or have the batch divided."""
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
        """Yield each step's start and length, as fractions of the duration, and the state after."""
        self._require_one_ket(state)
        stepper, time = self.stepper()
        end = time.item()
        first_length = self.lengths[-1] if self.lengths else np.inf
        control = _StepControl(stepper, state, end, first_length, is_differentiated)
        if not end:
            # A step of no length still has a derivative by that length.
            yield 0.0, 1.0, state

        while control.now < end and control.norm > 0:
            interrupts.check()
            accepted = control.try_step(state)
            if accepted is None:
                continue
            start, length, state = accepted
            del accepted  # The uncompressed ket must not be kept through the next step.
            record_extremes(state)
            # Each later step counts as two doublings of the terms, as `Combination` declares.
            later_doublings = 2 * ceil((end - start) / control.trial_length) + _DOUBLINGS_AFTERWARDS
            state = compressed(state, later_doublings, may_move=True)
            state.limits.require_terms(len(state.gaussians))
            self.lengths[:] = [control.trial_length]
            yield start / end, length / end, state
