"""For random drifts made of switches and kinks, the gradient is the slope of ln L.

One model holds every operation, so it compiles once. Each seed gives a few of them weights.
"""

import functools

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

from cdkf_tf import NonlinearModel, Record, SolverError, table
from tests.engines.nonlinear import oracle
from tests.engines.nonlinear.shared import fixed

KNOTS = np.linspace(-2, 2, 6)
CURVE = table(KNOTS, np.tanh(KNOTS))


def interpolated(z):
    i = tf.clip_by_value(tf.searchsorted(tf.constant(KNOTS), [z])[0] - 1, 0, KNOTS.size - 2)
    low, high = tf.gather(np.sin(KNOTS), i), tf.gather(np.sin(KNOTS), i + 1)
    return low + (high - low) * (z - tf.gather(KNOTS, i)) / (KNOTS[1] - KNOTS[0])


OPERATIONS = (
    lambda z: tf.where(z > 0, tf.cos(z), z),
    lambda z: tf.clip_by_value(2 * z, -1, 1),
    lambda z: tf.maximum(z, tf.abs(z - 1) - 1),
    lambda z: tf.sign(z),
    lambda z: tf.nn.relu(z) ** 1.5,
    lambda z: tf.round(z) + z % 0.7,
    lambda z: tf.reduce_min(tf.stack([z, -z, 0.3 * z - 0.2])),
    lambda z: tf.cast(tf.cast(z, tf.int32), tf.float64),
    interpolated,
    CURVE,
)
COUNT = len(OPERATIONS)
FREE = {"rate": 1.0, "level": 0.2, "gain": 0.8, "pace": 0.9, "noise": 0.3, "start": 0.4}


def drift(t, x, u, th):
    """Each operation acts on its own mixture of the states, the input and the time."""
    rates = [u[0] - th.rate * x[0] + x[1], tf.sin(th.pace * t) - x[0] - x[1] / 2]
    for j, operation in enumerate(OPERATIONS):
        parts = (x[0], x[1], u[0], tf.cos(th.pace * t))
        z = sum(th[f"mix{j}{i}"] * part for i, part in enumerate(parts)) - th.level
        rates[j % 2] += th.gain * th[f"weight{j}"] * operation(z)
    return rates


def drawn(random):
    weights = 0.4 * random.normal(size=COUNT) * (random.permutation(COUNT) < 3)
    mixes = random.normal(size=(COUNT, 4)) * (weights != 0)[:, None]
    return {f"weight{j}": weight for j, weight in enumerate(weights)} | {
        f"mix{j}{i}": mix for (j, i), mix in np.ndenumerate(mixes)
    }


@functools.cache
def model(solver):
    th = FREE | fixed(**drawn(np.random.default_rng(0)))
    start = lambda th: [th.start, -0.3], 0.1
    return NonlinearModel(
        drift,
        lambda t, x, u, th: [x[0] + x[1] / 3],
        *(lambda th: [th.noise, 0.1], *start, 1, 0.2, th),
        solver=solver,
        rtol=1e-9 if solver == "rk4" else 1e-6,
    )


@pytest.mark.parametrize("solver", ["rk4", "dopri5"])
def test_the_gradient_is_the_slope(solver):
    seeds, checked = range(40), 0
    for seed in seeds:
        random = np.random.default_rng(seed)
        t = np.cumsum(random.uniform(0.2, 1.5, 8))
        record = Record(t, *random.normal(size=(2, t.size)), hold="foh")
        values = drawn(random)
        try:
            gradient = model(solver).loglik_and_grad(record, values)[1]
        except SolverError as error:
            assert "chatters" in str(error), seed
            continue
        exact = model("rk4").with_values(values)
        slopes = oracle.differences(functools.partial(exact.loglik, record), exact.th, 1e-5)
        assert_allclose(gradient, slopes, atol=2e-4 * np.abs(slopes).max(), err_msg=f"seed {seed}")
        checked += 1
    assert checked > len(seeds) / 2
