"""Operations with one Gaussian circuit for each bit string of several control qubits."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters
from pennylane.wires import Wires

from ..lcog.instructions.base import Instruction
from ..lcog.instructions.gates.gaussian_gate import GaussianGate
from ..lcog.instructions.wires import TraceOut
from ..lcog.runtime.indexing import Bits, Index
from ..lcog.runtime.labels import Hidden, without
from .base import Context, ModeOperation, WiresLike
from .foreign.pennylane_cv import as_own
from .gaussian_states import GaussianPreparation
from .parameters import Parameter
from .plumbing.composite import per_datum
from .recording import unrecorded

Branches = Mapping[str, Operator | Sequence[Operator]]
Circuit = tuple[Operator, ...]


def _circuit(owner: str, gates: Operator | Sequence[Operator]) -> Circuit:
    """Take gates out of the circuit being recorded: they now belong to their owner."""
    circuit = tuple(gates) if isinstance(gates, list | tuple) else (gates,)
    for gate in circuit:
        if not isinstance(gate, Operator):
            raise TypeError(
                f"{owner} must be given operations, received {gate!r}. Pass instances, such as "
                "hlcog.Rotation(0.1, wires='m')."
            )
        qml.QueuingManager.remove(gate)
    return circuit


def _parsed(owner: str, branches: Branches, controls: Wires) -> tuple[tuple[str, Circuit], ...]:
    """The user's branches as pairs of a bit string and a circuit, checked."""
    if not isinstance(branches, Mapping):
        raise TypeError(
            f"{owner}: branches must map bit strings to gates, received {branches!r}. Pass a "
            "dictionary, such as {'1': hlcog.Rotation(0.1, wires='m')}."
        )
    for key in branches:
        if not isinstance(key, str) or len(key) != len(controls) or set(key) - {"0", "1"}:
            raise ValueError(
                f"{owner}: each key of branches must be a string of {len(controls)} bits, one per "
                f"control wire, received {key!r}. Write it like {'1' * len(controls)!r}."
            )
    return tuple((key, _circuit(owner, gates)) for key, gates in branches.items())


class Branched(ModeOperation):
    """An operation that holds other operations, whose data are its own, in order."""

    def _assemble(
        self, branches: Sequence[tuple[str, Circuit]], controls: Wires, preparations: Circuit = ()
    ) -> None:
        """Initialise from the branches, and from the preparations of any environment."""
        self.hyperparameters.update(branches=tuple(branches), env_state=preparations)
        self.num_qubits = len(controls)
        used = Wires.all_wires([Wires([]), *(gate.wires for gate in self.inner)])
        targets = [wire for wire in used if not isinstance(wire, Hidden)]
        if shared := [wire for wire in targets if wire in controls]:
            raise qml.exceptions.WireError(
                f"{type(self).__name__}: control wires must be qubits that the gates do not act "
                f"on, but {shared} are both. Remove them from one or the other."
            )
        data = [value for gate in self.inner for value in gate.data]
        super().__init__(*data, wires=controls + Wires(targets))

    @property
    def inner(self) -> Iterator[Operator]:
        """The gates of all the branches, and then the preparations of any environment."""
        for _, circuit in self.hyperparameters["branches"]:
            yield from circuit
        yield from self.hyperparameters["env_state"]

    @classmethod
    def _built(
        cls, gates: Sequence[Operator], layout: Sequence[tuple[str, int]], controls: Wires
    ) -> Any:
        """The inverse of `inner` and `_layout`."""
        remaining = iter(gates)
        for gate in gates:
            qml.QueuingManager.remove(gate)
        branches = [(key, tuple(islice(remaining, count))) for key, count in layout]
        op = cls.__new__(cls)
        op._assemble(branches, controls, tuple(remaining))
        return op

    @property
    def _layout(self) -> tuple[tuple[str, int], ...]:
        """The bit string of each branch, and its number of gates."""
        return tuple((key, len(circuit)) for key, circuit in self.hyperparameters["branches"])

    def _flatten(self) -> tuple[Circuit, Hashable]:
        return tuple(self.inner), (self._layout, self.control_wires)

    @classmethod
    def _unflatten(cls, data: Sequence[Operator], metadata: Any) -> Any:
        return cls._built(data, *metadata)

    def with_data(self, data: Sequence[Any]) -> Any:
        values = iter(data)
        gates = [bind_new_parameters(g, list(islice(values, len(g.data)))) for g in self.inner]
        return self._built(gates, self._layout, self.control_wires)

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> Any:
        with unrecorded():
            gates = [gate.map_wires(wire_map) for gate in self.inner]
            controls = Wires([wire_map.get(wire, wire) for wire in self.control_wires])
            return self._built(gates, self._layout, controls)

    def _own_inner(self) -> list[Operator]:
        """`inner`, with other packages' operators replaced by ours."""
        with unrecorded():
            return [as_own(gate) for gate in self.inner]

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return tuple(parameter.ndim for parameter in self.parameter_specs)

    @property
    def parameter_specs(self) -> tuple[Parameter, ...]:
        return tuple(p for gate in self._own_inner() for p in specs_of(gate))

    def _controlled_gate(self, context: Context) -> GaussianGate:
        """Σⱼ |j><j| ⊗ Uⱼ, as one instruction."""
        branches = self.hyperparameters["branches"]
        patterns = [np.array(list(map(int, key)), np.uint8) for key, _ in branches]

        def select(bits: Bits) -> Index:
            # Bits that match no pattern take one more branch, which does nothing.
            branch = np.full(len(bits), len(patterns), np.intp)
            for i, pattern in enumerate(patterns):
                branch[(bits == pattern).all(axis=1)] = i
            return branch

        steps = [
            tuple(step for gate in circuit for step in context.gaussian_steps(self.name, gate))
            for _, circuit in branches
        ]
        if not self.num_qubits:
            return GaussianGate(tuple(steps) or ((),))
        return GaussianGate((*steps, ()), self.qubit_wires, select)


