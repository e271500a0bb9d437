"""Refuse a Hamiltonian that is not Hermitian.

An operator and its adjoint are written as vectors in one basis, and compared. For Pauli words times
polynomials, the basis is the normal-ordered monomials. Matrices and projectors have no such normal
form, so for those it is the matrix entries on the lowest photon numbers.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from ..lcog import xp
from ..lcog.fock import hamiltonians
from ..lcog.fock.bands import Bands
from ..lcog.gaussian.operators import FockProjector, TermSum
from ..lcog.gaussian.polynomial import Polynomial
from ..lcog.xp import Array
from ..ops.recording import unlocked

# With more basis states than this, a term-by-term comparison is tried first. Set by hand; it
# affects only time and memory.
_MOST_TO_COMPARE = 1 << 20
# The largest |H − H†| that counts as rounding, relative to H. Set by hand: a smaller value refuses
# Hermitian operators, and a larger one lets a small loss or gain pass unnoticed.
_ROUNDING = 1e-12
# The same for a sum with envelopes, whose values have rounding errors too. Set by hand.
_DRIVEN_ROUNDING = 100 * _ROUNDING
# How many levels are compared beyond those that an operator singles out, and its degree. Set by
# hand; too few could miss a difference.
_SPARE_LEVELS = 3
# The margin above those levels is at most this, plus twice the degree. Set by hand; too small a
# margin could refuse a Hermitian product.
_WIDEST_MARGIN = 8
_NO_CLICKS = "For the non-Hermitian H − (i/2) L†L, use measure_jumps(H, [L], t, postselect=[0])."


def _coordinates(operators: Sequence[TermSum]) -> list[Array] | None:
    """Return each operator and then each adjoint as a vector, of shape (batch, basis).

    The result is None if every operator is already known to be Hermitian.
    """
    operators = [operator.with_arrays(xp.detach) for operator in operators]
    if any(shape.matrices or shape.chain for operator in operators for shape in operator.terms):
        return _matrix_entries(operators)
    adjoints = [operator.adjoint() for operator in operators]
    tables = [_weights(operator) for operator in (*operators, *adjoints)]
    # Starting from all the keys gives every vector the same entries, in the same order.
    zeros: Any = {key: 0.0 for table in tables for key in table}
    return [Polynomial(zeros | table).coefficients() for table in tables]


def _weights(operator: TermSum) -> dict[Any, Any]:
    """Return the weight of each pair of a Pauli word and a monomial."""
    return {
        (shape, monomial): weight
        for shape, polynomial in operator.terms.items()
        for monomial, weight in polynomial.terms.items()
    }


def _matrix_entries(operators: Sequence[TermSum]) -> list[Array] | None:
    """Return `_coordinates` as the entries on the levels where an operator could be irregular.

    A product of truncated matrices is wrong near the truncation boundary. So each mode gets a
    margin of further levels, which is left out of the result.
    """
    total = TermSum.sum(operators)
    qubits, modes = hamiltonians.wires_of(total)
    factors = [
        factor for operator in operators for shape in operator.terms for factor in shape.chain
    ]
    projectors = [factor for factor in factors if isinstance(factor, FockProjector)]
    degree = max(polynomial.degree for polynomial in total.terms.values())
    margins = []
    level_counts = []
    for mode in modes:
        shift = hamiltonians.photon_shift(total, mode)
        projected = [p.photons[p.wires.index(mode)] for p in projectors if mode in p.wires]
        margin = min(2 * shift, _WIDEST_MARGIN + 2 * degree)
        margins.append(margin)
        level_counts.append(max([shift, *projected]) + degree + _SPARE_LEVELS + margin)
    sizes = (2,) * len(qubits) + tuple(level_counts)
    if prod(sizes) > _MOST_TO_COMPARE and all(
        not operator.traced and operator.equals_its_adjoint() for operator in operators
    ):
        return None

    matrices = [hamiltonians.bands_of(operator, qubits + modes, sizes) for operator in operators]
    matrices += [matrix.adjoint() for matrix in matrices]
    # Adding zeros on every diagonal that occurs gives all the matrices the same layout.
    zero = np.zeros((1,) * (1 + len(sizes)))
    blank = Bands(sizes, {offset: zero for matrix in matrices for offset in matrix.values})
    inside_margins = (..., *(slice(-margin or None) for margin in margins))
    vectors = []
    for matrix in matrices:
        entries = (blank + matrix).flattened()[0]
        batch = entries.shape[0]
        vectors.append(entries.reshape(batch, -1, *sizes)[inside_margins].reshape(batch, -1))
    return vectors


@unlocked()
def require_hermitian(op: object, hamiltonian: TermSum, problem: str) -> None:
    """Refuse a constant Hamiltonian unless H = H†. The message starts with `op` and `problem`."""

    def compare(entries: np.ndarray, adjoint_entries: np.ndarray) -> None:
        difference = np.abs(entries - adjoint_entries).max(initial=0)
        if not difference <= _ROUNDING * np.abs(entries).max(initial=0):
            raise ValueError(f"{op} {problem}, and write x p as (x p + p x) / 2. {_NO_CLICKS}")

    vectors = _coordinates([hamiltonian]) if hamiltonian.terms else None
    if vectors:
        xp.check(compare, *vectors)


@unlocked()
def require_hermitian_throughout(
    owner: str, operators: Sequence[TermSum], coefficients: np.ndarray, times: np.ndarray
) -> None:
    """Refuse H(t) = Σ_k f_k(t) H_k unless it is Hermitian at each of the `times`.

    The H_k need not be so one by one. The test is that ‖Σ_k f_k(t) (H_k − H_k†)‖ is negligible
    beside the largest Σ_k |f_k(t)| ‖H_k‖. `coefficients` holds the real f_k(t), and has the shape
    (batch, operators, times).
    """
    vectors = _coordinates(operators)
    if not vectors:
        return
    columns = np.stack(np.broadcast_arrays(*vectors), 2)
    entries, adjoint_entries = np.split(columns, 2, 2)  # each (batch, basis, operators)
    # With A = QR, ‖A f‖ = ‖R f‖, and R has no more rows than there are operators.
    triangle = np.linalg.qr(entries - adjoint_entries, mode="r")
    excess = np.linalg.norm(triangle @ coefficients, axis=1)
    size = (np.linalg.norm(entries, axis=1)[:, None] @ np.abs(coefficients)).max((1, 2))
    failures = np.flatnonzero((excess > _DRIVEN_ROUNDING * size[:, None]).any(0))
    if len(failures):
        time = times[failures[0]]
        raise ValueError(
            f"{owner}: H must be Hermitian at all times, but is not at t = {time:.9g}. "
            "Give a Hermitian operator a real envelope, and add to any other term its adjoint, "
            f"with the conjugate envelope. {_NO_CLICKS}"
        )
