"""The container of saved results: a ZIP archive of one JSON document and some arrays.

docs/reference/storage.md describes it. Every later release must read what this one writes.
"""

import contextlib
import io
import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from cdkf_tf.support.arrays import require_memory

FORMAT = "cdkf_tf"
VERSION = 2
"""The latest that is read. A file has the earliest version whose readers understand all of it."""

Result = TypeVar("Result")

_DOCUMENT = "content.json"
_ARRAY, _FLOAT = "$array", "$float"
_DTYPES = {"f": "<f8", "i": "<i8", "b": "|b1"}
_LARGEST_DOCUMENT = 50_000_000
# What is read is copied several times on its way into a result.
_MEMORY_PER_BYTE = 16
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


class _RefusalError(Exception):
    """Why a file that may be whole is not opened."""


def write(path: Any, kind: str, content: Mapping[str, Any], version: int = 1) -> None:
    """Save `content`: dicts, lists, text, numbers, None and arrays. It is all or nothing."""
    target = Path(os.path.realpath(_as_path(path)))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: there is no folder {target.parent}")
    if target.exists() and not target.is_file():
        error = IsADirectoryError if target.is_dir() else OSError
        raise error(f"cannot save to {path}, which is not a file: give a file's name")
    arrays: dict[str, np.ndarray] = {}
    document = {"format": FORMAT, "version": version, "kind": kind}
    text = json.dumps({**document, "content": _encode(content, arrays)}, allow_nan=False)
    if len(text) > _LARGEST_DOCUMENT:
        raise ValueError(f"the {kind} holds too many names and records to be saved in one file")
    draft = target.with_name(f".cdkf_tf-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            _pack(file, text, arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Any, kind: str, build: Callable[[dict[str, Any]], Result]) -> Result:
    """Open a file of this `kind`, and return `build(content)`.

    Whatever `build` raises of a missing entry or a wrong type is reported as damage.
    """
    with _as_path(path).open("rb") as file:
        try:
            return build(_unpack(file, kind))
        except _RefusalError as refusal:
            raise ValueError(f"cannot open {path}: {refusal}") from None
        except _DAMAGE as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:300]
            raise ValueError(f"cannot open {path}: the file is damaged ({cause})") from error


def entry(content: Mapping[str, Any], key: str, *types: type) -> Any:
    """The value under `key`, which must have one of the `types`."""
    if type(content[key]) not in types:
        raise TypeError(f"{key} is a {type(content[key]).__name__}, not a {types[0].__name__}")
    return content[key]


def texts(content: Mapping[str, Any], key: str) -> tuple[str, ...]:
    """The list of strings under `key`."""
    if not all(isinstance(item, str) for item in entry(content, key, list)):
        raise TypeError(f"{key} holds something other than text")
    return tuple(content[key])


def array(content: Mapping[str, Any], key: str, *shape: int | None, dtype: type = float) -> Any:
    """The array under `key`, which must have this shape. None is any length."""
    found = entry(content, key, np.ndarray)
    fits = found.ndim == len(shape) and all(
        wanted in (None, size) for wanted, size in zip(shape, found.shape, strict=True)
    )
    if not fits or found.dtype != dtype:
        raise ValueError(f"{key} has shape {found.shape} and type {found.dtype}, which do not fit")
    return found


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name or a Path, not {type(path).__name__}")
    return Path(path)


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        name = f"arrays/{len(arrays)}.npy"
        arrays[name] = np.asarray(value, _DTYPES[value.dtype.kind], order="C")
        return {_ARRAY: name}
    if isinstance(value, Mapping):
        return {key: _encode(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {_FLOAT: str(value)}
    return value


def _pack(file: BinaryIO, text: str, arrays: dict[str, np.ndarray]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open(_DOCUMENT, "w") as member:
            member.write(text.encode("ascii"))
        for name, values in arrays.items():
            with archive.open(name, "w", force_zip64=values.nbytes > 2**30) as member:
                np.lib.format.write_array(member, values, (1, 0), allow_pickle=False)


def _unpack(file: BinaryIO, kind: str) -> dict[str, Any]:
    foreign = f"it is not a saved {kind}"
    if file.read(2) != b"PK":
        raise _RefusalError(foreign if file.tell() else f"it is empty, so {foreign}")
    _require_room(os.fstat(file.fileno()).st_size)
    if not zipfile.is_zipfile(file):
        raise _RefusalError("the file is cut short or damaged: its table of contents is missing")
    with zipfile.ZipFile(file) as archive:
        _require_room(sum(member.file_size for member in archive.infolist()))
        if _DOCUMENT not in archive.namelist():
            raise _RefusalError(f"{foreign}: the archive holds no {_DOCUMENT}")
        if archive.getinfo(_DOCUMENT).file_size > _LARGEST_DOCUMENT:
            limit = f"{_LARGEST_DOCUMENT / 1e6:g} MB"
            raise _RefusalError(f"it is too large: {_DOCUMENT} is past the size limit of {limit}")
        document = json.loads(_member(archive, _DOCUMENT))
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise _RefusalError(foreign)
        version = entry(document, "version", int)
        if version > VERSION:
            raise _RefusalError(
                f"it has the later format version {version}, and this release reads up to version "
                f"{VERSION}: upgrade cdkf_tf"
            )
        if version < 1:
            raise ValueError(f"there is no format version {version}")
        if entry(document, "kind", str) != kind:
            raise _RefusalError(f"{foreign}, but a saved {document['kind'][:40]!r}")
        return _decode(entry(document, "content", dict), archive, set())


def _require_room(size: int) -> None:
    try:
        require_memory(_MEMORY_PER_BYTE * size, f"it is too large: its {size / 1e6:.4g} MB")
    except ValueError as error:
        raise _RefusalError(error) from None


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """A member's bytes, of which no more are unpacked than the table of contents declares."""
    info = archive.getinfo(name)
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed in an unknown way")
    with archive.open(info) as member:
        return member.read(info.file_size + 1)


def _decode(value: Any, archive: zipfile.ZipFile, used: set[str]) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive, used) for item in value]
    if not isinstance(value, dict):
        return value
    if isinstance(value.get(_FLOAT), str):
        return float(value[_FLOAT])
    if not isinstance(value.get(_ARRAY), str):
        return {key: _decode(item, archive, used) for key, item in value.items()}
    # Each use makes a copy, so a repeated name would get round the size limit.
    if value[_ARRAY] in used:
        raise ValueError(f"{value[_ARRAY]} is used twice")
    used.add(value[_ARRAY])
    return _as_array(_member(archive, value[_ARRAY]))


def _as_array(content: bytes) -> np.ndarray:
    """Read the .npy format. Unlike `np.load`, this allocates nothing on the header's word."""
    stream, header = io.BytesIO(content), None
    # NumPy's parser of headers lets its tokeniser's own errors out.
    with contextlib.suppress(Exception):
        if np.lib.format.read_magic(stream) == (1, 0):
            header = np.lib.format.read_array_header_1_0(stream)
    if header is None:
        raise ValueError("an array's header cannot be read")
    shape, fortran_order, dtype = header
    if dtype.str not in _DTYPES.values():
        raise ValueError(f"an array has the type {dtype}, which the format does not allow")
    values = np.frombuffer(content, dtype, offset=stream.tell())
    return values.reshape(shape, order="F" if fortran_order else "C").astype(dtype.type)
