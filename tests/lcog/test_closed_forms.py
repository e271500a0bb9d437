"""States beyond any Fock cutoff, and the edges of the parameters' ranges."""

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, run

import pennylane_hlcog as hlcog
from pennylane_hlcog import NumberOperator as N
from pennylane_hlcog import QuadP as P
from pennylane_hlcog import QuadX as X


def test_geometric_phase_at_a_large_amplitude():
    def circuit():
        qml.Hadamard("q")
        hlcog.ConditionalDisplacement(300.0, 0.0, wires=["q", "m"])
        hlcog.Displacement(0.01, np.pi / 2, wires="m")
        hlcog.ConditionalDisplacement(-300.0, 0.0, wires=["q", "m"])
        return qml.expval(qml.X("q"))

    assert_close(run(circuit), np.cos(4 * 300 * 0.01), 1e-9)


@pytest.mark.parametrize("count", [2, 3, 5, 9])
@pytest.mark.parametrize("form", ["kets", "density"])
def test_square_root_branch(count, form):
    """The overlap of many rotated squeezed modes is the product of one-mode overlaps."""

    def circuit():
        qml.Hadamard("q")
        for _ in range(7 if form == "density" else 0):
            qml.PhaseFlip(0.01, "q")
        for mode in range(count):
            hlcog.Squeezing(1.2, 0.0, wires=mode)
            hlcog.ControlledRotation(0.0, 0.5, wires=["q", mode])
        for mode in range(count - 1):
            hlcog.Beamsplitter(0.7, 0.2, wires=[mode, mode + 1])
        return qml.density_matrix("q")

    overlap = (np.cosh(1.2) ** 2 - np.exp(1j) * np.sinh(1.2) ** 2) ** -0.5
    assert_close(run(circuit)[1, 0], overlap**count / 2 * (0.98**7 if form == "density" else 1))


def test_strongly_squeezed_cat():
    def circuit():
        hlcog.Squeezing(4.0, 0.0, wires="m")
        qml.Hadamard("q")
        hlcog.ConditionalDisplacement(0.01, 0.0, wires=["q", "m"])
        return qml.expval(qml.X("q")), qml.expval(N("m"))

    assert_close(run(circuit), (np.exp(-2e-4 * np.exp(8)), np.sinh(4) ** 2 + 1e-4), 1e-9)


def test_gaussian_state_and_channel_act_on_moments():
    rng = np.random.default_rng(0)
    root, X_, r, d = rng.normal(size=(4, 4)), rng.normal(size=(4, 4)), *rng.normal(size=(2, 4))
    V, Y = root @ root.T + np.eye(4), 12 * np.eye(4) + root.T @ root
    before = [array.copy() for array in (V, r, X_, Y, d)]

    def circuit():
        hlcog.TwoModeSqueezing(0.5, 0.0, wires=["a", "spectator"])
        hlcog.GaussianState(V, r, wires=["b", "a"])
        hlcog.GaussianChannel(X_, Y, d, wires=["b", "a"])
        return qml.state()

    (weight,), (mean,), (covariance,) = run(circuit, wires=["b", "a", "spectator"]).block()
    system = [0, 1, 3, 4]
    assert_close((weight, mean[system]), (0, X_ @ r + d))
    assert_close(covariance[np.ix_(system, system)], X_ @ V @ X_.T + Y)
    assert_close(covariance[2], np.cosh(1) * np.eye(6)[2])
    assert_close(before, [V, r, X_, Y, d], 0)


def test_a_long_lossy_circuit_and_a_long_chain_of_postselections():
    def circuit():
        hlcog.CoherentState(3.0, 0.0, wires="m")
        for _ in range(1200):
            hlcog.ThermalLossChannel(0.999, 0.5, wires="m")
            qml.Hadamard("q")
            qml.measure("q", postselect=0)
        return qml.expval(N("m"))

    assert_close(run(circuit), 9 * 0.999**1200 + 0.5 * (1 - 0.999**1200))


def test_a_mode_that_is_discarded_each_round_does_not_accumulate_terms():
    def circuit(alpha):
        qml.Hadamard("q")
        for _ in range(40):
            qml.RX(0.3, "q")
            hlcog.ConditionalDisplacement(alpha, 0.0, wires=["q", "m"])
            hlcog.Discard("m")
        return qml.expval(qml.X("q"))

    assert_close(run(circuit, 0.1), np.exp(-0.8))
    assert_close(qml.grad(lambda a: run(circuit, a))(qml.numpy.array(0.1)), -16 * np.exp(-0.8))


@pytest.mark.parametrize(
    ("observable", "real"),
    [
        (lambda: X(0) @ X(0), True),
        (lambda: X(0) @ P(0) + P(0) @ X(0), True),
        (lambda: 1j * (qml.X("q") @ qml.Y("q")) @ N(0), True),
        (lambda: hlcog.Displacement(30, 0.2, 0) + hlcog.Displacement(-30, 0.2, 0), True),
        (lambda: hlcog.Squeezing(1, 0, 0) + qml.adjoint(hlcog.Squeezing(1, 0, 0)), True),
        (lambda: qml.Z("q") @ hlcog.Parity(0), True),
        (lambda: X(0) @ P(0), False),
        (lambda: X(0) + hlcog.Displacement(30, 0.2, 0), False),
        (lambda: hlcog.Parity(0) @ X(0), False),
        (lambda: qml.S("q"), False),
    ],
)
def test_only_hermitian_observables_are_real(observable, real):
    assert np.isrealobj(run(lambda: qml.expval(observable()))) == real


def test_polyxp_is_symmetrised():
    q = np.zeros((3, 3))
    q[1, 2] = 2
    # (x p + p x)|0> = 2√2 i|2> at hbar = 2.
    assert_close(run(lambda: (qml.expval(hlcog.PolyXP(q, 0)), qml.var(hlcog.PolyXP(q, 0)))), (0, 8))


def test_declared_and_idle_wires():
    state = run(qml.state, wires=["q", "m"], modes=["m"], hbar=3)
    assert (state.qubits, state.modes, state.num_terms) == (("q",), ("m",), 1)
    assert_close(state.block("0", "0"), ([0], [[0, 0]], [1.5 * np.eye(2)]))
    assert_close(run(qml.probs, wires=["q", "m"], modes="m"), [1, 0])
