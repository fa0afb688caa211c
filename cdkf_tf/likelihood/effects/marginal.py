"""The marginal likelihood: a Likelihood with the random effects integrated out."""

from typing import Any, NamedTuple

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines import pilots
from cdkf_tf.engines.protocol import Evaluation, Likelihood, Status, Total
from cdkf_tf.inference.objective import NOTICEABLE
from cdkf_tf.likelihood.effects import modes
from cdkf_tf.likelihood.effects.conditional import Conditional, Joint
from cdkf_tf.likelihood.effects.integral import Integrals, integrate
from cdkf_tf.likelihood.effects.modes import Modes
from cdkf_tf.likelihood.effects.refinement import (
    IMBALANCE,
    MARGIN,
    Refined,
    choose_levels,
    matched,
    total_error,
)
from cdkf_tf.likelihood.effects.rules import rules_for
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import PrecisionWarning, UndefinedLikelihoodError, warn

# A plan serves until its imbalance has grown by this factor, and beyond what the tolerance allows.
_GROWTH = 4
# Where ln L is far lower than at the plan's point, this share of the fall is a harmless error.
# So is this share of a rise: a search that has come so far makes a new plan before it ends.
_OF_FALL, _OF_RISE = 1e-2, 1e-3
# A point is far from the plan's if ln L differs by more than an interval or a posterior reaches.
_FAR = 25.0
# A plan is given up if the number of its nodes is this factor off a new one's.
_UNLIKE = 2
# So many records at so many points are followed at a time, which bounds the memory.
_MOST_CASES = 2**14


class Quadrature(NamedTuple):
    """The plan: where each record's nodes lie, and how many they are."""

    modes: Modes
    placed: Modes
    """The same, with the centres and the scales of the nodes."""
    steps: Any
    """The solver's."""
    levels: np.ndarray
    found: Integrals
    """At the point that it was made for."""
    errors: Array
    """Of each record's chi there."""
    finer: Integrals
    checked: np.ndarray
    """See `Refined`."""

    @property
    def size(self) -> int:
        """The number of nodes."""
        return int(rules_for(self.modes.at.shape[1]).sizes[self.levels[self.modes.case]].sum())


