"""Amplitudes that count photons from a displaced origin, D(α) Σ cₙ|n>, and changes of that origin.

The idea is that of Schack, Brun and Percival, "Quantum state diffusion, localization and
computation".
"""

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from .. import xp
from ..runtime.limits import Limits
from ..xp import Array
from . import gaussian_gates, variation
from .axes import along, contracted, known, ladder, per_member
from .fock_truncation import FockTruncation, squares

#: The amplitude from which a frame saves more than it costs.
BRIGHT = 6.0
#: Within this distance of the vacuum, a frame is given up.
DIM = 3.0
# A frame's changes add up small amplitudes of both signs. Where each must keep its own digits, only
# a state that could hardly be held otherwise gets one.
_BRIGHT_IF_GRADED = 64.0
#: A probe is kept this far from its frame's origin, to hold the levels of a derivative.
OFF_CENTRE = 2e-3
_NEAR = 3.0  # up to this distance, an ordinary displacement is the cheapest
_STIRLING_FROM = 40  # photons, from which three terms of Stirling's series have every digit
_FIRST_LEVELS = 24
_NARROW = 20.0  # a state needs about this many levels for each photon about its centre
_ELEMENT_NOISE = 3e-14  # of the matrices from `elements`, relative to the state


def brightness(limits: Limits) -> float:
    return _BRIGHT_IF_GRADED if limits.is_graded else BRIGHT


def middle(points: np.ndarray) -> np.ndarray:
    """The centre of the smallest upright rectangle round the points along axis 1."""
    real, imaginary = (0.5 * (part.min(1) + part.max(1)) for part in (points.real, points.imag))
    return np.asarray(real + 1j * imaginary)


