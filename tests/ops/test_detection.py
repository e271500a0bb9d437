"""Measurements of modes and non-Gaussian states, without shots."""

import fock
import numpy as np
import pennylane as qml
import pytest
from circuits import MODES, PREPARATIONS, QUBITS, entangle, teleport
from helpers import (
    RandomCircuit,
    assert_close,
    assert_matches_fock,
    differences,
    everything,
    qnode,
    run,
)
from pennylane.exceptions import DeviceError
from scipy import stats

import pennylane_hlcog as hlcog

DETECTORS = {
    "homodyne": lambda: hlcog.measure_homodyne("a", 0.7, postselect=-0.4),
    "heterodyne": lambda: hlcog.measure_heterodyne("a", postselect=0.3 - 0.5j),
    "one photon": lambda: hlcog.measure_fock("a", postselect=1),
    "no photon": lambda: hlcog.measure_fock("a", postselect=0),
    "click": lambda: hlcog.measure_threshold("a", postselect=1),
    "no click": lambda: hlcog.measure_threshold("a", postselect=0),
    "unread homodyne": lambda: hlcog.measure_homodyne("a"),
    "unread count": lambda: hlcog.measure_fock("a"),
    "click and cond": lambda: qml.cond(hlcog.measure_threshold("a"), qml.RY)(0.9, "q"),
}


@pytest.mark.parametrize("detect", DETECTORS)
@pytest.mark.parametrize("prepare", PREPARATIONS)
def test_each_state_with_each_detector(prepare, detect):
    def circuit():
        PREPARATIONS[prepare]()
        entangle()
        DETECTORS[detect]()
        hlcog.ControlledBeamsplitter(0.3, 0.1, -0.5, 0.2, wires=["q", "a", "b"])
        return [
            qml.expval(qml.Y("q") @ hlcog.QuadOperator(0.7, wires="a")),
            qml.var(hlcog.NumberOperator("b")),
            qml.expval(qml.X("q") @ hlcog.FockStateProjector([1], wires="b")),
            qml.expval(hlcog.Displacement(0.4, -1.1, wires="a")),
            hlcog.fock_probs(["b", "q"], 4),
            hlcog.postselection_probability(),
        ]

    assert_matches_fock(circuit, QUBITS, MODES, 24, hbar=1.3)


@pytest.mark.parametrize("detect", ["homodyne", "heterodyne", "one photon", "click"])
@pytest.mark.parametrize("seed", range(2))
def test_detectors_after_noise(seed, detect):
    before = RandomCircuit(seed, QUBITS, MODES, 2, noisy=True)

    def circuit():
        before()
        hlcog.LossChannel(0.8, wires="b")
        DETECTORS[detect]()
        hlcog.Beamsplitter(0.5, 0.1, wires=MODES)
        return [*everything(QUBITS, MODES), hlcog.fock_probs(["a", "q", "b"], 3)]

    assert_matches_fock(circuit, QUBITS, MODES, 20, tolerance=1e-7)


@pytest.mark.parametrize("prepare", ["cat", "fock", "vector", "matrix"])
def test_preparation_in_mid_circuit(prepare):
    def circuit():
        entangle()
        PREPARATIONS[prepare]()
        hlcog.Beamsplitter(0.5, 0.1, wires=MODES)
        return qml.expval(qml.X("q") @ hlcog.QuadX("a") @ hlcog.QuadP("b")), qml.purity("q")

    assert_matches_fock(circuit, QUBITS, MODES, 20)


@pytest.mark.parametrize("detect", DETECTORS)
@pytest.mark.parametrize("prepare", ["cat", "fock"])
def test_gradients(prepare, detect):
    @qnode
    def circuit(x):
        PREPARATIONS[prepare]()
        entangle(x)
        DETECTORS[detect]()
        return qml.expval(qml.X("q") @ hlcog.QuadX("b"))

    x = qml.numpy.array([0.9, 0.4, 0.7, 0.0])
    assert_close(qml.grad(circuit)(x), differences(circuit, x), 1e-8)


def test_gradients_by_states_and_outcomes():
    @qnode
    def circuit(x):
        hlcog.CatState(x[0], x[1], x[2], wires="a")
        hlcog.GKPState(x[3], x[4], x[5], wires="b")
        hlcog.FockStateVector(qml.numpy.array([qml.numpy.cos(x[6]), qml.numpy.sin(x[6])]), "c")
        hlcog.Beamsplitter(0.6, 0.2, wires=MODES)
        hlcog.Beamsplitter(0.4, 0.1, wires=["b", "c"])
        hlcog.measure_homodyne("a", x[7], postselect=x[8])
        hlcog.measure_heterodyne("b", postselect=x[9] + 0.2j)
        return hlcog.fock_probs("c", 3)

    x = qml.numpy.array([0.9, 0.4, 0.7, 1.1, 0.3, 0.6, 0.5, 0.2, 0.4, -0.3])
    assert_close(qml.jacobian(circuit)(x), differences(circuit, x), 1e-8)


