"""The spectrum of a steady state, from the resolvent of its generator at many frequencies.

By the quantum regression theorem, a correlation with the fluctuation δA = A − ⟨A⟩ is
⟨O(τ) δA⟩ = tr(O exp(τG) δA ρ). Its Laplace transform has the form

    f(s) = r · (s − G)⁻¹ b,

and the spectrum is 2 Re f(iω). The *source* b and the *reading* r come in two ways:

- `by_moments`, for a Gaussian G: b has the correlations of a few monomials with δA, which obey
  closed equations of motion. No Fock levels are needed.
- `by_entries`, for any other: b has the entries of δA ρ, on a subspace that grows until the
  solutions no longer reach its truncation boundary.

`shifted_solutions` shares a few sparse factorisations among all the frequencies. A *line* is an
eigenvalue of G. One that nothing damps is a pole on the imaginary axis, which spoils the rounding
of the values beside it. Those values are taken by `undamped_lines.py` instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import schur

from ...fock.fock_truncation import FockTruncation
from ...fock.propagation import largest_row
from ...gaussian.operators import Shape, TermSum
from ...gaussian.polynomial import Monomial, Polynomial, degree_of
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

# A frequency or a damping below this fraction of the fastest rate is taken for zero. It is set by
# hand at some tens of roundings. A larger one would refuse lines that are narrow but damped.
_RESOLUTION = 1e-14
# The Krylov vectors that each factorisation adds to the basis. Set by hand, for time.
_VECTORS_PER_LU = 8
# A basis with more vectors than this is dropped and begun again. Set by hand, for time.
_MOST_VECTORS = 96
# The residual, over ‖b‖, at which a solution is accepted. Set by hand; a larger one loses accuracy.
_RESIDUAL = 1e-12
# What rounding adds to a residual, over ‖ |G| |x| ‖. It is a few roundings; less would cost time.
_RESIDUAL_ROUNDING = 1e-15
# With more monomials, `by_moments` gives way to Fock form. Set by hand, for time.
_MOST_MONOMIALS = 400
#: The entries of the solutions that are held at once, which is 128 MB in each of a few arrays.
CHUNK = 1 << 23
# The frequencies times the entries that one call may solve for, which takes some minutes. It is set
# by hand, and more are refused.
_SOLVED_ENTRIES = 1 << 30
# In that limit, each frequency counts as at least this many entries, for the values kept of it.
_FEWEST_ENTRIES = 128
# A line that is damped by less than this fraction of the slowest jump's rate may be undamped, and
# is looked into. It is set by hand, and a larger one costs time.
_NARROW = 1e-6
# A fluctuation beside a narrow line that lasts this many lifetimes of the slowest jump makes the
# truncation stricter. It is set by hand: a smaller one costs levels, and a larger one accuracy.
_LONG_MEMORY = 10.0
# The duration, in those lifetimes, for which the truncation boundary is weighted. Set by hand.
_BOUNDARY_LIFETIMES = 10
# About how many hops along the elements of G one growth of the subspace makes; more if its boundary
# is many decades too full. Set by hand, for time.
_HOPS = 2.0
# The rounding in any entry's share of a solution, which more levels would not lessen.
_NOISE = 1e-15
# A leak through the truncation boundary must be this many times below the resolution, to pass for
# no damping. It is set by hand, and a larger one costs levels.
_LEAK_MARGIN = 10.0
# An error beside an undamped line that is below this fraction of a typical value is left as it is.
# It is set by hand: a smaller one costs time, and a larger one accuracy.
_WORTH_A_CIRCLE = 1e-9
# A pole at ω = 0 with less than this share of the total weight is taken for rounding. It is set by
# hand, and a smaller one may refuse a spectrum that is finite.
_ZERO_POLE_WEIGHT = 1e-9
# At twice the distance from a pole, f falls to 1/2, and a smooth f stays at 1. The boundary
# between the two is set by hand.
_ZERO_POLE_FALL = 0.9


class Solutions(NamedTuple):
    """The solutions x = (s − G)⁻¹ b at some points s."""

    vectors: np.ndarray  # (points, entries)
    # From each point to the nearest eigenvalue that was met and is hardly damped; ∞ if none was.
    distances: np.ndarray


def _solver_at(
    matrix: sparse.csr_array, point: complex, resolution: float
) -> Callable[..., np.ndarray]:
    """Factorise point − matrix, with the point moved off an eigenvalue that it lies on exactly."""
    identity = sparse.eye_array(matrix.shape[0])
    try:
        return sparse_lu_solver(point * identity - matrix)
    except RuntimeError:  # SuperLU raises this for a singular matrix.
        return sparse_lu_solver((point + resolution) * identity - matrix)


def _reduced_solutions(reduced: np.ndarray, source: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return (point − reduced)⁻¹ source for a small dense matrix, with a column for each point.

    One Schur decomposition makes every system triangular. A column on a pole is not finite.
    """
    triangle, unitary = schur(reduced, output="complex")
    rotated_source = unitary.conj().T @ source
    x = np.zeros((len(source), len(points)), complex)
    with np.errstate(all="ignore"):
        for k in reversed(range(len(source))):
            right_side = rotated_source[k] + triangle[k, k + 1 :] @ x[k + 1 :]
            x[k] = right_side / (points - triangle[k, k])
        return np.asarray(unitary @ x)


