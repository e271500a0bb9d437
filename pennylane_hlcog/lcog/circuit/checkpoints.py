"""Bound a gradient's memory: keep the state between stretches, and run each again backwards.

Backpropagation normally keeps every intermediate array of a circuit. Here a *stretch* of stages is
shown to the differentiating library as one operation, from the traced arrays of its stages and its
input state to those of its output state. Only those inputs are kept. When the backward pass reaches
the operation, the stretch is run again under autograd, and that run gives its vector–Jacobian
product.

This is the checkpointing of Griewank, "Achieving logarithmic growth of temporal and spatial
complexity in reverse automatic differentiation", with one level.
"""

from collections.abc import Callable, Iterable, Sequence
from math import prod
from typing import Any

import autograd
import numpy as np

from .. import xp
from ..state.model import State
from ..xp import Array
from .parameter_maps import NumberMap
from .stages import Stage


class _TracedArrays(NumberMap):
    """Lists the traced arrays of whatever it maps, and puts any `replacements` in their places.

    A `NumberMap` always visits arrays in the same order, so a list that one instance has collected
    can be put back by another.
    """

    def __init__(self, replacements: Iterable[Array] | None = None) -> None:
        super().__init__()
        self.collected: list[Array] = []
        self._replacements = None if replacements is None else iter(replacements)

    def array(self, x: Array) -> Array:
        if not xp.traced(x):
            return x
        self.collected.append(x)
        return x if self._replacements is None else next(self._replacements)


def recomputed(
    run: Callable[[Sequence[Stage], State], State], stages: Sequence[Stage], state: State
) -> State:
    """Return `run(stages, state)`, with nothing kept for the backward pass but its arguments."""
    inputs = _TracedArrays()
    inputs.stages(stages)
    inputs(state)
    if not inputs.collected or not xp.takes_pull_backs(*inputs.collected):
        return run(stages, state)
    input_values = tuple(map(xp.detach, inputs.collected))
    # autograd lets a function return only arrays, so the rest of the state is passed out here.
    latest_state: list[State] = []

    def run_on_arrays(arrays: Any) -> Array:
        """Run the stretch with these inputs, and join its traced outputs in one complex vector."""
        substitute = _TracedArrays(arrays)
        outputs = _TracedArrays()
        latest_state[:] = [outputs(run(substitute.stages(stages), substitute(state)))]
        pieces = [array.reshape(-1) + 0j for array in outputs.collected]
        return xp.concatenate(pieces or [np.zeros(0)], 0)

    def pull_back(output_cotangent: np.ndarray) -> Sequence[np.ndarray]:
        with np.errstate(all="ignore"):
            vector_jacobian_product = autograd.make_vjp(run_on_arrays)(input_values)[0]
            input_cotangents: Sequence[np.ndarray] = vector_jacobian_product(output_cotangent)
        latest_state.clear()
        return input_cotangents

    # The forward run is traced too, although its record is thrown away. Merging and truncation
    # treat traced arrays differently from constants, and both runs must make the same choices.
    output_values = autograd.make_vjp(run_on_arrays)(input_values)[1]
    output_vector = xp.with_pull_back(output_values, inputs.collected, pull_back)
    return _with_arrays_from(output_vector, latest_state.pop())


def _with_arrays_from(vector: Array, state: State) -> State:
    """Replace the state's traced arrays by consecutive pieces of one complex vector."""
    originals = _TracedArrays()
    originals(state)
    pieces = []
    start = 0
    for original in originals.collected:
        stop = start + prod(original.shape)
        piece = vector[start:stop].reshape(original.shape)
        pieces.append(piece if xp.is_complex(original) else xp.real(piece))
        start = stop
    rebuilt: State = _TracedArrays(pieces)(state)
    return rebuilt
