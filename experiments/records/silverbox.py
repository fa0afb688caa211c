"""Wigren and Schoukens's Silverbox: a circuit that obeys Duffing's equation. Time is in ms.

    x″ = w² (g (u - u0) - x - k3 x³) - 2 z w x′        y = x + y0 + N(0, sv²)

The score is the RMSE of a free run on two other stretches of the record. A second model adds those
of some further terms that the fitting rows bear out.
"""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from cdkf_tf import Fit, NonlinearModel, Param, Record
from experiments.common import read_data, report

INTERVAL = 1.6384
FITTED = slice(40_650, 40_650 + 8692)
TESTS = {"multisine": slice(105_712, 127_400), "arrow": slice(100, 40_575)}
REALISATIONS = 9
"""So many stretches as long as the fitted one follow each other from its start."""
SETTLING = 50
"""The benchmark lets so many readings set a free run's state, and does not score them."""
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
_NEAR_ENOUGH = 0.2
"""In standard errors. Nearer to the maximum, ln L gains no more than its tolerance."""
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


def refined(near: NonlinearModel, data: Record) -> tuple[NonlinearModel, dict[str, float]]:
    """The model at the maximum nearby, and its standard errors. It spares `fit`'s wider search."""
    root = np.linalg.inv(np.linalg.cholesky(near.fisher(data.t, data.u, hold="cubic"))).T

    def criterion(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = near.loglik_and_grad(data, near.th + root @ z)
        return -value, -gradient @ root

    found = minimize(criterion, np.zeros(len(root)), jac=True, options={"gtol": _NEAR_ENOUGH})
    if not found.success:
        raise ArithmeticError(found.message)
    errors = dict(zip(near.names, np.linalg.norm(root, axis=1), strict=True))
    return near.with_values(near.th + root @ found.x), errors


def borne_out(start: dict[str, float]) -> list[str]:
    """The further terms on which the two halves of the fitting rows agree."""
    full, middle = model(FURTHER).with_values(start), (FITTED.start + FITTED.stop) // 2
    scores: dict[str, list[float]] = {name: [] for name in FURTHER}
    for half in slice(FITTED.start, middle), slice(middle, FITTED.stop):
        fitted, errors = refined(full, record(half))
        for name, own in scores.items():
            own.append(fitted.th[fitted.names.index(name)] / errors[name])
    rows = [[text, *(f"{z:.1f}" for z in scores[name])] for name, text in FURTHER.items()]
    header = ["term", "first half", "second half"]
    report("silverbox_terms", "The Silverbox's further terms, in standard errors", header, rows)
    return [name for name, z in scores.items() if min(z) > _CLEAR or max(z) < -_CLEAR]


def rmse(fitted: NonlinearModel, rows: slice) -> float:
    """Of a free run, in mV."""
    data = record(rows)
    start = np.where(np.arange(data.t.size) < SETTLING, data.y, np.nan)
    errors = fitted.predict(Record(data.t, data.u, start, hold="cubic"), steps=1).y_mean - data.y
    return 1000 * float(np.sqrt(np.mean(np.square(errors[:, SETTLING:]))))


def scatter(fit: Fit) -> None:
    """Set the stated errors beside the scatter over the record's realisations of the input."""
    size = FITTED.stop - FITTED.start
    firsts = FITTED.start + size * np.arange(REALISATIONS)
    found = [refined(fit.model, record(slice(first, first + size))) for first in firsts]
    spread = np.std([one.th for one, _ in found], axis=0, ddof=1)
    rows = [
        [name, *(f"{value:.2g}" for value in (sd, fit.stderr[name], found[0][1][name]))]
        for name, sd in zip(fit.names, spread, strict=True)
    ]
    header = ["", f"scatter over {REALISATIONS}", "the sandwich's error", "the information's"]
    report("silverbox_errors", "The Silverbox's standard errors", header, rows)


def main() -> None:
    """Print our scores beside the best published ones."""
    data = record(FITTED)
    plain = model().fit(data, errors="sandwich")
    scatter(plain)
    terms = borne_out(dict(plain.params))
    models = {
        f"Duffing's equation (independent ln L {LOGLIK})": plain.model,
        f"with {', '.join(terms)}": refined(model(terms).with_values(dict(plain.params)), data)[0],
    }
    rows: list[list[object]] = [
        [title, f"{one.loglik(data):.2f}", *(f"{rmse(one, part):.3f}" for part in TESTS.values())]
        for title, one in models.items()
    ]
    rows.append(["the best published", "", *PUBLISHED])
    header = ["model", "ln L", *(f"RMSE on the {name}, mV" for name in TESTS)]
    report("silverbox", "The Silverbox", header, rows)
