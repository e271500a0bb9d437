"""How far the modes shift the qubits' levels, in the state that they are actually in.

A coupling Σ_w S_w B_w, with Pauli words S_w = ±1 and operators B_w on the modes, moves the
frequency of a qubit transition by 2 Σ ±B_w, summed over the words whose sign the transition
changes. That is an operator, so the transition has a range of frequencies. It follows from the mean
and the spread of each B_w in each Gaussian ket of the state.

It serves a split evolution, which runs one member of a batch at a time, and whose B_w are at most
quadratic: `can_split` has checked that. Spreads are those of the Wigner function, which are never
smaller than the operator's own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...compression.folding import with_unweighted_environment
from ...fock.axes import concrete_value
from ...gaussian.linalg import exchange, times_group_matrix
from ...gaussian.operators import Shape, TermSum, Word
from ...gaussian.polynomial import Polynomial, degree_of
from ...gaussian.taylor import generating_labels
from ...runtime.labels import Labels, both_sides, without
from ...state.model import State

# The share of the state's amplitude that may lie outside the range of frequencies. A step that is
# limited by the spread counts about 3% of its flips as error, so a tail that it cannot see must be
# well below that. A smaller value only costs time, as the square root of its logarithm.
TAIL_AMPLITUDE = 1e-3


class Shifts(NamedTuple):
    """Angular frequencies by which the modes move the qubits' transitions."""

    #: Of the transitions that the Hamiltonian drives, out to the tail of the state.
    driven: float
    #: Of any transition, out to one standard deviation of the Gaussians, without exact photons.
    typical: float


NO_SHIFTS = Shifts(0.0, 0.0)


class KetMoments(NamedTuple):
    """The first and second moments of ξ = (a, a†) on M modes, in each Gaussian ket on its own."""

    means: np.ndarray  # (kets, 2M)
    covariances: np.ndarray | None  # (groups, 2M, 2M), symmetrised; None for coherent kets
    group: np.ndarray  # (kets,): which covariance each ket has
    deviations: float  # how many standard deviations hold all but the tail of the whole state


def ket_moments(state: State, modes: Labels, norm: float) -> KetMoments:
    """The moments on these modes, for a state in ket form whose norm is `norm`.

    The ket exp(c + b·z + z·A·z/2) has <δa δa†> = N = (1 − A A*)⁻¹, <δa δa> = N A and
    <a> = N (b + A b*). Noise is included, since its environment is among the ket's variables.
    """
    table = with_unweighted_environment(state).gaussians
    others = without(table.variables, (*modes, *generating_labels(state.generating)))
    table = table.restricted(modes + others)
    b = table.b[0]
    count = len(modes)
    centres = b
    covariances = None
    log_norms = table.c[0].real
    if not table.coherent:
        A = table.A[0]
        metric = np.eye(A.shape[-1]) - A @ A.conj()
        antinormal = np.linalg.inv(metric)
        anomalous = antinormal @ A
        centres = times_group_matrix(b[None], antinormal.conj()[None], table.group)
        centres = (centres + times_group_matrix(b.conj()[None], anomalous[None], table.group))[0]
        log_norms = log_norms - 0.25 * np.linalg.slogdet(metric)[1][table.group]
        pairs = anomalous[:, :count, :count]
        photons = antinormal[:, :count, :count] - 0.5 * np.eye(count)
        covariances = np.block([[pairs, photons], [photons.conj(), pairs.conj()]])
    log_norms = log_norms + 0.5 * np.vecdot(centres, b).real

    # Beyond d standard deviations a Gaussian has less than exp(−d²/4) of its amplitude. Kets may
    # cancel in the middle and not in their tails, so their norms are added up.
    rows = state.register
    row_norms = np.linalg.norm(rows.amplitudes[0], axis=(1, 2))
    log_total = np.logaddexp.reduce(log_norms[rows.term] + np.log(row_norms + 1e-300))
    log_cancellation = max(log_total - np.log(norm), 0.0)
    deviations = 2 * np.sqrt(log_cancellation - np.log(TAIL_AMPLITUDE))
    # Each exact photon is one more quantum on top of the Gaussian, and n quanta reach 2√n further.
    deviations += 2 * np.sqrt(sum(sum(group.orders) for group in state.generating))
    means = np.hstack([centres[:, :count], centres[:, :count].conj()])
    return KetMoments(means, covariances, table.group, float(deviations))


