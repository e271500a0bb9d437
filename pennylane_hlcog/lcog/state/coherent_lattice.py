"""Modes in Fock form as sums of coherent states, for those who ask for Gaussians.

The identity ∫ d²α |α><α| / π is replaced by a sum over a square lattice of spacing s:

    |ψ> ≈ Σ_α (s²/π) <α|ψ> |α>.

That sum differs from the identity by displacements by π/s, which the vacuum's overlap damps to
4 exp(−π²/2s²). Unlike the terms of a ring (see `coherent_rings`), these do not cancel.

There are three errors: that of the spacing, that of ending the lattice at a radius, and that of
dropping its lightest points. Each gets a share of the allowed error.
"""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from .. import xp
from ..fock.axes import concrete_value, contracted
from ..gaussian.table import Gaussians
from ..runtime.labels import Label, without
from .model import State

# The next four divide the allowed error. They are set by hand: a smaller value loses accuracy, and
# a larger one costs terms.
# An error δ in a ket is an error of up to about 2δ in its density operator. This adds a margin.
_KET_TO_DENSITY = 2.5
# The spacing s makes exp(−π²/2s²) this many times smaller than the error.
_SPACING_MARGIN = 9
# The lattice reaches a distance d past the levels, with exp(−d²/2) this many times smaller.
_RADIUS_MARGIN = 4
# The coefficients of the dropped points have a relative norm this many times smaller.
_DROPPED_MARGIN = 4

# Keeps the logarithm of the point α = 0 finite. Set by hand, near the smallest float.
_NEAR_ZERO = 1e-300


def on_lattices(state: State, accuracy: float) -> State:
    """Return a state in Gaussian form within `accuracy` of this one, in Hilbert–Schmidt norm.

    The state must have one batch member.
    """
    sides = tuple(state.register.levels)
    error_per_side = accuracy / (len(sides) * (1 if state.density else _KET_TO_DENSITY))
    for side in sides:
        state = _on_lattice(state, side, error_per_side)
    # The lattices were laid round the frames' origins, which now become displacements.
    table = state.gaussians
    for mode, alpha in state.frames.items():
        shifts = np.stack([alpha, alpha.conj()] if state.density else [alpha], 1)
        table = table.displaced(shifts[:, None], state.sides((mode,)))
    return replace(state, gaussians=table, frames={})


def _lattice(level_count: int, error: float) -> tuple[np.ndarray, float]:
    """Return the points α (points, 1) that cover so many levels, and their spacing."""
    spacing = np.pi / np.sqrt(2 * np.log(_SPACING_MARGIN / error))
    radius = level_count**0.5 + np.sqrt(2 * np.log(_RADIUS_MARGIN / error))
    steps = int(radius / spacing)
    line = spacing * np.arange(-steps, steps + 1)
    square = (line[:, None] + 1j * line).ravel()
    return square[np.abs(square) <= radius][:, None], spacing


def _heavy_points(coefficients: np.ndarray, axis: int, error: float) -> np.ndarray:
    """Return the indices along `axis` that remain once the lightest points have been dropped.

    The lattice's kets have no sum with a norm above √π/s times that of its coefficients. So small
    coefficients cannot add up to a large part of the state.
    """
    point_count = coefficients.shape[axis]
    weights = (np.abs(np.moveaxis(coefficients, axis, 0)) ** 2).reshape(point_count, -1).sum(1)
    lightest_first = weights.argsort()
    droppable = (error / _DROPPED_MARGIN) ** 2 * weights.sum()
    return np.sort(lightest_first[weights[lightest_first].cumsum() > droppable])


def _on_lattice(state: State, mode: Label, error: float) -> State:
    """Replace one axis of levels by a sum of coherent states, within a relative `error`."""
    rows = state.register
    table = state.gaussians
    level_count = rows.levels[mode]
    points, spacing = _lattice(level_count, error)
    state.limits.require_table(
        len(table) * len(points), table.A.shape[1], len(table.variables) + 1, state.density
    )
    state.limits.require_amplitudes(
        len(rows) * len(points), rows.ensemble * rows.width // level_count
    )

    # <n|α> = exp(−|α|²/2) αⁿ/√n!, with shape (points, levels).
    n = np.arange(level_count)
    kets = np.exp(n * np.log(points + _NEAR_ZERO) - 0.5 * (np.abs(points) ** 2 + gammaln(n + 1)))
    axis = rows.axis(mode)
    coefficients = contracted(rows.tensor(), axis, kets.conj()[None] * spacing**2 / np.pi)
    kept = _heavy_points(concrete_value(coefficients), axis, error)
    points = points[kept]
    point_count = len(points)

    # The axis of points moves next to that of the rows, and each pair of them becomes a row.
    other_axes = without(range(2, len(coefficients.shape)), [axis])
    coefficients = xp.take(coefficients, kept, axis).transpose((0, 1, axis, *other_axes))
    row, point = np.divmod(np.arange(len(rows) * point_count), point_count)
    amplitudes = coefficients.reshape(1, len(row), rows.ensemble, -1)
    register = rows.with_amplitudes(amplitudes, without(rows.free, [mode]))
    register = register.with_rows(rows.term[row] * point_count + point, rows.bits[row], amplitudes)

    A = np.zeros((1, 1, 1, 1), complex)
    c = -0.5 * np.abs(points.T) ** 2 + 0j
    coherent_states = Gaussians((mode,), A, np.zeros(point_count, np.intp), points[None], c)
    return replace(state.with_parts(table.product(coherent_states), register), weighted=True)
