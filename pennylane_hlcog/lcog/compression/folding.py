"""Move the environment of a ket into its ensemble, so that noise adds no dimensions to compress.

Between coherent kets, tracing the environment multiplies each density term by an overlap. Squeezed
kets are entangled with theirs, and are first written as lines of coherent ones.
"""

from dataclasses import replace

import numpy as np

from ..gaussian.table import Gaussians
from ..runtime.labels import without
from ..state.merge import merged
from ..state.model import State
from ..state.norms import log_sizes
from ..state.register import Register
from .cholesky import Gram
from .pruning import with_unit_norms

_LINE_ERROR = 1e-11
_ROUNDING = 1e-13
_MAX_AMPLITUDES = 1 << 24


def unweighted(state: State) -> State:
    """Absorb the environment's weights into its variables."""
    table = state.gaussians
    for label, weight in state.environment.items():
        if weight is not None:
            table = table.rescaled(label, np.sqrt(weight + 0j))
    return replace(state, gaussians=table, environment=dict.fromkeys(state.environment))


def is_entangled(state: State) -> bool:
    table = state.gaussians
    inner, outer = table.positions(state.modes), table.positions(state.environment)
    return bool(np.abs(table.A[..., inner[:, None], outer]).max(initial=0) > _ROUNDING)


def without_environment(state: State) -> State:
    """Fold the environment, exactly, if it is constant and not entangled with the modes."""
    table, weights = state.gaussians, [w for w in state.environment.values() if w is not None]
    constant = all(
        type(x) is np.ndarray and len(x) == 1 for x in (table.A, table.b, table.c, *weights)
    )
    if not state.environment or state.generating or not constant:
        return state
    plain = unweighted(state)
    return state if is_entangled(plain) else merged(_folded(plain))


def _folded(state: State) -> State:
    table, rows = state.gaussians, state.register
    outer = table.restricted(tuple(state.environment))
    outer = replace(outer, c=0 * outer.c)
    outer = outer.scaled(-log_sizes(state.with_gaussians(outer)))
    factor = Gram(outer, {}, state.limits).factor(np.ones(len(table)), 0.0)
    if factor is None or rows.size * rows.ensemble * len(factor.pivots) > _MAX_AMPLITUDES:
        return state
    coordinates = factor.matrix.conj()[rows.term]
    amplitudes = rows.amplitudes[:, :, :, None] * coordinates[:, None, :, None]
    rows = rows.with_amplitudes(amplitudes.reshape(amplitudes.shape[0], len(rows), -1, rows.width))
    inner = table.restricted(without(table.variables, state.environment)).scaled(-outer.c)
    if np.abs(inner.A).max(initial=0) <= _ROUNDING:
        inner = replace(inner, A=0 * inner.A[:, :1], group=0 * inner.group)
    return replace(state, gaussians=inner, register=rows, environment={})


def on_a_line(state: State) -> State:
    """Remove the strongest squeezing from kets with one quadratic part.

    exp(τζ²/2) = ∫ dt exp(−t²/2 + √τ t ζ) / √2π, by the trapezoid rule, on the line through each
    ket's own centre so that nothing cancels.
    """
    unit = with_unit_norms(state)
    table, A = unit.gaussians, unit.gaussians.A[0, 0]
    values, vectors = np.linalg.eigh(np.block([[A.real, A.imag], [A.imag, -A.real]]))
    tau, u = values[-1], vectors[: len(A), -1] + 1j * vectors[len(A) :, -1]
    digits = -np.log(_LINE_ERROR / 4)
    step = np.pi * np.sqrt(2 / (digits * (1 + tau)))
    half_width = int(np.sqrt(2 * digits / (1 - tau)) / step) + 1
    state.limits.require_table(len(table) * (2 * half_width + 1), 1, len(A))

    along = table.b[0] @ u.conj()
    centre = along.real / (1 - tau) - 1j * along.imag / (1 + tau)
    t = np.sqrt(tau) * centre[:, None] + step * np.arange(-half_width, half_width + 1)
    b = (table.b[0, :, None] + np.sqrt(tau) * t[..., None] * u).reshape(1, t.size, -1)
    c = (table.c[0, :, None] - 0.5 * t**2 + np.log(step / np.sqrt(2 * np.pi))).reshape(1, -1)
    rest = A - tau * np.outer(u, u)
    rest *= np.abs(rest).max() > _ROUNDING
    line = Gaussians(table.variables, rest[None, None], np.zeros(t.size, np.intp), b, c)
    points = Register.superposition(np.ones((1, t.shape[1])), state.limits)
    error = _LINE_ERROR * np.linalg.norm(unit.register.amplitudes, axis=(2, 3)).sum()
    spread = state.with_parts(line, unit.register.product(points, t.shape[1]))
    return replace(spread, weighted=True, error=state.error.adding(ket_norm=error))
