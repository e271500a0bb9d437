"""Fock-basis entries of noisy states, whether their terms are taken together or one by one."""

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, differences, qnode, run
from pennylane import numpy as pnp
from scipy.special import comb

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.readout import shared_noise


@pytest.fixture(params=["together", "in tiles", "one by one"])
def route(request, monkeypatch):
    if request.param == "in tiles":
        monkeypatch.setattr(shared_noise, "TILE", 500)
    if request.param == "one by one":
        monkeypatch.setattr(shared_noise, "TERMS_PER_SUM", np.inf)


def gkp_amplitudes(epsilon, levels):
    """exp(−εn) times the Hermite functions, summed over the comb x = 2k√π."""
    x = 2 * np.pi**0.5 * np.arange(-10, 11)
    hermite = [0 * x, np.exp(-(x**2) / 2)]
    for n in range(1, levels):
        hermite.append((2 / n) ** 0.5 * x * hermite[-1] - ((n - 1) / n) ** 0.5 * hermite[-2])
    amplitudes = np.sum(hermite[1:], 1) * np.exp(-epsilon * np.arange(levels))
    return amplitudes / np.linalg.norm(amplitudes)


def after_loss(ket, transmission):
    photons, lost = np.arange(len(ket))[:, None], np.arange(len(ket))
    chances = comb(photons + lost, lost) * transmission**photons * (1 - transmission) ** lost
    branches = np.sqrt(chances) * np.pad(ket, (0, len(ket)))[photons + lost]
    return branches @ branches.conj().T


def test_a_lossy_gkp_state(route):
    def circuit(transmission, measure):
        hlcog.GKPState(0.0, 0.0, 0.2, wires="m")
        hlcog.Rotation(0.3, "m")
        hlcog.LossChannel(transmission, "m")
        return measure()

    ket = gkp_amplitudes(0.2, 200) * np.exp(0.3j * np.arange(200))
    first, second = (after_loss(ket, transmission)[:45, :45] for transmission in (0.9, 0.5))
    assert_close(run(circuit, 0.9, qml.state).to_fock(45), first, 1e-14)
    batch = run(circuit, np.array([0.9, 0.5]), lambda: hlcog.fock_probs("m", 45))
    assert_close(batch, np.array([first.diagonal(), second.diagonal()]).real, 1e-14)


def test_a_qubit_beside_the_mode_and_a_derivative(route):
    def circuit(x, measure=lambda: hlcog.fock_probs(["q", "m"], 8)):
        hlcog.GKPState(0.0, 0.0, 0.4, wires="m")
        qml.RX(0.7, "q")
        hlcog.ConditionalDisplacement(x[0], 0.4, wires=["q", "m"])
        hlcog.ThermalLossChannel(x[1], 0.1, "m")
        return measure()

    x = np.array([0.3, 0.8])
    matrices = [run(circuit, x, qml.state, form=form).to_fock(28) for form in ("auto", "fock")]
    assert_close(*matrices, 1e-11)
    slopes = qml.jacobian(qnode(lambda x: circuit(x), form="gaussian", diff_method="backprop"))(
        pnp.array(x)
    )
    assert_close(slopes, differences(lambda x: run(circuit, x, form="fock"), x), 1e-8)
