"""Keep a mixed state in Gaussian form small, exactly: as kets, or as a density operator.

A ket stands for a mixed state in two ways: by an ensemble of amplitudes, and by "environment"
variables that noise has leaked into, which are traced at read-out. N Gaussian kets would be N²
terms of a density operator, so kets are usually cheaper. But each reset enlarges the ensemble, each
channel lengthens the environment, and kets that differ only in the environment never merge, whereas
their density terms do. This module converts the state once those costs have the upper hand.

A "doubling" is a controlled gate that doubles the kets, and so quadruples the density terms.
"""

import numpy as np

from ..state.density import to_density
from ..state.merge import coinciding_classes, merged, with_shared_quadratics
from ..state.model import State
from ..xp import Array
from .folding import without_environment

# All of these are set by hand. Every choice here is exact, so a wrong value costs only time or
# memory, and at worst a refusal for too many terms.
# An ensemble of up to this many kets is left alone.
_TINY_ENSEMBLE = 8
# An ensemble on up to this many dimensions is shrunk by a QR factorisation. Otherwise, one of more
# kets than this becomes a density operator.
_SMALL_ENSEMBLE = 64
# Up to this many kets are few enough to pair into density terms, to be rid of a long environment.
_FEW_KETS = 256
# Past this many kets, a read-out over their pairs is slow.
MANY_KETS = 1 << 12
# Past this many kets, it is out of reach.
_READABLE_KETS = 1 << 16
# Repeated kets are looked for among at most this many.
_MOST_TO_FOLD = 1024
# A density operator is made on trial, to see how many of its terms merge, from at most this many.
_MOST_TO_PAIR = 160
# That operator is kept if at most this share of its terms is left.
_MERGED_SHARE = 0.6
# Repeats are worth removing once the kets outnumber the distinct ones by this factor, if those are
# at most `_SMALL_ENSEMBLE`.
_REPEATS_AMONG_FEW = 1.3
# The same factor, if the distinct kets are more.
_REPEATS_AMONG_MANY = 4
# Environment variables beyond two for each mode are "spare". With more than this many, a state that
# will end with few kets becomes a density operator.
_MANY_SPARE = 32
# From this many, a state that has few kets now does too.
_TOO_MANY_SPARE = 128


def in_cheaper_form(state: State, doublings_ahead: int) -> State:
    """Return the same mixed state, in the form that should cost least over the gates to come."""
    state = _without_repeats(state, doublings_ahead)
    if state.density:
        return state
    register = state.register
    if register.ensemble > max(register.size, _TINY_ENSEMBLE):
        if register.size <= _SMALL_ENSEMBLE and doublings_ahead and not state.traced:
            state = state.with_register(register.with_amplitudes(_fewest_kets(register.amplitudes)))
        elif register.ensemble > _SMALL_ENSEMBLE:
            return merged(to_density(state))
    if state.environment and _environment_is_too_costly(state, doublings_ahead):
        return merged(to_density(state))
    return state


def _environment_is_too_costly(state: State, doublings_ahead: int) -> bool:
    """Whether to trace the environment now, by making a density operator."""
    mode_count = len(state.modes)
    ket_count = len(state.gaussians)
    final_count = ket_count << doublings_ahead
    if not mode_count and final_count > MANY_KETS:
        # With every mode discarded, the density terms all merge and the growth starts afresh.
        return True
    spare_variables = len(state.environment) - 2 * mode_count
    kets_to_pair = final_count if spare_variables < _TOO_MANY_SPARE else ket_count
    return spare_variables > _MANY_SPARE and kets_to_pair <= _FEW_KETS


def _without_repeats(state: State, doublings_ahead: int) -> State:
    """Merge kets that are equal on the modes, and that loss has made differ in the environment.

    They merge once the environment is folded into the ensemble, or else traced.
    """
    if not _has_many_repeats(state):
        return state
    folded = without_environment(state)
    if folded is not state:
        return folded
    ket_count = len(state.gaussians)
    final_count = ket_count << doublings_ahead
    # Over several more doublings the density terms would outgrow kets that stay affordable.
    kets_stay_cheaper = doublings_ahead > 2 and final_count <= MANY_KETS
    if ket_count > _MOST_TO_PAIR or kets_stay_cheaper:
        return state
    density = merged(to_density(state))
    final_terms = len(density.gaussians) << (2 * doublings_ahead)
    is_an_option = final_terms <= state.limits.max_terms or final_count > _READABLE_KETS
    has_merged = len(density.gaussians) <= _MERGED_SHARE * ket_count * ket_count
    return density if is_an_option and has_merged else state


def _has_many_repeats(state: State) -> bool:
    """Whether enough of a constant state's kets are equal on the modes to be worth merging."""
    table = state.gaussians
    if not state.environment or state.generating or table.traced:
        return False
    if not 2 < len(table) <= _MOST_TO_FOLD:
        return False
    modes = state.modes
    if not modes:
        return False
    classes = coinciding_classes(with_shared_quadratics(table.restricted(modes)))
    if classes is None:
        return False
    distinct_count = int(classes.max()) + 1
    factor = _REPEATS_AMONG_FEW if distinct_count <= _SMALL_ENSEMBLE else _REPEATS_AMONG_MANY
    return len(table) >= distinct_count * factor


def _fewest_kets(amplitudes: np.ndarray) -> np.ndarray:
    """Return an ensemble with the same density operator, and no more kets than dimensions.

    With the kets as the rows of K = QR, the density operator is Kᵀ K* = Rᵀ R*. So the rows of R
    serve as well. Both arrays have axes (batch, rows, ensemble, width).
    """
    batch, rows, ensemble, width = amplitudes.shape
    triangle: Array = np.linalg.qr(amplitudes.swapaxes(1, 2).reshape(batch, ensemble, -1), mode="r")
    return triangle.reshape(batch, -1, rows, width).swapaxes(1, 2)
