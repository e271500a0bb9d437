"""Run the planner's plans in turn, until one is not refused and its result can be trusted.

There are three phases, and most circuits need only the first run of the first:

1. Try the routes in order, until one stays within its resource limits.
2. If that run's error estimates are too large, try the more exact routes, which ignore `tol`.
3. If truncation in Fock form is still to blame, run again with finer truncation tolerances.

Only the error estimates of the run that is returned reach the user.
"""

from collections.abc import Callable, Sequence
from math import inf
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..circuit.plan import Plan
from ..runtime.error_estimates import FEW_DIGITS, Cause, ErrorEstimates
from ..runtime.errors import (
    PostselectionError,
    PrecisionError,
    TermLimitError,
    UnresolvedOutcomeError,
)
from ..runtime.limits import FINEST_DENSE_TRUNCATION_TOL, Refusal
from .planner import Planner
from .routes import Route

T = TypeVar("T")
#: Runs a plan and returns its value, adding to the error estimates that it is given.
Job = Callable[[Plan, ErrorEstimates], T]
#: Gives the numbers in a value by which two runs are compared, or None if they cannot be.
Numbers = Callable[[T], np.ndarray | None]

# The finest truncation tolerance. Set by hand, somewhat above √1e-308, since the squares of smaller
# amplitudes underflow.
_FINEST_TRUNCATION = 1e-140
# The most runs with ever finer truncation. Set by hand. What is then left is warned of or refused.
_MOST_REFINEMENTS = 5
# A finer truncation aims this far below what the error bound asks for, since the bound is not
# linear in it. Set by hand. Too little margin costs another run.
_SAFETY = 1e-3


class Attempt(NamedTuple, Generic[T]):
    """One run of a plan, which gave either a value or an error."""

    route: Route
    plan: Plan
    value: T | None
    estimates: ErrorEstimates
    error: Exception | None

    @property
    def is_refused(self) -> bool:
        """Whether it would have passed a resource limit."""
        return isinstance(self.error, TermLimitError)

    @property
    def excess(self) -> float:
        """By what factor compression or truncation may have been too coarse; 0 if they were not."""
        if isinstance(self.error, UnresolvedOutcomeError):
            return inf
        # An estimate that names a cause is of something else, such as rounding.
        excesses = (estimate.excess for estimate in self.estimates.found if estimate.cause is None)
        return max(excesses, default=0)


