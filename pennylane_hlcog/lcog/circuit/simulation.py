"""Apply stages to a state one after another, and keep the state small between them.

A *stage* is the instructions of one operation. This is the engine's main loop. After a stage that
may have changed the state's size, the state is *tidied*:

1. Gaussians that coincide are merged, which is exact.
2. If `tol` allows, the Gaussians are compressed to fewer.
3. A mixed state takes the cheaper of its two representations: kets, or a density operator.
4. The size that is left is checked against the limits.

A limit that is passed anywhere below becomes a refusal here, which names the operation.
"""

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
from ..readout.rounding import record_extremes, require_possible
from ..runtime.indexing import distinct, pack
from ..runtime.limits import IN_FORCE, INVERSE_COST, ResourceLimitExceeded
from ..runtime.progress import tracked
from ..state.merge import merged
from ..state.model import State
from .advice import advice
from .checkpoints import recomputed
from .stages import Lookahead, Stage

# These four are set by hand. Wrong values cost time or memory, and change no result.
# Up to this many terms cost less than looking for equal ones after every gate.
_FEW_TO_MERGE = 32
# The bytes that a backward pass may keep, before stages are run again instead.
MOST_STORED = 1 << 28
# About how many bytes one stage keeps for the backward pass, for each amplitude.
STORED_PER_AMPLITUDE = 128
# The fewest stages between two checkpoints.
_SHORTEST_STRETCH = 4


