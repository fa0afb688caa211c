"""A user's whole script: fit and smooth 200 samples of the two-state model with this seed."""

import sys

from cdkf_tf import Record
from experiments.benchmark.problems import Shape, simulate
from experiments.benchmark.tools.with_cdkf_tf import build, signals

SHAPE = Shape(2, 2, 200)


def main(seed: int) -> None:
    """Exit with an error unless the fit succeeds."""
    problem = simulate(SHAPE, seed)
    model, record = build(problem._replace(th=2 * problem.th)), Record(*signals(problem))
    fit = model.fit(record)
    model.smooth(record, fit.th)
    if not fit.success:
        sys.exit("the fit did not converge")
