"""Each propagator by itself, against y(t) = exp(tG) y(0) or a tight dense integration.

A step reports an `error` relative to the norm of its start. The true error must be within that,
plus rounding, at every time inside the step.
"""

from functools import partial

import numpy as np
import pytest
from engine import (
    a,
    dense_generator,
    drive_of,
    integrated,
    kerr,
    limits_of,
    n,
    random_complex,
    random_functions,
)
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag, expm, expm_frechet
from scipy.special import factorial

from pennylane_hlcog.lcog.evolution.propagators.arnoldi import arnoldi_step
from pennylane_hlcog.lcog.evolution.propagators.constant_generator import ConstantPropagator
from pennylane_hlcog.lcog.evolution.propagators.dense_exponential import (
    DenseStep,
    RepeatedSquares,
    pack_into_blocks,
)
from pennylane_hlcog.lcog.evolution.propagators.driven_taylor import DrivenTaylorSeries, kernel
from pennylane_hlcog.lcog.evolution.propagators.faber import enclosing_ellipse, faber_step
from pennylane_hlcog.lcog.evolution.propagators.field_of_values import enclosing_rectangle
from pennylane_hlcog.lcog.evolution.propagators.polynomial_steps import PolynomialPropagator
from pennylane_hlcog.lcog.evolution.propagators.rational_krylov import rational_step
from pennylane_hlcog.lcog.evolution.propagators.stepper import Stepper
from pennylane_hlcog.lcog.evolution.propagators.taylor import taylor_step

EPSILON = np.finfo(float).eps
# A step may magnify its rounding e⁵ times, and it sums some tens of terms.
ROUNDING = 20 * np.exp(5) * EPSILON
FRACTIONS = np.array([0.0, 0.013, 0.37, 0.81, 1.0])
SIZE = 36  # More than the 30 vectors of an Arnoldi step, which would otherwise be exact.
OSCILLATOR = 0.7 * n + 0.02 * kerr + (0.8 + 0.3j) * a + (0.8 - 0.3j) * a.dag


def rate_equation(size, loss, gain):
    """dp_n/dt for the populations of a mode in a warm bath. It is real, and conserves Σ p_n."""
    photons = np.arange(1.0, size)
    flows = np.diag(loss * photons, 1) + np.diag(gain * photons, -1)
    return flows - np.diag(flows.sum(0))


GENERATORS = {
    "hermitian": dense_generator({"a": SIZE}, OSCILLATOR),
    "damped": dense_generator({"a": 6}, OSCILLATOR, [0.6 * a, 0.3 * n]),
    "stiff": dense_generator({"a": 6}, OSCILLATOR, [3.0 * (a @ a), 0.2 * a]),
    # A cascade with equal rates is one Jordan block, and so has no basis of eigenvectors.
    "non-normal": 6 * (np.eye(SIZE, k=-1) - np.eye(SIZE)) + 2j * np.eye(SIZE),
    "real": rate_equation(SIZE, 1.0, 0.4),
}
every_generator = pytest.mark.parametrize("name", GENERATORS)


def states_for(G, batch=1, columns=1):
    """Their norm is not 1, so that a propagator which forgets it is seen."""
    states = 3 * random_complex(batch, G.shape[-1], columns)
    return states if np.iscomplexobj(G) else states.real.copy()


def blocks_of(G):
    """The engine's matrix for one G, or for a stack with one for each member."""
    return sparse.csr_array(G if G.ndim == 2 else block_diag(*G))


def assert_follows_exponential(step, G, start):
    allowed = (step.error + step.rounding + ROUNDING) * norm(start)
    times = FRACTIONS * step.length
    expected = [expm(time * G) @ start for time in times]
    for state, reference in zip(step.at(times), expected, strict=True):
        assert norm(state - reference) <= allowed
    assert norm(step.end - expected[-1]) <= allowed


def polynomial_step(method, G, start, time, error_rate):
    matrix = blocks_of(G)
    bounds = enclosing_rectangle(matrix)
    if method == "faber":
        return faber_step(enclosing_ellipse(matrix, bounds), start, time, error_rate)
    take_step = {"taylor": taylor_step, "arnoldi": arnoldi_step}[method]
    return take_step(matrix, bounds, start, time, error_rate)


