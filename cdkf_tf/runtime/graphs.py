"""A function traced for one set of shapes: cheap to call, differentiable, and fit to be pickled."""

import functools
import logging
import threading
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from cdkf_tf.runtime import plain

# Tracing is mostly Python, so threads lose nothing by taking turns, and none traces twice.
TRACING = threading.RLock()


def backend() -> Any:
    """The module `quick` if TensorFlow's private parts work as it expects, and else `plain`."""
    with TRACING:
        return _tried_backend()


@functools.cache
def _tried_backend() -> Any:
    # Not at import: the trial starts TensorFlow's devices, which can then no longer be configured.
    try:
        from cdkf_tf.runtime import quick

        quick.check()
    except Exception as error:
        logging.getLogger("cdkf_tf").warning(
            "cdkf_tf falls back on a plain tf.function, because a private part of TensorFlow %s "
            "is missing or has changed (%r). Results are the same, but calls take longer and no "
            "compiled code is kept between processes.",
            tf.__version__,
            error,
        )
        return plain
    return quick


class Graph:
    """`function(*arguments)`, traced for these shapes. Call it with the flattened arguments.

    With `jit`, XLA compiles it, or finds its code in the cache on disk. If the trace is kept there
    too, under `key`, then `function` is not even called.

    It pickles as its trace, so a copy computes the same whatever has happened to the variables that
    `function` refers to. Only a gradient written in Python cannot travel so. Then, and with `jit`,
    the copy traces `function` again, and refuses to run if the trace differs.
    """

    # Each is made on first use. A copy starts with `_program`, or `_function` and `_expected`.
    _made: Any = None
    _program: Any = None
    _pullback: "Graph | None" = None
    _expected: str | None = None

    def __init__(
        self, function: Callable[..., Any], arguments: Any, *, jit: bool, key: str | None = None
    ) -> None:
        self._function, self._specs, self._jit = function, plain.specs_of(arguments), jit
        self._types = [spec.dtype for spec in tf.nest.flatten(self._specs)]
        self._made = backend().trace(function, self._specs, jit, key)

    @property
    def outputs(self) -> Any:
        """A `tf.TensorSpec` for each output, nested as `function` returns them."""
        return self._trace.outputs

    @property
    def has_run(self) -> bool:
        """Whether it has been called outside any graph, and so has nothing left to compile."""
        return self._trace.has_run

    def __call__(self, *tensors: Any) -> Any:
        return self._trace.call(tensors, self._types, self._backward)

    def _backward(self, inputs: Sequence[tf.Tensor], cotangents: Sequence[Any]) -> list[Any]:
        """The gradient of compiled code, by more compiled code. Constants follow the arguments."""
        outputs = [spec for spec in tf.nest.flatten(self.outputs) if spec is not None]
        dense = [
            tf.zeros(output.shape, output.dtype) if cotangent is None else cotangent
            for output, cotangent in zip(outputs, cotangents, strict=True)
            if output.dtype.is_floating
        ]
        gradients = iter(self._gradient_graph()(*inputs[: len(self._types)], *dense))
        by_arguments = [next(gradients) if dtype.is_floating else None for dtype in self._types]
        return by_arguments + [None] * (len(inputs) - len(self._types))

    def _gradient_graph(self) -> "Graph":
        def gradient(arguments: Any, cotangents: list[tf.Tensor]) -> list[tf.Tensor]:
            return pullback(
                lambda _: _floats(self._function(*arguments)), _floats(arguments), cotangents
            )

        with TRACING, backend().apart():
            if self._pullback is None:
                self._pullback = Graph(gradient, (self._specs, _floats(self.outputs)), jit=True)
            return self._pullback

    def __deepcopy__(self, _: Any) -> "Graph":
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = {"_specs": self._specs, "_types": self._types, "_jit": self._jit}
        if self._program is None:
            self._program = self._trace.portable()
        if self._program is None:
            return state | {"_function": self._function, "_expected": self._trace.identity()}
        return state | {"_program": self._program}

    @property
    def _trace(self) -> Any:
        if self._made is None:
            with TRACING, backend().apart():
                self._made = self._made or self._restore()
        return self._made

    def _restore(self) -> Any:
        """A copy's trace. It waits for its first use, when all that it refers to is unpickled."""
        if self._program is not None:
            self._function = backend().thaw(self._program, self._specs)
        trace = backend().trace(self._function, self._specs, self._jit)
        if self._program is None and trace.identity() != self._expected:
            raise ValueError(
                "a callable refers to a variable that changed after the model was built, so a "
                "copy of the model would differ from it: build the model again"
            )
        return trace


def _floats(nested: Any) -> list[Any]:
    return [item for item in tf.nest.flatten(nested) if item is not None and item.dtype.is_floating]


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
