"""Gaussian channels, each as one operator on the ket side that writes to environment variables.

This is the Stinespring dilation of the channel: what leaks out is kept in further modes, the
*environment*, so that the state remains a ket. An environment variable y is later traced by
exp(w ∂_y ∂_ȳ) at y = ȳ = 0, where ȳ is its copy on the bra side. The ordinary partial trace has
w = 1. Putting the strength of the noise in the weight w, instead of its square root in the
operator, keeps derivatives finite where the noise vanishes.

Scalars have shape (batch, 1, 1). The outputs of an operator are the modes, then the environment.
"""

from typing import NamedTuple

import numpy as np

from .. import xp
from ..runtime.error_estimates import EPSILON, WARN_AT_ONCE, Cause
from ..xp import Array
from .linalg import exchange, identity, symplectic_form, to_ladder
from .maps import GaussianMap

_ONE = np.ones((1, 1, 1), complex)
# Set by hand, at about twice the machine epsilon: the rounding of one entry of a noise matrix.
# Eigenvalues within a small multiple of it get no environment mode. A larger value would drop real
# noise, and a smaller one would spend modes on rounding errors.
_ROUNDING = 4e-16
# Set by hand: that multiple in `unitary_dilation`, relative to the largest eigenvalue or 1.
_EIGENVALUE_MARGIN = 16


class Dilation(NamedTuple):
    """A channel, as operators that write to an environment and the weights that trace it out.

    Attributes:
        branches: One operator for each value of a control qubit, or a single one.
        weights: The w of each environment variable, with shape (batch,), or None for w = 1.
    """

    branches: tuple[GaussianMap, ...]
    weights: tuple[Array | None, ...]


def _splitter(*amplitudes: Array) -> GaussianMap:
    """Return the map z → Σ_k amplitudes[k] z_k, which shares one input among several outputs."""
    return GaussianMap(U=xp.concatenate([amplitude + 0j for amplitude in amplitudes], 1))


def loss(transmission: Array) -> Dilation:
    """Return pure loss with transmission T: z → √T z + y, with weight 1 − T."""
    return Dilation((_splitter(xp.sqrt(transmission), _ONE),), (1 - transmission[:, 0, 0],))


def amplifier(gain: Array) -> Dilation:
    """Return the quantum-limited amplifier of gain G, which is two-mode squeezing with a vacuum.

    It takes f(z) to exp(z y) f(z/√G)/√G, with weight 1 − 1/G.
    """
    # The gain is stored as 1 − 1/gain, which loses digits as it nears 1.
    xp.check(lambda gain: WARN_AT_ONCE.add_rounding(EPSILON * float(gain.max()), Cause.HEAT), gain)
    U = _splitter(1 / xp.sqrt(gain), 0 * _ONE).U
    action = GaussianMap(U=U, A=exchange(1)[None], c=-0.5 * xp.log(gain[:, 0, 0]) + 0j)
    return Dilation((action,), (1 - 1 / gain[:, 0, 0],))


def thermal_loss(transmission: Array, nbar: Array) -> tuple[Dilation, Dilation]:
    """Return loss into a bath of `nbar` photons, as pure loss followed by an amplifier."""
    gain = 1 + (1 - transmission) * nbar
    return loss(transmission / gain), amplifier(gain)


def controlled_loss(*transmissions: Array) -> Dilation:
    """Return pure loss with one transmission for each value of the control."""
    return Dilation(tuple(_splitter(xp.sqrt(T), xp.sqrt(1 - T)) for T in transmissions), (None,))


def cavity_reflection(cooperativity: Array, eta: Array) -> Dilation:
    """Return reflection from a cavity whose atom is uncoupled (branch 0) or coupled (branch 1).

    The outputs are the reflected light, the light lost in the cavity, and the light scattered by
    the atom. With escape efficiency η, cooperativity C and d = 1/(1 + 2C), their amplitudes are

        1 − 2ηd,    −2d √(η (1 − η)),    i d √(8ηC),

    and the uncoupled atom has C = 0. The factors √(1 − η) and √C are left to the weights.
    """
    root_eta = xp.sqrt(eta)
    damping = 1 / (1 + 2 * cooperativity)
    uncoupled = _splitter(1 - 2 * eta, -2 * root_eta, 0 * _ONE)
    coupled = _splitter(
        1 - 2 * eta * damping, -2 * root_eta * damping, 8**0.5 * 1j * root_eta * damping
    )
    return Dilation((uncoupled, coupled), (1 - eta[:, 0, 0], cooperativity[:, 0, 0]))


