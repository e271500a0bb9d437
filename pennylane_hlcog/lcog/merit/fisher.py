"""The quantum Fisher information of exp(−iθG) ρ exp(iθG)."""

import numpy as np

from ..compression.folding import without_environment
from ..gaussian.linalg import to_ladder
from ..gaussian.operators import Shape, TermSum
from ..readout.expectations import Readout
from ..readout.nonlinear_checks import check_variance
from ..readout.rounding import checked_readout, shaken
from ..runtime.error_estimates import WARN_AT_ONCE, Cause
from ..runtime.labels import Labels, both_sides
from ..state.conversion import in_fock_form
from ..state.merge import merged
from ..state.model import State
from . import covariance
from .finite import as_kets
from .spectral import ROUNDING


def _from_covariance(state: State, modes: Labels, *generator: np.ndarray) -> float:
    """Rounding shows in how far the figure moves when the state is shaken."""
    states = state, shaken(state, 0), shaken(state, 1)
    try:
        value, *again = (
            covariance.fisher(*covariance.moments(s, modes), *generator) for s in states
        )
        error = float(np.abs(np.subtract(again, value)).max() / max(value, 1))
    except np.linalg.LinAlgError:  # rounding has left a covariance that no state has
        value = error = np.inf
    WARN_AT_ONCE.add_rounding(error, Cause.COVARIANCE, "The Fisher information")
    return value


def quantum_fisher(state: State, generator: TermSum) -> float:
    """For constants. It is 4<G²> − 8 Σ pᵢpⱼ |<i|G|j>|² / (pᵢ + pⱼ), over the support of ρ."""
    state = merged(state)
    polynomial = generator.terms.get(Shape()) if len(generator.terms) == 1 else None
    is_quadratic = polynomial is not None and polynomial.degree <= 2 and polynomial.modes
    if polynomial and is_quadratic and covariance.is_gaussian(state) and not state.fock_modes:
        modes = tuple(dict.fromkeys(state.modes + polynomial.modes))
        hessian, ladder = polynomial.hessian(both_sides(modes))[0], to_ladder(len(modes))
        parts = (hessian[0, 1:] @ ladder).real, (ladder.T @ hessian[1:, 1:] @ ladder).real
        return _from_covariance(state, modes, *parts)
    kets = as_kets(state)
    kets = None if kets is None else without_environment(kets)
    if kets is None or kets.environment:
        kets = as_kets(in_fock_form(state, state.modes))
        kets = without_environment(kets)  # type: ignore[arg-type]
    whole = checked_readout(kets, [generator, generator @ generator])
    mean, square = (float(value[0].real / whole.norm[0]) for value in whole.values)
    check_variance(np.array([square]), np.array([square - mean * mean]))
    members = Readout(kets, [TermSum.identity(), generator], by_member=True)
    overlaps, elements = (x[0] / whole.norm[0] for x in members.values)
    weights, vectors = np.linalg.eigh(overlaps)
    kept = weights > ROUNDING * weights[-1]
    centred = (vectors.conj().T @ (elements - mean * overlaps) @ vectors)[kept][:, kept]
    shared = (np.abs(centred) ** 2 / np.add.outer(weights[kept], weights[kept])).sum()
    return max(4 * (square - mean * mean) - 8 * float(shared), 0.0)
