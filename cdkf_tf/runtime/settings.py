"""The process-wide settings, made once at import. `docs/reference/settings.md` lists them."""

import os
import sys
import time

from cdkf_tf.runtime.loading import import_tensorflow

STARTED = time.time()
"""When the package began to be imported."""

EXCHANGE = "ram://cdkf_tf"
"""The folder, in TensorFlow's file system in memory, where XLA leaves and looks for executables."""

EXCHANGES = os.environ.get("CDKF_TF_CACHE") != "0" and sys.platform != "win32"
"""Whether XLA is to use it. If XLA cannot write there it fails the user's call, and that folder
has not been tried with the separators of Windows."""

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options"
_LOOP_BYTES = 1 << 20
_PERSISTENCE = "--tf_xla_persistent_cache"
_EXCHANGE_FLAGS = f"{_PERSISTENCE}_directory={EXCHANGE} {_PERSISTENCE}_device_types=CPU"


def names_a_file(flags: str) -> bool:
    """Whether XLA takes this value of its variable as the name of a file of flags."""
    return bool(flags.strip()) and not flags.lstrip().startswith("--")


def with_loop_option(flags: str) -> str:
    """Return XLA's `flags` with the option that compiles a small loop into one function.

    XLA keeps only the last list of extra options, so a list of the user's is left as it is.
    """
    if _EXTRA_OPTIONS in flags or names_a_file(flags):
        return flags
    return f"{flags} {_EXTRA_OPTIONS}={_LOOP_OPTION}={_LOOP_BYTES}".strip()


def with_exchange(flags: str, wanted: bool) -> str:
    """Return TensorFlow's XLA `flags` with or without ours. A cache of the user's is left alone."""
    flags = flags.replace(_EXCHANGE_FLAGS, "").strip()  # A parent process may have set them.
    if not wanted or _PERSISTENCE in flags or names_a_file(flags):
        return flags
    return f"{flags} {_EXCHANGE_FLAGS}".strip()


def _update(name: str, value: str) -> None:
    if value != os.environ.get(name, ""):
        os.environ[name] = value


if os.environ.get("CDKF_TF_XLA_FLAG") != "0":
    _update("XLA_FLAGS", with_loop_option(os.environ.get("XLA_FLAGS", "")))

_update("TF_XLA_FLAGS", with_exchange(os.environ.get("TF_XLA_FLAGS", ""), EXCHANGES))

# By default the first process claims nearly all of a GPU's memory, and a second one finds none.
os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")

if "tensorflow" not in sys.modules and "TF_CPP_MIN_LOG_LEVEL" not in os.environ:
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    # oneDNN announces itself before the log level is read, and has no float64 kernels to offer.
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")

import_tensorflow()
