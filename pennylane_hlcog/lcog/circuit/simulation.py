"""Apply stages to a state one after another, and keep the state small between them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import prod

import numpy as np

from .. import xp
from ..compression.environments import MANY_KETS, in_cheaper_form
from ..compression.mixtures import in_cheaper_mixture
from ..compression.policy import KEEPS_KET_FORM, can_compress, compressed
from ..gaussian.table import Gaussians
from ..instructions.base import Instruction
from ..instructions.gates.gaussian_gate import GaussianGate, is_passive
from ..readout.rounding import note_extremes, require_possible
from ..runtime.indexing import distinct, pack
from ..runtime.limits import IN_FORCE, INVERSE_COST, ResourceLimitExceeded
from ..runtime.progress import tracked
from ..state.merge import merged
from ..state.model import State
from .advice import advice
from .checkpoints import recomputed
from .stages import Lookahead, Stage

# Up to this many terms cost less than looking for equal ones after every gate.
_FEW_TO_MERGE = 32
# The bytes that a backward pass may keep, and about how many one stage keeps for each amplitude.
MOST_STORED, STORED_PER_AMPLITUDE = 1 << 28, 128
_SHORTEST_STRETCH = 4  # stages between two checkpoints


class Simulation:
    """One pass through some stages. With `checkpoints`, a gradient's memory is bounded."""

    def __init__(self, stages: Sequence[Stage], checkpoints: bool = False) -> None:
        self.stages, self._checkpoints = stages, checkpoints
        self._merged: Gaussians | None = None  # the last table found to have no equal terms

    def run(self, state: State, start: int = 0, stop: int | None = None) -> State:
        stop, done, stored = len(self.stages) if stop is None else stop, start, 0
        for position in tracked(range(start, stop), stop - start, "gates"):
            if position < done:
                continue
            if self._checkpoints and type(state.register.amplitudes) is not np.ndarray:
                size = STORED_PER_AMPLITUDE * prod(state.register.amplitudes.shape)
                if (stored := stored + size) > MOST_STORED:
                    done = min(position + max(MOST_STORED // size, _SHORTEST_STRETCH), stop)
                    state = recomputed(_run, self.stages[position:done], state)
                    continue
            state = self.advance(state, position)
            if self.stages[position].postselects:
                require_possible(state, self.stages[position].source)
        return state

    def advance(
        self, state: State, position: int, instead: Sequence[Instruction] | None = None
    ) -> State:
        stage, reshaped = self.stages[position], False
        token = IN_FORCE.set(state.limits)
        try:
            for instruction in stage.instructions if instead is None else instead:
                if reshaped and state.register.levels and state.register.ensemble > 1:
                    state = in_cheaper_mixture(state, stage.lookahead.may_drop)
                table, most, state = state.gaussians, state.most_levels, instruction.apply(state)
                if most or state.register.levels:
                    state.most_levels = max(
                        most, state.most_levels, *state.register.levels.values()
                    )
                if state.gaussians is table:
                    reshaped |= instruction.reshapes and type(instruction) is not GaussianGate
                    continue
                reshaped |= instruction.reshapes or not instruction.is_gaussian
                if not _is_passive(instruction):
                    note_extremes(state)
                    if instruction.adds_light:
                        state.attenuation = 1.0
            if not reshaped or (stage.lookahead.may_wait and _is_small(state)):
                return state
            return self._tidied(state, stage.lookahead)
        except (ResourceLimitExceeded, MemoryError) as exceeded:
            place = getattr(exceeded, "place", 0)
            source = stage.source[place] if type(stage.source) is list else stage.source
            why = advice(self.stages[: position + 1], state)
            raise state.limits.refusal(source, exceeded, why) from None
        finally:
            IN_FORCE.reset(token)

    @contextmanager
    def naming(self, where: object, state: State) -> Iterator[None]:
        """Explain a refusal to read the final state."""
        token = IN_FORCE.set(state.limits)
        try:
            yield
        except (ResourceLimitExceeded, MemoryError) as exceeded:
            raise state.limits.refusal(where, exceeded, advice(self.stages, state)) from None
        finally:
            IN_FORCE.reset(token)

    def _tidied(self, state: State, lookahead: Lookahead) -> State:
        if state.gaussians is not self._merged:
            state = merged(state)
            self._merged = state.gaussians
        compresses = can_compress(state) and (
            state.gaussians.variables or not state.register.levels
        )
        if compresses:
            if lookahead.may_compress or len(state.gaussians) > state.limits.max_terms:
                state = compressed(state, lookahead.ahead, lookahead.may_move)
            compresses = len(state.gaussians) << lookahead.ahead > KEEPS_KET_FORM
        if state.register.levels:
            state = in_cheaper_mixture(state, lookahead.may_drop)
        elif not state.is_pure and not state.density and not compresses:
            state = in_cheaper_form(state, lookahead.ahead)
        state.limits.require_terms(len(state.gaussians), state.density)
        if len(state.gaussians) > MANY_KETS and not state.density:
            _require_readable(state)
        return state


def _run(stages: Sequence[Stage], state: State) -> State:
    return Simulation(stages).run(state)


def _is_small(state: State) -> bool:
    few = min(_FEW_TO_MERGE, state.limits.max_terms)
    return len(state.gaussians) <= few and not state.register.levels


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
