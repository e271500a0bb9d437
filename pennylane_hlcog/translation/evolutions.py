"""`Schrodinger` and `Lindblad`, as one instruction for each set of wires that they join."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..lcog import xp
from ..lcog.evolution.drive import Drive, GeneratorTerm
from ..lcog.evolution.gaussian.propagator import is_gaussian
from ..lcog.evolution.integrate import with_finite_times
from ..lcog.fock.axes import known
from ..lcog.fock.hamiltonians import wires_of
from ..lcog.gaussian.operators import TermSum
from ..lcog.gaussian.polynomial import Polynomial
from ..lcog.instructions.base import Instruction
from ..lcog.instructions.dynamics.master_equation import MasterEquation
from ..lcog.instructions.dynamics.unitary_evolution import UnitaryEvolution
from ..lcog.instructions.gates.quadratic_exponential import (
    common_letters,
    has_few_words,
    turns_to_z,
    with_z_words,
)
from ..lcog.instructions.gates.qubits import QubitGate
from ..lcog.runtime.errors import NoSteadyState
from ..lcog.runtime.labels import Hidden, Label
from ..lcog.xp import Array
from ..ops.base import with_batch_axis
from ..ops.evolutions import START, TimeEvolution
from ..ops.parameters import checked, is_zero
from .drives import Profiles, Term, windows_of
from .envelopes import Envelope
from .exponentials import evolution, hamiltonian_of, in_pauli_words, require_sparse, with_directions
from .hermiticity import require_hermitian, require_hermitian_throughout
from .ledger import Ledger
from .observables import operator_of

_ENDLESS = np.full(1, 1e100)


class Summand(NamedTuple):
    """A summand of a generator."""

    part: GeneratorTerm
    profile: int | None = None


class Translated(NamedTuple):
    """An evolution's operators. Slot 0 is H, and the jumps count from 1."""

    H: TermSum
    jumps: dict[int, TermSum]  # the constant part of each, by its slot
    drive: Drive | None
    slots: list[int]  # of the drive's parts
    time: Array
    is_endless: bool
    operators: list[TermSum]  # one for each of the operation's `inner`


def translated(op: TimeEvolution, ledger: Ledger, is_linear: bool = False) -> Translated:
    """With `is_linear`, the drive has the terms of the jumps, and not their products."""
    time, finite = _times(op, ledger)
    is_endless = finite is not time
    operators = [
        hamiltonian_of(each, _ENDLESS if is_endless else time, ledger)
        if place == (0, None)
        else in_pauli_words(operator_of(each, ledger))
        for place, each in zip(op.places, op.inner, strict=True)
    ]
    for operator in operators:
        require_sparse(op.name, operator)
    fixed = {p.slot: each for p, each in zip(op.places, operators, strict=True) if not p.envelope}
    H = fixed.pop(0, TermSum({}))
    problem = f"needs a Hermitian H, received {op.hyperparameters['H']}"
    remedy = (
        "Add each term's adjoint" if op.is_unitary else "Put what is not Hermitian in the jumps"
    )
    require_hermitian(op.name, H.rounded(), f"{problem}. {remedy}")
    stretched = ledger.duration(H.rate, finite)
    time = time * ledger.stretch if is_endless else stretched
    is_driven = op.is_driven and not is_zero(time)
    drive, slots = _drive(op, operators, time, ledger, is_linear) if is_driven else (None, [])
    return Translated(H, fixed, drive, slots, time, is_endless, operators)


def time_evolution(op: TimeEvolution, ledger: Ledger) -> list[Instruction]:
    H, jumps, drive, _, time, is_endless, operators = translated(op, ledger)
    if is_zero(time):
        return []
    pieces = [Summand(GeneratorTerm(term)) for term in _terms(H)]
    pieces += [Summand(GeneratorTerm(jump, jump)) for jump in jumps.values()]
    for k, part in enumerate(drive.parts if drive else ()):
        own = map(GeneratorTerm, _terms(part.left)) if part.right is None else [part]
        pieces += [Summand(each, k) for each in own]
    groups = _independent(pieces, op.is_unitary, drive is not None)
    if is_endless and not any(piece.part.right for group in groups for piece in group):
        raise NoSteadyState("nothing is damped")
    found = [i for group in groups for i in _instructions(group, drive, time, is_endless, ledger)]
    return with_directions(found, zip(op.inner, operators, strict=True), ledger)


def _times(op: TimeEvolution, ledger: Ledger) -> tuple[Array, Array]:
    """As they are, and with 0 for any that is endless."""
    try:
        given = xp.value(time := xp.adopt(op.data[0]))
    except TypeError:
        given = None
    if given is None or op.is_unitary or not np.isposinf(given.real).any():
        time = with_batch_axis(op.name, "t", checked(op.name, op.time, op.data[0]), 0, ledger)
        return time, time
    if op.is_driven:
        raise ValueError(
            f"{op.name}: t=np.inf needs constant terms, received envelopes. Give those a finite t, "
            "and follow them with a constant Lindblad."
        )
    time = with_batch_axis(op.name, "t", xp.real(time), 0, ledger)
    return time, checked(op.name, op.time, with_finite_times(time, np.zeros(1)))


