"""Choose the entries that an evolution holds: the large ones, and a boundary of small ones.

The entries form a graph, whose edges are the generator's nonzero elements, or *moves*. A subspace
starts from the large entries of the state, and spreads a few *hops* along moves. When its
truncation boundary fills, it spreads further from there. Following only the nonzero elements finds
every conserved number and parity without naming it.

It is the finite state projection of Munsky and Khammash, "The finite state projection algorithm
for the solution of the chemical master equation", for amplitudes.

The numbers here are set by hand. `_BOUNDARY_SHARE` and `SubspaceGrowth.floor` affect accuracy,
since they decide what may be left out. The others affect only time, since the caller checks the
boundary of whatever subspace is chosen.

`sizes` holds a number of levels for each wire where it is a tuple, and a magnitude for each entry
where it is an array. The generator's `level_limits`, if it has one, gives the most levels that each
wire may have (its *ceiling*), and those that it is likely to fill.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, inf, log10, prod

import numpy as np

from ... import xp
from ...fock.fock_truncation import FockTruncation
from ...runtime.indexing import Index
from ...runtime.labels import mode_name
from ...runtime.limits import ResourceLimitExceeded
from ..generator import Generator
from .active_subspace import ActiveSubspace, find_keys
from .truncated_operators import TruncatedOperators, reachable_nodes
from .truncation_boundary import TruncationBoundary, steady_outflow

# The share of the truncation tolerance that the boundary may hold. What lies beyond it is taken to
# be far less. Set by hand. A larger share loses accuracy.
_BOUNDARY_SHARE = 0.7
# All that a density operator can reach is held from the start, up to this many basis states.
_FEW_STATES = 256
# A subspace of up to this many entries costs more to make than to step in, so it is made generous.
_FEW_ENTRIES = 1600
# That stays true with up to this many columns times batch members.
_FEW_COPIES = 4
# Past this many radians, even a small subspace is worth fitting closely.
_LONG_RUN = 1e4
# A subspace is shrunk only if less than this fraction of its entries would be left.
_WORTH_TIGHTENING = 0.8
# Missing coherences between held basis states (gaps) cause an error that builds up, so that the
# boundary must be some factor smaller than the tolerance. From this factor on, it can be cheaper to
# fill the gaps.
_WORTH_FILLING = 30.0
# If they are not filled, the entries of two modes grow as about this power of that factor.
_ENTRIES_BY_FINENESS = 0.25
# One growth stops spreading once it has multiplied the entries by this factor.
_MORE_ENTRIES = 1.7
# The truncated operators are built with this many times the levels that are in use.
_MORE_LEVELS = 1.25


def sorted_unique(keys: Index) -> Index:
    """The same as `np.unique`, whose hashing is several times slower than this."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]


def _levels_used(operators: TruncatedOperators, digits: Sequence[Index]) -> tuple[int, ...]:
    """The number of levels on each wire that holds entries with these digits, on ket and bra."""
    wires = len(operators.sizes)
    return tuple(int(max(side.max() for side in digits[k::wires])) + 1 for k in range(wires))


def require_levels_within_frame(mode: object, levels: int, ceiling: float) -> None:
    """Refuse if a mode needs more levels about its displaced frame than the `ceiling` allows."""
    if levels > ceiling:
        raise ResourceLimitExceeded(
            f"needs at least {levels:,} Fock levels for {mode_name(mode)} about the centre of its "
            f"bright light, and {ceiling:,.0f} are allowed",
            "The levels follow the state's width in phase space. Use fewer photons, a weaker "
            "nonlinearity or a shorter time.",
            raisable=False,
        )


