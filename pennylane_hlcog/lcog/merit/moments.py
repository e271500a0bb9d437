"""The means and covariances of any state's modes, for a state with no batch.

The means are read first, and the second moments are then read for the operators a − <a>.
"""

from itertools import product

from .. import xp
from ..fock.axes import concrete_value
from ..gaussian.linalg import identity, to_ladder
from ..gaussian.operators import TermSum
from ..gaussian.polynomial import Polynomial
from ..readout.rounding import checked_readout
from ..runtime.error_estimates import WARN_AT_ONCE, ErrorEstimates
from ..runtime.labels import Labels
from ..state.density import reduced
from ..state.model import State
from ..xp import Array
from . import covariance


def _means(state: State, polynomials: list[Polynomial], estimates: ErrorEstimates) -> Array:
    """Return the normalised means of some polynomials, as one vector."""
    operators = [TermSum.polynomial(polynomial) for polynomial in polynomials]
    readout = checked_readout(state, operators, estimates=estimates)
    return xp.concatenate(readout.values, 0) / readout.norm


def ladder_moments(
    state: State, modes: Labels, estimates: ErrorEstimates = WARN_AT_ONCE
) -> tuple[Array, Array, Array]:
    """Return the vector <a_j>, and the matrices <δa_j δa_k> and <δa_j† δa_k> of δa = a − <a>."""
    lowering = [Polynomial.ladder(mode, 0, 1) for mode in modes]
    mean = _means(state, lowering, estimates)
    centred = [
        a + Polynomial.constant(-value)
        for a, value in zip(lowering, concrete_value(mean).tolist(), strict=True)
    ]
    pairs = list(product(centred, repeat=2))
    products = [a @ b for a, b in pairs] + [a.adjoint() @ b for a, b in pairs]
    values = _means(state, products, estimates).reshape(2, len(modes), -1)
    # The operators were centred on a constant. This offset is zero, but for its derivatives.
    offset = mean - concrete_value(mean)
    anomalous = values[0] - offset[:, None] * offset
    normal = values[1] - xp.conj(offset)[:, None] * offset
    return mean, anomalous, normal


def quadrature_moments(state: State, modes: Labels) -> tuple[Array, Array]:
    """Return the mean and the symmetrised covariance of some modes, at hbar = 1 in xxpp order."""
    if covariance.is_gaussian(state) and state.register.levels.keys().isdisjoint(modes):
        return covariance.moments(reduced(state, modes, "moments"), modes)
    mean, anomalous, normal = ladder_moments(state, modes)
    symmetrised = normal + 0.5 * identity(len(modes))
    ladder_mean = xp.concatenate([mean, xp.conj(mean)], 0)
    ladder_covariance = xp.block(
        [[anomalous, xp.conj(symmetrised)], [symmetrised, xp.conj(anomalous)]]
    )
    to_quadratures = to_ladder(len(modes)).conj().T
    return (
        xp.real(to_quadratures @ ladder_mean),
        xp.real(to_quadratures @ ladder_covariance @ to_quadratures.T),
    )
