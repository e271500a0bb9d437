"""A `HybridState` with modes in Fock form."""

import json
import pickle
from pathlib import Path

import fock
import numpy as np
import pennylane as qml
import pytest
from circuits import MODES, N, X, entangle, state_after
from helpers import assert_close, run

import pennylane_hlcog as hlcog


def pure():
    entangle()
    hlcog.Kerr(0.8, "a")


def across_the_forms():
    qml.RY(0.9, "q")
    hlcog.ConditionalDisplacement(0.5, 0.3, wires=["q", "b"])
    hlcog.LossChannel(0.8, "b")
    hlcog.Displacement(0.4, 0.0, "a")
    hlcog.JaynesCummings(0.7, 0.2, ["q", "a"])


def dephased():
    across_the_forms()
    hlcog.DephasingChannel(40.0, "a")


KINDS = [pure, across_the_forms, dephased]


def corner(reference, size):
    matrix = reference.density_matrix(["q", *MODES]).reshape([2, *[reference.cutoff] * 2] * 2)
    return matrix[:, :size, :size, :, :size, :size].reshape(2 * size * size, -1)


@pytest.mark.parametrize("gates", KINDS)
def test_its_methods(gates, tmp_path):
    state, reference = (
        state_after(gates, wires=["q", *MODES]),
        fock.final_state(gates, ["q"], MODES, 24),
    )
    state.save(tmp_path / "state.npz")
    x, p = np.linspace(-3, 3, 5), np.array([-0.4, 1.0])
    for each in (
        state,
        hlcog.HybridState.load(tmp_path / "state.npz"),
        pickle.loads(pickle.dumps(state)),
    ):
        assert "a" in each.levels
        assert_close(each.to_fock(12), corner(reference, 12), 1e-9)
        assert_close(each.reduced("a").to_fock(24), reference.density_matrix(["a"]), 1e-9)
        for mode in MODES:
            assert_close(each.wigner(mode, x, p), reference.wigner(mode, x, p), 1e-9)
            assert_close(each.marginal(mode, x, 0.4), reference.marginal(mode, x, 0.4), 1e-9)


@pytest.mark.parametrize("gates", KINDS)
def test_it_can_be_prepared_again(gates):
    def circuit(start):
        start()
        hlcog.Beamsplitter(0.4, 0.1, MODES)
        return qml.expval(qml.X("q") @ X("a") @ N("b"))

    state = state_after(gates)
    expected = fock.results(lambda: circuit(gates), ["q"], MODES, 24)[0].real
    assert_close(run(circuit, lambda: hlcog.HybridStatePrep(state)), expected, 1e-9)


def test_fidelity_between_the_forms():
    one, other = (fock.final_state(gates, ["q"], MODES, 24).kets for gates in (entangle, pure))
    expected = abs(np.vdot(one, other)) ** 2
    for first, second in ((entangle, pure), (pure, entangle)):
        target = state_after(first)
        assert_close(run(lambda s=second, t=target: (s(), hlcog.fidelity(t))[1]), expected, 1e-9)


def test_its_blocks_are_an_expansion_in_coherent_states():
    def gates():
        hlcog.Displacement(0.5, 0.0, "m")
        hlcog.Kerr(0.8, "m")

    state = state_after(gates)
    with pytest.warns(hlcog.PrecisionWarning, match="expansion in coherent states"):
        state.block()
    weights, means, _ = state.block(accuracy=1e-4)
    expected = fock.final_state(gates, [], ["m"], 20).expval(X("m"))
    assert_close(np.exp(weights) @ means[:, 0], expected, 1e-3)


def test_plots():
    pytest.importorskip("matplotlib")
    state = state_after(across_the_forms).reduced(["q", "a"])
    for plot in (hlcog.plot.wigner, hlcog.plot.blocks, hlcog.plot.marginal, hlcog.plot.fock):
        assert plot(state, "a") is not None


def bright_and_dim():
    hlcog.FockState(1, "a")
    hlcog.Kerr(0.3, "a")
    hlcog.Displacement(1000.0, 0.5, "a")
    qml.Hadamard("q")
    hlcog.ConditionalDisplacement(0.5, 0.0, ["q", "b"])


def test_a_version_3_file(tmp_path):
    state_after(bright_and_dim).save(tmp_path / "bright.npz")
    for path in (tmp_path / "bright.npz", Path(__file__).with_name("state_v3.npz")):
        state = hlcog.HybridState.load(path)
        assert json.loads(np.load(path)["header"].item())["version"] == 3
        assert_close(state.mean("a"), 2000 * np.array([np.cos(0.5), np.sin(0.5)]))
        assert_close(state.cov("a"), 3 * np.eye(2), 1e-8)
        assert_close(state.expval(qml.X("q")), np.exp(-0.5))
    state_after(across_the_forms).save(tmp_path / "dim.npz")
    assert json.loads(np.load(tmp_path / "dim.npz")["header"].item())["version"] == 2


def test_a_version_2_file():
    state = hlcog.HybridState.load(Path(__file__).with_name("state_v2.npz"))
    assert (state.qubits, state.modes, list(state.levels)) == (("q",), ("a", "b"), ["a"])
    assert_close(
        state.to_fock(12), corner(fock.final_state(across_the_forms, ["q"], MODES, 24), 12)
    )
