"""Turn a symbolic operator (`TermSum`) into a sparse matrix (`Bands`) on qubits and Fock levels.

Each factor of each term is truncated to the given levels, and the factors are then multiplied. The
result is exact on the levels that lie at least `photon_shift` below the top.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod
from operator import matmul
from typing import Any

import numpy as np

from .. import xp
from ..gaussian.maps import Displace
from ..gaussian.operators import (
    PAULI,
    FockProjector,
    GaussianFactor,
    LevelMatrix,
    ModeFactor,
    PolynomialFactor,
    Shape,
    TermSum,
)
from ..gaussian.polynomial import Monomial, Polynomial
from ..runtime.labels import Label, Labels
from ..runtime.limits import require_operator
from ..xp import Array
from .bands import Bands, ladder_band, level_bands, matrix_bands
from .displacement import displacement_bands, displacement_width


def is_banded(factor: ModeFactor) -> bool:
    """Whether a factor has a sparse matrix in photon numbers.

    Of the Gaussian gates, only displacements and the rotations of one mode do.
    """
    if not isinstance(factor, GaussianFactor):
        return True
    action = factor.step.recipe.build()
    return isinstance(action, Displace) or (
        len(factor.wires) == 1
        and all(part is None for part in (action.K, action.t, action.A, action.b, action.c))
    )


def wires_of(operator: TermSum) -> tuple[Labels, Labels]:
    """Return the qubits and the modes that an operator acts on."""
    qubits: dict[Label, None] = {}
    modes: dict[Label, None] = {}
    for shape, polynomial in operator.terms.items():
        qubits.update({qubit: None for qubit, _ in shape.word})
        qubits.update({qubit: None for factor in shape.matrices for qubit in factor.wires})
        modes.update(dict.fromkeys(polynomial.modes))
        modes.update({mode: None for factor in shape.chain for mode in factor.wires})
    return tuple(qubits), tuple(modes)


def _alpha(factor: ModeFactor, mode: Label) -> Array | None:
    """Return the α, of shape (batch,), by which a factor displaces a mode, or None."""
    if isinstance(factor, GaussianFactor) and mode in factor.wires:
        action = factor.step.action()
        return action.alpha[:, factor.wires.index(mode)] if isinstance(action, Displace) else None
    return None


def photon_shift(operator: TermSum, mode: Label, size: int = 1) -> int:
    """Return the most photons by which the operator can shift the lowest `size` levels of a mode.

    The shifts of a term's factors are added, so this holds at every point within a product.
    """
    largest = 0
    for shape, polynomial in operator.terms.items():
        shift = _polynomial_shift(polynomial, mode)
        for factor in shape.chain:
            shift += _factor_shift(factor, mode, size)
        largest = max(largest, shift)
    return largest


def _polynomial_shift(polynomial: Polynomial, mode: Label) -> int:
    """Return the largest change, up or down, that any monomial makes to the mode's photons."""
    largest = 0
    for monomial in polynomial.terms:
        for wire, up, down in monomial:
            if wire == mode:
                largest = max(largest, abs(up - down))
    return largest


def _factor_shift(factor: ModeFactor, mode: Label, size: int) -> int:
    """Return `photon_shift` for one factor of a term."""
    if isinstance(factor, PolynomialFactor):
        return _polynomial_shift(factor.polynomial, mode)
    if isinstance(factor, LevelMatrix) and mode in factor.wires:
        return max(factor.matrix.shape[-1] - size, 0)
    alpha = _alpha(factor, mode)
    return 0 if alpha is None else displacement_width(alpha, size)


def bands_of(operator: TermSum, wires: Labels, sizes: tuple[int, ...]) -> Bands:
    """Return the operator on these wires, with this many levels each (2 for a qubit).

    Every factor must pass `is_banded`.
    """
    basis = _ProductBasis(wires, sizes)
    # Each term is still broadcast over the wires that it leaves alone, so it is small.
    terms = [basis.term(shape, polynomial) for shape, polynomial in operator.terms.items()]
    distinct_shifts = {shift for term in terms for shift in term.values}
    require_operator(prod(sizes) * len(distinct_shifts))
    return Bands.sum(sizes, terms)


