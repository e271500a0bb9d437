"""The limit t → ∞ of a master equation that has several steady states, by evolving until it stops.

Which steady state is reached then depends on the initial state, and a coherence may oscillate for
ever. So the state is evolved for a time T, and then for 0.618 T more. If the two results agree it
has settled, and otherwise T grows. This wait is found on plain numbers. The evolution is then
repeated with its derivatives, or replaced by `backward_euler.py` if tiny entries are needed.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ... import xp
from ...fock.axes import concrete_value
from ...fock.fock_truncation import FockTruncation
from ...runtime.error_estimates import EPSILON
from ...runtime.errors import NoSteadyState, no_derivative
from ...runtime.limits import DEFAULT_TRUNCATION_TOL
from ...xp import Array
from ..generator import Generator
from .backward_euler import settled
from .solver_noise import fading_part

#: A density operator (batch, entries, columns), and the levels of each of its wires.
StateOnLevels = tuple[Array, tuple[int, ...]]
#: Evolves a density operator on some levels, with a truncation and a generator, for a time (1,).
Evolve = Callable[[Array, tuple[int, ...], FockTruncation, Generator, Array], StateOnLevels]

# The second time over the first is the golden ratio, so that nothing periodic can pass for steady.
_FURTHER_TIME = 0.618033989
# The relative change between the two times that counts as none, unless rounding is larger. It is
# set by hand, and a larger one loses accuracy.
_SETTLED_CHANGE = 1e-10
# The loosest truncation tolerance while waiting: a tenth of that, so that it hides no change.
_WAITING_TOLERANCE = 1e-11
# The roundings for each radian of the evolution that the change may have. It is set by hand, and a
# smaller one may refuse a state that has settled.
_ROUNDINGS_PER_RADIAN = 10
# The factor by which the time grows. It is set by hand, and changes only the cost.
_TIME_GROWTH = 20
# A wait whose rounding, ε ‖G‖ T, would pass this is refused. It is set by hand.
_MOST_ROUNDING = 1e-5
# If a perturbed copy still changes by this many times what is allowed, then its perturbation has
# lifted the degeneracy, and the derivative is refused. It is set by hand.
_LIFTED = 100.0


def limit_by_evolving(
    initial: Array,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    evolve: Evolve,
    first_time: float,
    fastest_rate: float,
) -> StateOnLevels:
    """Return the state that `initial` settles to, and its levels.

    Args:
        initial: The density operator, (batch, entries, columns).
        sizes: Its levels.
        truncation: The tolerance and the limits. It is charged with the errors.
        generator: G. If it is traced, the second half of its batch are perturbed copies of the
            first, in which the trained terms are moved a little.
        evolve: Integrates in time.
        first_time: The first T to try.
        fastest_rate: ‖G‖.

    Raises:
        NoSteadyState: If it has not settled by the time that rounding would hide the answer.
    """
    is_traced = xp.traced(*generator.arrays)
    untraced_initial = concrete_value(initial)
    untraced_generator = generator.with_arrays(xp.untraced)
    # The smallest entries are slow to follow in time. If they are wanted, the wait is found without
    # them, and they come from backward Euler steps, which have no derivatives.
    uses_euler = truncation.limits.is_graded and not (is_traced or xp.traced(initial))
    time = first_time
    while True:
        waiting = _truncation_for_waiting(truncation, uses_euler)
        earlier = evolve(untraced_initial, sizes, waiting, untraced_generator, np.full(1, time))
        later = evolve(*earlier, waiting, untraced_generator, np.full(1, time * _FURTHER_TIME))
        changes = _relative_distances(earlier, later)
        allowed = max(_SETTLED_CHANGE, _ROUNDINGS_PER_RADIAN * EPSILON * fastest_rate * time)
        unperturbed_count = max(len(changes) // 2, 1) if is_traced else len(changes)

        if not (changes[:unperturbed_count] <= allowed).all():
            time = _TIME_GROWTH * time
            if time * fastest_rate * EPSILON > _MOST_ROUNDING:
                raise NoSteadyState("part of it is undamped, or decays too slowly to tell")
            continue
        if changes.max() > _LIFTED * allowed:
            raise no_derivative()
        if not uses_euler:
            return _evolved_past(time, earlier, initial, sizes, truncation, generator, evolve)
        limit = settled(untraced_initial, sizes, truncation, generator, time)
        if limit is not None:
            return limit
        # The LU would cost too much, so the smallest entries are followed in time after all.
        uses_euler = False


def _truncation_for_waiting(truncation: FockTruncation, uses_euler: bool) -> FockTruncation:
    """Return a copy for the trial evolutions, whose errors are not charged to the result."""
    if uses_euler:
        ungraded_limits = replace(truncation.limits, truncation_tol=DEFAULT_TRUNCATION_TOL)
        return replace(truncation, truncation_tol=DEFAULT_TRUNCATION_TOL, limits=ungraded_limits)
    return replace(truncation, truncation_tol=min(truncation.truncation_tol, _WAITING_TOLERANCE))


def _evolved_past(
    time: float,
    state_at_time: StateOnLevels,
    initial: Array,
    sizes: tuple[int, ...],
    truncation: FockTruncation,
    generator: Generator,
    evolve: Evolve,
) -> StateOnLevels:
    """Evolve for twice the time by which the state has settled, and drop what is still fading.

    A remnant of a transient would pass for weak light, on which a click could be conditioned.
    """
    final, levels = evolve(initial, sizes, truncation, generator, np.full(1, 2 * time))
    fading = fading_part(*state_at_time, concrete_value(final), levels)
    if np.abs(fading).max() <= truncation.truncation_tol:
        return final - fading, levels
    # Weak light may have lain under what was fading. Evolving again brings it back.
    return evolve(final - fading, levels, truncation, generator, np.full(1, time))


def _relative_distances(first: StateOnLevels, second: StateOnLevels) -> np.ndarray:
    """Return ‖first − second‖ / ‖first‖ for each batch member, on the levels that both have."""
    common_levels = map(min, first[1], second[1])
    on_ket_and_bra = tuple(slice(count) for count in common_levels) * 2

    def on_common_levels(state: np.ndarray, levels: tuple[int, ...]) -> np.ndarray:
        return state.reshape(len(state), *levels, *levels, -1)[:, *on_ket_and_bra]

    def norms(state: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.norm(state.reshape(len(state), -1), axis=1))

    reference = on_common_levels(*first)
    return np.asarray(norms(reference - on_common_levels(*second)) / (norms(reference) + 1e-300))
