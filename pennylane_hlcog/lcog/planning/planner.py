"""Decide how a circuit runs: which routes to try, and the plan for each.

A circuit arrives as *stages*, each of which holds the instructions of one operation. A *route*
chooses which modes to hold in Fock form, and whether to split or unravel evolutions. A *plan* is
the stages as the *passes* have rewritten them for one route, with the limits that they run under.

`Planner.stages` applies the passes that are the same for every route. `Planner.routes` lists the
routes, the likeliest first, and `Planner.plan` applies the remaining passes for one of them.
Nothing is run here. `attempts.py` runs the plans, and moves on to the next route after a refusal.

The size of a circuit in Gaussian form is counted in *doublings*. A gate on a mode that is
controlled by a qubit in superposition doubles the number of Gaussian kets. Equal kets
*merge*, which is exact. With `tol`, similar ones are *compressed* into fewer, either by choosing
among them or by also *moving* them in phase space.
"""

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
from ..fock.axes import concrete_value
from ..instructions.base import Instruction
from ..instructions.dynamics.master_equation import MasterEquation
from ..instructions.wires import Attach
from ..runtime.labels import Label, Labels
from ..runtime.limits import DEFAULT_TRUNCATION_TOL, NUMBERS_PER_TERM, Limits
from . import costs, routes
from .passes.conversions import with_conversions
from .passes.decays import with_jump_sums
from .passes.fusion import fused
from .passes.layers import in_layers
from .passes.light_cone import light_cone
from .passes.lookahead import with_lookahead
from .passes.opening import MOST_KETS, with_opening
from .passes.parts import in_parts
from .passes.perturbed_copies import require_room_for_coefficients, with_perturbed_copies
from .passes.pulses import has_own_derivative, with_sequences
from .passes.sampling import with_draws_apart
from .passes.splitting import splittable, with_splitting
from .passes.unravelling import unravellable, with_single_runs
from .routes import Route
from .survey import Survey

#: The passes and choices that only save time or memory. `Options.skipped` may name any of them.
#: Each is the module of that name in `passes`, unless a comment says otherwise.
PASSES = (
    "layers",
    "cone",  # `passes.light_cone`
    "decays",
    "fusion",
    "unravelling",
    "splitting",
    "moving",  # lets compression move the Gaussians, and not only choose among them
    "pulses",
    "parts",
    "opening",
    "tidying",  # `passes.lookahead`
    "checkpoints",  # lets backpropagation run stages again instead of storing their states
    "pieces",  # lets a large batch run a few batch members at a time
)
#: Up to this many doublings, and this many preparations of exact photon numbers, Gaussian form is
#: as fast as any, so no costs are estimated. Set by hand, and affects only time.
SHALLOW = 6
# The truncation tolerances of all the stages add up to at most this, so a long circuit is truncated
# more finely. Set by hand. A larger value loses accuracy, and a smaller one time.
_TOTAL_TRUNCATION = 5e-11
# The kets of this many shots take no longer than fewer would. Set by hand, and affects only time.
_FEW_SHOTS = 100
# The structures of circuit whose choices are remembered. Set by hand, and affects only time.
_REMEMBERED_CHOICES = 256

_remembered: LRUCache[Hashable, object] = LRUCache(_REMEMBERED_CHOICES)
_lock = Lock()


def remembered(key: Hashable | None, make: Callable[[], Any]) -> Any:
    """Return the choice made for an earlier circuit with this key, or else `make` and store it.

    Nothing is stored for the key None.
    """
    if key is None:
        return make()
    with _lock:
        choice = _remembered.get(key)
    if choice is None:
        # The lock is not held meanwhile, since making one choice may need another.
        choice = make()
        with _lock:
            _remembered[key] = choice
    return choice


def _instructions(stages: Sequence[Stage]) -> Iterator[Instruction]:
    """All the instructions of some stages, in order."""
    return (instruction for stage in stages for instruction in stage.instructions)