class Simulation:
    """One pass through some stages. With `checkpoints`, a gradient's memory is bounded."""

    def __init__(self, stages: Sequence[Stage], checkpoints: bool = False) -> None:
        self.stages = stages
        self._checkpoints = checkpoints
        # The last table that merging returned. It has no equal terms, so needs no second search.
        self._merged_table: Gaussians | None = None

    def run(self, state: State, start: int = 0, stop: int | None = None) -> State:
        """Apply `stages[start:stop]`, and refuse a post-selected outcome that is impossible."""
        if stop is None:
            stop = len(self.stages)
        stretch_end = start
        stored_bytes = 0
        for position in tracked(range(start, stop), stop - start, "gates"):
            if position < stretch_end:
                # This stage has run as part of a stretch. Only the progress bar needs to count it.
                continue
            # Amplitudes that are not a NumPy array belong to the differentiating library.
            if self._checkpoints and type(state.register.amplitudes) is not np.ndarray:
                stage_bytes = STORED_PER_AMPLITUDE * prod(state.register.amplitudes.shape)
                stored_bytes += stage_bytes
                if stored_bytes > MOST_STORED:
                    # From here on, the stages run in stretches that each fit within the allowance.
                    length = max(MOST_STORED // stage_bytes, _SHORTEST_STRETCH)
                    stretch_end = min(position + length, stop)
                    state = recomputed(_run, self.stages[position:stretch_end], state)
                    continue
            state = self.advance(state, position)
            if self.stages[position].postselects:
                require_possible(state, self.stages[position].source)
        return state

    def advance(
        self, state: State, position: int, instead: Sequence[Instruction] | None = None
    ) -> State:
        """Apply one stage, or the instructions `instead` in its name, and tidy the result."""
        stage = self.stages[position]
        is_reshaped = False
        # This does what `naming` does. A context manager would be too slow for every gate.
        token = IN_FORCE.set(state.limits)
        try:
            for instruction in stage.instructions if instead is None else instead:
                if is_reshaped and state.register.levels and state.register.ensemble > 1:
                    # Several channels in one stage would otherwise multiply the ensemble.
                    state = in_cheaper_mixture(state, stage.lookahead.may_drop)
                table_before = state.gaussians
                most_levels = state.most_levels
                state = instruction.apply(state)
                if most_levels or state.register.levels:
                    state.most_levels = max(
                        most_levels, state.most_levels, *state.register.levels.values()
                    )

                if state.gaussians is table_before:
                    # A Gaussian gate that has acted only on amplitudes has made no new terms.
                    is_reshaped |= instruction.reshapes and type(instruction) is not GaussianGate
                    continue
                is_reshaped |= instruction.reshapes or not instruction.is_gaussian
                if not _is_passive(instruction):
                    # The estimates of rounding need the largest amplitude and squeezing so far.
                    record_extremes(state)
                    if instruction.adds_light:
                        state.attenuation = 1.0

            if not is_reshaped or (stage.lookahead.may_wait and _is_small(state)):
                return state
            return self._tidied(state, stage.lookahead)
        except (ResourceLimitExceeded, MemoryError) as exceeded:
            raise self._refusal(exceeded, position, state) from None
        finally:
            IN_FORCE.reset(token)

    def _refusal(
        self, exceeded: ResourceLimitExceeded | MemoryError, position: int, state: State
    ) -> Exception:
        """Return the user's error for a limit that the stage at `position` has passed."""
        source = self.stages[position].source
        if type(source) is list:
            # The stage stands for several operations, and the error says which one was running.
            source = source[getattr(exceeded, "place", 0)]
        return state.limits.refusal(source, exceeded, advice(self.stages[: position + 1], state))

    @contextmanager
    def naming(self, where: object, state: State) -> Iterator[None]:
        """Put the limits in force for reading the final state, and explain any refusal."""
        token = IN_FORCE.set(state.limits)
        try:
            yield
        except (ResourceLimitExceeded, MemoryError) as exceeded:
            raise state.limits.refusal(where, exceeded, advice(self.stages, state)) from None
        finally:
            IN_FORCE.reset(token)

    def _tidied(self, state: State, lookahead: Lookahead) -> State:
        """Take the four steps that the module's docstring lists."""
        if state.gaussians is not self._merged_table:
            state = merged(state)
            self._merged_table = state.gaussians

        # Only kets can be compressed. So a state that may grow large, and that compression could
        # help, must not become a density operator.
        must_stay_kets = False
        if can_compress(state) and (state.gaussians.variables or not state.register.levels):
            if lookahead.may_compress or len(state.gaussians) > state.limits.max_terms:
                state = compressed(state, lookahead.ahead, lookahead.may_move)
            # The later stages can double the Gaussians `ahead` times.
            final_term_count = len(state.gaussians) << lookahead.ahead
            must_stay_kets = final_term_count > KEEPS_KET_FORM

        if state.register.levels:
            state = in_cheaper_mixture(state, lookahead.may_drop)
        elif not state.is_pure and not state.density and not must_stay_kets:
            state = in_cheaper_form(state, lookahead.ahead)

        state.limits.require_terms(len(state.gaussians), state.density)
        if len(state.gaussians) > MANY_KETS and not state.density:
            _require_readable(state)
        return state


def _run(stages: Sequence[Stage], state: State) -> State:
    """Run one stretch, with no checkpoints inside it."""
    return Simulation(stages).run(state)


def _is_small(state: State) -> bool:
    """Whether tidying can wait: the state has few Gaussians, and no mode in Fock form."""
    few = min(_FEW_TO_MERGE, state.limits.max_terms)
    return len(state.gaussians) <= few and not state.register.levels


def _is_passive(instruction: Instruction) -> bool:
    """Whether an instruction is one Gaussian operator that neither squeezes nor displaces."""
    if type(instruction) is not GaussianGate or len(instruction.branches) != 1:
        return False
    steps = instruction.branches[0]
    return len(steps) == 1 and is_passive(steps[0].recipe.build())


def _require_readable(state: State) -> None:
    """Refuse now if even the norm of a ket would take too long to read.

    The norm needs an overlap for each pair of rows with equal pinned bits, and a matrix inverse for
    each pair of quadratic parts.
    """
    rows_per_pattern = np.bincount(distinct(pack(state.register.bits))[1])
    pairs = int(rows_per_pattern @ rows_per_pattern)
    inverses = min(pairs, state.gaussians.A.shape[1] ** 2)
    # A gradient goes through the pairs again, backwards.
    passes = 2 if xp.traced(state.gaussians.b, state.register.amplitudes) else 1
    state.limits.require_overlaps(passes * (pairs + INVERSE_COST * inverses), len(state.gaussians))
