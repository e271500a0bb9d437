"""Read a state, and warn or refuse if rounding or truncation has spoilt the result.

`checked_readout` is the entry point. It looks at four sources of error:

1. Rounding in the Gaussians, from large displacements, strong squeezing and terms that cancel.
   `rounding_model` has the formulas.
2. Rounding in the Hermite recurrence that counts photons. No formula predicts it, so the read-out
   is repeated on a copy whose arrays are perturbed by one rounding error. The relative change in
   a result is called its drift.
3. Cancellation between the monomials of a high moment (`high_moments`).
4. What truncation and compression removed, as a trace distance and, for moments of modes in Fock
   form, as the weight of the missing levels (`cut_moments`).

The errors go to an `ErrorEstimates`, so that the caller may try another route before it warns.
Checks that need numbers go through `xp.check`, which under JAX runs them with the compiled code.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import isnan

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
    tolerated_trace_distance,
)
from ..runtime.errors import PostselectionError
from ..runtime.labels import Bra, Hidden
from ..state.model import State
from ..state.norms import log_term_norms
from ..xp import Array
from . import cut_moments
from .expectations import Readout
from .high_moments import HighMoments
from .rounding_model import judge_rounding, unresolved_outcome

# An entry below this is judged by its absolute error, since many vanish by symmetry. With six
# digits required, it must be right to 1e-12. Set by hand; a lower value gives needless warnings.
_SMALL_ENTRY = 1e-6
# Squeezing is recorded once an entry of A reaches this, where the squeezing factor 1/(1 − |A|) is
# 1000. Set by hand: weaker squeezing costs too few digits to be worth the time.
_NOTABLE_SQUEEZING = 0.999

# The rest are set by hand. They decide when truncation is warned of, and change no value.
# An outcome below this probability counts as unlikely, and so as magnifying the error.
_UNLIKELY_OUTCOME = 0.1
# After such an outcome, the trace distance that `tol` allows is capped at this.
_MOST_ERROR_IF_MAGNIFIED = 0.1
# After variational fits, whose errors can all point the same way, it is capped at the greater of
# this number and the following multiple of `tol`.
_MOST_ERROR_OF_FITS = 0.2
_MOST_TOLS_OF_FITS = 50

_TRUNCATION_WARNING = (
    "{what} may have changed the state by {bound:.0e} in trace distance, far more than tol={tol:g} "
    "allows. {why}."
)


def require_possible(state: State, source: object) -> None:
    """Refuse a state if the post-selection made by `source` has left nothing but error.

    `state.surviving` is the share of the largest amplitude that the worst projection left, so the
    relative rounding error of what remains is about ε / surviving.
    """

    def inspect(surviving: np.ndarray) -> None:
        if surviving.min() * NO_DIGITS > EPSILON:
            return
        outcome = f"The outcome of {source}"
        remedy = "Post-select on a likelier one"
        if state.error.has_removed:
            if state.register.levels:
                remedy += ', or leave form at "auto" if you set it'
            raise unresolved_outcome(outcome, "what was cut from the state", remedy)
        if surviving.all():
            raise unresolved_outcome(outcome, "rounding", remedy)
        raise PostselectionError(
            f"{outcome} must have a non-zero probability, but it has probability zero to double "
            "precision. Post-select on an outcome that can occur."
        )

    xp.check(inspect, state.surviving)


def _system_block(table: Gaussians) -> Array:
    """Return the block of A on the kets of the circuit's own modes, with no derivative."""
    indices = [i for i, v in enumerate(table.variables) if not isinstance(v, Bra | Hidden)]
    positions = np.array(indices, np.intp)
    return xp.take(xp.take(xp.detach(table.A), positions, -1), positions, -2)


