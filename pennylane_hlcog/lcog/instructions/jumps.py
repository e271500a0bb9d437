"""Apply any operator, and post-select on its having acted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import factorial, prod

import numpy as np

from .. import xp
from ..fock.axes import known, resized
from ..fock.hamiltonians import bands_of, photon_shift, wires_of
from ..fock.sizing import Sizing
from ..gaussian.maps import GaussianMap, Step
from ..gaussian.operators import Shape, TermSum
from ..gaussian.polynomial import Polynomial, derivatives
from ..gaussian.taylor import Held
from ..runtime.labels import Bra, Hidden, Labels, both_sides
from ..state.model import State
from ..state.photon_counting import without_spent
from ..xp import Array
from .base import Instruction
from .gaussian import GaussianGate
from .measuring import left_with
from .nongaussian import FockGate


def multiplied(
    x: Array, axes: Sequence[int], sizing: Sizing, operator: TermSum, wires: Labels
) -> Array:
    for axis, wire in zip(axes, wires, strict=True):
        sizing.require(x, axis, size := x.shape[axis] + photon_shift(operator, wire, x.shape[axis]))
        x = resized(x, axis, size)
    order = (0, *axes, *(k for k in range(1, len(x.shape)) if k not in axes))
    x = x.transpose(order)
    sizes = x.shape[1 : 1 + len(axes)]
    values, index = bands_of(operator, wires, tuple(sizes)).flattened()
    y = (xp.take(x.reshape(x.shape[0], prod(sizes), -1), index, 1) * values[..., None]).sum(1)
    return y.reshape(-1, *x.shape[1:]).transpose(tuple(np.argsort(order).tolist()))


def _generating_function(polynomial: Polynomial, tag: Hidden) -> tuple[Step, Held]:
    """exp(s·a†) exp(r·a) in held variables r and s, whose Taylor coefficients are the monomials.

    A linear polynomial needs just one variable.
    """
    modes, count = polynomial.modes, len(polynomial.modes)
    if polynomial.degree == 1:
        hessian = polynomial.hessian(both_sides(modes))[:, :1]
        held, constant = Held((Hidden((tag, 0)),), (1,)), 0.5 * hessian[:, :, 0]
        lowers, raises = hessian[:, :, 1 : 1 + count], hessian[:, :, 1 + count :]
    else:
        sources = polynomial.sources
        powers = [[dict(derivatives(m)).get(v, 0) for v in sources] for m in polynomial.terms]
        shape = tuple((np.max(powers, 0) + 1).tolist())
        roots = np.sqrt([float(prod(map(factorial, own))) for own in powers])
        places = np.ravel_multi_index(tuple(np.transpose(powers)), shape)
        weights = xp.segment_sum(polynomial.coefficients() * roots, places, prod(shape))
        labels = tuple(Hidden((tag, k)) for k in range(len(sources)))
        held = Held(labels, tuple(size - 1 for size in shape), weights.reshape(-1, *shape))
        lowers, raises = (
            np.array([[[v == side(mode) for mode in modes] for v in sources]], complex)
            for side in (lambda mode: mode, Bra)
        )
        constant = np.zeros((1, len(sources)))
    extra = len(held.labels)
    U = xp.concatenate([np.eye(count)[None] + 0j, lowers], 1)
    A = xp.block(
        [
            [np.zeros((1, count, count)), xp.transposed(raises)],
            [raises, np.zeros((1, extra, extra))],
        ]
    )
    b = xp.concatenate([np.zeros((1, count), complex), constant], 1)
    return Step.of(GaussianMap(U=U, A=A, b=b), modes, modes + held.labels), held


@dataclass(slots=True)
class ApplyJump(Instruction):
    """ρ -> AρA†. Its trace is a rate, not a probability, so no shot is lost. `tag` is unique."""

    operator: TermSum
    tag: Hidden
    reshapes, is_continuous, numbers = True, True, ("operator",)

    @property
    def qubits(self) -> Labels:
        return wires_of(self.operator)[0]

    @property
    def modes(self) -> Labels:
        return wires_of(self.operator)[1]

    @property
    def wires(self) -> Labels:
        return self.qubits + self.modes

    @property
    def is_gaussian(self) -> bool:  # type: ignore[override]
        return not self.modes or list(self.operator.terms) == [Shape()]

    def apply(self, state: State) -> State:
        size = np.maximum(known(self.operator.rate), 1e-300)
        operator = self.operator.scaled(1 / size)
        if not self.wires:  # a number, whose size has been taken out
            after, weight = replace(state), operator.terms[Shape()].coefficients()[:, 0]
            after.log_scale = state.log_scale + xp.log(xp.real(weight * xp.conj(weight)))
        elif (
            self.modes and self.is_gaussian and state.register.levels.keys().isdisjoint(self.modes)
        ):
            step, held = _generating_function(operator.terms[Shape()], self.tag)
            after = GaussianGate(((step,),)).on_gaussians(state)
            both = (held, held.on_bra())[: 1 + state.density]
            after = without_spent(replace(after, held=(*state.held, *both), weighted=True))
        else:
            after = FockGate(multiplied, (operator, self.wires), self.qubits, self.modes).apply(
                state
            )
            before = after.with_register(after.register if self.modes else state.register)
            after = left_with(before, after.register)
        # What was cut lay at most among the top levels, where the operator is largest.
        photons = max(
            state.most_levels, *after.register.levels.values(), 1 + 2 * state.peak_exponent
        )
        gain = sum(len(p.terms) * photons ** (p.degree / 2) for p in operator.terms.values())
        after.discarded, after.trimmed = after.discarded * gain, after.trimmed * gain**2
        return replace(after, log_scale=after.log_scale + 2 * np.log(size))
