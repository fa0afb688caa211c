"""Each filter's bias, from fits to simulated runs of dx = (-a x - b x³) dt + s dw, y = x + v."""

import sys
import warnings
from typing import NamedTuple

import numpy as np

from cdkf_tf import FitWarning, NonlinearModel, Param, Record, monte_carlo
from cdkf_tf.data.record import batch_of
from cdkf_tf.engines.nonlinear.course import Course
from cdkf_tf.engines.nonlinear.curvature import curvature
from experiments.common import report

SAMPLES = 700
RUNS = 60


class Case(NamedTuple):
    """The true parameters, and the time between samples."""

    th: dict[str, float]
    interval: float


CASES = {
    "mild": Case({"a": 1.0, "b": 0.5, "s": 0.3, "sv": 0.1}, 0.1),
    "strong": Case({"a": -1.0, "b": 1.0, "s": 1.0, "sv": 0.1}, 0.5),
}


def model(kind: str) -> NonlinearModel:
    """The model, with a known input and a known error of reading."""
    return NonlinearModel(
        lambda t, x, u, th: [u[0] - th.a * x[0] - th.b * x[0] ** 3],
        lambda t, x, u, th: [x[0]],
        G=lambda th: th.s,
        x0_mean=[0],
        x0_cov=0.1,
        w_cov=1,
        v_cov=lambda th: th.sv**2,
        th={"a": 1.0, "b": Param(1, lower=0), "s": Param(1, lower=0), "sv": Param(1, fixed=True)},
        filter=kind,
    )


def rows_for(name: str, kind: str, fitted: NonlinearModel, runs: int) -> list[list[object]]:
    """For each parameter: the bias with its error, the spread, and the intervals' coverage."""
    case = CASES[name]
    t = case.interval * np.arange(SAMPLES)
    u = 1.5 * np.sin(2 * np.pi * 5 * np.arange(SAMPLES) / SAMPLES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        study = monte_carlo(fitted, t, u, runs, seed=0, th=case.th)
    batch = batch_of((Record(t, u, fitted.sim(u, t, case.th, seed=0).y),))
    engine = fitted.engine
    bend = curvature(Course(engine.method, batch), engine.parameters.resolve(case.th))
    rows: list[list[object]] = []
    for parameter, estimates, coverage in zip(
        fitted.names, study.estimates.T, study.coverage, strict=True
    ):
        found, truth = estimates[np.isfinite(estimates)], case.th[parameter]
        spread = found.std(ddof=1)
        bias = f"{found.mean() - truth:+.3f} ± {spread / np.sqrt(found.size):.3f}"
        label = f"{parameter} = {truth:g}"
        figures = [f"{bend:.2f}", label, bias, f"{spread:.3f}", f"{coverage:.0%}", study.failed]
        rows.append([name, kind, *figures])
    return rows


def main(runs: int = RUNS) -> None:
    """Print the table."""
    models = {kind: model(kind) for kind in ("ekf", "ukf")}
    rows = [
        row
        for name in CASES
        for kind, fitted in models.items()
        for row in rows_for(name, kind, fitted, runs)
    ]
    header = ["case", "filter", "curvature", "truth", "bias", "spread", "coverage", "failed"]
    report("nonlinear_bias", f"The filters' bias over {runs} runs", header, rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
