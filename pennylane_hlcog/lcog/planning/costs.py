"""The one model of time and memory, for the choice of forms and of gradient methods.

It only decides what to try first, so a wrong estimate costs time and never accuracy. The times
are seconds on one core, fitted to the circuits of `benchmarks/forms.py`.
"""

from collections.abc import Collection
from math import prod

from ..circuit.simulation import MOST_STORED, STORED_PER_AMPLITUDE
from ..runtime.limits import INVERSE_COST, PIECE
from .survey import Cluster, Survey

# One gate on Gaussians, and the overlap of one pair of kets at read-out.
_GAUSSIAN_GATE, _PAIR = 2.5e-4, 4e-9
# One gate on a mode in Fock form, its time for each amplitude, and for each term of its products.
_FOCK_GATE, _AMPLITUDE, _PRODUCT = 1e-4, 1.2e-8, 1e-10
# Diagonalising a generator, for each entry of its eigenvectors.
_EIGENVECTORS = 8e-9
# Summing over the jumps of one evolution, and for each term that results.
_JUMP_SUM, _SUMMED_TERM = 0.02, 2e-5
# A master equation, for each entry and each level; and how far its levels go beyond |α|.
_MASTER_ENTRY, _MASTER_MARGIN = 5e-7, 3.0
# A pair of kets costs no more with up to this many amplitudes on each.
_AMPLITUDES_PER_PAIR = 64
# A Taylor coefficient of exact photon numbers costs as much as this many overlaps.
_PAIRS_PER_COEFFICIENT = 50
# Outcomes that wait for the end are drawn shot by shot, each from its own table of coefficients.
_WAITING_SHOTS = 100
# A mixture rarely keeps more leading kets than this, and more qubits than this tend to stay pinned.
_MOST_MEMBERS, _FREE_QUBITS = 60, 3
# A gate holds about this many copies of the state at once, of this many bytes a number.
_COPIES, _BYTES = 6, 16
# Larger exponents change no choice, and would overflow.
_LARGEST_EXPONENT = 200

# Backpropagation neither merges nor compresses, so the adjoint method is cheaper past these
# doublings; sooner if it may compress. Past the last, backpropagation takes minutes.
BACKPROP_DOUBLINGS, BACKPROP_DOUBLINGS_WITH_TOL, MOST_BACKPROP_DOUBLINGS = 13, 9, 14
# It is also cheaper if merging undoes this many doublings, out of more than the second number.
WORTH_MERGING, CHEAP_DOUBLINGS = 3, 10

# Moving the Gaussians beats choosing among them past so many doublings.
MOVING_DOUBLINGS = 14
# It beats Fock form from so many modes, with at least this `tol`; a bath leaves no other way.
_MANY_MODES, _LOOSE_TOL, BATH = 4, 5e-5, 16
# Light so faint that this many amplitudes hold it evolves more quickly unsplit.
FAINT_BATH = 1 << 13
# So does an evolution of this many radians. And moving seldom takes longer than these seconds.
LONG_SPLITTING, MOVING_SECONDS = 1000.0, 20.0


def fills_fock_space(modes: int, tol: float) -> bool:
    """Whether a qubit that stirs so many modes is quickest with Gaussians that move."""
    return modes >= BATH or (modes >= _MANY_MODES and tol >= _LOOSE_TOL)


def amplitudes(survey: Survey, in_fock_form: Collection[Cluster]) -> float:
    """For each Gaussian ket, with these clusters in Fock form."""
    is_damped = bool(survey.mixings)
    sizes = (c.levels(is_damped) ** min(len(c.modes), 8) for c in in_fock_form)
    size = 2.0 ** min(len(survey.qubits), _FREE_QUBITS) * min(
        prod(min(s, 1e30) for s in sizes), 1e60
    )
    if not in_fock_form:
        return size
    if survey.has_master_equation:
        return size * size
    return size * min(2.0 ** min(survey.mixings, 10), _MOST_MEMBERS, max(size / 4, 1))


def kets(survey: Survey, in_fock_form: Collection[Cluster]) -> float:
    rest = [cluster for cluster in survey.clusters if cluster not in in_fock_form]
    return 2.0 ** min(survey.doublings_in(rest), _LARGEST_EXPONENT)


def seconds(survey: Survey, in_fock_form: Collection[Cluster]) -> float:
    """With these clusters in Fock form, and the others in Gaussian form."""
    rest = [cluster for cluster in survey.clusters if cluster not in in_fock_form]
    count, size = kets(survey, in_fock_form), amplitudes(survey, in_fock_form)
    coefficients = 2.0 ** min(2 * sum(cluster.generating for cluster in rest), _LARGEST_EXPONENT)
    pair = (
        _PAIR
        * max(1, size / _AMPLITUDES_PER_PAIR)
        * (1 + _PAIRS_PER_COEFFICIENT * (coefficients - 1))
    )
    pair *= _WAITING_SHOTS if survey.draws and coefficients > 1 else 1
    pair *= 1 if all(cluster.shares_covariance for cluster in rest) else INVERSE_COST
    total = count * count * pair + _GAUSSIAN_GATE * sum(cluster.gates for cluster in rest)
    for cluster in in_fock_form:
        levels = cluster.levels(bool(survey.mixings))
        each = _FOCK_GATE * len(cluster.modes) + count * size * (_AMPLITUDE + levels * _PRODUCT)
        total += cluster.gates * each + levels * levels * _EIGENVECTORS
    return total


def peak_bytes(
    survey: Survey, in_fock_form: Collection[Cluster], members: int, stages_kept: int
) -> int:
    """A gradient keeps its whole batch for `stages_kept` stages. Otherwise it runs in pieces."""
    modes = sum(len(cluster.modes) for cluster in survey.clusters if cluster not in in_fock_form)
    size = amplitudes(survey, in_fock_form) * 2.0 ** min(
        max(len(survey.qubits) - _FREE_QUBITS, 0), 22
    )
    each = kets(survey, in_fock_form) * (size + modes) + modes * modes
    generating = each * members if stages_kept else max(each, min(each * members, PIECE))
    return int(
        _COPIES * _BYTES * generating
        + min(STORED_PER_AMPLITUDE * generating * stages_kept, MOST_STORED)
    )


def jump_sum_seconds(terms: float, evolutions: int) -> float:
    return _JUMP_SUM * evolutions + _SUMMED_TERM * terms


def master_seconds(distance: float, modes: int, qubits: int) -> float:
    """For a master equation in Fock form whose light gets this far from the vacuum."""
    levels = (min(distance, 1e6) + _MASTER_MARGIN) ** 2
    return float(_MASTER_ENTRY * levels ** min(2 * modes + 1, 9) * 2.0**qubits)
