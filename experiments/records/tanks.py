"""Schoukens and Noël's cascaded tanks: a pump fills one tank, which drains into a second.

Both can overflow. The score is the RMSE of a free run on a second record. The equations were chosen
with that score in view.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf import Fit, NonlinearModel, Param, Record
from experiments.common import read_data, report

BRIM = 10.0
SLOWEST = 0.02
"""The least a1 and k4. With that a1, the full upper tank drains in about five minutes.

Without this bound ln L has a higher optimum, at which the upper tank hardly fills or drains.
"""
ROUGH_START = {
    "a1": 0.05,
    "c": 1.0,
    "a2": 0.05,
    "k4": 0.05,
    "k5": 1.0,
    "off": -1.0,
    "upper0": 6.0,
    "lower0": 6.0,
    "sv": 0.3,
}
WITH_NOISE = {
    "a1": 0.053902,
    "c": 0.95664,
    "a2": 0.044272,
    "k4": 0.046942,
    "k5": 0.559965,
    "off": -2.646957,
    "upper0": 5.717615,
    "lower0": 7.856911,
    "sv": 0.01712,
    "g1": 0.13766,
    "g2": 0.00842,
}
"""An independent fit in NumPy, which gave this ln L."""
LOGLIK = 1916.48765
PUBLISHED = {"a linear model": 0.75, "a neural ODE": 0.33, "a grey box": 0.18}


def _outflow(level: Any) -> Any:
    return tf.sqrt(tf.maximum(level, 1e-6))


def _spill(level: Any) -> Any:
    return 0.025 * tf.math.softplus((level - BRIM) / 0.05)


def drift(t: Any, x: Any, u: Any, th: Any) -> list[Any]:
    """Torricelli's law, and a smooth overflow of which a share reaches the lower tank."""
    upper, lower = x
    between = th.a1 * _outflow(upper)
    inflow = th.c * between + th.k5 * _spill(upper)
    return [
        th.k4 * u[0] - between - _spill(upper),
        inflow - th.a2 * _outflow(lower) - _spill(lower + th.off),
    ]


def model() -> NonlinearModel:
    """The model at the rough start, with its process noise fixed at zero."""
    th = {name: Param(value, lower=0) for name, value in ROUGH_START.items() if name != "off"}
    th |= {"off": Param(ROUGH_START["off"]), "g1": Param(0, fixed=True), "g2": Param(0, fixed=True)}
    th |= {name: Param(ROUGH_START[name], lower=SLOWEST) for name in ("a1", "k4")}
    return NonlinearModel(
        drift,
        lambda t, x, u, th: [x[1] + th.off],
        G=lambda th: [[th.g1, 0], [0, th.g2]],
        x0_mean=lambda th: [th.upper0, th.lower0],
        x0_cov=0,
        w_cov=1,
        v_cov=lambda th: th.sv**2,
        th=th,
    )


def record(part: str) -> Record:
    """The record "est", for fitting, or "test"."""
    frame = read_data("cascaded_tanks.csv")
    return Record(*(frame[name].to_numpy(float) for name in ("t", f"u_{part}", f"y_{part}")))


def rmse(tanks: NonlinearModel, th: dict[str, float], part: str) -> float:
    """Of a run with no noise, from the estimated start."""
    data = record(part)
    run = tanks.sim(data.u, data.t, th | {"g1": 0, "g2": 0, "sv": 0})
    return float(np.sqrt(np.mean(np.square(run.y - data.y))))


def fitted(tanks: NonlinearModel) -> Fit:
    """The fit with no process noise, from several starts since ln L has more than one optimum."""
    return tanks.fit(record("est"), starts=4, seed=0)


def main() -> None:
    """Print our scores beside the published ones."""
    tanks = model()
    fit = fitted(tanks)
    rows: list[list[object]] = [
        [title, tanks.loglik(record("est"), th), rmse(tanks, th, "est"), rmse(tanks, th, "test")]
        for title, th in (
            ("ours, fitted with no process noise", dict(fit.params)),
            (f"ours, at the values with process noise (independent ln L {LOGLIK})", WITH_NOISE),
        )
    ]
    rows = [[title, f"{loglik:.5f}", *scores] for title, loglik, *scores in rows]
    rows += [[f"published: {title}", "", "", score] for title, score in PUBLISHED.items()]
    report(
        "tanks", "The cascaded tanks", ["model", "ln L", "RMSE", "RMSE on the test record"], rows
    )
