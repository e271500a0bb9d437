"""Entropy, negativity and fidelity, in natural logarithms, for each member of a batch.

The state is first reduced to the wires that are asked for. If its modes in Gaussian form are then
a single Gaussian, it is the product of that Gaussian and a state of the register, which holds the
qubits and the modes in Fock form. The Gaussian's figure comes from its covariance matrix. Entropies
and negativities of the two factors add, and fidelities multiply.

Any other state is written as kets ψ_e in a finite orthonormal basis, with ρ = Σ_e |ψ_e><ψ_e| (see
`finite`), and the figure comes from the spectrum of a matrix of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .. import xp
from ..fock.axes import concrete_value
from ..gaussian.table import Gaussians
from ..readout import two_states
from ..readout.expectations import Readout
from ..readout.rounding import perturbed_by_rounding
from ..runtime.error_estimates import WARN_AT_ONCE, Cause, ErrorEstimates
from ..runtime.labels import Labels, without
from ..state.density import reduced
from ..state.merge import merged
from ..state.model import State
from ..state.photon_counting import resolve_uncoupled_generating
from ..xp import Array
from . import covariance, spectral
from .finite import kets_of

# A state whose purity is within this of 1 counts as pure. Set by hand to some tens of roundings; a
# larger value costs accuracy, and a smaller one time.
_PURITY_TOLERANCE = 1e-14
# With more squeezing than this, as tanh r, the rounding of a purity passes that tolerance, and so
# no state is taken for pure by its purity. Set by hand.
_MILD_SQUEEZING = 0.9
# Directions with a singular value below this fraction of the largest are dropped before a partial
# transpose. Set by hand; a larger value costs accuracy, and a smaller one time.
_SUPPORT_THRESHOLD = 1e-11


def _for_each_member(figure: Callable[..., Array], wires: Labels, *states: State) -> Array:
    """Reduce the states to some wires, and return `figure(*states)` for each batch member."""
    states = tuple(
        merged(resolve_uncoupled_generating(reduced(state, wires, "merit"))) for state in states
    )
    batch = max(state.batch for state in states)
    values = []
    for index in np.arange(batch)[:, None]:
        # Terms that differ across the batch may coincide in one member, and merge there.
        members = [merged(state.members(index)) for state in states]
        values.append(figure(*members) + np.zeros(1))
    return xp.concatenate(values, 0)


def _register_alone(state: State) -> State:
    """Return the factor that multiplies the Gaussian of a state that has only one."""
    # A density operator is Hermitian only together with the phase of its Gaussian.
    phase = 1j * xp.imag(state.gaussians.c) if state.density else np.zeros((1, 1))
    table = Gaussians.constant().scaled(phase)
    return State(table, state.register, state.density, frames=state.frames)


def _gaussian_modes(states: Sequence[State], wires: Labels) -> Labels:
    """Return the modes among some wires that are a single Gaussian factor of every state."""
    if not all(map(covariance.is_gaussian, states)):
        return ()
    if len({frozenset(state.fock_modes) for state in states}) > 1:
        return ()  # The states hold a mode in different forms.
    modes = {mode for state in states for mode in state.modes}
    return tuple(wire for wire in wires if wire in modes)


def _from_covariances(
    figure: Callable[..., Array],
    states: Sequence[State],
    parts: Sequence[Labels],
    estimates: ErrorEstimates,
) -> Array:
    """Return a figure of Gaussian states that is unchanged by unitaries on each of the `parts`.

    A covariance squeezed by r hides thermal photons below exp(4r) ε, so the squeezing is undone
    first. What rounding is left shows in how far the figure moves on two perturbed copies.
    """
    modes = tuple(mode for part in parts for mode in part)

    def evaluate(states: Sequence[State], estimates: ErrorEstimates) -> Array:
        no_qubits = State.vacuum(states[0].limits).register
        gaussians = [replace(state, register=no_qubits, frames={}) for state in states]
        for part in parts:
            if part:
                gaussians = covariance.unsqueezed(gaussians, part, modes)
        return figure(*(covariance.moments(state, modes) for state in gaussians), estimates)

    try:
        value = evaluate(states, estimates)
        perturbed_values = []
        for seed in range(2):
            copies = [perturbed_by_rounding(state, seed) for state in states]
            perturbed_values.append(evaluate(copies, ErrorEstimates()))
        change = np.abs(np.subtract(perturbed_values, concrete_value(value))).max()
        error = float(change / max(concrete_value(value), 1))
    except np.linalg.LinAlgError:  # Rounding has left a covariance that no state has.
        error = np.inf
    estimates.add_rounding(error, Cause.COVARIANCE)  # An infinite error raises.
    return value


def entropy(state: State, wires: Labels, estimates: ErrorEstimates = WARN_AT_ONCE) -> Array:
    """Return the von Neumann entropy −tr ρ log ρ of some wires, with shape (batch,)."""
    return _for_each_member(partial(_entropy, wires=wires, estimates=estimates), wires, state)


def _entropy(state: State, wires: Labels, estimates: ErrorEstimates) -> Array:
    """Return the entropy of one batch member, which has been reduced to these wires."""
    modes = _gaussian_modes([state], wires)
    if modes:
        of_modes = _from_covariances(covariance.entropy, [state], [modes], estimates)
        return of_modes + _entropy(_register_alone(state), wires, estimates)
    if state.is_pure:
        return 0.0
    (kets,) = kets_of([state], [wires], estimates)
    # ρ and the kets' overlaps have the same non-zero eigenvalues, so take the smaller matrix.
    if kets.shape[0] > kets.shape[1]:
        kets = xp.transposed(kets)
    return spectral.entropy_of(spectral.eigenvalues(kets @ xp.dagger(kets)))


def log_negativity(
    state: State, first: Labels, second: Labels, estimates: ErrorEstimates = WARN_AT_ONCE
) -> Array:
    """Return the log of the trace norm of ρ transposed on the `second` wires, as (batch,)."""
    figure = partial(_log_negativity, first=first, second=second, estimates=estimates)
    return _for_each_member(figure, first + second, state)


def _log_negativity(
    state: State, first: Labels, second: Labels, estimates: ErrorEstimates
) -> Array:
    """Return the logarithmic negativity of one batch member, reduced to these wires."""
    modes = _gaussian_modes([state], first + second)
    if modes:
        of_register = _log_negativity(
            _register_alone(state), without(first, modes), without(second, modes), estimates
        )
        parts = [without(modes, second), without(modes, first)]
        figure = partial(covariance.log_negativity, count=len(parts[0]))
        return _from_covariances(figure, [state], parts, estimates) + of_register

    (kets,) = kets_of([state], [first, second], estimates)
    if kets.shape[0] == 1:
        # For a pure state, the trace norm is the squared sum of the Schmidt coefficients.
        return 2 * xp.log(spectral.trace_norm(kets[0]))
    kets = _on_support(_on_support(kets, axis=1), axis=2)
    ket_count, first_size, second_size = kets.shape
    size = first_size * second_size
    state.limits.require_entries(2 * size**2, "Use fewer wires, or fewer photons.")
    vectors = kets.reshape(ket_count, -1)
    matrix = xp.transposed(vectors) @ xp.conj(vectors)
    matrix = matrix.reshape(first_size, second_size, first_size, second_size)
    values = spectral.eigenvalues(matrix.swapaxes(1, 3).reshape(size, -1))
    # The eigenvalues add up to 1, so the trace norm is 1 plus twice the negative ones' magnitudes.
    return xp.log(1 + 2 * spectral.above(-values, spectral.ROUNDING, 0.0).sum())


def _on_support(kets: Array, axis: int) -> Array:
    """Keep only the directions that kets (count, first size, second size) use along one axis."""
    axis_last = kets.swapaxes(axis, 2)
    matrix = concrete_value(axis_last).reshape(-1, axis_last.shape[2])
    _, singular_values, directions = np.linalg.svd(matrix, full_matrices=False)
    is_used = singular_values > _SUPPORT_THRESHOLD * singular_values[0]
    return (axis_last @ directions[is_used].conj().T).swapaxes(axis, 2)


def is_pure(state: State, wires: Labels) -> bool:
    """Whether a state on these wires is surely pure, by construction or by its purity."""
    if state.is_pure:
        return True
    A = xp.value(state.gaussians.A)
    if A is not None and A.size and np.linalg.norm(A, 2, axis=(-2, -1)).max() > _MILD_SQUEEZING:
        return False
    unnormalised = two_states.purity(state, wires, wires_are_qubits=False)
    purity = xp.value(unnormalised / Readout(state).norm ** 2)
    return purity is not None and bool(purity.min() > 1 - _PURITY_TOLERANCE)


def fidelity(
    target: State, state: State, wires: Labels, estimates: ErrorEstimates = WARN_AT_ONCE
) -> Array:
    """Return (tr √(√σ ρ √σ))², for a target σ on these wires, with shape (batch,)."""
    figure = partial(_fidelity, wires=wires, estimates=estimates)
    return _for_each_member(figure, wires, target, state)


def _fidelity(target: State, state: State, wires: Labels, estimates: ErrorEstimates) -> Array:
    """Return the fidelity of one batch member of each state, reduced to these wires."""
    if target.is_pure or state.is_pure:
        pure, other = (target, state) if target.is_pure else (state, target)
        overlap = two_states.fidelity(pure, other, wires)
        return (overlap / Readout(target).norm / Readout(state).norm)[0]
    modes = _gaussian_modes([target, state], wires)
    if modes:
        of_registers = _fidelity(
            _register_alone(target), _register_alone(state), without(wires, modes), estimates
        )
        of_modes = _from_covariances(covariance.fidelity, [target, state], [modes], estimates)
        return of_modes * of_registers
    # By Uhlmann's theorem, the root of the fidelity is the trace norm of the kets' overlaps.
    target_kets, kets = kets_of([target, state], [wires], estimates)
    return spectral.trace_norm(target_kets @ xp.dagger(kets)) ** 2