def record_extremes(state: State) -> None:
    """Record in the state, in place, the largest exponent |c| and squeezing that it has had.

    Undoing a huge gate does not restore the digits that it cost, so the final arrays cannot tell.
    """
    table = state.gaussians
    c = xp.value(table.c)
    A = xp.value(table.A)
    if c is None or A is None:  # The circuit is being compiled, and has no numbers yet.
        return
    exponent = float(np.abs(c).max())
    if not exponent <= state.peak_exponent:
        state.peak_exponent = np.inf if isnan(exponent) else exponent
    if not table.coherent and A.size and not np.abs(A).max() < _NOTABLE_SQUEEZING:
        gap = 1 - np.abs(_system_block(table)).max(initial=0)
        state.squeezing_factor = max(state.squeezing_factor, 1 / gap if gap > 0 else np.inf)


def term_sizes(state: State, readout: Readout) -> Array:
    """Estimate what the trace would be if its terms did not cancel. The shape is (batch,).

    That is Σ|terms| for a density operator, and twice the sum of the rows' squared norms for a ket.
    With generating variables it is the trace itself, because the drift measures their cancellation.
    """
    if state.generating:
        return xp.absolute(xp.detach(readout.norm))
    if state.density:
        return readout.term_sizes()
    row_weights = (xp.absolute(xp.detach(state.register.amplitudes)) ** 2).sum((2, 3))
    if state.weighted:
        row_weights = row_weights * xp.take(
            xp.exp(2 * log_term_norms(state)), state.register.term, 1
        )
    return 2 * row_weights.sum(1)


def truncation_distance(state: State, norm: Array) -> float:
    """Return how far truncation and compression may have moved the state, in trace distance.

    `norm` is the trace of the stored arrays. While that is being compiled, the result is 0.
    """
    trace = xp.value(norm) if state.error.has_removed else None
    return 0.0 if trace is None else state.error.trace_distance(float(trace.min()))


def checked_readout(
    state: State,
    operators: Sequence[TermSum] = (),
    open_qubits: tuple[object, ...] = (),
    outcome: str | None = None,
    estimates: ErrorEstimates = WARN_AT_ONCE,
) -> Readout:
    """Read a state, and record a warning or refuse if the values cannot be trusted.

    Args:
        state: The state to read.
        operators: The operators whose unnormalised means become the read-out's `values`.
        open_qubits: The qubits whose density matrix may be asked for.
        outcome: A description of the post-selections for messages, if there are any.
        estimates: Where errors that deserve a warning are recorded.
    """
    # The moments that measure the brightness of each mode are read in the same sweep.
    high_moments = HighMoments(operators)
    readout = Readout(state, [*operators, *high_moments.scale_operators], open_qubits)
    scale_values = readout.values[len(operators) :]
    readout.values = readout.values[: len(operators)]
    norm = xp.detach(readout.norm)

    _check_rounding(state, operators, readout, norm, outcome, estimates)
    if scale_values:
        means = [xp.detach(value) / norm for value in readout.values]
        scale_means = [xp.detach(value) / norm for value in scale_values]

        def inspect(cancellation: np.ndarray) -> None:
            estimates.add_rounding(EPSILON * float(cancellation.max()), Cause.POWERS)

        xp.check(inspect, high_moments.cancellation(means, scale_means))

    trace = xp.value(norm) if state.error.has_removed else None
    if trace is not None:
        _check_truncation(state, trace, outcome, estimates)
        if state.register.levels and operators:
            means = [xp.detach(value) / trace for value in readout.values]
            cut_moments.check(state, readout, readout.operators[: len(operators)], means, estimates)
    return readout


