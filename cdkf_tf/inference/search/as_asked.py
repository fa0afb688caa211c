"""One call of `scipy.optimize.minimize` with the user's own method, as in the thesis."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cdkf_tf.inference.estimate import Note
from cdkf_tf.inference.objective import NOTICEABLE, Objective
from cdkf_tf.inference.search import notes
from cdkf_tf.inference.search.finish import Guarded, finish
from cdkf_tf.inference.search.lanes import Lanes
from cdkf_tf.inference.search.optimum import Optimum
from cdkf_tf.inference.search.verdict import judge
from cdkf_tf.support.arrays import Array

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_TIGHT = {"ftol": 1e-14, "gtol": 1e-12, "maxcor": 30, "maxls": 40}
_WITHOUT_GRADIENT = ("nelder-mead", "powell", "cobyla", "cobyqa")
_NEEDING_HESSIAN = ("dogleg", "trust-ncg", "trust-exact", "trust-krylov")
_WITHOUT_BOUNDS = ("cg", "bfgs", "newton-cg", *_NEEDING_HESSIAN)


def minimise_as_asked(
    objective: Objective, method: Any, options: dict[str, Any] | None
) -> tuple["OptimizeResult", Optimum]:
    """One call of SciPy with the user's method and options, on parameters scaled to about 1."""
    import scipy.optimize

    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict for SciPy, not {type(options).__name__}")
    name = method.lower() if isinstance(method, str) else ""
    bounded = bool(np.isfinite([objective.lower, objective.upper]).any())
    if bounded and name in _WITHOUT_BOUNDS:
        raise ValueError(f"method {method!r} cannot keep bounds: use L-BFGS-B, TNC or SLSQP")
    x0 = objective.start
    size = np.maximum(np.abs(x0), 1 / np.maximum(np.abs(objective.at(x0)[1]), 1))
    # Powers of two, so that scaling rounds nothing.
    scale = np.ldexp(1.0, np.round(np.log2(size)).astype(int)).astype(np.float64)
    options = {**(_TIGHT if name == "l-bfgs-b" else {}), **(options or {})}
    if options.get("initial_simplex") is not None:
        options["initial_simplex"] = np.asarray(options["initial_simplex"]) / scale

    lanes = Lanes.of(replace(objective, groups=None), 1, scale)

    def criterion(z: Array) -> tuple[float, Array] | None:
        result = objective.attempt(z * scale)
        return None if result is None else (result[0], result[1] * scale)

    def hessian(z: Array) -> Array:
        point = lanes.at((z * scale)[None])
        if np.isinf(point.chi[0]):
            return np.eye(z.size)
        point = lanes.measured(point, central=True)
        by_z = point.hessian[0] - np.diag((point.gradient * (point.x - lanes.anchor))[0])
        rates = scale / lanes.coordinates(point).stretch(point.x)[0]
        return by_z * np.outer(rates, rates)

    guarded = Guarded(criterion, x0 / scale)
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
    lanes = Lanes.of(objective, 1)
    point = lanes.at(objective.clip(result.x * scale)[None])
    if np.isinf(point.chi[0]):
        point = lanes.at((guarded.best * scale)[None])
    _unscale(result, scale)
    result.update(x=point.x[0], fun=float(point.chi[0]), jac=point.gradient[0])
    return result, Optimum(objective, point, snap=False)


def notes_on(optimum: Optimum, fault: str | None) -> list[Note]:
    """What the user must be told about where their method ended."""
    if fault:
        return [notes.of_failure(fault)]
    # A method with loose tolerances stops too far up a valley's side to show that it is flat.
    floor = finish(optimum.objective, optimum.point).optimum
    if floor.chi > optimum.chi - 10 * NOTICEABLE:
        optimum = floor
    return notes.of_optimum(optimum, judge(optimum))


def _unscale(result: "OptimizeResult", scale: Array) -> None:
    """Bring the fields that only some methods return into the user's units."""
    import scipy.sparse.linalg

    square = np.outer(scale, scale)
    inverse = result.get("hess_inv")
    if isinstance(inverse, np.ndarray):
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
