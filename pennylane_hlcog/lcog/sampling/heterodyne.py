"""Draw a heterodyne outcome for every mode of a sum of kets at once, the environment included.

A ket is held as its Bargmann function f(z) = Σ_n ψ_n zⁿ/√n!. An outcome is a vector w with the
density |f(w)|² exp(−|w|²)/π^m on m modes; it is the conjugate of the coherent amplitude that is
found. Here f is a sum of *rows*, each a Gaussian exp(c + b·z + z·A·z/2) times a vector of
amplitudes for the qubits.

A row may also have *generating variables*, which are not modes. The row then stands for one Taylor
coefficient in each of them, as the number state |n> is the n-th coefficient of exp(zu) in u.

Number states behind linear optics are drawn directly (`of_number_state`), and anything else by
rejection (`ByRejection`).
"""

from dataclasses import dataclass
from math import prod

import numpy as np

from .. import xp
from ..gaussian.table import Gaussians
from ..gaussian.taylor import GeneratingVariables, generating_labels, resolve, table_size
from ..runtime import interrupts
from ..runtime.indexing import Index, distinct, pack
from ..runtime.labels import Labels
from ..state.model import State
from .discrete import categorical

# About how many numbers one round of proposals holds. Set by hand; it trades memory for time.
_TILE = 1 << 19
# Rejection is not used if one shot would need more numbers than this. Set by hand; a wrong value
# costs time.
_MOST_WORK = 3e7
# The expected number of proposals is at least 1. Below this, rounding has spoilt the envelope, and
# rejection is not used. Set by hand.
_FEWEST_TRIES = 0.5
# A state is taken for a displaced number state if it is so to within this. Set by hand, near
# rounding. A larger value costs accuracy, and a smaller one costs time.
_ROUNDING = 1e-12


