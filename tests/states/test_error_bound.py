"""`error_bound` holds wherever `error_is_proven` says so, and estimates say that they are."""

import json
import pickle
from pathlib import Path

import fock
import numpy as np
import pennylane as qml
import pytest
from circuits import CD, N, P, X, deep, layers, state_after
from helpers import RandomCircuit

import pennylane_hlcog as hlcog


def a(wire="m"):
    return hlcog.AnnihilationOp(wire)


def kerr_cat():
    hlcog.CoherentState(1.5, 0.0, "m")
    hlcog.Kerr(0.7, "m")


def two_photon_loss(t=1.0):
    hlcog.Lindblad(X("m"), [a() @ a()], t)


def bath():
    couplings = [qml.Z("q") @ X(k) * 0.1 + N(k) * (1 + 0.1 * k) for k in range(20)]
    qml.evolve(qml.sum(0.5 * qml.X("q"), *couplings), 0.5)


def bright_readout():
    qml.X("q")
    hlcog.CoherentState(30.0, 0.0, "m")
    hlcog.Lindblad(qml.Z("q") @ N("m") * 0.1, [a(), 0.1 * hlcog.QubitLowering("q")], 0.2)


def bright_kerr():
    hlcog.CoherentState(100.0, 0.0, "m")
    hlcog.Lindblad(N("m") @ N("m") * 1e-5, [a()], 0.1)


def homodyne_after_a_cut():
    kerr_cat()
    hlcog.Beamsplitter(0.4, 0.0, ["m", "b"])
    hlcog.measure_homodyne("b", postselect=0.3)


PROVEN = {
    "Gaussian gates": (lambda: deep(layers(3)), {}),
    "a Gaussian master equation": (lambda: hlcog.Lindblad(X("m"), [a()], 1.0), {}),
    "a Gaussian ground state": (lambda: hlcog.GroundState(N("m") + X("m")), {}),
    "an exact click": (lambda: (hlcog.CatState(1.0, 0.0, 0, "m"), hlcog.Jump(a())), {}),
    "a cut": (kerr_cat, {}),
    "a compression": (lambda: deep(layers(14)), {"tol": 1e-4, "form": "gaussian"}),
}
ESTIMATED = {
    "a closed evolution": (lambda: qml.evolve(N("m") @ N("m") + X("m"), 1.0), {}),
    "a master equation": (two_photon_loss, {}),
    "a steady state": (lambda: two_photon_loss(np.inf), {}),
    "a ground state": (lambda: hlcog.GroundState(P("m") @ P("m") + X("m") ** 4), {}),
    "a frame": (bright_kerr, {}),
    "a sum over jumps": (bright_readout, {}),
    "split steps": (bath, {"tol": 1e-3}),
    "a click after a cut": (lambda: (kerr_cat(), hlcog.Jump(a())), {}),
    "a homodyne after a cut": (homodyne_after_a_cut, {}),
    "gates after an estimate": (
        lambda: (two_photon_loss(), hlcog.FockState(1, "b"), CD(0.3, 0.0, ["q", "m"])),
        {},
    ),
}


@pytest.mark.parametrize("name", [*PROVEN, *ESTIMATED])
def test_a_state_knows_whether_its_error_is_proven(name, tmp_path):
    gates, options = (PROVEN | ESTIMATED)[name]
    state = state_after(gates, **options)
    state.save(tmp_path / "state.npz")
    copies = [
        state,
        hlcog.HybridState.load(tmp_path / "state.npz"),
        pickle.loads(pickle.dumps(state)),
        state.reduced(state.modes[:1]),
        state_after(lambda: (hlcog.CatState(1.0, 0.0, 0, "new"), hlcog.HybridStatePrep(state))),
    ]
    assert [copy.error_is_proven for copy in copies] == [name in PROVEN] * len(copies)
    assert ("error_is_proven" in repr(state)) == (name in ESTIMATED)


def test_each_member_of_a_batch_knows():
    states = state_after(lambda: two_photon_loss(np.array([0.5, 1.0])))
    assert [state.error_is_proven for state in states] == [False, False]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_older_file_is_proven_only_if_it_is_exact(version):
    path = Path(__file__).with_name(f"state_v{version}.npz")
    assert "error_is_proven" not in json.loads(np.load(path)["header"].item())
    state = hlcog.HybridState.load(path)
    assert state.error_is_proven == (state.error_bound == 0) == (version != 2)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_a_proven_bound_holds(seed, tol):
    gates = RandomCircuit(seed, ["q"], ["m"], 4, noisy=True, non_gaussian=True)
    state, cutoff = state_after(gates, tol=tol), 70
    exact = fock.final_state(gates, ["q"], ["m"], cutoff).density_matrix(["q", "m"])
    distance = 0.5 * np.abs(np.linalg.eigvalsh(state.to_fock(cutoff) - exact)).sum()
    assert state.error_is_proven
    assert distance <= state.error_bound + 1e-12
