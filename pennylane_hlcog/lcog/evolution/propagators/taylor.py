"""A step of dy/dt = G y under a constant G, by the Taylor series y(s) = Σ_k (sG)^k y / k!.

The Faber series needs fewer terms, but its rounding is relative to the largest entry of y. Every
weight of this one is exact, so it keeps the digits of very small entries too, which the moments of
weak light need.
"""

import numpy as np
from scipy import sparse

from ...fock.propagation import accumulator
from .field_of_values import Rectangle
from .step import LOG_ROUNDING_GROWTH, PropagatorStep, equal_part, sample_times

# A step is sampled as if it had this many terms, which gives 7 times for its at most 5 radians.
# Set by hand. With too few, a brief visit to the truncation boundary could be missed.
_NOMINAL_TERMS = 24


def taylor_step(
    matrix: sparse.csr_array, bounds: Rectangle, y: np.ndarray, time_left: float, error_rate: float
) -> PropagatorStep:
    """Advance y by one step of the Taylor series.

    Args:
        matrix: G.
        bounds: A rectangle around its field of values.
        y: The state, (batch, entries, columns).
        time_left: The step is an equal part of this time.
        error_rate: The error allowed in each unit of time, relative to the largest entry of y.
    """
    norm = bounds.radius + abs(bounds.centre)
    # The terms add up to at most exp(norm · length) times y, and their rounding grows with them.
    length = equal_part(time_left, LOG_ROUNDING_GROWTH / norm) if norm else time_left
    error = error_rate * length
    negligible = error * np.abs(y).max()
    add_product = accumulator(matrix, y)
    terms = [y]
    # Past twice the step's norm, each term is less than half of the one before. Only then does a
    # small term show that all the later ones are small too.
    while len(terms) <= 2 * norm * length or np.abs(terms[-1]).max() > negligible:
        product = np.zeros_like(y)
        add_product(terms[-1], product)
        terms.append(product * (length / len(terms)))

    def weights(s: np.ndarray) -> np.ndarray:
        return np.asarray((s[:, None] / length) ** np.arange(len(terms)))

    samples = weights(length * sample_times(_NOMINAL_TERMS))
    return PropagatorStep(y, np.array(terms), length, weights, samples, error)
