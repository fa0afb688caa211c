"""Measure a Hessian by differences of the exact gradient, with one step for each of its columns."""

import numpy as np

from cdkf_tf.inference.hessian import Hessian, Pattern
from cdkf_tf.inference.objective import Objective, Sample
from cdkf_tf.support.arrays import Array

# Steps as shares of a parameter's size, or of its standard error with all the others held.
_QUICK_STEP = 1e-6
_WIDEST_STEP = 1e-3
_STEP_IN_ERRORS = 5e-3
_LEAST_STEP = 1e-11
# A parameter this many standard errors from its anchor may only happen to be small.
_SMALL = 0.1
_GROWTH, _GROWTHS = 1e3, 7
_STRAIGHT = 0.1
# For where the function is undefined on one side: the two offsets to try, in steps.
_RETREATS = ((1, 2), (-1, -2), (1e-2, 2e-2), (-1e-2, -2e-2), (1e-4, 2e-4), (-1e-4, -2e-4))


class Differences:
    """Differences around one sample, by the parameters that are not held."""

    def __init__(self, objective: Objective, pattern: Pattern, sample: Sample) -> None:
        self._objective, self._pattern, self._sample = objective, pattern, sample
        self._free = objective.lower < objective.upper
        self._distance = np.abs(sample.x - objective.anchor)
        self.unit = self._distance.copy()
        """The size of a large change in each parameter: as a rule, its way to its anchor."""
        if not self.unit.all():
            self.unit = np.where(self.unit > 0, self.unit, self._guessed_unit())

    def _guessed_unit(self) -> Array:
        """The start's size, or else the step that would change the function by 1."""
        start = np.abs(self._objective.start - self._objective.anchor)
        slope = np.abs(self._sample.gradient)
        return np.where(start > 0, start, 1 / np.where(slope > _LEAST_STEP, slope, 1))

    def quick(self) -> Hessian:
        """By forward differences, not yet made symmetric. It also settles `unit`."""
        steps = _QUICK_STEP * self.unit
        hessian = Hessian(self._pattern, self._measure(steps, self._free, both=False))
        errors = _errors(hessian)
        coarse = self._free & (steps > 10 * _STEP_IN_ERRORS * errors)
        if coarse.any():
            hessian = self._again(hessian, np.minimum(steps, errors * _STEP_IN_ERRORS), coarse)
        objective = self._objective
        either_sign = (objective.lower < 0) & (objective.upper > 0)
        small = self._free & (self.unit < _SMALL * errors) & (either_sign | (self._distance == 0))
        if small.any():
            self._widen_units(errors, small)
            hessian = self._again(
                hessian, _QUICK_STEP * self.unit, self.unit > steps / _QUICK_STEP * 2
            )
        if not self._distance.all():
            narrowed = np.minimum(self.unit, _errors(hessian))
            self.unit = np.where(self._distance == 0, narrowed, self.unit)
        return hessian

    def careful(self, quick: Hessian) -> Hessian:
        """By central differences, with the steps that a quick measurement calls for."""
        steps = np.minimum(_STEP_IN_ERRORS * _errors(quick), _WIDEST_STEP * self.unit)
        return Hessian(self._pattern, self._measure(steps, self._free, both=True))

    def _again(self, hessian: Hessian, steps: Array, chosen: np.ndarray) -> Hessian:
        """With the derivatives by the `chosen` parameters measured anew."""
        columns = self._measure(steps, chosen, both=True)
        renewed = self._pattern.across(chosen) > 0
        return Hessian(self._pattern, np.where(renewed, columns, hessian.columns))

    def _widen_units(self, errors: Array, small: np.ndarray) -> None:
        """Take the standard error as the unit, where the gradient is straight right through zero.

        It is for a mean that happens to be near zero, and is not for a time constant.
        """
        steps = np.clip(_WIDEST_STEP * errors, 3 * self.unit, _GROWTH * self.unit)
        for _ in range(_GROWTHS):
            one, other = (
                Hessian(self._pattern, self._quotients(offsets * small)).diagonal
                for offsets in self._offsets(steps)
            )
            straight = small & (np.abs(one - other) < _STRAIGHT * np.abs(one))
            error = 1 / np.sqrt(np.abs(one[straight]))
            self.unit[straight] = np.maximum(self.unit[straight], error)
            # What is neither undefined nor felt yet may show at a longer step.
            felt = np.maximum(np.abs(one), np.abs(other)) * steps**2
            small = small & ~straight & (felt < _LEAST_STEP)
            if not small.any():
                break
            steps = steps * _GROWTH

    def _offsets(self, steps: Array) -> tuple[Array, Array]:
        """Two offsets within the bounds: to both sides, or else one and two steps to one side."""
        x, lower, upper = self._sample.x, self._objective.lower, self._objective.upper
        steps = np.minimum(np.maximum(steps, _LEAST_STEP * np.abs(x)), (upper - lower) / 4)
        first = np.where(x + 2 * steps <= upper, steps, -steps)
        return first, np.where((lower <= x - first) & (x - first <= upper), -first, 2 * first)

    def _measure(self, steps: Array, chosen: np.ndarray, *, both: bool) -> Array:
        first, second = self._offsets(steps)
        first, second = first * chosen, second * chosen
        columns = self._extrapolated(first, second) if both else self._quotients(first)
        for near, far in _RETREATS:
            failed = np.isnan(columns.sum(axis=0))
            if not failed.any():
                return columns
            offsets = first * failed[self._pattern.column]
            columns[:, failed] = self._extrapolated(near * offsets, far * offsets)[:, failed]
        return np.nan_to_num(columns)

    def _extrapolated(self, first: Array, second: Array) -> Array:
        """Two quotients, combined so that their errors of the first order cancel."""
        weight = self._pattern.across(second / np.where(first == 0, 1, second - first))
        return weight * self._quotients(first) + (1 - weight) * self._quotients(second)

    def _quotients(self, offsets: Array) -> Array:
        """Each column's change of the gradient over its offsets, or NaN if that is undefined."""
        objective, pattern, (x, _, gradient) = self._objective, self._pattern, self._sample
        moved = x + offsets
        outside = (moved < objective.lower) | (moved > objective.upper)
        changes = np.zeros(pattern.partner.shape)
        for column in set(pattern.column[offsets != 0].tolist()):
            members = pattern.column == column
            beyond = outside[members].any()
            result = None if beyond else objective.attempt(np.where(members, moved, x))
            changes[:, column] = np.nan if result is None else result[1] - gradient
        taken = pattern.across(moved - x)
        quotients = np.divide(changes, taken, out=np.zeros_like(changes), where=taken != 0)
        return np.where(np.isinf(quotients), np.nan, quotients)


def _errors(hessian: Hessian) -> Array:
    """Each parameter's standard error with all the others held."""
    return 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal), np.finfo(float).tiny))
