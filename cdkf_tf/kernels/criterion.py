"""Any filter's criterion with its gradient, as one compiled kernel."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from cdkf_tf.kernels import plain, square_root, steady
from cdkf_tf.kernels.compilation import compiled
from cdkf_tf.kernels.system import Criterion, Sensor, Transition

_FILTERS: dict[str, Callable[..., Criterion]] = {
    "plain": plain.criterion,
    "steady": steady.criterion,
    "square root": square_root.criterion,
}


@compiled
def criterion(
    system: tuple[Transition, Sensor], wanted: tf.Tensor, *rest: Any, path: str
) -> tuple[Criterion, Any]:
    """Return the criterion, and `wanted` times its gradient by the Transitions and the sensor."""
    with tf.GradientTape() as tape:
        tape.watch(system)
        result = _FILTERS[path](*system, *rest)
    return result, tape.gradient(result.chi, system, wanted, tf.UnconnectedGradients.ZERO)
