"""Single runs of a system that is being watched."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from pennylane.operation import Operator

from ..lcog.instructions.dynamics.unravelled_evolution import start_of
from ..lcog.monitoring.recorded_runs import recorded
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
    def _from_parts(self, *parts: Any) -> None:
        super()._from_parts(*parts)
        self._name = _OWNER


class Monitoring(Fluctuations):
    """The method of a `HybridState` that follows it run by run."""

    #: Those of the device that made the state.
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
        times, count = (
            constants(_OWNER, Parameter("times", low=0, ndim=1), times),
            whole_number(_OWNER, count),
        )
        if times.ndim != 1 or not len(times) or (np.diff(times) < 0).any():
            raise ValueError(
                f"{_OWNER}: times must be a vector in increasing order, received {times}. Pass "
                "such as np.linspace(0, 5, 51)."
            )
        self._require_constant(_OWNER)
        watched, jumps = listed(observables), list(map(listed, (clicks, currents, unseen)))
        every = [jump for own in jumps for jump in own]
        if wrong := [each for each in watched if not isinstance(each, Operator)]:
            raise TypeError(
                f"{_OWNER}: each observable must be an operator, received {wrong[0]!r}. Pass such "
                "as [hlcog.NumberOperator(wire)]."
            )
        withdraw([each for each in (H, *watched, *every) if hasattr(each, "wires")])
        translator, limits = self._translator(), self._state.limits
        with limits.naming(_OWNER), unrecorded(), np.errstate(all="ignore"):
            operators = [in_pauli_words(operator_of(each, translator)) for each in watched]
            for operator in operators:
                require_sparse(_OWNER, operator)
            is_real = all(is_hermitian(each, translator) for each in watched)
            evolution = _Watched(H, every, times[-1], params)
            self._require_known_wires(_OWNER, operators, evolution)
            monitor, _ = monitor_for(evolution, translator, list(map(len, jumps)), operators)
            start = start_of(self._state, monitor)
        rng = np.random.default_rng(seed)
        workers = pools.unless_closed(self._workers)
        with limits.naming(_OWNER), parallel.using(workers), interrupts.watching():
            found = recorded(monitor, start, times, count, rng, limits)
        each, width = np.split(found.click_times, found.counts.cumsum()[:-1]), len(jumps[0])
        by_run = [each[run * width : (run + 1) * width] for run in range(count)]
        values = found.expectations.real.copy() if is_real else found.expectations
        return Trajectories(times.copy(), values, by_run, found.currents)
