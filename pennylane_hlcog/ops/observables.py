"""Observables on modes."""

from typing import Any

from pennylane import QueuingManager

from ..lcog import xp
from ..lcog.gaussian import gates
from ..lcog.gaussian.maps import PlacedMap
from ..lcog.gaussian.operators import FockProjector, GaussianFactor, TermSum
from ..lcog.gaussian.polynomial import Polynomial
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.gates.gaussian_gate import GaussianGate
from .base import Context, ModeOperation, ModeOperator, WiresLike
from .parameters import Parameter, Role, checked

PHOTONS = Parameter("n", Role.COUNT, ndim=1)


class Observable(ModeOperator):
    """An operator on modes that can be measured, or be part of a Hamiltonian."""

    is_verified_hermitian = True

    def queue(self, context: Any = QueuingManager) -> "Observable":
        """An observable that is made inside a QNode is not thereby applied, unless it is a gate."""
        if isinstance(self, ModeOperation):
            context.append(self)
        return self

    def operator(self, context: Context) -> TermSum:
        return TermSum.polynomial(self.polynomial(context))

    def polynomial(self, context: Context) -> Polynomial:
        raise NotImplementedError


class QueuedObservable(Observable):
    """One that is easily taken for a step. It stays on the tape unless used, for a warning."""

    def queue(self, context: Any = QueuingManager) -> "Observable":
        context.append(self)
        return self


class QuadX(Observable):
    """`QuadX(wires)`: x = sqrt(hbar/2) (a + a†). The vacuum has variance hbar/2.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid", hbar=1))
        ... def circuit():
        ...     return qml.var(hlcog.QuadX(0))
        >>> print(f"{circuit():.6f}")
        0.500000
    """

    signature = ()
    num_wires = 1
    short_label = "x"

    def polynomial(self, context: Context) -> Polynomial:
        return Polynomial.quadrature(self.wires[0], 1.0, context.hbar)


class QuadP(Observable):
    """`QuadP(wires)`: p = −i sqrt(hbar/2) (a − a†), so that [x, p] = i hbar.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     return qml.expval(hlcog.QuadX(0) @ hlcog.QuadP(0))
        >>> print(f"{circuit().imag:.6f}")
        1.000000
    """

    signature = ()
    num_wires = 1
    short_label = "p"

    def polynomial(self, context: Context) -> Polynomial:
        return Polynomial.quadrature(self.wires[0], 1j, context.hbar)


class QuadOperator(Observable):
    """`QuadOperator(phi, wires)`: x cos φ + p sin φ.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(1.0, 0.0, wires=0)
        ...     return qml.expval(hlcog.QuadOperator(np.pi / 3, wires=0))
        >>> print(f"{circuit():.6f}")
        1.000000
    """

    signature = (Parameter("phi", Role.ANGLE),)
    num_wires = 1
    short_label = "x_φ"

    def polynomial(self, context: Context) -> Polynomial:
        phase = xp.exp(1j * self.values(context)[0].reshape(-1))
        return Polynomial.quadrature(self.wires[0], phase, context.hbar)


class AnnihilationOp(QueuedObservable):
    """`AnnihilationOp(wires)`: a = (x + ip) / sqrt(2 hbar). It is not Hermitian.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(2.0, np.pi / 3, wires=0)
        ...     return qml.expval(hlcog.AnnihilationOp(0))
        >>> print(f"{circuit():.6f}")
        1.000000+1.732051j
    """

    signature = ()
    num_wires = 1
    short_label = "a"
    is_verified_hermitian = False

    def polynomial(self, context: Context) -> Polynomial:
        return Polynomial.ladder(self.wires[0], 0, 1)

    def adjoint(self) -> "CreationOp":
        return CreationOp(self.wires)


class CreationOp(QueuedObservable):
    """`CreationOp(wires)`: a† = (x − ip) / sqrt(2 hbar). It is not Hermitian.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.ThermalState(2.0, wires=0)
        ...     return qml.expval(hlcog.AnnihilationOp(0) @ hlcog.CreationOp(0))
        >>> print(f"{circuit():.6f}")
        3.000000
    """

    signature = ()
    num_wires = 1
    short_label = "a†"
    is_verified_hermitian = False

    def polynomial(self, context: Context) -> Polynomial:
        return Polynomial.ladder(self.wires[0], 1, 0)

    def adjoint(self) -> AnnihilationOp:
        return AnnihilationOp(self.wires)


