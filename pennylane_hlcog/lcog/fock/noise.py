"""Loss, gain and dephasing on photon-number amplitudes.

The axes are (batch, rows, ensemble, wires...). Parameters have shape (batch, 1 or rows).
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, gammaln, nbdtrc

from .. import xp
from ..gaussian.taylor_sum import scaled_powers
from ..xp import Array
from .axes import along, known, window
from .fock_truncation import FockTruncation, squares


class Exchange(NamedTuple):
    """Kraus operators factor · sqrt(C(n + k, k)) keptⁿ leakedᵏ between the levels n and n + k.

    Loss goes down by k, and gain goes up. `leaked` has a last axis for the environment's modes.
    """

    kept: Array
    leaked: Array
    factor: Array
    is_gain: bool


def _fraction_beyond(k: int, chance: float, weights: np.ndarray, is_gain: bool) -> np.ndarray:
    """For each member of the batch, the weight that exchanges more than k photons."""
    n = np.arange(len(weights))
    beyond = nbdtrc(k, n + 1, 1 - chance) if is_gain else bdtrc(np.minimum(k, n), n, chance)
    return np.asarray(beyond @ weights)


def _most_exchanged(
    weights: np.ndarray, leak: np.ndarray, is_gain: bool, drop: float
) -> tuple[int, float]:
    """The most photons worth following, and the weight of what exchanges more."""
    chance, allowed = min(float(leak.max()), 1 - 1e-15 * is_gain), drop * weights.sum(0)

    def is_enough(k: int) -> bool:
        return not (_fraction_beyond(k, chance, weights, is_gain) > allowed).any()

    low, high = -1, 4
    while not is_enough(high) and high < 1 << 24:
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high, float(np.nanmax(_fraction_beyond(high, chance, weights, is_gain)))


def _placed(values: Array, axis: int, ndim: int) -> Array:
    """(batch, rows, levels), made to broadcast."""
    return values.reshape(*values.shape[:2], *(1,) * (axis - 2), -1, *(1,) * (ndim - axis - 1))


def _log_ways(n: np.ndarray, k: np.ndarray | int) -> np.ndarray:
    return np.asarray(0.5 * (gammaln(n + k + 1) - gammaln(n + 1) - gammaln(k + 1)))


def exchanged_ket(
    x: Array, axis: int, exchange: Exchange, truncation: FockTruncation, drop: float
) -> tuple[Array, float]:
    """One member of the ensemble for each Kraus operator, and the weight that was left out."""
    size, count = x.shape[axis], exchange.leaked.shape[-1]
    leak = (np.abs(known(exchange.leaked)) ** 2).sum(-1)
    most, dropped = _most_exchanged(
        squares(np.moveaxis(known(x), axis, 0)), leak, exchange.is_gain, drop
    )
    levels = size + most * exchange.is_gain
    truncation.require(x, axis, levels, (most + 1) ** count / count)
    photons = np.array([k for k in product(range(most + 1), repeat=count) if sum(k) <= most])
    k, level = photons.sum(1)[:, None], np.arange(levels)
    source = level - k if exchange.is_gain else level + k
    inside = (source >= 0) & (source < size)
    lower = np.where(inside, np.minimum(level, source), 0)

    kept, log_kept = scaled_powers(exchange.kept, size)
    leaked, log_leaked = scaled_powers(exchange.leaked, most + 1)
    shares = 0.5 * (gammaln(k[:, 0] + 1) - gammaln(photons + 1).sum(1)) + log_leaked @ photons.T
    logs = _log_ways(lower, k) + log_kept[..., None, None] * lower + shares[..., None]
    weights = xp.take(kept, lower, -1) * np.exp(np.where(inside, logs, -np.inf))
    for mode in range(count):
        weights = weights * xp.take(leaked[:, :, mode], photons[:, mode], -1)[..., None]
    weights = weights * exchange.factor[..., None, None]

    moved = xp.take(x.swapaxes(axis, -1), source * inside, -1)
    moved = moved * weights.reshape(
        *weights.shape[:2], *(1,) * (len(x.shape) - 3), *weights.shape[2:]
    )
    last = len(moved.shape) - 1
    moved = moved.transpose((0, 1, last - 1, *range(2, last - 1), last))
    y = moved.reshape(*moved.shape[:2], -1, *moved.shape[4:]).swapaxes(axis, -1)
    return y, dropped


def exchanged_density(
    x: Array,
    axes: tuple[int, int],
    ket: Exchange,
    bra: Exchange,
    weights: Array,
    truncation: FockTruncation,
) -> Array:
    """The sum over Kraus operators. `weights` (batch, 1, modes) multiply |`leaked`|²."""
    size, ndim, is_gain = x.shape[axes[0]], len(x.shape), ket.is_gain
    leaks = [
        np.abs((np.abs(known(s.leaked)) ** 2 * known(weights)).sum(-1)) + 1e-30 for s in (ket, bra)
    ]
    norms = (
        np.sqrt(squares(np.moveaxis(known(x), axes[0], 0))) * truncation.others(x, axes[0]) ** 0.25
    )
    most, dropped = _most_exchanged(
        norms, np.maximum(*leaks), is_gain, truncation.truncation_tol / size
    )
    most = max(most, xp.orders_wanted(weights, ket.leaked))
    levels = size + most * is_gain
    truncation.require(x, axes[0], levels, levels / size)
    truncation.charge(dropped)

    overlap = (ket.leaked * xp.conj(bra.leaked) * weights).sum(-1) / np.sqrt(leaks[0] * leaks[1])
    sides = [scaled_powers(kept, size) for kept in (ket.kept, xp.conj(bra.kept))]
    coefficient = (ket.factor * xp.conj(bra.factor))[..., None]
    total: Array = 0
    for k in range(most + 1 if is_gain else min(most + 1, size)):
        count, term = size if is_gain else size - k, x
        for axis in axes:
            term = window(term, axis, 0 if is_gain else k, count)
        ways = _log_ways(np.arange(count), k)
        for axis, (powers, log_kept), leak in zip(axes, sides, leaks, strict=True):
            logs = ways + log_kept[..., None] * np.arange(count) + 0.5 * k * np.log(leak)[..., None]
            diagonal = powers[..., :count] * np.exp(logs)
            term = term * _placed(
                diagonal * coefficient if axis == axes[0] else diagonal, axis, ndim
            )
        for axis in axes:
            term = window(term, axis, -k * is_gain, levels)
        total, coefficient = total + term, coefficient * overlap[..., None]
    return total


def dephased_density(x: Array, axes: tuple[int, int], gamma: Array) -> Array:
    ndim, n = len(x.shape), np.arange(x.shape[axes[0]])
    gaps = (along(n, axes[0], ndim) - along(n, axes[1], ndim)) ** 2
    return x * xp.exp(-0.5 * gamma.reshape(*gamma.shape, *(1,) * (ndim - 2)) * gaps)


def random_phases(spread: float, drop: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the mean of exp(ikx) over a standard normal x, for |k| ≤ `spread`.

    The trapezoid rule's aliasing and its missing tails are both below `drop`.
    """
    width = (2 * np.log(8 / drop)) ** 0.5
    step = 2 * np.pi / (spread + width)
    nodes = step * np.arange(-(half := int(width / step) + 1), half + 1)
    return nodes, step * np.exp(-0.5 * nodes**2) / (2 * np.pi) ** 0.5


def dephased_ket(x: Array, axis: int, sigma: Array, nodes: Array, weights: Array) -> Array:
    """One member of the ensemble for each rotation by sigma · node."""
    angles = sigma[..., None, None] * np.outer(nodes, np.arange(x.shape[axis]))
    kraus = xp.exp(1j * angles) * np.sqrt(weights)[:, None]
    shape = *kraus.shape[:3], *(1,) * (axis - 2), -1, *(1,) * (len(x.shape) - axis - 1)
    members = x[:, :, None] * kraus.reshape(shape)
    return members.reshape(*members.shape[:2], -1, *members.shape[4:])
