"""The device's own derivatives by one backward pass over the stored states of a run.

`diff_method="adjoint"` falls back on this where states cannot be run backwards, as with noise or
modes in Fock form. It is backpropagation by autograd, with the interface of `adjoint.AdjointRun`.
"""

from collections.abc import Sequence
from typing import Any

import autograd
import numpy as np
from pennylane.tape import QuantumScript

from ..execution.circuit import Settings
from ..execution.run import Run
from ..ops.recording import unrecorded


class StoredReversePass:
    """One forward run of a normalised tape, for any number of backward ones."""

    def __init__(self, tape: QuantumScript, settings: Settings) -> None:
        def run(parameters: Any) -> Any:
            with unrecorded():
                bound = tape.bind_new_parameters(list(parameters), tape.trainable_params)
            results = Run(settings)(bound, None)
            return autograd.builtins.tuple(results if len(tape.measurements) > 1 else [results])

        # autograd cannot differentiate by an integer, so each parameter is made a float.
        parameters = tuple(np.asarray(value) * 1.0 for value in tape.get_parameters())
        self._pull_back, results = autograd.make_vjp(run)(parameters)
        self.results = list(map(np.asarray, results))

    def vjp(self, cotangents: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        """Return the derivative of Σ cotangent · result by each trainable parameter."""
        with np.errstate(all="ignore"):
            return self._pull_back(tuple(cotangents))
