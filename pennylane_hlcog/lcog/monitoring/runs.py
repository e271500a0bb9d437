"""The states of a group of runs, with the Fock levels and the frames in which they are held.

A *run* is one quantum trajectory. The runs of a group lie side by side in one array, so that one
sparse product advances them all. Hence they share their numbers of levels.

**Levels.** Suppose that H or a jump can add at most d photons to a mode. Its top d levels are then
the truncation boundary, from which amplitude would leak out of the basis. A proposed state is
accepted only if no run has a norm above the truncation tolerance there. Otherwise the levels grow,
and the caller takes its step again. This is a check and not a proven bound on the error. Levels
that have emptied are given up from time to time.

**Frames.** A mode may count its photons from a coherent state |α>, its *frame*, so that bright
light needs few levels. Each run has its own α, which stands still during a step and is moved to the
run's <a> between steps. `evolution.frames.policy` decides when.
"""

from collections.abc import Callable, Hashable
from math import ceil, prod

import numpy as np
from cachetools import LRUCache

from ..evolution.frames import policy
from ..fock import elementary
from ..fock.axes import along, ladder, resized
from ..fock.fock_truncation import FockTruncation
from ..gaussian.shifts import Frames
from ..runtime.indexing import Index
from ..runtime.labels import Labels, mode_name
from ..runtime.limits import Limits
from .monitor import Expansion, Monitor
from .run_operators import OperatorMatrices, RunOperator

# Tolerances. All are set by hand: a larger one costs accuracy, and a smaller one costs time.

# The error allowed to one step with `tol=0`.
_FINEST_STEP_TOL = 1e-9
# The error allowed to one step as a share of `tol`, since a run takes many steps.
_STEP_SHARE_OF_TOL = 0.01
# The norm allowed on the truncation boundary with `tol=0`.
_FINEST_TRUNCATION_TOL = 10 * _FINEST_STEP_TOL
# The share of the truncation tolerance that moving a frame may lose.
_DISPLACEMENT_SHARE = 0.1
# Top levels count as empty below this share of the truncation tolerance. It is small so that levels
# which are given up are not soon needed again.
_EMPTY_SHARE = 0.01
# The same just after a frame has moved. The old boundary held a norm as large as the tolerance, and
# the displacement spreads that over far levels, which a smaller share would never give up.
_EMPTY_SHARE_AFTER_MOVING = 2.0

# Choices that only cost time if they are wrong. All are set by hand.

# The factor by which a wire's levels grow when its boundary fills.
_GROWTH_FACTOR = 1.2
# With fewer wires than this, a wire grows by at least one level more than its boundary has.
_MANY_WIRES = 4
# Levels are given up only if less than this share of them would remain, as new matrices cost time.
_WORTH_TRIMMING = 0.6
# How many operators' matrices are remembered, over all the numbers of levels that have been used.
_OPERATORS_KEPT = 128

# The states must fit this many times in the limit on one array, since a step holds several copies.
# Set by hand. Too large refuses early, and too small risks memory.
_WORKING_COPIES = 4

#: Some of the runs of a group.
RunSelection = Index | slice
ALL_RUNS = slice(None)


def squared_norms(states: np.ndarray) -> np.ndarray:
    """Return Σ|x|² over all but the last axis, which is that of the runs."""
    # As floats, each run is two neighbouring columns: its real and its imaginary part.
    parts = np.ascontiguousarray(states).reshape(-1, states.shape[-1]).view(float)
    return np.asarray(np.einsum("ir,ir->r", parts, parts).reshape(-1, 2).sum(1))


def overlaps(bras: np.ndarray, kets: np.ndarray) -> np.ndarray:
    """Return <bra|ket> for each run. Both have the axes (entries, columns, runs)."""
    return np.asarray(np.einsum("ijr,ijr->r", bras.conj(), kets))


def dagger(operators: np.ndarray) -> np.ndarray:
    """Return the adjoint of each run's matrix."""
    return np.ascontiguousarray(operators.swapaxes(0, 1).conj())


