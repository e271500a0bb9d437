"""The part of an observable that acts on modes in Fock form, where it is one more matrix.

A mode in Fock form is an axis of the amplitudes, like a free qubit. It may have a frame α, and its
level k then stands for D(α)|k>. A read-out takes four steps:

1. `in_readable_form` puts into Fock form the modes that the operators need there.
2. `in_frames` turns an operator O into D(α)† O D(α).
3. `separated` splits each term into a part on the Gaussian modes and a part on the levels.
4. `applied` multiplies the amplitudes by the part on the levels.

A term's "chain" is its product of factors on modes, listed left to right, so the last acts first.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from .. import xp
from ..fock import gaussian_gates, variation
from ..fock.axes import along, concrete_value, contracted, ladder, per_member, resized
from ..fock.displaced_basis import displacement_elements
from ..fock.fock_truncation import FockTruncation
from ..gaussian.maps import Displace
from ..gaussian.operators import (
    FockProjector,
    GaussianFactor,
    LevelMatrix,
    ModeFactor,
    PolynomialFactor,
    Shape,
    TermSum,
)
from ..gaussian.polynomial import Monomial, Polynomial
from ..gaussian.shifts import keeps_frames, shifted
from ..runtime.labels import Label
from ..runtime.limits import DEFAULT_TRUNCATION_TOL
from ..state.conversion import in_fock_form, in_form_of_partners
from ..state.frame_changes import unframed
from ..state.model import State
from ..state.register import Register
from ..xp import Array

# A displacement whose |α| is this far beyond √levels leaves few of its levels where the bra can see
# them, so only those are computed. Set by hand; a wrong value costs only time.
_FAR_DISPLACEMENT = 10.0
# The truncation tolerance between the factors of an observable. The state's error record does not
# count this error, so it is set by hand far below the state's own. A larger value costs accuracy.
_FACTOR_TOLERANCE = 0.01 * DEFAULT_TRUNCATION_TOL


def in_readable_form(state: State, operators: Sequence[TermSum]) -> State:
    """Convert to Fock form the modes that need it, and drop the frames that the operators spoil.

    A mode needs Fock form if a matrix on photon numbers acts on it, or if one factor joins it to
    a mode in Fock form. A projector joins nothing, since it is a product over its modes.
    """
    chains = [shape.chain for operator in operators for shape in operator.terms]
    factors = [factor for chain in chains for factor in chain]
    matrix_modes = dict.fromkeys(f.wires[0] for f in factors if type(f) is LevelMatrix)
    state = in_fock_form(state, matrix_modes)
    joined_modes = [f.wires for f in factors if not isinstance(f, FockProjector)]
    state = in_form_of_partners(state, joined_modes)
    spoilt = (mode for chain in chains for mode in state.frames if _spoils_frame(chain, mode))
    return unframed(state, spoilt)


def _spoils_frame(chain: Sequence[ModeFactor], mode: Label) -> bool:
    """Whether a chain must be applied with this mode's levels counted from the vacuum.

    Between a matrix on photon numbers and another factor that is not a polynomial, the state is
    far from its frame. Some Gaussian gates take it out of its frame too.
    """
    factors = [f for f in chain if mode in f.wires and not isinstance(f, PolynomialFactor)]
    gates = [f.step for f in factors if isinstance(f, GaussianFactor)]
    has_matrix = len(factors) > len(gates)
    return (has_matrix and len(factors) > 1) or not all(map(keeps_frames, gates))


def in_frames(operator: TermSum, state: State) -> TermSum:
    """Return D(α)† O D(α), the operator O on the levels of a state's frames α."""
    if not state.frames:
        return operator
    terms = []
    for shape, polynomial in shifted(operator, state.frames).terms.items():
        # The term's polynomials can raise a mode by at most their total degree.
        extra_levels = polynomial.degree
        extra_levels += sum(f.polynomial.degree for f in shape.chain if type(f) is PolynomialFactor)
        chain = tuple(
            _matrix_in_frame(factor, state, extra_levels)
            for factor in _with_single_mode_projectors(shape.chain)
        )
        terms.append((shape._replace(chain=chain), polynomial))
    return TermSum.collect(terms)


