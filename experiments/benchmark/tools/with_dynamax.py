"""dynamax: its sequential filter under a jitted `value_and_grad`."""

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

from experiments.benchmark.problems import Objective, Problem
from experiments.benchmark.tools.with_jax import differentiate

PACKAGES = ["dynamax", "jax"]
SETUPS = ["sequential filter"]


def prepare(problem: Problem, setup: str) -> Objective:
    """Discretise once on a regular grid, and pass stacks of matrices on an irregular one."""
    n, m = len(problem.coupling), len(problem.R)
    dt, gaps = problem.intervals(), np.isnan(problem.y).any()

    def loglik(th: jax.Array, u: jax.Array, y: jax.Array) -> jax.Array:
        # dynamax's index k is the step into sample k, where the problem's is the step out of it.
        stacks = problem.discretise(th, np.roll(dt, 1), jnp)
        Phi, Gamma, W = (stack[0] if len(dt) == 1 else stack for stack in stacks)
        H, R = jnp.asarray(problem.H), jnp.asarray(problem.R)
        if gaps:
            # It has no missing values. A zero row of H, observed as 0 with density 1, acts as one.
            seen = ~jnp.isnan(y)[:, :, None]
            H, y = H * seen, jnp.nan_to_num(y)
            R = jnp.where(seen & seen.mT, R, jnp.eye(m) / (2 * jnp.pi))
        params = make_lgssm_params(
            jnp.zeros(n), jnp.eye(n), Phi, W, H, R, dynamics_input_weights=Gamma
        )
        return lgssm_filter(params, y, jnp.roll(u, 1, axis=0)).marginal_loglik

    return differentiate(loglik, problem)
