"""A master equation whose qubits flip, in Gaussian form: a sum over the times of their jumps.

The density operator is divided into blocks |s⟩⟨s'| of the evolving qubits. From each block,
`evolution/gaussian/qubit_flips.py` lists the likely sequences of jumps, and `jump_quadrature.py`
integrates over their times. Each node of that quadrature adds a copy of the block's rows, with
evolved Gaussians, the node's weight, and the bits that the jumps have led to.

The allowed error, in the trace norm, is shared equally among the blocks. Within a block, most of it
may go to the sequences that are left out, and the remainder is shared among the integrals.
"""

from dataclasses import replace

import numpy as np

from ... import xp
from ...evolution.clocks import require_few_clocks
from ...evolution.derivatives.perturbation import perturbed_generator
from ...evolution.gaussian.jump_panels import log_norms_of
from ...evolution.gaussian.jump_quadrature import JumpQuadrature, NodeTerms
from ...evolution.gaussian.qubit_flips import Pattern, QubitFlips
from ...evolution.generator import Generator
from ...evolution.integrate import on_forward_clock
from ...fock.axes import concrete_value
from ...gaussian.table import Gaussians
from ...gaussian.taylor import generating_labels
from ...readout.expectations import Readout
from ...runtime.error_estimates import Cause, ErrorEstimates
from ...runtime.indexing import counting
from ...runtime.labels import Labels, both_sides
from ...runtime.limits import Limits
from ...state.model import State
from ...state.register import Register
from ...xp import Array
from ..base import Conditions, evaluate_conditions

# A term with a generating variable has a finite norm once that variable is scaled by this radius r.
# By Cauchy's estimate, its n-th Taylor coefficient is at most that norm over rⁿ. The radius is set
# by hand, and a poor one loosens the estimate, which costs terms.
_GENERATING_RADIUS = 0.5
# The share of `tol` that one evolution may use. It is set by hand, and a smaller one costs terms.
_SHARE_OF_TOL = 0.8
# The share of a block's error that may go to whole sequences of jumps that are left out. It is set
# by hand, and changes only the cost.
_SHARE_OF_OMITTED = 0.8
# No smaller error is ever asked for, since the rounding of the terms is far above it.
_FINEST_TOLERANCE = 1e-30
# An evolution of no duration still has a derivative by its time, to which a jump contributes. Its
# jumps are listed as if it took this many lifetimes. It is set by hand, and more would cost terms.
_LIFETIMES_OF_AN_INSTANT = 1e-3


def with_jumps(
    state: State, generator: Generator, qubits: Labels, time: Array, conditions: Conditions
) -> State:
    """Evolve a density operator in Gaussian form, under a generator that has `QubitFlips`.

    Args:
        state: The density operator.
        generator: Its wires are the `qubits` and then the modes.
        qubits: Its qubits.
        time: (batch,) or (1,).
        conditions: The rows that fail these classical conditions are left as they are.
    """
    limits = state.limits
    quadrature = _quadrature_for(state, generator, qubits, time)
    horizon = _horizon(generator, time)

    table = state.gaussians.including(both_sides(generator.wires[len(qubits) :]))
    generating = generating_labels(state.generating)
    radii = np.where([label in generating for label in table.variables], _GENERATING_RADIUS, 1.0)
    sides = both_sides(qubits)
    register = state.register.pin(sides)
    passes = np.ones(1, bool)
    if conditions:
        register, passes = evaluate_conditions(register, conditions)
    row_multipliers = _multipliers(state, register)
    bits = register.bits_of(sides)
    starts = np.unique(bits[passes & np.ones(len(bits), bool)], axis=0)

    trace = float(np.abs(Readout(state.map_arrays(concrete_value)).norm).min())
    tolerance = max(limits.truncation_tol, _SHARE_OF_TOL * limits.tol, _FINEST_TOLERANCE)
    allowed_per_block = trace * tolerance / max(len(starts), 1)

    total = _SumOverJumps(quadrature, table, [register.pinned.index(q) for q in sides], radii)
    if not passes.all():
        total.registers.append(register.where(~passes))
    for start in starts:
        is_in_block = passes & (bits == start).all(1)
        block = state.with_parts(table, register.where(is_in_block)).pruned()
        pattern = tuple(start.tolist())
        total.add_block(block, row_multipliers[is_in_block], pattern, horizon, allowed_per_block)

    estimates = ErrorEstimates()
    estimates.add_rounding(total.rounding / trace, Cause.BRIGHTNESS)
    after = state.with_parts(Gaussians.joined(total.tables), Register.stacked(total.registers))
    # The quadrature's error follows from the integrand's size on ellipses that are only sampled.
    record = state.error.adding(trace_norm=total.error, is_proven=False)
    return replace(after.pruned(), weighted=True, error=record.with_estimates(estimates.found))


