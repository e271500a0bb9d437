"""The integral over the times of some jumps, as a sum of Gaussians with an estimate of its error.

One term of the Dyson series in `qubit_flips.py` is

    amplitudes · ∫ Φ_n(T, t_n) ... Φ_1(t_2, t_1) Φ_0(t_1, 0) ρ dt_1 ... dt_n,

over 0 < t_1 < ... < t_n < T, where Φ_k is the Gaussian map of the qubits' block after k jumps. If ρ
is a Gaussian exp(c + b·z + z·A·z/2), then so is the integrand. Gauss's rule turns the integral into
a weighted sum of Gaussians, which become terms of the state.

The integrand may cross many of its own widths as a jump's time varies, and so need many nodes. But
its parameters A, b and c are smooth in those times, however bright it is. So the maps are only
computed at a few sample times, and the parameters at the nodes are interpolated.

Time is divided at some *breaks* into *panels*, and a *cell* says which panel each jump lies in.
`jump_panels.py` chooses the panels, the samples and the nodes. A block |s⟩⟨s'| of the qubits is
named by its *pattern*, the bits s and then s'. The *amplitudes* are the matrix elements of the
jumps, one on the ket and one on the bra for each.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from ... import xp
from ...fock.axes import contracted
from ...gaussian.linalg import gauss_rule
from ...gaussian.maps import GaussianMap
from ...gaussian.table import Gaussians
from ...runtime import interrupts
from ...runtime.error_estimates import WARN_AT_ONCE
from ...runtime.indexing import Index, counting
from ...runtime.labels import Labels, both_sides
from ...runtime.limits import Limits, ResourceLimitExceeded
from ...xp import Array
from ..derivatives.perturbation import PERTURBATION, perturbed_table
from .driven_propagator import DrivenMaps
from .jump_panels import PanelFit, chebyshev_samples, interpolation_matrix, log_norms_of, unpacked
from .propagator import constant_maps
from .qubit_flips import REMEDY, JumpSequence, Pattern, QubitFlips


class NodeTerms(NamedTuple):
    """The Gaussians at some nodes of the quadrature."""

    table: Gaussians  # for each node in turn, one evolved copy of all the given terms
    weights: Array  # (batch, nodes)


@dataclass
class JumpQuadrature:
    """Integrates over the times of jumps, for a generator whose clock runs forwards from 0."""

    flips: QubitFlips
    qubits: Labels
    #: (batch,): how long each batch member evolves.
    time: Array
    #: (batch,): the member of the generator that each evolves under. It must be 0, 1, 2, ...,
    #: because the amplitudes of the flips are read by the place in the batch, and not through this.
    member: Index
    limits: Limits
    #: Under a gradient, an untraced copy whose trained numbers are moved a little. It chooses the
    #: panels and the nodes, because a derivative can vary with a jump's time where the state does
    #: not, as at zero coupling.
    perturbed_copy: "JumpQuadrature | None" = None

    def without_jumps(self, table: Gaussians, sequence: JumpSequence) -> NodeTerms:
        """Return the term of the series that has no jump, as one node of weight 1."""
        edges = self._edges(np.array([0, xp.detach(self.time).max() or 1.0]))
        evolved = self._evolved(table, sequence, edges, [], edges.shape[:1])
        return NodeTerms(evolved, np.ones((1, 1)))

    def integrated(
        self,
        table: Gaussians,
        multipliers: np.ndarray,
        radii: np.ndarray,
        sequence: JumpSequence,
        allowed: float,
    ) -> tuple[list[NodeTerms], float, float]:
        """Integrate over the times of one sequence of jumps.

        Args:
            table: The Gaussian terms of the block in which the sequence starts.
            multipliers: (terms,), a bound on what multiplies each of them in the state.
            radii: (variables,), as for `log_trace_norms`.
            sequence: The jumps, of which there is at least one.
            allowed: The error in the trace norm.

        Returns:
            The new terms, and estimates of their error and of their rounding in the trace norm.
        """
        if self.perturbed_copy is None:
            fit = self._fit(table, multipliers, radii, sequence, allowed)
            parameters = fit.parameters
        else:
            # A derivative shows in the copy at the size of the perturbation, so the error must be
            # that much smaller.
            moved_table = _perturbed_with_same_norms(table, radii)
            fit = self.perturbed_copy._fit(
                moved_table, multipliers, radii, sequence, allowed * PERTURBATION
            )
            parameters = self._sampled(table, sequence, fit.breaks, fit.cells, fit.sample_count)

        node_counts, quadrature_error = fit.node_counts()
        term_count = len(table) * int(node_counts.prod(1, float).sum())
        if term_count > self.limits.max_terms:
            raise ResourceLimitExceeded(
                f"needs {term_count:,} Gaussian terms for the times of its jumps", REMEDY
            )
        self.limits.require_table(term_count, term_count, len(radii), True)
        terms = list(self._at_nodes(table, sequence, parameters, fit, node_counts))
        return terms, quadrature_error + fit.error, fit.rounding

    def _fit(
        self,
        table: Gaussians,
        multipliers: np.ndarray,
        radii: np.ndarray,
        sequence: JumpSequence,
        allowed: float,
    ) -> PanelFit:
        """Fit the integrand, starting from one panel for each piece of any drive."""
        duration = float(self.time.max())
        drive = self.flips.gaussian.drive
        breaks = np.array([0, duration or 1.0]) if drive is None else drive.edges
        sample = partial(self._sampled, table, sequence)
        return PanelFit(
            sample, breaks, duration, sequence, table, multipliers, radii, allowed, self.limits
        )

    def _edges(self, breaks: np.ndarray) -> Array:
        """Return the edges (batch, breaks) of each member's panels, which stop at its own end.

        The first and last edges carry the derivatives by the start and by the duration.
        """
        drive = self.flips.gaussian.drive
        # The start is zero on this clock, but it may be traced.
        start = np.zeros(1)
        if drive is not None:
            start = xp.take(drive.start, self.member % drive.start.shape[0], 0)
        is_past_end = (breaks >= xp.detach(self.time)[:, None]) & (breaks > 0)
        # The choice is made by masks, since np.where does not take traced arrays.
        edges = (
            breaks * ~is_past_end
            + (self.time + start)[:, None] * is_past_end
            + start[:, None] * (breaks == 0)
        )
        return xp.broadcast(edges, (len(self.member), len(breaks)))

    def _jump_times(
        self, edges: Array, cells: Index, places: list[np.ndarray]
    ) -> tuple[list[Array], Array]:
        """Map a grid on the unit cube to the times of the jumps, in each cell.

        Jump k happens at t_k = low + (high − low) u_k. These are the edges of its panel, except
        that if the jump before is in the same panel, then `low` is the time of that jump.

        Args:
            edges: (batch, breaks).
            cells: (cells, jumps).
            places: For each jump, its values of u_k.

        Returns:
            The time of each jump, and the Jacobian Π (high − low). Each of these broadcasts to
            (batch, cells, places of the first jump, places of the second, ...).
        """
        jumps = len(places)
        per_cell = (-1, len(cells), *(1,) * jumps)
        times: list[Array] = []
        jacobian = np.ones(1)
        for k, fractions in enumerate(places):
            low = xp.take(edges, cells[:, k], 1).reshape(per_cell)
            high = xp.take(edges, cells[:, k] + 1, 1).reshape(per_cell)
            if k:
                shares_panel = (cells[:, k] == cells[:, k - 1]).reshape(per_cell[1:])
                low = low * ~shares_panel + times[-1] * shares_panel
            times.append(low + (high - low) * _along_jump_axis(fractions, k, jumps))
            jacobian = jacobian * (high - low)
        return times, jacobian

    def _block_map(self, pattern: Pattern, begin: Array, end: Array, owner: Index) -> GaussianMap:
        """Return the map Φ of one block, in which no jump happens, for a batch of intervals.

        `begin`, `end` and `owner` have the shape (intervals,). The last names the batch member.
        """
        generator = self.flips.gaussian
        bits = np.array([pattern], np.uint8)
        member = self.member[owner]
        if generator.drive is None:
            (action,) = constant_maps(generator.members(member), self.qubits, bits, end - begin)
        else:
            maps = DrivenMaps(generator, self.qubits, bits, self.limits)
            (action,) = maps.between(begin, end, member % generator.batch, WARN_AT_ONCE)
        # The block also loses weight, at the rate of the jumps that lead out of it.
        decay = self.flips.decay(pattern)
        action.c = action.c - xp.take(decay, owner % decay.shape[0], 0) * (end - begin)
        return action

    def _block_map_without_repeats(
        self, pattern: Pattern, begin: Array, end: Array, owner: Index
    ) -> GaussianMap:
        """Return `_block_map`, computing each distinct interval once. Nothing may be traced."""
        _, distinct, repeats = np.unique(
            np.transpose((begin, end, owner)), return_index=True, return_inverse=True, axis=0
        )
        action = self._block_map(pattern, begin[distinct], end[distinct], owner[distinct])
        return GaussianMap(*(xp.take(part, repeats.ravel(), 0) for part in action.parts()))

    def _evolved(
        self,
        table: Gaussians,
        sequence: JumpSequence,
        edges: Array,
        times: list[Array],
        shape: tuple[int, ...],
    ) -> Gaussians:
        """Return the integrand Φ_n ... Φ_0 ρ on a grid of the jumps' `times`.

        The grid has this `shape`, whose first axis is the batch. The result's batch runs over the
        whole grid, flattened.
        """
        owner = counting(shape[0]).repeat(prod(shape[1:]))

        def on_grid(array: Array) -> Array:
            return array if array.shape[0] == 1 else xp.take(array, owner, 0)

        A, b, c = map(on_grid, (table.A, table.b, table.c))
        evolved = Gaussians(table.variables, A, table.group, b, c)
        variables = both_sides(self.flips.gaussian.wires[len(self.qubits) :])
        start = xp.take(edges[:, 0], owner, 0)
        finish = xp.take(edges[:, -1], owner, 0)
        stops = [start, *(xp.broadcast(time, shape).reshape(-1) for time in times), finish]
        for pattern, begin, end in zip(sequence.patterns, stops, stops[1:], strict=False):
            interrupts.check()
            # With several jumps, many points of the grid share the two ends of an interval.
            if len(times) > 1 and not xp.traced(begin, end):
                action = self._block_map_without_repeats(pattern, begin, end, owner)
            else:
                action = self._block_map(pattern, begin, end, owner)
            evolved = evolved.mapped(action, variables, variables)
        return evolved.restricted(table.variables)

    def _sampled(
        self, table: Gaussians, sequence: JumpSequence, breaks: np.ndarray, cells: Index, count: int
    ) -> Array:
        """Return the integrand's A, b and c at `count` samples of each jump's time in each cell.

        The shape is (batch, cells, samples of each jump..., terms, numbers), as for `unpacked`.
        """
        edges = self._edges(breaks)
        jumps = cells.shape[1]
        shape = len(self.member), len(cells), *(count,) * jumps
        places, _ = chebyshev_samples(count)
        times, _ = self._jump_times(edges, cells, [places] * jumps)
        evolved = self._evolved(table, sequence, edges, times, shape)
        A = evolved.A_per_term
        side_by_side = [A.reshape(*A.shape[:2], -1), evolved.b, evolved.c[..., None]]
        return xp.concatenate(side_by_side, 2).reshape(*shape, len(table), -1)

    def _at_nodes(
        self,
        table: Gaussians,
        sequence: JumpSequence,
        parameters: Array,
        fit: PanelFit,
        node_counts: Index,
    ) -> Iterator[NodeTerms]:
        """Interpolate the sampled `parameters` to Gauss's nodes, and yield the weighted terms.

        The cells with equal rows of `node_counts` (cells, jumps) are made together.
        """
        edges = self._edges(fit.breaks)
        amplitude = prod(sequence.amplitudes)[:, None]  # type: ignore[index]
        for counts in np.unique(node_counts, axis=0).tolist():
            chosen = np.flatnonzero((node_counts == counts).all(1))
            rules = [gauss_rule(count) for count in counts]
            at_nodes = xp.take(parameters, chosen, 1)
            _, weights = self._jump_times(edges, fit.cells[chosen], [nodes for nodes, _ in rules])
            for k, (nodes, rule_weights) in enumerate(rules):
                to_nodes = interpolation_matrix(2 * nodes - 1, fit.sample_count)
                at_nodes = contracted(at_nodes, 2 + k, to_nodes[None])
                weights = weights * _along_jump_axis(rule_weights, k, len(counts))

            weights = weights.reshape(weights.shape[0], -1)
            at_nodes = at_nodes.reshape(at_nodes.shape[0], -1, at_nodes.shape[-1])
            A, b, c = unpacked(at_nodes, len(table.variables))
            # Each new term has a matrix A of its own.
            terms = Gaussians(table.variables, A, counting(A.shape[1]), b, c)
            yield NodeTerms(terms, weights * amplitude)


def _along_jump_axis(values: np.ndarray, jump: int, jumps: int) -> np.ndarray:
    """Reshape a vector to broadcast along one jump's axis, where the last axes are the jumps'."""
    return values.reshape(-1, *(1,) * (jumps - jump - 1))


def _perturbed_with_same_norms(table: Gaussians, radii: np.ndarray) -> Gaussians:
    """Return an untraced copy of the terms with their trained parts moved, and their norms kept."""
    moved = perturbed_table(table)
    c = moved.c + log_norms_of(table, radii) - log_norms_of(moved, radii)
    return Gaussians(moved.variables, moved.A, moved.group, moved.b, c)
