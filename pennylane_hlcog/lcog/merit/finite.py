"""A state as a few kets in a finite orthonormal basis.

The basis is made of its own Gaussians if they factorise, so that brightness costs nothing.
Otherwise it is photon numbers, counted from the state's own mean and squeezing.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from .. import xp
from ..fock.axes import known
from ..gaussian import gates
from ..gaussian.maps import Displace, PlacedMap
from ..gaussian.polynomial import Polynomial
from ..gaussian.table import Gaussians
from ..instructions.gates.gaussian_gate import GaussianGate
from ..overlaps.matrix_elements import Kets, gram_apply
from ..overlaps.pair_formula import Weights
from ..runtime.error_estimates import EPSILON, Cause, ErrorEstimates
from ..runtime.indexing import counting, representatives
from ..runtime.labels import Labels, both_sides, bras, without
from ..runtime.limits import Limits
from ..state.conversion import in_fock_form, in_one_form, likely_levels
from ..state.merge import coinciding, merged, with_shared_quadratics
from ..state.model import State
from ..state.norms import log_sizes
from ..state.register import Register
from ..xp import Array
from .moments import ladder_moments
from .spectral import root

_UNCOUPLED, _WELL_APART = 1e-13, 1e-7
_FEW_AMPLITUDES = 1 << 16


def factorises(table: Gaussians, parts: Sequence[Labels]) -> bool:
    side = np.array([next((k for k, p in enumerate(parts) if v in p), -1) for v in table.variables])
    crossing = side[:, None] != side
    if not crossing.any():
        return True
    # A coupling that is zero may still have a derivative.
    return not xp.traced(table.A) and bool(np.abs(table.A[..., crossing]).max() <= _UNCOUPLED)


def _coordinates(
    table: Gaussians, weights: Weights, limits: Limits
) -> tuple[Array, np.ndarray, float]:
    """Each Gaussian as a unit column, the log of its norm without c, and the smallest pivot."""
    plain = replace(table, c=np.zeros((1, len(table)), complex))
    state = State(
        plain, Register.superposition(np.ones((1, len(table))), limits), environment=weights
    )
    sizes = log_sizes(state)
    classes = coinciding(with_shared_quadratics(plain)) if table.variables else 0 * table.group
    classes = counting(len(table)) if classes is None else classes
    own = representatives(classes, classes.max() + 1)
    limits.require_entries(4 * len(own) ** 2, "Use a state with fewer terms.")
    kets = Kets(plain.scaled(-sizes), (), own, np.zeros(len(own), np.intp))
    columns = np.eye(len(own), dtype=complex)[None]
    (gram,) = gram_apply(kets, kets, columns, [Polynomial.constant()], weights, limits)
    rows, smallest = root(gram[0])
    return xp.take(rows, classes, 1), sizes[0], smallest


def as_kets(state: State) -> State | None:
    """A density operator whose terms are |g><h|, as a mixture of kets; None if it is not."""
    if not state.density:
        return state
    state = merged(state)
    modes, table = state.modes, state.gaussians
    if state.generating or (modes and (table.traced or not factorises(table, [modes]))):
        return None
    wires = (*state.qubits, *state.fock_modes)
    rows = state.register.unpin(both_sides(wires)).summed().ending_with(both_sides(wires))
    mirrored = (
        table.restricted(bras(modes)).conj().renamed(dict(zip(bras(modes), modes, strict=True)))
    )
    halves = Gaussians.joined([table.restricted(modes), mirrored])
    halves = with_shared_quadratics(replace(halves, c=0 * halves.c), 1e-12)
    sizes = log_sizes(State(halves, rows))[0]
    classes = coinciding(halves, 1e-12) if modes else 0 * halves.group
    if classes is None:
        return None
    count, width = int(classes.max()) + 1, prod(rows.sizes(wires))
    state.limits.require_entries((count * width) ** 2, "Use fewer wires, or fewer photons.")
    ket, bra = rows.term, len(table) + rows.term
    factors = xp.exp(xp.take(table.c, rows.term, 1) + sizes[ket] + sizes[bra])
    blocks = xp.segment_sum(
        rows.amplitudes[:, :, 0] * factors[..., None], classes[ket] * count + classes[bra], count**2
    )
    matrix = blocks.reshape(count, count, width, width).swapaxes(1, 2).reshape(count * width, -1)
    members = root(xp.conj(matrix))[0].reshape(1, -1, count, width).swapaxes(1, 2)
    levels = {mode: rows.levels[mode] for mode in state.fock_modes}
    register = Register(
        counting(count), (), np.zeros((count, 0), np.uint8), wires, members, state.limits, levels
    )
    own = representatives(classes, count)
    return replace(
        state,
        gaussians=halves.scaled(-sizes[None]).select(own),
        register=register,
        density=False,
        weighted=True,
    )


def in_own_frame(states: Sequence[State], modes: Labels) -> list[State]:
    """Undo the first state's mean and squeezing, mode by mode."""
    for mode in (m for m in modes if m in states[0].modes):
        mean, square, photons = (
            known(x).item() for x in ladder_moments(states[0], (mode,), ErrorEstimates())
        )
        ratio = -square / (photons.real + 0.5)
        r, phi = (np.full((1, 1, 1), x) for x in (0.5 * np.arctanh(abs(ratio)), np.angle(ratio)))
        steps = [PlacedMap.of(Displace(np.array([[-mean]])), (mode,))]
        # One Gaussian among several may be squeezed the other way, so only follow a common one.
        if abs(ratio) > 0.05 and states[0].gaussians.A.shape[1] == 1:
            steps.append(PlacedMap.of(gates.squeezing(-r, phi), (mode,)))
        moved = [GaussianGate((tuple(steps),)).apply(state) for state in states]
        if len(steps) > 1 and likely_levels(moved[0], mode) > likely_levels(states[0], mode):
            moved = [GaussianGate(((steps[0],),)).apply(state) for state in states]
        states = moved
    return list(states)


