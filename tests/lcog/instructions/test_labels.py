"""An instruction with hidden variables can act on one state more than once."""

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, run

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.gaussian import channels
from pennylane_hlcog.lcog.gaussian.operators import TermSum
from pennylane_hlcog.lcog.gaussian.polynomial import Polynomial
from pennylane_hlcog.lcog.instructions import preparations
from pennylane_hlcog.lcog.instructions.channels import Leak
from pennylane_hlcog.lcog.instructions.measurement.apply_jump import ApplyJump
from pennylane_hlcog.lcog.instructions.wires import Attach, Rename, TraceOut
from pennylane_hlcog.lcog.readout.expectations import Readout
from pennylane_hlcog.lcog.runtime.labels import Hidden
from pennylane_hlcog.lcog.runtime.limits import Limits

a, n = hlcog.AnnihilationOp("m"), hlcog.NumberOperator("m")


def three_photons(mode="m", label="photons"):
    return preparations.fock_state(mode, Hidden(label), 3, Limits())


def mean_photons(state):
    readout = Readout(state, [TermSum.polynomial(Polynomial.ladder("m", 1, 1))])
    return readout.values[0][0] / readout.norm[0]


def test_one_loss_three_times():
    loss = Leak(channels.loss(np.full((1, 1, 1), 0.8)), ("m",), (Hidden("environment"),))
    assert_close(mean_photons(loss.apply(loss.apply(loss.apply(three_photons())))), 3 * 0.8**3)


def test_one_discard_twice():
    discard, state = TraceOut((), ("m",), "tag"), three_photons()
    for label in ("second", "third"):
        state = Attach(three_photons(label=label), ("m",)).apply(discard.apply(state))
    assert_close(mean_photons(state), 3)


def test_any_other_repeated_label_is_an_internal_error():
    jump = ApplyJump(TermSum.polynomial(Polynomial.ladder("m", 0, 1)), Hidden("jump"))
    two_modes = Attach(three_photons("k", "other"), ("k",)).apply(three_photons())
    for instruction, state in (
        (jump, jump.apply(three_photons())),
        (Attach(three_photons("k"), ("k",)), three_photons()),
        (Rename("k", "m"), two_modes),
    ):
        with pytest.raises(RuntimeError, match="Internal error: two parts of one state"):
            instruction.apply(state)


def test_the_same_operations_twice():
    def circuit():
        hlcog.FockState(5, wires="m")
        for op in (hlcog.Lindblad(n, [0.5 * a], 1.0), hlcog.LossChannel(0.7, wires="m")):
            qml.apply(op)
        return qml.expval(n)

    assert_close(run(circuit), 5 * np.exp(-0.5) * 0.7**2)


def test_a_state_that_is_fed_back_to_the_circuit_that_made_it():
    def circuit(state):
        hlcog.FockState(5, wires="m") if state is None else hlcog.HybridStatePrep(state)
        hlcog.Lindblad(n, [0.5 * a], 1.0)
        hlcog.Jump(a)
        return qml.state()

    state = run(circuit, run(circuit, None))
    photons = 3 * np.exp(-0.5)  # the other three photons survive independently
    assert_close(state.expval(n), photons)
    delays = np.array([0.0, 2.0])
    expected = photons * np.exp(-delays / 8)
    assert_close(state.correlation(None, [0.5 * a], hlcog.CreationOp("m"), a, delays), expected)
