"""Move the environment of a ket into its ensemble, so that noise adds no dimensions to compress.

The environment is the variables that noise has leaked into, which a read-out traces. Suppose that
each Gaussian is a product, so that the ket is Σ_k |g_k> |e_k> v_k, with e_k on the environment and
qubit amplitudes v_k. A Cholesky factor of the overlaps <e_k|e_l> = (F F†)_kl gives the coordinates
of the e_k in an orthonormal basis. The same mixed state is then the ensemble of kets

    |ψ_j> = Σ_k F*_kj |g_k> v_k,

with no environment. We call this folding. Coherent kets are always products. Squeezed kets are
entangled with their environment, and `expanded_along_a_line` first writes them as sums of less
squeezed ones.
"""

from dataclasses import replace

import numpy as np

from ..gaussian.table import Gaussians
from ..runtime.labels import without
from ..state.merge import merged
from ..state.model import State
from ..state.norms import log_term_norms
from ..state.register import Register
from .cholesky import Gram
from .pruning import with_unit_norms

# The error of `expanded_along_a_line` for a unit ket, which is added to the state's error record.
# Set by hand; a smaller value needs more points.
_LINE_ERROR = 1e-11
# Entries of A up to this are taken for rounding errors. Set by hand: a larger value costs accuracy,
# and a smaller one leaves states unfolded.
_NEGLIGIBLE_SQUEEZING = 1e-13
# A state is not folded into more amplitudes than this. Set by hand; it trades memory for time.
_MAX_AMPLITUDES = 1 << 24


def with_unweighted_environment(state: State) -> State:
    """Return the same state, with the environment's weights absorbed into its variables.

    A weight w counts n photons in that variable wⁿ times in the trace, which z -> √w z does too.
    """
    table = state.gaussians
    for label, weight in state.environment.items():
        if weight is not None:
            table = table.rescaled(label, np.sqrt(weight + 0j))
    return replace(state, gaussians=table, environment=dict.fromkeys(state.environment))


def is_entangled(state: State) -> bool:
    """Whether any Gaussian's quadratic part couples a mode to the environment."""
    table = state.gaussians
    modes = table.positions(state.modes)
    environment = table.positions(state.environment)
    coupling = np.abs(table.A[..., modes[:, None], environment]).max(initial=0)
    return bool(coupling > _NEGLIGIBLE_SQUEEZING)


def without_environment(state: State) -> State:
    """Fold the environment, exactly, if it is constant and not entangled with the modes.

    If it is not, the result is `state` itself.
    """
    if not state.environment or state.generating:
        return state
    table = state.gaussians
    weights = [weight for weight in state.environment.values() if weight is not None]
    for array in (table.A, table.b, table.c, *weights):
        if type(array) is not np.ndarray or len(array) != 1:  # It is traced, or has a batch.
            return state
    rescaled = with_unweighted_environment(state)
    return state if is_entangled(rescaled) else merged(_folded(rescaled))


def _folded(state: State) -> State:
    """Fold an unweighted environment that is not entangled, unless the result is too large."""
    table = state.gaussians
    rows = state.register
    # The factors e_k of the Gaussians, normalised.
    leaked = table.restricted(tuple(state.environment))
    leaked = replace(leaked, c=0 * leaked.c)
    leaked = leaked.scaled(-log_term_norms(state.with_gaussians(leaked)))
    factor = Gram(leaked, {}, state.limits).factor(np.ones(len(table)), threshold=0.0)
    if factor is None or rows.size * rows.ensemble * len(factor.pivots) > _MAX_AMPLITUDES:
        return state

    # Each ket of the old ensemble becomes one for each basis state of the environment.
    coordinates = factor.matrix.conj()[rows.term]  # (rows, basis states)
    amplitudes = rows.amplitudes[:, :, :, None] * coordinates[:, None, :, None]
    rows = rows.with_amplitudes(amplitudes.reshape(amplitudes.shape[0], len(rows), -1, rows.width))

    # The factors g_k take on the norms that were divided out of the e_k.
    system = table.restricted(without(table.variables, state.environment)).scaled(-leaked.c)
    if np.abs(system.A).max(initial=0) <= _NEGLIGIBLE_SQUEEZING:
        system = replace(system, A=0 * system.A[:, :1], group=0 * system.group)
    return replace(state, gaussians=system, register=rows, environment={})


def _strongest_squeezing(A: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the largest τ, and its unit vector u, in the Takagi factorisation A = Σ τ u uᵀ.

    They satisfy A u* = τ u, which is a real symmetric eigenproblem for (Re u, Im u).
    """
    values, vectors = np.linalg.eigh(np.block([[A.real, A.imag], [A.imag, -A.real]]))
    return values[-1], vectors[: len(A), -1] + 1j * vectors[len(A) :, -1]


def expanded_along_a_line(state: State) -> State:
    """Remove the strongest squeezing from kets with one quadratic part, by summing along a line.

    With ζ = u·z the squeezed variable, each ket has the factor

        exp(τζ²/2) = ∫ dt exp(−t²/2 + √τ t ζ) / √2π.

    The trapezoid rule turns it into a sum of kets that are displaced along u. The contour is moved
    to pass through each ket's own centre, so that nothing cancels.
    """
    normalised = with_unit_norms(state)
    table = normalised.gaussians
    A = table.A[0, 0]
    tau, u = _strongest_squeezing(A)

    # The step makes the aliasing exp(−2π²/((1 + τ) step²)), and the range makes the norm of the
    # integrand at its ends, exp(−(1 − τ) t²/2), each a quarter of the allowed error.
    log_accuracy = -np.log(_LINE_ERROR / 4)
    step = np.pi * np.sqrt(2 / (log_accuracy * (1 + tau)))
    points_per_side = int(np.sqrt(2 * log_accuracy / (1 - tau)) / step) + 1
    point_count = 2 * points_per_side + 1
    state.limits.require_table(len(table) * point_count, 1, len(A))

    b_along_u = table.b[0] @ u.conj()
    centres = b_along_u.real / (1 - tau) - 1j * b_along_u.imag / (1 + tau)
    offsets = step * np.arange(-points_per_side, points_per_side + 1)
    t = np.sqrt(tau) * centres[:, None] + offsets  # (terms, points)
    b = (table.b[0, :, None] + np.sqrt(tau) * t[..., None] * u).reshape(1, t.size, -1)
    c = (table.c[0, :, None] - 0.5 * t**2 + np.log(step / np.sqrt(2 * np.pi))).reshape(1, -1)
    remaining_A = A - tau * np.outer(u, u)
    if not np.abs(remaining_A).max() > _NEGLIGIBLE_SQUEEZING:
        remaining_A *= 0
    line = Gaussians(table.variables, remaining_A[None, None], np.zeros(t.size, np.intp), b, c)

    # Every row is repeated for each point. The rows' errors add, in proportion to their norms.
    points = Register.superposition(np.ones((1, point_count)), state.limits)
    error = _LINE_ERROR * np.linalg.norm(normalised.register.amplitudes, axis=(2, 3)).sum()
    expanded = state.with_parts(line, normalised.register.product(points, point_count))
    return replace(expanded, weighted=True, error=state.error.adding(ket_norm=error))