class Marginal(Likelihood):
    """See `Likelihood`. The gradient is by the parameters at the positions `free`.

    Near the plan's point the nodes stay still, so chi is smooth and its gradient exact. Further
    off they follow the modes, and the plan is coarse once their rule shows itself to be.

    A plan's rules are those that are worth their cost. With many records or many effects their
    errors may add up to more than the tolerance, but smoothly, so that an estimate or an interval
    hardly feels them. The values that a user sees come from `exact`.
    """

    def __init__(self, conditional: Conditional, free: np.ndarray) -> None:
        self._conditional, self._count = conditional, len(conditional.batch.records)
        self._parameters = conditional.engine.parameters
        self._columns = np.searchsorted(self._parameters.free, free)
        self._last: tuple[bytes, Quadrature] | None = None
        self._last_exact: tuple[Quadrature, Quadrature] | None = None

    def joint(self, values: Array, steps: Any = None) -> Joint:
        """That of every record at one point or at several, point after point."""
        table = np.broadcast_to(values, (*values.shape[:-2], self._count, values.shape[-1]))
        table = table.reshape(-1, values.shape[-1])
        return Joint(self._conditional, table, np.arange(len(table)) % self._count, steps)

    def __call__(
        self, values: Array, plan: Quadrature, *, gradient: bool, strict: bool = False
    ) -> Evaluation:
        shape = len(values), self._count
        chi, slopes = np.full(shape, np.inf), np.zeros((*shape, self._columns.size))
        coarse, most = np.zeros(len(values), bool), max(_MOST_CASES // self._count, 1)
        if strict or not gradient:
            for k, point in enumerate(values):
                try:
                    found = self.plan(point).found
                except UndefinedLikelihoodError:
                    continue
                chi[k], slopes[k] = found.chi, found.gradient[:, self._columns] * gradient
        else:
            for some in (slice(first, first + most) for first in range(0, len(values), most)):
                found, coarse[some] = self._followed(values[some], plan)
                chi[some] = found.chi.reshape(-1, self._count)
                slopes[some] = found.gradient[:, self._columns].reshape(slopes[some].shape)
        if values.shape[1] == 1:
            chi, slopes = chi.sum(1, keepdims=True), slopes.sum(1, keepdims=True)
        defined = np.isfinite(chi) & np.isfinite(slopes).all(-1)
        status = np.where(defined, coarse[:, None] * Status.COARSE, Status.UNDEFINED)
        return Evaluation(chi, slopes, status)

    @np.errstate(all="ignore")
    def _followed(self, values: Array, plan: Quadrature) -> tuple[Integrals, np.ndarray]:
        """Every record at K points, and at which of those the rules are too coarse."""
        joint, points, count = self.joint(values, plan.steps), len(values), self._count
        point, row = np.divmod(np.arange(points * plan.modes.case.size), plan.modes.case.size)
        earlier, placed = (
            one.take(row)._replace(case=one.case[row] + count * point) for one in plan[:2]
        )
        found = modes.follow(joint, earlier, placed)
        falls = _laplace(earlier, points * count) - _laplace(found, points * count)
        fall = falls.reshape(points, count).sum(1)
        harmless = np.maximum(_OF_FALL * fall, -_OF_RISE * fall)
        allowed = IMBALANCE * (self._parameters.tolerance + harmless)
        # A rough start needs finer rules than the points that a search goes on to.
        planned, usual = np.tile(plan.levels, points), rules_for(joint.effects.size).usual
        levels = np.where((abs(fall) > _FAR).repeat(count), np.minimum(planned, usual), planned)
        integrals = integrate(joint, found, levels, True)
        imbalance = integrals.imbalance.reshape(points, count)
        again = (imbalance.sum(1) > allowed)[:, None] & (imbalance > allowed[:, None] / count)
        again = (again & (imbalance > _GROWTH * plan.found.imbalance)).ravel()
        if again.any():
            better = matched(joint, found.take(again[found.case]))
            integrals.put(again, integrate(joint, better, planned, True))
        return integrals, imbalance.sum(1) > allowed + _GROWTH * plan.found.imbalance.sum()

    def plan(self, values: Array, current: Quadrature | None = None) -> Quadrature:
        key, last = np.ascontiguousarray(self.joint(values).values).tobytes(), self._last
        if last is None or last[0] != key:
            with np.errstate(all="ignore"):
                last = self._last = key, self._new_plan(values)
        new = last[1]
        return current if current is not None and self._serves(current, new, values) else new

    @np.errstate(all="ignore")
    def _serves(self, current: Quadrature, new: Quadrature, values: Array) -> bool:
        """Whether a plan's nodes stay still at a point, and do about as well as its own."""
        if current is new or max(current.size / new.size, new.size / current.size) > _UNLIKE:
            return False
        joint = self.joint(values, current.steps)
        if modes.follow(joint, current.modes, current.placed) is not current.placed:
            return False
        error = (integrate(joint, current.placed, current.levels, False).chi - new.found.chi).sum()
        return bool(abs(error) <= max(NOTICEABLE / 2, total_error(new.errors)))

    def _new_plan(self, values: Array) -> Quadrature:
        joint, records = self.joint(values), np.arange(self._count)
        self._conditional.require_data(np.nan_to_num(joint.values))
        found = modes.search(joint)
        if np.unique(found.case).size < self._count:
            raise self._undefined(joint, int(np.setdiff1d(records, found.case)[0]))
        highest = found.at[np.searchsorted(found.case, records)]
        joint = joint._replace(steps=self._conditional.plan(joint.at(records, highest)))
        placed = matched(joint, found)
        refined = choose_levels(joint, placed)
        if not np.isfinite(refined.found.chi).all():
            raise self._undefined(joint, int(np.argmax(refined.found.chi)))
        return Quadrature(found, placed, joint.steps, *refined)

    @np.errstate(all="ignore")
    def exact(self, values: Array) -> Quadrature:
        """The plan of one point, refined until it keeps the tolerance or has no finer rules."""
        plan, tolerance, last = self.plan(values), self._parameters.tolerance, self._last_exact
        if total_error(plan.errors) <= MARGIN * tolerance:
            return plan
        if last is None or last[0] is not plan:
            joint = self.joint(values, plan.steps)
            refined = choose_levels(joint, plan.placed, tolerance, Refined(*plan[3:]))
            last = self._last_exact = plan, plan._replace(**refined._asdict())
        return last[1]

    def total(self, values: Array) -> Total:
        """chi at one point within the tolerance, and each row's gradient."""
        found = self.exact(values).found
        slopes = found.gradient[:, self._columns]
        return Total(float(found.chi.sum()), slopes if len(values) > 1 else slopes.sum(0)[None])

    def _undefined(self, joint: Joint, record: int) -> UndefinedLikelihoodError:
        """The cause for a typical subject."""
        likelihood = self._conditional.likelihood(record)
        row = joint.at(np.array([record]), np.zeros((1, joint.effects.size)))
        try:
            cause = likelihood.error(row, likelihood.plan(row))
        except UndefinedLikelihoodError as error:
            cause = error
        return type(cause)(f"in record {record}, {cause}") if self._count > 1 else cause

    def error(self, values: Array, plan: Quadrature) -> UndefinedLikelihoodError:
        try:
            self.plan(values)
        except UndefinedLikelihoodError as error:
            return error
        return UndefinedLikelihoodError("the integral over the random effects is not finite")

    def verify(self, values: Array, plan: Quadrature) -> None:
        own, tolerance = self.exact(values), self._parameters.tolerance
        if (error := total_error(own.errors)) > tolerance:
            warn(
                f"the integral over the random effects could not be brought within {tolerance:g}: "
                f"ln L may be off by {error:.2g}, most of all in record "
                f"{np.argmax(np.abs(own.errors))}. Its effects are far from normal given its "
                "readings, or too many: use fewer, or allow the readings more noise",
                PrecisionWarning,
            )
        if own.found.lost.sum() > tolerance:
            warn(
                f"there is no model at {own.found.lost.max():.1%} of the plausible effects of "
                f"record {np.argmax(own.found.lost)}, and those count as impossible: keep a rate "
                "or a variance positive by writing it as exp(mean + sd * effect)",
                PrecisionWarning,
            )

    def observations(self, plan: Quadrature) -> int:
        return self._conditional.observations()

    def rough(self, plan: Quadrature) -> Quadrature | None:
        levels = np.minimum(plan.levels, rules_for(self._parameters.effects.size).usual)
        unchecked = plan.found._replace(imbalance=np.full(self._count, np.inf))
        cheaper = plan._replace(levels=levels, found=unchecked)
        return cheaper if _UNLIKE * cheaper.size < plan.size else None

    def pilot(self) -> tuple[Likelihood, float] | None:
        batch = self._conditional.batch
        sizes = pilots.taken(batch.sizes, whole=True)
        if sizes is None:
            return None
        rows = np.flatnonzero(sizes)
        some = self._conditional.on(Batch([batch.records[row] for row in rows]))
        return _Pilot(some, self._parameters.free[self._columns], rows), sizes.sum() / batch.t.size


class _Pilot(Marginal):
    """The marginal likelihood of the records at the positions `rows`, given the values of all."""

    def __init__(self, conditional: Conditional, free: np.ndarray, rows: np.ndarray) -> None:
        super().__init__(conditional, free)
        self._rows = rows

    def joint(self, values: Array, steps: Any = None) -> Joint:
        return super().joint(values if values.shape[-2] == 1 else values[..., self._rows, :], steps)

    def __call__(
        self, values: Array, plan: Quadrature, *, gradient: bool, strict: bool = False
    ) -> Evaluation:
        found = super().__call__(values, plan, gradient=gradient, strict=strict)
        if values.shape[1] == 1:
            return found
        padded = [np.zeros((*values.shape[:2], *part.shape[2:]), part.dtype) for part in found]
        for whole, part in zip(padded, found, strict=True):
            whole[:, self._rows] = part
        return Evaluation(*padded)

    def pilot(self) -> None:
        return None


def _laplace(found: Modes, cases: int) -> Array:
    """Roughly each case's ln L, by its heaviest mode."""
    heaviest = np.full(cases, -np.inf)
    np.maximum.at(heaviest, found.case, found.log_mass)
    return heaviest
