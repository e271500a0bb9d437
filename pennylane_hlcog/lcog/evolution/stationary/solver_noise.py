"""Empty the entries of a steady state that hold nothing but the error of finding it.

Such an error is harmless in a mean. But an outcome that is impossible in the true steady state,
such as a click from an empty cavity, would be conditioned on that error alone. Weak light is told
from it by each entry's own error, and not by its size.
"""

import numpy as np

from ...fock.axes import with_levels
from ...runtime.error_estimates import EPSILON
from ...runtime.limits import DEFAULT_TRUNCATION_TOL
from .shifted_resolvent import ShiftedResolvent

# An entry must be this many times its estimated error to be kept. It is a margin for an estimate
# from a few random samples: a smaller one may keep noise, and a larger one may lose weak light.
_MARGIN = 16.0
# Those random samples. It is set by hand, and each costs one solve.
_ROUNDING_SAMPLES = 2
# An entry that has fallen to this fraction while the time doubled is on its way to zero. It is
# set by hand: a larger one may drop weak light, and a smaller one may keep a transient.
_FADED = 1e-3


def without_solver_noise(solver: ShiftedResolvent, state: np.ndarray) -> np.ndarray:
    """A steady state (batch, entries), with zero in each entry that is within its own error.

    Each sector must have only one steady state.
    """
    is_noise = _is_noise(solver, state)
    if not is_noise.any():
        return state
    # Light that is weaker still may have lain under the noise. Solving again brings it back.
    state = solver.steady_state(np.where(is_noise, 0, state))
    return np.where(_is_noise(solver, state), 0, state)


def _is_noise(solver: ShiftedResolvent, state: np.ndarray) -> np.ndarray:
    """Which entries of a computed solution x of G x = 0 are non-zero only by its error.

    The error is G⁻¹ r, on operators with no trace. One r is the residual G x, which shows what has
    not finished decaying. The others have random phases and the sizes ε |G| |x|, which is how
    rounding disturbs each equation.
    """
    subspace = solver.subspace
    generator = subspace.unpacked_matrix

    def error_from(residual: np.ndarray) -> np.ndarray:
        traceless = solver.without_trace(residual.reshape(state.shape), state)
        return np.abs(solver.without_trace(solver.resolvent(traceless), state))

    rounding = EPSILON * (abs(generator) @ np.abs(state).ravel())
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((_ROUNDING_SAMPLES, state.size)))
    residuals = [generator @ state.ravel(), *(rounding * phases)]
    error = np.max([error_from(residual) for residual in residuals], axis=0)
    error = np.maximum(error, error[:, subspace.mirror])  # The state must stay Hermitian.
    return within_error(state, error)


def within_error(state: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Which non-zero entries of a state of unit size cannot be told from their estimated errors."""
    return np.asarray(
        (state != 0) & (np.abs(state) < np.minimum(_MARGIN * error, DEFAULT_TRUNCATION_TOL))
    )


def fading_part(
    earlier: np.ndarray,
    earlier_levels: tuple[int, ...],
    later: np.ndarray,
    later_levels: tuple[int, ...],
) -> np.ndarray:
    """The entries of a nearly settled state that are still on their way to zero; 0 for the others.

    The two arrays (batch, entries, columns) are the density operator at one time and at twice that.
    """
    before = with_levels(earlier, earlier_levels * 2, later_levels * 2)
    return np.where(np.abs(later) < _FADED * np.abs(before), later, 0)
