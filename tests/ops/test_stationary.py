"""Long times, steady states, jumps, spectra and ground states."""

import numpy as np
import pennylane as qml
import pytest
from dense import DOWN, UP, A, C, Dense, N, P, X, kerr
from fock import coherent
from helpers import assert_close, differences, qnode, run
from scipy.linalg import expm
from scipy.sparse import csc_array
from scipy.sparse.linalg import eigs, splu
from scipy.special import gammaln, loggamma, logsumexp

import pennylane_hlcog as hlcog

pnp, ONE = qml.numpy, qml.I("m")


def exchange():
    return DOWN("q") @ C("m") + UP("q") @ A("m")


def after(H, jumps, t, observable, prepare=lambda: None, **options):
    return run(
        lambda: (prepare(), hlcog.Lindblad(H, jumps, t), qml.expval(observable))[2], **options
    )


def assert_slopes(circuit, x, tolerance=1e-8, step=1e-3):
    node = qnode(circuit)
    assert_close(qml.grad(node)(pnp.array(x)), differences(node, np.array(x), step), tolerance)


@pytest.mark.parametrize("frequency", [1e4, 2 * np.pi * 2e14])
def test_a_laboratory_frequency_is_harmless(frequency):
    def photons(frequency, x):
        H = (
            frequency * (N("m") - 0.5 * qml.Z("q"))
            + exchange() * x[0]
            + N("m") * x[1]
            + 0.1 * kerr()
        )
        qml.X("q")
        hlcog.CoherentState(1.0, 0.0, "m")
        hlcog.Lindblad(H, [0.5 * A("m")], 2.0)
        return qml.expval(N("m"))

    dense, x = Dense(q=2, m=16), np.array([0.7, 0.25])
    ket = np.kron([0, 1], coherent(1.0, 16)) + 0j
    H = 0.7 * exchange() + 0.25 * N("m") + 0.1 * kerr()
    (rho,) = dense.evolved(np.outer(ket, ket), H, [0.5 * A("m")], [], [0, 2])
    assert_close(run(photons, frequency, x), dense.mean(N("m"), rho), 1e-9)
    if frequency < 1e5:
        slopes = qml.grad(qnode(photons), 1)(frequency, pnp.array(x))
        assert_close(slopes, differences(lambda x: run(photons, 0.0, x), x), 1e-8)


def test_the_phase_of_a_rotating_frame_is_put_back():
    got = after(
        1e7 * N("m") + 1e-30 * kerr(),
        [A("m")],
        1.0,
        A("m"),
        lambda: hlcog.CoherentState(1.0, 0.0, "m"),
    )
    assert_close(got, np.exp(-0.5 - 1e7j), 1e-9)


@pytest.mark.parametrize("t", [3.0, 1e2, 1e4])
@pytest.mark.parametrize("kind", ["dissipative", "Kerr"])
def test_a_cat_for_a_long_time(kind, t):
    def parts(x):
        pairs = A("m") @ A("m") - ONE * x[0]
        if kind == "Kerr":
            return -5.0 * qml.adjoint(pairs) @ pairs, [A("m") * x[1], 0.02 * C("m")]
        return 0.01 * N("m"), [3 * pairs, A("m") * x[1]]

    def circuit(x):
        hlcog.CoherentState(1.2, 0.0, "m")
        hlcog.Lindblad(*parts(x), t)
        return qml.expval(X("m") + N("m"))

    dense, x, ket = Dense(m=22), np.array([1.5, 0.1]), coherent(1.2, 22)
    rho = expm(dense.liouvillian(*parts(x)) * t) @ np.outer(ket, ket).ravel()
    assert_close(run(circuit, x), dense.mean(X("m") + N("m"), rho.reshape(22, 22)), 2e-8)
    if t == 100:
        assert_slopes(circuit, x, 1e-5, 1e-5)  # the differences are the less exact


def test_a_large_stiff_state_for_a_long_time():
    """Only the loss of single photons changes the parity of a cat, at twice its rate."""
    jumps, times = [A("m") @ A("m") - 16 * ONE, 1e-3 * A("m")], np.array([1e-3, 1e3, 1e5])
    got = after(None, jumps, times, hlcog.Parity("m"), lambda: hlcog.CatState(4.0, 0.0, 0, "m"))
    assert_close(got, np.exp(-32e-6 * times), 1e-7)


