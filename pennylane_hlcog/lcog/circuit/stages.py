"""A circuit as the engine sees it: stages of instructions, and what can be known before running."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..gaussian.maps import Recipe
from ..instructions.base import Instruction
from ..instructions.channels import Leak
from ..instructions.dynamics.time_evolution import EvolutionInstruction
from ..instructions.gates.gaussian_gate import GaussianGate
from ..instructions.gates.qubits import QubitChannel, QubitGate
from ..instructions.wires import Attach, TraceOut
from ..runtime.labels import Label
from ..state.register import is_monomial


class Lookahead(NamedTuple):
    """What the rest of the circuit means for making the state small after a stage."""

    ahead: int = 0  # how often the later stages can double the Gaussians
    may_wait: bool = False  # whether a later stage will merge, so that a few spare terms can stay
    may_compress: bool = True
    may_drop: bool = False  # whether light members of a mixture may go
    may_move: bool = False  # whether compression should try to move the Gaussians


class Stage(NamedTuple):
    """The instructions of one operation. Together they preserve the trace, unless they post-select.

    `str(source)` names the operation in errors.
    """

    source: object
    instructions: Sequence[Instruction]
    postselects: bool = False
    is_traced: bool = False  # whether its numbers are being differentiated or compiled
    lookahead: Lookahead = Lookahead()

    @property
    def is_continuous(self) -> bool:
        """Whether it post-selects an outcome whose probability is a density."""
        return any(instruction.is_continuous for instruction in self.instructions)


def build_recipes(stages: Sequence[Stage]) -> None:
    Recipe.prepare([r for stage in stages for i in stage.instructions for r in i.recipes()])


def is_reversible(stage: Stage, touched: set[Label]) -> bool:
    """Whether a stage is one linear operator on a pure ket. It adds its wires to `touched`."""
    for instruction in stage.instructions:
        if isinstance(instruction, Attach | TraceOut):
            fits = touched.isdisjoint(instruction.wires)
            fits = fits and (isinstance(instruction, TraceOut) or instruction.prepared.is_pure)
        else:
            fits = instruction.is_gaussian and type(instruction).adjoint is not Instruction.adjoint
            fits = fits and not isinstance(instruction, EvolutionInstruction)
        if not fits:
            return False
        if not isinstance(instruction, TraceOut):
            touched.update(instruction.wires)
    return True


def doublings(stages: Sequence[Stage]) -> list[int]:
    """For each stage, an estimate of how often it can double the Gaussians, before merging.

    A control splits terms only if it has been put in a superposition since it last did.
    """
    undecided: set[Label] = set()
    superpositions, counts = 0, []
    for stage in stages:
        count = 0
        for instruction in stage.instructions:
            mixed: Iterable[Label] = ()
            if isinstance(instruction, QubitGate):
                if not is_monomial(instruction.support):
                    mixed = instruction.qubits
                    superpositions += len(set(mixed) - undecided)
                elif len(instruction.wires) > 1 and not undecided.isdisjoint(instruction.wires):
                    mixed = instruction.qubits
            elif isinstance(instruction, QubitChannel | Attach):
                prepared = instruction.prepared if isinstance(instruction, Attach) else None
                mixed = instruction.wires if prepared is None else prepared.qubits
                superpositions += len(set(mixed) - undecided)
                count += 0 if prepared is None else (len(prepared.gaussians) - 1).bit_length()
            elif hasattr(instruction, "doublings"):  # of several gates that it stands for
                count += instruction.doublings
            elif not instruction.is_gaussian:
                mixed = getattr(instruction, "qubits", ())
                superpositions += len(set(mixed) - undecided)
            elif undecided and isinstance(instruction, GaussianGate | Leak | EvolutionInstruction):
                controls = undecided.intersection(
                    instruction.controls + instruction.condition_qubits
                )
                split = min(len(controls), superpositions)
                undecided -= controls
                superpositions -= split
                count += split
            undecided.update(mixed)
        counts.append(count)
    return counts
