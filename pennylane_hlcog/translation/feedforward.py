"""`hlcog.feedforward` as an exact gate on the hidden wires where it can be, and by sampling."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..lcog import xp
from ..lcog.gaussian import gates
from ..lcog.gaussian.maps import PlacedMap, Recipe
from ..lcog.gaussian.polynomial import ONE
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.gates.gaussian_gate import GaussianGate
from ..lcog.instructions.measurement.feedback import Feedback
from ..lcog.runtime.indexing import pack
from ..lcog.runtime.labels import Label, Labels
from ..lcog.xp import Array
from ..ops.gaussian_states import placed
from ..ops.outcomes.feedforward import FeedForward
from ..ops.outcomes.records import Signal
from .ledger import Ledger
from .symbols import needs_shots, polynomials


def feed_forward(op: FeedForward, ledger: Ledger) -> list[Instruction]:
    op.restore_function()
    signal, (gain, phi) = ledger.signal(op.meas_val), op.values(ledger)
    wires, target = signal.wires, op.mode_wires

    def push(outcome: Array) -> GaussianGate:
        return placed(gates.displacement, [gain * outcome, phi], target)

    if not wires.labels:
        outcome = xp.adopt(signal.value({}))
        batched = op.takes_a_quadrature_as_it_is and outcome.shape
        xp.check(_real, outcome if batched else outcome[None])
        return [push(xp.real(outcome))]
    if not wires.modes:
        ledger.limits.require_outcomes(1 << len(wires.qubits))
        recipes = (Recipe(gates.displacement, [gain * v, phi]) for v in _real(signal.table()))
        return [
            GaussianGate(
                tuple((PlacedMap(r, target, target),) for r in recipes), wires.qubits, pack
            )
        ]
    exact = not (wires.qubits or wires.photons) and ledger.sampled.isdisjoint(wires.labels)
    if exact and (couplings := _linear(signal, gain, phi, target)) is not None:
        return couplings
    if not ledger.has_shots:
        raise needs_shots("feedforward", "it is not linear in homodyne or heterodyne outcomes")

    def respond(values: Mapping[Label, np.ndarray]) -> list[Instruction]:
        return [push(_real(signal.on_samples(values)))]

    return [ledger.reading(Feedback(wires, target, respond))]


def _real(outcomes: np.ndarray) -> Any:
    """One real number for each case."""
    if outcomes.ndim != 1 or outcomes.dtype.kind not in "biufc" or np.imag(outcomes).any():
        raise _not_real(outcomes[0])
    if not np.isfinite(outcomes).all():
        raise _not_real(outcomes[~np.isfinite(outcomes)][0])
    return np.real(outcomes).astype(float)


def _not_real(value: Any) -> ValueError:
    return ValueError(
        f"feedforward: fn(m) must be one finite real number, received {value}. For a heterodyne "
        "outcome pass m.real or m.imag, and for a vector pass m[i]."
    )


def _linear(signal: Signal, gain: Array, phi: Array, target: Labels) -> list[Instruction] | None:
    """A displacement by an unread x is a coupling to the mode that holds it."""
    found = polynomials(signal, {})
    if found is not None and found.shape:
        raise _not_real("a vector")
    if found is None or (polynomial := found.item()).degree > 1:
        return None
    if not polynomial.is_hermitian():
        raise _not_real("a complex number")
    couplings: list[Instruction] = []
    for monomial, weight in polynomial.terms.items():
        strength = [gain * np.real(weight), phi]
        if monomial == ONE:
            couplings.append(placed(gates.displacement, strength, target))
        for mode, raises, _ in monomial:
            if raises:
                couplings.append(placed(gates.quadrature_coupling, strength, (mode, *target)))
    return couplings