def specs_of(op: Operator) -> tuple[Parameter, ...]:
    """Describe the data of any operator, looking through PennyLane's modifiers."""
    if hasattr(op, "parameter_specs"):
        return tuple(op.parameter_specs)
    with unrecorded():
        return per_datum(op, lambda part: specs_of(as_own(part)), Parameter("coefficient"))


bind_new_parameters.register(Branched, Branched.with_data)


class ControlledGaussian(Branched):
    """Σⱼ |j><j| ⊗ Uⱼ, for bit strings j of the control wires and Gaussian unitaries Uⱼ.

    Args:
        branches: Maps a bit string to a Gaussian gate, or to a list of them in time order. Missing
            strings do nothing. The gates' parameters are trainable.
        control_wires: The qubits; the first is the string's first character.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     qml.Hadamard(0)
        ...     push = hlcog.Displacement(2.0, 0.0, wires="m")
        ...     turn = hlcog.Rotation(np.pi / 2, wires="m")
        ...     hlcog.ControlledGaussian({"10": [push, turn]}, control_wires=[0, 1])
        ...     return qml.expval(hlcog.QuadP("m"))
        >>> print(f"{circuit():.6f}")
        2.000000
    """

    short_label = "CG"
    is_unitary = True

    def __init__(self, branches: Branches, control_wires: WiresLike) -> None:
        controls = Wires(control_wires)
        self._assemble(_parsed("ControlledGaussian", branches, controls), controls)

    def instructions(self, context: Context) -> list[Instruction]:
        return [self._controlled_gate(context)]

    def adjoint(self) -> "ControlledGaussian":
        branches = {
            key: [qml.adjoint(gate) for gate in reversed(circuit)]
            for key, circuit in self.hyperparameters["branches"]
        }
        return ControlledGaussian(branches, self.control_wires)


class ControlledGaussianChannel(Branched):
    """ρ -> tr_E[U (ρ ⊗ ρ_E) U†] with U = Σⱼ |j><j| ⊗ Uⱼ: the paper's dilation.

    Args:
        branches: As for `ControlledGaussian`; the gates act on modes and on `env_wires`.
        control_wires: The qubits.
        env_wires: Labels for the environment's modes. They are private to this operation, so they
            need not be on the device, and may be used again.
        env_state: Gaussian preparations (and gates) on `env_wires`, in time order. Vacuum if None.

    Examples:
        Half of a thermal environment leaks in when the qubit is |1>:

        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     qml.X("q")
        ...     hlcog.ControlledGaussianChannel(
        ...         {"1": hlcog.Beamsplitter(np.pi / 4, 0.0, wires=["m", "e"])},
        ...         control_wires="q",
        ...         env_wires="e",
        ...         env_state=[hlcog.ThermalState(3.0, wires="e")],
        ...     )
        ...     return qml.expval(hlcog.NumberOperator("m"))
        >>> print(f"{circuit():.6f}")
        1.500000
    """

    short_label = "CGChannel"

    def __init__(
        self,
        branches: Branches,
        control_wires: WiresLike,
        env_wires: WiresLike,
        env_state: Operator | Sequence[Operator] | None = None,
    ) -> None:
        name, controls, environment = type(self).__name__, Wires(control_wires), Wires(env_wires)
        parsed = _parsed(name, branches, controls)
        preparations = () if env_state is None else _circuit(name, env_state)
        for preparation in preparations:
            if outside := without(preparation.wires, environment):
                raise qml.exceptions.WireError(
                    f"{name}: env_state must act on env_wires {environment.tolist()} alone, but "
                    f"{preparation} acts on {list(outside)}. Add them to env_wires."
                )
        private = {wire: Hidden(("environment", i)) for i, wire in enumerate(environment)}

        def hidden(circuit: Circuit) -> Circuit:
            with unrecorded():
                return tuple(gate.map_wires(private) for gate in circuit)

        self._assemble([(k, hidden(c)) for k, c in parsed], controls, hidden(preparations))

    def instructions(self, context: Context) -> list[Instruction]:
        instructions: list[Instruction] = []
        for op in map(as_own, self.hyperparameters["env_state"]):
            if isinstance(op, GaussianPreparation):
                instructions += op.instructions(context)
            else:
                instructions.append(GaussianGate((context.gaussian_steps(self.name, op),)))
        wires = Wires.all_wires([Wires([]), *(gate.wires for gate in self.inner)])
        environment = without(wires, self.wires)
        traced = TraceOut((), environment, context.fresh())
        return [*instructions, self._controlled_gate(context), traced]
