"""Matveev, Kopytin and Sirota: the table of errors in v and D, and maximum likelihood beside it."""

import argparse
from typing import Any

import numpy as np
from matplotlib import pyplot

from cdkf_tf.applications import advection
from experiments.common import report, save

CHOICES = """\
Advection and diffusion. The paper names no node, and calls σ a variance. We chose the middle node
(l = 2), and σ as the standard deviation of Gaussian noise, which is what matches its table. The
1000 steps are 1001 samples. Every method and every σ meets the same draws of the noise."""

TRUTH = np.array([2.0, 3.0])
DL = 0.1
DT = DL**2 / (4 * TRUTH[1])
PUBLISHED = {
    0.001: {"ols": (7.52, 1.02), "ekf": (3.17, 2.74), "combined": (0.95, 0.30)},
    0.005: {"ols": (96.3, 16.3), "ekf": (11.11, 4.58), "combined": (4.21, 0.67)},
    0.01: {"ols": (158.93, 26.34), "ekf": (32.2, 8.36), "combined": (6.82, 1.19)},
}
PUBLISHED_MEANS = {"ols": (5.03, 3.79), "ekf": (1.36, 2.75), "combined": (1.94, 2.97)}


def field(sigma: float, seed: int, missing: float = 0.0) -> np.ndarray:
    """The paper's solution on its grid with noise, and with a share of the readings missing."""
    v, D = TRUTH
    position, t = np.linspace(1, 3, 21)[:, None], DT * np.arange(1001)
    modes = sum(np.exp(-(j**2) * D * t) * np.sin(j * position) for j in (1, 2, 3))
    x = np.exp(v * (position - v * t / 2) / (2 * D)) * modes
    random = np.random.default_rng(seed)
    y = x + random.normal(0, sigma, x.shape)
    return np.where(random.random(x.shape) < missing, np.nan, y)


def study(sigma: float, runs: int, missing: float = 0.0, **options: Any) -> np.ndarray:
    """The estimates of (v, D) and their standard errors, 2 × runs × 2."""
    fits = [
        advection.identify(field(sigma, seed, missing), DT, DL, **options) for seed in range(runs)
    ]
    return np.array([[(fit.v, fit.D) for fit in fits], [list(fit.stderr.values()) for fit in fits]])


def percent_error(estimates: np.ndarray) -> np.ndarray:
    """The mean absolute error of v and of D."""
    return 100 * np.abs(estimates / TRUTH - 1).mean(axis=0)


def _pair(values: Any, style: str = ".2f") -> str:
    return ", ".join(format(value, style) for value in values)


def _report_published(runs: int) -> dict[str, list[np.ndarray]]:
    errors: dict[str, list[np.ndarray]] = {method: [] for method in PUBLISHED_MEANS}
    rows, means = [], []
    for sigma, table in PUBLISHED.items():
        for method, published in table.items():
            estimates, stderr = study(sigma, runs, method=method)
            ours = percent_error(estimates)
            errors[method].append(ours)
            gap = _pair(100 * (ours / published - 1), "+.0f")
            rows.append(
                [sigma, method, _pair(published), _pair(ours), gap, _cover(estimates, stderr)]
            )
            if sigma == 0.01:
                means.append([method, _pair(PUBLISHED_MEANS[method]), _pair(estimates.mean(0))])
    header = ["σ", "method", "published", "ours", "difference, %", "95 % intervals cover, %"]
    report(
        "advection_errors", f"Mean absolute error of v, D in per cent, {runs} runs", header, rows
    )
    title = "Mean estimates of v = 2, D = 3 at σ = 0.01"
    report("advection_means", title, ["method", "published", "ours"], means)
    return errors


def _cover(estimates: np.ndarray, stderr: np.ndarray) -> str:
    return _pair(100 * np.mean(np.abs(estimates - TRUTH) <= 1.96 * stderr, axis=0), ".0f")


def _report_likelihood(runs: int) -> list[np.ndarray]:
    cases = [(sigma, 4, 0.0) for sigma in PUBLISHED] + [(0.01, 4, 0.2), (0.01, 2, 0)]
    rows, errors = [], []
    for sigma, order, missing in cases:
        estimates, stderr = study(sigma, runs, missing, method="mle", order=order)
        errors.append(percent_error(estimates))
        best = _pair(PUBLISHED[sigma]["combined"])
        spread = _pair(estimates.std(axis=0, ddof=1) / stderr.mean(axis=0))
        ours = [_pair(errors[-1], ".3f"), spread, _cover(estimates, stderr)]
        rows.append([sigma, order, f"{missing:.0%}", best, *ours])
    header = ["σ", "order", "missing", "paper's best", "mle", "sd / standard error"]
    title = f"Maximum likelihood: mean absolute error of v, D in per cent, {runs} runs"
    report("advection_mle", title, [*header, "95 % intervals cover, %"], rows)
    return errors[: len(PUBLISHED)]


def _plot(errors: dict[str, list[np.ndarray]]) -> None:
    figure, panels = pyplot.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
    for i, (panel, name) in enumerate(zip(panels, "vD", strict=True)):
        for method, ours in errors.items():
            (line,) = panel.loglog(list(PUBLISHED), np.array(ours)[:, i], ".-", label=method)
            if method != "mle":
                published = [table[method][i] for table in PUBLISHED.values()]
                panel.plot(
                    list(PUBLISHED), published, "o", fillstyle="none", color=line.get_color()
                )
        panel.set(xlabel="σ", ylabel=f"mean absolute error of {name}, %")
    figure.legend(
        handles=panels[0].get_legend_handles_labels()[0],
        title="circles: published",
        loc="outside right center",
    )
    save(figure, "advection_errors")
    save(advection.identify(field(0.01, 0), DT, DL).plot(), "advection_field")


def main(runs: int = 500, mle_runs: int = 4) -> None:
    print(CHOICES)
    errors = _report_published(runs)
    errors["mle"] = _report_likelihood(mle_runs)
    _plot(errors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500, help="for the published methods")
    parser.add_argument("--mle-runs", type=int, default=4, help="for maximum likelihood")
    main(**vars(parser.parse_args()))
