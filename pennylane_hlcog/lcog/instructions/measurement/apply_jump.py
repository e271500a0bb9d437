"""Apply any operator L, and post-select on its having acted: ρ -> LρL†.

In Gaussian form, L must be a polynomial in ladder operators. A normally ordered monomial is a
derivative of a Gaussian operator,

    a†^m a^n = ∂_s^m ∂_r^n exp(s a†) exp(r a)   at r = s = 0.

So that Gaussian operator is applied, and r and s stay in the state as generating variables, whose
Taylor coefficients are taken at read-out. The number of terms does not grow. Any other L acts on
amplitudes, with its modes in Fock form.

L is not unitary, so two more things are recorded. It may annihilate the state and leave only
rounding, which `state.cancellation` detects. It may also magnify what earlier cuts have removed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ... import xp
from ...fock.axes import concrete_value, resized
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
from ...state.photon_counting import resolve_uncoupled_generating
from ...xp import Array
from ..fock_gate import FockGate
from ..gates.gaussian_gate import GaussianGate
from ..operator_wires import OnOperatorWires
from .projections import with_projected_rows

# Keeps the division by an operator's size finite if the operator is zero. Set by hand, near the
# smallest float.
_SMALLEST_SIZE = 1e-300


def times_operator(
    x: Array, axes: Sequence[int], truncation: FockTruncation, operator: TermSum, wires: Labels
) -> Array:
    """Multiply a tensor of amplitudes (batch, ...) by an operator, whose `wires` are on `axes`.

    Each mode first gains as many levels as the operator can raise it by.
    """
    for axis, wire in zip(axes, wires, strict=True):
        size = x.shape[axis] + photon_shift(operator, wire, x.shape[axis])
        truncation.require(x, axis, size)
        x = resized(x, axis, size)

    other_axes = [axis for axis in range(1, len(x.shape)) if axis not in axes]
    order = (0, *axes, *other_axes)
    x = x.transpose(order)
    sizes = x.shape[1 : 1 + len(axes)]

    # The operator is stored by bands: (Lx)[i] = Σ_band values[band, i] · x[sources[band, i]].
    values, sources = bands_of(operator, wires, tuple(sizes)).flattened()
    truncation.limits.require_operator(len(sources) * prod(x.shape[1:]), x.shape[0])
    columns = x.reshape(x.shape[0], prod(sizes), -1)
    product = (xp.take(columns, sources, 1) * values[..., None]).sum(1)
    original_order = tuple(np.argsort(order).tolist())
    return product.reshape(-1, *x.shape[1:]).transpose(original_order)


def _generating_function(
    polynomial: Polynomial, tag: Hidden
) -> tuple[PlacedMap, GeneratingVariables]:
    """Return exp(s·a†) exp(r·a), and the weights on r and s that make the polynomial of it.

    On a Bargmann function it is f(z) -> exp(s·z) f(z + r).
    """
    modes = polynomial.modes
    # The keys of `orders` are the new variables: a mode for its r, and its `Bra` for its s.
    orders, weights = taylor_weights(polynomial)
    labels = tuple(Hidden((tag, k)) for k in range(len(orders)))
    generating = GeneratingVariables(labels, tuple(orders.values()), weights)

    # Both have the shape (new variables, modes).
    is_r_of_mode = np.array([[variable == mode for mode in modes] for variable in orders])
    is_s_of_mode = np.array([[variable == bra for bra in bras(modes)] for variable in orders])
    # The outputs are the modes and then the new variables. U makes z + r, and A makes s·z.
    U = np.vstack([np.eye(len(modes)), is_r_of_mode])
    lower_A = np.pad(is_s_of_mode, ((len(modes), 0), (0, len(orders))))
    action = GaussianMap(U=U[None] + 0j, A=(lower_A | lower_A.T)[None] + 0j)
    return PlacedMap.of(action, modes, modes + generating.labels), generating


def _surviving_fraction(
    measure: Callable[[State, SizeAfter], np.ndarray],
    act: Callable[[State, TermSum], State],
    state: State,
    operator: TermSum,
) -> np.ndarray:
    """Return the size (batch,) of `act`'s result, over what it would be if nothing cancelled.

    `measure` is the function of `state.cancellation` for the form that `act` works in.
    """
    constant_operator = operator.with_arrays(xp.detach)
    return measure(state, lambda copy: largest_amplitude(act(copy, constant_operator)))


def _estimated_gain(operator: TermSum, before: State, after: State) -> float:
    """Estimate the factor by which an operator of unit size magnifies what earlier cuts removed.

    What was cut lay at most among the top levels, where the operator is largest. At n photons a
    monomial of degree d is about n^(d/2). In Gaussian form, `peak_exponent` is about |α|²/2.
    """
    photons = max(before.most_levels, *after.register.levels.values(), 1 + 2 * before.peak_exponent)
    return sum(
        len(polynomial.terms) * photons ** (polynomial.degree / 2)
        for polynomial in operator.terms.values()
    )


@dataclass(slots=True)
class ApplyJump(OnOperatorWires):
    """ρ -> LρL†.

    The trace of the result is a rate and not a probability. So, as for a post-selected homodyne
    outcome, all the shots are drawn from the conditioned state, and none is discarded.

    Attributes:
        operator: L.
        tag: A label that no other instruction has, from which the generating variables are named.
    """

    operator: TermSum
    tag: Hidden

    reshapes = True
    is_continuous = True
    adds_light = False
    numbers = ("operator",)

    @property
    def operators(self) -> tuple[TermSum, ...]:
        return (self.operator,)

    @property
    def is_gaussian(self) -> bool:  # type: ignore[override]
        """Whether L acts on qubits alone, or is only a polynomial in ladder operators."""
        return not self.modes or list(self.operator.terms) == [Shape()]

    def apply(self, state: State) -> State:
        # The operator's size, which is its largest coefficient, goes into `log_scale`, so that the
        # arrays cannot overflow or vanish.
        size = np.maximum(concrete_value(self.operator.rate), _SMALLEST_SIZE)
        operator = self.operator.scaled(1 / size)

        if not self.wires:
            # The operator is a number, which changes only the weight of the state.
            number = operator.terms[Shape()].coefficients()[:, 0]
            after = replace(state)
            after.log_scale = state.log_scale + xp.log(xp.real(number * xp.conj(number)))
            surviving = np.ones(1)
        elif self._stays_in_gaussian_form(state):
            after = self._on_gaussians(state, operator)
            surviving = _surviving_fraction(
                surviving_in_gaussian_form, self._on_gaussians, state, operator
            )
        else:
            after, surviving = self._in_fock_form(state, operator)

        # A cancellation magnifies all the rounding that the state already had.
        after.surviving = xp.minimum(after.surviving, state.surviving * surviving)
        # A ladder operator is unbounded, so its gain on what was cut can only be estimated.
        gain = _estimated_gain(operator, state, after)
        after.error = after.error.amplified(gain, is_proven=not self.modes)
        return replace(after, log_scale=after.log_scale + 2 * np.log(size))

    def _stays_in_gaussian_form(self, state: State) -> bool:
        """Whether L is a polynomial on modes that are all in Gaussian form."""
        modes = self.modes
        return bool(modes) and self.is_gaussian and state.register.levels.keys().isdisjoint(modes)

    def _on_gaussians(self, state: State, operator: TermSum) -> State:
        """Apply a polynomial by means of its generating function."""
        step, generating = _generating_function(operator.terms[Shape()], self.tag)
        after = GaussianGate(((step,),)).on_gaussians(state)
        new_groups = (generating, generating.on_bra()) if state.density else (generating,)
        after = replace(after, generating=(*state.generating, *new_groups), weighted=True)
        return resolve_uncoupled_generating(after)

    def _in_fock_form(self, state: State, operator: TermSum) -> tuple[State, np.ndarray]:
        """Convert the modes and apply the operator. Also return the fraction that survives."""
        # A polynomial can be rewritten for a frame, but a factor such as a projector on a photon
        # number needs levels that are counted from the vacuum.
        chain_modes = (
            mode for shape in operator.terms for factor in shape.chain for mode in factor.wires
        )
        before = unframed(in_fock_form(state, self.modes), chain_modes)
        after = self._on_amplitudes(before, operator)
        # `with_projected_rows` counts any shrinking of the amplitudes as lost digits. That suits
        # qubits alone. Weak light also leaves little, but keeps its digits, so with modes the
        # result is compared with itself, and only rescaled.
        reference = after if self.modes else after.with_register(state.register)
        after = with_projected_rows(reference, after.register)
        surviving = _surviving_fraction(
            surviving_in_fock_form, self._on_amplitudes, before, operator
        )
        return after, surviving

    def _on_amplitudes(self, state: State, operator: TermSum) -> State:
        """Apply an operator whose modes are in Fock form, within their frames."""
        parameters = shifted(operator, frames_of(state, self.modes)), self.wires
        return FockGate(times_operator, parameters, self.qubits, self.modes).on_stored_levels(state)
