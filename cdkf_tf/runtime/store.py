"""The folder that keeps kernels between processes. Any fault in it reads as a missing entry."""

import contextlib
import functools
import hashlib
import logging
import os
import re
import stat
import sys
import tempfile
import zlib
from pathlib import Path

MOST_BYTES = 500 * 10**6

# The folder may be one of the user's own, so nothing is removed that does not match this.
_ENTRY = re.compile(r"[0-9a-f]{32}[\w-]*\.kernel")
_SUFFIX = ".kernel"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class Store:
    """Bytes by name, each with a checksum. A name begins with 32 hexadecimal digits.

    Without a `folder` it keeps nothing. Processes may share one without locks, because an entry
    appears whole, by a rename.
    """

    def __init__(self, folder: Path | None, most_bytes: int = MOST_BYTES) -> None:
        self._folder, self._most_bytes = folder, most_bytes

    def read(self, name: str) -> bytes | None:
        """The entry, or None if it is missing, damaged, or open to other users."""
        if self._folder is None:
            return None
        path = self._folder / (name + _SUFFIX)
        try:
            with path.open("rb") as file:
                if not _is_private(path, os.fstat(file.fileno())):
                    return None
                checksum, packed = file.read(_CHECKSUM_BYTES), file.read()
        except OSError:
            return None
        if checksum != _checksum(name, packed):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return zlib.decompress(packed)

    def write(self, name: str, content: bytes) -> None:
        """Keep the entry if the disk allows, at the expense of those used longest ago."""
        if self._folder is None:
            return
        packed = zlib.compress(content, 1)
        with contextlib.suppress(OSError):
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # A draft that a killed process leaves is named like an entry, so it is dropped in turn.
            handle, draft = tempfile.mkstemp(_SUFFIX, "0" * 32, self._folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(_checksum(name, packed) + packed)
                os.replace(draft, self._folder / (name + _SUFFIX))
            finally:
                Path(draft).unlink(missing_ok=True)
            self._trim()

    def names(self, prefix: str) -> list[str]:
        """The names that begin with `prefix`."""
        files = (entry.name for entry in self._entries())
        return [name.removesuffix(_SUFFIX) for name in files if name.startswith(prefix)]

    def _entries(self) -> list[os.DirEntry[str]]:
        if self._folder is None:
            return []
        try:
            with os.scandir(self._folder) as entries:
                return [entry for entry in entries if _ENTRY.fullmatch(entry.name)]
        except OSError:
            return []

    def _trim(self) -> None:
        found = []
        for entry in self._entries():
            with contextlib.suppress(OSError):
                found.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
        total = 0
        for _, size, path in sorted(found, reverse=True):
            total += size
            if total > self._most_bytes:
                with contextlib.suppress(OSError):
                    os.unlink(path)


@functools.cache
def shared() -> Store:
    """This process's store, as the environment has it when the first kernel is needed."""
    return Store(chosen_folder())


def chosen_folder() -> Path | None:
    """The cache folder, made if need be, or None if it is turned off or cannot be used."""
    setting = os.environ.get("CDKF_TF_CACHE", "")
    if setting == "0":
        return None
    try:
        folder = Path(setting).expanduser().absolute() if setting else _user_folder() / "cdkf_tf"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder, folder.stat()):
            return folder
    except (OSError, RuntimeError):  # The second is for a user who has no home.
        return None
    logging.getLogger("cdkf_tf").warning(
        "cdkf_tf keeps no compiled code in %s, because other users can write there. Make it yours "
        "alone, or set CDKF_TF_CACHE to another folder or to 0.",
        folder,
    )
    return None


def _user_folder() -> Path:
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches"
    variable, usual = ("XDG_CACHE_HOME", ".cache")
    if sys.platform == "win32":
        variable, usual = ("LOCALAPPDATA", "AppData/Local")
    named = Path(os.environ.get(variable, ""))
    return named if named.is_absolute() else Path.home() / usual


def _is_private(path: Path, status: os.stat_result) -> bool:
    if sys.platform == "win32":  # Its modes say nothing, but these two are their user's alone.
        own = (Path.home(), _user_folder())
        return any(path.resolve().is_relative_to(folder.resolve()) for folder in own)
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(name: str, packed: bytes) -> bytes:
    return hashlib.sha256(name.encode() + packed).digest()
