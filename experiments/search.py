"""How often a fit reaches the best ln L from scattered starts, and how many evaluations it takes.

    python -m experiments.search [--against CHECKOUT]

With `--against`, another checkout of the package is measured on the same records and starts. That
takes some minutes, so its results are kept in the results folder and used again.
"""

import argparse
import json
import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.signal
import statsmodels.datasets.nile

from cdkf_tf import CdkfWarning, Model, Param, Record
from experiments.common import ROOT, output, read_data, report

STARTS = 20
SAME = 1e-3
Case = tuple[Model, Record]


def positive(**starts: float) -> dict[str, Any]:
    """Parameters that cannot be negative."""
    return {name: Param(start, lower=0) for name, start in starts.items()}


def nile() -> Case:
    """A random walk seen through noise."""
    record = Record.from_frame(statsmodels.datasets.nile.load_pandas().data, y="volume", t="year")
    th = positive(Q=1000, R=10000)
    return Model(0, None, 1, 1, 0, "diffuse", lambda p: p.Q, lambda p: p.R, th), record


def house() -> Case:
    """The test house's wall and indoor temperatures."""
    frame = read_data("armadillo.csv")[:-1].assign(Time=lambda df: df.Time / 86400)
    model = Model(
        lambda p: [
            [-(p.Ro + p.Ri) / (p.Cw * p.Ri * p.Ro), 1 / (p.Cw * p.Ri)],
            [1 / (p.Ci * p.Ri), -1 / (p.Ci * p.Ri)],
        ],
        lambda p: [[1 / (p.Cw * p.Ro), 0], [0, 1 / p.Ci]],
        lambda p: [[p.sigw], [0]],
        [[0, 1]],
        lambda p: [p.x0_w, 26.7],
        0.01,
        1,
        lambda p: p.sigv**2,
        positive(Ro=0.01, Ri=0.001, Cw=100, Ci=10, sigw=0.3, sigv=0.01) | {"x0_w": 25.0},
    )
    return model, Record.from_frame(frame, "T_int", ["T_ext", "P_hea"], "Time", hold="foh")


def heater() -> Case:
    """The heater, of whose four physical parameters the data determine three combinations."""
    frame = read_data("tclab_sine.csv")
    room = frame.T1[0]
    model = Model(
        lambda p: [[-(p.Ua + p.Ub) / p.CpH, p.Ub / p.CpH], [p.Ub / p.CpS, -p.Ub / p.CpS]],
        lambda p: [[p.Ua / p.CpH, 0.032 / p.CpH], [0, 0]],
        0,
        [[0, 1]],
        [room, room],
        0,
        0,
        lambda p: p.sd**2,
        positive(Ua=0.05, Ub=0.02, CpH=5, CpS=0.5, sd=0.5),
    )
    return model, Record.from_frame(frame.assign(Ta=room), "T1", ["Ta", "Q1"], "Time")


def _building() -> Record:
    frame = read_data("building.csv")[:624]
    return Record(np.arange(624.0), frame[["Ta", "Ph"]].to_numpy().T, frame.Ti.to_numpy())


def two_state_building() -> Case:
    """The building's interior and envelope."""
    record = _building()
    first = record.y[0, 0]
    model = Model(
        lambda p: [
            [-1 / (p.Rie * p.Ci), 1 / (p.Rie * p.Ci)],
            [1 / (p.Rie * p.Ce), -(1 / p.Rie + 1 / p.Rea) / p.Ce],
        ],
        lambda p: [[0, 1 / p.Ci], [1 / (p.Rea * p.Ce), 0]],
        lambda p: [[p.si, 0], [0, p.se]],
        [[1, 0]],
        lambda p: [first, p.Te0],
        0.1,
        1,
        lambda p: p.sv**2,
        positive(Rie=0.5, Rea=0.5, Ci=50, Ce=100, si=0.1, se=0.1, sv=0.05) | {"Te0": 16.0},
    )
    return model, record


def three_state_building() -> Case:
    """The same with the heater's temperature. Its best optimum lies at the edge."""
    record = _building()
    first = record.y[0, 0]
    th = positive(Rie=0.5, Rea=0.5, Rih=0.5, Ci=50, Ce=100, Ch=2, si=0.1, se=0.1, sh=0.1, sv=0.05)
    model = Model(
        lambda p: [
            [-(1 / p.Rie + 1 / p.Rih) / p.Ci, 1 / (p.Rie * p.Ci), 1 / (p.Rih * p.Ci)],
            [1 / (p.Rie * p.Ce), -(1 / p.Rie + 1 / p.Rea) / p.Ce, 0],
            [1 / (p.Rih * p.Ch), 0, -1 / (p.Rih * p.Ch)],
        ],
        lambda p: [[0, 0], [1 / (p.Rea * p.Ce), 0], [0, 1 / p.Ch]],
        lambda p: [[p.si, 0, 0], [0, p.se, 0], [0, 0, p.sh]],
        [[1, 0, 0]],
        lambda p: [first, p.Te0, first],
        0.1,
        1,
        lambda p: p.sv**2,
        th | {"Te0": 16.0},
    )
    return model, record


