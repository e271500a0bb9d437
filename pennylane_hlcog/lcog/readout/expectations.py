"""Expectation values and qubit statistics, sharing one pass over the pairs wherever they can."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from math import prod

import numpy as np

from .. import xp
from ..gaussian.maps import GaussianMap
from ..gaussian.operators import (
    PAULI,
    FockProjector,
    GaussianFactor,
    LevelMatrix,
    ModeFactor,
    QubitMatrix,
    Shape,
    TermSum,
)
from ..gaussian.polynomial import ONE, Polynomial
from ..gaussian.taylor import GeneratingVariables, generating_labels, require_resolvable
from ..overlaps.matrix_elements import gram_apply
from ..overlaps.pair_moments import evaluate, taylor_weights
from ..runtime.indexing import Bits, distinct, pack
from ..runtime.labels import Bra, Hidden, Label, Labels, both_sides, bras, without
from ..state.conversion import in_one_form
from ..state.density import free_diagonal, qubit_trace, traced_table
from ..state.model import State
from ..state.photon_counting import count_photons, insert_photons, without_spent
from ..state.register import Register
from ..xp import Array
from . import fock_factors

_PAULI_SUPPORT = {letter: matrix[0] != 0 for letter, matrix in PAULI.items()}
_FEW_TERMS = 48
# In a state of few terms, up to this many flipped qubits are freed, so that one pass over the pairs
# reads them all. A wrong value costs only time.
_MOST_FREED = 6
IDENTITY = Polynomial.constant()

# exp(u z) f(z + v), on (z, u, v): derivatives by u and v are the normal-ordered a† and a.
_LADDER_SOURCES = GaussianMap(
    U=np.array([[[1], [0], [1]]], complex), A=np.array([[[0, 1, 0], [1, 0, 0], [0, 0, 0]]], complex)
)


def apply_factor(state: State, factor: ModeFactor, tag: Hashable) -> State:
    """Multiply by a factor from the left, on the ket side alone."""
    if isinstance(factor, GaussianFactor):
        return state.with_gaussians(state.gaussians.after((factor.step,)))
    if isinstance(factor, FockProjector):
        for mode, photons in zip(factor.wires, factor.photons, strict=True):
            state = count_photons(state, mode, photons, Hidden((tag, mode, "counted")))
            state = insert_photons(state, mode, photons, Hidden((tag, mode, "restored")))
        return state
    assert not isinstance(factor, LevelMatrix), "its mode must be in Fock form"
    table = state.gaussians
    names: dict[Label, Label] = {}
    for mode in factor.polynomial.modes:
        names[Bra(mode)], names[mode] = Hidden((tag, mode, "up")), Hidden((tag, mode, "down"))
        table = table.mapped(_LADDER_SOURCES, (mode,), (mode, names[Bra(mode)], names[mode]))
    orders, weights = taylor_weights(factor.polynomial)
    generating = GeneratingVariables(
        tuple(names[source] for source in orders), tuple(orders.values()), weights
    )
    table = table.restricted(without(table.variables, set(names.values()) - set(generating.labels)))
    return replace(state, gaussians=table, generating=(*state.generating, generating))


def apply_qubit_part(register: Register, shape: Shape, *, adjoint: bool = False) -> Register:
    """Multiply by a term's qubit operator, or its adjoint. Matrices must be on free qubits."""

    def word(register: Register) -> Register:
        for qubit, letter in shape.word:
            register = register.apply(PAULI[letter], _PAULI_SUPPORT[letter], (qubit,))
        return register

    if adjoint:
        register = word(register)
    for factor in shape.matrices if adjoint else reversed(shape.matrices):
        register = _apply_matrix(register, factor.adjoint() if adjoint else factor)
    return register if adjoint else word(register)


def _apply_matrix(register: Register, factor: QubitMatrix) -> Register:
    if not factor.sparse:
        return register.apply_to_free(xp.transposed(factor.matrix), factor.wires)
    entries = factor.matrix.tocoo()
    register = register.ending_with(factor.wires)
    size = entries.shape[0]
    products = xp.take(register.amplitudes.reshape(-1, size), entries.col, 1) * entries.data
    summed = xp.segment_sum(products, entries.row.astype(np.intp), size)
    return register.with_amplitudes(summed.reshape(register.amplitudes.shape))


