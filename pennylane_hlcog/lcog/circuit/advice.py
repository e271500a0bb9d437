"""The part of a refusal that says why a circuit made too many terms, and what would help.

It looks at the stages that have run, so that it offers only remedies that apply to this circuit.
"""

from collections.abc import Sequence

from ..instructions.wires import Attach
from ..state.model import State
from .stages import Stage, doublings


def advice(stages: Sequence[Stage], state: State) -> str:
    """Return a sentence of causes and one of remedies, for the state that these stages made."""
    superpositions = _prepared_superpositions(stages)
    prepared_doublings = sum((kets - 1).bit_length() for _, kets in superpositions)
    gate_doublings = sum(doublings(stages)) - prepared_doublings
    causes = []
    remedies = []

    if superpositions:
        largest, kets = max(superpositions, key=lambda entry: entry[1])
        causes.append(
            f"each prepared superposition multiplies the kets ({len(superpositions)} so far; "
            f"{largest.source} has {kets})"
        )
        remedies.append("prepare fewer or smaller superpositions")
    if gate_doublings > 0:
        causes.append(
            f"each controlled gate or click can double the kets ({gate_doublings} so far)"
        )
        remedies.append("use fewer of those")
    if state.density:
        causes.append("a density operator has a term for each pair of kets")
    elif state.register.ensemble > 1:
        causes.append(f"noise has mixed {state.register.ensemble} states")

    tol = state.limits.tol
    if len(state.gaussians) == 1 or not remedies:
        causes.append(f"{len(state.qubits)} qubits and {len(state.modes)} modes are in use")
        remedies.append("use fewer wires")
    elif state.traced:
        causes.append("backpropagation can neither merge nor compress")
        remedies.append('differentiate with diff_method="adjoint" or "parameter-shift"')
    elif gate_doublings > 0 and not tol:
        remedies.append("allow compression with tol > 0, such as 1e-6")
    elif gate_doublings > 0 and not state.density:
        # A density operator is never compressed, so a larger tol would not help there.
        causes.append("too few of them are alike for compression")
        remedies.append("raise tol")
    return f"{_sentence(causes, '; ')} {_sentence(remedies, ', or ')}"


def _prepared_superpositions(stages: Sequence[Stage]) -> list[tuple[Stage, int]]:
    """Return each stage that prepares a state of several Gaussians, with their number."""
    return [
        (stage, len(instruction.prepared.gaussians))
        for stage in stages
        for instruction in stage.instructions
        if isinstance(instruction, Attach) and len(instruction.prepared.gaussians) > 1
    ]


def _sentence(clauses: Sequence[str], separator: str) -> str:
    """Join clauses, with a capital letter and a full stop."""
    text = separator.join(clauses)
    return f"{text[0].upper()}{text[1:]}."
