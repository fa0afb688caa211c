"""How often the diagnostics fail right and wrong models: `python -m experiments.diagnostics`.

The innovations come from NumPy, so that thousands of runs take seconds. Where a case says
"fitted", they are the scaled residuals of least squares on the last reading and input, which is
the maximum-likelihood fit of a first-order lag with an offset that is read without noise.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from cdkf_tf import Record
from cdkf_tf.results.diagnostics.diagnostics import Diagnostics, diagnose
from experiments.common import report

Random = np.random.Generator


class Run(NamedTuple):
    """What the diagnostics are given."""

    records: list[Record]
    standardized: np.ndarray
    effects: np.ndarray | None = None

    def diagnose(self) -> Diagnostics:
        """At the default lags and level."""
        return diagnose(self.records, self.standardized, None, 0.95, self.effects)


Case = Callable[[int, Random], Run]


def _one_record(u: np.ndarray, z: np.ndarray) -> Run:
    z = np.atleast_2d(z)
    return Run([Record(np.arange(z.shape[1]), u, z)], z)


def open_loop(count: int, random: Random, outputs: int = 1) -> Run:
    """A model with nothing to fit, and a smooth input."""
    return _one_record(np.sin(np.arange(count) / 3), random.normal(size=(outputs, count)))


def _fitted_lag(u: np.ndarray, y: np.ndarray, with_input: bool = True) -> Run:
    columns = [np.ones(y.size - 1), y[:-1], *([u[:-1]] if with_input else [])]
    regressors = np.column_stack(columns)
    residuals = y[1:] - regressors @ np.linalg.lstsq(regressors, y[1:])[0]
    return _one_record(u[1:], residuals / residuals.std())


def closed_loop(count: int, random: Random) -> Run:
    """A fitted lag under proportional control."""
    u, y = np.zeros((2, count + 2))
    for k, noise in enumerate(random.normal(0, 0.2, count + 1)):
        u[k] = 1.5 * (np.sign(np.sin(k / 4)) - y[k])
        y[k + 1] = 0.6 * y[k] + 0.4 * u[k] + noise
    return _fitted_lag(u[:-1], y[:-1])


def integral_control(count: int, random: Random) -> Run:
    """The hardest loop: the input cancels a random walk, and so is the sum of the innovations."""
    z = random.normal(size=count)
    return _one_record(20 - np.cumsum(z), z)


def panel(count: int, random: Random, own_offsets: bool = False) -> Run:
    """Records of five samples that each begin with a dose, sorted by their first reading."""
    z = random.normal(size=(count // 5, 5))
    z = z[np.argsort(z[:, 0])]
    if own_offsets:
        z = z - z.mean(axis=1, keepdims=True)
        z /= z.std()
    record = Record(np.arange(5), [1, 0, 0, 0, 0], np.zeros(5), "impulse")
    return Run(
        [record] * len(z), z.reshape(1, -1), np.ones((1, z.size, 1)) if own_offsets else None
    )


def faulty_lag(count: int, random: Random, fault: str) -> Run:
    """A first-order lag, fitted to a system with one fault."""
    u = np.repeat(random.choice([-1.0, 1.0], count), 3)[: count + 1]
    noise = random.standard_t(3, count) if fault == "tails" else random.normal(size=count)
    hidden, y = 0.0, np.zeros(count + 1)
    for k in range(count):
        drive = (0.5 if fault == "input" else 1) * u[k] + noise[k]
        hidden = 0.6 * hidden + drive if fault == "state" else drive
        y[k + 1] = 0.6 * y[k] + hidden
    return _fitted_lag(u, y, with_input=fault != "input")


RIGHT: dict[str, Case] = {
    "1 output": open_loop,
    "5 outputs": partial(open_loop, outputs=5),
    "25 outputs": partial(open_loop, outputs=25),
    "fitted, under proportional control": closed_loop,
    "under integral control": integral_control,
    "records of 5, with a dose": panel,
    "the same, each with a fitted offset": partial(panel, own_offsets=True),
}
WRONG: dict[str, Case] = {
    "a missing state": partial(faulty_lag, fault="state"),
    "a missing input": partial(faulty_lag, fault="input"),
    "heavy tails": partial(faulty_lag, fault="tails"),
}


def failure_rate(case: Case, count: int, runs: int) -> float:
    """The share of runs of `count` samples that fail."""
    random = np.random.default_rng(count)
    return float(np.mean([not case(count, random).diagnose().ok for _ in range(runs)]))


def main(runs: int = 2000) -> None:
    counts = (20, 50, 100, 500)
    for name, title, cases in (("alarms", "right", RIGHT), ("power", "wrong", WRONG)):
        rows = [
            [label, *(f"{100 * failure_rate(case, count, runs):.1f}" for count in counts)]
            for label, case in cases.items()
        ]
        header = ["case", *(f"N = {count}" for count in counts)]
        report(f"diagnostics_{name}", f"Per cent of {runs} {title} models that fail", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    main(**vars(parser.parse_args()))
