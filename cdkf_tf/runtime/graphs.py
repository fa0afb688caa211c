"""A function traced for one set of shapes: cheap to call, differentiable, and fit to be pickled."""

import abc
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import tensorflow as tf

from cdkf_tf.runtime import executables, fingerprints, loading, programs, store
from cdkf_tf.runtime.leftovers import LEFTOVERS
from cdkf_tf.support import waiting

# Tracing is mostly Python, so threads lose nothing by taking turns, and none traces twice.
TRACING = threading.RLock()


class Graph:
    """`function(*arguments)`, traced for these shapes. Call it with the flattened arguments.

    With `jit`, XLA compiles it, or finds its code in the cache on disk. If the trace is kept there
    too, under `key`, then `function` is not even called.

    It pickles as its trace, so a copy computes the same whatever has happened to the variables that
    `function` refers to. Only a gradient written in Python cannot travel so. Then, and with `jit`,
    the copy traces `function` again, and refuses to run if the trace differs.
    """

    # Each is made on first use. A copy starts with `_program`, or `_function` and `_expected`.
    _made: "_Trace | None" = None
    _program: programs.Program | None = None
    _pullback: "Graph | None" = None
    _expected: str | None = None

    def __init__(
        self, function: Callable[..., Any], arguments: Any, *, jit: bool, key: str | None = None
    ) -> None:
        self._function, self._specs, self._jit = function, specs_of(arguments), jit
        self._types = [spec.dtype for spec in tf.nest.flatten(self._specs)]
        self._made = self._compile(key) if jit else _Traced(self._concrete())

    @property
    def outputs(self) -> Any:
        """A `tf.TensorSpec` for each output, nested as `function` returns them."""
        return self._trace.outputs

    @property
    def has_run(self) -> bool:
        """Whether it has been called outside any graph, and so has nothing left to compile."""
        return self._trace.has_run

    def __call__(self, *tensors: Any) -> Any:
        trace = self._trace
        if programs.is_plain_call():
            inputs = programs.as_tensors(tensors, self._types) + trace.constants
            return trace.pack(trace.run(inputs))
        inputs = [tf.convert_to_tensor(*pair) for pair in zip(tensors, self._types, strict=True)]
        if isinstance(trace, _Traced):
            return trace.concrete(*inputs)
        inputs += trace.constants
        if tf.executing_eagerly():
            return trace.pack(programs.recorded(inputs, trace.run(inputs), self._backward))
        return trace.pack(
            programs.call_in_graph(trace.callee(), inputs, trace.flat_outputs, self._backward)
        )

    def _concrete(self) -> Any:
        function, specs = self._function, self._specs

        def flat(*tensors: tf.Tensor) -> Any:
            if programs.is_within_xla():  # Kernels have no side effects.
                programs.skip_ordering()
            return function(*tf.nest.pack_sequence_as(specs, list(tensors)))

        traced = tf.function(flat, jit_compile=self._jit, autograph=False)
        with programs.recording(), loading.without_collecting():
            return traced.get_concrete_function(*tf.nest.flatten(specs))

    def _compile(self, key: str | None) -> "_Trace":
        kept = store.shared().read(key) if key else None
        if kept is not None:
            program = pickle.loads(kept)
        else:
            with waiting.compiling():
                program = programs.freeze(self._concrete())
            if any(map(tf.is_symbolic_tensor, program.constants)):
                raise TypeError("compiled code must take its caller's tensors as arguments")
            if key:
                store.shared().write(key, pickle.dumps(program))
        return _Compiled(program, self._specs)

    def _backward(self, inputs: Sequence[tf.Tensor], cotangents: Sequence[Any]) -> list[Any]:
        """The gradient of compiled code, by more compiled code."""
        dense = [
            tf.zeros(output.shape, output.dtype) if cotangent is None else cotangent
            for output, cotangent in zip(self._trace.flat_outputs, cotangents, strict=True)
            if output.dtype.is_floating
        ]
        gradients = iter(self._gradient_graph()(*inputs[: len(self._types)], *dense))
        by_arguments = [next(gradients) if dtype.is_floating else None for dtype in self._types]
        return by_arguments + [None] * len(self._trace.constants)

    def _gradient_graph(self) -> "Graph":
        def gradient(arguments: Any, cotangents: list[tf.Tensor]) -> list[tf.Tensor]:
            return pullback(
                lambda _: _floats(self._function(*arguments)), _floats(arguments), cotangents
            )

        with TRACING, tf.init_scope():
            if self._pullback is None:
                self._pullback = Graph(gradient, (self._specs, _floats(self.outputs)), jit=True)
            return self._pullback

    def __deepcopy__(self, _: Any) -> "Graph":
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = {"_specs": self._specs, "_types": self._types, "_jit": self._jit}
        if self._program is None and not self._jit:
            self._program = self._trace.program()
        if self._program is None or self._program.own_gradients:
            return state | {"_function": self._function, "_expected": self._trace.identity()}
        return state | {"_program": self._program}

    @property
    def _trace(self) -> "_Trace":
        if self._made is None:
            with TRACING, tf.init_scope():
                self._made = self._made or self._restore()
        return self._made

    def _restore(self) -> "_Trace":
        """A copy's trace. It waits for its first use, when all that it refers to is unpickled."""
        if self._program is not None:
            self._function = _thawed(self._program, self._specs)
            return _Traced(self._concrete())
        trace = self._compile(None) if self._jit else _Traced(self._concrete())
        if trace.identity() != self._expected:
            raise ValueError(
                "a callable refers to a variable that changed after the model was built, so a "
                "copy of the model would differ from it: build the model again"
            )
        return trace


