"""Time cdkf_tf beside statsmodels, dynamax and cd-dynamax, on the same models and data."""

import argparse
import fnmatch
import sys
import time

import numpy as np

from experiments.benchmark.cases import CASES, TOOLS
from experiments.benchmark.launch import interpreter, launch
from experiments.benchmark.problems import simulate, trial_point
from experiments.benchmark.results import Results, digits
from experiments.benchmark.tables import plot_lengths, report_measurements
from experiments.benchmark.targets import report_targets
from experiments.benchmark.tools import with_statsmodels


def select() -> dict[str, list[str]]:
    """The tools to run on each case, from the command line."""
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        default=["*"],
        metavar="CASE",
        help=f"names or patterns of: {', '.join(CASES)}",
    )
    parser.add_argument(
        "--tools", nargs="+", default=TOOLS, choices=TOOLS, metavar="TOOL", help=", ".join(TOOLS)
    )
    arguments = parser.parse_args()
    for pattern in arguments.only:
        if not fnmatch.filter(CASES, pattern):
            parser.error(f"no case matches {pattern!r}: choose from {', '.join(CASES)}")
    plan = {
        name: tools
        for name, case in CASES.items()
        if any(fnmatch.fnmatch(name, pattern) for pattern in arguments.only)
        and (tools := [tool for tool in case.tools if tool in arguments.tools])
    }
    if not plan:
        parser.error(
            "none of these tools is run on these cases: see experiments/benchmark/cases.py"
        )
    return plan


def measure(name: str, tools: list[str], results: Results) -> None:
    """Run the tools on one case, one after another."""
    case = CASES[name]
    problem = simulate(case.shape)
    counted = problem._replace(y=problem.y.copy())
    if case.task == "first":  # `lik` and `dL` leave out the first sample.
        counted.y[:, 0] = np.nan
    reference = with_statsmodels.prepare(counted, "reference")(trial_point(problem))
    for tool in tools:
        print(f"{name:14}{tool:17}", end="", flush=True)
        found = results[name, tool] = launch(tool, case, problem, reference)
        seconds = (
            results.figure(name, tool, "first")
            if case.task == "first"
            else results.time(name, tool)
        )
        print(found.get("failed") or f"{digits(1e3 * seconds)} ms", flush=True)


def main() -> None:
    """Run the benchmark. The exit status is 1 if a tool failed or disagreed."""
    plan, results = select(), Results()
    for tools in plan.values():
        for tool in tools:
            interpreter(tool)
    start = time.perf_counter()
    for name, tools in plan.items():
        measure(name, tools, results)
    report_measurements(results)
    report_targets(results)
    plot_lengths(results)
    print(f"The run took {time.perf_counter() - start:.0f} s.")
    sys.exit(any("failed" in found for found in results.values()))


if __name__ == "__main__":
    main()
