"""The classical equations of motion of some modes' amplitudes, as a polynomial in α* and α.

The Heisenberg equation of a mode is

    da/dt = −i ∂H/∂a† + Σ_L (L† ∂L/∂a† − ∂L†/∂a† L) / 2.

Putting α for a and α* for a† in its normal order gives dα/dt. Every other wire, such as a qubit, is
frozen at its mean: those wires are the *surroundings*.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from ... import xp
from ...fock.hamiltonians import bands_of, wires_of
from ...gaussian.operators import Shape, TermSum
from ...gaussian.polynomial import Monomial, Polynomial
from ...runtime.labels import Label, Labels
from ..drive import GeneratorTerm
from ..generator import Generator

# A mode that will move less than this in α needs no moving frame. It is set by hand, and a wrong
# value costs time.
_STILL = 0.3
# The distance in α over which the curvature of the motion is measured. It is set by hand.
_CURVATURE_STEP = 0.1


class Surroundings:
    """The wires that have no classical amplitude, as the populations (batch, levels) of each.

    They are taken to be uncorrelated and to have no coherences, so only diagonals have means.
    """

    def __init__(self, populations: Mapping[Label, np.ndarray]) -> None:
        self.populations = populations

    def mean(self, shape: Shape, monomial: Monomial = frozenset()) -> np.ndarray:
        """Return the mean (batch,) of one term on these wires, with unit weight."""
        operator = TermSum({shape: Polynomial({monomial: 1.0})})
        qubits, modes = wires_of(operator)
        wires = qubits + modes
        if not wires:
            return np.ones(1)
        sizes = tuple(self.populations[wire].shape[1] for wire in wires)
        diagonal = bands_of(operator, wires, sizes).values.get((0,) * len(wires))
        if diagonal is None:
            return np.zeros(1)
        mean = xp.detach(diagonal)
        for wire in reversed(wires):
            populations = self.populations[wire]
            on_last_axis = populations.reshape(len(populations), *(1,) * (mean.ndim - 2), -1)
            mean = (mean * on_last_axis).sum(-1)
        return np.asarray(mean)


def _derivative_by_raising(operator: TermSum, mode: Label) -> TermSum:
    """Return [a, O] = ∂O/∂a†, which takes each a†^p a^q to p a†^(p − 1) a^q."""
    terms = {}
    for shape, polynomial in operator.terms.items():
        derivative = {}
        for monomial, weight in polynomial.terms.items():
            for factor in monomial:
                wire, up, down = factor
                if wire != mode or not up:
                    continue
                lowered = [(mode, up - 1, down)] if up + down > 1 else []
                derivative[(monomial - {factor}).union(lowered)] = weight * up
        if derivative:
            terms[shape] = Polynomial(derivative)
    return TermSum(terms)


def _velocity_operator(part: GeneratorTerm, mode: Label) -> TermSum:
    """Return what one term of a generator adds to da/dt."""
    left, right = part
    if right is None:
        return _derivative_by_raising(left, mode).scaled(-1j)
    gain = left.adjoint() @ _derivative_by_raising(right, mode)
    loss = _derivative_by_raising(right.adjoint(), mode) @ left
    return TermSum.sum([gain.scaled(0.5), loss.scaled(-0.5)])


def _classical_terms(
    operator: TermSum, modes: Labels, surroundings: Surroundings, spreads: np.ndarray | None
) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """Yield the terms of an operator's mean, each as its powers of (α*, α) and its weight."""
    count = len(modes)
    for shape, polynomial in operator.terms.items():
        for monomial, operator_weight in polynomial.terms.items():
            on_surroundings = frozenset(factor for factor in monomial if factor[0] not in modes)
            weight = operator_weight * surroundings.mean(shape, on_surroundings)
            ups = {mode: up for mode, up, _ in monomial}
            downs = {mode: down for mode, _, down in monomial}
            powers = [side.get(mode, 0) for side in (ups, downs) for mode in modes]
            yield tuple(powers), weight
            if spreads is None:
                continue
            # A mode with photons but no amplitude still shifts the others' frequencies. To first
            # order in its spread s, <a†^p a^q> gains p q s α*^(p − 1) α^(q − 1).
            for k in range(count):
                pairings = powers[k] * powers[count + k]
                if pairings:
                    contracted = list(powers)
                    contracted[k] -= 1
                    contracted[count + k] -= 1
                    yield tuple(contracted), pairings * weight * spreads[:, k]


