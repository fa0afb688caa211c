"""Give a traced matrix its full shape, or say why it does not fit. `why` explains the size."""

from typing import Any

import numpy as np
import tensorflow as tf


def is_zero(tensor: tf.Tensor) -> bool:
    """Whether it is the plain number 0, which stands for a zero matrix of any shape."""
    return tensor.shape.rank == 0 and tf.get_static_value(tensor) == 0


def as_matrix(
    given: tf.Tensor, name: str, rows: int | None, columns: int | None, why: str
) -> tf.Tensor:
    """`given` as rows × columns, where None is any number. A flat vector is a row or a column."""
    if not given.shape.is_fully_defined():
        raise ValueError(f"the shape of {name} depends on the values in th, but must be fixed")
    shape, size = tuple(given.shape), given.shape.num_elements()
    for candidate in [(size, 1), (1, size)] if len(shape) < 2 else [shape]:
        if len(candidate) == 2 and rows in (None, candidate[0]) and columns in (None, candidate[1]):
            return given if candidate == shape else tf.reshape(given, candidate)
    wanted = f"({'any' if rows is None else rows}, {'any' if columns is None else columns})"
    reason = f": {why}" if why else ""
    raise ValueError(f"{name} has shape {shape}, but must have shape {wanted}{reason}")


def as_square(given: tf.Tensor, name: str, size: int, why: str) -> tf.Tensor:
    """A covariance as size × size. A scalar is that multiple of the identity."""
    if given.shape.rank == 0:
        return given * np.eye(size)
    if given.shape.rank == 1 and given.shape[0] not in (1, size) and name == "v_cov":
        why += ". If these are the variances of single readings, give their roots as y_sd"
    return as_matrix(given, name, size, size, why)


def constant_zeros(given: dict[str, Any]) -> set[str]:
    """The names of those arguments that are zero whatever the parameters."""
    return {name for name, entry in given.items() if not callable(entry) and not np.any(entry)}
