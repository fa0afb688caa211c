"""The integral over random effects, against the joint Gaussian and brute-force quadrature."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

from cdkf_tf import (
    FitWarning,
    Model,
    Param,
    PrecisionWarning,
    RandomEffect,
    Record,
    UndefinedLikelihoodError,
    from_equations,
)
from tests.likelihood import populations
from tests.likelihood.populations import DRUG, LINES, drug, lines, on_a_grid


def differences(function, p, step=1e-5):
    return [
        (function(p | {k: x + step}) - function(p | {k: x - step})) / (2 * step)
        for k, x in p.items()
    ]


def test_effects_that_enter_linearly_give_the_joint_gaussian():
    records = populations.line_records()
    assert lines().names == tuple(LINES)
    loglik, gradient = lines().loglik_and_grad(records)
    assert loglik == pytest.approx(populations.line_loglik(records, LINES), abs=1e-7)
    expected = differences(lambda p: populations.line_loglik(records, p), LINES)
    assert gradient == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"linear": False}], ids=["linear", "nonlinear"])
def test_a_drug_against_a_grid(options):
    records = populations.drug_records(5)

    def exact(p):
        return sum(populations.drug_on_a_grid(record, p)[0] for record in records)

    loglik, gradient = drug(**options).loglik_and_grad(records)
    assert loglik == pytest.approx(exact(DRUG), abs=1e-3)
    assert gradient == pytest.approx(differences(exact, DRUG), rel=1e-3, abs=5e-3)


def test_points_far_from_the_plan_are_right():
    records = populations.drug_records(5)
    points = np.array(list(DRUG.values())) * np.random.default_rng(0).uniform(0.5, 2, (6, 6))
    named = [dict(zip(DRUG, point, strict=True)) for point in points]
    exact = [sum(populations.drug_on_a_grid(one, p)[0] for one in records) for p in named]
    assert drug().loglik_at(records, points) == pytest.approx(exact, abs=0.01)
    # What a search or a sampler sees may be off by a hundredth of the fall from the plan's point.
    chi, _ = drug()._problem(records, None).objective()(points)
    assert (np.abs(chi + exact) < 0.02 + 0.01 * (drug().loglik(records) - np.array(exact))).all()
    points[0, -1] = 0
    assert np.isinf(drug().loglik_at(records, points[:2])).tolist() == [True, False]


def test_an_effect_that_is_set_is_not_integrated_out():
    record = populations.line_records()[0]
    mean, _, Z = populations.line_moments(record.t, LINES)
    both = stats.norm.logpdf(record.y[0], mean + Z @ [0.7, -1], LINES["sd"]).sum()
    assert lines().loglik(record, {"e0": 0.7, "e1": -1}) == pytest.approx(both, abs=1e-7)
    cov = np.outer(Z[:, 1], Z[:, 1]) + LINES["sd"] ** 2 * np.eye(len(Z))
    one = stats.multivariate_normal(mean + 0.7 * Z[:, 0], cov).logpdf(record.y[0])
    assert lines().loglik(record, {"e0": 0.7}) == pytest.approx(one, abs=1e-7)
    assert lines().fixing({"e0": 0.7}).loglik(record) == pytest.approx(one, abs=1e-7)


def test_ten_effects():
    """Each reading has an effect of its own, so the integral is a product of ten."""
    th = {"s": 0.4} | {f"e{i}": RandomEffect() for i in range(10)}
    model = Model(
        -1, np.zeros((1, 10)), 0, 0, 0, 0, 1, 0.09, th,
        D=lambda p: [[tf.exp(p.s * p[f"e{i}"]) for i in range(10)]],
    )  # fmt: skip
    random = np.random.default_rng(0)
    y = np.exp(0.4 * random.normal(size=(4, 10))) + 0.3 * random.normal(size=(4, 10))
    records = [Record(np.arange(10), np.eye(10), row) for row in y]
    exact = sum(
        on_a_grid(lambda e, one=one: stats.norm.logpdf(one, np.exp(0.4 * e[:, 0]), 0.3))[0]
        for one in y.ravel()
    )
    assert model.loglik(records) == pytest.approx(exact, abs=0.01)
    assert model.loglik(records[::1]) == model.loglik(tuple(records))


def level(formula, sd=0.2, effect=None, **th):
    th = {"mu": 0.3, "eta": effect or RandomEffect()} | th
    return from_equations(f"dx = 0 * dt\nx(0) = {formula}\ny ~ normal(x, {sd})", th=th)


def test_two_modes_both_count_and_the_fit_says_so():
    model, y = level("(mu + eta)^2"), [2.1, 0.9, 3.5, 0.05, 1.4]
    records = [Record([0], None, [one]) for one in y]
    grids = [
        on_a_grid(lambda e, y=one: stats.norm.logpdf(y, (0.3 + e[:, 0]) ** 2, 0.2)) for one in y
    ]
    assert model.loglik(records) == pytest.approx(sum(one[0] for one in grids), abs=2e-3)
    _, grid, weights = grids[0]
    smoothed = model.smooth(records[0]).mean[0, 0]
    assert smoothed == pytest.approx(weights @ (0.3 + grid[:, 0]) ** 2, abs=1e-4)
    with pytest.warns(FitWarning, match="more than one mode in the records 0, 1, 2"):
        fit = model.fit(records)
    assert fit.effects.modes[:3].tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("formula", "curve"),
    [
        ("sin(4 * eta + mu)", lambda e: np.sin(4 * e + 0.3)),
        ("eta^3 - 3 * eta + mu", lambda e: e**3 - 3 * e + 0.3),
        ("(eta - 4 * mu)^2 - 1", lambda e: (e - 1.2) ** 2 - 1),
    ],
)
def test_many_modes_and_distant_ones(formula, curve):
    model = level(formula, 0.05)
    for y in (-0.6, 0.1, 0.8):
        exact = on_a_grid(lambda e, y=y: stats.norm.logpdf(y, curve(e[:, 0]), 0.05))[0]
        assert model.loglik(Record([0], None, [y])) == pytest.approx(exact, abs=2e-3)


def test_an_integral_that_misses_its_tolerance_warns_with_the_error():
    model = level("mu + abs(eta - 0.2)", 0.5, RandomEffect(tolerance=1e-9))
    with pytest.warns(PrecisionWarning, match=r"within 1e-09: ln L may be off by \d"):
        found = model.loglik(Record([0], None, [0.1]))
    exact = on_a_grid(lambda e: stats.norm.logpdf(0.1, 0.3 + abs(e[:, 0] - 0.2), 0.5))[0]
    assert found == pytest.approx(exact, abs=0.01)


def test_effects_that_make_no_model_are_named():
    model = Model(-1, None, 0, 1, 0, lambda p: p.v + p.eta, 1, 1, {"v": 1, "eta": RandomEffect()})
    records = [Record([0, 1], None, [0.5, -1.0])] * 2
    with pytest.warns(PrecisionWarning) as caught:
        model.loglik(records)
    assert any("no model at" in str(one.message) for one in caught)
    with pytest.raises(UndefinedLikelihoodError, match="in record 0, x0_cov"):
        model.loglik(records, {"v": -100})


def test_a_single_reading_and_none():
    one, none = Record([0, 2], None, [np.nan, 1.7]), Record([0, 2], None, [np.nan, np.nan])
    mean, cov, _ = populations.line_moments(one.t, LINES)
    expected = stats.norm.logpdf(1.7, mean[1], np.sqrt(cov[1, 1]))
    assert lines().loglik([one, none]) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("start", "drive", "options"),
    [
        ("diffuse()", "u", {}),
        ("normal(0, 1)", "delayed(u, 0.3)", {}),
        ("normal(0, 1)", "u + (t > 1.2)", {"linear": False}),
    ],
    ids=["diffuse", "delayed", "switched"],
)
def test_models_that_go_a_record_at_a_time(start, drive, options):
    text = f"""
        dx = ({drive} - exp(a + 0.4 * eta) * x) * dt + 0.3 * dw
        x(0) ~ {start}
        y ~ normal(x, 0.2)
    """
    model = from_equations(text, ["u"], {"a": -0.5, "eta": RandomEffect()}, **options)
    plain = from_equations(text, ["u"], {"a": -0.5, "eta": 0.0}, **options)
    random, t = np.random.default_rng(0), np.arange(5.0)
    inputs = random.normal(size=(2, 5))
    records = [Record(t, u, model.sim(u, t, seed=random).y) for u in inputs]

    def exact(a):
        def given(record):
            return lambda e: plain.loglik_at(record, np.column_stack([a + 0 * e, e]))

        return sum(on_a_grid(given(record), points=81)[0] for record in records)

    loglik, gradient = model.loglik_and_grad(records)
    assert loglik == pytest.approx(exact(-0.5), abs=1e-3)
    assert gradient[0] == pytest.approx((exact(-0.49) - exact(-0.51)) / 0.02, abs=5e-3)


def test_bad_input_is_refused():
    records = populations.line_records(3)
    with pytest.raises(ValueError, match="only one record has readings"):
        lines().fit(records[0])
    with pytest.raises(ValueError, match="student_t"):
        lines().fit(records, robust=True)
    with pytest.raises(ValueError, match="tolerance"):
        RandomEffect(tolerance=0)
    with pytest.raises(TypeError):
        RandomEffect(0.5)
    with pytest.raises(ValueError, match="has 6 free parameters"):
        lines().loglik(records, np.ones(8))
    assert isinstance(RandomEffect(), Param) and "e0 random" in repr(lines())
