"""Draw a path, with each interval's noise from its exact covariance."""

import tensorflow as tf

from cdkf_tf.kernels.factor import factor
from cdkf_tf.kernels.linalg import product
from cdkf_tf.kernels.linear.plain import means
from cdkf_tf.kernels.scan import Step, scan
from cdkf_tf.kernels.system import Data, Sample, Sensor, Transition
from cdkf_tf.runtime.compilation import compiled


@compiled
def simulate(
    table: Transition, sensor: Sensor, data: Data, draws: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the stacked states and outputs. `draws` is L×(n + m)×1 and standard normal."""
    n = sensor.H.shape[1]
    root_R = factor(sensor.R)[0]

    def step(
        x: tf.Tensor, _: None, row: tuple[Transition, tf.Tensor], item: tuple[Sample, tf.Tensor]
    ) -> Step:
        (transition, root_Q), (sample, draw) = row, item
        x, y = means(x, transition, sensor, sample)
        w = product(root_Q, draw[:n])
        return Step(x + w, emit=(x + w, y + product(sensor.H, w) + product(root_R, draw[n:])))

    return scan(
        step,
        tf.zeros((n, 1), tf.float64),
        data.count,
        rows=(table, factor(table.Q)[0]),
        index=data.index,
        data=(data.samples, draws),
    ).emit
