"""Check whether a moment depends on the levels that were truncated from modes in Fock form.

A trace distance bounds the error of a bounded observable alone. A high power of n is large in the
tail, and for weak light the moment itself is far smaller than the truncation tolerance.

If a vector of norm δ was removed from a unit ket ψ, and a weight w from a mixture, the mean of a
monomial O changes by about

    δ (‖Oψ‖ + ‖O†ψ‖) + (δ² + w) O_top,

where O_top is the matrix element of O at the truncation boundary. The norms come from each mode's
photon-number distribution, as if the modes were independent. So this is an estimate, not a bound.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy.special import poch

from .. import xp
from ..gaussian.operators import PolynomialFactor, TermSum
from ..gaussian.polynomial import Monomial
from ..runtime.error_estimates import FEW_DIGITS, ErrorEstimates, tolerated_trace_distance
from ..runtime.labels import Label
from ..state.model import State
from .expectations import Readout
from .high_moments import leading_weight

# These three are set by hand. A wrong value gives a needless warning or misses one.
# Up to this order, a moment is judged only against its size without cancellation, not its mean.
_HARMLESS_ORDER = 2
# A mode with fewer photons than this counts as empty. It is the square of the default truncation
# tolerance of 1e-12.
_VACUUM_PHOTONS = 1e-24
# A moment of order k is judged against at least this fraction of <n>ᵏ, since it may be zero.
_ANTIBUNCHED_FRACTION = 1e-3

_WARNING = (
    "A moment of order {order} weighs the levels that were cut from the modes in Fock form, and "
    "may be off by {error:.0e}, where its value is {value:.0e}. Return it from the QNode with "
    "qml.expval and tol=0, so that the device can keep more levels, or measure a lower moment."
)

# A monomial is a set of entries (mode, up, down), each standing for a†^up a^down on that mode.
WeightedMonomials = list[tuple[Monomial, np.ndarray]]


def _fock_monomials(operator: TermSum, state: State) -> WeightedMonomials:
    """List each monomial's part on the modes in Fock form, with the magnitude of its weight."""
    monomials = []
    for shape, polynomial in operator.terms.items():
        # The other factors of a chain are left out, since they add no power of n.
        for factor in shape.chain:
            if isinstance(factor, PolynomialFactor):
                polynomial = polynomial @ factor.polynomial
        for monomial, weight in polynomial.terms.items():
            fock_part = frozenset(entry for entry in monomial if entry[0] in state.register.levels)
            monomials.append((fock_part, np.abs(xp.detach(weight))))
    return monomials


def _order(monomial: Monomial) -> int:
    """Count a monomial's raising or its lowering operators, whichever are more."""
    return max(sum(up for _, up, _ in monomial), sum(down for *_, down in monomial))


def _elements(n: np.ndarray | int, up: int, down: int) -> np.ndarray:
    """Return <n + up|a†^up a^down|n + down> = √((n + up)! (n + down)!) / n!."""
    return np.asarray(np.sqrt(poch(n + 1.0, up)) * np.sqrt(poch(n + 1.0, down)))


class _Populations:
    """The photon-number distribution p(n) of some modes, and the sizes of monomials in it.

    The methods take one entry a†^up a^down of a monomial, and return arrays of shape (batch,).
    """

    def __init__(self, readout: Readout, modes: set[Label]) -> None:
        norm = xp.detach(readout.norm)[:, None]
        self._distributions = {
            mode: np.abs(xp.detach(readout.probabilities((mode,))) / norm) for mode in modes
        }

    def _levels(self, mode: Label) -> np.ndarray:
        """Return the photon numbers that a mode holds."""
        return np.arange(self._distributions[mode].shape[1])

    def _shifted(self, mode: Label, shift: int) -> np.ndarray:
        """Return p(n + shift), with shape (batch, levels)."""
        return np.pad(self._distributions[mode], ((0, 0), (0, shift)))[:, shift:]

    def size(self, mode: Label, up: int, down: int) -> np.ndarray:
        """Return the moment as if no terms cancelled, but at least a share of <n>^(degree/2)."""
        coherences = np.sqrt(self._shifted(mode, up)) * np.sqrt(self._shifted(mode, down))
        floor = _ANTIBUNCHED_FRACTION * self.photons(mode) ** (0.5 * (up + down))
        return np.asarray(np.maximum(coherences @ _elements(self._levels(mode), up, down), floor))

    def photons(self, mode: Label) -> np.ndarray:
        """Return the mean photon number."""
        return np.asarray(self._distributions[mode] @ self._levels(mode))

    def norm(self, mode: Label, up: int, down: int) -> np.ndarray:
        """Return ‖a†^up a^down ψ‖."""
        squared_elements = _elements(self._levels(mode), up, down) ** 2
        return np.asarray(np.sqrt(self._shifted(mode, down) @ squared_elements))

    def at_boundary(self, most_levels: int, mode: Label, up: int, down: int) -> float:
        """Return the matrix element at the highest level that may have been truncated."""
        boundary = max(self._distributions[mode].shape[1], most_levels)
        return float(_elements(max(boundary - min(up, down), 0), up, down))


