"""Run stages on a state, keeping it in the cheapest form that is still exact."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import accumulate
from math import prod

import numpy as np

from .. import xp
from ..compression.environments import MANY_KETS, in_cheaper_form
from ..compression.mixtures import in_cheaper_mixture
from ..compression.policy import KEEPS_KET_FORM, can_compress, compressed
from ..fock.axes import known
from ..gaussian.table import Gaussians
from ..instructions import coherent
from ..instructions.base import Instruction
from ..instructions.channels import SMALL_WEIGHT
from ..instructions.gaussian import GaussianGate, is_passive
from ..instructions.pulses import PulseSequence
from ..instructions.qubits import QubitChannel
from ..readout.rounding import note_extremes, require_possible
from ..runtime.indexing import distinct, pack
from ..runtime.limits import INVERSE_COST, Shortfall
from ..runtime.progress import tracked
from ..state.conversion import in_fock_form
from ..state.merge import merged
from ..state.model import State
from .advice import advice
from .checkpoints import recomputed
from .stages import Stage, doublings

_FEW_TO_MERGE = 32
_MOST_STORED, _STORED_PER_AMPLITUDE = 1 << 28, 128  # bytes, for a backward pass


class Simulation:
    """One pass through some stages."""

    def __init__(self, stages: Sequence[Stage], ahead: int = 0, roomy: bool = False) -> None:
        """`ahead` counts doublings that will follow the last stage.

        With `roomy`, a pulse sequence leaves room for its derivative, as there are no probes.
        """
        self.stages, self._after, self._roomy = stages, ahead, roomy
        self._merged: Gaussians | None = None  # the last table found to have no equal terms

    @cached_property
    def _doublings_ahead(self) -> list[int]:
        return list(accumulate(doublings(self.stages)[:0:-1], initial=self._after))[::-1]

    @cached_property
    def _within_runs(self) -> set[int]:
        """The controlled gates that are followed by another which doubles nothing.

        Compression shares each Gaussian between all the qubit states, which that would split again.
        """
        within, continues = set(), False
        for position, count in reversed(list(enumerate(doublings(self.stages)))):
            reshaping = [i for i in self.stages[position].instructions if i.reshapes]
            if reshaping:
                gates_alone = all(type(i) is GaussianGate for i in reshaping)
                if gates_alone and continues:
                    within.add(position)
                continues = gates_alone and not count
        return within

    @cached_property
    def _folds(self) -> bool:
        """Whether light members of a mixture may go. Under vanishing noise they hold the slope."""
        channels = (i for s in self.stages for i in s.instructions if isinstance(i, QubitChannel))
        traced = (known(k) for channel in channels for k in channel.kraus if xp.traced(k))
        return all((np.abs(k) ** 2).max(axis=(1, 2)).min() > SMALL_WEIGHT for k in traced)

    @cached_property
    def _last_reshaping(self) -> int:
        found = (
            k
            for k in reversed(range(len(self.stages)))
            if any(i.reshapes for i in self.stages[k].instructions)
        )
        return next(found, 0)

    def run(self, state: State, start: int = 0, stop: int | None = None) -> State:
        stop = len(self.stages) if stop is None else stop
        done = no_pulses_before = start
        stored = 0
        if not state.limits.fock_modes and coherent.suits(state):
            state, count = coherent.after_some(
                state, (s.instructions for s in self.stages[start:stop])
            )
            if count:
                note_extremes(state)
                state, done = self._tidied_after(state, start + count - 1), start + count
        for position in tracked(range(start, stop), stop - start, "gates"):
            if position < done:
                continue
            done = position + 1
            if type(state.register.amplitudes) is not np.ndarray and self._may_recompute:
                size = _STORED_PER_AMPLITUDE * prod(state.register.amplitudes.shape)
                if (stored := stored + size) > _MOST_STORED:
                    done = min(position + max(_MOST_STORED // size, 4), stop)
                    state = recomputed(
                        partial(self._stretch, done), self.stages[position:done], state
                    )
                    continue
            if position >= no_pulses_before and (state.register.levels or state.limits.fock_modes):
                following = (self.stages[k].instructions for k in range(position, stop))
                sequence = PulseSequence.starting(following)
                no_pulses_before = position + len(sequence.pulses)
                if sequence.pulses and sequence.suits(state):
                    state, done = self._pulsed(state, position, sequence), no_pulses_before
                    continue
            state = self.advance(state, position)
            if self.stages[position].postselects:
                require_possible(state, self.stages[position].source)
        return state

    @cached_property
    def _may_recompute(self) -> bool:
        instructions = (i for stage in self.stages for i in stage.instructions)
        return not self._roomy and not any(hasattr(i, "stages") for i in instructions)

    def _stretch(self, end: int, stages: Sequence[Stage], state: State) -> State:
        inner = Simulation(stages, self._doublings_ahead[end - 1])
        inner._may_recompute, inner._folds = False, self._folds
        return inner.run(state)

    def _tidied_after(self, state: State, position: int) -> State:
        try:
            return self._tidied(state, position)
        except Shortfall as shortfall:
            raise self._refusal(state, position, shortfall) from None

    def _pulsed(self, state: State, position: int, sequence: PulseSequence) -> State:
        try:
            return sequence.apply(state, self._roomy)
        except Shortfall as shortfall:
            raise self._refusal(state, position + shortfall.place, shortfall) from None

    def _refusal(self, state: State, position: int, shortfall: Shortfall) -> Exception:
        why = advice(self.stages[: position + 1], state)
        return state.limits.refusal(self.stages[position].source, shortfall, why)

    def states(self, state: State) -> Iterator[State]:
        """The state after each stage."""
        for position, stage in enumerate(tracked(self.stages, len(self.stages), "gates")):
            state = self.advance(state, position)
            if stage.postselects:
                require_possible(state, stage.source)
            yield state

    def advance(
        self, state: State, position: int, instead: Sequence[Instruction] | None = None
    ) -> State:
        stage = self.stages[position]
        try:
            reshaped, eager = False, state.limits.fock_modes
            for instruction in stage.instructions if instead is None else instead:
                if reshaped and state.register.levels and state.register.ensemble > 1:
                    state = in_cheaper_mixture(state, self._folds)
                if eager and type(instruction) is GaussianGate:
                    state = in_fock_form(state, [m for m in instruction.modes if m in eager])
                table, state = state.gaussians, instruction.apply(state)
                if state.gaussians is not table:
                    reshaped = reshaped or instruction.reshapes or not instruction.is_gaussian
                    if not _is_passive(instruction):
                        note_extremes(state)
                elif instruction.reshapes and type(instruction) is not GaussianGate:
                    reshaped = True
            if eager and state.gaussians.variables and not eager.isdisjoint(state.modes):
                state, reshaped = in_fock_form(state, [m for m in state.modes if m in eager]), True
            if not reshaped:
                return state
            # A few more terms cost less than looking for equal ones after every gate.
            few = len(state.gaussians) <= min(_FEW_TO_MERGE, state.limits.max_terms)
            few = few and not state.register.levels
            if few and position < self._last_reshaping and type(instruction) is GaussianGate:
                return state
            return self._tidied(state, position)
        except Shortfall as shortfall:
            raise self._refusal(state, position, shortfall) from None

    @contextmanager
    def naming(self, where: object, state: State) -> Iterator[None]:
        """Explain a refusal to read the final state."""
        try:
            yield
        except Shortfall as shortfall:
            raise state.limits.refusal(where, shortfall, advice(self.stages, state)) from None

    def _tidied(self, state: State, position: int) -> State:
        if state.gaussians is not self._merged:
            state = merged(state)
            self._merged = state.gaussians
        compresses = can_compress(state) and bool(
            state.gaussians.variables or not state.register.levels
        )
        if compresses:
            if position not in self._within_runs or len(state.gaussians) > state.limits.max_terms:
                state = compressed(state, self._doublings_ahead[position])
            compresses = len(state.gaussians) << self._doublings_ahead[position] > KEEPS_KET_FORM
        if state.register.levels:
            state = in_cheaper_mixture(state, self._folds)
        elif not state.is_pure and not state.density and not compresses:
            state = in_cheaper_form(state, self._doublings_ahead[position])
        state.limits.require_terms(len(state.gaussians), state.density)
        if len(state.gaussians) > MANY_KETS and not state.density:
            _require_readable(state)
        return state


def _is_passive(instruction: Instruction) -> bool:
    """Whether it is one map that neither squeezes nor displaces."""
    if type(instruction) is not GaussianGate or len(steps := instruction.branches[0]) != 1:
        return False
    return len(instruction.branches) == 1 and is_passive(steps[0].recipe.build())


def _require_readable(state: State) -> None:
    """Refuse now if even the norm would take too long."""
    sizes = np.bincount(distinct(pack(state.register.bits))[1])
    pairs = int(sizes @ sizes)
    inverses = min(pairs, state.gaussians.A.shape[1] ** 2)
    cost = 2 if xp.traced(state.gaussians.b, state.register.amplitudes) else 1
    state.limits.require_overlaps(cost * (pairs + INVERSE_COST * inverses), len(state.gaussians))