class EquationsOfMotion:
    """dα_m/dt = Σ_j w_j f_j(t) Π_k α_k*^(p_jk) α_k^(q_jk), over the terms j that drive mode m.

    Args:
        generator: Only its values are used, and nothing here is differentiated.
        modes: The modes that have classical amplitudes.
        surroundings: The state of the generator's other wires.
        spreads: If given, each mode's photons about its centre, with shape (batch, modes).

    Attributes:
        drive: The generator's, which has the coefficient functions f.
        weights: The w, with shape (batch, terms).
        powers: The p and then the q, with shape (terms, 2 · modes).
        targets: Shape (terms, modes), with a 1 for the mode that each term drives.
    """

    def __init__(
        self,
        generator: Generator,
        modes: Labels,
        surroundings: Surroundings,
        spreads: np.ndarray | None = None,
    ) -> None:
        generator = generator.with_arrays(lambda array: xp.detach(xp.rounded(array)))
        self.drive = generator.drive
        self.modes = modes
        # The keys are a coefficient function's index, the driven mode's index, and the powers.
        terms: dict[tuple[int, int, tuple[int, ...]], np.ndarray] = {}
        for target, mode in enumerate(modes):
            # Every mode has a constant term, so that the tables are never empty.
            terms[0, target, (0,) * (2 * len(modes))] = np.zeros(1)
            for function, part in generator.parts:
                velocity = _velocity_operator(part, mode)
                for powers, weight in _classical_terms(velocity, modes, surroundings, spreads):
                    key = function, target, powers
                    terms[key] = terms.get(key, 0) + weight
        self._function_of_term, target_of_term, self.powers = map(
            np.array, zip(*terms, strict=True)
        )
        self.weights = np.stack(np.broadcast_arrays(*terms.values()), -1) + 0j
        self.targets = np.eye(len(modes), dtype=complex)[target_of_term]

    def velocity(self, alphas: np.ndarray, functions: np.ndarray | None = None) -> np.ndarray:
        """Return dα/dt at `alphas`, both with the shape (..., batch, modes).

        With a drive, `functions` (batch, 1 + its parts) must have 1 and then the value of each f.
        """
        variables = np.concatenate([alphas.conj(), alphas], -1)
        terms = (variables[..., None, :] ** self.powers).prod(-1) * self.weights
        if functions is not None:
            terms = terms * functions[:, self._function_of_term]
        return np.asarray(terms @ self.targets)

    def real_velocity(self, points: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return `velocity` for real points (count, 2 · modes), each in its own batch member.

        A point lists the real and imaginary parts of each mode in turn. There must be no drive.
        """
        alphas = np.ascontiguousarray(points).view(complex)
        variables = np.hstack([alphas.conj(), alphas])
        terms = self.weights[members % len(self.weights)]
        for variable, powers in zip(variables.T, self.powers.T, strict=True):
            terms *= np.vander(variable, powers.max() + 1, increasing=True)[:, powers]
        return np.asarray((terms @ self.targets).view(float))

    def is_still(self, alphas: np.ndarray, time: float) -> bool:
        """Return whether an undriven motion stays near `alphas` (batch, modes) for this long.

        A mode does if it is slow, or if it circles or settles within a short distance. That
        distance is about speed² / acceleration.
        """
        velocity = self.velocity(alphas)
        speed = np.abs(velocity)
        short_time = _CURVATURE_STEP / (speed.max(-1, keepdims=True) + 1e-300)
        acceleration = np.abs(self.velocity(alphas + short_time * velocity) - velocity) / short_time
        return bool(((speed * time < _STILL) | (speed**2 < _STILL * acceleration)).all())
