"""A master equation: one Gaussian map for each qubit block if possible, and integrated if not."""

from dataclasses import dataclass

import numpy as np

from ..evolution.amplitudes import evolved
from ..evolution.drive import Drive
from ..fock.sizing import Sizing
from ..gaussian import channels
from ..gaussian.linalg import exchange
from ..gaussian.maps import Displace, GaussianMap, Step
from ..gaussian.operators import TermSum
from ..runtime.indexing import Bits, Index, distinct, pack, representatives
from ..runtime.labels import Hidden, Labels, both_sides
from ..state.conversion import in_fock_form
from ..state.density import to_density
from ..state.fock_form import squared_up
from ..state.merge import merged
from ..state.model import State
from ..state.register import Register
from ..xp import Array
from .base import Conditions
from .branches import branch_of_rows, by_branch
from .channels import Leak
from .evolving import Evolving
from .gaussian import GaussianGate


@dataclass(slots=True)
class Dissipation(Evolving):
    """dρ/dt = −i[H, ρ] + Σ LρL† − {L†L, ρ}/2. Conditions must be classical; `tag` is unique."""

    hamiltonian: TermSum
    jumps: tuple[TermSum, ...]
    time: Array
    tag: Hidden
    conditions: Conditions = ()
    drive: Drive | None = None
    copies: int = 1
    directions: tuple[tuple[Array, complex], ...] = ()
    on_operators, numbers = True, ("hamiltonian", "jumps", "time", "drive")

    def apply(self, state: State) -> State:
        qubits, modes = self.qubits, self.modes
        if not self.stays_gaussian(state):
            return self._integrated(merged(to_density(in_fock_form(state, modes))), qubits + modes)
        if modes and not (qubits or state.density or self.is_traced):
            return self._on_kets(state, self.maps(np.zeros((1, 0), np.uint8), state)[0])
        state = merged(to_density(state))
        sides = both_sides(qubits)
        register = state.register.pin(sides + both_sides(self.condition_qubits))
        bits = register.bits_of(sides)
        patterns, pattern = distinct(pack(bits))
        actions = self.maps(bits[representatives(pattern, len(patterns))], state)

        def select(_: Bits) -> Index:
            return pattern

        branches = tuple((Step.of(action, both_sides(modes)),) for action in actions)
        gate = GaussianGate(branches, sides, select, self.conditions)
        state = gate.apply_to_one_side(state.with_register(register))
        state.weighted = True
        return state

    def _on_kets(self, state: State, action: GaussianMap) -> State:
        """The same channel with its mean taken out, as a coupling to an environment."""
        modes, b = self.modes, action.b[..., None]  # type: ignore[index]
        mean = np.linalg.solve(exchange(len(modes)) - action.A, b)
        c = action.c + 0.5 * (b * mean).sum((1, 2))
        dilation = channels.purified(GaussianMap(K=action.K, U=action.U, A=action.A, c=c))
        environment = tuple(Hidden((self.tag, k)) for k in range(len(dilation.weights)))
        state = Leak(dilation, modes, environment, (), self.conditions).apply(state)
        shift = Step.of(Displace(mean[:, len(modes) :, 0]), modes)
        return GaussianGate(((shift,),), conditions=self.conditions).apply(state)

    def _integrated(self, state: State, wires: Labels) -> State:
        def act(skipped: int, x: Array, register: Register, sizing: Sizing) -> Array:
            if skipped:
                return x
            axes = list(map(register.axis, both_sides(wires)))
            return evolved(x, axes, sizing, self.generator, self.time, self.copies)

        register = state.register.unpin(both_sides(self.qubits))
        return squared_up(
            by_branch(state, *branch_of_rows(register, (), None, self.conditions, 1), act)
        )