def _matrix_in_frame(factor: ModeFactor, state: State, extra_levels: int) -> ModeFactor:
    """Return B† M B with B[n, k] = <n|D(α)|k>, for a projector or a matrix M on a framed mode.

    Any other factor is returned as it is, because `shifted` has dealt with it.
    """
    if not isinstance(factor, FockProjector | LevelMatrix) or factor.wires[0] not in state.frames:
        return factor
    (mode,) = factor.wires
    if isinstance(factor, FockProjector):
        photons = np.array([factor.photons])
    else:
        photons = np.arange(factor.matrix.shape[-1])[None]
    basis = displacement_elements(
        state.frames[mode], photons, state.register.levels[mode] + extra_levels
    )
    image = factor.matrix @ basis if isinstance(factor, LevelMatrix) else basis
    return LevelMatrix((mode,), xp.dagger(basis) @ image)


def _with_single_mode_projectors(chain: Sequence[ModeFactor]) -> Iterator[ModeFactor]:
    """Yield a chain's factors, with each projector split into one for each of its modes."""
    for factor in chain:
        if isinstance(factor, FockProjector):
            for wire, photons in zip(factor.wires, factor.photons, strict=True):
                yield FockProjector((wire,), (photons,))
        else:
            yield factor


def separated(operator: TermSum, fock_modes: Collection[Label]) -> TermSum:
    """Move what acts on the modes in Fock form into each term's `Shape.on_levels`."""
    terms: list[tuple[Shape, Polynomial]] = []
    for shape, polynomial in operator.terms.items():
        terms.extend(_separated_term(shape, polynomial, fock_modes))
    return TermSum.collect(terms)


def _separated_term(
    shape: Shape, polynomial: Polynomial, fock_modes: Collection[Label]
) -> Iterator[tuple[Shape, Polynomial]]:
    """Write a term as a sum of products (part on Gaussian modes) ⊗ (part on the levels)."""
    factors = list(_with_single_mode_projectors(shape.chain))
    # After `in_readable_form`, all the modes of one factor are in the same form.
    fock_chain = tuple(f for f in factors if f.wires and f.wires[0] in fock_modes)
    gaussian_chain = tuple(f for f in factors if not (f.wires and f.wires[0] in fock_modes))
    if not any(mode in fock_modes for mode in polynomial.modes):
        yield shape._replace(chain=gaussian_chain, on_levels=fock_chain), polynomial
        return
    # For each monomial on the Gaussian modes, collect the polynomial on the levels that it has.
    cofactors: dict[Monomial, dict[Monomial, Array]] = {}
    for monomial, weight in polynomial.terms.items():
        fock_part = frozenset(entry for entry in monomial if entry[0] in fock_modes)
        cofactors.setdefault(monomial - fock_part, {})[fock_part] = weight
    for gaussian_part, cofactor in cofactors.items():
        on_levels = (PolynomialFactor(Polynomial(cofactor)), *fock_chain)
        new_shape = shape._replace(chain=gaussian_chain, on_levels=on_levels)
        yield new_shape, Polynomial({gaussian_part: 1.0})


def applied(register: Register, factors: Sequence[ModeFactor]) -> Register:
    """Multiply a register by a chain of factors, and keep the levels that it had.

    Those are all that a bra with the same levels can see. Between factors, the levels may grow.
    """
    tensor = register.tensor()  # (batch, rows, ensemble, one axis for each free wire)
    row_count = len(register)
    may_truncate = len(factors) > 1 or isinstance(factors[0], GaussianFactor)
    if may_truncate and xp.traced(tensor):
        # A derivative may lie in levels where the value is zero. An extra row that fills every
        # level, with random phases so that nothing cancels, keeps the truncation away from them.
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random(tensor.shape[3:]))
        filler = np.abs(concrete_value(tensor)).max() * phases
        tensor = xp.concatenate([tensor, filler[None, None, None]], 1)
    axis_labels = (None, None, None, *register.free)
    truncation = FockTruncation(axis_labels, register.limits, _FACTOR_TOLERANCE)
    for position, factor in reversed(list(enumerate(factors))):
        headroom = _headroom(factor, factors[:position])
        tensor = _apply_one(factor, tensor, register, truncation, headroom)
    if tensor.shape[1] > row_count:
        tensor = tensor[:, :row_count]
    return register.with_tensor(tensor).with_levels(register.levels)


