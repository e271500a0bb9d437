"""Energies, decay rates, correlations and spectra, of constant generators.

These need no circuit. Each call checks its arguments, translates PennyLane's operators into the
engine's, and leaves the mathematics to `lcog/evolution/stationary/` and `planning/correlations.py`.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from pennylane.exceptions import WireError
from pennylane.operation import Operator

from ..lcog import xp
from ..lcog.circuit.stages import Stage
from ..lcog.evolution.drive import GeneratorTerm
from ..lcog.evolution.stationary import slowest_rates
from ..lcog.evolution.stationary.eigenstates import LowestEigenstates, QuadraticHamiltonian
from ..lcog.fock.hamiltonians import wires_of
from ..lcog.gaussian.operators import TermSum
from ..lcog.instructions.dynamics.ground_state import is_quadratic
from ..lcog.planning import correlations
from ..lcog.runtime.labels import Hidden, Labels, without
from ..lcog.runtime.limits import Limits, ResourceLimitExceeded
from ..lcog.state.model import State
from ..ops.evolutions import Lindblad
from ..ops.outcomes.jumps import listed
from ..ops.parameters import Parameter, checked
from ..ops.recording import unrecorded
from ..translation.evolutions import rotate_controls_to_z
from ..translation.stationary import constant_operators, generator_of
from ..translation.translator import Translator

Jumps: TypeAlias = Operator | Sequence[Operator]
# The delays that one call may have, for each unit of `max_terms`. A delay takes about 0.1 ms, so
# that is two minutes at its default. Past it, the call is refused.
_DELAYS_PER_TERM = 1
# The amplitude that an eigenvector may have in its top levels. An energy errs by about its square,
# so this is derived from double precision.
_TAIL = 1e-7


def whole_number(owner: str, count: Any) -> int:
    if not isinstance(count, Integral) or isinstance(count, bool) or count < 1:
        raise ValueError(f"{owner}: count must be a whole number from 1 up, received {count!r}.")
    return int(count)


def _translator_in_units(owner: str, hbar: Any, limits: Limits) -> Translator:
    number = hbar[()] if isinstance(hbar, np.ndarray) else hbar
    if not isinstance(number, Real) or isinstance(number, bool) or not 0 < float(number) < np.inf:
        raise ValueError(
            f"{owner}: hbar must be a positive number, received {hbar!r}. PennyLane uses 2."
        )
    return Translator(float(number), limits)


def energies(H: Operator, count: int, *, hbar: float = 2.0) -> np.ndarray:
    """The lowest `count` eigenvalues of H, ascending, each as often as it occurs.

    It chooses the Fock cutoff itself, and checks it. It refuses an H that is unbounded below.
    `hbar` sets the units of x and p, as on the device.

    Examples:
        >>> n, x = hlcog.NumberOperator("m"), hlcog.QuadX("m")
        >>> print(hlcog.energies(n + 0.1 * n @ n, 3), hlcog.energies(n + 100 * x, 2))
        [0.  1.1 2.4] [-10000.  -9999.]
    """
    count, limits = whole_number("energies", count), Limits()
    translator = _translator_in_units("energies", hbar, limits)
    (operator,) = constant_operators("energies", H, (), translator)
    # If each qubit meets only one Pauli operator, turning that into Z leaves the energies alone,
    # and may show that H is quadratic for each bit string.
    turned = rotate_controls_to_z([GeneratorTerm(operator)])
    if turned:
        _, (term,) = turned
        operator = term.left
    generator, qubits = generator_of(operator, (), (), False)
    with limits.naming("energies"), np.errstate(all="ignore"):
        if is_quadratic(operator):
            values = QuadraticHamiltonian("energies", generator, qubits).energies(count)[0]
        else:
            lowest = LowestEigenstates("energies", generator, len(qubits), count, _TAIL, limits)
            lowest.estimates.announce()
            values = lowest.energies[0]
    if len(values) < count:
        raise ValueError(
            f"energies: count must be at most the {len(values)} states of H, received {count}."
        )
    return np.asarray(values)


def decay_rates(H: Operator | None, jumps: Jumps, count: int, *, hbar: float = 2.0) -> np.ndarray:
    """−Re λ for the `count` eigenvalues of the Lindbladian that are nearest zero, ascending.

    The steady state's 0 is among them. It chooses the Fock cutoff itself, and checks it. It warns
    of a rate that rounding cannot resolve. `hbar` sets the units of x and p, as on the device.

    Examples:
        >>> print(hlcog.decay_rates(None, [hlcog.QubitLowering("q")], 4).round(9))
        [0.  0.5 0.5 1. ]
    """
    count, limits = whole_number("decay_rates", count), Limits()
    translator = _translator_in_units("decay_rates", hbar, limits)
    hamiltonian, *jump_operators = constant_operators("decay_rates", H, listed(jumps), translator)
    # An operator's `rate` is the modulus of its largest coefficient.
    if not any(jump.rate.any() for jump in jump_operators):
        raise ValueError(
            f"decay_rates: there must be a jump, received {jumps!r}. With no damping there is no "
            "steady state; use hlcog.energies."
        )
    generator, qubits = generator_of(hamiltonian, jump_operators, (), True)
    with limits.naming("decay_rates"), np.errstate(all="ignore"):
        return slowest_rates.decay_rates(generator, len(qubits), count, limits)


class Fluctuations:
    """The methods of a `HybridState` that follow it under a master equation."""

    _state: State
    _qubits: Labels
    _modes: Labels
    _hbar: float

    def _translator(self) -> Translator:
        translator = Translator(self._hbar, self._state.limits)
        translator.declare("the state", self._qubits, self._modes)
        return translator

    def _require_constant(self, owner: str) -> None:
        if self._state.traced:
            raise ValueError(
                f"{owner} has no derivatives, but this state is being differentiated. Use Jump, "
                "measure_jumps or Lindblad in the QNode."
            )

    def _require_known_wires(
        self, owner: str, observables: Sequence[TermSum], evolution: Operator
    ) -> None:
        """Any other wire would be read as an idle vacuum, which hides a mistyped label."""
        known = tuple(dict.fromkeys((*self._qubits, *self._modes, *evolution.wires.labels)))
        observed = [wire for observable in observables for wire in chain(*wires_of(observable))]
        if unknown := without(tuple(dict.fromkeys(observed)), known):
            raise WireError(
                f"{owner}: each observed wire must be in the state, H or the jumps, which have "
                f"{list(known)}, received {list(unknown)}. Check its label."
            )

    def _under(
        self, owner: str, H: Operator | None, jumps: Jumps, others: Sequence[Operator], time: Any
    ) -> tuple[correlations.EvolvingState, list[Any]]:
        """Translate a master equation, and the operators that are observed under it.

        Returns:
            This state together with its evolution for `time`, which may be a vector of delays; and
            the engine's operators for H, each jump and each of `others`, in that order.
        """
        self._require_constant(owner)
        translator = self._translator()
        operators = constant_operators(owner, H, [*listed(jumps), *others], translator)
        with unrecorded():
            evolution = Lindblad(H, jumps, time)
            self._require_known_wires(owner, operators[-len(others) :], evolution)
            stage = Stage(owner, translator.translate(evolution))
        # Each result is judged by itself, and the state's own `error_bound` comes on top.
        exact = replace(
            self._state, error=self._state.error.forgetting_removed(), accepts_large_errors=False
        )

        def rename(label: Any) -> Any:
            # The state's own environment must not be taken for that of the evolution.
            return label if label in (*self._qubits, *self._modes) else Hidden(("given", label))

        wires = tuple(translator.qubits), tuple(translator.modes)
        return correlations.EvolvingState(
            exact.renamed(rename), *wires, stage, np.size(time)
        ), operators

    def correlation(
        self, H: Operator | None, jumps: Jumps, A: Operator, B: Operator, taus: Any
    ) -> Any:
        """<A(τ) B(0)> = tr[A exp(ℒτ)(Bρ)], for each delay τ ≥ 0. The state need not be steady.

        Examples:
            >>> state = run(lambda: hlcog.ThermalState(1000.0, "m"))
            >>> a, up = hlcog.AnnihilationOp("m"), hlcog.CreationOp("m")
            >>> print(state.correlation(None, [a], up, a, [0.0, np.log(4)]).real.round(5))
            [1000.  500.]
        """
        owner = "HybridState.correlation"
        delays = constants(owner, Parameter("taus", low=0, ndim=1), taus)
        if not delays.size:
            return delays + 0j
        limits = self._state.limits
        if delays.size > (most := limits.allowance(_DELAYS_PER_TERM)):
            need = f"needs {delays.size:,} evolved states, and {most:,} are allowed"
            raise limits.refusal(
                owner, ResourceLimitExceeded(need, f"Pass at most {most:,} taus in one call.")
            )
        setting, operators = self._under(owner, H, jumps, [A, B], delays.ravel())
        with np.errstate(all="ignore"):
            return correlations.correlation(setting, *operators[-2:]).reshape(delays.shape)[()]

    def spectrum(self, H: Operator | None, jumps: Jumps, A: Operator, omegas: Any) -> Any:
        """∫ <δA†(τ) δA(0)> exp(−iωτ) dτ over all τ, with δA = A − <A>, for a steady state.

        A mode with H = ω₀n peaks at +ω₀. A line that nothing damps is a δ-function, so a frequency
        on it is refused, unless A gives that line no weight.

        Examples:
            >>> H, a = 5 * hlcog.NumberOperator("m"), hlcog.AnnihilationOp("m")
            >>> jumps = [2**0.5 * a, hlcog.CreationOp("m")]
            >>> state = run(lambda: hlcog.ThermalState(1.0, "m"))
            >>> print(state.spectrum(H, jumps, a, [5.0, 5.5]).round(9))
            [4. 2.]
        """
        owner = "HybridState.spectrum"
        frequencies = constants(owner, Parameter("omegas", ndim=1), omegas)
        if not frequencies.size:
            return frequencies
        setting, operators = self._under(owner, H, jumps, [A], np.inf)
        hamiltonian, *jump_operators, observed = operators
        generator = generator_of(hamiltonian, jump_operators, [observed], True)[0]

        def evolving_for(time: float) -> correlations.EvolvingState:
            return self._under(owner, H, jumps, [A], time)[0]

        with self._state.limits.naming(owner), np.errstate(all="ignore"):
            steady = correlations.steady_state(setting, generator, evolving_for)
            values = correlations.spectrum(
                steady, setting.modes, generator, observed, frequencies.ravel()
            )
        return values.reshape(frequencies.shape)[()]


def constants(owner: str, parameter: Parameter, given: Any) -> np.ndarray:
    """An argument as a checked array of real numbers that nothing is differentiating."""
    values = checked(owner, parameter, given)
    if xp.traced(values):
        raise ValueError(
            f"{owner}: {parameter.name} must be constant, but is being differentiated."
        )
    return np.asarray(values, float)
