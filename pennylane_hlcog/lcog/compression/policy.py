"""Compress when it pays."""

from dataclasses import replace

import numpy as np

from ..readout.expectations import Readout
from ..runtime.limits import DEFAULT_MAX_TERMS, ResourceLimitExceeded
from ..state import coherent_rings
from ..state.merge import merged
from ..state.model import State
from . import folding
from .pruning import projected
from .variational_fit import moved

# A read-out of this many kets takes about as long as a few compressions.
_WORTH_COMPRESSING = 512
# A state that will reach this many kets is not turned into a density operator, because only kets
# can be compressed.
KEEPS_KET_FORM = 256
_FEW_TO_MOVE, _FEW_KETS = 8, 40
_HOPELESS = 2048  # kets that are this many and independent will only become more so
_FEW_MEMBERS = 8
#: Less accurate rings for exact photons would be so small that their kets cancel too far to fit.
WIDE_RINGS = 1e-6
_PATIENCE = 1.4  # the growth after which to compress again
_MANY_MODES, _SURE_OF_GROWTH, _INDEPENDENT_KETS = 4, 700, 4096
_UNCOMPRESSED_DOUBLINGS = 4  # a read-out can take that many times more kets than a compression


def can_compress(state: State) -> bool:
    """Two Gaussians with equal values may have different derivatives, so only constants can."""
    return bool(state.limits.tol) and not state.density and state.batch == 1 and not state.traced


def compressed(state: State, doublings_ahead: int, may_move: bool = False) -> State:
    if state.centres + may_move > 0:
        if (fewer := _by_moving(state, doublings_ahead)) is not None:
            return fewer
        state = replace(state, centres=-1)
    return _by_projection(state, doublings_ahead)


def _by_moving(state: State, doublings_ahead: int) -> State | None:
    """None if the kets are too far apart, or too many, for that to pay from here on."""
    count, members, tol = len(state.gaussians), state.compress_at[1], state.limits.tol
    grown = doublings_ahead and count > max(state.centres, _FEW_TO_MOVE)
    if not grown and state.register.ensemble <= max(3 * members, _FEW_MEMBERS):
        return state
    state = _without_held(state, min(tol / 4, WIDE_RINGS)) if state.generating else state
    state = folding.without_environment(state)
    if is_mixed := state.register.ensemble > 1:
        tol = tol / 2
    if len(state.gaussians) > max(state.centres, _FEW_TO_MOVE):
        if (fewer := moved(state, tol)) is None and len(state.gaussians) > _FEW_KETS:
            return None
        state = fewer or replace(state, centres=0)
    if is_mixed:
        state = projected(replace(state, compress_at=(0, 0)), tol)
        centres = min(state.centres, len(state.gaussians))
        state = replace(state, centres=centres, compress_at=(0, state.register.ensemble))
    return state


def _by_projection(state: State, doublings_ahead: int) -> State:
    count, limits = len(state.gaussians), state.limits
    final = count << doublings_ahead
    terms, members = state.compress_at
    pays = bool(doublings_ahead) and final > _WORTH_COMPRESSING
    grown = pays and count > max(terms, _FEW_KETS)
    noisy = bool(state.environment) and pays and terms < np.inf and final > 4 * _WORTH_COMPRESSING
    if terms and not noisy:
        state = folding.without_environment(state)
    large = 0 < terms < np.inf or final > KEEPS_KET_FORM
    swollen = large and state.register.ensemble > max(3 * members, _FEW_MEMBERS)
    if not (count > limits.max_terms or grown or noisy or swollen):
        return state
    state = _compressed(state, limits.tol, fold=noisy)
    kept = len(state.gaussians)
    # An attempt that fails costs as much as one that works, so wait longer after it.
    patience = _PATIENCE
    if count > max(terms, 256) and kept > 0.9 * count:
        patience = 3 if count < _HOPELESS else np.inf
    elif len(state.modes) >= _MANY_MODES and kept > _SURE_OF_GROWTH and 0 < terms < np.inf:
        _require_bounded_growth(state, kept * _PATIENCE / terms, doublings_ahead)
    return replace(state, compress_at=(patience * kept, state.register.ensemble))


def _require_bounded_growth(state: State, growth: float, doublings_ahead: int) -> None:
    """On many modes the independent kets keep growing, and each compression costs their cube.

    Refuse now what would be refused minutes later, even if it grew at half its present rate.
    """
    steps, kept = max(doublings_ahead - _UNCOMPRESSED_DOUBLINGS, 0), len(state.gaussians)
    allowed = state.limits.allowance(_INDEPENDENT_KETS / DEFAULT_MAX_TERMS)
    if 0.5 * steps * np.log(growth) > np.log(allowed / kept):
        raise ResourceLimitExceeded(
            f"needs {kept:,} independent Gaussian kets, which grow by {growth - 1:.0%} at each "
            f"doubling with {doublings_ahead} to come, and {allowed:,} are allowed"
        )


def _compressed(state: State, tol: float, fold: bool = False) -> State:
    if state.generating:
        state = _without_held(state, tol / 4)
    if fold:
        state = folding.unweighted(state)
        while state.gaussians.A.shape[1] == 1 and folding.is_entangled(state):
            state = projected(folding.on_a_line(state), tol)
        state = folding.without_environment(state)
    return projected(state, tol)


def _without_held(state: State, tol: float) -> State:
    norm = float(Readout(state).norm[0])
    spread, bound = coherent_rings.expanded(state, norm, tol, to_compress=True)
    return replace(merged(spread), error=state.error.adding(ket_norm=bound * norm**0.5))
