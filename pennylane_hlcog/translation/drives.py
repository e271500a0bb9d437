"""The envelopes of an evolution, as the engine's `Drive`."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from typing import NamedTuple, NoReturn

import numpy as np
from pennylane.exceptions import DeviceError

from ..lcog import xp
from ..lcog.evolution.drive import Drive, GeneratorTerm
from ..lcog.evolution.envelope_fit import (
    JUMP_FLOOR,
    NODES,
    SAMPLES,
    EnvelopeFit,
    EnvelopeFitter,
    gauss_nodes,
    is_step,
)
from ..lcog.fock.axes import known
from ..lcog.gaussian.operators import TermSum
from ..lcog.runtime.limits import Limits, ResourceLimitExceeded
from ..lcog.xp import Array
from . import moving_jumps
from .edges import Cleared, cleared, trained_times, with_margins
from .envelopes import Envelope

_MEMBERS_AT_ONCE = 16
_SHORTEST = 64  # a member shorter than its window by this factor gets one of its own
# The fraction of its length by which a window reaches past a jump on one of its ends. Any would do
# that is far above rounding, and little enough that the envelope is still defined there.
_OVERHANG = 2.0**-12
# A sliver may be at most this fraction of a step. That bounds the error of its derivative.
_WIDEST_SLIVER = 1e-7
#: The pieces allowed per unit of `max_terms`. Each costs an integrator at least one step.
PIECES_PER_TERM = 1 / 4
# A shaken jump that stays where it is under this other shake is fixed.
_OTHER_SHAKE = 0.7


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


def _has_trained_duration(envelope: Envelope) -> bool:
    return envelope.function.is_shaped and xp.traced(envelope.leaves[1])


def _breaks(envelope: Envelope) -> np.ndarray:
    """The edges of the pieces of `piecewise` or `spline`."""
    p, duration = envelope.plain
    return np.linspace(0, duration.item(), p.shape[-1] - envelope.function.f.spare + 1)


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
        time: Array,
        windows: Sequence[Window],
        limits: Limits,
        *,
        is_unitary: bool,
        is_linear: bool = False,
    ) -> None:
        self.owner, self.terms, self.start, self.limits = owner, terms, start, limits
        self.envelopes = [term.envelope for term in terms if term.envelope is not None]
        self.batch = max(envelope.batch for envelope in self.envelopes)
        self.is_trained = any(envelope.is_trained for envelope in self.envelopes)
        self.hides = any(each.function.hides for each in self.envelopes)
        self.has_trained_duration = any(map(_has_trained_duration, self.envelopes))
        self.has_trained_end = xp.traced(start, time)
        self.marks = trained_times(start, time, self.has_trained_duration, is_unitary)
        self.windows = [self._past_jumps(window) for window in windows]
        self.span = min(self.windows)[0], max(high for _, high in self.windows)
        span = windows[0]
        middle = np.array([0.5**0.5 * span[0] + (1 - 0.5**0.5) * span[1]])
        samples = self._values(lambda each: each.sampled(middle, [0]))
        self.parts: list[GeneratorTerm] = []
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
                self.parts.append(GeneratorTerm(left, None if b is None else terms[b].operator))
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

    def _sampled(
        self, members: Sequence[int], shakes: Sequence[tuple[float, bool]], times: np.ndarray
    ) -> np.ndarray:
        """(shakes × members × parts, times). Each shake is a size, and whether only zeros move."""
        rows = []
        for shake, only_zeros in shakes:
            sample = partial(
                Envelope.sampled, times=times, members=members, shake=shake, only_zeros=only_zeros
            )
            rows.append(self._combined(self._values(sample)).reshape(-1, len(times)))
        return np.concatenate(rows)

    def _past_jumps(self, window: Window) -> Window:
        """The window, widened where a trained time on its end counts as beyond a jump there."""
        (low, high), (times, tolerances, is_after) = window, self.marks
        overhangs = []
        for end, looks_outwards in ((low, ~is_after), (high, is_after)):
            is_on_end = np.abs(times - end) <= tolerances
            tolerance = tolerances[is_on_end].max(initial=0)
            is_needed = is_on_end.any() and looks_outwards[is_on_end].all()
            if is_needed and any(self._jumps_at(f, end, tolerance) for f in self.envelopes):
                overhangs.append(max(_OVERHANG * (high - low), 16 * tolerance))
            else:
                overhangs.append(0.0)
        return low - overhangs[0], high + overhangs[1]

    @staticmethod
    def _jumps_at(envelope: Envelope, time: float, tolerance: float) -> bool:
        times = time + tolerance * np.array([-3, -1, 1, 3])
        with suppress(Exception):  # It need not be defined outside the evolution.
            values = envelope.tried(times, range(envelope.batch), 0)
            return bool(is_step(values, JUMP_FLOOR * envelope.epsilon).any())
        return False

    def _moving_edges(self, envelope: Envelope | None) -> np.ndarray:
        """The times of the jumps that a trained duration moves."""
        if envelope is None or not _has_trained_duration(envelope):
            return np.zeros(0)
        breaks = _breaks(envelope)
        if self.marks.tolerances.max() > _WIDEST_SLIVER * breaks[1]:
            raise DeviceError(
                f"{self.owner}: a trained duration needs steps that rounding can resolve, received "
                f"steps of {breaks[1]:.3g} at times up to {np.abs(self.span).max():.3g}. Give the "
                "pulse an evolution of its own."
            )
        moving = breaks[-1:] if envelope.function.f.spare else breaks[1:]
        return np.asarray(moving[(moving > self.span[0]) & (moving < self.span[1])])

    def _pieces(self) -> tuple[np.ndarray, int]:
        """The edges, and how many nodes each piece needs."""
        (low, high), shaped = self.span, [e for e in self.envelopes if e.function.is_shaped]
        given = list(map(_breaks, shaped))
        # What an envelope hides may be zero and yet have a derivative, so every sample counts.
        given += [np.linspace(*ends, 2 + SAMPLES // NODES * self.hides) for ends in self.windows]
        edges = np.unique(np.clip(np.concatenate([self.span, *given]), low, high))
        if len(shaped) == len(self.envelopes):
            nodes = [term.envelope.function.f.nodes if term.envelope else 1 for term in self.terms]
            return edges, max(
                nodes[a] + (0 if b is None else nodes[b] - 1) for a, b, _ in self._factors
            )
        self._require_room(edges, 1)
        shakes = [(0.0, False)] + [(1.0, False)] * self.is_trained
        if any(envelope.has_trained_zeros for envelope in self.envelopes):
            # The derivative by an amplitude of zero has its kinks where the other numbers put them.
            shakes.append((1.0, True))
        count, epsilon = NODES if self.hides else 1, max(each.epsilon for each in self.envelopes)
        for first, (low, high) in product(range(0, self.batch, _MEMBERS_AT_ONCE), self.windows):
            members = range(first, min(first + _MEMBERS_AT_ONCE, self.batch))
            fitter = EnvelopeFitter(partial(self._sampled, members, shakes), low, high, epsilon)
            fit = fitter.fit(edges[(edges >= low) & (edges <= high)], self.marks.times)
            self._require_fixed_jumps(fitter, fit, members)
            edges, count = np.union1d(edges, fit.edges), max(count, fit.nodes)
        return edges, count

    def _require_fixed_jumps(
        self, fitter: EnvelopeFitter, fit: EnvelopeFit, members: Sequence[int]
    ) -> None:
        """The derivative by the time of a jump is in no sample of the envelope."""
        closes_over = any(envelope.function.names_trained_number for envelope in self.envelopes)
        if (self.hides or closes_over) and fit.jumps.any():
            raise moving_jumps.refusal(self.owner)
        if self.is_trained and len(fit.places):

            def shaken_again(times: np.ndarray) -> np.ndarray:
                rows = self._sampled(members, [(_OTHER_SHAKE, False)], times)
                return np.tile(rows, (fit.jumps.shape[1] // len(rows), 1))

            # The shake changes a jump's height too, so one that only just counted gets some slack.
            if (fit.jumps & ~fitter.jumps(fit.places, shaken_again, strictness=0.25)).any():
                raise moving_jumps.refusal(self.owner)
        # A trained end counts as before a jump that lies on it, and may well move with that jump.
        ends = [0] if self.has_trained_end else [0, 1]
        for envelope in self.envelopes:
            if envelope.function.is_shaped or not envelope.is_trained:
                continue
            distinct = members if envelope.batch > 1 else [0]
            if moving_jumps.moves_across_an_end(
                envelope, distinct, fitter.ends, ends
            ) or moving_jumps.hides_a_pulse(envelope, distinct, fitter.ends):
                raise moving_jumps.refusal(self.owner)

    def _require_room(self, edges: np.ndarray, nodes: int) -> None:
        pieces, parts = len(edges) - 1, len(self.parts)
        remedy = "Give the envelopes fewer steps or knots, or broadcast over fewer values."
        # Each piece has a matrix, of nodes × nodes, that moves it to the evolution's own clock.
        self.limits.require_entries(pieces * nodes * max(self.batch * parts, nodes), remedy)
        if pieces > (allowed := self.limits.allowance(PIECES_PER_TERM)):
            raise ResourceLimitExceeded(
                f"needs {pieces:,} pieces for its envelopes, and {allowed:,} are allowed",
                "Give the envelopes fewer steps or knots.",
            )

    def _refuse_second_derivative(self) -> NoReturn:
        raise DeviceError(
            f"{self.owner}: the duration of an envelope has a first derivative alone, where it "
            "moves a jump. Keep it constant."
        )

    def _impulses(self, pieces: Cleared, moving: Sequence[np.ndarray]) -> tuple[Array, np.ndarray]:
        """What the `moving` edges of each term add to the profiles, and the largest jumps there.

        An edge that moves later by δ adds δ · (value before − value after) to the integral of a
        profile. That is spread over the sliver after the edge: zero, but for its derivative. The
        shapes are (batch, parts, pieces) and (batch, parts, 1).
        """
        is_crossed = pieces.sliver >= 0
        term_of = np.repeat(np.arange(len(moving)), list(map(len, moving)))[is_crossed]
        edge_times, sliver = np.concatenate(moving)[is_crossed], pieces.sliver[is_crossed]
        before, after = (
            self._values(partial(Envelope.traced, times=side[is_crossed])) for side in pieces.sides
        )
        # Envelopes in one jump multiply. Where they jump together, they do so one at a time.
        jumping = np.unique(term_of).tolist()
        values = [before[k] if k in jumping else after[k] for k in range(len(self.terms))]
        widths, largest = np.diff(pieces.edges), np.zeros((1, 1, 1))
        total: Array = 0
        for k in jumping:
            duration = self.terms[k].envelope.leaves[1]
            if xp.derivative_order(duration) > 1:
                self._refuse_second_derivative()
            earlier = self._combined(values)
            values[k] = after[k]
            heights = (earlier - self._combined(values)) * (term_of == k)
            shifts = (duration / known(duration) - 1) * edge_times
            total = total + heights * (shifts / widths[sliver])
            largest = np.maximum(largest, np.abs(known(heights)).max(2, keepdims=True))
        batch, parts, _ = total.shape
        by_piece = xp.segment_sum(total.reshape(batch * parts, -1), sliver, len(widths))
        return by_piece.reshape(batch, parts, -1), largest

    def drive(self) -> tuple[Drive, list[int], np.ndarray, np.ndarray]:
        """With the slot of each part, some times, and each profile's values at them."""
        edges, count = self._pieces()
        moving = [self._moving_edges(term.envelope) for term in self.terms]
        pieces = cleared(edges, self.marks, np.concatenate(moving), np.array(self.windows))
        self._require_room(edges := pieces.edges, count)
        nodes, to_series, to_powers = gauss_nodes(count)
        half = 0.5 * np.diff(edges)[:, None]
        times = (edges[:-1, None] + half * (1 + nodes)).ravel()

        def coefficients(values: Array) -> Array:
            return values.reshape(*values.shape[:2], -1, count) @ to_series @ to_powers

        profiles = self._combined(self._values(lambda each: each.traced(times)))
        series, plain, variation = coefficients(profiles), known(profiles), None
        if self.is_trained or self.hides:
            shaken = self._values(lambda each: each.sampled(times, range(self.batch), 1.0))
            change = self._combined(shaken) - plain
            if self.hides:
                change = change + plain + 1 + np.abs(plain).max(2, keepdims=True)
            if (pieces.sliver >= 0).any():
                impulses, heights = self._impulses(pieces, moving)
                series = series + impulses[..., None] * np.eye(1, count)
                change = change + plain + 0.3 * heights
            variation = coefficients(change)
        sizes = np.abs(plain).max((0, 2)) + (
            0 if variation is None else np.abs(variation).max((0, 2, 3))
        )
        # What has no weight at the shaken parameters has no derivative either.
        used = np.flatnonzero(sizes).tolist() or [0]
        edges = with_margins(edges, self.marks)
        whole = Drive(tuple(self.parts), edges, series, self.start, variation)
        slots = [self.terms[self._factors[k][0]].slot for k in used]
        return whole.only(used, tuple(self.parts[k] for k in used)), slots, times, plain[:, used]
