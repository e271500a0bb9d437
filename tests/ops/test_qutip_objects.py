"""A `Qobj` is taken only where its kind and its subsystems fit the wires."""

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, run

import pennylane_hlcog as hlcog

qutip = pytest.importorskip("qutip")
PAIR = qutip.tensor(qutip.basis(2, 1), qutip.basis(3, 2))


@pytest.mark.parametrize(
    ("make", "qobj", "message"),
    [
        (hlcog.FockOperator, qutip.spre(qutip.num(2)), "super"),
        (hlcog.FockOperator, PAIR.proj(), "one subsystem for each"),
        (hlcog.FockOperator, qutip.basis(3, 1), "ket"),
        (hlcog.FockStateVector, PAIR, "one subsystem for each"),
        (hlcog.FockStateVector, qutip.basis(3, 1).dag(), "bra"),
        (hlcog.FockStateVector, qutip.fock_dm(3, 1), "FockDensityMatrix"),
        (hlcog.FockStateVector, qutip.operator_to_vector(qutip.fock_dm(2, 1)), "operator-ket"),
        (hlcog.FockDensityMatrix, PAIR, "one subsystem for each"),
        (hlcog.FockDensityMatrix, PAIR.proj(), "one subsystem for each"),
        (hlcog.FockDensityMatrix, qutip.spre(qutip.qeye(2)) / 4, "super"),
    ],
)
def test_a_qobj_that_does_not_fit_one_wire_is_refused(make, qobj, message):
    with pytest.raises(ValueError, match=message):
        make(qobj, wires="m")


@pytest.mark.parametrize(
    ("prepare", "qobj"),
    [
        (hlcog.FockStateVector, PAIR),
        (hlcog.FockDensityMatrix, PAIR),
        (hlcog.FockDensityMatrix, PAIR.proj()),
    ],
)
def test_each_subsystem_goes_to_its_wire(prepare, qobj):
    def circuit():
        prepare(qobj, wires=["a", "b"])
        squared = hlcog.FockOperator(qutip.num(3) ** 2, "b")
        return qml.expval(hlcog.NumberOperator("a")), qml.expval(squared)

    assert_close(np.array(run(circuit)), np.array([1.0, 4.0]))
