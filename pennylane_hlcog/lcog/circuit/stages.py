"""A circuit as the engine sees it: stages of instructions, and what can be known before running.

Each operation of the user's circuit becomes one *stage*. The state is made small only between
stages, and an error names the stage in which it arose.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ..gaussian.maps import Recipe
from ..instructions.base import Instruction
from ..instructions.channels import Leak
from ..instructions.dynamics.time_evolution import EvolutionInstruction
from ..instructions.gates.gaussian_gate import GaussianGate
from ..instructions.gates.qubits import QubitChannel, QubitGate
from ..instructions.wires import Attach, TraceOut
from ..runtime.labels import Label, Labels
from ..state.pinned_blocks import is_monomial


class Lookahead(NamedTuple):
    """What the rest of the circuit means for making the state small after a stage.

    Attributes:
        ahead: How often the later stages can double the Gaussians.
        may_wait: Whether a later stage will merge, so that a few spare terms can stay until then.
        may_compress: False if the next gate would only undo a compression.
        may_drop: Whether kets of little weight may be dropped from a mixture.
        may_move: Whether compression should try to move the Gaussians, and not only choose some.
    """

    ahead: int = 0
    may_wait: bool = False
    may_compress: bool = True
    may_drop: bool = False
    may_move: bool = False


class Stage(NamedTuple):
    """The instructions of one operation. Together they preserve the trace, unless they post-select.

    Attributes:
        source: Its `str` names the operation in errors. It is a list if several run as one stage.
        is_traced: Whether its numbers are being differentiated or compiled.
    """

    source: object
    instructions: Sequence[Instruction]
    postselects: bool = False
    is_traced: bool = False
    lookahead: Lookahead = Lookahead()

    @property
    def is_continuous(self) -> bool:
        """Whether it post-selects an outcome whose probability is a density."""
        return any(instruction.is_continuous for instruction in self.instructions)


def build_recipes(stages: Sequence[Stage]) -> None:
    """Build the gates' matrices now, with one call for all the gates that share a rule."""
    recipes = [
        recipe
        for stage in stages
        for instruction in stage.instructions
        for recipe in instruction.recipes()
    ]
    Recipe.prepare(recipes)


def is_reversible(stage: Stage, touched: set[Label]) -> bool:
    """Whether a stage is one linear operator on a pure ket, as the adjoint method needs.

    `touched` holds the wires that earlier stages have used, and gains those of this one.
    """
    for instruction in stage.instructions:
        if isinstance(instruction, TraceOut):
            # Tracing out wires that nothing has used does nothing.
            if not touched.isdisjoint(instruction.wires):
                return False
            continue
        if isinstance(instruction, Attach):
            is_linear = touched.isdisjoint(instruction.wires) and instruction.prepared.is_pure
        else:
            has_adjoint = type(instruction).adjoint is not Instruction.adjoint
            is_evolution = isinstance(instruction, EvolutionInstruction)
            is_linear = instruction.is_gaussian and has_adjoint and not is_evolution
        if not is_linear:
            return False
        touched.update(instruction.wires)
    return True


def doublings(stages: Sequence[Stage]) -> list[int]:
    """Estimate how often each stage can double the Gaussians, before merging.

    A control splits terms only if it has been put in a superposition since it last did. Such a
    qubit is *undecided*. A gate like CNOT makes more qubits undecided without adding any bit
    strings, so the independent superpositions are counted too: n qubits in a GHZ state double the
    terms only once. The estimate guides choices of route and of compression, and is not a bound.
    """
    undecided: set[Label] = set()
    superpositions = 0
    counts = []
    for stage in stages:
        count = 0
        for instruction in stage.instructions:
            # These are the qubits that the instruction may put in new superpositions.
            superposed: Labels = ()
            if isinstance(instruction, QubitGate):
                if not is_monomial(instruction.support):
                    superposed = instruction.qubits
                elif len(instruction.wires) > 1 and not undecided.isdisjoint(instruction.wires):
                    undecided.update(instruction.qubits)
            elif isinstance(instruction, QubitChannel):
                superposed = instruction.wires
            elif isinstance(instruction, Attach):
                superposed = instruction.prepared.qubits
                count += (len(instruction.prepared.gaussians) - 1).bit_length()
            elif hasattr(instruction, "doublings"):
                # It stands for several gates, and has counted for itself.
                count += instruction.doublings
            elif not instruction.is_gaussian:
                superposed = getattr(instruction, "qubits", ())
            elif undecided and isinstance(instruction, GaussianGate | Leak | EvolutionInstruction):
                controls = undecided.intersection(
                    instruction.controls + instruction.condition_qubits
                )
                splits = min(len(controls), superpositions)
                undecided -= controls
                superpositions -= splits
                count += splits
            if superposed:
                superpositions += len(set(superposed) - undecided)
                undecided.update(superposed)
        counts.append(count)
    return counts
