"""Compile kernels with XLA once per shape, and differentiate across compiled kernels.

This is the one module of `runtime` that the rest of the package imports.
"""

import contextlib
import functools
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import tensorflow as tf

from cdkf_tf.runtime import fingerprints
from cdkf_tf.runtime.graphs import TRACING, Graph, backend
from cdkf_tf.runtime.graphs import pullback as pullback
from cdkf_tf.runtime.plain import specs_of

_SMALLEST_PADDING = 192
BLOCK = 64 * _SMALLEST_PADDING
"""A padded length that divides all the longer ones."""


class Cache:
    """Holds the most recently used graphs. Threads may share it, and it pickles as empty."""

    def __init__(self, size: int = 32) -> None:
        self._size = size
        self._entries: OrderedDict[Hashable, Any] = OrderedDict()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Return the entry for `key`, calling `make` if there is none."""
        with TRACING:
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


def compiled(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Run `kernel` under XLA, tracing and compiling once per shape, and keeping both on disk.

    Positional arguments are tensors or NumPy arrays, in tuples if wanted. Keyword arguments are
    Python values that the compiled code is specialised for. The kernel must depend on nothing but
    these and the source of the modules that its own module imports.
    """
    cache = Cache(64)

    @functools.wraps(kernel)
    def call(*arguments: Any, **static: Hashable) -> Any:
        tensors = [
            item if isinstance(item, tf.Tensor) else tf.convert_to_tensor(item)
            for item in tf.nest.flatten(arguments)
        ]
        key = (*((tuple(item.shape), item.dtype) for item in tensors), *sorted(static.items()))

        def trace() -> Graph:
            specs = specs_of(tf.nest.pack_sequence_as(arguments, tensors))
            on_disk = fingerprints.of_trace(kernel, specs, static)
            with backend().apart():
                return Graph(functools.partial(kernel, **static), specs, jit=True, key=on_disk)

        return cache.get(key, trace)(*tensors)

    return call


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """Enter this to trace a `tf.function` by other means than `compiled` or a Graph."""
    with TRACING, backend().tracing():
        yield


def current_device() -> str:
    """What to give `tf.device` so that another thread uses the same device as this one."""
    return backend().current_device()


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


def stored(*tensors: tf.Tensor) -> list[tf.Tensor]:
    """Within a kernel, make XLA compute these once and keep them, and the gradient by them too.

    It would otherwise repeat cheap ops for every entry that uses their result.
    """
    return with_gradient(lambda own: (backend().stored(own), lambda by: stored(*by)), list(tensors))


def with_gradient(function: Callable[[Any], tuple[Any, Callable[[Any], Any]]], inputs: Any) -> Any:
    """`tf.custom_gradient` for nested tuples. `function` returns its outputs and their pullback."""
    tensors = [tf.convert_to_tensor(item) for item in tf.nest.flatten(inputs)]
    # Hidden from the tape, which would otherwise prepare a gradient of its own for each call.
    hidden = [tf.stop_gradient(tensor) for tensor in tensors]
    outputs, backward = function(tf.nest.pack_sequence_as(inputs, hidden))
    results = [tf.convert_to_tensor(output) for output in tf.nest.flatten(outputs)]

    def gradient(_: Any, cotangents: Sequence[tf.Tensor | None]) -> list[tf.Tensor]:
        dense = [
            tf.zeros_like(result) if cotangent is None else tf.convert_to_tensor(cotangent)
            for result, cotangent in zip(results, cotangents, strict=True)
        ]
        return tf.nest.flatten(backward(tf.nest.pack_sequence_as(outputs, dense)))

    return tf.nest.pack_sequence_as(outputs, backend().tied(tensors, results, gradient))
