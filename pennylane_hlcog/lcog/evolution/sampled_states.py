"""The states at the requested times, as one array with no more levels than they fill."""

from math import prod

import numpy as np

from ..runtime.indexing import Index
from .integrator import AcceptedStep, Integrator, largest_entry_norms
from .truncation.active_subspace import ActiveSubspace

_TAIL_SHARE = 0.1  # of one cut
# The numbers that are evaluated together when a step is read at many times. It is set by hand to
# keep them within tens of megabytes, and changes no result.
READ_AT_ONCE = 1 << 21


class SampledStates:
    """Result i is member `member[i]` at the time `stops[stop[i]]`."""

    def __init__(self, integrator: Integrator, member: Index, stop: Index) -> None:
        self.integrator, self.member, self.stop = integrator, member, stop
        self.levels = integrator.first.levels  # the most that any step has held
        self._order = stop.argsort(kind="stable")
        self._firsts = stop[self._order].searchsorted(np.arange(len(integrator.stops) + 1))
        self._parts: dict[int, tuple[ActiveSubspace, list[Index], list[np.ndarray]]] = {}

    def add(self, leg: AcceptedStep) -> None:
        if id(leg.space) not in self._parts:
            self._parts[id(leg.space)] = leg.space, [], []
            self.levels = tuple(map(max, self.levels, leg.space.levels))
        # A step gives every member at each time, though each may be wanted at only one of them.
        stops_at_once = max(READ_AT_ONCE // leg.step.start.size, 1)
        for first in range(leg.stops.start, leg.stops.stop, stops_at_once):
            last = min(first + stops_at_once, leg.stops.stop)
            which = self._order[self._firsts[first] : self._firsts[last]]
            states = leg.step.at(self.integrator.stops[first:last] - leg.start)
            _, indices, values = self._parts[id(leg.space)]
            indices.append(which)
            values.append(states[self.stop[which] - first, self.member[which]])

    def _filled(self, space: ActiveSubspace, y: np.ndarray) -> tuple[tuple[int, ...], float]:
        """The levels that hold all but a negligible tail, and the size of that tail."""
        sizes, levels, lost = largest_entry_norms(y) ** 2, [], 0.0
        allowed = _TAIL_SHARE * self.integrator.truncation.truncation_tol / len(space.levels)
        for digits, shift in zip(space.digits, space.box.shifts, strict=False):
            weights = np.bincount(digits, sizes)[::-1]
            populations = np.bincount(digits, np.sqrt(sizes) * space.is_population)[::-1]
            tails = (1 + space.density) * np.sqrt(weights.cumsum()) + populations.cumsum()
            spare = min(int(tails.searchsorted(allowed)), len(tails) - 1) if shift else 0
            levels.append(len(tails) - spare)
            lost += float(tails[spare - 1]) if spare else 0.0
        return tuple(levels), lost

    def joined(self, trims: bool) -> tuple[np.ndarray, tuple[int, ...]]:
        integrator, parts, lost = self.integrator, [], 0.0
        pairs = zip(integrator.given_sizes, integrator.truncation.labels, strict=False)
        final = tuple(size if label is None or not trims else 1 for size, label in pairs)
        for space, indices, values in self._parts.values():
            if indices:
                which, y = np.concatenate(indices), np.concatenate(values)
                y = space.rotated(y, integrator.stops[self.stop[which]], self.member[which])
                levels, tail = self._filled(space, y) if trims else (space.levels, 0.0)
                final, lost = tuple(map(max, final, levels)), max(lost, tail)
                parts.append((space, which, y))
        integrator.truncation.charge(lost * float(integrator.norms.max()))
        result = None
        for space, which, y in parts:
            entries = (
                integrator.to_entries(space, y) * integrator.norms[self.member[which], None, None]
            )
            if result is None:
                shape = len(self.stop), prod(final) ** (1 + space.density), entries.shape[2]
                result = np.zeros(shape, complex)
            own, places = space.located(final)
            result[which[:, None], places] = entries.take(own, 1)
        assert result is not None
        return result, final
