"""Gaussian gates, which qubits may control, on modes in Gaussian form or in Fock form.

A controlled gate is Σ_k P_k ⊗ G_k. Here P_k projects on the bit strings of the controls that choose
*branch* k, and G_k is a sequence of Gaussian operators, its *steps*. The controls are pinned, so
that each row of the state has definite bits and takes exactly one branch. A density operator gets
the gate on its ket side, and the complex conjugate on its bra side.

In Gaussian form, G_k changes the (A, b, c) of each Gaussian. One that is shared by rows of
different branches is copied first, which is how a controlled gate doubles the terms.

In Fock form, G_k acts on the amplitudes. A mode there may have a *frame* α, which means that its
state is D(α) applied to the stored amplitudes. Since G D(α) = exp(iφ) D(β) G₀ for a G₀ that
displaces nothing, a gate can move the frame to β, and a large displacement then costs no levels.

A gate on modes of both forms is split in two. That needs steps which do not couple the two forms,
so any mode that a step couples to Fock form is converted first.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ... import xp
from ...fock import gaussian_gates
from ...fock.axes import concrete_value
from ...fock.displaced_basis import DIM, bounding_box_centre, bright_amplitude, off_centre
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
    """Gaussian operators, with one branch for each value that `select` gives to the controls.

    Attributes:
        branches: For each branch, its steps in the order in which they act.
        controls: The qubits that choose the branch.
        select: Maps the controls' bits (rows, controls) to branches (rows,). None means branch 0.
        conditions: Further tests on qubits. A row that fails one is left as it is.
    """

    branches: tuple[PlacedMaps, ...]
    controls: Labels = ()
    select: Callable[[Bits], Index] | None = None
    conditions: Conditions = ()

    is_unitary = True
    numbers = ("branches",)

    @property
    def is_controlled(self) -> bool:
        return bool(self.controls or self.conditions)

    # Only a controlled gate can change the number of terms.
    reshapes = is_controlled

    @property
    def modes(self) -> Labels:
        """The modes that any step reads, each once."""
        return tuple(
            {mode: None for steps in self.branches for step in steps for mode in step.inputs}
        )

    @property
    def wires(self) -> Labels:
        modes = [
            mode for steps in self.branches for step in steps for mode in step.inputs + step.outputs
        ]
        return (*self.controls, *self.condition_qubits, *modes)

    def adjoint(self) -> "GaussianGate":
        return replace(self, branches=tuple(map(reverse, self.branches)))

    def recipes(self) -> Iterable[Recipe]:
        return [step.recipe for steps in self.branches for step in steps]

    def on_bra(self) -> "GaussianGate":
        """Return the complex conjugate gate, on the bra copies of the wires."""
        branches = tuple(tuple(step.on_bra() for step in steps) for steps in self.branches)
        conditions = tuple(condition.on_bra() for condition in self.conditions)
        return GaussianGate(branches, bras(self.controls), self.select, conditions)

    def branch_of_rows(self, register: Register) -> tuple[Register, Index]:
        """Pin the controls, and return the register and each row's index in `_cases`."""
        return branch_of_rows(
            register, self.controls, self.select, self.conditions, len(self.branches)
        )

    @property
    def _cases(self) -> tuple[PlacedMaps, ...]:
        """The branches, and one that does nothing for the rows that fail a condition."""
        return (*self.branches, ()) if self.conditions else self.branches

    def apply(self, state: State) -> State:
        levels = state.register.levels
        if not levels:
            return self.on_gaussians(state)
        modes = self.modes
        if levels.keys().isdisjoint(modes):
            return self.on_gaussians(state)

        if all(mode in levels for mode in modes):
            fock_part = self
            gaussian_part = None
        else:
            state = self._with_coupled_modes_converted(state)
            fock_modes = state.register.levels.keys()
            fock_part = self._part_in_form(fock_modes, is_fock_part=True)
            gaussian_part = self._part_in_form(fock_modes, is_fock_part=False)

        state, fock_part = fock_part._moving_frames(state)
        state = fock_part._on_amplitudes(state)
        if state.density:
            state = with_equal_sides(fock_part.on_bra()._on_amplitudes(state))
        if gaussian_part is None or not gaussian_part.modes:
            return state
        return gaussian_part.on_gaussians(state)

    # Gaussian form

    def on_gaussians(self, state: State) -> State:
        """Apply the gate to modes in Gaussian form, on both sides of a density operator."""
        state = self.apply_to_one_side(state)
        return self.on_bra().apply_to_one_side(state) if state.density else state

    def apply_to_one_side(self, state: State) -> State:
        """Apply the gate to the variables that it names, and not to their bra copies."""
        table = state.gaussians
        if not self.is_controlled:
            return state.with_gaussians(table.after(self.branches[0]))

        # The new table has one Gaussian for each pair (branch, old Gaussian) that some row has.
        register, branch = self.branch_of_rows(state.register)
        pair_keys = branch * len(table) + register.term
        if np.count_nonzero(pair_keys[1:] <= pair_keys[:-1]):
            pair_keys, new_term = distinct(pair_keys)
            branch, old_term = np.divmod(pair_keys, len(table))
        else:
            # The keys increase strictly, so each row is a pair of its own, already in order.
            new_term = counting(len(branch))
            old_term = register.term
        state.limits.require_table(
            len(pair_keys), table.A.shape[1], len(table.variables), state.density
        )
        return state.with_parts(
            table.branched(old_term, branch, self._cases), register.with_terms(new_term)
        )

    # Modes in both forms

    def _with_coupled_modes_converted(self, state: State) -> State:
        """Convert to Fock form every mode that a step couples to one in that form."""
        coupled_modes = [
            step.inputs for steps in self.branches for step in steps if not is_separable(step)
        ]
        return in_form_of_partners(state, coupled_modes)

    def _part_in_form(self, fock_modes: Collection[Label], is_fock_part: bool) -> "GaussianGate":
        """Return the factor of the gate that acts on `fock_modes`, or the one on the others."""
        branches = []
        for steps in self.branches:
            factors = [_factor_of_step(step, fock_modes, is_fock_part) for step in steps]
            branches.append(tuple(factor for factor in factors if factor is not None))
        return replace(self, branches=tuple(branches))

    # Fock form

    def _moving_frames(self, state: State) -> "tuple[State, GaussianGate]":
        """Return the state with its new frames, and the gate that remains for the amplitudes.

        Branch k takes the old frame α to some β_k, but all rows must share one new frame γ. So

            G_k D(α) = exp(iφ_k) D(β_k) G₀_k = exp(iφ_k + iθ_k) D(γ) D(β_k − γ) G₀_k,

        and the amplitudes get D(β_k − γ) G₀_k and the phase. Any γ gives the same state, and a poor
        one only costs levels.
        """
        modes = self.modes
        all_steps = [step for steps in self.branches for step in steps]
        if len(modes) > 1:
            state = centred(state, modes)
        frames = frames_of(state, modes)
        if not frames and not _displaces_far(all_steps, state.limits):
            return state, self
        if not all(map(keeps_frames, all_steps)):
            return unframed(state, modes), self

        old_frames = {mode: frames.get(mode, np.zeros(1, complex)) for mode in modes}
        # Each entry is (G₀_k, β_k, φ_k).
        commuted = [past_frames(steps, old_frames) for steps in self.branches]
        if self.conditions:
            # The rows that fail a condition are not acted on, so the frame cannot move.
            new_frames = old_frames
        else:
            centres = self._middle_of_images(state, [images for _, images, _ in commuted])
            if not (centres.any() or frames_of(state, modes)):
                return state, self
            new_frames = dict(zip(modes, centres.T, strict=True))

        branches = []
        global_phase = np.zeros(1)
        for k, (steps, images, phase) in enumerate(commuted):
            offsets, offset_phase = between_frames(images, new_frames)
            if xp.traced(offsets) or offsets.any():
                steps += (PlacedMap.of(Displace(offsets), modes),)
            if k == 0 and not self.conditions:
                # The first branch's phase is made global, and the others keep their difference.
                global_phase = phase + offset_phase
            else:
                relative_phase = phase + offset_phase - global_phase
                steps += (PlacedMap.of(GaussianMap(c=1j * relative_phase), ()),)
            branches.append(steps)
        state = with_phase(with_frames(state, new_frames), global_phase)
        return state, replace(self, branches=tuple(branches))

    def _middle_of_images(self, state: State, images: list[dict[Label, Array]]) -> np.ndarray:
        """Choose the new frames (batch, modes), amid the β_k of the branches that rows take."""
        modes = self.modes
        taken = distinct(self.branch_of_rows(state.register)[1])[0]
        if state.density:
            taken = np.union1d(taken, self.on_bra().branch_of_rows(state.register)[1])
        points = xp.stack([stacked(images[k], modes) for k in taken], 1)  # (batch, taken, modes)
        centres = bounding_box_centre(concrete_value(points))
        if xp.traced(points):
            centres = off_centre(centres, state.limits)
        # A mode that stays dim, with |α| below `DIM` throughout the batch, gets no frame.
        is_worth_a_frame = np.abs(centres).max(0) >= DIM
        return np.asarray(centres * is_worth_a_frame)

    def _on_amplitudes(self, state: State) -> State:
        """Apply the gate to one side of modes in Fock form, within their frames."""
        all_steps = [step for steps in self.branches for step in steps]
        if self.is_controlled and all(len(steps) < 2 for steps in self.branches):
            kinds = {(step.inputs, _single_mode_kind(step)) for step in all_steps}
            if len(kinds) == 1:
                inputs, kind = kinds.pop()
                if kind is not None:
                    return self._all_branches_at_once(state, inputs[0], kind)

        def act(
            branch: int, tensor: Array, register: Register, truncation: FockTruncation
        ) -> Array:
            for step in self._cases[branch]:
                axes = list(map(register.axis, step.inputs))
                tensor = gaussian_gates.applied(tensor, axes, step.action(), truncation)
            return tensor

        return by_branch(state, *self.branch_of_rows(state.register), act)

    def _all_branches_at_once(self, state: State, mode: Label, kind: type) -> State:
        """Displace or rotate one mode, by a parameter that differs between the branches.

        Every branch is empty or is one step of this `kind`, so the rows need not be separated.
        """
        register, branch = branch_of_entries(
            state.register, self.controls, self.select, self.conditions, len(self.branches)
        )
        tensor = register.tensor()
        axis = register.axis(mode)
        cases = self._cases
        state = state.with_register(register)
        truncation = truncation_for(state)

        if kind is GaussianMap:
            factors = [steps[0].action().U[:, 0] if steps else np.ones((1, 1)) for steps in cases]
            factor_of_entry = xp.take(xp.concatenate(factors, 1), branch, 1)
            tensor = gaussian_gates.rotated(tensor, axis, factor_of_entry)
        elif len({id(steps[0].recipe) for steps in cases if steps}) == 1:
            # The branches share one recipe, so each displaces by α, by −α, or not at all.
            reference = next(steps[0] for steps in cases if steps)
            signs = np.array([_relative_sign(steps, reference) for steps in cases])
            alpha = reference.action().alpha.reshape(-1, *(1,) * branch.ndim)
            tensor = gaussian_gates.displaced(tensor, axis, alpha, truncation, signs[branch][None])
        else:
            alphas = [steps[0].action().alpha if steps else np.zeros((1, 1)) for steps in cases]
            alpha_of_entry = xp.take(xp.concatenate(alphas, 1), branch, 1)
            tensor = gaussian_gates.displaced(tensor, axis, alpha_of_entry, truncation)
        state.register = register.with_tensor(tensor)
        return with_truncation_error(state, truncation)


