"""Generators in displaced and rotating frames, and the classical path that a frame follows.

If ψ = D(α(t)) φ, then dφ/dt = (D†GD − D†Ḋ) φ. The references build D = exp(αa† − α*a) and its
derivative as dense matrices, on so many levels that the top does not matter.
"""

from dataclasses import replace

import numpy as np
import pytest
from engine import (
    Functions,
    X,
    Z,
    a,
    b,
    dense_generator,
    drive_of,
    embedding,
    generator_of,
    identity,
    kerr,
    n,
    padded,
    random_functions,
    random_state,
    sigma_minus,
    space_of,
)
from fock import dag
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import expm, expm_frechet

from pennylane_hlcog.lcog.evolution.frames.rotating import without_carriers
from pennylane_hlcog.lcog.evolution.semiclassical.classical_motion import ClassicalMotion
from pennylane_hlcog.lcog.evolution.semiclassical.displaced_generator import (
    displaced_by_constants,
    in_moving_frames,
    in_still_frames,
    integral,
    position,
)
from pennylane_hlcog.lcog.evolution.semiclassical.equations_of_motion import Surroundings
from pennylane_hlcog.lcog.evolution.semiclassical.frame_path import FramePath

# A state has the first levels, no term can take it past the second, and D needs the third.
FILLED, LEVELS, CUTOFFS = ({"q": 2, "a": size} for size in (3, 7, 45))
FORCE = (0.4 + 0.3j) * a + (0.4 - 0.3j) * a.dag
H = 0.7 * n + 0.2 * kerr + FORCE + 0.3 * (Z @ n) + 0.5 * (X @ (a + a.dag)) + 0.4 * Z
JUMPS = [0.5 * a, 0.2j * (a @ a), 0.3 * a.dag, 0.2 * n, 0.3 * a + 0.4j * sigma_minus]
kets_and_operators = pytest.mark.parametrize("jumps", [None, JUMPS], ids=["ket", "operator"])


def profiles_of(drive):
    return Functions(drive.edges, drive.coefficients)


def engine_velocity(generator, state, time=0.0, energy=None):
    """G(t) y on `LEVELS`. A ket also turns by the `energy` that was taken out of H."""
    space = space_of(generator, LEVELS)
    y = padded(state[0], FILLED, LEVELS, generator.density)
    weights = [1.0, *(profiles_of(generator.drive).at(time) if generator.drive else ())]
    pairs = zip(weights, space.matrices, strict=True)
    velocity = space.entries(sum(weight * (matrix @ space.packed(y)) for weight, matrix in pairs))
    if energy is not None and not generator.density:
        velocity = velocity - 1j * profiles_of(energy).at(time) * y
    return velocity


def dense_velocity(hamiltonian, jumps, state, alpha, speed=0.0):
    """The same, with H → D†HD − iD†Ḋ and L → D†LD, for a frame at α that moves at α̇."""
    lowering = a.matrix(CUTOFFS)
    exponent, change = (z * dag(lowering) - np.conj(z) * lowering for z in (alpha, speed))
    D, D_dot = expm_frechet(exponent, change)
    drift = -1j * dag(D) @ hamiltonian.matrix(CUTOFFS) @ D - dag(D) @ D_dot
    y = padded(state[0], FILLED, CUTOFFS, jumps is not None)
    if jumps is None:
        return (drift @ y)[embedding(LEVELS, CUTOFFS)]
    rho, moved = y.reshape(drift.shape), [dag(D) @ L.matrix(CUTOFFS) @ D for L in jumps]
    drift = drift - 0.5 * sum(dag(L) @ L for L in moved)
    velocity = drift @ rho + rho @ dag(drift) + sum(L @ rho @ dag(L) for L in moved)
    return velocity.reshape(-1, 1)[embedding(LEVELS, CUTOFFS, True)]


@kets_and_operators
def test_a_frame_that_stands_still(jumps):
    alpha, generator = 1.1 - 0.7j, generator_of(LEVELS, H, jumps)
    state, frames = random_state(FILLED, generator.density), {"a": np.array([alpha])}
    expected = dense_velocity(H, jumps, state, alpha)
    actual = engine_velocity(displaced_by_constants(generator, frames), state)
    assert_allclose(actual, expected, rtol=0, atol=1e-12)
    local = in_still_frames(generator, frames, 1.0)
    actual = engine_velocity(local.generator, state, 0.5, local.energy)
    assert_allclose(actual, expected, rtol=0, atol=1e-12)


