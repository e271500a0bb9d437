"""PennyLane's modifiers, templates, transforms and tools."""

import copy
import pickle
import subprocess
import sys

import fock
import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
import pytest
import scipy.sparse
from helpers import (
    CONTROLLED,
    GAUSSIAN,
    NOISE,
    assert_close,
    assert_matches_fock,
    differences,
    qnode,
    run,
)
from pennylane.exceptions import DeviceError
from scipy.linalg import expm

import pennylane_hlcog as hlcog
from pennylane_hlcog.ops.plumbing.fingerprint import fingerprint

X, P, N = hlcog.QuadX, hlcog.QuadP, hlcog.NumberOperator
needs_stock = pytest.mark.skipif(not hasattr(qml, "Displacement"), reason="no CV classes")
OWN = {
    kind: row for kind, row in {**GAUSSIAN, **CONTROLLED, **NOISE}.items() if row[2] and row[0]
} | {
    hlcog.ThermalLossChannel: ([(0.4, 0.9), (0.1, 0.5)], 0, 1),
    hlcog.DisplacedSqueezedState: ([(0.1, 0.5)] * 4, 0, 1),
    hlcog.SqueezedState: ([(0.1, 0.5)] * 2, 0, 1),
    hlcog.CatState: ([(0.5, 1)] * 3, 0, 1),
    hlcog.GKPState: ([(0.3, 0.9)] * 3, 0, 1),
}


def prepare():
    qml.RY(1.1, "q")
    hlcog.ConditionalDisplacement(0.4, 0.3, wires=["q", "a"])
    hlcog.Displacement(0.3, 1.0, wires="b")
    qml.RX(0.7, "q")


def observe():
    return qml.expval(qml.Y("q") @ X("a")), qml.expval(qml.X("q")), qml.var(P("b") + N("a"))


def around(gates):
    return lambda *args: (prepare(), gates(*args), observe())[2]


@pytest.mark.parametrize("kind", OWN)
def test_broadcasting_over_each_parameter(kind):
    ranges, qubits, modes = OWN[kind]
    wires, middle = ["q"][:qubits] + ["a", "b"][:modes], [0.3 * a + 0.7 * b for a, b in ranges]
    for gate in {kind, getattr(qml, kind.__name__, kind)}:
        node = qnode(around(lambda params, gate=gate: gate(*params, wires=wires)))
        for slot, limits in enumerate(ranges):
            values = np.linspace(*limits, 2)
            cases = [[*middle[:slot], x, *middle[slot + 1 :]] for x in (values, *values)]
            assert_close(np.array(node(cases[0])), np.array([node(x) for x in cases[1:]]).T)


def test_broadcasting_with_shots_observables_and_outcomes():
    def circuit(a):
        hlcog.TwoModeSqueezing(1.0, 0.0, wires=[0, 1])
        hlcog.measure_homodyne(1, postselect=a)
        return qml.expval(hlcog.QuadOperator(a / 10, wires=0))

    a = np.array([1.0, 5.0, -3.0])
    expected = a * np.tanh(2) * np.cos(a / 10)
    assert_close(run(circuit, a), expected)
    assert abs(run(circuit, a, shots=4000, seed=0) - expected).max() < 0.08
    counts = run(lambda: (qml.RX(np.array([0, np.pi]), 0), qml.counts())[1], shots=3)
    assert list(counts) == [{"0": 3}, {"1": 3}]


@pytest.mark.parametrize(
    "generator",
    [
        lambda q: qml.Z(q) @ X("a"),
        lambda q: qml.X(q) @ (N("a") * 9.0 + X("a") @ P("b") + 0.5 * P("a") + qml.I("a")),
        lambda q: qml.Y(q) @ (X("a") @ P("a") + P("a") @ X("a")) * 0.2 + 20.0 * N("b"),
        lambda q: qml.Z(q) @ (X("a") @ X("a") + 1.2 * P("a") @ P("a")) * 7.0,
    ],
)
def test_exact_evolution_with_its_phase(generator):
    def gates():
        qml.evolve(generator("q"), 0.3)
        qml.ctrl(qml.exp(generator("r"), 0.1j), "q")

    assert_matches_fock(around(gates), ["q", "r"], ["a", "b"], 30, 1e-7)


