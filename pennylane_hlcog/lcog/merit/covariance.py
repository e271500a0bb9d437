"""Figures of merit of Gaussian states, from their means and covariances.

The units are hbar = 1, and the order is r = (x₁, ..., x_n, p₁, ..., p_n). So the vacuum has the
covariance V = 1/2, and [r_j, r_k] = iΩ_jk. By Williamson's theorem, a Gaussian unitary turns any V
into independent thermal modes with ν − 1/2 photons each. The ν are the symplectic eigenvalues.

A mean has shape (2n,) and a covariance (2n, 2n): there is no batch axis. Selections are made by
multiplying with masks, which every array library can differentiate.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import xp
from ..fock.axes import concrete_value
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

# A covariance with a condition number below this is not worth unsqueezing. Set by hand; a larger
# value costs digits, and a smaller one time.
_WELL_CONDITIONED = 100.0
# The relative rounding of a small eigenproblem, taken as about two machine epsilons. If it is too
# low, noise counts as thermal photons. If it is too high, very few real ones are missed.
_EIGENVALUE_ROUNDING = 4e-16

# A mean and a covariance.
Moments = tuple[Array, Array]


def is_gaussian(state: State) -> bool:
    """Whether the modes in Gaussian form are in one Gaussian state.

    This says nothing of the qubits or of the modes in Fock form, which the caller must check.
    """
    return len(state.gaussians) == 1 and not state.generating


def moments(state: State, modes: Labels) -> Moments:
    """Return the mean and covariance of a state that `is_gaussian`, and has only these modes."""
    modes_alone = state.with_register(State.vacuum(state.limits).register)
    _, mean, covariance = gaussian_parameters(to_density(modes_alone).gaussians, modes)
    return xp.real(mean[0, 0]), xp.real(covariance[0, 0])


def unsqueezed(states: Sequence[State], part: Labels, modes: Labels) -> list[State]:
    """Unsqueeze a `part` of the modes, by one constant unitary that is the same for all states.

    It is the unitary that brings the sum of their covariances on that part to Williamson's form.
    """
    x_positions = np.array([modes.index(mode) for mode in part])
    positions = np.concatenate([x_positions, len(modes) + x_positions])
    block = np.ix_(positions, positions)
    covariances = [moments(state.map_arrays(concrete_value), modes)[1][block] for state in states]
    if max(map(np.linalg.cond, covariances)) < _WELL_CONDITIONED:
        return list(states)
    _, normal_modes = _williamson(np.sum(covariances, 0))
    rows = 2**0.5 * normal_modes.T
    action = gates.symplectic(np.concatenate([rows.real, -rows.imag])[None])
    return [GaussianGate(((PlacedMap.of(action, part),),)).apply(state) for state in states]


def _williamson(V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the symplectic eigenvalues ν, and the normal modes as columns u with u†Vu = ν.

    With V = L Lᵀ, the Hermitian matrix Lᵀ iΩ L has the eigenvalues ±ν.
    """
    mode_count = len(V) // 2
    factor = np.linalg.cholesky(V)
    commutators = 1j * symplectic_form(mode_count)
    values, vectors = np.linalg.eigh(factor.T @ commutators @ factor)
    positive = values[mode_count:]
    return positive, commutators @ factor @ vectors[:, mode_count:] / np.sqrt(positive)


def symplectic_eigenvalues(V: Array) -> Array:
    """Return the ν of a covariance, with their first derivatives dν = u† dV u."""
    values, normal_modes = _williamson(concrete_value(V))
    if not xp.traced(V):
        return values
    change = first_order(V) - concrete_value(V) + 0j  # It is zero, but for its derivative.
    return values + xp.real((normal_modes.conj() * (change @ normal_modes)).sum(0))


def _rounding_near_vacuum(V: Array) -> float:
    """Estimate the rounding of a symplectic eigenvalue near 1/2, from V's condition number."""
    return _EIGENVALUE_ROUNDING * max(float(np.linalg.cond(concrete_value(V))), 4.0)


def entropy(moments: Moments, _: ErrorEstimates) -> Array:
    """Return Σ [log(1 + n) + n log(1 + 1/n)], over the thermal photon numbers n = ν − 1/2."""
    _mean, V = moments
    photons = symplectic_eigenvalues(V) - 0.5
    floor = _rounding_near_vacuum(V)
    is_mixed = concrete_value(photons) > floor
    # A pure mode gets the harmless value 1, and is then masked out of the sum.
    photons = above(photons, floor, 1.0)
    return ((xp.log(1 + photons) + photons * xp.log(1 + 1 / photons)) * is_mixed).sum()


def log_negativity(moments: Moments, _: ErrorEstimates, count: int) -> Array:
    """Return Σ max(0, −log 2ν̃), the negativity between the first `count` modes and the others.

    The ν̃ belong to the partial transpose, which reverses the momenta of those modes.
    """
    _mean, V = moments
    mode_count = V.shape[0] // 2
    signs = np.ones(2 * mode_count)
    signs[mode_count : mode_count + count] = -1
    transposed_values = symplectic_eigenvalues(V * np.outer(signs, signs))
    return xp.log(above(0.5 / transposed_values, 1.0, 1.0)).sum()


