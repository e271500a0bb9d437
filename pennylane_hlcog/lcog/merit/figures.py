"""Entropy, negativity and fidelity, in natural logarithms, for each member of a batch."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .. import xp
from ..fock.axes import known
from ..gaussian.table import Gaussians
from ..readout import two_states
from ..readout.expectations import Readout
from ..readout.rounding import shaken
from ..runtime.error_estimates import WARN_AT_ONCE, Cause, ErrorEstimates
from ..runtime.labels import Labels, without
from ..state.density import reduced
from ..state.merge import merged
from ..state.model import State
from ..state.photon_counting import without_spent
from ..xp import Array
from . import covariance, spectral
from .finite import kets_of

_PURE = 1e-14
_MILD_SQUEEZING = 0.9  # as tanh r; with more, the rounding of a purity passes `_PURE`


def _each(function: Callable[..., Array], wires: Labels, *states: State) -> Array:
    states = tuple(merged(without_spent(reduced(state, wires, "merit"))) for state in states)
    members = np.arange(max(state.batch for state in states))[:, None]
    values = [function(*(merged(state.members(k)) for state in states)) for k in members]
    return xp.concatenate([(value + np.zeros(1)) for value in values], 0)


def _register_alone(state: State) -> State:
    """What multiplies the one Gaussian of a state that has only one."""
    phase = np.zeros((1, 1)) if not state.density else 1j * xp.imag(state.gaussians.c)
    table = Gaussians.constant().scaled(phase)
    return State(table, state.register, state.density, frames=state.frames)


def _gaussian_part(states: Sequence[State], wires: Labels) -> Labels | None:
    """The modes among some wires that are one Gaussian in every state, if the rest is apart."""
    if (
        not all(map(covariance.is_gaussian, states))
        or len({frozenset(s.fock_modes) for s in states}) > 1
    ):
        return None
    modes = {mode for state in states for mode in state.modes}
    return tuple(wire for wire in wires if wire in modes) or None


def _from_covariances(
    figure: Callable[..., Array],
    states: Sequence[State],
    parts: Sequence[Labels],
    estimates: ErrorEstimates,
) -> Array:
    """A figure of Gaussian states that no unitary on one of the `parts` of their modes changes.

    A covariance squeezed by r hides thermal photons below exp(4r) ε, so the squeezing is undone
    first. What rounding is left shows in how far the figure moves when the states are shaken.
    """
    modes = tuple(mode for part in parts for mode in part)

    def of(states: Sequence[State], estimates: ErrorEstimates) -> Array:
        empty = State.vacuum(states[0].limits).register
        alone = [replace(state, register=empty, frames={}) for state in states]
        for part in filter(None, parts):
            alone = covariance.unsqueezed(alone, part, modes)
        return figure(*(covariance.moments(state, modes) for state in alone), estimates)

    try:
        value = of(states, estimates)
        again = [
            of([shaken(state, seed) for state in states], ErrorEstimates()) for seed in range(2)
        ]
        error = float(np.abs(np.subtract(again, known(value))).max() / max(known(value), 1))
    except np.linalg.LinAlgError:  # rounding has left a covariance that no state has
        error = np.inf
    estimates.add_rounding(error, Cause.COVARIANCE)
    return value


def entropy(state: State, wires: Labels, estimates: ErrorEstimates = WARN_AT_ONCE) -> Array:
    def of(state: State) -> Array:
        if modes := _gaussian_part([state], wires):
            own = _from_covariances(covariance.entropy, [state], [modes], estimates)
            return own + of(_register_alone(state))
        if state.is_pure:
            return 0.0
        (kets,) = kets_of([state], [wires], estimates)
        kets = kets if kets.shape[0] <= kets.shape[1] else xp.transposed(kets)
        return spectral.entropy_of(spectral.eigenvalues(kets @ xp.dagger(kets)))

    return _each(of, wires, state)


def log_negativity(
    state: State, first: Labels, second: Labels, estimates: ErrorEstimates = WARN_AT_ONCE
) -> Array:
    def of(state: State, first: Labels = first, second: Labels = second) -> Array:
        if modes := _gaussian_part([state], first + second):
            left, right = without(modes, second), without(modes, first)
            rest = of(_register_alone(state), without(first, modes), without(second, modes))
            figure = partial(covariance.log_negativity, count=len(left))
            return _from_covariances(figure, [state], [left, right], estimates) + rest
        (kets,) = kets_of([state], [first, second], estimates)
        count, left, right = kets.shape
        if count == 1:
            return 2 * xp.log(spectral.trace_norm(kets[0]))
        kets = _on_support(_on_support(kets, 1), 2)
        count, left, right = kets.shape
        state.limits.require_entries(2 * (left * right) ** 2, "Use fewer wires, or fewer photons.")
        flat = kets.reshape(count, -1)
        matrix = (xp.transposed(flat) @ xp.conj(flat)).reshape(left, right, left, right)
        values = spectral.eigenvalues(matrix.swapaxes(1, 3).reshape(left * right, -1))
        return xp.log(1 + 2 * spectral.above(-values, spectral.ROUNDING, 0.0).sum())

    return _each(of, first + second, state)


def _on_support(kets: Array, axis: int) -> Array:
    """Keep only the directions of one side that the kets use."""
    moved = kets.swapaxes(axis, 2)
    _, values, rows = np.linalg.svd(known(moved).reshape(-1, moved.shape[2]), full_matrices=False)
    return (moved @ rows[values > 1e-11 * values[0]].conj().T).swapaxes(axis, 2)


def is_pure(state: State, wires: Labels) -> bool:
    if state.is_pure:
        return True
    A = xp.value(state.gaussians.A)
    if A is not None and A.size and np.linalg.norm(A, 2, axis=(-2, -1)).max() > _MILD_SQUEEZING:
        return False
    purity = xp.value(two_states.purity(state, wires, False) / Readout(state).norm ** 2)
    return purity is not None and bool(purity.min() > 1 - _PURE)


def fidelity(
    target: State, state: State, wires: Labels, estimates: ErrorEstimates = WARN_AT_ONCE
) -> Array:
    """(tr sqrt(√σ ρ √σ))², for a target on these wires."""

    def of(target: State, state: State, wires: Labels = wires) -> Array:
        if target.is_pure or state.is_pure:
            overlap = two_states.fidelity(
                *((target, state) if target.is_pure else (state, target)), wires
            )
            return (overlap / Readout(target).norm / Readout(state).norm)[0]
        if modes := _gaussian_part([target, state], wires):
            rest = of(_register_alone(target), _register_alone(state), without(wires, modes))
            return (
                _from_covariances(covariance.fidelity, [target, state], [modes], estimates) * rest
            )
        one, other = kets_of([target, state], [wires], estimates)
        return spectral.trace_norm(one @ xp.dagger(other)) ** 2

    return _each(of, wires, target, state)