@pytest.mark.parametrize(
    ("modified", "plain"),
    [
        (
            lambda: qml.pow(hlcog.Squeezing(0.4, 0.3, "a"), 0.5),
            lambda: hlcog.Squeezing(0.2, 0.3, "a"),
        ),
        (
            lambda: qml.pow(hlcog.ControlledRotation(0.1, 0.2, ["q", "a"]), -3),
            lambda: hlcog.ControlledRotation(-0.3, -0.6, ["q", "a"]),
        ),
        (
            lambda: qml.prod(hlcog.Rotation(0.5, "a"), qml.S("q"), hlcog.Displacement(0.2, 0, "a")),
            lambda: (hlcog.Displacement(0.2, 0, "a"), qml.S("q"), hlcog.Rotation(0.5, "a")),
        ),
        (
            lambda: qml.Select([hlcog.Rotation(0.5, "a"), hlcog.Rotation(-0.2, "a")], ["q"]),
            lambda: hlcog.ControlledRotation(0.5, -0.2, ["q", "a"]),
        ),
    ],
)
def test_modifiers(modified, plain):
    assert_close(run(around(modified)), fock.results(around(plain), ["q"], ["a", "b"], 24), 1e-9)


def test_jaynes_cummings_by_trotter_product():
    def circuit(steps):
        qml.X("q")
        coupling = 0.25 * (qml.X("q") @ X("m")) + 0.25 * (qml.Y("q") @ P("m"))
        qml.TrotterProduct(coupling, time=1.0, n=steps, order=2)
        return qml.probs("q")

    rabi = np.array([np.sin(0.5) ** 2, np.cos(0.5) ** 2])
    coarse, fine = (abs(run(circuit, steps) - rabi).max() for steps in (3, 6))
    assert fine < 1e-3
    assert coarse / fine == pytest.approx(4, rel=0.05)


@needs_stock
def test_cv_templates():
    theta, phi, varphi = [0.4], [0.2], [0.1, -0.3]

    def circuit():
        qml.DisplacementEmbedding([0.3, 0.5], wires=[0, 1])
        qml.SqueezingEmbedding([0.1, 0.2], wires=[0, 1])
        qml.Interferometer(theta, phi, varphi, wires=[0, 1])
        return qml.expval(qml.NumberOperator(1))

    assert_close(run(circuit), qml.QNode(circuit, qml.device("default.gaussian", wires=2))())


@needs_stock
def test_neural_net_layers_train_with_their_kerr_gates():
    shapes = qml.CVNeuralNetLayers.shape(2, 2)
    edges = np.cumsum([0, *map(np.prod, shapes)])

    def circuit(x):
        weights = [x[a:b].reshape(s) for a, b, s in zip(edges, edges[1:], shapes, strict=False)]
        qml.CVNeuralNetLayers(*weights, wires=[0, 1])
        return qml.expval(X(0))

    def expected(x):
        tape = qml.tape.make_qscript(circuit)(x)
        (tape,), _ = qml.transforms.decompose(tape, gate_set=set(fock.EXPONENTS))
        state = fock.branches(tape.operations, [], [0, 1], 24)[0][1]
        return state.expval(X(0)).real

    x, node = qml.numpy.array(np.random.default_rng(0).normal(0, 0.08, edges[-1])), qnode(circuit)
    slope = differences(lambda t: expected(x.numpy() * (1 + t[0])), np.zeros(1))[0]
    assert_close((node(x), qml.grad(node)(x) @ x), (expected(x.numpy()), slope), 1e-8)
    for _ in range(12):
        x = qml.GradientDescentOptimizer(0.03).step(lambda x: (node(x) - 1) ** 2, x)
    assert abs(node(x) - 1) < 1e-2


def test_add_noise():
    after_cd = qml.noise.op_eq(hlcog.ConditionalDisplacement)
    model = qml.NoiseModel({after_cd: lambda op, **_: hlcog.LossChannel(0.5, op.wires[1])})
    node = qnode(lambda: (prepare(), qml.expval(N("a")))[1])
    assert_close(qml.add_noise(node, model)(), 0.08)


