"""Spectra on and near lines that nothing damps, and the inputs of the stationary analyses."""

import numpy as np
import pennylane as qml
import pytest
from dense import DOWN, A, C, N, X
from helpers import assert_close, run
from pennylane.exceptions import WireError

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.evolution.stationary import resolvent

PHOTONS = 0.2
BATH = [(1 + PHOTONS) ** 0.5 * A("m"), PHOTONS**0.5 * C("m")]
OFFSETS = np.array([1e-11, -1e-8, 1e-5, 1e-3, 0.02, 0.5])


def thermal():
    return run(lambda: (hlcog.ThermalState(PHOTONS, "m"), qml.state())[1])


def lorentzian(omegas):
    return PHOTONS / ((omegas - 1) ** 2 + 0.25)


@pytest.mark.parametrize("chunk", [resolvent.CHUNK, 40])
@pytest.mark.parametrize(
    ("idle", "observed"),
    [(2 * N("b"), X("b")), (N("b") + N("b") @ N("b"), X("b")), (-qml.Z("q"), qml.X("q"))],
)
def test_an_undamped_line_adds_nothing_beside_itself(idle, observed, chunk, monkeypatch):
    """An idle wire in its ground state has a line at −2, and one with no weight at +2."""
    monkeypatch.setattr(resolvent, "CHUNK", chunk)
    arguments = N("m") + idle, BATH, A("m") + observed
    omegas = np.concatenate([-2 + OFFSETS, 2 + OFFSETS, [2, np.nextafter(2, 3), 0]])
    assert_close(thermal().spectrum(*arguments, omegas), lorentzian(omegas), 1e-9)


@pytest.mark.parametrize("omega", [-2.0, np.nextafter(-2, 0)])
@pytest.mark.parametrize(
    ("idle", "observed"),
    [(2 * N("b"), X("b")), (N("b") + N("b") @ N("b"), X("b")), (-qml.Z("q"), qml.X("q"))],
)
def test_the_frequency_of_an_undamped_line_is_refused(idle, observed, omega):
    with pytest.raises(ValueError, match="at ω = -2 are undamped"):
        thermal().spectrum(N("m") + idle, BATH, A("m") + observed, [1.0, omega])


def test_a_qubit_alone_on_its_undamped_line():
    arguments = -qml.Z("q"), [DOWN("r")], qml.X("q")
    assert_close(thermal().spectrum(*arguments, [2.0, 1.0]), np.zeros(2))
    with pytest.raises(ValueError, match="at ω = -2 are undamped"):
        thermal().spectrum(*arguments, [-2.0])


def test_a_narrow_line_is_not_taken_for_an_undamped_one():
    rate, omegas = 1e-7, 2 + np.array([0, 1e-7, 1e-5])
    jumps = [*BATH, rate**0.5 * A("b")]
    values = thermal().spectrum(N("m") - 2 * N("b"), jumps, A("m") + C("b"), omegas)
    assert_close(values, lorentzian(omegas) + rate / ((omegas - 2) ** 2 + rate**2 / 4), 1e-7)


def test_a_state_that_turns_undamped_is_not_steady():
    state = run(lambda: (hlcog.CoherentState(1.0, 0.0, "b"), qml.state())[1])
    with pytest.raises(ValueError, match="must be steady"):
        state.spectrum(N("b"), [A("m")], X("b"), [0.5])


@pytest.mark.parametrize(
    "call",
    [
        lambda state: state.correlation(N("m"), BATH, C("typo"), A("m"), [0.0]),
        lambda state: state.correlation(N("m"), BATH, C("m"), qml.X("typo"), [0.0]),
        lambda state: state.spectrum(N("m"), BATH, A("typo"), [0.0]),
        lambda state: state.trajectories(N("m"), [0, 1], [N("typo")], 1, clicks=BATH),
    ],
)
def test_a_wire_that_nothing_has_is_refused(call):
    with pytest.raises(WireError, match="typo"):
        call(thermal())


def test_a_wire_that_only_the_generator_has_starts_empty():
    assert_close(thermal().correlation(2 * N("b"), BATH, A("b"), C("b"), 0.3), np.exp(-0.6j))


@pytest.mark.parametrize("hbar", [-2.0, 0, np.nan, np.inf, 2j, "2", None, True, [2.0]])
def test_hbar_must_be_a_positive_number(hbar):
    with pytest.raises(ValueError, match="energies: hbar must be a positive number"):
        hlcog.energies(X("m") @ X("m") + N("m"), 1, hbar=hbar)
    with pytest.raises(ValueError, match="decay_rates: hbar must be a positive number"):
        hlcog.decay_rates(X("m"), [A("m")], 1, hbar=hbar)
