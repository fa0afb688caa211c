"""What the data determine at an optimum, and what lies on a bound, on a ridge or ran off.

The Hessian points out the parameters along which the function may be flat. Each is then moved by
decades while the others follow. That shows what no derivative can: a parameter ran off if the
function stays level one way and rises the other way.
"""

from typing import NamedTuple

import numpy as np

from cdkf_tf.inference import information
from cdkf_tf.inference.objective import Sample
from cdkf_tf.inference.optimum import NOTICEABLE, TOLERANCE, Point
from cdkf_tf.inference.plateau import DECADES
from cdkf_tf.inference.valley import Valley
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

_WALKS = 8
_WALK_TOLERANCE = 1e-5
_LEAST_RISE = 1e-4
# A rise or a fall counts if it is this many times its rounding.
_CLEAR_OF_ROUNDING = 10
_SHORT_STEP = 0.3
_LARGEST_ANALYSIS = 200
_LEAST_CURVATURE = 1e-12
# A parameter takes part in a change of another by a factor of e if it moves by this share of its
# own size, or of its standard error.
_TAKES_PART = 0.05
# A level path is bent if it strays from a straight one by this many standard errors.
_BENT = 0.5
# A parameter with less slope than this on its bound is tried this many of its units inside.
_IDLE, _OFF_BOUND = 1e-2, 3.0


class Uncertainty(NamedTuple):
    """The fields of an Estimate that describe its uncertainty."""

    factor: Array
    directions: Array
    on_bound: np.ndarray
    limits: Array
    """For each parameter that ran off the value that it heads for, and NaN for the others."""
    ridges: Array
    """Those of the directions along which nothing ran off."""


class _Walk(NamedTuple):
    """What moving one parameter by decades showed."""

    outward: int
    """1 if it ran off away from its anchor, -1 if toward it, and 0 if it did not run off."""
    enclosed: bool
    """Whether the function rises on both sides."""


