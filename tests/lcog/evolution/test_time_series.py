"""Every kind of evolution at 500 times, against single times and closed forms, and in pieces."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pennylane as qml
import pytest
from helpers import assert_close, differences, qnode, run
from pennylane import numpy as pnp
from scipy.special import erf

import pennylane_hlcog as hlcog
from pennylane_hlcog.lcog.circuit.plan import Plan
from pennylane_hlcog.lcog.evolution import clocks, sampled_states
from pennylane_hlcog.lcog.evolution.gaussian import driven_propagator
from pennylane_hlcog.lcog.runtime import limits

a, n, x, p = hlcog.AnnihilationOp, hlcog.NumberOperator, hlcog.QuadX, hlcog.QuadP
X, Y, Z = qml.X, qml.Y, qml.Z
END = 3.0
TIMES = np.linspace(0, END, 500)
SPOT_CHECKS = [1, 277, 499]
# They are unsorted, and have a zero and a repeat.
FEW_TIMES = np.array([1.1, 0.0, 3.0, 0.4, 2.0, 1.1, 2.6, 0.7, 1.0, 1.9, 0.1, 2.3])
STEPS = np.array([0.3, 0.8, -0.2])


def bump(height, t):
    return height * qml.math.exp(-((t - 1) ** 2))


def area(t, start=0.0):
    """Of a bump of height 1, from `start` for a time t."""
    return 0.5 * np.sqrt(np.pi) * (erf(start + t - 1) - erf(start - 1))


def fading(_, t):
    return np.sqrt(0.5 * np.exp(-t))


def survival(t):
    """The share of the photons that a jump `fading * a` leaves."""
    return np.exp(-0.5 * (1 - np.exp(-t)))


class Kind(NamedTuple):
    circuit: Callable
    closed_form: Callable | None
    options: dict
    tolerance: float


KINDS = {}


def kind(closed_form=None, tolerance=1e-9, **options):
    def register(circuit):
        KINDS[circuit.__name__] = Kind(circuit, closed_form, options, tolerance)
        return circuit

    return register


# Gaussian form


@kind(lambda t: 0.36 * np.sin(t / 2) ** 2 + 2)
def constant_force_on_a_fock_state(t):
    hlcog.FockState(2, wires="m")
    hlcog.Schrodinger(n("m") + 0.3 * x("m"), t)
    return qml.expval(n("m"))


@kind(lambda t: 9 * np.exp(-0.25 * t))
def constant_loss_of_a_fock_state(t):
    hlcog.FockState(9, wires="m")
    hlcog.Lindblad(n("m"), [0.5 * a("m")], t)
    return qml.expval(n("m"))


@kind(lambda t: 9 * survival(t))
def fading_loss_of_a_fock_state(t):
    hlcog.FockState(9, wires="m")
    hlcog.Lindblad(n("m"), [fading * a("m")], t, [None])
    return qml.expval(n("m"))


@kind(lambda t: np.cosh(4 * (2 * survival(t) - 1)) / np.cosh(4))
def fading_loss_of_a_cat(t):
    hlcog.CatState(2.0, 0.0, 0, wires="m")
    hlcog.Lindblad(n("m"), [fading * a("m")], t, [None])
    return qml.expval(hlcog.Parity("m"))


@kind()
def fading_loss_of_a_gkp_state(t):
    hlcog.GKPState(0.3, 0.0, 0.25, wires="m")
    hlcog.Lindblad(None, [fading * a("m")], t, [None])
    return qml.expval(hlcog.Displacement(np.sqrt(np.pi / 2), np.pi / 2, wires="m"))


@kind(lambda t: 2 * survival(t) * np.sin(0.7 * area(t)) ** 2)
def swap_between_lossy_modes(t):
    hlcog.FockState(2, wires="m")
    swap = 0.5 * (x("m") @ x("k") + p("m") @ p("k"))
    hlcog.Lindblad(bump * swap, [fading * a("m"), fading * a("k")], t, [0.7, None, None])
    return qml.expval(n("k"))


@kind(lambda t: np.exp(-2 * (0.4 * area(t, -0.5)) ** 2))
def force_that_depends_on_a_qubit(t):
    hlcog.Schrodinger(bump * (X("q") @ p("m")), t, [0.4], start=-0.5)
    return qml.expval(Z("q"))


@kind()
def dispersive_shift_of_a_lossy_fock_state(t):
    qml.Hadamard("q")
    hlcog.FockState(3, wires="m")
    H = 0.4 * Z("q") @ n("m") + bump * x("m")
    hlcog.Lindblad(H, [fading * a("m"), 0.2 * Z("q")], t, [0.3, None])
    return qml.expval(X("q") @ n("m"))


@kind(lambda t: survival(t) * (2 + 3 * survival(t)))
def two_series_in_a_row(t):
    hlcog.FockState(3, wires="m")
    hlcog.FockState(2, wires="k")
    hlcog.Lindblad(None, [fading * a("m"), fading * a("k")], t, [None, None])
    hlcog.Lindblad(None, [fading * a("m")], t, [None])
    return qml.expval(n("m") + n("k"))


# Fock form


@kind(lambda t: 9 * survival(t), form="fock")
def fading_loss_in_fock_form(t):
    return fading_loss_of_a_fock_state(t)


@kind(lambda t: np.cos(2 * 3**0.5 * 0.6 * area(t)))
def pulsed_jaynes_cummings(t):
    hlcog.FockState(3, wires="m")
    hlcog.Schrodinger(bump * (0.5 * (X("q") @ x("m") + Y("q") @ p("m"))), t, [0.6])
    return qml.expval(Z("q"))


@kind(lambda t: 2 * np.real(np.exp(np.exp(-0.6j * t) - 1 - 0.3j * t)))
def kerr_effect(t):
    hlcog.CoherentState(1.0, 0.0, wires="m")
    hlcog.Schrodinger(0.3 * n("m") @ n("m"), t)
    return qml.expval(x("m"))


@kind(lambda t: 2 * np.exp(-0.5 * t))
def two_photon_loss(t):
    hlcog.FockState(2, wires="m")
    hlcog.Lindblad(None, [0.5 * a("m") @ a("m")], t)
    return qml.expval(n("m"))


@kind()
def pulsed_lossy_kerr_cavity(t):
    hlcog.Lindblad(0.3 * n("m") @ n("m") + bump * x("m"), [0.4 * a("m")], t, [0.5], start=0.2)
    return qml.expval(p("m"))


@kind(lambda t: 60 * np.real(np.exp(900 * (np.exp(-4e-4j * area(t)) - 1) - 2e-4j * area(t))), 1e-8)
def bright_light_in_a_frame(t):
    hlcog.CoherentState(30.0, 0.0, wires="m")
    hlcog.Schrodinger(bump * (n("m") @ n("m")), t, [2e-4])
    return qml.expval(x("m"))


@kind(lambda t: 400 * np.exp(-0.04 * t), 1e-8)
def bright_lossy_light_in_a_frame(t):
    hlcog.CoherentState(20.0, 0.0, wires="m")
    hlcog.Lindblad(5e-5 * n("m") @ n("m"), [0.2 * a("m")], t)
    return qml.expval(n("m"))


# Sums over jumps, and split steps


@kind(form="gaussian")
def decaying_qubit(t):
    qml.RY(2.0, "q")
    H = 0.3 * Z("q") @ n("m") + 1.5 * p("m")
    hlcog.Lindblad(H, [a("m"), 0.3 * hlcog.QubitLowering("q")], t)
    return qml.expval(p("m"))


@kind(lambda t: 1 - 2 * np.exp(-0.09 * t), 1e-5, form="gaussian", tol=1e-5)
def decaying_qubit_under_a_pulse(t):
    qml.X("q")
    H = 0.3 * Z("q") @ x("m") + hlcog.piecewise(END) * p("m")
    hlcog.Lindblad(H, [a("m"), 0.3 * hlcog.QubitLowering("q")], t, [STEPS[:2]])
    return qml.expval(Z("q") + 0 * n("m"))


@kind(tolerance=3e-3, form="gaussian", tol=1e-3)
def split_steps(t):
    hlcog.Schrodinger(0.2 * X("q") + 0.5 * n("m") + 0.1 * Z("q") @ x("m"), t)
    return qml.expval(Z("q"))


# Qubits alone


@kind(lambda t: np.cos(1.2 * area(t)) * np.cos(0.6 * area(t)))
def two_qubits_apart(t):
    hlcog.Schrodinger(bump * X(0) + bump * Y(1), t, [0.6, 0.3])
    return qml.expval(Z(0) @ Z(1))


@kind()
def two_detuned_qubits_apart(t):
    hlcog.Schrodinger(bump * X(0) + bump * Y(1) + 0.3 * Z(0) + 0.5 * Z(1), t, [0.6, 0.3])
    return qml.expval(Z(0) @ X(1))


@kind(lambda t: 1 - 2 * survival(t))
def fading_decay_of_a_qubit(t):
    qml.X(0)
    hlcog.Lindblad(0.3 * Z(0), [fading * hlcog.QubitLowering(0)], t, [None])
    return qml.expval(Z(0))


# Controlled, conditioned and inverted


@kind(lambda t: np.exp(-0.5 * (0.4 * area(t)) ** 2))
def controlled_pulse(t):
    qml.Hadamard("c")
    qml.ctrl(hlcog.Schrodinger(bump * p("m"), t, [0.4]), "c")
    return qml.expval(X("c"))


@kind(lambda t: 2 + 2 * survival(t))
def loss_conditioned_on_an_outcome(t):
    hlcog.FockState(4, wires="m")
    qml.Hadamard("c")
    qml.cond(qml.measure("c"), hlcog.Lindblad)(n("m"), [fading * a("m")], t, [None])
    return qml.expval(n("m"))


@kind(lambda t: -0.8 * area(t, 0.3))
def adjoint_of_a_force(t):
    qml.adjoint(hlcog.Schrodinger(bump * p("m"), t, [0.4], start=0.3))
    return qml.expval(x("m"))


@kind()
def adjoint_of_squeezing_that_depends_on_a_qubit(t):
    qml.Hadamard("q")
    hlcog.CoherentState(0.5, 0.3, wires="m")
    H = n("m") + 0.3 * x("m") + bump * (Z("q") @ x("m") @ x("m"))
    qml.adjoint(hlcog.Schrodinger(H, t, [0.1]))
    return qml.expval(Y("q") @ x("m"))


@kind()
def adjoint_of_a_qubit_pulse(t):
    H = 0.3 * Z(0) + bump * X(0) + hlcog.piecewise(END) * Y(0)
    qml.adjoint(hlcog.Schrodinger(H, t, [0.6, STEPS]))
    return qml.expval(X(0))


@kind(lambda t: 2 + 0 * t)
def pulse_undone_by_its_adjoint(t):
    hlcog.FockState(2, wires="m")
    H = 0.3 * n("m") @ n("m") + Z("q") + bump * (X("q") @ x("m"))
    hlcog.Schrodinger(H, t, [0.1])
    qml.adjoint(hlcog.Schrodinger(H, t, [0.1]))
    return qml.expval(n("m"))


@kind()
def series_of_starts(t):
    hlcog.Lindblad(0.3 * Z(0) + bump * X(0), [0.4 * hlcog.QubitLowering(0)], 0.8, [0.6], start=t)
    return qml.expval(Y(0))


@kind(lambda t: 0.8 * t * area(t))
def heights_that_vary_with_the_times(t):
    hlcog.Schrodinger(bump * p("m"), t, [0.4 * t])
    return qml.expval(x("m"))


@kind(lambda t: 0.8 * area(t - 1.5, 1.0))
def times_of_both_signs(t):
    hlcog.Schrodinger(bump * p("m"), t - 1.5, [0.4], start=1.0)
    return qml.expval(x("m"))


# With more to follow


@kind(lambda t: 3 * survival(t) / (2 - survival(t)))
def loss_and_then_post_selection(t):
    """With no photon at the other port, each one is in this mode or lost."""
    hlcog.FockState(3, wires="m")
    hlcog.Lindblad(n("m"), [fading * a("m")], t, [None])
    hlcog.Beamsplitter(np.pi / 4, 0.0, wires=["m", "k"])
    hlcog.measure_fock("k", postselect=0)
    return qml.expval(n("m"))


@kind()
def loss_and_then_gates(t):
    hlcog.CatState(1.0, 0.0, 1, wires="m")
    hlcog.Lindblad(n("m"), [fading * a("m")], t, [None])
    hlcog.LossChannel(0.8, wires="m")
    hlcog.Kerr(0.4, wires="m")
    hlcog.Displacement(0.3, 0.0, wires="m")
    return qml.expval(hlcog.Parity("m"))


@pytest.mark.parametrize("name", KINDS)
def test_500_times_against_single_times(name):
    circuit, closed_form, options, tolerance = KINDS[name]
    series = run(circuit, TIMES, **options)
    singles = [run(circuit, TIMES[k], **options) for k in SPOT_CHECKS]
    assert_close(series[SPOT_CHECKS], np.array(singles), tolerance)
    if closed_form is not None:
        assert_close(series, closed_form(TIMES), tolerance)


@pytest.mark.parametrize("name", KINDS)
def test_a_series_in_pieces(name, monkeypatch):
    circuit, closed_form, options, tolerance = KINDS[name]
    expected = closed_form(FEW_TIMES) if closed_form else run(circuit, FEW_TIMES, **options)
    in_pieces, usual_piece, counts = Plan._in_pieces, limits.PIECE, []

    def in_pieces_of_five(plan, _size, read):
        with monkeypatch.context() as within:
            within.setattr(limits, "PIECE", usual_piece)
            pieces = in_pieces(plan, 5, read)
        counts.append(len(pieces))
        return pieces

    monkeypatch.setattr(limits, "PIECE", 1)
    monkeypatch.setattr(Plan, "_in_pieces", in_pieces_of_five)
    assert_close(run(circuit, FEW_TIMES, **options), expected, tolerance)
    assert max(counts) >= 3


def test_a_long_series_of_a_small_state_needs_no_pieces(monkeypatch):
    monkeypatch.delattr(Plan, "_in_pieces")
    times = np.linspace(0, 10, 2000)
    assert_close(run(fading_loss_of_a_fock_state, times), 9 * survival(times))
    assert_close(run(adjoint_of_a_force, times), -0.8 * area(times, 0.3))


@pytest.mark.parametrize(
    "name", ["dispersive_shift_of_a_lossy_fock_state", "two_detuned_qubits_apart"]
)
def test_steps_that_are_solved_and_read_one_at_a_time(name, monkeypatch):
    circuit = KINDS[name].circuit
    expected = run(circuit, FEW_TIMES)
    monkeypatch.setattr(driven_propagator, "COLLOCATED_AT_ONCE", 1)
    monkeypatch.setattr(driven_propagator, "FEW_ITERATIONS", 0)
    monkeypatch.setattr(sampled_states, "READ_AT_ONCE", 1)
    assert_close(run(circuit, FEW_TIMES), expected)


@pytest.mark.parametrize(
    "name",
    [
        "fading_loss_of_a_cat",
        "force_that_depends_on_a_qubit",
        "pulsed_jaynes_cummings",
        "adjoint_of_a_force",
        "times_of_both_signs",
    ],
)
def test_the_derivatives_by_500_times(name):
    circuit, closed_form, _, _ = KINDS[name]
    slopes = qml.grad(lambda t: pnp.sum(qnode(circuit)(t)))(pnp.array(TIMES))
    expected = differences(lambda shift: closed_form(TIMES + shift[0]), np.zeros(1))[:, 0]
    assert_close(slopes, expected, 1e-9)


@pytest.mark.parametrize("few_clocks", [0, 100])
@pytest.mark.parametrize("form", ["gaussian", "fock"])
@pytest.mark.parametrize("spacing", [0.0, 0.2, 5.0])
def test_members_with_their_own_starts_and_directions(few_clocks, form, spacing, monkeypatch):
    """H = ωn + h cos(t) x takes the vacuum to α = −ih ∫ cos(s) exp(−iω(end − s)) ds."""
    monkeypatch.setattr(clocks, "FEW_CLOCKS", few_clocks)
    offsets, times = spacing * np.arange(4), np.array([1.2, -0.7, 0.0, 0.5])

    def circuit(numbers):
        height, frequency, start, extra = numbers
        H = n("m") * frequency + (lambda h, t: h * qml.math.cos(t)) * x("m")
        hlcog.Schrodinger(H, times + extra, [height], start + offsets)
        return qml.expval(p("m"))

    def closed_form(numbers):
        height, frequency, start, extra = numbers
        first = start + offsets
        last = first + times + extra
        integral = sum(
            (np.exp(1j * rate * last) - np.exp(1j * rate * first)) / (2j * rate)
            for rate in (frequency + 1, frequency - 1)
        )
        return 2 * np.imag(-1j * height * np.exp(-1j * frequency * last) * integral)

    numbers, weights = np.array([0.3, 0.6, -0.4, 0.0]), np.array([1.0, -2.0, 0.7, 1.5])
    series = qnode(circuit, form=form)
    assert_close(series(numbers), closed_form(numbers))
    gradient = qml.grad(lambda numbers: pnp.sum(weights * series(numbers)))(pnp.array(numbers))
    assert_close(gradient, weights @ differences(closed_form, numbers), 1e-9)


@pytest.mark.parametrize("few_clocks", [0, 100])
@pytest.mark.parametrize("operator", [X("q"), p("m")], ids=["stepped", "gaussian"])
def test_the_adjoint_of_a_series_with_a_trained_duration(few_clocks, operator, monkeypatch):
    monkeypatch.setattr(clocks, "FEW_CLOCKS", few_clocks)
    times, is_qubit = np.array([0.4, 2.5, 1.3, 3.4]), operator.name == "PauliX"

    def circuit(duration):
        # Z keeps the qubit's evolution from being a mere phase, but is too weak to show.
        H = hlcog.piecewise(duration) * operator + 1e-12 * Z("q")
        qml.adjoint(hlcog.Schrodinger(H, times, [STEPS]))
        return qml.expval(Y("q") if is_qubit else x("m"))

    def closed_form(duration):
        width = duration[0] / len(STEPS)
        areas = np.clip(times[:, None] - width * np.arange(len(STEPS)), 0, width) @ STEPS
        return np.sin(2 * areas) if is_qubit else -2 * areas

    slopes = qml.jacobian(qnode(circuit))(pnp.array(END))
    assert_close(slopes, differences(closed_form, np.array([END]))[:, 0], 1e-8)


def test_a_decaying_qubit_from_many_starts(monkeypatch):
    """The qubit pushes p, and the pulse pushes x, so <x> is that of a damped cavity."""
    monkeypatch.setattr(clocks, "FEW_CLOCKS", 2)
    starts = np.array([0.3, 0.0, 0.7])

    def circuit():
        qml.X("q")
        H = 0.3 * Z("q") @ x("m") + (lambda _, t: np.exp(-t / 2)) * p("m")
        hlcog.Lindblad(H, [a("m"), 0.3 * hlcog.QubitLowering("q")], 1.0, [None], starts)
        return qml.expval(x("m"))

    assert_close(run(circuit, form="gaussian"), 2 * np.exp(-(starts + 1) / 2), 1e-9)


def test_an_adjoint_that_is_too_large_for_a_gradient_is_refused():
    def circuit(detuning):
        H = Z(0) * detuning + hlcog.piecewise(END) * X(0)
        qml.adjoint(hlcog.Schrodinger(H, TIMES.repeat(8), [np.ones(10_000)]))
        return qml.expval(Z(0))

    with pytest.raises(hlcog.TermLimitError, match="Broadcast over fewer"):
        qml.grad(lambda detuning: pnp.sum(qnode(circuit)(detuning)))(pnp.array(0.3))


@pytest.mark.parametrize("complementary", [False, True])
def test_the_intermediate_states_of_qml_evolve(complementary):
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", True)

    def circuit():
        pulse = qml.evolve(bump * X(0) + 0.2 * X(0))
        pulse([0.6], TIMES, return_intermediate=True, complementary=complementary)
        return qml.expval(Y(0))

    angles = 0.6 * area(TIMES) + 0.2 * TIMES
    assert_close(run(circuit), -np.sin(2 * (angles[-1] - angles if complementary else angles)))


@pytest.mark.parametrize("name", ["fading_loss_of_a_fock_state", "adjoint_of_a_force"])
def test_a_series_with_shots(name):
    circuit, closed_form, _, _ = KINDS[name]
    shots, times = 2000, FEW_TIMES[:6]
    means = qnode(circuit, shots=shots, seed=5)(times)
    # No variance is above 9/4, that of nine photons which each survive half of the time.
    assert np.abs(means - closed_form(times)).max() < 5 * 1.5 / np.sqrt(shots)


def test_snapshots_and_returned_states_of_a_series(monkeypatch):
    def circuit():
        hlcog.FockState(9, wires="m")
        hlcog.Lindblad(n("m"), [fading * a("m")], FEW_TIMES[:4], [None])
        qml.Snapshot("photons", qml.expval(n("m")))
        return qml.state()

    monkeypatch.setattr(limits, "PIECE", 1)
    taken, expected = qml.snapshots(qnode(circuit))(), 9 * survival(FEW_TIMES[:4])
    assert_close(taken["photons"], expected)
    assert_close([state.expval(n("m")) for state in taken["execution_results"]], list(expected))


def test_a_trained_envelope_that_is_too_large_to_copy_for_each_time_is_refused():
    def circuit(steps):
        hlcog.Schrodinger(0.3 * Z(0) + hlcog.piecewise(END) * X(0), TIMES.repeat(200), [steps])
        return qml.expval(Z(0))

    with pytest.raises(hlcog.TermLimitError, match="Broadcast over fewer"):
        qml.grad(lambda steps: pnp.sum(qnode(circuit)(steps)))(pnp.ones(10_000))
