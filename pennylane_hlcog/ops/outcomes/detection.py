"""Mid-circuit measurements of modes. Each leaves vacuum behind.

A measurement is deferred: its mode moves to a hidden wire, which holds the outcome as a quantum
variable until something needs the value. A `Record` says where that is. Every Gaussian measurement
is first turned, by gates and ancillas, into one of x on some hidden wires. A post-selected outcome
is instead projected on at once.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar
from uuid import uuid4

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import MidMeasure
from pennylane.ops.functions import bind_new_parameters
from pennylane.wires import Wires

from ...lcog import xp
from ...lcog.gaussian import gates
from ...lcog.instructions.base import Instruction
from ...lcog.instructions.measurement.projections import (
    CountPhotons,
    ProjectPosition,
    ProjectQubit,
    record_click,
)
from ...lcog.instructions.measurement.windows import ProjectWindow
from ...lcog.instructions.wires import Rename, TraceOut
from ...lcog.runtime.labels import Click, Labels
from ...lcog.xp import Array
from ..base import Context, ModeOperator, WiresLike, one_wire
from ..gaussian_states import check_covariance, gaussian_state, placed
from ..observables import photon_numbers
from ..parameters import Parameter, Role, require_shape, tolerance_for
from .outcome import Outcome
from .records import Record

Recorded = tuple[list[Instruction], Record]


class ModeMeasure(ModeOperator, MidMeasure):
    """A measurement of modes in mid-circuit.

    It is a `MidMeasure`, so that PennyLane follows the outcome to where it is used. A continuous
    post-selected value is the last of the data, so that it can be trained.
    """

    function: ClassVar[str]
    specs: ClassVar[tuple[Parameter, ...]] = ()
    is_continuous: ClassVar[bool] = False
    num_wires = None
    grad_method = "F"
    batch_size = Operator.batch_size

    def __init__(self, *data: Any, wires: WiresLike, **hyperparameters: Hashable) -> None:
        defaults = {"reset": True, "postselect": None, "meas_uid": str(uuid4())}
        self._hyperparameters = {**defaults, **hyperparameters}
        Operator.__init__(self, *data, wires=wires)
        self._name = self.function

    @property
    def parameter_specs(self) -> tuple[Parameter, ...]:
        return self.specs[: self.num_params]

    num_params = Operator.num_params

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return tuple(spec.ndim for spec in self.parameter_specs)

    def with_data(self, data: Sequence[Any]) -> "ModeMeasure":
        return type(self)(*data, wires=self.wires, **self.hyperparameters)

    def label(
        self, decimals: int | None = None, base_label: str | None = None, cache: Any = None
    ) -> str:
        return f"┤↗{base_label or self.short_label}{'' if self.postselect is None else '='}├"

    def __repr__(self) -> str:
        return f"{self.function}(wires={self.wires.tolist()}, postselect={self.postselect})"

    def recorded(self, context: Context) -> Recorded:
        """Move the outcome to hidden wires, or condition on it."""
        raise NotImplementedError

    def _moved(self, context: Context) -> tuple[list[Instruction], Labels]:
        """The instructions that move its modes to fresh hidden wires, and those wires."""
        hidden = tuple(context.fresh() for _ in self.wires)
        return list(map(Rename, self.wires.labels, hidden)), hidden


bind_new_parameters.register(ModeMeasure, ModeMeasure.with_data)


def _read_positions(
    preparation: list[Instruction],
    modes: Labels,
    decode: Callable[..., Any],
    postselected: Sequence[Array],
    log_jacobian: float,
    gain: float,
) -> Recorded:
    """Finish a Gaussian measurement, which `preparation` has turned into reading x on some modes.

    Args:
        preparation: The gates that come first.
        modes: Those whose x is read, at hbar = 1.
        decode: Gives the user's outcome from one x for each mode.
        postselected: The x of each mode, to condition on. It is empty to keep every outcome.
        log_jacobian: The logarithm of the factor from a density in x to one in the user's outcome.
        gain: The norm of the whole measurement operator, by which it can magnify an earlier error.
    """
    if not postselected:
        return preparation, Record(positions=modes, decode=decode)
    x = xp.concatenate([value.reshape(-1, 1) for value in postselected], 1)
    is_broadcast = x.shape[0] > 1
    outcome = decode(*(x[:, k] if is_broadcast else x[0, k] for k in range(len(modes))))
    return [*preparation, ProjectPosition(modes, x, log_jacobian, gain)], Record.known(outcome)


class Homodyne(ModeMeasure):
    """x cos φ + p sin φ, read as x after a rotation by −φ."""

    function, short_label, is_continuous = "measure_homodyne", "x", True
    specs = Parameter("phi", Role.ANGLE), Parameter("postselect")

    @property
    def postselect(self) -> Any:
        return self.data[1] if self.data[1:] else None

    def recorded(self, context: Context) -> Recorded:
        phi, *postselected = self.values(context)
        unit = context.hbar**0.5
        preparation, hidden = self._moved(context)
        preparation.append(placed(gates.rotation, [-phi], hidden))
        postselected = [value / unit for value in postselected]
        # An eigenstate of x has no finite norm, and so neither has this measurement.
        return _read_positions(
            preparation, hidden, lambda x: unit * x, postselected, -np.log(unit), gain=np.inf
        )


class WindowedHomodyne(ModeMeasure):
    """Its data are the angle and the finite edges, and `sides` says which of the two those are."""

    function, short_label = "measure_homodyne", "x"

    @property
    def parameter_specs(self) -> tuple[Parameter, ...]:
        return Homodyne.specs[0], *(Parameter("postselect"),) * (self.num_params - 1)

    @property
    def postselect(self) -> Any:
        return self._edges(self.data[1:])

    def _edges(self, finite: Sequence[Any]) -> tuple[Any, ...]:
        edges = dict(zip(self.hyperparameters["sides"], finite, strict=True))
        return edges.get("low", -np.inf), edges.get("high", np.inf)

    def __repr__(self) -> str:
        return f"{self.function}(wires={self.wires.tolist()}, window={self.postselect})"

    def recorded(self, context: Context) -> Recorded:
        """Move the outcome to a hidden wire. The translator applies the record's window later."""
        phi, *finite = self.values(context)
        unit = context.hbar**0.5
        low, high = (xp.adopt(edge).reshape(-1) for edge in self._edges(finite))
        xp.check(_require_interval, low, high)
        preparation, hidden = self._moved(context)
        preparation.append(placed(gates.rotation, [-phi], hidden))
        window = ProjectWindow(hidden[0], low / unit, high / unit)
        return preparation, Record(positions=hidden, decode=lambda x: unit * x, window=window)


