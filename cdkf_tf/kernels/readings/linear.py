"""The filter of linear dynamics with readings of any kind.

The Sensor gives the signals, and in its last rows the inputs. So both feel a change of a delay.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels import diffuse, kalman
from cdkf_tf.kernels.linalg import product
from cdkf_tf.kernels.linear import transitions
from cdkf_tf.kernels.linear.flow import Tolerances
from cdkf_tf.kernels.linear.transitions import Form, Stationary
from cdkf_tf.kernels.readings.family import Notes
from cdkf_tf.kernels.readings.outputs import Readings, Setting
from cdkf_tf.kernels.readings.update import Estimate, Marks, Signals, Updated, restart, update
from cdkf_tf.kernels.scan import Step, read, scan, write
from cdkf_tf.kernels.system import Data, Dynamics, Grid, Sample, Sensor, Transition


class Setup(NamedTuple):
    """What the kernels are compiled for."""

    readings: Readings
    inputs: int
    """How many of the Sensor's rows are inputs."""
    stationary: np.ndarray
    diffuse: np.ndarray
    """These two are 1 for each such state, else 0."""


class Passed(NamedTuple):
    """What one step emits."""

    prior: Estimate
    updated: Updated
    u: tf.Tensor


def nothing(setup: Setup) -> Estimate:
    """The state before the first record, which the table's row 0 replaces with the prior."""
    n = setup.diffuse.size
    x, P = tf.zeros((n, 1), tf.float64), tf.zeros((n, n), tf.float64)
    return Estimate(x, P, P, diffuse.nothing(n)) if setup.diffuse.any() else Estimate(x, P)


def step(
    setup: Setup,
    state: Estimate,
    shared: tuple[Sensor, tf.Tensor, Any],
    transition: Transition,
    item: tuple[Sample, Marks, tf.Tensor],
    notes: Notes | None = None,
) -> Step:
    """Predict the next sample, condition on it, and start the totals again.

    `shared` ends with the parameters and `diffuse.initial`. `item` ends with 1 if the sample is a
    record's first, else 0.
    """
    (sensor, values, A0), (sample, marks, first), (Phi, Gamma, Q) = shared, item, transition
    gaussian = kalman.Gaussian(state.x, state.P)
    prior = Estimate(*kalman.predict(gaussian, Phi, product(Gamma, sample.v), Q))
    if setup.diffuse.any():
        A0, known = tf.stop_gradient(A0), tf.stop_gradient(tf.sign(state.unknown.left))
        U = product(Phi, state.U) * known + first * A0
        prior = prior._replace(U=U, unknown=diffuse.advance(state.unknown, Phi, first, A0))
    after, new, u = condition(setup, prior, (sensor, values), sample, marks, notes)
    return Step(after, new.chi, Passed(prior, new, u))


def condition(
    setup: Setup,
    prior: Estimate,
    shared: tuple[Sensor, tf.Tensor],
    sample: Sample,
    marks: Marks,
    notes: Notes | None = None,
) -> tuple[Estimate, Updated, tf.Tensor]:
    """The state to go on from after a sample, the update, and the inputs that the readings saw."""
    sensor, values = shared
    q, totals = sensor.H.shape[0] - setup.inputs, setup.readings.totals
    direct = product(sensor.D, sample.u)
    signals = Signals(product(sensor.H[:q], prior.x) + direct[:q], sensor.H[:q], sensor.R[:q, :q])
    setting = Setting(marks.t, marks.span, tf.unstack(direct[q:, 0]), tf.unstack(values))
    new = update(setup.readings, setting, prior, signals, sample, marks.side, notes)
    offset = tf.pad(direct[q - totals : q], [[prior.x.shape[0] - totals, 0], [0, 0]])
    return restart(setup.readings, new.state, marks.is_row, offset), new, direct[q:, 0]


def run(
    setup: Setup,
    system: tuple[Transition, Sensor, tf.Tensor],
    data: Data,
    marks: Marks,
    *,
    keep: bool,
) -> Step:
    """Filter the data. The total is chi, and with `keep` each step emits a Passed."""
    table, sensor, values = system
    A0 = ()
    if setup.diffuse.any():
        A0 = diffuse.initial(tf.stop_gradient(table.Phi), sensor.H, tf.constant(setup.diffuse))

    def one(state: Estimate, shared: Any, row: Transition, item: Any, kept: Any = None) -> Step:
        notes = Notes(kept)
        found = step(setup, state, shared, row, item, notes)
        return found if keep else found._replace(emit=tuple(notes.taken))

    items = data.samples, marks, tf.cast(data.index == 0, tf.float64)
    shared, index = (sensor, values, A0), data.index
    return scan(
        one,
        nothing(setup),
        data.count,
        shared=shared,
        rows=table,
        index=index,
        data=items,
        again=None if keep else one,
    )


def evaluate(
    setup: Setup,
    form: Form,
    shapes: list[tuple[int, ...]],
    problems: tf.Tensor,
    tolerances: Tolerances,
    laid: tuple[Grid, Data, Marks],
) -> tf.Tensor:
    """For each problem chi, which is NaN if there is no model, and its gradient.

    A row of `problems` holds the Dynamics, the Sensor and the parameters, flattened from these
    `shapes`. Then come the Stationary's horizon, 1 if the gradient is wanted or 0, and the record,
    which is -1 in the rows that are not used. What is `laid` may be a stack by record.
    """
    room, sizes = problems.shape[0], [int(np.prod(shape)) for shape in shapes]

    def one(problem: tf.Tensor, tolerances: Tolerances, own: Any) -> tf.Tensor:
        (grid, data, marks), vector = own, problem[:-3]
        start = Stationary(problem[-3], tf.constant(setup.stationary[:, None]))
        with tf.GradientTape() as tape:
            tape.watch(vector)
            *parts, values = map(tf.reshape, tf.split(vector, sizes), shapes)
            dynamics, sensor = Dynamics(*parts[:-3]), Sensor(*parts[-3:])
            table, report = transitions.discretise(dynamics, grid, tolerances, start, form)
            chi = run(setup, (table, sensor, values), data, marks, keep=False).total
        gradient = tape.gradient(chi, vector, problem[-2], tf.UnconnectedGradients.ZERO)
        sound = (report.finished > 0) & tf.math.is_finite(tf.reduce_sum(problem))
        return tf.concat([tf.where(sound, chi, np.float64(np.nan))[None], gradient], 0)

    def turn(k: tf.Tensor, results: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        problem, (grid, data, marks) = read(problems, k), laid
        record = tf.cast(problem[-1], tf.int32)

        def varying(parts: Any) -> Any:
            # XLA would move work on these out of the loop, and wake threads for the loose ops.
            return tf.nest.map_structure(lambda a: tf.where(record >= 0, a, 0 * a), parts)

        if data.count.shape.rank:
            own = read(laid, record)
        else:
            own = varying(grid), data._replace(count=varying(data.count)), marks
        return k + 1, write(results, k, one(problem, varying(tolerances), own))

    def is_used(k: tf.Tensor, _: tf.Tensor) -> tf.Tensor:
        return (k < room) & (read(problems, tf.minimum(k, room - 1))[-1] >= 0)

    return tf.while_loop(is_used, turn, (0, tf.zeros((room, 1 + sum(sizes)), tf.float64)))[1]
