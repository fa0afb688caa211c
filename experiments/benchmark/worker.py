"""One tool on one case, in a fresh process: reads a pickled `Job`, and writes its result."""

import functools
import importlib
import pickle
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmark import tracking
from experiments.benchmark.cases import Case, Tool
from experiments.benchmark.circuit import require_estimate
from experiments.benchmark.grey_boxes import HOUSE_LOGLIK
from experiments.benchmark.problems import LOWER_BOUND, Objective, Problem, simulate, trial_point
from experiments.benchmark.readings import time_particles
from experiments.benchmark.timing import (
    LINEAR,
    NONLINEAR,
    Answer,
    agrees,
    errors,
    require_agreement,
    sample,
    timed,
)

Result = dict[str, Any]


class Job(NamedTuple):
    """`reference` is the answer at the first trial point, and `launched` a `time.time()`."""

    case: Case
    tool: Tool
    problem: Any
    reference: Any
    search: bool = False
    launched: float = 0.0


def calls(job: Job) -> Result:
    """Time the value and gradient of a linear model."""
    module = _load(job.tool)
    setups = [job.tool.setup] if job.tool.setup else module.SETUPS
    return _quickest(job, module.prepare, setups, lambda: job.reference, LINEAR)


def nonlinear(job: Job) -> Result:
    """The same for a nonlinear one. cdkf_tf runs first, and its short steps give the reference."""
    module = _load(job.tool)

    @functools.cache
    def reference() -> Answer:
        if job.reference is not None:
            return job.reference
        return module.prepare_nonlinear(job.problem, module.LIMIT)(trial_point(job.problem))

    setups = module.nonlinear_setups(job.problem, job.search)
    result = _quickest(job, module.prepare_nonlinear, setups, reference, NONLINEAR)
    return result | {"reference": reference()}


def walk(job: Job) -> Result:
    """The same for the damped random walk."""
    prepare = _load(job.tool).prepare_walk
    return _quickest(job, lambda problem, _: prepare(problem), [""], lambda: job.reference, LINEAR)


def _quickest(
    job: Job,
    prepare: Callable[[Any, str], Objective],
    setups: list[str],
    reference: Callable[[], Answer],
    tolerances: tuple[float, float],
) -> Result:
    """Time the quickest of the setups that get the answer right."""
    result: Result = {}
    correct = {}
    for setup in setups:
        building, objective = timed(prepare, job.problem, setup)
        calling, answer = timed(objective, trial_point(job.problem))
        # Read now, or the peak would count the reference and the setups that lose.
        result = result or {"first": building + calling, "memory": peak_bytes()}
        if agrees(answer, reference(), tolerances):
            correct[setup] = objective, answer
    if not correct:
        require_agreement(answer, reference(), tolerances)

    if len(setups) > 1:
        setup = min(correct, key=lambda name: min(sample(correct[name][0], job.problem, 0.1, 1)))
    objective, answer = correct[setup]
    times = sample(objective, job.problem, 1.0, 3)
    return result | {"setup": setup, "errors": errors(answer, reference()), "times": times}


