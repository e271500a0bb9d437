"""`HybridState`: reading it, preparing it again, and storing it."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import fock
import numpy as np
import pennylane as qml
import pytest
from circuits import MODES, PREPARATIONS, QUBITS, entangle, state_after
from helpers import assert_close, run
from pennylane.exceptions import WireError

import pennylane_hlcog as hlcog

X = np.array([-1.3, 0.0, 0.4, 2.0])
KINDS = [(name, noisy) for name in ("cat", "fock", "vector", "matrix") for noisy in (False, True)]


@pytest.fixture(params=KINDS, ids=str)
def pair(request):
    def gates():
        PREPARATIONS[request.param[0]]()
        entangle()
        if request.param[1]:
            hlcog.LossChannel(0.8, wires="a")
            qml.PhaseDamping(0.3, "q")

    state = state_after(gates, hbar=1.5, wires=QUBITS + MODES)
    return state, fock.final_state(gates, QUBITS, MODES, 26, 1.5)


def corner(reference, wires, cutoff):
    sizes = [reference.size(wire) for wire in wires] * 2
    matrix = reference.density_matrix(wires).reshape(sizes)[(slice(cutoff),) * len(sizes)]
    return matrix.reshape(int(np.sqrt(matrix.size)), -1)


@pytest.mark.filterwarnings("ignore:.*leaves out")
def test_reading(pair):
    state, reference = pair
    observable = qml.Y("q") @ hlcog.QuadX("a") @ hlcog.NumberOperator("b")
    assert_close(state.expval(observable), reference.expval(observable), 1e-8)
    assert_close(state.wigner("a", X, X[:3]), reference.wigner("a", X, X[:3]), 1e-8)
    assert_close(state.marginal("b", X, 0.6), reference.marginal("b", X, 0.6), 1e-8)
    assert_close(state.to_fock(3), corner(reference, QUBITS + MODES, 3), 1e-8)
    assert_close(state.reduced(["b", "a"]).to_fock(3), corner(reference, ["b", "a"], 3), 1e-8)
    assert_close(
        state.reduced(["b", "q"]).to_qutip(4).full(), corner(reference, ["q", "b"], 4), 1e-8
    )
    assert state.error_bound == 0


def test_saving_and_preparing_again(pair, tmp_path):
    state, reference = pair
    state.save(tmp_path / "state")
    loaded = pickle.loads(pickle.dumps(hlcog.HybridState.load(tmp_path / "state")))
    assert repr(loaded) == repr(state)

    def circuit():
        hlcog.ConditionalDisplacement(0.3, 0.1, wires=[0, 1])
        hlcog.HybridStatePrep(loaded, wires=[0, 1, 2])
        return qml.expval(qml.X(0) @ hlcog.QuadP(1)), hlcog.postselection_probability()

    assert_close(run(circuit, hbar=1.5), (reference.expval(qml.X("q") @ hlcog.QuadP("a")), 1), 1e-8)


def test_fidelity(pair):
    state, reference = pair
    target = fock.final_state(entangle, QUBITS, MODES, 26).kets.ravel()
    cat = fock.final_state(PREPARATIONS["cat"], [], ["a"], 26).kets.ravel()
    pure = state_after(entangle)

    def circuit():
        hlcog.HybridStatePrep(state)
        return (
            hlcog.fidelity(pure, QUBITS + MODES),
            hlcog.fidelity(PREPARATIONS["cat"](), "b"),
            hlcog.fidelity(qml.StatePrep([0.6, 0.8j], 0), "q"),
        )

    targets = [(target, QUBITS + MODES), (cat, ["b"]), (np.array([0.6, 0.8j]), ["q"])]
    expected = [np.vdot(ket, reference.density_matrix(wires) @ ket).real for ket, wires in targets]
    assert_close(run(circuit), expected, 1e-8)


def wigner_of_block(block, x, p):
    log_weights, means, covs = block
    offsets = np.stack(np.meshgrid(x, p), -1)[..., None, :] - means
    exponents = log_weights - 0.5 * np.einsum(
        "...ki,kij,...kj->...k", offsets, np.linalg.inv(covs), offsets
    )
    return (np.exp(exponents) / (2 * np.pi * np.sqrt(np.linalg.det(covs)))).sum(-1)


@pytest.mark.parametrize("accuracy", [1e-2, 1e-9])
@pytest.mark.parametrize("prepare", ["fock", "vector", "matrix"])
def test_ring_expansion_is_within_its_bound(prepare, accuracy):
    mode = "b" if prepare == "vector" else "a"

    def gates():
        PREPARATIONS[prepare]()
        hlcog.Squeezing(0.2, 0.4, wires=mode)
        hlcog.LossChannel(0.9, wires=mode)

    block, grid = state_after(gates).block(accuracy=accuracy), np.arange(-10, 10, 0.4)
    excess = wigner_of_block(block, grid, grid) - fock.final_state(gates, [], [mode], 40).wigner(
        mode, grid, grid
    )
    distance = np.sqrt(4 * np.pi * np.sum(abs(excess) ** 2) * 0.4**2)
    assert distance <= block.error_bound <= accuracy


def test_a_loose_ring_is_the_papers_and_an_unasked_one_warns():
    state = state_after(lambda: hlcog.FockState(3, wires=0))
    assert len(state.block(accuracy=1e-2)[0]) == 4**2
    with pytest.warns(hlcog.PrecisionWarning, match="error of at most"):
        state.block()
    with pytest.raises(hlcog.PrecisionError, match="accuracy must be at least"):
        state.block(accuracy=1e-18)


def test_refusals():
    state = state_after(lambda: hlcog.ThermalState(1.0, wires=0))
    with pytest.raises(WireError, match="among the state's"):
        state.wigner(1, X, X)
    with pytest.raises(WireError, match="either a qubit or a mode"):
        state.expval(qml.Z(0))
    with pytest.raises(ValueError, match="cutoff must be a whole number"):
        state.to_fock(0)
    with pytest.raises(hlcog.TermLimitError):
        state.to_fock(10**6)
    with pytest.raises(AttributeError, match="immutable"):
        state.modes = ()


def stored_in_version_1():
    hlcog.FockStateVector([0.6, 0, 0.8j], wires=[("mode", 0)])
    qml.Hadamard(7)
    hlcog.ControlledSqueezing(0.1, 0.0, 0.2, 1.0, wires=[7, ("mode", 0)])
    hlcog.LossChannel(0.9, wires=[("mode", 0)])


@pytest.mark.filterwarnings("ignore:.*leaves out")
def test_a_version_1_file():
    state = hlcog.HybridState.load(Path(__file__).with_name("state_v1.npz"))
    assert (state.qubits, state.modes, state.hbar) == ((7,), (("mode", 0),), 1.0)
    reference = fock.final_state(stored_in_version_1, [7], [("mode", 0)], 40)
    assert_close(state.to_fock(6), corner(reference, [7, ("mode", 0)], 6))


@pytest.fixture
def saved(tmp_path):
    state_after(entangle).save(tmp_path / "state.npz")
    return tmp_path / "state.npz"


def rewrite(path, header=None, **arrays):
    with np.load(path) as file:
        contents = dict(file)
    contents["header"] = json.dumps({**json.loads(contents["header"].item()), **(header or {})})
    np.savez(path, **{**contents, **arrays})


def claim_a_huge_array(path):
    header = io.BytesIO()
    description = {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, description)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("A.npy", header.getvalue())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: np.savez(path, data=np.ones(3)), "no header"),
        (lambda path: np.savez(path, header=np.array([{}])), "another kind"),
        (lambda path: rewrite(path, {"version": 4}), "version 4, from a newer release"),
        (lambda path: rewrite(path, {"variables": [0, 1]}), "labels do not match"),
        (lambda path: rewrite(path, term=np.array([0, 99])), "term is out of range"),
        (lambda path: rewrite(path, c=np.array([np.nan, 0])), "not finite"),
        (claim_a_huge_array, "claims too much"),
    ],
)
def test_bad_files(saved, damage, message):
    damage(saved)
    with pytest.raises(ValueError, match=message):
        hlcog.HybridState.load(saved)


def test_a_failed_save_leaves_the_old_file_whole(saved, monkeypatch):
    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError):
        state_after(entangle).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_the_marginal_of_a_high_fock_state():
    x = np.linspace(0, 28, 23)
    state = run(lambda: (hlcog.FockState(200, wires=0), qml.state())[1], hbar=1)
    assert_close(state.marginal(0, x), fock.wavefunctions(x, 201)[:, 200] ** 2)
    flat = run(lambda: (hlcog.FockStateVector(np.eye(201)[200], wires=0), qml.state())[1], hbar=1)
    assert_close(flat.marginal(0, x), fock.wavefunctions(x, 201)[:, 200] ** 2)


def test_saving_over_a_file_keeps_its_permissions(tmp_path):
    path, state = tmp_path / "state.npz", run(lambda: qml.state(), modes=["m"])
    path.touch()
    path.chmod(0o604)
    state.save(path)
    assert path.stat().st_mode & 0o777 == 0o604
    assert hlcog.HybridState.load(path).modes == ("m",)
