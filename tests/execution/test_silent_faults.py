"""Results that are easy to get wrong without a sign, each against a closed form."""

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, qnode, run
from pennylane.exceptions import DeviceError

import pennylane_hlcog as hlcog

X, P, N = hlcog.QuadX, hlcog.QuadP, hlcog.NumberOperator
pytestmark = pytest.mark.filterwarnings("ignore::pennylane_hlcog.FiniteDifferenceWarning")
OUTCOMES = np.array([[0.1, 0.2], [0.3, 0.4]])


@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}, {"diff_method": "parameter-shift"}])
def test_broadcast_outcomes_keep_their_axes(options):
    def circuit():
        r = hlcog.measure_generaldyne(np.eye(2), 0, postselect=OUTCOMES)
        qml.RY(np.pi / 3, "q")
        bit = qml.measure("q")
        hlcog.feedforward(r[0], 1.0, 0.0, 1)
        hlcog.feedforward(r[1] * bit, 1.0, 0.0, 2)
        hlcog.feedforward(r[1] + hlcog.measure_homodyne(4), 1.0, 0.0, 3)
        qml.cond(r[0] > 0.2, qml.X)("flag")
        means = map(qml.expval, (X(1), X(2), X(3), r, r[0] * bit, qml.Z("flag")))
        return *means, hlcog.fock_probs(0, 1)

    first, second = OUTCOMES.T
    expected = 2 * first, second / 2, 2 * second, OUTCOMES, first / 4, np.array([1, -1])
    assert_close(run(circuit, **options), (*expected, np.ones((2, 1))))


def test_a_vector_outcome_is_no_batch():
    def circuit(pushes):
        hlcog.Displacement(np.array([1.0, 2.0]), 0.0, 1)
        r = hlcog.measure_generaldyne(np.eye(2), 0, postselect=OUTCOMES[0])
        if pushes:
            hlcog.feedforward(r, 1.0, 0.0, 1)
        return qml.expval(r)

    assert_close(run(circuit, False), OUTCOMES[[0, 0]])
    with pytest.raises(ValueError, match="one finite real number"):
        run(circuit, True)


def test_gradients_through_broadcast_outcomes():
    def circuit(wanted):
        hlcog.feedforward(hlcog.measure_homodyne(0, postselect=wanted) ** 2, 1.0, 0.0, 1)
        return qml.expval(X(1))

    wanted = qml.numpy.array([0.1, 0.3])
    assert_close(qml.jacobian(qnode(circuit))(wanted), np.diag([0.4, 1.2]))


@pytest.mark.parametrize(
    "push",
    [
        lambda H: qml.evolve(H, 0.5),
        lambda H: qml.exp(H, -0.5j),
        lambda H: qml.evolve(H + 0.0 * N("m"), 0.5),
        lambda H: qml.adjoint(qml.evolve(2 * H, -0.25)),
    ],
)
@pytest.mark.parametrize("direction", ["left", "right"])
def test_compiling_keeps_gates_on_their_side_of_an_evolution(push, direction):
    def circuit():
        qml.X(0), qml.H(1)
        qml.ctrl(push(qml.Z(1) @ P("m")), 0)
        qml.H(1)
        return qml.expval(qml.X(1) @ X("m"))

    assert_close(qml.compile(qnode(circuit))(), 1.0)
    assert_close(qml.transforms.commute_controlled(qnode(circuit), direction=direction)(), 1.0)


@pytest.mark.parametrize("shots", [None, 20_000])
def test_probabilities_of_a_comparison(shots):
    def circuit():
        hlcog.ThermalState(3.0, 0), qml.RY(np.pi / 3, "q")
        click, bit = hlcog.measure_threshold(0), qml.measure("q")
        return [qml.probs(op=m) for m in (click == 0, ~click, click > 2, bit == 0, 2 * bit - 1)]

    expected = np.array([[3, 1], [3, 1], [4, 0], [1, 3], [3, 1]]) / 4
    assert_close(np.array(run(circuit, shots=shots, seed=0)), expected, 0.015 if shots else 1e-10)


def test_probabilities_of_a_test_on_a_mode_need_shots():
    def circuit():
        hlcog.ThermalState(1.0, 0)
        return qml.probs(op=hlcog.measure_fock(0) == 1)

    assert_close(run(circuit, shots=20_000, seed=0), np.array([0.75, 0.25]), 0.015)
    with pytest.raises(DeviceError, match="without shots"):
        run(circuit)


def slope(function, x, library):
    if library == "autograd":
        return qml.grad(function)(qml.numpy.array(x))
    if library == "jax":
        jax = pytest.importorskip("jax")
        jax.config.update("jax_enable_x64", True)
        return jax.grad(function)(jax.numpy.array(x))
    torch = pytest.importorskip("torch")
    x = torch.tensor(x, dtype=torch.float64, requires_grad=True)
    return torch.autograd.grad(function(x), x)[0].numpy()


