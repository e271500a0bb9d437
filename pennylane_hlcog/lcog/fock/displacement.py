"""A displacement as a term of a Hamiltonian: its matrix in photon numbers, which is banded.

With x = |α|² and the Laguerre polynomials Lₙᵏ,

    <n + k|D(α)|n> = √(n!/(n + k)!) αᵏ exp(−x/2) Lₙᵏ(x),

and <n|D(α)|n + k> is the same with −α* for α. These fall faster than exponentially in k.
"""

import numpy as np
from scipy.special import gammaln, xlogy

from .. import xp
from ..xp import Array
from .axes import concrete_value
from .bands import Bands, Shift, ladder_band

# Set by hand, below the rounding of 1: a smaller element of a unitary is dropped. Raising it loses
# accuracy, and lowering it adds bands.
_NEGLIGIBLE = 1e-18
# Set by hand: the steps of the recurrence between rescalings. Too many could overflow.
_RESCALE_EVERY = 16
# Set by hand: the last band is sought up to this multiple of the classical change in photon number,
# plus `_SEARCH_MARGIN`. Too short a search would drop bands that matter.
_SEARCH_FACTOR = 3
_SEARCH_MARGIN = 40


def _elements(distance: np.ndarray, size: int, width: int) -> np.ndarray:
    """Return the real <n + k|D(distance)|n>, with the axes (batch, k ≤ width, n < size).

    For each k, Laguerre's recurrence becomes

        √((n + 1)(n + 1 + k)) D_(n+1) = (2n + 1 + k − x) D_n − √(n (n + k)) D_(n−1).
    """
    k = np.arange(width + 1.0)
    x = distance[:, None] ** 2
    # The recurrence runs on mantissas, since a large displacement starts far below 1e-308.
    log_scale = 0.5 * (xlogy(k, x) - x - gammaln(k + 1))
    current = np.ones_like(log_scale)
    previous = np.zeros_like(log_scale)
    columns = []
    for n in range(size):
        columns.append(current * np.exp(log_scale))
        right_side = (2 * n + 1 + k - x) * current - np.sqrt(n * (n + k)) * previous
        previous = current
        current = right_side / np.sqrt((n + 1) * (n + 1 + k))
        if n % _RESCALE_EVERY == 0:
            scale = np.maximum(np.abs(current), 1)
            current = current / scale
            previous = previous / scale
            log_scale = log_scale + np.log(scale)
    return np.stack(columns, 2)


def displacement_width(alpha: Array, size: int) -> int:
    """Return by how many levels D(α), or a derivative of it, can raise a state below `size`."""
    distance = float(np.abs(concrete_value(alpha)).max())
    classical_change = distance * (2 * size**0.5 + distance)  # (√size + |α|)² − size
    k = np.arange(int(classical_change * _SEARCH_FACTOR) + _SEARCH_MARGIN)
    # |Lₙᵏ(x)| is at most its value at 0, times exp(x/2). So an element is at most
    # |α|ᵏ √((n + k)!/n!)/k!, which is largest in the top level.
    log_bounds = xlogy(k, distance) + 0.5 * (gammaln(size + k) - gammaln(size)) - gammaln(k + 1)
    return int(k[log_bounds > np.log(_NEGLIGIBLE)].max()) + xp.orders_wanted(alpha)


def displacement_bands(alpha: Array, size: int) -> Bands:
    """Return D(α) on the lowest `size` levels, for α of shape (batch,), with its derivatives."""
    constant = concrete_value(alpha)
    total = _constant_bands(constant, size)
    orders = xp.orders_wanted(alpha)
    if not orders:
        return total

    # D(α + δ) = exp(δa† − δ*a + i Im(αδ*)) D(α). Here δ is zero in value, so a derivative of some
    # order needs the exponential series only up to that order.
    delta = alpha - constant
    one = Bands.diagonal((size,), np.ones((1, 1)))
    phase = one.scaled(1j * xp.imag(constant * xp.conj(delta)))
    raising = ladder_band(size, 1, 0)
    lowering = ladder_band(size, 0, 1)
    exponent = raising.scaled(delta) + lowering.scaled(-xp.conj(delta)) + phase
    term = total
    for order in range(1, orders + 1):
        term = (exponent @ term).scaled(1 / order)
        total = total + term
    return total


def _constant_bands(alpha: np.ndarray, size: int) -> Bands:
    """Return D(α) for a constant α, from the elements of D(|α|) and the phase of α."""
    width = min(displacement_width(alpha, size), size - 1)
    elements = _elements(np.abs(alpha), size, width)
    elements[np.abs(elements) < _NEGLIGIBLE] = 0
    phase = np.exp(1j * np.angle(alpha))[:, None]
    summands = [Bands.diagonal((size,), elements[:, 0] + 0j)]
    for k in range(1, width + 1):
        band = elements[:, k] * (np.arange(size) < size - k)
        bands: dict[Shift, Array] = {
            (k,): band * (-phase.conj()) ** k,
            (-k,): np.roll(band, k, 1) * phase**k,
        }
        summands.append(Bands((size,), bands))
    return Bands.sum((size,), summands)