def drawn():
    qml.Hadamard("q")
    hlcog.ConditionalDisplacement(1.0, 0.5, wires=["q", "m"])
    hlcog.ControlledGaussian({"1": hlcog.Rotation(0.2, "m")}, "q")
    m = hlcog.measure_homodyne("m")
    hlcog.feedforward(m, 0.5, 0.0, wires="n")
    qml.cond(m > 0, qml.X)("q")
    return qml.expval(qml.Z("q") @ X("n")), hlcog.fock_probs("n", 2), qml.sample(m)


def test_drawing_specs_and_tracking():
    node = qnode(drawn, shots=5)
    qubit, mode = qml.draw(node, wire_order=["q", "m"], max_length=200)().splitlines()[:2]
    assert "╭D±(1.00,0.50)" in qubit
    assert "D±(1.00,0.50)" in mode
    assert "┤↗x├" in mode
    figure, ax = qml.draw_mpl(node)()
    # From 0.46, draw_mpl gives dots to PennyLane's own controlled gates alone.
    dots = sum(isinstance(patch, plt.Circle) for patch in ax.patches)
    assert dots >= 2 or not qml.__version__.startswith("0.45")
    assert "D±" in [text.get_text() for text in ax.texts]
    plt.close(figure)
    resources = qml.specs(node)().resources
    # 0.46 renames the field.
    counts = resources.gate_types if hasattr(resources, "gate_types") else resources.counts
    assert counts["ConditionalDisplacement"] == 1
    with qml.Tracker(node.device) as tracker:
        node()
        qml.QNode(around(lambda: None), node.device, shots=2)()
    assert tracker.totals["simulations"] == 2


def test_map_wires():
    names = {"q": 0, "m": "n", "n": "m"}
    plain, mapped = (
        qnode(drawn, shots=50, seed=1),
        qml.map_wires(qnode(drawn, shots=50, seed=1), names),
    )
    assert_close(mapped(), plain())


def examples():
    yield from (
        kind(*[b for _, b in ranges], wires=range(q + m)) for kind, (ranges, q, m) in OWN.items()
    )
    inner = {"01": [hlcog.Rotation(0.1, "m"), hlcog.Beamsplitter(0.2, 0.3, ["m", "e"])]}
    m = hlcog.measure_homodyne(0, 0.3)
    yield from (
        hlcog.InterferometerUnitary(expm(1j * np.ones((2, 2))), wires=[0, 1]),
        hlcog.GaussianUnitary(np.diag([2, 0.5]), wires=0),
        hlcog.GaussianChannel(np.eye(2), np.eye(2), wires=0),
        hlcog.GaussianState(np.eye(2), np.ones(2), wires=0),
        hlcog.ControlledGaussian(inner, [0, 1]),
        hlcog.ControlledGaussianChannel(inner, [0, 1], "e", [hlcog.ThermalState(0.5, "e")]),
        hlcog.Discard(wires=0),
        hlcog.FockState(2, wires=0),
        hlcog.FockStateVector(np.array([0.6, 0.8]), wires=0),
        hlcog.FockDensityMatrix(np.eye(2) / 2, wires=0),
        hlcog.HybridStatePrep(run(lambda: (prepare(), qml.state())[1])),
        hlcog.feedforward(m, 0.5, 0.1, wires=1),
        *m.measurements,
        *hlcog.measure_fock(0, postselect=1).measurements,
        *(X(0), P(0), N(0), hlcog.QuadOperator(0.1, 0), hlcog.TensorN(wires=[0, 1])),
        *(hlcog.PolyXP(np.eye(3), 0), hlcog.FockStateProjector(np.array([1]), 0), hlcog.Parity(0)),
    )


@pytest.mark.parametrize("op", list(examples()), ids=lambda op: op.name)
def test_operators_are_valid_and_pickle(op):
    # PennyLane would test hybridlane's decompositions on any class that shares a name, and
    # it tests derivatives on default.qubit.
    foreign = "hybridlane" in sys.modules
    qml.ops.functions.assert_valid(
        op, skip_capture=True, skip_differentiation=True, skip_new_decomp=foreign
    )
    assert hash(pickle.loads(pickle.dumps(op))) == hash(copy.deepcopy(op)) == hash(op)


