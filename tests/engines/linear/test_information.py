import numpy as np
import pytest
from numpy.testing import assert_allclose

from cdkf_tf import Model
from tests import reference
from tests.fixtures import GRID, LAG, SOLVERS, TH, awkward, awkward_data, awkward_spec, lag

TEN = np.full(100, 10)


def test_the_information_of_a_constant_input():
    expected = np.array([[74477.25, -78916.93], [-78916.93, 86542.80]])
    assert_allclose(lag().fisher(GRID, TEN), expected, atol=0.005, rtol=0)
    result = lag().identifiability(GRID, TEN)
    assert result.ok and result.rank == 2
    assert_allclose(list(result.stderr.values()), np.sqrt(np.linalg.inv(expected).diagonal()), 1e-5)


@pytest.mark.parametrize(
    ("solver", "start", "hold"),
    [*((solver, None, "zoh") for solver in SOLVERS), ("exact", "stationary", "foh")],
)
def test_the_information_is_that_of_the_joint_gaussian(solver, start, hold):
    t, u, _ = awkward_data()
    expected = reference.fisher(awkward_spec(start), TH, t, u, hold)
    assert_allclose(awkward(solver, start).fisher(t, u, hold=hold), expected, rtol=1e-7)


def test_the_information_after_a_diffuse_start_is_that_of_the_differences():
    walk = Model(0, 1, 1, 1, 0, "diffuse", lambda th: th[0], lambda th: th[1], [0.7, 0.2])
    noise = 2 * np.eye(19) - np.eye(19, k=1) - np.eye(19, k=-1)
    parts = np.linalg.solve(0.7 * np.eye(19) + 0.2 * noise, [np.eye(19), noise])
    expected = np.einsum("iab,jba->ij", parts, parts) / 2
    assert_allclose(walk.fisher(np.arange(20), np.zeros(20)), expected, rtol=1e-9)


@pytest.fixture(scope="module")
def product():
    return Model(**LAG | {"F": -1, "C": lambda th: th[0] * th[1]}, th=[1.0, 1.0])


@pytest.mark.parametrize("th", [(1, 1), (1e-9, 1e9), (3e7, -2e-3)])
def test_only_a_product_is_determined_in_any_units(product, th):
    result = product.identifiability(GRID, TEN, th)
    assert (result.rank, result.ok, result.undetermined) == (1, False, ("th0", "th1"))
    assert "th0 +1 %, th1 -1 %" in str(result)
    assert_allclose(result.directions[0] / th / (result.directions[0, 0] / th[0]), [1, -1])


@pytest.mark.parametrize("units", [1e-12, 1e12])
def test_odd_units_do_not_lower_the_rank(units):
    model = Model(**LAG | {"C": lambda th: th[1] / units}, th=[1, units])
    assert model.identifiability(GRID, TEN).ok


def test_a_gain_needs_an_input():
    result = lag().identifiability(GRID, 0 * TEN)
    assert result.undetermined == ("th1",) and "th1 has no effect" in str(result)


def test_a_parameter_that_cancels_is_found():
    scaled = {"C": lambda th: th[1], "G": lambda th: th[1], "H": lambda th: 1 / th[1], "x0_cov": 0}
    assert Model(**LAG | scaled, th=[1, 0.37]).identifiability(GRID, TEN).undetermined == ("th1",)
