"""`Lindblad`, against closed forms and QuTiP's Liouvillian."""

import numpy as np
import pennylane as qml
import pytest
from circuits import CD, N, P, X, state_after
from helpers import assert_close, differences, qnode, run
from pennylane.exceptions import DeviceError
from scipy.integrate import quad
from scipy.sparse.linalg import expm_multiply

import pennylane_hlcog as hlcog

LOWER, RAISE = hlcog.AnnihilationOp, hlcog.CreationOp


def ours(name):
    return {
        "a": lambda: LOWER("m"),
        "A": lambda: RAISE("m"),
        "x": lambda: X("m"),
        "p": lambda: P("m"),
        "n": lambda: N("m"),
        "b": lambda: LOWER("k"),
        "y": lambda: X("k"),
        "1": lambda: qml.Projector([1], "q"),
        "-": lambda: 0.5 * (qml.X("q") + 1j * qml.Y("q")),
        **{letter: lambda letter=letter: getattr(qml, letter)("q") for letter in "XYZ"},
    }[name]()


def theirs(qutip, sizes):
    def on(k, operator):
        return qutip.expand_operator(operator, [2, *sizes], k).to("csr")

    a, b = (
        on(1 + k, qutip.destroy(size) if size > 1 else qutip.qzero(1))
        for k, size in enumerate(sizes)
    )
    qubit = {"X": qutip.sigmax(), "Y": qutip.sigmay(), "Z": qutip.sigmaz()}
    qubit.update({"1": qutip.num(2), "-": qutip.destroy(2)})
    modes = {"a": a, "A": a.dag(), "x": a + a.dag(), "p": 1j * (a.dag() - a), "n": a.dag() * a}
    return {**modes, "b": b, "y": b + b.dag(), **{name: on(0, op) for name, op in qubit.items()}}


# Terms of H, and the terms of each jump, as products of one-letter operators.
KINDS = {
    "one mode": (["n", "x", "xx"], [["a", "A"], ["p"]]),
    "dispersive": (["Zn", "p", "Z", "1x"], [["a"], ["Z"], ["Za", "1"]]),
    "along X": (["n", "Xx", "Xpp"], [["a", "X"], ["A"]]),
    "two modes": (["xy", "n", "Zy"], [["a", "b"], ["b"]]),
    "Jaynes-Cummings": (["Xx", "Yp", "Z"], [["a"], ["-"]]),
    "nonlinear": (["nn", "x", "Y"], [["aa"], ["n", "Z"], ["-A"]]),
}


class Problem:
    def __init__(self, kind, seed):
        self.terms, self.jumps = KINDS[kind]
        self.sizes = (11, 11) if kind == "two modes" else (30, 1)
        count = len(self.terms) + sum(map(len, self.jumps))
        self.x = np.random.default_rng(seed).uniform(0.05, 0.2, 1 + count)
        self.x[0] += 0.5
        self.observed = ["Yx", "Xn", "Zpp", "y" if kind == "two modes" else "X"]

    def operators(self, x, product, scaled, total):
        values = iter(x[1:])
        H = total([scaled(next(values), product(term)) for term in self.terms])
        return H, [
            total([scaled(next(values) * 1j**k, product(term)) for k, term in enumerate(jump)])
            for jump in self.jumps
        ]

    def __call__(self, x):
        qml.Rot(0.3, 1.1, 0.5, "q")
        CD(0.3, 0.4, ["q", "m"])

        def product(term):
            return qml.prod(*map(ours, term)) if term[1:] else ours(term)

        def total(terms):
            return qml.sum(*terms) if terms[1:] else terms[0]

        hlcog.Lindblad(*self.operators(x, product, qml.s_prod, total), x[0])
        return qml.expval(qml.sum(*map(product, self.observed)))

    def expected(self, x):
        qutip = pytest.importorskip("qutip")
        table = theirs(qutip, self.sizes)

        def product(term):
            return table[term[0]] * product(term[1:]) if term[1:] else table[term]

        generator = qutip.liouvillian(*self.operators(x, product, lambda c, op: c * op, sum))
        turned = qutip.Qobj(qml.Rot.compute_matrix(0.3, 1.1, 0.5)[:, 0])
        push = 0.3 * np.exp(0.4j) * table["Z"] * table["A"]
        ket = qutip.tensor(turned, *(qutip.basis(n, 0) for n in self.sizes)).full()
        ket = expm_multiply((push - push.dag()).to("csr").data_as(), ket)
        rho = expm_multiply(x[0] * generator.to("csr").data_as(), (ket @ ket.conj().T).ravel("F"))
        return np.vdot(sum(map(product, self.observed)).full().ravel("F"), rho).real


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_random_lindbladians(kind, seed):
    problem = Problem(kind, seed)
    x, direction = problem.x, np.cos(np.arange(len(problem.x)))
    value, step = problem.expected(x), 2e-5
    if not seed:
        ahead, behind = (problem.expected(x + way * step * direction) for way in (1, -1))
        slope = (ahead - behind) / (2 * step)
    forms = ["auto"] if kind in ("Jaynes-Cummings", "nonlinear") else ["gaussian", "fock"]
    for form in forms[: 1 if seed and kind == "two modes" else 2]:
        node = qnode(problem, form=form)
        assert_close(node(x), value, 1e-9)
        if not (seed or (form == "fock" and kind == "two modes")):
            assert_close(qml.grad(node)(qml.numpy.array(x)) @ direction, slope, 1e-7)


