"""Carry XLA's executables between its folder in memory and the store on disk.

XLA could keep them on disk itself. But it runs a damaged one unchecked, fails the user's call when
the disk is full, ignores the processor and the flags, and would keep the user's own code too.
"""

import atexit
import pickle
import re
import threading
from collections.abc import Sequence

import tensorflow as tf

from cdkf_tf.runtime import fingerprints, programs, settings, store
from cdkf_tf.runtime.settings import EXCHANGE
from cdkf_tf.support import waiting

# An entry begins with its key and then its module, which is named after the function.
_FUNCTION = re.compile(rb"cdkf_[0-9a-f]{32}")
_HEAD_BYTES = 512

_LOCK = threading.Lock()
_offered: set[str] = set()
_seen: set[str] = set()


def prepare(program: programs.Program, takes: Sequence[tf.TensorSpec]) -> str:
    """Register the program in the form that is quickest to load, and return that one's name.

    XLA looks for an executable only after translating the graph. That is slow, and numbers the
    constants of loops in an order that varies between processes, so the translation is kept too.
    """
    if programs.is_cpu_only():
        key = _prefix(f"lowered {program.name} {takes}")
        module = store.shared().read(key)
        if module is None:
            module = waiting.interruptibly(lambda: _lower(program, takes))
            if module is not None and fingerprints.of_compiler() is not None:
                store.shared().write(key, module)
        if module:
            program = programs.from_lowered(module, takes, program.outputs)
    programs.register(program)
    if settings.EXCHANGES:
        _offer(program.name)
    return program.name


def _lower(program: programs.Program, takes: Sequence[tf.TensorSpec]) -> bytes | None:
    """The translation. Empty if it depends on the arguments' values or cannot be read back.

    None if TensorFlow's means of translating has changed, which `quick.check` cannot see once its
    own translation is in the store.
    """
    try:
        module = programs.lower(program, takes)
        programs.lower(programs.from_lowered(module, takes, program.outputs), takes)
    except (ValueError, tf.errors.OpError):
        return b""
    except Exception:
        return None
    return module


def _offer(function: str) -> None:
    """Put the stored executables of this function where XLA will look for them."""
    with _LOCK:
        if function in _offered or fingerprints.of_compiler() is None:
            return
        for name in store.shared().names(_prefix(function)):
            entry = store.shared().read(name)
            if entry is not None:
                _place(*pickle.loads(entry))
        _offered.add(function)


def collect() -> None:
    """Store what XLA has compiled of our functions since the last time."""
    with _LOCK:
        if not _offered or not tf.io.gfile.exists(EXCHANGE):
            return
        for file in tf.io.gfile.listdir(EXCHANGE):
            if file in _seen or not file.endswith(".pb"):
                continue
            with tf.io.gfile.GFile(f"{EXCHANGE}/{file}", "rb") as source:
                content = source.read()
            found = _FUNCTION.search(content, 0, _HEAD_BYTES)
            if found:
                name = f"{_prefix(found[0].decode())}-{fingerprints.digest(file)}"
                store.shared().write(name, pickle.dumps((file, content)))
            _seen.add(file)


def _prefix(function: str) -> str:
    return fingerprints.digest(function, fingerprints.of_compiler())


def _place(file: str, content: bytes) -> None:
    # By way of a draft, so that an interrupt cannot leave half an executable.
    tf.io.gfile.makedirs(EXCHANGE)
    with tf.io.gfile.GFile(f"{EXCHANGE}/{file}.draft", "wb") as draft:
        draft.write(content)
    _seen.add(file)
    tf.io.gfile.rename(f"{EXCHANGE}/{file}.draft", f"{EXCHANGE}/{file}", overwrite=True)


# For a kernel in a branch that its graph's first call did not take.
atexit.register(collect)
