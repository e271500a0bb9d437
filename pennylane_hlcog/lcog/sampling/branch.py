"""A set of shots together with their states, given the outcomes that they have shown so far.

Simulating each shot alone would repeat most of the work. So shots stay together in a *branch*,
whose state is a batch. Each shot points to a batch member, and shots with the same outcomes point
to the same one. When a wire is measured, one of two things happens:

- If the conditioned states differ only in their numbers, as after a quadrature, the batch gains
  members. It is split only when it would not fit in memory.
- If they differ in structure, as after different counts of squeezed light, the branch splits into
  one child for each outcome.

Wires are drawn one after another, each from the state conditioned on those before: quadratures
first, then photon numbers, and then all the qubits at once. Methods yield their branches lazily, so
that few states are in memory at a time.
"""

from collections.abc import Container, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..gaussian.table import Gaussians
from ..instructions.base import Instruction
from ..instructions.dynamics.unravelled_evolution import Unravelling
from ..instructions.measurement.feedback import Wanted
from ..instructions.measurement.projections import CountPhotons, ProjectPosition, ProjectQubit
from ..readout.expectations import Readout
from ..runtime.indexing import Index, distinct, pack, representatives
from ..runtime.labels import Hidden, Label, Labels
from ..state.merge import merged
from ..state.model import State
from ..state.norms import log_term_norms
from . import counting
from .discrete import draw_bits, draw_photons
from .position import draw_position

# The size of a batch. These are set by hand, and trade memory for time. A change alters which shots
# a seed gives, but not their distribution.

# About how many numbers the arrays of one batch hold.
_NUMBERS = 1 << 19
# About how many pairs of kets a batch may have, over all its members, when it is measured.
_PAIRS = 1 << 22
# A ket in Fock form is charged this many times its size, since a gate may grow its levels, and
# noise its ensemble.
_FOCK_GROWTH = 4
# A batch is not split into parts of fewer members than this merely to share it among workers.
_SMALLEST_PART = 128

# A state with fewer rows than this is not searched for negligible ones. A wrong value costs time.
_FEW_ROWS = 16
# A row is negligible if the logarithm of its size, over that of the largest, is below this. Set by
# hand, near rounding; a larger value costs accuracy.
_NEGLIGIBLE = np.log(1e-15)
# Rows are dropped only if fewer than this share of the terms remain. Set by hand; a wrong value
# costs time.
_WORTH_DROPPING = 0.75

#: For some wires, the value that each shot has shown.
Samples = dict[Label, np.ndarray]


