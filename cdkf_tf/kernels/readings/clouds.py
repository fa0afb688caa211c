"""Move a cloud of particles from one step to the next, for each kind of dynamics."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.kernels.factor import factor
from cdkf_tf.kernels.linalg import product, transpose
from cdkf_tf.kernels.nonlinear.calculus import pushforward
from cdkf_tf.kernels.nonlinear.moments import Filter
from cdkf_tf.kernels.nonlinear.sweep import Setup
from cdkf_tf.kernels.nonlinear.system import Steps
from cdkf_tf.kernels.readings import particles
from cdkf_tf.kernels.readings.outputs import Readings, Setting
from cdkf_tf.kernels.readings.particles import Noise, Outcome, Sensed, times
from cdkf_tf.kernels.scan import read

# A substep lasts this share of the drift's time constant, and an interval has at least so many. The
# variance that a linear drift lets through is then right to 0.1² / 12.
_REACH, _FEWEST = 0.1, 4
# Where the noise follows the state the scheme has only order 1, so its steps are this much shorter.
_FINER = 8
_MOST = 4096
# The time constant is taken from about so many of the particles.
_PROBES = 64


class Run(NamedTuple):
    """What any record's filter takes."""

    values: Any
    start: Any
    """The cloud before the first step, or () for a nonlinear model, which draws its own."""
    span: Any
    key: Any


def linear(
    readings: Readings,
    is_gaussian: bool,
    signals: int,
    run: Run,
    moves: tuple[tf.Tensor, tf.Tensor, tf.Tensor],
    sensor: Any,
    data: Any,
) -> Outcome:
    """By the exact transitions: each step's Φ, drive and root of Q."""

    def advance(cloud: tf.Tensor, noise: Noise) -> tuple[tf.Tensor, Sensed]:
        (Phi, drive, root), (sample, marks) = read((moves, data), noise.step)
        cloud = times(Phi, cloud) + drive + times(root, noise.normal(0, cloud.shape))
        direct = product(sensor.D, sample.u)
        setting = Setting(
            marks.t, marks.span, tf.unstack(direct[signals:, 0]), tf.unstack(run.values)
        )
        seen = times(sensor.H[:signals], cloud) + direct[:signals]
        return cloud, Sensed(setting, tf.unstack(seen), _entries(sensor.R[:signals, :signals]))

    return particles.run(readings, is_gaussian, advance, run.start, data, run.span, run.key)


def nonlinear(
    setup: Setup,
    run: Run,
    steps: Steps,
    pieces: Any,
    counts: tf.Tensor,
    is_automatic: tf.Tensor,
    *,
    is_gaussian: bool,
    count: int,
) -> Outcome:
    """By RK4 substeps, through each of which the noise is held (Wong and Zakai, 1965).

    Its size is taken at the substep's beginning, as Itô's integral demands. An interval has its
    entry of `counts` of them, or more if `is_automatic` and the drift is fast.
    """
    laws, equations = setup.laws, Filter(setup.laws, "ekf")
    constants, prior = equations.begin(run.values)
    root = factor(constants.noise)[0]
    finer = 1 if laws.G is None else _FINER

    def each(name: str, t: tf.Tensor, u: tf.Tensor, cloud: tf.Tensor) -> tf.Tensor:
        """One of the model's functions, with the particles along its last axis."""
        found = tf.vectorized_map(
            lambda x: laws.written[name].plain(t, u, run.values, *x), tf.unstack(cloud), warn=False
        )
        return tf.stack(found) if isinstance(found, list) else tf.transpose(found, [1, 2, 0])

    def clipped(cloud: tf.Tensor) -> tf.Tensor:
        return tf.where(laws.nonnegative[:, None] & (cloud < 0), np.float64(0), cloud)

    def rate(t: tf.Tensor, u: tf.Tensor, cloud: tf.Tensor) -> tf.Tensor:
        """About the drift's fastest, in any units of the state."""
        probes = transpose(cloud[:, :: max(cloud.shape[1] // _PROBES, 1)])[:, :, None]
        F = tf.vectorized_map(lambda x: laws.drift(t, x, u, run.values)[1], probes, warn=False)
        squares = tf.reduce_max(tf.reduce_sum(tf.abs(F * transpose(F)), 2), 1)
        return tf.sqrt(tf.reduce_mean(tf.where(squares < np.inf, squares, np.float64(0))))

    def advance(cloud: tf.Tensor, noise: Noise) -> tuple[tf.Tensor, Sensed]:
        event = setup.event(read(steps, noise.step), pieces)
        length, context = event.interval.length, (constants, event.interval)
        least = tf.cast(read(counts, noise.step), tf.float64)
        least = tf.where(is_automatic, tf.maximum(least, _FEWEST * finer), least)

        def drift(share: tf.Tensor, cloud: tf.Tensor) -> tf.Tensor:
            return each("drift", *equations.inputs(context, share, prior), cloud)

        def substep(turn: tf.Tensor, done: tf.Tensor, x: tf.Tensor) -> Any:
            t, u = equations.inputs(context, done, prior)
            needed = tf.minimum(finer * length * rate(t, u, x) / _REACH, _MOST)
            in_all = tf.where(is_automatic, tf.maximum(least, needed), least)
            share = (1 - done) / tf.maximum(tf.math.ceil((1 - done) * in_all - 1e-9), 1)
            h = share * length
            push = times(root, noise.normal(turn, (root.shape[1], x.shape[1]))) / tf.sqrt(h)
            if laws.G is not None:
                push = tf.reduce_sum(each("G", t, u, x) * push, 1)
            first = drift(done, x) + push
            second = drift(done + share / 2, x + h / 2 * first) + push
            third = drift(done + share / 2, x + h / 2 * second) + push
            fourth = drift(done + share, x + h * third) + push
            x = clipped(x + h / 6 * (first + 2 * second + 2 * third + fourth))
            return turn + 1, done + share, x

        if tf.is_tensor(event.impulse):
            t, u = event.interval.at(0.0)
            jump = pushforward(lambda u: each("drift", t, u, cloud), u, event.impulse)[1]
            cloud = clipped(tf.where(tf.reduce_any(event.impulse != 0), cloud + jump, cloud))
        start = (0, tf.zeros((), tf.float64), cloud)
        cloud = tf.while_loop(
            lambda _, done, __: (done < 1 - 1e-12) & (length > 0), substep, start
        )[2]
        reading, u = event.reading, equations.input_at(constants, event.reading)
        R = constants.R if laws.v_cov is None else each("v_cov", reading.time, u, cloud)
        marks = reading.marks
        setting = Setting(marks.t, marks.span, tf.unstack(u[:, 0]), tf.unstack(run.values))
        return cloud, Sensed(
            setting, tf.unstack(each("output", reading.time, u, cloud)), _entries(R)
        )

    drawn = Noise(run.key, run.span[1]).normal(0, (laws.n, count))
    start = clipped(prior.x + times(factor(prior.P)[0], drawn))
    data = steps.sample, steps.marks
    return particles.run(laws.readings, is_gaussian, advance, start, data, run.span, run.key)


def _entries(matrix: tf.Tensor) -> list[list[tf.Tensor]]:
    return [tf.unstack(row) for row in tf.unstack(matrix)]
