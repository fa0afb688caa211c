"""The measurements of one run, and the figures that the tables draw from them."""

import math

import numpy as np

from experiments.benchmark.cases import PEERS
from experiments.benchmark.worker import Result


class Results(dict[tuple[str, str], Result]):
    """Results by case and tool. A figure that was not measured is NaN."""

    def figure(self, case: str, tool: str, name: str) -> float:
        """One number of a result."""
        return self.get((case, tool), {}).get(name, math.nan)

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


def digits(number: float) -> str:
    """Three significant digits, with no exponent for a large number, and nothing for NaN."""
    if math.isnan(number):
        return ""
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"
