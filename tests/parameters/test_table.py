"""A table is smooth, keeps the shape of its points, and is the same on tensors as on arrays."""

import pickle

import numpy as np
import pytest
import tensorflow as tf

from cdkf_tf import NonlinearModel, Record, table
from tests import reference

SOC = np.array([0, 0.02, 0.05, 0.1, 0.3, 0.6, 0.9, 0.97, 1])
VOLTS = np.array([2.5, 2.95, 3.15, 3.22, 3.28, 3.3, 3.34, 3.4, 3.6])


def derivatives(curve, at):
    at = tf.constant(at)
    with tf.GradientTape() as outer:
        outer.watch(at)
        with tf.GradientTape() as inner:
            inner.watch(at)
            value = curve(at)
        slope = inner.gradient(value, at)
    return np.array([value, slope, outer.gradient(slope, at)])


@pytest.mark.parametrize("seed", range(20))
def test_it_is_smooth_and_stays_between_neighbours(seed):
    random = np.random.default_rng(seed)
    size = 2 + seed
    x = np.cumsum(np.exp(1.5 * random.normal(size=size)))
    rises = np.exp(2 * random.normal(size=size)) * random.choice([0, 1, 1, (-1) ** seed], size)
    y = np.cumsum(rises)
    curve = table(x, y)
    assert curve(x) == pytest.approx(y, abs=1e-12)
    within = curve(x[:-1] + np.linspace(0, 1, 500)[:, None] * np.diff(x))
    backwards = -np.diff(within, axis=0) * np.where(np.diff(y) < 0, -1, 1)
    assert (backwards.clip(0).sum(0) <= 1e-4 * np.abs(np.diff(y)) + 1e-12).all()
    left, right = derivatives(curve, np.nextafter(x, -np.inf)), derivatives(curve, x)
    sizes = np.abs(y).max() / np.diff(x).min() ** np.arange(3)[:, None]
    assert (np.abs(left - right) <= 1e-9 * sizes).all()


def test_it_is_as_close_as_a_spline_to_a_smooth_curve():
    x, fine = np.linspace(-3, 3, 25), np.linspace(-3, 3, 1000)
    assert table(x, np.tanh(x))(fine) == pytest.approx(np.tanh(fine), abs=2e-4)


def test_it_goes_on_straight():
    value, slope, bend = derivatives(table(SOC, VOLTS), [-5.0, 0, 1, 7] * np.ones(4))
    assert slope[[0, 3]] == pytest.approx(slope[[1, 2]])
    assert value[[0, 3]] == pytest.approx(VOLTS[[0, -1]] + np.array([-5, 6]) * slope[[1, 2]])
    assert (slope > 0).all()
    assert bend == pytest.approx(0)
    assert table([0, 2], [1, 5])([-1, 0.5, 3]) == pytest.approx([-1, 2, 7])


def test_every_kind_of_argument_gives_the_same():
    curve, at = table(SOC, VOLTS), np.linspace(-0.5, 1.5, 24).reshape(2, 3, 4)
    compiled = tf.function(curve, jit_compile=True, autograph=False)
    assert compiled(tf.constant(at)).numpy() == pytest.approx(curve(at))
    assert pickle.loads(pickle.dumps(curve))(at) == pytest.approx(curve(at))
    assert table(SOC[::-1], VOLTS[::-1])(at) == pytest.approx(curve(at))
    assert isinstance(curve(0.3), float)
    assert curve([tf.constant(0.3, tf.float64), 0.6]).numpy() == pytest.approx([3.28, 3.3], 1e-14)


def test_the_gradient_through_a_table_is_the_slope():
    ocv = table(SOC, VOLTS)
    model = NonlinearModel(
        lambda t, x, u, th: [-th[0] * ocv(x)[0]],
        lambda t, x, u, th: [ocv(x[0])],
        *(1, lambda th: [th[1]], 1e-3, 1e-4, 1e-3),
        th=[0.03, 0.98],
        rtol=1e-10,
    )
    t = np.arange(10.0)
    record = Record(t, None, ocv(1 - 0.1 * t))
    slope = reference.derivative(lambda th: model.loglik(record, th), model.th, 1e-5)
    assert model.loglik_and_grad(record)[1] == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([0, 1, 1], [0, 1, 2], "give each x once"),
        ([0, 2, 1], [0, 1, 2], "sort the points"),
        ([0], [1], "at least two"),
        ([0, 1], [0, 1, 2], "equally long"),
        ([0, 1], [0, np.nan], "NaN"),
    ],
)
def test_bad_points_are_refused(x, y, message):
    with pytest.raises(ValueError, match=message):
        table(x, y)