@pytest.mark.filterwarnings("ignore::pennylane_hlcog.FiniteDifferenceWarning")
@pytest.mark.parametrize("kind", ["dispersive", "Jaynes-Cummings"])
def test_other_methods_and_libraries(kind):
    jax, torch = pytest.importorskip("jax"), pytest.importorskip("torch")
    jax.config.update("jax_enable_x64", True)
    problem = Problem(kind, 0)
    node, x = qnode(problem), torch.tensor(problem.x, requires_grad=True)
    expected = differences(node, problem.x)
    assert_close(torch.autograd.grad(node(x).real, x)[0].numpy(), expected, 1e-7)
    assert_close(np.array(jax.jit(jax.grad(node))(problem.x)), expected, 1e-7)
    for method in ("adjoint", "parameter-shift"):
        circuit = qnode(lambda t: problem([t, *problem.x[1:]]), diff_method=method)
        assert_close(qml.grad(circuit)(qml.numpy.array(problem.x[0])), expected[0], 1e-6)
    assert abs(run(problem, problem.x, shots=4000, seed=0) - node(problem.x)) < 0.15


@pytest.mark.parametrize("tol", [0, 1e-6])
@pytest.mark.parametrize("kind", ["one mode", "dispersive", "nonlinear"])
@pytest.mark.parametrize("slot", [0, 1, -1])
def test_broadcasting(kind, slot, tol):
    problem, values = Problem(kind, 0), np.array([0.3, 0.0, 0.1])

    def with_value(value):
        x = list(problem.x)
        x[slot] = value
        return x

    actual = run(lambda: problem(with_value(values)), tol=tol)
    assert_close(
        actual[:2],
        np.array([problem.expected(with_value(v)) for v in values[:2]]),
        1e-9 + 100 * tol,
    )


def test_bright_dispersive_readout():
    def circuit():
        qml.H("q")
        hlcog.Lindblad(0.002 * qml.Z("q") @ N("m") + 100 * P("m"), [LOWER("m")], 3.0)
        return qml.expval(N("m")), qml.expval(qml.X("q") - 1j * qml.Y("q"))

    def field(t):
        return -100 * np.expm1(-(0.5 + 0.002j) * t) / (0.5 + 0.002j)

    phase = quad(lambda t: field(t) ** 2, 0, 3, complex_func=True)[0]
    assert_close(run(circuit), (abs(field(3)) ** 2, np.exp(-0.004j * phase)), 1e-9)


def test_many_hot_modes_after_many_periods():
    def gates():
        jumps = [
            w * kind(m) for m in range(30) for w, kind in ((0.11**0.5, LOWER), (0.1**0.5, RAISE))
        ]
        for mode in range(30):
            hlcog.Displacement(50.0, 0.0, mode)
        hlcog.Lindblad(qml.sum(*(20.0 * N(m) for m in range(30))), jumps, 100.0)

    state = state_after(gates)
    assert_close(state.expval(LOWER(7)), 50 * np.exp(-2000j - 0.5), 1e-9)
    assert_close(state.cov([7]), (1 - 20 * np.expm1(-1)) * np.eye(2), 1e-9)


def test_stiff_damping_makes_a_cat():
    def circuit():
        hlcog.Lindblad(None, LOWER("m") @ LOWER("m") - 4 * qml.Identity("m"), 8.0)
        return hlcog.fidelity(hlcog.CatState(2.0, 0.0, 0, wires="m")), qml.expval(N("m"))

    assert_close(run(circuit), (1.0, 4 * np.tanh(4)), 1e-9)


def test_conditions_and_qubits_alone():
    def circuit():
        qml.RY(1.0, "c")
        qml.X("q")
        hlcog.Displacement(1.0, 0.0, "m")
        qml.cond(qml.measure("c"), lambda: hlcog.Lindblad(None, [ours("-"), LOWER("m")], 0.7))()
        return qml.probs("q"), qml.expval(N("m"))

    lost = -np.expm1(-0.7) * np.sin(0.5) ** 2
    assert_close(run(circuit), (np.array([lost, 1 - lost]), 1 - lost), 1e-9)