class TensorN(Observable):
    """`TensorN(wires)`: the product of the photon numbers a†a of several modes.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CoherentState(2.0, 0.0, wires=0)
        ...     hlcog.ThermalState(3.0, wires=1)
        ...     return qml.expval(hlcog.TensorN(wires=[0, 1]))
        >>> print(f"{circuit():.6f}")
        12.000000
    """

    signature = ()
    short_label = "n⊗n"

    def polynomial(self, context: Context) -> Polynomial:
        return Polynomial({frozenset((wire, 1, 1) for wire in self.wires): 1.0})


class NumberOperator(Observable):
    """`NumberOperator(wires)`: the photon number n = a†a.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.ThermalState(2.0, wires=0)
        ...     return qml.var(hlcog.NumberOperator(0))  # nbar (nbar + 1)
        >>> print(f"{circuit():.6f}")
        6.000000
    """

    signature = ()
    num_wires = 1
    short_label = "n"

    def polynomial(self, context: Context) -> Polynomial:
        return Polynomial.ladder(self.wires[0], 1, 1)


class PolyXP(Observable):
    """`PolyXP(q, wires)`: q·r for a vector q, or the symmetrised r·q·r for a matrix.

    Here r = (1, x₀, p₀, x₁, p₁, ...), PennyLane's order for this observable alone.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     return qml.expval(hlcog.PolyXP(np.diag([1.0, 2.0, 3.0]), wires=0))
        >>> print(f"{circuit():.6f}")
        6.000000
    """

    signature = (Parameter("q", ndim=2),)
    ndim_params = ModeOperator.ndim_params

    def polynomial(self, context: Context) -> Polynomial:
        q, size = checked(self.name, self.signature[0], self.data[0]), 1 + 2 * len(self.wires)
        if tuple(q.shape) not in ((size,), (size, size)):
            raise ValueError(
                f"PolyXP: q must have shape ({size},) or ({size}, {size}) for {len(self.wires)} "
                f"modes, received shape {tuple(q.shape)}. Order it as (1, x0, p0, x1, p1, ...)."
            )
        return Polynomial.of_quadratures(self.wires.labels, q, context.hbar)


def photon_numbers(owner: str, given: Any, count: int) -> tuple[int, ...]:
    """Read `count` whole numbers of photons."""
    numbers = xp.value(checked(owner, Parameter("n"), given))
    if numbers is None or numbers.size != count or (numbers % 1).any() or (numbers < 0).any():
        raise ValueError(
            f"{owner}: n must be a constant whole number of photons, at least 0, for each of "
            f"{count} wires, received {given!r}. Pass Python integers."
        )
    return tuple(int(n) for n in numbers.ravel())


class FockStateProjector(QueuedObservable):
    """`FockStateProjector(n, wires)`: |n><n|, with one photon number per wire. It is exact.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.ThermalState(1.0, wires=0)
        ...     return qml.expval(hlcog.FockStateProjector([2], wires=0))
        >>> print(f"{circuit():.6f}")
        0.125000
    """

    signature = (PHOTONS,)
    ndim_params = ModeOperator.ndim_params
    short_label = "|n⟩⟨n|"

    def operator(self, context: Context) -> TermSum:
        photons = photon_numbers(self.name, self.data[0], len(self.wires))
        return TermSum.factor(FockProjector(self.wires.labels, photons))


class Parity(Observable, ModeOperation):
    """`Parity(wires)`: (−1)ⁿ, for the total photon number of the wires. It is also a gate.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.ThermalState(1.5, wires=0)
        ...     return qml.expval(hlcog.Parity(0))  # 1 / (2 nbar + 1)
        >>> print(f"{circuit():.6f}")
        0.250000
    """

    signature = ()
    short_label = "Π"
    is_unitary = True

    def __init__(self, wires: WiresLike) -> None:
        super().__init__(wires=wires)

    def _steps(self) -> tuple[PlacedMap, ...]:
        return tuple(PlacedMap.of(gates.parity(), (wire,)) for wire in self.wires)

    def operator(self, context: Context) -> TermSum:
        factors = (GaussianFactor(step, involution=True) for step in self._steps())
        return TermSum.product(map(TermSum.factor, factors))

    def instructions(self, context: Context) -> list[Instruction]:
        return [GaussianGate((self._steps(),))]

    def adjoint(self) -> "Parity":
        return Parity(self.wires)
