"""Turn what users pass into checked float64 arrays. Every function returns a copy."""

import math
import numbers
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Seed = int | np.random.SeedSequence | np.random.Generator | None

_COVARIANCE_TOLERANCE = 1e-10
_DEFAULT_LIMIT_GB = 8.0
# A value is copied several times on its way to a kernel.
_BYTES_PER_VALUE = 128
_FILL_INPUT = (
    "an input must be known at every sample, so fill in the value before, an interpolated one, or "
    "0 for no impulse"
)


def as_real(value: Any, name: str, *, nan_ok: bool = False, advice: str | None = None) -> Array:
    """Convert a list, array, tensor or pandas object to finite float64, or with NaN if `nan_ok`."""
    if value is None:
        raise TypeError(f"{name} is None, but must hold numbers")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: its rows differ in length") from error
    require_room(array.shape, name)
    if array.dtype == object:
        array = np.array([_entry(entry, name) for entry in array.flat]).reshape(array.shape)
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} holds dates or durations: Record.from_frame converts those")
    if array.dtype.kind in "cSUT" or not np.can_cast(array.dtype, np.longdouble):
        example = f", such as {array.flat[0].item()!r}" if array.size else ""
        raise TypeError(f"{name} must hold real numbers, but holds {array.dtype}{example}")
    array = array.astype(np.float64)
    rows = value if array.ndim == 2 and isinstance(value, list | tuple) else [value]
    if any(isinstance(row, np.ma.MaskedArray) for row in rows):
        array[np.reshape([np.ma.getmaskarray(row) for row in rows], array.shape)] = np.nan
    bad = np.isinf(array) if nan_ok else ~np.isfinite(array)
    if bad.any():
        where = np.argwhere(bad)[0].tolist()
        what = "NaN" if np.isnan(array[tuple(where)]) else "infinite"
        usual = "mark a missing value with NaN" if nan_ok else "every value must be finite"
        raise ValueError(f"{name}{where or ''} is {what}: {advice or usual}")
    return array


def _entry(entry: Any, name: str) -> float:
    """Convert one entry of an object array, where None and pandas's NA stand for NaN."""
    if entry is None or type(entry).__name__ == "NAType":
        return np.nan
    if not isinstance(entry, str | bytes | complex):
        try:
            return float(entry)
        except (TypeError, ValueError):
            pass
    raise TypeError(f"{name} must hold real numbers, but holds {entry!r}")


def as_number(value: Any, name: str, *, positive: bool = False) -> float:
    """Convert to one finite float."""
    array = as_real(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}")
    if positive and array.item() <= 0:
        raise ValueError(f"{name} is {array.item():g}, but must be positive")
    return array.item()


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Convert to a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, but is {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} is {value}, but must be at least {least}")
    return int(value)


def as_level(level: Any) -> float:
    """Convert to a probability strictly between 0 and 1."""
    value = as_number(level, "level")
    if not 0 < value < 1:
        raise ValueError(f"level is {value:g}, but must lie between 0 and 1, such as 0.95")
    return value


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}, but must be one of {', '.join(map(repr, choices))}")
    return value


