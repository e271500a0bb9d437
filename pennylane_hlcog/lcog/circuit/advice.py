"""Why a circuit made too many terms, and only the remedies that apply to it."""

from collections.abc import Sequence

from ..instructions.wires import Attach
from ..state.model import State
from .stages import Stage, doublings


def advice(stages: Sequence[Stage], state: State) -> str:
    """For the state that these stages made."""
    prepared = [
        (stage, len(instruction.prepared.gaussians))
        for stage in stages
        for instruction in stage.instructions
        if isinstance(instruction, Attach) and len(instruction.prepared.gaussians) > 1
    ]
    splits = sum(doublings(stages)) - sum((count - 1).bit_length() for _, count in prepared)
    causes, remedies = [], []
    if prepared:
        largest, count = max(prepared, key=lambda entry: entry[1])
        causes.append(
            f"each prepared superposition multiplies the kets ({len(prepared)} so far; "
            f"{largest.source} has {count})"
        )
        remedies.append("prepare fewer or smaller superpositions")
    if splits > 0:
        causes.append(f"each controlled gate or click can double the kets ({splits} so far)")
        remedies.append("use fewer of those")
    if state.density:
        causes.append("a density operator has a term for each pair of kets")
    elif state.register.ensemble > 1:
        causes.append(f"noise has mixed {state.register.ensemble} states")
    if len(state.gaussians) == 1 or not remedies:
        causes.append(f"{len(state.qubits)} qubits and {len(state.modes)} modes are in use")
        remedies.append("use fewer wires")
    elif state.traced:
        causes.append("backpropagation can neither merge nor compress")
        remedies.append('differentiate with diff_method="adjoint" or "parameter-shift"')
    elif splits > 0 and not (state.density and state.limits.tol):
        tol = state.limits.tol
        causes += ["too few of them are alike for compression"] if tol else []
        remedies.append("raise tol" if tol else "allow compression with tol > 0, such as 1e-6")
    return f"{_sentence(causes, '; ')} {_sentence(remedies, ', or ')}"


def _sentence(parts: Sequence[str], joint: str) -> str:
    text = joint.join(parts)
    return f"{text[0].upper()}{text[1:]}."
