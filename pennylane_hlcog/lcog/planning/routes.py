"""Which modes to hold in Fock form, in the order in which to try."""

from collections.abc import Collection, Iterator, Sequence
from math import inf, prod
from typing import NamedTuple

from ..runtime.labels import Hidden, Label
from ..runtime.limits import NUMBERS_PER_TERM, Limits
from . import costs
from .survey import Cluster, Survey

# Gaussian form is exact, so Fock form must be this many times faster to be preferred.
_MARGIN = 1.5
# A state that is returned stays Gaussian up to this many kets, whose pairs are all that its blocks
# may have. With `tol`, it does so only up to this many doublings.
_MOST_KETS_IN_BLOCKS, _DOUBLINGS_IN_BLOCKS = 1 << 11, 9
# Below this many seconds a gate, no Gaussian form could beat Fock form.
_QUICK_GATE = 4e-4
# Kets may merge or compress beyond what the survey sees. Finding out may take as long as Fock form
# would, at these seconds a ket, and gets at least the first number of kets and at most the second.
_MERGING_TRIAL, _COMPRESSING_TRIAL = (2e-3, 64, 4096), (5e-4, 256, inf)
# Kets compress well on more modes than this, or further out than this.
_FEW_MODES, _BRIGHT = 2, 8.0
# A trial of Fock form may outgrow its estimate by at least this factor.
_ROOM = 16.0
# A second run for more accuracy is quick, long or out of the question past these many seconds.
_PATIENCE, _LONG_WAIT, _TOO_LONG = 2.0, 20.0, 60.0
_MOST_CLUSTERS = 8  # whose levels could possibly be multiplied


class Route(NamedTuple):
    """A trial is a route with a limit past which the next one is expected to be faster."""

    fock_modes: frozenset[Label] = frozenset()
    most_kets: float = inf
    most_amplitudes: float = inf
    takes_tol: bool = True
    is_expected: bool = True  # whether the estimates say that it will get through
    unravels: bool = False  # whether master equations run as one ket for each shot
    splits: bool = False  # whether evolutions on many modes run as Gaussian steps

    @property
    def is_trial(self) -> bool:
        return min(self.most_kets, self.most_amplitudes) < inf


def _modes(clusters: Collection[Cluster]) -> frozenset[Label]:
    return frozenset(m for cluster in clusters for m in cluster.modes if not isinstance(m, Hidden))


def best_in_fock_form(survey: Survey) -> Sequence[Cluster]:
    """The clusters that are quickest in Fock form, if any are to be."""
    growing = (c for c in survey.clusters if c.splits or c.generating)
    ranked = sorted(growing, key=lambda c: -len(c.splits) - c.generating) or survey.clusters
    choices = (ranked[:count] for count in range(1, min(len(ranked), _MOST_CLUSTERS) + 1))
    return min(choices, key=lambda each: costs.seconds(survey, each)) if ranked[1:] else ranked


def is_hopeless(clusters: Sequence[Cluster], limits: Limits) -> bool:
    fewest = prod(cluster.fewest_amplitudes for cluster in clusters)
    return not clusters or fewest > limits.allowance(NUMBERS_PER_TERM)


def by_cost(survey: Survey, limits: Limits, wants_blocks: bool, may_merge: bool) -> Iterator[Route]:
    clusters = best_in_fock_form(survey)
    if is_hopeless(clusters, limits):
        yield Route()
        return
    fock = Route(_modes(clusters))
    slow, quick = costs.seconds(survey, ()), costs.seconds(survey, clusters)
    if slow < _MARGIN * quick:
        yield from (Route(), fock)
        return
    kets, gates = costs.kets(survey, ()), sum(cluster.gates for cluster in survey.clusters)
    if wants_blocks and (not limits.tol or survey.peak_doublings <= _DOUBLINGS_IN_BLOCKS):
        yield Route(most_kets=_MOST_KETS_IN_BLOCKS, is_expected=kets <= _MOST_KETS_IN_BLOCKS)
    elif may_merge and quick > _QUICK_GATE * gates:
        compresses = len(fock.fock_modes) > _FEW_MODES or any(c.start > _BRIGHT for c in clusters)
        each, fewest, most = _COMPRESSING_TRIAL if compresses else _MERGING_TRIAL
        most = min(max(quick / each, fewest), most)
        is_expected = kets <= most or bool(compresses and limits.tol and quick > _PATIENCE)
        yield Route(most_kets=most, takes_tol=compresses, is_expected=is_expected)
    if slow < _TOO_LONG:
        room = costs.amplitudes(survey, clusters) * max(_ROOM, (2 * slow / quick) ** 0.5)
        yield from (fock._replace(most_amplitudes=room), Route())
    yield fock


def more_exact(
    survey: Survey, limits: Limits, first: Route, is_cut: bool, may_be_gaussian: bool
) -> Iterator[Route]:
    """The routes with no `tol` to try after `first` has run, but may have lost too much."""
    clusters, exact = best_in_fock_form(survey), Route(takes_tol=False)
    had_tol = bool(limits.tol) and first.takes_tol
    gaussian = costs.seconds(survey, ()) if may_be_gaussian else inf
    if gaussian < inf and (is_cut or had_tol):
        yield exact if gaussian < _PATIENCE else exact._replace(most_kets=_MERGING_TRIAL[2])
    modes = first.fock_modes or (frozenset() if is_hopeless(clusters, limits) else _modes(clusters))
    if had_tol if is_cut else modes and costs.seconds(survey, clusters) < _LONG_WAIT:
        yield exact._replace(fock_modes=modes)
    if is_cut and _PATIENCE <= gaussian < _TOO_LONG:
        yield exact
