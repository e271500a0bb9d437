"""States that were pickled with an earlier release."""

import pickle
from pathlib import Path

import fock
import numpy as np
import pennylane as qml
from dense import N, X
from helpers import assert_close, run

import pennylane_hlcog as hlcog


def test_a_pickled_state_of_version_2_opens_and_evolves():
    """It holds the coherent state of α = 1 after Kerr(0.3)."""
    state = pickle.loads(Path(__file__).with_name("state_v2.pickle").read_bytes())

    def circuit():
        hlcog.HybridStatePrep(state, wires="m")
        hlcog.Kerr(-0.3, "m")
        return qml.expval(X("m")), qml.var(N("m"))

    assert_close(np.array(run(circuit)), np.array([2.0, 1.0]), 1e-9)
    assert_close(state.fidelity(pickle.loads(pickle.dumps(state))), 1.0, 1e-9)


def walk():
    for _ in range(12):
        qml.Hadamard("q")
        hlcog.ConditionalDisplacement(0.3, 0.0, wires=["q", "m"])
        hlcog.Rotation(0.4, "m")


def test_a_pickled_state_of_version_3_keeps_its_frame_and_its_circuit():
    """It holds `walk` in Fock form, and the coherent state of α = 1000 after Kerr(1e-8)."""
    states = pickle.loads(Path(__file__).with_name("state_v3.pickle").read_bytes())
    kerr_mean = 1000 * np.exp(1e-8j + 1e6 * np.expm1(2e-8j))
    assert_close(states["bright"].mean("m"), 2 * np.array([kerr_mean.real, kerr_mean.imag]), 1e-8)
    assert list(states["bright"].frames) == ["m"]

    for state in (states["walk"], pickle.loads(pickle.dumps(states["walk"]))):
        assert state.levels
        assert not state.error_is_proven
        (expected,) = fock.results(lambda: (walk(), qml.expval(N("m")))[1], ["q"], ["m"], 50)
        assert_close(state.expval(N("m")), expected, 1e-9)
        # Only the circuit can tell that the state is 2¹² Gaussian kets.
        assert state.num_terms == 4**12


def test_a_pickled_part_of_a_state_of_version_3_keeps_its_circuit():
    """It is the mode alone, after `walk`."""
    part = pickle.loads(Path(__file__).with_name("state_v3.pickle").read_bytes())["part"]
    for state in (part, pickle.loads(pickle.dumps(part))):
        assert list(state.levels) == ["m"]
        # Each of the qubit's two states has 2¹¹ kets, which pair only among themselves.
        assert state.num_terms == 2 * 4**11
