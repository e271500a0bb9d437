"""A state in the Fock basis: exact entries, up to a cutoff.

In the Bargmann representation, <n|ψ> is √n! times the Taylor coefficient of zⁿ in ψ(z). So the
entries of the modes in Gaussian form are Taylor coefficients of each term, summed over the terms.
The cutoff only says how many to compute, and does not change them.

A mode in Fock form is an axis of the amplitudes already, as a qubit is. The private functions call
both "discrete wires", and `_in_requested_order` puts the modes back in the caller's order.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod

import numpy as np

from .. import xp
from ..fock.axes import resized
from ..fock.displaced_basis import displacement_elements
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

# The most numbers in one temporary array. Set by hand; a wrong value costs time or memory.
_TILE = 1 << 21
_REMEDY = "Use a smaller cutoff, or fewer wires."

# From the (A, b, c) of some terms to their entries, with shape (batch, terms, entries).
EntriesOfTerms = Callable[[Array, Array, Array], Array]


def _sum_over_terms(
    table: Gaussians, weights: Array, entries: EntriesOfTerms, size_of_term: int
) -> Array:
    """Return Σ_k weights[:, k, i] entries(term k)[n], with axes (batch, i, n).

    The terms are taken a tile at a time, given that one needs `size_of_term` numbers.
    """
    batch = max(table.b.shape[0], weights.shape[0])
    tile_terms = max(1, _TILE // (size_of_term * batch))
    total: Array = 0
    for start in range(0, len(table), tile_terms):
        tile = table.select(np.arange(start, min(start + tile_terms, len(table))))
        values = entries(tile.A_per_term, tile.b, tile.c)
        total = total + xp.transposed(weights[:, start : start + tile_terms]) @ values
    return total


def _sum_of_taylor_entries(
    table: Gaussians,
    weights: Array,
    generating: Sequence[GeneratingVariables],
    variables: Labels,
    cutoff: int,
) -> Array:
    """Sum the terms' Fock-basis entries in `variables`, as (batch, i, cutoff**variables)."""
    generating_orders = [order for group in generating for order in group.orders]
    require_affordable(generating_orders + [cutoff - 1] * len(variables), len(table))
    expanded = [(variable, cutoff - 1) for variable in variables]
    entries = partial(resolve, table.variables, generating=generating, expanded=expanded)
    size_of_term = table_size(generating) * cutoff ** len(variables)
    return _sum_over_terms(table, weights, entries, size_of_term)


def _amplitudes(state: State, discrete: Labels, variables: Labels, cutoff: int) -> Array:
    """Expand a state whose Gaussian variables, apart from generating ones, are all in `variables`.

    A ket's other discrete wires are traced out by moving them into the ensemble. That would not
    trace a density operator, whose `discrete` and `variables` must list both sides of every wire.
    The result has shape (batch, ensemble, basis states of `discrete`, cutoff**variables).
    """
    rows = state.register.including(discrete)
    rows = rows.into_ensemble(without(rows.wires, discrete)).unpin(discrete).ending_with(discrete)
    table = state.gaussians.including(variables).select(rows.term)
    state.limits.require_entries(rows.ensemble * rows.width * cutoff ** len(variables), _REMEDY)
    weights = rows.amplitudes.reshape(*rows.amplitudes.shape[:2], -1)
    summed = None
    is_one_noisy_mode = state.density and len(variables) == 2
    if is_one_noisy_mode and not state.generating:
        summed = shared_noise.summed_entries(table, weights, variables, cutoff, is_diagonal=False)
    if summed is None:
        summed = _sum_of_taylor_entries(table, weights, state.generating, variables, cutoff)
    return summed.reshape(summed.shape[0], rows.ensemble, rows.width, -1)


def _truncated(state: State, modes: Labels, cutoff: int) -> tuple[State, Labels, Labels]:
    """Keep at most `cutoff` levels, counted from the vacuum, of those `modes` in Fock form.

    Returns that state, the modes in Fock form, and the modes in Gaussian form.
    """
    for mode in frames_of(state, modes):
        state = on_levels_of(state, mode, np.zeros(1, complex), np.arange(cutoff)[None])
    levels = state.register.levels
    fock_modes = tuple(mode for mode in modes if mode in levels)
    sizes = {side: min(levels[side], cutoff) for side in state.sides(fock_modes)}
    state = state.with_register(state.register.with_levels(sizes))
    return state, fock_modes, without(modes, fock_modes)


