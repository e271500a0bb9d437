"""Amplitudes that count photons from a displaced origin, D(α) Σ cₙ|n>, and changes of that origin.

The origin α is called a *frame*. Light of any brightness that is narrow in phase space needs only a
few levels in a frame at its centre. The idea is that of Schack, Brun and Percival, "Quantum state
diffusion, localization and computation".

Changing a frame displaces the amplitudes. When that takes a state from a few levels to very many,
or back, only a narrow strip of the matrix <n|D|k> is needed, and `displacement_elements` computes
just that strip.

When to have a frame is decided by `evolution.frames.policy`.

Under a gradient, the second half of the batch may hold *perturbed copies* of the first, with the
trained parameters moved slightly. They fill the levels in which a derivative lies, so that
truncation keeps those (see `evolution.derivatives.perturbation`).
"""

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from .. import xp
from ..runtime.limits import Limits
from ..xp import Array
from . import gaussian_gates, variation
from .axes import along, concrete_value, contracted, ladder, per_member
from .fock_truncation import FockTruncation, level_weights

#: The |α| from which a frame saves more than it costs. It is set by hand; a wrong value costs time.
BRIGHT = 6.0
#: Within this distance of the vacuum, a frame is given up. It is set by hand, and well below
#: `BRIGHT` so that a mode does not change back and forth. A wrong value costs time.
DIM = 3.0
# `BRIGHT` where tiny amplitudes must keep their own digits (`Limits.is_graded`). Changing a frame
# adds up amplitudes of both signs, so only a state that could hardly be held otherwise gets one. It
# is set by hand; less loses those digits.
_BRIGHT_IF_GRADED = 64.0
#: A perturbed copy is kept this far from its frame's origin, so that it fills the levels that a
#: derivative needs. It is set by hand: less loses accuracy in gradients, and more costs levels.
OFF_CENTRE = 2e-3
# Up to this distance, an ordinary displacement is the cheapest. It is set by hand, for time.
_NEAR = 3.0
# From so many photons, three terms of Stirling's series have every digit. The fourth is 1/(1680
# n⁷).
_STIRLING_FROM = 40
# The first number of levels that is tried for a state at its centre. It is set by hand, for time.
_FIRST_LEVELS = 24
# A state needs about this many levels for each photon about its centre. It is set by hand, and a
# wrong value costs time, since the fit is then measured.
_LEVELS_PER_PHOTON = 20.0
# The rounding of the matrices from `displacement_elements`, relative to the state, for each fourth
# root of the levels. It is set by hand. With less, a narrow state would fail to fit and keep its
# many levels.
_ELEMENT_NOISE = 3e-14


def bright_amplitude(limits: Limits) -> float:
    """Return the |α| from which light is worth a frame, at the accuracy that `limits` asks for."""
    return _BRIGHT_IF_GRADED if limits.is_graded else BRIGHT


def bounding_box_centre(points: np.ndarray) -> np.ndarray:
    """Return the centre of the smallest upright rectangle round the complex points along axis 1."""
    real = 0.5 * (points.real.min(1) + points.real.max(1))
    imaginary = 0.5 * (points.imag.min(1) + points.imag.max(1))
    return np.asarray(real + 1j * imaginary)


