"""A step of dy/dt = G y under a constant G, by a series of Faber polynomials.

The field of values of G is enclosed in the ellipse z(w) = c + γw + δ/w, with |w| = 1. With
Z = (G − c)/γ, the Faber polynomials of that ellipse obey

    F_0 = 1,   F_1 = Z,   F_2 = Z F_1 − 2(δ/γ) F_0,   F_k = Z F_(k−1) − (δ/γ) F_(k−2).

Then exp(sG) y = Σ_k a_k(s) F_k y, where a_k(s) is the coefficient of w^k in the Fourier series of
exp(s z(w)). These fall away rapidly past k = 2γs. With no damping the ellipse is a line, and this
is Chebyshev's series.

The source is Huisinga, Pesce, Kosloff and Saalfrank, "Faber and Newton polynomial integrators for
open-system density matrix propagation".
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...fock.propagation import accumulator
from .field_of_values import Rectangle
from .step import FINEST_WEIGHT, LOG_ROUNDING_GROWTH, PropagatorStep, equal_part, sample_times

# The next three set how many terms a step aims at. All are set by hand, and affect only time and
# memory. A longer series wastes fewer terms on its tail, but more is lost when a step is repeated.
_MOST_TERMS = 160
_BASIS_NUMBERS = 1 << 23  # the numbers that all the terms may hold together
_FEWEST_TERMS = 30  # however large the state; it must leave room for the tail
# About this many times n^(1/3) of a series' n terms are its tail, past k = 2γs. The power is that
# of Bessel functions, and the factor is set by hand. It chooses the length, and not the accuracy.
_TAIL_FACTOR = 9


class Ellipse(NamedTuple):
    """The curve c + γw + δ/w for |w| = 1, whose real and imaginary semi-axes are γ ± δ."""

    centre: complex
    gamma: float
    delta: float
    scaled_matrix: sparse.csr_array  # Z = (G − c)/γ


def enclosing_ellipse(matrix: sparse.csr_array, bounds: Rectangle) -> Ellipse:
    """The ellipse through the rectangle's corners that has the least γ, and so the fewest terms.

    For half sides W and H, its semi-axes are W^(2/3) and H^(2/3) times √(W^(2/3) + H^(2/3)).
    """
    width_power = bounds.half_width ** (2 / 3)
    height_power = bounds.half_height ** (2 / 3)
    stretch = (width_power + height_power) ** 0.5
    real_axis = width_power * stretch
    imaginary_axis = height_power * stretch
    gamma = 0.5 * (real_axis + imaginary_axis)
    delta = 0.5 * (real_axis - imaginary_axis)
    identity = sparse.eye_array(matrix.shape[0], format="csr")
    return Ellipse(bounds.centre, gamma, delta, (matrix - bounds.centre * identity) / gamma)


def faber_step(
    ellipse: Ellipse, y: np.ndarray, time_left: float, error_rate: float
) -> PropagatorStep:
    """Advance y, of shape (batch, entries, columns), by one of some equal parts of `time_left`.

    `error_rate` is the relative error allowed in each unit of time.
    """
    length = _step_length(ellipse, y.size, time_left)
    error = max(error_rate * length, FINEST_WEIGHT)
    exponents = length * ellipse.centre, length * ellipse.gamma, length * ellipse.delta
    samples = _sampled_weights(*exponents, float(np.float32(error)))
    count = samples.shape[1]

    add_product = accumulator(ellipse.scaled_matrix, y)
    ratio = -ellipse.delta / ellipse.gamma
    basis = np.empty((count, *y.shape), y.dtype)
    basis[0] = y
    basis[1] = 0
    add_product(basis[0], basis[1])
    for k in range(2, count):
        np.multiply(basis[k - 2], ratio if k > 2 else 2 * ratio, out=basis[k])
        add_product(basis[k - 1], basis[k])

    def weights(s: np.ndarray) -> np.ndarray:
        return _weights(s / length, *exponents, count)[:, :count]

    return PropagatorStep(y, basis, length, weights, samples, error)


def _step_length(ellipse: Ellipse, state_size: int, time_left: float) -> float:
    """The length of a step that keeps both its rounding and its number of terms in bounds."""
    # Where the ellipse reaches into Re z > 0, the weights grow like exp(s · overshoot) although
    # the state does not, and so they cancel.
    overshoot = max(ellipse.centre.real + ellipse.gamma + ellipse.delta, 1e-9 * ellipse.gamma)
    longest_for_rounding = LOG_ROUNDING_GROWTH / overshoot
    terms = np.clip(_BASIS_NUMBERS // state_size, _FEWEST_TERMS, _MOST_TERMS)
    longest_for_terms = (terms - _TAIL_FACTOR * terms ** (1 / 3)) / (2 * ellipse.gamma)
    length = equal_part(time_left, min(longest_for_rounding, longest_for_terms))
    # Rounding to single precision keeps equal steps exactly equal, so that they share their cached
    # weights. The last step must end on time, and is not rounded.
    return length if length == time_left else float(np.float32(length))


def _weights(
    fractions: np.ndarray, centre: complex, gamma: float, delta: float, terms: int
) -> np.ndarray:
    """The weights a_k at these fractions of a step, of shape (fractions, at least `terms`).

    The ellipse's c, γ and δ are given multiplied by the length of the step.
    """
    # Half of a transform holds the negative powers, which fall away no later than the others.
    points = 2 << int(terms).bit_length()
    # Without the factor exp(i Im c) the coefficients are real, so half of the circle is enough.
    w = np.exp(2j * np.pi * np.arange(points // 2 + 1) / points)
    values = np.exp(np.multiply.outer(fractions, centre.real + gamma * w + delta / w))
    weights = np.fft.irfft(values.conj(), points)[:, : points // 2]
    return weights * np.exp(1j * centre.imag * fractions)[:, None] if centre.imag else weights


@lru_cache(maxsize=64)
def _sampled_weights(centre: complex, gamma: float, delta: float, error: float) -> np.ndarray:
    """The weights (sample times, terms) of as many terms as this error needs. See `_weights`."""
    candidates = int(3 * gamma + 40)  # well past 2γ, where the weights start to fall
    sizes = np.abs(_weights(np.ones(1), centre, gamma, delta, candidates)[0])
    transform_noise = 2 * FINEST_WEIGHT * max(1, np.exp(centre.real + gamma + delta))
    is_needed = sizes[:candidates] > max(0.1 * error, transform_noise)
    # A few more terms than the weights ask for serve the derivatives, and the earlier times.
    terms = np.flatnonzero(is_needed).max(initial=0) + 4
    return _weights(sample_times(terms), centre, gamma, delta, terms)[:, :terms]
