"""The states of some runs: on shared levels, which grow if any run fills them, in own frames."""

from collections.abc import Callable, Hashable, Iterable
from math import ceil, prod

import numpy as np
from cachetools import LRUCache

from ..evolution.frames import policy
from ..fock import elementary
from ..fock.axes import along, ladder, resized
from ..fock.fock_truncation import FockTruncation
from ..gaussian.operators import TermSum
from ..gaussian.shifts import Frames
from ..runtime.indexing import Index
from ..runtime.labels import Labels, mode_name
from ..runtime.limits import Limits
from .monitor import Bound, Monitor, Operator, Weight

#: What a step may lose, and what the top levels may hold, with `tol=0`.
FINEST_ERROR = 1e-9
_MORE_LEVELS, _WORTH_CUTTING = 1.2, 0.6
_EMPTY = 0.01  # of the cut, so that levels which are given up are not soon needed again
_OPERATORS_KEPT = 128

Which = Index | slice
Terms = Iterable[tuple[Weight, TermSum]]


def squares(x: np.ndarray) -> np.ndarray:
    """|x|² of each run."""
    parts = np.ascontiguousarray(x).reshape(-1, x.shape[-1]).view(float)
    return np.asarray(np.einsum("ir,ir->r", parts, parts).reshape(-1, 2).sum(1))


