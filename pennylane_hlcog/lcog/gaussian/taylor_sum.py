"""Taylor coefficients of a Gaussian with two variables of high order, by a stable sum.

With f and h the coefficients of each variable alone, and k their coupling,

    g[m, n] = Σ_j kʲ sqrt(C(m, j) C(n, j)) f[m − j] h[n − j].

For the ket and bra sides of a mixed state, j counts the photons that its noise added, and every
term of a probability is positive.
"""

from itertools import product
from math import prod

import numpy as np

from .. import xp
from ..xp import Array

_HIGH_ORDER = 24  # below it, the recurrence is stable
_FEW_OTHERS = 512
_LARGEST_EXPONENT = 300.0
_TINY = 1e-300
# Derived: multiples of 2⁻²⁰ add exactly in double precision up to 2³³, which is log n! at n = 4e8.
_LOG_SPACING = 2.0**-20


def applies(orders: tuple[int, ...]) -> bool:
    ranked = sorted(orders)
    return (
        len(ranked) > 1
        and ranked[-2] >= _HIGH_ORDER
        and prod(order + 1 for order in ranked[:-2]) <= _FEW_OTHERS
        and 2 * max(ranked[:-2], default=0) <= ranked[-2]
    )


def bounded_exp(x: Array) -> Array:
    """exp(x), but finite where a method has failed, so that a weight of zero can remove it."""
    return xp.exp(x - xp.maximum(xp.real(xp.detach(x)) - _LARGEST_EXPONENT, 0.0))


def series(a: Array, b: Array, order: int) -> tuple[Array, Array]:
    """The coefficients of exp(b y + a y²/2) along a new last axis, as mantissas and logarithms."""
    previous, current = 0 * b * a, 1 + 0 * b * a
    log_scale = 0 * xp.real(xp.detach(current))
    mantissas, logs = [current], [log_scale]
    for n in range(1, order + 1):
        previous, current = current, (b * current + (n - 1) ** 0.5 * a * previous) / n**0.5
        if n % 4 == 0:
            scale = xp.absolute(xp.detach(current)) + xp.absolute(xp.detach(previous))
            scale = scale + (scale < _TINY)
            previous, current, log_scale = (
                previous / scale,
                current / scale,
                log_scale + xp.log(scale),
            )
        mantissas.append(current)
        logs.append(log_scale)
    return xp.stack(mantissas, len(current.shape)), xp.stack(logs, len(current.shape))


def scaled_powers(z: Array, count: int) -> tuple[Array, Array]:
    """(z/s)ⁿ along a new last axis, and log s, for a constant s near |z|. It is smooth at 0."""
    size = xp.maximum(xp.absolute(xp.detach(z)), 1e-30)
    powers, factor = np.ones((*z.shape, 1)), (z / size)[..., None]
    while powers.shape[-1] < count:
        powers, factor = xp.concatenate([powers, powers * factor], -1), factor * factor
    return powers[..., :count], xp.log(size)


def log_binomials(rows: np.ndarray, count: int) -> np.ndarray:
    """log C(m, j) for m in the increasing `rows` and j < `count`, with shape (rows, count).

    It is log m! − log j! − log (m − j)!, or −∞ for j > m. Those three can be far larger than their
    difference, which would keep their rounding. So each log n is split into a multiple of
    `_LOG_SPACING`, whose sums are exact, and a remainder, whose sums are small.
    """
    j = np.arange(count)
    m_minus_j = np.maximum(rows[:, None] - j, 0)
    logs = np.log(np.maximum(np.arange(rows[-1] + 1), 1))
    coarse_logs = np.round(logs / _LOG_SPACING) * _LOG_SPACING
    binomials = np.where(j > rows[:, None], -np.inf, 0.0)
    for log_factorials in (coarse_logs.cumsum(), (logs - coarse_logs).cumsum()):
        binomials += log_factorials[rows, None] - log_factorials[j] - log_factorials[m_minus_j]
    return binomials


