"""Seeded samples against the Fock reference and closed forms."""

import fock
import numpy as np
import pennylane as qml
import pytest
from circuits import MODES, PREPARATIONS, QUBITS, entangle, teleport
from helpers import RandomCircuit, assert_close, qnode, run
from pennylane.exceptions import DeviceError
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import pennylane_hlcog as hlcog

SIGNIFICANCE = 1e-3
X, P, N = hlcog.QuadX, hlcog.QuadP, hlcog.NumberOperator
GRID = np.linspace(-14, 14, 5601)


def shoot(circuit, shots=4000, postselect_mode=None, seed=1):
    device = qml.device("hlcog.hybrid", seed=seed)
    return qml.QNode(circuit, device, shots=shots, postselect_mode=postselect_mode)()


def assert_density(samples, density, x=GRID):
    cdf = cumulative_trapezoid(density, x, initial=0)
    assert stats.kstest(samples, lambda at: np.interp(at, x, cdf / cdf[-1])).pvalue > SIGNIFICANCE


def assert_frequencies(counts, probabilities):
    """Chi-square, with the rare and the unlisted outcomes pooled."""
    counts, probabilities, total = np.ravel(counts), np.ravel(probabilities), np.sum(counts)
    common = total * probabilities >= 5
    observed = np.append(counts[common], total - counts[common].sum())
    expected = total * np.append(probabilities[common], 1 - probabilities[common].sum())
    excess = ((observed - expected) ** 2 / np.maximum(expected, 1)).sum()
    assert stats.chi2.sf(excess, common.sum()) > SIGNIFICANCE


def table(shape, *columns):
    counts = np.zeros(shape, int)
    np.add.at(counts, tuple(np.asarray(c, int) for c in columns), 1)
    return counts


def assert_mean(actual, expected, deviation, shots=4000):
    assert np.all(np.abs(actual - np.asarray(expected)) < 4 * deviation / np.sqrt(shots))


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("prepare", ["vacuum", "cat", "fock", "matrix"])
def test_joint_distribution_of_a_bit_a_quadrature_and_a_photon_number(prepare, noisy):
    def gates():
        PREPARATIONS[prepare]()
        entangle((1.3, 0.9, 0.7, 0.15))
        if noisy:
            hlcog.LossChannel(0.8, wires="b")
            qml.AmplitudeDamping(0.2, "q")

    def circuit():
        gates()
        return qml.sample(qml.X("q")), qml.sample(hlcog.QuadOperator(0.8, "a")), qml.sample(N("b"))

    sign, x, n = shoot(circuit, 2000)
    state = fock.final_state(lambda: (gates(), qml.Hadamard("q")), QUBITS, MODES, 26)
    joint = np.sum(
        abs(np.einsum("kqab,xa->kqxb", state.kets, state.quadrature_ket(GRID, 0.8).conj())) ** 2, 0
    )
    assert_density(x, joint.sum((0, 2)))
    cuts = [-14, -1.5, -0.5, 0.5, 1.5, 14]
    cdf = cumulative_trapezoid(joint, GRID, axis=1, initial=0)[
        :, GRID.searchsorted(np.array(cuts) - 1e-9)
    ]
    assert_frequencies(
        table((2, 5, 26), sign < 0, np.digitize(x, cuts) - 1, n), np.diff(cdf, axis=1)
    )


@pytest.mark.parametrize("prepare", ["cat", "fock"])
def test_joint_distribution_of_two_quadratures(prepare):
    def gates():
        PREPARATIONS[prepare]()
        entangle((1.3, 0.9, 0.7, 0.15))

    x, p = shoot(lambda: (gates(), qml.sample(X("a")), qml.sample(P("b")))[1:], 1500)
    state = fock.final_state(gates, QUBITS, MODES, 26)
    points = np.arange(-12, 12, 0.05) + 0.025
    left, right = (state.quadrature_ket(points, phi).conj() for phi in (0, np.pi / 2))
    joint = np.sum(abs(left @ state.kets @ right.T) ** 2, (0, 1)) * 0.05**2
    cells = joint.reshape(24, 20, 24, 20).sum((1, 3))
    assert_frequencies(table((24, 24), x + 12, p + 12), cells)


