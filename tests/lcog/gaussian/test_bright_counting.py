"""Photon numbers of bright, squeezed, mixed states, against a binomial sum over a pure ket."""

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, differences, qnode, run
from scipy.stats import binom

import pennylane_hlcog as hlcog


def squeezed_ket(alpha, r, phi, levels):
    """It is annihilated by (a − α) cosh r + e^{iφ} (a† − α*) sinh r."""
    tau, ket = np.tanh(r) * np.exp(1j * phi), np.zeros(levels + 1, complex)
    ket[0] = 1
    for n in range(levels - 1):
        ket[n + 1] = ((alpha + tau * alpha) * ket[n] - tau * n**0.5 * ket[n - 1]) / (n + 1) ** 0.5
        ket /= max(1, abs(ket[n + 1]))  # a bright ket would overflow
    return ket[:levels] / np.linalg.norm(ket)


def after_loss(alpha, T, cutoff, r=1.0, phi=1.0):
    levels = int((alpha + 12) ** 2)
    counts = abs(squeezed_ket(alpha, r, phi, levels)) ** 2
    return binom.pmf(np.arange(cutoff)[:, None], np.arange(levels), T) @ counts


def prepare(alpha, T=0.8):
    hlcog.DisplacedSqueezedState(alpha, 0.0, 1.0, 1.0, wires=0)
    hlcog.LossChannel(T, 0)


@pytest.mark.parametrize(("alpha", "cutoff"), [(3.0, 60), (15.0, 365), (18.0, 500), (30.0, 1100)])
def test_probabilities(alpha, cutoff):
    found = run(lambda: (prepare(alpha), hlcog.fock_probs([0], cutoff))[1])
    expected = after_loss(alpha, 0.8, cutoff)
    assert abs(found - expected).max() < 1e-12
    assert (abs(found - expected) <= 1e-9 * expected + 1e-40).all()


@pytest.mark.parametrize(("alpha", "photons"), [(15.0, 300), (30.0, 900)])
def test_postselection_and_projector(alpha, photons):
    expected = after_loss(alpha, 0.8, photons + 1)[-1]
    projector = hlcog.FockStateProjector([photons], 0)
    assert_close(run(lambda: (prepare(alpha), qml.expval(projector))[1]) / expected, 1.0)

    def circuit():
        prepare(alpha)
        hlcog.measure_fock(0, postselect=photons)
        return hlcog.postselection_probability()

    assert_close(run(circuit) / expected, 1.0)


def test_what_was_lost_given_the_count():
    def circuit():
        hlcog.DisplacedSqueezedState(15.0, 0.0, 1.0, 1.0, wires=0)
        hlcog.Beamsplitter(np.arccos(0.8**0.5), 0.0, [0, 1])
        hlcog.measure_fock(0, postselect=300)
        return qml.expval(hlcog.NumberOperator(1)), qml.var(hlcog.NumberOperator(1))

    n = np.arange(900)
    weights = abs(squeezed_ket(15.0, 1.0, 1.0, 900)) ** 2 * binom.pmf(300, n, 0.8)
    mean = np.average(n - 300, weights=weights)
    assert_close(run(circuit), (mean, np.average((n - 300 - mean) ** 2, weights=weights)), 1e-8)


def test_the_density_matrix_with_a_chosen_cutoff():
    matrix = run(lambda: (prepare(12.0), qml.state())[1]).to_fock()
    ket, n = squeezed_ket(12.0, 1.0, 1.0, 900), np.arange(len(matrix))
    kraus = np.array([ket[n + k] * binom.pmf(n, n + k, 0.8) ** 0.5 for k in range(200)])
    assert abs(matrix - kraus.T @ kraus.conj()).max() < 1e-12
    assert 0 < 1 - np.trace(matrix).real < 1.1e-10


@pytest.mark.parametrize("T", [0.8, 1.0])
def test_gradients_and_broadcasting(T):
    node = qnode(lambda x: (prepare(x[0], x[1]), hlcog.fock_probs(0, 200))[1])
    found = qml.grad(lambda x: node([x, T])[150])(qml.numpy.array(13.0))
    assert_close(found, differences(lambda x: after_loss(x[0], T, 151)[-1], np.array([13.0]))[0])
    expected = np.array([after_loss(alpha, T, 200) for alpha in (0.0, 13.0)])
    assert_close(node([np.array([0.0, 13.0]), T]), expected, 1e-12)


@pytest.mark.parametrize("export", ["to_fock", "to_qutip"])
def test_an_export_that_leaves_much_out_warns(export):
    cat = run(lambda: (hlcog.CatState(20.0, 0.0, 0, "m"), qml.state())[1])
    with pytest.warns(hlcog.PrecisionWarning, match=r"leaves out 1 of.*cutoff=50\d"):
        getattr(cat, export)(100)
    assert 520 < getattr(cat, export)().shape[0] < 550
