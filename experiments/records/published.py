"""Fit three real records, beside their published answers.

The test house is from pySIP (MIT licence), and the heater from Alexander Dowling's pyomo-doe
(BSD 3-Clause). The Nile comes with statsmodels.
"""

import numpy as np
import statsmodels.api as sm
from matplotlib import pyplot

from cdkf_tf import Fit, Model, Param, Record
from cdkf_tf.results.prediction import Prediction
from experiments.common import read_data, report, save

# The start, pySIP's estimate, and the standard error from the Hessian of a NumPy filter.
HOUSE = {
    "Ro": (0.01, 0.017593, 0.000898),
    "Ri": (0.001, 0.001984, 0.0000706),
    "Cw": (100, 169.597, 7.505),
    "Ci": (10, 18.9464, 0.747),
    "sigw": (0.3, 0.521344, 0.0461),
    "sigv": (0.01, 0.034325, 0.00219),
    "x0_w": (25, 26.5945, 0.1277),
}
DAY = 86400


def in_units(seconds: float) -> np.ndarray:
    """The factors that turn the house's parameters from days into a time unit of `seconds`."""
    per_day = DAY / seconds
    return np.array([1, 1, per_day, per_day, per_day**-0.5, 1, 1])


def fit_house(seconds: float = DAY) -> Fit:
    """Wall and indoor temperature, driven by the outdoor temperature and a heater."""
    frame = read_data("armadillo.csv")[:-1].assign(Time=lambda df: df.Time / seconds)
    record = Record.from_frame(frame, y="T_int", u=["T_ext", "P_hea"], t="Time", hold="foh")
    starts = in_units(seconds) * [start for start, _, _ in HOUSE.values()]
    model = Model(
        F=lambda p: [
            [-(p.Ro + p.Ri) / (p.Cw * p.Ri * p.Ro), 1 / (p.Cw * p.Ri)],
            [1 / (p.Ci * p.Ri), -1 / (p.Ci * p.Ri)],
        ],
        C=lambda p: [[1 / (p.Cw * p.Ro), 0], [0, 1 / p.Ci]],
        G=lambda p: [[p.sigw], [0]],
        H=[[0, 1]],
        x0_mean=lambda p: [p.x0_w, 26.7],
        x0_cov=0.01,
        w_cov=1,
        v_cov=lambda p: p.sigv**2,
        th={
            name: start if name == "x0_w" else Param(start, lower=0)
            for name, start in zip(HOUSE, starts, strict=True)
        },
    )
    return model.fit(record)


def house() -> None:
    """The test house, with time in days and in seconds."""
    days, seconds = fit_house(), fit_house(1)
    print(f"\n{days}\n\n{days.diagnostics()}")
    rows = [
        (name, estimate, days.params[name], converted, error, days.stderr[name])
        for (name, (_, estimate, error)), converted in zip(
            HOUSE.items(), seconds.th / in_units(1), strict=True
        )
    ]
    report(
        "house",
        f"The test house: ln L = {days.loglik:.6f} in days, {seconds.loglik:.6f} in seconds, "
        "331.057569 in pySIP",
        ["", "pySIP", "ours", "ours, from seconds", "std. error, NumPy", "std. error, ours"],
        rows,
    )
    save(days.plot(), "house")
    save(days.plot_diagnostics(), "house_diagnostics")
    save(days.profile("Ro").plot(), "house_profile")


def fit_nile() -> tuple[Record, Fit]:
    """A random walk seen through noise, from a diffuse start."""
    record = Record.from_frame(sm.datasets.nile.load_pandas().data, y="volume", t="year")
    th = {"Q": Param(1000, lower=0), "R": Param(10000, lower=0)}
    model = Model(0, None, 1, 1, 0, "diffuse", lambda p: p.Q, lambda p: p.R, th)
    return record, model.fit(record)


