"""Master equations as single runs: each member of the batch gets a history of clicks."""

from dataclasses import dataclass

import numpy as np

from ...evolution.generator import Generator
from ...evolution.integrate import as_columns
from ...monitoring.clicks import Clicks
from ...monitoring.monitor import Monitor, SeenBy
from ...monitoring.recorded_runs import Start, group_size
from ...monitoring.runs import Runs
from ...runtime.labels import Label, Labels, without
from ...runtime.parallel import single_threaded
from ...state.columns import with_plain_kets
from ...state.density import reduced
from ...state.frame_changes import frames_of, unframed, with_frames, without_dim_frames
from ...state.model import State
from ..measurement.feedback import Feedback, Wanted

# The weight of a starting mixture that is left out. Given a run's record, that weight is the same
# on average. So by Markov's inequality it passes 1e-6, a run's accuracy, in at most 1e-6 of runs.
_LEFT_OUT = 1e-12


def _laid_out(state: State, monitor: Monitor) -> State:
    state = unframed(with_plain_kets(state, monitor.modes), without(monitor.modes, monitor.movable))
    return state.with_register(state.register.unpin(without(monitor.wires, monitor.modes)))


def start_of(state: State, monitor: Monitor) -> Start:
    """For one member. Whatever the monitored wires are entangled with stays as columns."""
    state = _laid_out(reduced(state, monitor.wires, "monitor"), monitor)
    rows = state.register
    x, sizes, _ = as_columns(rows.tensor(), list(map(rows.axis, monitor.wires)), len(monitor.wires))
    kets = _likely_kets(x[0])
    # The kets that were left out may have been all that filled the top levels.
    tensor = kets.reshape(*sizes, -1)
    for axis, wire in enumerate(monitor.wires):
        if wire in monitor.modes and not monitor.matrix_levels[axis]:
            weights = (np.abs(np.moveaxis(tensor, axis, 0)) ** 2).reshape(sizes[axis], -1).sum(1)
            filled = np.flatnonzero(weights > _LEFT_OUT**2 * weights.sum())
            tensor = tensor.take(np.arange(filled[-1] + 1), axis)
    kets = tensor.reshape(-1, kets.shape[1])
    return Start(kets, tensor.shape[:-1], frames_of(state, monitor.modes))


def _likely_kets(columns: np.ndarray) -> np.ndarray:
    """The eigenvectors of ρ = XX†, times the roots of their weights, but for the least likely.

    A run's means are those of the whole mixture, given its record. So it cannot start from one ket
    drawn at random, as a shot does: that would tell it more than its detectors have seen.
    """
    if columns.shape[1] == 1:
        return columns
    vectors, roots, _ = np.linalg.svd(columns, full_matrices=False)
    weight_from_here = (roots[::-1] ** 2).cumsum()[::-1]
    return np.asarray((vectors * roots)[:, weight_from_here > _LEFT_OUT * weight_from_here[0]])


def monitor_of(generator: Generator, modes: Labels) -> Monitor:
    """With a counter on every jump, for a generator on its own clock whose jumps are constant."""
    return Monitor(generator, modes, (SeenBy.COUNTER,) * len(generator.jumps))


@dataclass(slots=True)
class Unravelling:
    """The counts of the monitor's first clicks go to `labels`. Nobody learns of the others."""

    monitor: Monitor
    time: float
    labels: Labels = ()

    def feedback(self) -> Feedback:
        return Feedback(Wanted(photons=self.labels), self.monitor.wires, draw=self)

    def prepared(self, state: State) -> tuple[State, int]:
        """The state as `drawn` takes it, and how many runs to take at once."""
        state = _laid_out(state, self.monitor)
        sizes = state.register.sizes(self.monitor.wires)
        return state, group_size(self.monitor, sizes, state.register.size // int(np.prod(sizes)))

    def drawn(
        self, state: State, member: np.ndarray, rng: np.random.Generator
    ) -> tuple[State, dict[Label, np.ndarray]]:
        """One run from each of these members, which starts from one ket of its mixture."""
        monitor, rows = self.monitor, state.register
        given, member = member, member % len(rows.amplitudes)
        edges = (np.abs(rows.amplitudes) ** 2).sum((1, 3)).cumsum(1)[member]
        chosen = (edges[:, :-1] <= rng.random((len(member), 1)) * edges[:, -1:]).sum(1)
        kets = rows.with_amplitudes(rows.amplitudes[member, :, chosen, None])
        state = state.with_register(rows.with_amplitudes(rows.amplitudes[:1, :, :1])).members(given)
        axes = list(map(kets.axis, monitor.wires))
        x, sizes, restored = as_columns(kets.tensor(), axes, len(axes))
        runs = Runs(
            monitor,
            np.moveaxis(x, 0, 2).copy(),
            sizes,
            frames_of(state, monitor.modes),
            state.limits,
        )
        clicks = Clicks(runs, rng, self.time, keeps_times=False)
        with single_threaded():
            clicks.advance(0.0, self.time)
        runs.tighten()
        y = restored(np.moveaxis(runs.x, 2, 0) * edges[:, -1, None, None] ** 0.5, runs.sizes)
        state = with_frames(state.with_register(kets.with_tensor(y)), runs.alphas)
        return without_dim_frames(state), dict(zip(self.labels, clicks.counts.T, strict=False))
