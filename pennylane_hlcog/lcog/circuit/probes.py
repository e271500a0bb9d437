"""Size a state that is being differentiated for its derivatives too.

A derivative can live where the state does not: at θ = 0 a branch has no weight, yet its derivative
may lie at 36 photons. So the batch is doubled, with the trained numbers of the second half shaken.
Those members hold every derivative's levels, and arrays are cut to fit the whole batch.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import xp
from ..fock.axes import known
from ..gaussian.maps import Displace, GaussianMap, Recipe
from ..gaussian.operators import GaussianFactor, Operator, PolynomialFactor, QubitMatrix
from ..gaussian.polynomial import Polynomial
from ..instructions.measuring import ProjectQubit
from ..instructions.pulses import PulseSequence
from ..instructions.qubits import QubitGate
from ..state.model import State
from ..xp import Array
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
    instructions = [instruction for stage in stages for instruction in stage.instructions]
    probed = _Probes(batch, [recipe for i in instructions for recipe in i.recipes()])

    def doubled(i: Any) -> Any:
        return (
            replace(i, **{name: probed(getattr(i, name)) for name in i.numbers}) if i.numbers else i
        )

    return [replace(stage, instructions=list(map(doubled, stage.instructions))) for stage in stages]


class _Probes:
    def __init__(self, batch: int, recipes: Sequence[Recipe]) -> None:
        self.batch, self.rng = batch, np.random.default_rng(0)
        # Shaking a gate's parameters, and not its entries, keeps it unitary.
        self.twins = {
            id(recipe): Recipe(recipe.rule, list(map(self._shaken, recipe.parameters)))
            for recipe in recipes
            if xp.traced(*recipe.parameters)
        }
        self.done: dict[int, Recipe] = {}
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

    def __call__(self, thing: Any) -> Any:
        if isinstance(thing, Recipe):
            if id(thing) not in self.done:
                twin = self.twins.get(id(thing))
                self.done[id(thing)] = Recipe.of(self._joined(thing.build(), twin and twin.build()))
            return self.done[id(thing)]
        if hasattr(thing, "recipe"):
            return thing._replace(recipe=self(thing.recipe))
        if isinstance(thing, tuple | list):
            parts = map(self, thing)
            return type(thing)(*parts) if hasattr(thing, "_fields") else tuple(parts)
        if isinstance(thing, State):
            return thing.map_arrays(self._joined)
        if isinstance(thing, Operator):
            return Operator({self(shape): self(p) for shape, p in thing.terms.items()})
        if isinstance(thing, Polynomial):
            return Polynomial({monomial: self._joined(w) for monomial, w in thing.terms.items()})
        if isinstance(thing, PolynomialFactor):
            return PolynomialFactor(self(thing.polynomial))
        if isinstance(thing, GaussianFactor):
            return replace(thing, step=self(thing.step))
        if isinstance(thing, QubitMatrix):
            return thing if thing.sparse else replace(thing, matrix=self._joined(thing.matrix))
        return self._joined(thing)
