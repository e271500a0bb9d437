"""What all of the plugin's operators share.

An operator declares its parameters once, as its `signature`. Their number, their names as keywords,
the checks on their values and broadcasting all follow from that. An operation then states its
action once, as the engine's `instructions`, for the `Context` of the circuit that is being
translated.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Protocol

import numpy as np
import pennylane as qml
from pennylane.operation import Operation, Operator

from ..lcog import xp
from ..lcog.gaussian.maps import PlacedMaps
from ..lcog.instructions.base import Instruction
from ..lcog.runtime.labels import Label, Labels
from ..lcog.runtime.limits import Limits
from ..lcog.xp import Array
from .parameters import Parameter, Role, checked, complex_amplitude_error, require_smooth
from .plumbing.fingerprint import fingerprint
from .plumbing.registry import OwnName

WiresLike = Any
Number = Any  # a real scalar of any array library, or a vector of them to broadcast over
_MAY_BE_COMPLEX = complex, np.complexfloating, np.ndarray
# PennyLane 0.45 deprecates an operator's `id`, and 0.46 removes it. It only labels drawings, so we
# then accept and ignore it, and programs that pass one keep running.
_PENNYLANE_TAKES_ID = "id" in inspect.signature(Operator.__init__).parameters


class Context(Protocol):
    """What an operator may ask of the circuit that it is being translated for."""

    hbar: float
    limits: Limits

    def fresh(self) -> Label:
        """A label that nothing else in the circuit has."""

    def broadcast(self, owner: str, size: int) -> None:
        """Note that a parameter has a batch axis."""

    def duration(self, rate: Array, time: Array) -> Array:
        """The time for which to evolve, with a note of the phase that this rate then makes."""

    def translate(self, op: Operator) -> list[Instruction]:
        """The instructions of any supported operation."""

    def gaussian_steps(self, owner: str, op: Operator) -> PlacedMaps:
        """The steps of an operation, which must be a Gaussian unitary."""


def with_batch_axis(owner: str, name: str, value: Array, ndim: int, context: Context) -> Array:
    """A parameter of `ndim` axes with a leading batch axis, of length 1 if it has none."""
    extra_axes = len(value.shape) - ndim
    if extra_axes == 1:
        context.broadcast(owner, value.shape[0])
        return value
    if extra_axes:
        kind = "a scalar" if ndim == 0 else f"an array with {ndim} axes"
        raise ValueError(
            f"{owner}: {name} must be {kind}, or a batch of them, received shape "
            f"{tuple(value.shape)}. Check the order of the arguments."
        )
    return value[None]


def one_wire(owner: str, wires: WiresLike) -> qml.wires.Wires:
    """The wires of something that acts on exactly one mode, checked."""
    wires = qml.wires.Wires(wires)
    if len(wires) != 1:
        raise qml.exceptions.WireError(
            f"{owner} takes exactly one mode, received {wires.tolist()}. Call it once for each."
        )
    return wires


def as_columns(values: Sequence[Array]) -> list[Array]:
    """Scalars with the shape (batch, 1, 1), as the engine's rules take them."""
    return [value.reshape(-1, 1, 1) for value in values]


def _initialiser(parameters: Sequence[Parameter]) -> Callable[..., None]:
    """`ModeOperator.__init__` with the parameters' names, which `qml.noise.partial_wires` reads."""

    def __init__(self: "ModeOperator", *params: Any, **named: Any) -> None:
        ModeOperator.__init__(self, *params, **named)

    names = "self", *(parameter.name for parameter in parameters), "wires"
    __init__.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    )
    return __init__


