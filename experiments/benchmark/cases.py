"""What is measured: the tools, and the cases with the tools that each is run on."""

from typing import Any, NamedTuple

from experiments.benchmark.circuit import silverbox
from experiments.benchmark.oscillators import LORENZ, RING, VAN_DER_POL
from experiments.benchmark.problems import Shape
from experiments.benchmark.readings import counts, few_counts
from experiments.benchmark.tracking import plant
from experiments.benchmark.walk import wander


class Tool(NamedTuple):
    """A module of `tools`, and how it is run."""

    module: str
    environment: str | None = None
    """The name of its requirements, if it cannot share ours."""
    setup: str | None = None
    xla_first: bool = False
    """Compile with XLA before importing cdkf_tf, so that its flag cannot act."""


class Case(NamedTuple):
    """A task of `worker`, on a Shape, an Oscillator, a GreyBox's name or a function's result."""

    task: str
    subject: Any
    tools: tuple[str, ...]
    cold: bool = False
    """Whether cdkf_tf starts from an empty cache. The other cases of a run share one."""
    feature: str = ""
    """A function of `features`, `jobs` or `populations`."""


OURS, EXACT, NO_FLAG = "cdkf_tf", "cdkf_tf-exact", "cdkf_tf-no-flag"
BLACKJAX = "blackjax"
PEERS = ("statsmodels", "dynamax", "cd-dynamax")
ALL = (OURS, *PEERS)
_QUICK = (OURS, "statsmodels", "dynamax")  # cd-dynamax is the slowest, and would lengthen the run.
_FITTERS = (OURS, "statsmodels")
_NONLINEAR = (OURS, "cd-dynamax")

TOOLS = {
    OURS: Tool("with_cdkf_tf"),
    EXACT: Tool("with_cdkf_tf", setup="exact"),
    NO_FLAG: Tool("with_cdkf_tf", xla_first=True),
    "statsmodels": Tool("with_statsmodels"),
    "dynamax": Tool("with_dynamax", "dynamax"),
    "cd-dynamax": Tool("with_cd_dynamax", "cd-dynamax"),
    BLACKJAX: Tool("with_blackjax", "cd-dynamax"),
    "casadi": Tool("with_casadi", "compiled"),
    "celerite2": Tool("with_celerite2", "compiled"),
    "filterpy": Tool("with_filterpy", "compiled"),
    "numpy": Tool("with_numpy"),
    "least_squares": Tool("with_least_squares"),
}


def _feature(name: str, shape: Shape) -> Case:
    return Case("feature", shape, (OURS,), feature=name)


_UNEVEN_WITH_INPUT = Shape(2, 2, 10_000, irregular=True, r=1)

