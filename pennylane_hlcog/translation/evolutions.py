"""Translate `Schrodinger` and `Lindblad` into one instruction for each set of wires that they join.

Both solve dρ/dt = −i[H(t), ρ] + Σ_j D[L_j(t)]ρ, where `Schrodinger` has no jump operators L_j.
`translate_evolution` checks the operation, and gives its constant operators and a `Drive` for the
terms that depend on time (`drives.py`). `time_evolution` then splits the generator into groups that
commute, because evolving those one after another is exact, and far cheaper than evolving them
together.

Operators are numbered by *slot*: H is in slot 0, and the jump operators count from 1.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..lcog import xp
from ..lcog.evolution.drive import Drive, GeneratorTerm
from ..lcog.evolution.gaussian.propagator import is_gaussian
from ..lcog.evolution.integrate import with_finite_times
from ..lcog.fock.axes import concrete_value
from ..lcog.fock.hamiltonians import wires_of
from ..lcog.gaussian.operators import TermSum
from ..lcog.gaussian.polynomial import Polynomial
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.dynamics.master_equation import MasterEquation
from ..lcog.instructions.dynamics.unitary_evolution import UnitaryEvolution
from ..lcog.instructions.gates.quadratic_exponential import (
    basis_changes_to_z,
    common_letters,
    has_few_words,
    with_z_words,
)
from ..lcog.instructions.gates.qubits import QubitGate
from ..lcog.runtime.errors import NoSteadyState
from ..lcog.runtime.labels import Hidden, Label
from ..lcog.xp import Array
from ..ops.base import with_batch_axis
from ..ops.evolutions import START, TimeEvolution
from ..ops.parameters import checked, is_zero
from .drives import CoefficientFunctions, DrivenTerm, windows_of
from .envelopes import Envelope
from .exponentials import (
    attach_training_directions,
    evolution,
    hamiltonian_of,
    in_pauli_words,
    require_sparse,
)
from .hermiticity import require_hermitian, require_hermitian_throughout
from .ledger import Ledger
from .observables import operator_of

# Stands for t = ∞ in the choice of the precision of H. Any time that counts as long would do.
_VERY_LONG_TIME = np.full(1, 1e100)


class Summand(NamedTuple):
    """A summand of a generator, and the drive's coefficient function that multiplies it, if any."""

    part: GeneratorTerm
    function_index: int | None = None


class TranslatedEvolution(NamedTuple):
    """An evolution's operators and times, in the engine's terms."""

    H: TermSum  # its constant part
    jumps: dict[int, TermSum]  # the constant part of each, by its slot
    drive: Drive | None
    slots: list[int]  # of the drive's parts
    time: Array  # (batch,)
    is_infinite: bool  # whether some batch member has t = ∞, and so asks for the steady state
    operators: list[TermSum]  # one for each of the operation's `inner`


def translate_evolution(
    op: TimeEvolution, ledger: Ledger, is_linear: bool = False
) -> TranslatedEvolution:
    """Check an evolution, and translate its operators, times and envelopes.

    With `is_linear`, the drive has the terms of the jump operators, and not their products.
    """
    time, finite_time = _times(op, ledger)
    is_infinite = finite_time is not time
    operators = []
    for place, inner in zip(op.places, op.inner, strict=True):
        if place == (0, None):  # This is the constant part of H.
            operators.append(
                hamiltonian_of(inner, _VERY_LONG_TIME if is_infinite else time, ledger)
            )
        else:
            operators.append(in_pauli_words(operator_of(inner, ledger)))
    for operator in operators:
        require_sparse(op.name, operator)

    placed = zip(op.places, operators, strict=True)
    constants = {place.slot: operator for place, operator in placed if not place.envelope}
    H = constants.pop(0, TermSum({}))
    problem = f"needs a Hermitian H, received {op.hyperparameters['H']}"
    remedy = (
        "Add each term's adjoint" if op.is_unitary else "Put what is not Hermitian in the jumps"
    )
    require_hermitian(op.name, H.rounded(), f"{problem}. {remedy}")

    stretched = ledger.duration(H.rate, finite_time)
    time = time * ledger.stretch if is_infinite else stretched
    is_driven = op.is_driven and not is_zero(time)
    drive, slots = _drive(op, operators, time, ledger, is_linear) if is_driven else (None, [])
    return TranslatedEvolution(H, constants, drive, slots, time, is_infinite, operators)


