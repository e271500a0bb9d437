"""Operators that are left on a tape, and arrays as other libraries hand them over."""

import numpy as np
import pennylane as qml
import pytest
from circuits import N, X
from helpers import assert_close, qnode, run
from pennylane.exceptions import DeviceError, GeneratorUndefinedError

import pennylane_hlcog as hlcog

A, C = hlcog.AnnihilationOp, hlcog.CreationOp


@pytest.mark.parametrize(
    "step",
    [
        lambda: A("m"),
        lambda: C("m"),
        lambda: qml.adjoint(A("m")),
        lambda: hlcog.FockStateProjector([1], "m"),
        lambda: qml.cond(qml.measure("q") == 0, A)("m"),
    ],
)
@pytest.mark.parametrize(
    "method, shots", [("best", None), ("parameter-shift", None), ("best", 4000)]
)
def test_an_unused_ladder_operator_or_projector_warns(step, method, shots):
    def circuit(a):
        hlcog.CoherentState(a, 0.0, "m")
        step()
        return qml.expval(X("m"))

    with pytest.warns(UserWarning, match="never used"):
        slope = qml.grad(qnode(circuit, diff_method=method, shots=shots, seed=0))(
            qml.numpy.array(1.0)
        )
    assert_close(slope, 2.0, 0.1 if shots else 1e-10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["best", "finite-diff"])
def test_sums_of_pauli_decompositions_leave_nothing_behind(method):
    def circuit(t):
        a, lower = A("m"), np.array([[0, 1], [0, 0]])
        down, up = (qml.pauli_decompose(M, check_hermitian=False) for M in (lower, lower.T))
        qml.X(0)
        flip = 1.0 * qml.pauli_decompose(lower + lower.T) * 2.0
        qml.evolve(0.5 * (down @ qml.adjoint(a) + up @ a), t)
        return qml.expval(C("m") @ a), qml.expval(flip @ N("m"))

    assert_close(run(circuit, 0.6, diff_method=method), (np.sin(0.3) ** 2, 0.0))


def test_an_unused_helper_is_named_as_such():
    with pytest.raises(ValueError, match="never used") as refusal:
        run(lambda: ((qml.X(0) + 1j * qml.Y(0)) / 2, qml.expval(qml.Z(0)))[1])
    assert "polar" not in str(refusal.value)
    with pytest.raises(DeviceError, match="never used"):
        run(lambda: (A("m") + C("m"), qml.expval(N("m")))[1])


@pytest.mark.filterwarnings("ignore:Operator Rotation does not define")
def test_a_metric_tensor_on_modes_names_the_remedy():
    circuit = qnode(lambda phi: (hlcog.Rotation(phi, "m"), qml.expval(N("m")))[1])
    with pytest.raises(GeneratorUndefinedError, match="quantum_fisher"):
        qml.metric_tensor(circuit)(qml.numpy.array(0.1))


def test_a_lindblad_in_a_noise_model():
    def circuit():
        hlcog.Displacement(2.0, 0.0, "m")
        return qml.expval(N("m"))

    for noise in (
        qml.noise.partial_wires(hlcog.Lindblad(N(0), [A(0)], 1.0)),
        qml.noise.partial_wires(hlcog.Lindblad, N(0), [A(0)], 1.0),
    ):
        model = qml.NoiseModel({qml.noise.op_eq(hlcog.Displacement): noise})
        assert_close(qml.add_noise(qnode(circuit), model)(), 4 / np.e)
    assert "AnnihilationOp" in repr(hlcog.Lindblad(None, [A(0)], 1.0))


def test_qutip_kets_and_their_columns():
    qutip = pytest.importorskip("qutip")
    ket = qutip.coherent(16, 0.5)
    for state in (ket, ket.full()):
        photons = run(lambda: (hlcog.FockStateVector(state, "a"), qml.expval(N("a")))[1])  # noqa: B023
        assert_close(photons, 0.25)
    for prepare in (hlcog.FockStateVector, hlcog.FockDensityMatrix):
        pair = ket & qutip.basis(3, 2)
        both = run(lambda: (prepare(pair, ["a", "b"]), qml.expval(N("a") @ N("b") ** 2))[1])  # noqa: B023
        assert_close(both, 1.0)
    with pytest.warns(UserWarning, match="ravel"):
        hlcog.FockStateVector(ket.full(), ["a", "b"])


def kerr(kappa):
    hlcog.CoherentState(1.0, 0.0, "m")
    hlcog.Kerr(kappa, "m")
    return qml.expval(X("m"))


def kerr_mean(k):
    return 2 * np.exp(1j * k + np.expm1(2j * k))


def test_single_precision_and_vmap_in_torch():
    torch = pytest.importorskip("torch")
    photons = qnode(lambda v: (hlcog.FockStateVector(v / v.norm(), "m"), qml.expval(N("m")))[1])
    for seed in range(12):
        v = torch.randn(9, generator=torch.Generator().manual_seed(seed), requires_grad=True)
        (got,) = torch.autograd.grad(photons(v), v)
        (expected,) = torch.autograd.grad(v**2 @ torch.arange(9.0) / (v @ v), v)
        assert_close(got.numpy(), expected.numpy(), 1e-5)
    k, circuit, func = np.array([0.1, 0.2]), qnode(kerr), torch.func
    slopes = (kerr_mean(k) * (1j + 2j * np.exp(2j * k))).real
    assert_close(func.vmap(circuit)(torch.tensor(k)).numpy(), kerr_mean(k).real)
    assert_close(func.vmap(func.grad(circuit))(torch.tensor(k)).numpy(), slopes)
    assert_close(func.grad(lambda x: func.vmap(circuit)(x).sum())(torch.tensor(k)).numpy(), slopes)
    with pytest.raises(ValueError, match="Broadcast over them"):
        func.vmap(qnode(lambda a: (hlcog.Displacement(a, 0.0, 0), qml.state())[1]))(torch.tensor(k))


def test_jax_vmap_compiles_nothing_after_its_first_call(caplog):
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    k, mapped = jax.numpy.array([0.1, 0.2]), jax.vmap(qnode(kerr))
    mapped(k)
    with jax.log_compiles():
        assert_close(np.asarray(mapped(k)), kerr_mean(np.asarray(k)).real)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


def test_an_operator_inside_a_trotter_product_is_no_step():
    def circuit():
        flip = qml.pauli_decompose(np.array([[0, 1.0], [1, 0]]))
        qml.TrotterProduct(flip @ qml.Z(1) + qml.Z(1), 0.3, check_hermitian=False)
        return qml.expval(qml.Z(0))

    assert_close(qnode(circuit)(), np.cos(0.6))
