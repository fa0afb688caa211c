"""The bridge to `scipy.optimize.minimize`: scaling, bounds, and points with no likelihood."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse.linalg
from scipy.optimize import OptimizeResult

from cdkf_tf.inference.objective import Objective
from cdkf_tf.inference.optimum import Point
from cdkf_tf.support.arrays import Array

TOLERANCE = 1e-6
"""At a checked optimum ln L is this close to its maximum, a thousandth of a standard error."""

_ROUNDS = 25
_TIGHT = {"ftol": 1e-14, "gtol": 1e-12, "maxcor": 30, "maxls": 40}
_WITHOUT_GRADIENT = ("nelder-mead", "powell", "cobyla", "cobyqa")
_NEEDING_HESSIAN = ("dogleg", "trust-ncg", "trust-exact", "trust-krylov")
_WITHOUT_BOUNDS = ("cg", "bfgs", "newton-cg", *_NEEDING_HESSIAN)


class _Guarded:
    """A criterion that a line search can back away from where it is undefined.

    SciPy's methods stop at NaN or infinity. There they are shown a finite wall instead, which is
    higher than the start and rises away from the best point so far.
    """

    def __init__(self, function: Callable[[Array], tuple[float, Array] | None]) -> None:
        self._function = function
        self._first = np.nan
        self.best: tuple[Array, float, Array] | None = None

    def __call__(self, z: Array) -> tuple[float, Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            result = self._function(z)
        if self.best is None:
            assert result is not None, "the start has been checked"
            self._first, self.best = result[0], (z.copy(), *result)
        best, chi, gradient = self.best
        if result is not None and np.abs(result[1]).max() < 1e150:
            if result[0] < chi:
                self.best = (z.copy(), *result)
            return result
        away = np.nan_to_num(z - best)
        rise = self._first - chi + abs(float(gradient @ away)) + 1e-12 * (1 + abs(chi))
        return chi + rise, 2 * rise * away / max(float(away @ away), 1e-300)


class Coordinates(NamedTuple):
    """x = anchor + width · sinh(z): logarithmic far from the anchor, linear near it.

    The anchor is zero or the bound nearest to it. So a step changes a parameter by a factor,
    whatever its size, and can still reach a bound or change sign.
    """

    anchor: Array
    width: Array

    @classmethod
    def around(cls, x: Array, lower: Array, upper: Array, fallback: Array) -> "Coordinates":
        """Suited to a search from x. `fallback` is the width where x is on its anchor."""
        anchor = np.clip(0, lower, upper)
        distance = np.abs(x - anchor)
        width = distance * np.where((anchor == lower) | (anchor == upper), 1e-3, 0.3)
        return cls(anchor, np.where(distance > 0, width, fallback))

    def to_z(self, x: Array) -> Array:
        """The optimiser's coordinates of x."""
        return np.arcsinh((x - self.anchor) / self.width)

    def to_x(self, z: Array) -> Array:
        """The parameters at z."""
        return self.anchor + self.width * np.sinh(z)


def descend(objective: Objective, x: Array) -> OptimizeResult:
    """One run of L-BFGS-B from x, in coordinates that suit x. The result is in the user's units."""
    lower, upper = objective.lower, objective.upper
    gradient = objective(x)[1]
    # With no value to go by, a parameter's scale is the step that would change chi by 1.
    fallback = 1 / np.where(np.abs(gradient) > 1e-12, np.abs(gradient), 1)
    coordinates = Coordinates.around(x, lower, upper, fallback)
    z0, z_lower, z_upper = map(coordinates.to_z, (x, lower, upper))

    def slope(z: Array) -> Array:
        return coordinates.width * np.cosh(z)

    def to_x(z: Array) -> Array:
        inside = np.clip(coordinates.to_x(z), lower, upper)
        return np.where(z <= z_lower, lower, np.where(z >= z_upper, upper, inside))

    # L-BFGS-B's first step is the gradient itself. Stretching z keeps that step below one unit.
    stretch = np.sqrt(max(np.abs(gradient * slope(z0))[lower < upper].max(initial=0), 1))
    stretch = 2 ** np.ceil(np.log2(stretch))

    def criterion(w: Array) -> tuple[float, Array] | None:
        result = objective.attempt(to_x(w / stretch))
        if result is None:
            return None
        return result[0], result[1] * slope(w / stretch) / stretch

    guarded = _Guarded(criterion)
    result = scipy.optimize.minimize(
        guarded,
        z0 * stretch,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(z_lower * stretch, z_upper * stretch),
        options={**_TIGHT, "ftol": 1e-13, "maxiter": 1000},
    )
    assert guarded.best is not None
    w, result.fun, gradient = guarded.best
    result.x, result.jac = to_x(w / stretch), gradient * stretch / slope(w / stretch)
    result.pop("hess_inv", None)
    return result


