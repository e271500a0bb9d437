"""States that are not Gaussian, written as sums of Gaussians or as their Taylor coefficients.

A ket is f(a†)|0>, and a Gaussian is f(z) = exp(c + b·z + z·A·z/2). Cat and GKP states are sums of
several Gaussians. A Fock state is a Taylor coefficient of one, in a *generating variable* y:

    exp(z y) = Σ_n (zⁿ/√n!) (yⁿ/√n!),

so |n> is the coefficient of yⁿ/√n!. The variable stays in the state, and the coefficient is taken
at read-out. Each function here returns a state on its own wires, which `Attach` adds to a circuit.
Scalar parameters have the shape (batch, 1, 1).
"""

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

# A GKP peak is kept while its envelope is above exp(−40) = 4e-18 of that at x = √π, where the
# logical |1> has its largest peak. Set by hand, below rounding; a smaller value loses accuracy, and
# a larger one costs terms.
_GKP_TAIL = 40
# While JAX compiles, ε has no value, so the peaks are counted for this one. Set by hand; a smaller
# ε is refused, and lowering this costs terms.
_COMPILED_GKP_EPSILON = 0.02
# A density matrix on more qubits is not diagonalised into kets. Set by hand; it affects only cost.
_MOST_QUBITS_AS_KETS = 6
# A smaller eigenvalue of a density matrix is dropped as rounding. Set by hand, to about twice the
# machine epsilon; a larger value loses accuracy, and a smaller one keeps useless kets.
_EIGENVALUE_ROUNDING = 4e-16


def _normalised(gaussians: Gaussians, amplitudes: Array, limits: Limits) -> State:
    """Return Σ_k amplitudes[:, k] |Gaussian k>, with the `log_scale` that gives it unit trace."""
    register = Register.superposition(amplitudes, limits).without_zero_rows()
    state = State(gaussians, register).pruned()
    return replace(state, log_scale=-xp.log(checked_readout(state).norm))


def cat(mode: Label, a: Array, phi: Array, p: Array, limits: Limits) -> State:
    """Return |α> + exp(iπp)|−α>, normalised, with α = a exp(iφ).

    The coherent state |±α> has A = 0, b = ±α and c = −|α|²/2.
    """
    signs = np.array([[[1.0], [-1.0]]])
    c = -0.5 * (a * a)[:, 0] * np.ones(2) + 0j
    b = a * xp.exp(1j * phi) * signs
    A = np.zeros((1, 1, 1, 1), complex)
    table = Gaussians((mode,), A, np.zeros(2, np.intp), b, c)
    amplitudes = xp.exp(1j * np.pi * p[:, 0] * np.arange(2))
    return _normalised(table, amplitudes, limits)


def gkp(mode: Label, theta: Array, phi: Array, epsilon: Array, limits: Limits) -> State:
    """Return exp(−εn) on the comb of position states at x = k√π (hbar = 1), normalised.

    The even peaks have the amplitude cos(θ/2), and the odd ones exp(iφ) sin(θ/2). A position state
    is proportional to exp(−x²/2 + √2 x z − z²/2), and exp(−εn) takes z to exp(−ε) z. That leaves a
    Gaussian with A = −exp(−2ε) and b = √2 exp(−ε) x, whose norm is proportional to
    exp(−x² tanh(ε)/2). This envelope goes into the amplitudes, and c gives each peak unit norm.
    """
    outermost = _outermost_peak(epsilon, limits)
    k = np.arange(-outermost, outermost + 1)
    x = k * np.sqrt(np.pi)
    damping = xp.exp(-epsilon) + 0j
    tanh_epsilon = xp.tanh(epsilon[:, 0])

    c = -0.5 * (1 - tanh_epsilon) * x**2 + 0.25 * xp.log(1 - damping[:, 0] ** 4)
    b = 2**0.5 * damping * x[:, None]
    A = -(damping * damping)[:, None]
    table = Gaussians((mode,), A, np.zeros_like(k), b, c)

    even_amplitude = xp.cos(theta[:, 0] / 2)
    odd_amplitude = xp.sin(theta[:, 0] / 2) * xp.exp(1j * phi[:, 0])
    parity = k % 2
    logical = even_amplitude * (1 - parity) + odd_amplitude * parity
    envelope = xp.exp(-0.5 * tanh_epsilon * x**2)
    return _normalised(table, logical * envelope, limits)


