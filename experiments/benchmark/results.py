"""The measurements of one run, and the figures that the tables draw from them."""

import json
import math
from pathlib import Path

import numpy as np

from experiments.benchmark.cases import OURS, PEERS
from experiments.benchmark.worker import Result


class Results(dict[tuple[str, str], Result]):
    """Results by case and tool. A figure that was not measured is NaN."""

    def save(self, path: Path) -> None:
        """Write them all as JSON, in place of the last file."""
        draft = path.with_suffix(".draft")
        rows = [[*key, found] for key, found in self.items()]
        draft.write_text(json.dumps(rows, default=lambda array: array.tolist()))
        draft.replace(path)

    @classmethod
    def load(cls, path: Path) -> "Results":
        """What `save` wrote."""
        return cls({(case, tool): found for case, tool, found in json.loads(path.read_text())})

    def figure(self, case: str, tool: str, name: str) -> float:
        """One number of a result, or the median of a list of them."""
        return float(np.median(self.get((case, tool), {}).get(name, math.nan)))

    def time(self, case: str, tool: str, quantile: float = 0.5) -> float:
        """The median of the repeated calls, or another quantile, in seconds."""
        return float(np.quantile(self.get((case, tool), {}).get("times", math.nan), quantile))

    def fastest_peer(self, case: str) -> str:
        """The peer with the lowest median, or "" if none was timed."""
        timed = [peer for peer in PEERS if not math.isnan(self.time(case, peer))]
        return min(timed, key=lambda peer: self.time(case, peer), default="")

    def speedup(self, case: str, tool: str) -> float:
        """The fastest peer's median over the tool's."""
        return self.time(case, self.fastest_peer(case)) / self.time(case, tool)

    def over(self, case: str, top: str, bottom: str) -> float:
        """The ratio of two of cdkf_tf's figures."""
        return self.figure(case, OURS, top) / self.figure(case, OURS, bottom)

    def beside(self, case: str, peer: str) -> float:
        """cdkf_tf's median over a peer's."""
        return self.time(case, OURS) / self.time(case, peer)

    def draws_per_second(self, tool: str) -> float:
        """Effective draws of the worst parameter, in the tool's longest run."""
        runs = self.get(("posterior", tool), {}).get("runs")
        return runs[-1]["ess"] / runs[-1]["seconds"] if runs else math.nan

    def gradients_for_1000_draws(self) -> float:
        """The time of our shortest run that gives 1,000 effective draws with no divergence."""
        runs = self.get(("posterior", OURS), {}).get("runs")
        if not runs:
            return math.nan
        good = [run["seconds"] for run in runs if run["ess"] >= 1000 and not run["divergences"]]
        return min(good, default=math.inf) / self.time("posterior", OURS)


def digits(number: float) -> str:
    """Three significant digits, with no exponent for a large number, and nothing for NaN."""
    if math.isnan(number):
        return ""
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"
