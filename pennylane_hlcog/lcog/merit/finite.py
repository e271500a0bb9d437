"""A state as a few kets in a finite orthonormal basis, so that its spectrum can be taken.

The wires are divided into one or two "parts", as a negativity needs, and the basis is a product
over the parts. There are two ways to get one for the modes in Gaussian form:

- If each Gaussian is a product over the parts and the environment, the factors on one part span a
  finite space. A root of their Gram matrix, C†C = G, has their coordinates in an orthonormal basis
  as its columns. This is exact, and brightness costs nothing.
- Otherwise the basis is photon numbers, counted from the state's own mean and squeezing. That
  is a unitary on each mode, which changes none of the figures.

The coordinates on the environment, which is traced, become part of the index of the kets. All the
states here have a batch of one.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from .. import xp
from ..fock.axes import concrete_value
from ..gaussian import gates
from ..gaussian.maps import Displace, PlacedMap
from ..gaussian.polynomial import Polynomial
from ..gaussian.table import Gaussians
from ..instructions.gates.gaussian_gate import GaussianGate
from ..overlaps.matrix_elements import Kets, gram_apply
from ..overlaps.pair_formula import Weights
from ..runtime.error_estimates import EPSILON, Cause, ErrorEstimates
from ..runtime.indexing import counting, representatives
from ..runtime.labels import Label, Labels, both_sides, bras, without
from ..runtime.limits import Limits
from ..state.conversion import in_fock_form, in_one_form, likely_levels
from ..state.merge import coinciding_classes, merged, with_shared_quadratics
from ..state.model import State
from ..state.norms import log_term_norms
from ..state.register import Register
from ..xp import Array
from .moments import ladder_moments
from .spectral import gram_root

# An entry of A up to this is taken for no coupling. Set by hand; a larger value costs accuracy.
_UNCOUPLED = 1e-13
# Two halves of density terms that agree to this are taken for one ket. Set by hand; a larger value
# costs accuracy, and a smaller one sends more states to Fock form.
_SAME_KET = 1e-12
# The Gaussians serve as a basis at once if no squared pivot of their Gram matrix is below this. Set
# by hand; a smaller value costs digits.
_WELL_APART = 1e-7
# If one is, photon numbers are used instead, up to this many amplitudes. Set by hand; a larger
# value costs time, and a smaller one digits, which are warned of.
_FEW_AMPLITUDES = 1 << 16
# Squeezing is undone only if tanh 2r is above this. Set by hand; a wrong value costs only time.
_WORTH_UNSQUEEZING = 0.05


class _Coordinates(NamedTuple):
    """Some Gaussians, in an orthonormal basis of their span."""

    columns: Array  # (basis states, Gaussians), each of unit norm
    log_norms: np.ndarray  # of each Gaussian, with its constant c left out
    smallest_pivot: float  # squared; near 0 if the Gaussians are nearly dependent


class _Expansion(NamedTuple):
    """Some states in one basis, as `kets_of` returns them, and that basis's smallest pivot."""

    kets: list[Array]
    smallest_pivot: float


def _factorises(table: Gaussians, parts: Sequence[Labels]) -> bool:
    """Whether each Gaussian is a product over the parts and, as one more, the other variables."""
    part_indices = np.array([_part_of(variable, parts) for variable in table.variables])
    is_across_parts = part_indices[:, None] != part_indices
    if not is_across_parts.any():
        return True
    if xp.traced(table.A):
        return False  # A coupling that is zero may still have a derivative.
    return bool(np.abs(table.A[..., is_across_parts]).max() <= _UNCOUPLED)


def _part_of(variable: Label, parts: Sequence[Labels]) -> int:
    """Return the index of the part that has a variable, or −1."""
    return next((index for index, part in enumerate(parts) if variable in part), -1)


def _coordinates(table: Gaussians, weights: Weights, limits: Limits) -> _Coordinates:
    """Find the coordinates of some Gaussians. `weights` are those of their environment, if any."""
    table = replace(table, c=np.zeros((1, len(table)), complex))
    one_row_each = Register.superposition(np.ones((1, len(table))), limits)
    log_norms = log_term_norms(State(table, one_row_each, environment=weights))

    # Equal Gaussians make one class, and share a column. Otherwise G would be singular.
    classes = (
        coinciding_classes(with_shared_quadratics(table)) if table.variables else 0 * table.group
    )
    if classes is None:
        classes = counting(len(table))
    distinct = representatives(classes, classes.max() + 1)
    limits.require_entries(4 * len(distinct) ** 2, "Use a state with fewer terms.")

    kets = Kets(table.scaled(-log_norms), (), distinct, np.zeros(len(distinct), np.intp))
    identity = np.eye(len(distinct), dtype=complex)[None]
    (gram,) = gram_apply(kets, kets, identity, [Polynomial.constant()], weights, limits)
    columns, smallest_pivot = gram_root(gram[0])
    return _Coordinates(xp.take(columns, classes, 1), log_norms[0], smallest_pivot)


