"""Start a circuit from a `HybridState`, or compare with one."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.exceptions import WireError
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator, StatePrepBase
from pennylane.wires import Wires

from ..lcog.instructions.base import Instruction
from ..lcog.instructions.wires import Attach
from ..lcog.runtime.labels import Label, Labels
from ..measurements import FidelityMP
from ..ops.base import Context, WiresLike
from ..ops.foreign.pennylane_cv import as_own
from ..ops.gaussian_states import Preparation
from ..ops.recording import unrecorded
from .hybrid_state import HybridState


class HybridStatePrep(Preparation):
    """Prepare the state that `qml.state()` or `HybridState.load` gave.

    Args:
        state: The state. In mid-circuit, what its wires held is traced out first.
        wires: Where to put its qubits and then its modes, in order. Its own labels if None.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def first():
        ...     hlcog.CatState(2.0, 0.0, 1, wires="a")
        ...     return qml.state()
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def second(state):
        ...     hlcog.HybridStatePrep(state, wires="b")
        ...     return qml.expval(hlcog.Parity("b"))
        >>> print(f"{second(first()):.6f}")
        -1.000000
    """

    signature = ()
    short_label = "|Ψ⟩"

    def __init__(self, state: HybridState, wires: WiresLike = None) -> None:
        if not isinstance(state, HybridState):
            raise TypeError(
                f"HybridStatePrep: state must be a HybridState, received {type(state).__name__}. "
                "For an array, use qml.StatePrep or hlcog.FockStateVector."
            )
        own = state.qubits + state.modes
        self.hyperparameters["state"] = state
        self.num_qubits = len(state.qubits)
        super().__init__(wires=_one_for_each("HybridStatePrep", own, wires))

    @property
    def hides_derivatives(self) -> bool:
        return bool(self.hyperparameters["state"]._state.traced)

    def on_empty(self, wires: Labels, context: Context) -> list[Instruction]:
        state = self.hyperparameters["state"]
        names: dict[Label, Label] = dict(zip(state.qubits + state.modes, wires, strict=True))

        def rename(label: Label) -> Label:
            return names[label] if label in names else names.setdefault(label, context.fresh())

        prepared = state._state.renamed(rename)
        register = replace(prepared.register, limits=context.limits)
        return [Attach(prepared.with_register(register), wires)]


def _one_for_each(owner: str, own: Labels, wires: WiresLike) -> Wires:
    wires = Wires(list(own) if wires is None else wires)
    if len(wires) != len(own):
        raise WireError(
            f"{owner}: wires must have one label for each of the state's wires {list(own)}, "
            f"received {wires.tolist()}. For a part of a HybridState, take state.reduced(wires)."
        )
    return wires


def fidelity(target: Any, wires: WiresLike = None) -> MeasurementProcess:
    """(tr sqrt(√σ ρ √σ))², for the state ρ on some wires and a target σ; <ψ|ρ|ψ> if it is pure.

    Args:
        target: A `HybridState`, or a state preparation such as `CatState` or `qml.StatePrep`. A
            preparation is not applied to the circuit, and its parameters are trainable.
        wires: The wires that stand for the target's, in order; for a `HybridState`, its qubits and
            then its modes. The target's own if None.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.FockState(1, wires=0)
        ...     hlcog.LossChannel(0.9, wires=0)
        ...     return hlcog.fidelity(hlcog.FockState(1, wires=0), wires=0)
        >>> print(f"{circuit():.6f}")
        0.900000
    """
    if isinstance(target, Operator):
        qml.QueuingManager.remove(target)
    with unrecorded():
        op = HybridStatePrep(target) if isinstance(target, HybridState) else target
        op = as_own(op) if isinstance(op, Operator) else op
        if not isinstance(op, Preparation | StatePrepBase | qml.QubitDensityMatrix):
            raise TypeError(
                f"fidelity: target must be a HybridState or a state preparation, received "
                f"{target!r}. Wrap an array in qml.StatePrep or hlcog.FockStateVector."
            )
        labels = _one_for_each("fidelity", op.wires.labels, wires)
        names: dict[Hashable, Hashable] = dict(zip(op.wires, labels, strict=True))
        op = op.map_wires(names)
    return FidelityMP(op)