def test_one_quantum_needs_two_levels_a_mode():
    hops = qml.sum(*(A(k) @ C(k + 1) + C(k) @ A(k + 1) + 0.3 * kerr(k) for k in range(7)))

    def circuit():
        hlcog.FockState(1, 0)
        hlcog.Lindblad(hops, [0.3 * A(k) for k in range(8)], 2.0)
        return qml.state()

    state, walk = run(circuit), expm(-2j * (np.eye(8, k=1) + np.eye(8, k=-1)))
    assert set(state.levels.values()) == {2}
    assert_close(state.expval(N(3)), np.exp(-0.18) * abs(walk[3, 0]) ** 2)


@pytest.mark.parametrize(
    "gates",
    [
        lambda: (hlcog.CoherentState(150.0, 0.0, "m"), hlcog.DephasingChannel(0.1, "m")),
        lambda: hlcog.Lindblad(1e-4 * kerr(), [C("m")], 10.0),
        lambda: hlcog.Lindblad(0.1 * kerr(), [C("m"), 0.5 * A("m")], np.inf),
    ],
)
def test_a_runaway_state_is_refused(gates):
    with pytest.raises(hlcog.TermLimitError):
        run(lambda: (gates(), qml.expval(X("m")))[1])


def blockade(x):
    return kerr() * x[0] + X("m") * x[1] + exchange() * x[2], [A("m"), DOWN("q") * x[3]]


@pytest.mark.parametrize("x", [[0.7, 0.4, 0.5, 0.3], [0.7, 0.0, 0.5, 0.3]])
def test_a_steady_state_and_its_derivatives(x):
    def circuit(x, t=np.inf):
        hlcog.CoherentState(1.0, 0.3, "m")
        hlcog.Lindblad(*blockade(x), t)
        return qml.expval(P("m") + qml.Z("q"))

    dense = Dense(q=2, m=12)
    want = dense.mean(P("m") + qml.Z("q"), dense.steady(*blockade(x))).real
    assert_close(run(circuit, x), want, 1e-9)
    assert_close(run(circuit, x, np.array([0, np.inf])), [1 + 2 * np.sin(0.3), want], 1e-9)
    assert_close(run(circuit, x, tol=1e-5), want, 1e-4)
    assert_slopes(circuit, x)


def test_a_second_derivative_and_a_sweep_of_steady_states():
    def circuit(force):
        hlcog.Lindblad(qml.X("q") * force, [DOWN("q")], np.inf)
        return qml.expval(qml.Z("q"))

    forces = np.array([0.0, 0.3, 2.0])
    assert_close(run(circuit, forces), 1 / (1 + 8 * forces**2))
    assert_close(qml.grad(qml.grad(qnode(circuit)))(pnp.array(0.0)), -16, 1e-8)


def test_a_bistable_cavity_finds_both_wells():
    K, detuning, force = 0.05, -3.0, 3.2

    def log_sum(extra):
        """The exact moments of Drummond and Walls."""
        c, k = (detuning - 0.5j) / K, np.arange(600)
        logs = k * np.log(2 * (force / K) ** 2) - gammaln(k + 1) - 2 * loggamma(c + k + extra).real
        return logsumexp(logs)

    want = (force / K) ** 2 * np.exp(log_sum(1) - log_sum(0))
    assert_close(
        after(detuning * N("m") + K * kerr() + force * X("m"), [A("m")], np.inf, N("m")), want, 1e-8
    )


def test_a_degenerate_steady_state_comes_from_the_state_at_hand():
    def prepare():
        hlcog.CoherentState(1.0, 0.0, "m")

    assert_close(after(None, [A("m") @ A("m")], np.inf, N("m"), prepare), (1 - np.exp(-2)) / 2)
    assert_close(after(None, [A("m") @ A("m") - ONE], np.inf, X("m"), prepare), 2, 1e-9)
    assert_close(after(None, [N("m")], np.inf, N("m") + X("m"), prepare), 1, 1e-9)
    assert_close(after(None, [DOWN(0) + DOWN(1)], np.inf, qml.Z(1), lambda: qml.X(0)), 0.5, 1e-9)
    assert_close(after(None, [A("m") + A("b")], np.inf, X("b"), prepare), -1, 1e-9)


