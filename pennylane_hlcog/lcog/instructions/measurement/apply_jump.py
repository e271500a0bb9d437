"""Apply any operator, and post-select on its having acted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ... import xp
from ...fock.axes import known, resized
from ...fock.fock_truncation import FockTruncation
from ...fock.hamiltonians import bands_of, photon_shift
from ...gaussian.maps import GaussianMap, PlacedMap
from ...gaussian.operators import Shape, TermSum
from ...gaussian.polynomial import Polynomial
from ...gaussian.shifts import shifted
from ...gaussian.taylor import GeneratingVariables
from ...overlaps.pair_moments import taylor_weights
from ...runtime.labels import Hidden, Labels, bras
from ...state.cancellation import (
    SizeAfter,
    largest_amplitude,
    surviving_in_fock_form,
    surviving_in_gaussian_form,
)
from ...state.conversion import in_fock_form
from ...state.frame_changes import frames_of, unframed
from ...state.model import State
from ...state.photon_counting import without_spent
from ...xp import Array
from ..fock_gate import FockGate
from ..gates.gaussian_gate import GaussianGate
from ..operator_wires import OnOperatorWires
from .projections import with_projected_rows


def times_operator(
    x: Array, axes: Sequence[int], truncation: FockTruncation, operator: TermSum, wires: Labels
) -> Array:
    for axis, wire in zip(axes, wires, strict=True):
        truncation.require(
            x, axis, size := x.shape[axis] + photon_shift(operator, wire, x.shape[axis])
        )
        x = resized(x, axis, size)
    order = (0, *axes, *(k for k in range(1, len(x.shape)) if k not in axes))
    x = x.transpose(order)
    sizes = x.shape[1 : 1 + len(axes)]
    values, index = bands_of(operator, wires, tuple(sizes)).flattened()
    truncation.limits.require_operator(len(index) * prod(x.shape[1:]), x.shape[0])
    y = (xp.take(x.reshape(x.shape[0], prod(sizes), -1), index, 1) * values[..., None]).sum(1)
    return y.reshape(-1, *x.shape[1:]).transpose(tuple(np.argsort(order).tolist()))


def _generating_function(
    polynomial: Polynomial, tag: Hidden
) -> tuple[PlacedMap, GeneratingVariables]:
    """exp(s·a†) exp(r·a) in held variables r and s, whose Taylor coefficients are the monomials."""
    modes, (orders, weights) = polynomial.modes, taylor_weights(polynomial)
    generating = GeneratingVariables(
        tuple(Hidden((tag, k)) for k in range(len(orders))), tuple(orders.values()), weights
    )
    lowers, raises = (
        np.array([[v == m for m in own] for v in orders]) for own in (modes, bras(modes))
    )
    U, A = (
        np.vstack([np.eye(len(modes)), lowers]),
        np.pad(raises, ((len(modes), 0), (0, len(orders)))),
    )
    action = GaussianMap(U=U[None] + 0j, A=(A | A.T)[None] + 0j)
    return PlacedMap.of(action, modes, modes + generating.labels), generating


def _surviving(
    measure: Callable[[State, SizeAfter], np.ndarray],
    act: Callable[[State, TermSum], State],
    state: State,
    operator: TermSum,
) -> np.ndarray:
    """The fraction of its terms' size that the operator's result has, where they cancel."""
    constant = operator.with_arrays(xp.detach)
    return measure(state, lambda copy: largest_amplitude(act(copy, constant)))


@dataclass(slots=True)
class ApplyJump(OnOperatorWires):
    """ρ -> AρA†. Its trace is a rate, not a probability, so no shot is lost. `tag` is unique."""

    operator: TermSum
    tag: Hidden
    reshapes, is_continuous, numbers = True, True, ("operator",)
    adds_light = False

    @property
    def operators(self) -> tuple[TermSum, ...]:
        return (self.operator,)

    @property
    def is_gaussian(self) -> bool:  # type: ignore[override]
        return not self.modes or list(self.operator.terms) == [Shape()]

    def _on_gaussians(self, state: State, operator: TermSum) -> State:
        step, generating = _generating_function(operator.terms[Shape()], self.tag)
        after = GaussianGate(((step,),)).on_gaussians(state)
        both = (generating, generating.on_bra())[: 1 + state.density]
        return without_spent(replace(after, generating=(*state.generating, *both), weighted=True))

    def _on_levels(self, state: State, operator: TermSum) -> State:
        parameters = shifted(operator, frames_of(state, self.modes)), self.wires
        return FockGate(times_operator, parameters, self.qubits, self.modes).in_place(state)

    def apply(self, state: State) -> State:
        size = np.maximum(known(self.operator.rate), 1e-300)
        operator = self.operator.scaled(1 / size)
        if not self.wires:  # a number, whose size has been taken out
            after, weight = replace(state), operator.terms[Shape()].coefficients()[:, 0]
            after.log_scale = state.log_scale + xp.log(xp.real(weight * xp.conj(weight)))
            surviving = np.ones(1)
        elif (
            self.modes and self.is_gaussian and state.register.levels.keys().isdisjoint(self.modes)
        ):
            after = self._on_gaussians(state, operator)
            surviving = _surviving(surviving_in_gaussian_form, self._on_gaussians, state, operator)
        else:
            chains = (shape.chain for shape in operator.terms)
            before = unframed(
                in_fock_form(state, self.modes),
                (w for chain in chains for factor in chain for w in factor.wires),
            )
            after = self._on_levels(before, operator)
            # Weak light leaves little of a state, but keeps its digits. Qubits alone may not.
            reference = after if self.modes else after.with_register(state.register)
            after = with_projected_rows(reference, after.register)
            surviving = _surviving(surviving_in_fock_form, self._on_levels, before, operator)
        # A cancellation magnifies all the rounding that the state already had.
        after.surviving = xp.minimum(after.surviving, state.surviving * surviving)
        # What was cut lay at most among the top levels, where the operator is largest.
        photons = max(
            state.most_levels, *after.register.levels.values(), 1 + 2 * state.peak_exponent
        )
        gain = sum(len(p.terms) * photons ** (p.degree / 2) for p in operator.terms.values())
        # A ladder operator is unbounded, so its gain on what was cut can only be estimated.
        after.error = after.error.amplified(gain, is_proven=not self.modes)
        return replace(after, log_scale=after.log_scale + 2 * np.log(size))
