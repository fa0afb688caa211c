import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdkf_tf import DesignWarning, Model, design_input, monte_carlo
from tests import reference
from tests.fixtures import GRID, LAG, SCALAR, lag

SHORT = np.array([0, 0.3, 0.5, 1.5, 1.5, 2, 3.5])
SCORES = {"D": np.linalg.det, "A": lambda fisher: -np.trace(np.linalg.inv(fisher))}


@pytest.fixture(scope="module")
def design():
    return design_input(lag(), GRID, u_max=10, seed=0)


def test_the_d_optimal_input(design):
    assert design.u.shape == (1, 100) and np.abs(design.u).max() <= 10
    assert_allclose(design.fisher, reference.fisher(LAG, [1, 1], GRID, design.u), rtol=1e-7)
    assert_allclose(design.fisher_before, lag().fisher(GRID, np.full(100, 10)))
    assert np.linalg.det(design.fisher) >= 5.5 * np.linalg.det(design.fisher_before)
    assert_array_equal(design.plot().axes[0].lines[0].get_ydata(), design.u[0])
    assert "std. error before" in str(design)


def test_the_errors_really_fall(design):
    before, after = (monte_carlo(lag(), GRID, u, 200, seed=0) for u in (np.full(100, 10), design.u))
    promised = np.divide(list(design.stderr_before.values()), list(design.stderr.values()))
    assert np.all((promised > 2.5) & (promised < 3.1))
    # Three standard errors of the ratio of two spreads over 200 runs.
    assert_allclose(before.spread / after.spread, promised, rtol=3 / np.sqrt(200))


@pytest.mark.parametrize("criterion", SCORES)
def test_no_corner_of_the_bounds_is_better(criterion):
    result = design_input(lag(), SHORT, 3, criterion, seed=0, u_min=-1)
    assert result.u.min() >= -1 and result.u.max() <= 3
    corners = (np.array(c)[[0, 1, 2, 3, 3, 4, 4]] for c in itertools.product([-1, 3], repeat=5))
    best = max(SCORES[criterion](lag().fisher(SHORT, u)) for u in corners)
    assert SCORES[criterion](result.fisher) >= best - 1e-8 * abs(best)


@pytest.mark.parametrize("criterion", SCORES)
def test_no_nearby_input_of_the_same_energy_is_better(criterion):
    result, random = (
        design_input(lag(), SHORT, None, criterion, 0, energy=50),
        np.random.default_rng(0),
    )
    assert result.u[0, :-1] ** 2 @ np.diff(SHORT) == pytest.approx(50)
    for _ in range(30):
        u = result.u[0] + 0.05 * random.normal(size=7)
        u *= np.sqrt(50 / (u[:-1] ** 2 @ np.diff(SHORT)))
        assert SCORES[criterion](lag().fisher(SHORT, u)) < SCORES[criterion](result.fisher)


def test_bounds_by_channel_and_the_seed():
    model = Model(**LAG | {"F": -1, "C": lambda th: [[th[0], th[1]]]}, th=[1, 1])
    first, second = (design_input(model, SHORT, [1, 5], seed=3, starts=3) for _ in range(2))
    assert np.abs(first.u).max(1).tolist() == [1, 5]
    assert_array_equal(first.u, second.u)
    assert np.isinf(first.stderr_before["th0"]) and np.isfinite(first.stderr["th0"])


def test_it_says_where_the_input_cannot_help():
    model = Model(**LAG | {"C": 1, "G": lambda th: th[1]}, th=[1, 1])
    with pytest.warns(DesignWarning, match="cannot help with th1:"):
        result = design_input(model, SHORT, 10, seed=0)
    assert result.unaffected == ("th1",) and "cannot help" in str(result)
    with pytest.warns(DesignWarning, match="cannot help with th0, th1:"):
        design_input(
            Model(**SCALAR | {"w_cov": lambda th: th[0], "v_cov": lambda th: th[1]}, th=[1, 1]),
            SHORT,
            1,
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u_max": None}, "either u_max"),
        ({"energy": 1}, "either u_max"),
        ({"u_max": None, "energy": -1}, "energy is -1"),
        ({"u_max": -1}, "leave no room"),
        ({"u_max": np.inf}, "u_max is infinite"),
        ({"u_max": [1, 2]}, "u_max has 2 values"),
        ({"criterion": "E"}, "'D', 'A'"),
        ({"t": [1, 1]}, "two different times"),
        ({"model": None}, "must be a Model"),
        ({"model": Model(**LAG | {"C": None}, th=[1])}, "no input"),
        ({"model": Model(**LAG | {"F": -1, "C": lambda th: th[0] * th[1]}, th=[1, 1])}, "th0, th1"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        design_input(**{"model": lag(), "t": SHORT, "u_max": 1} | changes)
