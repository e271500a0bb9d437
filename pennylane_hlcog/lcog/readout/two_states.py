"""Purity and fidelity: the quantities that take two states.

Both are of the form tr(ρσ). In general that is the inner product of the two density operators,
each read as a ket with twice the variables. Kets allow the cheaper sum of their squared overlaps.
The results are those of the stored arrays, so the caller divides by the traces.
"""

from ..runtime.labels import Hidden, Label, Labels
from ..state.conversion import in_one_form
from ..state.density import reduced, to_density
from ..state.merge import merged
from ..state.model import State
from ..xp import Array, conj, real
from .expectations import Readout, inner

# The purity of up to this many qubits comes from their dense density matrix. Set by hand; a wrong
# value costs time or memory.
_DENSE_QUBITS = 10


def _as_ket(state: State) -> State:
    """Return the density operator as a ket |ρ>>, for which <<ρ|σ>> = tr(ρσ)."""

    def rename(label: Label) -> Label:
        return Hidden(("vectorised", label))

    return merged(to_density(state)).vectorised(rename)


def purity(state: State, wires: Labels, wires_are_qubits: bool) -> Array:
    """Return tr ρ² of the stored arrays, reduced to these wires, with shape (batch,)."""
    if wires_are_qubits and len(wires) <= _DENSE_QUBITS:
        matrix = Readout(state, open_qubits=wires).density_matrix(wires)
    else:
        state = reduced(state, wires, "purity")
        if state.density or state.environment:
            return Readout(_as_ket(state)).norm
        # For ρ = Σ_e |ψ_e><ψ_e|, the purity is Σ_ef |<ψ_e|ψ_f>|².
        matrix = Readout(state).ensemble_overlaps()
    return real(matrix * conj(matrix)).sum((1, 2))


def fidelity(target: State, state: State, wires: Labels) -> Array:
    """Return tr(σρ) of the stored arrays on these wires, with shape (batch,).

    For a pure target σ = |t><t|, that is the fidelity <t|ρ|t>.
    """
    target, state = in_one_form(target, reduced(state, wires, "fidelity"), for_overlap=True)
    if state.density or state.environment or not target.is_pure:
        return real(inner(_as_ket(target), _as_ket(state))[:, 0])
    overlaps = inner(target, state)
    return real(overlaps * conj(overlaps)).sum(1)
