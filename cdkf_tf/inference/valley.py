"""The lowest value with one parameter held, as that parameter moves: a profile."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.objective import Objective, Sample
from cdkf_tf.inference.optimiser import descend, settle
from cdkf_tf.inference.optimum import Point, free_at
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

# The first guess follows the Hessian, but leaves alone what has less curvature than this.
_FOLLOWING = 1e-2
_TANGENT_STEP = 1e-6
_GOOD_GUESS = 0.5
_LARGEST_FACTOR = 1e4
_ITERATIONS = 12
_APPROACHES = 24
# Changes of the parameters by these shares renew the rounding errors, and do next to nothing else.
_NUDGES = (-3.1e-13, -1.3e-13, 1.7e-13, 2.9e-13)


class _Station(NamedTuple):
    """An optimum along the valley."""

    sample: Sample
    guide: Point
    """The latest Hessian that was measured on the way there."""


class Valley:
    """Minimises over all parameters but the i-th, each time from the optima already found."""

    def __init__(
        self, centre: Point, i: int, tolerance: float, held: np.ndarray | None = None
    ) -> None:
        self.centre, self.i, self.tolerance = centre, i, tolerance
        self._objective = centre.objective
        if held is not None:
            self._objective = self._objective.holding(held, centre.x[held])
        self._stations = {float(centre.x[i]): _Station(centre.sample, centre)}
        others = centre.free & (self._objective.lower < self._objective.upper)
        others[i] = False
        (tangent,) = centre.responses(np.array([i]), others, _FOLLOWING)
        self._beside = centre.x + _TANGENT_STEP * tangent * centre.stretch

    @property
    def samples(self) -> dict[float, Sample]:
        """The optima found so far, by the held parameter's value."""
        return {value: station.sample for value, station in self._stations.items()}

    def height(self, value: float, *, patient: bool = True) -> float:
        """How far the optimum at `value` lies above the centre. It is infinite if there is none.

        Where every first guess is undefined, a `patient` search draws nearer in shorter steps.
        """
        target = value
        for _ in range(_APPROACHES if patient else 1):
            if value in self._stations:
                break
            reached = self._visit(target)
            target = value if reached else (target + self._inner(target)) / 2
        if value not in self._stations:
            return np.inf
        return self._stations[value].sample.chi - self.centre.chi

    def rounding_at(self, value: float) -> float:
        """About how much rounding there is in the height that was found at `value`."""
        x, chi, gradient = self._stations[value].sample
        errors = [0.0]
        for nudge in _NUDGES:
            near = self._objective.sample(self._objective.clip(x * (1 + nudge)))
            if near is not None:
                errors.append(abs(near.chi - chi - float(gradient @ (near.x - x))))
        return max(errors)

    def forget(self, value: float) -> None:
        """Drop the optimum at `value`."""
        del self._stations[value]

    def guide_at(self, value: float) -> Point:
        """The latest Hessian that was measured on the way to the optimum at `value`."""
        return self._stations[value].guide

    def holding(self, value: float) -> Objective:
        """What is minimised at `value`."""
        return self._objective.holding(self.i, value)

    def correct(self, value: float, point: Point) -> None:
        """Take a better optimum at `value`, and forget those further out, which followed."""
        way = value - self.centre.x[self.i]
        self._stations = {v: one for v, one in self._stations.items() if (v - value) * way < 0}
        self._stations[value] = _Station(point.sample, point)

    def _inner(self, value: float) -> float:
        """The nearest value already found that lies toward the centre."""
        low, high = sorted((value, self.centre.x[self.i]))
        return min((v for v in self._stations if low <= v <= high), key=lambda v: abs(v - value))

    def _guesses(self, value: float) -> Iterator[Array]:
        """The line through two optima, in logarithms and then as it is, and at last no move."""
        inner, i, anchor = self._inner(value), self.i, self.centre.coordinates.anchor
        near = self._stations[inner].sample.x
        others = sorted((v for v in self._stations if v != inner), key=lambda v: abs(v - value))
        far = self._stations[others[0]].sample.x if others else self._beside
        share = (value - inner) / (far[i] - inner)
        straight = near + share * (far - near)
        ratios = np.log((far - anchor) / (near - anchor))
        power = np.log((value - anchor[i]) / (inner - anchor[i])) / ratios[i]
        factors = np.exp(ratios * (power if np.isfinite(power) else share))
        tame = (factors < _LARGEST_FACTOR) & (factors > 1 / _LARGEST_FACTOR)
        yield np.where(tame, anchor + (near - anchor) * factors, straight)
        yield straight
        yield near

    def _visit(self, value: float) -> bool:
        """Find the optimum at `value`, unless all guesses at it are undefined."""
        objective = self.holding(value)
        guide = self._stations[self._inner(value)].guide
        best = None
        for guess in self._guesses(value):
            sample = objective.sample(objective.clip(guess))
            if sample is None or (best is not None and sample.chi >= best.chi):
                continue
            best, slopes = sample, sample.gradient * guide.coordinates.stretch(sample.x)
            free = free_at(objective, sample)
            root = guide.root_for(free & guide.free, slopes)
            promise = np.sum((slopes @ root.matrix) ** 2) / 2
            if promise < _GOOD_GUESS:
                break
        if best is None:
            return False
        sample, fits = best, not (free & ~guide.free).any()
        if fits and not promise < self.tolerance / 10:
            sample, steps = descend(
                objective, best, guide.coordinates, root, self.tolerance / 10, _ITERATIONS
            )
            # The old Hessian serves as long as it foretells the gain.
            mismatch = abs(best.chi - sample.chi - promise)
            fits = steps < _ITERATIONS and mismatch < promise / 2 + self.tolerance
        if not fits:
            guide = settle(objective, sample, self.tolerance, guide.pattern).point
            sample = guide.sample
        try:
            self._stations[value] = self._refined(objective, _Station(sample, guide))
        except UndefinedLikelihoodError:
            return False
        return True

    def _refined(self, objective: Objective, station: _Station) -> _Station:
        while objective.refine(station.sample.x):
            sample = Sample(station.sample.x, *objective(station.sample.x))
            point = settle(objective, sample, self.tolerance, station.guide.pattern).point
            station = _Station(point.sample, point)
        return station
