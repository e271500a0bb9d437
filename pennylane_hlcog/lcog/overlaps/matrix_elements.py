"""Matrix elements of polynomials between two sums of Gaussian kets, applied to amplitudes.

A state is a sum of *rows*, each a Gaussian term times definite bits of some qubits times a vector
of amplitudes. An expectation value needs Z[i] = Σ_j <bra_i|P|ket_j> amplitudes[j], over all pairs
of rows with equal bits. The matrix is never stored: it is computed a block at a time, by one of
three methods.

- A few coherent states: a monomial is a number on each side, so one matrix of overlaps serves all.
- Degree at most 2, and no generating variables: each moment separates into factors for the bra and
  for the ket, so a pair costs one exponential and no more (`_by_features`).
- Otherwise the moments are evaluated for each pair (`_pair_by_pair`).

A *rectangle* pairs n bra rows with m ket rows, which share one matrix inverse. A *block* is a
*stack* of rectangles of equal shape, so its arrays have the axes (batch, stack, n or m, ...).
`tiling` cuts them.

Two meanings of "traced" meet here. A *variable* is traced when it is summed over, as in a partial
trace. An *array* is traced (`xp.traced`) when it is being differentiated or compiled.
"""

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

# These constants are all set by hand. A wrong value costs time or memory, but not accuracy.
# The complex numbers in the arrays of one block.
_BUDGET = 1 << 19
# The most rows on a side of a rectangle that `overlap_sum` works through in tiles.
_KERNEL_SIDE = 4096
# The same for a rectangle that is held whole, as it is when differentiated or taken pair by pair.
_TRACED_SIDE = 512
# Between those two limits, the rows are cut into about this many pieces, to give several blocks.
_PIECES_PER_SIDE = 8
# Up to this many rows with a single quadratic part make one rectangle, without sorting.
_FEW_ROWS = 256
# Up to this many rows and traced variables, each pair is simply given its own inverse. It is also
# the most monomials for `_between_coherent_kets`.
_FEW_UNSHARED = 8
# The most rows, over the whole batch, for `_between_coherent_kets`.
_FEW_COHERENT = 96
# Above this many pairs, a backward pass recomputes the overlaps instead of keeping them.
_LEAN_PAIRS = 1 << 22
# The pairs that repay handing blocks out to threads.
_FOR_CORES = 1 << 19
# The pairs that repay handing them to the user's executor, and reporting progress.
_FOR_EXECUTOR = 1 << 22


# The work on one block, ready to be run here, on a thread or in another process.
_Task = Callable[[], tuple[PairBlock, Array]]


class Kets(NamedTuple):
    """The rows of one side of a bracket.

    Attributes:
        gaussians: The table of terms.
        generating: The variables of that table that stand for exact photon numbers.
        term: The term of each row.
        sector: A number for each row's bits. Rows in different sectors are orthogonal.
    """

    gaussians: Gaussians
    generating: tuple[GeneratingVariables, ...]
    term: Index
    sector: Index


