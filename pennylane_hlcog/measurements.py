"""Terminal measurements that PennyLane does not have."""

from collections.abc import Hashable
from hashlib import sha256
from numbers import Real
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.wires import Wires

from .lcog import xp
from .ops.base import WiresLike, one_wire
from .ops.parameters import Parameter, checked
from .ops.plumbing.fingerprint import fingerprint


class ModeMeasurement(MeasurementProcess):
    """A measurement with constant options, which take part in its hash and survive copying."""

    def __init__(self, wires: WiresLike = None, **options: Hashable) -> None:
        self.options: dict[str, Any] = options
        super().__init__(wires=None if wires is None else Wires(wires))

    def _flatten(self) -> tuple[tuple[()], Hashable]:
        return (), (self.raw_wires, tuple(self.options.items()))

    @classmethod
    def _unflatten(cls, data: Any, metadata: Any) -> "ModeMeasurement":
        return cls(metadata[0], **dict(metadata[1]))

    @property
    def hash(self) -> int:
        return hash(fingerprint(self))

    def __hash__(self) -> int:
        return hash(fingerprint(self))

    def __eq__(self, other: object) -> bool:
        return fingerprint(self) == fingerprint(other)

    def eigvals(self) -> np.ndarray:
        """A digest of the options: besides the wires, this is all that `qml.equal` compares."""
        return (
            np.frombuffer(sha256(repr(sorted(self.options.items())).encode()).digest(), np.uint8)
            * 1.0
        )

    @property
    def numeric_type(self) -> type:
        return float

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return ()


class PostselectionProbabilityMP(ModeMeasurement):
    _shortname = "postselection_probability"


class EffectiveSqueezingMP(ModeMeasurement):
    _shortname = "effective_squeezing"

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return (2,)


class WignerMP(ModeMeasurement):
    _shortname = "wigner"

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return len(self.options["p"]), len(self.options["x"])


class FockProbsMP(ModeMeasurement):
    _shortname = "fock_probs"

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return (self.options["cutoff"],) * len(self.wires)


class LogNegativityMP(ModeMeasurement):
    """Its first `count` wires are one side."""

    _shortname = "log_negativity"


class FidelityMP(MeasurementProcess):
    """The target is kept as `obs`, where PennyLane looks for trainable parameters."""

    _shortname = "fidelity"
    numeric_type = float

    def __init__(self, obs: qml.operation.Operator, wires: None = None) -> None:
        super().__init__(obs=obs)

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return ()


def checked_cutoff(owner: str, cutoff: Any) -> int:
    if (
        np.shape(cutoff)
        or not isinstance(np.asarray(cutoff).item(), int | float)
        or not cutoff >= 1
        or cutoff % 1
    ):
        raise ValueError(
            f"{owner}: cutoff must be a whole number from 1 up, received {cutoff!r}. It is the "
            "number of levels, so that the photon numbers run from 0 to cutoff − 1."
        )
    return int(cutoff)


def constant(owner: str, name: str, given: Any) -> np.ndarray:
    value = checked(owner, Parameter(name, ndim=1), given)
    if xp.traced(value):
        raise ValueError(
            f"{owner}: {name} must be a constant, received a traced array. Make it with NumPy, "
            "outside the differentiated function; a Displacement can move the state instead."
        )
    return np.asarray(value)


def grid(owner: str, name: str, given: Any) -> np.ndarray:
    points = np.atleast_1d(constant(owner, name, given))
    if points.ndim != 1 or not points.size:
        raise ValueError(
            f"{owner}: {name} must be a non-empty list of points along one axis, received shape "
            f"{points.shape}. Pass np.linspace(low, high, count), not a mesh."
        )
    return points


def postselection_probability() -> MeasurementProcess:
    """The joint probability of all the circuit's post-selections, or 1 if there is none.

    It is a probability density in each outcome that is continuous.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     qml.RY(np.pi / 3, 0)
        ...     qml.measure(0, postselect=1)
        ...     return hlcog.postselection_probability()
        >>> print(f"{circuit():.6f}")
        0.250000
    """
    return PostselectionProbabilityMP()


