"""The backward pass within one space, and the integrals that it adds to the cotangents."""

import numpy as np

from ... import xp
from ...gaussian.linalg import gauss_rule
from ...runtime import interrupts
from ...runtime.indexing import Index
from ..integrator import ON_TIME, AcceptedStep
from ..propagators.dense_exponential import DenseStep, RepeatedSquares

_GONE = 1e-140  # a costate that has decayed so far has squares that underflow
_GATHERED = 1 << 16  # numbers at a time, so that they stay in the processor's cache


class AdjointSweep:
    """For the `live` members of the batch, from where a `later` sweep ended.

    `totals` has the cotangent of each traced array, by its id.
    """

    def __init__(
        self,
        leg: AcceptedStep,
        live: Index,
        later: "AdjointSweep | None",
        totals: dict[int, np.ndarray],
    ) -> None:
        self.space, self.live, self.totals, self.now = leg.space, live, totals, leg.end
        space, like, self.forward = leg.space, leg.step.start, leg.stepper
        self.costate = np.zeros((len(live), *like.shape[1:]), like.dtype)
        if later is not None:
            self.costate = self._rotated(space.taken(later.finished(), later.space), -1)
        self.stepper, self._pushed = leg.stepper.backward(live, space.size), self.now
        self.sums = {
            k: np.zeros((len(live), len(space.links[k].target)), complex)
            for k, factors in enumerate(space.box.factors)
            if xp.traced(*(factor.traced for factor in factors))
        }
        self.drive = drive = self.stepper.drive
        self._by_profile = None if drive is None else totals.get(id(drive.coefficients))
        self._waiting: list[tuple[np.ndarray, ...]] = []
        self._waiting_numbers, self._squares = 0, dict[int, RepeatedSquares]()

    def _rotated(self, y: np.ndarray, sign: int, slots: slice = slice(None)) -> np.ndarray:
        return self.space.rotated(y, np.array([sign * self.now]), self.live[slots])

    def slopes(self, costate: np.ndarray, leg: AcceptedStep) -> np.ndarray:
        """Re <λ|dy/dt> now, for each live member."""
        y = np.ascontiguousarray(leg.step.at(np.array([self.now - leg.start]))[0])
        piece = None if self.drive is None else leg.stepper.piece(leg.start)
        change = leg.stepper.velocity(y, self.now, piece)[self.live]
        change += self.space.spin(y[self.live], self.live)
        return np.asarray((costate.conj() * change).real.sum((1, 2)))

    def push(self, cotangent: np.ndarray, slot: int, leg: AcceptedStep) -> float:
        """Add the cotangent of a result that was taken now, and give that of its time."""
        cotangent = self._rotated(cotangent, -1, slice(slot, slot + 1))
        self.costate[slot] += cotangent[0]
        self._pushed = self.now
        return float(self.slopes(cotangent, leg)[slot])

    def back_to(self, time: float, leg: AcceptedStep) -> None:
        wanted = bool(self.sums) or self._by_profile is not None
        squares = leg.step.squares if isinstance(leg.step, DenseStep) else None
        if squares is not None and (count := int((self.now - time) / squares.unit)) > 0:
            self.now -= count * squares.unit
            y = leg.step.at(np.array([max(self.now - leg.start, 0)]))[0, self.live]
            self.costate = squares.pulled_back(self.costate, y, count, self.live, wanted)
            self._squares[id(squares)] = squares
        # What rounding leaves over is skipped. But a piece of a drive may itself be that short, and
        # yet hold part of the derivative by a moving edge.
        slack = ON_TIME if self.drive is None else 0.0
        while self.now - time > slack * self.now and np.abs(self.costate).max() > _GONE:
            interrupts.check()
            slack = ON_TIME
            now = self.now
            step = self.stepper.step(self.costate, now, now - time, self._pushed - now)
            if wanted:
                share = (step.length / leg.step.length) ** 0.5
                nodes, weights = gauss_rule(int(step.nodes + max(share * leg.step.nodes, 3)))
                back = step.length * nodes
                states = leg.step.at(now - leg.start - back)[:, self.live]
                piece = np.full(len(nodes), self.stepper.piece(now) if self.drive else 0)
                self._waiting.append(
                    (step.at(back), states, step.length * weights, now - back, piece)
                )
                self._waiting_numbers += states.size
                if self._waiting_numbers > _GATHERED:
                    self._integrate()
            self.now, self.costate = now - step.length, step.end.copy()
        self.now = time

    def _integrate(self) -> None:
        """Add the nodes that are waiting. Many short steps are far cheaper together."""
        if not self._waiting:
            return
        costates, states, weights, times, piece = map(
            np.concatenate, zip(*self._waiting, strict=True)
        )
        self._waiting, self._waiting_numbers = [], 0
        costates, profiles = costates * weights[:, None, None, None], None
        if self.drive is not None:
            edges, own = self.drive.edges, self.stepper.coefficients
            place = 2 * (times - edges[piece]) / np.diff(edges)[piece] - 1
            powers = np.vander(place, own.shape[3], increasing=True)
            profiles = (own[piece] @ powers[:, None, :, None])[..., 0]
            if self._by_profile is not None:
                self._add_to_profiles(costates, states, piece, powers)
        if self.sums:
            self._add_to_links(costates, states, profiles)

    def _add_to_profiles(
        self, costates: np.ndarray, states: np.ndarray, piece: Index, powers: np.ndarray
    ) -> None:
        nodes, members, size, columns = states.shape
        rows, total = self.stepper.matrices[0].shape[0], self._by_profile
        left, right = (
            np.moveaxis(x.reshape(nodes, -1, rows, columns), 2, 0).reshape(rows, -1)
            for x in (costates, states)
        )
        assert total is not None
        starts = np.flatnonzero(np.diff(piece, prepend=-1))
        for k, adjoint in enumerate(self.stepper.matrices[1:]):
            products = ((adjoint @ left).conj() * right).real
            sums = products.reshape(rows // size, size, nodes, -1, columns).sum((1, 4))
            slopes = sums.swapaxes(1, 2).reshape(members, nodes)
            moments = np.add.reduceat(slopes[:, :, None] * powers, starts, 1)
            if len(total) == 1:
                total[0, k, piece[starts]] += moments.sum(0)
            else:
                total[self.live[:, None], k, piece[starts]] += moments

    def _add_to_links(
        self, costates: np.ndarray, states: np.ndarray, profiles: np.ndarray | None
    ) -> None:
        """Add Σ conj(λ[target]) y[source] over times and columns."""

        def by_entry(x: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(np.moveaxis(x, 0, -1)).reshape(*x.shape[1:3], -1)

        costates, right = self.space.entries(costates), by_entry(self.space.entries(states))
        plain, chunk = by_entry(costates), max(1, _GATHERED // (len(right) * right.shape[2]))
        for k, sums in self.sums.items():
            links, left = self.space.links[k], plain
            if (profile := self.space.box.profiles[k]) and profiles is not None:
                left = by_entry(costates * profiles[:, :, profile, None, None])
            for part in (slice(at, at + chunk) for at in range(0, len(links.target), chunk)):
                pair = left.take(links.target[part], 1), right.take(links.source[part], 1)
                sums[:, part] += np.vecdot(*pair)

    def _add_leaps(self, squares: RepeatedSquares) -> None:
        if (integral := squares.integral(self.live)) is None:
            return
        ways = [(1.0, slice(None))]
        if self.space.density:
            ways = [(0.5 + 0.5j, slice(None)), (0.5 - 0.5j, self.space.mirror)]  # type: ignore[list-item]
        for k, sums in self.sums.items():
            links = self.space.links[k]
            for first, source in ways:
                for second, target in ways:
                    row, column = squares.slots[source][links.source], squares.slots[target]
                    values = integral[:, row, column[links.target] % squares.size]
                    sums += first * np.conj(second) * values

    def finished(self) -> np.ndarray:
        """Add its share to the totals, and give the costate in the laboratory's frame."""
        self._integrate()
        for squares in self._squares.values():
            self._add_leaps(squares)
        for k, sums in self.sums.items():
            factors, places, parts = self.space.box.factors[k], self.space.links[k].places, [sums]
            if len(factors) > 1:
                left, right = (
                    (f.values if len(f.values) == 1 else f.values[self.live]).take(place, 1)
                    for f, place in zip(factors, places, strict=True)
                )
                parts = [sums * right.conj(), (sums * left).conj()]
            for factor, place, part in zip(factors, places, parts, strict=True):
                if (total := self.totals.get(id(factor.traced))) is not None:
                    flat = total.reshape(len(total), -1)
                    summed = xp.segment_sum(part, place, flat.shape[1])
                    flat[self.live if len(flat) > 1 else 0] += (
                        summed if len(flat) > 1 else summed.sum(0)
                    )
        return self._rotated(self.costate, 1)
