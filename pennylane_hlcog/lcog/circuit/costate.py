"""An operator applied to a ket, as another sum of Gaussians: where the adjoint method starts."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce

import numpy as np

from ..compression.policy import WIDE_RINGS
from ..compression.pruning import projected
from ..gaussian.operators import PolynomialFactor, Shape, TermSum
from ..gaussian.polynomial import Polynomial
from ..readout.expectations import Readout, apply_factor, apply_qubit_part, inner
from ..runtime.labels import Labels, without
from ..state import coherent_rings
from ..state.merge import merged, superposed
from ..state.model import State
from ..state.register import Register

_ROUNDING = 1e-12
_FEW_KETS = 64


def _tidy(state: State, norm: float | None = None) -> State:
    """Leave no held variables and few terms. Reading the `norm` with held variables is slow."""
    tol = state.limits.tol
    if state.generating:
        norm = Readout(state).norm[0] if norm is None else norm
        if not norm > 0:
            return scaled(State.vacuum(state.limits), 0)
        accuracy = np.clip(tol, _ROUNDING, WIDE_RINGS)
        state = coherent_rings.expanded(state, norm, accuracy, to_compress=True)[0]
    state = merged(state)
    return projected(state, tol) if tol and len(state.gaussians) > _FEW_KETS else state


def scaled(state: State, factor: complex) -> State:
    return state.with_register(state.register.with_amplitudes(state.register.amplitudes * factor))


def total(kets: Iterable[State]) -> State:
    """The sum of pure kets' stored arrays."""
    return reduce(_sum, kets)


def _sum(left: State, right: State) -> State:
    return _tidy(replace(superposed([left, right], [1, 1]), weighted=True))


def _times_polynomial(polynomial: Polynomial, state: State) -> State:
    """One ladder operator at a time, since each multiplies the terms by the size of a ring."""

    def term(monomial: Iterable[tuple[object, int, int]]) -> State:
        ket = state
        for mode, up, down in monomial:
            for powers in filter(any, ((0, down), (up, 0))):
                ladder = Polynomial.ladder(mode, *powers)
                (norm,) = Readout(ket, [TermSum.polynomial(ladder.adjoint() @ ladder)]).values
                ket = _tidy(apply_factor(ket, PolynomialFactor(ladder), "costate"), norm[0].real)
        return ket

    return total(scaled(term(m), np.ravel(w)[0]) for m, w in polynomial.terms.items())


def _times_term(shape: Shape, polynomial: Polynomial, state: State) -> State:
    for factor in reversed(shape.chain):
        if isinstance(factor, PolynomialFactor):
            state = _times_polynomial(factor.polynomial, state)
        else:
            state = apply_factor(state, factor, "costate")
            state = _tidy(state) if state.generating else state
    state = _times_polynomial(polynomial, state)
    dense = tuple(dict.fromkeys(q for factor in shape.matrices for q in factor.wires))
    return state.with_register(apply_qubit_part(state.register.unpin(dense), shape))


def applied(operator: TermSum, state: State) -> State:
    """O|ψ>, to within the state's `tol`, or to rounding."""
    state = _tidy(state) if state.generating else state
    return total(_times_term(*term, state) for term in operator.terms.items() if term[1].terms)


def projected_on(target: State, wires: Labels, state: State) -> State:
    """|t><t|ψ>, for a pure target on `wires`, which include all of the state's modes."""
    target = _tidy(target) if target.generating else target
    others = without(state.qubits, wires)
    rest = state.with_register(
        state.register.unpin(others).ending_with(others).into_ensemble(others)
    )
    left = Register.dense(others, inner(target, rest), state.limits)
    rows = replace(target.register.product(left, 1), limits=state.limits)
    return replace(target.with_register(rows), weighted=True)