@pytest.mark.parametrize("method", ["backprop", "adjoint", "parameter-shift"])
@pytest.mark.parametrize("library", ["autograd", "jax", "torch"])
def test_an_observable_that_is_hermitian_at_one_point_alone(library, method):
    def circuit(a):
        return qml.expval(qml.s_prod(a[0], X(0) @ P(0)) + qml.s_prod(a[1], P(0) @ X(0)))

    node = qnode(circuit, diff_method=method)
    assert_close(slope(lambda a: qml.math.imag(node(a)), [1.0, 1.0], library), np.array([1, -1]))
    assert_close(slope(lambda a: qml.math.imag(node([a, 1.0])), 1.0, library), 1.0)


@pytest.mark.parametrize("library", ["autograd", "torch"])
def test_parameters_that_move_together_keep_an_observable_real(library):
    def circuit(a):
        return qml.expval(hlcog.Displacement(a, 0.0, 0) + hlcog.Displacement(-a, 0.0, 0))

    assert_close(slope(qnode(circuit), 0.5, library), -np.exp(-0.125))


def test_measurements_with_different_options_differ():
    for make in (
        lambda n: hlcog.fock_probs(0, n),
        lambda n: hlcog.effective_squeezing(0, n),
        lambda n: hlcog.wigner(0, np.arange(n), [0.0]),
    ):
        assert qml.equal(make(3), make(3))
        assert not qml.equal(make(3), make(5))


def scattered(tol, then, form="gaussian"):
    def circuit():
        for k in range(12):
            qml.RX(1.0, "q")
            hlcog.ConditionalDisplacement(0.3, k**2, ["q", "m"])
        return then()

    return run(circuit, tol=tol, form=form)


def test_an_unlikely_homodyne_after_compression_warns():
    def density(x):
        return lambda: (hlcog.measure_homodyne("m", postselect=x), qml.probs("q"))[1]

    with pytest.warns(hlcog.PrecisionWarning, match="measure_homodyne.*is unlikely"):
        scattered(1e-4, density(10.0))
    assert_close(scattered(1e-4, density(1.0)), scattered(0, density(1.0)), 1e-3)
    assert_close(scattered(1e-4, density(10.0), "auto"), scattered(0, density(10.0)), 1e-4)


def test_a_logarithm_of_a_compressed_mean_warns():
    def squeezing(r, *size):
        return lambda: (hlcog.Squeezing(r, 0.0, "m"), hlcog.effective_squeezing("m", *size))[1]

    with pytest.warns(hlcog.PrecisionWarning, match="logarithm"):
        scattered(1e-6, squeezing(1.5))
    assert_close(scattered(1e-6, squeezing(0.0, 1.5)), scattered(0, squeezing(0.0, 1.5)), 1e-4)


@pytest.mark.skipif(not hasattr(qml, "THadamard"), reason="PennyLane has no qutrits")
@pytest.mark.parametrize(
    "body",
    [
        lambda: qml.THadamard(0),
        lambda: qml.adjoint(qml.TRX(0.1, 0)),
        lambda: qml.pow(qml.TShift(0), 0.5),
        lambda: qml.TritFlip(0.1, 0.1, 0.1, 0),
        lambda: qml.QutritBasisState([2], 0),
        lambda: qml.expval(qml.GellMann(0, 3)),
    ],
)
def test_qutrit_operations_are_refused_by_name(body):
    def circuit():
        made = body()
        return made if isinstance(made, qml.measurements.MeasurementProcess) else qml.probs(0)

    with pytest.raises(DeviceError, match=r"^(T|Qutrit|GellMann).*acts on a qutrit"):
        run(circuit)


def refusal(gates, **options):
    with pytest.raises(hlcog.TermLimitError) as caught:
        run(
            lambda: (gates(), qml.expval(qml.sum(*map(N, range(6)))))[1], form="gaussian", **options
        )
    return str(caught.value)


def test_a_refusal_names_its_cause_and_only_remedies_that_apply():
    def layers():
        for k in range(8):
            qml.H("q"), hlcog.ConditionalDisplacement(1.0, k, ["q", 0])

    grids = refusal(lambda: [hlcog.GKPState(0.0, 0.0, 0.05, m) for m in range(6)])
    assert "prepared superposition" in grids
    assert not any(word in grids for word in ("controlled", "tol >", "ackprop"))
    deep = refusal(layers, max_terms=100)
    assert all(part in deep for part in ("128 Gaussian kets", "controlled", "tol > 0"))
    assert "ackprop" not in deep


def test_kets_that_outgrow_compression_are_refused_early():
    def spin_boson():
        for _ in range(40):
            qml.RX(0.25, "q")
            for mode in range(6):
                hlcog.ConditionalDisplacement(0.06, np.pi / 2, ["q", mode])
                hlcog.Rotation(0.15 * (1 + mode), mode)

    assert "independent Gaussian kets, which grow" in refusal(spin_boson, tol=1e-6)
