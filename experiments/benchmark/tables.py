"""The tables of measurements, and the plot of time against N."""

import math
import os
import platform
import re
import shutil
from collections.abc import Iterator

import numpy as np
from matplotlib import pyplot

from experiments.benchmark.cases import ALL, BLACKJAX, CASES, LENGTHS, OURS, PEERS
from experiments.benchmark.results import Results, digits
from experiments.benchmark.worker import Result
from experiments.common import ROOT, output, report, save

Rows = list[list[str]]

_IMPORT, _SMALLER = (OURS, "tensorflow"), (OURS, "without")
_NEW = "a new process fits TiTeTh and prints it"
_CASADI = ("CasADi", "times", ("casadi", "times"))
_JOBS = (
    ("start-TiTeTh", f"{_NEW}, empty cache", "`import tensorflow`", "empty", _IMPORT),
    ("start-TiTeTh", "the same, filled cache", "`import tensorflow`", "times", _IMPORT),
    ("summary", "`print(fit)`, 36 parameters", "the fit", "times", _SMALLER),
    ("summary", "`fit.save`, 36 parameters", "the fit", "save", _SMALLER),
    ("starts", "20 starts of TiTeTh", "one start", "times", _SMALLER),
    ("points", "`loglik_at` with gradients, 64 points", "one point", "times", _SMALLER),
    ("TiTeTh", "TiTeTh's fit", "statsmodels", "times", ("statsmodels", "times")),
    ("twin-house", "the Twin House's fit", "one gradient", "times", _SMALLER),
    ("theophylline", "theophylline's population fit", "TiTeTh's gradient", "times", _SMALLER),
    ("theophylline", "the same", "R's nlme", "times", (OURS, "nlme")),
    ("phenobarbital", "phenobarbital's population fit", "TiTeTh's gradient", "times", _SMALLER),
    ("subjects", "a fit to 10,000 subjects", "to 1,000", "times", _SMALLER),
    ("particles", "10,000 particles on 200 counts", "cd-dynamax", "times", ("cd-dynamax", "times")),
    ("particles", "the same", "NumPy, for that one model", "times", ("numpy", "times")),
    ("van-der-pol-500", "Van der Pol's gradient, 500 samples", *_CASADI),
    ("van-der-pol", "the same, 10,000 samples", *_CASADI),
    ("track", "a tracker's step", "filterpy with `expm`", "times", ("filterpy", "times")),
    ("walk", "a damped random walk's gradient", "celerite2", "times", ("celerite2", "times")),
    ("silverbox", "the Silverbox's fit", "`least_squares`", "times", ("least_squares", "times")),
)
"""A case, the work and what it is set beside, our figure, and the other's tool and figure."""


def report_measurements(results: Results) -> None:
    """Print and write each table that the run has rows for."""
    machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    versions = {
        tool: found["versions"] for (_, tool), found in results.items() if "versions" in found
    }
    failures = [[*key, found["failed"]] for key, found in results.items() if "failed" in found]
    for name, title, header, rows in (
        ("jobs", "Whole jobs", "work|beside|its time, ms|beside, ms|ratio|case", _jobs(results)),
        (
            "start",
            "From starting Python to a fitted and smoothed model",
            "a new process|seconds, median|range|over TensorFlow alone",
            _start(results),
        ),
        (
            "buildings",
            "The default fit of a real building with its standard errors, once compiled",
            "model|cdkf_tf, s|its ln L|statsmodels, s|its ln L|speed-up",
            _buildings(results),
        ),
        (
            "features",
            "What a feature costs",
            "case|with it, ms|without, ms|ratio",
            _features(results),
        ),
        (
            "nonlinear",
            "One likelihood with its gradient, by the extended filter",
            "case|n, m, N|tool|median, ms|first call, s|peak, MB|value error|gradient error|setup",
            _nonlinear(results),
        ),
        (
            "posterior",
            "Sampling the test house, once compiled",
            "tool|chains × draws|seconds|effective draws, fewest|a second|divergences",
            _posterior(results),
        ),
        ("versions", f"Versions ({machine})", "tool|packages", [*map(list, versions.items())]),
        (
            "calls",
            "One likelihood with its gradient",
            "case|tool|median, ms|quartiles, ms|calls|first call, s|peak, MB|"
            "value error|gradient error|setup",
            _calls(results),
        ),
        (
            "first",
            "The first lik and dL, in seconds, from an empty cache",
            "N|TensorFlow and TFP imports|cdkf_tf import|first|second model|a little longer|"
            "twice as long",
            _first(results),
        ),
        (
            "fits",
            "Whole fits",
            "N|tool|fresh process, s|of which imports, s|a further fit, s|evaluations|"
            "ln L below the best",
            _fits(results),
        ),
        ("break_even", "Break-even with statsmodels", "work|cdkf_tf wins", _break_even(results)),
        (
            "summary",
            "Median milliseconds",
            "|".join(["case", "n, m, N", *ALL, "speed-up"]),
            _summary(results),
        ),
        ("failures", "Not measured", "case|tool|reason", failures),
    ):
        if rows:
            report(f"benchmark_{name}", title, header.split("|"), rows)


