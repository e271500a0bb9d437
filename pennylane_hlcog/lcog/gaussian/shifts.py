"""Operators as they look from a displaced frame: D(α)† O D(α), in which a becomes a + α."""

from collections.abc import Collection, Mapping
from itertools import product
from math import comb, prod

import numpy as np

from .. import xp
from ..runtime.labels import Label, Labels
from ..xp import Array
from .linalg import identity
from .maps import Displace, GaussianMap, PlacedMap, PlacedMaps
from .operators import GaussianFactor, ModeFactor, PolynomialFactor, Shape, TermSum
from .polynomial import ONE, Monomial, Polynomial

#: For some modes, α with shape (batch,). A frame is only a choice of basis, so it is never traced.
Frames = Mapping[Label, np.ndarray]


def expanded(operator: TermSum, modes: Collection[Label]) -> dict[Monomial, TermSum]:
    """What multiplies each product of powers of α* and α. No chain may act on these modes."""
    found: dict[Monomial, list[tuple[Shape, Polynomial]]] = {}
    for shape, polynomial in operator.terms.items():
        for monomial, weight in polynomial.terms.items():
            own = [entry for entry in monomial if entry[0] in modes]
            choices = (product((m,), range(up + 1), range(down + 1)) for m, up, down in own)
            for taken in product(*choices):
                pairs = list(zip(own, taken, strict=True))
                ways = prod(comb(u, i) * comb(d, j) for (_, u, d), (_, i, j) in pairs)
                left = [(m, u - i, d - j) for (m, u, d), (_, i, j) in pairs if u - i or d - j]
                term = {
                    monomial.difference(own).union(left): weight if ways == 1 else weight * ways
                }
                powers = frozenset(entry for entry in taken if entry[1] or entry[2])
                found.setdefault(powers, []).append((shape, Polynomial(term)))
    return {powers: TermSum.collect(terms) for powers, terms in found.items()}


def value_of(monomial: Monomial, alphas: Mapping[Label, np.ndarray]) -> Array:
    """With α* for each a†, and α for each a."""
    return prod((alphas[m].conj() ** up * alphas[m] ** down for m, up, down in monomial), start=1.0)


def shifted_polynomial(polynomial: Polynomial, frames: Frames) -> Polynomial:
    if frames.keys().isdisjoint(polynomial.modes):
        return polynomial
    parts = expanded(TermSum.polynomial(polynomial), frames).items()
    return Polynomial.sum(
        part.terms[Shape()].scaled(value_of(powers, frames)) for powers, part in parts
    )


def keeps_frames(step: PlacedMap) -> bool:
    """Whether it is a displacement, or a unitary with no displacement in it."""
    action = step.recipe.build()
    if isinstance(action, Displace):
        return True
    is_centred = action.b is action.t is None and step.inputs == step.outputs
    return is_centred and (action.U is None or bool(xp.detach(action.U).any()) or not step.inputs)


def stacked(frames: Mapping[Label, Array], modes: Labels) -> Array:
    """(batch, modes), with zero for a mode that has no frame."""
    return xp.stack([frames.get(mode, np.zeros(1, complex)) for mode in modes], 1)


def past_frames(steps: PlacedMaps, frames: Frames) -> tuple[PlacedMaps, dict[Label, Array], Array]:
    """The G₀, β and φ for which G D(α) = exp(iφ) D(β) G₀, where G₀ displaces nothing."""
    centres: dict[Label, Array] = dict(frames)
    centred, phase = [], np.zeros(1)
    for step in steps:
        action = step.action()
        if not step.inputs:
            centred.append(step)
            continue
        alpha = stacked(centres, step.inputs)
        if isinstance(action, Displace):
            phase = phase + xp.imag(action.alpha * xp.conj(alpha)).sum(1)
            image = alpha + action.alpha
        else:
            centred.append(step)
            image = _image(action, alpha[..., None])[..., 0]
        centres.update({mode: image[:, k] for k, mode in enumerate(step.inputs)})
    return tuple(centred), centres, phase


def _image(action: GaussianMap, alpha: Array) -> Array:
    """The mean of G|α>, which is proportional to exp(z·A·z/2 + z·Uα)."""
    b = alpha if action.U is None else (action.U + 0j) @ alpha
    if (A := action.A) is None:
        return b
    return xp.inv(identity(A.shape[-1]) - A @ xp.conj(A)) @ (b + A @ xp.conj(b))


def between_frames(centres: Mapping[Label, Array], frames: Frames) -> tuple[Array, Array]:
    """The δ (batch, modes) and φ for which D(centres) = exp(iφ) D(frames) D(δ)."""
    new = stacked(frames, tuple(centres))
    gap = stacked(centres, tuple(centres)) - new
    return gap, xp.imag(gap * new.conj()).sum(1)


def shifted(operator: TermSum, frames: Frames) -> TermSum:
    """Matrices on the levels of a framed mode are left for the caller to change."""
    if not frames:
        return operator
    terms = []
    for shape, polynomial in operator.terms.items():
        chain: list[ModeFactor] = []
        polynomial = shifted_polynomial(polynomial, frames)
        for factor in shape.chain:
            if isinstance(factor, PolynomialFactor):
                chain.append(PolynomialFactor(shifted_polynomial(factor.polynomial, frames)))
            elif isinstance(factor, GaussianFactor) and not frames.keys().isdisjoint(factor.wires):
                centred, centres, phase = past_frames((factor.step,), frames)
                gap, turn = between_frames({m: centres[m] for m in factor.wires}, frames)
                polynomial = polynomial.scaled(xp.exp(1j * (phase + turn)))
                # A displacement commutes with the frame but for a phase, so it stays as it is.
                chain += [
                    GaussianFactor(PlacedMap.of(Displace(gap[:, k : k + 1]), (mode,)))
                    for k, mode in enumerate(factor.wires if centred else ())
                ]
                chain.append(factor)
            else:
                chain.append(factor)
        terms.append((shape._replace(chain=tuple(chain)), polynomial))
    return TermSum.collect(terms)


def without_constant(operator: TermSum) -> tuple[Array | None, TermSum]:
    """The multiple of the identity in it, if it has one, and the rest."""
    own = dict(operator.terms[Shape()].terms) if Shape() in operator.terms else {}
    if ONE not in own:
        return None, operator
    constant, terms = own.pop(ONE), {**operator.terms, Shape(): Polynomial(own)}
    return constant, TermSum({shape: p for shape, p in terms.items() if p.terms})