def test_a_drive_in_a_frame_that_stands_still():
    alpha, functions = -0.6 + 0.9j, random_functions([0, 1], 2)
    functions.coefficients[:, 1, :, 0] += 3  # It is the rate of a jump.
    generator = generator_of(LEVELS, H, [], drive_of(functions, [kerr], [a]))
    state, (strength, rate) = random_state(FILLED, True), functions.at(0.3)
    actual = engine_velocity(
        displaced_by_constants(generator, {"a": np.array([alpha])}), state, 0.3
    )
    expected = dense_velocity(H + strength * kerr, [rate**0.5 * a], state, alpha)
    assert_allclose(actual, expected, rtol=0, atol=1e-12)


# The generator is exact in any frame, so this path need not be the classical one.
EDGES = np.array([0, 0.6, 1.5])
PATH = Functions(EDGES, 0.5 * random_functions(EDGES, 2, seed=4).coefficients)


def point_on_path(time):
    """α and α̇."""
    slopes = np.polynomial.polynomial.polyder(PATH.coefficients, axis=3)
    speeds = Functions(EDGES, slopes * 2 / np.diff(EDGES)[:, None])
    return complex(*PATH.at(time)), complex(*speeds.at(time))


@kets_and_operators
def test_a_frame_that_moves_under_a_drive(jumps):
    functions = random_functions(EDGES, 1)
    generator = generator_of(LEVELS, H, jumps, drive_of(functions, [FORCE]))
    surroundings = Surroundings({"q": np.array([[0.8, 0.2]])})
    local = in_moving_frames(generator, ("a",), FramePath(*PATH), surroundings)
    state = random_state(FILLED, generator.density)
    for time in (0.21, 1.3):
        driven = H + functions.at(time)[0] * FORCE
        expected = dense_velocity(driven, jumps, state, *point_on_path(time))
        actual = engine_velocity(local.generator, state, time, local.energy)
        assert_allclose(actual, expected, rtol=0, atol=1e-11)


def test_the_position_and_the_phase_of_a_moving_frame():
    """Under H = ω a†a, the frame takes out the phase ∫ (ω|α|² + Im α*α̇) dt."""
    times, members = np.array([0.0, 0.4, 1.2, 1.5]), np.zeros(4, int)
    local = in_moving_frames(generator_of("a", 0.7 * n), ("a",), FramePath(*PATH), Surroundings({}))

    def energy(time):
        alpha, speed = point_on_path(time)
        return 0.7 * abs(alpha) ** 2 + (alpha.conjugate() * speed).imag

    phases = [quad(energy, 0, time, points=[min(time, EDGES[1])])[0] for time in times]
    assert_allclose(integral(local.energy, members, times), phases, rtol=0, atol=1e-12)
    alphas = [point_on_path(time)[0] for time in times]
    assert_allclose(position(FramePath(*PATH), members, times)[:, 0], alphas, rtol=0, atol=1e-14)


RAMP = Functions(np.array([0.0, 2.0]), np.array([[[[1.0, 1.0]]]]))  # f(t) = t
START = 6 + 2j
# Each has a generator, and α(t) from α(0) = START.
PATHS = {
    # α̇ = −(iω + κ/2) α − iε
    "driven cavity": (
        generator_of("a", 2 * n + 9 * (a + a.dag), [a]),
        lambda t: (START + 9j / (0.5 + 2j)) * np.exp(-(0.5 + 2j) * t) - 9j / (0.5 + 2j),
    ),
    # α̇ = −2iK |α|² α
    "kerr": (
        generator_of("a", 0.02 * kerr),
        lambda t: START * np.exp(-0.04j * abs(START) ** 2 * t),
    ),
    # α̇ = −κ₂ |α|² α
    "two-photon loss": (
        generator_of("a", 0 * identity, [0.1 * (a @ a)]),
        lambda t: START / np.sqrt(1 + 0.02 * abs(START) ** 2 * t),
    ),
    # α̇ = (g − κ) α/2
    "gain": (
        generator_of("a", 0 * identity, [a.dag, 0.5 * a]),
        lambda t: START * np.exp(0.375 * t),
    ),
    # α̇ = −iχ <Z> α, with <Z> = 0.6
    "dispersive": (generator_of("qa", 2 * (Z @ n)), lambda t: START * np.exp(-1.2j * t)),
    # α̇ = −iεt
    "ramp": (
        generator_of("a", 0 * identity, None, drive_of(RAMP, [3 * (a + a.dag)])),
        lambda t: START - 1.5j * t**2,
    ),
}