def test_a_device_pickles():
    device = pickle.loads(pickle.dumps(qml.device("hlcog.hybrid", hbar=3, seed=1)))
    assert_close(qml.QNode(lambda: qml.var(X(0)), device)(), 1.5)


@pytest.mark.parametrize("method", ["backprop", "parameter-shift", None])
@pytest.mark.parametrize("library", [hlcog, pytest.param(qml, marks=needs_stock)])
def test_the_cache_tells_circuits_apart(library, method):
    def circuit(variance, angle, bit):
        V = np.eye(40)
        V[15, 15] = variance
        library.GaussianState(V, np.zeros(40), wires=range(20))
        qml.Hadamard("q")
        qml.ctrl(qml.RZ(angle, "r"), "q")
        qml.cond(qml.measure("s") == bit, qml.X)("t")
        return qml.var(library.QuadX(15)), qml.expval(qml.X("q")), qml.expval(qml.Z("t"))

    node = qml.QNode(circuit, qml.device("hlcog.hybrid"), diff_method=method, cache={})
    assert_close(node(2.0, 0.0, 1), (2.0, 1.0, 1.0))
    assert_close(node(2.0 + 1e-9, 2 * np.pi, 0), (2.0 + 1e-9, -1.0, -1.0), 1e-12)
    assert hash(hlcog.Rotation(np.array(1.0), 0)) != hash(hlcog.Rotation(np.array(1 + 1e-12), 0))


class Tilt(qml.operation.Operation):
    """A user's gate that keeps its angle outside `data` and `hyperparameters`."""

    def __init__(self, angle, wires):
        self.angle = angle
        super().__init__(wires=wires)

    def matrix(self, wire_order=None):
        return qml.RY(self.angle, self.wires).matrix(wire_order)


FLIP = np.array([[0.0, 1.0], [1.0, 0.0]])
# Each leaves wire 2 alone for 0, and flips it for 1.
SWITCHES = {
    "ctrl": lambda k: qml.ctrl(qml.RX(np.pi, 2), 0, control_values=[1 - k]),
    "ctrl of X": lambda k: qml.ctrl(qml.X(2), [0, 1], control_values=[0, 1 - k]),
    "MultiControlledX": lambda k: qml.MultiControlledX([0, 1, 2], control_values=[1 - k, 0]),
    "ControlledQubitUnitary": lambda k: qml.ControlledQubitUnitary(
        FLIP, [0, 2], control_values=[1 - k]
    ),
    "nested": lambda k: qml.adjoint(qml.ctrl(qml.RY(np.pi, 2), 0, control_values=[1 - k])),
    "in a product": lambda k: qml.Z(1) @ qml.ctrl(qml.Y(2), 0, control_values=[1 - k]),
    "power": lambda k: qml.pow(qml.SX(2), 4 - 2 * k),
    "Pauli word": lambda k: qml.PauliRot(np.pi, "ZX"[k], 2),
    "BasisState": lambda k: qml.BasisState(np.array([k]), 2),
    "attribute": lambda k: Tilt(k * np.pi, 2),
}


@pytest.mark.parametrize("method", ["backprop", "parameter-shift"])
@pytest.mark.parametrize("name", SWITCHES)
def test_the_cache_sees_every_argument_of_a_gate(name, method):
    def circuit(k):
        SWITCHES[name](k)
        return qml.expval(qml.Z(2))

    cache = {}
    node = qml.QNode(circuit, qml.device("hlcog.hybrid"), diff_method=method, cache=cache)
    assert_close([node(k) for k in (0, 1, 0, 1)], [1, -1, 1, -1])
    assert len(cache) == 2


