"""What a sampler is told before it sets out: where the posterior lies, and how wide it is."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cdkf_tf.inference.estimate import Estimate
from cdkf_tf.inference.objective import Objective
from cdkf_tf.inference.sample.unbounded import Unbounded, log_density, with_jacobian
from cdkf_tf.support.arrays import Array

FAR = 1e8
"""A parameter has run away when it is this many times as far from its bound as it should be."""

# A mode on a bound is left by this share of the way back to the start.
_NUDGE = 1e-3
# A posterior is improper if the logarithm of its mass at the second of these distances is within
# _FALL of that at the first, and of that at the mode.
_PROBES = (1e2, 1e4)
_FALL = 1.0
_HOPELESS = 20.0
# The width of a logarithm or a logit is taken as at most _WIDEST, and as _GUESS if it is unknown.
_WIDEST = 3.0
_GUESS = 0.1


class ImproperError(ValueError):
    """The posterior has no finite mass."""

    @classmethod
    def of(cls, names: Sequence[str], which: np.ndarray) -> "ImproperError":
        """For the parameters that the mask `which` selects."""
        listed = ", ".join(np.array(names, object)[which])
        return cls(
            f"the posterior is improper: it does not fall off along {listed}, which the data do "
            "not confine and which no prior does. Give a prior or finite bounds to each of these, "
            "or fix one"
        )


class Terrain(NamedTuple):
    """A normal approximation in the coordinates of `Unbounded`: z = centre + root @ w."""

    centre: Array
    root: Array
    unconfined: np.ndarray
    """Which parameters have neither a prior nor two bounds."""


class _Way(NamedTuple):
    """A way out from the mode."""

    moved: np.ndarray
    z: list[Array]
    """A point for each of the probes."""
    widening: bool
    """Whether the stretch of z that a point stands for grows with its distance."""


def survey(
    objective: Objective, search: Callable[[Objective, Array], Estimate], has_prior: np.ndarray
) -> Terrain:
    """Find the mode of the density of z with `search`, and refuse a posterior that is improper."""
    space = Unbounded(objective.lower, objective.upper)
    unconfined = ~has_prior & ~space.boxed
    first = search(objective, objective.start)
    inside = off_the_bounds(objective, first)
    mode = search(with_jacobian(objective, inside), inside)
    _require_no_runaway(objective, first, mode, space.one_sided & unconfined)
    terrain = Terrain(space.to_z(mode.x), _root(space, mode), unconfined)

    def height(z: Array) -> float:
        result = log_density(objective, space, z)
        return -np.inf if result is None else result[0]

    peak = height(terrain.centre)
    for way in _ways_out(space, terrain, inside, first.directions):
        growth = way.widening * np.log(_PROBES)
        near = height(way.z[0]) + growth[0]
        # Far out an evaluation can be slow, so look there only if the nearer one leaves a doubt.
        if near > peak - _HOPELESS and height(way.z[1]) + growth[1] > max(near, peak) - _FALL:
            raise ImproperError.of(objective.names, way.moved & unconfined)
    return terrain


def _require_no_runaway(
    objective: Objective, first: Estimate, mode: Estimate, open_ended: np.ndarray
) -> None:
    """Refuse a density of z whose search ran off to infinity, or into a bound."""
    start, end = _distance(objective, objective.start), _distance(objective, mode.x)
    reach = np.where(first.ran_off, start, np.maximum(start, _distance(objective, first.x)))
    away = open_ended & (reach > 0) & (end / FAR > reach)
    if away.any():
        raise ImproperError.of(objective.names, away)
    sunk = (mode.ran_off | mode.on_bound | bool(mode.fault)) & (end < start / FAR)
    if sunk.any():
        raise ImproperError(
            "the posterior is improper: it grows without limit toward the bound of "
            f"{', '.join(np.array(objective.names, object)[sunk])}, as when a model can fit its "
            "readings exactly. Move that bound, or give a prior that vanishes there"
        )


def _distance(objective: Objective, x: Array) -> Array:
    """From the nearer bound."""
    return np.minimum(x - objective.lower, objective.upper - x)


def off_the_bounds(objective: Objective, estimate: Estimate) -> Array:
    """A point near the estimate that is strictly within the bounds."""
    x, start, lower, upper = estimate.x, objective.start, objective.lower, objective.upper
    size = np.where(start != x, np.abs(start - x), np.maximum(np.abs(x), 1))
    step = np.where(x - lower < upper - x, 1, -1) * np.minimum(size, upper - lower)
    doubtful = estimate.ran_off | estimate.on_bound | bool(estimate.fault)
    stuck = _distance(objective, x) <= np.where(doubtful, _NUDGE * size, 0)
    for share in (_NUDGE, _NUDGE**2, _NUDGE**3):
        inside = x + stuck * share * step
        if (_distance(objective, inside) > 0).all() and objective.attempt(inside) is not None:
            return inside
    names = ", ".join(np.array(objective.names, object)[stuck])
    raise ValueError(f"the likelihood is undefined just within the bounds of {names}: fix those")


def _ways_out(space: Unbounded, terrain: Terrain, first: Array, ridges: Array) -> Iterator[_Way]:
    """Each unconfined parameter alone, and each of the `ridges` that were found at `first`.

    A ridge may be straight in x, as for a sum, or in z, as for a product.
    """
    z, unconfined = terrain.centre, terrain.unconfined
    x, slopes, _, _ = space.to_x(z)
    widths = np.linalg.norm(terrain.root, axis=1)
    sizes = np.where(space.one_sided, 1, widths) * np.abs(slopes)
    axes = np.eye(z.size)[unconfined]
    for direction in (*ridges, *-ridges, *axes, *-axes):
        moved = direction != 0
        if not (moved & unconfined).any():
            continue
        points = [x + by * direction / np.abs(direction / sizes)[moved].min() for by in _PROBES]
        if all(((space.lower < point) & (point < space.upper)).all() for point in points):
            widening = not space.one_sided[moved].any()
            yield _Way(moved, [space.to_z(point) for point in points], widening)
        in_z = direction / space.slopes(first)
        if moved.sum() > 1 and space.one_sided[moved].all() and (in_z * unconfined).max() > 0:
            yield _Way(moved, [z + np.log(by) * in_z / np.abs(in_z).max() for by in _PROBES], False)


def _root(space: Unbounded, mode: Estimate) -> Array:
    """The square root of the covariance of z that stays closest to the parameters' own axes."""
    bounded = space.one_sided | space.boxed
    known = np.isfinite(mode.stderr) & (mode.stderr > 0)
    guess = _GUESS * np.where(bounded | (mode.x == 0), 1, np.abs(mode.x))
    slopes = space.slopes(mode.x)
    widths = np.where(known, mode.stderr / np.abs(slopes), guess)
    widths = np.where(bounded, np.minimum(widths, _WIDEST), widths)
    root = np.eye(known.size)
    if known.any():
        unit = mode.factor[known] * (np.sign(slopes) / mode.stderr)[known, None]
        sizes, axes = np.linalg.eigh(unit @ unit.T)
        sizes = np.maximum(sizes, np.finfo(float).eps)
        root[np.ix_(known, known)] = (axes * np.sqrt(sizes)) @ axes.T
    return widths[:, None] * root
