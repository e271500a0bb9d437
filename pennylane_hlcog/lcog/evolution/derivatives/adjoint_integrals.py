"""The backward pass within one active subspace, and the integrals that it adds to the cotangents.

`adjoint_pass` explains the costate λ, and why a change of G(t) = G_0 + Σ_k f_k(t) G_k changes the
cost by ∫ Re ⟨λ|δG|y⟩ dt. Two kinds of number in G can be trained:

- A coefficient c of the power u^p in f_k, within one piece of time (u runs from −1 to 1 across it).
  Its cotangent is ∫ u^p Re ⟨λ|G_k|y⟩ dt over that piece.
- An entry of an operator. G is a sum of *products*, each Lψ on a ket or the Hermitian part of LρR†
  on a density operator. A product's *links* are its matrix elements, each from a source entry of
  the state to a target entry. The cotangent of a link is ∫ f_k conj(λ[target]) y[source] dt, and
  the chain rule passes it on to the entries of L and R.

Both y and λ are known throughout their steps, so these are Gauss-Legendre sums over each backward
step. Across a dense step, `RepeatedSquares` gives the integral in closed form instead.

Like y, the costate is held in the subspace's rotating frame, and for a density operator in its
*packed* real form Re ρ + Im ρ.
"""

from typing import NamedTuple

import numpy as np

from ... import xp
from ...gaussian.linalg import gauss_rule
from ...runtime import interrupts
from ...runtime.indexing import Index
from ..integrator import ON_TIME, AcceptedStep
from ..propagators.dense_exponential import DenseStep, RepeatedSquares
from ..propagators.step import PropagatorStep

# A costate that has decayed below this is not stepped any further, since the squares in its norm
# would soon underflow. Set by hand, somewhat above √1e-308.
_VANISHED = 1e-140
# The numbers that are worked on at a time, so that they stay in the processor's cache. Set by hand,
# and affects only time.
_GATHERED = 1 << 16
# The fewest nodes that are added for the variation of y within a backward step. Set by hand. Too
# few would lose accuracy.
_FEWEST_STATE_NODES = 3


class _Nodes(NamedTuple):
    """Some quadrature nodes, along the first axis of each array."""

    costates: np.ndarray  # (nodes, members, entries, columns)
    states: np.ndarray  # the same
    weights: np.ndarray
    times: np.ndarray
    pieces: Index  # of the drive