def _headroom(factor: ModeFactor, later_factors: Sequence[ModeFactor]) -> int | None:
    """Return by how many levels later factors can lower this one's modes, or None if unbounded.

    Levels further above the register's than that can never reach the bra.
    """
    headroom = 0
    for later in later_factors:
        if set(later.wires).isdisjoint(factor.wires):
            continue
        if type(later) is not PolynomialFactor:
            return None
        headroom += later.polynomial.degree
    return headroom


def _apply_one(
    factor: ModeFactor,
    tensor: Array,
    register: Register,
    truncation: FockTruncation,
    headroom: int | None,
) -> Array:
    """Multiply a tensor that has the register's axes by one factor."""
    if isinstance(factor, PolynomialFactor):
        return _apply_polynomial(factor, tensor, register, headroom)
    ndim = len(tensor.shape)
    axes = [register.axis(mode) for mode in factor.wires]
    if isinstance(factor, FockProjector):
        is_selected = np.arange(tensor.shape[axes[0]]) == factor.photons[0]
        return tensor * along(is_selected, axes[0], ndim)
    if isinstance(factor, LevelMatrix):
        return contracted(resized(tensor, axes[0], factor.matrix.shape[-1]), axes[0], factor.matrix)
    action = factor.step.action()
    if headroom is not None and isinstance(action, Displace) and len(axes) == 1:
        visible_levels = register.levels[factor.wires[0]] + headroom
        alpha = action.alpha[:, 0]
        if np.abs(concrete_value(alpha)).max() > visible_levels**0.5 + _FAR_DISPLACEMENT:
            return _displace_far(tensor, axes[0], alpha, visible_levels, truncation)
    return gaussian_gates.applied(tensor, axes, action, truncation)


def _displace_far(
    tensor: Array, axis: int, alpha: Array, visible_levels: int, truncation: FockTruncation
) -> Array:
    """Compute only the lowest levels of a displaced tensor, from the elements <n|D(α)|k>."""
    # Each derivative by α brings down one more level.
    photons = np.arange(visible_levels + xp.orders_wanted(alpha))[None]
    displaced = contracted(
        tensor, axis, displacement_elements(concrete_value(alpha), photons, tensor.shape[axis])
    )
    if not xp.traced(alpha):
        return displaced
    # The elements were constants, so the dependence on α is attached afterwards.
    alpha = per_member(alpha, len(tensor.shape))
    return variation.displaced(displaced, axis, alpha, None, truncation)


def _apply_polynomial(
    factor: PolynomialFactor, tensor: Array, register: Register, headroom: int | None
) -> Array:
    """Multiply by Σ weight · Π a†^up a^down, after adding the levels that it can raise into."""
    monomials = factor.polynomial.terms
    for mode in factor.wires:
        axis = register.axis(mode)
        if headroom == 0 and tensor.shape[axis] <= register.levels[mode]:
            size = register.levels[mode]  # Nothing above these levels can reach the bra.
        else:
            raisings = [up for monomial in monomials for wire, up, _ in monomial if wire == mode]
            size = tensor.shape[axis] + max(raisings)
        tensor = resized(tensor, axis, size)
    total: Array = None
    for monomial, weight in monomials.items():
        term = tensor
        for mode, up, down in monomial:
            term = ladder(term, register.axis(mode), up, down)
        term = term * (per_member(weight, len(tensor.shape)) if np.shape(weight) else weight)
        total = term if total is None else total + term
    return total
