"""Gaussian operators, as they act on a Bargmann function f(z)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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
        """Build together the recipes that share a rule and have no batch of their own."""
        alike: dict[tuple[Callable[..., Array], bool], dict[int, Recipe]] = {}
        for recipe in recipes:
            scalars = recipe.parameters
            if recipe._built is None and scalars and not any(x.shape for x in scalars):
                alike.setdefault((recipe.rule, xp.traced(*scalars)), {})[id(recipe)] = recipe
        for (rule, _), members in alike.items():
            if len(members) > 1:
                columns = zip(*(recipe.parameters for recipe in members.values()), strict=True)
                built = rule(*(xp.vector(column).reshape(-1, 1, 1) for column in columns))
                for i, recipe in enumerate(members.values()):
                    recipe._built = built[i : i + 1]


class Step(NamedTuple):
    """A Gaussian operator in its place: it consumes `inputs` and produces `outputs`."""

    recipe: Recipe
    inputs: Labels
    outputs: Labels
    inverted: bool = False
    conjugated: bool = False

    @classmethod
    def of(cls, action: Action, inputs: Labels, outputs: Labels | None = None) -> "Step":
        return cls(Recipe.of(action), inputs, inputs if outputs is None else outputs)

    def action(self) -> Any:
        """An `Action`, of the kind that the caller knows."""
        action = self.recipe.build()
        action = action.adjoint() if self.inverted else action
        return action.conj() if self.conjugated else action

    def adjoint(self) -> "Step":
        return Step(self.recipe, self.outputs, self.inputs, not self.inverted, self.conjugated)

    def on_bra(self) -> "Step":
        return Step(self.recipe, bras(self.inputs), bras(self.outputs), self.inverted, True)


Steps = tuple[Step, ...]


def reverse(steps: Steps) -> Steps:
    """The adjoint of a sequence of steps."""
    return tuple(step.adjoint() for step in reversed(steps))
