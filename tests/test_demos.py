"""The demos, at a small size."""

import bright_readout
import cat_bit_flips
import cavity_gkp
import default_gaussian
import ecd_sequence
import gkp_lifetime
import hybrid_cat
import molmer_sorensen
import numpy as np
import pennylane as qml
import pytest
import quantum_jumps
import smooth_pulse
import spin_boson
from helpers import assert_close


@pytest.fixture
def figure(tmp_path):
    yield tmp_path / "figure.png"
    assert (tmp_path / "figure.png").stat().st_size > 0


def test_cavity_gkp_reaches_the_papers_squeezing(figure):
    decibels, state = cavity_gkp.main(1, (1e4,), figure)
    assert decibels.round(1).tolist() == [11.2, 11.2]
    assert state.num_terms == 64


def test_hybrid_cat(figure):
    assert_close(*hybrid_cat.main(1.5, (1.0, 0.8), figure))


def test_spin_boson(figure):
    (small, exact), (large, simpler), moved = spin_boson.main(3, 12, figure, 16, 1.0)
    assert_close(*moved, 3e-3)
    assert exact <= small < exact + 1e-3
    assert large < simpler


def test_ecd_sequence(figure):
    found, expected = ecd_sequence.main(4, 60, figure, photons=1, starts=8)
    assert_close(found, expected)
    assert found > 0.95


def test_molmer_sorensen(figure):
    assert_close(*molmer_sorensen.main(9, (0.0, 200.0), figure))


@pytest.mark.skipif(not hasattr(qml, "Squeezing"), reason="PennyLane has no CV classes")
def test_default_gaussian(figure):
    # default.gaussian takes first-order differences here.
    assert_close(*default_gaussian.main((3,), figure), 1e-5)


def test_gkp_lifetime(figure):
    uncorrected, lifetime = gkp_lifetime.main(16, 0.02, figure)
    assert_close(*uncorrected, 1e-5)
    assert lifetime > 2 / 0.02


def test_bright_readout(figure):
    assert_close(*bright_readout.main(3, 2, figure), 1e-9)


def test_smooth_pulse(figure):
    found, expected = smooth_pulse.main(3, 3, figure)
    assert_close(found, expected, 1e-5)
    assert found > 1 / np.e  # the most that a coherent state gives


def test_cat_bit_flips(figure):
    assert_close(*cat_bit_flips.main((2, 3), figure), 1e-6)


def test_quantum_jumps(figure):
    found, expected, noise = quantum_jumps.main(10.0, 16, figure)
    assert abs(found - expected) < 4 * noise < 0.8
