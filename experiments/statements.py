"""Whether intervals and tests mean what they say, on models that no constant was chosen on.

    python -m experiments.statements [RUNS] [WORD ...]

Coverage counts the runs that gave no warning. With priors, each run draws its truth from them, so
a right interval covers 95 % there too. The words choose cases by their titles.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from cdkf_tf import CdkfWarning, Model, Param, Record
from experiments.common import report
from experiments.search import positive

RUNS = 400
Figures = dict[str, Callable[[Any], float]]


class Case(NamedTuple):
    """An experiment. Fits start from the declared values, which are not the truth."""

    title: str
    model: Model
    t: np.ndarray
    u: np.ndarray | None
    truth: dict[str, Any]
    """A number, or a prior to draw it from."""
    figures: Figures
    larger: Model | None = None
    """The same model with a needless parameter, for the ratio test."""


def two_masses(drift: Any) -> Model:
    """A heated mass that loses its heat through a second one."""
    return Model(
        lambda p: [[-p.a, p.a], [p.b, -p.b - p.c]],
        lambda p: [[p.k], [0]],
        [1, 0],
        [1, 0],
        0,
        0,
        lambda p: p.q,
        0.05**2,
        positive(a=1, b=0.2, c=0.2, k=0.5, q=0.02) | {"drift": drift},
        y_offset=lambda p: p.drift,
        solver="exact",
    )


def spring(th: dict[str, Any]) -> Model:
    """A mass on a spring, with a known force and a random one."""
    F, C = lambda p: [[0, 1], [-p.k, -p.c]], lambda p: [0, p.b]
    variances = (lambda p: p.q, lambda p: p.r)
    return Model(
        F,
        C,
        [0, 1],
        [1, 0],
        0,
        "stationary",
        *variances,
        th,
        y_offset=lambda p: p.m,
        solver="exact",
    )


def dose(th: dict[str, Any]) -> Model:
    """A unit dose that is absorbed and then cleared, with noise on the readings alone."""
    F, H = lambda p: [[-p.ka, 0], [p.ka, -p.ke]], lambda p: [0, 1 / p.V]
    return Model(F, None, [0, 0], H, [1, 0], 0, 0, lambda p: p.sd**2, th, solver="exact")


def with_priors(priors: dict[str, Any]) -> dict[str, Param]:
    """Each parameter starts at its prior's median."""
    return {name: Param(prior.median(), prior=prior) for name, prior in priors.items()}


def cases() -> list[Case]:
    """Ordinary experiments, none of them large."""
    t, zero = np.arange(150.0), Param(0, fixed=True)
    heat, force = t // 25 % 2, np.sign(np.sin(t / 5))
    hours = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24])
    springy = positive(k=2, c=1, q=0.3, r=0.03) | {"b": 0.5}
    of_dose: Figures = {"clearance": lambda p: p.ke * p.V, "half-life": lambda p: np.log(2) / p.ke}
    of_spring: Figures = {
        "damping": lambda p: p.c / np.sqrt(4 * p.k),
        "gain": lambda p: p.b / p.k,
        "variance": lambda p: p.q / (2 * p.c * p.k),
    }
    wide = {name: stats.lognorm(1, scale=value) for name, value in (("q", 0.1), ("r", 0.02))}
    wide |= {"k": stats.lognorm(0.5), "c": stats.lognorm(0.7, scale=0.5), "b": stats.halfnorm()}
    vague = {"ka": stats.lognorm(0.4, scale=2), "ke": stats.lognorm(0.7, scale=0.1)}
    vague |= {"V": stats.lognorm(1), "sd": stats.lognorm(1, scale=0.1)}
    return [
        Case(
            "two masses",
            two_masses(zero),
            t,
            heat,
            {"a": 0.5, "b": 0.1, "c": 0.1, "k": 1, "q": 0.01},
            {"gain": lambda p: p.k * (p.b + p.c) / (p.a * p.c)},
            two_masses(0.1),
        ),
        Case(
            "a spring",
            spring(springy | {"m": zero}),
            t / 2,
            force,
            {"k": 1, "c": 0.5, "b": 1, "q": 0.1, "r": 0.02},
            of_spring,
            spring(springy | {"m": 0.1}),
        ),
        Case(
            "a dose",
            dose(positive(ka=1, ke=0.2, V=2, sd=0.1)),
            hours,
            None,
            {"ka": 1.5, "ke": 0.1, "V": 1, "sd": 0.05},
            of_dose,
        ),
        Case(
            "a spring, with priors",
            spring(with_priors(wide) | {"m": zero}),
            t[:40] / 2,
            force[:40],
            wide,
            of_spring,
        ),
        Case("a dose, with priors", dose(with_priors(vague)), hours[1::2], None, vague, of_dose),
    ]


class Trial(NamedTuple):
    """One simulated record and its fit."""

    warned: bool
    covered: dict[str, bool]
    alarm: bool | None


def trial(case: Case, seed: int) -> Trial:
    """Simulate, fit, and ask for every interval and the test."""
    random = np.random.default_rng(seed)
    truth = {
        name: one.rvs(random_state=random) if hasattr(one, "rvs") else one
        for name, one in case.truth.items()
    }
    record = Record(case.t, case.u, case.model.sim(case.u, case.t, truth, seed=random).y)
    named = type("Truth", (), truth)
    with warnings.catch_warnings(record=True, action="always", category=CdkfWarning) as caught:
        fit = case.model.fit(record, check=False, progress=False)
        ends, alarm = fit.conf_int(), None
        derived = fit.derive(lambda p: [one(p) for one in case.figures.values()], progress=False)
        if case.larger is not None:
            alarm = fit.lr_test(case.larger.fit(record, check=False, progress=False)).p_value < 0.05
    ends |= dict(zip(case.figures, zip(*derived.interval, strict=True), strict=True))
    truth |= {name: figure(named) for name, figure in case.figures.items()}
    covered = {name: low <= truth[name] <= high for name, (low, high) in ends.items()}
    return Trial(bool(caught), covered, alarm)


def row(case: Case, trials: list[Trial]) -> tuple[object, ...]:
    """One row of the table."""
    quiet = [one for one in trials if not one.warned]

    def shares(names: Any) -> str:
        return ", ".join(
            f"{name} {100 * np.mean([one.covered[name] for one in quiet]):.0f}" for name in names
        )

    alarms = (
        "" if case.larger is None else f"{100 * np.mean([bool(one.alarm) for one in quiet]):.1f} %"
    )
    warned = f"{100 * (1 - len(quiet) / len(trials)):.1f} %"
    return case.title, case.t.size, warned, shares(case.model.names), shares(case.figures), alarms


def main() -> None:
    """Print the table."""
    runs, words = int(sys.argv[1]) if sys.argv[1:] else RUNS, sys.argv[2:]
    chosen = [case for case in cases() if not words or any(word in case.title for word in words)]
    rows = [row(case, [trial(case, seed) for seed in range(runs)]) for case in chosen]
    header = ["", "N", "warned", "parameters, in %", "derived figures, in %", "false alarms"]
    report("statements", f"95 % intervals and 5 % ratio tests, in {runs} runs each", header, rows)


if __name__ == "__main__":
    main()