def search(objective: Objective, x: Array) -> tuple[OptimizeResult, Point]:
    """Descend, check the end point, and go on from it until it is an optimum or nothing helps."""
    evaluations = iterations = 0
    reached = np.inf
    for _ in range(_ROUNDS):
        result = descend(objective, x)
        evaluations, iterations = evaluations + result.nfev, iterations + result.get("nit", 0)
        point = Point(objective, result.x)
        for _ in range(4):
            if point.fault(TOLERANCE / 1000) is None or (better := point.better()) is None:
                break
            point = Point(objective, better)
        onward = _off_plateau(point)
        if onward is None and (point.fault(TOLERANCE) is None or point.chi > reached - TOLERANCE):
            break
        x, reached = point.x if onward is None else onward, point.chi
    result.update(x=point.x, fun=point.chi, jac=point.gradient, nfev=evaluations, nit=iterations)
    return result, point


def minimise(objective: Objective, x: Array) -> tuple[Array, float]:
    """The optimum near x and its value, with no verdict. It raises if x is undefined."""
    result, _ = search(objective, x)
    while objective.refine(result.x):
        result, _ = search(objective, result.x)
    return result.x, result.fun


def _off_plateau(point: Point) -> Array | None:
    """A better point that differs from this one by decades in a parameter that hardly matters here.

    The likelihood is flat where a time constant or a variance is far too small or too large, and
    no derivative shows the way from there.
    """
    objective = point.objective
    anchor = np.clip(0, objective.lower, objective.upper)
    distance = np.where(point.x == anchor, objective.start, point.x) - anchor

    def moved(i: int, value: float) -> Array:
        x = np.where(np.arange(point.x.size) == i, value, point.x)
        return np.clip(x, objective.lower, objective.upper)

    trials = []
    for i in np.flatnonzero(point.vague(np.abs(point.x - anchor)) & (distance != 0)).tolist():
        trials += [moved(i, anchor[i] + distance[i] * 10.0**k) for k in range(-9, 10) if k]
        # Along a ridge the others must follow, which takes a search.
        if point.on_ridge and objective.attempt(back := moved(i, objective.start[i])):
            trials.append(descend(objective, back).x)
    chis = [result[0] if (result := objective.attempt(x)) else np.inf for x in trials]
    return trials[np.argmin(chis)] if min(chis, default=np.inf) < point.chi - 1e-3 else None


def minimise_as_asked(
    objective: Objective, method: Any, options: dict[str, Any] | None
) -> tuple[OptimizeResult, Point]:
    """One call of SciPy with the user's method and options, on parameters scaled to about 1."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict for SciPy, not {type(options).__name__}")
    name = method.lower() if isinstance(method, str) else ""
    bounded = bool(np.isfinite([objective.lower, objective.upper]).any())
    if bounded and name in _WITHOUT_BOUNDS:
        raise ValueError(f"method {method!r} cannot keep bounds: use L-BFGS-B, TNC or SLSQP")
    x0 = objective.start
    size = np.maximum(np.abs(x0), 1 / np.maximum(np.abs(objective(x0)[1]), 1))
    # Powers of two, so that scaling rounds nothing.
    scale = np.ldexp(1.0, np.round(np.log2(size)).astype(int)).astype(np.float64)
    options = {**(_TIGHT if name == "l-bfgs-b" else {}), **(options or {})}
    if options.get("initial_simplex") is not None:
        options["initial_simplex"] = np.asarray(options["initial_simplex"]) / scale

    def criterion(z: Array) -> tuple[float, Array] | None:
        result = objective.attempt(z * scale)
        return None if result is None else (result[0], result[1] * scale)

    def hessian(z: Array) -> Array:
        if criterion(z) is None:
            return np.eye(z.size)
        return Point(objective, z * scale).hessian * np.outer(scale, scale)

    guarded = _Guarded(criterion)
    guarded(x0 / scale)
    uses_gradient = name not in _WITHOUT_GRADIENT
    result = scipy.optimize.minimize(
        guarded if uses_gradient else lambda z: guarded(z)[0],
        x0 / scale,
        jac=uses_gradient or None,
        hess=hessian if name in _NEEDING_HESSIAN else None,
        method=method,
        bounds=scipy.optimize.Bounds(objective.lower / scale, objective.upper / scale)
        if bounded
        else None,
        options=options,
    )
    assert guarded.best is not None
    x = np.clip(result.x * scale, objective.lower, objective.upper)
    point = Point(objective, x if objective.attempt(x) else guarded.best[0] * scale)
    _unscale(result, scale)
    result.update(x=point.x, fun=point.chi, jac=point.gradient)
    return result, point


def _unscale(result: OptimizeResult, scale: Array) -> None:
    """Bring the fields that only some methods return into the user's units."""
    square = np.outer(scale, scale)
    if isinstance(inverse := result.get("hess_inv"), np.ndarray):
        result.hess_inv = inverse * square
    elif inverse is not None:
        dense = inverse.todense() * square
        result.hess_inv = scipy.sparse.linalg.aslinearoperator(dense)
        result.hess_inv.todense = dense.copy
    for name, factor in {
        "hess": 1 / square,
        "grad": 1 / scale,
        "lagrangian_grad": 1 / scale,
        "direc": scale,
        "allvecs": scale,
    }.items():
        if name in result:
            result[name] = np.asarray(result[name]) * factor
    if "final_simplex" in result:
        result.final_simplex = (result.final_simplex[0] * scale, result.final_simplex[1])
