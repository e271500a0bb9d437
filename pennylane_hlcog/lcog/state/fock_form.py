"""How finely a state's modes in Fock form are truncated, and the record of what that has cost.

An operation on amplitudes has three steps. It asks `truncation_for` for a `FockTruncation`. It uses
that to drop nearly empty levels, and the truncation adds up their norms. It then passes the
truncation to `with_truncation_error`, which moves that sum into the state's `ErrorRecord`.
"""

import numpy as np

from .. import xp
from ..fock.fock_truncation import FockTruncation
from ..runtime.error_estimates import EPSILON, FEW_DIGITS, Cause, ErrorEstimates
from ..runtime.labels import Bra, Label
from ..xp import Array
from .model import State

# A pure state with fewer amplitudes is truncated at the finest tolerance whatever `tol` allows,
# because it costs no more. Set by hand; a wrong value costs time, or accuracy within `tol`.
_WORTH_CUTTING = 1 << 13
# The part of `tol` that a truncation may remove. The remainder allows for what the top levels
# reflect. Set by hand; a larger value loses accuracy, and a smaller one costs levels.
_SHARE = 0.8

# The next three are set by hand, for dropping kets from a mixture. Larger values lose accuracy, and
# smaller ones keep more kets.
# The weight that may be dropped, as a fraction of the truncation tolerance.
_DROP_PER_TOLERANCE = 1 / 8
# With derivatives, the square root of that weight, in units of the truncation tolerance.
_TRACED_ROOT_PER_TOLERANCE = 4
# With derivatives, the part of `tol` that takes the place of `_SHARE`.
_TRACED_SHARE = 0.1


def truncation_tolerance(state: State) -> float:
    """Return the fraction of the state's norm that one truncation may remove."""
    limits = state.limits
    if state.is_pure and state.register.size < _WORTH_CUTTING:
        return limits.truncation_tol
    return max(limits.truncation_tol, _SHARE * limits.tol)


def droppable_weight(state: State, *parameters: Array) -> float:
    """Return the fraction of a mixture's weight that may be left out, as whole kets.

    Dropping a weight w changes a value by w, but can change a derivative by √w. So less may go if
    the amplitudes or the `parameters` are traced.
    """
    limits = state.limits
    factor = overlap_factor(state) ** 2
    if xp.traced(state.register.amplitudes, *parameters):
        root_of_weight = _TRACED_ROOT_PER_TOLERANCE * limits.truncation_tol / factor
        return max(root_of_weight**2, _TRACED_SHARE * limits.tol / factor)
    return max(_DROP_PER_TOLERANCE * limits.truncation_tol, _SHARE * limits.tol) / factor


def overlap_factor(state: State) -> float:
    """Return a bound on the norm of a state, over the norm of its array of amplitudes.

    Rows are not orthogonal, but no Gaussian has a norm above 1. So by the Cauchy–Schwarz
    inequality the ratio is at most the square root of the number of rows.
    """
    return len(state.register) ** 0.5 if state.gaussians.variables else 1.0


def truncation_for(state: State) -> FockTruncation:
    """Return a new truncation, for an operation on `state.register.tensor()`."""
    register = state.register
    # It needs the mode of each axis. The batch, the rows, the ensemble and the qubits have none.
    wire_labels = [wire if wire in register.levels else None for wire in register.free]
    labels = (None, None, None, *wire_labels)
    tolerance = truncation_tolerance(state) / overlap_factor(state)
    return FockTruncation(labels, state.limits, tolerance, state.density)


def with_truncation_error(state: State, truncation: FockTruncation) -> State:
    """Add a truncation's errors to a state, in place. The state must not be shared yet."""
    error = truncation.error.times(overlap_factor(state))
    estimates = ErrorEstimates()
    estimates.add_rounding(error.rounding, Cause.LONG_EVOLUTION)
    if error.rounding > EPSILON:
        # A later cancellation would magnify this rounding, so it is recorded as the cancellation
        # that loses as many digits. The cap keeps it from being warned of twice.
        surviving = EPSILON / min(error.rounding, 0.5 * FEW_DIGITS)
        state.surviving = xp.minimum(state.surviving, np.full(1, surviving))
    state.error = state.error.plus(error._replace(rounding=0.0)).with_estimates(estimates.found)
    return state


def with_equal_sides(state: State) -> State:
    """Pad each mode of a density operator, so that its ket and bra sides have the same levels."""
    if not state.density:
        return state
    levels = state.register.levels
    sizes: dict[Label, int] = {}
    for mode in state.fock_modes:
        bra = Bra(mode)
        sizes[mode] = sizes[bra] = max(levels[mode], levels[bra])
    return state.with_register(state.register.with_levels(sizes))
