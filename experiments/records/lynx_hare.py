"""Lotka and Volterra's equations, fitted to the Hudson's Bay pelts of 1900 to 1920."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf import Fit, NonlinearModel, Param, Record
from experiments.common import read_data, report

ROUGH_START = {
    "alpha": 1.0,
    "beta": 0.05,
    "gamma": 1.0,
    "delta": 0.05,
    "hare0": 30.0,
    "lynx0": 4.0,
    "sd_hare": 0.5,
    "sd_lynx": 0.5,
}
MAXIMUM = {
    "alpha": 0.54001,
    "beta": 0.02716,
    "gamma": 0.79660,
    "delta": 0.02370,
    "hare0": 34.599,
    "lynx0": 5.8437,
    "sd_hare": 0.21838,
    "sd_lynx": 0.22008,
}
"""From an independent fit in NumPy, as is its ln L."""
LOGLIK = 4.1451


def drift(t: Any, x: Any, u: Any, th: Any) -> list[Any]:
    """Hares breed and are eaten, and lynxes eat and die."""
    hare, lynx = x
    return [(th.alpha - th.beta * lynx) * hare, (th.delta * hare - th.gamma) * lynx]


def model(priors: Mapping[str, Any] | None = None) -> NonlinearModel:
    """The model with no process noise, declared at the rough start, with any priors by name."""
    options = {name: {"prior": prior} for name, prior in (priors or {}).items()}
    return NonlinearModel(
        drift,
        lambda t, x, u, th: tf.math.log(x),
        G=0,
        x0_mean=lambda th: [th.hare0, th.lynx0],
        x0_cov=0,
        w_cov=0,
        v_cov=lambda th: [[th.sd_hare**2, 0], [0, th.sd_lynx**2]],
        th={
            name: Param(value, lower=0, **options.get(name, {}))
            for name, value in ROUGH_START.items()
        },
    )


def record() -> Record:
    """The logarithms of both counts."""
    frame = read_data("lynx_hare.csv")
    return Record(frame["year"].to_numpy(float), None, np.log(frame[["hare", "lynx"]].to_numpy().T))


def fitted() -> Fit:
    """The fit from the rough start."""
    return model().fit(record())


def main() -> None:
    """Print the estimates beside the independent ones."""
    fit = fitted()
    rows: list[list[object]] = [["ln L", "", fit.loglik, "", LOGLIK]]
    rows += [
        [name, ROUGH_START[name], fit.params[name], fit.stderr[name], value]
        for name, value in MAXIMUM.items()
    ]
    header = ["", "start", "estimate", "standard error", "independent"]
    report("lynx_hare", "The lynx and the hare", header, rows)
