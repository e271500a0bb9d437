"""How many levels a mode needs: grow, check that the top is empty, and cut the tail."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from .. import xp
from ..runtime.error_record import NO_ERROR, ErrorRecord
from ..runtime.labels import Label, mode_name
from ..runtime.limits import Limits, ResourceLimitExceeded
from ..xp import Array
from .axes import known, resized

# A unitary, or with True its inverse, on the first axis of an array, in this many levels.
Kernel = Callable[[np.ndarray, int, bool], np.ndarray]

_ALWAYS_ALLOWED = 4096  # amplitudes
_TOP = 2  # levels that must be empty: one of each parity
# The noise that two products with an orthogonal matrix spread over all levels.
PRODUCT_NOISE = 6e-16


def next_standard_size(levels: float) -> int:
    """The next of a short ladder of even sizes, so that few generators are diagonalised."""
    size = int(levels) + 1
    step = max(4, 1 << (size.bit_length() - (3 if size < 128 else 4))) if size > 8 else 4
    return -(-size // step) * step


def squares(y: np.ndarray, count: int = 1) -> np.ndarray:
    """|y|² summed over all but the first `count` axes and the batch axis, which follows them."""
    flat = np.ascontiguousarray(y).reshape(*y.shape[: count + 1], -1).view(float)
    return np.vecdot(flat, flat)


@dataclass(slots=True)
class FockTruncation:
    """Applies operators to one array, and keeps account of what that loses.

    Attributes:
        labels: The mode on each axis, for errors; None for any other axis.
        cut: The fraction of the array's norm that one cut may remove.
        density: Whether it is an operator, so that a loss is measured in the trace norm.
        error: What has been cut so far, with the rounding in dense products.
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
        """What a gate's rounding puts in every level."""
        return 0.0 if self.limits.is_graded else PRODUCT_NOISE

    def require(self, x: Array, axis: int, size: int, factor: float = 1) -> None:
        self.require_levels(axis, size, int(prod(x.shape[1:]) // x.shape[axis] * size * factor))

    def require_levels(self, axis: int, size: int, total: int) -> None:
        if total * self.limits.members <= _ALWAYS_ALLOWED:
            return
        if (mode := self.labels[min(axis, len(self.labels) - 1)]) is None:
            self.limits.require_amplitudes(1, total)
            if total > self.limits.most_amplitudes:
                raise ResourceLimitExceeded(f"needs {total:,} amplitudes")
        else:
            self.limits.require_levels(mode_name(mode), size, total)

    def tails(self, weights: np.ndarray, others: int) -> tuple[np.ndarray, float]:
        """For weights (levels, batch): the largest relative norm from each level up, and the norm.

        An operator's trace norm in one level is at most its Frobenius norm times the root of its
        rank, which is the root of the `others` entries that a level has.
        """
        above = weights[::-1].cumsum(0)[::-1]
        totals = above[0] + 1e-300
        if self.density:
            tails = np.sqrt(weights[::-1] / totals).cumsum(0)[::-1] * others**0.25
        else:
            tails = np.sqrt(above / totals)
        if len(totals) == 1:
            return tails[:, 0], float(totals[0]) ** 0.5
        return np.fmax.reduce(tails, axis=1), float(np.fmax.reduce(totals)) ** 0.5

    def kept(self, weights: np.ndarray, others: int, top: int = 0, noise: float = 0.0) -> int:
        """How many levels to keep; 0 if the `top` ones are not empty, so that more are needed.

        `noise` fills every level, so a cut below it would never shrink anything.
        """
        size = len(weights)
        if weights.shape[1] == 1 and not self.density:  # the same, with fewer calls
            above = np.add.accumulate(weights[::-1, 0])
            total = above.item(-1)
            spare = min(
                int(above.searchsorted(total * max(self.truncation_tol, 2 * noise) ** 2, "right")),
                size - 1,
            )
            if spare < top:
                return 0
            cut = above.item(spare - 1) ** 0.5 if spare else 0.0
            self.charge(cut + (above.item(top - 1) ** 0.5 if top else 0.0) + noise * total**0.5)
            return size - spare
        tails, norm = self.tails(weights, others)
        noise *= size**0.5 * others**0.25 if self.density else 1.0
        keep = max(int(np.count_nonzero(tails > max(self.truncation_tol, 2 * noise))), 1)
        if keep > size - top:
            return 0
        # What a wall at the top has reflected is no more than what reached it.
        removed = float(tails[keep] + (tails[size - top] if top else 0)) if keep < size else 0.0
        self.charge(norm * (removed + noise))
        return keep

    def others(self, x: Array, axis: int) -> int:
        """For an operator: about the entries of one level, leaving out its bra side."""
        return max(prod(x.shape[1:]) // x.shape[axis] ** 2, 1) if self.density else 1

    def trimmed(self, x: Array, *axes: int) -> Array:
        for axis in axes:
            weights = squares(np.moveaxis(known(x), axis, 0))
            x = resized(x, axis, self.kept(weights, self.others(x, axis)))
        return x

    def applied(
        self, kernel: Kernel, x: Array, front: tuple[int, ...], levels: float, noise: float = 0.0
    ) -> Array:
        """Run a kernel in at least `levels` levels, and in more until the top ones stay empty.

        It sees the axes in the order `front`: its own, and then the batch. Empty top levels prove
        nothing if the bulk of the state could have passed them and come back, so `levels` must
        hold all that the gate makes of it classically. The check then catches the tails.
        """
        axis, back = front[0], tuple(map(front.index, range(len(front))))
        plain, size, others = (
            known(x).transpose(front),
            next_standard_size(levels),
            self.others(x, axis),
        )
        while True:
            self.require(x, axis, size)
            y = kernel(plain, size, False)
            if keep := self.kept(squares(y), others, _TOP, max(noise, self.noise)):
                break
            size = next_standard_size(1.25 * size + 4)
        result = y[:keep].transpose(back)
        if type(x) is np.ndarray:
            return result
        length = x.shape[axis]
        return xp.linear(
            x,
            result,
            lambda v: kernel(v.transpose(front), size, False)[:keep].transpose(back),
            lambda g: kernel(g.transpose(front), size, True)[:length].transpose(back),
        )
