"""The process-wide settings, made once at import. `docs/architecture.md` lists them for users."""

import os
import sys

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options"
_LOOP_BYTES = 1 << 20


def with_loop_option(flags: str) -> str:
    """Return XLA's `flags` with the option that compiles a small loop into one function.

    XLA keeps only the last list of extra options, so a list of the user's is left as it is.
    """
    if _EXTRA_OPTIONS in flags or (flags.strip() and not flags.lstrip().startswith("--")):
        return flags  # A value that does not start with "--" names a file of flags.
    return f"{flags} {_EXTRA_OPTIONS}={_LOOP_OPTION}={_LOOP_BYTES}".strip()


if os.environ.get("CDKF_TF_XLA_FLAG") != "0":
    os.environ["XLA_FLAGS"] = with_loop_option(os.environ.get("XLA_FLAGS", ""))

if "tensorflow" not in sys.modules and "TF_CPP_MIN_LOG_LEVEL" not in os.environ:
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    # oneDNN announces itself before the log level is read, and has no float64 kernels to offer.
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
