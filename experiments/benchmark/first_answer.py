"""Two users' whole scripts. Each exits with an error unless its fit succeeds."""

import pickle
import sys
from pathlib import Path

from cdkf_tf import Record
from experiments.benchmark.problems import Shape, simulate
from experiments.benchmark.tools.with_cdkf_tf import build, grey_box, signals

SHAPE = Shape(2, 2, 200)


def main(seed: int) -> None:
    """Fit and smooth 200 samples of the two-state model with this seed."""
    problem = simulate(SHAPE, seed)
    model, record = build(problem._replace(th=2 * problem.th)), Record(*signals(problem))
    fit = model.fit(record)
    model.smooth(record, fit.th)
    if not fit.success:
        sys.exit("the fit did not converge")


def report(path: str) -> None:
    """Fit the building whose record is pickled there, and print the result."""
    model, record = grey_box(pickle.loads(Path(path).read_bytes()))
    fit = model.fit(record)
    print(fit)
    if not fit.success:
        sys.exit("the fit did not converge")
