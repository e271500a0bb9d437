"""What unitary and dissipative evolutions share."""

from typing import ClassVar

import numpy as np

from .. import xp
from ..evolution.amplitudes import forwards, replaced
from ..evolution.drive import Drive
from ..evolution.gaussian import DrivenMaps, constant_maps, settling_time
from ..evolution.generator import Generator
from ..gaussian.maps import GaussianMap
from ..gaussian.operators import TermSum
from ..runtime.doubts import AT_ONCE
from ..runtime.indexing import Bits
from ..runtime.labels import Labels
from ..state.model import State
from ..xp import Array
from .base import Controllable
from .of_operators import OfOperators


class Evolving(OfOperators, Controllable):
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

    def maps(self, bits: Bits, state: State) -> list[GaussianMap]:
        """For each row of the ket's bits and then the bra's."""
        if self.drive is None:
            time, generator = self.time, self.generator
            if (known := xp.value(time)) is not None and np.isinf(known).any():
                time = replaced(time, np.full(1, settling_time(generator, self.qubits, bits)))
            return constant_maps(generator, self.qubits, bits, time)
        generator, time, copies = forwards(self.generator, self.time, self.copies)
        member = np.arange(max(generator.batch, time.shape[0])) // copies % generator.batch
        return DrivenMaps(generator, self.qubits, bits, state.limits).maps(time, member, AT_ONCE)
