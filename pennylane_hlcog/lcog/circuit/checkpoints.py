"""Bound a gradient's memory: keep the state between stretches, and run each again backwards.

This is the checkpointing of Griewank, "Achieving logarithmic growth of temporal and spatial
complexity in reverse automatic differentiation", with one level.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate
from math import prod
from typing import Any

import autograd
import numpy as np

from .. import xp
from ..state.model import State
from ..xp import Array
from .parameter_maps import NumberMap
from .stages import Stage


class _Exchange(NumberMap):
    """Collects the traced arrays, and puts the `given` ones in their places."""

    def __init__(self, given: Iterable[Array] | None = None) -> None:
        super().__init__()
        self.found: list[Array] = []
        self.given = None if given is None else iter(given)

    def array(self, x: Array) -> Array:
        if not xp.traced(x):
            return x
        self.found.append(x)
        return x if self.given is None else next(self.given)


def recomputed(
    run: Callable[[Sequence[Stage], State], State], stages: Sequence[Stage], state: State
) -> State:
    """`run(stages, state)`, with nothing kept for the backward pass but its arguments."""
    inputs = _Exchange()
    inputs.stages(stages), inputs(state)
    if not inputs.found or not xp.takes_pull_backs(*inputs.found):
        return run(stages, state)
    values = tuple(map(xp.detach, inputs.found))
    results: list[State] = []

    def flat(arrays: Any) -> Array:
        exchange, outputs = _Exchange(arrays), _Exchange()
        results[:] = [outputs(run(exchange.stages(stages), exchange(state)))]
        return xp.concatenate([x.reshape(-1) + 0j for x in outputs.found] or [np.zeros(0)], 0)

    def pull_back(g: np.ndarray) -> Sequence[np.ndarray]:
        with np.errstate(all="ignore"):
            parts: Sequence[np.ndarray] = autograd.make_vjp(flat)(values)[0](g)
        results.clear()
        return parts

    whole = xp.with_pull_back(autograd.make_vjp(flat)(values)[1], inputs.found, pull_back)
    result, outputs = results.pop(), _Exchange()
    outputs(result)
    ends = accumulate(prod(x.shape) for x in outputs.found)
    parts = (
        whole[end - prod(x.shape) : end].reshape(x.shape)
        for x, end in zip(outputs.found, ends, strict=True)
    )
    exchanged: State = _Exchange(
        part if xp.is_complex(x) else xp.real(part)
        for part, x in zip(parts, outputs.found, strict=True)
    )(result)
    return exchanged
