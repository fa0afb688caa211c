"""One reading of a normal state, against SciPy's quadrature, and records against a grid."""

import functools

import numpy as np
import pytest
from scipy import integrate, special, stats

from cdkf_tf import Record, from_equations
from experiments.readings import accuracy


@functools.cache
def model_of(reading):
    text = f"dx = -x * dt + dw\nx(0) ~ normal(m, sqrt(v))\ny ~ {reading}"
    return from_equations(text, th={"m": 0.0, "v": 1.0})


def poisson(mean):
    return stats.poisson(np.maximum(mean, 0))


# Each has a reading, whether that is a limit, its chance given x, and where that changes fast.
ONE = {
    "a count": ("poisson(exp(x))", 3, 0, lambda x: poisson(np.exp(x)).pmf(3), 1),
    "a sharp count": ("poisson(exp(x))", 400, 0, lambda x: poisson(np.exp(x)).pmf(400), 6),
    "a count of a mean that crosses 0": (
        "poisson(1 + x)",
        1,
        0,
        lambda x: poisson(1 + x).pmf(1),
        -1,
    ),
    "no count of such a mean": ("poisson(1 + x)", 0, 0, lambda x: np.exp(-max(1 + x, 0)), -1),
    "an outlier, with two modes": (
        "student_t(x, 0.03, 3)",
        5,
        0,
        lambda x: stats.t.pdf(5, 3, x, 0.03),
        5,
    ),
    "a cliff": ("normal(x, 0.01)", -0.5, -1, lambda x: stats.norm.cdf(-0.5, x, 0.01), -0.5),
    "an sd that follows": (
        "normal(0, exp(x / 2))",
        2,
        0,
        lambda x: stats.norm.pdf(2, 0, np.exp(x / 2)),
        0,
    ),
    "a limit on an amount that crosses 0": (
        "lognormal(log(x), 0.1)",
        0.5,
        -1,
        lambda x: stats.norm.cdf(np.log(0.5), np.log(x), 0.1) if x > 0 else 1,
        0.5,
    ),
    "above a count": (
        "binomial(10, logistic(x))",
        7,
        1,
        lambda x: stats.binom.sf(7, 10, special.expit(x)),
        1,
    ),
}


def moments(chance, near, m=0.0, v=1.0):
    def moment(power):
        def integrand(x):
            return x**power * chance(x) * stats.norm.pdf(x, m, np.sqrt(v))

        points = near + np.array([-0.3, -0.05, 0, 0.05, 0.3])
        return integrate.quad(integrand, -12, 12, points=points, epsabs=0, epsrel=1e-9, limit=200)[
            0
        ]

    total, first, second = map(moment, range(3))
    return np.log(total), first / total, second / total - (first / total) ** 2


@pytest.mark.parametrize("case", ONE)
def test_one_reading_gives_the_exact_chance_moments_and_gradient(case):
    reading, y, side, chance, near = ONE[case]
    model, record = model_of(reading), Record([0], None, [[y]], below=[side < 0], above=[side > 0])
    loglik, mean, variance = moments(chance, near)
    found, gradient = model.loglik_and_grad(record)
    assert found == pytest.approx(loglik, abs=1e-6)
    # By Stein's identities, the gradient by the prior's moments gives the posterior's.
    np.testing.assert_allclose(gradient, [mean, (variance + mean**2 - 1) / 2], 1e-5, 1e-5)


@pytest.mark.parametrize(
    "case", ["a count", "a count of a mean that crosses 0", "an sd that follows"]
)
def test_a_state_with_no_variance_has_the_gradient_from_one_side(case):
    reading, y, _, chance, _ = ONE[case]
    found, gradient = model_of(reading).loglik_and_grad(Record([0], None, [[y]]), [0.3, 0])
    left, here, right = map(chance, 0.3 + 1e-4 * np.arange(-1, 2))
    assert found == pytest.approx(np.log(here), abs=1e-9)
    wanted = [(right - left) / 2e-4 / here, (left - 2 * here + right) / 2e-8 / here]
    np.testing.assert_allclose(gradient, wanted, 0.02)


def test_a_reading_of_two_states_has_their_exact_moments():
    model = from_equations(
        """
        da = 0
        db = 0
        a(0) ~ normal(-10, 1.5)
        b(0) ~ normal(m, 2)
        bearing ~ angle(atan2(b, a), 0.02)
        """,
        th={"m": 0.5},
    )
    a, b = np.meshgrid(np.linspace(-21, -0.5, 700), np.linspace(-6, 2, 1500))
    error = np.angle(np.exp(1j * (-3.0 - np.arctan2(b, a))))
    weights = (
        stats.norm.pdf(a, -10, 1.5) * stats.norm.pdf(b, 0.5, 2) * stats.norm.pdf(error, 0, 0.02)
    )
    found = model.filter(Record([0], None, [[-3.0]]))
    area = (a[0, 1] - a[0, 0]) * (b[1, 0] - b[0, 0])
    points, weights = np.stack([a.ravel(), b.ravel()]), weights.ravel()
    assert found.loglik == pytest.approx(np.log(weights.sum() * area), abs=1e-5)
    np.testing.assert_allclose(found.mean[:, 0], points @ weights / weights.sum(), atol=1e-4)
    np.testing.assert_allclose(found.cov[0], np.cov(points, aweights=weights, ddof=0), atol=1e-3)
    assert 0 < found.innovations[0, 0] < 0.3


def test_records_of_counts_agree_with_a_filter_on_a_grid():
    model = accuracy.model_of("poisson(c * exp(x))")
    for case in accuracy.CASES[:4]:
        record = accuracy.record_of(model, case, 0)
        point = np.array([accuracy.RATE, accuracy.SD, case.c])
        found, gradient = model.loglik_and_grad(record, point)
        assert found == pytest.approx(accuracy.exact(case, record), abs=0.3)
        up, down = (model.loglik_at(record, point + np.diag(one * point)) for one in (1e-4, -1e-4))
        np.testing.assert_allclose(gradient * point, (up - down) / 2e-4, 1e-5, 1e-3)
