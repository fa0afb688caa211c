"""Merkusheva and Malykhina: learn a falling body seen by radar, then filter with the network."""

import math
import warnings
from typing import Any

import numpy as np
from matplotlib import pyplot

from cdkf_tf import CdkfWarning
from cdkf_tf.applications import rbf
from experiments.common import report, save

CHOICES = """\
Radial basis networks. The paper publishes no figures and few settings. We chose T = 0.1, 300
steps, six training runs from (300, 20), (290, 18), (310, 22), (280, 21), (320, 19) and (305, 17),
noise of sd 0.01 on their states and 0.1 on y, and no process noise. The filters start from
(300, 20) with P0 = diag(9, 1), W = 10⁻⁴ I and V = 0.01. Unless a row says otherwise, the test run
starts from (297, 19.5), and the network has 25 Gaussians at k-means centres, of the default width,
fitted by least squares. Each seed draws new noise and new centres. "All as in the paper" means
random centres, no intercept, the fitted F and H, and the bound's printed constants."""

STARTS = [(300, 20), (290, 18), (310, 22), (280, 21), (320, 19), (305, 17)]
TEST_START = (297, 19.5)
FILTER: dict[str, Any] = {"x0": (300, 20), "P0": np.diag([9, 1]), "w_cov": 1e-4, "v_cov": 0.01}
SEEDS, SETTLED = 20, 20
AS_PUBLISHED = {
    "centres": "random",
    "linear_part": "fitted",
    "intercept": False,
    "as_printed": True,
}
VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "20 nodes": {"nodes": 20},
    "30 nodes": {"nodes": 30},
    "random centres": {"centres": "random"},
    "multiquadric": {"basis": "multiquadric"},
    "instrumental variables": {"estimator": "iv"},
    "recursive": {"estimator": "recursive"},
    "all as in the paper": AS_PUBLISHED,
    "the same, multiquadric": {**AS_PUBLISHED, "basis": "multiquadric"},
    "fitted F and H, k-means": {"linear_part": "fitted"},
    "start (325, 23), beyond all six": {"start": (325, 23)},
}


def fall(start: tuple[float, float], steps: int = 300) -> np.ndarray:
    """Height and speed, 2 × (steps + 1)."""
    states = [start]
    for _ in range(steps):
        height, speed = states[-1]
        states.append((height - 0.1 * speed, speed - 0.3 * speed**2 * np.exp(-0.05 * height)))
    return np.transpose(states)


