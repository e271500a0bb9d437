"""How far rounding can move a high moment, whose normal-ordered monomials may cancel.

A moment such as <x⁸> of a state that is bright or stretched along p is a small sum of large
monomials w a†^m a^n. Its relative rounding error is about ε Σ|monomials| / |mean|. The monomials
are not read one by one. Each is sized as |w| R^(m+n), where R = <a†ᵏaᵏ>^(1/2k) is the radius of its
mode in phase space, and 2k is about the highest degree on that mode.
"""

from collections.abc import Sequence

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
    """Return the largest coefficient of the highest degree, with shape (1,) or (batch,).

    It is about the size of such a moment in the vacuum, and so the scale for a mean near zero.
    """
    highest_degree = max(polynomial.degree for polynomial in polynomials)
    largest: Array = np.full(1, 1e-300)  # Callers divide by it.
    for polynomial in polynomials:
        for monomial, weight in polynomial.terms.items():
            if degree_of(monomial) == highest_degree:
                largest = xp.maximum(largest, abs(xp.detach(weight)))
    return largest


class HighMoments:
    """Those of some operators that are of degree above 2, and whose monomials can cancel.

    Attributes:
        polynomials: The polynomials of each such operator, by its index.
        orders: The order k at which each of their modes is sized.
        scale_operators: a†ᵏaᵏ for each of those modes, which must be read with the operators.
    """

    def __init__(self, operators: Sequence[TermSum]) -> None:
        self.polynomials: dict[int, list[Polynomial]] = {}
        self.orders: dict[Label, int] = {}
        for index, operator in enumerate(operators):
            polynomials = operator.terms.values()
            is_high = any(polynomial.degree > 2 for polynomial in polynomials)
            if is_high and not all(map(_is_positive, polynomials)):
                self.polynomials[index] = list(polynomials)
                for polynomial in polynomials:
                    self._raise_orders(polynomial)
        self.scale_operators = [
            TermSum.polynomial(Polynomial.ladder(mode, k, k)) for mode, k in self.orders.items()
        ]

    def _raise_orders(self, polynomial: Polynomial) -> None:
        """Raise each mode's order to half of its degree in this polynomial."""
        for monomial in polynomial.terms:
            for mode, up, down in monomial:
                self.orders[mode] = max(self.orders.get(mode, 1), (up + down) // 2)

    def cancellation(self, means: Sequence[Array], scale_means: Sequence[Array]) -> Array:
        """Return the largest Σ|monomials| / max(|mean|, leading weight), with shape (batch,).

        `means` are those of all the operators, and `scale_means` those of the `scale_operators`.
        """
        radius = {
            mode: xp.absolute(mean) ** (0.5 / k)
            for (mode, k), mean in zip(self.orders.items(), scale_means, strict=True)
        }
        largest_ratio: Array = np.zeros(1)
        for index, polynomials in self.polynomials.items():
            scale = xp.maximum(xp.absolute(means[index]), leading_weight(polynomials))
            total_size = 0.0
            for polynomial in polynomials:
                for monomial, weight in polynomial.terms.items():
                    size = abs(xp.detach(weight))
                    for mode, up, down in monomial:
                        size = size * radius[mode] ** (up + down)
                    total_size = total_size + size
            largest_ratio = xp.maximum(largest_ratio, total_size / scale)
        return largest_ratio