def _in_requested_order(
    values: Array, state: State, modes: Labels, cutoff: int, is_matrix: bool
) -> Array:
    """Reorder entries to the order of `modes`, and pad each mode with zeros to `cutoff` levels.

    `values` runs over the qubits, then the modes in Fock form, then the Gaussian modes. For a
    matrix, each of its last two axes does. For probabilities, the Gaussian modes are the last axis.
    """
    fock_modes = tuple(mode for mode in modes if mode in state.register.levels)
    if not fock_modes:
        return values
    gaussian_modes = without(modes, fock_modes)
    stored_modes = fock_modes + gaussian_modes
    fock_sizes = state.register.sizes(fock_modes)
    stored_sizes = (*fock_sizes, *(cutoff,) * len(gaussian_modes))
    qubit_states = values.shape[1] // prod(stored_sizes if is_matrix else fock_sizes)

    # Each side gets one axis for all the qubits, and then one for each mode.
    sides = 2 if is_matrix else 1
    tensor = values.reshape(-1, *(qubit_states, *stored_sizes) * sides)
    side_order = [0, *(1 + stored_modes.index(mode) for mode in modes)]
    qubit_axes = [1 + side * len(side_order) for side in range(sides)]
    order = [first + offset for first in qubit_axes for offset in side_order]
    tensor = tensor.transpose((0, *order))
    for axis in range(1, len(tensor.shape)):
        if axis not in qubit_axes:
            tensor = resized(tensor, axis, cutoff)

    mode_states = cutoff ** len(modes)
    if is_matrix:
        return tensor.reshape(-1, qubit_states * mode_states, qubit_states * mode_states)
    return tensor.reshape(-1, qubit_states, mode_states)


def density_matrix(state: State, qubits: Labels, modes: Labels, cutoff: int) -> Array:
    """Return the unnormalised matrix on all of a state's wires, with the qubits first.

    Its shape is (batch, size, size), where size = 2**qubits · cutoff**modes.
    """
    size = 2 ** len(qubits) * cutoff ** len(modes)
    state.limits.require_entries(size**2, _REMEDY)
    state, fock_modes, gaussian_modes = _truncated(state, modes, cutoff)
    matrix = _matrix(state, qubits + fock_modes, gaussian_modes, cutoff)
    return _in_requested_order(matrix, state, modes, cutoff, is_matrix=True)


def probabilities(state: State, qubits: Labels, modes: Labels, cutoff: int) -> Array:
    """Return the unnormalised probabilities, with shape (batch, 2**qubits, cutoff**modes)."""
    state.limits.require_entries(2 ** len(qubits) * cutoff ** len(modes), _REMEDY)
    if len(modes) == 1 and modes[0] in state.frames:
        return in_window(state, qubits, modes[0], np.arange(cutoff)[None])
    state, fock_modes, gaussian_modes = _truncated(state, modes, cutoff)
    if fock_modes and not gaussian_modes:
        diagonal = Readout(state).probabilities(qubits + fock_modes)
    else:
        diagonal = _diagonal(state, qubits + fock_modes, gaussian_modes, cutoff)
    return _in_requested_order(diagonal, state, modes, cutoff, is_matrix=False)


def in_window(state: State, qubits: Labels, mode: Label, photons: np.ndarray) -> Array:
    """Return the unnormalised probabilities of some photon numbers of one mode that has a frame.

    With ρ on the levels of the frame α, p(n) = Σ_jk <n|D(α)|j> ρ_jk <n|D(α)|k>*. `photons` has
    shape (1 or batch, count), and the result (batch, 2**qubits, count).
    """
    alpha = state.frames[mode]
    levels = state.register.levels[mode]
    qubit_states = 2 ** len(qubits)
    state.limits.require_entries(len(alpha) * photons.shape[1] * levels * qubit_states, _REMEDY)
    matrix = Readout(state, open_qubits=qubits).density_matrix((*qubits, mode))
    blocks = matrix.reshape(-1, qubit_states, levels, qubit_states, levels).swapaxes(2, 3)
    blocks = blocks.reshape(-1, qubit_states**2, levels, levels)
    diagonal_blocks = xp.take(blocks, _diagonal_positions(qubit_states), 1)
    basis = displacement_elements(alpha, photons, levels)[:, None]
    return xp.real((basis @ diagonal_blocks * basis.conj()).sum(-1))


