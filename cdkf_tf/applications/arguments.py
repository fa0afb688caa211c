"""Carry signals to the kernels, which take padded stacks of columns, and back."""

from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.runtime.compilation import padded_length
from cdkf_tf.support.arrays import Array, as_real


def as_flat(value: Any, name: str, *, nan_ok: bool = False) -> Array:
    """Convert a number, a flat array, or a single row or column to a flat array."""
    array = np.atleast_1d(as_real(value, name, nan_ok=nan_ok))
    if array.size == 0:
        raise ValueError(f"{name} is empty, but needs at least one value")
    if array.size != max(array.shape):
        raise ValueError(f"{name} has shape {array.shape}, but must be flat")
    return array.ravel()


def as_flag(value: Any, name: str) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}, but must be True or False")
    return bool(value)


def padded(stack: Array) -> Array:
    """Lengthen the first axis with zeros, to a size that other records share."""
    result = np.zeros((padded_length(len(stack)), *stack.shape[1:]))
    result[: len(stack)] = stack
    return result


def columns(signals: Array) -> Array:
    """Turn signals × samples into a padded stack of columns."""
    return padded(signals.T[:, :, None])


def readings(y: Array) -> tuple[Array, Array]:
    """Return the columns of y with 0 for NaN, and columns that are 1 where y was observed."""
    return columns(np.nan_to_num(y)), columns(1.0 - np.isnan(y))


def signals(stack: tf.Tensor, count: int) -> Array:
    """Turn a padded stack of columns into signals × samples."""
    return np.asarray(stack)[:count, :, 0].T.copy()


def matrices(stack: tf.Tensor, count: int) -> Array:
    """Cut the padding off a stack."""
    return np.asarray(stack)[:count].copy()


def first_overflow(*stacks: Array) -> int | None:
    """The first sample at which any stack, with samples along its first axis, is not finite."""
    finite = np.all([np.isfinite(stack).reshape(len(stack), -1).all(1) for stack in stacks], 0)
    return None if finite.all() else int(np.argmin(finite))


def as_rows(
    value: Any,
    name: str,
    rows: int | None = None,
    samples: int | None = None,
    *,
    nan_ok: bool = False,
) -> Array:
    """Convert to signals × samples, of those sizes that are given. A flat array is one signal."""
    array = as_real(value, name, nan_ok=nan_ok)
    result = np.atleast_2d(array)
    if result.size == 0:
        raise ValueError(f"{name} is empty, but needs at least one value")

    def fits(shape: tuple[int, ...]) -> bool:
        return len(shape) == 2 and rows in (None, shape[0]) and samples in (None, shape[1])

    if not fits(result.shape):
        advice = f", so pass {name}.T" if array.ndim == 2 and fits(array.T.shape) else ""
        raise ValueError(
            f"{name} has shape {array.shape}, but must be ({rows or 'signals'}, "
            f"{samples or 'samples'}): signals go in rows{advice}"
        )
    return result
