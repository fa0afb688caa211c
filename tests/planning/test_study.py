import os
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

from cdkf_tf import FitWarning, Model, Record, monte_carlo
from tests import reference
from tests.fixtures import GRID, LAG, lag

TEN = np.full(100, 10)


def test_a_study_of_a_mean_has_the_textbook_answers():
    model = Model(
        **LAG | {"F": -1, "C": 0, "G": 0, "x0_cov": 0}, y_offset=lambda th: th[0], th=[1.0]
    )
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


def test_a_failed_run_is_counted(capsys):
    def measure(record, fit):
        return {"inverse": 1 / int(record.y[0, 0] > 0)}

    with pytest.warns(FitWarning, match="of 12 runs failed"):
        study = monte_carlo(lag(), GRID, TEN, 12, seed=0, measure=measure, progress=True)
    assert 0 < study.failed == np.isnan(study.estimates[:, 0]).sum() < 12
    assert all("ZeroDivisionError" in why for why in study.failures.values())
    assert np.isfinite([study.bias, study.spread, study.coverage]).all()
    assert "12/12" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"runs": 0}, "runs is 0"),
        ({"runs": 10**12}, "would need about"),
        ({"missing": [1, 2]}, "missing holds int"),
        ({"missing": TEN > 0}, "nothing is observed"),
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
        graphs = fit._problem.engine.discretisation._graphs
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
