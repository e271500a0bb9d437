"""Merging, compression, and the limits of depth and precision, in Gaussian form."""

import os
import sys
import threading
from functools import partial

import fock
import helpers
import numpy as np
import pennylane as qml
import pytest
import tqdm
from circuits import NOISE, N, X, deep, layers, odd_cat, walk, walk_by_counting
from helpers import assert_close

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.compression import cholesky
from pennylane_hlcog.lcog.overlaps import matrix_elements

run, qnode = (partial(each, form="gaussian") for each in (helpers.run, helpers.qnode))


def test_a_quantum_walk_merges():
    mean = run(lambda: (walk(200), qml.expval(N("m")))[1], max_terms=201)
    assert_close(mean, walk_by_counting(200, 0.3))


def test_density_terms_merge():
    def circuit():
        hlcog.FockDensityMatrix(np.diag([0.5, 0.5]), wires="m")
        walk(20, 0.1)
        return qml.expval(N("m"))

    assert_close(run(circuit, max_terms=21**2), fock.results(circuit, ["q"], ["m"], 40)[0], 1e-9)


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("kind", NOISE)
def test_the_error_bound_holds(kind, tol):
    start, between = NOISE[kind]

    def gates():
        if start:
            start()
        deep(layers(22, 0.2), between)

    state = run(lambda: (gates(), qml.state())[1], tol=tol, max_terms=3000)
    exact = fock.final_state(gates, ["q"], ["m"], 60).density_matrix(["q", "m"])
    distance = abs(np.linalg.eigvalsh(state.to_fock(60) - exact)).sum() / 2
    assert 0 < distance <= state.error_bound < 100 * tol


def test_the_smallest_tol_and_a_bright_state():
    def circuit(offset):
        hlcog.Displacement(offset, 0.0, wires="m")
        deep(layers(24) * [1, 0.1, 0] * np.sqrt(np.arange(1, 25) + 50)[:, None] ** [0, 1, 0])
        return qml.var(X("m"))

    (expected,) = fock.results(lambda: circuit(0.0), ["q"], ["m"], 160)
    assert_close(run(circuit, 0.0, tol=1e-7, max_terms=400), expected.real, 1e-6)
    assert_close(run(circuit, 300.0, tol=1e-6, max_terms=400), expected.real, 1e-5)


def test_large_gram_matrices_are_factored_in_blocks(monkeypatch):
    monkeypatch.setattr(cholesky, "_DENSE", 16)
    monkeypatch.setattr(cholesky, "_CANDIDATES", 12)

    def circuit():
        deep(layers(18))
        return qml.expval(qml.Y("q") @ X("m"))

    assert_close(
        run(circuit, tol=1e-6, max_terms=300), fock.results(circuit, ["q"], ["m"], 60)[0], 1e-5
    )


def test_shallow_circuits_stay_exact():
    assert run(lambda: (deep(layers(8)), qml.state())[1], tol=1e-3).error_bound == 0


def test_an_unlikely_outcome_magnifies_the_error_and_says_so():
    def circuit():
        deep(layers(16))
        hlcog.measure_fock("m", postselect=35)
        return qml.probs("q")

    with pytest.warns(hlcog.PrecisionWarning, match="Compression may have changed"):
        run(circuit, tol=1e-6)


@pytest.mark.parametrize("tol", [1e-12, -1, 1, np.nan, "small"])
def test_a_tol_that_cannot_be_met(tol):
    with pytest.raises(ValueError, match="tol must be"):
        qml.device("hlcog.hybrid", tol=tol)


@pytest.mark.parametrize("kind", ["none", "loss", "qubit noise", "controlled squeezing"])
def test_too_deep_without_compression(kind):
    pattern = r"on wires .*needs [\d,]+.*max_terms=1048576, tol=0\).*tol > 0"
    with pytest.raises(hlcog.TermLimitError, match=pattern):
        run(lambda: (deep(layers(60), NOISE[kind][1]), qml.expval(N("m")))[1])


def squeezed(r):
    hlcog.Squeezing(r, 0.4, wires=0)
    hlcog.Squeezing(-r, 0.4, wires=0)
    return qml.var(X(0))


