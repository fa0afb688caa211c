"""The speed targets, each a figure of one run beside its limit."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from experiments.benchmark.cases import EXACT, OURS
from experiments.benchmark.results import Results, digits
from experiments.common import report

COMPILE_SECONDS = 60


class Target(NamedTuple):
    """A measured figure, which must be at least its limit, or at most."""

    case: str
    measure: str
    figure: float
    limit: float
    at_least: bool = False

    def met(self) -> bool:
        return self.figure >= self.limit if self.at_least else self.figure <= self.limit


def targets(results: Results) -> Iterator[Target]:
    """Every target, with NaN for a figure that the run did not measure."""

    def speedup(case: str, limit: float, tool: str = OURS) -> Target:
        measure = f"{results.fastest_peer(case) or 'fastest peer'} / {tool}"
        return Target(case, measure, results.speedup(case, tool), limit, at_least=True)

    def slowdown(case: str, limit: float, other: str, tool: str = OURS) -> Target:
        measure = f"{OURS} / {tool}" if other == case else f"this case / {other}"
        return Target(case, measure, results.time(case, OURS) / results.time(other, tool), limit)

    yield from (speedup(f"regular-{size}", 30) for size in ("2x2", "4x1", "10x3"))
    yield from (speedup(f"missing-{size}", 15) for size in ("2x2", "4x1"))
    yield speedup("small", 2, EXACT)
    yield speedup("small", 1)
    yield speedup("irregular", 5, EXACT)
    yield slowdown("irregular", 3, "irregular", EXACT)
    yield slowdown("records", 3, "missing-2x2")
    yield slowdown("length-1e6", 12, "length-1e5")
    peak = results.figure("length-1e6", OURS, "memory")
    yield Target("length-1e6", "peak memory, GB", peak / 1e9, 2)
    for case in ("first-1e2", "first-1e4"):
        for top, bottom, limit in (
            ("first", "imports", 1),
            ("second model", "first", 0.2),
            ("a little longer", "first", 0.2),
        ):
            ratio = results.figure(case, OURS, top) / results.figure(case, OURS, bottom)
            yield Target(case, f"{top} / {bottom}", ratio, limit)
    yield speedup("wide", 1)
    yield Target("wide", "first call, s", results.figure("wide", OURS, "first"), COMPILE_SECONDS)


def report_targets(results: Results) -> None:
    """Print and write the targets of the cases that were run."""
    cases = {case for case, _ in results}
    rows = [
        [
            target.case,
            target.measure,
            digits(target.figure),
            f"{'≥' if target.at_least else '≤'} {target.limit}",
            "not measured" if math.isnan(target.figure) else "met" if target.met() else "missed",
        ]
        for target in targets(results)
        if target.case in cases
    ]
    if rows:
        report("benchmark_targets", "Targets", ["case", "measure", "measured", "target", ""], rows)