@pytest.mark.parametrize("method", ["taylor", "faber", "arnoldi"])
class TestPolynomialSteps:
    @every_generator
    @pytest.mark.parametrize("error_rate", [1e-5, 1e-12])
    def test_a_step_is_within_its_error_throughout(self, method, name, error_rate):
        G, time = GENERATORS[name], 3.0
        start = states_for(G)
        step = polynomial_step(method, G, start, time, error_rate)
        assert 0 < step.length <= time
        # An Arnoldi step reports the allowance of the longer step that it tried last.
        assert step.error <= 1.5 * error_rate * step.length
        assert_follows_exponential(step, G, start)

    @pytest.mark.parametrize("is_shared", [True, False], ids=["one generator", "one each"])
    def test_batches_and_columns(self, method, is_shared):
        stack = np.array([GENERATORS[name] for name in ("damped", "hermitian", "non-normal")])
        G = stack[0] if is_shared else stack
        start = states_for(G, batch=3, columns=2)
        assert_follows_exponential(polynomial_step(method, G, start, 1.0, 1e-11), G, start)

    def test_the_samples_of_a_step_are_states_at_even_times(self, method):
        G, entries = GENERATORS["damped"], np.array([0, 7, 35])
        start = states_for(G)
        step = polynomial_step(method, G, start, 1.0, 1e-12)
        samples = step.sampled_entries(entries)
        times = np.linspace(0, step.length, len(samples) + 1)[1:]
        expected = [(expm(time * G) @ start)[:, entries] for time in times]
        assert len(samples) > 1
        assert_allclose(samples, expected, rtol=0, atol=1e-11)

    def test_an_eigenvector_only_turns_and_decays(self, method):
        """Its Krylov space closes after one vector."""
        G = np.diag(-(0.2 + 1j) * np.arange(SIZE))
        start = np.eye(SIZE, dtype=complex)[None, :, 3:4].copy()
        assert_follows_exponential(polynomial_step(method, G, start, 1.0, 1e-12), G, start)


def test_a_graded_step_keeps_the_digits_of_tiny_amplitudes():
    """exp(αa† − α*a)|0> has the amplitudes exp(−|α|²/2) αⁿ/√n!, which fall to 1e-40 here."""
    alpha, photons = 1e-4, np.arange(10)
    G = alpha * (a.dag - a).matrix({"a": 14})
    vacuum = np.eye(14, 1, dtype=complex)[None]
    step = PolynomialPropagator(blocks_of(G), 1e-60, True).step(vacuum, 1.0)
    expected = np.exp(-(alpha**2) / 2) * alpha**photons / np.sqrt(factorial(photons))
    assert_allclose(step.end[0, :10, 0], expected, rtol=1e-13)


class TestRationalSteps:
    @pytest.mark.parametrize("name", ["damped", "stiff", "non-normal", "real"])
    @pytest.mark.parametrize("error", [1e-5, 1e-10])
    def test_a_step_is_within_its_bound_throughout(self, name, error):
        G = GENERATORS[name]
        start = expm(G) @ states_for(G)  # The fastest motion has had time to die away.
        step = rational_step(blocks_of(G), start, 4.0, error)
        assert step.error <= error
        assert_follows_exponential(step, G, start)

    @pytest.mark.parametrize("is_shared", [True, False], ids=["one generator", "one each"])
    def test_one_step_passes_over_thousands_of_lifetimes(self, is_shared):
        stack = np.array([rate_equation(60, 2.0, gain) for gain in (0.5, 1.5)])
        G = stack[0] if is_shared else stack
        start = expm(2 * G) @ states_for(G, batch=2, columns=3)
        step = rational_step(blocks_of(G), start, 16.0, 1e-9)
        assert step.length == 16.0
        assert_follows_exponential(step, G, start)

    def test_fast_motion_that_lasts_gives_no_step(self):
        G = np.diag(-1j * np.arange(200.0))
        assert rational_step(blocks_of(G), states_for(G), 100.0, 1e-9) is None


def squares_of(G, labels=None):
    labels = np.zeros(G.shape[-1], int) if labels is None else labels
    return RepeatedSquares(blocks_of(G), *pack_into_blocks(labels), np.abs(G).sum(-1).max())