def displaced(alpha):
    hlcog.Displacement(alpha, 0.4, wires=0)
    return qml.var(X(0))


@pytest.mark.parametrize(
    ("circuit", "fine", "poor", "hopeless"),
    [(odd_cat, 1e-4, 1e-6, 1e-9), (squeezed, 5.0, 13.0, 25.0), (displaced, 1e4, 1e6, 1e9)],
)
def test_precision(circuit, fine, poor, hopeless):
    assert_close(run(circuit, fine), 1.0, 1e-6)
    with pytest.warns(hlcog.PrecisionWarning, match="fewer than six"):
        assert_close(run(circuit, poor), 1.0, 0.1)
    with pytest.raises((hlcog.PrecisionError, hlcog.PostselectionError)):
        run(circuit, hopeless)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (None, False), (False, False)])
def test_progress(progress, shown, capsys):
    run(odd_cat, 1.0, progress=progress)
    assert ("gates" in capsys.readouterr().err) == shown


def ctrl_c():
    raise KeyboardInterrupt


class CtrlCInFinaliser:
    """Python drops an exception here, as it does in JAX's callback of the garbage collector."""

    def __del__(self):
        ctrl_c()


@pytest.mark.parametrize("press", [ctrl_c, CtrlCInFinaliser])
@pytest.mark.parametrize("progress", [True, False])
def test_ctrl_c_stops_at_once_and_leaves_the_device_usable(press, progress, monkeypatch):
    node = qnode(lambda depth: (deep(layers(depth)), qml.expval(N("m")))[1], progress=progress)
    expected, threads, hook = node(3), threading.active_count(), sys.unraisablehook
    tiles, of_block = [], matrix_elements._of_block

    def pressing(*arguments):
        tiles.append(None)
        if len(tiles) == 2:
            press()
        return of_block(*arguments)

    monkeypatch.setattr(matrix_elements, "_of_block", pressing)
    monkeypatch.setattr(matrix_elements, "_KERNEL_SIDE", 256)
    monkeypatch.setattr(matrix_elements, "_BUDGET", 1 << 12)
    monkeypatch.setattr(tqdm.tqdm, "monitor_interval", 0)  # it would start a thread
    with pytest.raises(KeyboardInterrupt) as kept_traceback:
        node(14)
    assert len(tiles) <= 4 + 4 * os.cpu_count()  # of a thousand
    assert threading.active_count() <= threads, kept_traceback
    assert sys.unraisablehook is hook
    assert node(3) == expected


def test_high_moments_that_cancel_warn_and_then_raise():
    def difference(alpha):
        hlcog.CoherentState(alpha, 0.0, wires=0)
        hlcog.CoherentState(alpha, 0.0, wires=1)
        return qml.expval((X(0) - X(1)) ** 6)

    def squeezed(r):
        hlcog.SqueezedState(r, 0.0, wires=0)
        return qml.var(X(0) ** 4)

    assert_close(run(difference, 10.3), 120.0, 1e-8)
    assert_close(run(squeezed, 1.0), 96 * np.exp(-8), 1e-9)
    for circuit, few_digits, none in (difference, 100.3, 3000.3), (squeezed, 3.5, 5.0):
        with pytest.warns(hlcog.PrecisionWarning, match="high powers"):
            run(circuit, few_digits)
        with pytest.raises(hlcog.PrecisionError, match="high powers"):
            run(circuit, none)


def test_the_far_corners_of_precision():
    def sampled():
        hlcog.CoherentState(1e4, 0.0, wires=0)
        hlcog.CoherentState(1e4, 0.0, wires=1)
        return qml.expval((X(0) - X(1)) ** 4)

    with pytest.raises(hlcog.PrecisionError, match="high powers"):
        run(sampled, shots=100)
    with pytest.warns(hlcog.PrecisionWarning, match="hot state"):
        run(lambda: (hlcog.ThermalState(1e13, wires=0), qml.expval(N(0)))[1])
    with pytest.warns(hlcog.PrecisionWarning, match="small amplitude"):
        run(lambda: hlcog.effective_squeezing(0, amplitude=1e-6))
