"""The steps of a bracket <bra|O|ket>: apply the factors of O, then sum over pairs of rows.

A state is a sum of rows. Row j is a Gaussian g_j, times one bit for each pinned qubit, times a
vector v_j of amplitudes on the free qubits and the modes in Fock form. For a polynomial P in the
ladder operators of the Gaussian modes,

    <bra|P|ket> = Σ_i u_i† Z_i,    Z_i = Σ_j <g_i|P|g_j> v_j,

where u_i are the bra's amplitudes, and j runs over the rows whose bits equal those of row i. A set
of rows with equal bits is called a sector. Z is the costly part, and `weighted_kets` computes it.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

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
)
from ..gaussian.polynomial import Polynomial
from ..gaussian.taylor import GeneratingVariables
from ..overlaps.matrix_elements import gram_apply
from ..overlaps.pair_moments import taylor_weights
from ..runtime.indexing import Bits, distinct, pack
from ..runtime.labels import Bra, Hidden, Label, without
from ..state.model import State
from ..state.photon_counting import count_photons, insert_photons
from ..state.register import Register
from ..xp import Array

# Which entries of each Pauli matrix are not zero.
_PAULI_SUPPORT = {letter: matrix[0] != 0 for letter, matrix in PAULI.items()}
IDENTITY = Polynomial.constant()

# The map f(z) -> exp(u z) f(z + v), on the variables (z, u, v). In the Bargmann representation,
# a† = z and a = ∂/∂z, so its derivative ∂_u^m ∂_v^n at u = v = 0 is the normal-ordered a†^m a^n f.
_LADDER_SOURCES = GaussianMap(
    U=np.array([[[1], [0], [1]]], complex), A=np.array([[[0, 1, 0], [1, 0, 0], [0, 0, 0]]], complex)
)


def apply_factor(state: State, factor: ModeFactor, tag: Hashable) -> State:
    """Multiply a state from the left by a factor on Gaussian modes, on the ket side alone.

    A projector or a polynomial does not keep a Gaussian Gaussian. It is applied through generating
    variables, whose Taylor coefficients are taken last. `tag` keeps their labels unique.
    """
    if isinstance(factor, GaussianFactor):
        return state.with_gaussians(state.gaussians.after((factor.step,)))
    if isinstance(factor, FockProjector):
        # |n><n| counts n photons, which leaves the vacuum, and then puts them back.
        for mode, photons in zip(factor.wires, factor.photons, strict=True):
            state = count_photons(state, mode, photons, Hidden((tag, mode, "counted")))
            state = insert_photons(state, mode, photons, Hidden((tag, mode, "restored")))
        return state
    assert not isinstance(factor, LevelMatrix), "its mode must be in Fock form"
    return _apply_polynomial(state, factor.polynomial, tag)


def _apply_polynomial(state: State, polynomial: Polynomial, tag: Hashable) -> State:
    """Multiply by a normal-ordered polynomial, as Taylor coefficients of `_LADDER_SOURCES`."""
    table = state.gaussians
    # A polynomial calls the source of a† `Bra(mode)`, and that of a `mode`.
    label_of_source: dict[Label, Label] = {}
    for mode in polynomial.modes:
        raising = Hidden((tag, mode, "up"))
        lowering = Hidden((tag, mode, "down"))
        label_of_source[Bra(mode)] = raising
        label_of_source[mode] = lowering
        table = table.mapped(_LADDER_SOURCES, (mode,), (mode, raising, lowering))
    orders, weights = taylor_weights(polynomial)
    labels = tuple(label_of_source[source] for source in orders)
    generating = GeneratingVariables(labels, tuple(orders.values()), weights)
    unused_sources = set(label_of_source.values()) - set(generating.labels)
    table = table.restricted(without(table.variables, unused_sources))
    return replace(state, gaussians=table, generating=(*state.generating, generating))


def apply_qubit_part(register: Register, shape: Shape, *, adjoint: bool = False) -> Register:
    """Multiply by a term's qubit operator W M₁ M₂ ..., or by its adjoint.

    W is the term's Pauli word. The matrices M must be on free qubits.
    """
    if adjoint:
        register = _apply_pauli_word(register, shape)
        for factor in shape.matrices:
            register = _apply_matrix(register, factor.adjoint())
        return register
    for factor in reversed(shape.matrices):
        register = _apply_matrix(register, factor)
    return _apply_pauli_word(register, shape)


def _apply_pauli_word(register: Register, shape: Shape) -> Register:
    """Multiply by a term's product of Pauli matrices."""
    for qubit, letter in shape.word:
        register = register.apply(PAULI[letter], _PAULI_SUPPORT[letter], (qubit,))
    return register


def _apply_matrix(register: Register, factor: QubitMatrix) -> Register:
    """Multiply by a dense or sparse matrix on free qubits."""
    if not factor.sparse:
        return register.apply_to_free(xp.transposed(factor.matrix), factor.wires)
    # The sparse product is a gather and a sum, which every array library can differentiate.
    entries = factor.matrix.tocoo()
    register = register.ending_with(factor.wires)
    size = entries.shape[0]
    products = xp.take(register.amplitudes.reshape(-1, size), entries.col, 1) * entries.data
    summed = xp.segment_sum(products, entries.row.astype(np.intp), size)
    return register.with_amplitudes(summed.reshape(register.amplitudes.shape))


def _row_vectors(register: Register) -> Array:
    """The amplitudes, with shape (batch, rows, ensemble · width)."""
    return register.amplitudes.reshape(*register.amplitudes.shape[:2], -1)


def weighted_kets(
    bra: State, bits: Bits, ket: State, polynomials: Sequence[Polynomial], *, upper: bool = False
) -> list[Array]:
    """Compute Z_i = Σ_j <g_i|P|g_j> v_j for each polynomial P, over the j in the sector of row i.

    Args:
        bra: The state that has the Gaussians g_i. Its qubits are laid out like the ket's.
        bits: The pinned bits of the bra's rows, after any that the operator flips have flipped.
        ket: The state that has the Gaussians g_j and the amplitudes v_j.
        polynomials: The operators P.
        upper: Whether to skip half of the pairs, for equal states. A Hermitian bracket is then
            the result plus its adjoint.

    Returns:
        One array of shape (batch, bra rows, ensemble · width) for each polynomial.
    """
    register = ket.register
    if bits is register.bits:
        ket_sectors = distinct(pack(bits))[1] if register.pinned else pack(bits)
        bra_sectors = ket_sectors
    else:
        sectors = distinct(pack(np.concatenate([bits, register.bits])))[1]
        bra_sectors = sectors[: len(bits)]
        ket_sectors = sectors[len(bits) :]

    # One row with no Gaussian variables is an ordinary state vector, times the constant exp(c).
    only_amplitudes = not (ket.gaussians.variables or bra.gaussians.variables) and not upper
    is_one_row = len(bra_sectors) == len(ket_sectors) == 1
    if only_amplitudes and is_one_row and list(polynomials) == [IDENTITY]:
        bit_overlap = float(bra_sectors[0] == ket_sectors[0])
        overlap = xp.exp(ket.gaussians.c + xp.conj(bra.gaussians.c)) * bit_overlap
        return [_row_vectors(register) * overlap[..., None]]
    return gram_apply(
        bra.kets(bra_sectors),
        ket.kets(ket_sectors),
        _row_vectors(register),
        polynomials,
        ket.environment,
        ket.limits,
        upper=upper,
    )
