"""All the first derivatives of an evolution, from one evolution of its costate backwards.

Let dy/dt = G(t) y, and let a real cost C depend on the states at some output times. The costate λ
is defined by δC = Re ⟨λ(t)|δy(t)⟩. It is zero after the last output, gains each output's cotangent
at that output's time, and between them obeys dλ/dt = −G†λ. Then

    a change of the generator gives      δC = ∫ Re ⟨λ(t)|δG|y(t)⟩ dt,
    a change of the initial state gives  δC = Re ⟨λ(0)|δy(0)⟩,
    a change of an output time gives     δC = Re ⟨that output's part of λ|dy/dt⟩ δt.

The source is Pontryagin, Boltyanskii, Gamkrelidze and Mishchenko, "The Mathematical Theory of
Optimal Processes". The *cotangent* g of an array x is defined without a conjugate, by
δC = Re Σ g δx, so a costate is the conjugate of a state's cotangent.

A damped state cannot be evolved backwards stably, so y(t) comes from a record of the forward steps.
This module keeps that record and walks back through it. The integrator changes its active subspace
(the entries that it holds) as it goes, and `adjoint_integrals` does the work within each subspace.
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

# Past this much memory, a step keeps only its start, and is taken again during the backward pass.
# Set by hand, and trades memory for time.
_STORED_BYTES = 1 << 28


class Cotangents(NamedTuple):
    """The derivatives of the cost with respect to all that an evolution depends on."""

    initial_state: np.ndarray  # (batch, entries, columns)
    times: np.ndarray  # of each output's time
    start: np.ndarray  # of the time at which each batch member starts, with the durations fixed
    inputs: list[np.ndarray]  # of each of `AdjointRecord.inputs`


class _Output(NamedTuple):
    """An output that the cost depends on."""

    time: float
    row: int  # its batch member's place in the costate, which holds only the members that matter
    number: int  # its place among all the outputs


class AdjointRecord:
    """The accepted steps of an evolution, kept for its backward pass."""

    def __init__(self, integrator: Integrator) -> None:
        self.integrator = integrator
        # Each step comes with whether its series was stored, or only its start.
        self._steps: list[tuple[AcceptedStep, bool]] = []

    def kept(self, steps: Iterable[AcceptedStep]) -> Iterator[AcceptedStep]:
        """Pass these steps on unchanged, and record each on the way."""
        bytes_left = _STORED_BYTES
        for accepted in steps:
            step = accepted.step
            bytes_left -= step.basis.nbytes
            if bytes_left > 0 or len(step.basis) == 1:
                self._steps.append((accepted, True))
            else:
                start_only = PropagatorStep.still(step.start, step.length)
                self._steps.append((replace(accepted, step=start_only), False))
            yield accepted

    @property
    def inputs(self) -> list[Array]:
        """The drive's coefficients and the generator's entries that are being differentiated."""
        drive = self.integrator.generator.drive
        arrays = [drive.coefficients] if drive and xp.traced(drive.coefficients) else []
        # The operators are built anew whenever the state outgrows their levels.
        operators_by_id = {
            id(accepted.space.truncated_operators): accepted.space.truncated_operators
            for accepted, _ in self._steps
        }
        for operators in operators_by_id.values():
            arrays += operators.traced
        return arrays

    def _steps_backwards(self) -> Iterator[AcceptedStep]:
        """The steps from last to first, taking again those whose series were not stored."""
        for accepted, is_stored in reversed(self._steps):
            if is_stored:
                yield accepted
                continue
            # The stepper has adapted since, so it may now need several steps for the same time.
            retaken = []
            now = accepted.start
            y = accepted.step.start
            while now < accepted.end:
                step = accepted.stepper.step(y, now, accepted.end - now, now)
                end = end_of_step(step, now, accepted.end)
                retaken.append(replace(accepted, start=now, end=end, step=step))
                now = end
                y = step.end
            yield from reversed(retaken)

    def pull_back(
        self, cotangents: np.ndarray, sizes: tuple[int, ...], member: np.ndarray, stop: np.ndarray
    ) -> Cotangents:
        """Run the backward pass.

        Args:
            cotangents: Those of the outputs, (outputs, entries, columns).
            sizes: The outputs' number of levels on each wire.
            member: For each output, the batch member that it is a state of.
            stop: For each output, the index of its time in the integrator's `stops`.
        """
        integrator = self.integrator
        inputs = self.inputs
        members, pending = self._outputs_that_matter(cotangents, member, stop)
        totals = {id(array): np.zeros(array.shape, array.dtype) for array in inputs}
        by_time = np.zeros(len(cotangents))
        sweep = None
        for _, steps in groupby(self._steps_backwards(), lambda accepted: id(accepted.space)):
            for index, accepted in enumerate(steps):
                space = accepted.space
                if index == 0:
                    sweep = AdjointSweep(accepted, members, sweep, totals)
                    in_space, in_output = space.located(sizes)
                assert sweep is not None
                while pending and pending[-1].time >= accepted.start:
                    time, row, number = pending.pop()
                    sweep.back_to(time, accepted)
                    # The integrator evolves unit vectors, and outputs are those times their norms.
                    norm = integrator.norms[members[row]]
                    entries = np.zeros((1, space.size, cotangents.shape[2]), complex)
                    entries[0, in_space] = cotangents[number, in_output].conj() * norm
                    costate = integrator.to_vector(space.packed(entries))
                    by_time[number] = sweep.add_output(costate, row, accepted)
                sweep.back_to(accepted.start, accepted)
        assert sweep is not None

        by_start = np.zeros(len(integrator.norms))
        if integrator.generator.drive is not None:
            # A later start delays each of a member's outputs, and omits the first instant.
            by_start += np.bincount(member, by_time, len(by_start))
            by_start[members] -= sweep.time_derivatives(sweep.costate, accepted)
        by_state = self._initial_state_cotangent(sweep, cotangents.shape[2])
        return Cotangents(by_state, by_time, by_start, [totals[id(array)] for array in inputs])

    def _outputs_that_matter(
        self, cotangents: np.ndarray, member: np.ndarray, stop: np.ndarray
    ) -> tuple[np.ndarray, list[_Output]]:
        """The batch members that have a nonzero cotangent, and those outputs in order of time."""
        numbers = np.flatnonzero(cotangents.reshape(len(cotangents), -1).any(1))
        # If every cotangent is zero, one is still followed, so that no array is empty.
        numbers = numbers[stop[numbers].argsort()] if len(numbers) else np.zeros(1, np.intp)
        members, rows = np.unique(member[numbers], return_inverse=True)
        times = self.integrator.stops[stop[numbers]]
        return members, list(map(_Output, times.tolist(), rows.tolist(), numbers.tolist()))

    def _initial_state_cotangent(self, sweep: AdjointSweep, columns: int) -> np.ndarray:
        """Finish the last sweep, and lay its costate out like the array that was evolved."""
        integrator = self.integrator
        first_space = integrator.first
        costate = integrator.to_entries(first_space, first_space.taken(sweep.finish(), sweep.space))
        in_space, in_array = first_space.located(integrator.given_sizes)
        entries = prod(integrator.given_sizes) ** (2 if first_space.density else 1)
        norms = integrator.norms[sweep.members, None, None]
        cotangent = np.zeros((len(integrator.norms), entries, columns), complex)
        cotangent[sweep.members[:, None], in_array] = costate[:, in_space].conj() / norms
        return cotangent
