"""The error of ln L for each kind of reading, against an exact filter on a grid.

    python -m experiments.readings.accuracy [RECORDS]

Each record has 200 readings, at uneven times, of a stationary state with the sd 1 and a time
constant of about five intervals.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from cdkf_tf import Record, from_equations
from experiments.common import report
from experiments.readings import grid

RECORDS, READINGS = 10, 200
RATE, SD = 0.2, 1.0


class Case(NamedTuple):
    """A reading as written, with the parameter c, and as SciPy has it."""

    title: str
    text: str
    c: float
    law: Callable[[np.ndarray, float], Any]
    censored: float = 0.0
    """The share of readings that are below a limit."""


class _Wrapped(NamedTuple):
    mean: np.ndarray
    sd: float

    def logpdf(self, y: float) -> np.ndarray:
        turns = 2 * np.pi * np.arange(-7, 8)[:, None]
        return special.logsumexp(stats.norm.logpdf(y + turns, self.mean, self.sd), 0)


def _poisson(title: str, mean: float, censored: float = 0.0) -> Case:
    return Case(
        title, "poisson(c * exp(x))", mean, lambda x, c: stats.poisson(c * np.exp(x)), censored
    )


CASES = [
    _poisson("Poisson, nearly all 0", 0.03),
    _poisson("Poisson, about 1", 1),
    _poisson("Poisson, about 400", 400),
    _poisson("Poisson, about 10⁶", 1e6),
    _poisson("Poisson, 40 % below a limit", 10, 0.4),
    Case(
        "negative binomial",
        "negative_binomial(5 * exp(x), c)",
        2,
        lambda x, c: stats.nbinom(c, c / (c + 5 * np.exp(x))),
    ),
    *(
        Case(title, "binomial(c, logistic(x))", c, lambda x, c: stats.binom(c, special.expit(x)))
        for title, c in (("binary", 1), ("binomial, 50 trials", 50))
    ),
    Case("Student's t, 3 df", "student_t(x, c, 3)", 0.5, lambda x, c: stats.t(3, x, c)),
    Case("lognormal", "lognormal(x, c)", 0.3, lambda x, c: stats.lognorm(c, 0, np.exp(x))),
    Case(
        "an sd that follows x",
        "normal(0, exp(c * x))",
        0.5,
        lambda x, c: stats.norm(0, np.exp(c * x)),
    ),
    Case("normal, 40 % below a limit", "normal(x, c)", 0.5, stats.norm, 0.4),
    Case("angle", "angle(3 + x, c)", 0.3, lambda x, c: _Wrapped(3 + x, c)),
]


def model_of(text: str) -> Any:
    """The state, with one reading."""
    lines = f"dx = -rate * x * dt + sd * sqrt(2 * rate) * dw\nx(0) ~ stationary()\ny ~ {text}"
    return from_equations(lines, th={"rate": RATE, "sd": SD, "c": 1.0})


def record_of(model: Any, case: Case, seed: int) -> Record:
    """A simulated record."""
    t = np.cumsum(np.random.default_rng(seed).uniform(0.5, 1.5, READINGS))
    y = model.sim(None, t, {"c": case.c}, seed=1000 + seed).y
    limit = np.quantile(y, case.censored, method="higher")
    return Record(t, None, np.maximum(y, limit), below=y < limit)


def exact(case: Case, record: Record) -> float:
    """ln L by the grid."""

    def log_chance(k: int, x: np.ndarray) -> np.ndarray:
        law, y = case.law(x, case.c), record.y[0, k]
        is_count = hasattr(law, "dist") and hasattr(law.dist, "pmf")
        with np.errstate(divide="ignore"):
            if record.below[0, k]:
                return law.logcdf(y - is_count)
            return law.logpmf(y) if is_count else law.logpdf(y)

    return grid.loglik(record.t, RATE, SD, log_chance)


def main() -> None:
    """Print the table."""
    count = int(sys.argv[1]) if len(sys.argv) > 1 else RECORDS
    models, rows = {text: model_of(text) for text in {case.text for case in CASES}}, []
    for case in CASES:
        model = models[case.text]
        records = [record_of(model, case, seed) for seed in range(count)]
        errors = np.array([model.loglik(one, {"c": case.c}) - exact(case, one) for one in records])
        figures = np.median(np.abs(errors)), np.abs(errors).max()
        rows.append((case.title, *(f"{one:.3f}" for one in figures), np.sum(np.abs(errors) > 0.3)))
        print(*rows[-1], flush=True)
    header = ["readings", "median error", "largest", "records past 0.3"]
    report("readings_accuracy", f"The error of ln L, on {count} records each", header, rows)


if __name__ == "__main__":
    main()
