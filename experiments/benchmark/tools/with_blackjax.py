"""BlackJAX's NUTS on dynamax's filter, in the copy that comes with cd-dynamax."""

import time
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from cd_dynamax.dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

from experiments.benchmark import grey_boxes
from experiments.benchmark.grey_boxes import Measured
from experiments.benchmark.tools import with_jax  # noqa: F401  (for float64)

PACKAGES = ["blackjax", "cd-dynamax", "jax"]
_WARMUP, _DRAWS = 300, 1000
_CHAINS = 2  # They run one after another, so more would give the same rate.


def sample_posterior(data: Measured) -> dict[str, Any]:
    """Time compiled chains that start at the published estimate and adapt a dense mass matrix."""
    box = grey_boxes.GREY_BOXES[data.name]
    n = len(box.H[0])
    spreads = [grey_boxes.PRIOR_SPREAD] * len(box.positive) + [grey_boxes.TEMPERATURE_SPREAD]

    def loglik(z: jax.Array) -> jax.Array:
        p = box.parameters(z, jnp)
        Phi, drive, W = box.discretise(p, data, jnp, jax.scipy.linalg.expm)
        params = make_lgssm_params(
            jnp.array(box.x0_mean(p, data.y[0])),
            box.x0_variance * jnp.eye(n),
            Phi,
            W,
            jnp.array(box.H, float),
            jnp.array([[p.sv**2]]),
            dynamics_input_weights=jnp.eye(n),
        )
        return lgssm_filter(params, jnp.asarray(data.y)[:, None], drive).marginal_loglik

    def density(z: jax.Array) -> jax.Array:
        return loglik(z) - jnp.sum(((z - box.start()) / np.array(spreads)) ** 2) / 2

    def chain(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        warming, drawing = jax.random.split(key)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, density, is_mass_matrix_diagonal=False
        )
        (state, tuned), _ = adaptation.run(warming, start, num_steps=_WARMUP)

        def step(state: Any, key: jax.Array) -> tuple[Any, Any]:
            state, info = blackjax.nuts(density, **tuned).step(key, state)
            return state, (state.position, info.is_divergent)

        return jax.lax.scan(step, state, jax.random.split(drawing, _DRAWS))[1]

    start, keys = (
        jnp.asarray(grey_boxes.HOUSE_ESTIMATE),
        jax.random.split(jax.random.key(0), _CHAINS),
    )
    at_start = float(jax.jit(loglik)(start))
    compiled = jax.jit(chain).lower(keys[0]).compile()
    began = time.perf_counter()
    draws, diverged = zip(*(jax.device_get(compiled(key)) for key in keys), strict=True)
    run = {"seconds": time.perf_counter() - began, "draws": np.array(draws)}
    return {"loglik": at_start, "runs": [run | {"divergences": int(np.sum(diverged))}]}
