"""What `rtol` asks of the solver."""

from typing import NamedTuple

import numpy as np

from cdkf_tf.engines.nonlinear.course import Course
from cdkf_tf.support.errors import PrecisionWarning, warn

ROUNDS = 5
"""How often a tolerance is tightened."""
FINEST = 1e-14
"""Below this tolerance a solver would chase rounding."""

# The difference from a finer result is only an estimate: at a kink it is half of the error.
_MARGIN = 0.5
# ln L may be near zero by chance. It then counts as this large, plus this much for each reading.
_LEAST_SIZE, _SIZE_EACH = 0.1, 1e-3
_COARSEST, _MOST_SHARE = 1e-3, 100
_ADAPTIVE_SHARE = {"dopri5": 1e-2, "bdf": 1e-3}


class Plan(NamedTuple):
    """How to solve: "rk4" takes these counts of steps, and the other solvers this tolerance."""

    tolerance: float
    counts: np.ndarray
    most: int = 1
    """The largest count."""

    @classmethod
    def of(cls, tolerance: float, counts: np.ndarray) -> "Plan":
        """The plan with these counts."""
        return cls(tolerance, counts, int(counts.max()))

    def joined(self, other: "Plan") -> "Plan":
        """A plan that is at least as fine as both."""
        return Plan.of(min(self.tolerance, other.tolerance), np.maximum(self.counts, other.counts))

    def equals(self, other: "Plan") -> bool:
        """Whether both solve alike."""
        return self.tolerance == other.tolerance and np.array_equal(self.counts, other.counts)


def first_tolerance(course: Course) -> float:
    """The tolerance for one interval to begin with.

    ln L grows with the record and its errors partly cancel, so a long record bears a looser one.
    On a short one, steps cost less than a second round would.
    """
    method = course.method
    share = _ADAPTIVE_SHARE.get(method.solver, min(course.batch.count / 100, _MOST_SHARE))
    return min(max(method.rtol * share, FINEST), _COARSEST)


def allowance(course: Course, chi: float) -> float:
    """How far chi may lie from that of a finer plan."""
    size = max(abs(chi), _LEAST_SIZE + _SIZE_EACH * course.batch.readings)
    return _MARGIN * course.method.rtol * size


def warn_of_doubt(course: Course, doubt: float, what: str = "ln L") -> None:
    """Warn if `doubt`, the change that finer steps made, is not zero."""
    if doubt:
        warn(
            f"{what} could not be brought within rtol={course.method.rtol:g}: finer steps still "
            f"change it by {doubt:.2g}. The cause may be rounding, as after a very large x0_cov, "
            "a drift that jumps, or chaos with too little process noise",
            PrecisionWarning,
        )