def _relative_sign(steps: PlacedMaps, reference: PlacedMap) -> float:
    """Return 1 if a branch is the displacement `reference`, −1 if its inverse, and 0 if empty."""
    if not steps:
        return 0.0
    return 1.0 if steps[0].inverted == reference.inverted else -1.0


def _displaces_far(steps: Iterable[PlacedMap], limits: Limits) -> bool:
    """Whether any step is a displacement that is large enough to be worth a frame."""
    for step in steps:
        action = step.recipe.build()
        if type(action) is Displace and np.abs(
            concrete_value(action.alpha)
        ).max() >= bright_amplitude(limits):
            return True
    return False


def is_passive(action: GaussianMap | Displace | None) -> bool:
    """Whether an operator neither squeezes nor displaces."""
    return type(action) is GaussianMap and action.A is action.K is action.t is action.b is None


def _single_mode_kind(step: PlacedMap) -> type | None:
    """Return `Displace` for a displacement of one mode, `GaussianMap` for a rotation, or None.

    A rotation that comes with a global phase does not count.
    """
    action = step.recipe.build()
    if len(step.inputs) != 1:
        return None
    if type(action) is Displace or (is_passive(action) and action.c is None):
        return type(action)
    return None


def is_separable(step: PlacedMap) -> bool:
    """Whether a step is known to be a product of operators on single modes.

    A traced matrix never counts as diagonal, since its zeros may have derivatives.
    """
    action = step.recipe.build()
    if len(step.inputs) < 2 or type(action) is Displace:
        return True
    if not is_passive(action) or xp.traced(action.U):
        return False
    off_diagonal = action.U * (1 - identity(len(step.inputs)))
    return not off_diagonal.any()


def _factor_of_step(
    step: PlacedMap, fock_modes: Collection[Label], is_fock_part: bool
) -> PlacedMap | None:
    """Return the factor of a step on `fock_modes`, or on the others; None if there is none.

    A step on modes of both forms must be separable. Its global phase, like a step with no modes at
    all, goes to the Fock part alone, so that it is applied once.
    """
    positions = np.array(
        [i for i, mode in enumerate(step.inputs) if (mode in fock_modes) == is_fock_part], np.intp
    )
    if len(positions) == len(step.inputs):
        return step if step.inputs or is_fock_part else None
    if not len(positions):
        return None
    action = step.action()
    modes = tuple(step.inputs[i] for i in positions)
    if isinstance(action, Displace):
        return PlacedMap.of(Displace(xp.take(action.alpha, positions, 1)), modes)
    log_phase = action.c if is_fock_part else None
    rotation = GaussianMap(U=submatrix(action.U, positions, positions), c=log_phase)
    return PlacedMap.of(rotation, modes)
