"""Gaussian gates. Their conventions and phases are PennyLane's."""

from typing import ClassVar

import numpy as np
import pennylane as qml
from pennylane.exceptions import PowUndefinedError
from scipy.linalg import schur

from ..lcog import xp
from ..lcog.gaussian import gates
from ..lcog.gaussian.linalg import symplectic_form
from ..lcog.gaussian.maps import PlacedMap, PlacedMaps, Recipe
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.gates.gaussian_gate import GaussianGate
from .base import Context, ModeOperation, Rule
from .parameters import (
    AMPLITUDE,
    SQUEEZE,
    Parameter,
    Role,
    require_shape,
    require_symplectic,
    require_unitary,
    tolerance_for,
)


class Gate(ModeOperation):
    """A Gaussian unitary. Its controlled forms, inverse and use as an observable all follow."""

    rule: ClassVar[Rule]
    is_unitary = True

    def steps(self, context: Context) -> PlacedMaps:
        wires = self.wires.labels
        return (PlacedMap(Recipe(type(self).rule, self.values(context)), wires, wires),)

    def instructions(self, context: Context) -> list[Instruction]:
        return [GaussianGate((self.steps(context),))]


class OneParameterGate(Gate):
    """exp(−i t G) for a quadratic G, where t is the first parameter."""

    def adjoint(self) -> "OneParameterGate":
        return self.pow(-1)[0]

    def pow(self, z: float) -> list["OneParameterGate"]:
        return [type(self)(self.data[0] * z, *self.data[1:], wires=self.wires)]


class Displacement(OneParameterGate):
    """`Displacement(a, phi, wires)`: D(α) = exp(α a† − α* a), with α = a·exp(iφ).

    It takes a -> a + α, so x moves by sqrt(2 hbar) Re α. Like every Gaussian gate it is also an
    observable; its expectation value is the characteristic function.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.Displacement(300.0, 0.0, wires=0)
        ...     return qml.expval(hlcog.QuadX(0))
        >>> print(f"{circuit():.6f}")
        600.000000
    """

    signature = AMPLITUDE
    num_wires = 1
    short_label = "D"
    rule = staticmethod(gates.displacement)


class Rotation(OneParameterGate):
    """`Rotation(phi, wires)`: exp(iφn), which takes a -> exp(iφ) a.

    The paper's R(θ) is `Rotation(-θ)`.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(1.0, 0.0, wires=0)
        ...     hlcog.Rotation(np.pi / 2, wires=0)
        ...     return qml.expval(hlcog.QuadP(0))
        >>> print(f"{circuit():.6f}")
        2.000000
    """

    signature = (Parameter("phi", Role.ANGLE),)
    num_wires = 1
    short_label = "R"
    rule = staticmethod(gates.rotation)


class Squeezing(OneParameterGate):
    """`Squeezing(r, phi, wires)`: exp(r (exp(−iφ) a² − exp(iφ) a†²) / 2).

    It takes a -> a cosh r − exp(iφ) a† sinh r, so φ = 0 shrinks x by exp(−r).

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.Squeezing(np.log(2), 0.0, wires=0)
        ...     return qml.var(hlcog.QuadX(0))
        >>> print(f"{circuit():.6f}")
        0.250000
    """

    signature = SQUEEZE
    num_wires = 1
    short_label = "S"
    rule = staticmethod(gates.squeezing)


class QuadraticPhase(OneParameterGate):
    """`QuadraticPhase(s, wires)`: exp(i s x² / 2 hbar), which takes p -> p + s x.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.QuadraticPhase(2.0, wires=0)
        ...     return qml.var(hlcog.QuadP(0))
        >>> print(f"{circuit():.6f}")
        5.000000
    """

    signature = (Parameter("s", Role.SHEAR),)
    num_wires = 1
    short_label = "P"
    rule = staticmethod(gates.quadratic_phase)


class Beamsplitter(OneParameterGate):
    """`Beamsplitter(theta, phi, wires)`: exp(θ (exp(iφ) a b† − exp(−iφ) a† b)).

    It takes a -> a cos θ − exp(−iφ) b sin θ and b -> b cos θ + exp(iφ) a sin θ.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(2.0, 0.0, wires="a")
        ...     hlcog.Beamsplitter(np.pi / 6, 0.0, wires=["a", "b"])
        ...     return qml.expval(hlcog.NumberOperator("b"))
        >>> print(f"{circuit():.6f}")
        1.000000
    """

    signature = Parameter("theta", Role.ANGLE), Parameter("phi", Role.DIRECTION)
    num_wires = 2
    short_label = "BS"
    rule = staticmethod(gates.beamsplitter)


