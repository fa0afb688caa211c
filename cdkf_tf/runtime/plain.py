"""Trace and run a function by TensorFlow's public API alone. Nothing is kept on disk.

`quick.py` has the same functions. These serve when one of the private parts that it needs is gone.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from cdkf_tf.runtime.fingerprints import digest

Backward = Callable[[Sequence[tf.Tensor], Sequence[Any]], list[Any]]
"""From a call's inputs, and the gradient by its outputs, to the gradient by its inputs."""

apart = tracing = contextlib.nullcontext


class Trace:
    """A concrete `tf.function` of flat tensors."""

    def __init__(self, function: Any, jit: bool) -> None:
        self._function, self._jit = function, jit
        self.outputs = specs_of(function.structured_outputs)
        self.has_run = False

    def call(self, tensors: Sequence[Any], types: Sequence[tf.DType], backward: Backward) -> Any:
        """Run it, or add it to the graph being traced. Compiled code's gradient is `backward`."""
        inputs = [tf.convert_to_tensor(*pair) for pair in zip(tensors, types, strict=True)]
        self.has_run |= tf.executing_eagerly()
        if not self._jit:
            return self._function(*inputs)
        outputs = tf.nest.flatten(self._function(*map(tf.stop_gradient, inputs)))
        results = iter(tied(inputs, [one for one in outputs if one is not None], backward))
        return tf.nest.map_structure(
            lambda spec: None if spec is None else next(results), self.outputs
        )

    def portable(self) -> None:
        """It cannot be pickled."""

    def identity(self) -> str:
        """A digest of the numbers that it holds, the same in any process."""
        graph = self._function.graph.as_graph_def()
        nodes = [*graph.node, *(node for part in graph.library.function for node in part.node_def)]
        written = (node.attr["value"].SerializeToString() for node in nodes if node.op == "Const")
        captured = (tensor.numpy().tobytes() for tensor in self._function.captured_inputs)
        return digest(*sorted({*written, *captured}))


def trace(function: Callable[..., Any], specs: Any, jit: bool, key: str | None = None) -> Trace:
    """`function(*arguments)`, traced for arguments with these nested `specs`."""
    return Trace(concrete(function, specs, jit), jit)


def concrete(function: Callable[..., Any], specs: Any, jit: bool) -> Any:
    """The concrete `tf.function` that takes the arguments of `function` flattened."""

    def flat(*tensors: tf.Tensor) -> Any:
        return function(*tf.nest.pack_sequence_as(specs, list(tensors)))

    traced = tf.function(flat, jit_compile=jit, autograph=False)
    return traced.get_concrete_function(*tf.nest.flatten(specs))


def tied(inputs: list[tf.Tensor], results: list[tf.Tensor], backward: Backward) -> list[tf.Tensor]:
    """Return `results`, whose gradient by `inputs` is then `backward`."""
    count = len(results)

    @tf.custom_gradient
    def copy(*tensors: tf.Tensor) -> Any:
        copies = [tf.identity(tensor) for tensor in tensors[:count]]
        return copies, lambda *by: [None] * count + backward(inputs, by)

    return list(copy(*results, *inputs)) if results else []


def stored(tensors: list[tf.Tensor]) -> list[tf.Tensor]:
    """The tensors as they are. The public API has no way to make XLA store them."""
    return tensors


def thaw(program: Any, specs: Any) -> Callable[..., Any]:
    """Refuse what only `quick.py` can read."""
    raise RuntimeError(
        "this model was pickled as a traced graph, which this installation of TensorFlow cannot "
        "load: build the model again here, or use the same TensorFlow in both places"
    )


def current_device() -> str:
    """The device on which this thread's ops run."""
    return tf.zeros(()).device


def specs_of(tensors: Any) -> Any:
    """The shapes and types of nested tensors. None stays None."""
    return tf.nest.map_structure(
        lambda item: None if item is None else tf.TensorSpec(item.shape, item.dtype), tensors
    )
