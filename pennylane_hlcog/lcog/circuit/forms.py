"""Choose which modes to hold in Fock form, and try another way if that refuses or is inexact."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, prod
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..instructions.wires import Attach
from ..runtime.errors import (
    PostselectionError,
    PrecisionError,
    PrecisionWarning,
    TermLimitError,
    UnresolvedOutcomeError,
)
from ..runtime.labels import Labels
from ..runtime.limits import FINE_CUT, FINEST_DENSE_CUT, Limits
from ..runtime.parallel import collecting_warnings, warn
from ..runtime.reporting import FEW_DIGITS, TruncationWarning, report
from ..state.model import State
from .costs import Cluster, Survey, user_modes
from .parts import in_parts
from .probes import for_probes, is_one_sequence, with_probes
from .simulation import Simulation
from .stages import Stage, doublings

T = TypeVar("T")

# Up to this many doublings, Gaussian form is as fast as any, and exact.
_SHALLOW = 6
_TOTAL_CUT = 5e-11
_FINEST_CUT = 1e-140  # the squares of smaller amplitudes underflow
_MOST_REFINEMENTS = 5
_MOST_KETS_IN_BLOCKS = 1 << 11  # their pairs are as many terms as a state may have
_QUICK = 4e-4  # seconds a gate, below which no Gaussian form could be faster
_SECONDS_PER_KET = 5e-4  # what finding out that kets do not merge may cost
_PATIENCE = 2.0  # seconds


@dataclass
class Forms:
    """The ways to run some stages, each as the limits that a simulation starts with.

    With `wants_blocks`, the state itself is returned, and so stays Gaussian if it can.
    """

    stages: Sequence[Stage]
    limits: Limits
    modes: Labels
    wants_blocks: bool = False
    is_traced: bool = False
    batch: int = 1
    prefers_gaussian: bool = False
    outcome: str | None = None  # names the post-selections
    order: int = 1  # of the derivatives that are evidently being taken

    def final_state(self, limits: Limits) -> tuple[Simulation, State]:
        needs_room = self.is_traced and self.uses_fock(limits)
        probes = needs_room and (limits.is_graded or not is_one_sequence(self.stages))
        stages = with_probes(self.stages, self.batch) if probes else self.stages
        roomy = needs_room and not probes
        simulation = Simulation(stages if roomy else in_parts(stages, self.outcome), roomy=roomy)
        running = for_probes(limits, self.order) if probes else limits
        state = simulation.run(State.vacuum(running))
        state = state.members(np.arange(self.batch)) if probes else state
        if probes or limits.most_kets < inf or limits.most_amplitudes < inf:
            state = state.with_limits(replace(limits, most_kets=inf, most_amplitudes=inf))
        return simulation, state

    @cached_property
    def is_gaussian(self) -> bool:
        return all(i.is_gaussian for stage in self.stages for i in stage.instructions)

    def uses_fock(self, limits: Limits) -> bool:
        return bool(limits.fock_modes) or not self.is_gaussian

    @cached_property
    def _doublings(self) -> list[int]:
        return doublings(self.stages)

    @property
    def _photons_held(self) -> int:
        attached = (i for stage in self.stages for i in stage.instructions if type(i) is Attach)
        return sum(bool(each.prepared.held) for each in attached)

    @cached_property
    def _survey(self) -> Survey:
        return Survey(self.stages, self._doublings)

    @cached_property
    def _counted(self) -> list[Cluster]:
        """The clusters that are best in Fock form, if any are to be."""
        survey = self._survey
        growing = (c for c in survey.clusters if c.doublings or c.held)
        ranked = sorted(growing, key=lambda c: -c.doublings - c.held)
        if len(ranked) < 2:
            return ranked
        return min(
            (ranked[:count] for count in range(1, min(len(ranked), 8) + 1)), key=survey.seconds
        )

    def _is_hopeless(self, counted: Sequence[Cluster]) -> bool:
        return not counted or prod(c.fewest_amplitudes for c in counted) > self.limits.allowance(16)

    @cached_property
    def _base(self) -> Limits:
        """Long circuits cut more finely, so that all their cuts together stay small."""
        cut = min(FINE_CUT, _TOTAL_CUT / max(len(self.stages), 1))
        return self.limits if cut == self.limits.cut else replace(self.limits, cut=cut)

    def in_order(self) -> Iterator[Limits]:
        """The likeliest ways first. Estimates can be wrong, so both forced forms come last."""
        tried = []
        for limits in self._likeliest():
            tried.append(limits)
            yield limits
        if self.limits.form == "auto" and self.modes:
            forced = self._base, replace(self._base, fock_modes=frozenset(self.modes))
            yield from (limits for limits in forced if limits not in tried)

    def _likeliest(self) -> Iterator[Limits]:
        limits = self._base
        if limits.form == "fock":
            yield replace(limits, fock_modes=frozenset(self.modes))
            return
        shallow = limits.form == "gaussian" or not self.modes or self.prefers_gaussian
        shallow = shallow or (sum(self._doublings) <= _SHALLOW and self._photons_held <= _SHALLOW)
        if shallow:
            yield limits
        if limits.form == "gaussian" or not self.modes:
            return
        survey, counted = self._survey, self._counted or self._survey.clusters
        fock = replace(limits, fock_modes=user_modes(counted))
        if self._is_hopeless(counted):
            yield from [] if shallow else [limits]
            return
        if shallow:
            yield fock
            return
        gaussian, quick = survey.seconds([]), survey.seconds(counted)
        if gaussian < 1.5 * quick:
            yield from (limits, fock)
            return
        gates = sum(cluster.gates for cluster in survey.clusters)
        if self.wants_blocks and self.is_gaussian and (not limits.tol or sum(self._doublings) < 10):
            yield replace(limits, most_kets=_MOST_KETS_IN_BLOCKS)
        elif quick > _QUICK * gates and not self.is_traced and self._photons_held <= _SHALLOW:
            # Kets may merge, and those of bright or many modes compress well.
            compresses = len(fock.fock_modes) > 2 or any(c.start > 8 for c in counted)
            most = (
                max(quick / _SECONDS_PER_KET, 256)
                if compresses
                else min(max(quick / 2e-3, 64), 4096)
            )
            yield replace(limits, most_kets=most, tol=limits.tol * compresses)
        if gaussian < 60:
            room = survey.amplitudes(counted) * max(16, (2 * gaussian / quick) ** 0.5)
            yield from (replace(fock, most_amplitudes=room), limits)
        yield fock
        yield from [limits] if gaussian >= 60 else []

    @property
    def starts_in_fock_form(self) -> bool:
        return self.uses_fock(next(self.in_order()))

    @property
    def fits_fock_form(self) -> bool:
        counted = self._counted
        if self.limits.form == "gaussian" or self._is_hopeless(counted):
            return False
        return self._survey.amplitudes(counted) < self.limits.allowance(16)

    def more_exact(self, first: Limits) -> Iterator[Limits]:
        """What to try after `first` has run, but may have lost too much."""
        if first.form == "gaussian":
            return
        exact = replace(self._base, tol=0.0)
        gaussian = self._survey.seconds([]) if self.is_gaussian and first.form == "auto" else inf
        counted = self._counted or self._survey.clusters
        modes = first.fock_modes or (
            frozenset() if self._is_hopeless(counted) else user_modes(counted)
        )
        is_fock, fock = self.uses_fock(first), replace(exact, fock_modes=modes)
        if gaussian < inf and (is_fock or first.tol):
            yield exact if gaussian < _PATIENCE else replace(exact, most_kets=4096)
        if (modes or is_fock) and (is_fock or self._survey.seconds(counted) < 10 * _PATIENCE):
            yield from [fock] if first.tol or not is_fock else []
        if _PATIENCE <= gaussian < 60 and is_fock:
            yield exact


class _Attempt(NamedTuple, Generic[T]):
    limits: Limits
    result: T | None
    warnings: list[Warning]
    error: Exception | None


def settled(
    forms: Forms, job: Callable[[Limits], T], numbers: Callable[[T], np.ndarray | None]
) -> T:
    """The result of the first way that can be trusted. Runs are compared by their `numbers`."""

    def attempt(limits: Limits) -> _Attempt[T]:
        with collecting_warnings() as warnings:
            try:
                return _Attempt(limits, job(limits), warnings, None)
            except (TermLimitError, PostselectionError, PrecisionError) as error:
                return _Attempt(limits, None, warnings, error)

    def is_doubtful(each: _Attempt[T]) -> bool:
        if forms.uses_fock(each.limits):
            return bool(each.error) or any(isinstance(w, PrecisionWarning) for w in each.warnings)
        kind = PrecisionWarning if forms.outcome else TruncationWarning
        return isinstance(each.error, UnresolvedOutcomeError) or any(
            isinstance(w, kind) for w in each.warnings
        )

    refusals = []
    for limits in forms.in_order():
        best = attempt(limits)
        if not isinstance(best.error, TermLimitError):
            break
        if limits.most_kets == limits.most_amplitudes == inf:
            refusals.append(best)
    else:
        raise _refusal(forms, refusals)

    for limits in forms.more_exact(best.limits) if is_doubtful(best) else ():
        if isinstance((again := attempt(limits)).error, TermLimitError):
            continue
        if forms.uses_fock(limits):
            again = _refined(again, attempt, numbers)
        if not (again.error or is_doubtful(again)) or (best.limits.tol and not again.error):
            best = again
        if not is_doubtful(best):
            break
    if forms.uses_fock(best.limits) and not best.limits.tol:
        best = _refined(best, attempt, numbers)
    for warning in best.warnings:
        warn(warning)
    if best.error is not None:
        raise best.error
    return best.result  # type: ignore[return-value]


def _excess(attempt: _Attempt[T]) -> float:
    """By what factor the cuts may have been too coarse; 0 if they were not."""
    if isinstance(attempt.error, UnresolvedOutcomeError):
        return inf
    return max((w.excess for w in attempt.warnings if isinstance(w, TruncationWarning)), default=0)


def _refined(
    best: _Attempt[T],
    attempt: Callable[[Limits], _Attempt[T]],
    numbers: Callable[[T], np.ndarray | None],
) -> _Attempt[T]:
    """Cut more finely until the bound is met. Two runs that cut the same branch would agree.

    A bound no longer counts rounding once the cuts are below it. That is left to a comparison.
    """
    gap = 0.0
    for _ in range(_MOST_REFINEMENTS):
        cut, excess = best.limits.cut, _excess(best)
        if cut == _FINEST_CUT or not (excess or gap > FEW_DIGITS):
            break
        finer = max(cut**2 if excess == inf else 1e-3 * cut / max(excess, 1), _FINEST_CUT)
        if cut > FINEST_DENSE_CUT and finer > 1e-3 * FINEST_DENSE_CUT:
            finer = FINEST_DENSE_CUT
        if isinstance((again := attempt(replace(best.limits, cut=finer))).error, TermLimitError):
            break
        gap, best = _gap(best, again, numbers) if again.limits.is_graded else 0.0, again
        if not excess and not _excess(again):
            with collecting_warnings() as doubts:
                report(gap, "rounding in levels that the result magnifies")
            return again._replace(warnings=again.warnings + doubts)
    return best


def _gap(
    first: _Attempt[T], second: _Attempt[T], numbers: Callable[[T], np.ndarray | None]
) -> float:
    if second.result is None or (other := numbers(second.result)) is None:
        return 0.0
    if first.result is None or (one := numbers(first.result)) is None or one.shape != other.shape:
        return inf
    return float((np.abs(one - other) / np.maximum(np.abs(other), 1)).max(initial=0))


def _refusal(forms: Forms, refusals: Sequence[_Attempt[T]]) -> Exception:
    ranked = sorted(refusals, key=lambda each: len(each.limits.fock_modes))
    message = str(ranked[0].error)
    if forms.is_gaussian and len(ranked) > 1:
        need = str(ranked[-1].error).partition(" (max_terms")[0]
        message += f" Fock form cannot hold it either: {need}."
    return TermLimitError(message)
