"""Single runs: their means against master equations, and the statistics of their records."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate

import numpy as np
import pennylane as qml
import pytest
from dense import DOWN, UP, A, C, Dense, N, P, X, kerr
from fock import dag
from helpers import assert_close, run
from scipy.linalg import expm
from scipy.stats import kstest

import pennylane_hlcog as hlcog


def state_after(*gates, **options):
    return run(
        lambda: ([qml.apply(gate) for gate in gates], qml.state())[1], modes=["m"], **options
    )


def assert_within_noise(samples, mean, sigmas=4.5):
    samples = np.asarray(samples, float)
    assert (
        abs(samples.mean(0) - mean) <= sigmas * samples.std(0) / len(samples) ** 0.5 + 1e-7
    ).all()


def master(dense, start, H, jumps, times, observables, params=()):
    states = [start, *dense.evolved(start, H, jumps, params, times)]
    return np.real([[dense.mean(each, rho) for rho in states] for each in observables])


ATOM = 1.5 * (DOWN("q") @ C("m") + UP("q") @ A("m")) + 0.3 * X("m")


def test_each_run_is_the_state_that_its_own_clicks_imply():
    jumps, unseen, dense = [A("m"), 0.5 * DOWN("q")], 0.4 * qml.Z("q"), Dense(q=2, m=10)
    for hidden in ([], [unseen]):
        runs = state_after(qml.X("q")).trajectories(
            ATOM, [0, 4.0], [N("m")], 3, jumps, unseen=hidden, seed=1
        )
        seen = list(map(dense, jumps))
        silent = dense.liouvillian(ATOM, jumps + hidden) - sum(np.kron(L, L.conj()) for L in seen)
        for clicks, values in zip(runs.clicks, runs.expectations, strict=True):
            rho, now = np.diag(np.eye(20)[10]), 0.0
            for time, L in [*sorted((t, k) for k in (0, 1) for t in clicks[k]), (4.0, None)]:
                rho = (expm(silent * (time - now)) @ rho.ravel()).reshape(20, 20)
                rho, now = rho if L is None else seen[L] @ rho @ dag(seen[L]), time
            assert_close(values[0, 1], (dense.mean(N("m"), rho) / np.trace(rho)).real, 1e-6)


def test_waiting_times_of_a_driven_atom_are_antibunched():
    runs = state_after().trajectories(qml.X("q"), [0, 60.0], [], 300, [DOWN("q")], seed=2)
    waits = np.concatenate([np.diff(clicks[0][:11], prepend=0) for clicks in runs.clicks])
    silent = np.array([[0, -1j], [-1j, -0.5]])

    def waited(times):
        return 1 - np.linalg.norm(expm(silent * times[:, None, None])[:, :, 0], axis=1) ** 2

    assert len(waits) > 3250
    assert kstest(waits, waited).pvalue > 1e-3
    assert (waits < 0.1).sum() < 6  # a Poisson process at this rate would have about 140


def test_one_long_step_does_not_bias_a_click():
    runs = state_after(qml.X("q")).trajectories(None, [1e3], [], 4000, [1e3 * DOWN("q")], seed=3)
    assert kstest([1e6 * clicks[0][0] for clicks in runs.clicks], "expon").pvalue > 1e-3


@pytest.mark.parametrize(
    ("H", "currents", "others"),
    [
        (2 * qml.X("q"), [DOWN("q")], {}),
        (qml.X("q"), [qml.Z("q"), 0.7 * DOWN("q")], {}),
        (qml.X("q"), [0.8 * qml.Z("q")], {"clicks": [DOWN("q")]}),
        (qml.X("q"), [0.8j * DOWN("q")], {"unseen": [0.6 * DOWN("q")]}),
    ],
)
def test_ten_thousand_homodyne_runs_obey_the_master_equation(H, currents, others):
    times, observables, dense = np.linspace(0, 2, 5), [qml.Z("q"), qml.Y("q")], Dense(q=2)
    runs = state_after().trajectories(
        H, times, observables, 10_000, currents=currents, seed=4, **others
    )
    jumps, fine = [*currents, *next(iter(others.values()), [])], np.linspace(0, 2, 201)
    means = master(
        dense, dense.vacuum, H, jumps, fine, [*observables, *(L + qml.adjoint(L) for L in currents)]
    )
    assert_within_noise(runs.expectations, means[:2, ::50])
    assert_within_noise(runs.currents.sum(2), np.trapezoid(means[2:], fine))


def test_the_variance_of_a_current():
    """Light from a squeezed cavity, and the two pointers of a qubit."""
    state = state_after(hlcog.SqueezedState(0.5, 0.0, "m"))
    runs = state.trajectories(
        None, [0, 3.0], [X("m") @ X("m"), X("m")], 4000, currents=[A("m")], seed=5
    )
    assert_within_noise(runs.currents[:, 0, 0] ** 2, 3 + (np.exp(-1) - 1) * 4 * np.expm1(-1.5) ** 2)
    # The conditional variance obeys dV/dt = 1 − V − (V − 1)², whatever the record.
    variance = runs.expectations[:, 0, 1] - runs.expectations[:, 1, 1] ** 2
    assert_close(variance, np.full(4000, 1 / (1 + (np.e - 1) * np.exp(-3))), 2e-4)
    runs = state_after(qml.Hadamard("q")).trajectories(
        None, [0, 1.0], [qml.Z("q")], 4000, currents=[qml.Z("q")], seed=6
    )
    assert_within_noise(runs.currents[:, 0, 0] ** 2, 5.0)
    assert_close(runs.expectations[:, 0, 1], np.tanh(2 * runs.currents[:, 0, 0]), 1e-7)


def test_envelopes_in_every_place():
    def rate(p, t):
        return p * np.exp(1j * t) * (t < 1.5)

    H, jumps = (
        0.3 * kerr() + hlcog.spline(2.0) * X("m"),
        [rate * A("m"), rate * A("m"), rate * N("m")],
    )
    params, times, dense = [np.array([0, 0.8, 0.2]), 0.7, 0.6, 0.3], [0, 1.0, 1.5, 2.0], Dense(m=12)
    runs = state_after().trajectories(
        H, times, [N("m"), P("m")], 60, *([L] for L in jumps), params, 7
    )
    assert_within_noise(
        runs.expectations, master(dense, dense.vacuum, H, jumps, times, [N("m"), P("m")], params)
    )
    assert all((clicks[0] < 1.5).all() for clicks in runs.clicks)


def test_a_mixed_start_is_conditioned_as_a_whole():
    runs = state_after(hlcog.ThermalState(0.5, "m")).trajectories(
        None, [0, 1.0], [N("m")], 30, [A("m")], seed=8
    )
    counts, kept = np.array([len(clicks[0]) for clicks in runs.clicks]), np.exp(-1) / 3
    assert_close(runs.expectations[:, 0, 1], (counts + 1) * kept / (1 - kept), 1e-6)


def test_bright_light_in_a_linear_cavity_has_no_error():
    times, H = np.array([0, 0.5, 2.0]), 150 * P("m")
    runs = state_after().trajectories(H, times, [A("m")], 4, currents=[A("m")], seed=9)
    assert_close(runs.expectations[:, 0], np.tile(-300 * np.expm1(-times / 2) + 0j, (4, 1)), 1e-7)
    assert abs(runs.currents.sum(2) - 1200 / np.e).max() < 6


def test_bright_clicks_are_poissonian():
    runs = state_after(hlcog.CoherentState(20.0, 0.0, "m")).trajectories(
        1e-4 * kerr(), [0.2], [], 100, [A("m")], seed=10
    )
    counts, mean = np.array([len(clicks[0]) for clicks in runs.clicks]), -400 * np.expm1(-0.2)
    assert_within_noise(counts, mean)
    assert_within_noise((counts - mean) ** 2, mean)


def test_bright_readout_with_kerr_and_decay():
    H, rates = (
        0.5 * (qml.Z("q") @ N("m")) + 12 * P("m") + 1e-7 * kerr(),
        np.array([[0, 0.3], [0, -0.3]]),
    )
    runs = state_after(qml.X("q")).trajectories(
        H, [2.0], [P("m")], 60, [0.3**0.5 * DOWN("q")], [-1j * A("m")], seed=11
    )
    generator = np.block(
        [[rates, 0 * rates], [12 * np.eye(2), rates - np.diag([0.5 + 0.5j, 0.5 - 0.5j])]]
    )
    assert_within_noise(runs.expectations[:, 0, 0], 2 * expm(2 * generator)[2:, 1].sum().imag)


def test_a_seed_gives_the_same_runs_on_any_workers():
    def runs(**options):
        return state_after(qml.X("q"), **options).trajectories(
            ATOM, [0, 0.5], [N("m")], 600, [DOWN("q")], [A("m")], seed=12
        )

    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *task):
            self.tasks += 1
            return super().submit(*task)

    with Counting(2) as executor:
        alone, shared = runs(), runs(executor=executor)
    assert executor.tasks > 1
    assert np.array_equal(alone.expectations, shared.expectations)
    assert np.array_equal(alone.currents, shared.currents)


def test_memory_does_not_grow_with_the_steps():
    def peak(duration):
        tracemalloc.start()
        state_after().trajectories(
            3 * qml.X("q"), [duration], [], 200, currents=[DOWN("q")], seed=0
        )
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1.0)  # the first call also fills caches
    assert peak(10.0) < 1.2 * peak(1.0)


def test_a_looser_tol_and_extreme_units():
    state, unit = state_after(qml.X("q"), tol=1e-4), 1e9
    runs = state.trajectories(
        unit * ATOM, [0, 2 / unit], [N("m")], 400, [unit**0.5 * A("m")], seed=13
    )
    dense = Dense(q=2, m=10)
    assert_within_noise(
        runs.expectations,
        master(dense, np.diag(np.eye(20)[10]) + 0j, ATOM, [A("m")], [0, 2], [N("m")]),
    )


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((None, [1.0, 0.5], [], 2), ValueError, "increasing order"),
        ((None, [-1.0], [], 2), ValueError, "times"),
        ((None, [1.0], [], 0), ValueError, "count must be"),
        ((None, [1.0], [1.0], 2), TypeError, "each observable"),
        ((A("m"), [1.0], [], 2), ValueError, r"Hermitian.*postselect=\[0\]"),
        ((qml.s_prod(np.ones(3), N("m")), [1.0], [], 2), qml.exceptions.DeviceError, "broadcast"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        state_after().trajectories(*arguments)


def test_an_operator_that_leaps_over_many_levels():
    matrix = np.zeros((9, 9))
    matrix[0, 8] = matrix[8, 0] = 1
    runs = state_after().trajectories(hlcog.FockOperator(matrix, "m"), [1.0], [N("m")], 1)
    assert_close(runs.expectations[0, 0, 0], 8 * np.sin(1) ** 2, 1e-7)
    six = qml.prod(DOWN("q"), *[C("m")] * 6) * 720**-0.5
    runs = state_after(qml.X("q")).trajectories(None, [1.0], [N("m")], 300, [six], seed=14)
    assert_within_noise(runs.expectations[:, 0, 0], -6 * np.expm1(-1))


CHAIN = qml.sum(*(DOWN(j) @ UP(k) + UP(j) @ DOWN(k) for j, k in ("ab", "bc", "cd")))


@pytest.mark.parametrize(
    ("H", "current", "others"),
    [
        (None, DOWN("a"), {"unseen": [UP("a")]}),
        (None, UP("a"), {"clicks": [DOWN("a")]}),
        (None, qml.Z("a"), {"unseen": [DOWN("a")]}),
        (None, qml.Z("a"), {"clicks": [DOWN("a")]}),
        (CHAIN, DOWN("d"), {}),
    ],
)
def test_a_state_that_its_detector_does_not_see_yet(H, current, others):
    dense = Dense(**dict.fromkeys("abcd" if H else "a", 2))
    start, fine = np.diag(np.eye(dense.size)[dense.size // 2]) + 0j, np.linspace(0, 6, 241)
    runs = state_after(qml.X("a")).trajectories(
        H, [0, 6.0], [qml.Z("a")], 400, currents=[current], seed=15, **others
    )
    step = expm(dense.liouvillian(H, [current, *next(iter(others.values()), [])]) * fine[1])
    states = list(accumulate(fine[1:], lambda rho, _: step @ rho, initial=start.ravel()))
    z, signal = (np.real(states @ dense(each).T.ravel()) for each in (qml.Z("a"), current))
    assert (
        abs(runs.expectations[:, 0, 1].mean() - z[-1])
        < 4.5 * runs.expectations[:, 0, 1].std() / 400**0.5 + 0.008
    )
    assert_within_noise(runs.currents[:, 0, 0], 2 * np.trapezoid(signal, fine))


def test_a_faint_current_does_not_bias_the_clicks():
    runs = state_after(qml.Hadamard("q")).trajectories(
        None, [0, 100.0], [], 4000, [DOWN("q")], [0 * qml.Z("r")], seed=16
    )
    assert_within_noise([len(clicks[0]) for clicks in runs.clicks], 0.5)


def test_a_strong_current_under_an_envelope():
    current = (lambda p, t: p * t**2) * qml.Z("q")
    runs = state_after().trajectories(None, [0, 1.0], [], 2000, [], [current], [], [30.0], 17)
    assert_within_noise(runs.currents[:, 0, 0], 20.0)


def test_a_long_run_of_a_density_matrix_stays_a_state():
    runs = state_after(tol=1e-5).trajectories(
        P("m"), [40.0], [N("m")], 3, currents=[1j * A("m")], unseen=[0.5 * A("m")], seed=18
    )
    assert_close(runs.expectations[:, 0, 0], np.full(3, (2 / 1.25) ** 2), 1e-3)


def leap(to, start=0):
    return hlcog.FockOperator(np.outer(*np.eye(1 + max(to, start))[[to, start]]), "m")


@pytest.mark.parametrize("tol", [0, 1e-5])
@pytest.mark.parametrize(("alpha", "to"), [(0.1, 11), (1.0, 24)])
def test_a_matrix_leaps_over_empty_levels(alpha, to, tol):
    state = state_after(hlcog.Displacement(alpha, 0.0, "m"), tol=tol)
    vacuum, accuracy = np.exp(-(alpha**2)), max(100 * tol, 1e-6)
    for jump, level, rate in (
        (leap(to), to, 1),
        (0.1 * C("m") @ leap(to), to + 1, 0.01 * (to + 1)),
    ):
        runs = state.trajectories(None, [2.0], [N("m")], 1, unseen=[jump])
        want = alpha**2 + level * vacuum * -np.expm1(-2 * rate)
        assert_close(runs.expectations[0, 0, 0], want, accuracy)
    runs = state.trajectories(leap(to) + leap(0, to), [1.0], [N("m")], 1, clicks=[1e-9 * A("m")])
    assert_close(runs.expectations[0, 0, 0], alpha**2 + to * vacuum * np.sin(1) ** 2, accuracy)


def test_a_pump_outlasts_the_cutting_of_levels():
    runs = state_after(hlcog.FockState(8, "m")).trajectories(
        None, np.linspace(0, 600, 301), [], 4, clicks=[A("m"), 0.2 * leap(4)], seed=0
    )
    # A cycle waits 25 in the vacuum, and 1 + 1/2 + 1/3 + 1/4 on the way down.
    assert abs(np.mean([len(own[1]) for own in runs.clicks]) - 600 / 27.08) < 10


@pytest.mark.parametrize(("tol", "time"), [(0, np.pi), (1e-3, 3.141), (1e-4, 3.63), (1e-3, 3.6)])
def test_a_run_does_not_bounce_off_its_top_level_within_a_step(tol, time):
    state, qubits = state_after(hlcog.FockState(0, "m"), tol=tol), "pqr"
    pulled = qml.sum(*map(qml.Z, qubits)) @ X("m") / 3
    for H, clicks in ((X("m"), []), (pulled, [0.1 * DOWN(q) for q in qubits])):
        runs = state.trajectories(H, [time], [N("m")], 1, clicks=clicks)
        assert_close(runs.expectations[0, 0, 0], time**2, max(10 * tol, 1e-6))
