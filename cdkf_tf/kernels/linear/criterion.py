"""Any filter's criterion with its gradient by the Transitions and the sensor."""

import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from cdkf_tf.kernels import square_root
from cdkf_tf.kernels.linear import doubling, factored, plain, steady
from cdkf_tf.kernels.system import Criterion, Data, Sensor, Transition
from cdkf_tf.runtime.compilation import compiled, in_one_loop

System = tuple[Transition, Sensor]

SHORT = 768
"""Up to this many steps, calling compiled code costs about as much as the filter itself."""

_FILTERS: dict[str, Callable[[Transition, Sensor, Data], Criterion]] = {
    "plain": plain.criterion,
    "steady": steady.criterion,
    "certain": functools.partial(steady.criterion, is_certain=True),
    "doubling": doubling.criterion,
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
            result, last, _ = factored.run(*system, data, diffuse, keep=False)
            end = square_root.moments(last)
        return result, tape.gradient([result.chi, *end], system, [wanted, *by_end], _ZERO), end

    return _compactly(run, system, data)


def _compactly(run: Callable[[System], Any], system: System, data: Data) -> Any:
    # On longer records the filter's own loops dominate, and one more only slows the compiler.
    return in_one_loop(run, system, data.count) if data.index.shape[0] <= SHORT else run(system)