def _check_rounding(
    state: State,
    operators: Sequence[TermSum],
    readout: Readout,
    norm: Array,
    outcome: str | None,
    estimates: ErrorEstimates,
) -> None:
    """Pass on the state's own error estimates, and add that of the rounding in its Gaussians."""
    table = state.gaussians
    sizes = term_sizes(state, readout)
    uses_recurrence = state.generating or any(operator.counts_photons for operator in operators)
    if uses_recurrence and table.variables and not xp.traced(norm):
        drift = _drift(state, operators, readout)
    else:
        drift = np.zeros(1)
    estimates.add(state.error.estimates)
    inspect = partial(
        judge_rounding,
        estimates,
        state.peak_exponent,
        state.squeezing_factor,
        outcome,
        xp.differentiated(readout.norm),
    )
    A = np.zeros((1, 1, 0, 0)) if table.coherent else _system_block(table)
    xp.check(inspect, norm, sizes, drift, state.surviving, A, table.b, table.c)


def _check_truncation(
    state: State, norm: np.ndarray, outcome: str | None, estimates: ErrorEstimates
) -> None:
    """Record an error estimate if what was removed from the state is more than `tol` allows."""
    distance = truncation_distance(state, norm)
    tol = state.limits.tol
    log_probability = np.log(norm) + xp.detach(state.log_scale)
    is_magnified = bool(outcome) and (
        log_probability.min() < np.log(_UNLIKELY_OUTCOME) or not state.error.is_bounded
    )
    # However loose `tol` is, an outcome can favour what was removed, and many fits can err alike.
    if is_magnified:
        ceiling = _MOST_ERROR_IF_MAGNIFIED
    elif state.centres > 0:  # The last compression was a variational fit.
        ceiling = max(_MOST_ERROR_OF_FITS, _MOST_TOLS_OF_FITS * tol)
    else:
        ceiling = 1.0
    allowed = min(tolerated_trace_distance(tol, state.accepts_large_errors), ceiling)
    if distance <= allowed:
        return

    is_approximate = tol or state.accepts_large_errors
    refusal = None
    if outcome and is_magnified and distance > NO_DIGITS and not is_approximate:
        # What the outcome has kept may be nothing but error. The refusal travels with the estimate,
        # for the caller to raise unless a finer truncation tolerance helps.
        refusal = unresolved_outcome(
            outcome, "what was cut from the state", "Post-select on a likelier one"
        )
    if is_approximate:
        culprit = "Compression"
    elif state.most_levels:
        culprit = "Cutting the modes in Fock form"
    else:
        culprit = "Summing over a qubit's jumps"
    estimates.add_truncation(
        distance / allowed,
        _TRUNCATION_WARNING,
        what=culprit,
        bound=min(distance, 1),
        tol=tol,
        why=_truncation_advice(state, outcome if is_magnified else None),
        refusal=refusal,
    )


def _truncation_advice(state: State, magnifying_outcome: str | None) -> str:
    """Say why the truncation error is large, and what the user can do."""
    tol = state.limits.tol
    if magnifying_outcome:
        advice = f"{magnifying_outcome} is unlikely, and magnifies it. Choose a likelier outcome"
    elif state.accepts_large_errors and not tol:
        advice = "It came with a prepared HybridState. Make that with a lower tol"
    else:
        advice = "The errors of all the steps add up. Use fewer gates"
    return f"{advice}, or lower tol" if tol else advice


def perturbed_by_rounding(state: State, seed: int = 0) -> State:
    """Return a copy of the state that is perturbed by about one rounding error, with no derivative.

    Cancellation inside the Hermite recurrence shows only in how far that moves a result. Each entry
    x moves by ε(|x| + floor) in a random complex direction, and exact zeros stay zero. The floor is
    1 for A and b, which are sums of numbers of that order, and 0 for the amplitudes.
    """
    rng = np.random.default_rng(seed)

    def perturbed(array: np.ndarray, floor: float) -> np.ndarray:
        phases = np.exp(2j * np.pi * rng.random(array.shape))
        return array + EPSILON * (np.abs(array) + np.where(array != 0, floor, 0)) * phases

    state = state.map_arrays(xp.detach)
    A = perturbed(state.gaussians.A, floor=1)
    b = perturbed(state.gaussians.b, floor=1)
    amplitudes = perturbed(state.register.amplitudes, floor=0)
    table = replace(state.gaussians, A=(A + xp.transposed(A)) / 2, b=b)
    return state.with_parts(table, state.register.with_amplitudes(amplitudes))


