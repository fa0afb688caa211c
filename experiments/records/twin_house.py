"""Seven rooms of a test house, with 14 states and 53 parameters, judged on days kept from the fit.

The half-hourly means are from the Twin House experiment of IEA EBC Annex 58.
"""

from typing import Any

import numpy as np
import pandas as pd

from cdkf_tf import Model, Param, Record
from experiments.common import read_data, report, save

ROOMS = ["liv", "kit", "bed1", "bed2", "door", "bath", "cor"]
HEATED = ROOMS[:-1]
WALLS = [
    ("liv", "kit"),
    ("liv", "door"),
    ("liv", "cor"),
    ("bed1", "door"),
    ("bed1", "cor"),
    ("bed2", "cor"),
    ("bath", "cor"),
]
STATES = ROOMS + [f"{room} mass" for room in ROOMS]
INPUTS = [f"Q{room}" for room in HEATED] + ["To", "Tv", "S", "Sw"]
FIRST_KEPT_DAY = "2013-09-20"

EACH_ROOM = {"Ci": 0.2, "Cm": 2, "Hm": 0.2, "Ho": 0.02, "si": 0.1, "sm": 0.1}
START = (
    {f"{name}_{room}": start for name, start in EACH_ROOM.items() for room in ROOMS}
    | {f"H_{one}_{other}": 0.05 for one, other in WALLS}
    | {"A": 1, "Aw": 0.5, "Hv": 0.04, "sv": 0.05}
)


def _rates(p: Any, columns: list[str]) -> list[list[Any]]:
    """How fast each state warms, for a unit of each of these states or inputs."""
    heat: dict[str, dict[str, Any]] = {state: dict.fromkeys(STATES + INPUTS, 0) for state in STATES}

    def join(one: str, other: str, conductance: Any) -> None:
        for here, there in ((one, other), (other, one)):
            if here in heat:
                heat[here][here] -= conductance
                heat[here][there] += conductance

    for room in ROOMS:
        join(room, f"{room} mass", p[f"Hm_{room}"])
        join(room, "To", p[f"Ho_{room}"])
    for one, other in WALLS:
        join(one, other, p[f"H_{one}_{other}"])
    join("liv", "Tv", p.Hv)
    for room in HEATED:
        heat[room][f"Q{room}"] = 1
    heat["liv"]["S"], heat["kit"]["Sw"] = p.A, p.Aw

    def per_capacity(entry: Any, capacity: Any) -> Any:
        return 0 if isinstance(entry, int) and entry == 0 else entry / capacity

    capacities = [p[f"{name}_{room}"] for name in ("Ci", "Cm") for room in ROOMS]
    return [
        [per_capacity(heat[state][column], capacity) for column in columns]
        for state, capacity in zip(STATES, capacities, strict=True)
    ]


def _noise(p: Any) -> list[list[Any]]:
    sds = [p[f"{name}_{room}"] for name in ("si", "sm") for room in ROOMS]
    return [[sd if i == j else 0 for j in range(len(sds))] for i, sd in enumerate(sds)]


def model() -> Model:
    """Each room has air, which is read, and a mass. Time is in hours, and power in kW."""
    return Model(
        F=lambda p: _rates(p, STATES),
        C=lambda p: _rates(p, INPUTS),
        G=_noise,
        H=np.eye(len(ROOMS), len(STATES)),
        x0_mean=30,
        x0_cov=1,
        w_cov=1,
        v_cov=lambda p: p.sv**2,
        th={name: Param(start, lower=0) for name, start in START.items()},
    )


def records(frame: pd.DataFrame) -> tuple[Record, Record]:
    """The days that are fitted, and all of them."""
    columns: dict[str, Any] = {"y": ROOMS, "u": INPUTS, "t": "time", "time_unit": "h"}
    fitted = frame[frame.time < FIRST_KEPT_DAY]
    return Record.from_frame(fitted, **columns), Record.from_frame(frame, **columns)


def main() -> None:
    """Fit the first 30 days, and run the model freely through the other 11."""
    fitted, whole = records(read_data("twin_house.csv"))
    fit, for_runs = model().fit(fitted), model().fit(fitted, focus="simulation")
    first = fitted.t.size
    free, day = (fit.model.predict(whole, steps, start=whole.t[first]) for steps in (None, 48))
    better = for_runs.model.predict(whole, None, start=whole.t[first])
    held = np.sqrt(np.mean((whole.y[:, first:] - whole.y[:, first - 1, None]) ** 2, axis=1))
    report(
        "twin_house",
        f"The Twin House on the kept days: ln L = {fit.loglik:.2f}, success = {fit.success}",
        [
            "room",
            "RMSE of a free run, K",
            "a day ahead",
            "of the last fitted reading, held",
            f'a free run with focus="simulation" (success = {for_runs.success})',
        ],
        [
            [room, *(f"{score:.2f}" for score in scores)]
            for room, *scores in zip(ROOMS, free.rmse, day.rmse, held, better.rmse, strict=True)
        ],
    )
    save(free.plot(), "twin_house_kept")
