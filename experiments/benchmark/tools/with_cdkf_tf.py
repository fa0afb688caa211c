"""cdkf_tf, through its public API."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cdkf_tf import Model, Param, Record
from experiments.benchmark.problems import LOWER_BOUND, Objective, Problem

PACKAGES = ["cdkf_tf", "tensorflow", "tensorflow-probability"]
SETUPS = ["default solver"]


def build(problem: Problem, setup: str = SETUPS[0]) -> Model:
    """The model, with the default solver or the one that `setup` names."""
    import tensorflow as tf  # After cdkf_tf, which quiets its start.

    n, r = problem.C.shape
    solver: dict[str, Any] = {} if setup in SETUPS else {"solver": setup}
    return Model(
        F=lambda th: problem.coupling - tf.linalg.diag(tf.stack([th[i] for i in range(n)])),
        C=problem.C if r else None,
        G=np.eye(n),
        H=problem.H,
        x0_mean=np.zeros(n),
        x0_cov=np.eye(n),
        w_cov=lambda th: tf.linalg.diag(tf.stack([th[n + i] for i in range(n)])),
        v_cov=problem.R,
        th={f"th{i}": Param(value, lower=LOWER_BOUND) for i, value in enumerate(problem.th)},
        **solver,
    )


def signals(problem: Problem, index: int = 0) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """One record's t, u and y, with signals in rows."""
    return problem.t, problem.u[index].T if problem.u.size else None, problem.y[index].T


def prepare(problem: Problem, setup: str) -> Objective:
    """`loglik_and_grad` of a `Record`, or of a list of them."""
    model = build(problem, setup)
    records = [Record(*signals(problem, index)) for index in range(len(problem.y))]
    data = records if len(records) > 1 else records[0]
    return lambda th: model.loglik_and_grad(data, th)


def fitter(problem: Problem, start: np.ndarray) -> Callable[[], tuple[float, int]]:
    """A function that runs `Model.fit`, and returns the maximum and the count of evaluations."""
    model = build(problem._replace(th=start))

    def run() -> tuple[float, int]:
        fit = model.fit(Record(*signals(problem)), progress=False)
        return fit.loglik, fit.optimizer.nfev

    return run
