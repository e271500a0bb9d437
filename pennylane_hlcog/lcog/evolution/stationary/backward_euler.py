"""The limit of an evolution that is known to settle, with the digits of its smallest entries.

An unlikely outcome needs a very fine cut, and so many levels. Following those in time is slow,
because the highest decay fastest and set the length of every step. But only the end is wanted, and
a backward Euler step of any length T,

    ρ ← (1 − T G)⁻¹ ρ,

keeps every steady state and every conserved quantity, while it divides a part that decays as
exp(−γt) by 1 + γT. So its repetition has the same limit as the evolution, and takes one sparse LU.
It would also damp an oscillation that lasts, so the caller must have ruled that out.
"""

from collections.abc import Callable
from math import prod

import numpy as np
from scipy import sparse

from ...fock.fock_truncation import FockTruncation
from ...runtime import interrupts
from ...runtime.error_estimates import EPSILON
from ..generator import Generator
from ..integrator import largest_entry_norms
from ..propagators.rational_krylov import sparse_lu_solver, sparse_lu_work
from ..truncation.active_subspace import ActiveSubspace
from ..truncation.subspace_growth import SubspaceGrowth
from ..truncation.truncation_boundary import TruncationBoundary, trace_norm
from .solver_noise import within_error

#: The most products in the LU, past which the state is followed in time instead. It is set by
#: hand, and only changes the time taken.
MOST_LU_WORK = 1e10
# What has fallen to 1e-10 within T has γT > 20, and so falls by more than a decade in each step.
# An entry gets the steps to fall from 1 to the cut, and this many more.
_SPARE_STEPS = 10
# How many hops a space grows by. It is set by hand, and only changes the time taken.
_HOPS = 16.0

#: A map on arrays of shape (members, entries, columns).
EulerStep = Callable[[np.ndarray], np.ndarray]


def settled(
    x: np.ndarray,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    time: float,
) -> tuple[np.ndarray, tuple[int, ...]] | None:
    """The limit of x (batch, entries, columns) and its levels; None if the LU is too costly.

    The evolution of x must have settled by `time`.
    """
    x = np.broadcast_to(x, (max(len(x), generator.batch), *x.shape[1:]))
    norms = np.linalg.norm(x.reshape(len(x), -1), axis=1)
    x = x / np.where(norms > 0, norms, 1.0)[:, None, None]
    growth = SubspaceGrowth(generator, truncation, time, x.shape[2], rotates=False, boldness=2.0)
    steps = _SPARE_STEPS - int(np.log10(truncation.truncation_tol))
    space = growth.first(largest_entry_norms(x), sizes)
    while True:
        if sparse_lu_work(space.unpacked_matrix)[0] > MOST_LU_WORK:
            return None
        euler_step, boundary = _euler_step(space, time), TruncationBoundary(space, time, truncation)
        held, places = space.located(sizes)
        state = np.zeros((len(x), space.size, x.shape[2]), complex)
        state[:, held] = x[:, places]
        outflow = np.zeros(len(boundary.entries))
        for _ in range(steps):
            interrupts.check()
            previous, state = state, euler_step(state)
            outflow += (
                time * space.exits[boundary.entries] * largest_entry_norms(state)[boundary.entries]
            )
            if (escaped := trace_norm(outflow, boundary.is_population)) > growth.allowed:
                break
            if not (np.abs(state - previous) > EPSILON * np.abs(state)).any():
                break
        if escaped <= growth.allowed:
            break
        space = growth.grown(space, boundary, outflow, _HOPS, False)

    # An entry is uncertain by its last change, and by what rounding adds to it in one step.
    rounding = EPSILON * time * _on_each(space, abs(space.unpacked_matrix).dot, np.abs(state))
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((2, *state.shape)))
    errors = [state - previous, *map(euler_step, rounding * phases)]
    state[within_error(state, np.abs(errors).max(0))] = 0
    # The cut also covers the entries of x that were too small to be held.
    truncation.charge(float(norms.max()) * (escaped + truncation.truncation_tol), is_proven=False)
    truncation.error = truncation.error.with_rounding(float(rounding.max()) * steps**0.5)

    pairs = zip(space.levels, sizes, truncation.labels, strict=False)
    levels = tuple(size if label is None else needed for needed, size, label in pairs)
    limit = np.zeros((len(x), prod(levels) ** 2, x.shape[2]), complex)
    limit[:, space.located(levels)[1]] = state * norms[:, None, None]
    return limit, levels


def _euler_step(space: ActiveSubspace, time: float) -> EulerStep:
    generator = space.unpacked_matrix
    solve = sparse_lu_solver(sparse.eye_array(generator.shape[0], dtype=complex) - time * generator)
    return lambda state: _on_each(space, solve, state)


def _on_each(
    space: ActiveSubspace, act: Callable[[np.ndarray], np.ndarray], state: np.ndarray
) -> np.ndarray:
    """Apply a matrix that has a block for each member, or one block that they all share."""
    by_block = state.reshape(-1, space.batch * space.size, state.shape[2]).swapaxes(0, 1)
    result = act(by_block.reshape(len(by_block), -1))
    return result.reshape(by_block.shape).swapaxes(0, 1).reshape(state.shape)
