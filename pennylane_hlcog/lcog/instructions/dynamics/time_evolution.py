"""What unitary and dissipative evolutions share: their wires, their clocks and their Gaussian maps.

An evolution has a generator G(t), made of a constant Hamiltonian, jump operators and a drive. If G
is Gaussian once the qubits' bits are given, then `EvolutionInstruction.maps` solves it exactly, as
one Gaussian map for each bit string. The subclasses apply those maps, or integrate in Fock form.

A *clock* is the time by which a batch is stepped. A drive is a polynomial in pieces, and no step
may cross an edge between two. Batch members that start the drive at different times, or run it in
different directions, meet those edges at different moments. Stopping each member at the edges of
all the others costs the square of the batch, so `evolution/clocks.py` has two alternatives:

- a *common* clock, on which members with the same generator are intervals of one evolution;
- a *stretched* clock, on which each member's time is rescaled so that all edges coincide.
"""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from ... import xp
from ...evolution import clocks
from ...evolution.drive import Drive
from ...evolution.gaussian.driven_propagator import DrivenMaps
from ...evolution.gaussian.propagator import constant_maps
from ...evolution.gaussian.settling import settling_time, without_memory
from ...evolution.generator import Generator
from ...evolution.integrate import on_forward_clock, with_finite_times
from ...fock.axes import concrete_value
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
    """An instruction that evolves some qubits and modes under a generator, for a time."""

    __slots__ = ()
    hamiltonian: TermSum
    jumps: tuple[TermSum, ...]
    #: (batch,) or (1,). An infinite time asks for the steady state.
    time: Array
    drive: Drive | None
    #: The batch comes in runs of this many members, which differ only in their times.
    copies: int
    #: Some trained weights, each with its change along one generic direction of the parameters.
    directions: tuple[tuple[Array, complex], ...]
    #: Whether the generator acts on a density operator, and not on a ket.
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
        """G(t), on the qubits and then the modes."""
        wires = self.qubits + self.modes
        return Generator(self.hamiltonian, self.jumps, wires, self.on_operators, self.drive)

    @property
    def is_traced(self) -> bool:
        """Whether its time or any weight is being differentiated or compiled."""
        return xp.traced(self.time, *self.generator.arrays)

    @property
    def is_stepped(self) -> bool:
        """Whether it is integrated step by step, so that a series of times shares the work."""
        return bool(self.drive) or not self.is_gaussian

    def stays_gaussian(self, state: State) -> bool:
        """Whether it is Gaussian, and finds none of its modes in Fock form."""
        return self.is_gaussian and state.register.levels.keys().isdisjoint(self.modes)

    def on_shared_clock(self, limits: Limits) -> Self:
        """Return an equal evolution whose cost in Fock form does not grow as its batch squared.

        On their own clocks, the members take a step for each edge of each member. On a stretched
        one they take about one for each radian of the constant H, even where it is conserved. The
        cheaper of the two is chosen.
        """
        if self.drive is None:
            return self
        clock_count = clocks.count_clocks(self.drive, self.time, self.copies)
        radians = self.hamiltonian.rate.max() * np.abs(concrete_value(self.time)).max()
        if clock_count <= clocks.FEW_CLOCKS or radians > clock_count * len(self.drive.edges):
            clocks.require_own_clocks(self.drive, self.time, self.copies, limits)
            return self
        # On the stretched clock the constant terms, the jumps among them, are part of the drive.
        generator, time = clocks.on_stretched_clock(self.generator, self.time, limits)
        terms = {"hamiltonian": generator.hamiltonian, "jumps": (), "drive": generator.drive}
        return replace(self, time=time, copies=1, **terms)  # type: ignore[type-var]

    def maps(self, bits: Bits, state: State) -> list[GaussianMap]:
        """Return the Gaussian map of the whole evolution for each row of `bits`.

        A row has the bits of the qubits in the ket, and for a density operator then in the bra.
        The state supplies only the limits.
        """
        variables = len(self.modes) * (2 if self.on_operators else 1)
        # A flow acts on each variable and its derivative, and on one more pair for the forces.
        flow_size = 2 * (variables + 1)
        state.limits.require_entries(len(bits) * flow_size**2)
        if self.drive is None:
            return self._constant_maps(bits)
        return self._driven_maps(self.drive, bits, state.limits)

    def _constant_maps(self, bits: Bits) -> list[GaussianMap]:
        """Return exp(tG), where an infinite t is replaced by a time at which all has settled."""
        generator = self.generator
        durations = xp.value(self.time)
        if durations is None or not np.isinf(durations).any():
            return constant_maps(generator, self.qubits, bits, self.time)
        long_time = np.full(1, settling_time(generator, self.qubits, bits))
        finite_times = with_finite_times(self.time, long_time)
        actions = constant_maps(generator, self.qubits, bits, finite_times)
        return [without_memory(action, np.isinf(durations)) for action in actions]

    def _driven_maps(self, drive: Drive, bits: Bits, limits: Limits) -> list[GaussianMap]:
        """Return the time-ordered exponentials, on the clock that suits the batch."""
        generator = self.generator
        time = self.time
        copies = self.copies
        clock_count = clocks.count_clocks(drive, time, copies)
        if clock_count > clocks.FEW_CLOCKS:
            common = clocks.on_common_clock(generator, time)
            if common is not None:
                only_member = np.zeros(len(common.is_backward), np.intp)
                maps = DrivenMaps(common.generator, self.qubits, bits, limits)
                actions = maps.between(common.begin, common.end, only_member, WARN_AT_ONCE)
                return [_inverted_where(common.is_backward, action) for action in actions]

        # Members with their own generators would each be stopped at the times of all the others.
        generator_count = generator.batch // copies if time.shape[0] > 1 else 1
        if max(clock_count, generator_count) > clocks.FEW_CLOCKS:
            generator, time = clocks.on_stretched_clock(generator, time, limits)
            copies = 1
        else:
            clocks.require_own_clocks(drive, time, copies, limits)
        generator, time, copies = on_forward_clock(generator, time, copies)
        # For each member of the result, the member of the generator that it is evolved by.
        member = np.arange(max(generator.batch, time.shape[0])) // copies % generator.batch
        return DrivenMaps(generator, self.qubits, bits, limits).maps(time, member, WARN_AT_ONCE)


def _inverted_where(is_backward: np.ndarray, action: GaussianMap) -> GaussianMap:
    """Invert the map of each batch member that runs backwards in time.

    Only a unitary evolution can run backwards, so the inverse is the adjoint.
    """
    if not is_backward.any():
        return action
    # The forward maps and their adjoints are stacked, and each member takes one of its two.
    members = np.arange(len(is_backward))
    index = np.where(is_backward, members + len(members), members)

    def chosen(forward: Array | None, backward: Array | None) -> Array | None:
        if forward is None:
            return None
        return xp.take(xp.concatenate([forward, backward], 0), index, 0)

    return GaussianMap(*map(chosen, action.parts(), action.adjoint().parts()))