class Runs:
    """The states of a group of runs, and the operators that act on them.

    Attributes:
        states: The axes are (entries, columns, runs), and each run has a unit norm or trace. The
            entries are the flattened levels of the monitor's wires. The columns of a ket are
            whatever it is entangled with, and those of a density operator are its bra side.
        sizes: The number of levels of each wire.
        count: The number of runs.
        density: Whether the states are density operators, as they are if any jump is unseen.
        alphas: For each mode that has a frame, the α of each run.
        step_tol: The error in a state's norm that one step may make.
        truncation_tol: The norm that a state may have on the truncation boundary.
    """

    def __init__(
        self,
        monitor: Monitor,
        states: np.ndarray,
        sizes: tuple[int, ...],
        frames: Frames,
        limits: Limits,
    ) -> None:
        self.monitor = monitor
        self.limits = limits
        self.density = bool(monitor.unseen)
        self.sizes = sizes
        self.count = states.shape[2]
        self.alphas = {mode: alpha + np.zeros(self.count) for mode, alpha in frames.items()}
        self.step_tol = max(_STEP_SHARE_OF_TOL * limits.tol, _FINEST_STEP_TOL)
        self.truncation_tol = max(limits.tol, _FINEST_TRUNCATION_TOL)
        self._sides = 2 if self.density else 1
        self._expansions: dict[Hashable, Expansion] = {}
        self._matrices: LRUCache[Hashable, OperatorMatrices] = LRUCache(_OPERATORS_KEPT)
        self._boundary_widths: dict[Hashable, list[int]] = {}
        self.states = self.normalised(states)
        self.trim_levels(worth_trimming=1.0)
        while not self.fits_or_grow(self.states):
            pass

    # Operators

    @property
    def framed(self) -> Labels:
        """The modes that have frames."""
        return tuple(self.alphas)

    def operator(
        self,
        name: Hashable,
        expand: Callable[[Labels], Expansion],
        which: RunSelection,
        functions: np.ndarray | None,
    ) -> RunOperator:
        """Return an operator for some runs, on the present levels and in the present frames.

        Args:
            name: The key under which it is cached. Different operators need different names.
            expand: Gives the operator's expansion, from the modes that have frames.
            which: The runs.
            functions: Their `coefficient_functions`.
        """
        framed = self.framed
        key = name, framed, self.sizes
        if key not in self._matrices:
            if (name, framed) not in self._expansions:
                self._expansions[name, framed] = expand(framed)
            expansion = self._expansions[name, framed]
            self._matrices[key] = OperatorMatrices(expansion, self.monitor.wires, self.sizes)
        alphas = {mode: alpha[which] for mode, alpha in self.alphas.items()}
        return self._matrices[key].for_runs(alphas, functions)

    def coefficient_functions(
        self, times: np.ndarray, lengths: np.ndarray | None = None
    ) -> np.ndarray | None:
        """Return the drive's f_k(time + s · length) as polynomials in s, or None with no drive.

        The axes are (functions, powers, runs). Without `lengths` there is one power, f_k(time).
        """
        drive = self.monitor.drive
        if drive is None:
            return None
        piece = drive.piece_at(times)
        if lengths is not None:
            polynomials = drive.within(piece[None], times[None], lengths[None])[0]
            return np.asarray(polynomials.swapaxes(1, 2))
        # The drive's polynomials are in a variable that runs from −1 to 1 across a piece.
        positions = 2 * (times - drive.edges[piece]) / np.diff(drive.edges)[piece] - 1
        coefficients = drive.coefficients[0][:, piece]
        powers = np.vander(positions, coefficients.shape[2], increasing=True)
        return np.asarray((coefficients * powers).sum(2)[:, None])

    # What differs between kets and density operators

    def mean(self, states: np.ndarray, product: np.ndarray) -> np.ndarray:
        """Return <ψ|Aψ> or tr(Aρ) for each run, given the states and their `product` with A."""
        return np.asarray(np.trace(product)) if self.density else overlaps(states, product)

    def norms(self, states: np.ndarray) -> np.ndarray:
        """Return <ψ|ψ> or tr ρ for each run."""
        return np.asarray(np.trace(states).real) if self.density else squared_norms(states)

    def normalised(self, states: np.ndarray, norms: np.ndarray | None = None) -> np.ndarray:
        """Return the states with a unit norm or trace. Pass their `norms` if those are known."""
        norms = self.norms(states) if norms is None else norms
        if self.density:
            # The steps take ρ to be Hermitian, and would amplify any other part that rounding left.
            return np.asarray((states + dagger(states)) * (0.5 / norms + 0j))
        return np.asarray(states * (norms**-0.5 + 0j))

    def sandwiched(self, act: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
        """Return Aψ, or AρA† = A(Aρ)†, where `act` multiplies by A from the left."""
        return act(dagger(act(states))) if self.density else act(states)

    # Levels

    def _by_wire(self, states: np.ndarray) -> np.ndarray:
        """Reshape to the axes (levels of the first wire, ..., of the last wire, columns, runs)."""
        return states.reshape(*self.sizes, -1, states.shape[2])

    def _level_weights(
        self, states: np.ndarray, axis: int, levels: slice = slice(None)
    ) -> np.ndarray:
        """Return Σ|x|² on each of some levels of one wire, with the axes (levels, runs).

        A density operator is treated as a ket, so this sums |ρ_ij|² over whole rows.
        """
        amplitudes = np.moveaxis(self._by_wire(states), axis, 0)[levels]
        amplitudes = amplitudes.reshape(len(amplitudes), -1, states.shape[2])
        return np.asarray((amplitudes.real**2 + amplitudes.imag**2).sum(1))

    @property
    def boundary_widths(self) -> list[int]:
        """For each wire, how many of its top levels are the truncation boundary; 0 for a qubit."""
        key = self.sizes, self.framed
        if key not in self._boundary_widths:
            self._boundary_widths[key] = self.monitor.photon_shifts(*key)
        return self._boundary_widths[key]

    def _fewest_levels(self, axis: int) -> int:
        """Return the levels that a wire must have because an explicit matrix acts on it, or 0.

        Such a matrix can join any two of its levels, and so skip over an empty boundary. Hence all
        its levels are held. Once they are, a boundary for the other operators is added above them.
        """
        matrix_levels = self.monitor.matrix_levels[axis]
        if 0 < matrix_levels <= self.sizes[axis]:
            return matrix_levels + self.boundary_widths[axis]
        return matrix_levels

    def fits_or_grow(self, proposed: np.ndarray) -> bool:
        """Return whether some normalised states leave the truncation boundary empty.

        If they do not, the levels of `self.states` grow. The proposed states and all operators are
        then out of date, and the caller must compute them again.
        """
        sizes = list(self.sizes)
        for axis, (size, width) in enumerate(zip(self.sizes, self.boundary_widths, strict=True)):
            fewest = self._fewest_levels(axis)
            if size < fewest:
                sizes[axis] = fewest
            elif width:
                boundary = slice(max(size - width, 0), None)
                boundary_weight = self._level_weights(proposed, axis, boundary).sum(0).max()
                if not boundary_weight <= self.truncation_tol**2:  # A NaN must not pass either.
                    spare = 1 if len(sizes) < _MANY_WIRES else 0
                    sizes[axis] = max(ceil(_GROWTH_FACTOR * size), size + width + spare)
        if tuple(sizes) == self.sizes:
            return True
        self._resize(tuple(sizes))
        return False

    def trim_levels(
        self, worth_trimming: float = _WORTH_TRIMMING, empty_share: float = _EMPTY_SHARE
    ) -> None:
        """Give up the top levels that no run uses.

        Args:
            worth_trimming: A wire is trimmed only if less than this share of its levels remains.
            empty_share: Levels are unused if their norm is below this share of the tolerance.
        """
        sizes = list(self.sizes)
        empty_weight = (empty_share * self.truncation_tol) ** 2
        for axis, width in enumerate(self.boundary_widths):
            if not width:
                continue
            weight_from_top = self._level_weights(self.states, axis).max(1)[::-1].cumsum()
            filled = len(weight_from_top) - int(weight_from_top.searchsorted(empty_weight))
            # Above the filled levels stay a boundary, and about as much again to move into.
            needed = max(filled + 2 * width + 1, self._fewest_levels(axis))
            if needed < worth_trimming * sizes[axis]:
                sizes[axis] = needed
        if tuple(sizes) != self.sizes:
            self._resize(tuple(sizes))

    def _resize(self, sizes: tuple[int, ...]) -> None:
        """Pad or cut the states to these levels, or refuse if that is beyond the limits."""
        columns = prod(sizes) if self.density else self.states.shape[1]
        run_size = prod(sizes) * columns
        widest = max(range(len(sizes)), key=sizes.__getitem__)
        self.limits.require_levels(mode_name(self.monitor.wires[widest]), sizes[widest], run_size)
        self.limits.require_entries(
            _WORKING_COPIES * run_size * self.count, "Use fewer wires, or fewer photons."
        )
        tensor = self.states.reshape(*self.sizes * self._sides, -1)
        for axis, size in enumerate(sizes * self._sides):
            tensor = resized(tensor, axis, size)
        self.states = np.ascontiguousarray(tensor).reshape(prod(sizes), -1, self.count)
        self.sizes = sizes

    # Frames

    def recentre(self) -> None:
        """Move each run's frames to its means <a>, and start one for light that has grown bright.

        The phase in D(α)D(β) = exp(iφ) D(α + β) is dropped, since a run has no global phase.
        """
        for mode in self.monitor.movable:
            axis = self.monitor.wires.index(mode)
            has_frame = mode in self.alphas
            if not has_frame and not policy.runs_may_be_bright(self.sizes[axis]):
                continue
            means = self._mean_amplitudes(axis)
            if not has_frame:
                if not policy.runs_take_frame(means, self._mean_photons(axis)):
                    continue
                self.alphas[mode] = np.zeros(self.count, complex)
            if policy.runs_move_frame(means):
                self._displace(axis, -means)
                self.alphas[mode] = self.alphas[mode] + means
                if policy.runs_may_be_bright(self.sizes[axis]):
                    self.trim_levels(empty_share=_EMPTY_SHARE_AFTER_MOVING)

    def _mean_amplitudes(self, axis: int) -> np.ndarray:
        """Return each run's <a> for one mode, within its frame."""
        # The functions of `fock` expect a batch axis first.
        lowered = ladder(self._by_wire(self.states)[None], 1 + axis, 0, 1)
        return self.mean(self.states, lowered.reshape(self.states.shape))

    def _mean_photons(self, axis: int) -> np.ndarray:
        """Return each run's <a†a> for one mode, within its frame."""
        tensor = self._by_wire(self.states)[None]
        numbers = along(np.arange(self.sizes[axis]), 1 + axis, tensor.ndim)
        return np.asarray(
            self.mean(self.states, (tensor * numbers).reshape(self.states.shape)).real
        )

    def _displace(self, axis: int, displacements: np.ndarray) -> None:
        """Apply D(β) to one mode, with a different β = `displacements` for each run."""
        old_sizes = self.sizes
        tolerance = _DISPLACEMENT_SHARE * self.truncation_tol
        truncation = FockTruncation([self.monitor.wires[axis]], self.limits, tolerance)
        # The runs become the batch axis. The mode then has an axis on the ket side, and for a
        # density operator another on the bra side, where D(β)* = D(β*) acts.
        tensor = np.moveaxis(self.states, 2, 0).reshape(self.count, *old_sizes * self._sides, -1)
        mode_axes = [1 + axis + side * len(old_sizes) for side in range(self._sides)]
        for side, mode_axis in enumerate(mode_axes):
            beta = displacements.conj() if side else displacements
            beta = beta.reshape(-1, *(1,) * (tensor.ndim - 1))
            tensor = elementary.displaced(
                tensor, mode_axis, np.abs(beta), np.angle(beta), truncation
            )
        # No levels are given up, since the next step will move the state as far again.
        size = max(old_sizes[axis], tensor.shape[1 + axis] + self.boundary_widths[axis])
        for mode_axis in mode_axes:
            tensor = resized(tensor, mode_axis, size)
        self.sizes = (*old_sizes[:axis], size, *old_sizes[axis + 1 :])
        by_run = tensor.reshape(self.count, prod(self.sizes), -1)
        self.states = np.ascontiguousarray(np.moveaxis(by_run, 0, 2))
