"""Time cdkf_tf beside other tools, on the same models and data."""

import argparse
import fnmatch
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmark import walk
from experiments.benchmark.cases import CASES, GROUPS, OURS, TOOLS, Case
from experiments.benchmark.grey_boxes import measured
from experiments.benchmark.launch import LaunchError, interpreter, launch, start
from experiments.benchmark.oscillators import Oscillator, swing
from experiments.benchmark.problems import Shape, simulate, trial_point
from experiments.benchmark.results import Results
from experiments.benchmark.tables import plot_lengths, report_measurements, update_manual
from experiments.benchmark.targets import report_targets
from experiments.benchmark.tools import with_statsmodels
from experiments.benchmark.worker import Job, Result
from experiments.common import output


def parse() -> tuple[dict[str, list[str]], argparse.Namespace]:
    """The tools to run on each case, and the other options."""
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        default=["*"],
        metavar="CASE",
        help=f"the groups {', '.join(GROUPS)}, or names or patterns of: {', '.join(CASES)}",
    )
    parser.add_argument(
        "--tools", nargs="+", default=TOOLS, choices=TOOLS, metavar="TOOL", help=", ".join(TOOLS)
    )
    for option, text in (
        ("--resume", "keep the last run's results, and measure only what is missing or failed"),
        ("--update", "keep the last run's results, and measure the chosen cases again"),
        ("--manual", "copy the tables in the results' folder into docs/performance.md at the end"),
        ("--search", "try all of cd-dynamax's setups on the nonlinear cases"),
    ):
        parser.add_argument(option, action="store_true", help=text)
    options = parser.parse_args()
    patterns = [pattern for word in options.only for pattern in GROUPS.get(word, (word,))]
    for pattern in patterns:
        if not fnmatch.filter(CASES, pattern):
            parser.error(f"no case matches {pattern!r}: choose from {', '.join(CASES)}")
    plan = {
        name: [tool for tool in case.tools if tool in options.tools]
        for name, case in CASES.items()
        if any(fnmatch.fnmatch(name, pattern) for pattern in patterns)
    }
    if not any(plan.values()):
        parser.error(
            "none of these tools is run on these cases: see experiments/benchmark/cases.py"
        )
    return plan, options


def pose(case: Case) -> tuple[Any, Any]:
    """The case's problem, and an independent answer if the case is checked against one."""
    if isinstance(case.subject, str):
        return measured(case.subject), None
    if isinstance(case.subject, Oscillator):
        return swing(case.subject), None
    if callable(case.subject):
        made = case.subject()
        return made, walk.reference(made, trial_point(made)) if case.task == "walk" else None
    problem = simulate(case.subject) if isinstance(case.subject, Shape) else None
    if problem is None or case.task not in ("calls", "first"):
        return problem, None
    counted = problem._replace(y=problem.y.copy())
    if case.task == "first":  # `lik` and `dL` leave out the first sample.
        counted.y[:, 0] = np.nan
    return problem, with_statsmodels.prepare(counted, "reference")(trial_point(problem))


def attempt(job: Job, cache: Path) -> Result:
    """The job's result, or one whose "failed" says why there is none."""
    if job.case.task == "nonlinear" and job.tool != TOOLS[OURS] and job.reference is None:
        return {"failed": f"needs the answer of {OURS}"}
    try:
        if job.case.task == "start":
            return start(job.problem, cache)
        result = launch(job, cache)
    except LaunchError as error:
        return {"failed": str(error)}
    for run in result.get("runs", ()):
        import arviz

        draws = run.pop("draws")
        run["size"] = "{} × {}".format(*draws.shape)
        run["ess"] = min(float(arviz.ess(one)) for one in np.moveaxis(draws, -1, 0))
    return result


def measure(name: str, tools: list[str], results: Results, caches: Path, search: bool) -> None:
    """Run the tools on one case, one after another, and save each result as it comes."""
    case = CASES[name]
    try:
        problem, reference = pose(case)
    except FileNotFoundError as error:
        print(f"{name} is skipped. {error}")
        return
    cache = caches / (name if case.cold else "shared")
    for tool in tools:
        print(f"{name:17}{tool:17}", end="", flush=True)
        began = time.perf_counter()
        if case.task == "nonlinear" and tool != OURS:
            reference = results.get((name, OURS), {}).get("reference")
        job = Job(case, TOOLS[tool], problem, reference, search)
        if case.task == "fit" and tool == OURS:  # Its fresh process is timed with a filled cache.
            attempt(job, cache)
        found = results[name, tool] = attempt(job, cache)
        results.save(output("benchmark.json"))
        print(found.get("failed") or f"done in {time.perf_counter() - began:.0f} s", flush=True)


def main() -> None:
    """Run the benchmark. The exit status is 1 if a tool failed or disagreed."""
    plan, options = parse()
    kept = (options.resume or options.update) and output("benchmark.json").exists()
    results = Results.load(output("benchmark.json")) if kept else Results()
    done = {key for key, found in results.items() if options.resume and "failed" not in found}
    for tools in plan.values():
        for tool in tools:
            interpreter(TOOLS[tool].environment)
    began = time.perf_counter()
    try:
        with tempfile.TemporaryDirectory() as caches:
            for name, tools in plan.items():
                missing = [tool for tool in tools if (name, tool) not in done]
                if missing:
                    measure(name, missing, results, Path(caches), options.search)
    finally:
        report_measurements(results)
        report_targets(results)
        plot_lengths(results)
    if options.manual:
        update_manual()
    print(f"The run took {time.perf_counter() - began:.0f} s.")
    sys.exit(any("failed" in found for found in results.values()))


if __name__ == "__main__":
    main()
