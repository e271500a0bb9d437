"""Unlikely and impossible clicks, from a master equation that has several steady states."""

import numpy as np
import pennylane as qml
import pytest
from dense import A, N, X
from helpers import assert_close, run

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.evolution.stationary import backward_euler

PAIR = A("m") @ A("m")
DISPERSIVE = 0.1 * N("m") @ N("m") + 0.2 * qml.Z("q") @ N("m")


@pytest.mark.parametrize(("H", "jump"), [(None, PAIR), (DISPERSIVE, A("m"))])
def test_one_of_several_steady_states_cannot_click(H, jump):
    def circuit():
        qml.Hadamard("q")
        hlcog.CoherentState(1.0, 0.0, "m")
        hlcog.Lindblad(H, [jump], np.inf)
        hlcog.Jump(jump)
        return qml.expval(N("m"))

    with pytest.raises(hlcog.PostselectionError):
        run(circuit)


@pytest.mark.parametrize("most_work", [0, np.inf])
def test_two_photon_loss_leaves_the_odd_part_of_weak_light(most_work, monkeypatch):
    """Parity is conserved, so one photon is left with the probability (1 − exp(−2α²))/2."""
    monkeypatch.setattr(backward_euler, "MOST_LU_WORK", most_work)
    amplitudes = np.array([1e-15, 1e-9, 1e-3])

    def circuit():
        qml.RY(0.7, "q")
        hlcog.CoherentState(amplitudes, 0.0, "m")
        hlcog.Lindblad(None, [PAIR], np.inf)
        hlcog.Jump(A("m"))
        return hlcog.postselection_probability(), qml.expval(qml.X("q"))

    rate, coherence = run(circuit)
    assert_close(rate / (-0.5 * np.expm1(-2 * amplitudes**2)), np.ones(3), 1e-9)
    assert_close(coherence, np.full(3, np.sin(0.7)), 1e-9)


def test_weak_light_is_antibunched_for_each_state_of_a_qubit():
    forces = np.array([1e-14, 2e-14])

    def circuit():
        qml.Hadamard("q")
        hlcog.Lindblad(DISPERSIVE + X("m") * forces, [A("m")], np.inf)
        hlcog.Jump(PAIR)
        return hlcog.postselection_probability()

    shifts = np.array([0.2, -0.2])
    expected = np.mean(1 / (((shifts + 0.1) ** 2 + 0.25) * ((shifts + 0.2) ** 2 + 0.25)))
    assert_close(run(circuit) / forces**4, np.full(2, expected), 1e-9)
