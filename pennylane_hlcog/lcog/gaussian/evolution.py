"""exp(−iH) for quadratic Hamiltonians, as Gaussian operators with their phase.

With v = (a, a†), write the normal-ordered Hamiltonian as H = h + l·v + :v·Q·v:/2. The Heisenberg
equation is linear, dv/dt = M v + F, with M = −iΩQ and F = −iΩl. After unit time,

    v → exp(M) v + φ₁(M) F,        where φ_j(M) = Σ_k Mᵏ/(k + j)!.

So exp(−iH) is a Bogoliubov transformation a → u a + v a† followed by a displacement. That fixes it
up to a phase, which matters when H depends on a qubit. The vacuum amplitude of the first factor is

    exp(c),    c = −i (h − tr Q_(a,a†)/2 + l·φ₂(M) F/2) − (log det u*)/2,

with the logarithm followed continuously in time.
"""

from collections.abc import Sequence

import numpy as np

from .. import xp
from ..runtime.labels import Labels, both_sides
from ..xp import Array
from .gates import bogoliubov
from .linalg import (
    doubled,
    halved,
    halvings_for,
    identity,
    inverse_and_logdet,
    phi_functions,
    symplectic_form,
)
from .maps import Displace, GaussianMap, PlacedMap, PlacedMaps
from .polynomial import ONE, Monomial, Polynomial, degree_of


def evolutions(parts: Sequence[Polynomial], signs: np.ndarray) -> tuple[PlacedMaps, ...]:
    """Return the steps of exp(−i Σ_k signs[j, k] · parts[k]) for each branch j.

    The parts have degree at most 2. `signs` has shape (branches, parts), and holds the eigenvalues
    of the qubit operators that multiply the parts. Branches share what the signs leave alone.
    """
    modes = tuple(dict.fromkeys(mode for part in parts for mode in part.modes))
    monomials = {monomial for part in parts for monomial in part.terms}
    affine_hessian = _hessians(parts, signs, modes, (0, 1))
    quadratic_hessian = _hessians(parts, signs, modes, (2,))
    if affine_hessian is None:
        affine_hessian = np.zeros((1, 1, 1 + 2 * len(modes), 1), complex)
    constant = 0.5 * affine_hessian[..., 0, 0]
    linear = affine_hessian[..., 1:, :1]
    if quadratic_hessian is None:
        return _linear_evolutions(constant, linear, signs, modes, ONE in monomials)
    quadratic = quadratic_hessian[..., 1:, 1:]
    return _quadratic_evolutions(constant, linear, quadratic, signs, modes, monomials)


def _linear_evolutions(
    constant: Array, linear: Array, signs: np.ndarray, modes: Labels, has_constant: bool
) -> tuple[PlacedMaps, ...]:
    """Return exp(−i (h + l·v)) for each branch, which is a phase and a displacement."""
    log_phases = _by_branch(xp.rounded_exponent(-1j * constant), signs)
    alphas = _by_branch(xp.rounded(-1j * linear[..., len(modes) :, 0]), signs)
    branches = []
    for log_phase, alpha in zip(log_phases, alphas, strict=True):
        steps = []
        if has_constant:
            steps.append(PlacedMap.of(GaussianMap(c=log_phase), ()))
        if modes:
            steps.append(PlacedMap.of(Displace(alpha), modes))
        branches.append(tuple(steps))
    return tuple(branches)


def _quadratic_evolutions(
    constant: Array,
    linear: Array,
    quadratic: Array,
    signs: np.ndarray,
    modes: Labels,
    monomials: set[Monomial],
) -> tuple[PlacedMaps, ...]:
    """Return exp(−iH) for each branch, by the formulas at the top of this module.

    After axes for the batch and the branches, h is a scalar, l is (2m, 1) and Q is (2m, 2m).
    """
    m = len(modes)
    minus_i_omega = -1j * symplectic_form(m)
    squeezes = any(map(_is_squeezing, monomials))
    flow, phi_1, phi_2, logdet = _flow(minus_i_omega @ quadratic, squeezes)
    # The formula for the phase needs H in symmetric order: a†a = (a†a + a a†)/2 − 1/2.
    constant = constant - 0.5 * (quadratic[..., :m, m:] * identity(m)).sum((-2, -1))
    force = minus_i_omega @ linear
    c = -1j * (constant + 0.5 * (linear * (phi_2 @ force)).sum((-2, -1))) - 0.5 * logdet
    c = xp.rounded_exponent(c)
    flow = xp.rounded(flow)

    u, v = flow[..., :m, :m], flow[..., :m, m:]
    stacked = bogoliubov(u, v) if squeezes else GaussianMap(U=u)
    parts_by_branch = (_by_branch(part, signs) for part in (stacked.K, stacked.U, stacked.A, c))
    maps = [
        PlacedMap.of(GaussianMap(K=K, U=U, A=A, c=c), modes)
        for K, U, A, c in zip(*parts_by_branch, strict=True)
    ]
    if all(degree_of(monomial) != 1 for monomial in monomials):
        return tuple((step,) for step in maps)
    alphas = _by_branch(xp.rounded(phi_1 @ force)[..., :m, 0], signs)
    return tuple(
        (step, PlacedMap.of(Displace(alpha), modes))
        for step, alpha in zip(maps, alphas, strict=True)
    )


