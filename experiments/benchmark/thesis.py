"""`lik` plus `dL` with the default solver, beside statsmodels' `loglike` plus `score`.

Run it with `python -m experiments.benchmark.thesis`. It needs no JAX.
"""

import numpy as np

from experiments.benchmark.problems import Shape, simulate, trial_point
from experiments.benchmark.results import digits
from experiments.benchmark.timing import Answer, errors, require_agreement, sample, timed
from experiments.benchmark.tools import with_cdkf_tf, with_statsmodels
from experiments.common import report

TARGET = 10
ROUNDS = 5


def compare(shape: Shape) -> list[str]:
    """Check that the two agree, then time them in turns, so that both meet the same load."""
    problem = simulate(shape)
    model, signals = with_cdkf_tf.build(problem), with_cdkf_tf.signals(problem)
    counted = problem.y.copy()
    counted[:, 0] = np.nan  # `lik` and `dL` leave out the first sample.
    peer = with_statsmodels.Discretised(problem._replace(y=counted))

    def ours(th: np.ndarray) -> Answer:
        return -model.lik(*signals, th), -model.dL(*signals, th)

    def theirs(th: np.ndarray) -> Answer:
        return peer.loglike(th), peer.score(th)

    first, answer = timed(ours, trial_point(problem))
    reference = theirs(trial_point(problem))
    require_agreement(answer, reference)
    rounds = [[sample(tool, problem, 0.3, 3) for tool in (ours, theirs)] for _ in range(ROUNDS)]
    quartiles = [
        1e3 * np.quantile(np.concatenate(times), (0.25, 0.5, 0.75))
        for times in zip(*rounds, strict=True)
    ]
    ratio = quartiles[1][1] / quartiles[0][1]
    return [
        str(shape.r),
        *(f"{digits(mid)} ({digits(low)} to {digits(high)})" for low, mid, high in quartiles),
        digits(ratio),
        f"≥ {TARGET}, {'met' if ratio >= TARGET else 'missed'}",
        digits(first),
        "{:.0e}, {:.0e}".format(*errors(answer, reference)),
    ]


def main() -> None:
    """Compare with an input and without, which lets statsmodels switch to a steady gain."""
    report(
        "benchmark_thesis",
        "n = m = 2, N = 10,000: median milliseconds, with quartiles",
        [
            "inputs",
            "lik + dL",
            "loglike + score",
            "speed-up",
            "target",
            "our first call, s",
            "difference in value, gradient",
        ],
        [compare(Shape(2, 2, 10_000, r=r)) for r in (1, 0)],
    )


if __name__ == "__main__":
    main()
