"""The sparse generator on a set of entries against dense matrices, and levels that grow."""

from math import prod

import numpy as np
import pytest
from engine import (
    X,
    Z,
    a,
    b,
    dense_generator,
    dissipator,
    drive_of,
    embedding,
    evolve,
    generator_of,
    identity,
    integrated,
    kerr,
    n,
    padded,
    random_complex,
    random_functions,
    random_state,
    sigma_minus,
    sizing_of,
    space_of,
)
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import block_diag, expm
from scipy.sparse.linalg import expm_multiply

FORCE = (0.4 + 0.3j) * a + (0.4 - 0.3j) * a.dag
OSCILLATOR = 0.7 * n + 0.3 * kerr + FORCE
EXCHANGE = sigma_minus @ a.dag + sigma_minus.dag @ a
CONVERSION = 0.5j * (a.dag @ a.dag @ b) - 0.5j * (b.dag @ a @ a)
# The levels, the Hamiltonian and the jumps. No jump adds a photon, so truncation changes none.
MODELS = {
    "kerr": ({"a": 6}, OSCILLATOR, [0.5 * a, 0.3j * (a @ a), 0.2 * n]),
    "rabi": ({"q": 2, "a": 3}, 0.4 * Z + n + X @ FORCE, [0.4 * sigma_minus + 0.3j * a, 0.2 * Z]),
    "two modes": ({"a": 3, "b": 2}, n + CONVERSION, [0.5 * a + (0.1 - 0.3j) * b]),
    "offset jump": ({"a": 4}, 0.7 * n, [0.5 * a + (0.2 + 0.4j) * identity]),
}
every_model = pytest.mark.parametrize(("levels", "H", "jumps"), MODELS.values(), ids=MODELS)
kets_and_operators = pytest.mark.parametrize("density", [False, True], ids=["ket", "operator"])


def assert_equal_to_rounding(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-13)


def unpacked(space, matrix):
    """A matrix on the packed entries, as one on the complex entries."""
    return space.entries(matrix @ space.packed(np.eye(space.size)))


@every_model
def test_a_ket_has_the_generator_minus_i_h(levels, H, jumps):
    (matrix,) = space_of(generator_of(levels, H), levels).matrices
    assert_equal_to_rounding(matrix.toarray(), -1j * H.matrix(levels))


@every_model
def test_an_operator_has_the_lindbladian(levels, H, jumps):
    space = space_of(generator_of(levels, H, jumps), levels)
    assert_equal_to_rounding(space.unpacked_matrix.toarray(), dense_generator(levels, H, jumps))


@every_model
def test_the_packed_lindbladian_is_real_and_moves_re_plus_im(levels, H, jumps):
    """For R = Re ρ + Im ρ, dR/dt = Re 𝓛ρ + Im 𝓛ρ."""
    space, rho = space_of(generator_of(levels, H, jumps), levels), random_state(levels, True)[0]
    change, (matrix,) = dense_generator(levels, H, jumps) @ rho, space.matrices
    assert matrix.dtype == float
    assert_equal_to_rounding(space.packed(rho), rho.real + rho.imag)
    assert_equal_to_rounding(matrix @ (rho.real + rho.imag), change.real + change.imag)


def test_packing_is_unitary_even_for_operators_that_are_not_hermitian():
    levels, H, jumps = MODELS["rabi"]
    space = space_of(generator_of(levels, H, jumps), levels)
    one = np.eye(space.size)
    packing = space.packed(one)
    assert_equal_to_rounding(packing.conj().T @ packing, one)
    assert_equal_to_rounding(space.entries(packing), one)
    assert_equal_to_rounding(unpacked(space, space.matrices[0]), dense_generator(levels, H, jumps))


