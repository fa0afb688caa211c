"""Rounding must not decide where a fit ends, nor what it says of that end."""

import numpy as np
import pytest
from scipy import stats

from cdkf_tf import Model, Param, Record
from experiments import search
from experiments.common import read_data
from experiments.records import building

pytestmark = pytest.mark.filterwarnings("ignore::cdkf_tf.CdkfWarning")
REPEATS = 4


def assert_one_answer(model, record, start=None):
    """Fit again with each reading changed in its last two digits."""
    random, fits = np.random.default_rng(0), []
    for _ in range(REPEATS):
        y = record.y * (1 + 1e-14 * random.normal(size=record.y.shape))
        fits.append(model.fit(Record(record.t, record.u, y, record.hold), start, check=False))
    verdicts = {(fit.success, *map(kind_of, fit.stderr.values())) for fit in fits}
    assert len(verdicts) == 1, [fit.message for fit in fits]
    assert fits[0].success and np.ptp([fit.loglik for fit in fits]) < 0.01
    return fits[0]


def kind_of(error):
    return "on a bound" if np.isnan(error) else "determined" if error < np.inf else "free"


def at_hand(make):
    try:
        return make()
    except FileNotFoundError as error:
        pytest.skip(str(error))


@pytest.mark.parametrize("hours", [120, 192, 300, 480, 624, 768])
@pytest.mark.parametrize("name", ["Ti", "TiTe", "TiTeTh"])
def test_the_building(name, hours):
    frame = at_hand(lambda: read_data("building.csv"))[:hours]
    record = Record.from_frame(frame, "Ti", ["Ta", "Ph"], "time", "h")
    assert_one_answer(building.models(frame.Ti[0])[name], record)


@pytest.mark.parametrize("name", ["Ti", "TiTe", "TiTeTh"])
def test_a_simulated_building(name):
    """The models are too small or too large for it, so their fits end at edges."""
    models, t = building.models(20.0), np.arange(400.0)
    u = [5 + 4 * np.sin(t / 3.82) + 3 * np.sin(t / 40), 40 * (t % 24 < 10) * (t % 168 < 120)]
    truth = {"Rie": 0.07, "Rea": 0.55, "Ci": 100, "Ce": 400, "si": 0.05, "se": 0.01, "sv": 0.01}
    assert_one_answer(models[name], Record(t, u, models["TiTe"].sim(u, t, truth, seed=0).y))


@pytest.mark.parametrize("name", search.CASES)
def test_the_cases_of_the_search_study(name):
    model, record = at_hand(search.CASES[name])
    for start in search.scattered(model)[:2]:
        assert_one_answer(model, record, start)


@pytest.mark.parametrize("size", [1e-9, 1e-7, 1e-5, 1e-3, 1e3, 1e6])
def test_a_lag_from_absurd_starts(size):
    model, record = search.lag()
    fit = assert_one_answer(model, record, np.full(4, size))
    assert fit.loglik == pytest.approx(model.fit(record).loglik, abs=1e-3)


def test_the_maxima_are_listed_best_first():
    """A sine's frequency has a maximum in every lobe."""
    t = np.arange(60.0)
    y = np.sin(0.9 * t) + 0.5 * np.random.default_rng(0).normal(size=t.size)
    th = {"w": Param(0.3, 0.05, 3)}
    model = Model(lambda p: [[0, p.w], [-p.w, 0]], None, [0, 0], [1, 0], [0, 1], 0, 0, 0.25, th)
    fit = model.fit(Record(t, None, y), starts=40, seed=0, check=False)
    logliks = [one.loglik for one in fit.maxima]
    assert len(logliks) > 3 and logliks == sorted(logliks, reverse=True)
    assert sum(one.count for one in fit.maxima) == 40 and fit.maxima[0].count == fit.agreed
    assert (fit.maxima[0].loglik, fit.maxima[0].th) == (fit.loglik, fit.th)
    for one in fit.maxima:
        beside = one.th + np.array([[-0.005], [0], [0.005]])
        exact = stats.norm.logpdf(y, np.sin(np.clip(beside, 0.05, 3) * t), 0.5).sum(1)
        assert one.loglik == pytest.approx(exact[1]) and exact[1] == exact.max()


def test_the_summary_speaks_of_a_second_maximum_that_matters():
    y = 4 + np.random.default_rng(0).normal(size=20)
    model = Model(-1, None, 0, 0, 0, 0, 1, 1, {"a": Param(1, -5, 5)}, y_offset=lambda p: p.a**2)
    fit = model.fit(Record(np.arange(20), None, y), starts=10, seed=0, check=False)
    assert sorted(one.th[0] for one in fit.maxima) == pytest.approx(
        np.sqrt(y.mean()) * np.array([-1, 1]), abs=0.01
    )
    assert "Another maximum is as high" in fit.summary()
