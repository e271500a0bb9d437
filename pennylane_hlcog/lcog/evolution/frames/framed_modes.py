"""Amplitudes together with their frames, and what the stretches of one evolution share.

A ket is exp(iφ) D(α) Σ cₙ|n>, and a density operator is D(α) (Σ ρₘₙ|m><n|) D(α)†. Here α is the
frame: one complex number for each batch member and mode, which is 0 for a mode that has none.
"""

from collections.abc import Mapping
from dataclasses import replace
from math import inf, prod
from typing import Any, NamedTuple

import numpy as np

from ... import xp
from ...fock import displaced_basis
from ...fock.axes import concrete_value, with_levels
from ...fock.fock_truncation import FockTruncation
from ...gaussian.shifts import between_frames
from ...runtime.error_record import NO_ERROR
from ...runtime.indexing import Index
from ...runtime.labels import Label, Labels
from ...xp import Array
from ..derivatives.perturbation import rescaled_generator
from ..generator import Generator
from ..semiclassical.equations_of_motion import Surroundings
from . import policy


class FramedAmplitudes(NamedTuple):
    """A batch of kets or density operators, counted from their frames.

    Attributes:
        amplitudes: Shape (batch, entries, columns). The entries run over the product basis of the
            generator's wires, and for an operator over its square. The columns are everything else.
        sizes: The number of levels of each wire.
        alphas: The frames, with shape (batch, modes).
        phase: A ket's φ, with shape (batch,). It is kept apart from the amplitudes because it is
            about |α|², so that its derivatives would drown theirs.
    """

    amplitudes: Array
    sizes: tuple[int, ...]
    alphas: np.ndarray
    phase: Array = np.zeros(1)

    def members(self, index: Index) -> "FramedAmplitudes":
        """Return these batch members. An array with a batch of 1 is shared by all of them."""

        def taken(array: Array) -> Array:
            return xp.take(array, index % array.shape[0], 0)

        return FramedAmplitudes(
            taken(self.amplitudes), self.sizes, taken(self.alphas), taken(self.phase)
        )


class Moments(NamedTuple):
    """What the classical motion needs to know of a state.

    Attributes:
        surroundings: The populations of every wire's levels.
        means: Each mode's <a> within its frame, with shape (batch, modes).
        spreads: Each mode's photons about that mean, <a†a> − |<a>|², with the same shape.
    """

    surroundings: Surroundings
    means: np.ndarray
    spreads: np.ndarray


