"""Derivatives of an envelope f(p, t) by p, when the circuit's own library cannot follow it.

A user may write an envelope with JAX and differentiate the circuit with autograd, or write it for
plain NumPy arrays. Its derivatives at the present parameters p₀ are then found separately, as plain
numbers, and the circuit is given the Taylor polynomial

    f(p, t) − f(p₀, t) ≈ Σ_k (∂ᵏf/∂pᵏ)(p₀, t) · (p − p₀)ᵏ / k!,    k = 1 … order.

At p = p₀ that is zero and has the derivatives of f, and every library can differentiate it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..lcog.xp import Array

# Derived: the weights of f(x + kh) − f(x − kh), for k = 1, 2, 3, in the central difference of sixth
# order for h f′(x).
_DIFFERENCE_WEIGHTS = np.array([45, -9, 1]) / 60
# The relative difference at which two finite differences agree. Set by hand: a larger value loses
# accuracy in the gradient, and a smaller one refuses smooth envelopes.
_AGREEMENT = 1e-9
# How many times the step is quartered before giving up. Set by hand; too few is a refusal.
_MOST_REFINEMENTS = 12
# The rounding of a difference with the step h is taken as this many ε |f| / h. Set by hand, and
# acts like `_AGREEMENT`.
_ROUNDING_MARGIN = 8


def taylor_polynomial(derivatives: Sequence[np.ndarray], change: Array) -> Array:
    """Return Σ_k D_k · δᵏ / k!, of shape (times,).

    Args:
        derivatives: D_1, D_2, …, where D_k has the shape (times,) + k × (parameters,).
        change: δ = p − p₀, of shape (parameters,).
    """
    total: Array = 0
    for order, term in enumerate(derivatives, start=1):
        for factor in range(1, order + 1):
            term = (term * change).sum(-1) / factor
        total = total + term
    return total


def finite_differences(
    shifted_values: Callable[[np.ndarray], np.ndarray],
    first_steps: np.ndarray,
    precision: Callable[[], float],
) -> np.ndarray | None:
    """Return ∂f/∂p, of shape (times, parameters), or None if some column does not converge.

    The step in each parameter is quartered until two central differences agree.

    Args:
        shifted_values: Gives f(p₀ + shift, t), of shape (times,).
        first_steps: The step to start from in each parameter.
        precision: Gives the relative precision ε of f. That is learnt from the values that f
            returns, so it is asked for each time.
    """

    def central_difference(shift: np.ndarray) -> np.ndarray:
        spans = [shifted_values(k * shift) - shifted_values(-k * shift) for k in (1, 2, 3)]
        return np.asarray(_DIFFERENCE_WEIGHTS @ spans / shift.sum())

    columns = []
    for shift in np.diag(first_steps):
        finer = central_difference(shift)
        for _ in range(_MOST_REFINEMENTS):
            coarser = finer
            shift = shift / 4
            finer = central_difference(shift)
            noise = _ROUNDING_MARGIN * precision() * np.abs(shifted_values(shift)).max()
            allowed = _AGREEMENT * np.abs(finer).max() + noise / shift.sum()
            if np.abs(finer - coarser).max() <= allowed:
                columns.append(coarser)  # The longer step has less rounding.
                break
        else:
            return None
    return np.transpose(columns)
