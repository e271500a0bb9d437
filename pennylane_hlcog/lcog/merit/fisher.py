"""The quantum Fisher information of exp(−iθG) ρ exp(iθG).

With the eigenvalues p_i and eigenvectors |i> of ρ, and G measured from its mean, it is

    F = 4 <G²> − 8 Σ_ij p_i p_j |<i|G|j>|² / (p_i + p_j).

The sum runs over the support of ρ alone, so only matrices between the kets of an ensemble are
needed. A Gaussian state under a quadratic generator has a closed form instead.
"""

import numpy as np

from ..compression.folding import without_environment
from ..gaussian.linalg import to_ladder
from ..gaussian.operators import Shape, TermSum
from ..gaussian.polynomial import Polynomial
from ..readout.expectations import Readout
from ..readout.nonlinear_checks import check_variance
from ..readout.rounding import checked_readout, perturbed_by_rounding
from ..runtime.error_estimates import WARN_AT_ONCE, Cause
from ..runtime.labels import both_sides
from ..state.conversion import in_fock_form
from ..state.merge import merged
from ..state.model import State
from . import covariance
from .finite import as_kets
from .spectral import ROUNDING


def quantum_fisher(state: State, generator: TermSum) -> float:
    """Return the Fisher information of a constant state with no batch, for a generator G."""
    state = merged(state)
    polynomial = generator.terms.get(Shape()) if len(generator.terms) == 1 else None
    is_quadratic = polynomial is not None and polynomial.degree <= 2 and polynomial.modes
    if polynomial and is_quadratic and covariance.is_gaussian(state) and not state.fock_modes:
        return _from_covariance(state, polynomial)
    return _from_ensemble(_as_ensemble(state), generator)


def _from_covariance(state: State, generator: Polynomial) -> float:
    """Use the closed form. Its rounding shows in how far it moves on two perturbed copies."""
    modes = tuple(dict.fromkeys(state.modes + generator.modes))
    # Row 0 has the generator's linear coefficients, and the rest its quadratic ones.
    coefficients = generator.hessian(both_sides(modes))[0]
    ladder = to_ladder(len(modes))
    force = (coefficients[0, 1:] @ ladder).real
    hessian = (ladder.T @ coefficients[1:, 1:] @ ladder).real

    def evaluate(state: State) -> float:
        return covariance.fisher(*covariance.moments(state, modes), force, hessian)

    try:
        value = evaluate(state)
        perturbed_values = [evaluate(perturbed_by_rounding(state, seed)) for seed in range(2)]
        error = float(np.abs(np.subtract(perturbed_values, value)).max() / max(value, 1))
    except np.linalg.LinAlgError:  # Rounding has left a covariance that no state has.
        value = error = np.inf
    WARN_AT_ONCE.add_rounding(error, Cause.COVARIANCE, "The Fisher information")
    return value


def _as_ensemble(state: State) -> State:
    """Write a state as an ensemble of kets with no environment, in Fock form if it must be."""
    kets = as_kets(state)
    if kets is not None:
        kets = without_environment(kets)
        if not kets.environment:
            return kets
    # With no Gaussian modes left, `as_kets` cannot fail.
    return without_environment(as_kets(in_fock_form(state, state.modes)))  # type: ignore[arg-type]


def _from_ensemble(kets: State, generator: TermSum) -> float:
    """Evaluate the module's formula from the matrices <ψ_e|ψ_f> and <ψ_e|G|ψ_f>.

    The first has the eigenvalues p_i. In its eigenbasis, the second is √(p_i p_j) <i|G|j>.
    """
    readout = checked_readout(kets, [generator, generator @ generator])
    trace = readout.norm[0]
    mean, second_moment = (float(value[0].real / trace) for value in readout.values)
    variance = second_moment - mean * mean
    check_variance(np.array([second_moment]), np.array([variance]))

    matrices = Readout(kets, [TermSum.identity(), generator], by_member=True).values
    overlaps, elements = (matrix[0] / trace for matrix in matrices)
    weights, vectors = np.linalg.eigh(overlaps)
    in_support = weights > ROUNDING * weights[-1]
    centred = vectors.conj().T @ (elements - mean * overlaps) @ vectors
    centred = centred[in_support][:, in_support]
    weight_sums = np.add.outer(weights[in_support], weights[in_support])
    correction = (np.abs(centred) ** 2 / weight_sums).sum()
    return max(4 * variance - 8 * float(correction), 0.0)
