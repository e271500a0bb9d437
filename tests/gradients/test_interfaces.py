"""JAX and torch, by backpropagation and by shifts, against differences of plain runs."""

import numpy as np
import pennylane as qml
import pytest
from circuits import between_controlled_gates, postselected
from helpers import RandomCircuit, assert_close, differences, qnode

import pennylane_hlcog as hlcog

A, C, N, X = hlcog.AnnihilationOp, hlcog.CreationOp, hlcog.NumberOperator, hlcog.QuadX

pytestmark = pytest.mark.filterwarnings("ignore::pennylane_hlcog.FiniteDifferenceWarning")
METHODS = ["backprop", "parameter-shift"]
START = np.array([0.3, 0.5])
GATES = RandomCircuit(0, ["q"], ["a", "b"], 1, noisy=True)


@pytest.fixture
def jax():
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)
    return jax


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def detected(x):
    hlcog.CatState(x[0], 0.2, 1, wires="a")
    hlcog.FockState(1, wires="b")
    GATES(x)
    hlcog.measure_homodyne("b", x[1], postselect=0.3)
    return qml.expval(qml.X("q") @ hlcog.Displacement(0.3, x[2], "a")), hlcog.fock_probs(
        ["q", "a"], 2
    )


def cost_of(node):
    def cost(x):
        mean, probabilities = node(x)
        return qml.math.real(mean) + 2 * qml.math.imag(mean) + probabilities[1, 0] ** 2

    return cost


@pytest.fixture(scope="module")
def expected():
    return differences(cost_of(qnode(detected)), GATES.x)


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_jax_gradient(jax, method, jit, expected):
    gradient = jax.grad(cost_of(qnode(detected, diff_method=method)))
    assert_close((jax.jit(gradient) if jit else gradient)(jax.numpy.array(GATES.x)), expected, 1e-7)


@pytest.mark.parametrize("method", ["best", *METHODS, "adjoint"])
@pytest.mark.parametrize("kind", [float, np.float64, np.array])
def test_jax_takes_plain_numbers(jax, kind, method):
    def circuit(a, angle):
        qml.RY(angle, "q")
        hlcog.Displacement(a, 0.0, wires=0)
        return qml.expval(qml.Z("q") @ hlcog.NumberOperator(0))  # a² cos(angle)

    node, a, angle = qnode(circuit, diff_method=method), kind(0.5), kind(0.3)
    slopes = np.cos(0.3), -np.sin(0.3) / 4
    assert_close(jax.grad(node, (0, 1))(a, angle), slopes, 1e-8)
    assert_close(jax.grad(node)(a, 0), 1.0, 1e-8)
    assert_close(jax.jvp(node, (a, angle), (kind(1.0), kind(1.0)))[1], sum(slopes), 1e-8)
    if method != "adjoint":
        assert_close(jax.hessian(node.update(max_diff=2))(a, angle), 2 * np.cos(0.3), 1e-7)


def test_jax_takes_plain_numbers_as_coefficients_and_into_states(jax):
    mean = qnode(lambda c: qml.expval(qml.s_prod(c, qml.Z(0))))
    state = qnode(lambda a: (hlcog.Displacement(a, 0.0, wires=0), qml.state())[1])
    assert_close(jax.grad(mean)(0.5), 1.0)
    assert_close(jax.grad(lambda c: mean(c).real)(0.5 + 1j), 1.0)
    assert_close(jax.grad(lambda a: state(a).expval(hlcog.NumberOperator(0)))(0.5), 1.0)


@pytest.mark.parametrize("method", METHODS)
def test_torch_gradient(torch, method, expected):
    x = torch.tensor(GATES.x, requires_grad=True)
    cost_of(qnode(detected, diff_method=method))(x).backward()
    assert_close(x.grad.numpy(), expected, 1e-7)