def off_centre(alpha: np.ndarray, limits: Limits) -> np.ndarray:
    """The frame for a traced state with this centre. Successive offsets point every which way."""
    if not limits.has_perturbed_copies:
        return alpha
    alpha = np.broadcast_to(alpha, (limits.members, *alpha.shape[1:]))
    is_probe = per_member(np.arange(limits.members) >= limits.members // 2, alpha.ndim)
    return np.asarray(
        alpha - OFF_CENTRE * is_probe * np.exp(1e6j * (alpha.real + 0.7 * alpha.imag))
    )


def _log_poisson(n: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """With no difference of large terms, as in Loader, "Fast and accurate computation of binomial
    probabilities"."""
    many = np.maximum(n, _STIRLING_FROM)
    series = (1 / 12 - (1 / 360 - 1 / (1260 * many**2)) / many**2) / many
    deviance = xlog1py(many, (many - mean) / mean) - (many - mean)
    large = -deviance - series - 0.5 * np.log(2 * np.pi * many)
    return np.where(n < _STIRLING_FROM, xlogy(n, mean) - mean - gammaln(n + 1), large)


def _lower_elements(distance: np.ndarray, n: np.ndarray, count: int) -> np.ndarray:
    """<n|D|k> for a real displacement, by the recurrence in k, which is stable up to k = n."""
    logs = 0.5 * _log_poisson(n, distance**2)
    now, before, columns = np.ones_like(logs), np.zeros_like(logs), []
    for k in range(count):
        columns.append(now * np.exp(logs))
        later = ((n - k - distance**2) / distance * now - k**0.5 * before) * (k < n)
        later /= (k + 1) ** 0.5
        scale = np.maximum(np.abs(later), 1)
        now, before, logs = later / scale, now / scale, logs + np.log(scale)
    return np.stack(columns, -1)


def elements(alpha: np.ndarray, photons: np.ndarray, count: int) -> np.ndarray:
    """<n|D(α)|k>, with axes (batch, n, k < count), for `photons` (1 or batch, n)."""
    distance, k = np.maximum(np.abs(alpha), 1e-50)[:, None], np.arange(count)
    values = _lower_elements(distance, 1.0 * photons, count)
    if photons.min() < count - 1:  # there <n|D|k> = ±<k|D|n>
        square = _lower_elements(distance, 1.0 * k[None], count).swapaxes(1, 2)
        mirrored = np.take_along_axis(square, np.minimum(photons, count - 1)[..., None], 1)
        gaps = k - photons[..., None]
        values = np.where(gaps > 0, mirrored * (1 - 2 * (gaps % 2)), values)
    angle = np.angle(alpha)[:, None]
    return np.asarray(
        values * np.exp(1j * angle * photons)[..., None] * np.exp(-1j * angle * k)[:, None]
    )


def reach(levels: int, cut: float) -> float:
    """How far from its origin, in √n, a state with so many levels has amplitudes above the cut."""
    return float(levels**0.5 + (-np.log(0.01 * cut)) ** 0.5)


def moved(x: Array, axis: int, gap: Array, truncation: FockTruncation) -> Array:
    """D(gap), for a gap (batch,) that may take the state far from the origin, or back to it."""
    constant, size, ndim = known(gap), x.shape[axis], len(x.shape)
    distance = float(np.abs(constant).max())
    # Without probes, nothing shows which levels a derivative needs.
    may_cut = truncation.limits.has_perturbed_copies or not xp.traced(x)
    if not distance:
        y = x
    elif not may_cut or (distance > _NEAR and size <= distance**2):
        count = int((distance + reach(size, truncation.truncation_tol)) ** 2)
        truncation.require(x, axis, count)
        truncation.limits.require_entries(len(constant) * count * size, "Use fewer photons.")
        y = contracted(x, axis, elements(constant, np.arange(count)[None], size))
        y = y if xp.traced(x) else truncation.trimmed(y, axis)
    elif distance <= _NEAR or (y := narrowed(x, axis, constant, truncation)) is None:
        y = gaussian_gates.displaced(x, axis, per_member(constant, ndim), truncation)
    return (
        y
        if gap is constant
        else variation.displaced(y, axis, per_member(gap, ndim), None, truncation)
    )


def narrowed(x: Array, axis: int, gap: np.ndarray, truncation: FockTruncation) -> Array | None:
    """D(gap), if that leaves at most half of the levels. What does not fit them is measured."""
    size, count = x.shape[axis], _FIRST_LEVELS
    plain, factor = (
        known(x),
        truncation.others(x, axis) ** 0.25 * size ** (0.5 * truncation.density),
    )
    norms, (mean, spread) = np.sqrt(squares(plain, 0)), centre_and_spread(plain, axis)
    if _NARROW * (np.abs(mean + gap) ** 2 + spread).max() > size:
        return None
    while count <= size // 2 and len(gap) * size * count < truncation.limits.allowance(8):
        matrix = elements(-gap, np.arange(size)[None], count)
        y = contracted(x, axis, xp.dagger(matrix))
        missed = np.sqrt(squares(plain - contracted(known(y), axis, matrix), 0))
        if (
            missed <= max(truncation.truncation_tol / factor, _ELEMENT_NOISE * size**0.25) * norms
        ).all():
            truncation.charge(factor * float(missed.max()))
            return truncation.trimmed(y, axis)
        count *= 2
    return None


def populations(x: np.ndarray, axis: int) -> np.ndarray:
    """(batch, levels), with unit sum. An operator counts as a ket, which is enough to steer by."""
    weights = squares(np.moveaxis(x, axis, 0)).T
    return np.asarray(weights / (weights.sum(1, keepdims=True) + 1e-300))


def centre_and_spread(x: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """<a> and <a†a> − |<a>|² for each member, weighted as in `populations`."""
    flat, norms = x.reshape(len(x), -1), squares(x, 0) + 1e-300
    mean = np.vecdot(flat, ladder(x, axis, 0, 1).reshape(flat.shape)) / norms
    counted = x * along(np.arange(x.shape[axis]), axis, x.ndim)
    return mean, np.vecdot(flat, counted.reshape(flat.shape)).real / norms - np.abs(mean) ** 2
