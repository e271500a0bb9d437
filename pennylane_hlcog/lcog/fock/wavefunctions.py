"""From photon numbers to position and phase space, at hbar = 1."""

import numpy as np

from .. import xp
from ..gaussian.taylor_sum import series
from ..runtime.limits import Limits
from ..xp import Array


def wavefunctions(x: Array, count: int) -> Array:
    """<x|n> for n below `count`, along a new last axis."""
    mantissas, logs = series(-1.0, 2**0.5 * x, count - 1)
    return mantissas * xp.exp(logs - (0.5 * x * x)[..., None]) * np.pi**-0.25


def radius(count: int) -> float:
    """The x and p beyond which this many levels have no amplitude above 1e-15."""
    return float((2 * count) ** 0.5 + 7.5 / count**0.12)


def wigner(matrix: Array, x: np.ndarray, p: np.ndarray, limits: Limits) -> Array:
    """The Wigner function (batch, p, x) of an operator (batch, levels, levels).

    It has no frequency above twice the radius. So on a grid of that resolution the sum over
    <x + y|ρ|x − y> is exact, and so is sinc interpolation from there to any x.
    """
    half_width = radius(matrix.shape[-1])
    step = np.pi / (2 * half_width)
    half = int(half_width / step) + 1
    count = 2 * half + 1
    limits.require_entries(count * count, "Use marginal, or a state with fewer photons.")
    grid = step * np.arange(-half, half + 1)
    basis = wavefunctions(grid, matrix.shape[-1]) + 0j
    position = (basis @ matrix @ basis.T).reshape(-1, count * count)
    centre, offset = np.arange(count)[:, None], np.arange(-half, half + 1)
    inside = np.abs(offset) <= np.minimum(centre, count - 1 - centre)
    chords = xp.take(position, ((centre + offset) * count + centre - offset) * inside, 1) * inside
    waves = np.exp(-2j * np.outer(grid, p)) * (np.abs(p) < half_width) * (step / np.pi)
    return xp.transposed(chords @ waves) @ (np.sinc((grid[:, None] - x) / step) + 0j)