@pytest.mark.parametrize(
    "make",
    [
        *SWITCHES.values(),
        lambda k: qml.ctrl(qml.RX(0.1, 2), [0, 1], work_wires=[3 + k]),
        lambda k: qml.MultiControlledX([0, 1, 2], work_wires=[3 + k]),
        lambda k: qml.MultiControlledX(
            [0, 1, 2], work_wires=[3], work_wire_type=["zeroed", "borrowed"][k]
        ),
        lambda k: qml.TemporaryAND([0, 1, 2], control_values=(k, 1)),
        lambda k: qml.pow(qml.S(0), -1 - k),
        lambda k: qml.PCPhase(0.1, 1 + k, [0, 1]),
        lambda k: qml.SemiAdder(range(2 + k), range(2 + k, 5), [5, 6]),
    ],
)
def test_fingerprints_are_equal_just_for_equal_arguments(make):
    assert hash(fingerprint(make(0))) == hash(fingerprint(make(0))) != hash(fingerprint(make(1)))


def test_classical_shadows():
    def circuit():
        qml.RY(1.0, 0)
        hlcog.ConditionalDisplacement(0.4, 0.0, wires=[0, "m"])
        return qml.classical_shadow(wires=[0], seed=1), qml.shadow_expval(qml.X(0), seed=2)

    (bits, recipes), mean = run(circuit, shots=4000, seed=0)
    estimates = mean, qml.ClassicalShadow(bits, recipes).expval(qml.X(0))
    assert abs(np.array(estimates) - np.sin(1.0) * np.exp(-0.32)).max() < 0.11


WITHOUT_CV_CLASSES = """
import sys
import pennylane as qml
for name in getattr(getattr(qml.ops, "cv", None), "__all__", []):
    for module in (qml, qml.ops):
        delattr(module, name)
for name in ("CV", "CVOperation", "CVObservable"):
    vars(qml.operation).pop(name, None)
import pennylane_hlcog as hlcog

def circuit(a):
    hlcog.Displacement(a, 0.0, wires=0)
    return qml.expval(hlcog.NumberOperator(0))

for method in ("backprop", "parameter-shift"):
    node = qml.QNode(circuit, qml.device("hlcog.hybrid"), diff_method=method)
    print(round(qml.grad(node)(qml.numpy.array(1.5)).item(), 9))
print(hasattr(qml, "Displacement"), "hybridlane" in sys.modules)
"""


def test_without_pennylanes_cv_classes_or_hybridlane():
    output = subprocess.check_output([sys.executable, "-c", WITHOUT_CV_CLASSES], text=True)
    assert output.split() == ["3.0", "3.0", "False", "False"]


class Coherence(qml.measurements.StateMeasurement):
    def process_state(self, state, wire_order):
        return abs(state[0] * state[1])


class MixedCoherence(Coherence):
    def process_density_matrix(self, density_matrix, wire_order):
        return abs(density_matrix[0, 1])


def test_a_custom_state_measurement_sees_the_modes_traced_out():
    def circuit(measurement):
        qml.Hadamard("q")
        hlcog.ConditionalDisplacement(0.4, 0.0, wires=["q", "m"])
        return measurement(wires=qml.wires.Wires("q"))

    coherence = 0.5 * np.exp(-2 * 0.4**2)
    assert_close(qnode(circuit)(MixedCoherence), coherence)
    assert_close(qnode(circuit)(qml.measurements.StateMP), [[0.5, coherence], [coherence, 0.5]])
    with pytest.raises(qml.exceptions.DeviceError, match="process_density_matrix"):
        qnode(circuit)(Coherence)


@pytest.mark.parametrize("method", ["backprop", "parameter-shift", "adjoint"])
def test_a_fractional_power_of_a_qubit_gate_is_trainable(method):
    def circuit(x):
        qml.pow(qml.RX(x[0], 0), x[1])
        return qml.expval(qml.Z(0))

    node = qml.QNode(circuit, qml.device("hlcog.hybrid"), diff_method=method)
    assert_close(qml.grad(node)(qml.numpy.array([0.8, 0.5])), -np.sin(0.4) * np.array([0.5, 0.8]))


@pytest.mark.parametrize("reset", [False, True])
def test_outcomes_can_be_returned_after_defer_measurements(reset):
    def circuit():
        qml.RX(0.7, 0)
        outcome = qml.measure(0, reset=reset)
        qml.cond(outcome, hlcog.Displacement)(2.0, 0.0, wires=5)
        return qml.expval(outcome), qml.expval(hlcog.NumberOperator(5))

    assert_close(qml.defer_measurements(qnode(circuit))(), np.sin(0.35) ** 2 * np.array([1, 4]))


