"""One Taylor coefficient of exp(b·z + z·A·z/2) in many variables, with no table of the others.

The part of total degree N depends on z through b·z and z·A·z alone. Its mean over a grid of roots
of unity, against the conjugate of the wanted monomial, is that monomial's coefficient.
"""

from collections.abc import Iterator
from functools import lru_cache
from math import prod

import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.special import gammaln

from .. import xp
from ..runtime import interrupts
from ..xp import Array

_POINTS, _NUMBERS = 1 << 11, 1 << 19  # at a time
_BALANCING_STEPS = 12


def point_count(orders: tuple[int, ...]) -> int:
    """The degree is fixed, so the variable of the lowest order needs one point alone."""
    return prod(order + 1 for order in orders) // (min(orders, default=0) + 1)


@lru_cache(maxsize=512)
def _chunk(orders: tuple[int, ...], start: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (variables, count) and weights, which include the sqrt(n!) of a number state."""
    n, total = np.array(orders), point_count(orders)
    sizes = np.where(np.arange(len(n)) == n.argmin(), 1, n + 1)
    turns = np.array(np.unravel_index(np.arange(start, min(start + _POINTS, total)), sizes))
    angles = 2 * np.pi * turns / sizes[:, None]
    scale = 0.5 * (gammaln(n + 1) - n * np.log(n)).sum()
    return np.sqrt(n)[:, None] * np.exp(1j * angles), np.exp(scale - 1j * n @ angles) / total


def _grid(orders: tuple[int, ...]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for start in range(0, point_count(orders), _POINTS):
        interrupts.check()
        yield (_chunk.__wrapped__ if start else _chunk)(orders, start)


def _by_degree(A: Array, b: Array, z: np.ndarray, degree: int) -> list[Array]:
    linear, quadratic = b @ z, ((A @ z) * z).sum(-2)
    parts = [0.0, np.ones(linear.shape)]
    for m in range(1, degree + 1):
        parts.append((linear * parts[-1] + quadratic * parts[-2]) * (1 / m))
    return parts[1:]


def with_one_more(
    A: np.ndarray, b: np.ndarray, u: np.ndarray, orders: tuple[int, ...]
) -> np.ndarray:
    """The coefficient with one more factor, exp(t u·z): its powers of t, along a last axis."""
    degree = sum(orders)
    total = np.zeros((*b.shape[:-1], degree + 1), complex)
    step = max(1, _NUMBERS // (b[0].size * min(point_count(orders), _POINTS)))
    for z, weights in _grid(orders):
        for part in (slice(at, at + step) for at in range(0, len(b), step)):
            power, factor = weights, u[part] @ z
            for j, term in enumerate(reversed(_by_degree(A[part], b[part], z, degree))):
                total[part, :, j] += (term * power).sum(-1)
                power = power * factor * (1 / (j + 1))
    return total


def two_sides(A: Array, b: Array) -> np.ndarray | None:
    """If A only couples one set of variables to the rest, and b is zero: that set."""
    if xp.traced(A, b) or b.any():
        return None
    links = A.reshape(-1, *A.shape[-2:]).any(0)
    distances = shortest_path(links, directed=False, unweighted=True)
    side = distances[np.isfinite(distances).argmax(1), np.arange(len(links))] % 2 == 0
    return None if (links & (side[:, None] == side)).any() else side


def coefficient(A: Array, b: Array, c: Array, orders: tuple[int, ...]) -> Array:
    """Times the sqrt(n!) of each variable, and exp(c)."""
    n, side = np.array(orders), two_sides(A, b)
    # Variables of unlike sizes would swamp the wanted term.
    sizes, pulls = xp.absolute(xp.detach(A)), xp.absolute(xp.detach(b))
    radii = np.ones(b.shape)
    for _ in range(_BALANCING_STEPS):
        flow = pulls + (sizes @ (radii * np.sqrt(n))[..., None])[..., 0]
        radii = xp.sqrt(radii * np.sqrt(n) / (flow + (flow == 0)))
    A, b = A * radii[..., None] * radii[..., None, :], b * radii
    scale = xp.exp(c - xp.log(radii) @ (1.0 * n))
    if side is None:
        return scale * sum(
            _by_degree(A, b, z, n.sum())[-1] @ weights for z, weights in _grid(orders)
        )
    if n[side].sum() != n[~side].sum():
        return 0 * scale
    # A permanent: the coefficient in one side's variables is a product of powers.
    block, own = A[..., side, :][..., ~side], n[side, None]
    products = (((block @ z) ** own).prod(-2) @ w for z, w in _grid(tuple(n[~side].tolist())))
    return scale * sum(products) * np.exp(-0.5 * gammaln(own + 1).sum())
