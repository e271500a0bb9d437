"""Decide when to compress a sum of Gaussian kets, and by which method.

Each controlled gate on a mode doubles the kets, and we call it a "doubling". A compression costs up
to the cube of their number, so it pays only if more doublings are to come. There are two methods:

- Moving (`variational_fit`) fits the state by a few Gaussians at new centres. It is tried first
  where the plan allows it. Once it has failed on many kets, it is not tried again.
- Projection (`pruning`) keeps a subset of the Gaussians, and the leading kets of the ensemble.

The state carries the policy's memory. `State.centres` is the number of Gaussians after the last
fit, or −1 once moving has been given up. `State.compress_at` is the number of Gaussians past which
to project again (0 before the first time, infinite for never), and the last size of the ensemble.

Each compression measures its own error. So the constants here, which are all set by hand, cost only
time if they are wrong, unless they say otherwise.
"""

from dataclasses import replace

import numpy as np

from ..readout.expectations import Readout
from ..runtime.limits import DEFAULT_MAX_TERMS, ResourceLimitExceeded
from ..state import coherent_rings
from ..state.merge import merged
from ..state.model import State
from . import folding
from .pruning import projected
from .variational_fit import fitted_by_moving

# A read-out of this many kets takes about as long as a few compressions.
_WORTH_COMPRESSING = 512
# A state that will reach this many kets is not turned into a density operator, because only kets
# can be compressed.
KEEPS_KET_FORM = 256
# Up to this many kets are not moved.
_FEW_TO_MOVE = 8
# Up to this many kets are not projected, and a fit that fails on so few is tried again later.
_FEW_KETS = 40
# An ensemble of up to this many kets is left alone.
_FEW_MEMBERS = 8
# A larger ensemble is compressed again once it has grown by this factor.
_ENSEMBLE_GROWTH = 3
#: Exact photons are written as rings of coherent kets, at least this accurately. Less accurate
#: rings would be so small that their kets cancel too far to fit.
COARSEST_RING_TOL = 1e-6
# The kets are projected again once they have grown by this factor.
_PATIENCE = 1.4
# A projection has failed if it keeps more than this share of the kets.
_FAILED_SHARE = 0.9
# But it is not judged on this many kets or fewer.
_TOO_FEW_TO_JUDGE = 256
# The growth to wait for after a failure, which costs as much as a success.
_PATIENCE_AFTER_FAILURE = 3
# Kets that are this many and independent will only become more so, and are never projected again.
_HOPELESS = 2048

# The last four decide on an early refusal. Wrong values refuse a circuit that could have run, or
# spend minutes before refusing one that cannot.
# Growth is extrapolated only on at least this many modes.
_MANY_MODES = 4
# It is extrapolated only from more than this many independent kets.
_SURE_OF_GROWTH = 700
# The most independent kets at the default `max_terms`.
_INDEPENDENT_KETS = 4096
# The last few doublings need no compression, since a read-out can take that many more kets.
_UNCOMPRESSED_DOUBLINGS = 4


def can_compress(state: State) -> bool:
    """Whether the device has a tolerance, and the state is a constant ket with no batch.

    Two Gaussians with equal values may have different derivatives, so a state that is being
    differentiated cannot be compressed.
    """
    return bool(state.limits.tol) and not state.density and state.batch == 1 and not state.traced


def compressed(state: State, doublings_ahead: int, may_move: bool = False) -> State:
    """Compress a state within its `tol`, if that pays. `may_move` allows a first fit by moving."""
    is_moving = state.centres > 0 or (may_move and state.centres == 0)
    if is_moving:
        fitted = _by_moving(state, doublings_ahead)
        if fitted is not None:
            return fitted
        state = replace(state, centres=-1)
    return _by_projection(state, doublings_ahead)


def _ensemble_has_grown(state: State) -> bool:
    """Whether the ensemble has grown enough since the last compression to need another."""
    return state.register.ensemble > max(_ENSEMBLE_GROWTH * state.compress_at[1], _FEW_MEMBERS)