def _kets_and_bras(table: Gaussians, modes: Labels) -> Gaussians:
    """List the g of each density term exp(c) |g><h|, and then the h of each, all as kets."""
    bra_sides = table.restricted(bras(modes)).conj()
    bra_sides = bra_sides.renamed(dict(zip(bras(modes), modes, strict=True)))
    halves = Gaussians.joined([table.restricted(modes), bra_sides])
    return with_shared_quadratics(replace(halves, c=0 * halves.c), _SAME_KET)


def as_kets(state: State) -> State | None:
    """Write a density operator whose terms are |g><h| as an ensemble of kets. None if it is not.

    Over the distinct unit Gaussians g_i and the register's basis states a, the operator is
    ρ = Σ M_ia,jb |g_i, a><g_j, b|. Each row k of a root M* = C†C gives one ket, Σ C_k,ia |g_i, a>.
    """
    if not state.density:
        return state
    state = merged(state)
    modes = state.modes
    table = state.gaussians
    if state.generating or (modes and (table.traced or not _factorises(table, [modes]))):
        return None
    wires = (*state.qubits, *state.fock_modes)
    rows = state.register.unpin(both_sides(wires)).summed().ending_with(both_sides(wires))
    halves = _kets_and_bras(table, modes)
    # `log_term_norms` reads only the Gaussians, so it does not matter that the rows are not theirs.
    log_norms = log_term_norms(State(halves, rows))[0]
    classes = coinciding_classes(halves, _SAME_KET) if modes else 0 * halves.group
    if classes is None:
        # No two halves were found equal, though in a positive operator some bra equals some ket.
        return None
    count = int(classes.max()) + 1
    width = prod(rows.sizes(wires))
    state.limits.require_entries((count * width) ** 2, "Use fewer wires, or fewer photons.")

    # Each row of the register adds to the block (i, j) of M.
    ket_halves = rows.term
    bra_halves = len(table) + rows.term
    factors = xp.exp(xp.take(table.c, rows.term, 1) + log_norms[ket_halves] + log_norms[bra_halves])
    block_of_row = classes[ket_halves] * count + classes[bra_halves]
    blocks = xp.segment_sum(rows.amplitudes[:, :, 0] * factors[..., None], block_of_row, count**2)
    matrix = blocks.reshape(count, count, width, width).swapaxes(1, 2).reshape(count * width, -1)
    ensemble, _ = gram_root(xp.conj(matrix))
    amplitudes = ensemble.reshape(1, -1, count, width).swapaxes(1, 2)

    levels = {mode: rows.levels[mode] for mode in state.fock_modes}
    no_bits = np.zeros((count, 0), np.uint8)
    register = Register(counting(count), (), no_bits, wires, amplitudes, state.limits, levels)
    gaussians = halves.scaled(-log_norms[None]).select(representatives(classes, count))
    return replace(state, gaussians=gaussians, register=register, density=False, weighted=True)


def centred_and_unsqueezed(states: Sequence[State], modes: Labels) -> list[State]:
    """Undo the first state's mean and squeezing, mode by mode, by the same gates on every state."""
    for mode in modes:
        if mode in states[0].modes:
            states = _centred_on_mode(states, mode)
    return list(states)


def _centred_on_mode(states: Sequence[State], mode: Label) -> list[State]:
    """Undo the first state's mean on one mode, and its squeezing if that saves levels."""
    reference = states[0]
    moments = ladder_moments(reference, (mode,), ErrorEstimates())
    mean, anomalous, photons = (concrete_value(moment).item() for moment in moments)
    # For a squeezed thermal state, −<a²>/(<n> + 1/2) about the mean is exp(iφ) tanh 2r.
    ratio = -anomalous / (photons.real + 0.5)
    centring = PlacedMap.of(Displace(np.array([[-mean]])), (mode,))

    # One Gaussian among several may be squeezed the other way, so only follow a common squeezing.
    if abs(ratio) > _WORTH_UNSQUEEZING and reference.gaussians.A.shape[1] == 1:
        r = np.full((1, 1, 1), 0.5 * np.arctanh(abs(ratio)))
        phi = np.full((1, 1, 1), np.angle(ratio))
        unsqueezing = PlacedMap.of(gates.squeezing(-r, phi), (mode,))
        unsqueezed = [GaussianGate(((centring, unsqueezing),)).apply(state) for state in states]
        if likely_levels(unsqueezed[0], mode) <= likely_levels(reference, mode):
            return unsqueezed
    return [GaussianGate(((centring,),)).apply(state) for state in states]


def _in_matching_forms(states: Sequence[State]) -> list[State]:
    """Hold each mode in the same form in both states, if there are two."""
    return list(in_one_form(states[0], states[1])) if len(states) == 2 else list(states)


