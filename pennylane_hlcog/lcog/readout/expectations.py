"""Expectation values and qubit statistics, sharing one sweep over the pairs wherever they can.

An operator is a sum of terms, and each term is a product of

- a qubit part: a Pauli word and matrices,
- a polynomial P in the ladder operators of the modes in Gaussian form,
- a "chain" C of further factors on those modes, such as displacements and Fock projectors, and
- factors on the modes in Fock form, which act on the amplitudes as a qubit's matrix does.

A ket is a sum of rows, each a Gaussian g_j times qubit amplitudes v_j. Its cost lies in the sum
over all pairs of rows, Z_i = Σ_j <g_i|P C|g_j> v_j (see `brackets`). The terms that have the same
chain and flip the same pinned qubits need the same pairs, so they share one sweep. The other parts
of a term act on Z or on the bra's amplitudes afterwards, at a cost linear in the rows.

A *pinned* qubit has one definite bit in each row, and only rows with equal bits overlap. A *free*
qubit is an axis of the amplitudes v_j.

A density operator has no pairs. Each of its Gaussians is replaced by the number tr(P C g_j).
"""

from collections.abc import Hashable, Sequence
from math import prod

import numpy as np

from .. import xp
from ..gaussian.operators import (
    FockProjector,
    ModeFactor,
    Shape,
    TermSum,
)
from ..gaussian.polynomial import ONE, Polynomial
from ..gaussian.taylor import generating_labels, require_resolvable
from ..overlaps.pair_moments import evaluate
from ..runtime.labels import Bra, Hidden, Label, Labels, both_sides, bras, without
from ..state.conversion import in_one_form
from ..state.density import free_diagonal, partial_trace_of_terms, trace_register
from ..state.model import State
from ..state.photon_counting import count_photons, resolve_uncoupled_generating
from ..state.register import Register
from ..xp import Array
from . import fock_factors
from .brackets import IDENTITY, apply_factor, apply_qubit_part, weighted_kets

# A state with up to this many rows counts as small. With more than twice as many Gaussians, over
# the whole batch, it pays to skip half of the pairs. Set by hand; a wrong value costs only time.
_FEW_TERMS = 48
# A small ket's flipped qubits are all freed, so that one sweep over the pairs reads them, if there
# are at most this many. For a larger ket the limit is one. Set by hand; a wrong value costs time.
_MOST_FREED = 6

Term = tuple[Shape, Polynomial]


def inner(bra: State, ket: State) -> Array:
    """Compute <bra|ket> of the stored arrays, for a pure bra and each ket of an ensemble.

    The result has shape (batch, ensemble), and leaves out both states' `log_scale`.
    """
    bra, ket = in_one_form(bra, ket, for_overlap=True)
    ket_rows = ket.register.including(bra.register.wires)
    bra_rows = bra.register.like(ket_rows)
    (Z,) = weighted_kets(
        bra.with_register(bra_rows), bra_rows.bits, ket.with_register(ket_rows), [IDENTITY]
    )
    Z = Z.reshape(Z.shape[0], len(bra_rows), ket_rows.ensemble, -1)
    return (xp.conj(bra_rows.amplitudes) * Z).sum((1, 3))


def _resolve_if_only_generating(state: State) -> State:
    """Take a ket's Taylor coefficients now, if it has only generating variables left.

    Taking them on one side costs far less than taking them for every pair of bra and ket.
    """
    table = state.gaussians
    if not state.generating or len(table.variables) > len(generating_labels(state.generating)):
        return state
    return resolve_uncoupled_generating(state)


def _split_chain(
    chain: Sequence[ModeFactor], polynomial_modes: set[Label]
) -> tuple[list[FockProjector], list[ModeFactor]]:
    """Split a chain into the projectors whose modes nothing else acts on, and the other factors.

    Such a projector Π commutes with the rest O of its term, so <ψ|O Π|ψ> = <Πψ|O|Πψ>. It can then
    act on both sides, where counting the photons removes the mode.
    """
    isolated_projectors = []
    other_factors = []
    for factor in chain:
        busy_modes = polynomial_modes.union(*(f.wires for f in chain if f is not factor))
        is_repeated = sum(other is factor for other in chain) > 1
        is_isolated = not is_repeated and busy_modes.isdisjoint(factor.wires)
        if isinstance(factor, FockProjector) and is_isolated:
            isolated_projectors.append(factor)
        else:
            other_factors.append(factor)
    return isolated_projectors, other_factors


