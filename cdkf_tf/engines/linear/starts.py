"""What a user's `x0_cov` says of each state: given, stationary or diffuse."""

from typing import Any

import numpy as np

from cdkf_tf.support.arrays import as_choice

_WORDS = ("stationary", "diffuse")


def split(x0_cov: Any) -> tuple[Any, tuple[str, ...] | str]:
    """The covariance of the given states, and each state's kind of start or one kind for all."""
    if isinstance(x0_cov, str):
        return 0.0, as_choice(x0_cov, "x0_cov", _WORDS)
    listed = isinstance(x0_cov, list | tuple) or (
        isinstance(x0_cov, np.ndarray) and x0_cov.ndim == 1 and x0_cov.dtype.kind in "OU"
    )
    if not listed or not any(isinstance(entry, str) or callable(entry) for entry in x0_cov):
        return x0_cov, "given"
    kinds = tuple(
        str(as_choice(entry, f"x0_cov[{i}]", _WORDS)) if isinstance(entry, str) else "given"
        for i, entry in enumerate(x0_cov)
    )
    variances = [0.0 if isinstance(entry, str) else entry for entry in x0_cov]
    if not any(map(callable, variances)):
        return variances, kinds
    return lambda th: [entry(th) if callable(entry) else entry for entry in variances], kinds


def masks(kinds: tuple[str, ...] | str, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Which of the n states are stationary, and which are diffuse."""
    each = np.full(n, kinds) if isinstance(kinds, str) else np.array(kinds)
    return each == "stationary", each == "diffuse"
