"""Find where a profile has risen to a given height: one end of a confidence interval."""

from typing import NamedTuple

import numpy as np

from cdkf_tf.inference import plateau
from cdkf_tf.inference.edges import Survey
from cdkf_tf.inference.optimiser import settle
from cdkf_tf.inference.optimum import Point
from cdkf_tf.inference.valley import Valley

_TRIALS = 60
_LOOSENINGS = 4
_GROWTH = 10.0
# The bound itself is tried once this little is left of the way there.
_BOUND_AT_HAND = 0.02
# A profile has reached its limit if it rises by less over a decade, and less than it did before.
_LEVEL = 1e-3
_MOST_DECADES = 24
_NARROWEST = 1e-6
_HALVING = 5
# A profile that climbs this far above the fit is on another hill, and gives this one no end.
_OTHER_OPTIMUM = 1.0


class _Trial(NamedTuple):
    value: float
    depth: float
    """The root of twice the height. It is the distance in standard errors, if Wald is right."""


class Side:
    """One side of a valley: `way` is -1 for the lower and 1 for the upper."""

    def __init__(self, valley: Valley, way: int, depth: float) -> None:
        self._valley, self._way, self._depth = valley, way, depth
        centre, i = valley.centre, valley.i
        self._centre, self._anchor = float(centre.x[i]), float(centre.coordinates.anchor[i])
        self.bound = float((centre.objective.upper if way > 0 else centre.objective.lower)[i])
        self._bound_is_defined = True
        # Zero is approached by decades if it is the bound, or if the parameter ran off from it.
        far_out = centre.flat(centre.errors)[i] and centre.unit[i] <= abs(self._centre)
        nearing = (self._anchor - self._centre) * way > 0
        self._by_decades = nearing and (self.bound == self._anchor or bool(far_out))

    def depth_at(self, value: float) -> float:
        """The root of twice the profile's height."""
        height = self._valley.height(value, patient=value != self.bound)
        return float(np.sqrt(2 * max(height, 0)))

    def accepts_bound(self) -> bool:
        """Whether the bound itself lies within the interval."""
        return bool(np.isfinite(self.bound)) and self.depth_at(self.bound) <= self._depth

    def end(self, guess: float, precision: float) -> float:
        """Where the depth is reached to within `precision`, or the bound if it never is."""
        for _ in range(_LOOSENINGS):
            end, last = self._search(guess, precision)
            if last is None or not self.loosen(last):
                break
            guess = last
        return end

    def loosen(self, value: float) -> bool:
        """Lower the optimum at `value` by freeing what is stuck, and say whether that worked."""
        valley = self._valley
        objective, guide = valley.holding(value), valley.guide_at(value)
        if not (plateau.vague(guide) & (objective.lower < objective.upper)).any():
            return False
        point = first = Point(objective, valley.samples[value], guide.pattern)
        for _ in range(_LOOSENINGS):
            onward = plateau.scan(point)
            if onward is None and point.entangled.any():
                point.measure_carefully()
                onward = Survey(point).better
            if onward is None:
                break
            point = settle(objective, onward, valley.tolerance, guide.pattern).point
        if point is not first:
            valley.correct(value, point)
        return point is not first

    def _search(self, value: float, precision: float) -> tuple[float, float | None]:
        """The end, and the value tried nearest to it unless the end is the bound."""
        inner, outer = _Trial(self._centre, 0.0), None
        latest, rise = inner, 0.0
        for turn in range(_TRIALS):
            if inner.value == self.bound or (outer is None and turn > _MOST_DECADES):
                return self.bound, None
            before, latest = latest, _Trial(value, self.depth_at(value))
            aim = self._secant(before, latest)
            if abs(latest.depth - self._depth) < precision:
                close = abs(aim - value) < abs(value - before.value)
                return (self._within_bound(aim) if close else value), value
            if latest.depth < self._depth:
                earlier, rise = rise, (latest.depth**2 - inner.depth**2) / 2
                fading = earlier > _LEVEL / 10 and abs(rise) < min(_LEVEL, earlier / 2)
                levelled = fading and self._is_long(inner.value, value)
                if levelled or self._valley.height(value) < -_OTHER_OPTIMUM:
                    return self.bound, None
                inner = latest
            elif value != self.bound or np.isfinite(latest.depth):
                outer = latest
            else:
                self._bound_is_defined = False
            if outer is None:
                value = self._further(inner.value, aim)
            elif abs(outer.value - inner.value) < _NARROWEST * abs(inner.value - self._anchor):
                break
            else:
                value = self._between(inner.value, outer.value, aim, halve=turn % _HALVING == 0)
        return inner.value, inner.value

    def _secant(self, one: _Trial, other: _Trial) -> float:
        """Where the line through two trials reaches the depth, or NaN if it does not rise."""
        slope = (other.depth - one.depth) / np.float64(other.value - one.value)
        if not 0 < slope * self._way < np.inf:
            return np.nan
        return float(other.value + (self._depth - other.depth) / slope)

    def _within_bound(self, value: float) -> float:
        return min(value, self.bound) if self._way > 0 else max(value, self.bound)

    def _is_long(self, one: float, other: float) -> bool:
        """Whether the step between two values changes the parameter's size by much."""
        small, large = sorted((abs(one - self._anchor), abs(other - self._anchor)))
        return large > _GROWTH / 2 * small

    def _further(self, inner: float, aim: float) -> float:
        """The next value while the end lies beyond all trials."""
        if self._by_decades:
            limit = self._anchor + (inner - self._anchor) / _GROWTH
        else:
            limit = self._centre + (inner - self._centre) * _GROWTH
        # A secant falls short where the profile levels off, so a long step is made longer.
        if abs(aim - inner) > abs(inner - self._centre) / 4:
            aim += (aim - inner) / 2
        value = self._within_bound(aim if (limit - aim) * self._way > 0 else limit)
        if not self._bound_is_defined:
            return self.bound + (inner - self.bound) / _GROWTH if value == self.bound else value
        at_hand = abs(self.bound - value) < _BOUND_AT_HAND * abs(self.bound - self._centre)
        return self.bound if at_hand else value

    def _between(self, inner: float, outer: float, aim: float, *, halve: bool) -> float:
        """The next value once the end is enclosed."""
        near, far = inner - self._anchor, outer - self._anchor
        if near * far > 0 and self._is_long(inner, outer):
            return self._anchor + float(np.sign(near) * np.sqrt(near * far))
        if min(inner, outer) < aim < max(inner, outer) and not halve:
            return aim
        return (inner + outer) / 2
