"""Evolve bright light in frames that follow it.

Time is cut into stretches. In each, the frames take the classical path from the state's present
centre. If the state drifts away from them, that stretch is run again, shorter.
"""

from dataclasses import replace
from math import inf, prod
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ... import xp
from ...fock import displaced_basis as frames_on
from ...fock.axes import known, with_levels
from ...fock.fock_truncation import FockTruncation
from ...gaussian.operators import Shape, TermSum
from ...gaussian.shifts import between_frames
from ...runtime.error_record import NO_ERROR
from ...runtime.indexing import Index, counting
from ...runtime.labels import Labels
from ...runtime.limits import ResourceLimitExceeded
from ...xp import Array
from ..derivatives.perturbation import rescaled_generator
from ..generator import Drifted, Generator, Watch
from ..heisenberg import heisenberg_derivative
from ..integrate import evolve_columns, evolve_to_times, on_forward_clock, with_finite_times
from ..semiclassical import displaced_generator
from ..semiclassical.classical_motion import ClassicalMotion, FramePath, Surroundings, still_path
from ..stationary.steady_state import solve_steady_state
from ..truncation.subspace_growth import require_narrow

# A centre this near its frame's origin is left where it is, and one this far ends the stretch.
_CENTRED, _DRIFT = 0.5, 2.5
# Frames are given up when a mode needs this share of the levels that it would need without.
_WORTH_A_FRAME = 0.6
_SQUEEZED_LEVELS, _FEW_LEVELS = 0.9, 200  # for each digit and each unit of the stretch's square
_LEVELS_PER_PAIR = 3.5  # more than 2, since too few cost a new space and too many cost little
_FEW_FLIPS = 5.0  # with more, a qubit's two pulls on a mode average out
_MOST_STRETCHES = 1000
_LIFETIMES = 40.0  # of the slowest jump, after which a state is taken to be near its resting point
_BRIGHTEST_OF_SEVERAL = 400  # photons, past which a steady state cannot do without a frame


class Framed(NamedTuple):
    """Amplitudes (batch, entries, columns), their numbers of levels, and α (batch, modes).

    A ket's `phase` stays apart. It is about |α|², and its derivatives would drown the others.
    """

    x: Array
    sizes: tuple[int, ...]
    alphas: np.ndarray
    phase: Array = np.zeros(1)

    def members(self, index: Index) -> "Framed":
        x, alphas, phase = (xp.take(y, index % y.shape[0], 0) for y in (self.x, *self[2:]))
        return Framed(x, self.sizes, alphas, phase)


class _PathMatters(Exception):
    """A steady state depends on the way there."""


