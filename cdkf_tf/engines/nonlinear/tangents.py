"""A nonlinear model's matrices at one point."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.engines.nonlinear.structure import Structure
from cdkf_tf.support.arrays import Array


class Tangents(NamedTuple):
    """A linear model's arguments, for the deviations from the point. C and D may be None."""

    F: Array
    C: Array | None
    G: Array
    H: Array
    x0_mean: Array
    x0_cov: Array
    w_cov: Array
    v_cov: Array
    D: Array | None
    delay: Array | None


def tangents_at(structure: Structure, t: float, x: Array, u: Array, values: Array) -> Tangents:
    """Differentiate the drift and the output by x and u, which are flat."""
    laws, declared = structure.laws(u.size), structure.evaluate(values)
    inputs = tf.constant(u[: laws.r, None])
    arguments = (tf.constant(t, tf.float64), tf.constant(x[:, None]), inputs, tf.constant(values))
    where = " at this point"
    slopes = []
    for name, function in (("drift", laws.drift), ("output", laws.output)):
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(inputs)
            value, by_x = function(*arguments)
            entries = tf.unstack(value)
        by_u = np.zeros((len(entries), u.size))
        for row, entry in zip(by_u, entries if laws.r else (), strict=False):
            slope = tape.gradient(entry, inputs, unconnected_gradients=tf.UnconnectedGradients.ZERO)
            row[: laws.r] = slope.numpy()[:, 0]
        structure.require_sound(name, value.numpy(), values, where)
        structure.require_sound(f"the derivative of {name}", np.hstack([by_x, by_u]), values, where)
        slopes.append((by_x.numpy(), by_u if u.size else None))
    (F, C), (H, D) = slopes
    G = declared.G if laws.G is None else laws.G(*arguments).numpy()
    v_cov = declared.v_cov if laws.v_cov is None else laws.v_cov(*arguments).numpy()
    start = declared.x0_mean - x[:, None]
    delay = np.pad(declared.delay, (0, u.size - laws.r)) if laws.is_delayed else None
    return Tangents(F, C, G, H, start, declared.x0_cov, declared.w_cov, v_cov, D, delay)
