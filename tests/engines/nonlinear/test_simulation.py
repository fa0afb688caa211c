"""Simulated paths against the moments of the SDE itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad

from cdkf_tf import UndefinedLikelihoodError
from tests.engines.nonlinear.shared import scalar

LONG = 190_000
WELL = {"a": 0, "b": 1, "r": 0}


def second_moment(th, interval, samples, substeps=None):
    """The mean of x² along one long path, and its standard error from 100 blocks."""
    t = interval * np.arange(samples)
    x = scalar().sim(np.zeros(samples), t, th, seed=1, substeps=substeps).x[0]
    blocks = np.square(x).reshape(100, -1).mean(1)
    return blocks.mean(), blocks.std(ddof=1) / 10


def in_the_well():
    """The stationary E x² of dx = -x³ dt + dw, whose density is proportional to exp(-x⁴ / 2)."""
    mass, moment = (quad(lambda x, p=p: x**p * np.exp(-(x**4) / 2), -6, 6)[0] for p in (0, 2))
    return moment / mass


def test_the_weak_order_is_one():
    substeps = np.array([4, 8, 16])
    found, errors = np.array([second_moment(WELL, 2.0, LONG, count) for count in substeps]).T
    bias = found - in_the_well()
    assert (bias > 10 * errors).all()
    assert -np.polyfit(np.log(substeps), np.log(bias), 1)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("th", "exact"), [(WELL, in_the_well()), ({"slope": 0.25, "r": 0}, 1 / (2 - 0.25))]
)
def test_the_default_steps_leave_little_bias(th, exact):
    """The second has noise that grows with x. Read as Stratonovich's it would give 1 / 1.5."""
    found, error = second_moment(th, 1.0, 45_000)
    assert abs(found - exact) < 0.01 * exact + 3 * error


def test_a_linear_model_needs_no_substeps():
    found, error = second_moment({}, 3.0, 45_000, substeps=1)
    assert abs(found - 0.5) < 4 * error


def test_with_no_noise_it_solves_the_ode():
    t = np.array([0, 0.1, 5, 300])
    x = scalar().sim(np.zeros(4), t, WELL | {"q": 0, "P0": 0, "x0": 3}).x[0]
    assert_allclose(x, 1 / np.sqrt(1 / 9 + 2 * t), rtol=1e-6)


def test_a_seed_repeats_a_run():
    first, again, other = (scalar().sim(np.ones(5), np.arange(5), seed=seed) for seed in (3, 3, 4))
    assert_array_equal(first.y, again.y)
    assert (first.x != other.x).all()


def test_a_path_that_blows_up():
    th = {"a": 0, "square": 1, "x0": 0.4, "q": 0, "P0": 0}
    with pytest.raises(UndefinedLikelihoodError, match=r"blows up at t = 2\.(5|499)"):
        scalar().sim(np.zeros(5), np.arange(5), th)