@kets_and_operators
def test_a_batch_has_a_diagonal_block_for_each_member(density):
    def model(coupling, root_rate):
        return n + coupling * EXCHANGE, [root_rate * a] if density else None

    levels, couplings, root_rates = {"q": 2, "a": 3}, np.array([0.3, 0, -1]), np.array([1, 0.5, 0])
    space = space_of(generator_of(levels, *model(couplings, root_rates)), levels)
    blocks = [dense_generator(levels, *model(*p)) for p in zip(couplings, root_rates, strict=True)]
    assert_equal_to_rounding(space.unpacked_matrix.toarray(), block_diag(*blocks))


def test_each_profile_of_a_drive_has_its_own_matrix():
    levels, H, jumps = MODELS["rabi"]
    drive = drive_of(random_functions([0, 1], 2), [EXCHANGE], [0.7j * a])
    space = space_of(generator_of(levels, H, jumps, drive), levels)
    expected = [
        dense_generator(levels, H, jumps),
        dense_generator(levels, EXCHANGE, []),
        dissipator(0.7j * a.matrix(levels)),
    ]
    assert_equal_to_rounding([unpacked(space, matrix) for matrix in space.matrices], expected)


def test_some_entries_have_a_submatrix_and_know_what_leaves_it():
    """The exits of an entry j are Σ |G_ij| over the entries i that are not held."""
    levels, is_held = {"a": 8}, np.array([1, 1, 1, 0, 1, 1, 0, 1], bool)
    space = space_of(generator_of(levels, OSCILLATOR), levels, is_held=is_held)
    G, held = dense_generator({"a": 9}, OSCILLATOR), np.flatnonzero(is_held)
    assert_equal_to_rounding(space.matrices[0].toarray(), G[np.ix_(held, held)])
    assert_equal_to_rounding(space.exits, np.abs(np.delete(G, held, 0)).sum(0)[held])


def test_gain_out_of_the_top_level_stays_there_so_that_the_trace_is_kept():
    levels, cutoffs, jumps = {"a": 4}, {"a": 6}, [0.6 * a.dag, a]
    space = space_of(generator_of(levels, OSCILLATOR, jumps), levels)
    held = embedding(levels, cutoffs, density=True)
    expected = dense_generator(cutoffs, OSCILLATOR, jumps)[np.ix_(held, held)]
    rate_out_of_the_top = 0.6**2 * 4
    expected[-1, -1] += rate_out_of_the_top
    matrix = space.unpacked_matrix.toarray()
    assert_equal_to_rounding(matrix, expected)
    assert_equal_to_rounding(np.eye(4).ravel() @ matrix, 0)
    assert_equal_to_rounding(space.leaks, rate_out_of_the_top * np.eye(16)[-1])


def test_coupled_entries_are_those_with_the_same_number_of_excitations():
    levels = {"q": 2, "a": 4}
    components = space_of(generator_of(levels, n + EXCHANGE), levels).components
    excitations = np.add.outer(np.arange(2), np.arange(4)).ravel()
    assert_array_equal(components[:, None] == components, excitations[:, None] == excitations)


@kets_and_operators
def test_a_laboratory_frame_is_taken_out_and_put_back(density):
    """exp(tG) = exp(iΩt) exp(t(G − iΩ)), where Ω is constant on each set of coupled entries."""
    levels, time = {"q": 2, "a": 3}, 1.3
    H, jumps = 200 * (n - 0.5 * Z) + 0.3 * Z + EXCHANGE, [0.5 * a] if density else None
    space = space_of(generator_of(levels, H, jumps), levels, duration=time)
    slow, start = space.matrices[0].toarray(), random_state(levels, density)
    assert np.abs(slow).max() < 3
    packed = space.rotated(expm(time * slow) @ space.packed(start), np.array([time]))
    expected = expm(time * dense_generator(levels, H, jumps)) @ start
    assert_allclose(space.entries(packed), expected, rtol=0, atol=1e-12)


def exponential_at_cutoff(cutoffs, H, jumps, start, levels, time):
    """exp(tG) on one member, by SciPy."""
    G = sparse.csr_array(dense_generator(cutoffs, H, jumps))
    return expm_multiply(time * G, padded(start, levels, cutoffs, jumps is not None))


