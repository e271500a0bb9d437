"""How much rounding a state has been through.

The estimates are of relative error, and follow what was measured: |α|² ε from a displacement,
exp(4r) ε from squeezing, and both magnified by any cancellation between terms.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .. import xp
from ..gaussian.operators import TermSum
from ..gaussian.table import Gaussians
from ..runtime.error_estimates import (
    EPSILON,
    NO_DIGITS,
    WARN_AT_ONCE,
    Cause,
    ErrorEstimates,
    tolerated,
)
from ..runtime.errors import PostselectionError, UnresolvedOutcomeError
from ..runtime.labels import Bra, Hidden
from ..state.model import State
from ..state.norms import log_sizes
from ..xp import Array
from . import cut_moments
from .expectations import Readout
from .high_moments import HighMoments

# An entry below this must only be right to 1e-12, since many vanish by symmetry.
_SMALL_ENTRY = 1e-6
_CUTS = (
    "{what} may have changed the state by {bound:.0e} in trace distance, far more than tol={tol:g} "
    "allows. {why}."
)


def _impossible(outcome: str) -> PostselectionError:
    return PostselectionError(
        f"{outcome} must have a non-zero probability, but it has probability zero to double "
        "precision. Post-select on an outcome that can occur."
    )


def _unresolved(outcome: str, cause: str, remedy: str) -> UnresolvedOutcomeError:
    return UnresolvedOutcomeError(
        f"{outcome} must be likely enough to tell from probability zero, but is lost in {cause}. "
        f"It may be possible, but is too unlikely to condition on. {remedy}."
    )


def require_possible(state: State, source: object) -> None:
    def inspect(surviving: np.ndarray) -> None:
        if surviving.min() * NO_DIGITS > EPSILON:
            return
        outcome, remedy = f"The outcome of {source}", "Post-select on a likelier one"
        if not state.error.has_removed:
            raise (
                _unresolved(outcome, "rounding", remedy)
                if surviving.all()
                else _impossible(outcome)
            )
        if state.register.levels:
            remedy += ', or leave form at "auto" if you set it'
        raise _unresolved(outcome, "what was cut from the state", remedy)

    xp.check(inspect, state.surviving)


def _system_block(table: Gaussians) -> Array:
    at = [i for i, v in enumerate(table.variables) if not isinstance(v, Bra | Hidden)]
    return xp.take(
        xp.take(xp.detach(table.A), np.array(at, np.intp), -1), np.array(at, np.intp), -2
    )


def note_extremes(state: State) -> None:
    """Record what the state is going through: undoing a huge gate does not restore its digits."""
    table = state.gaussians
    c, A = xp.value(table.c), xp.value(table.A)
    if c is None or A is None:
        return
    peak_exponent = float(np.abs(c).max())
    if not peak_exponent <= state.peak_exponent:
        state.peak_exponent = peak_exponent if peak_exponent == peak_exponent else np.inf
    if not table.coherent and A.size and not np.abs(A).max() < 0.999:
        gap = 1 - np.abs(_system_block(table)).max(initial=0)
        state.squeezing_factor = max(state.squeezing_factor, 1 / gap if gap > 0 else np.inf)


def term_sizes(state: State, readout: Readout) -> Array:
    """What the trace would be if its terms did not cancel, as far as rounding is concerned."""
    if state.generating:
        return xp.absolute(xp.detach(readout.norm))
    if state.density:
        return readout.term_sizes()
    squares = (xp.absolute(xp.detach(state.register.amplitudes)) ** 2).sum((2, 3))
    if state.weighted:
        squares = squares * xp.take(xp.exp(2 * log_sizes(state)), state.register.term, 1)
    return 2 * squares.sum(1)


def error_estimate(state: State, norm: Array) -> float:
    """How far compression may have moved the state, in trace distance."""
    known = xp.value(norm) if state.error.has_removed else None
    return 0.0 if known is None else state.error.trace_distance(float(known.min()))


def checked_readout(
    state: State,
    operators: Sequence[TermSum] = (),
    open_qubits: tuple[object, ...] = (),
    outcome: str | None = None,
    estimates: ErrorEstimates = WARN_AT_ONCE,
) -> Readout:
    """Read a state, and doubt or refuse the values if they cannot be trusted.

    `outcome` describes the post-selections, if there are any.
    """
    high = HighMoments(operators)
    readout = Readout(state, [*operators, *high.probes], open_qubits)
    readout.values, probed = readout.values[: len(operators)], readout.values[len(operators) :]
    table = state.gaussians
    norm = xp.detach(readout.norm)
    sizes, drift = term_sizes(state, readout), np.zeros(1)
    counts_photons = state.generating or any(o.counts_photons for o in operators)
    if counts_photons and table.variables and not xp.traced(norm):
        drift = _drift(state, operators, readout)
    estimates.add(state.error.estimates)
    inspect = partial(
        _inspect,
        estimates,
        state.peak_exponent,
        state.squeezing_factor,
        outcome,
        xp.differentiated(readout.norm),
    )
    block = np.zeros((1, 1, 0, 0)) if table.coherent else _system_block(table)
    xp.check(inspect, norm, sizes, drift, state.surviving, block, table.b, table.c)
    if probed:
        means, probed = ([xp.detach(x) / norm for x in xs] for xs in (readout.values, probed))
        lost = high.cancellation(means, probed)
        xp.check(
            lambda lost: estimates.add_rounding(EPSILON * float(lost.max()), Cause.POWERS), lost
        )
    if state.error.has_removed and (known := xp.value(norm)) is not None:
        _check_cuts(state, known, outcome, estimates)
        if state.register.levels and operators:
            values = [xp.detach(x) / known for x in readout.values]
            cut_moments.check(
                state, readout, readout.operators[: len(operators)], values, estimates
            )
    return readout


def _check_cuts(
    state: State, norm: np.ndarray, outcome: str | None, estimates: ErrorEstimates
) -> None:
    bound, tol, accepts_large_errors = (
        error_estimate(state, norm),
        state.limits.tol,
        state.accepts_large_errors,
    )
    likelihood = np.log(norm) + xp.detach(state.log_scale)
    is_magnified = outcome and (likelihood.min() < np.log(0.1) or not state.error.is_bounded)
    # However loose `tol` is, an outcome can favour what was cut, and many fits can err alike.
    most = 0.1 if is_magnified else max(0.2, 50 * tol) if state.centres > 0 else 1.0
    if bound <= (allowed := min(tolerated(tol, accepts_large_errors), most)):
        return
    refusal = None
    if outcome and is_magnified and bound > NO_DIGITS and not (tol or accepts_large_errors):
        # What the outcome has kept may be nothing but error. Unless a finer cut helps, it is lost.
        refusal = _unresolved(
            outcome, "what was cut from the state", "Post-select on a likelier one"
        )
    if is_magnified:
        why = f"{outcome} is unlikely, and magnifies it. Choose a likelier outcome"
    elif accepts_large_errors and not tol:
        why = "It came with a prepared HybridState. Make that with a lower tol"
    else:
        why = "The errors of all the steps add up. Use fewer gates"
    cut = "Cutting the modes in Fock form" if state.most_levels else "Summing over a qubit's jumps"
    what = "Compression" if tol or accepts_large_errors else cut
    why += ", or lower tol" * bool(tol)
    estimates.add_truncation(
        bound / allowed, _CUTS, what=what, bound=min(bound, 1), tol=tol, why=why, refusal=refusal
    )


def shaken(state: State, seed: int = 0) -> State:
    """The state with its arrays moved by a few rounding errors, and no derivatives.

    Cancellation inside the Hermite recurrence shows only in how far that moves a result.
    """
    rng = np.random.default_rng(seed)

    def moved(x: np.ndarray, floor: float) -> np.ndarray:
        noise = np.exp(2j * np.pi * rng.random(x.shape))
        return x + EPSILON * (np.abs(x) + floor * (x != 0)) * noise

    state = state.map_arrays(xp.detach)
    table, register = state.gaussians, state.register
    A = moved(table.A, 1)
    table = replace(table, A=(A + xp.transposed(A)) / 2, b=moved(table.b, 1))
    return state.with_parts(table, register.with_amplitudes(moved(register.amplitudes, 0)))


def checked_entries(
    entries: Callable[[State], Array],
    state: State,
    estimates: ErrorEstimates = WARN_AT_ONCE,
    floor: float = _SMALL_ENTRY,
) -> Array:
    """Fock-basis entries of a state with unit trace, and a warning if they cannot be trusted.

    An entry is judged by its relative error, unless it is below `floor`.
    """
    values = entries(state)
    if (known := xp.value(values)) is not None and not state.gaussians.coherent:
        drift = np.abs(xp.detach(entries(shaken(state))) - known)
        estimates.add_rounding(_relative(drift, np.abs(known), floor), Cause.RECURRENCE)
    return values


def _relative(drift: np.ndarray, sizes: np.ndarray, floor: float) -> float:
    """One small entry with no digits is worth a warning, but does not spoil the others."""
    relative = np.minimum(drift / np.maximum(sizes, floor), NO_DIGITS)
    return float(np.max(np.maximum(relative, drift / np.maximum(sizes, 1))))


def checked_points(
    values: Callable[[State], Array], state: State, estimates: ErrorEstimates = WARN_AT_ONCE
) -> Array:
    """The same for values in phase space, which need a recurrence only for counted photons."""
    return (
        checked_entries(values, state, estimates, floor=1.0) if state.generating else values(state)
    )


def _drift(state: State, operators: Sequence[TermSum], readout: Readout) -> np.ndarray:
    """The relative change in the norm, and in each value, when the state is shaken."""
    again = Readout(shaken(state), operators)
    norm = xp.detach(readout.norm)
    changes = [np.abs(again.norm - norm) / np.abs(norm)]
    for operator, old, new in zip(operators, readout.values, again.values, strict=True):
        old, new = (xp.detach(value) / np.abs(norm) for value in (old, new))
        floor = _SMALL_ENTRY if operator.counts_photons else 1.0
        changes.append(_relative(np.abs(new - old), np.abs(old), floor))
    return np.array([np.max(change) for change in changes])


def _inspect(
    estimates: ErrorEstimates,
    peak_exponent: float,
    squeezing_factor: float,
    outcome: str | None,
    differentiated: bool,
    norm: np.ndarray,
    sizes: np.ndarray,
    drift: np.ndarray,
    surviving: np.ndarray,
    A: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
) -> None:
    stretch = 1.0
    if A.size:
        largest = float(np.sqrt((np.abs(A) ** 2).sum((-2, -1)).max()))
        if 0.99 < largest < np.inf:
            largest = float(np.linalg.norm(A, 2, axis=(-2, -1)).max())
        stretch = 1 / (1 - largest) if largest < 1 else np.inf
    squeezing = EPSILON * max(2 * stretch**2, squeezing_factor)
    exponent = max(
        peak_exponent, float(np.abs(c).max()) + stretch * float((np.abs(b) ** 2).sum(-1).max())
    )
    amplitude = EPSILON * (1 + exponent)
    worst = (squeezing, Cause.SQUEEZING)
    if amplitude > squeezing or (amplitude != amplitude and squeezing <= NO_DIGITS):
        worst = (amplitude, Cause.BRIGHTNESS)
    if not worst[0] <= NO_DIGITS:
        estimates.add_rounding(*worst)

    with np.errstate(divide="ignore", invalid="ignore"):
        lost = float(np.max(np.where(norm > 0, sizes / norm, np.inf)))
        cancellation = max(amplitude * lost, EPSILON / float(surviving.min() + 1e-300), drift[0])
    if not cancellation <= NO_DIGITS and outcome is not None:
        raise _unresolved(outcome, "the rounding of terms that cancel", "Choose a likelier one")
    if differentiated:  # terms that cancel in the state need not cancel in its derivative
        cancellation = max(cancellation, amplitude * lost**1.5)
    if not cancellation <= 10 * worst[0]:
        worst = (cancellation, Cause.CANCELLATION)
    if not drift.max() <= max(worst[0], cancellation):
        worst = (float(drift.max()), Cause.RECURRENCE)
    estimates.add_rounding(*worst)


def check_purity(state: State, readout: Readout, estimates: ErrorEstimates) -> None:
    """Purity is quadratic in the state, so cancellation costs it twice the digits."""

    def inspect(lost: np.ndarray) -> None:
        estimates.add_rounding(EPSILON * float(lost.max()) ** 2, Cause.CANCELLATION, "The purity")

    xp.check(inspect, term_sizes(state, readout) / xp.detach(readout.norm))


def bracket_rounding(costate: State, state: State, readout: Readout) -> float:
    """The error in <λ|∂ψ>, from exponents that cancel in the terms of λ and terms in ψ."""
    sizes = term_sizes(state, readout)[0]
    exponent = max(state.peak_exponent, float(np.abs(state.gaussians.c).max()))
    lost = sizes / readout.norm[0]
    return float(EPSILON * (1 + exponent) * (term_sizes(costate, readout)[0] * sizes * lost) ** 0.5)