@pytest.mark.parametrize("squeezed", [False, True])
def test_joint_distribution_of_photon_numbers(squeezed):
    def gates():
        qml.Hadamard("q")
        hlcog.ConditionalDisplacement(1.4, 0.3, wires=["q", "a"])
        if squeezed:
            hlcog.TwoModeSqueezing(0.3, 0.2, wires=MODES)
        hlcog.Beamsplitter(0.7, 0.2, wires=MODES)
        qml.Hadamard("q")

    samples = shoot(lambda: (gates(), qml.sample(wires=["a", "q", "b"]))[1])
    (expected,) = fock.results(
        lambda: (gates(), hlcog.fock_probs(["a", "q", "b"], 30))[1], QUBITS, MODES, 30
    )
    assert_frequencies(table((30, 2, 30), *samples.T), expected)


@pytest.mark.parametrize("alpha", [0.05, 0.001, 3.0])
@pytest.mark.parametrize("shots", [30, 4000])
def test_odd_cats_of_any_size(alpha, shots):
    p = shoot(lambda: (hlcog.CatState(alpha, 0.0, 1, wires=0), qml.sample(P(0)))[1], shots)
    assert_density(p, np.exp(-(GRID**2) / 2) * np.sin(alpha * GRID) ** 2)


def test_bright_cats():
    def circuit():
        hlcog.CatState(300.0, 0.0, 1, wires=0)
        return qml.sample(P(0)), qml.sample(X(0)), qml.sample(N(0))

    p, x, n = shoot(circuit)
    phase = np.linspace(0, np.pi, 1001)
    assert_density(300 * p % np.pi, np.sin(phase) ** 2, phase)
    assert stats.kstest(abs(x) - 600, "norm").pvalue > SIGNIFICANCE
    assert (n % 2 == 1).all()
    assert stats.kstest((n - 90_000) / 300, "norm").pvalue > SIGNIFICANCE


def test_fock_state_seven_and_a_rare_bright_component():
    x = shoot(lambda: (hlcog.FockState(7, wires=0), qml.sample(X(0)))[1])
    assert_density(x, fock.wavefunctions(GRID / 2**0.5, 8)[:, 7] ** 2)

    def rare():
        qml.RY(2 * np.arcsin(0.003**0.5), "q")
        hlcog.ControlledDisplacement(0.0, 0.0, 40.0, 0.0, wires=["q", 0])
        return qml.sample(N(0))

    n = shoot(rare, 20_000)
    assert stats.binomtest(int((n > 0).sum()), 20_000, 0.003).pvalue > SIGNIFICANCE
    assert n[n > 0].min() > 1400


def test_heterodyne_samples_the_husimi_function():
    def circuit():
        hlcog.FockState(2, wires=0)
        hlcog.Displacement(1.0, 0.5, wires=0)
        return qml.sample(hlcog.measure_heterodyne(0))

    alpha = shoot(circuit, 1000) - np.exp(0.5j)
    assert stats.kstest(abs(alpha) ** 2, stats.gamma(3).cdf).pvalue > SIGNIFICANCE
    assert stats.kstest(np.angle(alpha) / np.pi, stats.uniform(-1, 2).cdf).pvalue > SIGNIFICANCE


def test_generaldyne_samples():
    V = np.array([[2.0, 0.7], [0.7, 1.0]])
    r = shoot(lambda: qml.sample(hlcog.measure_generaldyne(V, 0)))
    white = np.linalg.solve(np.linalg.cholesky(V + np.eye(2)), r.T)
    assert stats.kstest((white**2).sum(0), stats.chi2(2).cdf).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("seed", range(3))
