"""Many different intervals, whose Transitions are worked out side by side."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cdkf_tf import Model, Record
from tests import reference


@pytest.mark.parametrize(
    ("n", "r", "hold"), [(1, 0, "zoh"), (2, 1, "foh"), (3, 9, "foh"), (9, 2, "zoh")]
)
def test_against_the_joint_gaussian(n, r, hold):
    rng, th = np.random.default_rng(n), np.array([0.8, 1.3, 0.6])
    coupling, C, G = (rng.normal(size=(n, columns)) / n for columns in (n, r, n))
    spec = {
        "F": lambda th: th[0] * (coupling - coupling.T) - th[0] ** 2 * np.eye(n),
        "C": (lambda th: th[1] * C) if r else None,
        "G": G,
        "H": rng.normal(size=(1, n)),
        "x0_mean": lambda th: th[1] * np.ones(n),
        "x0_cov": 1,
        "w_cov": lambda th: th[2],
        "v_cov": 0.1,
    }
    # The lengths span five decades, so the chunks take different numbers of doublings.
    t = np.cumsum(10 ** rng.uniform(-3, 2, 90))
    u, y = rng.normal(size=(r, t.size)) if r else None, rng.normal(size=t.size)

    def exact(th):
        return reference.loglik(reference.matrices(spec, th), t, u, y, hold)

    model = Model(**spec, th=th, solver="exact")
    value, gradient = model.loglik_and_grad(Record(t, u, y, hold))
    assert value == pytest.approx(exact(th), rel=1e-10)
    assert_allclose(gradient, reference.derivative(exact, th), rtol=1e-6)


def test_a_diffuse_start_whose_head_has_fewer_samples_than_there_are_intervals():
    rng, th = np.random.default_rng(0), np.array([0.4, 0.7, 0.3])
    spec = {
        "F": lambda th: [[0, 1], [0, -th[0]]],
        "C": lambda th: [[0], [th[1]]],
        "G": np.eye(2),
        "H": [[1, 0]],
        "x0_mean": 0,
        "x0_cov": "diffuse",
        "w_cov": lambda th: th[2],
        "v_cov": 0.1,
    }
    t = np.cumsum(rng.uniform(0.1, 1, 340))
    u, y = rng.normal(size=(2, t.size))

    def exact(th):
        return reference.loglik(reference.matrices(spec, th), t, u, y)

    value, gradient = Model(**spec, th=th, solver="exact").loglik_and_grad(Record(t, u, y))
    assert value == pytest.approx(exact(th), rel=1e-9)
    assert_allclose(gradient, reference.derivative(exact, th), rtol=1e-6)
