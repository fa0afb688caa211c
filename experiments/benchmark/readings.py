"""Counts about a hidden state, at uneven times, and the particle filters of three tools.

x is stationary, with the rate th[0] and the sd th[1]        y ~ Poisson(exp(th[2] + x))

Each tool's function imports what it needs, since they live in different environments.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmark.timing import timed

PARTICLES = 10_000
_STATE = "dx = -rate * x * dt + sd * sqrt(2 * rate) * dw\nx(0) ~ stationary()\n"

Filter = Callable[[int], float]
"""From a seed to ln L."""


class Counts(NamedTuple):
    """The true `th`, and a record."""

    th: np.ndarray
    t: np.ndarray
    y: np.ndarray


def counts(N: int = 10_000) -> Counts:
    """Draw a record, whose intervals lie between 0.5 and 1.5."""
    rng, th = np.random.default_rng(0), np.array([0.1, 0.7, 1.0])
    t, x = np.cumsum(rng.uniform(0.5, 1.5, N)), th[1] * rng.normal(size=N)
    for k, kept in enumerate(np.exp(-np.diff(t) * th[0]), 1):
        x[k] = kept * x[k - 1] + np.sqrt(1 - kept**2) * x[k]
    return Counts(th, t, rng.poisson(np.exp(th[2] + x)).astype(float))


def few_counts() -> Counts:
    """The record for the particle filters."""
    return counts(200)


def _ours(problem: Counts, reading: str = "poisson(exp(level + x))") -> tuple[Any, Any]:
    from cdkf_tf import Record, from_equations

    th = dict(zip(("rate", "sd", "level"), problem.th, strict=True))
    return from_equations(f"{_STATE}y ~ {reading}", th=th), Record(problem.t, None, problem.y)


def gradients(problem: Counts) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """One gradient with Poisson readings, and with normal ones."""
    (poisson, record), (normal, _) = _ours(problem), _ours(problem, "normal(level + x, 3)")
    return lambda th: poisson.loglik_and_grad(record, th), lambda th: normal.loglik_and_grad(
        record, th
    )


def with_cdkf_tf(problem: Counts) -> Filter:
    """`particle_loglik`."""
    model, record = _ours(problem)
    return lambda seed: model.particle_loglik(record, particles=PARTICLES, seed=seed).value


def with_cd_dynamax(problem: Counts) -> Filter:
    """Its bootstrap filter, with the least work that it offers: one Euler step an interval."""
    from types import SimpleNamespace

    import diffrax
    import jax
    import jax.numpy as jnp
    from cd_dynamax import DPFHyperParams, ParamsCDNLSSM
    from cd_dynamax.src.continuous_discrete_nonlinear_ssm.inference_dpf import diff_particle_filter

    (rate, sd, level), t, y = problem

    def sample(seed: Any, sample_shape: tuple[int, ...]) -> Any:
        return sd * jax.random.normal(seed, (*sample_shape, 1))

    def log_prob(count: Any, x: Any, *_: Any) -> Any:
        return count * (level + x[:, 0]) - jnp.exp(level + x[:, 0]) - jax.lax.lgamma(count + 1)

    params = ParamsCDNLSSM(
        SimpleNamespace(initial_distribution=SimpleNamespace(sample=sample)),
        SimpleNamespace(
            drift=SimpleNamespace(f=lambda x, *_: -rate * x),
            diffusion_coefficient=SimpleNamespace(f=lambda *_: jnp.eye(1)),
            diffusion_cov=SimpleNamespace(f=lambda *_: 2 * rate * sd**2 * jnp.eye(1)),
        ),
        SimpleNamespace(emission_distribution=SimpleNamespace(log_prob=log_prob)),
    )
    solver = {"solver": diffrax.Euler(), "dt0": 2.0, "max_steps": 1, "throw": False}
    settings = DPFHyperParams(
        N_particles=PARTICLES,
        resample_method="multinomial",
        state_order="zeroth",
        diffeqsolve_settings=solver,
    )
    run = jax.jit(
        lambda key: diff_particle_filter(key, params, jnp.array(y), None, jnp.array(t), settings)[
            -1
        ]
    )
    return lambda seed: float(run(jax.random.PRNGKey(seed)))


def with_numpy(problem: Counts) -> Filter:
    """The same as ours, written for this one model."""
    from scipy.special import gammaln

    (rate, sd, level), t, y = problem

    def run(seed: int) -> float:
        rng, x, weights = np.random.default_rng(seed), np.zeros(PARTICLES), np.ones(PARTICLES)
        total = -gammaln(y + 1).sum()
        for kept, count in zip(np.exp(-rate * np.diff(t, prepend=-np.inf)), y, strict=True):
            x = kept * x + sd * np.sqrt(1 - kept**2) * rng.standard_normal(PARTICLES)
            weights *= np.exp(count * (level + x) - np.exp(level + x))
            total += np.log(weights.mean())
            weights /= weights.mean()
            if weights @ weights > 2 * PARTICLES:
                chosen = np.searchsorted(np.cumsum(weights), np.arange(PARTICLES) + rng.random())
                x, weights = x[np.minimum(chosen, PARTICLES - 1)], np.ones(PARTICLES)
        return float(total)

    return run


def time_particles(tool: str, problem: Counts) -> dict[str, Any]:
    """Time a tool's filter, once it has come near the exact value."""
    from scipy import stats

    from experiments.readings import grid

    run, ((rate, sd, level), t, y) = globals()[tool](problem), problem
    exact = grid.loglik(t, rate, sd, lambda k, x: stats.poisson.logpmf(y[k], np.exp(level + x)))
    run(0)
    times, values = zip(*(timed(run, seed) for seed in range(1, 8)), strict=True)
    # The mean's own error is about 0.06. The rest is for the bias of a single Euler step.
    if abs(np.mean(values) - exact) > 1.5:
        raise ArithmeticError(f"ln L is {np.mean(values):.2f}, but should be {exact:.2f}")
    return {"times": list(times), "error": float(np.mean(values) - exact)}