class TwoModeSqueezing(OneParameterGate):
    """`TwoModeSqueezing(r, phi, wires)`: exp(r (exp(iφ) a† b† − exp(−iφ) a b)).

    It takes a -> a cosh r + exp(iφ) b† sinh r, and likewise b.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.TwoModeSqueezing(np.log(2), 0.0, wires=[0, 1])
        ...     return qml.var(hlcog.QuadX(0) - hlcog.QuadX(1))
        >>> print(f"{circuit():.6f}")
        0.500000
    """

    signature = SQUEEZE
    num_wires = 2
    short_label = "S2"
    rule = staticmethod(gates.two_mode_squeezing)


class ControlledAddition(OneParameterGate):
    """`ControlledAddition(s, wires)`: exp(−i s x₁ p₂ / hbar), on two modes.

    It takes x₂ -> x₂ + s x₁ and p₁ -> p₁ − s p₂.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(1.0, 0.0, wires=0)
        ...     hlcog.ControlledAddition(0.5, wires=[0, 1])
        ...     return qml.expval(hlcog.QuadX(1))
        >>> print(f"{circuit():.6f}")
        1.000000
    """

    signature = (Parameter("s", Role.SHEAR),)
    num_wires = 2
    short_label = "SUM"
    rule = staticmethod(gates.controlled_addition)


class ControlledPhase(OneParameterGate):
    """`ControlledPhase(s, wires)`: exp(i s x₁ x₂ / hbar), on two modes.

    It takes p₁ -> p₁ + s x₂ and p₂ -> p₂ + s x₁.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(1.0, 0.0, wires=0)
        ...     hlcog.ControlledPhase(0.5, wires=[0, 1])
        ...     return qml.expval(hlcog.QuadP(1))
        >>> print(f"{circuit():.6f}")
        1.000000
    """

    signature = (Parameter("s", Role.SHEAR),)
    num_wires = 2
    short_label = "XX"
    rule = staticmethod(gates.controlled_phase)


class InterferometerUnitary(Gate):
    """`InterferometerUnitary(U, wires)`: the passive gate with a -> U a, which fixes the vacuum.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(1.0, 0.0, wires=0)
        ...     hlcog.InterferometerUnitary([[0.6, -0.8], [0.8, 0.6]], wires=[0, 1])
        ...     return qml.expval(hlcog.QuadX(1))
        >>> print(f"{circuit():.6f}")
        1.600000
    """

    signature = (Parameter("U", ndim=2, is_complex=True),)
    short_label = "U"

    def steps(self, context: Context) -> PlacedMaps:
        (U,), size = self.values(context), len(self.wires)
        require_shape(self.name, "U", U, (size, size), f"{size} modes")
        require_unitary(self.name, U, tolerance_for(self.data[0]))
        return (PlacedMap.of(gates.interferometer(U), self.wires.labels),)

    def adjoint(self) -> "InterferometerUnitary":
        return InterferometerUnitary(_transposed(qml.math.conj(self.data[0])), wires=self.wires)

    def pow(self, z: float) -> list["InterferometerUnitary"]:
        return [InterferometerUnitary(unitary_power(self.data[0], z), self.wires)]


def unitary_power(given: xp.Array, z: float) -> np.ndarray:
    """The principal power of one constant matrix."""
    U = xp.adopt(given)
    if xp.traced(U) or U.ndim != 2:
        raise PowUndefinedError
    phases, basis = schur(U, output="complex")
    return np.asarray(basis * np.diag(phases) ** z @ basis.conj().T)


class GaussianUnitary(Gate):
    """`GaussianUnitary(S, wires)`: the gate (x, p) -> S (x, p), for symplectic S in xxpp order.

    Its phase, which a control makes observable, is fixed by <0|U|0> > 0.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.GaussianUnitary([[2.0, 0.0], [0.0, 0.5]], wires=0)
        ...     return qml.var(hlcog.QuadX(0))
        >>> print(f"{circuit():.6f}")
        4.000000
    """

    signature = (Parameter("S", ndim=2),)
    short_label = "G"

    def steps(self, context: Context) -> PlacedMaps:
        (S,), size = self.values(context), len(self.wires)
        require_shape(self.name, "S", S, (2 * size, 2 * size), f"{size} modes")
        require_symplectic(self.name, S, tolerance_for(self.data[0]))
        return (PlacedMap.of(gates.symplectic(S), self.wires.labels),)

    def adjoint(self) -> "GaussianUnitary":
        S, form = xp.adopt(self.data[0]), symplectic_form(len(self.wires))
        return GaussianUnitary(xp.export(form @ xp.transposed(S) @ form.T, None), wires=self.wires)


def _transposed(matrix: xp.Array) -> xp.Array:
    return qml.math.swapaxes(matrix, -1, -2)
