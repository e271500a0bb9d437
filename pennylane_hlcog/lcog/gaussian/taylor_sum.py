"""Taylor coefficients of a Gaussian with two variables of high order, by a stable sum.

With f and h the coefficients of each variable alone, and k their coupling,

    g[m, n] = Σ_j kʲ sqrt(C(m, j) C(n, j)) f[m − j] h[n − j].

For the ket and bra sides of a mixed state, j counts the photons that its noise added, and every
term of a probability is positive.

All coefficients are normalised as amplitudes of number states: g[m] = ∂^m G / sqrt(m!) at zero, for
G = exp(c + b·y + y·A·y/2). The two variables are called the *pair*. A few further variables of low
order are added afterwards, by the Hermite recurrence. The factors of a term can overflow where the
term does not, so their scales are carried as logarithms. Those scales are constants to automatic
differentiation, which is exact because they cancel from the result.
"""

from itertools import product
from math import prod

import numpy as np

from .. import xp
from ..xp import Array

# Set by hand: below this order the recurrence is stable. Raising it risks accuracy, and lowering it
# costs time.
_HIGH_ORDER = 24
# Set by hand: the most multi-indices that the other variables may have, since a Python loop visits
# each. Beyond it the recurrence is used alone.
_FEW_OTHERS = 512
# Set by hand, so that a product of two capped exponentials stays below the overflow at exp(709).
# A true value above the cap would come out too small.
_LARGEST_EXPONENT = 300.0
# Set by hand, near the underflow of doubles: a smaller mantissa counts as zero in choosing a scale.
_TINY = 1e-300
# Set by hand: stands for log 0, so that a vanishing term is never taken for the largest of its row.
_LOG_OF_ZERO = -1e6
# Set by hand: the least scale of `scaled_powers`, which keeps its logarithm finite at z = 0.
_SMALLEST_SCALE = 1e-30
# Set by hand: the steps of `series` between rescalings. Too many could overflow.
_RESCALE_EVERY = 4
# Derived: multiples of 2⁻²⁰ add exactly in double precision up to 2³³, which is log n! at n = 4e8.
_LOG_SPACING = 2.0**-20


def applies(orders: tuple[int, ...]) -> bool:
    """Whether two orders are high, and the others few and at most half as high."""
    if len(orders) < 2:
        return False
    *other_orders, second_highest, _ = sorted(orders)
    return (
        second_highest >= _HIGH_ORDER
        and prod(order + 1 for order in other_orders) <= _FEW_OTHERS
        and 2 * max(other_orders, default=0) <= second_highest
    )


def bounded_exp(x: Array) -> Array:
    """exp(x), but finite where a method has failed, so that a weight of zero can remove it."""
    return xp.exp(x - xp.maximum(xp.real(xp.detach(x)) - _LARGEST_EXPONENT, 0.0))


def series(a: Array, b: Array, order: int) -> tuple[Array, Array]:
    """Return the normalised coefficients f[0] to f[order] of exp(b y + a y²/2).

    They obey √n f[n] = b f[n − 1] + √(n − 1) a f[n − 2]. The results are mantissas and logarithms,
    with f = mantissa · exp(log), along a new last axis.
    """
    # Multiplying by zero gives these the broadcast shape and the array library of a and b.
    previous = 0 * b * a
    current = 1 + 0 * b * a
    log_scale = 0 * xp.real(xp.detach(current))
    mantissas = [current]
    logs = [log_scale]
    for n in range(1, order + 1):
        previous, current = current, (b * current + (n - 1) ** 0.5 * a * previous) / n**0.5
        if n % _RESCALE_EVERY == 0:
            scale = xp.absolute(xp.detach(current)) + xp.absolute(xp.detach(previous))
            # Adding the mask turns a vanishing scale into 1, without a branch on traced values.
            scale = scale + (scale < _TINY)
            previous = previous / scale
            current = current / scale
            log_scale = log_scale + xp.log(scale)
        mantissas.append(current)
        logs.append(log_scale)
    return xp.stack(mantissas, len(current.shape)), xp.stack(logs, len(current.shape))


def scaled_powers(z: Array, count: int) -> tuple[Array, Array]:
    """Return (z/s)ⁿ for n < count along a new last axis, and log s, for a constant s near |z|.

    The powers are built by multiplication, so unlike exp(n log z) they are smooth at z = 0.
    """
    scale = xp.maximum(xp.absolute(xp.detach(z)), _SMALLEST_SCALE)
    powers = np.ones((*z.shape, 1))
    next_power = (z / scale)[..., None]
    while powers.shape[-1] < count:
        powers = xp.concatenate([powers, powers * next_power], -1)
        next_power = next_power * next_power
    return powers[..., :count], xp.log(scale)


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
    """Return one variable's factor in the sum, |k|^(j/2) sqrt(C(m, j)) f[m − j].

    It has shape (..., rows, count), for m in `rows` and j < count. Each row is divided by its
    largest modulus, whose logarithm (..., rows) is the second result.
    """
    mantissas, logs = series(a, b, int(rows[-1]))
    j = np.arange(count)
    m_minus_j = np.maximum(rows[:, None] - j, 0)
    binomials = log_binomials(rows, count)
    exponents = xp.take(logs, m_minus_j, -1) + 0.5 * (binomials + log_k[..., None, None] * j)
    vanishes = xp.absolute(xp.detach(mantissas)) < _TINY
    # The masks put `_LOG_OF_ZERO` where a mantissa vanishes, without a branch on traced values.
    log_mantissas = xp.log(xp.absolute(xp.detach(mantissas)) + vanishes) + _LOG_OF_ZERO * vanishes
    log_largest = (exponents + xp.take(log_mantissas, m_minus_j, -1)).max(axis=-1)
    factors = xp.take(mantissas, m_minus_j, -1) * bounded_exp(exponents - log_largest[..., None])
    return factors, log_largest