@pytest.mark.parametrize("method", [*METHODS, None])
def test_jax_vmap(jax, method):
    node, points = qnode(postselected, diff_method=method), np.array([START, 2 * START, -START])
    assert_close(jax.jit(jax.vmap(node))(points), np.array([node(x) for x in points]))
    if method:
        slopes = np.array([differences(node, x) for x in points])
        assert_close(jax.jit(jax.vmap(jax.grad(node)))(points), slopes, 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_hessians(jax, torch, method):
    circuit = between_controlled_gates
    expected = differences(lambda y: differences(qnode(circuit), y, 1e-2), START, 1e-2)
    node = qml.QNode(circuit, qml.device("hlcog.hybrid"), diff_method=method, max_diff=2)
    assert_close(jax.hessian(node)(jax.numpy.array(START)), expected, 1e-7)
    assert_close(
        torch.autograd.functional.hessian(node, torch.tensor(START)).numpy(), expected, 1e-7
    )


def test_jax_traces_the_engine_for_large_results_and_states(jax):
    grid = np.linspace(-2, 2, 5)

    def cat(a):
        qml.Hadamard("q")
        hlcog.ConditionalDisplacement(a, 0.0, wires=["q", "m"])

    wigner = qnode(lambda a: (cat(a), hlcog.wigner("m", grid, grid))[1])
    state = qnode(lambda a: (cat(a), qml.state())[1])
    expected = differences(lambda x: wigner(x[0]), np.array([0.7]))[..., 0]
    assert_close(jax.jit(jax.jacfwd(wigner))(0.7), expected, 1e-8)
    assert_close(jax.jit(jax.grad(lambda a: state(a).expval(hlcog.NumberOperator("m"))))(0.7), 1.4)


def test_jax_matrices_and_complex_parameters(jax):
    @qnode
    def circuit(t):
        hlcog.FockStateVector(jax.numpy.array([jax.numpy.cos(t), 1j * jax.numpy.sin(t)]), wires=0)
        hlcog.GaussianUnitary(jax.numpy.diag(jax.numpy.array([1 / t, t])), wires=0)
        return qml.expval(hlcog.QuadP(0))

    assert_close(jax.jit(jax.grad(circuit))(0.4), np.sin(0.8) + 0.8 * np.cos(0.8))


def test_jax_with_shots_under_jit(jax):
    def circuit(a):
        hlcog.CoherentState(a, 0.0, wires=0)
        m = hlcog.measure_heterodyne(0)
        qml.Hadamard("q")
        qml.measure("q", postselect=0)
        return qml.sample(m), qml.expval(m.real), qml.probs()

    options = {"shots": 2000, "postselect_mode": "fill-shots"}
    node = qml.QNode(circuit, qml.device("hlcog.hybrid", seed=jax.random.key(0)), **options)
    samples, mean, probabilities = jax.jit(node)(5.0)
    assert_close((samples.real.mean(), probabilities), (mean, np.array([1.0, 0.0])))
    assert abs(mean - 5) < 0.07


def test_jax_refusals_and_single_precision(jax):
    node = qnode(lambda T: (hlcog.LossChannel(T, 0), qml.expval(hlcog.QuadX(0)))[1])
    with pytest.raises(ValueError, match="T must be between"):
        jax.grad(node)(1.5)
    with pytest.raises(Exception, match="T must be between"):
        jax.jit(node)(1.5).block_until_ready()
    jax.config.update("jax_enable_x64", False)  # JAX 0.7 has no jax.enable_x64
    try:
        with pytest.warns(hlcog.PrecisionWarning, match="single precision"):
            node(jax.numpy.array(0.5))
    finally:
        jax.config.update("jax_enable_x64", True)


def test_torch_layer(torch):
    @qnode
    def circuit(inputs, weights):
        hlcog.Displacement(inputs[..., 0], 0.0, wires=0)
        hlcog.Squeezing(weights, 0.0, wires=0)
        return qml.expval(hlcog.QuadX(0))

    torch.manual_seed(0)
    layer, inputs = qml.qnn.TorchLayer(circuit, {"weights": 1}), torch.rand(4, 1)
    layer.weights.data.zero_()
    optimiser = torch.optim.SGD(layer.parameters(), lr=0.5)
    for _ in range(80):
        optimiser.zero_grad()
        ((layer(inputs) - inputs[:, 0]) ** 2).mean().backward()
        optimiser.step()
    assert_close(layer.weights.item(), np.log(2), 1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("optimiser", [qml.GradientDescentOptimizer(0.2), qml.AdamOptimizer(0.05)])
def test_pennylanes_optimisers(optimiser, method):
    def circuit(a):
        hlcog.Displacement(a, 0.0, wires=0)
        return qml.expval(hlcog.NumberOperator(0) - 0.5 * hlcog.QuadX(0))

    node, a = qnode(circuit, diff_method=method), qml.numpy.array(0.0)
    for _ in range(150):
        a = optimiser.step(node, a)
    assert_close(float(a), 0.5, 1e-3)


@pytest.mark.parametrize("method", [*METHODS, "adjoint"])
def test_evolution_with_a_trainable_time_and_coefficient(jax, torch, method):
    def circuit(x):
        qml.evolve(qml.s_prod(x[0], hlcog.QuadP(0)) + qml.Z("q") @ hlcog.QuadP(0), x[1])
        qml.TrotterProduct(hlcog.QuadP(0) + qml.Z("q") @ hlcog.QuadX(0), time=x[0], n=2)
        return qml.expval(hlcog.QuadX(0))

    node, x = qnode(circuit, diff_method=method), torch.tensor(START, requires_grad=True)
    node(x).backward()
    expected = np.array([2 * START[1] - 2, 2 * START[0] + 2])
    assert_close((x.grad.numpy(), jax.jit(jax.grad(node))(START)), (expected, expected), 1e-8)


def two_pushes(size):
    """<n> is a constant plus 2 size². Three terms allow its merged kets, but not backprop."""
    for _ in range(2):
        qml.Hadamard("q")
        hlcog.ConditionalDisplacement(0.5, 0.0, wires=["q", "m"])
    hlcog.Displacement(2**0.5 * size, np.pi / 2, wires="m")
    return qml.expval(hlcog.NumberOperator("m"))


def test_a_jax_hessian_by_the_best_method_is_right_or_refused(jax):
    node = qnode(two_pushes, max_terms=3, form="gaussian")
    assert_close(jax.grad(jax.jit(node))(0.3), 1.2)
    assert_close(jax.hessian(node)(0.3), 4.0, 1e-7)
    with pytest.raises(qml.exceptions.DeviceError, match="max_diff=2"):
        jax.hessian(jax.jit(node))(0.3)


@pytest.mark.parametrize("method", ["best", "adjoint", "parameter-shift"])
def test_an_unannounced_torch_hessian_is_refused(torch, method):
    node = qnode(two_pushes, max_terms=3, form="gaussian", diff_method=method)
    size = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert_close(torch.autograd.grad(node(size), size, create_graph=True)[0].item(), 1.2, 1e-8)
    with pytest.raises(qml.exceptions.DeviceError, match="max_diff=2"):
        torch.autograd.functional.hessian(node, size)


def test_an_announced_torch_hessian(torch):
    node, size = (
        qnode(two_pushes, max_terms=3, form="gaussian"),
        torch.tensor(0.3, dtype=torch.float64),
    )
    assert_close(torch.autograd.functional.hessian(node.update(max_diff=2), size).item(), 4.0, 1e-7)


def controlled_evolutions(t):
    qml.Hadamard("q")
    qml.ctrl(qml.evolve(hlcog.QuadP("m"), t), "q")
    qml.ctrl(qml.evolve(0.5 * qml.X("r"), t), "q")
    return qml.expval(hlcog.QuadX("m") + qml.Z("r"))  # t + (1 + cos t)/2


@pytest.mark.parametrize("method", ["best", "parameter-shift"])
def test_controlled_evolutions(jax, torch, method):
    node, expected = qnode(controlled_evolutions, diff_method=method), 1 - np.sin(0.6) / 2
    t = torch.tensor(0.6, dtype=torch.float64, requires_grad=True)
    assert_close(jax.grad(node)(0.6), expected, 1e-8)
    assert_close(torch.autograd.grad(node(t), t)[0].item(), expected, 1e-8)


def test_jax_differentiates_a_matrix_that_autograd_cannot(jax):
    def circuit(angle):
        qml.Hadamard(0)
        qml.ControlledQubitUnitary(qml.RX.compute_matrix(angle), [0, 1])
        return qml.expval(qml.Z(1))

    assert_close(jax.grad(qnode(circuit))(0.4), -np.sin(0.4) / 2)


def test_torch_func(torch):
    node, size = qnode(two_pushes), torch.tensor(0.3, dtype=torch.float64)
    assert_close(torch.func.grad(node)(size).item(), 1.2)
    assert_close(torch.func.jvp(node, (size,), (torch.ones_like(size),))[1].item(), 1.2)


def kerr(strength):
    return strength * N("m") @ N("m")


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
