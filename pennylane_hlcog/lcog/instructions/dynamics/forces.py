"""A Gaussian evolution that many qubits enter only through forces, for all their states at once.

Each qubit has already been turned so that it meets only Z, so a Pauli word is a product of Zs.
Let x_w be 0 where the Pauli word w is +1, and 1 where it is −1. If no word multiplies a quadratic
term of the generator, then the quadratic part of the evolution's map is the same for every x. Its
displacements are linear in x, and its exponent is quadratic in x. So the maps for the x with at
most two ones fix all the others: about W² small maps stand for 2^W, or for 4^W under damping.

Damping also leaves a record of x in the environment. That is kept in a few more variables of each
ket, so that n ions need 2ⁿ kets and not 4ⁿ terms of a density operator.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ... import xp
from ...evolution.drive import GeneratorTerm
from ...gaussian.linalg import times_group_matrix
from ...gaussian.maps import Displace, GaussianMap, PlacedMaps
from ...gaussian.operators import TermSum, Word
from ...gaussian.table import Gaussians
from ...runtime.error_estimates import EPSILON
from ...runtime.indexing import Bits, distinct, pack, representatives
from ...runtime.labels import Hidden, Labels, bras, unused
from ...state.density import trace_modes
from ...state.model import State
from ...xp import Array
from .time_evolution import EvolutionInstruction

# Up to this many states of the qubits, or pairs of them under damping, each gets its own map, which
# takes a small part of a second. The choice affects only the time.
FEW_BRANCHES = 64
# A difference of four exponents has the rounding of each, and those have come from many products.
# This many units of roundoff in the largest exponent are taken for zero.
_ROUNDOFFS = 32

Evolution = TypeVar("Evolution", bound=EvolutionInstruction)


def _at_rows(bits: np.ndarray, linear: Array) -> Array:
    """v(x) = v₀ + Σ x_w (v_w − v₀) from (batch, 1 + words, n), as (batch, rows, n)."""
    return linear[:, :1] + bits @ (linear[:, 1:] - linear[:, :1])


class Forces(Generic[Evolution]):
    """An evolution in which each Pauli word has become the Z of a stand-in qubit of its own."""

    def __init__(self, evolution: Evolution) -> None:
        self.qubits = evolution.qubits
        self.modes = evolution.modes

        def renamed(operator: TermSum) -> TermSum:
            terms = {}
            for shape, polynomial in operator.terms.items():
                stand_in_word = [(Hidden(shape.word), "Z")] if shape.word else []
                terms[shape._replace(word=frozenset(stand_in_word))] = polynomial
            return TermSum(terms)

        drive = evolution.drive
        if drive is not None:
            parts = tuple(GeneratorTerm(*map(renamed, part.operators)) for part in drive.parts)
            drive = replace(drive, parts=parts)
        self.stand_in: Evolution = replace(  # type: ignore[type-var]
            evolution,
            hamiltonian=renamed(evolution.hamiltonian),
            jumps=tuple(map(renamed, evolution.jumps)),
            drive=drive,
        )
        self.words: list[Word] = [qubit.key for qubit in self.stand_in.qubits]  # type: ignore[attr-defined]
        # A word that only adds an energy gives a phase of its own, which no other word changes.
        interacting = {
            shape.word
            for _, part in evolution.generator.parts
            for operator in part.operators
            for shape, polynomial in operator.terms.items()
            if polynomial.degree or part.right is not None
        }
        interacts = np.array([word in interacting for word in self.words])
        self._both_interact = np.outer(interacts, interacts)

    @classmethod
    def of(cls, evolution: Evolution, state: State) -> "Forces[Evolution] | None":
        """Return the forces of a Gaussian evolution, if its qubits only push the modes.

        It is None if they do more, or if the state has too few branches for this to save time.
        """
        sides = 2 if evolution.on_operators else 1
        if evolution.conditions or 1 << sides * len(evolution.qubits) <= FEW_BRANCHES:
            return None
        # A word may multiply a linear term of a Hamiltonian, which is a part with one operator. In
        # a jump, a part with two, it may multiply only a constant. Otherwise LρL† would have it
        # on a quadratic term, as L = Z a does.
        if any(
            shape.word and polynomial.degree > 2 - len(part.operators)
            for _, part in evolution.generator.parts
            for operator in part.operators
            for shape, polynomial in operator.terms.items()
        ):
            return None
        forces = cls(evolution)
        qubits = evolution.qubits
        branches = len(distinct(pack(state.register.pin(qubits).bits_of(qubits)))[0]) ** sides
        needed_maps = sides * len(forces._pairs[0]) + len(forces.words)
        return forces if branches > max(FEW_BRANCHES, needed_maps) else None

    @property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        """The words w < v whose product x_w x_v can be in the exponent."""
        return np.triu(self._both_interact, 1).nonzero()

    def _samples(self) -> Bits:
        """The x that fix the map on one side: zero, each word alone, and then each pair."""
        singles = np.eye(len(self.words), dtype=np.uint8)
        first, second = self._pairs
        return np.vstack([0 * singles[:1], singles, singles[first] + singles[second]])

    def _exponents(self, bits: np.ndarray, sampled: Array) -> Array:
        """c(x) = c₀ + x·D·x from its values (batch, samples), as (batch, rows).

        Every weight is an integer, so it does no harm if phases have been reduced modulo 2π.
        """
        count = len(self.words)
        first, second = self._pairs
        # D_wv = c_wv − c_w − c_v + c₀ for a pair, and D_ww = c_w − c₀ since x_w² = x_w.
        # These say which samples are c_wv, c_w and c_v. The index 0 picks c₀ − c₀, and so nothing.
        both, one, other = np.zeros((3, count, count), np.intp)
        both[np.diag_indices(count)] = 1 + np.arange(count)
        both[first, second] = 1 + count + np.arange(len(first))
        one[first, second], other[first, second] = 1 + first, 1 + second
        changes = sampled - sampled[:, :1]
        form = sum(
            sign * xp.take(changes, index.ravel(), 1).reshape(-1, count, count)
            for sign, index in ((1, both), (-1, one), (-1, other))
        )
        return sampled[:, :1] + ((bits @ form) * bits).sum(-1)

    def _split(self, state: State, qubits: Labels, variables: int) -> tuple[State, np.ndarray]:
        """Repeat each Gaussian for each state of the qubits, and give the x of every copy."""
        register, table = state.register.pin(qubits), state.gaussians
        pattern = distinct(pack(register.bits_of(qubits)))[1]
        keys, term = distinct(pattern * len(table) + register.term)
        state.limits.require_table(len(keys), table.A.shape[1], variables, state.density)
        # The exponents are summed from four arrays with an entry for each Gaussian and word.
        entries = 4 * len(keys) * len(self.words)
        state.limits.require_entries(entries, "Put fewer of its qubits in superposition.")
        rows = representatives(term, len(keys))
        members = np.array([[(q, "Z") in word for word in self.words] for q in self.qubits], float)
        bits = (register.bits_of(qubits)[rows] @ members) % 2 + 0j
        return state.with_parts(table.select(register.term[rows]), register.with_terms(term)), bits

    def _on_each_side(
        self, state: State, outputs: Labels, act: Callable[[Gaussians, np.ndarray], Gaussians]
    ) -> State:
        """Let `act(table, x)` change the ket side, and its conjugate any bra side."""
        variables = len({*state.gaussians.variables, *state.sides(outputs)})
        state, bits = self._split(state, self.qubits, variables)
        state = state.with_gaussians(act(state.gaussians, bits))
        if not state.density:
            return state
        state, bits = self._split(state, bras(self.qubits), variables)
        exchanged = dict(zip(outputs + bras(outputs), bras(outputs) + outputs, strict=True))
        mirrored = act(state.gaussians.renamed(exchanged).conj(), bits)
        return state.with_gaussians(mirrored.conj().renamed(exchanged))

    def unitary(
        self, state: State, branches_of: Callable[[Evolution, Bits], Sequence[PlacedMaps]]
    ) -> State:
        """Apply a unitary evolution to every branch of the state.

        `branches_of` gives each sampled branch as maps that move no mean, and then a displacement.
        """
        shared: list[GaussianMap] = []
        phases, shifts = [], []
        for steps in branches_of(self.stand_in, self._samples()):
            actions = [step.action() for step in steps]
            maps = [action for action in actions if type(action) is GaussianMap]
            shared = shared or [replace(action, c=None) for action in maps if action.U is not None]
            phases.append(
                sum((action.c for action in maps if action.c is not None), np.zeros(1, complex))
            )
            shifts += [action.alpha for action in actions if type(action) is Displace]
        # Every branch has the same kinds of step, and they list the modes in an order of their own.
        modes = next((step.inputs for step in steps if step.inputs), ())
        sampled_phases = xp.stack(phases, 1)

        def act(table: Gaussians, bits: np.ndarray) -> Gaussians:
            for action in shared:
                table = table.mapped(action, modes, modes)
            if shifts:
                linear = xp.stack(shifts[: 1 + len(self.words)], 1)
                table = table.displaced(_at_rows(bits, linear), modes)
            return table.scaled(self._exponents(bits, sampled_phases))

        return self._on_each_side(state, modes, act)

    def dissipative(self, state: State, tag: Hidden) -> State | None:
        """Apply an untraced master equation; or return None if it is not an operator on kets.

        The variables of the environment are named after `tag`.
        """
        # Refuse too many kets before the maps are computed.
        self._split(state, self.qubits, len(self.modes))
        samples, count = self._samples(), len(self.words)
        on_ket, on_bra = np.triu(self._both_interact).nonzero()
        singles = samples[1 : 1 + count]
        crossed = np.hstack([singles[on_ket], singles[on_bra]])
        maps = self.stand_in.maps(np.vstack([np.hstack([samples, 0 * samples]), crossed]), state)
        c = np.stack([np.asarray(action.c) for action in maps], 1)
        # The coefficients of x_w x'_v, where x' belongs to the bra. They are a Hermitian matrix.
        record = np.zeros((len(c), count, count), complex)
        upper = c[:, len(samples) :] - c[:, 1 + on_ket] - c[:, 1 + on_bra].conj() + c[:, :1]
        record[:, on_bra, on_ket], record[:, on_ket, on_bra] = upper.conj(), upper
        rounding = _ROUNDOFFS * EPSILON * np.abs(c).max()
        operator = _on_kets(maps[: 1 + count], record, rounding)
        if operator is None:
            # A long or stiff evolution reduces each phase modulo 2π, which leaves whole turns in
            # their differences. These spoil positivity, but change nothing, as each x is 0 or 1.
            turns = np.round(record.imag / (2 * np.pi))
            operator = _on_kets(maps[: 1 + count], record - 2j * np.pi * turns, rounding)
        if operator is None:
            return None

        leaked = operator.b.shape[-1] - len(self.modes)
        wanted = tuple(Hidden((tag, k)) for k in range(leaked))
        environment = unused(wanted, state.gaussians.variables)
        # The constant is shared equally between the ket and the bra.
        exponents = partial(self._exponents, sampled=c[:, : len(samples)] - 0.5 * c[:, :1])

        def act(table: Gaussians, bits: np.ndarray) -> Gaussians:
            return operator.applied(table, bits, self.modes, environment).scaled(exponents(bits))

        state = self._on_each_side(state, self.modes + environment, act)
        return replace(trace_modes(state, dict.fromkeys(environment)), weighted=True)


class _KetOperator(NamedTuple):
    """f(z) -> exp(b(x)·z) · [`shared` f(· + t(x))], from the modes to those and an environment."""

    shared: GaussianMap
    t: np.ndarray  # (batch, 1 + words, modes), at x = 0 and for each word alone
    b: np.ndarray  # (batch, 1 + words, modes + environment), likewise

    def applied(
        self, table: Gaussians, bits: np.ndarray, modes: Labels, environment: Labels
    ) -> Gaussians:
        """Apply it to each term, with that term's x in the rows of `bits` (terms, words)."""
        table = table.including(modes)
        shift = _at_rows(bits, self.t)
        at = table.positions(modes)
        pull = times_group_matrix(shift, xp.take(table.A, at, -2), table.group)
        slopes = xp.take(table.b + 0.5 * pull, at, -1)
        table = replace(table, b=table.b + pull, c=table.c + (slopes * shift).sum(-1))
        table = table.mapped(self.shared, modes, modes + environment)
        placed = np.eye(len(table.variables))[table.positions(modes + environment)]
        return replace(table, b=table.b + _at_rows(bits, self.b @ placed))


