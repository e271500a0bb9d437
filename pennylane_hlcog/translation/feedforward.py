"""Translate `hlcog.feedforward`, the displacement by gain · f(m) · e^{iφ} for outcomes m.

Where it can be, it is an exact gate on the hidden wires that hold the outcomes m, and so needs no
shots. There are four cases:

* The outcomes were post-selected, and f(m) is a number: a plain displacement.
* They are bits: a displacement that the hidden qubits control.
* They are quadratures, and f is linear: a Gaussian coupling to the hidden modes.
* Otherwise they are sampled, and each shot gets its own displacement.
"""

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
    """Return the instructions of a `FeedForward`."""
    op.restore_function()
    signal = ledger.signal(op.meas_val)
    gain, phi = op.values(ledger)
    wires = signal.wires
    target = op.mode_wires

    def displacement(value: Array) -> GaussianGate:
        return placed(gates.displacement, [gain * value, phi], target)

    if not wires.labels:
        value = xp.adopt(signal.value({}))
        is_broadcast = op.takes_a_quadrature_as_it_is and value.shape
        xp.check(_as_real, value if is_broadcast else value[None])
        return [displacement(xp.real(value))]

    if not wires.modes:
        ledger.limits.require_outcomes(1 << len(wires.qubits))
        branches = []
        for value in _as_real(signal.table()):  # one for each pattern of the bits
            recipe = Recipe(gates.displacement, [gain * value, phi])
            branches.append((PlacedMap(recipe, target, target),))
        return [GaussianGate(tuple(branches), wires.qubits, pack)]

    only_quadratures = not (wires.qubits or wires.photons)
    if only_quadratures and ledger.sampled.isdisjoint(wires.labels):
        couplings = _linear_couplings(signal, gain, phi, target)
        if couplings is not None:
            return couplings

    if not ledger.has_shots:
        raise needs_shots("feedforward", "it is not linear in homodyne or heterodyne outcomes")

    def respond(samples: Mapping[Label, np.ndarray]) -> list[Instruction]:
        return [displacement(_as_real(signal.on_samples(samples)))]

    return [ledger.reading(Feedback(wires, target, respond))]


def _as_real(values: np.ndarray) -> Any:
    """Return values of f(m), of shape (cases,), as floats. Each must be one finite real number."""
    if values.ndim != 1 or values.dtype.kind not in "biufc" or np.imag(values).any():
        raise _not_real(values[0])
    if not np.isfinite(values).all():
        raise _not_real(values[~np.isfinite(values)][0])
    return np.real(values).astype(float)


def _not_real(value: Any) -> ValueError:
    """Return the error for a bad value of f(m)."""
    return ValueError(
        f"feedforward: fn(m) must be one finite real number, received {value}. For a heterodyne "
        "outcome pass m.real or m.imag, and for a vector pass m[i]."
    )


def _linear_couplings(
    signal: Signal, gain: Array, phi: Array, target: Labels
) -> list[Instruction] | None:
    """Return the gates for f = c₀ + Σ_j c_j x_j, or None if f is not of that form.

    A displacement by an unread x_j is a coupling to the hidden mode that holds it.
    """
    entries = polynomials(signal, {})
    if entries is None:
        return None
    if entries.shape:
        raise _not_real("a vector")
    polynomial = entries.item()
    if polynomial.degree > 1:
        return None
    if not polynomial.is_hermitian():
        raise _not_real("a complex number")
    couplings: list[Instruction] = []
    for monomial, weight in polynomial.terms.items():
        parameters = [gain * np.real(weight), phi]
        if monomial == ONE:
            couplings.append(placed(gates.displacement, parameters, target))
        for mode, raises, _ in monomial:
            if raises:  # x_j appears as both a† and a, with equal weights, and is counted once.
                couplings.append(placed(gates.quadrature_coupling, parameters, (mode, *target)))
    return couplings