def test_estimates_of_every_kind_of_observable(seed):
    gates = RandomCircuit(seed, ["q", "r"], MODES, 2, noisy=bool(seed))

    def circuit():
        gates()
        matrix = qml.Hermitian(np.array([[1, 2j], [-2j, 0.5]]), "r")
        return [
            qml.expval(qml.Y("q") @ hlcog.QuadOperator(2.7, "a") + 0.5 * N("b") - qml.X("q")),
            qml.expval(X("a") @ P("a") + X("b") @ X("b") @ X("b") + 2 * qml.I("q")),
            qml.expval(matrix @ hlcog.Displacement(0.4, -1.1, wires="a")),
            qml.expval(qml.X("q") @ hlcog.Parity("b") @ hlcog.Rotation(0.3, "a")),
            qml.expval(hlcog.FockStateProjector([0, 1], wires=MODES)),
            qml.expval((0.5 * X("a") - 0.5 * P("a")) @ qml.Hadamard("r")),
            qml.var(N("a")),
            qml.var(qml.X("q") + qml.Z("q") @ qml.Y("r")),
            qml.var(X("a") + 0.5 * N("a")),
            qml.probs(["r", "q"]),
            hlcog.fock_probs(["q", "a"], 3),
        ]

    expected = fock.results(circuit, ["q", "r"], MODES, 18)
    spreads = [2, 8, 2, 1, 0.5, 2, 2, 2, 8, 0.5, 0.5]
    for actual, exact, spread in zip(shoot(circuit, 2000), expected, spreads, strict=True):
        assert_mean(actual, exact, spread, 2000)


def test_outcomes_stay_correlated_with_every_setting():
    def circuit():
        hlcog.TwoModeSqueezing(3.0, 0.0, wires=[0, 1])
        qml.Hadamard("q")
        hlcog.ConditionalDisplacement(9.0, np.pi / 4, wires=["q", 2])
        m = hlcog.measure_homodyne(0)
        return [*map(qml.sample, (P(1), X(1), m, qml.Z("q"), X(2), P(2)))]

    _, x, m, z, x2, p2 = shoot(circuit, 300)
    assert abs(x - m).max() < 0.5
    assert (np.sign(x2) == z).all()
    assert (np.sign(p2) == z).all()


def test_cond_on_quadratures_and_photon_numbers():
    def circuit():
        hlcog.ThermalState(1.0, wires=0)
        n, x = hlcog.measure_fock(0), hlcog.measure_homodyne(1)
        qml.cond(n == 1, qml.X)("a")
        qml.cond(x > 0.3, qml.X, qml.Z)("b")
        qml.cond((x > 0.3) & (n > 0), hlcog.FockState)(2, wires=2)
        hlcog.feedforward(n, 10.0, 0.0, wires=3)
        return *map(qml.sample, (n, x, qml.Z("a"), qml.Z("b"), N(2), X(3))), qml.expval(2 * x)

    n, x, a, b, photons, pushed, twice = shoot(circuit, 1000)
    assert_frequencies(table(30, n), 0.5 ** np.arange(1, 31))
    assert stats.kstest(x, "norm").pvalue > SIGNIFICANCE
    assert ((a < 0) == (n == 1)).all()
    assert ((b < 0) == (x > 0.3)).all()
    assert (photons == 2 * ((x > 0.3) & (n > 0))).all()
    assert stats.kstest(pushed - 20 * n, "norm").pvalue > SIGNIFICANCE
    assert_close(twice, 2 * x.mean())