def radar(states: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The noisy range."""
    return np.sqrt(1000 + states[0] ** 2) + random.normal(0, 0.1, states.shape[1])


def train(random: np.random.Generator, **options: Any) -> rbf.Network:
    """Learn from six noisy runs."""
    runs = [fall(start) for start in STARTS]
    experiments = [(x + random.normal(0, 0.01, x.shape), None, radar(x, random)) for x in runs]
    return rbf.learn(experiments, seed=random, **options)


def trial(
    seed: int, start: tuple[float, float] = TEST_START, as_printed: bool = False, **options: Any
) -> list[float]:
    """The RMS errors of both filters in both states, and log₁₀ of the bound's last trace."""
    random = np.random.default_rng(seed)
    net, truth = train(random, **options), fall(start)
    y = radar(truth, random)
    bound = net.filter(y, **FILTER, as_printed=as_printed)
    extended = net.filter(y, **FILTER, method="ekf")
    errors = np.vstack([bound.mean - truth, extended.mean - truth])[:, SETTLED:]
    return [*np.sqrt(np.mean(errors**2, axis=1)), np.log10(np.trace(bound.cov[-1]))]


def contracting_run(
    random: np.random.Generator, x0: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One experiment on a system that forgets its start, with W = 0.01² I and V = 0.02²."""
    states = [x0]
    for drive in u[:-1]:
        a, b = states[-1]
        following = [0.4 * a + 0.2 * b + 0.05 * np.sin(2 * b) + drive, 0.3 * (b - a) + 0.5 * drive]
        states.append(following + random.normal(0, 0.01, 2))
    x = np.transpose(states)
    return x, u, x[0] + 0.5 * x[1] + 0.05 * np.tanh(x[0]) + random.normal(0, 0.02, len(u))


def _report_falling_body() -> None:
    rows = []
    for name, options in VARIANTS.items():
        trials = np.array([trial(seed, **options) for seed in range(SEEDS)])
        *errors, exponent = np.median(trials, axis=0)
        cells = [f"{error:.2g}" for error in (*errors[:2], trials[:, :2].max(), *errors[2:])]
        rows.append([name, *cells, f"1e{exponent:.0f}"])
    header = ["variant", "bound: height", "speed", "worst of either", "ekf: height", "speed"]
    title = (
        f"Falling body: RMS error after step {SETTLED}, median of {SEEDS} seeds (none published)"
    )
    report("rbf_falling_body", title, [*header, "last tr P"], rows)


def _report_one_network() -> None:
    random = np.random.default_rng(0)
    net, truth = train(random), fall(TEST_START, 10_000)
    y = radar(truth, random)
    estimates = {method: net.filter(y, **FILTER, method=method) for method in ("bound", "ekf")}
    rows = []
    for method, estimate in estimates.items():
        errors = [f"{error:.3g}" for error in np.abs(estimate.mean - truth)[:, SETTLED:].max(1)]
        rows.append([method, *errors, estimate.outside.sum(), estimate.vacuous.sum()])
    header = ["method", "height", "speed", "samples outside training", "samples without a bound"]
    report("rbf_long_run", "Falling body: largest error over 10,000 steps", header, rows)

    truth = truth[:, :301]
    curves = {method: estimate.mean[:, :301] for method, estimate in estimates.items()}
    curves["prediction from the true start"] = net.predict(TEST_START, samples=301).x
    figure, panels = pyplot.subplots(2, 2, figsize=(10, 6), layout="constrained", sharex=True)
    for i, name in enumerate(("height", "speed")):
        for label, curve in curves.items():
            panels[i, 0].plot(curve[i], label=label)
            panels[i, 1].plot(curve[i] - truth[i], linewidth=0.8)
        panels[i, 0].plot(truth[i], "k--", linewidth=0.8, label="truth")
        panels[i, 0].set_ylabel(name)
        panels[i, 1].set(ylabel=f"error in {name}", ylim=(-1, 1))
        panels[1, i].set_xlabel("step")
    panels[0, 0].legend()
    save(figure, "rbf_falling_body")


def _report_contracting() -> None:
    random = np.random.default_rng(0)
    experiments = [
        contracting_run(random, random.normal(0, 0.5, 2), random.uniform(-1, 1, 60))
        for _ in range(30)
    ]
    net = rbf.learn(experiments, nodes=12, seed=random)
    u, squared = random.uniform(-0.7, 0.7, 40), []
    for _ in range(200):
        x, _, y = contracting_run(random, random.normal(0, 0.2, 2), u)
        estimate = net.filter(y, [0, 0], 0.2**2, 0.01**2, 0.02**2, u)
        squared.append(np.sum((estimate.mean - x) ** 2, axis=0))
    error, bound = np.mean(squared, axis=0), np.trace(estimate.cov, axis1=1, axis2=2)
    rows = [[k, f"{error[k]:.2g}", f"{bound[k]:.2g}"] for k in (1, 2, 5, 39)]
    title = "A contracting system: the bound against the error of 200 runs"
    report("rbf_contracting", title, ["sample", "mean squared error", "tr P"], rows)
    figure, panel = pyplot.subplots(layout="constrained")
    panel.semilogy(bound, label="bound, tr P")
    panel.semilogy(error, label="mean squared error")
    panel.set_xlabel("sample")
    panel.legend()
    save(figure, "rbf_contracting")


def noisy_states(seed: int, bend: float, noise: float, samples: int) -> np.ndarray:
    """x ← 0.85 x + bend sin x + w, with w of sd 0.5, measured with noise of this sd."""
    random, x = np.random.default_rng(seed), [0.0]
    for disturbance in random.normal(0, 0.5, samples - 1).tolist():
        x.append(0.85 * x[-1] + bend * math.sin(x[-1]) + disturbance)
    return x + random.normal(0, noise, samples)


def learned_terms(x: np.ndarray, estimator: str) -> np.ndarray:
    """The weights of x and of sin x in the learned f, by least squares at the training points."""
    net = rbf.learn([(x, None, None)], nodes=4, seed=0, estimator=estimator, H=1)
    terms = np.column_stack([x, np.sin(x), np.ones(x.size)])
    return np.linalg.lstsq(terms, net.f(x)[0])[0][:2]


def report_instruments(runs: int = 12, samples: int = 50_000) -> None:
    """What is left of the bias from noise in the states."""
    rows = []
    for bend, noise in ((0, 0.5), (0.3, 0), (0.3, 0.5)):
        data = [noisy_states(seed, bend, noise, samples) for seed in range(runs)]
        cells: list[str] = []
        for estimator in ("ls", "iv"):
            found = np.array([learned_terms(x, estimator) for x in data])
            errors = found.std(axis=0, ddof=1) / np.sqrt(runs)
            cells += map("{:.3f} ± {:.3f}".format, found.mean(axis=0), errors)
        rows.append([bend, noise, *cells, f"{bend * np.exp(noise**2 / 2):.3f}"])
    header = ["c", "σ", "ls: x", "sin x", "iv: x", "sin x", "c exp(σ² / 2)"]
    title = f"x ← 0.85 x + c sin x + w, learned from noisy states: means of {runs} runs"
    report("rbf_instruments", title, header, rows)


def main() -> None:
    print(CHOICES)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CdkfWarning)
        _report_falling_body()
        _report_one_network()
        _report_contracting()
        report_instruments()
    names = [warning.category.__name__ for warning in caught]
    print("Warnings:", ", ".join(f"{names.count(name)} {name}" for name in sorted(set(names))))


if __name__ == "__main__":
    main()
