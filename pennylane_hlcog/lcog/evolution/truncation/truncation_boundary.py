"""Estimate how much of a state could be lost through the edge of the entries that are held.

The *truncation boundary* is the set of held entries from which the generator leads to entries that
are not held. If the state has almost no weight there, little can have been lost. How little is
enough depends on how fast an entry leads out, and on how long what it loses can pile up. So each
entry of size x is counted as

    near · x  +  far · x  +  drift · x²,

where `near`, at most 1, is its rate of leaving times the duration, `far` is for outflow that piles
up beyond that, and `drift` is for the shift of energies by the missing levels. The caller compares
the norm of these with the truncation tolerance. The weights are heuristic, so this is an estimate
of the error, and not a bound.
"""

import numpy as np

from ...fock.fock_truncation import FockTruncation
from ...runtime.limits import DEFAULT_TRUNCATION_TOL
from .active_subspace import ActiveSubspace

# An entry beyond the boundary could be in resonance, and gather what flows out for the whole time.
# That ignores every cancellation, so it is allowed this many truncation tolerances. Set by hand,
# like the next two. Too large a value loses accuracy, and too small a one time.
_KET_OUTFLOW = 30.0
# The same for an entry of a density operator.
_COHERENCE_OUTFLOW = 1000.0
# Above this many photons, such an entry is treated as that of a ket.
_MANY_PHOTONS = 40
# The rounding that spreads to the boundary, and that more entries would not lessen. Set by hand, at
# a few machine epsilons. With too small a value, the subspace would grow in pursuit of it.
_NOISE = 1e-15


def trace_norm(sizes: np.ndarray, is_population: np.ndarray) -> float:
    """Estimate the trace norm of an operator with entries of these sizes; for a ket, the norm."""
    return float(np.sqrt(sizes @ sizes) + sizes @ is_population)


def _errors_accumulate(subspace: ActiveSubspace, truncation_tol: float) -> bool:
    """Whether to count errors that build up steadily in a density operator.

    At the finest usual tolerance, what a long time gathers is no more than its rounding.
    """
    return bool(subspace.density and subspace.duration and truncation_tol > DEFAULT_TRUNCATION_TOL)


def _fastest_damping(subspace: ActiveSubspace) -> float:
    """About the largest damping rate of any entry, in any batch member, at any time."""
    operators = subspace.truncated_operators
    total = np.zeros(subspace.size)
    for function, factors in zip(operators.function_indices, operators.factors, strict=True):
        if len(factors) > 1:
            left, right = (np.linalg.norm(factor.size, axis=0) for factor in factors)
            total += 0.5 * operators.peaks[function] * (left * right)[subspace.sides[0]]
    return float(total.max())


def steady_outflow(
    subspace: ActiveSubspace, rates: np.ndarray, truncation_tol: float
) -> np.ndarray:
    """For each entry of a density operator: the error, over its size, of losing it at these rates.

    Damping Γ would have brought back what is lost, in phase unless the entry's detuning Δ is
    faster. That share, Γ²/(Γ² + Δ²), is taken throughout from whatever never decays, such as the
    side that a stabilised cat is on.
    """
    if not _errors_accumulate(subspace, truncation_tol):
        return np.zeros(subspace.size)
    damping = _fastest_damping(subspace)
    detunings = np.abs(subspace.detunings).min(0)
    shares = (damping / np.maximum(np.hypot(damping, detunings), 1e-300)) ** 2
    # A population flows out through a coherence.
    is_boundary_coherence = (subspace.exits > 0) & ~subspace.is_population
    shares[subspace.is_population] = shares[is_boundary_coherence].max(initial=0)
    return np.asarray(shares * rates * subspace.duration / _KET_OUTFLOW)


class TruncationBoundary:
    """The entries of a subspace that lead out of it, weighted by how much could follow.

    Attributes:
        entries: Their positions in the subspace.
        is_population: Whether each is on the diagonal of a density operator.
        near: For each, its rate of leaving times the duration, up to 1.
        heaviest: A bound on the weight near + far of any of them.
    """

    def __init__(
        self, subspace: ActiveSubspace, duration: float, truncation: FockTruncation
    ) -> None:
        self.entries = np.flatnonzero(subspace.exits)
        self.is_population = subspace.is_population[self.entries]
        self.truncation = truncation
        truncation_tol = truncation.truncation_tol
        exits = subspace.exits[self.entries]
        self.near = np.minimum(exits * duration, 1)

        # Outflow gathers for one lifetime of the entry, or for the whole time if that is shorter.
        damping = subspace.damping[self.entries]
        allowed = np.array(_COHERENCE_OUTFLOW if subspace.density else _KET_OUTFLOW)
        if subspace.density:
            # Among many photons, loss hands a coherence down the ladder and does not damp it. What
            # a drive has pushed out is then missed for a whole lifetime, as it is in a ket.
            photons = np.max([digits[self.entries] for digits in subspace.digits], 0)
            is_high = photons > _MANY_PHOTONS
            damping = damping / np.where(is_high, photons, 1)
            allowed = np.where(is_high, _KET_OUTFLOW, allowed)
        gathered = exits / (allowed * np.maximum(damping, 1 / max(duration, 1e-300)))

        # With a weight above this, rounding alone would pass the tolerance.
        most_weight = truncation_tol / _NOISE
        # A population can leak away steadily, however fast it is damped.
        leaked = np.minimum(subspace.leaks[self.entries] * duration, most_weight)
        leaked = leaked * self.is_population
        # What leaves for a basis state that is not held at all does harm only in second order.
        rates = np.where(subspace.is_population, subspace.exits, subspace.gaps)
        steady = steady_outflow(subspace, rates, truncation_tol)[self.entries]
        steady = np.minimum(steady, most_weight)
        self._far = np.maximum(np.max([leaked, gathered, steady], 0) - 1, 0)
        self.largest_weight = 1 + float(self._far.max(initial=0))

        # The missing levels shift the energies too, by the square of a coherence with the boundary.
        # The phases of a state that no jump disturbs drift by that for the whole time.
        self._drifts = exits * duration * _errors_accumulate(subspace, truncation_tol)

    def weighted(self, sizes: np.ndarray, error: float) -> np.ndarray:
        """The error that each entry stands for, from its largest size, known to within `error`."""
        rounding = 0.0 if self.truncation.limits.is_graded else _NOISE
        noise = max(min(error, 1e-3 * self.truncation.truncation_tol), rounding)
        # Only what stands above the noise gets the large weights.
        certain = np.maximum(sizes - noise, 0)
        return np.asarray(self.near * sizes + (self._far + self._drifts * certain) * certain)
