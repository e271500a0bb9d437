"""Operators as they look from a displaced frame: D(α)† O D(α), in which a becomes a + α.

A bright mode needs many Fock levels, but few if its state is written as D(α)|ψ> and only |ψ> is
stored. That α is the mode's *frame*. This module moves operators past D(α): a polynomial by the
binomial theorem, and a Gaussian unitary by following where it takes the point α. The phases all
come from D(α) D(β) = exp(i Im αβ*) D(α + β).
"""

from collections.abc import Collection, Iterator, Mapping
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


def expanded_in_frames(operator: TermSum, modes: Collection[Label]) -> dict[Monomial, TermSum]:
    """Expand D(α)† O D(α) in powers of α* and α, for a frame on each of these modes.

    A key holds (mode, power of α*, power of α) for each mode, and its value is the operator that
    multiplies those powers. Only the leading polynomials are expanded, so no factor in a term's
    chain may act on these modes.
    """
    terms_by_powers: dict[Monomial, list[tuple[Shape, Polynomial]]] = {}
    for shape, polynomial in operator.terms.items():
        for monomial, weight in polynomial.terms.items():
            for powers, remainder, count in _binomial_terms(monomial, modes):
                term = Polynomial({remainder: weight if count == 1 else weight * count})
                terms_by_powers.setdefault(powers, []).append((shape, term))
    return {powers: TermSum.collect(terms) for powers, terms in terms_by_powers.items()}


def _binomial_terms(
    monomial: Monomial, modes: Collection[Label]
) -> Iterator[tuple[Monomial, Monomial, int]]:
    """Yield the powers of α, the remaining operator and the multiplicity of each shifted term.

    On each mode, (a† + α*)ᵘ (a + α)ᵈ = Σ_ij C(u, i) C(d, j) α*ⁱ αʲ a†^(u−i) a^(d−j).
    """
    framed = [entry for entry in monomial if entry[0] in modes]
    choices = (product((mode,), range(up + 1), range(down + 1)) for mode, up, down in framed)
    for choice in product(*choices):
        count = 1
        remaining = []
        for (mode, up, down), (_, i, j) in zip(framed, choice, strict=True):
            count *= comb(up, i) * comb(down, j)
            if i < up or j < down:
                remaining.append((mode, up - i, down - j))
        powers = frozenset(entry for entry in choice if entry[1] or entry[2])
        yield powers, monomial.difference(framed).union(remaining), count


def value_of(monomial: Monomial, alphas: Mapping[Label, np.ndarray]) -> Array:
    """Evaluate a monomial with α* for each a†, and α for each a."""
    return prod(
        (alphas[mode].conj() ** up * alphas[mode] ** down for mode, up, down in monomial), start=1.0
    )


def shifted_polynomial(polynomial: Polynomial, frames: Frames) -> Polynomial:
    """Return the polynomial with a + α for the a of each mode that has a frame."""
    if frames.keys().isdisjoint(polynomial.modes):
        return polynomial
    parts = expanded_in_frames(TermSum.polynomial(polynomial), frames).items()
    return Polynomial.sum(
        part.terms[Shape()].scaled(value_of(powers, frames)) for powers, part in parts
    )


def keeps_frames(step: PlacedMap) -> bool:
    """Whether `past_frames` can take the step: a displacement, or a unitary with none in it."""
    action = step.recipe.build()
    if isinstance(action, Displace):
        return True
    is_centred = action.b is None and action.t is None and step.inputs == step.outputs
    # A map with U = 0 forgets its input, as a projector does, so it cannot be unitary.
    return is_centred and (action.U is None or bool(xp.detach(action.U).any()) or not step.inputs)


def stacked(frames: Mapping[Label, Array], modes: Labels) -> Array:
    """Return the α of these modes with shape (batch, modes), and zero where there is no frame."""
    return xp.stack([frames.get(mode, np.zeros(1, complex)) for mode in modes], 1)


def past_frames(steps: PlacedMaps, frames: Frames) -> tuple[PlacedMaps, dict[Label, Array], Array]:
    """Move a sequence G of Gaussian unitaries past the frames: G D(α) = exp(iφ) D(β) G₀.

    Returns:
        The steps of G₀, which displaces nothing; β for each mode; and φ. The last two have shape
        (batch,), and may be traced.
    """
    centres: dict[Label, Array] = dict(frames)
    centred = []
    phase = np.zeros(1)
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
    """Return the mean <a> in the state G|α>, with shape (batch, modes, 1) as α has.

    That state is proportional to exp(z·A·z/2 + b·z) with b = Uα, whose mean is
    (1 − A A*)⁻¹ (b + A b*).
    """
    b = alpha if action.U is None else (action.U + 0j) @ alpha
    A = action.A
    if A is None:
        return b
    return xp.inv(identity(A.shape[-1]) - A @ xp.conj(A)) @ (b + A @ xp.conj(b))


def between_frames(centres: Mapping[Label, Array], frames: Frames) -> tuple[Array, Array]:
    """Return δ (batch, modes) and φ (batch,) for which D(centres) = exp(iφ) D(frames) D(δ)."""
    frame_alphas = stacked(frames, tuple(centres))
    delta = stacked(centres, tuple(centres)) - frame_alphas
    return delta, xp.imag(delta * frame_alphas.conj()).sum(1)


def shifted(operator: TermSum, frames: Frames) -> TermSum:
    """Return D(α)† O D(α).

    Projectors and matrices on the levels of a framed mode are left for the caller to change.
    """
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
                factors, phase = _shifted_gaussian(factor, frames)
                polynomial = polynomial.scaled(xp.exp(1j * phase))
                chain += factors
            else:
                chain.append(factor)
        terms.append((shape._replace(chain=tuple(chain)), polynomial))
    return TermSum.collect(terms)


def _shifted_gaussian(factor: GaussianFactor, frames: Frames) -> tuple[list[ModeFactor], Array]:
    """Write D(α)† G D(α) as exp(iφ) D(δ) G, and return the factors, left to right, and φ."""
    centred_steps, centres, gate_phase = past_frames((factor.step,), frames)
    delta, frame_phase = between_frames({mode: centres[mode] for mode in factor.wires}, frames)
    factors: list[ModeFactor] = []
    # If G is itself a displacement, it commutes with the frame but for the phase, and needs no δ.
    if centred_steps:
        for k, mode in enumerate(factor.wires):
            factors.append(GaussianFactor(PlacedMap.of(Displace(delta[:, k : k + 1]), (mode,))))
    return [*factors, factor], gate_phase + frame_phase


def without_constant(operator: TermSum) -> tuple[Array | None, TermSum]:
    """Split an operator into its multiple of the identity (None if absent) and the remainder."""
    bare = Shape()  # the term that is only a polynomial
    weights = dict(operator.terms[bare].terms) if bare in operator.terms else {}
    if ONE not in weights:
        return None, operator
    constant = weights.pop(ONE)
    terms = {**operator.terms, bare: Polynomial(weights)}
    nonzero = {shape: polynomial for shape, polynomial in terms.items() if polynomial.terms}
    return constant, TermSum(nonzero)
