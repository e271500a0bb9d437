"""The motion of observables, and what it says about a generator without any state."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import xp
from ..gaussian.operators import Shape, TermSum
from ..gaussian.polynomial import Polynomial
from ..runtime.labels import Labels
from .generator import Generator

_STARTS, _NEWTON_STEPS = 96, 60
FAST = 1e5  # radians in a lifetime
_FAINTEST, _BRIGHTEST = 1.0, 1e3  # amplitudes to start from


def derivative(generator: Generator, observable: TermSum) -> TermSum:
    """i[H, O] + Σ L†OL − {L†L, O}/2, written as commutators so that the highest powers cancel."""

    def commutator(a: TermSum, b: TermSum) -> TermSum:
        return TermSum.sum([a @ b, (b @ a).scaled(-1.0)])

    terms = [commutator(generator.hamiltonian.rounded(), observable).scaled(1j)]
    for jump in generator.jumps:
        terms.append((jump.adjoint() @ commutator(observable, jump)).scaled(0.5))
        terms.append((commutator(jump.adjoint(), observable) @ jump).scaled(0.5))
    return TermSum.sum(terms)


def at_amplitudes(polynomial: Polynomial, modes: Labels, alphas: np.ndarray) -> np.ndarray:
    """Its mean in the coherent states (..., batch, modes)."""
    total = np.zeros(alphas.shape[:-1], complex)
    for monomial, weight in polynomial.terms.items():
        term = xp.detach(weight)
        for mode, up, down in monomial:
            alpha = alphas[..., modes.index(mode)]
            term = term * alpha.conj() ** up * alpha**down
        total = total + term
    return total


def _flow(velocities: Sequence[Polynomial], modes: Labels, x: np.ndarray) -> np.ndarray:
    alphas = np.ascontiguousarray(x).view(complex)
    return np.stack([at_amplitudes(each, modes, alphas) for each in velocities], -1).view(float)


def resting_photons(generator: Generator) -> np.ndarray:
    """For each mode, the most photons in any stable point of the classical motion that is found.

    Only a generator of polynomials alone has such a motion.
    """
    modes, count = generator.wires, len(generator.wires)
    if any(shape != Shape() for each in generator.operators for shape in each.terms):
        return np.zeros(count)
    plain = generator.with_arrays(xp.detach)
    ladders = (TermSum.polynomial(Polynomial.ladder(mode, 0, 1)) for mode in modes)
    velocities = [derivative(plain, each).terms[Shape()] for each in ladders]
    x = np.random.default_rng(0).normal(size=(_STARTS, generator.batch, 2 * count))
    x *= np.geomspace(_FAINTEST, _BRIGHTEST, _STARTS)[:, None, None]
    shifts = np.eye(1 + 2 * count, 2 * count, -1)[:, None, None]
    for _ in range(_NEWTON_STEPS):
        size = 1 + np.abs(x).max(-1, keepdims=True)
        flows = np.nan_to_num(_flow(velocities, modes, x + 1e-7 * size * shifts))
        slopes = np.moveaxis((flows[1:] - flows[0]) / (1e-7 * size), 0, -1)
        margin = 1e-12 * np.abs(slopes).max((-2, -1), keepdims=True) + 1e-300
        step = np.linalg.solve(slopes + margin * np.eye(2 * count), flows[0, ..., None])[..., 0]
        x = x - np.clip(step, -size, size)
        if (has_arrived := (np.abs(step) < 1e-4 * size).all(-1)).mean() > 0.9:
            break
    is_stable = np.linalg.eigvals(slopes).real.max(-1) < 0
    return np.asarray((np.abs(x.view(complex)) ** 2)[has_arrived & is_stable].max(0, initial=0))


def mean_rates(generator: Generator) -> np.ndarray:
    """For a Gaussian generator on modes alone: minus the eigenvalues that move the means."""
    ladders = [Polynomial.ladder(mode, up, 1 - up) for mode in generator.wires for up in (0, 1)]
    monomials = [monomial for each in ladders for monomial in each.terms]
    moved = [derivative(generator, TermSum.polynomial(each)).terms[Shape()] for each in ladders]
    drift = [
        [row.terms.get(m, 0) + np.zeros(generator.batch, complex) for m in monomials]
        for row in moved
    ]
    matrix = np.array(drift).transpose(2, 0, 1)
    values, vectors = np.linalg.eig(matrix)
    return -with_exact_damping(values, vectors, matrix + xp.dagger(matrix))


def with_exact_damping(values: np.ndarray, vectors: np.ndarray, doubled: Any) -> np.ndarray:
    """Beside a laboratory frequency, a real part is better taken from `doubled`, G + G†."""
    real = 0.5 * (vectors.conj() * (doubled @ vectors)).sum(-2).real
    return np.where(np.abs(values.imag) > FAST * np.abs(real), real + 1j * values.imag, values)
