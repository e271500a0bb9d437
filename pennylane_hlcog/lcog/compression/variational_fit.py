"""Compress kets that share one covariance by moving them, which many modes need.

On many modes, no few of a state's own Gaussians span it well, but a few at new centres do. Kets
with one quadratic part are displacements of one squeezed state, so a linear change of coordinates
gives them the overlaps of coherent states. A thermal mode is one of them too, with its environment
as a second variable. This module changes coordinates, lets `centres` fit the coherent states, and
changes back.

The fit's error is computed, so the constants here, which are set by hand, cost only time if they
are wrong, unless they say otherwise.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..gaussian.table import Gaussians
from ..runtime.indexing import distinct, pack, representatives
from ..runtime.limits import DEFAULT_MAX_TERMS
from ..runtime.parallel import single_threaded
from ..state.model import State
from .centres import CentreFit, Target
from .folding import with_unweighted_environment

# No fit is tried for more kets than this, since it stores all their overlaps.
_MOST_KETS = 4096
# Nor is one tried for more amplitudes than this.
_MOST_AMPLITUDES = 1 << 22
# The most centres times directions at the default `max_terms`. Its cube is the cost of a step.
_MOST_UNKNOWNS = 2400
# A fit that keeps more than this share of the kets does not pay.
_KEPT_SHARE = 0.75
# No fit can pay unless the median ket has a larger overlap than this with its nearest neighbour.
_LEAST_OVERLAP = 0.5
# A fit that may lose all of each weak controlled displacement would undo them one by one, and miss
# a resonance. So it first tries to stay within this share of one. A larger value lets errors add.
_SHARE_OF_A_DISPLACEMENT = 0.05
# That finer tolerance is never below this, since the squared error would near its own rounding.
_FINEST_TOL = 1e-6


class _CoherentCoordinates:
    """The change from Gaussians with one quadratic part A to coherent states with equal overlaps.

    With L L† = 1 − A A*, the Gaussian exp(c + b·z + z·A·z/2) has the overlaps of exp(c + ℓ(b)) |β>,
    where |β> is the unit coherent state at b = L β. Arrays of b or β have shape (kets, variables).
    """

    def __init__(self, table: Gaussians) -> None:
        self.A = None if table.coherent else table.A[0, 0]
        if self.A is not None:
            self.L = cholesky(np.eye(len(self.A)) - self.A @ self.A.conj(), lower=True)

    def points(self, b: np.ndarray) -> np.ndarray:
        """Return β = L⁻¹ b."""
        return b if self.A is None else solve_triangular(self.L, b.T, lower=True).T

    def linear_parts(self, points: np.ndarray) -> np.ndarray:
        """Return b = L β."""
        return points if self.A is None else points @ self.L.T

    def log_factors(self, b: np.ndarray) -> np.ndarray:
        """Return ℓ(b) = |β|²/2 + (L⁻¹ A b*)† β / 2 − log(det L) / 2."""
        points = self.points(b)
        coherent_part = 0.5 * np.vecdot(points, points).real + 0j
        if self.A is None:
            return np.asarray(coherent_part)
        squeezed_part = np.vecdot(self.points(b.conj() @ self.A), points)
        log_determinant = np.log(self.L.diagonal().real).sum()
        return np.asarray(coherent_part + 0.5 * squeezed_part - 0.5 * log_determinant)


def _first_centres(target: Target, old_count: int) -> np.ndarray:
    """Choose where the fit starts, given that the last one left `old_count` centres.

    Controlled gates list their branches one after another, each with the old kets in order. So each
    old centre starts at the weighted mean of what it became. If the count has another pattern,
    the heaviest kets are the start. Any other start would only be slower.
    """
    weights = np.vecdot(target.amplitudes, target.amplitudes).real + 1e-300
    if not old_count or len(weights) % old_count:
        heaviest = weights.argsort()[-max(old_count, 1) :]
        return target.points[np.sort(heaviest)]
    weights = weights.reshape(-1, old_count, 1)  # (branches, old centres, 1)
    points = target.points.reshape(*weights.shape[:2], -1)
    return np.asarray((weights * points).sum(0) / weights.sum(0))


def _typical_displacement(points: np.ndarray, old_count: int) -> float:
    """Estimate how far the gates since the last fit have moved the branches of a centre apart."""
    family_count = old_count if old_count and not len(points) % old_count else 1
    families = points.reshape(-1, family_count, points.shape[1])  # (branches, old centres, modes)
    return float(np.linalg.norm(families - families.mean(0), axis=2).mean())


def _fit_if_it_pays(target: Target, state: State) -> CentreFit | None:
    """Fit the target, unless its kets are too far apart or it would need too many centres."""
    count = len(target.points)
    nearest_overlap = np.median(np.abs(target.gram - np.eye(count)).max(1))
    most_unknowns = state.limits.allowance(_MOST_UNKNOWNS**2 / DEFAULT_MAX_TERMS) ** 0.5
    most_centres = int(min(_KEPT_SHARE * count, most_unknowns / target.span.shape[1]))
    may_pay = nearest_overlap > _LEAST_OVERLAP and state.centres <= most_centres
    if not (0 < target.norm < np.inf and may_pay):
        return None
    return target.fitted(_first_centres(target, state.centres), most_centres)


def _finest_fit(
    points: np.ndarray, amplitudes: np.ndarray, state: State, tol: float
) -> tuple[CentreFit, float] | None:
    """Fit well within one gate's displacement if possible, or else within `tol`.

    Returns the fit of the normalised state, and the norm that it had.
    """
    displacement = _typical_displacement(points, state.centres)
    finer_tol = max(_SHARE_OF_A_DISPLACEMENT * displacement, _FINEST_TOL)
    tolerances = (finer_tol, tol) if finer_tol < tol else (tol,)
    for tolerance in tolerances:
        target = Target(points, amplitudes, tolerance)
        fit = _fit_if_it_pays(target, state)
        if fit is not None:
            return fit, target.norm
    return None


def fitted_by_moving(state: State, tol: float) -> State | None:
    """Return fewer kets within `tol` times this state's norm, or None if that does not pay."""
    rescaled = with_unweighted_environment(state)
    table = rescaled.gaussians
    rows = state.register.summed()
    ensemble, width = rows.amplitudes.shape[2:]
    # Rows with equal bits on the pinned qubits make a sector. All sectors share the centres.
    bit_patterns, sector_of_row = distinct(pack(rows.bits))
    sector_count = len(bit_patterns)
    if len(table) > _MOST_KETS or len(table) * sector_count * ensemble * width > _MOST_AMPLITUDES:
        return None
    if state.generating or table.A.shape[1] > 1 or not np.isfinite(table.c).all():
        return None

    with single_threaded():
        try:
            coordinates = _CoherentCoordinates(table)
        except np.linalg.LinAlgError:  # An ideal homodyne leaves kets with no norm of their own.
            return None
        # Measured from their mean μ, bright kets keep their digits. The displacement brings a
        # phase: |μ + β> = exp(−i Im β*·μ) D(μ)|β>.
        points = coordinates.points(table.b[0])
        mean = points.mean(0)
        points = points - mean
        phases = (points.conj() @ mean).imag
        factors = np.exp(table.c[0] + coordinates.log_factors(table.b[0]) - 1j * phases)
        amplitudes = np.zeros((len(table), sector_count, ensemble, width), complex)
        amplitudes[rows.term, sector_of_row] = rows.amplitudes[0] * factors[rows.term, None, None]
        result = _finest_fit(points, amplitudes.reshape(len(table), -1), state, tol)
        if result is None:
            return None
        fit, norm = result
        b = coordinates.linear_parts(fit.centres + mean)
        c = 1j * (fit.centres.conj() @ mean).imag - coordinates.log_factors(b)

    # The new state has one row for each centre in each sector.
    terms, new_sectors = np.divmod(np.arange(len(b) * sector_count), sector_count)
    bits = rows.bits[representatives(sector_of_row, sector_count)][new_sectors]
    register = rows.with_rows(terms, bits, norm * fit.amplitudes.reshape(1, -1, ensemble, width))
    new_table = Gaussians(table.variables, table.A, np.zeros(len(b), np.intp), b[None], c[None])
    error = state.error.adding(ket_norm=norm * fit.squared_error**0.5)
    return replace(rescaled.with_parts(new_table, register), error=error, centres=len(b))
