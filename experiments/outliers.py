"""Measure `robust=True` on simulated records: python -m experiments.outliers [RUNS]

Each run spoils 3 % of the readings by 10 to 150 innovation sds, and compares the robust fit with
the fit in which exactly those readings are missing. Clean runs compare it with the plain fit.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cdkf_tf import FitWarning, Model, Param, Record
from experiments.common import report

SHARE = 0.03


class Spikes(NamedTuple):
    """How many readings in a row are spoilt, and the least and the most sds that they are off."""

    run: int
    least: float = 10
    most: float = 150


KINDS = {
    "none": None,
    "single": Spikes(1),
    "runs of three": Spikes(3),
    "runs of three, all of 10 sds": Spikes(3, most=10),
}


class Case(NamedTuple):
    """A model at its true values, a start for its fits, and an experiment."""

    model: Model
    start: np.ndarray
    t: np.ndarray
    u: np.ndarray | None


class Trial(NamedTuple):
    """How one record went."""

    robust: float
    plain: float
    """Each fit's largest distance from the ideal one, in that one's standard errors."""
    missed: int
    false: int
    cost: float
    """The robust fit's processor time, over the ideal one's."""


def _switching(count: int, every: int) -> np.ndarray:
    return np.repeat(np.random.default_rng(0).choice([0.0, 1.0], count // every), every)[None]


def _positive(**values: float) -> dict[str, Param]:
    return {name: Param(value, lower=0) for name, value in values.items()}


def lag() -> Case:
    """One state with a stationary start."""
    model = Model(
        F=lambda p: -1 / p.tau,
        C=lambda p: p.gain / p.tau,
        G=1,
        H=1,
        x0_mean=0,
        x0_cov="stationary",
        w_cov=lambda p: p.q,
        v_cov=lambda p: p.r,
        th=_positive(tau=10, gain=2, q=0.005, r=0.01),
    )
    return Case(model, 2 * model.th, np.arange(400.0), _switching(400, 20))


def trend() -> Case:
    """A level with a wandering slope, from a diffuse start, at uneven times."""
    th = _positive(q=0.1, r=1)
    model = Model(
        [[0, 1], [0, 0]], None, [[0], [1]], [[1, 0]], [0, 0], "diffuse", lambda p: p.q,
        lambda p: p.r, th,
    )  # fmt: skip
    return Case(model, 2 * model.th, np.cumsum(np.random.default_rng(0).gamma(4, 0.25, 200)), None)


def two_sensors() -> Case:
    """Two states in series, read by two sensors whose innovations are correlated."""
    model = Model(
        F=lambda p: [[-1 / p.fast, 0], [1 / p.slow, -1 / p.slow]],
        C=lambda p: [[p.gain / p.fast], [0]],
        G=lambda p: [[p.sw], [0]],
        H=[[1, 0], [0.8, 1]],
        x0_mean=[0, 0],
        x0_cov=0.1,
        w_cov=1,
        v_cov=lambda p: [[p.s1**2, 0], [0, p.s2**2]],
        th=_positive(fast=4, slow=15, gain=2, sw=0.2, s1=0.05, s2=0.08),
    )
    return Case(model, 1.5 * model.th, np.arange(300.0), _switching(300, 20))


CASES: dict[str, Callable[[], Case]] = {"lag": lag, "trend": trend, "two sensors": two_sensors}


def errors_of(shape: tuple[int, ...], spikes: Spikes, random: np.random.Generator) -> np.ndarray:
    """Errors in sds, for 3 % of the readings. Half of the runs keep one size and one sign."""
    errors, run = np.zeros(shape), spikes.run
    outputs, samples = shape
    places = random.choice(errors.size // run, round(SHARE * errors.size / run), replace=False)
    for place in places:
        count = 1 if random.random() < 0.5 else run
        sizes = np.exp(random.uniform(np.log(spikes.least), np.log(spikes.most), count))
        sizes *= random.choice([-1, 1], count)
        first = min(place // outputs * run, samples - run)
        errors[place % outputs, first : first + run] = sizes
    return errors


def trial(case: Case, spikes: Spikes | None, seed: int) -> Trial:
    """Simulate, spoil and fit one record."""
    model, random = case.model, np.random.default_rng(seed)
    y = model.sim(case.u, case.t, seed=random).y
    variances = np.einsum("kii->ik", model.filter(Record(case.t, case.u, y)).innovation_cov)
    errors = errors_of(y.shape, spikes, random) if spikes else np.zeros(y.shape)
    usual = np.median(variances, axis=1, keepdims=True)
    spoilt = y + errors * np.sqrt(np.where(np.isfinite(variances), variances, usual))
    record, wanted = Record(case.t, case.u, spoilt), errors != 0
    began = time.process_time()
    ideal = model.fit(Record(case.t, case.u, np.where(wanted, np.nan, y)), case.start, check=False)
    between = time.process_time()
    robust = model.fit(record, case.start, check=False, robust=True)
    cost = (time.process_time() - between) / (between - began)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        plain = model.fit(record, case.start, check=False)
    sds, found = np.sqrt(ideal.cov.diagonal()), robust.outliers[0]
    near, far = (float(np.nanmax(np.abs(fit.th - ideal.th) / sds)) for fit in (robust, plain))
    return Trial(near, far, int((wanted & ~found).sum()), int((found & ~wanted).sum()), cost)


def main(runs: int = 10) -> None:
    """Print the table."""
    rows = []
    for name, make in CASES.items():
        case = make()
        for kind, spikes in KINDS.items():
            trials = [trial(case, spikes, seed) for seed in range(runs)]
            robust, plain, missed, false, cost = np.transpose(trials)
            figures = (f"{robust.max():.2f}", f"{np.median(plain):.0f}", f"{np.median(cost):.0f}")
            rows.append((name, kind, *figures, int(missed.sum()), int(false.sum())))
    header = ["model", "outliers", "robust, worst", "plain, median", "cost", "missed", "false"]
    report("outliers", f"Errors in standard errors, over {runs} records each", header, rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
