"""The state that a constant master equation tends to, in Fock form.

The mean over a very long time, σ(σ − G)⁻¹, keeps what never decays, and takes one sparse LU. It is
the answer if each conserved sector has one steady state and nothing else lasts. Otherwise the
answer depends on the way there, and the state is evolved until it stops.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import prod

import numpy as np
from scipy import sparse

from ... import xp
from ...fock.axes import known, with_levels
from ...fock.fock_truncation import FockTruncation
from ...runtime.error_estimates import EPSILON, Cause, ErrorEstimate
from ...runtime.errors import NoSteadyState, no_derivative
from ...runtime.indexing import Index
from ...runtime.limits import FINE_CUT, ResourceLimitExceeded
from ...xp import Array
from ..generator import Generator
from ..integrator import largest_entry_norms
from ..propagators.rational_krylov import sparse_lu_solver, sparse_lu_work
from ..semiclassical.classical_motion import classical_fixed_points, written_levels
from ..truncation.active_subspace import ActiveSubspace, find_keys
from ..truncation.subspace_growth import SubspaceGrowth
from ..truncation.truncation_boundary import TruncationBoundary, trace_norm
from .attractors import UNHELD_ATTRACTOR, unseen_attractors
from .backward_euler import settled
from .solver_noise import fading_part, without_solver_noise

#: σ, over the fastest rate. A mode that decays less than a thousand times faster is taken to last.
SHIFT, _LASTING = 1e-15, 1e-6
_PASSES = 6  # each of which leaves at most a thousandth of what decays
# A loose cut could miss a second well beyond a valley, which an endless time would fill.
_LOOSEST_CUT = 1e-6
_MOST_ENTRIES = 150_000  # past which an LU takes minutes
# A space this large whose rim still holds this much of the state is not converging.
_MANY_ENTRIES, _FULL_RIM = 80_000, 1e-3
_LIFTED = 100.0  # times what is allowed: a probe that moves so much has lost the degeneracy
_DOUBTFUL = 30.0  # times the outflow: a rate that needs a finer cut to be believed
_MOST_SEEDED = 40_000  # entries, to hold a classical resting point from the start
#: The entries, and the products in their LU, to spend on a well that the first solution did not
#: see. Both are tuned to some seconds' work. Past them, that well is warned of.
ENTRIES_FOR_UNSEEN_WELLS, WORK_FOR_UNSEEN_WELLS = 100_000, 5e9
# The outflow over the slowest rate is about the error that truncation makes in the shares of two
# wells. Past this many cuts, each well is given room. With tol=0, that is the promised 1e-9.
_LEAKY = 1e3

UNRESOLVED = ErrorEstimate(
    Cause.LONG_EVOLUTION,
    1.0,
    "The master equation has several steady states, or a rate below what rounding can resolve, so "
    "t=np.inf gives the state that lasts until such a rate acts. Use decay_rates to see the slow "
    "rates, or a finite t.",
    {},
)


class ShiftedResolvent:
    """σ(σ − G)⁻¹ in one space, on complex entries (batch, entries)."""

    def __init__(self, space: ActiveSubspace) -> None:
        self.space, matrix = space, space.unpacked_matrix
        norms = abs(matrix).sum(1).reshape(space.batch, -1).max(1)
        self.shift = SHIFT * np.where(norms > 0, norms, 1.0)[:, None]
        self._solve = sparse_lu_solver(sparse.diags_array(self.shift.repeat(space.size)) - matrix)
        self.sector = np.unique(space.box.sectors[space.sides[0]], return_inverse=True)[1]

    def resolvent(self, x: np.ndarray, kind: str = "N") -> np.ndarray:
        return self._solve(np.ravel(x + 0j), kind).reshape(x.shape)

    def summed(self, x: np.ndarray) -> np.ndarray:
        """For each entry, the sum over its sector."""
        return np.asarray(xp.segment_sum(x, self.sector, self.sector.max() + 1)[:, self.sector])

    def normalised(self, x: np.ndarray) -> np.ndarray:
        traces = self.summed(x * self.space.is_population)
        return np.asarray(x / np.where(traces != 0, traces, 1))

    def state(self, seed: np.ndarray) -> np.ndarray:
        """With a unit trace in each sector that the seed has."""
        for _ in range(_PASSES):
            seed = self.normalised(self.resolvent(seed))
        return 0.5 * (seed + seed[:, self.space.mirror].conj())

    def lasting(self, sizes: np.ndarray, state: np.ndarray) -> float:
        """What is left of a random operator with entries of these sizes, and no trace."""
        x = sizes * np.random.default_rng(0).normal(size=sizes.shape)
        before = np.linalg.norm(x, axis=1) + 1e-300
        for _ in range(2):
            x = self.shift * self.resolvent(x - state * self.summed(x * self.space.is_population))
        x = x - state * self.summed(x * self.space.is_population)
        return float((np.linalg.norm(x, axis=1) / before).max())


class SteadyState:
    """For x of shape (batch, entries, columns), on these levels."""

    def __init__(
        self, x: Array, sizes: tuple[int, ...], truncation: FockTruncation, generator: Generator
    ) -> None:
        self.x, self.sizes, self.truncation, self.generator = x, sizes, truncation, generator
        self.time = 10 / float(generator.slowest_damping.min())
        own = replace(truncation, truncation_tol=min(truncation.truncation_tol, _LOOSEST_CUT))
        self.growth = SubspaceGrowth(
            generator, own, self.time, x.shape[2], rotates=False, boldness=2.0
        )
        count, magnitudes = prod(sizes), largest_entry_norms(known(x))
        magnitudes = magnitudes / magnitudes.max()
        populations = np.zeros(count * count)
        populations[:: count + 1] = magnitudes[:: count + 1]
        self._given = np.flatnonzero(magnitudes > self.growth.floor(magnitudes))
        space = self.growth.first(populations, sizes)
        states = np.unravel_index(space.box.reach(space.sides[0]), space.box.outer)
        self.wells = classical_fixed_points(generator, np.transpose(states))
        #: Whether a well may lie where the state's own tail does not lead.
        self.has_hidden_well = bool(self.wells.has_hidden.any())
        self.has_unheld_well = False
        space = self._with_resting_points(space)
        try:
            self._solve(space, populations)
            if (wider := self._with_unseen_wells()) is not None:
                self._solve(wider, populations)
        except ResourceLimitExceeded as exceeded:
            remedy = (
                "It may have no steady state, as when gain exceeds loss. Add loss that grows with "
                "the photons, or use a finite t."
            )
            raise ResourceLimitExceeded(str(exceeded), remedy, raisable=False) from None

    def _with_resting_points(self, space: ActiveSubspace) -> ActiveSubspace:
        """A bistable system has a second well that nothing near the first one shows."""
        least = np.maximum(space.levels, self.wells.levels)
        if prod(least.tolist()) ** 2 > _MOST_SEEDED:
            least = np.array(space.levels)
        wanted = np.maximum(least, written_levels(self.generator))
        while (wanted > least).any() and prod(wanted.tolist()) ** 2 > _MOST_SEEDED:
            wanted[np.argmax(wanted * (wanted > least))] -= 1
        levels = tuple(wanted.tolist())
        return space if levels == space.levels else self.growth.within(space, levels)

    def _with_unseen_wells(self) -> ActiveSubspace | None:
        """A space that also holds the wells which the solution has not seen, if there are any."""
        space, sizes = self.mean.space, np.abs(self.state)
        slowest_rate = (
            self.mean.shift.min() / (self.mean.lasting(sizes, self.state) + 1e-300) ** 0.5
        )
        is_leaky = self.outflow > _LEAKY * self.truncation.truncation_tol * slowest_rate
        unseen = unseen_attractors(space, sizes, is_leaky)
        self.has_unheld_well = not unseen.is_complete
        if not unseen.levels.any():
            return None
        self.has_hidden_well = True
        levels = tuple(np.maximum(space.levels, unseen.levels).tolist())
        if prod(levels) ** 2 <= ENTRIES_FOR_UNSEEN_WELLS:
            with suppress(ResourceLimitExceeded):
                wider = self.growth.within(space, levels)
                if wider.size <= space.size:
                    return None
                if sparse_lu_work(wider.unpacked_matrix)[0] <= WORK_FOR_UNSEEN_WELLS * space.batch:
                    return wider
        self.has_unheld_well = True
        return None

    def _solve(self, space: ActiveSubspace, populations: np.ndarray) -> None:
        growth, haste = self.growth, 2.0
        while True:
            seed, (own, places) = np.zeros((space.batch, space.size)), space.located(self.sizes)
            seed[:, own] = populations[places]
            self.mean, boundary = (
                ShiftedResolvent(space),
                TruncationBoundary(space, self.time, growth.truncation),
            )
            self.seed, self.state = seed, self.mean.state(seed)
            sizes = boundary.weighted(np.abs(self.state).max(0)[boundary.entries], 0.0)
            if (held := trace_norm(sizes, boundary.is_population)) <= growth.allowed:
                self.outflow = float(np.linalg.norm(self.state * space.exits, axis=1).max())
                self.truncation.charge(held * float(np.abs(known(self.x)).max()), is_proven=False)
                return
            is_full = not np.abs(self.state[:, boundary.entries]).sum(1).max() < _FULL_RIM
            if space.size > (_MANY_ENTRIES if is_full else _MOST_ENTRIES):
                raise ResourceLimitExceeded(f"finds no steady state within {space.levels} levels")
            haste = min(1.5 * haste, 64) if is_full else 7.0
            space = growth.grown(
                space, boundary, np.nan_to_num(sizes, nan=1, posinf=1), haste, False
            )

    def _given_keys(self) -> Index:
        box = self.mean.space.box
        return box.keys(np.unravel_index(self._given, self.sizes * 2))

    def joins_sectors(self) -> bool:
        """Whether the state at hand has a coherence that might last, or turn for ever."""
        box = self.mean.space.box
        return bool(
            np.not_equal(*(box.sectors[side] for side in box.sides(self._given_keys()))).any()
        )

    def lasting(self) -> float:
        """As `ShiftedResolvent.lasting`, also for the entries coupled to no population."""
        space, box, state = self.mean.space, self.mean.space.box, self.state
        sizes = np.abs(state) + self.seed
        if self.has_hidden_well or any(written_levels(self.generator)):
            # A well that fills too slowly to show in the state may empty more slowly still.
            sizes = sizes + space.is_population / np.count_nonzero(space.is_population)
        if xp.traced(*self.generator.arrays):  # a derivative leads to wherever a probe has gone
            sizes = sizes + np.roll(sizes, len(sizes) // 2, 0)
        found = self.mean.lasting(sizes, state)
        filled = np.isin(space.components, space.components[space.is_population])
        if find_keys(space.keys[filled], self._given_keys())[1].all():
            return found
        states = space.sides[0][space.is_population]
        sizes = np.abs(state[:, space.is_population]) ** 0.5
        peak, sectors = sizes.max(0), box.sectors[states]
        floor = self.growth.allowed ** (1 if len(states) ** 2 > _MOST_SEEDED else 4)
        ket, bra = ((np.outer(peak, peak) > floor) & np.equal.outer(sectors, sectors)).nonzero()
        keys = states[ket] * box.count + states[bra]
        whole = ActiveSubspace(box, keys)
        others = ~np.isin(whole.components, whole.components[whole.is_population])
        if not others.any():
            return found
        weights = (sizes[:, ket] * sizes[:, bra])[:, others]
        return max(
            found, ShiftedResolvent(ActiveSubspace(box, keys[others])).lasting(weights, 0 * weights)
        )

    def is_dark(self) -> bool:
        """Whether no jump acts in it, so that its degeneracy is exact."""
        space, rate, size = self.mean.space, 0.0, 1e-300
        for k, (target, source, places) in enumerate(space.links):
            if len(places) > 1:
                flow = (space.elements(k) * self.state[:, source])[:, space.is_population[target]]
                rate, size = rate + flow.sum(1).real, size + np.abs(flow).sum(1)
        return bool(
            np.all(np.abs(rate) <= 1e-10 * size + self.truncation.truncation_tol**2 / self.time)
        )

    def misses_a_well(self) -> bool:
        if self.growth.is_closed:
            return False  # Every state that can be reached is held.
        wells = self.wells
        needed = np.where(wells.has_hidden, wells.levels, wells.photons[1].max(0) - 1)
        return bool((needed > self.mean.space.levels).any())

    def result(self) -> tuple[Array, tuple[int, ...]]:
        """Each sector's steady state, with the weight that x gave that sector."""
        mean, space, state = self.mean, self.mean.space, self.state
        is_population = space.is_population

        def response(b: np.ndarray) -> np.ndarray:
            z = 0 * b
            for _ in range(_PASSES):
                z = b + mean.shift * z
                z = mean.resolvent(z - self.state * mean.summed(z * is_population))
                z = z - self.state * mean.summed(z * is_population)
            return z

        def adjoint(g: np.ndarray) -> np.ndarray:
            z = 0 * g
            for _ in range(_PASSES):
                z = g + mean.shift * z
                z = mean.resolvent(z - is_population * mean.summed(z * self.state.conj()), "H")
                z = z - is_population * mean.summed(z * self.state.conj())
            return z

        # Each pass makes one more order of the derivatives right.
        for _ in range(xp.orders_wanted(*self.generator.arrays)):
            state = self.state + xp.linear(space.change(state), 0 * self.state, response, adjoint)
        own, places = space.located(self.sizes)
        own, places = own[is_population[own]], places[is_population[own]]
        weights = xp.segment_sum(
            xp.take(self.x, places, 1), mean.sector[own], mean.sector.max() + 1
        )
        pairs = zip(space.levels, self.sizes, self.truncation.labels, strict=False)
        levels = tuple(size if label is None else own for own, size, label in pairs)
        entries = state[..., None] * xp.take(weights, mean.sector, 1)
        return xp.segment_sum(entries, space.located(levels)[1], prod(levels) ** 2), levels


