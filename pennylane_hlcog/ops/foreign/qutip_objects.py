"""QuTiP's `Qobj` as a plain array, once its kind and its subsystems have been checked."""

from typing import Any

import numpy as np

# QuTiP calls a 1 × 1 object a scalar, which is both a ket and an operator on one level.
_KINDS = {"a ket": ("ket", "scalar"), "an operator": ("oper", "scalar")}


def is_qobj(value: Any) -> bool:
    return hasattr(value, "full") and hasattr(value, "dims")


def _levels(sizes: list[int], wires: int) -> list[int]:
    """Subsystems of one level hold nothing, so they count only if each has a wire."""
    return sizes if len(sizes) == wires else [size for size in sizes if size > 1] or [1]


def _checked_levels(owner: str, qobj: Any, kinds: tuple[str, ...], wires: int) -> list[int]:
    """The levels of its subsystems. A single one may stand for several modes with one cutoff."""
    if not any(qobj.type in _KINDS[kind] for kind in kinds):
        remedy = {
            "super": "Pass its Hamiltonian and its jumps to Lindblad instead.",
            "operator-ket": "Pass qutip.vector_to_operator of it.",
            "bra": "Pass its .dag() as a state.",
            "oper": "For a density matrix, use FockDensityMatrix.",
            "ket": "For its projector, pass its .proj().",
        }.get(qobj.type, "")
        raise ValueError(
            f"{owner}: a Qobj must be {' or '.join(kinds)}, received one of type {qobj.type!r} "
            f"with dims {qobj.dims}. {remedy}"
        )
    rows, columns = (_levels(sizes, wires) for sizes in qobj.dims)
    if qobj.type == "oper" and rows != columns:
        raise ValueError(
            f"{owner}: a Qobj must have the same dims on both sides, received {qobj.dims}."
        )
    if len(rows) not in (1, wires):
        raise ValueError(
            f"{owner}: a Qobj must have one subsystem for each of the {wires} wire(s), received "
            f"dims {qobj.dims}. Give each subsystem a wire of its own; or pass its .full(), to "
            "take all its basis states as the levels of one mode."
        )
    return rows


def operator_matrix(owner: str, qobj: Any) -> np.ndarray:
    """The matrix of an operator on one mode."""
    _checked_levels(owner, qobj, ("an operator",), 1)
    return np.asarray(qobj.full())


def ket_tensor(owner: str, qobj: Any, wires: int) -> np.ndarray:
    """With one axis for each subsystem."""
    return np.asarray(qobj.full()).reshape(_checked_levels(owner, qobj, ("a ket",), wires))


def density_tensor(owner: str, qobj: Any, wires: int) -> np.ndarray:
    """With a ket's axis and then a bra's for each subsystem in turn."""
    levels = _checked_levels(owner, qobj, ("an operator", "a ket"), wires)
    matrix = np.asarray((qobj.proj() if qobj.type == "ket" else qobj).full())
    interleaved = np.arange(2 * len(levels)).reshape(2, -1).T.ravel()
    return matrix.reshape(levels * 2).transpose(interleaved)
