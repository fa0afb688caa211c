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


class Op(NamedTuple):
    """An op that is about to be applied."""

    kind: str
    name: str
    """As it was traced, with its name scopes."""
    inputs: list[Any]
    attributes: dict[str, Any]
    each_depends: list[frozenset[int]]
    """For each input, the positions of the formula's arguments that it depends on."""

    @property
    def depends(self) -> frozenset[int]:
        """The same for the op."""
        return frozenset().union(*self.each_depends)

    def apply(self, inputs: list[Any]) -> Any:
        """The same op on other inputs."""
        named = dict(zip(_keywords(self.kind), inputs, strict=False))
        return getattr(tf.raw_ops, self.kind)(**named, **self.attributes)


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
        self._nodes, self._names, self._results = _read(traced.graph, len(specs))

    def first(self, *tensors: Any) -> tf.Tensor:
        """The first output alone. The nodes that were traced after it are spared."""
        result = self._results[0]
        return self._apply(tensors, result[0] + 1, result)

    def __call__(self, *tensors: Any) -> Any:
        """Apply the ops, at once or in the graph being traced. A gradient tape sees each."""
        return self.rewritten(None, *tensors)

    def rewritten(self, rule: Callable[[Op], Any] | None, *tensors: Any) -> Any:
        """The same, but an op gives way to what the `rule` returns for it, unless that is None."""
        results = self._apply(tensors, len(self._nodes), self._results, rule)
        return tf.nest.pack_sequence_as(self.outputs, results)

    def interpreted(self, rule: Callable[..., list[Any]], arguments: list[Any]) -> list[Any]:
        """The flat outputs, with `rule(kind, inputs by name, attributes)` in place of each op.

        It returns a list of the op's outputs, and gets the constants as arrays.
        """
        made: list[list[Any]] = []

        def fetch(source: _Reference | list[_Reference]) -> Any:
            return (
                list(map(fetch, source)) if isinstance(source, list) else made[source[0]][source[1]]
            )

        for kind, inputs, attributes in self._nodes:
            if kind == _ARGUMENT:
                made.append([arguments[attributes["position"]]])
            elif kind == _CONSTANT:
                made.append([attributes["value"]])
            else:
                made.append(
                    rule(kind, {key: fetch(one) for key, one in inputs.items()}, attributes)
                )
        return fetch(self._results)

    @staticmethod
    def applied(kind: str, inputs: list[Any]) -> Any:
        """The op of this kind, on inputs in their order."""
        return getattr(tf.raw_ops, kind)(**dict(zip(_keywords(kind), inputs, strict=False)))

    @property
    def kinds(self) -> set[str]:
        """The types of its ops."""
        return {node.kind for node in self._nodes}

    def _apply(self, tensors: tuple[Any, ...], count: int, wanted: Any, rule: Any = None) -> Any:
        made: list[Any] = []
        depends: list[frozenset[int]] = []

        def fetch(source: _Reference | list[_Reference]) -> Any:
            return (
                list(map(fetch, source)) if isinstance(source, list) else made[source[0]][source[1]]
            )

        def depends_of(source: _Reference | list[_Reference]) -> frozenset[int]:
            if isinstance(source, list):
                return frozenset().union(*map(depends_of, source))
            return depends[source[0]]

        for (kind, inputs, attributes), name in zip(self._nodes[:count], self._names, strict=False):
            own: frozenset[int] = frozenset()
            if kind == _ARGUMENT:
                result = tf.convert_to_tensor(tensors[attributes["position"]], tf.float64)
                own = frozenset([attributes["position"]])
            elif kind == _CONSTANT:
                result = tf.constant(attributes["value"])
            else:
                sources, result = {key: fetch(source) for key, source in inputs.items()}, None
                if rule:
                    each = list(map(depends_of, inputs.values()))
                    op = Op(kind, name, list(sources.values()), attributes, each)
                    result, own = rule(op), op.depends
                if result is None:
                    result = getattr(tf.raw_ops, kind)(**sources, **attributes)
            made.append([result] if tf.is_tensor(result) else result)
            depends.append(own)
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


def _read(graph: Any, arguments: int) -> tuple[list[_Node], list[str], list[_Reference]]:
    """The nodes that the outputs need, with equal ones merged, their names, and the outputs."""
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
    names: list[str] = []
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
            names.append(op.name)
        places |= {tensor.name: (position, i) for i, tensor in enumerate(op.outputs)}
    return nodes, names, [places[output.name] for output in graph.outputs]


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
