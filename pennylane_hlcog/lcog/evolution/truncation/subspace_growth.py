"""Which entries an evolution must hold: those that are large, and a rim of small ones round them.

It is the finite state projection of Munsky and Khammash, "The finite state projection algorithm
for the solution of the chemical master equation", for amplitudes. Following only the generator's
non-zero elements finds every conserved number and parity without naming it.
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

#: The share of one cut that the rim may hold. What lies beyond it is far less.
RIM_SHARE = 0.7
# All that an operator can reach is held from the start, if that is no more than these basis states.
_FEW_STATES = 256
_FEW_ENTRIES = 1600
_FEW_COPIES = 4  # columns and members, with which those entries still cost less than their space
_LONG_RUN = 1e4  # radians, past which even a small space is worth fitting closely
_WORTH_TIGHTENING = 0.8  # the fraction of the entries that would be left
# Gaps make a rim need entries some times finer than a cut, and the entries of two modes grow as
# about this power of that factor. From the first number on, it can be cheaper to fill the gaps.
_WORTH_FILLING, _ENTRIES_BY_FINENESS = 30.0, 0.25
# One growth multiplies the entries and the levels of a mode by at most these factors.
_MORE_ENTRIES, _MORE_LEVELS = 1.7, 1.25


def ordered(keys: Index) -> Index:
    """`np.unique`, whose hashing is several times slower than this."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]


def _levels(box: TruncatedOperators, digits: Sequence[Index]) -> tuple[int, ...]:
    count = len(box.sizes)
    return tuple(int(max(n.max() for n in digits[k::count])) + 1 for k in range(count))


def require_narrow(mode: object, levels: int, roof: float) -> None:
    if levels > roof:
        raise ResourceLimitExceeded(
            f"needs at least {levels:,} Fock levels for {mode_name(mode)} about the centre of its "
            f"bright light, and {roof:,.0f} are allowed",
            "The levels follow the state's width in phase space. Use fewer photons, a weaker "
            "nonlinearity or a shorter time.",
            raisable=False,
        )


