"""What a final measurement refers to, in the ways that are the same with and without shots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess

from ..lcog import xp
from ..lcog.gaussian.maps import Displace, PlacedMap
from ..lcog.gaussian.operators import GaussianFactor, TermSum
from ..lcog.runtime.labels import Labels
from ..lcog.xp import Array
from ..measurements import EffectiveSqueezingMP
from ..ops.outcomes.records import Signal
from .circuit import Circuit


def qubits_of(mp: MeasurementProcess, circuit: Circuit) -> Labels:
    """Return the wires of a measurement on qubits alone; all the qubits if it names none."""
    if not mp.wires:
        return circuit.split(circuit.wires)[0]
    _, modes = circuit.split(mp.wires.labels)
    if modes:
        raise DeviceError(
            f"{mp} is not supported on hlcog.hybrid: its wires must be qubits, but {list(modes)} "
            "are modes. For modes, use hlcog.fock_probs, hlcog.wigner, qml.purity or qml.state(). "
            "If qml.metric_tensor or qml.gradients.quantum_fisher asked for it, use the state's "
            "own quantum_fisher."
        )
    circuit.translator.declare(mp, mp.wires.labels, ())
    return tuple(mp.wires.labels)


def mode_of(mp: MeasurementProcess, circuit: Circuit) -> Any:
    """Return the wire of a measurement on one mode, and note that it is a mode."""
    circuit.translator.declare(mp, (), mp.wires.labels)
    return mp.wires[0]


def measured_bits(mp: MeasurementProcess, circuit: Circuit) -> tuple[Signal, int]:
    """Return the binary number that the outcomes in `qml.probs` spell, and how many there can be.

    The first outcome is the most significant bit.
    """
    values = mp.mv if isinstance(mp.mv, list) else [mp.mv]
    signals = [circuit.translator.signal(value) for value in values]
    size = 1 << len(signals)
    circuit.settings.limits.require_outcomes(size)
    not_bits = DeviceError(
        f"{mp} is not supported on hlcog.hybrid: each outcome must be a bit. For photon numbers or "
        "quadratures, use qml.counts or qml.sample with shots, or hlcog.fock_probs."
    )
    if any(signal.function is None and not signal.wires.are_bits for signal in signals):
        raise not_bits
    # A bit that is merely rescaled, such as 2m − 1, keeps the order of the bit.
    functions = [
        signal.function if signal.wires.modes or np.isin(signal.table(), (0, 1)).all() else None
        for signal in signals
    ]

    def number(*outcomes: Any) -> Any:
        bits = [
            outcome if function is None else function(outcome)
            for function, outcome in zip(functions, outcomes, strict=True)
        ]
        if not all(np.isin(bit, (0, 1)).all() for bit in bits):
            raise not_bits
        return sum(bit * 2**place for place, bit in enumerate(reversed(bits)))

    records = tuple(record for signal in signals for record in signal.records)
    return Signal(records, number), size


def stabilisers(mp: EffectiveSqueezingMP, circuit: Circuit) -> list[TermSum]:
    """Return D(iα) and D(α), whose means give the effective squeezing of x and of p."""
    mode = mode_of(mp, circuit)
    amplitude = mp.options["amplitude"]
    operators = []
    for alpha in (1j * amplitude, amplitude + 0j):
        displacement = PlacedMap.of(Displace(np.array([[alpha]])), (mode,))
        operators.append(TermSum.factor(GaussianFactor(displacement)))
    return operators


def decibels(means: Sequence[Array], amplitude: float) -> Array:
    """Return −10 log₁₀ Δ², with Δ² = −2 ln|<D>| / α², for each stabiliser along a new last axis."""
    squared_widths = [-2 * xp.real(xp.log(mean + 0j)) / amplitude**2 for mean in means]
    last_axis = len(squared_widths[0].shape)
    return xp.stack([-10 / np.log(10) * xp.log(width) for width in squared_widths], last_axis)