class _Trace(abc.ABC):
    """A function that TensorFlow can run. It takes its own `constants` after the arguments."""

    def __init__(self, constants: list[tf.Tensor], outputs: Any) -> None:
        self.constants, self.outputs = constants, outputs
        self.flat_outputs = [spec for spec in tf.nest.flatten(outputs) if spec is not None]
        self._run: Callable[[list[tf.Tensor]], list[tf.Tensor]] | None = None

    @abc.abstractmethod
    def callee(self) -> str:
        """The name to call it by."""

    @abc.abstractmethod
    def program(self) -> programs.Program:
        """It as plain data."""

    @property
    def has_run(self) -> bool:
        """Whether `run` has returned."""
        return self._run is not None

    def identity(self) -> str:
        """The same, in any process, for traces that compute the same."""
        values = (constant.numpy().tobytes() for constant in self.constants)
        return fingerprints.digest(self.program().name, *values)

    def run(self, inputs: list[tf.Tensor]) -> list[tf.Tensor]:
        """Run it now. The first run is when XLA compiles."""
        if self._run is not None:
            with LEFTOVERS:
                return self._run(inputs)
        LEFTOVERS.admit(self)
        jit = isinstance(self, _Compiled)
        run = programs.runner(self.callee(), inputs, self.flat_outputs, jit=jit)
        device = programs.current_device()

        def first_run() -> list[tf.Tensor]:
            with tf.device(device), LEFTOVERS:
                results = run(inputs)
            executables.collect()
            self._run = run
            return results

        return waiting.interruptibly(first_run)

    def pack(self, results: Sequence[tf.Tensor]) -> Any:
        """Nest the results as the function did."""
        return _packed(self.outputs, iter(results))


class _Traced(_Trace):
    """A function that runs op by op."""

    def __init__(self, concrete: Any) -> None:
        super().__init__(concrete.captured_inputs, programs.output_specs(concrete))
        self.concrete = concrete

    def callee(self) -> str:
        return self.concrete.name.decode()

    def program(self) -> programs.Program:
        return programs.freeze(self.concrete)


class _Compiled(_Trace):
    """A function that runs under XLA."""

    def __init__(self, program: programs.Program, specs: Any) -> None:
        super().__init__(program.constants, program.outputs)
        self._program = program
        self._takes = tf.nest.flatten((specs, specs_of(program.constants)))
        self._prepared: str | None = None

    def callee(self) -> str:
        if programs.is_within_xla():  # It is then compiled as a part of its caller.
            programs.register(self._program)
            return self._program.name
        with TRACING:
            if self._prepared is None:
                self._prepared = executables.prepare(self._program, self._takes)
            return self._prepared

    def program(self) -> programs.Program:
        return self._program


def _packed(layout: Any, results: Iterator[tf.Tensor]) -> Any:
    """`tf.nest.pack_sequence_as`, which takes as long as a small kernel, made quick for tuples."""
    if type(layout) is tf.TensorSpec:
        return next(results)
    if isinstance(layout, tuple):
        parts = [_packed(part, results) for part in layout]
        return type(layout)(*parts) if hasattr(layout, "_fields") else tuple(parts)
    return tf.nest.map_structure(lambda spec: None if spec is None else next(results), layout)


def _thawed(program: programs.Program, specs: Any) -> Callable[..., Any]:
    flat = programs.thaw(program, specs)
    return lambda *arguments: _packed(program.outputs, iter(flat(*tf.nest.flatten(arguments))))


def specs_of(tensors: Any) -> Any:
    """The shapes and types of nested tensors."""
    return tf.nest.map_structure(lambda item: tf.TensorSpec(item.shape, item.dtype), tensors)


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