def time_evolution(op: TimeEvolution, ledger: Ledger) -> list[Instruction]:
    """Return the instructions of a `Schrodinger` or a `Lindblad`."""
    H, jumps, drive, _, time, is_infinite, operators = translate_evolution(op, ledger)
    if is_zero(time):
        return []
    groups = _commuting_groups(_summands(H, jumps, drive), op.is_unitary, drive is not None)
    if is_infinite and not any(summand.part.right for group in groups for summand in group):
        raise NoSteadyState("nothing is damped")
    instructions = []
    for group in groups:
        instructions += _instructions(group, drive, time, is_infinite, ledger)
    return attach_training_directions(instructions, zip(op.inner, operators, strict=True), ledger)


def _times(op: TimeEvolution, ledger: Ledger) -> tuple[Array, Array]:
    """Return the times (batch,), and the same with 0 for ∞: the same object if none is infinite."""
    try:
        time = xp.adopt(op.data[0])
        value = xp.value(time)
    except TypeError:  # It is no number, for which `checked` has the message.
        value = None
    if value is None or op.is_unitary or not np.isposinf(value.real).any():
        time = with_batch_axis(op.name, "t", checked(op.name, op.time, op.data[0]), 0, ledger)
        return time, time
    if op.is_driven:
        raise ValueError(
            f"{op.name}: t=np.inf needs constant terms, received envelopes. Give those a finite t, "
            "and follow them with a constant Lindblad."
        )
    time = with_batch_axis(op.name, "t", xp.real(time), 0, ledger)
    return time, checked(op.name, op.time, with_finite_times(time, np.zeros(1)))


def _envelope_parameters(op: TimeEvolution, ledger: Ledger) -> list[list[Array]]:
    """Return the checked arrays of p for each of the operation's terms; none for a constant one.

    The operation's data are t, the data of its operators, these arrays, and `start`.
    """
    first = 1 + sum(len(inner.data) for inner in op.inner)
    arrays = (
        with_batch_axis(op.name, spec.name, checked(op.name, spec, given), spec.ndim, ledger)
        for spec, given in zip(op.parameter_specs[first:-1], op.data[first:-1], strict=True)
    )
    return [
        list(islice(arrays, len(function.ranks))) if function else [] for _, function in op.places
    ]


def _drive(
    op: TimeEvolution, operators: Sequence[TermSum], time: Array, ledger: Ledger, is_linear: bool
) -> tuple[Drive, list[int]]:
    """Return the drive of the terms that have envelopes, and the slot of each of its parts."""
    parameters = _envelope_parameters(op, ledger)
    start = with_batch_axis(op.name, "start", checked(op.name, START, op.data[-1]), 0, ledger)
    end = start + time
    needed = [start, end, *(array for arrays in parameters for array in arrays)]
    if any(xp.value(array) is None for array in needed):
        if not xp.is_only_planning():
            raise ValueError(
                f"{op.name} reads its envelopes at times that depend on the values of its "
                "parameters, which jax.jit and jax.vmap hide when a QNode returns a state, or when "
                "an envelope gets one outside `params`. Return numbers, or call it plainly."
            )
        return _placeholder_drive(op, operators, start)

    windows = windows_of(concrete_value(start), concrete_value(end))
    terms = []
    for (slot, function), operator, arrays in zip(op.places, operators, parameters, strict=True):
        envelope = None if function is None else Envelope(op.name, function, arrays, windows[0])
        terms.append(DrivenTerm(slot, operator, envelope))
    functions = CoefficientFunctions(
        op.name,
        terms,
        start,
        time,
        windows,
        ledger.limits,
        is_unitary=op.is_unitary,
        is_linear=is_linear,
    )
    drive, slots, node_times, node_values = functions.drive()
    in_H = [k for k, slot in enumerate(slots) if slot == 0]
    if in_H:
        hamiltonians = [drive.parts[k].left for k in in_H]
        require_hermitian_throughout(op.name, hamiltonians, node_values[:, in_H], node_times)
    return drive, slots


def _placeholder_drive(
    op: TimeEvolution, operators: Sequence[TermSum], start: Array
) -> tuple[Drive, list[int]]:
    """Return a drive with the right operators and zero coefficients, to plan with but not run."""
    parts = []
    slots = []
    for (slot, function), operator in zip(op.places, operators, strict=True):
        if function:
            parts.append(GeneratorTerm(operator, operator if slot else None))
            slots.append(slot)
    return Drive(tuple(parts), np.arange(2.0), np.zeros((1, len(parts), 1, 1)), start), slots


def _summands(H: TermSum, jumps: dict[int, TermSum], drive: Drive | None) -> list[Summand]:
    """Split a generator into summands: each term of a Hamiltonian, and each whole dissipator."""
    summands = [Summand(GeneratorTerm(term)) for term in _terms(H)]
    summands += [Summand(GeneratorTerm(jump, jump)) for jump in jumps.values()]
    for k, part in enumerate(drive.parts if drive else ()):
        if part.right is None:
            summands += [Summand(GeneratorTerm(term), k) for term in _terms(part.left)]
        else:
            summands.append(Summand(part, k))
    return summands