def as_generator(seed: Seed) -> np.random.Generator:
    """Return NumPy's random generator for `seed`."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"seed is {seed!r}, but must be None, a whole number from 0 up, or a NumPy generator"
        ) from None


def as_times(value: Any, name: str = "t") -> Array:
    """Convert to a flat array of times that never decrease."""
    t = np.atleast_1d(as_real(value, name))
    if t.size == 0:
        raise ValueError(f"{name} is empty, but needs at least one time")
    if t.size != max(t.shape):
        raise ValueError(f"{name} has shape {t.shape}, but must be a flat list of times")
    t = t.ravel()
    falls = np.flatnonzero(t[1:] < t[:-1])
    if falls.size:
        k, advice = falls[0], "sort the samples by time"
        if restarts(t):
            advice = "the times start again, so make a Record of each run, as from_groups does"
        raise ValueError(
            f"{name} decreases from {name}[{k}] = {t[k]:.15g} to {name}[{k + 1}] = "
            f"{t[k + 1]:.15g}: {advice}"
        )
    return t


def restarts(t: Array) -> bool:
    """Whether times that fall look like several runs end to end, and not like one in disorder."""
    runs = np.split(t, np.flatnonzero(t[1:] < t[:-1]) + 1)
    if len(runs) < 2 or min(runs[0].size, runs[1].size) < 2:
        return False
    # Runs begin at about the same time and overlap, which pieces of one run never do.
    return all(run[0] <= runs[0][1] for run in runs) and runs[1][-1] > t[0]


def as_signals(value: Any, name: str, samples: int, *, nan_ok: bool = False) -> Array:
    """Convert to signals × samples. A flat array is one signal."""
    array = as_real(value, name, nan_ok=nan_ok, advice=None if nan_ok else _FILL_INPUT)
    signals = np.atleast_2d(array)
    if hasattr(value, "columns") and len(signals) == signals.shape[1] == samples > 1:
        raise ValueError(
            f"{name} is a square data frame, so either axis could be time: signals go in rows, so "
            f"pass {name}.to_numpy().T if they are its columns"
        )
    if signals.ndim != 2 or signals.shape[1] != samples:
        transposed = array.ndim == 2 and array.shape[0] == samples
        advice = f"so pass {name}.T" if transposed else f"so it needs {samples} columns"
        raise ValueError(
            f"{name} has shape {array.shape} but t has {samples} samples: "
            f"signals go in rows, {advice}"
        )
    return signals


def as_covariance(value: Any, name: str, size: int) -> Array:
    """Convert to a valid size×size covariance. A scalar is that multiple of the identity."""
    array = as_real(value, name)
    if array.size == 1:
        array = array.item() * np.eye(size)
    if array.shape != (size, size):
        raise ValueError(f"{name} has shape {array.shape}, but must be {size}×{size} or a scalar")
    fault = covariance_fault(array)
    if fault:
        raise ValueError(f"{name} {fault}")
    return array


def covariance_fault(matrix: Array) -> str | None:
    """Say what keeps a finite, square matrix from being a covariance, whatever its units."""
    variances = matrix.diagonal()
    if variances.min() < 0:
        return f"is not positive semidefinite: it has the negative variance {variances.min():g}"
    if np.count_nonzero(matrix) == np.count_nonzero(variances):
        return None
    scale = np.outer(np.sqrt(variances), np.sqrt(variances))
    skewed = np.abs(matrix - matrix.T) > _COVARIANCE_TOLERANCE * scale
    if skewed.any():
        i, j = np.argwhere(skewed)[0]
        return f"is not symmetric: [{i}, {j}] is {matrix[i, j]:g}, [{j}, {i}] is {matrix[j, i]:g}"
    if (np.abs(matrix) > (1 + _COVARIANCE_TOLERANCE) * scale).any():
        return "is not positive semidefinite: it implies a correlation beyond ±1"
    lowest = np.linalg.eigvalsh(matrix / np.where(scale > 0, scale, 1))[0]
    if lowest < -_COVARIANCE_TOLERANCE:
        return f"is not positive semidefinite: its correlations have the eigenvalue {lowest:.3g}"
    return None


def require_memory(size: float, what: str) -> None:
    """Refuse work that needs `size` bytes, if that is past the limit."""
    setting = os.environ.get("CDKF_TF_MAX_GB", _DEFAULT_LIMIT_GB)
    try:
        limit = float(setting)
    except ValueError:
        raise ValueError(f"CDKF_TF_MAX_GB is {setting!r}, but must be a number") from None
    if size > limit * 1e9:
        raise ValueError(
            f"{what} would need about {size / 1e9:.3g} GB of memory, past the limit of "
            f"{limit:g} GB: set the environment variable CDKF_TF_MAX_GB to raise it"
        )


def require_room(shape: tuple[int, ...], name: str) -> None:
    """Refuse an array of data that is too large to work with."""
    require_memory(_BYTES_PER_VALUE * math.prod(shape), f"{name}, of shape {shape},")


def frozen(array: Array) -> Array:
    """Make an array of ours read-only, and return it."""
    array.setflags(write=False)
    return array


def roots(covariances: Array) -> Array:
    """A square root of each matrix in a stack, whatever its rank and its rows' units."""
    sd = np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2)))[:, :, None]
    unit = np.where(sd > 0, sd, 1)
    sizes, vectors = np.linalg.eigh(covariances / unit / unit.swapaxes(1, 2))
    real = sizes > sizes.shape[1] * np.finfo(float).eps
    return sd * vectors * np.sqrt(np.where(real, sizes, 0))[:, None]