@pytest.mark.parametrize("rounds", [3, 30])
def test_repeated_qubit_measurements(rounds):
    def circuit():
        outcomes = []
        for _ in range(rounds):
            qml.RY(0.6, "q")
            outcomes.append(qml.measure("q", reset=True))
            qml.cond(outcomes[-1], hlcog.Displacement)(10.0, 0.0, wires="m")
        return qml.sample(outcomes), qml.sample(X("m"))

    bits, x = shoot(circuit, 30)
    assert stats.binomtest(int(bits.sum()), bits.size, np.sin(0.3) ** 2).pvalue > SIGNIFICANCE
    assert stats.kstest(x - 20 * bits.sum(1), "norm").pvalue > SIGNIFICANCE


def test_teleportation():
    def circuit():
        teleport(0.7)
        hlcog.Displacement(-0.8, 0.6, wires="out")
        return qml.expval(hlcog.FockStateProjector([0], wires="out"))

    assert_mean(shoot(circuit), 1 / (1 + np.exp(-1.4)), 0.4)


def test_gkp_correction_reduces_a_displacement_error():
    spacing, error = np.sqrt(2 * np.pi), 0.7

    def remainder(x):
        return (x + spacing / 2) % spacing - spacing / 2

    def circuit(correct):
        hlcog.GKPState(0.0, 0.0, 0.05, wires="data")
        hlcog.Displacement(error / 2, 0.0, wires="data")
        if correct:
            hlcog.GKPState(np.pi / 2, 0.0, 0.05, wires="probe")
            hlcog.ControlledAddition(1.0, wires=["data", "probe"])
            hlcog.feedforward(hlcog.measure_homodyne("probe"), -0.5, 0.0, "data", fn=remainder)
        return qml.sample(X("data"))

    before, after = (remainder(shoot(lambda c=c: circuit(c), 500)) for c in (False, True))
    assert_mean(before.mean(), error, 0.23, 500)
    # What is left is the width of the probe's peaks, hbar ε / 2 in variance.
    assert_mean(after.mean(), 0, 0.23, 500)
    assert_mean(np.mean(after**2), 0.05, 0.08, 500)


def heralded():
    qml.RY(np.pi / 3, "q")
    qml.CNOT(["q", "r"])
    qml.measure("q", postselect=1)
    return qml.sample(qml.Z("r")), hlcog.postselection_probability()


def heralded_after_sampling():
    x = hlcog.measure_homodyne("m")
    qml.cond(x > stats.norm.ppf(0.75), qml.X)("q")
    qml.measure("q", postselect=1)
    return qml.sample(-np.sign(x)), hlcog.postselection_probability()


@pytest.mark.parametrize("circuit", [heralded, heralded_after_sampling])
@pytest.mark.parametrize("mode", [None, "hw-like", "fill-shots"])
def test_postselect_modes(circuit, mode):
    for (samples, chance), shots in zip(shoot(circuit, (900, 400), mode), (900, 400), strict=True):
        assert (samples == -1).all()
        assert len(samples) == (shots if mode == "fill-shots" else round(chance * shots))
        assert_mean(chance, 0.25, 0.45, shots)


def test_a_continuous_postselection_conditions_earlier_outcomes():
    def circuit():
        qml.Hadamard("q")
        bit = qml.measure("q")
        qml.cond(bit, hlcog.Displacement)(0.5, 0.0, wires="m")
        hlcog.measure_homodyne("m", postselect=2.0)
        return qml.sample(bit)

    bits = shoot(circuit)
    assert stats.binomtest(int(bits.sum()), 4000, 1 / (1 + np.exp(-1.5))).pvalue > SIGNIFICANCE


def test_counts_shot_vectors_and_seeds():
    def circuit():
        qml.X("q")
        hlcog.FockState(12, wires="m")
        hlcog.Squeezing(0.3, 0.0, wires="s")
        counts = qml.counts(wires="q", all_outcomes=True), qml.counts(wires=["q", "m"])
        return *counts, qml.counts(N("m")), qml.sample(X("s"))

    first, again, other = (shoot(circuit, (3, 5), seed=seed) for seed in (7, 7, 8))
    assert first[1][:3] == ({"0": 0, "1": 5}, {"1,12": 5}, {12: 5})
    assert first[0][3].shape == (3,)
    assert (first[1][3] == again[1][3]).all()
    assert (first[1][3] != other[1][3]).all()


