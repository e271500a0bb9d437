"""Evolution in continuous time, of closed and of open systems.

PennyLane trains, broadcasts and shifts only what is in an operation's `data`. So an evolution takes
its Hamiltonian and jumps apart, and lists every number in them there. Each operator's `Place` says
how to put them together again, which `translation/evolutions.py` does.
"""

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
    """The number of axes of each entry of `op.data`, when it is not broadcast."""
    if parts_of(op):
        return per_datum(op, _ranks, 0)
    return tuple(op.ndim_params) if op.data else ()


def coefficient_specs(operators: Sequence[Operator]) -> tuple[Parameter, ...]:
    """A description of each number in these operators, in the order of their data."""
    ranks = (rank for operator in operators for rank in _ranks(operator))
    return tuple(Parameter("a coefficient", Role.ENERGY, ndim=rank) for rank in ranks)


class Place(NamedTuple):
    """Where an operator stands in a generator."""

    slot: int  # 0 in H, and otherwise the number of its jump
    envelope: Function | None = None


def _constant_part(H: ParametrizedHamiltonian) -> list[Operator]:
    """The sum of the terms with no envelope, as a list that is empty if there are none."""
    with unrecorded():
        terms = list(map(qml.s_prod, H.coeffs_fixed, H.ops_fixed))
        return [qml.sum(*terms)] if terms[1:] else terms


def _entries_taken(H: ParametrizedHamiltonian) -> int:
    """How many entries of `params` it reads, which is usually one for each envelope.

    PennyLane's hardware Hamiltonians have one for each amplitude, phase or frequency that is a
    function. Their `reorder_fn` hands those to the envelopes, which may share them, so it is given
    a list of positions here, to see how many it uses.
    """
    envelopes = H.coeffs_parametrized
    if not hasattr(H, "reorder_fn"):
        return len(envelopes)
    # An envelope has at most an amplitude, a phase and a frequency.
    groups = H.reorder_fn(list(range(3 * len(envelopes))), envelopes)
    return len({int(position) for group in groups for position in np.ravel(group)})


def _entries(owner: str, generators: Sequence[Any], params: Any) -> list[Any]:
    """Share `params` out among the envelopes of H and the jumps, giving one p for each."""
    driven = [H for H in generators if isinstance(H, ParametrizedHamiltonian)]
    counts = [_entries_taken(H) for H in driven]
    given: list[Any] | None = None
    if params is None:
        given = []
    elif hasattr(params, "__len__") and getattr(params, "shape", 1) != ():
        given = list(params)
    if given is not None and len(driven) == 1 and hasattr(driven[0], "reorder_fn"):
        given = given[: counts[0]]  # PennyLane lets a hardware Hamiltonian ignore the rest.
    if given is None or len(given) != sum(counts):
        received = repr(params) if given is None else f"{len(given)} entries"
        raise ValueError(
            f"{owner}: params must be a list with one entry for each of the {sum(counts)} "
            f"envelopes, received {received}. List those of H first; one that ignores p may have "
            "None."
        )
    remaining = iter(given)
    entries: list[Any] = []
    for H, count in zip(driven, counts, strict=True):
        share = list(islice(remaining, count))
        entries += H.reorder_fn(share, H.coeffs_parametrized) if hasattr(H, "reorder_fn") else share
    return entries


def _require_operators(owner: str, generators: Sequence[Any]) -> None:
    """Check H, which comes first and may be None, and then the jumps."""
    for slot, generator in enumerate(generators):
        is_absent_hamiltonian = slot == 0 and generator is None
        if not (isinstance(generator, Generator) or is_absent_hamiltonian):
            raise TypeError(
                f"{owner}: H and each jump must be an operator, received {generator!r}. Pass "
                "such as 0.1 * hlcog.AnnihilationOp(wire), None for no H, or [] for no jumps."
            )