class Attempts(Generic[T]):
    """Runs one job on as many of a planner's plans as it takes."""

    def __init__(self, planner: Planner, job: Job[T], numbers: Numbers[T] = lambda _: None) -> None:
        self.planner = planner
        self.job = job
        self.numbers = numbers

    def best(self) -> tuple[T, ErrorEstimates]:
        """The first result that can be trusted, or else the last, with its error estimates."""
        best = self._first_not_refused()
        if self._is_suspect(best):
            best = self._by_more_exact_routes(best)
        best = self._refined(best)
        if best.error is not None:
            raise best.error
        for estimate in best.estimates.found:
            refusal = estimate.facts.get("refusal")
            if refusal is not None:
                raise refusal
        return best.value, best.estimates  # type: ignore[return-value]

    def _attempt(self, route: Route, truncation_tol: float | None = None) -> Attempt[T]:
        """Run one plan, and keep as data any error that another plan might avoid."""
        plan = self.planner.plan(route, truncation_tol)
        estimates = ErrorEstimates()
        try:
            return Attempt(route, plan, self.job(plan, estimates), estimates, None)
        except (TermLimitError, PostselectionError, PrecisionError) as error:
            # Its traceback would keep the refused state alive.
            return Attempt(route, plan, None, estimates, error.with_traceback(None))

    def _first_not_refused(self) -> Attempt[T]:
        """Try the routes in order, and raise one refusal for all of them if none gets through."""
        refused = []
        for route in self.planner.routes():
            attempt = self._attempt(route)
            if not attempt.is_refused:
                return attempt
            # A trial's limits are the planner's own, and would mean nothing to the user.
            if not route.is_trial:
                refused.append(attempt)
        raise self._refusal(refused or [attempt])

    def _refusal(self, refused: Sequence[Attempt[T]]) -> Exception:
        """The refusal of the most Gaussian route, with what the others add to it."""

        def most_gaussian_first(attempt: Attempt[T]) -> tuple[bool, int]:
            return not attempt.route.splits, len(attempt.route.fock_modes)

        first, *others = (attempt.error for attempt in sorted(refused, key=most_gaussian_first))
        message = str(first)
        if self.planner.is_gaussian and others and isinstance(others[-1], Refusal):
            fock_need = others[-1].need
            if fock_need not in message:
                message += f" Fock form cannot hold it either: {fock_need}."
        if self.planner.split_modes > 1 and not self.planner.limits.tol:
            message += (
                " With tol > 0, such as 1e-3, the device splits this evolution into Gaussian "
                "steps, which hold hundreds of modes."
            )
        return TermLimitError(message)

    def _is_suspect(self, attempt: Attempt[T]) -> bool:
        """Whether an attempt may have lost so much accuracy that another route is worth running."""
        if self.planner.cuts(attempt.route):
            # An attractor that is out of reach would be no nearer without tol, and that run is
            # costly.
            causes = {estimate.cause for estimate in attempt.estimates.found}
            return bool(attempt.error or causes - {Cause.DISTANT_WELL})
        # Gaussian form's rounding is worth another form only after a post-selection.
        return bool(attempt.excess or (self.planner.outcome and attempt.estimates.found))

    def _by_more_exact_routes(self, best: Attempt[T]) -> Attempt[T]:
        """Try to replace a suspect attempt, and stop at the first that is not suspect."""
        for route in self.planner.more_exact(best.route):
            rerun = self._refined(self._attempt(route))
            # A run without tol is better than one with it, even if it is suspect too.
            if not rerun.error and (best.plan.final_limits.tol or not self._is_suspect(rerun)):
                best = rerun
            if not self._is_suspect(best):
                break
        return best

    def _refined(self, best: Attempt[T]) -> Attempt[T]:
        """Truncate ever more finely, until the bound on the truncation error is met.

        It is the bound that decides, and not agreement between runs, since two runs that drop the
        same branch would agree. But the bound no longer counts rounding once the tolerance is below
        it. So at such tolerances, the difference between the last two runs estimates the rounding.
        """
        is_truncated = self.planner.cuts(best.route) or self.planner.summed_qubits
        if best.plan.final_limits.tol or not is_truncated:
            return best
        difference = 0.0
        for _ in range(_MOST_REFINEMENTS):
            truncation_tol = best.plan.final_limits.truncation_tol
            excess = best.excess
            if truncation_tol == _FINEST_TRUNCATION or not (excess or difference > FEW_DIGITS):
                break
            rerun = self._attempt(best.route, _finer_tolerance(truncation_tol, excess))
            if rerun.is_refused:
                break
            difference = self._difference(best, rerun) if rerun.plan.limits.is_graded else 0.0
            best = rerun
            if not excess and not rerun.excess:
                # Both runs met the bound, so only rounding can set them apart.
                rerun.estimates.add_rounding(difference, Cause.MAGNIFIED)
                break
        return best

    def _difference(self, coarse: Attempt[T], fine: Attempt[T]) -> float:
        """The largest difference between two runs' numbers, relative to those that are above 1.

        It is infinite if only the coarse run has no numbers, since the fine one is then unchecked.
        """
        fine_numbers = None if fine.value is None else self.numbers(fine.value)
        if fine_numbers is None:
            return 0.0
        coarse_numbers = None if coarse.value is None else self.numbers(coarse.value)
        if coarse_numbers is None:
            return inf
        if coarse_numbers.shape != fine_numbers.shape:
            return 0.0
        scale = np.maximum(np.abs(fine_numbers), 1)
        return float((np.abs(coarse_numbers - fine_numbers) / scale).max(initial=0))


def _finer_tolerance(truncation_tol: float, excess: float) -> float:
    """The truncation tolerance to try after one whose error bound was `excess` times too large."""
    # With nothing to say how much finer it must be, ask for twice the digits.
    finer = truncation_tol**2 if excess == inf else _SAFETY * truncation_tol / max(excess, 1)
    finer = max(finer, _FINEST_TRUNCATION)
    # Below `FINEST_DENSE_TRUNCATION_TOL` the products are slower, so stop there if it may be
    # enough.
    if (
        truncation_tol > FINEST_DENSE_TRUNCATION_TOL
        and finer > _SAFETY * FINEST_DENSE_TRUNCATION_TOL
    ):
        return FINEST_DENSE_TRUNCATION_TOL
    return finer
