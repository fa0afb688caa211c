"""cdkf_tf, through its public API."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cdkf_tf import Model, NonlinearModel, Param, Record
from experiments.benchmark import circuit, grey_boxes
from experiments.benchmark.grey_boxes import Measured
from experiments.benchmark.oscillators import Swings
from experiments.benchmark.problems import LOWER_BOUND, Objective, Problem
from experiments.benchmark.timing import timed
from experiments.benchmark.tracking import Plant, Update
from experiments.benchmark.walk import Walk

PACKAGES = ["cdkf_tf", "tensorflow", "tensorflow-probability"]
SETUPS = ["default solver"]
LIMIT = "rtol=1e-9"
"""The setup of a nonlinear model that stands for exact integration."""
_DRAWS = (240, 300, 1000)
"""In each of the four chains. The first give about 1,000 effective ones."""


def build(problem: Problem, setup: str = SETUPS[0], **changes: Any) -> Model:
    """The model, with the default solver or the one that `setup` names, and any `changes`."""
    import tensorflow as tf  # After cdkf_tf, which quiets its start.

    n, r = problem.C.shape
    arguments: dict[str, Any] = {
        "F": lambda th: problem.coupling - tf.linalg.diag(tf.stack([th[i] for i in range(n)])),
        "C": problem.C if r else None,
        "G": np.eye(n),
        "H": problem.H,
        "x0_mean": np.zeros(n),
        "x0_cov": np.eye(n),
        "w_cov": lambda th: tf.linalg.diag(tf.stack([th[n + i] for i in range(n)])),
        "v_cov": problem.R,
        "th": {f"th{i}": Param(value, lower=LOWER_BOUND) for i, value in enumerate(problem.th)},
    }
    solver: dict[str, Any] = {} if setup in SETUPS else {"solver": setup}
    return Model(**arguments | solver | changes)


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


def grey_box(data: Measured, *, priors: bool = False) -> tuple[Model, Record]:
    """A real building's model and record."""
    box = grey_boxes.GREY_BOXES[data.name]
    th = {name: Param(start, lower=0) for name, start in box.positive.items()}
    th["hidden"] = Param(box.hidden)
    if priors:
        from scipy.stats import lognorm, norm

        for name, start in box.positive.items():
            th[name] = Param(start, lower=0, prior=lognorm(grey_boxes.PRIOR_SPREAD, scale=start))
        th["hidden"] = Param(box.hidden, prior=norm(box.hidden, grey_boxes.TEMPERATURE_SPREAD))
    model = Model(
        box.F,
        box.C,
        box.G,
        box.H,
        x0_mean=lambda p: box.x0_mean(p, data.y[0]),
        x0_cov=box.x0_variance,
        w_cov=1,
        v_cov=lambda p: p.sv**2,
        th=th,
    )
    return model, Record(data.t, data.u.T, data.y, box.hold)


def building_fitter(data: Measured) -> Callable[[], tuple[float, Any]]:
    """A function that runs the default fit, and returns the maximum and the standard errors."""
    model, record = grey_box(data)

    def run() -> tuple[float, Any]:
        fit = model.fit(record, progress=False)
        return fit.loglik, fit.stderr

    return run


def nonlinear_setups(problem: Swings, search: bool) -> list[str]:
    """Only the defaults are timed."""
    return SETUPS


def prepare_nonlinear(problem: Swings, setup: str) -> Objective:
    """`loglik_and_grad` by the extended filter, which chooses and checks its steps in each call."""
    oscillator = problem.model
    accuracy: dict[str, Any] = {"rtol": 1e-9} if setup == LIMIT else {}
    model = NonlinearModel(
        lambda t, x, u, th: oscillator.drift(x, th),
        lambda t, x, u, th: [x[i] for i in oscillator.seen],
        G=np.eye(len(oscillator.x0)),
        x0_mean=oscillator.x0,
        x0_cov=1,
        w_cov=lambda th: th[-2] ** 2,
        v_cov=lambda th: th[-1] ** 2,
        th=problem.th,
        **accuracy,
    )
    return functools.partial(model.loglik_and_grad, Record(problem.t, None, problem.y.T))


def prepare_walk(walk: Walk) -> Objective:
    """`loglik_and_grad` of a stationary state, read with error bars."""
    model = Model(
        F=lambda th: -1 / th[1],
        C=None,
        G=1,
        H=1,
        x0_mean=0,
        x0_cov="stationary",
        w_cov=lambda th: 2 * th[0] ** 2 / th[1],
        v_cov=0,
        y_offset=lambda th: th[2],
        th=walk.th,
    )
    return functools.partial(model.loglik_and_grad, Record(walk.t, None, walk.y, y_sd=walk.y_sd))


def circuit_fitter(data: circuit.Circuit) -> Callable[[], tuple[float, Any]]:
    """A function that runs the default fit, and returns the maximum and the estimate."""
    model = NonlinearModel(
        lambda t, x, u, p: [
            x[1],
            p.w**2 * (p.g * (u[0] - p.u0) - x[0] - p.k3 * x[0] ** 3) - 2 * p.z * p.w * x[1],
        ],
        lambda t, x, u, p: [x[0] + p.y0],
        G=0,
        x0_mean=[0, 0],
        x0_cov=0.01,
        w_cov=0,
        v_cov=lambda p: p.sv**2,
        th=circuit.START | {"sv": Param(0.001, lower=0)},
        inputs=1,
    )
    record = Record(data.t, data.u, data.y, "cubic")

    def run() -> tuple[float, Any]:
        fit = model.fit(record, progress=False)
        return fit.loglik, fit.params

    return run


def sample_posterior(data: Measured) -> dict[str, Any]:
    """Time posteriors of several lengths, each with its fit, and gradients beside them."""
    model, record = grey_box(data, priors=True)
    box = grey_boxes.GREY_BOXES[data.name]
    th = np.array(list(vars(box.parameters(grey_boxes.HOUSE_ESTIMATE)).values()))
    sample = functools.partial(model.posterior, record, seed=0, progress=False)
    sample(draws=_DRAWS[0])  # To compile, and to import the sampler.
    runs, times = [], []
    for count in _DRAWS:
        times += [timed(model.loglik_and_grad, record, th + 1e-9 * i)[0] for i in range(500)]
        seconds, posterior = timed(functools.partial(sample, draws=count))
        draws = np.stack(list(posterior.draws.values()), -1)
        runs.append({"seconds": seconds, "draws": draws, "divergences": posterior.divergences})
    return {"loglik": model.loglik(record, th), "runs": runs, "times": times}


def tracker(plant: Plant) -> Update:
    """One sample's update."""
    model = Model(plant.F, plant.C, np.eye(3), plant.H, 0, 1, plant.W, plant.R)
    running = model.track()
    return lambda t, y, u: running.update(t, y, u).mean
