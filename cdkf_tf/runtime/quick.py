"""What `plain.py` does, but cheap to call and kept on disk, by way of TensorFlow's internals."""

import contextlib
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.runtime import executables, fingerprints, loading, plain, programs, store
from cdkf_tf.runtime.leftovers import LEFTOVERS
from cdkf_tf.runtime.plain import Backward, specs_of
from cdkf_tf.runtime.programs import current_device as current_device
from cdkf_tf.runtime.programs import stored as stored
from cdkf_tf.runtime.programs import tied as tied
from cdkf_tf.support import waiting

apart = tf.init_scope
"""Leaves the caller's graph and tapes, so that a trace is the same for all callers."""

_PREPARING = threading.Lock()


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """Within this a trace comes out the same, whatever tapes and debugging switches are set."""
    with programs.recording(), programs.without_debugging(), loading.without_collecting():
        yield


class Trace:
    """A function that runs op by op, or under XLA. It takes its constants after the arguments."""

    def __init__(self, source: Any, specs: Any) -> None:
        """`source` is a Program for XLA, or else a concrete function."""
        self._source, self._jit = source, isinstance(source, programs.Program)
        self._constants = source.constants if self._jit else source.captured_inputs
        self.outputs = source.outputs if self._jit else specs_of(source.structured_outputs)
        self._takes = tf.nest.flatten((specs, specs_of(self._constants)))
        self._gives = [spec for spec in tf.nest.flatten(self.outputs) if spec is not None]
        self._prepared: str | None = None
        self._runner: Callable[[list[tf.Tensor]], list[tf.Tensor]] | None = None

    @property
    def has_run(self) -> bool:
        """Whether a call outside any graph has returned."""
        return self._runner is not None

    def call(self, tensors: Sequence[Any], types: Sequence[tf.DType], backward: Backward) -> Any:
        """Run it, or add it to the graph being traced. Compiled code's gradient is `backward`."""
        if programs.is_plain_call():
            results = self._run(programs.as_tensors(tensors, types) + self._constants)
            return _packed(self.outputs, iter(results))
        inputs = [tf.convert_to_tensor(*pair) for pair in zip(tensors, types, strict=True)]
        if not self._jit:
            return self._source(*inputs)
        inputs += self._constants
        if tf.executing_eagerly():
            results = programs.recorded(inputs, self._run(inputs), backward)
        else:
            results = programs.call_in_graph(self._callee(), inputs, self._gives, backward)
        return _packed(self.outputs, iter(results))

    def portable(self) -> programs.Program | None:
        """It as plain data, unless it is compiled or has a gradient that is written in Python."""
        program = None if self._jit else programs.freeze(self._source)
        return None if program is None or program.own_gradients else program

    def identity(self) -> str:
        """The same, in any process, for traces that compute the same."""
        program = self._source if self._jit else programs.freeze(self._source)
        values = (constant.numpy().tobytes() for constant in self._constants)
        return fingerprints.digest(program.name, *values)

    def _callee(self) -> str:
        if not self._jit:
            return self._source.name.decode()
        if programs.is_within_xla():  # It is then compiled as a part of its caller.
            programs.register(self._source)
            return self._source.name
        with _PREPARING:
            if self._prepared is None:
                self._prepared = executables.prepare(self._source, self._takes)
            return self._prepared

    def _run(self, inputs: list[tf.Tensor]) -> list[tf.Tensor]:
        """The first run is when XLA compiles."""
        if self._runner is not None:
            with LEFTOVERS:
                return self._runner(inputs)
        LEFTOVERS.admit(self)
        runner = programs.runner(self._callee(), inputs, self._gives, jit=self._jit)
        device = current_device()

        def first_run() -> list[tf.Tensor]:
            with tf.device(device), LEFTOVERS:
                results = runner(inputs)
            executables.collect()
            self._runner = runner
            return results

        return waiting.interruptibly(first_run)


def trace(function: Callable[..., Any], specs: Any, jit: bool, key: str | None = None) -> Trace:
    """`function(*arguments)`, traced for these `specs`, or the trace that is kept under `key`."""

    def unordered(*arguments: Any) -> Any:
        if programs.is_within_xla():  # Kernels have no side effects.
            programs.skip_ordering()
        return function(*arguments)

    if not jit:
        with tracing():
            return Trace(plain.concrete(unordered, specs, jit), specs)
    kept = store.shared().read(key) if key else None
    if kept is not None:
        return Trace(pickle.loads(kept), specs)
    with waiting.compiling(), tracing():
        program = programs.freeze(plain.concrete(unordered, specs, jit))
    if any(map(tf.is_symbolic_tensor, program.constants)):
        raise TypeError("compiled code must take its caller's tensors as arguments")
    if key:
        store.shared().write(key, pickle.dumps(program))
    return Trace(program, specs)


def thaw(program: programs.Program, specs: Any) -> Callable[..., Any]:
    """The function that `Trace.portable` stands for."""
    with tracing():
        flat = programs.thaw(program, specs)
    return lambda *arguments: _packed(program.outputs, iter(flat(*tf.nest.flatten(arguments))))


def _packed(layout: Any, results: Iterator[tf.Tensor]) -> Any:
    """`tf.nest.pack_sequence_as`, which takes as long as a small kernel, made quick for tuples."""
    if type(layout) is tf.TensorSpec:
        return next(results)
    if isinstance(layout, tuple):
        parts = [_packed(part, results) for part in layout]
        return type(layout)(*parts) if hasattr(layout, "_fields") else tuple(parts)
    return tf.nest.map_structure(lambda spec: None if spec is None else next(results), layout)


def check() -> None:
    """Put each private part to work on a small function. Raise if one fails or gives a wrong value.

    The gradients are not the function's own, so that they show which route was taken.
    """
    specs, types = (tf.TensorSpec((), tf.float64),), [tf.float64]

    def fivefold(_: Any, by: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        return [5 * by[0]]

    def slopes(x: tf.Tensor) -> list[tf.Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = square.call([x], types, fivefold)
            (z,) = tied([y], [tf.stop_gradient(y)], fivefold)
        return [z, tape.gradient(z, x)]

    with apart(), waiting.announcing(False):
        square = trace(lambda x: tf.square(*stored([x])), specs, jit=True)
        with tracing():
            found = slopes(tf.constant(3.0, tf.float64))
        found += trace(slopes, specs, jit=False).call([np.float64(3)], types, fivefold)
        frozen = programs.freeze(plain.concrete(tf.square, specs, jit=False))
        found.append(thaw(frozen, specs)(found[0]))
        programs.forget_calls()
    if [float(value) for value in found] != [9, 25, 9, 25, 81]:
        raise ArithmeticError(f"a trial gave {found}")
