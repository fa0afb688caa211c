"""The five examples, what was published for each, and how to repeat one many times."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cdkf_tf import Fit, Model, Param, Record, monte_carlo

STEP = 10 / 99

QUANTITIES = (
    "chi at start",
    "th1",
    "th2",
    "chi at estimate",
    "relative error",
    "response error",
    "relative response error",
)


class Example(NamedTuple):
    """One example. `published` follows QUANTITIES, less the last, which the thesis lacks."""

    matrix: str
    true: float
    start: tuple[float, float]
    published: tuple[float, ...]
    expected: tuple[float, float, float, float, float]
    """From 2,000 runs of an independent NumPy filter: the sd of an estimate, the median relative
    error at N = 100 and at N = 1000, and the mean chi at the start and at the estimate."""


# fmt: off
EXAMPLES = {
    1: Example("F", 1, (0.8, 1.2),
               (2769.273739, 1.003001, 0.999580, -250.997660, 0.002143, 0.092642),
               (0.0037, 0.0031, 0.0009, 2738, -232)),
    2: Example("C", 1, (0.8, 1.2),
               (3224.659807, 1.002112, 1.000367, -249.821799, 0.001516, 0.070676),
               (0.0034, 0.0028, 0.0009, 3214, -232)),
    3: Example("G", 1, (0.8, 1.2),
               (-261.700935, 0.113155, 0.435291, -269.247378, 0.743435, 0.277032),
               (0.30, 0.24, 0.072, -231, -232)),
    4: Example("H", 1, (0.9, 1.1),
               (625.662354, 1.000843, 1.002367, -247.845003, 0.001777, 0.082818),
               (0.0034, 0.0028, 0.0009, 650, -232)),
    5: Example("w_cov", 0.1, (0.11, 0.09),
               (-222.594991, 0.001590, 0.003004, -262.500586, 0.977059, 0.663012),
               (0.028, 0.23, 0.072, -168, -170)),
}
# fmt: on


@functools.cache
def model(number: int) -> Model:
    """The example's model, at its true parameters."""
    example, identity = EXAMPLES[number], np.eye(2)
    sign = -1 if example.matrix == "F" else 1
    matrices: dict[str, Any] = {"F": -identity, "C": identity, "G": identity, "H": identity}
    matrices |= {"x0_mean": [0, 0], "x0_cov": 0.01, "w_cov": 0.01, "v_cov": 0.01}
    matrices[example.matrix] = lambda th: [[sign * th[0], 0], [0, sign * th[1]]]
    # A variance cannot be negative, and the data say nothing of the sign of G.
    lower = 0 if example.matrix in ("G", "w_cov") else -np.inf
    return Model(**matrices, th=[Param(example.true, lower)] * 2)


def experiment(N: int = 100) -> tuple[np.ndarray, np.ndarray]:
    """The times and inputs. A longer experiment keeps the step."""
    return np.linspace(0, STEP * (N - 1), N), np.full((2, N), 10.0)


def quantities(number: int, y: np.ndarray, estimate: np.ndarray) -> dict[str, float]:
    """What the thesis reports of one run, with chi on the thesis's scale."""
    example, ours, (m, N) = EXAMPLES[number], model(number), y.shape
    t, u = experiment(N)
    constant = N * m / 2 + np.log(2 * np.pi) - (N - 1) * m / 2 * np.log(2 * np.pi)
    response = ours.yhat(t, u, y)
    difference = np.linalg.norm(response - ours.yhat(t, u, y, estimate))
    values = (
        ours.lik(t, u, y, example.start) + constant,
        *estimate,
        ours.lik(t, u, y, estimate) + constant,
        relative_error(number, estimate),
        difference,
        difference / np.linalg.norm(response),
    )
    return dict(zip(QUANTITIES, map(float, values), strict=True))


def relative_error(number: int, estimate: np.ndarray) -> np.ndarray:
    """‖true - estimate‖ / ‖true‖, along the last axis."""
    return np.sqrt(np.mean((estimate / EXAMPLES[number].true - 1) ** 2, -1))


def study(
    number: int,
    runs: int,
    N: int = 100,
    th: Sequence[float] | None = None,
    *,
    everything: bool = False,
    **options: Any,
) -> Any:
    """Repeat the example. As in the thesis, the first sample does not count."""

    def measure(record: Record, fit: Fit) -> dict[str, float]:
        return quantities(number, record.y, fit.th)

    return monte_carlo(
        model(number),
        *experiment(N),
        runs,
        seed=1000 * N + number,
        th=th,
        start=EXAMPLES[number].start,
        missing=np.arange(N) == 0,
        measure=measure if everything else None,
        **options,
    )
