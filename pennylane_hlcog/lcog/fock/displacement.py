"""A displacement as a term of a Hamiltonian: its matrix in photon numbers, which is banded."""

import numpy as np
from scipy.special import gammaln, xlogy

from .. import xp
from ..xp import Array
from .axes import known
from .bands import Bands, Shift, ladder_band

_NEGLIGIBLE = 1e-18  # an element of a unitary


def _elements(distance: np.ndarray, size: int, width: int) -> np.ndarray:
    """|<n + k|D|n>| with its Laguerre polynomial's sign, with axes (batch, k ≤ width, n < size)."""
    k, x = np.arange(width + 1.0), distance[:, None] ** 2
    # The recurrence runs on mantissas, since a large displacement starts far below 1e-308.
    logs = 0.5 * (xlogy(k, x) - x - gammaln(k + 1))
    now, before, columns = np.ones_like(logs), np.zeros_like(logs), []
    for n in range(size):
        columns.append(now * np.exp(logs))
        later = (2 * n + 1 + k - x) * now - np.sqrt(n * (n + k)) * before
        now, before = later / np.sqrt((n + 1) * (n + 1 + k)), now
        if not n % 16:
            scale = np.maximum(np.abs(now), 1)
            now, before, logs = now / scale, before / scale, logs + np.log(scale)
    return np.stack(columns, 2)


def displacement_width(alpha: Array, size: int) -> int:
    """By how many levels it can raise a state below `size` levels, with its derivatives."""
    distance = float(np.abs(known(alpha)).max())
    k = np.arange(int(distance * (2 * size**0.5 + distance) * 3) + 40)
    # |Lₙᵏ(x)| is at most its value at 0, times exp(x/2).
    logs = xlogy(k, distance) + 0.5 * (gammaln(size + k) - gammaln(size)) - gammaln(k + 1)
    return int(k[logs > np.log(_NEGLIGIBLE)].max()) + xp.orders_wanted(alpha)


def displacement_bands(alpha: Array, size: int) -> Bands:
    value = known(alpha)
    width = min(displacement_width(value, size), size - 1)
    elements, turn = _elements(np.abs(value), size, width), np.exp(1j * np.angle(value))[:, None]
    elements[np.abs(elements) < _NEGLIGIBLE] = 0
    summands = [Bands.diagonal((size,), elements[:, 0] + 0j)]
    for k in range(1, width + 1):
        band = elements[:, k] * (np.arange(size) < size - k)
        bands: dict[Shift, Array] = {
            (k,): band * (-turn.conj()) ** k,
            (-k,): np.roll(band, k, 1) * turn**k,
        }
        summands.append(Bands((size,), bands))
    total = term = Bands.sum((size,), summands)
    if orders := xp.orders_wanted(alpha):
        # D(α + δ) = exp(δa† − δ*a + i Im(αδ*)) D(α).
        change = alpha - value
        phase = Bands.diagonal((size,), np.ones((1, 1))).scaled(
            1j * xp.imag(value * xp.conj(change))
        )
        up, down = ladder_band(size, 1, 0), ladder_band(size, 0, 1)
        exponent = up.scaled(change) + down.scaled(-xp.conj(change)) + phase
        for order in range(1, orders + 1):
            term = (exponent @ term).scaled(1 / order)
            total = total + term
    return total
