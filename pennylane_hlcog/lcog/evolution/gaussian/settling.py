"""The limit t → ∞ of a constant Gaussian evolution, as its map after a long but finite time.

Every transient of a Gaussian evolution decays as exp(−γt), where γ is the real part of an
eigenvalue of the linear equations of motion. Some tens of the longest lifetime 1/γ therefore give
the limit to double precision. The exponential is taken by repeated squaring, so a long time costs
little. A *block* is the part of the state with given bits of the qubits; see `propagator.py`.
"""

from dataclasses import replace

import numpy as np

from ... import xp
from ...gaussian.maps import GaussianMap
from ...gaussian.semigroup import commutator_matrix
from ...runtime.errors import NoSteadyState, PrecisionError, no_derivative
from ...runtime.indexing import Bits
from ...runtime.labels import Labels
from ...runtime.parallel import collecting_warnings
from ...xp import Array
from ..generator import Generator
from ..heisenberg import mean_rates
from .propagator import Blocks, constant_maps

# The lifetimes to wait. exp(−50) = 2e-22 leaves nothing in double precision, even of a bright
# state. Fewer would lose accuracy.
_LIFETIMES = 50.0
# Light passes down a cascade of equal cavities as a Laguerre polynomial times exp(−t), which delays
# it by two lifetimes in each. Twice that also lets the longer tail fall below exp(−50).
_LIFETIMES_PER_MODE = 4.0
# If the maps have not settled, the time is multiplied by this factor, for this many attempts in
# all. Both are set by hand. An evolution that is slower still is refused.
_TIME_GROWTH = 100
_ATTEMPTS = 5
# The maps are compared at two times in the golden ratio, so that no period divides both.
_GOLDEN_RATIO = 1.618034
# The relative change between those times that counts as none. It is set by hand: a smaller one may
# refuse a steady state for its rounding, and a larger one may accept a transient.
_SETTLED_CHANGE = 1e-9
# The fraction of an initial amplitude that is set to zero. It lies above the exp(−50) that the wait
# leaves, and below rounding, so that it changes no other result.
_FORGOTTEN = 1e-17
# An undamped frequency above this fraction of the fastest rate is surely not rounding, and is
# refused at once. It is set by hand. Slower ones are left to the comparison of maps.
_REAL_OSCILLATION = 1e-6
# The change in each trained weight, as a fraction of the slowest rate, under which the evolution
# must still settle to have a derivative. It is set by hand; a larger one may refuse needlessly.
_PERTURBATION = 1e-3
# A damping below this fraction of the largest rate is a few roundings, and is taken to be zero.
_UNRESOLVED = 1e-15


def settling_time(generator: Generator, qubits: Labels, bits: Bits) -> float:
    """Return a time after which the map of each block has stopped changing, or has vanished.

    `bits` (blocks, 2 × qubits) has the ket's and then the bra's bits of each block.

    Raises:
        NoSteadyState: If some block oscillates or grows for ever.
    """
    detached = generator.with_arrays(xp.detach)
    modes = generator.wires[len(qubits) :]
    lifetimes = _LIFETIMES + _LIFETIMES_PER_MODE * max(len(modes) - 1, 0)
    if not qubits:
        slowest_rate = _slowest_decay_of_means(detached)
        if slowest_rate is not None:
            return lifetimes / slowest_rate

    # Here the eigenvalues only suggest a time, which is then checked on the maps themselves.
    time = lifetimes / _slowest_rate_in_blocks(detached, qubits, bits)

    def perturbed(weight: Array) -> Array:
        if xp.traced(weight):
            return xp.detach(weight) + _PERTURBATION * _LIFETIMES / time
        return xp.untraced(weight)

    try:
        for _ in range(_ATTEMPTS):
            if _has_settled(generator.with_arrays(xp.untraced), qubits, bits, time):
                # The limit has no derivative if it exists only at these exact parameters.
                if xp.traced(*generator.arrays):
                    neighbour = generator.with_arrays(perturbed)
                    if not _has_settled(neighbour, qubits, bits, time):
                        raise no_derivative()
                return time
            time *= _TIME_GROWTH
    except PrecisionError:
        raise NoSteadyState("its photons grow without end") from None
    raise NoSteadyState("part of it is undamped")


