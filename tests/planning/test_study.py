import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

from cdkf_tf import CdkfWarning, FitWarning, Model, Param, Record, monte_carlo
from cdkf_tf.models.fitting import quiet_fit
from tests import reference
from tests.fixtures import GRID, LAG, lag

TEN = np.full(100, 10)
MEAN = LAG | {"F": -1, "C": 0, "G": 0, "x0_cov": 0}


def mean_model(mean):
    """White noise of variance 0.01 about a mean."""
    return Model(**MEAN, y_offset=lambda th: th[0], th=[mean])


def test_a_study_of_a_mean_has_the_textbook_answers():
    model = mean_model(1.0)
    study = monte_carlo(
        model,
        GRID,
        TEN,
        40,
        seed=0,
        th=[2],
        start=[5],
        missing=np.arange(100) >= 25,
        measure=lambda record, fit: {"mean": np.nanmean(record.y)},
    )
    means = study.measures["mean"]
    assert_allclose(study.estimates[:, 0], means, atol=1e-6)
    assert_allclose([*study.stderr[:, 0], *study.cramer_rao], 0.1 / 5, rtol=1e-5)
    assert_allclose(
        [study.bias, study.spread], [[means.mean() - 2], [means.std(ddof=1)]], atol=1e-6
    )
    assert study.coverage == [np.mean(np.abs(means - 2) < 1.959964 * 0.02)]
    assert "40 runs, 0 failed" in str(study) and study.plot().axes[0].get_xlabel() == "th0"


def test_the_bound_is_that_of_the_joint_gaussian():
    expected = np.linalg.inv(reference.fisher(LAG, [1, 1], GRID, TEN)).diagonal() ** 0.5
    assert_allclose(monte_carlo(lag(), GRID, TEN, 1).cramer_rao, expected, rtol=1e-6)


def test_a_failed_run_is_counted(capsys, monkeypatch):
    def failing_at_times(model, problem):
        assert problem.records[0].y[0, 0] > 0, "a negative start"
        return quiet_fit(model, problem)

    monkeypatch.setattr("cdkf_tf.planning.study.quiet_fit", failing_at_times)
    with pytest.warns(FitWarning, match="of 12 runs failed"):
        study = monte_carlo(lag(), GRID, TEN, 12, seed=0, progress=True)
    assert 0 < study.failed == np.isnan(study.estimates[:, 0]).sum() < 12
    assert all("a negative start" in why for why in study.failures.values())
    assert np.isfinite([study.bias, study.spread, study.coverage]).all()
    assert "12/12" in capsys.readouterr().err


def test_a_measure_does_not_change_a_study():
    model = mean_model(Param(0.05, lower=0))

    def study(measure):
        return monte_carlo(model, GRID, TEN, 20, seed=0, y_sd=1.0, measure=measure)

    plain = study(None)
    errors = study(lambda record, fit: {"se": fit.stderr["th0"], "far": np.inf})
    assert_array_equal(errors.measures["se"], plain.stderr[:, 0])
    assert np.isnan(plain.stderr).any() and np.isinf(errors.measures["far"]).all()
    with pytest.warns(CdkfWarning, match="measure failed.*ZeroDivisionError"):
        raising = study(lambda record, fit: {"one": 1 / int(record.y[0, 0] > 0)})
    assert list(raising.measure_failures) == np.flatnonzero(raising.measures["one"] != 1).tolist()
    with pytest.warns(CdkfWarning, match="'text' must be one real number"):
        wordy = study(lambda record, fit: {"text": "1", "flag": True})
    assert wordy.measures["flag"].tolist() == [1] * 20
    for other in (errors, raising, wordy):
        assert str(other) == str(plain)
        assert_array_equal(other.estimates, plain.estimates)


def test_coverage_is_that_of_conf_int_on_a_bound_too():
    def measure(record, fit):
        low, high = fit.conf_int()["th0"]
        return {"covered": low <= 0.002 <= high}

    study = monte_carlo(mean_model(Param(0.002, lower=0)), GRID, TEN, 20, 0, measure=measure)
    assert np.isnan(study.stderr).sum() > 3
    assert study.coverage == [study.measures["covered"].mean()]


def test_known_errors_weigh_the_readings_and_a_per_record_parameter_is_ordinary():
    y_sd = np.linspace(0, 2, 100)
    weights = 1 / (0.01 + y_sd**2)
    study = monte_carlo(
        mean_model(Param(1.0, per_record=True)), GRID, TEN, 5, 0, y_sd=y_sd,
        measure=lambda record, fit: {"mean": np.average(record.y[0], weights=weights)},
    )  # fmt: skip
    assert study.names == ("th0",)
    assert_allclose(study.estimates[:, 0], study.measures["mean"], atol=1e-6)
    assert_allclose([*study.stderr[:, 0], *study.cramer_rao], weights.sum() ** -0.5, rtol=1e-5)


