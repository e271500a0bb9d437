"""Find the jumps of an envelope whose times depend on trained numbers.

The derivative by the time of a jump is a delta function, which no sample of the envelope shows. So
such a jump must be refused, even where the given parameters hide it: on a fixed jump, on an end of
the evolution, or on a second jump that cancels it. Each test here shakes the parameters to part it
from what hides it.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from pennylane.exceptions import DeviceError

from ..lcog.evolution.envelope_fit import JUMP_FLOOR, SAMPLES, is_step
from .envelopes import Envelope

# The next two are multiples of an envelope's own shake, which is about 1e-3 of each parameter.
# Small enough that a steep but smooth edge looks straight, and large enough to carry a jump over
# `_INSIDE` last bits of the time. Both are chosen by that argument alone.
_FINE_SHAKE, _INSIDE = 1e-3, 64
# These part two jumps by a few per cent, and by a few tenths, of their parameters.
_WIDE_SHAKES = (20.0, -400.0)


def refusal(owner: str) -> DeviceError:
    return DeviceError(
        f"{owner}: an envelope must jump at fixed times to be differentiated, but a trained number "
        "moves a jump, or reaches the envelope other than through `params`. Train t and start of "
        "separate evolutions, or the duration of hlcog.piecewise, or give the pulse a smooth edge."
    )


def moves_across_an_end(
    envelope: Envelope, members: Sequence[int], window: tuple[float, float], ends: list[int]
) -> bool:
    """Whether f is discontinuous in p just inside these `ends`: 0 for the first, 1 for the last."""
    tick = np.spacing(np.abs(window).max())
    times = (np.array(window) + _INSIDE * tick * np.array([1, -1]))[ends]
    values = [envelope.tried(times, members, k * _FINE_SHAKE) for k in (-3, -1, 1, 3)]
    return bool(is_step(np.stack(values, -1), JUMP_FLOOR * envelope.epsilon).any())


def hides_a_pulse(envelope: Envelope, members: Sequence[int], window: tuple[float, float]) -> bool:
    """Whether shaking p opens a pulse in the window, between two jumps that cancel at p itself."""
    times = np.linspace(*window, SAMPLES + 2)[1:-1]

    def jumps(shake: float, members: Sequence[int]) -> list[np.ndarray]:
        """For each member, the samples after which it jumps."""
        values = envelope.tried(times, members, shake)
        changes = np.abs(np.diff(values))
        size = np.abs(np.nan_to_num(values)).max(1, keepdims=True)
        beside = changes[:, :-2] + changes[:, 2:]
        is_jump = changes[:, 1:-1] > 10 * beside + JUMP_FLOOR * envelope.epsilon * size
        return list(map(np.flatnonzero, is_jump))

    # A width of zero opens in one direction alone.
    both_ways = [-_WIDE_SHAKES[-1]] * envelope.has_trained_zeros
    for shake in (*_WIDE_SHAKES, *both_ways):
        with suppress(Exception):  # The envelope need not be defined so far from its parameters.
            for member, far in zip(members, jumps(shake, members), strict=True):
                if len(far) < 2 or len(near := jumps(shake / 2, [member])[0]) != len(far):
                    continue
                unshaken = 2 * near - far  # by linear extrapolation
                is_inside = (unshaken > -4) & (unshaken < SAMPLES + 4)
                closes = (np.diff(unshaken) < 0.5 * np.diff(far)) & (np.diff(far) > 4)
                if (closes & (is_inside[1:] | is_inside[:-1])).any():
                    return True
    return False
