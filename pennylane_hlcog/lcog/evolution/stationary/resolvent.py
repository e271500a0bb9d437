"""Laplace transforms of an evolution, r · (iω − G)⁻¹ b, at many frequencies."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import schur

from ...fock.fock_truncation import FockTruncation
from ...fock.propagation import largest_row
from ...gaussian.operators import Shape, TermSum
from ...gaussian.polynomial import Polynomial, degree_of
from ...runtime import interrupts
from ...runtime.error_estimates import EPSILON, WARN_AT_ONCE, Cause
from ...runtime.limits import DEFAULT_MAX_TERMS, Limits, ResourceLimitExceeded
from ..generator import Generator
from ..heisenberg import heisenberg_derivative
from ..propagators.rational_krylov import sparse_lu_solver
from ..truncation.active_subspace import ActiveSubspace
from ..truncation.subspace_growth import SubspaceGrowth
from ..truncation.truncation_boundary import TruncationBoundary, trace_norm
from . import undamped_lines

_SHIFT = 1e-14  # of the fastest rate: a frequency below it is zero, where G has no inverse
_VECTORS_PER_LU, _MOST_VECTORS = 8, 96
_RESIDUAL = 1e-12
_MOST_MONOMIALS = 400
#: The entries of the solutions that are held at once, which is 128 MB in each of a few arrays.
CHUNK = 1 << 23
# The frequencies times the entries that one call may solve for, which takes some minutes. Each
# frequency counts as at least the second number of entries, for the values that are kept of it.
_SOLVED_ENTRIES, _FEWEST_ENTRIES = 1 << 30, 128
# Of the slowest jump's rate: a line that is damped by less may be undamped, and is looked into.
_NARROW = 1e-6
_LONG_MEMORY = 10.0  # lifetimes of the slowest jump
_NOISE = 1e-15  # in any entry's share of a solution, which more levels would not lessen
_LEAK_MARGIN = 10.0  # A leak must be this many times below the resolution, to pass for no damping.
# Of a typical value: a smaller error beside an undamped line is left as it is.
_WORTH_A_CIRCLE = 1e-9


class Solutions(NamedTuple):
    vectors: np.ndarray  # (points, entries)
    # From each point to the nearest eigenvalue that was met and is hardly damped; ∞ if none was.
    distances: np.ndarray


def _solver_at(
    matrix: sparse.csr_array, point: complex, resolution: float
) -> Callable[..., np.ndarray]:
    """The solve of (point − matrix), moved off an eigenvalue that it lies on exactly."""
    identity = sparse.eye_array(matrix.shape[0])
    try:
        return sparse_lu_solver(point * identity - matrix)
    except RuntimeError:  # SuperLU's word for a singular matrix
        return sparse_lu_solver((point + resolution) * identity - matrix)


def _reduced_solutions(small: np.ndarray, b: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(point − small)⁻¹ b as columns, by back substitution in Schur form; not finite on a pole."""
    triangle, unitary = schur(small, output="complex")
    rotated, x = unitary.conj().T @ b, np.zeros((len(b), len(points)), complex)
    with np.errstate(all="ignore"):
        for k in reversed(range(len(b))):
            x[k] = (rotated[k] + triangle[k, k + 1 :] @ x[k + 1 :]) / (points - triangle[k, k])
        return np.asarray(unitary @ x)


