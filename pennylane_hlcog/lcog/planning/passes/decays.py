"""Keep a qubit's decay in Gaussian form, where summing over its jumps is the cheaper way.

Between two jumps of a qubit, the modes that it controls evolve as Gaussians. So the master equation
is a sum over sequences of jumps, and an integral over their times, which a quadrature turns into
more Gaussian terms. A sequence of k jumps with n nodes for each time gives about nᵏ terms. That
grows only slowly with the light's amplitude, where a density matrix in Fock form grows quickly.

This pass estimates both costs, and marks either all such master equations or none.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, log, prod

from ...circuit.stages import Stage
from ...evolution.semiclassical.classical_motion import driven_distance
from ...fock.axes import concrete_value
from ...instructions.dynamics.master_equation import MasterEquation
from ...runtime.limits import Limits, ResourceLimitExceeded
from .. import costs
from ..survey import Survey

# The quadrature nodes for the time of one jump, at full accuracy and in the vacuum. Set by hand,
# like the next. A wrong value only chooses the slower way.
_NODES = 12.0
# The further nodes for each unit of |α|.
_NODES_PER_AMPLITUDE = 4.0


def with_jump_sums(
    stages: Sequence[Stage], limits: Limits, is_forced: bool, is_differentiated: bool
) -> Sequence[Stage]:
    """Mark the master equations of decaying qubits to be summed over their jumps, if that pays.

    With `is_forced`, they are marked whenever that is possible.
    """
    instructions = [instruction for stage in stages for instruction in stage.instructions]
    decays = {id(i): i for i in instructions if type(i) is MasterEquation and i.flips is not None}
    if not decays:
        return stages
    summed = []
    for stage in stages:
        marked = [
            replace(decays[id(i)], sums_jumps=True) if id(i) in decays else i
            for i in stage.instructions
        ]
        summed.append(stage._replace(instructions=marked))
    survey = Survey(summed)
    # Anything else in Fock form brings perturbed copies, with terms that no such sum can hold.
    if is_differentiated and any(not i.is_gaussian and id(i) not in decays for i in instructions):
        return stages
    modes = (mode for decay in decays.values() for mode in decay.modes)
    if not all(survey.cluster_of[mode].is_gaussian for mode in modes):
        return stages
    is_cheaper = _is_sum_cheaper(list(decays.values()), survey, limits)
    return summed if is_forced or is_cheaper else stages


def _is_sum_cheaper(decays: Sequence[MasterEquation], survey: Survey, limits: Limits) -> bool:
    """Whether summing over the jumps of all these is expected to be faster than Fock form."""
    with_distances = [(decay, _furthest_distance(decay, survey)) for decay in decays]
    growth = prod(_terms_from_one(decay, distance, limits) for decay, distance in with_distances)
    # A density operator has a term for each pair of kets.
    terms = min(growth * costs.kets(survey, ()) ** 2, limits.max_terms)
    fock_seconds = sum(
        costs.master_seconds(distance, len(decay.modes), len(decay.qubits))
        for decay, distance in with_distances
    )
    return costs.jump_sum_seconds(terms, len(decays)) < fock_seconds


def _furthest_distance(decay: MasterEquation, survey: Survey) -> float:
    """About the largest |α| that the gates and the evolution's own forces give its modes."""
    generator = decay.generator
    time = float(concrete_value(decay.time).max())
    by_gates = max(survey.cluster_of[mode].furthest_distance for mode in decay.modes)
    return by_gates + max(driven_distance(generator, mode, time, 1.0) for mode in decay.modes)


def _terms_from_one(decay: MasterEquation, distance: float, limits: Limits) -> float:
    """About how many terms the sum makes out of one, if the qubits all start excited."""
    flips = decay.flips
    assert flips is not None
    time = float(concrete_value(decay.time).max())
    allowed_error = max(limits.truncation_tol, limits.tol)
    all_excited = (1,) * 2 * len(decay.qubits)  # on the ket's side and on the bra's
    try:
        sequences, _ = flips.sequences(all_excited, time, allowed_error)
    except ResourceLimitExceeded:
        return inf
    nodes = _NODES + _NODES_PER_AMPLITUDE * distance
    terms = []
    for sequence in sequences:
        # An unlikely sequence needs only a share of the digits, and so fewer nodes.
        needed_precision = max(sequence.chance(time) / allowed_error, 3)
        share_of_digits = log(needed_precision) / -log(limits.truncation_tol)
        jumps = len(sequence.patterns) - 1
        terms.append((nodes * share_of_digits**0.5) ** jumps)
    return sum(terms)
