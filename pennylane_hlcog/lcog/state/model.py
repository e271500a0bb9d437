"""The state of qubits and modes: Gaussians, and the amplitudes that multiply them.

A ket is a sum over *rows*. Row r is a bit string on some qubits, a vector on the other qubits and
on any modes in Fock form, and one Gaussian of the modes in Gaussian form:

    |ψ> = Σ_r |bits_r> ⊗ |amplitudes_r> ⊗ f_term(r)(a†)|0>,
    f_k(z) = exp(c_k + b_k·z + z·A_k·z/2).

`Gaussians` holds the f_k, and `Register` holds the rest. Each variable z of the Gaussians is

- a mode of the circuit; or
- part of the *environment*, a mode that noise has leaked into, which a read-out traces out; or
- a *generating variable*, whose n-th Taylor coefficient stands for exactly n photons.

A density operator is stored as the same kind of sum, with a `Bra` copy of every wire and variable.

Most arrays begin with a *batch* axis, which has one entry (a batch member) for each value of the
broadcast parameters. Its length is 1 in an array that all the members share. An array is *traced*
if it is being differentiated or compiled.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import xp
from ..gaussian.shifts import Frames
from ..gaussian.table import Gaussians
from ..gaussian.taylor import GeneratingVariables, generating_labels
from ..overlaps.matrix_elements import Kets
from ..overlaps.pair_formula import Weights
from ..runtime.error_record import NO_ERROR, ErrorRecord
from ..runtime.indexing import Index, distinct, pack
from ..runtime.labels import Bra, Label, Labels, both_sides, bras, ket_side, without
from ..runtime.limits import Limits
from ..xp import Array
from .register import Register

# Earlier releases pickled these fields of `State` under other names.
_RENAMED_FIELDS = {
    "held": "generating",
    "strain": "squeezing_factor",
    "lenient": "accepts_large_errors",
}


@dataclass(slots=True)
class State:
    """A ket, or a density operator held as a ket with a `Bra` copy of every qubit and variable.

    A ket may stand for a mixed state: its ensemble axis and its `environment` variables are traced
    out at read-out. n controlled gates then make 2ⁿ Gaussians where the density form has 4ⁿ.

    States share their arrays, which are never changed in place. A field is assigned only by the
    code that has just made the state. A new field must also be listed in `with_parts`, and be given
    a default in `__setstate__`, for older pickles.
    """

    gaussians: Gaussians
    register: Register
    # Whether the arrays describe a density operator, and not a ket.
    density: bool = False
    # The variables that a read-out traces out, by exp(w ∂_ket ∂_bra), each with its weight w of
    # shape (batch,). None stands for w = 1.
    environment: Weights = field(default_factory=dict)
    # The generating variables, in groups, with the orders of their wanted coefficients.
    generating: tuple[GeneratingVariables, ...] = ()
    # The state is exp(log_scale) times the density operator that the arrays describe.
    log_scale: Array = field(default_factory=lambda: np.zeros(1))
    # Whether the Gaussians' norms may differ from 1.
    weighted: bool = False
    # How much of the largest amplitude was left by the most destructive projection or merge so
    # far. If it is tiny, what remains may be nothing but rounding.
    surviving: Array = field(default_factory=lambda: np.ones(1))
    # The largest |c| so far, about |α|²/2, and the largest 1/(1 − |A|), about exp(2r)/2. Rounding
    # errors grow with both, and undoing the displacement or the squeezing does not undo them.
    peak_exponent: float = 0.0
    squeezing_factor: float = 1.0
    # What truncation and compression have removed, and any other errors to warn of.
    error: ErrorRecord = NO_ERROR
    # The number of Gaussians past which to compress again (0 before the first time, and infinite
    # for never), and the size of the ensemble that the last compression left. See
    # `compression.policy`, and `compression.mixtures` for the second entry in Fock form.
    compress_at: tuple[float, float] = (0, 0)
    # Whether errors far above those of tol=0 are accepted: with shots, or from a prepared state.
    accepts_large_errors: bool = False
    # The most levels that a mode has had in Fock form. What was cut may have lain that high.
    most_levels: int = 0
    # The origin α from which a mode in Fock form counts its photons, where that is not 0.
    frames: Frames = field(default_factory=dict)
    # One kind of compression fits the state by a few Gaussians whose centres are free to move. This
    # is how many the last such fit used: 0 if there is no fit, and −1 once fitting is given up.
    centres: int = 0
    # The factor by which undriven damping has shrunk every field, and with it the rounding that
    # brighter fields left behind, since the last operation that could add light.
    attenuation: float = 1.0

    def __setstate__(self, pickled: tuple[None, dict[str, Any]]) -> None:
        """Load a pickle. Older ones have other names for some fields, and lack the later ones."""
        fields = {"frames": {}, "centres": 0, "attenuation": 1.0, **pickled[1]}
        for old_name, new_name in _RENAMED_FIELDS.items():
            if old_name in fields:
                fields[new_name] = fields.pop(old_name)
        if "reach" in fields:
            fields.update(peak_exponent=fields.pop("reach"), most_levels=0)
            # Limits are pickled by position, and only their first two fields have kept theirs.
            register = fields["register"]
            limits = Limits(register.limits.max_terms, register.limits.tol)
            fields["register"] = replace(register, limits=limits)
        if "error" not in fields:
            ket_norm = fields.pop("discarded")
            trace_norm = fields.pop("trimmed")
            # No older release recorded which errors were estimates, so none of theirs is proven.
            error = NO_ERROR.adding(ket_norm, trace_norm, is_proven=False)
            error = error._replace(is_bounded=fields.pop("bounded"))
            fields["error"] = error.with_estimates(fields.pop("doubts", ()))
        for name, value in fields.items():
            setattr(self, name, value)

    @classmethod
    def vacuum(cls, limits: Limits) -> "State":
        """Make the state that mentions no wire: every qubit is in |0>, and every mode in vacuum."""
        return cls(Gaussians.constant(), Register.dense((), np.ones((1, 1)), limits))

    @property
    def limits(self) -> Limits:
        return self.register.limits

    @property
    def qubits(self) -> Labels:
        """The qubits that the register lists, pinned or free."""
        return ket_side(without(self.register.wires, self.register.levels))

    @property
    def modes(self) -> Labels:
        """The modes in Gaussian form that have left vacuum."""
        internal = (*self.environment, *generating_labels(self.generating))
        return ket_side(without(self.gaussians.variables, internal))

    @property
    def fock_modes(self) -> Labels:
        """The modes in Fock form."""
        return ket_side(self.register.levels)

    @property
    def is_pure(self) -> bool:
        """Whether the state is pure by construction."""
        return not self.density and not self.environment and self.register.ensemble == 1

    def _arrays(self) -> list[Array]:
        """Return the arrays on which a result depends."""
        table = self.gaussians
        weights = [*self.environment.values(), *(group.weights for group in self.generating)]
        stored = [table.A, table.b, table.c, self.register.amplitudes, self.log_scale]
        return stored + [weight for weight in weights if weight is not None]

    @property
    def traced(self) -> bool:
        """Whether any array is being differentiated or compiled."""
        return xp.traced(*self._arrays())

    @property
    def batch(self) -> int:
        """The number of batch members."""
        return max(int(array.shape[0]) for array in self._arrays())

    def sides(self, labels: Labels) -> Labels:
        """Return these labels, and for a density operator their bra copies after them."""
        return both_sides(labels) if self.density else labels

    def with_parts(self, gaussians: Gaussians, register: Register) -> "State":
        """Return a copy with other Gaussians and another register."""
        # This runs for every gate, and is faster than `dataclasses.replace`.
        return State(
            gaussians,
            register,
            self.density,
            self.environment,
            self.generating,
            self.log_scale,
            self.weighted,
            self.surviving,
            self.peak_exponent,
            self.squeezing_factor,
            self.error,
            self.compress_at,
            self.accepts_large_errors,
            self.most_levels,
            self.frames,
            self.centres,
            self.attenuation,
        )

    def with_register(self, register: Register) -> "State":
        return self.with_parts(self.gaussians, register)

    def with_gaussians(self, gaussians: Gaussians) -> "State":
        return self.with_parts(gaussians, self.register)

    def forgetting_frames(self, modes: Labels) -> "State":
        """Drop these modes' frames, and leave their amplitudes as they are.

        That suits a mode that is about to leave the register, or to be read from its own origin.
        """
        if not self.frames:
            return self
        frames = {mode: alpha for mode, alpha in self.frames.items() if mode not in modes}
        return replace(self, frames=frames)

    def pruned(self) -> "State":
        """Drop the Gaussians that no row uses."""
        used, term = distinct(self.register.term)
        if len(used) == len(self.gaussians):
            return self
        return self.with_parts(self.gaussians.select(used), self.register.with_terms(term))

    def rescaled(self, log_factor: Array) -> "State":
        """Note that the arrays were divided by exp(log_factor), of shape (batch,)."""
        # `log_scale` multiplies the density operator, which is quadratic in a ket's arrays.
        change = (1 if self.density else 2) * log_factor
        state = replace(self, log_scale=self.log_scale + change)
        if self.error.has_removed:
            # The errors are absolute norms, so they are divided too. The batch shares one record,
            # which takes the largest gain of any member.
            gain = float(np.exp(-0.5 * np.fmin.reduce(xp.detach(change))))
            state.error = self.error.amplified(gain)
        return state

    def with_limits(self, limits: Limits) -> "State":
        return self.with_register(replace(self.register, limits=limits))

    def kets(self, sector: Index | None = None) -> Kets:
        """Return the rows' Gaussians, for overlaps. Only rows of one `sector` (rows,) are paired.

        By default a sector is a string of pinned bits, since different ones are orthogonal.
        """
        register = self.register
        sector = pack(register.bits) if sector is None else sector
        return Kets(self.gaussians, self.generating, register.term, sector)

    def map_arrays(self, function: Callable[[Array], Array]) -> "State":
        """Apply a function to every array that has a batch axis, always in the same order."""

        def optional(weights: Array | None) -> Array | None:
            return None if weights is None else function(weights)

        table = self.gaussians
        A, b, c = function(table.A), function(table.b), function(table.c)
        return replace(
            self,
            gaussians=Gaussians(table.variables, A, table.group, b, c),
            register=self.register.with_amplitudes(function(self.register.amplitudes)),
            environment={label: optional(weight) for label, weight in self.environment.items()},
            generating=tuple(
                GeneratingVariables(group.labels, group.orders, optional(group.weights))
                for group in self.generating
            ),
            log_scale=function(self.log_scale),
            surviving=function(self.surviving),
            frames={mode: function(alpha) for mode, alpha in self.frames.items()},
        )

    def members(self, index: Index) -> "State":
        """Return the state of these batch members alone."""
        return self.map_arrays(lambda x: x if x.shape[0] == 1 else xp.take(x, index, 0))

    def renamed(self, rename: Callable[[Label], Label]) -> "State":
        """Rename every qubit and variable; their bra copies follow."""

        def rename_on_its_side(label: Label) -> Label:
            return Bra(rename(label.label)) if isinstance(label, Bra) else rename(label)

        return self._relabelled(rename_on_its_side)

    def _relabelled(self, rename: Callable[[Label], Label]) -> "State":
        """Rename every label, treating a bra copy as a label of its own."""
        names = {old: rename(old) for old in self.gaussians.variables + self.register.wires}
        return replace(
            self,
            gaussians=self.gaussians.renamed(names),
            register=self.register.renamed(names),
            environment={rename(label): weight for label, weight in self.environment.items()},
            generating=tuple(group.renamed(rename) for group in self.generating),
            frames={rename(mode): alpha for mode, alpha in self.frames.items()},
        )

    def vectorised(self, rename: Callable[[Label], Label]) -> "State":
        """Return a density operator as a ket, whose inner product is the Hilbert–Schmidt one.

        `rename` must give the bra copies ordinary labels. The ket has no frames, so two states must
        have had the same ones to be compared.
        """
        ket = replace(self, frames={})._relabelled(rename)
        return replace(ket, density=False, weighted=True, log_scale=2 * self.log_scale)

    def diagonal_rows(self, qubits: Labels) -> "State":
        """Pin these qubits of a density operator, and remove their coherences."""
        register = self.register.pin(both_sides(qubits))
        equal = (register.bits_of(qubits) == register.bits_of(bras(qubits))).all(axis=1)
        return self.with_register(register.where(equal)).pruned()
