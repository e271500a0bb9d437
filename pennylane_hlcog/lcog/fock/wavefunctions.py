"""From photon numbers to position and phase space, at hbar = 1."""

import numpy as np

from .. import xp
from ..gaussian.taylor_sum import series
from ..runtime.limits import Limits
from ..xp import Array


def wavefunctions(x: Array, count: int) -> Array:
    """Return <x|n> for n below `count`, along a new last axis.

    These are the normalised Taylor coefficients in y of exp(−x²/2 + √2 x y − y²/2)/π^(1/4).
    """
    mantissas, logs = series(-1.0, 2**0.5 * x, count - 1)
    return mantissas * xp.exp(logs - (0.5 * x * x)[..., None]) * np.pi**-0.25


def radius(count: int) -> float:
    """Return the x and p beyond which this many levels have no amplitude above 1e-15.

    It is the classical turning point √(2 count), plus a margin for the tail. The margin's numbers
    are set by hand: too small a margin loses accuracy, and too large a one makes grids larger.
    """
    return float((2 * count) ** 0.5 + 7.5 / count**0.12)


def wigner(matrix: Array, x: np.ndarray, p: np.ndarray, limits: Limits) -> Array:
    """Return the Wigner function (batch, p, x) of an operator ρ of shape (batch, levels, levels).

        W(x, p) = ∫ <x + y|ρ|x − y> exp(−2ipy) dy / π

    The function has no frequency above twice the radius. So on a grid of that resolution the sum
    over y is exact, and so is sinc interpolation from there to any x.
    """
    half_width = radius(matrix.shape[-1])
    step = np.pi / (2 * half_width)
    points_per_side = int(half_width / step) + 1
    count = 2 * points_per_side + 1
    limits.require_entries(count * count, "Use marginal, or a state with fewer photons.")
    offset = np.arange(-points_per_side, points_per_side + 1)
    grid = step * offset
    basis = wavefunctions(grid, matrix.shape[-1]) + 0j
    in_position = (basis @ matrix @ basis.T).reshape(-1, count * count)

    # chords[x, y] = <x + y|ρ|x − y>. An end that is off the grid reads entry 0, and is masked.
    centre = np.arange(count)[:, None]
    inside = np.abs(offset) <= np.minimum(centre, count - 1 - centre)
    flat_index = ((centre + offset) * count + centre - offset) * inside
    chords = xp.take(in_position, flat_index, 1) * inside
    # The sum over y is periodic in p, so beyond the radius it is replaced by the true value, 0.
    waves = np.exp(-2j * np.outer(grid, p)) * (np.abs(p) < half_width) * (step / np.pi)
    return xp.transposed(chords @ waves) @ (np.sinc((grid[:, None] - x) / step) + 0j)
