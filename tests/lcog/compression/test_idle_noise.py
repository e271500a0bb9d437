"""Compression after noise that does nothing, which can leave it no variable to work on."""

import fock
import numpy as np
import pennylane as qml
import pytest
from dense import A, N
from helpers import assert_close, run
from scipy.linalg import expm

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.planning.planner import Planner
from pennylane_hlcog.lcog.planning.routes import Route

IDLE_ON_VACUUM = {
    "loss": lambda: hlcog.LossChannel(0.99, "a"),
    "no loss": lambda: hlcog.LossChannel(1.0, "a"),
    "total loss": lambda: hlcog.LossChannel(0.0, "a"),
    "no gain": lambda: hlcog.AmplifierChannel(1.0, "a"),
    "cold loss": lambda: hlcog.ThermalLossChannel(0.9, 0.0, "a"),
    "cold start": lambda: hlcog.ThermalState(0.0, "a"),
    "no noise": lambda: hlcog.GaussianChannel(np.eye(2), np.zeros((2, 2)), "a"),
    "damping": lambda: hlcog.Lindblad(None, [A("a")], 0.1),
    "controlled loss": lambda: hlcog.ControlledLossChannel(0.5, 1.0, ["q", "a"]),
}
LEVELS = 40
LOWER = np.diag(np.sqrt(np.arange(1.0, LEVELS)), 1)
KICKS = [0.1 * np.exp(0.9j * k) for k in range(14)]


def exact_photons():
    """The state has a row for each state of the qubit, and a column for each photon number."""
    ket = np.outer([1, 0], np.eye(LEVELS)[0])
    for alpha in KICKS:
        up, down = qml.RX(1.0, 0).matrix() @ ket
        push = expm(alpha * LOWER.T - np.conj(alpha) * LOWER)
        ket = np.array([push @ up, push.conj().T @ down])
    return (np.abs(ket) ** 2 @ np.arange(LEVELS)).sum()


@pytest.mark.parametrize("route", ["projection", "moving", "fock form after the noise"])
@pytest.mark.parametrize("noise", IDLE_ON_VACUUM)
def test_noise_on_vacuum_changes_nothing(noise, route, monkeypatch):
    def circuit():
        IDLE_ON_VACUUM[noise]()
        for alpha in KICKS:
            qml.RX(1.0, "q")
            hlcog.ConditionalDisplacement(abs(alpha), np.angle(alpha), ["q", "a"])
        return qml.expval(N("a"))

    def routes(planner):
        yield Route(frozenset(planner.modes if route.startswith("fock") else ()))

    monkeypatch.setattr(Planner, "routes", routes)
    # Joined into one pulse sequence, the kicks would give compression no reason to start.
    monkeypatch.setattr(Planner, "_is_enabled", lambda planner, name: name != "pulses")
    monkeypatch.setattr(Planner, "may_move", route == "moving")
    assert_close(run(circuit, tol=1e-4), exact_photons(), 1e-3)


def test_error_correction_that_starts_with_loss_on_two_empty_modes():
    def small_big_small(modes, angle):
        qml.Hadamard("q")
        for size, turn in (0.1, 0.0), (1.0, np.pi / 2), (0.1, 0.0):
            for mode in modes:
                hlcog.ConditionalDisplacement(size, angle + turn, ["q", mode])
            qml.RX(np.pi / 2, "q")
        qml.measure("q", reset=True)

    def circuit():
        for mode in "ab":
            hlcog.LossChannel(0.99, mode)
        for modes, angle in ("a", 0.0), ("ab", np.pi / 2), ("b", 0.0), ("ab", np.pi / 2):
            small_big_small(modes, angle)
        return qml.expval(N("a"))

    # The planner takes this form by itself from three such rounds on.
    expected = fock.results(circuit, ["q"], ["a", "b"], 36, 2.0)
    assert_close((run(circuit, tol=1e-4, form="fock"),), expected, 1e-3)