class FramedModes:
    """The modes of one evolution that may have frames, and the accounts that are kept for them.

    Attributes:
        wires: All the wires of the generator.
        radii: For each of those modes, the |α| from which it is worth a frame.
        modes: Their labels, in the order of the last axis of every α.
        positions: Their indices among the wires.
        truncation: Collects the errors. It has a label for each wire, which is None for a qubit.
        most_levels: The levels in a frame past which the evolution is refused.
        peak_distances: The largest |α| that each mode's frame has reached, or was planned to.
    """

    def __init__(
        self,
        generator: Generator,
        radii: Mapping[Label, float],
        truncation: FockTruncation,
        most_levels: float = inf,
    ) -> None:
        self.wires = generator.wires
        self.radii = radii
        self.modes = tuple(radii)
        self.positions = [self.wires.index(mode) for mode in self.modes]
        self.truncation = truncation
        self.most_levels = most_levels
        self.peak_distances = np.zeros(len(self.modes))
        self._sides = 2 if generator.density else 1

    @property
    def qubits(self) -> Labels:
        """The wires that are not modes."""
        labelled = zip(self.wires, self.truncation.labels, strict=False)
        return tuple(wire for wire, label in labelled if label is None)

    def selected(self, is_selected: np.ndarray) -> Labels:
        """Return the modes for which a mask (modes,) is true."""
        return tuple(mode for mode, is_in in zip(self.modes, is_selected, strict=True) if is_in)

    def record_distances(self, distances: np.ndarray) -> None:
        """Raise `peak_distances` to these |α|."""
        self.peak_distances = np.maximum(self.peak_distances, distances)

    def _tensor(self, state: FramedAmplitudes) -> Array:
        """Return the amplitudes with axes (batch, each wire, each wire's bra if any, columns)."""
        batch = state.amplitudes.shape[0]
        return state.amplitudes.reshape(batch, *state.sizes * self._sides, -1)

    def moments(self, state: FramedAmplitudes) -> Moments:
        """Measure a state's populations, and each mode's mean and spread."""
        tensor = concrete_value(self._tensor(state))
        populations = {
            wire: displaced_basis.populations(tensor, axis)
            for axis, wire in enumerate(self.wires, start=1)
        }
        by_mode = [displaced_basis.centre_and_spread(tensor, 1 + k) for k in self.positions]
        means, spreads = zip(*by_mode, strict=True)
        return Moments(Surroundings(populations), np.stack(means, 1), np.stack(spreads, 1))

    def reframed(
        self, state: FramedAmplitudes, origins: Array, alphas: np.ndarray
    ) -> FramedAmplitudes:
        """Return the same state in the frames `alphas`, for amplitudes that count from `origins`.

        Both have the shape (batch, modes). As D(origins) = exp(iφ) D(alphas) D(δ), the amplitudes
        are displaced by δ. The origins may be traced, and their derivatives then pass through δ.
        """
        if not xp.traced(origins) and (origins == alphas).all():
            return state._replace(alphas=alphas)
        old_frames: Any = {k: origins[:, k] for k in range(len(self.modes))}
        new_frames: Any = {k: alphas[:, k] for k in range(len(self.modes))}
        shifts, phase = between_frames(old_frames, new_frames)

        tensor = self._tensor(state)
        wire_count = len(state.sizes)
        labels_of_axes = [None, *self.truncation.labels]
        truncation = replace(self.truncation, labels=labels_of_axes, error=NO_ERROR)
        for k, position in enumerate(self.positions):
            for side in range(self._sides):
                shift = xp.conj(shifts[:, k]) if side else shifts[:, k]
                axis = 1 + position + side * wire_count
                tensor = displaced_basis.moved(tensor, axis, shift, truncation)
        self.truncation.error = self.truncation.error.plus(truncation.error)

        # The two sides of an operator were trimmed separately, and must have equal levels again.
        axis_sizes = tuple(tensor.shape[1:-1])
        sizes = tuple(max(axis_sizes[k::wire_count]) for k in range(wire_count))
        tensor = tensor.reshape(tensor.shape[0], prod(axis_sizes), -1)
        amplitudes = with_levels(tensor, axis_sizes, sizes * self._sides)
        return FramedAmplitudes(amplitudes, sizes, alphas, state.phase + phase)

    def joined(self, parts: list[tuple[Index, FramedAmplitudes]]) -> FramedAmplitudes:
        """Return one batch, from parts that each come with their members' indices in it."""
        indices = [index for index, _ in parts if len(index)]
        states = [state for index, state in parts if len(index)]
        sizes = tuple(np.max([state.sizes for state in states], 0).tolist())
        padded = [
            with_levels(state.amplitudes, state.sizes * self._sides, sizes * self._sides)
            for state in states
        ]
        alphas = np.concatenate([state.alphas for state in states])
        phase = xp.concatenate([state.phase for state in states], 0)
        unordered = FramedAmplitudes(xp.concatenate(padded, 0), sizes, alphas, phase)
        return unordered.members(np.concatenate(indices).argsort())

    def level_ceilings(self, sizes: tuple[int, ...], is_framed: np.ndarray) -> tuple[float, ...]:
        """Return the levels that each wire may grow to from `sizes`; inf if it has no frame."""
        ceilings = [inf] * len(sizes)
        for k, position in enumerate(self.positions):
            if is_framed[k]:
                ceilings[position] = policy.level_ceiling(
                    sizes[position], self.peak_distances[k], self.most_levels
                )
        return tuple(ceilings)

    def with_rescaled_perturbations(self, generator: Generator, distances: np.ndarray) -> Generator:
        """Weaken the perturbed copies' extra terms, for modes that will reach these |α| (modes,).

        A gradient runs perturbed copies of the batch. On bright light, a perturbation of the usual
        size would spread the state over far more levels than its derivative needs.
        """
        furthest = np.maximum(distances, self.peak_distances).tolist()
        return rescaled_generator(generator, dict(zip(self.modes, furthest, strict=True)))
