"""Run the planner's plans in turn, until one is not refused and its result can be trusted."""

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
from ..runtime.limits import FINEST_DENSE_CUT, Refusal
from .planner import Planner
from .routes import Route

T = TypeVar("T")
# A job runs a plan, and adds its doubts. Two runs are compared by the numbers of their values.
Job = Callable[[Plan, ErrorEstimates], T]
Numbers = Callable[[T], np.ndarray | None]

_FINEST_CUT = 1e-140  # the squares of smaller amplitudes underflow
_MOST_REFINEMENTS = 5
# A finer cut aims this far below what the bound asks for, since the bound is not linear in it.
_SAFETY = 1e-3


class Attempt(NamedTuple, Generic[T]):
    route: Route
    plan: Plan
    value: T | None
    estimates: ErrorEstimates
    error: Exception | None

    @property
    def is_refused(self) -> bool:
        return isinstance(self.error, TermLimitError)

    @property
    def excess(self) -> float:
        """By what factor compression or cuts may have been too coarse; 0 if they were not."""
        if isinstance(self.error, UnresolvedOutcomeError):
            return inf
        return max((each.excess for each in self.estimates.found if each.cause is None), default=0)


class Attempts(Generic[T]):
    def __init__(self, planner: Planner, job: Job[T], numbers: Numbers[T] = lambda _: None) -> None:
        self.planner, self.job, self.numbers = planner, job, numbers

    def best(self) -> tuple[T, ErrorEstimates]:
        """The first result that can be trusted, or else the last, with the doubts that remain."""
        best = self._first()
        for route in self.planner.more_exact(best.route) if self._is_doubtful(best) else ():
            again = self._refined(self._attempt(route))
            if not again.error and (best.plan.final_limits.tol or not self._is_doubtful(again)):
                best = again
            if not self._is_doubtful(best):
                break
        best = self._refined(best)
        if best.error is not None:
            raise best.error
        for estimate in best.estimates.found:
            if (refusal := estimate.facts.get("refusal")) is not None:
                raise refusal
        return best.value, best.estimates  # type: ignore[return-value]

    def _attempt(self, route: Route, cut: float | None = None) -> Attempt[T]:
        plan, estimates = self.planner.plan(route, cut), ErrorEstimates()
        try:
            return Attempt(route, plan, self.job(plan, estimates), estimates, None)
        except (TermLimitError, PostselectionError, PrecisionError) as error:
            # Its traceback would keep the refused state alive.
            return Attempt(route, plan, None, estimates, error.with_traceback(None))

    def _first(self) -> Attempt[T]:
        refused = []
        for route in self.planner.routes():
            if not (attempt := self._attempt(route)).is_refused:
                return attempt
            refused += [attempt] * (not route.is_trial)
        raise self._refusal(refused or [attempt])

    def _refusal(self, refused: Sequence[Attempt[T]]) -> Exception:
        first, *others = (
            each.error
            for each in sorted(refused, key=lambda a: (not a.route.splits, len(a.route.fock_modes)))
        )
        message = str(first)
        if self.planner.is_gaussian and others and isinstance(others[-1], Refusal):
            is_news = others[-1].need not in message
            message += f" Fock form cannot hold it either: {others[-1].need}." * is_news
        if self.planner.split_modes > 1 and not self.planner.limits.tol:
            message += (
                " With tol > 0, such as 1e-3, the device splits this evolution into Gaussian "
                "steps, which hold hundreds of modes."
            )
        return TermLimitError(message)

    def _is_doubtful(self, attempt: Attempt[T]) -> bool:
        """Gaussian form's rounding is worth another form only after a post-selection."""
        if self.planner.cuts(attempt.route):
            # A well that is out of reach would be no nearer without tol, and that run is costly.
            causes = {estimate.cause for estimate in attempt.estimates.found}
            return bool(attempt.error or causes - {Cause.DISTANT_WELL})
        return bool(attempt.excess or (self.planner.outcome and attempt.estimates.found))

    def _refined(self, best: Attempt[T]) -> Attempt[T]:
        """Cut more finely until the bound is met. Two runs that cut the same branch would agree.

        A bound no longer counts rounding once the cuts are below it. That is left to a comparison.
        """
        is_cut = self.planner.cuts(best.route) or self.planner.summed_qubits
        if best.plan.final_limits.tol or not is_cut:
            return best
        gap = 0.0
        for _ in range(_MOST_REFINEMENTS):
            cut, excess = best.plan.final_limits.truncation_tol, best.excess
            if cut == _FINEST_CUT or not (excess or gap > FEW_DIGITS):
                break
            finer = max(cut**2 if excess == inf else _SAFETY * cut / max(excess, 1), _FINEST_CUT)
            if cut > FINEST_DENSE_CUT and finer > _SAFETY * FINEST_DENSE_CUT:
                finer = FINEST_DENSE_CUT
            if (again := self._attempt(best.route, finer)).is_refused:
                break
            gap, best = self._gap(best, again) if again.plan.limits.is_graded else 0.0, again
            if not excess and not again.excess:
                again.estimates.add_rounding(gap, Cause.MAGNIFIED)
                break
        return best

    def _gap(self, first: Attempt[T], second: Attempt[T]) -> float:
        if second.value is None or (other := self.numbers(second.value)) is None:
            return 0.0
        if first.value is None or (one := self.numbers(first.value)) is None:
            return inf
        if one.shape != other.shape:
            return 0.0
        return float((np.abs(one - other) / np.maximum(np.abs(other), 1)).max(initial=0))