def _flat(register: Register) -> Array:
    return register.amplitudes.reshape(*register.amplitudes.shape[:2], -1)


def weigh(
    bra: State, bits: Bits, ket: State, polynomials: Sequence[Polynomial], *, upper: bool = False
) -> list[Array]:
    """`gram_apply` between two kets of one qubit layout, with `bits` in place of the bra's."""
    register = ket.register
    if bits is register.bits:
        left = right = distinct(pack(bits))[1] if register.pinned else pack(bits)
    else:
        sector = distinct(pack(np.concatenate([bits, register.bits])))[1]
        left, right = sector[: len(bits)], sector[len(bits) :]
    only_qubits = not (ket.gaussians.variables or bra.gaussians.variables) and not upper
    if only_qubits and len(left) == len(right) == 1 and list(polynomials) == [IDENTITY]:
        overlap = xp.exp(ket.gaussians.c + xp.conj(bra.gaussians.c)) * float(left[0] == right[0])
        return [_flat(register) * overlap[..., None]]
    sides = bra.kets(left), ket.kets(right)
    return gram_apply(
        *sides, _flat(register), polynomials, ket.environment, ket.limits, upper=upper
    )


def inner(bra: State, ket: State) -> Array:
    """<bra|ket> of the stored arrays, for a pure bra and each member of the ket's ensemble."""
    bra, ket = in_one_form(bra, ket, for_overlap=True)
    rows = ket.register.including(bra.register.wires)
    left = bra.register.like(rows)
    (Z,) = weigh(bra.with_register(left), left.bits, ket.with_register(rows), [IDENTITY])
    Z = Z.reshape(Z.shape[0], len(left), rows.ensemble, -1)
    return (xp.conj(left.amplitudes) * Z).sum((1, 3))


def _without_held(state: State) -> State:
    """If a ket has only held variables left, resolve them now: one side costs far less than two."""
    table = state.gaussians
    if not state.generating or len(table.variables) > len(generating_labels(state.generating)):
        return state
    return without_spent(state)


def _split_chain(
    chain: Sequence[ModeFactor], modes: set[Label]
) -> tuple[list[FockProjector], list[ModeFactor]]:
    """Pick out the projectors that nothing else overlaps: they can act on both sides."""
    alone, rest = [], []
    for factor in chain:
        others = modes.union(*(other.wires for other in chain if other is not factor))
        repeated = sum(other is factor for other in chain) > 1
        if isinstance(factor, FockProjector) and not repeated and not others & set(factor.wires):
            alone.append(factor)
        else:
            rest.append(factor)
    return alone, rest