@pytest.mark.parametrize("epsilon", [0.15, 0.6])
def test_gkp_state(epsilon):
    def circuit():
        hlcog.GKPState(1.1, 0.7, epsilon, wires="a")
        D = hlcog.Displacement(np.sqrt(np.pi / 2), 0.3, wires="a")
        return qml.expval(D), qml.var(hlcog.QuadP("a")), hlcog.fock_probs("a", 30)

    assert_matches_fock(circuit, [], ["a"], 160, tolerance=1e-11)


def test_twenty_photons_in_and_ten_counted():
    def circuit():
        hlcog.FockState(20, wires=0)
        hlcog.Beamsplitter(0.7, 0.3, wires=[0, 1])
        hlcog.measure_fock(1, postselect=10)
        return qml.var(hlcog.QuadX(0)), hlcog.postselection_probability()

    assert_close(run(circuit), (21.0, stats.binom.pmf(10, 20, np.sin(0.7) ** 2)))


@pytest.mark.parametrize("squeezing", [0.0, 1e-13])
def test_bright_counting(squeezing):
    def circuit():
        hlcog.DisplacedSqueezedState(30.0, 0.4, squeezing, 0.0, wires=0)
        return hlcog.fock_probs(0, 1100), qml.expval(hlcog.FockStateProjector([900], wires=0))

    poisson = stats.poisson.pmf(np.arange(1100), 900)
    assert_close(run(circuit), (poisson, poisson[900]))


def test_lossy_cats_in_three_modes_need_no_large_table():
    def circuit():
        hlcog.CatState(3.0, 0.0, 1, wires=0)
        hlcog.Beamsplitter(0.6, 0.0, wires=[0, 1])
        hlcog.Beamsplitter(0.6, 0.0, wires=[1, 2])
        hlcog.LossChannel(0.9, wires=0)
        return hlcog.fock_probs([0, 1, 2], 30)

    kept = 9 * np.array([0.9 * np.cos(0.6) ** 2, (np.sin(1.2) / 2) ** 2, np.sin(0.6) ** 4])
    n = np.indices((30,) * 3)
    poisson = stats.poisson.pmf(n, kept[:, None, None, None]).prod(0)
    fringes = 1 - (-1.0) ** n.sum(0) * np.exp(-2 * (9 - kept.sum()))
    assert_close(run(circuit), poisson * fringes / (1 - np.exp(-18)))


def test_too_many_photons_are_refused():
    def circuit():
        for mode in range(6):
            hlcog.FockState(30, wires=mode)
        return qml.expval(hlcog.TensorN(wires=range(6)))

    with pytest.raises(hlcog.TermLimitError, match="photon numbers up to"):
        run(circuit)


@pytest.mark.parametrize("hbar", [1.0, 2.0])
def test_generaldyne_conditions_a_gaussian_state(hbar):
    rng = np.random.default_rng(1)
    sigma, V = (hbar * (np.eye(n) + (M := rng.normal(size=(n, n))) @ M.T) for n in (6, 4))
    mu, r, seen, rest = rng.normal(size=6), rng.normal(size=4), [2, 0, 5, 3], [1, 4]
    total, cross = sigma[np.ix_(seen, seen)] + V, sigma[np.ix_(rest, seen)]

    def conditioned():
        hlcog.GaussianState(sigma, mu, wires=range(3))
        hlcog.measure_generaldyne(V, [2, 0], postselect=r)
        return (
            qml.expval(hlcog.QuadP(1)),
            qml.var(hlcog.QuadX(1)),
            hlcog.postselection_probability(),
        )

    def unread():
        hlcog.GaussianState(sigma, mu, wires=range(3))
        m = hlcog.measure_generaldyne(V, [2, 0])
        return qml.expval(m), qml.var(m), qml.expval(m[0] * m[3])

    mean = mu[rest] + cross @ np.linalg.solve(total, r - mu[seen])
    variance = sigma[1, 1] - (cross @ np.linalg.solve(total, cross.T))[0, 0]
    density = stats.multivariate_normal.pdf(r, mu[seen], total)
    assert_close(run(conditioned, hbar=hbar), (mean[1], variance, density))
    expected = mu[seen], np.diag(total), total[0, 3] + mu[2] * mu[3]
    assert_close(run(unread, hbar=hbar), expected)


