"""`HybridState` on disk: a versioned `.npz` with no pickle. `docs/states.md` gives the format."""

import errno
import json
import os
import shutil
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from ..lcog import xp
from ..lcog.gaussian.table import Gaussians
from ..lcog.gaussian.taylor import GeneratingVariables, generating_labels
from ..lcog.runtime.error_record import ErrorRecord
from ..lcog.runtime.labels import Bra, Hidden, Label, Labels
from ..lcog.runtime.limits import Limits
from ..lcog.state.model import State
from ..lcog.state.register import Register

FORMAT, VERSIONS = "pennylane-hlcog HybridState", (1, 2, 3)
_UNPACKED_BYTES = 1 << 28  # what a compressed file may unpack to, if it is smaller than that

PathLike = str | os.PathLike[str]


class Stored(NamedTuple):
    state: State
    qubits: Labels
    modes: Labels
    hbar: float


def _to_json(label: Label) -> Any:
    if isinstance(label, tuple):
        return list(map(_to_json, label))
    plain = label.item() if isinstance(label, np.generic) else label
    if plain is None or isinstance(plain, str | int | float):
        return plain
    raise TypeError(
        f"HybridState.save: wire labels must be strings, numbers or tuples of those, received "
        f"{label!r}. Relabel the circuit with qml.map_wires."
    )


def _from_json(label: Any) -> Label:
    return tuple(map(_from_json, label)) if isinstance(label, list) else label


def _contents(stored: Stored) -> dict[str, Any]:
    state = stored.state.map_arrays(xp.detach)
    table, register = state.gaussians, state.register
    numbers = {label: i for i, label in enumerate(stored.qubits + stored.modes)}

    def code(label: Label) -> int:
        if isinstance(label, Bra):
            return -1 - code(label.label)
        return numbers.setdefault(label, len(numbers))

    header = {
        "format": FORMAT,
        "version": 3 if state.frames else 2 if register.levels else 1,
        "hbar": stored.hbar,
        "qubits": _to_json(stored.qubits),
        "modes": _to_json(stored.modes),
        "density": state.density,
        "error_is_proven": bool(state.error.is_proven),
        "variables": list(map(code, table.variables)),
        "pinned": list(map(code, register.pinned)),
        "free": list(map(code, register.free)),
        "environment": list(map(code, state.environment)),
        "held": [[list(map(code, group.labels)), group.orders] for group in state.generating],
    }
    if register.levels:
        header["levels"] = [[code(mode), size] for mode, size in register.levels.items()]
    frames = {}
    if state.frames:
        header["frames"] = list(map(code, state.frames))
        frames["frames"] = np.concatenate(list(state.frames.values())) + 0j
    weights = [np.ones(1) if w is None else w for w in state.environment.values()]
    # The arrays' trace is exp(−log_scale), so one number holds both kinds of error.
    error, discarded = state.error, state.error.ket_norm
    if error.trace_norm:
        discarded += error.trace_norm * float(np.exp(0.5 * state.log_scale[0]))
    discarded = discarded if error.is_bounded else np.inf
    scalars = (
        state.log_scale[0],
        discarded,
        state.surviving[0],
        state.peak_exponent,
        state.squeezing_factor,
    )
    return {
        "header": np.array(json.dumps(header)),
        "A": table.A[0] + 0j,
        "group": table.group.astype(np.int64),
        "b": table.b[0] + 0j,
        "c": table.c[0] + 0j,
        "term": register.term.astype(np.int64),
        "bits": register.bits,
        "amplitudes": register.amplitudes[0] + 0j,
        "environment_weights": np.concatenate([np.zeros(0), *weights]),
        "scalars": np.array(scalars, float),
        **frames,
        **{
            f"held_{i}": g.weights[0]
            for i, g in enumerate(state.generating)
            if g.weights is not None
        },
    }