def _require_interval(low: Any, high: Any) -> None:
    if not np.all(low < high):
        raise ValueError(
            f"measure_homodyne: window must have low < high, received ({low}, {high}). For one "
            "value, use postselect."
        )


def split_quadratures(modes: Labels, ancillas: Labels) -> list[Instruction]:
    """Leave (x + x')/√2 in the x of each ancilla, and (p − p')/√2 in the x of each mode.

    Here x and p are the mode's quadratures beforehand, and x' and p' the ancilla's.
    """
    balanced = [np.float64(np.pi / 4), np.float64(0)]
    p_into_x = [np.float64(-np.pi / 2)]
    instructions: list[Instruction] = []
    for mode, ancilla in zip(modes, ancillas, strict=True):
        instructions.append(placed(gates.beamsplitter, balanced, (mode, ancilla)))
        instructions.append(placed(gates.rotation, p_into_x, (mode,)))
    return instructions


class Heterodyne(ModeMeasure):
    """x and p at once, after mixing with vacuum on a balanced beam splitter."""

    function, short_label, is_continuous = "measure_heterodyne", "α", True
    specs = Parameter("Re postselect"), Parameter("Im postselect")

    @property
    def postselect(self) -> Any:
        return self.data[0] + 1j * self.data[1] if self.data else None

    def recorded(self, context: Context) -> Recorded:
        preparation, hidden = self._moved(context)
        ancilla = (context.fresh(),)
        preparation += split_quadratures(hidden, ancilla)
        # The measurement operator is <α|/√π, and the two x that are read are the parts of α.
        return _read_positions(
            preparation,
            ancilla + hidden,
            lambda real, imaginary: real + 1j * imaginary,
            self.values(context),
            log_jacobian=0,
            gain=np.pi**-0.5,
        )


