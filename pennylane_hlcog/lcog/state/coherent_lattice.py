"""Modes in Fock form as sums of coherent states, for those who ask for Gaussians.

On a square lattice of spacing s, Σ |α><α| s²/π differs from the identity by displacements by π/s,
which the vacuum's overlap damps to 4 exp(−π²/2s²). Unlike a ring's terms, these do not cancel.
"""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from .. import xp
from ..fock.axes import contracted, known
from ..gaussian.table import Gaussians
from ..runtime.labels import Label, without
from .model import State


def on_lattices(state: State, accuracy: float) -> State:
    """A state in Gaussian form within `accuracy` of this one, in the Hilbert–Schmidt norm."""
    sides = tuple(state.register.levels)
    share = accuracy / (len(sides) * (1 if state.density else 2.5))
    for side in sides:
        state = _on_lattice(state, side, share)
    table = state.gaussians
    for mode, alpha in state.frames.items():
        shifts = np.stack([alpha, alpha.conj()][: 1 + state.density], 1)
        table = table.displaced(shifts[:, None], state.sides((mode,)))
    return replace(state, gaussians=table, frames={})


def _on_lattice(state: State, mode: Label, error: float) -> State:
    rows, size = state.register, state.register.levels[mode]
    spacing = np.pi / np.sqrt(2 * np.log(9 / error))
    radius = size**0.5 + np.sqrt(2 * np.log(4 / error))
    line = spacing * np.arange(-int(radius / spacing), int(radius / spacing) + 1)
    points = (line[:, None] + 1j * line).ravel()
    points, n = points[np.abs(points) <= radius][:, None], np.arange(size)
    kets = np.exp(n * np.log(points + 1e-300) - 0.5 * (np.abs(points) ** 2 + gammaln(n + 1)))
    count, table = len(points), state.gaussians
    state.limits.require_table(
        len(table) * count, table.A.shape[1], len(table.variables) + 1, state.density
    )
    state.limits.require_amplitudes(len(rows) * count, rows.ensemble * rows.width // size)

    axis = rows.axis(mode)
    x = contracted(rows.tensor(), axis, kets.conj()[None] * spacing**2 / np.pi)
    # The lattice's kets have no sum with a norm above √π/s times that of its coefficients.
    weights = (np.abs(np.moveaxis(known(x), axis, 0)) ** 2).reshape(count, -1).sum(1)
    order = weights.argsort()
    kept = np.sort(order[weights[order].cumsum() > (0.25 * error) ** 2 * weights.sum()])
    x = xp.take(x, kept, axis).transpose((0, 1, axis, *without(range(2, len(x.shape)), [axis])))

    points, count = points[kept], len(kept)
    zero = np.zeros((1, 1, 1, 1), complex)
    lattice = Gaussians(
        (mode,), zero, np.zeros(count, np.intp), points[None], -0.5 * np.abs(points.T) ** 2 + 0j
    )
    row, point = np.divmod(np.arange(len(rows) * count), count)
    amplitudes = x.reshape(1, len(row), rows.ensemble, -1)
    spread = rows.with_amplitudes(amplitudes, without(rows.free, [mode]))
    spread = spread.with_rows(rows.term[row] * count + point, rows.bits[row], amplitudes)
    return replace(state.with_parts(table.product(lattice), spread), weighted=True)
