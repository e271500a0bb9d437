"""States that are not Gaussian. Scalars have shape (batch, 1, 1)."""

from dataclasses import replace

import numpy as np

from .. import xp
from ..gaussian.linalg import exchange
from ..gaussian.table import Gaussians
from ..gaussian.taylor import GeneratingVariables, require_affordable
from ..readout.rounding import checked_readout
from ..runtime.labels import Label, Labels, both_sides, bras
from ..runtime.limits import Limits, ResourceLimitExceeded
from ..state.model import State
from ..state.register import Register
from ..xp import Array

# A GKP peak is kept while its amplitude is above exp(−40) = 4e-18 of the central one's.
_GKP_TAIL = 40
_COMPILED_GKP_EPSILON = 0.02


def _normalised(gaussians: Gaussians, amplitudes: Array, limits: Limits) -> State:
    """Σ_k amplitudes[:, k] |Gaussian k>, with unit trace whatever its arrays add up to."""
    rows = Register.superposition(amplitudes, limits).without_zero_rows()
    state = State(gaussians, rows).pruned()
    return replace(state, log_scale=-xp.log(checked_readout(state).norm))


def cat(mode: Label, a: Array, phi: Array, p: Array, limits: Limits) -> State:
    """|α> + exp(iπp)|−α>, normalised."""
    signs = np.array([[[1.0], [-1.0]]])
    c = -0.5 * (a * a)[:, 0] * np.ones(2) + 0j
    table = Gaussians(
        (mode,),
        np.zeros((1, 1, 1, 1), complex),
        np.zeros(2, np.intp),
        a * xp.exp(1j * phi) * signs,
        c,
    )
    return _normalised(table, xp.exp(1j * np.pi * p[:, 0] * np.arange(2)), limits)


def gkp(mode: Label, theta: Array, phi: Array, epsilon: Array, limits: Limits) -> State:
    """exp(−εn) on the comb of position states at x = k√π (hbar = 1), normalised."""
    known = xp.value(epsilon)
    if known is None:
        xp.check(_require_few_peaks, epsilon)
    smallest = _COMPILED_GKP_EPSILON if known is None else known.min()
    outermost = int(np.sqrt(1 + 2 * _GKP_TAIL / (np.pi * np.tanh(smallest)))) + 1
    if (peaks := 2 * outermost + 1) > limits.max_terms:
        raise ResourceLimitExceeded(
            f"needs {peaks} Gaussian kets, one for each peak", "Use a larger epsilon."
        )
    k = np.arange(-outermost, outermost + 1)
    x, damping, slope = k * np.sqrt(np.pi), xp.exp(-epsilon) + 0j, xp.tanh(epsilon[:, 0])
    c = -0.5 * (1 - slope) * x**2 + 0.25 * xp.log(1 - damping[:, 0] ** 4)
    b = 2**0.5 * damping * x[:, None]
    table = Gaussians((mode,), -(damping * damping)[:, None], 0 * k, b, c)
    zero, one = xp.cos(theta[:, 0] / 2), xp.sin(theta[:, 0] / 2) * xp.exp(1j * phi[:, 0])
    amplitudes = (zero * (1 - k % 2) + one * (k % 2)) * xp.exp(-0.5 * slope * x**2)
    return _normalised(table, amplitudes, limits)


def _require_few_peaks(epsilon: np.ndarray) -> None:
    if epsilon.min() < _COMPILED_GKP_EPSILON:
        raise ValueError(
            f"GKPState: an epsilon that JAX compiles must be at least {_COMPILED_GKP_EPSILON}, "
            f"since it sets the number of peaks, received {epsilon.min()}. Make it a constant."
        )


def _generating_function(modes: Labels, generating: GeneratingVariables, limits: Limits) -> State:
    """exp(Σ z y), whose Taylor coefficients in y are the Fock states."""
    size = 2 * len(modes)
    b, c = np.zeros((1, 1, size), complex), np.zeros((1, 1), complex)
    table = Gaussians(
        modes + generating.labels, exchange(len(modes))[None, None], np.zeros(1, np.intp), b, c
    )
    return State(table, Register.dense((), np.ones((1, 1)), limits), generating=(generating,))


def fock_state(mode: Label, label: Label, photons: int, limits: Limits) -> State:
    require_affordable((photons, photons), 1)
    return _generating_function((mode,), GeneratingVariables((label,), (photons,)), limits)


def fock_vector(modes: Labels, labels: Labels, tensor: Array, limits: Limits) -> State:
    """The ket with these Fock amplitudes, of shape (batch, cutoff of each mode...)."""
    tensor = _trimmed(tensor)
    orders = tuple(size - 1 for size in tensor.shape[1:])
    require_affordable(orders * 2, 1)
    return _generating_function(modes, GeneratingVariables(labels, orders, tensor + 0j), limits)


def fock_density(modes: Labels, labels: Labels, tensor: Array, limits: Limits) -> State:
    """The density operator with these entries, of shape (batch, ket axes..., bra axes...)."""
    tensor = _trimmed(tensor)
    orders = tuple(size - 1 for size in tensor.shape[1:])
    require_affordable(orders, 1)
    generating = GeneratingVariables(labels + bras(labels), orders, tensor + 0j)
    return replace(_generating_function(both_sides(modes), generating, limits), density=True)


def _trimmed(tensor: Array) -> Array:
    """Drop the empty levels at the top of a constant tensor."""
    if xp.traced(tensor):
        return tensor
    return tensor[(slice(None), *(slice(used.max() + 1) for used in tensor.nonzero()[1:]))]


def qubit_density(qubits: Labels, matrix: Array, limits: Limits) -> State:
    """A density matrix on qubits: as an ensemble of kets if it is small and constant."""
    if xp.traced(matrix) or len(qubits) > 6:
        register = Register.dense(both_sides(qubits), matrix.reshape(matrix.shape[0], -1), limits)
        return State(Gaussians.constant(), register, density=True)
    weights, vectors = np.linalg.eigh(matrix)
    weights = np.where(weights > 4e-16, weights, 0)
    kets = xp.transposed(vectors * np.sqrt(weights)[:, None])[:, weights.any(axis=0)]
    register = Register.dense(qubits, kets[:, 0], limits).with_amplitudes(kets[:, None] + 0j)
    return State(Gaussians.constant(), register)