class TestSquaring:
    @every_generator
    def test_short_and_long_times_at_once(self, name):
        G, times = GENERATORS[name], np.array([0.0, 1e-5, 0.731, 2.0, 417.3])
        start = states_for(G, batch=2, columns=3)
        for time, state in zip(times, squares_of(G).evolved(start, times), strict=True):
            # Any method loses about ε for each radian of the fastest motion.
            allowed = 10 * EPSILON * (1 + norm(G, 1) * time) * norm(start)
            assert norm(state - expm(time * G) @ start) <= allowed

    def test_uncoupled_sets_of_entries_and_a_generator_for_each_member(self):
        labels = np.random.default_rng(0).permutation(np.repeat(np.arange(5), [17, 9, 6, 3, 1]))
        is_coupled = labels[:, None] == labels
        G = 20 * random_complex(2, SIZE, SIZE) * is_coupled
        start = states_for(G, batch=2, columns=2)
        (state,) = squares_of(G, labels).evolved(start, np.array([1.3]))
        assert_allclose(state, expm(1.3 * G) @ start, rtol=0, atol=1e-12)

    def test_a_slow_rate_keeps_its_digits_beside_a_fast_one(self):
        """In a cascade 0 → 1 → 2, p₁ = Γ (exp(−γt) − exp(−Γt)) / (Γ − γ)."""
        fast, slow, time = 1e9, 1e-6, 1e6
        G = np.array([[-fast, 0, 0], [fast, -slow, 0], [0, slow, 0]])
        (state,) = squares_of(G).evolved(np.eye(3, 1)[None], np.array([time]))
        middle = fast / (fast - slow) * np.exp(-slow * time)
        assert_allclose(state.ravel(), [0, middle, 1 - middle], rtol=0, atol=1e-13)

    @pytest.mark.parametrize("name", ["damped", "non-normal"])
    def test_the_costate_and_the_derivative_of_the_exponential(self, name):
        """λ(0) = exp(tG)† λ(t), and δ<λ|exp(tG)|y> = tr(δG ∫ y λ† dt)."""
        G, live, count = GENERATORS[name], np.arange(1), 0b1011001
        start, costate = states_for(G), random_complex(1, SIZE, 1, seed=1)
        change, squares = random_complex(SIZE, SIZE, seed=2), squares_of(G)
        time = count * squares.unit
        exponential, derivative = expm_frechet(time * G, time * change)
        earlier = squares.pulled_back(costate, start, count, live, True)
        assert_allclose(earlier, exponential.conj().T @ costate, rtol=0, atol=1e-14)
        (integral,) = squares.integral(live)
        expected = np.vdot(costate, derivative @ start)
        assert_allclose(np.trace(change @ integral), expected, rtol=1e-12)


def kind_of(step):
    if isinstance(step, DenseStep):
        return "squaring"
    if step.reduced_generator is None:
        return "series"
    return "rational" if step.reduced_generator.shape == (1, 1) else "arnoldi"


@pytest.mark.parametrize(
    ("name", "time", "may_square", "cut", "kinds"),
    [
        ("hermitian", 5.0, True, 1e-12, {"series"}),
        ("hermitian", 500.0, True, 1e-12, {"squaring"}),
        ("hermitian", 50.0, False, 1e-12, {"series"}),
        ("stiff", 2.0, True, 1e-12, {"arnoldi"}),
        ("stiff", 500.0, True, 1e-12, {"squaring"}),
        ("stiff", 500.0, False, 1e-12, {"arnoldi", "rational"}),
        ("real", 2000.0, False, 1e-12, {"arnoldi", "rational"}),
        # So fine a cut asks for the digits of tiny entries, which only Taylor's series keeps.
        ("hermitian", 30.0, True, 1e-20, {"series"}),
    ],
)
def test_the_chosen_steps_add_up_to_the_exponential(name, time, may_square, cut, kinds):
    G, error = GENERATORS[name], 1e-9
    labels = partial(np.zeros, SIZE, int) if may_square else None
    propagator = ConstantPropagator(blocks_of(G), error, error / time, limits_of(cut), labels)
    state = start = states_for(G)
    now, steps = 0.0, []
    while now < time * (1 - 1e-14):
        steps.append(propagator.step(state, time - now, now))
        now, state = now + steps[-1].length, steps[-1].end
    # The last part of a stiff evolution may be so short that it is no longer stiff.
    assert kinds <= set(map(kind_of, steps)) <= kinds | {"series"}
    assert_follows_exponential(steps[-1], G, steps[-1].start)
    reported = sum(step.error + step.rounding + ROUNDING for step in steps)
    assert norm(state - expm(time * G) @ start) <= reported * norm(start) < 1e-7


@pytest.fixture(params=["numpy", "numba"])
def series_loop(request, monkeypatch):
    """Run the recurrence of the driven series in NumPy, or compiled."""
    compiled = None
    if request.param == "numba":
        pytest.importorskip("numba")
        from pennylane_hlcog.lcog.evolution.propagators._numba_series import fill_terms

        compiled = fill_terms
    monkeypatch.setattr(kernel, "compiled", compiled)
    monkeypatch.setattr(kernel, "expect", lambda work: None)


