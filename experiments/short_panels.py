"""Intervals and ratio tests on many short records with values of their own.

    python -m experiments.short_panels [RUNS] [WORD ...]

Coverage is that of the common parameters' and the first record's 95 % intervals. The test is at
5 %, against a larger model that adds nothing. Both count only the runs that gave no warning. The
words choose cases by their titles.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf import CdkfWarning, Model, Param, Record
from experiments.common import report

RUNS = 400
ZERO = Param(0, fixed=True)


class Case(NamedTuple):
    """A panel. `build` takes declarations, and the truth is what `th` declares."""

    title: str
    build: Callable[[dict[str, Any]], Model]
    th: dict[str, Any]
    larger: dict[str, Any]
    """What the larger model declares otherwise."""
    t: np.ndarray
    records: int
    scatter: float
    """The sd of the true per-record values."""


def line(th: dict[str, Any]) -> Model:
    """A straight line with noise."""
    start, noise = lambda p: [p.level, p.slope], lambda p: p.sd**2
    return Model([[0, 1], [0, 0]], None, [0, 0], [1, 0], start, 0, 0, noise, th, solver="exact")


def fluctuation(th: dict[str, Any]) -> Model:
    """A stationary process about a level, beside the response to an input."""
    F, C, G = lambda p: -p.rate, lambda p: p.gain, lambda p: p.sw
    return Model(
        F, C, G, 1, 0, "stationary", 1, 0.01, th, y_offset=lambda p: p.level, solver="exact"
    )


def decay(th: dict[str, Any]) -> Model:
    """An exponential decay toward a floor."""
    F, start, noise = lambda p: -p.rate, lambda p: [p.height], lambda p: p.sd**2
    return Model(F, None, 0, 1, start, 0, 0, noise, th, y_offset=lambda p: p.floor, solver="exact")


def cases() -> list[Case]:
    """All but the last two can be corrected exactly. The last needs no correction."""
    own, sd, rate = Param(5, per_record=True), Param(0.3, lower=0), Param(0.7, lower=0)
    slopes, floor = {"slope": Param(0.5, per_record=True)}, {"floor": 0.1}
    lines = {"level": own, "slope": 0.5, "sd": sd}
    stationary = {"level": own, "rate": rate, "sw": Param(1, lower=0), "gain": ZERO}
    heights = {"height": own, "rate": rate, "floor": ZERO, "sd": sd}
    rates = heights | {"height": 5, "rate": Param(0.7, per_record=True)}
    return [
        Case("levels of lines", line, lines, slopes, np.array([0, 1, 3.0]), 40, 1),
        Case("levels of a process", fluctuation, stationary, {"gain": 0.1}, np.arange(8.0), 32, 1),
        Case("heights of decays", decay, heights, floor, np.array([0, 0.5, 1.5, 4]), 32, 1),
        Case("rates of decays", decay, rates, floor, np.array([0, 0.5, 1.5, 4]), 32, 0.1),
        Case("long decays", decay, rates, floor, np.arange(60) / 12, 3, 0.1),
    ]


class Trial(NamedTuple):
    """One simulated panel. A result is None if it came with a warning."""

    covered: dict[str, bool] | None
    alarm: bool | None


def trial(case: Case, models: list[Model], seed: int) -> Trial:
    """Simulate from the first of the two models, and fit both."""
    model, random = models[0], np.random.default_rng(seed)
    truth = dict(zip(model.names, model.th, strict=True))
    (name,) = (key for key, one in case.th.items() if getattr(one, "per_record", False))
    values = truth.pop(name) + case.scatter * random.normal(size=case.records)
    records = []
    for value in values:
        u = random.choice([0.0, 1.0], case.t.size) if "gain" in case.th else None
        records.append(Record(case.t, u, model.sim(u, case.t, {name: value}, random).y))
    truth[f"{name}[0]"] = values[0]
    with warnings.catch_warnings(record=True, action="always", category=CdkfWarning) as caught:
        fit = model.fit(records)
        ends, quiet = fit.conf_int(), not caught
        test = fit.lr_test(models[1].fit(records))
    covered = {key: bool(ends[key][0] <= value <= ends[key][1]) for key, value in truth.items()}
    return Trial(covered if quiet else None, None if caught else test.p_value < 0.05)


def row(case: Case, runs: int) -> tuple[object, ...]:
    """One row of the table."""
    models = [case.build(case.th), case.build(case.th | case.larger)]
    trials = [trial(case, models, seed) for seed in range(runs)]
    covered = [one.covered for one in trials if one.covered is not None]
    alarms = [one.alarm for one in trials if one.alarm is not None]
    shares = ", ".join(
        f"{key} {100 * np.mean([one[key] for one in covered]):.1f}"
        for key in (covered[0] if covered else ())
    )
    warned = (f"{100 * (1 - len(quiet) / runs):.1f}" for quiet in (covered, alarms))
    rate = f"{100 * np.mean(alarms):.1f}" if alarms else ""
    return case.title, f"{case.records} × {case.t.size}", *warned, shares, rate


def main() -> None:
    """Print the table."""
    runs, words = int(sys.argv[1]) if sys.argv[1:] else RUNS, sys.argv[2:] or [""]
    rows = [row(case, runs) for case in cases() if any(word in case.title for word in words)]
    header = ["per record", "readings", "fits warned", "tests warned", "coverage", "false alarms"]
    report("short_panels", f"Short panels, in % of {runs} runs each", header, rows)


if __name__ == "__main__":
    main()
