"""Find the jumps of an envelope whose times depend on trained numbers.

The derivative by the time of a jump is a delta function, which no sample of the envelope shows. So
such a jump must be refused, even where the given parameters hide it: on a fixed jump, on an end of
the evolution, or on a second jump that cancels it. Each test here perturbs the parameters to part
it from what hides it.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from pennylane.exceptions import DeviceError

from ..lcog.evolution.envelope_fit import JUMP_FLOOR, SAMPLES, is_step
from .envelopes import Envelope

# Perturbations are in multiples of an envelope's own `steps`, about 1e-3 of each parameter. All the
# constants are set by hand. A poor value refuses a smooth envelope, or misses a moving jump, whose
# part of the gradient is then lost.
# Small enough that a steep but smooth edge looks straight, and large enough to carry a jump over
# `_INSIDE` last bits of the time.
_FINE_PERTURBATION = 1e-3
# How far inside an end of the window the envelope is read, in last bits of the time.
_INSIDE = 64
# These part two jumps by a few per cent, and by a few tenths, of their parameters.
_WIDE_PERTURBATIONS = (20.0, -400.0)
# The uncertainty, in samples, of a jump's extrapolated place.
_SLACK = 4


def refusal(owner: str) -> DeviceError:
    """Return the error for a jump whose time is being trained."""
    return DeviceError(
        f"{owner}: an envelope must jump at fixed times to be differentiated, but a trained number "
        "moves a jump, or reaches the envelope other than through `params`. Train t and start of "
        "separate evolutions, or the duration of hlcog.piecewise, or give the pulse a smooth edge."
    )


def moves_across_an_end(
    envelope: Envelope, members: Sequence[int], window: tuple[float, float], ends: list[int]
) -> bool:
    """Return whether f is discontinuous in p just inside these `ends`: 0 the first, 1 the last."""
    last_bit = np.spacing(np.abs(window).max())
    times = (np.array(window) + _INSIDE * last_bit * np.array([1, -1]))[ends]
    values = [
        envelope.unchecked_samples(times, members, k * _FINE_PERTURBATION) for k in (-3, -1, 1, 3)
    ]
    return bool(is_step(np.stack(values, -1), JUMP_FLOOR * envelope.epsilon).any())


def hides_a_pulse(envelope: Envelope, members: Sequence[int], window: tuple[float, float]) -> bool:
    """Return whether perturbing p opens a pulse, between two jumps that cancel at p itself."""
    times = np.linspace(*window, SAMPLES + 2)[1:-1]

    def jumps(perturbation: float, members: Sequence[int]) -> list[np.ndarray]:
        """Return, for each batch member, the samples after which it jumps, as `is_step` judges."""
        values = envelope.unchecked_samples(times, members, perturbation)
        changes = np.abs(np.diff(values))
        size = np.abs(np.nan_to_num(values)).max(1, keepdims=True)
        beside = changes[:, :-2] + changes[:, 2:]
        is_jump = changes[:, 1:-1] > 10 * beside + JUMP_FLOOR * envelope.epsilon * size
        return list(map(np.flatnonzero, is_jump))

    perturbations = list(_WIDE_PERTURBATIONS)
    if envelope.has_trained_zeros:  # A width of zero opens in one direction alone.
        perturbations.append(-_WIDE_PERTURBATIONS[-1])
    for perturbation in perturbations:
        with suppress(Exception):  # The envelope need not be defined so far from its parameters.
            for member, far in zip(members, jumps(perturbation, members), strict=True):
                if len(far) < 2:
                    continue
                near = jumps(perturbation / 2, [member])[0]
                if len(near) == len(far) and _two_jumps_meet(near, far):
                    return True
    return False


def _two_jumps_meet(near: np.ndarray, far: np.ndarray) -> bool:
    """Return whether two neighbouring jumps close up in the window as the perturbation vanishes.

    `far` and `near` are their places, in samples, under a perturbation and under half of it.
    """
    unperturbed = 2 * near - far  # by linear extrapolation
    is_inside = (unperturbed > -_SLACK) & (unperturbed < SAMPLES + _SLACK)
    closes = (np.diff(unperturbed) < 0.5 * np.diff(far)) & (np.diff(far) > _SLACK)
    return bool((closes & (is_inside[1:] | is_inside[:-1])).any())
