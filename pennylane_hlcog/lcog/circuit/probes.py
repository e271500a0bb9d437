"""Size a state that is being differentiated for its derivatives too.

A derivative can live where the state does not: at θ = 0 a branch has no weight, yet its derivative
may lie at 36 photons. So the batch is doubled, with the trained numbers of the second half shaken.
Those members hold every derivative's levels, and arrays are cut to fit the whole batch.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import xp
from ..fock.axes import known
from ..gaussian.maps import Displace, GaussianMap, Recipe
from ..instructions.measuring import ProjectQubit
from ..instructions.pulses import PulseSequence
from ..instructions.qubits import QubitGate
from ..xp import Array
from .numbers import NumberMap
from .stages import Stage

_SHAKE = 2e-3
_WIDEST_SEQUENCE = 60.0  # the sum of its |α|, whose square is the room that it leaves


def is_one_sequence(stages: Sequence[Stage]) -> bool:
    """Whether all derivatives pass through one pulse sequence, which needs no probes."""

    def is_idle(stage: Stage) -> bool:
        return all(type(i) in (QubitGate, ProjectQubit) for i in stage.instructions)

    start = next((k for k, s in enumerate(stages) if s.is_traced and not is_idle(s)), len(stages))
    sequence = PulseSequence.starting(stage.instructions for stage in stages[start:])
    earlier, later = stages[:start], stages[start + len(sequence.pulses) :]
    first_traced = next((k for k, stage in enumerate(earlier) if stage.is_traced), start)
    return (
        all(map(is_idle, (*earlier[first_traced:], *later)))
        and sequence.mixes
        and sequence.takes_pull_backs
        and sequence.reach < _WIDEST_SEQUENCE
    )


def with_probes(stages: Sequence[Stage], batch: int) -> list[Stage]:
    recipes = [recipe for stage in stages for i in stage.instructions for recipe in i.recipes()]
    return _Probes(batch, recipes).stages(stages)


class _Probes(NumberMap):
    def __init__(self, batch: int, recipes: Sequence[Recipe]) -> None:
        super().__init__()
        self.batch, self.rng = batch, np.random.default_rng(0)
        # Shaking a gate's parameters, and not its entries, keeps it unitary.
        self.twins = {
            id(recipe): Recipe(recipe.rule, list(map(self._shaken, recipe.parameters)))
            for recipe in recipes
            if xp.traced(*recipe.parameters)
        }
        Recipe.prepare([*recipes, *self.twins.values()])

    def _shaken(self, x: Array) -> np.ndarray:
        if not xp.traced(x):
            return x
        noise = self.rng.uniform(0.5 * _SHAKE, _SHAKE, x.shape)
        if len(x.shape) > 2 and x.shape[-1] == x.shape[-2]:
            noise = 0.5 * (noise + xp.transposed(noise))
        return known(x) + (noise * (0.6 + 0.8j) if xp.is_complex(x) else noise)

    def _joined(self, x: Array, twin: Array = None) -> Array:
        if isinstance(x, GaussianMap | Displace):
            twins = [None] * len(x.parts()) if twin is None else twin.parts()
            return type(x)(*map(self._joined, x.parts(), twins))
        if not xp.traced(x) and (not np.shape(x) or len(x) == 1):
            return x
        x = x if x.shape else x.reshape(1)
        halves = x, self._shaken(x) if twin is None else twin
        return xp.concatenate([xp.broadcast(h, (self.batch, *x.shape[1:])) for h in halves], 0)

    def array(self, x: Array) -> Array:
        return self._joined(x)

    def built(self, recipe: Recipe) -> Any:
        twin = self.twins.get(id(recipe))
        return self._joined(recipe.build(), twin and twin.build())
