"""`HybridState`: what `qml.state()` returns for a circuit with modes.

It wraps the engine's `State`, which works at hbar = 1 and has a batch axis. Each method checks its
arguments, converts the units, calls the engine under the state's limits, and drops that axis. The
figures of merit, the stationary analyses and single runs are in base classes of their own.

The engine does not hold the blocks ρⱼₖ that the user sees, but usually kets, which `_density` pairs
with bras only when it must. A mixed state is then an *ensemble* of kets, or has an *environment* of
modes that a read-out traces out. Exact photon numbers are held by `generating` variables, and a
mode in Fock form has `levels`; `lcog/state/model.py` explains these. "The paper" is that of the
method, whose conventions `docs/conventions.md` compares with ours.
"""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from html import escape
from math import prod
from typing import Any
from uuid import uuid4

import cloudpickle
import numpy as np
import pennylane as qml
from pennylane.exceptions import WireError
from pennylane.wires import Wires

from ..lcog import xp
from ..lcog.compression.folding import without_environment
from ..lcog.readout import number_basis, phase_space, rounding
from ..lcog.runtime.error_estimates import tolerated_trace_distance
from ..lcog.runtime.errors import PrecisionWarning, TermLimitError
from ..lcog.runtime.labels import Labels, without
from ..lcog.sampling.extent import levels_holding
from ..lcog.state import coherent_rings
from ..lcog.state.coherent_lattice import on_lattices
from ..lcog.state.density import qubit_block, reduced, to_density
from ..lcog.state.merge import merged
from ..lcog.state.model import State
from ..measurements import checked_cutoff, grid
from ..ops.base import WiresLike, one_wire
from ..ops.parameters import Parameter, checked
from ..ops.recording import unrecorded
from ..optional import optional
from ..translation.observables import is_hermitian, operator_of
from ..translation.translator import Translator
from . import old_pickles, storage
from .file_contents import Stored
from .merit import FiguresOfMerit
from .monitoring import Monitoring
from .reduced_rerun import ReducedRerun

# Up to this many kets with an environment, `num_terms` pairs and merges them, which may leave fewer
# terms than the square of the kets. It is set by hand; past it, the count is that before merging.
_PAIRED_FOR_COUNTING = 256
# Past this many kets, `to_fock` first moves the environment into the ensemble. It is set by hand,
# and only changes the time taken.
_FEW_KETS = 16
# The error at which `block` aims if it is given no `accuracy`. The manual states it.
_RING_ACCURACY = 1e-8
# Set by hand near the rounding of the amplitudes: no lattice of coherent states is made finer.
_FINEST_LATTICE_ERROR = 1e-13
# The share of the trace that `to_fock` leaves out if it chooses the cutoff. The manual states it.
_CHOSEN_TAIL = 1e-10
# The share of the trace past which the user's own cutoff is warned of. The manual states it.
_WARNED_TAIL = 1e-6
_FEWER_POINTS = "Ask for less accuracy, or use wigner, to_fock or expval, which are exact."


class Block(tuple[Any, Any, Any]):
    """`(log_weights, means, covs)`, with the `error_bound` of the expansion that it is part of."""

    error_bound = 0.0