class Readout:
    """Unnormalised brackets of one state. `values` has one array (batch,) per operator.

    `open_qubits` are those whose density matrix may be asked for. With `by_member`, each value is
    a matrix between the kets of the ensemble. `operators` become those in the state's frames, whose
    levels are also the ones that `probabilities` and `density_matrix` count.
    """

    def __init__(
        self,
        state: State,
        operators: Sequence[TermSum] = (),
        open_qubits: Labels = (),
        by_member: bool = False,
    ) -> None:
        self._by_member, self.operators = by_member, operators
        if state.register.levels or any(each.needs_levels for each in operators):
            state = fock_factors.in_readable_form(state, operators)
            operators = [fock_factors.in_frames(each, state) for each in operators]
            self.operators = operators
            operators = [fock_factors.separated(each, state.register.levels) for each in operators]
        terms = [(Shape(), IDENTITY)]
        terms += [term for operator in operators for term in operator.terms.items()]
        self.state = state = self._laid_out(state, [shape for shape, _ in terms], open_qubits)
        self._halved = False
        passes: dict[Hashable, list[int]] = {}
        for i, (shape, _) in enumerate(terms):
            flips = frozenset(q for q, p in shape.word if p != "Z" and q in state.register.pinned)
            passes.setdefault((shape.chain, () if state.density else flips), []).append(i)
        brackets: dict[int, Array] = {}
        for members in passes.values():
            results = self._pass([terms[i] for i in members], first=members[0] == 0)
            brackets.update(zip(members, results, strict=True))
        self.norm = xp.real(brackets[0])
        self.values: list[Array] = []
        start = 1
        for operator in operators:
            parts = [brackets[i] for i in range(start, start + len(operator.terms))]
            self.values.append(sum(parts[1:], parts[0]) if parts else 0j * self.norm)
            start += len(parts)

    @staticmethod
    def _laid_out(state: State, shapes: Sequence[Shape], open_qubits: Labels) -> State:
        """Free the qubits that matrices act on, and those flipped if that saves passes cheaply."""
        freed = {**dict.fromkeys(open_qubits)}
        freed.update({q: None for s in shapes for factor in s.matrices for q in factor.wires})
        letters = [entry for shape in shapes for entry in shape.word]
        register = state.register.including(state.sides(tuple({q: None for q, _ in letters})))
        flipped = {q: None for q, p in letters if p != "Z" and q in register.pinned}
        most_flipped = _MOST_FREED if len(register) <= _FEW_TERMS else 1
        if not state.density and len(flipped) <= most_flipped:
            freed.update(flipped)
        return state.with_register(register.unpin(state.sides(tuple(freed))))

    def _pass(self, terms: Sequence[tuple[Shape, Polynomial]], first: bool) -> list[Array]:
        """The brackets of terms that have the same chain and flip the same pinned qubits."""
        polynomials = [p for _, p in terms if p.degree]
        if len(polynomials) < len(terms):
            polynomials.insert(0, IDENTITY)
        alone, chain = _split_chain(terms[0][0].chain, {m for p in polynomials for m in p.modes})
        bra = self.state
        for projector in alone:
            for mode, n in zip(projector.wires, projector.photons, strict=True):
                bra = count_photons(bra, mode, n, Hidden(("projector", mode)), both=True)
        ket = bra
        for position, factor in reversed(list(enumerate(chain))):
            ket = apply_factor(ket, factor, ("factor", position))

        halved = False
        if ket.density:
            weighed = self._weigh_density(ket, polynomials)
        else:
            same = ket is bra
            halved = same and self._hermitian(terms) and not (ket.traced or self._by_member)
            bra = _without_held(bra)
            ket = bra if same else _without_held(ket)
            weighed = self._weigh_kets(bra, ket, terms[0][0], polynomials, halved)
        if first:
            self._bra, self._weighed, self._halved = bra.register, weighed[0], halved

        by_identity = dict(zip(map(id, polynomials), weighed, strict=True))
        results = []
        for shape, polynomial in terms:
            rows = by_identity[id(polynomial if polynomial.degree else IDENTITY)]
            rows = fock_factors.applied(rows, shape.on_levels) if shape.on_levels else rows
            if ket.density:
                value = qubit_trace(apply_qubit_part(rows, shape)).amplitudes.sum((1, 2, 3))
            else:
                left = apply_qubit_part(bra.register, shape, adjoint=True).ending_with(rows.free)
                if self._by_member:
                    value = np.einsum(
                        "brew,brfw->bef", left.amplitudes.conj(), rows.amplitudes, optimize=True
                    )
                else:
                    value = (xp.conj(left.amplitudes) * rows.amplitudes).sum((1, 2, 3))
                value = 2 * value.real + 0j if halved else value
            scaled = not polynomial.degree and not polynomial.is_one
            results.append(value * polynomial.terms.get(ONE, 0.0) if scaled else value)
        return results

    def _hermitian(self, terms: Sequence[tuple[Shape, Polynomial]]) -> bool:
        """Whether half of the pairs are enough, and there are enough pairs to care."""
        register = self.state.register
        return (
            bool(self.state.gaussians.variables)
            and len(self.state.gaussians) * self.state.batch > 2 * _FEW_TERMS
            and not any(p != "Z" and q in register.pinned for q, p in terms[0][0].word)
            and all(
                not (s.matrices or s.on_levels) and (not p.degree or p.is_hermitian())
                for s, p in terms
            )
        )

    @staticmethod
    def _weigh_kets(
        bra: State, ket: State, shape: Shape, polynomials: Sequence[Polynomial], halved: bool
    ) -> list[Register]:
        """For each polynomial, what the kets contribute to each bra row."""
        register = bra.register
        flips = [(q, "X") in shape.word or (q, "Y") in shape.word for q in register.pinned]
        bits = register.bits ^ np.array(flips, np.uint8) if any(flips) else register.bits
        sums = weigh(bra, bits, ket, polynomials, upper=halved)
        layout = register.amplitudes.shape[1:]
        return [register.with_amplitudes(Z.reshape(-1, *layout)) for Z in sums]

    @staticmethod
    def _weigh_density(state: State, polynomials: Sequence[Polynomial]) -> list[Register]:
        """For each polynomial, the rows with their Gaussians traced out."""
        sources = tuple(dict.fromkeys(v for p in polynomials for v in p.sources))
        variables = (
            without(state.gaussians.variables, generating_labels(state.generating)) + sources
        )
        modes = dict.fromkeys(v.label if isinstance(v, Bra) else v for v in variables)
        table = traced_table(state.gaussians, modes, sources)
        if state.generating:
            require_resolvable(state.generating, len(table))
        values = table.in_tiles(
            lambda A, b, c: xp.stack(
                evaluate(polynomials, table.variables, A, b, c, state.generating), 2
            ),
            state.generating,
        )
        register = state.register
        values = xp.take(values, register.term, 1)
        return [
            register.with_amplitudes(register.amplitudes * values[:, :, i, None, None])
            for i in range(len(polynomials))
        ]

    def term_sizes(self) -> Array:
        """For a density operator: the sum of the magnitudes of the terms of its trace."""
        return xp.absolute(xp.detach(qubit_trace(self._weighed).amplitudes)).sum((1, 2, 3))

    def ensemble_overlaps(self) -> Array:
        """For a ket: the matrix of overlaps between the members of its ensemble."""
        ket, bra = (
            rows.amplitudes.swapaxes(2, 3).reshape(-1, rows.size, rows.ensemble)
            for rows in (self._weighed, self._bra)
        )
        return self._completed(xp.transposed(ket) @ xp.conj(bra))

    def _completed(self, matrix: Array) -> Array:
        return matrix + xp.dagger(matrix) if self._halved else matrix

    def probabilities(self, qubits: Labels) -> Array:
        """The unnormalised probabilities of the basis states of some qubits: (batch, 2**qubits)."""
        self.state.limits.require_entries(prod(self.state.register.sizes(qubits)))
        rows = self.populations(qubits)
        rows = rows.with_terms(0 * rows.term).summed().unpin(qubits).ending_with(qubits)
        return rows.amplitudes[:, 0, 0]

    def populations(self, qubits: Labels) -> Register:
        """Rows on these qubits alone whose real amplitudes add up to their probabilities."""
        if self.state.density:
            rows = qubit_trace(self._weighed.including(both_sides(qubits)), both_sides(qubits))
            pinned = tuple(q for q in qubits if q in rows.pinned)
            equal = (rows.bits_of(pinned) == rows.bits_of(bras(pinned))).all(axis=1)
            free = without(qubits, pinned)
            rows = rows.where(equal).forgetting(bras(pinned))
            diagonal = free_diagonal(rows, free)[..., 0, :]
            return rows.with_amplitudes(xp.real(diagonal), free)
        products = xp.real(xp.conj(self._bra.amplitudes) * self._weighed.amplitudes)
        rows = self._bra.with_amplitudes(2 * products if self._halved else products)
        rows = rows.including(qubits)
        free = tuple(q for q in qubits if q in rows.free)
        rows = rows.forgetting(without(rows.pinned, qubits)).ending_with(free)
        summed = rows.amplitudes.reshape(
            products.shape[0], len(rows), -1, prod(rows.sizes(free))
        ).sum(2)
        return rows.with_amplitudes(summed[:, :, None], free)

    def density_matrix(self, qubits: Labels) -> Array:
        """The unnormalised density matrix of some of the open qubits."""
        size = prod(self.state.register.sizes(qubits))
        self.state.limits.require_entries(size * size)
        if self.state.density:
            rows = qubit_trace(self._weighed, both_sides(qubits)).ending_with(both_sides(qubits))
            return rows.amplitudes.sum(1).reshape(-1, size, size)
        ket, bra = (rows.ending_with(qubits).amplitudes for rows in (self._weighed, self._bra))
        ket, bra = (x.reshape(x.shape[0], -1, size) for x in (ket, bra))
        return self._completed(xp.transposed(ket) @ xp.conj(bra))