def _with_qubits_freed(state: State, shapes: Sequence[Shape], open_qubits: Labels) -> State:
    """Free the open qubits, those that matrices act on, and flipped ones if that is cheap.

    Each set of flipped pinned qubits needs its own sweep. Freeing a qubit saves those sweeps, but
    doubles the amplitudes of every row.
    """
    # The dictionaries serve as ordered sets.
    to_free = dict.fromkeys(open_qubits)
    paulis: list[tuple[Label, str]] = []
    for shape in shapes:
        paulis.extend(shape.word)
        for factor in shape.matrices:
            to_free.update(dict.fromkeys(factor.wires))
    pauli_qubits = tuple({qubit: None for qubit, _ in paulis})
    register = state.register.including(state.sides(pauli_qubits))
    flipped = {q: None for q, letter in paulis if letter != "Z" and q in register.pinned}
    most_flipped = _MOST_FREED if len(register) <= _FEW_TERMS else 1
    if not state.density and len(flipped) <= most_flipped:
        to_free.update(flipped)
    return state.with_register(register.unpin(state.sides(tuple(to_free))))


def _group_into_sweeps(state: State, terms: Sequence[Term]) -> list[list[int]]:
    """Group the terms' indices by chain and by flipped pinned qubits. Term 0 comes first."""
    pinned = state.register.pinned
    sweeps: dict[Hashable, list[int]] = {}
    for index, (shape, _) in enumerate(terms):
        flips = frozenset(q for q, letter in shape.word if letter != "Z" and q in pinned)
        sweeps.setdefault((shape.chain, () if state.density else flips), []).append(index)
    return list(sweeps.values())


def _weighted_ket_rows(
    bra: State, ket: State, shape: Shape, polynomials: Sequence[Polynomial], half_of_pairs: bool
) -> list[Register]:
    """Compute Z for each polynomial, as amplitudes on the bra's rows.

    `shape` is that of any term of the sweep, and says which pinned qubits are flipped.
    """
    register = bra.register
    flips = [(q, "X") in shape.word or (q, "Y") in shape.word for q in register.pinned]
    bits = register.bits ^ np.array(flips, np.uint8) if any(flips) else register.bits
    sums = weighted_kets(bra, bits, ket, polynomials, upper=half_of_pairs)
    layout = register.amplitudes.shape[1:]
    return [register.with_amplitudes(Z.reshape(-1, *layout)) for Z in sums]


def _weighted_density_rows(state: State, polynomials: Sequence[Polynomial]) -> list[Register]:
    """Multiply each row of a density operator by tr(P g) of its Gaussian g, for each P."""
    # The trace leaves open the variables whose derivatives give the polynomials' ladder operators.
    sources = tuple(dict.fromkeys(source for p in polynomials for source in p.sources))
    variables = without(state.gaussians.variables, generating_labels(state.generating)) + sources
    modes = dict.fromkeys(v.label if isinstance(v, Bra) else v for v in variables)
    table = partial_trace_of_terms(state.gaussians, modes, sources)
    if state.generating:
        require_resolvable(state.generating, len(table))

    def traces_of_tile(A: Array, b: Array, c: Array) -> Array:
        return xp.stack(evaluate(polynomials, table.variables, A, b, c, state.generating), 2)

    traces = table.in_tiles(traces_of_tile, state.generating)
    register = state.register
    traces = xp.take(traces, register.term, 1)  # (batch, rows, polynomials)
    return [
        register.with_amplitudes(register.amplitudes * traces[:, :, i, None, None])
        for i in range(len(polynomials))
    ]


