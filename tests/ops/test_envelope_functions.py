"""What a user's function reads, and the ways in which it may be written."""

import pickle
import threading
from dataclasses import dataclass
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
from dense import DOWN, P, X
from helpers import assert_close, qnode, run
from pennylane.exceptions import DeviceError
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import pennylane_hlcog as hlcog
from pennylane_hlcog.ops.plumbing import snapshot
from pennylane_hlcog.translation import envelopes

pnp = qml.numpy
pytestmark = pytest.mark.filterwarnings("error:.*(made in a loop|has changed since):UserWarning")
HEIGHT = 1.0


def flat(p, t):
    return HEIGHT


@dataclass
class Pulse:
    height: float

    def __call__(self, p, t):
        return self.value()

    def value(self):
        return self.height


def changeable(kind):
    """A constant envelope, and a function that sets its height."""
    height, table, array, pulse = 1.0, {"heights": [1.0]}, np.ones(2000), Pulse(1.0)
    options, module = SimpleNamespace(height=1.0), ModuleType("settings")
    curve, lock = CubicSpline([0, 9], [1.0, 1.0]), threading.Lock()
    module.height = 1.0

    def assign(value):
        nonlocal height
        global HEIGHT
        height = HEIGHT = table["heights"][0] = array[1000] = curve.c[-1] = value
        pulse.height = options.height = module.height = value

    return {
        "closure": lambda p, t: height,
        "global": flat,
        "nested": lambda p, t: sum(flat(p, t) for _ in range(1)),
        "dictionary": lambda p, t: table["heights"][0],
        "array": lambda p, t: array[1000],
        "default": lambda p, t, values=array: values[1000],
        "partial": partial(lambda values, p, t: values[1000], array),
        "object": pulse,
        "method": pulse.__call__,
        "namespace": lambda p, t: options.height,
        "module": lambda p, t: module.height,
        "scipy": lambda p, t: curve(t),
        "lock": lambda p, t: height + lock.locked(),
    }[kind], assign


KINDS = [
    *("closure", "global", "nested", "dictionary", "array", "default", "partial"),
    *("object", "method", "namespace", "module", "scipy", "lock"),
]


@pytest.mark.parametrize("kind", KINDS)
def test_each_operation_keeps_the_values_that_it_was_made_with(kind):
    envelope, assign = changeable(kind)

    def circuit():
        for mode, height in enumerate([0.1, 0.2, 0.3]):
            assign(height)
            hlcog.Schrodinger(0.5 * (envelope * P(mode)), 1.0, [None])
        assign(9.0)
        return [qml.expval(X(mode)) for mode in range(3)]

    assert_close(run(circuit), [0.1, 0.2, 0.3])


@pytest.mark.parametrize("kind", KINDS)
def test_a_cache_follows_what_an_envelope_reads(kind):
    (envelope, assign), cache = changeable(kind), {}

    @qml.qnode(qml.device("hlcog.hybrid"), cache=cache)
    def circuit():
        hlcog.Schrodinger(envelope * P("m"), 0.5, [None])
        return qml.expval(X("m"))

    for height in (-1.0, -2.0, -1.0):
        assign(height)
        assert_close(circuit(), height)
    assert len(cache) == (3 if kind == "lock" else 2)


def test_what_is_too_large_to_read_is_not_cached(monkeypatch):
    monkeypatch.setattr(snapshot, "MOST_OBJECTS", 1)
    envelope = changeable("dictionary")[0]
    first, second = (hlcog.Schrodinger(envelope * P("m"), 1.0, [None]) for _ in range(2))
    assert hash(first) != hash(second)


def test_lambdas_in_a_loop_with_gradients_and_pickles():
    def circuit(x):
        for k in (1, 2, 3):
            hlcog.Schrodinger((lambda p, t: p * t**k) * P("m"), 1.0, [x])  # noqa: B023
        return qml.expval(X("m"))

    assert_close(qml.grad(qnode(circuit))(pnp.array(0.3)), 2 * (1 / 2 + 1 / 3 + 1 / 4))
    cloudpickle = pytest.importorskip("cloudpickle")
    tape = pickle.loads(cloudpickle.dumps(qml.tape.make_qscript(circuit)(1.0)))
    assert_close(qml.execute([tape], qml.device("hlcog.hybrid"))[0], 2 * (1 / 2 + 1 / 3 + 1 / 4))


