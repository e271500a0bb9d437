"""From kets to density operators, and the partial traces and products of both.

A density term is a Gaussian F(z, w), in the ket variables z and their bra copies w. Its trace over
a mode is

    [exp(∂_z ∂_w) F] at z = w = 0,

which is a Gaussian in the other variables. A variable of the environment may have a *weight*, which
multiplies ∂_z ∂_w; None stands for the weight 1.

A ket need not become a density operator to be traced. The mode's variable only joins its
environment, and a qubit's basis states join its ensemble. `to_density` carries those traces out, at
the cost of one term for each pair of kets.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from .. import xp
from ..gaussian.linalg import exchange, identity
from ..gaussian.maps import GaussianMap
from ..gaussian.table import Gaussians
from ..gaussian.taylor import GeneratingVariables, generating_labels
from ..overlaps.matrix_elements import Kets, Pairs
from ..overlaps.pair_formula import Weights
from ..runtime.indexing import Index, distinct, pack
from ..runtime.labels import (
    Bra,
    Hidden,
    Labels,
    both_sides,
    bras,
    ket_side,
    mode_name,
    unused,
    without,
)
from ..xp import Array
from .model import State
from .register import Register

# A limit on the size of a block of pairs that is meant never to be reached, since the sizes are
# checked by `Limits`. Set by hand.
_ANY_SIZE = 1 << 30


def trace_flow(weights: Weights) -> Array:
    """Return the K for which exp(∂·K·∂/2) is exp(Σ weight ∂_z ∂_w).

    Its shape is (batch, 2n, 2n), on the n ket variables and then their bra copies.
    """
    K = exchange(len(weights))[None]
    if all(weight is None for weight in weights.values()):
        return K
    columns = [
        np.ones((1, 1)) if weight is None else weight[:, None] for weight in weights.values()
    ]
    return K * xp.concatenate(columns + columns, 1)[:, None]


def partial_trace_of_terms(table: Gaussians, weights: Weights, sources: Labels = ()) -> Gaussians:
    """Trace the modes in `weights` out of density terms.

    The variables in `sources` are not set to 0 afterwards, so that derivatives in them give
    moments.
    """
    if not weights:
        return table
    inputs = both_sides(tuple(weights))
    kept = identity(len(inputs))[[inputs.index(source) for source in sources]]
    return table.mapped(GaussianMap(K=trace_flow(weights), U=kept[None]), inputs, sources)


def trace_modes(state: State, weights: Weights) -> State:
    """Trace out variables. A ket keeps them as its environment, so their labels must be hidden."""
    variables = state.gaussians.variables
    weights = {label: weight for label, weight in weights.items() if label in variables}
    if state.density:
        return state.with_gaussians(partial_trace_of_terms(state.gaussians, weights))
    return replace(state, environment={**state.environment, **weights})


def discard_modes(state: State, modes: Labels, tag: object) -> State:
    """Trace out modes, leaving vacuum. `tag` goes into the labels of their variables."""
    fock_modes = tuple(mode for mode in modes if mode in state.register.levels)
    if fock_modes:
        if state.density:
            register = _free_trace(state.register, fock_modes)
        else:
            register = state.register.into_ensemble(fock_modes)
        state = state.with_register(register).forgetting_frames(fock_modes)

    variables = state.gaussians.variables
    gaussian_modes = tuple(mode for mode in modes if mode in variables or Bra(mode) in variables)
    if not gaussian_modes:
        return state
    # The variables get hidden labels, so that the circuit can use the modes again.
    hidden_labels = unused(tuple(Hidden((tag, mode)) for mode in gaussian_modes), variables)
    names = dict(zip(gaussian_modes, hidden_labels, strict=True))
    hidden = state.renamed(lambda label: names.get(label, label))
    return trace_modes(hidden, dict.fromkeys(names.values()))


def discard_qubits(state: State, qubits: Labels) -> State:
    """Trace out qubits, leaving |0>."""
    qubits = tuple(qubit for qubit in qubits if qubit in state.register.wires)
    if not qubits:
        return state
    if not state.density:
        return state.with_register(state.register.into_ensemble(qubits))
    state = state.diagonal_rows(qubits)
    return state.with_register(state.register.forgetting(both_sides(qubits)).summed())


def reduced(state: State, wires: Labels, tag: object) -> State:
    """Trace out everything but these wires."""
    state = discard_qubits(state, without(state.qubits, wires))
    return discard_modes(state, without(state.modes + state.fock_modes, wires), tag)


def to_density(state: State) -> State:
    """Pair every ket with every bra, and trace out the ensemble and the environment."""
    if state.density:
        return state
    _require_room_for_density(state)
    count = len(state.gaussians)
    # All the Gaussians are put in one sector, so that every pair of them is made.
    kets = Kets(state.gaussians, state.generating, np.arange(count), np.zeros(count, np.intp))
    pairs = Pairs(kets, kets, state.environment, state.limits, kept=state.modes)
    blocks = list(pairs.blocks(0, 0, _ANY_SIZE, False))
    gaussians = Gaussians.joined(
        [pairs.pairing.gaussians(block.bra, block.ket) for block in blocks]
    )
    # The blocks list the pairs in an order of their own, which the rows must be able to look up.
    pair_of_term = np.concatenate(
        [(block.ket[:, None] * count + block.bra[..., None]).ravel() for block in blocks]
    )
    return replace(
        state,
        gaussians=gaussians,
        register=_outer_product(state.register, pair_of_term.argsort(), count),
        density=True,
        environment={},
        generating=pairs.generating,
    ).pruned()


def _require_room_for_density(state: State) -> None:
    """Check the sizes that a ket would have as a density operator, which are their squares."""
    table = state.gaussians
    register = state.register
    variable_count = 2 * (len(table.variables) - len(state.environment))
    state.limits.require_table(len(table) ** 2, table.A.shape[1] ** 2, variable_count, density=True)
    for mode, levels in register.levels.items():
        state.limits.require_levels(mode_name(mode), levels, register.size**2)
    state.limits.require_amplitudes(len(register) ** 2, register.width**2)


def _outer_product(register: Register, term_of_pair: Index, term_count: int) -> Register:
    """Return the rows of Σ_e |ψ_e><ψ_e| over the ensemble, one for each pair of the ket's rows.

    The density term of ket Gaussian j and bra Gaussian k is `term_of_pair[j * term_count + k]`.
    """
    row_count = len(register)
    width = register.width
    kets = register.amplitudes.swapaxes(2, 3).reshape(-1, row_count * width, register.ensemble)
    outer = (kets @ xp.dagger(kets)).reshape(-1, row_count, width, row_count, width).swapaxes(2, 3)
    ket_row, bra_row = np.divmod(np.arange(row_count * row_count), row_count)
    return Register(
        term_of_pair[register.term[ket_row] * term_count + register.term[bra_row]],
        both_sides(register.pinned),
        np.concatenate([register.bits[ket_row], register.bits[bra_row]], axis=1),
        both_sides(register.free),
        outer.reshape(-1, row_count * row_count, 1, width * width),
        register.limits,
        {side: size for mode, size in register.levels.items() for side in (mode, Bra(mode))},
    ).without_zero_rows()


def tensor_product(first: State, second: State) -> State:
    """Join two states on different wires. The caller accounts for what compression removed."""
    if first.density or second.density:
        first, second = to_density(first), to_density(second)
    first_table, second_table = first.gaussians, second.gaussians
    first.limits.require_table(
        len(first_table) * len(second_table),
        first_table.A.shape[1] * second_table.A.shape[1],
        len(first_table.variables) + len(second_table.variables),
        first.density,
    )
    return State(
        gaussians=first_table.product(second_table),
        register=first.register.product(second.register, len(second_table)),
        density=first.density,
        environment={**first.environment, **second.environment},
        generating=first.generating + second.generating,
        log_scale=first.log_scale + second.log_scale,
        weighted=first.weighted or second.weighted,
        surviving=xp.minimum(first.surviving, second.surviving),
        peak_exponent=max(first.peak_exponent, second.peak_exponent),
        squeezing_factor=max(first.squeezing_factor, second.squeezing_factor),
        accepts_large_errors=first.accepts_large_errors or second.accepts_large_errors,
        error=first.error.plus(second.error).forgetting_removed(),
        frames={**first.frames, **second.frames},
    )


def trace_register(register: Register, kept: Labels = ()) -> Register:
    """Trace every wire but `kept`, which names both sides, out of a density operator's register.

    The rows that are diagonal in the pinned qubits are selected, but are not yet added up.
    """
    pinned = ket_side(without(register.pinned, kept))
    free = ket_side(without(register.free, kept))
    if pinned:
        is_diagonal = (register.bits_of(pinned) == register.bits_of(bras(pinned))).all(axis=1)
        register = register.where(is_diagonal).forgetting(both_sides(pinned))
    return _free_trace(register, free) if free else register


def free_diagonal(register: Register, wires: Labels) -> Array:
    """Return the diagonal of a density operator's amplitudes in some free wires.

    Its shape is (batch, rows, ensemble, states of the other wires, states of these wires).
    """
    amplitudes = register.ending_with(both_sides(wires)).amplitudes
    dimension = prod(register.sizes(wires))
    flat_matrices = amplitudes.reshape(*amplitudes.shape[:3], -1, dimension * dimension)
    return xp.take(flat_matrices, np.arange(dimension) * (dimension + 1), -1)


def _free_trace(register: Register, wires: Labels) -> Register:
    """Trace some free wires out of a density operator's register."""
    remaining = without(register.free, both_sides(wires))
    return register.with_amplitudes(free_diagonal(register, wires).sum(-1), remaining)


