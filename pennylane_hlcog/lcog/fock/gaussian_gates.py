"""Any Gaussian unitary on photon-number amplitudes, as rotations, beam splitters and squeezers.

This is the Bloch–Messiah decomposition: an interferometer, a squeezer on each mode, a second
interferometer, and then displacements and a global phase.

A decomposition is not smooth where an optimiser starts, at the identity. So it is made of the
gate's constant value, and `variation` supplies the derivatives.
"""

from collections.abc import Sequence

import numpy as np

from .. import xp
from ..gaussian.linalg import identity
from ..gaussian.maps import Action, Displace, GaussianMap
from ..xp import Array
from . import elementary, variation
from .axes import concrete_value, per_member
from .fock_truncation import FockTruncation

# Set by hand, at a few machine epsilons: a smaller entry or singular value of a gate's matrix is
# taken for zero. Raising it loses accuracy, and lowering it spends gates on rounding errors.
_ROUNDING = 1e-15


def applied(
    amplitudes: Array, axes: Sequence[int], action: Action, truncation: FockTruncation
) -> Array:
    """Apply a Gaussian unitary to the modes on these axes, with its derivatives."""
    ndim = len(amplitudes.shape)
    if isinstance(action, Displace):
        for k, axis in enumerate(axes):
            amplitudes = displaced(
                amplitudes, axis, per_member(action.alpha[:, k], ndim), truncation
            )
        return amplitudes
    constant = GaussianMap(
        *(None if part is None else concrete_value(part) for part in action.parts())
    )
    result = _constant(amplitudes, axes, constant, truncation)
    if not xp.traced(*action.parts()):
        return result
    return variation.varied(
        result, axes, variation.quotient(action, constant, len(axes)), truncation
    )


def displaced(
    amplitudes: Array, axis: int, alpha: Array, truncation: FockTruncation, signs: Array = None
) -> Array:
    """Apply D(signs · α), for parameters with as many axes as the amplitudes."""
    constant = concrete_value(alpha)
    signed_distance = np.abs(constant) if signs is None else np.abs(constant) * signs
    result = elementary.displaced(amplitudes, axis, signed_distance, np.angle(constant), truncation)
    return (
        result if alpha is constant else variation.displaced(result, axis, alpha, signs, truncation)
    )


def rotated(amplitudes: Array, axis: int, factor: Array) -> Array:
    """Multiply level n by factorⁿ, for a phase with as many axes as the amplitudes."""
    constant = concrete_value(factor)
    result = elementary.rotated(amplitudes, axis, constant)
    return result if factor is constant else variation.rotated(result, axis, factor / constant)


def _constant(
    amplitudes: Array, axes: Sequence[int], action: GaussianMap, truncation: FockTruncation
) -> Array:
    """Apply a Gaussian unitary whose parts are NumPy constants.

    If A = W diag(τ) Wᵀ, the gate is an interferometer V, squeezers τ, and the interferometer W.
    Together they have U = W diag(√(1 − |τ|²)) V, which gives V. The linear part b is a final
    displacement by α = (1 − A A*)⁻¹ (b + A b*), which brings a phase of its own.
    """
    modes = len(axes)
    ndim = len(amplitudes.shape)
    U = identity(modes)[None] if action.U is None else action.U
    A = np.zeros((1, modes, modes), complex) if action.A is None else action.A
    phase = np.zeros(1) if action.c is None else action.c.imag
    if modes and action.A is not None:
        W, tau = _takagi(A)
        V = W.conj().swapaxes(1, 2) @ U / np.sqrt(1 - np.abs(tau) ** 2)[..., None]
        amplitudes = _passive(amplitudes, axes, V, truncation)
        for k, axis in enumerate(axes):
            amplitudes = elementary.squeezed(
                amplitudes, axis, per_member(tau[:, k], ndim), truncation
            )
        if modes > 1:  # for one mode, W = 1
            amplitudes = _passive(amplitudes, axes, W, truncation)
    elif modes:
        amplitudes = _passive(amplitudes, axes, U, truncation)
    if action.b is not None:
        b = action.b[..., None]
        alpha = np.linalg.solve(identity(modes) - A @ A.conj(), b + A @ b.conj())
        phase = phase - 0.5 * (alpha.conj() * (A @ alpha.conj())).sum((1, 2)).imag
        amplitudes = applied(amplitudes, axes, Displace(alpha[..., 0]), truncation)
    return amplitudes * per_member(np.exp(1j * phase), ndim) if phase.any() else amplitudes