def test_arithmetic_on_unread_outcomes():
    def circuit():
        qml.RY(np.pi / 3, "q")
        for wire in "abc":
            hlcog.CoherentState(1.7, 0.5, wires=wire)
        bit, x = qml.measure("q"), hlcog.measure_homodyne("a")
        alpha, n = hlcog.measure_heterodyne("b"), hlcog.measure_fock("c")
        values = 2 * x, -(x**2), alpha, abs(alpha) ** 2, np.float64(3) * n - 1, 2 * bit * x
        return *map(qml.expval, values), qml.var(n), qml.var(alpha)

    x, n = 3.4 * np.cos(0.5), 1.7**2
    assert_close(
        run(circuit), (2 * x, -(x**2) - 1, 1.7 * np.exp(0.5j), n + 1, 3 * n - 1, x / 2, n, 1)
    )


def test_teleportation_has_the_closed_form_fidelity_and_gradient():
    @qnode
    def circuit(x):
        teleport(*x)
        return hlcog.fidelity(hlcog.CoherentState(0.8, 0.6, wires=0), wires="out")

    def closed_form(x):
        r, g = x[0], x[1] * 2**0.5
        width = (1 + g**2) * (1 + np.cosh(2 * r)) - 2 * g * np.sinh(2 * r)
        return 2 / width * np.exp(-2 * (1 - g) ** 2 * 0.64 / width)

    assert_close(circuit([0.7, 0.5**0.5]), 1 / (1 + np.exp(-1.4)))
    x = qml.numpy.array([0.7, 0.6])
    assert_close(qml.grad(circuit)(x), differences(closed_form, x), 1e-9)


def test_feedforward_of_bits_known_values_and_heterodynes():
    def circuit():
        qml.Hadamard("q")
        hlcog.feedforward(qml.measure("q"), 0.5, 0.0, wires=0, fn=lambda bit: np.cos(np.pi * bit))
        hlcog.feedforward(hlcog.measure_homodyne("a", postselect=1.2), 0.5, 0.0, 1, fn=np.sin)
        hlcog.CoherentState(2.0, np.pi / 2, wires=2)
        hlcog.feedforward(hlcog.measure_heterodyne(2).imag - 0.5, 1.0, 0.0, wires=2)
        x = hlcog.QuadX
        return qml.expval(qml.Z("q") @ x(0)), qml.expval(x(1)), qml.expval(x(2)), qml.var(x(2))

    assert_close(run(circuit), (1.0, np.sin(1.2), 3.0, 3.0))


@pytest.mark.parametrize(
    "use",
    [
        lambda m: qml.cond(m > 0.3, qml.X)("q"),
        lambda m: hlcog.feedforward(m, 1.0, 0.0, "b", fn=np.sin),
        lambda m: hlcog.feedforward(m, 1.0, 0.0, "b", fn=lambda x: x % 2),
        lambda m: hlcog.feedforward(m, 1.0, 0.0, "b", fn=lambda x: x * x),
        lambda m: hlcog.feedforward(m, 1.0, 0.0, "b", fn=lambda x: 1 if x == 0 else x),
        lambda m: hlcog.feedforward(m, 1.0, 0.0, "b", fn=np.sign),
        lambda m: qml.expval(m > 0),
        qml.sample,
    ],
)
@pytest.mark.parametrize("measure", [hlcog.measure_homodyne, hlcog.measure_fock])
def test_what_needs_shots_says_so(measure, use):
    def circuit():
        result = use(measure("a"))
        return result if isinstance(result, qml.measurements.MeasurementProcess) else qml.probs("q")

    with pytest.raises(DeviceError, match=r"without shots.*set_shots"):
        run(circuit)


