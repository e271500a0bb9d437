"""Double the batch of a circuit that is being differentiated, and perturb its second half.

Arrays in Fock form are truncated to fit the whole batch, so the perturbed copies keep the levels
that a derivative needs. `evolution/derivatives/perturbation.py` explains why, and decides how far
each number moves. This pass only applies that to stages.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from ... import xp
from ...circuit.parameter_maps import NumberMap
from ...circuit.plan import split_at_batch, time_series
from ...circuit.stages import Stage
from ...evolution.derivatives.perturbation import (
    Perturber,
    Piece,
    perturbed_array,
    perturbed_coefficients,
)
from ...fock.axes import concrete_value
from ...gaussian.maps import Displace, GaussianMap, Recipe
from ...instructions.dynamics.ground_state import PrepareGroundState
from ...instructions.dynamics.time_evolution import EvolutionInstruction
from ...runtime.labels import Hidden
from ...runtime.limits import Limits
from ...xp import Array


def with_perturbed_copies(stages: Sequence[Stage], batch: int) -> list[Stage]:
    """The stages for a batch of twice the size, whose second half is perturbed."""
    instructions = [instruction for stage in stages for instruction in stage.instructions]
    recipes = [recipe for instruction in instructions for recipe in instruction.recipes()]
    series = None
    if batch > 1:
        _, batched_stages = split_at_batch(stages)
        series = time_series(batched_stages[0])
    return _PerturbedBatch(batch, recipes, series).stages(stages)


def require_room_for_coefficients(stages: Sequence[Stage], limits: Limits) -> None:
    """Refuse if each batch member cannot have its own copy of a trained drive's coefficients."""
    for stage in stages:
        for instruction in stage.instructions:
            drive = instruction.drive if isinstance(instruction, EvolutionInstruction) else None
            if drive and xp.traced(drive.coefficients):
                with limits.naming(stage.source):
                    limits.require_entries(prod(drive.coefficients.shape[1:]))


class _DoubledBatch(NumberMap):
    """Doubles the batch, with the same numbers, untraced, in its second half."""

    def __init__(self, batch: int) -> None:
        super().__init__()
        self.batch = batch

    def second_half(self, x: Array) -> Array:
        """The numbers that the copies get in place of x."""
        return concrete_value(x)

    def joined(self, x: Array, copy: Array = None) -> Array:
        """An array or a Gaussian map, followed along the batch axis by its copy."""
        if isinstance(x, GaussianMap | Displace):
            copies = [None] * len(x.parts()) if copy is None else copy.parts()
            return type(x)(*map(self.joined, x.parts(), copies))
        is_shared_by_batch = getattr(x, "shape", ())[:1] in ((), (1,))
        if is_shared_by_batch and not xp.traced(x):
            return x
        if not x.shape:
            x = x.reshape(1)
        if copy is None:
            copy = self.second_half(x)
        half_shape = (self.batch, *x.shape[1:])
        return xp.concatenate([xp.broadcast(half, half_shape) for half in (x, copy)], 0)

    def array(self, x: Array) -> Array:
        return self.joined(x)


class _PerturbedBatch(_DoubledBatch):
    """Doubles the batch, with the trained numbers of its second half perturbed.

    `series` is the evolution, if any, whose batch members start alike and differ only in time.
    """

    def __init__(self, batch: int, recipes: Sequence[Recipe], series: Any) -> None:
        super().__init__(batch)
        self.series = series
        self.perturber = Perturber(batch, lambda operator: _DoubledBatch(batch)(operator))
        self.rng = np.random.default_rng(0)
        # Perturbing a gate's parameters, and not its entries, keeps it unitary.
        self.perturbed_recipes = {
            id(recipe): Recipe(recipe.rule, list(map(self.second_half, recipe.parameters)))
            for recipe in recipes
            if xp.traced(*recipe.parameters)
        }
        Recipe.prepare([*recipes, *self.perturbed_recipes.values()])

    def second_half(self, x: Array) -> Array:
        return perturbed_array(x, self.rng)

    def built(self, recipe: Recipe) -> Any:
        perturbed = self.perturbed_recipes.get(id(recipe))
        return self.joined(recipe.build(), perturbed and perturbed.build())

    def instruction(self, i: Any) -> list[Any]:
        if isinstance(i, PrepareGroundState):
            hamiltonian = self.perturber.ground_state_hamiltonian(i.hamiltonian, i.directions)
            return [replace(i, hamiltonian=hamiltonian)]
        if isinstance(i, EvolutionInstruction):
            return self._evolutions(i)
        return super().instruction(i)

    def _evolutions(self, evolution: Any) -> list[Any]:
        """The evolutions of the doubled batch that replace this one."""
        doubled = _DoubledBatch(self.batch)(evolution)
        if evolution is self.series:
            doubled = replace(doubled, copies=self.batch)
        pushes = self.perturber.pushes(evolution.generator, evolution.time, evolution.directions)
        if evolution.drive is not None:
            coefficients = perturbed_coefficients(evolution.drive)
            drive = replace(
                doubled.drive,
                parts=self.perturber.drive_parts(doubled.drive, coefficients, pushes),
                coefficients=self.joined(evolution.drive.coefficients, coefficients),
            )
            doubled = replace(doubled, drive=drive)
        if not pushes.has_constant_terms:
            return [doubled]
        pieces = self.perturber.pieces(doubled.generator, doubled.time, doubled.copies, pushes)
        return [_as_instruction(piece, number, doubled) for number, piece in enumerate(pieces)]


def _as_instruction(piece: Piece, number: int, evolution: Any) -> Any:
    """One piece of an evolution, as an instruction of the same kind."""
    fields: dict[str, Any] = {"hamiltonian": piece.hamiltonian, "time": piece.time}
    if piece.jumps:
        # Each piece leaks into an environment of its own, which the tag names.
        fields.update(jumps=tuple(piece.jumps), tag=Hidden((evolution.tag, number)))
    if piece.is_sudden:
        fields.update(drive=None, copies=1)
    return replace(evolution, **fields)
