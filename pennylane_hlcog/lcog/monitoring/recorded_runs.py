"""Many runs from one state, with what each has recorded: its means, its currents and its clicks.

The runs are divided into *groups*. A group is advanced as one array (see `runs`), and is one task
for a worker. Each group has a random generator of its own, and the division depends on the problem
alone, so a seed gives the same runs on any number of workers.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..gaussian.shifts import Frames
from ..runtime.limits import Limits, ResourceLimitExceeded
from ..runtime.parallel import on_executor, single_threaded
from ..runtime.progress import tracked
from .clicks import ClickRound, Clicks
from .currents import Currents
from .monitor import Monitor, in_frames
from .runs import ALL_RUNS, Runs

# The size of a group. These are set by hand. A wrong value costs time, and any change alters which
# runs a seed gives.

# A group has about this many amplitudes.
_AMPLITUDES = 1 << 15
# A group has at most this many runs.
_MOST_RUNS = 500
# A mode is expected to grow to at least this many levels.
_LIKELY_LEVELS = 16
# From this many modes on, each is expected to stay smaller.
_MANY_MODES = 3
# The levels that are expected then.
_LIKELY_LEVELS_OF_MANY = 4
# A group of density operators may have this many times the amplitudes of a group of kets.
_DENSITY_ALLOWANCE = 4

# The numbers that may be recorded, for each unit of `max_terms`. At its default the records take
# 512 MB, and as much again to join them. Set by hand; past it the call is refused.
_RECORDED_PER_TERM = 32
# An empty NumPy array takes about as much memory as this many complex numbers.
_NUMBERS_PER_ARRAY = 8


class Start(NamedTuple):
    """The state ρ = XX† from which every run starts."""

    kets: np.ndarray  # X, with the axes (entries, columns)
    sizes: tuple[int, ...]  # the levels of each of the monitor's wires
    frames: Frames


class Records(NamedTuple):
    """What some runs have recorded. The records of two groups join along the first axes."""

    expectations: np.ndarray  # (runs, observables, times)
    currents: np.ndarray  # (runs, detectors, times − 1), integrated between neighbouring times
    counts: np.ndarray  # (runs, counters)
    click_times: np.ndarray  # every click, in the order of the runs, then the counters, then time


def recorded(
    monitor: Monitor,
    start: Start,
    times: np.ndarray,
    count: int,
    rng: np.random.Generator,
    limits: Limits,
) -> Records:
    """Make `count` runs from time 0, and record them at these increasing `times`."""
    _require_room(monitor, count, len(times), limits)
    largest_group = group_size(monitor, start.sizes, start.kets.shape[1])
    group_count = _divided_up(count, largest_group)
    if group_count > 1 and group_count % 2:
        group_count += 1  # An even number keeps two workers both busy.
    group_edges = np.linspace(0, count, group_count + 1).round().astype(int)
    groups = zip(np.diff(group_edges).tolist(), rng.spawn(group_count), strict=True)
    tasks = (
        partial(_record_group, monitor, start, times, count, limits, run_count, group_rng)
        for run_count, group_rng in groups
        if run_count
    )
    by_group = tracked(on_executor(tasks), count, "runs", lambda records: len(records.counts))
    return Records(*map(np.concatenate, zip(*by_group, strict=True)))


def group_size(monitor: Monitor, sizes: Sequence[int], columns: int) -> int:
    """Return how many runs to advance at once, from kets with these levels and so many columns."""
    likely = _LIKELY_LEVELS if len(monitor.modes) < _MANY_MODES else _LIKELY_LEVELS_OF_MANY
    grown_sizes = [
        max(size, likely) if wire in monitor.movable else size
        for wire, size in zip(monitor.wires, sizes, strict=True)
    ]
    entries = np.prod(grown_sizes, dtype=float)
    charged_columns = entries / _DENSITY_ALLOWANCE if monitor.unseen else columns
    return int(np.clip(_AMPLITUDES // (entries * charged_columns), 1, _MOST_RUNS))


def _record_group(
    monitor: Monitor,
    start: Start,
    times: np.ndarray,
    total_runs: int,
    limits: Limits,
    count: int,
    rng: np.random.Generator,
) -> Records:
    """Make and record one group of `count` runs, out of `total_runs` in all."""
    runs = _identical_runs(monitor, start, count, limits)
    clicks = Clicks(runs, rng, float(times[-1]), keeps_times=True, is_mixture=True)
    homodyne = Currents(clicks, total_runs)
    expectations = np.zeros((count, len(monitor.observables), len(times)), complex)
    currents = np.zeros((count, len(monitor.currents), len(times)))
    now = 0.0
    # A step that is too long may overflow. It is then taken again, so that needs no warning.
    with single_threaded(), np.errstate(all="ignore"):
        for k, time in enumerate(times.tolist()):
            if monitor.currents:
                currents[..., k] = homodyne.advance(now, time)
            else:
                clicks.advance(now, time)
            for j, observable in enumerate(monitor.observables):
                expand = partial(in_frames, ((0, observable),))
                operator = runs.operator(("observable", j), expand, ALL_RUNS, None)
                expectations[:, j, k] = runs.mean(runs.states, operator(runs.states))
            now = time
    # The current from time 0 to the first of the times is not returned.
    return Records(expectations, currents[..., 1:], clicks.counts, _sorted_times(clicks.rounds))


def _identical_runs(monitor: Monitor, start: Start, count: int, limits: Limits) -> Runs:
    """Return `count` copies of the start: as kets, or as density operators if a jump is unseen."""
    kets = start.kets
    columns = len(kets) if monitor.unseen else kets.shape[1]
    limits.require_entries(len(kets) * columns * count, "Use fewer wires, or fewer photons.")
    state = kets @ kets.conj().T if monitor.unseen else kets
    return Runs(monitor, state[..., None].repeat(count, 2), start.sizes, start.frames, limits)


def _sorted_times(rounds: list[ClickRound]) -> np.ndarray:
    """Return the times of all the clicks, sorted by run, then by counter, then by time."""
    if not rounds:
        return np.zeros(0)
    runs, counters, times = map(np.concatenate, zip(*rounds, strict=True))
    return np.asarray(times[np.lexsort((times, counters, runs))], float)


def _divided_up(total: int, divisor: int) -> int:
    """Divide two whole numbers, rounding upwards."""
    return -(-total // divisor)


def _require_room(monitor: Monitor, count: int, time_count: int, limits: Limits) -> None:
    """Refuse, before any run is made, if the arrays of `Records` would be too large."""
    per_time = max(len(monitor.observables) + len(monitor.currents), 1)
    # Each run also gets a list with an array for each counter, which Python stores at some cost.
    per_run = per_time * time_count + _NUMBERS_PER_ARRAY * (1 + len(monitor.clicks))
    needed = count * per_run
    allowed = limits.allowance(_RECORDED_PER_TERM)
    if needed <= allowed:
        return
    most_runs = allowed // per_run
    most_times = time_count - _divided_up(needed - allowed, count * per_time)
    remedies = []
    if most_runs > 0:
        remedies.append(f"at most {most_runs:,} runs in one call")
    if most_times > 1:
        remedies.append(f"at most {most_times:,} times")
    raise ResourceLimitExceeded(
        f"needs {needed:,} numbers for {count:,} runs at {time_count:,} times, and "
        f"{allowed:,} are allowed",
        f"Ask for {', or for '.join(remedies) or 'fewer runs and fewer times'}.",
    )