def density_map(X: Array, Y: Array) -> GaussianMap:
    """Return the channel V → X V Xᵀ + Y, at ħ = 1, as a map on ket and then bra variables.

    X and Y have shape (batch, 2m, 2m), in xxpp order. A coherent input has V = 1/2 and gives an
    output whose Husimi function is Gaussian, with covariance (X Xᵀ + 1)/2 + Y. The map is read off
    from that Gaussian, written in (a, a†).
    """
    modes = X.shape[-1] // 2
    ladder = to_ladder(modes)
    J = exchange(modes)
    covariance = 0.5 * (X @ xp.transposed(X) + Y + xp.transposed(Y)) + 0j
    husimi = ladder @ covariance @ ladder.T + 0.5 * J
    precision = xp.inv(husimi)
    transfer = ladder @ (X + 0j) @ ladder.conj().T
    return GaussianMap(
        K=J - xp.transposed(transfer) @ precision @ transfer,
        U=J @ precision @ transfer,
        A=J - J @ precision @ J,
        c=-0.5 * xp.log_abs_det(husimi) + 0j,
    )


def unitary_dilation(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Return a symplectic matrix that is the channel V → X V Xᵀ + Y when its ancillas are traced.

    X and Y have shape (batch, 2m, 2m), at ħ = 1. The result acts on the m modes and then on as
    many ancillas in vacuum as are needed, in xxpp order.
    """
    modes = X.shape[-1] // 2
    omega = symplectic_form(modes)

    # A physical channel has Y + i(Ω − X Ω Xᵀ)/2 ≥ 0. Factoring that as L L†/2 gives one ancilla for
    # each column of L, whose x and p enter the modes through Re L and −Im L.
    values, vectors = np.linalg.eigh(Y + 0.5j * (omega - X @ omega @ xp.transposed(X)))
    is_needed = values.max(axis=0) > _EIGENVALUE_MARGIN * _ROUNDING * max(1, values.max())
    L = (vectors * np.sqrt(2 * np.maximum(values, 0))[:, None])[..., is_needed]
    X = np.broadcast_to(X, (len(L), *X.shape[1:]))
    mode_rows = np.concatenate([X[..., :modes], L.real, X[..., modes:], -L.imag], -1)

    # The ancillas' output quadratures must commute with those rows, so they span this null space.
    ancillas = L.shape[-1]
    joint_omega = symplectic_form(modes + ancillas)
    null_space = np.linalg.svd(mode_rows @ joint_omega)[2][:, 2 * modes :]

    # Within it, each eigenvector of iΩ with a positive eigenvalue gives one canonical pair.
    values, vectors = np.linalg.eigh(1j * null_space @ joint_omega @ xp.transposed(null_space))
    normalised = vectors[..., ancillas:] * np.sqrt(2 / values[:, None, ancillas:])
    pairs = xp.transposed(normalised) @ null_space
    return np.concatenate([mode_rows[:, :modes], pairs.imag, mode_rows[:, modes:], pairs.real], 1)


def purified(channel: GaussianMap) -> Dilation:
    """Factor a constant `density_map` into an operator on the ket side and its conjugate.

    The exponent of the map couples (z, ∂) on the ket side to the same on the bra side through a
    positive matrix C = F F†. Tracing out a variable y turns exp(y u) exp(ȳ ū) into exp(u ū), so
    each column of F becomes one environment variable, coupled linearly to z and ∂.
    """
    K, U, A, c = (np.asarray(part) for part in (channel.K, channel.U, channel.A, channel.c))
    modes = K.shape[-1] // 2
    ket, bra = slice(None, modes), slice(modes, None)
    coupling = np.block(
        [[A[:, ket, bra], U[:, ket, bra]], [xp.transposed(U[:, bra, ket]), K[:, ket, bra]]]
    )
    values, vectors = np.linalg.eigh(coupling)
    is_needed = values.max(axis=0) > _ROUNDING * 2 * modes
    factor = (vectors * np.sqrt(np.maximum(values, 0))[:, None])[..., is_needed]
    environment_size = factor.shape[-1]
    emitted, absorbed = factor[:, ket], factor[:, bra]
    action = GaussianMap(
        K=K[:, ket, ket],
        U=np.concatenate([U[:, ket, ket], xp.transposed(absorbed)], axis=1),
        A=xp.block(
            [
                [A[:, ket, ket], emitted],
                [xp.transposed(emitted), 0 * identity(environment_size)[None]],
            ]
        ),
        c=0.5 * c,
    )
    return Dilation((action,), (None,) * environment_size)
