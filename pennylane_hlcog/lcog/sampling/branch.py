"""Shots that have so far shared one history, or one batch of histories."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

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
from ..state.norms import log_sizes
from . import counting
from .discrete import draw_bits, draw_photons
from .position import draw_position

_NUMBERS = 1 << 19  # in the arrays of one batch
_PAIRS = 1 << 22
# A batch is not split into parts of fewer members than this merely to share it among workers.
_SMALLEST_PART = 128
# A state with fewer rows than this is not searched for negligible ones. A wrong value costs time.
_FEW_ROWS = 16
_NEGLIGIBLE = np.log(1e-15)

Samples = dict[Label, np.ndarray]


@dataclass(slots=True)
class Branch:
    """An outcome gives its shots a member of the batch, or splits the branch if they differ more.

    Each branch has its own generator, so that the order in which they run changes nothing.
    """

    state: State
    shots: Index  # which shots of the whole run these are
    member: Index  # each shot's place in the batch
    rng: np.random.Generator
    values: Samples = field(default_factory=dict)  # what each shot has shown so far

    def part(self, which: np.ndarray) -> "Branch":
        """Some of the shots, with only the members that they use."""
        used, member = distinct(self.member[which])
        values = {label: drawn[which] for label, drawn in self.values.items()}
        # Spawning would cost more with every generation.
        rng = np.random.default_rng(self.rng.bit_generator.random_raw(2))
        return Branch(self.state.members(used), self.shots[which], member, rng, values)

    def by_member(self) -> Samples:
        example = representatives(self.member, self.member.max() + 1)
        return {label: drawn[example] for label, drawn in self.values.items()}

    def log_trace(self) -> np.ndarray:
        """For each shot, the logarithm of its state's trace."""
        trace = np.log(np.maximum(Readout(self.state).norm, 0)) + self.state.log_scale
        return np.asarray(trace[self.member if len(trace) > 1 else 0 * self.member])

    def _capacity(self) -> int:
        table, register = self.state.gaussians, self.state.register
        each = len(table) * (1 + len(table.variables)) + register.size * register.ensemble
        if register.levels and not self.state.density:
            each *= 4  # a gate may grow the levels, and noise the ensemble
        if self.state.limits.tol and len(table) > _PAIRS**0.5 / 8:
            return 1  # compression takes one state at a time
        return max(1, _NUMBERS // each)

    def in_chunks(self, pairs: bool = False, parts: int = 1) -> Iterator["Branch"]:
        """Split a batch that would not fit in memory, and a large one into at least `parts`."""
        members = int(self.member.max()) + 1
        size = min(self._capacity(), max(-(-members // parts), _SMALLEST_PART))
        if pairs and not self.state.density:
            size = max(1, min(size, _PAIRS // len(self.state.register) ** 2))
        if members <= size:
            yield self
            return
        for start in range(0, members, size):
            yield self.part((self.member >= start) & (self.member < start + size))

    def in_groups(self, draw: Unravelling) -> Iterator["Branch"]:
        """With a state that is ready for single runs, and as many shots as one group of them."""
        state, size = draw.prepared(
            replace(self.state, error=self.state.error.forgetting_removed())
        )
        whole = replace(self, state=state)
        for which in np.array_split(np.arange(len(self.shots)), -(-len(self.shots) // size)):
            yield whole.part(which)

    def unravelled(self, draw: Unravelling) -> Iterator["Branch"]:
        """Each shot becomes a member of its own."""
        for group in self.in_groups(draw):
            state, values = draw.drawn(group.state, group.member, group.rng)
            own = np.arange(len(group.shots))
            yield replace(group, state=state, member=own, values={**group.values, **values})

    def conditioned(self, wanted: Wanted, spent: bool = False) -> Iterator["Branch"]:
        """Draw the wires that have no value yet, and condition the state on the outcomes.

        `spent` bits leave the state, since no later gate reads them.
        """
        todo = self._missing(wanted)
        if not todo.labels:
            yield self
            return
        for chunk in self.in_chunks(pairs=True):
            for child in chunk._projected(todo, chunk._draw_first(todo), spent):
                yield from child.conditioned(todo, spent)

    def sampled(self, wanted: Wanted) -> Iterator[tuple[Index, Samples]]:
        """Draw wires for the last time: the last of them needs no conditioning."""
        todo = self._missing(wanted)
        if len(todo.photons) < 2:
            yield from self._in_turn(todo)
            return
        for branch in self.conditioned(Wanted(positions=todo.positions)):
            state = branch.state
            if (ready := counting.prepared(state, todo.photons)) is None:
                yield from branch._in_turn(branch._missing(todo))
                continue
            for shots, drawn in counting.counts(
                state, todo.photons, *ready, branch.member, branch.rng
            ):
                idle = dict.fromkeys(todo.qubits, 0 * shots)
                earlier = {label: values[shots] for label, values in branch.values.items()}
                yield branch.shots[shots], {**idle, **drawn, **earlier}

    def _in_turn(self, todo: Wanted) -> Iterator[tuple[Index, Samples]]:
        last = Wanted(todo.qubits) if todo.qubits else Wanted((), todo.photons[-1:])
        last = last if last.labels else Wanted(positions=todo.positions[-1:])
        earlier = Wanted(*(tuple(w for w in kind if w not in last.labels) for kind in todo))
        for branch in self.conditioned(earlier):
            for chunk in branch.in_chunks(pairs=True):
                drawn = chunk._draw_first(last) if todo.labels else {}
                yield chunk.shots, {**chunk.values, **drawn}

    def _missing(self, wanted: Wanted) -> Wanted:
        return Wanted(*(tuple(w for w in kind if w not in self.values) for kind in wanted))

    def _draw_first(self, wanted: Wanted) -> Samples:
        """One quadrature, or failing that one photon number, or failing that all the bits."""
        for modes, draw in ((wanted.positions, draw_position), (wanted.photons, draw_photons)):
            if modes:
                return {modes[0]: draw(self.state, modes[0], self.member, self.rng)}
        bits = draw_bits(self.state, wanted.qubits, self.member, self.rng).astype(np.int64)
        return dict(zip(wanted.qubits, bits.T, strict=True))

    def _projected(self, wanted: Wanted, drawn: Samples, spent: bool) -> Iterator["Branch"]:
        branch = replace(self, values={**self.values, **drawn})
        wires: Labels = tuple(drawn)
        first, table = drawn[wires[0]], self.state.gaussians
        if wanted.positions:
            for child in branch._spread(np.arange(len(first))):
                yield child._after(ProjectPosition(wires, child.by_member()[wires[0]][:, None]))
        elif wanted.photons and (
            wires[0] in self.state.register.levels
            or all(map(table.is_coherent_in, self.state.sides(wires)))
        ):
            for child in branch._spread(self.member * (first.max() + 1) + first):
                yield child._after(CountPhotons(wires[0], child.by_member()[wires[0]], None))
        elif spent and not wanted.photons and len(wires) == 1 and self._either_keeps_all(wires):
            for child in branch._spread(2 * self.member + first):
                yield child._after(ProjectQubit(wires[0], child.by_member()[wires[0]], True))
        else:
            keys = first if wanted.photons else pack(np.stack(list(drawn.values()), 1))
            outcome = distinct(keys)[1]
            order = outcome.argsort(kind="stable")
            for which in np.split(order, np.bincount(outcome).cumsum()[:-1]):
                values = [int(drawn[wire][which[0]]) for wire in wires]
                if wanted.photons:
                    label = Hidden(("sampled", wires[0]))
                    yield branch.part(which)._after(CountPhotons(wires[0], values[0], label))
                else:
                    yield branch.part(which)._after(
                        *map(partial(ProjectQubit, reset=spent), wires, values)
                    )

    def _either_keeps_all(self, qubit: Labels) -> bool:
        """Whether both outcomes need the same Gaussians, so that one batch can hold them."""
        rows = self.state.register.pin(self.state.sides(qubit))
        bit = rows.bits_of(qubit)[:, 0] == 1
        return np.array_equal(np.unique(rows.term[bit]), np.unique(rows.term[~bit]))

    def _spread(self, keys: Index) -> Iterator["Branch"]:
        """Give the shots with different keys different members, in chunks that fit in memory."""
        member, size = distinct(keys)[1], self._capacity()
        if len(member) <= size and np.array_equal(member, self.member):
            yield self
            return
        order = member.argsort(kind="stable")
        edges = member[order].searchsorted(np.arange(size, member.max() + 1, size))
        for which in np.split(order, edges):
            child, own = self.part(which), member[which] - member[which[0]]
            parents = child.member[representatives(own, own.max() + 1)]
            yield replace(child, state=child.state.members(parents), member=own)

    def _after(self, *projections: Instruction) -> "Branch":
        # A rare outcome magnifies the error of its own shot, but not that of the distribution.
        state = replace(self.state, error=self.state.error.forgetting_removed())
        for projection in projections:
            state = projection.apply(state)
        return replace(self, state=_without_negligible_rows(merged(state)))


def _without_negligible_rows(state: State) -> State:
    """An outcome leaves each member a few of the kets; the others are below its rounding."""
    table, register = state.gaussians, state.register
    if state.density or state.generating or len(register) < _FEW_ROWS:
        return state
    norms = np.log(np.linalg.norm(register.amplitudes, axis=(2, 3)))
    sizes = norms + log_sizes(state)[:, register.term]
    # Each member of the batch needs different rows. Rows with equal bits and one quadratic part
    # are interchangeable, so sort those by size within each member, and keep the leading ones.
    kind = distinct(pack(register.bits))[1] * table.A.shape[1] + table.group[register.term]
    order = np.lexsort((-sizes, np.broadcast_to(kind, sizes.shape)))
    matters = np.take_along_axis(sizes, order, 1) > sizes.max(1, keepdims=True) + _NEGLIGIBLE
    rows = order[:, matters.any(axis=0)]
    if not 0 < rows.shape[1] < 0.75 * len(table):
        return state

    def gathered(x: np.ndarray, index: Index) -> np.ndarray:
        return np.take_along_axis(x, index.reshape(index.shape + (1,) * (x.ndim - 2)), 1)

    terms = register.term[rows]
    b, c = gathered(table.b, terms), gathered(table.c, terms)
    kept = register.select(rows[0]).with_amplitudes(gathered(register.amplitudes, rows))
    gaussians = Gaussians(table.variables, table.A, table.group[terms[0]], b, c)
    return state.with_parts(gaussians, kept.with_terms(np.arange(rows.shape[1])))
