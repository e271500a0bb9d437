"""The value of a polynomial on Gaussians that have been traced, with their sources left open.

After the trace, a pair of terms is a function exp(c + b·y + y·A·y/2) of its open variables y. Among
them are the *sources*: the ket and bra variables of the modes that the polynomial acts on. A
normal-ordered monomial is a derivative by the sources at y = 0, with a for the ket's variable and
a† for the bra's. That derivative is exp(c) times a moment of a Gaussian with mean b and covariance
A, which Wick's theorem gives.

If there are also generating variables, whose Taylor coefficients stand for exact photon numbers,
the sources are expanded together with them instead.
"""

from collections.abc import Sequence
from math import factorial, prod, sqrt

import numpy as np

from .. import xp
from ..gaussian.polynomial import Monomial, Polynomial, derivatives
from ..gaussian.taylor import GeneratingVariables, resolve
from ..runtime.labels import Label, Labels
from ..xp import Array


def evaluate(
    polynomials: Sequence[Polynomial],
    labels: Labels,
    A: Array,
    b: Array,
    c: Array,
    generating: Sequence[GeneratingVariables],
) -> list[Array]:
    """Apply each polynomial as derivatives, and resolve the generating variables.

    For the V variables in `labels`, the shapes are A (batch, ..., V, V), b (batch, ..., V) and
    c (batch, ...). Each result has the last of these shapes.
    """
    if generating:
        return [
            _with_generating_variables(polynomial, labels, A, b, c, generating)
            for polynomial in polynomials
        ]
    moments = _Wick(labels, A, b)
    overlap = xp.exp(c)
    return [moments.of(polynomial) * overlap for polynomial in polynomials]


def _on_batch(coefficient: Array, like: Array) -> Array:
    """Reshape a number, or one for each batch member, to broadcast against `like`."""
    if not getattr(coefficient, "shape", ()):
        return coefficient
    return coefficient.reshape(-1, *(1,) * (len(like.shape) - 1))


class _Wick:
    """Moments of Gaussians with mean b and covariance A, sharing the work between monomials."""

    def __init__(self, labels: Labels, A: Array, b: Array) -> None:
        self.column = {label: i for i, label in enumerate(labels)}
        self.A = A
        self.b = b
        self.is_correlated = xp.traced(A) or bool(A.any())
        self.one = np.ones((1,) * (len(b.shape) - 1))
        self.cache: dict[tuple[int, ...], Array] = {(): self.one}

    def of(self, polynomial: Polynomial) -> Array:
        """Return the weighted sum of the moments of a polynomial's monomials."""
        total: Array = 0
        for monomial, weight in polynomial.terms.items():
            factors = []
            for source, power in derivatives(monomial):
                factors += [self.column[source]] * power
            total = total + _on_batch(weight, self.one) * self.moment(tuple(sorted(factors)))
        return total

    def moment(self, factors: tuple[int, ...]) -> Array:
        """Return the mean of the product of these variables, given as sorted indices.

        For a product F, Wick's theorem is <y_i F> = b_i <F> + Σ_j A_ij <∂F/∂y_j>.
        """
        if factors in self.cache:
            return self.cache[factors]
        i, others = factors[0], factors[1:]
        value = self.moment((i,)) * self.moment(others) if others else self.b[..., i]
        if self.is_correlated:
            for j in dict.fromkeys(others):
                position = others.index(j)
                contraction = others.count(j) * self.A[..., i, j]
                value = value + contraction * self.moment(
                    others[:position] + others[position + 1 :]
                )
        self.cache[factors] = value
        return value


def _with_generating_variables(
    polynomial: Polynomial,
    labels: Labels,
    A: Array,
    b: Array,
    c: Array,
    generating: Sequence[GeneratingVariables],
) -> Array:
    """Evaluate a polynomial by treating its sources as further generating variables.

    A table of Taylor coefficients grows exponentially with its variables. So the monomials are
    grouped by the modes that they act on, and each group gets a table of its own.
    """
    by_modes: dict[frozenset[Label], dict[Monomial, Array]] = {}
    for monomial, weight in polynomial.terms.items():
        modes = frozenset(mode for mode, _, _ in monomial)
        by_modes.setdefault(modes, {})[monomial] = weight
    total: Array = 0
    for terms in by_modes.values():
        orders, weights = taylor_weights(Polynomial(terms))
        if orders:
            sources = GeneratingVariables(tuple(orders), tuple(orders.values()), weights)
            value = resolve(labels, A, b, c, [*generating, sources])[..., 0]
        else:
            # This is the constant term.
            value = resolve(labels, A, b, c, generating)[..., 0]
            value = value * _on_batch(weights[:, 0], value)
        total = total + value
    return total


def taylor_weights(polynomial: Polynomial) -> tuple[dict[Label, int], Array]:
    """Write a polynomial as a weighted sum of normalised Taylor coefficients in its sources.

    The derivative ∂^m is √m! times the normalised coefficient of order m.

    Returns:
        The highest order of each source, and the weights, with shape (batch, entries) for the
        table up to those orders in row-major order.
    """
    monomial_powers = [dict(derivatives(monomial)) for monomial in polynomial.terms]
    orders = {}
    positions = [0] * len(monomial_powers)
    size = 1
    for source in polynomial.sources:
        source_powers = [powers.get(source, 0) for powers in monomial_powers]
        orders[source] = max(source_powers)
        length = orders[source] + 1
        positions = [
            position * length + power
            for position, power in zip(positions, source_powers, strict=True)
        ]
        size *= length
    norms = np.array([sqrt(prod(map(factorial, powers.values()))) for powers in monomial_powers])
    return orders, xp.segment_sum(polynomial.coefficients() * norms, np.array(positions), size)
