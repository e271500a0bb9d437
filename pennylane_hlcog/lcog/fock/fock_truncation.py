"""Choose how many Fock levels a mode needs, gate by gate, and account for what is left out.

A gate is applied in a basis that is larger than the state needs. If the top levels of the result
are not empty, the basis was too small, and the gate is run again in a larger one. Otherwise the
tail of levels whose relative norm is below the truncation tolerance is dropped. The norms of all
dropped parts are added to an `ErrorRecord`: unitary gates preserve the norm of an error, so their
sum bounds the total.

Throughout, the *weight* of a level is its |amplitude|², summed over all other axes but the batch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from .. import xp
from ..runtime.error_record import NO_ERROR, ErrorRecord
from ..runtime.labels import Label, mode_name
from ..runtime.limits import Limits, ResourceLimitExceeded
from ..xp import Array
from .axes import concrete_value, resized

# kernel(amplitudes, levels, inverse) applies a unitary, or its inverse, to the first axis of a
# NumPy array. It works in a basis of that many levels, and returns them all.
Kernel = Callable[[np.ndarray, int, bool], np.ndarray]

# Set by hand: arrays of up to this many amplitudes are not checked against the limits. A larger
# value would let more through that the user's limits forbid.
_ALWAYS_ALLOWED = 4096
# Derived: a state may occupy levels of only one parity, so one top level of each must be empty.
# With fewer, a basis that is too small could go unnoticed.
TOP_LEVELS = 2
# Set by hand, at about three machine epsilons: the relative noise that two products with an
# orthogonal matrix spread over all levels. If it is too small, noise is taken for the state and the
# basis keeps growing. If it is too large, real tails are dropped, though they are accounted for.
PRODUCT_NOISE = 6e-16
# Set by hand: a basis that proves too small grows by this factor. It affects only time.
_GROWTH_FACTOR = 1.25
# Set by hand: the levels that are added as well, so that a small basis grows too. Likewise.
_GROWTH_LEVELS = 4
# Set by hand, near the underflow of doubles: it keeps a batch member that is zero from giving 0/0.
_TINY = 1e-300


def next_standard_size(levels: float) -> int:
    """Return the first standard size above `levels`.

    A gate's generator is diagonalised once for each size, so sizes are kept few: multiples of 4,
    with four to an octave below 128 and eight to an octave from there on.
    """
    size = int(levels) + 1
    leading_bits = 3 if size < 128 else 4
    spacing = max(4, 1 << (size.bit_length() - leading_bits)) if size > 8 else 4
    return -(-size // spacing) * spacing  # rounded up


def larger_size(size: int) -> int:
    """Return the size to try after one whose top levels were not empty."""
    return next_standard_size(_GROWTH_FACTOR * size + _GROWTH_LEVELS)


def level_weights(amplitudes: np.ndarray, count: int = 1) -> np.ndarray:
    """Return |amplitude|², summed over all but the first `count` axes and the one after them.

    With the axes (levels, batch, ...), this gives the weights (levels, batch).
    """
    flat = np.ascontiguousarray(amplitudes).reshape(*amplitudes.shape[: count + 1], -1).view(float)
    return np.vecdot(flat, flat)


@dataclass(slots=True)
class FockTruncation:
    """Applies operators to one array, and keeps account of what that loses.

    Attributes:
        labels: The mode on each axis, for error messages; None for any other axis.
        limits: The user's limits on memory and work.
        truncation_tol: The fraction of the array's norm that one truncation may remove.
        density: Whether the array is an operator, so that a loss is measured in the trace norm.
        error: What has been truncated so far, with the rounding in dense products.
    """

    labels: Sequence[Label]
    limits: Limits
    truncation_tol: float
    density: bool = False
    error: ErrorRecord = NO_ERROR

    def charge(self, norm: float, is_proven: bool = True) -> None:
        """Record that a part with this norm, or for an operator this trace norm, was removed."""
        if self.density:
            self.error = self.error.adding(0.0, norm, is_proven)
        else:
            self.error = self.error.adding(norm, 0.0, is_proven)

    @property
    def noise(self) -> float:
        """The relative rounding error that a gate spreads over all levels.

        If tiny amplitudes must keep their digits, gates avoid the dense products that cause it.
        """
        return 0.0 if self.limits.is_graded else PRODUCT_NOISE

    def require(self, amplitudes: Array, axis: int, size: int, factor: float = 1) -> None:
        """Refuse if the array may not have `size` levels on this axis and grow `factor` times."""
        entries_per_level = prod(amplitudes.shape[1:]) // amplitudes.shape[axis]
        self.require_levels(axis, size, int(entries_per_level * size * factor))

    def require_levels(self, axis: int, size: int, total: int) -> None:
        """Refuse if `size` levels, or `total` amplitudes for each batch member, are too many."""
        if total * self.limits.members <= _ALWAYS_ALLOWED:
            return
        mode = self.labels[min(axis, len(self.labels) - 1)]
        if mode is None:
            self.limits.require_amplitudes(1, total)
            if total > self.limits.most_amplitudes:
                raise ResourceLimitExceeded(f"needs {total:,} amplitudes")
        else:
            self.limits.require_levels(mode_name(mode), size, total)

    def tails(self, weights: np.ndarray, others: int) -> tuple[np.ndarray, float]:
        """Return the relative norm of the tail from each level up, and the norm of the array.

        `weights` has shape (levels, batch), and each result is the largest over the batch.

        An operator's trace norm in one level is at most its Frobenius norm times the root of its
        rank, and that rank is the root of the `others` entries that a level has. These bounds are
        added over the levels of the tail.
        """
        tail_weights = weights[::-1].cumsum(0)[::-1]
        totals = tail_weights[0] + _TINY
        if self.density:
            tails = np.sqrt(weights[::-1] / totals).cumsum(0)[::-1] * others**0.25
        else:
            tails = np.sqrt(tail_weights / totals)
        if len(totals) == 1:
            return tails[:, 0], float(totals[0]) ** 0.5
        # `fmax` ignores NaN, so that one failed batch member does not decide for the others.
        return np.fmax.reduce(tails, axis=1), float(np.fmax.reduce(totals)) ** 0.5

    def kept(self, weights: np.ndarray, others: int, top: int = 0, noise: float = 0.0) -> int:
        """Return how many levels to keep, and record the error of dropping the others.

        The edge of a finite basis reflects what reaches it, and it can reflect no more than that.
        So the norm in the `top` levels is recorded a second time.

        Args:
            weights: The weight of each level, with shape (levels, batch).
            others: See `tails`.
            top: How many of the highest levels must be empty. If they are not, the result is 0,
                nothing is recorded, and the caller must try again with more levels.
            noise: The relative rounding error. It fills every level, so a tolerance below it would
                never shrink anything, and twice the noise is used instead.
        """
        size = len(weights)
        if weights.shape[1] == 1 and not self.density:
            # A single ket is the commonest case. This is the rule below, with fewer NumPy calls.
            weight_from_top = np.add.accumulate(weights[::-1, 0])
            total = weight_from_top.item(-1)
            allowed_weight = total * max(self.truncation_tol, 2 * noise) ** 2
            empty_levels = min(int(weight_from_top.searchsorted(allowed_weight, "right")), size - 1)
            if empty_levels < top:
                return 0
            dropped = weight_from_top.item(empty_levels - 1) ** 0.5 if empty_levels else 0.0
            reflected = weight_from_top.item(top - 1) ** 0.5 if top else 0.0
            self.charge(dropped + reflected + noise * total**0.5)
            return size - empty_levels

        tails, norm = self.tails(weights, others)
        if self.density:
            noise *= size**0.5 * others**0.25  # from the Frobenius norm to the trace norm
        keep = max(int(np.count_nonzero(tails > max(self.truncation_tol, 2 * noise))), 1)
        if keep > size - top:
            return 0
        removed = 0.0
        if keep < size:
            reflected = tails[size - top] if top else 0
            removed = float(tails[keep] + reflected)
        self.charge(norm * (removed + noise))
        return keep

    def others(self, amplitudes: Array, axis: int) -> int:
        """Return about how many entries an operator has for each |m><n| of a mode; 1 for a ket."""
        return (
            max(prod(amplitudes.shape[1:]) // amplitudes.shape[axis] ** 2, 1) if self.density else 1
        )

    def trimmed(self, amplitudes: Array, *axes: int) -> Array:
        """Drop the negligible top levels of each of these axes."""
        for axis in axes:
            weights = level_weights(np.moveaxis(concrete_value(amplitudes), axis, 0))
            amplitudes = resized(
                amplitudes, axis, self.kept(weights, self.others(amplitudes, axis))
            )
        return amplitudes

    def applied(
        self,
        kernel: Kernel,
        amplitudes: Array,
        front: tuple[int, ...],
        levels: float,
        noise: float = 0.0,
    ) -> Array:
        """Run a kernel in at least `levels` levels, and in more until the top ones stay empty.

        Empty top levels prove nothing if the bulk of the state could have passed them and come
        back, so `levels` must hold all that the gate makes of the state classically. The check
        then catches the tails.

        `front` is the order in which the kernel sees the axes: the gate's, the batch, and then the
        others. `noise` is the kernel's relative rounding error, if that is larger than usual.
        """
        axis = front[0]
        back = tuple(map(front.index, range(len(front))))
        before = concrete_value(amplitudes).transpose(front)
        others = self.others(amplitudes, axis)
        size = next_standard_size(levels)
        while True:
            self.require(amplitudes, axis, size)
            after = kernel(before, size, False)
            keep = self.kept(level_weights(after), others, TOP_LEVELS, max(noise, self.noise))
            if keep:
                break
            size = larger_size(size)
        result = after[:keep].transpose(back)
        if type(amplitudes) is np.ndarray:
            return result

        # With its sizes now fixed, the gate is a linear map, and its adjoint is the inverse gate.
        old_levels = amplitudes.shape[axis]

        def forward(tangent: np.ndarray) -> np.ndarray:
            return kernel(tangent.transpose(front), size, False)[:keep].transpose(back)

        def adjoint(cotangent: np.ndarray) -> np.ndarray:
            return kernel(cotangent.transpose(front), size, True)[:old_levels].transpose(back)

        return xp.linear(amplitudes, result, forward, adjoint)
