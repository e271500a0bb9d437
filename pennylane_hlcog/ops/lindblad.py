"""Open systems in continuous time."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
from pennylane.exceptions import WireError
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters
from pennylane.wires import Wires

from .base import ModeOperation, Number, WiresLike
from .parameters import Parameter, Role
from .plumbing.composite import parts_of, per_datum
from .plumbing.rebinding import rebound
from .recording import unrecorded, withdraw

TIME = Parameter("t", Role.ENERGY, low=0)


def _ranks(op: Operator) -> tuple[int, ...]:
    return per_datum(op, _ranks, 0) if parts_of(op) else tuple(op.ndim_params) * bool(op.data)


class Lindblad(ModeOperation):
    """dρ/dt = −i[H, ρ] + Σ (LρL† − {L†L, ρ}/2), for a time t.

    It is exact at any brightness if H is quadratic and each jump linear for each state of the
    qubits. Otherwise it is integrated in Fock form.

    Args:
        H: A Hermitian sum of qubit operators times polynomials and number projectors, or None.
        jumps: Such sums, Hermitian or not. A rate κ is a coefficient sqrt(κ).
        t: The time, from 0 up. It and the coefficients can be trained and broadcast.
        wires: New labels for the operators' wires, in their order, as a noise model gives.

    Examples:
        A driven, damped cavity reaches α = (2ε/κ)(1 − exp(−κt/2)):

        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def photons(t):
        ...     hlcog.Lindblad(50 * hlcog.QuadP("m"), [hlcog.AnnihilationOp("m")], t)
        ...     return qml.expval(hlcog.NumberOperator("m"))
        >>> print(photons(np.array([0.0, np.log(4), 60.0])).round(4))
        [    0.  2500. 10000.]
    """

    short_label = "ℒ"
    num_wires = None

    def __init__(
        self,
        H: Operator | None,
        jumps: Operator | Sequence[Operator],
        t: Number,
        *,
        wires: WiresLike = None,
    ) -> None:
        jumps = tuple(jumps) if isinstance(jumps, list | tuple) else (jumps,)
        self.hyperparameters.update(H=H, jumps=jumps)
        for operator in self.inner:
            if not isinstance(operator, Operator):
                raise TypeError(
                    f"Lindblad: H and each jump must be an operator, received {operator!r}. Pass "
                    "such as 0.1 * hlcog.AnnihilationOp(wire), None for no H, or [] for no jumps."
                )
        withdraw(self.inner)
        own = Wires.all_wires([Wires([]), *(operator.wires for operator in self.inner)])
        if wires is not None:
            if len(wires := Wires(wires)) != len(own):
                raise WireError(
                    f"Lindblad: wires must have one label for each of its operators' wires "
                    f"{own.tolist()}, received {wires.tolist()}. Leave it out to use those."
                )
            with unrecorded():
                names, own = dict(zip(own, wires, strict=True)), wires
                jumps = tuple(jump.map_wires(names) for jump in jumps)
                self.hyperparameters.update(
                    H=None if H is None else H.map_wires(names), jumps=jumps
                )
        super().__init__(t, *(x for operator in self.inner for x in operator.data), wires=own)

    def __repr__(self) -> str:
        H, jumps = self.hyperparameters["H"], self.hyperparameters["jumps"]
        return f"Lindblad({H!r}, {list(jumps)!r}, {self.data[0]!r})"

    @property
    def inner(self) -> tuple[Operator, ...]:
        H, jumps = self.hyperparameters["H"], self.hyperparameters["jumps"]
        return jumps if H is None else (H, *jumps)

    @property
    def parameter_specs(self) -> tuple[Parameter, ...]:
        ranks = (rank for operator in self.inner for rank in _ranks(operator))
        return TIME, *(Parameter("a coefficient", Role.ENERGY, ndim=rank) for rank in ranks)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return tuple(parameter.ndim for parameter in self.parameter_specs)

    def _flatten(self) -> tuple[tuple[Any, ...], Hashable]:
        return (self.data[0], *self.inner), (self.hyperparameters["H"] is not None,)

    @classmethod
    def _unflatten(cls, data: Sequence[Any], metadata: Any) -> "Lindblad":
        has_H = bool(np.any(metadata))
        return cls(data[1] if has_H else None, tuple(data[1 + has_H :]), data[0])

    def _with(self, t: Number, operators: Sequence[Operator]) -> "Lindblad":
        return self._unflatten((t, *operators), self._flatten()[1])

    def with_data(self, data: Sequence[Any]) -> "Lindblad":
        values = iter(data[1:])
        operators = [rebound(op, list(islice(values, len(op.data)))) for op in self.inner]
        return self._with(data[0], operators)

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> "Lindblad":
        with unrecorded():
            return self._with(self.data[0], [op.map_wires(wire_map) for op in self.inner])


bind_new_parameters.register(Lindblad, Lindblad.with_data)
