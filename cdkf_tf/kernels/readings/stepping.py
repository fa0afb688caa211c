"""One step of a running filter, for linear dynamics with readings of any kind."""

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.linear.stepping import Constants, transition_of
from cdkf_tf.kernels.linear.transitions import Form
from cdkf_tf.kernels.readings import linear
from cdkf_tf.kernels.readings.update import Estimate
from cdkf_tf.kernels.stepping import Report, Row


def step(
    setup: linear.Setup,
    form: Form,
    constants: tuple[Constants, tf.Tensor],
    state: Estimate,
    row: Row,
) -> tuple[Estimate, Report]:
    """For `stepping.looped`. The constants end with the parameters, and it finds a Passed."""
    (dynamics, sensor, flows, A0), values = constants
    transition, item = transition_of(form, dynamics, flows, row), (row.sample, row.marks, row.first)
    new = linear.step(setup, state, (sensor, values, A0), transition, item)
    return new.state, Report(new.total, tf.constant(-1), tf.constant(np.float64(0)), new.emit)
