"""Theophylline in twelve people and phenobarbital in 59 infants, with random effects.

The first are Upton's data, as R's MEMSS package (GPL) holds them, and the second Grasela and
Donn's, from Pharmpy (LGPL). Both fits start a factor of two or three off.
"""

from typing import Any

from cdkf_tf import Fit, Param, RandomEffect, Record, from_equations
from experiments.common import read_data, report, save

NLME = {"lke": -2.455, "lka": 0.466, "lCl": -3.227, "sd_ka": 0.644, "sd_Cl": 0.167, "sd": 0.709}
"""Pinheiro and Bates's, by an approximation of the integral."""
NONMEM = {
    "theta1": 0.0046956,
    "theta2": 0.98426,
    "theta3": 0.15892,
    "omega1^2": 0.029351,
    "omega2^2": 0.027906,
    "sigma^2": 0.013241,
}
"""Of version 7.4.2, by FOCE with interaction, as Pharmpy keeps them."""
NONMEM_LOGLIK = -435.5735


def theophylline(tolerance: float = 0.01) -> tuple[Any, list[Record]]:
    """The table repeats each person's one dose in every row, so it is a known value."""
    sds = {"sd_ka": 0.3, "sd_Cl": 0.4, "sd": 1.5}
    model = from_equations(
        """
        ka = exp(lka + sd_ka * eta_ka)
        Cl = exp(lCl + sd_Cl * eta_Cl)
        ke = exp(lke)
        dgut = -ka * gut * dt
        dblood = (ka * gut * ke / Cl - ke * blood) * dt
        gut(0) = Dose
        blood(0) = 0
        conc ~ normal(blood, sd)
        """,
        th={"lke": -1.6, "lka": -0.3, "lCl": -2.4, "Dose": Param(4, fixed=True)}
        | {name: Param(start, lower=0) for name, start in sds.items()}
        | dict.fromkeys(["eta_ka", "eta_Cl"], RandomEffect(tolerance=tolerance)),
    )
    return model, model.read(read_data("theoph.csv"), t="Time", by="Subject", known="Dose")


def phenobarbital() -> tuple[Any, list[Record]]:
    """A row with a dose has no reading, though its DV is 0."""
    starts = {"theta1": 0.01, "theta2": 2, "omega1": 0.4, "omega2": 0.4, "sigma": 0.3}
    model = from_equations(
        """
        CL = theta1 * WGT * exp(omega1 * eta1)
        V = theta2 * WGT * (1 + theta3 * (APGR < 5)) * exp(omega2 * eta2)
        damount = (AMT - CL / V * amount) * dt
        amount(0) = 0
        DV ~ normal(amount / V, sigma * amount / V)
        """,
        inputs=["AMT"],
        th={name: Param(start, lower=0) for name, start in starts.items()}
        | {"theta3": 0.05, "WGT": Param(1, fixed=True), "APGR": Param(7, fixed=True)}
        | {"eta1": RandomEffect(), "eta2": RandomEffect()},
    )
    table, known = read_data("pheno.csv"), ["WGT", "APGR"]
    return model, model.read(table, "TIME", hold="impulse", by="ID", known=known, missing="AMT")


def _show(name: str, fit: Fit, covariate: Any) -> None:
    print(f"\n{name.capitalize()}\n{fit}")
    save(fit.plot_predictive(), f"{name}_predictive")
    save(fit.plot_records(), f"{name}_records")
    save(fit.effects.plot(covariate), f"{name}_effects")


def main() -> None:
    model, records = theophylline()
    fit, finer = model.fit(records), theophylline(1e-5)[0].fit(records)
    _show("theophylline", fit, read_data("theoph.csv").groupby("Subject").Wt.first())
    rows: list[tuple[object, ...]] = [
        ("ln L", f"{fit.loglik:.5f}", "", ""),
        ("ln L, with tolerance=1e-5", f"{finer.loglik:.5f}", "", ""),
        *(
            (name, f"{fit.params[name]:.4f}", f"{fit.stderr[name]:.3f}", NLME[name])
            for name in NLME
        ),
    ]
    header = ["", "estimate", "standard error"]
    report("theophylline_population", "Theophylline", [*header, "nlme"], rows)

    model, records = phenobarbital()
    fit = model.fit(records)
    _show("phenobarbital", fit, "WGT")
    test = fit.lr_test(model.fixing({"theta3": 0}).fit(records))
    found = fit.derive(list(NONMEM), method="wald")
    figures = zip(NONMEM.items(), found.value, found.stderr, strict=True)
    theirs = {name.removesuffix("^2"): x**0.5 if "^" in name else x for name, x in NONMEM.items()}
    rows = [
        ("ln L", f"{fit.loglik:.4f}", "", f"{NONMEM_LOGLIK:.4f}"),
        ("ln L at NONMEM's estimate", f"{model.loglik(records, theirs):.4f}", "", ""),
        *((name, f"{value:.5g}", f"{error:.2g}", other) for (name, other), value, error in figures),
        ("ratio statistic of theta3", f"{test.statistic:.2f}", "", ""),
    ]
    report("phenobarbital", "Phenobarbital", [*header, "NONMEM"], rows)


if __name__ == "__main__":
    main()