def statsmodels_levels(record: Record, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The Nile's smoothed level and its variance, from statsmodels' exact diffuse smoother."""
    peer = sm.tsa.UnobservedComponents(record.y[0], "local level", use_exact_diffuse=True)
    result = peer.smooth([fit.params["R"], fit.params["Q"]])
    return result.smoothed_state[0], result.smoothed_state_cov[0, 0]


def nile() -> None:
    """The Nile, with its smoothed level and a forecast."""
    record, fit = fit_nile()
    smoothed, (level, variance) = fit.model.smooth(record), statsmodels_levels(record, fit)
    rows = [
        ("Q", 1469.1, fit.params["Q"]),
        ("R", 15099, fit.params["R"]),
        ("ln L", "-632.5456", f"{fit.loglik:.4f}"),
        ("level / statsmodels' - 1", "", f"{np.abs(smoothed.mean[0] / level - 1).max():.0e}"),
        ("variance / theirs - 1", "", f"{np.abs(smoothed.cov[:, 0, 0] / variance - 1).max():.0e}"),
    ]
    report("nile", "The Nile from a diffuse start", ["", "Durbin and Koopman", "ours"], rows)
    figure, ax = pyplot.subplots(figsize=(8, 3.5), layout="constrained")
    ax.plot(record.t, record.y[0], "k.", label="data")
    forecast = fit.model.forecast(record, np.arange(1970, 1991))
    for states, label in ((smoothed, "smoothed level"), (forecast, "forecast level")):
        mean, reach = states.mean[0], 1.96 * np.sqrt(states.cov[:, 0, 0])
        ax.plot(states.t, mean, label=f"{label}, 95 % band")
        ax.fill_between(states.t, mean - reach, mean + reach, alpha=0.25)
    ax.set(xlabel="year", ylabel="flow (10⁸ m³)")
    ax.legend()
    save(figure, "nile")


def heater_record(name: str) -> Record:
    """One test of the heater. The room's temperature is the first reading."""
    frame = read_data(name)
    return Record.from_frame(frame.assign(Ta=frame.T1[0]), y="T1", u=["Ta", "Q1"], t="Time")


def heater_model(room: float) -> Model:
    """The temperatures of the heater and of its sensor, which start at the room's."""
    starts = {"Ua": 0.05, "Ub": 0.02, "CpH": 5, "CpS": 0.5, "sd": 0.5}
    return Model(
        F=lambda p: [[-(p.Ua + p.Ub) / p.CpH, p.Ub / p.CpH], [p.Ub / p.CpS, -p.Ub / p.CpS]],
        C=lambda p: [[p.Ua / p.CpH, 0.032 / p.CpH], [0, 0]],
        G=0,
        H=[[0, 1]],
        x0_mean=lambda p: [p.Ta, p.Ta],
        x0_cov=0,
        w_cov=0,
        v_cov=lambda p: p.sd**2,
        th={name: Param(start, lower=0) for name, start in starts.items()}
        | {"Ta": Param(room, fixed=True)},
    )


def predict_step_test(fit: Fit) -> Prediction:
    """A free run through the step test, from its own room temperature."""
    step = heater_record("tclab_step.csv")
    return fit.model.predict(step, None, {"Ta": step.y[0, 0]})


def heater() -> None:
    """Fit the sine test, and predict the step test from it."""
    sine = heater_record("tclab_sine.csv")
    model = heater_model(sine.y[0, 0])
    fit = model.fit(sine)
    print(f"\n{fit}\n\n{fit.diagnostics()}")
    step = predict_step_test(fit)
    rows = [
        ("ln L", "-64.1971", f"{fit.loglik:.4f}"),
        ("Ua", 0.041672, fit.params["Ua"]),
        ("sensor sd", 0.25984, fit.params["sd"]),
        ("step test: rise (K)", "", np.ptp(step.y)),
        ("step test: RMS error (K)", "", step.rmse[0]),
    ]
    report("heater", "The heater", ["", "NumPy", "ours"], rows)
    figure, (top, bottom) = pyplot.subplots(2, figsize=(8, 6), layout="constrained")
    fit.plot(top)
    top.set_title("Sine test, fitted")
    step.plot(bottom)
    bottom.set_title("Step test, not fitted")
    save(figure, "heater")


def main() -> None:
    """All three."""
    for part in (nile, house, heater):
        try:
            part()
        except FileNotFoundError as error:
            print(f"\nSkipped the {part.__name__}: {error}")