def _outermost_peak(epsilon: Array, limits: Limits) -> int:
    """Return the k past which exp(−πk² tanh(ε)/2) is exp(−`_GKP_TAIL`) below its value at k = 1."""
    values = xp.value(epsilon)
    if values is None:
        xp.check(_require_few_peaks, epsilon)
        smallest = _COMPILED_GKP_EPSILON
    else:
        smallest = values.min()
    outermost = int(np.sqrt(1 + 2 * _GKP_TAIL / (np.pi * np.tanh(smallest)))) + 1
    peak_count = 2 * outermost + 1
    if peak_count > limits.max_terms:
        raise ResourceLimitExceeded(
            f"needs {peak_count} Gaussian kets, one for each peak", "Use a larger epsilon."
        )
    return outermost


def _require_few_peaks(epsilon: np.ndarray) -> None:
    """Refuse, when compiled code runs, an ε that needs more peaks than it was compiled with."""
    if epsilon.min() < _COMPILED_GKP_EPSILON:
        raise ValueError(
            f"GKPState: an epsilon that JAX compiles must be at least {_COMPILED_GKP_EPSILON}, "
            f"since it sets the number of peaks, received {epsilon.min()}. Make it a constant."
        )


def _generating_function(modes: Labels, generating: GeneratingVariables, limits: Limits) -> State:
    """Return exp(Σ_m z_m y_m), whose Taylor coefficients in y are the Fock states."""
    A = exchange(len(modes))[None, None]
    b = np.zeros((1, 1, 2 * len(modes)), complex)
    c = np.zeros((1, 1), complex)
    table = Gaussians(modes + generating.labels, A, np.zeros(1, np.intp), b, c)
    return State(table, Register.dense((), np.ones((1, 1)), limits), generating=(generating,))


def fock_state(mode: Label, label: Label, photons: int, limits: Limits) -> State:
    """Return |n>, with a generating variable that is named `label`."""
    # A read-out needs the order n on the ket's side and on the bra's.
    require_affordable((photons, photons), 1)
    return _generating_function((mode,), GeneratingVariables((label,), (photons,)), limits)


def fock_vector(modes: Labels, labels: Labels, tensor: Array, limits: Limits) -> State:
    """Return the ket with these Fock amplitudes, of shape (batch, cutoff of each mode...)."""
    tensor = _trimmed(tensor)
    orders = tuple(size - 1 for size in tensor.shape[1:])
    require_affordable(orders * 2, 1)
    return _generating_function(modes, GeneratingVariables(labels, orders, tensor + 0j), limits)


def fock_density(modes: Labels, labels: Labels, tensor: Array, limits: Limits) -> State:
    """Return the density operator with these entries, of shape (batch, kets..., bras...)."""
    tensor = _trimmed(tensor)
    orders = tuple(size - 1 for size in tensor.shape[1:])
    require_affordable(orders, 1)
    generating = GeneratingVariables(labels + bras(labels), orders, tensor + 0j)
    return replace(_generating_function(both_sides(modes), generating, limits), density=True)


def _trimmed(tensor: Array) -> Array:
    """Drop the empty levels at the top of a constant tensor. A traced zero may have a slope."""
    if xp.traced(tensor):
        return tensor
    level_slices = [slice(occupied.max() + 1) for occupied in tensor.nonzero()[1:]]
    return tensor[(slice(None), *level_slices)]


def qubit_density(qubits: Labels, matrix: Array, limits: Limits) -> State:
    """Return the state of qubits that has this density matrix (batch, d, d).

    A small constant matrix Σ_k p_k |v_k><v_k| becomes the ensemble of the kets √p_k |v_k>, so that
    the rest of the circuit need not take the density form.
    """
    if xp.traced(matrix) or len(qubits) > _MOST_QUBITS_AS_KETS:
        register = Register.dense(both_sides(qubits), matrix.reshape(matrix.shape[0], -1), limits)
        return State(Gaussians.constant(), register, density=True)
    weights, vectors = np.linalg.eigh(matrix)
    weights = np.where(weights > _EIGENVALUE_ROUNDING, weights, 0)
    kets = xp.transposed(vectors * np.sqrt(weights)[:, None])  # (batch, ensemble, d)
    kets = kets[:, weights.any(axis=0)]
    register = Register.dense(qubits, kets[:, 0], limits).with_amplitudes(kets[:, None] + 0j)
    return State(Gaussians.constant(), register)
