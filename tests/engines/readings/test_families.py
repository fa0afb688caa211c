"""Each kind of reading by itself, against SciPy."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import integrate, stats

from cdkf_tf.kernels.readings.families import FAMILIES

CASES = [
    ("normal", (1.0, 0.5), stats.norm(1, 0.5), [-20, 0.3, 1, 30]),
    ("lognormal", (1.0, 0.5), stats.lognorm(0.5, 0, np.e), [0.01, 2, 40]),
    ("student_t", (1.0, 0.5, 3.5), stats.t(3.5, 1, 0.5), [-200, 0.3, 1, 1.0001, 30]),
    ("student_t", (1.0, 0.5, 300.0), stats.t(300, 1, 0.5), [0.3, 3]),
    ("poisson", (3.5,), stats.poisson(3.5), [1, 3, 40]),
    ("poisson", (1e6,), stats.poisson(1e6), [994_000, 1e6, 1_000_700]),
    ("negative_binomial", (3.0, 2.0), stats.nbinom(2, 0.4), [1, 3, 90]),
    ("negative_binomial", (3e4, 2e4), stats.nbinom(2e4, 0.4), [29_000, 30_000, 30_400]),
    ("binomial", (10.0, 0.3), stats.binom(10, 0.3), [1, 4, 8]),
    ("binomial", (1e5, 0.3), stats.binom(100_000, 0.3), [29_400, 30_000, 30_100]),
]


def tensors(*numbers):
    return [tf.constant(one, tf.float64) for one in numbers]


@pytest.mark.parametrize(("name", "arguments", "law", "y"), CASES)
def test_a_family_is_scipys(name, arguments, law, y):
    family, y = FAMILIES[name], np.array(y, float)
    density = law.logpmf(y) if family.is_count else law.logpdf(y)
    np.testing.assert_allclose(family.log_density(*tensors(y, *arguments)), density, 1e-8)
    for side, tail in ((-1, law.logcdf(y - family.is_count)), (1, law.logsf(y))):
        found = family.log_tail(*tensors(y, side, *arguments))
        np.testing.assert_allclose(found, tail, 1e-6, 1e-6)
    np.testing.assert_allclose(family.moments(*tensors(*arguments)), law.stats(), 1e-12)
    drawn = family.draw(np.random.default_rng(0), *(np.full(20_000, one) for one in arguments))
    assert np.mean(drawn <= law.ppf(0.8)) == pytest.approx(law.cdf(law.ppf(0.8)), abs=0.012)


@pytest.mark.parametrize(("name", "arguments", "law", "y"), CASES)
@pytest.mark.parametrize("side", [-1, 1])
def test_a_tail_has_its_gradient(name, arguments, law, y, side):
    family, point = FAMILIES[name], tf.constant(arguments, tf.float64)

    def tail(at):
        return tf.reduce_sum(family.log_tail(*tensors(y, side), *tf.unstack(at)))

    with tf.GradientTape() as tape:
        tape.watch(point)
        value = tail(point)
    steps = np.diag(1e-6 * point)
    wanted = [(tail(point + step) - tail(point - step)) / (2 * step.sum()) for step in steps]
    np.testing.assert_allclose(tape.gradient(value, point), wanted, 1e-3, 1e-7)


@pytest.mark.parametrize("sd", [0.3, 1.4, 1.6, 5.0])
def test_an_angle_is_a_normal_error_round_the_circle(sd):
    angle, turns = FAMILIES["angle"], 2 * np.pi * np.arange(-20, 21)

    def density(y):
        return stats.norm.pdf(y + turns, 3, sd).sum()

    for y in (-3.0, 2.5, 3.5 + 4 * np.pi):
        assert np.exp(angle.log_density(*tensors(y, 3, sd))) == pytest.approx(density(y), 1e-7)
    below = integrate.quad(density, 3 - np.pi, 2 * np.pi - 3)[0]
    assert np.exp(angle.log_tail(*tensors(-3, -1, 3, sd))) == pytest.approx(below, abs=1e-5)
    assert np.exp(angle.log_tail(*tensors(-3, 1, 3, sd))) == pytest.approx(1 - below, abs=1e-5)


def test_a_negative_binomial_of_a_huge_size_is_poissons():
    found = FAMILIES["negative_binomial"].log_density(*tensors(7, 3, 1e14))
    assert float(found) == pytest.approx(stats.poisson.logpmf(7, 3), abs=1e-11)
