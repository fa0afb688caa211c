"""Reproduce the thesis's examples: `python -m experiments.thesis [1 2 3 4 5 nile]`."""

import argparse
from typing import Any

import numpy as np
from matplotlib import pyplot

from experiments.common import output, report, save
from experiments.thesis import nile
from experiments.thesis.examples import (
    EXAMPLES,
    QUANTITIES,
    experiment,
    model,
    quantities,
    relative_error,
    study,
)

# The appendix's simulator leaves about this share of the process noise's standard deviation.
WEAKENING = 0.15


def reproduce(number: int, runs: int) -> None:
    """One run by both gradients, and the spread of many, beside the published run."""
    example, ours, (t, u) = EXAMPLES[number], model(number), experiment()
    y = ours.sim(u, t, seed=number).y
    methods = ("autodiff", "sensitivity")
    estimates = [ours.mle_fit(example.start, t, u, y, gradient=method).x for method in methods]
    single = [quantities(number, y, estimate) for estimate in estimates]
    by_tape, by_equations = (ours.dL(t, u, y, example.start, method) for method in methods)
    many = study(number, runs, everything=True, progress=True)
    longer = study(number, runs // 2, 1000, progress=True)

    rows: list[list[object]] = []
    published = dict(zip(QUANTITIES, example.published, strict=False))
    for name in QUANTITIES:
        values, theirs = many.measures[name], published.get(name)
        rows.append(
            [
                name,
                "" if theirs is None else theirs,
                *(run[name] for run in single),
                *(f"{value:.4g}" for value in np.nanpercentile(values, [2.5, 50, 97.5])),
                "" if theirs is None else f"{100 * np.mean(values < theirs):.1f} %",
            ]
        )
    for i in range(2):
        rows.append([f"d chi / d th{i + 1} at start", "", by_tape[i], by_equations[i], *[""] * 4])
    report(
        f"thesis_example{number}",
        f"Example {number}: th in {example.matrix}. {runs} runs, {many.failed} failed. "
        f"The gradients differ by {np.abs(by_equations / by_tape - 1).max():.0e}, relative",
        ["", "published", *methods, "2.5 %", "median", "97.5 %", "runs below published"],
        rows,
    )
    measured = (
        many.spread.mean(),
        *(np.nanmedian(relative_error(number, one.estimates)) for one in (many, longer)),
        *(np.nanmean(many.measures[name]) for name in ("chi at start", "chi at estimate")),
    )
    names = ("sd of an estimate", "median error", "at N = 1000", "chi at start", "at estimate")
    report(
        f"thesis_example{number}_reference",
        f"Example {number} beside an independent NumPy filter",
        ["", *names],
        [["NumPy", *example.expected], ["ours", *(f"{value:.4g}" for value in measured)]],
    )
    _plot(number, y, estimates[0], many, published)
    if example.matrix in ("G", "w_cov"):
        explain(number, {100: many, 1000: longer}, runs // 2)


def _plot(number: int, y: Any, estimate: Any, many: Any, published: dict[str, float]) -> None:
    t, u = experiment()
    figure, axes = pyplot.subplots(2, 4, figsize=(14, 6), layout="constrained")
    first, *others = axes.flat
    first.plot(t, y[0], "k.", markersize=3, label="y1")
    for th, label in ((EXAMPLES[number].start, "at start"), (estimate, "at estimate")):
        first.plot(t, model(number).yhat(t, u, y, th)[0], label=f"prediction {label}")
    first.set(xlabel="t", title="One run")
    first.legend()
    for ax, name in zip(others, QUANTITIES, strict=True):
        ax.hist(many.measures[name], 20, alpha=0.6, label="our runs")
        if name in published:
            ax.axvline(published[name], color="C3", label="published")
        ax.set_title(name)
        ax.locator_params(axis="x", nbins=5)
    others[0].legend()
    figure.suptitle(f"Example {number}")
    save(figure, f"thesis_example{number}")


def explain(number: int, right: dict[int, Any], runs: int) -> None:
    """Show that weak process noise, not the parameter, caused the thesis's large error."""
    example = EXAMPLES[number]
    weak_th = [example.true * WEAKENING ** (1 if example.matrix == "G" else 2)] * 2
    right = right | {10_000: study(number, runs // 2, 10_000, progress=True)}
    weak = {N: study(number, runs // 2, N, weak_th, progress=True) for N in right}
    figure, ax = pyplot.subplots(figsize=(6.5, 4), layout="constrained")
    rows: list[list[object]] = [
        ["published", 100, 1, np.mean(example.published[1:3]), example.published[4]]
    ]
    for label, studies in ((f"noise cut to {WEAKENING:.0%}", weak), ("right noise", right)):
        errors = [np.nanmedian(relative_error(number, one.estimates)) for one in studies.values()]
        ax.loglog(list(studies), errors, "o-", label=label)
        for (N, one), error in zip(studies.items(), errors, strict=True):
            rows.append(
                [label, N, len(one.estimates) - one.failed, np.nanmean(one.estimates), error]
            )
    ax.loglog(list(right), errors[0] * (np.array(list(right)) / 100) ** -0.5, "k:", label="1 / √N")
    ax.plot(100, example.published[4], "C3*", markersize=12, label="published")
    ax.set(xlabel="N", ylabel="median relative error", title=f"Example {number}")
    ax.legend()
    save(figure, f"thesis_example{number}_noise")
    report(
        f"thesis_example{number}_noise",
        f"Example {number}: why the thesis missed the true {example.true}",
        ["", "N", "runs", "mean estimate", "median relative error"],
        rows,
    )


def main() -> None:
    """Run the chosen examples."""
    everything = [*map(str, EXAMPLES), "nile"]
    parser = argparse.ArgumentParser(prog="python -m experiments.thesis", description=__doc__)
    parser.add_argument("examples", nargs="*", help="any of 1 to 5 and nile; by default all")
    parser.add_argument("--runs", type=int, default=200, help="simulations of each (default 200)")
    arguments = parser.parse_args()
    if set(arguments.examples) - set(everything) or arguments.runs < 8:
        parser.error(f"choose examples from {', '.join(everything)}, and at least 8 runs")
    for name in arguments.examples or everything:
        if name == "nile":
            nile.main()
        else:
            reproduce(int(name), arguments.runs)
    print(f"Tables and plots are in {output('')}")


if __name__ == "__main__":
    main()
