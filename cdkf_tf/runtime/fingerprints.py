"""Keys for the cache on disk. Each covers all that can change what is kept under it."""

import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.runtime import settings

_PACKAGE = "cdkf_tf"
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rf"^ *(?:from|import) ({_PACKAGE}[\w.]*)(?: import (\([^)]*\)|.*))?", re.M)
_PROCESSOR = re.compile(
    r"^(?:vendor_id|cpu family|model|model name|flags|Features|CPU implementer|CPU part)\s*:.*",
    re.M,
)


def digest(*parts: Any) -> str:
    """32 hexadecimal digits that stand for these bytes, or for these values by their `repr`."""
    hashed = hashlib.sha256()
    for part in parts:
        content = part if isinstance(part, bytes) else repr(part).encode()
        hashed.update(b"%d:" % len(content) + content)
    return hashed.hexdigest()[:32]


def of_trace(kernel: Callable[..., Any], specs: Any, static: dict[str, Any]) -> str | None:
    """The key of a kernel's trace, or None if our source and its arguments do not determine it."""
    name = getattr(kernel, "__qualname__", "<unnamed>")
    if "<" in name or not all(map(_is_plain, static.values())):
        return None
    source = _source(kernel.__module__)
    if source is None:
        return None
    return digest(source, _libraries(), kernel.__module__, name, specs, sorted(static.items()))


@functools.cache
def of_compiler() -> str | None:
    """What decides an executable besides its graph, or None if that cannot be told."""
    flags = [os.environ.get(name, "") for name in ("XLA_FLAGS", "TF_XLA_FLAGS")]
    if any(map(settings.names_a_file, flags)):
        return None
    # XLA splits sums among as many threads as it has, which changes their rounding.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = tf.config.threading.get_intra_op_parallelism_threads()
    switches = [
        os.environ.get(name) for name in ("TF_ENABLE_ONEDNN_OPTS", "TF_NUM_INTRAOP_THREADS")
    ]
    return digest(_libraries(), flags, switches, _processor(), cores, threads)


def imported_by(module: str) -> set[Path]:
    """The files of a module of ours, and of all of ours that it imports, however indirectly."""
    files: set[Path] = set()
    waiting = [module]
    while waiting:
        file = _file(waiting.pop())
        if file is not None and file not in files:
            files.add(file)
            waiting += _imports(file)
    return files


def _file(module: str) -> Path | None:
    if module.partition(".")[0] != _PACKAGE:
        return None
    path = _ROOT.joinpath(*module.split("."))
    return next((f for f in (path.with_suffix(".py"), path / "__init__.py") if f.is_file()), None)


@functools.cache
def _imports(file: Path) -> list[str]:
    """Modules, and names that may be modules. Parsing the file would take far longer."""
    found = []
    for module, names in _IMPORT.findall(file.read_text("utf-8")):
        found += [module, *(f"{module}.{name}" for name in re.findall(r"\w+", names))]
    return found


@functools.cache
def _source(module: str) -> str | None:
    try:
        files = sorted(imported_by(module))
        contents = [file.read_bytes() for file in files]
        # After an edit or an upgrade, the files are no longer the code that this process runs.
        if not files or max(map(_changed_at, files)) > settings.STARTED:
            return None
    except OSError:
        return None
    return digest(*contents)


def _changed_at(file: Path) -> float:
    # A copy may keep an old st_mtime, and on Windows st_ctime is when the file was created.
    status = file.stat()
    return max(status.st_mtime, status.st_ctime)


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float | np.bool_ | np.integer)


@functools.cache
def _libraries() -> tuple[str | None, ...]:
    # Asking TensorFlow Probability itself would import it.
    others = map(_version, ("tensorflow-probability", "tfp-nightly", "scipy"))
    return sys.version, tf.__version__, tf.version.GIT_VERSION, np.__version__, *others


def _version(distribution: str) -> str | None:
    try:
        return importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:
        return None


def _processor() -> list[str]:
    try:
        described = sorted(set(_PROCESSOR.findall(Path("/proc/cpuinfo").read_text())))
    except OSError:
        described = []
    # Where the system does not list the processor's features, the code stays on this machine.
    return [platform.machine(), *(described or [platform.processor(), platform.node()])]
