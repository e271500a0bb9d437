"""A master equation: one Gaussian map for each qubit block if possible, and integrated if not."""

from dataclasses import dataclass

import numpy as np

from .. import xp
from ..evolution.amplitudes import evolved
from ..evolution.generator import Generator
from ..fock.hamiltonians import wires_of
from ..fock.sizing import Sizing
from ..gaussian import channels
from ..gaussian.linalg import exchange, is_long
from ..gaussian.maps import Displace, GaussianMap, Step
from ..gaussian.operators import TermSum, Word
from ..gaussian.polynomial import Polynomial
from ..gaussian.semigroup import exponential_map
from ..runtime.indexing import Bits, Index, distinct, pack, representatives
from ..runtime.labels import Hidden, Label, Labels, both_sides
from ..state.conversion import in_fock_form
from ..state.density import to_density
from ..state.fock_form import squared_up
from ..state.merge import merged
from ..state.model import State
from ..state.register import Register
from ..xp import Array
from .base import Conditions, Controllable
from .branches import branch_of_rows, by_branch
from .channels import Leak
from .gaussian import GaussianGate


def is_gaussian(hamiltonian: TermSum, jumps: tuple[TermSum, ...]) -> bool:
    """Whether H is quadratic and each jump linear, for each bit string, and no qubit flips."""
    return all(
        polynomial.degree <= degree
        and not (shape.chain or shape.matrices)
        and all(letter == "Z" for _, letter in shape.word)
        for operator, degree in ((hamiltonian, 2), *((jump, 1) for jump in jumps))
        for shape, polynomial in operator.terms.items()
    )


def _right(mode: Label) -> Label:
    """In a polynomial, `Bra` already names the source of a†."""
    return Hidden(("right", mode))


def _from_the_right(polynomial: Polynomial) -> Polynomial:
    """ρ -> ρ P†, as an operator on the bra's variables."""
    return Polynomial(
        {
            frozenset((_right(mode), up, down) for mode, up, down in monomial): xp.conj(weight)
            for monomial, weight in polynomial.terms.items()
        }
    )


@dataclass(slots=True)
class Dissipation(Controllable):
    """dρ/dt = −i[H, ρ] + Σ LρL† − {L†L, ρ}/2. Conditions must be classical; `tag` is unique."""

    hamiltonian: TermSum
    jumps: tuple[TermSum, ...]
    time: Array
    tag: Hidden
    conditions: Conditions = ()
    reshapes, numbers = True, ("hamiltonian", "jumps", "time")

    @property
    def is_gaussian(self) -> bool:  # type: ignore[override]
        return is_gaussian(self.hamiltonian, self.jumps)

    def _wires(self, kind: int) -> Labels:
        operators = (self.hamiltonian, *self.jumps)
        return tuple({wire: None for each in operators for wire in wires_of(each)[kind]})

    @property
    def qubits(self) -> Labels:
        return self._wires(0)

    controls = qubits

    @property
    def modes(self) -> Labels:
        return self._wires(1)

    @property
    def wires(self) -> Labels:
        return self.qubits + self.modes + self.condition_qubits

    def apply(self, state: State) -> State:
        qubits, modes = self.qubits, self.modes
        if not self.is_gaussian or not state.register.levels.keys().isdisjoint(modes):
            return self._integrated(merged(to_density(in_fock_form(state, modes))), qubits + modes)
        is_traced = xp.traced(self.time) or any(o.traced for o in (self.hamiltonian, *self.jumps))
        if modes and not (qubits or state.density or is_traced):
            return self._on_kets(state, self._maps(np.zeros((1, 0), np.uint8))[0])
        state = merged(to_density(state))
        sides = both_sides(qubits)
        register = state.register.pin(sides + both_sides(self.condition_qubits))
        bits = register.bits_of(sides)
        patterns, pattern = distinct(pack(bits))
        actions = self._maps(bits[representatives(pattern, len(patterns))])

        def select(_: Bits) -> Index:
            return pattern

        branches = tuple((Step.of(action, both_sides(modes)),) for action in actions)
        gate = GaussianGate(branches, sides, select, self.conditions)
        state = gate.apply_to_one_side(state.with_register(register))
        state.weighted = True
        return state

    def _maps(self, bits: Bits) -> list[GaussianMap]:
        """For each row of the ket's bits and then the bra's."""
        qubits, count = self.qubits, len(bits)
        hamiltonian, jumps, time = self.hamiltonian, self.jumps, self.time
        weights = (w for each in (hamiltonian, *jumps) for w in each.weights)
        batch = max(np.size(xp.detach(x)) for x in (time, *weights))
        rate = hamiltonian.rate + sum(jump.rate**2 for jump in jumps)
        if is_long(rate * xp.detach(time)) or any(map(xp.is_extended, hamiltonian.weights)):
            hamiltonian, time = hamiltonian.extended(), xp.extended(time)
            jumps = tuple(jump.extended() for jump in jumps)

        def by_block(value: Array) -> Array:
            """For a batch that runs over the blocks, and then over the old one."""
            if count == 1 or np.size(xp.detach(value)) == 1:
                return value
            return xp.take(value, np.tile(np.arange(batch), count), 0)

        def signs(word: Word, side: int) -> Array:
            at = [side * len(qubits) + qubits.index(qubit) for qubit, _ in word]
            return (1.0 - 2 * (bits[:, at].sum(1) % 2)).repeat(batch) if at else 1.0

        def on_side(operator: TermSum, side: int) -> Polynomial:
            return Polynomial.sum(
                Polynomial({m: by_block(w) * signs(shape.word, side) for m, w in p.terms.items()})
                for shape, p in operator.terms.items()
            )

        def drift(side: int) -> Polynomial:
            own = (on_side(jump, side) for jump in jumps)
            damping = ((jump.adjoint() @ jump).scaled(-0.5) for jump in own)
            return Polynomial.sum([on_side(hamiltonian, side).scaled(-1j), *damping])

        leaps = (on_side(jump, 0) @ _from_the_right(on_side(jump, 1)) for jump in jumps)
        generator = Polynomial.sum([drift(0), _from_the_right(drift(1)), *leaps])
        hessian = generator.hessian(both_sides((*self.modes, *map(_right, self.modes))))
        hessian = hessian * by_block(time).reshape(-1, 1, 1)
        action = exponential_map(xp.broadcast(hessian, (count * batch, *hessian.shape[1:])))
        return [action[k * batch : (k + 1) * batch] for k in range(count)]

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
            generator = Generator(self.hamiltonian, self.jumps, wires, density=True)
            return evolved(x, axes, sizing, generator, self.time)

        register = state.register.unpin(both_sides(self.qubits))
        return squared_up(
            by_branch(state, *branch_of_rows(register, (), None, self.conditions, 1), act)
        )
