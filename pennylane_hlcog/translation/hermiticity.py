"""Refuse a Hamiltonian that is not Hermitian."""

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

_MOST_TO_COMPARE = 1 << 20
_ROUNDING = 1e-12
_NO_CLICKS = "For the non-Hermitian H − (i/2) L†L, use measure_jumps(H, [L], t, postselect=[0])."


def _coordinates(operators: Sequence[TermSum]) -> list[Array] | None:
    """Each operator and then each adjoint as a vector (batch, n); None if they are known equal."""
    operators = [each.with_arrays(xp.detach) for each in operators]
    shapes = dict.fromkeys(shape for each in operators for shape in each.terms)
    if not any(shape.matrices or shape.chain for shape in shapes):
        every = [*operators, *(each.adjoint() for each in operators)]
        forms = [
            {(s, m): w for s, p in each.terms.items() for m, w in p.terms.items()} for each in every
        ]
        zeros: Any = {key: 0.0 for form in forms for key in form}
        return [Polynomial(zeros | form).coefficients() for form in forms]
    # Matrices and projectors have no normal form, so compare entries on the levels that can differ.
    whole = TermSum.sum(operators)
    qubits, modes = hamiltonians.wires_of(whole)
    factors = [f for shape in shapes for f in shape.chain if isinstance(f, FockProjector)]
    degree = max(polynomial.degree for polynomial in whole.terms.values())
    margins = [min(2 * hamiltonians.photon_shift(whole, mode), 8 + 2 * degree) for mode in modes]
    named = [
        max(
            [
                hamiltonians.photon_shift(whole, m),
                *(f.photons[f.wires.index(m)] for f in factors if m in f.wires),
            ]
        )
        for m in modes
    ]
    sizes = (2,) * len(qubits) + tuple(
        n + degree + 3 + m for n, m in zip(named, margins, strict=True)
    )
    if prod(sizes) > _MOST_TO_COMPARE and all(
        not x.traced and x.equals_its_adjoint() for x in operators
    ):
        return None
    bands = [hamiltonians.bands_of(each, qubits + modes, sizes) for each in operators]
    bands += [each.adjoint() for each in bands]
    blank = Bands(
        sizes, {s: np.zeros((1,) * (1 + len(sizes))) for each in bands for s in each.values}
    )
    inside = (..., *(slice(-margin or None) for margin in margins))
    values = ((blank + each).flattened()[0] for each in bands)
    return [x.reshape(x.shape[0], -1, *sizes)[inside].reshape(x.shape[0], -1) for x in values]


@unlocked()
def require_hermitian(op: object, hamiltonian: TermSum, problem: str) -> None:
    def inspect(own: np.ndarray, mirror: np.ndarray) -> None:
        if not np.abs(own - mirror).max(initial=0) <= _ROUNDING * np.abs(own).max(initial=0):
            raise ValueError(f"{op} {problem}, and write x p as (x p + p x) / 2. {_NO_CLICKS}")

    if hamiltonian.terms and (vectors := _coordinates([hamiltonian])):
        xp.check(inspect, *vectors)


@unlocked()
def require_hermitian_throughout(
    owner: str, operators: Sequence[TermSum], profiles: np.ndarray, times: np.ndarray
) -> None:
    """For Σ profile · operator, with real profiles of shape (batch, operators, times)."""
    if not (vectors := _coordinates(operators)):
        return
    own, mirror = np.split(np.stack(np.broadcast_arrays(*vectors), 2), 2, 2)
    # A triangular factor has the same norms as all the entries.
    excess = np.linalg.norm(np.linalg.qr(own - mirror, mode="r") @ profiles, axis=1)
    size = (np.linalg.norm(own, axis=1)[:, None] @ np.abs(profiles)).max((1, 2))
    if len(wrong := np.flatnonzero((excess > 100 * _ROUNDING * size[:, None]).any(0))):
        raise ValueError(
            f"{owner}: H must be Hermitian at all times, but is not at t = {times[wrong[0]]:.9g}. "
            "Give a Hermitian operator a real envelope, and add to any other term its adjoint, "
            f"with the conjugate envelope. {_NO_CLICKS}"
        )
