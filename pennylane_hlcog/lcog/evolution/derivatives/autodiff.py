"""An evolution in operations that any array library can differentiate, to any order.

The backward pass of `adjoint_pass` is far faster, but has only first derivatives in reverse mode.
For the others, an ordinary evolution first finds the levels that are needed. It is then repeated
here on all of those levels, by Taylor steps with a fixed number of terms, so that no choice depends
on the traced state.

The generator is held by its bands (diagonals): arrays `values` and `sources`, with

    (G x)[i] = Σ_b values[b, i] · x[sources[b, i]].
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ... import xp
from ...fock.axes import concrete_value, per_member
from ...fock.bands import Bands
from ...runtime.limits import Limits
from ...xp import Array
from ..drive import Drive
from ..generator import Generator, OperatorProduct

# The norm of the generator times one step. Set by hand: rounding grows by up to e⁵ in a step.
_STEP_NORM = 5.0
# The terms of such a step. Derived: they leave out about 5³⁸/38! = 7e-19.
_TERMS = 38
# The same two under a drive, where a step is also at most half of a piece. Both are set by hand,
# with a margin for the drive's variation. Nothing checks them: too few terms lose accuracy.
_DRIVEN_STEP_NORM = 2.0
_DRIVEN_TERMS = 32

#: `values`, of shape (batch, bands, entries), and `sources`, of shape (bands, entries).
_FlatBands = tuple[Array, np.ndarray]


def evolved(
    x: Array, generator: Generator, sizes: tuple[int, ...], time: Array, limits: Limits
) -> Array:
    """Evolve x, of shape (batch, entries, columns), with these numbers of levels on its wires."""
    products = generator.products(sizes)
    # The generator is Σ_k f_k(t) G_k, where k = 0 is the constant part.
    matrices = {}
    for k in sorted({product.function_index for product in products}):
        with_function = [product for product in products if product.function_index == k]
        matrices[k] = generator_bands(with_function, generator.density).flattened()
    batch = max(x.shape[0], generator.batch, time.shape[0])
    x = xp.broadcast(x, (batch, *x.shape[1:]))
    if generator.drive is not None:
        return _evolved_under_drive(x, matrices, generator.drive, time, limits)
    (matrix,) = matrices.values()
    return _evolved_under_constant(x, matrix, time, limits)


def generator_bands(products: Sequence[OperatorProduct], density: bool) -> Bands:
    """The sum of some products as one operator, on the ket's axes and then the bra's.

    On a density operator a product is the Hermitian part of LρR†, which is (L ⊗ R* + R ⊗ L*)/2.
    """
    sizes = products[0].left.sizes
    if not density:
        return Bands.sum(sizes, (product.left for product in products))
    identity = Bands.diagonal(sizes, np.ones((1,) * (1 + len(sizes))))
    pairs = [(product.left.scaled(0.5), product.right or identity) for product in products]
    halves = (ket.tensor(bra.conj()) for pair in pairs for ket, bra in (pair, pair[::-1]))
    return Bands.sum(sizes * 2, halves)


def _evolved_under_constant(x: Array, matrix: _FlatBands, time: Array, limits: Limits) -> Array:
    """exp(tG) x, by equal Taylor steps."""
    values, sources = matrix
    values = values * per_member(time, 3)
    steps = int(np.abs(concrete_value(values)).sum(1).max() / _STEP_NORM) + 1
    limits.require_work(steps * _TERMS, int(np.prod(values.shape)) * x.shape[2])

    def step(values: Array, term: Array) -> Array:
        total = term
        for order in range(1, _TERMS):
            term = (xp.take(term, sources, 1) * values).sum(1) / order
            total = total + term
        return total

    values = values[..., None] / steps
    for _ in range(steps):
        # The terms of a step are made again when they are differentiated, instead of being stored.
        x = xp.recomputed(step, values, x)
    return x


def _evolved_under_drive(
    x: Array, matrices: dict[int, _FlatBands], drive: Drive, time: Array, limits: Limits
) -> Array:
    """Solve dx/dt = Σ_k f_k(t) G_k x, by the recurrence of `propagators/driven_taylor.py`."""
    batch, entries, columns = x.shape
    powers = drive.coefficients.shape[3]
    values = xp.concatenate([bands for bands, _ in matrices.values()], 1)[..., None]
    # Each G_k acts on its own mixture of the earlier terms, and these are laid end to end.
    sources = np.concatenate([k * entries + index for k, (_, index) in matrices.items()])
    steps_by_piece = _steps_by_piece(matrices, drive)
    # The factors 30 and 8 are set by hand, and decide only when this is refused as too long.
    limits.require_work(
        steps_by_piece.sum() * _DRIVEN_TERMS * 30, batch * sources.size * columns // 8
    )

    def step(values: Array, coefficients: Array, start: Array) -> Array:
        terms = [start]
        for order in range(1, _DRIVEN_TERMS):
            latest_first = xp.stack(terms[: -powers - 1 : -1], 1)
            count = latest_first.shape[1]
            mixed = coefficients[..., :count] @ latest_first.reshape(batch, count, -1)
            mixed = mixed.reshape(batch, -1, columns)
            terms.append((xp.take(mixed, sources, 1) * values).sum(1) / order)
        return sum(terms[1:], start)

    for piece, (piece_start, piece_end) in enumerate(pairwise(drive.edges)):
        for low, high in pairwise(np.linspace(piece_start, piece_end, steps_by_piece[piece] + 1)):
            coefficients = _step_coefficients(drive, piece, low, high, time)
            x = xp.recomputed(step, values, coefficients + 0j, x)
    return x


def _steps_by_piece(matrices: dict[int, _FlatBands], drive: Drive) -> np.ndarray:
    """How many equal steps each piece of the drive needs."""
    peaks = np.vstack([np.ones(len(drive.edges) - 1), drive.peaks])  # of each f_k, in each piece
    norms = sum(
        np.abs(concrete_value(values)).sum(1).max() * peaks[k]
        for k, (values, _) in matrices.items()
    )
    fewest = 2 if drive.coefficients.shape[3] > 1 else 1
    return np.asarray((norms * np.diff(drive.edges) / _DRIVEN_STEP_NORM).astype(int) + fewest)


def _step_coefficients(drive: Drive, piece: int, low: float, high: float, time: Array) -> Array:
    """The f_k times a step's length, as polynomials in the fraction of it: (batch, k, powers).

    The step runs from `low` to `high`. But a batch member whose `time` ends within it stops there,
    and one that has already ended takes a step of length zero.
    """
    # Only the first step and each member's last one have ends that are being traced. The drive's
    # start is zero here, but carries derivatives.
    is_first = not low
    begin = drive.start if is_first else np.full(1, low)
    ends = concrete_value(time)
    ends_within = ((ends > low) | is_first) & (ends <= high)
    ends_later = ends > high
    length = ends_within * (time + drive.start - begin) + ends_later * (high - begin)
    driven = drive.within(np.full((1, 1), piece), begin[:, None], length[:, None])[:, :, 0]
    constant = np.eye(1, drive.coefficients.shape[3])[None]
    return xp.concatenate([constant, driven], 1) * per_member(length, 3)
