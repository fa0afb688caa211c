"""A loop over samples, with a gradient that suits XLA.

TensorFlow's own gradient of a loop keeps every intermediate value, and under XLA it needs the
number of turns at compile time. This one keeps only the state. Going backwards, it repeats each
step under a `tf.GradientTape`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from cdkf_tf.runtime.compilation import pullback, with_gradient

_each = tf.nest.map_structure


class Step(NamedTuple):
    """What one step yields, and what the whole loop does. Each field is a tensor or a tuple."""

    state: Any
    """Passed to the next step."""
    total: Any = ()
    """Summed over the steps."""
    emit: Any = ()
    """Stacked over the steps, with zeros where none ran."""
    peak: Any = ()
    """The largest over the steps, and at least zero. It has no gradient."""


def scan(
    step: Callable[[Any, Any, Any, Any], Step],
    state: Any,
    count: tf.Tensor | int,
    *,
    shared: Any = (),
    rows: Any = (),
    index: tf.Tensor | None = None,
    data: Any = (),
    first: tf.Tensor | int = 0,
    reverse: bool = False,
    again: Callable[..., Step] | None = None,
) -> Step:
    """Run `step(state, shared, rows[index[k]], data[k])` for `count` values of k from `first`.

    The arrays may be longer than `count`, which is not compiled in. Without `index`, step k gets
    `rows[k]`. Gradients reach `state`, `shared` and `rows`, but not `data` nor any tensor that
    `step` captures. Going backwards, `again` may stand in for `step`. It also gets what that step
    emitted, so it need not repeat a costly part.
    """
    length = tf.nest.flatten((() if index is None else index, data, rows))[0].shape[0]

    def locate(turn: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        k = first + (count - 1 - turn if reverse else turn)
        return k, (k if index is None else read(index, k))

    repeat: Callable[..., Step] = again or step

    def run(inputs: tuple[Any, Any, Any]) -> tuple[Step, Callable[[Step], Any]]:
        state, shared, rows = inputs
        shapes = step(state, shared, read(rows, 0), read(data, 0))

        def forward(turn: tf.Tensor, so_far: Step, history: Any) -> tuple[tf.Tensor, Step, Any]:
            k, row = locate(turn)
            new = step(so_far.state, shared, read(rows, row), read(data, k))
            after = Step(
                new.state,
                _each(tf.add, so_far.total, new.total),
                write(so_far.emit, k, new.emit),
                _each(tf.maximum, so_far.peak, new.peak),
            )
            return turn + 1, after, write(history, k, so_far.state)

        start = Step(
            state, _zeros(shapes.total), stack_of(shapes.emit, length), _zeros(shapes.peak)
        )
        _, result, history = tf.while_loop(
            lambda turn, *_: turn < count, forward, (0, start, stack_of(state, length))
        )

        def gradient(cotangent: Step) -> Any:
            def backward(turn: tf.Tensor, by_state: Any, by_shared: Any, by_rows: Any) -> Any:
                k, row = locate(turn)
                emitted = [read(result.emit, k)] if again else []
                by_state, shared_part, row_part = pullback(
                    lambda inputs: repeat(*inputs, read(data, k), *emitted)[:3],
                    (read(history, k), shared, read(rows, row)),
                    (by_state, cotangent.total, read(cotangent.emit, k)),
                )
                by_rows = write(by_rows, row, _each(tf.add, read(by_rows, row), row_part))
                return turn - 1, by_state, _each(tf.add, by_shared, shared_part), by_rows

            turns = count
            if tf.is_tensor(count):
                # With no gradient to carry, the loop is skipped. So the compiled code for a value
                # with its gradient also gives the value alone, at little extra cost.
                wanted = [tf.reduce_any(part != 0) for part in tf.nest.flatten(cotangent[:3])]
                turns = tf.where(tf.reduce_any(wanted), count, 0)
            start = (turns - 1, cotangent.state, _zeros(shared), _zeros(rows))
            return tf.while_loop(lambda turn, *_: turn >= 0, backward, start)[1:]

        return result, gradient

    return with_gradient(run, (state, shared, rows))


def _zeros(like: Any) -> Any:
    return _each(tf.zeros_like, like)


def stack_of(like: Any, length: int) -> Any:
    """Zeros for `length` entries of each tensor."""
    return _each(lambda item: tf.zeros([length, *item.shape], item.dtype), like)


def read(arrays: Any, k: tf.Tensor | int) -> Any:
    """Entry k of each array. Unlike `array[k]`, this never makes XLA compile the value of k in."""
    return _each(lambda array: tf.gather(array, k), arrays)


def write(arrays: Any, k: tf.Tensor, values: Any) -> Any:
    """Each array with its entry k replaced."""

    def replace(array: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
        empty = 0 in array.shape  # As for a model without an input. TensorFlow refuses those.
        return array if empty else tf.tensor_scatter_nd_update(array, [[k]], [value])

    return _each(replace, arrays, values)
