"""How far rounding can move a high moment, whose normal-ordered monomials may cancel."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from .. import xp
from ..gaussian.operators import TermSum
from ..gaussian.polynomial import Polynomial, degree_of
from ..runtime.labels import Label
from ..xp import Array


def _is_positive(polynomial: Polynomial) -> bool:
    """Whether nothing can cancel, as in a power of the photon number."""
    return all(
        isinstance(weight, float) and weight >= 0 and all(up == down for _, up, down in monomial)
        for monomial, weight in polynomial.terms.items()
    )


def leading_weight(polynomials: Sequence[Polynomial]) -> Array:
    """The largest coefficient of the highest degree: about the size of a moment of the vacuum."""
    top = max(polynomial.degree for polynomial in polynomials)
    weights = (w for p in polynomials for m, w in p.terms.items() if degree_of(m) == top)
    return reduce(xp.maximum, (abs(xp.detach(w)) for w in weights), np.full(1, 1e-300))


class HighMoments:
    """Each monomial is sized by <a†ᵏaᵏ> of its modes, which the read-out takes as `probes`."""

    def __init__(self, operators: Sequence[TermSum]) -> None:
        self.polynomials = {
            i: list(operator.terms.values())
            for i, operator in enumerate(operators)
            if any(polynomial.degree > 2 for polynomial in operator.terms.values())
            and not all(map(_is_positive, operator.terms.values()))
        }
        self.orders: dict[Label, int] = {}
        for polynomial in (p for each in self.polynomials.values() for p in each):
            for mode, up, down in (entry for monomial in polynomial.terms for entry in monomial):
                self.orders[mode] = max(self.orders.get(mode, 1), (up + down) // 2)
        self.probes = [
            TermSum.polynomial(Polynomial.ladder(mode, k, k)) for mode, k in self.orders.items()
        ]

    def cancellation(self, means: Sequence[Array], probed: Sequence[Array]) -> Array:
        """Σ|monomials| over the mean, or over its size in vacuum units if that is larger."""
        radius = {
            mode: xp.absolute(mean) ** (0.5 / k)
            for (mode, k), mean in zip(self.orders.items(), probed, strict=True)
        }
        worst: Array = np.zeros(1)
        for i, polynomials in self.polynomials.items():
            size, scale = 0.0, xp.maximum(xp.absolute(means[i]), leading_weight(polynomials))
            for monomial, weight in (term for p in polynomials for term in p.terms.items()):
                term = abs(xp.detach(weight))
                for mode, up, down in monomial:
                    term = term * radius[mode] ** (up + down)
                size = size + term
            worst = xp.maximum(worst, size / scale)
        return worst