def _taken_apart(
    owner: str, generators: Sequence[Any], params: Any, start: Number
) -> tuple[list[Place], list[Operator], list[Any]]:
    """Every operator in H and the jumps with its place, and the arrays of the envelopes' p."""
    places: list[Place] = []
    operators: list[Operator] = []
    arrays: list[Any] = []
    entries = iter(_entries(owner, generators, params))
    for slot, generator in enumerate(generators):
        if generator is None:
            continue
        is_driven = isinstance(generator, ParametrizedHamiltonian)
        for operator in _constant_part(generator) if is_driven else [generator]:
            places.append(Place(slot))
            operators.append(operator)
        if not is_driven:
            continue
        for f, operator in zip(
            generator.coeffs_parametrized, generator.ops_parametrized, strict=True
        ):
            envelope, arrays_of_p = Function.of(owner, f, next(entries), _first(start))
            places.append(Place(slot, envelope))
            operators.append(operator)
            arrays += arrays_of_p
    return places, operators, arrays


def _wires_of(operators: Sequence[Operator]) -> Wires:
    return Wires.all_wires([Wires([]), *(operator.wires for operator in operators)])


def _relabelled(owner: str, operators: Sequence[Operator], wires: WiresLike) -> list[Operator]:
    """The operators with their wires, in order of appearance, replaced by these."""
    old_wires, new_wires = _wires_of(operators), Wires(wires)
    if len(new_wires) != len(old_wires):
        raise WireError(
            f"{owner}: wires must have one label for each of its operators' wires "
            f"{old_wires.tolist()}, received {new_wires.tolist()}. Leave it out to use those."
        )
    wire_map = dict(zip(old_wires, new_wires, strict=True))
    with unrecorded():
        return [operator.map_wires(wire_map) for operator in operators]


def _constant_places(count: int, has_hamiltonian: bool) -> tuple[Place, ...]:
    """The places of so many operators without envelopes: H, if there is one, and then jumps."""
    first_slot = 0 if has_hamiltonian else 1
    return tuple(Place(first_slot + position) for position in range(count))


