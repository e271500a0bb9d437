"""exp(−iH) for quadratic Hamiltonians, as Gaussian operators with their phase."""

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
    small_integrals,
    symplectic_form,
)
from .maps import Displace, GaussianMap, PlacedMap, PlacedMaps
from .polynomial import ONE, Polynomial, degree_of


def evolutions(parts: Sequence[Polynomial], signs: np.ndarray) -> tuple[PlacedMaps, ...]:
    """For each row of signs, exp(−i Σ sign · part). Branches share what the signs leave alone."""
    modes = tuple(dict.fromkeys(mode for part in parts for mode in part.modes))
    m, monomials = len(modes), {monomial for part in parts for monomial in part.terms}
    first = _hessians(parts, signs, modes, (0, 1))
    second = _hessians(parts, signs, modes, (2,))
    if first is None:
        first = np.zeros((1, 1, 1 + 2 * m, 1), complex)
    constant, linear = 0.5 * first[..., 0, 0], first[..., 1:, :1]
    if second is None:
        phases = [GaussianMap(c=c) for c in _by_branch(xp.rounded_exponent(-1j * constant), signs)]
        shifts = map(Displace, _by_branch(xp.rounded(-1j * linear[..., m:, 0]), signs))
        return tuple(
            (PlacedMap.of(phase, ()),) * (ONE in monomials)
            + (PlacedMap.of(shift, modes),) * bool(modes)
            for phase, shift in zip(phases, shifts, strict=True)
        )

    quadratic, turn = second[..., 1:, 1:], -1j * symplectic_form(m)
    squeezes = any(degree_of(each) == 2 and sum(up for _, up, _ in each) != 1 for each in monomials)
    flow, once, twice, logdet = _flow(turn @ quadratic, squeezes)
    # From normal order to symmetric order.
    constant = constant - 0.5 * (quadratic[..., :m, m:] * identity(m)).sum((-2, -1))
    force = turn @ linear
    c = -1j * (constant + 0.5 * (linear * (twice @ force)).sum((-2, -1))) - 0.5 * logdet
    c, flow = xp.rounded_exponent(c), xp.rounded(flow)
    u, v = flow[..., :m, :m], flow[..., :m, m:]
    shared = bogoliubov(u, v) if squeezes else GaussianMap(U=u)
    pieces = (_by_branch(part, signs) for part in (shared.K, shared.U, shared.A, c))
    maps = [
        PlacedMap.of(GaussianMap(K=K, U=U, A=A, c=c), modes)
        for K, U, A, c in zip(*pieces, strict=True)
    ]
    if all(degree_of(monomial) != 1 for monomial in monomials):
        return tuple((step,) for step in maps)
    shifts = map(Displace, _by_branch(xp.rounded(once @ force)[..., :m, 0], signs))
    return tuple(
        (step, PlacedMap.of(shift, modes)) for step, shift in zip(maps, shifts, strict=True)
    )


def _hessians(
    parts: Sequence[Polynomial], signs: np.ndarray, modes: Labels, degrees: tuple[int, ...]
) -> Array | None:
    """Of the terms of these degrees, in (1, a, a†), with axes for the batch and the branches."""
    total = None
    for part, column in zip(parts, signs.T, strict=True):
        if terms := {m: weight for m, weight in part.terms.items() if degree_of(m) in degrees}:
            hessian = Polynomial(terms).hessian(both_sides(modes))[:, None]
            hessian = hessian if (column == 1).all() else hessian * column[:, None, None]
            total = hessian if total is None else total + hessian
    return total


def _by_branch(x: Array | None, signs: np.ndarray) -> list[Array]:
    if x is None or x.shape[1] == 1:
        return [None if x is None else x[:, 0]] * len(signs)
    return [x[:, k] for k in range(len(signs))]


def _flow(motion: Array, squeezes: bool) -> Sequence[Array]:
    """exp(M), its first two integrals over time, and the continuous log det of its corner."""
    m, halvings = motion.shape[-1] // 2, halvings_for(motion)
    small = halved(motion, halvings)
    flow, once, twice = small_integrals(small)
    if squeezes:
        logdet = inverse_and_logdet(xp.conj(flow[..., :m, :m]))[1]
    else:
        logdet = xp.conj(small[..., :m, :m] * identity(m)).sum((-2, -1))

    def double(flow: Array, once: Array, twice: Array, logdet: Array) -> tuple[Array, ...]:
        logdet = 2 * logdet
        if squeezes:  # composing each step with itself keeps the branch of the square root
            step: Array = bogoliubov(flow[..., :m, :m], flow[..., :m, m:])
            logdet = logdet + inverse_and_logdet(identity(m) - step.K @ step.A)[1]
        return flow @ flow, 0.5 * (once + flow @ once), 0.25 * (once @ once) + 0.5 * twice, logdet

    return doubled([flow, once, twice, logdet], double, halvings)


def unitary_steps(
    maps: Sequence[GaussianMap], modes: Labels, is_shared: bool
) -> tuple[PlacedMaps, ...]:
    """Each unitary as a map that moves no mean, a phase and a displacement.

    That form is the cheapest to apply, above all if the first map `is_shared` between them.
    """
    branches: list[PlacedMaps] = []
    for K, U, _, A, b, c in (each.parts() for each in maps):
        if b is None:
            branches.append((PlacedMap.of(GaussianMap(c=c), ()),))
            continue
        shift, size = b[..., None], 0.0
        if A is not None:
            inverse, logdet = inverse_and_logdet(identity(len(modes)) - A @ xp.conj(A))
            shift, size = inverse @ (shift + A @ xp.conj(shift)), 0.25 * xp.real(logdet)
            c = c - 0.5 * (xp.conj(shift) * (A @ xp.conj(shift))).sum((1, 2))
        turn = (
            branches[0][0]
            if is_shared and branches
            else PlacedMap.of(GaussianMap(K, U, A=A), modes)
        )
        phase = PlacedMap.of(GaussianMap(c=size + 1j * xp.imag(c)), ())
        branches.append((turn, phase, PlacedMap.of(Displace(shift[..., 0]), modes)))
    return tuple(branches)
