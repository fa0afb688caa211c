"""Voskoboinikov and Khanin: the gradient's error under noise and from a wrong start."""

import numpy as np
from matplotlib import pyplot

from cdkf_tf.applications import extremum
from experiments.common import report, save

CHOICES = """\
Extremum seeking. The paper gives neither its parabola nor its signal. We chose
  φ = (u - 2)² + 1,  u[k] = 2 + 6 exp(-k / 120) + sin(0.3 k),  P0 = 10⁴ I,
Gaussian noise scaled to the exact level in each run, and errors from sample 50 on. The published
figures are single runs. For the wrong start, z has no noise, the filter assumes a noise variance
of 1, and only φ′ starts wrong. The closed loop is not in the paper."""

SAMPLES, SETTLED, RUNS = 400, 50, 200
K = np.arange(SAMPLES)
U = 2 + 6 * np.exp(-K / 120) + np.sin(0.3 * K)
VALUE, GRADIENT = (U - 2) ** 2 + 1, 2 * (U - 2)
PUBLISHED = {0.05: (0.017, 18.32), 0.15: (0.028, "not given")}


def relative_error(gradient: np.ndarray) -> float:
    """The paper's measure of an estimated gradient's error."""
    return float(
        np.linalg.norm((gradient - GRADIENT)[SETTLED:]) / np.linalg.norm(GRADIENT[SETTLED:])
    )


def noisy_record(level: float, seed: int) -> tuple[np.ndarray, float]:
    """Readings whose noise has `level` times the norm of φ, and that noise's variance."""
    noise = np.random.default_rng(seed).standard_normal(SAMPLES)
    noise *= level * np.linalg.norm(VALUE) / np.linalg.norm(noise)
    return VALUE + noise, float(np.mean(noise**2))


def noise_study(level: float) -> np.ndarray:
    """The errors of the filter and of finite differences, 2 × runs."""
    errors = []
    for seed in range(RUNS):
        z, noise_var = noisy_record(level, seed)
        estimate = extremum.estimate_gradient(U, z, noise_var, P0=1e4)
        differences = np.concatenate([[0], np.diff(z) / np.diff(U)])
        errors.append([relative_error(estimate.gradient), relative_error(differences)])
    return np.transpose(errors)


def wrong_start(offset: float, P0: float) -> np.ndarray:
    """The gradient's bias, without noise, when it starts `offset` too high."""
    x0 = [VALUE[0], GRADIENT[0] + offset, 2]
    return extremum.estimate_gradient(U, VALUE, 1.0, x0, P0).gradient - GRADIENT


def closed_loop(process_var: list[float], seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Descend a moving objective that is no parabola. Return its minimum and the loop's guess."""
    random = np.random.default_rng(seed)
    minimum = 2 + np.sin(np.arange(1500) / 200)
    tracker = extremum.GradientTracker(0.05**2, process_var=process_var)
    centre, centres = 5.0, []
    for k, best in enumerate(minimum):
        u = centre + 0.3 * np.sin(0.9 * k)
        estimate = tracker.update(u, np.sqrt(1 + 4 * (u - best) ** 2) + random.normal(0, 0.05))
        slope = estimate.gradient + estimate.curvature * (centre - u)
        centre -= np.clip(0.03 * slope, -0.05, 0.05)
        centres.append(centre)
    return minimum, np.array(centres)


def _report_noise() -> None:
    rows = []
    for level, (published, published_differences) in PUBLISHED.items():
        errors = noise_study(level)
        ours, differences = np.median(errors, axis=1)
        low, high = np.quantile(errors[0], [0.05, 0.95])
        filtered = [published, f"{ours:.4f}", f"{low:.3f} to {high:.3f}"]
        differenced = [published_differences, f"{differences:.1f}", f"{differences / ours:.0f}"]
        rows.append([level, *filtered, *differenced])
    header = ["noise level", "published", "ours", "5 to 95 %"]
    header += ["differences: published", "differences: ours", "ratio"]
    report("extremum_noise", f"Error of the gradient, median of {RUNS} runs", header, rows)

    figure = extremum.estimate_gradient(U, *noisy_record(0.05, 0), P0=1e4).plot()
    for panel, truth in zip(figure.axes, (VALUE, GRADIENT, np.full(SAMPLES, 2)), strict=True):
        panel.plot(truth, "k--", linewidth=0.8, label="truth")
    figure.axes[1].set_ylim(-4, 16)
    figure.axes[2].set_ylim(0, 4)
    figure.axes[0].legend()
    save(figure, "extremum_noise")


def _report_start() -> None:
    figure, panel = pyplot.subplots(layout="constrained")
    shown, rows = (0, 10, 50, 399), []
    for offset, P0 in ((-12, 1), (5, 1), (-12, 1e4), (5, 1e4)):
        bias = wrong_start(offset, P0)
        rows.append([offset, f"{P0:g} I", *(f"{bias[k]:.2g}" for k in shown)])
        panel.semilogy(np.abs(bias), label=f"φ′ off by {offset}, P0 = {P0:g} I")
    header = ["error at the start", "P0", *(f"k = {k}" for k in shown)]
    report("extremum_start", "Bias of the gradient from a wrong start", header, rows)
    panel.set(xlabel="sample", ylabel="|bias of φ′|")
    panel.legend()
    save(figure, "extremum_start")


def _report_loop() -> None:
    figure, panel = pyplot.subplots(layout="constrained")
    rows = []
    for process_var in ([0.0], [1e-2], [1e-4, 1e-3, 1e-3]):
        runs = np.array([closed_loop(process_var, seed) for seed in range(5)])
        distance = np.sqrt(np.mean((runs[:, 1] - runs[:, 0])[:, 300:] ** 2, axis=1))
        rows.append([process_var, f"{np.median(distance):.3f}", f"{distance.max():.3f}"])
        panel.plot(runs[0, 1], label=f"process_var = {process_var}")
    title = "Closed loop: RMS distance from the moving minimum after sample 300, over 5 runs"
    report("extremum_loop", title, ["process_var", "median", "worst"], rows)
    panel.plot(runs[0, 0], "k--", label="minimum")
    panel.set(xlabel="sample", ylabel="centre of the control", ylim=(0, 5.5))
    panel.legend()
    save(figure, "extremum_loop")


def main() -> None:
    print(CHOICES)
    _report_noise()
    _report_start()
    _report_loop()


if __name__ == "__main__":
    main()
