"""The function's shape where a search ended, and whether that makes the point an optimum."""

import functools

import numpy as np

from cdkf_tf.inference.objective import NOTICEABLE, TOLERANCE, Objective
from cdkf_tf.inference.search.descent import newton_step
from cdkf_tf.inference.search.hessian import Inverse
from cdkf_tf.inference.search.lanes import Lanes, Points
from cdkf_tf.support.arrays import Array

# The Hessian cannot vouch for a parameter whose standard error is over a factor of e³, or whose
# variance is a million times what it would be alone: differences give only about six digits.
_FLAT, _ENTANGLED = 3.0, 1e6
# Below this curvature all directions count as equally flat, so that rounding does not rank them.
_NO_CURVATURE = 1e-4
# Forward differences leave errors good to four digits if no variance is inflated more than this.
_WELL_POSED = 1e2
# A unit is sought in leaps of this factor, over the thirty decades that a start may be off by.
_LEAP, _LEAPS = 1e3, 10
# A slope is probed for a jump this far to each side, and ten times as far, in z.
_BESIDE_CORNER = 1e-4


class Optimum:
    """One point with its measured Hessian. Arrays run over the parameters."""

    def __init__(
        self, objective: Objective, point: Points, unit: Array | float = 0.0, *, snap: bool = True
    ) -> None:
        self.objective = objective
        self._seen: dict[bytes, tuple[float, Array]] = {}
        self._measure(point, unit)
        found = self._units()
        if ((found > 3 * self.unit) | (3 * found < self.unit)).any():
            self._measure(self.point, found)
        if snap:
            self._snap_to_bounds()
        if self.is_doubtful or self._inflation(self.errors(self.inside)).max() > _WELL_POSED:
            self._measure(self.point, self.unit, central=True)

    def _measure(self, point: Points, unit: Array | float, *, central: bool = False) -> None:
        self.lanes = Lanes.of(self.objective, 1, unit)
        self.point = self.lanes._replace(function=self._recall).measured(point, central=central)
        self.pattern, self.unit = self.lanes.pattern, self.lanes.unit[0]
        self.x, self.chi = point.x[0], float(point.chi[0])
        self.stretch = self.lanes.coordinates(self.point).stretch(point.x)[0]
        self.slopes = point.gradient[0] * self.stretch
        self.curvatures = self.pattern.diagonal(self.point.hessian)[0]
        self.inside = (self.objective.lower < self.x) & (self.x < self.objective.upper)
        for name in ("step", "pivots"):
            vars(self).pop(name, None)

    def _recall(self, points: Array, _: np.ndarray) -> tuple[Array, Array]:
        """The objective, which is asked only about points that it has not been asked about."""
        keys = [x.tobytes() for x in points]
        if new := [k for k, key in enumerate(keys) if key not in self._seen]:
            for k, chi, gradient in zip(new, *self.objective(points[new]), strict=True):
                self._seen[keys[k]] = chi, gradient
        values, gradients = zip(*(self._seen[key] for key in keys), strict=True)
        return np.array(values), np.array(gradients)

    def _units(self) -> Array:
        """For a parameter that is small beside its error, how far it must go to be clearly felt.

        A variance or a mean passes smoothly through its anchor, and then that is its scale. A time
        constant does not, so it gets 0 and keeps its logarithm.
        """
        objective, x = self.objective, self.x
        distance = x - objective.anchor
        bend = self.curvatures - self.slopes * distance / self.stretch
        errors = self.stretch / np.maximum(np.sqrt(np.abs(bend)), np.abs(self.slopes))
        sought = (np.abs(distance) < errors) & (objective.lower < objective.upper)
        outward = np.where((distance < 0) | (objective.anchor == objective.upper), -1, 1)
        reach, units = np.minimum(errors, _LEAP * self.stretch), np.zeros(x.size)
        before, earlier = np.abs(self.point.gradient[0] * distance), np.full(x.size, np.nan)
        for _ in range(_LEAPS):
            if not sought.any():
                break
            offsets = outward * np.array([reach, -np.abs(distance) - reach / _LEAP])
            out, back = self._slopes_at(offsets, sought)
            felt = np.maximum(np.abs(out), np.abs(back)) * reach
            # A variance is felt by its first power or its second, and its root by up to the fourth.
            power = np.log(felt / before) / np.log(reach / earlier)
            factor = felt ** (-1 / np.clip(np.nan_to_num(power, nan=2), 1, 4))
            off = np.abs(np.log10(felt))
            units = np.where(sought & (off < 1), reach * factor, units)
            fades = (felt < before / 2) & (before < 0.1)
            sought &= ~(off < 0.3) & ~np.isnan(back) & (reach >= np.abs(distance)) & ~fades
            earlier, before = reach, felt
            reach = reach * np.clip(np.nan_to_num(factor), 1 / _LEAP, _LEAP)
        return units

    def _slopes_at(self, offsets: Array, which: np.ndarray) -> Array:
        """The derivative by each chosen parameter, after each row of offsets in it alone."""
        column = self.pattern.column
        columns, position = np.unique(column[which], return_inverse=True)
        moved = offsets[:, None, :] * (which & (column == columns[:, None]))
        chi, gradient = self.objective(self.objective.clip(self.x + moved.reshape(-1, which.size)))
        gradient = np.where(np.isfinite(chi)[:, None], gradient, np.nan).reshape(moved.shape)
        slopes = np.full(offsets.shape, np.nan)
        slopes[:, which] = gradient[:, position, np.flatnonzero(which)]
        return slopes

    def _snap_to_bounds(self) -> None:
        """A standard deviation nears its bound with no slope, so the steps never quite land."""
        anchor = self.objective.anchor
        near = np.abs(self.x - anchor) < np.sqrt(10 * TOLERANCE) * self.unit
        near &= self.inside & ~self.lanes.signed[0]
        if near.any():
            there = self.lanes.at(np.where(near, anchor, self.x)[None])
            smooth = (np.abs(there.gradient * (there.x - self.x)) < NOTICEABLE).all()
            if smooth and there.chi[0] < self.chi + TOLERANCE:
                self._measure(there._replace(hessian=self.point.hessian), self.unit)

    @functools.cached_property
    def step(self) -> tuple[Array, float]:
        """Where a Newton step of limited length leads, and how much it promises."""
        x, gain = newton_step(self.lanes, self.point.take([0]), np.ones(1))
        return x[0], float(gain[0])

    def inverse(self, free: np.ndarray, least: float) -> Inverse:
        """That of the Hessian among the `free` parameters."""
        return Inverse(self.pattern, self.point.hessian, free[None], least)

    def errors(self, free: np.ndarray) -> Array:
        """Standard errors in z, so relative ones as a rule, with only these parameters free."""
        return np.sqrt(self.inverse(free, _NO_CURVATURE).variances()[0])

    def _inflation(self, errors: Array) -> Array:
        return errors**2 * np.abs(self.curvatures)

    def flat(self, errors: Array) -> np.ndarray:
        """Which of such errors are so large that only a profile can tell what they mean."""
        return (errors > _FLAT) | (self._inflation(errors) > _ENTANGLED)

    @property
    def loose(self) -> np.ndarray:
        """Which parameters are inside their bounds, or rest on one without being pressed."""
        varied = self.objective.lower < self.objective.upper
        return self.inside | (varied & (np.abs(self.slopes) < NOTICEABLE))

    @functools.cached_property
    def pivots(self) -> np.ndarray:
        """As few parameters as can be held to leave the other loose ones clearly determined."""
        held, common, members = (
            np.zeros_like(self.inside),
            self.pattern.common,
            self.pattern.members,
        )
        while True:
            errors = self.errors(self.loose & ~held)
            doubt = np.where(self.flat(errors), errors, 0)
            if not doubt.any():
                return held
            rows = common[None] if doubt[common].any() else members[doubt[members].any(1)]
            # The first of the near equals, since rounding would decide which is the very worst.
            first = np.argmax(doubt[rows] > 0.6 * doubt[rows].max(1, keepdims=True), axis=1)
            held[rows[np.arange(len(rows)), first]] = True

    @property
    def is_determined(self) -> bool:
        """Whether no parameter is on a bound, or along a flat direction."""
        varied = self.objective.lower < self.objective.upper
        return not ((varied & ~self.inside).any() or self.pivots.any())

    @property
    def is_doubtful(self) -> bool:
        """Whether this is anything but an ordinary optimum within the bounds."""
        return not self.is_determined or self.fault() is not None

    def corners(self) -> np.ndarray:
        """Which parameters lie where their slope jumps from falling to rising.

        A dead time can end there, at a whole number of a held input's intervals.
        """
        steep = self.inside & (np.abs(self.slopes) > NOTICEABLE)
        if not steep.any():
            return steep
        offsets = np.outer([-10, -1, 1, 10], _BESIDE_CORNER * self.stretch)
        far_below, below, above, far_above = self._slopes_at(offsets, steep) * self.stretch
        turns = (below < -NOTICEABLE) & (above > NOTICEABLE)
        return turns & (above - below > (far_above - far_below) / 2)

    def fault(self, tolerance: float = NOTICEABLE) -> str | None:
        """Why the point is not stationary to within `tolerance` in ln L, or None if it is."""
        x, gain = self.step
        if gain <= tolerance:
            return None
        chief = np.argmax(np.nan_to_num(np.abs((x - self.x) * self.point.gradient[0])))
        return (
            f"the point is not stationary: ln L could still rise by about {gain:.2g}, mostly by a "
            f"change of {self.objective.names[chief]} from {self.x[chief]:.3g}"
        )