def _diagonal_positions(size: int) -> np.ndarray:
    """Return where the diagonal lies in a flattened square matrix."""
    return np.arange(size) * (size + 1)


def _matrix(state: State, discrete: Labels, modes: Labels, cutoff: int) -> Array:
    """Return the density matrix on the discrete wires and then the Gaussian `modes`."""
    if not state.density and not state.environment:
        kets = _amplitudes(state, discrete, modes, cutoff)
        kets = kets.reshape(*kets.shape[:2], -1)
        return xp.transposed(kets) @ xp.conj(kets)
    discrete_states = prod(state.register.sizes(discrete))
    mode_states = cutoff ** len(modes)
    density = merged(to_density(state))
    entries = _amplitudes(density, both_sides(discrete), both_sides(modes), cutoff)
    entries = entries.reshape(-1, discrete_states, discrete_states, mode_states, mode_states)
    size = discrete_states * mode_states
    return entries.swapaxes(2, 3).reshape(-1, size, size)


def _diagonal(state: State, discrete: Labels, modes: Labels, cutoff: int) -> Array:
    """Return the probabilities, as (batch, basis states of `discrete`, cutoff**modes)."""
    has_gaussians_to_trace = state.density or state.environment or without(state.modes, modes)
    if not has_gaussians_to_trace:
        kets = _amplitudes(state, discrete, modes, cutoff)
        return xp.real(kets * xp.conj(kets)).sum(1)
    generating = generating_on_both_sides(state)
    total: Array = 0
    for table, weights in mode_terms(state, modes, discrete):
        total = total + _diagonal_of_terms(table, weights, generating, modes, cutoff)
    return xp.real(total)


def _diagonal_of_terms(
    table: Gaussians,
    weights: Array,
    generating: Sequence[GeneratingVariables],
    modes: Labels,
    cutoff: int,
) -> Array:
    """Return Σ_k weights[:, k, i] <n|density term k|n>, by the cheapest method that applies."""
    mode_states = cutoff ** len(modes)
    if table.coherent and not generating:
        return _sum_over_terms(table, weights, partial(_poissonian, cutoff), mode_states)
    sides = both_sides(modes)
    if len(modes) == 1 and not generating:
        diagonal = shared_noise.summed_entries(table, weights, sides, cutoff, is_diagonal=True)
        if diagonal is not None:
            return diagonal
    matrices = _sum_of_taylor_entries(table, weights, generating, sides, cutoff)
    return xp.take(matrices, _diagonal_positions(mode_states), -1)


def _poissonian(cutoff: int, A: Array, b: Array, c: Array) -> Array:
    """Return the diagonal of density terms |β><γ|, which have A = 0 and b = (β, γ*).

    It is exp(c) Π (β γ*)ⁿ / n! over the modes, with shape (batch, terms, cutoff**modes).
    """
    # Each side's βⁿ/√n! is scaled to a unit coherent state, so that bright ones do not overflow.
    log_norms = 0.5 * xp.absolute(xp.detach(b)) ** 2
    no_squeezing = np.zeros((1, 1), complex)
    amplitudes = coefficients(no_squeezing, b[..., None], 0j - log_norms, (cutoff - 1,), 1)
    mode_count = b.shape[-1] // 2
    total = xp.exp(c + log_norms.sum(-1))[..., None]
    for mode in range(mode_count):
        one_mode = amplitudes[:, :, mode] * amplitudes[:, :, mode_count + mode]
        outer = total[..., None] * one_mode[:, :, None]
        total = outer.reshape(*outer.shape[:2], -1)
    return total
