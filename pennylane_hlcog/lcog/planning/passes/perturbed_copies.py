"""Size a state that is being differentiated for its derivatives too.

A derivative can live where the state does not: at θ = 0 a branch has no weight, yet its derivative
may lie at 36 photons. So the batch is doubled, with the trained numbers of the second half shaken.
Those members hold every derivative's levels, and arrays are cut to fit the whole batch.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from ... import xp
from ...circuit.plan import split_at_batch, time_series
from ...circuit.stages import Stage
from ...evolution.derivatives.perturbation import SHAKE
from ...fock.axes import known
from ...gaussian.maps import Recipe
from ...instructions.dynamics.ground_state import PrepareGroundState
from ...instructions.dynamics.time_evolution import EvolutionInstruction
from ...runtime.limits import FINEST_DENSE_CUT, Limits
from ...xp import Array
from .shaking import Copies, Shaker


def for_probes(limits: Limits, order: int) -> Limits:
    """A derivative shows in a probe only as a part of size `SHAKE`, so cuts must be finer."""
    finer = SHAKE ** max(order - 1, 0)
    cut = max(limits.truncation_tol * finer, min(limits.truncation_tol, FINEST_DENSE_CUT))
    tol = min(limits.tol / 8, 0.01 * SHAKE) * finer
    return replace(
        limits, truncation_tol=cut, tol=tol, members=2 * limits.members, has_perturbed_copies=True
    )


def require_room_for_profiles(stages: Sequence[Stage], limits: Limits) -> None:
    """`with_probes` gives each member its own copy of a trained envelope's profiles."""
    for stage in stages:
        for i in stage.instructions:
            if isinstance(i, EvolutionInstruction) and i.drive and xp.traced(i.drive.coefficients):
                with limits.naming(stage.source):
                    limits.require_entries(prod(i.drive.coefficients.shape[1:]))


def with_probes(stages: Sequence[Stage], batch: int) -> list[Stage]:
    recipes = [recipe for stage in stages for i in stage.instructions for recipe in i.recipes()]
    series = _whole_series(stages) if batch > 1 else ()
    return _Probes(batch, recipes, series).stages(stages)


def _whole_series(stages: Sequence[Stage]) -> list[int]:
    """The id of an evolution whose members all start alike, and differ only in their times."""
    found = time_series(split_at_batch(stages)[1][0])
    return [] if found is None else [id(found)]


class _Probes(Copies):
    def __init__(self, batch: int, recipes: Sequence[Recipe], series: Sequence[int]) -> None:
        super().__init__(batch)
        self.shaker = Shaker(batch)
        self.series, self.rng = series, np.random.default_rng(0)
        # Shaking a gate's parameters, and not its entries, keeps it unitary.
        self.twins = {
            id(recipe): Recipe(recipe.rule, list(map(self.second_half, recipe.parameters)))
            for recipe in recipes
            if xp.traced(*recipe.parameters)
        }
        Recipe.prepare([*recipes, *self.twins.values()])

    def second_half(self, x: Array) -> Array:
        if not xp.traced(x):
            return x
        noise = self.rng.uniform(0.5 * SHAKE, SHAKE, x.shape)
        if len(x.shape) > 2 and x.shape[-1] == x.shape[-2]:
            noise = 0.5 * (noise + xp.transposed(noise))
        return known(x) + (noise * (0.6 + 0.8j) if xp.is_complex(x) else noise)

    def built(self, recipe: Recipe) -> Any:
        twin = self.twins.get(id(recipe))
        return self.joined(recipe.build(), twin and twin.build())

    def instruction(self, i: Any) -> list[Any]:
        if isinstance(i, PrepareGroundState):
            return [self.shaker.ground(i)]
        if isinstance(i, EvolutionInstruction):
            return self.shaker.evolution(i, id(i) in self.series)
        return super().instruction(i)
