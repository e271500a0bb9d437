"""All the first derivatives of an evolution, from one evolution of its costate backwards.

With dλ/dt = −G†λ, a change of the generator changes the result by ∫ Re <λ(t)|δG|y(t)> dt, as in
Pontryagin, Boltyanskii, Gamkrelidze and Mishchenko, "The Mathematical Theory of Optimal Processes".
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from itertools import groupby

import numpy as np
from scipy.special import roots_legendre

from .. import xp
from ..fock.propagation import accumulator
from ..runtime import interrupts
from ..xp import Array
from .history import History, Leg, with_sizes
from .space import Space
from .steps import Step, Stepper

_STORED_BYTES = 1 << 28  # past this, a step keeps only its start, and is taken again backwards
_GONE = 1e-140  # a costate that has decayed so far has squares that underflow
_GATHERED = 1 << 16  # products at a time, so that they stay in the processor's cache


@cache
def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = roots_legendre(count)
    return 0.5 * (nodes + 1), 0.5 * weights


class Recording:
    """The legs of an evolution, kept for its backward pass."""

    def __init__(self, history: History) -> None:
        self.history = history
        self._legs: list[tuple[Leg, bool]] = []  # each with whether its step is whole

    def kept(self, legs: Iterable[Leg]) -> Iterator[Leg]:
        room = _STORED_BYTES
        for leg in legs:
            room -= leg.step.basis.nbytes
            if room > 0:
                self._legs.append((leg, True))
            else:
                step = Step.still(leg.step.start, leg.step.length)
                self._legs.append((replace(leg, step=step), False))
            yield leg

    @property
    def spaces(self) -> list[Space]:
        return list({id(leg.space): leg.space for leg, _ in self._legs}.values())

    @property
    def inputs(self) -> list[Array]:
        """The entries of the generator that are being differentiated, in each space."""
        every = (x for space in self.spaces for product in space.values for x in product)
        return [x for x in every if xp.traced(x)]

    def _backwards(self) -> Iterator[Leg]:
        for leg, is_whole in reversed(self._legs):
            if is_whole:
                yield leg
                continue
            again, done, y = [], 0.0, leg.step.start
            while done < leg.step.length * (1 - 1e-14):
                step = leg.stepper.step(y, leg.step.length - done)
                again.append(replace(leg, start=leg.start + done, step=step))
                done, y = done + step.length, step.end
            yield from reversed(again)

    def pull_back(
        self, g: np.ndarray, sizes: tuple[int, ...], member: np.ndarray, stop: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The cotangents of the first state, of each result's time, and of the `inputs`.

        `g[i]` is the cotangent of member `member[i]` at the time `stops[stop[i]]`.
        """
        history = self.history
        used = np.flatnonzero(g.reshape(len(g), -1).any(1))
        used = used[stop[used].argsort()] if len(used) else np.zeros(1, np.intp)
        live, slot = np.unique(member[used], return_inverse=True)
        norms = np.broadcast_to(history.norms, (member.max() + 1,))
        due = list(
            zip(history.stops[stop[used]].tolist(), slot.tolist(), used.tolist(), strict=True)
        )
        costate, held = np.zeros((len(live), *g.shape[1:]), complex), sizes
        by_time, by_entries = np.zeros(len(g)), list[np.ndarray]()
        for _, group in groupby(self._backwards(), lambda leg: id(leg.space)):
            sweep = None
            for leg in group:
                if sweep is None:
                    start = history.to_vector(leg.space, with_sizes(costate, held, leg.space.sizes))
                    sweep = _Sweep(leg, live, start)
                sweep.now = leg.start + leg.step.length
                while due and due[-1][0] >= leg.start:
                    time, k, i = due.pop()
                    sweep.back_to(time, leg)
                    pushed = with_sizes(g[i : i + 1].conj(), sizes, leg.space.sizes)
                    push = history.to_vector(leg.space, pushed * norms[live[k]])[0]
                    by_time[i] = np.vdot(push, sweep.velocity(leg)[k]).real
                    sweep.costate[k] += push
                sweep.back_to(leg.start, leg)
            assert sweep is not None
            by_entries[:0] = sweep.cotangents()
            costate, held = history.to_array(sweep.space, sweep.costate), sweep.space.sizes
        first = with_sizes(costate, held, history.given_sizes).conj()
        whole = np.zeros((len(norms), *first.shape[1:]), complex)
        whole[live] = first / norms[live].reshape(-1, *(1,) * (first.ndim - 1))
        return whole, by_time, by_entries


