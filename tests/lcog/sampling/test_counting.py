"""Counts and clicks on many modes, against exact joint probabilities."""

import fock
import numpy as np
import pennylane as qml
import pytest
from circuits import CD
from helpers import assert_close, run
from scipy.stats import chi2, unitary_group

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.sampling import counting

MODES, SHOTS = [0, 1, 2], 20_000
U = unitary_group.rvs(3, random_state=1)


def squeezed():
    hlcog.Squeezing(0.4, 0.3, 0)
    hlcog.DisplacedSqueezedState(0.6, 0.2, 0.2, 1.0, 1)


SOURCES = {
    "squeezed": squeezed,
    "cat": lambda: (hlcog.CatState(0.9, 0.3, 1, wires=0), hlcog.Squeezing(0.3, 0.0, 1)),
    "qubit": lambda: (squeezed(), qml.H("q"), CD(0.5, 1.0, ["q", 2]), qml.RX(1.0, "q")),
    "noisy qubit": lambda: (
        qml.H("q"),
        hlcog.ControlledSqueezing(0.4, 0.0, 0.3, 2.0, ["q", 0]),
        qml.H("q"),
        qml.AmplitudeDamping(0.3, "q"),
    ),
    "photons": lambda: (
        hlcog.FockState(2, 0),
        hlcog.FockState(1, 1),
        hlcog.Displacement(0.3, 1.0, 0),
    ),
    "squeezed photon": lambda: (hlcog.FockState(1, 0), hlcog.Squeezing(0.25, 0.0, 0)),
}


def network(source, lossy):
    SOURCES[source]()
    qml.Identity("q")
    hlcog.InterferometerUnitary(U, MODES)
    if lossy:
        hlcog.LossChannel(0.7, 1)


def assert_drawn_from(samples, probabilities):
    seen = np.zeros(probabilities.shape)
    np.add.at(seen, tuple(np.minimum(samples, np.subtract(seen.shape, 1)).T), 1)
    expected = len(samples) * probabilities
    common = expected > 10
    pairs = [np.append(x[common], x[~common].sum()) for x in (seen, expected)]
    assert chi2.sf(((pairs[0] - pairs[1]) ** 2 / (pairs[1] + 1e-9)).sum(), common.sum()) > 1e-3


def exact(source, lossy):
    def circuit():
        network(source, lossy)
        return hlcog.fock_probs(["q", *MODES], 14)

    return fock.results(circuit, ["q"], MODES, 14)[0]


@pytest.fixture
def chains(monkeypatch):
    made, original = [], counting._Chain
    monkeypatch.setattr(counting, "_Chain", lambda *args: made.append(None) or original(*args))
    return made


@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("source", SOURCES)
def test_counts(source, lossy, chains):
    def circuit():
        network(source, lossy)
        return qml.sample(wires=["q", *MODES])

    assert_drawn_from(run(circuit, shots=SHOTS, seed=0), exact(source, lossy))
    assert chains


@pytest.mark.parametrize("source", SOURCES)
def test_clicks(source, chains):
    def circuit():
        network(source, True)
        hlcog.Squeezing(0.1, 0.0, 3)
        hlcog.Squeezing(0.1, 0.0, 4)
        clicks = [hlcog.measure_threshold(mode) for mode in range(5)]
        return qml.sample(wires="q"), qml.sample(clicks)

    chances = exact(source, True)
    for axis in (1, 2, 3):
        chances = np.add.reduceat(chances, [0, 1], axis)
    bit, clicks = run(circuit, shots=SHOTS, seed=0)
    assert set(clicks.flat) == {0, 1}
    assert_drawn_from(np.hstack([bit, clicks[:, :3]]), chances)
    assert chains


def test_counts_after_a_sampled_quadrature(chains):
    def circuit():
        hlcog.TwoModeSqueezing(0.5, 0.0, [0, "probe"])
        network("squeezed photon", False)
        hlcog.Beamsplitter(0.7, 0.0, [1, "probe"])
        return qml.expval(hlcog.QuadX("probe") ** 2 @ hlcog.TensorN([0, 1]))

    assert_close(run(circuit, shots=3000, seed=0), run(circuit), 0.06)


def test_nine_displaced_modes(chains):
    def circuit():
        for mode in range(9):
            hlcog.DisplacedSqueezedState(1.5, 0.3 * mode, 0.1, 0.0, mode)
        hlcog.InterferometerUnitary(unitary_group.rvs(9, random_state=0), range(9))
        return qml.sample(wires=range(9))

    assert abs(run(circuit, shots=20, seed=0).sum(1).mean() - 9 * (2.25 + np.sinh(0.1) ** 2)) < 3.5


def test_a_rare_large_shot_loses_no_other(monkeypatch):
    def circuit():
        network("squeezed", False)
        return qml.sample(wires=MODES)

    monkeypatch.setattr(counting, "_MOST_POINTS", 4)
    with pytest.warns(hlcog.PrecisionWarning, match="of 5000 shots had too many photons"):
        assert 4950 < len(run(circuit, shots=5000, seed=0)) < 5000
    monkeypatch.setattr(counting, "_MOST_POINTS", 0)
    with pytest.raises(hlcog.TermLimitError, match="Counting 3 modes"):
        run(circuit, shots=5000, seed=0, form="gaussian")