class ModeCoupling:
    """B = f·ξ + :ξ·Q·ξ:/2 for ξ = (a, a†): what one Pauli word multiplies."""

    def __init__(self, polynomial: Polynomial, modes: Labels) -> None:
        place = {mode: k for k, mode in enumerate(modes)}
        self.linear = np.zeros(2 * len(modes), complex)
        for monomial, weight in polynomial.terms.items():
            if degree_of(monomial) == 1:
                ((mode, creations, _),) = monomial
                self.linear[place[mode] + creations * len(modes)] = concrete_value(
                    weight + np.zeros(1)
                )[0]
        # Forces are the usual coupling, and need no matrix over all pairs of modes.
        self.quadratic = None
        if polynomial.degree == 2:
            self.quadratic = concrete_value(polynomial.hessian(both_sides(modes)))[0, 1:, 1:]

    def extents(self, moments: KetMoments) -> np.ndarray:
        """The largest |B| within `moments.deviations` of any ket's centre, and within one."""
        means, covariances, group, deviations = moments
        count = len(self.linear) // 2
        # B is expanded about each ket's centre: its value, its gradient, and a second-order term.
        values = means @ self.linear
        slopes = self.linear[None]
        curvature = np.zeros(1)
        if self.quadratic is not None:
            pulls = means @ self.quadratic
            values = values + 0.5 * (pulls * means).sum(1)
            slopes = slopes + pulls
            vacuum = 0.5 * exchange(count)
            covariance = vacuum[None] if covariances is None else covariances
            offsets = 0.5 * ((covariance - vacuum) * self.quadratic).sum((1, 2))
            # The term of second order in the fluctuations has the variance tr(Q V Q V)/2.
            product = self.quadratic @ covariance
            curvature = np.sqrt(0.5 * np.abs((product * product.swapaxes(1, 2)).sum((1, 2))))
            if covariances is not None:
                offsets, curvature = offsets[group], curvature[group]
            values = values + offsets
        if covariances is None:
            variances = 0.5 * np.vecdot(slopes, slopes).real
        else:
            slopes = np.broadcast_to(slopes, means.shape)
            adjoint_slopes = np.roll(slopes.conj(), count, axis=1)
            variances = np.abs(
                (
                    times_group_matrix(slopes[None], covariances[None], group)[0] * adjoint_slopes
                ).sum(1)
            )
        distances = np.array([[deviations], [1.0]])
        # A square of Gaussian variables has an exponential tail, which reaches as d² and not as d.
        second_order = (distances + distances**2 / np.sqrt(2)) * curvature
        return np.asarray((np.abs(values) + distances * np.sqrt(variances) + second_order).max(1))


def _may_change_sign(qubit_term: Shape, word: Word) -> bool:
    """Whether a term on the qubits may fail to commute with a Pauli word."""
    letters = dict(word)
    if any(wire in letters for factor in qubit_term.matrices for wire in factor.wires):
        return True
    return sum(letters.get(qubit, letter) != letter for qubit, letter in qubit_term.word) % 2 == 1


class LevelShifts:
    """The shifts under H = Σ_k f_k(t) (`on_qubits[k]` + `on_modes[k]`), with envelopes f_k."""

    def __init__(
        self, on_qubits: Sequence[TermSum], on_modes: Sequence[TermSum], modes: Labels
    ) -> None:
        self.modes = modes
        couplings = [
            (part, shape.word, polynomial)
            for part, operator in enumerate(on_modes)
            for shape, polynomial in operator.terms.items()
            if shape.word
        ]
        self._parts = np.array([part for part, _, _ in couplings], np.intp)
        self._operators = [ModeCoupling(polynomial, modes) for _, _, polynomial in couplings]
        #: A coupling of this degree in a and a† turns that many times faster than the modes do.
        self.degree = max((polynomial.degree for _, _, polynomial in couplings), default=1)
        # One row for each transition that the qubits' own terms drive, and a column per coupling.
        changes = [
            [_may_change_sign(shape, word) for _, word, _ in couplings]
            for operator in on_qubits
            for shape in operator.terms
        ]
        self._changes = np.array(changes, float).reshape(len(changes), len(couplings))

    def largest(self, state: State, norm: float, envelopes: np.ndarray) -> Shifts:
        """The shifts in this state, with each |f_k| at most `envelopes[k]`."""
        moments = ket_moments(state, self.modes, norm)
        extents = np.array([operator.extents(moments) for operator in self._operators])
        to_the_tail, typical = 2 * envelopes[self._parts] * extents.reshape(-1, 2).T
        return Shifts(float((self._changes @ to_the_tail).max(initial=0)), float(typical.sum()))
