"""The Gaussian unitaries as `GaussianMap`s, with their global phases.

A phase matters because a gate may be controlled by a qubit. A map is the normal-ordered form

    exp(c) · exp(a†·A·a†/2) · :exp(a†·(U − 1)·a): · exp(a·K·a/2),

so exp(c) is its vacuum amplitude, and a passive gate takes the coherent state |α> to |Uα>.
Scalar parameters are real, with shape (batch, 1, 1), and matrices have a leading batch axis.
"""

import numpy as np

from .. import xp
from ..xp import Array
from .linalg import exchange, identity, to_ladder
from .maps import Displace, GaussianMap

_UPPER = np.array([[0, 1], [0, 0]], complex)
_LOWER = _UPPER.T


def displacement(a: Array, phi: Array) -> Displace:
    """Return D(α) = exp(α a† − α* a), with α = a exp(iφ)."""
    return Displace((a * xp.exp(1j * phi))[:, 0])


def rotation(phi: Array) -> GaussianMap:
    """Return exp(iφ a†a)."""
    return GaussianMap(U=xp.exp(1j * phi))


def parity() -> GaussianMap:
    """Return (−1)^(a†a)."""
    return GaussianMap(U=-identity(1)[None])


def swap() -> GaussianMap:
    """Return the exchange of two modes."""
    return GaussianMap(U=exchange(1)[None])


def interferometer(U: Array) -> GaussianMap:
    """Return the passive gate that takes |α> to |Uα>."""
    return GaussianMap(U=U + 0j)


def beamsplitter(theta: Array, phi: Array) -> GaussianMap:
    """Return the passive gate with U = [[cos θ, −r*], [r, cos θ]], for r = exp(iφ) sin θ."""
    reflection = xp.sin(theta) * xp.exp(1j * phi)
    mixing = reflection * _LOWER - xp.conj(reflection) * _UPPER
    return GaussianMap(U=xp.cos(theta) * identity(2) + mixing)


def squeezing(r: Array, phi: Array) -> GaussianMap:
    """Return exp((ζ* a² − ζ a†²)/2), with ζ = r exp(iφ)."""
    tau = xp.tanh(r) * xp.exp(1j * phi)
    cosh_r = xp.cosh(r) + 0j
    return GaussianMap(K=xp.conj(tau), U=1 / cosh_r, A=-tau, c=-0.5 * xp.log(cosh_r[:, 0, 0]))


def two_mode_squeezing(r: Array, phi: Array) -> GaussianMap:
    """Return exp(ζ a†b† − ζ* ab), with ζ = r exp(iφ)."""
    A = xp.tanh(r) * xp.exp(1j * phi) * exchange(1)
    cosh_r = xp.cosh(r) + 0j
    return GaussianMap(K=-xp.conj(A), U=identity(2) / cosh_r, A=A, c=-xp.log(cosh_r[:, 0, 0]))


def quadratic_phase(s: Array) -> GaussianMap:
    """Return exp(i s x²/2ħ), which takes p to p + s x."""
    U = 1 / (1 - 0.5j * s)
    return GaussianMap(K=U - 1, U=U, A=U - 1, c=0.5 * xp.log(U[:, 0, 0]))


def quadrature_coupling(gain: Array, phi: Array) -> GaussianMap:
    """Displace the second mode by gain · exp(iφ) · (a + a†) of the first."""
    g = gain * xp.exp(1j * phi)
    return bogoliubov(identity(2) + g * _LOWER - xp.conj(g) * _UPPER, g * exchange(1))


def controlled_addition(s: Array) -> GaussianMap:
    """Return exp(−i s x₁p₂/ħ), which takes x₂ to x₂ + s x₁."""
    return quadrature_coupling(0.5 * s, np.zeros((1, 1, 1)))


def controlled_phase(s: Array) -> GaussianMap:
    """Return exp(i s x₁x₂/ħ), which takes p₂ to p₂ + s x₁."""
    return quadrature_coupling(0.5 * s, np.full((1, 1, 1), np.pi / 2))


def bogoliubov(u: Array, v: Array) -> GaussianMap:
    """Return the unitary with a → u a + v a† and a positive vacuum amplitude.

    With w = (u*)⁻¹, it has K = −w v*, U = wᵀ, A = v w and exp(c) = |det u|^(−1/2). Both u and v
    have shape (..., modes, modes).
    """
    inverse = xp.inv(xp.conj(u))
    c = -0.5 * xp.log_abs_det(u) + 0j
    return GaussianMap(K=-(inverse @ xp.conj(v)), U=xp.transposed(inverse), A=v @ inverse, c=c)


def symplectic(S: Array) -> GaussianMap:
    """The unitary with (x, p) -> S (x, p), in xxpp order, and a positive vacuum amplitude."""
    modes = S.shape[-1] // 2
    ladder = to_ladder(modes)
    u_and_v = ladder[:modes] @ (S + 0j) @ ladder.conj().T
    return bogoliubov(u_and_v[..., :modes], u_and_v[..., modes:])
