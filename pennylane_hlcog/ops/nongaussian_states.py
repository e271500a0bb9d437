"""Preparations of cat, GKP and Fock states. In mid-circuit they discard their modes first."""

import warnings
from math import isqrt, prod
from typing import Any

import numpy as np
import pennylane as qml

from ..lcog import xp
from ..lcog.instructions import preparations
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.wires import Attach
from ..lcog.runtime.labels import Labels
from ..lcog.xp import Array
from .base import Context, ModeOperator, WiresLike, as_columns
from .foreign import qutip_objects
from .gaussian_states import Preparation
from .observables import PHOTONS, photon_numbers
from .parameters import (
    AMPLITUDE,
    Parameter,
    require_density_matrix,
    require_unit_norm,
    tolerance_for,
)


class CatState(Preparation):
    """`CatState(a, phi, p, wires)`: |α> + exp(iπp)|−α>, normalised, with α = a·exp(iφ).

    p = 0 is the even cat and p = 1 the odd one. It is two Gaussians at any size.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.CatState(50.0, 0.0, 1, wires=0)
        ...     return qml.expval(hlcog.Parity(0))
        >>> print(f"{circuit():.6f}")
        -1.000000
    """

    signature = *AMPLITUDE, Parameter("p")
    num_wires = 1
    short_label = "Cat"

    def on_empty(self, wires: Labels, context: Context) -> list[Instruction]:
        a, phi, p = as_columns(self.values(context))
        return [Attach(preparations.cat(wires[0], a, phi, p, context.limits), wires)]


class GKPState(Preparation):
    """`GKPState(theta, phi, epsilon, wires)`: a square-lattice GKP qubit of finite energy.

    It is exp(−εn) (cos(θ/2)|0> + exp(iφ) sin(θ/2)|1>), normalised, where |j> is the comb of
    position states at x = (2k + j) sqrt(π hbar). Every peak above 4e-18 of the largest is kept.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.GKPState(0.0, 0.0, 0.1, wires=0)
        ...     return hlcog.effective_squeezing(0)  # close to −10 log10(ε)
        >>> print(circuit().round(1))
        [10. 10.]
    """

    signature = Parameter("theta"), Parameter("phi"), Parameter("epsilon", low=1e-6, singular=(0,))
    num_wires = 1
    short_label = "GKP"

    def on_empty(self, wires: Labels, context: Context) -> list[Instruction]:
        theta, phi, epsilon = as_columns(self.values(context))
        return [Attach(preparations.gkp(wires[0], theta, phi, epsilon, context.limits), wires)]


class FockState(Preparation):
    """`FockState(n, wires)`: |n> = a†ⁿ|0> / sqrt(n!), exactly, with one photon number per wire.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.FockState(7, wires=0)
        ...     return qml.var(hlcog.QuadX(0))  # 2n + 1
        >>> print(f"{circuit():.6f}")
        15.000000
    """

    signature = (PHOTONS,)
    ndim_params = ModeOperator.ndim_params
    short_label = "|n⟩"

    def on_empty(self, wires: Labels, context: Context) -> list[Instruction]:
        photons = photon_numbers(self.name, self.data[0], len(wires))
        return [
            Attach(preparations.fock_state(mode, context.fresh(), n, context.limits), (mode,))
            for mode, n in zip(wires, photons, strict=True)
            if n
        ]


