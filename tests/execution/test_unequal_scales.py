"""Parts of one problem that differ by many orders of magnitude."""

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, qnode

import pennylane_hlcog as hlcog

A, C, N, X = hlcog.AnnihilationOp, hlcog.CreationOp, hlcog.NumberOperator, hlcog.QuadX


def kerr(strength):
    return strength * N("m") @ N("m")


@pytest.mark.parametrize("coupled", [False, True])
def test_a_slow_qubit_term_beside_an_optical_frequency(coupled):
    def circuit(rate):
        qml.Hadamard(1)
        slow = qml.Z(0) @ qml.Z(1) if coupled else qml.Z(1)
        qml.evolve(2 * np.pi * 4.29e14 * qml.Z(0) + slow * rate, 1.0)
        return qml.expval(qml.X(1))

    assert_close(qnode(circuit)(0.3), np.cos(0.6))
    assert_close(qml.grad(qnode(circuit))(qml.numpy.array(0.3)), -2 * np.sin(0.6))


def test_second_order_coherence_throughout_a_ring_down():
    def circuit():
        hlcog.CoherentState(2.0, 0.0, "m")
        hlcog.Lindblad(kerr(0.1), [A("m")], np.linspace(0, 20, 11))
        return [qml.expval(C("m") ** k @ A("m") ** k) for k in (1, 2)]

    photons, pairs = qnode(circuit)()
    assert_close(pairs / photons**2, np.ones(11), 1e-6)


@pytest.mark.parametrize(("chance", "order"), [(1e-13, 2), (1e-13, 6), (1e-15, 8), (1e-12, 2)])
def test_a_rare_bright_branch_holds_the_high_moments(chance, order):
    def circuit():
        qml.RY(2 * chance**0.5, "q")
        qml.cond(qml.measure("q"), hlcog.Displacement)(15.0, 0.0, "m")
        hlcog.Kerr(0.1, "m")
        hlcog.LossChannel(0.9, "m")
        return qml.expval(C("m") ** order @ A("m") ** order)

    assert_close(qnode(circuit)() / (chance * 202.5**order), 1, 1e-6)


def test_fisher_information_of_a_hot_mode_mixed_with_vacuum():
    def circuit(photons):
        hlcog.ThermalState(photons, "m")
        hlcog.Beamsplitter(0.7, 0.2, ["m", "b"])
        return qml.state()

    assert_close(qnode(circuit)(1e3).quantum_fisher(N("m")) / 1e3, np.sin(1.4) ** 2)
    with pytest.raises((hlcog.PrecisionWarning, hlcog.PrecisionError)):
        qnode(circuit)(1e9).quantum_fisher(N("m"))


def test_fidelity_of_a_pure_mode_beside_a_hot_one():
    def circuit(distance):
        hlcog.ThermalState(5.0, "m")
        hlcog.Displacement(distance, 0.0, "b")
        return qml.state()

    assert_close(qnode(circuit)(0.0).fidelity(qnode(circuit)(0.5)), np.exp(-0.25))


def test_a_huge_gate_angle_warns():
    def circuit():
        qml.X("q")
        hlcog.FockState(1, "m")
        hlcog.JaynesCummings(62831853071795.88, 0.0, ["q", "m"])
        return qml.expval(qml.Z("q"))

    with pytest.warns(hlcog.PrecisionWarning):
        qnode(circuit)()


def test_a_gradient_through_a_long_non_gaussian_phase():
    def circuit(size):
        hlcog.CoherentState(size, 0.0, "m")
        qml.evolve(1e5 * N("m") + kerr(0.3), 1.0)
        return qml.expval(N("m"))

    assert_close(qml.grad(qnode(circuit))(qml.numpy.array(1.0)), 2)


def test_torch_forward_mode_through_evolutions_and_pulses():
    torch = pytest.importorskip("torch")

    def pushed(t):
        qml.evolve(0.5 * X("m"), t)
        return qml.expval(N("m"))

    def damped(t):
        hlcog.CoherentState(1.0, 0.0, "m")
        hlcog.Lindblad(kerr(0.1), [A("m")], t)
        return qml.expval(N("m"))

    def turned(kappa):
        hlcog.CoherentState(1.0, 0.0, "m")
        hlcog.Kerr(kappa, "m")
        hlcog.Displacement(0.1, 0.0, "m")
        return qml.expval(N("m"))

    times, at = torch.tensor([0.4, 0.5], dtype=torch.float64), torch.tensor(0.1).double()
    assert_close(torch.func.vmap(qnode(pushed))(times).numpy(), times.numpy() ** 2 / 4)
    assert_close(torch.func.jacfwd(qnode(damped))(at).item(), -np.exp(-at.item()))
    twice = np.exp(2j * at.item())
    slope = 0.2 * (1j * (1 + 2 * twice) * np.exp(1j * at.item() + twice - 1)).real
    assert_close(torch.func.jacfwd(qnode(turned))(at).item(), slope)


def test_an_operator_inside_a_trotter_product_is_no_step():
    def circuit():
        flip = qml.pauli_decompose(np.array([[0, 1.0], [1, 0]]))
        qml.TrotterProduct(flip @ qml.Z(1) + qml.Z(1), 0.3, check_hermitian=False)
        return qml.expval(qml.Z(0))

    assert_close(qnode(circuit)(), np.cos(0.6))
