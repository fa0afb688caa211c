"""Rules for the mean of a function of d standard normal numbers, from coarse to fine."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from cdkf_tf.support.arrays import Array

# Gauss and Hermite's nodes for each effect. Each rule has about half as many again as the last, or
# far more in all, so that their difference is mostly the error of the coarser.
_ORDERS = {
    1: (3, 5, 8, 13, 21, 34, 55, 89, 144, 233),
    2: (3, 5, 7, 10, 14, 21, 32, 48, 72, 108),
    3: (3, 5, 7, 10, 14, 20, 28),
    4: (3, 4, 5, 7, 10, 13),
}
# Beyond that a grid is too large, and Sobol's points take over: two to these powers.
_POWERS = (7, 9, 11, 13, 15, 17)
# Those points are spread this much wider than the normal, to meet tails that are heavier.
_WIDER = 1.15


class Rules(NamedTuple):
    """All the rules for one number of effects, end to end. A rule's position is its *level*."""

    points: Array
    """Q×d."""
    log_weights: Array
    """Those of a rule add up to 1."""
    sizes: np.ndarray
    is_grid: bool

    @property
    def usual(self) -> int:
        """A level that serves where the effects are nearly normal: 8, 49, 125, 256 or 512 nodes."""
        return 2 if self.points.shape[1] < 3 else 1

    @property
    def firsts(self) -> np.ndarray:
        """Where each rule begins."""
        return np.cumsum(self.sizes) - self.sizes


@functools.cache
def rules_for(effects: int) -> Rules:
    """They are the same in every process."""
    if effects in _ORDERS:
        each = [_grid(effects, order) for order in _ORDERS[effects]]
    else:
        each = [_scattered(effects, power) for power in _POWERS]
    points, log_weights = zip(*each, strict=True)
    sizes = np.array([len(one) for one in points])
    return Rules(np.vstack(points), np.concatenate(log_weights), sizes, effects in _ORDERS)


def _grid(effects: int, order: int) -> tuple[Array, Array]:
    from scipy import special

    nodes, weights = special.roots_hermitenorm(order)
    index = np.array(list(itertools.product(range(order), repeat=effects)))
    return nodes[index], np.log(weights / weights.sum())[index].sum(1)


def _scattered(effects: int, power: int) -> tuple[Array, Array]:
    """Mirrored pairs, scaled to the exact covariance: like a grid, they are exact for cubics."""
    half = _WIDER * sobol_normal(effects, power - 1)
    points = np.vstack([half, -half])
    log_weights = -np.square(points).sum(1) * (1 - _WIDER**-2) / 2
    log_weights -= np.logaddexp.reduce(log_weights)
    variances, axes = np.linalg.eigh(points.T * np.exp(log_weights) @ points)
    return points @ (axes / np.sqrt(variances) @ axes.T), log_weights


def sobol_normal(effects: int, power: int) -> Array:
    """Two to the `power` quasi-random points of the standard normal distribution."""
    from scipy import special, stats

    return special.ndtri(stats.qmc.Sobol(effects, bits=52, seed=power).random_base2(power))


@functools.lru_cache(maxsize=4)
def turns(effects: int, records: int) -> Array:
    """A rotation of the scattered points for each record, so that their errors do not add up."""
    return np.linalg.qr(np.random.default_rng(0).normal(size=(records, effects, effects)))[0]
