"""The companion methods match pandas labels by name, or say that they differ."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdkf_tf import CdkfWarning
from cdkf_tf.applications import extremum, rbf
from experiments.papers.rbf import contracting_run


def test_extremum():
    u = pd.Series(np.sin(np.arange(20)))
    with pytest.warns(CdkfWarning, match="u and z are paired by position"):
        extremum.estimate_gradient(u.sort_values(), u**2, 0.1)
    x0 = pd.Series({"curvature": 3, "value": 1, "gradient": 2})
    by_name, by_place = (extremum.estimate_gradient(u, u**2, 0.1, x, 1) for x in (x0, [1, 2, 3]))
    assert_array_equal(by_name.gradient, by_place.gradient)


def test_rbf():
    random = np.random.default_rng(0)
    runs = [contracting_run(random, np.zeros(2), random.uniform(-1, 1, 60)) for _ in range(4)]
    labelled = [(pd.DataFrame(x, ["a", "b"]), pd.Series(u), y) for x, u, y in runs]
    x, u, y = labelled[0]
    labelled[1] = (labelled[1][0][::-1], *labelled[1][1:])
    plain, net = (rbf.learn(each, nodes=12, seed=0) for each in (runs, labelled))
    assert_allclose(net.F, plain.F, rtol=1e-8)
    assert_array_equal(net.f(x[::-1], u), net.f(*runs[0][:2]))
    start = pd.Series({"b": 0.1, "a": 0.2})
    assert net.predict(start, [0.0]).x[:, 0].tolist() == [0.2, 0.1]
    with pytest.warns(CdkfWarning, match="states and u are paired by position"):
        rbf.learn([(x, u[::-1], y)], nodes=12, seed=0)
