"""What the ops in a model's callables allow."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

_MOVING = "Const Placeholder Identity Pack Unpack Reshape ExpandDims Squeeze StridedSlice ConcatV2"
_BUILDING = "Fill Cast Transpose MatrixDiagV3"
_COMPUTING = "Neg AddV2 AddN Sub Mul RealDiv Square Exp Expm1 Sin Cos Tanh Sigmoid Sum MatMul"
_SMOOTH = frozenset(f"{_MOVING} {_BUILDING} {_COMPUTING}".split())


class Traits(NamedTuple):
    """Of the graph from the parameters to the matrices."""

    vectorises: bool
    """Whether `tf.vectorized_map` may take many points. It drops a `tf.custom_gradient`."""
    is_smooth: bool
    """Whether it surely has no root or kink, so that a gradient of zero is what it seems."""
    is_plain: bool
    """Whether no op holds a function, as those of control flow do."""


def traits_of(graph: tf.Graph) -> Traits:
    """Look through a graph that is being traced."""
    definition = graph.as_graph_def()
    bodies = [definition.node, *(function.node_def for function in definition.library.function)]
    own_gradient = any(node.op == "IdentityN" for body in bodies for node in body)
    ops = graph.get_operations()
    plain = not any("func" in attribute.type for op in ops for attribute in op.op_def.attr)
    return Traits(not own_gradient, all(map(_is_smooth, ops)), plain)


def _is_smooth(op: tf.Operation) -> bool:
    if op.type != "Pow":
        return op.type in _SMOOTH
    exponent = tf.get_static_value(op.inputs[1])
    return exponent is not None and not np.any(exponent % 1)
