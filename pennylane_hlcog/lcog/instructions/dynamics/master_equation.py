"""A master equation: one Gaussian map for each qubit block if possible, and integrated if not.

    dρ/dt = −i[H, ρ] + Σ (L ρ L† − {L†L, ρ}/2)

If its modes are in Gaussian form, H is quadratic and each L is linear, then the first of these that
applies is used.

1. If jumps flip its qubits, and the planner has asked for it, the state becomes a sum over the
   times of those jumps (`qubit_decay.py`).
2. With no qubits, a ket stays a ket, and the light that it loses goes into an environment.
3. If many qubits only push the modes, all their bit strings are treated at once (`forces.py`).
4. Each block |s⟩⟨s'| of the qubits gets its own Gaussian map on the density operator.

In any other case the modes are converted to Fock form, and the equation is integrated.
"""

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
from ...state.density import as_density_with_classical_records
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
    """Evolve under a Lindblad master equation for a time. Its conditions must be classical."""

    hamiltonian: TermSum
    jumps: tuple[TermSum, ...]
    time: Array
    #: Names the variables of the environment, if the state stays a ket.
    tag: Hidden
    conditions: Conditions = ()
    drive: Drive | None = None
    copies: int = 1
    directions: tuple[tuple[Array, complex], ...] = ()
    #: Whether the jumps that flip its qubits are summed over, in Gaussian form.
    sums_jumps: bool = False
    #: Whether H has a part −iL†L/2 for each counter that saw nothing. The trace then falls to the
    #: probability of that, and the state is normalised afterwards.
    loses_trace: bool = False
    #: Whether it adds up a mean count in the coherences of a spare wire, and so is not positive.
    counts: bool = False
    on_operators = True
    numbers = ("hamiltonian", "jumps", "time", "drive")
    adds_light = False

    @property
    def is_gaussian(self) -> bool:  # type: ignore[override]
        generator = Generator(self.hamiltonian, self.jumps, (), True, self.drive)
        return self.sums_jumps or is_gaussian(part for _, part in generator.parts)

    @property
    def flips(self) -> QubitFlips | None:
        """Its qubits' flips, if they alone keep a finite evolution from being Gaussian."""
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
        """Return the state as a density operator, with the conditions' qubits classical."""
        return merged(as_density_with_classical_records(state, self.condition_qubits))

    def _in_fock_form(self, state: State) -> State:
        """Integrate the equation, for a state whose modes are already in Fock form."""
        generator = self.generator
        evolution = FockEvolution(generator, self.time, self.copies, self.conditions)
        if not self.loses_trace:
            return evolve(self._as_density(state), evolution)
        # An evolution that loses trace is integrated with no displaced frames.
        state = unframed(state, self.modes)
        has_jumps = any(part.right is not None for _, part in generator.parts)
        if has_jumps:
            after = evolve_in_place(self._as_density(state), evolution)
        else:
            # A Hamiltonian alone keeps a ket pure, even if it is not Hermitian.
            on_kets = FockEvolution(replace(generator, density=False), self.time, self.copies)
            after = evolve_in_place(state, on_kets)
        return with_projected_rows(after, after.register)

    def _on_gaussians(self, state: State) -> State:
        """Evolve in Gaussian form, by the first of the module's four methods that applies."""
        qubits = self.qubits
        earlier_attenuation = state.attenuation
        state = replace(state, attenuation=1.0)
        if self.sums_jumps:
            if self.drive is not None:
                require_own_clocks(self.drive, self.time, 1, state.limits)
            state = self._as_density(state)
            return with_jumps(state, self.generator, qubits, self.time, self.conditions)

        # An environment is found from eigenvectors, which are not differentiated.
        if self.modes and not (qubits or state.density or self.is_traced or self.loses_trace):
            no_bits = np.zeros((1, 0), np.uint8)
            (action,) = self.maps(no_bits, state)
            after = self._on_kets(state, action)
            attenuation = self._attenuation(state, [action], earlier_attenuation)
            return replace(after, attenuation=attenuation)

        after_forces = self._by_forces(state)
        if after_forces is not None:
            return after_forces
        state = self._as_density(state)
        return self._block_by_block(state, earlier_attenuation)

    def _on_kets(self, state: State, action: GaussianMap) -> State:
        """Apply a Gaussian channel to kets, as a coupling to an environment and a displacement.

        The displacement is the mean m of the state that the channel makes from vacuum, which solves
        (X − A) m = b, where X exchanges the variables of the ket and the bra. The channel without
        it has no linear terms, and can be purified.
        """
        modes = self.modes
        b = action.b[..., None]  # type: ignore[index]
        mean = np.linalg.solve(exchange(len(modes)) - action.A, b)  # (batch, 2 × modes, 1)
        c = action.c + 0.5 * (b * mean).sum((1, 2))
        dilation = channels.purified(GaussianMap(K=action.K, U=action.U, A=action.A, c=c))
        environment = tuple(Hidden((self.tag, k)) for k in range(len(dilation.weights)))
        state = Leak(dilation, modes, environment, (), self.conditions).apply(state)
        displacement = PlacedMap.of(Displace(mean[:, len(modes) :, 0]), modes)
        return GaussianGate(((displacement,),), conditions=self.conditions).apply(state)

    def _by_forces(self, state: State) -> State | None:
        """Evolve all the blocks at once; or return None, unless many qubits only push the modes."""
        # This also makes an environment, so it needs plain numbers and a positive channel.
        if self.is_traced or self.counts or np.isinf(xp.detach(self.time)).any():
            return None
        if not (self.modes or state.modes):
            return None
        forces = Forces.of(self, state)
        return None if forces is None else forces.dissipative(state, self.tag)

    def _block_by_block(self, state: State, earlier_attenuation: float) -> State:
        """Apply one Gaussian map to each block |s⟩⟨s'| that a density operator has."""
        sides = both_sides(self.qubits)
        register = state.register.pin(sides)
        bits = register.bits_of(sides)
        blocks, block_of_row = distinct(pack(bits))
        actions = self.maps(bits[representatives(block_of_row, len(blocks))], state)

        def select(_: Bits) -> Index:
            return block_of_row

        # Each map acts on the variables of both the ket and the bra, so it is applied only once.
        variables = both_sides(self.modes)
        branches = tuple((PlacedMap.of(action, variables),) for action in actions)
        gate = GaussianGate(branches, sides, select, self.conditions)
        state = gate.apply_to_one_side(state.with_register(register))
        state.weighted = True
        state.attenuation = self._attenuation(state, actions, earlier_attenuation)
        return state

    def _attenuation(self, state: State, actions: list[GaussianMap], earlier: float) -> float:
        """Return `State.attenuation` after these maps: the `earlier` one, times the largest ‖U‖₂.

        U takes the old fields to the new ones. The result is 1 unless the maps damp every mode of
        the state, and drive none.
        """
        if self.conditions or not state.modes or not set(state.modes) <= set(self.modes):
            return 1.0
        contraction = 0.0
        for action in actions:
            transfer = xp.value(action.U)
            drive = xp.value(action.b)
            if transfer is None or drive is None or drive.any() or not np.isfinite(transfer).all():
                return 1.0
            contraction = max(contraction, np.linalg.norm(transfer, 2, axis=(-2, -1)).max())
        return min(earlier * float(contraction), 1.0)