def _is_squeezing(monomial: Monomial) -> bool:
    """Whether the monomial creates or destroys a pair of photons."""
    return degree_of(monomial) == 2 and sum(up for _, up, _ in monomial) != 1


def _hessians(
    parts: Sequence[Polynomial], signs: np.ndarray, modes: Labels, degrees: tuple[int, ...]
) -> Array | None:
    """Return the Hessian in (1, a, a†) of the terms of these degrees, or None if there are none.

    Its shape is (batch, branches, 1 + 2m, 1 + 2m), with one branch if no sign affects it.
    """
    total = None
    for part, part_signs in zip(parts, signs.T, strict=True):
        terms = {
            monomial: weight
            for monomial, weight in part.terms.items()
            if degree_of(monomial) in degrees
        }
        if not terms:
            continue
        hessian = Polynomial(terms).hessian(both_sides(modes))[:, None]
        if not (part_signs == 1).all():
            hessian = hessian * part_signs[:, None, None]
        total = hessian if total is None else total + hessian
    return total


def _by_branch(stacked: Array | None, signs: np.ndarray) -> list[Array]:
    """Split axis 1 into one array for each branch; a single entry is shared by all."""
    if stacked is None or stacked.shape[1] == 1:
        return [None if stacked is None else stacked[:, 0]] * len(signs)
    return [stacked[:, k] for k in range(len(signs))]


def _flow(motion: Array, squeezes: bool) -> Sequence[Array]:
    """Return exp(M), φ₁(M), φ₂(M) and the continuous log det u*, by scaling and squaring.

    Here u is the upper left block of exp(M). Doubling the time uses

        φ₁(2M) = (1 + exp M) φ₁(M)/2,        φ₂(2M) = φ₁(M)²/4 + φ₂(M)/2.
    """
    m = motion.shape[-1] // 2
    halvings = halvings_for(motion)
    short_motion = halved(motion, halvings)
    flow, phi_1, phi_2 = phi_functions(short_motion)
    if squeezes:
        logdet = inverse_and_logdet(xp.conj(flow[..., :m, :m]))[1]
    else:
        # M is block diagonal, so log det u is the trace of its first block.
        logdet = xp.conj(short_motion[..., :m, :m] * identity(m)).sum((-2, -1))

    def double(flow: Array, phi_1: Array, phi_2: Array, logdet: Array) -> tuple[Array, ...]:
        logdet = 2 * logdet
        if squeezes:
            # Composing the step with itself gives a factor det(1 − K A), whose logarithm has a
            # known branch. The determinant of the new u alone would lose count of the windings.
            step: Array = bogoliubov(flow[..., :m, :m], flow[..., :m, m:])
            logdet = logdet + inverse_and_logdet(identity(m) - step.K @ step.A)[1]
        return (
            flow @ flow,
            0.5 * (phi_1 + flow @ phi_1),
            0.25 * (phi_1 @ phi_1) + 0.5 * phi_2,
            logdet,
        )

    return doubled([flow, phi_1, phi_2, logdet], double, halvings)


def unitary_steps(
    maps: Sequence[GaussianMap], modes: Labels, is_shared: bool
) -> tuple[PlacedMaps, ...]:
    """Factor each unitary into a map that leaves the origin fixed, a scalar and a displacement.

    That form is the cheapest to apply, above all if the unitaries have the same K, U and A, which
    the caller says by `is_shared`. The displacement is the mean of the image of the vacuum,
    α = (1 − A A*)⁻¹ (b + A b*), and unitarity makes the scalar's modulus det(1 − A A*)^(1/4).
    """
    branches: list[PlacedMaps] = []
    for unitary in maps:
        K, U, _, A, b, c = unitary.parts()
        if b is None:
            # This map is on no variables, so it is only a phase.
            branches.append((PlacedMap.of(GaussianMap(c=c), ()),))
            continue

        alpha = b[..., None]
        log_modulus = 0.0
        if A is not None:
            inverse, logdet = inverse_and_logdet(identity(len(modes)) - A @ xp.conj(A))
            alpha = inverse @ (alpha + A @ xp.conj(alpha))
            log_modulus = 0.25 * xp.real(logdet)
            c = c - 0.5 * (xp.conj(alpha) * (A @ xp.conj(alpha))).sum((1, 2))
        if is_shared and branches:
            centred = branches[0][0]
        else:
            centred = PlacedMap.of(GaussianMap(K, U, A=A), modes)
        scalar = PlacedMap.of(GaussianMap(c=log_modulus + 1j * xp.imag(c)), ())
        branches.append((centred, scalar, PlacedMap.of(Displace(alpha[..., 0]), modes)))
    return tuple(branches)
