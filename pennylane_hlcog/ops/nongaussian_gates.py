"""Gates that are not Gaussian for any state of the qubits. Their modes take Fock form."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pennylane as qml

from ..lcog import xp
from ..lcog.fock import gates
from ..lcog.gaussian.operators import TermSum
from ..lcog.gaussian.polynomial import Polynomial
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.dynamics.unitary_evolution import UnitaryEvolution
from ..lcog.instructions.fock_gate import FockGate
from ..lcog.xp import Array
from .base import Context, ModeOperation, Rule
from .gates import unitary_power
from .observables import photon_numbers
from .parameters import Parameter, Role, is_zero, require_shape, require_unitary, tolerance_for

_AXIS = Parameter("phi", Role.DIRECTION, frequencies=(1, 2))
_LEVEL = Parameter("n", Role.COUNT)
_USUAL_EIGENVALUE = 100.0  # of a generator, for telling when an angle is long enough to check


class NonGaussianGate(ModeOperation):
    """exp(−i t G), where t is the first parameter. A constant t = 0 does nothing at all."""

    rule: ClassVar[Rule]
    exponent: ClassVar[Callable[..., TermSum] | None] = None
    is_unitary = True

    def instructions(self, context: Context) -> list[Instruction]:
        values = [value if value.shape else value.reshape(1) for value in self.values(context)]
        values[0] = context.duration(_USUAL_EIGENVALUE, values[0])
        return [] if is_zero(values[0]) else [self._instruction(context, *values)]

    def _instruction(self, context: Context, *values: Array) -> Instruction:
        return FockGate(
            type(self).rule, values, self.qubit_wires, self.mode_wires, exponent=type(self).exponent
        )

    def adjoint(self) -> "NonGaussianGate":
        return self.pow(-1)[0]

    def pow(self, z: float) -> list["NonGaussianGate"]:
        return [type(self)(self.data[0] * z, *self.data[1:], wires=self.wires)]

    @property
    def control_wires(self) -> qml.wires.Wires:
        # Its qubit is a target, so transforms must not commute gates through it.
        return qml.wires.Wires([])


class Kerr(NonGaussianGate):
    """`Kerr(kappa, wires)`: exp(iκn²).

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(3.0, 0.0, wires=0)
        ...     hlcog.Kerr(np.pi, wires=0)  # the same as parity
        ...     return qml.expval(hlcog.QuadX(0))
        >>> print(f"{circuit():.6f}")
        -6.000000
    """

    signature = (Parameter("kappa", Role.ENERGY),)
    num_wires = 1
    short_label = "Kerr"
    rule, exponent = staticmethod(gates.kerr), staticmethod(gates.kerr_exponent)


class CrossKerr(NonGaussianGate):
    """`CrossKerr(kappa, wires)`: exp(iκn₁n₂). Only the dimmer mode needs Fock form.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.FockState(1, wires=0)
        ...     hlcog.CoherentState(500.0, 0.0, wires=1)
        ...     hlcog.CrossKerr(np.pi / 2, wires=[0, 1])
        ...     return qml.expval(hlcog.QuadP(1))
        >>> print(f"{circuit():.6f}")
        1000.000000
    """

    signature = (Parameter("kappa", Role.ENERGY),)
    num_wires = 2
    short_label = "CrossKerr"

    def _instruction(self, context: Context, *values: Array) -> Instruction:
        product = frozenset((mode, 1, 1) for mode in self.mode_wires)
        return UnitaryEvolution(TermSum.polynomial(Polynomial({product: -values[0]})), np.ones(1))


class CubicPhase(NonGaussianGate):
    """`CubicPhase(gamma, wires)`: exp(iγx³ / 3 hbar), which takes p -> p + γx².

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CubicPhase(0.1, wires=0)
        ...     return qml.expval(hlcog.QuadP(0))
        >>> print(f"{circuit():.6f}")
        0.100000
    """

    signature = (Parameter("gamma", Role.ENERGY),)
    num_wires = 1
    short_label = "V"

    def _instruction(self, context: Context, *values: Array) -> Instruction:
        strength = values[0] * (context.hbar / 8) ** 0.5 / 3
        return FockGate(
            gates.cubic_phase, (strength,), (), self.mode_wires, exponent=gates.cubic_exponent
        )


class JaynesCummings(NonGaussianGate):
    """`JaynesCummings(theta, phi, wires)`: exp(−iθ (exp(iφ) |0><1| a† + h.c.)).

    It turns |1, n> into |0, n + 1>. The wires are the qubit and then the mode.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     qml.X("q")
        ...     hlcog.JaynesCummings(np.pi / 4, 0.0, wires=["q", "m"])
        ...     return qml.expval(hlcog.NumberOperator("m"))  # sin² θ
        >>> print(f"{circuit():.6f}")
        0.500000
    """

    signature = Parameter("theta", Role.ENERGY), _AXIS
    num_wires = 2
    num_qubits = 1
    short_label = "JC"
    rule = staticmethod(gates.jaynes_cummings)
    exponent = staticmethod(gates.jaynes_cummings_exponent)


class AntiJaynesCummings(NonGaussianGate):
    """`AntiJaynesCummings(theta, phi, wires)`: exp(−iθ (exp(iφ) |1><0| a† + h.c.)).

    It turns |0, n> into |1, n + 1>. The wires are the qubit and then the mode.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.AntiJaynesCummings(np.pi / 2, 0.0, wires=["q", "m"])
        ...     return qml.expval(qml.Z("q") @ hlcog.NumberOperator("m"))
        >>> print(f"{circuit():.6f}")
        -1.000000
    """

    signature = JaynesCummings.signature
    num_wires = 2
    num_qubits = 1
    short_label = "AJC"
    rule = staticmethod(partial(gates.jaynes_cummings, anti=True))
    exponent = staticmethod(partial(gates.jaynes_cummings_exponent, anti=True))


class SelectiveRotation(NonGaussianGate):
    """`SelectiveRotation(theta, phi, n, wires)`: exp(−iθ (X cos φ + Y sin φ) / 2) at n photons.

    At any other photon number it does nothing. The wires are the qubit and then the mode.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.ThermalState(1.0, wires="m")
        ...     hlcog.SelectiveRotation(np.pi, 0.0, 1, wires=["q", "m"])
        ...     return qml.expval(qml.Projector([1], "q"))
        >>> print(f"{circuit():.6f}")
        0.250000
    """

    signature = Parameter("theta", frequencies=(0.5, 1)), _AXIS, _LEVEL
    num_wires = 2
    num_qubits = 1
    short_label = "SQR"

    def _instruction(self, context: Context, *values: Array) -> Instruction:
        rule = partial(
            gates.selective_rotation, level=photon_numbers(self.name, self.data[2], 1)[0]
        )
        return FockGate(rule, values[:2], self.qubit_wires, self.mode_wires)


class LevelPhase(NonGaussianGate):
    """exp(iφ |n><n|): one entry of `SNAP`, which has a shift rule."""

    signature = Parameter("phi", frequencies=(1,)), _LEVEL
    num_wires = 1
    short_label = "SNAP"

    def _instruction(self, context: Context, *values: Array) -> Instruction:
        rule = partial(gates.snap, first=photon_numbers(self.name, self.data[1], 1)[0])
        return FockGate(rule, values[:1], (), self.mode_wires)


class SNAP(NonGaussianGate):
    """`SNAP(phases, wires)`: exp(i Σ phases[n] |n><n|), with no phase past the end of the array.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.FockStateVector([0.6, 0.8], wires=0)
        ...     hlcog.SNAP([0.0, np.pi], wires=0)
        ...     return qml.expval(hlcog.QuadX(0))
        >>> print(f"{circuit():.6f}")
        -0.960000
    """

    signature = (Parameter("phases", ndim=1),)
    num_wires = 1
    short_label = "SNAP"
    rule = staticmethod(gates.snap)

    def by_level(self) -> list[Any]:
        phases = self.data[0]
        return [
            LevelPhase(phases[..., n], n, wires=self.wires)
            for n in range(qml.math.shape(phases)[-1])
        ]


class FockUnitary(NonGaussianGate):
    """`FockUnitary(U, wires)`: U on one mode's lowest levels, and the identity above: a qudit gate.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.FockUnitary(np.roll(np.eye(3), -1, axis=0), wires=0)  # |0> -> |2>
        ...     return qml.expval(hlcog.NumberOperator(0))
        >>> print(f"{circuit():.6f}")
        2.000000
    """

    signature = (Parameter("U", ndim=2, is_complex=True),)
    num_wires = 1
    short_label = "U"

    def instructions(self, context: Context) -> list[Instruction]:
        (U,) = self.values(context)
        require_shape(self.name, "U", U, (max(U.shape[-1], 1),) * 2, "a gate")
        require_unitary(self.name, U, tolerance_for(self.data[0]))
        return [FockGate(gates.on_lowest_levels, (U + 0j,), (), self.mode_wires, xp.dagger)]

    def adjoint(self) -> "FockUnitary":
        return FockUnitary(qml.math.swapaxes(qml.math.conj(self.data[0]), -1, -2), wires=self.wires)

    def pow(self, z: float) -> list["NonGaussianGate"]:
        return [FockUnitary(unitary_power(self.data[0], z), wires=self.wires)]