class Readout:
    """The unnormalised brackets <ψ|O|ψ>, or tr(Oρ), of one state's stored arrays.

    The sweep that gives the norm is kept, so probabilities and reduced density matrices cost no
    further sum over pairs. The methods' `qubits` may include modes in Fock form, whose levels are
    counted from the state's frames.

    Args:
        state: The state to read.
        operators: The operators O.
        open_qubits: The qubits whose density matrix may be asked for.
        by_member: Whether each value is a matrix (batch, ensemble, ensemble) between the kets of
            the ensemble, instead of its trace. These are the members meant, and not the batch's.

    Attributes:
        norm: <ψ|ψ> or tr ρ, with shape (batch,).
        values: One complex array of shape (batch,) for each operator.
        operators: The operators, as they act on the levels of the state's frames.
        state: The state, in the forms and the qubit layout that the operators need.
    """

    # Set by the first sweep: the bra's rows, the Z of the identity on those rows, and whether that
    # Z holds only half of the pairs. For a density operator, Z is its rows with the modes traced.
    _bra_rows: Register
    _weighted_rows: Register
    _has_half_of_pairs: bool

    def __init__(
        self,
        state: State,
        operators: Sequence[TermSum] = (),
        open_qubits: Labels = (),
        by_member: bool = False,
    ) -> None:
        self._by_member = by_member
        self.operators = operators
        if state.register.levels or any(operator.needs_levels for operator in operators):
            state = fock_factors.in_readable_form(state, operators)
            self.operators = [fock_factors.in_frames(operator, state) for operator in operators]
            levels = state.register.levels
            operators = [fock_factors.separated(operator, levels) for operator in self.operators]

        # Term 0 is the identity, which gives the norm.
        terms = [(Shape(), IDENTITY)]
        for operator in operators:
            terms.extend(operator.terms.items())
        self.state = _with_qubits_freed(state, [shape for shape, _ in terms], open_qubits)

        brackets: dict[int, Array] = {}
        for indices in _group_into_sweeps(self.state, terms):
            results = self._sweep([terms[i] for i in indices], gives_norm=indices[0] == 0)
            brackets.update(zip(indices, results, strict=True))

        self.norm = xp.real(brackets[0])
        self.values: list[Array] = []
        start = 1
        for operator in operators:
            parts = [brackets[i] for i in range(start, start + len(operator.terms))]
            self.values.append(sum(parts[1:], parts[0]) if parts else 0j * self.norm)
            start += len(parts)

    def _sweep(self, terms: Sequence[Term], gives_norm: bool) -> list[Array]:
        """Compute the brackets of terms with the same chain and the same flipped pinned qubits."""
        # All the constant polynomials share the Z of the identity, and are scaled at the end.
        polynomials = [polynomial for _, polynomial in terms if polynomial.degree]
        if len(polynomials) < len(terms):
            polynomials.insert(0, IDENTITY)
        first_shape = terms[0][0]
        bra, ket = self._apply_chain(first_shape.chain, polynomials)

        half_of_pairs = False
        if ket.density:
            weighted = _weighted_density_rows(ket, polynomials)
        else:
            sides_are_equal = ket is bra
            if sides_are_equal and self._can_skip_half(terms):
                half_of_pairs = not (ket.traced or self._by_member)
            bra = _resolve_if_only_generating(bra)
            ket = bra if sides_are_equal else _resolve_if_only_generating(ket)
            weighted = _weighted_ket_rows(bra, ket, first_shape, polynomials, half_of_pairs)
        if gives_norm:
            self._bra_rows = bra.register
            self._weighted_rows = weighted[0]
            self._has_half_of_pairs = half_of_pairs

        rows_by_polynomial = dict(zip(map(id, polynomials), weighted, strict=True))
        brackets = []
        for shape, polynomial in terms:
            rows = rows_by_polynomial[id(polynomial if polynomial.degree else IDENTITY)]
            if shape.on_levels:
                rows = fock_factors.applied(rows, shape.on_levels)
            if ket.density:
                bracket = trace_register(apply_qubit_part(rows, shape)).amplitudes.sum((1, 2, 3))
            else:
                bracket = self._contract_with_bra(bra.register, shape, rows)
            if half_of_pairs:
                bracket = 2 * bracket.real + 0j
            if not polynomial.degree and not polynomial.is_one:
                bracket = bracket * polynomial.terms.get(ONE, 0.0)
            brackets.append(bracket)
        return brackets

    def _apply_chain(
        self, chain: Sequence[ModeFactor], polynomials: Sequence[Polynomial]
    ) -> tuple[State, State]:
        """Return the bra and the ket after a chain. They are one object if they are equal."""
        if not chain:
            return self.state, self.state
        polynomial_modes = {mode for polynomial in polynomials for mode in polynomial.modes}
        isolated_projectors, other_factors = _split_chain(chain, polynomial_modes)
        bra = self.state
        for projector in isolated_projectors:
            for mode, photons in zip(projector.wires, projector.photons, strict=True):
                bra = count_photons(bra, mode, photons, Hidden(("projector", mode)), both=True)
        ket = bra
        for position, factor in reversed(list(enumerate(other_factors))):
            ket = apply_factor(ket, factor, ("factor", position))
        return bra, ket

    def _contract_with_bra(self, bra_rows: Register, shape: Shape, weighted: Register) -> Array:
        """Compute Σ_i (Q† u_i)† Z_i, for a term's qubit part Q and the bra's amplitudes u."""
        bra = apply_qubit_part(bra_rows, shape, adjoint=True).ending_with(weighted.free).amplitudes
        if self._by_member:
            # The axes are batch, row, ensemble (e and f) and the free wires.
            return np.einsum("brew,brfw->bef", bra.conj(), weighted.amplitudes, optimize=True)
        return (xp.conj(bra) * weighted.amplitudes).sum((1, 2, 3))

    def _can_skip_half(self, terms: Sequence[Term]) -> bool:
        """Whether pairs (i, j) and (j, i) are conjugates, and there are enough pairs to care."""
        table = self.state.gaussians
        if not table.variables or len(table) * self.state.batch <= 2 * _FEW_TERMS:
            return False
        pinned = self.state.register.pinned
        if any(letter != "Z" and qubit in pinned for qubit, letter in terms[0][0].word):
            return False
        for shape, polynomial in terms:
            if shape.matrices or shape.on_levels:
                return False
            if polynomial.degree and not polynomial.is_hermitian():
                return False
        return True

    def term_sizes(self) -> Array:
        """Sum the magnitudes of the terms in a density operator's trace. The shape is (batch,)."""
        return xp.absolute(xp.detach(trace_register(self._weighted_rows).amplitudes)).sum((1, 2, 3))

    def ensemble_overlaps(self) -> Array:
        """Return <ψ_f|ψ_e> between the kets of an ensemble, with axes (batch, e, f)."""

        def as_columns(rows: Register) -> Array:
            return rows.amplitudes.swapaxes(2, 3).reshape(-1, rows.size, rows.ensemble)

        ket = as_columns(self._weighted_rows)
        bra = as_columns(self._bra_rows)
        return self._with_all_pairs(xp.transposed(ket) @ xp.conj(bra))

    def _with_all_pairs(self, matrix: Array) -> Array:
        """Add to a Hermitian matrix the half of the pairs that was skipped, if one was."""
        return matrix + xp.dagger(matrix) if self._has_half_of_pairs else matrix

    def probabilities(self, qubits: Labels) -> Array:
        """Return the unnormalised probabilities of some qubits, as (batch, basis states)."""
        self.state.limits.require_entries(prod(self.state.register.sizes(qubits)))
        rows = self.populations(qubits)
        # The Gaussians have been traced out, so rows with equal bits add whatever their term was.
        rows = rows.with_terms(0 * rows.term).summed()
        return rows.unpin(qubits).ending_with(qubits).amplitudes[:, 0, 0]

    def populations(self, qubits: Labels) -> Register:
        """Return rows on these qubits alone, whose real amplitudes add up to their probabilities.

        Pinned qubits stay pinned, so this is small even where the table of all outcomes is not.
        """
        if self.state.density:
            return self._density_populations(qubits)
        products = xp.real(xp.conj(self._bra_rows.amplitudes) * self._weighted_rows.amplitudes)
        rows = self._bra_rows.with_amplitudes(2 * products if self._has_half_of_pairs else products)
        rows = rows.including(qubits)
        free = tuple(qubit for qubit in qubits if qubit in rows.free)
        rows = rows.forgetting(without(rows.pinned, qubits)).ending_with(free)
        # Axis 2 gathers the ensemble and the other free wires, which are summed over.
        gathered_shape = (products.shape[0], len(rows), -1, prod(rows.sizes(free)))
        summed = rows.amplitudes.reshape(gathered_shape).sum(2)
        return rows.with_amplitudes(summed[:, :, None], free)

    def _density_populations(self, qubits: Labels) -> Register:
        """Trace out the other qubits of a density operator, and keep its diagonal."""
        sides = both_sides(qubits)
        rows = trace_register(self._weighted_rows.including(sides), sides)
        pinned = tuple(qubit for qubit in qubits if qubit in rows.pinned)
        free = without(qubits, pinned)
        is_diagonal = (rows.bits_of(pinned) == rows.bits_of(bras(pinned))).all(axis=1)
        rows = rows.where(is_diagonal).forgetting(bras(pinned))
        diagonal = free_diagonal(rows, free)[..., 0, :]
        return rows.with_amplitudes(xp.real(diagonal), free)

    def density_matrix(self, qubits: Labels) -> Array:
        """Return the unnormalised density matrix of some open qubits, as (batch, size, size)."""
        size = prod(self.state.register.sizes(qubits))
        self.state.limits.require_entries(size * size)
        if self.state.density:
            sides = both_sides(qubits)
            rows = trace_register(self._weighted_rows, sides).ending_with(sides)
            return rows.amplitudes.sum(1).reshape(-1, size, size)
        ket = self._weighted_rows.ending_with(qubits).amplitudes
        bra = self._bra_rows.ending_with(qubits).amplitudes
        ket = ket.reshape(ket.shape[0], -1, size)
        bra = bra.reshape(bra.shape[0], -1, size)
        return self._with_all_pairs(xp.transposed(ket) @ xp.conj(bra))
