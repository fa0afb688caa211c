"""The diffuse likelihood: its definition, and what must hold of it."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cdkf_tf import Model, ModelCheckWarning, Param, PrecisionWarning, Record
from cdkf_tf.data.record import batch_of
from cdkf_tf.engines.linear import diffuse, point
from tests import reference
from tests.fixtures import TH, awkward, awkward_spec

RANDOM = np.random.default_rng(0)
T, Y = np.cumsum(RANDOM.uniform(0.3, 1, 30)), RANDOM.normal(size=30)
TWO_LAGS = {
    "F": lambda th: [[-th[0], 0], [0, -th[1]]],
    "C": None,
    "G": np.eye(2),
    "H": lambda th: [[1, th[2]]],
    "x0_mean": 0,
    "x0_cov": "diffuse",
    "w_cov": 0.3,
    "v_cov": 0.2,
}


@pytest.fixture(scope="module")
def two_lags():
    return Model(**TWO_LAGS, th=[0.3, 1.1, 1], solver="exact")


def precise(rates, weights, t, y, w_cov, v_cov, chosen):
    """The definition in 60 digits, for independent lags whose sum is read at the times t."""
    with mpmath.workdps(60):
        rates, t = ([mpmath.mpf(entry) for entry in row] for row in (rates, t - t[0]))
        X = mpmath.matrix([[mpmath.exp(-a * time) for a in rates] for time in t])

        def between(s, u):
            parts = [
                (mpmath.exp(-a * abs(s - u)) - mpmath.exp(-a * (s + u))) / (2 * a) for a in rates
            ]
            return w_cov * mpmath.fdot(parts, [mpmath.mpf(h) ** 2 for h in weights])

        cov = mpmath.matrix([[between(s, u) for s in t] for u in t]) + v_cov * mpmath.eye(len(t))
        inverse, y = cov**-1, mpmath.matrix(y.tolist())
        S, s, first = X.T * inverse * X, X.T * inverse * y, X[:chosen, :]
        squares = (y.T * inverse * y - s.T * S**-1 * s)[0]
        volume = mpmath.log(mpmath.det(cov) * mpmath.det(S) / mpmath.det(first.T * first))
        return float(-(squares + volume + (len(t) - len(rates)) * mpmath.log(2 * mpmath.pi)) / 2)


def test_with_one_output_it_is_the_density_of_the_rest_given_the_first(two_lags):
    J = reference.joint(reference.matrices(TWO_LAGS, two_lags.th), T, None)
    contrasts = np.hstack([-J.Y[2:] @ np.linalg.inv(J.Y[:2]), np.eye(28)])
    cov, e = contrasts @ J.yy @ contrasts.T, contrasts @ Y
    expected = -(e @ np.linalg.solve(cov, e) + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2
    assert two_lags.loglik(Record(T, None, Y)) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("gap", [1e-4, 1e-7, 1e-9, 1e-11, 0])
def test_it_is_continuous_where_two_modes_meet(two_lags, gap):
    def expected(th):
        return precise(
            [th[0], mpmath.fadd(th[1], 1e-20, exact=True)], [1, th[2]], T[:12], Y[:12], 0.3, 0.2, 2
        )

    th = [0.7, 0.7 + gap, 1]
    value, gradient = two_lags.loglik_and_grad(Record(T[:12], None, Y[:12]), th)
    assert value == pytest.approx(expected(th), abs=1e-8)
    assert_allclose(gradient, reference.derivative(expected, th), atol=1e-6)


@pytest.mark.parametrize("weight", [1e-3, 1e-30, 0])
def test_it_stays_bounded_as_a_state_goes_out_of_sight(two_lags, weight):
    expected = precise([0.3, 1.1], [1, weight], T[:12], Y[:12], 0.3, 0.2, 2)
    value = two_lags.loglik(Record(T[:12], None, Y[:12]), [0.3, 1.1, weight])
    assert value == pytest.approx(expected, abs=1e-8)


def test_a_mode_that_dies_within_an_interval_is_right_or_draws_a_warning(two_lags):
    y = np.where(np.arange(30) > 0, Y, np.nan)
    with pytest.warns(PrecisionWarning, match="do not show a diffuse state"):
        assert np.isfinite(two_lags.loglik(Record(T, None, y), [0.3, 1e4, 1]))


@pytest.mark.parametrize("step", [3e-3, 3e-4])
def test_an_ill_conditioned_record_has_no_jumps(step):
    rates = np.array([0.5, 1, 2, 4])
    model = Model(
        lambda th: -th[0] * np.diag(rates),
        None,
        np.eye(4),
        np.ones(4),
        0,
        "diffuse",
        0.3,
        0.01,
        [1],
    )
    t = step * np.arange(190) ** 1.5
    record, scales = Record(t, None, model.sim(None, t, seed=0).y), np.geomspace(0.2, 3, 150)
    values, slopes = zip(*(model.loglik_and_grad(record, [s]) for s in scales), strict=True)
    rises = np.diff(scales) * (np.ravel(slopes[1:]) + np.ravel(slopes[:-1])) / 2
    assert_allclose(np.diff(values), rises, atol=1e-4)


def test_the_order_of_outputs_does_not_matter():
    y = np.array([0 * T, np.cumsum(Y)]) + RANDOM.normal(size=(2, 30))
    first = Model(0, None, 1, [[0.1], [1]], 0, "diffuse", 1, 1).loglik(Record(T, None, y))
    second = Model(0, None, 1, [[1], [0.1]], 0, "diffuse", 1, 1).loglik(Record(T, None, y[::-1]))
    assert first == pytest.approx(second, abs=1e-10)


def test_a_diffuse_level_beside_a_stationary_disturbance():
    t = np.arange(120.0)
    cov = 0.2 * np.minimum.outer(t, t) + np.exp(-abs(t[:, None] - t) / 4) + 0.1 * np.eye(120)
    y = 50 + np.linalg.cholesky(cov) @ np.random.default_rng(2).normal(size=120)
    start = ["diffuse", "stationary"]
    model = Model(np.diag([0, -0.25]), None, np.eye(2), [1, 1], 0, start, np.diag([0.2, 0.5]), 0.1)
    assert model.loglik(Record(t, None, y)) == pytest.approx(-154.30624, abs=1e-4)


@pytest.mark.parametrize(("gaps", "path"), [([], "steady"), ([0, 1, 600], "plain")])
def test_a_long_record_hands_over_to_a_quicker_filter(gaps, path):
    t, u = 0.3 * np.arange(700), RANDOM.normal(size=(4, 700))
    y = awkward().sim(u, t, seed=0).y
    y[0, gaps] = np.nan
    model, batch = awkward("exact", "diffuse"), batch_of(Record(t, u, y))
    discretisation = model.engine.discretisation
    chosen = diffuse.usual_anchors(discretisation, batch)
    quick = point.evaluate(discretisation, batch, TH, True, chosen)
    slow = point.run(discretisation, batch, TH, "square root", True, chosen)
    expected = reference.loglik(reference.matrices(awkward_spec("diffuse"), TH), t, u, y)
    assert quick.path == path and -quick.chi == pytest.approx(expected, rel=1e-9)
    assert_allclose(quick.gradient, slow.gradient, rtol=1e-7)


def test_paths_cannot_be_drawn_of_a_state_that_nothing_determines():
    model = Model(**TWO_LAGS, th=[0.3, 1.1, Param(0, fixed=True)], solver="exact")
    with pytest.raises(ValueError, match="do not determine every diffuse state"):
        model.draw_states(Record(T, None, Y), 2)


def test_only_a_flat_prior_that_biases_the_estimate_draws_a_warning():
    decays = 3 * 0.5 ** np.arange(5) + np.random.default_rng(1).normal(0, 0.7, (30, 5))
    records = [Record(np.arange(5), None, y) for y in decays]
    th = {"a": Param(0.5, lower=0)}
    decaying = Model(lambda p: -p.a, None, 1, 1, 0, "diffuse", 1, 0.01, th)
    with pytest.warns(ModelCheckWarning, match='30 records of about 5 samples.*"stationary"'):
        decaying.fit(records)
    assert Model(0, None, 1, 1, 0, "diffuse", lambda p: p.a, 0.01, th).fit(records).nobs == 120