def _on_kets(maps: list[GaussianMap], record: np.ndarray, rounding: float) -> _KetOperator | None:
    """Factor a channel into an operator on the ket side and its conjugate.

    This extends `gaussian.channels.purified` to a channel that depends on x.

    Each map is f(z) -> exp(c + b·z + z·A·z/2) · [exp(∂·K·∂/2) f](Uᵀz + t), on the ket's variables
    and then the bra's. With v = (z, ∂, x) on the ket side and v' on the bra side, the channel's
    exponent couples the two by v·C·v'. So C has the ket-to-bra blocks of A, U and K, and the change
    in the bra's b and t with each word. Complete positivity makes C = F F†, and tracing environment
    variables y out of exp(v·F·y) on each side gives that coupling back.

    Args:
        maps: The channel for x' = 0, with x = 0 and then with each word alone.
        record: The block of C between x and x', of shape (batch, words, words).
        rounding: How far rounding may have moved an entry of `record`.
    """
    batch, count = record.shape[:2]
    size = 0 if maps[0].U is None else maps[0].U.shape[-1]
    ket, bra = slice(None, size // 2), slice(size // 2, None)
    if size:
        K, U, A = (np.asarray(part) for part in (maps[0].K, maps[0].U, maps[0].A))
        t, b = (np.stack([getattr(action, name) for action in maps], 1) for name in "tb")
    else:
        K = U = A = np.zeros((batch, 0, 0), complex)
        t = b = np.zeros((batch, 1 + count, 0), complex)
    with_words = np.concatenate([(v[:, 1:] - v[:, :1])[..., bra] for v in (b, t)], -1)
    among_modes = np.block(
        [[A[:, ket, bra], U[:, ket, bra]], [xp.transposed(U[:, bra, ket]), K[:, ket, bra]]]
    )
    coupling = np.block([[among_modes, xp.dagger(with_words)], [with_words, record]])

    # Strong forces make the rows of x large. They are scaled down, or their rounding would hide a
    # weak loss of the modes' own light.
    noise = np.append(np.full(size, EPSILON), np.full(count, max(rounding, EPSILON)))
    scales = np.sqrt(noise / EPSILON)
    scaled = coupling / np.outer(scales, scales)
    values, vectors = np.linalg.eigh(scaled)
    negligible = EPSILON * len(scales)
    if not values.min() > -_ROUNDOFFS * negligible:
        return None
    factor = (vectors * np.sqrt(np.maximum(values, 0))[:, None])[..., values.max(0) > negligible]
    # A row that is zero must stay so exactly, for coherent kets to remain coherent.
    factor *= (scales * (np.abs(scaled).max((0, 2)) > negligible))[:, None]
    emitted, absorbed, recorded = np.split(factor, [size // 2, size], axis=1)

    leaked = factor.shape[-1]
    squeezing = np.block(
        [[A[:, ket, ket], emitted], [xp.transposed(emitted), np.zeros((batch, leaked, leaked))]]
    )
    shared = GaussianMap(
        K=K[:, ket, ket] if size else None,
        U=np.concatenate([U[:, ket, ket], xp.transposed(absorbed)], 1),
        A=squeezing if squeezing.any() else None,
    )
    into_environment = np.concatenate([np.zeros((batch, 1, leaked)), recorded], 1)
    return _KetOperator(shared, t[..., ket], np.concatenate([b[..., ket], into_environment], -1))
