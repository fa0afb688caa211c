"""The ways from a start down to an optimum: direct, or by way of cheaper or smoother functions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.objective import NOTICEABLE, Objective
from cdkf_tf.inference.search.descent import Outcome, descend
from cdkf_tf.inference.search.lanes import Lanes, Points
from cdkf_tf.inference.search.optimum import Optimum
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

SAME_MAXIMUM = 10 * NOTICEABLE
"""Rough ends that are this close in ln L belong to one maximum."""
PASSES = 6
"""Each of these passes starts with a new Hessian. They end once one gains nothing."""

# A relaxation's noise has taken the place of a variance that shrank to this share of its start.
_COLLAPSED = 0.1
# The pilot may have misled if ln L is this much lower for each reading than its own, as it is with
# innovations that are a fifth larger. Chance gives a tenth of that, and a wrong optimum far more.
_UNLIKE = 0.2


class Reached(NamedTuple):
    """Where each of some starts has led."""

    points: Points
    outcomes: np.ndarray
    steps: int

    @classmethod
    def joined(cls, parts: Sequence["Reached"]) -> "Reached":
        """All the starts of several, in order."""
        points, outcomes, steps = zip(*parts, strict=True)
        stacks = (np.concatenate(stack) for stack in zip(*points, strict=True))
        return cls(Points(*stacks), np.concatenate(outcomes), sum(steps))


class Routes(NamedTuple):
    """The ways down one objective."""

    objective: Objective
    deadline: float
    passes: int

    def best_from(self, starts: Array) -> Reached:
        """The given start may go by way of a pilot. Others are there to explore, and do not."""
        is_given = np.array_equal(starts[0], self.objective.start)
        piloted = self._by_pilot() if is_given else None
        if piloted is None:
            return self._on_all(starts)
        reached, is_trusted = piloted
        if not is_trusted:
            return self._better(self._on_all(starts), np.zeros(1, int), reached)
        return Reached.joined([reached, self._on_all(starts[1:])]) if len(starts) > 1 else reached

    def _by_pilot(self) -> tuple[Reached, bool] | None:
        """Where the pilot's optimum leads, and whether all readings fit there as well as its own.

        Far from an optimum a few readings show the way as well as many do: see Byrd, Chin, Nocedal
        and Wu, Sample size selection in optimization methods for machine learning (2012).
        """
        whole, pilot = self.objective, self.objective.pilot()
        if pilot is None:
            return None
        pilot = replace(
            pilot, start=whole.start, lower=whole.lower, upper=whole.upper, tick=whole.tick
        )
        try:
            led = self._replace(objective=pilot).best_from(whole.start[None])
        except UndefinedLikelihoodError:  # No plan could be made for it.
            return None
        if led.outcomes[0] == Outcome.OUT_OF_TIME:
            return self._direct(self._at(led.points.x)), False
        optimum = Optimum(pilot, led.points) if led.outcomes[0] == Outcome.CONVERGED else None
        # What the pilot leaves undetermined may have run to where nothing pulls it back.
        if optimum is None or not optimum.is_determined:
            return None
        times = whole.readings / pilot.readings
        shape = optimum.point._replace(hessian=times * optimum.point.hessian)
        reached = self._direct(self._at(shape.x).shaped_as(shape))
        is_trusted = reached.points.chi[0] < times * optimum.chi + _UNLIKE * whole.readings
        return reached._replace(steps=led.steps + reached.steps), bool(is_trusted)

    def _on_all(self, starts: Array) -> Reached:
        """Each start also goes by way of the relaxations, and keeps the better of its ends."""
        reached = self._direct(self._at(starts))
        if not self.objective.relaxations:
            return reached
        rows, others = self._relaxed(starts)
        return self._better(reached, rows, self._direct(self._at(others)))

    def _better(self, reached: Reached, rows: np.ndarray, others: Reached) -> Reached:
        """Let each of the `others` replace its one of the `rows`, if it is noticeably lower."""
        points, found = (exact(self.objective, one.points) for one in (reached, others))
        for k, row in enumerate(rows):
            if found.chi[k] < points.chi[row] - NOTICEABLE:
                points.put(rows[[k]], found.take([k]))
                reached.outcomes[row] = others.outcomes[k]
        return Reached(points, reached.outcomes, reached.steps + others.steps)

    def _direct(self, starts: Points) -> Reached:
        """A trust region or an updated Hessian can stop a descent early, so it goes on again."""
        lanes = Lanes.of(self.objective, starts.chi.size)
        points, outcomes, steps = descend(lanes, self._near(starts), NOTICEABLE / 10, self.deadline)
        going = np.flatnonzero(np.isfinite(points.chi) & (outcomes != Outcome.OUT_OF_TIME))
        for _ in range(self.passes):
            if not going.size:
                break
            own = lanes.take(going)
            again = descend(own, own.measured(points.take(going)), NOTICEABLE / 10, self.deadline)
            gained = again[0].chi < points.chi[going] - SAME_MAXIMUM
            points.put(going, again[0])
            outcomes[going], going, steps = again[1], going[gained], steps + again[2]
        return Reached(points, outcomes, steps)

    def _near(self, starts: Points) -> Points:
        """The starts, or where a rough function leads from them, with its Hessians."""
        points, rough = starts.take(np.arange(starts.chi.size)), self.objective.rough()
        rows = np.flatnonzero(np.isfinite(starts.chi))
        if rough is not None and rows.size:
            cheap = Lanes.of(replace(self.objective, function=rough), rows.size)
            here = starts.take(rows)
            led = descend(cheap, cheap.at(here.x).shaped_as(here), SAME_MAXIMUM, self.deadline)[0]
            there = self._at(led.x).shaped_as(led)
            better = there.chi < here.chi
            points.put(rows[better], there.take(better))
        return points

    def _at(self, x: Array) -> Points:
        return Lanes.of(self.objective, len(x)).at(x)

    def _relaxed(self, starts: Array) -> tuple[np.ndarray, Array]:
        """Some starts' positions, and where the relaxations lead from them.

        If a parameter collapsed on the way, the same with that back at its start is one more.
        """
        x, anchor = starts, self.objective.anchor
        for function in self.objective.relaxations:
            lanes = Lanes.of(replace(self.objective, function=function), len(starts))
            x = descend(lanes, lanes.at(x), SAME_MAXIMUM, self.deadline)[0].x
        collapsed = np.abs(x - anchor) < _COLLAPSED * np.abs(starts - anchor)
        again = np.flatnonzero(collapsed.any(1))
        restored = np.where(collapsed, starts, x)[again]
        return np.append(np.arange(len(starts)), again), np.vstack([x, restored])


def exact(objective: Objective, points: Points) -> Points:
    """A copy with values that can be compared: far from the start, the plan may have been poor."""
    points, defined = points.take(np.arange(points.chi.size)), np.isfinite(points.chi)
    if objective.exact is not None and defined.any():
        points.chi[defined] = objective.exact(points.x[defined])
    return points
