"""Operations that hold one operator: a jump by it, and its ground state."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters

from .base import ModeOperation
from .evolutions import coefficient_specs
from .parameters import Parameter
from .plumbing.rebinding import rebound
from .recording import unrecorded, withdraw


class OfOperator(ModeOperation):
    """Its data are its operator's."""

    num_wires = None

    def __init__(self, operator: Operator) -> None:
        if not isinstance(operator, Operator):
            raise TypeError(
                f"{type(self).__name__} takes one constant operator, received {operator!r}. Pass "
                "such as hlcog.NumberOperator(wire), or a sum of products."
            )
        withdraw([operator])
        self.hyperparameters["operator"] = operator
        super().__init__(*operator.data, wires=operator.wires)

    def __repr__(self) -> str:
        return f"{self.name}({self.inner[0]!r})"

    @property
    def inner(self) -> tuple[Operator]:
        return (self.hyperparameters["operator"],)

    @property
    def parameter_specs(self) -> tuple[Parameter, ...]:
        return coefficient_specs(self.inner)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return tuple(parameter.ndim for parameter in self.parameter_specs)

    def _flatten(self) -> tuple[tuple[Any, ...], Hashable]:
        return self.inner, ()

    @classmethod
    def _unflatten(cls, data: Sequence[Any], _: Any) -> Self:
        return cls(*data)

    def with_data(self, data: Sequence[Any]) -> Self:
        return type(self)(rebound(self.inner[0], data))

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> Self:
        with unrecorded():
            return type(self)(self.inner[0].map_wires(wire_map))


class Jump(OfOperator):
    """`Jump(A)`: ρ -> AρA† / tr(AρA†), the state just after a detector of A has clicked.

    The trace is a factor of `postselection_probability()`. It is a rate, and may pass 1, so no shot
    is lost to it. A polynomial in x and p keeps its modes in Gaussian form.

    Examples:
        Taking a photon from thermal light doubles what is left:

        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.ThermalState(1000.0, wires="m")
        ...     hlcog.Jump(hlcog.AnnihilationOp("m"))
        ...     return qml.expval(hlcog.NumberOperator("m")), hlcog.postselection_probability()
        >>> print(np.round(circuit(), 4))
        [2000. 1000.]
    """

    short_label = "Jump"

    def __init__(self, A: Operator) -> None:
        super().__init__(A)


class GroundState(OfOperator):
    """`GroundState(H)`: prepare H's wires in its lowest eigenstate.

    It refuses a degenerate or an unbounded H. One that is quadratic for each state of the qubits
    gives a state in Gaussian form. In mid-circuit, what the wires held is traced out first.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit(force):
        ...     hlcog.GroundState(hlcog.NumberOperator("m") + hlcog.QuadX("m") * force)
        ...     return qml.expval(hlcog.QuadX("m"))
        >>> print(f"{circuit(100.0):.6f}")
        -200.000000
    """

    short_label = "|E₀⟩"

    def __init__(self, H: Operator) -> None:
        super().__init__(H)


bind_new_parameters.register(OfOperator, OfOperator.with_data)
