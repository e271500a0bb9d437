"""The one place that decides how a circuit runs."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from threading import Lock
from typing import Any

import numpy as np
from cachetools import LRUCache

from ..circuit.plan import Plan
from ..circuit.stages import Stage, build_recipes, doublings
from ..evolution.derivatives.perturbation import perturbed_limits
from ..fock.axes import known
from ..instructions.dynamics.master_equation import MasterEquation
from ..instructions.wires import Attach
from ..runtime.labels import Labels
from ..runtime.limits import FINE_CUT, NUMBERS_PER_TERM, Limits
from . import costs, routes
from .passes.conversions import with_conversions
from .passes.decays import with_jump_sums
from .passes.fusion import fused
from .passes.layers import in_layers
from .passes.light_cone import light_cone
from .passes.lookahead import with_tidying
from .passes.opening import MOST_KETS, with_opening
from .passes.parts import in_parts
from .passes.perturbed_copies import require_room_for_coefficients, with_perturbed_copies
from .passes.pulses import has_own_derivative, with_sequences
from .passes.sampling import with_draws_apart
from .passes.splitting import splittable, with_splitting
from .passes.unravelling import unravellable, with_single_runs
from .routes import Route
from .survey import Survey

#: The passes that only save time or memory, in their order. `Options.skipped` may name any.
PASSES = (
    "layers",
    "cone",
    "decays",
    "fusion",
    "unravelling",
    "splitting",
    "moving",
    "pulses",
    "parts",
    "opening",
    "tidying",
    "checkpoints",
    "pieces",
)
# Up to this many doublings and exact photon numbers, Gaussian form is as fast as any.
SHALLOW = 6
# Long circuits cut more finely, so that all their cuts together stay below this.
_TOTAL_CUT = 5e-11

_FEW_SHOTS = 100  # whose kets take no less time than fewer would
_remembered: LRUCache[Hashable, object] = LRUCache(256)
_lock = Lock()


def remembered(key: Hashable | None, make: Callable[[], Any]) -> Any:
    """A choice that an earlier circuit with this key has already paid for; None has no memory."""
    if key is None:
        return make()
    with _lock:
        found = _remembered.get(key)
    if found is None:
        found = make()
        with _lock:
            _remembered[key] = found
    return found


@dataclass(frozen=True, slots=True)
class Options:
    """What is chosen for the planner: `form` by the user, and the others by tests."""

    form: str = "auto"
    skipped: frozenset[str] = frozenset()
    route: Route | None = None


@dataclass(frozen=True)
class Planner:
    """For the translated stages of one circuit, of which the results need only some `wires`."""

    given: Sequence[Stage]
    wires: Labels
    modes: Labels
    limits: Limits
    options: Options = Options()
    batch: int = 1
    outcome: str | None = None  # names the post-selections
    order: int = 0  # of the derivatives that are being taken; at least 1 if anything is traced
    is_reverse: bool = False  # whether all that is asked of them is one pass in reverse mode
    wants_blocks: bool = False  # whether the state itself is returned
    prefers_gaussian: bool = False
    is_sampled: bool = False
    shots: int = 0
    is_divisible: bool = False  # whether the batch may run in pieces
    #: Gives a key that is equal for circuits which should take the same route, or None.
    structure: Callable[[], Hashable | None] = lambda: None

    def _takes(self, name: str) -> bool:
        return name not in self.options.skipped

    @cached_property
    def stages(self) -> Sequence[Stage]:
        """After the passes that no route changes."""
        stages = self.given
        if self._takes("layers") and self.limits.tol and self.options.form != "fock":
            stages = in_layers(stages, len(self.modes))
        stages = light_cone(stages, self.wires) if self._takes("cone") else stages
        build_recipes(stages)
        if self._takes("decays") and self.options.form != "fock":
            is_forced = self.options.form == "gaussian"
            stages = with_jump_sums(stages, self.limits, is_forced, bool(self.order))
        read = set(self.wires) if self._takes("cone") else None
        return fused(stages, read) if self._takes("fusion") else stages

    @cached_property
    def survey(self) -> Survey:
        return Survey(self.stages)

    @cached_property
    def is_gaussian(self) -> bool:
        return all(i.is_gaussian for stage in self.stages for i in stage.instructions)

    def cuts(self, route: Route) -> bool:
        """Whether a route holds anything in a size that the device has chosen."""
        if route.splits:
            return not all(
                i.is_gaussian for s in with_splitting(self.stages) for i in s.instructions
            )
        return bool(route.fock_modes) or not self.is_gaussian

    @cached_property
    def split_modes(self) -> int:
        """The most modes of one evolution that `tol` would allow to run as Gaussian steps."""
        if self.is_gaussian or self.options.form == "fock" or not self._takes("splitting"):
            return 0
        return max((len(i.modes) for i in splittable(self.stages)), default=0)

    @property
    def _is_long(self) -> bool:
        """Whether splitting would take so many steps that Fock form, if possible, is better."""
        turns = (i.hamiltonian.rate * abs(known(i.time)) for i in splittable(self.stages))
        return self.split_modes < costs.BATH and max(map(np.max, turns)) > costs.LONG_SPLITTING

    @cached_property
    def may_move(self) -> bool:
        """Whether so many kets fill so many modes that compression had better move them."""
        if not (self.limits.tol and self._takes("moving")) or self.is_shallow:
            return False
        busy = [cluster for cluster in self.survey.clusters if cluster.splits]
        return (
            costs.fills_fock_space(sum(len(cluster.modes) for cluster in busy), self.limits.tol)
            and self.survey.doublings_in(busy) > costs.MOVING_DOUBLINGS
            and all(cluster.shares_covariance for cluster in busy)
        )

    @cached_property
    def summed_qubits(self) -> Labels:
        """Those of the evolutions whose jumps are summed over, if their modes stay Gaussian."""
        found = (
            i for stage in self.stages for i in stage.instructions if type(i) is MasterEquation
        )
        return tuple({qubit: None for i in found if i.sums_jumps for qubit in i.qubits})

    @cached_property
    def _few_exact_photons(self) -> bool:
        attached = (i for stage in self.stages for i in stage.instructions if type(i) is Attach)
        return sum(bool(each.prepared.generating) for each in attached) <= SHALLOW

    @cached_property
    def is_shallow(self) -> bool:
        return sum(doublings(self.stages)) <= SHALLOW and self._few_exact_photons

    def _by_cost(self) -> tuple[Route, ...]:
        wants_blocks = self.wants_blocks and self.is_gaussian
        may_merge = not self.order and self._few_exact_photons
        return tuple(routes.by_cost(self.survey, self.limits, wants_blocks, may_merge))

    def routes(self) -> Iterator[Route]:
        tol, form = self.limits.tol, self.options.form
        if not (tol and self.split_modes):
            yield from self._unsplit_routes()
        elif form == "gaussian":
            yield Route(splits=True)
        elif costs.fills_fock_space(self.split_modes, tol) and not self._is_long:
            if 3**self.split_modes < costs.FAINT_BATH and not self.order:
                yield Route(most_amplitudes=costs.FAINT_BATH, is_expected=False)
            yield Route(splits=True)
            yield from self._unsplit_routes()
        else:
            yield from self._unsplit_routes()
            yield Route(splits=True)

    def _unsplit_routes(self) -> Iterator[Route]:
        """With shots, a density matrix is kept only while it is smaller than all their kets."""
        for route in self._forms():
            if (
                self.shots
                and self._takes("unravelling")
                and unravellable(self.stages, bool(route.fock_modes))
            ):
                yield route._replace(
                    most_amplitudes=min(route.most_amplitudes, max(self.shots, _FEW_SHOTS) ** 2)
                )
                route = route._replace(unravels=True)
            yield route

    def _forms(self) -> Iterator[Route]:
        """The likeliest first. Estimates can be wrong, so both forced forms are among them."""
        form, every = self.options.form, Route(frozenset(self.modes))
        if self.options.route or form != "auto" or not self.modes:
            yield self.options.route or (every if form == "fock" else Route())
            return
        tried = [Route()] if self.prefers_gaussian or self.is_shallow or self.summed_qubits else []
        if not tried and self.may_move:
            in_fock_form = costs.seconds(self.survey, routes.best_in_fock_form(self.survey))
            tried = [Route()] * (in_fock_form > costs.MOVING_SECONDS)
        yield from tried
        # Forms draw different samples from one seed, which must not depend on earlier circuits.
        key = None if self.is_sampled else self.structure()
        key = key and (key, self.wires, self.limits, self.options, self.order, self.wants_blocks)
        for route in (*remembered(key, self._by_cost), Route(), every):
            if route is every and routes.is_hopeless(self.survey.clusters, self.limits):
                return
            if route not in tried and not (route.most_kets < inf and Route() in tried):
                tried.append(route)
                yield route

    @property
    def expected(self) -> Route:
        return next(route for route in self.routes() if route.is_expected)

    def more_exact(self, first: Route) -> Iterator[Route]:
        if first.splits or (self.may_move and not first.fock_modes):
            return  # a lower tol is the only remedy that could finish
        if self.summed_qubits and not first.fock_modes:  # which was chosen over Fock form
            yield from [Route(takes_tol=False)] * bool(self.limits.tol)
        elif self.options.form != "gaussian" and not self.options.route:
            may_be_gaussian = self.is_gaussian and self.options.form == "auto"
            yield from routes.more_exact(
                self.survey, self.limits, first, self.cuts(first), may_be_gaussian
            )

    @property
    def may_compress(self) -> bool:
        """Compression takes one member of a batch at a time."""
        if not self.limits.tol or self.order or self.is_shallow or self.split_modes:
            return False
        first = next(self.routes())
        kept = [c for c in self.survey.clusters if c.modes.isdisjoint(first.fock_modes)]
        return self.survey.doublings_in(kept) > SHALLOW or not self._few_exact_photons

    def diff_method(self, is_reversible: bool, trains_modes: bool) -> str:
        """The cheapest that is right. The adjoint method needs a circuit that `is_reversible`."""
        limits, survey = self.limits, self.survey
        count, affordable = survey.peak_doublings, limits.max_terms.bit_length() - 1
        if is_reversible and next(self.routes()).splits:
            return "adjoint"
        if (self.is_shallow and count <= affordable) or self.cuts(next(self.routes())):
            return "backprop"
        compresses = limits.tol and self.order == 1
        cheap = costs.BACKPROP_DOUBLINGS_WITH_TOL if compresses else costs.BACKPROP_DOUBLINGS
        merged = count - survey.doublings_in(survey.clusters) >= costs.WORTH_MERGING
        merges = is_reversible and merged and count > costs.CHEAP_DOUBLINGS
        # Constant Gaussians merge under backpropagation too.
        if (count <= min(cheap, affordable) and not merges) or not (trains_modes or limits.tol):
            return "backprop"
        if is_reversible:
            return "adjoint"
        clusters = routes.best_in_fock_form(survey)
        fits = costs.amplitudes(survey, clusters) < limits.allowance(NUMBERS_PER_TERM)
        fits = fits and self.options.form != "gaussian" and not routes.is_hopeless(clusters, limits)
        possible = fits or count <= min(costs.MOST_BACKPROP_DOUBLINGS, affordable)
        return "backprop" if possible else "parameter-shift"

    def plan(self, route: Route, cut: float | None = None) -> Plan:
        stages, cuts = self.stages, self.cuts(route)
        final = Limits(
            self.limits.max_terms,
            self.limits.tol * route.takes_tol,
            cut or min(FINE_CUT, _TOTAL_CUT / max(len(stages), 1)),
            members=self.batch,
            is_divisible=self.is_divisible and not self.order and self._takes("pieces"),
        )
        limits = final
        if route.is_trial:
            limits = replace(
                final, most_kets=route.most_kets, most_amplitudes=route.most_amplitudes
            )
        if route.splits:
            stages = with_splitting(stages)
        if route.unravels:
            stages = with_single_runs(stages, bool(route.fock_modes))
        # A sequence has its own backward pass, and dense products alone.
        pulses = cuts and self._takes("pulses") and not final.is_graded
        pulses = pulses and (self.is_reverse or not self.order)
        roomy = bool(self.order) and pulses and has_own_derivative(stages)
        if probes := bool(self.order) and cuts and not roomy:
            limits = perturbed_limits(limits, self.order)
            require_room_for_coefficients(stages, limits)
            stages = with_perturbed_copies(stages, self.batch)
        if pulses:
            stages = with_sequences(stages, route.fock_modes, roomy)
        if route.fock_modes:
            stages = with_conversions(stages, route.fock_modes)
        if self.is_sampled:
            stages = with_draws_apart(stages)
        if self._takes("parts") and not roomy:
            stages = in_parts(stages, self.outcome)
        if self._takes("opening") and not cuts and limits.max_terms >= MOST_KETS:
            stages = with_opening(stages)
        if self._takes("tidying"):
            stages = with_tidying(stages, may_move=self.may_move or route.splits)
        checkpoints = self.is_reverse and not roomy and self._takes("checkpoints")
        return Plan(tuple(stages), limits, final, self.batch, probes, checkpoints)
