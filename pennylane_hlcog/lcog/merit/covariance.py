"""Gaussian states, from their means and covariances at hbar = 1 in xxpp order."""

import numpy as np

from .. import xp
from ..fock.axes import known
from ..gaussian.linalg import symplectic_form
from ..readout.phase_space import gaussian_parameters
from ..runtime.labels import Labels
from ..state.density import to_density
from ..state.model import State
from ..xp import Array
from .spectral import above, first_order


def is_gaussian(state: State) -> bool:
    """Whether the modes in Gaussian form are one Gaussian, apart from the register."""
    return len(state.gaussians) == 1 and not state.held


def moments(state: State, modes: Labels) -> tuple[Array, Array]:
    """For one member of a state that `is_gaussian`, and has no other modes."""
    alone = state.with_register(State.vacuum(state.limits).register)
    _, mean, covariance = gaussian_parameters(to_density(alone).gaussians, modes)
    return xp.real(mean[0, 0]), xp.real(covariance[0, 0])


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


def entropy(V: Array) -> Array:
    photons = symplectic_eigenvalues(V) - 0.5
    is_mixed = known(photons) > rounding(V)
    photons = photons * is_mixed + ~is_mixed
    return ((xp.log(1 + photons) + photons * xp.log(1 + 1 / photons)) * is_mixed).sum()


def log_negativity(V: Array, count: int) -> Array:
    """Between the first `count` modes and the rest."""
    mirror = np.ones(V.shape[0])
    mirror[len(mirror) // 2 :][:count] = -1
    return xp.log(above(0.5 / symplectic_eigenvalues(V * np.outer(mirror, mirror)), 1.0, 1.0)).sum()


def fidelity(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    """The formula of Banchi, Braunstein and Pirandola, squared."""
    (mean, V), (other, W) = first, second
    form, gap, inverse = symplectic_form(mean.shape[0] // 2), mean - other, xp.inv(V + W)
    matrix = -2j * form.T @ inverse @ (form / 4 + W @ form @ V) @ form
    values, vectors = np.linalg.eig(known(matrix))
    w = values.real
    if xp.traced(matrix):
        change = np.linalg.solve(vectors, np.eye(len(w))) @ (first_order(matrix) - known(matrix))
        w = w + xp.real((change * vectors.T).sum(1))
    # Each eigenvalue comes with its negative. A pure mode has 1, where the root is not smooth.
    is_mixed = np.abs(values.real) > 1 + 8 * max(rounding(V), rounding(W))
    w = xp.absolute(w) * is_mixed + 2.0 * ~is_mixed
    logs = (xp.log(w + xp.sqrt(w * w - 1)) * is_mixed).sum()
    return xp.exp(0.5 * (logs - xp.log_abs_det(V + W) - gap @ inverse @ gap))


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
