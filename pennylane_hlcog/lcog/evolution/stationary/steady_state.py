"""The state that a constant master equation dρ/dt = Gρ tends to, in Fock form.

A *sector* is a set of basis states that no operator of G joins to any other, so that its
probability is conserved. Usually each sector has one steady state, and nothing else lasts. Then

    ρ(∞) = Σ over sectors of (the sector's initial probability) × (its steady state),

and the steady states come from one sparse LU of σ − G, for a tiny σ (`shifted_resolvent.py`).

`SteadyState` finds them on a subspace of the entries of ρ, which grows until its truncation
boundary is empty. An empty boundary does not exclude a second attractor beyond a valley, which an
infinite time would fill. So the subspace starts out holding the classical fixed points, and
`attractors.py` searches for others afterwards.

`solve_steady_state` then decides whether that formula holds. It estimates the slowest non-zero rate
γ from how much of a random traceless operator survives the *long-time mean* σ (σ − G)⁻¹. That is
applied twice, and so leaves a fraction of about (σ/γ)².

- If γ is well above σ, and ρ has no coherence between sectors, the formula holds.
- If γ is lost in rounding because two distant attractors hardly mix, the formula is still used,
  with a warning. No evolution could wait that long either.
- Otherwise the limit depends on the way there, and `evolved_limit.py` evolves the state.

Under a gradient, the second half of the batch are *perturbed copies* of the first, in which the
trained terms are moved a little. They make the subspace hold the entries that a derivative needs.
"""

from contextlib import suppress
from dataclasses import replace
from math import prod

import numpy as np

from ... import xp
from ...fock.axes import concrete_value, with_levels
from ...fock.fock_truncation import FockTruncation
from ...runtime.error_estimates import EPSILON, Cause, ErrorEstimate
from ...runtime.indexing import Index
from ...runtime.limits import DEFAULT_TRUNCATION_TOL, ResourceLimitExceeded
from ...xp import Array
from ..generator import Generator
from ..integrator import largest_entry_norms
from ..propagators.rational_krylov import sparse_lu_work
from ..semiclassical.classical_motion import classical_fixed_points, matrix_levels
from ..truncation.active_subspace import ActiveSubspace, find_keys
from ..truncation.subspace_growth import SubspaceGrowth
from ..truncation.truncation_boundary import TruncationBoundary, trace_norm
from .attractors import UNHELD_ATTRACTOR, unseen_attractors
from .evolved_limit import Evolve, StateOnLevels, limit_by_evolving
from .shifted_resolvent import SHIFT, ShiftedResolvent
from .solver_noise import without_solver_noise