def _drive(
    op: TimeEvolution, operators: Sequence[TermSum], time: Array, ledger: Ledger, is_linear: bool
) -> tuple[Drive, list[int]]:
    count = 1 + sum(len(each.data) for each in op.inner)
    arrays = iter(
        with_batch_axis(op.name, spec.name, checked(op.name, spec, given), spec.ndim, ledger)
        for spec, given in zip(op.parameter_specs[count:-1], op.data[count:-1], strict=True)
    )
    leaves = [list(islice(arrays, len(f.ranks))) if f else [] for _, f in op.places]
    start = with_batch_axis(op.name, "start", checked(op.name, START, op.data[-1]), 0, ledger)
    values = [xp.value(x) for x in (start, start + time, *(x for own in leaves for x in own))]
    if any(value is None for value in values):
        if not xp.is_only_planning():
            raise ValueError(
                f"{op.name} reads its envelopes at times that depend on the values of its "
                "parameters, which jax.jit and jax.vmap hide when a QNode returns a state, or when "
                "an envelope gets one outside `params`. Return numbers, or call it plainly."
            )
        pairs = zip(op.places, operators, strict=True)
        parts = tuple(GeneratorTerm(each, each if slot else None) for (slot, f), each in pairs if f)
        slots = [slot for slot, f in op.places if f]
        return Drive(parts, np.arange(2.0), np.zeros((1, len(parts), 1, 1)), start), slots
    windows = windows_of(known(start), known(start + time))
    terms = [
        Term(slot, each, None if f is None else Envelope(op.name, f, own, windows[0]))
        for (slot, f), each, own in zip(op.places, operators, leaves, strict=True)
    ]
    drive, slots, times, profiles = Profiles(
        op.name,
        terms,
        start,
        time,
        windows,
        ledger.limits,
        is_unitary=op.is_unitary,
        is_linear=is_linear,
    ).drive()
    in_H = [k for k, slot in enumerate(slots) if not slot]
    if in_H:
        own = [drive.parts[k].left for k in in_H]
        require_hermitian_throughout(op.name, own, profiles[:, in_H], times)
    return drive, slots


def _terms(operator: TermSum) -> Iterator[TermSum]:
    for shape, polynomial in operator.terms.items():
        for monomial, weight in polynomial.terms.items():
            yield TermSum({shape: Polynomial({monomial: weight})})


def along_z(parts: Sequence[GeneratorTerm]) -> tuple[list[QubitGate], list[GeneratorTerm]] | None:
    """If they are Gaussian in some basis of the qubits: the turns to it, and the parts there."""
    operators = [operator for part in parts for operator in part.operators]
    every_term = TermSum({s: p for operator in operators for s, p in operator.terms.items()})
    if (letters := common_letters(every_term)) is None:
        return None
    # With no mode, many words are quicker as one matrix on the qubits.
    if not has_few_words(every_term) and not any(wires_of(each)[1] for each in operators):
        return None
    turned = [GeneratorTerm(*map(with_z_words, part.operators)) for part in parts]
    return (turns_to_z(letters), turned) if is_gaussian(turned) else None


def _independent(
    pieces: Sequence[Summand], keeps_phase: bool, is_driven: bool
) -> list[list[Summand]]:
    """Groups that commute, because they share no wire.

    A drive costs the cube of the modes, so there they may share qubits that only control.
    """
    are_controls = is_driven and along_z([piece.part for piece in pieces]) is not None
    groups: list[tuple[set[Label], list[Summand]]] = []
    for piece in pieces:
        kinds = [wires_of(each) for each in piece.part.operators]
        qubits, modes = ({wire for own in kinds for wire in own[k]} for k in (0, 1))
        left = piece.part.left
        if not (qubits or modes or keeps_phase) or not (left.traced or left.rate.any()):
            continue
        wires, members = (modes if are_controls else qubits | modes) or {None}, [piece]
        for other, its in [group for group in groups if not wires.isdisjoint(group[0])]:
            wires, members = wires | other, its + members
        groups = [*(group for group in groups if wires.isdisjoint(group[0])), (wires, members)]
    return [members for _, members in groups]


def _instructions(
    pieces: Sequence[Summand], drive: Drive | None, time: Array, is_endless: bool, ledger: Ledger
) -> list[Instruction]:
    if not is_endless and all(
        piece.profile is None and piece.part.right is None for piece in pieces
    ):
        return evolution(TermSum.sum(piece.part.left for piece in pieces), time)
    parts = [piece.part for piece in pieces]
    turns, parts = along_z(parts) or ([], parts)
    by_profile: dict[int | None, list[GeneratorTerm]] = {None: []}
    for piece, part in zip(pieces, parts, strict=True):
        by_profile.setdefault(piece.profile, []).append(part)
    fixed = by_profile.pop(None)
    H = TermSum.sum(part.left for part in fixed if part.right is None)
    if by_profile and drive is not None:
        joined = (
            GeneratorTerm(TermSum.sum(p.left for p in own), own[0].right)
            for own in by_profile.values()
        )
        drive = drive.only(list(by_profile), tuple(joined))  # type: ignore[arg-type]
    own = drive if by_profile else None
    whole: UnitaryEvolution | MasterEquation = UnitaryEvolution(H, time)
    if is_endless or any(part.right is not None for part in parts):
        jumps = tuple(part.left for part in fixed if part.right is not None)
        whole = MasterEquation(H, jumps, time, Hidden(ledger.fresh()))
    return [*turns, replace(whole, drive=own), *(turn.adjoint() for turn in turns)]