def _terms(operator: TermSum) -> Iterator[TermSum]:
    """Yield each monomial of an operator, with its other factors and its weight."""
    for shape, polynomial in operator.terms.items():
        for monomial, weight in polynomial.terms.items():
            yield TermSum({shape: Polynomial({monomial: weight})})


def rotate_controls_to_z(
    parts: Sequence[GeneratorTerm],
) -> tuple[list[QubitGate], list[GeneratorTerm]] | None:
    """Rotate the qubits so that they only control a Gaussian evolution, if that can be done.

    That needs each qubit to appear with one Pauli letter alone, which is then turned to Z.

    Returns:
        The gates to apply first and undo afterwards, and the parts in that basis; or None.
    """
    operators = [operator for part in parts for operator in part.operators]
    # Only the shapes of these terms are read, so it does not matter that weights are overwritten.
    terms = {}
    for operator in operators:
        terms.update(operator.terms)
    every_term = TermSum(terms)
    letters = common_letters(every_term)
    if letters is None:
        return None
    # With no mode, many words are quicker as one matrix on the qubits.
    if not has_few_words(every_term) and not any(wires_of(operator)[1] for operator in operators):
        return None
    rotated = [GeneratorTerm(*map(with_z_words, part.operators)) for part in parts]
    return (basis_changes_to_z(letters), rotated) if is_gaussian(rotated) else None


def _commuting_groups(
    summands: Sequence[Summand], keeps_phase: bool, is_driven: bool
) -> list[list[Summand]]:
    """Sort the summands into groups that commute, because they share no wire.

    The cost of a driven Gaussian evolution grows as the cube of its modes, so there the groups may
    share qubits that only control. A multiple of the identity is dropped unless `keeps_phase`.
    """
    qubits_only_control = (
        is_driven and rotate_controls_to_z([summand.part for summand in summands]) is not None
    )
    groups: list[tuple[set[Label], list[Summand]]] = []
    for summand in summands:
        qubits: set[Label] = set()
        modes: set[Label] = set()
        for operator in summand.part.operators:
            its_qubits, its_modes = wires_of(operator)
            qubits.update(its_qubits)
            modes.update(its_modes)
        if not (qubits or modes or keeps_phase):
            continue
        operator = summand.part.left
        if not (operator.traced or operator.rate.any()):  # It is zero, and has no derivative.
            continue
        # Summands with no wire of their own form one group, under the label None.
        wires = (modes if qubits_only_control else qubits | modes) or {None}
        joined = [summand]
        separate = []
        for group_wires, group in groups:
            if wires.isdisjoint(group_wires):
                separate.append((group_wires, group))
            else:
                wires = wires | group_wires
                joined = group + joined
        groups = [*separate, (wires, joined)]
    return [group for _, group in groups]


def _instructions(
    group: Sequence[Summand], drive: Drive | None, time: Array, is_infinite: bool, ledger: Ledger
) -> list[Instruction]:
    """Return the instructions that evolve the state under one group of summands."""
    parts = [summand.part for summand in group]
    is_constant = all(summand.function_index is None for summand in group)
    is_dissipative = any(part.right is not None for part in parts)
    if is_constant and not is_dissipative and not is_infinite:
        return evolution(TermSum.sum(part.left for part in parts), time)

    rotations, parts = rotate_controls_to_z(parts) or ([], parts)
    constant_parts = []
    driven_parts: dict[int, list[GeneratorTerm]] = {}
    for summand, part in zip(group, parts, strict=True):
        if summand.function_index is None:
            constant_parts.append(part)
        else:
            driven_parts.setdefault(summand.function_index, []).append(part)
    H = TermSum.sum(part.left for part in constant_parts if part.right is None)
    group_drive = None
    if driven_parts and drive is not None:
        group_drive = drive.only(list(driven_parts), tuple(map(_rejoined, driven_parts.values())))

    equation: UnitaryEvolution | MasterEquation = UnitaryEvolution(H, time)
    if is_infinite or is_dissipative:
        jumps = tuple(part.left for part in constant_parts if part.right is not None)
        equation = MasterEquation(H, jumps, time, Hidden(ledger.fresh()))
    undoing = [rotation.adjoint() for rotation in rotations]
    return [*rotations, replace(equation, drive=group_drive), *undoing]


def _rejoined(parts: Sequence[GeneratorTerm]) -> GeneratorTerm:
    """Add up the summands that `_summands` made from one part of a drive."""
    return GeneratorTerm(TermSum.sum(part.left for part in parts), parts[0].right)
