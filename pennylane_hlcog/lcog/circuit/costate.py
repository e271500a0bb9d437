"""An operator applied to a ket, as another sum of Gaussians: where the adjoint method starts.

The derivative of <ψ|O|ψ> is 2 Re <λ|∂ψ>, where |λ> = O|ψ> is the *costate*. The adjoint method runs
it backwards through the circuit, so it must be an ordinary ket with few terms.

A ladder operator on a Gaussian gives a polynomial times a Gaussian, which is held in generating
variables. Those are replaced at once by rings of coherent states (see `state.coherent_rings`), and
the terms are merged and, if `tol` allows, compressed.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce

import numpy as np

from ..compression.policy import COARSEST_RING_TOL
from ..compression.pruning import projected
from ..gaussian.operators import PolynomialFactor, Shape, TermSum
from ..gaussian.polynomial import Polynomial
from ..readout.expectations import Readout, apply_factor, apply_qubit_part, inner
from ..runtime.labels import Labels, without
from ..state import coherent_rings
from ..state.merge import merged, superposed
from ..state.model import State
from ..state.register import Register

# The finest accuracy that is asked of a ring. Set by hand; a larger value loses accuracy in
# gradients, and a smaller one puts more coherent states on each ring.
_FINEST_ACCURACY = 1e-12
# Up to this many Gaussians are not compressed. Set by hand; a wrong value costs only time.
_FEW_KETS = 64


def _simplified(state: State, norm: float | None = None) -> State:
    """Return the ket with no generating variables, and with few terms.

    Pass its squared `norm` if that is known, since reading it with generating variables is slow.
    """
    tol = state.limits.tol
    if state.generating:
        if norm is None:
            norm = Readout(state).norm[0]
        if not norm > 0:
            return scaled(State.vacuum(state.limits), 0)
        accuracy = np.clip(tol, _FINEST_ACCURACY, COARSEST_RING_TOL)
        state = coherent_rings.expanded(state, norm, accuracy, to_compress=True)[0]
    state = merged(state)
    if tol and len(state.gaussians) > _FEW_KETS:
        return projected(state, tol)
    return state


def scaled(state: State, factor: complex) -> State:
    """Multiply a ket by a number."""
    return state.with_register(state.register.with_amplitudes(state.register.amplitudes * factor))


def total(kets: Iterable[State]) -> State:
    """Add the stored arrays of pure kets, ignoring `log_scale`, and simplify after each one."""
    return reduce(_sum_of_two, kets)


def _sum_of_two(first: State, second: State) -> State:
    return _simplified(replace(superposed([first, second], [1, 1]), weighted=True))


def _times_ladder(ladder: Polynomial, ket: State) -> State:
    """Apply L, a power of a or of a†. The result's squared norm is read beforehand, as <L†L>."""
    (norm,) = Readout(ket, [TermSum.polynomial(ladder.adjoint() @ ladder)]).values
    return _simplified(apply_factor(ket, PolynomialFactor(ladder), "costate"), norm[0].real)


def _times_monomial(monomial: Iterable[tuple[object, int, int]], ket: State) -> State:
    """Apply a†^up a^down for each (mode, up, down).

    The powers act one at a time, since each multiplies the terms by the size of a ring.
    """
    for mode, up, down in monomial:
        if down:
            ket = _times_ladder(Polynomial.ladder(mode, 0, down), ket)
        if up:
            ket = _times_ladder(Polynomial.ladder(mode, up, 0), ket)
    return ket


def _times_polynomial(polynomial: Polynomial, state: State) -> State:
    """Apply a normally ordered polynomial in ladder operators, whose weights have no batch."""
    return total(
        scaled(_times_monomial(monomial, state), np.ravel(weight)[0])
        for monomial, weight in polynomial.terms.items()
    )


def _times_term(shape: Shape, polynomial: Polynomial, state: State) -> State:
    """Apply one term of an operator: its chain from the right, its polynomial, then its qubits.

    The term is the product of an operator on qubits, the `polynomial`, and the operators on modes
    that `shape.chain` lists from left to right.
    """
    for factor in reversed(shape.chain):
        if isinstance(factor, PolynomialFactor):
            state = _times_polynomial(factor.polynomial, state)
        else:
            state = apply_factor(state, factor, "costate")
            if state.generating:
                state = _simplified(state)
    state = _times_polynomial(polynomial, state)
    matrix_qubits = dict.fromkeys(qubit for factor in shape.matrices for qubit in factor.wires)
    return state.with_register(apply_qubit_part(state.register.unpin(tuple(matrix_qubits)), shape))


def applied(operator: TermSum, state: State) -> State:
    """Return O|ψ>, to within the state's `tol`, or to rounding."""
    if state.generating:
        state = _simplified(state)
    return total(
        _times_term(shape, polynomial, state)
        for shape, polynomial in operator.terms.items()
        if polynomial.terms
    )


def projected_on(target: State, wires: Labels, state: State) -> State:
    """Return |t><t|ψ>, for a pure target t on `wires`, which include all of the state's modes."""
    if target.generating:
        target = _simplified(target)
    # <t|ψ> is a vector on the other qubits. `inner` gives one number for each ket of an ensemble,
    # so those qubits' basis states are made the ensemble.
    other_qubits = without(state.qubits, wires)
    register = state.register.unpin(other_qubits).ending_with(other_qubits)
    components = state.with_register(register.into_ensemble(other_qubits))
    overlap = Register.dense(other_qubits, inner(target, components), state.limits)
    rows = replace(target.register.product(overlap, 1), limits=state.limits)
    return replace(target.with_register(rows), weighted=True)
