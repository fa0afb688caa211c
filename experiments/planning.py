"""Design an input and test it by simulation: `python -m experiments.planning`."""

import time

import numpy as np
from distributed import Client, LocalCluster

from cdkf_tf import Model, design_input, monte_carlo
from experiments.common import report, save
from experiments.thesis import examples

RUNS = 1000


def design() -> None:
    """A first-order lag with |u| ≤ 10, beside a constant input of 10."""
    model = Model(lambda th: -th[0], lambda th: th[1], 1, 1, 0, 0.01, 0.01, 0.01, th=[1, 1])
    t = np.linspace(0, 10, 100)
    best = design_input(model, t, u_max=10, seed=0, progress=True)
    print(f"\nInformation of the constant input:\n{best.fisher_before.round(2)}\n\n{best}")
    save(best.plot(), "design")
    rows = []
    for name, u in (("constant", np.full(100, 10)), ("D-optimal", best.u)):
        study = monte_carlo(model, t, u, RUNS, seed=0, progress=True)
        gain = np.linalg.det(model.fisher(t, u)) / np.linalg.det(best.fisher_before)
        rows.append((name, gain, *study.cramer_rao, *study.spread, study.failed))
    header = ["input", "determinant ratio", "bound th0", "bound th1", "spread th0", "spread th1"]
    report("design", f"Input design, checked by {RUNS} runs", [*header, "failed"], rows)


def coverage_and_workers() -> None:
    """The thesis's first example, here and on one and two worker processes."""
    rows = []
    for workers in (0, 1, 2):
        with (
            LocalCluster(
                n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            ) as cluster,
            Client(cluster) as client,
        ):
            executor, seconds = client.get_executor() if workers else None, []
            for _ in range(2):
                began = time.perf_counter()
                study = examples.study(1, RUNS, executor=executor, progress=True)
                seconds.append(f"{time.perf_counter() - began:.1f}")
        rows.append((workers or "no executor", *seconds, repr(float(study.estimates.sum()))))
    print(f"\nThe thesis's example 1\n{study}")
    save(study.plot(), "study")
    header = ["workers", "first study (s)", "second study (s)", "sum of all estimates"]
    report("workers", f"The time of {RUNS} runs", header, rows)


if __name__ == "__main__":
    design()
    coverage_and_workers()
