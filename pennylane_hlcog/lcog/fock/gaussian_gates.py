"""Any Gaussian unitary on photon-number amplitudes, as rotations, beam splitters and squeezers.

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
from .axes import known, per_member
from .fock_truncation import FockTruncation

_ROUNDING = 1e-15


def applied(x: Array, axes: Sequence[int], action: Action, truncation: FockTruncation) -> Array:
    ndim = len(x.shape)
    if isinstance(action, Displace):
        for k, axis in enumerate(axes):
            x = displaced(x, axis, per_member(action.alpha[:, k], ndim), truncation)
        return x
    constant = GaussianMap(*(None if part is None else known(part) for part in action.parts()))
    y = _constant(x, axes, constant, truncation)
    if not xp.traced(*action.parts()):
        return y
    return variation.varied(y, axes, variation.quotient(action, constant, len(axes)), truncation)


def displaced(
    x: Array, axis: int, alpha: Array, truncation: FockTruncation, signs: Array = None
) -> Array:
    """D(signs · α), for parameters with as many axes as the amplitudes."""
    constant = known(alpha)
    size = np.abs(constant) if signs is None else np.abs(constant) * signs
    y = elementary.displaced(x, axis, size, np.angle(constant), truncation)
    return y if alpha is constant else variation.displaced(y, axis, alpha, signs, truncation)


def rotated(x: Array, axis: int, factor: Array) -> Array:
    """factorⁿ, for a phase with as many axes as the amplitudes."""
    constant = known(factor)
    y = elementary.rotated(x, axis, constant)
    return y if factor is constant else variation.rotated(y, axis, factor / constant)


def _constant(
    x: Array, axes: Sequence[int], action: GaussianMap, truncation: FockTruncation
) -> Array:
    count, ndim = len(axes), len(x.shape)
    U = identity(count)[None] if action.U is None else action.U
    A = np.zeros((1, count, count), complex) if action.A is None else action.A
    phase = np.zeros(1) if action.c is None else action.c.imag
    if count and action.A is not None:
        outer, tau = _takagi(A)
        inner = outer.conj().swapaxes(1, 2) @ U / np.sqrt(1 - np.abs(tau) ** 2)[..., None]
        x = _passive(x, axes, inner, truncation)
        for k, axis in enumerate(axes):
            x = elementary.squeezed(x, axis, per_member(tau[:, k], ndim), truncation)
        x = _passive(x, axes, outer, truncation) if count > 1 else x
    elif count:
        x = _passive(x, axes, U, truncation)
    if action.b is not None:
        b = action.b[..., None]
        alpha = np.linalg.solve(identity(count) - A @ A.conj(), b + A @ b.conj())
        phase = phase - 0.5 * (alpha.conj() * (A @ alpha.conj())).sum((1, 2)).imag
        x = applied(x, axes, Displace(alpha[..., 0]), truncation)
    return x * per_member(np.exp(1j * phase), ndim) if phase.any() else x


def _takagi(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unitary W and the τ with A = W diag(τ) Wᵀ."""
    count = A.shape[-1]
    if count == 1:
        return identity(1)[None], A[:, 0]
    values, vectors = np.linalg.eigh(np.block([[A.real, A.imag], [A.imag, -A.real]]))
    leading = vectors[..., : count - 1 : -1]
    # The vectors of a zero value need not be independent; orthogonalising completes them.
    W = np.linalg.qr(leading[:, :count] + 1j * leading[:, count:])[0]
    tau = np.einsum("bik,bij,bjk->bk", W.conj(), A, W.conj())
    return W, tau * (values[:, : count - 1 : -1] > _ROUNDING)


def _passive(x: Array, axes: Sequence[int], U: np.ndarray, truncation: FockTruncation) -> Array:
    """a -> U a, as beam splitters that clear U's entries one by one, and then rotations."""
    ndim, count = len(x.shape), len(axes)
    pattern = (np.abs(U) > _ROUNDING).any(0)
    if count > 1 and (pattern.sum(0) == 1).all() and (pattern.sum(1) == 1).all():
        source, order = pattern.argmax(1), list(range(ndim))
        for axis, k in zip(axes, source, strict=True):
            order[axis] = axes[k]
        x, U = x.transpose(tuple(order)), U[:, :, source]
    U = U.astype(complex)
    for row in range(count - 1, 0, -1):
        for column in range(row):
            first, second = U[:, row, column], U[:, row, row]
            if np.abs(first).max() <= _ROUNDING:
                continue
            theta = np.arctan2(np.abs(first), np.abs(second))
            turn = np.exp(1j * (np.angle(first) - np.angle(second) - np.pi / 2))
            x = elementary.rotated(x, axes[column], per_member(turn, ndim))
            x = elementary.mixed(x, (axes[column], axes[row]), theta, truncation)
            cos, sin = np.cos(theta)[:, None], 1j * np.sin(theta)[:, None]
            left, right = U[:, :, column] / turn[:, None], U[:, :, row]
            U[:, :, column], U[:, :, row] = cos * left - sin * right, cos * right - sin * left
    for k, axis in enumerate(axes):
        if np.abs(U[:, k, k] - 1).max() > _ROUNDING:
            x = elementary.rotated(x, axis, per_member(U[:, k, k], ndim))
    return x
