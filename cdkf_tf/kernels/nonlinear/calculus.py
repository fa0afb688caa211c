"""Derivatives and traces that the nonlinear kernels share."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from cdkf_tf.runtime.compilation import Graph, pullback

each = tf.nest.map_structure


def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, traced at its first call only. It must capture no tensor, and keep its shapes.

    No tape may see the call: differentiate within `function`. See `Formula` for the reason.
    """
    graphs: list[Graph] = []

    def call(*arguments: Any) -> Any:
        arguments = each(tf.convert_to_tensor, arguments)
        if not graphs:
            graphs.append(Graph(function, arguments, jit=False))
        return graphs[0](*tf.nest.flatten(arguments))

    return call


def pushforward(function: Callable[[Any], Any], inputs: Any, changes: Any) -> tuple[Any, Any]:
    """Return `function(inputs)`, and its derivative along `changes`.

    A pullback is linear in its cotangents, and its own pullback is the derivative that is wanted.
    """
    inputs = each(tf.identity, inputs)
    with tf.GradientTape() as first:
        first.watch(inputs)
        outputs = function(inputs)
    flat_inputs, flat_outputs = tf.nest.flatten(inputs), tf.nest.flatten(outputs)

    def transposed(cotangents: list[tf.Tensor]) -> list[tf.Tensor]:
        zero = tf.UnconnectedGradients.ZERO
        gradients = first.gradient(flat_outputs, flat_inputs, cotangents, zero)
        return [tf.convert_to_tensor(gradient) for gradient in gradients]

    ones = [tf.identity(tf.ones_like(output)) for output in flat_outputs]
    derivatives = pullback(transposed, ones, changes)
    return outputs, tf.nest.pack_sequence_as(outputs, each(tf.convert_to_tensor, derivatives))


def choose(condition: tf.Tensor, first: Any, second: Any) -> Any:
    """`tf.where` for nested tuples."""
    return each(lambda a, b: tf.where(condition, a, b), first, second)


def felt_only_if(condition: tf.Tensor, inputs: Any) -> Any:
    """The inputs, with no gradient unless `condition` holds, not even a NaN."""
    return choose(condition, inputs, each(tf.stop_gradient, inputs))


def flat(parts: Any) -> tf.Tensor:
    """All the entries of a nest, as one vector."""
    return tf.concat([tf.reshape(part, [-1]) for part in tf.nest.flatten(parts)], 0)


def nested(vector: tf.Tensor, like: Any) -> Any:
    """The inverse of `flat`."""
    parts = tf.nest.flatten(like)
    pieces = tf.split(vector, [part.shape.num_elements() for part in parts])
    shaped = [tf.reshape(piece, part.shape) for piece, part in zip(pieces, parts, strict=True)]
    return tf.nest.pack_sequence_as(like, shaped)


def all_finite(nested: Any) -> tf.Tensor:
    """Whether no entry is NaN or infinite."""
    sums = [tf.reduce_sum(part) for part in tf.nest.flatten(nested) if part.dtype.is_floating]
    return tf.math.is_finite(tf.add_n(sums))
