"""The Gaussian unitaries, with their phases. Scalars have shape (batch, 1, 1)."""

import numpy as np

from .. import xp
from ..xp import Array
from .linalg import exchange, identity, to_ladder
from .maps import Displace, GaussianMap

_UPPER = np.array([[0, 1], [0, 0]], complex)
_LOWER = _UPPER.T


def displacement(a: Array, phi: Array) -> Displace:
    return Displace((a * xp.exp(1j * phi))[:, 0])


def rotation(phi: Array) -> GaussianMap:
    return GaussianMap(U=xp.exp(1j * phi))


def parity() -> GaussianMap:
    return GaussianMap(U=-identity(1)[None])


def swap() -> GaussianMap:
    return GaussianMap(U=exchange(1)[None])


def interferometer(U: Array) -> GaussianMap:
    return GaussianMap(U=U + 0j)


def beamsplitter(theta: Array, phi: Array) -> GaussianMap:
    reflection = xp.sin(theta) * xp.exp(1j * phi)
    mixing = reflection * _LOWER - xp.conj(reflection) * _UPPER
    return GaussianMap(U=xp.cos(theta) * identity(2) + mixing)


def squeezing(r: Array, phi: Array) -> GaussianMap:
    tau, stretch = xp.tanh(r) * xp.exp(1j * phi), xp.cosh(r) + 0j
    return GaussianMap(K=xp.conj(tau), U=1 / stretch, A=-tau, c=-0.5 * xp.log(stretch[:, 0, 0]))


def two_mode_squeezing(r: Array, phi: Array) -> GaussianMap:
    A, stretch = xp.tanh(r) * xp.exp(1j * phi) * exchange(1), xp.cosh(r) + 0j
    return GaussianMap(K=-xp.conj(A), U=identity(2) / stretch, A=A, c=-xp.log(stretch[:, 0, 0]))


def quadratic_phase(s: Array) -> GaussianMap:
    U = 1 / (1 - 0.5j * s)
    return GaussianMap(K=U - 1, U=U, A=U - 1, c=0.5 * xp.log(U[:, 0, 0]))


def quadrature_coupling(gain: Array, phi: Array) -> GaussianMap:
    """Displace the second mode by gain · exp(iφ) · (a + a†) of the first."""
    g = gain * xp.exp(1j * phi)
    return bogoliubov(identity(2) + g * _LOWER - xp.conj(g) * _UPPER, g * exchange(1))


def controlled_addition(s: Array) -> GaussianMap:
    return quadrature_coupling(0.5 * s, np.zeros((1, 1, 1)))


def controlled_phase(s: Array) -> GaussianMap:
    return quadrature_coupling(0.5 * s, np.full((1, 1, 1), np.pi / 2))


def bogoliubov(u: Array, v: Array) -> GaussianMap:
    """The unitary with a -> u a + v a† and a positive vacuum amplitude."""
    inverse = xp.inv(xp.conj(u))
    c = -0.5 * xp.log_abs_det(u) + 0j
    return GaussianMap(K=-(inverse @ xp.conj(v)), U=xp.transposed(inverse), A=v @ inverse, c=c)


def symplectic(S: Array) -> GaussianMap:
    """The unitary with (x, p) -> S (x, p), in xxpp order, and a positive vacuum amplitude."""
    modes = S.shape[-1] // 2
    ladder = to_ladder(modes)
    top = ladder[:modes] @ (S + 0j) @ ladder.conj().T
    return bogoliubov(top[..., :modes], top[..., modes:])
