"""Many ions pushed along X on many modes: H = Σ ω_m n_m + f(t) Σ g_jm X_j x_m."""

import numpy as np
import pennylane as qml
import pytest
from dense import A, C, N, P, X
from helpers import assert_close, differences, qnode, run
from scipy.integrate import solve_ivp

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.instructions.dynamics import forces, master_equation
from pennylane_hlcog.lcog.instructions.gates import quadratic_exponential

pytestmark = pytest.mark.filterwarnings("error")
TIME, DAMPING = 1.3, 0.2
KINDS = ["evolve", "schrodinger", "driven", "damped", "damped and driven"]


def sine(p, t):
    return p * np.sin(t)


class Chain:
    def __init__(self, ions, modes=None):
        rng = np.random.default_rng(0)
        self.ions, self.modes = range(ions), [f"m{k}" for k in range(modes or ions)]
        self.frequencies = rng.uniform(1, 2, len(self.modes))
        self.couplings = rng.uniform(-0.2, 0.2, (ions, len(self.modes)))

    def evolve(self, kind, time=TIME):
        free = qml.dot(self.frequencies, [N(m) for m in self.modes])
        pushes = [qml.X(j) @ X(m) for j in self.ions for m in self.modes]
        push = qml.dot(self.couplings.ravel(), pushes)
        H, params = (free + sine * push, [[1.0]]) if "driven" in kind else (free + push, [])
        if kind == "evolve":
            qml.evolve(H, time)
        elif "damped" in kind:
            hlcog.Lindblad(H, [A(m) * DAMPING**0.5 for m in self.modes], time, *params)
        else:
            hlcog.Schrodinger(H, time, *params)

    def exact(self, kind, time=TIME):
        """<Z> of the first ion, and <n> of the first mode.

        For signs s of the X, a mode is the coherent state G u(t), with G = g·s. Two such states
        have the coherence exp(−i (G² − G'²) ∫ f Re u − (G − G')² (|u|² + κ ∫ |u|²)/2).
        """
        damping = DAMPING * ("damped" in kind)

        def change(t, flat):
            u, force = flat[: len(self.modes)], np.sin(t) if "driven" in kind else 1.0
            motion = -(1j * self.frequencies + damping / 2) * u - 1j * force
            return np.concatenate([motion, force * u.real, damping * abs(u) ** 2])

        start = np.zeros(3 * len(self.modes), complex)
        solution = solve_ivp(change, (0, time), start, "DOP853", rtol=1e-12, atol=1e-14)
        u, area, leaked = solution.y[:, -1].reshape(3, -1)
        others = np.arange(len(self.ions) - 1)
        signs = 1 - 2 * (np.arange(2 ** len(others))[:, None] >> others & 1)
        up, down = (signs @ self.couplings[1:] + s * self.couplings[0] for s in (1, -1))
        logs = -1j * (up**2 - down**2) @ area - 0.5 * (up - down) ** 2 @ (abs(u) ** 2 + leaked)
        return np.exp(logs).real.mean(), (self.couplings[:, 0] ** 2).sum() * abs(u[0]) ** 2

    def circuit(self, kind, time=TIME):
        self.evolve(kind, time)
        return qml.expval(qml.Z(0)), qml.expval(N("m0"))


@pytest.mark.parametrize("kind", KINDS)
def test_twelve_ions_on_twelve_modes(kind):
    chain = Chain(12)
    assert_close(run(chain.circuit, kind), chain.exact(kind), 1e-9)


@pytest.mark.parametrize("kind", ["evolve", "damped and driven"])
def test_a_series_of_times_with_shots_and_with_tol(kind):
    chain, times = Chain(11, 2), np.array([0.4, TIME])
    expected = np.transpose([chain.exact(kind, time) for time in times])
    assert_close(np.array(run(chain.circuit, kind, times)), expected, 1e-9)
    assert_close(run(chain.circuit, kind, tol=1e-4), tuple(expected[:, 1]), 1e-3)
    sampled = run(lambda: (chain.evolve(kind), qml.expval(qml.Z(0)))[1], shots=4000, seed=1)
    assert abs(sampled - expected[0, 1]) < 0.04


@pytest.mark.parametrize("kind", ["evolve", "driven"])
def test_the_slope_by_the_time(kind):
    chain = Chain(11, 2)
    node = qnode(lambda x: (chain.evolve(kind, x[0]), qml.expval(qml.Z(0)))[1])
    expected = differences(lambda x: chain.exact(kind, x[0])[0], np.array([TIME]), 1e-2)
    assert_close(qml.grad(node)(qml.numpy.array([TIME])), expected, 1e-7)