def test_a_steady_state_of_one_half_of_an_entangled_pair():
    def circuit():
        qml.RY(1.0, "q")
        hlcog.ConditionalDisplacement(1.0, 0.0, ["q", "m"])
        hlcog.Lindblad(kerr(), [A("m")], np.inf)
        return qml.expval(qml.X("q") + N("m"))

    assert_close(run(circuit), np.sin(1) * np.exp(-2))


def test_a_bright_hot_steady_state_stays_gaussian():
    def circuit(x):
        hlcog.Lindblad(
            qml.Z("q") @ N("m") * x[0] + P("m") * x[1], [2 * A("m"), 3**0.5 * C("m")], np.inf
        )
        return qml.expval(N("m"))

    assert_close(run(circuit, [0.5, 1e3], form="gaussian"), 3 + 2e6)
    assert_close(qml.grad(qnode(circuit))(pnp.array([0.5, 1e3])), [-4e6, 4e3], 1e-9)


@pytest.mark.parametrize(
    ("H", "jumps"),
    [
        (N("m"), []),
        (None, [C("m"), 0.5 * A("m")]),
        (None, [X("m")]),
        (qml.Z("q"), [A("m")]),
        (qml.Z("q") + 1e-30 * qml.Z("q") @ N("m") + kerr(), [A("m")]),
    ],
)
def test_no_steady_state_is_said_so(H, jumps):
    with pytest.raises(ValueError, match="no steady state"):
        after(H, jumps, np.inf, N("m") + qml.X("q"), lambda: qml.Hadamard("q"))


def test_a_rate_below_rounding_is_said_so():
    jumps = [A("m") @ A("m") - 12 * ONE, 0.1 * A("m")]
    with pytest.warns(hlcog.PrecisionWarning, match="rounding"):
        after(None, jumps, np.inf, X("m"), lambda: hlcog.CoherentState(12**0.5, 0.0, "m"))
    with pytest.warns(hlcog.PrecisionWarning, match="rounding"):
        hlcog.decay_rates(None, jumps, 2)


JUMPS = [A("m"), X("m") @ P("m") + 0.5 * C("m"), DOWN("q"), UP("q") @ A("m") + 0.3j * N("m")]


@pytest.mark.parametrize("form", ["auto", "fock"])
@pytest.mark.parametrize("is_mixed", [False, True])
@pytest.mark.parametrize("jump", JUMPS)
def test_a_jump(jump, is_mixed, form):
    observed = X("m") + qml.X("q") @ N("m")

    def circuit(x):
        qml.RY(x[0], "q")
        hlcog.ConditionalDisplacement(x[1], 0.3, ["q", "m"])
        hlcog.Squeezing(0.1, 0.0, "m")
        if is_mixed:
            hlcog.Lindblad(0.4 * qml.Z("q") @ N("m"), [0.5 * A("m")], 1.0)
        hlcog.Jump(jump * x[2])
        return qml.expval(observed), hlcog.postselection_probability()

    dense, x = Dense(q=2, m=24), np.array([1.0, 0.5, 3.0])
    push = 0.5 * (np.exp(0.3j) * dense(C("m")) - np.exp(-0.3j) * dense(A("m"))) @ dense(qml.Z("q"))
    squeeze = 0.05 * dense(A("m") @ A("m") - C("m") @ C("m"))
    ket = expm(squeeze) @ expm(push) @ np.kron([np.cos(0.5), np.sin(0.5)], np.eye(24)[0])
    rho = np.outer(ket, ket.conj())
    if is_mixed:
        (rho,) = dense.evolved(rho, 0.4 * qml.Z("q") @ N("m"), [0.5 * A("m")], [], [0, 1])
    rho = 9 * dense(jump) @ rho @ dense(jump).conj().T
    assert_close(
        run(circuit, x, form=form), [dense.mean(observed, rho) / rho.trace(), rho.trace()], 1e-9
    )

    def product(x):
        mean, weight = qnode(circuit, form=form)(x)
        return mean * weight

    assert_close(qml.grad(product)(pnp.array(x)), differences(product, x), 1e-8)


