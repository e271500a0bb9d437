"""Keep a mixed state in Gaussian form small, exactly: as kets, or as a density operator."""

import numpy as np

from ..state.density import to_density
from ..state.merge import coinciding, merged, with_shared_quadratics
from ..state.model import State
from ..xp import Array
from .folding import without_environment

_SMALL_ENSEMBLE = 64
_FEW_KETS, MANY_KETS, _READABLE_KETS = 256, 1 << 12, 1 << 16
_MOST_TO_FOLD, _MOST_TO_PAIR = 1024, 160
# With more than the first number of environment variables beyond two for each mode, a state that
# will end with few kets becomes a density operator. From the second, one that has few now does too.
# Wrong values cost only time.
_MANY_SPARE, _TOO_MANY_SPARE = 32, 128


def in_cheaper_form(state: State, ahead: int) -> State:
    """`ahead` counts the doublings to come."""
    state = _without_repeats(state, ahead)
    register = state.register
    if state.density:
        return state
    if register.ensemble > max(register.size, 8):
        if register.size <= _SMALL_ENSEMBLE and ahead and not state.traced:
            state = state.with_register(register.with_amplitudes(_fewest_kets(register.amplitudes)))
        elif register.ensemble > _SMALL_ENSEMBLE:
            return merged(to_density(state))
    if not state.environment:
        return state
    modes, count = len(state.modes), len(state.gaussians)
    spare = len(state.environment) - 2 * modes
    is_long = spare > _MANY_SPARE
    if is_long or not modes:
        final = count << ahead
        # With every mode discarded, the density terms all merge and the growth starts afresh.
        collapses = not modes and final > MANY_KETS
        kets_to_pair = final if spare < _TOO_MANY_SPARE else count
        if collapses or (is_long and kets_to_pair <= _FEW_KETS):
            return merged(to_density(state))
    return state


def _without_repeats(state: State, ahead: int) -> State:
    """After loss, kets that are equal on the modes differ in the environment, and never merge."""
    table, count = state.gaussians, len(state.gaussians)
    if not state.environment or state.generating or table.traced or not 2 < count <= _MOST_TO_FOLD:
        return state
    if (
        not (modes := state.modes)
        or (classes := coinciding(with_shared_quadratics(table.restricted(modes)))) is None
    ):
        return state
    distinct, final = int(classes.max()) + 1, count << ahead
    if count < distinct * (1.3 if distinct <= _SMALL_ENSEMBLE else 4):
        return state
    if (folded := without_environment(state)) is not state:
        return folded
    if count > _MOST_TO_PAIR or (ahead > 2 and final <= MANY_KETS):
        return state
    density = merged(to_density(state))
    fits = len(density.gaussians) << 2 * ahead <= state.limits.max_terms or final > _READABLE_KETS
    return density if fits and len(density.gaussians) <= 0.6 * count * count else state


def _fewest_kets(amplitudes: np.ndarray) -> np.ndarray:
    """An ensemble with the same density operator and no more members than dimensions."""
    batch, rows, ensemble, width = amplitudes.shape
    triangle: Array = np.linalg.qr(amplitudes.swapaxes(1, 2).reshape(batch, ensemble, -1), mode="r")
    return triangle.reshape(batch, -1, rows, width).swapaxes(1, 2)
