"""A traced function as a list of ops, which can be written into any graph again.

TensorFlow could call the trace instead. But its gradient of a call passes shapes along as tensors,
and XLA then takes all of the call's arguments for constants, and compiles again for each value.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.runtime.compilation import tracing

_Reference = tuple[int, int]
"""A node's position, and which of its outputs."""
_ARGUMENT, _CONSTANT = "argument", "Const"
# The second marks a `tf.custom_gradient`. The ops within are differentiated in its place.
_IDENTITIES = ("Identity", "IdentityN")


class _Node(NamedTuple):
    kind: str
    inputs: dict[str, _Reference | list[_Reference]]
    attributes: dict[str, Any]


class Formula:
    """`function(*tensors)` for these shapes. It keeps no reference to `function`, and pickles."""

    def __init__(self, function: Callable[..., Any], specs: tuple[tf.TensorSpec, ...]) -> None:
        def inlined(*tensors: tf.Tensor) -> Any:
            with _without_functions():
                return function(*tensors)

        with tracing():
            traced = tf.function(inlined, autograph=False).get_concrete_function(*specs)
        self.specs = specs
        self.outputs = tf.nest.map_structure(
            lambda output: tf.TensorSpec(output.shape, output.dtype), traced.structured_outputs
        )
        """A `tf.TensorSpec` for each output, nested as `function` returns them."""
        self._nodes, self._results = _read(traced.graph, len(specs))

    def first(self, *tensors: Any) -> tf.Tensor:
        """The first output alone. The nodes that were traced after it are spared."""
        result = self._results[0]
        return self._apply(tensors, self._nodes[: result[0] + 1], result)

    def __call__(self, *tensors: Any) -> Any:
        """Apply the ops, at once or in the graph being traced. A gradient tape sees each."""
        results = self._apply(tensors, self._nodes, self._results)
        return tf.nest.pack_sequence_as(self.outputs, results)

    @staticmethod
    def _apply(tensors: tuple[Any, ...], nodes: list[_Node], wanted: Any) -> Any:
        made: list[Any] = []

        def fetch(source: _Reference | list[_Reference]) -> Any:
            return (
                list(map(fetch, source)) if isinstance(source, list) else made[source[0]][source[1]]
            )

        for kind, inputs, attributes in nodes:
            if kind == _ARGUMENT:
                result = tf.convert_to_tensor(tensors[attributes["position"]], tf.float64)
            elif kind == _CONSTANT:
                result = tf.constant(attributes["value"])
            else:
                sources = {name: fetch(source) for name, source in inputs.items()}
                result = getattr(tf.raw_ops, kind)(**sources, **attributes)
            made.append([result] if tf.is_tensor(result) else result)
        return fetch(wanted)


@contextlib.contextmanager
def _without_functions() -> Iterator[None]:
    """Let a `tf.function` that is called add its ops to the caller's graph."""
    before = tf.config.functions_run_eagerly()
    tf.config.run_functions_eagerly(True)
    try:
        yield
    finally:
        tf.config.run_functions_eagerly(before)


def _read(graph: Any, arguments: int) -> tuple[list[_Node], list[_Reference]]:
    """The nodes that the outputs need, with equal ones merged, and where the outputs stand."""
    needed, waiting = set(), [output.op for output in graph.outputs]
    while waiting:
        op = waiting.pop()
        if op.name not in needed:
            needed.add(op.name)
            waiting += [tensor.op for tensor in op.inputs]
    leaves = {
        tensor.op.name: _Node(_ARGUMENT, {}, {"position": position})
        for position, tensor in enumerate(graph.inputs[:arguments])
    }
    for outside, inside in graph.captures:
        leaves[inside.op.name] = _Node(_CONSTANT, {}, {"value": outside.numpy()})

    nodes: list[_Node] = []
    positions: dict[str, int] = {}
    places: dict[str, _Reference] = {}
    for op in graph.get_operations():
        if op.name not in needed:
            continue
        if op.type in _IDENTITIES:
            pairs = zip(op.outputs, op.inputs, strict=True)
            places |= {output.name: places[source.name] for output, source in pairs}
            continue
        node = leaves.get(op.name) or _node_of(op, [places[tensor.name] for tensor in op.inputs])
        position = positions.setdefault(_content(node), len(nodes))
        if position == len(nodes):
            nodes.append(node)
        places |= {tensor.name: (position, i) for i, tensor in enumerate(op.outputs)}
    return nodes, [places[output.name] for output in graph.outputs]


def _node_of(op: tf.Operation, sources: list[_Reference]) -> _Node:
    if op.type == _CONSTANT:
        return _Node(_CONSTANT, {}, {"value": np.array(tf.get_static_value(op.outputs[0]))})
    inputs: dict[str, _Reference | list[_Reference]] = {}
    for slot in op.op_def.input_arg:
        if slot.number_attr:
            count = op.get_attr(slot.number_attr)
            inputs[slot.name], sources = sources[:count], sources[count:]
        else:
            inputs[slot.name], sources = sources[0], sources[1:]
    names = _keywords(op.type)
    attributes = {one.name: op.get_attr(one.name) for one in op.op_def.attr if one.name in names}
    # By position, since Python renames an input such as `lambda`.
    return _Node(op.type, dict(zip(names, inputs.values(), strict=False)), attributes)


@functools.cache
def _keywords(kind: str) -> tuple[str, ...]:
    return tuple(inspect.signature(getattr(tf.raw_ops, kind)).parameters)


def _content(node: _Node) -> str:
    """A text that only equal nodes share."""
    if node.kind != _CONSTANT:
        return repr(node)
    value = np.asarray(node.attributes["value"])
    return f"{value.dtype} {value.shape} {value.tobytes().hex()}"