def kets_of(
    states: Sequence[State], parts: Sequence[Labels], estimates: ErrorEstimates
) -> list[Array]:
    """Write one or two states as ensembles of kets, with unit trace, in one orthonormal basis.

    The parts must hold all of the states' wires. Each result has one axis for its kets, and then
    one for the basis of each part.
    """
    states = _in_matching_forms(states)
    modes = tuple({mode: None for state in states for mode in state.modes})
    expansion = _expand_if_products(states, parts)
    if expansion is not None and expansion.smallest_pivot > _WELL_APART:
        return expansion.kets

    # The root of a Gram matrix has half its digits, so nearly equal Gaussians are better written
    # in photon numbers, unless those are too many.
    states = centred_and_unsqueezed(states, modes)
    amplitude_count = prod(likely_levels(states[0], mode) for mode in modes)
    if expansion is not None and amplitude_count > _FEW_AMPLITUDES:
        # After centring, the overlaps have less rounding.
        expansion = _expand_if_products(states, parts) or expansion
        exponent = max(float(np.abs(concrete_value(state.gaussians.c)).max()) for state in states)
        rounding = EPSILON * (1 + exponent)
        error = rounding / max(expansion.smallest_pivot, rounding) ** 0.5
        estimates.add_rounding(error, Cause.CANCELLATION)
        return expansion.kets

    states = _in_matching_forms([merged(in_fock_form(s, modes, whole=True)) for s in states])
    # With no Gaussian modes left, `as_kets` cannot fail.
    return _expand([as_kets(state) for state in states], parts).kets  # type: ignore[misc]


def _expand_if_products(states: Sequence[State], parts: Sequence[Labels]) -> _Expansion | None:
    """Expand the states in their own Gaussians, or return None unless all of those factorise."""
    ensembles = []
    for state in states:
        kets = as_kets(state)
        if kets is None or kets.generating or not _factorises(kets.gaussians, parts):
            return None
        ensembles.append(kets)
    return _expand(ensembles, parts)


def _expand(states: Sequence[State], parts: Sequence[Labels]) -> _Expansion:
    """Expand kets whose Gaussians factorise, in the span of all their factors on each part."""
    modes = {mode for state in states for mode in state.modes}
    bases = []
    for part in parts:
        part_modes = tuple(wire for wire in part if wire in modes)
        factors = Gaussians.joined([state.gaussians.restricted(part_modes) for state in states])
        bases.append(_coordinates(factors, {}, states[0].limits))

    discrete_parts = [without(part, modes) for part in parts]
    kets = []
    start = 0
    for state in states:
        terms = slice(start, start + len(state.gaussians))
        kets.append(_kets_in_bases(state, bases, terms, discrete_parts, states[0].limits))
        start = terms.stop
    return _Expansion(kets, min(1.0, *(basis.smallest_pivot for basis in bases)))


def _kets_in_bases(
    state: State,
    bases: Sequence[_Coordinates],
    terms: slice,
    discrete_parts: Sequence[Labels],
    limits: Limits,
) -> Array:
    """Sum one state's rows, each the outer product of its amplitudes and all its coordinates.

    Args:
        state: A ket, which may have an ensemble and an environment.
        bases: The coordinates on each part's Gaussian modes.
        terms: Where this state's Gaussians are among the columns of those.
        discrete_parts: Each part's qubits and modes in Fock form.
        limits: The limits on the size of an array.
    """
    table = state.gaussians
    discrete_wires = tuple(wire for wires in discrete_parts for wire in wires)
    rows = state.register.unpin(discrete_wires).summed().ending_with(discrete_wires)
    environment = _coordinates(
        table.restricted(tuple(state.environment)), state.environment, limits
    )

    # The coordinates on the modes, as (Gaussians, the product of the parts' basis states).
    on_modes = np.ones((len(table), 1))
    log_weights = table.c[0] + environment.log_norms
    for basis in bases:
        on_part = xp.transposed(basis.columns[:, terms])
        on_modes = (on_modes[:, :, None] * on_part[:, None]).reshape(len(table), -1)
        log_weights = log_weights + basis.log_norms[terms]
    vector_count = rows.ensemble * rows.width * environment.columns.shape[0]
    limits.require_entries(vector_count * max(on_modes.shape[1], len(rows)))

    # A common factor is taken out against overflow. The result is normalised anyway.
    term_weights = xp.exp(log_weights - concrete_value(log_weights).real.max())
    on_environment = xp.take(environment.columns * term_weights, rows.term, 1)
    # The axes are (environment, ensemble · width, rows), and the product sums over the rows.
    weights = on_environment[:, None] * xp.transposed(rows.amplitudes[0].reshape(len(rows), -1))
    kets = weights.reshape(-1, len(rows)) @ xp.take(on_modes, rows.term, 0)

    # Join each part's discrete axis with its Gaussian one.
    discrete_sizes = [prod(rows.sizes(wires)) for wires in discrete_parts]
    gaussian_sizes = [basis.columns.shape[0] for basis in bases]
    kets = kets.reshape(-1, *discrete_sizes, *gaussian_sizes)
    axes = [0]
    for part in range(len(bases)):
        axes += [1 + part, 1 + len(bases) + part]
    kets = kets.transpose(tuple(axes))
    kets = kets.reshape(kets.shape[0], *np.multiply(discrete_sizes, gaussian_sizes).tolist())
    return kets / xp.sqrt(xp.real(kets * xp.conj(kets)).sum())