def off_centre(alpha: np.ndarray, limits: Limits) -> np.ndarray:
    """Return the frames (batch, ...) for a traced state that is centred at `alpha`.

    A coherent state in its own frame fills only level 0, but its derivative by α lies in level 1.
    The second half of the batch, if it holds perturbed copies, is therefore set a little off
    centre, so that truncation keeps such levels.
    """
    if not limits.has_perturbed_copies:
        return alpha
    alpha = np.broadcast_to(alpha, (limits.members, *alpha.shape[1:]))
    is_copy = per_member(np.arange(limits.members) >= limits.members // 2, alpha.ndim)
    # The direction is a hash of α, so that successive offsets point every which way.
    direction = np.exp(1e6j * (alpha.real + 0.7 * alpha.imag))
    return np.asarray(alpha - OFF_CENTRE * is_copy * direction)


def _log_poisson(n: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return ln(e^−μ μⁿ / n!) for the mean μ, with no difference of large terms.

    For large n it is −[n ln(n/μ) − (n − μ)] − s(n) − ln(2πn)/2, where s(n) is the rest of
    Stirling's series, as in Loader, "Fast and accurate computation of binomial probabilities".
    """
    large_n = np.maximum(n, _STIRLING_FROM)
    stirling = (1 / 12 - (1 / 360 - 1 / (1260 * large_n**2)) / large_n**2) / large_n
    deviance = xlog1py(large_n, (large_n - mean) / mean) - (large_n - mean)
    for_large_n = -deviance - stirling - 0.5 * np.log(2 * np.pi * large_n)
    for_small_n = xlogy(n, mean) - mean - gammaln(n + 1)
    return np.where(n < _STIRLING_FROM, for_small_n, for_large_n)


def _lower_elements(distance: np.ndarray, n: np.ndarray, count: int) -> np.ndarray:
    """Return dₖ = <n|D(r)|k> for a real r = `distance`, with axes (batch, n, k < count).

    d₀² is the Poisson probability of n, and √(k + 1) dₖ₊₁ = (n − k − r²)/r · dₖ − √k dₖ₋₁. That
    recurrence is stable only up to k = n, so the elements with k > n are not valid.
    """
    # Each element is kept as a number of at most 1 times exp(log_scale), since d₀ may underflow.
    log_scale = 0.5 * _log_poisson(n, distance**2)
    current = np.ones_like(log_scale)
    previous = np.zeros_like(log_scale)
    columns = []
    for k in range(count):
        columns.append(current * np.exp(log_scale))
        following = ((n - k - distance**2) / distance * current - k**0.5 * previous) * (k < n)
        following /= (k + 1) ** 0.5
        scale = np.maximum(np.abs(following), 1)
        previous = current / scale
        current = following / scale
        log_scale = log_scale + np.log(scale)
    return np.stack(columns, -1)


def displacement_elements(alpha: np.ndarray, photons: np.ndarray, count: int) -> np.ndarray:
    """Return <n|D(α)|k> with axes (batch, n, k < count), for α (batch,) and n in `photons`.

    `photons` has the shape (1 or batch, n). The cost does not depend on how large its values are.
    """
    # The recurrence divides by the distance, so a zero is replaced by one too small to matter.
    distance = np.maximum(np.abs(alpha), 1e-50)[:, None]
    k = np.arange(count)
    values = _lower_elements(distance, 1.0 * photons, count)
    if photons.min() < count - 1:
        # Above the diagonal, use <n|D(r)|k> = (−1)^(k − n) <k|D(r)|n>.
        transposed = _lower_elements(distance, 1.0 * k[None], count).swapaxes(1, 2)
        mirrored = np.take_along_axis(transposed, np.minimum(photons, count - 1)[..., None], 1)
        above_diagonal = k - photons[..., None]
        signs = 1 - 2 * (above_diagonal % 2)
        values = np.where(above_diagonal > 0, mirrored * signs, values)
    # For α = r exp(iθ), the element gains the phase exp(iθ(n − k)).
    angle = np.angle(alpha)[:, None]
    row_phases = np.exp(1j * angle * photons)[..., None]
    column_phases = np.exp(-1j * angle * k)[:, None]
    return np.asarray(values * row_phases * column_phases)


def tail_radius(levels: int, tolerance: float) -> float:
    """Estimate how far from its origin, in √n, a state on so many levels is above the tolerance.

    Beyond the radius √levels, its amplitudes fall about as exp(−δ²) with the further distance δ.
    They are followed down to a hundredth of the tolerance.
    """
    return float(levels**0.5 + (-np.log(0.01 * tolerance)) ** 0.5)


def moved(tensor: Array, axis: int, shift: Array, truncation: FockTruncation) -> Array:
    """Apply D(shift) to one axis, for a shift (batch,) that may be large, and may be traced.

    A large shift may take the state far from the origin, or bring it back.
    """
    value = concrete_value(shift)
    displaced = _moved_by_constant(tensor, axis, value, truncation)
    if shift is value:  # The shift is a constant.
        return displaced
    # This is the identity in value, and carries the derivatives by the shift.
    on_batch_axis = per_member(shift, len(tensor.shape))
    return variation.displaced(displaced, axis, on_batch_axis, None, truncation)


def _moved_by_constant(
    tensor: Array, axis: int, shift: np.ndarray, truncation: FockTruncation
) -> Array:
    """Apply D(shift) by the cheapest of three ways: outwards, back to the origin, or in full."""
    distance = float(np.abs(shift).max())
    if not distance:
        return tensor
    levels = tensor.shape[axis]
    is_traced = xp.traced(tensor)
    # Without perturbed copies, nothing shows which levels a derivative needs, so all must be kept.
    keeps_all_levels = is_traced and not truncation.limits.has_perturbed_copies
    is_far = distance > _NEAR
    if keeps_all_levels or (is_far and levels <= distance**2):
        new_levels = int((distance + tail_radius(levels, truncation.truncation_tol)) ** 2)
        truncation.require(tensor, axis, new_levels)
        truncation.limits.require_entries(len(shift) * new_levels * levels, "Use fewer photons.")
        displaced = contracted(
            tensor, axis, displacement_elements(shift, np.arange(new_levels)[None], levels)
        )
        return displaced if is_traced else truncation.trimmed(displaced, axis)
    if is_far:
        displaced = narrowed(tensor, axis, shift, truncation)
        if displaced is not None:
            return displaced
    return gaussian_gates.displaced(tensor, axis, per_member(shift, len(tensor.shape)), truncation)


def narrowed(
    tensor: Array, axis: int, shift: np.ndarray, truncation: FockTruncation
) -> Array | None:
    """Apply D(shift) to one axis if that leaves at most half of its levels; otherwise return None.

    The state is projected on the first few of the displaced levels D(−shift)|k>, and their number
    is doubled until what the projection misses is negligible. That is measured, and recorded.
    """
    levels = tensor.shape[axis]
    values = concrete_value(tensor)
    mean, spread = centre_and_spread(values, axis)
    photons_afterwards = np.abs(mean + shift) ** 2 + spread
    if _LEVELS_PER_PHOTON * photons_afterwards.max() > levels:
        return None

    # An operator's error counts in the trace norm, which can exceed the norm of its entries by the
    # square root of its dimension, levels · √others. For a ket this factor is 1.
    to_trace_norm = truncation.others(tensor, axis) ** 0.25 * levels ** (0.5 * truncation.density)
    allowed = max(truncation.truncation_tol / to_trace_norm, _ELEMENT_NOISE * levels**0.25)
    norms = np.sqrt(level_weights(values, 0))
    count = _FIRST_LEVELS
    while count <= levels // 2 and len(shift) * levels * count < truncation.limits.allowance(8):
        basis = displacement_elements(-shift, np.arange(levels)[None], count)
        projected = contracted(tensor, axis, xp.dagger(basis))
        missed = np.sqrt(
            level_weights(values - contracted(concrete_value(projected), axis, basis), 0)
        )
        if (missed <= allowed * norms).all():
            truncation.charge(to_trace_norm * float(missed.max()))
            return truncation.trimmed(projected, axis)
        count *= 2
    return None


def populations(tensor: np.ndarray, axis: int) -> np.ndarray:
    """Return the weights (batch, levels) of one axis's levels, with unit sum.

    An operator is read as if it were a ket, which gives the populations of ρ² and not of ρ. That is
    enough to steer a frame by.
    """
    weights = level_weights(np.moveaxis(tensor, axis, 0)).T
    return np.asarray(weights / (weights.sum(1, keepdims=True) + 1e-300))


def centre_and_spread(tensor: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return one axis's <a> and <a†a> − |<a>|², each (batch,), weighted as in `populations`."""
    flat = tensor.reshape(len(tensor), -1)
    squared_norms = level_weights(tensor, 0) + 1e-300
    mean = np.vecdot(flat, ladder(tensor, axis, 0, 1).reshape(flat.shape)) / squared_norms
    counted = tensor * along(np.arange(tensor.shape[axis]), axis, tensor.ndim)
    photons = np.vecdot(flat, counted.reshape(flat.shape)).real / squared_norms
    return mean, photons - np.abs(mean) ** 2
