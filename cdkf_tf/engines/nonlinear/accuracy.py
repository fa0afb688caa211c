"""What `rtol` asks of the solver."""

from typing import NamedTuple

import numpy as np

from cdkf_tf.engines.nonlinear.course import Course
from cdkf_tf.support.arrays import Array, frozen
from cdkf_tf.support.errors import PrecisionWarning, warn

ROUNDS = 5
"""How often a tolerance is tightened."""
FINEST = 1e-14
"""Below this tolerance a solver would chase rounding."""

# A solver that chooses its steps is checked against itself at this share of its tolerance.
_TIGHTER = 1 / 30
# The difference from a finer result is only an estimate: at a kink it is half of the error.
_MARGIN = 0.5
# ln L may be near zero by chance. It then counts as this large, plus this much for each reading.
_LEAST_SIZE, _SIZE_EACH = 0.1, 1e-3
_COARSEST, _MOST_SHARE = 1e-3, 100
# Of rtol. RK4's estimate of a step's error is of a lower order than the step, and so too large.
_ADAPTIVE_SHARE = {"rk4": 10, "dopri5": 1e-2, "bdf": 1e-3}
# The strain goes as the fourth power of a rate and the error as the fifth. So a rate may double
# before the steps count as far off, and the error is then 32 times what it was.
_STRAIN_GROWTH, FAR_OFF = 16, 32
# A step's error is h λ / 30 times its strain: under a tenth of it, for any step that is stable.
_HARMLESS = 10 * FAR_OFF
# That of a mode which is fully excited, at a third of the rate where RK4 goes unstable.
UNSTABLE = 0.1


class Plan(NamedTuple):
    """How to solve: in these counts of equal steps, or by a solver that keeps this tolerance."""

    tolerance: float
    counts: np.ndarray
    most: int = 1
    """The largest count."""
    strains: Array | float = np.inf
    """Beyond these, of each mean and variance, the steps may no longer serve."""
    above_floors: bool = False
    """Whether it is for `Course.above_floors`."""
    is_rough: bool = False
    """Whether it is only to show a search the way, and so is never too coarse."""

    @classmethod
    def of(cls, tolerance: float, counts: np.ndarray) -> "Plan":
        """The plan with these counts."""
        return cls(tolerance, frozen(counts), int(counts.max()))

    def tighter(self, course: Course) -> "Plan":
        """For a solver that chooses its steps, a plan whose error is a small part of this one's.

        An interval that takes a single RK4 step might do so at any tolerance, so it is divided.
        """
        counts = 2 * self.counts if course.method.solver == "rk4" else self.counts
        return Plan.of(max(self.tolerance * _TIGHTER, FINEST), counts)

    def bearing(self, strains: Array) -> "Plan":
        """The same, given its strains at a point where it keeps the tolerance."""
        least = min(_HARMLESS * self.tolerance, UNSTABLE)
        limits = np.maximum(np.clip(_STRAIN_GROWTH * strains, least, UNSTABLE), 2 * strains)
        return self._replace(strains=frozen(limits))


def first_tolerance(course: Course) -> float:
    """The tolerance for one interval to begin with.

    ln L grows with the record and its errors partly cancel, so a long record bears a looser one.
    On a short one, steps cost less than a second round would.
    """
    method = course.method
    share = min(course.batch.count / 100, _MOST_SHARE)
    if not course.counts_steps:
        share = _ADAPTIVE_SHARE[method.solver] * (max(share, 1) if method.solver == "rk4" else 1)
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
            f"change it by {doubt:.2g}. The cause may be rounding, as after a very vague start, "
            "a state that only just touches a switch, or chaos with too little process noise",
            PrecisionWarning,
        )
