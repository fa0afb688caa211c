"""The wide kernel against the engines' own likelihoods, one problem at a time."""

import numpy as np
import pytest
import tensorflow as tf

from cdkf_tf import Model, NonlinearModel, Param, RandomEffect, Record, from_equations
from cdkf_tf.data.record import batch_of
from cdkf_tf.engines import planning
from cdkf_tf.engines.wide.passes import wide_for
from cdkf_tf.runtime.compilation import Cache

TH = {"a": 0.8, "b": 0.5, "s": 0.3, "eta": RandomEffect()}


def dense(start):
    return Model(
        F=lambda p: [[-p.a * tf.exp(0.3 * p.eta), 0.4], [-p.b, -1.1]],
        C=lambda p: [[1, 0.2], [p.b, -0.5]],
        G=lambda p: [[p.s], [0.4]],
        H=lambda p: [[1, p.b], [0.3, -1]],
        x0_mean=lambda p: [p.eta, 0.2],
        x0_cov=start,
        w_cov=1,
        v_cov=[[0.2, 0.05], [0.05, 0.1]],
        D=lambda p: [[p.s, 0], [0, 0.1]],
        y_offset=lambda p: [p.eta, 1],
        forcing=lambda p: [0.1, p.b],
        th=TH,
    )


def resting():
    text = """
        dx = a * (b + eta - x + u + v) * dt + s * dw
        x(0) ~ stationary()
        y ~ normal(x, 0.2)
        z ~ normal(2 * x, s)
    """
    return from_equations(text, ["u", "v"], TH)


def saturating():
    return NonlinearModel(
        lambda t, x, u, p: [u[0] - p.a * x[0] * tf.exp(p.eta), x[0] - p.b * tf.tanh(x[1]) + u[1]],
        lambda t, x, u, p: [x[1] + 0.1 * tf.sin(t), x[0] * x[1]],
        G=lambda t, x, u, p: [[p.s * tf.cos(x[1])], [0.1]],
        x0_mean=[0.5, 0],
        x0_cov=0.1,
        w_cov=1,
        v_cov=lambda t, x, u, p: [[0.1 + (p.s * x[1]) ** 2, 0], [0, 0.2]],
        th=TH,
    )


def records_with(hold):
    random, records = np.random.default_rng(0), []
    for size in (1, 4, 9):
        t = np.cumsum(random.exponential(0.7, size))
        y = np.where(random.uniform(size=(2, size)) < 0.3, np.nan, random.normal(size=(2, size)))
        u, errors = random.normal(size=(2, size)), random.uniform(0, 0.2, (2, size))
        records.append(Record(t, u, y, hold=hold, y_sd=errors))
    return records


@pytest.mark.parametrize(
    ("build", "hold", "tolerance"),
    [
        (lambda: dense([0.3, 0.1]), ["foh", "impulse"], 1e-8),
        (lambda: dense("stationary"), "zoh", 1e-8),
        (resting, "cubic", 1e-8),
        (saturating, ["impulse", "foh"], 2e-4),
    ],
    ids=["ramps and impulses", "stationary", "cubic", "nonlinear"],
)
def test_it_gives_what_the_engine_does(build, hold, tolerance):
    engine, batch = build().engine.inner, batch_of(records_with(hold))
    wide = wide_for(engine, batch, Cache())
    values = np.array([0.8, 0.5, 0.3, 0]) + np.random.default_rng(1).uniform(-0.2, 0.2, (300, 4))
    records = np.arange(300) % 3
    chi, gradient, left = wide(values, records, wide.plan(values[:3]), True)
    assert not left.size
    for record, part in enumerate(batch.parts):
        own, likelihood = np.flatnonzero(records == record)[::20], engine.likelihood(part)
        plan = likelihood.plan(values[own[:1]])
        found = planning.evaluate(likelihood, values[own, None], plan, gradient=True, strict=True)
        assert chi[own] == pytest.approx(found.chi[:, 0], rel=1e-10, abs=tolerance)
        assert gradient[own] == pytest.approx(found.gradient[:, 0], rel=1e-8, abs=10 * tolerance)


def test_bad_problems_do_not_spoil_the_others_and_lost_digits_are_left_to_the_engine():
    th = {"a": 1.0, "v": 0.1, "p": Param(1, lower=0), "eta": RandomEffect()}
    model = Model(lambda p: -p.a, None, 1, 1, lambda p: p.eta, lambda p: p.p, 1, lambda p: p.v, th)
    record = Record([0, 1, 3], None, [0.3, 0.1, -0.4])
    values = np.array([[1, 0.1, 1, 0], [1, -0.1, 1, 0], [1e200, 0.1, 1, 0], [1, 0.1, 1e14, 0]])
    wide = wide_for(model.engine.inner, batch_of(record), Cache())
    chi, _, left = wide(values, np.zeros(4, int), None, True)
    plain = Model(-1, None, 1, 1, 0, 1, 1, 0.1)
    assert chi[0] == pytest.approx(-plain.loglik(record), abs=1e-9)
    assert np.isinf(chi[1:3]).all() and left.tolist() == [3]
