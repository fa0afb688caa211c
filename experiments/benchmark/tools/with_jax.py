"""What the two JAX peers share: float64, and one compiled function for value and gradient."""

from collections.abc import Callable

import jax
import numpy as np

from experiments.benchmark.problems import Objective, Problem

jax.config.update("jax_enable_x64", True)


def differentiate(loglik: Callable[..., jax.Array], problem: Problem) -> Objective:
    """Sum `loglik(th, u, y)` over the records, and differentiate it in reverse mode."""

    def total(th: jax.Array, u: jax.Array, y: jax.Array) -> jax.Array:
        if len(y) == 1:
            return loglik(th, u[0], y[0])
        return jax.vmap(loglik, (None, 0, 0))(th, u, y).sum()

    compiled = jax.jit(jax.value_and_grad(total))
    data = jax.device_put((problem.u, problem.y))

    def objective(th: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(th, *data)
        return float(value), np.asarray(gradient)

    return objective
