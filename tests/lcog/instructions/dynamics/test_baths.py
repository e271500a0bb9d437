"""Qubits in a bath of many modes, against dense matrices for the few modes that they really meet.

Modes of one frequency act as a single one, along their couplings. The device is not told so.
"""

import numpy as np
import pennylane as qml
import pytest
from dense import DOWN, UP, A, C, Dense, N, X
from helpers import assert_close, differences, qnode, run
from scipy.linalg import expm
from scipy.sparse import csr_array
from scipy.sparse.linalg import expm_multiply

import pennylane_hlcog as hlcog

pytestmark = pytest.mark.filterwarnings("error")
MODES, TOL = 24, 3e-4
BANDS = np.array([0.8, 3.0])
W = BANDS[np.arange(MODES) % 2]
G = np.random.default_rng(0).uniform(0.5, 1, MODES)
G /= np.array([np.linalg.norm(G[k % 2 :: 2]) for k in range(MODES)])
DENSE = Dense(q=2, a=14, b=8)


def bath(qubit="q", strength=0.5, modes=range(MODES), w=W, g=G):
    coupling = qml.Z(qubit) @ qml.dot(g, [X(m) for m in modes])
    return qml.dot(w, [N(m) for m in modes]), coupling * strength


def hamiltonian(tunnelling=0.6, strength=0.3, **modes):
    return qml.sum(qml.X("q") * tunnelling, *bath("q", strength, **modes))


TWO = {"modes": "ab", "w": BANDS, "g": np.ones(2)}


def kick(qubit, size, phi=-np.pi / 2):
    for m in range(MODES):
        hlcog.ConditionalDisplacement(size * G[m], phi, [qubit, m])


def steps(angle=0.25, size=0.06, count=24):
    for _ in range(count):
        qml.RX(angle, "q")
        kick("q", size)
        for m in range(MODES):
            hlcog.Rotation(-0.2 * W[m], m)


def dense_steps(start, angle=0.25, size=0.06, count=24, dense=DENSE):
    free, coupling = bath("q", size, **TWO)
    step = expm(-0.2j * dense(free)) @ expm(-1j * dense(coupling))
    return np.linalg.matrix_power(step @ expm(-0.5j * angle * dense(qml.X("q"))), count) @ start


def evolved(H, t, dense=DENSE):
    matrix = csr_array(dense(H))
    return expm_multiply(-1j * t * matrix, np.eye(matrix.shape[0])[0] + 0j)


def mean(observable, ket, dense=DENSE):
    return np.vdot(ket, dense(observable) @ ket).real


VACUUM = np.eye(224)[0]


def test_many_steps_give_an_ordinary_state(tmp_path):
    state, ket = run(lambda: (steps(), qml.state())[1], tol=TOL), dense_steps(VACUUM)
    assert state.num_terms < 64**2
    assert 0 < state.error_bound < 24 * TOL
    state.save(tmp_path / "bath.npz")
    for each in (state, hlcog.HybridState.load(tmp_path / "bath.npz")):
        assert_close(each.expval(qml.Z("q")), mean(qml.Z("q"), ket), 3 * TOL)
        assert_close(each.expval(N(2)), G[2] ** 2 * mean(N("a"), ket), 3 * TOL)


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-5])
def test_the_bound_holds(tol):
    def circuit(count):
        steps(count=count)
        return qml.state()

    state = run(circuit, 17, tol=tol)
    ket = dense_steps(VACUUM, count=17).reshape(2, -1)
    gap = state.reduced(["q"]).to_fock() - ket @ ket.conj().T
    assert 0.5 * np.abs(np.linalg.eigvalsh(gap)).sum() <= state.error_bound < 17 * tol


