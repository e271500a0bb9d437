"""What unitary and dissipative evolutions share."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from ... import xp
from ...evolution import clocks
from ...evolution.drive import Drive
from ...evolution.gaussian.propagator import (
    DrivenMaps,
    constant_maps,
    settling_time,
    without_memory,
)
from ...evolution.generator import Generator
from ...evolution.integrate import on_forward_clock, with_finite_times
from ...fock.axes import known
from ...gaussian.maps import GaussianMap
from ...gaussian.operators import TermSum
from ...runtime.error_estimates import WARN_AT_ONCE
from ...runtime.indexing import Bits
from ...runtime.labels import Labels
from ...runtime.limits import Limits
from ...state.model import State
from ...xp import Array
from ..base import Controllable
from ..operator_wires import OnOperatorWires


class EvolutionInstruction(OnOperatorWires, Controllable):
    """The batch comes in runs of `copies` members that differ only in their times."""

    __slots__ = ()
    hamiltonian: TermSum
    jumps: tuple[TermSum, ...]
    time: Array
    drive: Drive | None
    copies: int
    #: Some trained weights, each with its change along one generic direction of the parameters.
    directions: tuple[tuple[Array, complex], ...]
    on_operators: ClassVar[bool]
    reshapes = True

    @property
    def operators(self) -> tuple[TermSum, ...]:
        return self.hamiltonian, *self.jumps, *(self.drive.operators if self.drive else ())

    @property
    def controls(self) -> Labels:
        return self.qubits

    @property
    def wires(self) -> Labels:
        return self.qubits + self.modes + self.condition_qubits

    @property
    def generator(self) -> Generator:
        wires = self.qubits + self.modes
        return Generator(self.hamiltonian, self.jumps, wires, self.on_operators, self.drive)

    @property
    def is_traced(self) -> bool:
        return xp.traced(self.time, *self.generator.arrays)

    @property
    def is_stepped(self) -> bool:
        """Whether it is integrated step by step, so that a series of times shares the work."""
        return bool(self.drive) or not self.is_gaussian

    def stays_gaussian(self, state: State) -> bool:
        return self.is_gaussian and state.register.levels.keys().isdisjoint(self.modes)

    def on_shared_clock(self, limits: Limits) -> Self:
        """For Fock form: an equal evolution whose cost does not grow as the square of its batch.

        On their own clocks, the members take a step for each edge of each member. On a stretched
        one they take about one for each radian of the constant H, even where it is conserved.
        """
        if self.drive is None:
            return self
        count = clocks.count_clocks(self.drive, self.time, self.copies)
        radians = self.hamiltonian.rate.max() * np.abs(known(self.time)).max()
        if count <= clocks.FEW_CLOCKS or radians > count * len(self.drive.edges):
            clocks.require_own_clocks(self.drive, self.time, self.copies, limits)
            return self
        generator, time = clocks.on_stretched_clock(self.generator, self.time, limits)
        terms = {"hamiltonian": generator.hamiltonian, "jumps": (), "drive": generator.drive}
        return replace(self, time=time, copies=1, **terms)  # type: ignore[type-var]

    def maps(self, bits: Bits, state: State) -> list[GaussianMap]:
        """For each row of the ket's bits and then the bra's."""
        # A flow acts on each variable and its derivative, and on one more pair for the forces.
        size = 2 * (len(self.modes) * (1 + self.on_operators) + 1)
        state.limits.require_entries(len(bits) * size**2)
        if self.drive is None:
            time, generator = self.time, self.generator
            if (value := xp.value(time)) is not None and np.isinf(value).any():
                time = with_finite_times(
                    time, np.full(1, settling_time(generator, self.qubits, bits))
                )
                actions = constant_maps(generator, self.qubits, bits, time)
                return [without_memory(action, np.isinf(value)) for action in actions]
            return constant_maps(generator, self.qubits, bits, time)
        return self._driven_maps(self.drive, bits, state.limits)

    def _driven_maps(self, drive: Drive, bits: Bits, limits: Limits) -> list[GaussianMap]:
        generator, time, copies = self.generator, self.time, self.copies
        count = clocks.count_clocks(drive, time, copies)
        if count > clocks.FEW_CLOCKS and (common := clocks.on_common_clock(generator, time)):
            only_member = np.zeros(len(common.is_backward), np.intp)
            maps = DrivenMaps(common.generator, self.qubits, bits, limits)
            actions = maps.between(common.begin, common.end, only_member, WARN_AT_ONCE)
            return [_inverted_where(common.is_backward, action) for action in actions]
        # Members with their own generators would each be stopped at the times of all the others.
        generators = generator.batch // copies if time.shape[0] > 1 else 1
        if max(count, generators) > clocks.FEW_CLOCKS:
            (generator, time), copies = clocks.on_stretched_clock(generator, time, limits), 1
        else:
            clocks.require_own_clocks(drive, time, copies, limits)
        generator, time, copies = on_forward_clock(generator, time, copies)
        member = np.arange(max(generator.batch, time.shape[0])) // copies % generator.batch
        return DrivenMaps(generator, self.qubits, bits, limits).maps(time, member, WARN_AT_ONCE)


def _inverted_where(is_backward: np.ndarray, action: GaussianMap) -> GaussianMap:
    """Only a unitary evolution can run backwards, and then its map is the adjoint."""
    if not is_backward.any():
        return action
    index = np.arange(len(is_backward)) + len(is_backward) * is_backward

    def chosen(forward: Array | None, backward: Array | None) -> Array | None:
        if forward is None:
            return None
        return xp.take(xp.concatenate([forward, backward], 0), index, 0)

    return GaussianMap(*map(chosen, action.parts(), action.adjoint().parts()))