# The first levels, the cutoffs of the reference, the Hamiltonian, the jumps and the time.
GROWING = {
    "driven": ({"a": 1}, {"a": 90}, 0.01 * kerr + 3 * FORCE, None, 2.0),
    "squeezed": ({"a": 2}, {"a": 160}, 0.2 * (a @ a + a.dag @ a.dag), None, 1.5),
    "backwards": ({"q": 2, "a": 2}, {"q": 2, "a": 60}, 0.4 * Z + n + 2 * X @ FORCE, None, -2.0),
    "two modes": ({"a": 2, "b": 2}, {"a": 24, "b": 24}, 0.2 * (a @ b + a.dag @ b.dag), None, 0.7),
    "lossy": ({"a": 2}, {"a": 26}, OSCILLATOR, [0.5 * a], 2.0),
    "heated": ({"a": 1}, {"a": 30}, 0.7 * n, [a, 0.4 * a.dag], 1.5),
}


@pytest.mark.parametrize("name", GROWING)
def test_levels_grow_until_the_state_is_within_the_loss_that_is_reported(name):
    levels, cutoffs, H, jumps, time = GROWING[name]
    generator = generator_of(levels, H, jumps)
    start = random_state(levels, generator.density)
    expected = exponential_at_cutoff(cutoffs, H, jumps, start[0], levels, time)
    sizes = [prod(levels.values())]
    for cut in (1e-5, 1e-12):
        truncation = sizing_of(generator, cut)
        state, grown = evolve(generator, start, levels, np.array([time]), truncation)
        error = norm(padded(state, grown, cutoffs, generator.density) - expected)
        assert error <= (truncation.error.ket_norm + truncation.error.trace_norm) + 1e-13
        assert (truncation.error.ket_norm + truncation.error.trace_norm) <= 2 * cut
        sizes.append(prod(grown.values()))
    assert sizes[0] < sizes[1] < sizes[2]


@kets_and_operators
@pytest.mark.parametrize("copies", [1, 3], ids=["a generator each", "one generator"])
def test_a_batch_of_times_with_columns_that_are_not_hermitian(density, copies):
    levels, cutoffs, times = {"a": 2}, {"a": 22}, np.array([0.9, 0.0, 0.4])
    forces = np.array([1.0, 0.5, -0.7]) if copies == 1 else np.ones(3)
    jumps, start = [0.5 * a] if density else None, random_complex(1, 2 ** (1 + density), 2)
    generator = generator_of(levels, 0.3 * kerr + forces * FORCE, jumps)
    states, grown = evolve(generator, start, levels, times, copies=copies)
    for state, force, time in zip(states, forces, times, strict=True):
        H = 0.3 * kerr + force * FORCE
        expected = exponential_at_cutoff(cutoffs, H, jumps, start[0], levels, time)
        assert norm(padded(state, grown, cutoffs, density) - expected) <= 2e-12


@kets_and_operators
def test_levels_grow_under_a_drive_that_starts_inside_a_piece(density):
    """dy/dt = (G₀ + f(t) G₁) y, from t = 0.3 to 1.5."""
    levels, cutoffs, jumps = {"a": 2}, {"a": 24}, [0.5 * a] if density else None
    functions, H = random_functions([0, 0.7, 2], 1, seed=3), 0.7 * n + 0.1 * kerr
    drive, start = (
        drive_of(functions, [FORCE], start=np.array([0.3])),
        random_state(levels, density),
    )
    state, grown = evolve(generator_of(levels, H, jumps, drive), start, levels, np.array([1.2]))
    constant = sparse.csr_array(dense_generator(cutoffs, H, jumps))
    driven = sparse.csr_array(dense_generator(cutoffs, FORCE, [] if density else None))

    def velocity(time, y):
        return constant @ y + functions.at(time)[0] * (driven @ y)

    first = padded(start[0], levels, cutoffs, density)
    expected = integrated(velocity, first, 0.3, 1.5, functions.edges)
    assert norm(padded(state, grown, cutoffs, density) - expected) <= 3e-12