@dataclass
class SubspaceGrowth:
    """Makes the active subspaces of one evolution.

    Attributes:
        generator: What evolves the state.
        truncation: The tolerance and limits, with a label for each wire of the generator.
        duration: The time of the evolution.
        columns: The number of vectors that evolve alike in each batch member.
        rotates: Whether the subspaces may use rotating frames.
        growth_exponent: The power to which `_MORE_ENTRIES` and `_MORE_LEVELS` are raised. It also
            lowers the size from which an entry of the boundary is spread from. It is above 1 where
            each subspace is so costly that there must be few.
        is_closed: Set by `first`, to whether the truncated operators hold all that can be reached.
    """

    generator: Generator
    truncation: FockTruncation
    duration: float
    columns: int
    rotates: bool = True
    growth_exponent: float = 1.0
    is_closed: bool = False

    @property
    def allowed(self) -> float:
        """The largest weighted norm that the truncation boundary may have."""
        return _BOUNDARY_SHARE * self.truncation.truncation_tol

    def floor(self, sizes: np.ndarray) -> float:
        """The magnitude below which entries are dropped.

        If those are about as many as the entries above `allowed`, their norm is at most about
        0.3 of `allowed`.
        """
        return 0.3 * self.allowed / (1 + np.count_nonzero(sizes > self.allowed)) ** 0.5

    def _require_within_limits(self, levels: tuple[int, ...]) -> None:
        """Refuse if a full array with these levels would be too large, and name its widest mode."""
        labels = self.truncation.labels
        level_limits = self.generator.level_limits
        for label, size, ceiling in zip(
            labels, levels, level_limits.ceilings if level_limits else (), strict=False
        ):
            require_levels_within_frame(label, size, ceiling)
        widest = max(range(len(levels)), key=lambda k: (labels[k] is not None, levels[k]))
        total = prod(levels) ** (1 + self.generator.density) * self.columns
        self.truncation.require_levels(widest, levels[widest], total)

    def space(self, operators: TruncatedOperators, keys: Index) -> ActiveSubspace:
        """The subspace of these entries.

        A density operator also gets their mirror images and populations, and if it is cheaper, all
        the entries that they can reach between the same basis states.
        """
        if operators.density:
            states = sorted_unique(np.concatenate(operators.sides(keys)))
            keys = np.concatenate([keys, operators.mirrored(keys), states * (operators.count + 1)])
        keys = sorted_unique(keys)
        self._require_within_limits(_levels_used(operators, operators.digits(keys)))
        subspace = ActiveSubspace(operators, keys, self.duration if self.rotates else 0.0)
        # The factor by which the gaps force the boundary to be smaller than the tolerance.
        fineness = steady_outflow(subspace, subspace.gaps, self.truncation.truncation_tol).max()
        states = subspace.sides[0][subspace.is_population]
        # Filling them takes up to states² entries, which is set against the cost of that fineness.
        if (
            fineness < _WORTH_FILLING
            or len(states) ** 2 > fineness**_ENTRIES_BY_FINENESS * subspace.size
        ):
            return subspace
        filled = self._reachable(operators, keys, states)
        return ActiveSubspace(operators, filled, subspace.duration)

    def _with_spare_levels(self, sizes: tuple[int, ...], used: tuple[int, ...]) -> tuple[int, ...]:
        """Levels for the truncated operators: at least `sizes`, with room to grow above `used`."""
        shifts = self.generator.shifts(used)
        # Many modes get room for only one hop, since their sizes multiply.
        has_many_modes = sum(map(bool, shifts)) > 3
        hops = 1 if has_many_modes else 3
        factor = 1.0 if has_many_modes else _MORE_LEVELS**self.growth_exponent
        return tuple(
            max(size, ceil(factor * top) + min(hops * shift, shift + 4)) if shift else size
            for size, top, shift in zip(sizes, used, shifts, strict=True)
        )

    def _likely_levels(self, sizes: tuple[int, ...]) -> tuple[int, ...]:
        """The levels that the state is expected to fill, or zeros if growing is cheaper."""
        level_limits = self.generator.level_limits
        no_levels = (0,) * len(sizes)
        if level_limits is None or not level_limits.likely_levels:
            return no_levels
        levels = tuple(map(int, level_limits.likely_levels))
        with_spare = self._with_spare_levels(sizes, tuple(map(max, sizes, levels)))
        copies = max(self.columns * self.generator.batch / _FEW_COPIES, 1)
        # A ket gets no more levels than an operator, since idle levels make the steps stiff.
        is_small = prod(with_spare) ** 2 * copies <= _FEW_ENTRIES
        return (
            levels
            if is_small and np.less_equal(with_spare, level_limits.ceilings).all()
            else no_levels
        )

    def first(self, magnitudes: np.ndarray, sizes: tuple[int, ...]) -> ActiveSubspace:
        """The first subspace, from the size of each entry of a full array with `sizes` levels."""
        self._require_within_limits(sizes)
        generator = self.generator
        floor = self.floor(magnitudes)
        large = np.flatnonzero(magnitudes > floor) if magnitudes.max() > floor else np.zeros(1, int)
        digits = np.unravel_index(large, sizes * (1 + generator.density))
        likely_levels = self._likely_levels(sizes)
        levels = self._with_spare_levels(sizes, tuple(map(max, sizes, likely_levels)))
        operators = TruncatedOperators(generator, levels)
        keys = operators.keys(digits)
        states = operators.reach(sorted_unique(np.concatenate(operators.sides(keys))))
        # If no path leads to the margin, holding all that can be reached leaves no boundary at all.
        self.is_closed = bool(operators.is_inside[states].all())
        if self.is_closed and not operators.density:
            return self.space(operators, states)
        if self.is_closed and len(states) <= _FEW_STATES:
            return self.space(operators, self._reachable(operators, keys, states))
        radians = np.ptp(xp.detach(operators.energies).real[:, states]) * self.duration
        is_long = radians > _LONG_RUN
        held = None if is_long else self._with_more_levels(operators, keys, keys, 2, likely_levels)
        if held is None:
            excess = np.maximum(magnitudes[large] / floor, 2)
            held = self._spread(operators, keys, keys, excess, 1, 4 * len(keys) + 200)
        return self.space(operators, held)

    def grown(
        self,
        subspace: ActiveSubspace,
        boundary: TruncationBoundary,
        sizes: np.ndarray,
        growth_factor: float,
        is_costly: bool,
    ) -> ActiveSubspace:
        """A larger subspace, with more entries beyond those of the boundary that are too large.

        Args:
            subspace: The present subspace.
            boundary: Its truncation boundary.
            sizes: The weighted size of each entry of the boundary.
            growth_factor: Multiplies the hops, for a state that keeps moving.
            is_costly: Whether steps cost more than making a subspace, which is then fitted closely.
        """
        floor = min(self.floor(sizes), 0.5 * sizes.max()) / self.growth_exponent**7
        too_large = np.flatnonzero(sizes > floor)
        operators = subspace.truncated_operators
        digits = operators.digits(subspace.keys[boundary.entries[too_large]])
        levels = self._with_spare_levels(operators.sizes, _levels_used(operators, digits))
        if levels != operators.sizes:
            operators = TruncatedOperators(self.generator, levels)
        # A boundary that is many decades too full needs more hops.
        hops = growth_factor * (1 + 0.4 * log10(max(sizes.max() / self.allowed / 10, 1)))
        keys = operators.keys(subspace.digits)
        front = operators.keys(digits)
        # `sizes` include the factor `near` for weak moves out. It is divided out here, since
        # `_spread` charges for a weak move itself.
        excess = sizes[too_large] / (floor * boundary.near[too_large])
        wider = None if is_costly else self._with_more_levels(operators, keys, front, hops)
        # Each of several weak moves may carry too little to be followed, though together they do
        # not. So the excess is raised until something is added.
        while wider is None or len(wider) == len(keys):
            most_keys = _MORE_ENTRIES**self.growth_exponent * len(keys) + 100
            spread_hops = hops if is_costly else hops + 1
            wider = self._spread(operators, keys, front, excess, spread_hops, most_keys)
            excess = 1e3 * excess
            assert np.isfinite(excess).all()
        return self.space(operators, wider)

    def within(self, subspace: ActiveSubspace, levels: tuple[int, ...]) -> ActiveSubspace:
        """The subspace of all that this one's entries can reach below these levels."""
        sizes = self._with_spare_levels(subspace.truncated_operators.sizes, levels)
        operators = TruncatedOperators(self.generator, sizes)
        keys = operators.keys(subspace.digits)
        return self.space(operators, self._reachable(operators, keys, operators.below(levels)))

    def tightened(self, subspace: ActiveSubspace, sizes: np.ndarray) -> ActiveSubspace | None:
        """The entries of large `sizes` and one hop more; None unless that is much smaller."""
        operators = subspace.truncated_operators
        large = subspace.keys[sizes > min(self.floor(sizes), 0.5 * sizes.max())]
        keys = self._spread(operators, large, large, np.full(len(large), 2.0), 1, inf)
        _, is_held = find_keys(subspace.keys, keys)
        keys = keys[is_held]
        is_worthwhile = len(keys) < _WORTH_TIGHTENING * subspace.size
        return self.space(operators, keys) if is_worthwhile else None

    def _reachable(self, operators: TruncatedOperators, keys: Index, states: Index) -> Index:
        """The keys that `keys` lead to, by moves among the entries on these basis states."""
        candidates = states
        if operators.density:
            candidates = (states[:, None] * operators.count + states).ravel()
        by_product = list(operators.moves(candidates))
        target, is_within = find_keys(candidates, np.concatenate([m.target for m in by_product]))
        source = np.concatenate([moves.source for moves in by_product])[is_within]
        target = target[is_within]
        mirror = candidates.searchsorted(operators.mirrored(candidates))
        target, source, seeds = (
            np.append(nodes, mirror[nodes])
            for nodes in (target, source, candidates.searchsorted(keys))
        )
        return candidates[reachable_nodes(target, source, seeds, len(candidates))]

    def _with_more_levels(
        self,
        operators: TruncatedOperators,
        keys: Index,
        front: Index,
        hops: float,
        fewest_levels: Sequence[int] = (0,),
    ) -> Index | None:
        """Grow by whole levels, and return the keys; or None if there could be many.

        Each mode gets the levels of the entries in `front`, or `fewest_levels` if that is more, and
        as many again as these hops can add. All that `keys` can reach within those is taken. Making
        a small subspace costs more than its entries do, so it is not worth fitting closely.
        """
        top = np.maximum(_levels_used(operators, operators.digits(front)), fewest_levels)
        added = np.minimum(operators.shifts, 4) * round(hops)
        top = np.where(operators.shifts, top + added, operators.sizes)
        in_use = _levels_used(operators, operators.digits(keys))
        levels = np.minimum(np.maximum(top, in_use), operators.sizes).tolist()
        if prod(levels) ** (1 + operators.density) > _FEW_ENTRIES:
            return None
        return self._reachable(operators, keys, operators.below(levels))

    def _spread(
        self,
        operators: TruncatedOperators,
        keys: Index,
        front: Index,
        excess: np.ndarray,
        hops: float,
        most_keys: float,
    ) -> Index:
        """Add to `keys` what moves lead to from those in `front`, until there are `most_keys`.

        Each entry of the front has a budget, the logarithm of its `excess` over the floor. A hop
        costs a fixed amount, set so that the largest budget lasts for `hops`. A move too weak to
        act fully in the time also costs the logarithm of how far it falls short.
        """
        budget = np.log(excess)
        if operators.density:
            front = np.append(front, operators.mirrored(front))
            budget = np.tile(budget, 2)
        # A hop is paid for after it is taken. The half keeps a whole number of hops from ending on
        # a budget of exactly zero, which would allow one more.
        cost_of_hop = budget.max() / (hops - 0.5)
        keys = sorted_unique(np.append(keys, operators.mirrored(keys)))
        while len(front) and len(keys) < most_keys:
            by_product = list(operators.moves(front))
            source = np.concatenate([moves.source for moves in by_product])
            target = np.concatenate([moves.target for moves in by_product])
            size = np.concatenate([moves.size for moves in by_product])
            # However short the time, a derivative with respect to it sees the strongest moves.
            time = max(self.duration, 1 / size.max())
            remaining = budget[source] + np.log(np.minimum(size * time, 1))
            is_new = (remaining >= 0) & ~find_keys(keys, target)[1]
            for side in operators.sides(target):
                is_new &= operators.is_inside[side]
            target = target[is_new]
            remaining = remaining[is_new] - cost_of_hop
            if operators.density:
                target = np.append(target, operators.mirrored(target))
                remaining = np.tile(remaining, 2)
            # An entry that several moves reach keeps the best of their budgets.
            front, position_in_front = np.unique(target, return_inverse=True)
            budget = np.full(len(front), -inf)
            np.maximum.at(budget, position_in_front, remaining)
            keys = np.insert(keys, keys.searchsorted(front), front)
            goes_on = budget >= 0
            front = front[goes_on]
            budget = budget[goes_on]
        return keys