def _quadrature_for(
    state: State, generator: Generator, qubits: Labels, time: Array
) -> JumpQuadrature:
    """Set up the integrals on a clock that runs forwards, with a perturbed copy if it is needed."""
    batch = max(state.batch, generator.batch, time.shape[0])
    require_few_clocks(generator, time, state.limits)
    signed_time = concrete_value(time)
    forward, duration, _ = on_forward_clock(generator, time, 1)
    flips = QubitFlips.of(forward, qubits)
    assert flips is not None
    durations = xp.broadcast(duration, (batch,))
    quadrature = JumpQuadrature(flips, qubits, durations, counting(batch), state.limits)

    if state.gaussians.traced or xp.traced(duration, *forward.arrays):
        # The copy is made from the given generator, because a change of clock forgets how the
        # drive's coefficients vary with their parameters.
        gaussian_part = replace(generator, jumps=flips.gaussian.jumps)
        perturbed = perturbed_generator(gaussian_part, float(signed_time.max()) or np.inf)
        perturbed, _, _ = on_forward_clock(perturbed, signed_time, 1)
        perturbed_flips = QubitFlips(perturbed, flips.untraced_flips)
        quadrature.perturbed_copy = replace(
            quadrature, flips=perturbed_flips, time=concrete_value(durations)
        )
    return quadrature


def _horizon(generator: Generator, time: Array) -> float:
    """Return the duration for which the likely sequences of jumps are listed."""
    longest = float(np.abs(concrete_value(time)).max())
    if longest == 0 and xp.traced(time):
        return _LIFETIMES_OF_AN_INSTANT / float(generator.slowest_damping.min())
    return longest


def _multipliers(state: State, rows: Register) -> np.ndarray:
    """Bound, for each row, the factor by which its trace norm exceeds that of its Gaussian."""
    # The amplitudes are a d × d matrix with d² = width, whose trace norm is at most √d times its
    # Frobenius norm.
    bounds = np.linalg.norm(concrete_value(rows.amplitudes), axis=(2, 3)).max(0) * rows.width**0.25
    for group in state.generating:
        weights = 1.0 if group.weights is None else np.abs(concrete_value(group.weights)).sum()
        bounds = bounds * weights * _GENERATING_RADIUS ** -sum(group.orders)
    if xp.traced(rows.amplitudes):
        # A row with no weight may still have a derivative.
        bounds = bounds + bounds.max()
    return np.asarray(bounds)


class _SumOverJumps:
    """Collects the terms and the rows of the evolved state, with their errors in the trace norm.

    Args:
        quadrature: Takes the integrals.
        table: The terms before the evolution. They come first, for the rows that do not evolve.
        bit_columns: Where the rows have the evolving qubits' bits, of the ket and then of the bra.
        radii: (variables,), by which each variable is scaled when a norm is taken.
    """

    def __init__(
        self,
        quadrature: JumpQuadrature,
        table: Gaussians,
        bit_columns: list[int],
        radii: np.ndarray,
    ) -> None:
        self._quadrature = quadrature
        self._limits: Limits = quadrature.limits
        self._bit_columns = bit_columns
        self._radii = radii
        self.tables = [table]
        self.registers: list[Register] = []
        self.error = 0.0
        self.rounding = 0.0

    def add_block(
        self,
        block: State,
        row_multipliers: np.ndarray,
        pattern: Pattern,
        horizon: float,
        allowed: float,
    ) -> None:
        """Add all that one block evolves into.

        Args:
            block: The rows that have the bits `pattern`, and their terms.
            row_multipliers: The `_multipliers` of those rows.
            pattern: The block's bits.
            horizon: The time within which the jumps can happen.
            allowed: The error in the trace norm.
        """
        quadrature = self._quadrature
        table = block.gaussians
        rows = block.register
        multipliers = np.bincount(rows.term, row_multipliers, len(table))
        block_norm = float(np.exp(log_norms_of(table, self._radii)).max(0) @ multipliers) + 1e-300
        sequences, omitted_share = quadrature.flips.sequences(
            pattern, horizon, _SHARE_OF_OMITTED * allowed / block_norm
        )
        no_jump, *with_some_jump = sequences
        self._add(rows, quadrature.without_jumps(table, no_jump), pattern)
        omitted = block_norm * omitted_share
        self.error += omitted

        # The longest sequences go first, since they are the likeliest to be refused.
        for sequence in reversed(with_some_jump):
            node_terms, error, rounding = quadrature.integrated(
                table, multipliers, self._radii, sequence, (allowed - omitted) / len(with_some_jump)
            )
            self.error += error
            self.rounding += rounding
            for terms in node_terms:
                self._add(rows, terms, sequence.patterns[-1])

    def _add(self, rows: Register, terms: NodeTerms, pattern: Pattern) -> None:
        """Add a copy of the rows for each node, with its terms, its weight and the final bits."""
        node_count = terms.weights.shape[1]
        earlier_terms = sum(map(len, self.tables))
        self._limits.require_terms(earlier_terms + len(terms.table), density=True)
        node, row = np.divmod(np.arange(node_count * len(rows)), len(rows))
        bits = rows.bits[row]
        bits[:, self._bit_columns] = pattern
        amplitudes = xp.take(rows.amplitudes, row, 1)
        amplitudes = amplitudes * xp.take(terms.weights + 0j, node, 1)[..., None, None]
        terms_per_node = len(terms.table) // node_count
        term = earlier_terms + node * terms_per_node + rows.term[row]
        self.registers.append(rows.with_rows(term, bits, amplitudes))
        self.tables.append(terms.table)
