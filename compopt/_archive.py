"""The one way the package stores anything: an npz file that is atomic, versioned and checksummed.

Arrays are ordinary members. The member "_header" is JSON, with the kind of file, its version and
the fields that are not arrays. The member "_sha256" is a digest of all the others.
"""

import hashlib
import importlib
import io
import json
import math
import os
import re
import secrets
import tokenize
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from compopt.typing import Array

PathLike: TypeAlias = str | os.PathLike[str]
#: As many as Linux follows.
MOST_LINKS = 40


def _errors_of(**names: str) -> Iterator[type[Exception]]:
    for module, error in names.items():
        with suppress(ImportError):  # Python can be built without it
            yield getattr(importlib.import_module(module), error)


DECOMPRESSION_ERRORS = tuple(_errors_of(zlib="error", lzma="LZMAError"))
#: What zipfile, the decompressors and NumPy raise on bytes that make no sense.
DAMAGE = (
    ValueError,
    TypeError,
    KeyError,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    *DECOMPRESSION_ERRORS,
)


def save(path: PathLike, kind: str, version: int, fields: Mapping[str, Any]) -> None:
    """Write `fields`, each an array or something that JSON can hold, as a file of this `kind`."""
    arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
    for name, array in arrays.items():
        if array.dtype.hasobject:
            raise TypeError(f"{name} holds Python objects, which cannot be stored")
    rest = {name: value for name, value in fields.items() if name not in arrays}
    header = json.dumps({"kind": kind, "version": version, "fields": rest}, default=_plain)
    arrays["_header"] = np.frombuffer(header.encode(), np.uint8)
    arrays["_sha256"] = _digest(arrays)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    """The fields that `save` wrote. A damaged file, another kind or a later version is a ValueError."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                # `save` never compresses, so nothing in a sound file is larger than the file.
                if unpacked_size(archive) > os.fstat(file.fileno()).st_size:
                    raise ValueError("its contents are larger than the file")
                arrays = {name: read_array(archive, name) for name in array_names(archive)}
            header = json.loads(arrays["_header"].tobytes())
            found, newer, fields = header["kind"], header["version"] > version, dict(header["fields"])
        except DAMAGE as error:
            raise ValueError(f"{path} is damaged, or is not a compopt {kind} file") from error
    if found != kind:
        raise ValueError(f"{path} is a compopt {found} file, not a {kind} file")
    if newer:
        raise ValueError(
            f"{path} is a {kind} file of version {header['version']}, "
            f"and this compopt reads up to version {version}: upgrade compopt"
        )
    if not np.array_equal(arrays.pop("_sha256", ()), _digest(arrays)):
        raise ValueError(f"{path} is damaged: its checksum does not match")
    del arrays["_header"]
    return fields | arrays


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete, and otherwise leaves no trace.

    A pipe, or a name for an open file such as /dev/stdout, cannot be replaced. It is written to instead.
    """
    if is_stream(path):
        contents, number = io.BytesIO(), descriptor(path)
        yield contents
        # Opened afresh by name, a file that the shell appends to would start again from nothing.
        with open(path if number is None else os.dup(number), "wb") as stream:
            stream.write(contents.getbuffer())
        return
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is a folder or a device")
    draft = target.with_name(f".compopt-{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        error.filename = os.fspath(path)  # the draft's name means nothing to the caller
        raise
    finally:
        draft.unlink(missing_ok=True)


def is_stream(path: PathLike) -> bool:
    return descriptor(path) is not None or Path(path).is_fifo() or Path(path).is_char_device()


def descriptor(path: PathLike) -> int | None:
    """The open file of this process that a path names, perhaps through links."""
    name = os.path.abspath(path)
    for _ in range(MOST_LINKS):
        name = os.path.join(os.path.realpath(os.path.dirname(name)), os.path.basename(name))
        if match := re.fullmatch(rf"/(?:dev|proc/{os.getpid()}(?:/task/\d+)?)/fd/(\d+)", name):
            return int(match[1])
        if not os.path.islink(name):
            break
        name = os.path.join(os.path.dirname(name), os.readlink(name))
    return None


def array_names(archive: zipfile.ZipFile) -> list[str]:
    return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]


def unpacked_size(archive: zipfile.ZipFile) -> int:
    return sum(member.file_size for member in archive.infolist())


def read_array(archive: zipfile.ZipFile, name: str) -> Array:
    """One array of an npz file. Its header is checked first, because NumPy allocates what it claims."""
    npy, info = np.lib.format, archive.getinfo(f"{name}.npy")
    with archive.open(info) as member:
        first_version = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(member)
        if dtype.hasobject:
            raise ValueError(f"{name!r} holds pickled Python objects, which are never loaded")
        if math.prod(shape) * max(dtype.itemsize, 1) != info.file_size - member.tell():
            raise ValueError(f"{name!r} does not have the size that its header claims")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def _digest(arrays: Mapping[str, Array]) -> Array:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(json.dumps([name, array.dtype.str, array.shape]).encode())
        digest.update(array.ravel().view(np.uint8).data)
    return np.frombuffer(digest.digest(), np.uint8)


def _plain(value: object) -> Any:
    if not isinstance(value, np.generic):
        raise TypeError(f"a {type(value).__name__} cannot be stored")
    return value.item()
