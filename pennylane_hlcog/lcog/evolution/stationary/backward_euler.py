"""The limit of an evolution that is known to settle, with the digits of its smallest entries.

An unlikely outcome needs a very fine truncation tolerance, and so many levels. Following those in
time is slow, because the highest decay fastest and set the length of every step. But only the end
is wanted, and a backward Euler step of any length T,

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
# An entry gets the steps to fall from 1 to the truncation tolerance, and this many more. It is
# set by hand, and too few would leave a transient in the smallest entries.
_SPARE_STEPS = 10
# How many hops a subspace grows by. It is set by hand, and only changes the time taken.
_HOPS = 16.0

#: A map on arrays of shape (members, entries, columns).
EulerStep = Callable[[np.ndarray], np.ndarray]


def settled(
    initial: np.ndarray,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    time: float,
) -> tuple[np.ndarray, tuple[int, ...]] | None:
    """Return the limit of a density operator, and its levels; or None if the LU is too costly.

    Args:
        initial: The density operator, (batch, entries, columns).
        sizes: Its levels.
        truncation: The tolerance and the limits. It is charged with the errors.
        generator: G, with no traced weights.
        time: T, by which the evolution must have settled.
    """
    initial = np.broadcast_to(initial, (max(len(initial), generator.batch), *initial.shape[1:]))
    norms = np.linalg.norm(initial.reshape(len(initial), -1), axis=1)
    initial = initial / np.where(norms > 0, norms, 1.0)[:, None, None]
    growth = SubspaceGrowth(
        generator, truncation, time, initial.shape[2], rotates=False, growth_exponent=2.0
    )
    steps = _SPARE_STEPS - int(np.log10(truncation.truncation_tol))
    subspace = growth.first(largest_entry_norms(initial), sizes)
    while True:
        if sparse_lu_work(subspace.unpacked_matrix)[0] > MOST_LU_WORK:
            return None
        euler_step = _euler_step(subspace, time)
        boundary = TruncationBoundary(subspace, time, truncation)
        in_subspace, in_array = subspace.located(sizes)
        state = np.zeros((len(initial), subspace.size, initial.shape[2]), complex)
        state[:, in_subspace] = initial[:, in_array]
        outflow = np.zeros(len(boundary.entries))
        for _ in range(steps):
            interrupts.check()
            previous = state
            state = euler_step(previous)
            on_boundary = largest_entry_norms(state)[boundary.entries]
            outflow += time * subspace.exits[boundary.entries] * on_boundary
            escaped = trace_norm(outflow, boundary.is_population)
            if escaped > growth.allowed:
                break
            if not (np.abs(state - previous) > EPSILON * np.abs(state)).any():
                break
        if escaped <= growth.allowed:
            break
        subspace = growth.grown(subspace, boundary, outflow, _HOPS, False)

    # An entry is uncertain by its last change, and by what rounding adds to it in one step.
    flows = _on_each_member(subspace, abs(subspace.unpacked_matrix).dot, np.abs(state))
    rounding = EPSILON * time * flows
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((2, *state.shape)))
    errors = [state - previous, *map(euler_step, rounding * phases)]
    state[within_error(state, np.abs(errors).max(0))] = 0
    # The tolerance also covers the initial entries that were too small to be held.
    truncation.charge(float(norms.max()) * (escaped + truncation.truncation_tol), is_proven=False)
    truncation.error = truncation.error.with_rounding(float(rounding.max()) * steps**0.5)

    # A qubit has no label, and keeps its two levels even if one is empty.
    wires = zip(subspace.levels, sizes, truncation.labels, strict=False)
    levels = tuple(size if label is None else needed for needed, size, label in wires)
    limit = np.zeros((len(initial), prod(levels) ** 2, initial.shape[2]), complex)
    limit[:, subspace.located(levels)[1]] = state * norms[:, None, None]
    return limit, levels


def _euler_step(subspace: ActiveSubspace, time: float) -> EulerStep:
    """Factorise 1 − TG, and return the map that applies its inverse."""
    generator = subspace.unpacked_matrix
    solve = sparse_lu_solver(sparse.eye_array(generator.shape[0], dtype=complex) - time * generator)
    return lambda state: _on_each_member(subspace, solve, state)


def _on_each_member(
    subspace: ActiveSubspace, act: Callable[[np.ndarray], np.ndarray], state: np.ndarray
) -> np.ndarray:
    """Apply a matrix that has a block for each batch member, or one block for them all."""
    by_block = state.reshape(-1, subspace.batch * subspace.size, state.shape[2]).swapaxes(0, 1)
    result = act(by_block.reshape(len(by_block), -1))
    return result.reshape(by_block.shape).swapaxes(0, 1).reshape(state.shape)