class HybridState(FiguresOfMerit, Monitoring):
    """ρ = Σⱼₖ |j><k| ⊗ ρⱼₖ, where each block's Wigner function is Σ exp(d) G(μ, σ).

    j and k are bit strings of the qubits, and G is a normalised Gaussian with complex mean μ and
    covariance σ. It is immutable, and has unit trace. In the methods' examples, `run(gates)` is
    the `qml.state()` after some gates.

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
    _identity: object
    _rerun: Callable[[], State | None] | None

    def __init__(self) -> None:
        raise TypeError("A HybridState comes from qml.state() or from HybridState.load(path).")

    @classmethod
    def _of(
        cls,
        state: State,
        qubits: Labels,
        modes: Labels,
        hbar: float,
        rerun: Callable[[], State | None] | None = None,
    ) -> "HybridState":
        """Wrap a state whose `log_scale` normalises it. `rerun` makes it again in Gaussian form."""
        wrapper = cls.__new__(cls)
        vars(wrapper).update(_state=state, _qubits=qubits, _modes=modes, _hbar=hbar)
        vars(wrapper).update(_identity=uuid4(), _rerun=rerun)
        # An error beyond what tol=0 allows has been asked for, or warned of, by the run that made
        # the state. So a circuit that starts here need not warn of it again.
        if wrapper.error_bound > tolerated_trace_distance(0, False):
            vars(wrapper).update(_state=replace(state, accepts_large_errors=True))
        return wrapper

    def __getstate__(self) -> dict[str, Any]:
        # A circuit may hold the user's closures, which only cloudpickle takes. Workers stay behind.
        attributes = {**vars(self), "_rerun": None, "_workers": None}
        return {**attributes, "gaussian_rerun": cloudpickle.dumps(self._rerun)}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """A pickle of version 2 has no circuit that can be read, so it opens as `load` would."""
        attributes, rerun = dict(attributes), None
        if "gaussian_rerun" in attributes:
            rerun = cloudpickle.loads(attributes.pop("gaussian_rerun"))
        elif "pickled_rerun" in attributes:
            rerun = old_pickles.rerun_of_version_3(attributes.pop("pickled_rerun"))
        vars(self).update(attributes, _rerun=rerun)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"HybridState is immutable, so {name} cannot be set.")

    def __hash__(self) -> int:
        # An address can be used again, and PennyLane's cache keeps only the hash.
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HybridState) and self._identity == other._identity

    def __repr__(self) -> str:
        return f"HybridState({', '.join(f'{key}={value}' for key, value in self._summary())})"

    def _repr_html_(self) -> str:
        cells = (f"<tr><th>{k}</th><td>{escape(v)}</td></tr>" for k, v in self._summary())
        return f"<table><caption>HybridState</caption>{''.join(cells)}</table>"

    def _summary(self) -> list[tuple[str, str]]:
        rows = [("qubits", repr(list(self._qubits))), ("modes", repr(list(self._modes)))]
        if self._state.register.levels:
            rows.append(("levels", repr(self.levels)))
        else:
            rows.append(("num_terms", str(self.num_terms)))
        rows += [("hbar", f"{self._hbar:g}")]
        rows += [("error_bound", f"{self.error_bound:.2g}")]
        return rows if self.error_is_proven else [*rows, ("error_is_proven", "False")]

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

    @property
    def levels(self) -> dict[Any, int]:
        """The number of levels of each mode that is in Fock form, counted from its frame."""
        levels = self._state.register.levels
        return {mode: levels[mode] for mode in self._modes if mode in levels}

    @property
    def frames(self) -> dict[Any, complex]:
        """The α of each mode that is held as D(α) Σ cₙ|n>, as bright light in Fock form is.

        Every method allows for it, so it is only for information.
        """
        frames = self._state.frames
        return {mode: complex(frames[mode][0]) for mode in self._modes if mode in frames}

    @property
    def error_bound(self) -> float:
        """How far compression and cuts may have moved the state, as ½‖ρ − ρ_exact‖₁; 0 if exact.

        It is a bound if `error_is_proven`, and otherwise an estimate. Rounding comes on top.
        """
        state = self._state
        if not state.error.has_removed:
            return 0.0
        if not state.error.is_bounded:
            return 1.0
        return min(1.0, state.error.trace_distance(_trace_of_arrays(state)))

    @property
    def error_is_proven(self) -> bool:
        """False if any part of `error_bound` is an estimate. A saved state keeps it.

        The norms that cuts and compression remove are measured, so they add up to a bound. The
        errors of integrated evolutions, of steady states and of ground states in Fock form are
        estimated, and so is the gain of an unbounded operator on an earlier error.

        Examples:
            >>> cat = run(lambda: (hlcog.CoherentState(2.0, 0.0, "m"), hlcog.Kerr(np.pi / 2, "m")))
            >>> 0 < cat.error_bound < 1e-11 and cat.error_is_proven
            True
            >>> a = hlcog.AnnihilationOp("m")
            >>> run(lambda: hlcog.Lindblad(hlcog.QuadX("m"), [a @ a], 1.0)).error_is_proven
            False
        """
        return bool(self._state.error.is_proven) or self.error_bound == 0

    @cached_property
    def _gaussian(self) -> State:
        """The state in Gaussian form, if its circuit can be run so."""
        return (self._rerun and self._rerun()) or self._state

    @cached_property
    def _density(self) -> State:
        """`_gaussian` as a density operator, whose terms are the paper's."""
        with self._state.limits.naming("HybridState's block form"):
            return merged(to_density(self._gaussian))

    @property
    def _blocks(self) -> State:
        """The density operator, for plots. Unlike `_density`, it keeps modes in Fock form."""
        if not self._state.register.levels:
            return self._density
        with self._state.limits.naming("HybridState's block form"):
            return merged(to_density(self._state))

    @cached_property
    def num_terms(self) -> int:
        """The paper's N_L: the number of Gaussians in all the blocks together.

        Exact photon numbers add none: they multiply each Gaussian by a polynomial. Nor do the
        levels of a mode that can only be held in Fock form.
        """
        state = self._gaussian
        if state.environment and len(state.gaussians) <= _PAIRED_FOR_COUNTING:
            state = self._density
        rows = state.register.ending_with(tuple(state.register.levels))
        amplitudes = xp.detach(rows.amplitudes)[0]
        fock_size = prod(rows.levels.values())
        # (rows, ensemble, basis states of the free qubits): whether any Fock level is filled.
        is_present = amplitudes.reshape(*amplitudes.shape[:2], -1, fock_size).any(-1)
        if state.density:
            return int(is_present.sum())
        # A ket entry and a bra entry make a term if some ket of the ensemble has both. Entries
        # that lie in the same kets are counted together, to avoid a matrix over all their pairs.
        kets_of_entry = is_present.swapaxes(1, 2).reshape(-1, state.register.ensemble)
        patterns, counts = np.unique(kets_of_entry, axis=0, return_counts=True)
        share_a_ket = patterns @ patterns.T.astype(np.float32) > 0
        return int(counts @ share_a_ket @ counts)

    def block(self, j: str = "", k: str = "", accuracy: float | None = None) -> Block:
        """`(log_weights, means, covs)` of the complex Gaussians in ρⱼₖ = <j|ρ|k>.

        The shapes are (L,), (L, 2M) and (L, 2M, 2M), in xxpp order and the device's hbar. The
        trace of a term is exp(log_weight).

        A state with exact photon numbers is no finite sum of Gaussians. It is expanded in the
        paper's rings of coherent states, and a mode that needs Fock form in a lattice of them, to
        within `accuracy` in the Hilbert–Schmidt norm of ρ. The result's `error_bound` is what was
        reached. With no `accuracy`, that warns.
        """
        bits = self._bits("j", j) + self._bits("k", k)
        if self._gaussian.generating or self._gaussian.register.levels:
            state, expansion_error = self._in_coherent_states(accuracy)
        else:
            state, expansion_error = self._density, 0.0
        rows = qubit_block(state, self._qubits, bits).register
        used_rows = xp.detach(rows.amplitudes)[0, :, 0, 0].nonzero()[0]
        weights = xp.take(rows.amplitudes[:, :, 0, 0], used_rows, 1)
        parameters = phase_space.gaussian_parameters(state.gaussians.select(rows.term), self._modes)
        log_traces, means, covariances = (xp.take(array, used_rows, 1) for array in parameters)
        log_weights = log_traces + xp.log(weights) + state.log_scale[:, None]
        in_units = log_weights, means * self._hbar**0.5, covariances * self._hbar
        block = Block(xp.export(array[0], None) for array in in_units)
        block.error_bound = expansion_error
        return block

    def _in_coherent_states(self, accuracy: float | None) -> tuple[State, float]:
        """The density operator as a finite sum of Gaussians, and a bound on its error."""
        allowed = _RING_ACCURACY if accuracy is None else accuracy
        allowed = float(checked("HybridState.block", Parameter("accuracy", low=0, high=1), allowed))
        state, bound = self._gaussian, 0.0
        with state.limits.naming("HybridState.block, expanding in coherent states,", _FEWER_POINTS):
            if state.register.levels:
                # If rings are needed too, they get the other half of the error.
                share = allowed / 2 if state.generating else allowed
                bound = max(share, _FINEST_LATTICE_ERROR)
                state = on_lattices(state, bound)
            if state.generating:
                trace = _trace_of_arrays(state)
                state, ring_error = coherent_rings.expanded(state, trace, allowed - bound)
                bound += ring_error
            state = to_density(state)
        if accuracy is None:
            warnings.warn(
                f"This state has exact photon numbers or a mode in Fock form, so HybridState.block "
                f"gives its expansion in coherent states, with an error of at most {bound:.1e}. "
                "Pass accuracy=... to choose the error and silence this.",
                PrecisionWarning,
                stacklevel=3,
            )
        return state, bound

    def _bits(self, name: str, given: Any) -> list[int]:
        bits = [str(bit) for bit in given] if np.iterable(given) else [""]
        if len(bits) != len(self._qubits) or set(bits) - {"0", "1"}:
            raise ValueError(
                f"HybridState.block: {name} must be a string with one bit for each of the qubits "
                f"{self._qubits}, received {given!r}. Write it like {'0' * len(self._qubits)!r}."
            )
        return list(map(int, bits))

    def _require_among(self, owner: str, wires: Wires, known: Labels, kind: str) -> None:
        if unknown := without(wires.labels, known):
            raise WireError(
                f"HybridState.{owner}: the wires must be among the state's {kind} {list(known)}, "
                f"received {list(unknown)}. Use one of its labels."
            )

    def _mode(self, owner: str, wire: WiresLike) -> Any:
        wires = one_wire(f"HybridState.{owner}", wire)
        self._require_among(owner, wires, self._modes, "modes")
        return wires[0]

    def _at_points(self, density: Callable[[State], xp.Array], unit: float) -> Any:
        """A normalised distribution on a grid, in the device's units, checked for rounding."""
        scale = xp.exp(self._state.log_scale[0])
        values = rounding.checked_points(lambda state: density(state) * scale, self._state)
        return xp.export(values[0] / unit, None)

    def reduced(self, wires: WiresLike) -> "HybridState":
        """The state of some wires, in the order given, with the others traced out.

        Examples:
            >>> pair = run(lambda: hlcog.TwoModeSqueezing(np.arcsinh(2), 0.0, wires=["a", "b"]))
            >>> print(f"{pair.reduced('b').expval(hlcog.NumberOperator('b')):.6f}")
            4.000000
        """
        wires = Wires(wires)
        self._require_among("reduced", wires, self._qubits + self._modes, "wires")
        with self._state.limits.naming("HybridState.reduced"):
            state = merged(reduced(self._state, wires.labels, uuid4()))
        qubits, modes = without(wires, self._modes), without(wires, self._qubits)
        rerun = None if self._rerun is None else ReducedRerun(self, wires.labels)
        part = HybridState._of(state, qubits, modes, self._hbar, rerun)
        return with_workers(part, self._workers)

    def expval(self, observable: qml.operation.Operator) -> Any:
        """tr(ρ O), for anything that `qml.expval` takes. It is real if O is Hermitian.

        Examples:
            >>> cat = run(lambda: hlcog.CatState(2.0, 0.0, 1, wires=0))
            >>> print(f"{cat.expval(hlcog.Parity(0)):.6f}")
            -1.000000
        """
        if not isinstance(observable, qml.operation.Operator):
            raise TypeError(
                f"HybridState.expval: observable must be an operator, received {observable!r}. "
                "Pass one such as hlcog.NumberOperator(wire)."
            )
        qml.QueuingManager.remove(observable)
        self._require_among("expval", observable.wires, self._qubits + self._modes, "wires")
        limits = self._state.limits
        with limits.naming("HybridState.expval"):
            translator = Translator(self._hbar, limits)
            translator.declare("the state", self._qubits, self._modes)
            with unrecorded():
                operator = operator_of(observable, translator)
                hermitian = is_hermitian(observable, translator)
            readout = rounding.checked_readout(self._state, [operator])
            mean = readout.values[0] / readout.norm
            mean = xp.real(mean) if hermitian else mean
        return xp.export(mean if translator.batch else mean[0], None)

    def wigner(self, wire: WiresLike, x: Any, p: Any) -> Any:
        """One mode's Wigner function, as `hlcog.wigner` defines it, with shape (len(p), len(x)).

        Examples:
            >>> photon = run(lambda: hlcog.FockState(1, wires=0))
            >>> print((2 * np.pi * photon.wigner(0, [0.0], [0.0])).round(6))
            [[-1.]]
        """
        mode, unit = self._mode("wigner", wire), self._hbar**0.5
        x, p = grid("HybridState.wigner", "x", x) / unit, grid("HybridState.wigner", "p", p) / unit
        with self._state.limits.naming("HybridState.wigner"):
            return self._at_points(lambda state: phase_space.wigner(state, mode, x, p), self._hbar)

    def marginal(self, wire: WiresLike, x: Any, phi: Any = 0.0) -> Any:
        """The probability density of one mode's x cos φ + p sin φ, at the points `x`.

        Examples:
            >>> vacuum = run(lambda: hlcog.Discard(wires=0))
            >>> print((np.sqrt(2 * np.pi) * vacuum.marginal(0, [0.0])).round(6))
            [1.]
        """
        mode, unit = self._mode("marginal", wire), self._hbar**0.5
        x = grid("HybridState.marginal", "x", x) / unit
        if (angle := checked("HybridState.marginal", Parameter("phi"), phi)).size != 1:
            raise ValueError(
                f"HybridState.marginal: phi must be one angle, received {angle.size}. Call it "
                "once for each."
            )
        angle = angle.reshape(1, 1, 1)
        with self._state.limits.naming("HybridState.marginal"):
            return self._at_points(lambda state: phase_space.marginal(state, mode, x, angle), unit)

    def to_fock(self, cutoff: int | None = None) -> Any:
        """The density matrix on the qubits and then `cutoff` levels of each mode.

        Each entry is exact, and they are not renormalised. With no `cutoff`, it is the smallest
        that leaves out 1e-10 of the trace; one that leaves out more than 1e-6 warns.

        Examples:
            >>> thermal = run(lambda: hlcog.ThermalState(1.0, wires=0))
            >>> print(thermal.to_fock().diagonal()[:3].real.round(6), len(thermal.to_fock()))
            [0.5   0.25  0.125] 34
        """
        return self._in_fock_basis("HybridState.to_fock", cutoff)[0]

    def _cutoff_holding(self, left_out: float) -> int:
        """A cutoff for all the modes that leaves out at most this share of the trace."""
        share = left_out / max(len(self._modes), 1)
        return max((levels_holding(self._state, mode, share) for mode in self._modes), default=1)

    def _in_fock_basis(self, owner: str, cutoff: int | None) -> tuple[Any, int]:
        """The density matrix, and its cutoff. `owner` names the public method in messages."""

        def entries(state: State) -> xp.Array:
            state = without_environment(state) if len(state.gaussians) > _FEW_KETS else state
            matrix = number_basis.density_matrix(state, self._qubits, self._modes, levels)
            return matrix * xp.exp(self._state.log_scale[0])

        with self._state.limits.naming(owner):
            levels = (
                self._cutoff_holding(_CHOSEN_TAIL)
                if cutoff is None
                else checked_cutoff(owner, cutoff)
            )
            matrix = rounding.checked_entries(entries, self._state)[0]
            # A matrix that JAX is compiling has no values to check.
            values = xp.value(matrix)
            missing = 0.0 if values is None else 1 - np.trace(values).real
            if missing > _WARNED_TAIL:
                try:
                    remedy = f"Pass cutoff={self._cutoff_holding(_WARNED_TAIL / 2)}, or none."
                except TermLimitError:
                    remedy = "No cutoff holds it; use wigner, marginal or expval."
                warnings.warn(
                    f"{owner}: cutoff={levels} leaves out {missing:.2g} of the state's trace, more "
                    f"than {_WARNED_TAIL:g}. {remedy}",
                    PrecisionWarning,
                    stacklevel=3,
                )
        return xp.export(matrix, None), levels

    def to_qutip(self, cutoff: int | None = None) -> Any:
        """`to_fock(cutoff)` as a `qutip.Qobj`, with one subsystem for each wire.

        Examples:
            >>> run(lambda: hlcog.FockState(1, wires=0)).to_qutip(4).dims
            [[4], [4]]
        """
        qutip = optional("qutip", "HybridState.to_qutip", "qutip")
        matrix, levels = self._in_fock_basis("HybridState.to_qutip", cutoff)
        sizes = [2] * len(self._qubits) + [levels] * len(self._modes)
        return qutip.Qobj(np.asarray(xp.detach(matrix)), dims=[sizes, sizes])

    def save(self, path: storage.PathLike) -> None:
        """Write a versioned `.npz` file to exactly this path. A failure leaves an old file whole.

        Examples:
            >>> run(lambda: hlcog.CatState(2.0, 0.0, 0, wires="m")).save(folder / "cat.npz")
            >>> hlcog.HybridState.load(folder / "cat.npz")
            HybridState(qubits=[], modes=['m'], num_terms=4, hbar=2, error_bound=0)
        """
        storage.save(path, Stored(self._state, self._qubits, self._modes, self._hbar))

    @classmethod
    def load(cls, path: storage.PathLike) -> "HybridState":
        """Read what `save` wrote. A truncated, foreign or newer file raises `ValueError`."""
        return cls._of(*storage.load(path))


def _trace_of_arrays(state: State) -> float:
    """The trace of the operator that the arrays describe, which `log_scale` normalises."""
    return float(np.exp(-xp.detach(state.log_scale)[0]))


def with_workers(results: Any, workers: int | Executor | None) -> Any:
    """Let the states among some results, which have just been made, use a device's workers."""
    if isinstance(results, HybridState):
        vars(results).update(_workers=workers)
    for part in results if isinstance(results, tuple | list) else ():
        with_workers(part, workers)
    return results
