"""The same stages with other numbers.

Several jobs change every numerical array in a circuit and keep its structure: cutting a batch into
pieces, adding a perturbed copy of the batch, and exchanging the traced arrays at a checkpoint.
`NumberMap` is the one walk through stages, instructions and operators that they share. Each job is
a subclass that says what to do with one array.
"""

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
        # Gates that share a recipe must still share one afterwards, so each is mapped only once.
        self._recipes: dict[int, Recipe] = {}

    @abstractmethod
    def array(self, x: Array) -> Array:
        """Return the replacement for one array. It may also be given plain numbers."""

    def built(self, recipe: Recipe) -> Any:
        """Return the replacement for what a recipe builds."""
        return self(recipe.build())

    def instruction(self, i: Any) -> list[Any]:
        """Return the instructions that replace one. A subclass may make several of it."""
        return [self(i)]

    def stages(self, stages: Sequence[Stage]) -> list[Stage]:
        """Return the stages with all their instructions replaced."""
        mapped = []
        for stage in stages:
            instructions = [new for old in stage.instructions for new in self.instruction(old)]
            mapped.append(stage._replace(instructions=instructions))
        return mapped

    def __call__(self, thing: Any) -> Any:
        """Return a copy of any part of a circuit, with its arrays replaced."""
        if thing is None:
            return None
        if hasattr(thing, "numbers"):
            # An instruction, or the like, lists the fields that hold its numbers.
            changed = {name: self(getattr(thing, name)) for name in thing.numbers}
            return replace(thing, **changed) if changed else thing
        # A stage and a placed map are named tuples, so they must be caught before other tuples.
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
            is_named_tuple = hasattr(thing, "_fields")
            return type(thing)(*parts) if is_named_tuple else tuple(parts)
        if isinstance(thing, State):
            return thing.map_arrays(self.array)
        return self._operator_or_array(thing)

    def _operator_or_array(self, thing: Any) -> Any:
        """Map an operator or one of its factors. Anything else is taken to be an array."""
        if isinstance(thing, TermSum):
            return TermSum(
                {self(shape): self(polynomial) for shape, polynomial in thing.terms.items()}
            )
        if isinstance(thing, Polynomial):
            return Polynomial(
                {monomial: self.array(weight) for monomial, weight in thing.terms.items()}
            )
        if isinstance(thing, PolynomialFactor):
            return PolynomialFactor(self(thing.polynomial))
        if isinstance(thing, GaussianFactor):
            return replace(thing, step=self(thing.step))
        if isinstance(thing, LevelMatrix):
            return replace(thing, matrix=self.array(thing.matrix))
        if isinstance(thing, FockProjector):
            return thing
        if isinstance(thing, QubitMatrix):
            # A sparse matrix has no batch axis.
            return thing if thing.sparse else replace(thing, matrix=self.array(thing.matrix))
        return self.array(thing)


class Members(NumberMap):
    """Keeps the batch members in `index`. `has_met_batch` says whether any array had several."""

    def __init__(self, index: Index) -> None:
        super().__init__()
        self.index = index
        self.has_met_batch = False

    def array(self, x: Array) -> Array:
        if not getattr(x, "shape", ()) or x.shape[0] == 1:
            # All the members share this value.
            return x
        self.has_met_batch = True
        return xp.take(x, self.index, 0)