def test_a_condition_on_broadcast_postselections():
    def circuit(x):
        qml.cond(hlcog.measure_homodyne("m", postselect=x) > 0, qml.X)(0)
        return qml.expval(qml.Z(0))

    assert_close(qnode(circuit)(np.array([0.5, 1.0])), [-1, -1])
    assert_close(qnode(circuit)(np.array([-0.5, 1.0])), [1, -1])


@pytest.mark.parametrize("direction", ["left", "right"])
@pytest.mark.parametrize("owner", [hlcog, qml] if hasattr(qml, "Displacement") else [hlcog])
def test_compiling_moves_nothing_past_a_gate_on_modes(owner, direction):
    def circuit():
        qml.Hadamard("q")
        owner.CoherentState(1.0, 0.0, wires="m")
        hlcog.ControlledRotation(1.0, 0.0, wires=["q", "m"])
        owner.Displacement(0.4, 0.3, wires="m")
        qml.ctrl(hlcog.Rotation(0.5, wires="m"), "q")
        owner.Squeezing(0.2, 0.0, wires="m")
        qml.RZ(0.7, "q")
        hlcog.EchoedConditionalDisplacement(0.3, 0.1, wires=["q", "m"])
        qml.RZ(0.2, "q")
        return qml.expval(qml.X("q") @ hlcog.QuadP("m"))

    (expected,) = fock.results(circuit, ["q"], ["m"], 50)
    assert_close(qml.transforms.commute_controlled(qnode(circuit), direction)(), expected.real)
    assert_close(qml.compile(qnode(circuit))(), expected.real)


@pytest.mark.parametrize("method", ["backprop", "parameter-shift", "adjoint"])
def test_a_hamiltonian_whose_terms_have_parameters(method):
    def circuit(x):
        hlcog.Displacement(1.0, 0.0, wires=0)
        terms = [
            hlcog.PolyXP(np.diag([0, 1.0, 1.0]), wires=0),
            hlcog.QuadOperator(x[0], wires=0),
            hlcog.FockStateProjector([1], wires=0),
            qml.Hermitian(np.diag([1.0, 2.0]), "q"),
        ]
        return qml.expval(qml.Hamiltonian([1.0, x[1], 1.0, 1.0], terms))

    node, x = qnode(circuit, diff_method=method), qml.numpy.array([1.0, 0.5])
    assert_close(node(x), 6 + np.cos(1) + np.exp(-1) + 1)
    assert_close(qml.grad(node)(x), np.array([-np.sin(1), 2 * np.cos(1)]))


def test_noise_models_can_name_our_channels():
    def circuit():
        hlcog.Displacement(2.0, 0.0, wires=0)
        return qml.expval(hlcog.NumberOperator(0))

    loss = qml.noise.partial_wires(hlcog.ThermalLossChannel, 0.8, nbar=1.0)
    model = qml.NoiseModel({qml.noise.op_eq(hlcog.Displacement): loss})
    assert_close(qml.add_noise(qnode(circuit), model)(), 0.8 * 4 + 0.2)


def test_sparse_unitaries_and_allocated_wires():
    def circuit():
        qml.QubitUnitary(scipy.sparse.csr_matrix([[0, 1], [1, 0]]), 0)
        with qml.allocate(1, state="zero") as spare:
            qml.CNOT([0, spare[0]])
            hlcog.ConditionalDisplacement(1.0, 0.0, wires=[spare[0], "m"])
        return qml.expval(hlcog.QuadX("m"))

    assert_close(qnode(circuit)(), -2.0)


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


def test_measurements_with_different_options_differ():
    for make in (
        lambda n: hlcog.fock_probs(0, n),
        lambda n: hlcog.effective_squeezing(0, n),
        lambda n: hlcog.wigner(0, np.arange(n), [0.0]),
    ):
        assert qml.equal(make(3), make(3))
        assert not qml.equal(make(3), make(5))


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
