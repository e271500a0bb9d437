"""Second halves of a batch, in which the trained terms of a generator are shaken."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ... import xp
from ...circuit.parameter_maps import NumberMap
from ...evolution.derivatives.perturbation import SHAKE, profiles_of
from ...evolution.drive import Drive, GeneratorTerm
from ...fock.axes import known
from ...fock.hamiltonians import is_diagonal
from ...gaussian.maps import Displace, GaussianMap, PlacedMap
from ...gaussian.operators import GaussianFactor, LevelMatrix, QubitMatrix, Shape, TermSum
from ...gaussian.polynomial import Polynomial
from ...instructions.dynamics.ground_state import PrepareGroundState
from ...runtime.labels import Hidden
from ...xp import Array

# A damped evolution forgets a push, so it is shaken in pieces that get shorter by this factor.
_MEMORY_RATIO = 100.0


class Copies(NumberMap):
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


class Shaker:
    def __init__(self, batch: int) -> None:
        self.batch, self.rng = batch, np.random.default_rng(0)
        self.directions: dict[int, complex] = {}

    def evolution(self, i: Any, is_series: bool) -> list[Any]:
        copy: Any = Copies(self.batch)(i)
        self.directions = {id(weight): change for weight, change in i.directions}
        if is_series:
            copy = replace(copy, copies=self.batch)
        is_timed, drive = xp.traced(i.time, *[i.drive.start] if i.drive else ()), i.drive
        trained = [self._random_terms(each, is_timed) for each in (i.hamiltonian, *i.jumps)]
        if drive is not None:
            copy = replace(copy, drive=self._shaken_drive(copy.drive, drive))
            extra = (self._random_terms(each, True) for each in drive.operators if is_timed)
            trained[0] = TermSum.sum([trained[0], *extra])
        if not any(each.terms for each in trained):
            return [copy]
        leaps = [
            TermSum.sum([more, self._random_terms(jump.with_arrays(xp.detach), True)])
            if more.terms
            else more
            for jump, more in zip(i.jumps, trained[1:], strict=True)
        ]
        return self._evolutions(copy, trained, leaps)

    def ground(self, i: PrepareGroundState) -> PrepareGroundState:
        """Its trained terms move by a small part of its smallest energy."""
        push, sizes = self._random_terms(i.hamiltonian, False), i.hamiltonian.weights
        if changes := {id(weight): change for weight, change in i.directions}:
            # Random weights would make x⁴ unbounded, so these keep their true ratios.
            largest = max(map(abs, changes.values())) or 1.0
            for shape, polynomial in i.hamiltonian.terms.items():
                if not (shape.chain or shape.matrices):
                    own = polynomial.terms.items()
                    push.terms[shape] = Polynomial(
                        {m: changes.get(id(w), 0.0) / largest for m, w in own}
                    )
        smallest = min((s for w in sizes for s in np.abs(xp.detach(w)).flat if s), default=1.0)
        push = TermSum.sum([push, push.adjoint()]).scaled(
            np.repeat([0, SHAKE * smallest], self.batch)
        )
        return replace(i, hamiltonian=TermSum.sum([Copies(self.batch)(i.hamiltonian), push]))

    def _shaken_drive(self, copy: Drive, drive: Drive) -> Drive:
        twin, widths = profiles_of(drive), np.diff(drive.edges)
        parts, is_probe = [], np.repeat([0.0, SHAKE], self.batch)
        areas = (np.abs(twin).sum(3) @ widths).max(0)
        for given, part, area in zip(drive.parts, copy.parts, areas, strict=True):
            size = is_probe / (area or np.inf) ** (1 / len(part.operators))
            pushes = (self._random_terms(each, False).scaled(size) for each in given.operators)
            parts.append(GeneratorTerm(*map(TermSum.sum, zip(part.operators, pushes, strict=True))))
        return replace(
            copy,
            parts=tuple(parts),
            coefficients=Copies(self.batch).joined(drive.coefficients, twin),
        )

    def _random_terms(self, operator: TermSum, every: bool) -> TermSum:
        """The trained terms, or every term, with weights near 1 whatever the unit of time."""

        def random(*shape: int) -> Any:
            return self.rng.uniform(0.5, 1, shape) * np.exp(1j * self.rng.uniform(0.4, 1.2, shape))

        def moved(weight: Array) -> Any:
            """Which way it moves, if that is known; or for a trained time, which way it points."""
            change = (
                self.directions.get(id(weight)) if xp.traced(weight) else np.sum(xp.detach(weight))
            )
            return change / abs(change) if change else random()

        def unit(factor: Any) -> Any:
            if isinstance(factor, GaussianFactor):
                action = factor.step.action()
                if isinstance(action, Displace) and xp.traced(action.alpha):
                    action = Displace(known(action.alpha) + 0.1 * random())
                    factor = GaussianFactor(PlacedMap.of(action, factor.wires))
            if not isinstance(factor, QubitMatrix | LevelMatrix):
                return Copies(self.batch)(factor)
            if getattr(factor, "sparse", False):
                return replace(factor, matrix=factor.matrix / abs(factor.matrix).max())
            pattern = xp.traced(factor.matrix) | known(factor.matrix).any(0)
            return replace(factor, matrix=random(1, *pattern.shape) * pattern)

        terms = []
        for shape, polynomial in operator.terms.items():
            is_trained = every or xp.traced(*TermSum({shape: Polynomial({})}).arrays)
            weights = {
                m: moved(w) for m, w in polynomial.terms.items() if is_trained or xp.traced(w)
            }
            if weights:
                own = Shape(shape.word, *(tuple(map(unit, factors)) for factors in shape[1:]))
                terms.append((own, Polynomial(weights)))
        return TermSum.collect(terms)

    def _evolutions(
        self, i: Any, trained: Sequence[TermSum], leaps: Sequence[TermSum]
    ) -> list[Any]:
        """An evolution whose probes are shaken by an amount that no choice of units changes.

        A steady push builds up only on resonance, and only for as long as the state remembers it.
        So the pieces get shorter down to the damping time, and a sudden push follows them.
        """
        is_probe, time = np.repeat([0.0, 1.0], self.batch), np.abs(known(i.time))
        # Members that are copies must be shaken alike. Under a drive, every member runs for as long
        # as the longest, so a push that suits a very short one would carry it far away.
        if i.copies > 1 or i.drive is not None:
            time = time.max(keepdims=True)
        turned = trained[0].scaled(0.8 + 0.6j)  # so that no term is lost with its adjoint
        push = TermSum.sum([turned, turned.adjoint()]).scaled(0.5)
        jumps = i.jumps

        def piece(H: TermSum, jumps: Sequence[TermSum], time: Array, number: int) -> Any:
            noise = {"jumps": tuple(jumps), "tag": Hidden((i.tag, number))} if jumps else {}
            return replace(i, hamiltonian=H, time=time, **noise)

        if is_endless := np.isinf(time).any():
            time = np.where(np.isinf(time), 1 / i.generator.slowest_damping.min(), time)
        damping = float(np.max(sum(jump.rate**2 for jump in jumps) * time))
        if i.copies > 1 or i.drive is not None or is_endless:  # these cannot be cut in pieces
            damping = 0.0
        count, pieces = int(np.log(max(damping, 1)) / np.log(_MEMORY_RATIO)) + 1, []
        for k in range(count):
            left = _MEMORY_RATIO**-k
            rate = is_probe / np.where(time > 0, time * left, np.inf)
            H = TermSum.sum([i.hamiltonian, push.scaled(SHAKE * rate)])
            pairs = zip(jumps, trained[1:], strict=True)
            own = [TermSum.sum([jump, more.scaled(SHAKE * rate**0.5)]) for jump, more in pairs]
            share = left if k == count - 1 else left - left / _MEMORY_RATIO
            pieces.append(piece(H, own, i.time * share, k))
        if any(each.terms for each in leaps) or not is_diagonal(push):
            own = [leap.scaled((SHAKE * is_probe) ** 0.5) for leap in leaps]
            sudden = piece(push.scaled(SHAKE * is_probe), own, np.ones(1), count)
            pieces.append(replace(sudden, drive=None, copies=1))
        return pieces
