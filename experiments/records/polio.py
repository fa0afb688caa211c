"""Zeger's monthly cases of polio in the United States, as Poisson counts about a hidden state."""

from typing import Any

import numpy as np
from scipy import stats

from cdkf_tf import Fit, Param, Record, from_equations
from experiments.common import read_data, report, save
from experiments.readings import grid

EQUATIONS = """
dx = -rate * x * dt + sd * sqrt(2 * rate) * dw
x(0) ~ stationary()
w = 2 * pi * t / 12
season = b2 * cos(w) + b3 * sin(w) + b4 * cos(2 * w) + b5 * sin(2 * w)
cases ~ poisson(exp(b0 + b1 * t / 1000 + season + x))
"""
EXACT = [0.2383, -3.746, 0.1614, -0.4803, 0.4137, -0.0108, 0.6606, 0.5226, -248.254]
"""The maximum by a filter on a grid: b0 to b5, the monthly correlation, its innovation, ln L."""
LAPLACE = [0.2416, -3.814, 0.1621, -0.4817, 0.4131, -0.0109, 0.6274, 0.5380, -248.139]
"""The same as ADMB publishes it."""


def fit_polio() -> tuple[Fit, Record]:
    """From a start that knows nothing of the data."""
    th: dict[str, Any] = {f"b{i}": 0.0 for i in range(6)}
    model = from_equations(EQUATIONS, th=th | {"rate": Param(1, lower=0), "sd": Param(1, lower=0)})
    record = model.read(read_data("polio.csv"), t="month")
    return model.fit(record), record


def on_a_grid(fit: Fit, record: Record) -> float:
    """The exact ln L at the estimate."""
    (*b, rate, sd), t = fit.th, record.t
    waves = [wave(k * np.pi * t / 6) for k in (1, 2) for wave in (np.cos, np.sin)]
    level = np.column_stack([np.ones(t.size), t / 1000, *waves]) @ b
    return grid.loglik(
        t, rate, sd, lambda k, x: stats.poisson.logpmf(record.y[0, k], np.exp(level[k] + x))
    )


def main() -> None:
    fit, record = fit_polio()
    print(f"\nPolio\n{fit}")
    *b, rate, sd = fit.th
    ours = [*b, np.exp(-rate), sd * np.sqrt(-np.expm1(-2 * rate)), fit.loglik]
    names = [*fit.names[:6], "correlation", "innovation's sd", "ln L"]
    rows: list[Any] = list(zip(names, ours, EXACT, LAPLACE, strict=True))
    particles = fit.model.particle_loglik(record, particles=100_000, seed=0)
    rows.append(("ln L there, on a grid", on_a_grid(fit, record), "", ""))
    rows.append(("and by particles", f"{particles.value:.3f} ± {particles.stderr:.3f}", "", ""))
    report("polio", "Polio", ["", "cdkf_tf", "exact", "ADMB"], rows)
    save(fit.plot(), "polio")


if __name__ == "__main__":
    main()
