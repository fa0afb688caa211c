"""What a search found."""

from typing import NamedTuple

from scipy.optimize import OptimizeResult

from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import FitWarning


class Estimate(NamedTuple):
    """Where one start ended."""

    optimizer: OptimizeResult
    cov: Array
    fault: str | None
    notes: list[tuple[type[FitWarning], str]]
