"""How often the 95 % intervals of `conf_int` hold the truth, on awkward models.

    python -m experiments.coverage [RUNS]

Beside each figure stands that of Wald's intervals alone. There a parameter without a standard error
gets all that its bounds allow, and so counts as covered.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np

from cdkf_tf import CdkfWarning, Model, Record
from cdkf_tf.inference.profile import intervals
from cdkf_tf.results.fit.fit import findings_of
from experiments.common import report
from experiments.search import lag_model, motion_model, positive

RUNS = 150
LEVEL = 0.95


class Case(NamedTuple):
    """An experiment. Each fit starts from the model's declared values, not from the truth."""

    title: str
    model: Model
    t: np.ndarray
    u: np.ndarray | None
    truth: dict[str, float]


def cases() -> list[Case]:
    """Few samples, truths near a bound, and parameters that the data hardly show."""
    lag, t = lag_model(), np.arange(60.0)
    u, usual = np.sign(np.sin(t / 6)), {"tau": 5, "k": 2, "q": 0.1, "r": 0.05}
    level = Model(0, None, 1, 1, 0, "diffuse", lambda p: p.q, lambda p: p.r, positive(q=1, r=1))
    mean = Model(-1, None, 0, 0, 0, 0, 1, lambda p: p.r, positive(k=1, r=1), y_offset=lambda p: p.k)
    uneven = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, t.size))
    return [
        Case("a lag, on few samples", lag, t[:30], u[:30], usual),
        Case("a lag faster than its samples", lag, t, u, {"tau": 0.3, "k": 2, "q": 0.5, "r": 0.1}),
        Case("a lag with hardly any sensor noise", lag, t, u, usual | {"r": 0.002}),
        Case("a lag with a weak gain", lag, t, u, usual | {"k": 0.3}),
        Case("a level that hardly moves", level, t[:30], None, {"q": 0.01, "r": 1}),
        Case("a small positive mean", mean, t[:15], None, {"k": 0.15, "r": 1}),
        Case("an unseen velocity", motion_model(), uneven, None, {"tp": 4, "tv": 0.02, "v": 2}),
    ]


class Trial(NamedTuple):
    """One simulated record and its fit. The arrays run over the parameters."""

    success: bool
    at_edge: bool
    covered: np.ndarray
    covered_by_wald: np.ndarray
    profiled: np.ndarray


def trial(case: Case, seed: int) -> Trial:
    """A failed fit counts as a miss for every parameter."""
    truth = np.array([case.truth[name] for name in case.model.names])
    y = case.model.sim(case.u, case.t, case.truth, seed=seed).y
    fit = case.model.fit(Record(case.t, case.u, y), check=False, progress=False)
    findings = findings_of(fit)
    estimate, region = findings.estimate, findings.region
    checked = findings.confidence(LEVEL, progress=False)
    unchecked = intervals.wald_alone(
        estimate, region.lower, region.upper, intervals.normal_quantile(LEVEL)
    )

    def holds_truth(ends: np.ndarray) -> np.ndarray:
        low, high = ends.T
        return fit.success & (low <= truth) & (truth <= high)

    covered = holds_truth(checked.ends), holds_truth(unchecked.ends)
    return Trial(fit.success, estimate.at_edge, *covered, checked.profiled)


def row(case: Case, trials: list[Trial]) -> tuple[object, ...]:
    """One row of the table."""
    success, at_edge, covered, by_wald, profiled = map(np.array, zip(*trials, strict=True))
    shares = ", ".join(
        f"{name} {100 * share:.0f} ({100 * alone:.0f})"
        for name, share, alone in zip(
            case.model.names, covered.mean(0), by_wald.mean(0), strict=True
        )
    )
    values = ", ".join(f"{name} = {value:g}" for name, value in case.truth.items())
    edge, profiles = (f"{100 * flags.mean():.0f} %" for flags in (at_edge, profiled))
    return case.title, values, case.t.size, int(np.sum(~success)), edge, profiles, shares


def main() -> None:
    """Print the table."""
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else RUNS
    with warnings.catch_warnings(action="ignore", category=CdkfWarning):
        rows = [row(case, [trial(case, seed) for seed in range(runs)]) for case in cases()]
    header = ["", "truth", "N", "failed", "at the edge", "profiled", "coverage in % (Wald's alone)"]
    report("coverage", f"Coverage of 95 % intervals, in {runs} runs each", header, rows)


if __name__ == "__main__":
    main()
