"""Fit Van der Pol's oscillator to a million samples, and report the process's peak memory."""

import resource
import time

import numpy as np

from cdkf_tf import NonlinearModel, Param, Record
from experiments.common import report

SAMPLES = 1_000_000
TRUTH = {"mu": 1.0, "sw": 0.3, "sv": 0.2}


def main() -> None:
    """Simulate, fit from a start that is 20 % off, and print the cost."""
    model = NonlinearModel(
        lambda t, x, u, th: [x[1], th.mu * (1 - x[0] ** 2) * x[1] - x[0]],
        lambda t, x, u, th: [x[0]],
        G=lambda th: [0, th.sw],
        x0_mean=[2, 0],
        x0_cov=0.1,
        w_cov=1,
        v_cov=lambda th: th.sv**2,
        th={name: Param(1.2 * value, lower=0) for name, value in TRUTH.items()},
    )
    t = 0.05 * np.arange(SAMPLES)
    record = Record(t, None, model.sim(None, t, TRUTH, seed=0).y)
    began = time.process_time()
    fit = model.fit(record)
    rows: list[list[object]] = [
        ["processor seconds of the fit", round(time.process_time() - began)],
        ["peak memory, GB", round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, 2)],
    ]
    rows += [
        [f"{name} = {value:g}", f"{fit.params[name]:.4f} ± {fit.stderr[name]:.4f}"]
        for name, value in TRUTH.items()
    ]
    report("nonlinear_memory", "A million samples of two states", ["", "found"], rows)


if __name__ == "__main__":
    main()
