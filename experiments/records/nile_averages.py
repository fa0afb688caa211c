"""The Nile's yearly volumes as what they are: averages of a flow, with no other noise."""

import numpy as np
from statsmodels.datasets import nile

from cdkf_tf import Fit, Param, Record, from_equations
from experiments.common import report

STATE = "dx = -rate * x * dt + sd * sqrt(2 * rate) * dw\nx(0) ~ stationary()\n"
JOINT = (1.39066, 2.05714, 9.19348, -182.07212)
"""The maximum of the averages' joint normal density: the rate, the sd, the mean and ln L."""


def fit_nile(flow: str) -> Fit:
    """A year's volume, over 100, stands at its end. So a first row marks where the first begins."""
    table = nile.load().data
    t, y = np.append(table.year[0], table.year + 1), np.append(np.nan, table.volume / 100)
    th = {"rate": Param(1, lower=0), "sd": Param(1, lower=0), "mean": 9}
    model = from_equations(f"{STATE}volume ~ normal(mean + {flow}, 0)", th=th)
    return model.fit(Record(t, None, y))


def main() -> None:
    fits = {"as averages": fit_nile("average(x)"), "as instants": fit_nile("x")}
    rows = [(title, *map(float, fit.th), fit.loglik) for title, fit in fits.items()]
    rows.insert(1, ("the same, by the joint density", *JOINT))
    report("nile_averages", "The Nile's yearly volumes", ["", "rate", "sd", "mean", "ln L"], rows)


if __name__ == "__main__":
    main()
