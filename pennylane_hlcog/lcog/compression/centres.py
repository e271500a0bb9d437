"""Fit a sum of coherent kets by fewer, which may lie anywhere: by damped Gauss–Newton steps.

The target is |ψ> = Σ_k |β_k> ⊗ u_k, with coherent states at the given "points" β_k, and vectors u_k
of amplitudes on the qubits and the ensemble. The fit is |φ> = Σ_m |α_m> ⊗ v_m, with fewer
"centres" α_m, and it minimises ‖ψ − φ‖².

The amplitudes are linear. With the overlaps G_mn = <α_m|α_n> and C_mk = <α_m|β_k>, the best are
v = G⁻¹ C u. So only the centres are stepped, as in Golub and Pereyra, "The differentiation of
pseudo-inverses and nonlinear least squares problems whose variables separate". Centres move within
the span of the points, so the number of modes hardly counts.

When the steps stall above the allowed error, one centre is added. The error of every fit is
computed from the overlaps. So the constants below decide only how many centres and how much time
a fit takes, and never whether it meets its tolerance.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import zposv

from ..runtime import interrupts
from ..runtime.error_estimates import EPSILON

# All are set by hand. The first five are multiples of the squared error that is allowed.
# Stepping stops below this squared error.
_GOOD_ENOUGH = 0.3
# A centre is removed if the squared error is predicted to stay below this without it.
_SPARE_CENTRE = 0.05
# Added to the diagonal of G, so that nearly equal centres do not get huge amplitudes that cancel.
_RIDGE = 1e-3
# The first damping that is added to the diagonal of the Gauss–Newton matrix.
_DAMPING = 1.0
# A direction is not searched if the points' squared components along it add up to less than this.
_THIN_DIRECTION = 300.0
# The most steps with one number of centres.
_MOST_STEPS = 20
# The most dampings to try for one step.
_MOST_RETRIES = 8
# The damping is divided by this after a step that lowers the error.
_DAMPING_DECREASE = 4
# The damping is multiplied by this after a step that does not.
_DAMPING_INCREASE = 6
# A step that removes less than this share of the squared error is the last.
_STALLED = 0.05


def coherent_overlaps(bras: np.ndarray, kets: np.ndarray) -> np.ndarray:
    """Return <α|β> = exp(α*·β − |α|²/2 − |β|²/2), for two arrays of shape (states, modes)."""
    photons = np.vecdot(bras, bras).real[:, None] + np.vecdot(kets, kets).real
    return np.asarray(np.exp(bras.conj() @ kets.T - 0.5 * photons))


class CentreFit(NamedTuple):
    """The best amplitudes at some centres, and what the next step needs to know of them."""

    centres: np.ndarray  # α, as (centres, modes)
    amplitudes: np.ndarray  # v, as (centres, columns)
    squared_error: float  # ‖ψ − φ‖², with an allowance for its rounding
    gram: np.ndarray  # G, as (centres, centres)
    cross_overlaps: np.ndarray  # C, as (centres, points)
    gram_inverse: np.ndarray  # (G + ridge)⁻¹


class Target:
    """The ket Σ_k |points[k]> ⊗ amplitudes[k], scaled to a unit norm, to be met within `tol`.

    Attributes:
        points: β, as (points, modes).
        amplitudes: u after the scaling, as (points, columns).
        norm: The norm before the scaling.
        gram: The points' overlaps with one another.
        allowed_squared_error: tol².
        span: Orthonormal columns (modes, directions). `α @ span` gives the coordinates that move.
    """

    def __init__(self, points: np.ndarray, amplitudes: np.ndarray, tol: float) -> None:
        self.points = points
        self.allowed_squared_error = tol * tol
        self.gram = coherent_overlaps(points, points)
        self.norm = abs(np.vdot(amplitudes, self.gram @ amplitudes)) ** 0.5
        self.amplitudes = amplitudes / self.norm
        self.span = _spanned_directions(points, _THIN_DIRECTION * self.allowed_squared_error)
        self._point_coordinates = points @ self.span
        # The rounding of an overlap grows with the parts of its exponent, which cancel.
        self._overlap_rounding = EPSILON * (1 + np.vecdot(points, points).real.max())
        # A ridge within a hundred roundings of the unit diagonal would have little effect.
        self._ridge = max(_RIDGE * self.allowed_squared_error, 100 * EPSILON)
        self._damping = _DAMPING * self.allowed_squared_error

    def fitted(self, centres: np.ndarray, most_centres: int) -> CentreFit | None:
        """Fit the target from these first centres. None if that needs more than `most_centres`."""
        fit = self._improved(self._fit_at(centres))
        while not fit.squared_error < self.allowed_squared_error:
            if len(fit.centres) >= most_centres:
                return None
            fit = self._improved(self._with_one_more(fit))
        return self._with_one_fewer(fit)

    def _fit_at(self, centres: np.ndarray) -> CentreFit:
        """Solve for v = (G + ridge)⁻¹ C u, whose squared error is 1 − Re v†(2 C u − G v)."""
        gram = coherent_overlaps(centres, centres)
        cross_overlaps = coherent_overlaps(centres, self.points)
        projections = cross_overlaps @ self.amplitudes
        # One factorisation gives both the inverse and the amplitudes.
        identity = np.eye(len(gram))
        solved = np.linalg.solve(gram + self._ridge * identity, np.hstack([identity, projections]))
        gram_inverse, amplitudes = np.hsplit(solved, [len(gram)])
        # The error is a difference of norms, whose rounding grows with the amplitudes.
        sizes = np.vdot(amplitudes, amplitudes) + np.vdot(self.amplitudes, self.amplitudes)
        rounding = self._overlap_rounding * sizes.real
        captured = np.vdot(amplitudes, 2 * projections - gram @ amplitudes).real
        squared_error = float(abs(1 - captured) + rounding)
        return CentreFit(centres, amplitudes, squared_error, gram, cross_overlaps, gram_inverse)

    def _normal_equations(self, fit: CentreFit) -> tuple[np.ndarray, np.ndarray]:
        """Return M and f of the equations M δ = f for the moves δ of the centres.

        Moving centre m along direction k adds the tangent t_mk = D(α_m) a†_k |0>, times v_m. The
        amplitudes can supply any part of that along the centres' own kets, so it is projected out.
        With the gaps d_mn = α_n − α_m and T_mk,n = <t_mk|α_n> = G_mn d_mnk,

            M_mk,nl = (v_m† v_n) [G_mn (δ_kl − d_mnk d_mnl*) − (T G⁻¹ T†)_mk,nl],
            f_mk = <t_mk ⊗ v_m|ψ − φ>.

        The pair (m, k) is one index of size centres · directions.
        """
        coordinates = fit.centres @ self.span
        count, directions = coordinates.shape
        gaps = coordinates[None] - coordinates[:, None]  # (m, n, k)
        tangent_overlaps = (fit.gram[..., None] * gaps).swapaxes(1, 2)  # (m, k, n)
        T = tangent_overlaps.reshape(count * directions, count)
        metric = (T @ -fit.gram_inverse @ T.conj().T).reshape(count, directions, count, directions)
        metric -= tangent_overlaps[..., None] * gaps.conj()[:, None]
        metric[:, np.arange(directions), :, np.arange(directions)] += fit.gram
        amplitude_overlaps = fit.amplitudes.conj() @ fit.amplitudes.T
        metric *= amplitude_overlaps[:, None, :, None]

        # Each centre is pulled towards the target's kets and pushed from the fit's, in proportion
        # to their overlaps with it and to the gaps.
        pulls = (fit.amplitudes.conj() @ self.amplitudes.T) * fit.cross_overlaps
        pushes = amplitude_overlaps * fit.gram
        force = pulls @ self._point_coordinates - pushes @ coordinates
        force -= (pulls.sum(1) - pushes.sum(1))[:, None] * coordinates
        return metric.reshape(count * directions, -1), force.ravel()

    def _stepped(self, fit: CentreFit) -> CentreFit:
        """Take one Levenberg–Marquardt step, or return `fit` if no damping lowers its error."""
        metric, force = self._normal_equations(fit)
        for _ in range(_MOST_RETRIES):
            interrupts.check()
            damped = metric.copy()
            damped.flat[:: len(force) + 1] += self._damping
            # The transpose of a Hermitian matrix is its conjugate, and is in LAPACK's order. So
            # this solves for the conjugate of the step, with no copy.
            _, conjugate_step, failed = zposv(damped.T, force.conj(), lower=1, overwrite_a=1)
            if not failed:
                moves = (conjugate_step.reshape(len(fit.centres), -1) @ self.span.T).conj()
                trial = self._fit_at(fit.centres + moves)
                if trial.squared_error < fit.squared_error:
                    self._damping /= _DAMPING_DECREASE
                    return trial
            self._damping *= _DAMPING_INCREASE
        self._damping = _DAMPING * self.allowed_squared_error
        return fit

    def _improved(self, fit: CentreFit) -> CentreFit:
        """Step until the fit is good enough, or until more steps would not make it so."""
        for steps_left in range(_MOST_STEPS, 0, -1):
            if fit.squared_error < _GOOD_ENOUGH * self.allowed_squared_error:
                break
            previous_error = fit.squared_error
            fit = self._stepped(fit)
            ratio = fit.squared_error / previous_error
            if ratio > 1 - _STALLED:
                break
            # Give up if even this rate, kept up for all the remaining steps, would fall short.
            if fit.squared_error * ratio**steps_left > self.allowed_squared_error:
                break
        return fit

    def _with_one_more(self, fit: CentreFit) -> CentreFit:
        """Add a centre at the point that would remove the most error.

        The gain of a point β is ‖<β|ψ − φ>‖², over its squared distance from the centres' span.
        """
        cross = fit.cross_overlaps
        residuals = self.gram @ self.amplitudes - cross.conj().T @ fit.amplitudes
        squared_distances = 1 - (cross.conj() * (fit.gram_inverse @ cross)).sum(0).real
        # The floor, set by hand, passes over points that are in the span but for the ridge.
        gains = np.vecdot(residuals, residuals).real / (
            np.abs(squared_distances) + 1e4 * self._ridge
        )
        return self._fit_at(np.vstack([fit.centres, self.points[gains.argmax()]]))

    def _with_one_fewer(self, fit: CentreFit) -> CentreFit:
        """Remove the least useful centre, if it is spare. Centre m is worth ‖v_m‖² / (G⁻¹)_mm."""
        costs = np.vecdot(fit.amplitudes, fit.amplitudes).real / fit.gram_inverse.diagonal().real
        predicted_error = fit.squared_error + costs.min()
        if len(costs) == 1 or predicted_error > _SPARE_CENTRE * self.allowed_squared_error:
            return fit
        smaller = self._fit_at(np.delete(fit.centres, costs.argmin(), 0))
        return smaller if smaller.squared_error < self.allowed_squared_error else fit


def _spanned_directions(points: np.ndarray, least_spread: float) -> np.ndarray:
    """Return the points' right singular vectors whose squared singular value is large enough.

    They are the columns of the result, and there is at least one.
    """
    # Diagonalise whichever of the two products is the smaller.
    if len(points) < points.shape[1]:
        spreads, left_vectors = np.linalg.eigh(points @ points.conj().T)
        vectors = points.conj().T @ left_vectors / np.sqrt(np.maximum(spreads, 1e-300))
    else:
        spreads, vectors = np.linalg.eigh(points.conj().T @ points)
    # An eigenvalue within 10⁴ roundings of the largest has too inaccurate a vector to use.
    threshold = max(least_spread, 1e4 * EPSILON * spreads[-1])
    return vectors[:, spreads >= min(threshold, spreads[-1])]
