"""A linear model's running filter. Each step finds its own Transition, and is `factored`'s."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels import square_root
from cdkf_tf.kernels.factor import factor
from cdkf_tf.kernels.kalman import LOG_2PI
from cdkf_tf.kernels.linear import estimates, factored, transitions
from cdkf_tf.kernels.linear.transitions import Flows, Form, Stationary
from cdkf_tf.kernels.square_root import Factored
from cdkf_tf.kernels.stepping import Report, Row
from cdkf_tf.kernels.system import Dynamics, Grid, Sensor, Transition

_each = tf.nest.map_structure


class Constants(NamedTuple):
    """The model at its values."""

    dynamics: Dynamics
    """A stationary start has become a plain one."""
    sensor: Sensor
    flows: Flows
    """Over a short step, from which that of any length follows."""
    A0: tf.Tensor
    """See `diffuse.initial`."""


class State(NamedTuple):
    """All that is carried from step to step."""

    belief: Factored
    largest: tf.Tensor
    """Each state's largest variance so far, against which a zero is told from rounding."""
    anchors: Any
    """After a diffuse start, the state of the second filter of `flat_prior`. Otherwise ()."""


def start(n: int, m: int, is_diffuse: bool) -> State:
    """Before the first step, which brings in the prior."""
    zero = square_root.start(n, m)
    return State(zero, tf.zeros((n, 1), tf.float64), zero if is_diffuse else ())


def transition_of(form: Form, dynamics: Dynamics, flows: Flows, row: Row) -> Transition:
    """That of one step, which is the prior if it is the first."""
    grid = Grid(row.length * np.array([0.0, 1.0]), tf.cast(2 - row.first, tf.int32))
    table = transitions.tabulate(dynamics, flows, grid, Stationary((), ()), form)
    return _each(lambda stack: tf.where(row.first > 0, stack[0], stack[1]), table)


def step(form: Form, constants: Constants, state: State, row: Row) -> tuple[State, Report]:
    """For `stepping.looped`. It finds an Outcome, and the cause is 1 where B is singular."""
    dynamics, sensor, flows, A0 = constants
    transition = transition_of(form, dynamics, flows, row)
    new = factored.step(
        A0,
        True,
        state[:2],
        (sensor, ()),
        (transition, factor(transition.Q)),
        (row.sample, row.first, np.float64(1)),
    )
    (chi, spent), anchors = new.total, state.anchors
    if anchors:
        anchors, of_anchors = _anchored(constants, anchors, transition.Phi, row, tf.sign(spent))
        chi -= of_anchors
    moments, white = estimates.of_history(_each(lambda part: part[None], new.emit), sensor.H)
    mean, cov, y_mean, y_cov = (part[0] for part in moments)
    found = mean[:, 0], cov, y_mean[:, 0], y_cov, white[0, :, 0]
    return State(new.state[0], new.state[1], anchors), Report(
        chi, tf.constant(-1), new.peak[0], found
    )


def _anchored(
    constants: Constants, state: Factored, Phi: tf.Tensor, row: Row, chosen: tf.Tensor
) -> tuple[Factored, tf.Tensor]:
    """The sample's part of ln det(X₁ᵀ X₁) / 2. It is `chosen` if it fixed a diffuse direction."""
    H, sample = constants.sensor.H, row.sample
    m, n = H.shape
    nothing = tf.zeros((n, n), tf.float64)
    prior, _ = square_root.predict(
        state, Phi, nothing[:, :1], (nothing, nothing), row.first, constants.A0
    )
    zeros, observed = tf.zeros_like(sample.y), sample.observed * chosen
    unit = tf.eye(m, dtype=tf.float64)
    new = square_root.update(prior, zeros, zeros, H, (unit, 0 * unit), observed)
    return new.state, new.chi - (tf.reduce_sum(observed) - new.spent) * LOG_2PI / 2
