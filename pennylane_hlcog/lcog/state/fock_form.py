"""The account of what cutting a state's Fock-form modes has cost."""

import numpy as np

from .. import xp
from ..fock.fock_truncation import FockTruncation
from ..runtime.error_estimates import EPSILON, FEW_DIGITS, Cause, ErrorEstimates
from ..runtime.labels import Bra
from ..xp import Array
from .model import State

# A smaller pure state costs no more with the finest cuts, whatever `tol` allows.
_WORTH_CUTTING = 1 << 13
_SHARE = 0.8  # of `tol`; the rest is for what the top levels reflect


def allowed_cut(state: State) -> float:
    limits, register = state.limits, state.register
    is_small = state.is_pure and register.size < _WORTH_CUTTING
    return limits.truncation_tol if is_small else max(limits.truncation_tol, _SHARE * limits.tol)


def allowed_drop(state: State, *parameters: Array) -> float:
    """The fraction of a mixture's weight that may be left out, as whole members.

    That costs a value the weight, but can cost a derivative the root of it.
    """
    limits, factor = state.limits, overlap_factor(state) ** 2
    if xp.traced(state.register.amplitudes, *parameters):
        return max((4 * limits.truncation_tol / factor) ** 2, 0.1 * limits.tol / factor)
    return max(limits.truncation_tol / 8, _SHARE * limits.tol) / factor


def overlap_factor(state: State) -> float:
    """Rows are not orthogonal, but no Gaussian has a norm above 1."""
    return len(state.register) ** 0.5 if state.gaussians.variables else 1.0


def truncation_for(state: State) -> FockTruncation:
    """For an operator on `state.register.tensor()`."""
    labels = (
        None,
        None,
        None,
        *(w if w in state.register.levels else None for w in state.register.free),
    )
    cut = allowed_cut(state) / overlap_factor(state)
    return FockTruncation(labels, state.limits, cut, state.density)


def with_truncation_error(state: State, truncation: FockTruncation) -> State:
    """Add what was lost to the bounds of a state that was just made, and is not shared yet."""
    error, too_large = truncation.error.times(overlap_factor(state)), ErrorEstimates()
    too_large.add_rounding(error.rounding, Cause.LONG_EVOLUTION)
    if error.rounding > EPSILON:
        # A later cancellation magnifies this rounding. By itself, it has just been doubted.
        surviving = EPSILON / min(error.rounding, 0.5 * FEW_DIGITS)
        state.surviving = xp.minimum(state.surviving, np.full(1, surviving))
    state.error = state.error.plus(error._replace(rounding=0.0)).with_estimates(too_large.found)
    return state


def with_equal_sides(state: State) -> State:
    """Give the two sides of a density operator the same levels."""
    if not state.density:
        return state
    levels = state.register.levels
    larger = {m: max(levels[m], levels[Bra(m)]) for m in state.fock_modes}
    sizes = {side: size for mode, size in larger.items() for side in (mode, Bra(mode))}
    return state.with_register(state.register.with_levels(sizes))
