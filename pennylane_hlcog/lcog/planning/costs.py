"""The model of time and memory that chooses between forms, and between methods of differentiation.

With K Gaussian kets, each of which carries N amplitudes (for the qubits and the modes in Fock
form), the time is modelled as

    K² · (the overlap of two kets at read-out)  +  a fixed time for each gate in Gaussian form
        +  K · N · (a time that grows with the levels) for each gate in Fock form.

Moving a cluster of modes to Fock form divides K by its kets and multiplies N by its levels.

The model only decides what to try first, so a wrong constant costs time and never accuracy. The
times are seconds on one core, fitted to the circuits of `benchmarks/forms.py`. The other constants
are set by hand.
"""

from collections.abc import Collection
from math import prod

from ..circuit.simulation import MOST_STORED, STORED_PER_AMPLITUDE
from ..runtime.limits import INVERSE_COST, PIECE
from .survey import Cluster, Survey

# One gate on Gaussians.
_GAUSSIAN_GATE_SECONDS = 2.5e-4
# The overlap of one pair of kets at read-out.
_OVERLAP_SECONDS = 4e-9
# The fixed time of one gate in Fock form, for each mode of its cluster.
_FOCK_GATE_SECONDS = 1e-4
# Its time for each amplitude.
_AMPLITUDE_SECONDS = 1.2e-8
# Its time for each multiplication in its matrix products.
_MULTIPLICATION_SECONDS = 1e-10
# Diagonalising a generator, for each entry of its eigenvectors.
_EIGENVECTOR_SECONDS = 8e-9
# Summing over the jumps of one evolution.
_JUMP_SUM_SECONDS = 0.02
# Each term that results from that sum.
_SUMMED_TERM_SECONDS = 2e-5
# A master equation in Fock form, for each entry of the density matrix and each level.
_MASTER_ENTRY_SECONDS = 5e-7

# The levels of a master equation reach this far beyond |α| in phase space.
_MASTER_MARGIN = 3.0
# The overlap of two kets costs no more with up to this many amplitudes on each.
_AMPLITUDES_PER_OVERLAP = 64
# A Taylor coefficient of exact photon numbers costs as much as this many overlaps.
_OVERLAPS_PER_COEFFICIENT = 50
# Outcomes that wait for the end are drawn shot by shot, each from its own table of coefficients.
# This many shots are assumed.
_ASSUMED_SHOTS = 100
# A mixture rarely keeps more kets in its ensemble than this.
_MOST_ENSEMBLE_KETS = 60
# Qubits beyond this many tend to stay pinned, and so add no amplitudes.
_FREE_QUBITS = 3
# A gate holds about this many copies of the state at once.
_STATE_COPIES = 6
# The size of a complex number in double precision.
_BYTES_PER_NUMBER = 16
# Larger exponents of 2 change no choice, and would overflow. The other caps below are alike.
_LARGEST_EXPONENT = 200

#: Backpropagation neither merges nor compresses, so the adjoint method is cheaper past this many
#: doublings.
BACKPROP_DOUBLINGS = 13
#: The same, if the adjoint method may compress.
BACKPROP_DOUBLINGS_WITH_TOL = 9
#: Past this many doublings, backpropagation takes minutes.
MOST_BACKPROP_DOUBLINGS = 14
#: The adjoint method is also cheaper if merging undoes this many doublings.
DOUBLINGS_WORTH_MERGING = 3
#: That is so only if there are more than this many to begin with.
CHEAP_UNMERGED_DOUBLINGS = 10

#: Compression that moves the Gaussians beats choosing among them past this many doublings.
MOVING_DOUBLINGS = 14
# It beats Fock form from this many modes, if `tol` is loose.
_MANY_MODES = 4
# The least `tol` that counts as loose.
_LOOSE_TOL = 5e-5
#: This many modes are a bath, for which there is no other way, whatever `tol` is.
BATH = 16
#: Moving the Gaussians seldom takes longer than this many seconds.
MOVING_SECONDS = 20.0
#: Light so faint that this many amplitudes hold it evolves more quickly in Fock form than split.
FAINT_BATH_AMPLITUDES = 1 << 13
#: So does an evolution of more than this many radians.
LONGEST_SPLIT_RADIANS = 1000.0


def favours_moving_gaussians(modes: int, tol: float) -> bool:
    """Whether a qubit that is coupled to so many modes is quickest with Gaussians that move."""
    return modes >= BATH or (modes >= _MANY_MODES and tol >= _LOOSE_TOL)


def _in_gaussian_form(survey: Survey, in_fock_form: Collection[Cluster]) -> list[Cluster]:
    """The clusters other than these."""
    return [cluster for cluster in survey.clusters if cluster not in in_fock_form]


