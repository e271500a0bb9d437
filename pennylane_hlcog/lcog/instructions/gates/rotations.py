"""A phase shift of each of many modes, with no matrix over all their pairs."""

from dataclasses import dataclass

from ... import xp
from ...gaussian.maps import GaussianMap, PlacedMap
from ...runtime.labels import Labels, bras
from ...state.model import State
from ...xp import Array
from ..base import Instruction
from .gaussian_gate import GaussianGate


@dataclass(slots=True)
class Rotations(Instruction):
    modes: Labels
    factors: Array  # (batch, modes)
    is_unitary, numbers = True, ("factors",)

    @property
    def wires(self) -> Labels:
        return self.modes

    def adjoint(self) -> "Rotations":
        return Rotations(self.modes, xp.conj(self.factors))

    def apply(self, state: State) -> State:
        if state.register.levels:
            for k, mode in enumerate(self.modes):
                step = PlacedMap.of(GaussianMap(U=self.factors[:, k, None, None]), (mode,))
                state = GaussianGate(((step,),)).apply(state)
            return state
        table = state.gaussians.rotated(self.factors, self.modes)
        if state.density:
            table = table.rotated(xp.conj(self.factors), bras(self.modes))
        return state.with_gaussians(table)