class Follower:
    """For the `modes` of a generator that may have frames. `sizing` has a label for each wire.

    A mode gets one where its path passes its entry of `radii`. With `most_levels`, frames are given
    up at that width, by a `ResourceLimitExceeded`. `peaks` says how far out each mode has been.
    """

    def __init__(
        self,
        generator: Generator,
        modes: Labels,
        radii: np.ndarray,
        truncation: FockTruncation,
        most_levels: float = inf,
    ) -> None:
        self.generator, self.modes, self.radii, self.truncation = (
            generator,
            modes,
            radii,
            truncation,
        )
        self.most_levels, self.peaks = most_levels, np.zeros(len(modes))
        self._places = [generator.wires.index(mode) for mode in modes]
        self._sides = 1 + generator.density

    def evolved(self, state: Framed, time: Array, copies: int) -> Framed:
        """The batch comes in runs of `copies` members that differ only in their times."""
        if not (is_endless := np.isinf(known(time))).any():
            return self._for_finite_times(state, time, copies)
        count = max(len(is_endless), self.generator.batch, state.x.shape[0])
        limit, is_endless = self._steady(state), np.broadcast_to(is_endless, count)
        if is_endless.all():
            return limit
        parts = limit, self._for_finite_times(state, with_finite_times(time, np.zeros(1)), 1)
        which = np.flatnonzero(is_endless), np.flatnonzero(~is_endless)
        return self._joined(
            [(own, part.members(own)) for own, part in zip(which, parts, strict=True)]
        )

    def _tensor(self, state: Framed) -> Array:
        return state.x.reshape(state.x.shape[0], *state.sizes * self._sides, -1)

    def _moved(self, state: Framed, centres: Array, alphas: np.ndarray) -> Framed:
        """From amplitudes that count from `centres`, which may be traced, to these frames."""
        if not xp.traced(centres) and (centres == alphas).all():
            return state._replace(alphas=alphas)
        columns: list[Any] = [
            dict(enumerate(each[:, k] for k in range(len(self.modes))))
            for each in (centres, alphas)
        ]
        (gaps, phase), x, count = between_frames(*columns), self._tensor(state), len(state.sizes)
        truncation = replace(
            self.truncation, labels=[None, *self.truncation.labels], error=NO_ERROR
        )
        for k, place in enumerate(self._places):
            for side in range(self._sides):
                gap = xp.conj(gaps[:, k]) if side else gaps[:, k]
                x = frames_on.moved(x, 1 + place + side * count, gap, truncation)
        self.truncation.error = self.truncation.error.plus(truncation.error)
        found = tuple(x.shape[1:-1])
        sizes = tuple(max(found[k::count]) for k in range(count))
        x = with_levels(x.reshape(x.shape[0], prod(found), -1), found, sizes * self._sides)
        return Framed(x, sizes, alphas, state.phase + phase)

    def _looked_at(self, state: Framed) -> tuple[Surroundings, np.ndarray, np.ndarray]:
        """With the mean of each mode within its frame, and its photons about that mean."""
        x, wires = known(self._tensor(state)), self.generator.wires
        populations = {wire: frames_on.populations(x, 1 + k) for k, wire in enumerate(wires)}
        moments = [frames_on.centre_and_spread(x, 1 + place) for place in self._places]
        means, spreads = (np.stack(each, 1) for each in zip(*moments, strict=True))
        return Surroundings(populations), means, spreads

    def _watch(self, state: Framed, is_framed: np.ndarray, drifts: bool) -> Watch:
        allowed, roofs = [inf] * len(state.sizes), [inf] * len(state.sizes)
        for k, place in enumerate(self._places):
            if drifts:
                allowed[place] = _DRIFT if is_framed[k] else 1.2 * self.radii[k]
            if is_framed[k]:
                plain = (self.peaks[k] + max(state.sizes[place] ** 0.5, 4.3)) ** 2
                roofs[place] = min(
                    max(_WORTH_A_FRAME * plain, 2 * state.sizes[place]), self.most_levels
                )
        return Watch(tuple(allowed), tuple(roofs))

    def _tamed(self, generator: Generator, peaks: np.ndarray) -> Generator:
        sizes = np.maximum(peaks, self.peaks).tolist()
        return rescaled_generator(generator, dict(zip(self.modes, sizes, strict=True)))

    def _for_finite_times(self, state: Framed, time: Array, copies: int) -> Framed:
        generator, duration, copies = on_forward_clock(self.generator, time, copies)
        count = max(
            state.x.shape[0], len(state.alphas), generator.batch * copies, duration.shape[0]
        )
        runners = max(
            -(-state.x.shape[0] // copies), -(-len(state.alphas) // copies), generator.batch
        )
        state, duration = (
            state.members(copies * counting(runners)),
            xp.broadcast(duration, (count,)),
        )
        member, times = counting(count) // copies % runners, known(duration)
        waiting, parts = counting(count), list[tuple[Index, Framed]]()
        now, guess, end, may_rest = 0.0, inf, float(times.max()), True
        for _ in range(_MOST_STRETCHES):
            own = generator
            if generator.drive is not None:
                drive = replace(generator.drive, start=generator.drive.start + now)
                own = replace(
                    generator, drive=drive.on_own_clock(np.array([min(guess, end - now)]))
                )
            stretch = _Stretch(self, own, state, min(guess, end - now), may_rest)
            later = end if stretch.length >= end - now else now + stretch.length
            due = waiting[times[waiting] <= later]
            going_on = counting(runners if later < end else 0)
            lengths = [xp.take(duration, due, 0) - now, np.full(len(going_on), stretch.length)]
            try:
                after = stretch.run(np.append(member[due], going_on), xp.concatenate(lengths, 0))
            except Drifted as drifted:
                guess, may_rest = (
                    min(drifted.time, 0.7 * stretch.length),
                    may_rest and not stretch.rests,
                )
                continue
            parts.append((due, after.members(counting(len(due)))))
            if later >= end:
                return self._joined(parts)
            state, waiting = after.members(len(due) + going_on), np.setdiff1d(waiting, due)
            now, guess, may_rest = later, 2 * guess, may_rest or later > 2 * now
            damped = (
                _LIFETIMES / generator.slowest_damping.min()
                if generator.jumps and not generator.drive
                else inf
            )
            if min(end, damped) > _MOST_STRETCHES * now and guess == inf:
                break
        raise ResourceLimitExceeded(
            f"needs a frame that follows bright light through too many turns, and has reached "
            f"t = {now:.3g} of {end:.3g}",
            "Take the fast oscillation out of H by a rotating frame, or evolve for less time.",
            raisable=False,
        )

    def _joined(self, parts: list[tuple[Index, Framed]]) -> Framed:
        parts = [(own, part) for own, part in parts if len(own)]
        sizes = tuple(np.max([part.sizes for _, part in parts], 0).tolist())
        pieces = [with_levels(p.x, p.sizes * self._sides, sizes * self._sides) for _, p in parts]
        alphas = np.concatenate([part.alphas for _, part in parts])
        order = np.concatenate([own for own, _ in parts]).argsort()
        phase = xp.concatenate([part.phase for _, part in parts], 0)
        return Framed(xp.concatenate(pieces, 0), sizes, alphas, phase).members(order)

    def _resting_point(self, generator: Generator, state: Framed) -> np.ndarray:
        populations = dict(self._looked_at(state)[0].populations)
        for wire, label in zip(generator.wires, self.truncation.labels, strict=False):
            if label is None and (flips := _flipping(generator, wire))[1].all():
                populations[wire] = 0.5 * np.stack([1 + flips[0], 1 - flips[0]], 1)
        batch = max(generator.batch, *map(len, populations.values()))
        wells = ClassicalMotion(generator, self.modes, Surroundings(populations)).wells(batch)
        points, dimmest = wells.only, wells.photons[0]
        if (dimmest[~points.any(1)] > _BRIGHTEST_OF_SEVERAL).any():
            self.peaks = np.full(len(self.modes), inf)
            raise ResourceLimitExceeded(
                f"has several bright steady states, of up to {wells.photons.max():.3g} photons",
                "No one frame holds them all. A finite t gives the one that the light settles in.",
                raisable=False,
            )
        return np.asarray(points * (np.abs(points).max(0) >= frames_on.BRIGHT))

    def _steady(self, state: Framed) -> Framed:
        generator, limits = self.generator, self.truncation.limits
        alphas = self._resting_point(generator, state)
        if limits.has_perturbed_copies:
            generator = self._tamed(generator, np.abs(alphas[: limits.members // 2]).max(0))
            alphas = self._resting_point(generator, state)
            alphas = frames_on.off_centre(alphas, limits) * alphas.any(0)
        self.peaks = np.maximum(self.peaks, np.abs(alphas).max(0))
        own = {mode: alphas[:, k] for k, mode in enumerate(self.modes) if alphas[:, k].any()}
        local = displaced_generator.in_still_frames(generator, own, 1.0).generator
        local = replace(local, watch=self._watch(state, np.asarray(alphas.any(0)), False))
        moves = (state.alphas != alphas).any(0)
        if all(_forgets(generator, mode) for k, mode in enumerate(self.modes) if moves[k]):
            try:  # The steady state is the same from any start, so start in its frame.
                return Framed(
                    *solve_steady_state(state.x, state.sizes, self.truncation, local, _refuse),
                    alphas,
                )
            except _PathMatters:
                pass
        time = np.full(1, _LIFETIMES / generator.slowest_damping.min())
        state = self._for_finite_times(state, time, 1) if moves.any() else state
        state = self._moved(state, state.alphas, alphas)
        return Framed(
            *solve_steady_state(state.x, state.sizes, self.truncation, local, evolve_columns),
            alphas,
        )


def _refuse(*_: object) -> NoReturn:
    raise _PathMatters


def _forgets(generator: Generator, mode: object) -> bool:
    """Whether it loses single photons, so that no parity or number of that mode is conserved."""
    lowering = [frozenset([(mode, 0, 1)])]
    return any(
        list(jump.terms) == [Shape()]
        and list(jump.terms[Shape()].terms) == lowering
        and jump.rate.all()
        for jump in generator.jumps
    )


def _flipping(generator: Generator, qubit: object) -> tuple[np.ndarray, np.ndarray]:
    """The <Z> that a qubit's jumps alone would lead to, and at what rate."""
    Z = TermSum.pauli(qubit, "Z")
    damping = replace(generator.with_arrays(xp.detach), hamiltonian=TermSum({}))
    change = heisenberg_derivative(damping, Z).terms
    constant, slope = (
        np.real(change[shape].terms.get(frozenset(), 0) if shape in change else 0) + np.zeros(1)
        for shape in (Shape(), *Z.terms)
    )
    return constant / np.maximum(-slope, 1e-300), -slope


def _takes_both(
    generator: Generator, qubit: object, populations: np.ndarray, time: float, cut: float
) -> bool:
    """Whether it is likely to spend a good part of the time in each of its two states."""
    for shape in (s for _, part in generator.parts if part.right is None for s in part.left.terms):
        if shape.matrices or not shape.word.isdisjoint({(qubit, "X"), (qubit, "Y")}):
            return False
    z, rate = _flipping(generator, qubit)
    chance = populations.min(1) + np.abs(z - populations @ [1, -1]) * rate * time
    return bool(chance.max() > 1000 * cut and rate.max() * time < _FEW_FLIPS)


class _Stretch:
    """The frames from now, for `length` or less, for a generator whose clock starts now."""

    def __init__(
        self, follower: Follower, generator: Generator, state: Framed, length: float, may_rest: bool
    ) -> None:
        self.follower, limits, modes = follower, follower.truncation.limits, follower.modes
        self.surroundings, means, spreads = follower._looked_at(state)
        centres = state.alphas + means

        def path_of(generator: Generator) -> FramePath | None:
            model = ClassicalMotion(generator, modes, self.surroundings, spreads)
            if not length or (may_rest and not generator.drive and model.is_still(centres, length)):
                return None
            return model.path(centres, length, may_rest)

        if limits.has_perturbed_copies:
            mains = counting(len(centres)) % max(len(centres) // 2, 1)
            path = path_of(generator.members(mains))
            peaks = np.abs(centres) if path is None else path.peaks
            generator = follower._tamed(generator, peaks[mains].max(0))
        path = path_of(generator)
        self.rests, self.length = path is None, length if path is None else float(path.edges[-1])
        peaks = (np.abs(centres) if path is None else path.peaks).max(0)
        self.is_framed = (peaks >= follower.radii) | (
            state.alphas.any(0) & (peaks >= frames_on.DIM)
        )
        follower.peaks = np.maximum(follower.peaks, peaks * self.is_framed)
        self.likely = np.zeros(len(state.sizes))
        if path is not None:
            self._require_narrow(generator, state, path, centres)
            # The amplitudes of a squeezed vacuum fall by tanh r with each pair of photons.
            pairs = np.log(follower.truncation.truncation_tol) / np.log(
                path.squeezes.clip(1e-300, 0.99)
            )
            self.likely[follower._places] = _LEVELS_PER_PAIR * pairs * self.is_framed
        starts = centres - means * (np.abs(means).max(0) < _CENTRED)
        if xp.traced(state.x, *generator.arrays):
            starts = frames_on.off_centre(starts, limits)
        self.generator, self.state, self.starts = generator, state, starts * self.is_framed
        self.path = None
        if self.is_framed.any() and (path is not None or generator.drive is not None):
            path = path or still_path(centres, generator.drive.edges)  # type: ignore[union-attr]
            own = path.coefficients + still_path(starts - centres, path.edges).coefficients
            self.path = FramePath(path.edges, own * np.tile(self.is_framed, 2)[:, None, None])

    def _require_narrow(
        self, generator: Generator, state: Framed, path: FramePath, centres: np.ndarray
    ) -> None:
        """Refuse a hopeless run at once: its light is squeezed, or split by a qubit, too far."""
        follower, cut = self.follower, self.follower.truncation.truncation_tol
        levels = _SQUEEZED_LEVELS * -np.log(cut) * (path.stretches**2 - 1)
        populations = self.surroundings.populations
        qubits = [
            w
            for w, label in zip(generator.wires, follower.truncation.labels, strict=False)
            if label is None
        ]
        undecided = [
            q for q in qubits if _takes_both(generator, q, populations[q], self.length, cut)
        ]
        if undecided and follower.peaks.max() ** 2 > _FEW_LEVELS:
            ends = []
            for bit in np.eye(2)[:, None]:
                own = Surroundings({**populations, **dict.fromkeys(undecided, bit)})
                ends.append(
                    ClassicalMotion(generator, follower.modes, own).path(
                        centres, self.length, False
                    )
                )
            time = np.full(len(centres), min(end.edges[-1] for end in ends))
            one, other = (
                displaced_generator.position(end, counting(len(centres)), time) for end in ends
            )
            levels = np.maximum(levels, (0.5 * np.abs(one - other).max(0) + 3) ** 2)
        roofs = follower._watch(state, self.is_framed, False).roofs
        for mode, needed, place in zip(
            follower.modes, levels + 0 * follower.peaks, follower._places, strict=True
        ):
            if needed > _FEW_LEVELS:
                require_narrow(mode, int(min(needed, 1e15)), roofs[place])

    def _local(self) -> displaced_generator.DisplacedGenerator:
        own = tuple(
            m for m, framed in zip(self.follower.modes, self.is_framed, strict=True) if framed
        )
        if self.path is not None:
            path = FramePath(self.path.edges, self.path.coefficients[:, np.tile(self.is_framed, 2)])
            return displaced_generator.in_moving_frames(
                self.generator, own, path, self.surroundings
            )
        frames = dict(zip(own, self.starts[:, self.is_framed].T, strict=True))
        return (
            displaced_generator.in_still_frames(self.generator, frames, self.length)
            if own
            else displaced_generator.DisplacedGenerator(self.generator, None)
        )

    def run(self, member: Index, time: Array) -> Framed:
        """Each of these members after its own time."""
        follower, local, drive = self.follower, self._local(), self.generator.drive
        truncation, everyone = follower.truncation, counting(len(self.starts))
        before = truncation.error
        # It is zero, but carries the derivative by the drive's start, which moves the frames too.
        offset = xp.broadcast(drive.start if drive else np.zeros(1), everyone.shape)
        state = follower._moved(self.state, self.state.alphas, self.starts)
        if self.path is not None and xp.traced(offset):
            early = displaced_generator.position(self.path, everyone, offset)
            state = follower._moved(state, self.starts - (early - known(early)), self.starts)
        watch = follower._watch(state, self.is_framed, True)._replace(likely=tuple(self.likely))
        generator = replace(local.generator, watch=watch)
        try:
            x, sizes = evolve_to_times(state.x, state.sizes, truncation, generator, time, member)
        except Drifted:
            truncation.error = before
            raise
        truncation.error = truncation.error.with_rounding(local.rounding)
        clock = time + xp.take(offset, member, 0)
        phase = xp.take(state.phase, member % state.phase.shape[0], 0)
        if local.energy is not None and not self.generator.density:
            late, early = (
                displaced_generator.integral(local.energy, member, t) for t in (clock, clock - time)
            )
            phase = phase - (late - early)
        centres = (
            self.starts[member]
            if self.path is None
            else displaced_generator.position(self.path, member, clock)
        )
        return follower._moved(Framed(x, sizes, known(centres), phase), centres, known(centres))
