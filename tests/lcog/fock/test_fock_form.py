"""Fock form against Gaussian form and the reference, and modes that change form."""

import fock
import numpy as np
import pennylane as qml
import pytest
from circuits import CD, MODES, NOISE, PREPARATIONS, N, P, X, deep, entangle, layers, state_after
from helpers import (
    RandomCircuit,
    assert_close,
    assert_matches_fock,
    everything,
    qnode,
    run,
)

import pennylane_hlcog as hlcog

QUBITS = ["q", "r"]


def convert(mode):
    """Gates that do nothing, but need Fock form."""
    hlcog.SNAP([0.3], wires=mode)
    hlcog.SNAP([-0.3], wires=mode)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_forms_agree_on_random_circuits(seed, noisy):
    gates, rng = RandomCircuit(seed, QUBITS, MODES, 2, noisy), np.random.default_rng(seed)

    def circuit(at=None):
        gates(part=slice(at))
        if at is not None:
            convert(MODES[rng.integers(2)])
            gates(part=slice(at, None))
        return everything(QUBITS, MODES)

    expected = run(circuit, form="gaussian", modes=MODES)
    assert_close(run(circuit, form="fock", modes=MODES), expected, 1e-9)
    for at in rng.integers(len(gates.plan) + 1, size=3):
        assert_close(run(circuit, at, modes=MODES), expected, 1e-9)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_random_non_gaussian_circuits(seed, noisy):
    gates = RandomCircuit(seed, QUBITS, MODES, 2, noisy, non_gaussian=True)
    assert_matches_fock(lambda: (gates(), everything(QUBITS, MODES))[1], QUBITS, MODES, 24)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("name", PREPARATIONS)
def test_preparations(name, late):
    def circuit(converts):
        PREPARATIONS[name]()
        entangle()
        if converts:
            convert("b")
        hlcog.LossChannel(0.8, "b")
        return (
            *everything(["q"], MODES),
            hlcog.fock_probs(["b", "q", "a"], 4),
            hlcog.wigner("b", [-0.5, 0.0, 1.0], [0.3, 2.0]),
            hlcog.effective_squeezing("b", 0.8),
            hlcog.fidelity(hlcog.CatState(0.7, 0.2, 0.0, wires="b")),
            qml.purity(["b"]),
        )

    actual = run(circuit, late, form="auto" if late else "fock")
    assert_close(actual, run(circuit, False, form="gaussian"), 1e-9)


CHANNELS = {
    "thermal loss": lambda: hlcog.ThermalLossChannel(0.8, 0.3, "a"),
    "amplifier": lambda: hlcog.AmplifierChannel(1.1, "a"),
    "general": lambda: hlcog.GaussianChannel(
        [[0.9, 0.1], [0, 0.8]], [[0.5, 0.1], [0.1, 0.4]], wires="a"
    ),
    "homodyne": lambda: hlcog.measure_homodyne("a", 0.4, postselect=0.3),
    "heterodyne": lambda: hlcog.measure_heterodyne("a", postselect=0.2 - 0.4j),
    "count": lambda: hlcog.measure_fock("a", postselect=2),
    "click": lambda: hlcog.measure_threshold("a", postselect=1),
    "unread click": lambda: qml.cond(hlcog.measure_threshold("a"), hlcog.Rotation)(0.6, "b"),
    "feed-forward": lambda: hlcog.feedforward(hlcog.measure_homodyne("a"), 0.2, 0.3, wires="b"),
    "conditional loss": lambda: qml.cond(qml.measure("q"), hlcog.LossChannel)(0.7, "a"),
    "conditional state": lambda: qml.cond(qml.measure("q"), hlcog.FockState)(1, "a"),
    "thermal state": lambda: hlcog.ThermalState(0.2, "a"),
}


@pytest.mark.parametrize("density", [False, True])
@pytest.mark.parametrize("name", CHANNELS)
def test_channels_and_measurements(name, density):
    def circuit():
        if density:
            hlcog.FockDensityMatrix(np.diag([0.8, 0.2]), wires="a")
        entangle((0.9, 0.2, 0.7, 0.03))
        CHANNELS[name]()
        hlcog.Displacement(0.1, 0.3, "a")
        return qml.expval(qml.Y("q") @ X("a") @ P("b")), qml.var(N("a")), qml.var(X("b"))

    assert_close(run(circuit, form="fock"), run(circuit, form="gaussian"), 1e-9)


@pytest.mark.parametrize("tol", [0, 1e-6, 1e-3])
@pytest.mark.parametrize("kind", NOISE)
def test_the_error_bound_holds(kind, tol):
    start, between = NOISE[kind]

    def gates():
        if start:
            start()
        deep(layers(14, 0.2), between)

    state = state_after(gates, tol=tol, form="fock")
    reference = fock.final_state(gates, ["q"], ["m"], 100)
    distance = abs(np.linalg.eigvalsh(state.to_fock(100) - reference.density_matrix(["q", "m"])))
    assert distance.sum() / 2 <= state.error_bound < max(100 * tol, 1e-9)


def test_the_size_follows_the_state():
    def there(and_back):
        convert("m")
        qml.H("q")
        CD(20.0, 0.3, ["q", "m"])
        if and_back:
            CD(-20.0, 0.3, ["q", "m"])

    assert 400 < state_after(lambda: there(False)).levels["m"] < 750
    assert state_after(lambda: there(True)).levels["m"] < 4