Evolve = Callable[
    [Array, tuple[int, ...], FockTruncation, Generator, Array], tuple[Array, tuple[int, ...]]
]


def solve_steady_state(
    x: Array,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    evolve: Evolve,
) -> tuple[Array, tuple[int, ...]]:
    """Return the steady state and its levels. `evolve` is used if it depends on the way there."""
    steady = _steady_state(x, sizes, truncation, generator, evolve)
    assert steady is not None
    return steady


def steady_state_without_evolving(
    x: Array, sizes: tuple[int, ...], truncation: FockTruncation, generator: Generator
) -> tuple[Array, tuple[int, ...]] | None:
    """Return the steady state and its levels, or None if it depends on the way there."""
    return _steady_state(x, sizes, truncation, generator, None)


def _steady_state(
    x: Array,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    evolve: Evolve | None,
) -> tuple[Array, tuple[int, ...]] | None:
    found = SteadyState(x, sizes, truncation, generator)
    lasting = found.lasting()
    # What flows out of the rim could make a conserved quantity seem to decay that slowly.
    # A finer cut is costly, and would not settle a result that a distant well leaves in doubt.
    is_doubtful = _DOUBTFUL * found.outflow * lasting**0.5 > found.mean.shift.min()
    is_incomplete = found.has_unheld_well or found.misses_a_well()
    if truncation.truncation_tol > FINE_CUT and is_doubtful and not is_incomplete:
        truncation.truncation_tol = FINE_CUT
        return _steady_state(x, sizes, truncation, generator, evolve)
    is_degenerate = not lasting < _LASTING
    is_traced = xp.traced(*generator.arrays)
    is_finite = found.growth.is_closed and found.mean.space.has_one_scale(
        np.abs(found.state).max(0)
    )
    is_unresolved = is_degenerate and not (is_finite or found.is_dark())
    # Evolving could not wait for two wells to mix, and the mean over a long time does no worse.
    is_switching = is_unresolved and found.has_hidden_well and not is_traced
    is_unique = not ((is_degenerate and not is_switching) or found.joins_sectors())
    if not is_unique and generator.batch > 1 + is_traced:
        return _one_by_one(x, sizes, truncation, generator, evolve, 1 + is_traced)
    if is_unresolved:
        truncation.error = truncation.error.with_estimates([UNRESOLVED])
    elif is_incomplete:
        truncation.error = truncation.error.with_estimates([UNHELD_ATTRACTOR])
    if is_unique:
        truncation.error = truncation.error.with_rounding(0.1 * EPSILON / SHIFT * lasting**0.5)
        if not is_degenerate:
            found.state = without_solver_noise(found.mean, found.state)
        return found.result()
    if evolve is None:
        return None
    norm, time = float(found.mean.shift.max()) / SHIFT, found.time
    state, plain = known(x), generator.with_arrays(xp.untraced)
    # The smallest entries are slow to follow in time, so the wait is found without them.
    coarse_limits = replace(truncation.limits, truncation_tol=FINE_CUT)
    skips_the_way = truncation.limits.is_graded and not (is_traced or xp.traced(x))
    while True:
        # The times have no common measure, so that nothing periodic can pass for steady.
        own = replace(truncation, truncation_tol=min(truncation.truncation_tol, 1e-11))
        if skips_the_way:
            own = replace(truncation, truncation_tol=FINE_CUT, limits=coarse_limits)
        later = [evolve(state, sizes, own, plain, np.full(1, time))]
        later.append(evolve(*later[0], own, plain, np.full(1, time * 0.618033989)))
        gaps, allowed = _distances(*later), max(1e-10, 10 * EPSILON * norm * time)
        # Under a gradient, the second half of the batch has its trained terms shaken.
        if (gaps[: len(gaps) // (1 + is_traced) or None] <= allowed).all():
            if gaps.max() > _LIFTED * allowed:
                raise no_derivative()
            if skips_the_way:
                if (limit := settled(state, sizes, truncation, generator, time)) is not None:
                    return limit
                skips_the_way = False
                continue
            final, levels = evolve(x, sizes, truncation, generator, np.full(1, 2 * time))
            fading = fading_part(*later[0], known(final), levels)
            if np.abs(fading).max() <= truncation.truncation_tol:
                return final - fading, levels
            # Weak light may have lain under what was fading. Evolving again brings it back.
            return evolve(final - fading, levels, truncation, generator, np.full(1, time))
        if (time := 20 * time) * norm * EPSILON > 1e-5:
            raise NoSteadyState("part of it is undamped, or decays too slowly to tell")


def _one_by_one(
    x: Array,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    evolve: Evolve | None,
    ways: int,
) -> tuple[Array, tuple[int, ...]] | None:
    """Members may differ in what they conserve. Each stays with its probe, if it has one."""
    groups = np.arange(generator.batch).reshape(ways, -1).T
    parts = []
    for group in groups:
        start = xp.take(x, group % x.shape[0], 0)
        steady = _steady_state(start, sizes, truncation, generator.members(group), evolve)
        if steady is None:
            return None
        parts.append(steady)
    final = tuple(np.max([levels for _, levels in parts], 0).tolist())
    joined = xp.concatenate([with_levels(y, levels * 2, final * 2) for y, levels in parts], 0)
    return xp.take(joined, groups.ravel().argsort(), 0), final


def _distances(
    first: tuple[np.ndarray, tuple[int, ...]], second: tuple[np.ndarray, tuple[int, ...]]
) -> np.ndarray:
    common = tuple(map(slice, map(min, first[1], second[1]))) * 2
    one, other = (x.reshape(len(x), *sizes * 2, -1)[:, *common] for x, sizes in (first, second))
    gaps, sizes = (np.linalg.norm(x.reshape(len(x), -1), axis=1) for x in (one - other, one))
    return np.asarray(gaps / (sizes + 1e-300))
