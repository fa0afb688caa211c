"""The function's shape around a point, and whether that makes the point an optimum."""

import numpy as np

from cdkf_tf.inference.coordinates import Coordinates
from cdkf_tf.inference.differences import Differences
from cdkf_tf.inference.hessian import Hessian, Pattern, Root
from cdkf_tf.inference.objective import Objective, Sample
from cdkf_tf.support.arrays import Array

TOLERANCE = 1e-6
"""At a checked optimum ln L is this close to its maximum, a thousandth of a standard error."""

NOTICEABLE = 1e-3
"""Two values of ln L that differ by less count as the same."""

# In the search's coordinates, where a step of 1 changes a parameter by a factor of e.
REACH = 2.0
"""How far the quadratic shape is trusted."""
_LEAST_CURVATURE = 1e-8
_DOWNWARD = -1e-4
_FLAT = 1e-2
_NEAR_BOUND = 1e-3
_CORNER_STEP = 1e-5

# How many times a parameter's variance may exceed what it would be with all the others held.
_ENTANGLED = 1e6
_CLEAR = 1e3
_QUICK_ERROR = 1e-3


class Point:
    """A sample with its Hessian, which is measured quickly at first, and carefully on request."""

    def __init__(
        self, objective: Objective, sample: Sample, pattern: Pattern | None = None
    ) -> None:
        self.objective, self.sample = objective, sample
        self.x, self.chi, self.gradient = sample
        self.pattern = pattern or Pattern(objective.groups, self.x.size)
        self.free = free_at(objective, sample)
        """Which parameters are neither held nor pressed against a bound."""
        self._differences = Differences(objective, self.pattern, sample)
        self._measured = self._differences.quick()
        self.free = self.free & ~self._all_but_on_bound()
        self.unit = self._differences.unit
        """The size of a large change in each parameter."""
        self.coordinates = Coordinates.around(objective, self.x, self.unit)
        self.stretch = self.coordinates.stretch(self.x)
        self.slopes = self.gradient * self.stretch
        self.careful = False
        self._digest()

    def _all_but_on_bound(self) -> np.ndarray:
        """Which parameters are driven against a bound from so near that it hardly matters."""
        room, slope = room_downhill(self.objective, self.sample), np.abs(self.gradient)
        near = room < _NEAR_BOUND * np.abs(self.x - self.objective.anchor)
        return near & (room * self._measured.diagonal < slope) & (room * slope < NOTICEABLE / 10)

    def measure_carefully(self) -> None:
        """Replace the Hessian by one from central differences."""
        self._measured = self._differences.careful(self._measured)
        self.careful = True
        self._digest()

    def shift_to(self, sample: Sample) -> None:
        """Move so little that the Hessian stays what it is."""
        self.sample = sample
        self.x, self.chi, self.gradient = sample
        self.slopes = self.gradient * self.stretch
        self.gain = float(np.sum((self.slopes @ self.root.matrix) ** 2) / 2)

    def _digest(self) -> None:
        self._errors: Array | None = None
        self.hessian = Hessian(
            self.pattern, (self._measured.columns + self._measured.mirrored()) / 2
        )
        bend = self.gradient * (self.x - self.coordinates.anchor)
        self.shape = self.hessian.scaled(self.stretch, bend)
        """The Hessian in the search's coordinates."""
        if not np.isfinite(self.shape.columns).all():
            self.shape = Hessian(
                self.pattern, np.nan_to_num(self.shape.columns, posinf=0, neginf=0)
            )
        self.root = self.root_for(self.free, self.slopes)
        self.gain = float(np.sum((self.slopes @ self.root.matrix) ** 2) / 2)
        """How much the function would fall by a Newton step of limited length."""

    def root_for(self, free: np.ndarray, slopes: Array) -> Root:
        """A factor of the inverse of `shape`, damped so that a Newton step stays within reach."""
        return self.shape.root(free, _LEAST_CURVATURE, slopes / REACH)

    def moved(self, step: Array) -> Sample | None:
        """The sample after a step in the search's coordinates."""
        x = self.coordinates.to_x(self.coordinates.to_z(self.x) + step)
        return self.objective.sample(self.objective.clip(np.where(step == 0, self.x, x)))

    def newton_step(self) -> Array:
        """In the search's coordinates."""
        return -(self.root.matrix @ (self.slopes @ self.root.matrix))

    def responses(self, moved: np.ndarray, free: np.ndarray, least: float) -> Array:
        """For each parameter in `moved`, a row: its step of 1, with how the `free` ones follow."""
        steps = np.zeros((self.x.size, moved.size))
        steps[moved, np.arange(moved.size)] = 1
        root = self.shape.root(free, least).matrix
        return (steps - root @ (root.T @ (self.shape.matrix() @ steps))).T

    @property
    def errors(self) -> Array:
        """Standard errors in the search's coordinates: relative ones, as a rule."""
        if self._errors is None:
            self._errors = self.errors_among(self.free)
        return self._errors

    def errors_among(self, free: np.ndarray) -> Array:
        """The same with only these parameters free. The others get 0."""
        return np.sqrt(self.shape.root(free, _LEAST_CURVATURE).variances)

    def flat(self, errors: Array) -> np.ndarray:
        """Which of such errors are so large that the Hessian alone cannot vouch for them."""
        variances = errors**2
        return (variances * _FLAT > 1) | (variances * np.abs(self.shape.diagonal) > _ENTANGLED)

    @property
    def entangled(self) -> np.ndarray:
        """Which parameters are flat only together with others."""
        return self.flat(self.errors) & (np.abs(self.shape.diagonal) > _FLAT)

    @property
    def clear(self) -> bool:
        """Whether the Hessian is positive, and so far from singular that a quick one will do."""
        if self.root.curvatures.min() < _FLAT:
            return False
        diagonal = np.where(self.free, np.abs(self.hessian.diagonal), np.inf)
        inflation = np.max(self.errors**2 * np.abs(self.shape.diagonal))
        skew = Hessian(self.pattern, self._measured.columns - self.hessian.columns)
        error = np.abs(skew.scaled(diagonal**-0.5).columns).max()
        return bool(inflation < _CLEAR and error * inflation < _QUICK_ERROR)

    def off_saddle(self, tolerance: float) -> Sample | None:
        """A better sample in a direction of downward curvature, if there is one."""
        downward = self.root.curvatures < _DOWNWARD
        if not downward.any():
            return None
        direction = self.root.matrix @ (1.0 * downward)
        direction /= max(np.abs(direction).max() / REACH, 1)
        for length in (1, -1, 0.1, -0.1, 0.01, -0.01):
            sample = self.moved(length * direction)
            if sample is not None and sample.chi < self.chi - tolerance:
                return sample
        return None

    def corners(self) -> np.ndarray:
        """Which parameters lie where their slope jumps from falling to rising.

        A dead time can end there, at a whole number of a held input's intervals.
        """
        found = np.zeros(self.x.size, bool)
        for members in self.pattern.sets(self.free & (np.abs(self.slopes) > NOTICEABLE)):
            step = np.isin(self.pattern.rows, members) * _CORNER_STEP
            samples = [self.moved(length * step) for length in (-10, -1, 1, 10)]
            slopes = [one.gradient[members] * self.stretch[members] for one in samples if one]
            if len(slopes) == len(samples):
                far_below, below, above, far_above = slopes
                turns = (below < -NOTICEABLE) & (above > NOTICEABLE)
                found[members] = turns & (above - below > (far_above - far_below) / 2)
        return found

    def fault(self, tolerance: float) -> str | None:
        """Why this is no optimum to within `tolerance` in ln L, or None if it is one."""
        if not self.gain <= tolerance:
            chief = np.argmax(np.abs(self.newton_step() * self.slopes))
            return (
                f"the point is not stationary: ln L could still rise by about {self.gain:.2g}, "
                f"mostly by a change of {self.objective.names[chief]} from {self.x[chief]:.3g}"
            )
        if self.off_saddle(tolerance) is not None:
            return "the point is a saddle of the likelihood, not a maximum"
        return None


def room_downhill(objective: Objective, sample: Sample) -> Array:
    """How far each parameter is from the bound that the gradient drives it toward."""
    x, _, gradient = sample
    below, above = x - objective.lower, objective.upper - x
    return np.where(gradient > 0, below, np.where(gradient < 0, above, np.minimum(below, above)))


def free_at(objective: Objective, sample: Sample) -> np.ndarray:
    """Which parameters are neither held nor pressed against a bound."""
    return room_downhill(objective, sample) > 0
