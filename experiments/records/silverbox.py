"""Wigren and Schoukens's Silverbox: a circuit that obeys Duffing's equation. Time is in ms.

    x″ = w² (g (u - u0) - x - k3 x³) - 2 z w x′        y = x + y0 + N(0, sv²)

The score is the RMSE of a free run on two other stretches of the record. A second model adds those
of some further terms that the fitting rows bear out.
"""

from typing import Any

import numpy as np

from cdkf_tf import Fit, NonlinearModel, Param, Record
from experiments.common import read_data, report

INTERVAL = 1.6384
FITTED = slice(40_650, 40_650 + 8692)
TESTS = {"multisine": slice(105_712, 127_400), "arrow": slice(100, 40_575)}
SETTLING = 50
"""The samples of a free run that the benchmark does not score."""
LOGLIK = 58152.81
"""Of Duffing's equation, by an independent filter in NumPy."""
PUBLISHED = (0.289, 0.334)

START = {"w": 0.4, "z": 0.1, "g": 1.0, "k3": 0.0, "u0": 0.0, "y0": 0.0}
FURTHER = {
    "k5": "x⁵ in the spring",
    "xv": "x x′ in the damping",
    "xxv": "x² x′ in the damping",
    "vvv": "x′³ in the damping",
    "skew": "x′ in the reading, as from a lag between the two channels",
    "direct": "u in the reading",
    "y2": "x² in the reading",
    "y3": "x³ in the reading",
}
_CLEAR = 2
"""A term is borne out if each half of the rows puts it this many errors to one side of zero."""


def drift(t: Any, state: Any, u: Any, th: Any) -> list[Any]:
    """Duffing's equation, with the further terms."""
    x, v = state
    spring = x * (1 + x**2 * (th.k3 + th.k5 * x**2))
    damping = 2 * th.z * th.w + th.xv * x + th.xxv * x**2 + th.vvv * v**2
    return [v, th.w**2 * (th.g * (u[0] - th.u0) - spring) - damping * v]


def output(t: Any, state: Any, u: Any, th: Any) -> list[Any]:
    """The voltage that is read."""
    x, v = state
    return [x + th.y0 + th.skew * v + th.direct * u[0] + th.y2 * x**2 + th.y3 * x**3]


def model(terms: Any = ()) -> NonlinearModel:
    """The model at a rough start, in which only these of the further terms are free."""
    th: dict[str, Any] = START | {"sv": Param(0.001, lower=0)}
    th |= {name: Param(0, fixed=name not in terms) for name in FURTHER}
    return NonlinearModel(drift, output, 0, [0, 0], 0.01, 1, lambda th: th.sv**2, th)


def record(rows: slice) -> Record:
    """Some rows, with a cubic spline through the input."""
    frame = read_data("silverbox.csv")[rows]
    t = INTERVAL * np.arange(len(frame))
    return Record(t, frame.V1.to_numpy(), frame.V2.to_numpy(), hold="cubic")


def borne_out(start: dict[str, float]) -> list[str]:
    """The further terms on which the two halves of the fitting rows agree."""
    full, middle = model(FURTHER), (FITTED.start + FITTED.stop) // 2
    halves = slice(FITTED.start, middle), slice(middle, FITTED.stop)
    fits = [full.fit(record(rows), start) for rows in halves]
    scores = {name: [fit.params[name] / fit.stderr[name] for fit in fits] for name in FURTHER}
    rows = [[text, *(f"{z:.1f}" for z in scores[name])] for name, text in FURTHER.items()]
    header = ["term", "first half", "second half"]
    report("silverbox_terms", "The Silverbox's further terms, in standard errors", header, rows)
    return [name for name, z in scores.items() if min(z) > _CLEAR or max(z) < -_CLEAR]


def rmse(fit: Fit, rows: slice) -> float:
    """Of a free run, in mV."""
    data = record(rows)
    errors = fit.model.predict(data, steps=None).y_mean - data.y
    return 1000 * float(np.sqrt(np.mean(np.square(errors[:, SETTLING:]))))


def main() -> None:
    """Print our scores beside the best published ones."""
    plain = model().fit(record(FITTED))
    terms = borne_out(dict(plain.params))
    fits = {
        f"Duffing's equation (independent ln L {LOGLIK})": plain,
        f"with {', '.join(terms)}": model(terms).fit(record(FITTED), dict(plain.params)),
    }
    rows: list[list[object]] = [
        [title, f"{fit.loglik:.2f}", *(f"{rmse(fit, part):.3f}" for part in TESTS.values())]
        for title, fit in fits.items()
    ]
    rows.append(["the best published", "", *PUBLISHED])
    header = ["model", "ln L", *(f"RMSE on the {name}, mV" for name in TESTS)]
    report("silverbox", "The Silverbox", header, rows)