class Survey:
    """Looks along the flat directions at a point. `better` is what it found there, if anything."""

    def __init__(self, point: Point) -> None:
        self._point, objective = point, point.objective
        self._inside = point.free & (objective.lower < point.x) & (point.x < objective.upper)
        self.better: Sample | None = None
        self._flat = _pivots(point, self._inside)
        self._walks: dict[int, _Walk] = {}
        self._partners: dict[int, np.ndarray] = {}
        flat = np.flatnonzero(self._flat)
        if flat.size > _WALKS:
            flat = np.intersect1d(flat, point.pattern.common)
            own = self._flat & ~np.isin(point.pattern.rows, flat)
            for members in point.pattern.sets(own):
                self._probe(members)
        for i in flat.tolist():
            self._walks[i] = self._walk(i)

    def _probe(self, members: np.ndarray) -> None:
        """In place of walks for many groups, step a decade each way and read each one's slope."""
        point = self._point
        others = self._inside & ~self._flat
        others[point.pattern.common] = False
        steps = point.responses(members, others, _LEAST_CURVATURE)
        steps *= np.sign(point.x - point.coordinates.anchor)[members, None]
        slopes = np.zeros((2, members.size))
        for row, outward in zip(slopes, (-1, 1), strict=True):
            sample = point.moved(outward * np.log(10) * steps.sum(axis=0))
            if sample is not None:
                row[:] = outward * steps @ (sample.gradient * point.coordinates.stretch(sample.x))
        for i, (down, up) in zip(members.tolist(), slopes.T.tolist(), strict=True):
            enclosed = min(down, up) > TOLERANCE
            runs = not enclosed and max(down, up) > _LEAST_CURVATURE
            self._walks[i] = _Walk((-1 if up > down else 1) if runs else 0, enclosed)

    def _walk(self, i: int) -> _Walk:
        point, objective = self._point, self._point.objective
        held = self._flat & (point.pattern.rows != i)
        valley = Valley(point, i, _WALK_TOLERANCE, held)
        anchor = point.coordinates.anchor[i]
        # The way back to the start comes first, since far out the digits may run short.
        first = 1 if abs(objective.start[i] - anchor) >= abs(point.x[i] - anchor) else -1
        if objective.start[i] == point.x[i]:
            first = 1 if point.slopes[i] * (point.x[i] - anchor) >= 0 else -1
        rises = {first: self._rises(valley, first, DECADES)}
        rises[-first] = self._rises(valley, -first, 1 if rises[first] else DECADES)
        for decades in (-_SHORT_STEP, _SHORT_STEP) if point.entangled[i] else ():
            valley.height(self._value_at(i, decades), patient=False)
        lowest = min(valley.samples.values(), key=lambda sample: sample.chi)
        if lowest.chi < (self.better or point).chi - NOTICEABLE:
            self.better = lowest
        self._partners[i] = self._strays(valley)
        if self._partners[i].any():
            return _Walk(0, False)
        if rises[1] == rises[-1]:
            return _Walk(0, rises[1])
        if rises[1] and anchor in (objective.lower[i], objective.upper[i]):
            return self._at_bound(valley)
        return _Walk(-1 if rises[1] else 1, False)

    def _value_at(self, i: int, decades: float) -> float:
        """Parameter i's value some decades away from its anchor, or if negative toward it."""
        point = self._point
        distance = point.x[i] - point.coordinates.anchor[i]
        if point.unit[i] > abs(distance):
            value = point.x[i] + np.sign(decades) * point.unit[i] * 10.0 ** abs(decades)
        else:
            value = point.coordinates.anchor[i] + distance * 10.0**decades
        return float(np.clip(value, point.objective.lower[i], point.objective.upper[i]))

    def _rises(self, valley: Valley, outward: int, decades: int) -> bool:
        """Whether the function rises within some decades, away from the anchor or toward it."""
        for decade in range(1, decades + 1):
            value = self._value_at(valley.i, outward * decade)
            height = valley.height(value, patient=False)
            is_uneven = decade > 1 and _LEAST_RISE < abs(height) < np.inf
            if is_uneven and abs(height) < _CLEAR_OF_ROUNDING * valley.rounding_at(value):
                valley.forget(value)  # It was level for as far as the digits reach.
                return False
            if abs(height) > NOTICEABLE:
                break
        if np.isinf(height):
            # The model ends on that side. Only the Hessian can say if the way there was level.
            return decade == 1 and bool(self._point.errors[valley.i] < 1)
        return height > _LEAST_RISE

    def _strays(self, valley: Valley) -> np.ndarray:
        """Which parameters leave a straight line where the valley is level: that makes a ridge."""
        point, i = self._point, valley.i
        others, anchor = self._inside & ~self._flat, point.coordinates.anchor
        # From the search's coordinates to logarithms.
        rates = point.stretch / np.where(point.x == anchor, point.stretch, point.x - anchor)
        (direction,) = point.responses(np.array([i]), others, _LEAST_CURVATURE) * rates
        errors = point.errors_among(others) * np.abs(rates)
        strays = np.zeros(others.size, bool)
        for sample in valley.samples.values():
            if abs(sample.chi - point.chi) < _LEAST_RISE / 2:
                moves = np.log((sample.x - anchor) / (point.x - anchor))
                moves = np.where(
                    np.isfinite(moves), moves, (sample.x - point.x) / point.stretch * rates
                )
                straight = moves[i] * direction / direction[i]
                strays |= np.abs(moves - straight) > _BENT * errors + _TAKES_PART * np.abs(straight)
        return strays & others

    def _at_bound(self, valley: Valley) -> _Walk:
        """Tell a parameter that ran off toward its bound from one that is on it, or beside it."""
        height = valley.height(float(self._point.coordinates.anchor[valley.i]), patient=False)
        if height > NOTICEABLE:
            return _Walk(-1, False)
        if height > TOLERANCE:
            return _Walk(0, True)
        self._inside[valley.i] = self._flat[valley.i] = False
        return _Walk(0, False)

    def uncertainty(self) -> Uncertainty:
        """The covariance of what is determined, and the directions that are not."""
        point, inside = self._point, self._inside
        if not self._flat.any():
            nowhere = np.zeros((0, inside.size))
            limits = np.full(inside.size, np.nan)
            return Uncertainty(_factor(point, inside), nowhere, ~inside, limits, nowhere)
        outward, enclosed = np.zeros(inside.size), np.zeros(inside.size, bool)
        for i, walk in self._walks.items():
            outward[i], enclosed[i] = walk
        exact, kept = self._exact_ridges(inside & (outward == 0))
        flat = _pivots(point, kept) if len(exact) else self._flat & kept
        for members in point.pattern.sets(enclosed & flat):
            fewer = flat & ~np.isin(point.pattern.rows, members)
            if np.isfinite(_factor(point, kept & ~fewer)[:, 0]).all():
                flat = fewer
        ridges = np.vstack([exact, self._ridges(np.flatnonzero(flat), kept & ~flat)])
        ways, limits = self._ways_out(outward)
        factor = _factor(point, kept & ~flat)
        return Uncertainty(factor, np.vstack([ridges, ways]), ~inside, limits, ridges)

    def _ridges(self, pivots: np.ndarray, others: np.ndarray) -> Array:
        """The directions in which the `others` make up for a change of each pivot."""
        point = self._point
        steps = point.responses(pivots, others, _LEAST_CURVATURE)
        apart = np.abs(steps) < _TAKES_PART * np.minimum(point.errors_among(others), 1)
        for row, i in zip(apart, pivots.tolist(), strict=True):
            row &= ~self._partners.get(i, np.False_)
        return np.where(apart, 0, steps * point.stretch)

    def _ways_out(self, outward: Array) -> tuple[Array, Array]:
        """The directions in which parameters ran off, and each parameter's limit or NaN."""
        point, objective, pivots = self._point, self._point.objective, np.flatnonzero(outward)
        anchor = point.coordinates.anchor
        side = np.sign(point.x - anchor)
        steps = point.responses(pivots, self._inside & ~self._flat, _LEAST_CURVATURE)
        steps[np.abs(steps) < _TAKES_PART] = 0
        ways = steps * point.stretch * (outward * side)[pivots, None]
        way = ways.sum(axis=0)
        limits = np.where(
            way * side < 0, anchor, np.where(way > 0, objective.upper, objective.lower)
        )
        return ways, np.where(ways.any(axis=0), limits, np.nan)

    def _exact_ridges(self, among: np.ndarray) -> tuple[Array, np.ndarray]:
        """The ridges that the information shows, and `among` less one parameter for each.

        It is asked only about several parameters at once: the Hessian can tell that one is flat.
        """
        point, kept = self._point, among.copy()
        entangled = self._flat & among & point.entangled
        entangled[[i for i, partners in self._partners.items() if partners.any()]] = True
        ask = point.objective.information
        if ask is None or not entangled.any() or among.size > _LARGEST_ANALYSIS:
            return np.zeros((0, among.size)), kept
        try:
            matrix, gross = ask(point.x)
        except UndefinedLikelihoodError:
            return np.zeros((0, among.size)), kept
        names = tuple(np.array(point.objective.names, object)[among])
        analysis = information.analyse(matrix[among][:, among], gross[among], names, point.x[among])
        ridges = np.zeros((len(analysis.directions), among.size))
        ridges[:, among] = analysis.directions
        kept[information.pivots(ridges / point.stretch)] = False
        return ridges, kept