def _takagi(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the unitary W and the complex τ with A = W diag(τ) Wᵀ, for a batch of symmetric A.

    The real matrix [[Re A, Im A], [Im A, −Re A]] has the eigenvalues ±|τ|, and an eigenvector
    (u, v) of a positive one gives the column u + iv of W.
    """
    modes = A.shape[-1]
    if modes == 1:
        return identity(1)[None], A[:, 0]
    values, vectors = np.linalg.eigh(np.block([[A.real, A.imag], [A.imag, -A.real]]))
    largest_first = vectors[..., : modes - 1 : -1]
    # The vectors of a zero value need not be independent; orthogonalising completes them.
    W = np.linalg.qr(largest_first[:, :modes] + 1j * largest_first[:, modes:])[0]
    tau = np.einsum("bik,bij,bjk->bk", W.conj(), A, W.conj())
    return W, tau * (values[:, : modes - 1 : -1] > _ROUNDING)


def _passive(
    amplitudes: Array, axes: Sequence[int], U: np.ndarray, truncation: FockTruncation
) -> Array:
    """Apply the interferometer a → U a, for U of shape (batch, modes, modes).

    Each step applies a rotation and a beam splitter G to the state, and replaces U by U G†, with G
    chosen to clear one entry below the diagonal (a Givens rotation). What is left of U is diagonal,
    and is applied as rotations.
    """
    ndim = len(amplitudes.shape)
    amplitudes, U = _permuted_if_possible(amplitudes, axes, U)
    U = U.astype(complex)  # a copy, which is overwritten below
    for row in range(len(axes) - 1, 0, -1):
        for column in range(row):
            entry = U[:, row, column]
            pivot = U[:, row, row]
            if np.abs(entry).max() <= _ROUNDING:
                continue
            theta = np.arctan2(np.abs(entry), np.abs(pivot))
            phase = np.exp(1j * (np.angle(entry) - np.angle(pivot) - np.pi / 2))
            amplitudes = elementary.rotated(amplitudes, axes[column], per_member(phase, ndim))
            amplitudes = elementary.beam_splitter(
                amplitudes, (axes[column], axes[row]), theta, truncation
            )

            cos = np.cos(theta)[:, None]
            i_sin = 1j * np.sin(theta)[:, None]
            entry_column = U[:, :, column] / phase[:, None]
            pivot_column = U[:, :, row]
            U[:, :, column] = cos * entry_column - i_sin * pivot_column
            U[:, :, row] = cos * pivot_column - i_sin * entry_column
    for k, axis in enumerate(axes):
        if np.abs(U[:, k, k] - 1).max() > _ROUNDING:
            amplitudes = elementary.rotated(amplitudes, axis, per_member(U[:, k, k], ndim))
    return amplitudes


def _permuted_if_possible(
    amplitudes: Array, axes: Sequence[int], U: np.ndarray
) -> tuple[Array, np.ndarray]:
    """Transpose the amplitudes if U only permutes modes, up to phases, and return what is left."""
    is_nonzero = (np.abs(U) > _ROUNDING).any(0)
    if not (len(axes) > 1 and (is_nonzero.sum(0) == 1).all() and (is_nonzero.sum(1) == 1).all()):
        return amplitudes, U
    sources = is_nonzero.argmax(1)
    order = list(range(len(amplitudes.shape)))
    for axis, source in zip(axes, sources, strict=True):
        order[axis] = axes[source]
    return amplitudes.transpose(tuple(order)), U[:, :, sources]
