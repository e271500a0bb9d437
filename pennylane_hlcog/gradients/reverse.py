"""The device's own derivatives by one backward pass over the stored states of a run."""

from collections.abc import Sequence
from typing import Any

import autograd
import numpy as np
from pennylane.tape import QuantumScript

from ..execution.circuit import Settings
from ..execution.run import Run
from ..ops.recording import unrecorded


class Reverse:
    """One forward run of a normalised tape, for any number of backward ones."""

    def __init__(self, tape: QuantumScript, settings: Settings) -> None:
        def run(values: Any) -> Any:
            with unrecorded():
                bound = tape.bind_new_parameters(list(values), tape.trainable_params)
            results = Run(settings)(bound, None)
            return autograd.builtins.tuple(results if tape.measurements[1:] else [results])

        values = tuple(np.asarray(value) * 1.0 for value in tape.get_parameters())
        self._pull_back, results = autograd.make_vjp(run)(values)
        self.results = list(map(np.asarray, results))

    def vjp(self, cotangents: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        """The derivative of Σ cotangent · result by each trainable parameter."""
        with np.errstate(all="ignore"):
            return self._pull_back(tuple(cotangents))
