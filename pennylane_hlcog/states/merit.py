"""The methods of a `HybridState` that are not linear in the state, or that describe its shape.

Each checks its wires, converts the units, and leaves the mathematics to `lcog/merit/`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import WireError
from pennylane.wires import Wires

from ..lcog import xp
from ..lcog.merit import figures, fisher, moments, negativity, quasiprobability
from ..lcog.readout import rounding
from ..lcog.runtime.labels import Hidden, Label, Labels
from ..lcog.state.model import State
from ..measurements import grid, log_unit, sides
from ..ops.base import WiresLike
from ..ops.recording import unrecorded
from ..translation.observables import is_hermitian, operator_of
from ..translation.translator import Translator


class FiguresOfMerit(ABC):
    """A base class of `HybridState`, which supplies the attributes and the abstract methods."""

    _state: State
    _qubits: Labels
    _modes: Labels
    _hbar: float

    @abstractmethod
    def _require_among(self, owner: str, wires: Wires, known: Labels, kind: str) -> None: ...

    @abstractmethod
    def _mode(self, owner: str, wire: WiresLike) -> Label: ...

    @abstractmethod
    def _at_points(self, density: Any, unit: float) -> Any: ...

    @contextmanager
    def _computing(self, owner: str) -> Iterator[None]:
        """Compute under the state's limits, after checking that its own digits can be trusted."""
        with self._state.limits.naming(f"HybridState.{owner}"), np.errstate(all="ignore"):
            rounding.checked_readout(self._state)
            yield

    def _wires(self, owner: str, wires: WiresLike, only_modes: bool = False) -> Labels:
        """The given labels, checked; or all of the state's, for None."""
        known = self._modes if only_modes else self._qubits + self._modes
        given = Wires(list(known) if wires is None else wires)
        self._require_among(owner, given, known, "modes" if only_modes else "wires")
        return tuple(given.labels)

    def _require_constant(self, owner: str, *others: Any) -> None:
        if self._state.traced or xp.traced(*others):
            raise ValueError(
                f"HybridState.{owner} has no derivative, but the state or the argument is being "
                "differentiated. Take differences, or train a linear figure such as qml.var."
            )

    def entropy(self, wires: WiresLike = None, log_base: float | None = None) -> Any:
        """−tr ρ log ρ on some wires, or on all of them; the natural logarithm by default.

        Examples:
            >>> print(f"{run(lambda: hlcog.TwoModeSqueezing(1.0, 0.0, [0, 1])).entropy([0]):.7f}")
            1.6198221
        """
        labels, unit = self._wires("entropy", wires), log_unit("HybridState.entropy", log_base)
        with self._computing("entropy"):
            return xp.export(figures.entropy(self._state, labels)[0] / unit, None)

    def log_negativity(
        self, wires0: WiresLike, wires1: WiresLike, log_base: float | None = None
    ) -> Any:
        """log ‖ρ^{T₁}‖₁ between two sets of wires; the natural logarithm by default.

        Examples:
            >>> gates = lambda: (qml.H("q"), hlcog.ConditionalDisplacement(100.0, 0.0, ["q", "m"]))
            >>> print(f"{run(gates).log_negativity('q', 'm', log_base=2):.6f}")
            1.000000
        """
        owner = "HybridState.log_negativity"
        first, second = (
            self._wires("log_negativity", side) for side in sides(owner, wires0, wires1)
        )
        with self._computing("log_negativity"):
            value = figures.log_negativity(self._state, first, second)[0]
        return xp.export(value / log_unit(owner, log_base), None)

    def fidelity(self, other: "FiguresOfMerit") -> Any:
        """(tr sqrt(√σ ρ √σ))². Wires are matched by label if they have the same, and else in order.

        Examples:
            >>> cool, warm = (run(lambda: hlcog.ThermalState(n, wires=0)) for n in (20.0, 25.0))
            >>> print(f"{cool.fidelity(warm):.7f}")
            0.9881796
        """
        if not isinstance(other, FiguresOfMerit):
            raise TypeError(
                f"HybridState.fidelity: other must be a HybridState, received {other!r}. For a "
                "preparation, return hlcog.fidelity(preparation) from the QNode."
            )
        mine, theirs = (self._qubits, self._modes), (other._qubits, other._modes)
        if (len(self._qubits), len(self._modes)) != (len(other._qubits), len(other._modes)):
            raise WireError(
                f"HybridState.fidelity: the states must have as many qubits and modes, received "
                f"{mine} and {theirs}. Take state.reduced(wires) of the larger."
            )
        wires, other_wires = self._qubits + self._modes, other._qubits + other._modes
        has_same_labels = list(map(set, mine)) == list(map(set, theirs))
        names = dict(zip(other_wires, other_wires if has_same_labels else wires, strict=True))
        # The other state's environment must not be taken for this one's.
        target = other._state.renamed(lambda label: names.get(label, Hidden(("other", label))))
        with self._computing("fidelity"):
            return xp.export(figures.fidelity(target, self._state, wires)[0], None)

    def _moments(self, owner: str, wires: WiresLike) -> tuple[Any, Any]:
        if not (modes := self._wires(owner, wires, only_modes=True)):
            return np.zeros(0), np.zeros((0, 0))
        with self._computing(owner):
            return moments.quadrature_moments(self._state, modes)

    def mean(self, wires: WiresLike = None) -> Any:
        """The means of the quadratures of some modes, or of all, in xxpp order.

        Examples:
            >>> print(run(lambda: hlcog.CoherentState(3.0, 0.0, wires=0)).mean().round(6))
            [6. 0.]
        """
        return xp.export(self._moments("mean", wires)[0] * self._hbar**0.5, None)

    def cov(self, wires: WiresLike = None) -> Any:
        """The symmetrised covariances in xxpp order. Vacuum has hbar/2 times the identity.

        Examples:
            >>> print(run(lambda: hlcog.FockState(2, wires=0)).cov().diagonal().round(6))
            [5. 5.]
        """
        return xp.export(self._moments("cov", wires)[1] * self._hbar, None)

    def husimi(self, wire: WiresLike, x: Any, p: Any) -> Any:
        """<α|ρ|α> / (2π hbar) at α = (x + ip) / sqrt(2 hbar), with shape (len(p), len(x)).

        Like the Wigner function, it integrates to 1 over x and p.

        Examples:
            >>> vacuum = run(lambda: hlcog.Discard(wires=0))
            >>> print((4 * np.pi * vacuum.husimi(0, [0.0], [0.0])).round(6))
            [[1.]]
        """
        mode, unit = self._mode("husimi", wire), self._hbar**0.5
        x, p = grid("HybridState.husimi", "x", x) / unit, grid("HybridState.husimi", "p", p) / unit
        with self._computing("husimi"):
            values = self._at_points(lambda s: quasiprobability.husimi(s, mode, x, p), self._hbar)
        return np.maximum(values, 0) if type(values) is np.ndarray else values

    def wigner_negativity(self, wire: WiresLike) -> float:
        """∫|W| dx dp − 1 for one mode, to 1e-5 or with a warning.

        Examples:
            One photon has 4/sqrt(e) − 2:

            >>> print(f"{run(lambda: hlcog.FockState(1, wires=0)).wigner_negativity(0):.5f}")
            0.42612
        """
        mode = self._mode("wigner_negativity", wire)
        self._require_constant("wigner_negativity")
        with self._computing("wigner_negativity"):
            return negativity.wigner_negativity(self._state, mode)

    def quantum_fisher(self, generator: qml.operation.Operator) -> Any:
        """The quantum Fisher information of exp(−iθG) ρ exp(iθG); 4 Var G for a pure state.

        Examples:
            >>> light = run(lambda: (hlcog.CoherentState(10.0, 0.0, 0), hlcog.LossChannel(0.5, 0)))
            >>> print(f"{light.quantum_fisher(hlcog.NumberOperator(0)):.6f}")
            200.000000
        """

        def problem(requirement: str, remedy: str) -> str:
            return (
                f"HybridState.quantum_fisher: generator must be {requirement}, received "
                f"{generator!r}. {remedy}."
            )

        if not isinstance(generator, qml.operation.Operator):
            raise TypeError(problem("an operator", "Pass one such as hlcog.NumberOperator(wire)"))
        qml.QueuingManager.remove(generator)
        self._wires("quantum_fisher", generator.wires)
        self._require_constant("quantum_fisher", *map(xp.adopt, generator.data))
        translator = Translator(self._hbar, self._state.limits)
        translator.declare("the state", self._qubits, self._modes)
        with self._computing("quantum_fisher"):
            with unrecorded():
                operator = operator_of(generator, translator)
                if translator.batch or not is_hermitian(generator, translator):
                    raise ValueError(problem("one Hermitian operator", "Add its adjoint to it"))
            return fisher.quantum_fisher(self._state, operator)