def lag_model() -> Model:
    """A first-order lag with a gain, and noise on both the state and the readings."""
    return Model(
        lambda p: -1 / p.tau,
        lambda p: p.k / p.tau,
        1,
        1,
        0,
        "stationary",
        lambda p: p.q,
        lambda p: p.r,
        {"tau": Param(3, lower=0), "k": 1.0} | positive(q=0.2, r=0.1),
    )


def lag() -> Case:
    """100 samples of that lag, with tau = 5, k = 2, q = 0.1 and r = 0.05."""
    random, t, decay = np.random.default_rng(0), np.arange(100.0), np.exp(-1 / 5)
    u = np.sign(np.sin(t / 6))
    steps = 2 * (1 - decay) * u + random.normal(0, np.sqrt(0.25 * (1 - decay**2)), t.size)
    y = scipy.signal.lfilter([0, 1], [1, -decay], steps) + random.normal(0, 0.05**0.5, t.size)
    return lag_model(), Record(t, u, y)


def _gaussian(t: np.ndarray, covariance: Callable[[np.ndarray], np.ndarray]) -> Record:
    root = np.linalg.cholesky(covariance(np.abs(t[:, None] - t)))
    return Record(t, None, root @ np.random.default_rng(1).normal(size=t.size))


def motion_model() -> Model:
    """A position with variance v, whose velocity has a time constant of its own."""
    return Model(
        lambda p: [[0, 1], [-1 / p.tp / p.tv, -1 / p.tp - 1 / p.tv]],
        None,
        [0, 1],
        [1, 0],
        0,
        "stationary",
        lambda p: 2 * p.v * (p.tp + p.tv) / (p.tp * p.tv) ** 2,
        0,
        positive(tp=5, tv=0.1, v=1),
    )


def motion() -> Case:
    """Samples too far apart to show the velocity."""
    t = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 100))
    return motion_model(), _gaussian(t, lambda lag: 2 * np.exp(-lag / 8))


def oscillator() -> Case:
    """A lightly damped oscillator that noise drives."""
    model = Model(
        lambda p: [[-p.d, p.w], [-p.w, -p.d]],
        None,
        np.eye(2),
        [1, 0],
        0,
        "stationary",
        lambda p: [[p.q, 0], [0, p.q]],
        lambda p: p.r,
        positive(w=1, d=0.3, q=1, r=0.5),
    )
    t = np.cumsum(np.random.default_rng(0).uniform(0.25, 0.75, 100))
    return model, _gaussian(t, lambda lag: np.exp(-lag / 10) * np.cos(1.3 * lag) + 0.2 * (lag == 0))


CASES = {
    "the Nile": nile,
    "the test house": house,
    "the heater": heater,
    "the building, TiTe": two_state_building,
    "the building, TiTeTh": three_state_building,
    "a lag": lag,
    "position and velocity": motion,
    "an oscillator": oscillator,
}


class Run(NamedTuple):
    """One fit."""

    loglik: float
    success: bool
    evaluations: int


def scattered(model: Model) -> np.ndarray:
    """The declared start, and then others that are up to ten times off in each parameter."""
    exponents = np.random.default_rng(0).uniform(-1, 1, (STARTS, model.th.size))
    return model.th * np.vstack([np.ones(model.th.size), 10**exponents])


def run(model: Model, record: Record, start: np.ndarray) -> Run:
    """Fit from one start, and count every evaluation, those for the errors too."""
    with warnings.catch_warnings(action="ignore", category=CdkfWarning):
        fit = model.fit(record, start, check=False, progress=False)
    return Run(fit.loglik, fit.success, fit.optimizer.nfev)


def measure() -> dict[str, list[Run]]:
    """Every case whose record is at hand."""
    found = {}
    for name, case in CASES.items():
        try:
            model, record = case()
        except FileNotFoundError as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)
            continue
        found[name] = [run(model, record, start) for start in scattered(model)]
    return found


def measure_other(checkout: Path) -> dict[str, list[Run]]:
    """The same in another checkout, whose package a child process imports in place of ours."""
    kept = output(f"search_{checkout.resolve().name}.json")
    if not kept.exists():
        program = (
            f"import sys, json, cdkf_tf; sys.path.insert(0, {str(ROOT)!r}); "
            "from experiments.search import measure; print(json.dumps(measure()))"
        )
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        text = subprocess.check_output(
            [sys.executable, "-c", program], cwd=checkout, env=environment
        )
        kept.write_bytes(text)
    return {
        name: [Run(*one) for one in runs] for name, runs in json.loads(kept.read_text()).items()
    }


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path)
    against = parser.parse_args().against
    sides = [measure(), *([measure_other(against)] if against else [])]
    rows = []
    for name in sides[0]:
        best = max(one.loglik for side in sides for one in side[name])
        figures = [
            (
                sum(one.loglik > best - SAME for one in others),
                sum(one.success for one in others),
                declared.evaluations,
                round(np.mean([one.evaluations for one in others])),
            )
            for declared, *others in (side[name] for side in sides)
        ]
        cells = [" / ".join(map(str, column)) for column in zip(*figures, strict=True)]
        rows.append((name, f"{best:.3f}", *cells))
    header = ["", "best ln L", "reached it", "converged", "evaluations", "from scattered starts"]
    title = f"Fits from {STARTS} scattered starts" + (": this / the other" if against else "")
    report("search", title, header, rows)


if __name__ == "__main__":
    main()