def _slowest_decay_of_means(generator: Generator) -> float | None:
    """Return the slowest decay rate of any ⟨a⟩ in the batch, for a generator with no qubits.

    It is None if some mean neither decays, grows nor oscillates, so that the rates decide nothing.
    """
    rates = mean_rates(generator)  # (batch, 2 × modes)
    slowest = rates.real.min(1)
    resolution = _UNRESOLVED * np.abs(rates.real).max(1)
    if (slowest > resolution).all():
        return float(slowest.min())
    if (slowest < -resolution).any():
        raise NoSteadyState("its gain exceeds its loss")
    is_undamped = np.abs(rates.real) <= resolution[:, None]
    oscillates = np.abs(rates.imag) > _REAL_OSCILLATION * np.abs(rates).max()
    if (is_undamped & oscillates).any():
        raise NoSteadyState("part of it is undamped")
    return None


def _slowest_rate_in_blocks(generator: Generator, qubits: Labels, bits: Bits) -> float:
    """Return the smallest non-zero damping of any block, or the weakest jump's rate if less."""
    blocks = Blocks(True, qubits, generator.wires[len(qubits) :], bits, generator.batch)
    matrix, _ = commutator_matrix(blocks.hessian([part for _, part in generator.parts]))
    # The first row and column of each half carry the forces, which change no rate.
    half = matrix.shape[-1] // 2
    of_modes = np.r_[1:half, half + 1 : 2 * half]
    eigenvalues = np.linalg.eigvals(matrix[:, of_modes][:, :, of_modes])
    rates = np.abs(eigenvalues.real)
    rates = rates[rates > _UNRESOLVED * np.abs(eigenvalues).max(1, keepdims=True, initial=0)]
    return float(min(rates.min(initial=np.inf), generator.slowest_damping.min()))


def _has_settled(generator: Generator, qubits: Labels, bits: Bits, time: float) -> bool:
    """Whether the map of every block at this time is already its limit."""
    # These maps are only compared, so warnings about their rounding do not concern the user.
    with collecting_warnings():
        earlier = constant_maps(generator, qubits, bits, np.full(1, time))
        later = constant_maps(generator, qubits, bits, np.full(1, _GOLDEN_RATIO * time))
    return all(map(_is_same_or_vanishing, earlier, later))


def _is_same_or_vanishing(earlier: GaussianMap, later: GaussianMap) -> bool:
    """Whether, for each batch member, a block's map has stopped changing or is decaying to zero.

    A coherence |s⟩⟨s'| decays for ever if the environment can tell s from s'. Its logarithmic
    weight c then keeps falling, though the block has reached its limit, which is zero.
    """
    is_unchanged = []
    for before, after in zip(earlier.parts(), later.parts(), strict=True):
        if before is None or after is None:
            continue
        before = before.reshape(len(before), -1)
        change = np.abs(before - after.reshape(len(before), -1)).max(1)
        is_unchanged.append(change <= _SETTLED_CHANGE * np.maximum(np.abs(before).max(1), 1))
    is_vanishing = (later.c - earlier.c).real < -_LIFETIMES  # type: ignore[operator]
    return bool((np.all(is_unchanged, 0) | is_vanishing).all())


def without_memory(action: GaussianMap, is_infinite: np.ndarray) -> GaussianMap:
    """Remove from a map after `settling_time` the last trace of the light that decays.

    What that finite time leaves would pass for weak light, on which a click could be conditioned.
    `is_infinite` (batch,) says which members asked for t = ∞. The others are not changed.
    """
    transfer = None if action.U is None else xp.value(action.U)
    if transfer is None:
        return action
    is_forgotten = (np.abs(transfer) < _FORGOTTEN) & is_infinite[:, None, None]
    # Subtracting a constant keeps the derivatives of the entries that are zero only here.
    return replace(action, U=action.U - transfer * is_forgotten)
