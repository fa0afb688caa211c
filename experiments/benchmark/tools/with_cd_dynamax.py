"""cd-dynamax: its continuous-discrete filter, which solves an ODE over every interval."""

from types import SimpleNamespace
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from cd_dynamax import (
    EKFHyperParams,
    KFHyperParams,
    ParamsCDLGSSM,
    ParamsCDNLGSSM,
    cdlgssm_filter,
    cdnlgssm_filter,
)
from cd_dynamax.src.continuous_discrete_linear_gaussian_ssm import inference
from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import cdnlgssm_utils as parts

from experiments.benchmark.oscillators import Swings
from experiments.benchmark.problems import Objective, Problem
from experiments.benchmark.tools.with_jax import differentiate

PACKAGES = ["cd-dynamax", "diffrax", "jax"]
SETUPS = ["one Tsit5 step an interval"]

_NONLINEAR_SETUPS = [
    f"{solver} {steps} {mode}"
    for solver, steps in (("Bosh3", 1), ("Tsit5", 1), ("Tsit5", 2))
    for mode in ("reverse", "forward")
]
"""A solver, its steps in the longest interval, and the mode of differentiation."""
_QUICKEST = {
    "Van der Pol": "Tsit5 1 forward",
    "Lorenz": "Tsit5 2 forward",
    "Lorenz 96": "Tsit5 1 reverse",
}
"""Of those that are accurate enough, as `--search` finds them. Each takes long to compile."""


def prepare(problem: Problem, setup: str) -> Objective:
    """One fixed step an interval is the least work, and these intervals are short enough for it."""
    n, gaps = len(problem.coupling), np.isnan(problem.y).any()
    settings = {
        "solver": diffrax.Tsit5(),
        "dt0": 1.001 * problem.intervals().max(),
        "max_steps": 1,
        "adjoint": diffrax.DirectAdjoint(),
        "throw": False,
    }

    def loglik(th: jax.Array, u: jax.Array, y: jax.Array) -> jax.Array:
        F, Q = problem.dynamics(th, jnp)
        C, H, R = map(jnp.asarray, (problem.C, problem.H, problem.R))
        params = ParamsCDLGSSM(
            inference.ParamsLGSSMInitial(mean=jnp.zeros(n), cov=jnp.eye(n)),
            inference.ParamsCDLGSSMDynamics(
                weights=F,
                bias=None,
                input_weights=C,
                diffusion_coefficient=jnp.eye(n),
                diffusion_cov=Q,
            ),
            inference.ParamsLGSSMEmissions(weights=H, bias=None, input_weights=None, cov=R),
        )
        return cdlgssm_filter(
            params,
            y,
            jnp.asarray(problem.t)[:, None],
            KFHyperParams(diffeqsolve_settings=settings),
            u,
            output_fields=[],
            warn=False,
            emission_mask=~jnp.isnan(y) if gaps else None,
        ).marginal_loglik

    return differentiate(loglik, problem)


def nonlinear_setups(problem: Swings, search: bool) -> list[str]:
    """All the setups, or the one that has proved the quickest."""
    return _NONLINEAR_SETUPS if search else [_QUICKEST[problem.model.name]]


def prepare_nonlinear(problem: Swings, setup: str) -> Objective:
    """The extended filter of first order, with fixed steps."""
    oscillator, (solver, steps, mode) = problem.model, setup.split()
    n, seen = len(oscillator.x0), np.array(oscillator.seen)
    settings = {
        "solver": getattr(diffrax, solver)(),
        "dt0": 1.001 * np.diff(problem.t).max() / int(steps),
        "max_steps": int(steps),
        "adjoint": diffrax.DirectAdjoint() if mode == "reverse" else diffrax.ForwardMode(),
        "throw": False,
    }

    def function(f: Any) -> Any:
        return SimpleNamespace(f=lambda x, u=None, t=None: f(x))

    def loglik(th: jax.Array, t: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        matrix = parts.LearnableMatrix
        params = ParamsCDNLGSSM(
            inference.ParamsLGSSMInitial(
                parts.LearnableVector(jnp.array(oscillator.x0, float)), matrix(jnp.eye(n))
            ),
            parts.ParamsCDNLGSSMDynamics(
                drift=function(lambda x: jnp.array(oscillator.drift(x, th))),
                diffusion_coefficient=matrix(jnp.eye(n)),
                diffusion_cov=matrix(th[-2] ** 2 * jnp.eye(n)),
                approx_order=1,
            ),
            parts.ParamsCDNLGSSMEmissions(
                function(lambda x: x[seen]), matrix(th[-1] ** 2 * jnp.eye(len(seen)))
            ),
        )
        hyperparameters = EKFHyperParams(state_order="first", diffeqsolve_settings=settings)
        value = cdnlgssm_filter(
            params, y, t, hyperparameters, output_fields=["marginal_loglik"], warn=False
        ).marginal_loglik
        return value, value

    compiled = jax.jit((jax.grad if mode == "reverse" else jax.jacfwd)(loglik, has_aux=True))
    data = jax.device_put((problem.t[:, None], problem.y))

    def objective(th: np.ndarray) -> tuple[float, np.ndarray]:
        gradient, value = compiled(th, *data)
        return float(value), np.asarray(gradient)

    return objective
