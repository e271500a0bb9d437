"""Many runs from one state, in groups that each have a generator of their own."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..gaussian.shifts import Frames
from ..runtime.indexing import Index
from ..runtime.limits import Limits, ResourceLimitExceeded
from ..runtime.parallel import on_executor, single_threaded
from ..runtime.progress import tracked
from .clicks import Clicks
from .currents import Currents
from .monitor import Monitor, in_frames
from .runs import Runs

# A group has about this many amplitudes, for levels that have grown to at least the second number.
_AMPLITUDES, _LIKELY_LEVELS, _MOST_RUNS = 1 << 15, 16, 500
# For each unit of `max_terms`. At its default the records take 512 MB, and as much to join them.
_RECORDED_PER_TERM = 32
_NUMBERS_PER_ARRAY = 8  # An empty NumPy array takes about as much memory as these complex numbers.


class Start(NamedTuple):
    """Columns X (entries, columns) with ρ = XX†, on some levels and in some frames."""

    x: np.ndarray
    sizes: tuple[int, ...]
    frames: Frames


class Records(NamedTuple):
    expectations: np.ndarray  # (runs, observables, times)
    currents: np.ndarray  # (runs, currents, times − 1)
    counts: np.ndarray  # (runs, clicks)
    click_times: np.ndarray  # in the order of the runs, then of the channels, then of time


def group_size(monitor: Monitor, sizes: Sequence[int], columns: int) -> int:
    """It depends on the problem alone, so that a seed gives the same runs on any workers."""
    pairs = zip(monitor.wires, sizes, strict=True)
    least = _LIKELY_LEVELS if len(monitor.modes) < 3 else 4
    entries = np.prod(
        [max(size, least * (wire in monitor.movable)) for wire, size in pairs], dtype=float
    )
    return int(
        np.clip(
            _AMPLITUDES // (entries * (entries / 4 if monitor.unseen else columns)), 1, _MOST_RUNS
        )
    )


def _group(
    monitor: Monitor,
    start: Start,
    times: np.ndarray,
    total: int,
    limits: Limits,
    count: int,
    rng: np.random.Generator,
) -> Records:
    columns = len(start.x) if monitor.unseen else start.x.shape[1]
    limits.require_entries(len(start.x) * columns * count, "Use fewer wires, or fewer photons.")
    x = start.x @ start.x.conj().T if monitor.unseen else start.x
    runs = Runs(monitor, x[..., None].repeat(count, 2), start.sizes, start.frames, limits)
    clicks = Clicks(runs, rng, float(times[-1]), keeps_times=True, is_mixture=True)
    homodyne, now = Currents(clicks, total), 0.0
    values = np.zeros((count, len(monitor.observables), len(times)), complex)
    sums = np.zeros((count, len(monitor.currents), len(times)))
    with single_threaded(), np.errstate(all="ignore"):
        for k, time in enumerate(times.tolist()):
            if monitor.currents:
                sums[..., k] = homodyne.advance(now, time)
            else:
                clicks.advance(now, time)
            for j, observable in enumerate(monitor.observables):
                own = runs.bound(
                    ("observable", j), partial(in_frames, ((0, observable),)), slice(None), None
                )
                values[:, j, k] = runs.mean(runs.x, own(runs.x))
            now = time
    none: Index = np.zeros(0, np.intp)
    which, channels, moments = map(
        np.concatenate, zip((none, none, none), *clicks.found or (), strict=True)
    )
    return Records(
        values, sums[..., 1:], clicks.counts, 1.0 * moments[np.lexsort((moments, channels, which))]
    )


def _require_room(monitor: Monitor, count: int, times: int, limits: Limits) -> None:
    """Check the arrays of `Records`, before any run is made."""
    series = max(len(monitor.observables) + len(monitor.currents), 1)
    # Each run also gets a list with an array for each counter, which Python stores at some cost.
    each_run = series * times + _NUMBERS_PER_ARRAY * (1 + len(monitor.clicks))
    allowed = limits.allowance(_RECORDED_PER_TERM)
    if count * each_run <= allowed:
        return
    most_runs = allowed // each_run
    most_times = times - -(-(count * each_run - allowed) // (count * series))
    remedies = [f"at most {most_runs:,} runs in one call"] * (most_runs > 0)
    remedies += [f"at most {most_times:,} times"] * (most_times > 1)
    raise ResourceLimitExceeded(
        f"needs {count * each_run:,} numbers for {count:,} runs at {times:,} times, and "
        f"{allowed:,} are allowed",
        f"Ask for {', or for '.join(remedies) or 'fewer runs and fewer times'}.",
    )


def recorded(
    monitor: Monitor,
    start: Start,
    times: np.ndarray,
    count: int,
    rng: np.random.Generator,
    limits: Limits,
) -> Records:
    _require_room(monitor, count, len(times), limits)
    groups = -(-count // group_size(monitor, start.sizes, start.x.shape[1]))
    groups += groups % 2 * (groups > 1)  # so that two workers are both busy
    counts = np.diff(np.linspace(0, count, groups + 1).round().astype(int)).tolist()
    task = partial(_group, monitor, start, times, count, limits)
    tasks = (
        partial(task, *pair) for pair in zip(counts, rng.spawn(groups), strict=True) if pair[0]
    )
    parts = tracked(on_executor(tasks), count, "runs", lambda part: len(part.counts))
    return Records(*map(np.concatenate, zip(*parts, strict=True)))
