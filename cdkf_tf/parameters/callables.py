"""Turn what a user's callable returns into one float64 tensor, or explain why that failed."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.parameters.declared import UnknownParameterError
from cdkf_tf.support.arrays import as_real

_OPAQUE_OPS = {"PyFunc", "PyFuncStateless", "EagerPyFunc"}
_USE_TF = (
    "NumPy and math functions cannot be applied to it, so use TensorFlow's: tf.exp for np.exp or "
    "math.exp, tf.sqrt, tf.sin, tf.math.log, tf.linalg.diag for np.diag, and a nested list for "
    "np.array"
)
_ADVICE = {
    r"Python `bool`|as a Python bool": (
        "Python's if, min and max cannot branch on it, so use tf.where, tf.minimum or tf.maximum"
    ),
    r"float32|int32|int64": (
        "It is float64, so give TensorFlow constants dtype=tf.float64, or use NumPy arrays or "
        "plain numbers for them"
    ),
    r"out of bounds|out of range|values to unpack": "It has fewer or more entries than are read",
    r"numpy|NumPy|real number|as an integer|float\(\)|ufunc|with a sequence": _USE_TF,
}


class NoSuchEntryError(IndexError):
    """A callable read past the end of a vector. The message continues "drift reads"."""


def call(function: Callable[[Any], Any], argument: Any, name: str, of: str = "th") -> tf.Tensor:
    """Trace `function(argument)` into the current graph, for the matrix or signal `name`."""
    return to_tensor(trace(function, (argument,), name, of), name, strict=of == "th")


def trace(function: Callable[..., Any], arguments: tuple[Any, ...], name: str, of: str) -> Any:
    """What `function` returns, unconverted. `of` names the symbolic arguments, for messages."""
    graph = tf.compat.v1.get_default_graph()
    before = len(graph.get_operations())
    try:
        value = function(*arguments)
    except UnknownParameterError as error:
        raise ValueError(f"{name} reads an {error}") from None
    except NoSuchEntryError as error:
        raise ValueError(f"{name} reads {error}") from None
    except Exception as error:
        raise _untraceable(error, name, of) from error
    for op in graph.get_operations()[before:]:
        if op.type in _OPAQUE_OPS:
            raise TypeError(f"{name} calls back into Python, which hides {of}. {_USE_TF}")
        if "Random" in op.type and "Stateless" not in op.type:
            raise TypeError(f"{name} draws random numbers, but must depend on {of} alone")
        if op.type == "ReadVariableOp":
            raise TypeError(f"{name} reads a tf.Variable, but must depend on {of} alone")
    return value


def _untraceable(error: Exception, name: str, of: str) -> TypeError:
    cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"
    advice = next((text for key, text in _ADVICE.items() if re.search(key, str(error))), None)
    if of.endswith("th") and re.search("has no attribute '(?!numpy)|valid indices", str(error)):
        advice = "To read parameters by name, declare th as a dict"
    subject = "each" if "," in of else of
    explanation = f" Here {subject} is a symbolic tensor. {advice}." if advice else ""
    return TypeError(
        f"TensorFlow cannot trace {name} as a function of {of}.{explanation} ({cause})"
    )


def to_tensor(value: Any, name: str, *, strict: bool = False) -> tf.Tensor:
    """Convert nested numbers, arrays and tensors. No Python float passes through float32.

    If `strict`, a tensor that was computed in another type than float64 is refused.
    """
    if tf.is_symbolic_tensor(value):
        if strict and value.dtype != tf.float64 and tf.get_static_value(value) is None:
            raise TypeError(
                f"{name} is computed in {value.dtype.name}, which loses digits or the gradient: "
                "give TensorFlow constants dtype=tf.float64"
            )
        return tf.cast(value, tf.float64)
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if not any(map(tf.is_symbolic_tensor, tf.nest.flatten(value))):
        return tf.constant(as_real(value, name))
    if not isinstance(value, list | tuple):
        raise TypeError(f"{name} must be a nested list or a tensor, not {type(value).__name__}")
    # A row's plain numbers share one constant: a large, sparse matrix then traces quickly.
    plain: dict[float, tf.Tensor] = {}
    entries = []
    for entry in value:
        if isinstance(entry, int | float):
            if entry not in plain:
                plain[entry] = to_tensor(entry, name)
            entries.append(plain[entry])
        else:
            entries.append(to_tensor(entry, name, strict=strict))
    if len({tuple(entry.shape) for entry in entries}) > 1:
        raise ValueError(f"{name} is not rectangular: its rows differ in length")
    return tf.stack(entries)
