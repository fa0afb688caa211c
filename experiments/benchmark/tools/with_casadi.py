"""CasADi: an extended filter in SX, run over the record by `mapaccum`, and compiled by gcc."""

import tempfile
from pathlib import Path

import casadi
import numpy as np

from experiments.benchmark.oscillators import Oscillator, Swings
from experiments.benchmark.problems import Objective
from experiments.benchmark.tools.with_gcc import compile_library

PACKAGES = ["casadi"]


def nonlinear_setups(problem: Swings, search: bool) -> list[str]:
    """The Runge-Kutta steps in an interval, and the mode of differentiation."""
    return [f"RK4 {steps} {mode}" for steps in (1, 2) for mode in ("forward", "reverse")]


def _filter_step(model: Oscillator, steps: int) -> casadi.Function:
    """From the mean, P's lower triangle and ln L so far, to those after one more sample."""
    n, seen = len(model.x0), list(model.seen)
    x, P = casadi.SX.sym("x", n), casadi.SX.sym("P", casadi.Sparsity.lower(n))
    th, sample = casadi.SX.sym("th", len(model.th)), casadi.SX.sym("sample", 1 + len(seen))
    loglik, lower, whole = casadi.SX.sym("loglik"), P.sparsity(), casadi.tril2symm(P)

    def packed(mean: casadi.SX, cov: casadi.SX) -> casadi.SX:
        return casadi.vertcat(mean, *casadi.project(cov, lower).nonzeros())

    f = casadi.vertcat(*model.drift(x, th))
    FP = casadi.jacobian(f, x) @ whole
    before = packed(x, P)
    rates = casadi.Function("rates", [before, th], [packed(f, FP + FP.T + th[-2] ** 2 * np.eye(n))])
    z, h = before, sample[0] / steps
    for _ in range(steps):
        k1 = rates(z, th)
        k2 = rates(z + h / 2 * k1, th)
        k3 = rates(z + h / 2 * k2, th)
        z = z + h / 6 * (k1 + 2 * (k2 + k3) + rates(z + h * k3, th))

    mean, cov, total = z[:n], casadi.tril2symm(casadi.SX(lower, z[n:])), loglik
    for i, state in enumerate(seen):  # The readings' errors are independent.
        e, B = sample[1 + i] - mean[state], cov[state, state] + th[-1] ** 2
        K = cov[:, state] / B
        mean, cov = mean + K * e, cov - K @ cov[state, :]
        total -= (casadi.log(2 * np.pi * B) + e * e / B) / 2
    ends = casadi.vertcat(before, loglik), casadi.vertcat(packed(mean, cov), total)
    return casadi.Function("step", [ends[0], sample, th], [ends[1]], {"cse": True})


def prepare_nonlinear(problem: Swings, setup: str) -> Objective:
    """The filter with fixed steps, which nothing checks."""
    model, (_, steps, mode) = problem.model, setup.split()
    samples = np.vstack([np.diff(problem.t, prepend=problem.t[0]), problem.y.T])
    identity = np.eye(len(model.x0))[np.triu_indices(len(model.x0))]
    th, data = casadi.MX.sym("th", len(model.th)), casadi.MX.sym("data", *samples.shape)
    run = _filter_step(model, int(steps)).mapaccum(len(problem.t))
    loglik = run(np.concatenate([model.x0, identity, [0]]), data, th)[-1, -1]
    if mode == "reverse":
        gradient = casadi.gradient(loglik, th)
    else:
        gradient = casadi.jtimes(loglik, th, np.eye(len(model.th)))
    generator = casadi.CodeGenerator("objective.c")
    generator.add(casadi.Function("objective", [th, data], [loglik, gradient]))
    with tempfile.TemporaryDirectory() as folder:
        source = Path(generator.generate(f"{folder}/"))
        compiled = casadi.external("objective", compile_library(source))
    converted = casadi.DM(samples)

    def objective(th: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(th, converted)
        return float(value), gradient.full().ravel()

    return objective
