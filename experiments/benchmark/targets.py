"""The speed targets, each a figure of one run beside its limit."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from experiments.benchmark.cases import BLACKJAX, EXACT, OURS
from experiments.benchmark.grey_boxes import BEST_LOGLIK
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
    aim: float | None = None

    def met(self) -> bool:
        return self.figure >= self.limit if self.at_least else self.figure <= self.limit


def targets(results: Results) -> Iterator[Target]:
    """Every target, with NaN for a figure that the run did not measure."""

    def speedup(case: str, limit: float, tool: str = OURS, aim: float | None = None) -> Target:
        measure = f"{results.fastest_peer(case) or 'fastest peer'} / {tool}"
        return Target(case, measure, results.speedup(case, tool), limit, at_least=True, aim=aim)

    def slowdown(case: str, limit: float, other: str, tool: str = OURS) -> Target:
        measure = f"{OURS} / {tool}" if other == case else f"this case / {other}"
        return Target(case, measure, results.time(case, OURS) / results.time(other, tool), limit)

    def cost(case: str, limit: float, aim: float | None = None) -> Target:
        return Target(
            case, "with / without", results.over(case, "times", "without"), limit, aim=aim
        )

    for cache, name, most, aim in (("filled", "times", 1.5, 1.15), ("empty", "empty", 2.5, 2)):
        ratio = results.over("start", name, "tensorflow")
        yield Target("start", f"{cache} cache / import tensorflow", ratio, most, aim=aim)
    for cache, name, most, aim in (("filled", "times", 1.3, 0.9), ("empty", "empty", 3, 2)):
        ratio = results.over("start-TiTeTh", name, "tensorflow")
        yield Target("start-TiTeTh", f"{cache} cache / import tensorflow", ratio, most, aim=aim)
    for case, measure, name, most, aim in (
        ("summary", "print / fit", "times", 3, 1),
        ("summary", "save / fit", "save", 3, 1),
        ("starts", "20 starts / one", "times", 5, 3),
        ("points", "64 points / one", "times", 16, 6),
        ("twin-house", "fit / one gradient", "times", 4000, 1500),
        ("theophylline", "fit / TiTeTh's gradient", "times", 5000, 1000),
        ("phenobarbital", "fit / TiTeTh's gradient", "times", 5000, 1000),
        ("subjects", "10,000 subjects / 1,000", "times", 12, 10),
    ):
        yield Target(case, measure, results.over(case, name, "without"), most, aim=aim)
    yield Target("subjects", "peak memory, GB", results.figure("subjects", OURS, "memory") / 1e9, 4)
    for name, floor in (("loglik", 15_007), ("success", 1)):
        yield Target("twin-house", name, results.figure("twin-house", OURS, name), floor, True)
    for case, peer, most, aim in (
        ("van-der-pol-500", "casadi", 2.5, 1),
        ("van-der-pol", "casadi", 1, 0.5),
        ("walk", "celerite2", 1.5, 0.9),
        ("track", "filterpy", 4, 1),
        ("silverbox", "least_squares", 10, 2),
    ):
        yield Target(case, f"{OURS} / {peer}", results.beside(case, peer), most, aim=aim)
    for case, factor, aim in (("TiTe", 3, 10), ("TiTeTh", 1.5, 5)):
        yield speedup(case, factor, aim=aim)
        excess = results.figure(case, OURS, "loglik") - BEST_LOGLIK[case]
        yield Target(case, f"ln L - {BEST_LOGLIK[case]}", excess, 0, at_least=True)
    ratio = results.time("fit-1e2", "statsmodels") / results.time("fit-1e2", OURS)
    yield Target("fit-1e2", f"statsmodels / {OURS}", ratio, 2, at_least=True, aim=5)

    yield from (speedup(f"regular-{size}", 30) for size in ("2x2", "4x1", "10x3"))
    yield from (speedup(f"missing-{size}", 15) for size in ("2x2", "4x1"))
    yield speedup("small", 2, EXACT)
    yield speedup("small", 4, aim=10)
    yield speedup("irregular", 5, EXACT)
    yield slowdown("irregular", 3, "irregular", EXACT)
    yield slowdown("records", 3, "missing-2x2")
    yield slowdown("length-1e6", 12, "length-1e5")
    peak = results.figure("length-1e6", OURS, "memory")
    yield Target("length-1e6", "peak memory, GB", peak / 1e9, 1.5)
    for case in ("first-1e2", "first-1e4"):
        for top, bottom, limit in (
            ("first", "imports", 1),
            ("second model", "first", 0.2),
            ("a little longer", "first", 0.2),
        ):
            ratio = results.figure(case, OURS, top) / results.figure(case, OURS, bottom)
            yield Target(case, f"{top} / {bottom}", ratio, limit)
    yield speedup("wide", 3, aim=10)
    yield Target("wide", "first call, s", results.figure("wide", OURS, "first"), COMPILE_SECONDS)

    yield cost("diffuse", 3, aim=1.5)
    yield cost("poisson", 4)
    yield Target("particles", f"{OURS} / cd-dynamax", results.beside("particles", "cd-dynamax"), 1)
    yield cost("y_sd", 1.5)
    yield from (cost(case, 2) for case in ("known-delay", "free-delay"))
    yield cost("per-record", 15)._replace(measure="1,000 records / 100")
    yield cost("predict", 25)._replace(measure="24 steps / the filter")

    for case, least in (("van-der-pol", 50), ("lorenz", 10), ("ten-states", 10)):
        yield speedup(case, least, aim=100)
        ratio = results.figure(case, OURS, "first") / results.figure(case, "cd-dynamax", "first")
        yield Target(case, f"first call, {OURS} / cd-dynamax", ratio, 1)
    peak = results.figure("van-der-pol-1e6", OURS, "memory")
    yield Target("van-der-pol-1e6", "peak memory, GB", peak / 1e9, 1.5)

    gradients = results.gradients_for_1000_draws()
    yield Target("posterior", "1,000 effective draws / one gradient", gradients, 15_000)
    ratio = results.draws_per_second(OURS) / results.draws_per_second(BLACKJAX)
    yield Target("posterior", f"effective draws a second, {OURS} / BlackJAX", ratio, 2, True)


def report_targets(results: Results) -> None:
    """Print and write the targets of the cases that were run."""
    cases = {case for case, _ in results}
    rows = [
        [
            target.case,
            target.measure,
            digits(target.figure),
            f"{'≥' if target.at_least else '≤'} {target.limit:,}",
            "" if target.aim is None else str(target.aim),
            "not measured" if math.isnan(target.figure) else "met" if target.met() else "missed",
        ]
        for target in targets(results)
        if target.case in cases
    ]
    if rows:
        header = ["case", "measure", "measured", "target", "aim", "verdict"]
        report("benchmark_targets", "Targets", header, rows)
