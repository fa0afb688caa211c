"""The criterion of a diffuse start, put together from passes of the square-root filter.

With X the effect of the diffuse states on the readings, and X₁ its rows at some chosen samples,

    chi = Durbin and Koopman's diffuse chi, less d ln(2π) / 2,  -  ln det(X₁ᵀ X₁) / 2

The first term is what the square-root filter gives. So is the second, when that filter sees only
the chosen samples, with no process noise, readings of zero and R = I.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.kalman import LOG_2PI
from cdkf_tf.kernels.linear.criterion import System, criterion, square_root_criterion
from cdkf_tf.kernels.scan import Step, scan
from cdkf_tf.kernels.system import Criterion, Data, Sensor, Transition

_each = tf.nest.map_structure


class Views(NamedTuple):
    """A batch's data, as each pass sees it."""

    head: Data
    """What the square-root filter runs through: the first steps, or all."""
    chosen: Data
    """The same steps with only the rows of X₁ observed, and y = 0."""
    tail: Any
    """What a quicker filter takes over, or (). Until it does, each step starts afresh unseen."""


def only(data: Data, chosen: tf.Tensor) -> Data:
    """The view of the `chosen` steps, which are marked with 1."""
    samples = data.samples._replace(
        y=tf.zeros_like(data.samples.y),
        observed=data.samples.observed * chosen[:, None, None],
        variance=tf.zeros_like(data.samples.variance),
    )
    needed = tf.reduce_max(tf.cast(chosen, tf.int32) * tf.range(chosen.shape[0])) + 1
    return data._replace(samples=samples, count=needed)


def unit_system(table: Transition, sensor: Sensor) -> System:
    """The system whose diffuse chi is ln det(X₁ᵀ X₁) / 2 and a constant. Stacks serve too."""
    identity = np.zeros(sensor.R.shape)
    identity.reshape(-1, *identity.shape[-2:])[0] = np.eye(identity.shape[-1])
    return (
        Transition(table.Phi, tf.zeros_like(table.Gamma), tf.zeros_like(table.Q)),
        Sensor(sensor.H, tf.zeros_like(sensor.D), tf.constant(identity)),
    )


def diffuse_criterion(
    system: System, wanted: tf.Tensor, views: Views, diffuse: tf.Tensor, *, path: str
) -> tuple[Criterion, System]:
    """Return the criterion, and `wanted` times its gradient. `path` is the tail's filter, if any.

    `spent` is -1 if X₁ has another rank than X.
    """
    table, sensor = system
    n = sensor.H.shape[1]
    nothing = (np.zeros((n, 1)), np.zeros((n, n)))
    if path == "square root":
        result, gradient, _ = square_root_criterion(system, wanted, views.head, diffuse, nothing)
    else:
        _, _, end = square_root_criterion(system, 0 * wanted, views.head, diffuse, nothing)
        with tf.GradientTape() as tape:
            tape.watch((table, end))
            restarted = _starting_from(table, *end)
        tail, (by_restarted, by_sensor) = criterion(
            (restarted, sensor), wanted, views.tail, path=path
        )
        by_table, by_end = tape.gradient(restarted, (table, end), list(by_restarted))
        head, gradient, _ = square_root_criterion(system, wanted, views.head, diffuse, by_end)
        gradient = _each(tf.add, gradient, (by_table, by_sensor))
        result = head._replace(
            chi=tf.where(head.singular_at < 0, head.chi + tail.chi, np.float64("nan")),
            loss=tf.maximum(head.loss, tail.loss),
            contrast=tf.maximum(head.contrast, tail.contrast),
            held_from=tail.held_from,
            singular_at=tf.constant(-1),
        )

    unit, by_unit, _ = square_root_criterion(
        unit_system(table, sensor), wanted, views.chosen, diffuse, nothing
    )
    return _difference((result, gradient), (unit, by_unit), views.chosen)


def in_one_kernel(
    system: System, wanted: tf.Tensor, data: Data, chosen: tf.Tensor, diffuse: tf.Tensor
) -> tuple[Criterion, System]:
    """The same without a tail. The two passes are turns of a loop, and so are compiled once."""
    n = system[1].H.shape[1]
    nothing = (np.zeros((n, 1)), np.zeros((n, n)))

    def one_pass(state: Any, _: None, __: None, own: tuple[System, Data]) -> Step:
        return Step(state, emit=square_root_criterion(own[0], wanted, own[1], diffuse, nothing)[:2])

    rows = only(data, chosen)
    passes = _each(lambda *both: tf.stack(both), (system, data), (unit_system(*system), rows))
    found = scan(one_pass, (), 2, data=passes).emit
    return _difference(_each(lambda both: both[0], found), _each(lambda both: both[1], found), rows)


def _difference(
    first: tuple[Criterion, System], second: tuple[Criterion, System], chosen: Data
) -> tuple[Criterion, System]:
    """The two terms in this module's docstring, with their gradients, put together."""
    (result, gradient), (unit, (by_table, by_sensor)) = first, second
    rows = tf.reduce_sum(chosen.samples.observed)
    return result._replace(
        chi=result.chi - (unit.chi - (rows - unit.spent) * LOG_2PI / 2),
        spent=tf.where(unit.spent == result.spent, result.spent, np.float64(-1)),
    ), (
        gradient[0]._replace(Phi=gradient[0].Phi - by_table.Phi),
        gradient[1]._replace(H=gradient[1].H - by_sensor.H),
    )


def _starting_from(table: Transition, x: tf.Tensor, P: tf.Tensor) -> Transition:
    """The table with N(x, P) as its prior."""
    Gamma = tf.pad(x, [[0, 0], [table.Gamma.shape[-1] - 1, 0]])
    return Transition(
        tf.identity(table.Phi),
        tf.concat([Gamma[None], table.Gamma[1:]], 0),
        tf.concat([P[None], table.Q[1:]], 0),
    )
