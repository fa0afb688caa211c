"""Compile kernels with XLA once per shape, and differentiate across compiled kernels."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import tensorflow as tf

_SMALLEST_PADDING = 192
_FINE_PADDING_FROM = 12288

# Tracing is mostly Python, so threads lose nothing by taking turns, and none traces twice.
_TRACING = threading.RLock()


class Cache:
    """Holds the most recently used graphs. Threads may share it, and it pickles as empty."""

    def __init__(self, size: int = 32) -> None:
        self._size = size
        self._entries: OrderedDict[Hashable, Any] = OrderedDict()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Return the entry for `key`, calling `make` if there is none."""
        with _TRACING:
            if key not in self._entries:
                self._entries[key] = make()
                if len(self._entries) > self._size:
                    self._entries.popitem(last=False)
            self._entries.move_to_end(key)
            return self._entries[key]

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Cache, (self._size,)


def padded_length(samples: int) -> int:
    """Round a number of samples up to one of a few sizes, so that records share compiled code.

    The sizes keep clear of round numbers, where a slightly longer record would cross one.
    """
    size = _SMALLEST_PADDING
    while size < samples:
        size *= 4 if size < _FINE_PADDING_FROM else 2
    return size


def trace(function: Callable[..., Any], arguments: Any, *, jit: bool) -> Any:
    """Trace `function(*arguments)` into a graph that takes the flattened arguments."""
    specs = tf.nest.map_structure(tf.TensorSpec.from_tensor, arguments)
    flat_specs = [tf.TensorSpec(spec.shape, spec.dtype) for spec in tf.nest.flatten(specs)]

    def flat(*tensors: tf.Tensor) -> Any:
        return function(*tf.nest.pack_sequence_as(specs, list(tensors)))

    flat.__name__ = getattr(function, "func", function).__name__.strip("<_>")
    return tf.function(flat, jit_compile=jit, autograph=False).get_concrete_function(*flat_specs)


def compiled(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Run `kernel` under XLA, compiling once per shape.

    Positional arguments are tensors or NumPy arrays, in tuples if wanted. Keyword arguments are
    Python values that the compiled code is specialised for.
    """
    cache = Cache(64)

    @functools.wraps(kernel)
    def call(*arguments: Any, **static: Hashable) -> Any:
        tensors = [tf.convert_to_tensor(item) for item in tf.nest.flatten(arguments)]
        key = (*((tuple(item.shape), item.dtype) for item in tensors), *sorted(static.items()))
        graph = cache.get(
            key,
            lambda: trace(
                functools.partial(kernel, **static),
                tf.nest.pack_sequence_as(arguments, tensors),
                jit=True,
            ),
        )
        return graph(*tensors)

    return call


def pullback(function: Callable[[Any], Any], inputs: Any, cotangents: Any) -> Any:
    """Carry the gradient by the outputs of `function(inputs)` back to its inputs."""
    with tf.GradientTape() as tape:
        tape.watch(inputs)
        outputs = function(inputs)
    return tape.gradient(
        tf.nest.flatten(outputs),
        inputs,
        output_gradients=tf.nest.flatten(cotangents),
        unconnected_gradients=tf.UnconnectedGradients.ZERO,
    )


def with_gradient(function: Callable[[Any], tuple[Any, Callable[[Any], Any]]], inputs: Any) -> Any:
    """`tf.custom_gradient` for nested tuples. `function` returns its outputs and their pullback."""
    layout = []

    @tf.custom_gradient
    def flat(*tensors: tf.Tensor) -> tuple[list[tf.Tensor], Callable[..., list[tf.Tensor]]]:
        # Hidden from the tape, which would otherwise prepare a gradient of its own for each call.
        hidden = [tf.stop_gradient(tensor) for tensor in tensors]
        outputs, backward = function(tf.nest.pack_sequence_as(inputs, hidden))
        layout.append(outputs)

        def gradient(*cotangents: tf.Tensor | None) -> list[tf.Tensor]:
            dense = [
                tf.zeros_like(output) if cotangent is None else tf.convert_to_tensor(cotangent)
                for output, cotangent in zip(tf.nest.flatten(outputs), cotangents, strict=True)
            ]
            return tf.nest.flatten(backward(tf.nest.pack_sequence_as(outputs, dense)))

        return tf.nest.flatten(outputs), gradient

    results = flat(*tf.nest.flatten(inputs))
    return tf.nest.pack_sequence_as(layout[0], tf.nest.flatten(results))
