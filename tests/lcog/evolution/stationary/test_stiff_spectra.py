"""Lowest energies whose gaps are a tiny part of the Hamiltonian's range."""

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, run
from scipy.linalg import eigvalsh

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.evolution.stationary import lowest_eigenpairs
from pennylane_hlcog.lcog.evolution.stationary.eigenvalues import NotConverged

METHODS = ["by_close_shift", "by_davidson", "by_dense_solver"]


def in_fields(fields):
    """Each qubit has the energies ± its field."""
    return qml.sum(*(h * (0.6 * qml.X(k) + 0.8 * qml.Z(k)) for k, h in enumerate(fields)))


def without(monkeypatch, methods):
    def give_up(*_):
        raise NotConverged

    for method in methods:
        monkeypatch.setattr(lowest_eigenpairs._Search, method, give_up)


@pytest.mark.parametrize("qubits", [10, 14])
def test_fields_that_span_nine_decades(qubits, monkeypatch):
    monkeypatch.setattr(lowest_eigenpairs, "FIRST_PRODUCTS", 1500 if qubits == 10 else 60)
    fields = np.geomspace(1e-3, 1e6, qubits)
    want = 2 * np.array([0, fields[0], fields[1], fields[0] + fields[1]])
    assert np.abs(hlcog.energies(in_fields(fields), 4) + fields.sum() - want).max() < 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_each_method_finds_repeated_energies_of_coupled_qubits(method, monkeypatch):
    without(monkeypatch, {"by_lanczos", *METHODS} - {method})
    couplings = [1e-3 * qml.Y(k) @ qml.X(k + 1) for k in range(2, 7)]
    H = in_fields([1e-2, 1e-2, 0.1, 1, 1e2, 1e3, 1e4, 1e5]) + qml.sum(*couplings)
    assert np.abs(hlcog.energies(H, 4) - eigvalsh(qml.matrix(H))[:4]).max() < 1e-9


def test_a_ground_state_in_such_fields(monkeypatch):
    monkeypatch.setattr(lowest_eigenpairs, "FIRST_PRODUCTS", 60)
    H = in_fields(np.geomspace(1e-2, 1e5, 10))
    assert_close(run(lambda: (hlcog.GroundState(H), qml.expval(qml.X(0)))[1]), -0.6, 1e-8)


def test_a_search_that_cannot_converge_is_refused(monkeypatch):
    without(monkeypatch, ["by_davidson"])
    for name, value in [("LARGEST_DENSE", 0), ("MOST_LU_WORK", 0), ("MOST_PRODUCTS", 60)]:
        monkeypatch.setattr(lowest_eigenpairs, name, value)
    with pytest.raises(hlcog.TermLimitError, match="cannot separate"):
        hlcog.energies(in_fields(np.geomspace(1e-3, 1e6, 10)), 2)