class _ProductBasis:
    """A truncated basis on several wires, which gives each part of a term its `Bands`."""

    def __init__(self, wires: Labels, sizes: tuple[int, ...]) -> None:
        self.wires = wires
        self.sizes = sizes
        self.identity = Bands.diagonal(sizes, np.ones((1,) * (1 + len(sizes))))

    def size_of(self, wire: Label) -> int:
        """Return the number of levels of one wire."""
        return self.sizes[self.wires.index(wire)]

    def placed(self, bands: Bands, wires: Labels) -> Bands:
        """Extend an operator on some wires to all of them."""
        return bands.placed(list(map(self.wires.index, wires)), self.sizes)

    def product(self, factors: Sequence[Bands]) -> Bands:
        """Multiply operators, given from left to right."""
        return reduce(matmul, factors) if factors else self.identity

    def term(self, shape: Shape, polynomial: Polynomial) -> Bands:
        """Return word · matrices · polynomial · chain."""
        factors = [
            self.placed(matrix_bands(PAULI[letter]), (qubit,)) for qubit, letter in shape.word
        ]
        for factor in shape.matrices:
            dense = factor.matrix.toarray()[None] if factor.sparse else factor.matrix
            factors.append(self.placed(matrix_bands(dense), factor.wires))
        factors.append(self.polynomial(polynomial))
        factors += map(self.mode_factor, shape.chain)
        return self.product(factors)

    def polynomial(self, polynomial: Polynomial) -> Bands:
        """Return the weighted sum of a polynomial's monomials."""
        summands = (
            self.monomial(monomial).scaled(weight) for monomial, weight in polynomial.terms.items()
        )
        return Bands.sum(self.sizes, summands)

    def monomial(self, monomial: Monomial) -> Bands:
        """Return the product of a†^up a^down over the modes, which is a single band."""
        ladders = [
            self.placed(ladder_band(self.size_of(mode), up, down), (mode,))
            for mode, up, down in monomial
        ]
        return self.product(ladders)

    def mode_factor(self, factor: Any) -> Bands:
        """Return one `ModeFactor` of a term's chain."""
        if not factor.wires:
            # A Gaussian map on no modes is only a number.
            return self.identity.scaled(xp.exp(factor.step.action().c))
        if isinstance(factor, PolynomialFactor):
            return self.polynomial(factor.polynomial)
        if isinstance(factor, LevelMatrix):
            size = self.size_of(factor.wires[0])
            return self.placed(level_bands(factor.matrix, size), factor.wires)
        if _alpha(factor, factor.wires[0]) is not None:
            displacements = [
                self.placed(displacement_bands(_alpha(factor, mode), self.size_of(mode)), (mode,))
                for mode in factor.wires
            ]
            return self.product(displacements)
        return self.diagonal_factor(factor)

    def diagonal_factor(self, factor: Any) -> Bands:
        """Return a Fock projector, or the rotation Uⁿ of one mode."""
        levels = [np.arange(self.size_of(mode)) for mode in factor.wires]
        if isinstance(factor, FockProjector):
            diagonals = [
                1.0 * (n == photons)[None]
                for n, photons in zip(levels, factor.photons, strict=True)
            ]
        else:
            diagonals = [xp.exp(xp.log(factor.step.action().U[:, 0] + 0j) * levels[0])]
        on_each_mode = [
            self.placed(Bands.diagonal((values.shape[1],), values), (mode,))
            for mode, values in zip(factor.wires, diagonals, strict=True)
        ]
        return self.product(on_each_mode)


def is_diagonal(operator: TermSum) -> bool:
    """Whether the operator's form shows that it changes no bit and no photon number."""
    _, modes = wires_of(operator)
    if any(photon_shift(operator, mode) for mode in modes):
        return False
    for shape in operator.terms:
        if shape.matrices or any(type(factor) is LevelMatrix for factor in shape.chain):
            return False
        if any(letter != "Z" for _, letter in shape.word):
            return False
    return True
