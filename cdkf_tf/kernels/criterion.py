"""Any filter's criterion with its gradient, as one compiled kernel."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from cdkf_tf.kernels import plain, square_root, steady
from cdkf_tf.kernels.system import Criterion, Data, Sensor, Transition
from cdkf_tf.support.compilation import compiled, in_one_loop

_FILTERS: dict[str, Callable[..., Criterion]] = {
    "plain": plain.criterion,
    "steady": steady.criterion,
    "square root": square_root.criterion,
}
# On longer records the filter's own loops dominate, and one more only slows the compiler.
_SHORT = 768


@compiled
def criterion(
    system: tuple[Transition, Sensor], wanted: tf.Tensor, data: Data, *extra: Any, path: str
) -> tuple[Criterion, Any]:
    """Return the criterion, and `wanted` times its gradient by the Transitions and the sensor."""

    def run(system: tuple[Transition, Sensor]) -> tuple[Criterion, Any]:
        with tf.GradientTape() as tape:
            tape.watch(system)
            result = _FILTERS[path](*system, data, *extra)
        return result, tape.gradient(result.chi, system, wanted, tf.UnconnectedGradients.ZERO)

    short = data.index.shape[0] <= _SHORT
    return in_one_loop(run, system, data.count) if short else run(system)