def test_a_jump_with_shots_batches_and_no_photon():
    def circuit(a, result=qml.expval):
        hlcog.CatState(a, 0.0, 0, "m")
        hlcog.Jump(A("m"))
        return result(hlcog.Parity("m"))

    assert_close(run(circuit, np.array([0.1, 2.0, 100.0])), [-1] * 3, 1e-9)
    assert list(run(circuit, 0.1, qml.sample, shots=7)) == [-1] * 7
    with pytest.raises(hlcog.PostselectionError):
        run(lambda: (hlcog.Jump(A("m")), qml.expval(N("m")))[1])


def test_weak_light_after_a_jump_keeps_its_digits():
    def circuit(force):
        hlcog.Lindblad(kerr() + force * X("m"), [A("m")], np.inf)
        hlcog.Jump(A("m"))
        return qml.expval(N("m")), hlcog.postselection_probability()

    later, first = run(circuit, 1e-3)
    assert_close(later / first, 1 / 5, 1e-4)


def steady(H, jumps):
    return run(lambda: (hlcog.Lindblad(H, jumps, np.inf), qml.state())[1])


@pytest.mark.parametrize("observed", [A("m"), N("m"), DOWN("q") + X("m")])
@pytest.mark.parametrize("is_gaussian", [False, True])
def test_correlation_and_spectrum(is_gaussian, observed):
    H, jumps = blockade([0.7, 0.4, 0.5, 0.6])
    if is_gaussian:
        H, jumps = N("m") + 0.2 * X("m") + 0.03 * X("m") @ X("m") + qml.Z("q"), [A("m"), DOWN("q")]
    dense, state = Dense(q=2, m=12), steady(H, jumps)
    L, rho, B = dense.liouvillian(H, jumps), dense.steady(H, jumps), dense(observed)
    taus, omegas = np.array([0, 0.7]), np.array([-1.3, 0, 0.9, 1])
    want = [dense(C("m")).T.ravel() @ expm(L * tau) @ (B @ rho).ravel() for tau in taus]
    assert_close(state.correlation(H, jumps, C("m"), observed, taus), want, 1e-9)
    change = B - np.trace(B @ rho) * np.eye(24)
    L = L - np.outer(rho.ravel(), np.eye(24).ravel())
    solved = (np.linalg.solve(1j * w * np.eye(576) - L, (change @ rho).ravel()) for w in omegas)
    want = [2 * np.vdot(change, x).real for x in solved]
    assert_close(state.spectrum(H, jumps, observed, omegas), want, 1e-9)


def test_a_spectrum_needs_a_steady_state():
    state = run(lambda: (hlcog.CoherentState(1.0, 0.0, "m"), qml.state())[1])
    with pytest.raises(ValueError, match="must be steady"):
        state.spectrum(N("m"), [A("m")], A("m"), [1.0])


@pytest.mark.parametrize("is_gaussian", [False, True])
def test_decay_rates(is_gaussian):
    H = 0.6 * N("m") + 0.4 * X("m") + (0.05 * X("m") @ X("m") if is_gaussian else 0.3 * kerr())
    values = np.linalg.eigvals(Dense(m=20).liouvillian(H, [A("m"), 0.2 * C("m")]))
    want = np.sort(-values[np.abs(values).argsort()[:4]].real)
    assert_close(hlcog.decay_rates(H, [A("m"), 0.2 * C("m")], 4), want, 1e-8)


def test_energies_repeat_and_lie_in_far_wells():
    assert_close(hlcog.energies(kerr("a") + kerr("b") + kerr("c") + kerr("d"), 17), [0] * 16 + [2])
    assert_close(hlcog.energies(N("a") + 2 * N("b") + qml.X("q") @ X("a"), 5), [-1, -1, 0, 0, 1])
    n = N("m")
    far = n @ (n - 300 * ONE) @ (n - 301 * ONE) - 1e-3 * n
    assert_close(hlcog.energies(far, 3), [-0.301, -0.3, 0], 1e-7)
    assert_close(hlcog.energies(hlcog.FockOperator(np.diag([3.0, 1, 2]), "atom"), 3), [1, 2, 3])