@dataclass(slots=True)
class Branch:
    """Some shots, and the batch of states that their outcomes so far have left.

    Attributes:
        state: The batch. Its members need not be normalised.
        shots: Which shots of the whole execution these are.
        member: Each shot's batch member.
        rng: The branch's own random generator, so that the order of the branches changes nothing.
        values: What each shot has shown so far.
    """

    state: State
    shots: Index
    member: Index
    rng: np.random.Generator
    values: Samples = field(default_factory=dict)

    def part(self, which: np.ndarray) -> "Branch":
        """Return some of the shots, by a mask or an index, with only the members that they use."""
        used_members, member = distinct(self.member[which])
        values = {label: drawn[which] for label, drawn in self.values.items()}
        # Spawning would cost more with every generation.
        rng = np.random.default_rng(self.rng.bit_generator.random_raw(2))
        return Branch(self.state.members(used_members), self.shots[which], member, rng, values)

    def by_member(self) -> Samples:
        """Return the values with one entry for each batch member, whose shots all agree."""
        one_shot = representatives(self.member, self.member.max() + 1)
        return {label: drawn[one_shot] for label, drawn in self.values.items()}

    def log_trace(self) -> np.ndarray:
        """Return the logarithm of the trace of each shot's state."""
        log_traces = np.log(np.maximum(Readout(self.state).norm, 0)) + self.state.log_scale
        member = self.member if len(log_traces) > 1 else np.zeros_like(self.member)
        return np.asarray(log_traces[member])

    # Splitting a batch to fit in memory

    def _capacity(self) -> int:
        """Return how many members a batch of such states may have."""
        state = self.state
        table = state.gaussians
        register = state.register
        if state.limits.tol and len(table) > _PAIRS**0.5 / 8:
            # The state is large enough for compression to matter, and only a batch of one can be
            # compressed. The threshold is an eighth of the kets whose pairs would fill a batch.
            return 1
        member_size = len(table) * (1 + len(table.variables)) + register.size * register.ensemble
        if register.levels and not state.density:
            member_size *= _FOCK_GROWTH
        return max(1, _NUMBERS // member_size)

    def in_chunks(self, pairs: bool = False, parts: int = 1) -> Iterator["Branch"]:
        """Split a batch that would not fit in memory, and a large one into at least `parts`.

        With `pairs`, room is left for every pair of a state's kets, which a measurement needs.
        """
        member_count = int(self.member.max()) + 1
        equal_share = -(-member_count // parts)
        size = min(self._capacity(), max(equal_share, _SMALLEST_PART))
        if pairs and not self.state.density:
            size = max(1, min(size, _PAIRS // len(self.state.register) ** 2))
        if member_count <= size:
            yield self
            return
        for start in range(0, member_count, size):
            yield self.part((self.member >= start) & (self.member < start + size))

    # Master equations as single runs

    def in_groups(self, unravelling: Unravelling) -> Iterator["Branch"]:
        """Make the state ready for single runs, and split the shots into one group's worth each."""
        state, group_size = unravelling.prepared(_before_outcome(self.state))
        ready = replace(self, state=state)
        group_count = -(-len(self.shots) // group_size)
        for which in np.array_split(np.arange(len(self.shots)), group_count):
            yield ready.part(which)

    def unravelled(self, unravelling: Unravelling) -> Iterator["Branch"]:
        """Make one run of a master equation for each shot, which becomes a member of its own."""
        for group in self.in_groups(unravelling):
            state, counts = unravelling.drawn(group.state, group.member, group.rng)
            member = np.arange(len(group.shots))
            yield replace(group, state=state, member=member, values={**group.values, **counts})

    # Measurements

    def conditioned(self, wanted: Wanted, spent: bool = False) -> Iterator["Branch"]:
        """Draw the wires that have no value yet, and condition the state on the outcomes.

        With `spent`, the qubits that are drawn leave the state, since no later gate reads them.
        """
        missing = self._missing(wanted)
        if not missing.labels:
            yield self
            return
        for chunk in self.in_chunks(pairs=True):
            drawn = chunk._draw_first(missing)
            for child in chunk._projected(missing, drawn, spent):
                yield from child.conditioned(missing, spent)

    def sampled(self, wanted: Wanted) -> Iterator[tuple[Index, Samples]]:
        """Draw wires at the end of a circuit, where no state is needed afterwards.

        Yields:
            Some shots of the whole execution, and all that they have shown.
        """
        missing = self._missing(wanted)
        if len(missing.photons) < 2:
            yield from self._sampled_in_turn(missing)
            return
        # Once the quadratures are drawn, `counting` may be able to draw all the rest together.
        for branch in self.conditioned(Wanted(positions=missing.positions)):
            state = branch.state
            prepared = counting.prepared(state, missing.photons)
            if prepared is None:
                yield from branch._sampled_in_turn(branch._missing(missing))
                continue
            tiles = counting.counts(state, missing.photons, *prepared, branch.member, branch.rng)
            for shots, drawn in tiles:
                # A qubit that the state does not hold is still in |0>.
                untouched = dict.fromkeys(missing.qubits, np.zeros_like(shots))
                earlier = {label: values[shots] for label, values in branch.values.items()}
                yield branch.shots[shots], {**untouched, **drawn, **earlier}

    def _sampled_in_turn(self, missing: Wanted) -> Iterator[tuple[Index, Samples]]:
        """Draw wires one after another. The last draw needs no conditioning."""
        if missing.qubits:
            last = Wanted(qubits=missing.qubits)
        elif missing.photons:
            last = Wanted(photons=missing.photons[-1:])
        else:
            last = Wanted(positions=missing.positions[-1:])
        for branch in self.conditioned(_excluding(missing, last.labels)):
            for chunk in branch.in_chunks(pairs=True):
                drawn = chunk._draw_first(last) if missing.labels else {}
                yield chunk.shots, {**chunk.values, **drawn}

    def _missing(self, wanted: Wanted) -> Wanted:
        """Return those of the wanted wires that have no value yet."""
        return _excluding(wanted, self.values)

    def _draw_first(self, wanted: Wanted) -> Samples:
        """Draw one quadrature, or failing that one photon number, or failing that all the bits."""
        if wanted.positions:
            mode = wanted.positions[0]
            return {mode: draw_position(self.state, mode, self.member, self.rng)}
        if wanted.photons:
            mode = wanted.photons[0]
            return {mode: draw_photons(self.state, mode, self.member, self.rng)}
        bits = draw_bits(self.state, wanted.qubits, self.member, self.rng).astype(np.int64)
        return dict(zip(wanted.qubits, bits.T, strict=True))

    def _projected(self, wanted: Wanted, drawn: Samples, spent: bool) -> Iterator["Branch"]:
        """Record what `_draw_first` drew for `wanted`, and condition the state on it."""
        branch = replace(self, values={**self.values, **drawn})
        if wanted.positions:
            return branch._given_position(wanted.positions[0])
        if wanted.photons:
            return branch._given_photons(wanted.photons[0])
        return branch._given_bits(tuple(drawn), spent)

    def _given_position(self, mode: Label) -> Iterator["Branch"]:
        """Condition on a quadrature. Each shot has its own value, and so its own member."""
        for child in self._with_members(np.arange(len(self.shots))):
            yield child._after(ProjectPosition((mode,), child.by_member()[mode][:, None]))

    def _given_photons(self, mode: Label) -> Iterator["Branch"]:
        """Condition on a photon number."""
        state = self.state
        photons = self.values[mode]
        # In Fock form, or on coherent states, a count only changes amplitudes, so one batch can
        # hold every count. Otherwise it leaves a generating variable whose order is that count.
        if mode in state.register.levels or all(
            map(state.gaussians.is_coherent_in, state.sides((mode,)))
        ):
            for child in self._with_members(self.member * (photons.max() + 1) + photons):
                yield child._after(CountPhotons(mode, child.by_member()[mode], None))
            return
        generating_label = Hidden(("sampled", mode))
        for which in _grouped_by(photons):
            count = int(photons[which[0]])
            yield self.part(which)._after(CountPhotons(mode, count, generating_label))

    def _given_bits(self, qubits: Labels, spent: bool) -> Iterator["Branch"]:
        """Condition on the bits of some qubits, which leave the state if they are `spent`."""
        if spent and len(qubits) == 1 and self._outcomes_share_terms(qubits):
            (qubit,) = qubits
            for child in self._with_members(2 * self.member + self.values[qubit]):
                yield child._after(ProjectQubit(qubit, child.by_member()[qubit], True))
            return
        patterns = pack(np.stack([self.values[qubit] for qubit in qubits], 1))
        for which in _grouped_by(patterns):
            projections = [
                ProjectQubit(qubit, int(self.values[qubit][which[0]]), reset=spent)
                for qubit in qubits
            ]
            yield self.part(which)._after(*projections)

    def _outcomes_share_terms(self, qubit: Labels) -> bool:
        """Return whether both bits of one qubit need the same Gaussians, and so fit one batch."""
        rows = self.state.register.pin(self.state.sides(qubit))
        is_one = rows.bits_of(qubit)[:, 0] == 1
        return np.array_equal(np.unique(rows.term[is_one]), np.unique(rows.term[~is_one]))

    def _with_members(self, keys: Index) -> Iterator["Branch"]:
        """Give the shots one batch member for each distinct key, in chunks that fit in memory.

        Shots with the same key must have the same member now. The new member is a copy of that.
        """
        _, new_member = distinct(keys)
        capacity = self._capacity()
        if len(new_member) <= capacity and np.array_equal(new_member, self.member):
            yield self
            return
        order = new_member.argsort(kind="stable")
        later_chunk_starts = np.arange(capacity, new_member.max() + 1, capacity)
        for which in np.split(order, new_member[order].searchsorted(later_chunk_starts)):
            child = self.part(which)
            member = new_member[which] - new_member[which[0]]
            parents = child.member[representatives(member, member.max() + 1)]
            yield replace(child, state=child.state.members(parents), member=member)

    def _after(self, *projections: Instruction) -> "Branch":
        """Apply some projections, and simplify the state that they leave."""
        state = _before_outcome(self.state)
        for projection in projections:
            state = projection.apply(state)
        return replace(self, state=_without_negligible_rows(merged(state)))


def _before_outcome(state: State) -> State:
    """Forget what truncation has removed so far, before the state is conditioned on an outcome.

    A rare outcome magnifies that error in its own shot, but not in the distribution of the shots.
    """
    return replace(state, error=state.error.forgetting_removed())


def _excluding(wanted: Wanted, excluded: Container[Label]) -> Wanted:
    """Return the wanted wires without some of them."""
    kinds = [tuple(wire for wire in wires if wire not in excluded) for wires in wanted]
    return Wanted(*kinds)


def _grouped_by(keys: Index) -> list[Index]:
    """Return the positions of each distinct key, in the keys' increasing order."""
    _, group = distinct(keys)
    return np.split(group.argsort(kind="stable"), np.bincount(group).cumsum()[:-1])


def _without_negligible_rows(state: State) -> State:
    """Drop the kets that an outcome has left below the rounding of their batch member.

    A quadrature of a grid state, for example, leaves only the few peaks near its value. Each member
    needs different rows, but a batch has the same number of rows in all. Rows are of one *kind* if
    they have the same bits and the same quadratic part A, since they then differ only in arrays
    that have a batch axis. So each member sorts its rows of each kind by size, and as many of the
    leading places are kept as any member needs.
    """
    table = state.gaussians
    register = state.register
    if state.density or state.generating or len(register) < _FEW_ROWS:
        return state
    log_amplitudes = np.log(np.linalg.norm(register.amplitudes, axis=(2, 3)))
    sizes = log_amplitudes + log_term_norms(state)[:, register.term]  # (batch, rows)
    _, bit_pattern = distinct(pack(register.bits))
    kind = bit_pattern * table.A.shape[1] + table.group[register.term]
    order = np.lexsort((-sizes, np.broadcast_to(kind, sizes.shape)))
    matters = np.take_along_axis(sizes, order, 1) > sizes.max(1, keepdims=True) + _NEGLIGIBLE
    kept_rows = order[:, matters.any(axis=0)]  # (batch, kept)
    kept_count = kept_rows.shape[1]
    if not 0 < kept_count < _WORTH_DROPPING * len(table):
        return state

    def gathered(array: np.ndarray, index: Index) -> np.ndarray:
        """Take different entries of axis 1 for each batch member."""
        return np.take_along_axis(array, index.reshape(index.shape + (1,) * (array.ndim - 2)), 1)

    # Each kept row gets a term of its own. Its kind is the same in all members, so the first tells.
    terms = register.term[kept_rows]
    b = gathered(table.b, terms)
    c = gathered(table.c, terms)
    gaussians = Gaussians(table.variables, table.A, table.group[terms[0]], b, c)
    kept = register.select(kept_rows[0]).with_amplitudes(gathered(register.amplitudes, kept_rows))
    return state.with_parts(gaussians, kept.with_terms(np.arange(kept_count)))