def amplitudes(survey: Survey, in_fock_form: Collection[Cluster]) -> float:
    """N, the amplitudes on each Gaussian ket, with these clusters in Fock form."""
    is_damped = bool(survey.mixings)
    cluster_sizes = (
        min(cluster.levels(is_damped) ** min(len(cluster.modes), 8), 1e30)
        for cluster in in_fock_form
    )
    qubit_states = 2.0 ** min(len(survey.qubits), _FREE_QUBITS)
    ket_size = qubit_states * min(prod(cluster_sizes), 1e60)
    if not in_fock_form:
        return ket_size
    if survey.has_master_equation:
        return ket_size * ket_size
    # Any other mixture is an ensemble of kets, which each channel may double.
    ensemble = min(2.0 ** min(survey.mixings, 10), _MOST_ENSEMBLE_KETS, max(ket_size / 4, 1))
    return ket_size * ensemble


def kets(survey: Survey, in_fock_form: Collection[Cluster]) -> float:
    """K, the Gaussian kets that are left with these clusters in Fock form."""
    doublings = survey.doublings_in(_in_gaussian_form(survey, in_fock_form))
    return 2.0 ** min(doublings, _LARGEST_EXPONENT)


def seconds(survey: Survey, in_fock_form: Collection[Cluster]) -> float:
    """The time of the circuit with these clusters in Fock form, and the others in Gaussian form."""
    gaussian = _in_gaussian_form(survey, in_fock_form)
    ket_count = kets(survey, in_fock_form)
    ket_size = amplitudes(survey, in_fock_form)
    read_out = ket_count * ket_count * _overlap_seconds(survey, gaussian, ket_size)
    total = read_out + _GAUSSIAN_GATE_SECONDS * sum(cluster.gates for cluster in gaussian)
    for cluster in in_fock_form:
        levels = cluster.levels(bool(survey.mixings))
        per_amplitude = _AMPLITUDE_SECONDS + levels * _MULTIPLICATION_SECONDS
        per_gate = _FOCK_GATE_SECONDS * len(cluster.modes) + ket_count * ket_size * per_amplitude
        total += cluster.gates * per_gate + levels * levels * _EIGENVECTOR_SECONDS
    return total


def _overlap_seconds(survey: Survey, gaussian: Collection[Cluster], ket_size: float) -> float:
    """The time for the overlap of two kets, with these clusters in Gaussian form."""
    # Exact photon numbers are Taylor coefficients, for the ket and for the bra.
    log2_coefficients = 2 * sum(cluster.log2_coefficients for cluster in gaussian)
    coefficients = 2.0 ** min(log2_coefficients, _LARGEST_EXPONENT)
    overlap = _OVERLAP_SECONDS * max(1, ket_size / _AMPLITUDES_PER_OVERLAP)
    overlap *= 1 + _OVERLAPS_PER_COEFFICIENT * (coefficients - 1)
    if survey.deferrable_draws and coefficients > 1:
        overlap *= _ASSUMED_SHOTS
    if not all(cluster.shares_covariance for cluster in gaussian):
        overlap *= INVERSE_COST
    return overlap


def peak_bytes(
    survey: Survey, in_fock_form: Collection[Cluster], members: int, stages_kept: int
) -> int:
    """Estimate the most memory that a batch of `members` takes, with these clusters in Fock form.

    A gradient keeps its whole batch for `stages_kept` stages. Otherwise the batch runs in pieces.
    """
    modes = sum(len(cluster.modes) for cluster in _in_gaussian_form(survey, in_fock_form))
    # To be on the safe side, the qubits that `amplitudes` takes to be pinned are counted too.
    other_qubits = min(max(len(survey.qubits) - _FREE_QUBITS, 0), 22)
    ket_size = amplitudes(survey, in_fock_form) * 2.0**other_qubits
    # Each ket has its amplitudes and its centre, and all share one quadratic form.
    per_member = kets(survey, in_fock_form) * (ket_size + modes) + modes * modes
    numbers = per_member * members
    if not stages_kept:
        numbers = max(per_member, min(numbers, PIECE))
    stored = min(STORED_PER_AMPLITUDE * numbers * stages_kept, MOST_STORED)
    return int(_STATE_COPIES * _BYTES_PER_NUMBER * numbers + stored)


def jump_sum_seconds(terms: float, evolutions: int) -> float:
    """The time to sum over the qubit jumps of some evolutions, which leaves this many terms."""
    return _JUMP_SUM_SECONDS * evolutions + _SUMMED_TERM_SECONDS * terms


def master_seconds(distance: float, modes: int, qubits: int) -> float:
    """The time of a master equation in Fock form, whose light gets this far from the vacuum."""
    levels = (min(distance, 1e6) + _MASTER_MARGIN) ** 2
    # There are levels² entries for each mode, and the steps grow in number with the levels.
    return float(_MASTER_ENTRY_SECONDS * levels ** min(2 * modes + 1, 9) * 2.0**qubits)
