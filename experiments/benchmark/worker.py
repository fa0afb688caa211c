"""One tool on one case, in a fresh process: reads a pickled `Job`, and writes its result."""

import importlib
import pickle
import resource
import sys
import time
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmark.cases import Case, Tool
from experiments.benchmark.problems import LOWER_BOUND, Problem, simulate, trial_point
from experiments.benchmark.timing import Answer, agrees, errors, require_agreement, sample, timed

Result = dict[str, Any]


class Job(NamedTuple):
    """`reference` is the answer at the first trial point, and `launched` a `time.time()`."""

    case: Case
    tool: Tool
    problem: Problem
    reference: Answer
    launched: float


def calls(job: Job) -> Result:
    """Time the value and gradient, in the quickest of the tool's setups that gets them right."""
    module, th = _load(job.tool), trial_point(job.problem)
    result: Result = {}
    correct = {}
    for setup in [job.tool.setup] if job.tool.setup else module.SETUPS:
        building, objective = timed(module.prepare, job.problem, setup)
        calling, answer = timed(objective, th)
        result = result or {"first": building + calling, "memory": _peak_bytes()}
        if agrees(answer, job.reference):
            correct[setup] = objective, answer
    if not correct:
        require_agreement(answer, job.reference)

    if len(module.SETUPS) > 1:
        setup = min(correct, key=lambda name: min(sample(correct[name][0], job.problem, 0.2, 1)))
    objective, answer = correct[setup]
    times = sample(objective, job.problem, 1.0, 5)
    if len(module.SETUPS) == 1:  # Otherwise the peak would count the setups that lost.
        result["memory"] = _peak_bytes()
    return result | {"setup": setup, "errors": errors(answer, job.reference), "times": times}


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

    shape = job.case.shape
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


def _load(tool: Tool) -> ModuleType:
    if tool.xla_first:
        import tensorflow as tf

        tf.function(lambda x: x * x + x, jit_compile=True)(tf.ones(3))
    return importlib.import_module(f"experiments.benchmark.tools.{tool.module}")


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would include the parent's peak.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(path: Path) -> None:
    """Replace the job in `path` with its result."""
    job = pickle.loads(path.read_bytes())
    result = {"calls": calls, "first": first, "fit": fit}[job.case.task](job)
    packages = _load(job.tool._replace(xla_first=False)).PACKAGES
    result["versions"] = ", ".join(f"{name} {version(name)}" for name in packages)
    path.write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