def test_feedforward_functions_in_a_loop():
    seen = []

    def circuit():
        qml.X("q")
        bit = qml.measure("q")
        for k in (1, 2, 3):
            hlcog.feedforward(bit, 0.5, 0.0, k, fn=lambda m: seen.append(k) or k * m)  # noqa: B023
        return [qml.expval(X(k)) for k in (1, 2, 3)]

    assert_close(run(circuit), [1, 2, 3])
    assert set(seen) == {1, 2, 3}


def test_a_change_that_cannot_be_undone_is_warned_of():
    class Settings:
        height = 1.0

    def circuit():
        hlcog.Schrodinger((lambda p, t: Settings.height) * P("m"), 1.0, [None])
        Settings.height = 2.0
        return qml.expval(X("m"))

    with pytest.warns(UserWarning, match="has changed since"):
        run(circuit)


LOST = [
    "H = add((lambda p, t: k * p) * P(k) for k in range(3)); use(H)",
    "H = add([(lambda p, t: k * p) * P(k) for k in range(3)]); use(2 * H)",
    "for H in [(lambda p, t: k * p) * P(0) for k in range(3)]: use(H)",
    "H = P(0)\nfor k in range(3):\n    w = 2 * k\n    H = H + (lambda p, t: w) * P(k)\nuse(H)",
    "H = P(0)\nfor j, k in enumerate([1, 2]):\n    H = H + (lambda p, t: k) * P(j)\n    use(H)",
    "H = P(0)\nfor k in (1, 2):\n    for j in (1, 2):\n"
    "        H += (lambda p, t: k) * P(j)\nuse(H)",
    "H, k = P(0), 0\nwhile k < 3:\n    k += 1\n"
    "    def f(p, t): return k\n    H += f * P(0)\nuse(H)",
    "H, d = P(0), {}\nfor k in (1, 2):\n    d['w'] = k\n"
    "    H += (lambda p, t: d['w']) * P(k)\nuse(H)",
    "def make(): return add((lambda p, t: k) * P(k) for k in range(3))\nuse(make())",
    "def f(p, t): return k\nH, k = P(0), 0\nfor k in (1, 2): H += f * P(k)\nuse(H)",
    "def make(): return lambda p, t: k\nH, k = P(0), 0\n"
    "for k in (1, 2): H += make() * P(k)\nuse(H)",
]
KEPT = [
    "def f(p, t): return k\nfor k in (1, 2): f(0, 0)\nuse(f * P(0) + f * P(1))",
    "def f(p, t): return k\nfor k in (1, 2): use(H := f * P(0) + f * P(1))\nuse(H)",
    "use(add((lambda p, t, k=k: k * p) * P(k) for k in range(3)))",
    "w = 2.0\nuse(add((lambda p, t: w * p) * P(k) for k in range(3)))",
    "def make(k): return lambda p, t: k\nuse(add(make(k) * P(k) for k in range(3)))",
    "for w in (1, 2): use(add((lambda p, t: w) * P(k) for k in range(3)))",
    "for H in ((lambda p, t: k * p) * P(0) for k in range(3)): use(H)",
    "for k in range(3):\n    H = (lambda p, t: k) * P(0)\n    use(H)\nuse(H)",
    "for k in range(3):\n    f = lambda p, t: k\n    use(f * P(0) + f * P(1))",
    "H, T = P(0), 4\nfor k in (1, 2):\n    w = T / 4\n    H += (lambda p, t: w) * P(k)\nuse(H)",
    "H, d = P(0), {}\nfor k in (1, 2):\n    d[k] = k\n"
    "    H += (lambda p, t, k=k: d[k]) * P(k)\nuse(H)",
    "k = 1\nH = add((lambda p, t: k) * P(j) for j in (1, 2))\nfor k in (1, 2): use(H)",
]


def execute(program, in_function):
    operations = []

    def use(H):
        operations.append(hlcog.Schrodinger(H, 1.0, [1.0] * len(H.coeffs_parametrized)))

    if in_function:
        program = "def main():\n    " + program.replace("\n", "\n    ") + "\nmain()"
    exec(program, {"P": P, "use": use, "add": lambda terms: sum(terms, P(0))})
    return operations


@pytest.mark.parametrize("in_function", [False, True])
@pytest.mark.parametrize("program", LOST)
def test_values_that_a_loop_has_overwritten_are_warned_of(program, in_function):
    with pytest.warns(UserWarning, match="made in a loop"):
        execute(program, in_function)


@pytest.mark.parametrize("in_function", [False, True])
@pytest.mark.parametrize("program", KEPT)
def test_a_variable_that_is_rightly_shared_is_not(program, in_function):
    assert execute(program, in_function)


