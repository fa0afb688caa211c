"""Intervals, diagnostics and the test of an effect's sd, on populations of 30 subjects.

    python -m experiments.populations [RUNS] [WORD ...]

Coverage is that of the default 95 % intervals. The diagnostics should fail in 5 % of the runs. So
should the test, of an effect that the truth does not have. The words choose cases by their titles.
"""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf import CdkfWarning, Param, RandomEffect, Record, from_equations
from experiments.common import report

RUNS, SUBJECTS = 400, 30


class Case(NamedTuple):
    """A population. The names of sds begin with sd, and those of effects with eta."""

    title: str
    text: str
    truth: dict[str, float]
    t: np.ndarray

    def model(self, **more: float) -> Any:
        """The model, with the truth as its declared values."""
        values = self.truth | more
        th = {name: Param(x, lower=0) if name.startswith("sd") else x for name, x in values.items()}
        effects = [name for name in ("eta1", "eta2") if name in self.text]
        return from_equations(self.text, th=th | dict.fromkeys(effects, RandomEffect()))


DRUG = Case(
    "a tablet",
    """
    ka = exp(lka + sd_ka * eta1)
    dgut = -ka * gut * dt
    dblood = (ka * gut * exp(lke - lCl - sd_Cl * eta2) - exp(lke) * blood) * dt
    gut(0) = 4.5
    blood(0) = 0
    y ~ normal(blood, sd)
    """,
    {"lke": -2.5, "lka": 0.5, "lCl": -3.2, "sd_ka": 0.6, "sd_Cl": 0.2, "sd": 0.7},
    np.array([0, 0.5, 1, 2, 4, 8, 12, 24]),
)
COUNTS = Case(
    "counts",
    """
    dx = -rate * x * dt
    x(0) = exp(level + sd_level * eta1)
    y ~ poisson(x)
    """,
    {"rate": 0.3, "level": 1.5, "sd_level": 0.5},
    np.arange(5.0),
)
PROCESS = Case(
    "a noisy process",
    """
    dx = -exp(lrate) * x * dt + sd_x * dw
    x(0) ~ stationary()
    y ~ normal(level + sd_level * eta1 + x, 0.2)
    """,
    {"lrate": 0.0, "level": 5.0, "sd_level": 1.0, "sd_x": 1.0},
    np.arange(10) / 2,
)


def population(model: Any, t: np.ndarray, subjects: int, seed: int) -> list[Record]:
    """Simulated subjects."""
    random = np.random.default_rng(seed)
    return [Record(t, None, model.sim(None, t, seed=random).y) for _ in range(subjects)]


def row(case: Case, runs: int) -> tuple[object, ...]:
    """One row of the table. A run that warns counts as any other."""
    model, covered, failed, warned = case.model(), [], 0, 0
    for seed in range(runs):
        with warnings.catch_warnings(record=True, action="always", category=CdkfWarning) as caught:
            fit = model.fit(population(model, case.t, SUBJECTS, seed))
            ends = fit.conf_int()
            failed += not fit.diagnostics().ok
        covered.append([ends[name][0] <= x <= ends[name][1] for name, x in case.truth.items()])
        warned += bool(caught)
    shares = zip(case.truth, 100 * np.mean(covered, 0), strict=True)
    listed = ", ".join(f"{name} {share:.1f}" for name, share in shares)
    return case.title, f"{100 * warned / runs:.1f}", listed, f"{100 * failed / runs:.1f}"


def false_alarms(runs: int) -> float:
    """The share of tests at 5 % that find a random level in counts that have none."""
    large = COUNTS.model()
    small, alarms = large.fixing({"sd_level": 0}), 0
    for seed in range(runs):
        records = population(small, COUNTS.t, SUBJECTS, seed)
        with warnings.catch_warnings(action="ignore", category=CdkfWarning):
            alarms += large.fit(records).lr_test(small.fit(records)).p_value < 0.05
    return alarms / runs


def main() -> None:
    """Print the table."""
    runs, words = int(sys.argv[1]) if sys.argv[1:] else RUNS, sys.argv[2:] or [""]

    def is_chosen(title: str) -> bool:
        return any(word in title for word in words)

    rows = [row(case, runs) for case in (DRUG, COUNTS, PROCESS) if is_chosen(case.title)]
    if is_chosen(title := "the test of an sd"):
        rows.append((title, "", "", f"{100 * false_alarms(runs):.1f}"))
    header = ["case", "warned", "coverage", "false alarms"]
    report("populations", f"{SUBJECTS} subjects, in % of {runs} runs each", header, rows)


if __name__ == "__main__":
    main()
