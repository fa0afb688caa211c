"""Expressions as the constants and callables that the two kinds of model take."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cdkf_tf.language.equations import Equations
from cdkf_tf.language.expressions import ZERO, Node


def of_th(equations: Equations, positions: Any) -> Any:
    """A vector or a matrix of expressions, as an array if it can be and else a function of th."""
    positions = np.array(positions, int)
    values = [equations.expressions.constant(position) for position in positions.flat]
    if None not in values:
        return np.array(values).reshape(positions.shape)
    function = of_signals(equations, positions)
    return lambda th: function(None, None, None, th)


def of_signals(equations: Equations, positions: Any) -> Callable[[Any, Any, Any, Any], Any]:
    """The same as a function of (t, x, u, th)."""
    positions = np.array(positions, int)

    def function(t: Any, x: Any, u: Any, th: Any) -> Any:
        def read(node: Node) -> Any:
            if node.kind == "time":
                return t
            return {"state": x, "input": u, "parameter": th}[node.kind][node.value]

        flat = equations.expressions.evaluate(positions.ravel().tolist(), read, tensors=True)
        if positions.ndim == 1:
            return flat
        width = positions.shape[1]
        return [flat[start : start + width] for start in range(0, len(flat), width)]

    return function


def of_what_it_needs(equations: Equations, positions: Any) -> Any:
    """The simplest of the two that will do."""
    varies = any(equations.expressions.signals[one] for one in np.array(positions, int).flat)
    return (of_signals if varies else of_th)(equations, positions)


def noise(equations: Equations) -> Any:
    """G, for noises of unit intensity."""
    return of_what_it_needs(equations, equations.noise) if np.any(equations.noise) else 0


def variances(equations: Equations, sds: Sequence[int]) -> list[int]:
    """The squares of some standard deviations."""
    expressions = equations.expressions
    return [expressions.apply("square", expressions.places[sd], sd) for sd in sds]


def covariance(equations: Equations, sds: Sequence[int]) -> Any:
    """That of independent errors."""
    return of_what_it_needs(equations, np.diag(variances(equations, sds)))


def errors(equations: Equations) -> Any:
    """The covariance of readings that are all normal."""
    return covariance(equations, [one.arguments[1] for one in equations.readings])


def start_moments(equations: Equations) -> tuple[list[int], list[int]]:
    """Each start's mean and standard deviation. Both are zero where it has none of its own."""
    moments = [start.arguments or (ZERO, ZERO) for start in equations.starts]
    return [mean for mean, _ in moments], [sd for _, sd in moments]


def delay(equations: Equations) -> dict[str, Any]:
    """The keyword for the dead times, if there are any."""
    return {"delay": of_th(equations, equations.delays)} if any(equations.delays) else {}