def test_each_input_has_its_own_hold():
    """An integrator of a held input and of doses is a regression on their running sums."""
    model = Model(0, lambda th: [[th[0], th[1]]], 0, 1, 0, 0, 1, 0.01, [1.0, 2.0])
    u = pd.DataFrame({"flow": np.sin(GRID), "dose": 1.0 * (np.arange(100) % 30 == 0)})
    sums = np.cumsum(u.shift(fill_value=0).to_numpy() * [GRID[1], 1], axis=0)

    def measure(record, fit):
        return dict(zip(record.u_names, np.linalg.lstsq(sums, record.y[0])[0], strict=True))

    study = monte_carlo(model, GRID, u.T, 3, 0, hold={"dose": "impulse"}, measure=measure)
    assert_allclose(study.estimates.T, [study.measures[name] for name in u], atol=1e-6)
    assert_allclose(study.cramer_rao**2, 0.01 * np.linalg.inv(sums.T @ sums).diagonal(), rtol=1e-6)
    assert np.all(np.abs(study.estimates - [1, 2]) < 5 * study.cramer_rao)


def test_an_input_function_is_read_once():
    level = [10.0]

    def u(t):
        return level[0] + 0 * t

    def meddle(record, fit):
        level[0] += 1
        return {}

    plain, meddled = (monte_carlo(lag(), GRID, u, 3, 0, measure=one) for one in (None, meddle))
    assert level == [13]
    assert_array_equal(meddled.estimates, plain.estimates)


def test_an_executor_fits_the_model_as_it_was_built():
    scale = [1.0]
    model = Model(**MEAN, y_offset=lambda th: scale[0] * th[0], th=[0.0])
    scale[0] = 10.0
    with ThreadPoolExecutor(1) as pool:
        fit = model.fit(Record(GRID, TEN, 3 + np.tile([0.1, -0.1], 50)), starts=2, executor=pool)
    assert fit.th == pytest.approx([3], abs=1e-6)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("started", [False, True])
def test_a_forking_pool_is_refused(started):
    model = lag()
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        if started:
            pool.submit(int).result()
        with pytest.raises(ValueError, match="spawn"):
            monte_carlo(model, GRID, TEN, 2, 0, pool)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"runs": 0}, "runs is 0"),
        ({"runs": 10**12}, "would need about"),
        ({"missing": [1, 2]}, "missing holds int"),
        ({"missing": TEN > 0}, "nothing is observed"),
        ({"y_sd": -1}, "y_sd.*negative"),
        ({"hold": ["zoh", "foh"]}, "hold has 2 entries"),
        ({"measure": 3}, "measure must be a function"),
        ({"start": [1]}, "has 1 values"),
        ({"executor": "dask"}, "executor must be"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        monte_carlo(lag(), GRID, TEN, **changes)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_a_cluster_gives_the_same_results_and_traces_once_a_worker(client):
    def measure(record, fit):
        graphs = fit.model.engine.discretisation._graphs
        return {"process": os.getpid(), "graphs": id(graphs), "count": len(graphs._entries)}

    there = monte_carlo(lag(), GRID, TEN, 101, 1, client.get_executor(), measure=measure)
    assert_array_equal(there.estimates, monte_carlo(lag(), GRID, TEN, 101, 1).estimates)
    processes = set(there.measures["process"])
    assert len(processes) == 2 and os.getpid() not in processes
    assert len(set(zip(*there.measures.values(), strict=True))) == 2

    record = Record(GRID, TEN, lag().sim(TEN, GRID, seed=0).y)
    here, there = (lag().fit(record, None, 4, 2, where) for where in (None, client.get_executor()))
    assert_array_equal(there.start_logliks, here.start_logliks)
    assert_array_equal(there.cov, here.cov)


def test_a_killed_worker_loses_no_runs(client, tmp_path):
    def measure(record, fit):
        (tmp_path / f"run {time.time_ns()}").touch()
        if len(list(tmp_path.glob("run*"))) > 10:
            try:
                (tmp_path / "killed").touch(exist_ok=False)
            except FileExistsError:
                return {}
            os._exit(1)
        return {}

    study = monte_carlo(lag(), GRID, TEN, 30, 1, client.get_executor(), measure=measure)
    assert (tmp_path / "killed").exists() and study.failed == 0
    assert_array_equal(study.estimates, monte_carlo(lag(), GRID, TEN, 30, 1).estimates)