def effective_squeezing(
    wires: WiresLike, amplitude: float = (2 * np.pi) ** 0.5
) -> MeasurementProcess:
    """`[x, p]`: the effective squeezing of a grid state in dB, −10 log10 Δ².

    Here Δ² = −ln|<D(α)>|² / amplitude², with α = i·amplitude for x and α = amplitude for p. The
    default amplitude is that of the square GKP qubit's stabilisers. Vacuum has 0 dB.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.Squeezing(np.log(10) / 2, 0.0, wires=0)
        ...     return hlcog.effective_squeezing(0)
        >>> print(circuit().round(6))
        [ 10. -10.]
    """
    size = constant("effective_squeezing", "amplitude", amplitude)
    if size.ndim or not size > 0:
        raise ValueError(
            f"effective_squeezing: amplitude must be a positive number, received {amplitude!r}. "
            "For the square GKP qubit, leave it at sqrt(2π)."
        )
    return EffectiveSqueezingMP(one_wire("effective_squeezing", wires), amplitude=float(size))


def fock_probs(wires: WiresLike, cutoff: int) -> MeasurementProcess:
    """The probabilities <n|ρ|n>, with an axis of length `cutoff` per mode and 2 per qubit.

    The cutoff only selects entries: each is exact, and they are not renormalised.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.ThermalState(1.0, wires=0)
        ...     return hlcog.fock_probs(0, cutoff=3)
        >>> print(circuit().round(6))
        [0.5   0.25  0.125]
    """
    return FockProbsMP(wires, cutoff=checked_cutoff("fock_probs", cutoff))


def wigner(wires: WiresLike, x: Any, p: Any) -> MeasurementProcess:
    """One mode's Wigner function on a grid, with shape `(len(p), len(x))`.

    W(x, p) = <D(α) (−1)ⁿ D(α)†> / (π hbar) with α = (x + ip) / sqrt(2 hbar), so it integrates to 1.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(1.0, 0.0, wires=0)
        ...     return hlcog.wigner(0, x=[2.0], p=[0.0])
        >>> print((2 * np.pi * circuit()).round(6))
        [[1.]]
    """
    x, p = (tuple(grid("wigner", name, given).tolist()) for name, given in (("x", x), ("p", p)))
    return WignerMP(one_wire("wigner", wires), x=x, p=p)


def sides(owner: str, wires0: WiresLike, wires1: WiresLike) -> tuple[Wires, Wires]:
    first, second = Wires(wires0), Wires(wires1)
    if not (first and second) or Wires.shared_wires([first, second]):
        raise qml.exceptions.WireError(
            f"{owner}: wires0 and wires1 must be two sets with no wire in common, received "
            f"{first.tolist()} and {second.tolist()}. Put each wire on one side."
        )
    return first, second


def log_unit(owner: str, log_base: Any) -> float:
    if log_base is None:
        return 1.0
    if not isinstance(log_base, Real) or not 0 < float(log_base) < np.inf or log_base == 1:
        raise ValueError(
            f"{owner}: log_base must be a positive number other than 1, received {log_base!r}. Use "
            "2 for bits, or None for the natural logarithm."
        )
    return float(np.log(float(log_base)))


def log_negativity(
    wires0: WiresLike, wires1: WiresLike, log_base: float | None = None
) -> MeasurementProcess:
    """log ‖ρ^{T₁}‖₁ between two sets of qubits or modes; the natural logarithm by default.

    Examples:
        It is 2r for a two-mode squeezed state:

        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.TwoModeSqueezing(1.5, 0.0, wires=[0, 1])
        ...     return hlcog.log_negativity([0], [1])
        >>> print(f"{circuit():.6f}")
        3.000000
    """
    first, second = sides("log_negativity", wires0, wires1)
    unit = log_unit("log_negativity", log_base)
    return LogNegativityMP(first + second, count=len(first), unit=unit)