def test_it_is_an_operator_like_any_other():
    op = hlcog.Lindblad(0.3 * N("m"), [0.2 * LOWER("m"), qml.Z("q")], 1.5)
    assert qml.equal(qml.pytrees.unflatten(*qml.pytrees.flatten(op)), op)
    assert not qml.equal(op, hlcog.Lindblad(0.3 * X("m"), [0.2 * LOWER("m"), qml.Z("q")], 1.5))
    assert op.map_wires({"m": 3}).wires.tolist() == [3, "q"]
    assert "ℒ" in qml.drawer.tape_text(qml.tape.QuantumScript([op]), decimals=2)


@pytest.mark.parametrize(
    ("gate", "error", "message"),
    [
        (lambda: hlcog.Lindblad(LOWER("m"), [], 1.0), ValueError, "needs a Hermitian H"),
        (
            lambda: hlcog.Lindblad(1j * N("m") @ N("m"), [LOWER("m")], 0.0),
            ValueError,
            "Hermitian H",
        ),
        (lambda: hlcog.Lindblad(None, [LOWER("m")], -1.0), ValueError, "t must be at least 0"),
        (lambda: hlcog.Lindblad(None, [LOWER("m")], np.nan), ValueError, "t must be finite"),
        (lambda: hlcog.Lindblad(None, [np.eye(2)], 1.0), TypeError, "must be an operator"),
        (lambda: qml.adjoint(hlcog.Lindblad(N("m"), [], 1.0)), DeviceError, "only a gate"),
    ],
)
def test_refusals(gate, error, message):
    with pytest.raises(error, match=message):
        state_after(gate)


@pytest.mark.parametrize("kerr", [0.1, 1.0, 2 * np.pi])
@pytest.mark.parametrize("t", [0.3, 0.7, 1.0, 1.3])
def test_loss_is_blind_to_a_kerr_term(kerr, t):
    def circuit():
        hlcog.Displacement(1.0, 0.0, "m")
        hlcog.Lindblad(kerr * N("m") @ N("m"), [0.3 * LOWER("m")], t)
        return qml.expval(N("m"))

    assert_close(run(circuit), np.exp(-0.09 * t), 1e-9)


@pytest.mark.parametrize("bit", [0, 1])
def test_operators_made_outside_a_condition_are_not_gates(bit):
    def circuit():
        qml.RX(np.pi * bit, "c")
        qml.Hadamard("q")
        qml.cond(qml.measure("c"), hlcog.Lindblad)(qml.X("q"), [qml.Z("q"), 0.5 * N("m")], 0.0)
        qml.cond(qml.measure("c"), hlcog.Lindblad)(None, [qml.Z("q")], 0.5)
        return qml.expval(qml.X("q"))

    assert_close(run(circuit), np.exp(-bit))


@pytest.mark.parametrize("letter", ["Y", "Z"])
@pytest.mark.parametrize("with_mode", [False, True])
def test_dephasing_of_a_qubit_that_touches_no_mode(letter, with_mode):
    def circuit(t):
        qml.Hadamard("q")
        hlcog.Lindblad(None, [0.5 * ours(letter), *([LOWER("m")] if with_mode else [])], t)
        return qml.expval(qml.X("q"))

    t = np.array([0.0, 1.0, 9.0])
    assert_close(run(circuit, t), np.exp(-t / 2))
    assert_close(qml.grad(qnode(circuit))(qml.numpy.array(1.0)), -0.5 * np.exp(-0.5))


@pytest.mark.parametrize(
    "jump, fine, few_digits, none", [("x", 1e6, 1e11, 1e16), ("A", 10, 25, 40)]
)
def test_a_hot_state_says_when_it_loses_digits(jump, fine, few_digits, none):
    def circuit(t):
        hlcog.Lindblad(None, [ours(jump)], t)
        return qml.expval(N("m"))

    assert_close(run(circuit, fine) / (fine if jump == "x" else np.expm1(fine)), 1, 1e-9)
    with pytest.warns(hlcog.PrecisionWarning, match="hot state"):
        run(circuit, few_digits)
    with pytest.raises(hlcog.PrecisionError, match="hot state"):
        run(circuit, none)


def test_a_recoil_that_cannot_act_on_the_first_state():
    """A jump with many bands, on a state too large to be held whole, and with nothing to decay."""
    amplitude, kick, duration = 3.0, 0.05, 0.3

    def circuit():
        hlcog.CoherentState(amplitude, 0.0, "m")
        recoil = hlcog.QubitLowering("q") @ hlcog.Displacement(kick, np.pi / 2, "m")
        hlcog.Lindblad(N("m"), [recoil], duration)
        return qml.expval(X("m")), qml.expval(qml.Z("q"))

    assert_close(run(circuit), (2 * amplitude * np.cos(duration), 1.0), 1e-9)