def update_manual() -> None:
    """Replace each table that follows a comment with its file's name in the manual."""
    page = ROOT / "docs" / "performance.md"

    def table(found: re.Match[str]) -> str:
        path = output(f"{found[2]}.md")
        return found[1] + path.read_text("utf-8").split("\n\n")[1] if path.exists() else found[0]

    marked = r"(<!-- (benchmark_\w+) -->\n\n)(?:\|.*\n)+"
    page.write_text(re.sub(marked, table, page.read_text("utf-8")), "utf-8")
    if output("benchmark_lengths.png").exists():
        shutil.copy(output("benchmark_lengths.png"), page.parent / "images" / "lengths.png")


def plot_lengths(results: Results) -> None:
    """Plot the median time against N, with a band between the quartiles."""
    cases = [case for case in LENGTHS if any((case, tool) in results for tool in ALL)]
    if len(cases) < 2:
        return
    lengths, shape = [CASES[case].subject.N for case in cases], CASES[cases[0]].subject
    figure, axes = pyplot.subplots(figsize=(7, 4.5), layout="constrained")
    for index, tool in enumerate(ALL):
        low, median, high = (
            [1e3 * results.time(case, tool, q) for case in cases] for q in (0.25, 0.5, 0.75)
        )
        if not np.isnan(median).all():
            axes.loglog(lengths, median, marker="os^D"[index], color=f"C{index}", label=tool)
            axes.fill_between(lengths, low, high, color=f"C{index}", alpha=0.2, linewidth=0)
    axes.set(
        title=f"One likelihood with its gradient, n = {shape.n}, m = {shape.m}, regular grid",
        xlabel="samples, N",
        ylabel="milliseconds (median and quartiles)",
    )
    axes.grid(alpha=0.3)
    axes.legend()
    save(figure, "benchmark_lengths")


def _of_task(results: Results, task: str) -> Iterator[tuple[str, str, Result]]:
    for (case, tool), found in results.items():
        if CASES[case].task == task and "failed" not in found:
            yield case, tool, found


def _jobs(results: Results) -> Rows:
    rows = []
    for case, work, label, name, (tool, other) in _JOBS:
        ours, theirs = results.figure(case, OURS, name), results.figure(case, tool, other)
        if not math.isnan(ours / theirs):
            loglik = results.figure(case, OURS, "loglik")
            work += "" if math.isnan(loglik) else f", to ln L = {loglik:.2f}"
            work += "" if results[case, OURS].get("success", True) else ", unconverged"
            rows.append(
                [work, label, *map(digits, (1e3 * ours, 1e3 * theirs, ours / theirs)), case]
            )
    return rows


def _start(results: Results) -> Rows:
    labels = {
        "tensorflow": "`import tensorflow` alone",
        "times": "a new model, of a shape that is in the cache",
        "tensorflow first": "the same, importing TensorFlow before cdkf_tf",
        "empty": "with an empty cache",
    }
    return [
        [
            label,
            digits(results.figure(case, tool, name)),
            f"{digits(min(found[name]))} to {digits(max(found[name]))}",
            digits(results.over(case, name, "tensorflow")),
        ]
        for case, tool, found in _of_task(results, "start")
        for name, label in labels.items()
        if case == "start"
    ]


def _buildings(results: Results) -> Rows:
    rows = []
    for case in dict.fromkeys(case for case, _, _ in _of_task(results, "building")):
        row = [case]
        for tool in CASES[case].tools:
            row += [digits(results.time(case, tool)), f"{results.figure(case, tool, 'loglik'):.3f}"]
        rows.append([*row, digits(results.speedup(case, OURS))])
    return rows


