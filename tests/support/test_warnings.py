"""One cause gives one warning in a call, however many records, starts or runs meet it."""

import warnings

import numpy as np
import pytest

from cdkf_tf import Model, Param, PrecisionWarning, Record

T = np.cumsum([0, 1, 1, 0.5, 1, 2, 1, 1, 0.5, 1, 1, 3])
TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])


@pytest.fixture(scope="module")
def hopeless():
    """Time constants that are 1e15 apart, and records that each give another ln L."""
    F = TURN @ np.diag([-0.3, -0.3e15]) @ TURN.T
    th = {"q": Param(1.0, lower=0), "level": Param(0.0, per_record=True)}
    offset = {"y_offset": lambda p: p.level, "solver": "exact"}
    model = Model(F, None, np.eye(2), [[1, 0.3]], 0, 1, lambda p: p.q, 0.1, th, **offset)
    return model, [Record(T, None, model.sim(None, T, seed=seed).y) for seed in range(3)]


@pytest.mark.parametrize(
    "call",
    [
        lambda model, records: model.loglik(records),
        lambda model, records: model.fit(records, starts=3, seed=0, check=False, time_limit=2),
        lambda model, records: model.fit(records, robust=True, check=False, time_limit=2),
    ],
    ids=["records", "starts", "rounds"],
)
def test_no_text_comes_twice(hopeless, call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*hopeless)
    causes = [str(one.message).split(":")[0] for one in caught]
    assert causes and len(set(causes)) == len(causes)


def test_each_call_warns_again_at_the_callers_line(hopeless):
    model, records = hopeless
    with pytest.warns(PrecisionWarning, match="ill-conditioned") as caught:
        for _ in range(2):
            model.loglik(records)
    assert [one.filename for one in caught] == [__file__] * 2
