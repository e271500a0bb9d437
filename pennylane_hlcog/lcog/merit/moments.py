"""The means and covariances of any state's modes."""

from itertools import product

from .. import xp
from ..fock.axes import known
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
    readout = checked_readout(
        state, list(map(TermSum.polynomial, polynomials)), estimates=estimates
    )
    return xp.concatenate(readout.values, 0) / readout.norm


def ladder_moments(
    state: State, modes: Labels, estimates: ErrorEstimates = WARN_AT_ONCE
) -> tuple[Array, Array, Array]:
    """For one member: <a>, and <a a> and <a† a> about it."""
    lowering = [Polynomial.ladder(mode, 0, 1) for mode in modes]
    mean = _means(state, lowering, estimates)
    centred = [
        a + Polynomial.constant(-x) for a, x in zip(lowering, known(mean).tolist(), strict=True)
    ]
    pairs = list(product(centred, repeat=2))
    values = _means(
        state, [a @ b for a, b in pairs] + [a.adjoint() @ b for a, b in pairs], estimates
    )
    squares, photons = values.reshape(2, len(modes), -1)[0], values.reshape(2, len(modes), -1)[1]
    rest = mean - known(mean)  # zero, but for its derivatives
    return mean, squares - rest[:, None] * rest, photons - xp.conj(rest)[:, None] * rest


def quadrature_moments(state: State, modes: Labels) -> tuple[Array, Array]:
    """At hbar = 1, in xxpp order."""
    if covariance.is_gaussian(state) and state.register.levels.keys().isdisjoint(modes):
        return covariance.moments(reduced(state, modes, "moments"), modes)
    mean, squares, photons = ladder_moments(state, modes)
    back, mixed = to_ladder(len(modes)).conj().T, photons + 0.5 * identity(len(modes))
    second = xp.block([[squares, xp.conj(mixed)], [mixed, xp.conj(squares)]])
    return xp.real(back @ xp.concatenate([mean, xp.conj(mean)], 0)), xp.real(back @ second @ back.T)
