"""Matrix elements of polynomials between two sums of Gaussian kets, applied to amplitudes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import islice
from math import prod
from typing import NamedTuple

import numpy as np

from .. import xp
from ..gaussian.linalg import submatrix
from ..gaussian.polynomial import Polynomial
from ..gaussian.table import Gaussians
from ..gaussian.taylor import GeneratingVariables, generating_labels, require_resolvable, table_size
from ..runtime.indexing import Index, counting
from ..runtime.labels import Bra, Labels, ket_side, without
from ..runtime.limits import INVERSE_COST, Limits
from ..runtime.parallel import has_executor, on_cores, on_executor
from ..runtime.progress import tracked
from ..xp import Array
from .exponential_sum import exponential, overlap_sum
from .pair_formula import Halves, Pairing, Weights
from .pair_moments import evaluate
from .tiling import Cells, PairBlock, blocks, count_pairs

_BUDGET = 1 << 19  # complex numbers in the arrays of one block
_KERNEL_SIDE = 4096
_TRACED_SIDE = 512
_FEW_ROWS, _FEW_UNSHARED = 256, 8
_FEW_COHERENT = 96
_LEAN_PAIRS = 1 << 22
_FOR_CORES, _FOR_EXECUTOR = 1 << 19, 1 << 22  # the pairs that repay handing blocks out


class Kets(NamedTuple):
    """The rows of one side of a bracket."""

    gaussians: Gaussians
    generating: tuple[GeneratingVariables, ...]
    term: Index
    sector: Index


class Pairs:
    """All the pairs of rows in equal sectors, with every variable traced unless held or kept."""

    def __init__(
        self,
        bra: Kets,
        ket: Kets,
        environment: Weights,
        limits: Limits,
        *,
        sources: Labels = (),
        kept: Labels = (),
    ) -> None:
        self.bra, self.ket, self.limits = bra, ket, limits
        self.generating = (*ket.generating, *(group.on_bra() for group in bra.generating))
        bra_sources = tuple(source.label for source in sources if isinstance(source, Bra))
        ket_sources = ket_side(sources)
        bra_open, ket_open = (
            kept + generating_labels(bra.generating),
            kept + generating_labels(ket.generating),
        )
        traced = (
            *without(ket.gaussians.variables, ket_open),
            *without(bra.gaussians.variables, bra_open),
            *ket_sources,
            *bra_sources,
        )
        self.pairing = Pairing(
            bra.gaussians,
            ket.gaussians,
            {label: environment.get(label) for label in traced},
            bra_open + bra_sources,
            ket_open + ket_sources,
        )
        self.batch = max(x.shape[0] for side in (bra, ket) for x in _arrays(side.gaussians))
        self.count = 0

    def blocks(self, per_pair: int, per_row: int, side: int, upper: bool) -> Iterator[PairBlock]:
        """Check that the work is affordable, and cut it up. A price of 0 means no array."""
        if per_pair:
            side = min(side, max(1, int((_BUDGET / (self.batch * per_pair)) ** 0.5)))
        bra, ket = self.bra, self.ket
        same = bra.sector is ket.sector and bra.term is ket.term and bra.gaussians is ket.gaussians
        rows, columns = counting(len(bra.term)), counting(len(ket.term))
        alike = not (np.count_nonzero(bra.sector) or np.count_nonzero(ket.sector))
        if alike and not self.generating and self.batch == 1:
            # Small cases are not worth sorting into cells.
            self.count, longest = len(rows) * len(columns), max(len(rows), len(columns))
            if self.pairing.shared and longest <= min(side, _FEW_ROWS):
                return iter([PairBlock(rows[None], columns[None], upper)])
            if longest <= _FEW_UNSHARED and not upper and self.pairing.size <= _FEW_UNSHARED:
                i, j = np.divmod(np.arange(self.count)[:, None], len(columns))
                return iter([PairBlock(i, j, False)])
        bra_cells = Cells(bra.sector, bra.gaussians.group[bra.term], side)
        ket_cells = bra_cells if same else Cells(ket.sector, ket.gaussians.group[ket.term], side)
        self.count, rectangles = count_pairs(bra_cells, ket_cells)
        size = self.pairing.size + len(self.pairing.labels)
        inverses = 0 if self.pairing.shared else rectangles * INVERSE_COST * (1 + size * size // 16)
        self.limits.require_overlaps(self.count + inverses, len(ket.gaussians))
        if self.generating:
            require_resolvable(self.generating, self.count)
        per_row += 4 * size if self.pairing.shared else 4 * size * (1 + size)
        budget = _BUDGET // self.batch
        return blocks(
            bra_cells,
            ket_cells,
            upper=upper,
            per_pair=max(per_pair, 1),
            per_row=per_row + 4,
            budget=budget,
        )

    def terms_of(self, block: PairBlock) -> tuple[Index, Index]:
        return self.bra.term[block.bra], self.ket.term[block.ket]


def _arrays(table: Gaussians) -> tuple[Array, Array, Array]:
    return table.A, table.b, table.c


def gram_apply(
    bra: Kets,
    ket: Kets,
    amplitudes: Array,
    polynomials: Sequence[Polynomial],
    environment: Weights,
    limits: Limits,
    *,
    upper: bool = False,
) -> list[Array]:
    """For each polynomial P, Z[:, i] = Σ_j <bra_i|P|ket_j> amplitudes[:, j], within sectors.

    With `upper`, the two sides are the same and half of the pairs are skipped: a Hermitian bracket
    is then the result plus its adjoint.
    """
    if _are_few_and_coherent(bra, ket, environment, polynomials):
        return _between_coherent_kets(ket, amplitudes, polynomials, upper)
    sources = tuple(dict.fromkeys(v for polynomial in polynomials for v in polynomial.sources))
    pairs = Pairs(bra, ket, environment, limits, sources=sources)
    width = amplitudes.shape[-1]
    opened = len(pairs.pairing.labels)
    weights = [w for polynomial in polynomials for w in polynomial.terms.values()]
    weights += [*environment.values(), *(group.weights for group in pairs.generating)]
    traced = xp.traced(amplitudes, *weights) or bra.gaussians.traced or ket.gaussians.traced
    if pairs.generating or any(polynomial.degree > 2 for polynomial in polynomials):
        monomials = sum(len(polynomial.terms) for polynomial in polynomials)
        per_pair = (1 + opened) * (
            table_size(pairs.generating) if pairs.generating else 1
        ) + 2 * monomials
        stacks = pairs.blocks(per_pair, width, _TRACED_SIDE, upper)
        compute = partial(_pair_by_pair, polynomials, pairs.pairing.labels, pairs.generating)
    else:
        per_row = width * (1 + opened + len(polynomials))
        side = min(max(_TRACED_SIDE, len(ket.term) // 8), _KERNEL_SIDE)
        stacks = pairs.blocks(0, per_row, _TRACED_SIDE if traced else side, upper)
        forms = [_Form.of(polynomial, pairs.pairing.labels) for polynomial in polynomials]
        compute = partial(_by_features, forms, lean=pairs.count * pairs.batch > _LEAN_PAIRS)

    def task(block: PairBlock) -> Callable[[], tuple[PairBlock, Array]]:
        halves = pairs.pairing.halves(*pairs.terms_of(block))
        return partial(_of_block, compute, block, halves, xp.take(amplitudes, block.ket, 1))

    rows, work = len(bra.term), pairs.count * pairs.batch // (1 + upper)
    if traced or work < _FOR_CORES:
        spread = (task(block)() for block in stacks)
    else:
        exponential.expect(work)
        workers = on_executor if work > _FOR_EXECUTOR and has_executor() else on_cores
        spread = workers(map(task, stacks))
    results: Iterator[tuple[PairBlock, Array]] = spread
    if work > _FOR_EXECUTOR:
        results = tracked(results, pairs.count // (1 + upper), "pairs", lambda r: r[0].pairs)
    total: Array = None
    with closing(spread):  # or, after Ctrl-C, the threads would last as long as the traceback
        for block, Z in results:
            Z = xp.segment_sum(Z.reshape(Z.shape[0], block.bra.size, -1), block.bra.ravel(), rows)
            total = Z if total is None else total + Z
    if total is None:
        total = np.zeros((1, rows, len(polynomials) * width), complex)
    if len(polynomials) == 1:
        return [total]
    return [total[..., i * width : (i + 1) * width] for i in range(len(polynomials))]


def _are_few_and_coherent(
    bra: Kets, ket: Kets, environment: Weights, polynomials: Sequence[Polynomial]
) -> bool:
    table = ket.gaussians
    return (
        bra.gaussians is table
        and bra.term is ket.term
        and bra.sector is ket.sector
        and len(ket.term) * table.b.shape[0] <= _FEW_COHERENT
        and table.coherent
        and not (ket.generating or environment)
        and sum(len(polynomial.terms) for polynomial in polynomials) <= _FEW_UNSHARED
    )


def _between_coherent_kets(
    kets: Kets, amplitudes: Array, polynomials: Sequence[Polynomial], half: bool
) -> list[Array]:
    """A normal-ordered monomial is a number on each side, so one matrix of overlaps serves all."""
    table = kets.gaussians.including(mode for each in polynomials for mode in each.modes)
    b, c = xp.take(table.b, kets.term, 1), xp.take(table.c, kets.term, 1)[..., None]
    ones, mirror = np.ones(c.shape), xp.conj(b)
    p, q = xp.concatenate([mirror, xp.conj(c), ones], -1), xp.concatenate([b, ones, c], -1)
    columns, factors = [], []
    for polynomial in polynomials:
        for monomial, weight in polynomial.terms.items():
            left, right = weight.reshape(-1, 1, 1) if np.shape(weight) else weight, amplitudes
            for mode, up, down in monomial:
                at = table.variables.index(mode)
                left = prod([mirror[..., at : at + 1]] * up, start=left)
                right = prod([b[..., at : at + 1]] * down, start=right)
            columns.append(right)
            factors.append(left)
    overlaps = xp.exp_of_many(p @ xp.transposed(q))
    if np.count_nonzero(kets.sector):
        overlaps = overlaps * (kets.sector[:, None] == kets.sector)
    sums, width = overlaps @ xp.concatenate(columns, -1), amplitudes.shape[-1]
    parts = (
        sums[..., k * width : (k + 1) * width] * (left * (0.5 if half else 1))
        for k, left in enumerate(factors)
    )
    return [sum(islice(parts, len(each.terms)), 0 * amplitudes) for each in polynomials]


def _of_block(
    compute: Callable[..., Array], block: PairBlock, halves: Halves, amplitudes: Array
) -> tuple[PairBlock, Array]:
    return block, compute(halves, amplitudes, block.diagonal)


def _pair_by_pair(
    polynomials: Sequence[Polynomial],
    labels: Labels,
    generating: Sequence[GeneratingVariables],
    halves: Halves,
    amplitudes: Array,
    half: bool,
) -> Array:
    values = evaluate(polynomials, labels, *halves.expanded(), generating)
    Z = xp.concatenate([value @ amplitudes for value in values], -1)
    return 0.5 * Z if half else Z


class _Form(NamedTuple):
    """A polynomial of degree at most 2, on a few of the open variables."""

    columns: Index
    hessian: Array  # (batch, 1, 1 + columns, 1 + columns)

    @classmethod
    def of(cls, polynomial: Polynomial, labels: Labels) -> "_Form | None":
        """None stands for the identity."""
        if polynomial.is_one:
            return None
        sources, column = polynomial.sources, {label: i for i, label in enumerate(labels)}
        columns = np.array([column[source] for source in sources], dtype=np.intp)
        return cls(columns, polynomial.hessian(sources)[:, None])


def _by_features(
    forms: Sequence[_Form | None], halves: Halves, amplitudes: Array, half: bool, *, lean: bool
) -> Array:
    """Separate bra from ket in each moment, so that a pair costs one exponential and no more.

    A pair's mean is l + r, so its moment is l·H·l/2 + l·H·r + r·H·r/2 and a constant. The kernel
    sums 1, r and r·H·r/2 over the kets; the bra's factors are applied afterwards.
    """
    if not any(forms):
        Z = overlap_sum(halves.p, halves.q, amplitudes, half=half, lean=lean)
        return xp.concatenate([Z] * len(forms), -1)
    right = xp.concatenate([np.ones((*halves.right.shape[:-1], 1)), halves.right], -1)
    features = [right]
    for columns, H in filter(None, forms):
        r = xp.take(right, np.append(0, columns + 1), -1)
        moment = ((r @ H) * r).sum(-1)
        if xp.traced(halves.A) or halves.A.any():
            spread = H[..., 1:, 1:] * submatrix(halves.A, columns, columns)
            moment = moment + spread.sum((-2, -1))[..., None]
        features.append(0.5 * moment[..., None])
    Y = xp.concatenate(features, -1)[..., None] * amplitudes[..., None, :]
    sums = overlap_sum(halves.p, halves.q, Y.reshape(*Y.shape[:-2], -1), half=half, lean=lean)
    sums = sums.reshape(*sums.shape[:-1], *Y.shape[-2:])

    plain, results = sums[..., 0, :], []
    own = right.shape[-1]
    for form in forms:
        if form is None:
            results.append(plain)
            continue
        left = xp.take(halves.left, form.columns, -1)
        slope = left @ form.hessian[..., 1:, :]
        crossed = slope[..., None] * xp.take(sums, np.append(0, form.columns + 1), -2)
        curvature = 0.5 * (slope[..., 1:] * left).sum(-1)
        results.append(sums[..., own, :] + crossed.sum(-2) + curvature[..., None] * plain)
        own += 1
    return xp.concatenate(results, -1)
