"""Fit a sum of coherent kets by fewer, which may lie anywhere: by damped Gauss–Newton steps.

The amplitudes are linear, so they are solved for and only the centres are stepped, as in Golub and
Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares problems whose
variables separate". Centres move within the span of the given ones, so the modes hardly count.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import zposv

from ..runtime import interrupts
from ..runtime.error_estimates import EPSILON

# All relative to the squared error that is allowed.
_GOOD_ENOUGH, _SPARE_CENTRE = 0.3, 0.05
_RIDGE, _DAMPING = 1e-3, 1.0
_THIN = 300.0  # a direction in which the given centres spread by less than this is not searched
_MOST_STEPS, _MOST_RETRIES = 20, 8
_STALLED = 0.05  # a step that removes less than this share of the error is the last


def overlaps(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    sizes = np.vecdot(left, left).real[:, None] + np.vecdot(right, right).real
    return np.asarray(np.exp(left.conj() @ right.T - 0.5 * sizes))


class CentreFit(NamedTuple):
    """The best amplitudes (centres, columns) at some centres, and the square of their error."""

    centres: np.ndarray
    amplitudes: np.ndarray
    error: float
    own: np.ndarray  # the centres' overlaps with one another
    cross: np.ndarray  # and with the given kets
    inverse: np.ndarray  # of `own`


class Target:
    """Σ amplitudes[k] ⊗ |points[k]>, scaled to a unit norm, and to be met within `tol`."""

    def __init__(self, points: np.ndarray, amplitudes: np.ndarray, tol: float) -> None:
        self.points, self.allowed = points, tol * tol
        self.gram = overlaps(points, points)
        self.norm = abs(np.vdot(amplitudes, self.gram @ amplitudes)) ** 0.5
        self.amplitudes = amplitudes / self.norm
        self._noise = EPSILON * (1 + np.vecdot(points, points).real.max())
        self._ridge = max(_RIDGE * self.allowed, 100 * EPSILON)
        self._damping = _DAMPING * self.allowed
        if len(points) < points.shape[1]:
            squares, vectors = np.linalg.eigh(points @ points.conj().T)
            vectors = points.conj().T @ vectors / np.sqrt(np.maximum(squares, 1e-300))
        else:
            squares, vectors = np.linalg.eigh(points.conj().T @ points)
        thinnest = max(_THIN * self.allowed, 1e4 * EPSILON * squares[-1])
        self.span = vectors[:, squares >= min(thinnest, squares[-1])]
        self._places = points @ self.span

    def at(self, centres: np.ndarray) -> CentreFit:
        own, cross = overlaps(centres, centres), overlaps(centres, self.points)
        shares = cross @ self.amplitudes
        solved = np.linalg.solve(
            own + self._ridge * np.eye(len(own)), np.hstack([np.eye(len(own)), shares])
        )
        inverse, v = np.hsplit(solved, [len(own)])
        # The error is a difference of norms, whose rounding grows with the amplitudes.
        rounding = self._noise * (np.vdot(v, v) + np.vdot(self.amplitudes, self.amplitudes)).real
        error = abs(1 - np.vdot(v, 2 * shares - own @ v).real) + rounding
        return CentreFit(centres, v, float(error), own, cross, inverse)

    def _normal_equations(self, fit: CentreFit) -> tuple[np.ndarray, np.ndarray]:
        """For the tangents D(α_m) a†_k |0>, less their parts along the centres' own kets."""
        places, v = fit.centres @ self.span, fit.amplitudes
        count, size = places.shape
        gaps = places[None] - places[:, None]
        tangents = (fit.own[..., None] * gaps).swapaxes(1, 2)
        flat = tangents.reshape(count * size, count)
        metric = (flat @ -fit.inverse @ flat.conj().T).reshape(count, size, count, size)
        metric -= tangents[..., None] * gaps.conj()[:, None]
        metric[:, np.arange(size), :, np.arange(size)] += fit.own
        density = v.conj() @ v.T
        metric *= density[:, None, :, None]
        wanted, made = (v.conj() @ self.amplitudes.T) * fit.cross, density * fit.own
        force = wanted @ self._places - made @ places
        force -= (wanted.sum(1) - made.sum(1))[:, None] * places
        return metric.reshape(count * size, -1), force.ravel()

    def _stepped(self, fit: CentreFit) -> CentreFit:
        metric, force = self._normal_equations(fit)
        for _ in range(_MOST_RETRIES):
            interrupts.check()
            damped = metric.copy()
            damped.flat[:: len(force) + 1] += self._damping
            # The transpose of a Hermitian matrix is its conjugate, and is in LAPACK's order.
            _, step, failed = zposv(damped.T, force.conj(), lower=1, overwrite_a=1)
            if not failed:
                moves = (step.reshape(len(fit.centres), -1) @ self.span.T).conj()
                if (better := self.at(fit.centres + moves)).error < fit.error:
                    self._damping /= 4
                    return better
            self._damping *= 6
        self._damping = _DAMPING * self.allowed
        return fit

    def _improved(self, fit: CentreFit) -> CentreFit:
        for left in range(_MOST_STEPS, 0, -1):
            if fit.error < _GOOD_ENOUGH * self.allowed:
                break
            before, fit = fit.error, self._stepped(fit)
            share = fit.error / before
            if share > 1 - _STALLED or fit.error * share**left > self.allowed:
                break
        return fit

    def _with_one_more(self, fit: CentreFit) -> CentreFit:
        """At the given ket that would remove the most of what is left."""
        left = self.gram @ self.amplitudes - fit.cross.conj().T @ fit.amplitudes
        outside = 1 - (fit.cross.conj() * (fit.inverse @ fit.cross)).sum(0).real
        gains = np.vecdot(left, left).real / (np.abs(outside) + 1e4 * self._ridge)
        return self.at(np.vstack([fit.centres, self.points[gains.argmax()]]))

    def _with_one_fewer(self, fit: CentreFit) -> CentreFit:
        costs = np.vecdot(fit.amplitudes, fit.amplitudes).real / fit.inverse.diagonal().real
        if len(costs) == 1 or fit.error + costs.min() > _SPARE_CENTRE * self.allowed:
            return fit
        fewer = self.at(np.delete(fit.centres, costs.argmin(), 0))
        return fewer if fewer.error < self.allowed else fit

    def fitted(self, centres: np.ndarray, most: int) -> CentreFit | None:
        """Starting from these centres, and with at most so many."""
        fit = self.at(centres)
        while not (fit := self._improved(fit)).error < self.allowed:
            if len(fit.centres) >= most:
                return None
            fit = self._with_one_more(fit)
        return self._with_one_fewer(fit)
