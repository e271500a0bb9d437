"""Small batched linear algebra that is differentiable in every array library.

Matrices occupy the last two axes of an array. Besides some constant matrices, there are two tools:

- `inverse_and_logdet`, for Gaussian integrals. These give a factor det^(−1/2), whose sign matters
  when Gaussians are added, so the logarithm has to be on the right branch.
- Scaling and squaring, exp(G) = exp(G/2ˢ)^(2ˢ), in separate steps (`halvings_for`, `halved`,
  `phi_functions`, `doubled`), so that a caller can carry other quantities through the squarings.
"""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import numpy as np
from scipy.special import roots_legendre

from .. import xp
from ..runtime.indexing import Index
from ..xp import Array

# Set by hand: constant matrices up to this size are inverted by elimination, and larger ones by
# blocks. It affects only speed.
_SMALL_MATRIX = 12


def _frozen(matrix: np.ndarray) -> np.ndarray:
    """Make an array read-only, because a cache hands the same one to every caller."""
    matrix.flags.writeable = False
    return matrix


@cache
def identity(size: int) -> np.ndarray:
    """Return the complex identity matrix, read-only."""
    return _frozen(np.eye(size, dtype=complex))


@cache
def exchange(modes: int) -> np.ndarray:
    """J = [[0, I], [I, 0]], which pairs each ket variable with its bra variable."""
    return _frozen(np.kron([[0, 1], [1, 0]], identity(modes)))


@cache
def symplectic_form(modes: int) -> np.ndarray:
    """Ω = [[0, I], [−I, 0]], for quadratures in the order (x₁, x₂, ..., p₁, p₂, ...)."""
    return _frozen(np.kron([[0.0, 1.0], [-1.0, 0.0]], np.eye(modes)))


@cache
def to_ladder(modes: int) -> np.ndarray:
    """The unitary that takes (x, p) at hbar = 1 to (a, a†)."""
    return _frozen(np.kron([[1, 1j], [1, -1j]], np.eye(modes)) / np.sqrt(2))


def inverse_and_logdet(matrix: Array) -> tuple[Array, Array]:
    """Invert I − X with ‖X‖ < 1, and take its log-determinant on the branch continuous in X.

    The principal logarithm of the determinant is on the wrong branch from size 3 on, which flips
    the sign of a term. Every Schur complement of such a matrix has the same form, so adding the
    principal logarithms of blocks no larger than 2×2 is right: each eigenvalue has a positive real
    part, and the phases of two cannot add up to π.

    `matrix` is I − X, with shape (..., n, n). The results have shapes (..., n, n) and (...).
    """
    size = matrix.shape[-1]
    if size == 1:
        return 1 / matrix, xp.log(matrix[..., 0, 0])
    if size == 2:
        # The inverse of a 2×2 matrix M is (tr M − M)/det M.
        first, last = matrix[..., :1, :1], matrix[..., 1:, 1:]
        det = first * last - matrix[..., :1, 1:] * matrix[..., 1:, :1]
        return ((first + last) * identity(2) - matrix) / det, xp.log(det[..., 0, 0])
    if type(matrix) is np.ndarray and size <= _SMALL_MATRIX:
        return _by_elimination(matrix)
    return _by_blocks(matrix)


