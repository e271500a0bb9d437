"""Small batched linear algebra that is differentiable in every array library."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import numpy as np
from scipy.special import roots_legendre

from .. import xp
from ..runtime.indexing import Index
from ..xp import Array

_SMALL_MATRIX = 12


def _frozen(matrix: np.ndarray) -> np.ndarray:
    matrix.flags.writeable = False
    return matrix


@cache
def identity(size: int) -> np.ndarray:
    return _frozen(np.eye(size, dtype=complex))


@cache
def exchange(modes: int) -> np.ndarray:
    """J = [[0, I], [I, 0]], which pairs each ket variable with its bra variable."""
    return _frozen(np.kron([[0, 1], [1, 0]], identity(modes)))


@cache
def symplectic_form(modes: int) -> np.ndarray:
    """Ω in xxpp order."""
    return _frozen(np.kron([[0.0, 1.0], [-1.0, 0.0]], np.eye(modes)))


@cache
def to_ladder(modes: int) -> np.ndarray:
    """The unitary that takes (x, p) at hbar = 1 to (a, a†)."""
    return _frozen(np.kron([[1, 1j], [1, -1j]], np.eye(modes)) / np.sqrt(2))


def inverse_and_logdet(matrix: Array) -> tuple[Array, Array]:
    """Invert I − X with ‖X‖ < 1, and take its log-determinant on the branch continuous in X.

    The principal logarithm of the determinant is on the wrong branch from size 3 on, which flips
    the sign of a term. Every Schur complement of such a matrix has the same form, so adding the
    principal logarithms of blocks no larger than 2×2 is right.
    """
    size = matrix.shape[-1]
    if size == 1:
        return 1 / matrix, xp.log(matrix[..., 0, 0])
    if size == 2:
        first, last = matrix[..., :1, :1], matrix[..., 1:, 1:]
        det = first * last - matrix[..., :1, 1:] * matrix[..., 1:, :1]
        return ((first + last) * identity(2) - matrix) / det, xp.log(det[..., 0, 0])
    if type(matrix) is np.ndarray and size <= _SMALL_MATRIX:
        return _by_elimination(matrix)
    half = 2 * ((size + 2) // 4)
    upper, lower = matrix[..., :half, half:], matrix[..., half:, :half]
    head, head_log = inverse_and_logdet(matrix[..., :half, :half])
    right, left = head @ upper, lower @ head
    tail, tail_log = inverse_and_logdet(matrix[..., half:, half:] - lower @ right)
    corner = -(right @ tail)
    return xp.block([[head - corner @ left, corner], [-(tail @ left), tail]]), head_log + tail_log


def _by_elimination(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same by Gauss–Jordan steps on the whole stack, which beats LAPACK on small matrices."""
    size = matrix.shape[-1]
    work = matrix.reshape(-1, size, size).transpose(1, 2, 0).astype(complex, order="C")
    pivots = np.empty_like(work[0])
    for k in range(size):
        pivots[k], column = work[k, k], work[:, k].copy()
        work[:, k], work[k, k] = 0, 1
        row = work[k] * (1 / pivots[k])
        work -= column[:, None] * row
        work[k] = row
    logdet = np.log(np.abs(pivots)).sum(0) + 1j * np.angle(pivots).sum(0)
    inverse = np.ascontiguousarray(work.transpose(2, 0, 1))
    return inverse.reshape(matrix.shape), logdet.reshape(matrix.shape[:-2])


def per_term(values: Array, group: Index) -> Array:
    """Spread one value per group over the terms; a single group is left to broadcast."""
    return values if values.shape[1] == 1 else xp.take(values, group, 1)


def times(vectors: Array, matrices: Array, group: Index) -> Array:
    """Multiply each term's row vector (batch, terms, k) by its group's matrix (batch, G, k, n)."""
    if matrices.shape[1] == 1:
        return vectors @ matrices[:, 0]
    spread = xp.take(matrices, group, 1)
    if vectors.shape[-1] == 1:
        return vectors * spread[:, :, 0]
    return (vectors[:, :, None, :] @ spread)[:, :, 0]


def submatrix(matrix: Array, rows: Index, columns: Index) -> Array:
    return xp.take(xp.take(matrix, rows, -2), columns, -1)


_TAYLOR_ORDER = 16
_COMPILED_HALVINGS = 14
# Each squaring doubles the rounding before it. Past this phase, that would come to 1e-11.
LONG_PHASE = 2.0**15
_MORE_IF_EXTENDED = 3  # halvings, after which the same Taylor series has 32 digits


def is_long(phase: Array) -> bool:
    """Whether an evolution through this many radians needs extended precision."""
    return (known := xp.value(phase)) is not None and bool(np.abs(known).max() > LONG_PHASE)


def halvings_for(generator: Array) -> np.ndarray:
    """How often to halve each member of a batch of matrices to bring its norm to at most 1/2."""
    norms = xp.largest(xp.absolute(xp.detach(generator)).sum(-1))
    if not xp.traced(norms):
        halvings = np.maximum(np.frexp(norms)[1] + 1, 0)
        if xp.is_extended(generator):
            return np.asarray(halvings + _MORE_IF_EXTENDED)
        return np.asarray(halvings.max(keepdims=True))

    def inspect(norms: np.ndarray) -> None:
        if not norms.max() <= 2 ** (_COMPILED_HALVINGS - 1):
            raise ValueError(
                f"A generator that JAX compiles must have norm at most "
                f"{2 ** (_COMPILED_HALVINGS - 1)}, received {norms.max()}. Split the evolution "
                "into steps."
            )

    xp.check(inspect, norms)
    return np.array([_COMPILED_HALVINGS])


def _per_member(values: np.ndarray, like: Array) -> np.ndarray:
    return values.reshape(-1, *(1,) * (len(like.shape) - 1))


def halved(x: Array, halvings: np.ndarray) -> Array:
    return x * _per_member(0.5**halvings, x)


def doubled(
    parts: Sequence[Array], double: Callable[..., Sequence[Array]], halvings: np.ndarray
) -> Sequence[Array]:
    """Undo the halvings, by a function that takes the parts for one time to those for twice it."""
    for done in range(halvings.max()):
        twice, is_due = double(*parts), done < halvings
        if not is_due.all():
            pairs = (
                (new, old, _per_member(is_due, new)) for new, old in zip(twice, parts, strict=True)
            )
            twice = [new * due + old * ~due for new, old, due in pairs]
        parts = twice
    return parts


def small_integrals(generator: Array) -> tuple[Array, Array, Array]:
    """Σ Gᵏ/(k + j)! for j = 0, 1 and 2, to double precision for a norm of at most 1/2."""
    total = eye = identity(generator.shape[-1])
    for order in range(_TAYLOR_ORDER, 2, -1):
        total = eye + generator @ total / order
    once = eye + generator @ total / 2
    return eye + generator @ once, once, total / 2


def exponential(generator: Array) -> Array:
    """The matrix exponential. Unlike an eigendecomposition, it is smooth at degeneracies."""
    halvings = halvings_for(generator)
    small = small_integrals(halved(generator, halvings))[0]
    return xp.rounded(doubled([small], lambda total: [total @ total], halvings)[0])


@lru_cache(maxsize=256)
def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of Gauss and Legendre, from 0 to 1."""
    nodes, weights = roots_legendre(count)
    return _frozen(0.5 * (nodes + 1)), _frozen(0.5 * weights)
