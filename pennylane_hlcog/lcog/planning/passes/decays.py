"""Keep a qubit's decay in Gaussian form, where summing over its jumps is the cheaper way."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, log, prod

from ...circuit.stages import Stage
from ...evolution.semiclassical.classical_motion import driven_distance
from ...fock.axes import known
from ...instructions.dynamics.master_equation import MasterEquation
from ...runtime.limits import Limits, ResourceLimitExceeded
from .. import costs
from ..survey import Survey

# A jump needs about this many times, and this many more for each unit of |α|, for every digit.
_NODES, _NODES_PER_AMPLITUDE = 12.0, 4.0


def _distance(i: MasterEquation, survey: Survey) -> float:
    generator, time = i.generator, float(known(i.time).max())
    clusters = [survey.of[mode] for mode in i.modes]
    before = max(cluster.start + sum(map(abs, cluster.pushes)) for cluster in clusters)
    return before + max(driven_distance(generator, mode, time, 1.0) for mode in i.modes)


def _terms(i: MasterEquation, distance: float, limits: Limits) -> float:
    """About how many it makes of one, from qubits that are all excited."""
    flips, time, allowed = (
        i.flips,
        float(known(i.time).max()),
        max(limits.truncation_tol, limits.tol),
    )
    assert flips is not None
    try:
        sequences, _ = flips.sequences((1,) * 2 * len(i.qubits), time, allowed)
    except ResourceLimitExceeded:
        return inf
    digits = [
        log(max(each.chance(time) / allowed, 3)) / -log(limits.truncation_tol) for each in sequences
    ]
    nodes = _NODES + _NODES_PER_AMPLITUDE * distance
    pairs = zip(sequences, digits, strict=True)
    return sum((nodes * share**0.5) ** (len(each.patterns) - 1) for each, share in pairs)


def with_jump_sums(
    stages: Sequence[Stage], limits: Limits, is_forced: bool, is_differentiated: bool
) -> Sequence[Stage]:
    every = [i for stage in stages for i in stage.instructions]
    decays = {id(i): i for i in every if type(i) is MasterEquation and i.flips is not None}
    if not decays:
        return stages
    summed = [
        stage._replace(
            instructions=[
                replace(decays[id(i)], sums_jumps=True) if id(i) in decays else i
                for i in stage.instructions
            ]
        )
        for stage in stages
    ]
    survey = Survey(summed)
    # Probes would be shaken by terms that no such sum can hold.
    has_perturbed_copies = is_differentiated and any(
        not i.is_gaussian and id(i) not in decays for i in every
    )
    if has_perturbed_copies or not all(
        survey.of[m].is_gaussian for i in decays.values() for m in i.modes
    ):
        return stages
    distances = [_distance(i, survey) for i in decays.values()]
    pairs = list(zip(decays.values(), distances, strict=True))
    terms = prod(_terms(i, distance, limits) for i, distance in pairs) * costs.kets(survey, ()) ** 2
    in_fock_form = sum(
        costs.master_seconds(distance, len(i.modes), len(i.qubits)) for i, distance in pairs
    )
    is_cheaper = costs.jump_sum_seconds(min(terms, limits.max_terms), len(decays)) < in_fock_form
    return summed if is_forced or is_cheaper else stages