def shifted(
    A: np.ndarray, b: np.ndarray, c: np.ndarray, w: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the b and c of g(z + w), for g(z) = exp(c + b·z + z·A·z/2). Its A does not change.

    They are b + Aw, and c + b·w + w·A·w/2. The axes are (1 or rows, variables, variables) for A,
    (shots, rows, variables) for b, (shots, rows) for c, and (shots, variables) for w.
    """
    Aw = (w @ A).swapaxes(0, 1)
    return b + Aw, c + ((b + 0.5 * Aw) * w[:, None]).sum(-1)


def with_generating_last(state: State, modes: Labels) -> Gaussians:
    """Reorder the state's variables: these modes, then all others, then the generating ones."""
    generating = generating_labels(state.generating)
    others = (
        variable
        for variable in state.gaussians.variables
        if variable not in modes and variable not in generating
    )
    return state.gaussians.restricted((*modes, *others, *generating))


@dataclass(slots=True)
class Rows:
    """A state's rows as plain arrays. The modes' variables come before the generating ones."""

    A: np.ndarray  # (1 or rows, variables, variables), which all the batch members share
    b: np.ndarray  # (batch, rows, variables)
    c: np.ndarray  # (batch, rows)
    #: The axes are (batch, rows, entries). An entry is a ket of the mixture, and a pattern of bits
    #: on the free qubits.
    amplitudes: np.ndarray
    #: For each row, a number for its bits on the pinned qubits. Only rows of one sector interfere.
    sector: Index
    #: The Taylor coefficient that is taken in each generating variable.
    orders: tuple[int, ...]

    @classmethod
    def of(cls, state: State, table: Gaussians) -> "Rows":
        """Return the rows of a state, whose Gaussians in the wanted order are `table`."""
        register = state.register
        batch = state.batch
        table = table.select(register.term)
        b, c, amplitudes = (
            xp.broadcast(array, (batch, *array.shape[1:]))
            for array in (table.b, table.c, register.amplitudes)
        )
        amplitudes = amplitudes.reshape(batch, len(register), -1)
        orders = tuple(order for group in state.generating for order in group.orders)
        _, sector = distinct(pack(register.bits))
        return cls(table.A_per_term[0], b, c, amplitudes, sector, orders)

    @property
    def mode_count(self) -> int:
        """The number of variables that are modes, those of the environment included."""
        return self.b.shape[-1] - len(self.orders)

    def qubit_amplitudes(self, w: np.ndarray, member: Index) -> np.ndarray:
        """Return f(w) exp(−|w|²/2), with the axes (shots, sectors, entries).

        That is the state which the outcomes w (shots, modes) leave, not normalised.
        """
        count = len(self.orders)
        b, c = shifted(self.A, self.b[member], self.c[member], np.pad(w, [(0, 0), (0, count)]))
        c -= 0.5 * np.vecdot(w, w).real[:, None]
        labels = tuple(range(count))
        generating = [GeneratingVariables(labels, self.orders)] if count else []
        last = slice(self.mode_count, None)
        values = resolve(labels, self.A[None, :, last, last], b[..., last], c, generating)
        return xp.segment_sum(values * self.amplitudes[member], self.sector, self.sector.max() + 1)


class ByRejection:
    """Draws outcomes exactly, by rejection from a mixture of the rows' own normal distributions.

    Row j alone would give its outcomes a normal density p_j(w). Let W_j be that row's norm. By the
    Cauchy–Schwarz inequality, the density of the sum of the rows is at most

        (Σ_j W_j) (Σ_j W_j p_j(w)).

    So a row is drawn with a probability proportional to W_j, and w from its p_j. That is accepted
    with the ratio of the true density to this envelope.

    A row with a generating variable is not Gaussian. But its Taylor coefficients f_k obey
    r^(2n) |f_n|² ≤ Σ_k r^(2k) |f_k|² for any r, and the right side is Gaussian: it is the row with
    that variable scaled by r, and traced out like a mode. For a number state, the bound is tightest
    at r² = n/(n + 1). The true density is multiplied by r^(2n) to lie under it.

    Args:
        rows: The state.
        norms: Its <ψ|ψ>, for each batch member.

    Raises:
        numpy.linalg.LinAlgError: If some row's Gaussian cannot be normalised.
    """

    def __init__(self, rows: Rows, norms: np.ndarray) -> None:
        self.rows = rows
        mode_count = rows.mode_count
        variable_count = rows.b.shape[-1]
        orders = np.array(rows.orders, float)
        radii = np.append(np.ones(mode_count), np.sqrt(orders / (orders + 1)))
        mean, covariance, log_norms = _normal_distributions(
            rows.A * np.outer(radii, radii), rows.b * radii, rows.c
        )
        #: The W_j, with the axes (batch, rows).
        self.weights = np.linalg.norm(rows.amplitudes, axis=-1) * np.exp(0.5 * log_norms)
        # The generating variables are traced out, by keeping only the modes' Re w and Im w.
        drawn = np.r_[:mode_count, variable_count : variable_count + mode_count]
        self.mean = mean[..., drawn]
        self.cholesky = np.linalg.cholesky(covariance[:, drawn][:, :, drawn])
        self.whitening = np.linalg.inv(self.cholesky)
        #: The logarithm of π^m times each p_j at its mean.
        self.log_peak = -np.log(self.cholesky.diagonal(0, 1, 2)).sum(-1) - mode_count * np.log(2)
        #: The product of r^(2n) over the generating variables.
        self.density_factor = prod(radii[mode_count:] ** (2 * orders))
        #: The expected number of proposals for one shot, in the worst batch member.
        self.tries = float((self.weights.sum(1) ** 2 / (self.density_factor * norms)).max())
        taylor_cost = table_size([GeneratingVariables((), rows.orders)]) * len(orders)
        row_cost = 4 * variable_count + rows.amplitudes.shape[-1] + taylor_cost
        #: Roughly how many numbers one proposal needs.
        self.proposal_cost = rows.b.shape[1] * row_cost

    @property
    def is_affordable(self) -> bool:
        """Whether few enough proposals would be rejected."""
        return _FEWEST_TRIES < self.tries <= _MOST_WORK / self.proposal_cost

    def __call__(self, member: Index, rng: np.random.Generator) -> np.ndarray:
        """Draw an outcome for each shot from its batch member. The axes are (shots, modes)."""
        outcomes = np.empty((len(member), self.rows.mode_count), complex)
        waiting = np.arange(len(member))
        most_proposals = max(_TILE // self.proposal_cost, 1)
        # The tries are rounded up, unless they are above a whole number only by a trifle.
        repeats = min(int(self.tries + 0.99), most_proposals)
        while len(waiting):
            interrupts.check()
            shot = waiting[: max(most_proposals // repeats, 1)].repeat(repeats)
            owner = member[shot]
            w, envelope = self._proposals(owner, rng)
            squares = np.abs(self.rows.qubit_amplitudes(w, owner)) ** 2
            density = self.density_factor * squares.sum((1, 2))
            accepted = rng.random(len(shot)) * envelope < density
            done, first_accepted = np.unique(shot[accepted], return_index=True)
            outcomes[done] = w[accepted][first_accepted]
            waiting = np.setdiff1d(waiting, done, assume_unique=True)
        return outcomes

    def _proposals(self, member: Index, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw a proposal w from each of these members. Return it, and the envelope there."""
        mode_count = self.rows.mode_count
        row = categorical(self.weights, member, rng)
        noise = rng.normal(size=(len(member), 2 * mode_count))
        if len(self.cholesky) == 1:
            deviations = noise @ self.cholesky[0].T
        else:
            deviations = (self.cholesky[row] @ noise[..., None])[..., 0]
        points = self.mean[member, row] + deviations  # (proposals, Re w and then Im w)
        whitened = (points - self.mean[member].swapaxes(0, 1)) @ self.whitening.swapaxes(1, 2)
        row_densities = np.exp(self.log_peak - 0.5 * (whitened * whitened).sum(-1).T)
        weights = self.weights[member]
        envelope = weights.sum(1) * (weights * row_densities).sum(1)
        return points[:, :mode_count] + 1j * points[:, mode_count:], envelope


def _normal_distributions(
    A: np.ndarray, b: np.ndarray, c: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Write each row's |g(w)|² exp(−|w|²) as a normal distribution of v = (Re w, Im w).

    For g(w) = exp(c + b·w + w·A·w/2), that function is exp(2 Re c + h·v − v·P·v/2), with the
    linear term h and the precision matrix P below. The arguments have the axes of `Rows`.

    Returns:
        The mean P⁻¹h (batch, rows, 2 · variables); the covariance P⁻¹ of each A; and log <g|g>,
        with the axes (batch, rows).
    """
    identity = np.eye(b.shape[-1])
    precision = 2 * np.block([[identity - A.real, A.imag], [A.imag, identity + A.real]])
    linear = 2 * np.concatenate([b.real, -b.imag], -1)
    log_determinant = 2 * np.log(np.linalg.cholesky(precision / 2).diagonal(0, 1, 2)).sum(-1)
    covariance = np.linalg.inv(precision)
    mean = (linear[:, :, None] @ covariance)[:, :, 0]
    log_norms = 2 * c.real + 0.5 * (linear * mean).sum(-1) - 0.5 * log_determinant
    return mean, covariance, log_norms


def is_displaced_number_state(rows: Rows) -> bool:
    """Return whether it is photons that have met only interferometers, loss and displacements.

    Such a state is one row exp(c + β·z + (z − β*)·U·u), with the generating variables u. The
    columns of U are orthonormal: column j is the mode that holds the photons of u_j.
    """
    if not rows.orders or rows.b.shape[1] > 1:
        return False
    A = rows.A[0]
    b = rows.b[:, 0]
    mode_count = rows.mode_count
    U = A[:mode_count, mode_count:]
    defects = (
        A[:mode_count, :mode_count],
        A[mode_count:, mode_count:],
        U.conj().T @ U - np.eye(len(rows.orders)),
        (b[:, mode_count:] + b[:, :mode_count].conj() @ U) / (1 + np.abs(b).max()),
    )
    return all(np.abs(defect).max() < _ROUNDING for defect in defects)


def of_number_state(rows: Rows, member: Index, rng: np.random.Generator) -> np.ndarray:
    """Draw outcomes (shots, modes) from a state that `is_displaced_number_state`.

    An outcome is β* plus vacuum noise. But along a mode that holds n photons, that noise is
    replaced: its phase is uniform, and its |w|² has the gamma distribution of shape n + 1.
    """
    mode_count = rows.mode_count
    U = rows.A[0, :mode_count, mode_count:]
    vacuum = rng.normal(size=(len(member), mode_count, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]
    shape = len(member), len(rows.orders)
    radii = np.sqrt(rng.gamma(np.add(rows.orders, 1), size=shape))
    along_photons = radii * np.exp(2j * np.pi * rng.random(shape))
    centre = rows.b[member, 0, :mode_count].conj()
    return centre + vacuum + (along_photons - vacuum @ U) @ U.conj().T
