"""The backward pass of an evolution, against the Fréchet derivative of the dense exponential.

Each test differentiates a cost Re <w|y(t)>, for a fixed random w. If L(A, E) is the derivative of
exp at A in the direction E, a change δG moves y(t) = exp(tG) y(0) by L(tG, t δG) y(0).
"""

from math import prod

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from engine import (
    X,
    Y,
    Z,
    a,
    dense_generator,
    dissipator,
    drive_of,
    embedding,
    evolve,
    generator_of,
    integrated,
    kerr,
    n,
    padded,
    random_complex,
    random_functions,
    random_state,
    sigma_minus,
)
from numpy.testing import assert_allclose
from scipy.linalg import expm, expm_frechet

from pennylane_hlcog.lcog.evolution.derivatives import adjoint_pass

EXCHANGE = sigma_minus @ a.dag + sigma_minus.dag @ a
kets_and_operators = pytest.mark.parametrize("density", [False, True], ids=["ket", "operator"])


def cost(weights, states, levels, cutoffs, density):
    """Re <w|y>, for weights w on the `cutoffs` and the engine's states on `levels`."""
    return anp.real(anp.sum(weights[:, embedding(levels, cutoffs, density)].conj() * states))


def overlap(weights, states):
    return np.vdot(weights, states).real


def random_weights(cutoffs, density, batch=1, columns=1):
    return random_complex(batch, prod(cutoffs.values()) ** (1 + density), columns, seed=5)


def jaynes_cummings(detuning, coupling, root_rate, density):
    """From a qubit and up to one photon, it never has more than two photons."""
    jumps = [a * root_rate + 0.1j * sigma_minus, 0.05 * Z] if density else None
    return n * detuning + EXCHANGE * coupling, jumps


def driven_kerr(detuning, force, root_rate, density):
    """Its levels must grow on the way, so the costate passes through several spaces."""
    H = n * detuning + 0.8 * kerr + (1j * a - 1j * a.dag) * force
    return H, [a * root_rate] if density else None


def change_of_generator(model, parameters, which, cutoffs, density):
    """∂G/∂p. A central difference is exact, since G is at most quadratic in each parameter."""
    step = np.eye(len(parameters))[which]
    above, below = (
        dense_generator(cutoffs, *model(*p, density))
        for p in (parameters + step, parameters - step)
    )
    return 0.5 * (above - below)


def dense_gradient(model, parameters, time, start, weights, cutoffs, density):
    """By each parameter of the model, and then by the time."""
    G, gradient = dense_generator(cutoffs, *model(*parameters, density)), []
    for which in range(len(parameters)):
        change = change_of_generator(model, parameters, which, cutoffs, density)
        exponential, derivative = expm_frechet(time * G, time * change)
        gradient.append(overlap(weights, derivative @ start))
    return np.array([*gradient, overlap(weights, G @ exponential @ start)])


def assert_gradient_by_parameters_and_times(model, levels, cutoffs, density, values, columns=1):
    """`values` has a row for each parameter and one for the time, and a column for each member."""
    batch = values.shape[1]
    start = np.concatenate([random_state(levels, density, seed) for seed in range(columns)], 2)
    weights = random_weights(cutoffs, density, batch, columns)

    def engine_cost(values):
        generator = generator_of(levels, *model(values[0], values[1], values[2], density))
        return cost(weights, *evolve(generator, start, levels, values[3]), cutoffs, density)

    first = padded(start[0], levels, cutoffs, density)
    expected = [
        dense_gradient(model, member[:3], member[3], first, w, cutoffs, density)
        for member, w in zip(values.T, weights, strict=True)
    ]
    # A derivative by a coefficient grows with the time, and so does its error.
    allowed = 1e-11 * max(1, np.abs(values[3]).max())
    assert_allclose(autograd.grad(engine_cost)(values).T, expected, rtol=0, atol=allowed)


SMALL = {"q": 2, "a": 2}, {"q": 2, "a": 3}


@kets_and_operators
@pytest.mark.parametrize(
    "values",
    [
        [[0.7], [0.9], [0.5], [1.3]],
        [[0.7], [0.9], [0.03], [900.0]],
        [[0.7], [0.9], [9.0], [2.0]],
        [[0.7, -0.2], [0.9, 0.4], [0.5, 0.8], [1.3, 1.3]],
        [[0.7, -0.2], [0.9, 0.4], [0.5, 0.8], [1.3, 0.6]],
    ],
    ids=["short", "long", "stiff", "batch", "batch of times"],
)
def test_by_the_coefficients_and_the_time(density, values):
    assert_gradient_by_parameters_and_times(jaynes_cummings, *SMALL, density, np.array(values), 2)


def test_by_a_negative_time():
    values = np.array([[0.7], [0.9], [0.0], [-1.3]])
    assert_gradient_by_parameters_and_times(jaynes_cummings, *SMALL, False, values)


@kets_and_operators
@pytest.mark.parametrize("stored_bytes", [1 << 28, 0], ids=["stored", "taken again"])
def test_through_levels_that_grow(density, stored_bytes, monkeypatch):
    monkeypatch.setattr(adjoint_pass, "_STORED_BYTES", stored_bytes)
    force, cutoff = (0.05, 11) if density else (1.5, 40)
    values = np.array([[0.7], [force], [0.5], [0.8]])
    assert_gradient_by_parameters_and_times(driven_kerr, {"a": 1}, {"a": cutoff}, density, values)


