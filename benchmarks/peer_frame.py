"""Bright light as an expert would script it, knowing the problem's shape beforehand."""

import numpy as np
from problems import BRIGHT_TIME, DECAY
from scipy.integrate import solve_ivp
from scipy.special import erfc, roots_legendre


def bright_kerr(cutoff, photons):
    """The classical amplitude, and the density matrix of what is left around it."""
    b = np.diag(np.arange(1, cutoff) ** 0.5, 1) + 0j
    n, kerr, drive = np.arange(cutoff), 0.1 / photons, 0.5 * photons**0.5
    pair, cubic, ladder = b @ b, n[:, None] * b, np.outer(n[1:], n[1:]) ** 0.5

    def change(_, y):
        alpha, rho = y[-1], y[:-1].reshape(cutoff, -1)
        mean, lowering = abs(alpha) ** 2, alpha.conj() * (alpha.conj() * pair + 2 * cubic)
        own = -1j * kerr * (lowering + lowering.conj().T) @ rho
        own -= (1j * kerr * n * (n + 4 * mean) + 0.5 * n)[:, None] * rho
        own += own.conj().T
        own[:-1, :-1] += ladder * rho[1:, 1:]
        return np.append(own, drive - (0.5 + 1j * kerr * (1 + 2 * mean)) * alpha)

    def simulate():
        start = np.eye(1, cutoff**2 + 1, dtype=complex)[0]
        end = solve_ivp(change, (0, BRIGHT_TIME), start, "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
        rho, x = end[:-1].reshape(cutoff, -1), b + b.T
        mean, square = np.vdot(x, rho).real, np.vdot(x @ x, rho).real
        return [2 * end[-1].real + mean, square - mean**2]

    return simulate


def decaying_readout(photons):
    """A coherent state for each time of the jump, and a quadrature over that time."""
    drive, T = (photons / 2) ** 0.5, BRIGHT_TIME
    excited, ground = 0.5 - 0.5j, 0.5 + 0.5j
    nodes, weights = roots_legendre(300)

    def simulate():
        jump = np.append(0.5 * T * (1 + nodes), T)
        before, after = -np.expm1(-excited * jump) / excited, np.exp(ground * (jump - T))
        alphas = drive * (before * after + (1 - after) / ground)
        chances = np.exp(-DECAY * jump) * np.append(0.5 * T * DECAY * weights, 1)
        return 0.5 * chances @ erfc(2**0.5 * alphas.imag)

    return simulate
