"""Draw a heterodyne outcome for every mode of a sum of kets at once, the environment included.

An outcome is the argument w of the Bargmann function, with a density |f(w)|² exp(−|w|²).
"""

from dataclasses import dataclass
from math import prod

import numpy as np

from .. import xp
from ..gaussian.table import Gaussians
from ..gaussian.taylor import GeneratingVariables, generating_labels, resolve, table_size
from ..runtime import interrupts
from ..runtime.indexing import Index, distinct, pack
from ..state.model import State
from .discrete import categorical

_TILE = 1 << 19
_ROUNDING = 1e-12
_MOST_WORK = 3e7  # numbers for one shot


def shifted(
    A: np.ndarray, b: np.ndarray, c: np.ndarray, w: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The b and c of f(z + w). A has one matrix, or one for each row; w has a row for each shot."""
    pull = (w @ A).swapaxes(0, 1)
    return b + pull, c + ((b + 0.5 * pull) * w[:, None]).sum(-1)


@dataclass(slots=True)
class Rows:
    """A state's rows, with the held variables last."""

    A: np.ndarray  # (1 or rows, variables, variables)
    b: np.ndarray  # (batch, rows, variables)
    c: np.ndarray
    amplitudes: np.ndarray  # (batch, rows, members of the ensemble and free bits)
    sector: Index
    orders: tuple[int, ...]

    @classmethod
    def of(cls, state: State, table: Gaussians) -> "Rows":
        rows, batch = state.register, state.batch
        table = table.select(rows.term)
        b, c, amplitudes = (
            xp.broadcast(x, (batch, *x.shape[1:])) for x in (table.b, table.c, rows.amplitudes)
        )
        orders = tuple(n for group in state.generating for n in group.orders)
        sector = distinct(pack(rows.bits))[1]
        return cls(
            table.spread_A[0], b, c, amplitudes.reshape(batch, len(rows), -1), sector, orders
        )

    @property
    def opened(self) -> int:
        return self.b.shape[-1] - len(self.orders)

    def vectors(self, w: np.ndarray, member: Index) -> np.ndarray:
        """f(w) exp(−|w|²/2), with axes (shots, sectors, the last of `amplitudes`)."""
        count = len(self.orders)
        b, c = shifted(self.A, self.b[member], self.c[member], np.pad(w, [(0, 0), (0, count)]))
        c -= 0.5 * np.vecdot(w, w).real[:, None]
        labels, at = tuple(range(count)), slice(self.opened, None)
        generating = [GeneratingVariables(labels, self.orders)] if count else []
        values = resolve(labels, self.A[None, :, at, at], b[..., at], c, generating)
        return xp.segment_sum(values * self.amplitudes[member], self.sector, self.sector.max() + 1)


class ByRejection:
    """From the mixture of the rows' own normal distributions, which bounds the density.

    A held variable is traced with a thermal weight, which bounds each of its coefficients.
    """

    def __init__(self, rows: Rows, norms: np.ndarray) -> None:
        self.rows, n, size = rows, np.array(rows.orders, float), rows.b.shape[-1]
        radii = np.append(np.ones(rows.opened), np.sqrt(n / (n + 1)))
        A, b, eye = rows.A * np.outer(radii, radii), rows.b * radii, np.eye(size)
        precision = 2 * np.block([[eye - A.real, A.imag], [A.imag, eye + A.real]])
        log_det = 2 * np.log(np.linalg.cholesky(precision / 2).diagonal(0, 1, 2)).sum(-1)
        covariance, pull = np.linalg.inv(precision), 2 * np.concatenate([b.real, -b.imag], -1)
        mean = (pull[:, :, None] @ covariance)[:, :, 0]
        log_mass = 2 * rows.c.real + 0.5 * (pull * mean).sum(-1) - 0.5 * log_det
        self.weights = np.linalg.norm(rows.amplitudes, axis=-1) * np.exp(0.5 * log_mass)
        seen = np.r_[: rows.opened, size : size + rows.opened]
        self.mean, self.root = mean[..., seen], np.linalg.cholesky(covariance[:, seen][:, :, seen])
        self.whitening = np.linalg.inv(self.root)
        self.log_peak = -np.log(self.root.diagonal(0, 1, 2)).sum(-1) - rows.opened * np.log(2)
        self.share = prod(radii[rows.opened :] ** (2 * n))
        self.tries = float((self.weights.sum(1) ** 2 / (self.share * norms)).max())
        generating = table_size([GeneratingVariables((), rows.orders)]) * len(n)
        self.numbers = rows.b.shape[1] * (4 * size + rows.amplitudes.shape[-1] + generating)

    @property
    def is_affordable(self) -> bool:
        return 0.5 < self.tries <= _MOST_WORK / self.numbers

    def __call__(self, member: Index, rng: np.random.Generator) -> np.ndarray:
        count = self.rows.opened
        drawn, waiting = np.empty((len(member), count), complex), np.arange(len(member))
        room = max(_TILE // self.numbers, 1)
        while len(waiting):
            interrupts.check()
            repeats = min(int(self.tries + 0.99), room)
            shot = waiting[: max(room // repeats, 1)].repeat(repeats)
            owner = member[shot]
            row, noise = (
                categorical(self.weights, owner, rng),
                rng.normal(size=(len(shot), 2 * count)),
            )
            spread = (
                noise @ self.root[0].T
                if len(self.root) == 1
                else (self.root[row] @ noise[..., None])[..., 0]
            )
            v = self.mean[owner, row] + spread
            w = v[:, :count] + 1j * v[:, count:]
            white = (v - self.mean[owner].swapaxes(0, 1)) @ self.whitening.swapaxes(1, 2)
            normal = np.exp(self.log_peak - 0.5 * (white * white).sum(-1).T)
            envelope = self.weights[owner].sum(1) * (self.weights[owner] * normal).sum(1)
            density = self.share * (np.abs(self.rows.vectors(w, owner)) ** 2).sum((1, 2))
            accepted = rng.random(len(shot)) * envelope < density
            done, first = np.unique(shot[accepted], return_index=True)
            drawn[done] = w[accepted][first]
            waiting = np.setdiff1d(waiting, done, assume_unique=True)
        return drawn


def is_displaced_number_state(rows: Rows) -> bool:
    """Whether it is photons that have met nothing but interferometers, loss and displacements."""
    if not rows.orders or rows.b.shape[1] > 1:
        return False
    A, b, count = rows.A[0], rows.b[:, 0], rows.opened
    columns = A[:count, count:]
    defects = (
        A[:count, :count],
        A[count:, count:],
        columns.conj().T @ columns - np.eye(len(rows.orders)),
        (b[:, count:] + b[:, :count].conj() @ columns) / (1 + np.abs(b).max()),
    )
    return all(np.abs(defect).max() < _ROUNDING for defect in defects)


def of_number_state(rows: Rows, member: Index, rng: np.random.Generator) -> np.ndarray:
    """Vacuum noise, but with |w|² from a gamma distribution along each photon's own mode."""
    count, shape = rows.opened, (len(member), len(rows.orders))
    columns = rows.A[0, :count, count:]
    noise = rng.normal(size=(len(member), count, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]
    own = np.sqrt(rng.gamma(np.add(rows.orders, 1), size=shape))
    own = own * np.exp(2j * np.pi * rng.random(shape))
    return rows.b[member, 0, :count].conj() + noise + (own - noise @ columns) @ columns.conj().T


def with_held_last(state: State, modes: tuple[object, ...]) -> Gaussians:
    """The state's Gaussians, in these modes, then the rest, and then the held variables."""
    first, last = modes, generating_labels(state.generating)
    rest = (v for v in state.gaussians.variables if v not in first and v not in last)
    return state.gaussians.restricted((*first, *rest, *last))
