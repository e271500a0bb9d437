"""A hybrid state: Gaussians, the qubit amplitudes that multiply them, and what has been traced."""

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
    at read-out. n controlled gates then make 2ⁿ Gaussians where the density form has 4ⁿ.
    """

    gaussians: Gaussians
    register: Register
    density: bool = False
    environment: Weights = field(default_factory=dict)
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
    # What cuts and compression have removed, and any other errors to warn of.
    error: ErrorRecord = NO_ERROR
    # The number of Gaussians past which to compress again, and the size of the ensemble that the
    # last compression left.
    compress_at: tuple[float, float] = (0, 0)
    # Whether errors far above those of tol=0 are accepted: with shots, or from a prepared state.
    accepts_large_errors: bool = False
    # The most levels that a mode has had in Fock form. What was cut may have lain that high.
    most_levels: int = 0
    # The origin α from which a mode in Fock form counts its photons, where that is not 0.
    frames: Frames = field(default_factory=dict)
    # How many Gaussians the last compression moved into place; −1 once moving has stopped paying.
    centres: int = 0
    # The factor by which undriven damping has shrunk every field, and with it the rounding that
    # brighter fields left behind, since the last operation that could add light.
    attenuation: float = 1.0

    def __setstate__(self, pickled: tuple[None, dict[str, Any]]) -> None:
        """Older pickles have other names for some fields, and lack the later ones."""
        fields = {"frames": {}, "centres": 0, "attenuation": 1.0, **pickled[1]}
        for old, new in _RENAMED_FIELDS.items():
            if old in fields:
                fields[new] = fields.pop(old)
        if "reach" in fields:
            fields.update(peak_exponent=fields.pop("reach"), most_levels=0)
            # Limits are pickled by position, and only their first two fields have kept theirs.
            rows = fields["register"]
            limits = Limits(rows.limits.max_terms, rows.limits.tol)
            fields["register"] = replace(rows, limits=limits)
        if "error" not in fields:
            ket_norm, trace_norm = fields.pop("discarded"), fields.pop("trimmed")
            # No older release recorded which errors were estimates, so none of theirs is proven.
            error = NO_ERROR.adding(ket_norm, trace_norm, is_proven=False)
            error = error._replace(is_bounded=fields.pop("bounded"))
            fields["error"] = error.with_estimates(fields.pop("doubts", ()))
        for name, value in fields.items():
            setattr(self, name, value)

    @classmethod
    def vacuum(cls, limits: Limits) -> "State":
        return cls(Gaussians.constant(), Register.dense((), np.ones((1, 1)), limits))

    @property
    def limits(self) -> Limits:
        return self.register.limits

    @property
    def qubits(self) -> Labels:
        return ket_side(without(self.register.wires, self.register.levels))

    @property
    def modes(self) -> Labels:
        """The modes in Gaussian form that have left vacuum."""
        unseen = (*self.environment, *generating_labels(self.generating))
        return ket_side(without(self.gaussians.variables, unseen))

    @property
    def fock_modes(self) -> Labels:
        return ket_side(self.register.levels)

    @property
    def is_pure(self) -> bool:
        """Whether the state is pure by construction."""
        return not self.density and not self.environment and self.register.ensemble == 1

    def _arrays(self) -> list[Array]:
        table = self.gaussians
        weights = [*self.environment.values(), *(group.weights for group in self.generating)]
        stored = [table.A, table.b, table.c, self.register.amplitudes, self.log_scale]
        return stored + [weight for weight in weights if weight is not None]

    @property
    def traced(self) -> bool:
        return xp.traced(*self._arrays())

    @property
    def batch(self) -> int:
        return max(int(array.shape[0]) for array in self._arrays())

    def sides(self, labels: Labels) -> Labels:
        return both_sides(labels) if self.density else labels

    def with_parts(self, gaussians: Gaussians, register: Register) -> "State":
        # Faster than dataclasses.replace, and called for every gate.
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
        """For modes that are about to leave the register, or to be read from their own origins."""
        if not self.frames:
            return self
        return replace(self, frames={m: a for m, a in self.frames.items() if m not in modes})

    def pruned(self) -> "State":
        """Drop the Gaussians that no row uses."""
        used, term = distinct(self.register.term)
        if len(used) == len(self.gaussians):
            return self
        return self.with_parts(self.gaussians.select(used), self.register.with_terms(term))

    def rescaled(self, log_factor: Array) -> "State":
        """Note that the arrays were divided by exp(log_factor), of shape (batch,)."""
        change = (1 if self.density else 2) * log_factor
        state = replace(self, log_scale=self.log_scale + change)
        if self.error.has_removed:
            factor = float(np.exp(-0.5 * np.fmin.reduce(xp.detach(change))))
            state.error = self.error.amplified(factor)
        return state

    def with_limits(self, limits: Limits) -> "State":
        return self.with_register(replace(self.register, limits=limits))

    def kets(self, sector: Index | None = None) -> Kets:
        register = self.register
        sector = pack(register.bits) if sector is None else sector
        return Kets(self.gaussians, self.generating, register.term, sector)

    def map_arrays(self, function: Callable[[Array], Array]) -> "State":
        """Apply a function to every array that has a batch axis."""

        def optional(x: Array | None) -> Array | None:
            return None if x is None else function(x)

        table = self.gaussians
        A, b, c = function(table.A), function(table.b), function(table.c)
        return replace(
            self,
            gaussians=Gaussians(table.variables, A, table.group, b, c),
            register=self.register.with_amplitudes(function(self.register.amplitudes)),
            environment={label: optional(w) for label, w in self.environment.items()},
            generating=tuple(
                GeneratingVariables(g.labels, g.orders, optional(g.weights))
                for g in self.generating
            ),
            log_scale=function(self.log_scale),
            surviving=function(self.surviving),
            frames={mode: function(alpha) for mode, alpha in self.frames.items()},
        )

    def members(self, index: Index) -> "State":
        """Some members of the batch."""
        return self.map_arrays(lambda x: x if x.shape[0] == 1 else xp.take(x, index, 0))

    def renamed(self, rename: Callable[[Label], Label]) -> "State":
        """Rename every qubit and variable; their bra copies follow."""

        def either(label: Label) -> Label:
            return Bra(rename(label.label)) if isinstance(label, Bra) else rename(label)

        return self._relabelled(either)

    def _relabelled(self, rename: Callable[[Label], Label]) -> "State":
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
        """A density operator as a ket, whose inner product is the Hilbert–Schmidt one.

        It has no frames, so two states must have had the same ones to be compared.
        """
        ket = replace(self, frames={})._relabelled(rename)
        return replace(ket, density=False, weighted=True, log_scale=2 * self.log_scale)

    def diagonal_rows(self, qubits: Labels) -> "State":
        """For a density operator: remove the coherences of these qubits, and pin them."""
        register = self.register.pin(both_sides(qubits))
        equal = (register.bits_of(qubits) == register.bits_of(bras(qubits))).all(axis=1)
        return self.with_register(register.where(equal)).pruned()
