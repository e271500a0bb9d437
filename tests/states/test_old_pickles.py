"""States that were pickled with an earlier release."""

import pickle
from pathlib import Path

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
