"""The restricted likelihood (Patterson and Thompson, 1971), from gradients alone.

Where each record's own values enter its mean linearly, -ln L is quadratic in them, with some
Hessian A. Integrating them out adds ½ ln det A, which gives back the readings that they use up.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from cdkf_tf.inference.objective import Function, Objective
from cdkf_tf.inference.search.hessian import Pattern
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.support.arrays import Array

# Over a standard error, the slope of a function that counts as quadratic bends by less than this.
_STRAIGHT = 1e-5
# A curvature that has fallen to this share of the estimate's has lost half of its digits.
_FAINT = 1e-8


@dataclass(frozen=True, eq=False)
class Restriction:
    """½ ln det A as a function of the parameters that are `moving`. The rest stay at `centre`."""

    objective: Objective
    centre: Array
    steps: Array
    """About a standard error for each per-record value that counts, and otherwise 0."""
    moving: np.ndarray

    @functools.cached_property
    def _members(self) -> np.ndarray:
        return Pattern(self.objective.groups, self.centre.size).members

    def _slopes(self, points: Array, moves: Array) -> Array:
        """The gradients, K×J×s, after J moves of the records' values, K×G×k×J, in `steps`."""
        moved = np.repeat(points[:, None], moves.shape[-1], axis=1)
        moved[:, :, self._members] += np.moveaxis(moves, -1, 1) * self.steps[self._members]
        chi, slopes = self.objective.function(moved.reshape(-1, points.shape[1]))
        return np.where(np.isfinite(chi)[:, None], slopes, np.nan).reshape(moved.shape)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The values and gradients at K points. An undefined value is infinite."""
        points, members = np.where(self.moving, points, self.centre), self._members
        count, steps = members.shape[1], self.steps[members]
        units = np.broadcast_to(np.eye(count, count + 1, 1), (len(points), *steps.shape, count + 1))
        slopes = self._slopes(points, units)
        A = np.moveaxis((slopes[:, 1:] - slopes[:, :1])[:, :, members] * steps, 1, -1)
        A = (A + A.mT) / 2 + np.eye(count) * (steps == 0)[:, None]
        curvatures, axes = np.linalg.eigh(np.nan_to_num(A))
        defined = (curvatures > _FAINT).all((1, 2))
        curvatures[~defined] = 1
        # With W Wᵀ = A⁻¹, second differences along the columns of W add up to tr(A⁻¹ dA).
        W = axes / np.sqrt(curvatures)[..., None, :]
        around = self._slopes(points, np.concatenate([W, -W], axis=-1))
        gradient = (around - slopes[:, :1]).sum(1) / 2 * self.moving
        defined &= np.isfinite(gradient).all(1)
        value = np.log(curvatures).sum((1, 2)) / 2 - np.log(steps[steps > 0]).sum()
        return np.where(defined, value, np.inf), np.where(defined[:, None], gradient, 0)

    def is_quadratic(self) -> bool:
        """Whether -ln L is quadratic in the records' own values."""
        move = np.random.default_rng(0).uniform(0.5, 1, (1, *self._members.shape, 1))
        back, here, on = self._slopes(self.centre[None], move * [-1, 0, 1])[0] * self.steps
        return bool(np.abs(back + on - 2 * here).max() <= _STRAIGHT)

    def added_to(self, objective: Objective) -> Objective:
        """The restricted form of an objective. Within a group it differs only by a constant."""
        own = replace(self, objective=objective)

        def replanned(x: Array) -> Objective | None:
            other = objective.replanned(x)
            return None if other is None else self.added_to(other)

        exact = objective.exact
        return objective.with_function(
            functools.partial(_sum, objective.function, own),
            replanned=replanned,
            exact=exact and (lambda points: exact(points) + own(points)[0]),
        )


def _sum(one: Function, other: Function, points: Array) -> tuple[Array, Array]:
    (value, gradient), (more, slopes) = one(points), other(points)
    return value + more, gradient + slopes


class RestrictedProblem(Problem):
    """A problem whose objective is the restricted likelihood."""

    def __init__(self, problem: Problem, restriction: Restriction) -> None:
        vars(self).update(vars(problem))
        self.restriction = restriction

    def objective(self, x: Array | None = None, *, with_priors: bool = True) -> Objective:
        return self.restriction.added_to(super().objective(x, with_priors=with_priors))
