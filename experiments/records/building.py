"""Three models of a real building, judged on a week that their fits never saw.

The 33 days of hourly readings are from darkgreybox (MIT licence).
"""

from collections.abc import Callable
from typing import Any

import pandas as pd

from cdkf_tf import Fit, Model, Param, Record, compare
from experiments.common import read_data, report, save

FITTED_HOURS = 624

# At the highest known maxima: ln L, the heat loss coefficient, the time constants
# in hours, each with its standard error, and the kept week's RMSE in a free run and 24 steps ahead.
EXPECTED: dict[str, tuple] = {
    "Ti": (564.24, (1.67, 0.08), [(143, 9)], (0.70, 0.46)),
    "TiTe": (682.749, (1.59, 0.32), [(2.95, 0.47), (224, 48)], (0.51, 0.53)),
    "TiTeTh": (752.034, (1.63, 0.09), [(1.6, 0.4), (6.1, 1.5), (289, 32)], (0.35, 0.35)),
}

HEAT_LOSS: dict[str, Callable[[Any], float]] = {
    "Ti": lambda p: 1 / p.Ria,
    "TiTe": lambda p: 1 / (p.Rie + p.Rea),
    "TiTeTh": lambda p: 1 / (p.Rie + p.Rea),
}


def _positive(**starts: float) -> dict[str, Param]:
    return {name: Param(start, lower=0) for name, start in starts.items()}


def models(first: float) -> dict[str, Model]:
    """The interior alone, with an envelope, and with a heater too. `first` is the first reading."""
    shared: dict[str, Any] = {"x0_cov": 0.1, "w_cov": 1, "v_cov": lambda p: p.sv**2}
    enveloped = _positive(Rie=0.5, Rea=0.5, Ci=50, Ce=100, si=0.1, se=0.1, sv=0.05) | {"Te0": 16}
    interior = Model(
        F=lambda p: -1 / (p.Ci * p.Ria),
        C=lambda p: [[1 / (p.Ci * p.Ria), 1 / p.Ci]],
        G=lambda p: p.si,
        H=1,
        x0_mean=first,
        th=_positive(Ria=1, Ci=100, si=0.1, sv=0.05),
        **shared,
    )
    envelope = Model(
        F=lambda p: [
            [-1 / (p.Ci * p.Rie), 1 / (p.Ci * p.Rie)],
            [1 / (p.Ce * p.Rie), -(1 / p.Rie + 1 / p.Rea) / p.Ce],
        ],
        C=lambda p: [[0, 1 / p.Ci], [1 / (p.Ce * p.Rea), 0]],
        G=lambda p: [[p.si, 0], [0, p.se]],
        H=[[1, 0]],
        x0_mean=lambda p: [first, p.Te0],
        th=enveloped,
        **shared,
    )
    heater = Model(
        F=lambda p: [
            [-(1 / p.Rie + 1 / p.Rih) / p.Ci, 1 / (p.Ci * p.Rie), 1 / (p.Ci * p.Rih)],
            [1 / (p.Ce * p.Rie), -(1 / p.Rie + 1 / p.Rea) / p.Ce, 0],
            [1 / (p.Ch * p.Rih), 0, -1 / (p.Ch * p.Rih)],
        ],
        C=lambda p: [[0, 0], [1 / (p.Ce * p.Rea), 0], [0, 1 / p.Ch]],
        G=lambda p: [[p.si, 0, 0], [0, p.se, 0], [0, 0, p.sh]],
        H=[[1, 0, 0]],
        x0_mean=lambda p: [first, p.Te0, first],
        th=enveloped | _positive(Rih=0.5, Ch=2, sh=0.1),
        **shared,
    )
    return {"Ti": interior, "TiTe": envelope, "TiTeTh": heater}


def choose(frame: pd.DataFrame) -> tuple[dict[str, Fit], Record]:
    """From the data frame to the chosen model, its heat loss coefficient and a validation plot."""
    columns: dict[str, Any] = {"y": "Ti", "u": ["Ta", "Ph"], "t": "time", "time_unit": "h"}
    train, whole = (Record.from_frame(rows, **columns) for rows in (frame[:FITTED_HOURS], frame))
    candidates = models(frame.Ti[0])
    fits = {name: model.fit(train) for name, model in candidates.items()}
    table = compare(fits)
    best = fits[table.best]
    print(table, best, best.derive(HEAT_LOSS[table.best]), sep="\n\n")
    save(best.model.predict(whole, None, start=frame.time[FITTED_HOURS]).plot(), "building_kept")
    return fits, whole


def figures(name: str, fit: Fit, whole: Record) -> tuple:
    """A model's row of the table, laid out as in EXPECTED."""
    loss, times = fit.derive(HEAT_LOSS[name], method="wald"), fit.time_constants(method="wald")
    scores = tuple(
        fit.model.predict(whole, steps, start=FITTED_HOURS).rmse[0] for steps in (None, 24)
    )
    pairs = list(zip(times.value, times.stderr, strict=True))
    return fit.loglik, (loss.value, loss.stderr), pairs, scores


def _cells(loglik: float, loss: tuple, times: list[tuple], scores: tuple) -> list[str]:
    def with_error(value: float, error: float) -> str:
        return f"{value:.3g} ± {error:.2g}"

    return [
        f"{loglik:.6g}",
        with_error(*loss),
        ", ".join(with_error(*pair) for pair in times),
        ", ".join(f"{score:.2f}" for score in scores),
    ]


def main() -> None:
    """The short script, and then the table beside the expected figures."""
    frame = read_data("building.csv")
    fits, whole = choose(frame)
    rows = []
    for name, fit in fits.items():
        rows.append([name, "expected", *_cells(*EXPECTED[name])])
        rows.append(["", "ours", *_cells(*figures(name, fit, whole))])
    header = ["", "", "ln L", "heat loss", "time constants, h", "RMSE: free run, 24 steps"]
    report("building", "The building", header, rows)
    save(fits["TiTeTh"].plot(), "building")
    save(fits["TiTeTh"].plot_bode(), "building_bode")
