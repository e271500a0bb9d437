"""From kets to density operators, and the partial traces and products of both."""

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
from ..runtime.indexing import distinct, pack
from ..runtime.labels import Bra, Hidden, Labels, both_sides, bras, mode_name, unused, without
from ..xp import Array
from .model import State
from .register import Register

_ANY_SIZE = 1 << 30


def trace_flow(weights: Weights) -> Array:
    """The K of exp(Σ w ∂_z ∂_w), on the ket variables and then their bra copies."""
    K = exchange(len(weights))[None]
    if all(weight is None for weight in weights.values()):
        return K
    columns = [np.ones((1, 1)) if w is None else w[:, None] for w in weights.values()]
    return K * xp.concatenate(columns * 2, 1)[:, None]


def traced_table(table: Gaussians, weights: Weights, sources: Labels = ()) -> Gaussians:
    """Trace modes out of density terms, leaving open the variables in `sources`."""
    if not weights:
        return table
    inputs = both_sides(tuple(weights))
    kept = identity(len(inputs))[[inputs.index(source) for source in sources]]
    return table.mapped(GaussianMap(K=trace_flow(weights), U=kept[None]), inputs, sources)


def trace_modes(state: State, weights: Weights) -> State:
    """Trace out variables that have labels of the engine's own."""
    weights = {label: w for label, w in weights.items() if label in state.gaussians.variables}
    if state.density:
        return state.with_gaussians(traced_table(state.gaussians, weights))
    return replace(state, environment={**state.environment, **weights})


def discard_modes(state: State, modes: Labels, tag: object) -> State:
    """Trace out modes, leaving vacuum. `tag` goes into the labels of their variables."""
    if on_levels := tuple(mode for mode in modes if mode in state.register.levels):
        rows = state.register
        rows = _free_trace(rows, on_levels) if state.density else rows.into_ensemble(on_levels)
        state = state.with_register(rows).forgetting_frames(on_levels)
    if not (
        modes := tuple(
            mode
            for mode in modes
            if mode in state.gaussians.variables or Bra(mode) in state.gaussians.variables
        )
    ):
        return state
    wanted = tuple(Hidden((tag, mode)) for mode in modes)
    names = dict(zip(modes, unused(wanted, state.gaussians.variables), strict=True))
    hidden = state.renamed(lambda label: names.get(label, label))
    return trace_modes(hidden, dict.fromkeys(names.values()))


def discard_qubits(state: State, qubits: Labels) -> State:
    """Trace out qubits, leaving |0>."""
    qubits = tuple(q for q in qubits if q in state.register.wires)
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
    register, count = state.register, len(state.gaussians)
    rows, width = len(register), register.width
    opened = 2 * (len(state.gaussians.variables) - len(state.environment))
    state.limits.require_table(count**2, state.gaussians.A.shape[1] ** 2, opened, density=True)
    for mode, levels in register.levels.items():
        state.limits.require_levels(mode_name(mode), levels, (rows * width) ** 2)
    state.limits.require_amplitudes(rows * rows, width * width)

    table = Kets(state.gaussians, state.generating, np.arange(count), np.zeros(count, np.intp))
    pairs = Pairs(table, table, state.environment, state.limits, kept=state.modes)
    stacks = list(pairs.blocks(0, 0, _ANY_SIZE, False))
    gaussians = Gaussians.joined([pairs.pairing.gaussians(s.bra, s.ket) for s in stacks])
    order = np.concatenate([(s.ket[:, None] * count + s.bra[..., None]).ravel() for s in stacks])

    kets = register.amplitudes.swapaxes(2, 3).reshape(-1, rows * width, register.ensemble)
    outer = (kets @ xp.dagger(kets)).reshape(-1, rows, width, rows, width).swapaxes(2, 3)
    ket, bra = np.divmod(np.arange(rows * rows), rows)
    doubled = Register(
        order.argsort()[register.term[ket] * count + register.term[bra]],
        both_sides(register.pinned),
        np.concatenate([register.bits[ket], register.bits[bra]], axis=1),
        both_sides(register.free),
        outer.reshape(-1, rows * rows, 1, width * width),
        state.limits,
        {side: size for mode, size in register.levels.items() for side in (mode, Bra(mode))},
    ).without_zero_rows()
    return replace(
        state,
        gaussians=gaussians,
        register=doubled,
        density=True,
        environment={},
        generating=pairs.generating,
    ).pruned()


