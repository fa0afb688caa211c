"""Schoukens and Noël's cascaded tanks: a pump fills one tank, which drains into a second.

Both can overflow. The score is the RMSE of a free run on a second record. The model is chosen on
the first record alone, and its only bounds are that sizes are positive.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf import Fit, NonlinearModel, Param, Record
from experiments.common import read_data, report

FULL = 10.0
"""The reading of a full lower tank. The upper level is not read, so it gets the same brim."""
START = {
    "a1": 0.05,
    "a2": 0.05,
    "pump": 0.05,
    "c": 1,
    "spill": 1,
    "upper0": 6,
    "lower0": 6,
    "sv": 0.3,
}
FURTHER = {
    "offset": (0.0, "an offset of the sensor"),
    "idle": (0.0, "an offset of the pump"),
}
"""Each with the value at which it is absent. The candidates set them free in this order."""
PUBLISHED = {"a linear model": 0.75, "a neural ODE": 0.33, "a grey box": 0.18}
_KEPT = 0.25


def drift(t: Any, x: Any, u: Any, th: Any) -> list[Any]:
    """Each tank drains through a hole. A full one spills, and the upper partly into the lower."""
    upper, lower = x
    between = th.a1 * tf.sqrt(upper)
    gain = th.pump * (u[0] - th.idle) - between
    spilt = tf.where(upper >= FULL, tf.maximum(gain, 0), 0)
    below = th.c * between + th.spill * spilt - th.a2 * tf.sqrt(lower)
    return [gain - spilt, tf.where(lower + th.offset >= FULL, tf.minimum(below, 0), below)]


def model(terms: Any = ()) -> NonlinearModel:
    """The model at a rough start, with no process noise, and with these further terms free."""
    th = {name: Param(value, lower=0) for name, value in START.items()}
    th |= {name: Param(value, fixed=name not in terms) for name, (value, _) in FURTHER.items()}
    return NonlinearModel(
        drift,
        lambda t, x, u, th: [x[1] + th.offset],
        G=0,
        x0_mean=lambda th: [th.upper0, th.lower0],
        x0_cov=0,
        w_cov=1,
        v_cov=lambda th: th.sv**2,
        th=th,
        nonnegative=[0, 1],
    )


def record(part: str) -> Record:
    """The record "est", for fitting, or "test"."""
    frame = read_data("cascaded_tanks.csv")
    return Record(*(frame[name].to_numpy(float) for name in ("t", f"u_{part}", f"y_{part}")))


def errors(fit: Fit, data: Record) -> np.ndarray:
    """Of a free run from the estimated start."""
    return (fit.model.predict(data, steps=None).y_mean - data.y)[0]


def rms(values: np.ndarray) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


def chosen() -> Fit:
    """Fit each candidate without the last quarter, and the one that runs best there to it all."""
    data = record("est")
    kept = np.arange(data.t.size) >= (1 - _KEPT) * data.t.size
    rest = Record(data.t[~kept], np.asarray(data.u)[:, ~kept], data.y[:, ~kept])
    titles = ["Torricelli's law", *(f"+ {text}" for _, text in FURTHER.values())]
    fits: list[Fit] = []
    scores, rows = [], []
    for count, title in enumerate(titles):
        fits.append(model(list(FURTHER)[:count]).fit(rest, dict(fits[-1].params) if fits else None))
        missed = errors(fits[-1], data)
        scores.append(rms(missed[kept]))
        rows.append([title, f"{rms(missed[~kept]):.3f}", f"{scores[-1]:.3f}"])
    header = ["model", "RMSE where fitted", "RMSE on the last quarter"]
    report("tanks_candidates", "The cascaded tanks: candidates on the first record", header, rows)
    return fits[int(np.argmin(scores))].model.fit(data)


def main() -> None:
    """Print our score beside the published ones."""
    fit = chosen()
    rows: list[list[object]] = [
        ["ours", *(f"{rms(errors(fit, record(part))):.3f}" for part in ("est", "test"))]
    ]
    rows += [[f"published: {title}", "", score] for title, score in PUBLISHED.items()]
    report("tanks", "The cascaded tanks", ["model", "RMSE", "RMSE on the test record"], rows)