class ModeOperator(OwnName, Operator):
    """An operator with at least one mode among its wires, which come after any qubits."""

    signature: ClassVar[tuple[Parameter, ...]] = ()
    short_label: ClassVar[str | None] = None
    num_qubits: int = 0
    # PennyLane finds rules by class name, and hybridlane registers some under the same names.
    has_decomposition = has_generator = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Derive what PennyLane needs to know of the parameters from the class's `signature`."""
        if "signature" in vars(cls):
            cls.num_params = len(cls.signature)
            if "ndim_params" not in vars(cls):
                cls.ndim_params = tuple(parameter.ndim for parameter in cls.signature)
            if cls.__init__ is ModeOperator.__init__ or hasattr(cls.__init__, "__signature__"):
                cls.__init__ = _initialiser(cls.signature)  # type: ignore[method-assign]
        super().__init_subclass__(**kwargs)

    def __init__(self, *params: Any, wires: WiresLike = None, **named: Any) -> None:
        signature = self.signature
        custom_id = named.pop("id", None)
        deprecated = {"id": custom_id} if _PENNYLANE_TAKES_ID and custom_id is not None else {}
        if named:
            params = self._with_named(params, named)
        # A complex α where (|α|, φ) is meant would otherwise fail as a missing argument.
        first = params[0] if params else 0.0
        may_be_complex = isinstance(first, _MAY_BE_COMPLEX)
        is_complex = may_be_complex and np.iscomplexobj(first) and np.any(np.imag(first))
        if is_complex and len(signature) > 1 and signature[1].role is Role.DIRECTION:
            names = tuple(parameter.name for parameter in signature)
            raise complex_amplitude_error(type(self).__name__, names, params[0])
        super().__init__(*params, wires=wires, **deprecated)

    def _with_named(self, params: tuple[Any, ...], named: dict[str, Any]) -> tuple[Any, ...]:
        """All the parameters in order, when the last of them were given by name."""
        missing = [parameter.name for parameter in self.signature[len(params) :]]
        if sorted(named) != sorted(missing):
            names = ", ".join(parameter.name for parameter in self.signature)
            raise TypeError(
                f"{type(self).__name__} takes ({names}, wires), received {len(params)} positional "
                f"arguments and {sorted(named)}. Give each parameter once."
            )
        return (*params, *(named[name] for name in missing))

    @property
    def qubit_wires(self) -> Labels:
        return tuple(self.wires.labels[: self.num_qubits])

    @property
    def mode_wires(self) -> Labels:
        return tuple(self.wires.labels[self.num_qubits :])

    @property
    def parameter_specs(self) -> tuple[Parameter, ...]:
        """One description for each entry of `data`."""
        return self.signature

    def values(self, context: Context) -> list[Array]:
        """The checked parameters: scalars as given, arrays with a batch axis first."""
        values = []
        for i, (parameter, given) in enumerate(zip(self.parameter_specs, self.data, strict=True)):
            try:
                value = checked(self.name, parameter, given)
            except ValueError:
                self._refuse_complex_amplitude(i, given)
                raise
            if parameter.ndim or value.shape:
                value = with_batch_axis(self.name, parameter.name, value, parameter.ndim, context)
            if parameter.singular:
                require_smooth(self.name, parameter, value)
            values.append(value)
        return values

    def _refuse_complex_amplitude(self, position: int, given: Any) -> None:
        """If a refused value is a complex amplitude, raise the error that says how to pass one."""
        if "complex" not in str(getattr(given, "dtype", type(given))):
            return
        from_here = self.parameter_specs[position:]
        is_followed_by_angle = len(from_here) > 1 and from_here[1].role is Role.DIRECTION
        value = xp.value(given)
        if is_followed_by_angle and value is not None and value.imag.any():
            names = tuple(parameter.name for parameter in from_here)
            raise complex_amplitude_error(self.name, names, value)

    def generator(self) -> Operator:
        raise qml.exceptions.GeneratorUndefinedError(
            f"{self.name} acts on a mode, and PennyLane can use a generator only on qubits. For "
            "qml.metric_tensor or qml.gradients.quantum_fisher, return qml.state() and take its "
            "quantum_fisher(generator)."
        )

    def decomposition(self) -> list[Operator]:
        raise qml.exceptions.DecompositionUndefinedError

    @property
    def hash(self) -> int:
        return hash(fingerprint(self))

    def __hash__(self) -> int:
        return hash(fingerprint(self))

    def label(
        self, decimals: int | None = None, base_label: str | None = None, cache: Any = None
    ) -> str:
        return str(super().label(decimals, base_label or self.short_label, cache))


class ModeOperation(ModeOperator, Operation):
    """A gate, channel or preparation."""

    # PennyLane's own transforms then take differences, instead of a shift rule that is wrong here.
    grad_method = "F"
    is_unitary: ClassVar[bool] = False

    def instructions(self, context: Context) -> list[Instruction]:
        """What the operation does, as the engine's instructions."""
        raise NotImplementedError

    @property
    def basis(self) -> str:
        """Raises, since `qml.compile` would swap two gates whose bases are both None."""
        raise AttributeError(f"{self.name} acts on a mode, and has no qubit basis.")

    @property
    def control_wires(self) -> qml.wires.Wires:
        return qml.wires.Wires(self.qubit_wires)


Rule = Callable[..., Any]
