"""Purity and fidelity: the quantities that take two states."""

from ..runtime.labels import Hidden, Label, Labels
from ..state.conversion import in_one_form
from ..state.density import reduced, to_density
from ..state.merge import merged
from ..state.model import State
from ..xp import Array, conj, real
from .expectations import Readout, inner

_DENSE_QUBITS = 10


def _as_ket(state: State) -> State:
    def rename(label: Label) -> Label:
        return Hidden(("vectorised", label))

    return merged(to_density(state)).vectorised(rename)


def purity(state: State, wires: Labels, wires_are_qubits: bool) -> Array:
    """tr ρ² of the stored arrays, reduced to these wires."""
    if wires_are_qubits and len(wires) <= _DENSE_QUBITS:
        matrix = Readout(state, open_qubits=wires).density_matrix(wires)
    else:
        state = reduced(state, wires, "purity")
        if state.density or state.environment:
            return Readout(_as_ket(state)).norm
        matrix = Readout(state).ensemble_overlaps()
    return real(matrix * conj(matrix)).sum((1, 2))


def fidelity(target: State, state: State, wires: Labels) -> Array:
    """<target|ρ|target> of the stored arrays, for a pure target on these wires."""
    target, state = in_one_form(target, reduced(state, wires, "fidelity"), for_overlap=True)
    if state.density or state.environment or not target.is_pure:
        return real(inner(_as_ket(target), _as_ket(state))[:, 0])
    overlaps = inner(target, state)
    return real(overlaps * conj(overlaps)).sum(1)
