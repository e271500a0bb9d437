"""Figures of merit, against dense matrices in Fock space and closed forms."""

from functools import cache

import fock
import numpy as np
import pennylane as qml
import pytest
from circuits import CD, MODES, N, P, X, entangle, state_after
from helpers import assert_close, differences, qnode, run
from pennylane.exceptions import WireError

import pennylane_hlcog as hlcog

CUTOFF = 22


def gaussian(s=1.0):
    qml.RY(0.7, "q")
    qml.BitFlip(0.2, "q")
    hlcog.ThermalState(0.05 * s, "a")
    hlcog.TwoModeSqueezing(0.25 * s, 0.3, MODES)
    hlcog.LossChannel(0.8, "a")
    hlcog.Displacement(0.3 * s, 0.5, "b")
    hlcog.Squeezing(0.1, 0.2, "a")


def cat(s=1.0):
    qml.RY(0.9 * s, "q")
    CD(0.9 * s, 0.3, ["q", "a"])
    hlcog.Beamsplitter(0.6, 0.2, MODES)
    hlcog.LossChannel(0.8, "a")


KINDS = {
    "gaussian": gaussian,
    "cat": cat,
    "cat as a density": lambda s=1.0: (
        cat(s),
        hlcog.Lindblad(None, [1e-9 * qml.Z("q") @ X("a")], 1e-30),
    ),
    "squeezed": lambda s=1.0: (entangle((0.9, 0.4 * s, 0.7, 0.1)), hlcog.LossChannel(0.8, "a")),
    "photon": lambda s=1.0: (hlcog.FockState(1, "b"), cat(0.5 * s)),
    "kerr": lambda s=1.0: (cat(s), hlcog.Kerr(0.5, "a")),
}


@cache
def reference(kind, s=1.0):
    gates = cat if kind == "cat as a density" else KINDS[kind]
    return fock.final_state(lambda: gates(s), ["q"], MODES, CUTOFF)


def entropy(state, wires):
    weights = np.linalg.svd(state.columns(wires)[0], compute_uv=False) ** 2
    return -(weights * np.log(weights + 1e-300)).sum()


def negativity(state, first, second):
    sizes = [np.prod(list(map(state.size, wires))) for wires in (first, second)]
    matrix = state.density_matrix(first + second).reshape(sizes * 2).swapaxes(1, 3)
    return np.log(abs(np.linalg.eigvalsh(matrix.reshape(np.prod(sizes), -1))).sum())


def fidelity(one, other, wires):
    left, right = (np.linalg.qr(each.columns(wires)[0].T, mode="r") for each in (one, other))
    return np.linalg.svd(left.conj() @ right.T, compute_uv=False).sum() ** 2


def figures(state, target):
    return np.array(
        [
            entropy(state, ["a"]),
            entropy(state, ["q"]) + entropy(state, ["b"]) - entropy(state, ["q", "b"]),
            negativity(state, ["q"], ["a"]),
            negativity(state, ["b"], ["a"]) / np.log(2),
            fidelity(state, target, ["q", "a"]),
        ]
    )


