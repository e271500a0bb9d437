"""Compress kets that share one covariance by moving them, which many modes need.

Such kets are displacements of one squeezed state, and have the overlaps of coherent ones. A thermal
mode is one of them too, with its environment as a second variable.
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
from .folding import unweighted

_MOST_KETS, _MOST_AMPLITUDES = 4096, 1 << 22
_MOST_UNKNOWNS = 2400  # centres times directions, whose cube is the cost of a step
_KEPT_SHARE = 0.75  # a fit that keeps more of the kets does not pay
_ALIKE = 0.5  # the overlap of a typical ket with its nearest, below which no fit can pay
# A fit that may lose all of each weak push would undo them one by one, and miss a resonance.
_SHARE_OF_A_PUSH, _FINEST = 0.05, 1e-6


class _Coherent:
    """exp(c + b·z + z·A·z/2) is exp(c + `logs(b)`) times the unit ket at β, where b = L β."""

    def __init__(self, table: Gaussians) -> None:
        self.A = None if table.coherent else table.A[0, 0]
        if self.A is not None:
            self.L = cholesky(np.eye(len(self.A)) - self.A @ self.A.conj(), lower=True)

    def points(self, b: np.ndarray) -> np.ndarray:
        return b if self.A is None else solve_triangular(self.L, b.T, lower=True).T

    def b(self, points: np.ndarray) -> np.ndarray:
        return points if self.A is None else points @ self.L.T

    def logs(self, b: np.ndarray) -> np.ndarray:
        points = self.points(b)
        logs = 0.5 * np.vecdot(points, points).real + 0j
        if self.A is None:
            return np.asarray(logs)
        squeezed = np.vecdot(self.points(b.conj() @ self.A), points)
        return np.asarray(logs + 0.5 * squeezed - 0.5 * np.log(self.L.diagonal().real).sum())


def _first_centres(target: Target, count: int) -> np.ndarray:
    """Controlled gates list their branches one after another, each with the old kets in order.

    So each old centre starts at the mean of what it became. Any other start would only be slower.
    """
    weights = np.vecdot(target.amplitudes, target.amplitudes).real + 1e-300
    if not count or len(weights) % count:
        return target.points[np.sort(weights.argsort()[-max(count, 1) :])]
    weights = weights.reshape(-1, count, 1)
    points = target.points.reshape(*weights.shape[:2], -1)
    return np.asarray((weights * points).sum(0) / weights.sum(0))


def _push(points: np.ndarray, count: int) -> float:
    """About how far the gates since the last fit have pushed each ket from its siblings."""
    families = points.reshape(
        -1, count if count and not len(points) % count else 1, points.shape[1]
    )
    return float(np.linalg.norm(families - families.mean(0), axis=2).mean())


def _fitted(target: Target, state: State) -> CentreFit | None:
    count = len(target.points)
    nearest = np.median(np.abs(target.gram - np.eye(count)).max(1))
    unknowns = state.limits.allowance(_MOST_UNKNOWNS**2 / DEFAULT_MAX_TERMS) ** 0.5
    most = int(min(_KEPT_SHARE * count, unknowns / target.span.shape[1]))
    if not (0 < target.norm < np.inf and nearest > _ALIKE and state.centres <= most):
        return None
    return target.fitted(_first_centres(target, state.centres), most)


def moved(state: State, tol: float) -> State | None:
    """Fewer kets within `tol` times this state's norm, or None if that does not pay."""
    table, rows = (plain := unweighted(state)).gaussians, state.register.summed()
    patterns, sector = distinct(pack(rows.bits))
    count, shape = len(table), (len(patterns), *rows.amplitudes.shape[2:])
    if count > _MOST_KETS or count * np.prod(shape) > _MOST_AMPLITUDES:
        return None
    if state.generating or table.A.shape[1] > 1 or not np.isfinite(table.c).all():
        return None
    with single_threaded():
        try:
            kets = _Coherent(table)
        except np.linalg.LinAlgError:  # an ideal homodyne leaves kets with no norm of their own
            return None
        # Measured from their mean, bright kets keep their digits.
        points = kets.points(table.b[0])
        points = points - (mean := points.mean(0))
        factors = np.exp(table.c[0] + kets.logs(table.b[0]) - 1j * (points.conj() @ mean).imag)
        amplitudes = np.zeros((count, *shape), complex)
        amplitudes[rows.term, sector] = rows.amplitudes[0] * factors[rows.term, None, None]
        finer = max(_SHARE_OF_A_PUSH * _push(points, state.centres), _FINEST)
        for allowed in (finer, tol) if finer < tol else (tol,):
            target = Target(points, amplitudes.reshape(count, -1), allowed)
            if (fit := _fitted(target, state)) is not None:
                break
        else:
            return None
        b = kets.b(fit.centres + mean)
        c = 1j * (fit.centres.conj() @ mean).imag - kets.logs(b)
    term, own = np.divmod(np.arange(len(b) * len(patterns)), len(patterns))
    bits = rows.bits[representatives(sector, len(patterns))][own]
    register = rows.with_rows(term, bits, target.norm * fit.amplitudes.reshape(1, -1, *shape[1:]))
    fewer = Gaussians(table.variables, table.A, np.zeros(len(b), np.intp), b[None], c[None])
    error = state.error.adding(ket_norm=target.norm * fit.error**0.5)
    return replace(plain.with_parts(fewer, register), error=error, centres=len(b))