def shifted_solutions(
    matrix: sparse.csr_array,
    source: np.ndarray,
    points: np.ndarray,
    resolution: float,
    narrow: float,
) -> Solutions:
    """Solve (s − G) x = b at every point s, with few factorisations.

    A few solutions span the others well. So each LU is taken at the point that is worst so far, and
    adds to an orthonormal basis V. All points are then solved in that basis,

        x ≈ V (s − V†GV)⁻¹ V† b,

    as in Grimme, "Krylov projection methods for model reduction", and those with small residuals
    are done. A line can only spoil a solution by being in that basis, whose eigenvalues show it.

    Args:
        matrix: G, (entries, entries).
        source: b, (entries,).
        points: The complex s, (points,).
        resolution: How far to move a point at which s − G is exactly singular.
        narrow: The damping below which a line counts in `Solutions.distances`.
    """
    source_norm = np.linalg.norm(source)
    magnitudes = abs(matrix)
    solutions = np.zeros((len(points), len(source)), complex)
    distances = np.full(len(points), np.inf)
    pending = np.arange(len(points) if source_norm else 0)
    basis = np.zeros((len(source), 0), complex)
    worst = 0  # a place in `pending`
    while len(pending):
        interrupts.check()
        solve = _solver_at(matrix, points[pending[worst]], resolution)
        krylov_vectors = [solve(source + 0j)]
        while len(krylov_vectors) < _VECTORS_PER_LU:
            newest_direction = np.linalg.qr(np.transpose(krylov_vectors))[0][:, -1].copy()
            krylov_vectors.append(solve(newest_direction))
        if basis.shape[1] > _MOST_VECTORS:
            basis = basis[:, :0]
        basis = np.linalg.qr(np.column_stack([basis, *krylov_vectors]))[0]
        reduced = basis.conj().T @ (matrix @ basis)

        x = basis @ _reduced_solutions(reduced, basis.conj().T @ source, points[pending])
        # The factorised point has its direct solution, and is always done, so the loop ends.
        x[:, worst] = krylov_vectors[0]
        residuals = np.linalg.norm(points[pending] * x - matrix @ x - source[:, None], axis=0)
        rounding = _RESIDUAL_ROUNDING * np.linalg.norm(magnitudes @ np.abs(x), axis=0)
        is_done = np.isfinite(residuals) & (residuals <= _RESIDUAL * source_norm + rounding)
        is_done[worst] = True
        done = pending[is_done]
        pending = pending[~is_done]
        solutions[done] = x.T[is_done]

        eigenvalues = np.linalg.eigvals(reduced)
        narrow_lines = eigenvalues[np.abs(eigenvalues.real) < narrow]
        distances[done] = np.abs(points[done, None] - narrow_lines).min(1, initial=np.inf)
        worst = int(residuals[~is_done].argmax()) if len(pending) else 0
    return Solutions(solutions, distances)


