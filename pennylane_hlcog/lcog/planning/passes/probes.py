"""Size a state that is being differentiated for its derivatives too.

A derivative can live where the state does not: at θ = 0 a branch has no weight, yet its derivative
may lie at 36 photons. So the batch is doubled, with the trained numbers of the second half shaken.
Those members hold every derivative's levels, and arrays are cut to fit the whole batch.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ... import xp
from ...circuit.numbers import NumberMap
from ...circuit.stages import Stage
from ...fock.axes import known
from ...fock.hamiltonians import is_diagonal
from ...gaussian.maps import Displace, GaussianMap, Recipe
from ...gaussian.operators import QubitMatrix, TermSum
from ...gaussian.polynomial import Polynomial
from ...instructions.dissipation import Dissipation
from ...instructions.exponentials import Exponential
from ...runtime.labels import Hidden
from ...runtime.limits import FINEST_DENSE_CUT, Limits
from ...xp import Array

# A probe's parameters move by this many radians, or units of amplitude.
_SHAKE = 2e-3
# A damped evolution forgets a push, so it is shaken in pieces that get shorter by this factor.
_MEMORY_RATIO = 100.0


def for_probes(limits: Limits, order: int) -> Limits:
    """A derivative shows in a probe only as a part of size `_SHAKE`, so cuts must be finer."""
    finer = _SHAKE ** max(order - 1, 0)
    cut = max(limits.cut * finer, min(limits.cut, FINEST_DENSE_CUT))
    tol = min(limits.tol / 8, 0.01 * _SHAKE) * finer
    return replace(limits, cut=cut, tol=tol, members=2 * limits.members)


def with_probes(stages: Sequence[Stage], batch: int) -> list[Stage]:
    recipes = [recipe for stage in stages for i in stage.instructions for recipe in i.recipes()]
    return _Probes(batch, recipes).stages(stages)


class _Copies(NumberMap):
    """Doubles the batch, with the same numbers in its second half."""

    def __init__(self, batch: int) -> None:
        super().__init__()
        self.batch = batch

    def second_half(self, x: Array) -> Array:
        return known(x)

    def joined(self, x: Array, twin: Array = None) -> Array:
        if isinstance(x, GaussianMap | Displace):
            twins = [None] * len(x.parts()) if twin is None else twin.parts()
            return type(x)(*map(self.joined, x.parts(), twins))
        if not xp.traced(x) and getattr(x, "shape", ())[:1] in ((), (1,)):
            return x
        x = x if x.shape else x.reshape(1)
        halves = x, self.second_half(x) if twin is None else twin
        return xp.concatenate([xp.broadcast(h, (self.batch, *x.shape[1:])) for h in halves], 0)

    def array(self, x: Array) -> Array:
        return self.joined(x)


class _Probes(_Copies):
    def __init__(self, batch: int, recipes: Sequence[Recipe]) -> None:
        super().__init__(batch)
        self.rng = np.random.default_rng(0)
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
        noise = self.rng.uniform(0.5 * _SHAKE, _SHAKE, x.shape)
        if len(x.shape) > 2 and x.shape[-1] == x.shape[-2]:
            noise = 0.5 * (noise + xp.transposed(noise))
        return known(x) + (noise * (0.6 + 0.8j) if xp.is_complex(x) else noise)

    def built(self, recipe: Recipe) -> Any:
        twin = self.twins.get(id(recipe))
        return self.joined(recipe.build(), twin and twin.build())

    def instruction(self, i: Any) -> list[Any]:
        if not isinstance(i, Exponential | Dissipation):
            return super().instruction(i)
        (copy,) = _Copies(self.batch).instruction(i)
        operators = (i.hamiltonian, *getattr(i, "jumps", ()))
        trained = [self._random_terms(each, xp.traced(i.time)) for each in operators]
        return self._evolutions(copy, trained) if any(each.terms for each in trained) else [copy]

    def _random_terms(self, operator: TermSum, every: bool) -> TermSum:
        """The trained terms, or every term, with weights near 1 whatever the unit of time."""

        def random(*shape: int) -> Any:
            return self.rng.uniform(0.5, 1, shape) * np.exp(1j * self.rng.uniform(0.4, 1.2, shape))

        def unit(factor: QubitMatrix) -> QubitMatrix:
            if factor.sparse:
                return replace(factor, matrix=factor.matrix / abs(factor.matrix).max())
            pattern = xp.traced(factor.matrix) | known(factor.matrix).any(0)
            return replace(factor, matrix=random(1, *pattern.shape) * pattern)

        terms = []
        for shape, polynomial in operator.terms.items():
            is_trained = every or xp.traced(*TermSum({shape: Polynomial({})}).arrays)
            weights = {
                m: random() for m, w in polynomial.terms.items() if is_trained or xp.traced(w)
            }
            if weights:
                chain = _Copies(self.batch)(shape.chain)
                own = shape._replace(matrices=tuple(map(unit, shape.matrices)), chain=chain)
                terms.append((own, Polynomial(weights)))
        return TermSum.collect(terms)

    def _evolutions(self, i: Any, trained: Sequence[TermSum]) -> list[Any]:
        """An evolution whose probes are shaken by an amount that no choice of units changes.

        A steady push builds up only on resonance, and only for as long as the state remembers it.
        So the pieces get shorter down to the damping time, and a sudden push follows them.
        """
        is_probe, time = np.repeat([0.0, 1.0], self.batch), np.abs(known(i.time))
        push = TermSum.sum([trained[0], trained[0].adjoint()]).scaled(0.5)
        jumps = getattr(i, "jumps", ())

        def piece(H: TermSum, jumps: Sequence[TermSum], time: Array, number: int) -> Any:
            noise = {"jumps": tuple(jumps), "tag": Hidden((i.tag, number))} if jumps else {}
            return replace(i, hamiltonian=H, time=time, **noise)

        damping = float(np.max(sum(jump.rate**2 for jump in jumps) * time))
        count, pieces = int(np.log(max(damping, 1)) / np.log(_MEMORY_RATIO)) + 1, []
        for k in range(count):
            left = _MEMORY_RATIO**-k
            rate = is_probe / np.where(time > 0, time * left, np.inf)
            H = TermSum.sum([i.hamiltonian, push.scaled(_SHAKE * rate)])
            pairs = zip(jumps, trained[1:], strict=True)
            own = [TermSum.sum([jump, more.scaled(_SHAKE * rate**0.5)]) for jump, more in pairs]
            share = left if k == count - 1 else left - left / _MEMORY_RATIO
            pieces.append(piece(H, own, i.time * share, k))
        pairs = zip(jumps, trained[1:], strict=True)
        leaps = [self._random_terms(jump, True) if more.terms else more for jump, more in pairs]
        if leaps or not is_diagonal(push):
            pieces.append(piece(push, leaps, _SHAKE * is_probe, count))
        return pieces