@pytest.mark.parametrize(
    "measurement",
    [
        lambda: qml.sample(X(0) @ P(0)),
        lambda: qml.expval(hlcog.Squeezing(0.1, 0.0, wires=0)),
        lambda: qml.counts(N(0), all_outcomes=True),
        lambda: qml.purity(0),
        lambda: qml.probs(op=hlcog.measure_fock(0)),
    ],
)
def test_what_shots_cannot_give(measurement):
    with pytest.raises(DeviceError, match="not supported"):
        shoot(measurement)


def test_impossible_postselections_with_shots():
    def after_sampling():
        qml.cond(hlcog.measure_homodyne("m") > 0, qml.Z)("q")
        qml.measure("q", postselect=1)
        return qml.sample(wires="q")

    def too_late():
        qml.cond(hlcog.measure_homodyne("m") > 0, hlcog.Displacement)(1.0, 0.0, wires="m")
        hlcog.measure_homodyne("m", postselect=0.0)
        return qml.sample(wires="q")

    for circuit in (lambda: qml.sample(qml.measure(0, postselect=1)), after_sampling, too_late):
        for mode in ("hw-like", "fill-shots"):
            with pytest.raises(hlcog.PostselectionError):
                shoot(circuit, 20, mode)
    with pytest.raises(hlcog.PostselectionError, match="fill-shots"):
        run(lambda: (qml.RY(1e-4, 0), qml.expval(qml.measure(0, postselect=1)))[1], shots=5, seed=0)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda n: (np.abs(n) > 1) + (np.abs(n) > 2), 2),
        (lambda n: ~(n == 0) - ~(n == 3), 1),
        (lambda n: np.invert(n > np.int64(5)), 1),
        (lambda n: (-1) ** n + 7 % n + 7 // n, 2),
        (lambda n: round(n / 4), 1),
        (lambda n: np.where(n > 2, 5.0, -1.0) + np.clip(n, 0, 2), 7),
        (lambda n: np.angle(1j * n, deg=True), 90),
    ],
)
def test_arithmetic_on_an_outcome(function, expected):
    def circuit():
        hlcog.FockState(3, wires=0)
        return qml.expval(function(hlcog.measure_fock(0)))

    assert_close(qnode(circuit, shots=3)(), expected)


def test_a_function_of_an_outcome_may_not_be_nan():
    node = qnode(lambda: qml.expval(np.sqrt(hlcog.measure_homodyne(0))), shots=50, seed=0)
    with pytest.raises(ValueError, match="must be finite"):
        node()


def test_a_sampled_snapshot_before_a_postselection():
    def circuit():
        hlcog.FockState(2, "m")
        qml.Snapshot(measurement=qml.expval(hlcog.NumberOperator("m")))
        hlcog.measure_fock("n", postselect=0)
        return qml.expval(hlcog.NumberOperator("m"))

    assert list(qml.snapshots(qnode(circuit, shots=20))().values()) == [2, 2]


def test_a_few_homodyne_rounds_in_fock_form():
    def circuit():
        hlcog.Displacement(1.2, 0.0, "m")
        outcomes = []
        for _ in range(6):
            hlcog.Kerr(0.1, "m")
            hlcog.Rotation(0.0, "m")
            hlcog.Kerr(-0.1, "m")
            hlcog.Beamsplitter(0.5, 0.0, ["m", "n"])
            outcomes.append(hlcog.measure_homodyne("n"))
        return qml.expval(outcomes[0] + sum(outcomes[1:]))

    mean = 2.4 * np.sin(0.5) * (np.cos(0.5) ** np.arange(6)).sum()
    assert_close(run(circuit, shots=200, seed=1), mean, 5 * (6 / 200) ** 0.5)