@pytest.mark.parametrize(("generator", "closed_form"), PATHS.values(), ids=PATHS)
def test_the_classical_path(generator, closed_form):
    surroundings, times = Surroundings({"q": np.array([[0.8, 0.2]])}), np.linspace(0, 2, 9)
    path = ClassicalMotion(generator, ("a",), surroundings).path(np.array([[START]]), 2.0, False)
    alphas = position(path, np.zeros(len(times), int), times)[:, 0]
    # Each piece is asked for 1e-4, since a frame needs no more.
    assert_allclose(alphas, closed_form(times), rtol=0, atol=1e-3)


def test_the_classical_path_of_two_modes_is_continuous_for_each_member():
    """Under g (a†b + ab†), (α, β) = α₀ (cos gt, −i sin gt). A jump would displace the state."""
    couplings, modes = np.array([1.0, 3.0]), ("a", "b")
    generator = generator_of(modes, couplings * (a.dag @ b + b.dag @ a))
    path = ClassicalMotion(generator, modes, Surroundings({})).path(
        np.array([[START, 0]] * 2), 2.0, False
    )
    angles = 1.7 * couplings
    expected = START * np.stack([np.cos(angles), -1j * np.sin(angles)], 1)
    assert_allclose(position(path, np.arange(2), np.full(2, 1.7)), expected, rtol=0, atol=1e-3)
    signs = (-1) ** np.arange(path.coefficients.shape[3])
    starts, ends = path.coefficients @ signs, path.coefficients.sum(3)
    assert len(path.edges) > 2
    assert_allclose(starts[..., 1:], ends[..., :-1], rtol=0, atol=1e-13)


OMEGA, m = 500.0, b.dag @ b
EXCHANGE = sigma_minus @ a.dag + sigma_minus.dag @ a
# Each has the levels, H, the jumps, and the carrier that commutes with all the rest.
CARRIERS = {
    "one mode": ({"a": 5}, OMEGA * n + 0.3 * kerr, [0.5 * a, 0.2 * (a @ a), 0.1 * n], OMEGA * n),
    "each mode": ({"a": 2, "b": 2}, OMEGA * n + 300 * m + n @ m, [a, b], OMEGA * n + 300 * m),
    "two modes together": (
        {"a": 2, "b": 2},
        (OMEGA + 1) * n + (OMEGA - 1) * m + a.dag @ b + b.dag @ a,
        [0.5 * (a + b)],
        OMEGA * (n + m),
    ),
    "a qubit too": (
        {"q": 2, "a": 3},
        OMEGA * n - 0.5 * (OMEGA + 1) * Z + EXCHANGE,
        [0.5 * a, 0.3 * sigma_minus],
        OMEGA * (n - 0.5 * Z),
    ),
}


def engine_matrix(generator, levels):
    return space_of(generator, levels).unpacked_matrix.toarray()


@pytest.mark.parametrize(("levels", "H", "jumps", "carrier"), CARRIERS.values(), ids=CARRIERS)
def test_a_carrier_factors_out_of_the_evolution(levels, H, jumps, carrier):
    """exp(t𝓛) = exp(−it[C, ·]) exp(t𝓛_slow)."""
    modes = tuple(wire for wire in levels if wire != "q")
    slow, taken = without_carriers(generator_of(levels, H, jumps), modes, 1.0)
    rotation = dense_generator(levels, carrier, [])
    assert_allclose(
        engine_matrix(replace(slow, hamiltonian=taken, jumps=()), levels), rotation, atol=1e-12
    )
    product = expm(rotation) @ expm(engine_matrix(slow, levels))
    assert_allclose(product, expm(dense_generator(levels, H, jumps)), rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("H", "jumps", "time"),
    [
        (OMEGA * n + 1e-13 * FORCE, [a], 1.0),
        (OMEGA * n, [a + 1e-9 * a.dag], 1.0),
        (OMEGA * n, [a], 0.01),
    ],
    ids=["a faint force", "a jump of two charges", "a short time"],
)
def test_a_rotation_stays_if_it_does_not_commute_or_is_slow(H, jumps, time):
    levels = {"a": 3}
    rest, taken = without_carriers(generator_of(levels, H, jumps), ("a",), time)
    assert not taken.terms
    assert_allclose(
        engine_matrix(rest, levels).imag, dense_generator(levels, H, jumps).imag, atol=1e-12
    )
