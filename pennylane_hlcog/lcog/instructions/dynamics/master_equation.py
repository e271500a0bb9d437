"""A master equation: one Gaussian map for each qubit block if possible, and integrated if not."""

from dataclasses import dataclass, replace

import numpy as np

from ... import xp
from ...evolution.clocks import require_own_clocks
from ...evolution.drive import Drive
from ...evolution.gaussian.propagator import is_gaussian
from ...evolution.gaussian.qubit_flips import QubitFlips
from ...evolution.generator import Generator
from ...gaussian import channels
from ...gaussian.linalg import exchange
from ...gaussian.maps import Displace, GaussianMap, PlacedMap
from ...gaussian.operators import TermSum
from ...runtime.indexing import Bits, Index, distinct, pack, representatives
from ...runtime.labels import Hidden, both_sides
from ...runtime.limits import ResourceLimitExceeded
from ...state.conversion import in_fock_form
from ...state.density import with_classical
from ...state.frame_changes import unframed
from ...state.merge import merged
from ...state.model import State
from ...xp import Array
from ..base import Conditions
from ..channels import Leak
from ..framed_evolution import FockEvolution, evolve, evolve_in_place
from ..gates.gaussian_gate import GaussianGate
from ..measurement.projections import renormalised, with_projected_rows
from .forces import Forces
from .qubit_decay import with_jumps
from .time_evolution import EvolutionInstruction

_SINGLE_RUNS = (
    " This is a density matrix. Single runs need only kets: give the QNode shots, or use "
    "HybridState.trajectories."
)


@dataclass(slots=True)
class MasterEquation(EvolutionInstruction):
    """dρ/dt = −i[H, ρ] + Σ LρL† − {L†L, ρ}/2. Conditions must be classical."""

    hamiltonian: TermSum
    jumps: tuple[TermSum, ...]
    time: Array
    tag: Hidden
    conditions: Conditions = ()
    drive: Drive | None = None
    copies: int = 1
    directions: tuple[tuple[Array, complex], ...] = ()
    sums_jumps: bool = False  # whether its qubits' flips are summed over, in Gaussian form
    # With a part −iL†L/2 in H for each counter that saw nothing, the trace is that chance.
    loses_trace: bool = False
    # Whether it adds up a mean count in the coherences of a spare wire, and so is not positive.
    counts: bool = False
    on_operators, numbers = True, ("hamiltonian", "jumps", "time", "drive")
    adds_light = False

    @property
    def is_gaussian(self) -> bool:  # type: ignore[override]
        generator = Generator(self.hamiltonian, self.jumps, (), True, self.drive)
        return self.sums_jumps or is_gaussian(part for _, part in generator.parts)

    @property
    def flips(self) -> QubitFlips | None:
        """If the times of its qubits' jumps are all that keeps it from being Gaussian."""
        time = xp.value(self.time)
        if time is None or np.isinf(time).any() or not self.modes or not self.qubits:
            return None
        return QubitFlips.of(self.generator, self.qubits)

    def apply(self, state: State) -> State:
        modes = self.modes
        if self.stays_gaussian(state):
            after = self._on_gaussians(state)
            return renormalised(after) if self.loses_trace else after
        try:
            return self.on_shared_clock(state.limits)._in_fock_form(in_fock_form(state, modes))
        except ResourceLimitExceeded as exceeded:
            if self.jumps and not np.isinf(xp.detach(self.time)).any():
                exceeded.remedy += _SINGLE_RUNS
            raise

    def _as_density(self, state: State) -> State:
        return merged(with_classical(state, self.condition_qubits))

    def _in_fock_form(self, state: State) -> State:
        generator = self.generator
        evolution = FockEvolution(generator, self.time, self.copies, self.conditions)
        if not self.loses_trace:
            return evolve(self._as_density(state), evolution)
        state = unframed(state, self.modes)
        if any(part.right is not None for _, part in generator.parts):
            after = evolve_in_place(self._as_density(state), evolution)
        else:
            on_kets = FockEvolution(replace(generator, density=False), self.time, self.copies)
            after = evolve_in_place(state, on_kets)
        return with_projected_rows(after, after.register)

    def _on_gaussians(self, state: State) -> State:
        qubits, modes, attenuation = self.qubits, self.modes, state.attenuation
        state = replace(state, attenuation=1.0)
        if self.sums_jumps:
            if self.drive is not None:
                require_own_clocks(self.drive, self.time, 1, state.limits)
            state = self._as_density(state)
            return with_jumps(state, self.generator, qubits, self.time, self.conditions)
        if modes and not (qubits or state.density or self.is_traced or self.loses_trace):
            (action,) = self.maps(np.zeros((1, 0), np.uint8), state)
            after = self._on_kets(state, action)
            return replace(after, attenuation=self._attenuation(state, [action], attenuation))
        if (pushed := self._by_forces(state)) is not None:
            return pushed
        state = self._as_density(state)
        sides = both_sides(qubits)
        register = state.register.pin(sides)
        bits = register.bits_of(sides)
        patterns, pattern = distinct(pack(bits))
        actions = self.maps(bits[representatives(pattern, len(patterns))], state)

        def select(_: Bits) -> Index:
            return pattern

        branches = tuple((PlacedMap.of(action, both_sides(modes)),) for action in actions)
        gate = GaussianGate(branches, sides, select, self.conditions)
        state = gate.apply_to_one_side(state.with_register(register))
        state.weighted = True
        state.attenuation = self._attenuation(state, actions, attenuation)
        return state

    def _attenuation(self, state: State, actions: list[GaussianMap], earlier: float) -> float:
        """`State.attenuation` after these maps: the `earlier` one, times the largest ‖U‖₂.

        It is 1 unless they damp every mode of the state, and drive none.
        """
        if self.conditions or not state.modes or not set(state.modes) <= set(self.modes):
            return 1.0
        contraction = 0.0
        for action in actions:
            U, b = xp.value(action.U), xp.value(action.b)
            if U is None or b is None or b.any() or not np.isfinite(U).all():
                return 1.0
            contraction = max(contraction, np.linalg.norm(U, 2, axis=(-2, -1)).max())
        return min(earlier * float(contraction), 1.0)

    def _by_forces(self, state: State) -> State | None:
        """All the branches at once, if there are many and the qubits only push the modes."""
        # An environment is found from eigenvectors, which are not differentiated.
        if self.is_traced or self.counts or np.isinf(xp.detach(self.time)).any():
            return None
        if not (self.modes or state.modes) or (forces := Forces.of(self, state)) is None:
            return None
        return forces.dissipative(state, self.tag)

    def _on_kets(self, state: State, action: GaussianMap) -> State:
        """The same channel with its mean taken out, as a coupling to an environment."""
        modes, b = self.modes, action.b[..., None]  # type: ignore[index]
        mean = np.linalg.solve(exchange(len(modes)) - action.A, b)
        c = action.c + 0.5 * (b * mean).sum((1, 2))
        dilation = channels.purified(GaussianMap(K=action.K, U=action.U, A=action.A, c=c))
        environment = tuple(Hidden((self.tag, k)) for k in range(len(dilation.weights)))
        state = Leak(dilation, modes, environment, (), self.conditions).apply(state)
        shift = PlacedMap.of(Displace(mean[:, len(modes) :, 0]), modes)
        return GaussianGate(((shift,),), conditions=self.conditions).apply(state)
