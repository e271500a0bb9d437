"""The value of a polynomial on Gaussians that have been traced, with their sources left open."""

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
    """Apply each polynomial as derivatives to exp(c + b·y + y·A·y/2), and resolve what is held."""
    if generating:
        return [_with_held(polynomial, labels, A, b, c, generating) for polynomial in polynomials]
    moments = _Wick(labels, A, b)
    weight = xp.exp(c)
    return [moments.of(polynomial) * weight for polynomial in polynomials]


def _on_batch(coefficient: Array, like: Array) -> Array:
    if not getattr(coefficient, "shape", ()):
        return coefficient
    return coefficient.reshape(-1, *(1,) * (len(like.shape) - 1))


class _Wick:
    """Moments of Gaussians with mean b and covariance A, sharing the work between monomials."""

    def __init__(self, labels: Labels, A: Array, b: Array) -> None:
        self.column = {label: i for i, label in enumerate(labels)}
        self.A, self.b = A, b
        self.correlated = xp.traced(A) or bool(A.any())
        self.one = np.ones((1,) * (len(b.shape) - 1))
        self.known: dict[tuple[int, ...], Array] = {(): self.one}

    def of(self, polynomial: Polynomial) -> Array:
        total: Array = 0
        for monomial, weight in polynomial.terms.items():
            factors = [self.column[v] for v, power in derivatives(monomial) for _ in range(power)]
            total = total + _on_batch(weight, self.one) * self.moment(tuple(sorted(factors)))
        return total

    def moment(self, factors: tuple[int, ...]) -> Array:
        if factors not in self.known:
            first, rest = factors[0], factors[1:]
            value = self.moment((first,)) * self.moment(rest) if rest else self.b[..., first]
            for other in dict.fromkeys(rest) if self.correlated else ():
                at = rest.index(other)
                pairing = rest.count(other) * self.A[..., first, other]
                value = value + pairing * self.moment(rest[:at] + rest[at + 1 :])
            self.known[factors] = value
        return self.known[factors]


def _with_held(
    polynomial: Polynomial,
    labels: Labels,
    A: Array,
    b: Array,
    c: Array,
    generating: Sequence[GeneratingVariables],
) -> Array:
    """Expand the sources together with the held variables, one set of modes at a time."""
    by_modes: dict[frozenset[Label], dict[Monomial, Array]] = {}
    for monomial, weight in polynomial.terms.items():
        by_modes.setdefault(frozenset(m for m, _, _ in monomial), {})[monomial] = weight
    total: Array = 0
    for terms in by_modes.values():
        orders, weights = taylor_weights(Polynomial(terms))
        sources = (
            [GeneratingVariables(tuple(orders), tuple(orders.values()), weights)] if orders else []
        )
        value = resolve(labels, A, b, c, [*generating, *sources])[..., 0]
        total = total + (value if orders else value * _on_batch(weights[:, 0], value))
    return total


def taylor_weights(polynomial: Polynomial) -> tuple[dict[Label, int], Array]:
    """The highest order of each source, and the flat weights on normalised Taylor coefficients."""
    powers = [dict(derivatives(monomial)) for monomial in polynomial.terms]
    orders = {v: max(power.get(v, 0) for power in powers) for v in polynomial.sources}
    positions, size = [0] * len(powers), 1
    for source, order in orders.items():
        positions = [
            at * (order + 1) + power.get(source, 0)
            for at, power in zip(positions, powers, strict=True)
        ]
        size *= order + 1
    norms = np.array([sqrt(prod(map(factorial, power.values()))) for power in powers])
    return orders, xp.segment_sum(polynomial.coefficients() * norms, np.array(positions), size)
