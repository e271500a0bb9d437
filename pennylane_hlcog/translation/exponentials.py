"""`qml.exp` and `qml.evolve` of Pauli words times quadratic polynomials, exactly."""

from itertools import product

import numpy as np
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator as PennyLaneOperator

from ..lcog import xp
from ..lcog.circuit.instructions import GaussianGate, Instruction, QubitGate
from ..lcog.gaussian.evolution import evolution
from ..lcog.gaussian.polynomial import Polynomial
from ..lcog.readout.operators import TO_Z, Operator
from ..lcog.runtime.indexing import Bits, Index, pack
from ..lcog.runtime.labels import Label

_MAX_WORDS = 10


def exponential(op: PennyLaneOperator, exponent: Operator) -> list[Instruction]:
    """exp(exponent): in the Pauli words' common eigenbasis, one Gaussian gate per set of signs."""
    letters: dict[Label, str] = {}
    for shape, polynomial in exponent.terms.items():
        if shape.matrices or shape.chain or polynomial.degree > 2:
            raise DeviceError(
                f"{op} is not supported on hlcog.hybrid: its generator must be made of Pauli words "
                "times polynomials of degree at most 2 in x and p. Higher powers, such as a Kerr "
                "term, need a Fock-space simulator."
            )
        if any(letters.setdefault(qubit, letter) != letter for qubit, letter in shape.word):
            raise _needs_splitting(op, "use one Pauli operator for each qubit")
    hamiltonian = {shape.word: p.scaled(1j) for shape, p in exponent.terms.items()}
    for polynomial in hamiltonian.values():
        _require_hermitian(op, polynomial)
    common = [hamiltonian.pop(frozenset())] if frozenset() in hamiltonian else []
    if len(hamiltonian) > _MAX_WORDS:
        raise _needs_splitting(op, f"have at most {_MAX_WORDS} Pauli words")

    if len(hamiltonian) == 1 and not common:
        steps = evolution(*hamiltonian.values())
        branches = (steps, tuple(step.adjoint() for step in reversed(steps)))
    else:
        branches = tuple(  # type: ignore[assignment]
            evolution(
                Polynomial.sum(common + list(map(Polynomial.scaled, hamiltonian.values(), s)))
            )
            for s in product((1.0, -1.0), repeat=len(hamiltonian))
        )
    if not hamiltonian:
        return [GaussianGate(branches)]
    members = np.array([[(q, p) in word for word in hamiltonian] for q, p in letters.items()], int)

    def select(bits: Bits) -> Index:
        return pack((bits @ members) & 1)

    turns = [QubitGate.constant((q,), TO_Z[p]) for q, p in letters.items() if p != "Z"]
    return [*turns, GaussianGate(branches, tuple(letters), select), *(t.adjoint() for t in turns)]


def _needs_splitting(op: PennyLaneOperator, requirement: str) -> DeviceError:
    return DeviceError(
        f"{op} is not supported on hlcog.hybrid: to be exponentiated exactly, its generator must "
        f"{requirement}. Use qml.TrotterProduct, or one qml.evolve for each commuting part."
    )


def _require_hermitian(op: PennyLaneOperator, polynomial: Polynomial) -> None:
    def inspect(weights: np.ndarray, excess: np.ndarray) -> None:
        if not np.abs(excess).max() <= 1e-12 * np.abs(weights).max():
            raise ValueError(
                f"{op} must be unitary, but its exponent is not i times a Hermitian operator. Use "
                "qml.evolve(H, t) with a real t, and write x p as (x p + p x) / 2."
            )

    excess = polynomial + polynomial.adjoint().scaled(-1.0)
    xp.check(inspect, polynomial.coefficients(), excess.coefficients())
