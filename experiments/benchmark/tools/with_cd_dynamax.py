"""cd-dynamax: its continuous-discrete filter, which solves an ODE over every interval."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from cd_dynamax import KFHyperParams, ParamsCDLGSSM, cdlgssm_filter
from cd_dynamax.src.continuous_discrete_linear_gaussian_ssm import inference

from experiments.benchmark.problems import Objective, Problem
from experiments.benchmark.tools.with_jax import differentiate

PACKAGES = ["cd-dynamax", "diffrax", "jax"]
SETUPS = ["one Tsit5 step an interval"]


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