class Samples(NamedTuple):
    """What is kept of the solutions x at some points. Each array has the shape (points,)."""

    values: np.ndarray  # f = r · x
    memories: np.ndarray  # ‖x‖ / ‖b‖, which is how long a fluctuation at that frequency lasts
    rounding: np.ndarray  # an estimate of what a nearby undamped line adds to each value's error
    distances: np.ndarray  # as in `Solutions`


class LaplaceTransform:
    """The function f(s) = r · (s − G)⁻¹ b, and a record of the solutions that it has needed.

    Args:
        matrix: G, (entries, entries).
        source: b, (entries,).
        reading: r, (entries,).
        damping: The rate of the slowest jump, which is taken for the width of a typical line.
    """

    def __init__(
        self, matrix: sparse.csr_array, source: np.ndarray, reading: np.ndarray, damping: float
    ) -> None:
        self.matrix = matrix
        self.source = source
        self.reading = reading
        self.damping = damping
        #: The rate below which rounding hides a frequency or a damping.
        self.resolution = _RESOLUTION * (largest_row(matrix) or 1.0)
        #: The correlation at τ = 0, which is the weight of all the lines together.
        self.total_weight = float(abs(source @ reading))
        #: Each entry's largest share of any solution so far.
        self.shares = np.zeros(len(source))
        #: The longest that a fluctuation lasts, at the frequencies beside a narrow line.
        self.memory = 0.0
        #: The relative error that the rounding of a frequency makes while a fluctuation lasts.
        self.phase_error = 0.0

    def sampled(self, points: np.ndarray) -> Samples:
        """Evaluate f at these points, in chunks of neighbours, so that few solutions are held."""
        order = points.imag.argsort(kind="stable")
        chunk_size = max(CHUNK // len(self.source), 1)
        chunk_indices = np.split(order, range(chunk_size, len(order), chunk_size))
        chunks = [self._sampled_together(points[indices]) for indices in chunk_indices]
        given_order = order.argsort()
        return Samples(*(np.concatenate(field)[given_order] for field in zip(*chunks, strict=True)))

    def _sampled_together(self, points: np.ndarray) -> Samples:
        """Evaluate f at one chunk of points, and update `shares`."""
        narrow = _NARROW * self.damping + self.resolution
        x, distances = shifted_solutions(self.matrix, self.source, points, self.resolution, narrow)
        moduli = np.abs(x)
        norms = np.linalg.norm(moduli, axis=1)
        self.shares = np.maximum(self.shares, (moduli / (norms[:, None] + 1e-300)).max(0))

        # A line at the distance d amplifies the residual that a solution may have by 1/d.
        source_norm = np.linalg.norm(self.source) + 1e-300
        product_norms = np.linalg.norm(abs(self.matrix) @ moduli.T, axis=0)
        residuals = _RESIDUAL * source_norm + _RESIDUAL_ROUNDING * product_norms
        rounding = residuals * np.linalg.norm(self.reading) / (distances + 1e-300)
        return Samples(x @ self.reading, norms / source_norm, rounding, distances)

    def spectrum(self, omegas: np.ndarray, limits: Limits) -> np.ndarray:
        """Return Re f(iω), and set `memory` and `phase_error`.

        Raises:
            ValueError: If an ω lies on an undamped line, where the spectrum is a δ-function.
        """
        _require_affordable(len(omegas), len(self.source), limits)
        # At ω = 0 the steady state itself is a pole, though one with no weight. So f is taken just
        # beside it, and once more twice as far away, to see whether another pole there has weight.
        is_zero = np.abs(omegas) < self.resolution
        points = np.where(is_zero, self.resolution, 1j * omegas)
        check_points = [2 * self.resolution] if is_zero.any() else []
        all_samples = self.sampled(np.append(points, check_points))
        samples = Samples(*(field[: len(omegas)].real for field in all_samples))

        is_long_lived = samples.memories * self.damping > _LONG_MEMORY
        is_beside_line = np.isfinite(samples.distances) & is_long_lived
        self.memory = float(samples.memories[is_beside_line].max(initial=0))
        if is_zero.any():
            # A pole of weight w adds w/s, so twice as far away its part is half as large.
            nearer = samples.values[is_zero.argmax()]
            further = all_samples.values[-1].real
            has_weight = further * self.resolution > _ZERO_POLE_WEIGHT * self.total_weight
            if has_weight and further < _ZERO_POLE_FALL * nearer:
                raise _infinite_peak(0.0)

        self._mend_beside_undamped_lines(omegas, samples, is_zero)
        self.phase_error = EPSILON * float((samples.memories * np.abs(omegas)).max())
        return samples.values

    def _mend_beside_undamped_lines(
        self, omegas: np.ndarray, samples: Samples, is_zero: np.ndarray
    ) -> None:
        """Replace, in place, the samples that an undamped line has spoilt by means over circles."""
        # A typical value of the spectrum is its total weight over the width of a line.
        is_spoilt = samples.rounding * self.damping > _WORTH_A_CIRCLE * self.total_weight
        is_spoilt &= samples.distances <= max(undamped_lines.reach(self.damping), self.resolution)
        spoilt = np.flatnonzero(is_spoilt & ~is_zero)
        smooth_values, line_weights = undamped_lines.without_poles(
            lambda points: self.sampled(points).values,
            omegas[spoilt],
            samples.distances[spoilt],
            self.damping,
            self.resolution,
            self.total_weight,
        )
        is_mended = ~np.isnan(smooth_values)
        has_weight = line_weights > undamped_lines.NO_WEIGHT * self.total_weight
        is_on_line = samples.distances[spoilt] <= self.resolution
        is_infinite = is_on_line & (has_weight | ~is_mended)
        if is_infinite.any():
            raise _infinite_peak(omegas[spoilt[is_infinite.argmax()]])
        samples.values[spoilt[is_mended]] = smooth_values[is_mended]
        samples.memories[spoilt[is_mended]] = 1 / undamped_lines.first_radius(self.damping)

    def report_phase_error(self) -> None:
        """Warn if the rounding of the frequencies has cost the last spectrum too many digits."""
        WARN_AT_ONCE.add_rounding(self.phase_error, Cause.PHASE, "The spectrum")


def _infinite_peak(omega: float) -> ValueError:
    """Return the error for a frequency that lies on an undamped line."""
    return ValueError(
        f"HybridState.spectrum: the fluctuations of A must decay, but those at ω = {omega:.12g} "
        "are undamped to double precision, and make an infinite peak there. Leave that ω out, or "
        "add a jump that damps them."
    )


def _require_affordable(frequencies: int, entries: int, limits: Limits) -> None:
    """Refuse more frequencies than can be solved in some minutes."""
    most = limits.allowance(_SOLVED_ENTRIES / DEFAULT_MAX_TERMS) // max(entries, _FEWEST_ENTRIES)
    if frequencies > most:
        raise ResourceLimitExceeded(
            f"needs {frequencies:,} solutions of {entries:,} equations, and {most:,} are allowed",
            f"Pass at most {most:,} omegas in one call.",
        )


#: One monomial of the modes, times an operator on the qubits.
_Moment = tuple[Shape, Monomial]


def _as_operator(moment: _Moment) -> TermSum:
    """Return the moment with a weight of 1."""
    shape, monomial = moment
    return TermSum({shape: Polynomial({monomial: 1.0})})


def _moment_weights(operator: TermSum, highest_degree: float) -> dict[_Moment, complex]:
    """Return the weight of each moment in an operator, up to this degree.

    The identity is left out, since its correlation with a fluctuation is ⟨δA⟩ = 0.
    """
    weights = {}
    for shape, polynomial in operator.terms.items():
        for monomial, weight in polynomial.terms.items():
            if degree_of(monomial) <= highest_degree and (monomial or shape.word):
                weights[shape, monomial] = np.sum(weight)
    return weights


def by_moments(
    generator: Generator,
    observable: TermSum,
    initial_correlations: Callable[[list[TermSum]], np.ndarray],
    omegas: np.ndarray,
    limits: Limits,
) -> np.ndarray | None:
    """Return Re ∫₀^∞ exp(−iωτ) ⟨O(τ) δA⟩ dτ for a Gaussian generator, or None if O is too large.

    Such a generator does not raise the degree of a polynomial in the modes. So the Heisenberg
    equations of the monomials m_j in O close on a finite set, dm_j/dτ = Σ_k G_jk m_k.

    Args:
        generator: A constant one, with one batch member.
        observable: O.
        initial_correlations: Gives ⟨m δA⟩ in the steady state, for each m of a list.
        omegas: The frequencies.
        limits: The work that is allowed.
    """
    observable_weights = _moment_weights(observable, np.inf)
    moments = list(observable_weights)
    equations = []
    # The list grows while it is being read, until no equation brings in a new moment.
    for moment in moments:
        if len(moments) > _MOST_MONOMIALS:
            return None
        derivative = heisenberg_derivative(generator, _as_operator(moment))
        equation = _moment_weights(derivative, degree_of(moment[1]))
        equations.append(equation)
        moments += [other for other in equation if other not in moments]
    if not moments:
        return np.zeros(len(omegas))

    source = initial_correlations([_as_operator(moment) for moment in moments])
    rows = np.array(
        [[row.get(moment, 0j) for moment in moments] for row in (observable_weights, *equations)]
    )
    reading = rows[0]
    matrix = sparse.csr_array(rows[1:])
    transform = LaplaceTransform(matrix, source, reading, generator.slowest_damping.item())
    values = transform.spectrum(omegas, limits)
    transform.report_phase_error()
    return values


def by_entries(
    generator: Generator,
    fluctuation: np.ndarray,
    sizes: tuple[int, ...],
    reading: Callable[[ActiveSubspace], np.ndarray],
    omegas: np.ndarray,
    truncation: FockTruncation,
) -> np.ndarray:
    """Return Re ∫₀^∞ exp(−iωτ) tr(O exp(τG) δA ρ) dτ, in Fock form.

    Args:
        generator: G, constant and with one batch member.
        fluctuation: The entries of δA ρ, flattened.
        sizes: The levels of each wire in that array.
        reading: Gives the weight in tr(O ·) of each entry of a subspace.
        omegas: The frequencies.
        truncation: The truncation tolerance and the limits.
    """
    damping = generator.slowest_damping.item()
    duration = _BOUNDARY_LIFETIMES / damping
    growth = SubspaceGrowth(generator, truncation, duration, 1, rotates=False)
    subspace = growth.first(np.abs(fluctuation) / (np.linalg.norm(fluctuation) or 1), sizes)
    while True:
        in_subspace, in_array = subspace.located(sizes)
        source = np.zeros(subspace.size, complex)
        source[in_subspace] = fluctuation[in_array]
        transform = LaplaceTransform(subspace.unpacked_matrix, source, reading(subspace), damping)
        values = transform.spectrum(omegas, truncation.limits)

        boundary = TruncationBoundary(subspace, duration, truncation)
        shares = transform.shares[boundary.entries]
        # What flows out through the truncation boundary damps an undamped line, and so adds that
        # rate times memory² to the spectrum, for a unit weight. A typical value is 1/damping, so
        # the relative error is outflow · memory² · damping. The second argument of `min` accepts an
        # outflow of resolution / `_LEAK_MARGIN`, since rounding could not tell it from none.
        outflow = subspace.exits[boundary.entries] * np.maximum(shares - _NOISE, 0)
        error_per_outflow = min(
            transform.memory**2 * damping, _LEAK_MARGIN * growth.allowed / transform.resolution
        )
        boundary_errors = np.maximum(boundary.near * shares, error_per_outflow * outflow)
        if trace_norm(boundary_errors, boundary.is_population) <= growth.allowed:
            transform.report_phase_error()
            return values
        subspace = growth.grown(subspace, boundary, boundary_errors, _HOPS, is_costly=False)
