"""Laplace transforms of an evolution, r · (iω − G)⁻¹ b, at many frequencies."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..fock.propagation import largest_row
from ..fock.sizing import Sizing
from ..gaussian.operators import Shape, TermSum
from ..gaussian.polynomial import Polynomial, degree_of
from ..runtime import interrupts
from ..runtime.doubts import AT_ONCE, EPSILON, Cause
from .generator import Generator
from .growth import Growth
from .heisenberg import derivative
from .rational import solver
from .rim import Rim, trace_norm
from .space import Space

_SHIFT = 1e-14  # of the fastest rate: a frequency below it is zero, where G has no inverse
_VECTORS_PER_LU, _MOST_VECTORS = 8, 96
_RESIDUAL = 1e-12
_MOST_MONOMIALS = 400


def solutions(matrix: sparse.csr_array, b: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(point − matrix)⁻¹ b for each point, as rows.

    A few solutions span the others well. So each LU is taken at the point that is worst so far, and
    adds to a basis in which all are solved, as in Grimme, "Krylov projection methods for model
    reduction".
    """
    size, norm, magnitudes = len(b), np.linalg.norm(b), abs(matrix)
    result, left = np.zeros((len(points), size), complex), np.arange(len(points) * bool(norm))
    basis, worst = np.zeros((size, 0), complex), 0
    while len(left):
        interrupts.check()
        solve = solver(points[left[worst]] * sparse.eye_array(size) - matrix)
        vectors = [solve(b + 0j)]
        result[left[worst]], left = vectors[0], np.delete(left, worst)
        while len(vectors) < _VECTORS_PER_LU:
            vectors.append(solve(np.linalg.qr(np.transpose(vectors))[0][:, -1].copy()))
        basis = basis[:, : 0 if basis.shape[1] > _MOST_VECTORS else None]
        basis = np.linalg.qr(np.column_stack([basis, *vectors]))[0]
        own, small = points[left], basis.conj().T @ (matrix @ basis)
        shifted = own[:, None, None] * np.eye(len(small)) - small
        x = basis @ np.linalg.solve(shifted, (basis.conj().T @ b)[:, None])[..., 0].T
        residuals = np.linalg.norm(own * x - matrix @ x - b[:, None], axis=0)
        noise = 1e-15 * np.linalg.norm(magnitudes @ np.abs(x), axis=0)
        is_done = residuals <= _RESIDUAL * norm + noise
        result[left[is_done]] = x.T[is_done]
        left, worst = left[~is_done], int(residuals[~is_done].argmax()) if not is_done.all() else 0
    return result


def _transform(
    matrix: sparse.csr_array, b: np.ndarray, reading: np.ndarray, omegas: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The real parts of the values, and each entry's largest share of any solution."""
    shift = _SHIFT * (largest_row(matrix) or 1.0)
    is_zero = np.abs(omegas) < shift
    points = np.append(np.where(is_zero, shift, 1j * omegas), [2 * shift] * bool(is_zero.any()))
    x = solutions(matrix, b, points)
    values = (x @ reading).real
    if (
        is_zero.any()
        and values[-1] < 0.9 * values[is_zero.argmax()]
        and values[-1] * shift > 1e-9 * abs(b @ reading)
    ):
        raise ValueError(
            "HybridState.spectrum: the fluctuations of A must decay, but some are conserved, and "
            "make an endless peak at 0. Leave ω = 0 out."
        )
    memory = np.linalg.norm(x[: len(omegas)], axis=1) / (np.linalg.norm(b) + 1e-300)
    AT_ONCE.rounding(EPSILON * float((memory * np.abs(omegas)).max()), Cause.PHASE, "The spectrum")
    sizes = np.abs(x) / (np.linalg.norm(x, axis=1, keepdims=True) + 1e-300)
    return values[: len(omegas)], sizes.max(0)


def by_moments(
    generator: Generator,
    observable: TermSum,
    starts: Callable[[list[TermSum]], np.ndarray],
    omegas: np.ndarray,
) -> np.ndarray | None:
    """Re ∫ exp(−iωτ) <O(τ) δA> dτ from 0, for a Gaussian generator; None if it is too large.

    That never raises the degree of a polynomial, so a few monomials move among themselves. `starts`
    gives <m δA> for each.
    """

    def coordinates(operator: TermSum, degree: float) -> dict[tuple[Shape, frozenset], complex]:
        pairs = ((s, m, w) for s, p in operator.terms.items() for m, w in p.terms.items())
        return {(s, m): np.sum(w) for s, m, w in pairs if degree_of(m) <= degree and (m or s.word)}

    first = coordinates(observable, np.inf)
    keys, rows = list(first), []
    for shape, monomial in keys:
        if len(keys) > _MOST_MONOMIALS:
            return None
        moved = derivative(generator, TermSum({shape: Polynomial({monomial: 1.0})}))
        rows.append(coordinates(moved, degree_of(monomial)))
        keys += [key for key in rows[-1] if key not in keys]
    if not keys:
        return np.zeros(len(omegas))
    b = starts([TermSum({shape: Polynomial({monomial: 1.0})}) for shape, monomial in keys])
    reading, *matrix = np.array([[row.get(key, 0j) for key in keys] for row in (first, *rows)])
    return _transform(sparse.csr_array(np.array(matrix)), b, reading, omegas)[0]


def by_entries(
    generator: Generator,
    x: np.ndarray,
    sizes: tuple[int, ...],
    reading: Callable[[Space], np.ndarray],
    omegas: np.ndarray,
    sizing: Sizing,
) -> np.ndarray:
    """The same for the entries x of δA ρ. `reading` gives the weight of each entry in tr(O ·)."""
    time, norm = 10 / generator.slowest_damping.item(), np.linalg.norm(x)
    growth = Growth(generator, sizing, time, 1, rotates=False)
    space = growth.first(np.abs(x) / (norm or 1), sizes)
    while True:
        (own, places), b = space.located(sizes), np.zeros(space.size, complex)
        b[own] = x[places]
        values, shares = _transform(space.unpacked_matrix, b, reading(space), omegas)
        rim = Rim(space, time, sizing)
        held = rim.near * shares[rim.entries]
        if trace_norm(held, rim.is_population) <= growth.allowed:
            return values
        space = growth.grown(space, rim, held, 2.0, False)
