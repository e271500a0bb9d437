"""Gaussian channels, each as one operator on the ket side that writes to environment variables.

An environment variable y is later traced by exp(w ∂_y ∂_ȳ). Putting the strength of the noise in
the weight w, instead of its square root in the operator, keeps derivatives finite where the noise
vanishes. Scalars have shape (batch, 1, 1); outputs are the modes, then the environment.
"""

from typing import NamedTuple

import numpy as np

from .. import xp
from ..runtime.error_estimates import EPSILON, WARN_AT_ONCE, Cause
from ..xp import Array
from .linalg import exchange, identity, symplectic_form, to_ladder
from .maps import GaussianMap

_ONE = np.ones((1, 1, 1), complex)
_ROUNDING = 4e-16


class Dilation(NamedTuple):
    """One operator per control value (or a single one), and one weight per environment variable."""

    branches: tuple[GaussianMap, ...]
    weights: tuple[Array | None, ...]


def _splitter(*amplitudes: Array) -> GaussianMap:
    return GaussianMap(U=xp.concatenate([amplitude + 0j for amplitude in amplitudes], 1))


def loss(transmission: Array) -> Dilation:
    return Dilation((_splitter(xp.sqrt(transmission), _ONE),), (1 - transmission[:, 0, 0],))


def amplifier(gain: Array) -> Dilation:
    # The gain is stored as 1 − 1/gain, which loses digits as it nears 1.
    xp.check(lambda gain: WARN_AT_ONCE.add_rounding(EPSILON * float(gain.max()), Cause.HEAT), gain)
    U = _splitter(1 / xp.sqrt(gain), 0 * _ONE).U
    action = GaussianMap(U=U, A=exchange(1)[None], c=-0.5 * xp.log(gain[:, 0, 0]) + 0j)
    return Dilation((action,), (1 - 1 / gain[:, 0, 0],))


def thermal_loss(transmission: Array, nbar: Array) -> tuple[Dilation, Dilation]:
    """Pure loss, then the amplifier that adds the right noise."""
    gain = 1 + (1 - transmission) * nbar
    return loss(transmission / gain), amplifier(gain)


def controlled_loss(*transmissions: Array) -> Dilation:
    return Dilation(tuple(_splitter(xp.sqrt(T), xp.sqrt(1 - T)) for T in transmissions), (None,))


def cavity_reflection(cooperativity: Array, eta: Array) -> Dilation:
    """The first columns of the paper's U(0) and U(g): reflection, cavity loss and scattering."""
    root, damping = xp.sqrt(eta), 1 / (1 + 2 * cooperativity)
    empty = _splitter(1 - 2 * eta, -2 * root, 0 * _ONE)
    coupled = _splitter(1 - 2 * eta * damping, -2 * root * damping, 8**0.5 * 1j * root * damping)
    return Dilation((empty, coupled), (1 - eta[:, 0, 0], cooperativity[:, 0, 0]))


def density_map(X: Array, Y: Array) -> GaussianMap:
    """The channel V -> X V Xᵀ + Y, at hbar = 1, on the ket variables and then their bra copies."""
    modes = X.shape[-1] // 2
    ladder, J = to_ladder(modes), exchange(modes)
    covariance = 0.5 * (X @ xp.transposed(X) + Y + xp.transposed(Y)) + 0j
    husimi = ladder @ covariance @ ladder.T + 0.5 * J  # of the output, for a coherent input
    precision, transfer = xp.inv(husimi), ladder @ (X + 0j) @ ladder.conj().T
    return GaussianMap(
        K=J - xp.transposed(transfer) @ precision @ transfer,
        U=J @ precision @ transfer,
        A=J - J @ precision @ J,
        c=-0.5 * xp.log_abs_det(husimi) + 0j,
    )


def unitary_dilation(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """A symplectic matrix on the modes and then vacuum ones, which is this channel at hbar = 1."""
    modes, form = X.shape[-1] // 2, symplectic_form(X.shape[-1] // 2)
    values, vectors = np.linalg.eigh(Y + 0.5j * (form - X @ form @ xp.transposed(X)))
    needed = values.max(axis=0) > 16 * _ROUNDING * max(1, values.max())
    noise = (vectors * np.sqrt(2 * np.maximum(values, 0))[:, None])[..., needed]
    X = np.broadcast_to(X, (len(noise), *X.shape[1:]))
    rows = np.concatenate([X[..., :modes], noise.real, X[..., modes:], -noise.imag], -1)
    count, whole = noise.shape[-1], symplectic_form(modes + noise.shape[-1])
    # The environment's quadratures commute with those rows, and pair up canonically.
    rest = np.linalg.svd(rows @ whole)[2][:, 2 * modes :]
    values, vectors = np.linalg.eigh(1j * rest @ whole @ xp.transposed(rest))
    pairs = xp.transposed(vectors[..., count:] * np.sqrt(2 / values[:, None, count:])) @ rest
    return np.concatenate([rows[:, :modes], pairs.imag, rows[:, modes:], pairs.real], 1)


def purified(channel: GaussianMap) -> Dilation:
    """Factor an untraced `density_map` into an operator on the ket side and its conjugate."""
    K, U, A, c = (np.asarray(part) for part in (channel.K, channel.U, channel.A, channel.c))
    m = K.shape[-1] // 2
    ket, bra = slice(None, m), slice(m, None)
    # What couples (output, input) on the ket side to the same on the bra side is positive.
    coupling = np.block(
        [[A[:, ket, bra], U[:, ket, bra]], [xp.transposed(U[:, bra, ket]), K[:, ket, bra]]]
    )
    values, vectors = np.linalg.eigh(coupling)
    needed = values.max(axis=0) > _ROUNDING * 2 * m
    factor = (vectors * np.sqrt(np.maximum(values, 0))[:, None])[..., needed]
    count = factor.shape[-1]
    emitted, absorbed = factor[:, ket], factor[:, bra]
    action = GaussianMap(
        K=K[:, ket, ket],
        U=np.concatenate([U[:, ket, ket], xp.transposed(absorbed)], axis=1),
        A=xp.block(
            [[A[:, ket, ket], emitted], [xp.transposed(emitted), 0 * identity(count)[None]]]
        ),
        c=0.5 * c,
    )
    return Dilation((action,), (None,) * count)
