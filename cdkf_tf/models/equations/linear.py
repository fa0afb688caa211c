"""The arguments of a Model, from linear equations."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from cdkf_tf.language.equations import Equations
from cdkf_tf.language.expressions import ZERO
from cdkf_tf.language.linearity import CONSTANT, Form, Linear
from cdkf_tf.models.equations import functions
from cdkf_tf.parameters.callables import to_tensor


def arguments(equations: Equations, linear: Linear, is_plain: bool) -> dict[str, Any]:
    """All but `th` and the solver's. Unless the readings are plain, the outputs are the states."""
    of_th = functools.partial(functions.of_th, equations)
    n, r = len(equations.states), len(equations.declaration.inputs)

    def optional(positions: np.ndarray) -> Any:
        return of_th(positions) if positions.any() else None

    F, forcing = _columns(linear.drift, "state", n), _constants(linear.drift)
    means, sds = functions.start_moments(equations)
    return {
        "F": of_th(F),
        "C": of_th(_columns(linear.drift, "input", r)) if r else None,
        "forcing": optional(forcing),
        "G": functions.noise(equations),
        "H": of_th(_columns(linear.means, "state", n)),
        "D": optional(_columns(linear.means, "input", r)),
        "y_offset": optional(_constants(linear.means)),
        "x0_mean": _start_mean(equations, np.array(means), F, forcing),
        "x0_cov": _start_covariance(equations, sds),
        "w_cov": 1,
        "v_cov": functions.errors(equations) if is_plain else 0,
        **functions.delay(equations),
    }


def _columns(forms: list[Form], kind: str, count: int) -> np.ndarray:
    return np.array([[form.get((kind, j), ZERO) for j in range(count)] for form in forms], int)


def _constants(forms: list[Form]) -> np.ndarray:
    return np.array([form.get(CONSTANT, ZERO) for form in forms])


def _start_covariance(equations: Equations, sds: list[int]) -> Any:
    families = [start.family for start in equations.starts]
    if set(families) == {"normal"}:
        return functions.covariance(equations, sds)
    entries = []
    for family, variance in zip(families, functions.variances(equations, sds), strict=True):
        entry = functions.of_th(equations, [variance])
        own = (lambda th, entry=entry: entry(th)[0]) if callable(entry) else float(entry[0])
        entries.append(own if family == "normal" else family)
    return entries


def _start_mean(equations: Equations, means: np.ndarray, F: np.ndarray, forcing: np.ndarray) -> Any:
    """A stationary state's is where the drift rests without inputs.

    That involves the states that drive it. One of those with no drift keeps its start's mean.
    """
    stationary = np.array([start.family == "stationary" for start in equations.starts])
    involved = stationary.copy()
    while (F[involved].any(0) & ~involved).any():
        involved |= F[involved].any(0)
    still = involved & ~stationary & ~F.any(1) & (forcing == ZERO)
    moving = np.flatnonzero(involved & ~still)
    if not forcing[moving].any() and not means[still].any():
        return functions.of_th(equations, means)

    expressions, place = equations.expressions, equations.starts[np.argmax(stationary)].place
    pushes = forcing.copy()
    for i, j in np.argwhere((F != ZERO) & involved[:, None] & still):
        push = expressions.apply("*", place, int(F[i, j]), int(means[j]))
        pushes[i] = expressions.apply("+", place, int(pushes[i]), push)
    parts = [
        functions.of_th(equations, positions)
        for positions in (means, F[np.ix_(moving, moving)], pushes[moving, None])
    ]
    chosen = np.eye(len(F))[:, moving] * stationary[:, None]
    # If the stationary states' own block is singular, the model says that it is not stable.
    otherwise = np.float64(0 if stationary[moving].all() else np.nan)

    def mean(th: Any) -> tf.Tensor:
        given, A, b = (to_tensor(part(th) if callable(part) else part, "x0_mean") for part in parts)
        # TensorFlow raises an error of its own for a singular matrix.
        regular = tf.math.is_finite(tf.linalg.slogdet(tf.stop_gradient(A))[1])
        rest = tf.linalg.solve(tf.where(regular, A, np.eye(moving.size)), b)
        return given - tf.where(regular, tf.matmul(chosen, rest)[:, 0], otherwise)

    return mean
