"""The same stages with other numbers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .. import xp
from ..gaussian.maps import Displace, GaussianMap, Recipe
from ..gaussian.operators import (
    FockProjector,
    GaussianFactor,
    LevelMatrix,
    PolynomialFactor,
    QubitMatrix,
    TermSum,
)
from ..gaussian.polynomial import Polynomial
from ..runtime.indexing import Index
from ..state.model import State
from ..xp import Array
from .stages import Stage


class NumberMap(ABC):
    """Replaces every array that has a batch axis, always in the same order."""

    def __init__(self) -> None:
        self._recipes: dict[int, Recipe] = {}

    @abstractmethod
    def array(self, x: Array) -> Array: ...

    def built(self, recipe: Recipe) -> Any:
        return self(recipe.build())

    def stages(self, stages: Sequence[Stage]) -> list[Stage]:
        return [
            stage._replace(
                instructions=[new for i in stage.instructions for new in self.instruction(i)]
            )
            for stage in stages
        ]

    def instruction(self, i: Any) -> list[Any]:
        return [self(i)]

    def __call__(self, thing: Any) -> Any:
        if thing is None:
            return None
        if hasattr(thing, "numbers"):  # the names of its fields that hold some
            changed = {name: self(getattr(thing, name)) for name in thing.numbers}
            return replace(thing, **changed) if changed else thing
        if isinstance(thing, Stage):
            return self.stages([thing])[0]
        if isinstance(thing, Recipe):
            if id(thing) not in self._recipes:
                self._recipes[id(thing)] = Recipe.of(self.built(thing))
            return self._recipes[id(thing)]
        if hasattr(thing, "recipe"):
            return thing._replace(recipe=self(thing.recipe))
        if isinstance(thing, GaussianMap | Displace):
            return type(thing)(*map(self, thing.parts()))
        if isinstance(thing, tuple | list):
            parts = map(self, thing)
            return type(thing)(*parts) if hasattr(thing, "_fields") else tuple(parts)
        if isinstance(thing, State):
            return thing.map_arrays(self.array)
        if isinstance(thing, TermSum):
            return TermSum({self(shape): self(p) for shape, p in thing.terms.items()})
        if isinstance(thing, Polynomial):
            return Polynomial({monomial: self.array(w) for monomial, w in thing.terms.items()})
        if isinstance(thing, PolynomialFactor):
            return PolynomialFactor(self(thing.polynomial))
        if isinstance(thing, GaussianFactor):
            return replace(thing, step=self(thing.step))
        if isinstance(thing, LevelMatrix):
            return replace(thing, matrix=self.array(thing.matrix))
        if isinstance(thing, FockProjector):
            return thing
        if isinstance(thing, QubitMatrix):
            return thing if thing.sparse else replace(thing, matrix=self.array(thing.matrix))
        return self.array(thing)


class Members(NumberMap):
    """Keeps some members of a batch. `has_met_one` says whether any array had a batch."""

    def __init__(self, index: Index) -> None:
        super().__init__()
        self.index, self.has_met_one = index, False

    def array(self, x: Array) -> Array:
        if not getattr(x, "shape", ()) or x.shape[0] == 1:
            return x
        self.has_met_one = True
        return xp.take(x, self.index, 0)
