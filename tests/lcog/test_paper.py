"""The paper's Table II on off-diagonal blocks, written from the paper, through `block`.

The paper has hbar = 1, xpxp order and R(θ) = exp(−iθn).
"""

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, run
from numpy.linalg import det, inv
from scipy.linalg import block_diag

import pennylane_hlcog as hlcog

I2, I4 = np.eye(2), np.eye(4)
OMEGA = np.kron(I2, [[0, 1], [-1, 0]])
XPXP = [0, 2, 1, 3]


def off_diagonal_term(gate=None):
    def circuit():
        qml.Hadamard("q")
        hlcog.DisplacedSqueezedState(0.5, 0.3, 0.4, 1.0, wires="a")
        hlcog.ThermalState(0.3, wires="b")
        hlcog.ControlledBeamsplitter(0.3, 0.5, 0.8, -0.2, wires=["q", "a", "b"])
        hlcog.ControlledDisplacement(0.4, 1.0, 0.2, -0.6, wires=["q", "b"])
        if gate:
            gate()
        return qml.state()

    (d,), (mu,), (sigma,) = run(circuit, hbar=1, wires=["q", "a", "b"]).block("0", "1")
    return d, mu[XPXP], sigma[np.ix_(XPXP, XPXP)]


def projector(s, sigma):
    return (np.eye(len(sigma)) + (-1) ** s * 1j * sigma @ OMEGA[: len(sigma), : len(sigma)]) / 2


def joint(sigma, left, right):
    return projector(0, sigma) @ left + projector(1, sigma) @ right


def assert_term(gate, d, mu, sigma):
    actual = off_diagonal_term(gate)
    assert abs(mu.imag).max() > 0.05
    assert_close((np.exp(actual[0]), *actual[1:]), (np.exp(d), mu, sigma), 1e-12)


def test_controlled_displacement():
    d, mu, sigma = off_diagonal_term()
    alphas = 0.7 * np.exp(0.4j), 0.3 * np.exp(-2j)
    left, right = (np.sqrt(2) * np.array([alpha.real, alpha.imag, 0, 0]) for alpha in alphas)
    shift = joint(2 * sigma, left, right)
    d = d - 0.5j * (left - right) @ OMEGA @ (shift + 2 * mu)

    def gate():
        hlcog.ControlledDisplacement(0.7, 0.4, 0.3, -2.0, wires=["q", "a"])

    assert_term(gate, d, mu + shift, sigma)


def rotation(theta):
    return block_diag([[np.cos(theta), np.sin(theta)], [-np.sin(theta), np.cos(theta)]], I2)


def beamsplitter(angle):
    return np.kron([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]], I2)


@pytest.mark.parametrize(
    ("matrix", "gate"),
    [
        (rotation, lambda: hlcog.ControlledRotation(-0.3, -0.9, wires=["q", "a"])),
        (beamsplitter, lambda: hlcog.ControlledBeamsplitter(0.3, 0, 0.9, 0, ["q", "a", "b"])),
    ],
)
def test_controlled_passive_gates(matrix, gate):
    d, mu, sigma = off_diagonal_term()
    left, right = matrix(0.3).T, matrix(0.9).T
    undo = inv(joint(2 * sigma, left, right))
    mu_out, sigma_out = undo @ mu, undo @ sigma @ joint(inv(sigma) / 2, left, right)
    normalisation = np.log(det(sigma_out + I4 / 2) / det(sigma + I4 / 2)) / 2
    d = d - 0.5j * mu @ (left - right) @ OMEGA @ mu_out + normalisation
    assert_term(gate, d, mu_out, sigma_out)


def test_controlled_squeezing():
    d, mu, sigma = off_diagonal_term()
    r = 0.5, -0.2
    left, right = (np.diag([np.exp(-s), np.exp(s), 1, 1]) for s in r)
    undo = inv(joint(2 * sigma, inv(left), inv(right)))
    mu_out, sigma_out = undo @ mu, undo @ sigma @ joint(inv(sigma) / 2, left.T, right.T)
    j, k = np.tanh(r)
    mixing = 2 * np.diag([1, -1]) @ (k * projector(1, I2) + j * projector(0, I2))
    outer = block_diag(((1 + j * k) * I2 + mixing) / (2 * (1 - j * k)), I2 / 2)
    ratio = det(sigma_out + I4 / 2) / (np.cosh(r[0] - r[1]) * det(sigma + outer))
    d = d - 0.5j * mu @ (left - right).T @ OMEGA @ mu_out + np.log(ratio) / 2

    def gate():
        hlcog.ControlledSqueezing(r[0], 0, r[1], 0, wires=["q", "a"])

    assert_term(gate, d, mu_out, sigma_out)


@pytest.mark.parametrize("blocks", [1, 2, 3])
def test_each_encoding_block_multiplies_the_terms_by_four(blocks):
    def circuit():
        hlcog.Squeezing(1.3, 0.0, wires="m")
        for n in range(blocks):
            hlcog.Displacement(2.0 ** (n - 1) * np.sqrt(2 * np.pi), 0.0, wires="m")
            qml.Hadamard("q")
            hlcog.CavityReflection(300.0, 0.997, wires=["q", "m"])
            qml.Hadamard("q")
            qml.measure("q", postselect=0)
        return qml.state()

    state = run(circuit)
    log_weights, means, covs = state.block("0", "0")
    assert state.num_terms == 4**blocks
    assert (means.shape, covs.shape) == ((4**blocks, 2), (4**blocks, 2, 2))
    assert_close(np.exp(log_weights).sum(), 1)
    assert state.block("0", "1")[0].shape == (0,)
