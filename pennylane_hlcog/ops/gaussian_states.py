"""Preparations of Gaussian states. In mid-circuit, a preparation discards its modes first."""

import numpy as np
from pennylane.wires import Wires

from ..lcog import xp
from ..lcog.gaussian import channels, gates
from ..lcog.gaussian.maps import PlacedMap, Recipe
from ..lcog.instructions import wires as on_wires
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.gates.gaussian_gate import GaussianGate
from ..lcog.runtime.labels import Labels
from ..lcog.xp import Array
from .base import Context, ModeOperation, Rule, as_columns
from .channels import NBAR, dilated, general_channel
from .parameters import (
    AMPLITUDE,
    SQUEEZE,
    Parameter,
    require_covariance,
    require_hermitian,
    require_shape,
    tolerance_for,
)


class Preparation(ModeOperation):
    control_wires = Wires([])

    def on_empty(self, wires: Labels, context: Context) -> list[Instruction]:
        """Prepare the state on these labels, which stand for the wires and hold |0> or vacuum."""
        raise NotImplementedError

    def instructions(self, context: Context) -> list[Instruction]:
        discard = on_wires.TraceOut(self.qubit_wires, self.mode_wires, context.fresh())
        return [discard, *self.on_empty(self.wires.labels, context)]


class GaussianPreparation(Preparation):
    pass


def placed(rule: Rule, values: list[Array], wires: Labels) -> GaussianGate:
    """A Gaussian gate from one of the engine's rules."""
    return GaussianGate(((PlacedMap(Recipe(rule, values), wires, wires),),))


class Discard(GaussianPreparation):
    """`TraceOut(wires)`: ρ -> tr(ρ) ⊗ |0><0|. It traces modes out, and leaves them in vacuum.

    Examples:
        The other half of a two-mode squeezed state is left with purity 1 / cosh 2r:

        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.TwoModeSqueezing(np.arccosh(2) / 2, 0.0, wires=[0, 1])
        ...     hlcog.Discard(wires=1)
        ...     return qml.purity([0, 1])
        >>> print(f"{circuit():.6f}")
        0.500000
    """

    signature = ()

    def on_empty(self, wires: Labels, context: Context) -> list[Instruction]:
        return []


class CoherentState(GaussianPreparation):
    """`CoherentState(a, phi, wires)`: |α> = D(α)|0>, with α = a·exp(iφ).

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(3.0, 0.0, wires=0)
        ...     return qml.var(hlcog.NumberOperator(0))
        >>> print(f"{circuit():.6f}")
        9.000000
    """

    signature = AMPLITUDE
    num_wires = 1
    short_label = "|α⟩"

    def on_empty(self, wires: Labels, context: Context) -> list[Instruction]:
        return [placed(gates.displacement, self.values(context), wires)]


class SqueezedState(GaussianPreparation):
    """`SqueezedState(r, phi, wires)`: `Squeezing(r, phi)` on vacuum, with <n> = sinh² r.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.SqueezedState(np.arcsinh(2), 0.0, wires=0)
        ...     return qml.expval(hlcog.NumberOperator(0))
        >>> print(f"{circuit():.6f}")
        4.000000
    """

    signature = SQUEEZE
    num_wires = 1
    short_label = "|r⟩"

    def on_empty(self, wires: Labels, context: Context) -> list[Instruction]:
        return [placed(gates.squeezing, self.values(context), wires)]


class DisplacedSqueezedState(GaussianPreparation):
    """`DisplacedSqueezedState(a, phi_a, r, phi_r, wires)`: D(α) S(r, φ_r)|0>, α = a·exp(iφ_a).

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.DisplacedSqueezedState(1.0, 0.0, np.arcsinh(2), 0.0, wires=0)
        ...     return qml.expval(hlcog.NumberOperator(0))  # |α|² + sinh² r
        >>> print(f"{circuit():.6f}")
        5.000000
    """

    signature = (
        AMPLITUDE[0],
        AMPLITUDE[1]._replace(name="phi_a"),
        SQUEEZE[0],
        SQUEEZE[1]._replace(name="phi_r"),
    )
    num_wires = 1
    short_label = "|α,r⟩"

    def on_empty(self, wires: Labels, context: Context) -> list[Instruction]:
        values = self.values(context)
        return [
            placed(gates.squeezing, values[2:], wires),
            placed(gates.displacement, values[:2], wires),
        ]


class ThermalState(GaussianPreparation):
    """`ThermalState(nbar, wires)`: Σ nbarⁿ / (1 + nbar)ⁿ⁺¹ |n><n|, with mean photon number `nbar`.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.ThermalState(2.0, wires=0)
        ...     return qml.purity(0)  # 1 / (2 nbar + 1)
        >>> print(f"{circuit():.6f}")
        0.200000
    """

    signature = (NBAR,)
    num_wires = 1
    short_label = "Thermal"

    def on_empty(self, wires: Labels, context: Context) -> list[Instruction]:
        (nbar,) = as_columns(self.values(context))
        return dilated(channels.amplifier(1 + nbar), wires, context)


class GaussianState(GaussianPreparation):
    """`GaussianState(V, r, wires)`: the Gaussian state with covariance V and mean r.

    Both are in xxpp order and the device's units, in which the vacuum has V = (hbar/2)·I.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.GaussianState(np.diag([0.5, 4.0]), [1.0, 0.0], wires=0)
        ...     return qml.var(hlcog.QuadP(0))
        >>> print(f"{circuit():.6f}")
        4.000000
    """

    signature = Parameter("V", ndim=2), Parameter("r", ndim=1)
    short_label = "Gaussian"

    def on_empty(self, wires: Labels, context: Context) -> list[Instruction]:
        V, r = self.values(context)
        require_shape(self.name, "r", r, (2 * len(wires),), f"{len(wires)} modes")
        check_covariance(self.name, V, len(wires), context.hbar, tolerance_for(self.data[0]))
        return gaussian_state(V, r, wires, context)


def check_covariance(owner: str, V: Array, modes: int, hbar: float, tolerance: float) -> None:
    require_shape(owner, "V", V, (2 * modes, 2 * modes), f"{modes} modes")
    require_hermitian(owner, "V", V, tolerance)
    require_covariance(owner, V, hbar, tolerance)


def gaussian_state(V: Array, r: Array, wires: Labels, context: Context) -> list[Instruction]:
    X = np.zeros((1, *V.shape[1:]))
    channel, shift = general_channel(X, V, r, wires, context)
    if xp.traced(V):
        return [channel, shift]
    # On empty wires, a pure state is one linear operator, which the adjoint method can reverse.
    dilation = channels.purified(channels.density_map(X, V / context.hbar))
    if dilation.weights:
        return [*dilated(dilation, wires, context), shift]
    return [GaussianGate(((PlacedMap.of(dilation.branches[0], wires),),)), shift]
