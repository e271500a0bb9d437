"""A master equation whose qubits flip, in Gaussian form: a sum over the times of their jumps."""

from dataclasses import replace

import numpy as np

from ... import xp
from ...evolution.clocks import require_few_clocks
from ...evolution.derivatives.perturbation import perturbed_generator
from ...evolution.gaussian.jump_quadrature import JumpQuadrature, Terms, log_norms_of
from ...evolution.gaussian.qubit_flips import QubitFlips
from ...evolution.generator import Generator
from ...evolution.integrate import on_forward_clock
from ...fock.axes import known
from ...gaussian.table import Gaussians
from ...gaussian.taylor import generating_labels
from ...readout.expectations import Readout
from ...runtime.error_estimates import Cause, ErrorEstimates
from ...runtime.indexing import counting
from ...runtime.labels import Labels, both_sides
from ...state.model import State
from ...state.register import Register
from ...xp import Array
from ..base import Conditions, evaluate_conditions

# A term with a held variable has a norm once that is scaled by this, which bounds each coefficient.
_HELD_RADIUS = 0.5
_LEFT_OUT = 0.8  # of the error that is allowed, for whole sequences of jumps
_FINEST_CUT = 1e-30  # the rounding of the terms is far above it


def _multipliers(state: State, rows: Register) -> np.ndarray:
    """For each row, a bound on the factor by which its trace norm exceeds its Gaussian's."""
    sizes = np.linalg.norm(known(rows.amplitudes), axis=(2, 3)).max(0) * rows.width**0.25
    for group in state.generating:
        weights = 1.0 if group.weights is None else np.abs(known(group.weights)).sum()
        sizes = sizes * weights * _HELD_RADIUS ** -sum(group.orders)
    # A row with no weight may still have a derivative.
    return np.asarray(sizes + sizes.max() * xp.traced(rows.amplitudes))


def with_jumps(
    state: State, generator: Generator, qubits: Labels, time: Array, conditions: Conditions
) -> State:
    """For a density operator, and a generator that has `QubitFlips`."""
    sides, limits = both_sides(qubits), state.limits
    count = max(state.batch, generator.batch, time.shape[0])
    require_few_clocks(generator, time, limits)
    given, signed = generator, known(time)
    generator, time, _ = on_forward_clock(generator, time, 1)
    flips = QubitFlips.of(generator, qubits)
    assert flips is not None
    times = JumpQuadrature(flips, qubits, xp.broadcast(time, (count,)), counting(count), limits)
    if state.gaussians.traced or xp.traced(time, *generator.arrays):
        gaussian = perturbed_generator(
            replace(given, jumps=flips.gaussian.jumps), float(signed.max()) or np.inf
        )
        probe = QubitFlips(on_forward_clock(gaussian, signed, 1)[0], flips.untraced_flips)
        times.probe = replace(times, flips=probe, time=known(times.time))
    table = state.gaussians.including(both_sides(generator.wires[len(qubits) :]))
    radii = np.where(
        [v in generating_labels(state.generating) for v in table.variables], _HELD_RADIUS, 1.0
    )
    register, passed = state.register.pin(sides), np.ones(1, bool)
    if conditions:
        register, passed = evaluate_conditions(register, conditions)
    multipliers, places = _multipliers(state, register), [register.pinned.index(q) for q in sides]
    trace = float(np.abs(Readout(state.map_arrays(known)).norm).min())
    bits, longest = register.bits_of(sides), float(known(time).max())
    # With no time at all, a jump still has a derivative by the time.
    horizon = longest or (xp.traced(time) and 1e-3 / float(generator.slowest_damping.min()))
    starts = np.unique(bits[passed & np.ones(len(bits), bool)], axis=0)
    allowed = (
        trace * max(limits.truncation_tol, 0.8 * limits.tol, _FINEST_CUT) / max(len(starts), 1)
    )
    tables, parts, error, rounding = (
        [table],
        [register.where(~passed)] * (not passed.all()),
        0.0,
        0.0,
    )

    def add(rows: Register, terms: Terms, pattern: tuple[int, ...]) -> None:
        nodes, first = terms.weights.shape[1], sum(map(len, tables))
        limits.require_terms(first + len(terms.table), density=True)
        node, row = np.divmod(np.arange(nodes * len(rows)), len(rows))
        own = rows.bits[row]
        own[:, places] = pattern
        amplitudes = (
            xp.take(rows.amplitudes, row, 1) * xp.take(terms.weights + 0j, node, 1)[..., None, None]
        )
        parts.append(
            rows.with_rows(
                first + node * (len(terms.table) // nodes) + rows.term[row], own, amplitudes
            )
        )
        tables.append(terms.table)

    for start in starts:
        is_own = passed & (bits == start).all(1)
        block = state.with_parts(table, register.where(is_own)).pruned()
        own, rows = block.gaussians, block.register
        sizes = np.bincount(rows.term, multipliers[is_own], len(own))
        logs = log_norms_of(own, radii)
        weight = float(np.exp(logs).max(0) @ sizes) + 1e-300
        (alone, *others), left_out = flips.sequences(
            tuple(start.tolist()), horizon, _LEFT_OUT * allowed / weight
        )
        add(rows, times.unjumped(own, alone), alone.patterns[0])
        error += weight * left_out
        for sequence in reversed(others):  # the longest is the likeliest to be refused
            found, bound, noise = times.summed(
                own, sizes, radii, sequence, (allowed - weight * left_out) / len(others)
            )
            error, rounding = error + bound, rounding + noise
            for terms in found:
                add(rows, terms, sequence.patterns[-1])
    (estimates := ErrorEstimates()).add_rounding(rounding / trace, Cause.BRIGHTNESS)
    after = state.with_parts(Gaussians.joined(tables), Register.stacked(parts)).pruned()
    # The quadrature's error follows from the integrand's size on ellipses that are only sampled.
    record = state.error.adding(trace_norm=error, is_proven=False).with_estimates(estimates.found)
    return replace(after, weighted=True, error=record)