@pytest.mark.parametrize(
    "H", [N("m") - 1e-6 * kerr(), X("m") @ X("m"), N("m") + 1e-3 * X("m") ** 3]
)
def test_an_unbounded_hamiltonian_is_refused(H):
    with pytest.raises(ValueError, match="unbounded"):
        hlcog.energies(H, 1)
    with pytest.raises(ValueError, match="unbounded"):
        run(lambda: (hlcog.GroundState(H), qml.expval(N("m")))[1])


@pytest.mark.parametrize("H", [kerr(), N("m") + qml.Z("q") @ X("m")])
def test_a_degenerate_ground_state_is_refused(H):
    with pytest.raises(ValueError, match="degenerate"):
        run(lambda: (hlcog.GroundState(H), qml.expval(N("m")))[1])


@pytest.mark.parametrize("letter", [qml.X, qml.Z])
@pytest.mark.parametrize("x", [[0.6, 0.1], [0.0, 0.0]])
def test_a_ground_state_and_its_derivatives(letter, x):
    def H(x):
        return N("m") + 0.5 * letter("q") + qml.X("q") @ X("m") * x[0] + X("m") @ X("m") * x[1]

    observed = N("m") + qml.X("q") @ X("m") + X("m") @ X("m")

    def circuit(x):
        hlcog.GroundState(H(x))
        return qml.expval(observed)

    dense = Dense(q=2, m=40)
    ket = np.linalg.eigh(dense(H(x)))[1][:, 0]
    assert_close(run(circuit, x), dense.mean(observed, np.outer(ket, ket.conj())))
    assert_close(run(circuit, np.transpose([x, x])), [run(circuit, x)] * 2)
    assert_slopes(circuit, x)


def swap():
    return DOWN(0) @ UP(1) + UP(0) @ DOWN(1)


@pytest.mark.parametrize("coupling", [1e-8, 1e-7, 1e-6])
def test_a_second_order_rate_below_rounding_warns(coupling):
    with pytest.warns(hlcog.PrecisionWarning):
        after(qml.Z(0) + coupling * swap(), [DOWN(1)], np.inf, qml.Z(0), lambda: qml.X(0))
    assert_close(after(qml.Z(0) + 1e-4 * swap(), [DOWN(1)], np.inf, qml.Z(0), lambda: qml.X(0)), 1)


@pytest.mark.parametrize(
    ("H", "jumps"),
    [
        (qml.X(0), [qml.Z(0)]),
        (qml.Z(0), [DOWN(0) + DOWN(1)]),
        (qml.X(0), [DOWN(1)]),
        (X("m"), [A("b")]),
    ],
)
def test_a_parameter_that_lifts_a_degeneracy_has_no_derivative(H, jumps):
    def circuit(x):
        qml.X(0)
        hlcog.Lindblad(H * x, jumps, np.inf)
        return qml.expval(qml.Y(0) + P("m") + qml.Y(1))

    with pytest.raises(ValueError, match=r"no (derivative|steady state)"):
        qml.grad(qnode(circuit))(pnp.array(0.0))


def test_a_degenerate_steady_state_has_a_derivative_that_keeps_it_so():
    def circuit(x):
        hlcog.CoherentState(1.0, 0.0, "m")
        hlcog.Lindblad(None, [A("m") @ A("m") - ONE * x[0]], np.inf)
        return qml.expval(X("m"))

    assert_slopes(circuit, [0.0], 1e-7)


def test_members_of_a_batch_may_conserve_different_things():
    def circuit(loss):
        hlcog.CoherentState(1.0, 0.0, "m")
        hlcog.Lindblad(None, [A("m") @ A("m"), A("m") * loss], np.inf)
        return qml.expval(N("m"))

    assert_close(run(circuit, np.array([0, 1e-2])), [(1 - np.exp(-2)) / 2, 0], 1e-9)


