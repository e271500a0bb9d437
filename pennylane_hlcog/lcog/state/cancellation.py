"""How much of a state an operator leaves, beside what rounding alone would have left.

An operator that annihilates a state, as a − α does |α>, leaves only the state's rounding errors.
They look like weak light. They are told from it by acting on a perturbed copy of the state too:
what is left of weak light hardly changes, and what is left by a cancellation grows to the size of
the perturbation.

Let the result have the size s, and the size s' after a relative perturbation δ. If s' > 2s, the
terms that cancelled had about the size s'/δ, so the *surviving fraction* is δ s / s'. The result's
relative error is then about the machine epsilon ε over that fraction.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .. import xp
from ..runtime.error_estimates import EPSILON
from ..runtime.indexing import Index
from ..runtime.labels import Label
from ..runtime.limits import BatchTooLarge
from .model import State

#: The largest amplitude, for each member of the batch, in what an operator makes of a state.
SizeAfter = Callable[[State], np.ndarray]

# The relative perturbations δ, both set by hand. Only a cancellation that leaves less than this
# fraction is noticed, so too small a value would miss a warning.
# A result is linear in the amplitudes of Fock form, so those can be perturbed strongly.
_FOCK_PERTURBATION = 1e-3
# A result is not linear in a coherent amplitude, so that gets a small perturbation. It must stay
# above ε/1e-6 = 2e-10, the fraction below which fewer than six digits survive.
_COHERENT_PERTURBATION = 1e-9
# A coherent amplitude that is left where fields have cancelled is taken to be wrong by this
# fraction of the brightest field so far. It allows for a few dozen roundings in an evolution. In
# either form, a cancellation that leaves less than this fraction is taken to be exact.
# Set by hand; a larger value refuses real weak light, and a smaller one takes rounding for light.
_FIELD_ROUNDING = 32 * EPSILON
# Keeps the division by a zero size finite. Set by hand, near the smallest float.
_SMALLEST_SIZE = 1e-300


def largest_amplitude(state: State) -> np.ndarray:
    """Return the largest |amplitude| of each batch member."""
    return np.asarray(xp.largest(np.abs(xp.detach(state.register.amplitudes))))


def _phases(shape: tuple[int, ...]) -> np.ndarray:
    """Return random phases, which are the same in every call, so that results can be repeated."""
    return np.exp(2j * np.pi * np.random.default_rng(0).random(shape))


def _constant_copy(state: State) -> State | None:
    """Return the state without its derivatives; None while it is compiled, and has no values."""
    copy = state.map_arrays(xp.detach)
    return None if copy.traced else copy


def _surviving(size: np.ndarray, perturbed_size: np.ndarray, perturbation: float) -> np.ndarray:
    """Return δ s / s' where terms have cancelled, 1 where not, and 0 if only rounding is left."""
    has_cancelled = perturbed_size > 2 * size
    fraction = np.where(has_cancelled, perturbation * size / (perturbed_size + _SMALLEST_SIZE), 1.0)
    return np.where((fraction > _FIELD_ROUNDING) & (size > 0), fraction, 0.0)


def _surviving_of_rounding(state: State, is_rounding: np.ndarray) -> np.ndarray:
    """Return the fraction to report for light that is below the rounding of a brighter field.

    Such light may be nothing, or may have decayed from that field. `require_possible` reads a
    fraction of ε as an outcome that this form cannot resolve, so the planner tries Fock form, which
    is quick for one mode. It reads a fraction of 0 as an impossible outcome, and refuses at once.
    The batch members for which `is_rounding` is false get 1.
    """
    if len(state.modes) == 1:
        return np.where(is_rounding, EPSILON, 1.0)
    if is_rounding.any() and state.limits.is_divisible and state.limits.members > 1:
        # The brighter field may belong to another member of the batch, so each is judged alone.
        raise BatchTooLarge(1)
    return np.where(is_rounding, 0.0, 1.0)


def surviving_in_fock_form(state: State, size_after: SizeAfter) -> np.ndarray:
    """Return the size of the result, over what it would be if none of its terms cancelled.

    That fraction, of shape (batch,), is 1 if no cancellation is noticed, and 0 if nothing but
    rounding is left.
    """
    copy = _constant_copy(state)
    if copy is None:
        return np.ones(1)
    size = size_after(copy)
    amplitudes = copy.register.amplitudes
    amplitudes = amplitudes * (1 + _FOCK_PERTURBATION * _phases(amplitudes.shape))
    perturbed = copy.with_register(copy.register.with_amplitudes(amplitudes))
    surviving = _surviving(size, size_after(perturbed), _FOCK_PERTURBATION)
    if copy.frames:
        # A frame is a coherent amplitude, which can cancel a constant in the operator.
        factors = 1 + _COHERENT_PERTURBATION * _phases((len(copy.frames),))
        frames = {
            mode: alpha * factor
            for (mode, alpha), factor in zip(copy.frames.items(), factors, strict=True)
        }
        moved_size = size_after(replace(copy, frames=frames))
        surviving = np.minimum(surviving, _surviving(size, moved_size, _COHERENT_PERTURBATION))
    return surviving


def surviving_in_gaussian_form(state: State, size_after: SizeAfter) -> np.ndarray:
    """Return the surviving fraction for Gaussians exp(c + b·z + z·A·z/2), by perturbing b.

    A is left alone: on squeezed light the operator stays a polynomial, whose cancellation the
    read-out measures.
    """
    copy = _constant_copy(state)
    if copy is None:
        return np.ones(1)
    size = size_after(copy)
    table = copy.gaussians
    phases = _phases(table.b.shape)

    def size_with(change: np.ndarray) -> np.ndarray:
        return size_after(copy.with_gaussians(replace(table, b=table.b + change * phases)))

    perturbed_size = size_with(_COHERENT_PERTURBATION * table.b)
    surviving = _surviving(size, perturbed_size, _COHERENT_PERTURBATION)
    # A coherent amplitude b may itself be only the rounding of a brighter one. Then a change of
    # that absolute size changes the result. An exact zero has no rounding.
    is_rounding = size_with(np.where(table.b != 0, _field_rounding(state), 0.0)) > 2 * size
    return np.minimum(surviving, _surviving_of_rounding(state, is_rounding))


def surviving_a_count(state: State, mode: Label, photons: int | Index) -> np.ndarray:
    """Return 1, unless photons are counted in coherent light that may be only rounding."""
    table = state.gaussians
    if mode not in table.variables or not table.is_coherent_in(mode):
        return np.ones(1)
    b = xp.value(table.b)
    if b is None:
        return np.ones(1)
    brightest = np.abs(b[..., table.variables.index(mode)]).max(1)
    has_clicked = np.ravel(photons) > 0
    surviving = _surviving_of_rounding(state, has_clicked & (brightest < _field_rounding(state)))
    # A photon in exact vacuum is impossible.
    surviving = np.where(brightest > 0, surviving, 0.0)
    return np.where(has_clicked, surviving, 1.0)


def _field_rounding(state: State) -> float:
    """Return the rounding in a coherent amplitude. The largest exponent so far is about |α|²/2."""
    return float(_FIELD_ROUNDING * np.sqrt(2 * state.peak_exponent) * state.attenuation)
