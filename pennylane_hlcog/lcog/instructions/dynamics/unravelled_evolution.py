"""Between a circuit's `State` and the single runs (quantum trajectories) of `lcog.monitoring`.

There are two ways in:

- `Unravelling` lets a circuit with shots run a master equation as one run for each shot, with a
  photon counter on every jump. Each shot then stays a ket, and their mean is the density operator.
- `start_of` prepares a finished state for `HybridState.trajectories`.
"""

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
from ...state.columns import as_amplitude_columns
from ...state.density import reduced
from ...state.frame_changes import frames_of, unframed, with_frames, without_dim_frames
from ...state.model import State
from ..measurement.feedback import Feedback, Wanted

# The weight of a starting mixture that is left out. Given a run's record, that weight is the same
# on average. So by Markov's inequality it passes 1e-6, a run's accuracy, in at most 1e-6 of runs.
# A larger value costs accuracy, and a smaller one costs time.
_LEFT_OUT = 1e-12


def _ready_for_runs(state: State, monitor: Monitor) -> State:
    """Return the state as a mixture of kets, with an axis of amplitudes for each monitored wire.

    Only the modes whose frames the runs can move keep their frames.
    """
    state = as_amplitude_columns(state, monitor.modes)
    state = unframed(state, without(monitor.modes, monitor.movable))
    qubits = without(monitor.wires, monitor.modes)
    return state.with_register(state.register.unpin(qubits))


def start_of(state: State, monitor: Monitor) -> Start:
    """Return the monitored wires' state as ρ = XX†, for a state with no batch.

    Whatever those wires are entangled or mixed with becomes the columns of X.
    """
    state = _ready_for_runs(reduced(state, monitor.wires, "monitor"), monitor)
    register = state.register
    axes = [register.axis(wire) for wire in monitor.wires]
    columns, sizes, _ = as_columns(register.tensor(), axes, len(axes))
    kets = _likely_kets(columns[0])
    # The kets that were left out may have been all that filled the top levels.
    tensor = kets.reshape(*sizes, -1)
    for axis, wire in enumerate(monitor.wires):
        if wire in monitor.modes and not monitor.matrix_levels[axis]:
            tensor = _without_empty_top(tensor, axis)
    kets = tensor.reshape(-1, kets.shape[1])
    return Start(kets, tensor.shape[:-1], frames_of(state, monitor.modes))


def _without_empty_top(tensor: np.ndarray, axis: int) -> np.ndarray:
    """Drop the top levels of one axis whose amplitudes are negligible."""
    squares = np.abs(np.moveaxis(tensor, axis, 0)) ** 2
    weights = squares.reshape(tensor.shape[axis], -1).sum(1)
    filled = np.flatnonzero(weights > _LEFT_OUT**2 * weights.sum())
    return np.asarray(tensor.take(np.arange(filled[-1] + 1), axis))


def _likely_kets(columns: np.ndarray) -> np.ndarray:
    """Return the eigenvectors of ρ = XX† times the roots of their weights, but the least likely.

    A run's means are those of the whole mixture, given its record. So it cannot start from one ket
    drawn at random, as a shot does: that would tell it more than its detectors have seen.
    """
    if columns.shape[1] == 1:
        return columns
    vectors, roots, _ = np.linalg.svd(columns, full_matrices=False)
    weight_from_here = (roots[::-1] ** 2).cumsum()[::-1]
    is_kept = weight_from_here > _LEFT_OUT * weight_from_here[0]
    return np.asarray((vectors * roots)[:, is_kept])


def monitor_of(generator: Generator, modes: Labels) -> Monitor:
    """Put a counter on every jump. The jumps must be constant, and the clock must start at 0."""
    return Monitor(generator, modes, (SeenBy.COUNTER,) * len(generator.jumps))


@dataclass(slots=True)
class Unravelling:
    """A master equation that the sampler runs as one run for each shot.

    Attributes:
        monitor: The equation, with a counter on every jump.
        time: How long it runs.
        labels: The outcomes that receive the counts of the first so many counters. Nobody learns
            of the other counters' clicks.
    """

    monitor: Monitor
    time: float
    labels: Labels = ()

    def feedback(self) -> Feedback:
        """Return the instruction that asks the sampler for these runs."""
        return Feedback(Wanted(photons=self.labels), self.monitor.wires, draw=self)

    def prepared(self, state: State) -> tuple[State, int]:
        """Return the state in the form that `drawn` takes, and how many runs to take at once."""
        state = _ready_for_runs(state, self.monitor)
        sizes = state.register.sizes(self.monitor.wires)
        columns = state.register.size // int(np.prod(sizes))
        return state, group_size(self.monitor, sizes, columns)

    def drawn(
        self, state: State, member: np.ndarray, rng: np.random.Generator
    ) -> tuple[State, dict[Label, np.ndarray]]:
        """Make one run for each shot, starting from one ket drawn from that shot's mixture.

        Args:
            state: The result of `prepared`.
            member: For each shot, its batch member in that state.
            rng: The source of randomness.

        Returns:
            A state with one batch member for each shot, and each label's count in each shot.
        """
        monitor = self.monitor
        register = state.register
        # The amplitudes have the axes (batch, rows, ensemble, entries). Their batch may be 1.
        amplitude_member = member % len(register.amplitudes)
        ket_weights = (np.abs(register.amplitudes) ** 2).sum((1, 3))
        cumulative = ket_weights.cumsum(1)[amplitude_member]
        traces = cumulative[:, -1:]
        chosen = (cumulative[:, :-1] <= rng.random((len(member), 1)) * traces).sum(1)
        kets = register.with_amplitudes(register.amplitudes[amplitude_member, :, chosen, None])
        # The rest of the state is spread over the shots, without copying every ket for each shot.
        placeholder = register.with_amplitudes(register.amplitudes[:1, :, :1])
        state = state.with_register(placeholder).members(member)

        axes = [kets.axis(wire) for wire in monitor.wires]
        columns, sizes, to_tensor = as_columns(kets.tensor(), axes, len(axes))
        frames = frames_of(state, monitor.modes)
        runs = Runs(monitor, np.moveaxis(columns, 0, 2).copy(), sizes, frames, state.limits)
        clicks = Clicks(runs, rng, self.time, keeps_times=False)
        with single_threaded():
            clicks.advance(0.0, self.time)
        runs.trim_levels()

        # The runs are normalised, so each gets back the trace that its mixture had.
        tensor = to_tensor(np.moveaxis(runs.states, 2, 0) * traces[..., None] ** 0.5, runs.sizes)
        state = with_frames(state.with_register(kets.with_tensor(tensor)), runs.alphas)
        return without_dim_frames(state), dict(zip(self.labels, clicks.counts.T, strict=False))