@pytest.mark.parametrize("alpha", [25.0, 80.0])
def test_kerr_on_a_bright_state(alpha):
    def circuit():
        hlcog.Displacement(alpha, 0.0, "m")
        hlcog.Kerr(0.003, "m")
        hlcog.Displacement(0.5, 0.0, "m")
        return qml.expval(hlcog.AnnihilationOp("m"))

    assert_close(run(circuit), alpha * np.exp(0.003j + alpha**2 * np.expm1(0.006j)) + 0.5, 1e-9)


def test_a_dim_mode_beside_bright_ones():
    def gates():
        hlcog.Displacement(1.1, 0.0, "m")
        hlcog.Kerr(0.7, "m")
        hlcog.Displacement(300.0, 0.0, 0)
        hlcog.CrossKerr(0.002, ["m", 0])
        hlcog.Beamsplitter(0.6, 0.0, [0, 1])

    state = state_after(gates)
    assert list(state.levels) == ["m"]
    mean = 300 * np.cos(0.6) * np.exp(1.1**2 * np.expm1(0.002j))
    assert_close(state.expval(hlcog.AnnihilationOp(0)), mean, 1e-9)


@pytest.mark.parametrize("form", ["auto", "fock"])
def test_an_unlikely_outcome_keeps_its_digits_or_warns(form):
    def circuit(photons):
        deep(layers(12))
        hlcog.measure_fock("m", postselect=photons)
        return qml.probs("q"), hlcog.postselection_probability()

    def assert_right(photons):
        actual, expected = run(circuit, photons, form=form), run(circuit, photons, form="gaussian")
        assert_close((actual[0], actual[1] / expected[1]), (expected[0], 1.0), 1e-9)

    assert_right(14)
    if form == "auto":
        assert_right(60)
    else:
        with pytest.raises((hlcog.PrecisionWarning, hlcog.PrecisionError)):
            assert_right(60)


def test_a_deep_state_keeps_its_exact_blocks():
    states = [state_after(lambda: deep(layers(9)), form=form) for form in ("auto", "gaussian")]
    assert states[0].num_terms == states[1].num_terms
    assert_close(tuple(states[0].block("0", "1")), tuple(states[1].block("0", "1")))


def test_refusals_name_the_gate_and_the_mode():
    def bright():
        hlcog.Displacement(1e4, 0.0, "m")
        hlcog.Kerr(0.1, "m")

    def wide():
        for mode in range(12):
            hlcog.Squeezing(0.5, 0.0, mode)
            hlcog.Beamsplitter(0.7, 0.0, [mode, (mode + 1) % 12])
        hlcog.Kerr(0.1, 3)

    for gates in (bright, wide):
        with pytest.raises(hlcog.TermLimitError, match=r"^Kerr on wires.*levels for mode"):
            state_after(gates)


@pytest.mark.parametrize("tol", [0, 1e-6])
def test_broadcasting(tol):
    def circuit(size, kappa):
        qml.H("q")
        CD(size, 0.3, ["q", "m"])
        hlcog.Kerr(kappa, "m")
        hlcog.LossChannel(0.9 - kappa, "m")
        hlcog.DephasingChannel(kappa / 10, "m")
        hlcog.JaynesCummings(size, kappa, ["q", "m"])
        return qml.expval(qml.X("q") @ X("m"))

    sizes, kappas = np.array([0.0, 0.5, 2.0]), np.array([0.3, 0.0, 0.1])
    expected = [
        fock.results(lambda pair=pair: circuit(*pair), ["q"], ["m"], 50)[0].real
        for pair in zip(sizes, kappas, strict=True)
    ]
    assert_close(run(circuit, sizes, kappas, tol=tol), np.array(expected), 1e-9 + 10 * tol)


@pytest.mark.parametrize("noise", [lambda: None, lambda: hlcog.DephasingChannel(2.0, "a")])
def test_shots(noise):
    def gates():
        entangle()
        hlcog.Kerr(0.8, "a")
        noise()
        hlcog.LossChannel(0.8, "b")

    def circuit():
        gates()
        return [qml.expval(o) for o in (qml.Y("q") @ P("a"), N("a") @ X("b"), hlcog.Parity("a"))]

    def fed_back():
        gates()
        count = hlcog.measure_fock("b")
        qml.cond(count > 0, hlcog.JaynesCummings)(0.9, 0.0, ["q", "a"])
        qml.cond(count > 0, hlcog.Kerr)(0.9, "a")
        return [qml.expval(qml.Z("q")), qml.expval(X("a"))]

    for each in (circuit, fed_back):
        expected = np.real(fock.results(each, ["q"], MODES, 14))
        assert_close(np.array(qnode(each, shots=20_000, seed=0)()), expected, 0.03)


@pytest.mark.parametrize("tol", [0, 1e-6])
def test_an_excursion_that_is_over_by_the_end_of_an_evolution(tol):
    """The light goes out to 36 photons and comes back, and only the qubit's phase remembers."""

    def circuit():
        qml.Hadamard("q")
        qml.evolve(N("m") + 3 * (qml.Projector([1], "q") @ X("m")), 2 * np.pi + 0.0)
        hlcog.Lindblad(
            N("m") + 3.1 * (qml.Projector([1], "q") @ X("m")),
            [1e-30 * hlcog.AnnihilationOp("m")],
            2 * np.pi,
        )
        return qml.expval(qml.X("q"))

    assert_close(run(circuit, form="fock", tol=tol), np.cos(2 * np.pi * 3.1**2), 1e-9 + 20 * tol)
