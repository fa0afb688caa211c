"""The sandwich's error of a mean, where noise that is not white is taken as white.

    python -m experiments.sandwich [RUNS]

The estimate is the readings' mean, so its true error follows from the noise's autocovariance.
"""

import sys
from typing import NamedTuple

import numpy as np
from scipy import linalg

from cdkf_tf import Model, Param, Record
from cdkf_tf.results.fit.fit import findings_of
from experiments.common import report

RUNS = 200


class Case(NamedTuple):
    """Noise of variance 1. Its `share` is an autoregression, and the rest is white."""

    title: str
    samples: int
    rho: float = 0.0
    share: float = 1.0
    records: int = 1
    df: float = np.inf
    """Of Student's t."""


CASES = [
    Case("white", 200),
    Case("white, Student's t with 4 degrees of freedom", 200, df=4),
    Case("AR(1) of 0.7", 100, 0.7),
    Case("AR(1) of 0.7", 200, 0.7),
    Case("AR(1) of 0.7", 1000, 0.7),
    Case("AR(1) of 0.95", 200, 0.95),
    Case("a fifth AR(1) of 0.98, and the rest white", 1000, 0.98, 0.2),
    Case("half a level of each record's own", 5, 1.0, 0.5, records=12),
    Case("AR(1) of 0.7", 5, 0.7, records=50),
]


def row(model: Model, case: Case, runs: int) -> list[object]:
    """The mean errors as shares of the true one, and how often the interval holds the truth."""
    random, t = np.random.default_rng(0), np.arange(case.samples)
    cov = linalg.toeplitz(case.share * case.rho**t + (1 - case.share) * (t == 0))
    truth, root = np.sqrt(cov.mean() / case.records), np.linalg.cholesky(cov)
    shape, found = (case.records, t.size), []
    for _ in range(runs):
        if np.isinf(case.df):
            white = random.normal(size=shape)
        else:
            white = random.standard_t(case.df, shape) * np.sqrt(1 - 2 / case.df)
        records = [Record(t, None, y) for y in white @ root.T]
        fit = model.fit(records, errors="sandwich", check=False, progress=False)
        sandwich = findings_of(fit).sandwich
        assert sandwich is not None
        low, high = fit.conf_int()["mean"]
        found.append([np.linalg.norm(sandwich.plain[0]), fit.stderr["mean"], low < 0 < high])
    plain, wide, covered = np.array(found, float).mean(0)
    ratios = (f"{error / truth:.2f}" for error in (plain, wide))
    return [case.title, case.records, case.samples, *ratios, f"{100 * covered:.1f} %"]


def main() -> None:
    """Print the table."""
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else RUNS
    th = {"mean": 0.5, "sd": Param(1, lower=0)}
    model = Model(-1, None, 0, 0, 0, 0, 1, lambda p: p.sd**2, th, y_offset=lambda p: p.mean)
    header = ["noise", "records", "samples", "Hessian's / true", "sandwich's / true", "coverage"]
    rows = [row(model, case, runs) for case in CASES]
    report("sandwich", f"The error of a mean, and its 95 % interval, in {runs} runs", header, rows)


if __name__ == "__main__":
    main()
