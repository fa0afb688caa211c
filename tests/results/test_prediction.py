"""Predictions and their scores, against the joint Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from cdkf_tf import Record
from tests import reference
from tests.fixtures import AWKWARD, TH, awkward, awkward_data
from tests.results.fitted import panel_fit, room_fit, room_frame

T, U, Y = awkward_data()
ERRORS = np.random.default_rng(2).uniform(0.1, 1, Y.shape)


def expected(k, known, y_sd):
    """The reading at sample k, given those of the first `known` samples."""
    joint = reference.joint(reference.matrices(AWKWARD, TH), T, U)
    cov, y = joint.yy + np.diag(y_sd.T.ravel() ** 2), Y.T.ravel()
    seen, own = np.flatnonzero(np.isfinite(y[: 2 * max(known, 0)])), [2 * k, 2 * k + 1]
    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[np.ix_(seen, own)]).T
    return (
        joint.y[own] + gain @ (y - joint.y)[seen],
        cov[np.ix_(own, own)] - gain @ cov[np.ix_(seen, own)],
    )


@pytest.mark.parametrize("y_sd", [None, ERRORS])
@pytest.mark.parametrize(("start", "first"), [(None, 0), (0.9, 2), (2.0, 4)])
@pytest.mark.parametrize("steps", [1, 3, 50, None])
def test_against_the_joint_gaussian(steps, start, first, y_sd):
    found = awkward().predict(Record(T, U, Y, y_sd=y_sd), steps, start=start)
    errors = 0 * ERRORS if y_sd is None else y_sd
    pairs = [
        expected(k, first if steps is None else k - steps + 1, errors) for k in range(first, 9)
    ]
    mean, cov = np.array([pair[0] for pair in pairs]).T, np.array([pair[1] for pair in pairs])
    assert_array_equal(found.t, T[first:])
    assert_allclose(found.y_mean, mean, atol=1e-9)
    assert_allclose(found.y_cov, cov, atol=1e-9)
    misses = Y[:, first:] - mean
    assert_allclose(found.rmse, np.sqrt(np.nanmean(misses**2, axis=1)))
    inside = np.abs(misses) <= stats.norm.ppf(0.975) * np.sqrt(cov.diagonal(0, 1, 2).T)
    assert_allclose(found.coverage, inside.sum(1) / np.isfinite(misses).sum(1))


def test_a_diffuse_start_is_not_scored():
    model, record = awkward(start="diffuse"), Record(T, U, Y)
    found = model.predict(record)
    finite = np.isfinite(found.y_cov.diagonal(0, 1, 2).T)
    assert not finite[:, 0].any()
    squares = np.where(finite, (Y - found.y_mean) ** 2, np.nan)
    assert_allclose(found.rmse, np.sqrt(np.nanmean(squares, axis=1)))
    with pytest.raises(ValueError, match="give a later start"):
        model.predict(record, None)


def test_dates_and_names():
    fit, frame = room_fit(), room_frame()
    for start in (frame.when[40], frame.when[40].isoformat(), fit.records[0].t[40]):
        table = fit.model.predict(fit.records[0], None, start=start).to_frame()
        assert list(table.index) == list(frame.when[40:]) and table.index.name == "when"
    assert list(table) == ["inside", "inside_sd", "inside_observed"]
    assert_array_equal(table.inside_observed, frame.inside[40:])


def test_the_fitted_model_holds_the_estimates():
    for fit in (room_fit(), panel_fit()):
        assert fit.model.loglik(fit.records) == pytest.approx(fit.loglik, abs=1e-9)
    found = fit.model.predict(fit.records[5], None)
    slopes = [fit.params["a[r5]"], 6 * fit.params["b"]]
    assert_allclose(found.y_mean[0], slopes @ fit.records[5].u)


def test_bad_input():
    record = Record(T, U, Y)
    for options, error, text in (
        ({"steps": 0}, ValueError, "at least 1"),
        ({"steps": 1.5}, TypeError, "whole number"),
        ({"start": 8}, ValueError, "past the record's end"),
        ({"start": [1, 2]}, ValueError, "one time or date"),
        ({"start": "2024-01-01"}, (TypeError, ValueError), "start"),
    ):
        with pytest.raises(error, match=text):
            awkward().predict(record, **options)