def solutions(
    matrix: sparse.csr_array, b: np.ndarray, points: np.ndarray, resolution: float, narrow: float
) -> Solutions:
    """(point − matrix)⁻¹ b for each point, and how far it is from a line damped below `narrow`.

    A few solutions span the others well. So each LU is taken at the point that is worst so far, and
    adds to a basis in which all are solved, as in Grimme, "Krylov projection methods for model
    reduction". A line can only spoil a solution by being in that basis, whose eigenvalues show it.
    """
    size, norm, magnitudes = len(b), np.linalg.norm(b), abs(matrix)
    result, distances = np.zeros((len(points), size), complex), np.full(len(points), np.inf)
    pending = np.arange(len(points) * bool(norm))
    basis, worst = np.zeros((size, 0), complex), 0
    while len(pending):
        interrupts.check()
        solve = _solver_at(matrix, points[pending[worst]], resolution)
        vectors = [solve(b + 0j)]
        while len(vectors) < _VECTORS_PER_LU:
            vectors.append(solve(np.linalg.qr(np.transpose(vectors))[0][:, -1].copy()))
        basis = basis[:, : 0 if basis.shape[1] > _MOST_VECTORS else None]
        basis = np.linalg.qr(np.column_stack([basis, *vectors]))[0]
        small = basis.conj().T @ (matrix @ basis)

        x = basis @ _reduced_solutions(small, basis.conj().T @ b, points[pending])
        x[:, worst] = vectors[0]
        residuals = np.linalg.norm(points[pending] * x - matrix @ x - b[:, None], axis=0)
        noise = 1e-15 * np.linalg.norm(magnitudes @ np.abs(x), axis=0)
        is_done = np.isfinite(residuals) & (residuals <= _RESIDUAL * norm + noise)
        is_done[worst] = True
        done, pending = pending[is_done], pending[~is_done]
        result[done] = x.T[is_done]
        eigenvalues = np.linalg.eigvals(small)
        lines = eigenvalues[np.abs(eigenvalues.real) < narrow]
        distances[done] = np.abs(points[done, None] - lines).min(1, initial=np.inf)
        worst = int(residuals[~is_done].argmax()) if len(pending) else 0
    return Solutions(result, distances)


class Samples(NamedTuple):
    """What is kept of the solutions x at some points."""

    values: np.ndarray  # reading · x
    memories: np.ndarray  # ‖x‖ / ‖b‖, which is a time
    rounding: np.ndarray  # an estimate of what a nearby undamped line adds to each value's error
    distances: np.ndarray


