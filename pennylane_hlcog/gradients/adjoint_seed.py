"""The costate with which the adjoint method's backward pass starts.

Let L = Σ cotangent · result be the number to differentiate, and ψ the final ket, which is not
normalised. The costate λ is defined by dL = Re <λ|dψ>. For a mean m = <ψ|O|ψ>/<ψ|ψ> that enters as
dL = Re(w dm), it is

    λ = (w O + w* O† − 2 Re(w m)) ψ / <ψ|ψ>.

The last term comes from the normalisation. Probabilities and fidelities are means of projectors,
and other results are functions of means, whose weights w come from the chain rule. The probability
P of the post-selections is proportional to <ψ|ψ>, and so adds 2 cotangent · P ψ / <ψ|ψ>.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import autograd
import numpy as np
from pennylane import measurements as stock

from ..execution.boundary import part_of
from ..execution.circuit import Circuit
from ..execution.exact_results import Query, Reading, fidelity_target
from ..lcog.circuit import costate
from ..lcog.gaussian.operators import QubitMatrix, TermSum
from ..lcog.readout.expectations import inner
from ..lcog.state.model import State
from ..measurements import FidelityMP, PostselectionProbabilityMP

# Run backwards, λ spreads twice as far in phase space as ψ. It may be compressed more coarsely, by
# this factor, because what that removes lies where ψ, and so their overlap, is small. Set by hand;
# a larger value costs accuracy in the gradient, and a smaller one time.
_BACKWARD_TOL = 10


class MeasuredResult(NamedTuple):
    """One measurement of the forward run, and all that was computed for it."""

    measurement: Any  # as the circuit reads it
    requested: Any  # as the tape has it, which may ask for only a real or an imaginary part
    query: Query
    reading: Reading
    value: np.ndarray


def final_costate(
    circuit: Circuit,
    state: State,
    results: Sequence[MeasuredResult],
    cotangents: Sequence[np.ndarray],
) -> State:
    """Return the λ for which Σ cotangent · result changes by Re <λ|dψ>, in the stored arrays."""
    limits = replace(state.limits, tol=_BACKWARD_TOL * state.limits.tol)
    state = state.with_register(replace(state.register, limits=limits))
    # <ψ|ψ> λ is (Σ operators + identity_weight) ψ, plus the kets.
    operators: list[TermSum] = []
    kets: list[State] = []
    identity_weight = 0.0
    for result, cotangent in zip(results, cotangents, strict=True):
        mp = result.measurement
        weighted_value = float(np.sum(cotangent * result.value))
        if not np.any(cotangent):
            continue
        if isinstance(mp, PostselectionProbabilityMP):
            if circuit.postselections is not None:
                identity_weight += 2 * weighted_value
        elif isinstance(mp, FidelityMP):
            target = fidelity_target(mp, circuit)
            projection = costate.projected_on(target, result.query.wires, state)
            target_trace = inner(target, target)[0, 0].real
            kets.append(costate.scaled(projection, 2 * cotangent / target_trace))
            identity_weight -= 2 * weighted_value
        elif isinstance(mp, stock.ProbabilityMP):
            projectors = QubitMatrix(result.query.wires, np.diag(2 * cotangent + 0j)[None])
            operators.append(TermSum.factor(projectors))
            identity_weight -= 2 * weighted_value
        else:
            weights = _weights_on_means(result, cotangent)
            means = result.reading.means
            for operator, weight, mean in zip(result.query.operators, weights, means, strict=True):
                operators.append(operator.scaled(weight))
                operators.append(operator.adjoint().scaled(np.conj(weight)))
                identity_weight -= 2 * (weight * mean[0]).real
    total_operator = TermSum.sum([*operators, TermSum.identity().scaled(identity_weight)])
    total = costate.total([costate.applied(total_operator, state), *kets])
    trace = results[0].reading.readout.norm[0]
    return replace(costate.scaled(total, 1 / trace), log_scale=np.zeros(1), weighted=True)


def _weights_on_means(result: MeasuredResult, cotangent: np.ndarray) -> np.ndarray:
    """Return the w for which cotangent · result changes by Re Σ w · d(mean)."""
    reading = result.reading

    def weighted_result(means: Any) -> Any:
        traced_means = [means[i] for i in range(len(reading.means))]
        value = result.query.finish(replace(reading, means=traced_means))
        return (part_of(value, result.requested)[0] * cotangent).sum()

    return np.asarray(autograd.grad(weighted_result)(np.array(reading.means, complex)))[:, 0]
