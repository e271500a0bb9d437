"""Channels on modes, and those that depend on a qubit."""

from typing import Any

import numpy as np

from ..lcog.gaussian import channels
from ..lcog.gaussian.channels import Dilation
from ..lcog.gaussian.maps import Displace, PlacedMap
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.channels import Dephasing, Leak, MomentChannel
from ..lcog.instructions.gates.gaussian_gate import GaussianGate
from ..lcog.runtime.labels import Labels
from ..lcog.xp import Array
from .base import Context, ModeOperation, WiresLike, as_columns
from .parameters import (
    Parameter,
    Role,
    is_zero,
    require_completely_positive,
    require_hermitian,
    require_shape,
    tolerance_for,
)

TRANSMISSION = Parameter("T", Role.NOISE, 0, 1, singular=(0,))
NBAR = Parameter("nbar", Role.NOISE, 0)


def dilated(
    dilation: Dilation, modes: Labels, context: Context, control: Labels = ()
) -> list[Instruction]:
    """Couple modes to a fresh environment, and trace it out."""
    environment = tuple(context.fresh() for _ in dilation.weights)
    return [Leak(dilation, modes, environment, control)]


def general_channel(
    X: Array, Y: Array, d: Array, modes: Labels, context: Context
) -> list[Instruction]:
    """V -> X V Xᵀ + Y and r -> X r + d, in the device's units."""
    alpha = (d[:, : len(modes)] + 1j * d[:, len(modes) :]) / (2 * context.hbar) ** 0.5
    return [
        MomentChannel(modes, X, Y / context.hbar, context.fresh()),
        GaussianGate(((PlacedMap.of(Displace(alpha), modes),),)),
    ]


class Channel(ModeOperation):
    """A Gaussian channel on one mode, which may depend on a qubit before it."""

    num_wires = 1

    @staticmethod
    def dilations(*values: Array) -> tuple[Dilation, ...]:
        raise NotImplementedError

    def instructions(self, context: Context) -> list[Instruction]:
        return [
            instruction
            for dilation in self.dilations(*as_columns(self.values(context)))
            for instruction in dilated(dilation, self.mode_wires, context, self.qubit_wires)
        ]


class LossChannel(Channel):
    """`LossChannel(T, wires)`: a -> sqrt(T) a + sqrt(1 − T) e, with the environment e in vacuum.

    T is the fraction of the energy that is transmitted.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(2.0, 0.0, wires=0)
        ...     hlcog.LossChannel(0.9, wires=0)
        ...     return qml.expval(hlcog.NumberOperator(0))
        >>> print(f"{circuit():.6f}")
        3.600000
    """

    signature = (TRANSMISSION,)
    short_label = "Loss"

    @staticmethod
    def dilations(*values: Array) -> tuple[Dilation, ...]:
        return (channels.loss(*values),)


class ThermalLossChannel(Channel):
    """`ThermalLossChannel(T, nbar, wires)`: a -> sqrt(T) a + sqrt(1 − T) e, with e thermal.

    The environment has `nbar` photons, so <n> -> T <n> + (1 − T) nbar.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.ThermalLossChannel(0.75, 2.0, wires=0)
        ...     return qml.expval(hlcog.NumberOperator(0))
        >>> print(f"{circuit():.6f}")
        0.500000
    """

    signature = TRANSMISSION, NBAR
    short_label = "ThermalLoss"

    @staticmethod
    def dilations(*values: Array) -> tuple[Dilation, ...]:
        return channels.thermal_loss(*values)


class AmplifierChannel(Channel):
    """`AmplifierChannel(G, wires)`: a -> sqrt(G) a + sqrt(G − 1) e†, with e in vacuum and G ≥ 1.

    It is quantum limited: <n> -> G <n> + G − 1.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(1.0, 0.0, wires=0)
        ...     hlcog.AmplifierChannel(2.0, wires=0)
        ...     return qml.expval(hlcog.NumberOperator(0))
        >>> print(f"{circuit():.6f}")
        3.000000
    """

    signature = (Parameter("G", Role.NOISE, 1),)
    short_label = "Amplifier"

    @staticmethod
    def dilations(*values: Array) -> tuple[Dilation, ...]:
        return (channels.amplifier(*values),)


