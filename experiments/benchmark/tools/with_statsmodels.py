"""statsmodels: a lean `MLEModel` that discretises the system in `update`.

Its `loglike` already stores nothing but the likelihoods, so `conserve_memory` is left alone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import expm
from statsmodels.tsa.statespace.mlemodel import MLEModel

from experiments.benchmark.grey_boxes import GREY_BOXES, Measured
from experiments.benchmark.problems import Objective, Problem

PACKAGES = ["statsmodels"]
_SCORES = ("complex step", "complex step, tight", "forward differences", "central differences")
SETUPS = [f"{method}, {score}" for score in _SCORES for method in ("conventional", "univariate")]
_COMPLEX_STEP = 1e-7  # The univariate filter loses digits with a much smaller one.


class Discretised(MLEModel):
    """The records end to end, with a transition between them that forgets the state."""

    def __init__(self, problem: Problem) -> None:
        n, m = len(problem.coupling), len(problem.R)
        super().__init__(problem.y.reshape(-1, m), k_states=n, k_posdef=n)
        self.problem, self.dt = problem, problem.intervals()
        self["design"], self["obs_cov"], self["selection"] = problem.H, problem.R, np.eye(n)
        self.ssm.initialize_known(np.zeros(n), np.eye(n))

    def update(self, params: np.ndarray, *args: object, **kwargs: object) -> None:
        records, N, r = self.problem.u.shape
        Phi, Gamma, W = self.problem.discretise(params, self.dt)
        if r:
            drive = Gamma[..., 0] * self.problem.u
            drive[:, -1] = 0
            self["state_intercept"] = drive.reshape(records * N, -1).T
        if records > 1:
            Phi, W = (np.tile(stack, (records * N // len(stack), 1, 1)) for stack in (Phi, W))
            Phi[N - 1 :: N], W[N - 1 :: N] = 0, np.eye(self.k_states)
        self["transition"], self["state_cov"] = Phi.transpose(1, 2, 0), W.transpose(1, 2, 0)


def prepare(problem: Problem, setup: str) -> Objective:
    """One of `SETUPS`, or "reference": the complex step, with no switch to a steady gain."""
    model = Discretised(problem)
    model.ssm.filter_univariate = setup.startswith("univariate")
    if setup == "reference":
        model.ssm.tolerance = 0.0
    elif setup.endswith("tight"):  # Where the gain settles slowly, the default switches too early.
        model.ssm.tolerance = 1e-24

    def by_differences(th: np.ndarray) -> tuple[float, np.ndarray]:
        score = model.score(th, approx_complex_step=False, approx_centered="central" in setup)
        return model.loglike(th), score

    def by_complex_step(th: np.ndarray) -> tuple[float, np.ndarray]:
        # What `score` does, but the real part is kept, which saves the pass of `loglike`.
        points = th + 1j * _COMPLEX_STEP * np.eye(len(th))
        values = np.array([model.loglike(point, complex_step=True) for point in points])
        return values[0].real, values.imag / _COMPLEX_STEP

    return by_differences if "differences" in setup else by_complex_step


class Building(MLEModel):
    """A real building's model, on the logarithms of its positive parameters."""

    def __init__(self, data: Measured) -> None:
        self.measured, self.box = data, GREY_BOXES[data.name]
        n = len(self.box.H[0])
        super().__init__(data.y, k_states=n, k_posdef=n)
        self["design"], self["selection"] = np.array(self.box.H, float), np.eye(n)

    def update(self, params: np.ndarray, *args: object, **kwargs: object) -> None:
        p = self.box.parameters(params)
        Phi, drive, W = self.box.discretise(p, self.measured, np, expm)
        self["transition"], self["state_intercept"], self["state_cov"] = Phi, drive.T, W
        self["obs_cov"] = np.array([[p.sv**2]])
        mean = np.array(self.box.x0_mean(p, self.measured.y[0]))
        self.ssm.initialize_known(mean, self.box.x0_variance * np.eye(len(mean)))


def building_fitter(data: Measured) -> Callable[[], tuple[float, Any]]:
    """A function that runs the default fit, and returns the maximum and the standard errors."""
    model = Building(data)

    def run() -> tuple[float, Any]:
        fit = model.fit(model.box.start(), disp=False)
        return fit.llf, fit.bse

    return run