def _pair(
    A: Array, b: Array, c: Array, pair: list[int], ranges: list[np.ndarray]
) -> tuple[Array, Array]:
    """Return g[m, n] with the other variables at zero, and the total modulus of its terms.

    m and n run over the two `ranges`, on the last two axes. The sum over j is a matrix product.
    """
    coupling = A[..., pair[0], pair[1]]
    term_count = int(min(rows[-1] for rows in ranges)) + 1
    coupling_phases, log_coupling = scaled_powers(coupling, term_count)
    (m_factors, m_logs), (n_factors, n_logs) = (
        _side(A[..., i, i], b[..., i], log_coupling, rows, term_count)
        for i, rows in zip(pair, ranges, strict=True)
    )
    m_factors = m_factors * coupling_phases[..., None, :]
    scale = bounded_exp(c[..., None, None] + m_logs[..., :, None] + n_logs[..., None, :])
    m_moduli, n_moduli, scale_moduli = (
        xp.absolute(xp.detach(factor)) for factor in (m_factors, n_factors, scale)
    )
    term_moduli = m_moduli @ xp.transposed(n_moduli) * scale_moduli
    return m_factors @ xp.transposed(n_factors) * scale, term_moduli


def _with_others(
    A: Array,
    b: Array,
    start: Array,
    pair: list[int],
    ranges: list[np.ndarray],
    orders: dict[int, int],
) -> dict[tuple[int, ...], Array]:
    """Return the pair's table at each multi-index of the variables of low order.

    `start` is the table at index zero, and `orders` maps each such variable to its order. A step
    in variable j is √(m_j + 1) g[m + e_j] = b_j g[m] + Σ_i A_ji √m_i g[m − e_i], where i runs over
    the pair as well.
    """
    others = list(orders)
    tables = {(0,) * len(orders): start}
    # If a range does not start at zero, its first entry has none below it. So each step spoils one
    # more leading row and column, which `by_sum` allows for.
    below = [np.maximum(np.arange(len(rows)) - 1, 0) for rows in ranges]
    roots = np.sqrt(ranges[0])[:, None], np.sqrt(ranges[1])

    def lowered(index: tuple[int, ...], axis: int) -> tuple[int, ...]:
        return (*index[:axis], index[axis] - 1, *index[axis + 1 :])

    indices = list(product(*(range(order + 1) for order in orders.values())))
    for index in indices[1:]:
        direction = int(np.argmax(index))
        previous = lowered(index, direction)
        A_row = A[..., others[direction], :, None, None]
        total = b[..., others[direction], None, None] * tables[previous]
        for side in (0, 1):
            neighbour = roots[side] * xp.take(tables[previous], below[side], side - 2)
            total = total + A_row[..., pair[side], :, :] * neighbour
        for axis, order in enumerate(previous):
            if order:
                neighbour = order**0.5 * tables[lowered(previous, axis)]
                total = total + A_row[..., others[axis], :, :] * neighbour
        tables[index] = total / index[direction] ** 0.5
    return tables


def by_sum(A: Array, b: Array, c: Array, orders: tuple[int, ...], kept: int) -> tuple[Array, Array]:
    """Return `taylor.coefficients`, and for each the total modulus of the terms that made it.

    The second result comes from the same calculation on moduli. It sets the scale of the rounding.
    """
    pair = sorted(np.argsort(orders, kind="stable")[-2:].tolist())
    other_orders = {i: order for i, order in enumerate(orders) if i not in pair}
    is_kept = [i >= len(orders) - kept for i in range(len(orders))]
    # Where only the top order is wanted, one row below it is needed for each step in the others.
    step_count = sum(other_orders.values())
    ranges = [
        np.arange(0 if is_kept[i] else max(0, orders[i] - step_count), orders[i] + 1) for i in pair
    ]
    wanted_others = [
        range(0 if is_kept[i] else order, order + 1) for i, order in other_orders.items()
    ]
    wanted_of_pair = (..., *(slice(0 if is_kept[i] else -1, None) for i in pair))

    def wanted_entries(A: Array, b: Array, pair_table: Array) -> Array:
        """Add the other variables, and flatten the wanted entries in the variables' order."""
        tables = _with_others(A, b, pair_table, pair, ranges, other_orders)
        leading = len(pair_table.shape) - 2
        wanted_tables = [tables[index][wanted_of_pair] for index in product(*wanted_others)]
        table = xp.stack(wanted_tables, leading)
        table = table.reshape(*table.shape[:leading], *map(len, wanted_others), *table.shape[-2:])
        axes = leading + np.argsort([*other_orders, *pair])
        table = table.transpose((*range(leading), *axes.tolist()))
        return table.reshape(*table.shape[:leading], -1)

    values, term_moduli = _pair(A, b, c, pair, ranges)
    A_moduli = xp.absolute(xp.detach(A))
    b_moduli = xp.absolute(xp.detach(b))
    return wanted_entries(A, b, values), wanted_entries(A_moduli, b_moduli, term_moduli)
