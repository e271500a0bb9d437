"""With shots, run each master equation in Fock form as quantum trajectories, one for each shot.

A shot needs only a sample of the final state, and a randomly drawn ket gives one with the right
distribution. For N basis states, that takes N amplitudes for each shot instead of N² for all.
"""

from collections.abc import Sequence

import numpy as np

from ...circuit.stages import Stage
from ...evolution.integrate import on_forward_clock
from ...instructions.dynamics.master_equation import MasterEquation
from ...instructions.dynamics.unravelled_evolution import Unravelling, monitor_of
from ...instructions.wires import Peek


def unravellable(stages: Sequence[Stage], in_fock_form: bool) -> list[MasterEquation]:
    """The master equations that can run as trajectories, on a route with or without Fock modes."""
    equations: list[MasterEquation] = []
    for stage in stages:
        for instruction in stage.instructions:
            # Shots that have been drawn cannot be conditioned on a probability density, nor shown
            # to a snapshot. So nothing before either of those is unravelled.
            if instruction.is_continuous or isinstance(instruction, Peek):
                equations = []
            if type(instruction) is MasterEquation and _can_unravel(instruction, in_fock_form):
                equations.append(instruction)
    return equations


def _can_unravel(equation: MasterEquation, in_fock_form: bool) -> bool:
    """Whether trajectories can stand for this equation, and it would need a density matrix."""
    if equation.conditions or equation.loses_trace or not np.isfinite(equation.time).all():
        return False
    drive = equation.drive
    has_constant_jumps = drive is None or all(part.right is None for part in drive.parts)
    # A sum over jumps counts as Gaussian only while its modes stay in that form.
    needs_density_matrix = not equation.is_gaussian or (in_fock_form and equation.sums_jumps)
    return has_constant_jumps and needs_density_matrix


def with_single_runs(stages: Sequence[Stage], in_fock_form: bool) -> list[Stage]:
    """The stages, with a draw of trajectories in place of each equation that can be unravelled."""
    replacements = {}
    for equation in unravellable(stages, in_fock_form):
        generator, time, _ = on_forward_clock(equation.generator, equation.time, 1)
        unravelling = Unravelling(monitor_of(generator, equation.modes), time.item())
        replacements[id(equation)] = unravelling.feedback()
    return [
        stage._replace(instructions=[replacements.get(id(i), i) for i in stage.instructions])
        for stage in stages
    ]