class AdjointSweep:
    """Takes the costate back through all the steps that share one active subspace.

    Args:
        last_step: The last of those steps, at whose end the sweep starts.
        members: The batch members that the cost depends on. The costate holds only these.
        later: The sweep of the next subspace in time, which is finished here and hands over its
            costate; or None at the end of the evolution.
        totals: The cotangent of each traced array, by its id. The sweep adds to these in place.
    """

    def __init__(
        self,
        last_step: AcceptedStep,
        members: Index,
        later: "AdjointSweep | None",
        totals: dict[int, np.ndarray],
    ) -> None:
        space = last_step.space
        self.space = space
        self.members = members
        self.totals = totals
        self.now = last_step.end
        if later is None:
            state = last_step.step.start
            self.costate = np.zeros((len(members), *state.shape[1:]), state.dtype)
        else:
            self.costate = self._to_rotating_frame(
                space.taken(later.finish(), later.space), members
            )
        self.stepper = last_step.stepper.backward(members, space.size)
        self.drive = self.stepper.drive
        self._last_disturbed = self.now
        # The cotangents (members, links) of each product that has a traced factor, by its index.
        self._link_cotangents = {
            product: np.zeros((len(members), len(space.links[product].target)), complex)
            for product, factors in enumerate(space.truncated_operators.factors)
            if xp.traced(*(factor.traced for factor in factors))
        }
        self._coefficient_cotangents = (
            None if self.drive is None else totals.get(id(self.drive.coefficients))
        )
        self._queued_nodes: list[_Nodes] = []
        self._queued_numbers = 0
        self._squares_by_id: dict[int, RepeatedSquares] = {}

    def _to_rotating_frame(self, costate: np.ndarray, members: Index) -> np.ndarray:
        """Take a costate of these members out of the laboratory's frame, at the present time."""
        return self.space.rotated(costate, np.array([-self.now]), members)

    def time_derivatives(self, costate: np.ndarray, forward: AcceptedStep) -> np.ndarray:
        """Re ⟨λ|dy/dt⟩ for each member at the present time, which lies in the `forward` step."""
        y = np.ascontiguousarray(forward.step.at(np.array([self.now - forward.start]))[0])
        piece = None if self.drive is None else forward.stepper.piece(forward.start)
        velocity = forward.stepper.velocity(y, self.now, piece)[self.members]
        # The outputs are in the laboratory's frame, so the frame's own rotation counts too.
        velocity += self.space.frame_velocity(y[self.members], self.members)
        return np.asarray((costate.conj() * velocity).real.sum((1, 2)))

    def add_output(self, costate: np.ndarray, row: int, forward: AcceptedStep) -> float:
        """Add the costate of an output at the present time, and return the cotangent of that time.

        `costate` is (1, entries, columns) in the laboratory's frame, and is that of `members[row]`.
        """
        costate = self._to_rotating_frame(costate, self.members[row : row + 1])
        self.costate[row] += costate[0]
        self._last_disturbed = self.now
        return float(self.time_derivatives(costate, forward)[row])

    def back_to(self, time: float, forward: AcceptedStep) -> None:
        """Take the costate back to a time within the `forward` step, integrating on the way."""
        needs_integrals = bool(self._link_cotangents) or self._coefficient_cotangents is not None
        if isinstance(forward.step, DenseStep) and forward.step.squares is not None:
            self._back_by_squares(time, forward, forward.step.squares, needs_integrals)
        # What rounding leaves over is skipped. But a piece of a drive may itself be that short, and
        # yet hold part of the derivative with respect to a moving edge. So it gets one step.
        slack = ON_TIME if self.drive is None else 0.0
        while self.now - time > slack * self.now and np.abs(self.costate).max() > _VANISHED:
            interrupts.check()
            slack = ON_TIME
            undisturbed = self._last_disturbed - self.now
            step = self.stepper.step(self.costate, self.now, self.now - time, undisturbed)
            if needs_integrals:
                self._queue_nodes(step, forward)
            self.now -= step.length
            self.costate = step.end.copy()
        self.now = time

    def finish(self) -> np.ndarray:
        """Add this sweep's share to the totals, and return the costate in the laboratory frame."""
        self._integrate_queue()
        for squares in self._squares_by_id.values():
            self._add_dense_integral(squares)
        for product, cotangents in self._link_cotangents.items():
            self._pass_to_factors(product, cotangents)
        return self.space.rotated(self.costate, np.array([self.now]), self.members)

    def _back_by_squares(
        self, time: float, forward: AcceptedStep, squares: RepeatedSquares, needs_integrals: bool
    ) -> None:
        """Go back towards `time` by whole units of a dense step. Less than one is then left."""
        units = int((self.now - time) / squares.unit)
        if units <= 0:
            return
        self.now -= units * squares.unit
        y = forward.step.at(np.array([max(self.now - forward.start, 0)]))[0, self.members]
        self.costate = squares.pulled_back(self.costate, y, units, self.members, needs_integrals)
        self._squares_by_id[id(squares)] = squares

    def _queue_nodes(self, backward: PropagatorStep, forward: AcceptedStep) -> None:
        """Evaluate λ and y at the nodes of a backward step that starts at the present time."""
        # The integrand is a product, so it needs the nodes of both steps. A part of the forward
        # step gets more than its proportion, since fast decay may be concentrated in that part.
        share = (backward.length / forward.step.length) ** 0.5
        count = int(backward.nodes + max(share * forward.step.nodes, _FEWEST_STATE_NODES))
        fractions, weights = gauss_rule(count)
        lags = backward.length * fractions
        states = forward.step.at(self.now - forward.start - lags)[:, self.members]
        pieces = np.full(count, self.stepper.piece(self.now) if self.drive else 0)
        self._queued_nodes.append(
            _Nodes(backward.at(lags), states, backward.length * weights, self.now - lags, pieces)
        )
        self._queued_numbers += states.size
        if self._queued_numbers > _GATHERED:
            self._integrate_queue()

    def _integrate_queue(self) -> None:
        """Sum over the queued nodes. Many short steps are far cheaper together."""
        if not self._queued_nodes:
            return
        fields = zip(*self._queued_nodes, strict=True)
        costates, states, weights, times, pieces = map(np.concatenate, fields)
        del fields  # which would keep the separate arrays in memory
        self._queued_nodes = []
        self._queued_numbers = 0
        costates = costates * weights[:, None, None, None]
        drive_values = None
        if self.drive is not None:
            edges = self.drive.edges
            coefficients = self.stepper.coefficients
            u = 2 * (times - edges[pieces]) / np.diff(edges)[pieces] - 1
            powers = np.vander(u, coefficients.shape[3], increasing=True)
            drive_values = (coefficients[pieces] @ powers[:, None, :, None])[..., 0]
            if self._coefficient_cotangents is not None:
                self._add_to_coefficients(costates, states, pieces, powers)
        if self._link_cotangents:
            self._add_to_links(costates, states, drive_values)

    def _add_to_coefficients(
        self, costates: np.ndarray, states: np.ndarray, pieces: Index, powers: np.ndarray
    ) -> None:
        """Add Σ u^p Re ⟨λ|G_k|y⟩ over the nodes of each piece.

        The costates include the quadrature weights, and `powers` is u^p, of shape (nodes, powers).
        """
        total = self._coefficient_cotangents  # (batch or 1, driven matrices, pieces, powers)
        assert total is not None
        nodes, members, size, columns = states.shape
        rows = self.stepper.matrices[0].shape[0]

        def as_columns(vectors: np.ndarray) -> np.ndarray:
            """Make columns of the nodes, and of any members that share one matrix."""
            return np.moveaxis(vectors.reshape(nodes, -1, rows, columns), 2, 0).reshape(rows, -1)

        costate_columns = as_columns(costates)
        state_columns = as_columns(states)
        # The nodes are in order of time, so those of one piece are adjacent.
        piece_starts = np.flatnonzero(np.diff(pieces, prepend=-1))
        # The backward stepper holds the adjoints, and ⟨λ|G_k|y⟩ = ⟨G_k†λ|y⟩.
        for k, adjoint in enumerate(self.stepper.matrices[1:]):
            products = ((adjoint @ costate_columns).conj() * state_columns).real
            overlaps = products.reshape(rows // size, size, nodes, -1, columns).sum((1, 4))
            overlaps = overlaps.swapaxes(1, 2).reshape(members, nodes)
            moments = np.add.reduceat(overlaps[:, :, None] * powers, piece_starts, 1)
            if len(total) == 1:
                total[0, k, pieces[piece_starts]] += moments.sum(0)
            else:
                total[self.members[:, None], k, pieces[piece_starts]] += moments

    def _add_to_links(
        self, costates: np.ndarray, states: np.ndarray, drive_values: np.ndarray | None
    ) -> None:
        """Add Σ f_k conj(λ[target]) y[source] over the nodes and columns.

        The costates include the quadrature weights. `drive_values` is f_k at each node, of shape
        (nodes, members or 1, matrices).
        """

        def by_entry(vectors: np.ndarray) -> np.ndarray:
            """Rearrange to (members, entries, columns × nodes), which is summed over the last."""
            moved = np.ascontiguousarray(np.moveaxis(vectors, 0, -1))
            return moved.reshape(*vectors.shape[1:3], -1)

        costates = self.space.entries(costates)
        sources = by_entry(self.space.entries(states))
        undriven_targets = by_entry(costates)
        links_at_once = max(1, _GATHERED // (len(sources) * sources.shape[2]))
        for product, cotangents in self._link_cotangents.items():
            links = self.space.links[product]
            k = self.space.truncated_operators.function_indices[
                product
            ]  # the index of its f_k; 0 if it is constant
            targets = undriven_targets
            if k and drive_values is not None:
                targets = by_entry(costates * drive_values[:, :, k, None, None])
            for first in range(0, len(links.target), links_at_once):
                chunk = slice(first, first + links_at_once)
                cotangents[:, chunk] += np.vecdot(
                    targets.take(links.target[chunk], 1), sources.take(links.source[chunk], 1)
                )

    def _add_dense_integral(self, squares: RepeatedSquares) -> None:
        """Add the elements of ∫ y λ† dt, over the dense steps, that belong to the links.

        The two ends of a link and their mirror images all lie in one block of `squares`, so a
        column within the source's block is enough to name the target.
        """
        integral = squares.integral(self.members)
        if integral is None:
            return
        # The integral is in packed form. An entry of a density operator is (1 + i)/2 times its own
        # packed entry, plus (1 − i)/2 times that of its mirror image across the diagonal.
        unpacking: list[tuple[complex, Index]] = [(1.0, squares.slots)]
        if self.space.density:
            unpacking = [
                (0.5 + 0.5j, squares.slots),
                (0.5 - 0.5j, squares.slots[self.space.mirror]),
            ]
        for product, cotangents in self._link_cotangents.items():
            links = self.space.links[product]
            for source_weight, source_slots in unpacking:
                for target_weight, target_slots in unpacking:
                    rows = source_slots[links.source]
                    columns = target_slots[links.target] % squares.block_size
                    cotangents += (
                        source_weight * np.conj(target_weight) * integral[:, rows, columns]
                    )

    def _pass_to_factors(self, product: int, link_cotangents: np.ndarray) -> None:
        """Add the cotangents of one product's links to the totals of the operators in it."""
        factors = self.space.truncated_operators.factors[product]
        places = self.space.links[product].places  # of each link, among each factor's entries
        by_factor = [link_cotangents]
        if len(factors) > 1:
            # A link of LρR† is an entry of L times the conjugate of an entry of R.
            left, right = (
                self._of_members(factor.values).take(place, 1)
                for factor, place in zip(factors, places, strict=True)
            )
            by_factor = [link_cotangents * right.conj(), (link_cotangents * left).conj()]
        for factor, place, cotangents in zip(factors, places, by_factor, strict=True):
            total = self.totals.get(id(factor.traced))
            if total is None:
                continue
            flat_total = total.reshape(len(total), -1)
            by_entry = xp.segment_sum(cotangents, place, flat_total.shape[1])
            if len(flat_total) > 1:
                flat_total[self.members] += by_entry
            else:
                flat_total[0] += by_entry.sum(0)

    def _of_members(self, values: np.ndarray) -> np.ndarray:
        """The rows of this sweep's members, unless the whole batch shares one."""
        return values if len(values) == 1 else values[self.members]
