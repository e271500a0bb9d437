"""`HybridState` on disk, as a versioned `.npz` archive with no pickled data.

This module looks after the file itself: a failed write must leave an old file whole, and a damaged
or foreign one must not exhaust the memory. `file_contents.py` says what the archive holds.
"""

import errno
import json
import os
import shutil
import zipfile
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import IO
from uuid import uuid4

import numpy as np

from .file_contents import FORMAT, VERSIONS, FileReader, Stored, contents_of, require

# The bytes that a compressed file may unpack to, if it is smaller than that itself. It is set by
# hand. `save` does not compress, so it only limits files that a user has compressed afterwards.
_UNPACKED_BYTES = 1 << 28
# An array may claim this many times the bytes that the archive lists for it. It is set by hand, and
# bounds the memory that a damaged header can ask for before the missing data are noticed.
_LARGEST_CLAIM = 16

PathLike = str | os.PathLike[str]


def save(path: PathLike, stored: Stored) -> None:
    """Write beside the target and then rename, so that a failure leaves an old file whole."""
    contents = contents_of(stored)
    target = Path(path).resolve()
    temporary = target.with_name(f".{target.name}.{uuid4().hex}.partial")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                _inherit_access(temporary, target)
            np.savez(file, **contents)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        # The user knows nothing of the temporary file.
        error.filename = os.fspath(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def _inherit_access(new: Path, old: Path) -> None:
    """Give the new file the old one's owner and permissions, as writing into that would have."""
    if not os.access(old, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    status = old.stat()
    # Only root may give a file away, so the group is first tried alone. Windows has no chown.
    for owner in (-1, status.st_uid):
        with suppress(OSError, AttributeError):
            os.chown(new, owner, status.st_gid)
    shutil.copymode(old, new)


def load(path: PathLike) -> Stored:
    """Read a file of any version so far. A missing or unreadable one raises its `OSError`."""
    name = os.fspath(path)
    os.stat(name)
    try:
        arrays = _read_arrays(name)
        require("header" in arrays, "it has no header")
        header = json.loads(arrays["header"].item())
        require(header["format"] == FORMAT, "another program wrote it")
        if header["version"] in VERSIONS:
            return FileReader(header, arrays).stored()
    except (PermissionError, IsADirectoryError):
        raise
    except Exception as error:  # A damaged archive can fail in any of a dozen ways.
        raise ValueError(
            f"HybridState.load: {name!r} must be a whole file written by HybridState.save, but it "
            f"is truncated, damaged or of another kind ({error}). Copy or save it again."
        ) from error
    raise ValueError(
        f"HybridState.load: {name!r} must have format version 1, 2 or 3, but has version "
        f"{header['version']}, from a newer release. Upgrade pennylane-hlcog to open it."
    )


def _read_arrays(path: PathLike) -> dict[str, np.ndarray]:
    """Read every array, but allocate nothing that the file does not really hold."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
        allowed_bytes = max(os.path.getsize(path), _UNPACKED_BYTES)
        unpacked_bytes = sum(entry.file_size for entry in entries)
        require(unpacked_bytes <= allowed_bytes, "it claims too much data")
        for entry in entries:
            with archive.open(entry) as file:
                _check_claimed_size(file, entry.file_size)
                file.seek(0)
                arrays[entry.filename.removesuffix(".npy")] = np.lib.format.read_array(file)
    return arrays


def _check_claimed_size(file: IO[bytes], listed_bytes: int) -> None:
    """Check the header of one array, from which NumPy would allocate before it reads the data."""
    require(np.lib.format.read_magic(file) == (1, 0), "an array has a foreign header")
    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    claimed_bytes = prod(max(length, 1) for length in shape) * max(dtype.itemsize, 1)
    is_empty = 0 in shape
    require(is_empty or claimed_bytes <= _LARGEST_CLAIM * listed_bytes, "it claims too much data")
