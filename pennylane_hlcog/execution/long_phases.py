"""Warn if a result depends on a phase that double precision cannot hold.

An evolution is exact for the numbers that it is given. But the last bit of a time is worth
1e-16 of its phase, so the circuit runs again with that bit changed, and the results are compared.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..lcog import xp
from ..lcog.readout import two_states
from ..lcog.runtime.error_estimates import EPSILON, FEW_DIGITS, NO_DIGITS, Cause, ErrorEstimates
from ..lcog.runtime.errors import PrecisionError, TermLimitError
from ..lcog.state.model import State
from ..states.hybrid_state import HybridState
from .circuit import Circuit
from .tapes import detached

# The rounding of an overlap of two states is taken as this many ε, times the growth from their
# exponents and squeezing. Set by hand: too small a value warns needlessly, and too large a one
# misses a warning.
_OVERLAP_ROUNDING = 64


def is_at_risk(circuit: Circuit) -> bool:
    """Return whether the last bit of some evolution's time is worth a noticeable phase."""
    return EPSILON * circuit.translator.longest_phase > FEW_DIGITS


def check(
    circuit: Circuit, results: Any, run: Callable[[Circuit], Any], estimates: ErrorEstimates
) -> None:
    """Run again with every time longer by the factor 1 + ε, and add the change to `estimates`.

    `run` gives a circuit's results and error estimates, and must repeat any random draws.
    """
    settings = replace(circuit.settings, stretch=1 + EPSILON)
    try:
        stretched_results, _ = run(Circuit(detached(circuit.tape), settings))
        change = _change(results, stretched_results)
    except (PrecisionError, TermLimitError):
        change = 1.0
    # The results are right for the numbers given, so the estimates are capped short of a refusal.
    estimates.add_rounding(min(change, NO_DIGITS), Cause.PHASE)
    derivative_error = EPSILON * circuit.translator.longest_trained_phase
    estimates.add_rounding(
        min(derivative_error, NO_DIGITS), Cause.PHASE, "The derivative by the time"
    )


def _change(first: Any, second: Any) -> float:
    """Return the largest |a − b| / max(|a|, 1) of two nested results; 1 if they are unlike."""
    if isinstance(first, HybridState):
        return _distance(first, second)
    if isinstance(first, dict):
        return float(first != second)
    if isinstance(first, tuple | list):
        return max(map(_change, first, second), default=0.0)
    a = xp.value(xp.adopt(first))
    b = xp.value(xp.adopt(second))
    if a is None or b is None or a.shape != b.shape:
        return 1.0
    return float((np.abs(a - b) / np.maximum(np.abs(a), 1)).max(initial=0))


def _distance(first: HybridState, second: HybridState) -> float:
    """Return ‖ρ − σ‖ / ‖ρ‖ in the Hilbert–Schmidt norm, beyond what rounding explains.

    It comes from overlaps, as ‖ρ − σ‖² = tr ρ² + tr σ² − 2 tr ρσ.
    """
    rho = first._state.map_arrays(xp.detach)
    sigma = second._state.map_arrays(xp.detach)
    wires = first.qubits + first.modes

    def overlap(a: State, b: State) -> Any:
        return (two_states.fidelity(a, b, wires) * np.exp(a.log_scale + b.log_scale))[0]

    purity = overlap(rho, rho)
    cross_term = overlap(rho, sigma)
    squared_distance = (purity + overlap(sigma, sigma) - 2 * cross_term) / purity
    rounding = _OVERLAP_ROUNDING * EPSILON * (1 + rho.peak_exponent) * rho.squeezing_factor**2
    return float(max(squared_distance - rounding, 0) ** 0.5)