CASES = {
    "start": Case("start", None, (OURS,), cold=True),
    "start-TiTeTh": Case("start", "TiTeTh", (OURS,), cold=True),
    "summary": Case("whole", None, (OURS,), feature="summary"),
    "starts": Case("whole", "TiTeTh", (OURS,), feature="starts"),
    "points": Case("whole", "TiTeTh", (OURS,), feature="points"),
    "twin-house": Case("whole", None, (OURS,), feature="twin"),
    "theophylline": Case("population", "TiTeTh", (OURS,), feature="theophylline"),
    "phenobarbital": Case("population", "TiTeTh", (OURS,), feature="phenobarbital"),
    "subjects": Case("population", None, (OURS,), feature="subjects"),
    "particles": Case("particles", few_counts, (OURS, "cd-dynamax", "numpy")),
    "walk": Case("walk", wander, (OURS, "celerite2")),
    "track": Case("track", plant, (OURS, "filterpy")),
    "silverbox": Case("circuit", silverbox, (OURS, "least_squares")),
    "TiTe": Case("building", "TiTe", _FITTERS),
    "TiTeTh": Case("building", "TiTeTh", _FITTERS),
    "fit-1e2": Case("fit", Shape(2, 2, 100), _QUICK),
    "fit-1e4": Case("fit", Shape(2, 2, 10_000), _QUICK),
    "fit-1e5": Case("fit", Shape(2, 2, 100_000), _FITTERS),
    "regular-2x2": Case("calls", Shape(2, 2, 10_000), (*ALL, NO_FLAG)),
    "regular-4x1": Case("calls", Shape(4, 1, 10_000), _QUICK),
    "regular-10x3": Case("calls", Shape(10, 3, 10_000), _QUICK),
    "missing-2x2": Case("calls", Shape(2, 2, 10_000, missing=0.1), _QUICK),
    "missing-4x1": Case("calls", Shape(4, 1, 10_000, missing=0.1), _QUICK),
    "small": Case("calls", Shape(2, 2, 100), (*ALL, EXACT)),
    "irregular": Case("calls", Shape(2, 2, 10_000, irregular=True), (*_QUICK, EXACT)),
    "irregular-6x2": Case("calls", Shape(6, 2, 10_000, irregular=True), _QUICK),
    "records": Case("calls", Shape(2, 2, 5, missing=0.1, records=2000), _QUICK),
    "wide": Case("calls", Shape(30, 5, 1000), _QUICK, cold=True),
    "input": Case("calls", Shape(4, 1, 10_000, r=1), _QUICK),
    "slow-gain": Case("calls", Shape(2, 2, 10_000, dt=1e-5), _QUICK),
    "length-1e2": Case("calls", Shape(4, 1, 100), _QUICK),
    "length-1e3": Case("calls", Shape(4, 1, 1000), _QUICK),
    "length-1e5": Case("calls", Shape(4, 1, 100_000), _QUICK),
    "length-1e6": Case("calls", Shape(4, 1, 1_000_000), (OURS,)),
    "first-1e2": Case("first", Shape(2, 2, 100), (OURS,), cold=True),
    "first-1e4": Case("first", Shape(2, 2, 10_000), (OURS,), cold=True),
    "diffuse": _feature("diffuse", Shape(2, 2, 10_000)),
    "y_sd": _feature("y_sd", Shape(2, 2, 10_000, missing=0.1)),
    "known-delay": _feature("known_delay", _UNEVEN_WITH_INPUT),
    "free-delay": _feature("free_delay", _UNEVEN_WITH_INPUT),
    "per-record": _feature("per_record", Shape(2, 1, 30, records=1000)),
    "predict": _feature("prediction", Shape(2, 2, 10_000)),
    "poisson": Case("feature", counts, (OURS,), feature="poisson"),
    "robust": _feature("robust", Shape(2, 2, 2000)),
    "van-der-pol-500": Case("nonlinear", VAN_DER_POL._replace(N=500), (OURS, "casadi")),
    "van-der-pol": Case("nonlinear", VAN_DER_POL, (*_NONLINEAR, "casadi"), cold=True),
    "lorenz": Case("nonlinear", LORENZ, _NONLINEAR, cold=True),
    "ten-states": Case("nonlinear", RING, _NONLINEAR, cold=True),
    "van-der-pol-1e6": Case("nonlinear", VAN_DER_POL._replace(N=1_000_000), (OURS,)),
    "posterior": Case("posterior", "house", (OURS, BLACKJAX)),
}

GROUPS = {
    "jobs": (
        *("start-TiTeTh", "summary", "starts", "points", "TiTeTh", "twin-house"),
        *("van-der-pol-500", "van-der-pol", "walk", "silverbox"),
        *("theophylline", "phenobarbital", "subjects", "track", "particles"),
    ),
    **{
        group: tuple(name for name, case in CASES.items() if case.task == task)
        for group, task in (
            ("gradients", "calls"),
            ("features", "feature"),
            ("nonlinear", "nonlinear"),
        )
    },
}
"""Names for the cases of one table."""

LENGTHS = ("length-1e2", "length-1e3", "regular-4x1", "length-1e5", "length-1e6")
"""The cases that differ in N alone."""
