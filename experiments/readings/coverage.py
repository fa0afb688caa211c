"""How often the 95 % intervals hold the truth, for counts and for readings below a limit.

    python -m experiments.readings.coverage [RUNS]

Each record has 200 readings of a stationary state. A failed fit counts as a miss.
"""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf import CdkfWarning, Param, Record, from_equations
from experiments.common import report

RUNS = 200
T = np.arange(200.0)
STATE = "dx = -rate * x * dt + sd * sqrt(2 * rate) * dw\nx(0) ~ stationary()\n"
START = {"rate": Param(1, lower=0), "sd": Param(0.5, lower=0), "mean": 1.0}


class Case(NamedTuple):
    """Each fit starts from the declared values, not from the truth."""

    title: str
    reading: str
    truth: dict[str, float]
    limit: float = -np.inf


CASES = [
    Case("counts of about 1", "poisson(exp(mean + x))", {"rate": 0.3, "sd": 0.8, "mean": 0}),
    Case("counts of about 20", "poisson(exp(mean + x))", {"rate": 0.3, "sd": 0.8, "mean": 3}),
    # The readings have the sd 1.118, so this is their 40 % quantile.
    Case("40 % below a limit", "normal(mean + x, 0.5)", {"rate": 0.3, "sd": 1, "mean": 0}, -0.283),
]


def trial(model: Any, case: Case, seed: int) -> list[bool]:
    """Whether the fit succeeded, and whether each interval holds the truth."""
    y = model.sim(None, T, case.truth, seed=seed).y
    record = Record(T, None, np.maximum(y, case.limit), below=y < case.limit)
    fit = model.fit(record, progress=False)
    ends = fit.conf_int().items()
    return [fit.success, *(fit.success and a <= case.truth[name] <= b for name, (a, b) in ends)]


def main() -> None:
    """Print the table."""
    runs, rows = int(sys.argv[1]) if len(sys.argv) > 1 else RUNS, []
    models = {one.reading: from_equations(f"{STATE}y ~ {one.reading}", th=START) for one in CASES}
    for case in CASES:
        with warnings.catch_warnings(action="ignore", category=CdkfWarning):
            found = np.array([trial(models[case.reading], case, seed) for seed in range(runs)])
        shares = (f"{100 * share:.1f}" for share in found[:, 1:].mean(0))
        rows.append((case.title, int(np.sum(~found[:, 0])), *shares))
    title = f"Coverage of 95 % intervals, in % of {runs} runs each"
    report("readings_coverage", title, ["readings", "failed", *START], rows)


if __name__ == "__main__":
    main()