# A surviving fraction (σ/γ)² above this means that something lasts: it decays less than a thousand
# times faster than σ. It is set by hand, and a larger one needs more passes of inverse iteration.
_LASTING = 1e-6
# The rounding error of a steady state, in units of ε ‖G‖/γ. Set by hand, it decides only a warning.
_ROUNDING_FACTOR = 0.1
# The duration, in lifetimes of the weakest jump, for which the truncation boundary is weighted, and
# for which a state is first evolved. It is set by hand.
_LIFETIMES = 10
# The loosest truncation tolerance. It is set by hand. A looser one could miss a second attractor
# beyond a valley, which an infinite time would fill.
_LOOSEST_TOLERANCE = 1e-6
# The entries past which an LU takes minutes. It is set by hand, and more are refused.
_MOST_ENTRIES = 150_000
# A truncation boundary that holds this much of the state is full. It is set by hand, for time.
_FULL_BOUNDARY = 1e-3
# A subspace with this many entries whose boundary is still full is not converging, and is refused.
# It is set by hand.
_MANY_ENTRIES = 80_000
# A hop adds the entries that one element of G leads to. A growth makes about this many, or more if
# the boundary is many decades too full. While it is full, the number is multiplied by the factor
# that follows before each growth, up to the most. All are set by hand, and change only the time.
_FIRST_HOPS = 2.0
_HOPS_GROWTH = 1.5
_MOST_HOPS = 64
# The hops once only a tail is missing. It is set by hand, and changes only the time.
_HOPS_FOR_A_TAIL = 7.0
# The `growth_exponent` of `SubspaceGrowth`. Each subspace costs an LU, so it grows in few large
# steps. It is set by hand, for time.
_GROWTH_EXPONENT = 2.0
# A slowest rate below this many times the outflow through the boundary may be made by that outflow,
# and is checked with a finer tolerance. It is set by hand, and a larger one costs time.
_OUTFLOW_MARGIN = 30.0
# The most entries to spend on holding the classical fixed points from the start. It is set by hand.
# A fixed point that does not fit is left to the later search, or is warned of.
_MOST_SEEDED = 40_000
#: The entries to spend on an attractor that the first solution did not see. It is tuned to some
#: seconds' work. Past it, that attractor is warned of.
ENTRIES_FOR_UNSEEN_WELLS = 100_000
#: The same for the products in the LU of those entries.
WORK_FOR_UNSEEN_WELLS = 5e9
# The outflow over the slowest rate is about the error that truncation makes in the shares of two
# attractors. Past this many truncation tolerances, each attractor is given room. At the default
# tolerance, `DEFAULT_TRUNCATION_TOL`, that is 1e-9, the error of cuts above which the manual
# promises a warning.
_LEAKY = 1e3
# A state is dark if its rate of jumps cancels to this fraction of the terms in it. It is set by
# hand, and decides whether a degeneracy is taken to be exact.
_DARK = 1e-10

UNRESOLVED = ErrorEstimate(
    Cause.LONG_EVOLUTION,
    1.0,
    "The master equation has several steady states, or a rate below what rounding can resolve, so "
    "t=np.inf gives the state that lasts until such a rate acts. Use decay_rates to see the slow "
    "rates, or a finite t.",
    {},
)


