"""A state in the Fock basis: exact entries, up to a cutoff."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod

import numpy as np

from .. import xp
from ..fock.axes import resized
from ..fock.displaced_basis import elements
from ..gaussian.table import Gaussians
from ..gaussian.taylor import (
    GeneratingVariables,
    coefficients,
    require_affordable,
    resolve,
    table_size,
)
from ..runtime.labels import Label, Labels, both_sides, without
from ..state.density import generating_on_both_sides, mode_terms, to_density
from ..state.frame_changes import frames_of, on_levels_of
from ..state.merge import merged
from ..state.model import State
from ..xp import Array
from . import shared_noise
from .expectations import Readout

_TILE = 1 << 21
_SMALLER = "Use a smaller cutoff, or fewer wires."


def _summed(
    table: Gaussians, weights: Array, entries: Callable[[Array, Array, Array], Array], size: int
) -> Array:
    """Σ_k weights[:, k, i] entries(term k)[n], as (batch, i, n). A term needs `size` numbers."""
    step = max(1, _TILE // (size * max(table.b.shape[0], weights.shape[0])))
    total: Array = 0
    for start in range(0, len(table), step):
        tile = table.select(np.arange(start, min(start + step, len(table))))
        values = entries(tile.spread_A, tile.b, tile.c)
        total = total + xp.transposed(weights[:, start : start + step]) @ values
    return total


def _expansion(
    table: Gaussians, generating: Sequence[GeneratingVariables], variables: Labels, cutoff: int
) -> tuple[Callable[[Array, Array, Array], Array], int]:
    orders = [n for group in generating for n in group.orders] + [cutoff - 1] * len(variables)
    require_affordable(orders, len(table))
    expanded = [(variable, cutoff - 1) for variable in variables]
    entries = partial(resolve, table.variables, generating=generating, expanded=expanded)
    return entries, table_size(generating) * cutoff ** len(variables)


def _amplitudes(state: State, qubits: Labels, variables: Labels, cutoff: int) -> Array:
    """(batch, incoherent parts, entries of `qubits`, cutoff**variables), if no variable is left.

    Here and below, `qubits` may include modes in Fock form.
    """
    rows = state.register.including(qubits)
    rows = rows.into_ensemble(without(rows.wires, qubits)).unpin(qubits).ending_with(qubits)
    table = state.gaussians.including(variables).select(rows.term)
    state.limits.require_entries(rows.ensemble * rows.width * cutoff ** len(variables), _SMALLER)
    weights = rows.amplitudes.reshape(*rows.amplitudes.shape[:2], -1)
    summed = None
    if state.density and len(variables) == 2 and not state.generating:
        summed = shared_noise.summed_entries(table, weights, variables, cutoff, is_diagonal=False)
    if summed is None:
        summed = _summed(table, weights, *_expansion(table, state.generating, variables, cutoff))
    return summed.reshape(summed.shape[0], rows.ensemble, rows.width, -1)


def _cut(state: State, modes: Labels, cutoff: int) -> tuple[State, Labels, Labels]:
    """The state with at most `cutoff` levels of these modes; those in Fock form; and the others."""
    for mode in frames_of(state, modes):
        state = on_levels_of(state, mode, np.zeros(1, complex), np.arange(cutoff)[None])
    levels = state.register.levels
    on_levels = tuple(mode for mode in modes if mode in levels)
    sizes = {side: min(levels[side], cutoff) for side in state.sides(on_levels)}
    return (
        state.with_register(state.register.with_levels(sizes)),
        on_levels,
        without(modes, on_levels),
    )


def _in_order(values: Array, state: State, modes: Labels, cutoff: int, sides: int) -> Array:
    """From the modes in Fock form and then the others, to `modes` with `cutoff` levels each."""
    on_levels = tuple(mode for mode in modes if mode in state.register.levels)
    if not on_levels:
        return values
    stored = on_levels + without(modes, on_levels)
    sizes = (*state.register.sizes(on_levels), *(cutoff,) * (len(modes) - len(on_levels)))
    ways = (
        values.shape[1] // prod(sizes)
        if sides == 2
        else values.shape[1] // prod(sizes[: len(on_levels)])
    )
    x = values.reshape(-1, *(ways, *sizes) * sides)
    one_side = [0, *(1 + stored.index(mode) for mode in modes)]
    order = [1 + side * len(one_side) + k for side in range(sides) for k in one_side]
    x = x.transpose((0, *order))
    for axis in range(1, len(x.shape)):
        x = resized(x, axis, cutoff) if (axis - 1) % len(one_side) else x
    levels = cutoff ** len(modes)
    return (
        x.reshape(-1, ways * levels, ways * levels) if sides == 2 else x.reshape(-1, ways, levels)
    )


def density_matrix(state: State, qubits: Labels, modes: Labels, cutoff: int) -> Array:
    """The unnormalised matrix on all of a state's wires, the qubits first."""
    state.limits.require_entries((cutoff ** len(modes) << len(qubits)) ** 2, _SMALLER)
    state, on_levels, others = _cut(state, modes, cutoff)
    return _in_order(_matrix(state, qubits + on_levels, others, cutoff), state, modes, cutoff, 2)