@dataclass
class SubspaceGrowth:
    """Makes the spaces of one evolution. `sizing` has a label for each wire of the generator."""

    generator: Generator
    truncation: FockTruncation
    duration: float
    columns: int
    rotates: bool = True
    boldness: float = 1.0  # above 1 where each space is so costly that there must be few
    is_closed: bool = False  # whether the first space held all that can ever be reached

    @property
    def allowed(self) -> float:
        return RIM_SHARE * self.truncation.truncation_tol

    def floor(self, sizes: np.ndarray) -> float:
        """Entries below it are together too small to count."""
        return 0.3 * self.allowed / (1 + np.count_nonzero(sizes > self.allowed)) ** 0.5

    def _require(self, levels: tuple[int, ...]) -> None:
        labels, watch = self.truncation.labels, self.generator.watch
        for label, size, roof in zip(labels, levels, watch.roofs if watch else (), strict=False):
            require_narrow(label, size, roof)
        widest = max(range(len(levels)), key=lambda k: (labels[k] is not None, levels[k]))
        total = prod(levels) ** (1 + self.generator.density) * self.columns
        self.truncation.require_levels(widest, levels[widest], total)

    def space(self, box: TruncatedOperators, keys: Index) -> ActiveSubspace:
        if box.density:
            populations = ordered(np.concatenate(box.sides(keys))) * (box.count + 1)
            keys = np.concatenate([keys, box.mirrored(keys), populations])
        keys = ordered(keys)
        self._require(_levels(box, box.digits(keys)))
        space = ActiveSubspace(box, keys, self.duration * self.rotates)
        finer = steady_outflow(space, space.gaps, self.truncation.truncation_tol).max()
        states = space.sides[0][space.is_population]
        if finer < _WORTH_FILLING or len(states) ** 2 > finer**_ENTRIES_BY_FINENESS * space.size:
            return space
        return ActiveSubspace(box, self._reachable(box, keys, states), space.duration)

    def _roomier(self, sizes: tuple[int, ...], used: tuple[int, ...]) -> tuple[int, ...]:
        """Many modes get no level to spare, since their sizes multiply."""
        shifts = self.generator.shifts(used)
        hops, factor = (1, 1.0) if sum(map(bool, shifts)) > 3 else (3, _MORE_LEVELS**self.boldness)
        return tuple(
            max(size, ceil(factor * top) + min(hops * shift, shift + 4)) if shift else size
            for size, top, shift in zip(sizes, used, shifts, strict=True)
        )

    def _likely(self, sizes: tuple[int, ...]) -> tuple[int, ...]:
        """Levels to hold from the start, if that is cheaper than growing to them."""
        watch, none = self.generator.watch, (0,) * len(sizes)
        if watch is None or not watch.likely:
            return none
        levels = tuple(map(int, watch.likely))
        most = self._roomier(sizes, tuple(map(max, sizes, levels)))
        copies = max(self.columns * self.generator.batch / _FEW_COPIES, 1)
        # A ket gets no more levels than an operator, since idle levels make the steps stiff.
        is_small = prod(most) ** 2 * copies <= _FEW_ENTRIES
        return levels if is_small and np.less_equal(most, watch.roofs).all() else none

    def first(self, magnitudes: np.ndarray, sizes: tuple[int, ...]) -> ActiveSubspace:
        """For the size of each entry of an array with these levels."""
        self._require(sizes)
        floor, generator = self.floor(magnitudes), self.generator
        large = np.flatnonzero(magnitudes > floor) if magnitudes.max() > floor else np.zeros(1, int)
        digits = np.unravel_index(large, sizes * (1 + generator.density))
        likely = self._likely(sizes)
        box = TruncatedOperators(generator, self._roomier(sizes, tuple(map(max, sizes, likely))))
        keys = box.keys(digits)
        states = box.reach(ordered(np.concatenate(box.sides(keys))))
        self.is_closed = bool(box.is_inside[states].all())
        if self.is_closed and not box.density:
            return self.space(box, states)
        if self.is_closed and len(states) <= _FEW_STATES:
            return self.space(box, self._reachable(box, keys, states))
        is_long = np.ptp(xp.detach(box.energies).real[:, states]) * self.duration > _LONG_RUN
        found = None if is_long else self._with_more_levels(box, keys, keys, 2, likely)
        if found is None:
            sources = np.maximum(magnitudes[large] / floor, 2)
            found = self._spread(box, keys, keys, sources, 1, 4 * len(keys) + 200)
        return self.space(box, found)

    def grown(
        self,
        space: ActiveSubspace,
        boundary: TruncationBoundary,
        sizes: np.ndarray,
        haste: float,
        is_costly: bool,
    ) -> ActiveSubspace:
        """More entries beyond those of the rim whose weighted `sizes` are too large.

        A state that keeps moving is given `haste` times as many. A space whose steps are what
        `is_costly` is fitted closely.
        """
        floor = min(self.floor(sizes), 0.5 * sizes.max()) / self.boldness**7
        hot, box = np.flatnonzero(sizes > floor), space.box
        digits = box.digits(space.keys[boundary.entries[hot]])
        if (levels := self._roomier(box.sizes, _levels(box, digits))) != box.sizes:
            box = TruncatedOperators(self.generator, levels)
        hops = haste * (1 + 0.4 * log10(max(sizes.max() / self.allowed / 10, 1)))
        keys, front = box.keys(space.digits), box.keys(digits)
        # Each of several weak elements may carry too little, though together they do not.
        excess = sizes[hot] / (floor * boundary.near[hot])
        wider = None if is_costly else self._with_more_levels(box, keys, front, hops)
        while wider is None or len(wider) == len(keys):
            most = _MORE_ENTRIES**self.boldness * len(keys) + 100
            wider = self._spread(box, keys, front, excess, hops + (not is_costly), most)
            excess = 1e3 * excess
            assert np.isfinite(excess).all()
        return self.space(box, wider)

    def within(self, space: ActiveSubspace, levels: tuple[int, ...]) -> ActiveSubspace:
        """All that its entries can reach below these levels."""
        box = TruncatedOperators(self.generator, self._roomier(space.box.sizes, levels))
        return self.space(box, self._reachable(box, box.keys(space.digits), box.below(levels)))

    def tightened(self, space: ActiveSubspace, sizes: np.ndarray) -> ActiveSubspace | None:
        """The entries that are large and one rim, if that would be much cheaper."""
        box, large = space.box, space.keys[sizes > min(self.floor(sizes), 0.5 * sizes.max())]
        keys = self._spread(box, large, large, np.full(len(large), 2.0), 1, inf)
        keys = keys[find_keys(space.keys, keys)[1]]
        return self.space(box, keys) if len(keys) < _WORTH_TIGHTENING * space.size else None

    def _reachable(self, box: TruncatedOperators, keys: Index, states: Index) -> Index:
        """All that `keys` lead to among the entries on these basis states."""
        every = (states[:, None] * box.count + states).ravel() if box.density else states
        moves = list(box.moves(every))
        target, is_kept = find_keys(every, np.concatenate([each.target for each in moves]))
        source, target = np.concatenate([each.source for each in moves])[is_kept], target[is_kept]
        mirror = every.searchsorted(box.mirrored(every))
        target, source, seeds = (
            np.append(x, mirror[x]) for x in (target, source, every.searchsorted(keys))
        )
        return every[reachable_nodes(target, source, seeds, len(every))]

    def _with_more_levels(
        self,
        box: TruncatedOperators,
        keys: Index,
        front: Index,
        hops: float,
        least: Sequence[int] = (0,),
    ) -> Index | None:
        """All that can be reached some hops above the `front` and the `least` levels, if little.

        Making a small space costs more than its entries do, so it is not fitted closely.
        """
        top = np.maximum(_levels(box, box.digits(front)), least)
        top = np.where(box.shifts, top + np.minimum(box.shifts, 4) * round(hops), box.sizes)
        levels = np.minimum(np.maximum(top, _levels(box, box.digits(keys))), box.sizes).tolist()
        if prod(levels) ** (1 + box.density) > _FEW_ENTRIES:
            return None
        return self._reachable(box, keys, box.below(levels))

    def _spread(
        self,
        box: TruncatedOperators,
        keys: Index,
        front: Index,
        excess: np.ndarray,
        hops: float,
        most: float,
    ) -> Index:
        """`keys`, and what moves lead to from those in `front`.

        The entry with the largest `excess` over the floor spreads by so many hops, a smaller one
        by fewer, and none through an element too weak to matter in the time.
        """
        room = np.log(excess)
        if box.density:
            front, room = np.append(front, box.mirrored(front)), np.tile(room, 2)
        toll = room.max() / (hops - 0.5)
        keys = ordered(np.append(keys, box.mirrored(keys)))
        while len(front) and len(keys) < most:
            moves = list(box.moves(front))
            source, target, size = (np.concatenate([each[k] for each in moves]) for k in (0, 1, 3))
            # However short the time, a derivative by it sees the strongest elements.
            time = max(self.duration, 1 / size.max())
            left = room[source] + np.log(np.minimum(size * time, 1))
            is_new = (left >= 0) & ~find_keys(keys, target)[1]
            for side in box.sides(target):
                is_new &= box.is_inside[side]
            target, left = target[is_new], left[is_new] - toll
            if box.density:
                target, left = np.append(target, box.mirrored(target)), np.tile(left, 2)
            front, which = np.unique(target, return_inverse=True)
            np.maximum.at(room := np.full(len(front), -inf), which, left)
            keys = np.insert(keys, keys.searchsorted(front), front)
            front, room = front[room >= 0], room[room >= 0]
        return keys