def _by_moving(state: State, doublings_ahead: int) -> State | None:
    """Fit the state if that is due. None if the kets are too far apart, or too many, to go on."""
    kets_have_grown = doublings_ahead and len(state.gaussians) > max(state.centres, _FEW_TO_MOVE)
    if not kets_have_grown and not _ensemble_has_grown(state):
        return state
    tol = state.limits.tol
    if state.generating:
        state = _as_coherent_rings(state, min(tol / 4, COARSEST_RING_TOL))
    state = folding.without_environment(state)
    is_mixed = state.register.ensemble > 1
    if is_mixed:
        tol = tol / 2  # The fit and the projection of the ensemble get half each.

    if len(state.gaussians) > max(state.centres, _FEW_TO_MOVE):
        fitted = fitted_by_moving(state, tol)
        if fitted is not None:
            state = fitted
        elif len(state.gaussians) > _FEW_KETS:
            return None
        else:
            state = replace(state, centres=0)
    if is_mixed:
        # Forgetting the ensemble's last size makes the projection look for its leading kets.
        state = projected(replace(state, compress_at=(0, 0)), tol)
        centres = min(state.centres, len(state.gaussians))
        state = replace(state, centres=centres, compress_at=(0, state.register.ensemble))
    return state


def _by_projection(state: State, doublings_ahead: int) -> State:
    """Project the state if that is due, and record when to do so next."""
    count = len(state.gaussians)
    final_count = count << doublings_ahead
    threshold = state.compress_at[0]
    has_given_up = threshold == np.inf
    is_under_way = threshold > 0 and not has_given_up

    pays = doublings_ahead > 0 and final_count > _WORTH_COMPRESSING
    kets_have_grown = pays and count > max(threshold, _FEW_KETS)
    # Folding an entangled environment takes several projections, so it needs more kets to pay.
    pays_to_fold = pays and not has_given_up and final_count > 4 * _WORTH_COMPRESSING
    should_fold = bool(state.environment) and pays_to_fold
    if threshold and not should_fold:
        state = folding.without_environment(state)
    is_large = is_under_way or final_count > KEEPS_KET_FORM
    ensemble_is_due = is_large and _ensemble_has_grown(state)
    if not (count > state.limits.max_terms or kets_have_grown or should_fold or ensemble_is_due):
        return state

    state = _project_now(state, state.limits.tol, should_fold)
    kept = len(state.gaussians)
    patience = _PATIENCE
    if count > max(threshold, _TOO_FEW_TO_JUDGE) and kept > _FAILED_SHARE * count:
        patience = _PATIENCE_AFTER_FAILURE if count < _HOPELESS else np.inf
    elif len(state.modes) >= _MANY_MODES and kept > _SURE_OF_GROWTH and is_under_way:
        # The last projection kept threshold / _PATIENCE kets.
        _require_bounded_growth(state, kept * _PATIENCE / threshold, doublings_ahead)
    return replace(state, compress_at=(patience * kept, state.register.ensemble))


def _require_bounded_growth(state: State, growth_factor: float, doublings_ahead: int) -> None:
    """Refuse now what would be refused minutes later, even if it grew at half its present rate.

    On many modes the independent kets keep growing, and each compression costs their cube.
    """
    compressions_ahead = max(doublings_ahead - _UNCOMPRESSED_DOUBLINGS, 0)
    kept = len(state.gaussians)
    allowed = state.limits.allowance(_INDEPENDENT_KETS / DEFAULT_MAX_TERMS)
    if 0.5 * compressions_ahead * np.log(growth_factor) > np.log(allowed / kept):
        raise ResourceLimitExceeded(
            f"needs {kept:,} independent Gaussian kets, which grow by {growth_factor - 1:.0%} at "
            f"each doubling with {doublings_ahead} to come, and {allowed:,} are allowed"
        )


def _project_now(state: State, tol: float, should_fold: bool) -> State:
    """Project the state, after removing its generating variables and, if asked, its environment."""
    if state.generating:
        state = _as_coherent_rings(state, tol / 4)
    if should_fold:
        state = folding.with_unweighted_environment(state)
        # Each round removes the squeezing of one direction, which needs one shared quadratic part.
        while state.gaussians.A.shape[1] == 1 and folding.is_entangled(state):
            state = projected(folding.expanded_along_a_line(state), tol)
        state = folding.without_environment(state)
    return projected(state, tol)


def _as_coherent_rings(state: State, tol: float) -> State:
    """Replace the generating variables by sums over rings, which leaves plain Gaussians."""
    trace = float(Readout(state).norm[0])
    expanded, relative_error = coherent_rings.expanded(state, trace, tol, to_compress=True)
    return replace(merged(expanded), error=state.error.adding(ket_norm=relative_error * trace**0.5))