def kets_of(
    states: Sequence[State], parts: Sequence[Labels], estimates: ErrorEstimates
) -> list[Array]:
    """For one member of each: (kets, the size of each part...), with unit trace and one basis.

    The parts hold all of the states' wires.
    """
    states = list(in_one_form(states[0], states[1])) if len(states) == 2 else list(states)
    modes = tuple({mode: None for state in states for mode in state.modes})
    if (found := _in_own_gaussians(states, parts)) is not None and found[1] > _WELL_APART:
        return found[0]
    # The root of a Gram matrix has half its digits, so near twins are better in photon numbers.
    states = in_own_frame(states, modes)
    size = prod(likely_levels(states[0], mode) for mode in modes)
    if found is not None and size > _FEW_AMPLITUDES:
        kets, smallest = _in_own_gaussians(states, parts) or found
        rounding = EPSILON * (1 + max(float(np.abs(known(s.gaussians.c)).max()) for s in states))
        estimates.add_rounding(rounding / max(smallest, rounding) ** 0.5, Cause.CANCELLATION)
        return kets
    states = [merged(in_fock_form(state, modes, whole=True)) for state in states]
    states = list(in_one_form(states[0], states[1])) if len(states) == 2 else states
    return _in_their_gaussians([as_kets(state) for state in states], parts)[0]  # type: ignore[misc]


def _in_own_gaussians(
    states: Sequence[State], parts: Sequence[Labels]
) -> tuple[list[Array], float] | None:
    pure = [as_kets(state) for state in states]
    if all(s is not None and not s.generating and factorises(s.gaussians, parts) for s in pure):
        return _in_their_gaussians(pure, parts)  # type: ignore[arg-type]
    return None


def _in_their_gaussians(
    states: Sequence[State], parts: Sequence[Labels]
) -> tuple[list[Array], float]:
    limits, bases, smallest = states[0].limits, [], 1.0
    modes = {mode for state in states for mode in state.modes}
    for part in parts:
        own = tuple(wire for wire in part if wire in modes)
        table = Gaussians.joined([state.gaussians.restricted(own) for state in states])
        *basis, pivot = _coordinates(table, {}, limits)
        bases.append(basis)
        smallest = min(smallest, pivot)
    results, start = [], 0
    for state in states:
        table, free = state.gaussians, [without(part, modes) for part in parts]
        order = tuple(wire for wires in free for wire in wires)
        rows = state.register.unpin(order).summed().ending_with(order)
        outer, logs, _ = _coordinates(
            table.restricted(tuple(state.environment)), state.environment, limits
        )
        logs, inner = table.c[0] + logs, np.ones((len(table), 1))
        for columns, sizes in bases:
            span = slice(start, start + len(table))
            inner = (inner[:, :, None] * xp.transposed(columns[:, span])[:, None]).reshape(
                len(table), -1
            )
            logs = logs + sizes[span]
        limits.require_entries(
            rows.ensemble * rows.width * outer.shape[0] * max(inner.shape[1], len(rows))
        )
        outer = xp.take(outer * xp.exp(logs - known(logs).real.max()), rows.term, 1)
        weights = outer[:, None] * xp.transposed(rows.amplitudes[0].reshape(len(rows), -1))
        x = weights.reshape(-1, len(rows)) @ xp.take(inner, rows.term, 0)
        sizes = (
            [prod(rows.sizes(wires)) for wires in free],
            [columns.shape[0] for columns, _ in bases],
        )
        x = x.reshape(-1, *sizes[0], *sizes[1])
        x = x.transpose(
            (0, *(1 + k + side * len(parts) for k in range(len(parts)) for side in (0, 1)))
        )
        x = x.reshape(x.shape[0], *np.multiply(*sizes).tolist())
        results.append(x / xp.sqrt(xp.real(x * xp.conj(x)).sum()))
        start += len(table)
    return results, smallest