class Pairs:
    """All the pairs of a bra row and a ket row in equal sectors.

    Every variable is traced, except the generating ones and those that are `kept`. `environment`
    has the weights of the trace. `sources` are the ket and bra variables that a polynomial will
    differentiate by, which are both traced and left open.

    Attributes:
        pairing: Evaluates the pairs of a block.
        generating: The generating variables of both sides.
        batch: The number of batch members.
        count: The number of pairs, which is known once `blocks` has been called.
    """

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
        self.bra = bra
        self.ket = ket
        self.limits = limits
        self.generating = (*ket.generating, *(group.on_bra() for group in bra.generating))
        bra_sources = tuple(source.label for source in sources if isinstance(source, Bra))
        ket_sources = ket_side(sources)
        bra_untraced = kept + generating_labels(bra.generating)
        ket_untraced = kept + generating_labels(ket.generating)
        traced = (
            *without(ket.gaussians.variables, ket_untraced),
            *without(bra.gaussians.variables, bra_untraced),
            *ket_sources,
            *bra_sources,
        )
        self.pairing = Pairing(
            bra.gaussians,
            ket.gaussians,
            {label: environment.get(label) for label in traced},
            bra_untraced + bra_sources,
            ket_untraced + ket_sources,
        )
        self.batch = max(_batch_size(bra.gaussians), _batch_size(ket.gaussians))
        self.count = 0

    def blocks(self, per_pair: int, per_row: int, side: int, upper: bool) -> Iterator[PairBlock]:
        """Check that the work is affordable, and cut it into blocks.

        Args:
            per_pair: The numbers that the caller stores for each pair, or 0 if it stores none.
            per_row: The numbers that it stores for each row.
            side: The most rows on one side of a rectangle.
            upper: Whether the sides are the same, and only one of two mirror images is wanted.
        """
        if per_pair:
            side = min(side, max(1, int((_BUDGET / (self.batch * per_pair)) ** 0.5)))
        single_block = self._single_block(side, upper)
        if single_block is not None:
            self.count = len(self.bra.term) * len(self.ket.term)
            return iter([single_block])

        bra, ket = self.bra, self.ket
        bra_cells = Cells(bra.sector, bra.gaussians.group[bra.term], side)
        if _are_same_rows(bra, ket):
            ket_cells = bra_cells
        else:
            ket_cells = Cells(ket.sector, ket.gaussians.group[ket.term], side)
        self.count, rectangles = count_pairs(bra_cells, ket_cells)

        # The numbers in these estimates are set by hand. The first, in units of one overlap,
        # decides when work is refused. The second, of what `Pairing.halves` stores, sizes blocks.
        variables = self.pairing.size + len(self.pairing.labels)
        if self.pairing.shared:
            cost_of_inverses = 0
            pairing_per_row = 4 * variables + 4
        else:
            cost_of_inverses = rectangles * INVERSE_COST * (1 + variables * variables // 16)
            pairing_per_row = 4 * variables * (1 + variables) + 4
        self.limits.require_overlaps(self.count + cost_of_inverses, len(ket.gaussians))
        if self.generating:
            require_resolvable(self.generating, self.count)
        return blocks(
            bra_cells,
            ket_cells,
            upper=upper,
            per_pair=max(per_pair, 1),
            per_row=per_row + pairing_per_row,
            budget=_BUDGET // self.batch,
        )

    def _single_block(self, side: int, upper: bool) -> PairBlock | None:
        """Return all the pairs as one block, if they are too few to be worth sorting into cells."""
        has_sectors = np.count_nonzero(self.bra.sector) or np.count_nonzero(self.ket.sector)
        if has_sectors or self.generating or self.batch != 1:
            return None
        bra_count = len(self.bra.term)
        ket_count = len(self.ket.term)
        longest = max(bra_count, ket_count)
        if self.pairing.shared and longest <= min(side, _FEW_ROWS):
            return PairBlock(counting(bra_count)[None], counting(ket_count)[None], upper)
        if longest <= _FEW_UNSHARED and not upper and self.pairing.size <= _FEW_UNSHARED:
            # Each pair is a rectangle of its own.
            bra_rows, ket_rows = np.divmod(np.arange(bra_count * ket_count)[:, None], ket_count)
            return PairBlock(bra_rows, ket_rows, False)
        return None

    def terms_of(self, block: PairBlock) -> tuple[Index, Index]:
        """Return the terms of a block's bra rows and of its ket rows."""
        return self.bra.term[block.bra], self.ket.term[block.ket]


def _batch_size(table: Gaussians) -> int:
    """Return the length of the batch axis, which any one of the arrays may be alone in having."""
    return max(table.A.shape[0], table.b.shape[0], table.c.shape[0])


def _are_same_rows(bra: Kets, ket: Kets) -> bool:
    """Whether the two sides are made of the very same arrays."""
    return bra.gaussians is ket.gaussians and bra.term is ket.term and bra.sector is ket.sector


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
    """Return Z[:, i] = Σ_j <bra_i|P|ket_j> amplitudes[:, j] for each polynomial P, within sectors.

    The amplitudes have shape (batch, ket rows, width), and each Z has (batch, bra rows, width).
    `environment` has the weights with which environment variables are traced.

    With `upper`, the two sides are the same, and the pairs (i, j) and (j, i) count only once
    between them. Z then has no meaning row by row. But for a Hermitian P, the whole bracket is S
    plus its adjoint, where S = Σ_i amplitudes[:, i]† Z[:, i].
    """
    if _are_few_and_coherent(bra, ket, environment, polynomials):
        return _between_coherent_kets(ket, amplitudes, polynomials, upper)
    sources = dict.fromkeys(source for polynomial in polynomials for source in polynomial.sources)
    pairs = Pairs(bra, ket, environment, limits, sources=tuple(sources))
    weights = [weight for polynomial in polynomials for weight in polynomial.terms.values()]
    weights += [*environment.values(), *(group.weights for group in pairs.generating)]
    is_traced = xp.traced(amplitudes, *weights) or bra.gaussians.traced or ket.gaussians.traced
    width = amplitudes.shape[-1]
    pair_blocks, compute = _choose_method(pairs, polynomials, width, is_traced, upper)

    def task(block: PairBlock) -> _Task:
        halves = pairs.pairing.halves(*pairs.terms_of(block))
        return partial(_of_block, compute, block, halves, xp.take(amplitudes, block.ket, 1))

    total = _sum_of_blocks(pairs, map(task, pair_blocks), is_traced, upper)
    if total is None:
        # No bra shares a sector with any ket.
        total = np.zeros((1, len(bra.term), len(polynomials) * width), complex)
    if len(polynomials) == 1:
        return [total]
    return [total[..., i * width : (i + 1) * width] for i in range(len(polynomials))]


def _choose_method(
    pairs: Pairs, polynomials: Sequence[Polynomial], width: int, is_traced: bool, upper: bool
) -> tuple[Iterator[PairBlock], Callable[..., Array]]:
    """Return the blocks, and the function of (halves, amplitudes, half) that evaluates one."""
    open_labels = pairs.pairing.labels
    if pairs.generating or any(polynomial.degree > 2 for polynomial in polynomials):
        monomials = sum(len(polynomial.terms) for polynomial in polynomials)
        per_pair = (1 + len(open_labels)) * table_size(pairs.generating) + 2 * monomials
        pair_blocks = pairs.blocks(per_pair, width, _TRACED_SIDE, upper)
        return pair_blocks, partial(_pair_by_pair, polynomials, open_labels, pairs.generating)

    per_row = width * (1 + len(open_labels) + len(polynomials))
    side = _TRACED_SIDE
    if not is_traced:
        side = min(max(side, len(pairs.ket.term) // _PIECES_PER_SIDE), _KERNEL_SIDE)
    pair_blocks = pairs.blocks(0, per_row, side, upper)
    forms = [_Form.of(polynomial, open_labels) for polynomial in polynomials]
    return pair_blocks, partial(_by_features, forms, lean=pairs.count * pairs.batch > _LEAN_PAIRS)


def _sum_of_blocks(pairs: Pairs, tasks: Iterator[_Task], is_traced: bool, upper: bool) -> Array:
    """Run the tasks, in parallel if that pays, and add each result into its bra rows.

    The sum has shape (batch, bra rows, polynomials · width). It is None if there are no tasks.
    """
    symmetry_factor = 2 if upper else 1
    work = pairs.count * pairs.batch // symmetry_factor
    if is_traced or work < _FOR_CORES:
        running = (task() for task in tasks)
    else:
        exponential.expect(work)
        workers = on_executor if work > _FOR_EXECUTOR and has_executor() else on_cores
        running = workers(tasks)
    results: Iterator[tuple[PairBlock, Array]] = running
    if work > _FOR_EXECUTOR:
        pair_count = pairs.count // symmetry_factor
        results = tracked(results, pair_count, "pairs", lambda result: result[0].pairs)

    rows = len(pairs.bra.term)
    total: Array = None
    # Unless the generator is closed, its threads would last as long as the traceback of a Ctrl-C.
    with closing(running):
        for block, Z in results:
            Z = xp.segment_sum(Z.reshape(Z.shape[0], block.bra.size, -1), block.bra.ravel(), rows)
            total = Z if total is None else total + Z
    return total


def _are_few_and_coherent(
    bra: Kets, ket: Kets, environment: Weights, polynomials: Sequence[Polynomial]
) -> bool:
    """Whether `_between_coherent_kets` applies, and is the quickest method."""
    table = ket.gaussians
    return (
        _are_same_rows(bra, ket)
        and len(ket.term) * table.b.shape[0] <= _FEW_COHERENT
        and table.coherent
        and not (ket.generating or environment)
        and sum(len(polynomial.terms) for polynomial in polynomials) <= _FEW_UNSHARED
    )


def _between_coherent_kets(
    kets: Kets, amplitudes: Array, polynomials: Sequence[Polynomial], half: bool
) -> list[Array]:
    """Do `gram_apply` between coherent states exp(c + b·z), with one matrix of overlaps.

    <i|a†^up a^down|j> = (b_i*)^up · exp(b_i*·b_j + c_i* + c_j) · b_j^down. The ket's factor goes
    into the amplitudes before the sum, and the bra's is applied afterwards.
    """
    table = kets.gaussians.including(
        mode for polynomial in polynomials for mode in polynomial.modes
    )
    b = xp.take(table.b, kets.term, 1)
    c = xp.take(table.c, kets.term, 1)[..., None]
    b_conj = xp.conj(b)
    ones = np.ones(c.shape)
    p = xp.concatenate([b_conj, xp.conj(c), ones], -1)
    q = xp.concatenate([b, ones, c], -1)

    bra_factors = []
    ket_columns = []
    for polynomial in polynomials:
        for monomial, weight in polynomial.terms.items():
            bra_factor = weight.reshape(-1, 1, 1) if np.shape(weight) else weight
            ket_column = amplitudes
            for mode, up, down in monomial:
                k = table.variables.index(mode)
                bra_factor = prod([b_conj[..., k : k + 1]] * up, start=bra_factor)
                ket_column = prod([b[..., k : k + 1]] * down, start=ket_column)
            bra_factors.append(bra_factor)
            ket_columns.append(ket_column)

    overlaps = xp.exp_of_many(p @ xp.transposed(q))
    if np.count_nonzero(kets.sector):
        overlaps = overlaps * (kets.sector[:, None] == kets.sector)
    sums = overlaps @ xp.concatenate(ket_columns, -1)
    width = amplitudes.shape[-1]
    share = 0.5 if half else 1
    by_monomial = (
        sums[..., k * width : (k + 1) * width] * (bra_factor * share)
        for k, bra_factor in enumerate(bra_factors)
    )
    # Each polynomial takes its own monomials from the front of that generator.
    return [
        sum(islice(by_monomial, len(polynomial.terms)), 0 * amplitudes)
        for polynomial in polynomials
    ]


def _of_block(
    compute: Callable[..., Array], block: PairBlock, halves: Halves, amplitudes: Array
) -> tuple[PairBlock, Array]:
    """Evaluate one block, and return it too, so that the caller knows the result's rows."""
    return block, compute(halves, amplitudes, block.diagonal)


def _pair_by_pair(
    polynomials: Sequence[Polynomial],
    labels: Labels,
    generating: Sequence[GeneratingVariables],
    halves: Halves,
    amplitudes: Array,
    half: bool,
) -> Array:
    """Form each polynomial's matrix on a block, and apply it to the amplitudes.

    The amplitudes have shape (batch, stack, m, width), and the result (batch, stack, n,
    polynomials · width). `half` marks a diagonal block, whose pairs occur in both orders.
    """
    matrices = evaluate(polynomials, labels, *halves.expanded(), generating)
    Z = xp.concatenate([matrix @ amplitudes for matrix in matrices], -1)
    return 0.5 * Z if half else Z


class _Form(NamedTuple):
    """A polynomial of degree at most 2, as v·hessian·v/2 for v = (1, some open variables)."""

    columns: Index  # the positions of its sources among the open variables
    hessian: Array  # (batch, 1, 1 + columns, 1 + columns)

    @classmethod
    def of(cls, polynomial: Polynomial, labels: Labels) -> "_Form | None":
        """Return the form of a polynomial, or None for the identity, which needs none."""
        if polynomial.is_one:
            return None
        sources = polynomial.sources
        column = {label: i for i, label in enumerate(labels)}
        columns = np.array([column[source] for source in sources], dtype=np.intp)
        return cls(columns, polynomial.hessian(sources)[:, None])


def _by_features(
    forms: Sequence[_Form | None], halves: Halves, amplitudes: Array, half: bool, *, lean: bool
) -> Array:
    """Do `_pair_by_pair` for degree at most 2, with one exponential for each pair and no more.

    The mean of v = (1, sources) in a pair is l + r, where l = (0, halves.left) depends only on the
    bra and r = (1, halves.right) only on the ket. With the covariance A, the moment of a form H is

        l·H·l/2 + l·H·r + (r·H·r + tr HA)/2.

    The *features* of a ket are the entries of r, and that last term for each form. They are summed
    over the kets with the overlaps as weights, and the bra's factors are applied afterwards.
    """
    if not any(forms):
        Z = overlap_sum(halves.p, halves.q, amplitudes, half=half, lean=lean)
        return xp.concatenate([Z] * len(forms), -1)

    Y = _ket_features(forms, halves)[..., None] * amplitudes[..., None, :]
    sums = overlap_sum(halves.p, halves.q, Y.reshape(*Y.shape[:-2], -1), half=half, lean=lean)
    sums = sums.reshape(*sums.shape[:-1], *Y.shape[-2:])  # (batch, stack, n, features, width)

    overlap_sums = sums[..., 0, :]
    form_feature = 1 + halves.right.shape[-1]  # the forms' own features follow those of r
    results = []
    for form in forms:
        if form is None:
            results.append(overlap_sums)
            continue
        bra_mean = xp.take(halves.left, form.columns, -1)
        l_H = bra_mean @ form.hessian[..., 1:, :]
        cross_terms = l_H[..., None] * xp.take(sums, np.append(0, form.columns + 1), -2)
        bra_term = 0.5 * (l_H[..., 1:] * bra_mean).sum(-1)
        ket_term = sums[..., form_feature, :]
        results.append(ket_term + cross_terms.sum(-2) + bra_term[..., None] * overlap_sums)
        form_feature += 1
    return xp.concatenate(results, -1)


def _ket_features(forms: Sequence[_Form | None], halves: Halves) -> Array:
    """Return r and then each (r·H·r + tr HA)/2, with shape (batch, stack, m, features)."""
    ket_mean = xp.concatenate([np.ones((*halves.right.shape[:-1], 1)), halves.right], -1)
    features = [ket_mean]
    for columns, H in filter(None, forms):
        r = xp.take(ket_mean, np.append(0, columns + 1), -1)
        moment = ((r @ H) * r).sum(-1)
        if xp.traced(halves.A) or halves.A.any():
            H_times_A = H[..., 1:, 1:] * submatrix(halves.A, columns, columns)
            moment = moment + H_times_A.sum((-2, -1))[..., None]
        features.append(0.5 * moment[..., None])
    return xp.concatenate(features, -1)
