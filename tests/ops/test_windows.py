"""Post-selecting a quadrature on an interval."""

import fock
import numpy as np
import pennylane as qml
import pytest
from circuits import MODES, N, P, X, entangle
from helpers import assert_close, differences, qnode, run
from pennylane.exceptions import DeviceError
from scipy.stats import norm, truncnorm

import pennylane_hlcog as hlcog

SOURCES = {
    "hybrid": entangle,
    "photon": lambda: (hlcog.FockState(1, "b"), entangle()),
    "density": lambda: (hlcog.FockDensityMatrix(np.diag([0.7, 0.3]), "a"), entangle()),
}


def results():
    return hlcog.postselection_probability(), qml.expval(qml.Y("q") @ P("b") + N("b"))


def integrated(source, low, high):
    state = fock.final_state(SOURCES[source], ["q"], MODES, 26)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    low, high = max(low, -12), min(high, 12)
    kets = state.quadrature_ket(low + (high - low) * (nodes + 1) / 2, 0.4)
    kept = state.mixed(
        [
            state.project(k * (w * (high - low) / 2) ** 0.5, "a")
            for k, w in zip(kets, weights, strict=True)
        ]
    )
    return np.real([kept.measure(mp) for mp in results()])


def windowed(source):
    def circuit(low, high):
        SOURCES[source]()
        hlcog.measure_homodyne("a", 0.4, window=(low, high))
        return results()

    return circuit


@pytest.mark.parametrize("form", ["gaussian", "fock"])
@pytest.mark.parametrize("window", [(-0.3, 0.9), (0.5, np.inf), (-np.inf, np.inf)])
@pytest.mark.parametrize("source", SOURCES)
def test_against_the_integral(source, window, form):
    assert_close(
        np.array(run(windowed(source), *window, form=form)), integrated(source, *window), 1e-8
    )


@pytest.mark.filterwarnings("ignore::pennylane_hlcog.FiniteDifferenceWarning")
@pytest.mark.parametrize("form", ["gaussian", "fock"])
@pytest.mark.parametrize("method", ["best", "parameter-shift"])
def test_gradients_batches_and_shots(method, form):
    node, x = qnode(windowed("hybrid"), form=form, diff_method=method), np.array([-0.3, 0.9])
    slopes = qml.jacobian(lambda x: qml.math.stack(node(x[0], x[1])))(qml.numpy.array(x))
    assert_close(slopes, differences(lambda x: integrated("hybrid", *x), x), 1e-6)
    expected = np.array([integrated("hybrid", -0.3, high) for high in (0.2, 0.9)])
    assert_close(np.array(node(-0.3, np.array([0.2, 0.9]))).T, expected, 1e-8)
    assert_close(
        np.array(run(windowed("hybrid"), *x, form=form, shots=20_000, seed=0)), expected[1], 0.04
    )


@pytest.mark.parametrize("low", [0.2, 9.0])
def test_steering_a_strongly_squeezed_pair(low):
    spread = np.cosh(5) ** 0.5

    def circuit(gain):
        hlcog.TwoModeSqueezing(2.5, 0.0, MODES)
        hlcog.feedforward(
            hlcog.measure_homodyne("a", window=(low * spread, np.inf)), gain, 0.0, "b"
        )
        return hlcog.postselection_probability(), qml.expval(X("b")), qml.var(X("b"))

    chance, mean, variance = run(circuit, -0.3)
    slope, cut = (np.tanh(5) - 0.6) * spread, truncnorm(low, np.inf)
    expected = 1.0, slope * cut.mean(), slope**2 * cut.var() + spread**-2
    assert_close((chance / norm.sf(low), mean, variance), expected, 1e-8)


def test_sampled_outcomes_lie_in_the_window():
    def circuit():
        hlcog.Displacement(0.5, 0.0, 0)
        return qml.sample(hlcog.measure_homodyne(0, window=(0.5, 2.0)))

    kept = run(circuit, shots=4000, seed=0)
    assert 0.5 <= kept.min() < kept.max() <= 2
    assert abs(len(kept) / 4000 - norm.cdf(1) + norm.cdf(-0.5)) < 0.03
    assert abs(kept.mean() - 1 - truncnorm(-0.5, 1).mean()) < 0.03
    assert (
        len(
            qml.QNode(circuit, qml.device("hlcog.hybrid"), shots=50, postselect_mode="fill-shots")()
        )
        == 50
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"window": (1.0, 0.0)}, ValueError, "low < high"),
        ({"window": (0.0, np.nan)}, ValueError, "must be finite"),
        ({"window": 1.0}, ValueError, "must be a pair"),
        ({"window": (0.0, 1.0), "postselect": 0.5}, ValueError, "with no postselect"),
        ({"window": (0.0, 1.0)}, DeviceError, "without shots"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        run(lambda: qml.expval(hlcog.measure_homodyne(0, **options)))


def test_a_batch_of_edges_with_an_open_end():
    def circuit(low):
        hlcog.measure_homodyne("a", window=(low, 2.0))
        return hlcog.postselection_probability()

    low = np.array([-np.inf, 0.0, 1.0])
    assert_close(run(circuit, low), norm.cdf(2) - norm.cdf(low))