def tensor_product(first: State, second: State) -> State:
    """Join two states on different wires. The caller accounts for what compression removed."""
    if first.density or second.density:
        first, second = to_density(first), to_density(second)
    one, other = first.gaussians, second.gaussians
    variables = len(one.variables) + len(other.variables)
    first.limits.require_table(
        len(one) * len(other), one.A.shape[1] * other.A.shape[1], variables, first.density
    )
    return State(
        one.product(other),
        first.register.product(second.register, len(other)),
        first.density,
        {**first.environment, **second.environment},
        first.generating + second.generating,
        first.log_scale + second.log_scale,
        first.weighted or second.weighted,
        xp.minimum(first.surviving, second.surviving),
        max(first.peak_exponent, second.peak_exponent),
        max(first.squeezing_factor, second.squeezing_factor),
        accepts_large_errors=first.accepts_large_errors or second.accepts_large_errors,
        error=first.error.plus(second.error).forgetting_removed(),
        frames={**first.frames, **second.frames},
    )


def qubit_trace(register: Register, kept: Labels = ()) -> Register:
    """For density rows: trace out the free qubits, and select the rows diagonal in the pinned."""
    pinned = tuple(q for q in without(register.pinned, kept) if not isinstance(q, Bra))
    free = tuple(q for q in without(register.free, kept) if not isinstance(q, Bra))
    if pinned:
        equal = (register.bits_of(pinned) == register.bits_of(bras(pinned))).all(axis=1)
        register = register.where(equal).forgetting(both_sides(pinned))
    return _free_trace(register, free) if free else register


def free_diagonal(register: Register, wires: Labels) -> Array:
    """For density rows: the diagonal in some free wires, along a new last axis."""
    amplitudes = register.ending_with(both_sides(wires)).amplitudes
    ways = prod(register.sizes(wires))
    square = amplitudes.reshape(*amplitudes.shape[:3], -1, ways * ways)
    return xp.take(square, np.arange(ways) * (ways + 1), -1)


def _free_trace(register: Register, wires: Labels) -> Register:
    left = without(register.free, both_sides(wires))
    return register.with_amplitudes(free_diagonal(register, wires).sum(-1), left)


def generating_on_both_sides(state: State) -> tuple[GeneratingVariables, ...]:
    if state.density:
        return state.generating
    return (*state.generating, *(group.on_bra() for group in state.generating))


def mode_terms(
    state: State, modes: Labels, qubits: Labels = ()
) -> Iterator[tuple[Gaussians, Array]]:
    """The reduced density operator of some modes, a tile at a time: terms and their weights.

    The variables are the modes, their bra copies, and then the held ones. The weights have shape
    (batch, terms, 2**qubits), with one column for each basis state of `qubits`.
    """
    variables = both_sides(modes) + generating_labels(generating_on_both_sides(state))
    ways = prod(state.register.sizes(qubits))
    if state.density:
        diagonal = np.arange(ways) * (ways + 1)
        sides = both_sides(qubits)
        rows = qubit_trace(state.register.unpin(sides), sides).summed().ending_with(sides)
        others = dict.fromkeys(without(state.modes, modes))
        table = traced_table(state.gaussians.select(rows.term), others)
        yield table.restricted(variables), xp.take(rows.amplitudes[:, :, 0], diagonal, -1)
        return
    register = state.register.unpin(qubits).ending_with(qubits)
    amplitudes = register.amplitudes.reshape(*register.amplitudes.shape[:2], -1, ways)
    kets = state.with_register(register).kets(distinct(pack(register.bits))[1])
    pairs = Pairs(kets, kets, state.environment, state.limits, kept=modes)
    width = register.ensemble * register.width
    for block in pairs.blocks(1 + ways + len(variables), width, _ANY_SIZE, False):
        bra, ket = xp.take(amplitudes, block.bra, 1), xp.take(amplitudes, block.ket, 1)
        weights = xp.conj(bra).transpose((0, 1, 4, 2, 3)) @ ket.transpose((0, 1, 4, 3, 2))
        weights = weights.transpose((0, 1, 3, 4, 2))
        table = pairs.pairing.gaussians(*pairs.terms_of(block))
        yield table.restricted(variables), weights.reshape(weights.shape[0], -1, ways)


def qubit_block(state: State, qubits: Labels, bits: Sequence[int]) -> State:
    """<j|ρ|k> of a density operator, where `bits` is j and then k."""
    rows = state.register
    for qubit, bit in zip(both_sides(qubits), bits, strict=True):
        rows = rows.pin((qubit,))
        rows = rows.where(rows.bits_of((qubit,))[:, 0] == bit).forgetting((qubit,))
    return state.with_register(rows)


def with_classical(state: State, records: Labels) -> State:
    """A density operator with no coherence between the outcomes that a channel depends on."""
    state = to_density(state)
    return state.diagonal_rows(records) if records else state
