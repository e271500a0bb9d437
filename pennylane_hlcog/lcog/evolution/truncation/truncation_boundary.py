"""How much of a state could be lost through the edge of the entries that are held."""

import numpy as np

from ...fock.fock_truncation import FockTruncation
from ...runtime.limits import FINE_CUT
from .active_subspace import ActiveSubspace

# An entry beyond the rim could be in resonance, and gather what flows out for the whole time. That
# ignores every cancellation, so it is allowed this many cuts: for a ket, and for a coherence.
_OUTFLOW_CUTS = 30.0, 1000.0
_MANY_PHOTONS = 40
# Rounding that has spread to the rim, and that more entries would not lessen.
_NOISE = 1e-15


def trace_norm(sizes: np.ndarray, is_population: np.ndarray) -> float:
    """About that of an operator with entries of these sizes; for a ket, the norm."""
    return float(np.sqrt(sizes @ sizes) + sizes @ is_population)


def _accumulates(space: ActiveSubspace, cut: float) -> bool:
    """With the finest cut, what a long time gathers is no more than its rounding."""
    return bool(space.density and space.duration and cut > FINE_CUT)


def _fastest_damping(space: ActiveSubspace) -> float:
    """About that of any entry, in any member of the batch, at any time."""
    box, total = space.box, np.zeros(space.size)
    for profile, factors in zip(box.profiles, box.factors, strict=True):
        if len(factors) > 1:
            left, right = (np.linalg.norm(factor.size, axis=0) for factor in factors)
            total += 0.5 * box.peaks[profile] * (left * right)[space.sides[0]]
    return float(total.max())


def steady_outflow(space: ActiveSubspace, rates: np.ndarray, cut: float) -> np.ndarray:
    """For each entry of an operator: the error, over its size, of losing it at these rates.

    Damping would have brought it back, in phase unless it turns faster than it is damped. That much
    is taken throughout from whatever never decays, such as the side that a stabilised cat is on.
    """
    if not _accumulates(space, cut):
        return np.zeros(space.size)
    damping, turning = _fastest_damping(space), np.abs(space.detunings).min(0)
    shares = (damping / np.maximum(np.hypot(damping, turning), 1e-300)) ** 2
    # A population flows out through a coherence.
    through = shares[(space.exits > 0) & ~space.is_population].max(initial=0)
    shares[space.is_population] = through
    return np.asarray(shares * rates * space.duration / _OUTFLOW_CUTS[0])


class TruncationBoundary:
    """The entries of a space that lead out of it, weighted by how much could follow."""

    def __init__(self, space: ActiveSubspace, duration: float, truncation: FockTruncation) -> None:
        self.entries = at = np.flatnonzero(space.exits)
        self.is_population, self.truncation = space.is_population[at], truncation
        self.near = np.minimum(space.exits[at] * duration, 1)
        damping, allowed = space.damping[at], np.array(_OUTFLOW_CUTS[space.density])
        if space.density:
            # Among many photons, loss hands a coherence down the ladder and does not damp it. What
            # a drive has pushed out is then missed for a whole lifetime, as it is in a ket.
            photons = np.max([digits[at] for digits in space.digits], 0)
            is_high = photons > _MANY_PHOTONS
            damping = damping / np.where(is_high, photons, 1)
            allowed = np.where(is_high, _OUTFLOW_CUTS[0], allowed)
        gathered = space.exits[at] / (allowed * np.maximum(damping, 1 / max(duration, 1e-300)))
        # A population can leak away steadily, however fast it is damped.
        leaked = (
            np.minimum(space.leaks[at] * duration, truncation.truncation_tol / _NOISE)
            * self.is_population
        )
        # What leaves for a basis state that is not held at all does harm only in second order.
        rates = np.where(space.is_population, space.exits, space.gaps)
        lasting = np.minimum(
            steady_outflow(space, rates, truncation.truncation_tol)[at],
            truncation.truncation_tol / _NOISE,
        )
        self._far = np.maximum(np.max([leaked, gathered, lasting], 0) - 1, 0)
        self.heaviest = 1 + float(self._far.max(initial=0))
        # The missing levels shift the energies too, by the square of a coherence with the rim. The
        # phases of a state that no jump disturbs drift by that for the whole time.
        self._drifts = space.exits[at] * duration * _accumulates(space, truncation.truncation_tol)

    def weighted(self, sizes: np.ndarray, error: float) -> np.ndarray:
        """For the largest sizes that its entries have had, each known to within `error`."""
        noise = max(
            min(error, 1e-3 * self.truncation.truncation_tol),
            _NOISE * (not self.truncation.limits.is_graded),
        )
        certain = np.maximum(sizes - noise, 0)
        return np.asarray(self.near * sizes + (self._far + self._drifts * certain) * certain)
