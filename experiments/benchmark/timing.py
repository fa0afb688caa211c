"""The stopwatch, and the test that an answer must pass before it is timed."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmark.problems import trial_point

LINEAR = (1e-8, 1e-6)
"""The tolerances of the value and of the gradient."""
NONLINEAR = (1e-6, 1e-4)
"""The first is what our nonlinear models promise by default."""

Answer = tuple[float, np.ndarray]


def timed(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function(*args)
    return time.perf_counter() - start, result


def sample(
    function: Callable[[np.ndarray], Any], problem: Any, seconds: float, at_least: int
) -> list[float]:
    """Time calls, each at a new `th`, until there are enough of them and of `seconds`."""
    times: list[float] = []
    end = time.perf_counter() + seconds
    while len(times) < at_least or time.perf_counter() < end:
        times.append(timed(function, trial_point(problem, len(times) + 1))[0])
    return times


def errors(answer: Answer, reference: Answer) -> tuple[float, float]:
    """The relative error of the value, and the gradient's relative to its largest entry."""
    gradient = np.abs(answer[1] - reference[1]).max() / np.abs(reference[1]).max()
    return float(abs(answer[0] / reference[0] - 1)), float(gradient)


def agrees(answer: Answer, reference: Answer, tolerances: tuple[float, float] = LINEAR) -> bool:
    """Whether both errors are within the tolerances."""
    return bool(np.all(np.less_equal(errors(answer, reference), tolerances)))


def require_agreement(
    answer: Answer, reference: Answer, tolerances: tuple[float, float] = LINEAR
) -> None:
    """Raise ArithmeticError unless the answer agrees with the reference."""
    if not agrees(answer, reference, tolerances):
        value, gradient = errors(answer, reference)
        raise ArithmeticError(f"the value is off by {value:.1e} and the gradient by {gradient:.1e}")
