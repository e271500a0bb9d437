"""The envelopes of an evolution, as the engine's `Drive`."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from pennylane.exceptions import DeviceError

from ..lcog import xp
from ..lcog.evolution.drive import Drive, Part
from ..lcog.evolution.fitting import NODES, SAMPLES, Fitter, gauss_nodes
from ..lcog.fock.axes import known
from ..lcog.gaussian.operators import TermSum
from ..lcog.xp import Array
from .envelopes import Envelope

_MEMBERS_AT_ONCE = 16
_SHORTEST = 64  # a member shorter than its window by this factor gets one of its own
# The part of a piece in which a derivative by the duration puts the moving edge of that piece.
_SLIVER = 1e-10


Window = tuple[float, float]


def windows_of(start: np.ndarray, end: np.ndarray) -> list[Window]:
    """Stretches of time to sample, so that none is much longer than a member that needs it."""
    low, high = np.minimum(start, end), np.maximum(start, end)
    # A member of no length still needs a value, for its derivative by the time.
    lengths = (high - low)[high > low]
    shortest = lengths.min() if len(lengths) else np.maximum(1e-9 * np.abs(low), 1e-30)
    high = np.where(high > low, high, low + shortest)
    windows = []
    while len(low):
        longest = (high - low).argmax()
        length = high[longest] - low[longest]
        is_near = (low >= low[longest] - length) & (high <= high[longest] + length)
        windows.append((float(low[is_near].min()), float(high[is_near].max())))
        is_left = ~is_near | (_SHORTEST * (high - low) < np.ptp(windows[-1]))
        low, high = low[is_left], high[is_left]
    return windows


class Term(NamedTuple):
    slot: int  # 0 in H, and otherwise the number of its jump
    operator: TermSum
    envelope: Envelope | None


class Profiles:
    """The real functions of time that multiply the parts of a generator.

    A jump Σ gₐLₐ has a part for each pair of its terms, with the profile gₐ g*ᵦ. If `is_linear`, it
    has one for each term, as H does.
    """

    def __init__(
        self,
        owner: str,
        terms: Sequence[Term],
        start: Array,
        windows: Sequence[Window],
        is_linear: bool = False,
    ) -> None:
        self.owner, self.terms, self.start, self.windows = owner, terms, start, windows
        self.span, span = (min(windows)[0], max(high for _, high in windows)), windows[0]
        self.envelopes = [term.envelope for term in terms if term.envelope is not None]
        self.batch = max(envelope.batch for envelope in self.envelopes)
        self.is_trained = any(xp.traced(*each.leaves) for each in self.envelopes)
        self.hides = any(each.function.hides for each in self.envelopes)
        middle = np.array([0.5**0.5 * span[0] + (1 - 0.5**0.5) * span[1]])
        samples = self._values(lambda each: each.sampled(middle, [0]))
        self.parts: list[Part] = []
        self._factors: list[tuple[int, int | None, bool]] = []  # two terms, and which part
        pairs: list[tuple[int, int | None]] = [
            (a, None) for a, term in enumerate(terms) if is_linear or not term.slot
        ]
        pairs += [
            (a, b)
            for a, b in product(range(len(terms)), repeat=2)
            if terms[a].slot == terms[b].slot > 0 and not is_linear
        ]
        for a, b in pairs:
            own = [k for k in (a, b) if k is not None and terms[k].envelope is not None]
            is_complex = a != b and any(
                self._may_be_complex(terms[k].envelope, samples[k]) for k in own
            )
            for is_imaginary in (False, True)[: bool(own) + is_complex]:
                left = terms[a].operator.scaled(1j) if is_imaginary else terms[a].operator
                self.parts.append(Part(left, None if b is None else terms[b].operator))
                self._factors.append((a, b, is_imaginary))

    @staticmethod
    def _may_be_complex(envelope: Envelope | None, sample: np.ndarray) -> bool:
        """A function with branches can return a real 0 at one time, and be complex at another."""
        return envelope is not None and (np.iscomplexobj(sample) or not envelope.function.is_shaped)

    def _values(self, of: Callable[[Envelope], Array]) -> list[Array]:
        return [
            np.ones((1, 1)) if term.envelope is None else of(term.envelope) for term in self.terms
        ]

    def _combined(self, values: Sequence[Array]) -> Array:
        """(batch, parts, times)."""
        profiles = []
        for a, b, is_imaginary in self._factors:
            value = values[a] if b is None else values[a] * xp.conj(values[b])
            if xp.is_complex(value):
                profiles.append(xp.imag(value) if is_imaginary else xp.real(value))
            else:
                profiles.append(np.zeros(value.shape) if is_imaginary else value)
        return xp.stack(profiles, 1)

    def _sampled(self, members: Sequence[int], times: np.ndarray) -> np.ndarray:
        ways = (False, True)[: 1 + self.is_trained]
        each = [self._values(lambda e, way=way: e.sampled(times, members, way)) for way in ways]  # type: ignore[misc]
        return np.concatenate([self._combined(values).reshape(-1, len(times)) for values in each])

    def _breaks(self, envelope: Envelope) -> np.ndarray:
        p, duration = envelope.plain
        return np.linspace(0, duration.item(), p.shape[-1] - envelope.function.f.spare + 1)

    def _slivers(self, envelope: Envelope) -> tuple[np.ndarray, np.ndarray]:
        """The narrow pieces after the jumps that a trained duration moves."""
        if not (envelope.function.is_shaped and xp.traced(envelope.leaves[1])):
            return np.zeros(0), np.zeros(0)
        breaks = self._breaks(envelope)
        moving = breaks[-1:] if envelope.function.f.spare else breaks[1:]
        moving = moving[(moving >= self.span[0]) & (moving < self.span[1] * (1 - _SLIVER))]
        return moving, moving + _SLIVER * breaks[1]

    def _pieces(self) -> tuple[np.ndarray, int]:
        """The edges, and how many nodes each piece needs."""
        (low, high), shaped = self.span, [e for e in self.envelopes if e.function.is_shaped]
        own = [points for each in shaped for points in (self._breaks(each), self._slivers(each)[1])]
        # What an envelope hides may be zero and yet have a derivative, so every sample counts.
        own += [np.linspace(*window, 2 + SAMPLES // NODES * self.hides) for window in self.windows]
        edges = np.unique(np.clip(np.concatenate([self.span, *own]), low, high))
        if len(shaped) == len(self.envelopes):
            nodes = [term.envelope.function.f.nodes if term.envelope else 1 for term in self.terms]
            return edges, max(
                nodes[a] + (0 if b is None else nodes[b] - 1) for a, b, _ in self._factors
            )
        count, epsilon = NODES if self.hides else 1, max(each.epsilon for each in self.envelopes)
        for first, (low, high) in product(range(0, self.batch, _MEMBERS_AT_ONCE), self.windows):
            members = range(first, min(first + _MEMBERS_AT_ONCE, self.batch))
            fitter = Fitter(partial(self._sampled, members), low, high, epsilon)
            fit = fitter.fit(edges[(edges >= low) & (edges <= high)])
            self._require_fixed(fit.jumps)
            edges, count = np.union1d(edges, fit.edges), max(count, fit.nodes)
        return edges, count

    def _require_fixed(self, jumps: np.ndarray) -> None:
        """The derivative by the time of a jump is in no sample of the envelope."""
        plain, shaken = np.split(jumps, 2, 1) if self.is_trained else (jumps, jumps)
        if (plain & ~shaken).any() or (self.hides and jumps.any()):
            raise DeviceError(
                f"{self.owner}: an envelope must jump at fixed times to be differentiated, but a "
                "trained number moves a jump, or reaches the envelope other than through `params`. "
                "Train t and start of separate evolutions, or the duration of hlcog.piecewise, or "
                "give the pulse a smooth edge."
            )

    def _with_moving_edges(self, values: list[Array], times: np.ndarray) -> Array:
        """An edge that moves by δ adds δ times its jump to the integral over the next sliver."""
        profiles = self._combined(values)
        for k, term in enumerate(self.terms):
            if term.envelope is None or not len((slivers := self._slivers(term.envelope))[0]):
                continue
            (low, high), duration = slivers, term.envelope.leaves[1]
            is_shared = term.slot and sum(t.slot == term.slot for t in self.terms if t.envelope) > 1
            if is_shared or xp.derivative_order(duration) > 1:
                raise DeviceError(
                    f"{self.owner}: the duration of an envelope has a first derivative alone, and "
                    "only if no other envelope is in the same jump. Keep it constant."
                )
            at = np.minimum(high.searchsorted(times), len(high) - 1)
            weights = (times > low[at]) * (times < high[at]) / (high - low)[at]
            # An edge at the start moves only as far as it moves beyond the start.
            start = known(self.start)[:, None]
            moved = (duration / known(duration) - 1) * low[at]
            moved = moved - (self.start[:, None] - start) * (start == low[at])
            after = list(map(known, values))
            earlier = term.envelope.sampled(times - 2 * (high - low)[at], range(self.batch))
            gap = self._combined([*after[:k], earlier, *after[k + 1 :]]) - known(profiles)
            profiles = profiles + moved[:, None] * (gap * weights)
        return profiles

    def drive(self) -> tuple[Drive, list[int], np.ndarray, np.ndarray]:
        """With the slot of each part, some times, and each profile's values at them."""
        edges, count = self._pieces()
        nodes, to_series, to_powers = gauss_nodes(count)
        half = 0.5 * np.diff(edges)[:, None]
        times = (edges[:-1, None] + half * (1 + nodes)).ravel()

        def coefficients(values: Array) -> Array:
            return values.reshape(*values.shape[:2], -1, count) @ to_series @ to_powers

        profiles = self._with_moving_edges(self._values(lambda each: each.traced(times)), times)
        plain, variation = known(profiles), None
        if self.is_trained or self.hides:
            shaken = self._values(lambda each: each.sampled(times, range(self.batch), True))
            change = self._combined(shaken) - plain
            if self.hides or any(len(self._slivers(each)[0]) for each in self.envelopes):
                change = change + plain + self.hides * (1 + np.abs(plain).max(2, keepdims=True))
            variation = coefficients(change)
        sizes = np.abs(plain).max((0, 2)) + (
            0 if variation is None else np.abs(variation).max((0, 2, 3))
        )
        # What has no weight at the shaken parameters has no derivative either.
        used = np.flatnonzero(sizes).tolist() or [0]
        whole = Drive(tuple(self.parts), edges, coefficients(profiles), self.start, variation)
        slots = [self.terms[self._factors[k][0]].slot for k in used]
        return whole.only(used, tuple(self.parts[k] for k in used)), slots, times, plain[:, used]