def test_the_rates_of_a_narrow_optical_line():
    assert_close(hlcog.decay_rates(1.3e15 * qml.Z(0), [0.1 * DOWN(0)], 4), [0, 0.005, 0.005, 0.01])
    assert_close(hlcog.decay_rates(1.3e15 * N("m"), [A("m")], 2), [0, 1])


def test_the_slope_of_a_ground_state_by_a_quartic_term_at_zero():
    def circuit(x):
        hlcog.GroundState(N("m") + X("m") ** 4 * x)
        return qml.expval(X("m") @ X("m"))

    assert_close(qml.grad(qnode(circuit))(pnp.array(0.0)), -12, 1e-9)


def test_a_gradient_through_stiff_decay():
    def circuit(x):
        hlcog.CoherentState(1.0, 0.0, "m")
        hlcog.Lindblad(None, [A("m") @ A("m") - ONE * x[0]], 400.0)
        return qml.expval(X("m"))

    assert_slopes(circuit, [0.0], 1e-7)
    assert_slopes(circuit, [9.0], 1e-7)


@pytest.mark.parametrize(("other", "alpha"), [(0.0, 3.0), (1.0, 4.0), (-1.0, 4.0)])
def test_a_dark_state_stays_beside_a_dimmer_one(other, alpha):
    jump = (A("m") - other * ONE) @ (A("m") - alpha * ONE)
    found = after(None, [jump], np.inf, N("m"), lambda: hlcog.CoherentState(alpha, 0.0, "m"))
    assert_close(found, alpha**2, 1e-8)


@pytest.mark.parametrize("alpha", [1.0, 2.0])
def test_a_bright_dark_state_does_not_drain_through_the_cut(alpha):
    jump, dense, ket = A("m") @ A("m") - 3 * A("m"), Dense(m=50), coherent(alpha, 50)
    solve = splu(csc_array(np.eye(2500) - 10 * dense.liouvillian(None, [jump]) + 0j)).solve
    rho = np.outer(ket, ket).ravel()
    for _ in range(20):  # implicit steps keep what is conserved, and damp the rest
        rho = solve(rho)
    found = after(None, [jump], np.inf, N("m"), lambda: hlcog.CoherentState(alpha, 0.0, "m"))
    assert_close(found, dense.mean(N("m"), rho.reshape(50, 50)), 1e-7)


def trace_distance(state, rho):
    return 0.5 * np.abs(np.linalg.eigvalsh(state.to_fock(len(rho)) - rho)).sum()


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
@pytest.mark.parametrize(("alpha", "time"), [(3.0, 5.0), (3.0, 5e4), (2.3, 5e3), (4.0, 500.0)])
def test_a_stabilised_cat_stays_on_its_side(alpha, time, tol):
    def circuit():
        hlcog.CoherentState(alpha, 0.0, "m")
        hlcog.Lindblad(None, [A("m") @ A("m") - alpha**2 * ONE], time)
        return qml.state()

    state, ket = run(circuit, tol=tol), coherent(alpha, 70)
    assert trace_distance(state, np.outer(ket, ket.conj())) <= state.error_bound < 3 * tol


def test_a_cat_stays_on_its_side_beside_a_buffer_or_an_idle_qubit():
    def prepare():
        hlcog.CoherentState(3.0, 0.0, "m")

    down, up = A("m") @ A("m") - 9 * ONE, C("m") @ C("m") - 9 * ONE
    H = down @ C("b") + up @ A("b")
    assert_close(after(H, [4 * A("b")], 1e3, X("m"), prepare, tol=1e-4), 6, 1e-4)
    H, jumps = qml.Projector([1], "q") @ N("m"), [down, 0.01 * DOWN("q")]
    assert_close(after(H, jumps, np.inf, X("m"), prepare, tol=1e-4), 6, 1e-4)