def check(
    state: State,
    readout: Readout,
    operators: Sequence[TermSum],
    means: Sequence[np.ndarray],
    estimates: ErrorEstimates,
) -> None:
    """Record an error estimate for each of these normalised means that truncation may have moved.

    `operators` must be those in the state's frames, which is where its levels are counted.
    """
    for operator, mean in zip(operators, means, strict=True):
        if any(p.degree >= 2 or shape.chain for shape, p in operator.terms.items()):
            _check_moment(state, readout, operator, mean, estimates)


def _check_moment(
    state: State, readout: Readout, operator: TermSum, mean: np.ndarray, estimates: ErrorEstimates
) -> None:
    """Estimate the truncation error of one mean, and record it if it is too large."""
    monomials = _fock_monomials(operator, state)
    order = max((_order(monomial) for monomial, _ in monomials), default=0)
    if order < 2:
        return
    highest_level = max(state.most_levels, *state.register.levels.values())
    trace = float(xp.detach(readout.norm).min())
    # This crude estimate needs no photon-number distribution, and settles most cases.
    crude_error = state.error.trace_distance(trace) * highest_level**order
    if order <= _HARMLESS_ORDER and crude_error < FEW_DIGITS * np.abs(mean).min():
        return

    modes = {mode for monomial, _ in monomials for mode, *_ in monomial}
    populations = _Populations(readout, modes)
    error, size = _error_and_size(monomials, populations, state, trace)
    scale = np.maximum(np.abs(mean), leading_weight(list(operator.terms.values())))
    tolerance = tolerated_trace_distance(state.limits.tol, state.accepts_large_errors)

    # An excess is the error over what is allowed. The moment must be right relative to its own
    # size, which matters for weak light. An empty mode has no size, and is excused if the absolute
    # error is small.
    has_light = np.all([populations.photons(mode) > _VACUUM_PHOTONS for mode in modes], axis=0)
    excess_for_size = error / (max(tolerance, FEW_DIGITS) * size + 1e-300)
    excess = np.where(has_light | (error > tolerance * scale), excess_for_size, 0)
    excess_for_mean = error / (tolerance * scale)
    if order > _HARMLESS_ORDER:
        excess = np.maximum(excess_for_mean, excess)
    elif not np.isfinite(excess_for_mean).all():
        excess = np.full(1, np.nan)  # An estimate that has overflowed never passes.
    estimates.add_truncation(
        float(excess.max()), _WARNING, order=order, error=error.max(), value=np.abs(mean).min()
    )


def _error_and_size(
    monomials: WeightedMonomials, populations: _Populations, state: State, trace: float
) -> tuple[np.ndarray, np.ndarray]:
    """Sum the error estimate of the module's docstring over the monomials, and their sizes too."""
    removed_norm = state.error.ket_norm / trace**0.5  # δ
    removed_weight = state.error.trace_norm / trace  # w
    error = np.zeros(1)
    size = np.zeros(1)
    for monomial, coefficient in monomials:
        size = size + coefficient * prod(populations.size(*entry) for entry in monomial)
        image_norm = prod(populations.norm(mode, up, down) for mode, up, down in monomial)
        adjoint_norm = prod(populations.norm(mode, down, up) for mode, up, down in monomial)
        top_element = prod(populations.at_boundary(state.most_levels, *entry) for entry in monomial)
        cross_terms = removed_norm * (image_norm + adjoint_norm)
        removed_terms = (removed_norm**2 + removed_weight) * top_element
        error = error + coefficient * (cross_terms + removed_terms)
    return error, size