def _by_blocks(matrix: Array) -> tuple[Array, Array]:
    """Do `inverse_and_logdet` for [[P, Q], [R, S]], from P and its complement S − R P⁻¹ Q."""
    # An even size near the middle lets the recursion end in 2×2 blocks.
    split = 2 * ((matrix.shape[-1] + 2) // 4)
    Q = matrix[..., :split, split:]
    R = matrix[..., split:, :split]
    P_inverse, P_logdet = inverse_and_logdet(matrix[..., :split, :split])
    P_inverse_Q = P_inverse @ Q
    R_P_inverse = R @ P_inverse
    lower_right, schur_logdet = inverse_and_logdet(matrix[..., split:, split:] - R @ P_inverse_Q)
    upper_right = -(P_inverse_Q @ lower_right)
    upper_left = P_inverse - upper_right @ R_P_inverse
    lower_left = -(lower_right @ R_P_inverse)
    return xp.block([[upper_left, upper_right], [lower_left, lower_right]]), P_logdet + schur_logdet


def _by_elimination(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do `inverse_and_logdet` by Gauss–Jordan steps, which beats LAPACK on many small matrices.

    The stack is moved to the last axis, so that each step is one long vector operation. No rows
    are exchanged: each pivot is then a 1×1 Schur complement, which has a positive real part.
    """
    size = matrix.shape[-1]
    work = matrix.reshape(-1, size, size).transpose(1, 2, 0).astype(complex, order="C")
    pivots = np.empty_like(work[0])
    for k in range(size):
        pivots[k] = work[k, k]
        column = work[:, k].copy()
        # The inverse is built in place, in the columns that have been eliminated.
        work[:, k] = 0
        work[k, k] = 1
        row = work[k] * (1 / pivots[k])
        work -= column[:, None] * row
        work[k] = row
    logdet = np.log(np.abs(pivots)).sum(0) + 1j * np.angle(pivots).sum(0)
    inverse = np.ascontiguousarray(work.transpose(2, 0, 1))
    return inverse.reshape(matrix.shape), logdet.reshape(matrix.shape[:-2])


def per_term(values: Array, group: Index) -> Array:
    """Spread one value per group over the terms; a single group is left to broadcast."""
    return values if values.shape[1] == 1 else xp.take(values, group, 1)


def times_group_matrix(vectors: Array, matrices: Array, group: Index) -> Array:
    """Multiply each term's row vector (batch, terms, k) by its group's matrix (batch, G, k, n)."""
    if matrices.shape[1] == 1:
        return vectors @ matrices[:, 0]
    spread = xp.take(matrices, group, 1)
    if vectors.shape[-1] == 1:
        return vectors * spread[:, :, 0]
    return (vectors[:, :, None, :] @ spread)[:, :, 0]


def submatrix(matrix: Array, rows: Index, columns: Index) -> Array:
    """Take these rows and columns of every matrix in a stack."""
    return xp.take(xp.take(matrix, rows, -2), columns, -1)


# Derived: at norm 1/2 the first term left out is 2⁻¹⁷/17! = 2e-20, well below double precision.
# A much lower order would lose accuracy.
_TAYLOR_ORDER = 16
# Set by hand: compiled code cannot choose the number of halvings from the norm, so it always takes
# this many. More cost time and rounding error; fewer refuse more generators.
_COMPILED_HALVINGS = 14
# Derived: each squaring doubles the rounding before it, so past this phase, in radians, the error
# would come to 2¹⁵ ε ≈ 1e-11. A larger value loses accuracy, and a smaller one time.
LONG_PHASE = 2.0**15
# Derived: after this many more halvings the norm is 1/16, and the same Taylor series leaves out
# 16⁻¹⁷/17! = 1e-35, which is enough for the 32 digits of extended precision.
_MORE_IF_EXTENDED = 3


def is_long(phase: Array) -> bool:
    """Whether an evolution through this many radians needs extended precision."""
    radians = xp.value(phase)
    return radians is not None and bool(np.abs(radians).max() > LONG_PHASE)


def halvings_for(generator: Array) -> np.ndarray:
    """Return how often to halve a batch of matrices to bring their ∞-norms to at most 1/2.

    In extended precision there is one count for each batch member. Otherwise the array holds a
    single count, which serves them all.
    """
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


def _per_member(values: np.ndarray, batched: Array) -> np.ndarray:
    """Reshape one value for each batch member so that it broadcasts against `batched`."""
    return values.reshape(-1, *(1,) * (len(batched.shape) - 1))


def halved(generator: Array, halvings: np.ndarray) -> Array:
    """Divide each batch member by 2 to the power of its number of halvings."""
    return generator * _per_member(0.5**halvings, generator)


def doubled(
    parts: Sequence[Array], double: Callable[..., Sequence[Array]], halvings: np.ndarray
) -> Sequence[Array]:
    """Undo the halvings, by a function that takes the parts for one time to those for twice it.

    `parts` are the arrays that describe a short evolution, each with a leading batch axis.
    """
    for doublings_done in range(halvings.max()):
        new_parts = double(*parts)
        is_due = doublings_done < halvings
        if not is_due.all():
            new_parts = [
                _new_where_due(is_due, new, old) for new, old in zip(new_parts, parts, strict=True)
            ]
        parts = new_parts
    return parts


def _new_where_due(is_due: np.ndarray, new: Array, old: Array) -> Array:
    """Choose for each batch member, with masks, which work in extended precision too."""
    mask = _per_member(is_due, new)
    return new * mask + old * ~mask


def phi_functions(generator: Array) -> tuple[Array, Array, Array]:
    """Return φ_j(G) = Σ_k Gᵏ/(k + j)! for j = 0, 1 and 2, for G of norm at most 1/2.

    These are exp(G), ∫₀¹ exp(sG) ds and ∫₀¹ (1 − s) exp(sG) ds. One pass of Horner's rule gives
    all three to double precision.
    """
    eye = identity(generator.shape[-1])
    horner = eye
    for order in range(_TAYLOR_ORDER, 2, -1):
        horner = eye + generator @ horner / order
    first_integral = eye + generator @ horner / 2
    return eye + generator @ first_integral, first_integral, horner / 2


def exponential(generator: Array) -> Array:
    """Return the matrix exponential of a batch, by scaling and squaring, in double precision.

    Unlike an eigendecomposition, this has smooth derivatives at degeneracies.
    """
    halvings = halvings_for(generator)
    short_step = phi_functions(halved(generator, halvings))[0]
    return xp.rounded(doubled([short_step], lambda step: [step @ step], halvings)[0])


@lru_cache(maxsize=256)
def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of Gauss–Legendre quadrature on [0, 1]."""
    nodes, weights = roots_legendre(count)
    return _frozen(0.5 * (nodes + 1)), _frozen(0.5 * weights)
