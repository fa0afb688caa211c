"""Compile kernels with XLA once per shape, and differentiate across compiled kernels."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import tensorflow as tf

_SMALLEST_PADDING = 192
BLOCK = 64 * _SMALLEST_PADDING
"""A padded length that divides all the longer ones."""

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
        size *= 4 if size < BLOCK else 2
    return size


class Graph:
    """`function(*arguments)`, traced for these shapes. Call it with the flattened arguments."""

    def __init__(self, function: Callable[..., Any], arguments: Any, *, jit: bool) -> None:
        layout = tf.nest.map_structure(lambda _: None, arguments)
        specs = [tf.TensorSpec(item.shape, item.dtype) for item in tf.nest.flatten(arguments)]

        def flat(*tensors: tf.Tensor) -> Any:
            return function(*tf.nest.pack_sequence_as(layout, list(tensors)))

        flat.__name__ = getattr(function, "func", function).__name__.strip("<_>")
        traced = tf.function(flat, jit_compile=jit, autograph=False)
        self._function = traced.get_concrete_function(*specs)
        self._jit = jit
        self._types = [output.dtype for output in self._function.outputs]
        self._captured = self._function.captured_inputs
        self.outputs = self._function.structured_outputs
        """Symbolic tensors, for their shapes."""

    def __call__(self, *tensors: tf.Tensor) -> Any:
        if self._jit or not tf.executing_eagerly():
            return self._function(*tensors)
        # The op that a tf.function is called through, less the costly matching of arguments.
        outputs = tf.raw_ops.StatefulPartitionedCall(
            args=[*tensors, *self._captured],
            Tout=self._types,
            f=self._function,
            **_call_options(),
        )
        single = isinstance(self.outputs, tf.Tensor)
        return outputs[0] if single else tf.nest.pack_sequence_as(self.outputs, outputs)


@functools.cache
def _call_options() -> dict[str, Any]:
    """How to run a model's own graph: a few small ops around calls of compiled kernels."""
    config = tf.compat.v1.ConfigProto(allow_soft_placement=True)
    # Grappler would rewrite the kernels for each model, and XLA would then compile them again.
    config.graph_options.rewrite_options.disable_meta_optimizer = True
    # Waking other threads costs more than the ops do. One thread cannot serve a second device.
    if all(device.device_type == "CPU" for device in tf.config.list_logical_devices()):
        config.experimental.executor_type = "SINGLE_THREADED_EXECUTOR"
    return {
        "config_proto": config.SerializeToString(),
        "executor_type": config.experimental.executor_type,
    }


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

        def trace() -> Graph:
            nested = tf.nest.pack_sequence_as(arguments, tensors)
            return Graph(functools.partial(kernel, **static), nested, jit=True)

        return cache.get(key, trace)(*tensors)

    return call


def in_one_loop(function: Callable[[Any], Any], inputs: Any, positive: tf.Tensor) -> Any:
    """Return `function(inputs)` from a loop of one turn, which the integer `positive` disguises.

    XLA spreads loose ops over threads, and on small matrices waking those costs more than the ops.
    A small loop it compiles into one function instead.
    """
    graph = Graph(function, (inputs,), jit=False)
    blank = tf.nest.map_structure(
        lambda output: tf.zeros(output.shape, output.dtype), graph.outputs
    )

    def body(turn: tf.Tensor, _: Any) -> tuple[tf.Tensor, Any]:
        # Were the inputs the same on every turn, XLA would move the work out of the loop.
        varying = (
            tf.where(turn == 0, item, tf.zeros_like(item)) for item in tf.nest.flatten(inputs)
        )
        return turn + 1, graph(*varying)

    return tf.while_loop(lambda turn, _: turn < tf.minimum(positive, 1), body, (0, blank))[1]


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