@dataclass(frozen=True, slots=True)
class Options:
    """What is chosen for the planner: `form` by the user, and the others by tests."""

    form: str = "auto"  # or "gaussian" or "fock"
    skipped: frozenset[str] = frozenset()  # names from `PASSES`
    route: Route | None = None  # the only choice of forms to try


@dataclass(frozen=True)
class Planner:
    """Makes the routes and plans of one circuit.

    Attributes:
        given: The circuit's stages, as they were translated.
        wires: The wires that the results need.
        modes: All the modes of the circuit.
        limits: The user's `max_terms` and `tol`.
        options: Choices that are made for the planner.
        batch: The number of batch members, one for each set of broadcast parameters.
        outcome: A name for the post-selections, if there are any, to use in messages.
        order: That of the derivatives being taken. It is at least 1 if anything is traced.
        is_reverse: Whether all that is asked of the derivatives is one pass in reverse mode.
        wants_blocks: Whether the state itself is returned.
        prefers_gaussian: Whether to try Gaussian form first, whatever its estimated cost.
        is_sampled: Whether outcomes are drawn at random.
        shots: How many shots a master equation could be unravelled into; 0 if it may not be.
        is_divisible: Whether the batch may run in pieces.
        structure: Gives a key that is equal for circuits which should take the same route, or None.
    """

    given: Sequence[Stage]
    wires: Labels
    modes: Labels
    limits: Limits
    options: Options = Options()
    batch: int = 1
    outcome: str | None = None
    order: int = 0
    is_reverse: bool = False
    wants_blocks: bool = False
    prefers_gaussian: bool = False
    is_sampled: bool = False
    shots: int = 0
    is_divisible: bool = False
    structure: Callable[[], Hashable | None] = lambda: None

    def _is_enabled(self, name: str) -> bool:
        """Whether one of the `PASSES` may be used."""
        return name not in self.options.skipped

    # What is known about the circuit, whatever the route.

    @cached_property
    def stages(self) -> Sequence[Stage]:
        """The stages after the passes that are the same for every route."""
        stages = self.given
        form = self.options.form
        if self._is_enabled("layers") and self.limits.tol and form != "fock":
            stages = in_layers(stages, len(self.modes))
        read_wires = None
        if self._is_enabled("cone"):
            stages = light_cone(stages, self.wires)
            read_wires = set(self.wires)
        # Gates with one rule are evaluated together here, before later passes read them one by one.
        build_recipes(stages)
        if self._is_enabled("decays") and form != "fock":
            stages = with_jump_sums(
                stages, self.limits, is_forced=form == "gaussian", is_differentiated=self.order > 0
            )
        if self._is_enabled("fusion"):
            stages = fused(stages, read_wires)
        return stages

    @cached_property
    def survey(self) -> Survey:
        """What the circuit does to each set of coupled modes."""
        return Survey(self.stages)

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether every instruction can act in Gaussian form."""
        return all(instruction.is_gaussian for instruction in _instructions(self.stages))

    @cached_property
    def is_shallow(self) -> bool:
        """Whether the circuit is so small in Gaussian form that no costs need be estimated."""
        return sum(doublings(self.stages)) <= SHALLOW and self._has_few_exact_photons

    @cached_property
    def _has_few_exact_photons(self) -> bool:
        """Whether few preparations need generating variables, as exact photon numbers do."""
        preparations = (i for i in _instructions(self.stages) if type(i) is Attach)
        return sum(1 for attach in preparations if attach.prepared.generating) <= SHALLOW

    @cached_property
    def summed_qubits(self) -> Labels:
        """The qubits whose decay is a sum over jumps, as long as their modes stay Gaussian."""
        qubits: dict[Label, None] = {}
        for instruction in _instructions(self.stages):
            if type(instruction) is MasterEquation and instruction.sums_jumps:
                qubits.update(dict.fromkeys(instruction.qubits))
        return tuple(qubits)

    @cached_property
    def split_modes(self) -> int:
        """The most modes of one evolution that could be split into Gaussian steps; 0 if none.

        Splitting also needs a `tol`, which is not checked here.
        """
        if self.is_gaussian or self.options.form == "fock" or not self._is_enabled("splitting"):
            return 0
        return max((len(evolution.modes) for evolution in splittable(self.stages)), default=0)

    @property
    def _is_too_long_to_split(self) -> bool:
        """Whether splitting would take so many steps that Fock form, if possible, is better."""
        radians = (
            np.max(evolution.hamiltonian.rate * abs(concrete_value(evolution.time)))
            for evolution in splittable(self.stages)
        )
        return self.split_modes < costs.BATH and max(radians) > costs.LONGEST_SPLIT_RADIANS

    @cached_property
    def may_move(self) -> bool:
        """Whether so many kets fill so many modes that compression had better move them."""
        if not (self.limits.tol and self._is_enabled("moving")) or self.is_shallow:
            return False
        branching = [cluster for cluster in self.survey.clusters if cluster.doublings]
        mode_count = sum(len(cluster.modes) for cluster in branching)
        return (
            costs.favours_moving_gaussians(mode_count, self.limits.tol)
            and self.survey.doublings_in(branching) > costs.MOVING_DOUBLINGS
            and all(cluster.shares_covariance for cluster in branching)
        )

    @property
    def may_compress(self) -> bool:
        """Whether the first route is likely to compress, which takes one batch member at a time."""
        if not self.limits.tol or self.order or self.is_shallow or self.split_modes:
            return False
        fock_modes = next(self.routes()).fock_modes
        gaussian = [
            cluster for cluster in self.survey.clusters if cluster.modes.isdisjoint(fock_modes)
        ]
        return self.survey.doublings_in(gaussian) > SHALLOW or not self._has_few_exact_photons

    def cuts(self, route: Route) -> bool:
        """Whether a route truncates: whether any of its modes ends up in Fock form."""
        if route.splits:
            return not all(i.is_gaussian for i in _instructions(with_splitting(self.stages)))
        return bool(route.fock_modes) or not self.is_gaussian

    # The routes. `_forms` chooses the forms, `_unsplit_routes` adds unravelling, and `routes` adds
    # splitting. All are lazy, since the first route usually succeeds.

    def routes(self) -> Iterator[Route]:
        """The routes in the order in which to try them, until one is not refused."""
        tol = self.limits.tol
        if not (tol and self.split_modes):
            yield from self._unsplit_routes()
        elif self.options.form == "gaussian":
            yield Route(splits=True)
        elif (
            costs.favours_moving_gaussians(self.split_modes, tol) and not self._is_too_long_to_split
        ):
            # If the light is so faint that three levels hold each mode, Fock form is quicker.
            if 3**self.split_modes < costs.FAINT_BATH_AMPLITUDES and not self.order:
                yield Route(most_amplitudes=costs.FAINT_BATH_AMPLITUDES, is_expected=False)
            yield Route(splits=True)
            yield from self._unsplit_routes()
        else:
            yield from self._unsplit_routes()
            yield Route(splits=True)

    def _unsplit_routes(self) -> Iterator[Route]:
        """Each choice of forms, followed by its unravelled version where shots allow one."""
        may_unravel = self.shots and self._is_enabled("unravelling")
        for route in self._forms():
            if may_unravel and unravellable(self.stages, bool(route.fock_modes)):
                # A density matrix of N² entries is smaller than a ket of N for each shot only while
                # N is less than the number of shots.
                break_even = max(self.shots, _FEW_SHOTS) ** 2
                yield route._replace(most_amplitudes=min(route.most_amplitudes, break_even))
                yield route._replace(unravels=True)
            else:
                yield route

    def _forms(self) -> Iterator[Route]:
        """The choices of which modes to hold in Fock form, the likeliest first.

        Estimates can be wrong, so the list ends with the two that a user could have forced.
        """
        all_gaussian = Route()
        all_fock = Route(frozenset(self.modes))
        if self.options.route:
            yield self.options.route
            return
        if self.options.form != "auto" or not self.modes:
            yield all_fock if self.options.form == "fock" else all_gaussian
            return
        tried = []
        if self._starts_in_gaussian_form():
            tried.append(all_gaussian)
            yield all_gaussian
        for route in (*self._routes_by_cost(), all_gaussian, all_fock):
            if route is all_fock and routes.cannot_fit(self.survey.clusters, self.limits):
                return
            # A route with a limit on its kets is a trial of Gaussian form. That cannot succeed once
            # Gaussian form has been refused with no such limit.
            is_bound_to_fail = route.most_kets < inf and all_gaussian in tried
            if route not in tried and not is_bound_to_fail:
                tried.append(route)
                yield route

    def _starts_in_gaussian_form(self) -> bool:
        """Whether to try Gaussian form before the estimated costs are compared."""
        if self.prefers_gaussian or self.is_shallow or self.summed_qubits:
            return True
        if not self.may_move:
            return False
        # The cost model does not know how well Gaussians that move will compress.
        fock_seconds = costs.seconds(self.survey, routes.best_in_fock_form(self.survey))
        return fock_seconds > costs.MOVING_SECONDS

    def _routes_by_cost(self) -> tuple[Route, ...]:
        """The routes that the cost model suggests, remembered for circuits of this structure."""

        def estimate() -> tuple[Route, ...]:
            returns_gaussians = self.wants_blocks and self.is_gaussian
            may_merge = not self.order and self._has_few_exact_photons
            return tuple(routes.by_cost(self.survey, self.limits, returns_gaussians, may_merge))

        # Forms draw different samples from one seed, which must not depend on earlier circuits.
        key = None if self.is_sampled else self.structure()
        if key:
            key = (key, self.wires, self.limits, self.options, self.order, self.wants_blocks)
        return remembered(key, estimate)

    @property
    def expected(self) -> Route:
        """The first route that is expected not to be refused."""
        return next(route for route in self.routes() if route.is_expected)

    def more_exact(self, first: Route) -> Iterator[Route]:
        """The routes to try after `first` has run, but may have lost too much accuracy."""
        if first.splits or (self.may_move and not first.fock_modes):
            return  # a lower tol is the only remedy that could finish
        if self.summed_qubits and not first.fock_modes:
            # The sum over jumps was chosen over Fock form, so only dropping `tol` is left.
            if self.limits.tol:
                yield Route(uses_tol=False)
        elif self.options.form != "gaussian" and not self.options.route:
            may_be_gaussian = self.is_gaussian and self.options.form == "auto"
            yield from routes.more_exact(
                self.survey, self.limits, first, self.cuts(first), may_be_gaussian
            )

    # The method of differentiation.

    def diff_method(self, is_reversible: bool, trains_modes: bool) -> str:
        """Choose the cheapest of "backprop", "adjoint" and "parameter-shift" that is right.

        Backpropagation can neither merge nor compress Gaussians that are being trained, so it pays
        for every doubling. The adjoint method can do both.

        Args:
            is_reversible: Whether the adjoint method can take this circuit.
            trains_modes: Whether any trained operation acts on a mode.
        """
        survey = self.survey
        tol = self.limits.tol
        peak = survey.peak_doublings
        affordable = self.limits.max_terms.bit_length() - 1  # the doublings within `max_terms`
        if is_reversible and next(self.routes()).splits:
            return "adjoint"
        if (self.is_shallow and peak <= affordable) or self.cuts(next(self.routes())):
            return "backprop"

        adjoint_compresses = tol and self.order == 1
        cheap = (
            costs.BACKPROP_DOUBLINGS_WITH_TOL if adjoint_compresses else costs.BACKPROP_DOUBLINGS
        )
        undone_by_merging = peak - survey.doublings_in(survey.clusters)
        merging_pays = (
            is_reversible
            and undone_by_merging >= costs.DOUBLINGS_WORTH_MERGING
            and peak > costs.CHEAP_UNMERGED_DOUBLINGS
        )
        if peak <= min(cheap, affordable) and not merging_pays:
            return "backprop"
        # Constant Gaussians merge under backpropagation too.
        if not trains_modes and not tol:
            return "backprop"
        if is_reversible:
            return "adjoint"
        if self._fits_in_fock_form() or peak <= min(costs.MOST_BACKPROP_DOUBLINGS, affordable):
            return "backprop"
        return "parameter-shift"

    def _fits_in_fock_form(self) -> bool:
        """Whether Fock form is allowed, and is expected to stay within the limits."""
        clusters = routes.best_in_fock_form(self.survey)
        return (
            costs.amplitudes(self.survey, clusters) < self.limits.allowance(NUMBERS_PER_TERM)
            and self.options.form != "gaussian"
            and not routes.cannot_fit(clusters, self.limits)
        )

    # The plan for one route.

    def plan(self, route: Route, truncation_tol: float | None = None) -> Plan:
        """Apply the passes that depend on the route, at this or the usual truncation tolerance."""
        stages = self.stages
        truncates = self.cuts(route)
        final_limits = self._final_limits(route, truncation_tol)
        limits = final_limits
        if route.is_trial:
            limits = replace(
                limits, most_kets=route.most_kets, most_amplitudes=route.most_amplitudes
            )
        if route.splits:
            stages = with_splitting(stages)
        if route.unravels:
            stages = with_single_runs(stages, bool(route.fock_modes))

        # A pulse sequence uses dense products, which lose the digits of tiny amplitudes. It has its
        # own backward pass, and no other kind of derivative.
        joins_pulses = (
            truncates
            and self._is_enabled("pulses")
            and not final_limits.is_graded
            and (self.is_reverse or not self.order)
        )
        # Truncation must keep the levels that a derivative needs. Either one pulse sequence holds
        # every derivative and leaves room for it, or perturbed copies of the batch fill them.
        pulses_leave_room = self.order > 0 and joins_pulses and has_own_derivative(stages)
        has_perturbed_copies = self.order > 0 and truncates and not pulses_leave_room
        if has_perturbed_copies:
            limits = perturbed_limits(limits, self.order)
            require_room_for_coefficients(stages, limits)
            stages = with_perturbed_copies(stages, self.batch)
        if joins_pulses:
            stages = with_sequences(stages, route.fock_modes, pulses_leave_room)

        if route.fock_modes:
            stages = with_conversions(stages, route.fock_modes)
        if self.is_sampled:
            stages = with_draws_apart(stages)
        if self._is_enabled("parts") and not pulses_leave_room:
            stages = in_parts(stages, self.outcome)
        if self._is_enabled("opening") and not truncates and limits.max_terms >= MOST_KETS:
            stages = with_opening(stages)
        # This pass comes last, since it tells each stage about the stages that follow it.
        if self._is_enabled("tidying"):
            stages = with_lookahead(stages, may_move=self.may_move or route.splits)
        checkpoints = self.is_reverse and not pulses_leave_room and self._is_enabled("checkpoints")
        return Plan(
            tuple(stages), limits, final_limits, self.batch, has_perturbed_copies, checkpoints
        )

    def _final_limits(self, route: Route, truncation_tol: float | None) -> Limits:
        """The limits for reading the final state, without a trial's or a gradient's changes."""
        usual_truncation_tol = min(
            DEFAULT_TRUNCATION_TOL, _TOTAL_TRUNCATION / max(len(self.stages), 1)
        )
        return Limits(
            self.limits.max_terms,
            self.limits.tol if route.uses_tol else 0.0,
            truncation_tol or usual_truncation_tol,
            members=self.batch,
            is_divisible=self.is_divisible and not self.order and self._is_enabled("pieces"),
        )