@pytest.mark.parametrize("kind", KINDS)
def test_entropies_negativity_and_fidelity(kind):
    target, wanted = state_after(lambda: KINDS[kind](0.8)).reduced(["q", "a"]), reference(kind, 0.8)

    def circuit(s):
        KINDS[kind](s)
        return (
            qml.vn_entropy("a"),
            qml.mutual_info(["q"], ["b"]),
            hlcog.log_negativity("q", "a"),
            hlcog.log_negativity(["b"], ["a"], log_base=2),
            hlcog.fidelity(target),
        )

    expected, step = figures(reference(kind), wanted), 1e-4
    near = [figures(reference(kind, 1 + h), wanted) for h in (step, -step)]
    assert_close(np.array(run(circuit, 1.0)), expected, 1e-7)
    assert_close(np.array(run(circuit, np.array([1 + step, 1 - step]))).T, np.array(near), 1e-7)
    slopes = qml.jacobian(lambda s: qml.math.stack(run(circuit, s)))(qml.numpy.array(1.0))
    assert_close(slopes, (near[0] - near[1]) / (2 * step), 1e-5)
    state = state_after(KINDS[kind])
    own = (
        state.entropy("a"),
        state.log_negativity("q", "a"),
        state.reduced(["q", "a"]).fidelity(target),
    )
    assert_close(np.array(own), expected[[0, 2, 4]], 1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_moments_husimi_and_fisher_information(kind):
    state, exact = state_after(KINDS[kind]), reference(kind)
    quadratures = [X("b"), X("a"), P("b"), P("a")]
    mean = np.real([exact.expval(r) for r in quadratures])
    second = np.real([[exact.expval(r @ s) for s in quadratures] for r in quadratures])
    assert_close(
        (state.mean(["b", "a"]), state.cov(["b", "a"])), (mean, second - np.outer(mean, mean)), 1e-8
    )

    x, p, rho = np.array([-1.0, 0.4]), np.array([0.0, 0.7, 2.0]), exact.density_matrix(["a"])
    kets = [[fock.coherent((u + 1j * v) / 2, CUTOFF) for u in x] for v in p]
    assert_close(
        state.husimi("a", x, p),
        np.einsum("pxm,mn,pxn->px", np.conj(kets), rho, kets).real / (4 * np.pi),
        1e-9,
    )

    weights, vectors = np.linalg.eigh(exact.density_matrix(["q", "a"]))
    total = np.maximum(np.add.outer(weights, weights), 1e-14)
    for generator in (N("a") + 0.3 * X("a") @ X("a") + P("a"), qml.X("q") @ X("a")):
        entries = vectors.conj().T @ exact.matrix(generator, ["q", "a"]) @ vectors
        expected = 2 * (np.subtract.outer(weights, weights) ** 2 / total * abs(entries) ** 2).sum()
        assert_close(state.reduced(["q", "a"]).quantum_fisher(generator), expected, 1e-6)


@pytest.mark.parametrize("continuous", [False, True])
def test_a_bright_lossy_cat(continuous):
    def gates(lost):
        qml.H("q")
        CD(100.0, 0.7, ["q", "m"])
        if continuous:
            hlcog.Lindblad(
                None,
                [qml.Z("q") @ hlcog.AnnihilationOp("m") * 1e-30, hlcog.AnnihilationOp("m")],
                -np.log1p(-lost),
            )
        else:
            hlcog.LossChannel(1 - lost, "m")

    state, coherence = state_after(lambda: gates(3e-5)), np.exp(-0.6)
    weights = (1 + np.array([coherence, -coherence])) / 2
    assert_close(state.entropy(), -weights @ np.log(weights), 1e-9)
    assert_close(state.log_negativity("q", "m"), np.log1p(coherence), 1e-9)
    assert_close(state.quantum_fisher(qml.Z("q")), 4 * coherence**2, 1e-9)
    nearer = np.array([1, -1]) * np.exp(-0.2) / 2 + 0.5
    overlap = np.exp(-1e4 * ((1 - 3e-5) ** 0.5 - (1 - 1e-5) ** 0.5) ** 2)
    assert_close(
        state.fidelity(state_after(lambda: gates(1e-5))),
        overlap * np.sqrt(weights * nearer).sum() ** 2,
        1e-9,
    )


def test_hot_gaussian_states():
    one, other = (state_after(lambda n=n: hlcog.ThermalState(n, 0)) for n in (200.0, 250.0))
    assert_close(one.entropy(), 201 * np.log(201) - 200 * np.log(200), 1e-9)
    assert_close(one.fidelity(other), ((201 * 251) ** 0.5 - (200 * 250) ** 0.5) ** -2, 1e-9)
    assert_close(one.quantum_fisher(X(0)), 4 / 401, 1e-9)
    assert one.wigner_negativity(0) == 0


@pytest.mark.parametrize("form", ["gaussian", "fock"])
def test_wigner_negativity_of_a_lossy_photon(form):
    state = state_after(
        lambda: (hlcog.FockState(1, 0), hlcog.LossChannel(0.8, 0), hlcog.Squeezing(0.4, 1.0, 0)),
        form=form,
    )
    assert_close(state.wigner_negativity(0), 2 * (1.6 * np.exp(-0.375) - 1), 1e-5)


@pytest.mark.parametrize("lost", [0.0, 3e-5])
def test_wigner_negativity_of_a_bright_cat(lost):
    state = state_after(
        lambda: (hlcog.CatState(100.0, 0.7, 0, wires=0), hlcog.LossChannel(1 - lost, 0))
    )
    assert_close(state.wigner_negativity(0), 2 / np.pi * np.exp(-2e4 * lost), 1e-5)


@pytest.mark.filterwarnings("ignore::pennylane_hlcog.FiniteDifferenceWarning")
def test_a_mixed_fidelity_is_not_linear_in_the_state():
    def circuit(theta):
        qml.RY(theta, "q")
        qml.PhaseFlip(0.3, "q")
        return hlcog.fidelity(qml.QubitDensityMatrix(np.diag([0.8, 0.2]), "q"))

    def expected(x):
        z, coherence = np.cos(x[0]), 0.4 * np.sin(x[0])
        return (1 + 0.6 * z) / 2 + 2 * (0.16 * (1 - z * z - coherence**2) / 4) ** 0.5

    for method in ("best", "parameter-shift"):
        gradient = qml.grad(qnode(circuit, diff_method=method))(qml.numpy.array(0.9))
        assert_close(gradient, differences(expected, np.array([0.9]))[0], 1e-7)


def test_refusals():
    state = state_after(cat)
    with pytest.raises(WireError, match="no wire in common"):
        hlcog.log_negativity(["a"], ["a", "b"])
    with pytest.raises(WireError, match="must be among the state's modes"):
        state.cov(["q"])
    with pytest.raises(ValueError, match="one Hermitian operator"):
        state.quantum_fisher(hlcog.AnnihilationOp("a"))
    with pytest.raises(ValueError, match="first derivatives alone"):
        qml.grad(qml.grad(qnode(lambda s: (cat(s), qml.vn_entropy("a"))[1])))(qml.numpy.array(1.0))


@pytest.mark.parametrize("gate", ["Squeezing", "TwoModeSqueezing", "ControlledAddition"])
def test_entropy_gradient_where_a_coupling_is_zero(gate):
    def circuit(x):
        hlcog.CatState(1.0, 0.0, 0.0, "a")
        hlcog.Beamsplitter(0.6, 0.0, MODES)
        arguments = (x[0],) if gate == "ControlledAddition" else (x[0], 0.0)
        getattr(hlcog, gate)(*arguments, "a" if gate == "Squeezing" else MODES)
        if gate == "Squeezing":
            hlcog.LossChannel(0.7, "a")
        return qml.vn_entropy("a")

    expected = differences(qnode(circuit), np.zeros(1))
    assert abs(expected).max() > 0.01
    assert_close(qml.grad(qnode(circuit))(qml.numpy.zeros(1)), expected, 1e-6)