@kets_and_operators
def test_by_the_state_and_by_each_of_a_series_of_times(density):
    """The gradient by y(0) is Σ_i exp(t_i G)† w_i, and that by t_i is Re <w_i|G y(t_i)>."""
    (levels, cutoffs), times = SMALL, np.array([1.1, 0.3, 2.0, 0.3])
    H, jumps = jaynes_cummings(0.7, 0.9, 0.5, density)
    generator, G = generator_of(levels, H, jumps), dense_generator(cutoffs, H, jumps)
    start = 2 * random_complex(1, 4 ** (1 + density), 2)
    weights = random_weights(cutoffs, density, len(times), 2)

    def engine_cost(real, imaginary, times):
        evolved = evolve(generator, real + 1j * imaginary, levels, times, copies=len(times))
        return cost(weights, *evolved, cutoffs, density)

    by_real, by_imaginary, by_times = autograd.grad(engine_cost, (0, 1, 2))(
        start.real, start.imag, times
    )
    exponentials = expm(times[:, None, None] * G)
    costate = (exponentials.conj().swapaxes(1, 2) @ weights).sum(0)
    expected = costate[embedding(levels, cutoffs, density)]
    assert_allclose((by_real + 1j * by_imaginary)[0], expected, rtol=0, atol=1e-12)
    velocities = G @ exponentials @ padded(start, levels, cutoffs, density)
    assert_allclose(by_times, list(map(overlap, weights, velocities)), rtol=0, atol=1e-12)


@kets_and_operators
def test_by_the_heights_of_a_drive_that_is_flat_in_pieces(density):
    """y = exp(τ₂G₂) exp(τ₁G₁) y(0) with G_j = G₀ + f_j G_drive, so each f_j moves one factor."""
    levels, cutoffs = SMALL
    H, jumps = jaynes_cummings(0.7, 0.2, 0.5, density)
    functions = random_functions([0, 0.5, 1.4], 1, powers=1)
    start, weights = random_state(levels, density), random_weights(cutoffs, density)

    def engine_cost(heights):
        drive = drive_of(functions._replace(coefficients=heights), [EXCHANGE])
        evolved = evolve(generator_of(levels, H, jumps, drive), start, levels, np.array([1.4]))
        return cost(weights, *evolved, cutoffs, density)

    constant = dense_generator(cutoffs, H, jumps)
    driven = dense_generator(cutoffs, EXCHANGE, [] if density else None)
    (early, early_change), (late, late_change) = (
        expm_frechet(length * (constant + height * driven), length * driven)
        for length, height in zip([0.5, 0.9], functions.coefficients.ravel(), strict=True)
    )
    first = padded(start, levels, cutoffs, density)
    expected = [overlap(weights, U @ first) for U in (late @ early_change, late_change @ early)]
    gradient = autograd.grad(engine_cost)(functions.coefficients)
    assert_allclose(gradient.ravel(), expected, rtol=0, atol=1e-12)


@kets_and_operators
def test_by_everything_in_a_smooth_drive(density):
    """A change δG(t) moves the state by δy, where d(δy)/dt = G δy + δG y.

    With the propagator U from the start t₀ to the end t₁ = t₀ + T, ∂y/∂T = G(t₁) U y(t₀), and
    ∂y/∂t₀ = (G(t₁) U − U G(t₀)) y(t₀).
    """
    levels, begin, duration, detuning = {"q": 2}, 0.2, 1.1, 0.6
    end, no_jumps = begin + duration, [] if density else None
    # On an operator, the second function is the rate of a jump, so it is kept positive.
    functions = random_functions([0, 0.5, 1.5], 2)
    functions.coefficients[:, 1, :, 0] += 3
    parts = ([X], [0.4 * sigma_minus]) if density else ([X, Y], [])
    start, weights = random_state(levels, density), random_weights(levels, density)

    def engine_cost(coefficients, detuning, begin, duration):
        drive = drive_of(functions._replace(coefficients=coefficients), *parts, start=begin)
        generator = generator_of(levels, Z * detuning, no_jumps, drive)
        return cost(weights, *evolve(generator, start, levels, duration), levels, density)

    numbers = (np.array([x]) for x in (detuning, begin, duration))
    gradient = autograd.grad(engine_cost, (0, 1, 2, 3))(functions.coefficients, *numbers)

    by_detuning = dense_generator(levels, Z, no_jumps)
    driven = [dense_generator(levels, H, no_jumps) for H in parts[0]]
    driven += [dissipator(L.matrix(levels)) for L in parts[1]]
    direction = random_functions(functions.edges, 2, seed=1)

    def G(time):
        return detuning * by_detuning + np.tensordot(functions.at(time), driven, 1)

    def velocity(time, propagators):
        """Of U, and of its derivatives along `direction` and by the detuning."""
        changes = [0 * by_detuning, np.tensordot(direction.at(time), driven, 1), by_detuning]
        return G(time) @ propagators + changes @ propagators[0]

    first = np.multiply.outer([1, 0, 0], np.eye(len(by_detuning)))
    U, *derivatives = integrated(velocity, first, begin, end, functions.edges)
    derivatives += [G(end) @ U - U @ G(begin), G(end) @ U]
    actual = [np.sum(gradient[0] * direction.coefficients), *np.ravel(gradient[1:])]
    expected = [overlap(weights, derivative @ start) for derivative in derivatives]
    assert_allclose(actual, expected, rtol=0, atol=1e-11)