def first(job: Job) -> Result:
    """Time the imports, and the first `lik` and `dL` of each new model or record."""
    packages = ("tensorflow", "tensorflow_probability")
    result = {"imports": sum(timed(importlib.import_module, name)[0] for name in packages)}
    result["own import"], module = timed(_load, job.tool)

    def call(model: Any, problem: Problem) -> Answer:
        arguments = *module.signals(problem), trial_point(problem)
        return -model.lik(*arguments), -model.dL(*arguments)

    building, model = timed(module.build, job.problem)
    calling, answer = timed(call, model, job.problem)
    result["first"] = building + calling
    # These two methods leave out the first sample, and the case's reference does too.
    require_agreement(answer, job.reference)

    shape = job.case.subject
    other = simulate(shape, seed=1)
    result["second model"] = timed(lambda: call(module.build(other), other))[0]
    for name, N in (("a little longer", shape.N * 11 // 10), ("twice as long", 2 * shape.N)):
        result[name] = timed(call, model, simulate(replace(shape, N=N)))[0]
    return result


def fit(job: Job) -> Result:
    """Time a fit from twice the true `th`: from the launch of the process, and then again."""
    module, start = _load(job.tool), 2 * job.problem.th
    imported = time.time()
    if hasattr(module, "fitter"):
        run = module.fitter(job.problem, start)
    else:
        from scipy.optimize import minimize

        objective = module.prepare(job.problem, module.SETUPS[0])
        bounds = [(LOWER_BOUND, None)] * len(start)

        def criterion(th: np.ndarray) -> Answer:
            value, gradient = objective(th)
            return -value, -gradient

        def run() -> tuple[float, int]:
            found = minimize(criterion, start, jac=True, method="L-BFGS-B", bounds=bounds)
            return -found.fun, found.nfev

    loglik, evaluations = run()
    return {
        "imports": imported - job.launched,
        "fresh": time.time() - job.launched,
        "times": sample(lambda _: run(), job.problem, 1.0, 1),
        "loglik": float(loglik),
        "evaluations": int(evaluations),
    }


def building(job: Job) -> Result:
    """Time the default fit of a real building, with its standard errors, once it has compiled."""
    run = _load(job.tool).building_fitter(job.problem)
    return {"loglik": float(run()[0]), "times": _repeated(run)}


def circuit(job: Job) -> Result:
    """The same for the Silverbox."""
    run = _load(job.tool).circuit_fitter(job.problem)
    first, (loglik, params) = timed(run)
    require_estimate(params)
    return {"loglik": float(loglik), "first": first, "times": _repeated(run)}


def _repeated(run: Callable[[], Any]) -> list[float]:
    times: list[float] = []
    while sum(times) < (10 if len(times) < 3 else 2):
        times.append(timed(run)[0])
    return times


def track(job: Job) -> Result:
    """Time the steps of a running filter."""
    return tracking.measure(_load(job.tool).tracker(job.problem), job.problem)


def whole(job: Job) -> Result:
    """Time a whole job beside a smaller one."""
    _load(job.tool)
    jobs = importlib.import_module("experiments.benchmark.jobs")
    return getattr(jobs, job.case.feature)(job.problem)


def population(job: Job) -> Result:
    """The same for a fit with random effects."""
    _load(job.tool)
    populations = importlib.import_module("experiments.benchmark.populations")
    return getattr(populations, job.case.feature)(job.problem)


def particles(job: Job) -> Result:
    """Time a particle filter."""
    _load(job.tool)
    return time_particles(job.tool.module, job.problem)


def feature(job: Job) -> Result:
    """Time a job with a feature and without, in turns, so that both meet the same load."""
    features = importlib.import_module("experiments.benchmark.features")
    pair = getattr(features, job.case.feature)(job.problem)
    for work in pair:
        work(trial_point(job.problem))
    result: Result = {"times": [], "without": []}
    for _ in range(3):
        for times, work in zip(result.values(), pair, strict=True):
            times += sample(work, job.problem, 0.25, 1)
    return result


def posterior(job: Job) -> Result:
    """Time the sampling of the test house."""
    result = _load(job.tool).sample_posterior(job.problem)
    if abs(result["loglik"] - HOUSE_LOGLIK) > 1e-3:
        raise ArithmeticError(f"ln L at the published estimate is {result['loglik']}")
    return result


def _load(tool: Tool) -> ModuleType:
    if tool.xla_first:
        import tensorflow as tf

        tf.function(lambda x: x * x + x, jit_compile=True)(tf.ones(3))
    return importlib.import_module(f"experiments.benchmark.tools.{tool.module}")


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would include the parent's peak.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


_TASKS = {
    task.__name__: task
    for task in (
        *(calls, nonlinear, walk, first, fit, building, circuit),
        *(whole, population, particles, feature, posterior, track),
    )
}


def main(path: Path) -> None:
    """Replace the job in `path` with its result."""
    job = pickle.loads(path.read_bytes())
    result = _TASKS[job.case.task](job)
    packages = _load(job.tool._replace(xla_first=False)).PACKAGES
    result["versions"] = ", ".join(f"{name} {version(name)}" for name in packages)
    path.write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
