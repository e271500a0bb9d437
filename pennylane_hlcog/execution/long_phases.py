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
from ..states.hybrid_state import HybridState
from .circuit import Circuit
from .tapes import detached


def is_at_risk(circuit: Circuit) -> bool:
    return EPSILON * circuit.translator.longest_phase > FEW_DIGITS


def check(
    circuit: Circuit, results: Any, run: Callable[[Circuit], Any], estimates: ErrorEstimates
) -> None:
    settings = replace(circuit.settings, stretch=1 + EPSILON)
    try:
        change = _change(results, run(Circuit(detached(circuit.tape), settings))[0])
    except (PrecisionError, TermLimitError):
        change = 1.0
    # The results are right for the numbers given, so this is never a refusal.
    estimates.add_rounding(min(change, NO_DIGITS), Cause.PHASE)
    slope = EPSILON * circuit.translator.longest_trained_phase
    estimates.add_rounding(min(slope, NO_DIGITS), Cause.PHASE, "The derivative by the time")


def _change(first: Any, second: Any) -> float:
    if isinstance(first, HybridState):
        return _distance(first, second)
    if isinstance(first, dict):
        return float(first != second)
    if isinstance(first, tuple | list):
        return max(map(_change, first, second), default=0.0)
    one, other = (xp.value(xp.adopt(x)) for x in (first, second))
    if one is None or other is None or one.shape != other.shape:
        return 1.0
    return float((np.abs(one - other) / np.maximum(np.abs(one), 1)).max(initial=0))


def _distance(first: HybridState, second: HybridState) -> float:
    """Relative, in the Hilbert–Schmidt norm, beyond what the rounding of overlaps explains."""
    one, other = (each._state.map_arrays(xp.detach) for each in (first, second))
    wires = first.qubits + first.modes
    own, shared, others = (
        (two_states.fidelity(a, b, wires) * np.exp(a.log_scale + b.log_scale))[0]
        for a, b in ((one, one), (one, other), (other, other))
    )
    rounding = 64 * EPSILON * (1 + one.peak_exponent) * one.squeezing_factor**2
    return float(max((own + others - 2 * shared) / own - rounding, 0) ** 0.5)
