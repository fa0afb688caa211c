"""Draw paths of the SDE by local linearisation.

Each substep integrates the mean and covariance from the point at hand, and draws from that
Gaussian. This is exact for any length of step if the model is linear in x and G is free of x, and
as stable as the solver. Otherwise the error in any expectation falls in proportion to the step.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.factor import factor
from cdkf_tf.kernels.linalg import diagonal, product, transpose
from cdkf_tf.kernels.nonlinear.calculus import all_finite, choose
from cdkf_tf.kernels.nonlinear.moments import Constants, Filter
from cdkf_tf.kernels.nonlinear.solver import CHATTERS
from cdkf_tf.kernels.nonlinear.sweep import Setup, Swept, Turn, solver_for, sweep
from cdkf_tf.kernels.nonlinear.system import Belief, Control, Interval, Records, Steps
from cdkf_tf.kernels.readings.update import restart

# A substep lasts at most this share of the time in which the noise makes the curvature felt.
_FINENESS = 0.01
_LEAST_SHARE = 1 / 4096
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.8, 0.1, 4.0
# A bias in the drift counts for less where it is small beside the drift itself.
_BESIDE_DRIFT = 5.0
_ROUNDING = 1e-12
_PHILOX = 1
_ONE = np.float64(1)


class Draw(NamedTuple):
    """How to draw."""

    key: Any
    """Of the random numbers, one uint64."""
    substeps: Any
    """In each interval, or 0 to let the model's curvature choose them."""


class _Walk(NamedTuple):
    """What one step passes to the next."""

    belief: Belief
    """A point with no variance, once the start has been drawn."""
    drawn: tf.Tensor
    """How many random vectors have been used."""
    pace: tf.Tensor
    """The length of the next substep."""
    memory: Any
    """The solver's."""


def simulate(setup: Setup, records: Records, steps: Steps, draw: Draw, control: Control) -> Swept:
    """Each step emits the state, the output without its noise, the noise's covariance and u."""
    equations = Filter(setup.laws, "ekf")
    solve = solver_for(setup, equations, equations.ode, forgiving=True)

    def begin(values: tf.Tensor, _: Any) -> tuple[Constants, _Walk]:
        constants, prior = equations.begin(values)
        drawn, pace = tf.constant(0, tf.int64), tf.constant(np.inf, tf.float64)
        return constants, _Walk(prior, drawn, pace, solve.start())

    def step(constants: Constants, walk: _Walk, item: Any, shared: Any) -> Turn:
        (data, position), (draw, control, pieces) = item, shared
        event = setup.event(data, pieces)
        length, automatic = event.interval.length, draw.substeps == 0

        def substep(done: tf.Tensor, walk: _Walk, _: tf.Tensor) -> Any:
            wish = tf.where(automatic, walk.pace / length, 1 / tf.cast(draw.substeps, tf.float64))
            last = (length == 0) | (done + wish >= 1 - _ROUNDING)
            share = tf.where(last, 1 - done, wish)
            part = event.interval.part(done, share)
            solved = solve((constants, part), walk.belief, tf.constant(1), control, walk.memory)
            x, P = solved.state[:2]
            root = factor(P)[0]
            excess = _curvature(equations, constants, part, Belief(x, P), root) / _FINENESS
            # Noise carries a path to and fro over a switch on which its mean would chatter.
            chattered = tf.math.is_inf(solved.error) & setup.finds_events
            steps = tf.where(chattered & tf.reduce_all(P == 0), CHATTERS, solved.steps)
            excess = tf.where(chattered, np.float64(np.inf), excess)
            excess = tf.where(length > 0, excess, 0 * _ONE)
            taken = ~automatic | (excess <= 1) | (share <= _LEAST_SHARE)
            change = tf.clip_by_value(_SAFETY / excess, _MOST_SHRINKING, _MOST_GROWTH)
            pace = tf.maximum(share * change, _LEAST_SHARE) * length
            pace = tf.where(last & (change >= 1), tf.maximum(pace, walk.pace), pace)
            noise = _normal(draw.key, position, walk.drawn, x.shape)
            point = equations.clipped(Belief(x + product(root, noise), tf.zeros_like(P)))
            point, memory = choose(taken, (point, solved.memory), (walk.belief, walk.memory))
            after = _Walk(point, walk.drawn + 1, pace, memory)
            done = tf.where(taken, tf.where(last, _ONE, done + share), done)
            return done, choose(steps >= 0, after, walk), steps

        walk = walk._replace(belief=equations.kick(constants, event, walk.belief))
        _, walk, status = tf.while_loop(
            lambda done, walk, status: (done < 1) & (status >= 0) & all_finite(walk.belief),
            substep,
            (tf.zeros((), tf.float64), walk, tf.constant(0)),
        )
        expected = equations.predict(constants, event.reading, walk.belief)
        walk = walk._replace(pace=tf.minimum(walk.pace, np.finfo(float).max / 4))
        u = equations.input_at(constants, event.reading)
        emit = (walk.belief.x, expected.mean, expected.R, u)
        if setup.laws.readings is not None:
            belief = restart(setup.laws.readings, walk.belief, event.reading.marks.is_row)
            walk = walk._replace(belief=belief)
        return Turn(walk, tf.zeros((), tf.float64), status, emit)

    positions = tf.range(steps.time.shape[0], dtype=tf.int64)
    shared = draw, control, records.pieces
    return sweep(begin, step, records, (steps, positions), shared, control.budget)