class Generaldyne(ModeMeasure):
    """A heterodyne whose ancillas are in a Gaussian state of covariance V, instead of vacuum."""

    function, short_label, is_continuous = "measure_generaldyne", "V", True
    specs = Parameter("V", ndim=2), Parameter("postselect", ndim=1)

    @property
    def postselect(self) -> Any:
        return self.data[1] if self.data[1:] else None

    def recorded(self, context: Context) -> Recorded:
        V, *postselected = self.values(context)
        count = len(self.wires)
        check_covariance(self.name, V, count, context.hbar, tolerance_for(self.data[0]))
        # The beam splitter divides each quadrature by √2, and the engine works at hbar = 1.
        unit = (2 * context.hbar) ** 0.5
        if postselected:
            (outcome,) = postselected
            require_shape(self.name, "postselect", outcome, (2 * count,), f"{count} modes")
            postselected = [outcome[:, k] / unit for k in range(2 * count)]
        preparation, hidden = self._moved(context)
        # The ancillas' p enters the outcome with a minus sign, so they get V with p reversed.
        ancillas = tuple(context.fresh() for _ in hidden)
        signs = np.repeat([1.0, -1.0], count)
        centre = np.zeros((1, 2 * count))
        preparation += gaussian_state(V * np.outer(signs, signs), centre, ancillas, context)
        preparation += split_quadratures(hidden, ancillas)

        def decode(*x: Any) -> Any:
            return unit * (xp.vector(x) if xp.traced(*x) else np.array(x).T)

        # The measurement operator is <ψ_r|/(2πħ)^(count/2), for the Gaussian state ψ_r of mean r.
        log_jacobian = -2 * count * np.log(unit)
        gain = (np.pi * unit**2) ** (-count / 2)
        modes = ancillas + hidden
        return _read_positions(preparation, modes, decode, postselected, log_jacobian, gain)


class PhotonCount(ModeMeasure):
    """The photon number."""

    function, short_label = "measure_fock", "n"

    def recorded(self, context: Context) -> Recorded:
        if self.postselect is None:
            moves, hidden = self._moved(context)
            return moves, Record(photons=hidden)
        count = CountPhotons(self.wires[0], self.postselect, context.fresh())
        return [count], Record.known(self.postselect)


class Threshold(ModeMeasure):
    """Whether there is any photon, which is recorded on a hidden qubit."""

    function, short_label = "measure_threshold", "●"

    def recorded(self, context: Context) -> Recorded:
        mode, record = self.wires[0], context.fresh()
        if self.postselect == 0:
            return [CountPhotons(mode, 0, record)], Record.known(0)
        click = record_click(mode, record)
        forget = TraceOut((), (mode,), context.fresh())
        if self.postselect is None:
            return [*click, forget], Record(qubits=(record,))
        return [*click, ProjectQubit(record, 1, reset=True), forget], Record.known(1)

    def counted(self, context: Context) -> Recorded:
        """Keep the mode on a hidden wire, to be read at the end of the run as a photon number.

        `recorded` applies |0><0| and 1 − |0><0|, which doubles the number of Gaussians for each
        detector. This does not.
        """
        hidden = Click(context.fresh())
        return [Rename(self.wires[0], hidden)], Record(photons=(hidden,))


def _given(value: Any) -> tuple[Any, ...]:
    """An optional parameter as the data that it adds."""
    return () if value is None else (value,)


# Stands for an open end among the finite ones of a batch, since parameters must be finite. Any
# value beyond every state would do, if its square does not overflow.
_FAR = 1e100


