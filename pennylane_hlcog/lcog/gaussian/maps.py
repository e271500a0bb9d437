"""Gaussian operators, as they act on a Bargmann function f(z)."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from .. import xp
from ..runtime.labels import Labels, bras
from ..xp import Array


def _optional(function: Callable[[Array], Array], x: Array | None) -> Array | None:
    return None if x is None else function(x)


@dataclass(slots=True)
class GaussianMap:
    """f(z) -> exp(c + b·z + z·A·z/2) · [exp(∂·K·∂/2) f](Uᵀz + t).

    Every Gaussian operator has this form. `U` has one row per output variable and one column per
    input; a part that is None does nothing.
    """

    K: Array | None = None
    U: Array | None = None
    t: Array | None = None
    A: Array | None = None
    b: Array | None = None
    c: Array | None = None

    def parts(self) -> tuple[Array | None, ...]:
        return self.K, self.U, self.t, self.A, self.b, self.c

    def conj(self) -> "GaussianMap":
        return GaussianMap(*(_optional(xp.conj, part) for part in self.parts()))

    def adjoint(self) -> "GaussianMap":
        K, U, t, A, b, c = self.conj().parts()
        return GaussianMap(A, _optional(xp.transposed, U), b, K, t, c)

    def __getitem__(self, batch: slice) -> "GaussianMap":
        return GaussianMap(*[None if part is None else part[batch] for part in self.parts()])


@dataclass(slots=True)
class Displace:
    """The displacement D(α), with `alpha` of shape (batch, modes). It leaves A alone."""

    alpha: Array

    def parts(self) -> tuple[Array | None, ...]:
        return (self.alpha,)

    def conj(self) -> "Displace":
        return Displace(xp.conj(self.alpha))

    def adjoint(self) -> "Displace":
        return Displace(-self.alpha)

    def __getitem__(self, batch: slice) -> "Displace":
        return Displace(self.alpha[batch])


Action = GaussianMap | Displace


class Recipe:
    """An array or action that is built when first needed, from a rule and real scalars.

    A rule takes each scalar with shape (batch, 1, 1). Waiting lets `prepare` evaluate a rule once
    for all the gates that share it, which is most of the cost of a small circuit.
    """

    __slots__ = ("_built", "parameters", "rule")

    def __init__(self, rule: Callable[..., Array], parameters: Sequence[Array]) -> None:
        self.rule, self.parameters = rule, parameters
        self._built: Array = None

    @classmethod
    def of(cls, built: Array) -> "Recipe":
        recipe = cls(lambda: built, ())
        recipe._built = built
        return recipe

    def build(self) -> Array:
        if self._built is None:
            self._built = self.rule(*(x.reshape(-1, 1, 1) for x in self.parameters))
        return self._built

    @staticmethod
    def prepare(recipes: Iterable["Recipe"]) -> None:
        """Build together the recipes that share a rule and the shapes of their parameters."""
        alike: dict[Hashable, dict[int, Recipe]] = {}
        for recipe in recipes:
            if recipe._built is None and (scalars := recipe.parameters):
                key: Hashable = recipe.rule
                if not all(type(x) is np.float64 for x in scalars):
                    key = key, xp.traced(*scalars), *[x.shape for x in scalars]
                alike.setdefault(key, {})[id(recipe)] = recipe
        for members in (list(each.values()) for each in alike.values() if len(each) > 1):
            columns = list(zip(*(recipe.parameters for recipe in members), strict=True))
            batch = max(prod(column[0].shape) for column in columns)
            joined = (xp.concatenate(c, 0) if c[0].shape else xp.vector(c) for c in columns)
            built = members[0].rule(*(_for_each(x, len(members), batch) for x in joined))
            for recipe, part in zip(members, _split(built, len(members), batch), strict=True):
                recipe._built = part


def _for_each(x: Array, count: int, batch: int) -> Array:
    if x.shape[0] < count * batch:
        x = xp.take(x, np.arange(count).repeat(batch), 0)
    return x.reshape(-1, 1, 1)


def _split(built: Array, count: int, size: int) -> list[Array]:
    return [built[at : at + size] for at in range(0, count * size, size)]


class PlacedMap(NamedTuple):
    """A Gaussian operator in its place: it consumes `inputs` and produces `outputs`."""

    recipe: Recipe
    inputs: Labels
    outputs: Labels
    inverted: bool = False
    conjugated: bool = False

    @classmethod
    def of(cls, action: Action, inputs: Labels, outputs: Labels | None = None) -> "PlacedMap":
        return cls(Recipe.of(action), inputs, inputs if outputs is None else outputs)

    def action(self) -> Any:
        """An `Action`, of the kind that the caller knows."""
        action = self.recipe.build()
        action = action.adjoint() if self.inverted else action
        return action.conj() if self.conjugated else action

    def adjoint(self) -> "PlacedMap":
        return PlacedMap(self.recipe, self.outputs, self.inputs, not self.inverted, self.conjugated)

    def on_bra(self) -> "PlacedMap":
        return PlacedMap(self.recipe, bras(self.inputs), bras(self.outputs), self.inverted, True)


PlacedMaps = tuple[PlacedMap, ...]


def reverse(steps: PlacedMaps) -> PlacedMaps:
    """The adjoint of a sequence of steps."""
    return tuple(step.adjoint() for step in reversed(steps))