class _Sweep:
    """The backward pass within one space, for the `live` members of the batch."""

    def __init__(self, leg: Leg, live: np.ndarray, costate: np.ndarray) -> None:
        self.space, self.live, self.costate, self.now = leg.space, live, costate, leg.start
        space, stepper = leg.space, leg.stepper
        self.matrix = stepper.matrix
        if space.batch > len(live):
            rows = (space.size * live[:, None] + np.arange(space.size)).ravel()
            self.matrix = self.matrix[rows][:, rows]
        self.stepper = Stepper(self.matrix.T.conj().tocsr(), stepper.error_rate, stepper.limits)
        pairs = zip(space.values, space.links(), strict=True)
        self.links = {k: links for k, (values, links) in enumerate(pairs) if xp.traced(*values)}
        self.sums = {
            k: np.zeros((len(live), len(each.target)), complex) for k, each in self.links.items()
        }

    def velocity(self, leg: Leg) -> np.ndarray:
        y = leg.step.at(np.array([self.now - leg.start]))[0, self.live]
        accumulator(self.matrix, y)(y, change := np.zeros_like(y))
        return change

    def back_to(self, time: float, leg: Leg) -> None:
        while self.now - time > 1e-14 * self.now and np.abs(self.costate).max() > _GONE:
            interrupts.check()
            step = self.stepper.step(self.costate, self.now - time)
            if self.links:
                share = step.length / leg.step.length
                nodes, weights = _gauss(
                    int(len(step.basis) + share**0.5 * len(leg.step.basis)) // 2
                )
                costates = (
                    step.at(step.length * nodes) * (step.length * weights)[:, None, None, None]
                )
                states = leg.step.at(self.now - leg.start - step.length * nodes)[:, self.live]
                self._add(costates, states)
            self.now, self.costate = self.now - step.length, step.end.copy()
        self.now = time

    def _add(self, costates: np.ndarray, states: np.ndarray) -> None:
        """Add Σ conj(λ[target]) y[source] over times and columns, for each link."""
        left, right = (
            np.ascontiguousarray(np.moveaxis(self.space.entries(x), 0, -1)).reshape(
                *x.shape[1:3], -1
            )
            for x in (costates, states)
        )
        chunk = max(1, _GATHERED // (left.shape[0] * left.shape[2]))
        for k, links in self.links.items():
            for part in (slice(at, at + chunk) for at in range(0, len(links.target), chunk)):
                pair = left.take(links.target[part], 1), right.take(links.source[part], 1)
                self.sums[k][:, part] += np.vecdot(*pair)

    def cotangents(self) -> list[np.ndarray]:
        """For each of the space's traced values."""
        results = []
        for k, links in self.links.items():
            moves, sums = self.space.moves[k], self.sums[k]
            values = [m.values if len(m.values) == 1 else m.values[self.live] for m in moves]
            parts = [sums]
            if links.right is not None:
                left, right = values[0][:, links.left], values[1][:, links.right]
                parts = [sums * right.conj(), (sums * left).conj()]
            for x, own, part, which in zip(
                self.space.values[k], moves, parts, links[2:], strict=False
            ):
                if xp.traced(x):
                    flat = np.zeros((x.shape[0], x.shape[1] * x.shape[2]), complex)
                    summed = xp.segment_sum(part, own.place[which], flat.shape[1])
                    flat[self.live if x.shape[0] > 1 else 0] = (
                        summed if x.shape[0] > 1 else summed.sum(0)
                    )
                    results.append(flat.reshape(x.shape))
        return results
