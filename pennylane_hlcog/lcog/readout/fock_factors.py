"""The part of an observable that acts on modes in Fock form, where it is one more matrix."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from .. import xp
from ..fock import gaussian_gates
from ..fock.axes import along, contracted, known, ladder, per_member, resized
from ..fock.sizing import Sizing
from ..gaussian.maps import Displace
from ..gaussian.operators import (
    FockProjector,
    GaussianFactor,
    LevelMatrix,
    ModeFactor,
    PolynomialFactor,
    Shape,
    TermSum,
)
from ..gaussian.polynomial import Monomial, Polynomial
from ..runtime.labels import Label
from ..runtime.limits import FINE_CUT
from ..state.conversion import in_fock_form, in_form_of_partners
from ..state.model import State
from ..state.register import Register
from ..xp import Array


def in_readable_form(state: State, operators: Sequence[TermSum]) -> State:
    """Convert the modes of a matrix, and of any factor that also acts on a mode in Fock form."""
    factors = [f for operator in operators for shape in operator.terms for f in shape.chain]
    state = in_fock_form(
        state, dict.fromkeys(f.wires[0] for f in factors if type(f) is LevelMatrix)
    )
    joint = [f.wires for f in factors if not isinstance(f, FockProjector)]
    return in_form_of_partners(state, joint)


def separated(operator: TermSum, on_levels: Collection[Label]) -> TermSum:
    """Move what acts on the `on_levels` modes into each term's `Shape.on_levels`."""
    return TermSum.collect(
        part for term in operator.terms.items() for part in _parts(*term, on_levels)
    )


def _parts(
    shape: Shape, polynomial: Polynomial, on_levels: Collection[Label]
) -> Iterator[tuple[Shape, Polynomial]]:
    factors: list[ModeFactor] = []
    for factor in shape.chain:
        if isinstance(factor, FockProjector):
            factors += [
                FockProjector((w,), (n,)) for w, n in zip(factor.wires, factor.photons, strict=True)
            ]
        else:
            factors.append(factor)
    inside = tuple(f for f in factors if f.wires and f.wires[0] in on_levels)
    outside = tuple(f for f in factors if not (f.wires and f.wires[0] in on_levels))
    if not any(mode in on_levels for mode in polynomial.modes):
        yield shape._replace(chain=outside, on_levels=inside), polynomial
        return
    cofactors: dict[Monomial, dict[Monomial, Array]] = {}
    for monomial, weight in polynomial.terms.items():
        own = frozenset(entry for entry in monomial if entry[0] in on_levels)
        cofactors.setdefault(monomial - own, {})[own] = weight
    for rest, terms in cofactors.items():
        chain = (PolynomialFactor(Polynomial(terms)), *inside)
        yield shape._replace(chain=outside, on_levels=chain), Polynomial({rest: 1.0})


def applied(register: Register, factors: Sequence[ModeFactor]) -> Register:
    """Multiply by the factors, and keep the levels that a bra with these levels can see."""
    x, rows = register.tensor(), len(register)
    grows = len(factors) > 1 or isinstance(factors[0], GaussianFactor)
    if grows and xp.traced(x):
        # A derivative may lie in any level. A row that fills them all keeps cuts away from it.
        filler = np.abs(known(x)).max() * np.exp(
            2j * np.pi * np.random.default_rng(0).random(x.shape[3:])
        )
        x = xp.concatenate([x, filler[None, None, None]], 1)
    sizing = Sizing((None, None, None, *register.free), register.limits, 0.01 * FINE_CUT)
    for position, factor in reversed(list(enumerate(factors))):
        x = _times(factor, x, register, sizing, is_last=not position)
    result = register.with_tensor(x[:, :rows] if x.shape[1] > rows else x)
    return result.with_levels(register.levels)


def _times(
    factor: ModeFactor, x: Array, register: Register, sizing: Sizing, is_last: bool
) -> Array:
    ndim, axes = len(x.shape), list(map(register.axis, factor.wires))
    if isinstance(factor, FockProjector):
        return x * along(np.arange(x.shape[axes[0]]) == factor.photons[0], axes[0], ndim)
    if isinstance(factor, LevelMatrix):
        return contracted(resized(x, axes[0], factor.matrix.shape[-1]), axes[0], factor.matrix)
    if isinstance(factor, GaussianFactor):
        action = factor.step.action()
        if is_last and isinstance(action, Displace) and len(axes) == 1:
            size = max(x.shape[axes[0]], register.levels[factor.wires[0]])
            if np.abs(known(action.alpha)).min() > 2 * size**0.5 + 10:
                return 0 * x  # it moves every level out of sight
        return gaussian_gates.applied(x, axes, action, sizing)
    for mode, axis in zip(factor.wires, axes, strict=True):
        raised = max(
            up for monomial in factor.polynomial.terms for w, up, _ in monomial if w == mode
        )
        x = resized(
            x,
            axis,
            register.levels[mode]
            if is_last and x.shape[axis] <= register.levels[mode]
            else x.shape[axis] + raised,
        )
    total: Array = None
    for monomial, weight in factor.polynomial.terms.items():
        term = x
        for mode, up, down in monomial:
            term = ladder(term, register.axis(mode), up, down)
        term = term * (per_member(weight, ndim) if np.shape(weight) else weight)
        total = term if total is None else total + term
    return total
