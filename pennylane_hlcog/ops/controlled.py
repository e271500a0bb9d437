"""Gaussian gates that depend on the state of one qubit. The qubit is the first wire."""

from typing import ClassVar

import numpy as np
import pennylane as qml

from ..lcog.gaussian import gates
from ..lcog.gaussian.maps import PlacedMap, Recipe
from ..lcog.gaussian.operators import PAULI
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.gates.gaussian_gate import GaussianGate
from ..lcog.instructions.gates.qubits import QubitGate
from ..lcog.runtime.indexing import pack
from .base import Context, ModeOperation, Rule
from .gates import Beamsplitter, Rotation
from .parameters import AMPLITUDE, SQUEEZE, suffixed


class TwoBranchGate(ModeOperation):
    """|0><0| ⊗ U(first half of the parameters) + |1><1| ⊗ U(second half)."""

    rule: ClassVar[Rule]
    num_qubits = 1
    is_unitary = True

    def instructions(self, context: Context) -> list[Instruction]:
        values, modes = self.values(context), self.mode_wires
        half = len(values) // 2
        recipes = Recipe(type(self).rule, values[:half]), Recipe(type(self).rule, values[half:])
        branches = tuple((PlacedMap(recipe, modes, modes),) for recipe in recipes)
        return [GaussianGate(branches, self.qubit_wires, pack)]

    def adjoint(self) -> "TwoBranchGate":
        return self.pow(-1)[0]

    def pow(self, z: float) -> list["TwoBranchGate"]:
        half = len(self.data) // 2
        data = [value if i % half else value * z for i, value in enumerate(self.data)]
        return [type(self)(*data, wires=self.wires)]


class ControlledDisplacement(TwoBranchGate):
    """`ControlledDisplacement(a0, phi0, a1, phi1, wires)`: |0><0| ⊗ D(α₀) + |1><1| ⊗ D(α₁).

    Here αⱼ = aⱼ·exp(iφⱼ), and the wires are the qubit and then the mode.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     qml.Hadamard("q")
        ...     hlcog.ControlledDisplacement(1.0, 0.0, 3.0, 0.0, wires=["q", "m"])
        ...     return qml.expval(hlcog.NumberOperator("m"))
        >>> print(f"{circuit():.6f}")
        5.000000
    """

    signature = suffixed(AMPLITUDE, "0", "1")
    num_wires = 2
    short_label = "CD"
    rule = staticmethod(gates.displacement)


class ControlledRotation(TwoBranchGate):
    """`ControlledRotation(phi0, phi1, wires)`: |0><0| ⊗ exp(iφ₀n) + |1><1| ⊗ exp(iφ₁n).

    The wires are the qubit and then the mode. The paper's angles are the negatives of these.

    Examples:
        A parity measurement of |α = 1> has mean exp(−2):

        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(1.0, 0.0, wires="m")
        ...     qml.Hadamard("q")
        ...     hlcog.ControlledRotation(0.0, np.pi, wires=["q", "m"])
        ...     return qml.expval(qml.X("q"))
        >>> print(f"{np.log(circuit()):.6f}")
        -2.000000
    """

    signature = suffixed(Rotation.signature, "0", "1")
    num_wires = 2
    short_label = "CR"
    rule = staticmethod(gates.rotation)


class ControlledSqueezing(TwoBranchGate):
    """`ControlledSqueezing(r0, phi0, r1, phi1, wires)`: `Squeezing(rⱼ, φⱼ)` when the qubit is |j>.

    The wires are the qubit and then the mode.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     qml.Hadamard("q")
        ...     hlcog.ControlledSqueezing(0.0, 0.0, np.arccosh(4), 0.0, wires=["q", "m"])
        ...     return qml.expval(qml.X("q"))  # 1 / sqrt(cosh r)
        >>> print(f"{circuit():.6f}")
        0.500000
    """

    signature = suffixed(SQUEEZE, "0", "1")
    num_wires = 2
    short_label = "CS"
    rule = staticmethod(gates.squeezing)


class ControlledBeamsplitter(TwoBranchGate):
    """`ControlledBeamsplitter(theta0, phi0, theta1, phi1, wires)`: `Beamsplitter(θⱼ, φⱼ)` for |j>.

    The wires are the qubit and then the two modes.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(2.0, 0.0, wires="a")
        ...     qml.Hadamard("q")
        ...     hlcog.ControlledBeamsplitter(0.0, 0.0, np.pi / 2, 0.0, wires=["q", "a", "b"])
        ...     return qml.expval(hlcog.NumberOperator("b"))
        >>> print(f"{circuit():.6f}")
        2.000000
    """

    signature = suffixed(Beamsplitter.signature, "0", "1")
    num_wires = 3
    short_label = "CBS"
    rule = staticmethod(gates.beamsplitter)


class _OppositeDisplacements(ModeOperation):
    signature = AMPLITUDE
    num_wires = 2
    num_qubits = 1
    is_unitary = True

    def _displace(self, rule: Rule, context: Context) -> GaussianGate:
        step = PlacedMap(Recipe(rule, self.values(context)), self.mode_wires, self.mode_wires)
        return GaussianGate(((step,), (step.adjoint(),)), self.qubit_wires, pack)


class ConditionalDisplacement(_OppositeDisplacements):
    """`ConditionalDisplacement(a, phi, wires)`: exp(Z (α a† − α* a)), with α = a·exp(iφ).

    That is D(+α) for |0> and D(−α) for |1>. The wires are the qubit and then the mode.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     qml.Hadamard("q")
        ...     hlcog.ConditionalDisplacement(1.5, 0.0, wires=["q", "m"])
        ...     return qml.expval(qml.Z("q") @ hlcog.QuadX("m"))
        >>> print(f"{circuit():.6f}")
        3.000000
    """

    short_label = "D±"

    def instructions(self, context: Context) -> list[Instruction]:
        return [self._displace(gates.displacement, context)]

    def adjoint(self) -> "ConditionalDisplacement":
        return self.pow(-1)[0]

    def pow(self, z: float) -> list["ConditionalDisplacement"]:
        return [ConditionalDisplacement(self.data[0] * z, self.data[1], wires=self.wires)]


def _half_displacement(a: np.ndarray, phi: np.ndarray) -> gates.Displace:
    return gates.displacement(0.5 * a, phi)


class EchoedConditionalDisplacement(_OppositeDisplacements):
    """`EchoedConditionalDisplacement(a, phi, wires)`: |1><0| ⊗ D(α/2) + |0><1| ⊗ D(−α/2).

    That is `ConditionalDisplacement` by α/2, then X, with α = a·exp(iφ). It is its own inverse.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.EchoedConditionalDisplacement(3.0, 0.0, wires=["q", "m"])
        ...     return qml.expval(qml.Z("q") @ hlcog.QuadX("m"))
        >>> print(f"{circuit():.6f}")
        -3.000000
    """

    short_label = "ECD"

    def instructions(self, context: Context) -> list[Instruction]:
        flip = QubitGate.constant(self.qubit_wires, PAULI["X"][0])
        return [self._displace(_half_displacement, context), flip]

    def adjoint(self) -> "EchoedConditionalDisplacement":
        return EchoedConditionalDisplacement(*self.data, wires=self.wires)

    @property
    def control_wires(self) -> qml.wires.Wires:
        # It flips the qubit, so transforms must not commute gates through it as through a control.
        return qml.wires.Wires([])