@pytest.mark.usefixtures("series_loop")
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("members", "columns"), [(1, 1), (2, 1), (1, 3), (2, 3)])
def test_the_terms_of_a_driven_series_sum_to_the_solution(dtype, members, columns):
    """y' = Σ_k f_k(s) G_k y, with f_k(s) = Σ_p c_kp s^p for each member or for both."""
    matrices, start = 2 * random_complex(2, 5, 5), random_complex(2, 5, columns, seed=1)
    if dtype is float:
        matrices, start = matrices.real.copy(), start.real.copy()
    coefficients = 0.5 * np.random.default_rng(2).normal(size=(members, 2, 3))
    series = DrivenTaylorSeries([blocks_of(np.array([G, G])) for G in matrices], start)
    *_, terms = series.terms(start, coefficients, 5, 50)

    def velocity(s, y):
        return np.tensordot(coefficients @ s ** np.arange(3), matrices, 1) @ y

    assert len(terms) == 50
    for s in (0.4, 1.0):
        total = np.tensordot(s ** np.arange(50), terms, 1)
        assert_allclose(total, integrated(velocity, start, 0, s), rtol=0, atol=1e-12)


class Driven:
    """G(t) = G₀ + Σ_k f_k(t) G_k, for the engine and as a dense matrix for each member."""

    def __init__(self, matrices, functions):
        self.matrices, self.functions = np.array(matrices), functions
        self.duration = functions.edges[-1]

    def stepper(self, error):
        matrices = [blocks_of(G) for G in self.matrices]
        return Stepper(matrices, drive_of(self.functions), error, self.duration, limits_of())

    def at(self, time, members):
        weights = [[1, *self.functions.at(time, member)] for member in members]
        return np.tensordot(weights, self.matrices, 1)


def driven_oscillator(jumps, batch):
    """A force and a detuning that change in time, and jump at two edges."""
    levels, no_jumps = {"a": 3 if jumps else 8}, [] if jumps else None
    changing = [dense_generator(levels, H, no_jumps) for H in (a + a.dag, n)]
    functions = random_functions([0, 0.4, 0.5, 2], 2, batch)
    return Driven([dense_generator(levels, OSCILLATOR, jumps), *changing], functions)


def assert_steps_follow(stepper, velocity, start, begin, end, edges, error):
    """Step from `begin` to `end`, and compare inside each step and at its end."""
    sign, now, state, expected, reported = np.sign(end - begin), begin, start, start, 0.0
    # The dense integration itself is only good to about 1e-12.
    allowed = (error + 2e-12) * norm(start)
    while (time_left := sign * (end - now)) > 1e-13:
        step = stepper.step(state, now, time_left, abs(now - begin))
        inside, later = now + sign * 0.37 * step.length, now + sign * step.length
        expected = integrated(velocity, expected, now, inside, edges)
        assert norm(step.at(np.array([0.37 * step.length]))[0] - expected) <= allowed
        expected = integrated(velocity, expected, inside, later, edges)
        assert norm(step.end - expected) <= allowed
        # The caller of a stepper lands exactly on an edge that a step has aimed at.
        now = next((edge for edge in edges if abs(edge - later) < 1e-13), later)
        state, reported = step.end, reported + step.error
    assert norm(state - expected) <= (reported + 2e-12) * norm(start)


@pytest.mark.usefixtures("series_loop")
@pytest.mark.parametrize(
    ("jumps", "batch", "columns", "error"),
    [(None, 1, 1, 1e-5), (None, 2, 2, 1e-11), ([0.6 * a], 3, 1, 1e-11), ([3 * a], 1, 1, 1e-8)],
    ids=["loose", "columns", "damped batch", "stiff"],
)
class TestDrivenSteps:
    def test_forwards(self, jumps, batch, columns, error):
        """dy/dt = G(t) y."""
        model = driven_oscillator(jumps, batch)
        start, edges = states_for(model.matrices, batch, columns), model.functions.edges

        def velocity(time, y):
            return model.at(time, range(batch)) @ y

        assert_steps_follow(model.stepper(error), velocity, start, 0, model.duration, edges, error)

    def test_backwards(self, jumps, batch, columns, error):
        """The costate obeys dλ/dt = −G(t)† λ, here for the last member alone."""
        model, live = driven_oscillator(jumps, batch), np.array([batch - 1])
        costate, edges = states_for(model.matrices, 1, columns), model.functions.edges
        stepper = model.stepper(error).backward(live, costate.shape[1])

        def velocity(time, y):
            return -model.at(time, live).conj().swapaxes(1, 2) @ y

        assert_steps_follow(stepper, velocity, costate, model.duration, 0, edges, error)


def test_a_long_flat_piece_of_a_drive_is_one_exponential_for_each_member():
    functions = random_functions([0, 40], 1, batch=2, powers=1)
    model = Driven([GENERATORS["hermitian"], dense_generator({"a": SIZE}, n)], functions)
    start = states_for(model.matrices, batch=2)
    step = model.stepper(1e-10).step(start, 0.0, 40.0, 0.0)
    assert_follows_exponential(step, model.at(0.0, range(2)), start)
