"""A nonlinear model's running filter: a short `passage` that starts where the last one ended."""

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.nonlinear.passage import Restarts, passage
from cdkf_tf.kernels.nonlinear.sweep import Setup
from cdkf_tf.kernels.nonlinear.system import Belief, Control, Records, Steps
from cdkf_tf.kernels.scan import read
from cdkf_tf.kernels.stepping import ROOM, Report, Row


def steps_of(rows: Row) -> Steps:
    """As the nonlinear kernels take them."""
    return Steps(rows.time, rows.length, rows.sample, (), rows.marks)


def advance(
    setup: Setup, constants: tuple[tf.Tensor, Control], state: Belief, rows: Row, count: tf.Tensor
) -> tuple[Belief, Report]:
    """See `stepping.Advance`. It finds a Passage, and the cause is the rest of a Progress."""
    values, control = constants
    control = control._replace(max_steps=tf.cast(control.max_steps, tf.int32))
    records = Records(values[None], tf.stack([0, count])[None], tf.minimum(count, 1), ())
    stacked = tf.nest.map_structure(lambda part: tf.tile(part[None], [ROOM, 1, 1]), state)
    restarts = Restarts((np.arange(ROOM) == 0) & (rows.first == 0), stacked)
    swept = passage(setup, records, steps_of(rows), tf.ones(ROOM, tf.int32), restarts, control)

    failed, steps, work, (last, _) = swept.progress
    sound = tf.where((failed == 0) & restarts.chosen[0], state.x, last.x)
    report = Report(swept.totals[0], failed, (steps, work, sound), read(swept.emitted, count - 1))
    return Belief(last.x, last.P), report
