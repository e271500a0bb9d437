"""The fair Fock baseline: sparse generators applied with `expm_multiply`, at a given cutoff."""

from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply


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


def layered(params, modes, cutoff):
    """<n> of the first mode after the layered circuit."""
    (a,) = lowering_operators(1, cutoff)
    first, second = lowering_operators(2, cutoff) if modes > 1 else (a, a)
    hop = first @ second.T
    ket = np.zeros((2, *[cutoff] * modes), complex)
    ket.flat[0] = 1
    for layer, (rx, ry, size, angle, theta, phi) in enumerate(params):
        ket = np.tensordot(rotation(rx, ry), ket, 1)
        push = size * np.exp(1j * angle) * a.T
        push = push - push.conj().T
        ket = on_axes(ket, sparse.block_diag([push, -push], "csr"), [0, 1 + layer % modes])
        if modes > 1:
            mix = theta * np.exp(1j * phi) * hop
            ket = on_axes(ket, mix - mix.conj().T, [1 + layer % modes, 1 + (layer + 1) % modes])
    return np.sum(abs(ket.swapaxes(1, -1)) ** 2 * np.arange(cutoff))


def smallest_cutoff(simulate, exact, accuracy=1e-6, start=8):
    """The smallest cutoff at which `simulate(cutoff)` is within `accuracy`, by bisection."""

    def enough(cutoff):
        return np.max(abs(simulate(cutoff) - exact)) <= accuracy

    low, high = start // 2, start
    while not enough(high):
        low, high = high, high + max(4, high // 4)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high
