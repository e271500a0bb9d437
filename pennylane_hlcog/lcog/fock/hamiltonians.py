"""Sums of qubit operators times polynomials and number projectors, as sparse matrices."""

from collections.abc import Iterable
from functools import reduce
from operator import matmul

import numpy as np

from .. import xp
from ..gaussian.maps import Displace
from ..gaussian.operators import (
    PAULI,
    FockProjector,
    GaussianFactor,
    ModeFactor,
    PolynomialFactor,
    Shape,
    TermSum,
)
from ..gaussian.polynomial import Polynomial
from ..runtime.labels import Label, Labels
from .bands import Bands, ladder_band, matrix_bands


def is_banded(factor: ModeFactor) -> bool:
    """Of the Gaussian gates, only the rotations of one mode are sparse."""
    if not isinstance(factor, GaussianFactor):
        return True
    action = factor.step.recipe.build()
    return (
        len(factor.wires) == 1
        and not isinstance(action, Displace)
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


def photon_shift(operator: TermSum, mode: Label) -> int:
    """The most photons by which the operator can change a mode, at any point of a product."""

    def of(polynomial: Polynomial) -> int:
        return max((abs(u - d) for m in polynomial.terms for w, u, d in m if w == mode), default=0)

    return max(
        (
            of(polynomial)
            + sum(of(f.polynomial) for f in shape.chain if isinstance(f, PolynomialFactor))
            for shape, polynomial in operator.terms.items()
        ),
        default=0,
    )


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

    def of_factor(factor: ModeFactor) -> Bands:
        if isinstance(factor, PolynomialFactor):
            return of_polynomial(factor.polynomial)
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

    return Bands.sum(sizes, (of_term(*term) for term in operator.terms.items()))


def is_diagonal(operator: TermSum) -> bool:
    """Whether it changes no bit and no photon number."""
    return not any(photon_shift(operator, mode) for mode in wires_of(operator)[1]) and all(
        not shape.matrices and all(letter == "Z" for _, letter in shape.word)
        for shape in operator.terms
    )
