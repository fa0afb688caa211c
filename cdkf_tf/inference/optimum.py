"""Check whether a point is an optimum, from its gradient and Hessian, and give its covariance."""

import functools

import numpy as np

from cdkf_tf.inference import information
from cdkf_tf.inference.objective import Objective
from cdkf_tf.support.arrays import Array

# These are in units of a parameter's own standard error, so they hold in any units of the user's.
_DIFFERENCE = 1e-3
_NEAR_BOUND = 1e-3
_FLAT = 1e-7
_DOUBTFUL = 1e-3
_DOWNWARD = -1e-4


class Point:
    """The criterion's shape around x. The Hessian is a difference of the exact gradient."""

    def __init__(self, objective: Objective, x: Array) -> None:
        self.objective, self.x = objective, x
        self.chi, self.gradient = objective(x)
        self._varied = objective.lower < objective.upper
        self._size = np.maximum(np.abs(x), np.abs(objective.start))
        self._size[self._size == 0] = 1
        self._measure()
        if self._weak.any():
            # A value far below its standard error says nothing of the parameter's scale.
            diagonal = self._analyse(self._weak)
            felt = diagonal.span.any(1)
            small = np.flatnonzero(self._weak)[felt]
            if small.size:
                errors = diagonal.information.diagonal()[felt] ** -0.5
                self._size[small] = np.maximum(self._size[small], errors)
                self._measure()

        room = np.minimum(x - objective.lower, objective.upper - x)
        self.on_bound = room <= _NEAR_BOUND * np.minimum(self._scale, self._size)
        outward = np.where(x - objective.lower == room, self.gradient > 0, self.gradient < 0)
        self._loose = self._varied & ~((room == 0) & outward)
        self._curvatures, self._axes = np.linalg.eigh(self._scaled_hessian(self._loose))
        self._slopes = (self._scale * self.gradient)[self._loose] @ self._axes

    def _measure(self) -> None:
        columns = np.zeros((self.x.size, self.x.size))
        for i in np.flatnonzero(self._varied).tolist():
            step = 1e-5 * (abs(self.x[i]) or self._size[i])
            for _ in range(4):
                columns[:, i] = self._difference(i, step)
                wanted = _DIFFERENCE / np.sqrt(max(abs(columns[i, i]), 1e-300))
                wanted = np.clip(wanted, 1e-11 * abs(self.x[i]), 1e-3 * self._size[i])
                if wanted / 300 < step < 10 * wanted:
                    break
                step = wanted
        self.hessian = (columns + columns.T) / 2
        errors = 1 / np.sqrt(np.maximum(np.abs(self.hessian.diagonal()), 1e-300))
        self._weak = self._varied & (errors > 100 * self._size)
        self._scale = np.minimum(errors, 100 * self._size)

    def _difference(self, i: int, step: float) -> Array:
        """The gradient's derivative by parameter i, from one side if the other is out of reach."""
        objective = self.objective

        @functools.cache
        def gradient_at(offset: float) -> Array | None:
            x = self.x.copy()
            x[i] += offset
            result = objective.lower[i] <= x[i] <= objective.upper[i] and objective.attempt(x)
            return result[1] if result else None

        for h in step * 0.1 ** np.arange(6):
            if (up := gradient_at(h)) is not None and (down := gradient_at(-h)) is not None:
                return (up - down) / (2 * h)
            for side in (h, -h):
                if (one := gradient_at(side)) is not None and (
                    two := gradient_at(2 * side)
                ) is not None:
                    return (4 * one - two - 3 * self.gradient) / (2 * side)
        return np.zeros(self.x.size)

    def _scaled_hessian(self, among: np.ndarray) -> Array:
        return (self.hessian * np.outer(self._scale, self._scale))[among][:, among]

    @property
    def gain(self) -> float:
        """How much further ln L would rise by a Newton step."""
        return float(np.sum(self._slopes**2 / np.maximum(np.abs(self._curvatures), _FLAT)) / 2)

    def fault(self, tolerance: float) -> str | None:
        """Why this is no optimum to within `tolerance` in ln L, or None if it is one."""
        if not self.gain <= tolerance:
            return f"the point is not stationary: ln L could still rise by about {self.gain:.2g}"
        if self._curvatures.min(initial=0) < _DOWNWARD and self.better() is not None:
            return "the point is a saddle of the likelihood, not a maximum"
        return None

    @property
    def on_ridge(self) -> bool:
        """Whether the criterion is flat in some direction."""
        return bool(self._curvatures.min(initial=1) < 100 * _FLAT)

    def vague(self, sizes: Array) -> np.ndarray:
        """Which parameters have a standard error of half their `sizes` or more."""
        flatness = np.square(self._axes) @ (1 / np.maximum(np.abs(self._curvatures), _FLAT))
        errors = np.full(self.x.size, np.inf)
        errors[self._loose] = self._scale[self._loose] * np.sqrt(flatness)
        return self._varied & (errors >= sizes / 2)

    def better(self) -> Array | None:
        """A point with a lower criterion, by a damped Newton step, or None."""
        downward = self._curvatures < _DOWNWARD
        for damping in (_FLAT, 1e-5, 1e-3, 0.1, 10, 1e3):
            step = -self._slopes / (np.abs(self._curvatures) + damping)
            for sign in (1, -1) if downward.any() else (0,):
                x = self.x.copy()
                x[self._loose] += self._scale[self._loose] * (
                    self._axes @ (step + sign * downward / (1 + np.sqrt(damping)))
                )
                x = np.clip(x, self.objective.lower, self.objective.upper)
                if (result := self.objective.attempt(x)) and result[0] < self.chi:
                    return x
        return None

    @functools.cached_property
    def identifiability(self) -> information.Analysis | None:
        """The analysis of the parameters off their bounds, unless the Hessian leaves no doubt."""
        inside = ~self.on_bound
        if np.linalg.eigvalsh(self._scaled_hessian(inside)).min(initial=1) > _DOUBTFUL:
            return None
        return self._analyse(inside)

    def _analyse(self, among: np.ndarray) -> information.Analysis:
        """What is determined of the parameters that the mask `among` selects."""
        if self.objective.information is None:
            matrix, gross = self.hessian, np.abs(self.hessian.diagonal())
        else:
            matrix, gross = self.objective.information(self.x)
        names = tuple(np.array(self.objective.names, object)[among])
        return information.analyse(matrix[among][:, among], gross[among], names, self.x[among])

    def covariance(self) -> Array:
        """The inverse Hessian. A parameter on a bound counts as held there, and gets NaN."""
        inside = np.ix_(~self.on_bound, ~self.on_bound)
        covariance = np.full_like(self.hessian, np.nan)
        if self.identifiability is None:
            covariance[inside] = information.inverse_if_positive(self.hessian[inside])
        else:
            covariance[inside] = information.covariance_within(
                self.identifiability, self.hessian[inside]
            )
        return covariance

    def spread(self) -> tuple[Array, Array]:
        """A factor of the covariance of what is determined, and the directions that are not."""
        inside = ~self.on_bound
        analysis = self.identifiability
        span = np.eye(inside.sum()) if analysis is None else analysis.span
        null = np.zeros((0, inside.sum())) if analysis is None else analysis.directions
        factor = np.zeros((self.x.size, span.shape[1]))
        directions = np.zeros((len(null), self.x.size))
        directions[:, inside] = null
        try:
            root = np.linalg.cholesky(span.T @ self.hessian[inside][:, inside] @ span)
            factor[inside] = np.linalg.solve(root, span.T).T
        except np.linalg.LinAlgError:
            factor[:] = np.nan
        return factor, directions
