"""Whether a moment weighs the levels that were cut from modes in Fock form.

A trace distance bounds the error of a bounded observable alone. A high power of n is large in the
tail, and for weak light the moment itself is far smaller than the cut.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy.special import poch

from .. import xp
from ..gaussian.operators import PolynomialFactor, TermSum
from ..gaussian.polynomial import Monomial
from ..runtime.error_estimates import FEW_DIGITS, ErrorEstimates, tolerated
from ..runtime.labels import Label
from ..state.model import State
from .expectations import Readout
from .high_moments import leading_weight

# Up to this power, a moment is judged against its own size alone.
_HARMLESS_ORDER = 2
_VACUUM = 1e-24  # photons: the square of one cut
# A moment of order k is judged against at least this fraction of <n>ᵏ, since it may be zero.
_ANTIBUNCHED = 1e-3

_WORDING = (
    "A moment of order {order} weighs the levels that were cut from the modes in Fock form, and "
    "may be off by {error:.0e}, where its value is {value:.0e}. Return it from the QNode with "
    "qml.expval and tol=0, so that the device can keep more levels, or measure a lower moment."
)

Terms = list[tuple[Monomial, np.ndarray]]


def _on_levels(operator: TermSum, state: State) -> Terms:
    """Each monomial's part on the modes in Fock form, with the size of its weight."""
    terms = []
    for shape, polynomial in operator.terms.items():
        inner = (f.polynomial for f in shape.chain if isinstance(f, PolynomialFactor))
        for each in inner:
            polynomial = polynomial @ each
        for monomial, weight in polynomial.terms.items():
            own = frozenset(entry for entry in monomial if entry[0] in state.register.levels)
            terms.append((own, np.abs(xp.detach(weight))))
    return terms


def _order(monomial: Monomial) -> int:
    return max(sum(up for _, up, _ in monomial), sum(down for *_, down in monomial))


def _elements(n: np.ndarray | int, up: int, down: int) -> np.ndarray:
    """<n + up|a†^up a^down|n + down>."""
    return np.asarray(np.sqrt(poch(n + 1.0, up)) * np.sqrt(poch(n + 1.0, down)))


class _Populations:
    """The photon-number distribution of each mode, of shape (batch, levels)."""

    def __init__(self, readout: Readout, modes: set[Label]) -> None:
        norm = xp.detach(readout.norm)[:, None]
        self.of = {m: np.abs(xp.detach(readout.probabilities((m,))) / norm) for m in modes}

    def _from(self, mode: Label, level: int) -> np.ndarray:
        whole = self.of[mode]
        return np.pad(whole, ((0, 0), (0, level)))[:, level:]

    def size(self, mode: Label, up: int, down: int) -> np.ndarray:
        """The moment if none of its terms cancelled, or what is usual for so many photons."""
        levels = np.arange(self.of[mode].shape[1])
        terms = np.sqrt(self._from(mode, up)) * np.sqrt(self._from(mode, down))
        usual = _ANTIBUNCHED * self.photons(mode) ** (0.5 * (up + down))
        return np.asarray(np.maximum(terms @ _elements(levels, up, down), usual))

    def photons(self, mode: Label) -> np.ndarray:
        return np.asarray(self.of[mode] @ np.arange(self.of[mode].shape[1]))

    def norm(self, mode: Label, up: int, down: int) -> np.ndarray:
        """‖a†^up a^down ψ‖."""
        levels = np.arange(self.of[mode].shape[1])
        return np.asarray(np.sqrt(self._from(mode, down) @ _elements(levels, up, down) ** 2))

    def at_cut(self, most_levels: int, mode: Label, up: int, down: int) -> float:
        top = max(self.of[mode].shape[1], most_levels)
        return float(_elements(max(top - min(up, down), 0), up, down))


def check(
    state: State,
    readout: Readout,
    operators: Sequence[TermSum],
    means: Sequence[np.ndarray],
    estimates: ErrorEstimates,
) -> None:
    """Doubt any of these means that a cut may have moved."""
    levels, tol = state.register.levels, state.limits.tol
    for operator, mean in zip(operators, means, strict=True):
        if all(p.degree < 2 and not shape.chain for shape, p in operator.terms.items()):
            continue
        terms = _on_levels(operator, state)
        order = max((_order(monomial) for monomial, _ in terms), default=0)
        modes = {mode for monomial, _ in terms for mode, *_ in monomial}
        if order < 2:
            continue
        top, trace = max(state.most_levels, *levels.values()), float(xp.detach(readout.norm).min())
        crude = state.error.trace_distance(trace) * top**order
        if order <= _HARMLESS_ORDER and crude < FEW_DIGITS * np.abs(mean).min():
            continue
        populations = _Populations(readout, modes)
        error, size = _error_and_size(terms, populations, state, trace)
        scale = np.maximum(np.abs(mean), leading_weight(list(operator.terms.values())))
        allowed = tolerated(tol, state.accepts_large_errors)
        excess = error / (allowed * scale) * (order > _HARMLESS_ORDER)
        is_lit = np.all([populations.photons(mode) > _VACUUM for mode in modes], axis=0)
        relative = np.where(
            is_lit | (error > allowed * scale),
            error / (max(allowed, FEW_DIGITS) * size + 1e-300),
            0,
        )
        facts = {"order": order, "error": error.max(), "value": np.abs(mean).min()}
        estimates.add_truncation(float(np.maximum(excess, relative).max()), _WORDING, **facts)


def _error_and_size(
    terms: Terms, populations: _Populations, state: State, trace: float
) -> tuple[np.ndarray, np.ndarray]:
    """For a part of norm δ cut from a ket, the error is δ(‖Oψ‖ + ‖O†ψ‖) and δ² times O there."""
    amplitude, weight = state.error.ket_norm / trace**0.5, state.error.trace_norm / trace
    error, size = np.zeros(1), np.zeros(1)
    for monomial, coefficient in terms:
        size = size + coefficient * prod(populations.size(*entry) for entry in monomial)
        forward = prod(populations.norm(mode, up, down) for mode, up, down in monomial)
        backward = prod(populations.norm(mode, down, up) for mode, up, down in monomial)
        at_cut = prod(populations.at_cut(state.most_levels, *entry) for entry in monomial)
        own = amplitude * (forward + backward) + (amplitude**2 + weight) * at_cut
        error = error + coefficient * own
    return error, size
