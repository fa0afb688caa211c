"""Any filter's criterion with its gradient: from the Transitions, or from the matrices at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linear import plain, settled, square_root, steady, transitions
from cdkf_tf.kernels.linear.flow import Tolerances
from cdkf_tf.kernels.linear.transitions import Form, Settling
from cdkf_tf.kernels.system import Criterion, Data, Dynamics, Grid, Sensor, Transition
from cdkf_tf.runtime.compilation import compiled, in_one_loop

System = tuple[Transition, Sensor]

SHORT = 768
"""Up to this many steps, calling compiled code costs about as much as the filter itself."""

_FILTERS: dict[str, Callable[[Transition, Sensor, Data], Criterion]] = {
    "plain": plain.criterion,
    "steady": steady.criterion,
    "settled": settled.criterion,
}
_ZERO = tf.UnconnectedGradients.ZERO


@compiled
def criterion(
    system: System, wanted: tf.Tensor, data: Data, *, path: str
) -> tuple[Criterion, System]:
    """Return the criterion, and `wanted` times its gradient by the Transitions and the sensor."""

    def run(system: System) -> tuple[Criterion, System]:
        with tf.GradientTape() as tape:
            tape.watch(system)
            result = _FILTERS[path](*system, data)
        return result, tape.gradient(result.chi, system, wanted, _ZERO)

    return _compactly(run, system, data)


@compiled
def square_root_criterion(
    system: System,
    wanted: tf.Tensor,
    data: Data,
    diffuse: tf.Tensor,
    by_end: tuple[tf.Tensor, tf.Tensor],
) -> tuple[Criterion, System, tuple[tf.Tensor, tf.Tensor]]:
    """The same by the square-root filter, and the state's mean and covariance at the end.

    `by_end` is the gradient by those two of whatever follows, and is carried back as well.
    """

    def run(system: System) -> tuple[Criterion, System, tuple[tf.Tensor, tf.Tensor]]:
        with tf.GradientTape() as tape:
            tape.watch(system)
            result, last, _ = square_root.run(*system, data, diffuse, keep=False)
            end = square_root.moments(last)
        return result, tape.gradient([result.chi, *end], system, [wanted, *by_end], _ZERO), end

    return _compactly(run, system, data)


def _compactly(run: Callable[[System], Any], system: System, data: Data) -> Any:
    # On longer records the filter's own loops dominate, and one more only slows the compiler.
    return in_one_loop(run, system, data.count) if data.index.shape[0] <= SHORT else run(system)


def pack(parts: Any) -> tf.Tensor:
    """Nested tensors as one vector."""
    flat = tf.nest.flatten(parts)
    return tf.concat([tf.reshape(tf.cast(part, tf.float64), [-1]) for part in flat], 0)


def shapes_of(parts: Any) -> tuple[tuple[int, ...], ...]:
    """What `unpack` needs to know of nested tensors."""
    return tuple(tuple(part.shape) for part in tf.nest.flatten(parts))


def unpack(vector: tf.Tensor, shapes: tuple[tuple[int, ...], ...]) -> list[tf.Tensor]:
    """The tensors that `pack` joined, in a flat list."""
    parts = tf.split(vector, [int(np.prod(shape)) for shape in shapes])
    return [tf.reshape(part, shape) for part, shape in zip(parts, shapes, strict=True)]


@compiled
def from_matrices(
    vector: tf.Tensor,
    grid: Grid,
    data: Data,
    *,
    shapes: tuple[tuple[int, ...], ...],
    form: Form,
    path: str,
) -> tf.Tensor:
    """The solver, the table and the filter in one call, as a short record needs.

    Each argument and result adds to the cost of a call, so there is one vector each way. In come
    the Dynamics, the Sensor, the Tolerances, the Settling, and whether the gradient is wanted. Out
    go the Status, the Criterion, and the gradient by the Dynamics and the Sensor.
    """

    def run(vector: tf.Tensor) -> tf.Tensor:
        parts = iter(unpack(vector, shapes))

        def take(kind: Any) -> Any:
            return kind(*(next(parts) for _ in kind._fields))

        dynamics, sensor, tolerances, settling = map(take, (Dynamics, Sensor, Tolerances, Settling))
        tolerances = tolerances._replace(max_steps=tf.cast(tolerances.max_steps, tf.int32))
        with tf.GradientTape() as tape:
            tape.watch(dynamics)
            table, status = transitions.discretise(dynamics, grid, tolerances, settling, form)
        result, (by_table, by_sensor) = criterion((table, sensor), next(parts), data, path=path)
        by_dynamics = tape.gradient(table, dynamics, list(by_table), _ZERO)
        return pack((status, result, by_dynamics, by_sensor))

    return in_one_loop(run, vector, data.count)