class TimeEvolution(ModeOperation):
    """What `Schrodinger` and `Lindblad` share.

    The data are t, then those of the operators, then the arrays of `params`, and then `start`.
    Without envelopes, the data end with those of the operators. All have `Role.ENERGY`, which
    names a kind of shift rule and not a unit, and so is the role of the times too.
    """

    num_wires = None
    time: Parameter

    def _from_arguments(
        self, generators: Sequence[Any], t: Number, params: Any, start: Number, wires: WiresLike
    ) -> None:
        """Initialise from what the user passed. `generators` are H and then the jumps."""
        owner = type(self).__name__
        _require_operators(owner, generators)
        places, operators, arrays = _taken_apart(owner, generators, params, start)
        # A `Binding` ties a user's function to the values that it reads now. One that was made in
        # a loop may already have lost the value of the loop's variable.
        identities = [place.envelope.identity for place in places if place.envelope]
        warn_of_overwritten_variables([x for x in identities if isinstance(x, Binding)])
        # PennyLane has queued H and the jumps as if they were gates.
        withdraw([generator for generator in generators if generator is not None])
        if wires is not None:
            operators = _relabelled(owner, operators, wires)
        if identities:
            arrays.append(start)
        self._from_parts(t, operators, arrays, tuple(places))

    def _from_parts(
        self,
        t: Number,
        operators: Sequence[Operator],
        arrays: Sequence[Any],
        places: tuple[Place, ...],
    ) -> None:
        """Initialise from operators that have been taken apart. `arrays` ends with the start."""
        self._places, self._operators, self._arrays = places, tuple(operators), tuple(arrays)
        pairs = list(zip(places, operators, strict=True))
        fixed = [(place.slot, op) for place, op in pairs if place.envelope is None]
        self.hyperparameters["H"] = next((op for slot, op in fixed if not slot), None)
        self.hyperparameters["jumps"] = tuple(op for slot, op in fixed if slot)
        if self.is_driven:
            self.hyperparameters["terms"] = tuple(pairs)
        withdraw(operators)
        coefficients = [value for operator in operators for value in operator.data]
        super().__init__(t, *coefficients, *arrays, wires=_wires_of(operators))

    @property
    def inner(self) -> tuple[Operator, ...]:
        """The operators that make up H and the jumps."""
        return self._operators

    @property
    def places(self) -> tuple[Place, ...]:
        """Where each of the `inner` operators stands."""
        return self._places

    @property
    def is_driven(self) -> bool:
        return bool(self._arrays)

    @property
    def hides_derivatives(self) -> bool:
        """Whether an envelope closes over a traced number, which is then not among the data."""
        return any(place.envelope and place.envelope.hides for place in self.places)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_places" not in state:  # This pickle is from before there were envelopes.
            H, jumps = self.hyperparameters["H"], self.hyperparameters["jumps"]
            self._operators = jumps if H is None else (H, *jumps)
            self._arrays = ()
            self._places = _constant_places(len(self._operators), H is not None)

    def _described(self, slot: int) -> str:
        """H, or one jump, as text."""
        summands = [
            f"{place.envelope.name} * ({operator!r})" if place.envelope else repr(operator)
            for place, operator in zip(self.places, self.inner, strict=True)
            if place.slot == slot
        ]
        return " + ".join(summands) or "None"

    @property
    def parameter_specs(self) -> tuple[Parameter, ...]:
        ranks_of_p = (rank for _, f in self.places if f is not None for rank in f.ranks)
        return (
            self.time,
            *coefficient_specs(self.inner),
            *(Parameter("params", Role.ENERGY, ndim=rank, is_complex=True) for rank in ranks_of_p),
            *([START] if self.is_driven else []),
        )

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return tuple(parameter.ndim for parameter in self.parameter_specs)

    def _flatten(self) -> tuple[tuple[Any, ...], Hashable]:
        leaves = self.data[0], *self.inner, *self._arrays
        if self.is_driven:
            return leaves, (self.places,)
        # Without envelopes, the metadata keep the plain form that earlier releases saved.
        return leaves, (self.hyperparameters["H"] is not None,)

    @classmethod
    def _unflatten(cls, data: Sequence[Any], metadata: Any) -> Self:
        places = metadata if np.isscalar(metadata) else metadata[0]
        if not isinstance(places, tuple):
            places = _constant_places(len(data) - 1, has_hamiltonian=bool(places))
        op = cls.__new__(cls)
        op._from_parts(data[0], data[1 : 1 + len(places)], data[1 + len(places) :], places)
        return op

    def with_data(self, data: Sequence[Any]) -> Self:
        """The same evolution with a new value for each entry of `data`."""
        values = iter(data[1:])
        operators = [rebound(op, list(islice(values, len(op.data)))) for op in self.inner]
        return self._unflatten((data[0], *operators, *values), (self.places,))

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> Self:
        with unrecorded():
            operators = [op.map_wires(wire_map) for op in self.inner]
            return self._unflatten((self.data[0], *operators, *self._arrays), (self.places,))


def _first(start: Number) -> float:
    """One of the starts as a plain number, at which to try an envelope; 0 under `jax.jit`."""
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
        """`qml.evolve(H)(params, t)` as our own operation.

        PennyLane's own solver can step over a pulse, so it is never used.
        """
        if op.t is None:
            raise ValueError(
                "qml.evolve of a ParametrizedHamiltonian needs its parameters and its times, but "
                "received neither. Call it, as in qml.evolve(H)(params, t)."
            )
        times, options = op.t, op.hyperparameters
        if not options["return_intermediate"]:
            first, last = times[0], times[-1]
        elif options["complementary"]:
            first, last = times, times[-1]
        else:
            first, last = times[0], times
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
