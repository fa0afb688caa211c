"""Theophylline in twelve people, pooled, with each dose as an impulse into the gut.

The data are Upton's, as R's MEMSS package (GPL) holds them.
"""

from cdkf_tf import Fit, Model, Param, Record
from experiments.common import read_data, report


def subjects() -> list[Record]:
    """One record for each person. The table repeats the dose in every row, but it is given once."""
    table = read_data("theoph.csv")
    table["Dose"] = table.Dose.where(table.Time == 0, 0)
    return Record.from_groups(table, "Subject", y="conc", u="Dose", t="Time", hold="impulse")


def fit_pooled() -> Fit:
    """The same rates and volume for everybody, and no process noise."""
    starts = {"ka": 1, "ke": 0.1, "V": 1, "sd": 1}
    model = Model(
        F=lambda p: [[-p.ka, 0], [p.ka / p.V, -p.ke]],
        C=[[1], [0]],
        G=[[0], [0]],
        H=[[0, 1]],
        x0_mean=0,
        x0_cov=0,
        w_cov=1,
        v_cov=lambda p: p.sd**2,
        th={name: Param(start, lower=0) for name, start in starts.items()},
    )
    return model.fit(subjects())


def main() -> None:
    fit = fit_pooled()
    print(f"\nTheophylline\n{fit}")
    rows = [("ln L", f"{fit.loglik:.4f}", "")]
    rows += [(name, f"{fit.params[name]:.6g}", f"{sd:.2g}") for name, sd in fit.stderr.items()]
    report("theophylline", "Theophylline, pooled", ["", "estimate", "standard error"], rows)


if __name__ == "__main__":
    main()
