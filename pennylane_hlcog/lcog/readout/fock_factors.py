"""The part of an observable that acts on modes in Fock form, where it is one more matrix."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from .. import xp
from ..fock import gaussian_gates, variation
from ..fock.axes import along, contracted, known, ladder, per_member, resized
from ..fock.displaced_basis import elements
from ..fock.fock_truncation import FockTruncation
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
from ..gaussian.shifts import keeps_frames, shifted
from ..runtime.labels import Label
from ..runtime.limits import FINE_CUT
from ..state.conversion import in_fock_form, in_form_of_partners
from ..state.frame_changes import unframed
from ..state.model import State
from ..state.register import Register
from ..xp import Array

_FAR = 10.0  # a displacement this far beyond a state's levels is not made in full


def in_readable_form(state: State, operators: Sequence[TermSum]) -> State:
    """Convert the modes of a matrix, and of any factor that also acts on a mode in Fock form."""
    factors = [f for operator in operators for shape in operator.terms for f in shape.chain]
    state = in_fock_form(
        state, dict.fromkeys(f.wires[0] for f in factors if type(f) is LevelMatrix)
    )
    joint = [f.wires for f in factors if not isinstance(f, FockProjector)]
    state = in_form_of_partners(state, joint)
    chains = (shape.chain for operator in operators for shape in operator.terms)
    return unframed(state, (m for chain in chains for m in state.frames if _needs_vacuum(chain, m)))


def _needs_vacuum(chain: Sequence[ModeFactor], mode: Label) -> bool:
    """Between a matrix on photon numbers and another factor, a state is far from its frame."""
    own = [f for f in chain if mode in f.wires and not isinstance(f, PolynomialFactor)]
    gates = [f.step for f in own if isinstance(f, GaussianFactor)]
    return len(own) > max(len(gates), 1) or not all(map(keeps_frames, gates))


def in_frames(operator: TermSum, state: State) -> TermSum:
    """The operator on the levels of a state's frames."""
    if not state.frames:
        return operator

    def changed(factor: ModeFactor, room: int) -> ModeFactor:
        if (
            not isinstance(factor, FockProjector | LevelMatrix)
            or factor.wires[0] not in state.frames
        ):
            return factor
        is_projector, (mode,) = isinstance(factor, FockProjector), factor.wires
        photons = factor.photons if is_projector else range(factor.matrix.shape[-1])  # type: ignore[union-attr]
        rows = elements(state.frames[mode], np.array([photons]), state.register.levels[mode] + room)
        image = factor.matrix @ rows if isinstance(factor, LevelMatrix) else rows
        return LevelMatrix((mode,), xp.dagger(rows) @ image)

    terms = []
    for shape, polynomial in shifted(operator, state.frames).terms.items():
        inner = (f.polynomial for f in shape.chain if isinstance(f, PolynomialFactor))
        room = sum(each.degree for each in (polynomial, *inner))
        chain = tuple(changed(factor, room) for factor in _one_mode_each(shape.chain))
        terms.append((shape._replace(chain=chain), polynomial))
    return TermSum.collect(terms)


def _one_mode_each(chain: Sequence[ModeFactor]) -> Iterator[ModeFactor]:
    for factor in chain:
        if isinstance(factor, FockProjector):
            for wire, photons in zip(factor.wires, factor.photons, strict=True):
                yield FockProjector((wire,), (photons,))
        else:
            yield factor


def separated(operator: TermSum, on_levels: Collection[Label]) -> TermSum:
    """Move what acts on the `on_levels` modes into each term's `Shape.on_levels`."""
    return TermSum.collect(
        part for term in operator.terms.items() for part in _parts(*term, on_levels)
    )


def _parts(
    shape: Shape, polynomial: Polynomial, on_levels: Collection[Label]
) -> Iterator[tuple[Shape, Polynomial]]:
    factors = list(_one_mode_each(shape.chain))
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
    truncation = FockTruncation(
        (None, None, None, *register.free), register.limits, 0.01 * FINE_CUT
    )
    for position, factor in reversed(list(enumerate(factors))):
        later = (f for f in factors[:position] if not set(f.wires).isdisjoint(factor.wires))
        degrees = [f.polynomial.degree if type(f) is PolynomialFactor else None for f in later]
        x = _times(
            factor, x, register, truncation, None if None in degrees else sum(filter(None, degrees))
        )
    result = register.with_tensor(x[:, :rows] if x.shape[1] > rows else x)
    return result.with_levels(register.levels)


def _times(
    factor: ModeFactor, x: Array, register: Register, truncation: FockTruncation, room: int | None
) -> Array:
    """The later factors lower a mode by at most `room` levels; None if there is no such bound."""
    ndim, axes = len(x.shape), list(map(register.axis, factor.wires))
    if isinstance(factor, FockProjector):
        return x * along(np.arange(x.shape[axes[0]]) == factor.photons[0], axes[0], ndim)
    if isinstance(factor, LevelMatrix):
        return contracted(resized(x, axes[0], factor.matrix.shape[-1]), axes[0], factor.matrix)
    if isinstance(factor, GaussianFactor):
        action = factor.step.action()
        if room is not None and isinstance(action, Displace) and len(axes) == 1:
            size, alpha = register.levels[factor.wires[0]] + room, action.alpha[:, 0]
            if np.abs(known(alpha)).max() > size**0.5 + _FAR:  # few of its levels stay in sight
                rows = np.arange(size + xp.orders_wanted(alpha))[None]
                y = contracted(x, axes[0], elements(known(alpha), rows, x.shape[axes[0]]))
                if not xp.traced(alpha):
                    return y
                return variation.displaced(y, axes[0], per_member(alpha, ndim), None, truncation)
        return gaussian_gates.applied(x, axes, action, truncation)
    for mode, axis in zip(factor.wires, axes, strict=True):
        raised = max(
            up for monomial in factor.polynomial.terms for w, up, _ in monomial if w == mode
        )
        x = resized(
            x,
            axis,
            register.levels[mode]
            if room == 0 and x.shape[axis] <= register.levels[mode]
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
