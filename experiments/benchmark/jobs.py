"""Whole jobs of cdkf_tf, each timed beside a smaller one in the same process, once compiled."""

import itertools
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.linalg import expm

from cdkf_tf import CdkfWarning, Fit, Model, Param, Record
from experiments.benchmark.grey_boxes import Measured
from experiments.benchmark.timing import timed
from experiments.benchmark.tools.with_cdkf_tf import grey_box
from experiments.common import read_data
from experiments.records import twin_house

Result = dict[str, Any]

# Diebold and Li's maturities, in years, and the length of their record, in months.
_MATURITIES = np.array([3, 6, 9, 12, 15, 18, 21, 24, 30, 36, 48, 60, 72, 84, 96, 108, 120]) / 12
_MONTHS = 348


def _in_turns(
    work: Callable[[], Any], beside: Callable[[], Any], turns: int, repeats: int = 1
) -> Result:
    """Time both, so that both meet the same load. The first turn compiles, and does not count.

    A short job is slow just after a long one, so `beside` can be repeated within a turn.
    """
    work(), beside()
    result: Result = {"times": [], "without": []}
    for _ in range(turns):
        result["times"].append(timed(work)[0])
        result["without"] += [timed(beside)[0] for _ in range(repeats)]
    return result


def _fit(model: Model, record: Record, **options: Any) -> Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CdkfWarning)
        return model.fit(record, progress=False, **options)


def starts(data: Measured) -> Result:
    """A fit from 20 starts, and from one."""
    model, record = grey_box(data)
    return _in_turns(lambda: _fit(model, record, starts=20, seed=0), lambda: _fit(model, record), 3)


def points(data: Measured) -> Result:
    """`loglik_at` with gradients at 64 points within 30 % of the estimate, and at one."""
    model, record = grey_box(data)
    th = _fit(model, record).th
    many = th * np.random.default_rng(0).uniform(0.7, 1.3, (64, th.size))
    single = itertools.cycle(many)
    return _in_turns(
        lambda: model.loglik_at(record, many, gradient=True),
        lambda: model.loglik_at(record, next(single)[None], gradient=True),
        turns=100,
        repeats=16,
    )


def _yield_curves() -> tuple[Model, Record]:
    """Nelson and Siegel's three factors, with 36 parameters, on a simulated record of 17 yields."""

    def loadings(decay: Any) -> Any:
        fading = tf.exp(-decay * _MATURITIES)
        slope = (1 - fading) / (decay * _MATURITIES)
        return tf.stack([tf.ones_like(slope), slope, slope - fading], 1)

    F = np.array([[-0.1, 0.3, -0.2], [-0.3, -0.7, 0.5], [0.3, 0.3, -2.0]])
    G, means, decay = np.array([[1.1, 0, 0], [-0.2, 2.1, 0], [0.5, 0.1, 3.1]]), [8, -1.5, -0.4], 0.9
    rng, x = np.random.default_rng(0), np.zeros((3, _MONTHS))
    for k in range(1, _MONTHS):
        x[:, k] = expm(F / 12) @ x[:, k - 1] + G @ rng.normal(size=3) / np.sqrt(12)
    y = loadings(decay).numpy() @ (x + np.array(means)[:, None])
    y += rng.uniform(0.06, 0.2, (len(y), 1)) * rng.normal(size=y.shape)

    pairs = [(i, j) for i in range(3) for j in range(3)]
    th: dict[str, Any] = {f"F{i}{j}": -0.5 * (i == j) for i, j in pairs}
    th |= {f"G{i}{j}": Param(1, lower=0) if i == j else 0 for i, j in pairs if j <= i}
    th |= {"mean0": 5, "mean1": 0, "mean2": 0, "decay": Param(0.7, lower=0)}
    th |= {f"sd{i}": Param(0.2, lower=0) for i in range(len(y))}
    model = Model(
        F=lambda p: [[p[f"F{i}{j}"] for j in range(3)] for i in range(3)],
        C=None,
        G=lambda p: [[p[f"G{i}{j}"] if j <= i else 0 for j in range(3)] for i in range(3)],
        H=lambda p: loadings(p.decay),
        x0_mean=0,
        x0_cov="stationary",
        w_cov=1,
        v_cov=lambda p: tf.linalg.diag(tf.stack([p[f"sd{i}"] for i in range(len(y))]) ** 2),
        y_offset=lambda p: tf.linalg.matvec(loadings(p.decay), [p.mean0, p.mean1, p.mean2]),
        th=th,
    )
    return model, Record(np.arange(_MONTHS) / 12, None, y)


def summary(_: None) -> Result:
    """The first `print` of a fit with 36 parameters, the first `save` of another, and the fit."""
    model, record = _yield_curves()
    str(_fit(model, record))
    (first, printed), (second, saved) = (timed(_fit, model, record) for _ in range(2))
    if not printed.success:
        raise ArithmeticError("the fit did not converge")
    with tempfile.TemporaryDirectory() as folder:
        saving = timed(saved.save, Path(folder) / "fit.json")[0]
    return {"times": [timed(str, printed)[0]], "save": saving, "without": [first, second]}


def twin(_: None) -> Result:
    """The Twin House's fit, and one gradient at its start. The fit may still compile a little."""
    model, (record, _whole) = twin_house.model(), twin_house.records(read_data("twin_house.csv"))
    gradients = [timed(model.loglik_and_grad, record)[0] for _ in range(50)]
    seconds, fit = timed(_fit, model, record)
    return {
        "times": [seconds],
        "without": gradients[1:],
        "loglik": fit.loglik,
        "success": bool(fit.success),
    }
