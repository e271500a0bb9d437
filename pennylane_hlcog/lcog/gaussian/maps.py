"""Gaussian operators, as they act on a Bargmann function f(z) = Σ_n ψ_n zⁿ/√n!.

On such a function a† multiplies by z and a is ∂/∂z. There are three layers here:

- `GaussianMap` and `Displace` hold the numbers of an operator. Either is called an *action*.
- `Recipe` puts off computing those numbers, so that many gates can be computed in one call.
- `PlacedMap` says which variables an action is applied to.

Every array has a leading batch axis, for circuits that differ only in their parameters.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from .. import xp
from ..runtime.labels import Labels, bras
from ..xp import Array


def _optional(function: Callable[[Array], Array], part: Array | None) -> Array | None:
    """Apply the function to a part of a map, unless that part is absent."""
    return None if part is None else function(part)


@dataclass(slots=True)
class GaussianMap:
    """f(z) -> exp(c + b·z + z·A·z/2) · [exp(∂·K·∂/2) f](Uᵀz + t).

    Every Gaussian operator has this form. `U` has one row per output variable and one column per
    input; a part that is None does nothing.

    The shapes are K (batch, inputs, inputs), U (batch, outputs, inputs), t (batch, inputs),
    A (batch, outputs, outputs), b (batch, outputs) and c (batch,). K and A are symmetric.
    """

    K: Array | None = None
    U: Array | None = None
    t: Array | None = None
    A: Array | None = None
    b: Array | None = None
    c: Array | None = None

    def parts(self) -> tuple[Array | None, ...]:
        """Return the arrays in the order that the constructor takes them."""
        return self.K, self.U, self.t, self.A, self.b, self.c

    def conj(self) -> "GaussianMap":
        """Return the complex conjugate in the Fock basis, which acts on bra variables."""
        return GaussianMap(*(_optional(xp.conj, part) for part in self.parts()))

    def adjoint(self) -> "GaussianMap":
        """Return the adjoint, in which z and ∂ change places: K with A, and t with b."""
        K, U, t, A, b, c = self.conj().parts()
        return GaussianMap(A, _optional(xp.transposed, U), b, K, t, c)

    def __getitem__(self, batch: slice) -> "GaussianMap":
        return GaussianMap(*[None if part is None else part[batch] for part in self.parts()])


@dataclass(slots=True)
class Displace:
    """The displacement D(α), with `alpha` of shape (batch, modes). It leaves A alone."""

    alpha: Array

    def parts(self) -> tuple[Array | None, ...]:
        """Return the arrays in the order that the constructor takes them."""
        return (self.alpha,)

    def conj(self) -> "Displace":
        """Return the complex conjugate in the Fock basis, D(α*)."""
        return Displace(xp.conj(self.alpha))

    def adjoint(self) -> "Displace":
        """Return D(α)† = D(−α)."""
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
        """Wrap an array or action that is already built."""
        recipe = cls(lambda: built, ())
        recipe._built = built
        return recipe

    def build(self) -> Array:
        """Evaluate the rule, the first time only, and return its result."""
        if self._built is None:
            self._built = self.rule(*(scalar.reshape(-1, 1, 1) for scalar in self.parameters))
        return self._built

    @staticmethod
    def prepare(recipes: Iterable["Recipe"]) -> None:
        """Build together the recipes that share a rule and the shapes of their parameters."""
        # Each inner dictionary is keyed by identity, since one recipe may be listed many times.
        alike: dict[Hashable, dict[int, Recipe]] = {}
        for recipe in recipes:
            scalars = recipe.parameters
            if recipe._built is not None or not scalars:
                continue
            key: Hashable = recipe.rule
            if not all(type(scalar) is np.float64 for scalar in scalars):
                # Constants are kept apart from traced values, so that their results stay constant.
                key = key, xp.traced(*scalars), *[scalar.shape for scalar in scalars]
            alike.setdefault(key, {})[id(recipe)] = recipe
        for same_rule in alike.values():
            if len(same_rule) > 1:
                _build_together(list(same_rule.values()))


def _build_together(recipes: Sequence[Recipe]) -> None:
    """Call the recipes' common rule once, with their batches laid end to end."""
    # A column holds the values that one parameter has in all the recipes.
    columns = list(zip(*(recipe.parameters for recipe in recipes), strict=True))
    batch = max(prod(column[0].shape) for column in columns)
    built = recipes[0].rule(*(_as_one_argument(column, batch) for column in columns))
    for index, recipe in enumerate(recipes):
        recipe._built = built[index * batch : (index + 1) * batch]


def _as_one_argument(column: Sequence[Array], batch: int) -> Array:
    """Join one parameter of several recipes into shape (recipes · batch, 1, 1)."""
    values = xp.concatenate(column, 0) if column[0].shape else xp.vector(column)
    if values.shape[0] < len(column) * batch:
        # This parameter is not batched, though another one is.
        values = xp.take(values, np.arange(len(column)).repeat(batch), 0)
    return values.reshape(-1, 1, 1)


class PlacedMap(NamedTuple):
    """A Gaussian operator in its place: it consumes `inputs` and produces `outputs`.

    The flags ask for the adjoint (`inverted`) and the complex conjugate of what the recipe builds.
    They let a map be reversed, or moved to the bra side, before its numbers are computed.
    """

    recipe: Recipe
    inputs: Labels
    outputs: Labels
    inverted: bool = False
    conjugated: bool = False

    @classmethod
    def of(cls, action: Action, inputs: Labels, outputs: Labels | None = None) -> "PlacedMap":
        """Place an action that is already built. By default its outputs are its inputs."""
        return cls(Recipe.of(action), inputs, inputs if outputs is None else outputs)

    def action(self) -> Any:
        """Build the `Action` and apply the flags. The caller knows which kind it is."""
        action = self.recipe.build()
        action = action.adjoint() if self.inverted else action
        return action.conj() if self.conjugated else action

    def adjoint(self) -> "PlacedMap":
        """Return the adjoint, which consumes this map's outputs and produces its inputs."""
        return PlacedMap(self.recipe, self.outputs, self.inputs, not self.inverted, self.conjugated)

    def on_bra(self) -> "PlacedMap":
        """Return the right-hand factor of G ρ G†, where this map G acts on ket variables."""
        return PlacedMap(self.recipe, bras(self.inputs), bras(self.outputs), self.inverted, True)


PlacedMaps = tuple[PlacedMap, ...]


def reverse(steps: PlacedMaps) -> PlacedMaps:
    """Return the adjoint of a sequence of steps."""
    return tuple(step.adjoint() for step in reversed(steps))