def _features(results: Results) -> Rows:
    return [
        [
            case,
            *(digits(1e3 * results.figure(case, tool, name)) for name in ("times", "without")),
            digits(results.over(case, "times", "without")),
        ]
        for case, tool, _ in _of_task(results, "feature")
    ]


def _nonlinear(results: Results) -> Rows:
    rows = []
    for case, tool, found in _of_task(results, "nonlinear"):
        model = CASES[case].subject
        size = f"{len(model.x0)}, {len(model.seen)}, {model.N:,}"
        rows.append([case, size, tool, digits(1e3 * results.time(case, tool)), *_details(found)])
    return rows


def _posterior(results: Results) -> Rows:
    return [
        [
            "BlackJAX on dynamax" if tool == BLACKJAX else tool,
            run["size"],
            *map(digits, (run["seconds"], run["ess"], run["ess"] / run["seconds"])),
            str(run["divergences"]),
        ]
        for _, tool, found in _of_task(results, "posterior")
        for run in found["runs"]
    ]


def _details(found: Result) -> list[str]:
    errors = (f"{error:.0e}" for error in found["errors"])
    return [digits(found["first"]), digits(found["memory"] / 1e6), *errors, found["setup"]]


def _calls(results: Results) -> Rows:
    return [
        [
            case,
            tool,
            digits(1e3 * results.time(case, tool)),
            " to ".join(digits(1e3 * results.time(case, tool, q)) for q in (0.25, 0.75)),
            str(len(found["times"])),
            *_details(found),
        ]
        for case, tool, found in _of_task(results, "calls")
    ]


def _summary(results: Results) -> Rows:
    rows = []
    for case in dict.fromkeys(case for case, _, _ in _of_task(results, "calls")):
        shape = CASES[case].subject
        length = f"{shape.records} × {shape.N}" if shape.records > 1 else shape.N
        times = [
            digits(1e3 * results.time(case, tool))
            or ("failed" if (case, tool) in results else "not run")
            for tool in (OURS, *PEERS)
        ]
        rows.append(
            [case, f"{shape.n}, {shape.m}, {length}", *times, digits(results.speedup(case, OURS))]
        )
    return rows


def _first(results: Results) -> Rows:
    names = ("imports", "own import", "first", "second model", "a little longer", "twice as long")
    return [
        [str(CASES[case].subject.N), *(digits(found[name]) for name in names)]
        for case, _, found in _of_task(results, "first")
    ]


def _fits(results: Results) -> Rows:
    fits = list(_of_task(results, "fit"))
    return [
        [
            str(CASES[case].subject.N),
            tool,
            *map(digits, (found["fresh"], found["imports"], results.time(case, tool))),
            str(found["evaluations"]),
            f"{max(f['loglik'] for c, _, f in fits if c == case) - found['loglik']:.0e}",
        ]
        for case, tool, found in fits
    ]


def _break_even(results: Results) -> Rows:
    """How many fits in one process, or how long a single record, repay our slower start."""
    rows, lags = [], []
    for case, tool, ours in _of_task(results, "fit"):
        lag = ours["fresh"] - results.figure(case, "statsmodels", "fresh")
        if tool != OURS or math.isnan(lag):
            continue
        N, gain = (
            CASES[case].subject.N,
            results.time(case, "statsmodels") - results.time(case, OURS),
        )
        fits = 1 if lag <= 0 else 1 + math.ceil(lag / gain) if gain > 0 else None
        rows.append(
            [f"fits of N = {N:,} in one process", f"from fit {fits:,}" if fits else "never"]
        )
        lags.append((N, lag))
    if len(lags) > 1:
        # The line through the two lengths that bracket the crossing, or through the longest two.
        end = next((i for i in range(1, len(lags)) if lags[i][1] <= 0), len(lags) - 1)
        (short, before), (long, after) = lags[end - 1 : end + 1]
        if before > max(after, 0):
            crossing = float(f"{short + (long - short) * before / (before - after):.2g}")
            how = "interpolated" if after <= 0 else "extrapolated"
            rows.append(["one fit in a fresh process", f"from N = {crossing:,.0f} ({how})"])
    return rows