class GaussianChannel(ModeOperation):
    """The channel that takes the mean r -> X r + d and the covariance V -> X V Xᵀ + Y.

    All three are in xxpp order and in the device's units of hbar. The channel must be completely
    positive: Y + i(hbar/2)(Ω − X Ω Xᵀ) ≥ 0.

    Examples:
        Random displacements of x alone:

        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.GaussianChannel(np.eye(2), np.diag([0.5, 0.0]), wires=0)
        ...     return qml.var(hlcog.QuadX(0))
        >>> print(f"{circuit():.6f}")
        1.500000
    """

    signature = Parameter("X", ndim=2), Parameter("Y", ndim=2), Parameter("d", ndim=1)
    short_label = "Channel"

    def __init__(self, X: Any, Y: Any, d: Any = None, wires: WiresLike = None) -> None:
        if wires is None:
            d, wires = None, d
        super().__init__(X, Y, np.zeros(np.shape(X)[-1:]) if d is None else d, wires=wires)

    def instructions(self, context: Context) -> list[Instruction]:
        X, Y, d = self.values(context)
        size, why = 2 * len(self.wires), f"{len(self.wires)} modes"
        for name, value, shape in (
            ("X", X, (size, size)),
            ("Y", Y, (size, size)),
            ("d", d, (size,)),
        ):
            require_shape(self.name, name, value, shape, why)
        tolerance = max(map(tolerance_for, self.data[:2]))
        require_hermitian(self.name, "Y", Y, tolerance)
        require_completely_positive(self.name, X, Y, context.hbar, tolerance)
        return general_channel(X, Y, d, self.mode_wires, context)


class ControlledLossChannel(Channel):
    """`ControlledLossChannel(T0, T1, wires)`: a -> sqrt(Tⱼ) a + sqrt(1 − Tⱼ) e for the qubit |j>.

    Both are real beam splitters onto one shared vacuum mode e, so the qubit is dephased only as
    far as e can tell the two apart. The wires are the qubit and then the mode.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(2.0, 0.0, wires="m")
        ...     qml.Hadamard("q")
        ...     hlcog.ControlledLossChannel(1.0, 0.5, wires=["q", "m"])
        ...     return qml.expval(hlcog.NumberOperator("m"))
        >>> print(f"{circuit():.6f}")
        3.000000
    """

    signature = tuple(TRANSMISSION._replace(name=name, singular=(0, 1)) for name in ("T0", "T1"))
    num_wires = 2
    num_qubits = 1
    short_label = "CLoss"

    @staticmethod
    def dilations(*values: Array) -> tuple[Dilation, ...]:
        return (channels.controlled_loss(*values),)


class CavityReflection(Channel):
    """`CavityReflection(cooperativity, eta, wires)`: reflection off a cavity that holds an atom.

    This is the paper's U(0) and U(g), with the cavity's loss and the atom's scattering traced out.
    The field is multiplied by 1 − 2η for the atom in |0>, and by 1 − 2η / (1 + 2C) for |1>, where
    C = g² / 2κγ and η = κ_ex / κ. The wires are the atom and then the mode.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(1.0, 0.0, wires="light")
        ...     hlcog.CavityReflection(100.0, 0.95, wires=["atom", "light"])
        ...     return qml.expval(hlcog.QuadX("light"))
        >>> print(f"{circuit():.6f}")
        -1.800000
    """

    signature = (
        Parameter("cooperativity", Role.NOISE, 0),
        Parameter("eta", Role.NOISE, 0, 1, singular=(0,)),
    )
    num_wires = 2
    num_qubits = 1
    short_label = "Cavity"

    @staticmethod
    def dilations(*values: Array) -> tuple[Dilation, ...]:
        return (channels.cavity_reflection(*values),)


class DephasingChannel(ModeOperation):
    """`DephasingChannel(gamma, wires)`: ρ_mn -> exp(−γ(m − n)²/2) ρ_mn, for γ ≥ 0.

    That is a rotation by a random angle of variance γ. It is not Gaussian.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(1.0, 0.0, wires=0)
        ...     hlcog.DephasingChannel(2 * np.log(2), wires=0)
        ...     return qml.expval(hlcog.QuadX(0))  # 2 exp(−γ/2)
        >>> print(f"{circuit():.6f}")
        1.000000
    """

    signature = (Parameter("gamma", Role.NOISE, 0),)
    num_wires = 1
    short_label = "Dephasing"

    def instructions(self, context: Context) -> list[Instruction]:
        (gamma,) = self.values(context)
        return [] if is_zero(gamma) else [Dephasing(self.wires[0], gamma.reshape(-1))]