def _inherit_access(new: Path, old: Path) -> None:
    """Renaming replaces a file whole, where writing into it would keep its permissions."""
    if not os.access(old, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    status = old.stat()
    for owner in (-1, status.st_uid):
        with suppress(OSError, AttributeError):  # only root may give a file away
            os.chown(new, owner, status.st_gid)
    shutil.copymode(old, new)


def save(path: PathLike, stored: Stored) -> None:
    """Write beside the target and then rename, so that a failure leaves an old file whole."""
    contents, target = _contents(stored), Path(path).resolve()
    partial = target.with_name(f".{target.name}.{uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():
                _inherit_access(partial, target)
            np.savez(file, **contents)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        error.filename = os.fspath(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def _arrays(path: PathLike) -> dict[str, np.ndarray]:
    """Read every array, but allocate nothing that the file does not really hold."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
        room = max(os.path.getsize(path), _UNPACKED_BYTES)
        _require(sum(entry.file_size for entry in entries) <= room, "it claims too much data")
        for entry in entries:
            with archive.open(entry) as file:
                _require(np.lib.format.read_magic(file) == (1, 0), "an array has a foreign header")
                shape, _, dtype = np.lib.format.read_array_header_1_0(file)
                size = prod(max(n, 1) for n in shape) * max(dtype.itemsize, 1)
                _require(size <= 16 * entry.file_size or 0 in shape, "it claims too much data")
                file.seek(0)
                arrays[entry.filename.removesuffix(".npy")] = np.lib.format.read_array(file)
    return arrays


def _require(condition: Any, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


def _state(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Stored:
    qubits, modes = (tuple(map(_from_json, header[key])) for key in ("qubits", "modes"))
    wires, density = qubits + modes, bool(header["density"])

    def label(code: int) -> Label:
        if code < 0:
            return Bra(label(-1 - code))
        return wires[code] if code < len(wires) else Hidden(("stored", code))

    def array(name: str, kind: type, *shape: int | None, below: int | None = None) -> Any:
        found = arrays[name]
        fits = all(n in (None, size) for n, size in zip(shape, found.shape, strict=True))
        _require(fits, f"{name} has shape {found.shape}")
        _require(np.isfinite(found).all(), f"{name} is not finite")
        _require(below is None or ((found >= 0) & (found < below)).all(), f"{name} is out of range")
        return found.astype(kind, casting="same_kind")

    variables, pinned, free, traced = (
        tuple(map(label, header[key])) for key in ("variables", "pinned", "free", "environment")
    )
    levels = (
        {label(code): int(size) for code, size in header["levels"]} if header["version"] > 1 else {}
    )
    A = array("A", complex, None, len(variables), len(variables))
    c = array("c", complex, None)
    group = array("group", np.intp, len(c), below=len(A))
    table = Gaussians(
        variables, A[None], group, array("b", complex, len(c), len(variables))[None], c[None]
    )
    term = array("term", np.intp, None, below=len(c))
    amplitudes = array("amplitudes", complex, len(term), None, prod(levels.get(w, 2) for w in free))
    bits = array("bits", np.uint8, len(term), len(pinned), below=2)
    generating = tuple(
        GeneratingVariables(
            tuple(map(label, codes)),
            tuple(int(n) for n, _ in zip(orders, codes, strict=True)),
            array(name, complex, *(n + 1 for n in orders))[None] if name in arrays else None,
        )
        for i, (codes, orders) in enumerate(header["held"])
        for name in [f"held_{i}"]
    )
    weights = array("environment_weights", float, len(traced))
    environment = {
        v: None if w == 1 else np.array([w]) for v, w in zip(traced, weights, strict=True)
    }
    log_scale, discarded, surviving, peak_exponent, squeezing_factor = arrays["scalars"].tolist()

    framed = tuple(map(label, header["frames"])) if header["version"] > 2 else ()
    origins = array("frames", complex, len(framed))[:, None] if framed else ()

    def allowed(labels: Labels) -> set[Label]:
        return {*labels, *(map(Bra, labels) if density else ())}

    unseen = (*traced, *generating_labels(generating))
    _require(amplitudes.size and 0 < header["hbar"] < np.inf, "it is empty")
    _require(np.isfinite(log_scale) and discarded >= 0, "its scalars are out of range")
    _require(all(n >= 0 for each in generating for n in each.orders), "a photon number is negative")
    _require(
        all(len(set(each)) == len(each) for each in (wires, variables, pinned + free, unseen))
        and set(pinned + free) - set(levels) <= allowed(qubits)
        and set(levels) <= allowed(modes) & set(free) - set(variables)
        and len(set(framed) & set(levels) & set(modes)) == len(framed)
        and all(size > 0 for size in levels.values())
        and (not density or all(levels.get(Bra(m)) == levels.get(m) for m in modes))
        and set(unseen) <= set(variables) <= allowed(modes) | set(unseen),
        "its labels do not match",
    )
    register = Register(term, pinned, bits, free, amplitudes[None], Limits(), levels)
    scale, left = np.array([log_scale]), np.array([surviving])
    # An older file does not say which errors were estimates, so only an exact state is proven.
    is_proven = header.get("error_is_proven", discarded == 0) is True
    state = State(
        table,
        register,
        density,
        environment,
        generating,
        scale,
        True,
        left,
        peak_exponent,
        squeezing_factor,
        ErrorRecord(ket_norm=discarded, is_proven=is_proven),
        frames=dict(zip(framed, origins, strict=True)),
    )
    return Stored(state, qubits, modes, float(header["hbar"]))


def load(path: PathLike) -> Stored:
    name = os.fspath(path)
    os.stat(name)
    try:
        arrays = _arrays(name)
        _require("header" in arrays, "it has no header")
        header = json.loads(arrays["header"].item())
        _require(header["format"] == FORMAT, "another program wrote it")
        if header["version"] in VERSIONS:
            return _state(header, arrays)
    except (PermissionError, IsADirectoryError):
        raise
    except Exception as error:  # a damaged archive can fail in any of a dozen ways
        raise ValueError(
            f"HybridState.load: {name!r} must be a whole file written by HybridState.save, but it "
            f"is truncated, damaged or of another kind ({error}). Copy or save it again."
        ) from error
    raise ValueError(
        f"HybridState.load: {name!r} must have format version 1, 2 or 3, but has version "
        f"{header['version']}, from a newer release. Upgrade pennylane-hlcog to open it."
    )
