"""Three runs of a laboratory heater, each from its own room temperature, with a dead time.

The runs are from Alexander Dowling's pyomo-doe (BSD 3-Clause).
"""

from cdkf_tf import Fit, Model, Param, Record
from experiments.common import read_data, report


def fit_runs(*, dead_time: bool = True) -> Fit:
    """Two lags in series, from the heater's power to the sensor."""
    runs = Record.from_groups(read_data("tclab_runs.csv"), "run", y="T1", u="Q1", t="Time")
    model = Model(
        F=lambda p: [[-1 / p.tau1, 0], [1 / p.tau2, -1 / p.tau2]],
        C=lambda p: [[p.K / p.tau1], [0]],
        G=lambda p: [[p.sw], [0]],
        H=[[0, 1]],
        x0_mean=0,
        x0_cov=0,
        w_cov=1,
        v_cov=lambda p: p.sv**2,
        y_offset=lambda p: p.T0,
        delay=lambda p: p.L,
        th={
            "K": Param(1, lower=0),
            "tau1": Param(100, lower=0),
            "tau2": Param(10, lower=0),
            "L": Param(1.5, lower=0) if dead_time else Param(0, fixed=True),
            "sw": Param(0.1, lower=0),
            "sv": Param(0.1, lower=0),
            "T0": Param(23, per_record=True),
        },
    )
    return model.fit(runs)


def main() -> None:
    without, delayed = fit_runs(dead_time=False), fit_runs()
    print(f"\nThree heater runs\n{delayed}")
    rows = [("ln L", f"{without.loglik:.3f}", f"{delayed.loglik:.3f}", "")]
    rows += [
        (name, f"{without.params[name]:.5g}", f"{delayed.params[name]:.5g}", f"{error:.2g}")
        for name, error in delayed.stderr.items()
    ]
    header = ["", "without a dead time", "with it", "standard error"]
    report("heater_runs", "Three heater runs, each with its own T0", header, rows)


if __name__ == "__main__":
    main()
