"""Gaussian gates, on modes in either form."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ... import xp
from ...fock import gaussian_gates
from ...fock.axes import known
from ...fock.displaced_basis import DIM, brightness, middle, off_centre
from ...fock.fock_truncation import FockTruncation
from ...gaussian.linalg import identity, submatrix
from ...gaussian.maps import Displace, GaussianMap, PlacedMap, PlacedMaps, Recipe, reverse
from ...gaussian.shifts import between_frames, keeps_frames, past_frames, stacked
from ...runtime.indexing import Bits, Index, counting, distinct
from ...runtime.labels import Label, Labels, bras
from ...runtime.limits import Limits
from ...state.conversion import in_form_of_partners
from ...state.fock_form import truncation_for, with_equal_sides, with_truncation_error
from ...state.frame_changes import centred, frames_of, unframed, with_frames, with_phase
from ...state.model import State
from ...state.register import Register
from ...xp import Array
from ..base import Conditions, Controllable
from ..control import branch_of_entries, branch_of_rows, by_branch


@dataclass(slots=True)
class GaussianGate(Controllable):
    """Gaussian operators, with one branch for each value that `select` gives to the controls."""

    branches: tuple[PlacedMaps, ...]
    controls: Labels = ()
    select: Callable[[Bits], Index] | None = None
    conditions: Conditions = ()
    is_unitary, numbers = True, ("branches",)

    @property
    def is_controlled(self) -> bool:
        return bool(self.controls or self.conditions)

    reshapes = is_controlled

    @property
    def modes(self) -> Labels:
        return tuple({w: None for steps in self.branches for step in steps for w in step.inputs})

    def apply(self, state: State) -> State:
        if not (levels := state.register.levels) or levels.keys().isdisjoint(modes := self.modes):
            return self.on_gaussians(state)
        rest = None
        if all(mode in levels for mode in modes):
            on_levels = self
        else:
            state = self._joined_in_fock_form(state)
            on_levels, rest = self._split(state.register.levels.keys())
        state, on_levels = on_levels._in_frames(state)
        state = on_levels._on_amplitudes(state)
        if state.density:
            state = with_equal_sides(on_levels.on_bra()._on_amplitudes(state))
        return state if rest is None or not rest.modes else rest.on_gaussians(state)

    def _in_frames(self, state: State) -> "tuple[State, GaussianGate]":
        """The state with the frames that this gate leads to, and what is left to do within them.

        The new frame lies in the middle of where the branches take the old one.
        """
        modes, steps = self.modes, [step for steps in self.branches for step in steps]
        if len(modes) > 1:
            state = centred(state, modes)
        if not (frames := frames_of(state, modes)) and not _is_far(steps, state.limits):
            return state, self
        if not all(map(keeps_frames, steps)):
            return unframed(state, modes), self
        frames = {mode: frames.get(mode, np.zeros(1, complex)) for mode in modes}
        moved, new = [past_frames(own, frames) for own in self.branches], frames
        if not self.conditions:
            taken = distinct(self.branch_of_rows(state.register)[1])[0]
            if state.density:
                taken = np.union1d(taken, self.on_bra().branch_of_rows(state.register)[1])
            images = xp.stack([stacked(moved[k][1], modes) for k in taken], 1)
            centres = middle(known(images))
            centres = off_centre(centres, state.limits) if xp.traced(images) else centres
            centres = centres * (np.abs(centres).max(0) >= DIM)
            if not (centres.any() or frames_of(state, modes)):
                return state, self
            new = dict(zip(modes, centres.T, strict=True))
        branches, common = [], np.zeros(1)
        for k, (own, reached, phase) in enumerate(moved):
            gaps, turn = between_frames(reached, new)
            own += (PlacedMap.of(Displace(gaps), modes),) * bool(xp.traced(gaps) or gaps.any())
            if k or self.conditions:
                own += (PlacedMap.of(GaussianMap(c=1j * (phase + turn - common)), ()),)
            else:
                common = phase + turn
            branches.append(own)
        return with_phase(with_frames(state, new), common), replace(self, branches=tuple(branches))

    def on_bra(self) -> "GaussianGate":
        branches = tuple(tuple(step.on_bra() for step in steps) for steps in self.branches)
        conditions = tuple(condition.on_bra() for condition in self.conditions)
        return GaussianGate(branches, bras(self.controls), self.select, conditions)

    def on_gaussians(self, state: State) -> State:
        state = self.apply_to_one_side(state)
        return self.on_bra().apply_to_one_side(state) if state.density else state

    def apply_to_one_side(self, state: State) -> State:
        table = state.gaussians
        if not self.is_controlled:
            return state.with_gaussians(table.after(self.branches[0]))
        register, branch = self.branch_of_rows(state.register)
        keys, term, parent = (
            branch * len(table) + register.term,
            counting(len(branch)),
            register.term,
        )
        if np.count_nonzero(keys[1:] <= keys[:-1]):
            keys, term = distinct(keys)
            branch, parent = np.divmod(keys, len(table))
        state.limits.require_table(len(keys), table.A.shape[1], len(table.variables), state.density)
        return state.with_parts(
            table.branched(parent, branch, self._cases), register.with_terms(term)
        )

    @property
    def _cases(self) -> tuple[PlacedMaps, ...]:
        """The branches, and one that does nothing for the rows that fail a condition."""
        return (*self.branches, ()) if self.conditions else self.branches

    def branch_of_rows(self, register: Register) -> tuple[Register, Index]:
        return branch_of_rows(
            register, self.controls, self.select, self.conditions, len(self.branches)
        )

    def _joined_in_fock_form(self, state: State) -> State:
        """A step that couples a mode in Fock form to others converts those."""
        coupling = [s.inputs for steps in self.branches for s in steps if not is_separable(s)]
        return in_form_of_partners(state, coupling)

    def _split(self, on_levels: Collection[Label]) -> "tuple[GaussianGate, GaussianGate]":
        """The part of the gate on these modes, and the part on the others."""

        def part(inside: bool) -> GaussianGate:
            branches = tuple(
                tuple(found for step in steps if (found := _part_of(step, on_levels, inside)))
                for steps in self.branches
            )
            return replace(self, branches=branches)

        return part(True), part(False)

    def _on_amplitudes(self, state: State) -> State:
        steps = [step for steps in self.branches for step in steps]
        if self.is_controlled and all(len(branch) < 2 for branch in self.branches):
            kinds = {(step.inputs, _kind(step)) for step in steps}
            if len(kinds) == 1 and (kind := kinds.pop()[1]):
                return self._at_once(state, steps[0].inputs[0], kind)

        def act(branch: int, x: Array, register: Register, truncation: FockTruncation) -> Array:
            for step in self._cases[branch]:
                axes = list(map(register.axis, step.inputs))
                x = gaussian_gates.applied(x, axes, step.action(), truncation)
            return x

        return by_branch(state, *self.branch_of_rows(state.register), act)

    def _at_once(self, state: State, mode: Label, kind: type) -> State:
        """Displace or rotate all branches together, with a parameter that varies between them."""
        register, branch = branch_of_entries(
            state.register, self.controls, self.select, self.conditions, len(self.branches)
        )
        x, axis, cases = register.tensor(), register.axis(mode), self._cases
        state = state.with_register(register)
        truncation = truncation_for(state)
        if kind is GaussianMap:
            factors = [steps[0].action().U[:, 0] if steps else np.ones((1, 1)) for steps in cases]
            x = gaussian_gates.rotated(x, axis, xp.take(xp.concatenate(factors, 1), branch, 1))
        elif len({id(steps[0].recipe) for steps in cases if steps}) == 1:
            step = next(steps[0] for steps in cases if steps)
            signs = np.array(
                [1.0 - 2 * (steps[0].inverted != step.inverted) if steps else 0 for steps in cases]
            )
            alpha = step.action().alpha.reshape(-1, *(1,) * branch.ndim)
            x = gaussian_gates.displaced(x, axis, alpha, truncation, signs[branch][None])
        else:
            shifts = [steps[0].action().alpha if steps else np.zeros((1, 1)) for steps in cases]
            x = gaussian_gates.displaced(
                x, axis, xp.take(xp.concatenate(shifts, 1), branch, 1), truncation
            )
        state.register = register.with_tensor(x)
        return with_truncation_error(state, truncation)

    @property
    def wires(self) -> Labels:
        modes = [w for steps in self.branches for step in steps for w in step.inputs + step.outputs]
        return (*self.controls, *self.condition_qubits, *modes)

    def adjoint(self) -> "GaussianGate":
        return replace(self, branches=tuple(map(reverse, self.branches)))

    def recipes(self) -> Iterable[Recipe]:
        return [step.recipe for steps in self.branches for step in steps]


def _is_far(steps: Iterable[PlacedMap], limits: Limits) -> bool:
    """Whether they hold a displacement that is worth a frame."""
    shifts = (each.alpha for step in steps if type(each := step.recipe.build()) is Displace)
    return any(np.abs(known(alpha)).max() >= brightness(limits) for alpha in shifts)


def is_passive(action: GaussianMap | Displace | None) -> bool:
    """Whether it neither squeezes nor displaces."""
    return type(action) is GaussianMap and action.A is action.K is action.t is action.b is None


def _kind(step: PlacedMap) -> type | None:
    """The class of a displacement, or of a rotation with no phase, of one mode."""
    action = step.recipe.build()
    if len(step.inputs) == 1 and (
        type(action) is Displace or (is_passive(action) and action.c is None)
    ):
        return type(action)
    return None


def is_separable(step: PlacedMap) -> bool:
    action = step.recipe.build()
    if len(step.inputs) < 2 or type(action) is Displace:
        return True
    return (
        is_passive(action)
        and not xp.traced(action.U)
        and not (action.U * (1 - identity(len(step.inputs)))).any()
    )


def _part_of(step: PlacedMap, on_levels: Collection[Label], inside: bool) -> PlacedMap | None:
    """A separable step on those of its modes that are `on_levels`, or on the others."""
    at = np.array(
        [i for i, mode in enumerate(step.inputs) if (mode in on_levels) == inside], np.intp
    )
    if len(at) == len(step.inputs):
        return step if step.inputs or inside else None
    if not len(at):
        return None
    action, modes = step.action(), tuple(step.inputs[i] for i in at)
    if isinstance(action, Displace):
        return PlacedMap.of(Displace(xp.take(action.alpha, at, 1)), modes)
    return PlacedMap.of(
        GaussianMap(U=submatrix(action.U, at, at), c=action.c if inside else None), modes
    )