def generating_on_both_sides(state: State) -> tuple[GeneratingVariables, ...]:
    """Return the generating variables that the state has, or would have, as a density operator."""
    if state.density:
        return state.generating
    return (*state.generating, *(group.on_bra() for group in state.generating))


def mode_terms(
    state: State, modes: Labels, qubits: Labels = ()
) -> Iterator[tuple[Gaussians, Array]]:
    """Yield the reduced density operator of some modes, a block at a time: terms and weights.

    The variables are the modes, their bra copies, and then the generating ones. The weights have
    shape (batch, terms, 2**qubits), with one column for each basis state of `qubits`.
    """
    variables = both_sides(modes) + generating_labels(generating_on_both_sides(state))
    dimension = prod(state.register.sizes(qubits))
    if state.density:
        diagonal = np.arange(dimension) * (dimension + 1)
        sides = both_sides(qubits)
        rows = trace_register(state.register.unpin(sides), sides).summed().ending_with(sides)
        other_modes = dict.fromkeys(without(state.modes, modes))
        table = partial_trace_of_terms(state.gaussians.select(rows.term), other_modes)
        yield table.restricted(variables), xp.take(rows.amplitudes[:, :, 0], diagonal, -1)
        return

    register = state.register.unpin(qubits).ending_with(qubits)
    # The axes are (batch, rows, all that is traced out, basis state of `qubits`).
    amplitudes = register.amplitudes.reshape(*register.amplitudes.shape[:2], -1, dimension)
    # Only rows with equal pinned bits contribute to the trace.
    sector = distinct(pack(register.bits))[1]
    kets = state.with_register(register).kets(sector)
    pairs = Pairs(kets, kets, state.environment, state.limits, kept=modes)
    numbers_per_pair = 1 + dimension + len(variables)
    numbers_per_row = register.ensemble * register.width
    for block in pairs.blocks(numbers_per_pair, numbers_per_row, _ANY_SIZE, False):
        # A block stacks several lists of rows, so these have one more axis after the batch.
        bra = xp.take(amplitudes, block.bra, 1)
        ket = xp.take(amplitudes, block.ket, 1)
        # The product has the axes (batch, stack, basis state, bra row, ket row).
        weights = xp.conj(bra).transpose((0, 1, 4, 2, 3)) @ ket.transpose((0, 1, 4, 3, 2))
        weights = weights.transpose((0, 1, 3, 4, 2))
        table = pairs.pairing.gaussians(*pairs.terms_of(block))
        yield table.restricted(variables), weights.reshape(weights.shape[0], -1, dimension)


def qubit_block(state: State, qubits: Labels, bits: Sequence[int]) -> State:
    """Return <j|ρ|k> of a density operator, where `bits` is j and then k."""
    rows = state.register
    # One qubit is pinned at a time, so that the rows never more than double.
    for qubit, bit in zip(both_sides(qubits), bits, strict=True):
        rows = rows.pin((qubit,))
        rows = rows.where(rows.bits_of((qubit,))[:, 0] == bit).forgetting((qubit,))
    return state.with_register(rows)


def as_density_with_classical_records(state: State, records: Labels) -> State:
    """Return the density operator, with no coherence between the outcomes in these records."""
    state = to_density(state)
    return state.diagonal_rows(records) if records else state