def _normal(key: tf.Tensor, position: tf.Tensor, drawn: tf.Tensor, shape: Any) -> tf.Tensor:
    """Independent normal numbers for each pair of counts. The generator uses the lowest bits."""
    counter = tf.cast(tf.stack([drawn * 2**20, position]), tf.uint64)
    return tf.raw_ops.StatelessRandomNormalV2(
        shape=shape, key=key, counter=counter, alg=_PHILOX, dtype=tf.float64
    )


def _curvature(
    equations: Filter, constants: Constants, part: Interval, end: Belief, root: tf.Tensor
) -> tf.Tensor:
    """The substep over the time in which the noise would carry the state off its linearisation.

    It compares the drift and the noise at one standard deviation with what was assumed there.
    """
    x, n, (t, u) = end.x, equations.laws.n, equations.inputs((constants, part), 1.0, end)
    f, F = equations.laws.drift(t, x, u, constants.values)
    W = diagonal(equations.intensity(constants, t, end, u))
    variance = tf.reduce_sum(tf.square(root), 1, keepdims=True)
    offsets = tf.concat([transpose(root), -transpose(root)], 0)[:, :, None]
    noise = _ROUNDING * (tf.abs(f) + product(tf.abs(F), tf.abs(x) + tf.sqrt(variance)))

    def probe(j: tf.Tensor, worst: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        offset = tf.gather(offsets, j)
        beside = equations.laws.drift.first(t, x + offset, u, constants.values)
        bias = tf.abs(beside - f - product(F, offset))
        by_drift = tf.minimum(
            (tf.square(bias * part.length) / variance) ** (1 / 3), _BESIDE_DRIFT * bias / tf.abs(f)
        )
        there = end._replace(x=x + offset)
        shift = tf.abs(diagonal(equations.intensity(constants, t, there, u)) - W)
        by_noise = tf.square(shift * part.length / variance) / 2
        found = tf.where(bias <= noise, 0 * _ONE, by_drift) + tf.where(
            shift == 0, 0 * _ONE, by_noise
        )
        found = tf.where(tf.math.is_nan(found), np.float64(np.inf), found)
        return j + 1, tf.maximum(worst, tf.reduce_max(found))

    return tf.while_loop(lambda j, _: j < 2 * n, probe, (0, tf.zeros((), tf.float64)))[1]