def test_an_idle_qubit_keeps_its_coherence_beside_a_driven_cavity():
    def prepare():
        qml.Hadamard("q")

    cavity, time, size = 0.002 * kerr() + 1.5 * X("m"), 1e4, 32
    found = after(
        cavity + 1e-4 * qml.Z("q") @ N("m"), [A("m")], time, qml.X("q"), prepare, tol=1e-4
    )
    # The coherence's block has one sign of the coupling on its left, and the other on its right.
    a, n, one = np.diag(np.arange(1, size) ** 0.5, 1), np.diag(np.arange(size)), np.eye(size)
    drift = -1j * (0.002 * n @ (n - one) + 1.5 * (a + a.T)) - 0.5 * n
    left, right = drift - 1e-4j * n, drift.conj() - 1e-4j * n
    matrix = csc_array(np.kron(left, one) + np.kron(one, right) + np.kron(a, a))
    ((rate,), mode), dual = eigs(matrix, 1, sigma=0), eigs(matrix.T, 1, sigma=0)[1][:, 0]
    share = dual[0] / (dual @ mode[:, 0]) * mode.reshape(size, size).trace()
    assert_close(found, (share * np.exp(rate * time)).real, 1e-4)


@pytest.mark.parametrize(("size", "barrier", "rate"), [(40, 16, 0.1), (60, 25, 0.2)])
def test_alike_rates_that_multiply_to_an_unresolved_one_warn(size, barrier, rate):
    is_before = np.arange(size - 1) < barrier
    up, down = np.where(is_before, rate, 1.0) ** 0.5, np.where(is_before, 1.0, rate) ** 0.5
    jumps = [hlcog.FockOperator(each, "m") for each in (np.diag(up, -1), np.diag(down, 1))]
    with pytest.warns(hlcog.PrecisionWarning, match="several steady states"):
        after(None, jumps, np.inf, N("m"))
    with pytest.warns(hlcog.PrecisionWarning, match="rounding cannot resolve"):
        hlcog.decay_rates(None, jumps, 3)


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("kind", ["kerr", "envelope", "batch"])
def test_a_dark_cat_is_kept_under_kerr_an_envelope_or_beside_a_zero_rate(kind, tol):
    alpha, time = 2.0 if kind == "kerr" else 3.0, 5e4
    down, up = A("m") @ A("m") - alpha**2 * ONE, C("m") @ C("m") - alpha**2 * ONE

    def circuit():
        hlcog.CoherentState(alpha, 0.0, "m")
        if kind == "envelope":
            hlcog.Lindblad(None, [hlcog.piecewise(time) * down], time, [np.ones(1)])
        elif kind == "batch":
            hlcog.Lindblad(None, [down * np.array([0.0, 1.0])], time)
        else:
            hlcog.Lindblad(30 * (up @ down), [down], time)
        # The second shows a drift of the phase between the even cat and the odd one.
        return qml.expval(X("m")), qml.expval(1j * hlcog.Parity("m") @ X("m"))

    x, turned = run(circuit, tol=tol)
    assert np.abs([x - 2 * alpha, turned]).max() < 2 * alpha * tol


def test_exact_degeneracies_and_wells_out_of_reach_do_not_warn():
    m = np.arange(11)
    raising = np.diag(0.5 * np.sqrt((m + 1) * (11 - m)), 1)
    Jx = hlcog.FockOperator(raising + raising.T, "m")
    assert_close(after(Jx, [0.1**0.5 * Jx], np.inf, N("m")), 5.5, 1e-9)
    assert_close(hlcog.decay_rates(Jx, [0.1**0.5 * Jx], 3), np.zeros(3))
    H = 0.02 * kerr() + 8 * X("m") + hlcog.FockOperator(np.diag([10.0, -5]), "t") @ N("m")
    found = after(H, [A("m"), hlcog.FockOperator(np.eye(2, k=1), "t")], np.inf, N("m"))
    # The exact solution of Drummond and Walls, from weights for twice the photons.
    k = np.arange(60)
    weights = np.cumprod([1, *(2 * 400**2 / ((k + 1) * np.abs(k + 500 - 25j) ** 2))])
    assert_close(found, 0.5 * np.average(np.arange(61), weights=weights), 1e-9)


def test_the_rates_of_too_many_qubits_are_refused():
    with pytest.raises(hlcog.TermLimitError, match="fewer wires"):
        hlcog.decay_rates(None, [DOWN(qubit) for qubit in range(40)], 2)