def probabilities(state: State, qubits: Labels, modes: Labels, cutoff: int) -> Array:
    """The unnormalised probabilities, with shape (batch, 2**qubits, cutoff**modes)."""
    state.limits.require_entries(cutoff ** len(modes) << len(qubits), _SMALLER)
    if len(modes) == 1 and modes[0] in state.frames:
        return in_window(state, qubits, modes[0], np.arange(cutoff)[None])
    state, on_levels, others = _cut(state, modes, cutoff)
    if on_levels and not others:
        return _in_order(Readout(state).probabilities(qubits + on_levels), state, modes, cutoff, 1)
    return _in_order(_diagonal(state, qubits + on_levels, others, cutoff), state, modes, cutoff, 1)


def in_window(state: State, qubits: Labels, mode: Label, photons: np.ndarray) -> Array:
    """`probabilities` of some photon numbers (1 or batch, count) of one mode that has a frame."""
    alpha, size, ways = state.frames[mode], state.register.levels[mode], 1 << len(qubits)
    state.limits.require_entries(len(alpha) * photons.shape[1] * size * ways, _SMALLER)
    matrix = Readout(state, open_qubits=qubits).density_matrix((*qubits, mode))
    blocks = (
        matrix.reshape(-1, ways, size, ways, size).swapaxes(2, 3).reshape(-1, ways**2, size, size)
    )
    rows = elements(alpha, photons, size)[:, None]
    return xp.real((rows @ xp.take(blocks, np.arange(ways) * (ways + 1), 1) * rows.conj()).sum(-1))


def _matrix(state: State, qubits: Labels, modes: Labels, cutoff: int) -> Array:
    ways, levels = prod(state.register.sizes(qubits)), cutoff ** len(modes)
    if not state.density and not state.environment:
        kets = _amplitudes(state, qubits, modes, cutoff)
        kets = kets.reshape(*kets.shape[:2], -1)
        return xp.transposed(kets) @ xp.conj(kets)
    entries = _amplitudes(merged(to_density(state)), both_sides(qubits), both_sides(modes), cutoff)
    entries = entries.reshape(-1, ways, ways, levels, levels).swapaxes(2, 3)
    return entries.reshape(-1, ways * levels, ways * levels)


def _diagonal(state: State, qubits: Labels, modes: Labels, cutoff: int) -> Array:
    levels = cutoff ** len(modes)
    if not (state.density or state.environment or without(state.modes, modes)):
        kets = _amplitudes(state, qubits, modes, cutoff)
        return xp.real(kets * xp.conj(kets)).sum(1)
    generating = generating_on_both_sides(state)
    total: Array = 0
    for table, weights in mode_terms(state, modes, qubits):
        if table.coherent and not generating:
            total = total + _summed(table, weights, partial(_poissonian, cutoff), levels)
            continue
        sides, diagonal = both_sides(modes), None
        if len(modes) == 1 and not generating:
            diagonal = shared_noise.summed_entries(table, weights, sides, cutoff, is_diagonal=True)
        if diagonal is None:
            square = _summed(table, weights, *_expansion(table, generating, sides, cutoff))
            diagonal = xp.take(square, np.arange(levels) * (levels + 1), -1)
        total = total + diagonal
    return xp.real(total)


def _poissonian(cutoff: int, A: Array, b: Array, c: Array) -> Array:
    """The diagonal of |β><γ|, which is a product over the modes."""
    shift = 0.5 * xp.absolute(xp.detach(b)) ** 2
    series = coefficients(np.zeros((1, 1), complex), b[..., None], 0j - shift, (cutoff - 1,), 1)
    modes = b.shape[-1] // 2
    total = xp.exp(c + shift.sum(-1))[..., None]
    for mode in range(modes):
        outer = total[..., None] * (series[:, :, mode] * series[:, :, modes + mode])[:, :, None]
        total = outer.reshape(*outer.shape[:2], -1)
    return total