class _FockArray(Preparation):
    """A state given as a tensor with `sides` axes for each mode, or flattened over the modes."""

    sides: int

    def __init__(self, state: Any, wires: WiresLike = None, **named: Any) -> None:
        if qutip_objects.is_qobj(state) and wires is not None:
            convert = qutip_objects.ket_tensor if self.sides == 1 else qutip_objects.density_tensor
            state = convert(type(self).__name__, state, len(qml.wires.Wires(wires)))
        if self.sides == 1 and wires is not None:
            shape = np.shape(state)
            if len(shape) == 2 and shape[0] > shape[1] == 1:
                state = self._read_column(state, len(qml.wires.Wires(wires)))
        super().__init__(state, wires=wires, **named)

    def _read_column(self, state: Any, modes: int) -> Any:
        """QuTiP's kets are columns, which could also be a batch, or a second mode in vacuum."""
        if isinstance(state, list | tuple):
            state = np.array(state)
        length = state.shape[0]
        if modes != 2:
            known = xp.value(xp.adopt(state))
            if known is None or not np.allclose(np.abs(known), 1):
                return qml.math.reshape(state, (length,))
        elif isqrt(length) ** 2 == length:
            warnings.warn(
                f"{type(self).__name__} takes shape ({length}, 1) for {length} levels of its first "
                "mode and vacuum in its second. If it is the column of a two-mode ket, pass its "
                ".ravel().",
                stacklevel=3,
            )
        return state

    @property
    def parameter_specs(self) -> tuple[Parameter, ...]:
        flat = len(np.shape(self.data[0])) == self.sides
        return (self.signature[0]._replace(ndim=self.sides * (1 if flat else len(self.wires))),)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return (self.parameter_specs[0].ndim,)

    def _tensor(self, context: Context) -> Array:
        """The array with a batch axis, the ket axes and then any bra axes."""
        (array,), modes = self.values(context), len(self.wires)
        shape = tuple(array.shape[1:])
        if len(shape) == self.sides * modes:
            axes = [1 + self.sides * m + side for side in range(self.sides) for m in range(modes)]
            array = array.transpose((0, *axes))
            cutoffs = shape[:: self.sides]
        else:
            cutoffs = (round(shape[0] ** (1 / modes)),) * modes
        wanted = cutoffs * self.sides
        square = tuple(array.shape[1:]) in (wanted, (prod(cutoffs),) * self.sides)
        if not square or not prod(cutoffs):
            raise ValueError(
                f"{self.name}: the state must have {self.sides} equal, non-empty axes for each of "
                f"{modes} modes, or be flattened with one cutoff for all, received shape {shape}. "
                "Reshape it."
            )
        return array.reshape(-1, *wanted) + 0j


class FockStateVector(_FockArray):
    """`FockStateVector(state, wires)`: Σ state[n₀, n₁, ...] |n₀, n₁, ...>, exactly.

    The array has one axis per mode, or is flattened with one cutoff for all. It must have norm 1.
    It may be a QuTiP ket, or the column of one.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.FockStateVector([0.6, 0.8], wires=0)
        ...     return qml.expval(hlcog.QuadX(0))
        >>> print(f"{circuit():.6f}")
        0.960000
    """

    signature = (Parameter("state", ndim=1, is_complex=True),)
    ndim_params = _FockArray.ndim_params
    short_label = "|ψ⟩"
    sides = 1

    def on_empty(self, wires: Labels, context: Context) -> list[Instruction]:
        tensor, labels = self._tensor(context), tuple(context.fresh() for _ in wires)
        require_unit_norm(self.name, tensor, tolerance_for(self.data[0]))
        return [Attach(preparations.fock_vector(wires, labels, tensor, context.limits), wires)]


class FockDensityMatrix(_FockArray):
    """`FockDensityMatrix(state, wires)`: Σ state[m, n] |m><n|, exactly.

    For several modes it is a matrix flattened with one cutoff for all, or PennyLane's tensor
    state[m₀, n₀, m₁, n₁, ...] with two axes per mode.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     hlcog.FockDensityMatrix(np.diag([0.25, 0.0, 0.75]), wires=0)
        ...     return qml.expval(hlcog.NumberOperator(0))
        >>> print(f"{circuit():.6f}")
        1.500000
    """

    signature = (Parameter("state", ndim=2, is_complex=True),)
    ndim_params = _FockArray.ndim_params
    short_label = "ρ"
    sides = 2

    def on_empty(self, wires: Labels, context: Context) -> list[Instruction]:
        tensor, labels = self._tensor(context), tuple(context.fresh() for _ in wires)
        size = isqrt(prod(tensor.shape[1:]))
        matrix = tensor.reshape(-1, size, size)
        require_density_matrix(self.name, matrix, tolerance_for(self.data[0]))
        return [Attach(preparations.fock_density(wires, labels, tensor, context.limits), wires)]
