"""The fair Fock baseline: sparse generators applied with `expm_multiply`, at a given cutoff."""

from functools import reduce

import numpy as np
from parameters import BIG, CAVITY, CAVITY_BLOCKS, SMALL, STABILISER, layer_parameters
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply
from scipy.special import gammaln


def lowering_operators(modes, cutoff):
    a = sparse.diags(np.sqrt(np.arange(1, cutoff)), 1, format="csr", dtype=complex)
    eye = sparse.identity(cutoff, format="csr")
    rows = ([a if i == j else eye for j in range(modes)] for i in range(modes))
    return [reduce(lambda x, y: sparse.kron(x, y, format="csr"), row) for row in rows]


def on_axes(ket, generator, axes):
    """exp(generator) on some axes of a tensor, with the others as columns."""
    moved = np.moveaxis(ket, axes, range(len(axes)))
    columns = expm_multiply(generator, moved.reshape(generator.shape[0], -1), traceA=0)
    return np.moveaxis(columns.reshape(moved.shape), range(len(axes)), axes)


def rotation(rx, ry):
    c, s = np.cos(rx / 2), np.sin(rx / 2)
    about_x = np.array([[c, -1j * s], [-1j * s, c]])
    c, s = np.cos(ry / 2), np.sin(ry / 2)
    return np.array([[c, -s], [s, c]]) @ about_x


def skew(operator):
    return operator - operator.conj().T


def either_way(a, alpha):
    push = skew(alpha * a.T)
    return sparse.block_diag([push, -push], "csr")


def mean_photons(ket):
    return np.sum(abs(ket.swapaxes(1, -1)) ** 2 * np.arange(ket.shape[1]))


def layered(cutoff, modes, layers, size=1.0):
    params = layer_parameters(layers, size)

    def simulate():
        (a,) = lowering_operators(1, cutoff)
        first, second = lowering_operators(2, cutoff) if modes > 1 else (a, a)
        hop = first @ second.T
        ket = np.zeros((2, *[cutoff] * modes), complex)
        ket.flat[0] = 1
        for layer, (rx, ry, length, angle, theta, phi) in enumerate(params):
            own, following = 1 + layer % modes, 1 + (layer + 1) % modes
            ket = np.tensordot(rotation(rx, ry), ket, 1)
            ket = on_axes(ket, either_way(a, length * np.exp(1j * angle)), [0, own])
            if modes > 1:
                ket = on_axes(ket, skew(theta * np.exp(1j * phi) * hop), [own, following])
        return mean_photons(ket)

    return simulate


def quantum_walk(cutoff, steps=200):
    def simulate():
        step = either_way(lowering_operators(1, cutoff)[0], 0.3)
        ket = np.eye(1, 2 * cutoff, dtype=complex).reshape(2, cutoff)
        for _ in range(steps):
            ket = on_axes(np.array([[1, 1], [1, -1]]) @ ket / 2**0.5, step, [0, 1])
        return mean_photons(ket)

    return simulate


def entangled_qubits(cutoff, qubits):
    def simulate():
        (a,) = lowering_operators(1, cutoff)
        ket = np.zeros((*[2] * qubits, cutoff), complex)
        ket[(0,) * (qubits + 1)] = ket[(1,) * qubits + (0,)] = 0.5**0.5
        for qubit in range(qubits):
            ket = on_axes(ket, either_way(a, np.exp(0.3j * qubit) / qubits), [qubit, qubits])
        return mean_photons(ket.reshape(-1, cutoff))

    return simulate


def lose(rho, kraus):
    """Apply Kraus operators that each lower the photon number by some k, given as (k, diagonal)."""
    result, cutoff = np.zeros_like(rho), len(rho)
    for k, diagonal in kraus:
        if (abs(diagonal) ** 2 @ rho.diagonal()[k:].real) > 1e-12:
            result[: cutoff - k, : cutoff - k] += diagonal[:, None] * rho[k:, k:] * diagonal.conj()
    return result


def scattering(cutoff, kept, *lost):
    """For a -> kept·a + Σ lost·e, the Kraus operator that leaves these photons in each e."""

    def diagonal(*photons):
        left = np.arange(cutoff - sum(photons))
        ways = (
            gammaln(left + sum(photons) + 1) - gammaln(left + 1) - sum(gammaln(np.add(photons, 1)))
        )
        return np.exp(ways / 2) * complex(kept) ** left * np.prod(np.power(lost, photons))

    return diagonal


def cavity_gkp(cutoff, most_lost=24):
    def simulate():
        a, (C, eta) = lowering_operators(1, cutoff)[0], (CAVITY["C"], CAVITY["eta"])
        leak, damping = -2 * np.sqrt(eta * (1 - eta)), 1 / (1 + 2 * C)
        empty = scattering(cutoff, 1 - 2 * eta, leak, 0.0)
        coupled = scattering(
            cutoff, 1 - 2 * eta * damping, leak * damping, 2j * np.sqrt(2 * eta * C) * damping
        )
        ket = expm_multiply(skew(CAVITY["r"] / 2 * a @ a), np.eye(cutoff, 1, dtype=complex))
        rho = ket @ ket.conj().T
        for alpha, angle in CAVITY_BLOCKS:
            D = expm(skew(alpha * a.T).toarray())
            zero, one = np.cos(angle / 2), np.sin(angle / 2)
            pairs = ((k, m) for k in range(most_lost) for m in range(most_lost - k))
            kraus = ((k + m, zero * empty(k, m) + one * coupled(k, m)) for k, m in pairs)
            rho = lose(D @ rho @ D.conj().T, kraus)
        return (np.trace(expm(skew(STABILISER * a.T).toarray()) @ rho) / np.trace(rho)).real

    return simulate


def small_big_small(cutoff, T, rounds=20):
    """The gates repeat, so each half round becomes two dense Kraus operators, made once."""

    def simulate():
        (a,) = lowering_operators(1, cutoff)
        halves = []
        for turn in (1, 1j):
            columns = np.stack([np.eye(cutoff, dtype=complex)] * 2) / 2**0.5
            small, big = (expm(skew(alpha * turn * a.T).toarray()) for alpha in (1j * SMALL, BIG))
            for D, rx in ((small, np.pi / 2), (big, -np.pi / 2), (small, 0)):
                columns = np.tensordot(rotation(rx, 0), np.stack([D, D.conj().T]) @ columns, 1)
            halves.append(columns)
        loss = scattering(cutoff, T**0.5, (1 - T) ** 0.5)
        rho = np.diag(np.eye(1, cutoff, dtype=complex)[0])
        for _ in range(rounds):
            for kraus in halves:
                rho = sum(K @ rho @ K.conj().T for K in kraus)
            rho = lose(rho, ((k, loss(k)) for k in range(min(30, cutoff)))) if T < 1 else rho
        stabiliser = np.trace(expm(skew(STABILISER * a.T).toarray()) @ rho)
        return np.real([stabiliser, rho.diagonal() @ np.arange(cutoff)])

    return simulate