def _side(a: Array, b: Array, log_k: Array, rows: np.ndarray, count: int) -> tuple[Array, Array]:
    """|k|^(j/2) sqrt(C(m, j)) f[m − j] for m in `rows`, and the logarithm taken out of each row."""
    mantissas, logs = series(a, b, int(rows[-1]))
    j = np.arange(count)
    left = np.maximum(rows[:, None] - j, 0)
    binomials = log_binomials(rows, count)
    exponents = xp.take(logs, left, -1) + 0.5 * (binomials + log_k[..., None, None] * j)
    vanishes = xp.absolute(xp.detach(mantissas)) < _TINY
    sizes = xp.log(xp.absolute(xp.detach(mantissas)) + vanishes) - 1e6 * vanishes
    largest = (exponents + xp.take(sizes, left, -1)).max(axis=-1)
    return xp.take(mantissas, left, -1) * bounded_exp(exponents - largest[..., None]), largest


def _pair(
    A: Array, b: Array, c: Array, pair: list[int], ranges: list[np.ndarray]
) -> tuple[Array, Array]:
    """g[m, n] with the other variables at zero, and the sum of the magnitudes of its terms."""
    k, count = A[..., pair[0], pair[1]], int(min(rows[-1] for rows in ranges)) + 1
    powers, log_k = scaled_powers(k, count)
    (left, first), (right, second) = (
        _side(A[..., i, i], b[..., i], log_k, rows, count)
        for i, rows in zip(pair, ranges, strict=True)
    )
    left = left * powers[..., None, :]
    scale = bounded_exp(c[..., None, None] + first[..., :, None] + second[..., None, :])
    magnitudes = [xp.absolute(xp.detach(x)) for x in (left, right, scale)]
    sizes = magnitudes[0] @ xp.transposed(magnitudes[1]) * magnitudes[2]
    return left @ xp.transposed(right) * scale, sizes


def _with_others(
    A: Array,
    b: Array,
    start: Array,
    pair: list[int],
    ranges: list[np.ndarray],
    orders: dict[int, int],
) -> dict[tuple[int, ...], Array]:
    """The pair's table at each index of the variables of low order, one step at a time."""
    others, tables = list(orders), {(0,) * len(orders): start}
    # Each step spoils the first row and column of a table that does not start at zero.
    below = [np.maximum(np.arange(len(rows)) - 1, 0) for rows in ranges]
    roots = np.sqrt(ranges[0])[:, None], np.sqrt(ranges[1])

    def lowered(index: tuple[int, ...], place: int) -> tuple[int, ...]:
        return (*index[:place], index[place] - 1, *index[place + 1 :])

    for index in list(product(*(range(order + 1) for order in orders.values())))[1:]:
        place = int(np.argmax(index))
        before, row = lowered(index, place), A[..., others[place], :, None, None]
        total = b[..., others[place], None, None] * tables[before]
        for side in (0, 1):
            shifted = roots[side] * xp.take(tables[before], below[side], side - 2)
            total = total + row[..., pair[side], :, :] * shifted
        for other in (i for i, order in enumerate(before) if order):
            earlier = before[other] ** 0.5 * tables[lowered(before, other)]
            total = total + row[..., others[other], :, :] * earlier
        tables[index] = total / index[place] ** 0.5
    return tables


def by_sum(A: Array, b: Array, c: Array, orders: tuple[int, ...], kept: int) -> tuple[Array, Array]:
    """`taylor.coefficients`, and for each the sum of the magnitudes of its terms."""
    pair = sorted(np.argsort(orders, kind="stable")[-2:].tolist())
    others = {i: order for i, order in enumerate(orders) if i not in pair}
    whole = [i >= len(orders) - kept for i in range(len(orders))]
    ranges = [
        np.arange(0 if whole[i] else max(0, orders[i] - sum(others.values())), orders[i] + 1)
        for i in pair
    ]
    wanted = [range(0 if whole[i] else order, order + 1) for i, order in others.items()]
    cut = (..., *(slice(0 if whole[i] else -1, None) for i in pair))

    def arranged(A: Array, b: Array, start: Array) -> Array:
        tables = _with_others(A, b, start, pair, ranges, others)
        lead = len(start.shape) - 2
        table = xp.stack([tables[index][cut] for index in product(*wanted)], lead)
        table = table.reshape(*table.shape[:lead], *map(len, wanted), *table.shape[-2:])
        axes = lead + np.argsort([*others, *pair])
        return table.transpose((*range(lead), *axes.tolist())).reshape(*table.shape[:lead], -1)

    values, sizes = _pair(A, b, c, pair, ranges)
    A_sizes, b_sizes = (xp.absolute(xp.detach(x)) for x in (A, b))
    return arranged(A, b, values), arranged(A_sizes, b_sizes, sizes)
