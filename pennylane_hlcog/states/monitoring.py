"""`HybridState.trajectories`: single runs (quantum trajectories) of a system that is watched.

This module checks the arguments, translates the operators, and arranges the results. The runs
themselves are made by `lcog.monitoring`.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from pennylane.operation import Operator

from ..lcog.instructions.dynamics.unravelled_evolution import start_of
from ..lcog.monitoring.recorded_runs import Records, recorded
from ..lcog.runtime import interrupts, parallel, pools
from ..ops.evolutions import Generator, Lindblad
from ..ops.outcomes.jumps import listed
from ..ops.parameters import Parameter
from ..ops.recording import unrecorded, withdraw
from ..translation.exponentials import in_pauli_words, require_sparse
from ..translation.monitoring import monitor_for
from ..translation.observables import is_hermitian, operator_of
from .stationary import Fluctuations, constants, whole_number

_OWNER = "HybridState.trajectories"


@dataclass(frozen=True)
class Trajectories:
    """What `HybridState.trajectories` returns.

    Attributes:
        times: The times that were asked for.
        expectations: (runs, observables, times), each conditioned on its run's record so far.
        clicks: `clicks[run][k]` is an array of the times at which counter k clicked.
        currents: (runs, currents, times − 1): dY = <L + L†> dt + dW, summed over each interval.
    """

    times: np.ndarray
    expectations: np.ndarray
    clicks: list[list[np.ndarray]]
    currents: np.ndarray

    def __repr__(self) -> str:
        runs, observables, times = self.expectations.shape
        return (
            f"Trajectories({runs} runs, {times} times, {observables} observables, "
            f"{len(self.clicks[0])} counters, {self.currents.shape[1]} currents)"
        )


class _Watched(Lindblad):
    """A `Lindblad` whose errors name the method that the user called."""

    def _from_parts(self, *parts: Any) -> None:
        super()._from_parts(*parts)
        self._name = _OWNER


class Monitoring(Fluctuations):
    """The method of a `HybridState` that follows it run by run."""

    #: The workers of the device that made the state.
    _workers: int | Executor | None = None

    def trajectories(
        self,
        H: Generator | None,
        times: Any,
        observables: Operator | Sequence[Operator],
        count: int,
        clicks: Generator | Sequence[Generator] = (),
        currents: Generator | Sequence[Generator] = (),
        unseen: Generator | Sequence[Generator] = (),
        params: Any = None,
        seed: Any = None,
    ) -> Trajectories:
        """`count` runs from time 0, whose mean obeys the master equation with all the jumps.

        They are spread over the workers of the device that made this state, and a seed gives the
        same runs on any number of them. With nothing unseen, a pure state stays a ket.

        Args:
            H: A Hermitian operator, `H0 + f * operator + ...` with envelopes f(p, t), or None.
            times: When to read the observables, in increasing order from 0 or later.
            observables: Operators of the kinds that a jump can be.
            count: The number of runs.
            clicks: The jumps that go to photon counters.
            currents: The jumps L that go to homodyne detectors: dY = <L + L†> dt + dW.
            unseen: The jumps that go nowhere. A detector of efficiency η sees √η L, and
                √(1 − η) L is unseen.
            params: The p of each envelope: those of H, `clicks`, `currents` and then `unseen`.
            seed: Anything that `numpy.random.default_rng` takes.

        Examples:
            Every run of three photons in a leaky cavity ends with three clicks:

            >>> state = run(lambda: hlcog.FockState(3, "m"))
            >>> a, n = hlcog.AnnihilationOp("m"), hlcog.NumberOperator("m")
            >>> runs = state.trajectories(None, [0, 50], [n], 4, clicks=[a], seed=0)
            >>> print([len(run[0]) for run in runs.clicks], runs.expectations[0, 0].round(6))
            [3, 3, 3, 3] [3. 0.]
        """
        times = constants(_OWNER, Parameter("times", low=0, ndim=1), times)
        count = whole_number(_OWNER, count)
        _require_increasing(times)
        self._require_constant(_OWNER)
        observables = listed(observables)
        jumps_by_observer = [listed(clicks), listed(currents), listed(unseen)]
        jump_counts = [len(jumps) for jumps in jumps_by_observer]
        all_jumps = [jump for jumps in jumps_by_observer for jump in jumps]
        _require_operators(observables)
        # If a circuit is being recorded, these operators must not stay in it as gates.
        withdraw([op for op in (H, *observables, *all_jumps) if hasattr(op, "wires")])

        translator = self._translator()
        limits = self._state.limits
        with limits.naming(_OWNER), unrecorded(), np.errstate(all="ignore"):
            operators = [in_pauli_words(operator_of(op, translator)) for op in observables]
            for operator in operators:
                require_sparse(_OWNER, operator)
            is_real = all(is_hermitian(op, translator) for op in observables)
            evolution = _Watched(H, all_jumps, times[-1], params)
            self._require_known_wires(_OWNER, operators, evolution)
            monitor, _ = monitor_for(evolution, translator, jump_counts, operators)
            start = start_of(self._state, monitor)

        rng = np.random.default_rng(seed)
        workers = pools.unless_closed(self._workers)
        with limits.naming(_OWNER), parallel.using(workers), interrupts.watching():
            records = recorded(monitor, start, times, count, rng, limits)
        expectations = records.expectations.real.copy() if is_real else records.expectations
        return Trajectories(times.copy(), expectations, _clicks_by_run(records), records.currents)


def _require_increasing(times: np.ndarray) -> None:
    """Refuse times that are not a vector, are empty, or ever decrease."""
    if times.ndim != 1 or not len(times) or (np.diff(times) < 0).any():
        raise ValueError(
            f"{_OWNER}: times must be a vector in increasing order, received {times}. Pass "
            "such as np.linspace(0, 5, 51)."
        )


def _require_operators(observables: Sequence[object]) -> None:
    """Refuse an observable that is not a PennyLane operator."""
    for observable in observables:
        if not isinstance(observable, Operator):
            raise TypeError(
                f"{_OWNER}: each observable must be an operator, received {observable!r}. Pass "
                "such as [hlcog.NumberOperator(wire)]."
            )


def _clicks_by_run(records: Records) -> list[list[np.ndarray]]:
    """Cut the one array of all the click times into an array for each run and counter."""
    run_count, counters = records.counts.shape
    arrays = np.split(records.click_times, records.counts.cumsum()[:-1])
    return [arrays[run * counters : (run + 1) * counters] for run in range(run_count)]
