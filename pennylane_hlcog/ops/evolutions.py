"""Evolution in continuous time, of closed and of open systems."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pennylane as qml
from pennylane.exceptions import WireError
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters
from pennylane.pulse import ParametrizedEvolution, ParametrizedHamiltonian
from pennylane.wires import Wires

from ..lcog import xp
from .base import ModeOperation, Number, WiresLike
from .parameters import Parameter, Role
from .plumbing.binding import Binding, warn_of_overwritten_variables
from .plumbing.composite import parts_of, per_datum
from .plumbing.functions import Function
from .plumbing.rebinding import rebound
from .recording import unrecorded, withdraw

Generator: TypeAlias = Operator | ParametrizedHamiltonian
START = Parameter("start", Role.ENERGY)


def _ranks(op: Operator) -> tuple[int, ...]:
    return per_datum(op, _ranks, 0) if parts_of(op) else tuple(op.ndim_params) * bool(op.data)


def coefficient_specs(operators: Sequence[Operator]) -> tuple[Parameter, ...]:
    ranks = (rank for operator in operators for rank in _ranks(operator))
    return tuple(Parameter("a coefficient", Role.ENERGY, ndim=rank) for rank in ranks)


class Place(NamedTuple):
    """Where an operator stands in a generator."""

    slot: int  # 0 in H, and otherwise the number of its jump
    envelope: Function | None = None


def _constant_part(H: ParametrizedHamiltonian) -> list[Operator]:
    with unrecorded():
        terms = list(map(qml.s_prod, H.coeffs_fixed, H.ops_fixed))
        return [qml.sum(*terms)] if terms[1:] else terms


def _entries_taken(H: ParametrizedHamiltonian) -> int:
    """How many entries of `params` it reads. A hardware drive has one for each function given."""
    envelopes = H.coeffs_parametrized
    if not hasattr(H, "reorder_fn"):
        return len(envelopes)
    # An envelope has at most an amplitude, a phase and a frequency.
    groups = H.reorder_fn(list(range(3 * len(envelopes))), envelopes)
    return len({int(position) for group in groups for position in np.ravel(group)})


def _entries(owner: str, generators: Sequence[Any], params: Any) -> list[Any]:
    """The p of each envelope."""
    driven = [each for each in generators if isinstance(each, ParametrizedHamiltonian)]
    counts = list(map(_entries_taken, driven))
    is_list = hasattr(params, "__len__") and getattr(params, "shape", 1) != ()
    given = [] if params is None else list(params) if is_list else None
    if given is not None and len(driven) == 1 and hasattr(driven[0], "reorder_fn"):
        given = given[: counts[0]]  # PennyLane lets a hardware Hamiltonian ignore the rest.
    if given is None or len(given) != sum(counts):
        received = repr(params) if given is None else f"{len(given)} entries"
        raise ValueError(
            f"{owner}: params must be a list with one entry for each of the {sum(counts)} "
            f"envelopes, received {received}. List those of H first; one that ignores p may have "
            "None."
        )
    remaining, entries = iter(given), list[Any]()
    for H, count in zip(driven, counts, strict=True):
        share = list(islice(remaining, count))
        entries += H.reorder_fn(share, H.coeffs_parametrized) if hasattr(H, "reorder_fn") else share
    return entries


class TimeEvolution(ModeOperation):
    """Its data are t, then its operators', then the arrays of `params`, and then `start`.

    Without envelopes, it has neither of the last two.
    """

    num_wires = None
    time: Parameter

    def _from_arguments(
        self, generators: Sequence[Any], t: Number, params: Any, start: Number, wires: WiresLike
    ) -> None:
        owner, places, operators, arrays = type(self).__name__, list[Place](), list[Operator](), []
        for k, each in enumerate(generators):
            if not isinstance(each, Generator) and (k or each is not None):
                raise TypeError(
                    f"{owner}: H and each jump must be an operator, received {each!r}. Pass "
                    "such as 0.1 * hlcog.AnnihilationOp(wire), None for no H, or [] for no jumps."
                )
        entries = iter(_entries(owner, generators, params))
        for slot, each in enumerate(generators):
            is_driven = isinstance(each, ParametrizedHamiltonian)
            fixed = _constant_part(each) if is_driven else [] if each is None else [each]
            places, operators = places + [Place(slot)] * len(fixed), operators + fixed
            for f, op in (
                zip(each.coeffs_parametrized, each.ops_parametrized, strict=True)
                if is_driven
                else ()
            ):
                function, own = Function.of(owner, f, next(entries), _first(start))
                places.append(Place(slot, function))
                operators.append(op)
                arrays += own
        identities = [place.envelope.identity for place in places if place.envelope]
        warn_of_overwritten_variables([x for x in identities if isinstance(x, Binding)])
        withdraw([each for each in generators if each is not None])
        if wires is not None:
            own = Wires.all_wires([Wires([]), *(operator.wires for operator in operators)])
            if len(wires := Wires(wires)) != len(own):
                raise WireError(
                    f"{owner}: wires must have one label for each of its operators' wires "
                    f"{own.tolist()}, received {wires.tolist()}. Leave it out to use those."
                )
            with unrecorded():
                operators = [op.map_wires(dict(zip(own, wires, strict=True))) for op in operators]
        timing = [start] * any(place.envelope for place in places)
        self._from_parts(t, operators, arrays + timing, tuple(places))

    def _from_parts(
        self,
        t: Number,
        operators: Sequence[Operator],
        arrays: Sequence[Any],
        places: tuple[Place, ...],
    ) -> None:
        self._places, self._operators, self._arrays = places, tuple(operators), tuple(arrays)
        pairs = list(zip(places, operators, strict=True))
        fixed = [(place.slot, op) for place, op in pairs if place.envelope is None]
        self.hyperparameters["H"] = next((op for slot, op in fixed if not slot), None)
        self.hyperparameters["jumps"] = tuple(op for slot, op in fixed if slot)
        if self.is_driven:
            self.hyperparameters["terms"] = tuple(pairs)
        withdraw(operators)
        wires = Wires.all_wires([Wires([]), *(operator.wires for operator in operators)])
        super().__init__(t, *(x for op in operators for x in op.data), *arrays, wires=wires)

    @property
    def inner(self) -> tuple[Operator, ...]:
        return self._operators

    @property
    def places(self) -> tuple[Place, ...]:
        return self._places

    @property
    def is_driven(self) -> bool:
        return bool(self._arrays)

    @property
    def hides_derivatives(self) -> bool:
        return any(place.envelope and place.envelope.hides for place in self.places)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_places" not in state:  # a pickle from before there were envelopes
            H, jumps = self.hyperparameters["H"], self.hyperparameters["jumps"]
            self._operators, self._arrays = (H,) * (H is not None) + jumps, ()
            self._places = tuple(Place(k + (H is None)) for k in range(len(self._operators)))

    def _described(self, slot: int) -> str:
        pairs = zip(self.places, self.inner, strict=True)
        own = ((place.envelope, op) for place, op in pairs if place.slot == slot)
        return " + ".join(f"{f.name} * ({op!r})" if f else repr(op) for f, op in own) or "None"

    @property
    def parameter_specs(self) -> tuple[Parameter, ...]:
        shaping = (rank for _, f in self.places if f is not None for rank in f.ranks)
        return (
            self.time,
            *coefficient_specs(self.inner),
            *(Parameter("params", Role.ENERGY, ndim=rank, is_complex=True) for rank in shaping),
            *(START,) * self.is_driven,
        )

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return tuple(parameter.ndim for parameter in self.parameter_specs)

    def _flatten(self) -> tuple[tuple[Any, ...], Hashable]:
        leaves = self.data[0], *self.inner, *self._arrays
        return leaves, (self.places,) if self.is_driven else (
            self.hyperparameters["H"] is not None,
        )

    @classmethod
    def _unflatten(cls, data: Sequence[Any], metadata: Any) -> Self:
        if not isinstance(places := metadata if np.isscalar(metadata) else metadata[0], tuple):
            places = tuple(Place(k + (not places)) for k in range(len(data) - 1))
        op = cls.__new__(cls)
        op._from_parts(data[0], data[1 : 1 + len(places)], data[1 + len(places) :], places)
        return op

    def with_data(self, data: Sequence[Any]) -> Self:
        values = iter(data[1:])
        operators = [rebound(op, list(islice(values, len(op.data)))) for op in self.inner]
        return self._unflatten((data[0], *operators, *values), (self.places,))

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> Self:
        with unrecorded():
            operators = [op.map_wires(wire_map) for op in self.inner]
            return self._unflatten((self.data[0], *operators, *self._arrays), (self.places,))


def _first(start: Number) -> float:
    value = xp.value(xp.adopt(start))
    return float(value.real.flat[0]) if value is not None and value.size else 0.0


class Schrodinger(TimeEvolution):
    """The time-ordered exponential of −i ∫ H dt, from `start` to `start + t`.

    It stays in Gaussian form if H is quadratic for each state of the qubits. It is unitary, so
    `qml.adjoint` and `qml.ctrl` take it.

    Args:
        H: A Hermitian operator, or `H0 + f * operator + ...` with envelopes f(p, t).
        t: The duration. A vector gives a time series, in one pass.
        params: The p of each envelope, in order. They can be trained and broadcast.
        start: The time at which the envelopes begin to be read.
        wires: New labels for the operators' wires, in their order, as a noise model gives.

    Examples:
        A pulse of area π/2 flips a qubit, however late it comes:

        >>> def bump(area, t):
        ...     return area * np.exp(-((t - 900) ** 2) / 2) / np.sqrt(2 * np.pi)
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.Schrodinger(bump * qml.X(0), 1000.0, [np.pi / 2])
        ...     return qml.expval(qml.Z(0))
        >>> print(f"{circuit():.9f}")
        -1.000000000
    """

    short_label, time, is_unitary = "U(t)", Parameter("t", Role.ENERGY), True

    def __init__(
        self,
        H: Generator,
        t: Number,
        params: Any = None,
        start: Number = 0.0,
        *,
        wires: WiresLike = None,
    ) -> None:
        self._from_arguments([H], t, params, start, wires)

    def __repr__(self) -> str:
        return f"Schrodinger({self._described(0)}, {self.data[0]!r})"

    @property
    def control_wires(self) -> Wires:
        return Wires([])

    @classmethod
    def replacing(cls, op: ParametrizedEvolution) -> "Schrodinger":
        """PennyLane's own solver can step over a pulse."""
        if op.t is None:
            raise ValueError(
                "qml.evolve of a ParametrizedHamiltonian needs its parameters and its times, but "
                "received neither. Call it, as in qml.evolve(H)(params, t)."
            )
        times, options = op.t, op.hyperparameters
        first, last = times[0], times if options["return_intermediate"] else times[-1]
        if options["return_intermediate"] and options["complementary"]:
            first, last = times, times[-1]
        return cls(op.H, last - first, list(op.data), first)