@pytest.mark.parametrize("kind", ["squeezed", "thermal", "bright"])
def test_squeezed_thermal_and_bright_baths(kind):
    dense = Dense(q=2, a=20, b=14)

    def circuit():
        for m in range(MODES):
            if kind == "bright":
                hlcog.Displacement(300 * G[m], 0.3, m)
            else:
                hlcog.Squeezing(0.2, 0.0, m) if kind == "squeezed" else hlcog.ThermalState(0.2, m)
        steps(size=0.04, count=18)
        return qml.expval(qml.Z("q"))

    if kind == "bright":  # in the frame of the light, the qubit also meets a classical field
        ket = np.eye(560)[0]
        step = dense_steps(np.eye(560), 0.0, 0.04, 1, dense)
        turn, z = expm(-0.125j * dense(qml.X("q"))), dense(qml.Z("q")).diagonal()
        for k in range(18):
            ket = step @ (np.exp(-24j * z * np.cos(0.3 - 0.2 * k * BANDS).sum()) * (turn @ ket))
    elif kind == "squeezed":
        squeeze = sum(dense(A(m) @ A(m) - C(m) @ C(m)) for m in "ab")
        ket = dense_steps(expm(0.1 * squeeze)[:, 0], size=0.04, count=18, dense=dense)
    else:
        chances = 6.0 ** -dense(N("a") + N("b")).diagonal().real * (np.arange(560) < 280) / 1.44
        ket = dense_steps(np.diag(chances**0.5), size=0.04, count=18, dense=dense)
    assert_close(run(circuit, tol=1e-3), mean(qml.Z("q"), ket, dense), 3e-3)


def test_two_qubits_and_linear_optics():
    """Each pair of modes is mixed alike, so the two collective modes are too."""
    g, dense = np.full(12, 12**-0.5), Dense(q=2, r=2, a=9, b=9)

    def circuit():
        qml.Hadamard("r")
        for _ in range(10):
            qml.RX(0.3, "q")
            qml.IsingXX(0.2, ["q", "r"])
            for k in range(12):
                hlcog.ConditionalDisplacement(0.07 * g[k], -np.pi / 2, ["q", 2 * k])
                hlcog.ConditionalDisplacement(0.05 * g[k], 0.0, ["r", 2 * k])
            for k in range(12):
                hlcog.Beamsplitter(0.4, 0.0, [2 * k, 2 * k + 1])
        return qml.expval(qml.Z("q") @ qml.Z("r")), qml.expval(qml.Y("q"))

    exponents = [
        -0.15j * dense(qml.X("q")),
        -0.1j * dense(qml.X("q") @ qml.X("r")),
        -0.07j * dense(qml.Z("q") @ X("a")),
        0.05 * dense(qml.Z("r") @ (C("a") - A("a"))),
        0.4 * dense(A("a") @ C("b") - C("a") @ A("b")),
    ]
    step = np.linalg.multi_dot([expm(each) for each in exponents[::-1]])
    ket = np.linalg.matrix_power(step, 10) @ dense(qml.X("r") + qml.Z("r"))[:, 0] / 2**0.5
    expected = [mean(each, ket, dense) for each in (qml.Z("q") @ qml.Z("r"), qml.Y("q"))]
    assert_close(np.array(run(circuit, tol=1e-3)), np.array(expected), 3e-3)


def test_batches_shots_and_a_noisy_qubit():
    def circuit(angle, noise):
        steps(angle, count=9)
        qml.BitFlip(noise, "q")
        steps(angle, count=9)
        return qml.expval(qml.Z("q"))

    def exact(angle):
        half = dense_steps(VACUUM, angle, count=9)
        kets = (dense_steps(k, angle, count=9) for k in (half, DENSE(qml.X("q")) @ half))
        return np.dot([0.8, 0.2], [mean(qml.Z("q"), ket) for ket in kets])

    expected = np.array([exact(0.2), exact(0.4)])
    assert_close(run(circuit, np.array([0.2, 0.4]), 0.2, tol=1e-3), expected, 3e-3)
    assert abs(run(circuit, 0.2, 0.2, tol=1e-3, shots=4000, seed=1) - expected[0]) < 0.07


def test_the_adjoint_method_goes_through_moving_kets():
    def circuit(x):
        steps(x[0], count=8)
        kick("q", x[1], 0.0)
        steps(x[0], count=9)
        return qml.expval(qml.Z("q"))

    def exact(x):
        push = expm(x[1] * DENSE(qml.Z("q") @ (C("a") - A("a") + C("b") - A("b"))))
        return mean(
            qml.Z("q"), dense_steps(push @ dense_steps(VACUUM, x[0], count=8), x[0], count=9)
        )

    x = np.array([0.25, 0.0])
    slopes = qml.grad(qnode(circuit, tol=1e-4))(qml.numpy.array(x))
    assert_close(slopes, differences(exact, x), 2e-3)


