"""Run a circuit again in Gaussian form, for the blocks of a state that was made in Fock form.

The planner may hold a mode in Fock form only because that is faster. `HybridState.block` and
`num_terms` still promise the exact Gaussians, so such a state keeps a `GaussianRerun`.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pennylane.tape import QuantumScript

from ..lcog import xp
from ..lcog.circuit.parameter_maps import Members
from ..lcog.planning.planner import Options
from ..lcog.planning.routes import Route
from ..lcog.readout.expectations import Readout
from ..lcog.runtime.errors import TermLimitError
from ..lcog.runtime.labels import Labels
from ..lcog.runtime.limits import Limits
from ..lcog.state.density import reduced
from ..lcog.state.model import State
from .circuit import Circuit, Settings


@dataclass(frozen=True)
class GaussianRerun:
    """What the user asked for, and none of the engine's objects.

    A pickled `HybridState` holds one of these, so later releases must keep this module's name and
    these fields. Everything else is translated again when it is needed.

    Attributes:
        tape: The circuit.
        device_wires, modes, hbar, max_terms, tol, form: The device's options.
        stop: The number of stages before the snapshot that took the state; None for all of them.
        wires: The wires of the state.
        member: The state's place in the circuit's batch.
    """

    tape: QuantumScript
    device_wires: Labels | None
    modes: Labels
    hbar: float
    max_terms: int
    tol: float
    form: str
    stop: int | None
    wires: Labels
    member: int

    @classmethod
    def of(cls, circuit: Circuit, wires: Labels, member: int) -> "GaussianRerun":
        """Return the rerun for the state of one batch member on these wires."""
        settings = circuit.settings
        return cls(
            circuit.tape,
            settings.wires,
            settings.modes,
            settings.hbar,
            settings.limits.max_terms,
            settings.limits.tol,
            settings.options.form,
            circuit.stop,
            wires,
            int(member),
        )

    def __call__(self) -> State | None:
        """The normalised state in Gaussian form, or None if that form cannot hold it."""
        if self.form == "fock":
            return None
        limits = Limits(self.max_terms, self.tol)
        settings = Settings(self.device_wires, self.modes, self.hbar, limits, Options(self.form))
        circuit = Circuit(self.tape, settings).with_measured_wires()
        if self.stop is not None:
            circuit = circuit.before(self.stop)
        planner = circuit.planner(self.wires, wants_blocks=True)
        if not planner.is_gaussian:
            return None
        if planner.batch > 1:
            one_member = Members(np.array([self.member])).stages(planner.stages)
            planner = replace(planner, given=one_member, batch=1)
        with suppress(TermLimitError), np.errstate(all="ignore"):
            ((_, state),) = planner.plan(Route()).run(lambda state, _: state)
            log_scale = -xp.log(Readout(state).norm)
            return replace(reduced(state, self.wires, "records"), log_scale=log_scale)
        return None


def from_version_3(circuit: Any, wires: Labels, member: int) -> GaussianRerun:
    """The rerun of a state that was pickled by the release that wrote files of version 3.

    `circuit` stands in for that release's `Circuit`, as `states/old_pickles.py` explains.
    """
    fields = circuit.pickled_fields
    device_wires, modes, hbar, limits, options, _stretch = fields["settings"].pickled_fields
    form = options.pickled_fields[0]
    return GaussianRerun(
        fields["tape"],
        device_wires,
        modes,
        hbar,
        limits.max_terms,
        limits.tol,
        form,
        fields.get("stop"),
        wires,
        int(member),
    )
