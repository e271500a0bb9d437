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
    """exp(i Σ_m φ_m n_m), which takes a Bargmann function f(z_m) to f(exp(iφ_m) z_m)."""

    modes: Labels
    factors: Array  # exp(iφ), with shape (batch, modes)

    is_unitary = True
    numbers = ("factors",)

    @property
    def wires(self) -> Labels:
        return self.modes

    def adjoint(self) -> "Rotations":
        return Rotations(self.modes, xp.conj(self.factors))

    def apply(self, state: State) -> State:
        if state.register.levels:
            # Some of the modes may be in Fock form, which the general gate deals with.
            for k, mode in enumerate(self.modes):
                step = PlacedMap.of(GaussianMap(U=self.factors[:, k, None, None]), (mode,))
                state = GaussianGate(((step,),)).apply(state)
            return state
        table = state.gaussians.rotated(self.factors, self.modes)
        if state.density:
            table = table.rotated(xp.conj(self.factors), bras(self.modes))
        return state.with_gaussians(table)