class Transform:
    """f(s) = reading · (s − matrix)⁻¹ b. `damping` is the rate of the slowest jump."""

    def __init__(
        self, matrix: sparse.csr_array, b: np.ndarray, reading: np.ndarray, damping: float
    ) -> None:
        self.matrix, self.b, self.reading, self.damping = matrix, b, reading, damping
        self.resolution = _SHIFT * (largest_row(matrix) or 1.0)
        self.total_weight = float(abs(b @ reading))
        #: Each entry's largest share of any solution so far.
        self.shares = np.zeros(len(b))
        #: The longest that a fluctuation lasts, at the frequencies beside a narrow line.
        self.memory = 0.0
        #: The relative error that the rounding of a frequency makes over such a time.
        self.phase_error = 0.0

    def sampled(self, points: np.ndarray) -> Samples:
        """In chunks of neighbouring points, so that their solutions are never all held at once."""
        order = points.imag.argsort(kind="stable")
        step = max(CHUNK // len(self.b), 1)
        chunks = [self._chunk(points[at]) for at in np.split(order, range(step, len(order), step))]
        return Samples(*(np.concatenate(x)[order.argsort()] for x in zip(*chunks, strict=True)))

    def _chunk(self, points: np.ndarray) -> Samples:
        narrow = _NARROW * self.damping + self.resolution
        x, distances = solutions(self.matrix, self.b, points, self.resolution, narrow)
        sizes = np.abs(x)
        norms = np.linalg.norm(sizes, axis=1)
        self.shares = np.maximum(self.shares, (sizes / (norms[:, None] + 1e-300)).max(0))
        b_norm = np.linalg.norm(self.b) + 1e-300
        residuals = _RESIDUAL * b_norm + 1e-15 * np.linalg.norm(abs(self.matrix) @ sizes.T, axis=0)
        rounding = residuals * np.linalg.norm(self.reading) / (distances + 1e-300)
        return Samples(x @ self.reading, norms / b_norm, rounding, distances)

    def spectrum(self, omegas: np.ndarray, limits: Limits) -> np.ndarray:
        """Re f(iω)."""
        _require_affordable(len(omegas), len(self.b), limits)
        # At ω = 0 the steady state itself is a pole, though one with no weight.
        is_zero = np.abs(omegas) < self.resolution
        points = np.where(is_zero, self.resolution, 1j * omegas)
        samples = self.sampled(np.append(points, [2 * self.resolution] * bool(is_zero.any())))
        values, memories, rounding, distances = (x[: len(omegas)].real for x in samples)
        is_narrow = np.isfinite(distances) & (memories * self.damping > _LONG_MEMORY)
        self.memory = float(memories[is_narrow].max(initial=0))
        if is_zero.any():
            # Twice as far from a pole, its part of the value is half as large.
            further = samples.values[-1].real
            has_weight = further * self.resolution > 1e-9 * self.total_weight
            if has_weight and further < 0.9 * values[is_zero.argmax()]:
                raise _endless_peak(0.0)

        is_spoilt = rounding * self.damping > _WORTH_A_CIRCLE * self.total_weight
        is_spoilt &= distances <= max(undamped_lines.reach(self.damping), self.resolution)
        near = np.flatnonzero(is_spoilt & ~is_zero)
        smooth, weights = undamped_lines.without_poles(
            lambda s: self.sampled(s).values,
            omegas[near],
            distances[near],
            self.damping,
            self.resolution,
            self.total_weight,
        )
        is_smooth = ~np.isnan(smooth)
        has_weight = weights > undamped_lines.NO_WEIGHT * self.total_weight
        is_endless = (distances[near] <= self.resolution) & (has_weight | ~is_smooth)
        if is_endless.any():
            raise _endless_peak(omegas[near[is_endless.argmax()]])
        values[near[is_smooth]] = smooth[is_smooth]
        memories[near[is_smooth]] = 1 / undamped_lines.first_radius(self.damping)
        self.phase_error = EPSILON * float((memories * np.abs(omegas)).max())
        return values

    def doubt_the_phases(self) -> None:
        WARN_AT_ONCE.add_rounding(self.phase_error, Cause.PHASE, "The spectrum")


def _endless_peak(omega: float) -> ValueError:
    return ValueError(
        f"HybridState.spectrum: the fluctuations of A must decay, but those at ω = {omega:.12g} "
        "are undamped to double precision, and make an endless peak there. Leave that ω out, or "
        "add a jump that damps them."
    )


def _require_affordable(frequencies: int, entries: int, limits: Limits) -> None:
    most = limits.allowance(_SOLVED_ENTRIES / DEFAULT_MAX_TERMS) // max(entries, _FEWEST_ENTRIES)
    if frequencies > most:
        raise ResourceLimitExceeded(
            f"needs {frequencies:,} solutions of {entries:,} equations, and {most:,} are allowed",
            f"Pass at most {most:,} omegas in one call.",
        )


def by_moments(
    generator: Generator,
    observable: TermSum,
    starts: Callable[[list[TermSum]], np.ndarray],
    omegas: np.ndarray,
    limits: Limits,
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
        moved = heisenberg_derivative(generator, TermSum({shape: Polynomial({monomial: 1.0})}))
        rows.append(coordinates(moved, degree_of(monomial)))
        keys += [key for key in rows[-1] if key not in keys]
    if not keys:
        return np.zeros(len(omegas))
    b = starts([TermSum({shape: Polynomial({monomial: 1.0})}) for shape, monomial in keys])
    reading, *matrix = np.array([[row.get(key, 0j) for key in keys] for row in (first, *rows)])
    damping = generator.slowest_damping.item()
    transform = Transform(sparse.csr_array(np.array(matrix)), b, reading, damping)
    values = transform.spectrum(omegas, limits)
    transform.doubt_the_phases()
    return values


def by_entries(
    generator: Generator,
    x: np.ndarray,
    sizes: tuple[int, ...],
    reading: Callable[[ActiveSubspace], np.ndarray],
    omegas: np.ndarray,
    truncation: FockTruncation,
) -> np.ndarray:
    """The same for the entries x of δA ρ. `reading` gives the weight of each entry in tr(O ·)."""
    damping = generator.slowest_damping.item()
    time, norm = 10 / damping, np.linalg.norm(x)
    growth = SubspaceGrowth(generator, truncation, time, 1, rotates=False)
    space = growth.first(np.abs(x) / (norm or 1), sizes)
    while True:
        (own, places), b = space.located(sizes), np.zeros(space.size, complex)
        b[own] = x[places]
        transform = Transform(space.unpacked_matrix, b, reading(space), damping)
        values = transform.spectrum(omegas, truncation.limits)
        boundary = TruncationBoundary(space, time, truncation)
        shares = transform.shares[boundary.entries]
        # What flows out through the rim damps an undamped line, and so adds that rate times the
        # square of the memory to the spectrum. It need not be less than rounding can resolve.
        outflow = space.exits[boundary.entries] * np.maximum(shares - _NOISE, 0)
        weight = min(
            transform.memory**2 * damping, _LEAK_MARGIN * growth.allowed / transform.resolution
        )
        held = np.maximum(boundary.near * shares, weight * outflow)
        if trace_norm(held, boundary.is_population) <= growth.allowed:
            transform.doubt_the_phases()
            return values
        space = growth.grown(space, boundary, held, 2.0, False)
