"""The change of variables that frees a sampler of the parameters' bounds."""

from collections.abc import Callable

import numpy as np

from cdkf_tf.inference.objective import Function, Objective
from cdkf_tf.inference.search.hessian import Pattern
from cdkf_tf.support.arrays import Array


class Unbounded:
    """Coordinates z that may be any real numbers.

    z is the logarithm of the distance from a parameter's one bound, the logit of its place between
    two, or the parameter itself if it has none.
    """

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        self.one_sided = has_lower != has_upper
        self.boxed = has_lower & has_upper
        self._sided, self._between = np.flatnonzero(self.one_sided), np.flatnonzero(self.boxed)
        self._bound = np.where(has_lower, lower, upper)[self._sided]
        self._sign = np.where(has_lower, 1.0, -1.0)[self._sided]
        self._low, self._high = lower[self._between], upper[self._between]

    def to_z(self, x: Array) -> Array:
        """The coordinates of a point strictly within the bounds."""
        z, inner = x.copy(), x[self._between]
        z[self._sided] = np.log(np.abs(x[self._sided] - self._bound))
        z[self._between] = np.log(inner - self._low) - np.log(self._high - inner)
        return z

    def to_x(self, z: Array) -> tuple[Array, Array, float, Array]:
        """The parameters, the diagonal J of dx/dz, ln |det J|, and the gradient of that by z."""
        x, slopes, pull = z.copy(), np.ones(z.size), np.zeros(z.size)
        logs = z[self._sided]
        offsets = self._sign * np.exp(logs)
        x[self._sided], slopes[self._sided], pull[self._sided] = self._bound + offsets, offsets, 1
        log_jacobian = logs.sum()
        if self._between.size:
            logits, width = z[self._between], self._high - self._low
            # The share of the width up to the nearer bound keeps its digits at both ends.
            log_far = -np.log1p(np.exp(-np.abs(logits)))
            log_near = log_far - np.abs(logits)
            gaps = width * np.exp(log_near)
            x[self._between] = np.where(logits < 0, self._low + gaps, self._high - gaps)
            slopes[self._between] = gaps * np.exp(log_far)
            pull[self._between] = -np.tanh(logits / 2)
            log_jacobian += (np.log(width) + log_near + log_far).sum()
        return x, slopes, float(log_jacobian), pull

    def slopes(self, x: Array) -> Array:
        """dx/dz at a point strictly within the bounds."""
        return self.to_x(self.to_z(x))[1]


def log_density(objective: Objective, space: Unbounded, z: Array) -> tuple[float, Array] | None:
    """The log density of z, less a constant, and its gradient. None where it is undefined."""
    with np.errstate(all="ignore"):
        x, slopes, log_jacobian, pull = space.to_x(z)
        result = objective.attempt(x)
        if result is None:
            return None
        value, gradient = result
        return log_jacobian - value, pull - gradient * slopes


def log_slopes(x: Array, lower: Array, upper: Array) -> Array:
    """ln |dx/dz| for each entry, less a constant."""
    above, below = (np.where(np.isinf(gap), 1, gap) for gap in (x - lower, upper - x))
    return np.log(above) + np.log(below)


def with_jacobian(objective: Objective, start: Array) -> Objective:
    """Minus the log density of z, but as a function of x. Its minimum is never on a bound."""
    lower, upper = objective.lower, objective.upper

    def shifted(function: Function, shares: Callable[[Array], Array]) -> Function:
        def result(x: Array) -> tuple[Array, Array]:
            value, gradient = function(x)
            value, gradient = (
                value - shares(log_slopes(x, lower, upper)),
                gradient - 1 / (x - lower) + 1 / (upper - x),
            )
            value[~np.isfinite(gradient).all(1)] = np.inf
            return value, np.where(np.isfinite(gradient), gradient, 0)

        return result

    def replanned(x: Array) -> Objective | None:
        other = objective.replanned(x)
        return other and with_jacobian(other, start)

    exact, by_group = objective.exact, objective.by_group
    members = Pattern(objective.groups, start.size).members
    return objective.with_function(
        shifted(objective.function, lambda logs: logs.sum(1)),
        by_group=by_group and shifted(by_group, lambda logs: logs[:, members].sum(2)),
        exact=exact and (lambda x: exact(x) - log_slopes(x, lower, upper).sum(1)),
        replanned=replanned,
        start=start,
    )