def test_thirty_ions_in_two_of_their_states():
    chain = Chain(30, 3)

    def circuit():
        for ion in chain.ions[1:]:
            qml.Hadamard(ion)
        chain.evolve("evolve")
        return qml.expval(N("m0"))

    u = (np.exp(-1j * chain.frequencies[0] * TIME) - 1) / chain.frequencies[0]
    first, others = chain.couplings[0, 0], chain.couplings[1:, 0].sum()
    assert_close(run(circuit), (first**2 + others**2) * abs(u) ** 2)


@pytest.mark.parametrize("kind", ["evolve", "driven", "damped"])
def test_too_many_ions_are_refused(kind):
    with pytest.raises(hlcog.TermLimitError):
        run(Chain(20).circuit, kind)


def test_many_dispersive_shifts_stay_gaussian():
    shifts = np.linspace(0.01, 0.03, 11)

    def circuit():
        hlcog.CoherentState(100.0, 0.0, "m")
        for qubit in range(6):
            qml.Hadamard(qubit)
        qml.evolve(qml.dot(shifts, [qml.Z(j) @ N("m") for j in range(11)]), 2.0)
        return qml.expval(X("m"))

    expected = 200 * np.cos(2 * shifts[:6]).prod() * np.cos(2 * shifts[6:].sum())
    assert_close(run(circuit, form="gaussian"), expected)


GENERAL = {
    "unitary": ([], False),
    "driven": ([], True),
    "loss": ([A("a") * 0.5], False),
    "heating": ([A("a") * 0.5, C("b") * 0.2], True),
    "dephasing": ([qml.X(0) * 0.3, A("b") * 0.4 + qml.Y(1) * 0.2j], False),
}


@pytest.mark.parametrize("start", ["ket", "density"])
@pytest.mark.parametrize("kind", GENERAL)
def test_all_branches_at_once_equal_each_in_turn(kind, start, monkeypatch):
    """With squeezing, hopping, a common force, a product of Paulis and a plain energy."""
    jumps, is_driven = GENERAL[kind]
    free = N("a") + 1.3 * N("b") + 0.1 * (X("a") @ X("b")) + 0.2 * P("a") + 0.3 * qml.I("a")
    free = free + 0.4 * (qml.X(0) @ qml.Z(2))
    push = 0.3 * (qml.X(0) @ X("a")) + 0.2 * (qml.Y(1) @ P("b"))
    push = push + 0.25 * (qml.Y(1) @ qml.Z(2) @ X("b")) + 0.1 * (qml.Z(3) @ P("a"))
    H, params = (free + sine * push, [[1.0]]) if is_driven else (free + push, [])

    def circuit():
        hlcog.CatState(0.7, 0.3, 0, wires="a")
        hlcog.SqueezedState(0.2, 0.5, "b")
        for qubit in range(4):
            qml.Rot(0.3, 1.0 + qubit, 0.5, qubit)
        if start == "density":
            hlcog.Lindblad(None, [qml.Z(2) * 0.3 + A("a") * 0.1], 1.0)
        if jumps:
            hlcog.Lindblad(H, jumps, TIME, *params)
        else:
            hlcog.Schrodinger(H, TIME, *params)
        words = qml.Z(0) @ qml.X(2), qml.X(1) @ qml.Y(3) @ X("b"), N("a"), qml.Y(0) @ P("a")
        return tuple(qml.expval(word) for word in words)

    monkeypatch.setattr(forces, "FEW_BRANCHES", 1 << 20)
    in_turn = run(circuit, form="gaussian")
    monkeypatch.setattr(forces, "FEW_BRANCHES", 4)
    monkeypatch.setattr(quadratic_exponential, "MAX_WORDS", 0)
    results = []

    def recorded(method):
        def call(*args):
            results.append(method(*args))
            return results[-1]

        return call

    for name in ("unitary", "dissipative"):
        monkeypatch.setattr(forces.Forces, name, recorded(getattr(forces.Forces, name)))
    assert_close(run(circuit, form="gaussian"), in_turn)
    assert results
    assert all(result is not None for result in results)


def test_damped_ions_after_many_turns_of_their_phases(monkeypatch):
    """With signs s, the mode is the coherent state G u(t), where u = −i (1 − exp(−zt))/z."""
    couplings = np.random.default_rng(2).normal(size=8)
    time, damping = 2e4 * np.pi, 1e-7
    # Solving each pair of the ions' states by itself would take minutes.
    monkeypatch.setattr(master_equation.MasterEquation, "_as_density", None)

    def circuit():
        push = qml.dot(couplings, [qml.X(j) @ X("m") for j in range(8)])
        hlcog.Lindblad(N("m") + push, [damping**0.5 * A("m")], time)
        return qml.expval(qml.Z(0))

    z = 1j + damping / 2
    area = (time - (1 - np.exp(-z * time)) / z) / z
    others = np.cos(4 * couplings[0] * couplings[1:] * area.imag).prod()
    expected = others * np.exp(-4 * couplings[0] ** 2 * area.real)
    assert_close(run(circuit, form="gaussian") / expected, 1.0, 1e-6)
