"""What is measured: the tools, and the cases with the tools that each is run on."""

from typing import NamedTuple

from experiments.benchmark.problems import Shape


class Tool(NamedTuple):
    """A module of `tools`, and how it is run."""

    module: str
    own_environment: bool = False
    setup: str | None = None
    xla_first: bool = False
    """Compile with XLA before importing cdkf_tf, so that its flag cannot act."""


class Case(NamedTuple):
    """A task of `worker` on a problem of one shape."""

    task: str
    shape: Shape
    tools: tuple[str, ...]


OURS, EXACT, NO_FLAG = "cdkf_tf", "cdkf_tf-exact", "cdkf_tf-no-flag"
PEERS = ("statsmodels", "dynamax", "cd-dynamax")
ALL = (OURS, *PEERS)
_QUICK = (OURS, "statsmodels", "dynamax")  # cd-dynamax is the slowest, and would lengthen the run.

TOOLS = {
    OURS: Tool("with_cdkf_tf"),
    EXACT: Tool("with_cdkf_tf", setup="exact"),
    NO_FLAG: Tool("with_cdkf_tf", xla_first=True),
    "statsmodels": Tool("with_statsmodels"),
    "dynamax": Tool("with_dynamax", own_environment=True),
    "cd-dynamax": Tool("with_cd_dynamax", own_environment=True),
}

CASES = {
    "regular-2x2": Case("calls", Shape(2, 2, 10_000), (*ALL, NO_FLAG)),
    "regular-4x1": Case("calls", Shape(4, 1, 10_000), ALL),
    "regular-10x3": Case("calls", Shape(10, 3, 10_000), ALL),
    "missing-2x2": Case("calls", Shape(2, 2, 10_000, missing=0.1), (*ALL, NO_FLAG)),
    "missing-4x1": Case("calls", Shape(4, 1, 10_000, missing=0.1), ALL),
    "small": Case("calls", Shape(2, 2, 100), (*ALL, EXACT, NO_FLAG)),
    "irregular": Case("calls", Shape(2, 2, 10_000, irregular=True), (*ALL, EXACT)),
    "records": Case("calls", Shape(2, 2, 5, missing=0.1, records=2000), ALL),
    "wide": Case("calls", Shape(30, 5, 1000), ALL),
    "input": Case("calls", Shape(4, 1, 10_000, r=1), _QUICK),
    "slow-gain": Case("calls", Shape(2, 2, 10_000, dt=1e-5), _QUICK),
    "length-1e2": Case("calls", Shape(4, 1, 100), ALL),
    "length-1e3": Case("calls", Shape(4, 1, 1000), ALL),
    "length-1e5": Case("calls", Shape(4, 1, 100_000), _QUICK),
    "length-1e6": Case("calls", Shape(4, 1, 1_000_000), (OURS,)),
    "first-1e2": Case("first", Shape(2, 2, 100), (OURS,)),
    "first-1e4": Case("first", Shape(2, 2, 10_000), (OURS,)),
    "fit-1e2": Case("fit", Shape(2, 2, 100), ALL),
    "fit-1e4": Case("fit", Shape(2, 2, 10_000), ALL),
    "fit-1e5": Case("fit", Shape(2, 2, 100_000), (OURS, "statsmodels")),
}

LENGTHS = ("length-1e2", "length-1e3", "regular-4x1", "length-1e5", "length-1e6")
"""The cases that differ in N alone."""