def test_far_kets_are_left_where_they_are():
    def circuit():
        for m in range(MODES):
            qml.RX(0.0 if m % 3 else 1e-5, "q")
            hlcog.ConditionalDisplacement(4.0, 0.0, ["q", m])
        for m in range(8):
            qml.RX(1e-5, "q")
            hlcog.ConditionalDisplacement(3.0, 0.0, ["q", m])
        return qml.expval(X(0))

    assert_close(run(circuit, tol=1e-4), 14.0, 1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_an_evolution_chooses_its_own_steps(unit):
    times = np.array([2.0, 0.0, 0.5, -1.0, 4.0])

    def circuit():
        qml.evolve(hamiltonian() * unit, times / unit)
        return qml.expval(qml.Z("q")), qml.expval(qml.Y("q"))

    plan = hlcog.explain(qnode(circuit, tol=TOL))()
    assert (plan.split_modes, set(plan.forms.values())) == (MODES, {"gaussian"})
    kets = [evolved(hamiltonian(**TWO), t) for t in times]
    expected = [[mean(P("q"), ket) for ket in kets] for P in (qml.Z, qml.Y)]
    assert_close(np.array(run(circuit, tol=TOL)), np.array(expected), 3 * TOL)


def test_the_splitting_error_is_counted():
    """So weak a bath needs no compression to speak of, and the qubit's fast turns set the steps."""

    def circuit(tol):
        state = run(
            lambda: (hlcog.Schrodinger(hamiltonian(6.0, 0.02), 2.0), qml.state())[1], tol=tol
        )
        gap = state.reduced(["q"]).to_fock() - ket @ ket.conj().T
        assert 0.5 * np.abs(np.linalg.eigvalsh(gap)).sum() < state.error_bound < 1000 * tol

    ket = evolved(hamiltonian(6.0, 0.02, **TWO), 2.0).reshape(2, -1)
    circuit(1e-3)
    circuit(1e-5)


def test_envelopes_on_the_qubit_and_on_the_couplings():
    def H(**modes):
        free, coupling = bath("q", 0.3, **modes)
        sweep = (lambda p, t: p * (t - 1.5)) * qml.Z("q")
        return 0.4 * qml.X("q") + free + sweep + hlcog.piecewise(3.0) * coupling

    def circuit():
        hlcog.Schrodinger(H(), 3.0, params)
        return qml.expval(qml.Z("q"))

    params, dense = [1.2, np.array([1.0, 0.0, 0.6])], Dense(q=2, a=8, b=5)
    rho = dense.evolved(dense.vacuum, H(**TWO), [], params, [0, 1, 2, 3.0])[-1]
    assert_close(run(circuit, tol=TOL), dense.mean(qml.Z("q"), rho).real, 3 * TOL)


def test_a_chain_with_squeezing_and_a_coupling_along_x():
    H = 0.5 * qml.Z("q") + 0.3 * (qml.X("q") @ X("a")) + N("a") + 1.3 * N("b")
    H = H + 0.1 * (X("a") @ X("b"))

    def circuit():
        qml.evolve(H, 3.0)
        return qml.expval(qml.Z("q")), qml.expval(N("b"))

    expected = [mean(each, evolved(H, 3.0)) for each in (qml.Z("q"), N("b"))]
    assert_close(np.array(run(circuit, tol=1e-4, form="gaussian")), np.array(expected), 3e-4)


def test_a_thermal_bath_in_continuous_time():
    dense = Dense(q=2, a=16, b=11)

    def circuit():
        for m in range(MODES):
            hlcog.ThermalState(0.2, m)
        qml.evolve(hamiltonian(0.6, 0.2), 2.0)
        return qml.expval(qml.Z("q"))

    chances = 6.0 ** -dense(N("a") + N("b")).diagonal().real * (np.arange(352) < 176) / 1.44
    kets = expm(-2j * dense(hamiltonian(0.6, 0.2, **TWO))) * chances**0.5
    assert_close(run(circuit, tol=1e-3), mean(qml.Z("q"), kets, dense), 3e-3)


@pytest.mark.parametrize("x", [[0.6, 0.3, 1.5], [0.0, 0.3, 1.5], [0.6, 0.0, 1.5], [0.6, 0.3, 0.0]])
def test_gradients_of_an_evolution(x):
    def circuit(x):
        qml.RY(0.7, "q")
        qml.evolve(hamiltonian(*x[:2]), x[2])
        return qml.expval(qml.Y("q"))

    def exact(x):
        start = expm(-0.35j * DENSE(qml.Y("q")))[:, 0]
        matrix = csr_array(DENSE(hamiltonian(*x[:2], **TWO)))
        return mean(qml.Y("q"), expm_multiply(-1j * x[2] * matrix, start))

    slopes = qml.grad(qnode(circuit, tol=1e-4))(qml.numpy.array(x))
    assert_close(slopes, differences(exact, np.array(x)), 2e-3)


def test_refusals_name_the_remedy():
    def circuit(H):
        qml.evolve(H, 2.0)
        return qml.expval(qml.Z("q"))

    with pytest.raises(hlcog.TermLimitError, match="With tol > 0"):
        run(circuit, hamiltonian())
    exchange = qml.sum(*(DOWN("q") @ C(m) + UP("q") @ A(m) for m in range(70)))
    with pytest.raises(hlcog.TermLimitError, match="Fock form for 70 modes"):
        run(circuit, exchange, tol=1e-3)
    node = qnode(lambda x: circuit(hamiltonian(x)), tol=1e-3, diff_method="backprop")
    with pytest.raises(hlcog.TermLimitError, match="adjoint"):
        qml.grad(node)(qml.numpy.array(0.5))


def test_a_weak_resonance_is_not_stepped_over():
    def circuit(t):
        qml.evolve(hamiltonian(0.4, 2e-3), t)
        return qml.expval(qml.Z("q"))

    expected = mean(qml.Z("q"), evolved(hamiltonian(0.4, 2e-3, **TWO), 157.0))
    assert 0.9 < expected < 0.96
    assert_close(run(circuit, 157.0, tol=5e-3), expected, 5e-3)
    with pytest.raises(hlcog.TermLimitError, match="steps"):
        run(circuit, 1e6, tol=5e-3)


@pytest.mark.parametrize("strength", [0.0, 1e-3])
def test_the_slope_by_a_faint_coupling(strength):
    def circuit(x):
        qml.RY(0.7, "q")
        qml.evolve(hamiltonian(0.6, x[0]), 8.0)
        return qml.expval(X(0))

    def exact(x):
        start, matrix = expm(-0.35j * DENSE(qml.Y("q")))[:, 0], DENSE(hamiltonian(0.6, x[0], **TWO))
        return G[0] * mean(X("a"), expm_multiply(-8j * csr_array(matrix), start))

    x = np.array([strength])
    assert_close(
        qml.grad(qnode(circuit, tol=1e-3))(qml.numpy.array(x)), differences(exact, x), 5e-3
    )


def test_an_outcome_that_favours_what_was_cut_warns():
    def circuit():
        qml.evolve(hamiltonian(2e-4, 0.5), 3.0)
        qml.measure("q", postselect=1)
        return qml.expval(X(0))

    with pytest.warns(hlcog.PrecisionWarning, match="unlikely"):
        run(circuit, tol=1e-3)


def test_a_gradient_on_eight_modes_takes_the_adjoint_method():
    def circuit(x):
        for _ in range(30):
            qml.RX(x[0], "q")
            for m in range(8):
                hlcog.ConditionalDisplacement(x[1] * 8**-0.5, -np.pi / 2, ["q", m])
                hlcog.Rotation(-0.2, m)
        return qml.expval(qml.Z("q"))

    def exact(x):
        dense = Dense(q=2, a=24)
        exponents = 0.2 * N("a"), qml.Z("q") @ X("a") * x[1], qml.X("q") * (x[0] / 2)
        step = np.linalg.multi_dot([expm(-1j * dense(each)) for each in exponents])
        return mean(qml.Z("q"), np.linalg.matrix_power(step, 30)[:, 0], dense)

    x = np.array([0.3, 0.1])
    assert_close(
        qml.grad(qnode(circuit, tol=1e-4))(qml.numpy.array(x)), differences(exact, x), 1e-2
    )
