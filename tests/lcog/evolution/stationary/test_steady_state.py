"""The steady-state solver, against the null space of the dense Lindbladian.

If the columns of R span the right null space of 𝓛, and those of C the left one (the conserved
quantities), then exp(t𝓛) tends to R (C†R)⁻¹ C†, provided that nothing oscillates for ever.
"""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from engine import (
    X,
    Z,
    a,
    b,
    dense_generator,
    embedding,
    generator_of,
    identity,
    kerr,
    n,
    padded,
    random_complex,
    random_state,
    sigma_minus,
    sizing_of,
)
from fock import dag
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from pennylane_hlcog.lcog.evolution.integrate import evolve_columns
from pennylane_hlcog.lcog.evolution.stationary.steady_state import solve_steady_state
from pennylane_hlcog.lcog.runtime.errors import NoSteadyState

FORCE = (0.4 + 0.3j) * a + (0.4 - 0.3j) * a.dag
EXCHANGE = sigma_minus @ a.dag + sigma_minus.dag @ a
NOTHING = 0 * identity


def steady_state(H, jumps, start, levels, truncation=None):
    """The engine's state and its levels."""
    generator = generator_of(levels, H, jumps)
    truncation = truncation or sizing_of(generator)
    state, sizes = solve_steady_state(
        start, tuple(levels.values()), truncation, generator, evolve_columns
    )
    return state, dict(zip(levels, sizes, strict=True))


def distance(state, levels, expected, cutoffs):
    """Between two density matrices, each on its own levels."""
    common = {wire: max(levels[wire], cutoffs[wire]) for wire in levels}
    return norm(padded(state, levels, common, True) - padded(expected, cutoffs, common, True))


def dense_limit(H, jumps, start, levels, cutoffs):
    """The state after an infinite time, and the dimension of the null space."""
    lindbladian = dense_generator(cutoffs, H, jumps)
    right, conserved = (null_space(G, 1e-12) for G in (lindbladian, dag(lindbladian)))
    charges = dag(conserved) @ padded(start[0], levels, cutoffs, True)
    return right @ np.linalg.solve(dag(conserved) @ right, charges), right.shape[1]


# The first levels, the cutoffs of the reference, H, the jumps, and the number of steady states.
MODELS = {
    "fluorescence": ({"q": 2}, {"q": 2}, 0.3 * Z + 0.8 * X, [sigma_minus, 0.2 * Z], 1),
    "kerr": ({"a": 2}, {"a": 13}, 0.3 * n + 0.8 * kerr + 0.5 * FORCE, [a], 1),
    "rates far apart": ({"q": 2}, {"q": 2}, 30 * Z + 0.1 * X, [0.03 * sigma_minus], 1),
    "decay to the vacuum": ({"q": 2, "a": 2}, {"q": 2, "a": 3}, n + EXCHANGE, [0.5 * a], 1),
    # Each photon number keeps its population, and loses its coherences.
    "dephasing": ({"a": 4}, {"a": 4}, 0.7 * n, [0.5 * n], 4),
    # The parity is conserved, and part of the coherence between the parities lasts.
    "two-photon loss": ({"a": 6}, {"a": 6}, NOTHING, [0.7 * (a @ a)], 4),
    # The mode a − b is dark, and keeps up to two photons with all their coherences.
    "a dark mode": ({"a": 2, "b": 2}, {"a": 3, "b": 3}, NOTHING, [0.6 * (a + b)], 9),
    # The qubit keeps its populations, and each has its own state of the mode.
    "a conserved qubit": (
        {"q": 2, "a": 1},
        {"q": 2, "a": 9},
        0.5 * (Z @ n) + 0.3 * Z + 2 * kerr + 0.2 * FORCE,
        [a, 0.4 * Z],
        2,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_limit_is_the_projection_on_the_null_space(name):
    levels, cutoffs, H, jumps, steady_states = MODELS[name]
    start = random_state(levels, True)
    expected, dimension = dense_limit(H, jumps, start, levels, cutoffs)
    assert dimension == steady_states
    assert distance(*steady_state(H, jumps, start, levels), expected, cutoffs) <= 1e-10


@pytest.mark.parametrize("name", MODELS)
def test_a_limit_that_is_resolved_raises_no_doubt(name):
    levels, _, H, jumps, _ = MODELS[name]
    truncation = sizing_of(generator_of(levels, H, jumps))
    steady_state(H, jumps, random_state(levels, True), levels, truncation)
    assert not truncation.error.estimates


def test_a_warm_bath_gives_a_thermal_state_on_levels_that_grow():
    """p_n = (1 − r) rⁿ, where r is the rate of gain over that of loss."""
    ratio, levels, cutoffs = 0.6, {"a": 1}, {"a": 80}
    state, grown = steady_state(n, [a, ratio**0.5 * a.dag], random_state(levels, True), levels)
    thermal = np.diag((1 - ratio) * ratio ** np.arange(80)).reshape(-1, 1)
    assert distance(state, grown, thermal, cutoffs) <= 1e-11


def test_each_column_keeps_its_trace():
    """The columns hold what the system is entangled with, so they need not be states."""
    levels, cutoffs, H, jumps, _ = MODELS["fluorescence"]
    start = random_complex(1, 4, 3)
    expected, _ = dense_limit(H, jumps, start, levels, cutoffs)
    assert distance(*steady_state(H, jumps, start, levels), expected, cutoffs) <= 1e-13


def test_the_members_of_a_batch_may_conserve_different_things():
    """Without single-photon loss, the second member keeps its parity."""
    levels, root_rates = {"a": 4}, np.array([0.5, 0.0])
    start = random_state(levels, True)
    states, grown = steady_state(NOTHING, [a @ a, root_rates * a], start, levels)
    for state, root_rate in zip(states, root_rates, strict=True):
        expected, _ = dense_limit(NOTHING, [a @ a, root_rate * a], start, levels, levels)
        assert distance(state, grown, expected, levels) <= 1e-10


def test_a_coherence_that_turns_for_ever_is_refused():
    levels = {"q": 2, "a": 2}
    with pytest.raises(NoSteadyState, match="undamped"):
        steady_state(0.7 * Z, [a], random_state(levels, True), levels)


def test_the_derivative_is_the_linear_response():
    """𝓛 δρ = −δ𝓛 ρ, with tr δρ = 0."""
    levels, weights = {"q": 2}, random_complex(4, 1)
    start, (drive, root_rate) = random_state(levels, True), (0.8, 0.6)

    def engine_cost(drive, root_rate):
        state, grown = steady_state(0.3 * Z + X * drive, [sigma_minus * root_rate], start, levels)
        return anp.real(anp.sum(weights[embedding(grown, levels, True)].conj() * state))

    H, jumps = 0.3 * Z + drive * X, [root_rate * sigma_minus]
    rho, _ = dense_limit(H, jumps, start, levels, levels)
    with_trace = np.vstack([dense_generator(levels, H, jumps), np.eye(2).ravel()])
    by_drive = dense_generator(levels, X, [])
    by_root_rate = 2 * root_rate * dense_generator(levels, NOTHING, [sigma_minus])
    expected = [
        np.vdot(weights, np.linalg.lstsq(with_trace, np.append(-change @ rho, 0))[0]).real
        for change in (by_drive, by_root_rate)
    ]
    gradient = autograd.grad(engine_cost, (0, 1))(np.array([drive]), np.array([root_rate]))
    assert_allclose(np.ravel(gradient), expected, rtol=0, atol=1e-12)