def checked_entries(
    entries: Callable[[State], Array],
    state: State,
    estimates: ErrorEstimates = WARN_AT_ONCE,
    floor: float = _SMALL_ENTRY,
) -> Array:
    """Return `entries(state)`, and record their drift if the recurrence has cost them digits.

    `entries` must give the Fock-basis entries of a state with unit trace. An entry is judged by its
    relative error, unless it is below `floor`. Coherent states need no check.
    """
    values = entries(state)
    numbers = xp.value(values)
    if numbers is not None and not state.gaussians.coherent:
        change = np.abs(xp.detach(entries(perturbed_by_rounding(state))) - numbers)
        estimates.add_rounding(_relative_change(change, np.abs(numbers), floor), Cause.RECURRENCE)
    return values


def _relative_change(change: np.ndarray, sizes: np.ndarray, floor: float) -> float:
    """Return the largest change/max(size, floor), capped unless the absolute change is large too.

    One small entry with no digits is worth a warning, but does not spoil the others. So it counts
    as at most `NO_DIGITS`, the largest error that is not refused.
    """
    relative = np.minimum(change / np.maximum(sizes, floor), NO_DIGITS)
    return float(np.max(np.maximum(relative, change / np.maximum(sizes, 1))))


def checked_points(
    values: Callable[[State], Array], state: State, estimates: ErrorEstimates = WARN_AT_ONCE
) -> Array:
    """Return `values(state)` at points in phase space, and check their absolute drift.

    They need a recurrence, and so a check, only if the state has generating variables.
    """
    if not state.generating:
        return values(state)
    return checked_entries(values, state, estimates, floor=1.0)


def _drift(state: State, operators: Sequence[TermSum], readout: Readout) -> np.ndarray:
    """Return the relative change in the norm, and then in each value, on a perturbed copy."""
    perturbed = Readout(perturbed_by_rounding(state), operators)
    norm = xp.detach(readout.norm)
    changes = [np.abs(perturbed.norm - norm) / np.abs(norm)]
    for operator, value, new_value in zip(operators, readout.values, perturbed.values, strict=True):
        mean = xp.detach(value) / np.abs(norm)
        new_mean = xp.detach(new_value) / np.abs(norm)
        floor = _SMALL_ENTRY if operator.counts_photons else 1.0
        changes.append(_relative_change(np.abs(new_mean - mean), np.abs(mean), floor))
    return np.array([np.max(change) for change in changes])


def check_purity(state: State, readout: Readout, estimates: ErrorEstimates) -> None:
    """Record the rounding of tr ρ², which loses twice as many digits to cancellation as ρ."""

    def inspect(cancellation: np.ndarray) -> None:
        error = EPSILON * float(cancellation.max()) ** 2
        estimates.add_rounding(error, Cause.CANCELLATION, "The purity")

    xp.check(inspect, term_sizes(state, readout) / xp.detach(readout.norm))


def bracket_rounding(costate: State, state: State, readout: Readout) -> float:
    """Estimate the absolute rounding of the adjoint method's bracket <λ|∂ψ>, for a batch of one.

    With S the `term_sizes` of the costate λ and of the state ψ, it is

        ε (1 + largest exponent) √(S_λ S_ψ) √(S_ψ / <ψ|ψ>).

    The last factor allows for terms that cancel in ψ but not in its derivative.
    """
    state_sizes = term_sizes(state, readout)[0]
    costate_sizes = term_sizes(costate, readout)[0]
    exponent = max(state.peak_exponent, float(np.abs(state.gaussians.c).max()))
    cancellation = state_sizes / readout.norm[0]
    return float(EPSILON * (1 + exponent) * (costate_sizes * state_sizes * cancellation) ** 0.5)
