"""All the first derivatives of an evolution, from one evolution of its costate backwards.

With dλ/dt = −G†λ, a change of the generator changes the result by ∫ Re <λ(t)|δG|y(t)> dt, as in
Pontryagin, Boltyanskii, Gamkrelidze and Mishchenko, "The Mathematical Theory of Optimal Processes".
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from math import prod
from typing import NamedTuple

import numpy as np

from ... import xp
from ...xp import Array
from ..integrator import AcceptedStep, Integrator, end_of_step
from ..propagators.step import PropagatorStep
from .adjoint_integrals import AdjointSweep

_STORED_BYTES = 1 << 28  # past this, a step keeps only its start, and is taken again backwards


class Cotangents(NamedTuple):
    first: np.ndarray  # of the first state
    times: np.ndarray  # of each result's time
    start: np.ndarray  # of each member's start, with the durations fixed
    inputs: list[np.ndarray]


class AdjointRecord:
    """The legs of an evolution, kept for its backward pass."""

    def __init__(self, integrator: Integrator) -> None:
        self.integrator = integrator
        self._legs: list[tuple[AcceptedStep, bool]] = []  # each with whether its step is whole

    def kept(self, legs: Iterable[AcceptedStep]) -> Iterator[AcceptedStep]:
        room = _STORED_BYTES
        for leg in legs:
            room -= leg.step.basis.nbytes
            if room > 0 or len(leg.step.basis) == 1:
                self._legs.append((leg, True))
            else:
                step = PropagatorStep.still(leg.step.start, leg.step.length)
                self._legs.append((replace(leg, step=step), False))
            yield leg

    @property
    def inputs(self) -> list[Array]:
        """The profiles and the entries of the generator that are being differentiated."""
        boxes = {id(leg.space.box): leg.space.box for leg, _ in self._legs}.values()
        drive = self.integrator.generator.drive
        profiles = [drive.coefficients] if drive and xp.traced(drive.coefficients) else []
        return profiles + [x for box in boxes for x in box.traced]

    def _backwards(self) -> Iterator[AcceptedStep]:
        for leg, is_whole in reversed(self._legs):
            if is_whole:
                yield leg
                continue
            again, now, y = [], leg.start, leg.step.start
            while now < leg.end:
                step = leg.stepper.step(y, now, leg.end - now, now)
                end = end_of_step(step, now, leg.end)
                again.append(replace(leg, start=now, end=end, step=step))
                now, y = end, step.end
            yield from reversed(again)

    def pull_back(
        self, g: np.ndarray, sizes: tuple[int, ...], member: np.ndarray, stop: np.ndarray
    ) -> Cotangents:
        """`g[i]` is the cotangent of member `member[i]` at the time `stops[stop[i]]`."""
        integrator, inputs = self.integrator, self.inputs
        used = np.flatnonzero(g.reshape(len(g), -1).any(1))
        used = used[stop[used].argsort()] if len(used) else np.zeros(1, np.intp)
        live, slot = np.unique(member[used], return_inverse=True)
        norms = integrator.norms
        times = integrator.stops[stop[used]].tolist()
        due = list(zip(times, slot.tolist(), used.tolist(), strict=True))
        totals = {id(x): np.zeros(x.shape, x.dtype) for x in inputs}
        by_time, by_start, sweep = np.zeros(len(g)), np.zeros(len(norms)), None
        for _, group in groupby(self._backwards(), lambda leg: id(leg.space)):
            for k, leg in enumerate(group):
                space = leg.space
                if not k:
                    sweep, (own, places) = (
                        AdjointSweep(leg, live, sweep, totals),
                        space.located(sizes),
                    )
                assert sweep is not None
                while due and due[-1][0] >= leg.start:
                    time, k, i = due.pop()
                    sweep.back_to(time, leg)
                    entries = np.zeros((1, space.size, g.shape[2]), complex)
                    entries[0, own] = g[i, places].conj() * norms[live[k]]
                    by_time[i] = sweep.push(integrator.to_vector(space.packed(entries)), k, leg)
                sweep.back_to(leg.start, leg)
        assert sweep is not None
        if integrator.generator.drive is not None:
            by_start += np.bincount(member, by_time, len(norms))
            by_start[live] -= sweep.slopes(sweep.costate, leg)
        costate = integrator.to_entries(
            integrator.first, integrator.first.taken(sweep.finished(), space)
        )
        own, places = integrator.first.located(integrator.given_sizes)
        count = prod(integrator.given_sizes) ** (1 + space.density)
        first = np.zeros((len(norms), count, g.shape[2]), complex)
        first[live[:, None], places] = costate[:, own].conj() / norms[live, None, None]
        return Cotangents(first, by_time, by_start, [totals[id(x)] for x in inputs])
