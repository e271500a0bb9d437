"""One Taylor coefficient of exp(b·z + z·A·z/2) in many variables, with no table of the others.

The coefficient of Π z_i^(n_i) is a loop hafnian, up to factorials. It lies in the part P_N(z) of
total degree N = Σ n_i, which depends on z through b·z and z·A·z alone:

    P₀ = 1,        m P_m = (b·z) P_(m−1) + (z·A·z) P_(m−2).

Let each z_i run over the (n_i + 1)-th roots of unity, and average P_N(z) / Π z_i^(n_i) over that
grid. Only powers equal to n_i modulo n_i + 1 survive, and at total degree N that leaves the wanted
monomial alone. This averaging is the *sieve*. It needs memory for only a few points at a time.
The circles are given radii √n_i, which makes the wanted monomial large among those of its degree.

All orders n_i must be positive. Coefficients are multiplied by Π √n_i!, as for number states.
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

# Set by hand: the points of the grid that are evaluated at a time. It trades memory against time.
_POINTS = 1 << 11
# Set by hand: the size of the working arrays of `coefficient_polynomial`. It makes the same trade.
_NUMBERS = 1 << 19
# Set by hand: the iterations of `_balancing_radii`. Any radii give the same coefficient in exact
# arithmetic, so too few steps cost only digits.
_BALANCING_STEPS = 12


def point_count(orders: tuple[int, ...]) -> int:
    """Return the number of points in the grid.

    The total degree is fixed, so the variable of the lowest order needs only one point.
    """
    return prod(order + 1 for order in orders) // (min(orders, default=0) + 1)


@lru_cache(maxsize=512)
def _chunk(orders: tuple[int, ...], start: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the grid's points from number `start` on, (variables, count), and their weights.

    The weight of a point z is Π (√n! / zⁿ), divided by the number of points in the whole grid.
    """
    n = np.array(orders)
    total_points = point_count(orders)
    grid_shape = np.where(np.arange(len(n)) == n.argmin(), 1, n + 1)
    point_numbers = np.arange(start, min(start + _POINTS, total_points))
    root_indices = np.array(np.unravel_index(point_numbers, grid_shape))
    angles = 2 * np.pi * root_indices / grid_shape[:, None]
    points = np.sqrt(n)[:, None] * np.exp(1j * angles)
    log_modulus = 0.5 * (gammaln(n + 1) - n * np.log(n)).sum()
    return points, np.exp(log_modulus - 1j * n @ angles) / total_points


def _grid(orders: tuple[int, ...]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the points and weights of the whole grid, a chunk at a time."""
    for start in range(0, point_count(orders), _POINTS):
        interrupts.check()
        # Only the first chunk is cached, so that one large grid cannot evict all the small ones.
        yield _chunk(orders, start) if start == 0 else _chunk.__wrapped__(orders, start)


def _by_degree(A: Array, b: Array, z: np.ndarray, degree: int) -> list[Array]:
    """Return P₀ to P_degree at the points z (variables, count), each of shape (..., count)."""
    linear = b @ z
    quadratic = ((A @ z) * z).sum(-2)
    parts = [0.0, np.ones(linear.shape)]
    for m in range(1, degree + 1):
        parts.append((linear * parts[-1] + quadratic * parts[-2]) * (1 / m))
    return parts[1:]


def coefficient_polynomial(
    A: np.ndarray, b: np.ndarray, u: np.ndarray, orders: tuple[int, ...]
) -> np.ndarray:
    """Return the coefficient of exp(b·z + z·A·z/2 + t u·z), as a polynomial in t.

    The term in tʲ is the sieve of P_(N−j)(z) (u·z)ʲ/j!. With b of shape (cases, terms, variables),
    and A and u to match, the result has shape (cases, terms, N + 1).
    """
    degree = sum(orders)
    total = np.zeros((*b.shape[:-1], degree + 1), complex)
    cases_at_once = max(1, _NUMBERS // (b[0].size * min(point_count(orders), _POINTS)))
    for z, weights in _grid(orders):
        for start in range(0, len(b), cases_at_once):
            cases = slice(start, start + cases_at_once)
            u_dot_z = u[cases] @ z
            weighted_power = weights
            for j, part in enumerate(reversed(_by_degree(A[cases], b[cases], z, degree))):
                total[cases, :, j] += (part * weighted_power).sum(-1)
                weighted_power = weighted_power * u_dot_z * (1 / (j + 1))
    return total


def bipartition(A: Array, b: Array) -> np.ndarray | None:
    """Return a mask of one side if the graph of A is bipartite and b is zero, or else None.

    The coefficient is then a permanent, as for number states in an interferometer.
    """
    if xp.traced(A, b) or b.any():
        return None
    is_linked = A.reshape(-1, *A.shape[-2:]).any(0)
    distances = shortest_path(is_linked, directed=False, unweighted=True)
    # Colour each variable by the parity of its distance from the first one that it is connected to.
    first_connected = np.isfinite(distances).argmax(1)
    side = distances[first_connected, np.arange(len(is_linked))] % 2 == 0
    has_link_within_side = (is_linked & (side[:, None] == side)).any()
    return None if has_link_within_side else side


def _balancing_radii(A: Array, b: Array, n: np.ndarray) -> Array:
    """Return scales r for the variables, with the shape of b, that keep rounding errors small.

    Variables of unlike sizes would let other monomials swamp the wanted one. The iteration seeks
    the saddle point ρ_i (|b| + |A| ρ)_i = n_i, for ρ = r √n, at which the wanted powers dominate.
    """
    A_moduli = xp.absolute(xp.detach(A))
    b_moduli = xp.absolute(xp.detach(b))
    radii = np.ones(b.shape)
    for _ in range(_BALANCING_STEPS):
        slope = b_moduli + (A_moduli @ (radii * np.sqrt(n))[..., None])[..., 0]
        # A variable that appears nowhere has zero slope. The mask puts 1 there, and can be traced.
        radii = xp.sqrt(radii * np.sqrt(n) / (slope + (slope == 0)))
    return radii


def coefficient(A: Array, b: Array, c: Array, orders: tuple[int, ...]) -> Array:
    """Return Π √n_i! times the coefficient of Π z_i^(n_i) in exp(c + b·z + z·A·z/2).

    The shapes are A (..., V, V), b (..., V) and c (...), and the result has the last of these.
    """
    n = np.array(orders)
    side = bipartition(A, b)
    radii = _balancing_radii(A, b, n)
    A = A * radii[..., None] * radii[..., None, :]
    b = b * radii
    scale = xp.exp(c - xp.log(radii) @ (1.0 * n))
    if side is None:
        return scale * sum(
            _by_degree(A, b, z, n.sum())[-1] @ weights for z, weights in _grid(orders)
        )
    if n[side].sum() != n[~side].sum():
        return 0 * scale

    # The function is exp(x·B·z), with x on one side and z on the other. Its coefficient in x is
    # Π (B z)_i^(n_i)/n_i!, so only z needs a grid.
    B = A[..., side, :][..., ~side]
    x_orders = n[side, None]
    z_orders = tuple(n[~side].tolist())
    chunk_sums = (((B @ z) ** x_orders).prod(-2) @ weights for z, weights in _grid(z_orders))
    return scale * sum(chunk_sums) * np.exp(-0.5 * gammaln(x_orders + 1).sum())
