"""Read the states at the requested times from an integrator's steps, and put them in one array.

A step gives the state at any time within it, so a series of times needs no extra steps. But each
state comes in the active subspace, the interaction picture and the normalisation of its step. This
module undoes those, and writes the states on one product basis, with no more levels than they fill.
"""

from math import prod
from typing import NamedTuple

import numpy as np

from ..runtime.indexing import Index
from .integrator import AcceptedStep, Integrator, largest_entry_norms
from .outcomes import Evolved
from .truncation.active_subspace import ActiveSubspace

# The share of the truncation tolerance that trimming the top levels may lose. It is set by hand:
# more loses accuracy, and less keeps more levels.
_TAIL_SHARE = 0.1
# The numbers that are evaluated together when a step is read at many times. It is set by hand to
# keep them within tens of megabytes, and changes no result.
READ_AT_ONCE = 1 << 21


class _Readings(NamedTuple):
    """The results that were read in one subspace, a few at a time: their indices and vectors."""

    space: ActiveSubspace
    indices: list[Index]
    vectors: list[np.ndarray]


class SampledStates:
    """Collects result i, which is the batch member `member[i]` at `integrator.stops[stop[i]]`.

    Attributes:
        levels: For each wire, the most levels that any step so far has had.
    """

    def __init__(self, integrator: Integrator, member: Index, stop: Index) -> None:
        self.integrator = integrator
        self.member = member
        self.stop = stop
        self.levels = integrator.first.levels
        # The results at the stops from j to k are _by_time[_first_at[j] : _first_at[k]].
        self._by_time = stop.argsort(kind="stable")
        self._first_at = stop[self._by_time].searchsorted(np.arange(len(integrator.stops) + 1))
        self._readings: dict[int, _Readings] = {}  # by the id of the subspace

    def add(self, accepted: AcceptedStep) -> None:
        """Read the results whose times fall within a step."""
        space, stops = accepted.space, accepted.stops
        if id(space) not in self._readings:
            self._readings[id(space)] = _Readings(space, [], [])
            self.levels = tuple(map(max, self.levels, space.levels))
        readings = self._readings[id(space)]
        # A step gives every member at each time, though each may be wanted at only one of them.
        stops_at_once = max(READ_AT_ONCE // accepted.step.start.size, 1)
        for first in range(stops.start, stops.stop, stops_at_once):
            last = min(first + stops_at_once, stops.stop)
            results = self._by_time[self._first_at[first] : self._first_at[last]]
            states = accepted.step.at(self.integrator.stops[first:last] - accepted.start)
            readings.indices.append(results)
            readings.vectors.append(states[self.stop[results] - first, self.member[results]])

    def _filled_levels(self, space: ActiveSubspace, y: np.ndarray) -> tuple[tuple[int, ...], float]:
        """Return the levels that hold all of y but a negligible tail, and the size of that tail."""
        squared_sizes = largest_entry_norms(y) ** 2
        allowed = _TAIL_SHARE * self.integrator.truncation.truncation_tol / len(space.levels)
        sides = 2 if space.density else 1
        levels, lost = [], 0.0
        for photons, shift in zip(space.digits, space.truncated_operators.shifts, strict=False):
            # tails[k] is the size of the top k + 1 levels. An operator loses them on both sides,
            # and its populations add up in the trace norm.
            weights = np.bincount(photons, squared_sizes)[::-1]
            populations = np.bincount(photons, np.sqrt(squared_sizes) * space.is_population)[::-1]
            tails = sides * np.sqrt(weights.cumsum()) + populations.cumsum()
            # A qubit, or a mode whose photons the generator does not change, keeps all its levels.
            empty_levels = min(int(tails.searchsorted(allowed)), len(tails) - 1) if shift else 0
            levels.append(len(tails) - empty_levels)
            if empty_levels:
                lost += float(tails[empty_levels - 1])
        return tuple(levels), lost

    def joined(self, trims: bool) -> Evolved:
        """Return all the results, as one array (results, entries, columns) with its levels.

        With `trims`, the empty top levels of the modes are dropped, and that error is recorded.
        """
        integrator = self.integrator
        # A qubit, whose label is None, always keeps the levels that it came with.
        labelled = zip(integrator.given_sizes, integrator.truncation.labels, strict=False)
        sizes = tuple(size if label is None or not trims else 1 for size, label in labelled)
        parts, lost = [], 0.0
        for space, indices, vectors in self._readings.values():
            if not indices:
                continue
            results = np.concatenate(indices)
            times = integrator.stops[self.stop[results]]
            y = space.rotated(np.concatenate(vectors), times, self.member[results])
            levels, tail = self._filled_levels(space, y) if trims else (space.levels, 0.0)
            sizes = tuple(map(max, sizes, levels))
            lost = max(lost, tail)
            parts.append((space, results, y))
        integrator.truncation.charge(lost * float(integrator.norms.max()))

        amplitudes = None
        for space, results, y in parts:
            norms = integrator.norms[self.member[results], None, None]
            entries = integrator.to_entries(space, y) * norms
            if amplitudes is None:
                entry_count = prod(sizes) ** (2 if space.density else 1)
                amplitudes = np.zeros((len(self.stop), entry_count, entries.shape[2]), complex)
            in_subspace, in_basis = space.located(sizes)
            amplitudes[results[:, None], in_basis] = entries.take(in_subspace, 1)
        assert amplitudes is not None
        return Evolved(amplitudes, sizes)