def fidelity(first: Moments, second: Moments, estimates: ErrorEstimates) -> Array:
    """Return the fidelity (tr √(√σ ρ √σ))² of two Gaussian states, with covariances V and W.

    It is the square of that of Banchi, Braunstein and Pirandola, "Quantum fidelity for arbitrary
    Gaussian states". With δ the difference of the means, and one w for each mode,

        F = Π (w + √(w² − 1)) · exp(−δ·(V + W)⁻¹·δ / 2) / √det(V + W).

    Their w is 1 for a pure mode. So that w² − 1 keeps its digits when it is small, it is found here
    as an eigenvalue of −4 (V + W)⁻¹ I_W (V + W)⁻¹ I_V, where the "impurity" I_V = V Ω V − Ω/4
    vanishes for a pure state. Each eigenvalue comes twice.
    """
    first_mean, V = first
    second_mean, W = second
    omega = symplectic_form(first_mean.shape[0] // 2)
    delta = first_mean - second_mean
    inverse = xp.inv(V + W)
    first_impurity = V @ omega @ V - 0.25 * omega
    second_impurity = W @ omega @ W - 0.25 * omega
    matrix = -4 * inverse @ second_impurity @ inverse @ first_impurity
    values, vectors = np.linalg.eig(concrete_value(matrix))
    excess = values.real  # w² − 1
    if xp.traced(matrix):
        # To first order, the eigenvalues change by the diagonal of S⁻¹ dM S.
        change = np.linalg.pinv(vectors) @ (first_order(matrix) - concrete_value(matrix) + 0j)
        excess = excess + xp.real((change * vectors.T).sum(1))

    # The root is not smooth at a pure mode. So a mode that is pure within rounding gets the
    # harmless value 1, and is masked out of the sum.
    is_mixed = values.real > _excess_rounding(V, W, values)
    excess = excess * is_mixed + np.where(is_mixed, 0.0, 1.0)
    log_product = (xp.log(xp.sqrt(excess) + xp.sqrt(1 + excess)) * is_mixed).sum()
    value = xp.exp(0.5 * (log_product - xp.log_abs_det(V + W) - delta @ inverse @ delta))
    if not is_mixed.all():
        largest_dropped = np.abs(values[~is_mixed]).max() ** 0.5
        error = float(concrete_value(value)) * largest_dropped
        estimates.add_rounding(error, Cause.COVARIANCE, "The fidelity")
    return value


def _excess_rounding(V: Array, W: Array, eigenvalues: np.ndarray) -> Any:
    """Estimate the rounding of the fidelity's w² − 1, which is bilinear in the two impurities.

    The rounding of each impurity is multiplied by the size of the other, which is ν² − 1/4 of its
    hottest mode. The factor 8 is set by hand.
    """
    size_of_V = abs(_williamson(concrete_value(V))[0].max() ** 2 - 0.25)
    size_of_W = abs(_williamson(concrete_value(W))[0].max() ** 2 - 0.25)
    in_product = 8 * (_rounding_near_vacuum(V) * size_of_W + _rounding_near_vacuum(W) * size_of_V)
    smallest_of_sum = _williamson(concrete_value(V + W))[0].min()
    return in_product / smallest_of_sum**2 + _EIGENVALUE_ROUNDING * np.abs(eigenvalues).max()


def fisher(mean: np.ndarray, V: np.ndarray, force: np.ndarray, hessian: np.ndarray) -> float:
    """Return the quantum Fisher information for the generator force·r + r·H·r/2, with H `hessian`.

    The generator moves the mean at the rate d = Ω (force + H mean), and the covariance at the rate
    V′ = Ω H V + (Ω H V)ᵀ. In coordinates that make V the identity, iΩ/2 has the eigenvalues
    λ = ±1/(2ν). With V′ in the basis of their eigenvectors,

        F = d·V⁻¹·d + Σ_jk |V′_jk|² / (2 (1 − λ_j λ_k)).
    """
    omega = symplectic_form(len(mean) // 2)
    whitening = np.linalg.inv(np.linalg.cholesky(V))
    mean_rate = whitening @ omega @ (force + hessian @ mean)
    half_rate = omega @ hessian @ V
    values, vectors = np.linalg.eigh(0.5j * whitening @ omega @ whitening.T)
    rates = vectors.conj().T @ whitening @ (half_rate + half_rate.T) @ whitening.T @ vectors
    # Between pure modes both the rate and the denominator vanish, and the term is left out. The
    # margin of 16 roundings is set by hand.
    denominators = 1 - np.outer(values, values)
    denominators = np.where(denominators > 16 * _rounding_near_vacuum(V), denominators, np.inf)
    return float(mean_rate @ mean_rate + 0.5 * (np.abs(rates) ** 2 / denominators).sum())