def overlaps(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ijr,ijr->r", x.conj(), y))


class Runs:
    """`x` has the axes (entries, columns, runs), and each run has a unit norm or trace.

    The columns of a ket are whatever it is entangled with. Those of an operator are its bra's side.
    """

    def __init__(
        self,
        monitor: Monitor,
        x: np.ndarray,
        sizes: tuple[int, ...],
        frames: Frames,
        limits: Limits,
    ) -> None:
        self.monitor, self.limits, self.density = monitor, limits, bool(monitor.unseen)
        self.x, self.sizes, self.count = x, sizes, x.shape[2]
        self.alphas = {mode: alpha + np.zeros(self.count) for mode, alpha in frames.items()}
        self.error = max(0.01 * limits.tol, FINEST_ERROR)
        self.truncation_tol = max(limits.tol, 10 * FINEST_ERROR)
        self._terms: dict[Hashable, Terms] = {}
        self._operators: LRUCache[Hashable, Operator] = LRUCache(_OPERATORS_KEPT)
        self._shifts: dict[Hashable, list[int]] = {}
        self.x = self.normalised(x)
        self.tighten(1.0)
        self.make_room()

    @property
    def framed(self) -> Labels:
        return tuple(self.alphas)

    def bound(
        self,
        name: Hashable,
        terms: Callable[[Labels], Terms],
        which: Which,
        profiles: np.ndarray | None,
    ) -> Bound:
        """An operator for some runs. `terms` gives it for the modes that have frames."""
        if (key := (name, self.framed, self.sizes)) not in self._operators:
            if key[:2] not in self._terms:
                self._terms[key[:2]] = list(terms(self.framed))
            self._operators[key] = Operator(self._terms[key[:2]], self.monitor.wires, self.sizes)
        return self._operators[key].at(
            {m: alpha[which] for m, alpha in self.alphas.items()}, profiles
        )

    def profiles(self, times: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray | None:
        """(profiles, powers, runs), for steps of these lengths, or at these times alone."""
        if (drive := self.monitor.drive) is None:
            return None
        piece = drive.piece_at(times)
        if lengths is not None:
            return np.asarray(
                drive.within(piece[None], times[None], lengths[None])[0].swapaxes(1, 2)
            )
        places = 2 * (times - drive.edges[piece]) / np.diff(drive.edges)[piece] - 1
        own = drive.coefficients[0][:, piece]
        return np.asarray((own * np.vander(places, own.shape[2], increasing=True)).sum(2)[:, None])

    def mean(self, x: np.ndarray, product: np.ndarray) -> np.ndarray:
        """<A> times the norm, from x and A x."""
        return np.asarray(np.trace(product)) if self.density else overlaps(x, product)

    def norms(self, x: np.ndarray) -> np.ndarray:
        """The square of a ket's norm, or an operator's trace."""
        return np.asarray(np.trace(x).real) if self.density else squares(x)

    def normalised(self, x: np.ndarray, norms: np.ndarray | None = None) -> np.ndarray:
        norms = self.norms(x) if norms is None else norms
        if self.density:  # the steps take it to be Hermitian, and would amplify any other part
            return np.asarray((x + dagger(x)) * (0.5 / norms + 0j))
        return np.asarray(x * (norms**-0.5 + 0j))

    def sandwiched(self, act: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """A ψ, or A ρ A†."""
        return act(dagger(act(x))) if self.density else act(x)

    def _tensor(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(*self.sizes, -1, x.shape[2])

    def _level_weights(self, x: np.ndarray, k: int, levels: slice = slice(None)) -> np.ndarray:
        """(levels, runs), with an operator counted as a ket."""
        own = np.moveaxis(self._tensor(x), k, 0)[levels]
        own = own.reshape(len(own), -1, x.shape[2])
        return np.asarray((own.real**2 + own.imag**2).sum(1))

    @property
    def shifts(self) -> list[int]:
        if (key := (self.sizes, self.framed)) not in self._shifts:
            self._shifts[key] = self.monitor.photon_shifts(*key)
        return self._shifts[key]

    def _fewest_levels(self, k: int) -> int:
        """A matrix leaps over empty levels, so it is held whole, with room for what follows it."""
        written = self.monitor.matrix_levels[k]
        return written + self.shifts[k] * (0 < written <= self.sizes[k])

    def has_room_for(self, y: np.ndarray) -> bool:
        """Whether the top levels of some normalised states are empty. If not, they have grown."""
        sizes = list(self.sizes)
        for k, (size, shift) in enumerate(zip(self.sizes, self.shifts, strict=True)):
            top = slice(max(size - shift, 0), None)
            if size < (least := self._fewest_levels(k)):
                sizes[k] = least
            elif (
                shift and not self._level_weights(y, k, top).sum(0).max() <= self.truncation_tol**2
            ):
                sizes[k] = max(ceil(_MORE_LEVELS * size), size + shift + (len(sizes) < 4))
        if tuple(sizes) == self.sizes:
            return True
        self._resize(tuple(sizes))
        return False

    def make_room(self) -> None:
        while not self.has_room_for(self.x):
            pass

    def _resize(self, sizes: tuple[int, ...]) -> None:
        wires, sides = self.monitor.wires, 1 + self.density
        each = prod(sizes) ** sides * (1 if self.density else self.x.shape[1])
        widest = max(range(len(sizes)), key=sizes.__getitem__)
        self.limits.require_levels(mode_name(wires[widest]), sizes[widest], each)
        self.limits.require_entries(4 * each * self.count, "Use fewer wires, or fewer photons.")
        x = self.x.reshape(*self.sizes * sides, -1)
        for axis, size in enumerate(sizes * sides):
            x = resized(x, axis, size)
        self.x, self.sizes = np.ascontiguousarray(x).reshape(prod(sizes), -1, self.count), sizes

    def tighten(self, share: float = _WORTH_CUTTING, empty: float = _EMPTY) -> None:
        """Give up the levels that hold under `empty` cuts, if less than `share` of all remain."""
        sizes = list(self.sizes)
        for k, shift in enumerate(self.shifts):
            if shift:
                tails = self._level_weights(self.x, k).max(1)[::-1].cumsum()
                needed = (
                    len(tails)
                    - int(tails.searchsorted((empty * self.truncation_tol) ** 2))
                    + 2 * shift
                    + 1
                )
                needed = max(needed, self._fewest_levels(k))
                sizes[k] = needed if needed < share * sizes[k] else sizes[k]
        if tuple(sizes) != self.sizes:
            self._resize(tuple(sizes))

    def recentre(self) -> None:
        """Move each run's frames to its means, and start one for light that has become bright."""
        for mode in self.monitor.movable:
            k = self.monitor.wires.index(mode)
            if mode not in self.alphas and not policy.runs_may_be_bright(self.sizes[k]):
                continue
            x = self._tensor(self.x)
            means = self.mean(self.x, ladder(x[None], 1 + k, 0, 1).reshape(self.x.shape))
            if mode not in self.alphas:
                photons = self.mean(
                    self.x,
                    (x[None] * along(np.arange(self.sizes[k]), 1 + k, 1 + x.ndim)).reshape(
                        self.x.shape
                    ),
                )
                if not policy.runs_take_frame(means, photons.real):
                    continue
                self.alphas[mode] = np.zeros(self.count, complex)
            if policy.runs_move_frame(means):
                self._displace(k, -means)
                self.alphas[mode] = self.alphas[mode] + means
                if policy.runs_may_be_bright(self.sizes[k]):
                    # The shift spreads the old top's edge, as large as a cut, over far levels.
                    self.tighten(empty=2.0)

    def _displace(self, k: int, gaps: np.ndarray) -> None:
        sides, count, old = 1 + self.density, len(self.sizes), self.sizes
        truncation = FockTruncation([self.monitor.wires[k]], self.limits, 0.1 * self.truncation_tol)
        x = np.moveaxis(self.x, 2, 0).reshape(self.count, *old * sides, -1)
        for side in range(sides):
            gap = (gaps.conj() if side else gaps).reshape(-1, *(1,) * (x.ndim - 1))
            x = elementary.displaced(
                x, 1 + k + side * count, np.abs(gap), np.angle(gap), truncation
            )
        # The levels stay, since the next step will move the state as far again.
        size = max(old[k], x.shape[1 + k] + self.shifts[k])
        for side in range(sides):
            x = resized(x, 1 + k + side * count, size)
        self.sizes = (*old[:k], size, *old[k + 1 :])
        self.x = np.ascontiguousarray(
            np.moveaxis(x.reshape(self.count, prod(self.sizes), -1), 0, 2)
        )


def dagger(x: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(x.swapaxes(0, 1).conj())