def pushed(envelope):
    def circuit(p):
        hlcog.Schrodinger(envelope * P("m"), 2.0, [p])
        return qml.expval(X("m"))  # twice the area

    return qnode(circuit)


def test_a_trained_time_that_is_closed_over_is_refused():
    def scaled(T):
        hlcog.Schrodinger(0.5 * (hlcog.piecewise(T) * P("m")), 2.0, [[1.0]])
        return qml.expval(X("m"))

    for cost in (qnode(scaled), lambda T: pushed(lambda p, t: 1.0 * (t < T))(None)):
        with pytest.raises(DeviceError, match="jump at fixed times"):
            qml.grad(cost)(pnp.array(1.0))


BRANCHES = {
    "qml.math": (lambda p, t: qml.math.where(t < 0.8, p[0], p[1]), [1.6, 2.4]),
    "pennylane": (lambda p, t: pnp.where(t < 0.8, p[0], p[1]), [1.6, 2.4]),
    "numpy": (lambda p, t: np.where(t < 0.8, p[0], p[1]), [1.6, 2.4]),
    "mixed": (lambda p, t: pnp.where(t < 0.8, p[0] * t, p[1] ** 2), [0.64, 4.8 * 0.7]),
    "select": (lambda p, t: pnp.select([t < 0.8, t >= 0.8], [p[0], p[1]]), [1.6, 2.4]),
    "full": (
        lambda p, t: pnp.full(np.shape(t), p[0]) + pnp.broadcast_to(p[1], np.shape(t)),
        [4, 4],
    ),
    "clip": (lambda p, t: pnp.clip(p[0] + t, 0, 9) * p[1], [2.8, 5.2]),
}


@pytest.mark.parametrize("most_times", [0, 4096])
@pytest.mark.parametrize("name", BRANCHES)
def test_functions_whose_autograd_rules_do_not_broadcast(name, most_times, monkeypatch):
    monkeypatch.setattr(envelopes, "MOST_SINGLE_TIMES", most_times)
    envelope, slopes = BRANCHES[name]
    assert_close(qml.grad(pushed(envelope))(pnp.array([0.3, 0.7])), slopes, 1e-9)


def test_where_in_a_batch_and_a_second_derivative():
    node, p = pushed(BRANCHES["mixed"][0]), pnp.array([0.3, 0.7])
    assert_close(qml.jacobian(qml.grad(node))(p), [[0, 0], [0, 4.8]], 1e-9)
    slopes = qml.grad(lambda p: node(p).sum())(pnp.stack([p, 2 * p]))
    assert_close(slopes, [[0.64, 3.36], [0.64, 6.72]], 1e-9)


def ramp(p, t):
    return p * t


def constant(p, t):
    return p


HARDWARE = {  # each with its params, and the coefficient of the one Pauli operator in H
    "transmon": (
        lambda: qml.pulse.transmon_drive(ramp, constant, 0.2, 0),
        [0.1, 0.4],
        lambda t: 0.2 * np.pi * t * np.sin(0.4 + 0.4 * np.pi * t),
    ),
    "fixed transmon": (
        lambda: qml.pulse.transmon_drive(0.1, 0.4, 0.2, 0),
        [],
        lambda t: 0.2 * np.pi * np.sin(0.4 + 0.4 * np.pi * t),
    ),
    "sum": (
        lambda: qml.pulse.transmon_drive(ramp, 0.4, 0.0, 0) + constant * qml.Y(0),
        [0.1, 0.3],
        lambda t: 0.2 * np.pi * t * np.sin(0.4) + 0.3,
    ),
    "drive": (lambda: qml.pulse.drive(ramp, constant, 0), [0.1, 0.4], lambda t: 0.1 * np.pi * t),
    "rydberg": (
        lambda: qml.pulse.rydberg_drive(ramp, 0.4, constant, 0),
        [0.1, 0.0],
        lambda t: 0.1 * np.pi * t,
    ),
}


@pytest.mark.parametrize("name", HARDWARE)
def test_a_hardware_drive_beside_a_jump_with_an_envelope(name):
    hamiltonian, params, rate = HARDWARE[name]

    def circuit(params):
        qml.X(1)
        hlcog.Lindblad(hamiltonian(), [ramp * DOWN(1)], 1.0, params)
        return qml.expval(qml.Z(0)), qml.expval(qml.Z(1))

    want = np.cos(2 * quad(rate, 0, 1)[0]), 1 - 2 * np.exp(-(0.9**2) / 3)
    assert_close(run(circuit, [*params, 0.9]), want, 1e-9)
    with pytest.raises(ValueError, match=f"each of the {len(params) + 1} envelopes"):
        run(circuit, params)
