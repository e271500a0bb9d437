"""Gaussian states, from their means and covariances at hbar = 1 in xxpp order."""

from collections.abc import Sequence

import numpy as np

from .. import xp
from ..fock.axes import known
from ..gaussian import gates
from ..gaussian.linalg import symplectic_form
from ..gaussian.maps import PlacedMap
from ..instructions.gates.gaussian_gate import GaussianGate
from ..readout.phase_space import gaussian_parameters
from ..runtime.error_estimates import Cause, ErrorEstimates
from ..runtime.labels import Labels
from ..state.density import to_density
from ..state.model import State
from ..xp import Array
from .spectral import above, first_order

_ROUND = 100.0  # the condition number of a covariance that is not worth unsqueezing


def is_gaussian(state: State) -> bool:
    """Whether the modes in Gaussian form are one Gaussian, apart from the register."""
    return len(state.gaussians) == 1 and not state.generating


def moments(state: State, modes: Labels) -> tuple[Array, Array]:
    """For one member of a state that `is_gaussian`, and has no other modes."""
    alone = state.with_register(State.vacuum(state.limits).register)
    _, mean, covariance = gaussian_parameters(to_density(alone).gaussians, modes)
    return xp.real(mean[0, 0]), xp.real(covariance[0, 0])


def unsqueezed(states: Sequence[State], part: Labels, modes: Labels) -> list[State]:
    """The states after one constant unitary on a `part` of their modes, which makes them round."""
    at = np.array([side * len(modes) + modes.index(mode) for side in (0, 1) for mode in part])
    covariances = [moments(state.map_arrays(known), modes)[1][np.ix_(at, at)] for state in states]
    if max(map(np.linalg.cond, covariances)) < _ROUND:
        return list(states)
    rows = 2**0.5 * _williamson(np.sum(covariances, 0))[1].T
    action = gates.symplectic(np.concatenate([rows.real, -rows.imag])[None])
    return [GaussianGate(((PlacedMap.of(action, part),),)).apply(state) for state in states]


def _williamson(V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The symplectic eigenvalues ν, and columns u with u†Vu = ν, which is stationary in them."""
    count, factor = len(V) // 2, np.linalg.cholesky(V)
    form = 1j * symplectic_form(count)
    values, vectors = np.linalg.eigh(factor.T @ form @ factor)
    return values[count:], form @ factor @ vectors[:, count:] / np.sqrt(values[count:])


def symplectic_eigenvalues(V: Array) -> Array:
    values, columns = _williamson(known(V))
    if not xp.traced(V):
        return values
    return values + xp.real((columns.conj() * ((first_order(V) - known(V) + 0j) @ columns)).sum(0))


def rounding(V: Array) -> float:
    """In a symplectic eigenvalue that is near 1/2."""
    return 4e-16 * max(float(np.linalg.cond(known(V))), 4.0)


def entropy(moments: tuple[Array, Array], _: ErrorEstimates) -> Array:
    V = moments[1]
    photons = symplectic_eigenvalues(V) - 0.5
    is_mixed = known(photons) > rounding(V)
    photons = photons * is_mixed + ~is_mixed
    return ((xp.log(1 + photons) + photons * xp.log(1 + 1 / photons)) * is_mixed).sum()


def log_negativity(moments: tuple[Array, Array], _: ErrorEstimates, count: int) -> Array:
    """Between the first `count` modes and the rest."""
    V = moments[1]
    mirror = np.ones(V.shape[0])
    mirror[len(mirror) // 2 :][:count] = -1
    return xp.log(above(0.5 / symplectic_eigenvalues(V * np.outer(mirror, mirror)), 1.0, 1.0)).sum()


def fidelity(
    first: tuple[Array, Array], second: tuple[Array, Array], estimates: ErrorEstimates
) -> Array:
    """Banchi, Braunstein and Pirandola, "Quantum fidelity for arbitrary Gaussian states", squared.

    Their eigenvalues w are 1 for a pure mode. Here w² − 1 comes from a product of the two states'
    impurities, so that it keeps its digits when it is small.
    """
    (mean, V), (other, W) = first, second
    form, gap, inverse = symplectic_form(mean.shape[0] // 2), mean - other, xp.inv(V + W)
    one, two = (M @ form @ M - 0.25 * form for M in (V, W))
    matrix = -4 * inverse @ two @ inverse @ one
    values, vectors = np.linalg.eig(known(matrix))
    excess = values.real
    if xp.traced(matrix):
        change = np.linalg.pinv(vectors) @ (first_order(matrix) - known(matrix) + 0j)
        excess = excess + xp.real((change * vectors.T).sum(1))
    hottest = [_williamson(known(M))[0].max() ** 2 - 0.25 for M in (V, W)]
    blur = 8 * (rounding(V) * abs(hottest[1]) + rounding(W) * abs(hottest[0]))
    blur = blur / _williamson(known(V + W))[0].min() ** 2 + 4e-16 * np.abs(values).max()
    # The root is not smooth at a pure mode. Each eigenvalue comes twice.
    is_mixed = values.real > blur
    excess = excess * is_mixed + 1.0 * ~is_mixed
    logs = (xp.log(xp.sqrt(excess) + xp.sqrt(1 + excess)) * is_mixed).sum()
    value = xp.exp(0.5 * (logs - xp.log_abs_det(V + W) - gap @ inverse @ gap))
    if not is_mixed.all():
        dropped = np.abs(values[~is_mixed]).max() ** 0.5
        estimates.add_rounding(float(known(value)) * dropped, Cause.COVARIANCE, "The fidelity")
    return value


def fisher(mean: np.ndarray, V: np.ndarray, force: np.ndarray, hessian: np.ndarray) -> float:
    """For the generator force·r + r·hessian·r/2."""
    form = symplectic_form(len(mean) // 2)
    white = np.linalg.inv(np.linalg.cholesky(V))
    drift, change = white @ form @ (force + hessian @ mean), form @ hessian @ V
    values, vectors = np.linalg.eigh(0.5j * white @ form @ white.T)
    entries = vectors.conj().T @ white @ (change + change.T) @ white.T @ vectors
    room = 1 - np.outer(values, values)
    return float(
        drift @ drift
        + 0.5 * (np.abs(entries) ** 2 / np.where(room > 16 * rounding(V), room, np.inf)).sum()
    )
