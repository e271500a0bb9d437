"""Choose which modes to hold in Fock form, and the order in which to try the alternatives.

The modes of a *cluster*, which gates have coupled, always take the same form. `costs` estimates the
time of each choice, but can be far out: Gaussian kets may merge or compress more than a survey of
the gates can tell, and Fock form may need more levels. So an uncertain choice is made as a *trial*,
with a limit on its size at which it gives way to the next route.

Every constant here is set by hand. A wrong one loses time, or leaves a warning that a longer run
would have removed.
"""

from collections.abc import Collection, Iterator, Sequence
from math import inf, prod
from typing import NamedTuple

from ..runtime.labels import Hidden, Label
from ..runtime.limits import NUMBERS_PER_TERM, Limits
from . import costs
from .survey import Cluster, Survey

# Gaussian form is exact, so Fock form must be this many times faster to be preferred.
_FOCK_MARGIN = 1.5
# A state that is returned to the user stays Gaussian up to this many kets, whose pairs are all the
# terms that it may have.
_MOST_RETURNED_KETS = 1 << 11
# With `tol`, it does so only up to this many doublings.
_MOST_RETURNED_DOUBLINGS = 9
# Below this many seconds a gate, no Gaussian form could beat Fock form.
_QUICK_GATE_SECONDS = 4e-4
# Kets compress well on more modes than this.
_FEW_MODES = 2
# They also do so further than this from the origin of phase space.
_BRIGHT_AMPLITUDE = 8.0
# A trial of Fock form may outgrow its estimated amplitudes by at least this factor.
_FOCK_TRIAL_ROOM = 16.0
# A run of less than this many seconds is quick enough to make without a second thought.
_QUICK_SECONDS = 2.0
# A second run in Fock form, only to check a result in Gaussian form, may take this many seconds.
_LONG_SECONDS = 20.0
# Gaussian form is out of the question, as a fallback or a second run, past this many seconds.
_TOO_LONG_SECONDS = 60.0
# The most clusters to consider for Fock form at once, since their levels multiply.
_MOST_FOCK_CLUSTERS = 8


class _TrialBudget(NamedTuple):
    """How many kets a trial of Gaussian form gets: as many as take the time of Fock form."""

    seconds_per_ket: float
    fewest_kets: float
    most_kets: float

    def kets(self, seconds: float) -> float:
        """The kets that fit in this time, within the budget's range."""
        return min(max(seconds / self.seconds_per_ket, self.fewest_kets), self.most_kets)


# The trial that hopes for equal kets to merge, and the one that hopes for similar kets to compress.
_MERGING_TRIAL = _TrialBudget(seconds_per_ket=2e-3, fewest_kets=64, most_kets=4096)
_COMPRESSING_TRIAL = _TrialBudget(seconds_per_ket=5e-4, fewest_kets=256, most_kets=inf)


class Route(NamedTuple):
    """One way to run a circuit. The default keeps every mode in Gaussian form while it can."""

    fock_modes: frozenset[Label] = frozenset()
    most_kets: float = inf  # the limit of a trial of Gaussian form
    most_amplitudes: float = inf  # the limit of a trial of Fock form
    uses_tol: bool = True  # if False, it runs as if `tol` were 0
    is_expected: bool = True  # whether the estimates say that it will get through
    unravels: bool = False  # whether master equations run as one ket for each shot
    splits: bool = False  # whether evolutions on many modes run as Gaussian steps

    @property
    def is_trial(self) -> bool:
        """Whether it has a limit, past which the next route is expected to be faster."""
        return min(self.most_kets, self.most_amplitudes) < inf


def _visible_modes(clusters: Collection[Cluster]) -> frozenset[Label]:
    """The modes of some clusters, without those that the engine has added for itself."""
    modes = (mode for cluster in clusters for mode in cluster.modes)
    return frozenset(mode for mode in modes if not isinstance(mode, Hidden))


def best_in_fock_form(survey: Survey) -> Sequence[Cluster]:
    """The clusters to hold in Fock form, supposing that at least one must be.

    They are ranked by how much they multiply the work of Gaussian form. The first, the first two,
    and so on are then compared by their estimated time.
    """
    costly = [c for c in survey.clusters if c.doublings or c.log2_coefficients]
    costly.sort(key=lambda cluster: -len(cluster.doublings) - cluster.log2_coefficients)
    ranked = costly or survey.clusters
    if len(ranked) <= 1:
        return ranked
    choices = (ranked[:count] for count in range(1, min(len(ranked), _MOST_FOCK_CLUSTERS) + 1))
    return min(choices, key=lambda clusters: costs.seconds(survey, clusters))