def _windowed(wires: Wires, phi: Any, postselect: Any, window: Any) -> WindowedHomodyne:
    """A homodyne that keeps the outcomes within a window, whose finite ends are its parameters."""
    pair = tuple(window) if np.iterable(window) else ()
    if postselect is not None or len(pair) != 2:
        raise ValueError(
            f"measure_homodyne: window must be a pair (low, high), with no postselect, received "
            f"window={window!r} and postselect={postselect!r}. Use np.inf for an open end."
        )
    edges = {}
    for side, edge, infinity in zip(("low", "high"), pair, (-np.inf, np.inf), strict=True):
        values = xp.value(edge)
        if values is not None and np.all(values == infinity):
            continue  # An end that is open for the whole batch is no parameter.
        is_partly_open = values is not None and np.any(values == infinity)
        edges[side] = qml.math.clip(edge, -_FAR, _FAR) if is_partly_open else edge
    return WindowedHomodyne(phi, *edges.values(), wires=wires, sides=tuple(edges))


def measure_homodyne(
    wire: WiresLike, phi: Any = 0.0, postselect: Any = None, window: Any = None
) -> Outcome:
    """Measure x cos φ + p sin φ, ideally. A post-selected value has a density per dx.

    `window=(low, high)` post-selects on an interval instead, which has a probability. Either end
    may be infinite.

    Examples:
        Half of a two-mode squeezed state steers the other, to x tanh 2r:

        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.TwoModeSqueezing(np.arctanh(0.5) / 2, 0.0, wires=[0, 1])
        ...     hlcog.measure_homodyne(0, postselect=3.0)
        ...     return qml.expval(hlcog.QuadX(1))
        >>> print(f"{circuit():.6f}")
        1.500000
    """
    wires = one_wire(Homodyne.function, wire)
    if window is not None:
        return Outcome([_windowed(wires, phi, postselect, window)])
    return Outcome([Homodyne(phi, *_given(postselect), wires=wires)])


def measure_heterodyne(wire: WiresLike, postselect: Any = None) -> Outcome:
    """Measure the complex amplitude α, with density <α|ρ|α> / π per d²α.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(2.0, np.pi / 2, wires=0)
        ...     return qml.expval(hlcog.measure_heterodyne(0).imag)
        >>> print(f"{circuit():.6f}")
        2.000000
    """
    parts = []
    if postselect is not None:
        parts = [qml.math.real(postselect + 0j), qml.math.imag(postselect + 0j)]
    return Outcome([Heterodyne(*parts, wires=one_wire(Heterodyne.function, wire))])


def measure_generaldyne(V: Any, wires: WiresLike, postselect: Any = None) -> Outcome:
    """Project on the Gaussian states with covariance V. The outcome r is their mean.

    Both are in xxpp order and the device's units. For a Gaussian state with mean μ and covariance
    σ, r is normal with mean μ and covariance σ + V; a post-selected r has a density per dr.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     return qml.var(hlcog.measure_generaldyne(np.diag([0.25, 4.0]), wires=0))
        >>> print(circuit().round(6))
        [1.25 5.  ]
    """
    return Outcome([Generaldyne(V, *_given(postselect), wires=Wires(wires))])


def measure_fock(wire: WiresLike, postselect: int | None = None) -> Outcome:
    """Count photons, exactly: outcome n applies <n|.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.TwoModeSqueezing(1.0, 0.0, wires=[0, 1])
        ...     hlcog.measure_fock(0, postselect=10)
        ...     return qml.expval(hlcog.NumberOperator(1))
        >>> print(f"{circuit():.6f}")
        10.000000
    """
    name = PhotonCount.function
    wanted = None if postselect is None else photon_numbers(name, postselect, 1)[0]
    return Outcome([PhotonCount(wires=one_wire(name, wire), postselect=wanted)])


def measure_threshold(wire: WiresLike, postselect: int | None = None) -> Outcome:
    """A click detector: outcome 0 is |0><0|, and outcome 1 is 1 − |0><0|.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.ThermalState(3.0, wires=0)
        ...     return qml.expval(hlcog.measure_threshold(0))  # nbar / (1 + nbar)
        >>> print(f"{circuit():.6f}")
        0.750000
    """
    name = Threshold.function
    if postselect is not None and (np.shape(postselect) or postselect not in (0, 1)):
        raise ValueError(
            f"{name}: postselect must be 0, 1 or None, received {postselect!r}. To count photons, "
            "use hlcog.measure_fock."
        )
    wanted = None if postselect is None else int(postselect)
    return Outcome([Threshold(wires=one_wire(name, wire), postselect=wanted)])