@pytest.mark.parametrize(
    ("gates", "error", "message"),
    [
        (lambda: hlcog.measure_fock(0, postselect=1), hlcog.PostselectionError, "probability zero"),
        (lambda: hlcog.measure_threshold(0, postselect=1), hlcog.PostselectionError, "zero"),
        (
            lambda: (hlcog.Squeezing(0.5, 0.0, 0), hlcog.measure_fock(0, postselect=3)),
            hlcog.PostselectionError,
            "probability zero",
        ),
        (
            lambda: (hlcog.CatState(2.0, 0.3, 0, 0), hlcog.measure_fock(0, postselect=3)),
            hlcog.PostselectionError,
            "probability zero",
        ),
        (
            lambda: (
                hlcog.FockState([1, 1], wires=[0, 1]),
                hlcog.Beamsplitter(np.pi / 4, 0.0, wires=[0, 1]),
                hlcog.measure_fock(0, postselect=1),
            ),
            hlcog.PostselectionError,
            "probability zero",
        ),
        (
            lambda: (hlcog.FockState(1, 0), hlcog.measure_homodyne(0, postselect=0.0)),
            hlcog.PostselectionError,
            "probability zero",
        ),
        (lambda: hlcog.measure_fock(0, postselect=-1), ValueError, "whole number"),
        (lambda: hlcog.measure_threshold(0, postselect=2), ValueError, "0, 1 or None"),
        (lambda: hlcog.measure_homodyne(0, postselect=np.nan), ValueError, "must be finite"),
        (lambda: hlcog.measure_generaldyne(0.1 * np.eye(2), 0), ValueError, "uncertainty"),
        (lambda: hlcog.FockState(1.5, 0), ValueError, "whole number"),
        (lambda: hlcog.FockStateVector([1, 1], 0), ValueError, "norm 1"),
        (lambda: hlcog.FockStateVector([1, 0, 0], [0, 1]), ValueError, "one cutoff"),
        (lambda: hlcog.FockDensityMatrix(np.diag([2, -1]), 0), ValueError, "positive"),
        (lambda: hlcog.GKPState(0, 0, 0, 0), ValueError, "epsilon must be at least"),
        (lambda: hlcog.CatState(0, 0, 1, 0), hlcog.PrecisionError, "cat of vanishing size"),
        (lambda: hlcog.feedforward(hlcog.measure_heterodyne(0), 1, 0, 1), ValueError, "m.real"),
        (lambda: hlcog.Rotation(hlcog.measure_homodyne(0), 1), ValueError, "hlcog.feedforward"),
    ],
)
def test_refusals(gates, error, message):
    with pytest.raises(error, match=message):
        run(lambda: (gates(), qml.probs("q"))[1])


def test_a_trainable_gain_cannot_hide_in_an_outcome():
    def circuit(gain):
        hlcog.feedforward(gain * hlcog.measure_homodyne(0), 1.0, 0.0, wires=1)
        return qml.var(hlcog.QuadX(1))

    with pytest.raises((ValueError, TypeError)):
        qml.grad(qnode(circuit))(qml.numpy.array(0.3))


def test_far_tails_leave_a_valid_state():
    def circuit():
        hlcog.TwoModeSqueezing(0.5, 0.0, wires=[0, 1])
        hlcog.measure_homodyne(0, postselect=100.0)
        hlcog.CoherentState(1.0, 0.0, wires=2)
        hlcog.measure_fock(2, postselect=400)
        return qml.expval(hlcog.QuadX(1))

    assert_close(run(circuit), 100 * np.tanh(1.0))


def test_entropies():
    def gates():
        qml.RY(1.0, "r")
        hlcog.ConditionalDisplacement(0.3, 0.9, wires=["r", "a"])
        entangle()

    state = fock.final_state(gates, ["q", "r"], MODES, 20)
    q, r, both = (
        stats.entropy(np.linalg.eigvalsh(state.density_matrix(wires)).clip(0))
        for wires in (["q"], ["r"], ["q", "r"])
    )
    actual = run(lambda: (gates(), qml.vn_entropy("q", log_base=2), qml.mutual_info("q", "r"))[1:])
    assert_close(actual, (q / np.log(2), q + r - both))


def test_snapshots():
    @qnode
    def circuit():
        qml.Hadamard("q")
        qml.Snapshot("before")
        hlcog.ConditionalDisplacement(1.5, 0.0, wires=["q", "m"])
        qml.Snapshot(measurement=qml.expval(hlcog.NumberOperator("m")))
        qml.Snapshot("drawn", qml.sample(qml.Z("q")), shots=5)
        return qml.expval(qml.X("q"))

    taken = qml.snapshots(circuit)()
    assert_close(taken["before"].to_fock(1), np.full((2, 2), 0.5))
    assert_close((taken[1], taken["execution_results"]), (2.25, np.exp(-4.5)))
    assert taken["drawn"].shape == (5,)


@pytest.mark.parametrize(
    ("modify", "sign"),
    [
        (lambda gate: qml.ctrl(gate, "r")(), 1),
        (lambda gate: qml.adjoint(gate)(), -1),
        (lambda gate: qml.adjoint(qml.ctrl(gate, "r"))(), -1),
    ],
)
def test_outcomes_reach_gates_inside_modifiers(modify, sign):
    def circuit():
        qml.X("q")
        qml.X("r")
        hlcog.CoherentState(1.0, 0.0, wires="n")
        bit, x = qml.measure("q"), hlcog.measure_homodyne("n")
        modify(lambda: qml.cond(bit, hlcog.Displacement)(0.5, 0.0, wires=0))
        modify(lambda: hlcog.feedforward(x, 0.5, 0.0, wires=1))
        y = hlcog.measure_homodyne(1)
        hlcog.ControlledGaussian({"1": hlcog.feedforward(y, 1.0, 0.0, wires=2)}, "r")
        return qml.expval(hlcog.QuadX(0)), qml.expval(hlcog.QuadX(2))

    assert_close(run(circuit), (sign, 4 * sign))
