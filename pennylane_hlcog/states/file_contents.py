"""A state as the header and the arrays of a file, and back. `docs/states.md` gives the format.

The header is JSON, and refers to every wire and variable by an integer code. A code n ≥ 0 is the
n-th of the qubits followed by the modes, or a variable of the engine's own if it is past them. The
code −1 − n is the copy of n on the bra side of a density operator.

The arrays are those of the engine's `State`, which `lcog/state/model.py` defines. Gaussian k is the
Bargmann function exp(c[k] + b[k]·z + z·A[group[k]]·z/2). Row r of the state multiplies Gaussian
term[r] by the `bits` of the *pinned* qubits and by the `amplitudes` of the *free* wires. The file's
word *held* means the generating variables, which stand for exact photon numbers.

A file may be damaged or foreign, so reading checks every shape and label before it builds a state.
Each failed check is a `ValueError` with a short phrase, which `storage.load` completes.
"""

import json
from collections.abc import Iterable, Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..lcog import xp
from ..lcog.gaussian.table import Gaussians
from ..lcog.gaussian.taylor import GeneratingVariables, generating_labels
from ..lcog.runtime.error_record import ErrorRecord
from ..lcog.runtime.labels import Bra, Hidden, Label, Labels
from ..lcog.runtime.limits import Limits
from ..lcog.state.model import State
from ..lcog.state.register import Register

FORMAT = "pennylane-hlcog HybridState"
#: Version 2 adds modes in Fock form, and version 3 their frames. Every release reads them all.
VERSIONS = (1, 2, 3)


class Stored(NamedTuple):
    """All that a file holds: a normalised state with a batch of one, its wires and its units."""

    state: State
    qubits: Labels
    modes: Labels
    hbar: float


def require(condition: Any, problem: str) -> None:
    """Reject a file that has this problem."""
    if not condition:
        raise ValueError(problem)


def contents_of(stored: Stored) -> dict[str, np.ndarray]:
    """The entries of the archive, by name. The arrays lose their batch axis."""
    state = stored.state.map_arrays(xp.detach)
    table, register = state.gaussians, state.register
    environment_weights = [
        np.ones(1) if weight is None else weight for weight in state.environment.values()
    ]
    scalars = (
        state.log_scale[0],
        _error_as_a_ket_norm(state),
        state.surviving[0],
        state.peak_exponent,
        state.squeezing_factor,
    )
    contents = {
        "header": np.array(json.dumps(_header(stored._replace(state=state)))),
        "A": table.A[0] + 0j,
        "group": table.group.astype(np.int64),
        "b": table.b[0] + 0j,
        "c": table.c[0] + 0j,
        "term": register.term.astype(np.int64),
        "bits": register.bits,
        "amplitudes": register.amplitudes[0] + 0j,
        "environment_weights": np.concatenate([np.zeros(0), *environment_weights]),
        "scalars": np.array(scalars, float),
    }
    if state.frames:
        contents["frames"] = np.concatenate(list(state.frames.values())) + 0j
    for number, variables in enumerate(state.generating):
        if variables.weights is not None:
            contents[f"held_{number}"] = variables.weights[0]
    return contents


def _header(stored: Stored) -> dict[str, Any]:
    """The labels of the state's parts, under the oldest version that can hold it."""
    state, register = stored.state, stored.state.register
    known_codes = {label: code for code, label in enumerate(stored.qubits + stored.modes)}

    def code_of(label: Label) -> int:
        if isinstance(label, Bra):
            return -1 - code_of(label.label)
        return known_codes.setdefault(label, len(known_codes))

    def codes_of(labels: Iterable[Label]) -> list[int]:
        return [code_of(label) for label in labels]

    header = {
        "format": FORMAT,
        "version": 1,
        "hbar": stored.hbar,
        "qubits": _label_to_json(stored.qubits),
        "modes": _label_to_json(stored.modes),
        "density": state.density,
        "error_is_proven": bool(state.error.is_proven),
        "variables": codes_of(state.gaussians.variables),
        "pinned": codes_of(register.pinned),
        "free": codes_of(register.free),
        "environment": codes_of(state.environment),
        "held": [[codes_of(group.labels), group.orders] for group in state.generating],
    }
    if register.levels:
        header["version"] = 2
        header["levels"] = [[code_of(mode), size] for mode, size in register.levels.items()]
    if state.frames:
        header["version"] = 3
        header["frames"] = codes_of(state.frames)
    return header


def _error_as_a_ket_norm(state: State) -> float:
    """The one norm δ that gives the state's trace distance as δ/√tr; infinite if there is none.

    The state records two errors, and its trace distance is ket_norm/√tr + trace_norm/tr. A file
    has room for one, so δ = ket_norm + trace_norm/√tr. The arrays' trace is tr = exp(−log_scale).
    """
    error = state.error
    if not error.is_bounded:
        return np.inf
    if not error.trace_norm:
        return error.ket_norm
    return error.ket_norm + error.trace_norm * float(np.exp(0.5 * state.log_scale[0]))


def _label_to_json(label: Label) -> Any:
    if isinstance(label, tuple):
        return [_label_to_json(part) for part in label]
    python_value = label.item() if isinstance(label, np.generic) else label
    if python_value is None or isinstance(python_value, str | int | float):
        return python_value
    raise TypeError(
        f"HybridState.save: wire labels must be strings, numbers or tuples of those, received "
        f"{label!r}. Relabel the circuit with qml.map_wires."
    )


def _label_from_json(label: Any) -> Any:
    if isinstance(label, list):
        return tuple(_label_from_json(part) for part in label)
    return label


