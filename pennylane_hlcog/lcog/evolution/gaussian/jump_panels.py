"""Polynomial fits of Gaussians in the times of some jumps, and the nodes that their integral needs.

The integrand of `jump_quadrature.py` is a sum of Gaussian operators exp(c + b·z + z·A·z/2), whose
A, b and c depend on the times t_1 < ... < t_n of n jumps. Time is divided at some *breaks* into
*panels*. A *cell* says which panel each jump lies in, and is mapped onto the unit cube.

`PanelFit` does two things, both on plain numbers that carry no derivatives.

1. It raises the degree and halves panels until A, b and c are Chebyshev series in every cell.
2. It counts the nodes of Gauss's rule that each jump needs in each cell. By theorem 19.3 of
   Trefethen, "Approximation Theory and Approximation Practice", N nodes on an interval of width w
   err by at most

       (32/15) w M ρ^(2 − 2N) / (ρ² − 1),

   where M is the largest size of the integrand on the Bernstein ellipse of radius ρ > 1. The series
   give the integrand at those complex times. M is only sampled, so the result is an estimate.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ...fock.axes import concrete_value
from ...gaussian.table import Gaussians
from ...runtime.error_estimates import EPSILON
from ...runtime.indexing import Index
from ...runtime.limits import Limits, ResourceLimitExceeded
from ...xp import Array
from .qubit_flips import REMEDY, JumpSequence

# The samples of each jump's time, in each panel, start at this many plus one for each digit that is
# wanted. It is set by hand, and changes only the time.
_BASE_SAMPLES = 7
# There are never fewer, because the test for noise reads the last five coefficients.
_FEWEST_SAMPLES = 5
# Past this many, panels are halved instead. It is set by hand, and changes only the time.
_MOST_SAMPLES = 16
# The samples that one refinement adds. It is set by hand, and changes only the time.
_MORE_SAMPLES = 3
# The samples stop this short of a panel's ends, where an envelope may jump. It is set by hand.
_INSIDE = 1 - 1e-9
# A series has converged once its last coefficients are within this many roundings of a Gaussian's
# exponent. It is set by hand, and a smaller one costs panels.
_CONVERGED_ROUNDINGS = 50.0
# A series that has stopped falling is taken for noise up to this many roundings, which are reported
# as such. It is set by hand, and a smaller one may refuse a bright state.
_NOISY_ROUNDINGS = 2e4
# It has stopped falling if its last two coefficients exceed this fraction of the three before.
_PLATEAU = 0.2
# The shares of the allowed error that go to the fit and to Gauss's rule. They are set by hand, must
# add up to 1, and otherwise change only the cost.
_FIT_SHARE = 0.2
_QUADRATURE_SHARE = 0.8
# The samples of all cells together. It is set by hand, for time, and more are refused.
_MOST_MAPS = 1 << 17
# log ρ of the ellipses that are tried. They are set by hand, and a poor choice costs nodes.
_LOG_RADII = np.geomspace(1e-3, 2.0, 12)
# The points on each ellipse. They are set by hand, and too few could miss the largest value.
_ANGLES = np.pi * (np.arange(10) + 0.5) / 5
# The nodes are raised by this factor, set by hand, because the ellipses are only sampled.
_NODE_MARGIN = 1.03
# The nodes in one rule. It is set by hand, and more are refused.
_MOST_NODES = 1 << 14
# The numbers that are evaluated on the ellipses at once. It limits memory, and changes no result.
_TILE = 1 << 18
# Logarithms of norms are clipped here, below the 709 at which exp overflows.
_LARGEST_LOG = 600
# A norm past this may have been clipped, and its ellipse is not used.
_UNUSABLE_NORM = 1e200


def log_trace_norms(A: np.ndarray, b: np.ndarray, c: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the logarithm of the size, in the trace norm, of operators exp(c + b·z + z·A·z/2).

    With the singular values σ_k of A, and m = (1 − A A*)⁻¹ (b + A b*), it is

        Re c + Re(b†m)/2 − Σ log(1 − σ_k)/2,

    which is exact for thermal states and for |α⟩⟨β|. It is infinite if some σ_k reaches 1.

    Args:
        A: (..., variables, variables), on the variables of the ket and of the bra.
        b: (..., variables).
        c: (...).
        radii: (variables,), by which each variable is scaled first. It is 1 for a mode, and less
            for a generating variable, whose Taylor coefficients are bounded by Cauchy's estimate on
            a circle of that radius. These have nothing to do with the ellipses' ρ.
    """
    b = b * radii
    if not A.any():
        return np.asarray(c.real + 0.5 * np.vecdot(b, b).real)
    # An entry that has overflowed is replaced by one that makes the norm infinite.
    A = np.nan_to_num(A * np.outer(radii, radii), nan=2, posinf=2, neginf=2)
    square = A @ A.conj()
    singular_values = np.sqrt(np.abs(np.linalg.eigvalsh(square)))
    is_finite = singular_values[..., -1] < 1 - 1e-12
    # A is masked where the norm is infinite, so that the solve and the logarithm stay regular.
    metric = np.eye(len(radii)) - square * is_finite[..., None, None]
    mean = np.linalg.solve(metric, b[..., None] + A @ b.conj()[..., None])[..., 0]
    log_determinant = np.log1p(-singular_values * is_finite[..., None]).sum(-1)
    logs = c.real + 0.5 * np.vecdot(b, mean).real - 0.5 * log_determinant
    return np.where(is_finite, logs, np.inf)