class SteadyState:
    """The steady state of each sector that an initial state occupies, and tests of its uniqueness.

    Args:
        initial: The density operator, (batch, entries, columns). The entries run over the ket's and
            the bra's levels of the generator's wires, and the columns over everything else.
        sizes: The levels of each of those wires.
        truncation: The tolerance and the limits. It is charged with the truncation error.
        generator: G.

    Attributes:
        solver: The factorised σ − G, on the final subspace.
        state: (batch, entries) on that subspace, with a unit trace in each occupied sector.
        outflow: The rate at which that state leaves through the truncation boundary.
        has_hidden_attractor: Whether an attractor may lie where the state's tail does not lead.
        has_unheld_attractor: Whether the later search left one that is neither held nor excluded.
    """

    def __init__(
        self,
        initial: Array,
        sizes: tuple[int, ...],
        truncation: FockTruncation,
        generator: Generator,
    ) -> None:
        self.initial = initial
        self.sizes = sizes
        self.truncation = truncation
        self.generator = generator
        self.time = _LIFETIMES / float(generator.slowest_damping.min())
        tolerance = min(truncation.truncation_tol, _LOOSEST_TOLERANCE)
        self.growth = SubspaceGrowth(
            generator,
            replace(truncation, truncation_tol=tolerance),
            self.time,
            initial.shape[2],
            rotates=False,
            growth_exponent=_GROWTH_EXPONENT,
        )

        magnitudes = largest_entry_norms(concrete_value(initial))
        magnitudes = magnitudes / magnitudes.max()
        self._initial_entries = np.flatnonzero(magnitudes > self.growth.floor(magnitudes))
        # Only the populations seed the solution. They are the diagonal of the flattened matrix.
        dimension = prod(sizes)
        populations = np.zeros(dimension * dimension)
        populations[:: dimension + 1] = magnitudes[:: dimension + 1]
        subspace = self.growth.first(populations, sizes)

        reachable = np.unravel_index(
            subspace.truncated_operators.reach(subspace.sides[0]),
            subspace.truncated_operators.outer,
        )
        self.fixed_points = classical_fixed_points(generator, np.transpose(reachable))
        self.has_hidden_attractor = bool(self.fixed_points.has_hidden_attractor.any())
        self.has_unheld_attractor = False
        subspace = self._with_fixed_points(subspace)
        try:
            self._solve(subspace, populations)
            wider = self._with_unseen_attractors()
            if wider is not None:
                self._solve(wider, populations)
        except ResourceLimitExceeded as exceeded:
            remedy = (
                "It may have no steady state, as when gain exceeds loss. Add loss that grows with "
                "the photons, or use a finite t."
            )
            raise ResourceLimitExceeded(str(exceeded), remedy, raisable=False) from None

    def _with_fixed_points(self, subspace: ActiveSubspace) -> ActiveSubspace:
        """Widen the subspace to the classical fixed points, and to the levels of any matrices.

        A bistable system has a second fixed point that nothing near the first one shows. A term
        that is given as an explicit matrix on Fock levels has no classical motion, so its attractor
        may lie anywhere within those levels.
        """
        required = np.maximum(subspace.levels, self.fixed_points.levels)
        if prod(required.tolist()) ** 2 > _MOST_SEEDED:
            required = np.array(subspace.levels)
        # The levels that matrices are written on are added as far as they fit. The largest of them
        # is given up first.
        wanted = np.maximum(required, matrix_levels(self.generator))
        while (wanted > required).any() and prod(wanted.tolist()) ** 2 > _MOST_SEEDED:
            wanted[np.argmax(np.where(wanted > required, wanted, 0))] -= 1
        levels = tuple(wanted.tolist())
        return subspace if levels == subspace.levels else self.growth.within(subspace, levels)

    def _solve(self, subspace: ActiveSubspace, populations: np.ndarray) -> None:
        """Solve on a growing subspace until its boundary is empty, and set the attributes."""
        growth = self.growth
        hops = _FIRST_HOPS
        while True:
            in_subspace, in_initial = subspace.located(self.sizes)
            self._seed = np.zeros((subspace.batch, subspace.size))
            self._seed[:, in_subspace] = populations[in_initial]
            self.solver = ShiftedResolvent(subspace)
            boundary = TruncationBoundary(subspace, self.time, growth.truncation)
            self.state = self.solver.steady_state(self._seed)

            on_boundary = np.abs(self.state[:, boundary.entries])
            boundary_errors = boundary.weighted(on_boundary.max(0), 0.0)
            error = trace_norm(boundary_errors, boundary.is_population)
            if error <= growth.allowed:
                self.outflow = float(np.linalg.norm(self.state * subspace.exits, axis=1).max())
                scale = float(np.abs(concrete_value(self.initial)).max())
                self.truncation.charge(error * scale, is_proven=False)
                return

            # The test is written so that NaN counts as full.
            is_full = not on_boundary.sum(1).max() < _FULL_BOUNDARY
            if subspace.size > (_MANY_ENTRIES if is_full else _MOST_ENTRIES):
                raise ResourceLimitExceeded(
                    f"finds no steady state within {subspace.levels} levels"
                )
            hops = min(_HOPS_GROWTH * hops, _MOST_HOPS) if is_full else _HOPS_FOR_A_TAIL
            finite_errors = np.nan_to_num(boundary_errors, nan=1, posinf=1)
            subspace = growth.grown(subspace, boundary, finite_errors, hops, is_costly=False)

    def _with_unseen_attractors(self) -> ActiveSubspace | None:
        """Return a subspace that also holds the attractors which the solution has not seen.

        It is None if there are none, or if they cost too much. The two flags say which.
        """
        subspace = self.solver.subspace
        magnitudes = np.abs(self.state)
        surviving = self.solver.surviving_fraction(magnitudes, self.state)
        slowest_rate = self.solver.shift.min() / (surviving + 1e-300) ** 0.5
        is_leaky = self.outflow > _LEAKY * self.truncation.truncation_tol * slowest_rate
        unseen = unseen_attractors(subspace, magnitudes, is_leaky)
        self.has_unheld_attractor = not unseen.is_complete
        if not unseen.levels.any():
            return None

        self.has_hidden_attractor = True
        levels = tuple(np.maximum(subspace.levels, unseen.levels).tolist())
        if prod(levels) ** 2 <= ENTRIES_FOR_UNSEEN_WELLS:
            with suppress(ResourceLimitExceeded):
                wider = self.growth.within(subspace, levels)
                if wider.size <= subspace.size:
                    return None
                work = sparse_lu_work(wider.unpacked_matrix)[0]
                if work <= WORK_FOR_UNSEEN_WELLS * subspace.batch:
                    return wider
        self.has_unheld_attractor = True
        return None

    def _initial_keys(self) -> Index:
        """Return the keys of the initial state's entries that are not negligible."""
        digits = np.unravel_index(self._initial_entries, self.sizes * 2)
        return self.solver.subspace.truncated_operators.keys(digits)

    def joins_sectors(self) -> bool:
        """Whether the initial state has a coherence between sectors, which might never decay."""
        operators = self.solver.subspace.truncated_operators
        kets, bras = operators.sides(self._initial_keys())
        return bool((operators.sectors[kets] != operators.sectors[bras]).any())

    def surviving_fraction(self) -> float:
        """Estimate (σ/γ)², for the slowest non-zero rate γ that could matter to this state."""
        subspace = self.solver.subspace
        magnitudes = np.abs(self.state) + self._seed
        if self.has_hidden_attractor or any(matrix_levels(self.generator)):
            # An attractor that fills too slowly to show in the state may empty more slowly still.
            # So every population is tested.
            uniform = subspace.is_population / np.count_nonzero(subspace.is_population)
            magnitudes = magnitudes + uniform
        if xp.traced(*self.generator.arrays):
            # A derivative leads to wherever a member's perturbed copy has gone.
            magnitudes = magnitudes + np.roll(magnitudes, len(magnitudes) // 2, 0)
        surviving = self.solver.surviving_fraction(magnitudes, self.state)

        # The subspace grew from the populations alone. A symmetry can leave some coherences of the
        # initial state coupled to none of them, and those need a test of their own.
        coupled_keys = subspace.keys[_is_coupled_to_populations(subspace)]
        _, is_tested = find_keys(coupled_keys, self._initial_keys())
        if is_tested.all():
            return surviving
        return max(surviving, self._surviving_coherences())

    def _surviving_coherences(self) -> float:
        """Return the surviving fraction of the coherences that no population is coupled to.

        A lasting coherence between two basis states is at most √(p p'), for their steady
        populations. So it is tested at that size, and only where that size is not negligible.
        """
        subspace = self.solver.subspace
        operators = subspace.truncated_operators
        basis_states = subspace.sides[0][subspace.is_population]
        amplitudes = np.abs(self.state[:, subspace.is_population]) ** 0.5  # (batch, basis states)
        peaks = amplitudes.max(0)
        sectors = operators.sectors[basis_states]
        # Truncating a coherence damps it, so far smaller ones are kept where that is cheap.
        is_cheap = len(basis_states) ** 2 <= _MOST_SEEDED
        negligible = self.growth.allowed**4 if is_cheap else self.growth.allowed
        is_kept = (np.outer(peaks, peaks) > negligible) & np.equal.outer(sectors, sectors)
        kets, bras = is_kept.nonzero()
        keys = basis_states[kets] * operators.count + basis_states[bras]

        is_uncoupled = ~_is_coupled_to_populations(ActiveSubspace(operators, keys))
        if not is_uncoupled.any():
            return 0.0
        magnitudes = (amplitudes[:, kets] * amplitudes[:, bras])[:, is_uncoupled]
        solver = ShiftedResolvent(ActiveSubspace(operators, keys[is_uncoupled]))
        return solver.surviving_fraction(magnitudes, 0 * magnitudes)

    def is_dark(self) -> bool:
        """Whether the steady state has no jumps, Σ tr(LρL†) = 0, so that a degeneracy is exact."""
        subspace = self.solver.subspace
        jump_rate = 0.0
        scale = 1e-300
        for product, (target, source, factors) in enumerate(subspace.links):
            # Only the products LρL† have a factor on each side.
            if len(factors) > 1:
                flows = subspace.elements(product) * self.state[:, source]
                into_populations = flows[:, subspace.is_population[target]]
                jump_rate = jump_rate + into_populations.sum(1).real
                scale = scale + np.abs(into_populations).sum(1)
        from_truncation = self.truncation.truncation_tol**2 / self.time
        return bool(np.all(np.abs(jump_rate) <= _DARK * scale + from_truncation))

    def resolves_every_rate(self) -> bool:
        """Whether nothing is truncated, and the coefficients are too alike to hide a slow rate."""
        subspace = self.solver.subspace
        return self.growth.is_closed and subspace.has_one_scale(np.abs(self.state).max(0))

    def misses_a_fixed_point(self) -> bool:
        """Whether a classical fixed point lies beyond the levels that are held."""
        if self.growth.is_closed:
            return False  # Every state that can be reached is held.
        points = self.fixed_points
        # A hidden one needs room for its tail. Any other is reached by the state's own tail.
        most_photons = points.photons[1].max(0)  # Index 0 has the fewest, and index 1 the most.
        needed = np.where(points.has_hidden_attractor, points.levels, most_photons - 1)
        return bool((needed > self.solver.subspace.levels).any())

    def _traced_state(self) -> Array:
        """Return `state`, with its derivatives by the generator's trained weights.

        The LU is not differentiated. Instead, let δG be the traced G less its value, which is zero
        but has derivatives. Then (G + δG) ρ = 0 is solved by the iteration ρ ← ρ₀ − G⁻¹ δG ρ, and
        each pass makes one more order of the derivatives right.
        """
        solver = self.solver
        steady = self.state

        def response(source: np.ndarray) -> np.ndarray:
            return solver.response(source, steady)

        def adjoint(cotangent: np.ndarray) -> np.ndarray:
            return solver.adjoint_response(cotangent, steady)

        state = steady
        for _ in range(xp.orders_wanted(*self.generator.arrays)):
            state = steady + xp.linear(solver.subspace.change(state), 0 * steady, response, adjoint)
        return state

    def result(self) -> StateOnLevels:
        """Return the sum of the sectors' steady states, each with its initial weight."""
        subspace = self.solver.subspace
        sector = self.solver.sector
        state = self._traced_state()

        in_subspace, in_initial = subspace.located(self.sizes)
        is_population = subspace.is_population[in_subspace]
        populations = xp.take(self.initial, in_initial[is_population], 1)
        # (batch, sectors, columns): the partial trace of the initial state within each sector.
        weights = xp.segment_sum(populations, sector[in_subspace[is_population]], sector.max() + 1)
        entries = state[..., None] * xp.take(weights, sector, 1)

        # A qubit has no label, and keeps its two levels even if one is empty.
        wires = zip(subspace.levels, self.sizes, self.truncation.labels, strict=False)
        levels = tuple(given if label is None else used for used, given, label in wires)
        _, in_result = subspace.located(levels)
        return xp.segment_sum(entries, in_result, prod(levels) ** 2), levels


def _is_coupled_to_populations(subspace: ActiveSubspace) -> np.ndarray:
    """Whether the generator joins each entry, in any number of hops, to some population."""
    return np.isin(subspace.components, subspace.components[subspace.is_population])


def solve_steady_state(
    x: Array,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    evolve: Evolve,
) -> StateOnLevels:
    """Return the limit of the density operator x, and its levels.

    The arguments are as for `SteadyState`. `evolve` is used if the limit depends on the way there.
    """
    limit = _limit(x, sizes, truncation, generator, evolve)
    assert limit is not None
    return limit


def steady_state_without_evolving(
    x: Array, sizes: tuple[int, ...], truncation: FockTruncation, generator: Generator
) -> StateOnLevels | None:
    """Return what `solve_steady_state` does, or None if the limit depends on the way there."""
    return _limit(x, sizes, truncation, generator, None)


def _limit(
    initial: Array,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    evolve: Evolve | None,
) -> StateOnLevels | None:
    """Choose among the module's three cases. The last gives None if there is no `evolve`."""
    steady = SteadyState(initial, sizes, truncation, generator)
    surviving = steady.surviving_fraction()
    shift_over_rate = surviving**0.5  # σ/γ
    may_miss_attractor = steady.has_unheld_attractor or steady.misses_a_fixed_point()

    # What flows out through the truncation boundary could make a conserved quantity seem to decay
    # at the rate γ. A finer tolerance tells the two apart. It is costly, and would not settle a
    # result that a distant attractor leaves uncertain.
    may_be_outflow = _OUTFLOW_MARGIN * steady.outflow * shift_over_rate > steady.solver.shift.min()
    if (
        truncation.truncation_tol > DEFAULT_TRUNCATION_TOL
        and may_be_outflow
        and not may_miss_attractor
    ):
        truncation.truncation_tol = DEFAULT_TRUNCATION_TOL
        return _limit(initial, sizes, truncation, generator, evolve)

    is_traced = xp.traced(*generator.arrays)
    is_degenerate = not surviving < _LASTING
    # A degeneracy may be exact, or only a rate that is too slow for double precision.
    is_unresolved = is_degenerate and not (steady.resolves_every_rate() or steady.is_dark())
    # Evolving could not wait for two attractors to mix, and the long-time mean does no worse.
    is_slow_switching = is_unresolved and steady.has_hidden_attractor and not is_traced
    depends_on_the_way = (is_degenerate and not is_slow_switching) or steady.joins_sectors()

    group_size = 2 if is_traced else 1
    if depends_on_the_way and generator.batch > group_size:
        return _member_by_member(initial, sizes, truncation, generator, evolve, group_size)
    if is_unresolved:
        truncation.error = truncation.error.with_estimates([UNRESOLVED])
    elif may_miss_attractor:
        truncation.error = truncation.error.with_estimates([UNHELD_ATTRACTOR])

    if not depends_on_the_way:
        rounding = _ROUNDING_FACTOR * EPSILON / SHIFT * shift_over_rate
        truncation.error = truncation.error.with_rounding(rounding)
        if not is_degenerate:
            steady.state = without_solver_noise(steady.solver, steady.state)
        return steady.result()
    if evolve is None:
        return None
    fastest_rate = float(steady.solver.shift.max()) / SHIFT
    return limit_by_evolving(
        initial, sizes, truncation, generator, evolve, steady.time, fastest_rate
    )


def _member_by_member(
    initial: Array,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    evolve: Evolve | None,
    group_size: int,
) -> StateOnLevels | None:
    """Find the limit of each batch member apart, since they may differ in what they conserve.

    With a `group_size` of 2, each member stays together with its perturbed copy.
    """
    groups = np.arange(generator.batch).reshape(group_size, -1).T
    limits = []
    for group in groups:
        start = xp.take(initial, group % initial.shape[0], 0)
        limit = _limit(start, sizes, truncation, generator.members(group), evolve)
        if limit is None:
            return None
        limits.append(limit)
    most_levels = tuple(np.max([levels for _, levels in limits], 0).tolist())
    padded = [with_levels(state, levels * 2, most_levels * 2) for state, levels in limits]
    return xp.take(xp.concatenate(padded, 0), groups.ravel().argsort(), 0), most_levels
