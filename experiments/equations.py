"""What equations and `read` cost, beside models written by hand and beside pandas.read_csv.

python -m experiments.equations [models] [files]
"""

import functools
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cdkf_tf import Model, NonlinearModel, Record, from_equations
from experiments.common import report

SAMPLES, ROWS = 150, 1_000_000

Pair = tuple[Callable[[], Any], Callable[[], Any]]


def wall(n: int) -> Pair:
    """A heated room behind a wall of layers, each with its capacity, resistance and noise."""
    th = {f"{kind}{i}": 1 + i / 10 for kind in "CRs" for i in range(n)}
    names = [*(f"T{i}" for i in range(n)), "outdoor"]
    lines = ["q0 = heater", "y ~ normal(T0, 0.1)"]
    for i in range(n):
        lines += [
            f"q{i + 1} = ({names[i]} - {names[i + 1]}) / R{i}",
            f"dT{i} = (q{i} - q{i + 1}) / C{i} * dt + s{i} * dw{i}",
            f"T{i}(0) ~ normal(0, 1)",
        ]

    def F(p: Any) -> list[list[Any]]:
        rows: list[list[Any]] = [[0] * (n + 1) for _ in range(n)]
        for i, row in enumerate(rows):
            row[i + 1] = 1 / (p[f"R{i}"] * p[f"C{i}"])
            if i:
                row[i - 1] = 1 / (p[f"R{i - 1}"] * p[f"C{i}"])
            row[i] = -row[i + 1] - row[i - 1] if i else -row[1]
        return [row[:n] for row in rows]

    def C(p: Any) -> list[list[Any]]:
        last = 1 / (p[f"R{n - 1}"] * p[f"C{n - 1}"])
        return [[1 / p.C0 if i == 0 else 0, last if i == n - 1 else 0] for i in range(n)]

    def G(p: Any) -> list[list[Any]]:
        return [[p[f"s{i}"] if i == j else 0 for j in range(n)] for i in range(n)]

    return (
        lambda: from_equations("\n".join(lines), ["heater", "outdoor"], th),
        lambda: Model(F, C, G, np.eye(1, n), 0, 1, 1, 0.01, th),
    )


def duffing() -> Pair:
    """An oscillator with a cubic spring."""
    th = {"w": 1.0, "z": 0.2, "k": 0.5, "s": 0.1}
    text = """
        dx = v * dt
        dv = (w^2 * (u - x - k * x^3) - 2 * z * w * v) * dt + s * dw
        x(0) ~ normal(0, 1)
        v(0) ~ normal(0, 1)
        y ~ normal(x, 0.1)
    """

    def drift(t: Any, x: Any, u: Any, p: Any) -> list[Any]:
        return [x[1], p.w**2 * (u[0] - x[0] - p.k * x[0] * x[0] * x[0]) - 2 * p.z * p.w * x[1]]

    return (
        lambda: from_equations(text, "u", th),
        lambda: NonlinearModel(
            drift, lambda t, x, u, p: [x[0]], lambda p: [[0], [p.s]], [0, 0], 1, 1, 0.01, th
        ),
    )


def in_turns(functions: list[Callable[[], Any]], turns: int) -> np.ndarray:
    """The median seconds of each. They take turns, so a busy machine slows them alike."""
    seconds = np.zeros((turns, len(functions)))
    for turn, i in np.ndindex(seconds.shape):
        start = time.perf_counter()
        functions[i]()
        seconds[turn, i] = time.perf_counter() - start
    return np.median(seconds, 0)


def models() -> None:
    """Building a model, and one ln L with its gradient."""
    cases = {f"linear, n = {n}": wall(n) for n in (1, 3, 14)} | {"nonlinear, n = 2": duffing()}
    rows, t = [], 0.2 * np.arange(SAMPLES)
    for name, builders in cases.items():
        built = in_turns(list(builders), 3)
        pair = [build() for build in builders]
        u = np.sin(np.outer(1 + np.arange(pair[0].engine.r), t))
        record = Record(t, u, np.cos(t))
        calls: list[Any] = [functools.partial(model.loglik_and_grad, record) for model in pair]
        found, wanted = (np.hstack(call()) for call in calls)
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-9)
        ours, theirs = in_turns(calls, 500)
        rows.append([name, *built.round(3), round(1e3 * ours, 3), round(ours / theirs, 2)])
    header = ["model", "built, s", "by hand, s", "gradient, ms", "over that by hand"]
    report("equations", "Equations beside models written by hand", header, rows)


def files() -> None:
    """A million rows, with four columns of numbers beside the times."""
    model = from_equations("dx = (a + b - x) * dt\nx(0) = 0\ny ~ normal(x, 1)", ["a", "b"])
    values = np.random.default_rng(0).normal(size=(ROWS, 4)).round(4)
    frame = pd.DataFrame(values, columns=["a", "b", "y", "other"])
    frame.loc[::10, "y"] = np.nan
    numbers, dates = np.arange(ROWS) / 2, pd.date_range("2024-01-01", periods=ROWS, freq="min")
    german = {"sep": ";", "decimal": ","}
    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        "plain": (numbers, {}),
        "semicolons and decimal commas": (numbers, german),
        "UTF-16 with tabs": (numbers, {"sep": "\t", "encoding": "utf-16"}),
        "ISO dates": (dates, {"date_format": "%Y-%m-%d %H:%M:%S"}),
        "dates as 31.01.2024": (dates, {**german, "date_format": "%d.%m.%Y %H:%M"}),
        "a panel of 100": (numbers, {}),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        for name, (times, options) in cases.items():
            by = "other" if "panel" in name else None
            runs = {"other": np.arange(ROWS) * 100 // ROWS} if by else {}
            frame.assign(time=times, **runs).to_csv(path, index=False, **options)
            dated = {"parse_dates": ["time"]} if "date_format" in options else {}
            readers: list[Any] = [
                functools.partial(model.read, path, "time", by=by),
                functools.partial(pd.read_csv, path, **options, **dated),
            ]
            ours, theirs = in_turns(readers, 5)
            rows.append([name, round(ours, 2), round(theirs, 2), round(ours / theirs, 2)])
    report("files", "Reading a million rows", ["file", "read, s", "read_csv, s", "ratio"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["models", "files"]:
        {"models": models, "files": files}[part]()
