"""A displacement that depends on a measurement outcome."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pennylane as qml
from pennylane.ops import MeasurementValue
from pennylane.wires import Wires

from ..base import ModeOperation, Number, WiresLike, one_wire
from ..parameters import Parameter, Role
from ..plumbing.binding import Binding, warn_of_overwritten_variables
from ..plumbing.fingerprint import fingerprint
from ..recording import unrecorded
from .detection import Homodyne
from .outcome import combined


@dataclass(frozen=True, eq=False)
class _Driver:
    """Makes an outcome fit for `hyperparameters`: its own `==` builds another outcome."""

    value: MeasurementValue
    binding: Binding | None = None  # of the user's function, which `value` calls

    def __hash__(self) -> int:
        return hash(fingerprint(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Driver) and fingerprint(self.value) == fingerprint(other.value)


class FeedForward(ModeOperation):
    """The measured wires come first, or gradient transforms see no path from them to the target."""

    signature = Parameter("gain", Role.SHEAR), Parameter("phi", Role.DIRECTION)
    short_label = "D(m)"

    def __init__(self, gain: Number, phi: Number, wires: WiresLike, driver: _Driver) -> None:
        self.hyperparameters["driver"] = driver
        super().__init__(gain, phi, wires=wires)

    @property
    def meas_val(self) -> MeasurementValue:
        return self.hyperparameters["driver"].value

    def restore_function(self) -> None:
        """Make `meas_val` read the values that its function did when this operation was made."""
        if (binding := self.hyperparameters["driver"].binding) is not None:
            binding.current()

    @property
    def takes_a_quadrature_as_it_is(self) -> bool:
        value = self.meas_val
        return not value.has_processing and isinstance(value.measurements[0], Homodyne)

    @property
    def mode_wires(self) -> tuple[Hashable, ...]:
        return (self.wires[-1],)

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> "FeedForward":
        wires = [wire_map.get(wire, wire) for wire in self.wires]
        driver = replace(self.hyperparameters["driver"], value=self.meas_val.map_wires(wire_map))
        with unrecorded():
            return FeedForward(self.data[0], self.data[1], wires, driver)


def feedforward(
    m: MeasurementValue,
    gain: Number,
    phi: Number,
    wires: WiresLike,
    fn: Callable[[Any], Any] | None = None,
) -> qml.operation.Operation:
    """Apply `Displacement(gain * fn(m), phi)` for a real outcome `m`.

    So x cos φ + p sin φ moves by sqrt(2 hbar) · gain · fn(m). Without shots it is exact and
    differentiable when `m` comes from Gaussian measurements and `fn` is None or linear, or when
    `m` comes from bits. Anything else needs shots; `fn` is then called with one number at a time.
    It sees the values that its variables have now, whatever a loop does to them later.

    Examples:
        Undo the spread in x of half of a two-mode squeezed state:

        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.TwoModeSqueezing(np.log(2), 0.0, wires=[0, 1])
        ...     m = hlcog.measure_homodyne(0)
        ...     hlcog.feedforward(m, -0.5, 0.0, wires=1)
        ...     return qml.var(hlcog.QuadX(1))  # 2 exp(−2r)
        >>> print(f"{circuit():.6f}")
        0.500000
    """
    if not isinstance(m, MeasurementValue) or not (fn is None or callable(fn)):
        raise TypeError(
            f"feedforward needs a measurement outcome m, and a function or None as fn, received "
            f"{m!r} and {fn!r}. Call feedforward(hlcog.measure_homodyne(wire), gain, phi, wires)."
        )
    target = one_wire("feedforward", wires)
    sources = Wires([wire for wire in m.wires if wire not in target])
    if fn is None:
        return FeedForward(gain, phi, sources + target, _Driver(m))
    binding = Binding("feedforward", fn)
    warn_of_overwritten_variables([binding])
    return FeedForward(gain, phi, sources + target, _Driver(combined(binding, m), binding))