def log_norms_of(table: Gaussians, radii: np.ndarray) -> np.ndarray:
    """Return `log_trace_norms` (batch, terms) for the terms of a table."""
    return log_trace_norms(
        concrete_value(table.A_per_term), concrete_value(table.b), concrete_value(table.c), radii
    )


@cache
def chebyshev_samples(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return places from 0 to 1, and the matrix from values there to Chebyshev's coefficients."""
    nodes = -_INSIDE * np.cos(np.pi * np.arange(count) / (count - 1))
    return 0.5 * (1 + nodes), np.linalg.inv(chebvander(nodes, count - 1))


def interpolation_matrix(points: np.ndarray, count: int) -> np.ndarray:
    """Return the matrix (points, count) from the samples to their polynomial at some points.

    The points may be complex, and the panel runs from −1 to 1.
    """
    _, values_to_series = chebyshev_samples(count)
    return np.asarray(chebvander(points, count - 1) @ values_to_series)


def unpacked(parameters: Array, variables: int) -> tuple[Array, Array, Array]:
    """Return A, b and c from an array whose last axis has them side by side, with A flattened."""
    square = variables * variables
    A = parameters[..., :square].reshape(*parameters.shape[:-1], variables, variables)
    return A, parameters[..., square:-1], parameters[..., -1]


class PanelFit:
    """Panels of time in which the parameters of the final Gaussians are polynomials.

    Args:
        sample: From the breaks, the cells and the samples of each jump, gives the `parameters`.
        breaks: The edges of the panels to start from.
        duration: The longest time of any batch member.
        sequence: The jumps.
        table: The Gaussian terms before the evolution.
        multipliers: (terms,), a bound on what multiplies each of them in the state.
        radii: As for `log_trace_norms`.
        allowed: The error in the trace norm, for the fit and Gauss's rule together.
        limits: The memory that is allowed.

    Attributes:
        breaks: (panels + 1,).
        cells: (cells, jumps), the panel of each jump. Along a row they never decrease.
        sample_count: The samples of each jump's time in each cell.
        parameters: (batch, cells, samples of each jump..., terms, numbers), as for `unpacked`.
        error: An estimate of the fit's error, in the trace norm.
        rounding: The same for the part of that error which is only rounding.
    """

    def __init__(
        self,
        sample: Callable[[np.ndarray, Index, int], np.ndarray],
        breaks: np.ndarray,
        duration: float,
        sequence: JumpSequence,
        table: Gaussians,
        multipliers: np.ndarray,
        radii: np.ndarray,
        allowed: float,
        limits: Limits,
    ) -> None:
        self.breaks = breaks
        self._radii = radii
        self._allowed = allowed
        self._term_weights = multipliers * sequence.amplitude_bound(duration)
        jumps = len(sequence.patterns) - 1
        # The size of the whole integral, which turns relative errors into absolute ones.
        term_norms = np.exp(log_norms_of(table, radii)).max(0)
        size = float(term_norms @ multipliers) * sequence.chance(duration) + 1e-300
        digits = np.log10(size / allowed)
        self.sample_count = int(np.clip(_BASE_SAMPLES + digits, _FEWEST_SAMPLES, _MOST_SAMPLES))

        while True:
            panels = len(self.breaks) - 1
            samples = comb(panels - 1 + jumps, jumps) * self.sample_count**jumps
            if samples > _MOST_MAPS or not np.isfinite(size):
                raise ResourceLimitExceeded(
                    f"needs {samples:,} samples of the times of {jumps} jumps",
                    REMEDY,
                    raisable=False,
                )
            limits.require_table(samples * len(table), samples * len(table), len(radii), True)
            self.cells = np.array(list(combinations_with_replacement(range(panels), jumps)))
            self.parameters = sample(self.breaks, self.cells, self.sample_count)
            tails, noise = self._tails()
            # The test is written so that NaN counts as rough.
            is_rough = ~(tails <= np.maximum(noise, _FIT_SHARE * allowed / size))
            if not is_rough.any():
                break
            self._refine(is_rough)
        self.error = size * float((tails * (tails > noise)).max())
        self.rounding = size * float(np.minimum(tails, noise).max())

    def _refine(self, is_rough: np.ndarray) -> None:
        """Raise the degree, which gains the most digits; or else halve the rough cells' panels."""
        if self.sample_count < _MOST_SAMPLES:
            self.sample_count = min(self.sample_count + _MORE_SAMPLES, _MOST_SAMPLES)
            return
        rough_panels = np.unique(self.cells[is_rough])
        middles = 0.5 * (self.breaks[rough_panels] + self.breaks[rough_panels + 1])
        breaks = np.union1d(self.breaks, middles)
        if len(breaks) == len(self.breaks):  # The panels are as narrow as rounding allows.
            raise ResourceLimitExceeded(
                "cannot resolve the times of its jumps", REMEDY, raisable=False
            )
        self.breaks = breaks

    @property
    def _jump_axes(self) -> range:
        """The axes of `parameters` that run over the samples of each jump."""
        return range(2, self.parameters.ndim - 2)

    def _tails(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the relative error of the series in each cell, and the level of its rounding.

        The error is taken to be the change that the last two coefficients make to an exponent.
        """
        variables = len(self._radii)
        _, b, c = unpacked(self.parameters, variables)
        # At a typical point |z| = distance, A enters the exponent with z², b with z, and c with 1.
        distance = 1 + float(np.abs(b).max())
        sensitivity = np.repeat([distance**2, distance, 1.0], [variables * variables, variables, 1])

        # (cells, degrees): the largest change by a coefficient of each degree, along any jump.
        changes = np.zeros((len(self.cells), self.sample_count))
        _, values_to_series = chebyshev_samples(self.sample_count)
        for axis in self._jump_axes:
            series = np.abs(np.moveaxis(self.parameters, axis, -1) @ values_to_series.T)
            by_cell = (sensitivity @ series).swapaxes(0, 1)
            largest = by_cell.reshape(len(self.cells), -1, self.sample_count).max(1)
            changes = np.maximum(changes, largest)

        tails = changes[:, -2:].max(1)
        rounding = EPSILON * (distance**2 + float(np.abs(c).max()))
        is_plateau = tails > _PLATEAU * changes[:, -5:-2].max(1)
        return tails, rounding * np.where(is_plateau, _NOISY_ROUNDINGS, _CONVERGED_ROUNDINGS)

    def _log_sizes_on_ellipses(self, axis: int) -> np.ndarray:
        """Return log M (cells, ellipses), with the jump on this axis at complex times.

        Each other jump is tried at its first, its middle and its last sample.
        """
        points = np.cosh(_LOG_RADII[:, None] + 1j * _ANGLES).ravel()
        to_points = interpolation_matrix(points, self.sample_count)
        parameters = self.parameters
        for other_axis in self._jump_axes:
            if other_axis != axis:
                parameters = parameters.take([0, self.sample_count // 2, -1], other_axis)
        # A line is one polynomial in this jump's time, for one cell, member and set of other times.
        parameters = np.moveaxis(parameters, axis, -3).swapaxes(0, 1)
        terms, numbers = parameters.shape[-2:]
        lines = parameters.reshape(-1, self.sample_count, terms * numbers)

        lines_at_once = max(_TILE // (len(points) * terms * numbers), 1)
        tiles = []
        for start in range(0, len(lines), lines_at_once):
            at_points = to_points @ lines[start : start + lines_at_once]
            at_points = at_points.reshape(-1, len(points), terms, numbers)
            logs = log_trace_norms(*unpacked(at_points, len(self._radii)), self._radii)
            norms = np.exp(np.nan_to_num(logs, nan=_LARGEST_LOG).clip(max=_LARGEST_LOG))
            tiles.append(norms @ self._term_weights)
        sizes = np.concatenate(tiles).reshape(len(self.cells), -1, len(_LOG_RADII), len(_ANGLES))
        largest = sizes.max((1, 3))
        return np.where(largest < _UNUSABLE_NORM, np.log(largest + 1e-300), np.inf)

    def node_counts(self) -> tuple[Index, float]:
        """Return the nodes (cells, jumps) that Gauss's rule needs, and the error that it leaves."""
        jumps = self.cells.shape[1]
        volumes = np.diff(self.breaks)[self.cells].prod(1)
        # Each jump in each cell gets an equal share of the error.
        share = _QUADRATURE_SHARE * self._allowed / self.cells.size
        counts = []
        error = 0.0
        for axis in self._jump_axes:
            # The error of N nodes is exp(log_prefactors) ρ^(−2N), for each cell and ellipse. Beside
            # the theorem's ρ², the volume element has degree up to jumps − 1 in this time.
            log_prefactors = self._log_sizes_on_ellipses(axis) + np.log(32 / 15 * volumes)[:, None]
            log_prefactors = log_prefactors + (1 + jumps) * _LOG_RADII
            log_prefactors = log_prefactors - np.log(np.expm1(2 * _LOG_RADII))
            needed = np.maximum(((log_prefactors - np.log(share)) / (2 * _LOG_RADII)).min(1), 2)
            if not needed.max() <= _MOST_NODES:
                raise ResourceLimitExceeded(
                    f"needs more than {_MOST_NODES:,} times for one jump", REMEDY, raisable=False
                )
            # Cells with equal counts are made together, so counts are rounded up to four
            # significant bits, which adds at most an eighth.
            multiple = 2 ** np.maximum(np.log2(needed).astype(int) - 3, 0)
            nodes = (np.ceil(_NODE_MARGIN * needed / multiple) * multiple).astype(np.intp)
            counts.append(nodes)
            error += float(np.exp((log_prefactors - 2 * _LOG_RADII * nodes[:, None]).min(1)).sum())
        return np.stack(counts, 1), error