def off_bound_along_ridge(point: Point) -> Sample | None:
    """An equally good sample inside, if a parameter is on its bound only as the end of a ridge."""
    objective = point.objective
    on_lower, on_upper = point.x == objective.lower, point.x == objective.upper
    idle = np.flatnonzero((on_lower != on_upper) & (np.abs(point.slopes) < _IDLE))
    for i in idle.tolist() if idle.size <= _WALKS else ():
        step = (
            _OFF_BOUND
            * min(abs(point.hessian.diagonal[i]) ** -0.5, point.unit[i])
            * (1 if on_lower[i] else -1)
        )
        value = float(np.clip(point.x[i] + step, objective.lower[i], objective.upper[i]))
        valley = Valley(point, i, TOLERANCE)
        inside = objective.lower[i] < value < objective.upper[i]
        if inside and valley.height(value, patient=False) < TOLERANCE:
            return valley.samples[value]
    return None


def _pivots(point: Point, among: np.ndarray) -> np.ndarray:
    """As few parameters as can be held to leave the others clearly determined."""
    held, pattern = np.zeros(among.size, bool), point.pattern
    while True:
        free = among & ~held
        errors = point.errors if (free == point.free).all() else point.errors_among(free)
        doubt = np.where(point.flat(errors), errors, 0)
        if not doubt.any():
            return held
        if doubt[pattern.common].any():
            held[pattern.common[np.argmax(doubt[pattern.common])]] = True
        else:
            doubts = doubt[pattern.members]
            worst = pattern.members[np.arange(len(doubts)), doubts.argmax(axis=1)]
            held[worst[doubts.any(axis=1)]] = True


def _factor(point: Point, free: np.ndarray) -> Array:
    """A factor of the inverse Hessian among the `free` parameters, or NaN unless it is positive."""
    scale = np.where(free, np.abs(point.hessian.diagonal) ** -0.5, 0)
    if np.isfinite(scale).all():
        root = point.hessian.scaled(scale).root(free, _LEAST_CURVATURE)
        if root.curvatures.min() > _LEAST_CURVATURE:
            return root.dense() * scale[:, None]
    return np.full((free.size, 1), np.nan)
