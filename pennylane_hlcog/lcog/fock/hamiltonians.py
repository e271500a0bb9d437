"""Sums of qubit operators times polynomials and number projectors, as sparse matrices."""

from collections.abc import Iterable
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
from ..gaussian.polynomial import Polynomial
from ..runtime.labels import Label, Labels
from ..runtime.limits import require_operator
from ..xp import Array
from .bands import Bands, ladder_band, level_bands, matrix_bands
from .displacement import displacement_bands, displacement_width


def is_banded(factor: ModeFactor) -> bool:
    """Of the Gaussian gates, only displacements and the rotations of one mode are sparse."""
    if not isinstance(factor, GaussianFactor):
        return True
    action = factor.step.recipe.build()
    return isinstance(action, Displace) or (
        len(factor.wires) == 1
        and all(part is None for part in (action.K, action.t, action.A, action.b, action.c))
    )


def wires_of(operator: TermSum) -> tuple[Labels, Labels]:
    """Its qubits and its modes."""
    qubits: dict[Label, None] = {}
    modes: dict[Label, None] = {}
    for shape, polynomial in operator.terms.items():
        qubits.update({q: None for q, _ in shape.word})
        qubits.update({q: None for factor in shape.matrices for q in factor.wires})
        modes.update(dict.fromkeys(polynomial.modes))
        modes.update({mode: None for factor in shape.chain for mode in factor.wires})
    return tuple(qubits), tuple(modes)


def _alpha(factor: ModeFactor, mode: Label) -> Array | None:
    """By how much a factor displaces a mode, if it does."""
    if isinstance(factor, GaussianFactor) and mode in factor.wires:
        action = factor.step.action()
        return action.alpha[:, factor.wires.index(mode)] if isinstance(action, Displace) else None
    return None


def photon_shift(operator: TermSum, mode: Label, size: int = 1) -> int:
    """The most photons by which it can raise `size` levels of a mode, at any point of a product."""

    def of(polynomial: Polynomial) -> int:
        return max((abs(u - d) for m in polynomial.terms for w, u, d in m if w == mode), default=0)

    def of_factor(factor: ModeFactor) -> int:
        if isinstance(factor, PolynomialFactor):
            return of(factor.polynomial)
        if isinstance(factor, LevelMatrix) and mode in factor.wires:
            return max(factor.matrix.shape[-1] - size, 0)
        alpha = _alpha(factor, mode)
        return 0 if alpha is None else displacement_width(alpha, size)

    shifts = (of(p) + sum(map(of_factor, shape.chain)) for shape, p in operator.terms.items())
    return max(shifts, default=0)


def bands_of(operator: TermSum, wires: Labels, sizes: tuple[int, ...]) -> Bands:
    one = Bands.diagonal(sizes, np.ones((1,) * (1 + len(sizes))))

    def placed(bands: Bands, own: Labels) -> Bands:
        return bands.placed(list(map(wires.index, own)), sizes)

    def product(factors: Iterable[Bands]) -> Bands:
        factors = list(factors)
        return reduce(matmul, factors) if factors else one

    def of_polynomial(polynomial: Polynomial) -> Bands:
        return Bands.sum(
            sizes,
            (
                product(
                    placed(ladder_band(sizes[wires.index(w)], u, d), (w,)) for w, u, d in m
                ).scaled(weight)
                for m, weight in polynomial.terms.items()
            ),
        )

    def of_factor(factor: Any) -> Bands:
        if not factor.wires:
            return one.scaled(xp.exp(factor.step.action().c))
        if isinstance(factor, PolynomialFactor):
            return of_polynomial(factor.polynomial)
        if isinstance(factor, LevelMatrix):
            size = sizes[wires.index(factor.wires[0])]
            return placed(level_bands(factor.matrix, size), factor.wires)
        if _alpha(factor, factor.wires[0]) is not None:
            return product(
                placed(displacement_bands(_alpha(factor, mode), sizes[wires.index(mode)]), (mode,))
                for mode in factor.wires
            )
        levels = [np.arange(sizes[wires.index(mode)]) for mode in factor.wires]
        if isinstance(factor, FockProjector):
            diagonals = [1.0 * (n == k)[None] for n, k in zip(levels, factor.photons, strict=True)]
        else:
            diagonals = [xp.exp(xp.log(factor.step.action().U[:, 0] + 0j) * levels[0])]
        return product(
            placed(Bands.diagonal((values.shape[1],), values), (mode,))
            for mode, values in zip(factor.wires, diagonals, strict=True)
        )

    def of_term(shape: Shape, polynomial: Polynomial) -> Bands:
        return product(
            [
                *(placed(matrix_bands(PAULI[letter]), (q,)) for q, letter in shape.word),
                *(
                    placed(
                        matrix_bands(f.matrix.toarray()[None] if f.sparse else f.matrix), f.wires
                    )
                    for f in shape.matrices
                ),
                of_polynomial(polynomial),
                *map(of_factor, shape.chain),
            ]
        )

    # Each term is still broadcast over the wires that it leaves alone, so it is small.
    terms = [of_term(*term) for term in operator.terms.items()]
    distinct_shifts = {shift for term in terms for shift in term.values}
    require_operator(prod(sizes) * len(distinct_shifts))
    return Bands.sum(sizes, terms)


def is_diagonal(operator: TermSum) -> bool:
    """Whether it changes no bit and no photon number."""
    return not any(photon_shift(operator, mode) for mode in wires_of(operator)[1]) and all(
        not (shape.matrices or any(type(factor) is LevelMatrix for factor in shape.chain))
        and all(letter == "Z" for _, letter in shape.word)
        for shape in operator.terms
    )
