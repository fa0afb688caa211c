"""`posterior`: find the mode, run the chains around it, and warn of what is wrong with them."""

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from cdkf_tf.inference.sample import sampler
from cdkf_tf.inference.sample.approximation import Terrain, survey
from cdkf_tf.inference.sample.sampler import Chain, Settings
from cdkf_tf.inference.sample.unbounded import Unbounded
from cdkf_tf.inference.search.starts import estimate_from
from cdkf_tf.likelihood import prior_weight
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.results.posterior import convergence
from cdkf_tf.results.posterior.posterior import Posterior
from cdkf_tf.results.posterior.sample import Sampled
from cdkf_tf.support import tasks
from cdkf_tf.support.arrays import Seed, as_count, as_generator, as_number, require_memory
from cdkf_tf.support.errors import FitWarning, warn

# Each quarter of a chain needs a few draws for R-hat, and the step size needs some to adapt.
_FEWEST_DRAWS = 20
_FEWEST_WARMUP = 20
_USUAL_WARMUP = (100, 1000)
# A draw is copied several times on its way from the sampler into the result.
_BYTES_PER_NUMBER = 40


def settings_of(draws: Any, warmup: Any, target_accept: Any) -> Settings:
    """Check how a user wants the chains to run."""
    accept = as_number(target_accept, "target_accept")
    if not 0 < accept < 1:
        raise ValueError(f"target_accept is {accept:g}, but must lie between 0 and 1")
    draws = as_count(draws, "draws", _FEWEST_DRAWS)
    if warmup is None:
        warmup = int(np.clip(draws // 3, *_USUAL_WARMUP))
    return Settings(draws, as_count(warmup, "warmup", _FEWEST_WARMUP), accept)


def posterior(
    model: Any,
    problem: Problem,
    settings: Settings,
    chains: int,
    seed: Seed,
    executor: Executor | None,
    *,
    progress: bool | None,
) -> Posterior:
    """Sample the problem's posterior."""
    chains, random = as_count(chains, "chains"), as_generator(seed)
    tasks.require_executor(executor)
    numbers = chains * (settings.draws + settings.warmup) * problem.layout.start.size
    require_memory(_BYTES_PER_NUMBER * numbers, f"{chains} chains of {settings.draws} draws")
    sampler.libraries()
    objective = problem.objective()
    objective.require_start()
    with tasks.progress_bar(progress, "mode", None, " evaluations") as bar:
        ticking = replace(objective, tick=bar.update)
        terrain = survey(ticking, estimate_from, problem.priors.given)
    mode = Unbounded(objective.lower, objective.upper).to_x(terrain.centre)[0]
    problem.verify(mode)

    job = functools.partial(_chain, problem, mode, terrain, settings)
    seeds = random.integers(2**63, size=chains).tolist()
    ran = _run(job, seeds, settings, executor, progress)
    x = np.array([chain.x for chain in ran])
    statistics = {
        name: np.array([chain.statistics[name] for chain in ran]) for name in sampler.STATISTICS
    }
    mixing = convergence.measure(x)
    faults = convergence.faults(
        objective.names,
        mixing,
        statistics,
        settings,
        undefined=sum(chain.undefined for chain in ran),
        unconfined=terrain.unconfined,
    )
    for fault in faults:
        warn(fault, FitWarning)
    remark = prior_weight.note_on_draws(problem, x.reshape(-1, x.shape[-1]))
    return Posterior(Sampled.of(model, problem, x, statistics, mixing, faults, remark))


def _chain(
    problem: Problem,
    mode: np.ndarray,
    terrain: Terrain,
    settings: Settings,
    seed: int,
    tick: Callable[[], object] = lambda: None,
) -> Chain:
    """Each chain makes its own Objective, so that it draws the same wherever it runs."""
    return sampler.run_chain(problem.objective(mode), terrain, settings, seed, tick)


def _run(
    job: Callable[..., Chain],
    seeds: list[int],
    settings: Settings,
    executor: Executor | None,
    progress: bool | None,
) -> list[Chain]:
    if executor is None:
        total = len(seeds) * (settings.warmup + settings.draws)
        with tasks.progress_bar(progress, "posterior", total, "draw") as bar:
            return [job(seed, bar.update) for seed in seeds]
    bar = tasks.progress_bar(progress, "posterior", len(seeds), "chain")
    ran = tasks.run_all(job, seeds, executor, bar)
    for chain in ran:
        if isinstance(chain, BaseException):
            raise chain
    return ran