class FileReader:
    """Builds the parts of a state from a file's header and arrays, and checks each of them."""

    def __init__(self, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
        self._header, self._arrays = header, arrays
        self._qubits: Labels = tuple(map(_label_from_json, header["qubits"]))
        self._modes: Labels = tuple(map(_label_from_json, header["modes"]))

    def stored(self) -> Stored:
        """The whole state. Its arrays get a batch axis of length one."""
        table = self._gaussians()
        register = self._register(len(table))
        scalars = self._arrays["scalars"].tolist()
        log_scale, error_norm, surviving, peak_exponent, squeezing_factor = scalars
        # An older file does not say which errors were estimates, so only an exact state is proven.
        is_proven = self._header.get("error_is_proven", error_norm == 0) is True
        state = State(
            table,
            register,
            density=bool(self._header["density"]),
            environment=self._environment(),
            generating=self._generating_variables(),
            log_scale=np.array([log_scale]),
            weighted=True,
            surviving=np.array([surviving]),
            peak_exponent=peak_exponent,
            squeezing_factor=squeezing_factor,
            error=ErrorRecord(ket_norm=error_norm, is_proven=is_proven),
            frames=self._frames(),
        )
        require(register.amplitudes.size and 0 < self._header["hbar"] < np.inf, "it is empty")
        require(np.isfinite(log_scale) and error_norm >= 0, "its scalars are out of range")
        self._check_labels(state)
        return Stored(state, self._qubits, self._modes, float(self._header["hbar"]))

    def _label(self, code: int) -> Label:
        if code < 0:
            return Bra(self._label(-1 - code))
        wires = self._qubits + self._modes
        return wires[code] if code < len(wires) else Hidden(("stored", code))

    def _labels(self, key: str) -> Labels:
        return tuple(self._label(code) for code in self._header[key])

    def _array(self, name: str, kind: type, *shape: int | None, below: int | None = None) -> Any:
        """A finite array of this shape, in which None is any length. An index is `below` a size."""
        array = self._arrays[name]
        lengths = zip(shape, array.shape, strict=True)
        has_shape = all(expected in (None, length) for expected, length in lengths)
        require(has_shape, f"{name} has shape {array.shape}")
        require(np.isfinite(array).all(), f"{name} is not finite")
        if below is not None:
            require(((array >= 0) & (array < below)).all(), f"{name} is out of range")
        return array.astype(kind, casting="same_kind")

    def _gaussians(self) -> Gaussians:
        variables = self._labels("variables")
        A = self._array("A", complex, None, len(variables), len(variables))
        c = self._array("c", complex, None)
        group = self._array("group", np.intp, len(c), below=len(A))
        b = self._array("b", complex, len(c), len(variables))
        return Gaussians(variables, A[None], group, b[None], c[None])

    def _register(self, gaussian_count: int) -> Register:
        pinned, free = self._labels("pinned"), self._labels("free")
        levels = {}
        if self._header["version"] > 1:
            levels = {self._label(code): int(size) for code, size in self._header["levels"]}
        width = prod(levels.get(wire, 2) for wire in free)
        term = self._array("term", np.intp, None, below=gaussian_count)
        amplitudes = self._array("amplitudes", complex, len(term), None, width)
        bits = self._array("bits", np.uint8, len(term), len(pinned), below=2)
        return Register(term, pinned, bits, free, amplitudes[None], Limits(), levels)

    def _generating_variables(self) -> tuple[GeneratingVariables, ...]:
        groups = []
        for number, (codes, stored_orders) in enumerate(self._header["held"]):
            require(len(codes) == len(stored_orders), "its labels do not match")
            orders = tuple(int(order) for order in stored_orders)
            require(all(order >= 0 for order in orders), "a photon number is negative")
            weights = None
            if f"held_{number}" in self._arrays:
                shape = [order + 1 for order in orders]
                weights = self._array(f"held_{number}", complex, *shape)[None]
            labels = tuple(self._label(code) for code in codes)
            groups.append(GeneratingVariables(labels, orders, weights))
        return tuple(groups)

    def _environment(self) -> dict[Label, Any]:
        """The weight with which each environment variable is traced; None stands for 1."""
        labels = self._labels("environment")
        weights = self._array("environment_weights", float, len(labels))
        return {
            label: None if weight == 1 else np.array([weight])
            for label, weight in zip(labels, weights, strict=True)
        }

    def _frames(self) -> dict[Label, np.ndarray]:
        modes = self._labels("frames") if self._header["version"] > 2 else ()
        if not modes:
            return {}
        require(len(set(modes)) == len(modes), "its labels do not match")
        origins = self._array("frames", complex, len(modes))
        return dict(zip(modes, origins[:, None], strict=True))

    def _check_labels(self, state: State) -> None:
        """Each label must occur once, and in a part of the state that suits its kind."""
        register, variables = state.register, state.gaussians.variables
        qubit_sides, mode_sides = set(state.sides(self._qubits)), set(state.sides(self._modes))
        in_register, in_fock_form = register.pinned + register.free, set(register.levels)
        internal = (*self._labels("environment"), *generating_labels(state.generating))
        lists = self._qubits + self._modes, variables, in_register, internal
        conditions = (
            all(len(set(labels)) == len(labels) for labels in lists),
            set(in_register) - in_fock_form <= qubit_sides,
            in_fock_form <= mode_sides & (set(register.free) - set(variables)),
            set(state.frames) <= in_fock_form & set(self._modes),
            all(size > 0 for size in register.levels.values()),
            not state.density or self._has_equal_sides(register.levels),
            set(internal) <= set(variables) <= mode_sides | set(internal),
        )
        require(all(conditions), "its labels do not match")

    def _has_equal_sides(self, levels: Mapping[Label, int]) -> bool:
        return all(levels.get(Bra(mode)) == levels.get(mode) for mode in self._modes)
