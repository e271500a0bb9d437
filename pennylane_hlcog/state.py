"""`HybridState`: what `qml.state()` returns for a circuit with modes."""

from functools import cached_property
from typing import Any

import numpy as np

from .lcog import phase_space, xp
from .lcog.density import to_density
from .lcog.labels import Labels, both_sides
from .lcog.merge import merged
from .lcog.state import State

_PAIRED_FOR_COUNTING = 256


class HybridState:
    """ρ = Σⱼₖ |j><k| ⊗ ρⱼₖ, where each block's Wigner function is Σ exp(d) G(μ, σ).

    j and k are bit strings of the qubits, and G is a normalised Gaussian with complex mean μ and
    covariance σ. It is immutable, and has unit trace.

    Examples:
        >>> @qml.qnode(qml.device("hlcog.hybrid"))
        ... def circuit():
        ...     qml.Hadamard("q")
        ...     hlcog.ConditionalDisplacement(1.0, 0.0, wires=["q", "m"])
        ...     return qml.state()
        >>> state = circuit()
        >>> state.num_terms
        4
        >>> log_weights, means, covs = state.block("1", "1")
        >>> print(np.exp(log_weights).real.round(6), means[0, 0].real.round(6))
        [0.5] -2.0
    """

    _state: State
    _qubits: Labels
    _modes: Labels
    _hbar: float

    def __init__(self) -> None:
        raise TypeError("A HybridState comes from qml.state() or from HybridState.load(path).")

    @classmethod
    def _of(cls, state: State, qubits: Labels, modes: Labels, hbar: float) -> "HybridState":
        """Wrap a state whose `log_scale` normalises it."""
        wrapper = cls.__new__(cls)
        vars(wrapper).update(_state=state, _qubits=qubits, _modes=modes, _hbar=hbar)
        return wrapper

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"HybridState is immutable, so {name} cannot be set.")

    @property
    def qubits(self) -> Labels:
        """The qubits' labels, in the order of the bit strings."""
        return self._qubits

    @property
    def modes(self) -> Labels:
        """The modes' labels, in the order of the means and covariances."""
        return self._modes

    @property
    def hbar(self) -> float:
        """The device's hbar, which sets the units of x and p."""
        return self._hbar

    @cached_property
    def _density(self) -> State:
        with self._state.limits.naming("HybridState's block form"):
            return merged(to_density(self._state))

    @cached_property
    def num_terms(self) -> int:
        """The paper's N_L: the number of Gaussians in all the blocks together."""
        state = self._state
        if state.environment and len(state.gaussians) <= _PAIRED_FOR_COUNTING:
            state = self._density
        present = xp.detach(state.register.amplitudes)[0] != 0
        if state.density:
            return int(present.sum())
        # A ket entry and a bra entry make a term if some member of the ensemble has both.
        members = present.swapaxes(1, 2).reshape(-1, state.register.ensemble)
        kinds, counts = np.unique(members, axis=0, return_counts=True)
        return int(counts @ (kinds @ kinds.T.astype(np.float32) > 0) @ counts)

    def block(self, j: str = "", k: str = "") -> tuple[Any, Any, Any]:
        """`(log_weights, means, covs)` of the complex Gaussians in ρⱼₖ = <j|ρ|k>.

        The shapes are (L,), (L, 2M) and (L, 2M, 2M), in xxpp order and the device's hbar. The
        trace of a term is exp(log_weight).
        """
        wanted = np.array(self._bits("j", j) + self._bits("k", k), np.uint8)
        state, qubits = self._density, both_sides(self._qubits)
        rows = state.register.including(qubits)
        for qubit, bit in zip(qubits, wanted, strict=True):
            rows = rows.pin((qubit,))
            rows = rows.where(rows.bits_of((qubit,))[:, 0] == bit)
        present = xp.detach(rows.amplitudes)[0, :, 0, 0].nonzero()[0]
        weights = xp.take(rows.amplitudes[:, :, 0, 0], present, 1)
        table = state.gaussians.select(rows.term)
        d, mean, covariance = (
            xp.take(x, present, 1) for x in phase_space.gaussian_parameters(table, self._modes)
        )
        d = d + xp.log(weights) + state.log_scale[:, None]
        results = d, mean * self._hbar**0.5, covariance * self._hbar
        return tuple(xp.export(x[0], None) for x in results)

    def _bits(self, name: str, given: Any) -> list[int]:
        bits = [str(bit) for bit in given] if np.iterable(given) else [""]
        if len(bits) != len(self._qubits) or set(bits) - {"0", "1"}:
            raise ValueError(
                f"HybridState.block: {name} must be a string with one bit for each of the qubits "
                f"{self._qubits}, received {given!r}. Write it like {'0' * len(self._qubits)!r}."
            )
        return list(map(int, bits))