class Lindblad(TimeEvolution):
    """dρ/dt = −i[H, ρ] + Σ (LρL† − {L†L, ρ}/2), from `start` to `start + t`.

    It is exact at any brightness if H is quadratic and each jump linear for each state of the
    qubits. Otherwise it is integrated in Fock form.

    Args:
        H: A Hermitian operator, `H0 + f * operator + ...` with envelopes f(p, t), or None.
        jumps: Such operators, Hermitian or not. A rate κ is a coefficient sqrt(κ).
        t: The duration, from 0 up. A vector gives a time series, in one pass. With no envelopes,
            `np.inf` gives the steady state that the present state tends to.
        params: The p of each envelope: those of H, and then those of the jumps.
        start: The time at which the envelopes begin to be read.
        wires: New labels for the operators' wires, in their order, as a noise model gives.

    Examples:
        A driven, damped cavity reaches α = (2ε/κ)(1 − exp(−κt/2)):

        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def photons(t):
        ...     hlcog.Lindblad(50 * hlcog.QuadP("m"), [hlcog.AnnihilationOp("m")], t)
        ...     return qml.expval(hlcog.NumberOperator("m"))
        >>> print(photons(np.array([0.0, np.log(4), np.inf])).round(4))
        [    0.  2500. 10000.]
    """

    short_label, time = "ℒ", Parameter("t", Role.ENERGY, low=0)

    def __init__(
        self,
        H: Generator | None,
        jumps: Generator | Sequence[Generator],
        t: Number,
        params: Any = None,
        start: Number = 0.0,
        *,
        wires: WiresLike = None,
    ) -> None:
        jumps = jumps if isinstance(jumps, list | tuple) else (jumps,)
        self._from_arguments([H, *jumps], t, params, start, wires)

    def __repr__(self) -> str:
        slots = range(1, 1 + max((place.slot for place in self.places), default=0))
        jumps = ", ".join(map(self._described, slots))
        return f"Lindblad({self._described(0)}, [{jumps}], {self.data[0]!r})"


bind_new_parameters.register(TimeEvolution, TimeEvolution.with_data)