def cannot_fit(clusters: Sequence[Cluster], limits: Limits) -> bool:
    """Whether Fock form for these clusters is not worth trying: they are too large, or none."""
    fewest = prod(cluster.fewest_amplitudes for cluster in clusters)
    return not clusters or fewest > limits.allowance(NUMBERS_PER_TERM)


def by_cost(
    survey: Survey, limits: Limits, returns_gaussians: bool, may_merge: bool
) -> Iterator[Route]:
    """The routes that the estimated times suggest, in order.

    Args:
        survey: What the circuit does.
        limits: The user's limits.
        returns_gaussians: Whether the state is returned, and could be in Gaussian form.
        may_merge: Whether Gaussian kets can be merged or compressed as the circuit runs.
    """
    clusters = best_in_fock_form(survey)
    if cannot_fit(clusters, limits):
        yield Route()
        return
    fock = Route(_visible_modes(clusters))
    gaussian_seconds = costs.seconds(survey, ())
    fock_seconds = costs.seconds(survey, clusters)
    if gaussian_seconds < _FOCK_MARGIN * fock_seconds:
        yield Route()
        yield fock
        return

    # Fock form looks faster, but there are two reasons to give Gaussian form a trial first.
    kets = costs.kets(survey, ())
    gates = sum(cluster.gates for cluster in survey.clusters)
    if returns_gaussians and (not limits.tol or survey.peak_doublings <= _MOST_RETURNED_DOUBLINGS):
        yield Route(most_kets=_MOST_RETURNED_KETS, is_expected=kets <= _MOST_RETURNED_KETS)
    elif may_merge and fock_seconds > _QUICK_GATE_SECONDS * gates:
        is_bright = any(cluster.common_distance > _BRIGHT_AMPLITUDE for cluster in clusters)
        compresses = len(fock.fock_modes) > _FEW_MODES or is_bright
        most_kets = (_COMPRESSING_TRIAL if compresses else _MERGING_TRIAL).kets(fock_seconds)
        has_time_to_compress = bool(compresses and limits.tol and fock_seconds > _QUICK_SECONDS)
        is_expected = kets <= most_kets or has_time_to_compress
        yield Route(most_kets=most_kets, uses_tol=compresses, is_expected=is_expected)

    # If Gaussian form is feasible at all, Fock form is a trial too. Its time is taken to grow as
    # the square of its amplitudes, and it may take twice as long as Gaussian form would.
    if gaussian_seconds < _TOO_LONG_SECONDS:
        room = max(_FOCK_TRIAL_ROOM, (2 * gaussian_seconds / fock_seconds) ** 0.5)
        yield fock._replace(most_amplitudes=costs.amplitudes(survey, clusters) * room)
        yield Route()
    yield fock


def more_exact(
    survey: Survey, limits: Limits, first: Route, was_truncated: bool, may_be_gaussian: bool
) -> Iterator[Route]:
    """The routes with no `tol` to try after `first` has run, but may have lost too much.

    Args:
        survey: What the circuit does.
        limits: The user's limits.
        first: The route that has run.
        was_truncated: Whether it held any mode in Fock form.
        may_be_gaussian: Whether the whole circuit can, and may, run in Gaussian form.
    """
    clusters = best_in_fock_form(survey)
    exact = Route(uses_tol=False)
    had_tol = bool(limits.tol) and first.uses_tol
    gaussian_seconds = costs.seconds(survey, ()) if may_be_gaussian else inf

    # Gaussian form has no truncation. If it looks slow, it gets only a trial for now.
    if gaussian_seconds < inf and (was_truncated or had_tol):
        is_quick = gaussian_seconds < _QUICK_SECONDS
        yield exact if is_quick else exact._replace(most_kets=_MERGING_TRIAL.most_kets)

    fock_modes = first.fock_modes
    if not fock_modes and not cannot_fit(clusters, limits):
        fock_modes = _visible_modes(clusters)
    if was_truncated:
        is_worth_running = had_tol
    else:
        # Fock form avoids the rounding of Gaussians that nearly cancel.
        is_worth_running = bool(fock_modes) and costs.seconds(survey, clusters) < _LONG_SECONDS
    if is_worth_running:
        yield exact._replace(fock_modes=fock_modes)

    if was_truncated and _QUICK_SECONDS <= gaussian_seconds < _TOO_LONG_SECONDS:
        yield exact
